import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

import statsmodels_choice as smc
from statsmodels_choice import InferenceWarning, RRMLogit

from .. import helpers as h
from ..helpers import assert_same, simulated

SIGNS = {"x": 1, "z": -1}
SHAPES = {
    "classic": ({}, []),
    "generalized": ({"regret": "generalized"}, [0.4]),
    "gammas": ({"regret": "generalized", "gamma_by_attribute": True}, [0.2, 0.7]),
    "mu": ({"regret": "mu"}, [0.6]),
    "pure": ({"regret": "pure", "signs": SIGNS}, []),
}
on_bounds = pytest.mark.filterwarnings("ignore:.*is on its bound")
kinds = pytest.mark.parametrize("kind", SHAPES)


def build(data, formula="y ~ x + z", **keywords):
    return h.build(data, formula, RRMLogit, **keywords)


def curve(kind, beta, d, shape):
    if kind == "pure":
        return beta * np.array([max(0, d[0]), min(0, d[1])])
    if kind == "mu":
        return shape[0] * np.log(1 + np.exp(beta * d / shape[0]))
    return np.log((1 if kind == "classic" else np.array(shape)) + np.exp(beta * d))


def loop_regret(data, kind, beta, shape):
    out = pd.Series(0.0, data.index)
    for _, part in data.groupby("set"):
        x = part[["x", "z"]].to_numpy()
        for i, row in enumerate(part.index):
            others = np.delete(x, i, axis=0)
            out[row] = sum(curve(kind, beta, o - x[i], shape).sum() for o in others)
    return out


def drawn(truth, n_sets=600, seed=0, sizes=(3, 4), **keywords):
    data = simulated(n_sets, seed, sizes)
    return data.assign(
        y=smc.simulate_choices(build(data, **keywords), params=truth, seed=seed)
    )


def fit_vot(vot, formula="choice ~ tc + tt", cov_type="cluster", **keywords):
    return build(vot, formula, panel="id", **keywords).fit(cov_type=cov_type)


@pytest.mark.parametrize("regret", ["classic", "generalized", "mu"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "cluster"])
def test_reference(vot, reference, regret, cov_type):
    errors = "bse" if cov_type == "nonrobust" else f"bse_{cov_type}"
    res = fit_vot(vot, cov_type=cov_type, regret=regret)
    h.assert_matches(res, reference(f"vot rrm {regret}"), errors)


def assert_printed(values, printed):
    """Agreement to the last digit that Stata printed."""
    for value, text in zip(np.ravel(values), printed.split(), strict=True):
        assert abs(value - float(text)) <= 0.6 * 10.0 ** -len(text.split(".")[1])


def test_stata_classic(vot):
    res = fit_vot(vot)
    assert_printed(
        [res.llf, *res.params, *res.bse],
        "-1118.4784 -.417101 -.102813 .068059 .0182526",
    )
    assert_printed(fit_vot(vot, cov_type=None).bse, ".0399883 .0099862")
    assert_allclose(res.predict()[:3], [0.22354907, 0.54655027, 0.22990067], rtol=1e-6)
    assert_printed(res.predict(which="regret")[:3], "3.4618503 2.567855 3.4338339")
    assert res.lr_tests().empty


def test_stata_constants(vot):
    res = fit_vot(vot, "choice ~ tc + tt | 1", None, base=1)
    assert_printed(
        [res.llf, *res.params], "-1113.5986 -.389129 -.0910313 -.1673341 .0876183"
    )
    assert_printed(res.bse, ".0411256 .0106063 .0769052 .0815384")
    assert "less attractive" in " ".join(res.notes)


