import gc
import inspect
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..helpers import assert_same, build


@pytest.mark.parametrize(
    "terms",
    [
        "C(brand, Sum) * x",
        "brand * alt",
        "brand:x + I(z ** 2)",
        "C(brand, Treatment('q')) + center(x):standardize(z)",
        "bs(x, df=4) + bs(z, df=3):brand",
        "C(brand, Poly) + I((x > 0) | (z > 0))",
        "C(brand, levels=['r', 'p', 'q']) + np.exp(x)",
        "cr(z, df=3, constraints='center')",
    ],
)
def test_the_first_part_is_patsys_design_less_the_intercept(data, terms):
    expected = patsy.dmatrix(terms, data, return_type="dataframe").iloc[:, 1:]
    for prefix in ("", "0 + "):
        model = build(data, f"y ~ {prefix}{terms}")
        assert model.exog_names == list(expected)
        assert_allclose(model.exog, expected, atol=1e-12)
    res, few = model.fit(), data[data.set < 3]
    assert_allclose(res.predict(few.drop(columns="y")), res.predict()[few.index])


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x | 1", "x ASC[b] ASC[c] ASC[d]"),
        ("0 | 1", "ASC[b] ASC[c] ASC[d]"),
        ("x | 0", "x"),
        ("x | income - 1", "x income[b] income[c] income[d]"),
        ("x | 0 | z", "x z[a] z[b] z[c] z[d]"),
        ("1 | 1 | z", "ASC[b] ASC[c] ASC[d] z[a] z[b] z[c] z[d]"),
    ],
)
def test_parts(data, terms, names):
    model = build(data, f"y ~ {terms}")
    assert model.exog_names == names.split()
    for name, values in zip(model.exog_names, model.exog.T, strict=True):
        stem, _, alt = name.rstrip("]").partition("[")
        assert_allclose(values, data.get(stem, 1) * ((data.alt == alt) if alt else 1))


def test_the_base_alternative(data):
    res, other = build(data).fit(), build(data, base="c").fit()
    assert_allclose(other.params["ASC[a]"], -res.params["ASC[c]"])
    assert "The base alternative is 'c'." in other.notes
    ordered = data.assign(alt=pd.Categorical(data.alt, ["unused", "c", "a", "b", "d"]))
    assert_same(build(ordered).fit(), other)
    with pytest.warns(UserWarning, match="no effect"):
        build(data, "y ~ x", base="c")


@pytest.mark.parametrize(
    "recode",
    [
        lambda d: d.y == 1,
        lambda d: (d.y == 1).astype("boolean"),
        lambda d: d.y.astype("Int8"),
        lambda d: d.y.map({0: "no", 1: " YES"}),
        lambda d: d.y.map({0: "False", 1: "true"}).astype("category"),
        lambda d: d.alt.where(d.y == 1).groupby(d.set).transform("first"),
    ],
)
def test_responses(data, recode):
    assert_same(build(data.assign(y=recode(data))).fit(), build(data).fit())


def test_zero_and_one_as_labels(data):
    pairs = data[data.groupby("set").y.transform("size") == 2]
    pairs = pairs.assign(alt=pairs.groupby("set").cumcount())
    pairs["label"] = (pairs.alt * pairs.y).groupby(pairs.set).transform("sum")
    expected = build(pairs, "y ~ x", alt=None).fit()
    for response in ("y", "label", "I(label == alt)"):
        assert_same(build(pairs, f"{response} ~ x").fit(), expected)


@pytest.mark.parametrize("dtype", [object, "Float64", "float64[pyarrow]"])
def test_dtypes(data, dtype):
    other = data.assign(x=data.x.astype(dtype), brand=data.brand.astype("string"))
    assert_same(build(other).fit(), build(data).fit())


def test_narrow_integers_do_not_overflow(data):
    data["n"] = (data.x * 20).astype("int8")
    assert_allclose(build(data, "y ~ I(n ** 2)").exog[:, 0], data.n.astype(int) ** 2)


def test_awkward_column_names(data):
    renamed = data.rename(columns={"x": "C", "z": "a | b ~ c"})
    res = build(renamed, "y ~ C(brand) + C + Q('a | b ~ c')").fit()
    assert_allclose(res.params, build(data, "y ~ brand + x + z").fit().params)


def test_names_from_the_callers_frame(data):
    def double(values):
        return 2 * values

    outside = data.z.to_numpy()
    keywords = {"groups": "set", "subset": data.set > 5}
    expected = build(data, "y ~ I(2 * x) + z", **keywords).fit().params
    formula = "y ~ double(x) + outside"
    model = smc.ConditionalLogit.from_formula(formula, data, **keywords)
    assert_allclose(model.fit().params, expected)
    for env in (
        1,
        {"double": double, "outside": outside},
        patsy.EvalEnvironment.capture(),
    ):
        assert_allclose(
            build(data, formula, eval_env=env, **keywords).fit().params, expected
        )
    assert "outside" not in data
    with pytest.raises(smc.ChoiceDataError, match="'double'"):
        smc.ConditionalLogit.from_formula(formula, data, eval_env=-1, **keywords)


