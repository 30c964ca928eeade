"""The penalised logit of many respondents side by side.

The equations (1) to (4) and their symbols are those of `estimator`. Here arrays have n
respondents first, then T sets, J rows, and K columns.

A respondent's tasks may leave some directions of β undetermined, so that M is singular.
The projector onto them, `null_projector` (n, K, K), is then added to M. The rows have
no component there, so it adds a factor of one to the determinant and changes nothing in
the other directions.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.blocks import with_reference
from .._data.dataset import ChoiceData
from .._data.layout import Layout, lay_out
from .._data.sets import Sets
from .._typing import Array, Floats, Ints

# Tuning choices: the cells of a stack's largest arrays, which bound its memory; and the
# products of columns at a time, small enough to stay in cache.
_STACK_CELLS = 2_000_000
_PRODUCT_CELLS = 300_000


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

    def take(self, which: Array) -> Stack:
        """Keep some respondents."""
        return Stack._make(array[which] for array in self)


def _as_choices(data: ChoiceData) -> ChoiceData:
    """Make a set of each choice that the response stands for."""
    blocks = lay_out(data, Layout(linear=False), lambda block: block, [])[0]
    # The new sets come block by block, and are numbered in the order of their sources.
    source_set = np.concatenate([block.sets for block in blocks])
    order = np.argsort(source_set, kind="stable")
    source_set = source_set[order]
    sizes = np.repeat([len(b.rows) for b in blocks], [len(b.sets) for b in blocks])
    codes = np.argsort(order).repeat(sizes)

    def as_rows(values: Floats) -> Floats:
        return with_reference(values).T.reshape(-1, *values.shape[:-2])

    times = [np.ones(len(b.sets)) if b.times is None else b.times for b in blocks]
    freq = np.concatenate(times)[order]
    offsets = [as_rows(block.offset) for block in blocks if block.offset is not None]
    return replace(
        data,
        sets=Sets(codes, data.sets.labels[source_set]),
        exog=np.concatenate([as_rows(block.x) for block in blocks]),
        offset=np.concatenate(offsets) if offsets else None,
        chosen=np.diff(codes, prepend=-1) != 0,  # Each set's first row.
        panel=data.people.codes[source_set],
        weights=None if data.weights is None else data.weights[source_set],
        freq=freq if data.freq is None else freq * data.freq[source_set],
    )


def _set_weights(data: ChoiceData, freq: Floats) -> Floats:
    """Return frequency × sampling weight, the latter averaging one per person."""
    if data.weights is None:
        return freq
    person = data.people.codes
    total = freq * data.weights
    mean_weight = np.bincount(person, total) / np.bincount(person, freq)
    return total / mean_weight[person]


def make_stacks(data: ChoiceData) -> list[Stack]:
    """Group the respondents by their numbers of sets and of rows, and pad them."""
    if data.answers is not None:
        data = _as_choices(data)
    sets = data.sets
    people = data.people
    k = data.exog.shape[1]
    freq = np.ones(len(sets)) if data.freq is None else data.freq
    weight = _set_weights(data, freq)
    # The rows by set, with the chosen one first.
    order = np.argsort(2 * sets.codes + ~np.asarray(data.chosen), kind="stable")
    first_row = np.cumsum(sets.sizes) - sets.sizes
    first_set = np.cumsum(people.sizes) - people.sizes
    largest_set = np.maximum.reduceat(sets.sizes, first_set)

    def stack_of(who: Ints, t: Ints, j: Ints) -> Stack:
        """Pad to sets `t` and rows `j`, by repeating the first set or row."""
        real_set = t < people.sizes[who, None]
        set_index = first_set[who, None] + t * real_set
        real_row = real_set[..., None] & (j < sets.sizes[set_index, None])
        rows = order[first_row[set_index, None] + j * real_row]
        offset = np.where(real_row | (j == 0), 0.0, -np.inf)
        if data.offset is not None:
            offset += data.offset[rows] - data.offset[rows[..., :1]]
        x = data.exog[rows] - data.exog[rows[..., :1]]
        counts = (weight[set_index] * real_set)[..., None] * (j == 0)
        return Stack(who, x, offset, counts, freq[set_index] * real_set)

    # Sizes in a bucket are within a factor of √2, so padding adds at most 41% to each.
    buckets = np.ceil(2 * np.log2([people.sizes, largest_set])).T @ [1000, 1]
    stacks = []
    for bucket in np.unique(buckets):
        members = np.flatnonzero(buckets == bucket)
        t = np.arange(people.sizes[members].max())
        j = np.arange(largest_set[members].max())
        max_people = max(_STACK_CELLS // (k * k * (len(t) * len(j) + k)), 1)
        n_stacks = -(-len(members) // max_people)
        stacks += [stack_of(who, t, j) for who in np.array_split(members, n_stacks)]
    return stacks


def log_probabilities(beta: Floats, stack: Stack) -> Floats:
    """Return the log probability (n, T, J) of every row."""
    n, *shape, k = stack.x.shape
    v = (stack.x.reshape(n, -1, k) @ beta[:, :, None]).reshape(n, *shape) + stack.offset
    # NumPy reduces a short last axis slowly.
    v = np.ascontiguousarray(v.transpose(2, 0, 1))
    v -= v.max(axis=0)
    v -= np.log(np.exp(v).sum(axis=0))
    return np.ascontiguousarray(v.transpose(1, 2, 0))


def loglikes(log_p: Floats, stack: Stack) -> Floats:
    """Return each respondent's log-likelihood, from `log_probabilities`."""
    return (stack.counts * np.where(stack.counts > 0, log_p, 0.0)).sum(axis=(1, 2))


