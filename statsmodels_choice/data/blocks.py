"""Dense blocks of equally sized choice sets: what every likelihood is summed over."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Floats, Ints
from .dataset import ChoiceData

BLOCK_CELLS = 100_000
"""Numbers in a block; its temporaries then stay in the processor's cache."""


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


def _rows_per_block(data: ChoiceData) -> int:
    # Wide designs need enough rows per block to pay for summing their Hessians.
    return max(BLOCK_CELLS // data.exog.shape[1], 2048)


def _cohort_of(data: ChoiceData) -> Ints:
    """Cut the respondents into runs of about a block's rows."""
    pairs = np.bincount(data.people.codes, data.sets.sizes - 1).astype(int)
    return (np.cumsum(pairs) - pairs) // _rows_per_block(data)


def make_cohorts(data: ChoiceData, blocks: list[Block], weight: Floats) -> list[Cohort]:
    """Group blocks that were made `by_respondent`; `weight` is per respondent."""
    person, number, cohorts = data.people.codes, _cohort_of(data), []
    freq = None if data.panel is None else data.freq
    traits = np.empty((len(number), 0)) if data.traits is None else data.traits
    for key, group in itertools.groupby(blocks, lambda b: number[person[b.sets[0]]]):
        people = np.arange(*np.searchsorted(number, [key, key + 1]))
        own = [replace(b, weight=None if freq is None else freq[b.sets]) for b in group]
        owners = [person[b.sets] - people[0] for b in own]
        cohorts.append(
            Cohort(own, owners, people, traits[people].T.copy(), weight[people])
        )
    return cohorts


def make_blocks(data: ChoiceData, by_respondent: bool = False) -> list[Block]:
    """Sort the rows once, bucket the sets by size and cut the buckets.

    With `by_respondent`, the blocks of each cohort follow one another.
    """
    sizes, codes = data.sets.sizes, data.sets.codes
    key = codes if data.chosen is None else 2 * codes + ~data.chosen
    order = np.argsort(key, kind="stable")
    starts = np.cumsum(sizes) - sizes
    kinds = sizes
    if by_respondent:
        kinds = sizes + _cohort_of(data)[data.people.codes] * (sizes.max() + 1)
    by_size = np.argsort(kinds, kind="stable")
    weights, columns = data.total_weights, data.exog.T
    blocks = []
    for bucket in np.split(by_size, np.flatnonzero(np.diff(kinds[by_size])) + 1):
        size = int(sizes[bucket[0]])
        step = max(1, (1 + by_respondent) * _rows_per_block(data) // max(size - 1, 1))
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
