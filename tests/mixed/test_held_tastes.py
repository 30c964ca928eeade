"""Draws that are held as tastes: their derivatives, their noise, and their refits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._mixed import search
from statsmodels_choice._mixed.draws import Draws

from .. import helpers as h
from .test_mixed import grid, mixed, normal_tastes


@pytest.fixture(scope="module")
def long_panel():
    data = h.taste_data(normal_tastes(20) * [1.5, 0] - [0, 1], 30, sizes=(2, 3))
    return data.assign(age=data.person % 5 + 3.0, weight=1.0 + data.person % 3)


def held(model, anchor, n_draws=32):
    columns = model.core.population.columns
    draws = Draws.make("adaptive", columns, n_draws, np.random.default_rng(0))
    return model._with_draws(draws._replace(anchor=anchor, held_as_tastes=True))


@pytest.mark.parametrize(
    "options",
    [
        {"random": ["x"], "weights": "weight"},
        {"random": {"x": "n", "z": "-ln"}, "correlated": True, "covariates": "age"},
        {"random": ["x"], "wtp_space": "z"},
        {"random": ["z"], "rule": "regret"},
    ],
)
def test_derivatives(long_panel, options):
    model = mixed(long_panel, **options)
    population = model.core.population
    anchor = np.where(
        population.is_sd, 0.9, np.linspace(0.3, -0.1, len(model.core.names))
    )
    model = held(model, anchor)
    point = anchor * np.linspace(1.1, 0.9, len(anchor))
    assert model.core.population.holds_tastes_at(point)
    h.assert_derivatives(model, point, tol=1e-5)


def test_away_from_the_anchor_it_is_still_the_likelihood(long_panel):
    model = held(mixed(long_panel, ["x"]), np.array([1.4, -1.0, 1.5]), 512)
    values = grid("normal", 1.0, 1.2)
    betas = np.column_stack([values, np.full(len(values), -1.1)])
    exact = np.log(h.loop_panels(long_panel, betas).mean(axis=1))
    assert_allclose(model.loglikeobs([1.0, -1.1, 1.2]), exact, atol=0.03)

    # At an sd of zero no tastes can be held, so the standard normals are.
    draws = model.core.population.draws._replace(held_as_tastes=False)
    other = model._with_draws(draws)
    assert model.loglike([1.0, -1.1, 0.0]) == other.loglike([1.0, -1.1, 0.0])


def test_a_fit_agrees_with_the_other_form(long_panel, monkeypatch):
    model = mixed(long_panel, ["x"], covariates="age")
    usual = model.fit(n_draws=2048)
    monkeypatch.setattr(search, "_MODERATE_DRAWS", 1e-3)
    monkeypatch.setattr(search, "_TASTES_ALLOWANCE", np.inf)
    res = model.fit(n_draws=256)
    assert res.model.core.population.draws.held_as_tastes
    assert (abs(res.params - usual.params) / usual.bse).max() < 0.05
    assert_allclose(res.bse, usual.bse, rtol=0.03)
    again = pickle.loads(pickle.dumps(res))
    assert again.model.loglike(res.params) == pytest.approx(res.llf, rel=1e-12)

    # A profile reaches an sd of zero, where tastes cannot be held.
    fixed = [model.fit(fixed={"sd.x": sd}).llf for sd in (0.0, 0.9)]
    profile = smc.profile(res, "sd.x").exact([0.0, 0.9])
    assert_allclose(profile, np.array(fixed) - res.llf, atol=0.1)
