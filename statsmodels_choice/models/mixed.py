"""The mixed logit, by maximum simulated likelihood."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._keywords import takes
from .._messages import check_count, check_option
from .._random import generator
from .._typing import Floats, Seed
from ..core.arguments import FitOptions
from ..core.interfaces import with_options
from ..data.blocks import Cohort
from ..estimation.task import Starts
from ..estimators.base import Estimator
from ..estimators.simulated import SimulatedLikelihood
from ..exceptions import ChoiceDataError
from ..populations import distributions
from ..populations import draws as qmc
from ..populations.continuous import Continuous
from ..results.base import ChoiceResultsWrapper
from ..results.mixed import MixedLogitResults
from ..rules.lookup import RuleLike, read_rule, saved_form
from ..rules.setting import Setting
from .base import PanelModel
from .fitting import LikelihoodChoiceModel, fitted

N_DRAWS = 500
MAX_CELLS = 2**28
"""The most numbers that the draws of one respondent may need at a time."""


@dataclass(frozen=True)
class MixedOptions(FitOptions):
    """The arguments of `MixedLogit.fit`."""

    n_draws: int = N_DRAWS
    draws: str = "sobol"
    n_starts: int = 1
    seed: Seed = 0
    progress: bool = False


class MixedLogit(PanelModel, LikelihoodChoiceModel):
    """A conditional logit whose coefficients vary over respondents.

    The likelihood of a respondent is the product of their logit probabilities,
    averaged over draws of their coefficients. Without ``panel``, each set is a
    respondent.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`. `from_formula` takes the options below too. Sampling
        weights must be constant within a respondent.
    random : dict or list
        Maps terms or columns to ``"normal"``, ``"lognormal"``,
        ``"negative lognormal"``, ``"uniform"`` or ``"triangular"``. A list means
        normal. The other coefficients are the same for everyone.
    correlated : bool or list of str, default False
        Whether the normal and lognormal coefficients are correlated, or which are.
    wtp_space : str, optional
        The cost column. Every other parameter then describes willingness to pay:
        utility is β_cost × (cost - Σ w x).
    rule : {"utility", "regret"} or Rule, default "utility"
        The decision rule; `Regret` has the other kinds of regret.

    Notes
    -----
    Parameters are named ``price`` (the mean) and ``sd.price``; for a lognormal they
    are those of the logarithm of its size. ``sd.`` is the standard deviation under
    every distribution: a uniform reaches √3 of them either way, a triangular √6.
    Correlated coefficients have a Cholesky factor instead, ``chol.time:price``.

    `loglikeobs` and `score_obs` have a row per respondent. ``res.model`` holds the
    draws of a fit; before one, the likelihood uses the default draws.

    References
    ----------
    Train, "Discrete choice methods with simulation".
    """

    results_class = MixedLogitResults

    def _configure(
        self,
        setting: Setting,
        random: distributions.Random = None,
        correlated: Iterable[str] | bool = False,
        wtp_space: str | None = None,
        rule: RuleLike = "utility",
        _draws: tuple[Any, ...] | None = None,
    ) -> Estimator:
        design = setting.design
        self.random = distributions.read_random(random, design)
        self.correlated = distributions.read_correlated(correlated, self.random, design)
        money = distributions.read_money(wtp_space, design)
        self.wtp_space = None if money is None else wtp_space
        tastes = Continuous(
            read_rule(rule).bind(setting), self.random, self.correlated, money
        )
        draws = (
            qmc.Draws(*_draws)
            if _draws
            else qmc.Draws.make("sobol", tastes.columns, N_DRAWS, generator(0))
        )
        self._tastes = tastes.with_draws(draws)
        # The points are saved with results, which then depend on no library's version.
        self._options |= {
            "random": self.random,
            "correlated": self.correlated,
            "rule": saved_form(rule),
            "_draws": tuple(draws),
        }
        return SimulatedLikelihood(self._tastes)

    def _with_draws(
        self, n: int, sequence: str, rng: np.random.Generator
    ) -> "MixedLogit":
        check_count(n, "n_draws", 1, qmc.MAX_DRAWS)
        check_option("draws", sequence, qmc.SEQUENCES)
        k, (rows, sets) = self._tastes.k, self._longest_panel()
        if (cells := n * (rows + k * (sets + k))) > MAX_CELLS:
            raise ChoiceDataError(
                f"{n:,} draws for a respondent with {sets:,} sets and {k} terms need "
                f"{cells:,} numbers at once; the limit is {MAX_CELLS:,}. Use fewer "
                "draws, or check that panel= identifies respondents."
            )
        draws = qmc.Draws.make(sequence, self._tastes.columns, n, rng)
        same = draws.salt == self._tastes.draws.salt
        if same and np.array_equal(draws.points, self._tastes.draws.points):
            return self
        return with_options(self, _draws=tuple(draws))

    def _longest_panel(self) -> tuple[int, int]:
        def longest(cohort: Cohort) -> Floats:
            sizes = np.zeros((2, len(cohort.people)))
            for run in cohort.runs():
                sizes[:, run.who] += np.outer([len(run.block.rows), 1], run.counts)
            return sizes.max(axis=1)

        found = self.core.sample.each(
            lambda part: np.max([*part.map(longest, True)], axis=0)
        )
        rows, sets = np.max(found, axis=0)
        return int(rows), int(sets)

    @takes(MixedOptions)
    def fit(self, options: MixedOptions) -> ChoiceResultsWrapper:
        """Maximise the simulated likelihood.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            The default is the logit's estimates, improved with a few of the draws.
        method, maxiter, disp, cov_type, cov_kwds, fixed, n_jobs, use_t, tol
            As in `ConditionalLogit.fit`. The sandwiches sum over respondents. On
            small data, `n_jobs` is the number of starts to run at once.
        n_draws : int, default 500
            Draws per respondent, up to 65,536. The summary says how much noise they
            leave.
        draws : {"sobol", "halton"}, default "sobol"
            Either is scrambled.
        n_starts : int, default 1
            Starts beyond the first are random, and the best end is kept.
        seed : int, Generator or None, default 0
            For the draws and the starts.
        progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        results
            See `MixedLogitResults`.
        """
        how, rng = options.search(), generator(options.seed)
        check_count(options.n_starts, "n_starts", 1)
        model = self._with_draws(options.n_draws, options.draws, rng)
        plan = Starts(options.n_starts, rng, options.progress, n_jobs=options.n_jobs)
        return fitted(model, how._replace(plan=plan), options)
