"""The results of a mixed logit, and what they share with hierarchical Bayes."""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from .._base.results import ChoiceResults, PanelPredictions
from .._base.summary import SummaryContent
from .._base.tables import number
from .._core.fitted import Function, Model
from .._estimation import jobs
from .._estimation.population import IndividualPosterior
from .._estimation.record import FitRecord, required
from .._typing import Floats, Seed
from .._utils.messages import check_count, explains_keywords, warn
from .._utils.random import generator, streams
from ..exceptions import InferenceWarning
from .distributions import ZERO_BOUNDED
from .draws import quantiles, share_below
from .estimator import SimulatedLikelihood
from .population import MixingDistribution
from .prediction import SimulatedPopulation


class _Refit(NamedTuple):
    """What is kept of a refit with new draws."""

    params: Floats
    llf: float
    converged: bool


def _deviations(cov: Floats) -> Floats:
    return np.sqrt(np.diag(cov))


def _correlations(cov: Floats) -> Floats:
    sd = _deviations(cov)
    with np.errstate(invalid="ignore"):
        out = cov / np.outer(sd, sd)
    np.fill_diagonal(out, 1.0)
    return out.ravel()


class RandomTastes(PanelPredictions):
    """What the results of both models of random tastes offer."""

    @property
    def _population(self) -> SimulatedPopulation:
        return cast("SimulatedPopulation", self.model.core.population)

    def _labelled_matrix(self, values: Floats) -> pd.DataFrame:
        names = self._population.random_names
        return pd.DataFrame(np.reshape(values, (len(names), -1)), names, names)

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
class MixedLogitResults(RandomTastes, ChoiceResults):  # type: ignore[misc]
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
        covariates = self.core.mean_covariates
        moments, errors = self.core.with_errors(
            lambda params: np.concatenate(population.taste_moments(params, covariates))
        )
        mean, sd = moments.reshape(2, -1)
        mean_se, sd_se = errors.reshape(2, -1)
        index_mean, index_sd = population.index_moments(self.params, covariates)
        rows = []
        pairs = zip(population.columns, population.draw_distributions, strict=True)
        for k, distribution in pairs:
            # A taste is monotone in its index, so it shares the index's percentiles.
            standardized = (
                "triangular" if distribution == ZERO_BOUNDED else distribution
            )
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
        return table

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
        return self._individuals[0].copy()

    @property
    def individual_sd(self) -> pd.DataFrame:
        """The standard deviations about `individual_params`, given the estimates."""
        return self._individuals[1].copy()

    def simulation_noise(
        self,
        nrep: int = 0,
        *,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Tell how much the estimates would change with other draws.

        Parameters
        ----------
        nrep : int, default 0
            The number of refits with new draws. With 0, the noise is the first-order
            one that `fit` has measured; it misses jumps to other optima.
        seed : int, Generator or None, default 0
        n_jobs : int, optional
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        DataFrame
            By parameter, ``noise`` (a standard deviation), ``se`` and their ``ratio``.
            After refits, ``attrs["llf"]`` lists their log-likelihoods.
        """
        noise = required(self._record.details.simulation_error).noise
        refits = []
        if nrep != 0:
            check_count(nrep, "nrep (other than 0)", 2)
            refits = self._refit_with_new_draws(nrep, seed, n_jobs, progress)
            noise = np.std([refit.params for refit in refits], axis=0, ddof=1)
        table = pd.DataFrame({"noise": noise, "se": self.bse}, self.core.model.names)
        table["ratio"] = table["noise"] / table["se"].where(table["se"] > 0)
        table.attrs["llf"] = [refit.llf for refit in refits]
        return table

    def _refit_with_new_draws(
        self, nrep: int, seed: Seed, n_jobs: int | None, progress: bool | None
    ) -> list[_Refit]:
        """Refit `nrep` times from the estimates, and warn of any failure."""
        constraints = self.core.constraints
        start = self.core.params
        sample = self.core.model.sample
        population = self._population

        def refit_once(rng: np.random.Generator) -> _Refit:
            # The sample holds any proposals, so adaptive draws stay centred.
            estimator = SimulatedLikelihood(population.redrawn(rng))
            estimate = estimator.estimate(sample, constraints, start)
            return _Refit(estimate.params, estimate.optimum.value, estimate.converged)

        rngs = streams(generator(seed), nrep)
        refits = jobs.run(
            refit_once, rngs, sample.job_count(n_jobs), "Refits", progress
        )
        n_failed = sum(not refit.converged for refit in refits)
        if n_failed:
            warn(f"{n_failed} of {nrep} refits did not converge.", InferenceWarning)
        return refits

    def _report(self) -> SummaryContent:
        """Add the draws, their noise, and the tables of tastes and correlations."""
        report = super()._report()
        population = self._population
        sequence = population.draws.sequence.title()
        noise_in_se = self.simulation_noise()["ratio"].max()
        report.left = [("Draws:", f"{self.n_draws} {sequence}")]
        report.right = [("Max. Noise/SE:", f"{noise_in_se:.2f}")]

        table = self.distributions.drop(columns=["p5", "median", "p95"])
        rows = [
            [name, distribution, *map(number, moments), f"{positive:.3f}"]
            for name, distribution, *moments, positive in table.itertuples()
        ]
        header = ["", "distribution", "mean", "std err", "sd", "sd err", "share > 0"]
        report.tables["Random Tastes"] = [header, *rows]

        names = population.correlated
        if names:
            corr = self.random_corr.loc[names, names].to_numpy()
            se = self.random_corr_bse.loc[names, names].to_numpy()
            rows = [
                [f"{names[a]}, {names[b]}", number(corr[a, b]), number(se[a, b])]
                for a in range(len(names))
                for b in range(a)
            ]
            report.tables["Correlations"] = [["", "corr", "std err"], *rows]
        return report
