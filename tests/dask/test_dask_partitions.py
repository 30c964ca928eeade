"""Dask frames whose partitions depend on the columns or rows that are selected."""

import numpy as np
import pytest

from ..helpers import build, simulated

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(params=["by size", "by size, filtered", "folders, filtered"])
def frames(request, tmp_path):
    data = simulated()[["set", "alt", "x", "z", "y"]]
    data = data.assign(wave=data.set % 3, **{f"spare{i}": 0.5 for i in range(20)})
    if request.param.startswith("by size"):
        size = int(data.memory_usage().sum()) // 3
        lazy = dd.from_pandas(data, 8).repartition(partition_size=size)
    else:
        data.to_parquet(tmp_path, partition_cols=["wave"], index=False)
        lazy = dd.read_parquet(tmp_path, filesystem="arrow")
    if request.param.endswith("filtered"):
        lazy = lazy[lazy.wave != 1]
    with dask.config.set(scheduler="synchronous"):
        yield lazy, lazy.compute().reset_index(drop=True)


def test_fits_and_predictions_equal_those_in_memory(frames):
    lazy, data = frames
    res, expected = (build(frame, "y ~ x + z").fit() for frame in (lazy, data))
    assert np.allclose(res.params, expected.params)
    for found in (res.predict(), expected.predict(lazy)):
        assert np.allclose(found.compute(), expected.predict())
    assert expected.predict(lazy).npartitions == lazy.npartitions
    kept = res.predict(keep=["spare0", "spare1", "spare2", "x"]).compute()
    assert np.array_equal(kept.x, data.x)


def test_new_matched_sets_keep_their_number_of_cases():
    data = simulated()
    data["y"] = (data.groupby("set").x.rank() <= 2) & (data.z > -1)
    data = data[data.groupby("set").y.transform("mean").between(0.1, 0.9)]
    res = build(data, "y ~ z", response="cases").fit()
    found = res.predict(dd.from_pandas(data, 3)).compute(scheduler="synchronous")
    assert np.allclose(found.groupby(data.set).sum(), data.groupby("set").y.sum())
