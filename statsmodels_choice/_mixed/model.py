"""The mixed logit, by maximum simulated likelihood."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._base.model import LikelihoodChoiceModel, PanelModel, fit_and_wrap, fitting_bar
from .._base.results import ChoiceResultsWrapper
from .._core.arguments import FitOptions
from .._core.fitted import with_options
from .._core.fitting import read_constraints, read_start
from .._data.blocks import PanelBatch
from .._estimation.estimator import Estimator, Search, Starts
from .._estimation.record import required
from .._rules.base import Setting
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._typing import Floats, Seed
from .._utils.messages import check_count, check_option, deferred_warnings, takes, warn
from .._utils.random import generator
from .._utils.threads import n_workers
from ..exceptions import ChoiceDataError, InferenceWarning
from . import distributions, simulation_error
from .draws import MAX_DRAWS, SEQUENCES, Draws
from .estimator import ROUGH_DRAWS, AdaptiveLikelihood, SimulatedLikelihood
from .population import SHARP, MixingDistribution
from .results import MixedLogitResults

N_DRAWS, ADAPTIVE_DRAWS, _ROUNDS = 500, 512, 4
MAX_CELLS = 2**28
"""The most numbers that the draws of one respondent may need at a time."""
# Unasked, draws grow to no more than this, or than these draws × rows × terms.
_MOST_DRAWS, _MOST_WORK, _SMALL_WORK = 2**13, 1.2e9, 5e6
# A censored taste bends over this much utility, which moves its mean by about 1e-4.
_CORNER = 0.02


@dataclass(frozen=True)
class MixedOptions(FitOptions):
    """The arguments of `MixedLogit.fit`."""

    n_draws: int | None = None
    draws: str = "adaptive"
    n_starts: int = 1
    seed: Seed = 0
    progress: bool | None = None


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
        ``"negative lognormal"``, ``"censored normal"``,
        ``"negative censored normal"``, ``"uniform"``, ``"triangular"`` or
        ``"zero-bounded triangular"``. A list means normal. The other coefficients are
        the same for everyone.
    covariates : str or array_like, optional
        Respondents' traits that shift the mean of each random coefficient: a formula
        such as ``"income + age"`` or, with arrays, a row for each row of `exog`.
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
    Correlated coefficients have a Cholesky factor instead, ``chol.time:price``. A
    censored taste is ±max(0, mean + sd z), and a zero-bounded triangular has only its
    mean. A covariate's shift is ``price:income``.

    `loglikeobs` and `score_obs` have a row per respondent. ``res.model`` holds the
    draws of its fit. The model itself uses those of its last adaptive fit and, before
    one, 500 Sobol draws.

    References
    ----------
    Train, "Discrete choice methods with simulation".
    """

    results_class = MixedLogitResults
    _covariates_option, _default_covariates = "covariates", None

    def _configure(
        self,
        setting: Setting,
        random: distributions.Random = None,
        correlated: Iterable[str] | bool = False,
        wtp_space: str | None = None,
        rule: RuleLike = "utility",
        _draws: tuple[Any, ...] | None = None,
        _corner: Floats | float = SHARP,
    ) -> Estimator:
        design = setting.design
        self.random = distributions.read_random(random, design)
        self.correlated = distributions.read_correlated(correlated, self.random, design)
        money = distributions.read_money(wtp_space, design)
        self.wtp_space = None if money is None else wtp_space
        tastes = MixingDistribution(
            bound_rule(rule, setting), self.random, self.correlated, money, _corner
        )
        draws = (
            Draws(*_draws)
            if _draws
            else Draws.make("sobol", tastes.columns, N_DRAWS, generator(0))
        )
        self._tastes = tastes.with_draws(draws)
        # The points are saved with results, which then depend on no library's version.
        self._options |= {
            "random": self.random,
            "correlated": self.correlated,
            "rule": saved_form(rule),
            "_draws": tuple(draws),
        }
        return (AdaptiveLikelihood if draws.adaptive else SimulatedLikelihood)(
            self._tastes
        )

    def _check_draws(self, n: int) -> None:
        check_count(n, "n_draws", 1, MAX_DRAWS)
        k, (rows, sets) = self._tastes.k, self._longest_panel()
        if (cells := n * (rows + k * (sets + k))) > MAX_CELLS:
            raise ChoiceDataError(
                f"{n:,} draws for a respondent with {sets:,} sets and {k} terms need "
                f"{cells:,} numbers at once; the limit is {MAX_CELLS:,}. Use fewer "
                "draws, or check that panel= identifies respondents."
            )

    def _with_draws(self, draws: Draws) -> "MixedLogit":
        if not self._tastes.taste_map.corner_width.any():
            return with_options(self, _draws=tuple(draws))
        unit = cast("SimulatedLikelihood", self.core.estimator).logit_tastes(
            self.core.sample
        )[1]
        return with_options(self, _draws=tuple(draws), _corner=_CORNER * unit)

    def _longest_panel(self) -> tuple[int, int]:
        def longest(batch: PanelBatch) -> Floats:
            sizes = np.zeros((2, len(batch.people)))
            for run in batch.indexed_blocks():
                sizes[:, run.respondents] += np.outer(
                    [len(run.block.rows), 1], run.counts
                )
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
        method, maxiter, disp, cov_type, cov_kwds, fixed, constraints, bounds, use_t
            As in `ConditionalLogit.fit`. The sandwiches sum over respondents.
        n_jobs : int, optional
            As in `ConditionalLogit.fit`. On small data, it is the number of starts to
            run at once.
        n_draws : int, optional
            Draws per respondent, up to 65,536. Adaptive draws start at 512, and grow
            until their noise is small; the others default to 500. The summary says how
            much noise is left.
        draws : {"adaptive", "sobol", "halton"}, default "adaptive"
            Adaptive draws follow each respondent's posterior. The others are scrambled
            sequences from the population, which a long panel needs far more of.
        n_starts : int, default 1
            Starts beyond the first are random, and the best end is kept.
        seed : int, Generator or None, default 0
            For the draws and the starts.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        results
            See `MixedLogitResults`.
        """
        search, rng, n = options.search(), generator(options.seed), options.n_draws
        check_count(options.n_starts, "n_starts", 1)
        check_option("draws", options.draws, SEQUENCES)
        adaptive = options.draws == "adaptive"
        n = (ADAPTIVE_DRAWS if adaptive else N_DRAWS) if n is None else n
        self._check_draws(n)
        draws = Draws.make(options.draws, self._tastes.columns, n, rng)
        plan = Starts(options.n_starts, rng, options.progress, n_jobs=options.n_jobs)
        search = search._replace(plan=plan)
        with fitting_bar(options, options.progress):
            if adaptive:
                return self._fit_adaptively(draws, search, options)
            return fit_and_wrap(self._with_draws(draws), search, options)

    def _fit_adaptively(
        self, draws: Draws, search: Search, options: MixedOptions
    ) -> ChoiceResultsWrapper:
        """Find the optimum roughly; then fit with held draws until they are good."""
        rough = self._with_draws(draws.resized(ROUGH_DRAWS)).core
        estimator = cast("AdaptiveLikelihood", rough.estimator)
        sample = replace(rough.sample, workers=n_workers(options.n_jobs))
        given = read_constraints(rough, options), read_start(rough, options)
        anchor, iterations = estimator.locate(
            estimator.make_problem(sample, *given, search)
        )
        for left in reversed(range(_ROUNDS)):
            model = self._with_draws(draws._replace(anchor=anchor))
            with deferred_warnings() as pending:
                res = fit_and_wrap(model, search, replace(options, start_params=anchor))
            iterations += res.mle_retvals["iterations"]
            details = res.core.record.details
            error = required(details.simulation_error)
            # A fit without standard errors is taken to need many more draws.
            excess = 4.0 if error.ratio_to_target is None else error.ratio_to_target
            n = draws.points.shape[1]
            more = n if options.n_draws else self._more_draws(n, excess)
            if not left or details.separated or options.maxiter is not None:
                break
            # A small fit is repeated anyway: it then hardly depends on its start.
            polish = left == _ROUNDS - 1 and n * self._work < _SMALL_WORK
            if more == n and not (details.far_from_anchor or polish):
                break
            draws, anchor = draws.resized(more), res.core.params
        # So that this model's loglike at the estimates is the fit's.
        self.core, self._options = model.core, model.core.options
        res.mle_settings["start_params"] = given[1]
        res.mle_retvals["iterations"] = iterations
        pending.release()
        if res.converged and not options.n_draws and excess > 1.2:
            ratio = res.simulation_noise()["ratio"].max()
            warn(
                "The seed still moves some estimates or their errors. "
                + simulation_error.described(ratio, error.se_change, draws.resized(n)),
                InferenceWarning,
            )
        return res

    @property
    def _work(self) -> int:
        return self.core.sample_stats.n_rows * self._tastes.k

    def _more_draws(self, n: int, excess: float) -> int:
        """Return enough draws to bring the noise to its aim, if they are affordable."""
        rows, sets = self._longest_panel()
        each = rows + self._tastes.k * (sets + self._tastes.k)
        most = min(_MOST_DRAWS, _MOST_WORK / self._work, MAX_CELLS / each, 4 * n)
        more = n
        # Noise falls a little faster than the square root of the number of draws.
        while (
            excess * (n / more) ** 0.6 > (1 if more == n else 0.85) and 2 * more <= most
        ):
            more *= 2
        return more
