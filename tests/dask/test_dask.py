"""A Dask DataFrame gives the results of the same data in memory."""

import pickle
import re

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._dask import source as partitioned
from statsmodels_choice._dask.shuffle import Route, computed

from ..helpers import FORMULA, MIXTURE_TRUTH, assert_same, build, mixture_data

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

MODELS = {
    "logit": (smc.ConditionalLogit, {}, {}),
    "firth": (smc.ConditionalLogitFirth, {}, {}),
    "regret": (smc.RRMLogit, {"regret": "mu", "size_scaling": True}, {}),
    "latent": (
        smc.LatentClassMNL,
        {"membership": "income"},
        {"start_params": MIXTURE_TRUTH},
    ),
    "mixed": (smc.MixedLogit, {"random": ["x", "z"]}, {"n_draws": 64}),
}


@pytest.fixture(scope="module")
def frame():
    data = mixture_data(100)
    return data.assign(town=(data.person % 17).map("town {}".format))


def lazy(data, n=4):
    return dd.from_pandas(data, npartitions=n, sort=False)


def fit_both(frame, parts, name, keywords=None, **fit):
    model, options, own = MODELS[name]
    keywords = {"panel": "person"} | options | (keywords or {})
    return [
        build(d, "y ~ x + z", model, **keywords).fit(**own | fit)
        for d in (parts, frame)
    ]


def assert_equal_fits(a, b):
    assert_same(a, b, 1e-8)
    assert (a.n_respondents, a.n_rows, a.n_clusters) == (
        b.n_respondents,
        b.n_rows,
        b.n_clusters,
    )
    assert a.notes == b.notes


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.long] * (n == "mixed")) for n in MODELS],
)
@pytest.mark.parametrize(
    ("keywords", "fit"),
    [
        ({"weights": "w"}, {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}),
        ({"freq_weights": "f"}, {"cov_type": "cluster"}),
    ],
)
@pytest.mark.filterwarnings("ignore:mu is on its bound", "ignore:Simulation noise")
def test_shuffled_rows(frame, name, keywords, fit):
    frame = frame.sample(frac=1, random_state=0)
    ours, plain = fit_both(frame, lazy(frame), name, keywords, **fit)
    assert_allclose(ours.params, plain.params, rtol=1e-8)
    assert_allclose(ours.cov_params(), plain.cov_params(), rtol=1e-8)
    assert (
        str(ours.summary()).split("Iterations")[0]
        == str(plain.summary()).split("Iterations")[0]
    )
    pd.testing.assert_series_equal(ours.predict().compute(), plain.predict(), rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "robust", "opg"])
def test_levels_and_transforms_are_learnt_over_all_partitions(frame, cov_type):
    data = frame.assign(
        brand=frame.brand.where(frame.set > 300, "q"), x=frame.x + frame.set / 50
    )
    data = data[(data.set > 200) | (data.groupby("set").alt.transform("min") != "a")]
    formula = "y ~ center(x) + bs(standardize(z), df=4) + C(brand, Sum) + I(z > 0) | 1"
    ours, plain = (
        build(d, formula, freq_weights="f").fit(cov_type=cov_type)
        for d in (lazy(data, 7), data)
    )
    assert_equal_fits(ours, plain)
    assert_allclose(ours.predict(data), plain.predict(), rtol=1e-8)


def test_gaps_empty_partitions_and_text_ids(frame, tmp_path):
    data = frame.assign(
        set=frame.set.map("s{}".format), z=frame.z.mask(frame.person.between(20, 49))
    )
    data["on"] = (data.y == 1) | (data.index % 9 > 0)
    data.astype({"brand": "category"}).to_parquet(
        tmp_path / "data.parquet", row_group_size=160
    )
    parts = dd.read_parquet(tmp_path / "data.parquet", split_row_groups=True)
    fits, said = [], []
    for d in (parts[parts.person > 12], data[data.person > 12]):
        with pytest.warns(smc.ChoiceDataWarning) as caught:
            fits.append(
                build(
                    d, "I(y > 0) ~ np.log(x + 2) + center(z) + brand", avail="on"
                ).fit()
            )
        said.append([re.sub(r" in .*", "", str(w.message)) for w in caught])
    assert said[0] == said[1]
    assert_same(*fits, 1e-8)
    assert smc.compare(fits).llf.std() < 1e-8


@settings(max_examples=8)
@given(st.integers(1, 8), st.booleans(), st.integers(0, 99))
@example(40, False, 0)
@example(40, False, 1)
@example(33, True, 1)
@pytest.mark.long
def test_routes_keep_every_row_and_divide_no_unit(n, ordered, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"a": rng.integers(5, size=90), "b": rng.choice(list("uvwxyz"), 90)}
    )
    data = data.sort_values(["a", "b"]) if ordered else data
    parts = [dask.delayed(data.iloc[rows]) for rows in np.array_split(np.arange(90), n)]
    with dask.config.set(scheduler="sync"):
        route = (
            Route.by_range(parts, ["a", "b"])
            if seed % 2
            else Route.by_hash(n, ["a", "b"])
        )
        moved = pd.concat(
            dict(enumerate(computed(route.apply(parts)))), names=["part", "row"]
        )
    assert moved.droplevel("part").sort_index().equals(data.sort_index())
    assert (moved.reset_index().groupby(["a", "b"]).part.nunique() == 1).all()


def test_predictions_are_lazy(frame):
    res = build(frame, "y ~ x + z", smc.LatentClassMNL, panel="person").fit(n_starts=4)
    new = dd.from_pandas(frame.drop(columns="y"), 3)

    def never(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=never):
        probabilities, by_class = res.predict(new), res.predict(new, "by_class")
    kept = res.predict(new, keep=["town"]).compute()
    assert kept.town.tolist() == frame.town.tolist()
    assert_allclose(kept.prob, res.predict())
    assert_allclose(new.assign(p=probabilities).compute().p, res.predict())
    pd.testing.assert_frame_equal(by_class.compute(), res.predict(which="by_class"))


