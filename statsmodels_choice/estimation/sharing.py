"""Jobs that the caller starts on at once, and that other processes join if they last.

The caller never waits for a process to start, and does itself whatever one of them
could not do. So short work loses nothing, and errors arise where they would alone.
"""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Generic

from joblib.externals import loky

from . import parcels
from .progress import Bar
from .threads import SHARING, Item, T

# Seconds: of work that repays starting processes, and sending data to running ones;
# of one batch; between looks at the work; and for which an idle process is kept.
WORTH_STARTING, WORTH_SENDING, _BATCH, _LOOK, _IDLE = 2.0, 0.1, 0.3, 0.02, 120
_ROOM = 1e9  # Bytes for all the copies of the data.
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
_held: dict[int, parcels.Work[Any, Any]] = {}


def _hold(key: int, parcel: bytes | None) -> None:
    if parcel is None:
        _held.pop(key, None)
    else:
        _held[key] = pickle.loads(parcel)


def _do(key: int, parcel: bytes) -> bytes:
    return parcels.pack_reply(_held[key](pickle.loads(parcel)))


class _Crew:
    """The processes, kept between calls. loky starts them without running __main__."""

    def __init__(self) -> None:
        self._members: dict[int, loky.ProcessPoolExecutor] = {}
        self._lock = threading.Lock()
        self.last_used, self.worked_alone = -float("inf"), 0.0

    @property
    def is_running(self) -> bool:
        return time.monotonic() - self.last_used < _IDLE

    def member(self, i: int) -> loky.ProcessPoolExecutor:
        with self._lock:
            if i not in self._members:
                # Ctrl-C reaches every process of a terminal; the caller answers it.
                self._members[i] = loky.ProcessPoolExecutor(
                    1,
                    timeout=_IDLE,
                    initializer=signal.signal,
                    initargs=(signal.SIGINT, signal.SIG_IGN),
                    env=_ONE_THREAD,
                )
            self.last_used, self.worked_alone = time.monotonic(), 0.0
            return self._members[i]

    def dismiss(self) -> None:
        with self._lock:
            members, self._members, self.last_used = self._members, {}, -float("inf")
        for member in members.values():
            member.shutdown(kill_workers=True)


_crews: dict[int, _Crew] = {}  # By process, since a fork cannot use its parent's.


class Shared(Generic[Item, T]):
    """One list of jobs, for the caller and up to ``workers - 1`` other processes."""

    def __init__(
        self, function: Callable[[Item], T], items: Sequence[Item], workers: int
    ) -> None:
        self._function, self._work = function, parcels.Work(function)
        self._items, self._workers = items, min(workers, len(items))
        self._todo, self._lock = deque(range(len(items))), threading.Lock()
        self._replies: SimpleQueue[tuple[list[int], parcels.Done | None]] = (
            SimpleQueue()
        )
        self._own: dict[str, type] = {}
        self._crew = _crews.setdefault(os.getpid(), _Crew())
        self._begun, self._n_done, self._n_away = time.monotonic(), 0, 0
        self._ended = threading.Event()

    def run(self, shown: Bar) -> list[T]:
        """Return the results in order."""
        found: dict[int, T] = {}
        mine = self._take(1)
        try:
            with suppress(RuntimeError):  # Some platforms have no threads.
                threading.Thread(target=self._recruit, daemon=True).start()
            while len(found) < len(self._items):
                if mine:
                    results = [self._function(self._items[mine[0]])]
                    self._n_done += 1
                else:
                    mine, done = self._replies.get()
                    if done is None:
                        self._todo.extendleft(reversed(mine))
                        mine = []
                    results = [] if done is None else done.delivered()
                found.update(zip(mine, results, strict=True))
                shown.update(len(mine))
                mine = self._take(1) if self._replies.empty() else []
        finally:
            with self._lock:
                self._ended.set()
                SHARING.clear()
            if self._n_away:
                self._crew.dismiss()
            if not self._crew.is_running:
                self._crew.worked_alone += time.monotonic() - self._begun
        return [found[i] for i in range(len(found))]

    def _take(self, n: int, away: bool = False) -> list[int]:
        with self._lock:
            n = 0 if self._ended.is_set() else min(n, len(self._todo))
            if away and n:
                self._n_away += 1
                SHARING.set()
            return [self._todo.popleft() for _ in range(n)]

    @property
    def _pace(self) -> float:
        """The seconds that a job takes the caller, at the least."""
        return (time.monotonic() - self._begun + 1e-6) / (self._n_done + 1)

    def _pays(self) -> bool:
        rest = self._pace * len(self._todo)
        # Many short lists, as in the nodes of a tree, add up to a long one.
        enough = self._crew.worked_alone + rest > WORTH_STARTING
        return rest > WORTH_SENDING and (self._crew.is_running or enough)

    def _recruit(self) -> None:
        while not self._pays():
            if self._ended.wait(_LOOK):
                return
        for _ in range(3):
            try:
                parcel = parcels.pack(self._work, self._own, _ROOM / self._workers)
            except RuntimeError:  # The running job filled a cache meanwhile.
                continue
            except Exception:
                return
            for i in range(self._workers - 1):
                feed = threading.Thread(
                    target=self._feed, args=(i, parcel), daemon=True
                )
                with suppress(RuntimeError):
                    feed.start()
            return

    def _feed(self, i: int, parcel: bytes) -> None:
        """Keep one process supplied, until the work ends or that process fails."""
        key = id(self)
        try:
            member = self._crew.member(i)
            try:
                member.submit(_hold, key, parcel).result()
                while self._send(member, key):
                    self._crew.last_used = time.monotonic()
            finally:
                member.submit(_hold, key, None)
        except loky.BrokenProcessPool:
            self._crew.dismiss()
        except Exception:
            return  # The caller does these jobs, and meets any error that is theirs.

    def _send(self, member: loky.ProcessPoolExecutor, key: int) -> bool:
        n = min(_BATCH / self._pace, len(self._todo) / (2 * self._workers))
        if not (batch := self._take(max(int(n), 1), away=True)):
            return False
        done = None
        try:
            parcel = parcels.pack([self._items[i] for i in batch], self._own)
            reply = member.submit(_do, key, parcel).result()
            done = parcels.unpack_reply(reply, self._own)
        finally:
            with self._lock:
                self._n_away -= 1
                if not (self._n_away or self._ended.is_set()):
                    SHARING.clear()
            self._replies.put((batch, done))
        return True
