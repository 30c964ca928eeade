"""Fit a Firth logit to every respondent of a stack.

Parameters are already scaled and have no bounds. Problems drop out as they finish.
"""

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
from .stacked import Stack, roots


class Optima(NamedTuple):
    """Where each search ended, and the Newton step from there (NaN if it has none)."""

    params: Floats
    value: Floats
    hessian: Floats
    step: Floats
    converged: Mask


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("nk,nk->n", a, b)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("nab,nb->na", matrices, vectors)


def _steps(score: Floats, curvature: Floats, radius: Floats) -> tuple[Floats, Floats]:
    """Return Newton's steps (NaN without a peak), and the best within each radius."""
    back = roots(curvature)[1]
    newton = _times(back.swapaxes(1, 2), _times(back, score))
    moves = newton.copy()
    # The traces bound the condition number; only the rest need their eigenvectors.
    spread = np.einsum("nkk->n", curvature) * np.einsum("nab,nab->n", back, back)
    hard = ~((spread < 1 / SINGULAR) & (_dot(newton, newton) <= radius**2))
    if hard.any():
        values, vectors = np.linalg.eigh(curvature[hard])
        along, radius = _times(vectors.swapaxes(1, 2), score[hard]), radius[hard]
        peaked = values[:, :1] > SINGULAR * values[:, -1:]
        steps = np.where(peaked, along / values, np.nan)
        newton[hard] = _times(vectors, steps)
        if (far := ~(_dot(steps, steps) <= radius**2)).any():
            steps[far] = _region_steps(along[far], values[far], radius[far])
        moves[hard] = _times(vectors, steps)
    return newton, moves


def _region_steps(along: Floats, values: Floats, radius: Floats) -> Floats:
    """Maximise quadratic models on the edge of a ball, in their eigenvectors."""
    shifted = values - np.minimum(values[:, :1], 0.0)
    high = np.log(np.linalg.norm(along, axis=1) / radius + 1e-140) + 1
    low = np.maximum(np.log(1e-13 * np.abs(values).max(axis=1) + 1e-150), high - 60)
    square = radius**2
    for _ in range(14):
        middle = (low + high) / 2
        steps = along / (shifted + np.exp(middle)[:, None])
        long = _dot(steps, steps) > square
        low, high = np.where(long, middle, low), np.where(long, high, middle)
    # At a saddle the score is no guide; leave along the rising direction.
    saddle = (values[:, 0] < 0) & (np.linalg.norm(steps, axis=1) < 0.9 * radius)
    rest = np.sqrt(np.maximum(radius**2 - (steps[:, 1:] ** 2).sum(axis=1), 0))
    steps[:, 0] = np.where(saddle, np.copysign(rest, along[:, 0]), steps[:, 0])
    return steps


def maximize_each(
    objective: Callable[[Floats, Ints], list[Floats]], start: Floats, maxiter: int = 200
) -> Optima:
    """Maximise many functions; `objective` is told which ones to evaluate."""
    n, params = len(start), start.copy()
    radius, iterations = np.full(n, FIRST_RADIUS), np.zeros(n, dtype=int)
    newtons, converged = np.full(start.shape, np.nan), np.zeros(n, dtype=bool)
    with np.errstate(all="ignore"):
        value, score, hessian = point = objective(params, np.arange(n))
        live = np.flatnonzero(_finite(point))
        while len(live):
            slope, curvature = score[live], -hessian[live]
            newton, moves = _steps(slope, curvature, radius[live])
            distance, newtons[live] = _dot(newton, slope), newton
            converged[live] = (distance < ACCEPTED_DECREMENT) & (
                _dot(newton, newton) < NEGLIGIBLE_STEP**2
            )
            expected = _dot(moves, slope - _times(curvature, moves) / 2)
            go = ~(distance < TARGET_DECREMENT) & (radius[live] > 1e-14)
            go &= iterations[live] < maxiter
            live, expected, moves = live[go], expected[go], moves[go]
            if not len(live):
                break
            trial = objective(params[live] + moves, live)
            gain = np.where(_finite(trial), trial[0] - value[live], -np.inf)
            taken = gain + 1e-13 * (abs(value[live]) + 1) >= KEEP_STEP_RATIO * expected
            length, old = np.linalg.norm(moves, axis=1), radius[live]
            wider = np.where(
                gain > GROW_RADIUS_RATIO * expected, np.maximum(old, 3 * length), old
            )
            radius[live] = np.where(taken, wider, np.minimum(old, length) / 4)
            params[live[taken]] += moves[taken]
            iterations[live[taken]] += 1
            for ours, new in zip(point, trial, strict=True):
                ours[live[taken]] = new[taken]
    return Optima(params, value, hessian, newtons, converged)


def _finite(point: list[Floats]) -> Mask:
    return np.isfinite(point[0] + point[1].sum(axis=1) + point[2].sum(axis=(1, 2)))


_ML_STEPS = 12


class Fits(NamedTuple):
    """A row per respondent.

    `params` is zero along the directions that the tasks do not determine, and `blind`
    (n, K, K) projects a row of the design onto those directions.
    """

    params: Floats
    bse: Floats
    llf: Floats
    penalized: Floats
    converged: Mask
    separated: Mask
    peaks: Mask
    rank: Ints
    blind: Floats


