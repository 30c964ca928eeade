"""Threads for the work on blocks."""

import functools
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from queue import SimpleQueue
from typing import TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
T = TypeVar("T")

# Threads pay when an item outlasts a hand-over of the interpreter, and the rest of
# the work outlasts starting them. Both are in seconds.
_SLOW_ITEM, _SLOW_REST = 2e-4, 1e-2
_MOST_BY_DEFAULT = 8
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


_controller = functools.cache(ThreadpoolController)
_BLAS = threading.Lock()


@contextmanager
def single_blas() -> Iterator[None]:
    """Hold BLAS to one thread: more would compete with ours, and change the rounding.

    The limit is the whole process's, so only the first caller sets and lifts it.
    """
    if not _BLAS.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _BLAS.release()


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
    # ThreadPoolExecutor can deadlock if Ctrl-C arrives while it takes work.
    todo, stopped = iter(range(len(items))), False
    done: SimpleQueue[tuple[int, T] | BaseException] = SimpleQueue()

    def work() -> None:
        while not stopped and (i := next(todo, None)) is not None:
            try:
                done.put((i, function(items[i])))
            except BaseException as error:
                done.put(error)

    n_threads = min(workers, len(items))
    pool = [threading.Thread(target=work, daemon=True) for _ in range(n_threads)]
    early: dict[int, T] = {}
    try:
        for thread in pool:
            thread.start()
        for i in range(len(items)):
            while i not in early:
                if isinstance(outcome := done.get(), BaseException):
                    raise outcome
                early[outcome[0]] = outcome[1]
            yield early.pop(i)
    finally:
        stopped = True
        for thread in filter(threading.Thread.is_alive, pool):
            thread.join()


def apply(
    function: Callable[[Item], T], items: Sequence[Item], workers: int | None
) -> Iterator[T]:
    """Yield the function of every item, in order.

    Without `workers`, the time of the first item decides whether to use threads.
    """
    _keep_scratch_memory()

    def quietly(item: Item) -> T:
        # Trial points may overflow; callers check their results instead.
        with np.errstate(all="ignore"):
            return function(item)

    if len(items) < 2:
        yield from map(quietly, items)
        return
    with single_blas():
        if IN_JOB.get():
            workers = 1
        elif workers is None:
            begun = time.perf_counter()
            first, items = quietly(items[0]), items[1:]
            spent = time.perf_counter() - begun
            slow = spent > _SLOW_ITEM and spent * len(items) > _SLOW_REST
            workers = default_workers() if slow and len(items) > 1 else 1
            yield first
        if workers == 1:
            yield from map(quietly, items)
        else:
            yield from _threaded(quietly, items, workers)
