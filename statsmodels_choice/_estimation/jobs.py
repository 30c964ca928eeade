"""Independent jobs, such as starts, replicates and chains.

`run` begins the jobs in this process and times them. Unless the caller has said how
many to run at once, it sends the rest to joblib's workers if that will save time and
the work is *portable*.

A new process imports each module afresh, so it does not see a setting that the script
has changed. What a user's code reads cannot be known, so none of it is portable.
"""

from __future__ import annotations

import gc
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Generic

import joblib
import numpy as np

from .._data.factors import Factor
from .._utils.messages import Pending
from .._utils.progress import Bar, is_outermost
from .._utils.threads import (
    IN_JOB,
    Item,
    T,
    default_workers,
    in_job,
    n_workers,
    single_blas,
)

_LIBRARIES = {
    __name__.partition(".")[0],
    *("numpy", "scipy", "pandas", "patsy", "statsmodels"),
    *("pyarrow", "dateutil", "pytz"),  # pandas keeps text and time zones in these.
}
_SCALARS = {type(None), bool, int, float, str, bytes}

# The times and sizes are tuning choices; benchmarks/jobs.py times such work.
# Seconds of work that repay starting worker processes, and calling running ones.
WORTH_STARTING = 2.0
WORTH_SENDING = 0.2
MAX_COPIED_BYTES = 1e9  # For the copies in all workers together.
_BYTES_PER_SECOND = 5e8  # Of sending data to a worker.
_IDLE_SECONDS = 300  # After which joblib ends its workers.
# Batches for each worker: enough to even out their loads, and to move a bar.
_BATCHES = 4
_BATCHES_WITH_BAR = 16
_NESTED = ContextVar("nested", default=False)


def _is_library(module: str) -> bool:
    """Tell whether a module is ours, a known dependency's or Python's own."""
    package = module.partition(".")[0]
    if package not in sys.stdlib_module_names:
        return package in _LIBRARIES
    # A file beside the script can take the name of a standard module.
    path = getattr(sys.modules.get(package), "__file__", None)
    return path is None or path.startswith((sys.base_prefix, sys.base_exec_prefix))


def _modules(obj: object) -> list[str]:
    """Name the modules whose code an object runs."""
    if isinstance(obj, ModuleType):
        return [obj.__name__]
    if isinstance(obj, FunctionType):  # functools.wraps overwrites __module__.
        return [obj.__globals__.get("__name__", "__main__")]
    if isinstance(obj, Factor):  # Once loaded, it holds its functions by name only.
        return obj.modules
    return [str((obj if isinstance(obj, type) else type(obj)).__module__)]


def _contents(obj: object) -> Iterable[object]:
    """List what would be sent along with an object."""
    if isinstance(obj, ModuleType | type):
        return []
    if isinstance(obj, FunctionType):
        return [obj.__closure__, obj.__defaults__, obj.__kwdefaults__]
    if isinstance(obj, np.ndarray):
        return obj.flat if obj.dtype == object else []
    return gc.get_referents(obj)


def portable_bytes(work: object) -> float:
    """Return the bytes of the arrays in `work`; infinity if it holds a user's code."""
    size = 0
    seen = {id(work): work}
    waiting = [work]
    while waiting:
        obj = waiting.pop()
        modules = _modules(obj)
        if not all(map(_is_library, modules)):
            return np.inf
        if isinstance(obj, np.ndarray) or modules == ["pyarrow.lib"]:
            size += 0 if isinstance(obj, type) else getattr(obj, "nbytes", 0)
        for part in _contents(obj):
            if type(part) not in _SCALARS and id(part) not in seen:
                seen[id(part)] = part
                waiting.append(part)
    return size


class _Work(Generic[Item, T]):
    """A function of one item, with the caller's treatment of floating-point errors."""

    def __init__(self, function: Callable[[Item], T]) -> None:
        self._function = function
        self._errors = np.geterr()
        self._caller = os.getpid()

    def __call__(self, items: Sequence[Item]) -> tuple[list[T], Pending]:
        """Do some jobs on one core; return their results and their warnings."""
        main = threading.current_thread() is threading.main_thread()
        if os.getpid() == self._caller or not main:  # Threads share warning filters.
            return self._results(items), Pending()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = self._results(items)
        return results, Pending((str(w.message), w.category) for w in caught)

    def _results(self, items: Sequence[Item]) -> list[T]:
        with in_job(), single_blas(), np.errstate(**self._errors):
            return [self._function(item) for item in items]


