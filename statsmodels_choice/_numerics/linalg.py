"""Linear algebra whose accuracy does not depend on the units of the parameters."""

import numpy as np

from .._typing import Floats, Mask

SINGULAR = 1e-12
"""A matrix with unit diagonal counts as singular below this eigenvalue."""


def _spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """Return eigenvalues at unit diagonal, and eigenvectors in the original units."""
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return values, vectors * scale[:, None]


def inverse(matrix: Floats, floor: float = SINGULAR) -> Floats | None:
    """Invert a positive definite matrix; None if it is not one."""
    if not np.isfinite(matrix).all():
        return None
    values, vectors = _spectrum(matrix)
    if len(values) and values[0] <= floor:
        return None
    return (vectors / values) @ vectors.T


def generalized_inverse(matrix: Floats) -> Floats:
    """Invert a positive semidefinite matrix in the directions where it has weight."""
    values, vectors = _spectrum(matrix)
    keep = values > 1e-10
    return (vectors[:, keep] / values[keep]) @ vectors[:, keep].T


def decorrelating_basis(root: Floats, linear: Mask, free: Mask) -> Floats | None:
    """Return T that makes the columns of X @ T orthogonal, if they are far from it.

    A calendar year beside a constant loses most digits of a cross-product; in the
    new basis it loses none. T has determinant one, mixes only `linear` columns and
    leaves the coefficients that are not `free` as they are.
    """
    movable = np.flatnonzero(linear & free)
    if not len(movable):
        return None
    columns = root[:, linear] / np.linalg.norm(root[:, linear], axis=0)
    if np.linalg.svd(columns, compute_uv=False)[-1] > 3e-3:
        return None
    order = np.concatenate([movable, np.flatnonzero(linear & ~free)])
    upper = np.linalg.qr(root[:, order], mode="r")
    upper /= np.diag(upper)[:, None]
    upper[len(movable) :] = np.eye(len(order))[len(movable) :]
    basis = np.eye(len(linear))
    basis[np.ix_(order, order)] = np.linalg.inv(upper)
    return basis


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
