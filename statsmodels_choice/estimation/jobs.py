"""Independent jobs, such as starts, replicates and chains, through joblib."""

from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext

import joblib
from tqdm.auto import tqdm

from .threads import IN_JOB, Item, T, n_workers, single_blas


def bar(label: str, total: int, progress: bool) -> tqdm:
    """Return a progress bar, which is silent unless it is wanted."""
    return tqdm(desc=label, total=total, disable=not progress)


def _batch(function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    token = IN_JOB.set(True)
    try:
        with single_blas():
            return [function(item) for item in items]
    finally:
        IN_JOB.reset(token)


def run_on(
    shown: tqdm,
    function: Callable[[Item], T],
    items: Sequence[Item],
    n_jobs: int | None,
) -> list[T]:
    """Apply a function to every item, in order, and count them on the bar `shown`.

    Without `n_jobs`, the number is that of ``joblib.parallel_config``, or else one.
    """
    wanted, out = n_workers(n_jobs), []
    workers = 1 if len(items) < 2 or IN_JOB.get() else joblib.effective_n_jobs(wanted)
    if workers == 1:
        with single_blas():
            for item in items:
                out.append(function(item))
                shown.update()
        return out
    # The function holds the data, and travels once with each batch.
    size = -(-len(items) // (workers * (4 if shown.disable else 16)))
    batches = (items[at : at + size] for at in range(0, len(items), size))
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    form = "generator" if streams else "list"
    pool = joblib.Parallel(wanted, batch_size=1, return_as=form)
    if not streams:  # The multiprocessing backend, whose pickler refuses closures too.
        function = joblib.wrap_non_picklable_objects(function)
    results = pool(joblib.delayed(_batch)(function, b) for b in batches)
    with closing(results) if streams else nullcontext():
        for found in results:
            out += found
            shown.update(len(found))
    return out


def run(
    function: Callable[[Item], T],
    items: Sequence[Item],
    n_jobs: int | None,
    label: str = "",
    progress: bool = False,
) -> list[T]:
    """Do `run_on` with a bar of its own."""
    with bar(label, len(items), progress) as shown:
        return run_on(shown, function, items, n_jobs)