class _Problems:
    """A stack with each respondent's columns scaled as in a fit of their own."""

    def __init__(self, stack: Stack) -> None:
        n, _, _, k = stack.x.shape
        pairs = np.isfinite(stack.offset[:, :, 1:]).sum(axis=(1, 2))
        spread = np.sqrt((stack.x**2).sum(axis=(1, 2)) / pairs[:, None])
        self.scale = np.where(spread > 0, spread, 1.0)
        self.stack = stack._replace(x=stack.x / self.scale[:, None, None])
        self.flat = self.stack.x.reshape(n, -1, k)
        root = np.zeros((n, k, k))
        upper = upper_factor(self.flat)
        root[:, : upper.shape[1]] = upper
        _, sizes, vectors = np.linalg.svd(root)
        null = sizes < COLLINEAR * np.sqrt(pairs)[:, None]
        self.rank = k - null.sum(axis=1)
        self.fill = (vectors.swapaxes(1, 2) * null[:, None]) @ vectors

    def climb(
        self,
        start: Floats,
        penalized: bool,
        maxiter: int = 200,
        among: Ints | None = None,
    ) -> Optima:
        def objective(params: Floats, which: Ints) -> list[Floats]:
            which = which if among is None else among[which]
            part = self.stack.take(which)
            return stacked.derivatives(params, part, self.fill[which], penalized, True)

        return maximize_each(objective, start, maxiter)

    def separated(self, plain: Optima) -> Mask:
        """Decide from the logit's search where it gives a proof, else by an LP."""
        real = np.isfinite(self.stack.offset).reshape(self.flat.shape[:2])
        # Of several rows chosen in one counted set, this sees the commonest. That is
        # only so in simulated samples, where the verdict merely picks a start.
        picked = self.stack.counts.argmax(axis=2)[:, :, None, None]
        x = self.stack.x - np.take_along_axis(self.stack.x, picked, 2)
        x = x.reshape(self.flat.shape) * real[..., None]
        found, left = np.zeros(len(x), dtype=bool), np.arange(len(x))
        for last in (False, True):
            v = x[left] @ np.stack([plain.step, plain.params], 2)
            overlap = np.abs(v[:, :, 0]).max(axis=1) < 0.1  # See `proves_overlap`.
            rising = (v.max(axis=1) < -1e-9 * v.min(axis=1)).any(axis=1)
            found[left], unsure = rising & ~overlap, ~(rising | overlap)
            if last or not unsure.any():
                break
            left = left[unsure]
            plain = self.climb(plain.params[unsure], False, _ML_STEPS, left)
        for i in left[unsure]:
            found[i] = _is_separated(x[i])
        return found


def _is_separated(pairs: Floats) -> bool:
    if not pairs.any():
        return False
    kept, root = independent_columns(pairs)
    sets = np.arange(len(pairs))
    block = Block(pairs.T[kept, None], None, None, sets, np.array([sets, sets]))
    sample = Sample([block], len(sets), root)
    return find_separation(sample, np.ones(len(root), dtype=bool), False) is not None


def solve(stack: Stack, cov_type: str = "nonrobust") -> Fits:
    """Climb from the starts of `ConditionalLogitFirth`, and keep the higher end."""
    problems = _Problems(stack)
    zero = np.zeros_like(problems.scale)
    plain = problems.climb(zero, False, _ML_STEPS)
    with np.errstate(invalid="ignore"):
        separated = problems.separated(plain)
    start = plain.params / np.where(separated, 3, 1)[:, None]
    twice = np.tile(np.arange(len(zero)), 2)
    both = problems.climb(np.vstack([zero, start]), True, among=twice)
    ends = [Optima(*half) for half in zip(*(np.split(v, 2) for v in both), strict=True)]
    gap = np.nan_to_num(ends[1].value - ends[0].value, nan=-np.inf)
    second = np.where(np.abs(gap) < 1e-9, ~ends[0].converged, gap > 0)
    best = Optima(*(np.where(second, b.T, a.T).T for a, b in zip(*ends, strict=True)))
    params = best.params - (problems.fill @ best.params[:, :, None])[:, :, 0]
    with np.errstate(all="ignore"):
        whole = problems.stack, problems.fill, cov_type != "fisher"
        hessian = stacked.derivatives(params, *whole)[2]
    bse = np.full(params.shape, np.nan)
    bse[best.converged] = np.sqrt(
        np.einsum("nkk->nk", np.linalg.inv(-hessian[best.converged]))
    )
    logs, scale = stacked.log_probabilities(params, problems.stack), problems.scale
    return Fits(
        params=params / scale,
        bse=bse / scale,
        llf=stacked.loglikes(logs, stack),
        penalized=np.where(
            problems.rank == scale.shape[1],
            best.value + np.log(scale).sum(axis=1),
            np.nan,
        ),
        converged=best.converged,
        separated=separated,
        peaks=ends[0].converged & ends[1].converged & (np.abs(gap) > 1e-6),
        rank=problems.rank,
        blind=np.where(np.abs(problems.fill) > 1e-7, problems.fill, 0.0)
        / scale[:, :, None],
    )
