"""Predictions for some data, also given each respondent's past choices.

With P_j(β) for the rule's probability of row j under the tastes β, a new respondent has

    P_j = Σ_c π_c E[P_j(β) | class c],

where π_c is the class's prior probability and E averages over any random tastes. A
respondent whose choices are known has the weights w_r of their `IndividualPosterior`:

    P_j = Σ_r w_r P_j(β_r).

For responses other than one choice, P_j is what the response type expects of the row.
Axes are as in `population`.
"""

from __future__ import annotations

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
from . import nonlinear
from .estimator import Estimator
from .population import IndividualPosterior, Population, TasteFunction
from .sample import Sample
from .sources import DataSource

_LEAST_PROBABILITY = 1e-300
"""A floor that keeps logarithms finite."""

# The draws for posteriors. These are tuning choices. A respondent's effective number of
# draws is 1 / Σ w², and more of them make individual values less noisy.
_PILOT_RESPONDENTS = 40  # On so many, the median of that number is measured.
_ENOUGH_EFFECTIVE_DRAWS = 50
_AIMED_EFFECTIVE_DRAWS = 60  # A little more, so that one increase usually does.
_TOO_FEW_EFFECTIVE_DRAWS = 10  # Below this there is a warning.
_LAYOUT_DRAWS_DIVISOR = 16  # Batches are sized for this fraction of the draws.
_BATCHES_AT_ONCE = 8  # Posteriors are large, so only so many are computed together.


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


class _RuleChooser(_Matching):
    """A `Chooser` that follows a rule, with parameters (P, ..., 1 or n)."""

    def __init__(self, rule: Rule, params: Floats) -> None:
        self.is_linear = rule.is_linear
        self._rule = rule
        self._params = params

    def probabilities(self, block: Block) -> Floats:
        """Return the rule's probabilities (..., J, n)."""
        return self._rule.probabilities(self._params, block)

    def utilities(self, block: Block) -> Floats:
        """Return utilities with the offset, less the reference row's."""
        relative = self._rule.relative(self._params, block, 0).value
        return with_reference(with_offset(relative, block))


class _GivenChooser(_Matching):
    """A `Chooser` whose probabilities (J, n) of one choice a function gives."""

    def __init__(self, function: Callable[[Block], Floats], is_linear: bool) -> None:
        self.is_linear = is_linear
        self._function = function

    def probabilities(self, block: Block) -> Floats:
        """Return the function's probabilities (J, n)."""
        return self._function(block)

    def utilities(self, block: Block) -> Floats:
        """Return the log probabilities, which serve as utilities."""
        return np.log(np.maximum(self._function(block), _LEAST_PROBABILITY))


def set_totals(data: ChoiceData) -> Floats:
    """Return how many ranks, answers or cases each set has, or is taken to have."""
    if data.set_totals is not None:
        return data.set_totals
    return data.response_type.totals(data.answers, data.sets)


