"""Decide whether a logit likelihood has a finite maximum.

Write a for the chosen row less another row of its set. The data are separated when
some b has a·b ≥ 0 on every such pair and a·b > 0 on one. Linear programs decide it;
they hold only the pairs that bind, so their size does not grow with the data.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._typing import Floats, Mask
from ..data.identification import triangular_root
from .linalg import inverse
from .optimizer import Optimum
from .sample import Sample

_TIE = 1e-8
_SOLVER = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Verdict(NamedTuple):
    """The kind of separation, and masks over the columns and the sets."""

    kind: str
    causes: Mask
    undetermined: Mask
    sets: Mask


def proves_overlap(sample: Sample, optimum: Optimum) -> bool:
    """Tell whether the end of a logit fit rules separation out.

    If the next Newton step would change no utility difference by as much as one, the
    linearised probabilities are positive and zero the score. Such positive weights
    on the pairs exist only without separation (Stiemke's lemma).
    """
    free = optimum.interior
    cov = inverse(-optimum.hessian[np.ix_(free, free)], floor=1e-9)
    if cov is None:
        return False
    step = np.zeros(len(free))
    step[free] = cov @ optimum.score[free]
    n_pairs = sum(block.x[0].size for block in sample.blocks)
    # No single difference exceeds the root of the sum of all their squares.
    if np.linalg.norm(sample.root @ step) * np.sqrt(n_pairs) < 0.01:
        return True
    shifts = sample.map(lambda block: np.abs(np.tensordot(step, block.x, 1)).max())
    return bool(max(shifts) < 0.1)


class _Pairs:
    """The pairs as unit vectors in whitened coordinates."""

    def __init__(self, sample: Sample, free: Mask) -> None:
        root = np.linalg.qr(sample.root[:, free], mode="r")
        whiten = np.linalg.inv(root)
        # Maps a whitened direction to coefficients in units of their column's spread.
        self.to_params = whiten * sample.spread[free][:, None]
        self.k = len(root)
        self.rows = np.concatenate(
            [b.x[free].reshape(self.k, -1).T @ -whiten for b in sample.blocks]
        )
        self.sets = np.concatenate(
            [np.tile(b.sets, b.x.shape[1]) for b in sample.blocks]
        )
        length = np.sqrt(np.einsum("ij,ij->i", self.rows, self.rows))
        self.rows /= np.where(length > 0, length, 1.0)[:, None]
        self.working = np.zeros(len(self.rows), dtype=bool)
        self.working[:: max(1, len(self.rows) // (200 + 10 * self.k))] = True

    def solve(
        self, cost: Floats, floor: Floats, bounds: list, extra: Floats | None = None
    ) -> Floats | None:
        """Minimise subject to rows @ z ≥ floor and extra @ (z, u) ≤ 0."""
        while True:
            held = -self.rows[self.working]
            matrix = np.pad(held, ((0, 0), (0, len(cost) - self.k)))
            if extra is not None:
                matrix = np.vstack([matrix, extra])
            limits = np.pad(-floor[self.working], (0, len(matrix) - len(held)))
            found = optimize.linprog(
                cost, matrix, limits, bounds=bounds, options=_SOLVER
            )
            if found.status != 0:
                return None
            z = found.x[: self.k]
            slack = self.rows @ z - floor
            broken = np.flatnonzero(~self.working & (slack < -1e-10 * np.abs(z).max()))
            if not len(broken):
                return z
            self.working[broken[np.argsort(slack[broken])[: 50 + 5 * self.k]]] = True

    def separable(self) -> Mask:
        """Mark every pair that some separating direction makes positive."""
        found = np.zeros(len(self.rows), dtype=bool)
        while not found.all():
            cost = -(~found @ self.rows)
            if not cost.any():
                break
            cost /= np.abs(cost).max()
            z = self.solve(cost, np.zeros(len(found)), [(-1, 1)] * self.k)
            if z is None or not (new := ~found & (self.rows @ z > _TIE)).any():
                break
            found |= new
        return found

    def undetermined(self, separable: Mask) -> Mask:
        """Mark the coefficients that the remaining pairs do not pin down."""
        tied = self.rows[~separable]
        root = triangular_root(np.array_split(tied, len(tied) // 20_000 + 1), self.k)
        _, values, vectors = np.linalg.svd(root)
        null = vectors[values <= max(values[-1], 1e-7 * values[0])]
        share = np.linalg.norm(self.to_params @ null.T, axis=1)
        return share > 1e-7 * np.linalg.norm(self.to_params, axis=1)

    def causes(self, separable: Mask, candidates: Mask) -> Mask:
        """Find terms that separate all those pairs, none of which can be spared."""
        eye = np.eye(self.k)
        extra = np.block([[self.to_params, -eye], [-self.to_params, -eye]])
        cost = np.repeat([0.0, 1.0], self.k)

        def sizes(allowed: Mask) -> Floats | None:
            bounds = [(None, None)] * self.k + [(0, None if a else 0) for a in allowed]
            z = self.solve(cost, separable * 1e-3, bounds, extra)
            return None if z is None else np.abs(self.to_params @ z)

        size = sizes(candidates)
        if size is None:
            return candidates
        needed = candidates & (size > 1e-9 * size.max())
        for term in np.argsort(size):
            fewer = needed & (np.arange(self.k) != term)
            if needed[term] and fewer.any() and sizes(fewer) is not None:
                needed = fewer
        return needed


def find_separation(sample: Sample, free: Mask, explain: bool = True) -> Verdict | None:
    """Classify separation in the free columns; None if there is none.

    Without `explain`, the search for the terms that cause it is skipped.
    """
    if not free.any():
        return None
    pairs = _Pairs(sample, free)
    separable = pairs.separable()
    if not separable.any():
        return None
    undetermined, causes = free.copy(), free.copy()
    undetermined[free] = pairs.undetermined(separable)
    if explain:
        causes[free] = pairs.causes(separable, undetermined[free])
    sets = np.bincount(pairs.sets[separable], minlength=sample.n_sets) > 0
    kind = "complete" if separable.all() else "quasi-complete"
    return Verdict(kind, causes, undetermined, sets)
