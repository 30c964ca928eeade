"""What a nested fit says of optima that should not be published as they stand."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..conftest import shared


def test_a_huge_lambda_is_the_warning():
    sites = ["beach", "pier", "boat", "charter"]
    wide = pd.read_csv(shared("published/fishing.csv.gz"))
    model = smc.NestedLogit.from_formula(
        "mode ~ price + catch | I(income / 1000)",
        smc.wide_to_long(wide, ["price", "catch"], sites, "mode", "."),
        groups="set",
        alt="alt",
        nests={"shore": sites[:2], "afloat": sites[2:]},
    )
    with pytest.warns(smc.InferenceWarning, match="far above one") as caught:
        res = model.fit(n_jobs=1)
    assert res.params["lambda[afloat]"] > 30
    assert not any("bound of 0.001" in str(w.message) for w in caught)


@pytest.mark.long
def test_a_degenerate_optimum_points_to_the_interior_one():
    """Biogeme's b11a prints the interior optimum."""
    wide = pd.read_csv(shared("published/swissmetro_wide.csv.gz")).assign(headway_car=0)
    terms, modes = ["time", "cost", "av", "headway"], ["train", "sm", "car"]
    data = smc.wide_to_long(wide, terms, modes, "choice", "_")
    for mode in modes[:2]:
        data[f"headway_{mode}"] = data.headway * (data.alt == mode)
    model = smc.NestedLogit.from_formula(
        "choice ~ cost + headway_train + headway_sm | ga | time",
        data,
        groups="set",
        alt="alt",
        avail="av",
        base="car",
        nests={"existing": ["train", "car"], "public": ["train", "sm"]},
    )
    with pytest.warns(smc.InferenceWarning) as caught:
        res = model.fit(n_jobs=1)
    assert any("interior one" in str(w.message) for w in caught)
    again = model.fit(res.mle_retvals["interior_params"], n_jobs=1)
    assert_allclose(again.llf, -4997.865, atol=1e-3)
