"""A fitted model, as inference, effects and trees see it.

`FittedModel` joins a model's parts to the record of its fit. It gives the errors of a
function g of the parameters by the delta method, Var g = G V G' with G = ∂g/∂θ;
`SampledModel` takes them over the posterior's draws instead. The rest of the module
finds these behind users' models and results, and derives one model from another.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import stats

from .._dask.predict import by_row
from .._dask.read import Partitioned
from .._data.columns import is_dask
from .._data.dataset import ChoiceData, SampleStats, Spec, unpack_index
from .._estimation.covariance import SANDWICHES
from .._estimation.population import IndividualPosterior
from .._estimation.prediction import (
    Predictor,
    RespondentPosteriors,
    conditional_probabilities,
    respondent_posteriors,
    tabulate_posteriors,
)
from .._estimation.record import NO_FINITE_ESTIMATE, FitRecord, required
from .._numerics.constraints import Constraints
from .._numerics.numdiff import delta_covariance, delta_errors
from .._typing import ColumnLike, Floats, Ints, Mask
from .._utils.messages import check_option
from ..exceptions import NoLikelihoodError
from .estimability import PROBABILITIES, Estimability, perturbed
from .model import ModelCore, NewData

Function = Callable[[Floats], Floats]
# This many posterior draws give a standard deviation to about 7%.
_ERROR_DRAWS = 100
# A longer list of strings is taken as values, not as the names of columns.
_MOST_NAMES = 10


def is_conditional(value: object) -> bool:
    """Read ``conditional``, which is a truth value or a frame of past choices."""
    if isinstance(value, str):
        raise TypeError(
            f"conditional must be True, False or a DataFrame, not {value!r}."
        )
    return (
        len(getattr(value, "shape", ())) > 0 or isinstance(value, dict) or bool(value)
    )


def _is_name(value: object) -> bool:
    names = value if isinstance(value, list) and len(value) < _MOST_NAMES else [value]
    return all(isinstance(name, str) for name in names)


def _blanked(cov: Floats, marked: Mask) -> Floats:
    """Return a covariance with NaN in the marked rows and columns."""
    return np.where(marked | marked[:, None], np.nan, cov)


@dataclass(frozen=True)
class FittedModel:
    """A model and the outcome of fitting it; ``results.core`` holds it."""

    model: ModelCore
    record: FitRecord
    title: str = ""
    use_t: bool = False

    @property
    def params(self) -> Floats:
        """The parameters to compute with, which are finite; see `no_estimate`."""
        return self.record.params

    @property
    def no_estimate(self) -> Mask:
        """Mark the parameters that the data do not determine.

        `params` holds stand-ins for them. Whatever depends on one is NaN or refused.
        """
        marked = self.record.no_estimate
        return np.zeros(len(self.record.params), bool) if marked is None else marked

    @property
    def infinite(self) -> Mask:
        """Mark the parameters whose values only show where the search stopped."""
        record = self.record
        if record.details.infinite is not None:
            return record.details.infinite
        # Files of earlier releases show them only by their lack of an error.
        has_some = record.retvals.get("message") == NO_FINITE_ESTIMATE
        return has_some & np.isnan(np.diag(record.cov)) & ~record.on_bound

    @property
    def estimates(self) -> Floats:
        """The parameters to report, with NaN where there is no estimate."""
        if self.record.reports_zeros:
            return self.record.params
        return np.where(self.no_estimate, np.nan, self.record.params)

    @property
    def cov(self) -> Floats:
        """The covariance to report, with NaN where there is no estimate."""
        if self.record.reports_zeros:
            return self.record.cov
        return _blanked(self.record.cov, self.no_estimate)

    @property
    def names(self) -> list[str]:
        """The names of the parameters in the record."""
        return self.model.names

    @property
    def segments(self) -> Ints | None:
        """Each set's segment, if the model was fitted to segments one by one."""
        return None

    @property
    def segmented_sets(self) -> pd.Index:
        """The ids of the sets to which `segments` refers."""
        return self.model.data.sets.labels

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty."""
        return self.record.llf

    @property
    def llf_slack(self) -> float:
        """How far adaptive draws may have left `llf` below its exact maximum."""
        return self.record.details.llf_slack

    def require_likelihood(self) -> FittedModel:
        """Refuse a fit that has maximised no likelihood."""
        return self

    @property
    def converged(self) -> bool:
        """Whether the fit ended at a verified optimum."""
        return bool(self.record.retvals["converged"])

    @cached_property
    def constraints(self) -> Constraints:
        """The fixed values, constraints and bounds of the fit."""
        details = self.record.details
        bounds = details.bounds or self.model.population.bounds
        return Constraints.of(
            self.record.fixed_values, bounds, details.equations, details.inequalities
        )

    @property
    def binding(self) -> Floats:
        """The inequalities (r, q) that the estimates meet as equalities."""
        rows = self.record.details.binding
        return np.empty((0, len(self.record.params) + 1)) if rows is None else rows

    @cached_property
    def active_constraints(self) -> Constraints:
        """The `constraints` as the covariance has them: with `binding` as equations."""
        return self.constraints.holding(self.binding)

    @property
    def estimated(self) -> Mask:
        """Mark the parameters that are not fixed, though they may be tied."""
        return np.isnan(self.constraints.fixed)

    @property
    def zero_is_bound(self) -> Mask:
        """Mark the parameters for which a z test of zero does not hold."""
        return (self.constraints.lower >= 0) | (self.constraints.upper <= 0)

    @property
    def fixed(self) -> dict[str, float]:
        """The fixed parameters, and their values."""
        pairs = zip(self.names, self.constraints.fixed.tolist(), strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    @property
    def df_model(self) -> int:
        """The number of free parameters; an inequality that binds takes one away."""
        return int(self.active_constraints.free.sum())

    @property
    def df_resid(self) -> int:
        """The observations that the covariance rests on, less the free parameters.

        Plain errors of counts rest on the single answers, and a sandwich on the sets.
        It is at least one, since a few sets can determine many parameters.
        """
        sample_stats = self.model.sample_stats
        n = sample_stats.n_sets
        if (
            sample_stats.n_answers is not None
            and self.record.cov_type not in SANDWICHES
        ):
            n = sample_stats.n_answers
        return max(n - self.df_model, 1)

    @property
    def df(self) -> float:
        """The degrees of freedom of t; infinite where tests use the normal."""
        if not self.use_t:
            return np.inf
        if (n := self.record.n_clusters) is not None:
            return n - 1
        return self.df_resid

    @property
    def n_independent(self) -> int:
        """The number of independent observations, for BIC."""
        population = self.model.population
        return (
            population.setting.n_people
            if population.classes
            else self.model.sample_stats.n_sets
        )

    @property
    def mean_covariates(self) -> Floats:
        """The respondents' mean covariates, after an intercept."""
        means = self.record.details.mean_covariates
        return np.ones(1) if means is None else means

    @cached_property
    def known_cov(self) -> Floats:
        """The covariance, taking a parameter on its bound as known."""
        cov = self.record.cov.copy()
        on_bound = self.record.on_bound
        cov[on_bound] = cov[:, on_bound] = 0
        return cov

    def depends_on(self, function: Function, marked: Mask) -> Mask:
        """Mark the values of a vector function that change with some parameters."""
        moved = perturbed(self.params, marked, self.model.population.bounds)
        with np.errstate(all="ignore"):
            return function(moved) != function(self.params)

    def errors(self, function: Function, cov: Floats | None = None) -> Floats:
        """Return the standard errors of a long vector function of the parameters.

        A parameter on its bound is taken as known, unless that leaves no error at all.
        """
        cov = self.known_cov if cov is None else cov
        se = delta_errors(function, self.params, cov, self.model.population.bounds)
        if self.record.on_bound.any() and (se == 0).any():
            se[(se == 0) & self.depends_on(function, self.record.on_bound)] = np.nan
        return se

    def _estimated(self, function: Function, cov: Floats) -> tuple[Floats, Floats]:
        """Apply the delta method; what needs a parameter without an estimate is NaN."""
        value = function(self.params)
        cov = delta_covariance(function, self.params, cov, self.model.population.bounds)
        if not self.no_estimate.any():
            return value, cov
        unknown = self.depends_on(function, self.no_estimate)
        return np.where(unknown, np.nan, value), _blanked(cov, unknown)

    def with_covariance(self, function: Function) -> tuple[Floats, Floats]:
        """Estimate a short vector function; its covariance is NaN where unknown."""
        value, cov = self._estimated(function, self.known_cov)
        if self.record.on_bound.any():
            on_bound = self.depends_on(function, self.record.on_bound)
            cov = _blanked(cov, on_bound & (np.diag(cov) == 0))
        return value, cov

    def with_errors(self, function: Function) -> tuple[Floats, Floats]:
        """Do `with_covariance`, but return only the standard errors."""
        value, cov = self.with_covariance(function)
        return value, np.sqrt(np.diag(cov))

    def with_limits(self, function: Function, alpha: float) -> Floats:
        """Return a row for each value: it, its error, and its lower and upper limit."""
        # Unlike `with_errors`, it takes no parameter on a bound as known.
        value, cov = self._estimated(function, self.record.cov)
        se = np.sqrt(np.diag(cov))
        half = stats.t.isf(alpha / 2, self.df) * se
        return np.column_stack([value, se, value - half, value + half])

    def coefficients(self, cost: int | None = None) -> list[tuple[Floats, Floats]]:
        """Return each class's mean coefficients and their covariance.

        With `cost`, they are wanted for their ratios to that one. A coefficient without
        an estimate is NaN, and one on its bound has no covariance.
        """
        population = self.model.population
        k = population.k
        on_bound = self.record.on_bound
        if population.simulated:

            def means(c: int, params: Floats) -> Floats:
                covariates = self.mean_covariates
                if cost is None:
                    return population.mean_coefficients(params, covariates)[c]
                return population.wtp_coefficients(params, covariates, cost)[c]

            by_class = []
            for c, positions in enumerate(population.positions):
                beta, cov = self.with_covariance(partial(means, c))
                unused = population.rules[c].unused()[:k]
                blank = unused | (on_bound[positions[:k]] & (np.diag(cov) > 0))
                by_class.append((np.where(unused, np.nan, beta), _blanked(cov, blank)))
            return by_class
        by_class = []
        for rule, positions in zip(population.rules, population.positions, strict=True):
            columns = positions[:k]
            # A shared constant has an estimate, but not in a class that never uses it.
            unknown = self.no_estimate[columns] | rule.unused()[:k]
            beta = np.where(unknown, np.nan, self.params[columns])
            cov = self.known_cov[np.ix_(columns, columns)]
            by_class.append((beta, _blanked(cov, unknown | on_bound[columns])))
        return by_class

    @cached_property
    def _estimability(self) -> Estimability:
        return Estimability(self.model.population, self.record)

    def determines(self, data: ChoiceData) -> bool:
        """Tell whether the estimates give the probabilities of all these sets."""
        return not self._estimability.undetermined_sets(data).any()

    def read(
        self, data: NewData, keywords: Mapping[str, ColumnLike], **needs: bool
    ) -> ChoiceData:
        """Read data to predict for, and refuse sets that need a missing estimate."""
        return self._estimability.require(self.model.read(data, keywords, **needs))

    def predict(
        self, data: NewData, which: str, keywords: Mapping[str, ColumnLike]
    ) -> pd.Series | pd.DataFrame:
        """Predict for each row; lazily if the data are with Dask."""
        model = self.model
        of_estimation_data = data is None and "exog" not in keywords
        # Those data determine their own probabilities, but not always their utilities.
        known = which in PROBABILITIES or self.record.null_space is None
        if self._estimability.is_complete or (of_estimation_data and known):
            return model.predict(self.params, data, which, keywords)
        check_option("which", which, model.population.predictions)
        checked = partial(self._estimability.predict, which)
        if not is_dask(data):
            return checked(model.read(data, keywords))
        classes = model.population.classes or []
        columns = classes if which == "by_class" else [which]
        out = by_row(model.spec, checked, data, columns, keywords)
        return out if keywords.get("keep") or which == "by_class" else out[which]

    def logsums(self, predictor: Predictor) -> Floats:
        """Return each set's logsum by class; NaN where it needs a missing estimate."""
        if self._estimability.is_complete:
            return predictor.logsums(self.params)
        return self._estimability.logsums(predictor)

    def posteriors(self, past: ChoiceData | None) -> RespondentPosteriors:
        """Return individual posteriors, given `past` or else the estimation data."""
        return respondent_posteriors(
            self.model.estimator, self.params, past or self.model.data
        )

    def tabulate_posteriors(
        self, values_of: Callable[[IndividualPosterior], Floats], columns: list[str]
    ) -> pd.DataFrame:
        """Tabulate what the likelihood says of each respondent; lazily with Dask."""
        model = self.model
        return tabulate_posteriors(
            model.estimator, self.params, model.source, values_of, columns
        )

    def probabilities(
        self,
        data: ChoiceData,
        given: NewData | bool,
        keywords: Mapping[str, ColumnLike],
    ) -> Floats:
        """Return each row's probability; `given` is the user's ``conditional``."""
        predictor = self.model.predictor(data)
        if not is_conditional(given):
            return predictor.probabilities(self.params)
        if not self.model.population.by_respondent:
            raise ValueError("conditional needs a model in which respondents differ.")
        if data.panel is None:
            raise ValueError("Conditioning on past choices needs a model with panel=.")
        # Keywords that name columns serve the past too; arrays fit only `data`.
        named = {k: v for k, v in keywords.items() if v is None or _is_name(v)}
        if "endog" in keywords and data.chosen is None:  # It is meant for the past.
            named["endog"] = keywords["endog"]
        past = None if np.isscalar(given) else self.model.read_past(given, named)
        return conditional_probabilities(predictor, self.params, self.posteriors(past))


