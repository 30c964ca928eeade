"""The profile along a line through the maximum, and where it meets a cut-off.

Split the parameters into those of interest, ψ, and the nuisance parameters λ. Along a
direction d the profile log-likelihood, and its fall from the maximum, are

    ℓ_p(δ) = max_λ ℓ(ψ̂ + δ d, λ)        fall(δ) = ℓ_p(0) - ℓ_p(δ).

A confidence limit is the first δ, on one side, at which the fall reaches a cut-off.
`_OutwardSearch` finds it by maximising again at each trial δ.

The Padé approximant needs only the derivatives h_2, h_3 and h_4 of ℓ_p at zero, which
take no refit (Prior's thesis, chapter 4). Let V be the inverse negative Hessian, and

    se = (d' V_ψψ⁻¹ d)^(-1/2)     the standard error of δ
    u = se V_·ψ V_ψψ⁻¹ d          the tangent to the path of the maxima; u' V⁻¹ u = 1
    W = V - V_·ψ V_ψψ⁻¹ V_ψ·      the covariance of λ given ψ, and zero elsewhere
    t = ∂²/∂s² of the score, and q = ∂⁴/∂s⁴ of ℓ, at θ̂ + s u with s = 0.

At θ̂ + s u the score of λ is ½ s² t + O(s³). A Newton step in λ moves by ½ s² W t and
gains s⁴ t' W t / 8, so with s = δ / se

    θ(δ) = θ̂ + s u + ½ s² W t + O(s³)                                       (1)
    h_2 = -1 / se²      h_3 = t' u / se³      h_4 = (q + 3 t' W t) / se⁴.   (2)

Vectors have one entry for each parameter, and d one for each parameter of interest.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._numerics.linalg import inverse
from .._typing import Floats
from .objective import ProfileObjective
from .pade import PadeRatio

TOLERANCE = 0.04
"""The relative error in z, as the likelihood shows it, that a Padé limit may have."""

# Finite differences of the score, with steps in standard errors. The steps are tuning
# choices: larger ones have more truncation error, and smaller ones more rounding.
_ANALYTIC_STEP = 2e-3
_STENCIL_STEPS = (0.02, 0.004)
"""For a score that may itself be differenced; the second serves near a bound."""
_NODES = np.arange(-3.0, 4.0)
_STENCIL = np.linalg.inv(np.vander(_NODES, increasing=True))[2:4] * [[2], [6]]
"""Its rows turn values at the nodes into the second and third derivatives at zero."""

_ON_BOUND = 1e-14
"""A value this near a bound, relative to the estimate, differs by rounding only."""

# The exact search. All are tuning choices. Distances are relative to the first stride,
# and changes of the profile to the cut-off.
_BLIND_STRIDE = 0.3
"""The first stride without a standard error, as a share of the parameter's size."""
_LEVEL = 1e-3
"""A profile that changes by less over a step is level."""
_LEVEL_STRIDES = 100
"""A profile that is level this far out is taken never to reach the cut-off."""
_MAX_STRIDES = 1e12
"""So is any profile this far out."""
_MIN_STEP = 1e-7
"""The search gives up when the likelihood fails even this little further out."""
_FEASIBLE_MARGIN = 1e-5
"""How far the search stays inside the range in which the likelihood exists."""
_NEAR_BOUND = 1e-3
"""A search that gives up this near a bound has reached it."""
_ROOT_MISMATCH = 1e-3
"""A root at which the fall is further from the cut-off is a jump of the profile."""
_MAX_JUMPS = 3
_OVERSHOOT = 1.02
"""The search aims this far past the predicted limit, so as to bracket it."""
_STEP_GROWTH = 1.3
"""The most that a step may grow once the likelihood has failed somewhere."""


class Limit(NamedTuple):
    """A distance |δ|, and how it was found; `profile_conf_int` lists the methods."""

    distance: float
    method: str


class Expansion(NamedTuple):
    """The approximant, and the path (1) as θ̂ + δ `tangent` + ½ δ² `curvature`.

    `nuisance_cov` is W. All are in the objective's working coordinates.
    """

    pade: PadeRatio
    tangent: Floats
    curvature: Floats
    nuisance_cov: Floats


class _ProfilePoint(NamedTuple):
    """All the parameters at the maximum for some δ, and the fall there."""

    params: Floats
    fall: float


