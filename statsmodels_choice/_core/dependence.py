"""Check whether answers depend on each other more than the model says.

To first order, unit i moves an estimate by its influence a_i = r' s_i, where s_i is its
score and r a row of the inverse negative Hessian. Each check divides a variance that
allows for dependence by the one that the model expects:

==================  =============================  ====================
Case                Observed                       Expected
==================  =============================  ====================
A panel of sets     Σ_n (Σ_t a_nt)², by person n   Σ_n Σ_t a_nt²
A mixture's panel   Σ_n a_n²                       r' (-H) r
Counts              Σ_t a_t², by set t             r' (-H) r
==================  =============================  ====================

The ratio times d is referred to χ²(d), with Satterthwaite's d = 2 mean² / variance.

Counts get a second test, and the two share the level. The sandwich by set shows which
errors are too small, but needs many sets. Pearson's χ² uses every row, and so has power
in a few large markets.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.dataset import ChoiceData
from .._estimation.covariance import Sampling
from .._estimation.estimator import Estimate, Estimator
from .._estimation.population import Population
from .._estimation.prediction import Predictor, conditional_probabilities
from .._estimation.sample import Sample, add_tuples
from .._typing import Floats, Ints
from .fitted import SampledModel
from .model import ModelCore

LEVEL = 0.02
"""How often a check may find something in sound data."""
# The test of the worst combination is conservative: at this nominal level its
# simulated size is below `LEVEL`.
_COMBINATION_LEVEL = 0.1
# This many respondents and sets measure a ratio well, and spare a large fit the rest.
_ENOUGH_PEOPLE = 1_000
_ENOUGH_SETS = 10_000
# Below this share of the largest variance, a combination of coefficients is fixed.
_FIXED = 1e-10
# With more sets the sandwich suffices, and the data need not be read again.
_MOST_SETS_FOR_PEARSON = 2_000
# The term of a row with a smaller expected count is too skewed for χ².
_LEAST_EXPECTED = 1.0


class Ratios(NamedTuple):
    """Variances that were found, over those that the model expects."""

    ratio: Floats
    df: Floats

    @property
    def pvalues(self) -> Floats:
        """The probability of so large a ratio, if the model is true."""
        return special.chdtrc(self.df, self.ratio * self.df)


class Dependence(NamedTuple):
    """By parameter; a value that is not significant is NaN.

    Attributes
    ----------
    variance : ndarray
        The variance of its estimate under clustering by respondent.
    score_ratio : ndarray
        That of its score, over what the model expects. It shows tastes that vary even
        where a poorly determined shape hides them in the estimates.
    """

    variance: Floats
    score_ratio: Floats


def coefficient_positions(model: ModelCore) -> Ints:
    """Return the positions of the coefficients, those within an expression too.

    If utility is linear in nothing, all the expression's parameters stand in.
    """
    population = model.population
    own = model.design.parameters
    positions = []
    for rule, at in zip(population.rules, population.positions, strict=True):
        linear = [*range(population.k), *rule.linear_shapes]
        positions += at[linear or [rule.names.index(name) for name in own]].tolist()
    return np.unique(positions)


def influence(estimate: Estimate) -> Floats:
    """Return the matrix that turns a unit's score into its influence on the estimates.

    The score is by the working parameters, and the estimates are the model's own.
    """
    problem = estimate.problem
    interior = estimate.optimum.interior
    equalities = problem.maximization.equalities
    basis = problem.basis if equalities is None else problem.basis @ equalities.matrix
    selection = estimate.to_interior(np.eye(len(interior)))
    return basis[:, interior] @ np.asarray(estimate.bread) @ selection.T


def _summed(
    model: ModelCore, estimate: Estimate, function: Callable[..., list[Floats]]
) -> list[Floats]:
    """Add up a function of each part and its sampling, in memory or with Dask."""
    of_part = partial(function, model.estimator, estimate.optimum.params)
    sampling = model.source.sampling(True, None)[1]
    return add_tuples(sampling.each(estimate.problem.working, of_part))


def _set_sums(
    estimator: Estimator,
    params: Floats,
    part: Sample,
    sampling: Sampling,
    *,
    rows: Floats,
    stride: int,
) -> list[Floats]:
    """Sum powers of the influences a_nt, over every `stride`-th respondent n.

    Returns
    -------
    list of ndarray
        Σ_n (Σ_t a)²; Σ_n Σ_t a²; the variance of their difference; and the numbers of
        respondents that were used and that there are.
    """
    people = np.asarray(sampling.clusters)
    kept = people % stride == 0
    subsample = part if stride == 1 else part.renumbered(kept)
    influences = rows @ estimator.unit_contributions(subsample, params, 1).T
    if sampling.weights is not None:
        influences *= sampling.weights[kept]
    freq = 1.0 if sampling.freq is None else sampling.freq[kept]
    squares = influences * influences
    first_sets = np.flatnonzero(np.diff(people[kept], prepend=-1))
    person_sums = np.add.reduceat(influences * freq, first_sets, axis=1)
    person_squares = np.add.reduceat(squares * freq, first_sets, axis=1)
    clustered = (person_sums * person_sums).sum(axis=1)
    independent = person_squares.sum(axis=1)
    # Σ a_t² a_u² over the ordered pairs t ≠ u is (Σ a²)² - Σ a⁴.
    fourth_powers = (squares * squares * freq).sum(axis=1)
    noise = (person_squares * person_squares).sum(axis=1) - fourth_powers
    counts = np.array([len(first_sets), people[-1] + 1])
    return [clustered, independent, 2 * noise, counts]


def _unit_sums(
    estimator: Estimator,
    params: Floats,
    part: Sample,
    sampling: Sampling,
    *,
    rows: Floats,
) -> list[Floats]:
    """Sum the products and the fourth powers of the units' influences."""
    influences = rows @ estimator.unit_contributions(part, params, 1).T
    weighted = influences if sampling.freq is None else influences * sampling.freq
    return [weighted @ influences.T, (weighted * influences**3).sum(axis=1)]


