"""Linear utility, with alternatives grouped into nests.

This module declares the nests' parameters and comments on the estimates. `nest_tree`
reads the nests, and the probabilities and their derivatives are in `nest_link`.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block
from .._typing import Floats, Ints, Mask
from .._utils.messages import explains_keywords, listing, warn
from ..exceptions import IdentificationError, InferenceWarning
from .base import STRAIGHT, Curve, Relation, Setting, Shape, SpecialCase
from .linear import LinearUtility
from .nest_link import Grouping, NestLink
from .nest_tree import NestsLike, NestTree

_LEAST_LAMBDA = 1e-3
"""The lower bound of λ, by which utility is divided."""
_SMALL_LAMBDA = 0.05
"""Below this, `fit` warns that Wald errors are unreliable. It is a tuning choice."""
_HUGE_LAMBDA = 10
"""Above this, a nest is so far from utility maximisation that `fit` warns."""
_SHARE_TOLERANCE = 1e-9
"""Shares whose sum is this near one leave the last nest nothing."""
_EQUAL_LAMBDAS = 1e-9
"""A λ that exceeds its parent's by less than this is equal to it."""
_MOST_LISTED = 6
"""The most λ that one message names."""
_RESEMBLANCE = 0.75
"""The share of matching letters from which a label is taken for a misspelling."""

# The further starts of a cross-nested model. These are tuning choices.
_START_LAMBDAS = (0.5, 1.5)
_START_MAIN_SHARE = 0.9
_START_OTHER_SHARES = 0.1
_MOST_MAIN_NESTS = 4
_TRIAL_MAXITER = 60
"""Limits each of them for a tree written as overlapping lists, where some never end.

A limit of 25 missed the best optimum in one of 14 simulated samples.
"""

_Leaves = frozenset[str]
"""All the alternatives within a nest, by which nests of two models are matched."""


@dataclass(frozen=True)
class _NestCurve(Curve):
    """The nests whose λ is not the same as their parent's, which at the top is one.

    Attributes
    ----------
    nests : frozenset
        Each nest; its λ, as a number or the name of a free parameter; and the nearest
        of these nests around it, which is empty at the top.
    shares : frozenset
        The names and values of the fixed α.
    """

    nests: frozenset[tuple[_Leaves, float | str, _Leaves]]
    shares: frozenset[tuple[str, float]]

    def relation_of(self, other: Curve) -> Relation:
        """Tell whether restricting the λ and α can give the `other` nests."""
        ours = {nest: value for nest, value, _ in self.nests}
        if other == self or (other == STRAIGHT and all(map(_is_free, ours.values()))):
            return "inside"
        if not isinstance(other, _NestCurve):
            return "outside"
        theirs = {nest: value for nest, value, _ in other.nests}
        parents = {nest: parent for nest, _, parent in self.nests}

        def kept(nest: _Leaves) -> _Leaves:
            """Find the nest itself among theirs, or else the one it dissolves into."""
            return nest if nest in theirs or not nest else kept(parents[nest])

        # Only shares of zero could give other nests.
        if any(n not in ours or kept(parents[n]) != p for n, _, p in other.nests):
            return "unknown" if self.kind == "crossed" else "outside"
        required: dict[float | str, float | str] = {}
        for nest, our_lambda in ours.items():
            their_lambda = theirs.get(kept(nest), 1.0)
            # A λ that several nests have in common can take only one value.
            consistent = required.setdefault(our_lambda, their_lambda) == their_lambda
            attainable = _is_free(our_lambda) or our_lambda == their_lambda
            if not (consistent and attainable):
                return "outside"
        if other.kind == "crossed" and any(parents.values()):
            return "unknown"
        return "inside" if self.shares <= other.shares else "unknown"


def _is_free(value: float | str) -> bool:
    return isinstance(value, str)


