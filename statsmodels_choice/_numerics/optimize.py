"""The optimiser of every model: Newton's method inside a trust region and bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._typing import Floats, Mask
from .._utils import progress
from .constraints import EqualityConstraints, Objective
from .linalg import inverse

_SCIPY_METHODS = {
    "bfgs": "BFGS",
    "minimize": "BFGS",
    "basinhopping": "L-BFGS-B",
    "lbfgs": "L-BFGS-B",
    "cg": "CG",
    "ncg": "Newton-CG",
    "nm": "Nelder-Mead",
    "powell": "Powell",
}
METHODS = ("newton", *_SCIPY_METHODS)

# g'(-H)⁻¹g is the squared distance to the optimum in standard errors. The search aims
# at the first value, and accepts the second when rounding stops its progress.
TARGET_DECREMENT, ACCEPTED_DECREMENT = 1e-16, 1e-9
# The next step must also change utilities by less than this.
NEGLIGIBLE_STEP = 1e-5
# A step is kept, and the region widened, at these shares of the expected gain.
KEEP_STEP_RATIO, GROW_RADIUS_RATIO, FIRST_RADIUS = 0.05, 0.7, 10.0
_OUT_OF_STEPS = "the iteration limit was reached"
_NO_START = "the objective is not finite at the starting values"


@dataclass(frozen=True)
class Maximization:
    """A function to maximise.

    Attributes
    ----------
    objective : callable
    scale : ndarray
        A change of ``1 / scale`` in a parameter is a moderate one.
    free : ndarray of bool
        The parameters to vary; the others keep their starting values.
    lower, upper : ndarray
    mean_weight : float
        The factor by which weights inflate the objective.
    noise : float
        The relative error of its values.
    tolerance : float
        For a rough search: stop this many standard errors from the optimum.
    step_tolerance : float
        The user's ``tol``: stop once a step would change utilities by less. With 0,
        the search goes on to `TARGET_DECREMENT`.
    ties : Ties or None
        They set some of the parameters that are not free.
    """

    objective: Objective
    scale: Floats
    free: Mask
    lower: Floats
    upper: Floats
    mean_weight: float = 1.0
    noise: float = 1e-13
    tolerance: float = 0.0
    step_tolerance: float = 0.0
    equalities: EqualityConstraints | None = None


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. `interior` marks free parameters that are off a bound.

    `path` holds the value after each Newton step.
    """

    params: Floats
    value: float
    score: Floats
    hessian: Floats
    interior: Mask
    converged: bool
    iterations: int
    message: str
    path: tuple[float, ...] = ()

    @property
    def exhausted(self) -> bool:
        """Whether the search failed, and did not end for lack of anything to gain."""
        return self.message in (_OUT_OF_STEPS, _NO_START)


def maximize(
    maximization: Maximization,
    start: Floats,
    method: str = "newton",
    maxiter: int | None = None,
    disp: bool = False,
) -> Optimum:
    """Search with any method; Newton's criterion alone decides convergence."""
    if (equalities := maximization.equalities) is not None:
        reduced = replace(
            maximization,
            objective=equalities.reduced(maximization.objective),
            equalities=None,
        )
        end = maximize(reduced, start, method, maxiter, disp)
        return replace(end, params=equalities.expand(end.params))
    with np.errstate(all="ignore"):
        if method == "newton" or not maximization.free.any():
            return _newton(
                maximization, start, 200 if maxiter is None else maxiter, disp
            )
        params, iterations, finished = _scipy_search(
            maximization, start, method, maxiter
        )
        if disp:
            print(f"{method}: {iterations} iterations")
        end = _newton(maximization, params, 200 if finished else 0, disp)
    path = (float(maximization.objective(params, 0)[0]), *end.path)
    return replace(end, iterations=end.iterations + iterations, path=path)


def _finite(point: Sequence[Floats]) -> bool:
    return all(np.isfinite(part).all() for part in point)


def _newton(
    maximization: Maximization, start: Floats, maxiter: int, disp: bool
) -> Optimum:
    params, radius, iteration = start.copy(), FIRST_RADIUS, 0
    previous = np.inf, np.inf
    path: list[float] = []
    point = maximization.objective(params, 2)

    def stop(converged: bool, message: str) -> Optimum:
        interior = (
            maximization.free
            & (params > maximization.lower)
            & (params < maximization.upper)
        )
        value, score, hessian = point
        ending = converged, iteration, message, tuple(path)
        return Optimum(params, float(value), score, hessian, interior, *ending)

    if not _finite(point):
        return stop(False, _NO_START)
    while True:
        value, score, hessian = point
        if disp:
            print(f"Iteration {iteration}: objective = {value:.10g}")
        active = maximization.free & ~pushed_against_bound(maximization, params, score)
        cov = inverse(-hessian[np.ix_(active, active)])
        distance = reach = np.inf
        if cov is not None:
            newton = cov @ score[active]
            distance = float(score[active] @ newton / maximization.mean_weight)
            reach = float(np.linalg.norm(newton * maximization.scale[active]))
        if abs(distance) < maximization.tolerance**2:
            return stop(True, "close enough")
        # Towards infinity the gain vanishes too, but the steps do not shrink.
        close = distance < ACCEPTED_DECREMENT and reach < NEGLIGIBLE_STEP
        aimed = distance < TARGET_DECREMENT and not maximization.step_tolerance
        stalled = distance > 0.9 * previous[0]
        if reach < maximization.step_tolerance or (close and (aimed or stalled)):
            return stop(True, "converged")
        if distance < TARGET_DECREMENT and not close and reach > 0.5 * previous[1]:
            return stop(False, "the estimates grow without limit")
        if iteration >= maxiter:
            return stop(close, "converged" if close else _OUT_OF_STEPS)
        # Below this, a change of the objective is rounding.
        noise = maximization.noise * (abs(value) + maximization.mean_weight)
        while True:
            trial = _trial_point(maximization, params, score, hessian, active, radius)
            step = trial - params
            length = float(np.linalg.norm(step * maximization.scale))
            expected = score @ step + step @ hessian @ step / 2
            lands = (
                pushed_against_bound(maximization, trial, step) & (step != 0)
            ).any()
            if radius < 1e-14 or (cov is None and expected < noise and not lands):
                if close:
                    return stop(True, "converged")
                return stop(False, "the objective is flat or has no maximum nearby")
            candidate = maximization.objective(trial, 2)
            gain = candidate[0] - value if _finite(candidate) else -np.inf
            if gain + noise >= KEEP_STEP_RATIO * expected:
                break
            radius = min(radius, length) / 4
        if gain > GROW_RADIUS_RATIO * expected:
            radius = max(radius, 3 * length)
        params, point, iteration = trial, candidate, iteration + 1
        previous = distance, reach
        path.append(float(point[0]))
        progress.step()


