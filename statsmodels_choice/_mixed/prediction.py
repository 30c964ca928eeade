"""Predictions for any population of which draws can be taken."""

import copy
from collections.abc import Iterator

import numpy as np

from .._data.blocks import Block, PanelBatch, PanelIndex
from .._data.layout import SMALL_CELLS
from .._estimation.population import IndividualPosterior, Population, TasteFunction
from .._rules.base import Rule
from .._typing import Floats, Ints
from .._utils.random import power_of_two
from .draws import MAX_DRAWS

PREDICTION_DRAWS, POSTERIOR_DRAWS = 1024, 4096
_ROUGH_TOTAL, _SETS_AT_ONCE = 20_000, 512


def _pieces(block: Block, n_draws: int) -> Iterator[tuple[slice, list[slice]]]:
    """Cut the sets, and for each piece the draws, so that arrays stay in cache."""
    size, n = block.rows.shape
    for begin in range(0, n, _SETS_AT_ONCE):
        step = max(SMALL_CELLS // (size * min(n - begin, _SETS_AT_ONCE)), 1)
        draws = [slice(at, at + step) for at in range(0, n_draws, step)]
        yield slice(begin, begin + _SETS_AT_ONCE), draws


class SimulatedPopulation(Population):
    """Each respondent draws the parameters of one rule from a distribution.

    A subclass says how, in `base_draws` and `tastes`.

    Attributes
    ----------
    random_names : list of str
        The columns whose coefficients vary.
    """

    random_names: list[str]
    n_draws, simulated = 0, True
    _draws_each: int | None = None

    def __init__(self, rule: Rule) -> None:
        super().__init__([rule])
        self.rule = rule

    def base_draws(self, params: Floats, at_least: int) -> Floats:
        """Return indices (Z, P, R): R draws, as the sum of each trait times a slice."""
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

    def _tastes_of(self, base: Floats, traits: Floats) -> Floats:
        """Return tastes (P, R, 1 or n)."""
        indices = (
            base[0, ..., None] if len(base) == 1 else np.tensordot(base, traits, (0, 0))
        )
        with np.errstate(over="ignore"):
            return self.tastes(indices)

    def approximate(self, n_sets: int) -> Population:
        """In an average over many sets, each can do with a few of the draws."""
        if (each := power_of_two(_ROUGH_TOTAL // n_sets + 1)) >= 256:
            return self
        other = copy.copy(self)
        vars(other).update(_draws_each=each)
        return other

    def mean(
        self,
        function: TasteFunction,
        params: Floats,
        block: Block,
        traits: Floats,
        n_draws: int | None = None,
    ) -> Floats:
        """Average a function of the rule's parameters over the draws, (1, ..., n)."""
        base = self.base_draws(params, n_draws or PREDICTION_DRAWS)
        out = []
        n_draws = self._draws_each or base.shape[2]
        for sets, parts in _pieces(block, n_draws):
            some, own = block.take(sets), traits[:, sets]
            if self._draws_each:  # The sets take turns at the draws.
                turns = base.reshape(*base.shape[:2], -1, n_draws).swapaxes(2, 3)
                turns = turns.take(some.sets % turns.shape[3], axis=3)
                whole = self.tastes(np.einsum("zkrn,zn->krn", turns, own))
                tastes = (whole[:, draws] for draws in parts)
            else:
                tastes = (self._tastes_of(base[..., draws], own) for draws in parts)
            found = (
                function(self.rule, self.coefficients(t), some).sum(axis=0)
                for t in tastes
            )
            out.append(sum(found) / n_draws)
        return np.concatenate(out, axis=-1)[None]

    def utilities(self, params: Floats, block: Block, traits: Floats) -> Floats:
        """Return the mean utility (J, n); where it is linear, without simulation."""
        if not self.rule.is_logit:
            return self.mean(
                lambda rule, own, some: rule.utilities(own[..., None, :], some),
                params,
                block,
                traits,
            )[0]
        means = self.mean_coefficients(params, traits)[0]
        return self.rule.utilities(means[:, None], block)

    def posterior_sizes(self) -> tuple[int, int]:
        """Draws from the population often miss a respondent, so allow many."""
        return power_of_two(max(POSTERIOR_DRAWS, self.n_draws)), MAX_DRAWS

    def individual_posterior(
        self, params: Floats, batch: PanelBatch, n_draws: int
    ) -> IndividualPosterior:
        """Weight draws from the population by each respondent's likelihood."""
        tastes = self._tastes_of(self.base_draws(params, n_draws), batch.covariates)
        own, total = self.coefficients(tastes), np.zeros((n_draws, len(batch.people)))
        for whole in batch.indexed_blocks():
            for sets, parts in _pieces(whole.block, n_draws):
                run = PanelIndex(
                    whole.block.take(sets), whole.owner[sets], total.shape[1]
                )
                for draws in parts:
                    at = (
                        own[:, draws]
                        if own.shape[2] == 1
                        else run.expand(own[:, draws])
                    )
                    run.add(total[draws], self.rule.evaluate(at, run.block, 0).loglike)
        weights = np.exp(total - total.max(axis=0))
        return IndividualPosterior(weights / weights.sum(axis=0), tastes)

    def posterior_mean(
        self,
        function: TasteFunction,
        params: Floats,
        posterior: IndividualPosterior,
        block: Block,
        who: Ints,
    ) -> Floats:
        """Average over each respondent's candidates."""
        out, own = np.zeros(block.rows.shape), self.coefficients(posterior.tastes)
        for sets, parts in _pieces(block, len(posterior.weights)):
            some, people = block.take(sets), who[sets]
            for draws in parts:
                at = (
                    own[:, draws]
                    if own.shape[2] == 1
                    else own[:, draws].take(people, 2)
                )
                weights = posterior.weights[draws].take(people, 1)
                values = function(self.rule, at, some)
                out[:, sets] += np.einsum("rjn,rn->jn", values, weights)
        return out