def test_stata_generalized(vot):
    res = fit_vot(vot, regret="generalized")
    assert_printed(
        [res.llf, *res.params, *res.bse[:2]],
        "-1118.3302 -.39049 -.09675 .7843 .1249 .0307",
    )
    # Stata stopped at gamma = .784339, 3e-6 from the optimum of reference.json.
    assert_allclose(res.bse.gamma, 0.5588736, rtol=1e-4)
    assert_printed(res.conf_int().loc["gamma"], ".0056 .9996")
    tests = res.lr_tests(robust=False)
    assert list(tests.index) == ["gamma = 0", "gamma = 1"]
    assert set(tests.distribution) == {"chibar2(01)"}
    assert_printed(tests[["statistic", "pvalue"]], "9.41 .001 0.30 .293")
    assert "allows for clustering" in " ".join(str(res.summary()).split())
    text = " ".join(str(res.model.fit().summary()).split())
    assert "gamma = 0 9.41 0.001 chibar2(01)" in text
    logit = h.build(vot, "choice ~ tc + tt").fit()
    for row, null in zip(tests.itertuples(), (logit, fit_vot(vot)), strict=True):
        assert_allclose(
            smc.lr_test(null, res, boundary=1, robust=False).pvalue, row.pvalue
        )


def test_stata_mu(vot):
    res = fit_vot(vot, regret="mu", mu_upper=10)
    assert_printed(
        [res.llf, *res.params[:2], res.params.mu],
        "-1118.3965 -.428041 -.105944 1.18616",
    )
    assert_allclose(res.bse, [0.0557747, 0.0152902, 0.82710], rtol=1e-5)
    assert_printed(res.conf_int().loc["mu"], ".2776 3.8817")
    assert_printed(res.lr_tests(robust=False).loc["mu = 1"][:2], "0.16 .686")
    assert res.lr_tests(robust=False).distribution.tolist() == ["chi2(1)"]


def test_stata_pure(vot):
    signs = {"tc": -1, "tt": -1}
    res = fit_vot(vot, regret="pure", signs=signs)
    assert_printed(
        [res.llf, *res.params, *res.bse],
        "-1128.3777 -.285628 -.0661575 .0647545 .0169355",
    )
    pure = smc.pure_regret_attributes(vot, signs, "set")
    assert pure[:3].to_numpy().T.tolist() == [[5, 1, 0], [0, 4, 20]]
    logit = h.build(vot.assign(**pure), "choice ~ tc + tt", panel="id")
    assert_same(logit.fit(cov_type="cluster"), res)


@given(
    st.sampled_from(list(SHAPES)), st.integers(0, 10_000), st.sampled_from([None, 3])
)
def test_regret_equals_a_loop(kind, seed, size):
    data = simulated(12, seed, (2, 3, 6)).round({"x": 0}).sample(frac=1, random_state=0)
    keywords, shape = SHAPES[kind]
    beta = np.random.default_rng(seed).normal(size=2)
    model = build(
        data,
        "y ~ x + z + I(x * z) | 0 + income",
        linear=["I(x*z)"],
        offset="w",
        size_scaling=size,
        **keywords,
    )
    by_alt = dict(zip(model.alternatives, np.linspace(0, 1, 6), strict=False))
    params = [*beta, 0.3, *list(by_alt.values())[1:], *shape]
    regret = loop_regret(data, kind, beta, shape)
    if size:
        regret *= size / data.groupby("set").y.transform("size")
    regret += data.income * data.alt.map(by_alt) - 0.3 * data.x * data.z - data.w
    prob = (-regret).groupby(data.set).transform(special.softmax)
    assert_allclose(model.predict(params, data.drop(columns="y"), "regret"), regret)
    assert_allclose(model.predict(params, which="utility"), -regret)
    assert_allclose(model.predict(params, data), prob)
    assert_allclose(model.loglike(params), np.log(prob[data.y == 1]).sum())


@given(st.sampled_from(list(SHAPES)), st.integers(0, 10_000), st.booleans())
def test_derivatives(kind, seed, extras):
    keywords, shape = SHAPES[kind]
    if extras:
        keywords = keywords | {"weights": "w", "offset": "z", "size_scaling": True}
    model = build(
        simulated(30, seed), "y ~ brand + x + z | 1", linear="brand", **keywords
    )
    h.assert_derivatives(model, [*np.random.default_rng(seed).normal(size=7), *shape])


