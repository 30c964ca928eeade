"""Filler is not data: an opt-out's values, and codes for missing values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._data.checks import find_missing_codes

from ..helpers import build, mixture, mixture_data, simulated


def shop(prices=(8, 9, 10), filler=0, brand="p", n_sets=300):
    """Two offers and, as alternative c, an opt-out."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"set": np.arange(3 * n_sets) // 3, "alt": [*"abc"] * n_sets})
    out = data.alt == "c"
    data["person"], data["skip"] = data.set // 30, out * 1
    data["price"] = np.where(out, filler, rng.choice(prices, len(data)))
    data["zoom"] = np.where(out, 0, rng.integers(2, size=len(data)))
    data["brand"] = np.where(out, brand, rng.choice([*"pqr"], len(data)))
    utility = data.zoom - 0.5 * (data.price - np.mean(prices)) + (data.brand == "q")
    noisy = utility.mask(out, 0) + rng.gumbel(size=len(data))
    return data.assign(y=(noisy == noisy.groupby(data.set).transform("max")) * 1)


@pytest.mark.parametrize("prices", [(8, 9, 10), (0, 1, 2)])
@pytest.mark.parametrize(
    ("rest", "options", "alt"),
    [
        ("+ skip", {}, None),
        ("+ skip", {"filler": np.nan}, None),
        ("+ skip", {"filler": 999}, None),
        ("| 1", {}, "alt"),
        ("| 1", {"filler": -1}, "alt"),
        ("", {"brand": "absent"}, None),
        ("", {"brand": "zilch"}, "alt"),
    ],
)
def test_an_opt_out_is_no_level(prices, rest, options, alt):
    data = shop(prices, **options)
    res = build(data, f"y ~ price.fillna(0) + zoom + brand {rest}", alt=alt).fit()
    b = res.params
    brands = np.array([b.get(f"brand[T.{level}]", 0) for level in "pqr"])
    ranges = np.abs([2 * b["price.fillna(0)"], b.zoom, np.ptp(brands)])
    share, worth = res.importance(), res.part_worths(center=True).part_worth
    assert len(share) == 3
    assert_allclose(share[["price", "zoom", "brand"]], ranges / ranges.sum())
    assert list(worth["price"].index) == list(prices)
    assert_allclose(worth["brand"], brands - brands.mean())


def test_brand_dummies_are_not_ranged_against_the_opt_out():
    data = shop(brand="none")
    dummies = data.join(pd.get_dummies(data.brand, dtype=int))
    share = build(dummies, "y ~ p + q + r + price + zoom", alt=None).fit().importance()
    right = build(data, "y ~ brand + price + zoom").fit().importance()
    assert list(share.index) == ["p/q/r", "price", "zoom"]
    assert_allclose(share, right, rtol=1e-6)


def test_real_zeros_stay_levels():
    data = shop()
    walk = data.assign(zoom=np.cos(data.index))
    items = simulated().pipe(lambda d: d.join(pd.get_dummies(d.alt, dtype=int)))
    free = build(walk, "y ~ price + zoom | 1").fit()
    assert list(free.part_worths().loc["price"].index) == [0, 8, 9, 10]
    assert list(free.part_worths(opt_out="c").loc["price"].index) == [8, 9, 10]
    assert list(build(items, "y ~ b + c + d").fit().importance().index) == [*"bcd"]
    res = build(data, "y ~ price + zoom | 1").fit()
    share = res.importance(opt_out=[])
    assert_allclose(share.price / share.zoom, -10 * res.params.price / res.params.zoom)
    with pytest.raises(ValueError, match="labels of alternatives"):
        res.importance(opt_out="none")


def test_individual_fits_label_the_opt_out():
    data = shop(brand="absent")
    model = build(data, "y ~ price + brand", smc.ConditionalLogitFirth, panel="person")
    assert list(model.fit_individual().individual_part_worths)[:2] == [
        "opt-out (brand=absent)",
        "brand[p]",
    ]


