"""Warnings rest on the data at hand, and tests allow for a sandwich."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc

from .. import helpers as h

pytestmark = pytest.mark.filterwarnings("error")


def panel(sd, people=100, tasks=10, seed=0):
    tastes = np.random.default_rng(seed).normal([0.0, -1.0], [sd, 0], (people, 2))
    return h.taste_data(tastes, tasks, seed, sizes=(3,))


def model(data, kind=smc.ConditionalLogit, **keywords):
    return h.build(data, "y ~ x + z", kind, panel="person", **keywords)


@pytest.mark.parametrize(
    "kind", [smc.ConditionalLogit, smc.ConditionalLogitFirth, smc.RRMLogit]
)
@pytest.mark.parametrize("keywords", [{}, {"weights": "w"}, {"freq_weights": "f"}])
def test_a_panel_whose_tastes_vary_warns_with_the_ratio(kind, keywords):
    fits = model(panel(1.0), kind, **keywords)
    with pytest.warns(smc.InferenceWarning, match="cov_type='cluster'") as caught:
        plain = fits.fit()
    ratio = fits.fit(cov_type="cluster").bse.x / plain.bse.x
    assert float(str(caught[0].message).split("up to ")[1][:4]) == pytest.approx(
        ratio, abs=0.02
    )


def test_the_check_thins_large_data_and_runs_on_dask():
    import dask.dataframe as dd

    data = panel(1.0, 2400)
    ratio = (
        model(data).fit(cov_type="cluster").bse.x
        / model(data).fit(cov_type="nonrobust").bse.x
    )
    for frame in (data, dd.from_pandas(data, 3)):
        with pytest.warns(smc.InferenceWarning, match="more alike") as caught:
            model(frame).fit()
        assert float(str(caught[0].message).split("up to ")[1][:4]) == pytest.approx(
            ratio, rel=0.06
        )


@pytest.mark.long
def test_sound_panels_are_silent():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(60):
            model(panel(0.0, 40, 6, seed)).fit()
    assert len(caught) <= 3


def test_a_mixture_that_leaves_variation_out_warns():
    tastes = np.random.default_rng(0).normal([0.0, -1.0], [1.0, 0.5], (150, 2))
    fits = model(h.taste_data(tastes, 10), smc.MixedLogit, random="z")
    with pytest.warns(smc.InferenceWarning, match="more alike.*'x'"):
        fits.fit(n_draws=64)


def test_varying_tastes_are_blamed_for_a_shape():
    with pytest.warns(smc.InferenceWarning) as caught:
        model(panel(1.0), smc.RRMLogit, regret="mu").fit(cov_type="cluster")
    assert any("biases 'mu'" in str(w.message) for w in caught)


def test_few_or_unequal_clusters():
    fits = model(panel(0.3, 10, 40))
    with pytest.warns(smc.InferenceWarning, match="With 10 clusters.* 8% "):
        res = fits.fit(cov_type="cluster")
    with pytest.warns(smc.InferenceWarning, match="2 restrictions rejects about 13%"):
        res.wald_test({"x": 0, "z": -1})
    assert (
        fits.fit(cov_type="cluster", use_t=True).wald_test({"x": 0, "z": -1}).df_denom
        == 8
    )
    data = panel(0.0).assign(site=lambda d: d.person.clip(upper=40))
    with pytest.warns(smc.InferenceWarning, match="so unequal"):
        model(data).fit(cov_type="cluster", cov_kwds={"groups": "site"})


def test_the_likelihood_ratio_follows_the_sandwich():
    data = panel(1.0).assign(both=lambda d: d.x + d.z)
    full = model(data).fit(cov_type="cluster")
    small = model(data).fit(fixed={"x": 0.1}, cov_type="cluster")
    plain = model(data).fit(cov_type="nonrobust")
    test, naive = smc.lr_test(small, full), smc.lr_test(small, full, robust=False)
    assert test.statistic == naive.statistic
    assert_allclose(naive.pvalue, stats.chi2.sf(naive.statistic, 1))
    assert_allclose(
        test.pvalue, stats.chi2.sf(test.statistic * (plain.bse.x / full.bse.x) ** 2, 1)
    )
    assert_allclose(test.pvalue, full.wald_test({"x": 0.1}).pvalue, rtol=0.05)
    # Here the names do not say what is restricted.
    tied = h.build(data, "y ~ both", panel="person").fit(cov_type="cluster")
    wald = full.wald_test("x = z").statistic
    assert_allclose(stats.chi2.isf(smc.lr_test(tied, full).pvalue, 1), wald, rtol=0.6)


def test_weights_need_the_robust_ratio_and_their_unit_does_not_matter():
    data, found = panel(0.0), []
    for unit in (1, 1000):
        fits = h.build(data.assign(w=data.w * unit), "y ~ x + z", weights="w")
        pair = fits.fit(fixed={"x": 0}), fits.fit()
        with pytest.raises(ValueError, match="robust=True"):
            smc.lr_test(*pair)
        found.append(smc.lr_test(*pair, robust=True).pvalue)
    assert_allclose(found, pair[1].pvalues.x, rtol=0.02)


def test_a_spread_has_no_z_test_and_limits_like_its_profile():
    for sd in (0.2, 1.0):
        res = model(panel(sd), smc.MixedLogit, random="x").fit()
        exact = smc.profile_conf_int(res, names="sd.x", method="profile").iloc[0]
        assert_allclose(res.conf_int().loc["sd.x"], exact, atol=0.04)
    assert res.pvalues.isna().tolist() == [False, False, True]
    assert np.isnan(res.wald_test_terms().table.pvalue["sd.x"])
    with pytest.warns(smc.InferenceWarning, match="boundary=1"):
        res.t_test({"sd.x": 0})


def test_a_shape_near_its_bound_points_to_the_profile(vot):
    fits = smc.RRMLogit.from_formula(
        "choice ~ tc + tt", vot, groups="set", regret="generalized"
    )
    with pytest.warns(
        smc.InferenceWarning, match="'gamma' is within 0.6 .*profile"
    ) as caught:
        res = fits.fit()
    gamma, error = res.params["gamma"], res.bse["gamma"]
    figures = f"of {round(gamma)} (it is {gamma:.3g}, with an error of {error:.3g})"
    assert any(figures in str(warning.message) for warning in caught)


def test_overlapping_classes_warn_and_distinct_ones_do_not():
    h.mixture(h.mixture_data()).fit()
    tastes = np.where(np.arange(200)[:, None] < 140, [1.0, -1.0], [0.5, -0.5])
    with pytest.warns(smc.InferenceWarning, match="overlap"):
        h.mixture(h.taste_data(tastes, 5), membership=None).fit()


def test_a_far_bound_is_not_called_near():
    data = panel(0.0, people=4, tasks=3)
    data["z"] = data.x + 0.05 * data.z
    fits = model(data)
    free = fits.fit()
    far = {"x": (free.params.x - 1.5 * free.bse.x, None)}
    with pytest.warns(smc.LevelWarning, match="'x' is so poorly determined") as caught:
        fits.fit(bounds=far)
    assert "bound" not in str(caught[0].message)
    with pytest.warns(smc.LevelWarning, match="'x' is within 0.0 standard errors"):
        fits.fit(bounds={"x": (free.params.x - 0.01, None)})
