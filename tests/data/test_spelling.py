"""Names that Python's parser would respell, and levels with quotes, stay as given."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_choice as smc
from statsmodels_choice import conjoint

from ..helpers import build, simulated

MICRO, MU = "\u00b5g", "\u03bcg"
NAMES = [MICRO, "n\u00ba", "\u0e08\u0e33\u0e19\u0e27\u0e19", "\ufb01t"]


@pytest.fixture(scope="module")
def data():
    return simulated()


@pytest.mark.parametrize("name", NAMES)
def test_results_know_the_users_spelling(data, name):
    plain = build(data, "y ~ x + np.exp(z)").fit()
    res = build(data.rename(columns={"z": name}), f"y ~ x + np.exp({name})").fit()
    assert np.array_equal(res.elasticities(name), plain.elasticities("z"))
    assert name in str(res.get_margeff().summary_frame())
    res = build(data.rename(columns={"z": name}), f"y ~ x + {name}")
    assert res.fit(constraints=f"{name} = 0.5").params[name] == pytest.approx(0.5)


def test_two_columns_that_python_takes_for_one_stay_apart(data):
    twins = data.rename(columns={"x": "no", "z": "n\u00ba"})
    found = build(twins, "y ~ no + I(2 * n\u00ba)").fit().params
    assert np.allclose(found, build(data, "y ~ x + I(2 * z)").fit().params)


def test_a_variable_of_the_program_with_such_a_name(data):
    model = smc.ConditionalLogit.from_formula(
        f"y ~ I(x / {MICRO})", data, groups="set", eval_env={MU: 4.0}
    )
    assert np.allclose(model.exog[:, 0], data.x / 4)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("form", ["{}", "`{}`", "Q('{}')"])
def test_designs_forbid_by_such_names(name, form):
    design = conjoint.make_design(
        {name: [1, 2, 3], "no": [0, 1]},
        8,
        forbid=f"{form.format(name)} == 3 and no == 0",
        n_starts=1,
    )
    assert set(design.no[design[name] == 3]) == {1}


@pytest.mark.parametrize("text", ["""5'11" & up""", "a\\", "a | `b`", "Q('x')"])
def test_forbid_reads_strings_as_python_does(text):
    design = conjoint.make_design(
        {text: [text, "short", "medium"], "price": [1, 2]},
        10,
        forbid=f"(Q({text!r}) == {text!r}) & (price == 1)",
        n_starts=1,
    )
    assert set(design.price[design[text] == text]) == {2}


def test_part_worths_are_labelled_as_the_column(data):
    res = build(data.rename(columns={"brand": "n\u00ba"}), "y ~ x + n\u00ba").fit()
    assert "n\u00ba" in pd.Index(res.part_worths().index.get_level_values(0))


@pytest.mark.parametrize("name", NAMES)
def test_nlcom_keeps_such_a_name_apart(data, name):
    res = build(data.rename(columns={"x": "no", "z": name}), f"y ~ no + {name}").fit()
    found = res.nlcom(f"{name} / no").estimate.item()
    assert found == pytest.approx(res.params[name] / res.params["no"])
