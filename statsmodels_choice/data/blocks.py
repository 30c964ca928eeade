"""Dense blocks of equally sized choice sets: what every likelihood is summed over."""

from dataclasses import dataclass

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


def make_blocks(data: ChoiceData) -> list[Block]:
    """Sort the rows once, bucket the sets by size and cut the buckets."""
    sizes, codes = data.sets.sizes, data.sets.codes
    key = codes if data.chosen is None else 2 * codes + ~data.chosen
    order = np.argsort(key, kind="stable")
    starts = np.cumsum(sizes) - sizes
    by_size = np.argsort(sizes, kind="stable")
    weights, columns = data.total_weights, data.exog.T
    blocks = []
    for bucket in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1):
        size = int(sizes[bucket[0]])
        # Wide designs need enough rows per block to pay for summing their Hessians.
        step = max(1, max(BLOCK_CELLS // len(columns), 2048) // max(size - 1, 1))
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
