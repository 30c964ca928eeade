"""Fit a Firth logit to every respondent of a stack.

The search is that of `_numerics.optimize`, Newton's method in a trust region, for n
problems at once. Parameters are scaled and have no bounds. Each step s maximises

    g's - ½ s'As    subject to    |s| <= radius,

for the score g and the negative Hessian A. That is Newton's step A⁻¹g if A is positive
definite and the step fits. Otherwise it is (A + λI)⁻¹g, with the λ that puts it on the
boundary while A + λI stays positive semidefinite (Nocedal and Wright, "Numerical
Optimization", on trust-region methods). Problems drop out as they finish.

Arrays have the n problems first, and the K coefficients last.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block
from .._data.checks import COLLINEAR, independent_columns, upper_factor
from .._estimation.sample import Sample
from .._estimation.separation import find_separation
from .._numerics.linalg import SINGULAR
from .._numerics.optimize import (
    ACCEPTED_DECREMENT,
    FIRST_RADIUS,
    GROW_RADIUS_RATIO,
    KEEP_STEP_RATIO,
    NEGLIGIBLE_STEP,
    TARGET_DECREMENT,
)
from .._typing import Floats, Ints, Mask
from . import stacked
from .estimator import DISTINCT_MAXIMA, SEPARATED_SHRINKAGE
from .stacked import Stack, cholesky_and_inverse

# Tuning choices.
_MAXITER = 200
_ML_STEPS = 12  # ML serves only as a start and to detect separation.
_BISECTIONS = 14  # They narrow log λ from a range of 60 to 0.004.
_LOG_SHIFT_RANGE = 60
_MIN_RADIUS = 1e-14
_LAST_STEP = 1e-2  # A Newton step below this leads to a maximum, and not to infinity.
# A Newton step of ML that changes no utility by this much proves that its estimates
# are finite; see `proves_overlap`.
_OVERLAP_STEP = 0.1
# Allowances for rounding: in an objective (relative), between two objectives, in the
# sign of a utility (relative), and in a projector.
_VALUE_NOISE = 1e-13
_EQUAL_VALUES = 1e-9
_SIGN_NOISE = 1e-9
_PROJECTOR_NOISE = 1e-7


class _Optima(NamedTuple):
    """Where each search ended, and the Newton step from there (NaN if it has none)."""

    params: Floats
    value: Floats
    newton_step: Floats
    converged: Mask


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("nk,nk->n", a, b)


def _matvec(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("nab,nb->na", matrices, vectors)


def _all_finite(value: Floats, score: Floats, hessian: Floats) -> Mask:
    return np.isfinite(value + score.sum(axis=1) + hessian.sum(axis=(1, 2)))


def _steps(score: Floats, information: Floats, radius: Floats) -> tuple[Floats, Floats]:
    """Return Newton's steps (NaN unless A is definite), and the trust-region steps."""
    _, inverse_root = cholesky_and_inverse(information)
    newton = _matvec(inverse_root.swapaxes(1, 2), _matvec(inverse_root, score))
    steps = newton.copy()
    # tr A × tr A⁻¹ bounds the condition number; only the hard cases need eigenvectors.
    inverse_trace = np.einsum("nab,nab->n", inverse_root, inverse_root)
    condition = np.einsum("nkk->n", information) * inverse_trace
    hard = ~((condition < 1 / SINGULAR) & (_dot(newton, newton) <= radius**2))
    if not hard.any():
        return newton, steps

    eigenvalues, eigenvectors = np.linalg.eigh(information[hard])
    rotated_score = _matvec(eigenvectors.swapaxes(1, 2), score[hard])
    radius = radius[hard]
    definite = eigenvalues[:, :1] > SINGULAR * eigenvalues[:, -1:]
    rotated_steps = np.where(definite, rotated_score / eigenvalues, np.nan)
    newton[hard] = _matvec(eigenvectors, rotated_steps)
    outside = ~(_dot(rotated_steps, rotated_steps) <= radius**2)
    if outside.any():
        rotated_steps[outside] = _boundary_steps(
            rotated_score[outside], eigenvalues[outside], radius[outside]
        )
    steps[hard] = _matvec(eigenvectors, rotated_steps)
    return newton, steps


def _boundary_steps(score: Floats, eigenvalues: Floats, radius: Floats) -> Floats:
    """Return (A + λI)⁻¹g of length `radius`, all in the eigenvectors of A."""
    # Shift A to be semidefinite, and bisect on the log of what is left of λ. The step
    # shortens as that grows, and is inside the region once it exceeds |g| / radius.
    shifted = eigenvalues - np.minimum(eigenvalues[:, :1], 0.0)
    high = np.log(np.linalg.norm(score, axis=1) / radius + 1e-140) + 1
    negligible = np.log(1e-13 * np.abs(eigenvalues).max(axis=1) + 1e-150)
    low = np.maximum(negligible, high - _LOG_SHIFT_RANGE)
    squared_radius = radius**2
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        steps = score / (shifted + np.exp(middle)[:, None])
        too_long = _dot(steps, steps) > squared_radius
        low = np.where(too_long, middle, low)
        high = np.where(too_long, high, middle)
    # Near a saddle no λ gives a long enough step. Make up the length along the first
    # eigenvector, in which the objective curves upwards.
    saddle = (eigenvalues[:, 0] < 0) & (np.linalg.norm(steps, axis=1) < 0.9 * radius)
    rest = np.sqrt(np.maximum(squared_radius - (steps[:, 1:] ** 2).sum(axis=1), 0))
    steps[:, 0] = np.where(saddle, np.copysign(rest, score[:, 0]), steps[:, 0])
    return steps