@pytest.mark.parametrize("beta", [0, 1e-9, 1, -1e4])
@pytest.mark.parametrize(
    ("regret", "shape"),
    [
        ("classic", []),
        *(("mu", [v]) for v in (0, 1e-300, 1e-6, 5)),
        *(("generalized", [v]) for v in (0, 1e-300, 1)),
    ],
)
def test_extremes_stay_finite(data, regret, shape, beta):
    model, params = build(data.round({"x": 0}), regret=regret), [beta, -beta, *shape]
    for method in (model.loglike, model.score, model.hessian, model.score_obs):
        assert np.isfinite(method(params)).all()


def test_limits():
    data = drawn([0.5, -0.3], sizes=(4,))
    logit, classic = h.build(data, "y ~ x + z").fit(), build(data).fit()
    pure = build(data, regret="pure", signs=SIGNS).fit()
    gamma, mu = (
        build(data, regret="generalized"),
        build(data, regret="mu", mu_upper=1e7),
    )
    for res, other, factor in [
        (gamma.fit(fixed={"gamma": 0}), logit, 4),
        (gamma.fit(fixed={"gamma": 1}), classic, 1),
        (mu.fit(fixed={"mu": 1e7}), logit, 2),
        (mu.fit(fixed={"mu": 1}), classic, 1),
        (mu.fit(fixed={"mu": 1e-6}), pure, 1),
        (mu.fit(fixed={"mu": 0}), pure, 1),
    ]:
        assert res.converged
        assert_allclose(res.llf, other.llf, rtol=1e-7)
        assert_allclose(res.params[:2] * factor, other.params, rtol=1e-5)
        assert_allclose(res.bse[:2] * factor, other.bse, rtol=1e-5)


@on_bounds
def test_gamma_zero_is_the_logit_of_unequal_sets_only_when_scaled(data):
    logit = h.build(data, "y ~ x + z").fit()
    scaled = build(data, regret="generalized", size_scaling=3).fit(fixed={"gamma": 0})
    assert_allclose(3 * scaled.params[:2], logit.params)
    res, size = (
        build(data, regret="generalized").fit(),
        data.groupby("set").y.transform("size"),
    )
    null = h.build(data.assign(x=data.x * size, z=data.z * size), "y ~ x + z").fit()
    assert_allclose(
        res.lr_tests().statistic["gamma = 0"], 2 * (res.llf - null.llf), atol=1e-8
    )
    with pytest.warns(InferenceWarning) as caught:
        smc.lr_test(logit, res, boundary=1)
    assert "not nested" in str(caught[0].message)


@kinds
@pytest.mark.long
def test_recovery_and_invariance(kind):
    keywords, shape = SHAPES[kind]
    truth = [1.0, -0.8, *shape]
    data = drawn(truth, 4000, **keywords)
    res = build(data, **keywords).fit()
    assert (abs(res.params - truth) < 3 * res.bse).all()
    moved = data.assign(x=data.x * 1e6, z=data.z + 1e6).sample(frac=1, random_state=0)
    other = build(moved, **keywords).fit()
    assert_allclose(other.tvalues, res.tvalues, rtol=1e-6)
    assert_allclose(other.params.x * 1e6, res.params.x)
    assert_same(res.model.fit(method="bfgs"), res, rtol=1e-6)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(data, "regret"), res.predict(which="regret"))
    loaded.remove_data()
    assert str(loaded.summary()) == str(res.summary())


@kinds
@on_bounds
def test_counts_and_availability(data, kind):
    keywords, copies = SHAPES[kind][0], data.loc[data.index.repeat(data.f)]
    copies = copies.assign(copy=copies.groupby(level=0).cumcount())
    extra = data[data.y == 1].assign(y=0, alt="gone", x=np.nan, on=False)
    padded = pd.concat([data.assign(on=True), extra])
    res = build(padded, freq_weights="f", avail="on", **keywords).fit(cov_type="robust")
    expected = build(copies, groups=["set", "copy"], **keywords).fit(cov_type="robust")
    assert_same(res, expected, rtol=1e-6)
    assert_allclose(res.profundity(), expected.profundity(), rtol=1e-6)


