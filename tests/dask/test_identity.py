"""Ids are the same when their values are, however they are typed or numbered."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._dask import runtime as watch
from statsmodels_choice._dask.shuffle import hash_ids
from statsmodels_choice.conjoint import efficiency, make_design
from statsmodels_choice.exceptions import ChoiceDataError, ChoiceDataWarning

logit = smc.ConditionalLogit.from_formula
BIG = 2**60


def moments(n):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(n * 12, unit="h")


def in_zone(zone):
    return lambda n: moments(n).dt.tz_localize("UTC").dt.tz_convert(zone)


# How the first partition, which holds only even numbers, and the second write an id.
WRITINGS = {
    "midnights": (moments, moments),
    "units": (
        lambda n: moments(n).dt.as_unit("s"),
        lambda n: moments(n).dt.as_unit("ns"),
    ),
    "zones": (in_zone("Asia/Tokyo"), in_zone("UTC")),
    "durations": (lambda n: pd.to_timedelta(n * 12, unit="h"),) * 2,
    "floats": (lambda n: n // 2, lambda n: n / 2),
    "nullable": (lambda n: (n + BIG).astype("Int64"), lambda n: n + BIG),
    "unsigned": (lambda n: n.astype("uint64") + np.uint64(2**63 - 9),) * 2,
    "categories": (lambda n: moments(n).astype("category"),) * 2,
    "coded": (
        lambda n: (n // 2).astype("category"),
        lambda n: (n / 2).astype("category"),
    ),
    "half coded": (lambda n: n.astype("category"), lambda n: n.astype(float)),
    "decimals": (
        lambda n: n.map(lambda v: decimal.Decimal(f"{v}.0")),
        lambda n: n.map(lambda v: decimal.Decimal(f"{v}.00")),
    ),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    out = pd.DataFrame(np.ndindex(120, 2), columns=["set", "alt"])
    out["x"], out["day"] = rng.normal(size=240), out["set"] % 7
    out["y"] = out.alt == rng.integers(2, size=120).repeat(2)
    return out.assign(n=np.where(out["set"] < 60, out["set"] % 10 * 2, out["set"] % 20))


def in_parts(data, writings=(lambda n: n,) * 2):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    halves = data.iloc[:120], data.iloc[120:]
    parts = [h.assign(id=write(h.n)) for h, write in zip(halves, writings, strict=True)]
    with dask.config.set({"dataframe.convert-string": False}):
        delayed = [dask.delayed(part, traverse=False) for part in parts]
        return dd.from_delayed(delayed, parts[1].iloc[:0], verify_meta=False)


def clustered(data, by, **keywords):
    model = logit("y ~ x", data, groups="set", **keywords)
    return model.fit(cov_type="cluster", cov_kwds=by and {"groups": by})


@pytest.mark.parametrize("kind", WRITINGS)
def test_ids_on_dask_go_by_value(data, kind):
    parts, right = in_parts(data, WRITINGS[kind]), clustered(data, "n")
    for found in (clustered(parts, "id"), clustered(parts, None, panel="id")):
        assert found.n_clusters == 20
        assert_allclose(found.bse, right.bse, rtol=1e-8)


def test_equal_values_of_any_type_have_one_hash():
    noon = pd.Timestamp("2024-01-01 12:00", tz="UTC")
    for value, dtypes in [
        (0, [int, float, "Int8", "Float32", bool, "category", object]),
        (noon, [None, "datetime64[s, Asia/Tokyo]", "category", object]),
        (datetime.timedelta(days=1), ["m8[s]", "m8[ns]", object]),
        ("a", ["string", "category", object]),
    ]:
        found = {hash_ids([pd.Series([value]).astype(t or object)])[0] for t in dtypes}
        assert len(found) == 1
    assert len(set(hash_ids([moments(pd.Series(range(50)))]))) == 50


@pytest.mark.parametrize(
    "writings", [(lambda n: n.map("a{}".format), lambda n: n.map("A{} ".format))]
)
def test_twin_clusters_in_different_partitions_are_refused(data, writings):
    with pytest.raises(ChoiceDataError, match="differ only in case"):
        clustered(in_parts(data, writings), "id")


def test_two_way_clusters_on_dask(data):
    found = clustered(in_parts(data, WRITINGS["zones"]), ["id", "day"])
    pairs = data.assign(both=data.n * 7 + data.day)
    a, b, both = (clustered(pairs, by).cov_params() for by in ("n", "day", "both"))
    assert_allclose(found.cov_params(), a + b - both, rtol=1e-8)


def test_a_cluster_with_no_worker_left_ends_the_fit(data, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(watch, "PATIENCE", (0.5, 60.0))
    local = {
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        model = logit("y ~ x", in_parts(data), groups="set")
        cluster.sync(cluster.workers[0].close)
        with pytest.raises(RuntimeError, match="0 running workers"):
            model.fit()
        cluster.scale(2)
        client.wait_for_workers(1, timeout=20)
        assert_allclose(
            model.fit().params, logit("y ~ x", data, groups="set").fit().params
        )


def pairs_by(outer):
    design = pd.DataFrame(np.ndindex(3, 4, 2), columns=[outer, "set", "alt"])
    x = np.random.default_rng(0).normal(size=24)
    return design.assign(x=x), ((x[::2] - x[1::2]) ** 2).sum() / 4


@pytest.mark.parametrize("outer", ["block", "respondent"])
@pytest.mark.parametrize("dropped", [[], ["alt"]])
def test_efficiency_keeps_apart_sets_that_restart(outer, dropped):
    design, right = pairs_by(outer)
    design = design.drop(columns=dropped).sample(frac=1, random_state=0)
    assert_allclose(efficiency(design, "D", formula="~ x"), right)


def test_sets_that_restart_in_another_column_are_pointed_out():
    design, right = pairs_by("wave")
    with pytest.raises(ChoiceDataError, match="restart"):
        efficiency(design, formula="~ x")
    with pytest.warns(ChoiceDataWarning, match="restart in each 'wave'"):
        efficiency(design.drop(columns="alt"), formula="~ x")
    with pytest.warns(ChoiceDataWarning, match="restart in each 'wave'"):
        smc.simulate_choices("~ x", design, [1], groups="set")
    assert_allclose(
        efficiency(design, "D", formula="~ x", groups=["wave", "set"]), right
    )


def test_copies_of_a_set_count_once_without_a_panel():
    once, copies = (
        make_design({"a": 2, "b": 3}, 6, n_blocks=2, n_starts=1, n_respondents=n)
        for n in (None, 6)
    )
    assert_allclose(efficiency(copies), efficiency(once))
    assert_allclose(efficiency(copies, panel="respondent"), 3 * efficiency(once))


@pytest.mark.parametrize("kind", ["midnights", "zones", "coded"])
def test_predictions_on_dask_keep_a_set_that_spans_partitions_whole(data, kind):
    res, new = logit("y ~ x", data, groups="set").fit(), data.drop(columns="alt")
    found = res.predict(in_parts(new, WRITINGS[kind]), groups="id").compute()
    odds = np.exp(res.params["x"] * new.x)
    assert_allclose(found, odds / odds.groupby(new.n).transform("sum"))
