"""Data as people have it give the clean result, or an error that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc

from ..helpers import FORMULA, build, simulated

DATA = simulated().round({"x": 1})
TEXT, ONE = DATA.x.astype(str), DATA.index == 5
CLEAN = build(DATA, panel="person").fit(cov_type="cluster")


def assert_clean(data, formula=FORMULA, rtol=1e-9):
    res = build(data, formula, panel="person").fit(cov_type="cluster")
    assert_allclose(np.sort(res.params), np.sort(CLEAN.params), rtol=rtol)
    assert_allclose(np.sort(res.bse), np.sort(CLEAN.bse), rtol=rtol)
    return res


def through(write, read, data=DATA):
    file = io.BytesIO()
    write(data, file)
    return read(io.BytesIO(file.getvalue()))


def polars(data):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(data.to_dict("list"))
    return frame.with_columns(
        pl.col("brand").cast(pl.Categorical), pl.col("alt").cast(pl.Enum([*"abcde"]))
    )


SAME = {
    "object": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(x=TEXT.map(Decimal)),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": lambda d: pytest.importorskip("pyarrow").Table.from_pandas(d),
    "unused levels": lambda d: d.assign(
        brand=pd.Categorical(d.brand, [*"opqrs"]),
        alt=pd.Categorical(d.alt, [*"_abcde"]),
    ),
    "polars": polars,
    "lazy polars": lambda d: polars(d).lazy(),
    "polars with large ids and an empty row": lambda d: (
        p := polars(d.assign(set=d.set + 2**60))
    ).vstack(p.clear(1)),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "MultiIndex": lambda d: d.set_index(["person", "set", "alt"]),
    "stata": lambda d: through(
        lambda d, f: d.astype({"alt": "category"}).to_stata(
            f, value_labels={"y": {0: "No", 1: "Yes"}}
        ),
        pd.read_stata,
    ),
    "excel": lambda d: through(pd.DataFrame.to_excel, pd.read_excel),
    "byte-order mark": lambda d: d.rename(columns={"set": "\ufeffset", "x": "ï»¿x"}),
    "spaces about names": lambda d: d.rename(columns=" {} ".format),
    "empty rows": lambda d: d.reindex(range(-2, len(d) + 2)),
    "blank rows": lambda d: pd.concat(
        [
            d.astype({"set": str, "person": str, "y": object}),
            pd.DataFrame("", [0], ["set", "person", "y"]),
        ]
    ),
    "dates as ids": lambda d: d.assign(set=pd.to_datetime(d.set, unit="D")),
    "ids above 2^53": lambda d: d.assign(
        set=d.set + 2**60, person=d.person.map(lambda v: v + 10**25)
    ),
    "Yes and no": lambda d: d.assign(y=d.y.map({1: "Yes", 0: "no "})),
}


@pytest.mark.parametrize("name", SAME)
def test_the_clean_result(name, tmp_path):
    data = SAME[name](DATA)
    assert_clean(data).save(tmp_path / "fit")
    res = smc.load(tmp_path / "fit")
    assert_allclose(res.predict(data).dropna(), CLEAN.predict(), rtol=1e-9)


def test_float32():
    assert_clean(
        DATA.astype({"x": "float32", "income": "float32", "set": "float32"}), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("column", "term"),
    [
        ("my x", "my x"),
        ("my x", "I(Q('my x'))"),
        ("class", "I(class * 1)"),
        ("C", "C"),
        ("cost.car", "I(cost.car)"),
        ("cou\u0302t", "coût"),
        ("µ", "µ"),
        ("in-veh", "Q('in-veh')"),
    ],
)
def test_awkward_names(column, term):
    assert_clean(
        DATA.rename(columns={"x": column}), f"y ~ {term} + z + C(brand) | income"
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *(
            ({"x": text}, "'x' holds numbers as text")
            for text in (
                TEXT.str.replace(".", ","),
                TEXT.str.replace("-", "−"),
                "$" + TEXT,
                "EUR " + TEXT,
                "US$" + TEXT,
                TEXT + " %",
                TEXT + " km/h",
                DATA.x.astype(object).mask(ONE, "n/a"),
                (DATA.x > 0).map({True: "1", False: "."}),
                (DATA.index % 60).map("1:{:02d}".format),
            )
        ),
        (
            {"brand": DATA.brand.mask(ONE, "P")},
            "'brand' has labels that differ.*'P', 'p'",
        ),
        ({"brand": DATA.brand.mask(ONE, " ")}, "'brand' holds ' '"),
        ({"alt": DATA.alt.mask(ONE, "a ")}, "'alt'.*only in case, spaces"),
        (
            {"person": DATA.person.astype(object).mask(DATA.set == 1, "0")},
            "'person'.*0, '0'",
        ),
        ({"person": DATA.person + 2.0**54}, r"'person'.*2\^53"),
        ({"person": (DATA.person + 2**25).astype("float32")}, r"'person'.*2\^24"),
        ({"y": DATA.y + 1}, r"'y' holds 2.*I\(y == 2\)"),
        (
            {"x": DATA.x.mask(DATA.alt == "d")},
            "'x' is missing on every row of alternative 'd'",
        ),
    ],
)
def test_an_error_that_names_the_column(change, message):
    with pytest.raises(smc.ChoiceDataError, match=message):
        build(DATA.assign(**change), panel="person")


def test_the_remedies_work():
    assert_clean(DATA.assign(y=DATA.y + 1), FORMULA.replace("y", "I(y == 2)", 1))
    gaps = DATA.assign(x=DATA.x.mask(DATA.alt == "d"))
    filled = build(gaps, "y ~ x.fillna(0) | 1").fit()
    assert_allclose(filled.params, build(gaps.fillna(0), "y ~ x | 1").fit().params)
    assert (
        len(
            build(
                DATA.assign(x=(DATA.index % 3).map("{}0 min".format)), "y ~ x"
            ).exog_names
        )
        == 2
    )


def test_what_is_only_suspicious_warns():
    labelled = through(
        lambda d, f: d.to_stata(f, value_labels={"f": {3: "many"}}), pd.read_stata
    )
    for data, formula in (
        (labelled, "y ~ x:f"),
        (DATA.astype({"x": "category"}), "y ~ x"),
    ):
        with pytest.warns(smc.ChoiceDataWarning, match="Categorical of numbers"):
            build(data, formula)
    unwanted = DATA[~DATA.set.isin(DATA.set[(DATA.alt == "d") & (DATA.y == 1)])]
    with pytest.warns(PerfectSeparationWarning, match="Nobody chose alternative 'd'"):
        assert not build(unwanted).fit().converged


def test_other_readers_of_labels():
    towns = DATA.person.map("t{}".format).mask(DATA.set == 0, "T0")
    with pytest.raises(smc.ChoiceDataError, match="'T0', 't0'"):
        build(DATA).fit(cov_type="cluster", cov_kwds={"groups": towns})
    with pytest.raises(smc.ChoiceDataError, match="Q\\('in-veh'\\)"):
        build(DATA.assign(**{"in-veh": DATA.x}), "y ~ z + in-veh")
    for values, message in ((TEXT, "numbers as text"), (towns, "only in case")):
        with pytest.raises(smc.ChoiceDataError, match=message):
            smc.pathmox.Pathmox.from_formula("x ~ z", DATA.assign(s=values), ["s"])


def test_misread_files_are_named():
    for text, hint in (
        (DATA.to_csv(sep=";"), "separator"),
        ("Survey" + "," * 11 + "\n" + DATA.to_csv(), "header"),
    ):
        with pytest.raises(smc.ChoiceDataError, match=hint):
            build(pd.read_csv(io.StringIO(text)))
    with pytest.raises(smc.ChoiceDataError, match="encoding"):
        build(DATA.assign(brand=DATA.brand.replace("p", "é").mask(ONE, "e\u0301")))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(f^2)", "exclusive or"),
        ("x:x", "just 'x'"),
        ("x**2", "just 'x'"),
        ("x#z", "no #"),
        ("I(f == '1')", "never match"),
    ],
)
def test_other_dialects(term, message):
    with pytest.raises(smc.ChoiceDataError, match=message):
        build(DATA, f"y ~ z + {term}")
    assert message in check(DATA, f"y ~ z + {term}").errors[0]


def test_comparisons_do_not_miss_in_silence():
    res = build(
        DATA, "y ~ I(x * (alt == 'a')) + I(z * (f == 1)) + brand.isin(['p'])"
    ).fit()
    for change in (
        {"alt": DATA.alt.str.upper()},
        {"f": DATA.f.astype(object).mask(ONE, ".")},
        {"brand": DATA.brand + " "},
    ):
        with pytest.raises(smc.ChoiceDataError, match="never match"):
            res.predict(DATA.assign(**change))


def test_truth_values_add_up():
    model = build(DATA.assign(a=DATA.x > 0), "y ~ I(a + (z > 0))")
    assert_allclose(model.exog[:, 0], 1 * (DATA.x > 0) + 1 * (DATA.z > 0))


def test_effects_of_a_filled_attribute():
    gaps = DATA.assign(x=DATA.x.mask(DATA.alt == "d"))
    a, b = (
        build(gaps, "y ~ x.fillna(0) | 1").fit(),
        build(gaps.fillna(0), "y ~ x | 1").fit(),
    )
    assert_allclose(a.elasticities("x"), b.elasticities("x"), atol=1e-8)


def test_statas_missing_values():
    gaps = DATA.assign(x=DATA.x.mask(ONE))
    read = through(
        pd.DataFrame.to_stata, lambda f: pd.read_stata(f, convert_missing=True), gaps
    )
    with pytest.warns(smc.ChoiceDataWarning, match="missing values in 'x'"):
        assert_allclose(build(read).fit().params, build(gaps).fit().params)


def test_new_data():
    new = DATA[(DATA.brand == "q") & (DATA.set < 30)].drop(columns="y")[::-1]
    utility = np.exp(CLEAN.predict(which="utility")[new.index])
    assert_allclose(
        CLEAN.predict(new), utility / utility.groupby(new.set).transform("sum")
    )
    with pytest.raises(smc.ChoiceDataError, match="'x' must hold numbers"):
        CLEAN.predict(DATA.assign(x=TEXT))


def test_wide_files():
    text = "\ufeffpick,tt1,tt10,ttw1,ttw10 ,1av\n10,1,2,3,4,1\n,,,,,\n1,5,6,7,8,1\n"
    wide = pd.read_csv(io.BytesIO(text.encode()), encoding="cp1252")
    long = smc.wide_to_long(wide, ["tt", "ttw", "av"], [1, 10], "pick", fill={"av": 0})
    expected = [
        [0, 1, 0, 1, 3, 1],
        [0, 10, 1, 2, 4, 0],
        [2, 1, 1, 5, 7, 1],
        [2, 10, 0, 6, 8, 0],
    ]
    assert long.to_numpy().tolist() == expected
    for other in ("TT10", "10tt", "tt_10"):
        with pytest.raises(smc.ChoiceDataError, match=f"but have '{other}'"):
            smc.wide_to_long(
                wide.rename(columns={"tt10": other}),
                ["tt"],
                [1, 10],
                "pick",
                fill={"tt": 0},
            )


def check(data, formula=FORMULA, **keywords):
    return smc.check_data(formula, data, **{"groups": "set", "alt": "alt"} | keywords)


def test_check_data_counts_offers_and_choices():
    report = check(DATA, freq_weights="f")
    assert report
    assert (report.problems, report.n_sets) == ([], 120)
    assert report.table.offered.tolist() == DATA.f.groupby(DATA.alt).sum().tolist()
    assert (
        report.table.chosen.tolist()
        == (DATA.f * DATA.y).groupby(DATA.alt).sum().tolist()
    )
    by_position = check(DATA, "y ~ x", alt=None).table
    assert (
        by_position.chosen.tolist()
        == DATA.y.groupby(DATA.groupby("set").cumcount()).sum().tolist()
    )


def test_check_data_reports_everything_at_once():
    data = DATA.assign(
        x="$" + TEXT,
        brand=DATA.brand.mask(ONE, "P"),
        y=DATA.y.mask(DATA.set == 7, 1).mask(DATA.set == 8, 0),
        z=DATA.z.mask(DATA.set == 9),
        twice=2 * DATA.z,
        big=DATA.x.mask(DATA.set == 11, np.inf),
        w=DATA.w.mask(ONE, 9),
    )
    formula = "y ~ x + z + twice + brand + income + big + prize"
    report = check(data, formula, weights="w", offset="offst")
    assert not report
    expected = [
        "'x' holds numbers as text",
        "'brand' has labels",
        "more than one chosen row in 1 choice set (set: 7)",
        "no chosen row in 1 choice set (set: 8)",
        "'twice' is a combination",
        "'income' is constant",
        "'big' is infinite",
        "'prize'",
        "'w') varies",
        "'offst'",
    ]
    assert [sum(text in error for error in report.errors) for text in expected] == [
        1
    ] * 10
    assert len(report.errors) == 10
    assert "(set: 9) with missing values in 'z'" in str(report)


@pytest.mark.parametrize(
    ("data", "formula", "keywords", "message"),
    [
        (DATA, "y ~ x", {"groups": None}, "groups="),
        (DATA, "y ~ x", {"groups": "sett"}, "Did you mean 'set'"),
        (DATA, "y ~ xx", {}, "Did you mean 'x'"),
        (DATA, FORMULA, {"alt": "altt"}, "Did you mean 'alt'"),
        (DATA.assign(y=DATA.y + 1), "y ~ x", {}, "holds 2"),
        (DATA.assign(sure=DATA.y), "y ~ sure", {}, "complete separation"),
        (DATA.assign(person=1), "y ~ x", {"panel": "person"}, "one respondent"),
        (
            DATA.assign(alt=DATA.alt.mask((DATA.y == 0) & (DATA.alt == "a"), "e")),
            "y ~ x",
            {},
            "Nobody chose alt 'e'",
        ),
        (DATA[:0], "y ~ x", {}, "no rows"),
    ],
)
def test_check_data_names_one_problem_once(data, formula, keywords, message):
    (problem,) = check(data, formula, **keywords).problems
    assert message in problem