def derivatives(
    beta: Floats,
    stack: Stack,
    null_projector: Floats,
    penalized: bool,
    approximate: bool = False,
) -> list[Floats]:
    """Return the objectives (n,), scores (n, K) and Hessians (n, K, K).

    With `approximate`, the penalty's Hessian has single precision, which is enough to
    guide a search.
    """
    n, t, j, k = stack.x.shape
    log_p = log_probabilities(beta, stack)
    p = np.exp(log_p)
    set_weight = stack.counts @ np.ones((j, 1))  # A fast sum over the rows.
    centred = (stack.x - p[:, :, None] @ stack.x).reshape(n, t * j, k)
    weighted_p = (p * set_weight).reshape(n, 1, t * j)
    information = (centred.swapaxes(1, 2) * weighted_p) @ centred + null_projector
    loglike = loglikes(log_p, stack)
    score = (stack.counts.reshape(n, 1, -1) @ centred)[:, 0]
    if not penalized:
        return [loglike, score, -information]

    root, inverse_root = cholesky_and_inverse(information)
    penalty = np.log(np.einsum("nkk->nk", root)).sum(axis=1)
    z_columns = inverse_root @ centred.swapaxes(1, 2)  # (n, K, T J)
    leverage = np.einsum("nkr,nkr->nr", z_columns, z_columns).reshape(p.shape)
    # R times (1) is Σ E[d c].
    gradient = ((weighted_p * leverage.reshape(n, 1, -1)) @ centred)[:, 0] / 2

    centred_leverage = (leverage - (p * leverage) @ np.ones((j, 1))).reshape(n, 1, -1)
    dtype = np.float32 if approximate else float
    arrays = [a.astype(dtype) for a in (z_columns, p, weighted_p, centred_leverage)]
    size = max(_PRODUCT_CELLS // (k * k * t * j), 1)
    chunks = [
        _twice_whitened_hessian(*(array[begin : begin + size] for array in arrays))
        for begin in range(0, n, size)
    ]
    hessian = root @ np.concatenate(chunks) @ root.swapaxes(1, 2) / 2
    return [loglike + penalty, score + gradient, hessian - information]


def cholesky_and_inverse(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the lower factors R of matrices M = R R' (n, K, K), and R⁻¹; NaN if none.

    Cholesky's elimination is applied to the rows of [M, I], for all n at once, and
    leaves R⁻¹ [M, I] = [R', R⁻¹]. LAPACK takes longer to be called for each small
    matrix than this does for all.
    """
    k = matrices.shape[1]
    augmented = np.zeros((k, 2 * k, len(matrices)))
    augmented[:, :k] = matrices.transpose(1, 2, 0)
    augmented[range(k), range(k, 2 * k)] = 1.0
    for i in range(k):
        nonzero = slice(i, k + i + 1)  # From the diagonal of R' to that of R⁻¹.
        row = augmented[i, nonzero]
        row -= np.einsum("an,abn->bn", augmented[:i, i], augmented[:i, nonzero])
        row /= np.sqrt(np.where(row[0] > 0, row[0], np.nan))
        augmented[i, :i] = 0.0
    return augmented[:, :k].T.copy(), augmented[:, k:].transpose(2, 0, 1).copy()


def _twice_whitened_hessian(
    z_columns: Floats, p: Floats, weighted_p: Floats, centred_leverage: Floats
) -> Floats:
    """Return fourth - T T' of (4), (n, K, K), from whitened rows (n, K, T J)."""
    n, t, j = p.shape
    k = z_columns.shape[1]
    z = z_columns.swapaxes(1, 2)
    weighted = z_columns * weighted_p

    # (3) with each pair of columns once: the squares, then the products at each lag.
    # Those are scaled by √2, so that they count for both orders in T T'.
    pairs = np.empty((n, k * (k + 1) // 2, t * j), z_columns.dtype)
    np.multiply(z_columns, z_columns, out=pairs[:, :k])
    scaled = z_columns * z_columns.dtype.type(np.sqrt(2))
    begin = k
    for lag in range(1, k):
        stop = begin + k - lag
        np.multiply(scaled[:, lag:], z_columns[:, :-lag], out=pairs[:, begin:stop])
        begin = stop
    third = pairs @ weighted.swapaxes(1, 2)

    # (2), with C C = E[z z'C]. Form each row's z'C in the cheaper order.
    set_rows = np.ascontiguousarray(z).reshape(n, t, j, k)
    set_columns = z_columns.reshape(n, k, t, j).swapaxes(1, 2)
    if j <= 2 * k:
        z_cov = ((set_rows @ set_columns) * p[:, :, None]) @ set_rows
    else:
        z_cov = set_rows @ ((set_columns * p[:, :, None]) @ set_rows)
    fourth = (weighted * centred_leverage) @ z - 2 * (weighted @ z_cov.reshape(z.shape))
    return fourth - third.swapaxes(1, 2) @ third
