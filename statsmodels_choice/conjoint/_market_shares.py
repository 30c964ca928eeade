"""The shares of a market and their variances, for each kind of fit.

Respondent n has the weight w_n, with Σ w_n = 1 in each group, and chooses a product
with the probability P_n(β) under the tastes β. The share is S = Σ w_n m_n, where

    m_n = E[P_n(β) | n's choices],        μ_n(θ) = E[P_n(β)]

are the means over the respondent's own tastes and over the population's. The variances
are those of S as an estimate of the population's share, given the covariates.

**A likelihood.** With one set of tastes for all, m_n = μ_n. The delta method gives the
variance U V U', where U = ∂ Σ w_n μ_n / ∂θ and V = Var θ. Otherwise S has the further
part Σ a_n, with a_n = w_n (m_n - μ_n). Since E[m_n] = μ_n at every θ, the derivative of
Σ a_n by θ is minus its covariance with the scores. So estimating θ takes out of a_n
its regression on the respondent's score. With the residuals r_n,

    Var S = U V U' + Σ r_n².                                                       (1)

**Draws of each respondent's tastes.** Draw d gives S_d = Σ w_n P_nd, the share among
these respondents. They are a sample too, which adds the second term of

    Var S = Var_d S_d + E_d Σ w_n² (P_nd - S_d)².                                  (2)

**A fit to each respondent** is (2) with one draw, whose spread includes its error.

Axes: M markets, G groups, J products, N respondents, C classes and R draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.estimability import leaves_span
from .._core.fitted import FittedModel, SampledModel
from .._data.blocks import Block
from .._data.dataset import ChoiceData
from .._estimation.population import IndividualPosterior
from .._estimation.prediction import Predictor
from .._estimation.record import required
from .._mixed.prediction import SimulatedPopulation
from .._typing import Floats, Ints

_CHUNK_CELLS = 1_000_000
"""The most probabilities of draws that are held at once. A tuning choice."""
_COLLINEAR_SCORES = 1e-6
"""A combination of standardised scores that is smaller than this is rounding."""


class Buyers(NamedTuple):
    """The respondents, with an entry for each of their profiles and groups.

    Attributes
    ----------
    person : ndarray of int
        The position among the fit's respondents, in ascending order.
    profile : ndarray of int
        The set that they face in each market.
    group : ndarray of int
    weight : ndarray
    n_groups : int
    by_class : bool
        Whether the groups are latent classes, to which everyone belongs in part.
    """

    person: Ints
    profile: Ints
    group: Ints
    weight: Floats
    n_groups: int
    by_class: bool = False


class Shares(NamedTuple):
    """Shares and variances (M, G, J), and the weight (G,) of each group."""

    values: Floats
    variances: Floats
    sizes: Floats


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with zero for a group that has nobody."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _sums(codes: Ints, values: Floats, n: int) -> Floats:
    """Add up the rows of `values` that have each of n codes."""
    sums = np.zeros((n, *values.shape[1:]))
    np.add.at(sums, codes, values)
    return sums


def _group_weights(buyers: Buyers) -> Floats:
    """Return each entry's weight in each group, (entries, G)."""
    return buyers.weight[:, None] * np.eye(buyers.n_groups)[buyers.group]


def _copies(fit: FittedModel) -> Floats:
    """Count the people behind each respondent; without a panel, a set has copies."""
    data = fit.model.data
    if data.panel is None and data.freq is not None:
        return data.freq
    return np.ones(len(data.people))


def _sets_of(predictor: Predictor, profiles: Ints) -> Iterator[tuple[Ints, Block]]:
    """Yield some positions in `profiles`, and a block of their sets."""
    for block in predictor.sample.blocks:
        place = np.full(len(predictor.data.sets), -1)
        place[block.sets] = np.arange(len(block.sets))
        if len(found := np.flatnonzero(place[profiles] >= 0)):
            yield found, block.take(place[profiles[found]])