@pytest.mark.parametrize(
    ("regret", "truth", "name", "value", "meaning"),
    [
        ("generalized", 0, "gamma", 0, "utility maximisation"),
        ("generalized", 1, "gamma", 1, "classic regret"),
        ("mu", 0, "mu", 0, "pure regret"),
        ("mu", 500, "mu", 5, "utility maximisation"),
    ],
)
@on_bounds
@pytest.mark.long
def test_estimates_on_a_bound(regret, truth, name, value, meaning):
    models = (
        build(drawn([0.6, -0.5, truth], seed=s, regret=regret), regret=regret)
        for s in range(20)
    )
    model = next(m for m in models if abs(m.fit().params[name] - value) < 1e-3)
    with pytest.warns(InferenceWarning, match=f"{name} is on its bound.*{meaning}"):
        res = model.fit(cov_type="robust")
    held = model.fit(fixed={name: value}, cov_type="robust")
    assert res.converged
    assert res.params[name] == value
    assert np.isnan([res.bse[name], *res.conf_int().loc[name]]).all()
    assert_allclose(res.bse[:2], held.bse[:2], rtol=1e-6)
    assert_allclose(res.get_prediction().se, held.get_prediction().se, rtol=1e-5)
    assert "(on bound)" in str(res.summary())
    assert res.bootstrap(5).n_failed == 0
    if regret == "generalized":
        assert res.lr_tests().loc[f"gamma = {value}"].tolist()[:2] == [0, 1]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["generalized", "gammas", "mu"])
@on_bounds
@pytest.mark.long
def test_no_other_start_is_better(kind, seed):
    data = drawn([0.7, 0.0, 0.1], 150, seed, regret="mu")
    model = build(data.round({"x": 0}) if seed % 2 else data, **SHAPES[kind][0])
    res, rng, shapes = model.fit(), np.random.default_rng(seed), len(SHAPES[kind][1])
    assert res.converged
    # Below mu = 0.01 single near-ties ripple the likelihood; the bound stands for them.
    bounds = [(-9, 9)] * 2 + [(0.01, 5) if kind == "mu" else (0, 1)] * shapes
    for _ in range(6):
        start = [*rng.normal(size=2), *rng.uniform(size=shapes)]
        found = optimize.minimize(lambda p: -model.loglike(p), start, bounds=bounds)
        assert res.llf >= -found.fun - 1e-6
    for signs in [(1, 1), (1, -1)] if kind == "mu" else []:
        box = [sorted([0, 9 * sign]) for sign in signs]
        found = optimize.minimize(lambda p: -model.loglike([*p, 0]), signs, bounds=box)
        assert res.llf >= -found.fun - 1e-6


@on_bounds
def test_a_gamma_per_attribute_nests_a_common_one():
    keywords = SHAPES["gammas"][0]
    data = drawn([0.8, -0.8, 0.05, 1], 3000, **keywords)
    res, common = build(data, **keywords).fit(), build(data, regret="generalized").fit()
    assert list(res.params.index) == ["x", "z", "gamma[x]", "gamma[z]"]
    row = res.lr_tests().loc["equal gammas"]
    assert_allclose(row.statistic, smc.lr_test(common, res).statistic)
    assert row.pvalue < 0.01


def rejections(gamma, n):
    data = simulated(400, sizes=(3, 4))
    source, pvalues = build(data, regret="generalized"), []
    for seed in range(n):
        y = smc.simulate_choices(source, params=[0.5, -0.4, gamma], seed=seed)
        res = build(data.assign(y=y), regret="generalized").fit()
        pvalues.append(res.lr_tests().pvalue[f"gamma = {gamma}"])
    return np.mean(np.array(pvalues) < 0.05), np.mean(np.array(pvalues) == 1)


