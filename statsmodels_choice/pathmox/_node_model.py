"""What a tree needs from the model in its nodes, and the p-values of its tests.

`NodeModel` is implemented in `_glm`, `_glm_robust` and `_choice`, which state their
split tests. P-values are kept as logarithms, so that splits can be ranked even where
they underflow. `adjust_for_cuts` and `adjust_for_subsets` correct them for the search
within one variable; `_search` then corrects for the number of variables.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from .._typing import ColumnLike, Floats, Ints, Mask, Table
from ._scan import GainFunction, UnitTerms

# Smaller p-values are near underflow, and come from an expansion of the tail.
_SMALLEST_P = 1e-300
_SMALLEST_LOG_P = -690


class Test(NamedTuple):
    """A χ² statistic, or an F statistic if `df_resid` is finite."""

    statistic: float
    df: int
    df_resid: float = np.inf

    @property
    def log_p(self) -> float:
        """The log of the upper tail; zero if the test is not defined."""
        value = self.statistic
        a = self.df_resid / 2
        b = self.df / 2
        if not (value > 0 and b > 0 and a > 0):
            return 0.0
        if np.isinf(a):
            p = special.chdtrc(self.df, value)
            if p > _SMALLEST_P:
                return float(np.log(p))
            # The first term of the incomplete gamma function's continued fraction:
            # p ≈ x^b e^-x / (Γ(b) (x − b + 1)).
            x = value / 2
            return float(b * np.log(x) - x - special.gammaln(b) - np.log(x - b + 1))
        p = special.fdtrc(self.df, self.df_resid, value)
        if p > _SMALLEST_P:
            return float(np.log(p))
        # Likewise for the incomplete beta function:
        # p ≈ x^a (1 − x)^b / (a B(a, b) (1 − x (a + b) / (a + 1))).
        x = a / (a + b * value)
        lead = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
        return float(lead - np.log1p(-x * (a + b) / (a + 1)))

    @property
    def chi2(self) -> float:
        """The χ² statistic with about the same p-value."""
        if np.isinf(self.df_resid):
            return self.statistic
        log_p = self.log_p
        if log_p > _SMALLEST_LOG_P:
            return float(special.chdtri(self.df, np.exp(log_p)))
        return -2 * log_p


def adjust_for_cuts(test: Test, shares: list[Floats]) -> float:
    """Return the log p-value of the best of the cuts at these shares of the node.

    Neighbouring cuts give nearly the same statistic, so the probability that the
    maximum exceeds c is about that at the first cut plus the expected number of
    upward crossings. For a χ² on k degrees of freedom, with density f and tail Q,

        p = m Q(c) + c f(c) Σᵢ Δᵢ ν(√(c Δᵢ)),    Δᵢ = logit tᵢ₊₁ − logit tᵢ,
        ν(x) = (Φ(x/2) − ½) / (x/2) / ((x/2) Φ(x/2) + φ(x/2)).

    The tᵢ are the left child's shares, in m sequences: one for each placement of the
    missing values. ν is Siegmund's correction for discrete steps. Bonferroni's bound
    is used where it is smaller.
    """
    log_p = test.log_p
    k = test.df
    # c f(c) is largest at c = k; below that, p would fall with the statistic.
    c = max(test.chi2, k)
    log_q = Test(c, k).log_p

    gaps = np.concatenate([np.diff(special.logit(t)) for t in shares])
    gaps = gaps[gaps > 0]
    half_x = np.sqrt(c * gaps) / 2
    cdf = special.ndtr(half_x)
    density = np.exp(-(half_x**2) / 2) / np.sqrt(2 * np.pi)
    nu = (cdf - 0.5) / half_x / (half_x * cdf + density)

    # p = Q(c) (m + hazard Σ Δ ν), with hazard = c f(c) / Q(c).
    log_hazard = k / 2 * np.log(c / 2) - c / 2 - special.gammaln(k / 2) - log_q
    factor = len(shares) + np.exp(log_hazard) * (gaps @ nu)
    log_tail = max(log_p, log_q) if c == k else log_p
    bonferroni = log_p + np.log(sum(map(len, shares)))
    return float(min(log_tail + np.log(factor), bonferroni))


def adjust_for_subsets(test: Test, log_count: float, n_levels: int) -> float:
    """Return the log p-value of the best of exp(`log_count`) subsets of levels.

    It is the smaller of Bonferroni's bound and Scheffé's. The latter holds because no
    split gains more than a model for each level, which has df (n_levels − 1) degrees
    of freedom.
    """
    scheffe = Test(test.chi2, test.df * (n_levels - 1)).log_p
    bonferroni = test.log_p + log_count
    # Scheffé's bound stops at 1, and there could no longer rank the variables.
    if n_levels > 2 and scheffe < -1e-3:
        return min(bonferroni, scheffe)
    return bonferroni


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
    n_attempts: int  # How many of a variable's best splits to offer to `admits`.

    @property
    def refit(self) -> Refit[FitT] | None:
        """The exact test of a split; None if `screening_test` is exact already."""

    @property
    def placement_gains(self) -> GainFunction | None:
        """What places a significant split, if `split_gains` is a poor guide to that."""

    def values(self, name: ColumnLike) -> pd.Series:
        """Return a column's value for each unit."""

    def fit(self, units: Ints, parent: FitT | None = None) -> FitT:
        """Fit the model to some units; their parent's fit may serve as a start."""

    def obstacle(self, units: Ints, fit: FitT) -> str | None:
        """Say why a node cannot be tested, if it cannot."""

    def moments(self, units: Ints, parent: FitT, about: FitT) -> UnitTerms:
        """Return each unit's terms of the sums that screen a split.

        They are evaluated at the fit `about`, in coordinates that `parent` fixes.
        """

    def split_gains(
        self, parent: FitT, left: Floats, right: Floats
    ) -> tuple[Floats, Ints]:
        """Turn the children's sums into each split's gain and degrees of freedom."""

    def screening_test(self, units: Ints, parent: FitT, gain: float, df: int) -> Test:
        """Test a gain from `split_gains`."""

    def admits(self, units: Ints, left: Mask) -> bool:
        """Tell whether both children can be fitted."""

    def suspect_assumption(
        self,
        units: Ints,
        fit: FitT,
        moments: UnitTerms,
        left: Mask,
        gain: float,
        is_significant: Callable[[Test], bool],
    ) -> str | None:
        """Name a broken assumption on which a split's significance depends, if any."""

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

    def expand_to_rows(self, by_unit: Ints) -> pd.Series:
        """Repeat each unit's value on its rows of the estimation data."""
