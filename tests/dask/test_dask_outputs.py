"""What follows a fit with Dask equals what follows it in memory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import statsmodels_choice as smc
from statsmodels_choice._dask import source as partitioned

from ..helpers import MIXTURE_TRUTH, assert_same, build, mixture_data

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_choice.InferenceWarning", "ignore:Dropped"
)

CASES = {
    "weights": ("y", {"weights": "w", "freq_weights": "f"}),
    "no panel": ("y", {"panel": None, "freq_weights": "f"}),
    "firth": ("y", {"model": smc.ConditionalLogitFirth, "weights": "w"}),
    "rank": ("rank", {"response": "rank"}),
    "best-worst": ("marks", {"response": "best-worst"}),
    "maxdiff": ("marks", {"response": "maxdiff"}),
    "count": ("count", {"response": "count"}),
    "cases": ("cases", {"response": "cases"}),
    "scale": ("y", {"scale": "source"}),
}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def frame():
    data, rng = mixture_data(60), np.random.default_rng(1)
    utility = data.x - data.z / 2 + rng.gumbel(size=len(data))
    rank = utility.groupby(data.set).rank(ascending=False)
    data = data.assign(
        rank=rank,
        marks=(rank == 1) * 1 - (rank == rank.groupby(data.set).transform("max")),
        count=rng.poisson(np.exp(data.x / 2)),
        cases=(utility > 0.5) * 1,
        source=np.where(data.set % 2, "stated", "revealed"),
        town=(data.person % 17).map("town {}".format),
    )
    data.loc[[5, 700], "x"] = np.nan
    return data.sample(frac=1, random_state=0)


def models(frame, formula, **keywords):
    parts = dd.from_pandas(frame, npartitions=3, sort=False)
    return [build(d, formula, **{"panel": "person"} | keywords) for d in (parts, frame)]


def assert_lazy(ours, plain):
    assert dask.is_dask_collection(ours)
    same = assert_series_equal if plain.ndim == 1 else assert_frame_equal
    same(ours.compute(), plain, rtol=1e-7, atol=1e-9, check_index_type=False)


@pytest.mark.parametrize("case", CASES)
def test_values_by_row_and_set_and_the_bootstrap(frame, case):
    response, keywords = CASES[case]
    ours, plain = (m.fit() for m in models(frame, f"{response} ~ x + z", **keywords))
    assert_same(ours, plain, 1e-8)
    assert_lazy(ours.resid_response, plain.resid_response)
    at, ids = plain.params, plain.model.set_ids
    scores = pd.DataFrame(plain.model.score_obs(at), ids, at.index)
    assert_lazy(ours.model.score_obs(at), scores)
    assert_allclose(ours.bootstrap(2).params, plain.bootstrap(2).params, rtol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("unit", [None, "respondent", "set"])
def test_a_bootstrap_draws_the_same_units(frame, unit):
    towns = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
    ours, plain = (
        m.fit(**towns).bootstrap(3, unit=unit, seed=4).params
        for m in models(frame, "y ~ x + z", weights="w", freq_weights="f")
    )
    assert plain.std().min() > 0.005
    assert_allclose(ours, plain, rtol=1e-7)


def test_a_resample_may_leave_a_partition_empty(frame):
    few = frame[frame.person < 3]
    ours, plain = (m.fit().bootstrap(6).params for m in models(few, "y ~ x"))
    assert_allclose(ours, plain, rtol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("case", ["weights", "rank"])
def test_classes(frame, case):
    response, keywords = CASES[case]
    options = {"model": smc.LatentClassMNL, "membership": "income"} | keywords
    ours, plain = (
        m.fit(start_params=MIXTURE_TRUTH)
        for m in models(frame, f"{response} ~ x + z", **options)
    )
    assert_lazy(ours.posterior(), plain.posterior())
    assert_lazy(ours.individual_params, plain.individual_params)
    own = pd.Series(plain.model.loglikeobs(plain.params), plain.model.respondent_ids)
    assert_lazy(ours.model.loglikeobs(plain.params), own.rename("loglike"))
    assert_frame_equal(ours.importance(), plain.importance())
    assert_series_equal(ours.importance(average=True), plain.importance(average=True))
    assert_allclose(ours.bootstrap(2).params, plain.bootstrap(2).params, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("case", ["count", "scale"])
def test_random_tastes(frame, case):
    response, keywords = CASES[case]
    options = {"model": smc.MixedLogit, "random": ["x"]} | keywords
    ours, plain = (
        m.fit(n_draws=32) for m in models(frame, f"{response} ~ x + z", **options)
    )
    assert_lazy(ours.individual_params, plain.individual_params)
    assert_lazy(ours.individual_sd, plain.individual_sd)
    scores = ours.model.score_obs(plain.params).compute()
    assert_allclose(scores, plain.model.score_obs(plain.params), atol=1e-7)


@pytest.mark.parametrize("case", ["weights", "rank", "count"])
def test_individual_fits(frame, case):
    response, keywords = CASES[case]
    data = frame.assign(z=frame.z * (frame.person != 40))
    ours, plain = (
        m.fit_individual()
        for m in models(
            data, f"{response} ~ x + z", model=smc.ConditionalLogitFirth, **keywords
        )
    )
    assert plain.status[40] == "not identified"
    assert_frame_equal(ours.individual_params, plain.individual_params, rtol=1e-6)
    assert_frame_equal(ours.summary_frame(), plain.summary_frame(), rtol=1e-6)
    assert ours.notes == plain.notes
    assert_series_equal(ours.predict(data), plain.predict(data), rtol=1e-6)


@pytest.mark.parametrize("rows", [200_000, 100])
def test_part_worths_and_importance(frame, rows, monkeypatch):
    monkeypatch.setattr(partitioned, "EXAMPLE_ROWS", rows)
    none = frame.groupby("set").cumcount() == 0
    data = frame.assign(
        brand=frame.brand.mask(frame.set % 90 == 7, "rare").mask(none, "none"),
        price=(5 + frame.z.abs()).mask(none, 0),
        size=(frame.x.rank() % 3 + 1).mask(none, 0),
    )
    ours, plain = (
        m.fit()
        for m in models(
            data, "y ~ brand + price + size", model=smc.ConditionalLogitFirth
        )
    )
    assert_series_equal(ours.importance(), plain.importance(), rtol=1e-7)
    found, wanted = ours.part_worths(), plain.part_worths()
    assert wanted.loc["price"].index.min() >= 5
    if rows < len(data):  # The inner quantiles of a price are then estimates.
        assert len(ours.model.core.source.examples.rows) < len(data) / 2
        assert (
            found.loc["price"].index[[0, -1]].equals(wanted.loc["price"].index[[0, -1]])
        )
        found, wanted = found.drop("price"), wanted.drop("price")
    assert_frame_equal(found, wanted, rtol=1e-7)


def test_lazy_frames_can_be_written(frame, tmp_path):
    ours, plain = models(frame, "y ~ x + z")
    ours.score_obs([1, 0]).to_parquet(tmp_path)
    # Dask writes the levels of an index in any order.
    back = pd.read_parquet(tmp_path).reorder_levels(["person", "set"])
    assert back.index.equals(plain.set_ids)
    assert_allclose(back, plain.score_obs([1, 0]))
