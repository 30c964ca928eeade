"""A leaf whose choices are predicted perfectly has no finite coefficients."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc


def grow(model):
    """Grow a tree on data in which the second group always takes the largest x."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"set": np.arange(600) // 3, "x": rng.normal(size=600)})
    data["group"] = data.set % 2
    utility = data.x.where(data.group == 1, rng.gumbel(size=600) - data.x)
    data["y"] = utility == utility.groupby(data.set).transform("max")
    return smc.pathmox.Pathmox.from_formula(
        "y ~ x", data, ["group"], model=model, groups="set"
    ).fit()


def test_a_separated_leaf_is_warned_of():
    with pytest.warns(PerfectSeparationWarning, match="leaf 3.*'x'.*Firth") as said:
        tree = grow(smc.ConditionalLogit)
    assert len(said) == 1
    assert tree.bse.x.isna().tolist() == [False, True]


def test_the_remedy_is_silent():
    tree = grow(smc.ConditionalLogitFirth)
    assert tree.leaves == [2, 3]
    assert tree.bse.notna().all(axis=None)
