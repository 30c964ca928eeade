"""The surface of one of this package's own fits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..._typing import Floats, Mask
from ...core.fit import Fit
from ...estimation.covariance import SANDWICHES
from ...estimation.optimizer import Optimum, maximize
from ...estimation.task import REFIT, Estimate
from ...estimation.ties import Objective
from .surface import NEGLIGIBLE, Surface


class ModelSurface(Surface):
    """The objective of one of this package's fits, with any penalty."""

    analytic = True

    def __init__(self, fit: Fit) -> None:
        model, record, self._limits = fit.model, fit.record, fit.limits
        self._estimator, self._sample = model.estimator, model.sample
        self.index, self.free, self.df = pd.Index(model.names), fit.estimated, fit.df
        self.params, self.value = record.params, record.objective
        self.no_estimate = np.flatnonzero(fit.no_estimate).tolist()
        self.lower, self.upper = fit.limits.ranges() or model.population.bounds
        self.cov, self.unit = record.model_cov, self._sample.unit
        self.regular = fit.converged and not record.on_bound.any()
        if not fit.converged:
            params, end = self._climb(record.held, self.params)
            if end.value > self.value + NEGLIGIBLE * self.unit:
                self._move_to(params, end.value)
        if record.cov_type in SANDWICHES:
            self.robust_cov = record.cov
        task = self._estimator.task(self._sample, fit.limits, self.params, REFIT)
        self.basis, self.center, self._problem = task.basis, task.start, task.problem
        self.steps, self.local_cov = 1 / task.problem.scale, self.cov
        if self.regular and task.working is not task.sample:
            there = maximize(task.problem, task.start, maxiter=0)
            local = Estimate(replace(task, basis=np.eye(len(self.cov))), there)
            self.local_cov = local.embed(local.bread)

    def evaluate(self, theta: Floats, order: int) -> Sequence[Floats]:
        """Return the value and its first `order` derivatives."""
        return self._problem.objective(theta, order)

    def _climb(self, held: Floats, start: Floats) -> tuple[Floats, Optimum]:
        found = self._estimator.estimate(
            self._sample, self._limits.holding(held), start
        )
        return found.params, found.optimum

    def nuisance_hessian(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        limits = self._limits.holding(np.where(free, np.nan, params))
        objective: Objective = partial(self._estimator.objective, self._sample)
        if limits.ties is not None:
            objective = limits.ties.reduced(objective)
        _, score, hessian = objective(params, 2)
        return score[limits.free], hessian[np.ix_(limits.free, limits.free)]
