"""Threads and jobs change no number; limits refuse before memory is taken."""

import _thread
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import statsmodels_choice as smc
from statsmodels_choice._estimation import jobs
from statsmodels_choice._utils import threads

from ..helpers import MIXTURE_TRUTH, build, mixture, mixture_data


@pytest.fixture(scope="module")
def panel():
    return mixture_data(80)


@pytest.mark.parametrize(
    ("model", "options", "fit"),
    [
        (smc.ConditionalLogit, {}, {}),
        (smc.ConditionalLogitFirth, {}, {}),
        (smc.RRMLogit, {}, {}),
        (smc.LatentClassMNL, {"membership": "income"}, {"start_params": MIXTURE_TRUTH}),
        (smc.MixedLogit, {"random": ["x", "z"]}, {}),
    ],
)
def test_threads_change_no_bit(panel, model, options, fit, monkeypatch):
    monkeypatch.setattr(
        "statsmodels_choice._data.layout._pairs_per_block", lambda *_: 64
    )
    built = build(panel, "y ~ x + z", model, panel="person", **options)
    first, *others = (
        built.fit(cov_type="cluster", n_jobs=n, **fit) for n in (1, 3, None)
    )
    for other in others:
        assert other.params.equals(first.params)
        assert other.bse.equals(first.bse)


@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
@pytest.mark.long
def test_processes_change_no_number_and_bars_are_optional(panel, capsys):
    one, two = mixture(panel, n_classes=1).fit(), mixture(panel).fit(MIXTURE_TRUTH)
    tree = smc.pathmox.Pathmox.from_formula("x ~ z", panel, ["income", "brand"])
    firth = build(panel, "y ~ x", smc.ConditionalLogitFirth, panel="person")
    work = [
        lambda **k: mixture(panel).fit(n_starts=8, **k).starts,
        lambda **k: two.bootstrap(5, **k).params,
        lambda **k: smc.class_count_test(one, two, 2, n_starts=1, **k).replicates,
        lambda **k: smc.select_classes(two, [1, 2], cv=2, n_starts=4, **k).table,
        lambda **k: (
            tree.fit(adjust="permutation", n_permutations=19, **k)
            .candidates()
            .pvalue_adjusted
        ),
        lambda **k: tree.fit(max_depth=1).cross_validate(2, **k),
        lambda **k: firth.fit_individual().heterogeneity_test(3, **k).replicates,
        lambda **k: smc.conjoint.make_design({"a": 3}, 3, **k),
    ]
    for do in work:
        serial = pd.DataFrame(do())
        assert not capsys.readouterr().err
        pd.testing.assert_frame_equal(
            pd.DataFrame(do(n_jobs=2, progress=True)), serial, check_exact=True
        )
        assert "100%" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_other_backends(panel, backend):
    res = build(panel, "y ~ x").fit()
    with joblib.parallel_config(backend=backend, n_jobs=2):
        replicates = res.bootstrap(4).params
    assert replicates.equals(res.bootstrap(4).params)


def blas_threads(_=None):
    return {
        i["num_threads"]
        for i in threadpoolctl.threadpool_info()
        if i["user_api"] == "blas"
    }


def test_blas_is_held_to_one_thread_and_released():
    with threadpoolctl.threadpool_limits(2):
        assert list(threads.apply(blas_threads, range(3), 2)) == [{1}] * 3
        assert blas_threads() == {2}


def test_the_default_uses_threads_only_for_long_work(monkeypatch):
    monkeypatch.setattr(threads, "default_workers", lambda: 2)

    def where(seconds):
        monkeypatch.setattr(threads.time, "perf_counter", iter([0, seconds]).__next__)
        return set(threads.apply(lambda _: threading.get_ident(), range(20), None))

    assert where(1e-5) == {threading.get_ident()}
    assert len(where(0.1)) > 1


def test_an_interrupt_stops_the_work():
    before, done = threading.active_count(), []

    def step(i):
        if i == 3:
            _thread.interrupt_main()
        done.append(time.sleep(0.005))

    with threadpoolctl.threadpool_limits(2):
        for run in (
            lambda: list(threads.apply(step, range(5000), 2)),
            lambda: jobs.run(step, range(5000), 1),
        ):
            with pytest.raises(KeyboardInterrupt):
                run()
            assert blas_threads() == {2}
    assert len(done) < 1000
    assert threading.active_count() <= before + 1  # tqdm keeps one to watch its bars.


def one_set(n):
    return pd.DataFrame(
        {"set": 0, "alt": range(n), "x": np.arange(n) % 7, "y": np.arange(n) == 3}
    )


def test_limits():
    with pytest.raises(smc.ChoiceDataError, match="100,000 alternatives"):
        build(one_set(100_001), "y ~ x")
    with pytest.raises(ValueError, match="sets of 2,000"):
        build(one_set(2001), "y ~ x", smc.RRMLogit)
    with pytest.raises(smc.ChoiceDataError, match="numbers at once"):
        build(one_set(5000), "y ~ x", smc.MixedLogit, random=["x"]).fit(n_draws=2**16)
    row = np.arange(1_100_000)
    wide = pd.DataFrame({"set": row // 2, "y": row % 2, "x": row % 1999})
    with pytest.raises(smc.ChoiceDataError, match="Pass a Dask DataFrame"):
        build(wide, "y ~ C(x)", alt=None)


@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
def test_threads_change_no_bit_of_the_class_search(panel, monkeypatch):
    monkeypatch.setattr("statsmodels_choice._latent.surrogate.BATCH_CELLS", 9000)
    with joblib.parallel_config(backend="threading"):
        one, three = (mixture(panel).fit(n_starts=6, n_jobs=n) for n in (1, 3))
    assert one.starts.equals(three.starts)
