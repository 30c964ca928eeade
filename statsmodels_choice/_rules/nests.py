"""Linear utility, with alternatives grouped into nests."""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._data.blocks import Block
from .._typing import Floats, Mask
from .._utils.messages import explains_keywords, listing
from ..exceptions import IdentificationError
from .base import STRAIGHT, Curve, Relation, Setting, Shape, SpecialCase
from .linear import LinearUtility
from .nest_link import NestLink

MAX_NESTS, _LEAST_LAMBDA, _SMALL_LAMBDA = 100, 1e-3, 0.05
_MOST_HOMES = 4
_MOST_LISTED = 6
_RESEMBLANCE = 0.75
"""The share of matching letters from which a label is taken for a slip."""
_HUGE_LAMBDA = 10
"""Above this, a nest is so far from utility maximisation that `fit` warns."""


@dataclass(frozen=True)
class _NestCurve(Curve):
    """Each nest's members and its λ: a number, or the name of a free parameter."""

    nests: frozenset[tuple[frozenset[Hashable], float | str]]
    shares: frozenset[tuple[str, float]]

    def relation_of(self, other: Curve) -> Relation:
        ours = dict(self.nests)
        if other == self or (other == STRAIGHT and all(map(_is_free, ours.values()))):
            return "inside"
        if not isinstance(other, _NestCurve):
            return "outside"
        theirs = dict(other.nests)
        needed: dict[float | str, float | str] = {}
        if not set(theirs) <= set(ours):
            return "unknown" if self.kind == "crossed" else "outside"
        for members, own in ours.items():
            wanted = theirs.get(members, 1.0)
            if needed.setdefault(own, wanted) != wanted or not (
                _is_free(own) or own == wanted
            ):
                return "outside"
        return "inside" if self.shares <= other.shares else "unknown"


def _is_free(value: float | str) -> bool:
    return isinstance(value, str)


def _members(name: str, given: Iterable[Hashable] | Hashable) -> list[Hashable]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    labels = list(given)
    if isinstance(given, Mapping) or not all(isinstance(v, Hashable) for v in labels):
        raise ValueError(
            f"The nest {name!r} holds further nests, but nests have one level. Give "
            "each a flat list of alternatives."
        )
    return list(dict.fromkeys(labels))


