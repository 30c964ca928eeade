"""The log-likelihood of constants alone, and the adjusted ρ²."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._inference import constants_only

from .. import helpers as h
from ..conftest import shared


def shown(res, label):
    return re.search(rf"{re.escape(label)}\s+(\S+)", str(res.summary()))[1]


def test_varying_menus_match_brute_force():
    data = h.simulated(60)
    res = h.build(data, "y ~ x").fit()
    dummies = data.join(pd.get_dummies(data.alt))
    sets = h.split_sets(dummies, list("bcd"))
    _, expected = h.argmax(lambda c: h.loop_loglikes(c, sets).sum(), np.zeros(3))
    assert_allclose(res.llconst, expected, rtol=1e-10)
    assert shown(res, "LL-Constants:") == f"{expected:.4f}"
    adjusted = 1 - (res.llf - 1) / -np.log(data.groupby("set").size()).sum()
    assert_allclose(res.prsquared_adj, adjusted)
    assert shown(res, "Adj. R-squ.:") == f"{adjusted:.4f}"
    assert max(map(len, str(res.summary()).splitlines())) == 78


@pytest.mark.parametrize(
    "response", ["choice", "count", "rank", "best-worst", "maxdiff", "cases"]
)
def test_every_response_matches_a_fit_of_constants(response):
    data = h.simulated(150, sizes=(3, 4)).sample(frac=1, random_state=0)
    rank = data.groupby("set").z.rank()
    marks = (rank == 1) * 1 - (rank == 3)
    answers = {"count": rank - 1, "rank": rank, "cases": (rank < 3) * 1}
    answers |= {"choice": data.y, "best-worst": marks, "maxdiff": marks}
    data["y"] = answers[response]
    keywords = {"response": response, "weights": "w", "freq_weights": "f"}
    res = h.build(data, "y ~ x", offset="x", **keywords).fit()
    expected = h.build(data, "y ~ 0 | 1", **keywords).fit().llf
    assert_allclose(res.llconst, expected, rtol=1e-10)


def test_apollo_prints_the_same():
    wide = pd.read_csv(shared("published/apollo_mode.csv.gz")).query("SP == 1")
    modes = ["car", "bus", "air", "rail"]
    wide = wide.assign(choice=wide.choice.map(dict(enumerate(modes, 1))))
    data = smc.wide_to_long(wide, ["cost", "av"], modes, "choice", "_")
    res = h.build(data, "choice ~ cost", avail="av").fit()
    assert res.llconst == pytest.approx(-6706.94, abs=0.005)


def test_infinite_constants_and_separate_markets():
    menus = ["ab"] * 3 + ["cd"] * 4 + ["abe", "af"]
    picks = "aab" + "cddd" + "e" + "a"
    rows = [
        (i, alt, alt == pick)
        for i, (menu, pick) in enumerate(zip(menus, picks, strict=True))
        for alt in menu
    ]
    data = pd.DataFrame(rows, columns=["set", "alt", "y"])
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    expected = np.log([2 / 3, 2 / 3, 1 / 3, 1 / 4, 3 / 4, 3 / 4, 3 / 4]).sum()
    assert_allclose(h.build(data, "y ~ x").fit().llconst, expected, rtol=1e-9)


def test_it_outlives_the_data():
    model = h.build(h.simulated(), "y ~ x")
    expected = model.fit().llconst
    file = io.BytesIO()
    model.fit().save(file, remove_data=True)
    assert smc.load(io.BytesIO(file.getvalue())).llconst == expected
    res = model.fit()
    res.remove_data()
    assert res.llconst == expected


def test_a_dash_without_labels_or_for_a_long_fit(monkeypatch):
    data = h.simulated()
    assert shown(h.build(data, "y ~ x", alt=None).fit(), "LL-Constants:") == "-"
    monkeypatch.setattr(constants_only, "_QUICK_CONSTANTS", 2)
    res = h.build(data, "y ~ x").fit()
    assert shown(res, "LL-Constants:") == "-"
    expected = f"{res.llconst:.4f}"
    assert shown(res, "LL-Constants:") == expected


@pytest.mark.slow
def test_dask_gives_and_saves_the_same():
    dd = pytest.importorskip("dask.dataframe")
    data = h.simulated()
    file = io.BytesIO()
    h.build(dd.from_pandas(data, 3), "y ~ x").fit().save(file)
    expected = h.build(data, "y ~ x").fit().llconst
    assert_allclose(smc.load(io.BytesIO(file.getvalue())).llconst, expected)