def test_arrays(data, model_class):
    expected = build(data, "y ~ x + z", model_class).fit()
    x, groups = data[["x", "z"]], data.set.to_numpy()
    labelled = model_class(data.y[::-1], x, groups=data.set).fit()
    assert_same(labelled, expected)
    assert_allclose(labelled.predict(x[["z", "x"]], groups=groups), expected.predict())
    bare = model_class(data.y.tolist(), x.to_numpy(), groups=groups).fit()
    assert list(bare.params.index) == ["x1", "x2"]
    assert_allclose(bare.predict(x.to_numpy(), groups=groups), expected.predict())
    with pytest.raises(smc.ChoiceDataError, match="Pass groups="):
        bare.predict(x.to_numpy())


def test_wide_to_long():
    wide = pd.DataFrame(
        {"pick": [10, 1, np.nan], "tt1": [1, 2, 3], "tt10": [4, 5, 6], "1w": [7, 8, 9]},
        index=[5, 5, 2],
    ).assign(who=pd.Categorical(list("uvu")))
    long = smc.wide_to_long(wide, ["tt", "w"], [1, 10], "pick", fill={"w": 0})
    assert list(long) == ["set", "alt", "pick", "tt", "w", "who"]
    assert long.set.tolist() == [0, 0, 1, 1, 2, 2]
    assert long.alt.tolist() == [1, 10] * 3
    assert_allclose(long.pick, [0, 1, 1, 0, np.nan, np.nan])
    assert long.tt.tolist() == [1, 4, 2, 5, 3, 6]
    assert long.w.tolist() == [7, 0, 8, 0, 9, 0]
    assert long.who.tolist() == list("uuvvuu")
    assert_allclose(smc.wide_to_long(wide, ["tt"], ["1", "10"], "pick").pick, long.pick)
    for arguments, text in [
        ((wide, ["w"], [1, 10], "pick"), "fill="),
        ((wide, ["t"], [1, 10], "pick"), "no column for 't'"),
        ((wide.assign(pick=3), ["tt"], [1, 10], "pick"), "holds 3 on 3 rows"),
        ((wide.assign(set=3), ["tt"], [1, 10], "pick"), "'set'"),
    ]:
        with pytest.raises(smc.ChoiceDataError, match=text):
            smc.wide_to_long(*arguments)


def test_wide_integers_do_not_overflow(data):
    data["n"] = (data.x * 3e6).astype("int64")
    assert_allclose(build(data, "y ~ I(n ** 3)").exog[:, 0], data.n.astype(float) ** 3)
    assert_allclose(build(data, "y ~ I(2 * (n & 1))").exog[:, 0], 2 * (data.n % 2))


def test_wide_to_long_keeps_names_apart_and_levels_in_order():
    wide = pd.DataFrame(
        {
            "alt": [1, 2],
            "c1": pd.Categorical(["mid", "hi"], ["mid", "hi"]),
            "c2": pd.Categorical(["lo", "hi"], ["lo", "mid", "hi"]),
        }
    )
    with pytest.raises(smc.ChoiceDataError, match="two columns named 'alt'"):
        smc.wide_to_long(wide, ["c"], [1, 2], "alt")
    long = smc.wide_to_long(wide.drop(columns="alt"), ["c"], [1, 2], None)
    assert long.c.tolist() == ["mid", "lo", "hi", "hi"]
    assert list(long.c.cat.categories) == ["lo", "mid", "hi"]


@pytest.mark.parametrize("term", ["I(brand * 2)", "I(2*brand)"])
def test_text_times_a_number_is_refused(data, term):
    with pytest.raises(smc.ChoiceDataError, match="'brand', which holds text"):
        build(data, f"y ~ {term}")


def test_an_opt_out_needs_a_constant(data):
    data["opt_out"] = (data.alt == "d") * 1
    data.loc[data.opt_out == 1, "x"] = 0
    with pytest.warns(smc.ChoiceDataWarning, match="Add opt_out to the formula"):
        build(data, "y ~ x").fit()
    for formula in ("y ~ x + opt_out", "y ~ x | 1"):
        assert "opt_out'" not in " ".join(build(data, formula).fit().notes)


def test_threads_may_evaluate_a_term_at_once(data):
    model, rows = build(data, "y ~ np.log(abs(x) + 1)"), np.arange(5)
    (factor,) = model.core.design.factors.values()

    def at_depth(depth):
        return at_depth(depth - 1) if depth else factor.values(data, rows)

    def change_threads(phase, info):
        caller = inspect.currentframe().f_back
        if phase == "stop" and caller and caller.f_code.co_name == "parse":
            time.sleep(1e-3)

    # A collection in mid-parse lets another thread in, at another depth of its stack.
    usual = gc.get_threshold()
    gc.callbacks.append(change_threads)
    gc.set_threshold(1, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(at_depth, [0, 3, 6, 9] * 10))
    finally:
        gc.set_threshold(*usual)
        gc.callbacks.remove(change_threads)
    assert_allclose(found, np.tile(np.log(abs(data.x[:5]) + 1), (40, 1)))
