"""A log-likelihood around its maximum, as profiling sees it.

`ProfileObjective` is the interface, and `FunctionObjective` serves any function.

A region of level 1 - α for m parameters holds the values at which the profile has
fallen from its maximum by at most c κ, where

    c = χ²_m(1 - α) / 2,  or m F_{m, df}(1 - α) / 2 if the fit's tests use t,     (1)
    κ = d' V⁻¹ d / d' R⁻¹ d.                                                      (2)

V and R are the model's and the robust covariance of those parameters, and d is the
direction from the estimate. κ makes the limits agree, to first order, with the robust
errors (Royall and Tsou). It is 1 without a robust covariance.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special
from statsmodels.base.model import LikelihoodModelResults

from .._numerics import numdiff
from .._numerics.constraints import Objective
from .._numerics.linalg import inverse
from .._numerics.numdiff import UserFunction
from .._numerics.optimize import Maximization, Optimum, maximize
from .._typing import Floats, Mask
from .._utils.labels import resolved
from .._utils.messages import check_alpha, listing, suggestion, warn
from ..exceptions import InferenceWarning

Functions = tuple[UserFunction, UserFunction | None, UserFunction | None]
"""A log-likelihood, and its score and Hessian if it has them."""

# These thresholds are tuning choices.
NEGLIGIBLE_GAIN = 1e-3
"""A point must beat the fit's log-likelihood by more to be reported."""
_FLAT_EIGENVALUE = 1e-6
"""A direction with less information, for a moderate step, is not determined."""
_FLAT_LOADING = 1e-6
"""Nor is a parameter with a larger sum of squared loadings on such directions."""
_DIVERGED_CURVATURE = 1e-4
"""An estimate with less information, for a moderate step, is taken to diverge."""
_IRREGULAR_TOLERANCE = 3e-5
"""How near the optimum a search stops, in standard errors, if an estimate diverges."""
_PROBE_STEP = 0.05
"""The step, in standard errors, that tells a maximum from the rim of a plateau."""
_NOISE = 1e-12
"""The relative error of a log-likelihood's values."""
_DERIVED_NOISE = 1e-8
"""That of an adjusted profile, which holds inner searches and differences."""


def no_bounds(k: int) -> tuple[Floats, Floats]:
    """Return infinite lower and upper bounds for `k` parameters."""
    return np.full(k, -np.inf), np.full(k, np.inf)


def determined_cov(information: Floats, steps: Floats, is_maximum: bool) -> Floats:
    """Invert the information, with NaN for parameters along its flat directions.

    `steps` holds a moderate change in each parameter, by which flatness is judged.
    """
    if is_maximum and (cov := inverse(information)) is not None:
        return cov
    scale = np.outer(steps, steps)
    values, vectors = np.linalg.eigh(np.nan_to_num(information * scale))
    curved = values > _FLAT_EIGENVALUE
    cov = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T * scale
    undetermined = (vectors[:, ~curved] ** 2).sum(axis=1) > _FLAT_LOADING
    return np.where(undetermined | undetermined[:, None], np.nan, cov)


class ConstrainedMaximum(NamedTuple):
    """A maximum with some parameters fixed; the value is NaN if the search failed."""

    params: Floats
    value: float


