"""The optimiser of every model: Newton's method inside a trust region and bounds.

Write f for the objective at the parameters θ (P,), g for its score (P,), H for its
Hessian (P, P), and S for diag(`scale`). All refer to the *movable* parameters: those
that are free, less those that the score pushes against a bound.

**A step** d maximises the quadratic model of the gain within a radius Δ,

    m(d) = g'd + d'Hd / 2    subject to    ‖S d‖ ≤ Δ,

and is cut short at the first bound that it meets. With ρ = (f(θ + d) - f(θ)) / m(d),

    ρ < KEEP_STEP_RATIO      the step is rejected, and Δ becomes min(Δ, ‖S d‖) / 4;
    ρ > GROW_RADIUS_RATIO    Δ becomes max(Δ, 3 ‖S d‖).

See Nocedal and Wright, *Numerical Optimization*, chapter 4. SciPy's ``trust-exact`` is
the same kind of method, but takes no bounds.

**The stopping rule** looks at the full Newton step n = (-H)⁻¹g, where -H is positive
definite:

    decrement = g'n / mean_weight    the squared distance to the optimum, in standard
                                     errors;
    length    = ‖S n‖                about the change of utilities still to come.

A point is *close* if decrement < ACCEPTED_DECREMENT and length < NEGLIGIBLE_STEP. Both
are needed: on the way to an infinite estimate the decrement vanishes too, but the steps
do not shrink. The search has converged at a close point once the decrement is below
TARGET_DECREMENT, or has stopped falling, or no further step can be taken. The
`tolerance` and `step_tolerance` of a `Maximization` end it sooner.

**Linear inequalities** cut a step short as bounds do. Where some touch the point, g, H
and the stopping rule refer to a face of them, which `inequalities` finds. A start that
breaks one is first moved to the nearest point that does not.

**Where Hessians are costly**, `maximize_with_few_hessians` replaces most of them by the
BFGS update of the last one. For a step d that changes the score by y, that is

    H ← H - H d d'H / (d'H d) + y y' / (d'y).

The search still ends at a point whose exact Hessian meets the stopping rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .._typing import Floats, Mask
from .._utils import progress
from .constraints import EqualityConstraints, Objective
from .inequalities import Face, Polyhedron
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

# The stopping rule. These are tuning choices; smaller values cost more steps.
TARGET_DECREMENT = 1e-16  # 1e-8 standard errors from the optimum.
ACCEPTED_DECREMENT = 1e-9  # 3e-5 standard errors, where rounding allows no better.
NEGLIGIBLE_STEP = 1e-5
_STALLED = 0.9  # A decrement above this share of the last one has stopped falling.
_NOT_SHRINKING = 0.5  # The same for the length of the Newton step.
_DEFAULT_MAXITER = 200

# The trust region. These are tuning choices, which set the path to the optimum.
KEEP_STEP_RATIO = 0.05
GROW_RADIUS_RATIO = 0.7
FIRST_RADIUS = 10.0
_LEAST_RADIUS = 1e-14

_SLOW_CONTRACTION = 0.5
"""An updated Hessian is given up if a step is this share of the last one, or more. It
is a tuning choice."""

# SciPy's methods.
_SCIPY_ITERATIONS_PER_PARAMETER = 5_000
_BASIN_HOPS = 20
_INFEASIBLE_LOSS = 1e10  # In place of infinity; the loss at the start is below one.

_OUT_OF_STEPS = "the iteration limit was reached"
_NO_START = "the objective is not finite at the starting values"
_INFEASIBLE = "no values meet the constraints"


@dataclass(frozen=True)
class Maximization:
    """A function to maximise, with all that the optimiser needs to know of it.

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
        The relative rounding error of its values.
    tolerance : float
        For an approximate search: stop this many standard errors from the optimum.
    step_tolerance : float
        The user's ``tol``: stop once a step would change utilities by less. With 0,
        the search goes on to `TARGET_DECREMENT`.
    equalities : EqualityConstraints or None
        They set some of the parameters that are not free.
    inequalities : ndarray of shape (m, P + 1), or None
        Rows (r, q) for r'θ ≤ q, in which no dependent parameter appears.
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
    inequalities: Floats | None = None

    @cached_property
    def polyhedron(self) -> Polyhedron | None:
        """The geometry of the inequalities, if there are any."""
        if self.inequalities is None:
            return None
        return Polyhedron(self.inequalities, self.scale, self.free)

    def feasible(self, params: Floats) -> Floats | None:
        """Return the nearest point that meets the inequalities, if one does."""
        if self.polyhedron is None or not np.isfinite(params).all():
            return params
        return self.polyhedron.nearest(params, self.lower, self.upper)


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. `interior` marks free parameters that are off a bound.

    `path` holds the objective's value after each Newton step.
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
        """Whether the search could not start, or ran out of iterations."""
        return self.message in (_OUT_OF_STEPS, _NO_START, _INFEASIBLE)


