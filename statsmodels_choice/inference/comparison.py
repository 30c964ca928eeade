"""Compare models that need not be nested."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._keywords import explains_keywords
from .._messages import warn
from ..exceptions import InferenceWarning
from .lrtest import check_same_data


def _checked(results: list[Any]) -> float:
    """Refuse what cannot be compared; return the mean weight."""
    if not results or not all(hasattr(res, "_record") for res in results):
        raise TypeError("Pass the results of statsmodels_choice's fit(), one or more.")
    for res in results:
        res.llf  # noqa: B018  (results without a likelihood say why)
        check_same_data(results[0], res)
    if not all(res.converged for res in results):
        warn(
            "A fit did not converge, so the comparison may be wrong.", InferenceWarning
        )
    return results[0].model._facts.mean_weight or 1.0


def _adjusted_rho2(res: Any, unit: float) -> float:
    return 1 - (res.llf - unit * res.df_model) / res.llnull


@explains_keywords
def compare(results: Iterable[Any] | Mapping[str, Any]) -> pd.DataFrame:
    """Tabulate the fit of several models of the same choices.

    Parameters
    ----------
    results : list or dict of results
        The keys of a dict name the rows.

    Returns
    -------
    DataFrame
        Columns ``df_model``, ``llf``, ``rho2``, ``rho2_adj`` (1 - (llf - k)/llnull),
        ``aic``, ``bic``, ``n`` and ``converged``. Every BIC uses the same ``n``: the
        respondents if a model has latent classes, else the sets. Sampling weights
        are rescaled to a mean of one.
    """
    if not isinstance(results, Mapping):
        results = {
            f"{i}: {getattr(res, '_title', '')}": res
            for i, res in enumerate(results, 1)
        }
    unit = _checked(list(results.values()))
    n = min(res._n_independent for res in results.values())
    rows = [
        {
            "df_model": res.df_model,
            "llf": res.llf / unit,
            "rho2": res.prsquared,
            "rho2_adj": _adjusted_rho2(res, unit),
            "aic": 2 * res.df_model - 2 * res.llf / unit,
            "bic": np.log(n) * res.df_model - 2 * res.llf / unit,
            "n": n,
            "converged": res.converged,
        }
        for res in results.values()
    ]
    return pd.DataFrame(rows, list(results))


class NonnestedTestResult(NamedTuple):
    """The outcome of `nonnested_test`.

    Attributes
    ----------
    statistic : float
        The lead of the better model in adjusted ρ².
    pvalue : float
        A bound on the chance of such a lead if the other model were true.
    preferred : {"a", "b"}
    """

    statistic: float
    pvalue: float
    preferred: str


@explains_keywords
def nonnested_test(a: Any, b: Any) -> NonnestedTestResult:
    """Test whether the model that leads in adjusted ρ² could do so by chance.

    With a lead z of model 2 over model 1, p ≤ Φ(-√(-2 z llnull + k₂ - k₁)), as used
    by Bhat. Where the root does not exist the bound says nothing, and p is 1. Like a
    likelihood-ratio test it ignores clustering, and it warns under sampling weights.

    Parameters
    ----------
    a, b : results
        Two fits to the same choices, in either order.

    Returns
    -------
    NonnestedTestResult
    """
    unit = _checked([a, b])
    if a.model._facts.weighted:
        warn("With sampling weights the bound is only a rough guide.", InferenceWarning)
    lead = _adjusted_rho2(b, unit) - _adjusted_rho2(a, unit)
    behind, ahead = (a, b) if lead > 0 else (b, a)
    square = -2 * abs(lead) * a.llnull / unit + ahead.df_model - behind.df_model
    pvalue = float(stats.norm.sf(np.sqrt(square))) if square >= 0 else 1.0
    return NonnestedTestResult(float(abs(lead)), pvalue, "b" if lead > 0 else "a")
