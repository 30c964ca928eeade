"""By default long jobs are shared among processes, and nothing else changes."""

import _thread
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pytest

from statsmodels_choice._messages import silenced
from statsmodels_choice.estimation import jobs, parcels, sharing, threads


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(jobs, "default_workers", lambda: 2)
    monkeypatch.setattr(sharing, "WORTH_STARTING", 0.0)
    monkeypatch.setattr(sharing, "WORTH_SENDING", 0.0)


def both_at_work(flag, elsewhere):
    """Make a job in which the caller waits until another process has taken one."""
    home = os.getpid()

    def job(i):
        if os.getpid() != home:
            flag.touch()
            return elsewhere(i)
        limit = time.monotonic() + 100
        while not flag.exists() and time.monotonic() < limit:
            time.sleep(0.01)
        return i

    return job


@pytest.mark.long
@pytest.mark.usefixtures("two_cores")
def test_results_warnings_errors_and_interrupts(tmp_path):
    def warns(i):
        warnings.warn("from afar", RuntimeWarning, stacklevel=1)
        return -i if threads.IN_JOB.get() else None

    with pytest.warns(RuntimeWarning, match="from afar"):
        assert jobs.run(both_at_work(tmp_path / "a", warns), range(2), None) == [0, -1]
    with silenced():
        assert jobs.run(both_at_work(tmp_path / "b", warns), range(2), None) == [0, -1]
    # What fails elsewhere is done here.
    fails = both_at_work(tmp_path / "c", lambda i: i / 0)
    assert jobs.run(fails, range(4), None) == [0, 1, 2, 3]

    flag = tmp_path / "d"
    stuck = both_at_work(flag, lambda _: time.sleep(1000))
    threading.Thread(target=lambda: (stuck(0), _thread.interrupt_main())).start()
    with pytest.raises(KeyboardInterrupt):
        jobs.run(lambda i: (stuck(i), time.sleep(0.05)), range(10_000), None)
    assert not threads.SHARING.is_set()


def test_the_default_stays_in_one_process_when_told(monkeypatch):
    shared = []
    monkeypatch.setattr(sharing.Shared, "run", lambda *_: shared.append(1))
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    jobs.run(abs, range(3), None)
    monkeypatch.delenv("OMP_NUM_THREADS")
    jobs.run(lambda _: jobs.run(abs, range(3), None), range(2), 1)
    for config in ({"n_jobs": 1}, {"backend": "sequential"}):
        with joblib.parallel_config(**config):
            jobs.run(abs, range(3), None)
    assert not shared
    jobs.run(abs, range(3), None)
    assert shared


@pytest.mark.usefixtures("two_cores")
def test_what_cannot_be_pickled_runs_here():
    lock = threading.Lock()
    found = jobs.run(lambda i: (time.sleep(0.02), lock.locked(), i), range(4), None)
    assert found == [(None, False, i) for i in range(4)]


def test_arrays_keep_their_layout():
    whole = np.random.default_rng(0).normal(size=(4, 5, 6))
    for view in (
        whole[::-1, :, ::2],
        whole.swapaxes(0, 1),
        np.broadcast_to(2.0, (3, 2)),
    ):
        back = pickle.loads(parcels.pack(view, {}))
        assert back.strides == view.strides
        assert np.array_equal(back, view)


def test_large_data_and_the_users_modules_are_not_sent():
    with pytest.raises(pickle.PicklingError, match="too large"):
        parcels.pack([np.ones(100), np.ones(100)], {}, room=1000)
    with pytest.raises(pickle.PicklingError, match="may differ"):
        parcels.pack(both_at_work, {})


SCRIPT = """
import os, pathlib, time
import statsmodels.api as sm
import statsmodels_choice as smc
from statsmodels_choice.estimation import jobs, sharing

print("started")
jobs.default_workers = lambda: 2
sharing.WORTH_STARTING = sharing.WORTH_SENDING = 0
HOME, FLAG, WAIT = os.getpid(), pathlib.Path("flag"), False

class Own(smc.Rule):
    def utilities(self, params, block):
        if os.getpid() != HOME:
            FLAG.touch()
        while WAIT and not FLAG.exists():
            time.sleep(0.01)
        return sum(b * x for b, x in zip(params, block.levels))

data, method = sm.datasets.modechoice.load_pandas().data, Own.utilities
res = smc.ConditionalLogit.from_formula(
    "choice ~ gc + ttme", data, groups="individual", rule=Own()
).fit()
alone, WAIT = res.bootstrap(6, n_jobs=1).params, True
print(res.bootstrap(6).params.equals(alone))
rules = jobs.run(lambda rule: (time.sleep(0.1), rule)[1], [Own()] * 4, None)
print({type(rule) for rule in rules} == {Own} and Own.utilities is method)
"""


@pytest.mark.long
def test_a_script_without_a_guard_and_with_its_own_rule(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert (done.stdout.split(), done.stderr) == (["started", "True", "True"], "")
