"""Predicted probabilities with delta-method errors."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

from .._keywords import explains_keywords
from .._messages import check_alpha
from .._typing import Floats


def critical_value(alpha: float, df: float) -> float:
    """Return the two-sided quantile of t; with infinite `df`, of the normal."""
    check_alpha(alpha)
    return float(stats.t.isf(alpha / 2, df))


def _changes(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Iterator[Floats]:
    """Yield a function's slope along each axis of the covariance.

    No Jacobian is stored, and no step depends on units.
    """
    size = np.sqrt(np.diag(cov))
    safe = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cov / safe / safe[:, None])
    axes = (vectors * np.sqrt(values.clip(0)) * size[:, None]).T
    room = np.minimum(params - bounds[0], bounds[1] - params)
    step = min(1e-4, *(room[size > 0] / size[size > 0] / 2), np.inf)
    for axis in axes:
        change = function(params + step * axis) - function(params - step * axis)
        yield change / (2 * step)


def delta_errors(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Return the standard errors of a vector function of the estimates."""
    if np.isnan(np.diag(cov)).any():
        raise ValueError(
            "Some parameters have no standard error, so this quantity has none. Hold "
            "them with fit(fixed=...), or remove their terms."
        )
    return np.sqrt(sum(change**2 for change in _changes(function, params, cov, bounds)))


def delta_covariance(
    function: Callable[[Floats], Floats],
    params: Floats,
    cov: Floats,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Return the covariance of a short vector function; NaN where it has none."""
    with np.errstate(all="ignore"):
        slopes = np.array(list(_changes(function, params, np.nan_to_num(cov), bounds)))
        moved = params + np.isnan(np.diag(cov)) * np.linspace(1, 2, len(params))
        slopes[:, function(moved) != function(params)] = np.nan
        return slopes.T @ slopes


@explains_keywords
class Prediction:
    """Predicted probabilities and their standard errors.

    Attributes
    ----------
    predicted, se : Series
        On the index of the data.
    """

    def __init__(self, predicted: pd.Series, se: pd.Series, df: float) -> None:
        self.predicted, self.se, self._df = predicted, se, df

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return limits of level ``1 - alpha``, mapped back from the logit scale."""
        p = self.predicted.to_numpy()
        spread = p * (1 - p)
        half = critical_value(alpha, getattr(self, "_df", np.inf)) * self.se.to_numpy()
        half /= np.where(spread > 0, spread, np.inf)
        limits = special.expit(special.logit(p)[:, None] + np.outer(half, [-1, 1]))
        return pd.DataFrame(limits, self.predicted.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        header = ["predicted", "se", "ci_lower", "ci_upper"]
        return pd.DataFrame(values, self.predicted.index, header)
