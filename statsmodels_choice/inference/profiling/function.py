"""The surface of a log-likelihood that is given as functions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._typing import Floats, Mask
from ...estimation import differences
from ...estimation.differences import UserFunction
from ...estimation.linalg import inverse
from ...estimation.optimizer import Objective, Optimum, Problem, maximize
from .surface import Surface, determined_cov

Functions = tuple[UserFunction, UserFunction | None, UserFunction | None]
"""A log-likelihood, and its score and Hessian if it has them."""


def no_bounds(k: int) -> tuple[Floats, Floats]:
    """Return infinite lower and upper bounds."""
    return np.full(k, -np.inf), np.full(k, np.inf)


class FunctionSurface(Surface):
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
        loglike = differences.guarded(functions[0], *bounds)
        score = functions[1] and differences.guarded(functions[1], *bounds, 1)
        hessian = functions[2] and differences.guarded(functions[2], *bounds, 2)
        self.params, self.value = params, float(loglike(params))
        if not np.isfinite(self.value):
            raise ValueError(
                "The log-likelihood is not finite at the estimates, so the fit failed. "
                "Fit again with another method or other start_params."
            )
        self.steps = differences.natural_steps(loglike, params)
        move = self.steps * np.cos(np.arange(k)) / k
        if not (score and differences.agrees(loglike, score, params, move)):
            score = hessian = None
        if not (score and hessian and differences.agrees(score, hessian, params, move)):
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
                yield differences.differentiate(
                    loglike, slope, params, axes, order, bounds
                )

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
        problem = Problem(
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
