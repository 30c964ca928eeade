"""The simulation noise that a fit reports, and what it says of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._mixed import rounds
from statsmodels_choice._mixed import simulation_error as noise

from .. import helpers as h


def model(people, tasks, sd, **keywords):
    tastes = np.random.default_rng(0).normal([1.0, -1.0], sd, (people, 2))
    data = h.taste_data(tastes, tasks, sizes=(3,))
    return h.build(data, "y ~ x + z", smc.MixedLogit, panel="person", **keywords)


def test_the_reported_noise_is_the_sd_over_seeds():
    fits = model(60, 4, [1.0, 0.0], random="x")
    start = fits.fit(draws="sobol", n_draws=32).params
    ends = [
        fits.fit(start, draws="sobol", n_draws=32, seed=seed, cov_type="robust")
        for seed in range(40)
    ]
    sd = np.std([res.params for res in ends], axis=0, ddof=1)
    squares = [res.simulation_noise()["noise"] ** 2 for res in ends]
    # The sd of 40 values has a relative error of 11%.
    assert_allclose(np.sqrt(np.mean(squares, axis=0)), sd, rtol=0.3)


def test_errors_that_other_draws_lose_get_no_figure(monkeypatch):
    compare_draws = noise.compare_draws

    def indefinite(*args):
        sums = compare_draws(*args)
        return sums._replace(other_hessian=-sums.other_hessian)

    monkeypatch.setattr(noise, "compare_draws", indefinite)
    monkeypatch.setattr(rounds, "_MOST_DRAWS", 512)
    with pytest.warns(smc.InferenceWarning, match="not positive definite") as caught:
        res = model(40, 6, [1.0, 0.0], random="x").fit()
    ratio = res.simulation_noise()["ratio"].max()
    assert f"up to {ratio:.2f} of a standard error" in str(caught[0].message)
    assert "%" not in str(caught[0].message) + str(res.notes)


def test_noise_in_some_respondents_is_no_sign_of_an_unidentified_model(monkeypatch):
    compare_draws = noise.compare_draws

    def one_noisy_respondent(*args):
        sums = compare_draws(*args)
        extra = np.diag([0, 0, 100 * sums.score_products[2, 2]])
        return sums._replace(
            differences=sums.differences + extra,
            score_products=sums.score_products + extra,
        )

    monkeypatch.setattr(noise, "compare_draws", one_noisy_respondent)
    with pytest.warns(smc.InferenceWarning, match="'sd.x'.*Raise n_draws") as caught:
        model(40, 6, [1.0, 0.0], random="x").fit(n_draws=64)
    assert "identified" not in str([warning.message for warning in caught])
