"""What ``nonlinear=`` refuses, and how it explains a fit that has no estimate."""

import subprocess
import sys

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

import statsmodels_choice as smc
from statsmodels_choice._numerics import symbolic

from ..helpers import build
from .test_nonlinear import NESTS, TERM, survey


@pytest.fixture(scope="module")
def data():
    data = survey(200)
    return data.assign(fare=data.time.mask(data.index < 3, 0), dummy=1 + (data.x > 0))


def model(data, text, formula="y ~ x", keywords=None, **parameters):
    parameters = parameters or {"b": 0}
    return build(data, formula, nonlinear=text, parameters=parameters, **keywords or {})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b * tme", "no column 'tme'.*Did you mean 'time'"),
        ("B * time", "not in parameters. Did you mean 'b'"),
        ("b * time ^ 2", r"For a power write \*\*"),
        ("b * ln(time)", r"Write log\(x\)"),
        ("b * np.log(time)", r"Write log\(\.\.\.\)"),
        ("b * log(time, 10)", r"Write log\(x\)"),
        ("b * boxcox(time)", r"boxcox\(x, power\)"),
        ("b (time)", r"needs its \*"),
        ("b * time.mean()", "no function 'time.mean'"),
        ("b * time[0]", r"cannot read 'time\[0\]'"),
        ("b * print('run')", "no function 'print'"),
        ("b * (time if x else z)", "Multiply by a comparison"),
        ("b * 'time'", r"Q\('time'\)"),
        ("b * time # a comment\n + z", "no comments"),
        ("u = b * time", "without a left side"),
        ("", "cannot read"),
        ("b * 1j * time", "not a finite real"),
        ("b * time * 9 ** 9 ** 9", "overflows"),
        ("b * time / 0", "'0' is 0"),
        ("2 * b", "reads no column"),
        ("time * (x > b)", "holds the parameter 'b'"),
        ("b * (x > 1 & z < 2)", "Bracket each"),
        ("b * ((x > 1) & z)", "'z' must be true or false"),
        ("b * brand", "'brand' must hold numbers.*compare it"),
        ("b * (brand > 'p')", "compares text"),
        ("b * (brand == x)", "text with numbers"),
        ("b * (brand == 1)", "would never match"),
        ("b * (brand == 'P')", "would never match"),
        ("b * (x == 'p')", "would never match"),
        ("b * (brand == 'pp')", "never holds. Did you mean 'p'"),
        ("b * log(fare)", r"'fare' is 0 on 3 rows \(index: 0, 1, 2\)"),
        ("b / fare", "'fare' is 0 on 3 rows"),
        ("b * sqrt(-time)", "'-time' is negative on"),
        ("z ** b", "'z' is negative on"),
        ("boxcox(z, b)", "'z' is negative on"),
        ("b * exp(1000 * time)", "overflows"),
        ("b * time" + " + z" * 301, "more than 300 operations"),
        ("b * time" + " + z" * 2000, "more than 5,000 characters"),
        ("exp(" * 21 + "b * x" + ")" * 21, "more than 20 operations within"),
        ("*".join(["(x + b)"] * 13), "more than 12 parts with parameters"),
        ("-" * 4000 + "b * x", "limit"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_expressions(data, text, message):
    with pytest.raises(smc.ChoiceDataError, match=message):
        model(data, text)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"nonlinear": None}, "belongs to an expression"),
        ({"parameters": None}, "needs parameters="),
        ({"parameters": ["b"]}, "a dict"),
        ({"parameters": {"b": (0, 1)}}, "finite number"),
        ({"parameters": {"b": np.nan}}, "finite number"),
        ({"parameters": {"b": 0, "c": 0}}, "'c', which nonlinear does not use"),
        ({"parameters": {"b": 0, "time": 0}}, "'time', which is also a column"),
        ({"parameters": {f"b{i}": 0 for i in range(51)}}, "limit is 50"),
        ({"rule": "regret"}, "no meaning under regret"),
        ({"model": smc.ConditionalLogitFirth}, "Firth.*nonlinear="),
        ({"response": "cases"}, "cases.*nonlinear="),
        (
            {"nonlinear": "lambda * time", "parameters": {"lambda": 0}}
            | NESTS
            | {"common_lambda": True},
            "also a parameter of nests",
        ),
    ],
)
def test_bad_keywords(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        build(
            data,
            "y ~ x",
            **{"nonlinear": "b * time", "parameters": {"b": 0}} | keywords,
        )


def test_arrays_are_refused(data):
    with pytest.raises(smc.ChoiceDataError, match="Use from_formula"):
        smc.ConditionalLogit(data.y, data[["x"]], groups=data.set, **TERM)


@pytest.mark.parametrize(
    ("text", "start", "message"),
    [
        ("b * fare ** p", 0, "p = 0.*'fare' is 0 in 1 choice set. Zero needs a power"),
        ("b * boxcox(fare, p)", -1, "'fare' is 0"),
        ("b * log(fare + p)", 0, r"'fare \+ p' is 0"),
        ("b * log(z + p)", 1, r"'z \+ p' is negative"),
        ("b * x + time / p", 0, "'p' is 0"),
        ("b * z + sqrt(p) * time", 0, "no finite derivative by 'p'"),
        ("b * (z > -1) * log(z + p)", 0, r"'z \+ p' is negative"),
        ("b * exp(p * time)", 900, "overflows"),
    ],
)
def test_a_start_without_a_value(data, text, start, message):
    with pytest.raises(smc.ChoiceDataError, match=message):
        model(data, text, b=0, p=start).fit()


def test_new_data_without_a_value(data):
    fit = model(data, "b * log(time) * wealth ** e", b=0, e=0).fit()
    with pytest.raises(smc.ChoiceDataError, match="'time' is 0 on 3 rows"):
        fit.predict(data.assign(time=data.fare))
    with pytest.raises(smc.ChoiceDataError, match="'wealth' is negative"):
        fit.predict(data.assign(wealth=data.income))
    with pytest.raises(smc.ChoiceDataError, match="'wealth' is 0 in 1 choice set"):
        fit.predict(data.assign(wealth=data.wealth * (data.set > 0)))
    with pytest.raises(
        smc.ChoiceDataError, match="no column 'wealth', which nonlinear"
    ):
        fit.predict(data.drop(columns="wealth"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * b * time", "'a', 'b': a change in one"),
        ("a * time + b * x", "'x', 'b': a change in one"),
        ("a * dummy ** b", "'a', 'b'.*more than two values"),
        ("exp(a + b) * time", "'a', 'b': a change in one"),
        ("a * time + b * wealth", "'b', which changes the utility of all"),
        ("a * time + wealth ** b", "'b', which changes"),
        ("a * log(b * time)", "'b', which changes"),
        ("a * (time + b)", "'b', which changes"),
    ],
)
@pytest.mark.parametrize("keywords", [{}, NESTS])
def test_parameters_that_the_data_do_not_determine(data, text, message, keywords):
    with pytest.raises(smc.IdentificationError, match=message):
        model(data, text, keywords=keywords, a=0, b=1).fit()


def test_identification_is_judged_over_what_is_free(data):
    product = model(data, "a * b * time", a=0, b=0)
    linear = build(data, "y ~ x + time").fit()
    assert product.fit(fixed={"a": 2}).params.b == pytest.approx(linear.params.time / 2)
    assert product.fit(constraints="a = -b").llf == pytest.approx(linear.llf)
    with pytest.raises(smc.IdentificationError, match="'b'.*no fixed value cancels"):
        product.fit(fixed={"a": 0})
    scaled = model(
        data, "b * time * wealth ** e", "y ~ 0", {"scale": "income"}, b=0, e=0
    )
    with pytest.raises(smc.IdentificationError, match=r"'e', 'scale\[income\]'"):
        scaled.fit()


def test_separation_through_the_expression(data):
    data = data.assign(clue=data.y * (data.set < 20) * data.time)
    with pytest.warns(PerfectSeparationWarning, match="separation by 'b'"):
        fit = model(data, "b * clue ** p", b=0, p=1).fit()
    assert not fit.converged
    assert fit.bse[["b", "p"]].isna().all()
    assert fit.bse.x > 0


def test_a_parameter_that_runs_off(data):
    with pytest.warns(ConvergenceWarning) as caught:
        fit = model(data, "exp(b) * time").fit()  # Time has a negative effect.
    assert "no finite estimate of 'b'" in str(caught[0].message)
    assert not fit.converged
    assert np.isnan(fit.bse.b)
    assert fit.params.x == pytest.approx(build(data, "y ~ x").fit().params.x)


def test_sympy_is_needed_only_on_use(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    symbolic.differentiate.cache_clear()
    with pytest.raises(ImportError, match="pip install sympy"):
        model(data, "b * time")


@pytest.mark.slow
def test_importing_the_package_does_not_import_sympy():
    code = "import sys, statsmodels_choice; assert 'sympy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
