"""Predictions for any population from which tastes can be drawn.

For a function f of the coefficients, such as a set's choice probabilities, and R draws
β_r from the population:

    for a new respondent     (1 / R) Σ_r f(β_r)                        `mean`
    for a known respondent   Σ_r π_r f(β_r)                            `posterior_mean`

π_r is proportional to the probability of that respondent's choices at β_r
(`individual_posterior`). See Train, "Discrete choice methods with simulation", on
individual-level parameters.

Axes: Z covariates (the first is the intercept), P parameters of the rule, R draws,
J alternatives, and last either n sets or N respondents.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np

from .._data.blocks import Block, PanelBatch, PanelIndex
from .._data.layout import SMALL_CELLS
from .._estimation.population import IndividualPosterior, Population, TasteFunction
from .._rules.base import Rule
from .._rules.components import Components
from .._typing import Floats, Ints
from .._utils.random import power_of_two
from .draws import MAX_DRAWS

# These are tuning choices. More draws give less noise, and take longer.
PREDICTION_DRAWS = 1024
_POSTERIOR_DRAWS = 4096
"""The least for a posterior, whose weight falls on a small share of the draws."""
_APPROXIMATE_TOTAL = 20_000
"""The least draws, over all sets together, of an approximate mean over sets."""
_APPROXIMATE_BELOW = 256
"""With so many draws per set or more, the approximation would save too little."""
_SETS_PER_CHUNK = 512


def _chunks(block: Block, n_draws: int) -> Iterator[tuple[slice, list[slice]]]:
    """Yield chunks of the sets, each with chunks of the draws that fit in cache."""
    set_size, n_sets = block.rows.shape
    for begin in range(0, n_sets, _SETS_PER_CHUNK):
        n_rows = set_size * min(n_sets - begin, _SETS_PER_CHUNK)
        step = max(SMALL_CELLS // n_rows, 1)
        draw_chunks = [slice(r, r + step) for r in range(0, n_draws, step)]
        yield slice(begin, begin + _SETS_PER_CHUNK), draw_chunks


class SimulatedPopulation(Population):
    """Each respondent draws the parameters of one rule from a distribution.

    A subclass draws *indices*, in `index_draws`. `tastes` turns them into what users
    read, and `coefficients` turns those into the parameters of the rule.

    Attributes
    ----------
    random_names : list of str
        The parameters of the rule that vary.
    n_draws : int
        The draws per respondent of the likelihood, if that is simulated.
    """

    random_names: list[str]
    n_draws = 0
    simulated = True
    _draws_per_set: int | None = None
    """In an `approximate` copy, how many of the draws each set gets."""

    def __init__(self, rule: Rule) -> None:
        super().__init__([rule])
        self.rule = rule

    def index_draws(self, params: Floats, at_least: int) -> Floats:
        """Return R draws (Z, P, R) of each covariate's part of the indices.

        A respondent with the covariates c has the indices Σ_z c_z draws[z].
        """
        raise NotImplementedError

    def tastes(self, indices: Floats) -> Floats:
        """Turn indices (P, ...) into tastes, as users read them."""
        return indices

    def coefficients(self, tastes: Floats) -> Floats:
        """Turn tastes (P, ...) into the parameters of the rule."""
        return tastes

    def covariance(self, params: Floats) -> Floats:
        """Return the covariance of the random indices."""
        raise NotImplementedError

    def _tastes_at(self, index_draws: Floats, covariates: Floats) -> Floats:
        """Return tastes (P, R, n), or (P, R, 1) if there is only the intercept."""
        if len(index_draws) == 1:
            indices = index_draws[0, ..., None]
        else:
            indices = np.tensordot(index_draws, covariates, (0, 0))
        with np.errstate(over="ignore"):
            return self.tastes(indices)

    def _tastes_by_set(
        self, index_draws: Floats, covariates: Floats, sets: Ints, n_draws: int
    ) -> Floats:
        """Return tastes (P, n_draws, n); the sets rotate through groups of draws."""
        groups = index_draws.reshape(*index_draws.shape[:2], -1, n_draws).swapaxes(2, 3)
        by_set = groups.take(sets % groups.shape[3], axis=3)
        return self.tastes(np.einsum("zkrn,zn->krn", by_set, covariates))

    def approximate(self, n_sets: int) -> Population:
        """Return a copy for a mean over `n_sets` sets, which get few draws each."""
        draws_per_set = power_of_two(_APPROXIMATE_TOTAL // n_sets + 1)
        if draws_per_set >= _APPROXIMATE_BELOW:
            return self
        other = copy.copy(self)
        other._draws_per_set = draws_per_set  # noqa: SLF001 (a copy of self)
        return other

    def mean(
        self,
        function: TasteFunction,
        params: Floats,
        block: Block,
        covariates: Floats,
        n_draws: int | None = None,
    ) -> Floats:
        """Average a function of the rule's parameters over the draws, (1, ..., n)."""
        least = max(n_draws or PREDICTION_DRAWS, self._draws_per_set or 0)
        index_draws = self.index_draws(params, least)
        n_draws = self._draws_per_set or index_draws.shape[2]
        means = []
        for sets, draw_chunks in _chunks(block, n_draws):
            chunk = block.take(sets)
            chunk_covariates = covariates[:, sets]
            if self._draws_per_set:
                by_set = self._tastes_by_set(
                    index_draws, chunk_covariates, chunk.sets, n_draws
                )
                taste_chunks = (by_set[:, draws] for draws in draw_chunks)
            else:
                taste_chunks = (
                    self._tastes_at(index_draws[..., draws], chunk_covariates)
                    for draws in draw_chunks
                )
            total = sum(
                function(self.rule, self.coefficients(tastes), chunk).sum(axis=0)
                for tastes in taste_chunks
            )
            means.append(total / n_draws)
        return np.concatenate(means, axis=-1)[None]

    def utilities(self, params: Floats, block: Block, covariates: Floats) -> Floats:
        """Return the mean utility (J, n); where it is linear, without simulation."""
        # Error components have a mean of zero.
        inner = self.rule.inner if isinstance(self.rule, Components) else self.rule
        if inner.is_logit:
            means = self.mean_coefficients(params, covariates)[0]
            return inner.utilities(means[:, None], block)

        def utility(rule: Rule, coefficients: Floats, chunk: Block) -> Floats:
            return rule.utilities(coefficients[..., None, :], chunk)

        return self.mean(utility, params, block, covariates)[0]

    def posterior_sizes(self) -> tuple[int, int]:
        """Return the least and most draws of a posterior.

        Draws from the population often miss a respondent's tastes, so both are large.
        """
        return power_of_two(max(_POSTERIOR_DRAWS, self.n_draws)), MAX_DRAWS

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Weight draws from the population by each respondent's likelihood."""
        n_people = len(batch.people)
        tastes = self._tastes_at(self.index_draws(params, n_draws), batch.covariates)
        coefficients = self.coefficients(tastes)
        loglike = np.zeros((n_draws, n_people))
        for index in batch.indexed_blocks():
            for sets, draw_chunks in _chunks(index.block, n_draws):
                chunk = PanelIndex(index.block.take(sets), index.owner[sets], n_people)
                for draws in draw_chunks:
                    by_set = coefficients[:, draws]
                    if by_set.shape[2] != 1:  # The respondents' draws differ.
                        by_set = chunk.expand(by_set)
                    evaluation = self.rule.evaluate(by_set, chunk.block, 0)
                    chunk.add(loglike[draws], evaluation.loglike)
        largest = loglike.max(axis=0)
        weights = np.exp(loglike - largest)
        log_mean = largest + np.log(weights.mean(axis=0))
        return IndividualPosterior(weights / weights.sum(axis=0), tastes, log_mean)

    def posterior_mean(
        self,
        function: TasteFunction,
        params: Floats,
        posterior: IndividualPosterior,
        block: Block,
        respondent: Ints,
    ) -> Floats:
        """Average values (J, n) over the posterior of each set's respondent.

        `respondent` (n,) is the position of each in `posterior`.
        """
        means = np.zeros(block.rows.shape)
        coefficients = self.coefficients(posterior.tastes)
        for sets, draw_chunks in _chunks(block, len(posterior.weights)):
            chunk = block.take(sets)
            people = respondent[sets]
            for draws in draw_chunks:
                by_set = coefficients[:, draws]
                if by_set.shape[2] != 1:  # The respondents' draws differ.
                    by_set = by_set.take(people, 2)
                weights = posterior.weights[draws].take(people, 1)
                values = function(self.rule, by_set, chunk)
                means[:, sets] += np.einsum("rjn,rn->jn", values, weights)
        return means