class Ray:
    """The profile as the parameters at `positions` move by δ times `direction`.

    Attributes
    ----------
    origin : ndarray
        ψ̂.
    se : float
        The standard error of δ; NaN if ψ has no covariance.
    solved : dict
        The points of the exact profile that have been found, by δ.
    """

    def __init__(
        self, objective: ProfileObjective, positions: list[int], direction: Floats
    ) -> None:
        self.objective = objective
        self.positions = positions
        self.direction = direction
        self.origin = objective.params[positions]
        self.solved = {0.0: _ProfilePoint(objective.params, 0.0)}
        precision = inverse(objective.cov[np.ix_(positions, positions)])
        self.se = np.nan
        if precision is not None:
            self.se = float(direction @ precision @ direction) ** -0.5

    @cached_property
    def inflation(self) -> float:
        """Robust over model variance of δ, by which the fall is divided."""
        return self.objective.inflation(self.positions, self.direction)

    def distance_to_bound(self, sign: int) -> float:
        """Return |δ| at the first bound of ψ on one side."""
        step = sign * self.direction
        lower = self.objective.lower[self.positions]
        upper = self.objective.upper[self.positions]
        gaps = np.where(step > 0, upper, lower) - self.origin
        return float(np.min(gaps[step != 0] / step[step != 0]))

    def point(self, delta: float) -> Floats:
        """Return ψ̂ + δ d, exactly on any bound that it reaches. δ may be infinite."""
        with np.errstate(invalid="ignore"):
            move = np.where(self.direction == 0, 0, delta * self.direction)
            values = self.origin + move
            for bounds in (self.objective.lower, self.objective.upper):
                bound = bounds[self.positions]
                on_bound = np.abs(values - bound) <= _ON_BOUND * np.abs(self.origin)
                values = np.where(on_bound, bound, values)
        return values

    @cached_property
    def expansion(self) -> Expansion | None:
        """Equations (1) and (2); None unless the maximum is regular."""
        objective = self.objective
        if not objective.regular or np.isnan(self.se):
            return None
        selection = objective.basis[self.positions]  # ψ = selection @ θ
        cross_cov = objective.local_cov @ selection.T  # V_·ψ
        regression = cross_cov @ np.linalg.inv(selection @ cross_cov)  # V_·ψ V_ψψ⁻¹
        u = regression @ self.direction * self.se
        nuisance_cov = objective.local_cov - regression @ cross_cov.T  # W
        with np.errstate(all="ignore"):
            t, q = self._higher_derivatives(u)
            standardized = np.array([-1.0, t @ u, q + 3 * t @ nuisance_cov @ t])
        if not np.isfinite(standardized).all():
            return None
        return Expansion(
            pade=PadeRatio(standardized / self.se ** np.arange(2, 5)),
            tangent=u / self.se,
            curvature=nuisance_cov @ t / self.se**2,
            nuisance_cov=nuisance_cov,
        )

    def _within_bounds(self, theta: Floats) -> bool:
        return self.objective.is_inside(self.objective.basis @ theta)

    def _higher_derivatives(self, u: Floats) -> tuple[Floats, float]:
        """Return t and q, from differences of the score g(s) at θ̂ + s u."""
        objective = self.objective

        def score_at(s: float) -> Floats:
            theta = objective.center + s * u
            if not self._within_bounds(theta):
                return np.full(len(u), np.nan)
            value, score = objective.evaluate(theta, 1)
            return score if np.isfinite(value) else score * np.nan

        if objective.analytic:
            h = _ANALYTIC_STEP * objective.mean_weight**0.5
            ahead = score_at(h)
            behind = score_at(-h)
            t = (ahead + behind - 2 * objective.center_score) / h**2
            # The second derivative of ℓ along u is known to be -1, so two scores are
            # enough: u'(g(h) - g(-h)) = -2 h + q h³ / 3 + O(h⁵).
            q = 3 * (float((ahead - behind) @ u) + 2 * h) / h**3
            return t, q
        for h in _STENCIL_STEPS:
            scores = np.array([score_at(h * node) for node in _NODES])
            second, third = _STENCIL @ scores
            if np.isfinite(second).all():
                break
        return second / h**2, float(third @ u) / h**3

    def limit(
        self, cutoff: float, sign: int, method: str, tolerance: float = TOLERANCE
    ) -> Limit:
        """Find where the fall, divided by `inflation`, reaches `cutoff` on one side."""
        target = cutoff * self.inflation
        if method == "pade" and self.expansion is not None:
            distance = self.expansion.pade.distance(target, sign)
            if distance < self.distance_to_bound(sign) and (
                np.isinf(tolerance)
                or self._confirms(self.expansion, sign * distance, target, tolerance)
            ):
                return Limit(distance, "pade")
        if self.objective.never_falls(self.positions, sign * self.direction):
            return Limit(np.inf, "infinite")
        return _OutwardSearch(self, target, sign).run()

    def _confirms(
        self, expansion: Expansion, delta: float, target: float, tolerance: float
    ) -> bool:
        """Tell whether |√(fall(δ) / target) - 1| ≤ tolerance, if possible unrefitted.

        That root is the likelihood-ratio z over its critical value.
        """
        objective = self.objective
        theta = objective.center + delta * expansion.tangent
        theta = theta + delta**2 / 2 * expansion.curvature
        with np.errstate(all="ignore"):
            if self._within_bounds(theta):
                value, score = objective.evaluate(theta, 1)
                # What a Newton step in λ would gain. It is only an estimate, so all of
                # its effect on the ratio counts against the tolerance.
                gain = score @ expansion.nuisance_cov @ score / 2
                z_ratio = np.sqrt((objective.value - value - gain) / target)
                if abs(z_ratio - 1) + gain / target / 2 <= tolerance:
                    return True
            z_ratio = np.sqrt(self.fall(delta) / target)
            return bool(abs(z_ratio - 1) <= tolerance)

    def fall(self, delta: float) -> float:
        """Return the exact profile's fall at δ; NaN where it cannot be computed."""
        if delta in self.solved:
            return self.solved[delta].fall
        fixed = np.full(len(self.objective.params), np.nan)
        fixed[self.positions] = self.point(delta)
        for start in self._starting_values(delta):
            maximum = self.objective.maximize_nuisance(fixed, start)
            if np.isfinite(maximum.value):
                fall = self.objective.value - maximum.value
                self.solved[delta] = _ProfilePoint(maximum.params, fall)
                return fall
        return np.nan

    def _starting_values(self, delta: float) -> tuple[Floats, Floats]:
        """Return a linear extrapolation of the solved maxima, and the nearest one."""
        nearest, *others = sorted(self.solved, key=lambda known: abs(known - delta))
        base = self.solved[nearest].params
        tangent: Floats
        if others:
            tangent = (self.solved[others[0]].params - base) / (others[0] - nearest)
        else:
            tangent = self._tangent()
        return base + (delta - nearest) * tangent, base

    def _tangent(self) -> Floats:
        """Return V_·ψ V_ψψ⁻¹ d, with zero wherever V is unknown."""
        cov = self.objective.cov[:, self.positions]
        if np.isnan(self.se):
            return np.zeros(len(cov))
        return np.nan_to_num(cov @ np.linalg.solve(cov[self.positions], self.direction))

    def stride(self, fall: float) -> float:
        """Guess the distance to a fall: Wald's √(2 fall) se, if there is an se."""
        if np.isfinite(self.se):
            return float(np.sqrt(2 * fall) * self.se)
        # An estimate that diverged lies far from wherever its profile falls.
        sizes = np.maximum(self.objective.steps[self.positions], np.abs(self.origin))
        return float(_BLIND_STRIDE / np.linalg.norm(self.direction / sizes))


