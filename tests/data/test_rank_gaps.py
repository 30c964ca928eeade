"""Ranks that skip a place which an unranked row may have held."""

import warnings

import numpy as np
import pandas as pd
import pytest

import statsmodels_choice as smc


def ranked(ranks):
    rows = np.arange(20 * len(ranks))
    data = pd.DataFrame({"set": rows // len(ranks), "alt": rows % len(ranks)})
    x = np.random.default_rng(0).normal(size=len(data))
    return data.assign(x=x, place=np.tile(ranks, 20))


def read(data, **options):
    return smc.ConditionalLogit.from_formula(
        "place ~ x", data, groups="set", alt="alt", response="rank", **options
    )


@pytest.mark.parametrize("ranks", [[1, np.nan, 3], [np.nan, 2, 3], [1, 0, 0, 4]])
def test_a_gap_beside_a_blank_warns(ranks):
    with pytest.warns(smc.ChoiceDataWarning, match="skip a place.* 20 choice sets"):
        model = read(ranked(ranks))
    assert any("skip a place" in note for note in model.fit().notes)


@pytest.mark.parametrize("ranks", [[1, 0, 4, 0, 0], [1, 0, 3, 0, 0, 0, 0]])
def test_unavailable_rows_that_do_not_match_the_gaps_explain_nothing(ranks):
    data = ranked(ranks)
    with pytest.warns(smc.ChoiceDataWarning, match="skip a place.* 20 choice sets"):
        read(data, avail=data.alt < 4)


def test_dask_warns_once_of_all_sets():
    dd = pytest.importorskip("dask.dataframe")
    lazy = dd.from_pandas(ranked([np.nan, 2, 3]), npartitions=2)
    with pytest.warns(smc.ChoiceDataWarning, match="skip a place.* 20 choice") as said:
        read(lazy)
    assert len(said) == 1


@pytest.mark.parametrize(
    ("ranks", "keyword"),
    [
        ([1, 2, np.nan, 0], None),
        ([1, 3, 7], None),
        ([10, 20, 0], None),
        ([1, np.nan, 3], "avail"),
        ([1, np.nan, 3, 0], "avail"),
        ([2, 0, 3, np.nan, 0], "avail"),
        ([1, 2, 3, 0], "subset"),
    ],
)
def test_other_gaps_are_silent(ranks, keyword):
    data = ranked(ranks)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = read(data, **({keyword: data.alt != 1} if keyword else {}))
    assert not any("skip" in note for note in model.fit().notes)