@pytest.mark.slow
@pytest.mark.parametrize("n", [150, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("gamma", [0, 1])
@on_bounds
def test_the_boundary_tests_hold_their_size(gamma, n):
    size, on_bound = rejections(gamma, n)
    print(f"gamma = {gamma}: size {size:.3f}, on the bound {on_bound:.3f}")
    assert abs(size - 0.05) < 3 * np.sqrt(0.05 * 0.95 / n)
    assert 0.35 < on_bound < 0.65


def test_two_alternatives():
    data = simulated(sizes=(2,))
    for keywords in ({}, SHAPES["pure"][0]):
        with pytest.warns(InferenceWarning, match="two alternatives"):
            assert_same(build(data, **keywords).fit(), h.build(data, "y ~ x + z").fit())
    for regret in ("generalized", "mu"):
        with pytest.raises(smc.IdentificationError, match="not identified"):
            build(data, regret=regret).fit()


def test_a_contradicted_sign(data):
    with pytest.warns(InferenceWarning, match="'z' contradicts its sign"):
        build(data, regret="pure", signs={"x": 1, "z": 1}).fit()


@kinds
@pytest.mark.parametrize("complete", [False, True])
@on_bounds
def test_separation_is_not_convergence(data, kind, complete):
    data["z"] = -data.y * (complete | (data.set < 3))
    with pytest.warns(PerfectSeparationWarning, match="separation by 'z'"):
        res = build(data, **SHAPES[kind][0]).fit()
    assert not res.converged
    assert np.isnan(res.bse.z)


@pytest.mark.parametrize("kind", ["classic", "generalized", "mu"])
def test_a_search_cut_short(kind):
    model = build(
        drawn([1, -0.8, *SHAPES[kind][1]], 3000, **SHAPES[kind][0]), **SHAPES[kind][0]
    )
    with pytest.warns(ConvergenceWarning):
        assert not model.fit(maxiter=1).converged


@given(st.integers(0, 10_000))
def test_pure_attributes_equal_a_loop(seed):
    data = simulated(8, seed, (2, 5, 8)).round({"z": 0}).sample(frac=1, random_state=0)
    on = data.index % 5 > 0
    pure = smc.pure_regret_attributes(data, SIGNS, "task", panel="person", avail=on)
    assert pure[~on].isna().all(axis=None)
    for name, beta in zip(SIGNS, np.eye(2), strict=True):
        assert_allclose(
            pure[name][on], -loop_regret(data[on], "pure", beta, []), atol=1e-12
        )


@kinds
def test_profundity_and_curves(kind):
    keywords, shape = SHAPES[kind]
    data = drawn([1, -0.8], 60).round({"z": 0})
    model = build(data, **keywords)
    res = model.fit(fixed=dict(zip(model.exog_names[2:], shape, strict=True)))
    beta = res.params.to_numpy()[:2]
    d = np.array(
        [a - b for x, _ in h.split_sets(data, ["x", "z"]) for a in x for b in x]
    )

    def slopes(points):
        return np.array(
            [
                curve(kind, beta, p + 1e-6, shape) - curve(kind, beta, p - 1e-6, shape)
                for p in points
            ]
        )

    ratio = abs((slopes(d) - slopes(-d)) / (slopes(d) + slopes(-d)))
    assert_allclose(
        res.profundity(), ratio.sum(axis=0) / (d != 0).sum(axis=0), rtol=1e-6
    )
    table = res.regret_curves(5)
    points = table["difference"].to_numpy().reshape(2, 5).T
    expected = [
        curve(kind, beta, p, shape) - curve(kind, beta, 0 * p, shape) for p in points
    ]
    assert_allclose(points[-1], d.max(axis=0))
    assert_allclose(table.regret, np.ravel(expected, "F"), atol=1e-12)


def test_the_plot_keeps_names_as_text(data, pyplot):
    name = r"$\nonsense{$"
    res = RRMLogit(
        data.y, data[["x", "z"]].rename(columns={"x": name}), groups=data.set
    ).fit()
    figure = res.plot_regret()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == [name, "z"]
    assert_allclose(
        figure.axes[1].lines[2].get_ydata(), res.regret_curves().regret[201:]
    )


@on_bounds
def test_weights_rule_out_the_tests(data):
    res = build(data, regret="mu", weights="w").fit()
    assert "rule out" in " ".join(str(res.summary()).split())
    with pytest.raises(ValueError, match="sampling weights"):
        res.lr_tests()


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"regret": "gene"}, "'generalized'"),
        ({"regret": "pure"}, "needs the sign"),
        ({"regret": "pure", "signs": {"x": 1}}, "no entry for 'z'"),
        ({"regret": "pure", "signs": {"x": 1, "z": "neg"}}, "1 or -1"),
        ({"regret": "pure", "signs": SIGNS, "linear": ["z"]}, "both linear and signs"),
        ({"regret": "mu", "mu_upper": 0}, "positive"),
        ({"linear": ["X"]}, "Did you mean 'x'"),
        ({"linear": ["x", "z"]}, "No attribute is left"),
        ({"size_scaling": -1}, "positive"),
    ],
)
def test_bad_options(data, keywords, text):
    with pytest.raises(ValueError, match=text):
        build(data, **keywords)