class _OutwardSearch:
    """Step along a ray until the fall exceeds a target, then find the root.

    Each trial has one of three outcomes, and a method for each returns the limit or,
    to go on, None. Distances are |δ|.
    """

    def __init__(self, ray: Ray, target: float, sign: int) -> None:
        self._ray = ray
        self._target = target
        self._sign = sign
        self._stride = ray.stride(target)
        self._bound = ray.distance_to_bound(sign)
        self._last_trial = self._bound
        self._step = min(self._stride, self._bound)
        # The furthest point known to lie inside the interval, and the fall there.
        self._inside = 0.0
        self._inside_fall = 0.0
        self._is_level = False
        self._has_failed = False
        self._n_jumps = 0
        strides = ray.objective.level_strides if np.isnan(ray.se) else _LEVEL_STRIDES
        self._far = self._stride * strides

    def run(self) -> Limit:
        """Return the limit."""
        while self._inside < self._last_trial:
            trial = min(self._inside + self._step, self._last_trial)
            fall = self._fall(trial)
            if np.isnan(fall):
                limit = self._after_failure(trial)
            elif fall >= self._target:
                limit = self._after_crossing(trial)
            else:
                limit = self._advance(trial, fall)
            if limit is not None:
                return limit
        return Limit(self._bound, "bound" if np.isfinite(self._bound) else "infinite")

    def _fall(self, distance: float) -> float:
        return self._ray.fall(self._sign * distance)

    def _advance(self, trial: float, fall: float) -> Limit | None:
        """Accept a trial that is still inside the interval, and size the next step."""
        is_small = fall - self._inside_fall < _LEVEL * self._target
        self._is_level = is_small and not self._has_failed
        horizon = self._far if self._is_level else _MAX_STRIDES * self._stride
        if np.isinf(self._bound) and trial > horizon:
            return Limit(np.inf, "infinite")
        # The root of the fall is nearly linear in δ, which predicts the limit. The
        # distance at most about triples and, after the first step, grows by half or
        # more.
        growth = 2.0
        if fall > self._target / 9:
            growth = _OVERSHOOT * np.sqrt(self._target / fall) - 1
        step = max(growth, 0.5 if self._inside else 0.0) * trial
        self._step = min(step, self._step * _STEP_GROWTH) if self._has_failed else step
        self._inside = trial
        self._inside_fall = fall
        return None

    def _after_failure(self, trial: float) -> Limit | None:
        """Shorten the step, since the likelihood cannot be maximised at the trial."""
        ray = self._ray
        if not self._has_failed:
            direction = self._sign * ray.direction
            feasible = ray.objective.feasible_distance(ray.positions, direction)
            is_cause = feasible <= trial * (1 + _FEASIBLE_MARGIN)
            if feasible < self._last_trial and is_cause:
                self._bound = feasible
                # On the boundary itself the likelihood has no derivatives.
                self._last_trial = feasible - _FEASIBLE_MARGIN * self._stride
                return None
        if self._is_level and np.isinf(self._bound) and self._inside > self._far / 4:
            return Limit(np.inf, "infinite")
        self._step = (trial - self._inside) / 2
        self._has_failed = True
        if self._step < _MIN_STEP * min(self._stride, self._bound):
            return self._give_up()
        return None

    def _after_crossing(self, trial: float) -> Limit | None:
        """Find the root between the last point inside and a trial that is outside."""
        root = optimize.brentq(self._z_error, self._inside, trial, xtol=1e-11 * trial)
        if abs(self._fall(root) / self._target - 1) < _ROOT_MISMATCH:
            return Limit(root, "profile")
        # A jump is no crossing: a maximisation failed, so go on from before it.
        self._retreat(trial)
        self._n_jumps += 1
        if self._n_jumps == _MAX_JUMPS:
            return self._give_up()
        self._step = (trial - self._inside) / 4
        self._inside_fall = self._fall(self._inside)
        return None

    def _z_error(self, distance: float) -> float:
        """Return √(fall / target) - 1. A failure counts as outside the interval."""
        fall = self._fall(distance)
        if np.isnan(fall):
            return 1.0
        error = np.sqrt(max(fall, 0.0) / self._target) - 1
        return error if abs(error) > 1e-9 else 0.0  # An exact zero stops brentq.

    def _retreat(self, outside: float) -> None:
        """Move to the furthest solved point inside, and forget the others out there."""
        sign = self._sign
        beyond = [sign * d for d in self._ray.solved if sign * d > self._inside]
        inside = [d for d in beyond if d < outside and self._fall(d) < self._target]
        self._inside = max(inside, default=self._inside)
        for distance in beyond:
            if distance != self._inside:
                del self._ray.solved[sign * distance]

    def _give_up(self) -> Limit:
        """Decide what it means that the likelihood cannot be computed further out."""
        inside = self._inside
        stride = min(self._stride, self._bound)
        bound = self._ray.distance_to_bound(self._sign)
        if bound - inside < _NEAR_BOUND * stride:
            return Limit(bound, "bound")
        change = abs(self._fall(inside) - self._fall(inside * 0.7))
        if change < _LEVEL * self._target and inside > stride and np.isinf(bound):
            return Limit(np.inf, "infinite")
        return Limit(inside, "edge")
