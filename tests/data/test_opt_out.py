"""A row that is marked as the opt-out has no attributes, whatever fills it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import statsmodels_choice as smc

IDS = {"groups": "set", "alt": "alt", "panel": "person"}
FILLERS = [(np.nan, None), (0, "absent"), (-np.inf, "b"), ("n/a", "")]


def shop(price=10, brand="a", n_sets=160):
    """Three offers and an opt-out, which is filled with a price and a brand."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"set": np.arange(4 * n_sets) // 4, "alt": [*"pqrz"] * n_sets})
    out = data.alt == "z"
    data["person"] = data.set // 10
    data["student"] = data.person % 2
    data["opt_out"] = out * 1
    data["price"] = rng.choice([10.0, 20, 30, 40], len(data))
    data["brand"] = rng.choice([*"abc"], len(data))
    utility = (2 - 0.08 * data.price + (data.brand == "b")).mask(out, 0)
    noisy = utility + rng.gumbel(size=len(data))
    data["y"] = (noisy == noisy.groupby(data.set).transform("max")) * 1
    prices = data.price.astype(object if isinstance(price, str) else float)
    return data.assign(price=prices.mask(out, price), brand=data.brand.mask(out, brand))


def build(formula, data, kind=smc.ConditionalLogit, **options):
    return kind.from_formula(formula, data, **(IDS | options))


def dense(values):
    return np.asarray(values, dtype=float).reshape(-1, 4)


@pytest.mark.parametrize("filler", FILLERS)
def test_terms_are_zero_and_learn_from_the_offers(filler):
    formula = (
        "y ~ np.log(price) + standardize(price) + C(brand, Sum) + price:student"
        " + opt_out + opt_out:student"
    )
    model = build(formula, shop(*filler))
    found = pd.DataFrame(model.exog, columns=model.exog_names)
    data = shop()
    offers = data[data.opt_out == 0]
    expected = pd.DataFrame(
        {
            "C(brand, Sum)[S.a]": offers.brand.map({"a": 1, "b": 0, "c": -1}),
            "C(brand, Sum)[S.b]": offers.brand.map({"a": 0, "b": 1, "c": -1}),
            "np.log(price)": np.log(offers.price),
            "standardize(price)": (offers.price - offers.price.mean())
            / offers.price.std(ddof=0),
            "price:student": offers.price * offers.student,
        }
    ).reindex(data.index, fill_value=0)
    expected["opt_out"] = data.opt_out
    expected["opt_out:student"] = data.opt_out * data.student
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_like=True)


@pytest.mark.parametrize("filler", FILLERS)
def test_every_output_ignores_the_filler(filler):
    def outputs(data, new):
        res = build("y ~ price + brand + opt_out", data).fit()
        res = pickle.loads(pickle.dumps(res))
        return [
            res.params,
            res.predict(new),
            res.elasticities("price", new),
            res.get_margeff().margeff,
            res.part_worths(),
            res.importance(),
            res.wtp("price"),
            res.surplus(new[new.alt != "p"], cost="price"),
            smc.simulate_choices(res, new, seed=1),
            smc.check_data("y ~ price + brand + opt_out", data, **IDS).table,
        ]

    expected = outputs(shop(), shop())
    for a, b in zip(outputs(shop(*filler), shop(*filler)), expected, strict=True):
        assert a.index.equals(b.index)
        assert_allclose(a.astype(float), b.astype(float), rtol=1e-6)
    assert list(expected[2].columns) == [*"pqr"]
    assert set(expected[3].index.get_level_values(1)) == {*"pqr"}


def test_the_way_back_shifts_only_the_constant():
    data = shop(20, "b")
    formula = "y ~ price + brand + opt_out"
    new = build(formula, data).fit()
    old = build(formula, data, opt_out=False).fit().params
    old["opt_out"] += 20 * old.price + old["brand[T.b]"]
    assert_allclose(new.params, old, rtol=1e-6)
    assert_allclose(
        dense(new.predict(data.assign(price=data.price + 5), which="utility"))[:, 3],
        new.params.opt_out,
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ price + none", {}),
        ("y ~ price + buy", {}),
        ("y ~ price + I(brand == 'absent')", {}),
        ("y ~ price + flag", {"opt_out": "flag"}),
    ],
)
def test_other_constants_serve_and_new_data_need_no_marker(formula, options):
    data = shop(np.nan, "absent")
    data = data.assign(none=data.opt_out, buy=1 - data.opt_out, flag=data.opt_out == 1)
    res = build(formula, data, **options).fit()
    expected = build("y ~ price + opt_out", data).fit().predict()
    assert_allclose(res.predict(data.drop(columns="opt_out")), expected, rtol=1e-6)


def test_parts_by_alternative():
    res = build("y ~ brand | student | price", shop(np.nan, None)).fit()
    data = shop(0)
    for label in "pqr":
        data[label] = data.price * (data.alt == label)
    plain = build("y ~ brand + p + q + r | student", data, opt_out=False).fit()
    assert "student[z]" in res.params
    assert "price[z]" not in res.params
    assert_allclose(res.predict(shop(7).drop(columns="opt_out")), plain.predict())


def test_a_blank_covariate_takes_the_value_of_its_set():
    data = shop(np.nan)
    blank = data.assign(student=data.student.mask(data.opt_out == 1))
    formula = "y ~ price + opt_out + opt_out:student"
    res = build(formula, data, scale="student").fit()
    assert_allclose(build(formula, blank, scale="student").fit().params, res.params)
    assert_allclose(res.predict(blank), res.predict())
    assert blank.student.isna().sum() == data.opt_out.sum()


