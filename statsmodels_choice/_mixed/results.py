"""The results of a mixed logit, and what they share with hierarchical Bayes."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from .._base.results import PanelPredictions
from .._base.summary import SummaryContent
from .._base.tables import number
from .._core.fitted import FittedModel, Function, Model
from .._estimation.population import IndividualPosterior
from .._estimation.record import FitRecord
from .._typing import Floats, Ints
from .._utils.labelled import labelled
from .._utils.messages import explains_keywords
from .distributions import ZERO_BOUNDED
from .draws import quantiles, share_below
from .noise_results import SimulatedResults
from .population import MixingDistribution
from .prediction import SimulatedPopulation


def _deviations(cov: Floats) -> Floats:
    return np.sqrt(np.diag(cov))


def _correlations(cov: Floats) -> Floats:
    sd = _deviations(cov)
    with np.errstate(invalid="ignore"):
        out = cov / np.outer(sd, sd)
    np.fill_diagonal(out, 1.0)
    return out.ravel()


def distribution_table(
    fit: FittedModel, population: MixingDistribution, positions: Ints
) -> pd.DataFrame:
    """Describe the random tastes of a population with a fit's `positions`."""
    covariates = fit.mean_covariates
    moments, errors = fit.with_errors(
        lambda params: np.concatenate(
            population.taste_moments(params[positions], covariates)
        )
    )
    mean, sd = moments.reshape(2, -1)
    mean_se, sd_se = errors.reshape(2, -1)
    index_mean, index_sd = population.index_moments(
        fit.estimates[positions], covariates
    )
    rows = []
    pairs = zip(population.columns, population.draw_distributions, strict=True)
    for k, distribution in pairs:
        # A taste is monotone in its index, so it shares the index's percentiles.
        standardized = "triangular" if distribution == ZERO_BOUNDED else distribution
        z = quantiles(standardized, np.array([0.05, 0.5, 0.95]))
        with np.errstate(over="ignore"):
            tastes = population.tastes(index_mean[:, None] + index_sd[:, None] * z)
        percentiles = np.sort(tastes[k])
        sign = population.taste_map.sign[k]
        if sign < 0 or population.taste_map.is_lognormal[k]:
            positive = float(sign > 0)
        elif index_sd[k]:  # By symmetry, P(index > 0) = P(z < mean / sd).
            positive = share_below(distribution, index_mean[k] / index_sd[k])
        else:
            positive = float(index_mean[k] > 0)
        rows.append([mean[k], mean_se[k], sd[k], sd_se[k], *percentiles, positive])
    header = ["mean", "mean_se", "sd", "sd_se", "p5", "median", "p95"]
    table = pd.DataFrame(rows, population.random_names, [*header, "share_positive"])
    table.insert(0, "distribution", population.random_distributions)
    return labelled(table)


def distribution_rows(table: pd.DataFrame) -> list[list[str]]:
    """Return a summary's table of a `distribution_table`."""
    table = table.drop(columns=["p5", "median", "p95"])
    rows = [
        [name, distribution, *map(number, moments), f"{positive:.3f}"]
        for name, distribution, *moments, positive in table.itertuples()
    ]
    return [["", "distribution", "mean", "std err", "sd", "sd err", "share > 0"], *rows]


def correlation_rows(
    fit: FittedModel, population: MixingDistribution, positions: Ints
) -> list[list[str]]:
    """Return a summary's table of the correlated tastes' correlations."""
    names = population.random_names
    corr, se = (
        values.reshape(len(names), -1)
        for values in fit.with_errors(
            lambda params: _correlations(population.covariance(params[positions]))
        )
    )
    correlated = [names.index(name) for name in population.correlated]
    rows = [
        [f"{names[a]}, {names[b]}", number(corr[a, b]), number(se[a, b])]
        for i, a in enumerate(correlated)
        for b in correlated[:i]
    ]
    return [["", "corr", "std err"], *rows]


