"""Independent jobs, such as starts, replicates and chains, through joblib."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib
from tqdm.auto import tqdm

from .sample import n_workers

T = TypeVar("T")


def bar(label: str, total: int, progress: bool) -> Any:
    """Return a progress bar, which is silent unless it is wanted."""
    return tqdm(desc=label, total=total, disable=not progress)


def run(
    function: Callable[[Any], T],
    items: Sequence[Any],
    n_jobs: int | None,
    label: str = "",
    progress: bool = False,
) -> list[T]:
    """Apply a function to every item, and return the results in order."""
    pool = joblib.Parallel(
        min(n_workers(n_jobs), max(len(items), 1)), return_as="generator"
    )
    found = pool(joblib.delayed(function)(item) for item in items)
    return list(tqdm(found, label, len(items), disable=not progress))
