"""Threads for the work on blocks."""

from __future__ import annotations

import functools
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from queue import SimpleQueue
from typing import TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
T = TypeVar("T")

# Threads pay when an item outlasts a hand-over of the interpreter, and the rest of
# the work outlasts starting them. These are tuning choices.
_LEAST_ITEM_SECONDS = 2e-4
_LEAST_REMAINING_SECONDS = 1e-2
_MOST_BY_DEFAULT = 8

_controller = functools.cache(ThreadpoolController)
_BLAS_LOCK = threading.Lock()
IN_JOB = ContextVar("in_job", default=False)
"""True where other jobs already keep the cores busy."""


@contextmanager
def in_job() -> Iterator[None]:
    """Start no threads or jobs within, since other jobs fill the cores."""
    token = IN_JOB.set(True)
    try:
        yield
    finally:
        IN_JOB.reset(token)


def n_workers(n_jobs: int | None) -> int | None:
    """Read ``n_jobs`` as joblib does; None leaves the choice open."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a positive integer, or -1 for all cores, not {n_jobs!r}."
        )
    return int(n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1))


def default_workers() -> int:
    """Return how many cores to use when nobody says."""
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return min(joblib.cpu_count(), int(cap) if cap.isdigit() else _MOST_BY_DEFAULT) or 1


@contextmanager
def single_blas() -> Iterator[None]:
    """Hold BLAS to one thread: more would compete with ours, and change the rounding.

    The limit is the whole process's, so only the first caller sets and lifts it.
    """
    if not _BLAS_LOCK.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS_LOCK.release()


@functools.cache
def _keep_scratch_memory() -> None:
    """Spare the kernels a page fault for every page of every temporary.

    glibc hands freed memory back to the system until it has seen one large block
    freed. This block is never touched, so it costs nothing, here or elsewhere.
    """
    np.empty(2**21)


def _threaded(
    function: Callable[[Item], T], items: Sequence[Item], workers: int
) -> Iterator[T]:
    """Yield the function of every item, in order, from a pool of threads."""
    # ThreadPoolExecutor can deadlock if Ctrl-C arrives while it takes work.
    todo = iter(range(len(items)))
    done: SimpleQueue[tuple[int, T] | BaseException] = SimpleQueue()
    stopped = False

    def work() -> None:
        while not stopped and (i := next(todo, None)) is not None:
            try:
                with np.errstate(all="ignore"):
                    done.put((i, function(items[i])))
            except BaseException as error:
                done.put(error)

    n_threads = min(workers, len(items))
    pool = [threading.Thread(target=work, daemon=True) for _ in range(n_threads)]
    arrived: dict[int, T] = {}
    try:
        for thread in pool:
            thread.start()
        for i in range(len(items)):
            while i not in arrived:
                outcome = done.get()
                if isinstance(outcome, BaseException):
                    raise outcome
                arrived[outcome[0]] = outcome[1]
            yield arrived.pop(i)
    finally:
        stopped = True
        for thread in filter(threading.Thread.is_alive, pool):
            thread.join()


def _workers_that_pay(item_seconds: float, n_left: int) -> int:
    """Choose the number of threads for `n_left` items that each take so long."""
    pays = (
        n_left > 1
        and item_seconds > _LEAST_ITEM_SECONDS
        and item_seconds * n_left > _LEAST_REMAINING_SECONDS
    )
    return default_workers() if pays else 1


def apply(
    function: Callable[[Item], T], items: Sequence[Item], workers: int | None
) -> Iterator[T]:
    """Yield the function of every item, in order.

    Without `workers`, the time of the first item decides whether to use threads.
    NumPy's warnings are off: trial points may overflow, and callers check the results.
    """
    _keep_scratch_memory()
    several = len(items) > 1
    with single_blas() if several else nullcontext():
        if not several or IN_JOB.get():
            workers = 1
        elif workers is None:
            begun = time.perf_counter()
            with np.errstate(all="ignore"):
                result = function(items[0])
            items = items[1:]
            workers = _workers_that_pay(time.perf_counter() - begun, len(items))
            yield result
        if workers != 1:
            yield from _threaded(function, items, workers)
            return
        for item in items:
            with np.errstate(all="ignore"):
                result = function(item)
            yield result
