"""The one place where work is spread over blocks."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import joblib
import numpy as np

from .._typing import Floats
from ..data.blocks import Block, Cohort

T = TypeVar("T")


@functools.cache
def _keep_scratch_memory() -> None:
    """Spare the kernels a page fault for every page of every temporary.

    glibc hands freed memory back to the system until it has seen one large block
    freed. This block is never touched, so it costs nothing, here or elsewhere.
    """
    np.empty(2**21)


def n_workers(n_jobs: int | None) -> int:
    """Read ``n_jobs`` as joblib does; None means one."""
    if n_jobs is None:
        return 1
    if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a positive integer, or -1 for all cores, not {n_jobs!r}."
        )
    return int(n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1))


@dataclass(frozen=True)
class Sample:
    """Blocks, and the ways to run a function over them.

    Attributes
    ----------
    blocks : list of Block
    n_sets : int
    root : ndarray, shape (K, K)
        R, where R'R is the mean cross-product of the differences within sets.
    unit : float
        The mean sampling weight, by which the log-likelihood is inflated.
    workers : int
        The number of threads.
    cohorts : list of Cohort
        The same sets by respondent, for the models that need that.
    """

    blocks: list[Block]
    n_sets: int
    root: Floats
    unit: float = 1.0
    workers: int = 1
    cohorts: list[Cohort] = field(default_factory=list)

    @property
    def spread(self) -> Floats:
        """The typical difference within sets, for each column."""
        return np.linalg.norm(self.root, axis=0)

    def map(self, function: Callable[[Any], T], over: Any = None) -> Iterator[T]:
        """Apply a function to every block, or to each item of `over`, in order."""
        _keep_scratch_memory()
        items = self.blocks if over is None else over

        def quietly(block: Any) -> T:
            # Trial points may overflow; callers check their results instead.
            with np.errstate(all="ignore"):
                return function(block)

        if self.workers == 1 or len(items) == 1:
            yield from map(quietly, items)
        else:
            with ThreadPoolExecutor(self.workers) as pool:
                yield from pool.map(quietly, items)

    def total(
        self, function: Callable[[Any], tuple[Any, ...]], over: Any = None
    ) -> list[Any]:
        """Add up tuples of arrays in a fixed order, so that threads change nothing."""
        parts = self.map(function, over)
        sums = list(next(parts))
        with np.errstate(all="ignore"):
            for part in parts:
                for i, value in enumerate(part):
                    sums[i] += value
        return sums

    def per_set(self, function: Callable[[Block], Floats]) -> Floats:
        """Collect arrays of shape (..., n) into one of shape (sets, ...)."""
        out = None
        for block, values in zip(self.blocks, self.map(function), strict=True):
            if out is None:
                out = np.zeros((self.n_sets, *values.shape[:-1]))
            out[block.sets] = values.T
        return np.asarray(out)

    def per_row(self, function: Callable[[Block], Floats]) -> Floats:
        """Collect arrays of shape (J, n) into one value per row of the data."""
        out = np.empty(sum(block.rows.size for block in self.blocks))
        for block, values in zip(self.blocks, self.map(function), strict=True):
            out[block.rows] = values
        return out

    def reweighted(self, weights: Floats) -> "Sample":
        """Give the sets new weights, and leave out those with none."""
        blocks = []
        for block in self.blocks:
            keep = np.flatnonzero(weights[block.sets])
            if len(keep):
                sets = block.sets[keep]
                offset = None if block.offset is None else block.offset[:, keep]
                x = block.x.take(keep, axis=2)
                blocks.append(
                    Block(x, offset, weights[sets], sets, block.rows[:, keep])
                )
        cohorts = [replace(c, weight=_owner_weights(c, weights)) for c in self.cohorts]
        return replace(self, blocks=blocks, cohorts=cohorts)

    def per_respondent(self, function: Callable[[Cohort], Floats]) -> Floats:
        """Collect arrays of shape (..., N) into one of shape (respondents, ...)."""
        return np.concatenate([values.T for values in self.map(function, self.cohorts)])

    def rotated(self, basis: Floats) -> "Sample":
        """Replace the design X by X @ basis."""

        def turn(blocks: list[Block]) -> list[Block]:
            return [replace(b, x=np.tensordot(basis.T, b.x, 1)) for b in blocks]

        cohorts = [replace(c, blocks=turn(c.blocks)) for c in self.cohorts]
        return replace(
            self, blocks=turn(self.blocks), root=self.root @ basis, cohorts=cohorts
        )


def _owner_weights(cohort: Cohort, weights: Floats) -> Floats:
    """Turn weights of sets into those of their respondents."""
    out = np.empty(len(cohort.people))
    for block, owner in zip(cohort.blocks, cohort.owners, strict=True):
        out[owner] = weights[block.sets] / (1 if block.weight is None else block.weight)
    return out
