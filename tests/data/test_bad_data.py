import numpy as np
import pytest

import statsmodels_choice as smc
from statsmodels_choice import ChoiceDataError, ChoiceDataWarning, IdentificationError

from ..helpers import assert_same, build, simulated


def in_set(data, name, value):
    return data.assign(**{name: data[name].mask(data.set == 7, value)})


def on_row(data, name, value):
    row = data.index == data.index[data.set == 7][0]
    return data.assign(**{name: data[name].mask(row, value)})


@pytest.mark.parametrize(
    ("change", "keywords", "text"),
    [
        (lambda d: in_set(d, "y", 0), {}, r"no chosen row in 1 choice set \(set: 7\)"),
        (lambda d: in_set(d, "y", 1), {}, r"more than one chosen row in 1 choice set"),
        (lambda d: d, {"groups": "task"}, "4 choice sets.*panel="),
        (lambda d: in_set(d.assign(on=1), "on", 0), {"avail": "on"}, "unavailable.*7"),
        (lambda d: on_row(d, "x", np.inf), {}, "'x' is infinite in 1 choice set"),
        (lambda d: on_row(d, "w", np.inf), {"offset": "w"}, "'offset' is infinite"),
        (lambda d: on_row(d, "w", 9), {"weights": "w"}, "'w'.*varies within.*7"),
        (lambda d: on_row(d, "f", 9), {"freq_weights": "f"}, "'f'.*varies within"),
        (lambda d: in_set(d, "w", -1), {"weights": "w"}, "negative"),
        (lambda d: d, {"freq_weights": "w"}, "whole number"),
        (lambda d: in_set(d, "alt", "a"), {}, "repeats a label.*7"),
        (lambda d: on_row(d, "set", np.nan), {}, "'set'.*is missing on 1 row"),
        (lambda d: on_row(d, "x", np.nan), {"missing": "raise"}, "'x' are missing.*7"),
        (lambda d: d.assign(x=np.nan), {}, "No choice set is left.*'x'"),
        (lambda d: d.assign(y=d.y + 1), {}, "'y' holds 2"),
        (lambda d: d.assign(x=d.x.round(1).astype(str)), {}, "numbers as text"),
        (lambda d: d.assign(x=d.x * 1e200), {}, "Rescale"),
        (lambda d: on_row(d, "x", 1e15), {}, "missing-value code"),
        (lambda d: d.iloc[:0], {}, "no rows"),
        (lambda d: d, {"groups": "sets"}, "Did you mean 'set'"),
        (lambda d: d, {"groups": None}, "groups="),
        (lambda d: d, {"alt": None}, "alt="),
        (lambda d: d, {"base": "e"}, "not among the alternatives"),
        (lambda d: d, {"weights": np.ones(120)}, "one value per row"),
        (lambda d: d, {"avail": "w"}, "0/1"),
        (lambda d: d, {"subset": [0, 1, 1]}, "boolean mask"),
    ],
)
def test_errors(data, change, keywords, text):
    with pytest.raises(ChoiceDataError, match=text):
        build(change(data), **keywords)


@pytest.mark.parametrize(
    ("formula", "error", "text"),
    [
        ("y ~ x + income", IdentificationError, r"'income' is constant.*second part"),
        ("y ~ x + I(income + x - x)", IdentificationError, "constant within"),
        ("y ~ x + C(0 * set)", IdentificationError, "single level"),
        ("y ~ x + z + brand + I(x - 2 * z + w)", IdentificationError, "of 'x', 'z'\\."),
        (
            "y ~ alt | 1",
            IdentificationError,
            r"'ASC\[b\]' is a combination of 'alt\[T.b",
        ),
        ("y ~ 0 | 0 | I(x * (alt != 'a'))", IdentificationError, "some alternatives"),
        ("y ~ np.log(x - x)", ChoiceDataError, "infinite"),
        ("y ~ incme", ChoiceDataError, "Did you mean 'income'"),
        ("y ~ log(w)", ChoiceDataError, "np.log"),
        ("y ~ np.log(brand)", ChoiceDataError, "could not be evaluated"),
        ("y ~ x | | z", ChoiceDataError, "write 0"),
        ("y ~ x +", ChoiceDataError, "cannot be read"),
        ("x + z", ChoiceDataError, "no response"),
        ("y ~ 1", ChoiceDataError, "no terms"),
        ("y ~ C(x):C(z)", ChoiceDataError, "limit is 2,000"),
    ],
)
def test_formula_errors(data, formula, error, text):
    with pytest.raises(error, match=text):
        build(data, formula)


