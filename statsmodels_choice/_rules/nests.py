"""Linear utility, with alternatives grouped into nests.

This module reads the nests, declares their parameters and comments on the estimates.
The probabilities and their derivatives are in `nest_link`.
"""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block
from .._typing import Floats, Mask
from .._utils.messages import explains_keywords, listing
from ..exceptions import IdentificationError
from .base import STRAIGHT, Curve, Relation, Setting, Shape, SpecialCase
from .linear import LinearUtility
from .nest_link import NestLink

_MAX_NESTS = 100
_LEAST_LAMBDA = 1e-3
"""The lower bound of λ, by which utility is divided."""
_SMALL_LAMBDA = 0.05
"""Below this, `fit` warns that Wald errors are unreliable. It is a tuning choice."""
_HUGE_LAMBDA = 10
"""Above this, a nest is so far from utility maximisation that `fit` warns."""
_SHARE_TOLERANCE = 1e-9
"""Shares whose sum is this near one leave the last nest nothing."""
_MOST_LISTED = 6
"""The most λ that one message names."""
_RESEMBLANCE = 0.75
"""The share of matching letters from which a label is taken for a misspelling."""

# The further starts of a cross-nested model. These are tuning choices.
_START_LAMBDAS = (0.5, 1.5)
_START_MAIN_SHARE = 0.9
_START_OTHER_SHARES = 0.1
_MOST_MAIN_NESTS = 4


@dataclass(frozen=True)
class _NestCurve(Curve):
    """The nests whose λ is not fixed at one.

    Attributes
    ----------
    nests : frozenset
        Each nest's members and its λ: a number, or the name of a free parameter.
    shares : frozenset
        The names and values of the fixed α.
    """

    nests: frozenset[tuple[frozenset[Hashable], float | str]]
    shares: frozenset[tuple[str, float]]

    def relation_of(self, other: Curve) -> Relation:
        """Tell whether restricting the λ and α can give the `other` nests."""
        ours = dict(self.nests)
        if other == self or (other == STRAIGHT and all(map(_is_free, ours.values()))):
            return "inside"
        if not isinstance(other, _NestCurve):
            return "outside"
        theirs = dict(other.nests)
        if not set(theirs) <= set(ours):  # Only shares of zero could give other nests.
            return "unknown" if self.kind == "crossed" else "outside"
        required: dict[float | str, float | str] = {}
        for members, our_lambda in ours.items():
            their_lambda = theirs.get(members, 1.0)
            # A λ that several nests have in common can take only one value.
            consistent = required.setdefault(our_lambda, their_lambda) == their_lambda
            attainable = _is_free(our_lambda) or our_lambda == their_lambda
            if not (consistent and attainable):
                return "outside"
        return "inside" if self.shares <= other.shares else "unknown"


def _is_free(value: float | str) -> bool:
    return isinstance(value, str)