def test_an_offset_is_an_attribute_unless_only_the_opt_out_has_it():
    data = shop(np.nan).assign(fee=lambda d: -0.1 * d.price.fillna(50))
    res = build("y ~ brand + opt_out", data, offset="fee").fit()
    fixed = build("y ~ price + brand + opt_out", data).fit(fixed={"price": -0.1})
    assert_allclose(res.params, fixed.params.drop("price"), rtol=1e-6)
    plain = build("y ~ brand + opt_out", data).fit().params
    shifted = build("y ~ brand + opt_out", data, offset=data.opt_out * 2).fit().params
    assert_allclose(shifted.opt_out, plain.opt_out - 2, rtol=1e-6)


def test_a_status_quo_is_not_zeroed_in_silence():
    data = shop().assign(price=lambda d: d.price + d.opt_out * d.person)
    formula = "y ~ price + opt_out"
    with pytest.warns(smc.ChoiceDataWarning, match="'price'.*opt_out=False"):
        model = build(formula, data)
    assert_allclose(model.exog, build(formula, data, opt_out="opt_out").exog)
    assert_allclose(build(formula, data, opt_out=False).exog[:, 0], data.price)


def test_a_covariate_or_an_attribute_of_that_name_is_no_marker():
    data = shop()
    for values in (data.student, np.arange(len(data)) % 3 > 0, np.arange(len(data))):
        model = build("y ~ price + price:opt_out", data.assign(opt_out=values * 1))
        assert_allclose(model.exog[:, 0], data.price)
    with pytest.raises(smc.ChoiceDataError, match="No set is marked"):
        build("y ~ price", data, opt_out="student")


@pytest.mark.parametrize("response", ["choice", "count", "maxdiff"])
def test_an_expression_keeps_only_the_opt_outs_own_terms(response):
    pytest.importorskip("sympy")
    data = shop(np.nan)
    if response == "maxdiff":
        data["y"] -= np.roll(dense(data.y), 1, axis=1).ravel().astype(int)
    params = {"b": -0.3, "power": -0.5, "c": 0.4, "d": 0.2}
    text = "b * boxcox(price, power) + c * opt_out * exp(d * student)"
    model = build("y ~ 0", data, nonlinear=text, parameters=params, response=response)
    price = dense(data.price)
    utility = -0.3 * (price**-0.5 - 1) / -0.5
    utility[:, 3] = 0.4 * np.exp(0.2 * dense(data.student)[:, 3])
    loglike = (utility * dense(data.y)).sum()
    if response == "maxdiff":
        pairs = np.exp(utility[:, :, None] - utility[:, None]).sum(axis=(1, 2)) - 4
        loglike -= np.log(pairs).sum()
    else:
        loglike -= np.log(np.exp(utility).sum(axis=1)).sum()
    assert_allclose(model.loglike(params), loglike)
    assert np.isfinite(model.hessian(params)).all()


@pytest.mark.parametrize(
    ("options", "shape", "curve"),
    [
        ({}, [], lambda u: np.logaddexp(0, u)),
        ({"regret": "mu"}, [0.5], lambda u: 0.5 * np.logaddexp(0, 2 * u)),
        ({"regret": "generalized"}, [0.3], lambda u: np.log(0.3 + np.exp(u))),
        ({"regret": "pure", "signs": {"price": -1}}, [], lambda u: np.maximum(u, 0)),
    ],
)
def test_regret_compares_only_the_offers(options, shape, curve):
    data = shop(np.nan)
    model = build("y ~ price + opt_out", data, smc.RRMLogit, **options)
    price = dense(data.price)[:, :3]
    regret = (curve(-0.05 * (price[:, None] - price[:, :, None])) - curve(0)).sum(2)
    expected = softmax(np.column_stack([-regret, np.full(len(price), 0.7)]), axis=1)
    params = [-0.05, 0.7, *shape]
    dearer = data.assign(price=data.price + 100).sample(frac=1, random_state=0)
    assert_allclose(dense(model.predict(params, dearer).sort_index()), expected)
    assert_allclose(model.loglike(params), np.log(expected[dense(data.y) == 1]).sum())


def test_regret_reports_only_differences_between_offers():
    data = shop(np.nan)
    res = build("y ~ price + opt_out", data, smc.RRMLogit).fit()
    assert res.regret_curves().difference.max() == 30
    pure = smc.pure_regret_attributes(data, {"price": -1}, "set").price
    offers = smc.pure_regret_attributes(data[data.opt_out == 0], {"price": -1}, "set")
    assert_allclose(pure, offers.price.reindex(data.index, fill_value=0))


@pytest.mark.parametrize("formula", ["center(price) + brand | 1", "price + opt_out"])
def test_partitions(formula):
    dd = pytest.importorskip("dask.dataframe")
    parts = dd.from_pandas(shop(np.nan, "absent"), npartitions=3)
    res = build(f"y ~ {formula}", parts).fit()
    expected = build(f"y ~ {formula}", shop()).fit()
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(res.predict(parts).compute(), expected.predict(), rtol=1e-6)
    assert_allclose(res.importance(), expected.importance(), rtol=1e-6)


def test_level_codes_from_a_reader_are_pointed_out():
    data = shop(np.nan).assign(size=lambda d: d.price / 10)
    build("y ~ size + opt_out", data).fit()
    data.attrs["level_codes"] = {"size": 4}
    with pytest.warns(smc.ChoiceDataWarning, match=r"level codes.*C\(size\)"):
        build("y ~ size + opt_out", data).fit()
    for term in ("C(size)", "I(size)"):
        assert not smc.check_data(f"y ~ {term} + opt_out", data, **IDS).problems
