"""The alternatives that a design may show, and the steps between them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from .._messages import listing
from .._random import generator
from .._typing import Ints, Mask
from .coding import Layout
from .forbidden import read_rules

_MOST_LISTED, _MOST_JUMPS = 5_000, 64


class Group(NamedTuple):
    """Attributes that change together, and their allowed levels by place in a set."""

    attributes: Ints
    allowed: list[Ints]


class Profiles:
    """The combinations of levels that `forbid` allows.

    Conditions can leave no way from one allowed combination to another by single
    levels, so the attributes that they link also change together, as a group.
    """

    def __init__(self, layout: Layout, forbid: list[str]) -> None:
        self._layout, self._forbid, sizes = layout, forbid, layout.sizes
        self._rules = read_rules(forbid, layout) if forbid else None
        self._moves = np.array(
            [(a, v) for a, n in enumerate(sizes) for v in range(n)]
        ).T
        self.restricted, self._complete = bool(forbid), True
        self.groups = [self._group(members) for members in self._linked()]
        n = math.prod(sizes.tolist())
        for members, allowed in self.groups:
            kinds = len(np.unique(np.vstack(allowed), axis=0))
            n = n // math.prod(sizes[members].tolist()) * kinds
        if n < layout.n_alts and not layout.labelled:
            raise ValueError(
                f"These attributes cannot make {layout.n_alts} different alternatives"
                + (f": forbid leaves {n}." if forbid else ".")
            )

    def _linked(self) -> list[Ints]:
        sizes = self._layout.sizes
        if self._layout.plain and not self.restricted:
            return []
        if math.prod(sizes.tolist()) <= _MOST_JUMPS:
            return [np.arange(len(sizes))]
        if self._rules is None:
            return []
        reads = self._rules.strides > 0
        labels = csgraph.connected_components(reads @ reads.T)[1]
        # A condition on alt alone reads no attribute, but must be checked too.
        used = labels[reads.any(axis=1) | ~reads.any(axis=0).all()]
        return [np.flatnonzero(labels == label) for label in np.unique(used)]

    def _breaks(self, levels: Ints, j: int) -> Mask:
        """Mark the conditions (n, R) that alternatives meet in place j of a set."""
        if (rules := self._rules) is None:
            return np.zeros((len(levels), 0), dtype=bool)
        return rules.table[rules.starts[j] + levels @ rules.strides] > 0

    def _allowed(self, members: Ints, j: int) -> Ints:
        """List a group's allowed combinations, or a sample of them if they are many."""
        sizes, rng = self._layout.sizes, generator(0)
        reads = (self._rules.strides if self._rules else np.zeros((len(sizes), 0))) > 0
        levels = np.zeros((1, len(sizes)), dtype=int)
        pending = np.ones(len(sizes), bool)
        for a in members:
            levels, pending[a] = levels.repeat(sizes[a], axis=0), False
            levels[:, a] = np.arange(len(levels)) % sizes[a]
            ready = ~reads[pending].any(axis=0)
            levels = levels[~self._breaks(levels, j)[:, ready].any(axis=1)]
            if not len(levels):
                label = list(self._layout.alternatives)[j]
                where = f" for {label!r}" * self._layout.labelled
                verdict = "leaves no" if self._complete else "leaves too rare a"
                raise ValueError(
                    f"forbid {verdict} combination of levels{where}. Loosen "
                    f"{listing(np.array(self._forbid)[ready])}."
                )
            if len(levels) > _MOST_LISTED:
                levels = levels[rng.permutation(len(levels))[:_MOST_LISTED]]
                self._complete = False
        return levels[:, members]

    def _group(self, members: Ints) -> Group:
        n, rules = self._layout.n_alts, self._rules
        if rules is None or (rules.starts == rules.starts[0]).all():
            return Group(members, [self._allowed(members, 0)] * n)
        return Group(members, [self._allowed(members, j) for j in range(n)])

    def lost_levels(self) -> list[str]:
        """Name the levels that no allowed alternative has."""
        items, lost = list(self._layout.levels.items()), []
        for members, allowed in self.groups:
            for a, seen in zip(members, np.vstack(allowed).T, strict=True):
                name, values = items[a]
                absent = np.setdiff1d(np.arange(len(values)), seen)
                lost += [f"{name} == {v!r}" for v in values[absent].tolist()]
        return lost

    def random(self, n_sets: int, rng: np.random.Generator) -> Ints:
        """Draw sets of allowed alternatives."""
        sizes = self._layout.sizes
        design = rng.integers(sizes, size=(n_sets, self._layout.n_alts, len(sizes)))
        for members, allowed in self.groups:
            for j, options in enumerate(allowed):
                design[:, j, members] = options[rng.integers(len(options), size=n_sets)]
        return design

    def neighbours(self, levels: Ints, j: int) -> Ints:
        """Return a set as it is, and then with each allowed change of alternative j."""
        rows = np.tile(levels[j], (self._moves.shape[1] + 1, 1))
        rows[np.arange(1, len(rows)), self._moves[0]] = self._moves[1]
        if self.groups:
            parts = [rows[~self._breaks(rows, j).any(axis=1)]]
            for members, allowed in self.groups:
                gaps = (allowed[j] != levels[j, members]).sum(axis=1)
                far = np.flatnonzero(gaps > 1)
                near = far[np.argsort(gaps[far], kind="stable")[:_MOST_JUMPS]]
                parts.append(np.tile(levels[j], (len(near), 1)))
                parts[-1][:, members] = allowed[j][near]
            rows = np.vstack(parts)
        trials = np.tile(levels, (len(rows), 1, 1))
        trials[:, j] = rows
        return trials

    def twins(self, sets: Ints, j: int) -> Ints:
        """Count in each set the others that cannot be told from alternative j."""
        same = (sets == sets[:, j, None]).all(axis=2).sum(axis=1) - 1
        return same * (not self._layout.labelled)

    def repeats(self, design: Ints) -> int:
        """Count the twins of a whole design."""
        return sum(int(self.twins(design, j).sum()) for j in range(design.shape[1]))
