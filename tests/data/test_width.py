"""Formulas that are too wide are refused cheaply, and those from R get advice."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from patsy.parse_formula import parse_formula

import statsmodels_choice as smc
from statsmodels_choice._data import size_limits as width
from statsmodels_choice._data.design import check_readable_size
from statsmodels_choice._data.formula import parse
from statsmodels_choice.exceptions import ChoiceDataError

logit = smc.ConditionalLogit.from_formula
KNOTS = 5000


def total(template, n):
    return "(" + " + ".join(template.format(i) for i in range(n)) + ")"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 9000
    ids = {"set": np.arange(n) // 3, "alt": np.arange(n) % 3}
    numbers = {f"x{i}": rng.normal(size=n) for i in range(20)}
    codes = {f"k{i}": rng.integers(900, size=n) for i in range(20)}
    choice = {"y": (ids["alt"] == ids["set"] % 3).astype(int)}
    return pd.DataFrame(ids | numbers | codes | choice)


def assert_refused_cheaply(call):
    tracemalloc.start()
    try:
        with pytest.raises(ChoiceDataError, match="the limit is"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


WIDE = [
    "bs(x0, df=KNOTS)",
    "cr(x0, 5000)",
    "cc(x0, knots=np.unique(x0))",
    "center(bs(x0, degree=10**6))",
    "te(cr(x0, df=20), cc(x1, df=20), bs(x2, df=20))",
    "bs(x0, df=900):bs(x1, df=900)",
    "np.vander(x0, 5000)",
    total("bs(x{}, df=900)", 3),
    "bs(x0, df=900) + C(k0) + C(k1)",
    "0 | 0 | bs(x0, df=900)",
    "0 | C(k0) + C(k1)",
    total("C(k{}, Poly)", 20),
    "C(k0, levels=range(10**9))",
    total("x{}", 20) + " ** 20",
    " * ".join(f"x{i}" for i in range(20)),
    ":".join(f"(x{i} + k{i})" for i in range(20)),
    "pd.get_dummies(x0)",
]


@pytest.mark.parametrize("terms", WIDE, ids=range(len(WIDE)))
def test_wide_formula_is_refused_before_it_is_built(data, terms):
    assert_refused_cheaply(lambda: logit(f"y ~ {terms}", data, groups="set", alt="alt"))


@pytest.mark.parametrize("which", [0, 8, 9])
def test_wide_formula_is_refused_on_dask(data, which):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    formula = f"y ~ {WIDE[which]}"
    assert_refused_cheaply(lambda: logit(formula, frame, groups="set", alt="alt"))


def test_wide_formula_is_refused_by_the_other_readers(data):
    assert (
        "limit is" in smc.check_data("y ~ cr(x0, 5000)", data, groups="set").errors[0]
    )
    for call in (
        lambda: check_readable_size(f"y ~ typo + {WIDE[7]}", data, {}, None),
        lambda: smc.conjoint.efficiency(data, formula="~ cr(x0, 5000)"),
        lambda: smc.conjoint.make_design({"a": 9}, 20, formula="~ cr(a, 1900)"),
        lambda: smc.LatentClassMNL.from_formula(
            "y ~ x0", data, groups="set", n_classes=2, membership="cr(set, 5000)"
        ),
    ):
        assert_refused_cheaply(call)


def test_a_sum_of_thousands_is_refused_by_its_width():
    with pytest.raises(ChoiceDataError, match="the limit is"):
        parse("y ~ " + total("x{}", 2500))


@pytest.mark.parametrize(
    "text",
    [
        "(a + b + c + x) ** 3 - a:b",
        "0 + a:b + a:x + x:z:b",
        "(a + x) / (b + z) + c",
        "a * b * x - b - (x + a:x)",
        "(a:b + c + x) ** 2 + (a + b):(c + z)",
    ],
)
def test_counts_equal_what_patsy_builds(text):
    frame = pd.DataFrame(np.ndindex(2, 3, 4), columns=list("abc")).astype(str)
    info = patsy.dmatrix(text, {**frame, "x": np.ones((24, 2)), "z": np.ones(24)})
    terms = [[f.name() for f in term.factors] for term in info.design_info.terms]
    sizes = {name: width.Size(n - 1, n) for n, name in enumerate("abc", 2)}
    sizes |= {"x": width.Size(2), "z": width.Size(1)}
    assert width.count_columns(terms, sizes) == info.shape[1]
    assert len(width._expanded(parse_formula(text), {})) == sum(map(bool, terms))


def test_narrow_contrasts_of_many_levels_are_accepted(data):
    trend = np.arange(900.0)[:, None]  # noqa: F841
    formula = "y ~ " + total("C(k{}, trend, levels=range(900))", 3)
    model = logit(formula, data, groups="set")
    np.testing.assert_array_equal(model.exog, data[["k0", "k1", "k2"]])


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("strata(set)", "groups='set'"),
        ("offset(np.log(x1))", "offset="),
        ("cluster(k0)", "{'groups': 'k0'}"),
        ("x1:factor(alt)", "C(alt)"),
        ("as.factor(alt)", "C(alt)"),
        ("relevel(factor(alt), ref='1')", "Treatment("),
        ("poly(x1, 2)", "I(x1 ** 2)"),
        ("ns(x1, 3)", "cr(x1"),
        ("is.na(x1)", "x1.isna()"),
        ("(x1 + x2)^2", "** 2"),
        ("x1 %in% alt", "b / a"),
        (".", "list the columns"),
        ("(1 | set)", "MixedLogit"),
        ("`a b`", "Q("),
    ],
)
def test_terms_from_r_get_advice(data, term, advice):
    offset = 3  # noqa: F841  A variable of that name is no function.
    with pytest.raises(ChoiceDataError, match=re.escape(advice)):
        logit(f"y ~ x0 + {term}", data.assign(cluster=1), groups="set")


def test_own_function_with_a_name_from_r_is_used(data):
    names = {"poly": lambda x, n: np.column_stack([x**i for i in range(1, n + 1)])}
    model = logit("y ~ poly(x0, 2)", data, groups="set", eval_env=names)
    np.testing.assert_allclose(model.exog[:, 1], data.x0**2)