@explains_keywords
class Nests(LinearUtility):
    """The nested or cross-nested logit, as a rule for any model.

    Parameters
    ----------
    nests : dict
        Maps a name to the labels of its alternatives, and to dicts of the nests within
        it. See `NestedLogit`.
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
        "A nest needs sets that offer two of its members (alternatives or inner nests) "
        "and an alternative from outside it, and attributes that vary between sets, "
        "beyond constants. In a cross-nested model, an alternative whose share in a "
        "nest goes to zero has left it."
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

    def __init__(self, nests: NestsLike, common_lambda: bool = False) -> None:
        self.nests = NestTree.read(nests).plain()
        self.common_lambda = bool(common_lambda)
        self.options = {"nests": self.nests, "common_lambda": self.common_lambda}
        if self._enclosed_advice:
            self.advice = f"{self._enclosed_advice} {self.advice}"
            # Lists that overlap in other ways too are meant to be cross-nested.
            if not self.tree.with_enclosed_lists_nested().is_crossed:
                self.trial_maxiter = _TRIAL_MAXITER
                warn(self._enclosed_advice, InferenceWarning)

    def __repr__(self) -> str:
        return f"Nests({self.nests!r}, common_lambda={self.common_lambda})"

    @cached_property
    def tree(self) -> NestTree:
        """The nests by name, with their parents."""
        return NestTree.read(self.nests)

    @cached_property
    def _enclosed_advice(self) -> str:
        """Show the tree for which lists inside other lists may be meant, if any."""
        enclosed = self.tree.enclosed_lists()
        if not enclosed:
            return ""
        inner, outer = next(iter(enclosed.items()))
        return (
            f"The list of {inner!r} lies inside that of {outer!r}, which makes a "
            "cross-nested model: its alternatives are divided between the two, in "
            "shares that the data seldom determine. For a nest within a nest, write "
            f"nests={self.tree.with_enclosed_lists_nested().plain()!r}."
        )

    def bind(self, setting: Setting) -> Nests:
        """Find each alternative's nests, and number the shapes."""
        rule = super().bind(setting)
        structure = _structure(self.tree, self.common_lambda, setting)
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

    @property
    def _parent_lambdas(self) -> dict[str, str]:
        """For the λ of each inner nest, that of its parent; none if all have one λ."""
        names = {nest: name for name, nests in self.lambdas.items() for nest in nests}
        parents = {nest: self.tree.nests[nest].parent for nest in names}
        return {
            names[nest]: names[parent]
            for nest, parent in parents.items()
            if parent is not None and names[parent] != names[nest]
        }

    def evidence(self, block: Block) -> Floats:
        """Count for each λ how often a set offers two members of one of its nests.

        For each α, count the sets that offer its alternative.
        """
        link = self.link
        counts = super().evidence(block)
        counts[len(block.x) :] = 0
        alternatives = block.positions_among(link.labels)
        nodes = link.nests[alternatives].swapaxes(0, 1).reshape(len(block.sets), -1)
        found = [link.alphas[alternatives].ravel()]
        first = Grouping(np.arange(len(link.lambdas)), link.lambdas)
        for level in (first, *link.groupings):
            # Sort each set's members by group, and find all but the first of each.
            nodes = np.sort(level.groups[nodes], axis=1)
            is_further = np.diff(nodes, axis=1, prepend=-1) == 0
            found.append(level.lambdas[nodes[is_further]])
            nodes[is_further] = -1  # That is the last node, which has no λ.
        for positions in found:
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
        outermost = self.tree.outermost
        stands_alone = self.link.nests[:n_alternatives, 0] == len(self.tree.nests)
        if len(outermost) == 1 and not stands_alone.any() and free.all():
            remedy = "Leave some alternative out of it."
            if self.tree.is_deep:
                inner = self.tree.plain(self.tree.nests[outermost[0]].inner)
                remedy = f"The tree needs no root: write nests={inner!r}."
            raise IdentificationError(
                f"The nest {outermost[0]!r} holds every alternative, so "
                f"{self.names[k]!r} cannot be told from the scale of utility. {remedy}"
            )

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Name the logit and, with several λ, each as its parent's and their equality.

        The case of an inner nest is named ``child = parent``, and one of the two may be
        fixed.
        """
        lambdas = tuple(name for name in self.lambdas if name in free)
        if not lambdas:
            return {}
        # The α have no effect in the logit.
        n_free_alphas = sum(s.name in free for s in self.declared) - len(lambdas)
        cases = {"lambda = 1": SpecialCase(lambdas, 1.0, n_lost=n_free_alphas)}
        parents = self._parent_lambdas
        for name in self.lambdas:
            if name in parents and (name in free or parents[name] in free):
                pair = (name, parents[name])
                cases[" = ".join(pair)] = SpecialCase(pair, None)
            elif name in free and len(lambdas) > 1:
                cases[f"{name} = 1"] = SpecialCase((name,), 1.0)
        if len(lambdas) > 1 and " = ".join(lambdas[::-1]) not in cases:
            cases["equal lambdas"] = SpecialCase(lambdas, None)
        return cases

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Describe the nests whose λ is not the same as their parent's."""
        alphas = [s.name for s in self.declared if s.name not in self.lambdas]
        if alphas and self.tree.is_deep:  # Its leaves do not identify such a nest.
            values = [fixed.get(shape.name) for shape in self.declared]
            return Curve(f"{self!r} at {values}")
        names = {nest: name for name, nests in self.lambdas.items() for nest in nests}
        nests = set()
        # For each nest, the leaves and λ of the nearest that counts, from itself up.
        nearest: dict[str | None, tuple[_Leaves, float | str]] = {
            None: (frozenset(), 1.0)
        }
        for nest, name in names.items():  # Parents come first.
            around, parent_lambda = nearest[self.tree.nests[nest].parent]
            value = fixed.get(name, name)
            nearest[nest] = (around, parent_lambda)
            if value != parent_lambda:
                nearest[nest] = (self.tree.leaves(nest), value)
                nests.add((*nearest[nest], around))
        if not nests:
            return STRAIGHT
        shares = frozenset((name, fixed[name]) for name in alphas if name in fixed)
        return _NestCurve("crossed" if alphas else "nests", frozenset(nests), shares)

    def notes(self) -> list[str]:
        """List the nests."""
        nests = "; ".join(
            f"{name}: {_members_text(self.tree, name)}" for name in self.tree.nests
        )
        notes = [f"Nests: {nests}. Within a nest, utility is divided by its lambda."]
        if self.tree.is_deep and self.common_lambda:
            notes.append(
                "With common_lambda=True an inner nest has its parent's lambda, and so "
                "no effect. To equate only some lambdas, use constraints=."
            )
        elif self.tree.is_deep:
            notes.append(
                "An inner nest's lambda is absolute, not a ratio to its parent's: the "
                "nest has no effect if the two are equal."
            )
        if self._enclosed_advice:
            notes.append(self._enclosed_advice)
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
        """Say what a λ above its parent's means, or at the top one above one."""
        values = self._lambda_values(params)
        parents = self._parent_lambdas
        meaning = (
            "such a nest's alternatives are less alike than the others, which does not "
            "agree with utility maximisation at all values of the attributes. See "
            "lr_tests(), or try other nests."
        )
        texts = []
        outermost = {n: v for n, v in values.items() if n not in parents}
        if high := {n: v for n, v in outermost.items() if 1 < v <= _HUGE_LAMBDA}:
            texts.append(f"{_lambdas_are(high, 'above one')}: {meaning}")
        exceeding = [
            f"{name!r} ({_beside(values[name], values[parent])}) exceeds its parent's "
            f"{parent!r} ({_beside(values[parent], values[name])})"
            for name, parent in parents.items()
            if values[name] > values[parent] + _EQUAL_LAMBDAS
        ]
        if exceeding:
            more = ", ..." if len(exceeding) > _MOST_LISTED else ""
            texts.append(f"{', '.join(exceeding[:_MOST_LISTED])}{more}: {meaning}")
        return texts

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Warn of a last share of zero, and of a λ near zero or far above one."""
        texts = super().doubts(params, on_bound)
        degenerate = any(on_bound[alphas].any() for alphas in self.divisions)
        if self._enclosed_advice and degenerate:
            texts.append(f"A share has ended on its bound. {self._enclosed_advice}")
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


def _beside(value: float, other: float) -> str:
    """Write a number to three digits, or as many more as tell it from another."""
    digits = next((n for n in range(3, 17) if f"{value:.{n}g}" != f"{other:.{n}g}"), 3)
    return f"{value:.{digits}g}"


def _lambdas_are(lambdas: Mapping[str, float], what: str) -> str:
    """Say that some λ are `what`, and give their values."""
    verb = "is" if len(lambdas) == 1 else "are"
    values = ", ".join(_beside(v, 1) for v in list(lambdas.values())[:_MOST_LISTED])
    return f"{listing(lambdas, _MOST_LISTED)} {verb} {what} ({values})"


def _members_text(tree: NestTree, name: str) -> str:
    """List a nest's alternatives, and then its inner nests."""
    nest = tree.nests[name]
    parts = [listing(nest.alternatives, 12), *(f"nest {inner}" for inner in nest.inner)]
    return ", ".join(filter(None, parts))


