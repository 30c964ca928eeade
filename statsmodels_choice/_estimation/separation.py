"""Decide whether a logit likelihood has a finite maximum.

Write a for the chosen row less another row of its set. The data are separated when
some b has a·b ≥ 0 on every such pair and a·b > 0 on one. Linear programs decide it;
they hold only the pairs that bind, so their size does not grow with the data.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from .._data.blocks import Block
from .._data.checks import triangular_root, upper_factor
from .._numerics.linalg import inverse
from .._numerics.optimize import Optimum
from .._typing import Floats, Mask
from .._utils.messages import count, listing
from .estimator import EstimationProblem, Note
from .homogeneous import pooled_logit
from .sample import Sample

_TIE = 1e-8
_SMALL_SHIFT = 0.1
"""A change of utility that is safely below the one that the proof of overlap allows."""
_SCORE_ROUNDING = 1e-14
"""The error of a score, relative to the summed size of its terms."""
_SOLVER = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Verdict(NamedTuple):
    """The kind of separation, masks over the columns, and the sets that it touches."""

    kind: str
    causes: Mask
    undetermined: Mask
    n_sets: int


def proves_overlap(sample: Sample, optimum: Optimum) -> bool:
    """Tell whether the end of a logit fit rules separation out.

    If the next Newton step would change no utility difference by as much as one, the
    linearised probabilities are positive and zero the score. Such positive weights
    on the pairs exist only without separation (Stiemke's lemma). That must hold for
    any score within rounding of the computed one, which far out is all rounding.
    """
    free = optimum.interior
    cov = inverse(-optimum.hessian[np.ix_(free, free)], floor=1e-9)
    if cov is None:
        return False
    n_pairs, weight = sample.sum_tuples(_pair_counts)
    # No single difference exceeds the root of the sum of all their squares.
    reach = sample.root[:, free] * np.sqrt(n_pairs)
    rounding = _SCORE_ROUNDING * weight * sample.root[:, free]
    if not np.linalg.norm(reach @ cov @ rounding.T) < _SMALL_SHIFT:
        return False
    step = np.zeros(len(free))
    step[free] = cov @ optimum.score[free]
    if np.linalg.norm(reach @ step[free]) < _SMALL_SHIFT / 10:
        return True
    shifts = sample.map(lambda block: np.abs(np.tensordot(step, block.x, 1)).max())
    return bool(max(shifts) < _SMALL_SHIFT)


def _pair_counts(block: Block) -> tuple[int, float]:
    """Count a block's pairs, without and with their weights."""
    weight = len(block.sets) if block.weight is None else block.weight.sum()
    return block.x[0].size, float(weight * block.x.shape[1])


def _of_length_one(x: Floats) -> Floats:
    length = np.sqrt(np.einsum("kjn,kjn->jn", x, x))
    return x / np.where(length > 0, length, 1.0)


def _unit_pairs(free: Mask, whiten: Floats, sample: Sample) -> Sample:
    """Restate each block as pairs of length one, in whitened coordinates.

    Matched sets have too many pairs to store, so they are only whitened.
    """

    def unit(block: Block) -> Block:
        if block.cases is not None:
            x = np.tensordot(whiten.T, block.x[free], 1)
        else:
            pairs = block.preferences(np.zeros(len(free)))
            x = _of_length_one(np.tensordot(-whiten.T, pairs[free], 1))
        return Block(x, None, None, block.sets, block.rows, cases=block.cases)

    return replace(sample, blocks=list(sample.map_stored(unit)), batches=[])


def _rows(
    block: Block, directions: Floats, z: Floats | None = None
) -> tuple[Floats, Mask]:
    """Return a block's pairs, and mark those that some direction makes positive.

    The pairs of matched sets are those that are worst under `z`. By default that is the
    sum of the directions, so they span all the pairs that are still tied.
    """
    x = block.x
    if block.cases is not None:
        x = -_of_length_one(block.preferences(directions.sum(0) if z is None else z))
    rows = x.reshape(len(x), -1).T
    return rows, np.asarray((rows @ directions.T > _TIE).any(axis=1))


def _worst(rows: Floats, slack: Floats, most: int) -> tuple[Floats, Floats]:
    at = np.argsort(slack, kind="stable")[:most]
    return rows[at], slack[at]


def _merged(parts: list[tuple[Floats, Floats]], most: int) -> tuple[Floats, Floats]:
    rows, slack = map(np.concatenate, zip(*parts, strict=True))
    return _worst(rows, slack, most)


def _broken(
    z: Floats, margin: float, directions: Floats, most: int, sample: Sample
) -> tuple[Floats, Floats]:
    """Return the pairs that fall furthest short of their floor, and by how much."""

    def of(block: Block) -> tuple[Floats, Floats]:
        rows, found = _rows(block, directions, z)
        slack = rows @ z - margin * found
        short = slack < -1e-10 * np.abs(z).max()
        return _worst(rows[short], slack[short], most)

    return _merged([(np.empty((0, len(z))), np.empty(0)), *sample.map(of)], most)


class _Pairs:
    """The pairs stay in their blocks; `held` has those that the programs have met.

    A pair is separable if one of `directions` makes it positive.
    """

    def __init__(self, sample: Sample, free: Mask) -> None:
        root = upper_factor(sample.root[:, free])
        whiten = np.linalg.inv(root)
        # Maps a whitened direction to coefficients in units of their column's spread.
        self.to_params = whiten * sample.column_scale[free][:, None]
        self.k = len(root)
        self.sample = sample.transformed(partial(_unit_pairs, free, whiten))
        self.directions = np.empty((0, self.k))
        self.held: Any = np.empty((0, self.k))

    def solve(
        self, cost: Floats, margin: float, bounds: list, extra: Floats | None = None
    ) -> Floats | None:
        """Minimise with pairs ≥ 0, separable ones ≥ margin, and extra @ (z, u) ≤ 0."""
        most = 100 + 10 * self.k
        while True:
            matrix = np.pad(-self.held, ((0, 0), (0, len(cost) - self.k)))
            if extra is not None:
                matrix = np.vstack([matrix, extra])
            floor = margin * (self.held @ self.directions.T > _TIE).any(axis=1)
            limits = np.pad(-floor, (0, len(matrix) - len(floor)))
            found = optimize.linprog(
                cost, matrix, limits, bounds=bounds, options=_SOLVER
            )
            if found.status != 0:
                return None
            z = found.x[: self.k]
            parts = self.sample.each(partial(_broken, z, margin, self.directions, most))
            new = _merged(parts, most)[0]
            more = np.unique(np.vstack([self.held, new]), axis=0)
            if len(more) == len(self.held):
                return z
            self.held = more

    def _census(self) -> list[Any]:
        """Sum and count the pairs not yet separable, and count the sets touched."""
        directions = self.directions

        def of(block: Block) -> tuple[Any, ...]:
            rows, found = _rows(block, directions)
            sets = found.reshape(-1, len(block.sets)).any(axis=0)
            return ~found @ rows, (~found).sum(), sets.sum()

        return self.sample.sum_tuples(of)

    def separate(self) -> tuple[int, int]:
        """Find every separable pair; count the other pairs, and the sets touched."""
        rest, left, n_sets = self._census()
        while left and rest.any():
            z = self.solve(-rest / np.abs(rest).max(), 0.0, [(-1, 1)] * self.k)
            if z is None:
                break
            self.directions, before = np.vstack([self.directions, z]), left
            rest, left, n_sets = self._census()
            if left == before:
                break
        return int(left), int(n_sets)

    def undetermined(self) -> Mask:
        """Mark the coefficients that the remaining pairs do not pin down."""
        directions, k = self.directions, self.k

        def tied(part: Sample) -> Floats:
            pieces = (_rows(block, directions) for block in part.blocks)
            return triangular_root((rows[~found] for rows, found in pieces), k)

        root = triangular_root(self.sample.each(tied), k)
        _, values, vectors = np.linalg.svd(root)
        null = vectors[values <= max(values[-1], 1e-7 * values[0])]
        share = np.linalg.norm(self.to_params @ null.T, axis=1)
        return share > 1e-7 * np.linalg.norm(self.to_params, axis=1)

    def causes(self, candidates: Mask) -> Mask:
        """Find terms that separate all those pairs, none of which can be spared."""
        eye = np.eye(self.k)
        extra = np.block([[self.to_params, -eye], [-self.to_params, -eye]])
        cost = np.repeat([0.0, 1.0], self.k)

        def sizes(allowed: Mask) -> Floats | None:
            bounds = [(None, None)] * self.k + [(0, None if a else 0) for a in allowed]
            z = self.solve(cost, 1e-3, bounds, extra)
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
    left, n_sets = pairs.separate()
    if not n_sets:
        return None
    undetermined, causes = free.copy(), free.copy()
    undetermined[free] = pairs.undetermined()
    if explain:
        causes[free] = pairs.causes(undetermined[free])
    return Verdict(
        "quasi-complete" if left else "complete",
        causes,
        undetermined,
        min(n_sets, sample.n_sets),
    )


@dataclass(frozen=True, repr=False)
class Separation:
    """Whether some combination of terms predicts choices without error.

    It is true if the data are separated.

    Attributes
    ----------
    kind : {"none", "quasi-complete", "complete"}
        Complete if the combination ranks the chosen row strictly first in every
        set; quasi-complete if it never ranks it lower, but ties remain.
    terms : list of str
        Columns that together cause all of the separation, none of which can be
        spared. Other such groups may exist.
    undetermined : list of str
        Every coefficient without a finite maximum likelihood estimate. Under
        complete separation that is all of them.
    n_sets : int
        The number of sets in which the fitted probability of a row goes to zero.
    """

    kind: str = "none"
    terms: list[str] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    n_sets: int = 0

    @classmethod
    def of(cls, verdict: Verdict, names: list[str]) -> "Separation":
        """Put names to a verdict."""
        terms, undetermined = (
            [names[i] for i in np.flatnonzero(marked)]
            for marked in (verdict.causes, verdict.undetermined)
        )
        return cls(verdict.kind, terms, undetermined, verdict.n_sets)

    def note(self, remedy: str) -> Note:
        """Return the warning of a fit that these data defeat."""
        text = f"{self} The values shown for these are only where the search stopped."
        return Note(f"{text} {remedy}", PerfectSeparationWarning)

    def __bool__(self) -> bool:
        return self.kind != "none"

    def __repr__(self) -> str:
        if not self:
            return "No separation: maximum likelihood estimates exist."
        others = [name for name in self.undetermined if name not in self.terms]
        text = (
            f"The data show {self.kind} separation by {listing(self.terms, 12)}, in "
            f"{count(self.n_sets, 'choice set')}: the maximum likelihood estimate is "
            "infinite."
        )
        if others:
            rest = "other terms" if self.kind == "complete" else listing(others, 12)
            text += f" That leaves {rest} without an estimate too."
        return text


def separation_of(sample: Sample, names: list[str]) -> Separation:
    """Do `check_separation` on a sample."""
    free = np.ones(len(names), dtype=bool)
    if proves_overlap(sample, pooled_logit(sample)):
        return Separation()
    verdict = find_separation(sample, free)
    return Separation() if verdict is None else Separation.of(verdict, names)


def separation_in(
    problem: EstimationProblem, sample: Sample, end: Optimum | None = None
) -> Verdict | None:
    """Look for separation along the coefficients that are free, and inside at `end`."""
    k, equalities = len(sample.root), problem.maximization.equalities
    free = problem.maximization.free if end is None else end.interior
    if equalities is not None:
        sample = replace(sample, batches=[]).rotated(equalities.matrix[:k, :k])
    return find_separation(sample, free[:k], problem.search.explain)
