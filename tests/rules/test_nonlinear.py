"""``nonlinear=`` against published fits, direct likelihoods and its own rewritings."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from ..conftest import shared
from ..helpers import assert_same, build, jacobian, simulated

TERM = {
    "nonlinear": "b * boxcox(time, power) * wealth ** e",
    "parameters": {"b": 0, "power": 1, "e": 0},
}
NESTS = {"model": smc.NestedLogit, "nests": {"ab": ["a", "b"]}}


def utility(data, x, b, power, e):
    return x * data.x + b * special.boxcox(data.time, power) * data.wealth**e


def survey(n_sets=400, seed=0):
    """Answers of every kind, from the utility above."""
    data = simulated(n_sets, seed, sizes=(3, 4))
    rng = np.random.default_rng(seed + 1)
    data["time"] = np.exp(data.z)
    data["wealth"] = np.exp(data.income / 2)
    noisy = utility(data, 1, -1, 0.4, -0.5) + rng.gumbel(size=len(data))
    data["rank"] = noisy.groupby(data.set).rank(ascending=False)
    data["y"] = 1 * (data["rank"] == 1)
    data["marks"] = data.y - (data["rank"] == data.groupby("set").y.transform("size"))
    data["count"] = 3 * data.y + rng.integers(0, 2, len(data))
    return data


@pytest.fixture(scope="module")
def data():
    return survey()


@pytest.fixture(scope="module")
def fit(data):
    return build(data, "y ~ x", **TERM).fit()


def direct(v, answers, response):
    """Return the log-likelihood of one set."""
    if response == "rank":
        v = v[np.argsort(answers)]
        return sum(special.log_softmax(v[i:])[0] for i in range(len(v)))
    if response in ("choice", "count"):
        return answers @ special.log_softmax(v)
    best, worst = answers.argmax(), answers.argmin()
    if response == "maxdiff":
        pairs = (v[:, None] - v)[~np.eye(len(v), dtype=bool)]
        return v[best] - v[worst] - special.logsumexp(pairs)
    rest = special.logsumexp(-np.delete(v, best))
    return special.log_softmax(v)[best] - v[worst] - rest


RESPONSES = {"choice": "y", "rank": "rank", "count": "count"}
RESPONSES |= {"best-worst": "marks", "maxdiff": "marks"}


@pytest.mark.parametrize("response", RESPONSES)
def test_likelihood_of_every_response_with_scale_offset_and_weights(data, response):
    data = data[data.set < 25].sample(frac=1, random_state=0)
    column = RESPONSES[response]
    keywords = {"scale": "income", "offset": "z", "weights": "w", "response": response}
    model = build(data, f"{column} ~ x", **TERM, **keywords)
    params = np.array([0.8, -0.7, 0.3, -0.4, 0.2])
    v = utility(data, *params[:4]) * np.exp(params[4] * data.income) + data.z
    expected = sum(
        part.w.iloc[0] * direct(part.v.to_numpy(), part[column].to_numpy(), response)
        for _, part in data.assign(v=v).groupby("set")
    )
    assert model.exog_names == ["x", "b", "power", "e", "scale[income]"]
    assert_allclose(model.loglike(params), expected, rtol=1e-12)
    assert_allclose(model.score(params), jacobian(model.loglike, params), 1e-7)
    assert_allclose(model.hessian(params), jacobian(model.score, params), 1e-7)


def test_long_rankings():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(5, 12), columns=["set", "alt"])
    data[["x", "time", "wealth"]] = rng.uniform(0.5, 2, (60, 3))
    data["rank"] = np.concatenate([rng.permutation(12) + 1 for _ in range(5)])
    model = build(data, "rank ~ x", response="rank", **TERM)
    params = [0.8, -0.7, 0.3, -0.4]
    v = utility(data, *params).to_numpy().reshape(5, 12)
    ranks = data["rank"].to_numpy().reshape(5, 12)
    assert_allclose(model.loglike(params), sum(map(direct, v, ranks, ["rank"] * 5)))
    assert_allclose(model.hessian(params), jacobian(model.score, params), 1e-7)


def test_nests_have_the_likelihood_of_the_computed_column(data):
    model = build(data, "y ~ x", **TERM, **NESTS, scale="income")
    params = np.array([0.8, 0.6, -0.7, 0.3, -0.4, 0.2])
    column = data.assign(term=utility(data, 0, 1, 0.3, -0.4))
    linear = build(column, "y ~ x + term", **NESTS, scale="income")
    assert_allclose(model.loglike(params), linear.loglike([0.8, -0.7, 0.6, 0.2]))
    assert_allclose(model.score(params), jacobian(model.loglike, params), 1e-7)
    assert_allclose(model.hessian(params), jacobian(model.score, params), 1e-7)


@pytest.mark.parametrize(
    ("keywords", "case"), [(NESTS, "lambda = 1"), ({"scale": "income"}, "scale = 0")]
)
def test_the_summary_tests_nests_or_scale_beside_the_expression(
    data, fit, keywords, case
):
    larger = build(data, "y ~ x", **TERM, **keywords).fit()
    larger.remove_data()
    assert f"{2 * (larger.llf - fit.llf):.2f}" in str(larger.summary()).split(case)[1]


@pytest.mark.parametrize("formula", ["y ~ 0", "y ~ 0 | 1"])
@pytest.mark.parametrize("keywords", [NESTS, {"freq_weights": "f"}])
def test_a_linear_expression_is_the_formula(data, formula, keywords):
    ours = build(
        data,
        formula,
        nonlinear="bx * x + bp * (brand == 'p') * wealth",
        parameters={"bx": 0, "bp": 0},
        **keywords,
    ).fit(cov_type="HC0")
    columns = data.assign(bx=data.x, bp=(data.brand == "p") * data.wealth)
    theirs = build(columns, formula.replace("0", "bx + bp"), **keywords)
    theirs = theirs.fit(cov_type="HC0")
    names = theirs.params.index
    assert_allclose(ours.params[names], theirs.params, rtol=1e-6)
    assert_allclose(ours.bse[names], theirs.bse, rtol=1e-6)
    assert_allclose(ours.predict(data), theirs.predict(), rtol=1e-6)
    assert_allclose([ours.llf, ours.bic], [theirs.llf, theirs.bic])
    assert "bx * x" in str(ours.summary())


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("x * (alt == 'a')", lambda d: d.x * (d.alt == "a")),
        ("x * ('a' != alt)", lambda d: d.x * (d.alt != "a")),
        ("(alt in ['a', 'c'])", lambda d: d.alt.isin(["a", "c"])),
        ("(alt not in ('a',))", lambda d: d.alt != "a"),
        (
            "((x > 0) & (z <= 1) | (brand == 'p'))",
            "(x > 0) & (z <= 1) | (brand == 'p')",
        ),
        ("(x > 0 and not z > 0)", "(x > 0) & (z <= 0)"),
        ("(-1 < x < z)", "(x > -1) & (x < z)"),
        ("((x > 0) + (z > 0))", lambda d: 1 * (d.x > 0) + (d.z > 0)),
        ("(brand == favourite)", lambda d: d.brand == "q"),
        ("(" + "time / (" * 18 + "time" + ")" * 19, "time"),
        ("x * (49 * f / 49 == f)", "x"),
        ("Q('in vehicle') / cost.car", "x / time"),
        ("class * nº", "x * z"),
        ("big ** 3 / 1e21", lambda d: (d.big * 1.0) ** 3 / 1e21),
        ("\n boxcox(time, power=0)\n * 2 ** -1", "z / 2"),
    ],
)
def test_the_language(data, text, column):
    data = data[data.set < 20].assign(favourite="q", big=lambda d: d.index * 10**7)
    more = {"in vehicle": data.x, "cost.car": data.time, "class": data.x, "nº": data.z}
    data = data.assign(**more).astype({"brand": "category"})
    model = build(data, "y ~ 0", nonlinear=f"lambda * {text}", parameters={"lambda": 0})
    values = column(data) if callable(column) else data.eval(column)
    assert_allclose(model.predict([2], which="utility"), 2.0 * values, atol=1e-14)


@pytest.mark.parametrize("unit", [1e-4, 100, 1e5])
def test_units_change_only_the_coefficient(data, fit, unit):
    scaled = data.assign(time=data.time * unit, wealth=data.wealth * 44748)
    other = build(scaled, "y ~ x", **TERM).fit()
    same = ["x", "power", "e"]
    factor = unit**fit.params.power * 44748**fit.params.e
    assert other.converged
    assert_allclose(other.llf, fit.llf, rtol=1e-12)
    assert_allclose(other.params[same], fit.params[same], rtol=1e-6)
    assert_allclose(other.bse[same], fit.bse[same], rtol=1e-6)
    assert_allclose(other.params.b * factor, fit.params.b, rtol=1e-5)


@pytest.mark.parametrize("start", [(0, 0, 0), (5, 3, 2), (-1e3, -2, -2)])
def test_the_start_does_not_matter(data, fit, start):
    parameters = dict(zip(TERM["parameters"], start, strict=True))
    assert_same(
        build(data, "y ~ x", **TERM | {"parameters": parameters}).fit(), fit, 1e-6
    )
    assert_same(fit.model.fit(start_params=parameters), fit, 1e-6)


def test_a_power_passes_through_zero(data):
    """There b changes its sign by way of infinity."""
    data = data.assign(inverse=1 / data.time)
    parameters = {"b": 0, "power": 1}
    fits = [
        build(data, "y ~ x", nonlinear=f"b * {x} ** power", parameters=parameters).fit()
        for x in ("time", "inverse")
    ]
    assert_allclose(fits[1].params, fits[0].params * [1, 1, -1], rtol=1e-6)


def test_fixed_bounded_and_constrained(data, fit):
    linear = build(data, "y ~ x + time").fit()
    fixed = fit.model.fit(fixed={"power": 1, "e": 0})
    assert_allclose(fixed.params[:2], linear.params, rtol=1e-7)
    assert_allclose(fixed.bse[:2], linear.bse, rtol=1e-7)
    assert smc.lr_test(fixed, fit).df == 2
    with pytest.warns(smc.InferenceWarning, match="power is on its bound"):
        bounded = fit.model.fit(bounds={"power": (0.9, 2), "b": (None, 0)})
    assert_allclose(bounded.llf, fit.model.fit(fixed={"power": 0.9}).llf)
    tied = fit.model.fit(constraints="power = -e")
    text = "b * boxcox(time, power) / wealth ** power"
    once = build(data, "y ~ x", nonlinear=text, parameters={"b": 0, "power": 1}).fit()
    assert_allclose(tied.params[:3], once.params, rtol=1e-6)
    assert_allclose(tied.bse[:3], once.bse, rtol=1e-6)
    assert_same(fit.model.fit(method="bfgs"), fit, 1e-6)


def test_a_large_sample_starts_from_a_part_of_itself(data, fit):
    copies = pd.concat([data.assign(set=data.set + 400 * i) for i in range(26)])
    large = build(copies, "y ~ x", **TERM).fit()
    assert_allclose(large.params, fit.params, rtol=1e-6)
    assert_allclose(large.bse, fit.bse / np.sqrt(26), rtol=1e-6)


@pytest.mark.parametrize("filler", [0, -1, np.nan, np.inf])
def test_the_filler_of_an_unavailable_row_does_not_matter(data, filler):
    offered = (data.alt != "d") | (data.y == 1)
    term = {"nonlinear": "b * log(time) * wealth ** e", "parameters": {"b": 0, "e": 0}}
    filled = data.assign(time=data.time.where(offered, filler), offered=offered)
    ours = build(filled, "y ~ x", avail="offered", **term).fit()
    assert_same(ours, build(data[offered], "y ~ x", **term).fit())
    assert (ours.predict(filled)[~offered] == 0).all()


def test_a_column_of_zeros_switches_a_term_off(data):
    """An opt-out's zeros must not keep the power of its filler above zero."""
    text = "b * (alt != 'd') * time * wealth ** e"
    term = {"nonlinear": text, "parameters": {"b": 0, "e": 0}}
    zeros = data.assign(wealth=data.wealth * (data.alt != "d"))
    ours = build(zeros, "y ~ x", **term).fit()
    assert ours.params.e < 0
    assert_same(ours, build(data, "y ~ x", **term).fit(), 1e-6)