def _in_order(values: Floats, block: Block) -> Floats:
    """Turn a block's values (..., J, n) into (n, ..., J), in the products' order."""
    order = np.broadcast_to(np.argsort(block.rows, axis=0), values.shape)
    return np.moveaxis(np.take_along_axis(values, order, axis=-2), -1, 0)


# A likelihood.


def _by_profile(predictor: Predictor, values: Floats) -> Floats:
    """Turn values (rows, C) into (profiles, C, J)."""
    return values.reshape(len(predictor.data.sets), -1, values.shape[1]).swapaxes(1, 2)


def _population_shares(
    predictors: list[Predictor], weights: Floats, by_class: bool, params: Floats
) -> Floats:
    """Return Σ w μ, flattened, from the weights (profiles, G) of the groups."""
    shares = []
    for predictor in predictors:
        joint = _by_profile(predictor, predictor.joint(params))
        if by_class:
            sums = np.tensordot(weights[:, 0], joint, 1)
            sizes = weights[:, 0] @ predictor.priors(params)
        else:
            sums = weights.T @ joint.sum(axis=1)
            sizes = weights.sum(axis=0)
        shares.append(_ratio(sums, sizes[:, None]))
    return np.ravel(shares)


def _parts_of(
    posterior: IndividualPosterior, n_parts: int
) -> Iterator[IndividualPosterior]:
    """Split a posterior, whose candidates go class by class, into the classes."""
    n_candidates = len(posterior.weights)
    part_of = np.arange(n_candidates) * n_parts // n_candidates
    for part in range(n_parts):
        yield posterior._replace(weights=posterior.weights * (part_of == part)[:, None])


def _own_probabilities(
    fit: FittedModel, predictors: list[Predictor], buyers: Buyers, n_parts: int
) -> tuple[Floats, Floats]:
    """Return each class's part of m (entries, M, C, J), and its probability."""
    population = fit.model.population
    n_products = predictors[0].data.sets.sizes[0]
    own = np.empty((len(buyers.person), len(predictors), n_parts, n_products))
    membership = np.empty((len(buyers.person), n_parts))
    for first, posterior in fit.posteriors(None).batches:
        ends = [first, first + posterior.weights.shape[1]]
        entries = np.arange(*buyers.person.searchsorted(ends))
        people = buyers.person[entries] - first
        for c, part in enumerate(_parts_of(posterior, n_parts)):
            membership[entries, c] = part.weights.sum(axis=0)[people]
            for m, predictor in enumerate(predictors):
                for found, block in _sets_of(predictor, buyers.profile[entries]):
                    with np.errstate(all="ignore"):
                        means = population.posterior_mean(
                            predictor.expected, fit.params, part, block, people[found]
                        )
                    own[entries[found], m, c] = _in_order(means, block)
    return own, membership


def _score_basis(fit: FittedModel) -> Floats:
    """Return an orthonormal basis (N, q) of the free parameters' scores."""
    scores = np.asarray(fit.model.weighted_contributions(fit.params, 1))
    scores = scores[:, fit.estimated & ~fit.record.on_bound]
    scores = scores / np.sqrt(_copies(fit))[:, None]
    scores = _ratio(scores, np.linalg.norm(scores, axis=0))
    basis, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    return np.asarray(basis[:, sizes > _COLLINEAR_SCORES])


