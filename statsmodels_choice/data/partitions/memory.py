"""Keep a worker's allocator from tripling the time of every task.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_`` set, so that spilled data leave
the process at once. glibc then maps fresh pages for every temporary array. Our tasks
reuse their scratch memory instead, and put what they keep on pages of its own.
"""

import contextlib
import ctypes
import functools
import mmap
import os
import pickle
import platform
import threading
import time
from collections.abc import Iterator
from typing import TypeVar, cast

import numpy as np

T = TypeVar("T")

_TRIM, _MMAP = -1, -3  # The options of mallopt.
_USUAL_MMAP, _SCRATCH = 2**17, 2**25
_LONG_TASK, _ALIGNMENT = 0.05, 64


class _Allocator:
    """glibc's, in a process whose trim threshold was set at its start."""

    def __init__(self, trim: int) -> None:
        self._libc, self._trim = ctypes.CDLL(None), trim
        self._lock, self._users = threading.Lock(), 0

    def _count(self, change: int) -> None:
        with self._lock:
            self._users += change
            self._libc.mallopt(_MMAP, _SCRATCH if self._users else _USUAL_MMAP)
            self._libc.mallopt(_TRIM, 2 * _SCRATCH if self._users else self._trim)

    @contextlib.contextmanager
    def reusing(self) -> Iterator[None]:
        """Keep freed memory for the time being."""
        begun = time.perf_counter()
        self._count(1)
        try:
            yield
        finally:
            self._count(-1)
            if time.perf_counter() - begun > _LONG_TASK:
                self._libc.malloc_trim(0)
                # A thread's heap shrinks only when a large piece of it is freed.
                np.empty(_USUAL_MMAP - 1_000, np.uint8)


@functools.cache
def _allocator() -> _Allocator | None:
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
    whole, copies = np.frombuffer(pages, np.uint8), []
    for start, array in zip(starts, arrays, strict=False):
        copies.append(whole[start : start + len(array)])
        copies[-1][:] = array
    return cast(T, pickle.loads(shell, buffers=copies))
