"""The base class of populations, and the homogeneous one.

`params` are the model's parameters. `traits` (Z, n) describe the respondent of each
set. Results have a leading axis for the C classes, which is of length one where there
are none.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block, PanelBatch
from .._rules.base import Rule
from .._typing import Floats, Ints, Mask

SIGNS = {
    "lognormal": 1.0,
    "negative lognormal": -1.0,
    "censored normal": 1.0,
    "negative censored normal": -1.0,
}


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
    """

    links: Mapping[tuple[str, str], float | None] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    draws: Mapping[str, Hashable] = field(default_factory=dict)
    money: str | None = None
    adaptive: bool = False

    def shares_draws(self, small: "Variation") -> bool:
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
Own = Iterator[tuple[Rule, Floats]]
"""For each class, its rule and that rule's parameters (P, 1 or n)."""
TasteFunction = Callable[[Rule, Floats, Block], Floats]
"""Values (..., n) that follow from a rule, its parameters (P, ..., 1 or n) and sets."""


class IndividualPosterior(NamedTuple):
    """What some respondents' choices say about them: weights on R candidates.

    Attributes
    ----------
    weights : ndarray, shape (R, N)
    tastes : ndarray, shape (P, R, 1 or N)
        The candidates, in the units in which users read them.
    """

    weights: Floats
    tastes: Floats

    def moments(self) -> Floats:
        """Return the means and the standard deviations, (2, N, P)."""
        centre = np.median(self.tastes[:, :, :1], axis=1)
        gaps = self.tastes - centre[:, None]
        mean, squares = (
            np.einsum("kr...,r...->k...", g, self.weights) for g in (gaps, gaps**2)
        )
        return np.array([(centre + mean).T, np.sqrt((squares - mean**2).clip(0)).T])


class Population:
    """Parameters, and how they give each respondent the parameters of a rule.

    Attributes
    ----------
    rules : list of Rule
        One for each class.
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
        self.rules, self.setting = rules, rules[0].setting
        self.k = len(self.setting.columns)

    @property
    def positions(self) -> list[Ints]:
        """For each class, the parameter behind each of its rule's parameters."""
        return [np.arange(len(self.rules[0].names))]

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

    def vanishes_at_median(self, params: Floats, traits: Floats) -> bool:
        """Tell whether a random coefficient is zero all round everyone's median."""
        return False

    def near_median(self, params: Floats, traits: Floats, step: float) -> Floats:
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
        """Return remarks on how to read the parameters."""
        return self.rules[0].notes()

    def estimate_notes(self, params: Floats) -> list[str]:
        """Return the rules' remarks on the estimates."""
        labels = [f"In {name}: " for name in self.classes or []] or [""]
        each = zip(labels, self.rules, self.positions, strict=True)
        return [
            label + text
            for label, rule, at in each
            for text in rule.remarks(params[at])
        ]

    @property
    def unused(self) -> Mask:
        """Mark the parameters that have no effect in any class that has them."""
        used = np.ones(len(self.names), dtype=bool)
        used[np.concatenate(self.positions)] = False
        for rule, at in zip(self.rules, self.positions, strict=True):
            used[at] |= ~(
                rule.unused() | np.isin(rule.names, self.setting.sample_stats.spare)
            )
        return ~used

    def of_columns(self, columns: Mask) -> Mask:
        """Mark the parameters of the marked columns' coefficients."""
        marked = np.zeros(len(self.names), dtype=bool)
        for at in self.positions:
            marked[at[: self.k][columns]] = True
        return marked

    def with_shifts(self, means: Mask) -> Mask:
        """Add to some marked means their slopes by the respondents' covariates."""
        return means

    def approximate(self, n_sets: int) -> "Population":
        """Return a faster version, exact enough for the errors of a mean over sets."""
        return self

    def class_params(self, params: Floats) -> Own:
        """Yield each class's rule and parameters."""
        for rule, at in zip(self.rules, self.positions, strict=True):
            yield rule, params[at, None]

    def mean_coefficients(self, params: Floats, traits: Floats) -> Floats:
        """Return each class's mean coefficients (C, K), for the traits (Z,)."""
        return np.array([own[: self.k, 0] for _, own in self.class_params(params)])

    def wtp_coefficients(self, params: Floats, traits: Floats, cost: int) -> Floats:
        """Return numbers (C, K) whose ratios to a cost's are willingness to pay."""
        return self.mean_coefficients(params, traits)

    def varies(self, params: Floats, column: int) -> bool:
        """Tell whether a coefficient differs between the people of one class."""
        return False

    def reaches_zero(self, params: Floats, column: int, traits: Floats) -> bool:
        """Tell whether a random coefficient comes so near zero that 1/β has no mean.

        It is enough that it does for one column of the traits (Z, n).
        """
        return False

    def priors(self, params: Floats, traits: Floats) -> Floats:
        """Return the probability (C, n) of each class before any choice."""
        return np.ones((1, traits.shape[1]))

    def mean(
        self,
        function: TasteFunction,
        params: Floats,
        block: Block,
        traits: Floats,
        n_draws: int | None = None,
    ) -> Floats:
        """Average a function over each class's tastes, (C, ..., n).

        Where that is simulated, `n_draws` may ask for more draws than is usual.
        """
        each = self.class_params(params)
        return np.array([function(rule, own, block) for rule, own in each])

    def utilities(self, params: Floats, block: Block, traits: Floats) -> Floats:
        """Return the mean utility (J, n) of every row, without the offset."""
        ((rule, own),) = self.class_params(params)
        return rule.utilities(own[:, None], block)

    def draw(
        self, params: Floats, traits: Floats, rng: np.random.Generator
    ) -> tuple[Ints, list[tuple[Rule, Floats]]]:
        """Draw N respondents: the class of each, and its parameters (P, 1 or N)."""
        return np.zeros(traits.shape[1], dtype=int), [*self.class_params(params)]

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Return what a cohort's choices say about its respondents."""
        raise ValueError("conditional needs a model in which respondents differ.")

    def posterior_sizes(self) -> tuple[int, int]:
        """Return the least and the most candidates that a `individual_posterior` should have."""
        return len(self.rules), len(self.rules)

    def posterior_mean(
        self,
        function: TasteFunction,
        params: Floats,
        posterior: IndividualPosterior,
        block: Block,
        who: Ints,
    ) -> Floats:
        """Average values (J, n) over a belief; `who` finds the sets' owners in it."""
        within = self.mean(function, params, block, np.empty((0, len(who))))
        return np.einsum("cjn,cn->jn", within, posterior.weights[:, who])


class Homogeneous(Population):
    """Everyone has the same parameters."""

    by_respondent = False

    def __init__(self, rule: Rule) -> None:
        super().__init__([rule])
        self.rule, self.names, self.bounds = rule, rule.names, rule.bounds