def _conditional(
    fit: FittedModel, predictors: list[Predictor], buyers: Buyers
) -> Shares:
    """Return the shares S from the respondents' own tastes, with Σ r² of (1)."""
    n_parts = buyers.n_groups if buyers.by_class else 1
    own, membership = _own_probabilities(fit, predictors, buyers, n_parts)
    copies = _copies(fit)
    basis = _score_basis(fit)
    weights = _group_weights(buyers)
    if buyers.by_class:
        weights = buyers.weight[:, None] * membership
    sizes = weights.sum(axis=0)
    weights = _ratio(weights, sizes)
    values = np.empty((len(predictors), buyers.n_groups, own.shape[-1]))
    variances = np.empty(values.shape)
    for m, predictor in enumerate(predictors):
        if buyers.by_class:
            prior = predictor.by_class(fit.params)
        else:
            prior = predictor.probabilities(fit.params)[:, None]
        prior = _by_profile(predictor, prior)[buyers.profile]
        for g, w in enumerate(weights.T):
            c = g if buyers.by_class else 0
            probabilities = _ratio(own[:, m, c], membership[:, c, None])
            values[m, g] = w @ probabilities
            surprise = probabilities - prior[:, c]
            terms = w[:, None] * (surprise - w @ surprise)
            terms = _sums(buyers.person, terms, len(copies)) / np.sqrt(copies)[:, None]
            residuals = terms - basis @ (basis.T @ terms)
            variances[m, g] = (residuals**2).sum(axis=0)
    return Shares(values, variances, sizes)


def _of_likelihood(
    fit: FittedModel, predictors: list[Predictor], buyers: Buyers
) -> Shares:
    """Return the shares with the variance (1)."""
    n_profiles = len(predictors[0].data.sets)
    weights = _sums(buyers.profile, _group_weights(buyers), n_profiles)
    shape = len(predictors), buyers.n_groups, -1
    if fit.model.population.by_respondent:
        shares = _conditional(fit, predictors, buyers)
    else:
        values = _population_shares(predictors, weights, False, fit.params)
        values = values.reshape(shape)
        shares = Shares(values, np.zeros(values.shape), weights.sum(axis=0))
    faster = [predictor.approximate() for predictor in predictors]
    function = partial(_population_shares, faster, weights, buyers.by_class)
    if np.isnan(np.diag(fit.known_cov)).any():
        se = fit.with_errors(function)[1]
    else:
        se = fit.errors(function)
    return shares._replace(variances=shares.variances + se.reshape(shape) ** 2)


# Tastes for each respondent.


