"""The paths that only large data take give what small data's paths give."""

import os
import pickle
import platform
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import statsmodels_choice as smc
from statsmodels_choice._data import columns as col
from statsmodels_choice._data import design as matrix
from statsmodels_choice._estimation import homogeneous as plain_logit
from statsmodels_choice._numerics.linalg import cross

from ..helpers import assert_same, build, simulated

needs_copy_on_write = pytest.mark.skipif(
    pd.__version__ < "3", reason="Earlier pandas has its matrix assembled at once."
)


def large(n_sets, k, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4 * n_sets, k))
    utility = (x @ np.linspace(-1, 1, k) + rng.gumbel(size=len(x))).reshape(-1, 4)
    data = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    data["set"], data["alt"] = np.divmod(np.arange(len(x)), 4)
    data["y"] = (utility == utility.max(axis=1, keepdims=True)).ravel() * 1
    return data, formula


@pytest.fixture
def deferred(monkeypatch):
    def defer():
        monkeypatch.setattr(matrix, "DEFERRED_CELLS", 1)
        monkeypatch.setattr(matrix, "_CHUNK_ROWS", 100)

    return defer


@pytest.mark.parametrize("model", [smc.ConditionalLogit, smc.RRMLogit])
def test_a_deferred_matrix_is_the_same_matrix(deferred, model):
    data = simulated().sample(frac=1, random_state=0)
    formula = "y ~ x * C(brand, Sum) + I(z ** 2) | income"
    plain = build(data, formula, model).fit()
    deferred()
    ours = build(data, formula, model).fit()
    assert ours.params.equals(plain.params)
    exog = plain.model.exog
    assert_array_equal(ours.model.core.given.matrix.ends, [exog.min(0), exog.max(0)])
    assert_array_equal(ours.exog, exog)
    assert ours.model.data.orig_exog.equals(plain.model.data.orig_exog)
    assert pickle.loads(pickle.dumps(ours)).predict().equals(plain.predict())


def test_later_changes_to_the_frame_do_not_reach_the_model(deferred):
    data = simulated()
    wanted = build(data).fit().predict()
    deferred()
    model = build(data)
    data.loc[:, "x"] = 0.0
    assert model.fit().predict().equals(wanted)


@needs_copy_on_write
def test_a_change_through_a_shared_array_is_refused(deferred):
    deferred()
    data = simulated()
    x = data.x.to_numpy(copy=True)
    shared = pd.DataFrame({**data, "x": x}, copy=False)
    res = build(shared).fit()
    x[7] += 1
    with pytest.raises(smc.ChoiceDataError, match="have changed since"):
        res.predict()


def test_an_infinity_is_found_in_a_deferred_matrix(deferred):
    deferred()
    data = simulated()
    data.loc[250, "z"] = -np.inf
    with pytest.raises(smc.ChoiceDataError, match=rf"'z' is infinite.*{data.set[250]}"):
        build(data, "y ~ x + x:z")


@needs_copy_on_write
@pytest.mark.long
def test_memory_and_threads(monkeypatch):
    data, formula = large(250_000, 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    tracemalloc.start()
    one = build(data, formula).fit(n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * 8 * len(data)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    two = build(data, formula).fit(n_jobs=3)
    assert one.params.equals(two.params)
    assert one.cov_params().equals(two.cov_params())
    assert (abs(one.params - np.linspace(-1, 1, 8)) < 4 * one.bse).all()


@pytest.mark.parametrize("response", ["choice", "rank", "count", "cases"])
def test_a_pilot_saves_steps_and_changes_no_estimate(monkeypatch, response):
    monkeypatch.setattr(plain_logit, "_PILOT_FROM", 1_000)
    data, formula = large(8_000, 2)
    if response != "choice":
        noisy = data.x1 - data.x0 + np.random.default_rng(1).gumbel(size=len(data))
        rank = noisy.groupby(data.set).rank(ascending=False)
        data["y"] = rank if response == "rank" else (rank < 3) * 1
    model = build(data, formula, response=response)
    ours, plain = model.fit(), model.fit(start_params=[0, 0])
    assert_same(ours, plain, 1e-9)
    assert ours.mle_retvals["iterations"] < plain.mle_retvals["iterations"]


@pytest.mark.parametrize(
    "options",
    [{"rule": "regret"}, {"rule": smc.Nests({"n": [0, 1]})}, {"scale": "I(set % 2)"}],
)
def test_other_rules_have_a_pilot_too(monkeypatch, options):
    data, formula = large(8_000, 2)
    model = build(
        data.assign(alt=data.groupby("set").cumcount()),
        formula,
        **options | {"alt": "alt"},
    )
    plain = model.fit()
    monkeypatch.setattr(plain_logit, "_PILOT_FROM", 1_000)
    assert_same(model.fit(), plain, 1e-6)


def test_a_pilot_that_misses_a_rare_level_is_not_used(monkeypatch):
    monkeypatch.setattr(plain_logit, "_PILOT_FROM", 1_000)
    data, formula = large(4_000, 2)
    data["rare"] = data.set.isin([1001, 2002]) * np.where(
        data.set < 2000, data.y, 1 - data.y
    )
    model = build(data, f"{formula} + rare")
    assert model.fit().params.equals(model.fit(start_params=[0, 0, 0]).params)


@pytest.mark.parametrize("step", [1, 3, 10**12])
def test_long_columns_of_integers_are_coded_as_pandas_does(step):
    values = np.random.default_rng(0).integers(-300, 300, 5_000) * step
    for series in (pd.Series(values), pd.Series(np.sort(values))):
        codes, levels = col.encode(series)
        assert_array_equal(codes, pd.factorize(series, sort=True)[0])
        assert_array_equal(levels, np.unique(values))


@pytest.mark.parametrize("dtype", [object, "string[python]", "string", "category"])
def test_long_columns_of_text(dtype):
    twin = "".join(["b", "ig"])  # The same text, at another address.
    labels = np.array(["big", None, "small", twin, np.nan], object)
    values = np.append(labels[np.arange(5_000) % 5], "late")
    series = pd.Series(values, dtype=dtype)
    codes, first = col.distinct_rows(series)
    assert first.tolist() == ["big", "small", "late"]
    assert_array_equal(codes, [0, -1, 1, 0, -1] * 1_000 + [2])
    assert_array_equal(col.is_missing(series), codes < 0)


def test_products_in_pieces():
    a, b = np.random.default_rng(0).normal(size=(2, 5, 20_001))
    assert_allclose(cross(a, b[:3]), np.einsum("in,jn->ij", a, b[:3]), atol=1e-10)


WORKER = """
import resource, numpy as np
from statsmodels_choice._dask.runtime import on_own_pages, scratch

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with scratch():
    within, given = faults(), {"a": np.arange(7.0), "b": np.ones((3, 2), bool).T}
    kept = on_own_pages(given)
assert all((kept[key] == given[key]).all() for key in given)
assert not np.shares_memory(kept["a"], given["a"]) and kept["a"].flags.writeable
print(within, faults())
"""


@pytest.mark.long
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It is about glibc.")
def test_tasks_reuse_memory_under_the_setting_of_dask_and_then_restore_it():
    env = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    done = subprocess.check_output([sys.executable, "-c", WORKER], env=env)
    within, after = map(int, done.split())
    assert 10 * within < after
