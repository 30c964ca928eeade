"""Derivatives of Firth's penalty, ½ log det M, for one block.

With c a row less the probability-weighted mean of its set, the derivatives of the
information M are the third and fourth cumulants of c. They are taken for z = Wc,
where W M W' = I, which turns every product with the inverse of M into a dot product.
"""

import numpy as np

from .._typing import Floats
from ..data.blocks import Block
from . import logit, matched
from .evaluation import with_offset
from .logit import cross


def moments(
    beta: Floats, block: Block, whiten: Floats, order: int
) -> tuple[Floats, ...]:
    """Return the sums over sets that the penalty's derivatives need.

    Returns
    -------
    first : ndarray, shape (K,)
        The sum of p (z'z) z.
    fourth : ndarray, shape (K, K)
        The fourth cumulant of z, with two of its indices contracted. Only if
        `order` is 2.
    third : ndarray, shape (K, K, K)
        The sum of p z z z, filled where the first index is the smallest. Only if
        `order` is 2.
    """
    if block.cases is not None:
        return matched.firth_moments(beta, block, whiten, order)
    x, weight, (k, others, n) = block.x, block.weight, block.x.shape
    v = logit.products(beta[:, None], x)
    loglike, p = logit.softmax(with_offset(v, block), block.phantom)
    p = np.vstack([0 * loglike if block.phantom else np.exp(loglike), p])
    y = (whiten @ x.reshape(k, -1)).reshape(x.shape)
    z = np.empty((k, others + 1, n))
    z[:, 0] = -np.einsum("kjn,jn->kn", y, p[1:])
    np.add(y, z[:, :1], out=z[:, 1:])
    flat = z.reshape(k, -1)
    leverage = np.einsum("kjn,kjn->jn", z, z)
    wp = p if weight is None else p * weight
    first = cross(flat, (wp * leverage).ravel())
    if order < 2:
        return (first,)

    excess = wp * (leverage - (p * leverage).sum(axis=0))
    fourth = cross(flat * excess.ravel(), flat)
    third = np.zeros((k, k, k))
    for a in range(k):
        row = np.einsum("kjn,jn->kn", z, p * z[a])
        fourth -= 2 * cross(row if weight is None else row * weight, row)
        third[a, a:, a:] = cross(flat[a:] * (wp * z[a]).ravel(), flat[a:])
    return first, fourth, third


def penalty_hessian(fourth: Floats, third: Floats) -> Floats:
    """Combine the summed `moments` into the penalty's Hessian for z."""
    k = len(third)
    for a in range(k):
        third[a:, a, a:] = third[a:, a:, a] = third[a, a:, a:]
    flat = third.reshape(k, -1)
    return (fourth - flat @ flat.T) / 2
