"""What a tree needs from the model in its nodes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._typing import ColumnLike, Floats, Ints, Mask, Table
from .scan import Judge, Terms
from .significance import Test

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
