"""The geometry of linear inequalities, for the optimiser.

An inequality is a row (r, q), for r'θ ≤ q. All lengths are those of S θ, where S is
diag(`scale`), so that none depends on units. A row has the *normal* a = S⁻¹r / ‖S⁻¹r‖
and the *slack* (q - r'θ) / ‖S⁻¹r‖. A row without slack *touches* the point.

Let A hold the normals of the rows and the bounds that touch a point, and let g be the
score by S θ. The steepest feasible ascent is the projection of g on the cone A d ≤ 0,

    p = g - A'μ,    where μ ≥ 0 minimises ‖g - A'μ‖.                            (1)

The point meets the Karush-Kuhn-Tucker conditions if and only if p = 0. The rows with
μ > 0 define the *face* on which the next step is taken. Nothing requires the rows to be
independent, so they may be redundant, or more than the parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .._typing import Floats, Mask

_TOUCHING = 1e-10
"""A slack below this, times one plus the size of its terms, counts as zero."""
_PARALLEL = 1e-11
"""A smaller cosine, singular value of normals, or μ for ‖g‖ = 1 counts as zero."""


class Face(NamedTuple):
    """The directions in which a step may go.

    Attributes
    ----------
    movable : ndarray of bool, shape (P,)
        The parameters that are free, and not held on a bound.
    held : ndarray of bool of shape (m,), or None
        The inequalities that are held as equalities; None if none touches the point.
    ascent : ndarray of shape (P,), or None
        With `held`: p of (1).
    """

    movable: Mask
    held: Mask | None = None
    ascent: Floats | None = None


class Polyhedron:
    """The rows (m, P + 1), for a search in which only the `free` parameters move."""

    def __init__(self, rows: Floats, scale: Floats, free: Mask) -> None:
        lengths = np.linalg.norm(rows[:, :-1] / scale, axis=1, keepdims=True)
        self._rows = rows / np.where(lengths > 0, lengths, 1.0)
        self._normals = self._rows[:, :-1] / scale * free
        self._scale = scale
        self._free = free

    def _slack(self, params: Floats) -> Floats:
        return self._rows[:, -1] - self._rows[:, :-1] @ params

    def _tolerance(self, params: Floats) -> Floats:
        return _TOUCHING * (1 + np.abs(self._rows[:, :-1]) @ np.abs(params))

    def touching(self, params: Floats) -> Mask:
        """Mark the rows that have no slack."""
        return self._slack(params) <= self._tolerance(params)

    def contains(self, params: Floats) -> bool:
        """Tell whether a point meets every row, up to rounding."""
        return not (self._slack(params) < -self._tolerance(params)).any()

    def nearest(self, params: Floats, lower: Floats, upper: Floats) -> Floats | None:
        """Return the feasible point with the least Σ |S d|; None if there is none.

        With S d = rise - fall, that is a linear program. It is stated in units of the
        largest violation, to which the solver's tolerance then refers.
        """
        if self.contains(params):
            return params
        slack = self._slack(params)
        unit = -slack.min()
        room = np.array([upper - params, params - lower]) * self._scale / unit
        room = np.where(self._free, room.clip(0), 0.0)
        result = optimize.linprog(
            np.ones(room.size),
            A_ub=np.hstack([self._normals, -self._normals]),
            # Rounding must not part two opposite rows.
            b_ub=(slack + self._tolerance(params) / 1000) / unit,
            bounds=[(0, most) for most in room.ravel()],
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if not result.success or result.x is None:
            return None
        rise, fall = result.x.reshape(2, -1)
        moved = np.clip(params + (rise - fall) * unit / self._scale, lower, upper)
        return np.where(self._free, moved, params)

    def face(self, params: Floats, score: Floats, lower: Floats, upper: Floats) -> Face:
        """Solve (1) at a point that some row touches."""
        touching = self.touching(params)
        at_lower = self._free & (params <= lower)
        at_upper = self._free & (params >= upper)
        eye = np.eye(len(params))
        normals = np.vstack([self._normals[touching], -eye[at_lower], eye[at_upper]])
        gradient = np.where(self._free, score / self._scale, 0.0)
        size = np.linalg.norm(gradient) or 1.0
        multipliers = optimize.lsq_linear(
            normals.T, gradient / size, (0, np.inf), method="bvls", tol=1e-14
        ).x
        by_row, by_lower, by_upper = np.split(
            multipliers > _PARALLEL, np.cumsum([touching.sum(), at_lower.sum()])
        )
        held = touching.copy()
        held[touching] = by_row
        movable = self._free.copy()
        movable[at_lower] &= ~by_lower
        movable[at_upper] &= ~by_upper
        # Projecting on the face gives p without the rounding of g - A'μ across it.
        basis = self.basis(Face(movable, held))
        return Face(movable, held, basis @ (basis.T @ gradient))

    def basis(self, face: Face) -> Floats:
        """Return orthonormal columns (P, d) that span the steps S d along a face."""
        normals = self._normals[face.held] * face.movable
        involved = normals.any(axis=0)
        eye = np.eye(len(face.movable))
        others = eye[:, face.movable & ~involved]
        if not involved.any():
            return others
        normals = normals[normals.any(axis=1)][:, involved]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        along = linalg.null_space(normals, _PARALLEL)
        return np.hstack([others, eye[:, involved] @ along])

    def outward(self, step: Floats) -> Floats:
        """Return a'S d for each row that a step approaches, and zero for the others."""
        scaled = step * self._scale
        rates = self._normals @ scaled
        return np.where(rates > _PARALLEL * np.linalg.norm(scaled), rates, 0.0)

    def share_of(self, step: Floats, params: Floats) -> float:
        """Return the multiple of a step at which it first meets a row with slack."""
        rates = self.outward(step)
        ahead = (rates > 0) & ~self.touching(params)
        return float((self._slack(params)[ahead] / rates[ahead]).min(initial=np.inf))