class _Point(NamedTuple):
    """Parameters, with the objective and its derivatives there."""

    params: Floats
    value: Floats
    score: Floats
    hessian: Floats


class _NewtonStep(NamedTuple):
    """The size of the full Newton step; infinite unless -H is positive definite."""

    decrement: float = np.inf
    length: float = np.inf
    exists: bool = False

    @property
    def is_close(self) -> bool:
        return self.decrement < ACCEPTED_DECREMENT and self.length < NEGLIGIBLE_STEP


class _Ending(NamedTuple):
    converged: bool
    message: str


_CONVERGED = _Ending(True, "converged")
_FLAT = _Ending(False, "the objective is flat or has no maximum nearby")


def maximize(
    maximization: Maximization,
    start: Floats,
    method: str = "newton",
    maxiter: int | None = None,
    disp: bool = False,
) -> Optimum:
    """Search with any method; Newton's stopping rule alone decides convergence."""
    equalities = maximization.equalities
    if equalities is not None:
        # Any inequalities include the bounds of the dependent parameters.
        guarded = maximization.inequalities is None
        objective = equalities.reduced(maximization.objective, guarded)
        reduced = replace(maximization, objective=objective, equalities=None)
        optimum = maximize(reduced, start, method, maxiter, disp)
        return replace(optimum, params=equalities.expand(optimum.params))
    with np.errstate(all="ignore"):
        if method == "newton" or not maximization.free.any():
            maxiter = _DEFAULT_MAXITER if maxiter is None else maxiter
            return _newton(maximization, start, maxiter, disp)
        params, iterations, finished = _scipy_search(
            maximization, start, method, maxiter
        )
        if disp:
            print(f"{method}: {iterations} iterations")
        # Newton steps refine a finished search, and only judge an unfinished one.
        refinements = _DEFAULT_MAXITER if finished else 0
        optimum = _newton(maximization, params, refinements, disp)
    path = (float(maximization.objective(params, 0)[0]), *optimum.path)
    return replace(optimum, iterations=optimum.iterations + iterations, path=path)


def bfgs_update(hessian: Floats, step: Floats, change: Floats) -> Floats:
    """Correct H so that H d = y, for a `step` d that changed the score by y."""
    expected_change = hessian @ step
    removed = np.outer(expected_change, expected_change) / (step @ expected_change)
    added = np.outer(change, change) / (step @ change)
    return hessian - removed + added


