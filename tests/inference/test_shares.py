"""Nothing depends on the unit of shares or of weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from .. import helpers as h


def markets(unit=1.0):
    data = h.simulated(80, sizes=(4,))
    noise = np.random.default_rng(1).normal(size=len(data))
    odds = np.exp(data.x - 0.05 * data.z + 0.3 * noise)
    shares = odds / odds.groupby(data.set).transform("sum")
    return data.assign(y=unit * shares, g=data.set % 2)


def model(data, terms="x + z", kind=smc.ConditionalLogit, **options):
    return h.build(data, f"y ~ {terms}", kind, response="count", **options)


def test_likelihood_ratio_tests_keep_their_p_values():
    found = []
    for data in (markets(), markets(100)):
        small, large = model(data, "x").fit(), model(data).fit()
        parts = smc.fit_segments(large.model, "g")
        found.append([smc.lr_test(small, full).pvalue for full in (large, parts)])
    assert_allclose(*found, rtol=1e-6)


def test_criteria_are_not_given():
    res = model(markets()).fit()
    parts = smc.fit_segments(res.model, "g")
    table = smc.compare([res, parts])
    assert table[["aic", "bic", "rho2_adj"]].isna().all(axis=None)
    assert np.isnan([res.aic, res.bic, parts.aic, parts.bic]).all()
    for results in (res, parts):
        text = " ".join(str(results.summary()).split())
        assert "AIC: - " in text
        assert "no sample size" in text


def test_criteria_take_weights_at_a_mean_of_one():
    data = h.simulated().assign(g=lambda d: d.set % 2)
    res = h.build(data.assign(w=1000 * data.w), "y ~ x + z", weights="w").fit()
    weights = data.groupby("set").w.first()
    for fit, k in [(res, 2), (smc.fit_segments(res.model, "g"), 4)]:
        log_p = np.log(fit.predict()[data.y == 1])
        deviance = -2 * 120 * np.average(log_p, weights=weights)
        expected = [deviance + 2 * k, deviance + k * np.log(120)]
        assert_allclose([fit.aic, fit.bic], expected)


def test_a_segment_of_whole_shares_still_holds_shares():
    data = markets()
    data["y"] = data.y.where(data.g == 0, h.simulated(80, sizes=(4,)).y)
    assert smc.fit_segments(model(data), "g")[1].cov_type == "robust"


def test_what_needs_a_sample_size_is_refused():
    data = markets()
    small, large = model(data, "x").fit(), model(data).fit()
    latent = model(data, kind=smc.LatentClassMNL)
    for call in (
        lambda: smc.nonnested_test(small, large),
        lambda: smc.lr_test(small, large, robust=False),
        lambda: smc.select_classes(latent),
    ):
        with pytest.raises(smc.ChoiceDataError, match="needs a sample size"):
            call()


@pytest.mark.parametrize(
    ("kind", "keywords", "fit"),
    [
        (smc.ConditionalLogitFirth, {}, lambda m: m.fit()),
        (smc.ConditionalLogitFirth, {}, lambda m: m.fit_individual()),
        (smc.LatentClassMNL, {}, lambda m: m.fit(n_starts=1, explore=False)),
        (smc.MixedLogit, {"random": ["x"]}, lambda m: m.fit(n_draws=16)),
        (smc.HierarchicalBayesLogit, {}, lambda m: m.fit(n_iter=40, chains=1)),
    ],
)
def test_estimates_that_depend_on_the_unit_say_so(kind, keywords, fit):
    with pytest.warns() as caught:
        res = fit(model(markets(), kind=kind, panel="person", **keywords))
    assert any("need a sample size" in str(w.message) for w in caught)
    assert any("need a sample size" in note for note in res.notes)


def test_weighted_counts_equal_their_single_choices():
    single = h.simulated(60, sizes=(3,))
    counted = single.assign(y=single.y * single.f)
    firth = smc.ConditionalLogitFirth
    a = model(counted, kind=firth, weights="w").fit()
    b = h.build(single, "y ~ x + z", firth, weights="w", freq_weights="f").fit()
    assert_allclose([*a.params, a.llf], [*b.params, b.llf])
