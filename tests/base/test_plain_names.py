"""People read and type plain names, and programs still find the formula's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._utils.labels import labels_of, plain, resolved

pytestmark = pytest.mark.filterwarnings("ignore")

PANEL = "Att 1 - Panel"
COST = "Price ($)"
TERM = f"C(Q({PANEL!r}))"
FORMULA = f"choice ~ {TERM} + C(brand) + Q({COST!r})"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(30, 12, 3), columns=["person", "task", "alt"])
    data[[PANEL, "brand", COST]] = rng.integers(1, 4, (len(data), 3))
    utility = data[PANEL] * (data.person % 2) - data[COST] + rng.gumbel(size=len(data))
    data["choice"] = utility == utility.groupby(data.index // 3).transform("max")
    return data


def model(data, kind=smc.ConditionalLogit, **options):
    ids = {"groups": "task", "panel": "person", "alt": "alt"}
    return kind.from_formula(FORMULA, data, **ids, **options)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("class1:sd.C(Q('a (b), c'))[T.2]", "class1:sd.a (b), c[2]"),
        ("C(Q(\"it's\"), Treatment('x)'))[T.y]:Q('a b')", "it's[y]:a b"),
        ("C(Q('a b'), Sum)[S.1]", "a b[S.1]"),
        ("np.log(Q('a b'))[bus]", "np.log(a b)[bus]"),
        ("Q(\"Q('x')\")", "Q('x')"),
        ("FAQ('x') + ASC(y)", "FAQ('x') + ASC(y)"),
    ],
)
def test_labels(name, label):
    assert plain(name) == label
    assert resolved(label, [name, "other"]) == name


def test_ordinary_and_ambiguous_names_stay():
    ordinary = ["C(x)[T.2]", "brand[T.sony]", 3]
    assert labels_of(ordinary) == ordinary
    twins = ["Q('x')[T.2]", "C(x)[T.2]"]
    assert labels_of([*twins, "Q('a b')"]) == [*twins, "a b"]
    assert resolved("x[2]", twins) == "x[2]"


def test_what_is_shown_has_labels(data, pyplot):
    res = model(data).fit()
    classes = model(data, smc.LatentClassMNL, n_classes=2).fit(
        n_starts=1, explore=False
    )
    mixed = model(data, smc.MixedLogit, random=[PANEL]).fit(n_draws=32)
    each = model(data, smc.ConditionalLogitFirth).fit_individual()
    segments = smc.fit_segments(model(data), data.person % 2)
    tables = [res.wtp(COST), res.odds_ratios().round(2), mixed.wtp_distribution(COST)]
    tables += [classes.class_params, classes.wtp(COST), mixed.distributions]
    shown = [*tables, res.wtp(COST).wtp, *(table.to_html() for table in tables)]
    shown += [r.summary() for r in (res, classes, mixed, each, segments)]
    shown += [res.summary2(), res.summary2().as_html(), smc.summary_col([res, mixed])]
    for fit in (res, classes):
        shown.append(fit.plot_params(names=[f"{PANEL}[2]"]).axes[0].get_yticklabels())
    for text in map(str, shown):
        assert f"{PANEL}[2]" in text
        assert "Q(" not in text


def test_tables_are_looked_up_by_either(data):
    res = model(data).fit()
    table = res.wtp(COST)
    name = f"{TERM}[T.2]"
    label = f"{PANEL}[2]"
    assert table.index.tolist() == res.params.index[:-1].tolist()
    table = pickle.loads(pickle.dumps(table))
    for key in (name, label):
        found = [table.loc[key, "wtp"], table.wtp[key], table.loc[[key]].iloc[0, 0]]
        assert_allclose(found, -res.params[name] / res.params.iloc[-1])
    table.loc[label, "wtp"] = 7
    assert table.at[name, "wtp"] == 7
    with pytest.raises(KeyError):
        table.loc["absent"]


def test_options_take_labels(data):
    cost = f"Q({COST!r})"
    for kind, option, by_label, by_name in (
        (smc.MixedLogit, "random", {"brand": "n"}, {"C(brand)": "n"}),
        (smc.LatentClassMNL, "shared", [PANEL], [TERM]),
        (smc.HierarchicalBayesLogit, "signs", {COST: -1}, {cost: -1}),
    ):
        one, other = (
            model(data, kind, **{option: v}).core for v in (by_label, by_name)
        )
        assert one.names == other.names
        assert one.population.notes() == other.population.notes()
    assert (
        model(data, smc.MixedLogit, random=[COST], wtp_space=COST).core.population.money
        == 4
    )
    res = model(data).fit(fixed={f"{PANEL}[3]": 1}, bounds={COST: (-0.1, None)})
    assert res.fixed == {f"{TERM}[T.3]": 1}
    assert res.params[cost] == -0.1
    assert res.elasticities(COST).shape == (3, 3)
