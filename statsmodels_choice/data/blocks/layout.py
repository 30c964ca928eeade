"""Cut choice data into blocks and cohorts."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Floats, Ints
from ..dataset import ChoiceData
from .block import Block
from .cohort import Cohort

BLOCK_CELLS = 400_000
"""Numbers in a block: few enough to stay in cache, and enough to keep a thread busy."""
SMALL_CELLS = 100_000
"""The same for kernels with many temporaries."""
DRAWN_CELLS = 500_000
"""Numbers in all the temporaries of a cohort whose tastes are simulated."""


class Layout(NamedTuple):
    """How a model wants its data cut.

    Attributes
    ----------
    by_respondent : bool
        Whether to make cohorts.
    small : bool
        Whether its kernels have many temporaries.
    levels : bool
        Whether blocks hold `reference` and `alternatives`.
    n_draws : int
        How often every number is repeated.
    canonical : bool
        Whether even rounding must not depend on the order of the rows.
    """

    by_respondent: bool = False
    small: bool = False
    levels: bool = False
    n_draws: int = 0
    canonical: bool = False


def lay_out(
    data: ChoiceData,
    layout: Layout,
    prepare: Callable[[Block], Block],
    alternatives: list[Hashable],
) -> tuple[list[Block], list[Cohort]]:
    """Return the blocks and any cohorts; `alternatives` are the model's labels."""
    known = {label: i for i, label in enumerate(alternatives)}
    codes = np.array([known.get(label, -1) for label in data.alt_labels], dtype=int)

    def finished(block: Block) -> Block:
        block = canonical(block) if layout.canonical else block
        if layout.levels:
            labels = None if data.alt is None else codes[data.alt[block.rows]]
            reference = data.exog.T.take(block.rows[0], axis=1)
            block = replace(block, reference=reference, labels=labels)
        return prepare(block)

    if not layout.by_respondent:
        blocks = make_blocks(data, layout.small)
        for i, block in enumerate(blocks):  # In place, so that no copy outlives it.
            blocks[i] = finished(block)
        return blocks, []
    cohorts = make_cohorts(data, data.respondent_weights, layout.n_draws)
    for cohort in cohorts:
        cohort.blocks[:] = map(finished, cohort.blocks)
    return pooled_blocks(data, cohorts), cohorts


def _rows_per_block(data: ChoiceData, small: bool = False) -> int:
    # Wide designs need enough rows per block to pay for summing their Hessians.
    return max((SMALL_CELLS if small else BLOCK_CELLS) // data.exog.shape[1], 2048)


def _runs(cost: Ints, budget: int) -> Ints:
    """Cut items into consecutive runs that cost about `budget` each."""
    return (np.cumsum(cost) - cost) // budget


def make_cohorts(data: ChoiceData, weight: Floats, n_draws: int = 0) -> list[Cohort]:
    """Cut the respondents into runs of about a block; `weight` is per respondent.

    With `n_draws` the runs are shorter, since every number is repeated that often,
    and within a block all respondents have the same number of sets.
    """
    person, sizes, k = data.people.codes, data.sets.sizes, data.exog.shape[1]
    pairs = np.bincount(person, sizes - 1).astype(int)
    kinds, most = sizes, 2 * _rows_per_block(data)
    if n_draws:
        cost = (pairs + k * (data.people.sizes + k)) * n_draws
        number, most = _runs(cost, DRAWN_CELLS), len(data.rows)
        same = pd.factorize(person * (sizes.max() + 1) + sizes)[0]
        kinds = sizes + np.bincount(same)[same] * (sizes.max() + 1)
        kinds = np.unique(kinds, return_inverse=True)[1]
    else:
        number = _runs(pairs, _rows_per_block(data))
    blocks = _bucketed(data, kinds + number[person] * (kinds.max() + 1), most)
    freq, cohorts = None if data.panel is None else data.freq, []
    traits = np.empty((len(number), 0)) if data.traits is None else data.traits
    for key, group in itertools.groupby(blocks, lambda b: number[person[b.sets[0]]]):
        people = np.arange(*np.searchsorted(number, [key, key + 1]))
        own = [replace(b, weight=None if freq is None else freq[b.sets]) for b in group]
        owners = [person[b.sets] - people[0] for b in own]
        cohorts.append(
            Cohort(own, owners, people, traits[people].T.copy(), weight[people])
        )
    return cohorts


def pooled_blocks(data: ChoiceData, cohorts: list[Cohort]) -> list[Block]:
    """Return the cohorts' blocks with the whole weight of each set."""
    weights = data.total_weights
    return [
        replace(block, weight=None if weights is None else weights[block.sets])
        for cohort in cohorts
        for block in cohort.blocks
    ]


def canonical(block: Block) -> Block:
    """Order each set's rows by their values, so rounding ignores row order."""
    keys = block.x if block.offset is None else [block.offset, *block.x]
    order = np.lexsort(keys, axis=0)
    return replace(
        block,
        x=np.take_along_axis(block.x, order[None], 1),
        offset=None
        if block.offset is None
        else np.take_along_axis(block.offset, order, 0),
        rows=np.vstack([block.rows[0], np.take_along_axis(block.rows[1:], order, 0)]),
    )


def make_blocks(data: ChoiceData, small: bool = False) -> list[Block]:
    """Sort the rows once, bucket the sets by size and cut the buckets."""
    return _bucketed(data, data.sets.sizes, _rows_per_block(data, small))


def _bucketed(data: ChoiceData, kinds: Ints, most: int) -> list[Block]:
    """Make blocks of up to `most` rows from sets of one kind, and so of one size."""
    sizes, codes = data.sets.sizes, data.sets.codes
    key = codes if data.chosen is None else 2 * codes + ~data.chosen
    order = np.argsort(key, kind="stable")
    starts = np.cumsum(sizes) - sizes
    by_size = np.argsort(kinds, kind="stable")
    weights, columns = data.total_weights, data.exog.T
    blocks = []
    for bucket in np.split(by_size, np.flatnonzero(np.diff(kinds[by_size])) + 1):
        size = int(sizes[bucket[0]])
        step = max(1, most // max(size - 1, 1))
        for begin in range(0, len(bucket), step):
            sets = bucket[begin : begin + step]
            rows = order[starts[sets] + np.arange(size)[:, None]]
            x = columns.take(rows[1:], axis=1)
            x -= columns.take(rows[:1], axis=1)
            offset = data.offset
            if offset is not None:
                offset = offset[rows[1:]] - offset[rows[0]]
            weight = None if weights is None else weights[sets]
            blocks.append(Block(x, offset, weight, sets, rows))
    return blocks
