"""Read the priors of the hierarchical Bayes logit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._keywords import refuse_unknown
from .._typing import ArrayLike, Floats
from ..core.arguments import parameter_vector
from ..data.reading.values import labelled_matrix
from ..estimation.linalg import inverse
from ..estimators.gibbs import Prior
from ..estimators.half_t import HalfTPrior


def _by_column(value: ArrayLike, names: list[str], role: str, default: float) -> Floats:
    if isinstance(value, int | float | np.number):
        value = np.full(len(names), value)
    return parameter_vector(
        value, names, f"priors[{role!r}]", np.full(len(names), default)
    )


def _scale(value: ArrayLike, names: list[str], df: float, diagonal: bool) -> Floats:
    variances = partial(_by_column, names=names, role="scale", default=df)
    if (scale := labelled_matrix(value, names, variances)) is None or inverse(
        scale
    ) is None:
        raise ValueError(
            "priors['scale'] must be positive numbers, or a symmetric positive "
            f"definite matrix with a row for each of the {len(names)} terms."
        )
    if diagonal and np.count_nonzero(scale) > len(names):
        raise ValueError("With correlated=False, priors['scale'] must be diagonal.")
    return scale


def read_priors(
    given: Mapping[str, Any] | None, names: list[str], n_traits: int, diagonal: bool
) -> Prior | HalfTPrior:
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
    if "df" not in given and "scale" not in given:
        return HalfTPrior(mean, float(precision), diagonal)
    scale = _scale(given.get("scale", df), names, df, diagonal)
    return Prior(mean, float(precision), float(df), scale, diagonal)
