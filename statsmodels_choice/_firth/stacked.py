"""The penalised logit of many respondents side by side.

The formulas are those of `rules.firth`, with a leading axis for respondents.
`fill` (n, K, K) stands in for the information in directions where there is none.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.blocks import with_reference
from .._data.dataset import ChoiceData
from .._data.layout import Layout, lay_out
from .._data.sets import Sets
from .._typing import Array, Floats, Ints

_STACK_CELLS = 2_000_000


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
        step = max(_STACK_CELLS // (k * k * (len(t) * len(j) + k)), 1)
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


_CELLS = 300_000  # Products of columns at a time: few enough to stay in cache.


def log_probabilities(beta: Floats, stack: Stack) -> Floats:
    """Return the log probability (n, T, J) of every row."""
    n, *shape, k = stack.x.shape
    v = (stack.x.reshape(n, -1, k) @ beta[:, :, None]).reshape(n, *shape) + stack.offset
    # NumPy reduces a short last axis slowly.
    v = np.ascontiguousarray(v.transpose(2, 0, 1))
    v -= v.max(axis=0)
    v -= np.log(np.exp(v).sum(axis=0))
    return np.ascontiguousarray(v.transpose(1, 2, 0))


def loglikes(logs: Floats, stack: Stack) -> Floats:
    """Return each respondent's log-likelihood, from `log_probabilities`."""
    return (stack.counts * np.where(stack.counts > 0, logs, 0.0)).sum(axis=(1, 2))


def derivatives(
    beta: Floats, stack: Stack, fill: Floats, penalized: bool, rough: bool = False
) -> list[Floats]:
    """Return values (n,), scores (n, K) and Hessians (n, K, K).

    With `rough`, the penalty's Hessian has single precision, which guides a search.
    """
    n, t, j, k = stack.x.shape
    logs = log_probabilities(beta, stack)
    p, weight = np.exp(logs), stack.counts @ np.ones((j, 1))
    centred = (stack.x - p[:, :, None] @ stack.x).reshape(n, t * j, k)
    wp = (p * weight).reshape(n, 1, t * j)
    information = (centred.swapaxes(1, 2) * wp) @ centred + fill
    score = (stack.counts.reshape(n, 1, -1) @ centred)[:, 0]
    if not penalized:
        return [loglikes(logs, stack), score, -information]

    root, back = roots(information)
    zt = back @ centred.swapaxes(1, 2)
    leverage = np.einsum("nkr,nkr->nr", zt, zt).reshape(p.shape)
    first = ((wp * leverage.reshape(wp.shape)) @ centred)[:, 0]
    excess = (leverage - (p * leverage) @ np.ones((j, 1))).reshape(wp.shape)
    parts = [v.astype(np.float32 if rough else float) for v in (zt, p, wp, excess)]
    step = max(_CELLS // (k * k * t * j), 1)
    fourth = np.concatenate(
        [_fourth(*(v[at : at + step] for v in parts)) for at in range(0, n, step)]
    )
    return [
        loglikes(logs, stack) + np.log(np.einsum("nkk->nk", root)).sum(axis=1),
        score + first / 2,
        root @ fourth @ root.swapaxes(1, 2) / 2 - information,
    ]


def roots(matrices: Floats) -> tuple[Floats, Floats]:
    """Return Cholesky factors and their inverses; NaN where there is none.

    LAPACK takes longer to be called for each small matrix than this does for all.
    """
    k = matrices.shape[1]
    rows = np.zeros((k, 2 * k, len(matrices)))
    rows[:, :k], rows[range(k), range(k, 2 * k)] = matrices.transpose(1, 2, 0), 1.0
    for i in range(k):
        row = rows[i, i : k + i + 1]
        row -= np.einsum("an,abn->bn", rows[:i, i], rows[:i, i : k + i + 1])
        row /= np.sqrt(np.where(row[0] > 0, row[0], np.nan))
        rows[i, :i] = 0.0
    return rows[:, :k].T.copy(), rows[:, k:].transpose(2, 0, 1).copy()


def _fourth(zt: Floats, p: Floats, wp: Floats, excess: Floats) -> Floats:
    """Return twice the penalty's Hessian, for whitened rows `zt` (n, K, T J)."""
    (n, t, j), k = p.shape, zt.shape[1]
    z, weighted = zt.swapaxes(1, 2), zt * wp
    # Each product of two columns once, scaled to count for both orders.
    pairs, at = np.empty((n, k * (k + 1) // 2, t * j), zt.dtype), k
    np.multiply(zt, zt, out=pairs[:, :k])
    twice = zt * zt.dtype.type(np.sqrt(2))
    for a in range(1, k):
        np.multiply(twice[:, a:], zt[:, :-a], out=pairs[:, at : at + k - a])
        at += k - a
    third = pairs @ weighted.swapaxes(1, 2)
    by_set = np.ascontiguousarray(z).reshape(n, t, j, k)
    across = zt.reshape(n, k, t, j).swapaxes(1, 2)
    if j <= 2 * k:  # Each set's covariance times its rows, in the cheaper order.
        pulled = ((by_set @ across) * p[:, :, None]) @ by_set
    else:
        pulled = by_set @ ((across * p[:, :, None]) @ by_set)
    own = (weighted * excess) @ z - 2 * (weighted @ pulled.reshape(z.shape))
    return own - third.swapaxes(1, 2) @ third
