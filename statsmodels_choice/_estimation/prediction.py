"""Predictions for some data, also given each respondent's past choices."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.blocks import Block, PanelBatch, with_reference
from .._data.dataset import ChoiceData
from .._data.layout import Layout, lay_out
from .._data.responses import Totals
from .._rules import matched
from .._rules.base import Rule
from .._rules.evaluation import with_offset
from .._typing import Floats, Ints
from .._utils import threads
from .._utils.messages import check_count, warn
from .._utils.random import power_of_two
from ..exceptions import ChoiceDataError, InferenceWarning
from .estimator import Estimator
from .population import IndividualPosterior, Population, TasteFunction
from .sample import Sample
from .sources import DataSource

_LEAST_PROBABILITY = 1e-300
"""A floor that keeps logarithms finite."""


class _Matching:
    """What matched sets need, from a subclass's utilities."""

    def utilities(self, block: Block) -> Floats:
        raise NotImplementedError

    def inclusion(self, block: Block, cases: Ints) -> Floats:
        """Return each row's probability (J, n) of being among so many cases."""
        return matched.inclusion_probabilities(self.utilities(block), cases)

    def case_log_odds(self, block: Block, cases: Ints) -> Floats:
        """Return log odds (J, n) of independent rows that expect so many cases."""
        return matched.tilted_log_odds(self.utilities(block), cases)


class RuleChooser(_Matching):
    """A `Chooser` that follows a rule, with parameters (P, ..., 1 or n)."""

    def __init__(self, rule: Rule, params: Floats) -> None:
        self.is_linear = rule.is_linear
        self._rule = rule
        self._params = params

    def probabilities(self, block: Block) -> Floats:
        """Return the rule's."""
        return self._rule.probabilities(self._params, block)

    def utilities(self, block: Block) -> Floats:
        """Return utilities with the offset, less the reference row's."""
        relative = self._rule.relative(self._params, block, 0).value
        return with_reference(with_offset(relative, block))


class GivenChooser(_Matching):
    """A `Chooser` whose probabilities (J, n) of one choice a function gives."""

    def __init__(self, function: Callable[[Block], Floats], is_linear: bool) -> None:
        self.is_linear = is_linear
        self._function = function

    def probabilities(self, block: Block) -> Floats:
        """Return the function's."""
        return self._function(block)

    def utilities(self, block: Block) -> Floats:
        """Return their logarithms."""
        return np.log(np.maximum(self._function(block), _LEAST_PROBABILITY))


def set_totals(data: ChoiceData) -> Floats:
    """Return how many ranks, answers or cases each set has, or is taken to have."""
    if data.set_totals is not None:
        return data.set_totals
    return data.response_type.totals(data.answers, data.sets)