class Predictor:
    """The predictions of a population for some choice sets."""

    def __init__(self, population: Population, data: ChoiceData) -> None:
        self.population = population
        self.data = data
        self._covariates = data.set_covariates

    def _sample(self, levels: bool) -> Sample:
        """Cut the sets into blocks, which hold the columns' `levels` if asked."""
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
        """The sets as blocks, without their answers."""
        rules = self.population.rules
        return self._sample(
            any(rule.needs_levels or rule.needs_labels for rule in rules)
        )

    def approximate(self) -> Predictor:
        """Return a faster one that is exact enough for the errors of averages."""
        population = self.population.approximate(len(self.data.sets))
        if population is self.population:
            return self
        return Predictor(population, self.data)

    def priors(self, params: Floats) -> Floats:
        """Return the probability (sets, C) of each class before any choice."""
        return self.population.priors(params, self._covariates).T

    @cached_property
    def _totals(self) -> Floats:
        return set_totals(self.data)

    def expected(self, rule: Rule, tastes: Floats, block: Block) -> Floats:
        """Return what the response predicts (..., J, n) for people with some tastes."""
        chooser = _RuleChooser(rule, tastes)
        return self.data.response_type.expected(
            chooser, block, self._totals[block.sets]
        )

    def by_class(self, params: Floats) -> Floats:
        """Return each row's probability (rows, C) within each class."""

        def in_block(block: Block) -> Floats:
            covariates = self._covariates[:, block.sets]
            return self.population.mean(self.expected, params, block, covariates)

        probabilities = self.sample.per_row(in_block)
        self._explain_expression(probabilities, params)
        if np.isfinite(params).all():
            self.require_defined(probabilities)
        return probabilities.T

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
        """Return the mean utility of each row, with its offset."""

        def in_block(block: Block) -> Floats:
            covariates = self._covariates[:, block.sets]
            return self.population.utilities(params, block, covariates)

        utilities = self._with_levels.per_row(in_block)
        self._explain_expression(utilities, params)
        offset = self.data.offset
        return utilities if offset is None else utilities + offset

    @cached_property
    def _with_levels(self) -> Sample:
        return self._sample(True)

    def set_means(
        self, function: TasteFunction, params: Floats, n_draws: int | None = None
    ) -> Floats:
        """Average a value per set over each class's tastes, (sets, C)."""

        def in_block(block: Block) -> Floats:
            covariates = self._covariates[:, block.sets]
            return self.population.mean(function, params, block, covariates, n_draws)

        return self._with_levels.per_set(in_block)

    def logsum(self, rule: Rule, tastes: Floats, block: Block) -> Floats:
        """Return the expected maximum utility (..., n) of people with some tastes."""
        logsums = rule.logsums(tastes, block)
        if self.data.offset is None:
            return logsums
        # A block holds its offsets less the reference row's.
        return logsums + self.data.offset[block.rows[0]]

    def logsums(self, params: Floats) -> Floats:
        """Return each set's expected maximum utility in each class, (sets, C)."""
        logsums = self.set_means(self.logsum, params)
        self._explain_expression(logsums, params)
        return logsums

    def predict(self, params: Floats, which: str) -> pd.Series | pd.DataFrame:
        """Return one of the population's `predictions`, on the input's index."""
        data = self.data
        population = self.population
        if which == "by_class":
            return data.on_input(
                self.by_class(params), data.settled, population.classes or []
            )
        if which == "prob":
            return data.on_input(self.probabilities(params), data.settled, which)
        sign = population.rules[0].predictions[which]
        return data.on_input(sign * self.utilities(params), np.nan, which)

    def draw_respondents(
        self, params: Floats, rng: np.random.Generator
    ) -> Callable[[Block], Floats]:
        """Draw everyone's tastes; return a function for their probabilities (J, n)."""
        people = self.data.people
        covariates = self._covariates[:, people.any_row()]
        class_of, classes = self.population.draw(params, covariates, rng)

        def probabilities(block: Block) -> Floats:
            respondent = people.codes[block.sets]
            by_class = []
            for rule, tastes in classes:
                set_tastes = tastes if tastes.shape[1] == 1 else tastes[:, respondent]
                by_class.append(rule.probabilities(set_tastes, block))
            drawn_class = class_of[respondent][None, None]
            return np.take_along_axis(np.array(by_class), drawn_class, 0)[0]

        return probabilities

    def _explain_expression(self, predictions: Floats, params: Floats) -> None:
        """Name the part of ``nonlinear=`` that makes some predictions NaN, if any."""
        population = self.population
        # Of random tastes, the parameters are not the rule's own.
        if population.setting.design.nonlinear is None or population.simulated:
            return
        if np.isnan(predictions).any() and np.isfinite(params).all():
            for rule, at in zip(population.rules, population.positions, strict=True):
                nonlinear.require_defined(rule, self.sample, params[at], is_start=False)

    def require_defined(self, probabilities: Floats) -> None:
        """Refuse sets in which some probabilities (..., rows) are NaN."""
        if np.isnan(probabilities).any():
            undefined = np.isnan(np.atleast_2d(probabilities).sum(axis=0))
            expression = self.population.setting.design.nonlinear
            subject = "The rule" if expression is None else f"nonlinear={expression!r}"
            self.data.sets.refuse(
                self.data.sets.tally(undefined) > 0,
                f"{subject} gives no probabilities in",
                "Check that it is defined at these data's values and these parameters.",
            )


