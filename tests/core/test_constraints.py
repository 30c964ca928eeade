"""Constraints, bounds, functions of the parameters, and observed segments."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc

from .. import helpers as h

MODELS = {
    "logit": (smc.ConditionalLogit, {}, {}),
    "nested": (smc.NestedLogit, {"nests": {"n": ["a", "b"]}}, {}),
    "scaled": (smc.ConditionalLogit, {"scale": "income"}, {}),
    "mixed": (smc.MixedLogit, {"random": ["u"]}, {"draws": "sobol", "n_draws": 64}),
    "adaptive": (smc.MixedLogit, {"random": ["u"]}, {"n_draws": 256}),
}


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    data = h.taste_data(np.column_stack([1 + rng.normal(size=80), np.full(80, -0.5)]))
    noise = rng.normal(size=len(data))
    return data.assign(u=data.x, x=noise, both=-2 * noise + data.z, shift=0.3 * noise)


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster", "opg"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_a_constraint_equals_the_model_with_it_substituted(panel, name, cov_type):
    kind, options, fitting = MODELS[name]
    full = h.build(panel, "y ~ u + x + z", kind, panel="person", **options)
    res = full.fit_constrained("x = -2 * z", cov_type=cov_type, **fitting)
    small = h.build(panel, "y ~ u + both", kind, panel="person", **options)
    small = small.fit(cov_type=cov_type, **fitting)
    same = {
        "rtol": 2e-3 if name == "adaptive" else 1e-6
    }  # The anchors differ a little.
    assert res.df_model == small.df_model
    assert_allclose(
        [res.llf, res.aic, res.bic], [small.llf, small.aic, small.bic], **same
    )
    for ours, theirs, factor in (
        (res.params, small.params, -2),
        (res.bse, small.bse, 2),
    ):
        assert_allclose(ours.drop("x"), theirs, **same)
        assert_allclose(ours.x, factor * theirs.both, **same)
    assert_allclose(res.bsejhj.drop("x"), small.bsejhj, **same)
    if cov_type == "nonrobust" and name != "adaptive":
        for method in ("pade", "profile"):
            ours, theirs = (fit.conf_int(method=method) for fit in (res, small))
            assert_allclose(ours.drop("x"), theirs, rtol=1e-4)
            assert_allclose(ours.loc["x"], -2 * theirs.loc["both"][::-1], rtol=1e-4)


def test_tests_and_saving_know_the_constraints(panel):
    model = h.build(panel, "y ~ u + x + z")
    res, free = model.fit(constraints="x = 0.3 - 2 * z, u = 1"), model.fit()
    offset = h.build(panel, "y ~ both", offset=panel.u + panel["shift"]).fit()
    assert_allclose(res.llf, offset.llf)
    assert (res.fixed, res.df_model) == ({"u": 1}, 1)
    assert "Constraints: x + 2 * z = 0.3; u = 1." in res.notes
    test = smc.lr_test(res, free)
    assert_allclose(test.pvalue, stats.chi2.sf(2 * (free.llf - offset.llf), 2))
    assert test.notes == ()
    assert list(res.wald_test_terms().table.index) == ["x", "z"]
    with pytest.raises(ValueError, match="already settle"):
        res.t_test("x + 2 * z = 0.3")
    with pytest.raises(ValueError, match="not a regular special case"):
        _ = res.llr_pvalue
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    draws = loaded.bootstrap(3).params
    assert_allclose(draws.x + 2 * draws.z, 0.3)
    with pytest.warns(smc.InferenceWarning, match="a departure from x - z = 0"):
        smc.lr_test(res, model.fit(constraints="x = z"))


@given(st.lists(st.integers(-3, 3), min_size=8, max_size=8))
def test_any_constraints_hold_at_a_stationary_point(values):
    model = h.build(h.simulated(), "y ~ x + z + brand")
    rows = np.reshape(values, (2, 4)) * 1.0
    rows = rows[rows.any(axis=1)]
    if not len(rows):
        return
    sides = rows @ [0.5, 0.1, 0.2, -0.3]
    res = model.fit(constraints=(rows, sides))
    assert_allclose(rows @ res.params, sides, atol=1e-10)
    assert res.df_model == 4 - np.linalg.matrix_rank(rows)
    score = model.score(res.params)
    assert_allclose(
        rows.T @ np.linalg.lstsq(rows.T, score, rcond=None)[0], score, atol=1e-6
    )


def test_regret_firth_and_classes_take_constraints(panel):
    regret = h.build(panel, "y ~ u + x + z", smc.RRMLogit, regret="mu")
    res = regret.fit(constraints="x = z", fixed={"mu": 1})
    best, llf = h.argmax(lambda b: regret.loglike([b[0], b[1], b[1], 1]), [0.5, 0])
    assert_allclose([*res.params[:2], res.llf], [*best, llf], atol=1e-6)

    firth = h.build(panel[panel.set < 30], "y ~ u + x + z", smc.ConditionalLogitFirth)
    res, free = firth.fit(constraints="x = z"), firth.fit()
    best, top = h.argmax(lambda b: firth.loglike([b[0], b[1], b[1]]), [0.5, 0])
    assert_allclose(res.params[:2], best, atol=1e-6)
    found = smc.lr_test(res, free, penalized=True).statistic
    assert_allclose(found, 2 * (firth.loglike(free.params) - top))

    data = h.mixture_data()
    res = h.mixture(data).fit(constraints="class1:z = class2:z", n_starts=6)
    shared = h.mixture(data, shared=["z"]).fit(n_starts=6)
    assert res.df_model == shared.df_model
    assert_allclose(
        [res.llf, res.bse["class2:z"]], [shared.llf, shared.bse.z], rtol=1e-6
    )


def test_constraints_with_dask(panel):
    lazy = h.build(dd.from_pandas(panel, 3), "y ~ u + x + z")
    ours, theirs = (
        m.fit(constraints="x = z", cov_type="robust")
        for m in (lazy, h.build(panel, "y ~ u + x + z"))
    )
    h.assert_same(ours, theirs)
    assert_allclose(ours.llconst, theirs.llconst)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_a_bound_binds_only_if_it_must(panel, name):
    kind, options, fitting = MODELS[name]
    model = h.build(panel, "y ~ u + z", kind, panel="person", **options)
    h.assert_same(
        model.fit(bounds={"z": (None, 0)}, **fitting), model.fit(**fitting), 1e-3
    )
    with pytest.warns(smc.InferenceWarning, match="z is on its bound"):
        res = model.fit(bounds={"z": (-0.1, np.inf)}, **fitting)
    held = model.fit(fixed={"z": -0.1}, **fitting)
    assert res.converged
    assert_allclose(res.params, held.params, rtol=1e-3)
    assert_allclose(res.bse.drop("z"), held.bse.drop("z"), rtol=1e-3)
    assert np.isnan(res.bse.z)
    assert res.conf_int(method="profile").loc["z", 0] == -0.1


def test_a_bound_ends_separation(data):
    data["perfect"] = data.y * (data.set < 5)
    with pytest.warns(smc.InferenceWarning, match="on its bound"):
        res = h.build(data, "y ~ x + perfect").fit(bounds={"perfect": (-4, 4)})
    assert res.converged
    assert res.params.perfect == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "x = z, x = z + 1"}, "contradict"),
        ({"constraints": "x = 1", "fixed": {"x": 2}}, "contradict"),
        ({"constraints": "x = y"}, "constraints cannot be read"),
        ({"constraints": "x * z = 1"}, "constraints cannot be read"),
        ({"constraints": "x = 1", "bounds": {"x": (None, 0)}}, "must lie between"),
        (
            {"constraints": "x = z", "bounds": {"x": (1, 2), "z": (3, 4)}},
            "cannot be met",
        ),
        ({"bounds": {"xx": (None, None)}}, "not a parameter"),
        ({"bounds": {"x": (1, 0)}}, "lower bound first"),
        ({"bounds": {"x": (np.nan, 0)}}, "finite number"),
        ({"bounds": {"x": 0}}, "a lower and an upper"),
    ],
)
def test_bad_restrictions(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        h.build(data, "y ~ x + z").fit(**options)


def test_nlcom_is_the_delta_method(data):
    res = h.build(data, panel="person").fit(cov_type="cluster", use_t=True)
    table = res.nlcom(
        {
            "ratio": "-60 * z / x",
            "odd": 'exp(Q("ASC[b]")) ** 2',
            "call": lambda p: p.x * p.z,
        }
    )
    (x, z, b), cov = res.params[["x", "z", "ASC[b]"]], res.cov_params()
    slopes = np.array(
        [[60 * z / x**2, -60 / x, 0], [0, 0, 2 * np.exp(2 * b)], [z, x, 0]]
    )
    cov = cov.loc[["x", "z", "ASC[b]"], ["x", "z", "ASC[b]"]].to_numpy()
    assert_allclose(table.estimate, [-60 * z / x, np.exp(2 * b), x * z])
    assert_allclose(table.se, np.sqrt(np.diag(slopes @ cov @ slopes.T)), rtol=1e-6)
    assert_allclose(table.ci_upper - table.estimate, stats.t.isf(0.025, 29) * table.se)
    assert list(res.nlcom(["x + z", "x"]).index) == ["x + z", "x"]
    for text, message in {
        "xx": "Did you mean 'x'",
        "x ^ 2": r"\*\*",
        "ASC[b]": "Q\\(",
        "x +": "cannot be read",
    }.items():
        with pytest.raises(ValueError, match=message):
            res.nlcom(text)
    with pytest.warns(smc.InferenceWarning, match="no standard error"):
        assert res.nlcom("log(z)").isna().all(axis=None)


def test_llconst(travel, data):
    keywords = {"groups": "individual", "alt": "mode"}
    res = smc.RRMLogit.from_formula("choice ~ gc", travel, **keywords).fit()
    counts = travel.groupby("mode").choice.sum()
    assert_allclose(res.llconst, counts @ np.log(counts / 210))
    expected = h.build(data, "y ~ 0 | 1", weights="w").fit().llf
    assert_allclose(h.build(data, weights="w").fit().llconst, expected)
    flew = travel.individual[(travel["mode"] == "air") & (travel.choice == 1)]
    res = smc.ConditionalLogit.from_formula(
        "choice ~ gc", travel[~travel.individual.isin(flew)], **keywords
    ).fit()
    counts = counts.drop("air")
    assert_allclose(res.llconst, counts @ np.log(counts / counts.sum()))
    with pytest.raises(ValueError, match="alt="):
        _ = h.build(data, "y ~ x", alt=None).fit().llconst


def test_segments_equal_a_full_interaction(panel):
    data = panel.assign(rich=panel.income > 0, late=panel.task > 1)
    model = h.build(data, "y ~ u + z", panel="person")
    res, pooled = smc.fit_segments(model, "rich"), model.fit()
    whole = h.build(data, "y ~ u:C(rich) + z:C(rich)", panel="person")
    same = whole.fit()
    assert_allclose(res.params.to_numpy().ravel(), same.params)
    assert_allclose(res.bse.to_numpy().ravel(), same.bse)
    assert_allclose([res.aic, res.bic], [same.aic, same.bic])
    assert_allclose(res.predict(), same.predict())
    assert_allclose(smc.lr_test(pooled, res).pvalue, smc.lr_test(pooled, same).pvalue)
    table = smc.compare([res, same]).astype(float)
    assert_allclose(table.iloc[0], table.iloc[1])
    assert_allclose(
        smc.nonnested_test(pooled, res).pvalue, smc.nonnested_test(pooled, same).pvalue
    )
    assert smc.lr_test(res, smc.fit_segments(model, ["rich", "late"])).df == 4
    with pytest.warns(smc.InferenceWarning, match="not nested"):
        smc.lr_test(res, smc.fit_segments(model, "task"))
    robust = [
        smc.fit_segments(model, "rich", cov_type="cluster"),
        whole.fit(cov_type="cluster"),
    ]
    ours, theirs = (
        smc.lr_test(model.fit(cov_type="cluster"), f).pvalue for f in robust
    )
    assert abs(np.log(ours / theirs)) < 0.3  # Two approximations of one distribution.
    res.save(file := io.BytesIO())
    assert str(smc.load(io.BytesIO(file.getvalue())).summary()) == str(res.summary())


def test_a_segment_drops_what_it_cannot_determine(data):
    data["rich"] = (data.income > 0) * 1
    res = smc.fit_segments(h.build(data, "y ~ x | rich"), "rich")
    alone = [h.build(part, "y ~ x | 1").fit() for _, part in data.groupby("rich")]
    assert res.df_model == 8
    assert_allclose(res.llf, sum(fit.llf for fit in alone))
    assert_allclose(
        pickle.loads(pickle.dumps(res[1])).bse[alone[1].bse.index], alone[1].bse
    )
    assert "no effect of their own" in str(res.summary())
    with pytest.raises(smc.ChoiceDataError, match="brand"):
        smc.fit_segments(res.model, "brand")
    with pytest.raises(smc.ChoiceDataError, match="from 2 to"):
        smc.fit_segments(res.model, pd.Series(1, data.index))
