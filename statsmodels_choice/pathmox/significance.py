"""Log p-values that do not underflow, and their correction for the search."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Floats


class Test(NamedTuple):
    """A χ² statistic, or an F statistic if `df_resid` is finite."""

    statistic: float
    df: int
    df_resid: float = np.inf

    @property
    def log_p(self) -> float:
        """The log of the upper tail."""
        value, b, a = self.statistic, self.df / 2, self.df_resid / 2
        if not (value > 0 and b > 0 and a > 0):
            return 0.0
        if np.isinf(a):
            if (p := special.chdtrc(self.df, value)) > 1e-300:
                return float(np.log(p))
            x = value / 2
            return float(b * np.log(x) - x - special.gammaln(b) - np.log(x - b + 1))
        if (p := special.fdtrc(self.df, self.df_resid, value)) > 1e-300:
            return float(np.log(p))
        x = a / (a + b * value)
        lead = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
        return float(lead - np.log1p(-x * (a + b) / (a + 1)))

    @property
    def chi2(self) -> float:
        """The χ² statistic with about the same p-value."""
        if np.isinf(self.df_resid):
            return self.statistic
        log_p = self.log_p
        return (
            float(special.chdtri(self.df, np.exp(log_p)))
            if log_p > -690
            else -2 * log_p
        )


def adjust_for_cuts(test: Test, shares: list[Floats]) -> float:
    """Correct a log p-value for the best of the cuts at these shares of the node.

    Neighbouring cuts give nearly the same statistic, so the chance of a large maximum
    is that at the first cut plus the expected number of upward crossings, with
    Siegmund's correction for discrete steps. Bonferroni is used where it is smaller.
    """
    log_p, k = test.log_p, test.df
    c = max(test.chi2, k)
    gaps = np.concatenate([np.diff(special.logit(t)) for t in shares])
    half = np.sqrt(c * gaps[gaps > 0]) / 2
    normal, density = special.ndtr(half), np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    steps = gaps[gaps > 0] @ ((normal - 0.5) / half / (half * normal + density))
    # The log of c times the χ² density, over the χ² tail.
    hazard = k / 2 * np.log(c / 2) - c / 2 - special.gammaln(k / 2) - Test(c, k).log_p
    tail = max(log_p, Test(c, k).log_p) if c == k else log_p
    factor = len(shares) + np.exp(hazard) * steps
    return float(min(tail + np.log(factor), log_p + np.log(sum(map(len, shares)))))


def adjust_for_subsets(test: Test, log_count: float, n_levels: int) -> float:
    """Correct by Bonferroni, or by Scheffé's bound from a model for every level."""
    scheffe = Test(test.chi2, test.df * (n_levels - 1)).log_p
    bonferroni = test.log_p + log_count
    return min(bonferroni, scheffe) if n_levels > 2 and scheffe < -1e-3 else bonferroni
