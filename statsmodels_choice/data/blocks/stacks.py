"""Respondents' data side by side, for fitting a model to each of them at once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Floats, Ints
from ..dataset import ChoiceData
from ..sets import Sets
from .block import with_reference
from .layout import Layout, lay_out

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
    freq : ndarray, shape (n, T)
        How many sets each one stands for, without sampling weights.
    """

    people: Ints
    x: Floats
    offset: Floats
    counts: Floats
    freq: Floats

    def comparisons(self) -> Ints:
        """Count each respondent's choices, times the rows that each one passed over."""
        others = np.isfinite(self.offset[:, :, 1:]).sum(axis=2)
        return (self.freq * others).sum(axis=1).round().astype(np.int64)

    def take(self, which: Array) -> "Stack":
        """Keep some respondents."""
        return Stack._make(part[which] for part in self)


def _as_choices(data: ChoiceData) -> ChoiceData:
    """Make a set of each choice that the response stands for."""
    blocks = lay_out(data, Layout(linear=False), lambda block: block, [])[0]
    origin = np.concatenate([block.sets for block in blocks])
    order, sizes = np.argsort(origin, kind="stable"), [len(b.rows) for b in blocks]
    codes = np.argsort(order).repeat(np.repeat(sizes, [len(b.sets) for b in blocks]))

    def rows(values: Floats) -> Floats:
        return with_reference(values).T.reshape(-1, *values.shape[:-2])

    times = [np.ones(len(b.sets)) if b.times is None else b.times for b in blocks]
    freq, origin = np.concatenate(times)[order], origin[order]
    offsets = [rows(b.offset) for b in blocks if b.offset is not None]
    return replace(
        data,
        sets=Sets(codes, data.sets.labels[origin]),
        exog=np.concatenate([rows(block.x) for block in blocks]),
        offset=np.concatenate(offsets) if offsets else None,
        chosen=np.diff(codes, prepend=-1) != 0,
        panel=data.people.codes[origin],
        weights=None if data.weights is None else data.weights[origin],
        freq=freq if data.freq is None else freq * data.freq[origin],
    )


def make_stacks(data: ChoiceData) -> list[Stack]:
    """Group the respondents by size; each one's sampling weights get a mean of one."""
    data = data if data.answers is None else _as_choices(data)
    sets, people, k = data.sets, data.people, data.exog.shape[1]
    weight = freq = np.ones(len(sets)) if data.freq is None else data.freq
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
                Stack(
                    who,
                    x,
                    offset,
                    (weight[own] * asked)[..., None] * (j == 0),
                    freq[own] * asked,
                )
            )
    return stacks
