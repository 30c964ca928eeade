"""The mixed logit, by maximum simulated likelihood.

`estimator` lists the stages of a fit. Those that change the draws are driven from here,
since a model is tied to its draws and each round therefore needs a new one.
"""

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
from .._rules.components import ComponentLists, with_components
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._typing import Floats, Seed
from .._utils.messages import check_count, check_option, deferred_warnings, takes, warn
from .._utils.random import generator
from .._utils.threads import n_workers
from ..exceptions import ChoiceDataError, InferenceWarning
from . import distributions, simulation_error
from .draws import MAX_DRAWS, SEQUENCES, Draws
from .estimator import (
    PILOT_DRAWS,
    AdaptiveLikelihood,
    SimulatedLikelihood,
)
from .population import SHARP_CORNER, MixingDistribution
from .results import MixedLogitResults

_DEFAULT_DRAWS = 500
"""For Sobol and Halton draws."""
_FIRST_ADAPTIVE_DRAWS = 512
_FIRST_DRAWS_IF_LARGE = 256
_LARGE_SAMPLE = 8_000
"""From so many sets, adaptive draws start at the smaller number. That depends on the
data alone, so that nested models mostly share their draws."""
MAX_CELLS = 2**28
"""The most numbers that the draws of one respondent may need at a time."""
_CORNER_WIDTH = 0.02
"""The utility over which a censored taste is rounded; its mean moves by about 1e-4."""