def unit_products(
    model: ModelCore, estimate: Estimate, rows: Floats, n: int
) -> tuple[Floats, Floats]:
    """Return the sandwich of ``rows @ score`` over `n` units, and its diagonal's df."""
    products, fourth = _summed(model, estimate, partial(_unit_sums, rows=rows))
    mean = np.diag(products)
    # Var(Σ a²) is estimated by Σ a⁴ - (Σ a²)² / n.
    variance = (fourth - mean**2 / n).clip(0)
    if model.population.by_respondent:
        # A mixture's Hessian is as uncertain as its squared scores are.
        variance *= 2
    return products, np.minimum(2 * mean**2 / variance, n)


def set_ratios(
    model: ModelCore, estimate: Estimate, rows: Floats
) -> tuple[Floats, Ratios]:
    """Return the clustered variance of ``rows @ score``, and its ratio to that by set.

    The two differ by the products of a respondent's different sets, whose sum has a
    mean of zero and a variance of 2 Σ a² b² over the ordered pairs.
    """
    sample_stats = model.sample_stats
    people = sample_stats.n_respondents or 0
    stride = max(min(people // _ENOUGH_PEOPLE, sample_stats.n_sets // _ENOUGH_SETS), 1)
    sums = _summed(model, estimate, partial(_set_sums, rows=rows, stride=stride))
    clustered, independent, noise, (used, everyone) = sums
    ratios = Ratios(clustered / independent, 2 * independent**2 / noise)
    return clustered * everyone / used, ratios


def worst_combination(
    model: ModelCore, estimate: Estimate, sandwich: Floats, n: int
) -> Ratios:
    """Test the combination of coefficients whose variance is understated most.

    It is the same however the coefficients are written: in preference or WTP space,
    or from another base. Under the null the largest of k ratios reaches about
    (1 + √((k - 1) / n))², the edge of Marchenko and Pastur's law.
    """
    expected = estimate.embed(estimate.bread)
    positions = coefficient_positions(model)
    positions = positions[np.diag(expected)[positions] > 0]
    if not (len(positions) and np.isfinite(sandwich).all()):
        return Ratios(np.ones(1), np.ones(1))
    se = np.sqrt(np.diag(expected)[positions])
    values, vectors = np.linalg.eigh(
        expected[np.ix_(positions, positions)] / np.outer(se, se)
    )
    free = values > _FIXED * values[-1]
    whiten = (vectors[:, free] / np.sqrt(values[free])).T / se
    ratios, axes = np.linalg.eigh(
        whiten @ sandwich[np.ix_(positions, positions)] @ whiten.T
    )
    null_maximum = (1 + np.sqrt((free.sum() - 1) / n)) ** 2
    if ratios[-1] <= null_maximum:  # That spares a pass over the data.
        return Ratios(np.ones(1), np.ones(1))
    row = axes[:, -1:].T @ whiten @ influence(estimate)[positions]
    df = unit_products(model, estimate, row, n)[1]
    return Ratios(ratios[-1:] / null_maximum, df)


def mixture_dependence(model: ModelCore, estimate: Estimate, n: int) -> Dependence:
    """Compare a mixture's sandwich over its `n` respondents with its Hessian."""
    size = len(estimate.params)
    rows = np.vstack([influence(estimate), np.eye(size)])
    products, df = unit_products(model, estimate, rows, n)
    sandwich = products[:size, :size]
    information = -np.diag(estimate.optimum.hessian)
    scores = Ratios(np.diag(products)[size:] / information, df[size:])
    score_ratio = where_significant(scores.ratio, scores, estimate)
    variance: Floats = np.diag(sandwich) * n / (n - 1)
    if model.population.simulated:
        worst = worst_combination(model, estimate, sandwich, n)
        significant = worst.pvalues[0] < _COMBINATION_LEVEL
        return Dependence(np.where(significant, variance, np.nan), score_ratio)
    expected = np.diag(estimate.embed(estimate.bread))
    estimates = Ratios(np.diag(sandwich) / expected, df[:size])
    variance = where_significant(variance, estimates, estimate)
    # The sandwich of classes is erratic, so an estimate's own score must agree.
    return Dependence(np.where(np.isnan(score_ratio), np.nan, variance), score_ratio)


def where_significant(
    values: Floats, ratios: Ratios, estimate: Estimate, level: float = LEVEL
) -> Floats:
    """Keep the values whose ratios are significant, by Bonferroni; the rest are NaN."""
    significant = ratios.pvalues < level / estimate.optimum.interior.sum()
    return np.where(significant & np.isfinite(ratios.ratio), values, np.nan)


def has_errors(estimate: Estimate) -> bool:
    """Tell whether a fit has any standard errors to check."""
    bread = estimate.bread
    return estimate.converged and bread is not None and len(bread) > 0


def dependence(model: ModelCore, estimate: Estimate) -> Dependence | None:
    """Measure the dependence within respondents; None without a panel or errors."""
    sample_stats = model.sample_stats
    n = sample_stats.n_respondents or 0
    if not (2 < n < sample_stats.n_sets and has_errors(estimate)):
        return None
    if model.population.by_respondent and sample_stats.weighted:
        return None  # Its covariance is the sandwich already, or has its own warning.
    with np.errstate(all="ignore"):
        if model.population.by_respondent:
            return mixture_dependence(model, estimate, n)
        size = len(estimate.params)
        rows = np.vstack([influence(estimate), np.eye(size)])
        variance, ratios = set_ratios(model, estimate, rows)
        values = np.append(variance[:size] * n / (n - 1), ratios.ratio[size:])
        return Dependence(*where_significant(values, ratios, estimate).reshape(2, -1))


class Dispersion(NamedTuple):
    """The overdispersion of counts; a value that is not significant is NaN.

    Attributes
    ----------
    variance : ndarray
        The variance of each estimate under the sandwich.
    pearson : float
        Pearson's χ² over its degrees of freedom.
    """

    variance: Floats
    pearson: float


def _pearson_sums(data: ChoiceData, probabilities: Floats) -> list[Floats]:
    """Return χ², its mean, Σ 1 / expected, and the answers that it covers and omits."""
    codes = data.sets.codes
    counts = data.numbers
    expected = probabilities * np.bincount(codes, counts)[codes]
    freq = np.ones(len(codes)) if data.freq is None else data.freq[codes]
    used = expected >= _LEAST_EXPECTED
    omitted = freq[~used] @ expected[~used]
    freq = freq[used]
    counts = counts[used]
    expected = expected[used]
    statistic = freq @ ((counts - expected) ** 2 / expected)
    mean = freq @ (1 - probabilities[used])
    return [statistic, mean, freq @ (1 / expected), freq @ expected, omitted]


def _part_sums(
    population: Population, params: Floats, data: ChoiceData, _: int
) -> list[Floats]:
    return _pearson_sums(data, Predictor(population, data).probabilities(params))


def _pearson(sums: list[Floats], n_params: int) -> float:
    """Return Pearson's dispersion if it is significant, and else NaN.

    With d degrees of freedom, χ² has a variance of at most 2 d + Σ 1 / expected.
    """
    statistic, mean, inverse_expected, covered, omitted = sums
    fitted = n_params * covered / (covered + omitted)
    df = mean - fitted
    if df < 0.5:  # The model is saturated.
        return np.nan
    dispersion = Ratios(statistic / df, 2 * df**2 / (2 * df + inverse_expected))
    return float(dispersion.ratio) if dispersion.pvalues < LEVEL / 2 else np.nan


def posterior_dispersion(fit: SampledModel) -> float:
    """Return Pearson's dispersion about each respondent's own tastes, or NaN.

    It is a lower bound, since no degrees of freedom are taken off for those tastes.
    """
    model = fit.model
    if model.sample_stats.n_answers is None:
        return np.nan
    probabilities = conditional_probabilities(
        model.predictor(model.data), fit.params, fit.posteriors(None)
    )
    return _pearson(_pearson_sums(model.data, probabilities), 0)


def dispersion(model: ModelCore, estimate: Estimate) -> Dispersion | None:
    """Measure the overdispersion of whole, unweighted counts; otherwise None.

    Shares and weighted samples have a sandwich by default.
    """
    sample_stats = model.sample_stats
    n = model.sample_stats.n_sets
    counted = sample_stats.n_answers is not None and not sample_stats.weighted
    if not (counted and has_errors(estimate)):
        return None
    with np.errstate(all="ignore"):
        if model.population.by_respondent:
            # A set's answers share their tastes, so Pearson's χ² does not apply.
            if n < 3 or (sample_stats.n_respondents or n) < n:
                return None  # The check of the panel covers it.
            mixture = mixture_dependence(model, estimate, n)
            return Dispersion(mixture.variance, np.nan)
        pearson = np.nan
        if n <= _MOST_SETS_FOR_PEARSON:
            of_part = partial(_part_sums, model.population, estimate.params)
            sums = add_tuples(model.source.each(of_part))
            pearson = _pearson(sums, int(estimate.optimum.interior.sum()))
        if n < 2:
            return Dispersion(np.full(len(estimate.params), np.nan), pearson)
        rows = influence(estimate)
        products, df = unit_products(model, estimate, rows, n)
        variance: Floats = np.diag(products) * n / (n - 1)
        if np.isnan(pearson):
            expected = np.diag(estimate.embed(estimate.bread))
            ratios = Ratios(np.diag(products) / expected, df)
            variance = where_significant(variance, ratios, estimate, LEVEL / 2)
    return Dispersion(variance, pearson)
