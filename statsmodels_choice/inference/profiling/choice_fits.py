"""The surface of one of this package's own fits."""

from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Floats, Mask
from ...estimation.covariance import SANDWICHES
from ...estimation.linalg import inverse
from ...estimation.optimizer import Optimum
from ...estimation.task import Search
from .surface import NEGLIGIBLE, Surface


class ModelSurface(Surface):
    """The objective of one of this package's fits, with any penalty."""

    analytic = True

    def __init__(self, res: Any) -> None:
        res.llf  # noqa: B018  (results without a likelihood say why)
        self._model, record = res.model, res._record
        self._sample, self._search = self._model._sample, Search(explain=False)
        self.index, self.free = pd.Index(self._model.exog_names), res._free
        self.params, self.value = record.params, record.objective
        self.lower, self.upper = self._model._bounds()
        self.cov, self.unit = record.model_cov, self._sample.unit
        self.regular = res.converged and not record.on_bound.any()
        if not res.converged:
            params, end = self._climb(record.held, self.params)
            if end.value > self.value + NEGLIGIBLE * self.unit:
                self._move_to(params, end.value)
        if res.cov_type in SANDWICHES:
            self.robust_cov = record.cov
        self.follow_t(res)
        task = self._model._task(self._sample, record.held, self.params, self._search)
        self.basis, self.center, self._problem = task.basis, task.start, task.problem
        self.steps, self.local_cov = 1 / task.problem.scale, self.cov
        if self.regular and task.working is not task.sample:
            block, self.local_cov = (
                np.ix_(self.free, self.free),
                np.zeros_like(self.cov),
            )
            self.local_cov[block] = inverse(-self.evaluate(self.center, 2)[2][block])

    def evaluate(self, theta: Floats, order: int) -> list[Any]:
        """Return the value and its first `order` derivatives."""
        return list(self._problem.objective(theta, order))

    def _climb(self, held: Floats, start: Floats) -> tuple[Floats, Optimum]:
        found = self._model._estimate(self._sample, held, start, self._search)
        return found.params, found.optimum

    def nuisance_hessian(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        _, score, hessian = self._model._objective(self._sample, params, 2)
        return score[free], hessian[np.ix_(free, free)]
