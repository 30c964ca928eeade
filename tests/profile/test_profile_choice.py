"""Profiles of the choice models."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc

from .. import helpers as h
from ..helpers import CAMERA, build, simulated

CUT = stats.chi2.isf(0.05, 1) / 2
FIRTH = smc.ConditionalLogitFirth


def test_reference(vot, reference):
    res = build(vot[vot.id <= 3], "choice ~ tc + tt", FIRTH).fit()
    expected = list(reference("vot firth")["profile_95"].values())
    assert_allclose(res.conf_int(method="profile"), expected, rtol=1e-6)


@pytest.mark.parametrize("separated", [False, True])
def test_firthmodels(separated):
    firthmodels = pytest.importorskip("firthmodels")
    data = simulated(40, sizes=(2,))
    if separated:
        data["y"] = (data.x == data.groupby("set").x.transform("max")).astype(int)
    x = data[["x", "z"]].to_numpy()
    peer = firthmodels.FirthLogisticRegression(
        fit_intercept=False, max_iter=500, gtol=1e-6, xtol=1e-6
    ).fit(x[::2] - x[1::2], data.y[::2])
    expected = peer.conf_int(method="pl", max_iter=500, tol=1e-7)
    assert_allclose(
        build(data, "y ~ x + z", FIRTH).fit().conf_int(method="profile"),
        expected,
        rtol=1e-5,
    )


def test_pade_on_the_camera_data(camera):
    res = build(camera, CAMERA, groups="task", panel="id").fit()
    pade, exact = (res.conf_int(method=m) for m in ("pade", "profile"))
    assert set(pade.attrs["method"].values()) == {("pade", "pade")}
    assert ((pade - exact).abs().max(axis=1) < 1e-4 * (exact[1] - exact[0])).all()


def test_pade_refits_nothing_and_matches_the_exact_curve(
    data, model_class, monkeypatch
):
    res = build(data, "y ~ x + z + brand", model_class).fit(fixed={"z": 0.2})
    profile = smc.profile(res, "x")
    d = np.linspace(-0.1, 0.1, 9)
    fitted = np.polynomial.polynomial.polyfit(d, profile.exact(profile.estimate + d), 6)
    assert_allclose(profile.derivatives, fitted[2:5] * [2, 6, 24], rtol=1e-3)
    monkeypatch.setattr(res.model.core.estimator, "estimate", None)
    limits = res.conf_int(method="pade")
    assert limits.loc["z"].tolist() == [0.2, 0.2]
    assert limits.attrs["method"]["x"] == ("pade", "pade")


def test_exact_limits_by_brute_force():
    data = simulated(20)
    res, sets = build(data, "y ~ x + z").fit(), h.split_sets(data, ["x", "z"])
    for x in res.conf_int(method="profile").loc["x"]:
        _, value = h.argmax(
            lambda b, x=x: h.loop_loglikes([x, b[0]], sets).sum(), [0.0]
        )
        assert_allclose(res.llf - value, CUT)


@pytest.mark.parametrize("method", ["pade", "profile"])
def test_invariance(data, model_class, method):
    moved = data.assign(x=data.x * 1e6, income=data.income + 1e6).sample(
        frac=1, random_state=0
    )
    a, b = (
        build(d, model=model_class).fit().conf_int(method=method) for d in (data, moved)
    )
    b.loc["x"] *= 1e6
    slopes = ~a.index.str.startswith("ASC")
    assert_allclose(b[slopes], a[slopes], rtol=1e-4, atol=1e-6)


def test_robust_scaling(data):
    res = build(data, "y ~ x + z", panel="person").fit(cov_type="cluster")
    plain = res.model.fit()
    ratio = (plain.bse.x / res.bse.x) ** 2
    assert_allclose(smc.profile(res, "x").derivatives[0], -(res.bse.x**-2))
    for x in res.conf_int(method="profile").loc["x"]:
        assert_allclose(ratio * (res.llf - res.model.fit(fixed={"x": x}).llf), CUT)
    assert_allclose(
        smc.profile_conf_int(res, robust=False), plain.conf_int(method="pade")
    )
    for keywords in ({}, {"adjusted": True}, {"method": "profile"}):
        a, b = (
            smc.profile_conf_int(
                build(data, "y ~ x + z", weights=data.w * c).fit(), **keywords
            )
            for c in (1, 1e6)
        )
        assert_allclose(a, b, rtol=1e-4)


def test_the_adjusted_profile_by_brute_force():
    data = simulated(20)
    res, sets = build(data, "y ~ x + z").fit(), h.split_sets(data, ["x", "z"])

    def adjusted(x):
        z, value = h.argmax(lambda b: h.loop_loglikes([x, b[0]], sets).sum(), [0.0])
        return value - np.log(h.loop_information([x, z[0]], sets)[1, 1]) / 2

    profile = smc.profile(res, "x", adjusted=True)
    top = adjusted(profile.estimate)
    assert top > max(adjusted(profile.estimate + step) for step in (-0.01, 0.01))
    for x in profile.conf_int(method="profile"):
        assert_allclose(top - adjusted(x), CUT, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The data show")
@pytest.mark.parametrize("complete", [False, True])
def test_separation(data, complete):
    data["rare"] = data.y * (complete | (data.set < 4))
    model = build(data, "y ~ x + rare")
    res = model.fit()
    limits = res.conf_int(method="pade")
    assert limits[1].rare == np.inf
    assert_allclose(res.llf - model.fit(fixed={"rare": limits[0].rare}).llf, CUT)
    if complete:
        assert limits.loc["x"].tolist() == [-np.inf, np.inf]
    else:
        rest = build(data[data.set >= 4], "y ~ x").fit()
        assert_allclose(limits.loc["x"], rest.conf_int(method="profile").loc["x"])
    assert np.isfinite(
        build(data, "y ~ x + rare", FIRTH).fit().conf_int(method="pade")
    ).all(axis=None)
    assert smc.profile(res, "rare").table()["exact"].notna().all()


@pytest.mark.filterwarnings("ignore:.*is on its bound")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("regret", "name", "top"), [("generalized", "gamma", 1), ("mu", "mu", 5)]
)
@pytest.mark.long
def test_regret(regret, name, top, seed):
    data = simulated(300, seed, (3, 4))
    source = build(data, "y ~ x + z", smc.RRMLogit, regret=regret)
    data["y"] = smc.simulate_choices(source, params=[0.7, -0.6, 0.4], seed=seed)
    model = build(data, "y ~ x + z", smc.RRMLogit, regret=regret)
    res = model.fit()
    exact, pade = res.conf_int(method="profile"), res.conf_int(method="pade")
    assert ((pade - exact).abs().max(axis=1) < 0.04 * (exact[1] - exact[0])).all()
    for term, limits in exact.iterrows():
        for limit in limits:
            fall = res.llf - model.fit(fixed={term: limit}).llf
            if term == name and limit in (0, top):
                assert fall < CUT
            else:
                assert_allclose(fall, CUT, rtol=1e-6)


def test_the_shape_on_the_route_data(vot):
    res = build(vot, "choice ~ tc + tt", smc.RRMLogit, regret="generalized").fit()
    limits = res.conf_int(method="pade")
    assert 0 < limits[0].gamma < res.params.gamma < limits[1].gamma == 1
    assert limits.attrs["method"]["gamma"][1] == "bound"
    text = " ".join(str(res.summary(ci_method="pade")).split())
    assert f"{limits[0].gamma:.4f} 1.0000" in text
    assert "The exact profile gave" in text


def test_summaries_and_saved_results(data, model_class):
    res = pickle.loads(pickle.dumps(build(data, "y ~ x + z", model_class).fit()))
    limits = res.conf_int(0.1, "profile")
    for summary in (res.summary, res.summary2):
        text = " ".join(str(summary(alpha=0.1, ci_method="profile")).split())
        assert f"{limits[0].x:.4f} {limits[1].x:.4f}" in text
        assert ("profile penalized" in text) == (model_class is FIRTH)
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.conf_int(method="pade")


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_an_unfinished_fit(data):
    model = build(data, "y ~ x + z")
    with pytest.warns(smc.InferenceWarning, match="higher likelihood"):
        limits = model.fit(maxiter=1).conf_int(method="pade")
    assert_allclose(limits, model.fit().conf_int(method="profile"))


def test_regions(data, model_class):
    model = build(data, "y ~ x + z + brand", model_class)
    res = model.fit()
    exact, pade = (
        smc.confidence_region(res, ["x", "z"], method=m, n_points=8)
        for m in ("profile", "pade")
    )
    assert pade.methods == ["pade"] * 8
    assert_allclose(pade.boundary, exact.boundary, atol=2e-3)
    for _, point in exact.boundary.iterrows():
        fall = model.loglike(res.params) - model.loglike(model.fit(fixed=point).params)
        assert_allclose(fall, np.log(20))


@pytest.mark.parametrize("method", ["pade", "profile"])
def test_use_t_sets_the_cut_off(method):
    model = build(simulated(20), "y ~ x + z")
    res = model.fit(use_t=True)
    df = getattr(res, "df_resid_inference", res.df_resid)
    same_cut = 2 * stats.norm.sf(stats.t.isf(0.025, df))
    expected = model.fit().conf_int(same_cut, method=method)
    assert_allclose(smc.profile_conf_int(res, method=method), expected, rtol=1e-6)
