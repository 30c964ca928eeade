"""Decide whether a logit likelihood has a finite maximum.

A *pair* a (K,) is the chosen row less another row of its set. The data are separated if

    some b has  a'b ≥ 0 for every pair,  and  a'b > 0 for at least one.

The likelihood then rises for ever along b (Albert and Anderson, "On the existence of
maximum likelihood estimates in logistic regression models"). A pair that some such b
makes positive is *separable*; the others are *tied*. The separation is complete if no
pair is tied, and otherwise quasi-complete.

Most fits need only `proves_overlap`. For the rest, `find_separation` takes three steps.

1. The separable pairs. Begin with all pairs tied, and solve the linear program

       maximise  Σ a'b over the tied pairs
       subject to  a'b ≥ 0 for every pair,  -1 ≤ b ≤ 1.

   The pairs that b makes positive are separable. Repeat until b finds no more.
2. The undetermined coefficients: those that move in the null space of the tied pairs.
3. The causes. With β for b in units of the columns' scales, solve

       minimise  Σ |β|
       subject to  a'b ≥ 0 for every pair,  a'b ≥ margin for the separable ones.

   Then leave out each term in turn, for good if the program stays feasible.

The programs work in whitened coordinates, where b is called z, on pairs of length one.
So their tolerances do not depend on units. They hold only the pairs that an earlier
solution violated (constraint generation), so their size does not grow with the data.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from .._data.blocks import Block, with_reference
from .._data.checks import triangular_root, upper_factor
from .._numerics.linalg import inverse
from .._numerics.optimize import Optimum
from .._typing import Floats, Mask
from .._utils.labels import labels_of
from .._utils.messages import count, listing
from .estimator import EstimationProblem, Note
from .homogeneous import pooled_logit
from .sample import Sample

# The tolerances are tuning choices.
_TIE = 1e-8
"""A pair is positive if a'z exceeds this, which is well above the solver's error."""
_FEASIBILITY = 1e-10
"""By so much, a solution may violate a constraint."""
_MARGIN = 1e-3
"""The least a'z of a separable pair in the search for causes. It only sets z's size."""
_NULL_SPACE = 1e-7
"""Below this share of the largest, a singular value or a loading counts as zero."""
_UNUSED_TERM = 1e-9
"""The same for a coefficient of a separating direction."""
_SMALL_SHIFT = 0.1
"""A change of utility that is safely below the one that the proof of overlap allows."""
_SCORE_ROUNDING = 1e-14
"""The error of a score, relative to the summed size of its terms."""
_INVERTIBLE = 1e-9
"""The least eigenvalue, at unit diagonal, of a Hessian that the proof relies on."""


class Verdict(NamedTuple):
    """The kind of separation, masks over the columns, and the sets that it touches."""

    kind: str
    causes: Mask
    undetermined: Mask
    n_sets: int


def proves_overlap(sample: Sample, optimum: Optimum) -> bool:
    """Tell whether the end of a logit fit rules separation out.

    By Stiemke's lemma, there is no separation if and only if some weights y > 0 give
    Σ y a = 0. The score is g = Σ w p a, where p is the probability of the pair's other
    row x. After the Newton step d = (-H)⁻¹g, the linearised probabilities are

        p* = p (1 + (x - x̄)'d),    and    Σ w p* a = g + H d = 0,

    where x̄ is the set's mean row under p. So y = w p* will do, if d changes no
    difference of utilities by as much as one. That must hold for any score within
    rounding of the computed one, since far along a separating direction the score is
    nothing but rounding.
    """
    free = optimum.interior
    cov = inverse(-optimum.hessian[np.ix_(free, free)], floor=_INVERTIBLE)
    if cov is None:
        return False
    n_pairs, summed_weight = sample.sum_stored(_pair_counts)
    # ‖pairs_root @ d‖² = Σ (a'd)², which no single (a'd)² exceeds.
    pairs_root = sample.root[:, free] * np.sqrt(n_pairs)
    score_error = _SCORE_ROUNDING * summed_weight * sample.root[:, free]
    if not np.linalg.norm(pairs_root @ cov @ score_error.T) < _SMALL_SHIFT:
        return False
    step = np.zeros(len(free))
    step[free] = cov @ optimum.score[free]
    if np.linalg.norm(pairs_root @ step[free]) < _SMALL_SHIFT / 10:
        return True
    # That bound is too loose, so find the largest |a'd| itself.
    return bool(max(sample.each(partial(_largest_shift, step))) < _SMALL_SHIFT)


def _largest_shift(step: Floats, part: Sample) -> float:
    """Return the largest |a'd|; in a ranking, any two rows are taken for a pair."""

    def in_block(block: Block) -> float:
        shifts = np.tensordot(step, block.x, 1)
        if block.stages > 1:
            shifts = np.ptp(with_reference(shifts), axis=0)
        return float(np.abs(shifts).max())

    return max(part.map_stored(in_block), default=0.0)


def _pair_counts(block: Block) -> tuple[int, float]:
    """Count a block's pairs, without and with their weights."""
    weight = len(block.sets) if block.weight is None else block.weight.sum()
    return len(block.sets) * block.pairs_per_set, float(weight * block.pairs_per_set)


def _of_length_one(x: Floats) -> Floats:
    """Scale each pair in (K, pairs, n) to length one; zeros stay zeros."""
    length = np.sqrt(np.einsum("kjn,kjn->jn", x, x))
    return x / np.where(length > 0, length, 1.0)


def _unit_pairs(free: Mask, whiten: Floats, sample: Sample) -> Sample:
    """Restate each block as pairs of length one, in whitened coordinates.

    Matched sets have too many pairs to store, so they are only whitened.
    """

    def restate(block: Block) -> Block:
        if block.cases is not None:
            x = np.tensordot(whiten.T, block.x[free], 1)
        else:
            pairs = block.preferences(np.zeros(len(free)))
            x = _of_length_one(np.tensordot(-whiten.T, pairs[free], 1))
        return Block(x, None, None, block.sets, block.rows, cases=block.cases)

    return replace(sample, blocks=list(sample.map_stored(restate)), batches=[])


def _pairs_of(
    block: Block, directions: Floats, z: Floats | None = None
) -> tuple[Floats, Mask]:
    """Return a block's pairs (m, K), and mark those that `directions` separate.

    The pairs of matched sets are those that are worst under `z`. By default that is the
    sum of the directions, so they span all the pairs that are still tied.
    """
    x = block.x
    if block.cases is not None:
        x = -_of_length_one(block.preferences(directions.sum(0) if z is None else z))
    pairs = x.reshape(len(x), -1).T
    return pairs, _is_separable(pairs, directions)


def _is_separable(pairs: Floats, directions: Floats) -> Mask:
    return np.asarray((pairs @ directions.T > _TIE).any(axis=1))


class _Violations(NamedTuple):
    """Pairs (m, K) that violate a solution, and their negative slack a'z - floor."""

    pairs: Floats
    slack: Floats

    def worst(self, most: int) -> _Violations:
        order = np.argsort(self.slack, kind="stable")[:most]
        return _Violations(self.pairs[order], self.slack[order])


def _worst_of_all(violations: list[_Violations], most: int) -> _Violations:
    pairs, slack = map(np.concatenate, zip(*violations, strict=True))
    return _Violations(pairs, slack).worst(most)


def _worst_violations(
    z: Floats, margin: float, directions: Floats, most: int, part: Sample
) -> _Violations:
    """Return the `most` pairs that fall furthest short of their floor under `z`."""

    def in_block(block: Block) -> _Violations:
        pairs, separable = _pairs_of(block, directions, z)
        slack = pairs @ z - margin * separable
        violated = slack < -_FEASIBILITY * np.abs(z).max()
        return _Violations(pairs[violated], slack[violated]).worst(most)

    none = _Violations(np.empty((0, len(z))), np.empty(0))  # A part may have no blocks.
    return _worst_of_all([none, *part.map(in_block)], most)


class _Census(NamedTuple):
    """The sum (K,) and number of the tied pairs, and the sets with a separable one."""

    tied_sum: Floats
    n_tied: int
    n_sets: int


class _Pairs:
    """The linear programs over a sample's pairs, which stay in their blocks.

    Attributes
    ----------
    to_params : ndarray, shape (K, K)
        Maps z to β, the coefficients in units of their columns' scales.
    directions : ndarray, shape (rounds, K)
        The solutions of step 1 so far. They define which pairs are separable.
    generated : ndarray, shape (m, K)
        The pairs that the programs have as constraints.
    """

    def __init__(self, sample: Sample, free: Mask) -> None:
        root = upper_factor(sample.root[:, free])
        whiten = np.linalg.inv(root)
        self.k = len(root)
        self.to_params = whiten * sample.column_scale[free][:, None]
        self.sample = sample.transformed(partial(_unit_pairs, free, whiten))
        self.directions = np.empty((0, self.k))
        self.generated: Floats = np.empty((0, self.k))

    def solve(
        self, cost: Floats, margin: float, bounds: list, extra: Floats | None = None
    ) -> Floats | None:
        """Minimise cost'(z, u), and return z; None if the program has no solution.

        The constraints are a'z ≥ 0 for every pair, a'z ≥ margin for the separable
        ones, and extra @ (z, u) ≤ 0, where u are any further variables.
        """
        # A tuning choice: more pairs in a round mean fewer but larger programs.
        pairs_per_round = 100 + 10 * self.k
        while True:
            # linprog takes left @ (z, u) ≤ right, so a'z ≥ floor changes its sign.
            left = np.pad(-self.generated, ((0, 0), (0, len(cost) - self.k)))
            if extra is not None:
                left = np.vstack([left, extra])
            floor = margin * _is_separable(self.generated, self.directions)
            right = np.pad(-floor, (0, len(left) - len(floor)))
            result = optimize.linprog(
                cost,
                left,
                right,
                bounds=bounds,
                options={
                    "primal_feasibility_tolerance": _FEASIBILITY,
                    "dual_feasibility_tolerance": _FEASIBILITY,
                },
            )
            if result.status != 0 or result.x is None:
                return None
            z = result.x[: self.k]

            # Add the pairs that z violates most. If none is new, z is the solution.
            search = partial(
                _worst_violations, z, margin, self.directions, pairs_per_round
            )
            violations = _worst_of_all(self.sample.each(search), pairs_per_round)
            generated = np.unique(np.vstack([self.generated, violations.pairs]), axis=0)
            if len(generated) == len(self.generated):
                return z
            self.generated = generated

    def _census(self) -> _Census:
        """Sum and count what the directions found so far leave tied."""
        directions = self.directions

        def in_block(block: Block) -> tuple[Any, ...]:
            pairs, separable = _pairs_of(block, directions)
            separated_sets = separable.reshape(-1, len(block.sets)).any(axis=0)
            return ~separable @ pairs, (~separable).sum(), separated_sets.sum()

        tied_sum, n_tied, n_sets = self.sample.sum_tuples(in_block)
        return _Census(tied_sum, int(n_tied), int(n_sets))

    def separate(self) -> _Census:
        """Step 1: find every separable pair."""
        census = self._census()
        while census.n_tied and census.tied_sum.any():
            cost = -census.tied_sum / np.abs(census.tied_sum).max()
            z = self.solve(cost, 0.0, [(-1, 1)] * self.k)
            if z is None:
                break
            self.directions = np.vstack([self.directions, z])
            n_tied_before = census.n_tied
            census = self._census()
            if census.n_tied == n_tied_before:
                break
        return census

    def undetermined(self) -> Mask:
        """Step 2: mark the coefficients that the tied pairs do not pin down."""
        directions = self.directions
        k = self.k

        def root_of_tied(part: Sample) -> Floats:
            pieces = (_pairs_of(block, directions) for block in part.blocks)
            return triangular_root(
                (pairs[~separable] for pairs, separable in pieces), k
            )

        root = triangular_root(self.sample.each(root_of_tied), k)
        _, values, vectors = np.linalg.svd(root)
        # The data are separated, so the last direction is null in any case.
        null_space = vectors[values <= max(values[-1], _NULL_SPACE * values[0])]
        loading = np.linalg.norm(self.to_params @ null_space.T, axis=1)
        return loading > _NULL_SPACE * np.linalg.norm(self.to_params, axis=1)

    def causes(self, candidates: Mask) -> Mask:
        """Step 3: find terms that separate all separable pairs, and are all needed."""
        # Minimise Σ u subject to β - u ≤ 0 and -β - u ≤ 0, which make u = |β|.
        eye = np.eye(self.k)
        absolute_value = np.block([[self.to_params, -eye], [-self.to_params, -eye]])
        cost = np.repeat([0.0, 1.0], self.k)

        def least_sizes(allowed: Mask) -> Floats | None:
            """Return |β| with only the allowed terms; None if they do not suffice."""
            z_bounds = [(None, None)] * self.k
            u_bounds = [(0, None if is_allowed else 0) for is_allowed in allowed]
            z = self.solve(cost, _MARGIN, [*z_bounds, *u_bounds], absolute_value)
            return None if z is None else np.abs(self.to_params @ z)

        sizes = least_sizes(candidates)
        if sizes is None:
            return candidates
        needed = candidates & (sizes > _UNUSED_TERM * sizes.max())
        for term in np.argsort(sizes):
            others = needed & (np.arange(self.k) != term)
            if needed[term] and others.any() and least_sizes(others) is not None:
                needed = others
        return needed


def find_separation(sample: Sample, free: Mask, explain: bool = True) -> Verdict | None:
    """Classify separation in the free columns; None if there is none.

    Without `explain`, the search for the terms that cause it is skipped.
    """
    if not free.any():
        return None
    pairs = _Pairs(sample, free)
    census = pairs.separate()
    if not census.n_sets:
        return None
    undetermined = free.copy()
    undetermined[free] = pairs.undetermined()
    causes = free.copy()
    if explain:
        causes[free] = pairs.causes(undetermined[free])
    kind = "quasi-complete" if census.n_tied else "complete"
    # A set whose answers fill several blocks was counted in each.
    return Verdict(kind, causes, undetermined, min(census.n_sets, sample.n_sets))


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
    def of(cls, verdict: Verdict, names: list[str]) -> Separation:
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
        terms = labels_of(self.terms)
        others = labels_of(n for n in self.undetermined if n not in self.terms)
        text = (
            f"The data show {self.kind} separation by {listing(terms, 12)}, in "
            f"{count(self.n_sets, 'choice set')}: the maximum likelihood estimate is "
            "infinite."
        )
        if others:
            rest = "other terms" if self.kind == "complete" else listing(others, 12)
            text += f" That leaves {rest} without an estimate too."
        return text


def separation_of(sample: Sample, names: list[str]) -> Separation:
    """Do `check_separation` on a sample."""
    free = sample.independent
    if proves_overlap(sample, pooled_logit(sample)):
        return Separation()
    verdict = find_separation(sample, free)
    return Separation() if verdict is None else Separation.of(verdict, names)


def separation_in(
    problem: EstimationProblem, sample: Sample, optimum: Optimum | None = None
) -> Verdict | None:
    """Look for separation in the free coefficients, or an optimum's interior ones."""
    k = len(sample.root)
    if optimum is not None and optimum.converged:
        # An inequality bars the way. The problem is solved again on its boundary.
        scale = problem.maximization.scale
        if len(problem.constraints.binding(problem.basis @ optimum.params, scale)):
            return None
    free = problem.maximization.free if optimum is None else optimum.interior
    equalities = problem.maximization.equalities
    if equalities is not None:  # Fold each dependent column into those that it follows.
        sample = replace(sample, batches=[]).rotated(equalities.matrix[:k, :k])
    return find_separation(sample, free[:k], problem.search.explain)
