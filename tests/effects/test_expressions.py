"""What follows a fit with ``nonlinear=``, against utilities written out by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from ..helpers import jacobian
from .markets import IDS, PANEL, chosen, logsums, offers, wide

pytest.importorskip("sympy")

BY_INCOME = "b * price * (income / 40) ** e"
CURVED = "c * boxcox(q, power)"
STARTS = {"b": 0, "e": 0, "c": 0, "power": 1, "d": 0, "s": 0}


@pytest.fixture(scope="module")
def data():
    data, rng = offers(150, tasks=6)
    data["income"] = rng.uniform(10, 90, 150)[data.person]
    data["x"] = rng.normal(size=len(data))
    thrift = np.exp(0.5 * rng.normal(size=150))[data.person]
    utility = -thrift * data.price * (data.income / 40) ** -0.6
    return data.assign(y=chosen(data, utility + 2 * np.log(data.q) + data.x, rng))


def model(data, formula, expression, kind=smc.ConditionalLogit, **options):
    words = set(expression.replace("(", " ").replace(")", " ").split())
    parameters = {name: start for name, start in STARTS.items() if name in words}
    ids = PANEL if kind is smc.MixedLogit else IDS
    return kind.from_formula(
        formula, data, nonlinear=expression, parameters=parameters, **ids, **options
    )


def quietly(unfitted, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return unfitted.fit(**options)


@pytest.fixture(scope="module")
def res(data):
    return model(data, "y ~ x + q", f"{BY_INCOME} + c * log(q)").fit()


def money(p, data):
    return -p.b * (data.income / 40) ** p.e


def utility(p, data):
    return (
        p.x * data.x + p.q * data.q + p.c * np.log(data.q) - money(p, data) * data.price
    )


def shares(p, data):
    return special.softmax(wide(data, utility(p, data)), axis=1).mean(axis=0)


def delta_errors(function, res):
    def of_array(params):
        return np.atleast_1d(function(pd.Series(params, res.params.index)))

    slopes = jacobian(of_array, res.params.to_numpy()).reshape(-1, len(res.params))
    return np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))


@pytest.mark.parametrize(
    ("name", "changed"), [("price", "b"), ("q", "a"), ("x", "c"), ("income", "all")]
)
def test_effects_pass_through_the_expression_and_the_formula(data, res, name, changed):
    def slope(p, direction):
        step = 1e-4 * direction * ((data.alt == changed) | (changed == "all"))
        up, down = (data.assign(**{name: data[name] + h}) for h in (step, -step))
        return (shares(p, up) - shares(p, down)) / 2e-4

    expected = slope(res.params, data[name]) / shares(res.params, data)
    assert_allclose(res.elasticities(name)[changed], expected, rtol=1e-5)
    effects = res.get_margeff(variables=[name]).summary_frame().loc[name, changed]
    assert_allclose(effects.dydx, slope(res.params, 1), rtol=1e-5)
    assert_allclose(effects.se, delta_errors(lambda p: slope(p, 1), res), rtol=1e-3)


def test_a_comparison_is_a_category(data):
    written = smc.ConditionalLogit.from_formula(
        "y ~ price + I(price > 2) + x:I(z == 1)", data.round(1), **IDS
    ).fit()
    expression = "b * (price > 2) + c * x * (z == 1) + d * x * (z != 1)"
    res = model(data.round(1), "y ~ price", expression).fit()
    assert_allclose(res.elasticities("price"), written.elasticities("price"), rtol=1e-5)
    ours, theirs = (r.get_margeff(variables=["z", "x"]) for r in (res, written))
    pd.testing.assert_frame_equal(
        ours.summary_frame(), theirs.summary_frame(), rtol=1e-3
    )


def test_a_power_of_zero_has_an_elasticity_but_no_marginal_effect(data):
    data = data.assign(q=data.q.where(data.set % 5 > 0, 0) * (data.q > 1.2))
    res = model(data, "y ~ 0", "c * q ** power + b * price").fit()
    up, down = (
        res.shares(data.assign(q=data.q * (1 + h * (data.alt == "a"))))
        for h in (1e-5, -1e-5)
    )
    assert_allclose(res.elasticities("q").a, (up - down) / 2e-5 / res.shares(), 1e-5)
    with pytest.raises(ValueError, match="the base of a power, is zero"):
        res.get_margeff()


def test_surplus_takes_each_sets_own_worth_of_money(data, res):
    after = data.assign(price=data.price + (data.alt == "a"), q=data.q * 1.1)

    def by_set(p):
        gain = logsums(data, utility(p, after)) - logsums(data, utility(p, data))
        return gain / wide(data, money(p, data))[:, 0]

    assert_allclose(res.logsum(after), logsums(data, utility(res.params, after)))
    assert_allclose(res.surplus(after, level="set"), by_set(res.params))
    (se,) = delta_errors(lambda p: by_set(p).mean(), res)
    assert_allclose(res.surplus(after)[:2], [by_set(res.params).mean(), se], rtol=1e-5)
    with pytest.raises(smc.ChoiceDataError, match="the worth of money differ"):
        res.surplus(data.assign(income=2 * data.income))


def test_surplus_with_a_cost_in_both_parts_and_a_scale(data):
    res = model(data, "y ~ price + x", "b * price / income", scale="z").fit()
    assert_allclose(res.surplus(data.assign(price=data.price + 1), level="set"), -1)


def test_surplus_refuses_money_without_one_worth(data):
    dearer = data.assign(price=data.price + 1)
    curved = model(data, "y ~ x", "b * boxcox(price, power)")
    with pytest.raises(ValueError, match="does not enter utility linearly"):
        curved.fit().surplus(dearer)
    assert curved.fit(fixed={"power": 1}).surplus(dearer).surplus == pytest.approx(-1)
    with pytest.raises(ValueError, match="worth more on some rows"):
        model(data, "y ~ x", "b * price * q ** e").fit().surplus(dearer)


def test_surplus_under_a_random_scale(data):
    expression = "exp(s) * (b * price + d * x)"
    options = {"n_draws": 32, "draws": "sobol"}
    scaled = model(data, "y ~ 0", expression, smc.MixedLogit, random=["s"])
    res = quietly(scaled, fixed={"s": 0, "sd.s": 0.5}, **options)
    before = data[data.set < 20]
    after = before.assign(x=before.x + (before.alt == "a"))
    p = res.params
    nodes, weights = special.roots_hermitenorm(40)
    expected = 0
    for scale, weight in zip(np.exp(0.5 * nodes), weights / weights.sum(), strict=True):
        new, old = (
            logsums(d, scale * (p.b * d.price + p.d * d.x)) for d in (after, before)
        )
        expected += weight * (new - old) / (-scale * p.b)
    assert_allclose(res.surplus(after, before, level="set"), expected, rtol=1e-3)

    normal = model(data, "y ~ x", "b * price", smc.MixedLogit, random=["b"])
    with pytest.raises(ValueError, match="reaches zero"):
        quietly(normal, fixed={"sd.b": 0.01}, **options).surplus(after, before)


def test_what_the_expression_reads_has_no_constant_worth(data, res):
    for method in (res.wtp, res.wtp_distribution):
        with pytest.raises(ValueError, match=r"enters through nonlinear=.*nlcom"):
            method("price")
    assert list(res.odds_ratios().index) == ["x"]
    with pytest.raises(NotImplementedError, match="enters through nonlinear="):
        res.importance()
    with pytest.warns(smc.InferenceWarning, match="nonlinear=, and is left out"):
        worths = res.part_worths().part_worth
    assert set(worths.index.get_level_values(0)) == {"x"}

    other = model(data, "y ~ price + x + q", "c * log(q)").fit()
    ratio = -other.params.x / other.params.price
    assert other.wtp().wtp.to_dict() == pytest.approx({"x": ratio})
    assert other.wtp_distribution()["mean"].to_dict() == pytest.approx({"x": ratio})


def test_a_model_that_is_all_expression(data):
    res = model(data, "y ~ 0", "b * price + d * x").fit()
    plain = smc.ConditionalLogit.from_formula("y ~ price + x", data, **IDS).fit()
    assert res.hit_rate() == plain.hit_rate()
    assert_allclose(
        res.get_margeff().summary_frame(), plain.get_margeff().summary_frame(), 1e-3
    )
    for method in (res.odds_ratios, res.part_worths, res.importance):
        with pytest.raises(NotImplementedError):
            method()
    keywords = {"nonlinear": "b * price + d * x", "parameters": {"b": 0, "d": 0}, **IDS}
    drawn = smc.simulate_choices("~ 0", data, res.params, **keywords)
    assert drawn.equals(smc.simulate_choices(plain))
    ours, theirs = (smc.fit_segments(r.model, "z") for r in (res, plain))
    assert_allclose(ours.params, theirs.params, rtol=1e-4)
    assert not smc.lr_test(res, ours).notes


def test_check_data_reads_the_expression(data):
    def errors(data, expression):
        keywords = {"nonlinear": expression, "parameters": {"b": 0}, **IDS}
        return smc.check_data("y ~ 0", data, **keywords).errors

    assert errors(data, "b * log(q)") == []
    assert "no column 'prize'" in errors(data, "b * prize")[0]
    assert "log(z)" in errors(data, "b * x * log(z)")[0]
    report = smc.check_data(
        "y ~ x + prize", data, nonlinear="b * log(z)", parameters={"b": 0}, **IDS
    )
    assert len(report.errors) == 2


def verdict(small, large):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = smc.lr_test(small, large).notes
    return " ".join([*notes, *(str(w.message) for w in caught)])


def test_nesting_does_not_depend_on_how_a_term_is_written(data):
    def logit(formula):
        return smc.ConditionalLogit.from_formula(formula, data, **IDS).fit()

    box_cox = model(data, "y ~ price + x", CURVED)
    large = box_cox.fit()
    assert verdict(logit("y ~ price + x + q"), large) == ""
    assert verdict(logit("y ~ price + x + np.log(q)"), large) == ""
    assert verdict(box_cox.fit(fixed={"power": 1}), large) == ""
    assert "not nested" in verdict(logit("y ~ price + x + np.sin(q)"), large)
    assert "'power' has no effect" in verdict(logit("y ~ price + x"), large)

    alone = model(data, "y ~ 0", "b * price").fit()
    assert verdict(alone, logit("y ~ price + x")) == ""
    assert "not nested" in verdict(alone, logit("y ~ q + x"))
    assert "not nested" in verdict(alone, model(data, "y ~ 0", "b * q + d * x").fit())
