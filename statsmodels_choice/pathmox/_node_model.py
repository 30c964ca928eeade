"""What a tree needs from the model in its nodes, and the p-values of its tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from .._typing import ColumnLike, Floats, Ints, Mask, Table
from ._scan import Judge, Terms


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


FitT = TypeVar("FitT")


@dataclass
class Comparison(Generic[FitT]):
    """An exact test of larger models against smaller ones, and the larger's fits."""

    test: Test
    gain: float
    fits: list[FitT]


Refit = Callable[[Ints, FitT, Mask, list[FitT] | None], Comparison[FitT]]
"""Compares the children that a mask makes of some units with their parent's fit.

The fits of a like split's children, if given, may serve as starts.
"""


class NodeModel(Protocol[FitT]):
    """Fits one model to subsets of units, and screens their splits.

    A unit, such as a row or a respondent, is never divided. `units` are positions,
    and `left` marks those of them that go to the left child.
    """

    title: str
    test_name: str
    cov_type: str | None  # As `fit` takes it.
    unit: str  # A plural noun.
    names: list[str]  # Of the coefficients.
    sizes: Floats  # The frequency of each unit.
    n_tries: int  # How many of a variable's best splits to offer to `admits`.

    @property
    def refit(self) -> Refit[FitT] | None:
        """The exact test of a split; None if `rough_test` is exact already."""

    @property
    def locate(self) -> Judge | None:
        """What places a significant split, if `judge` is a poor guide to that."""

    def values(self, name: ColumnLike) -> pd.Series:
        """Return a column's value for each unit."""

    def fit(self, units: Ints, parent: FitT | None = None) -> FitT:
        """Fit the model to some units; their parent's fit may serve as a start."""

    def obstacle(self, units: Ints, fit: FitT) -> str | None:
        """Say why a node cannot be tested, if it cannot."""

    def moments(self, units: Ints, parent: FitT, about: FitT) -> Terms:
        """Return each unit's terms of the sums that screen a split."""

    def judge(self, parent: FitT, left: Floats, right: Floats) -> tuple[Floats, Ints]:
        """Turn the children's sums into each split's gain and degrees of freedom."""

    def rough_test(self, units: Ints, parent: FitT, gain: float, df: int) -> Test:
        """Test a gain from `judge`."""

    def admits(self, units: Ints, left: Mask) -> bool:
        """Tell whether both children can be fitted."""

    def doubt(
        self,
        units: Ints,
        fit: FitT,
        moments: Terms,
        left: Mask,
        gain: float,
        holds: Callable[[Test], bool],
    ) -> str | None:
        """Name a broken assumption without which a split's test no longer `holds`."""

    def coefficient_tests(self, units: Ints, left: Mask, method: str) -> list[Test]:
        """Test whether each coefficient differs between the children."""

    def notes(self, fit: FitT) -> list[str]:
        """Say what is unusual about a fit."""

    def params(self, fit: FitT) -> Floats:
        """Return the coefficients, with NaN for those that cannot be estimated."""

    def result(self, units: Ints, fit: FitT) -> LikelihoodModelResults:
        """Return the results that users see."""

    def loss(self, units: Ints, fit: FitT) -> float:
        """Return the deviance of a fit on other units."""

    def predict(
        self,
        data: Table | None,
        leaves: pd.Series,
        fits: Mapping[int, FitT],
        **keywords: ColumnLike,
    ) -> pd.Series:
        """Predict each row by its leaf's fit."""

    def spread(self, by_unit: Ints) -> pd.Series:
        """Put a value per unit on the estimation rows."""
