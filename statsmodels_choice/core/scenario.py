"""Predictions for some data, at any parameters."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Floats
from ..data.blocks import Block
from ..data.blocks.layout import Layout, lay_out
from ..data.dataset import ChoiceData
from ..estimation.sample import Sample
from ..populations.base import OfTastes, Population
from ..rules.base import Rule
from ..rules.chooser import RuleChooser


def set_totals(data: ChoiceData) -> Floats:
    """Return how many ranks, answers or cases each set has, or is taken to have."""
    if data.set_totals is not None:
        return data.set_totals
    return data.kind.totals(data.answers, data.sets)


class Scenario:
    """A population that faces some choice sets. C counts its classes."""

    def __init__(self, population: Population, data: ChoiceData) -> None:
        self.population, self.data, self._traits = population, data, data.set_traits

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

    def rough(self) -> "Scenario":
        """Return a faster one that is exact enough for the errors of averages."""
        rough = self.population.rough(len(self.data.sets))
        return self if rough is self.population else Scenario(rough, self.data)

    def priors(self, params: Floats) -> Floats:
        """Return the probability (sets, C) of each class before any choice."""
        return self.population.priors(params, self._traits).T

    @cached_property
    def _totals(self) -> Floats:
        return set_totals(self.data)

    def expected(self, rule: Rule, own: Floats, block: Block) -> Floats:
        """Return what the response predicts (..., J, n) for people with some tastes."""
        chooser = RuleChooser(rule, own)
        return self.data.kind.expected(chooser, block, self._totals[block.sets])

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
        self, function: OfTastes, params: Floats, n_draws: int | None = None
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
