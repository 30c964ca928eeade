"""Dense blocks of equally sized choice sets: what every likelihood is summed over."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._typing import Floats, Ints
from .dataset import ChoiceData

BLOCK_CELLS = 400_000
"""Numbers in a block: few enough to stay in cache, and enough to keep a thread busy."""
SMALL_CELLS = 100_000
"""The same for kernels with many temporaries."""
DRAWN_CELLS = 500_000
"""Numbers in all the temporaries of a cohort whose tastes are simulated."""


@dataclass(frozen=True)
class Block:
    """`n` sets of `J` alternatives, as differences from a reference row.

    The reference is the chosen row, or the first if there is no response.
    Differencing removes whatever a set's rows share, however large.

    Attributes
    ----------
    x : ndarray, shape (columns, J - 1, n)
    offset : ndarray of shape (J - 1, n), or None
    weight : ndarray of shape (n,), or None
    sets : ndarray of int, shape (n,)
        The number of each set.
    rows : ndarray of int, shape (J, n)
        The row of each alternative, the reference first.
    """

    x: Floats
    offset: Floats | None
    weight: Floats | None
    sets: Ints
    rows: Ints


@dataclass(frozen=True)
class Cohort:
    """All the sets of `N` respondents, for likelihoods that multiply over a panel.

    Attributes
    ----------
    blocks : list of Block
        Their weights are frequencies within the respondent.
    owners : list of ndarray
        For each block, each set's respondent, from 0 to N - 1 and never falling.
    people : ndarray of int, shape (N,)
        The number of each respondent in the whole sample.
    traits : ndarray, shape (columns, N)
    weight : ndarray, shape (N,)
    """

    blocks: list[Block]
    owners: list[Ints]
    people: Ints
    traits: Floats
    weight: Floats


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