@explains_keywords
class Nests(LinearUtility):
    """The nested or cross-nested logit, as a rule for any model.

    Parameters
    ----------
    nests : dict
        Maps a name to the labels of its alternatives. See `NestedLogit`.
    common_lambda : bool, default False
        Whether all nests have one ``lambda``.

    Examples
    --------
    >>> Nests({"ground": ["bus", "car"]})
    Nests({'ground': ['bus', 'car']}, common_lambda=False)
    """

    label, needs_labels, logit_case = "nests", True, "lambda = 1"
    flat_cause = (
        "A nest needs sets that offer two of its alternatives and one from outside it, "
        "and attributes that vary between sets, beyond constants. In a cross-nested "
        "model, an alternative whose share in a nest goes to zero has left it."
    )
    advice = (
        "A lambda that grows without limit means that its nest does not suit the data: "
        "try other nests, or bounds= that keep it at most 1."
    )
    declared: list[Shape]
    lambdas: dict[str, list[str]]
    link: NestLink

    def __init__(
        self, nests: Mapping[str, Iterable[Hashable]], common_lambda: bool = False
    ) -> None:
        if not isinstance(nests, Mapping) or not 0 < len(nests) <= MAX_NESTS:
            raise ValueError(
                f"nests must map from 1 to {MAX_NESTS} names to lists of alternatives, "
                "as in {'ground': ['bus', 'car']}."
            )
        self.nests = {str(name): _members(name, v) for name, v in nests.items()}
        if not any(len(members) > 1 for members in self.nests.values()):
            raise ValueError(
                "No nest has two alternatives, so this is the plain logit. Use "
                "ConditionalLogit."
            )
        self.common_lambda = bool(common_lambda)
        self.options = {"nests": self.nests, "common_lambda": self.common_lambda}

    def __repr__(self) -> str:
        return f"Nests({self.nests!r}, common_lambda={self.common_lambda})"

    def bind(self, setting: Setting) -> "Nests":
        """Find each alternative's nests, and number the shapes."""
        rule, k = super().bind(setting), len(setting.columns)
        rule.declared, rule.lambdas, rule.link = _structure(
            self.nests, self.common_lambda, setting, k
        )
        rule.shares = [parts for parts in rule.divisions if len(parts) > 1]
        crossed = len(rule.declared) > len(rule.lambdas)
        rule.title = "Cross-Nested Logit" if crossed else "Nested Logit"
        return rule

    def shapes(self) -> Sequence[Shape]:
        """Declare each λ, and then each α."""
        return self.declared

    @property
    def divisions(self) -> list[list[int]]:
        """For each alternative in several nests, the positions of its α."""
        return [own[own >= 0].tolist() for own in self.link.alphas if (own >= 0).any()]

    def evidence(self, block: Block) -> Floats:
        """Count for each λ the sets that offer two alternatives of one of its nests.

        For each α, count those that offer its alternative.
        """
        counts, link = super().evidence(block), self.link
        counts[len(block.x) :] = 0
        alternatives = block.positions_among(link.labels)
        homes = link.nests[alternatives].swapaxes(0, 1).reshape(len(block.sets), -1)
        homes = np.sort(homes, axis=1)
        second = np.diff(homes, axis=1) == 0
        second[:, 1:] &= ~second[:, :-1].copy()
        moved = (
            link.lambdas[homes[:, 1:][second]],
            link.alphas[alternatives].ravel(),
        )
        for at in moved:
            counts += np.bincount(at[at >= 0], minlength=len(counts))
        return counts

    def other_starts(self, start: Floats) -> list[Floats]:
        """Put the shared alternatives mostly into each of their nests in turn."""
        starts, divisions = [], self.divisions
        for home in range(min(max(map(len, divisions), default=-1) + 1, _MOST_HOMES)):
            for value in (0.5, 1.5):
                starts.append(own := start.copy())
                own[self.link.lambdas[self.link.lambdas >= 0]] = value
                for at in divisions:
                    most = np.arange(len(at)) == home % (len(at) + 1)
                    own[at] = np.where(most, 0.9, 0.1 / len(at))
        return starts

    def check_free(self, free: Mask) -> None:
        """Refuse a nest of everything, whose λ only rescales utility."""
        k, labels = len(self.setting.columns), self.setting.design.alternatives
        if (
            len(self.nests) == 1
            and (self.link.nests[: len(labels), 0] == 0).all()
            and free.all()
        ):
            raise IdentificationError(
                f"The nest holds every alternative, so {self.names[k]!r} cannot be "
                "told from the scale of utility. Leave some alternative out of it."
            )

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Name the logit and, with several λ, each alone and their equality."""
        lambdas = tuple(name for name in self.lambdas if name in free)
        lost = sum(s.name in free for s in self.declared) - len(lambdas)
        found = (
            {"lambda = 1": SpecialCase(lambdas, 1.0, n_lost=lost)} if lambdas else {}
        )
        if len(lambdas) > 1:
            found |= {f"{name} = 1": SpecialCase((name,), 1.0) for name in lambdas}
            found["equal lambdas"] = SpecialCase(lambdas, None)
        return found

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Describe the nests whose λ is not held at one."""
        nests = frozenset(
            (frozenset(map(str, self.nests[nest])), fixed.get(name, name))
            for name, owners in self.lambdas.items()
            for nest in owners
            if fixed.get(name) != 1
        )
        alphas = [s.name for s in self.declared if s.name not in self.lambdas]
        shares = frozenset((name, fixed[name]) for name in alphas if name in fixed)
        return (
            _NestCurve("crossed" if alphas else "nests", nests, shares)
            if nests
            else STRAIGHT
        )

    def notes(self) -> list[str]:
        """List the nests."""
        nests = "; ".join(f"{n}: {listing(v, 12)}" for n, v in self.nests.items())
        notes = [f"Nests: {nests}. Within a nest, utility is divided by its lambda."]
        if new := self.link.labels[len(self.setting.design.alternatives) :]:
            notes.append(
                f"The nests name {listing(new, 12)}, which these data do not have. "
                "That matters only in predictions for new data."
            )
        return notes

    def _lambda_values(self, params: Floats) -> dict[str, float]:
        return {name: params[self.names.index(name)] for name in self.lambdas}

    def remarks(self, params: Floats) -> list[str]:
        """Say what a λ above one means."""
        values = self._lambda_values(params)
        if not (high := {n: v for n, v in values.items() if 1 < v <= _HUGE_LAMBDA}):
            return []
        return [
            f"{_stated(high, 'above one')}: such a nest's alternatives are less alike "
            "than the others, which does not agree with utility maximisation at all "
            "values of the attributes. See lr_tests(), or try other nests."
        ]

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Warn of a λ near zero, or far above one."""
        texts = super().doubts(params, on_bound)
        texts += [
            f"The shares {listing([self.names[i] for i in at])} add up to one, so that "
            "of the last nest is on its bound, 0. The errors take that as known, so "
            "their limits are too narrow."
            for at in self.shares
            if params[at].sum() > 1 - 1e-9 and not on_bound[at].all()
        ]
        values = self._lambda_values(params)
        if low := {n: v for n, v in values.items() if v < _SMALL_LAMBDA}:
            texts.append(
                f"{_stated(low, 'near zero')}: within such a nest the choice is "
                "almost certain given utility, or the nest's utility has no bearing "
                "on choosing it. Wald errors are then unreliable. Check for a term "
                "that separates its alternatives, add constants, or try other nests."
            )
        if huge := {n: v for n, v in values.items() if v > _HUGE_LAMBDA}:
            texts.append(
                f"{_stated(huge, 'far above one')}, which does not agree with "
                "utility maximisation: improving an alternative can then raise the "
                "probability of another in its nest, so elasticities and logsums are "
                "unreliable. Try other nests, or bounds= that keep lambda at most 1."
            )
        return texts


def _stated(lambdas: Mapping[str, float], what: str) -> str:
    """Say that some λ are `what`, and give their values."""
    verb = "is" if len(lambdas) == 1 else "are"
    values = ", ".join(f"{v:.3g}" for v in list(lambdas.values())[:_MOST_LISTED])
    return f"{listing(lambdas, _MOST_LISTED)} {verb} {what} ({values})"


def _with_new_labels(
    nests: Mapping[str, list[Hashable]], setting: Setting
) -> tuple[list[Hashable], dict[str, list[int]]]:
    """Return the alternatives, then any that only nests name; and each nest's members.

    A new one must be usable in predictions, and must not look like a slip for one that
    would then stand alone.
    """
    labels = list(setting.design.alternatives)
    known = {*labels, *map(str, labels)}
    named = {str(label) for members in nests.values() for label in members}
    alone = [str(label) for label in labels if str(label) not in named]
    takes_new = bool(labels) and not setting.design.by_alternative
    new: dict[Hashable, int] = {}
    found: dict[str, list[int]] = {}
    for nest, members in nests.items():
        absent = [v for v in members if v not in known and str(v) not in known]
        ahead = [v for v in absent if takes_new and not _resembles(str(v), alone)]
        if len(absent) == len(members):  # Such labels are rather of another coding.
            ahead = []
        rest = [label for label in members if label not in ahead]
        found[nest] = setting.find_alternatives(rest, f"The nest {nest!r}")
        found[nest] += [new.setdefault(v, len(labels) + len(new)) for v in ahead]
    return [*labels, *new], found


def _resembles(label: str, others: list[str]) -> bool:
    """Tell whether a label is nearly one of the others, but not by its number."""
    digits = re.findall(r"\d+", label)
    alike = [v.casefold() for v in others if re.findall(r"\d+", v) == digits]
    return bool(difflib.get_close_matches(label.casefold(), alike, 1, _RESEMBLANCE))


def _structure(
    nests: Mapping[str, list[Hashable]], common: bool, setting: Setting, k: int
) -> tuple[list[Shape], dict[str, list[str]], NestLink]:
    """Return a bound rule's shapes, the nests of each λ, and its link."""
    labels, members = _with_new_labels(nests, setting)
    homes: list[list[int]] = [[] for _ in range(len(labels) + 1)]
    lambdas: dict[str, list[str]] = {}
    for m, (nest, own) in enumerate(members.items()):
        for at in own:
            homes[at].append(m)
        if len(own) > 1:
            name = "lambda" if common else f"lambda[{nest}]"
            lambdas.setdefault(name, []).append(nest)
    shapes = [Shape(name, 1.0, _LEAST_LAMBDA) for name in lambdas]
    where = {
        nest: k + i for i, owners in enumerate(lambdas.values()) for nest in owners
    }
    names = list(nests)
    width = max(map(len, homes))
    table = np.full((len(homes), width), -1)
    alphas = np.full((len(homes), width - 1), -1)
    for at, own in enumerate(homes):
        table[at, : max(len(own), 1)] = own or len(nests)
        for c, m in enumerate(own[:-1]):  # The last nest gets what is left.
            alphas[at, c] = k + len(shapes)
            shapes.append(
                Shape(f"alpha[{labels[at]}, {names[m]}]", 1 / len(own), 0.0, 1.0)
            )
    positions = [*(where.get(nest, -1) for nest in names), -1]
    return shapes, lambdas, NestLink(table, np.array(positions), alphas, labels)