def _maximize_each(
    objective: Callable[[Floats, Ints], list[Floats]], start: Floats, maxiter: int
) -> _Optima:
    """Maximise many functions; `objective` is told which ones to evaluate."""
    n = len(start)
    params = start.copy()
    radius = np.full(n, FIRST_RADIUS)
    iterations = np.zeros(n, dtype=int)
    newton_step = np.full(start.shape, np.nan)
    converged = np.zeros(n, dtype=bool)
    with np.errstate(all="ignore"):
        value, score, hessian = objective(params, np.arange(n))
        active = np.flatnonzero(_all_finite(value, score, hessian))
        while len(active):
            gradient = score[active]
            information = -hessian[active]
            newton, steps = _steps(gradient, information, radius[active])
            newton_step[active] = newton
            decrement = _dot(newton, gradient)
            negligible = _dot(newton, newton) < NEGLIGIBLE_STEP**2
            converged[active] = (decrement < ACCEPTED_DECREMENT) & negligible
            predicted = _dot(steps, gradient - _matvec(information, steps) / 2)

            # At a very flat maximum, the decrement vanishes before the step does.
            nearly_there = ~negligible & (_dot(newton, newton) < _LAST_STEP**2)
            going = ~(decrement < TARGET_DECREMENT) | nearly_there
            going &= radius[active] > _MIN_RADIUS
            going &= iterations[active] < maxiter
            active = active[going]
            if not len(active):
                break
            predicted = predicted[going]
            steps = steps[going]
            lost_in_rounding = (nearly_there & (decrement < ACCEPTED_DECREMENT))[going]

            # Compare the gain with the quadratic model's, and adapt the radius.
            trial = objective(params[active] + steps, active)
            gain = np.where(_all_finite(*trial), trial[0] - value[active], -np.inf)
            noise = _VALUE_NOISE * (abs(value[active]) + 1)
            accepted = gain + noise >= KEEP_STEP_RATIO * predicted
            accepted |= lost_in_rounding & np.isfinite(gain)
            length = np.linalg.norm(steps, axis=1)
            old = radius[active]
            grows = gain > GROW_RADIUS_RATIO * predicted
            widened = np.where(grows, np.maximum(old, 3 * length), old)
            radius[active] = np.where(accepted, widened, np.minimum(old, length) / 4)

            moved = active[accepted]
            params[moved] += steps[accepted]
            iterations[moved] += 1
            for current, new in zip((value, score, hessian), trial, strict=True):
                current[moved] = new[accepted]
    return _Optima(params, value, newton_step, converged)


class IndividualFits(NamedTuple):
    """A row per respondent; the fields are those of `IndividualEstimates`."""

    params: Floats
    bse: Floats
    llf: Floats
    penalized_llf: Floats
    converged: Mask
    separated: Mask
    multimodal: Mask
    rank: Ints
    null_projections: Floats