class RandomTastes(PanelPredictions):
    """What the results of both models of random tastes offer."""

    @property
    def _population(self) -> SimulatedPopulation:
        return cast("SimulatedPopulation", self.model.core.population)

    def _labelled_matrix(self, values: Floats) -> pd.DataFrame:
        names = self._population.random_names
        return labelled(
            pd.DataFrame(np.reshape(values, (len(names), -1)), names, names)
        )

    def _of_covariance(self, function: Function) -> tuple[Floats, Floats]:
        """Estimate a function of the covariance of tastes; return it and its errors."""
        covariance = self._population.covariance
        return self.core.with_errors(lambda params: function(covariance(params)))

    @property
    def random_cov(self) -> pd.DataFrame:
        """The covariance of the random coefficients; of its logarithm if lognormal."""
        return self._labelled_matrix(self._of_covariance(np.ravel)[0])

    @property
    def random_cov_bse(self) -> pd.DataFrame:
        """The standard errors of `random_cov`."""
        return self._labelled_matrix(self._of_covariance(np.ravel)[1])

    @property
    def random_corr(self) -> pd.DataFrame:
        """The correlations that `random_cov` implies."""
        return self._labelled_matrix(self._of_covariance(_correlations)[0])

    @property
    def random_corr_bse(self) -> pd.DataFrame:
        """The standard errors of `random_corr`."""
        return self._labelled_matrix(self._of_covariance(_correlations)[1])

    @property
    def random_sd(self) -> pd.Series:
        """The standard deviations that `random_cov` implies."""
        return pd.Series(
            self._of_covariance(_deviations)[0], self._population.random_names
        )

    @property
    def random_sd_bse(self) -> pd.Series:
        """The standard errors of `random_sd`."""
        return pd.Series(
            self._of_covariance(_deviations)[1], self._population.random_names
        )


@explains_keywords
class MixedLogitResults(RandomTastes, SimulatedResults):  # type: ignore[misc]
    """The results of `MixedLogit`; see `ChoiceResults`.

    Attributes
    ----------
    n_draws : int
    """

    def __init__(self, model: Model, record: FitRecord) -> None:
        super().__init__(model, record)
        self.n_draws = self._population.n_draws

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._titled("Mixed")

    @property
    def _population(self) -> MixingDistribution:
        return cast("MixingDistribution", self.model.core.population)

    @property
    def distributions(self) -> pd.DataFrame:
        """The distribution of each random taste, in its own units even if lognormal.

        Columns are ``distribution``, ``mean``, ``mean_se``, ``sd``, ``sd_se``, the
        percentiles ``p5``, ``median`` and ``p95``, and ``share_positive``.
        """
        population = self._population
        return distribution_table(self.core, population, *population.member_positions)

    @cached_property
    def _individuals(self) -> list[pd.DataFrame]:
        """Each respondent's posterior means, and sds, from one pass over the data."""
        population = self._population
        shown = np.union1d(np.arange(population.k), population.columns)
        names = [population.rule.names[k] for k in shown]
        sd_names = [f"sd of column {k}" for k in shown]

        def means_and_sds(posterior: IndividualPosterior) -> Floats:
            means, sds = posterior.moments()
            return np.hstack([means[:, shown], sds[:, shown]])

        table = self.core.tabulate_posteriors(means_and_sds, [*names, *sd_names])
        renaming = dict(zip(sd_names, names, strict=True))
        return [table[names], table[sd_names].rename(columns=renaming)]

    @property
    def individual_params(self) -> pd.DataFrame:
        """Each respondent's mean tastes given their choices; in WTP space, WTP.

        The formula's columns come first, then any other random parameters and error
        components.
        """
        return labelled(self._individuals[0].copy())

    @property
    def individual_sd(self) -> pd.DataFrame:
        """The standard deviations about `individual_params`, given the estimates."""
        return labelled(self._individuals[1].copy())

    def _report(self) -> SummaryContent:
        """Add the draws, their noise, and the tables of tastes and correlations."""
        report = super()._report()
        population = self._population
        self._add_draws(report)
        report.tables["Random Tastes"] = distribution_rows(self.distributions)
        if population.correlated:
            report.tables["Correlations"] = correlation_rows(
                self.core, population, *population.member_positions
            )
        return report
