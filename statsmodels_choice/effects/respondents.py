"""The importance of attributes to each respondent, and its mean."""

import numpy as np
import pandas as pd

from .._messages import count, listing, warn
from .._typing import Floats
from ..core.fit import Fit
from ..data.partitions.shuffle import is_dask
from ..exceptions import InferenceWarning
from .opt_out import OptOut
from .tastes import range_shares


def importances(fit: Fit, params: pd.DataFrame, opt_out: OptOut) -> pd.DataFrame:
    """Turn respondents' coefficients into shares of their summed ranges of utility."""
    params = params.compute() if is_dask(params) else params
    betas = params[fit.model.design.names].to_numpy(dtype=float, copy=True)
    if (money := fit.model.population.money) is not None:
        betas[:, money] = -1  # The others are in money already.
    return range_shares(fit.model, betas, opt_out).set_axis(params.index)


def weights_of(fit: Fit) -> Floats:
    """Return the weight of each respondent."""
    return np.concatenate(
        fit.model.source.each(lambda data, _: data.respondent_weights)
    )


def mean_importance(each: pd.DataFrame, weights: Floats) -> pd.Series:
    """Average over the respondents who have importances, and count the others."""
    known = each.notna().all(axis=1).to_numpy()
    if not known.any():
        raise ValueError(
            "No respondent has an estimate of every attribute, so none has "
            "importances. Use fewer terms, or HierarchicalBayesLogit."
        )
    if not known.all():
        warn(
            f"The mean leaves out {count((~known).sum(), 'respondent')} of "
            f"{len(each):,} ({listing(each.index[~known])}), whose part-worths are "
            "missing or all zero. HierarchicalBayesLogit estimates them for everyone.",
            InferenceWarning,
        )
    mean = np.average(each[known], axis=0, weights=weights[known])
    return pd.Series(mean, each.columns, name="importance")
