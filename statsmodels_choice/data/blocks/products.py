"""The product of two short, long matrices, on which most fits spend most time."""

import numpy as np

from ..._typing import Floats

# BLAS multiplies small matrices without first repacking them, three times as fast.
_PIECE, _MOST_CELLS = 1_024, 900


def cross(a: Floats, b: Floats) -> Floats:
    """Return a @ b.T. For so small a result, ``@`` would keep other threads waiting."""
    n = b.shape[-1] // _PIECE
    if n < 8 or not a.ndim == b.ndim == 2 or not 1 < len(a) * len(b) <= _MOST_CELLS:
        return np.dot(a, b.T)
    end = n * _PIECE
    left, right = (v[:, :end].reshape(len(v), n, _PIECE) for v in (a, b))
    whole = (left.swapaxes(0, 1) @ right.transpose(1, 2, 0)).sum(axis=0)
    return np.asarray(whole + np.dot(a[:, end:], b[:, end:].T))
