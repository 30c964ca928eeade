"""What makes a task unfit to show, as penalties on the criterion of a search.

From worst to mildest: a task holds one alternative twice, or a dominated one; it
repeats a task of its own version; it has appeared often enough in other versions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Floats, Ints
from .._utils.random import generator
from ._coding import Coder, DesignLayout
from ._dominance import Dominance
from ._profiles import AllowedProfiles

FAULT_PENALTY = 1e6
REPEAT_PENALTY = 1e3
# Tuning choices. Versions share tasks freely once the design has this many.
_ENOUGH_TASKS = 64
# Until then, a new task is preferred if it loses less than this share of a task's
# information. It is large where the criterion alone would show only extreme levels.
_RECURRENCE_COST = 0.05
_RECURRENCE_COST_OF_LINES = 0.6
_REDRAWN = 1_000  # Random tasks among which to replace one that no change can mend.


def _scrambled(values: Ints) -> Ints:
    """Mix the bits of integers, so that sums of them seldom agree by chance."""
    values = (values ^ (values >> 31)) * 0x3F58476D1CE4E5B9
    return (values ^ (values >> 29)) * 0x14D049BB133111EB


def copies(keys: Ints, ordered: Ints) -> Ints:
    """Count how often each key is in a sorted array."""
    return ordered.searchsorted(keys, "right") - ordered.searchsorted(keys, "left")


def n_repeats(keys: Ints) -> int:
    """Count the keys that repeat an earlier one along the last axis."""
    return int((np.diff(np.sort(keys)) == 0).sum())


def unmeasured_levels(layout: DesignLayout, coder: Coder) -> list[int]:
    """List attributes whose levels the model does not all need, as under a line."""
    n_columns = (coder.strides > 0).sum(axis=1)
    found = []
    for a, size in enumerate(layout.sizes):
        columns = np.flatnonzero(coder.strides[a])
        # A random setting of the other attributes, for each of several probes.
        shape = (4 * n_columns[a] + 1, 1, layout.n_alts, len(layout.sizes))
        sets = generator(0).integers(layout.sizes, size=shape).repeat(size, axis=1)
        sets[..., a] = np.arange(size)[:, None]
        x = coder.select(columns).rows(sets)
        contrasts = (x - x[:, :1]).swapaxes(0, 1).reshape(size, -1)
        if len(columns) and np.linalg.matrix_rank(contrasts) < size - 1:
            found.append(a)
    return found


class TaskRules(NamedTuple):
    """The rules for the tasks of a design, whose versions are equal runs of tasks.

    `recurrence_cost` is a share of a task's information, and `multipliers` has a
    random integer for each attribute, from which the keys of tasks are made.
    """

    profiles: AllowedProfiles
    labelled: bool
    dominance: Dominance | None
    n_blocks: int
    max_copies: int
    recurrence_cost: float
    multipliers: Ints

    @classmethod
    def for_design(
        cls,
        layout: DesignLayout,
        profiles: AllowedProfiles,
        dominance: Dominance | None,
        n_sets: int,
        n_blocks: int,
        has_lines: bool,
    ) -> TaskRules:
        """Set the rules for a design of this size."""
        return cls(
            profiles,
            layout.labelled,
            dominance,
            n_blocks,
            -(-n_sets // _ENOUGH_TASKS),
            _RECURRENCE_COST_OF_LINES if has_lines else _RECURRENCE_COST,
            generator(0).integers(2**62, size=len(layout.sizes)),
        )

    def keys(self, sets: Ints) -> Ints:
        """Hash sets (..., alternatives, attributes); only labels make order count."""
        places = np.arange(sets.shape[-2]) * self.labelled
        return _scrambled(sets @ self.multipliers + places + 1).sum(axis=-1)

    def n_duplicates(self, sets: Ints) -> Ints:
        """Count in each set the pairs of alternatives that cannot be told apart."""
        first, second = np.triu_indices(0 if self.labelled else sets.shape[-2], 1)
        profiles = sets @ self.multipliers
        return (profiles[..., first] == profiles[..., second]).sum(axis=-1)

    def faults(self, sets: Ints) -> Floats:
        """Return each set's penalty for duplicated and dominated alternatives."""
        n = self.n_duplicates(sets)
        if self.dominance is not None:
            n = n + self.dominance.count(sets)
        return FAULT_PENALTY * n

    def repetition(
        self, keys: Ints, version: Ints, elsewhere: Ints, task_worth: float
    ) -> Floats:
        """Return the penalty of trial tasks (..., trials) for being shown already.

        `version` (..., tasks) has the keys of the other tasks of their version, and
        `elsewhere` the sorted keys of other versions. `task_worth` is what the mean
        task adds to the criterion.
        """
        repeats = (keys[..., None] == version[..., None, :]).sum(axis=-1)
        recurs = copies(keys, elsewhere) >= self.max_copies
        return REPEAT_PENALTY * repeats + self.recurrence_cost * task_worth * recurs

    def total_repetition(self, design: Ints, task_worth: float) -> float:
        """Return the penalty of a whole design for its repeated tasks."""
        keys = self.keys(design)
        counts = np.unique(keys, return_counts=True)[1]
        excess = (counts - self.max_copies).clip(0).sum()
        repeats = n_repeats(keys.reshape(self.n_blocks, -1))
        return REPEAT_PENALTY * repeats + self.recurrence_cost * task_worth * excess

    def replacement(
        self, levels: Ints, version: Ints, rng: np.random.Generator
    ) -> Ints:
        """Return a random task with a lower penalty, or else the task as it is."""
        trials = np.concatenate([levels[None], self.profiles.random(_REDRAWN, rng)])
        repeats = copies(self.keys(trials), np.sort(version))
        return trials[(self.faults(trials) + REPEAT_PENALTY * repeats).argmin()]
