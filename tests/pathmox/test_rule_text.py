"""A leaf's rule, given to ``DataFrame.query``, selects the leaf."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_choice.pathmox import Pathmox

NAMES = ["R&D", "a|b", "a<b", "a:b", "why?", "a,b", "a[0]", "$", "@a", "~R", "if", "é"]
if int(pd.__version__.partition(".")[0]) >= 3:
    NAMES += ["#", "it's", "a`b", "m²"]
LEVELS = ["it's", "a & b", 'x" or "y', "a`b", "c:\\", "@R", "#1\n", "'\"", "missing"]


def grown(name, values, high):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 10, (len(values), 4)), columns=[*"RDab"])
    data[name] = values
    data["x"] = rng.normal(size=len(data))
    data["y"] = np.where(high, 2, -2) * data.x + rng.normal(size=len(data))
    return data, Pathmox.from_formula("y ~ x", data, [name]).fit(max_depth=1)


def check(data, tree, rules):
    assert len(rules) == 2
    for leaf, rule in rules.items():
        assert data.query(rule).index.equals(data.index[tree.apply(data) == leaf])


@pytest.mark.parametrize("name", NAMES)
def test_any_name(name):
    values = np.arange(200) % 10
    data, tree = grown(name, values, values > 4)
    check(data, tree, tree.rules())


@pytest.mark.parametrize("kind", [object, "category", "string"])
@pytest.mark.parametrize("high", [[0, 3, 4], [1, 2, 9], [9]])
def test_any_level_and_missing_values(kind, high):
    codes = np.arange(400) % 10
    values = pd.Series(np.array([*LEVELS, None])[codes], dtype=kind)
    data, tree = grown("R&D", values, np.isin(codes, high))
    check(data, tree, tree.rules(query=True))


@pytest.mark.parametrize(
    "levels",
    [
        [0.1, 0.25, 1e-7, np.nan],
        [True, False, True, False],
        pd.date_range("2020-01-01", periods=4),
        pd.to_timedelta([1, 2, 3, 4], "h"),
        pd.Categorical(["s", "m", "l", "xl"], ["s", "m", "l", "xl"], ordered=True),
    ],
)
def test_other_kinds_of_value(levels):
    codes = np.arange(200) % 4
    data, tree = grown("v", pd.Series(levels).take(codes).array, codes == 0)
    check(data, tree, tree.rules(query=True))


def test_a_tree_without_splits_selects_all():
    data, tree = grown("v", np.arange(200) % 2, True)
    assert len(data.query(tree.rules(query=True).item())) == 200


def test_a_name_that_pandas_would_respell_is_refused():
    values = np.arange(200) % 10
    _, tree = grown("n\u00ba", values, values > 4)
    with pytest.raises(ValueError, match="cannot name the column"):
        tree.rules(query=True)
