"""Compare models that need not be nested.

With log-likelihood ℓ, null log-likelihood ℓ₀, k free parameters and n observations,

    ρ² = 1 - ℓ / ℓ₀                    AIC = 2 k - 2 ℓ
    adjusted ρ² = 1 - (ℓ - k) / ℓ₀     BIC = k log n - 2 ℓ.

Under sampling weights, ℓ and ℓ₀ are first divided by the mean weight. If model 1 is
true, the probability that model 2 leads it by more than z in adjusted ρ² is
asymptotically at most Φ(-√(-2 z ℓ₀ + k₂ - k₁)).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._core.fitted import FittedModel, Results, fit_of
from .._utils.messages import explains_keywords, warn
from ..exceptions import InferenceWarning
from .lrtest import check_same_data


def _comparable_fits(
    results: Iterable[Results], caller: str
) -> tuple[list[FittedModel], float]:
    """Refuse what cannot be compared; return the fits and their mean weight."""
    if hasattr(results, "core"):
        raise TypeError(f"{caller} takes a list or a dict of results.")
    fits = [fit_of(res, caller, segments=True) for res in results]
    if not fits:
        raise TypeError("Pass the results of statsmodels_choice's fit(), one or more.")
    for fit in fits:
        check_same_data(fits[0], fit)
    if not all(fit.converged for fit in fits):
        warn(
            "A fit did not converge, so the comparison may be wrong.", InferenceWarning
        )
    return fits, fits[0].model.sample_stats.mean_weight or 1.0


def _n_params(fit: FittedModel) -> float:
    """Return k; NaN for shares, which have no sample size to set it against."""
    return np.nan if fit.model.sample_stats.has_shares else fit.df_model


def adjusted_rho2(fit: FittedModel) -> float:
    """Return ρ² with a charge of one for each free parameter."""
    sample_stats = fit.model.sample_stats
    charge = (sample_stats.mean_weight or 1.0) * _n_params(fit)
    return 1 - (fit.llf - charge) / sample_stats.llnull


def _deviance(fit: FittedModel) -> float:
    """Return -2 llf, with sampling weights at a mean of one."""
    return -2 * fit.llf / (fit.model.sample_stats.mean_weight or 1.0)


def aic(fit: FittedModel) -> float:
    """Return Akaike's criterion."""
    return 2 * _n_params(fit) + _deviance(fit)


def bic(fit: FittedModel, n: int) -> float:
    """Return Schwarz's criterion for `n` independent observations."""
    return float(np.log(n) * _n_params(fit) + _deviance(fit))


@explains_keywords
def compare(results: Iterable[Results] | Mapping[str, Results]) -> pd.DataFrame:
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
        are rescaled to a mean of one. Shares have no sample size, so ``rho2_adj``,
        ``aic`` and ``bic`` are NaN for them.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> ids = {"groups": "individual", "alt": "mode"}
    >>> build = smc.ConditionalLogit.from_formula
    >>> small = build("choice ~ gc | 1", data, **ids).fit()
    >>> large = build("choice ~ gc | hinc", data, **ids).fit()
    >>> table = smc.compare({"cost": small, "cost and income": large})
    >>> table[["df_model", "llf", "aic", "bic"]].round(1)
                     df_model    llf    aic    bic
    cost                    4 -269.9  547.8  561.1
    cost and income         7 -255.7  525.5  548.9
    """
    if isinstance(results, Mapping):
        fits, mean_weight = _comparable_fits(results.values(), "compare")
        labels = list(results)
    else:
        fits, mean_weight = _comparable_fits(results, "compare")
        labels = [f"{i}: {fit.title}" for i, fit in enumerate(fits, 1)]
    n = min(fit.n_independent for fit in fits)
    rows = [
        {
            "df_model": fit.df_model,
            "llf": fit.llf / mean_weight,
            "rho2": 1 - fit.llf / fit.model.sample_stats.llnull,
            "rho2_adj": adjusted_rho2(fit),
            "aic": aic(fit),
            "bic": bic(fit, n),
            "n": n,
            "converged": fit.converged,
        }
        for fit in fits
    ]
    return pd.DataFrame(rows, labels)


class NonnestedTestResult(NamedTuple):
    """The outcome of `nonnested_test`.

    Attributes
    ----------
    statistic : float
        The lead of the better model in adjusted ρ².
    pvalue : float
        A bound on the probability of such a lead if the other model were true.
    preferred : {"a", "b"}
    """

    statistic: float
    pvalue: float
    preferred: str


@explains_keywords
def nonnested_test(a: Results, b: Results) -> NonnestedTestResult:
    """Test whether the model that leads in adjusted ρ² could do so by chance.

    With a lead z of model 2 over model 1, p ≤ Φ(-√(-2 z llnull + k₂ - k₁)), as used
    by Bhat. Where the root does not exist the bound says nothing, and p is 1. Like a
    likelihood-ratio test it ignores clustering, and it warns under sampling weights.
    It refuses shares, which have no sample size.

    Parameters
    ----------
    a, b : results
        Two fits to the same choices, in either order.

    Returns
    -------
    NonnestedTestResult

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> ids = {"groups": "individual", "alt": "mode"}
    >>> a = smc.ConditionalLogit.from_formula("choice ~ gc | 1", data, **ids).fit()
    >>> b = smc.ConditionalLogit.from_formula("choice ~ invc | 1", data, **ids).fit()
    >>> test = smc.nonnested_test(a, b)
    >>> print(test.preferred, test.pvalue < 0.001)
    a True
    """
    (fit_a, fit_b), mean_weight = _comparable_fits([a, b], "nonnested_test")
    sample_stats = fit_a.model.sample_stats
    sample_stats.require_sample_size(
        "nonnested_test", "Or fit a model that nests both, and use wald_test."
    )
    if sample_stats.weighted:
        warn("With sampling weights the bound is only a rough guide.", InferenceWarning)
    lead = adjusted_rho2(fit_b) - adjusted_rho2(fit_a)
    ahead = fit_b if lead > 0 else fit_a
    behind = fit_a if lead > 0 else fit_b
    square = -2 * abs(lead) * sample_stats.llnull / mean_weight
    square = square + ahead.df_model - behind.df_model
    pvalue = float(stats.norm.sf(np.sqrt(square))) if square >= 0 else 1.0
    return NonnestedTestResult(float(abs(lead)), pvalue, "b" if lead > 0 else "a")
