"""A sample whose blocks are kept by Dask: functions go to them, and sums come back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn, TypeVar

from ..data.partitions.shuffle import Result, computed, kept, tasks
from .covariance import Sampling
from .sample import Sample
from .threads import single_blas

T = TypeVar("T")
_PILOT_PARTS = 8
IN_MEMORY = (
    "This needs all the rows in one memory, and the data are a Dask "
    "DataFrame. Pass a pandas DataFrame as data=, where the method takes one, or fit "
    "to data in memory."
)


@dataclass(frozen=True)
class Part(Sample):
    """One partition's sample, and how its units and its sets were sampled."""

    sampling: Sampling = field(default_factory=Sampling)
    set_sampling: Sampling = field(default_factory=Sampling)

    def __sizeof__(self) -> int:
        # Dask goes by this when it decides what to spill to disk.
        own = (block for cohort in self.cohorts for block in cohort.blocks)
        arrays = {id(v): v for b in (*self.blocks, *own) for v in vars(b).values()}
        return sum(getattr(array, "nbytes", 0) for array in arrays.values())


def _on_part(function: Callable[[Sample], T], workers: int | None, part: Part) -> T:
    return function(replace(part, workers=workers or 1))


@dataclass(frozen=True)
class PartitionedSample(Sample):
    """Has `parts`, which are delayed samples, in place of blocks."""

    parts: list[Any] = field(default_factory=list)
    counted_pairs: int | None = None

    @property
    def n_pairs(self) -> int:
        """The number of rows that are compared with a reference."""
        return self.counted_pairs or super().n_pairs

    def _tasks(
        self, function: Callable[[Sample], Any], result: Result = "small"
    ) -> list[Any]:
        task = partial(_on_part, function, self.workers)
        return tasks(task, self.parts, result=result)

    def each(self, function: Callable[[Sample], T]) -> list[T]:
        """Apply a function to each partition, where it is kept."""
        with single_blas():  # For the local scheduler's threads.
            return computed(self._tasks(function))

    def transformed(
        self, function: Callable[[Sample], Sample], keep: bool = True
    ) -> Sample:
        """Change the blocks of each partition."""
        parts = self._tasks(function, "kept" if keep else "small")
        return replace(self, parts=kept(parts) if keep else parts, counted_pairs=None)

    def thinned(self, n_sets: int) -> Sample:
        """Take the sets from a few partitions, since the others may be on disk."""
        step = -(-len(self.parts) // _PILOT_PARTS)
        parts = self.parts[step // 2 :: step]
        share = self.n_sets * len(parts) // len(self.parts)
        return Sample.thinned(replace(self, parts=parts, n_sets=share), n_sets)

    def job_count(self, n_jobs: int | None) -> int:
        """Run one fit at a time: the partitions fill the workers."""
        return 1

    def map(self, function: Callable[[Any], T], cohorts: bool = False) -> Iterator[T]:
        """Fetch a small result for every block or cohort."""
        found = self.each(lambda part: list(part.map(function, cohorts)))
        return (value for values in found for value in values)

    def per_set(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse to fetch as much as the data."""
        raise NotImplementedError(IN_MEMORY)

    per_row = per_respondent = reweighted = per_set
