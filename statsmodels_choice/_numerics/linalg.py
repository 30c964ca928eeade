"""Linear algebra whose accuracy does not depend on the units of the parameters.

A symmetric matrix A is first scaled to a unit diagonal. With D = |diag(A)|^(-1/2),

    D A D = V diag(λ) V'    and so    A⁻¹ = (D V) diag(1 / λ) (D V)'.

Whether A counts as singular is decided by λ, which no change of units alters.
"""

from __future__ import annotations

import numpy as np

from .._typing import Floats, Mask

SINGULAR = 1e-12
"""A matrix with unit diagonal counts as singular below this eigenvalue."""
_NULL_EIGENVALUE = 1e-10
"""A generalised inverse leaves out the directions below this eigenvalue."""
_ZERO_DIAGONAL = 1e-280
"""A smaller diagonal entry is not scaled, since that could overflow."""
_ILL_CONDITIONED = 3e-3
"""Columns of length one get a new basis below this least singular value. Their
cross-product, which squares it, would lose about five digits."""
_NOTHING_LEFT = 1e-7
"""A column with less than this share of its length to itself is collinear."""

# `cross` cuts long rows into pieces. The sizes are tuning choices.
_PIECE_LENGTH = 1_024
_FEWEST_PIECES = 8
_MOST_RESULT_CELLS = 900


def _scaled_eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return λ in ascending order, and D V."""
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.where(diagonal > _ZERO_DIAGONAL, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return values, vectors * scale[:, None]


def inverse(matrix: Floats, floor: float = SINGULAR) -> Floats | None:
    """Invert a positive definite matrix; None unless every λ exceeds `floor`."""
    if not np.isfinite(matrix).all():
        return None
    values, vectors = _scaled_eigh(matrix)
    if len(values) and values[0] <= floor:
        return None
    return (vectors / values) @ vectors.T


def generalized_inverse(matrix: Floats) -> Floats:
    """Invert a positive semidefinite matrix outside its null space."""
    values, vectors = _scaled_eigh(matrix)
    keep = values > _NULL_EIGENVALUE
    return (vectors[:, keep] / values[keep]) @ vectors[:, keep].T


def decorrelating_basis(root: Floats, linear: Mask, free: Mask) -> Floats | None:
    """Return T that makes the columns of X @ T orthogonal; None if there is no need.

    A calendar year beside a constant loses most digits of a cross-product; in the
    new basis it loses none. `root` is any R with R'R proportional to X'X. If X = Q U,
    with Q's columns orthogonal and U upper triangular with a unit diagonal, then
    T = U⁻¹. It has determinant one, mixes only `linear` columns and leaves the
    coefficients that are not `free` as they are.
    """
    movable = np.flatnonzero(linear & free)
    if not len(movable):
        return None
    unit_columns = root[:, linear] / np.linalg.norm(root[:, linear], axis=0)
    if np.linalg.svd(unit_columns, compute_uv=False)[-1] > _ILL_CONDITIONED:
        return None
    order = np.concatenate([movable, np.flatnonzero(linear & ~free)])
    upper = np.linalg.qr(root[:, order], mode="r")
    own_share = np.abs(np.diag(upper)) / np.linalg.norm(upper, axis=0)
    if (own_share[len(movable) :] < _NOTHING_LEFT).any():
        # Mixing would leave nothing of a fixed column that the free ones explain.
        return decorrelating_basis(root, linear & free, free)
    upper /= np.diag(upper)[:, None]
    # The new coefficients are U β, so a row of the identity keeps a fixed one.
    upper[len(movable) :] = np.eye(len(order))[len(movable) :]
    basis = np.eye(len(linear))
    basis[np.ix_(order, order)] = np.linalg.inv(upper)
    return basis


def cross(a: Floats, b: Floats) -> Floats:
    """Return a @ b.T, for a few long rows: (p, n) and (q, n) give (p, q).

    BLAS multiplies small matrices without first repacking them, so a sum over pieces
    of the rows can be two or three times as fast. Other shapes go to ``np.dot``: for
    so small a result, ``@`` would keep other threads waiting.
    """
    n_pieces = b.shape[-1] // _PIECE_LENGTH
    if (
        n_pieces < _FEWEST_PIECES
        or not a.ndim == b.ndim == 2
        or not 1 < len(a) * len(b) <= _MOST_RESULT_CELLS
    ):
        return np.dot(a, b.T)
    covered = n_pieces * _PIECE_LENGTH
    left = a[:, :covered].reshape(len(a), n_pieces, _PIECE_LENGTH)
    right = b[:, :covered].reshape(len(b), n_pieces, _PIECE_LENGTH)
    by_piece = left.swapaxes(0, 1) @ right.transpose(1, 2, 0)  # (pieces, p, q)
    return np.asarray(by_piece.sum(axis=0) + np.dot(a[:, covered:], b[:, covered:].T))
