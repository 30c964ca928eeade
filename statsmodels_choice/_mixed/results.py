"""The results of a mixed logit."""

from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from .._base.results import ChoiceResults, PanelPredictions, _correlations, _deviations
from .._base.summary import SummaryContent
from .._base.tables import number
from .._core.fitted import Function, Model
from .._estimation import jobs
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


class RandomTastes(PanelPredictions):
    """What the results of both models of random tastes offer."""

    @property
    def _tastes(self) -> SimulatedPopulation:
        return cast("SimulatedPopulation", self.model.core.population)

    def _square(self, values: Floats) -> pd.DataFrame:
        names = self._tastes.random_names
        return pd.DataFrame(np.reshape(values, (len(names), -1)), names, names)

    def _moments(self, function: Function) -> tuple[Floats, Floats]:
        """Estimate a function of the covariance of tastes; return it and its errors."""
        return self.core.with_errors(lambda at: function(self._tastes.covariance(at)))

    @property
    def random_cov(self) -> pd.DataFrame:
        """The covariance of the random coefficients; of its logarithm if lognormal."""
        return self._square(self._moments(np.ravel)[0])

    @property
    def random_cov_bse(self) -> pd.DataFrame:
        """The standard errors of `random_cov`."""
        return self._square(self._moments(np.ravel)[1])

    @property
    def random_corr(self) -> pd.DataFrame:
        """The correlations that `random_cov` implies."""
        return self._square(self._moments(_correlations)[0])

    @property
    def random_corr_bse(self) -> pd.DataFrame:
        """The standard errors of `random_corr`."""
        return self._square(self._moments(_correlations)[1])

    @property
    def random_sd(self) -> pd.Series:
        """The standard deviations that `random_cov` implies."""
        return pd.Series(self._moments(_deviations)[0], self._tastes.random_names)

    @property
    def random_sd_bse(self) -> pd.Series:
        """The standard errors of `random_sd`."""
        return pd.Series(self._moments(_deviations)[1], self._tastes.random_names)


@explains_keywords
class MixedLogitResults(RandomTastes, ChoiceResults):
    """The results of `MixedLogit`; see `ChoiceResults`.

    Attributes
    ----------
    n_draws : int
    """

    def __init__(self, model: Model, record: FitRecord) -> None:
        super().__init__(model, record)
        self.n_draws = self._tastes.n_draws

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._titled("Mixed")

    @property
    def _tastes(self) -> MixingDistribution:
        return cast("MixingDistribution", self.model.core.population)

    @property
    def distributions(self) -> pd.DataFrame:
        """How each random taste is spread, in its own units also if it is lognormal.

        Columns are ``distribution``, ``mean``, ``mean_se``, ``sd``, ``sd_se``, the
        percentiles ``p5``, ``median`` and ``p95``, and ``share_positive``.
        """
        tastes, traits, rows = self._tastes, self.core.mean_covariates, []
        both = self.core.with_errors(
            lambda p: np.concatenate(tastes.moments(p, traits))
        )
        value, se = (part.reshape(2, -1) for part in both)
        means, sds = tastes.indices(self.params, traits)
        levels = np.array([0.05, 0.5, 0.95])
        for k, shape in zip(tastes.columns, tastes.draw_distributions, strict=True):
            mean, sd, sign = means[k], sds[k], tastes.taste_map.sign[k]
            standard = quantiles(
                "triangular" if shape == ZERO_BOUNDED else shape, levels
            )
            with np.errstate(over="ignore"):
                cuts = np.sort(
                    tastes.tastes(means[:, None] + sds[:, None] * standard)[k]
                )
            positive = share_below(shape, mean / sd) if sd else float(mean > 0)
            if sign < 0 or tastes.taste_map.logged[k]:
                positive = float(sign > 0)
            rows.append([value[0, k], se[0, k], value[1, k], se[1, k], *cuts, positive])
        header = ["mean", "mean_se", "sd", "sd_se", "p5", "median", "p95"]
        table = pd.DataFrame(rows, list(tastes.random), [*header, "share_positive"])
        table.insert(0, "distribution", list(tastes.random.values()))
        return table

    @cached_property
    def _individuals(self) -> list[pd.DataFrame]:
        names = self.core.model.design.names
        k, sds = len(names), [f"sd of column {i}" for i in range(len(names))]
        both = self.core.tabulate_posteriors(
            lambda posterior: np.hstack([part[:, :k] for part in posterior.moments()]),
            [*names, *sds],
        )
        return [
            both[names],
            both[sds].rename(columns=dict(zip(sds, names, strict=True))),
        ]

    @property
    def individual_params(self) -> pd.DataFrame:
        """Each respondent's mean tastes given their choices; in WTP space, WTP."""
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
        model, noise, llfs = (
            self.core.model,
            required(self._record.details.simulation_error).noise,
            [],
        )
        if nrep != 0:
            check_count(nrep, "nrep (other than 0)", 2)
            limits = self.core.constraints
            start = self.core.params
            sample = model.sample
            tastes = self._tastes

            def refit(rng: np.random.Generator) -> tuple[Floats, float, bool]:
                other = SimulatedLikelihood(tastes.redrawn(rng))
                end = other.estimate(sample, limits, start)
                return end.params, end.optimum.value, end.converged

            draws = streams(generator(seed), nrep)
            ends = jobs.run(refit, draws, sample.job_count(n_jobs), "Refits", progress)
            if failed := sum(not end[2] for end in ends):
                warn(f"{failed} of {nrep} refits did not converge.", InferenceWarning)
            noise = np.std([end[0] for end in ends], axis=0, ddof=1)
            llfs = [end[1] for end in ends]
        table = pd.DataFrame({"noise": noise, "se": self.bse}, model.names)
        table["ratio"] = table["noise"] / table["se"].where(table["se"] > 0)
        table.attrs["llf"] = llfs
        return table

    def _report(self) -> SummaryContent:
        report, tastes = super()._report(), self._tastes
        report.left = [("Draws:", f"{self.n_draws} {tastes.draws.sequence.title()}")]
        report.right = [
            ("Max. Noise/SE:", f"{self.simulation_noise()['ratio'].max():.2f}")
        ]
        shown = self.distributions.drop(columns=["p5", "median", "p95"])
        rows = [
            [name, kind, *map(number, values), f"{positive:.3f}"]
            for name, kind, *values, positive in shown.itertuples()
        ]
        header = ["", "distribution", "mean", "std err", "sd", "sd err", "share > 0"]
        report.tables["Random Tastes"] = [header, *rows]
        if names := tastes.correlated:
            corr, se = self.random_corr, self.random_corr_bse
            report.tables["Correlations"] = [["", "corr", "std err"]] + [
                [f"{a}, {b}", number(corr.loc[a, b]), number(se.loc[a, b])]
                for i, a in enumerate(names)
                for b in names[:i]
            ]
        return report