class _ScaledProblems:
    """A stack with each respondent's columns scaled as in a separate fit.

    Attributes
    ----------
    column_scale : ndarray, shape (n, K)
        The root mean square of each column's differences from the chosen rows.
    rank : ndarray of int, shape (n,)
    null_projector : ndarray, shape (n, K, K)
        Projects onto the directions that the tasks do not determine.
    """

    def __init__(self, stack: Stack) -> None:
        n, _, _, k = stack.x.shape
        n_unchosen = np.isfinite(stack.offset[:, :, 1:]).sum(axis=(1, 2))
        size = np.sqrt((stack.x**2).sum(axis=(1, 2)) / n_unchosen[:, None])
        self.column_scale = np.where(size > 0, size, 1.0)
        self.stack = stack._replace(x=stack.x / self.column_scale[:, None, None])
        # The triangular factor has the singular values and right vectors of the rows.
        upper = upper_factor(self.stack.x.reshape(n, -1, k))
        root = np.zeros((n, k, k))
        root[:, : upper.shape[1]] = upper
        _, singular_values, vectors = np.linalg.svd(root)
        null = singular_values < COLLINEAR * np.sqrt(n_unchosen)[:, None]
        self.rank = k - null.sum(axis=1)
        self.null_projector = (vectors.swapaxes(1, 2) * null[:, None]) @ vectors

    def maximize(
        self, start: Floats, people: Ints, penalized: bool, maxiter: int
    ) -> _Optima:
        """Maximise from each row of `start`, for the matching one of `people`."""

        def objective(params: Floats, active: Ints) -> list[Floats]:
            who = people[active]
            stack = self.stack.take(who)
            return stacked.derivatives(
                params, stack, self.null_projector[who], penalized, approximate=True
            )

        return _maximize_each(objective, start, maxiter)

    def separated(self, ml: _Optima) -> Mask:
        """Mark the respondents whose ML estimates are infinite.

        That is so if along some direction no row gains on the chosen one, and some row
        loses. The ML search usually shows such a direction or proves that there is
        none. If it has done neither after a second try, a linear program decides.
        """
        n, _, _, k = self.stack.x.shape
        is_real = np.isfinite(self.stack.offset).reshape(n, -1)
        # Of several rows chosen in one counted set, this sees the commonest. That is
        # only so in simulated samples, where the verdict merely picks a start.
        chosen = self.stack.counts.argmax(axis=2)[:, :, None, None]
        x = self.stack.x - np.take_along_axis(self.stack.x, chosen, 2)
        x = x.reshape(n, -1, k) * is_real[..., None]
        separated = np.zeros(n, dtype=bool)
        undecided = np.arange(n)
        for is_last_try in (False, True):
            # The utilities along two directions: Newton's step, and the estimates.
            v = x[undecided] @ np.stack([ml.newton_step, ml.params], 2)
            overlap = np.abs(v[:, :, 0]).max(axis=1) < _OVERLAP_STEP
            separating = (v.max(axis=1) < -_SIGN_NOISE * v.min(axis=1)).any(axis=1)
            separated[undecided] = separating & ~overlap
            unsure = ~(separating | overlap)
            undecided = undecided[unsure]
            if is_last_try or not len(undecided):
                break
            ml = self.maximize(ml.params[unsure], undecided, False, _ML_STEPS)
        for i in undecided:
            separated[i] = _is_separated(x[i])
        return separated


def _is_separated(differences: Floats) -> bool:
    """Decide by a linear program, from differences (rows, K) from the chosen rows."""
    if not differences.any():
        return False
    kept, root = independent_columns(differences)
    # Each difference is a set of two rows.
    sets = np.arange(len(differences))
    block = Block(differences.T[kept, None], None, None, sets, np.array([sets, sets]))
    sample = Sample([block], len(sets), root)
    return find_separation(sample, np.ones(len(root), dtype=bool), False) is not None


def _best_of_two(problems: _ScaledProblems, start: Floats) -> tuple[_Optima, Mask]:
    """Maximise from zero and from `start`; return the higher, and where they differ."""
    n = len(start)
    starts = np.vstack([np.zeros_like(start), start])
    both = problems.maximize(starts, np.tile(np.arange(n), 2), True, _MAXITER)
    gap = np.nan_to_num(both.value[n:] - both.value[:n], nan=-np.inf)
    # Of equal values keep the first, if it has converged.
    second_wins = np.where(np.abs(gap) < _EQUAL_VALUES, ~both.converged[:n], gap > 0)
    winners = np.arange(n) + n * second_wins
    best = _Optima._make(field[winners] for field in both)
    both_converged = both.converged[:n] & both.converged[n:]
    return best, both_converged & (np.abs(gap) > DISTINCT_MAXIMA)


def fit_stack(stack: Stack, cov_type: str = "nonrobust") -> IndividualFits:
    """Fit every respondent from the two starts of `ConditionalLogitFirth`."""
    problems = _ScaledProblems(stack)
    scale = problems.column_scale
    projector = problems.null_projector
    n, k = scale.shape
    ml = problems.maximize(np.zeros_like(scale), np.arange(n), False, _ML_STEPS)
    with np.errstate(invalid="ignore"):
        separated = problems.separated(ml)
    start = ml.params / np.where(separated, SEPARATED_SHRINKAGE, 1)[:, None]
    best, multimodal = _best_of_two(problems, start)
    # Set the undetermined directions to zero.
    params = best.params - (projector @ best.params[:, :, None])[:, :, 0]

    # The search's Hessian was approximate. Without the penalty's, this one is -M.
    with np.errstate(all="ignore"):
        penalized = cov_type != "fisher"
        hessian = stacked.derivatives(params, problems.stack, projector, penalized)[2]
    cov = np.linalg.inv(-hessian[best.converged])
    bse = np.full(params.shape, np.nan)
    bse[best.converged] = np.sqrt(np.einsum("nkk->nk", cov))

    # Undo the scaling, which had lowered ½ log det M by Σ log scale.
    penalized_llf = best.value + np.log(scale).sum(axis=1)
    projector = np.where(np.abs(projector) > _PROJECTOR_NOISE, projector, 0.0)
    return IndividualFits(
        params=params / scale,
        bse=bse / scale,
        llf=stacked.loglikes(stacked.log_probabilities(params, problems.stack), stack),
        penalized_llf=np.where(problems.rank == k, penalized_llf, np.nan),
        converged=best.converged,
        separated=separated,
        multimodal=multimodal,
        rank=problems.rank,
        null_projections=projector / scale[:, :, None],
    )
