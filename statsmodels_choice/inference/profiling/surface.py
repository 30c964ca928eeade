"""A log-likelihood around its maximum, as profiling sees it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._messages import check_alpha, listing, suggestion, warn
from ..._typing import Floats, Mask
from ...estimation.covariance import SANDWICHES
from ...estimation.linalg import inverse
from ...estimation.optimizer import Optimum
from ...estimation.task import Search
from ...exceptions import InferenceWarning

# A gain in log-likelihood below this is no news.
_NEGLIGIBLE = 1e-3


class Point(NamedTuple):
    """A constrained maximum; the value is NaN if it could not be found."""

    params: Floats
    value: float


class Surface:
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
    analytic : bool
        Whether the score and the Hessian are exact to rounding.
    df : float
        The degrees of freedom of t, or infinity for the normal.
    """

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
    analytic = False
    df = np.inf
    unit = 1.0
    _higher: Point | None = None

    def evaluate(self, theta: Floats, order: int) -> list[Any]:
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

    def climb(self, held: Floats, start: Floats) -> Point:
        """Maximise over the free parameters that are NaN in `held`."""
        held = np.where(self.free, held, self.params)
        params, end = self._climb(held, np.clip(start, self.lower, self.upper))
        if end.exhausted or not np.isfinite(end.value):
            return Point(params, np.nan)
        best = (
            self._higher.value if self._higher else self.value + _NEGLIGIBLE * self.unit
        )
        if end.value > best:
            self._higher = Point(params, end.value)
        return Point(params, end.value)

    def _move_to(self, params: Floats, value: float, quiet: bool = False) -> None:
        """Adopt a polished maximum."""
        if value > self.value + _NEGLIGIBLE * self.unit and not quiet:
            warn(
                f"Profiling found a higher likelihood than the fit, by "
                f"{value - self.value:.4g}, at {self._describe(params)}. The limits "
                "refer to that point. Fit again from there.",
                InferenceWarning,
            )
        self.params, self.value = params, value

    def _describe(self, params: Floats) -> str:
        return ", ".join(
            f"{n} = {v:.6g}" for n, v in zip(self.index, params, strict=True)
        )

    def report(self) -> None:
        """Warn if a profile passed above the maximum."""
        if (point := self._higher) is not None:
            self._higher = None
            warn(
                f"Profiling found a higher likelihood than the fit, by "
                f"{point.value - self.value:.4g}, at {self._describe(point.params)}. "
                "The fit is a local optimum and the limits are not valid. Fit again "
                "from there.",
                InferenceWarning,
            )

    def position(self, name: Any) -> int:
        """Find a parameter by its name or position."""
        names = list(self.index)
        if name in names:
            return names.index(name)
        if isinstance(name, int | np.integer) and 0 <= name < len(names):
            return int(name)
        raise ValueError(f"{name!r} is not a parameter. {suggestion(name, names)}")

    def free_position(self, name: Any) -> int:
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
        if model is not None and robust is not None:
            return float(
                direction @ model @ direction / (direction @ robust @ direction)
            )
        return self._typical_inflation(positions)

    def _typical_inflation(self, positions: list[int]) -> float:
        model, robust = np.diag(self.cov), np.diag(np.asarray(self.robust_cov))
        known = (model > 0) & (robust > 0)
        remedy = (
            "scaled by the other parameters' mean ratio" if known.any() else "unscaled"
        )
        warn(
            f"{listing(self.index[positions])} has no robust variance, so its profile "
            f"is {remedy}.",
            InferenceWarning,
        )
        return (
            float(np.mean(robust[known] / model[known])) if known.any() else self.unit
        )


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
            if end.value > self.value + _NEGLIGIBLE * self.unit:
                self._move_to(params, end.value)
        if res.cov_type in SANDWICHES:
            self.robust_cov = record.cov
        if res.use_t:
            self.df = getattr(res, "df_resid_inference", res.df_resid)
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