def test_options_out_of_place(data):
    with pytest.warns(UserWarning, match="mu_upper has no effect"):
        build(data, mu_upper=3)
    with pytest.raises(ValueError, match="between 0 and 1"):
        build(data, regret="generalized").fit(fixed={"gamma": 2})
    with pytest.raises(ValueError, match="Rename"):
        build(data.assign(mu=data.z), "y ~ mu", regret="mu")


@pytest.mark.parametrize("kind", ["generalized", "gammas", "mu"])
def test_a_shape_that_dummies_cannot_identify(kind):
    data = drawn([0.8, -0.5], sizes=(3,))
    with pytest.raises(smc.IdentificationError, match="not identified"):
        build(data, "y ~ alt + x", linear=["x"], **SHAPES[kind][0]).fit()
    if kind == "gammas":
        with pytest.raises(smc.IdentificationError, match=r'of "gamma\[I[^,]*", so'):
            build(data, "y ~ I(alt == 'a') + x", **SHAPES[kind][0]).fit()


@on_bounds
def test_no_corner_of_the_gammas_is_better(travel):
    keywords = {"groups": "individual", "alt": "mode", **SHAPES["gammas"][0]}
    model = build(travel, "choice ~ invc + invt + ttme | hinc", **keywords)
    best = model.fit().llf
    for corner in np.ndindex(2, 2, 2):
        fixed = dict(zip(model.exog_names[-3:], corner, strict=True))
        assert best >= model.fit(fixed=fixed).llf - 1e-8


@pytest.mark.filterwarnings("ignore:The full model fits worse", "ignore:.*contradicts")
@on_bounds
def test_nesting_counts_shapes_signs_and_scaling(data):
    def fit(formula="y ~ x + z", fixed=None, **keywords):
        return build(data, formula, **keywords).fit(fixed=fixed)

    more, classic = "y ~ x + z | 1", fit()
    for small, large in [
        (classic, fit(regret="generalized", size_scaling=3)),
        (classic, fit(more, {"gamma": 0}, regret="generalized")),
        (classic, fit(more, {"mu": 4}, regret="mu")),
        (fit(regret="pure", signs={"x": 1, "z": 1}), fit(more, **SHAPES["pure"][0])),
    ]:
        with pytest.warns(InferenceWarning, match="not nested"):
            smc.lr_test(small, large)
    assert not smc.lr_test(fit(fixed={"mu": 1}, regret="mu"), fit(more)).notes
    assert not smc.lr_test(classic, fit(regret="mu")).notes
    gamma = fit(regret="generalized")
    assert "boundary=1" in str(smc.lr_test(classic, gamma))
    assert np.isnan(gamma.summary2().tables[1].loc["gamma", "z"])


@pytest.mark.parametrize("bound", [0, 0.1])
def test_a_coefficient_of_mu_regret_may_end_on_a_bound(bound):
    model = h.build(simulated(), "y ~ x + z", RRMLogit, regret="mu")
    with pytest.warns(InferenceWarning, match=f"z is on its bound, {bound}. It has"):
        res = model.fit(bounds={"z": (bound, None)}, fixed={"mu": 2})
    assert res.params.z == bound
