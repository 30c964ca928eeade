"""Finite differences, and the delta method that rests on them."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._typing import Floats

Function = Callable[[Floats], Floats]
UserFunction = Callable[[Floats], Floats | float]
_STEP = 0.01


def guarded(
    function: UserFunction, lower: Floats, upper: Floats, ndim: int = 0
) -> Function:
    """Make a function return NaN outside its bounds and wherever it fails."""
    shape = (len(lower),) * ndim

    def call(params: Floats) -> Floats:
        if ((params >= lower) & (params <= upper)).all():
            try:
                with np.errstate(all="ignore"):
                    return np.asarray(function(params.copy()), float).reshape(shape)[()]
            except (ArithmeticError, ValueError, TypeError, NotImplementedError):
                pass
        return np.full(shape, np.nan)[()]

    return call


def natural_steps(function: Function, params: Floats) -> Floats:
    """Find, for each parameter, a change that costs about half a unit."""
    top, steps = function(params), np.maximum(np.abs(params), 1.0)
    for i, unit in enumerate(np.eye(len(params))):
        h, flat, steep = 1e-3 * (abs(params[i]) or 1.0), 0.0, np.inf
        for _ in range(40):
            falls = np.abs([top - function(params + s * h * unit) for s in (1, -1)])
            fall = max(falls[np.isfinite(falls)], default=np.inf)
            if 0.01 < fall < 1:
                steps[i] = h / np.sqrt(2 * fall)
                break
            flat, steep = (h, steep) if fall <= 0.01 else (flat, h)
            h = 8 * h if np.isinf(steep) else np.sqrt(flat * steep) or h / 8
    return steps


def _from_values(
    function: Function, x: Floats, axes: Floats, order: int
) -> list[Floats]:
    """Return central differences along the columns of `axes`."""
    ahead = np.array([function(x + axis) for axis in axes.T])
    behind = np.array([function(x - axis) for axis in axes.T])
    if order == 1:
        return [(ahead - behind) / 2]
    centre = function(x)
    bends = ahead + behind - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.triu_indices(len(bends), 1), strict=True):
        both = axes[:, i] + axes[:, j]
        bend = function(x + both) + function(x - both) - 2 * centre
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return [(ahead - behind) / 2, hessian]


def _from_scores(score: Function, x: Floats, axes: Floats, order: int) -> list[Floats]:
    hessian = np.array([score(x + a) - score(x - a) for a in axes.T]) @ axes / 2
    out: list[Floats] = [score(x) @ axes, (hessian + hessian.T) / 2]
    return out[:order]


def differentiate(
    function: Function,
    score: Function | None,
    params: Floats,
    axes: Floats,
    order: int,
    bounds: tuple[Floats, Floats],
) -> list[Floats]:
    """Return the score and, for `order` 2, the Hessian, within the span of `axes`.

    Each column of `axes` is a move of about one standard error. Two step sizes are
    extrapolated, which leaves an error of the fourth order.
    """
    moves = axes.any(axis=1)
    back = np.zeros(axes.T.shape)
    back[:, moves] = np.linalg.inv(axes[moves])
    rule, source = (_from_values, function) if score is None else (_from_scores, score)
    for shrink, shift in ((1, False), (8, False), (64, False), (64, True)):
        h, centre, depth = _STEP / shrink, params, order
        if shift:
            # On a bound, expand about a point just inside it.
            margin = 5 * h * np.abs(axes).max(axis=1, initial=0)
            centre, depth = np.clip(params, bounds[0] + margin, bounds[1] - margin), 2
        fine, coarse = (rule(source, centre, axes * s, depth) for s in (h, 2 * h))
        if all(np.isfinite(part).all() for part in (*fine, *coarse)):
            break
    out: list[Floats] = [(8 * fine[0] - coarse[0]) / (6 * h) @ back]
    if depth == 2:
        out.append(back.T @ (16 * fine[1] - coarse[1]) @ back / (12 * h * h))
        out[0] = out[0] + out[1] @ (params - centre)
    return out[:order]


def agrees(
    function: Function, derivative: Function, params: Floats, move: Floats
) -> bool:
    """Check a derivative against differences, a little away from `params`."""
    for point in (params + 0.3 * move, params - 0.3 * move):
        change = (function(point + 1e-3 * move) - function(point - 1e-3 * move)) / 2e-3
        if np.isfinite(change).all():
            scale = move if np.ndim(change) else 1.0
            error = np.abs((derivative(point) @ move - change) * scale).max()
            return bool(error <= 1e-4 * np.abs(change * scale).max())
    return False


ArrayFunction = Callable[[Floats], Floats]
Limits = tuple[Floats, Floats]
# Weights of central and one-sided differences of the fourth order, by offset.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}


def _moved(params: Floats, at: int, change: float) -> Floats:
    out = params.copy()
    out[at] += change
    return out


def partial_derivative(
    function: ArrayFunction, params: Floats, at: int, step: float, bounds: Limits
) -> Floats:
    """Differentiate by one parameter, without leaving its bounds."""
    weights = _CENTRAL
    if params[at].min() - 2 * step < bounds[0][at]:
        weights = _FORWARD
    elif params[at].max() + 2 * step > bounds[1][at]:
        weights, step = _FORWARD, -step
    parts = (w * function(_moved(params, at, i * step)) for i, w in weights.items())
    return np.asarray(sum(parts)) / step


def second_derivatives(
    gradient: Callable[[Floats], Sequence[Floats]],
    params: Floats,
    steps: Floats,
    bounds: Limits,
) -> dict[tuple[int, int], Floats]:
    """Differentiate a gradient once more."""

    def stacked(point: Floats) -> Floats:
        return np.array(np.broadcast_arrays(*gradient(point)))

    rows = [
        partial_derivative(stacked, params, a, step, bounds)
        for a, step in enumerate(steps)
    ]
    pairs = itertools.combinations_with_replacement(range(len(rows)), 2)
    return {(a, b): (rows[a][b] + rows[b][a]) / 2 for a, b in pairs}


def _changes(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Iterator[Floats]:
    """Yield a function's slope along each axis of the covariance.

    No Jacobian is stored, and no step depends on units.
    """
    size = np.sqrt(np.diag(cov))
    safe = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cov / safe / safe[:, None])
    axes = (vectors * np.sqrt(values.clip(0)) * size[:, None]).T
    room = np.minimum(params - bounds[0], bounds[1] - params)
    step = min(1e-4, *(room[size > 0] / size[size > 0] / 2), np.inf)
    for axis in axes:
        change = function(params + step * axis) - function(params - step * axis)
        yield change / (2 * step)


def delta_errors(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Return the standard errors of a vector function of the estimates."""
    if np.isnan(np.diag(cov)).any():
        raise ValueError(
            "Some parameters have no standard error, so this quantity has none. Hold "
            "them with fit(fixed=...), or remove their terms."
        )
    return np.sqrt(sum(change**2 for change in _changes(function, params, cov, bounds)))


def delta_covariance(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Return the covariance of a short vector function; NaN where it has none."""
    with np.errstate(all="ignore"):
        slopes = np.array(list(_changes(function, params, np.nan_to_num(cov), bounds)))
        moved = params + np.isnan(np.diag(cov)) * np.linspace(1, 2, len(params))
        slopes[:, function(moved) != function(params)] = np.nan
        return slopes.T @ slopes
