"""What the results of any simulated likelihood say about its draws."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from .._base.results import ChoiceResults
from .._base.summary import SummaryContent
from .._estimation import jobs
from .._estimation.record import required
from .._typing import Floats, Seed
from .._utils.messages import check_count, explains_keywords, warn
from .._utils.random import generator, streams
from ..exceptions import InferenceWarning
from .drawn import DrawnPopulation
from .search import SimulatedSearch


class _Refit(NamedTuple):
    """What is kept of a refit with new draws."""

    params: Floats
    llf: float
    converged: bool


@explains_keywords
class SimulatedResults(ChoiceResults):
    """Results whose likelihood is simulated."""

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
        estimator = cast("SimulatedSearch", self.core.model.estimator)

        def refit_once(rng: np.random.Generator) -> _Refit:
            # The sample holds any proposals, so adaptive draws stay centred.
            redrawn = estimator.with_draws(estimator.population.redrawn(rng).draws)
            estimate = redrawn.estimate(sample, constraints, start)
            return _Refit(estimate.params, estimate.optimum.value, estimate.converged)

        rngs = streams(generator(seed), nrep)
        refits = jobs.run(
            refit_once, rngs, sample.job_count(n_jobs), "Refits", progress
        )
        n_failed = sum(not refit.converged for refit in refits)
        if n_failed:
            warn(f"{n_failed} of {nrep} refits did not converge.", InferenceWarning)
        return refits

    def _add_draws(self, report: SummaryContent) -> None:
        """Add the draws and their noise to a summary."""
        population = cast("DrawnPopulation", self.core.model.population)
        sequence = population.draws.sequence.title()
        noise_in_se = self.simulation_noise()["ratio"].max()
        report.left = [*report.left, ("Draws:", f"{population.n_draws} {sequence}")]
        report.right = [*report.right, ("Max. Noise/SE:", f"{noise_in_se:.2f}")]
