"""Importance averaged over respondents, and the plots of coefficients."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc
from statsmodels_choice import conjoint

IDS = {"groups": "set", "panel": "respondent"}
FORMULA = "choice ~ brand + price + opt_out"
ODD = r"$\nonsense{$ <b>"


@pytest.fixture(scope="module")
def panel():
    """Half like brand c and half dislike it, so its mean part-worth is near zero."""
    attributes = {"brand": ["a", "b", "c"], "price": [2, 3, 4]}
    options = {"formula": FORMULA[6:], "opt_out": True, "n_starts": 1}
    data = conjoint.make_design(attributes, 16, n_respondents=60, **options)
    data["half"] = data.respondent % 2
    data["u"] = (data.brand == "c") * (4 * data.half - 2) - 0.5 * data.price
    data["u"] -= 2 * data.opt_out
    data["choice"] = smc.simulate_choices("~ u", data, [1], **IDS)
    return data.assign(w=1 + 2 * data.half)


def build(kind, data, **options):
    return kind.from_formula(FORMULA, data, **IDS, **options)


@pytest.fixture(scope="module")
def fits(panel):
    random = {"brand": "normal"}
    with pytest.warns(Warning, match="R-hat"):
        bayes = build(smc.HierarchicalBayesLogit, panel).fit(n_iter=200, chains=1)
    return {
        "each": build(smc.ConditionalLogitFirth, panel).fit_individual(),
        "classes": build(smc.LatentClassMNL, panel, n_classes=2).fit(),
        "mixed": build(smc.MixedLogit, panel, random=random).fit(),
        "bayes": bayes,
    }


def by_hand(params, cost=None):
    worths = params.filter(like="brand").assign(a=0.0)
    brand = worths.max(axis=1) - worths.min(axis=1)
    price = 2 * (params["price"].abs() if cost is None else cost)
    return pd.DataFrame({"brand": brand, "price": price}).div(brand + price, axis=0)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["each", "classes", "mixed", "bayes"])
def test_importance_is_averaged_over_respondents(fits, kind):
    res = fits[kind]
    expected = by_hand(res.individual_params)
    pd.testing.assert_frame_equal(res.individual_importance(), expected)
    assert_allclose(res.importance(average=True), expected.mean())
    if kind != "classes":
        assert res.importance(average=False)["brand"] < expected.brand.mean() - 0.1


@pytest.mark.long
def test_importance_with_weights_and_in_wtp_space(panel):
    options = {"random": {"brand": "normal"}, "wtp_space": "price", "weights": "w"}
    res = build(smc.MixedLogit, panel, **options).fit()
    expected = by_hand(res.individual_params, cost=1)
    weights = panel.groupby("respondent").w.first()
    assert_allclose(res.importance(average=True), weights @ expected / weights.sum())


def test_importance_counts_respondents_without_estimates(panel):
    data = panel.assign(price=panel.price.where(panel.respondent > 2, 0))
    data.loc[data.respondent <= 2, "price"] = 3 * (1 - data.opt_out)
    with pytest.warns(Warning, match="identif"):
        each = build(smc.ConditionalLogitFirth, data).fit_individual()
    with pytest.warns(smc.InferenceWarning, match="leaves out 2 respondents of 60"):
        assert_allclose(each.importance(), by_hand(each.individual_params[2:]).mean())
    with pytest.raises(ValueError, match="same tastes"):
        each.pooled.importance(average=True)


def drawn(figure, group=0):
    """Return the estimate and the limits that a plot shows in each row."""
    ax = figure.axes[0]
    bars = np.array([bar[:, 0] for bar in ax.collections[group].get_segments()])
    return np.column_stack([ax.lines[1 + group].get_xdata(), bars])


@pytest.mark.long
def test_plots_show_the_estimates_and_limits(fits, panel, pyplot):
    logit = build(smc.ConditionalLogit, panel).fit(cov_type="cluster")
    for res in (logit, fits["mixed"], fits["bayes"], logit.bootstrap(20)):
        values = res.params if res.params.ndim == 1 else res.mean
        table = pd.concat([values, res.conf_int(0.1)], axis=1)
        names = ["price", "opt_out", "brand[T.c]"]
        assert_allclose(drawn(res.plot_params(0.1, names=names)), table.loc[names])
    classes, each = fits["classes"], fits["each"]
    assert_allclose(drawn(classes.plot_params(), 1)[:, 0], classes.class_params.class2)
    last = classes.params.index[-1]
    assert_allclose(
        drawn(classes.plot_params(names=last))[0, 1:], classes.conf_int().loc[last]
    )
    limits = stats.ttest_1samp(each.individual_params.price, 0).confidence_interval()
    assert_allclose(drawn(each.plot_params(names="price"))[0, 1:], limits)
    found = conjoint.segment(each, 2)
    assert_allclose(drawn(found.plot_params(), 1)[:, 0], found.centers.loc[2])
    checked = conjoint.validate_segments(logit.model, 2)
    assert_allclose(drawn(checked.plot_params())[:, 0], checked.params[1])
    halves = [
        build(smc.ConditionalLogit, panel[panel.respondent % 3 == i]) for i in (0, 1)
    ]
    compared = conjoint.compare_designs(*halves, 2)
    half = 1.959964 * halves[1].fit(cov_type="cluster").bse
    assert_allclose(
        np.diff(drawn(compared.plot_params(), 1))[:, 1] / 2, half, rtol=1e-5
    )


def test_plots_keep_text_as_written(panel, pyplot):
    data = panel.assign(brand=panel.brand.cat.rename_categories({"c": ODD}))
    data["group"] = np.where(data.half, ODD, "_hidden")
    model = build(smc.ConditionalLogit, data)
    figure = smc.fit_segments(model, "group").plot_params()
    figure.canvas.draw()
    assert {t.get_text() for t in figure.axes[0].get_legend().get_texts()} == {
        ODD,
        "_hidden",
    }
    assert f"brand[T.{ODD}]" in [t.get_text() for t in figure.axes[0].get_yticklabels()]
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        model.fit().plot_params(names=["prise"])