class _UpdatedHessians:
    """An objective that computes a Hessian only where an update will not do.

    That is where the steps shrink slowly or the objective is not concave along them,
    and where the search is expected to end.
    """

    def __init__(self, maximization: Maximization, first_hessian: Floats) -> None:
        self._maximization = maximization
        self._first_hessian = first_hessian
        self._last: _Point | None = None
        self._last_length: float | None = None
        self.exact_at: Floats | None = None

    def __call__(self, params: Floats, order: int) -> Sequence[Floats]:
        objective = self._maximization.objective
        if order < 2:
            return objective(params, order)
        derivatives = self._updated(params)
        if derivatives is None:
            derivatives = objective(params, 2)
            self.exact_at = params
        self._last = _Point(params, *derivatives)
        return derivatives

    def _updated(self, params: Floats) -> Sequence[Floats] | None:
        """Return the value, the score and an updated Hessian; None for an exact one."""
        last = self._last
        if last is None:
            return [*self._maximization.objective(params, 1), self._first_hessian]
        step = params - last.params
        length = float(np.linalg.norm(step * self._maximization.scale))
        previous_length = self._last_length
        self._last_length = length
        if previous_length:
            contraction = length / previous_length
            should_end = contraction * length < self._maximization.step_tolerance
            if should_end or contraction >= _SLOW_CONTRACTION:
                return None
        if not step @ last.hessian @ step < 0:
            return None

        value, score = self._maximization.objective(params, 1)
        change = score - last.score
        if not step @ change < 0:
            return None
        return [value, score, bfgs_update(last.hessian, step, change)]


def maximize_with_few_hessians(
    maximization: Maximization, start: Floats, first_hessian: Floats
) -> Optimum:
    """Take quasi-Newton steps, and end once an exact Newton step is negligible.

    `first_hessian` is an approximation to that at the start.
    """
    exact = replace(maximization, step_tolerance=NEGLIGIBLE_STEP)
    objective = _UpdatedHessians(exact, first_hessian)
    near = maximize(replace(exact, objective=objective), start)
    if objective.exact_at is not None and (objective.exact_at == near.params).all():
        return near
    optimum = maximize(exact, near.params, maxiter=_DEFAULT_MAXITER - near.iterations)
    iterations = near.iterations + optimum.iterations
    return replace(optimum, iterations=iterations, path=near.path + optimum.path)


def pushed_against_bound(
    maximization: Maximization, params: Floats, direction: Floats
) -> Mask:
    """Mark the parameters on a bound that `direction` does not lead inside."""
    at_lower = params <= maximization.lower
    at_upper = params >= maximization.upper
    return (at_lower & (direction <= 0)) | (at_upper & (direction >= 0))


def _all_finite(arrays: Sequence[Floats]) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def _newton(
    maximization: Maximization, start: Floats, maxiter: int, disp: bool
) -> Optimum:
    """Take trust-region steps until the stopping rule holds."""
    feasible = maximization.feasible(start)
    params = (start if feasible is None else feasible).copy()
    derivatives = maximization.objective(params, 2)
    point = _Point(params, *derivatives)
    path: list[float] = []
    if feasible is None:
        point = point._replace(value=np.array(-np.inf))
        return _optimum(maximization, point, _Ending(False, _INFEASIBLE), path)
    if not _all_finite(derivatives):
        return _optimum(maximization, point, _Ending(False, _NO_START), path)

    radius = FIRST_RADIUS
    previous = _NewtonStep()
    while True:
        if disp:
            print(f"Iteration {len(path)}: objective = {point.value:.10g}")
        face = _face(maximization, point)
        newton = _newton_step(maximization, point, face)
        ending = _stopping_rule(maximization, newton, previous, len(path) >= maxiter)
        if ending is not None:
            return _optimum(maximization, point, ending, path)

        accepted = _next_point(maximization, point, face, radius, newton.exists)
        if accepted is None:
            ending = _CONVERGED if newton.is_close else _FLAT
            return _optimum(maximization, point, ending, path)
        point, radius = accepted
        previous = newton
        path.append(float(point.value))
        progress.step()


def _optimum(
    maximization: Maximization, point: _Point, ending: _Ending, path: list[float]
) -> Optimum:
    """Describe the point at which a search ends."""
    inside = (point.params > maximization.lower) & (point.params < maximization.upper)
    return Optimum(
        params=point.params,
        value=float(point.value),
        score=point.score,
        hessian=point.hessian,
        interior=maximization.free & inside,
        converged=ending.converged,
        iterations=len(path),
        message=ending.message,
        path=tuple(path),
    )


