"""A log-likelihood around its maximum, as profiling sees it."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special
from statsmodels.base.model import LikelihoodModelResults

from ..._messages import check_alpha, listing, suggestion, warn
from ..._typing import Floats, Mask
from ...estimation.linalg import inverse
from ...estimation.optimizer import Optimum
from ...exceptions import InferenceWarning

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
