"""The mixed logit, by maximum simulated likelihood; `rounds` drives its fit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .._base.model import fitting_bar
from .._base.results import ChoiceResultsWrapper
from .._core.arguments import FitOptions
from .._core.fitting import read_constraints, read_start
from .._estimation.estimator import REFIT, Estimator, Note, Starts, announce
from .._rules.base import Setting
from .._rules.components import ComponentLists
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._typing import Floats, Seed
from .._utils.messages import check_count, takes
from .._utils.random import generator
from . import distributions, identification
from .draws import Draws
from .estimator import AdaptiveLikelihood, SimulatedLikelihood
from .population import SHARP_CORNER, mixing_distribution
from .results import MixedLogitResults
from .rounds import DEFAULT_DRAWS, SimulatedModel


@dataclass(frozen=True)
class MixedOptions(FitOptions):
    """The arguments of `MixedLogit.fit`."""

    n_draws: int | None = None
    draws: str = "adaptive"
    n_starts: int = 1
    seed: Seed = 0
    progress: bool | None = None


class MixedLogit(SimulatedModel):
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
        money = distributions.read_money(wtp_space, design)
        self.wtp_space = None if money is None else wtp_space
        population = mixing_distribution(
            bound_rule(rule, setting), random, correlated, components, money, _corner
        )
        self.random = population.random_option
        self.correlated = population.correlated
        self.components = population.components
        if _draws:
            draws = Draws(*_draws)
        else:
            draws = Draws.make("sobol", population.columns, DEFAULT_DRAWS, generator(0))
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
        check_count(options.n_starts, "n_starts", 1)
        plan = Starts(
            options.n_starts, options.seed, options.progress, n_jobs=options.n_jobs
        )
        with fitting_bar(options, options.progress):
            notes = self._check_identified(options)
            announce(notes, self.core.names)
            res = self._fit_simulated(
                search._replace(plan=plan), options, options.draws, options.n_draws
            )
        res.core.record.notes[:0] = [note.text for note in notes]
        return res

    def _check_identified(self, options: FitOptions) -> list[Note]:
        """Refuse free parameters that are not identified, or return a warning."""
        core = self.core
        constraints = read_constraints(core, options)
        core.check_identified(constraints)
        population = self._population
        sample = core.sample
        if not identification.may_fail(population, sample, core.spec.kind):
            return []
        core.estimator.require_evidence(sample, constraints.free & ~constraints.tied)
        start = read_start(core, options)
        problem = core.estimator.make_problem(sample, constraints, start, REFIT)
        point = identification.general_point(problem)
        directions = constraints.directions
        return identification.check(
            population, sample, point, directions, core.spec.kind
        )