def _face(maximization: Maximization, point: _Point) -> Face:
    """Find the bounds and inequalities that the score pushes against."""
    polyhedron = maximization.polyhedron
    if polyhedron is None or not polyhedron.touching(point.params).any():
        stuck = pushed_against_bound(maximization, point.params, point.score)
        return Face(maximization.free & ~stuck)
    bounds = (maximization.lower, maximization.upper)
    return polyhedron.face(point.params, point.score, *bounds)


class _LocalModel(NamedTuple):
    """The score and curvature by z, where d = directions @ z and ‖S d‖ = ‖z‖."""

    directions: Floats
    score: Floats
    curvature: Floats

    @classmethod
    def along(cls, basis: Floats, point: _Point, scale: Floats) -> _LocalModel:
        """Restrict the quadratic model to S d = basis @ z."""
        directions = basis / scale[:, None]
        curvature = -directions.T @ point.hessian @ directions
        return cls(directions, point.score @ directions, curvature)

    def step(self, radius: float) -> Floats:
        """Return the best d within the radius."""
        if not len(self.score):
            return np.zeros(len(self.directions))
        return self.directions @ _step_within_ball(self.score, self.curvature, radius)


def _newton_step(maximization: Maximization, point: _Point, face: Face) -> _NewtonStep:
    """Measure n = (-H)⁻¹g."""
    polyhedron = maximization.polyhedron
    if polyhedron is None or face.held is None:
        score = point.score[face.movable]
        curvature = -point.hessian[np.ix_(face.movable, face.movable)]
        scale = maximization.scale[face.movable]
    else:
        basis = polyhedron.basis(face)
        _, score, curvature = _LocalModel.along(basis, point, maximization.scale)
        scale = np.ones(len(score))
    cov = inverse(curvature)
    if cov is None:
        return _NewtonStep()
    step = cov @ score
    decrement = float(score @ step / maximization.mean_weight)
    length = float(np.linalg.norm(step * scale))
    return _NewtonStep(decrement, length, exists=True)


def _stopping_rule(
    maximization: Maximization,
    newton: _NewtonStep,
    previous: _NewtonStep,
    out_of_steps: bool,
) -> _Ending | None:
    """Return why the search ends here; None if it goes on."""
    if abs(newton.decrement) < maximization.tolerance**2:
        return _Ending(True, "close enough")
    if newton.length < maximization.step_tolerance:
        return _CONVERGED

    nothing_to_gain = newton.decrement < TARGET_DECREMENT
    if newton.is_close:
        on_target = nothing_to_gain and not maximization.step_tolerance
        stalled = newton.decrement > _STALLED * previous.decrement
        return _CONVERGED if on_target or stalled or out_of_steps else None
    if nothing_to_gain and newton.length > _NOT_SHRINKING * previous.length:
        return _Ending(False, "the estimates grow without limit")
    return _Ending(False, _OUT_OF_STEPS) if out_of_steps else None


def _next_point(
    maximization: Maximization,
    point: _Point,
    face: Face,
    radius: float,
    is_concave: bool,
) -> tuple[_Point, float] | None:
    """Shrink the radius until a step is kept; return its end and the next radius.

    The result is None if no step can gain more than rounding.
    """
    rounding = maximization.noise * (abs(point.value) + maximization.mean_weight)
    while True:
        trial = _trial_params(maximization, point, face, radius)
        step = trial - point.params
        length = float(np.linalg.norm(step * maximization.scale))
        expected_gain = _expected_gain(point, step)

        # A step onto a bound is worth taking for no gain: it changes what is movable.
        meets_bound = pushed_against_bound(maximization, trial, step) & (step != 0)
        is_flat = not is_concave and expected_gain < rounding
        is_stopped = meets_bound.any() or _meets_inequality(maximization, point, trial)
        if radius < _LEAST_RADIUS or (is_flat and not is_stopped):
            return None

        derivatives = maximization.objective(trial, 2)
        gain = derivatives[0] - point.value if _all_finite(derivatives) else -np.inf
        if gain + rounding >= KEEP_STEP_RATIO * expected_gain:
            break
        radius = min(radius, length) / 4
    if gain > GROW_RADIUS_RATIO * expected_gain:
        radius = max(radius, 3 * length)
    return _Point(trial, *derivatives), radius


