"""The base class of populations, and the homogeneous one.

A rule gives choice probabilities for one respondent's parameters β, their *tastes*. A
population says how β is distributed, given the model's `params` and the respondent's
`covariates`: it is the same for all, is random, or follows one of C classes. Each class
holds a population in its turn, its *member*, of which it needs a `MemberEvaluation`.

Axes: P parameters of the rule, of which the first K are the columns' coefficients;
Z covariates; J alternatives; n sets; N respondents; R candidate tastes. Results have a
leading axis for the C classes, which is of length one where there are none.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from .._data.blocks import Block, PanelBatch, PanelIndex
from .._rules.base import Rule
from .._rules.evaluation import Evaluation
from .._typing import Floats, Ints, Mask
from .indices import IndexDistribution

SIGNS = {
    "lognormal": 1.0,
    "negative lognormal": -1.0,
    "censored normal": 1.0,
    "negative censored normal": -1.0,
}
"""The distributions under which a coefficient has one sign, and that sign."""


@dataclass(frozen=True)
class Variation:
    """The random part of a fit.

    Attributes
    ----------
    links : dict
        Maps a column, and a column whose draws move it, to the loading; None if free.
    kinds, draws : dict
        Each random column's distribution, and what identifies its simulation error.
    money : str or None
        The cost column, if the other parameters are willingness to pay.
    adaptive : bool
        Whether the draws are adaptive, and so have little noise.
    n_draws : int
    """

    links: Mapping[tuple[str, str], float | None] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    draws: Mapping[str, Hashable] = field(default_factory=dict)
    money: str | None = None
    adaptive: bool = False
    n_draws: int = 0

    def shares_draws(self, small: Variation) -> bool:
        """Tell whether a smaller model has the same simulation error."""
        return all(small.draws[n] == self.draws.get(n) for _, n in small.links)

    def is_linear(self, column: str) -> bool:
        """Tell whether a column's parameter is its mean taste."""
        return self.kinds.get(column, "normal") not in SIGNS

    def is_coefficient(self, column: str) -> bool:
        """Tell whether it is the mean utility coefficient too."""
        return not self.money and self.is_linear(column)


Role = tuple[int, str, str]
"""A class, the parameter of its rule or membership, and what multiplies it."""
ClassParams = Iterator[tuple[Rule, Floats]]
"""For each class, its rule and that rule's parameters (P, 1 or n)."""
TasteFunction = Callable[[Rule, Floats, Block], Floats]
"""Values (..., n) that follow from a rule, its parameters (P, ..., 1 or n) and sets."""


class IndividualPosterior(NamedTuple):
    """The distribution of N respondents' tastes given their choices, on R candidates.

    The candidates β_r are the classes, or draws. By Bayes' rule, a candidate's weight
    is proportional to its prior weight times the probability of the respondent's
    choices under it (Train, *Discrete Choice Methods with Simulation*, chapter 11).

    Attributes
    ----------
    weights : ndarray, shape (R, N)
        Each respondent's add up to one.
    tastes : ndarray, shape (P, R, 1 or N)
        The candidates, in the units in which users read them.
    loglike : ndarray of shape (N,), or None
        The log probability of the choices, where these candidates simulate it.
    """

    weights: Floats
    tastes: Floats
    loglike: Floats | None = None

    def moments(self) -> Floats:
        """Return the means and the standard deviations, (2, N, P)."""
        # E[d²] - E[d]² keeps its digits if d is measured from a point near the mean.
        centre = np.median(self.tastes[:, :, :1], axis=1)
        deviations = self.tastes - centre[:, None]
        mean = np.einsum("kr...,r...->k...", deviations, self.weights)
        mean_square = np.einsum("kr...,r...->k...", deviations**2, self.weights)
        sd = np.sqrt((mean_square - mean**2).clip(0))
        return np.array([(centre + mean).T, sd.T])


class MemberEvaluation(Protocol):
    """A population on a batch of N respondents, at M values of its Q parameters.

    Attributes
    ----------
    loglike : ndarray, shape (M, N)
        The log probability of all of a respondent's choices.
    """

    loglike: Floats

    def scores(self) -> Floats:
        """Return the gradient of each `loglike`, (M, Q, N)."""

    def totals(self, weight: Floats, order: int) -> list[Floats]:
        """Return Σ_n weight ∇loglike (M, Q) and, for order 2, Σ_n weight ∇²loglike."""