def test_a_class_of_one_alternative_has_no_use_for_the_expression(data):
    keywords = {"panel": "person", "n_classes": 2, "excluded": {2: ["b", "c", "d"]}}
    model = build(data, "y ~ x", smc.LatentClassMNL, **keywords, **TERM)
    unused = np.array(model.exog_names)[model.core.unused()]
    assert unused.tolist() == [f"class2:{name}" for name in ("x", "b", "power", "e")]


def test_a_missing_value_drops_its_set(data):
    holed = data.assign(wealth=data.wealth.mask(data.index == 0))
    with pytest.warns(smc.ChoiceDataWarning, match="wealth"):
        ours = build(holed, "y ~ x", **TERM).fit()
    assert_same(ours, build(data[data.set > 0], "y ~ x", **TERM).fit())


def test_new_data_and_saved_results(data, fit):
    new = survey(10, seed=5)[["set", "alt", "x", "time", "wealth"]]
    odds = np.exp(utility(new, *fit.params))
    expected = odds / odds.groupby(new.set).transform("sum")
    assert_allclose(fit.predict(new), expected)
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    assert TERM["nonlinear"].encode() in file.getvalue()
    assert b"sympy" not in file.getvalue()
    assert_allclose(pickle.loads(file.getvalue()).predict(new), expected)
    assert_same(pickle.loads(pickle.dumps(fit)).model.fit(), fit)


