"""The logit and its Firth penalty for every respondent of a stack.

The formulas are those of `rules.firth`, with a leading axis for respondents.
`fill` (n, K, K) stands in for the information in directions where there is none.
"""

import numpy as np

from .._typing import Floats
from ..data.blocks.stacks import Stack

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