def _expected_gain(point: _Point, step: Floats) -> float:
    """Return m(d)."""
    return float(point.score @ step + step @ point.hessian @ step / 2)


def _meets_inequality(maximization: Maximization, point: _Point, trial: Floats) -> bool:
    polyhedron = maximization.polyhedron
    if polyhedron is None:
        return False
    return bool((polyhedron.touching(trial) & ~polyhedron.touching(point.params)).any())


def _trial_params(
    maximization: Maximization, point: _Point, face: Face, radius: float
) -> Floats:
    """Take the best step within the radius, and stop at the first bound it meets."""
    params = point.params
    polyhedron = maximization.polyhedron
    if polyhedron is None or face.held is None:
        step = _step_within_bounds(maximization, point, face.movable, radius)
    else:
        step = _step_along_face(maximization, polyhedron, point, face, radius)

    bound_ahead = np.where(step > 0, maximization.upper, maximization.lower)
    share_to_bound = np.where(step != 0, (bound_ahead - params) / step, np.inf)
    share = min(1.0, share_to_bound.min())
    if polyhedron is not None:
        share = min(share, polyhedron.share_of(step, params))
    # A parameter that meets its bound is put on it exactly.
    return np.where(share_to_bound <= share, bound_ahead, params + share * step)


def _step_along_face(
    maximization: Maximization,
    polyhedron: Polyhedron,
    point: _Point,
    face: Face,
    radius: float,
) -> Floats:
    """Return the best step that leaves through nothing that touches the point."""
    scale = maximization.scale
    touching = polyhedron.touching(point.params)
    ascent = np.asarray(face.ascent)
    while True:
        step = _LocalModel.along(polyhedron.basis(face), point, scale).step(radius)
        pushed = pushed_against_bound(maximization, point.params, step)
        stuck = face.movable & pushed & (step != 0)
        crossed = touching & (polyhedron.outward(step) > 0) & ~np.asarray(face.held)
        if not (stuck.any() or crossed.any()):
            break
        face = Face(face.movable & ~stuck, face.held | crossed)

    # In a corner that can hold too much. The steepest ascent is always a way out.
    pushed = pushed_against_bound(maximization, point.params, ascent)
    ascent = np.where(pushed, 0.0, ascent)
    if not ascent.any() or polyhedron.outward(ascent / scale)[touching].any():
        return step
    line = ascent[:, None] / np.linalg.norm(ascent)
    steepest = _LocalModel.along(line, point, scale).step(radius)
    is_better = _expected_gain(point, steepest) > _expected_gain(point, step)
    return steepest if is_better and steepest @ (ascent * scale) > 0 else step


def _step_within_bounds(
    maximization: Maximization, point: _Point, movable: Mask, radius: float
) -> Floats:
    """Return the best step that leaves through no bound on which the point lies."""
    params = point.params
    while True:
        step = np.zeros(len(params))
        if movable.any():
            # In the coordinates S d, the trust region is a ball.
            scale = maximization.scale[movable]
            score = point.score[movable] / scale
            curvature = (
                -point.hessian[np.ix_(movable, movable)] / scale / scale[:, None]
            )
            step[movable] = _step_within_ball(score, curvature, radius) / scale
        # The step can point out through a bound although the score does not.
        stuck = movable & pushed_against_bound(maximization, params, step)
        if not stuck.any():
            return step
        movable = movable & ~stuck