def _members(name: str, given: Iterable[Hashable] | Hashable) -> list[Hashable]:
    """Read one nest's alternatives: a label, or a flat collection of labels."""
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

    label = "nests"
    needs_labels = True
    logit_case = "lambda = 1"
    flat_cause = (
        "A nest needs sets that offer two of its alternatives and one from outside it, "
        "and attributes that vary between sets, beyond constants. In a cross-nested "
        "model, an alternative whose share in a nest goes to zero has left it."
    )
    advice = (
        "A lambda that grows without limit means that its nest does not suit the data: "
        "try other nests, or bounds= that keep it at most 1."
    )

    # `bind` sets these.
    declared: list[Shape]
    """Each λ, and then each α."""
    lambdas: dict[str, list[str]]
    """For the name of each λ, the names of its nests."""
    link: NestLink

    def __init__(
        self, nests: Mapping[str, Iterable[Hashable]], common_lambda: bool = False
    ) -> None:
        if not isinstance(nests, Mapping) or not 0 < len(nests) <= _MAX_NESTS:
            raise ValueError(
                f"nests must map from 1 to {_MAX_NESTS} names to lists of "
                "alternatives, as in {'ground': ['bus', 'car']}."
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
        rule = super().bind(setting)
        structure = _structure(self.nests, self.common_lambda, setting)
        rule.declared = structure.shapes
        rule.lambdas = structure.nests_by_lambda
        rule.link = structure.link
        # A single α is kept at most one by its bound.
        rule.shares = [alphas for alphas in rule.divisions if len(alphas) > 1]
        crossed = len(rule.declared) > len(rule.lambdas)
        rule.title = "Cross-Nested Logit" if crossed else "Nested Logit"
        return rule

    def shapes(self) -> Sequence[Shape]:
        """Declare each λ, and then each α."""
        return self.declared

    @property
    def divisions(self) -> list[list[int]]:
        """For each alternative in several nests, the positions of its α."""
        return [row[row >= 0].tolist() for row in self.link.alphas if (row >= 0).any()]

    def evidence(self, block: Block) -> Floats:
        """Count for each λ the sets that offer two alternatives of one of its nests.

        For each α, count those that offer its alternative.
        """
        link = self.link
        counts = super().evidence(block)
        counts[len(block.x) :] = 0
        alternatives = block.positions_among(link.labels)
        # Sort each set's links by nest, and mark the second link of every nest.
        nests = link.nests[alternatives].swapaxes(0, 1).reshape(len(block.sets), -1)
        nests = np.sort(nests, axis=1)
        is_second = np.diff(nests, axis=1) == 0
        is_second[:, 1:] &= ~is_second[:, :-1].copy()
        lambda_positions = link.lambdas[nests[:, 1:][is_second]]
        alpha_positions = link.alphas[alternatives].ravel()
        for positions in (lambda_positions, alpha_positions):
            counts += np.bincount(positions[positions >= 0], minlength=len(counts))
        return counts

    def other_starts(self, start: Floats) -> list[Floats]:
        """Put the shared alternatives mostly into each of their nests in turn."""
        divisions = self.divisions
        most_nests = max((len(alphas) + 1 for alphas in divisions), default=0)
        lambda_positions = self.link.lambdas[self.link.lambdas >= 0]
        starts = []
        for main_nest in range(min(most_nests, _MOST_MAIN_NESTS)):
            for value in _START_LAMBDAS:
                other = start.copy()
                other[lambda_positions] = value
                for alphas in divisions:
                    # No α is marked if the main nest is the last, which gets the rest.
                    is_main = np.arange(len(alphas)) == main_nest % (len(alphas) + 1)
                    minor_share = _START_OTHER_SHARES / len(alphas)
                    other[alphas] = np.where(is_main, _START_MAIN_SHARE, minor_share)
                starts.append(other)
        return starts

    def check_free(self, free: Mask) -> None:
        """Refuse a nest of everything, whose λ only rescales utility."""
        k = len(self.setting.columns)
        n_alternatives = len(self.setting.design.alternatives)
        all_in_first = (self.link.nests[:n_alternatives, 0] == 0).all()
        if len(self.nests) == 1 and all_in_first and free.all():
            raise IdentificationError(
                f"The nest holds every alternative, so {self.names[k]!r} cannot be "
                "told from the scale of utility. Leave some alternative out of it."
            )

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Name the logit and, with several λ, each alone and their equality."""
        lambdas = tuple(name for name in self.lambdas if name in free)
        if not lambdas:
            return {}
        # The α have no effect in the logit.
        n_free_alphas = sum(s.name in free for s in self.declared) - len(lambdas)
        cases = {"lambda = 1": SpecialCase(lambdas, 1.0, n_lost=n_free_alphas)}
        if len(lambdas) > 1:
            cases |= {f"{name} = 1": SpecialCase((name,), 1.0) for name in lambdas}
            cases["equal lambdas"] = SpecialCase(lambdas, None)
        return cases

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Describe the nests whose λ is not fixed at one."""
        nests = frozenset(
            (frozenset(map(str, self.nests[nest])), fixed.get(name, name))
            for name, its_nests in self.lambdas.items()
            for nest in its_nests
            if fixed.get(name) != 1
        )
        if not nests:
            return STRAIGHT
        alphas = [s.name for s in self.declared if s.name not in self.lambdas]
        shares = frozenset((name, fixed[name]) for name in alphas if name in fixed)
        return _NestCurve("crossed" if alphas else "nests", nests, shares)

    def notes(self) -> list[str]:
        """List the nests."""
        nests = "; ".join(f"{n}: {listing(v, 12)}" for n, v in self.nests.items())
        notes = [f"Nests: {nests}. Within a nest, utility is divided by its lambda."]
        new = self.link.labels[len(self.setting.design.alternatives) :]
        if new:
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
        high = {n: v for n, v in values.items() if 1 < v <= _HUGE_LAMBDA}
        if not high:
            return []
        return [
            f"{_lambdas_are(high, 'above one')}: such a nest's alternatives are less "
            "alike than the others, which does not agree with utility maximisation at "
            "all values of the attributes. See lr_tests(), or try other nests."
        ]

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Warn of a last share of zero, and of a λ near zero or far above one."""
        texts = super().doubts(params, on_bound)
        for alphas in self.shares:
            sums_to_one = params[alphas].sum() > 1 - _SHARE_TOLERANCE
            if sums_to_one and not on_bound[alphas].all():
                texts.append(
                    f"The shares {listing([self.names[i] for i in alphas])} add up to "
                    "one, so that of the last nest is on its bound, 0. The errors take "
                    "that as known, so their limits are too narrow."
                )
        values = self._lambda_values(params)
        if low := {n: v for n, v in values.items() if v < _SMALL_LAMBDA}:
            texts.append(
                f"{_lambdas_are(low, 'near zero')}: within such a nest the choice is "
                "almost certain given utility, or the nest's utility has no bearing "
                "on choosing it. Wald errors are then unreliable. Check for a term "
                "that separates its alternatives, add constants, or try other nests."
            )
        if huge := {n: v for n, v in values.items() if v > _HUGE_LAMBDA}:
            texts.append(
                f"{_lambdas_are(huge, 'far above one')}, which does not agree with "
                "utility maximisation: improving an alternative can then raise the "
                "probability of another in its nest, so elasticities and logsums are "
                "unreliable. Try other nests, or bounds= that keep lambda at most 1."
            )
        return texts


def _lambdas_are(lambdas: Mapping[str, float], what: str) -> str:
    """Say that some λ are `what`, and give their values."""
    verb = "is" if len(lambdas) == 1 else "are"
    values = ", ".join(f"{v:.3g}" for v in list(lambdas.values())[:_MOST_LISTED])
    return f"{listing(lambdas, _MOST_LISTED)} {verb} {what} ({values})"


class _Structure(NamedTuple):
    """What binding makes of the nests."""

    shapes: list[Shape]
    nests_by_lambda: dict[str, list[str]]
    link: NestLink


def _structure(
    nests: Mapping[str, list[Hashable]], common_lambda: bool, setting: Setting
) -> _Structure:
    """Declare the λ and α, and fill the tables of `NestLink` with their positions."""
    k = len(setting.columns)
    nest_names = list(nests)
    labels, members = _number_members(nests, setting)

    # A nest of one has no λ, and nor has the last, of the rows that stand alone.
    nests_by_lambda: dict[str, list[str]] = {}
    for nest, alternatives in members.items():
        if len(alternatives) > 1:
            name = "lambda" if common_lambda else f"lambda[{nest}]"
            nests_by_lambda.setdefault(name, []).append(nest)
    shapes = [Shape(name, 1.0, _LEAST_LAMBDA) for name in nests_by_lambda]
    lambda_table = np.full(len(nests) + 1, -1)
    for position, its_nests in enumerate(nests_by_lambda.values(), k):
        for nest in its_nests:
            lambda_table[nest_names.index(nest)] = position

    # One more alternative stands for any that the model has not heard of.
    nests_by_alternative: list[list[int]] = [[] for _ in range(len(labels) + 1)]
    for m, alternatives in enumerate(members.values()):
        for j in alternatives:
            nests_by_alternative[j].append(m)
    width = max(map(len, nests_by_alternative))
    nest_table = np.full((len(labels) + 1, width), -1)
    nest_table[:, 0] = len(nests)  # Unless a nest names it, it stands alone.
    alpha_table = np.full((len(labels) + 1, width - 1), -1)
    for j, numbers in enumerate(nests_by_alternative):
        nest_table[j, : len(numbers)] = numbers
        for c, m in enumerate(numbers[:-1]):  # The last nest gets what is left.
            alpha_table[j, c] = k + len(shapes)
            name = f"alpha[{labels[j]}, {nest_names[m]}]"
            shapes.append(Shape(name, 1 / len(numbers), 0.0, 1.0))
    link = NestLink(nest_table, lambda_table, alpha_table, labels)
    return _Structure(shapes, nests_by_lambda, link)


def _number_members(
    nests: Mapping[str, list[Hashable]], setting: Setting
) -> tuple[list[Hashable], dict[str, list[int]]]:
    """Return all labels, and the positions among them of each nest's members.

    The model's alternatives come first, and then any new ones that only nests name. A
    new one must be usable in predictions, and must not look like a misspelling of one
    that would then stand alone. Otherwise `Setting.find_alternatives` refuses it.
    """
    labels = list(setting.design.alternatives)
    known = {*labels, *map(str, labels)}
    named = {str(label) for members in nests.values() for label in members}
    alone = [str(label) for label in labels if str(label) not in named]
    takes_new = bool(labels) and not setting.design.by_alternative
    new_positions: dict[Hashable, int] = {}
    positions: dict[str, list[int]] = {}
    for nest, members in nests.items():
        absent = [v for v in members if v not in known and str(v) not in known]
        new = [v for v in absent if takes_new and not _resembles(str(v), alone)]
        if len(absent) == len(members):  # More likely, the data are coded otherwise.
            new = []
        expected = [label for label in members if label not in new]
        positions[nest] = setting.find_alternatives(expected, f"The nest {nest!r}")
        for label in new:
            new_positions.setdefault(label, len(labels) + len(new_positions))
            positions[nest].append(new_positions[label])
    return [*labels, *new_positions], positions


def _resembles(label: str, others: list[str]) -> bool:
    """Tell whether a label is nearly one of the others that has the same digits."""
    digits = re.findall(r"\d+", label)
    alike = [v.casefold() for v in others if re.findall(r"\d+", v) == digits]
    return bool(difflib.get_close_matches(label.casefold(), alike, 1, _RESEMBLANCE))
