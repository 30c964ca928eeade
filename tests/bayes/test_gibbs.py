"""The steps of a sweep, against exact distributions, and the likelihoods they use."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc
from statsmodels_choice._bayes.gibbs import (
    Evaluated,
    Schedule,
    WishartChain,
    WishartPrior,
)
from statsmodels_choice._bayes.half_t import HalfTChain, HalfTPrior
from statsmodels_choice._bayes.likelihoods import RespondentLikelihoods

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


@pytest.mark.parametrize("step", ["_move_root", "_shift_and_scale"])
def test_a_step_of_the_population_keeps_the_joint_distribution(step):
    """Draw all from the model, with normal data; one step must keep that (Geweke)."""
    k, n, noise_sd = 3, 4, 3.0
    data = h.taste_data(np.zeros((n, 2)), 3)
    model = h.build(data, "y ~ x * z", smc.HierarchicalBayesLogit, panel="person")
    rng = np.random.default_rng(0)
    covariates = np.array([np.ones(n), np.linspace(-1, 1, n)])
    prior = HalfTPrior(np.zeros((k, 2)), 1.0, False)
    start = (Schedule(1, 0, 1, 1), np.zeros((k, n)), rng, np.ones(k))
    chain = HalfTChain(model.core.population, covariates, prior, *start)
    chain._adapt_proposals(np.dstack([np.eye(k) / noise_sd**2] * n), 0)
    chain._leap = 0.4

    def likelihoods(beta, order):
        errors = (observed - beta) / noise_sd
        return [-(errors**2).sum(axis=0) / 2, errors / noise_sd]

    def statistics():
        log_det = np.linalg.slogdet(chain.precision)[1]
        log_precisions = np.log(chain.precision.diagonal())
        loglike = likelihoods(chain.beta, 1)[0].sum()
        return np.r_[log_det, log_precisions, loglike, (chain.delta**2).sum()]

    changes = []
    for sigma in stats.invwishart(k + 1, np.eye(k)).rvs(1000, rng):
        chain._xi = abs(rng.normal(0, 2.5 * 2**0.5, k))
        root = chain._xi[:, None] * np.linalg.cholesky(sigma)
        chain.precision = np.linalg.inv(root @ root.T)
        chain.delta = rng.normal(size=(k, 2))
        chain.beta = chain.delta @ covariates + root @ rng.normal(size=(k, n))
        observed = rng.normal(chain.beta, noise_sd)
        chain._current = Evaluated(*likelihoods(chain.beta, 1))
        before = statistics()
        getattr(chain, step)(likelihoods, 1)
        changes.append(statistics() - before)
    changes = np.array(changes)
    # A wrong gradient would keep the distribution, but be rejected.
    assert changes.any(axis=1).mean() > 0.5
    errors = changes.std(axis=0) / len(changes) ** 0.5
    assert (abs(changes.mean(axis=0)) <= 3.5 * errors).all()


@pytest.mark.parametrize("is_balanced", [True, False])
def test_stacked_likelihoods_are_those_of_a_loop(is_balanced):
    rng = np.random.default_rng(0)
    data = h.taste_data(np.zeros((40, 2)), 9)
    if not is_balanced:
        data = data[data.set % 9 <= data.person % 9]
        data = data[(data.y == 1) | (data.alt != "a") | (data.set % 4 > 0)]
        data = data[data.groupby("set").y.transform("size") > 1]
    data = data.assign(shift=rng.normal(size=len(data)), times=1 + data.set % 3)
    options = {"panel": "person", "offset": "shift", "freq_weights": "times"}
    model = h.build(data, "y ~ x + z", smc.HierarchicalBayesLogit, **options)
    choices = RespondentLikelihoods(model.core.population.rule, model._sample.batches)

    def by_loop(beta):
        utility = (data[["x", "z"]] * beta.T[data.person]).sum(axis=1) + data["shift"]
        logsum = np.log(np.exp(utility).groupby(data.set).transform("sum"))
        return ((utility - logsum) * data.y * data.times).groupby(data.person).sum()

    beta = rng.normal(size=(2, 40))
    loglike, score = choices(beta, np.empty(0), 1)
    assert_allclose(loglike, by_loop(beta))
    for row, step in zip(score, 1e-6 * np.eye(2)[:, :, None], strict=True):
        slope = (by_loop(beta + step) - by_loop(beta - step)) / 2e-6
        assert_allclose(row, slope, atol=1e-6)
