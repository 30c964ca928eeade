"""The arithmetic of a logit.

Utilities `v` have shape (..., J - 1, n) and are differences from each set's reference
row, whose own utility is therefore zero.
"""

import numpy as np

from .._typing import Floats
from ..data.blocks.products import cross as cross


def products(beta: Floats, x: Floats) -> Floats:
    """Return x'β (..., rows, n) for columns (K, rows, n) and β (K, ..., 1 or n)."""
    if beta.shape[-1] > 1:
        return np.einsum("kjn,k...n->...jn", x, beta)
    flat = beta[:, 0] if beta.ndim == 2 else beta.reshape(len(x), -1).T
    return (flat @ x.reshape(len(x), -1)).reshape(*beta.shape[1:-1], *x.shape[1:])


def softmax(v: Floats, phantom: bool = False) -> tuple[Floats, Floats]:
    """Return the reference's log probability (..., n) and the others' probabilities.

    A `phantom` reference is a mean of the others, and is not on offer itself.
    """
    if v.max(initial=0.0) < 300:  # Nothing can overflow, so spare three passes.
        p = np.exp(v)
        total = p.sum(axis=-2)
        total += not phantom
        p *= (1 / total)[..., None, :]
        np.log(total, out=total)
        return np.negative(total, out=total), p
    top = v.max(axis=-2, initial=0.0)
    p = v - top[..., None, :]
    np.exp(p, out=p)
    total = p.sum(axis=-2)
    total += 0 if phantom else np.exp(-top)
    p /= total[..., None, :]
    return -top - np.log(total), p


def probabilities(v: Floats) -> Floats:
    """Return the probabilities (..., J, n) of all rows, the reference first."""
    loglike, p = softmax(v)
    return np.concatenate([np.exp(loglike)[..., None, :], p], axis=-2)


def differences(values: Floats) -> Floats:
    """Turn a value for each row (..., J, n) into differences from the reference."""
    return values[..., 1:, :] - values[..., :1, :]


def total(values: Floats, weight: Floats | None) -> Floats:
    """Sum over the last axis, that of the sets."""
    return values.sum(axis=-1) if weight is None else (values * weight).sum(axis=-1)
