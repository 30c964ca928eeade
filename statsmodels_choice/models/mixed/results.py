"""The results of a mixed logit."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._keywords import explains_keywords
from ..._messages import check_count, warn
from ..._random import generator, streams
from ..._typing import Floats, Ints, Seed
from ...effects.tastes import warn_of_random_cost
from ...estimation import jobs
from ...estimation.task import Search
from ...exceptions import InferenceWarning
from ...inference.prediction import delta_covariance
from ...kernels import draws as qmc
from ...results.tables import number
from ..panel import PanelPredictions
from ..results import ChoiceResults
from .population import RandomTastes


@explains_keywords
class MixedLogitResults(RandomTastes, PanelPredictions, ChoiceResults):
    """The results of `MixedLogit`; see `ChoiceResults`.

    Attributes
    ----------
    n_draws : int
    """

    _title = "Mixed Logit"
    _method = "Simulated ML"

    def __init__(self, model: Any, record: Any) -> None:
        super().__init__(model, record)
        self.n_draws = model._n_draws

    def _estimated(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Return a function of the estimates, and its covariance (NaN if unknown)."""
        cov, bounds = self._known_cov, self.model._bounds()
        return function(self.params), delta_covariance(
            function, self.params, cov, bounds
        )

    def _moments(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        covariance = self.model._layout.covariance
        value, cov = self._estimated(lambda params: function(covariance(params)))
        return value, np.sqrt(np.diag(cov))

    def _coefficients(self, cost: int | None = None) -> list[tuple[Floats, Floats]]:
        model, layout = self.model, self.model._layout
        if cost is not None and cost == layout.mixing.money:
            others = np.arange(layout.k) != cost
            return [
                self._estimated(lambda p: np.where(others, layout.moments(p)[0], -1))
            ]
        if cost is not None and layout.moments(self.params)[1][cost] > 0:
            warn_of_random_cost(model.exog_names[cost])
        return [self._estimated(layout.mean_coefficients)]

    @property
    def distributions(self) -> pd.DataFrame:
        """How each random taste is spread, in its own units also if it is lognormal.

        Columns are ``distribution``, ``mean``, ``mean_se``, ``sd``, ``sd_se``, the
        percentiles ``p5``, ``median`` and ``p95``, and ``share_positive``.
        """
        layout, rows = self.model._layout, []
        value, cov = self._estimated(lambda p: np.concatenate(layout.moments(p)))
        value, se = value.reshape(2, -1), np.sqrt(np.diag(cov)).reshape(2, -1)
        spreads = np.sqrt(np.diag(layout.covariance(self.params)))
        for k, shape, sd in zip(layout.columns, layout.shapes, spreads, strict=True):
            mean, sign = self.params[k], layout.mixing.sign[k]
            cuts = mean + sd * qmc.quantiles(shape, np.array([0.05, 0.5, 0.95]))
            positive = qmc.share_below(shape, mean / sd) if sd else float(mean > 0)
            if sign:
                with np.errstate(over="ignore"):
                    cuts, positive = np.sort(sign * np.exp(cuts)), float(sign > 0)
            rows.append([value[0, k], se[0, k], value[1, k], se[1, k], *cuts, positive])
        header = ["mean", "mean_se", "sd", "sd_se", "p5", "median", "p95"]
        table = pd.DataFrame(rows, list(self.model.random), [*header, "share_positive"])
        table.insert(0, "distribution", list(self.model.random.values()))
        return table

    @cached_property
    def _individuals(self) -> list[pd.DataFrame]:
        model, data = self.model, self.model._data
        n = model._posterior_size(data, self.params)
        tastes = model._taste_draws(self.params, n)
        centre = np.median(tastes, axis=1)
        gaps = tastes.T - centre

        def moments(people: Ints, weights: Floats) -> Floats:
            mean = weights @ gaps
            sd = np.sqrt((weights @ gaps**2 - mean**2).clip(0))
            return np.array([centre + mean, sd])

        draws = model._population(self.params, n)
        both = np.concatenate(model._posteriors(data, draws, moments), axis=1)
        names = model._spec.design.names
        return [pd.DataFrame(part, data.people.labels, names) for part in both]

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
        progress: bool = False,
    ) -> pd.DataFrame:
        """Tell how much the estimates would change with other draws.

        Parameters
        ----------
        nrep : int, default 0
            The number of refits with new draws. With 0, the noise is the first-order
            one that `fit` has measured; it misses jumps to other optima.
        seed : int, Generator or None, default 0
        n_jobs : int, optional
        progress : bool, default False

        Returns
        -------
        DataFrame
            By parameter, ``noise`` (a standard deviation), ``se`` and their ``ratio``.
            After refits, ``attrs["llf"]`` lists their log-likelihoods.
        """
        model, noise, llfs = self.model, self._record.extras["noise"], []
        if nrep != 0:
            check_count(nrep, "nrep (other than 0)", 2)
            start = self._record.held, self.params, Search(explain=False)
            n_draws, sequence = self.n_draws, model._draws.sequence

            def refit(rng: np.random.Generator) -> tuple[Floats, float, bool]:
                other = model._with_draws(n_draws, sequence, rng)
                end = other._estimate(other._sample, *start)
                return end.params, end.optimum.value, end.converged

            draws, n_jobs = (
                streams(generator(seed), nrep),
                model._sample.job_count(n_jobs),
            )
            ends = jobs.run(refit, draws, n_jobs, "Refits", progress)
            if failed := sum(not end[2] for end in ends):
                warn(f"{failed} of {nrep} refits did not converge.", InferenceWarning)
            noise = np.std([end[0] for end in ends], axis=0, ddof=1)
            llfs = [end[1] for end in ends]
        table = pd.DataFrame({"noise": noise, "se": self.bse}, model.exog_names)
        table["ratio"] = table["noise"] / table["se"].where(table["se"] > 0)
        table.attrs["llf"] = llfs
        return table

    def t_test_pairwise(self, term_name: str, *args: Any, **kwargs: Any) -> Any:
        """Compare the mean coefficients of a term's levels; see `ChoiceResults`."""
        positions = self.model._spec.design.positions().get(term_name, [])
        if self.model._layout.mixing.sign[positions].any():
            raise NotImplementedError(
                f"The parameters of {term_name!r} are logarithms, so their differences "
                "are not differences between levels. Use part_worths."
            )
        return super().t_test_pairwise(term_name, *args, **kwargs)

    @property
    def notes(self) -> list[str]:
        """The remarks that the summary prints."""
        notes, model = super().notes, self.model
        if model.wtp_space is not None:
            notes.append(
                f"Terms other than {model.wtp_space!r} are willingness to pay."
            )
        if model._layout.mixing.sign.any():
            notes.append("A lognormal's parameters describe the logarithm of its size.")
        return notes

    def _more_facts(self) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        draws = f"{self.n_draws} {self.model._draws.sequence.title()}"
        ratio = self.simulation_noise()["ratio"].max()
        return [("Draws:", draws)], [("Max. Noise/SE:", f"{ratio:.2f}")]

    def _extra_tables(self) -> dict[str, list[list[str]]]:
        shown = self.distributions.drop(columns=["p5", "median", "p95"])
        rows = [
            [name, kind, *map(number, values), f"{positive:.3f}"]
            for name, kind, *values, positive in shown.itertuples()
        ]
        header = ["", "distribution", "mean", "std err", "sd", "sd err", "share > 0"]
        tables = {"Random Tastes": [header, *rows]}
        if names := self.model.correlated:
            corr, se = self.random_corr, self.random_corr_bse
            tables["Correlations"] = [["", "corr", "std err"]] + [
                [f"{a}, {b}", number(corr.loc[a, b]), number(se.loc[a, b])]
                for i, a in enumerate(names)
                for b in names[:i]
            ]
        return tables