@pytest.mark.parametrize("term", ["np.log(p)", "I(p / x)", "I(p**2)", "center(p)"])
def test_arithmetic_on_text_names_the_column(data, term):
    priced = data.assign(p=np.where(data.x > 0, "$20", "$30"))
    with pytest.raises(ChoiceDataError, match="There is text in 'p'; .* convert"):
        build(priced, f"y ~ {term}")


def test_size_limits():
    with pytest.raises(IdentificationError, match="only 2 comparisons"):
        build(simulated(2, sizes=(2,)), "y ~ x + z + I(x * z)")
    with pytest.raises(ChoiceDataError, match="limited to 300"):
        build(simulated(), "y ~ C(x)", smc.ConditionalLogitFirth)


def test_unknown_keywords(data):
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        build(data, weight="w")
    with pytest.raises(TypeError, match="'group'"):
        smc.ConditionalLogit(data.y, data.x, group=data.set)


def test_bad_clusters(data):
    def fit(groups):
        return build(data).fit(cov_type="cluster", cov_kwds={"groups": groups})

    with pytest.raises(ChoiceDataError, match="'alt'.*varies within 120 choice sets"):
        fit("alt")
    with pytest.raises(ChoiceDataError, match="missing in 1 choice set"):
        fit(data.person.mask(data.set == 3))
    with pytest.raises(ChoiceDataError, match="single cluster"):
        fit(data.set * 0)
    with pytest.raises(ChoiceDataError, match="index"):
        fit(data.person[:-1])
    with pytest.warns(smc.InferenceWarning, match="4 clusters for 10"):
        fit("task")


@pytest.mark.parametrize("name", ["x", "z", "brand", "y", "w", "alt"])
def test_a_missing_value_drops_its_set(data, name):
    formula = "y ~ standardize(x) + I(z > 0) + brand | 1"
    with pytest.warns(ChoiceDataWarning, match=f"1 choice set.*7.*'{name}'") as caught:
        res = build(on_row(data, name, np.nan), formula, weights="w").fit()
    assert [w.filename.endswith("helpers.py") for w in caught] == [True]
    assert_same(res, build(data[data.set != 7], formula, weights="w").fit())
    assert res.predict().isna().equals(data.set == 7)
    assert "Dropped 1 choice set" in str(res.summary())


def test_missing_values_made_or_mended_in_the_formula(data):
    data["x"] = np.exp(data.x)
    with pytest.warns(ChoiceDataWarning, match="np.log"):
        res = build(on_row(data, "x", -1), "y ~ np.log(x)").fit()
    assert_same(res, build(data[data.set != 7], "y ~ np.log(x)").fit())
    res = build(on_row(data, "x", np.nan), "y ~ x.fillna(0)").fit()
    assert_same(res, build(on_row(data, "x", 0), "y ~ x.fillna(0)").fit())


def test_single_alternatives_are_dropped(data):
    with pytest.warns(ChoiceDataWarning, match="3 choice sets.*single alternative"):
        res = build(data[(data.set > 2) | (data.y == 1)]).fit(cov_type="robust")
    assert_same(res, build(data[data.set > 2]).fit(cov_type="robust"))
    assert res.predict().iloc[:3].tolist() == [1, 1, 1]
    assert "single alternative" in " ".join(res.notes)


def test_new_data_errors(data):
    res = build(data.assign(on=True), avail="on").fit()
    with pytest.raises(ChoiceDataError, match="'on'.*avail=None"):
        res.predict(data)
    for change, text in [
        (on_row(data, "brand", "new"), "'brand' has levels.*'new'"),
        (on_row(data, "alt", "new"), "'alt'.*'new'"),
        (data.drop(columns="z"), "no column 'z'"),
        (data.assign(z="high"), "must hold numbers"),
    ]:
        with pytest.raises(ChoiceDataError, match=text):
            res.predict(change, avail=None)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_two_terms_that_are_missing_on_the_same_rows():
    data = simulated(sizes=(4,))
    undefined = (data.y == 0) & (data.index % 17 == 0)
    data["x"] = (data.x.abs() + 1).mask(undefined, -1)
    formula = "y ~ np.log(x) + np.sqrt(x)"
    with pytest.warns(ChoiceDataWarning):
        res = build(data, formula, missing="drop_rows").fit()
    assert_same(res, build(data[~undefined], formula).fit())
