"""The logit of one block.

Arrays are differences from each set's chosen row: `x` has shape (K, J - 1, n) and
utilities (J - 1, n), so the chosen row has utility zero.
"""

import numpy as np

from .._typing import Floats


def utilities(beta: Floats, x: Floats, offset: Floats | None) -> Floats:
    """Return the utility of each other row, less that of the chosen one."""
    v = (beta @ x.reshape(len(x), -1)).reshape(x.shape[1:])
    return v if offset is None else v + offset


def softmax(v: Floats) -> tuple[Floats, Floats]:
    """Return the chosen row's log probability (n,) and the others' probabilities.

    `v` may have leading axes, such as one for classes.
    """
    if v.max(initial=0.0) < 300:  # Nothing can overflow, so spare three passes.
        p = np.exp(v)
        total = p.sum(axis=-2)
        total += 1
        p *= (1 / total)[..., None, :]
        np.log(total, out=total)
        return np.negative(total, out=total), p
    top = v.max(axis=-2, initial=0.0)
    p = v - top[..., None, :]
    np.exp(p, out=p)
    total = p.sum(axis=-2)
    total += np.exp(-top)
    p /= total[..., None, :]
    return -top - np.log(total), p


def probabilities(v: Floats) -> Floats:
    """Return the probabilities (J, n) of all rows, the chosen one first."""
    loglike, p = softmax(v)
    return np.vstack([np.exp(loglike), p])


def total(values: Floats, weight: Floats | None) -> Floats:
    """Sum over the last axis, that of the sets."""
    return values.sum(axis=-1) if weight is None else (values * weight).sum(axis=-1)


def cross(a: Floats, b: Floats) -> Floats:
    """Return a @ b.T. For so small a result, ``@`` would keep other threads waiting."""
    return np.dot(a, b.T)


def set_scores(x: Floats, p: Floats) -> Floats:
    """Return the score (K, n) of each set; `x` is the gradient of the utilities."""
    return -np.einsum("kjn,jn->kn", x, p)


def score_and_hessian(
    x: Floats, p: Floats, weight: Floats | None
) -> tuple[Floats, Floats]:
    """Return the score and minus the information; `x` is the utilities' gradient."""
    k = len(x)
    px = x * p
    mean = px.sum(axis=1)
    weighted = mean
    if weight is not None:
        px *= weight
        weighted = mean * weight
    hessian = cross(weighted, mean) - cross(px.reshape(k, -1), x.reshape(k, -1))
    return -weighted.sum(axis=1), hessian


def derivatives(
    beta: Floats, x: Floats, offset: Floats | None, weight: Floats | None, order: int
) -> tuple[Floats, ...]:
    """Return the log-likelihood and its first `order` derivatives."""
    loglike, p = softmax(utilities(beta, x, offset))
    value = total(loglike, weight)
    if order == 0:
        return (value,)
    if order == 1:
        weighted = p if weight is None else p * weight
        return value, -cross(x.reshape(len(x), -1), weighted.ravel())
    return (value, *score_and_hessian(x, p, weight))