class RespondentPosteriors(NamedTuple):
    """The posteriors of all respondents.

    Attributes
    ----------
    ids : Index
        The respondents' ids.
    batches : iterable
        For each batch of consecutive respondents, the position of the first in `ids`
        and their `IndividualPosterior`. It may be good for one pass only.
    """

    ids: pd.Index
    batches: Iterable[tuple[int, IndividualPosterior]]


def _posteriors_by_batch(
    estimator: Estimator,
    params: Floats,
    past: ChoiceData,
    n_draws: int,
    n_before: int = 0,
) -> Iterator[tuple[int, IndividualPosterior]]:
    """Yield `RespondentPosteriors.batches`; `n_before` respondents precede `past`."""
    population = estimator.population
    # A posterior keeps every draw's tastes, so even the logit's batches are small.
    layout = estimator.layout._replace(
        n_draws=n_draws // _LAYOUT_DRAWS_DIVISOR, logit=False
    )
    labels = population.setting.design.alternatives
    _, batches = lay_out(replace(past, weights=None), layout, estimator.prepare, labels)

    def posterior_of(batch: PanelBatch) -> tuple[int, IndividualPosterior]:
        # A respondent's draws depend on their number in the whole sample.
        numbered = replace(batch, people=batch.people + n_before)
        posterior = population.individual_posterior(params, numbered, n_draws)
        return int(batch.people[0]), posterior

    for first in range(0, len(batches), _BATCHES_AT_ONCE):
        yield from threads.apply(
            posterior_of, batches[first : first + _BATCHES_AT_ONCE], None
        )


def _pilot_respondents(
    n_people: int, past: ChoiceData, n_before: int
) -> ChoiceData | None:
    """Keep this part's share of an evenly spaced pilot out of all `n_people`."""
    step = n_people // _PILOT_RESPONDENTS + 1
    sets = (past.people.codes + n_before) % step == 0
    return replace(past.select(sets), frame=pd.DataFrame()) if sets.any() else None


def _enough_draws(
    estimator: Estimator,
    params: Floats,
    pilot_parts: Callable[[], Sequence[ChoiceData | None]],
) -> int:
    """Raise the draws until the median effective number in a pilot is enough.

    `pilot_parts` is called only if the population is simulated.
    """
    n_draws, most = estimator.population.posterior_sizes()
    if not estimator.population.simulated:
        return n_draws
    parts = [part for part in pilot_parts() if part is not None]
    firsts = np.cumsum([0, *(len(part.people) for part in parts)])
    while True:
        effective = [
            1 / (posterior.weights**2).sum(0)
            for part, n_before in zip(parts, firsts, strict=False)
            for _, posterior in _posteriors_by_batch(
                estimator, params, part, n_draws, n_before
            )
        ]
        typical = np.median(np.concatenate(effective))
        if typical >= _ENOUGH_EFFECTIVE_DRAWS or n_draws >= most:
            break
        # The effective number grows about in proportion to the draws.
        n_draws = min(power_of_two(n_draws * _AIMED_EFFECTIVE_DRAWS / typical), most)
    if typical < _TOO_FEW_EFFECTIVE_DRAWS:
        warn(
            f"A typical respondent's choices are explained by only {typical:.0f} of "
            f"{n_draws:,} draws, so values for individuals are rough and their spread "
            "is understated. HierarchicalBayesLogit samples them for those it is "
            "fitted to.",
            InferenceWarning,
        )
    return n_draws


