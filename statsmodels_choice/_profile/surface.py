"""A log-likelihood around its maximum, as profiling sees it."""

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
from .._utils.messages import check_alpha, listing, suggestion, warn
from ..exceptions import InferenceWarning

# A gain in log-likelihood below this is no news.
NEGLIGIBLE = 1e-3


def determined_cov(information: Floats, steps: Floats, peaked: bool) -> Floats:
    """Invert the information, with NaN for parameters along its flat directions."""
    if peaked and (cov := inverse(information)) is not None:
        return cov
    sizes = np.outer(steps, steps)
    values, vectors = np.linalg.eigh(np.nan_to_num(information * sizes))
    curved = values > 1e-6
    cov = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T * sizes
    lost = (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-6
    return np.where(lost | lost[:, None], np.nan, cov)


class Point(NamedTuple):
    """A constrained maximum; the value is NaN if it could not be found."""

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
    rising : ndarray or None
        The likelihood cannot fall along a move d with ``rising @ d >= 0``. Columns
        of zeros are parameters of which that tells nothing.
    patience : float
        How many strides a profile without curvature must stay level to be unbounded.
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
    rising: Floats | None = None
    patience = 100.0
    analytic = False
    df = np.inf
    unit = 1.0
    _higher: Point | None = None

    def evaluate(self, theta: Floats, order: int) -> Sequence[Floats]:
        """Return the value and its first `order` derivatives."""
        raise NotImplementedError

    @cached_property
    def center_score(self) -> Floats:
        """The score at the maximum, which is not zero for fixed parameters."""
        return self.evaluate(self.center, 1)[1]

    def _climb(self, held: Floats, start: Floats) -> tuple[Floats, Optimum]:
        raise NotImplementedError

    def nuisance_hessian(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        raise NotImplementedError

    def reach(self, positions: list[int], direction: Floats) -> float:
        """Return how far parameters can move, if more than their bounds limit that."""
        return np.inf

    def recedes(self, positions: list[int], direction: Floats) -> bool:
        """Tell whether the profile is sure never to fall in a direction."""
        if self.regular or self.rising is None:
            return False
        sizes = np.abs(self.rising).max(axis=0, initial=0)
        if not sizes[positions][direction != 0].all():
            return False
        move = direction * sizes[positions]
        bounds = np.tile([-np.inf, np.inf], (len(sizes), 1))
        bounds[positions] = move[:, None] / np.abs(move).max()
        rows = self.rising / np.where(sizes > 0, sizes, 1)
        zeros = np.zeros(len(rows))
        return bool(optimize.linprog(0 * sizes, -rows, zeros, bounds=bounds).success)

    def follow_t(self, res: LikelihoodModelResults) -> None:
        """Take cut-offs from t, if the fit's tests do."""
        if getattr(res, "use_t", False):
            self.df = getattr(res, "df_resid_inference", res.df_resid)
            if not (self.df or 0) > 0:
                raise ValueError(
                    f"use_t=True needs degrees of freedom, but the fit has {self.df}. "
                    "Fit with use_t=False."
                )

    def climb(self, held: Floats, start: Floats) -> Point:
        """Maximise over the free parameters that are NaN in `held`."""
        held = np.where(self.free, held, self.params)
        params, end = self._climb(held, np.clip(start, self.lower, self.upper))
        if end.exhausted or not np.isfinite(end.value):
            return Point(params, np.nan)
        best = self.value + NEGLIGIBLE * self.unit
        if end.value > (self._higher.value if self._higher else best):
            self._higher = Point(params, end.value)
        return Point(params, end.value)

    def _move_to(self, params: Floats, value: float, quiet: bool = False) -> None:
        """Adopt a polished maximum."""
        if value > self.value + NEGLIGIBLE * self.unit and not quiet:
            self._warn_higher(Point(params, value), "The limits refer to that point.")
        self.params, self.value = params, value

    def _warn_higher(self, point: Point, meaning: str) -> None:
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

    def report(self) -> None:
        """Warn if a profile passed above the maximum."""
        if (point := self._higher) is not None:
            self._higher = None
            meaning = "The fit is a local optimum and the limits are not valid."
            self._warn_higher(point, meaning)

    def position(self, name: Hashable) -> int:
        """Find a parameter by its name or position."""
        names = list(self.index)
        if name in names:
            return names.index(name)
        if isinstance(name, int | np.integer) and 0 <= name < len(names):
            return int(name)
        raise ValueError(f"{name!r} is not a parameter. {suggestion(name, names)}")

    def free_position(self, name: Hashable) -> int:
        """Find a parameter that can be profiled."""
        if not self.free[position := self.position(name)]:
            raise ValueError(f"{name!r} is fixed, so it has no profile.")
        return position

    def cutoff(self, alpha: float, dimension: int = 1) -> float:
        """Return the fall in log-likelihood that bounds a region of level 1 - alpha."""
        check_alpha(alpha)
        if np.isinf(self.df):
            return float(special.chdtri(dimension, alpha) / 2)
        return float(dimension * special.fdtri(dimension, self.df, 1 - alpha) / 2)

    def inflation(self, positions: list[int], direction: Floats) -> float:
        """Return robust over model variance along a direction (Royall and Tsou)."""
        if self.robust_cov is None:
            return 1.0
        block = np.ix_(positions, positions)
        model, robust = inverse(self.cov[block]), inverse(self.robust_cov[block])
        if model is None or robust is None:
            return self._typical_inflation(positions)
        return float(direction @ model @ direction / (direction @ robust @ direction))

    def _typical_inflation(self, positions: list[int]) -> float:
        model, robust = np.diag(self.cov), np.diag(np.asarray(self.robust_cov))
        known = (model > 0) & (robust > 0)
        ratios, remedy = robust[known] / model[known], "unscaled"
        if known.any():
            remedy = "scaled by the other parameters' mean ratio"
        warn(
            f"{listing(self.index[positions])} has no robust variance, so its profile "
            f"is {remedy}.",
            InferenceWarning,
        )
        return float(ratios.mean()) if known.any() else self.unit


Functions = tuple[UserFunction, UserFunction | None, UserFunction | None]
"""A log-likelihood, and its score and Hessian if it has them."""


def no_bounds(k: int) -> tuple[Floats, Floats]:
    """Return infinite lower and upper bounds."""
    return np.full(k, -np.inf), np.full(k, np.inf)


class FunctionSurface(ProfileObjective):
    """Any log-likelihood. Derivatives that are absent or wrong are differenced."""

    def __init__(
        self,
        functions: Functions,
        params: Floats,
        index: pd.Index,
        bounds: tuple[Floats, Floats],
        derived: bool = False,
    ) -> None:
        # A derived curve has its own maximum, and the error of inner differences.
        k, self._noise = len(params), 1e-8 if derived else 1e-12
        self.index, self.free, self.basis = index, np.ones(k, dtype=bool), np.eye(k)
        self.lower, self.upper = bounds
        loglike = numdiff.guarded(functions[0], *bounds)
        score = functions[1] and numdiff.guarded(functions[1], *bounds, 1)
        hessian = functions[2] and numdiff.guarded(functions[2], *bounds, 2)
        self.params, self.value = params, float(loglike(params))
        if not np.isfinite(self.value):
            raise ValueError(
                "The log-likelihood is not finite at the estimates, so the fit failed. "
                "Fit again with another method or other start_params."
            )
        self.steps = numdiff.natural_steps(loglike, params)
        move = self.steps * np.cos(np.arange(k)) / k
        if not (score and numdiff.agrees(loglike, score, params, move)):
            score = hessian = None
        if not (score and hessian and numdiff.agrees(score, hessian, params, move)):
            hessian = None
        self._functions = loglike, score, hessian
        self._metric = np.diag(self.steps**-2.0)
        # Difference along the axes of the first Hessian, if it is that of a peak.
        information = -self.evaluate(params, 2)[2]
        if self._is_peak(information):
            self._metric = information
        self.regular = True
        _, end = self._climb(np.full(k, np.nan), params)
        if not end.converged:
            self.regular = False
            end = replace(self._climb(np.full(k, np.nan), params)[1], converged=False)
        if end.value >= self.value - 1e-9:
            self._move_to(end.params, end.value, quiet=derived)
        # An estimate that runs away loses its curvature.
        known = end.interior & (-np.diag(end.hessian) * self.steps**2 > 1e-4)
        block, self.cov = np.ix_(known, known), np.full((k, k), np.nan)
        information = -end.hessian[block]
        self.cov[block] = determined_cov(information, self.steps[known], end.converged)
        self.regular = end.converged and bool(np.isfinite(self.cov).all())
        self.regular = self.regular and self._is_peak(-end.hessian)
        self._metric = -end.hessian if self.regular else np.diag(self.steps**-2.0)
        self.center, self.local_cov = self.params, self.cov

    def _is_peak(self, information: Floats) -> bool:
        """Tell whether this is the curvature of a peak, and not of a plateau's edge."""
        if inverse(information) is None:
            return False
        axes = 0.05 * np.linalg.inv(np.linalg.cholesky(information))
        points = np.clip(self.params + np.vstack([axes, -axes]), self.lower, self.upper)
        return all(abs(self._functions[0](p) - self.value) < 1 for p in points)

    def _objective(self, free: Mask) -> Objective:
        loglike, score, hessian = self._functions
        bounds, k = (self.lower, self.upper), len(free)
        masks = (free, np.outer(free, free))
        axes = np.zeros((k, int(free.sum())))
        root = np.linalg.cholesky(self._metric[np.ix_(free, free)])
        axes[free] = np.linalg.inv(root).T

        def attempts(params: Floats, order: int) -> Iterator[list[Floats]]:
            # Analytic forms can give 0/0 where the value is fine, as at a mean of 1.
            if hessian or (score and order == 1):
                yield [f(params) for f in (score, hessian)[:order] if f]
            for slope in [score, None] if score else [None]:
                yield numdiff.differentiate(loglike, slope, params, axes, order, bounds)

        def objective(params: Floats, order: int) -> Sequence[Floats]:
            value, found = loglike(params), [np.zeros(k), np.zeros((k, k))][:order]
            if order and np.isfinite(value) and free.any():
                for attempt in attempts(params, order):
                    pairs = zip(masks, attempt, strict=False)
                    found = [np.where(mask, part, 0.0) for mask, part in pairs]
                    if all(np.isfinite(part).all() for part in found):
                        break
            return [value, *found]

        return objective

    def evaluate(self, theta: Floats, order: int) -> Sequence[Floats]:
        """Return the value and its first `order` derivatives."""
        with np.errstate(all="ignore"):
            return self._objective(self.free)(theta, order)

    def _climb(self, held: Floats, start: Floats) -> tuple[Floats, Optimum]:
        free = np.isnan(held)
        problem = Maximization(
            self._objective(free),
            1 / self.steps,
            free,
            self.lower,
            self.upper,
            noise=self._noise,
            # Chasing an estimate that runs away would end where the formulas fail.
            tolerance=0.0 if self.regular else 3e-5,
        )
        end = maximize(problem, np.where(free, start, held))
        return end.params, end

    def nuisance_hessian(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        with np.errstate(all="ignore"):
            _, score, hessian = self._objective(free)(params, 2)
        return score[free], hessian[np.ix_(free, free)]
