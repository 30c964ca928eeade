"""The trust-region rules of `optimizer`, for many small problems in step.

Parameters are already scaled and have no bounds. Problems drop out as they finish.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._typing import Floats, Ints, Mask
from ..rules.stacked import roots
from .linalg import SINGULAR
from .optimizer import ACCEPT, AIM, FIRST_RADIUS, GROW, KEEP, REACH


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
            converged[live] = (distance < ACCEPT) & (_dot(newton, newton) < REACH**2)
            expected = _dot(moves, slope - _times(curvature, moves) / 2)
            go = ~(distance < AIM) & (radius[live] > 1e-14)
            go &= iterations[live] < maxiter
            live, expected, moves = live[go], expected[go], moves[go]
            if not len(live):
                break
            trial = objective(params[live] + moves, live)
            gain = np.where(_finite(trial), trial[0] - value[live], -np.inf)
            taken = gain + 1e-13 * (abs(value[live]) + 1) >= KEEP * expected
            length, old = np.linalg.norm(moves, axis=1), radius[live]
            wider = np.where(gain > GROW * expected, np.maximum(old, 3 * length), old)
            radius[live] = np.where(taken, wider, np.minimum(old, length) / 4)
            params[live[taken]] += moves[taken]
            iterations[live[taken]] += 1
            for ours, new in zip(point, trial, strict=True):
                ours[live[taken]] = new[taken]
    return Optima(params, value, hessian, newtons, converged)


def _finite(point: list[Floats]) -> Mask:
    return np.isfinite(point[0] + point[1].sum(axis=1) + point[2].sum(axis=(1, 2)))
