"""Responses, rules and restrictions used together."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import statsmodels_choice as smc

IDS = {"groups": "set", "alt": "alt"}
UNIT = dict.fromkeys("abc", (0, 1))


@pytest.fixture(scope="module")
def offers():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(400, 3), columns=["set", "alt"])
    data[list("abc")] = rng.normal(size=(len(data), 3))
    data["y"] = smc.simulate_choices("~ a + b + c", data, [0.8, 0.1, -0.4], **IDS)
    return data


def logit(data, formula="y ~ a + b + c", **options):
    return smc.ConditionalLogit.from_formula(formula, data, **IDS, **options)


def quietly(function, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smc.InferenceWarning)
        return function(**keywords)


@pytest.mark.parametrize("weights", [(1, 1, 2), (1, 2, 1), (2, 1, 1), (3, 1, 2)])
@pytest.mark.parametrize("total", [0.1, 1.2, 2.5])
def test_a_sum_within_bounds_against_slsqp(offers, weights, total):
    """The largest weight decides which parameter the others determine."""
    model = logit(offers)
    text = "{} * a + {} * b + {} * c = {}".format(*weights, total)
    res = quietly(model.fit, constraints=text, bounds=UNIT)
    expected = optimize.minimize(
        lambda params: -model.loglike(params) / 400,
        np.full(3, total / sum(weights)),
        method="SLSQP",
        bounds=UNIT.values(),
        constraints=optimize.LinearConstraint(weights, total, total),
        tol=1e-14,
    )
    assert res.converged
    assert res.df_model == 2
    assert_allclose(res.params, expected.x, atol=1e-5)


@pytest.mark.parametrize("text", ["a + b + 2 * c = 0.8", "2 * a + 2 * b + c = 1.6"])
def test_errors_take_a_tied_bound_as_known(offers, text):
    with pytest.warns(smc.InferenceWarning) as caught:
        res = logit(offers).fit(constraints=text, bounds=UNIT)
    assert any("on its bound" in str(w.message) for w in caught)
    smaller = logit(offers, "y ~ a + b").fit(constraints="a + b = 0.8")
    assert_allclose(res.bse, [*smaller.bse, np.nan], rtol=1e-6)
    assert_allclose(res.nlcom({"d": "a - b"}), smaller.nlcom({"d": "a - b"}), rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "bounds"), [("a + b + c = 0.8", UNIT), ("a + b = 0.8", {"b": (0, None)})]
)
def test_a_profile_stops_where_a_tied_parameter_must(offers, text, bounds):
    model = logit(offers)
    res = quietly(model.fit, constraints=text, bounds=bounds)
    lower, upper = quietly(res.conf_int, method="profile").loc["a"]
    there = quietly(model.fit, constraints=text, bounds=bounds, fixed={"a": lower})
    assert_allclose(upper, 0.8)
    assert_allclose(2 * (res.llf - there.llf), stats.chi2.ppf(0.95, 1), rtol=1e-4)


def test_a_sum_that_the_bounds_do_not_allow(offers):
    with pytest.raises(ValueError, match="cannot be met within the bounds"):
        logit(offers).fit(constraints="a + b + c = 4", bounds=UNIT)


@pytest.mark.long
def test_em_ends_on_a_bound_where_newton_does(offers):
    data = offers.assign(who=offers.set // 8)
    data["u"] = data.a * np.where(data.who % 2, 2, -1)
    data["y"] = smc.simulate_choices("~ u", data, [1], **IDS)
    model = smc.LatentClassMNL.from_formula("y ~ a + b", data, panel="who", **IDS)
    em, newton = (
        quietly(
            model.fit,
            method=method,
            start_params={"class1:a": 1, "class2:a": -1},
            bounds={"class1:a": (None, 1.2), "membership1:Intercept": (0.5, None)},
        )
        for method in ("em", "newton")
    )
    assert em.converged
    assert em.mle_retvals["iterations"] < 100
    assert_allclose(em.params, newton.params, atol=1e-6)


def test_a_scale_of_calendar_years_says_to_centre_them(offers):
    data = offers.assign(year=2015 + offers.set % 6)
    data["u"] = data.a * np.exp(0.4 * (data.year - 2018))
    data["y"] = smc.simulate_choices("~ u", data, [1], **IDS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        logit(data, "y ~ a", scale="year").fit()
    assert any("Centre any column of scale=" in str(w.message) for w in caught)
    res = logit(data, "y ~ a", scale="center(year)").fit()
    assert abs(res.params.iloc[1] - 0.4) < 2.5 * res.bse.iloc[1]


def test_check_data_adds_up_counts_from_wide_data():
    wide = pd.DataFrame({"n_a": [9, 5], "n_b": [1, 5], "x_a": [1, 2], "x_b": [3, 1]})
    long = smc.wide_to_long(wide, ["n", "x"], ["a", "b"], None, "_")
    table = smc.check_data("n ~ x", long, response="count", **IDS).table
    assert_allclose(table, [[20, 14, 0.7], [20, 6, 0.3]])


def test_a_bound_of_ones_own_is_no_special_case_of_regret(offers):
    model = logit(offers, rule=smc.Regret("generalized"))
    with pytest.warns(smc.InferenceWarning, match=r"on its bound, 0\.[67]\. It has"):
        res = model.fit(bounds={"gamma": (0.6, 0.7)})
    assert res.lr_tests().empty
