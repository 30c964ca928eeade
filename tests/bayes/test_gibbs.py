"""The Gibbs step for the population, against its conjugate posterior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc
from statsmodels_choice._bayes.gibbs import Schedule, WishartChain, WishartPrior

from .. import helpers as h


@pytest.mark.parametrize("diagonal", [True, False])
def test_variances_are_drawn_from_their_posterior(diagonal):
    k, n = 2, 4
    data = h.taste_data(np.zeros((n, k)), 3)
    model = h.build(data, "y ~ x + z", smc.HierarchicalBayesLogit, panel="person")
    rng = np.random.default_rng(0)
    beta = rng.normal(size=(k, n))
    prior = WishartPrior(np.zeros((k, 1)), 0.5, 5.0, np.diag([1.0, 3.0]), diagonal)
    schedule = Schedule(*[1] * len(Schedule._fields))
    population = model.core.population
    chain = WishartChain(population, np.ones((1, n)), prior, schedule, beta, rng)
    variances = []
    for _ in range(2000):
        chain._draw_population()
        variances.append(np.diag(np.linalg.inv(chain.precision)))
    # The normal-inverse-Wishart update; a variance's marginal is inverse gamma.
    shrunk = 0.5 * n / (0.5 + n) * beta.mean(axis=1) ** 2
    scale = np.diag(prior.scale) + n * beta.var(axis=1) + shrunk
    posterior = stats.invgamma((prior.df + n - k + 1) / 2, scale=scale / 2)
    for level in (0.1, 0.5, 0.9):
        below = np.mean(variances < posterior.ppf(level), axis=0)
        assert_allclose(below, level, atol=0.035)