def test_dask(data):
    dd = pytest.importorskip("dask.dataframe")
    term = TERM | {"nonlinear": TERM["nonlinear"] + " * (1 + (brand == 'p'))"}
    expected = build(data, "y ~ 0", **term).fit()
    lazy = dd.from_pandas(data, npartitions=3)
    ours = build(lazy, "y ~ 0", **term).fit()
    assert_same(ours, expected, 1e-6)
    assert_allclose(ours.predict(lazy).compute(), expected.predict(), rtol=1e-6)
    with pytest.raises(smc.ChoiceDataError, match="never holds"):
        build(lazy, "y ~ x", nonlinear="b * (brand == 'pp')", parameters={"b": 0})


@pytest.mark.slow
def test_segments_and_the_bootstrap_refit_the_expression(data, fit):
    data = data.assign(half=data.set % 2)
    segments = smc.fit_segments(build(data, "y ~ x", **TERM), "half")
    assert_same(segments[1], build(data[data.half == 1], "y ~ x", **TERM).fit(), 1e-6)
    assert_allclose(fit.bootstrap(40, seed=0, n_jobs=1).bse, fit.bse, rtol=0.4)


def test_biogemes_box_cox_of_time():
    data = pd.read_csv(shared("swissmetro.csv.gz"))
    fit = smc.ConditionalLogit.from_formula(
        "choice ~ asc_train + asc_car + cost",
        data,
        groups="obs",
        avail="available",
        nonlinear="b_time * boxcox(time, lambda)",
        parameters={"b_time": 0, "lambda": 0},
    ).fit(cov_type="HC0")

    def printed(values):
        return [float(f"{value:.3g}") for value in values]

    assert_allclose(fit.llf, -5292.095, atol=1e-3)
    assert printed(fit.params) == [-0.485, -0.00462, -1.08, -1.67, 0.51]
    assert printed(fit.bse) == [0.0644, 0.048, 0.068, 0.0766, 0.0773]