class _Structure(NamedTuple):
    """What binding makes of the nests."""

    shapes: list[Shape]
    nests_by_lambda: dict[str, list[str]]
    link: NestLink


def _structure(tree: NestTree, common_lambda: bool, setting: Setting) -> _Structure:
    """Declare the λ and α, and fill the tables of `NestLink` with their positions."""
    k = len(setting.columns)
    nests = tree.nests
    nest_names = list(nests)
    labels, members = _number_members(tree, setting)

    # A nest of one has no λ, and nor has the last, of the rows that stand alone.
    nests_by_lambda: dict[str, list[str]] = {}
    for nest, alternatives in members.items():
        if len(alternatives) + len(nests[nest].inner) > 1:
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
    groupings = _groupings(tree, lambda_table)
    link = NestLink(nest_table, lambda_table, alpha_table, labels, groupings)
    return _Structure(shapes, nests_by_lambda, link)


def _groupings(tree: NestTree, lambda_table: Ints) -> list[Grouping]:
    """Write a tree's later levels, as `nest_link` describes them.

    A nest is a node of every level up to its height, and then joins its parent. The
    name None stands for what is in no nest.
    """
    nodes: list[str | None] = [*tree.nests, None]
    positions = dict(zip(nodes, lambda_table, strict=True))
    heights = {name: tree.height(name) for name in tree.nests}
    groupings = []
    for level in range(2, max(heights.values()) + 1):
        groups = [name for name in nodes if name is None or heights[name] >= level]
        joined = [
            name if name is None or name in groups else tree.nests[name].parent
            for name in nodes
        ]
        numbers = np.array([groups.index(name) for name in joined])
        groupings.append(Grouping(numbers, np.array([positions[g] for g in groups])))
        nodes = groups
    return groupings


def _number_members(
    tree: NestTree, setting: Setting
) -> tuple[list[Hashable], dict[str, list[int]]]:
    """Return all labels, and the positions among them of each nest's own alternatives.

    The model's alternatives come first, and then any new ones that only nests name. A
    new one must be usable in predictions, and must not look like a misspelling of one
    that would then stand alone. Otherwise `Setting.find_alternatives` refuses it.
    """
    nests = {name: nest.alternatives for name, nest in tree.nests.items()}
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
        if not any(v in known or str(v) in known for v in tree.labels(nest)):
            new = []  # More likely, the data are coded otherwise.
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
