"""Check whether counts vary between sets more than independent answers would.

Two tests share the level. The sandwich by set shows which errors are too small, but
needs many sets. Pearson's χ² uses every row, and so has power in a few large markets.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._typing import Floats
from ..data.dataset import ChoiceData
from ..estimation.sample import added
from ..estimation.task import Estimate
from ..populations.base import Population
from . import dependence
from .beliefs import conditional
from .dependence import LEVEL, Ratios
from .fit import Posterior
from .model import ModelCore
from .scenario import Scenario

# With more sets the sandwich suffices, and the data need not be read again.
_ENOUGH_SETS = 2_000
# The term of a row with a smaller expected count is too skewed for χ².
_LEAST_EXPECTED = 1.0


class Dispersion(NamedTuple):
    """What is not beyond chance is NaN.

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
    codes, counts = data.sets.codes, data.numbers
    expected = probabilities * np.bincount(codes, counts)[codes]
    freq = np.ones(len(codes)) if data.freq is None else data.freq[codes]
    used = expected >= _LEAST_EXPECTED
    omitted = freq[~used] @ expected[~used]
    freq, counts, expected = freq[used], counts[used], expected[used]
    statistic = freq @ ((counts - expected) ** 2 / expected)
    mean = freq @ (1 - probabilities[used])
    return [statistic, mean, freq @ (1 / expected), freq @ expected, omitted]


def _part_sums(
    population: Population, params: Floats, data: ChoiceData, _: int
) -> list[Floats]:
    return _pearson_sums(data, Scenario(population, data).probabilities(params))


def _pearson(sums: list[Floats], n_params: int) -> float:
    """Return Pearson's dispersion if it is beyond chance, and else NaN.

    With d degrees of freedom, χ² has a variance of at most 2 d + Σ 1 / expected.
    """
    statistic, mean, skew, covered, omitted = sums
    fitted = n_params * covered / (covered + omitted)
    df = mean - fitted
    if df < 0.5:  # The model is saturated.
        return np.nan
    found = Ratios(statistic / df, 2 * df**2 / (2 * df + skew))
    return float(found.ratio) if found.pvalues < LEVEL / 2 else np.nan


def posterior_dispersion(fit: Posterior) -> float:
    """Return Pearson's dispersion about each respondent's own tastes, or NaN.

    It is a lower bound, since no degrees of freedom are taken off for those tastes.
    """
    model = fit.model
    if model.facts.n_answers is None:
        return np.nan
    probabilities = conditional(model.scenario(model.data), fit.at, fit.beliefs(None))
    return _pearson(_pearson_sums(model.data, probabilities), 0)


def dispersion(model: ModelCore, estimate: Estimate) -> Dispersion | None:
    """Measure it; None unless whole, unweighted counts have errors to check.

    Shares and weighted samples have a sandwich by default.
    """
    facts, n = model.facts, model.facts.n_sets
    counted = facts.n_answers is not None and not facts.weighted
    if not (counted and dependence.has_errors(estimate)):
        return None
    with np.errstate(all="ignore"):
        if model.population.by_respondent:
            # A set's answers share their tastes, so Pearson's χ² does not apply.
            if n < 3 or (facts.n_respondents or n) < n:
                return None  # The check of the panel covers it.
            found = dependence.mixture_dependence(model, estimate, n)
            return Dispersion(found.variance, np.nan)
        pearson = np.nan
        if n <= _ENOUGH_SETS:
            of_part = partial(_part_sums, model.population, estimate.params)
            sums = added(model.source.each(of_part))
            pearson = _pearson(sums, int(estimate.optimum.interior.sum()))
        if n < 2:
            return Dispersion(np.full(len(estimate.params), np.nan), pearson)
        rows = dependence.influence(estimate)
        products, df = dependence.unit_products(model, estimate, rows, n)
        variance: Floats = np.diag(products) * n / (n - 1)
        if np.isnan(pearson):
            expected = np.diag(estimate.embed(estimate.bread))
            ratios = Ratios(np.diag(products) / expected, df)
            variance = dependence.beyond_chance(variance, ratios, estimate, LEVEL / 2)
    return Dispersion(variance, pearson)
