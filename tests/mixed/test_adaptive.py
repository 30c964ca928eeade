"""Adaptive draws find the optimum that exact integration does."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc
from statsmodels_choice._mixed import likelihood, search
from statsmodels_choice._mixed.draws import Draws

from .. import helpers as h
from .test_mixed import grid, mixed, normal_tastes

SUPPLY = ["pf", "cl", "loc", "wk", "tod", "seas"]
# Means, then standard deviations, with their errors; from very many draws.
OPTIMA = {
    False: (
        -3878.8,
        [-1.0116, -0.2332, 2.3587, 1.6767, -9.7305, -9.8869],
        [0.0393, 0.0262, 0.1356, 0.0981, 0.3479, 0.3366],
        [0.2232, 0.4103, 1.8921, 1.2489, 2.5025, 1.6089],
        [0.0204, 0.0252, 0.1299, 0.0971, 0.2011, 0.1903],
    ),
    True: (
        -3668.0,
        [-1.1001, -0.2631, 2.6692, 2.0154, -10.3783, -10.5040],
        [0.0698, 0.0295, 0.1672, 0.1293, 0.6022, 0.5898],
        [0.8946, 0.4479, 2.3101, 1.6682, 7.9297, 7.5292],
        [0.0705, 0.0285, 0.1644, 0.1309, 0.5936, 0.5779],
    ),
}


@pytest.fixture(scope="module")
def long_panel():
    return h.taste_data(normal_tastes(30) * [1.5, 0] - [0, 1], 40)


@pytest.mark.long
@pytest.mark.parametrize(("correlated", "step"), [(False, 1), (True, -1)])
def test_electricity(electricity, correlated, step):
    llf, means, mean_errors, sds, sd_errors = OPTIMA[correlated]
    formula = "choice ~ " + " + ".join(SUPPLY[::step])
    res = mixed(electricity, SUPPLY, formula, panel="id", correlated=correlated).fit()
    assert abs(res.llf - llf) < 1.5
    assert (abs(res.params[SUPPLY] - means) / mean_errors).max() < 0.25
    assert (abs(res.random_sd[SUPPLY] - sds) / sd_errors).max() < 0.25
    assert_allclose(res.bse[SUPPLY], mean_errors, rtol=0.1)


@pytest.mark.parametrize("name", ["vot mixed logit"])
def test_route_choice(reference_model, name):
    entry, data, formula, ids = reference_model(name)
    res = smc.MixedLogit.from_formula(formula, data, random=["tt"], **ids).fit()
    assert_allclose(res.llf, entry["llf"], atol=0.02)
    assert_allclose(res.params, [*entry["params"].values()], atol=1e-3)
    assert_allclose(res.bse, [*entry["bse"].values()], rtol=0.01)


@pytest.mark.parametrize("kind", ["normal", "lognormal", "uniform", "triangular"])
@pytest.mark.long
def test_few_draws_integrate_a_long_panel(long_panel, kind):
    res = mixed(long_panel, {"x": kind}).fit(n_draws=128)
    values = grid(kind, res.params.x, res.params["sd.x"])
    betas = np.column_stack([values, np.full(len(values), res.params.z)])
    panels = h.loop_panels(long_panel, betas)
    assert_allclose(res.model.loglikeobs(res.params), np.log(panels.mean(1)), atol=0.03)
    means = panels @ values / panels.sum(axis=1)
    assert_allclose(res.individual_params.x, means, atol=0.03)
    last = long_panel[long_panel.person == 29]
    expected = h.loop_chances(last, betas) @ panels[29] / panels[29].sum()
    assert_allclose(res.predict(last, conditional=True), expected, atol=2e-3)
    h.assert_derivatives(res.model, res.params * 1.05, tol=1e-6)


@pytest.mark.long
def test_a_profile_far_from_the_anchor_moves_the_draws(long_panel):
    res = mixed(long_panel, ["x"]).fit()
    held = mixed(long_panel, ["x"]).fit(fixed={"sd.x": 0.4})
    assert_allclose(
        smc.profile(res, "sd.x").exact([0.4]), held.llf - res.llf, atol=0.02
    )
    low = res.conf_int(method="profile").loc["sd.x", 0]
    held = res.model.fit(fixed={"sd.x": low})
    assert_allclose(2 * (res.llf - held.llf), stats.chi2.isf(0.05, 1), atol=0.1)


@pytest.mark.long
def test_without_a_panel_the_noise_is_no_larger():
    data = h.taste_data(normal_tastes(1500), 1)
    model = mixed(data, panel=None)
    ours, plain = (model.fit(draws=d).simulation_noise() for d in ("adaptive", "sobol"))
    assert ours.ratio.max() < plain.ratio.max()


def test_saved_results_hold_their_draws(long_panel):
    res = mixed(long_panel, ["x"]).fit(seed=3)
    again = pickle.loads(pickle.dumps(res))
    assert again.model.loglike(res.params) == pytest.approx(res.llf, rel=1e-13)
    assert "512 Adaptive" in str(again.summary())


@pytest.mark.long
def test_draws_grow_or_fit_says_that_they_are_too_few(reference_model, monkeypatch):
    _, data, formula, ids = reference_model("vot mixed logit")
    ids |= {"random": {"tc": "-ln", "tt": "n"}, "wtp_space": "tc"}
    monkeypatch.setattr("statsmodels_choice._mixed.rounds._MOST_DRAWS", 1024)
    with pytest.warns(smc.InferenceWarning, match="Raise n_draws"):
        res = smc.MixedLogit.from_formula(formula, data, **ids).fit()
    assert res.n_draws == 1024


def test_a_larger_fit_computes_one_full_hessian(long_panel, monkeypatch):
    model = mixed(long_panel, ["x"])
    monkeypatch.setattr(search, "_SMALL_SAMPLE", 0)
    monkeypatch.setattr("statsmodels_choice._mixed.rounds._SMALL_WORK", 0)
    simulate = likelihood.simulate
    hessian_people = []

    def counted(params, taste_map, rule, draws, log_weights, batch, order):
        if order == 2 and draws.shape[2] == 512:
            hessian_people.append(len(draws))
        return simulate(params, taste_map, rule, draws, log_weights, batch, order)

    monkeypatch.setattr(likelihood, "simulate", counted)
    res = model.fit(cov_type="robust")
    assert res.converged
    assert sum(hessian_people) == 30

    # The loaded fit has no memory of the search's scores.
    fresh = pickle.loads(pickle.dumps(res)).model
    bread = np.linalg.inv(-fresh.hessian(res.params))
    scores = np.asarray(fresh.score_obs(res.params))
    assert np.abs(bread @ scores.sum(axis=0)).max() < 1e-5
    sandwich = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    ratio = res.bse / sandwich  # A correction for the size of the sample.
    assert_allclose(ratio, ratio.iloc[0], rtol=1e-8)
    assert_allclose(ratio, 1, atol=0.02)


def test_proposals_settle_for_a_very_long_panel():
    data = h.taste_data(normal_tastes(12) * 4, 150, sizes=(3,))
    model = mixed(data, correlated=True)
    anchor = np.array([4.0, -4.0, 4.0, 0.0, 3.2])
    loglikes = []
    for seed in range(2):
        draws = Draws.make("adaptive", np.arange(2), 256, np.random.default_rng(seed))
        centred = model._with_draws(draws._replace(anchor=anchor, refined=False))
        loglikes.append(centred.loglikeobs(anchor))
    assert_allclose(*loglikes, atol=0.03)


def test_lr_test_warns_if_unequal_draws_could_decide_it():
    model = mixed(h.taste_data(normal_tastes(150)))
    full = model.fit(n_draws=64)
    # Here the p-value is 0.04 with equal draws, and 0.08 with unequal ones.
    fixed = {"x": full.params.x + 2.2 * full.bse.x}
    assert not smc.lr_test(model.fit(n_draws=64, fixed=fixed), full).notes
    with pytest.warns(smc.InferenceWarning, match="32 and 64 draws"):
        smc.lr_test(model.fit(n_draws=32, fixed=fixed), full)
    far_off = model.fit(n_draws=32, fixed={"x": 0})
    assert not smc.lr_test(far_off, full).notes
