"""Independent jobs, such as starts, replicates and chains."""

import sys
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from contextvars import ContextVar

import joblib

from .parcels import Work
from .progress import Bar, is_outermost
from .sharing import Shared
from .threads import IN_JOB, Item, T, default_workers, n_workers, single_blas

_NESTED = ContextVar("nested", default=False)


def _may_share() -> bool:
    """Tell whether nobody else has decided how to use the cores."""
    backend, n_jobs = joblib.parallel.get_active_backend()
    configured = n_jobs is not None or type(backend).__name__ != "LokyBackend"
    # A frozen program would start itself again, in place of Python.
    frozen = getattr(sys, "frozen", False)
    return is_outermost() and not (configured or frozen or _NESTED.get())


def _through_joblib(
    shown: Bar, function: Callable[[Item], T], items: Sequence[Item], n: int | None
) -> list[T]:
    # The function holds the data, and travels once with each batch.
    parts = joblib.effective_n_jobs(n) * (16 if shown.is_shown else 4)
    size, out = -(-len(items) // parts), []
    batches = (items[at : at + size] for at in range(0, len(items), size))
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    pool = joblib.Parallel(
        n, batch_size=1, return_as="generator" if streams else "list"
    )
    if not streams:  # The multiprocessing backend, whose pickler refuses closures too.
        function = joblib.wrap_non_picklable_objects(function)
    work = Work(function)
    results = pool(joblib.delayed(work)(batch) for batch in batches)
    with closing(results) if streams else nullcontext():
        for done in results:
            out += done.delivered()
            shown.update(len(done.results))
    return out


def run_on(
    shown: Bar,
    function: Callable[[Item], T],
    items: Sequence[Item],
    n_jobs: int | None,
) -> list[T]:
    """Apply a function to every item, in order, and count them on the bar `shown`.

    Without `n_jobs` or a ``joblib.parallel_config``, other processes join in once the
    work proves long enough.
    """
    wanted, out = n_workers(n_jobs), []
    several = len(items) > 1 and not IN_JOB.get()
    if several and joblib.effective_n_jobs(wanted) > 1:
        return _through_joblib(shown, function, items, wanted)
    workers = default_workers() if several and wanted is None and _may_share() else 1
    token = _NESTED.set(_NESTED.get() or several or wanted == 1)
    try:
        with single_blas():
            if workers > 1:
                return Shared(function, items, workers).run(shown)
            for item in items:
                out.append(function(item))
                shown.update()
        return out
    finally:
        _NESTED.reset(token)


def run(
    function: Callable[[Item], T],
    items: Sequence[Item],
    n_jobs: int | None,
    label: str = "",
    progress: bool | None = None,
) -> list[T]:
    """Do `run_on` with a bar of its own; without a `label`, it shows none."""
    with Bar(label, len(items), progress if label else False) as shown:
        return run_on(shown, function, items, n_jobs)