class SampledModel(FittedModel):
    """A fit that has draws in place of estimates and a covariance."""

    @property
    def params(self) -> Floats:
        """The kept draws, a row each."""
        return required(self.record.details.posterior).draws.reshape(
            -1, len(self.record.params)
        )

    def require_likelihood(self) -> FittedModel:
        """Refuse, since a sampler maximises no likelihood."""
        raise NoLikelihoodError("llf")

    def errors(self, function: Function, cov: Floats | None = None) -> Floats:
        """Return a function's posterior standard deviation, from some of the draws."""
        thinned = self.params[:: max(len(self.params) // _ERROR_DRAWS, 1)]
        return np.std([function(params) for params in thinned], axis=0, ddof=1)

    def with_covariance(self, function: Function) -> tuple[Floats, Floats]:
        """Return a function's posterior mean and covariance."""
        values = np.array([function(params) for params in self.params])
        return values.mean(axis=0), np.atleast_2d(np.cov(values.T))

    def with_errors(self, function: Function) -> tuple[Floats, Floats]:
        """Return a function's posterior mean and standard deviation."""
        values = np.array([function(params) for params in self.params])
        return values.mean(axis=0), values.std(axis=0, ddof=1)

    def with_limits(self, function: Function, alpha: float) -> Floats:
        """Return the posterior's means, standard deviations and quantiles."""
        values = np.array([function(params) for params in self.params])
        ends = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
        return np.column_stack([values.mean(axis=0), values.std(axis=0, ddof=1), *ends])

    def posteriors(self, past: ChoiceData | None) -> RespondentPosteriors:
        """For the estimation data, use each respondent's own kept draws."""
        if past is not None:
            return super().posteriors(past)
        sampled = required(self.record.details.posterior)
        draws = sampled.individual_draws.transpose(1, 2, 0)
        equal_weights = np.broadcast_to(1 / draws.shape[1], draws.shape[1:])
        posterior = IndividualPosterior(equal_weights, draws)
        return RespondentPosteriors(unpack_index(sampled.respondents), [(0, posterior)])


class CheckedData(NamedTuple):
    """Checked data, which a model's constructor takes in place of ``endog``.

    Without `sample_stats` the data are new to the model, which may first adjust them.
    """

    spec: Spec
    data: ChoiceData | Partitioned | None
    sample_stats: SampleStats | None = None


class Model(Protocol):
    """Any model of the package."""

    core: ModelCore
    results_class: ClassVar[type]

    # Each model takes `CheckedData`, and keywords of its own.
    def __init__(self, *args: Any, **options: Any) -> None: ...  # noqa: ANN401

    def fit(self) -> Results:
        """Fit it, by default."""


class Results(Protocol):
    """Any results of the package."""

    @property
    def model(self) -> Model:
        """The model that was fitted."""

    @property
    def core(self) -> FittedModel:
        """The fit."""


M = TypeVar("M", bound=Model)


def model_of(given: Model | Results, caller: str) -> Model:
    """Return a model, or that of some results, and refuse anything else."""
    model = getattr(given, "model", given)
    if not isinstance(getattr(model, "core", None), ModelCore):
        raise TypeError(
            f"{caller} takes a choice model, as from ConditionalLogit.from_formula, "
            f"not {type(model).__name__}."
        )
    return cast("Model", model)


def fit_of(given: Results, caller: str, *, segments: bool = False) -> FittedModel:
    """Return the maximised likelihood behind some results, and refuse anything else.

    `segments` admits the results of `fit_segments`.
    """
    if not isinstance(fit := getattr(given, "core", None), FittedModel):
        raise TypeError(
            f"{caller} takes the results of statsmodels_choice's fit(), not "
            f"{type(given).__name__}."
        )
    if not segments:
        refuse_segments(given, caller)
    return fit.require_likelihood()


def refuse_segments(given: object, caller: str) -> None:
    """Refuse the results of `fit_segments` where one set of parameters is needed."""
    fit = getattr(given, "core", None)
    if isinstance(fit, FittedModel) and fit.segments is not None:
        raise TypeError(
            f"{caller} takes one fit, and the results of fit_segments hold several. "
            "Pass one segment's, as res[label]."
        )


def with_options(model: M, **options: object) -> M:
    """Return a model of the same data, with some options changed."""
    core = model.core
    return type(model)(
        CheckedData(core.spec, core.given, core.sample_stats), **core.options | options
    )


def with_answers(model: M, answers: Floats, **options: object) -> M:
    """Return a model of other answers in the same sets."""
    core = model.core
    data = core.data.answered(answers)
    sample_stats = SampleStats.of(data, core.design)
    return type(model)(
        CheckedData(core.spec, data, sample_stats), **core.options | options
    )


def on_sets(model: M, sets: Mask) -> M:
    """Return a model of some of the sets, with the weights that they have in all."""
    core = model.core
    data = core.data.select(sets)
    sample_stats = core.sample_stats.of_part(data, core.design)
    part = type(model)(CheckedData(core.spec, data, sample_stats), **core.options)
    core.check_rank_of(part.core)
    return part


def without_data(model: M) -> M:
    """Return a model that can only predict for new data."""
    core = model.core
    return type(model)(CheckedData(core.spec, None, core.sample_stats), **core.options)