def test_fitted_values_are_those_of_the_estimation_data(frame):
    data = frame.assign(
        w=frame.w.mask(frame.set == 7, 0), y=frame.y.mask(frame.set == 5)
    )
    data["brand"] = data.brand.mask(data.set == 7, "rare")
    parts, formula = lazy(data), "y ~ I((alt == 'a') * x) + brand"
    with pytest.warns(smc.ChoiceDataWarning):
        ours, plain = (build(d, formula, weights="w").fit() for d in (parts, data))
    parts["x"] = parts.x + 1
    assert_allclose(ours.predict().compute(), plain.predict())
    some = frame[frame.set < 50]
    assert_allclose(
        ours.get_margeff(data=some).margeff,
        plain.get_margeff(data=some).margeff,
        atol=1e-9,
    )


def test_a_source_with_unknown_categories_that_then_changes(frame, tmp_path):
    data, path = (
        frame.assign(brand=frame.brand.mask(frame.set > 500, "a")),
        tmp_path / "d.csv",
    )
    data["brand"] = data.brand.mask((data.set > 500) & (data.x > 0), "q")
    data.to_csv(path, index=False)
    model = build(
        dd.read_csv(path, blocksize=40_000, dtype={"brand": "category"}),
        "y ~ brand + z",
    )
    assert_same(model.fit(), build(data, "y ~ brand + z").fit())
    path.write_text(path.read_text().replace(",q,", ",p,", 1))
    with pytest.raises(smc.ChoiceDataError, match="other rows"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "town"})


def test_what_follows_a_fit(frame):
    ours, plain = fit_both(frame, lazy(frame, 2), "logit")
    assert_allclose(
        ours.conf_int(method="pade"), plain.conf_int(method="pade"), atol=1e-8
    )
    assert_allclose(ours.shares(frame), plain.shares())
    assert not any(
        "nest" in n for n in smc.lr_test(ours.model.fit(fixed={"z": 0}), ours).notes
    )
    assert str(pickle.loads(pickle.dumps(ours)).summary()) == str(ours.summary())
    for ask in (ours.shares, ours.get_prediction):
        with pytest.raises(NotImplementedError, match="Dask"):
            ask()


def test_separation_and_penalised_classes(frame):
    data = frame.assign(sure=frame.y * (frame.set % 100 == 0))
    found = [smc.check_separation(build(d, "y ~ x + sure")) for d in (lazy(data), data)]
    assert found[0] == found[1]
    assert (found[0].terms, found[0].n_sets) == (["sure"], 6)
    assert_equal_fits(*fit_both(frame, lazy(frame, 2), "latent", {"penalty": "firth"}))


@pytest.mark.parametrize(
    ("formula", "keywords", "error", "message"),
    [
        ("y ~ I(x - x.mean())", {}, smc.ChoiceDataError, "depends on other rows"),
        ("y ~ x + I(2 * x)", {}, smc.IdentificationError, "collinear"),
        ("y ~ x + income", {}, smc.IdentificationError, "constant within"),
        ("y ~ xx", {}, smc.ChoiceDataError, "Did you mean 'x'"),
        ("y ~ x", {"groups": "person"}, smc.ChoiceDataError, "more than one chosen"),
        ("y ~ np.log(-abs(x))", {}, smc.ChoiceDataError, "No choice set is left"),
        ("y ~ x", {"weights": np.ones(3)}, TypeError, "must name a column"),
        ("y ~ x", {"subset": "y"}, TypeError, "no subset"),
        ("y ~ x", {"model": smc.HierarchicalBayesLogit}, TypeError, "compute"),
    ],
)
def test_bad_data(frame, formula, keywords, error, message):
    with pytest.raises(error, match=message):
        build(lazy(frame), formula, **keywords)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:mu is on its bound")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "every_model", [False, pytest.param(True, marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_on_a_cluster_that_loses_a_worker(frame, monkeypatch, every_model):
    from distributed import Client, LocalCluster

    frame = frame.sample(frac=1, random_state=1)
    towns = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        for name in MODELS if every_model else ["latent"]:
            ours, plain = fit_both(frame, lazy(frame), name, **towns)
            assert_allclose(ours.params, plain.params, rtol=1e-8)
            assert_allclose(ours.bse, plain.bse, rtol=1e-8)
        assert_allclose(
            ours.individual_params.compute(), plain.individual_params, rtol=1e-6
        )
        assert_allclose(ours.importance(), plain.importance(), rtol=1e-6)
        assert_allclose(ours.bootstrap(2).params, plain.bootstrap(2).params, rtol=1e-5)
        with joblib.parallel_config(backend="dask"):
            replicates = plain.bootstrap(4).params
        assert_allclose(replicates, plain.bootstrap(4).params, rtol=1e-10)

        model, calls = build(lazy(frame, 8), FORMULA, panel="person"), []
        holders = client.who_has(model.core.sample.parts)
        victim = next(
            w
            for w in cluster.workers.values()
            if any(w.worker_address in v for v in holders.values())
        )

        def interrupted(delayed):
            calls.append(len(delayed))
            if len(calls) == 3:
                cluster.sync(victim.close)
            return computed(delayed)

        monkeypatch.setattr(partitioned, "computed", interrupted)
        res = model.fit(**towns)
        assert len(calls) > 3
        assert len(client.nthreads()) == 1
    with pytest.raises(RuntimeError, match="has closed"):
        model.fit()
    assert_equal_fits(res, build(frame, FORMULA, panel="person").fit(**towns))
