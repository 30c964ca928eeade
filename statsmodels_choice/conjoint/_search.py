"""Choose the search that suits a design, and check the tasks that it finds."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._estimation import jobs
from .._typing import Floats, Ints, Seed
from .._utils.messages import count, warn
from .._utils.random import generator, streams
from ..exceptions import InferenceWarning
from . import _exchange as exchange
from . import _maxdiff as maxdiff
from . import _versions as versions
from ._coding import Coder, DesignLayout
from ._tasks import TaskRules, n_repeats

MAX_EXCHANGED_SETS = 100
"""Larger designs are searched by version. A tuning choice, as is the next."""
_SETS_IN_ALL_STARTS = 300  # Large designs vary little between starts, so get few.


class Problem(NamedTuple):
    """A design to find. `lines` lists attributes whose levels are not all needed."""

    n_sets: int
    layout: DesignLayout
    rules: TaskRules
    coder: Coder
    betas: Floats
    lines: list[int]

    @property
    def is_maxdiff(self) -> bool:
        """Whether there is one attribute, whose levels all play the same part."""
        return (
            len(self.layout.levels) == 1
            and self.layout.n_alts > 1
            and not (self.layout.labelled or self.rules.profiles.restricted)
            and not self.lines
            and not self.betas[:, self.coder.strides[0] > 0].any()
        )


def find_sets(
    problem: Problem,
    allow_repeats: bool,
    n_starts: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Ints:
    """Return the sets (sets, alternatives, attributes), one block after another."""
    n_sets, layout, rules, coder, betas, lines = problem
    n_blocks = rules.n_blocks
    rng = generator(seed)

    def best_of(
        job: Callable[[np.random.Generator], tuple[float, Ints]], n: int
    ) -> Ints:
        optima = jobs.run(job, streams(rng, n), n_jobs, "Starts", progress)
        return max(optima, key=lambda optimum: optimum[0])[1]

    def exchanged(distinct: bool) -> Ints:
        job = partial(exchange.search, n_sets, rules, coder, betas, distinct)
        sets = best_of(job, n_starts)
        keys = rules.keys(sets) if distinct else None
        x = coder.rows(sets)
        return sets[exchange.order_in_blocks(x, betas.mean(axis=0), n_blocks, keys)]

    if allow_repeats:
        return exchanged(distinct=False)
    if problem.is_maxdiff:
        n_items = int(layout.sizes[0])
        search = partial(maxdiff.search, n_items, n_sets, layout.n_alts, n_blocks)
        return jobs.run(search, [rng], 1, "Starts", progress)[0]
    if n_sets > MAX_EXCHANGED_SETS:
        balanced = [a for a in range(len(layout.sizes)) if a not in lines]
        job = partial(versions.search, n_sets, layout, rules, coder, betas, balanced)
        return best_of(job, min(n_starts, max(1, _SETS_IN_ALL_STARTS // n_sets)))
    # Penalties hinder the search, and most designs repeat no task without them.
    sets = exchanged(distinct=False)
    if n_repeats(rules.keys(sets).reshape(1 if lines else n_blocks, -1)):
        return exchanged(distinct=True)
    return sets


def check_alternatives(sets: Ints, rules: TaskRules) -> None:
    """Refuse a design with duplicated or dominated alternatives."""
    if rules.dominance is not None and (n := (rules.dominance.count(sets) > 0).sum()):
        raise ValueError(
            f"No design was found without a dominated alternative: {count(n, 'set')} "
            "kept one. Lower n_alts, add levels, give more attributes a prior_mean "
            "other than zero, or pass allow_dominated=True."
        )
    if rules.n_duplicates(sets).any():
        raise ValueError(
            "forbid leaves too few combinations for the alternatives of a set to "
            "differ. Loosen it, or lower n_alts."
        )


def warn_of_repeats(sets: Ints, rules: TaskRules) -> None:
    """Warn if some block shows a task twice."""
    keys = rules.keys(sets).reshape(rules.n_blocks, -1)
    if n := n_repeats(keys):
        warn(
            f"Only {count(len(np.unique(keys)), 'distinct task')} could be found for "
            f"blocks of {keys.shape[1]}, so a task is repeated within its block "
            f"{count(n, 'time')}. A repeated answer tells less than a new one. Use "
            "fewer sets in a block or more levels, or pass allow_repeats=True.",
            InferenceWarning,
        )
