"""Small slips in a study's files and calls are pointed out, or do no harm."""

import io

import numpy as np
import pandas as pd
import pytest

import statsmodels_choice as smc
from statsmodels_choice import conjoint
from statsmodels_choice.exceptions import ChoiceDataWarning, InferenceWarning


def join(design, **answers):
    return conjoint.join_answers(io.StringIO(design), answers, tasks=["Q1"])


@pytest.fixture(scope="module")
def items():
    """Three items, chosen 10, 20 and 30 times from all three."""
    data = pd.DataFrame({"task": np.arange(180) // 3})
    data["item"] = pd.Categorical(list("abc") * 60)
    data["choice"] = np.eye(3, dtype=int)[np.repeat([0, 1, 2], [10, 20, 30])].ravel()
    fit = smc.ConditionalLogit.from_formula("choice ~ item", data, groups="task").fit()
    return data, fit


@pytest.mark.parametrize("units", [",,EUR,min", "-,-,EUR,", "no.,no.,(EUR),(min)"])
def test_a_row_of_units_leaves_numbers_as_numbers(units):
    with pytest.warns(ChoiceDataWarning, match="Left out 1 row.*EUR"):
        data = join(f"task,alt,price,time\n{units}\n1,1,3.5,10\n1,2,4,5\n", Q1=[2])
    assert data.price.tolist() == [3.5, 4]
    assert data.alt.tolist() == [1, 2]
    assert conjoint.main_effects(data) == "choice ~ price + time"


def test_an_alternative_without_its_task_is_no_row_of_units():
    with pytest.raises(smc.ChoiceDataError, match="'task' is empty"):
        join("task,alt,brand\n,A,x\n1,B,y\n", Q1=["B"])


def test_an_empty_column_is_named():
    with pytest.warns(ChoiceDataWarning, match=r"1 column \('size'\)"):
        data = join("task,alt,price,size\n1,1,3,\n1,2,4,\n", Q1=[2])
    assert data.attrs["attributes"] == ["price"]


def test_a_no_choice_row_of_zeros_is_no_profile():
    design = "qID,altID,price,fuji,no_choice\n1,1,3,1,0\n1,2,4,0,0\n1,3,0,0,1\n"
    data = join(design, Q1=[1, 2, 3, 3] * 10)
    assert data.opt_out.tolist() == data.no_choice.tolist() == [0, 0, 1] * 40
    assert conjoint.main_effects(data) == "choice ~ price + fuji + opt_out"
    means = conjoint.marginal_means(data, ["fuji"]).summary_frame()
    np.testing.assert_allclose(means.estimate, [0.25, 0.25])
    # The file's own column still serves as the constant: log(20 / 10).
    fit = smc.ConditionalLogit.from_formula(
        "choice ~ fuji + no_choice", data, groups=["respondent", "task"]
    ).fit()
    np.testing.assert_allclose(fit.params, [0, np.log(2)], atol=1e-6)


def test_a_formula_without_the_designs_opt_out_is_pointed_out():
    design = pd.DataFrame({"set": 1, "x": [0, 1, 0], "opt_out": [0, 0, 1]})
    with pytest.warns(InferenceWarning, match=r"Add '\+ opt_out'"):
        conjoint.sample_size(design, {"x": 0.5}, formula="~ x")
    with pytest.warns(InferenceWarning, match=r"Add '\+ opt_out'"):
        conjoint.efficiency(design, formula="~ x")
    # The variance of a log odds ratio is 1 / p1 + 1 / p2.
    p = np.exp([0, 0.5]) / (2 + np.exp(0.5))
    expected = np.ceil((1 / p).sum() * (2.801582 / 0.5) ** 2)
    design["none"] = design.opt_out
    for formula in ("~ x + opt_out", "~ x + none"):
        size = conjoint.sample_size(design, {"x": 0.5}, formula=formula)
        assert size["x"] == expected


def test_slopes_in_a_prior_ask_for_a_formula():
    with pytest.raises(ValueError, match=r"slope for 'p'.*formula="):
        conjoint.make_design({"p": [1, 2, 3], "q": [1, 2]}, 6, prior_mean={"p": -1})


def test_a_market_of_a_columns_unique_items(items):
    data, fit = items
    market = conjoint.simulate_market(fit, data.item.unique())
    np.testing.assert_allclose(market.share, [1 / 6, 2 / 6, 3 / 6], atol=1e-6)


def test_shares_are_ticked_without_needless_decimals(items):
    plt = pytest.importorskip("matplotlib.pyplot")
    market = conjoint.simulate_market(items[1], ["a", "b"], vary={"item": ["a", "b"]})
    figure = market.plot()
    axis = figure.axes[0].yaxis
    axis.axes.set_ylim(0.39, 0.41)
    assert [axis.get_major_formatter()(y) for y in (0.4, 0.405)] == ["40%", "40.5%"]
    plt.close(figure)


def test_a_long_heading_is_followed_by_its_levels(items):
    name = "The total daily driving time for commuting and for errands"
    data = items[0].rename(columns={"item": name})
    lines = str(conjoint.amce(data, [name], cluster="task").summary()).splitlines()
    assert lines[lines.index(name) + 1].split() == ["a", "(base)"]


def test_the_warning_of_alike_choices_uses_the_summarys_label():
    row = np.arange(40 * 10 * 2)
    data = pd.DataFrame({"person": row // 20, "task": row // 2, "pack size": row % 2})
    data["choice"] = (data["pack size"] == data.person % 2) * 1
    model = smc.ConditionalLogit.from_formula(
        "choice ~ C(Q('pack size'))", data, groups="task", panel="person"
    )
    with pytest.warns(UserWarning, match=r'for "pack size\[1\]"'):
        model.fit()


def test_follow_ups_are_not_passed_over_in_silence():
    design = {"task": [1, 1], "alt": [1, 2], "tea": ["green", "black"]}
    answers = {"id": [1, 2], "Q1": [1, 2], "Q1_none": ["Yes", "No"]}
    with pytest.warns(smc.ChoiceDataWarning, match="'Q1_none'.*dual=True"):
        unasked = conjoint.join_answers(design, answers, ["Q1"])
    forced = conjoint.join_answers(design, answers, ["Q1"], dual=False)
    assert unasked.choice.tolist() == forced.choice.tolist() == [1, 0, 0, 1]
