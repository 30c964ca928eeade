"""What a simulated likelihood needs of a population, whether or not it has classes.

Axes: N respondents, and Q parameters of the population.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._data.blocks import PanelBatch
from .._estimation.population import Population
from .._typing import Floats, Mask
from .draws import Draws

D = TypeVar("D", bound="DrawnPopulation")


class DrawnPopulation(Population):
    """A population under which a respondent's likelihood is a mean over draws.

    Attributes
    ----------
    draws : Draws
        Those of the simulated likelihood; `with_draws` sets them.
    n_draws : int
    draw_distributions : list of str
        The distribution of each row of the draws.
    """

    draws: Draws
    n_draws: int
    draw_distributions: list[str]
    simulated = True

    @property
    def cholesky_entries(self) -> Mask:
        """Mark the parameters that are entries of a Cholesky factor."""
        raise NotImplementedError

    @property
    def takes_logit_pass(self) -> bool:
        """Whether the likelihood runs on the plain logit's kernel."""
        raise NotImplementedError

    @property
    def is_spread(self) -> Mask:
        """Mark the standard deviations and the entries of Cholesky factors."""
        return self.is_sd | self.cholesky_entries

    @property
    def is_censored(self) -> bool:
        """Whether a taste is censored, so that the likelihood must round its corner."""
        return any("censored" in name for name in self.random_distributions)

    def check_fixed(self, fixed: Floats) -> None:
        """Refuse fixed values (NaN where free) that leave others unidentified."""

    def with_positive_sds(self, params: Floats) -> Floats:
        """Return parameters of the same distribution, of which no sd is negative."""
        raise NotImplementedError

    def with_draws(self: D, draws: Draws) -> D:
        """Return this population, simulated with other draws."""
        other = copy.copy(self)
        other.draws = draws
        other.n_draws = draws.points.shape[1]
        return other

    def redrawn(self: D, rng: np.random.Generator) -> D:
        """Return this population, simulated with new draws of the same kind."""
        new = Draws.make(self.draws.sequence, self.draws.columns, self.n_draws, rng)
        return self.with_draws(self.draws._replace(points=new.points, seed=new.seed))

    def with_proposals(
        self, params: Floats, batch: PanelBatch, pilot: bool = False
    ) -> PanelBatch:
        """Return the batch with a proposal for each respondent's posterior at `params`.

        A `pilot` proposal starts from the batch's last one.
        """
        raise NotImplementedError

    def holds_tastes_at(self, params: Floats) -> bool:
        """Tell whether the draws are held as tastes, which they are not near sd = 0."""
        raise NotImplementedError

    def contributions(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> list[Floats]:
        """Return a batch's log-likelihoods (N,), scores (Q, N) and Hessian, to `order`.

        Only the Hessian (Q, Q), which is their sum, has the respondents' weights.
        """
        raise NotImplementedError

    def _memo_key(self, params: Floats) -> bytes:
        draws = self.draws
        return params.tobytes() + str((draws.seed, self.n_draws)).encode()

    def remember(self, params: Floats, batch: PanelBatch, terms: list[Floats]) -> None:
        """Keep a batch's log-likelihoods and scores, in place of any earlier ones.

        The sandwich, the panel check and the measure of noise all need those at the
        estimates, which the search has just computed.
        """
        batch.memo.clear()
        batch.memo[self._memo_key(params)] = terms[:2]

    def evaluate_members(
        self, params: Floats, batch: PanelBatch, order: int
    ) -> _DrawnEvaluation:
        """Evaluate one class, whose parameters are the only row of `params`."""
        (own,) = params
        return _DrawnEvaluation(self, own, batch, order)


class _DrawnEvaluation:
    """The `MemberEvaluation` of one class with draws.

    A Hessian is summed as it is computed, with weights that depend on the likelihoods
    in all classes. So at order 2, a pass without derivatives comes first.
    """

    def __init__(
        self, population: DrawnPopulation, params: Floats, batch: PanelBatch, order: int
    ) -> None:
        self._population = population
        self._params = params
        self._batch = batch
        self._terms = population.contributions(params, batch, int(order == 1))
        self.loglike = self._terms[0][None]

    def scores(self) -> Floats:
        """Return the respondents' scores, (1, Q, N)."""
        if len(self._terms) == 1:
            self._terms = self._population.contributions(self._params, self._batch, 1)
        return self._terms[1][None]

    def totals(self, weight: Floats, order: int) -> list[Floats]:
        """Return the weighted sums of the scores and, for order 2, of the Hessians."""
        if order == 2:
            weighted = replace(self._batch, weight=weight[0])
            self._terms = self._population.contributions(self._params, weighted, 2)
        hessians = [hessian[None] for hessian in self._terms[2 : order + 1]]
        return [self.scores() @ weight[0], *hessians]
