"""Wait for a local Dask cluster, but not for one that can no longer answer.

Dask waits without end for a worker, and nothing restarts one that ran in this process.
"""

import asyncio
import concurrent.futures
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from distributed import Client, LocalCluster
    from tornado.platform.asyncio import BaseAsyncIOLoop

# Seconds without progress: with no worker left in this process, and otherwise.
PATIENCE = 10.0, 60.0
_POLL = 0.25


def watched_scheduler() -> Callable[..., object] | None:
    """Return a scheduler for ``dask.compute``, if a LocalCluster is the active one."""
    from dask.base import get_scheduler

    if (distributed := sys.modules.get("distributed")) is None:
        return None
    client = getattr(get_scheduler(), "__self__", None)
    cluster = getattr(client, "cluster", None)
    if client is None or not isinstance(cluster, distributed.LocalCluster):
        return None
    return partial(_get, client, cast("LocalCluster", cluster))


def _may_be_working(cluster: "LocalCluster") -> bool:
    if cluster.processes:
        workers = list(cluster.scheduler.workers.values())
        return bool(cluster.scheduler.running) or any(w.executing for w in workers)
    return any(
        worker.state.executing and worker.address in cluster.scheduler.workers
        for worker in list(cluster.workers.values())
    )


def _get(
    client: "Client",
    cluster: "LocalCluster",
    graph: object,
    keys: object,
    **options: object,
) -> object:
    from distributed import futures_of

    futures = client.get(graph, keys, sync=False, **options)
    loop = cast("BaseAsyncIOLoop", client.loop).asyncio_loop
    answer = asyncio.run_coroutine_threadsafe(
        client.gather(futures, asynchronous=True), loop
    )
    scheduler, steps, waited = cluster.scheduler, -1, 0.0
    try:
        while not concurrent.futures.wait([answer], _POLL).done:
            moved = steps != scheduler.transition_counter or _may_be_working(cluster)
            steps, waited = scheduler.transition_counter, 0 if moved else waited + _POLL
            if waited >= PATIENCE[bool(cluster.processes or scheduler.workers)]:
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
