"""What can be profiled: our results, statsmodels' results, or a function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._core.fitted import FittedModel, fit_of
from .._estimation.covariance import SANDWICHES
from .._estimation.estimator import REFIT, Estimate
from .._numerics.constraints import Objective
from .._numerics.numdiff import UserFunction
from .._numerics.optimize import Optimum, maximize
from .._typing import ArrayLike, Floats, Mask
from .._utils.messages import explains_keywords, suggestion
from .objective import NEGLIGIBLE_GAIN, FunctionObjective, ProfileObjective, no_bounds
from .statsmodels_fits import statsmodels_objective


class ChoiceModelObjective(ProfileObjective):
    """The objective of one of this package's fits, with any penalty."""

    analytic = True

    def __init__(self, fit: FittedModel) -> None:
        model = fit.model
        record = fit.record
        self._constraints = fit.constraints
        self._estimator = model.estimator
        self._sample = model.sample
        self.index = pd.Index(model.names)
        self.free = fit.estimated
        self.df = fit.df
        self.params = record.params
        self.value = record.objective
        self.no_estimate = np.flatnonzero(fit.no_estimate).tolist()
        self.lower, self.upper = fit.constraints.ranges() or model.population.bounds
        self.cov = record.model_cov
        self.mean_weight = self._sample.mean_weight
        self.regular = fit.converged and not (record.on_bound.any() or len(fit.binding))
        if not fit.converged:
            params, optimum = self._maximize(record.fixed_values, self.params)
            if optimum.value > self.value + NEGLIGIBLE_GAIN * self.mean_weight:
                self._move_to(params, optimum.value)
        if record.cov_type in SANDWICHES:
            self.robust_cov = record.cov
        # Evaluate in the coordinates in which the estimator searches.
        problem = self._estimator.make_problem(
            self._sample, fit.constraints, self.params, REFIT
        )
        self.basis = problem.basis
        self.center = problem.start
        self._maximization = problem.maximization
        self.steps = 1 / problem.maximization.scale
        self.local_cov = self.cov
        if self.regular and problem.working is not problem.sample:
            # They are not the parameters, so take the covariance anew in them.
            optimum = maximize(problem.maximization, problem.start, maxiter=0)
            untransformed = replace(problem, basis=np.eye(len(self.cov)))
            local = Estimate(untransformed, optimum)
            self.local_cov = local.embed(local.bread)

    def evaluate(self, theta: Floats, order: int) -> Sequence[Floats]:
        """Return the value and its first `order` derivatives."""
        return self._maximization.objective(theta, order)

    def _maximize(self, fixed: Floats, start: Floats) -> tuple[Floats, Optimum]:
        constraints = self._constraints.with_fixed(fixed)
        estimate = self._estimator.estimate(self._sample, constraints, start)
        if (constraints.lower > constraints.upper).any():  # No values are feasible.
            return estimate.params, replace(estimate.optimum, value=-np.inf)
        return estimate.params, estimate.optimum

    def is_inside(self, params: Floats) -> bool:
        """Tell whether a point is strictly within the bounds and the inequalities."""
        rows = self._constraints.inequalities
        meets_rows = bool((rows[:, :-1] @ params <= rows[:, -1]).all())
        return meets_rows and super().is_inside(params)

    def feasible_distance(self, positions: list[int], direction: Floats) -> float:
        """Return the largest δ at which ψ̂ + δ d can meet the inequalities."""
        if not len(self._constraints.inequalities):
            return np.inf
        # On the ray, the entry of ψ that moves most gives δ, and so all the others.
        leader = np.abs(direction).argmax()
        axes = np.eye(len(self.params))[positions]
        along = axes[leader] / direction[leader]  # δ = along @ (θ - θ̂)
        across = np.delete(axes - np.outer(direction, along), leader, axis=0)
        on_ray = np.column_stack([across, across @ self.params])
        least = self._constraints.least(-along, on_ray)
        return 0.0 if least is None else max(-least - along @ self.params, 0.0)

    def nuisance_derivatives(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        constraints = self._constraints.with_fixed(np.where(free, np.nan, params))
        objective: Objective = partial(self._estimator.objective, self._sample)
        if constraints.equalities is not None:
            objective = constraints.equalities.reduced(objective)
        _, score, hessian = objective(params, 2)
        searched = constraints.free
        return score[searched], hessian[np.ix_(searched, searched)]


@explains_keywords
class Likelihood:
    """A log-likelihood function and its maximum, to be profiled.

    Parameters
    ----------
    loglike : callable
        Takes an array of parameters and returns a number. Outside its domain it may
        return NaN or minus infinity, or raise `ValueError`.
    params : array_like, Series or dict
        The maximum. Labels become the names; the default is ``x1``, ``x2``, ...
    score, hessian : callable, optional
        Its derivatives. Finite differences replace any that is absent or does not
        match the function.
    bounds : dict, optional
        ``{name: (lower, upper)}``, with None for no bound.
    cov : array_like, optional
        A robust covariance of the estimates, to which profiles are scaled.

    Examples
    --------
    >>> from statsmodels_choice import profile_conf_int
    >>> mean = Likelihood(lambda p: -16 / p[0] - 4 * np.log(p[0]), {"mean": 4})
    >>> profile_conf_int(mean, method="profile").round(4)
               0        1
    mean  1.7219  12.8845
    """

    def __init__(
        self,
        loglike: UserFunction,
        params: ArrayLike,
        *,
        score: UserFunction | None = None,
        hessian: UserFunction | None = None,
        bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
        cov: ArrayLike | None = None,
    ) -> None:
        if not isinstance(params, Mapping | pd.Series):
            params = {f"x{i}": v for i, v in enumerate(np.asarray(params).flat, 1)}
        self.params = pd.Series(params, dtype=float)
        self._functions = (loglike, score, hessian)
        names = list(self.params.index)
        self._bounds = no_bounds(len(names))
        lower, upper = self._bounds
        for name, (low, high) in (bounds or {}).items():
            if name not in names:
                raise ValueError(f"bounds names {name!r}. {suggestion(name, names)}")
            lower[names.index(name)] = -np.inf if low is None else low
            upper[names.index(name)] = np.inf if high is None else high
        within = (lower <= self.params) & (self.params <= upper) & (lower < upper)
        if not within.all():
            raise ValueError("params must be numbers within their bounds.")
        with np.errstate(all="ignore"):
            value = np.asarray(loglike(self.params.to_numpy(copy=True)), dtype=float)
        if value.size != 1 or not np.isfinite(value).all():
            raise ValueError(
                "loglike(params) must be one finite number: the log-likelihood, summed "
                "over the observations."
            )
        if isinstance(cov, pd.DataFrame) and set(cov.index) == set(names):
            cov = cov.loc[names, names]
        self._cov = None if cov is None else np.atleast_2d(np.asarray(cov, dtype=float))
        if self._cov is not None and self._cov.shape != (len(names),) * 2:
            raise ValueError(f"cov must be {len(names)} by {len(names)}.")

    def _objective(self) -> ProfileObjective:
        params = self.params.to_numpy()
        index = self.params.index
        objective = FunctionObjective(self._functions, params, index, self._bounds)
        objective.robust_cov = self._cov
        return objective


Profiled: TypeAlias = LikelihoodModelResults | Likelihood


def objective_of(res: Profiled, robust: bool) -> ProfileObjective:
    """Return the objective of a fit; without `robust` it is left unscaled."""
    if isinstance(res, Likelihood):
        objective = res._objective()  # noqa: SLF001 (users' objects show no objective)
    elif hasattr(res, "core") and hasattr(res, "params"):
        objective = ChoiceModelObjective(fit_of(res, "Profiling"))
    elif hasattr(res, "params") and hasattr(res, "model"):
        objective = statsmodels_objective(res, robust)
    else:
        raise TypeError(
            "Profiling needs the results of a likelihood model's fit(), not "
            f"{type(res).__name__}. "
            "Wrap a bare function in Likelihood(loglike, params)."
        )
    if not robust:
        objective.robust_cov = None
    return objective