@dataclass
class _History:
    """When the workers were last used, and the seconds of jobs done here since."""

    last_used: float = -np.inf
    worked_alone: float = 0.0

    def repays(self, seconds: float) -> bool:
        """Tell whether this much work is worth sending to the workers."""
        running = time.monotonic() - self.last_used < _IDLE_SECONDS
        # Many short lists, as in the nodes of a tree, add up to a long one.
        enough = self.worked_alone + seconds > WORTH_STARTING
        return seconds > WORTH_SENDING and (running or enough)


_history = _History()


def _may_start_workers() -> bool:
    """Tell whether nobody else has decided how to use the cores."""
    backend, n_jobs = joblib.parallel.get_active_backend()
    configured = n_jobs is not None or type(backend).__name__ != "LokyBackend"
    # A frozen program would start itself again, in place of Python.
    frozen = getattr(sys, "frozen", False)
    return is_outermost() and not (configured or frozen or _NESTED.get())


def _through_joblib(
    bar: Bar, function: Callable[[Item], T], items: Sequence[Item], n_jobs: int | None
) -> Iterator[T]:
    """Yield the function of every item, in order, from joblib's workers."""
    # The function holds the data, and travels once with each batch.
    per_worker = _BATCHES_WITH_BAR if bar.is_shown else _BATCHES
    size = -(-len(items) // (joblib.effective_n_jobs(n_jobs) * per_worker))
    batches = (items[first : first + size] for first in range(0, len(items), size))
    can_stream = joblib.parallel.get_active_backend()[0].supports_return_generator
    pool = joblib.Parallel(
        n_jobs,
        batch_size=1,
        return_as="generator" if can_stream else "list",
        max_nbytes=None,  # Memory maps are read-only, and chains write to their arrays.
    )
    if (
        not can_stream
    ):  # The multiprocessing backend, whose pickler refuses closures too.
        function = joblib.wrap_non_picklable_objects(function)
    work = _Work(function)
    replies = pool(joblib.delayed(work)(batch) for batch in batches)
    with closing(replies) if can_stream else nullcontext():
        for results, caught in replies:
            caught.release()
            bar.update(len(results))
            yield from results


def _send_if_worthwhile(
    bar: Bar, function: Callable[[Item], T], items: Sequence[Item], seconds: float
) -> list[T]:
    """Return the results of the first items: as many as other processes could do.

    That is none if the work is not portable, or if its `seconds` do not repay a copy.
    """
    workers = min(default_workers(), len(items))
    copied = workers * portable_bytes((function, items))
    sending = copied * _BATCHES / _BYTES_PER_SECOND
    out: list[T] = []
    if copied > MAX_COPIED_BYTES or sending > seconds / 2:
        return out
    # The caller does what the workers could not, and meets any error that is the job's.
    with suppress(Exception):
        for result in _through_joblib(bar, function, items, workers):
            out.append(result)
        _history.last_used = time.monotonic()
    _history.worked_alone = 0.0
    return out


def run_on(
    bar: Bar,
    function: Callable[[Item], T],
    items: Sequence[Item],
    n_jobs: int | None,
    seconds: float = 0.0,
) -> list[T]:
    """Apply a function to every item, in order, and count them on `bar`.

    Without `n_jobs` or a ``joblib.parallel_config``, the jobs begin here, and the rest
    go to other processes once they prove long enough, unless they hold a user's code.
    A caller that foresees the `seconds` of the work spares the wait for the first job.
    """
    wanted = n_workers(n_jobs)
    several = len(items) > 1 and not IN_JOB.get()
    if several and joblib.effective_n_jobs(wanted) > 1:
        return list(_through_joblib(bar, function, items, wanted))
    may_send = (
        several and wanted is None and default_workers() > 1 and _may_start_workers()
    )
    token = _NESTED.set(_NESTED.get() or several or wanted == 1)
    out: list[T] = []
    begun = time.monotonic()
    try:
        with single_blas():
            while len(out) < len(items):
                done = len(out)
                left = len(items) - done
                if done:
                    seconds = (time.monotonic() - begun) * left / done
                if may_send and left > 1 and _history.repays(seconds):
                    may_send = False
                    out += _send_if_worthwhile(bar, function, items[done:], seconds)
                else:
                    out.append(function(items[done]))
                    bar.update()
        if may_send:
            _history.worked_alone += time.monotonic() - begun
        return out
    finally:
        _NESTED.reset(token)


def run(
    function: Callable[[Item], T],
    items: Sequence[Item],
    n_jobs: int | None,
    label: str = "",
    progress: bool | None = None,
    seconds: float = 0.0,
) -> list[T]:
    """Do `run_on` with a bar of its own; without a `label`, it shows none."""
    with Bar(label, len(items), progress if label else False) as bar:
        return run_on(bar, function, items, n_jobs, seconds)