class ProfileObjective:
    """What profiling needs to know, whatever the model.

    Attributes
    ----------
    index : Index
        The names of the parameters.
    params, value
        The maximum.
    lower, upper, free : ndarray
    steps : ndarray
        A moderate change in each parameter, for when it has no standard error.
    cov : ndarray
        The inverse negative Hessian, with NaN where there is none.
    robust_cov : ndarray or None
        The covariance to which profiles are scaled.
    regular : bool
        Whether the maximum is finite, interior and curved, as Padé needs.
    basis, center, local_cov : ndarray
        `evaluate` takes coordinates θ with ``params = basis @ θ``; the maximum and
        `cov` in those coordinates.
    recession_cone : ndarray or None
        The likelihood cannot fall along a move d with ``recession_cone @ d >= 0``.
        Columns of zeros are parameters of which that tells nothing.
    level_strides : float
        How many strides a profile without curvature must stay level to be unbounded.
    mean_weight : float
        The factor by which sampling weights inflate the objective.
    analytic : bool
        Whether the score and the Hessian are exact to rounding.
    df : float
        The degrees of freedom of t, or infinity for the normal.
    no_estimate : sequence of int
        The positions at which `params` holds only a stand-in.
    """

    no_estimate: Sequence[int] = ()
    index: pd.Index
    params: Floats
    value: float
    lower: Floats
    upper: Floats
    free: Mask
    steps: Floats
    cov: Floats
    regular: bool
    basis: Floats
    center: Floats
    local_cov: Floats
    robust_cov: Floats | None = None
    recession_cone: Floats | None = None
    level_strides = 100.0
    analytic = False
    df = np.inf
    mean_weight = 1.0
    _higher: ConstrainedMaximum | None = None

    def evaluate(self, theta: Floats, order: int) -> Sequence[Floats]:
        """Return the value and its first `order` derivatives."""
        raise NotImplementedError

    @cached_property
    def center_score(self) -> Floats:
        """The score at the maximum, which is not zero for fixed parameters."""
        return self.evaluate(self.center, 1)[1]

    def _maximize(self, fixed: Floats, start: Floats) -> tuple[Floats, Optimum]:
        """Maximise where `fixed` is NaN; return all parameters and the search's end."""
        raise NotImplementedError

    def nuisance_derivatives(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        raise NotImplementedError

    def is_inside(self, params: Floats) -> bool:
        """Tell whether a point is strictly within the bounds and any inequalities."""
        return bool(((params > self.lower) & (params < self.upper)).all())

    def feasible_distance(self, positions: list[int], direction: Floats) -> float:
        """Return how far parameters can move, if more than their bounds limit that."""
        return np.inf

    def never_falls(self, positions: list[int], direction: Floats) -> bool:
        """Tell whether the profile is sure never to fall in a direction.

        It is if the other parameters can move so that the whole move lies in the
        recession cone, which a linear programme with no objective decides.
        """
        if self.regular or self.recession_cone is None:
            return False
        column_scale = np.abs(self.recession_cone).max(axis=0, initial=0)
        if not column_scale[positions][direction != 0].all():
            return False
        move = direction * column_scale[positions]
        bounds = [(-np.inf, np.inf)] * len(column_scale)
        for position, value in zip(positions, move / np.abs(move).max(), strict=True):
            bounds[position] = (value, value)
        cone = self.recession_cone / np.where(column_scale > 0, column_scale, 1)
        costs = np.zeros(len(column_scale))
        solution = optimize.linprog(costs, -cone, np.zeros(len(cone)), bounds=bounds)
        return bool(solution.success)

    def use_t_of(self, res: LikelihoodModelResults) -> None:
        """Take cut-offs from t, if the fit's tests do."""
        if getattr(res, "use_t", False):
            self.df = getattr(res, "df_resid_inference", res.df_resid)
            if not (self.df or 0) > 0:
                raise ValueError(
                    f"use_t=True needs degrees of freedom, but the fit has {self.df}. "
                    "Fit with use_t=False."
                )

    def maximize_nuisance(self, fixed: Floats, start: Floats) -> ConstrainedMaximum:
        """Maximise over the free parameters that are NaN in `fixed`."""
        fixed = np.where(self.free, fixed, self.params)
        params, optimum = self._maximize(fixed, np.clip(start, self.lower, self.upper))
        if optimum.exhausted or not np.isfinite(optimum.value):
            return ConstrainedMaximum(params, np.nan)
        maximum = ConstrainedMaximum(params, optimum.value)
        # Remember the best point above the fit, for `warn_if_local_optimum`.
        to_beat = self.value + NEGLIGIBLE_GAIN * self.mean_weight
        if self._higher is not None:
            to_beat = self._higher.value
        if maximum.value > to_beat:
            self._higher = maximum
        return maximum

    def _move_to(self, params: Floats, value: float, quiet: bool = False) -> None:
        """Adopt a polished maximum, with a warning if it is clearly above the fit."""
        if value > self.value + NEGLIGIBLE_GAIN * self.mean_weight and not quiet:
            point = ConstrainedMaximum(params, value)
            self._warn_higher(point, "The limits refer to that point.")
        self.params = params
        self.value = value

    def _warn_higher(self, point: ConstrainedMaximum, meaning: str) -> None:
        warn(
            "Profiling found a higher likelihood than the fit, by "
            f"{point.value - self.value:.4g}, at {self.describe(point.params)}. "
            f"{meaning} Fit again from there.",
            InferenceWarning,
        )

    def describe(self, params: Floats) -> str:
        """Write a point with the parameters' names."""
        pairs = zip(self.index, params, strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

    def warn_if_local_optimum(self) -> None:
        """Warn if a profile passed above the maximum."""
        if (point := self._higher) is not None:
            self._higher = None
            meaning = "The fit is a local optimum and the limits are not valid."
            self._warn_higher(point, meaning)

    def position(self, name: Hashable) -> int:
        """Find a parameter by its name or position."""
        names = list(self.index)
        name = resolved(name, names)
        if name in names:
            return names.index(name)
        if isinstance(name, int | np.integer) and 0 <= name < len(names):
            return int(name)
        raise ValueError(f"{name!r} is not a parameter. {suggestion(name, names)}")

    def free_position(self, name: Hashable) -> int:
        """Find a parameter that can be profiled."""
        position = self.position(name)
        if not self.free[position]:
            raise ValueError(f"{name!r} is fixed, so it has no profile.")
        return position

    def cutoff(self, alpha: float, dimension: int = 1) -> float:
        """Return c of (1), the fall that bounds a region of level 1 - alpha."""
        check_alpha(alpha)
        if np.isinf(self.df):
            return float(special.chdtri(dimension, alpha) / 2)
        return float(dimension * special.fdtri(dimension, self.df, 1 - alpha) / 2)

    def inflation(self, positions: list[int], direction: Floats) -> float:
        """Return κ of (2), robust over model variance along a direction."""
        if self.robust_cov is None:
            return 1.0
        block = np.ix_(positions, positions)
        precision = inverse(self.cov[block])
        robust_precision = inverse(self.robust_cov[block])
        if precision is None or robust_precision is None:
            return self._mean_inflation(positions, self.robust_cov)
        information = direction @ precision @ direction
        return float(information / (direction @ robust_precision @ direction))

    def _mean_inflation(self, positions: list[int], robust_cov: Floats) -> float:
        """Return the mean κ of the parameters that have both variances, and warn."""
        variances = np.diag(self.cov)
        robust_variances = np.diag(robust_cov)
        known = (variances > 0) & (robust_variances > 0)
        ratios = robust_variances[known] / variances[known]
        remedy = "unscaled"
        if known.any():
            remedy = "scaled by the other parameters' mean ratio"
        warn(
            f"{listing(self.index[positions])} has no robust variance, so its profile "
            f"is {remedy}.",
            InferenceWarning,
        )
        return float(ratios.mean()) if known.any() else self.mean_weight


class FunctionObjective(ProfileObjective):
    """Any log-likelihood. Derivatives that are absent or wrong are differenced.

    `derived` marks an adjusted profile, which is noisier, and whose maximum is expected
    to differ from `params`.
    """

    def __init__(
        self,
        functions: Functions,
        params: Floats,
        index: pd.Index,
        bounds: tuple[Floats, Floats],
        derived: bool = False,
    ) -> None:
        k = len(params)
        self._noise = _DERIVED_NOISE if derived else _NOISE
        self.index = index
        self.free = np.ones(k, dtype=bool)
        self.basis = np.eye(k)
        self.lower, self.upper = bounds
        loglike = numdiff.guarded(functions[0], *bounds)
        score = functions[1] and numdiff.guarded(functions[1], *bounds, 1)
        hessian = functions[2] and numdiff.guarded(functions[2], *bounds, 2)
        self.params = params
        self.value = float(loglike(params))
        if not np.isfinite(self.value):
            raise ValueError(
                "The log-likelihood is not finite at the estimates, so the fit failed. "
                "Fit again with another method or other start_params."
            )
        self.steps = numdiff.natural_steps(loglike, params)
        # Check the derivatives along one arbitrary move of all the parameters.
        move = self.steps * np.cos(np.arange(k)) / k
        if not (score and numdiff.agrees(loglike, score, params, move)):
            score = hessian = None
        if not (score and hessian and numdiff.agrees(score, hessian, params, move)):
            hessian = None
        self._functions = (loglike, score, hessian)
        # Differences are taken along the axes of this matrix: the information where
        # that belongs to a maximum, and otherwise the moderate steps.
        self._metric = np.diag(self.steps**-2.0)
        information = -self.evaluate(params, 2)[2]
        if self._is_curved_maximum(information):
            self._metric = information
        self._polish(quiet=derived)

    def _polish(self, quiet: bool) -> None:
        """Maximise again from the estimates, and set the covariance and `regular`."""
        k = len(self.params)
        none_fixed = np.full(k, np.nan)
        self.regular = True
        _, optimum = self._maximize(none_fixed, self.params)
        if not optimum.converged:
            self.regular = False  # The second search then stops earlier.
            _, optimum = self._maximize(none_fixed, self.params)
            optimum = replace(optimum, converged=False)
        if optimum.value >= self.value - 1e-9:
            self._move_to(optimum.params, optimum.value, quiet)
        information = -optimum.hessian
        curved = np.diag(information) * self.steps**2 > _DIVERGED_CURVATURE
        known = optimum.interior & curved
        block = np.ix_(known, known)
        self.cov = np.full((k, k), np.nan)
        self.cov[block] = determined_cov(
            information[block], self.steps[known], optimum.converged
        )
        self.regular = (
            optimum.converged
            and bool(np.isfinite(self.cov).all())
            and self._is_curved_maximum(information)
        )
        self._metric = information if self.regular else np.diag(self.steps**-2.0)
        self.center = self.params
        self.local_cov = self.cov

    def _is_curved_maximum(self, information: Floats) -> bool:
        """Tell whether this curvature is a maximum's, and not a plateau's rim's.

        At a maximum a small part of a standard error changes the value little.
        """
        if inverse(information) is None:
            return False
        loglike = self._functions[0]
        axes = _PROBE_STEP * np.linalg.inv(np.linalg.cholesky(information))
        points = np.clip(self.params + np.vstack([axes, -axes]), self.lower, self.upper)
        return all(abs(loglike(point) - self.value) < 1 for point in points)

    def _objective(self, free: Mask) -> Objective:
        """Return the log-likelihood, with derivatives that are zero unless `free`."""
        loglike, score, hessian = self._functions
        bounds = (self.lower, self.upper)
        k = len(free)
        masks = (free, np.outer(free, free))
        root = np.linalg.cholesky(self._metric[np.ix_(free, free)])
        axes = np.zeros((k, int(free.sum())))
        axes[free] = np.linalg.inv(root).T

        def attempts(params: Floats, order: int) -> Iterator[list[Floats]]:
            """Yield the derivatives: as given, from the score, then from the value."""
            # Analytic forms can give 0/0 where the value is fine, as at a mean of 1.
            if hessian or (score and order == 1):
                yield [f(params) for f in (score, hessian)[:order] if f]
            if score:
                yield numdiff.differentiate(loglike, score, params, axes, order, bounds)
            yield numdiff.differentiate(loglike, None, params, axes, order, bounds)

        def objective(params: Floats, order: int) -> Sequence[Floats]:
            value = loglike(params)
            derivatives = [np.zeros(k), np.zeros((k, k))][:order]
            if order and np.isfinite(value) and free.any():
                for attempt in attempts(params, order):
                    pairs = zip(masks, attempt, strict=False)
                    derivatives = [np.where(mask, array, 0.0) for mask, array in pairs]
                    if all(np.isfinite(array).all() for array in derivatives):
                        break
            return [value, *derivatives]

        return objective

    def evaluate(self, theta: Floats, order: int) -> Sequence[Floats]:
        """Return the value and its first `order` derivatives."""
        with np.errstate(all="ignore"):
            return self._objective(self.free)(theta, order)

    def _maximize(self, fixed: Floats, start: Floats) -> tuple[Floats, Optimum]:
        free = np.isnan(fixed)
        problem = Maximization(
            self._objective(free),
            1 / self.steps,
            free,
            self.lower,
            self.upper,
            noise=self._noise,
            # Chasing an estimate that diverges would end where the formulas fail.
            tolerance=0.0 if self.regular else _IRREGULAR_TOLERANCE,
        )
        optimum = maximize(problem, np.where(free, start, fixed))
        return optimum.params, optimum

    def nuisance_derivatives(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        with np.errstate(all="ignore"):
            _, score, hessian = self._objective(free)(params, 2)
        return score[free], hessian[np.ix_(free, free)]
