"""The logit and its Firth penalty for every respondent of a stack.

The formulas are those of `rules.firth`, with a leading axis for respondents.
`fill` (n, K, K) stands in for the information in directions where there is none.
"""

import numpy as np

from .._typing import Floats
from ..data.blocks.stacks import Stack


def log_probabilities(beta: Floats, stack: Stack) -> Floats:
    """Return the log probability (n, T, J) of every row."""
    n, *shape, k = stack.x.shape
    v = (stack.x.reshape(n, -1, k) @ beta[:, :, None]).reshape(n, *shape) + stack.offset
    v -= v.max(axis=2, keepdims=True)
    return v - np.log(np.exp(v).sum(axis=2, keepdims=True))


def loglikes(logs: Floats, stack: Stack) -> Floats:
    """Return each respondent's log-likelihood, from `log_probabilities`."""
    return (stack.counts * np.where(stack.counts > 0, logs, 0.0)).sum(axis=(1, 2))


def _cholesky(matrices: Floats) -> Floats:
    """Factor each matrix; NaN for one that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_cholesky(part) for part in np.array_split(matrices, 2)])


def derivatives(
    beta: Floats, stack: Stack, fill: Floats, penalized: bool
) -> list[Floats]:
    """Return values (n,), scores (n, K) and Hessians (n, K, K)."""
    n, t, j, k = stack.x.shape
    logs = log_probabilities(beta, stack)
    p, weight = np.exp(logs), stack.counts.sum(axis=2, keepdims=True)
    centred = (stack.x - p[:, :, None] @ stack.x).reshape(n, t * j, k)
    wp = (p * weight).reshape(n, 1, t * j)
    information = (centred.swapaxes(1, 2) * wp) @ centred + fill
    score = (stack.counts.reshape(n, 1, -1) @ centred)[:, 0]
    if not penalized:
        return [loglikes(logs, stack), score, -information]

    root = _cholesky(information)
    z = centred @ np.linalg.inv(root).swapaxes(1, 2)
    by_set, zt = z.reshape(n, t, j, k), np.ascontiguousarray(z.swapaxes(1, 2))
    leverage = np.einsum("ntjk,ntjk->ntj", by_set, by_set)
    first = ((wp * leverage.reshape(wp.shape)) @ z).swapaxes(1, 2)
    excess = (leverage - (p * leverage).sum(axis=2, keepdims=True)).reshape(wp.shape)
    weighted = (by_set * p[..., None]).swapaxes(2, 3)
    if j <= 2 * k:  # Each set's covariance times its rows, in the cheaper order.
        pulled = weighted @ (by_set @ by_set.swapaxes(2, 3))
    else:
        pulled = (weighted @ by_set) @ by_set.swapaxes(2, 3)
    fourth = ((zt * excess - 2 * pulled.swapaxes(1, 2).reshape(zt.shape)) * wp) @ z
    a, b = np.triu_indices(k)
    third = (zt[:, a] * zt[:, b]) @ (z * wp.swapaxes(1, 2))
    fourth -= (third.swapaxes(1, 2) * np.where(a == b, 1, 2)) @ third
    return [
        loglikes(logs, stack) + np.log(np.einsum("nkk->nk", root)).sum(axis=1),
        score + (root @ first)[:, :, 0] / 2,
        root @ fourth @ root.swapaxes(1, 2) / 2 - information,
    ]