class Population:
    """Parameters, and how they give each respondent the parameters of a rule.

    Attributes
    ----------
    rules : list of Rule
        One for each class.
    k : int
        K, the number of columns in the design.
    names : list of str
    bounds : tuple of ndarray
    classes : list of str, or None
    by_respondent : bool
        Whether a respondent's choices share their tastes.
    simulated : bool
        Whether its averages are over draws, and so not exact.
    money : int or None
        The cost column, if the other tastes are willingness to pay.
    """

    rules: Sequence[Rule]
    names: list[str]
    bounds: tuple[Floats, Floats]
    classes: list[str] | None = None
    by_respondent = True
    simulated = False
    money: int | None = None

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.rules = rules
        self.setting = rules[0].setting
        self.k = len(self.setting.columns)

    @property
    def positions(self) -> list[Ints]:
        """For each class, the parameter behind each of its rule's parameters."""
        return [np.arange(len(self.rules[0].names))]

    @property
    def members(self) -> Sequence[Population]:
        """The population within each class; without classes, this one."""
        return [self]

    @property
    def member_positions(self) -> list[Ints]:
        """For each class, the parameter behind each of its member's parameters."""
        return [np.arange(len(self.names))]

    def evaluate_members(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> MemberEvaluation:
        """Evaluate classes that hold this population, with the parameters (M, Q)."""
        raise NotImplementedError

    @property
    def is_sd(self) -> Mask:
        """Mark the parameters that are standard deviations."""
        return np.zeros(len(self.names), dtype=bool)

    @property
    def predictions(self) -> list[str]:
        """The values of ``predict(which=...)``."""
        return ["prob", *self.rules[0].predictions]

    def roles(self) -> dict[Role, int]:
        """Map each role to the parameter that fills it; a shared one fills many."""
        roles: dict[Role, int] = {}
        for c, rule in enumerate(self.rules):
            pairs = zip(rule.names, self.positions[c].tolist(), strict=True)
            roles |= {(c, name, ""): position for name, position in pairs}
        return roles

    @property
    def random_distributions(self) -> list[str]:
        """The distribution of each of the D random coefficients of a likelihood."""
        return []

    def vanishes_at_median(self, params: Floats, covariates: Floats) -> bool:
        """Tell whether a random coefficient is zero all round everyone's median."""
        return False

    def near_median(self, params: Floats, covariates: Floats, step: float) -> Floats:
        """Return the rule's parameters (P, 1 + 2 D, n) at and beside the median.

        The D standard normal draws are zero, then each is `step`, then each is -`step`.
        """
        raise NotImplementedError

    def term_positions(self) -> dict[str, list[int]]:
        """Map each term, and each parameter outside the design, to its positions."""
        extra = range(self.k, len(self.names))
        return self.setting.design.positions() | {self.names[i]: [i] for i in extra}

    def variation(self, fixed: Mapping[str, float]) -> Variation:
        """Describe how coefficients vary at random, given a fit's fixed parameters."""
        return Variation()

    def notes(self) -> list[str]:
        """Return notes on how to read the parameters."""
        return self.rules[0].notes()

    def estimate_notes(self, params: Floats) -> list[str]:
        """Return the notes that the rules' `remarks` give on the estimates."""
        labels = [f"In {name}: " for name in self.classes or []] or [""]
        classes = zip(labels, self.rules, self.positions, strict=True)
        return [
            label + text
            for label, rule, positions in classes
            for text in rule.remarks(params[positions])
        ]

    @property
    def unused(self) -> Mask:
        """Mark the parameters that have no effect in any class that has them."""
        used = np.ones(len(self.names), dtype=bool)
        used[np.concatenate(self.positions)] = False
        for rule, positions in zip(self.rules, self.positions, strict=True):
            used[positions] |= ~(
                rule.unused() | np.isin(rule.names, self.setting.sample_stats.spare)
            )
        return ~used

    def of_columns(self, columns: Mask) -> Mask:
        """Mark the parameters of the marked columns' coefficients."""
        marked = np.zeros(len(self.names), dtype=bool)
        for positions in self.positions:
            marked[positions[: self.k][columns]] = True
        return marked

    def with_shifts(self, means: Mask) -> Mask:
        """Mark also the parameters by which covariates shift the marked means."""
        return means

    def approximate(self, n_sets: int) -> Population:
        """Return a faster version, exact enough for the errors of a mean over sets."""
        return self

    def class_params(self, params: Floats) -> ClassParams:
        """Yield each class's rule and parameters."""
        for rule, positions in zip(self.rules, self.positions, strict=True):
            yield rule, params[positions, None]

    def mean_coefficients(self, params: Floats, covariates: Floats) -> Floats:
        """Return each class's mean coefficients (C, K), for the covariates (Z,)."""
        return np.array(
            [rule_params[: self.k, 0] for _, rule_params in self.class_params(params)]
        )

    def wtp_coefficients(self, params: Floats, covariates: Floats, cost: int) -> Floats:
        """Return numbers (C, K) whose ratios to a cost's are willingness to pay."""
        return self.mean_coefficients(params, covariates)

    def index_distributions(self, params: Floats) -> list[IndexDistribution]:
        """Describe how the tastes of each class vary over its people."""
        return [IndexDistribution.constant(params[own]) for own in self.positions]

    def varies(self, params: Floats, column: int) -> bool:
        """Tell whether a coefficient differs between the people of one class."""
        return False

    def reaches_zero(self, params: Floats, column: int, covariates: Floats) -> bool:
        """Tell whether a random coefficient comes so near zero that 1/β has no mean.

        It is enough that it does for one column of the covariates (Z, n).
        """
        return False

    def priors(self, params: Floats, covariates: Floats) -> Floats:
        """Return the probability (C, n) of each class before any choice."""
        return np.ones((1, covariates.shape[1]))

    def mean(
        self,
        function: TasteFunction,
        params: Floats,
        block: Block,
        covariates: Floats,
        n_draws: int | None = None,
    ) -> Floats:
        """Average a function over each class's tastes, (C, ..., n).

        Where that is simulated, `n_draws` may ask for more draws than is usual.
        """
        classes = self.class_params(params)
        return np.array(
            [function(rule, rule_params, block) for rule, rule_params in classes]
        )

    def utilities(self, params: Floats, block: Block, covariates: Floats) -> Floats:
        """Return the mean utility (J, n) of every row, without the offset."""
        ((rule, rule_params),) = self.class_params(params)
        return rule.utilities(rule_params[:, None], block)

    def draw(
        self, params: Floats, covariates: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw N respondents: the class of each, and its parameters (P, 1 or N)."""
        return np.zeros(covariates.shape[1], dtype=int), [*self.class_params(params)]

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Return the posterior of a batch's respondents, given their choices."""
        raise ValueError("conditional needs a model in which respondents differ.")

    def posterior_sizes(self) -> tuple[int, int]:
        """Return the least and the most candidates for an `individual_posterior`."""
        return len(self.rules), len(self.rules)

    def posterior_mean(
        self,
        function: TasteFunction,
        params: Floats,
        posterior: IndividualPosterior,
        block: Block,
        respondent: Ints,
    ) -> Floats:
        """Average a function's values (J, n) over each set's respondent's posterior.

        `respondent` (n,) gives each set's position among the posterior's respondents.
        """
        within = self.mean(function, params, block, np.empty((0, len(respondent))))
        return np.einsum("cjn,cn->jn", within, posterior.weights[:, respondent])


class _RuleEvaluation:
    """The `MemberEvaluation` of a rule: its terms, summed over a respondent's sets."""

    def __init__(
        self, rule: Rule, params: Floats, batch: PanelBatch, order: int
    ) -> None:
        self._shape = params.shape
        self._blocks: list[tuple[PanelIndex, Evaluation]] = []
        self.loglike: Floats = np.zeros((len(params), len(batch.people)))
        for panel in batch.stored_blocks():
            evaluation = rule.evaluate(params.T[..., None], panel.block, order)
            panel.add(self.loglike, evaluation.loglike)
            if order:
                self._blocks.append((panel, evaluation))

    def scores(self) -> Floats:
        """Return the respondents' scores, (M, P, N)."""
        scores = np.zeros((*self._shape, self.loglike.shape[1]))
        for panel, evaluation in self._blocks:
            panel.add(scores, evaluation.scores.swapaxes(0, 1))
        return scores

    def totals(self, weight: Floats, order: int) -> list[Floats]:
        """Sum the derivatives, with a respondent's weight on each of their sets."""
        totals: list[Floats] = [
            np.zeros(self._shape + self._shape[1:] * i) for i in range(order)
        ]
        for panel, evaluation in self._blocks:
            set_weight = panel.expand(weight)
            if panel.block.weight is not None:
                set_weight = set_weight * panel.block.weight
            terms = evaluation.totals(set_weight, order)
            for total, term in zip(totals, terms, strict=True):
                total += term
        return totals


class Homogeneous(Population):
    """Everyone has the same parameters."""

    by_respondent = False

    def __init__(self, rule: Rule) -> None:
        super().__init__([rule])
        self.rule = rule
        self.names = rule.names
        self.bounds = rule.bounds

    def evaluate_members(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> MemberEvaluation:
        """Evaluate the rule for M classes at once."""
        return _RuleEvaluation(self.rule, params, batch, order)
