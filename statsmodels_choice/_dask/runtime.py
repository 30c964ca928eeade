"""Keep Dask's workers fast, and stop waiting for ones that are gone.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_`` set, so that spilled data leave
the process at once. glibc then maps fresh pages for every temporary array. Our tasks
reuse their scratch memory instead, and put what they keep on pages of its own.

Dask waits without end for a worker, and nothing restarts one that ran in this process.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import ctypes
import functools
import mmap
import os
import pickle
import platform
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

if TYPE_CHECKING:
    from distributed import Client, LocalCluster
    from tornado.platform.asyncio import BaseAsyncIOLoop

T = TypeVar("T")

# The options of mallopt, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# An array above the mmap threshold gets fresh pages. These are glibc's default for it,
# and the most that it accepts on 64 bits.
_USUAL_MMAP_BYTES = 2**17
_SCRATCH_MMAP_BYTES = 2**25
_LONG_TASK_SECONDS = 0.05  # After a longer task, freed memory goes back to the system.
_ALIGNMENT = 64  # Bytes: a cache line.

# Seconds without progress after which a wait ends: with no worker left in this
# process, and otherwise. They are tuning choices.
PATIENCE = 10.0, 60.0
_POLL_SECONDS = 0.25


class _Allocator:
    """The allocator of glibc, in a process that started with a trim threshold."""

    def __init__(self, trim: int) -> None:
        self._libc = ctypes.CDLL(None)
        self._trim = trim
        self._lock = threading.Lock()
        self._users = 0

    def _add_users(self, change: int) -> None:
        """Count the tasks in `reusing`; with any, both thresholds are high."""
        with self._lock:
            self._users += change
            mmap_bytes = _SCRATCH_MMAP_BYTES if self._users else _USUAL_MMAP_BYTES
            trim_bytes = 2 * _SCRATCH_MMAP_BYTES if self._users else self._trim
            self._libc.mallopt(_M_MMAP_THRESHOLD, mmap_bytes)
            self._libc.mallopt(_M_TRIM_THRESHOLD, trim_bytes)

    @contextlib.contextmanager
    def reusing(self) -> Iterator[None]:
        """Keep freed memory for the time being."""
        begun = time.perf_counter()
        self._add_users(1)
        try:
            yield
        finally:
            self._add_users(-1)
            if time.perf_counter() - begun > _LONG_TASK_SECONDS:
                self._libc.malloc_trim(0)
                # A thread's heap shrinks only when a large piece of it is freed.
                np.empty(_USUAL_MMAP_BYTES - 1_000, np.uint8)


@functools.cache
def _allocator() -> _Allocator | None:
    """Return the allocator, if Dask's setting is in force and we can change it."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    # Dask also sets it in the client, too late to have any effect there.
    started_with = False
    with contextlib.suppress(OSError), open("/proc/self/environ", "rb") as file:
        started_with = f"MALLOC_TRIM_THRESHOLD_={trim}\0".encode() in file.read()
    ours = started_with and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    usable = trim.isdigit() and int(trim) < 2**31 and platform.libc_ver()[0] == "glibc"
    return _Allocator(int(trim)) if ours and usable else None


def scratch() -> contextlib.AbstractContextManager[None]:
    """Let temporaries reuse memory within a task; afterwards Dask's setting holds."""
    allocator = _allocator()
    return contextlib.nullcontext() if allocator is None else allocator.reusing()


def on_own_pages(value: T) -> T:
    """Copy an object's arrays to memory that the system gets back when it is freed."""
    if _allocator() is None:
        return value
    buffers: list[pickle.PickleBuffer] = []
    try:
        shell = pickle.dumps(value, 5, buffer_callback=buffers.append)
    except (pickle.PicklingError, AttributeError):  # Only Dask's pickler can do it.
        return value
    arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
    starts = np.cumsum([0, *(-(-len(a) // _ALIGNMENT) * _ALIGNMENT for a in arrays)])
    pages = mmap.mmap(-1, int(starts[-1]) + 1, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(OSError, AttributeError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    memory = np.frombuffer(pages, np.uint8)
    copies = []
    for start, array in zip(starts, arrays, strict=False):
        copies.append(memory[start : start + len(array)])
        copies[-1][:] = array
    return cast(T, pickle.loads(shell, buffers=copies))


def watched_scheduler() -> Callable[..., object] | None:
    """Return a scheduler for ``dask.compute``, if a LocalCluster is the active one."""
    from dask.base import get_scheduler

    if (distributed := sys.modules.get("distributed")) is None:
        return None
    client = getattr(get_scheduler(), "__self__", None)
    cluster = getattr(client, "cluster", None)
    if client is None or not isinstance(cluster, distributed.LocalCluster):
        return None
    return partial(_get_with_patience, client, cast("LocalCluster", cluster))


def _may_be_working(cluster: LocalCluster) -> bool:
    """Tell whether some worker could be in the middle of a long task."""
    if cluster.processes:
        workers = list(cluster.scheduler.workers.values())
        return bool(cluster.scheduler.running) or any(w.executing for w in workers)
    return any(
        worker.state.executing and worker.address in cluster.scheduler.workers
        for worker in list(cluster.workers.values())
    )


def _get_with_patience(
    client: Client,
    cluster: LocalCluster,
    graph: object,
    keys: object,
    **options: object,
) -> object:
    """Do ``client.get``, but give up when the cluster is idle for too long."""
    from distributed import futures_of

    futures = client.get(graph, keys, sync=False, **options)
    loop = cast("BaseAsyncIOLoop", client.loop).asyncio_loop
    answer = asyncio.run_coroutine_threadsafe(
        client.gather(futures, asynchronous=True), loop
    )
    scheduler = cluster.scheduler
    steps = -1
    waited = 0.0
    try:
        while not concurrent.futures.wait([answer], _POLL_SECONDS).done:
            moved = steps != scheduler.transition_counter or _may_be_working(cluster)
            steps = scheduler.transition_counter
            waited = 0 if moved else waited + _POLL_SECONDS
            may_recover = bool(cluster.processes or scheduler.workers)
            if waited >= PATIENCE[may_recover]:
                raise RuntimeError(
                    f"The Dask cluster has done nothing for {waited:g} s: it has "
                    f"{len(scheduler.running)} running workers, and others were lost "
                    "or have paused for lack of memory. Add workers with "
                    "cluster.scale() or give them more memory, and try again. With "
                    "processes=True, Dask restarts a worker that dies."
                )
        return answer.result()
    finally:
        for future in futures_of(futures):  # This also ends a wait that was left.
            future.release()
