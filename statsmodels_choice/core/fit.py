"""What results hand to inference, effects and trees."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import stats

from .._typing import ColumnLike, Floats, Ints, Mask
from ..data.dataset import ChoiceData
from ..data.plain import unpack_index
from ..estimation.delta import delta_covariance, delta_errors
from ..estimation.restrictions import Restrictions
from ..exceptions import NoLikelihoodError
from ..populations.base import Belief
from .beliefs import Beliefs, beliefs_from, conditional, tabulated
from .model import ModelCore, NewData
from .record import Record

Function = Callable[[Floats], Floats]
_ERROR_DRAWS = 100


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
    names = value if isinstance(value, list) and len(value) < 10 else [value]
    return all(isinstance(name, str) for name in names)


@dataclass(frozen=True)
class Fit:
    """A model and the outcome of fitting it; ``results.core`` holds it."""

    model: ModelCore
    record: Record
    title: str = ""
    use_t: bool = False

    @property
    def at(self) -> Floats:
        """The parameters at which predictions are made."""
        return self.record.params

    @property
    def names(self) -> list[str]:
        """Those of the parameters in the record."""
        return self.model.names

    @property
    def segments(self) -> Ints | None:
        """Each set's segment, if the model was fitted to segments one by one."""
        return self.record.extras.get("segments")

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty."""
        return self.record.llf

    @property
    def llf_slack(self) -> float:
        """How far adaptive draws may have left `llf` below its exact maximum."""
        return self.record.extras.get("llf_slack", 0.0)

    def require_likelihood(self) -> "Fit":
        """Refuse a fit that has maximised no likelihood."""
        return self

    @property
    def converged(self) -> bool:
        """Whether the fit ended at a verified optimum."""
        return bool(self.record.retvals["converged"])

    @cached_property
    def limits(self) -> Restrictions:
        """The fixed values, constraints and bounds of the fit."""
        extras, natural = self.record.extras, self.model.population.bounds
        bounds = extras.get("bounds", natural)
        return Restrictions.of(self.record.held, bounds, extras.get("equations"))

    @property
    def estimated(self) -> Mask:
        """Mark the parameters that are not fixed, though they may be tied."""
        return np.isnan(self.limits.held)

    @property
    def zero_is_bound(self) -> Mask:
        """Mark the parameters for which a z test of zero does not hold."""
        return (self.limits.lower >= 0) | (self.limits.upper <= 0)

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were held, and their values."""
        pairs = zip(self.names, self.limits.held.tolist(), strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    @property
    def df_model(self) -> int:
        """The number of free parameters."""
        return int(self.limits.free.sum())

    @property
    def df(self) -> float:
        """The degrees of freedom of t; infinite where tests use the normal."""
        if not self.use_t:
            return np.inf
        if (n := self.record.n_clusters) is not None:
            return n - 1
        return self.model.facts.n_sets - self.df_model

    @property
    def n_independent(self) -> int:
        """The number of independent observations, for BIC."""
        population = self.model.population
        return (
            population.setting.n_people
            if population.classes
            else self.model.facts.n_sets
        )

    @property
    def mean_traits(self) -> Floats:
        """The respondents' mean covariates, after an intercept."""
        return self.record.extras.get("mean_traits", np.ones(1))

    @cached_property
    def known_cov(self) -> Floats:
        """The covariance, taking a parameter on its bound as known."""
        cov, edge = self.record.cov.copy(), self.record.on_bound
        cov[edge] = cov[:, edge] = 0
        return cov

    def errors(self, function: Function, cov: Floats | None = None) -> Floats:
        """Return the standard errors of a long vector function of the parameters."""
        cov = self.known_cov if cov is None else cov
        return delta_errors(function, self.at, cov, self.model.population.bounds)

    def with_covariance(self, function: Function) -> tuple[Floats, Floats]:
        """Estimate a short vector function; its covariance is NaN where unknown."""
        bounds = self.model.population.bounds
        cov = delta_covariance(function, self.at, self.known_cov, bounds)
        return function(self.at), cov

    def with_errors(self, function: Function) -> tuple[Floats, Floats]:
        """Do `with_covariance`, but return only the standard errors."""
        value, cov = self.with_covariance(function)
        return value, np.sqrt(np.diag(cov))

    def with_limits(self, function: Function, alpha: float) -> Floats:
        """Return a row for each value: it, its error, and its lower and upper limit."""
        # Unlike `with_errors`, it takes no parameter on a bound as known.
        cov = delta_covariance(
            function, self.at, self.record.cov, self.model.population.bounds
        )
        value, se = function(self.at), np.sqrt(np.diag(cov))
        half = stats.t.isf(alpha / 2, self.df) * se
        return np.column_stack([value, se, value - half, value + half])

    def coefficients(self, cost: int | None = None) -> list[tuple[Floats, Floats]]:
        """Return each class's mean coefficients and their covariance.

        With `cost`, they are wanted for their ratios to that one.
        """
        population, traits = self.model.population, self.mean_traits
        if not population.simulated:
            rows = [at[: population.k] for at in population.positions]
            return [(self.at[at], self.known_cov[np.ix_(at, at)]) for at in rows]
        means = partial(population.mean_coefficients, traits=traits)
        if cost is not None:
            means = partial(population.valued, traits=traits, cost=cost)
        return [self.with_covariance(lambda params: means(params)[0])]

    def beliefs(self, past: ChoiceData | None) -> Beliefs:
        """Learn about respondents from past choices; None for the estimation data."""
        return beliefs_from(self.model.estimator, self.at, past or self.model.data)

    def tabulated(
        self, values_of: Callable[[Belief], Floats], columns: list[str]
    ) -> pd.DataFrame:
        """Tabulate what the likelihood says of each respondent; lazily with Dask."""
        model = self.model
        return tabulated(model.estimator, self.at, model.source, values_of, columns)

    def chances(
        self,
        data: ChoiceData,
        given: NewData | bool,
        keywords: Mapping[str, ColumnLike],
    ) -> Floats:
        """Return each row's probability; `given` is the user's ``conditional``."""
        scenario = self.model.scenario(data)
        if not is_conditional(given):
            return scenario.probabilities(self.at)
        if not self.model.population.by_respondent:
            raise ValueError("conditional needs a model in which respondents differ.")
        if data.panel is None:
            raise ValueError("Conditioning on past choices needs a model with panel=.")
        # Keywords that name columns serve the past too; arrays fit only `data`.
        named = {k: v for k, v in keywords.items() if v is None or _is_name(v)}
        past = None if np.isscalar(given) else self.model.read_past(given, named)
        return conditional(scenario, self.at, self.beliefs(past))


class Posterior(Fit):
    """A fit that has draws in place of estimates and a covariance."""

    @property
    def at(self) -> Floats:
        """The kept draws, a row each."""
        return self.record.extras["draws"].reshape(-1, len(self.record.params))

    def require_likelihood(self) -> Fit:
        """Refuse."""
        raise NoLikelihoodError("llf")

    def errors(self, function: Function, cov: Floats | None = None) -> Floats:
        """Return a function's posterior standard deviation, from some of the draws."""
        some = self.at[:: max(len(self.at) // _ERROR_DRAWS, 1)]
        return np.std([function(params) for params in some], axis=0, ddof=1)

    def with_covariance(self, function: Function) -> tuple[Floats, Floats]:
        """Return a function's posterior mean and covariance."""
        values = np.array([function(params) for params in self.at])
        return values.mean(axis=0), np.atleast_2d(np.cov(values.T))

    def with_errors(self, function: Function) -> tuple[Floats, Floats]:
        """Return a function's posterior mean and standard deviation."""
        values = np.array([function(params) for params in self.at])
        return values.mean(axis=0), values.std(axis=0, ddof=1)

    def with_limits(self, function: Function, alpha: float) -> Floats:
        """Return the posterior's means, standard deviations and quantiles."""
        values = np.array([function(params) for params in self.at])
        ends = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
        return np.column_stack([values.mean(axis=0), values.std(axis=0, ddof=1), *ends])

    def beliefs(self, past: ChoiceData | None) -> Beliefs:
        """For the estimation data, use each respondent's own kept draws."""
        if past is not None:
            return super().beliefs(past)
        draws = self.record.extras["individual_draws"].transpose(1, 2, 0)
        belief = Belief(np.broadcast_to(1 / draws.shape[1], draws.shape[1:]), draws)
        return Beliefs(unpack_index(self.record.extras["respondents"]), [(0, belief)])
