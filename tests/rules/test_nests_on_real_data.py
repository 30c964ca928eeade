"""Published nests within nests, and optima that should not be published as they are."""

import json
import warnings

import numpy as np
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


def published(name):
    examples = json.loads(shared("published/examples.json").read_text("utf-8"))
    return examples[name]["published"]


def commuting(nests):
    """Fit Koppelman and Bhat's model 17 with some nests."""
    data = pd.read_csv(shared("published/mtc_work.csv.gz"))
    data = data.assign(
        costbyincome=data.totcost / data.hhinc,
        motorized_time=data.tottime * (data.altnum <= 4),
        nonmotorized_time=data.tottime * (data.altnum > 4),
        motorized_ovtbydist=data.ovtt / data.dist * (data.altnum <= 4),
        wkcbd=data.wkccbd + data.wknccbd,
    )
    model = smc.NestedLogit.from_formula(
        "chose ~ costbyincome + motorized_time + nonmotorized_time"
        " + motorized_ovtbydist | hhinc + vehbywrk + wkcbd + wkempden",
        data,
        groups="casenum",
        alt="altnum",
        nests=nests,
    )
    return model.fit(
        fixed={"hhinc[2]": 0, "hhinc[3]": 0},
        constraints="vehbywrk[2] = vehbywrk[3]",
        n_jobs=1,
    )


def test_three_levels_as_larch_prints_them():
    entry = published("larch_mtc28")
    res = commuting({"moto": [1, 4, {"shared": [2, 3]}], "nonmoto": [5, 6]})
    modes = {"SR": 2, "SR2": 2, "SR3+": 3, "Transit": 4, "Bike": 5, "Walk": 6}

    def ours(name):
        term, _, part = name.replace("#", "_").rpartition("_")
        term = {"mu": "lambda"}.get(term, term)
        return name if name in res.params else f"{term}[{modes.get(part, part)}]"

    theirs = pd.Series(entry["estimates"]).rename(ours)
    t_values = pd.Series(entry["t_values_against_0_or_for_mu_1"]).rename(ours)
    errors = (theirs - theirs.index.str.startswith("lambda")) / t_values
    assert res.df_model == len(theirs)
    assert_allclose(res.llf, entry["llf"], rtol=0, atol=1e-6)
    # larch stops 1e-7 below the maximum, which is √(2e-7) standard errors from it.
    assert_allclose((res.params[theirs.index] - theirs) / errors, 0, atol=5e-4)
    assert_allclose(res.bse[theirs.index], errors, rtol=1e-3)


@pytest.mark.slow
def test_three_levels_and_an_expression_as_apollo_prints_them():
    entry = published("apollo_NL_three_levels")
    modes = ["car", "bus", "air", "rail"]
    wide = pd.read_csv(shared("published/apollo_mode.csv.gz")).query("SP == 1")
    wide = wide.assign(
        choice=np.array(modes)[wide.choice - 1],
        access_car=0,
        service_car=0,
        service_bus=0,
    )
    terms = ["av", "time", "cost", "access", "service"]
    data = smc.wide_to_long(wide, terms, modes, "choice", "_")
    data = data.assign(
        b_access=data.access,
        b_wifi=(data.service == 2) * 1,
        b_food=(data.service == 3) * 1,
        b_tt_shift_business=data.time * data.business,
    )
    res = smc.NestedLogit.from_formula(
        "choice ~ b_access + b_wifi + b_food + b_tt_shift_business | female | time",
        data,
        groups="set",
        alt="alt",
        avail="av",
        base="car",
        nests={"PT": ["bus", {"fastPT": ["air", "rail"]}]},
        nonlinear="(b_cost + b_cost_shift_business * business) * cost"
        f" * (income / {wide.income.mean()}) ** cost_income_elast",
        parameters={"b_cost": 0, "b_cost_shift_business": 0, "cost_income_elast": 0},
    ).fit(n_jobs=1)
    names = {f"lambda[{nest}]": f"lambda_{nest}" for nest in ("PT", "fastPT")}
    for mode in modes:
        names[f"ASC[{mode}]"] = f"asc_{mode}"
        names[f"female[{mode}]"] = f"asc_{mode}_shift_female"
        names[f"time[{mode}]"] = f"b_tt_{mode}"
    theirs, errors = pd.Series(entry["estimates"]), pd.Series(entry["errors"])
    assert_allclose(res.llf, entry["llf"], rtol=0, atol=1e-3)
    assert_allclose((res.params.rename(names) - theirs) / errors, 0, atol=1e-3)
    assert_allclose(res.bse.rename(names) / errors, 1, rtol=1e-3)


@pytest.mark.slow
def test_overlapping_lists_get_advice_before_and_after_their_search():
    """A λ runs off here, above the optimum of the lists that do not overlap."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = commuting({"motor": [1, 2, 3, 4], "shared": [2, 3], "slow": [5, 6]})
    tree = "nests={'motor': [1, 4, {'shared': [2, 3]}], 'slow': [5, 6]}."
    assert str(caught[0].message).endswith(tree)
    (failure,) = (str(w.message) for w in caught if "not converge" in str(w.message))
    assert tree in failure
    assert not res.converged
    apart = commuting({"motor": [1, 4], "shared": [2, 3], "slow": [5, 6]})
    assert res.llf > apart.llf