def respondent_posteriors(
    estimator: Estimator, params: Floats, past: ChoiceData
) -> RespondentPosteriors:
    """Return the posteriors of the respondents who answered the sets in `past`."""
    n_draws = _enough_draws(
        estimator, params, lambda: [_pilot_respondents(len(past.people), past, 0)]
    )
    return RespondentPosteriors(
        past.people.labels, _posteriors_by_batch(estimator, params, past, n_draws)
    )


def tabulate_posteriors(
    estimator: Estimator,
    params: Floats,
    source: DataSource,
    values_of: Callable[[IndividualPosterior], Floats],
    columns: list[str],
) -> pd.DataFrame:
    """Tabulate values (respondents, columns) of the posteriors; lazily with Dask."""

    def pilot_parts() -> list[ChoiceData | None]:
        return source.each(partial(_pilot_respondents, source.n_people))

    n_draws = _enough_draws(estimator, params, pilot_parts)

    def rows(past: ChoiceData, n_before: int) -> Floats:
        batches = _posteriors_by_batch(estimator, params, past, n_draws, n_before)
        return np.concatenate([values_of(posterior) for _, posterior in batches])

    return source.by_respondent(rows, columns)


def match(data: ChoiceData, known: pd.Index) -> Ints:
    """Find each set's respondent among those with a past; -1 if absent."""
    positions = known.get_indexer(data.people.labels)[data.people.codes]
    if (positions < 0).all():
        raise ChoiceDataError(
            "None of these respondents has past choices. Check that the panel ids "
            "match, or use conditional=False."
        )
    return positions


def conditional_probabilities(
    predictor: Predictor, params: Floats, posteriors: RespondentPosteriors
) -> Floats:
    """Return each row's probability; a respondent without a past counts as new."""
    position_of_set = match(predictor.data, posteriors.ids)
    if (position_of_set < 0).any():
        out = predictor.probabilities(params)
    else:
        out = np.empty(len(predictor.data.rows))

    # With a block's sets sorted by respondent, each batch's sets are one slice of them.
    sorted_blocks = []
    for block in predictor.sample.blocks:
        order = np.argsort(position_of_set[block.sets], kind="stable")
        sorted_blocks.append((block, order, position_of_set[block.sets[order]]))

    for first, posterior in posteriors.batches:
        n_respondents = posterior.weights.shape[1]
        for block, order, positions in sorted_blocks:
            in_batch = slice(*positions.searchsorted([first, first + n_respondents]))
            respondent = positions[in_batch] - first
            if not len(respondent):
                continue
            their_sets = block.take(order[in_batch])
            with np.errstate(all="ignore"):
                out[their_sets.rows] = predictor.population.posterior_mean(
                    predictor.expected, params, posterior, their_sets, respondent
                )
    return out


def _totals(predictor: Predictor, total: int | None) -> Totals:
    """Return how many ranks, answers or cases each set is to have."""
    data = predictor.data
    if total is not None:
        check_count(total, "total", 1)
        return Totals(data.response_type.feasible_totals(total, data.sets))
    values = set_totals(data)
    answers = values if data.answers is None else data.answers
    # New shares may well add up to a whole number.
    shares = (
        data.set_totals is not None
        and predictor.population.setting.sample_stats.has_shares
    )
    return Totals(values, shares or bool((answers % 1).any()))


def simulate(
    predictor: Predictor,
    params: Floats,
    rng: np.random.Generator,
    total: int | None = None,
) -> Floats:
    """Return an answer for each row; see `simulate_choices`."""
    data = predictor.data
    linear = all(rule.is_linear for rule in predictor.population.rules)
    chooser = _GivenChooser(predictor.draw_respondents(params, rng), linear)
    probabilities = predictor.sample.per_row(chooser.probabilities)
    predictor.require_defined(probabilities)
    data.sets.refuse(
        data.sets.tally(probabilities > 0) == 0,
        "A respondent's class excludes every alternative in",
        "Offer an alternative that every class considers, such as an opt-out.",
    )
    return data.response_type.simulate(
        chooser, predictor.sample.blocks, data.sets, _totals(predictor, total), rng
    )
