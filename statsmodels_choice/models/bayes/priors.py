"""Read the priors of the hierarchical Bayes logit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._keywords import refuse_unknown
from ..._typing import Floats
from ...estimation.gibbs import Prior
from ...estimation.linalg import inverse
from ..arguments import parameter_vector


def _by_column(value: Any, names: list[str], role: str, default: float) -> Floats:
    if isinstance(value, int | float | np.number):
        value = [value] * len(names)
    return parameter_vector(
        value, names, f"priors[{role!r}]", np.full(len(names), default)
    )


def _scale(value: Any, names: list[str], df: float, diagonal: bool) -> Floats:
    if isinstance(value, pd.DataFrame):
        value = value.reindex(index=names, columns=names)
    if np.ndim(value) == 2:
        scale = np.array(value, dtype=float)
    else:
        scale = np.diag(_by_column(value, names, "scale", df))
    square = scale.shape == (len(names),) * 2
    if not (square and np.allclose(scale, scale.T) and inverse(scale) is not None):
        raise ValueError(
            "priors['scale'] must be positive numbers, or a symmetric positive "
            "definite "
            f"matrix with a row for each of the {len(names)} terms."
        )
    if diagonal and np.count_nonzero(scale) > len(names):
        raise ValueError("With correlated=False, priors['scale'] must be diagonal.")
    return scale


def read_priors(given: Any, names: list[str], n_traits: int, diagonal: bool) -> Prior:
    """Fill in the defaults, and refuse a prior that is not proper."""
    given, k = {} if given is None else given, len(names)
    if not isinstance(given, Mapping):
        raise TypeError("priors must be a dict, as in {'df': 15, 'scale': 1.0}.")
    refuse_unknown(given, ("mean", "precision", "df", "scale"), "priors")
    df, precision = given.get("df", k + 3), given.get("precision", 0.01)
    for name, value, low in (("df", df, k - 1), ("precision", precision, 0)):
        if not (isinstance(value, int | float | np.number) and low < value < np.inf):
            raise ValueError(
                f"priors[{name!r}] must be a number above {low}, not {value!r}: the "
                "prior would not be a distribution."
            )
    mean = np.zeros((k, n_traits))
    mean[:, 0] = _by_column(given.get("mean", 0.0), names, "mean", 0.0)
    scale = _scale(given.get("scale", df), names, df, diagonal)
    return Prior(mean, float(precision), float(df), scale, diagonal)