def pushed_against_bound(
    maximization: Maximization, params: Floats, direction: Floats
) -> Mask:
    """Mark the parameters that sit on a bound and are pushed against it."""
    at_lower, at_upper = params <= maximization.lower, params >= maximization.upper
    return (at_lower & (direction <= 0)) | (at_upper & (direction >= 0))


def _trial_point(
    maximization: Maximization,
    params: Floats,
    score: Floats,
    hessian: Floats,
    active: Mask,
    radius: float,
) -> Floats:
    """Take the best step within the radius, and stop at the first bound it meets."""
    while True:
        step, scale = np.zeros(len(params)), maximization.scale[active]
        if active.any():
            curvature = -hessian[np.ix_(active, active)] / scale / scale[:, None]
            scaled = _region_step(score[active] / scale, curvature, radius)
            step[active] = scaled / scale
        stuck = active & pushed_against_bound(maximization, params, step)
        if not stuck.any():
            break
        active = active & ~stuck
    wall = np.where(step > 0, maximization.upper, maximization.lower)
    room = np.where(step != 0, (wall - params) / step, np.inf)
    share = min(1.0, room.min())
    return np.where(room <= share, wall, params + share * step)


def _region_step(score: Floats, curvature: Floats, radius: float) -> Floats:
    """Maximise the quadratic model within a ball."""
    cov = inverse(curvature)
    if cov is not None and np.linalg.norm(step := cov @ score) <= radius:
        return step
    values, vectors = np.linalg.eigh(curvature)
    along = vectors.T @ score
    shifted = values - min(values[0], 0.0)

    def excess(log_ridge: float) -> float:
        return float(np.linalg.norm(along / (shifted + np.exp(log_ridge))) - radius)

    high = np.log(np.linalg.norm(along) / radius + 1e-140) + 1
    low = max(np.log(1e-13 * np.abs(values).max() + 1e-150), high - 60)
    if low < high and excess(low) > 0:
        ridge = np.exp(optimize.brentq(excess, low, high, xtol=1e-2))
        return vectors @ (along / (shifted + ridge))
    step = along / (shifted + np.exp(low))
    if values[0] < -1e-9 * abs(values[-1]):
        # At a saddle the score is no guide; leave along the rising direction.
        rest = np.sqrt(max(radius**2 - step[1:] @ step[1:], 0))
        step[0] = np.copysign(rest, along[0])
    return vectors @ step


def _scipy_search(
    maximization: Maximization, start: Floats, method: str, maxiter: int | None
) -> tuple[Floats, int, bool]:
    """Run one of statsmodels' other methods on the rescaled parameters."""
    free, name = maximization.free, _SCIPY_METHODS[method]
    scale = maximization.scale[free]
    size = abs(maximization.objective(start, 0)[0]) + maximization.mean_weight
    if maxiter == 0 or not np.isfinite(size):
        return start, 0, False
    slope = name not in ("Nelder-Mead", "Powell")

    def expand(z: Floats) -> Floats:
        params = start.copy()
        params[free] = z / scale
        return np.clip(params, maximization.lower, maximization.upper)

    def loss(z: Floats) -> float | tuple[float, Floats]:
        params = expand(z)
        point = maximization.objective(params, int(slope))
        value = float(-point[0] / size) if _finite(point) else 1e10
        if not slope:
            return value
        score = np.where(
            pushed_against_bound(maximization, params, point[1]), 0, point[1]
        )
        return value, -np.nan_to_num(score[free]) / scale / size

    limit = 5_000 * len(scale) if maxiter is None else maxiter
    settings = {"method": name, "jac": slope, "options": {"maxiter": limit}}
    if method == "basinhopping":
        found = optimize.basinhopping(
            loss, start[free] * scale, 20, minimizer_kwargs=settings, seed=0
        ).lowest_optimization_result
    else:
        found = optimize.minimize(loss, start[free] * scale, **settings)
    return expand(found.x), int(found.nit), found.nit < limit