class _DrawSums:
    """Adds up (2) for one market, over chunks of whole respondents."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._first = np.zeros(shape)  # Σ w P, (G, R, J)
        self._cross = np.zeros(shape)  # Σ w² P
        self._squares = np.zeros(shape)  # Σ w² P²
        self._weight_squares = np.zeros(shape[0])  # Σ w²

    def add(
        self, probabilities: Floats, weights: Floats, person: Ints, copies: Floats
    ) -> None:
        """Add the probabilities (entries, R, J), with their weights (entries, G)."""
        for g, w in enumerate(weights.T):
            people, codes = np.unique(person[w > 0], return_inverse=True)
            weighted = w[w > 0, None, None] * probabilities[w > 0]
            if len(people) < len(codes):
                weighted = _sums(codes, weighted, len(people))
            total = np.bincount(codes, w[w > 0], len(people))
            self._first[g] += weighted.sum(axis=0)
            self._cross[g] += np.tensordot(total / copies[people], weighted, 1)
            self._squares[g] += np.tensordot(1 / copies[people], weighted**2, 1)
            self._weight_squares[g] += total**2 @ (1 / copies[people])

    def moments(self) -> tuple[Floats, Floats]:
        """Return the shares and their variances, (G, J)."""
        by_draw = self._first
        weight_squares = self._weight_squares[:, None, None]
        between = (
            self._squares - 2 * by_draw * self._cross + by_draw**2 * weight_squares
        )
        # This is n / (n - 1) for equal weights; one respondent gives no variance.
        remaining = np.where(np.isclose(weight_squares, 1), np.nan, 1 - weight_squares)
        variances = (between.clip(0) / remaining).mean(axis=1)
        if by_draw.shape[1] > 1:
            variances += by_draw.var(axis=1, ddof=1)
        return by_draw.mean(axis=1), variances


def _of_draws(fit: SampledModel, predictors: list[Predictor], buyers: Buyers) -> Shares:
    """Return the posterior means of the shares, with the variance (2)."""
    population = fit.model.population
    assert isinstance(population, SimulatedPopulation)
    ((_, posterior),) = fit.posteriors(None).batches
    coefficients = population.coefficients(posterior.tastes)
    weights = _group_weights(buyers)
    sizes = weights.sum(axis=0)
    weights = _ratio(weights, sizes)
    copies = _copies(fit)
    shape = len(posterior.weights), predictors[0].data.sets.sizes[0]
    step = max(_CHUNK_CELLS // (shape[0] * shape[1]), 1)
    starts = buyers.person.searchsorted(np.arange(step, len(copies), step))
    moments = []
    for predictor in predictors:
        sums = _DrawSums((buyers.n_groups, *shape))
        for entries in np.split(np.arange(len(weights)), starts):
            people = buyers.person[entries]
            probabilities = np.empty((len(entries), *shape))
            for found, block in _sets_of(predictor, buyers.profile[entries]):
                tastes = coefficients.take(people[found], axis=2)
                values = predictor.expected(population.rule, tastes, block)
                probabilities[found] = _in_order(values, block)
            sums.add(probabilities, weights[entries], people, copies)
        moments.append(sums.moments())
    values, variances = np.swapaxes(moments, 0, 1)
    return Shares(values, variances, sizes)


def individual_probabilities(
    fit: FittedModel, market: ChoiceData, buyers: Buyers
) -> Floats:
    """Return P (entries, J) by each one's own fit; NaN where that cannot tell."""
    estimates = required(fit.record.details.individual)
    n_columns = estimates.params.shape[1]
    x = market.exog.reshape(len(market.sets), -1, n_columns)
    utilities = np.zeros((len(buyers.person), x.shape[1]))
    for k in range(n_columns):
        utilities += x[buyers.profile, :, k] * estimates.params[buyers.person, k, None]
    if market.offset is not None:
        utilities += market.offset.reshape(x.shape[:2])[buyers.profile]
    utilities[~estimates.converged[buyers.person]] = np.nan
    deficient = np.flatnonzero(estimates.rank < n_columns)
    for entry in np.flatnonzero(np.isin(buyers.person, deficient)):
        open_directions = estimates.null_projections[
            deficient.searchsorted(buyers.person[entry])
        ]
        rows = x[buyers.profile[entry]]
        if leaves_span(open_directions, rows - rows[0]).any():
            utilities[entry] = np.nan
    return np.asarray(special.softmax(utilities, axis=1))


def of_individuals(
    fit: FittedModel, probabilities: list[Floats], buyers: Buyers
) -> Shares:
    """Average each market's `individual_probabilities`, with the variance (2)."""
    weights = _group_weights(buyers)
    sizes = weights.sum(axis=0)
    moments = []
    for own in probabilities:
        sums = _DrawSums((buyers.n_groups, 1, own.shape[1]))
        sums.add(own[:, None], _ratio(weights, sizes), buyers.person, _copies(fit))
        moments.append(sums.moments())
    values, variances = np.swapaxes(moments, 0, 1)
    return Shares(values, variances, sizes)


def of_fit(fit: FittedModel, markets: list[ChoiceData], buyers: Buyers) -> Shares:
    """Return the shares of some markets under a likelihood or a posterior."""
    predictors = [fit.model.predictor(market) for market in markets]
    if isinstance(fit, SampledModel):
        return _of_draws(fit, predictors, buyers)
    return _of_likelihood(fit, predictors, buyers)


def pooled(parts: list[Shares]) -> Shares:
    """Join the shares of independent fits to segments, by the segments' weights."""
    sizes = np.sum([part.sizes for part in parts], axis=0)
    values = np.zeros(parts[0].values.shape)
    variances = np.zeros(values.shape)
    for part in parts:
        weight = _ratio(part.sizes, sizes)[:, None]
        values += weight * part.values
        variances += np.where(weight > 0, weight**2 * part.variances, 0)
    return Shares(values, variances, sizes)
