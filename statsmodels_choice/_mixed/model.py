"""The mixed logit, by maximum simulated likelihood; `rounds` drives its fit."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, cast

from .._base.model import fitting_bar
from .._base.results import ChoiceResultsWrapper
from .._base.signatures import declares_options
from .._core.arguments import FitOptions
from .._core.fitted import CheckedData
from .._core.fitting import read_constraints, read_start
from .._data.columns import Subset
from .._estimation.estimator import REFIT, Estimator, Note, Starts, announce
from .._numerics.constraints import Hypothesis
from .._rules.base import Setting
from .._rules.components import ComponentLists
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._typing import (
    ArrayLike,
    Bounds,
    ColumnLike,
    Environment,
    Floats,
    Seed,
    Self,
    Table,
)
from .._utils.messages import check_count, explains_inherited
from .._utils.random import generator
from . import distributions, identification
from .distributions import Random
from .draws import Draws
from .estimator import AdaptiveLikelihood, SimulatedLikelihood
from .population import SHARP_CORNER, mixing_distribution
from .results import MixedLogitResults
from .rounds import DEFAULT_DRAWS, SimulatedModel

if TYPE_CHECKING:

    class MixedLogitResultsWrapper(ChoiceResultsWrapper, MixedLogitResults):  # type: ignore[misc]
        """What the wrapper of these results offers, for editors and type checkers."""

else:
    MixedLogitResultsWrapper = ChoiceResultsWrapper


@declares_options
class MixedLogit(SimulatedModel):
    """A conditional logit whose coefficients vary over respondents.

    The likelihood of a respondent is the product of their logit probabilities,
    averaged over draws of their coefficients. Without ``panel``, each set is a
    respondent.

    Parameters
    ----------
    endog, exog, groups, weights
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

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = MixedLogit.from_formula(
    ...     "choice ~ gc + ttme | 1",
    ...     data,
    ...     groups="individual",
    ...     alt="mode",
    ...     random={"ttme": "normal"},
    ... )
    >>> print(round(model.fit().params["sd.ttme"], 2))
    0.12
    """

    results_class: ClassVar[type] = MixedLogitResults
    _covariates_option = "covariates"
    _default_covariates = None

    def __init__(
        self,
        endog: ArrayLike | CheckedData,
        exog: ArrayLike | None = None,
        *,
        groups: ColumnLike = None,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        random: Random = None,
        correlated: Iterable[str] | bool = False,
        components: ComponentLists = None,
        covariates: ColumnLike = None,
        wtp_space: str | None = None,
        rule: RuleLike = "utility",
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        missing: str = "drop",
        response: str = "choice",
        scale: ColumnLike = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        subset: Subset = None,
    ) -> None:
        """Build the model from arrays; `from_formula` describes the keywords."""

    @classmethod
    def from_formula(  # type: ignore[override, empty-body]
        cls,
        formula: str,
        data: Table,
        subset: Subset = None,
        *,
        groups: ColumnLike,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        random: Random = None,
        correlated: Iterable[str] | bool = False,
        components: ComponentLists = None,
        covariates: str | None = None,
        wtp_space: str | None = None,
        rule: RuleLike = "utility",
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        base: Hashable = None,
        missing: str = "drop",
        response: str = "choice",
        scale: str | None = None,
        nonlinear: str | None = None,
        parameters: Mapping[str, float] | None = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        eval_env: Environment = None,
    ) -> Self:
        """Build a mixed logit from a formula and long data.

        The formula is ``choice ~ generic | by-person | by-alternative``, and ``groups``
        names the column of the choice sets. ``panel`` names the respondents, and
        ``random`` the coefficients that vary over them, as in ``{"price": "negative
        lognormal"}``.

        Returns
        -------
        MixedLogit

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """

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

    @explains_inherited
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, ColumnLike] | None = None,
        fixed: Mapping[str, float] | None = None,
        n_jobs: int | None = None,
        n_draws: int | None = None,
        draws: str = "adaptive",
        n_starts: int = 1,
        seed: Seed = 0,
        progress: bool | None = None,
        *,
        use_t: bool | None = None,
        tol: float | None = None,
        full_output: bool = True,
        constraints: Hypothesis | None = None,
        bounds: Bounds | None = None,
    ) -> MixedLogitResultsWrapper:
        """Maximise the simulated likelihood.

        The sandwich covariances sum over respondents.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            The default is the logit's estimates, improved with a few of the draws.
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

        Returns
        -------
        results
            See `MixedLogitResults`.
        """
        options = FitOptions(
            start_params=start_params,
            method=method,
            maxiter=maxiter,
            disp=disp,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            fixed=fixed,
            n_jobs=n_jobs,
            use_t=use_t,
            tol=tol,
            full_output=full_output,
            constraints=constraints,
            bounds=bounds,
        )
        search = options.search()
        check_count(n_starts, "n_starts", 1)
        plan = Starts(n_starts, seed, progress, n_jobs=n_jobs)
        with fitting_bar(options, progress):
            notes = self._check_identified(options)
            announce(notes, self.core.names)
            res = self._fit_simulated(
                search._replace(plan=plan), options, draws, n_draws
            )
        res.core.record.notes[:0] = [note.text for note in notes]
        return cast("MixedLogitResultsWrapper", res)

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