class Predictor:
    """A population that faces some choice sets. C counts its classes."""

    def __init__(self, population: Population, data: ChoiceData) -> None:
        self.population, self.data, self._traits = population, data, data.set_covariates

    def _sample(self, levels: bool) -> Sample:
        rules = self.population.rules
        labels = self.population.setting.design.alternatives
        layout = Layout(
            small=not all(rule.is_logit for rule in rules),
            levels=levels,
            exact=any(rule.needs_levels for rule in rules),
            n_shapes=max(len(rule.shapes()) for rule in rules),
        )
        blocks = lay_out(self.data, layout, lambda block: block, labels)[0]
        return Sample(blocks, len(self.data.sets), np.empty((0, 0)))

    @cached_property
    def sample(self) -> Sample:
        """The sets as plain blocks."""
        return self._sample(
            any(
                rule.needs_levels or rule.needs_labels for rule in self.population.rules
            )
        )

    def approximate(self) -> "Predictor":
        """Return a faster one that is exact enough for the errors of averages."""
        approximate = self.population.approximate(len(self.data.sets))
        return (
            self
            if approximate is self.population
            else Predictor(approximate, self.data)
        )

    def priors(self, params: Floats) -> Floats:
        """Return the probability (sets, C) of each class before any choice."""
        return self.population.priors(params, self._traits).T

    @cached_property
    def _totals(self) -> Floats:
        return set_totals(self.data)

    def expected(self, rule: Rule, own: Floats, block: Block) -> Floats:
        """Return what the response predicts (..., J, n) for people with some tastes."""
        chooser = RuleChooser(rule, own)
        return self.data.response_type.expected(
            chooser, block, self._totals[block.sets]
        )

    def by_class(self, params: Floats) -> Floats:
        """Return each row's probability (rows, C) within each class."""
        mean = self.population.mean
        found = self.sample.per_row(
            lambda block: mean(
                self.expected, params, block, self._traits[:, block.sets]
            )
        )
        return (self.defined(found) if np.isfinite(params).all() else found).T

    def joint(self, params: Floats) -> Floats:
        """Return the probability (rows, C) of a class and a row together."""
        within = self.by_class(params)
        if within.shape[1] == 1:
            return within
        return self.priors(params)[self.data.sets.codes] * within

    def probabilities(self, params: Floats) -> Floats:
        """Return the probability of each row."""
        return self.joint(params).sum(axis=1)

    def utilities(self, params: Floats) -> Floats:
        """Return the mean utility of each row."""
        of, traits, offset = self.population.utilities, self._traits, self.data.offset
        out = self._with_levels.per_row(lambda b: of(params, b, traits[:, b.sets]))
        return out if offset is None else out + offset

    @cached_property
    def _with_levels(self) -> Sample:
        return self._sample(True)

    def set_means(
        self, function: TasteFunction, params: Floats, n_draws: int | None = None
    ) -> Floats:
        """Average a value per set over each class's tastes, (sets, C)."""

        def of(block: Block) -> Floats:
            traits = self._traits[:, block.sets]
            return self.population.mean(function, params, block, traits, n_draws)

        return self._with_levels.per_set(of)

    def logsum(self, rule: Rule, own: Floats, block: Block) -> Floats:
        """Return the expected maximum utility (..., n) of people with some tastes."""
        found, offset = rule.logsums(own, block), self.data.offset
        return found if offset is None else found + offset[block.rows[0]]

    def logsums(self, params: Floats) -> Floats:
        """Return each set's expected maximum utility in each class, (sets, C)."""
        return self.set_means(self.logsum, params)

    def predict(self, params: Floats, which: str) -> pd.Series | pd.DataFrame:
        """Return one of the population's `predictions`, on the input's index."""
        data, population = self.data, self.population
        if which == "by_class":
            return data.on_input(
                self.by_class(params), data.settled, population.classes or []
            )
        if which == "prob":
            return data.on_input(self.probabilities(params), data.settled, which)
        sign = population.rules[0].predictions[which]
        return data.on_input(sign * self.utilities(params), np.nan, which)

    def drawn(
        self, params: Floats, rng: np.random.Generator
    ) -> Callable[[Block], Floats]:
        """Draw each respondent; return what gives their probabilities in a block."""
        person = self.data.people.codes
        traits = self._traits[:, self.data.people.any_row()]
        drawn, classes = self.population.draw(params, traits, rng)

        def chances(block: Block) -> Floats:
            who = person[block.sets]
            each = [
                rule.probabilities(own if own.shape[1] == 1 else own[:, who], block)
                for rule, own in classes
            ]
            return np.take_along_axis(np.array(each), drawn[who][None, None], 0)[0]

        return chances

    def defined(self, chances: Floats) -> Floats:
        """Refuse sets on which a rule gives no probabilities."""
        if np.isnan(chances).any():
            self.data.sets.refuse(
                self.data.sets.tally(np.isnan(np.atleast_2d(chances).sum(axis=0))) > 0,
                "The rule gives no probabilities in",
                "Check that it is defined at these data's values and these parameters.",
            )
        return chances


class RespondentPosteriors(NamedTuple):
    """Respondents' ids, and a `IndividualPosterior` for each run of them, after its first number."""

    ids: pd.Index
    runs: Iterable[tuple[int, IndividualPosterior]]


