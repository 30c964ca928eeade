"""The nonparametric bootstrap over choice sets, respondents or clusters.

Each replicate draws as many units as the data have, with replacement, and refits from
the estimates, with each unit counted as often as it was drawn. The standard errors are
the standard deviations of the replicates' estimates, and the limits their α / 2 and
1 - α / 2 quantiles.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._core.fitted import FittedModel
from .._estimation import jobs
from .._estimation.sources import Units
from .._typing import Floats, Seed
from .._utils import plotting
from .._utils.messages import (
    check_alpha,
    check_count,
    check_option,
    explains_keywords,
    warn,
)
from .._utils.random import generator, streams
from ..exceptions import InferenceWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@explains_keywords
class BootstrapResults(NamedTuple):
    """Bootstrap estimates. As in statsmodels, it unpacks to ``mean, std, params``.

    Attributes
    ----------
    mean, std : Series
        The mean and standard deviation of the replicates that converged.
    params : DataFrame
        A row per replicate; NaN where a replicate had no finite optimum, and for a
        parameter that has no estimate.

    Examples
    --------
    Ten replicates keep the example quick; a report needs hundreds.

    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> res = model.fit()
    >>> replicates = res.bootstrap(nrep=10)
    >>> replicates.params.shape
    (10, 5)
    >>> limits = replicates.conf_int()
    """

    mean: pd.Series
    std: pd.Series
    params: pd.DataFrame

    @property
    def bse(self) -> pd.Series:
        """The bootstrap standard errors; the same as `std`."""
        return self.std

    @property
    def n_failed(self) -> int:
        """The number of replicates that had no finite optimum."""
        return int(self.params.isna().all(axis=1).sum())

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the replicates."""
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile limits of level ``1 - alpha``."""
        check_alpha(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(
            [0, 1], axis=1
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return columns ``mean``, ``se``, ``ci_lower`` and ``ci_upper``."""
        table = pd.concat([self.mean, self.std, self.conf_int(alpha)], axis=1)
        return table.set_axis(["mean", "se", "ci_lower", "ci_upper"], axis=1)

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        names: plotting.Names = None,
    ) -> Figure:
        """Plot the mean of the replicates and the percentile limits.

        The arguments are those of `ChoiceResults.plot_params`.
        """
        table = plotting.intervals(self.mean, self.conf_int(alpha))
        caption = f"Bootstrap mean and {plotting.level(alpha)} percentile limits"
        return plotting.plot_params({"": table}, caption, names, ax)

    def __repr__(self) -> str:
        head = f"Bootstrap: {len(self.params)} replicates, {self.n_failed} failed"
        return f"{head}\n{self.summary_frame()}"


def _units(fit: FittedModel, unit: str | None) -> Units:
    """Return what to resample: by default clusters, else respondents, else sets."""
    record = fit.record
    model = fit.model
    if record.details.two_way and unit in (None, "cluster"):
        raise ValueError(
            "Two-way clusters cannot be resampled. Fit with one way of clustering, or "
            "pass unit='set' or 'respondent'."
        )
    counts = {
        "cluster": record.n_clusters,
        "respondent": model.sample_stats.n_respondents,
    }
    usable = [name for name, n in counts.items() if n is not None and n > 1]
    if unit is not None:
        check_option("unit", unit, ("set", *counts))
    if unit == "set" and model.population.by_respondent and counts["respondent"]:
        raise ValueError(
            "A respondent's sets share their tastes, so they cannot be resampled one "
            "by one. Use unit='respondent'."
        )
    if unit not in (None, "set", *usable):
        need = "panel=" if unit == "respondent" else "cov_type='cluster'"
        raise ValueError(
            f"unit={unit!r} needs a fit with {need} and two or more {unit}s."
        )
    resampled = unit or [*usable, "set"][0]
    column = record.cluster_name if isinstance(record.cluster_name, str) else None
    clusters = column if record.clusters is None else record.clusters
    return model.source.units(resampled, clusters)


def bootstrap(
    fit: FittedModel,
    nrep: int,
    unit: str | None,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> BootstrapResults:
    """Refit to `nrep` resamples; see `ChoiceResults.bootstrap`."""
    check_count(nrep, "nrep", 2)
    if not fit.converged:
        raise ValueError(
            "The fit did not converge, so there is no estimate to bootstrap. See "
            "the notes in its summary."
        )
    model = fit.model
    units = _units(fit, unit)
    start = fit.params
    constraints = fit.constraints
    estimator = model.estimator
    nobs = model.sample_stats.n_sets

    def replicate(rng: np.random.Generator) -> Floats:
        """Return the estimates from one resample; NaN if it has no finite optimum."""
        if units.freq is not None:  # A set with a frequency stands for so many units.
            counts = rng.multinomial(nobs, units.freq / nobs)
        else:
            counts = np.bincount(rng.integers(units.n, size=units.n), minlength=units.n)
        estimate = estimator.estimate(units.resampled(counts), constraints, start)
        return estimate.params if estimate.converged else np.full(len(start), np.nan)

    n_jobs = n_jobs if model.source.in_memory else model.sample.job_count(n_jobs)
    rows = jobs.run(
        replicate, streams(generator(seed), nrep), n_jobs, "Bootstrap", progress
    )
    draws = pd.DataFrame(rows, columns=model.names)
    draws.loc[:, fit.no_estimate] = np.nan
    results = BootstrapResults(draws.mean(), draws.std(), draws)
    if results.n_failed:
        warn(
            f"{results.n_failed} of {nrep} replicates had no finite optimum (their "
            "data were separated, or left a term without variation). The rest "
            "understate the uncertainty. Against separation, use "
            "ConditionalLogitFirth.",
            InferenceWarning,
        )
    return results