def test_apollos_nests_with_an_income_elasticity():
    wide = pd.read_csv(shared("published/apollo_mode.csv.gz"))
    mean_income = float(wide.income.mean())
    modes = ["car", "bus", "air", "rail"]
    wide = wide.query("SP == 1")
    wide = wide.assign(choice=wide.choice.map(dict(enumerate(modes, 1))))
    stems = ["time", "cost", "av", "access", "service"]
    fill = {"access": 0, "service": 0}
    data = smc.wide_to_long(wide, stems, modes, "choice", "_", fill=fill)
    data = data.assign(wifi=1 * (data.service == 2), food=1 * (data.service == 3))
    fit = smc.NestedLogit.from_formula(
        "choice ~ access + wifi + food + time:business | female | time",
        data,
        groups="set",
        alt="alt",
        avail="av",
        nests={"pt": ["bus", "air", "rail"]},
        nonlinear=f"(c + shift * business) * cost * (income / {mean_income}) ** e",
        parameters={"c": 0, "shift": 0, "e": 0},
    ).fit()
    published = {
        "e": (-0.603014, 0.0289295),
        "lambda[pt]": (0.6324353, 0.0285216),
        "c": (-0.058409, 0.0024125),
        "shift": (0.024503, 0.0022796),
        "time:business": (-0.006075, 0.0005077),
        "access": (-0.016973, 0.002082),
        "wifi": (0.7710501, 0.0470507),
        "food": (0.3294073, 0.0405932),
    }
    estimates, errors = np.transpose(list(published.values()))
    assert_allclose(fit.llf, -4774.551, atol=1e-3)
    assert_allclose(fit.params[list(published)], estimates, atol=1e-6, rtol=0)
    assert_allclose(fit.bse[list(published)], errors, atol=1e-7, rtol=0)
