"""Names such as Q2.5, which Qualtrics and R write, need no quoting."""

import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..helpers import build, mixture_data

NAMES = ["Q2.5", "par.1", "Q3.2_TEXT", "a.b.1.c", "Att.1...Frame", "price..EUR."]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_works_wherever_a_plain_one_does(name):
    data = mixture_data(20)
    formula = "y ~ {0} + I({0}.clip(0) * .5):z + z:Q3.2"
    data["Q3.2"] = data.income
    expected = build(data, formula.format("x"), scale="income").fit()
    res = build(data.rename(columns={"x": name}), formula.format(name), scale="Q3.2")
    res = res.fit()
    assert_allclose(res.params, expected.params)
    assert res.params.index[0] == name
    assert res.params.index[1].startswith(f"I({name}.clip(0)")
    assert_allclose(res.t_test(f"{name} = 1").effect, expected.params.x)
    if name in NAMES[:3]:
        assert_allclose(res.nlcom(f"2 * {name}").estimate, 2 * expected.params.x)


def test_expressions_constraints_and_covariates():
    pytest.importorskip("sympy")
    data = mixture_data(20).rename(columns={"x": "Q2.5", "income": "par.1"})
    linear = build(data, "y ~ Q2.5 + z").fit()
    res = build(data, "y ~ z", nonlinear="b.1 * Q2.5", parameters={"b.1": 0}).fit()
    assert_allclose(res.params["b.1"], linear.params["Q2.5"], rtol=1e-6)
    assert_allclose(res.elasticities("Q2.5"), linear.elasticities("Q2.5"), rtol=1e-4)
    tied = linear.model.fit(constraints="Q2.5 = 2.5 * z").params
    assert_allclose(tied["Q2.5"], 2.5 * tied.z)
    classes = build(
        data,
        "y ~ z",
        smc.LatentClassMNL,
        panel="person",
        n_classes=2,
        membership="par.1",
    )
    assert any(name.endswith("par.1") for name in classes.exog_names)


def test_an_unknown_name_is_quoted_as_written():
    data = mixture_data(5).rename(columns={"x": "Q2.5"})
    with pytest.raises(smc.ChoiceDataError, match=r"uses 'Q2\.6'.*'Q2\.5'"):
        build(data, "y ~ Q2.6")