# How adaptive draws grow unasked. These are tuning choices: larger limits give less
# noise, and take longer. *Work* is draws × rows × terms.
_MOST_ROUNDS = 4
_MOST_DRAWS = 2**13
_MOST_GROWTH = 4
"""The factor by which one round may raise the number of draws."""
_MOST_WORK = 1.2e9
_SMALL_WORK = 5e6
"""Below this, a second round costs so little that it is always run."""
_NOISE_EXPONENT = 0.6
"""Noise falls as this power of the draws: a little faster than with random ones."""
_GROWTH_AIM = 0.85
"""Draws that must grow aim at this share of the target, so that one round will do."""
_SURELY_TOO_NOISY = 1.3
"""If a trial expects this ratio of noise to its target, the first round has more."""
_RATIO_WITHOUT_ERRORS = 4.0
"""The ratio of noise to its target that is assumed for a fit without errors."""
_WARNED_RATIO = 1.2
"""A fit that ends above this ratio of noise to its target gives a warning."""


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
        Maps terms, columns, or parameters of ``nonlinear=`` or of a rule to
        ``"normal"``, ``"lognormal"``, ``"negative lognormal"``, ``"censored normal"``,
        ``"negative censored normal"``, ``"uniform"``, ``"triangular"`` or
        ``"zero-bounded triangular"``. A list means normal. The other parameters are
        the same for everyone. A random term may be collinear with others, if `fit`
        holds its mean with ``fixed``.
    components : dict, optional
        Error components, as in ``{"rail": ["train", "metro"]}``: a normal term of mean
        zero in the utility of those alternatives, with the parameter ``sd.rail``. Each
        respondent has one draw of it. With these, `random` may be left out.
    covariates : str or array_like, optional
        Respondents' characteristics that shift the mean of each random coefficient: a
        formula such as ``"income + age"`` or, with arrays, a row for each row of
        `exog`.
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
    _covariates_option = "covariates"
    _default_covariates = None

    def _configure(
        self,
        setting: Setting,
        random: distributions.Random = None,
        correlated: Iterable[str] | bool = False,
        wtp_space: str | None = None,
        rule: RuleLike = "utility",
        components: ComponentLists = None,
        _draws: tuple[Any, ...] | None = None,
        _corner: Floats | float = SHARP_CORNER,
    ) -> Estimator:
        """Read the options, and return the estimator.

        A fit sets the last two, which are saved with its results: the fields of its
        `Draws`, and the `TasteMap.corner_width` of any censored tastes.
        """
        design = setting.design
        bound = with_components(bound_rule(rule, setting), components)
        self.random = distributions.read_random(random, bound)
        self.correlated = distributions.read_correlated(correlated, self.random, bound)
        money = distributions.read_money(wtp_space, design)
        self.wtp_space = None if money is None else wtp_space
        population = MixingDistribution(
            bound, self.random, self.correlated, money, _corner
        )
        self.components = population.components
        if _draws:
            draws = Draws(*_draws)
        else:
            draws = Draws.make(
                "sobol", population.columns, _DEFAULT_DRAWS, generator(0)
            )
        self._population = population.with_draws(draws)
        # The points are saved with results, which then depend on no library's version.
        self._options |= {
            "random": self.random,
            "correlated": self.correlated,
            "rule": saved_form(rule),
            "_draws": tuple(draws),
        }
        if self.components:
            self._options["components"] = self.components
        estimator = AdaptiveLikelihood if draws.adaptive else SimulatedLikelihood
        return estimator(self._population)

    def _with_draws(self, draws: Draws) -> "MixedLogit":
        """Return this model with other draws, and with its censored corners rounded."""
        if not self._population.taste_map.corner_width.any():
            return with_options(self, _draws=tuple(draws))
        estimator = cast("SimulatedLikelihood", self.core.estimator)
        moderate_change = estimator.logit_tastes(self.core.sample)[1]
        corner_width = _CORNER_WIDTH * moderate_change
        return with_options(self, _draws=tuple(draws), _corner=corner_width)

    def _longest_panel(self) -> tuple[int, int]:
        """Return the most rows, and the most sets, that any respondent has."""

        def of_batch(batch: PanelBatch) -> Floats:
            sizes = np.zeros((2, len(batch.people)))
            for index in batch.indexed_blocks():
                set_size = len(index.block.rows)
                sizes[:, index.respondents] += np.outer([set_size, 1], index.counts)
            return sizes.max(axis=1)

        by_partition = self.core.sample.each(
            lambda sample: np.max([*sample.map(of_batch, True)], axis=0)
        )
        n_rows, n_sets = np.max(by_partition, axis=0)
        return int(n_rows), int(n_sets)

    @property
    def _n_terms(self) -> int:
        """The number of the columns, and of the rule's other random parameters."""
        population = self._population
        return population.k + int((population.columns >= population.k).sum())

    def _cells_per_draw(self, n_rows: int, n_sets: int) -> int:
        """Count a respondent's utilities, mean attributes by set, and Hessian."""
        k = self._n_terms
        return n_rows + k * n_sets + k * k

    def _check_draws(self, n_draws: int) -> None:
        """Refuse more draws than the longest panel has memory for."""
        check_count(n_draws, "n_draws", 1, MAX_DRAWS)
        n_rows, n_sets = self._longest_panel()
        cells = n_draws * self._cells_per_draw(n_rows, n_sets)
        if cells > MAX_CELLS:
            raise ChoiceDataError(
                f"{n_draws:,} draws for a respondent with {n_sets:,} sets and "
                f"{self._n_terms} terms need {cells:,} numbers at once; the limit "
                f"is {MAX_CELLS:,}. Use fewer draws, or check that panel= identifies "
                "respondents."
            )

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
            Draws per respondent, up to 65,536. Adaptive draws start at 512, or at 256
            from 8,000 sets on, and grow until their noise is small; the others default
            to 500. The summary says how much noise is left.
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
        search = options.search()
        rng = generator(options.seed)
        check_count(options.n_starts, "n_starts", 1)
        check_option("draws", options.draws, SEQUENCES)
        adaptive = options.draws == "adaptive"
        n_draws = options.n_draws
        if n_draws is None:
            n_draws = self._first_adaptive_draws if adaptive else _DEFAULT_DRAWS
        self._check_draws(n_draws)
        constraints = read_constraints(self.core, options)
        self.core.check_identified(constraints)
        draws = Draws.make(options.draws, self._population.columns, n_draws, rng)
        plan = Starts(options.n_starts, rng, options.progress, n_jobs=options.n_jobs)
        search = search._replace(plan=plan)
        with fitting_bar(options, options.progress):
            if adaptive:
                return self._fit_adaptively(draws, search, options)
            return fit_and_wrap(self._with_draws(draws), search, options)

    def _fit_adaptively(
        self, draws: Draws, search: Search, options: MixedOptions
    ) -> ChoiceResultsWrapper:
        """Run the stages of an adaptive fit, as `estimator` numbers them."""
        # Stage 1: the pilot search.
        pilot = self._with_draws(draws.resized(PILOT_DRAWS)).core
        estimator = cast("AdaptiveLikelihood", pilot.estimator)
        sample = replace(pilot.sample, workers=n_workers(options.n_jobs))
        constraints = read_constraints(pilot, options)
        given_start = read_start(pilot, options)
        problem = estimator.make_problem(sample, constraints, given_start, search)
        anchor, iterations = estimator.find_anchor(problem)

        # Stage 2: the kind of draws and, before any fit has shown it, their number.
        draws, expected_ratio = estimator.choose_draws(
            problem, draws._replace(anchor=anchor), allow_tastes=True
        )
        if not options.n_draws and expected_ratio > _SURELY_TOO_NOISY:
            n_draws = draws.points.shape[1]
            draws = draws.resized(self._next_n_draws(n_draws, expected_ratio))

        allow_tastes = True
        for round_number in range(1, _MOST_ROUNDS + 1):
            # Stages 3 to 5: a fit with the draws centred at the anchor.
            model = self._with_draws(draws)
            with deferred_warnings() as pending:
                res = fit_and_wrap(model, search, replace(options, start_params=anchor))
            iterations += res.mle_retvals["iterations"]

            # Stage 6: decide on another round.
            details = res.core.record.details
            error = required(details.simulation_error)
            ratio = error.ratio_to_target
            if ratio is None:
                ratio = _RATIO_WITHOUT_ERRORS
            is_last = round_number == _MOST_ROUNDS
            if is_last or details.separated or options.maxiter is not None:
                break
            n_draws = draws.points.shape[1]
            wanted = n_draws if options.n_draws else self._next_n_draws(n_draws, ratio)
            # A small fit is repeated anyway: it then hardly depends on its start.
            is_cheap = round_number == 1 and n_draws * self._work_per_draw < _SMALL_WORK
            if wanted == n_draws and not (details.far_from_anchor or is_cheap):
                break
            anchor = res.core.params
            # The noise after a poor pilot search says little of that at the optimum.
            if round_number > 1 or not details.far_from_anchor:
                draws = draws.resized(wanted)
            draws = draws._replace(anchor=anchor)
            if draws.held_as_tastes and not res.converged:
                allow_tastes = False
            if details.far_from_anchor or (ratio > 1 and not draws.held_as_tastes):
                draws = estimator.choose_draws(problem, draws, allow_tastes)[0]

        # So that this model's loglike at the estimates is the fit's.
        self.core = model.core
        self._options = model.core.options
        res.mle_settings["start_params"] = given_start
        res.mle_retvals["iterations"] = iterations
        pending.release()  # Only the last round's warnings concern the user.
        if res.converged and not options.n_draws and ratio > _WARNED_RATIO:
            noise_in_se = res.simulation_noise()["ratio"].max()
            warn(
                "The seed still moves some estimates or their errors. "
                + simulation_error.describe(noise_in_se, error.se_change, draws),
                InferenceWarning,
            )
        return res

    @property
    def _first_adaptive_draws(self) -> int:
        is_large = self.core.sample_stats.n_sets >= _LARGE_SAMPLE
        return _FIRST_DRAWS_IF_LARGE if is_large else _FIRST_ADAPTIVE_DRAWS

    @property
    def _work_per_draw(self) -> int:
        return self.core.sample_stats.n_rows * self._n_terms

    def _next_n_draws(self, n_draws: int, ratio_to_target: float) -> int:
        """Double the draws until the noise should meet its target, or up to a limit."""
        most = min(
            _MOST_DRAWS,
            _MOST_WORK / self._work_per_draw,
            MAX_CELLS / self._cells_per_draw(*self._longest_panel()),
            _MOST_GROWTH * n_draws,
        )
        wanted = n_draws
        expected_ratio = ratio_to_target
        aim = 1.0
        while expected_ratio > aim and 2 * wanted <= most:
            wanted *= 2
            expected_ratio = ratio_to_target * (n_draws / wanted) ** _NOISE_EXPONENT
            aim = _GROWTH_AIM
        return wanted