@pytest.mark.parametrize("method", ["delta", "fieller", "simulated"])
def test_wtp_passes_over_a_class_that_ignores_the_cost(method):
    model = mixture(mixture_data())
    start = [1.5, 0, -0.5, -1.5, 0.6, 1.0]
    res = model.fit(start, fixed={"class1:z": 0})
    table = res.wtp("z", method)
    assert table.loc["class1"].isna().all(axis=None)
    worth, _, low, high = table.loc["class2", "x"]
    assert_allclose(worth, -res.params["class2:x"] / res.params["class2:z"])
    assert -np.inf < low < worth < high < np.inf


@pytest.mark.parametrize(
    "codes",
    [[99999], [-999], [88888, 99999], [-99, 9999], [999.9], [99], [-9], [32767]],
)
def test_codes_are_found(codes):
    values = np.append(np.random.default_rng(0).uniform(1, 4, 200), [*codes, np.nan])
    (found,) = find_missing_codes([values], ["price"])
    assert (list(found.codes), found.n_rows) == (codes, len(codes))


@pytest.mark.parametrize("levels", [[1, 2, 3, 4], [499, 799, 999], [0] * 9999 + [1]])
def test_one_code_is_found_in_a_long_column(levels):
    values = np.resize(levels, 50_000)
    assert not find_missing_codes([values], ["x"])
    values[7] = 99999
    assert find_missing_codes([values], ["x"])[0].codes == (99999,)


def test_skewed_columns_are_not_blamed():
    rng = np.random.default_rng(0)
    columns = [
        *rng.lognormal(3, 2, (200, 300)).round(),
        *(
            rng.choice(levels, 300)
            for levels in ([0, 49, 99, 999], [10, 20, 99], [0, 999], [-1, 0, 1])
        ),
        np.arange(300) == 0,
        np.arange(18, 100),
    ]
    assert not find_missing_codes(columns, map(str, range(len(columns))))


def coded(column, code=99999):
    data = mixture_data(60)
    rows = data.person == 3 if column == "income" else data.index % 200 == 0
    return data.assign(**{column: data[column].mask(rows, code)})


def assert_told(fit, column):
    with pytest.warns(Warning, match=".") as caught:
        res = fit()
    (text,) = [str(w.message) for w in caught if "missing-value" in str(w.message)]
    assert text.startswith(f"{column!r} is 99999")
    assert text in res.notes
    return text


@pytest.mark.parametrize(
    ("formula", "column"),
    [("y ~ x + z", "x"), ("y ~ center(x / 10)", "x"), ("y ~ x | income", "income")],
)
def test_fit_and_check_data_point_out_a_code(formula, column):
    data = coded(column)
    text = assert_told(build(data, formula).fit, column)
    assert text in smc.check_data(formula, data, groups="set", alt="alt").warnings


def test_every_model_points_out_a_code():
    def model(column, kind, **options):
        return build(coded(column), "y ~ x + z", kind, panel="person", **options)

    bayes = model("income", smc.HierarchicalBayesLogit, covariates="income")
    assert_told(lambda: bayes.fit(40), "income")
    assert_told(lambda: mixture(coded("income")).fit(n_starts=1), "income")
    assert_told(model("x", smc.RRMLogit).fit, "x")
    assert_told(model("x", smc.ConditionalLogitFirth).fit_individual, "x")
    assert_told(lambda: model("x", smc.MixedLogit, random=["z"]).fit(n_draws=32), "x")


def test_a_code_is_found_in_partitions():
    dd = pytest.importorskip("dask.dataframe")
    data = coded("x")
    parts = build(dd.from_pandas(data, npartitions=2), "y ~ x + z")
    assert f"on {(data.x == 99999).sum()} rows" in assert_told(parts.fit, "x")
    classes = mixture(dd.from_pandas(coded("income"), npartitions=2))
    assert_told(lambda: classes.fit(n_starts=1, maxiter=1), "income")


def test_a_code_that_does_no_harm_is_left_alone():
    data = coded("x")
    whole_sets = data.assign(z=data.z.mask(data.set < 3, -999))
    for frame, formula in [
        (data, "y ~ x + I(x == 99999)"),
        (data, "y ~ np.where(x > 999, 0, x)"),
        (whole_sets, "y ~ z"),
    ]:
        assert not smc.check_data(formula, frame, groups="set").problems