def _step_within_ball(score: Floats, curvature: Floats, radius: float) -> Floats:
    """Maximise g'd - d'Cd / 2 subject to ‖d‖ ≤ radius, where C is the curvature.

    The solution is d = (C + λI)⁻¹g, for the least λ ≥ 0 that makes C + λI positive
    semidefinite and ‖d‖ ≤ radius (Moré and Sorensen, "Computing a trust region step").
    With C = V diag(c) V' and λ = ridge - min(c₁, 0), where c₁ is the least eigenvalue,

        V'd = V'g / (c - min(c₁, 0) + ridge),

    whose length falls as the ridge grows.
    """
    cov = inverse(curvature)
    if cov is not None:
        newton = cov @ score
        if np.linalg.norm(newton) <= radius:  # λ = 0
            return newton

    values, vectors = np.linalg.eigh(curvature)
    rotated_score = vectors.T @ score
    shifted_values = values - min(values[0], 0.0)

    def rotated_step(log_ridge: float) -> Floats:
        return rotated_score / (shifted_values + np.exp(log_ridge))

    def overshoot(log_ridge: float) -> float:
        return float(np.linalg.norm(rotated_step(log_ridge)) - radius)

    # Bracket log(ridge). Above ‖g‖ / radius the step is too short, and below the
    # rounding of the eigenvalues a ridge means nothing. The tiny terms avoid log(0).
    high = np.log(np.linalg.norm(rotated_score) / radius + 1e-140) + 1
    low = max(np.log(1e-13 * np.abs(values).max() + 1e-150), high - 60)
    if low < high and overshoot(low) > 0:
        log_ridge = optimize.brentq(overshoot, low, high, xtol=1e-2)
        return vectors @ rotated_step(log_ridge)

    # The "hard case": even the least ridge leaves the step inside the ball.
    step = rotated_step(low)
    if values[0] < -1e-9 * abs(values[-1]):
        # At a saddle the score is no guide. Spend the rest of the radius along the
        # direction in which the objective curves upwards most.
        rest = np.sqrt(max(radius**2 - float(step[1:] @ step[1:]), 0))
        step[0] = np.copysign(rest, rotated_score[0])
    return vectors @ step


def _scipy_search(
    maximization: Maximization, start: Floats, method: str, maxiter: int | None
) -> tuple[Floats, int, bool]:
    """Run one of statsmodels' other methods, on z = S θ and a loss of about one.

    Return the parameters, the iterations, and whether it ended before their limit.
    """
    free = maximization.free
    scale = maximization.scale[free]
    size = abs(maximization.objective(start, 0)[0]) + maximization.mean_weight
    if maxiter == 0 or not np.isfinite(size):
        return start, 0, False
    name = _SCIPY_METHODS[method]
    uses_gradient = name not in ("Nelder-Mead", "Powell")

    def to_params(z: Floats) -> Floats:
        params = start.copy()
        params[free] = z / scale
        return np.clip(params, maximization.lower, maximization.upper)

    def loss(z: Floats) -> Any:  # noqa: ANN401 (SciPy reads it according to `jac`)
        """Return the loss, with its gradient if the method uses one."""
        params = to_params(z)
        derivatives = maximization.objective(params, int(uses_gradient))
        is_finite = _all_finite(derivatives)
        value = float(-derivatives[0] / size) if is_finite else _INFEASIBLE_LOSS
        if not uses_gradient:
            return value
        score = derivatives[1]
        score = np.where(pushed_against_bound(maximization, params, score), 0, score)
        return value, -np.nan_to_num(score[free]) / scale / size

    if maxiter is None:
        maxiter = _SCIPY_ITERATIONS_PER_PARAMETER * len(scale)
    settings: Any = {
        "method": name,
        "jac": uses_gradient,
        "options": {"maxiter": maxiter},
    }
    first = start[free] * scale
    if method == "basinhopping":
        result = optimize.basinhopping(
            loss, first, _BASIN_HOPS, minimizer_kwargs=settings, seed=0
        ).lowest_optimization_result
    else:
        result = optimize.minimize(loss, first, **settings)
    return to_params(result.x), int(result.nit), result.nit < maxiter
