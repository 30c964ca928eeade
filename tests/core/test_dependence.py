"""The check of a panel: its reference distribution, and how it is reported."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc
from statsmodels_choice._core import dependence

from .. import helpers as h
from .test_cautions import model, panel

pytestmark = pytest.mark.filterwarnings("error")


def estimated(data, **keywords):
    res = model(data, **keywords).fit(cov_type="nonrobust")
    core = res.model.core
    return res, core, core.estimator.estimate(core.sample, res.core.constraints, None)


def test_the_degrees_of_freedom_are_those_of_independent_sets():
    data = panel(0.0, people=4, tasks=3)
    res, core, estimate = estimated(data)
    scores = np.array(
        [
            x[pick] - special.softmax(x @ res.params.to_numpy()) @ x
            for x, pick in h.split_sets(data, ["x", "z"])
        ]
    )
    # Independent scores are as likely with any signs, so enumerate those.
    signs = np.array(list(itertools.product([-1, 1], repeat=12)))
    totals = (signs[:, :, None] * scores).reshape(-1, 4, 3, 2).sum(axis=2)
    ratios = (totals**2).sum(axis=1) / (scores**2).sum(axis=0)
    found = dependence.set_ratios(core, estimate, np.eye(2))[1]
    assert_allclose(found.ratio, ratios[-1], rtol=1e-6)
    assert_allclose(found.df, 2 / ratios.var(axis=0), rtol=1e-6)


def test_the_sandwich_of_normal_scores_has_a_degree_of_freedom_for_each_set():
    data = h.taste_data(np.zeros((3000, 2)), 1, sizes=(2,))
    _, core, estimate = estimated(data)
    df = dependence.unit_products(core, estimate, np.eye(2), 3000)[1]
    assert_allclose(df, 3000, rtol=0.15)


def test_errors_that_are_slightly_too_small_get_a_note():
    fits = model(panel(0.25, people=400))
    res = fits.fit()
    ratio = (fits.fit(cov_type="cluster").bse / res.bse).max()
    assert 1.1 < ratio < 1.25
    assert any(f"up to {ratio:.2f} times" in note for note in res.notes)


def test_wtp_space_and_more_draws_get_the_same_verdict():
    rng = np.random.default_rng(0)
    data = h.taste_data(rng.normal([1.0, -1.0], [0.5, 0.9], (60, 2)), 15, sizes=(3,))
    found = []
    for space, n_draws in [(None, 64), ("z", 64), (None, 256)]:
        with pytest.warns(smc.LevelWarning, match="more alike"):
            res = model(data, smc.MixedLogit, random="x", wtp_space=space).fit(
                n_draws=n_draws
            )
        core = res.model.core
        estimate = core.estimator.estimate(
            core.sample, res.core.constraints, res.core.params
        )
        rows = dependence.influence(estimate)
        sandwich = dependence.unit_products(core, estimate, rows, 60)[0]
        worst = dependence.worst_combination(core, estimate, sandwich, 60)
        found.append(np.ravel(worst))
    assert_allclose(found[1:], [found[0]] * 2, rtol=0.03)
