"""Predicted probabilities with delta-method errors."""

import numpy as np
import pandas as pd
from scipy import special, stats

from .._keywords import explains_keywords
from .._messages import check_alpha


def critical_value(alpha: float, df: float) -> float:
    """Return the two-sided quantile of t; with infinite `df`, of the normal."""
    check_alpha(alpha)
    return float(stats.t.isf(alpha / 2, df))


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
