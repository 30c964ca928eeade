"""Respondents' data side by side, for fitting a model to each of them at once."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array, Floats, Ints
from ..dataset import ChoiceData

_CELLS = 2_000_000


class Stack(NamedTuple):
    """`n` respondents of similar size, padded to `T` sets of `J` rows.

    Attributes
    ----------
    people : ndarray of int, shape (n,)
    x : ndarray, shape (n, T, J, K)
        Differences from the chosen row, which comes first.
    offset : ndarray, shape (n, T, J)
        Minus infinity on padded rows.
    counts : ndarray, shape (n, T, J)
        How often each row was chosen; none is in a padded set.
    """

    people: Ints
    x: Floats
    offset: Floats
    counts: Floats

    def take(self, which: Array) -> "Stack":
        """Keep some respondents."""
        return Stack(
            self.people[which], self.x[which], self.offset[which], self.counts[which]
        )


def make_stacks(data: ChoiceData) -> list[Stack]:
    """Group the respondents by size; each one's sampling weights get a mean of one."""
    sets, people, k = data.sets, data.people, data.exog.shape[1]
    weight = np.ones(len(sets)) if data.freq is None else data.freq
    if data.weights is not None:
        total = weight * data.weights
        weight = (
            total
            / (np.bincount(people.codes, total) / np.bincount(people.codes, weight))[
                people.codes
            ]
        )
    order = np.argsort(2 * sets.codes + ~np.asarray(data.chosen), kind="stable")
    first_row, first_set = (np.cumsum(s.sizes) - s.sizes for s in (sets, people))
    widths = np.maximum.reduceat(sets.sizes, first_set)
    # Within a bucket, padding adds at most 41% in each direction.
    buckets = np.ceil(2 * np.log2([people.sizes, widths])).T @ [1000, 1]
    stacks = []
    for bucket in np.unique(buckets):
        members = np.flatnonzero(buckets == bucket)
        t, j = np.arange(people.sizes[members].max()), np.arange(widths[members].max())
        step = max(_CELLS // (k * k * (len(t) * len(j) + k)), 1)
        for who in np.array_split(members, -(-len(members) // step)):
            asked = t < people.sizes[who, None]
            own = first_set[who, None] + t * asked
            real = asked[..., None] & (j < sets.sizes[own, None])
            rows = order[first_row[own, None] + j * real]
            offset = np.where(real | (j == 0), 0.0, -np.inf)
            if data.offset is not None:
                offset += data.offset[rows] - data.offset[rows[..., :1]]
            x = data.exog[rows] - data.exog[rows[..., :1]]
            stacks.append(
                Stack(who, x, offset, (weight[own] * asked)[..., None] * (j == 0))
            )
    return stacks
