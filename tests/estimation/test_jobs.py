"""By default long jobs go to other processes, unless they hold a user's code."""

import functools
import io
import os
import subprocess
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pytest
import statsmodels.api as sm

import statsmodels_choice as smc
from statsmodels_choice._estimation import jobs
from statsmodels_choice._estimation.jobs import portable_bytes
from statsmodels_choice._utils import threads
from statsmodels_choice._utils.messages import silenced

from ..helpers import MIXTURE_TRUTH, mixture, mixture_data

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_choice.InferenceWarning",
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning",
)


@pytest.fixture(scope="module")
def panel():
    return mixture_data(40)


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(jobs, "default_workers", lambda: 2)
    monkeypatch.setattr(jobs, "_history", jobs._History())


@pytest.fixture
def eager(monkeypatch, two_cores):
    """Make all work count as long."""
    monkeypatch.setattr(jobs, "WORTH_STARTING", -1.0)
    monkeypatch.setattr(jobs, "WORTH_SENDING", -1.0)
    monkeypatch.setattr(jobs, "_BYTES_PER_SECOND", np.inf)


@pytest.fixture
def sent(monkeypatch, two_cores):
    """List how many jobs each call gives to joblib, and do them here."""
    counts = []

    def here(shown, function, items, n):
        counts.append(len(items))
        return map(function, items)

    monkeypatch.setattr(jobs, "_through_joblib", here)
    return counts


class Own(smc.Rule):
    def utilities(self, params, block):
        return sum(b * x for b, x in zip(params, block.levels, strict=True))


class OwnFamily(sm.families.Binomial):
    pass


@functools.cache
def cached():
    return 2.0


@functools.wraps(np.median)
def disguised(x):
    return x


def doubled(x):
    return 2 * x


def logit(panel, formula="y ~ x", model=smc.ConditionalLogit, **options):
    return model.from_formula(formula, panel, groups="set", panel="person", **options)


def reloaded(res):
    res.save(file := io.BytesIO())
    file.seek(0)
    return smc.load(file)


def tree(panel, family):
    data = panel.assign(high=(panel.z > 0) * 1)
    return smc.pathmox.Pathmox.from_formula("high ~ x", data, ["brand"], family=family)


def calls(panel, family, **rule):
    mixed = logit(panel, model=smc.MixedLogit, random=["x"], **rule)
    bayes = logit(panel, model=smc.HierarchicalBayesLogit, **rule)
    classes = {"rules": [rule["rule"], "utility"]} if rule else {}
    return [
        lambda **k: logit(panel, **rule).fit().bootstrap(3, **k).params,
        lambda **k: logit(panel, scale="income", **rule).fit().bootstrap(3, **k).params,
        lambda **k: mixed.fit(n_starts=2, n_draws=16, draws="halton", **k).params,
        lambda **k: bayes.fit(30, burn=10, **k).params,
        lambda **k: (
            mixture(panel, **classes).fit(n_starts=2, explore=False, **k).params
        ),
        lambda **k: tree(panel, family).fit(max_depth=1).cross_validate(2, **k),
    ]


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("own", [False, True])
def test_every_kind_of_job_is_sent_unless_it_holds_a_users_code(panel, sent, own):
    family = OwnFamily() if own else sm.families.Binomial()
    for call in calls(panel, family, **({"rule": Own()} if own else {})):
        sent.clear()
        call()
        assert bool(sent) != own


@pytest.mark.usefixtures("eager")
def test_a_function_in_a_formula_keeps_jobs_here(panel, sent):
    res = logit(panel, "y ~ doubled(x)").fit()
    for fit in (res, reloaded(res)):
        assert portable_bytes(fit.core.model.design) == np.inf
    logit(panel, "y ~ np.exp(x) + C(brand, Sum) + center(z)").fit().bootstrap(2)
    assert sent == [2]