def _runs(
    estimator: Estimator,
    params: Floats,
    past: ChoiceData,
    n_draws: int,
    before: int = 0,
) -> Iterator[tuple[int, IndividualPosterior]]:
    population = estimator.population
    layout = estimator.layout._replace(n_draws=n_draws // 16)
    labels = population.setting.design.alternatives
    batches = lay_out(replace(past, weights=None), layout, estimator.prepare, labels)[1]

    def believed(batch: PanelBatch) -> tuple[int, IndividualPosterior]:
        # A respondent's draws depend on their number in the whole sample.
        numbered = replace(batch, people=batch.people + before)
        return int(batch.people[0]), population.individual_posterior(
            params, numbered, n_draws
        )

    for begin in range(0, len(batches), 8):  # Beliefs are large, so hold only a few.
        yield from threads.apply(believed, batches[begin : begin + 8], None)


def _few(n_people: int, past: ChoiceData, before: int) -> ChoiceData | None:
    """Keep this part's share of about 40 respondents out of `n_people`."""
    sets = (past.people.codes + before) % (n_people // 40 + 1) == 0
    return replace(past.select(sets), frame=pd.DataFrame()) if sets.any() else None


def _enough_draws(
    estimator: Estimator,
    params: Floats,
    pick: Callable[[], Sequence[ChoiceData | None]],
) -> int:
    """Choose enough draws that a typical respondent's choices leave some weight."""
    n, most = estimator.population.posterior_sizes()
    if not estimator.population.simulated:
        return n
    few = [part for part in pick() if part is not None]
    starts = np.cumsum([0, *(len(part.people) for part in few)])
    while True:
        sizes = [
            1 / (posterior.weights**2).sum(0)
            for part, before in zip(few, starts, strict=False)
            for _, posterior in _runs(estimator, params, part, n, before)
        ]
        if (typical := np.median(np.concatenate(sizes))) >= 50 or n >= most:
            break
        n = min(power_of_two(n * 60 / typical), most)
    if typical < 10:
        warn(
            f"A typical respondent's choices are explained by only {typical:.0f} of "
            f"{n:,} draws, so values for individuals are rough and their spread is "
            "understated. HierarchicalBayesLogit samples them for those it is fitted "
            "to.",
            InferenceWarning,
        )
    return n


def respondent_posteriors(
    estimator: Estimator, params: Floats, past: ChoiceData
) -> RespondentPosteriors:
    """Learn about the respondents of some answered sets."""
    n_draws = _enough_draws(
        estimator, params, lambda: [_few(len(past.people), past, 0)]
    )
    return RespondentPosteriors(
        past.people.labels, _runs(estimator, params, past, n_draws)
    )


def tabulate_posteriors(
    estimator: Estimator,
    params: Floats,
    source: DataSource,
    values_of: Callable[[IndividualPosterior], Floats],
    columns: list[str],
) -> pd.DataFrame:
    """Tabulate values (respondents, columns) of the beliefs; lazily with Dask."""

    def pick() -> list[ChoiceData | None]:
        return source.each(partial(_few, source.n_people))

    n_draws = _enough_draws(estimator, params, pick)

    def rows(past: ChoiceData, before: int) -> Floats:
        runs = _runs(estimator, params, past, n_draws, before)
        return np.concatenate([values_of(posterior) for _, posterior in runs])

    return source.by_respondent(rows, columns)


def match(data: ChoiceData, known: pd.Index) -> Ints:
    """Find each set's respondent among those with a past; -1 if absent."""
    found = known.get_indexer(data.people.labels)[data.people.codes]
    if (found < 0).all():
        raise ChoiceDataError(
            "None of these respondents has past choices. Check that the panel ids "
            "match, or use conditional=False."
        )
    return found


def conditional_probabilities(
    scenario: Predictor, params: Floats, beliefs: RespondentPosteriors
) -> Floats:
    """Return each row's probability; a respondent without a past counts as new."""
    found, blocks = match(scenario.data, beliefs.ids), scenario.sample.blocks
    out = (
        scenario.probabilities(params)
        if (found < 0).any()
        else np.empty(len(scenario.data.rows))
    )
    orders = [np.argsort(found[block.sets], kind="stable") for block in blocks]
    owners = [found[b.sets[order]] for b, order in zip(blocks, orders, strict=True)]
    for first, posterior in beliefs.runs:
        for block, order, owner in zip(blocks, orders, owners, strict=True):
            own = slice(
                *owner.searchsorted([first, first + posterior.weights.shape[1]])
            )
            if len(who := owner[own] - first):
                some = block.take(order[own])
                with np.errstate(all="ignore"):
                    out[some.rows] = scenario.population.posterior_mean(
                        scenario.expected, params, posterior, some, who
                    )
    return out


def _totals(scenario: Predictor, total: int | None) -> Totals:
    """Return how many ranks, answers or cases each set is to have."""
    data = scenario.data
    if total is not None:
        check_count(total, "total", 1)
        return Totals(data.response_type.feasible_totals(total, data.sets))
    values = set_totals(data)
    answers = values if data.answers is None else data.answers
    # New shares may well add up to a whole number.
    shares = (
        data.set_totals is not None
        and scenario.population.setting.sample_stats.has_shares
    )
    return Totals(values, shares or bool((answers % 1).any()))


def simulate(
    scenario: Predictor,
    params: Floats,
    rng: np.random.Generator,
    total: int | None = None,
) -> Floats:
    """Return an answer for each row; see `simulate_choices`."""
    data = scenario.data
    linear = all(rule.is_linear for rule in scenario.population.rules)
    chooser = GivenChooser(scenario.drawn(params, rng), linear)
    first = scenario.defined(scenario.sample.per_row(chooser.probabilities))
    data.sets.refuse(
        data.sets.tally(first > 0) == 0,
        "A respondent's class excludes every alternative in",
        "Offer an alternative that every class considers, such as an opt-out.",
    )
    return data.response_type.simulate(
        chooser, scenario.sample.blocks, data.sets, _totals(scenario, total), rng
    )
