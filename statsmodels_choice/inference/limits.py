"""Wald limits, on a scale that respects each parameter's bounds."""

import numpy as np
from scipy import special

from .._typing import Floats
from ..core.fit import Fit
from .prediction import critical_value


def wald_limits(fit: Fit, alpha: float) -> Floats:
    """Return the lower and upper limits (P, 2)."""
    population = fit.model.population
    params = fit.at
    se = np.where(fit.no_estimate, np.nan, np.sqrt(np.diag(fit.record.cov)))
    steps = np.outer(se, [-1, 1]) * critical_value(alpha, fit.df)
    limits, (lower, upper) = params[:, None] + steps, population.bounds
    for i in np.flatnonzero(np.isfinite(upper - lower) & (se > 0)):
        width = upper[i] - lower[i]
        share = (params[i] - lower[i]) / width
        moves = steps[i] / (width * share * (1 - share))
        limits[i] = lower[i] + width * special.expit(special.logit(share) + moves)
    # A respondent's own estimate has the tastes' variance plus a constant for its
    # error. As in any one-way layout, the logarithm of that sum is nearly normal.
    relative = np.sqrt(2 / population.setting.n_people)
    for i in np.flatnonzero(population.spreads & (se > 0)):
        total = max(2 * params[i] * se[i] / relative, params[i] ** 2)
        variances = params[i] ** 2 + total * np.expm1(2 * params[i] * steps[i] / total)
        limits[i] = np.sqrt(variances.clip(0))
    return np.clip(limits, fit.limits.lower[:, None], fit.limits.upper[:, None])