@pytest.mark.parametrize(
    "code",
    [Own, Own().utilities, cached, disguised, np.vectorize(doubled), pytest, lambda: 0],
)
def test_a_users_code_is_found_wherever_it_lies(code):
    boxed = np.empty(1, dtype=object)
    boxed[0] = {"deep": [functools.partial(max, code)]}
    assert portable_bytes(boxed) == np.inf


@pytest.mark.usefixtures("eager")
def test_large_data_stay_here(sent):
    third = np.broadcast_to(0.0, 40_000_000)  # 0.32 GB, once it is copied.
    assert jobs.run(functools.partial(max, key=len), [[third]] * 2, None)[0] is third
    assert sent == [2]
    jobs.run(len, [third, third[:]], None)
    assert sent == [2]


def test_only_long_work_is_sent_and_foreseen_work_at_once(sent, monkeypatch):
    jobs.run(abs, range(100), None)
    assert not sent
    monkeypatch.setattr(jobs, "WORTH_STARTING", 0.3)
    jobs.run(time.sleep, [0.05] + [0] * 19, None)
    assert jobs.run(abs, [-1, -2], None, seconds=10) == [1, 2]
    assert sent == [19, 2]


@pytest.mark.usefixtures("eager")
def test_the_default_stays_in_one_process_when_told(sent):
    jobs.run(functools.partial(jobs.run, abs, n_jobs=None), [range(3)] * 2, 1)
    for config in ({"n_jobs": 1}, {"backend": "sequential"}):
        with joblib.parallel_config(**config):
            jobs.run(abs, range(3), None)
    assert not sent


def test_omp_num_threads_caps_the_default(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.default_workers() == 1


@pytest.mark.long
@pytest.mark.usefixtures("eager")
def test_other_processes_change_no_bit(panel):
    two = mixture(panel).fit(MIXTURE_TRUTH)
    for call in [
        *calls(panel, sm.families.Binomial()),
        lambda **k: two.bootstrap(3, **k).params,
    ]:
        jobs._history.last_used = -np.inf
        assert call().equals(call(n_jobs=1))
        assert jobs._history.last_used > 0


@pytest.mark.long
@pytest.mark.usefixtures("eager")
def test_warnings_and_errors_arise_in_the_caller():
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        assert jobs.run(np.log, [0.0, 1.0], None) == [-np.inf, 0]
    with silenced(), warnings.catch_warnings():
        warnings.simplefilter("error")
        jobs.run(np.log, [0.0, 1.0], None)
    with pytest.raises(ValueError, match="'a'"):
        jobs.run(int, ["1", "a"], None)
    # What cannot be pickled runs here.
    assert jobs.run(bool, [threading.Lock(), 0], None) == [True, False]


SCRIPT = """
import operator, os, sys, warnings
{first}
import statsmodels.api as sm
import statsmodels_choice as smc
from statsmodels_choice._estimation import jobs

print("started")
jobs.default_workers = lambda: 2

class Own(smc.Rule):
    def utilities(self, params, block):
        return sum(b * x for b, x in zip(params, block.levels))

pids = jobs.run(operator.methodcaller("__call__"), [os.getpid] * 2, None, seconds=10)
print(os.getpid() in pids)
data = sm.datasets.modechoice.load_pandas().data
data["person"] = data.individual // 8
method = Own.utilities
model = smc.HierarchicalBayesLogit.from_formula(
    "choice ~ gc", data, groups="individual", panel="person", rule=Own()
)
warnings.simplefilter("ignore")
shared, alone = (model.fit(30, burn=10, n_jobs=n).params for n in (2, None))
print(shared.equals(alone) and Own.utilities is method)
"""


@pytest.mark.long
@pytest.mark.parametrize("has_processes", [True, False])
def test_a_script_without_a_guard(tmp_path, has_processes):
    first = "" if has_processes else "sys.modules['_multiprocessing'] = None"
    (tmp_path / "script.py").write_text(SCRIPT.format(first=first))
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.stdout.split() == ["started", str(not has_processes), "True"]
    assert not (has_processes and done.stderr)
