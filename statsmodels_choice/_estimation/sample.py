"""The one place where work is spread over blocks."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .._data.blocks import Block, PanelBatch, joined_blocks
from .._typing import Floats, Mask
from .._utils import threads

T = TypeVar("T")


def add_tuples(parts: Iterable[Any]) -> list[Any]:
    """Add up sequences of arrays, item by item."""
    sums: list[Any] = []
    with np.errstate(all="ignore"):
        for part in filter(len, parts):  # A part may have no blocks.
            sums = [a + b for a, b in zip(sums, part, strict=True)] if sums else [*part]
    return sums


@dataclass(frozen=True)
class Sample:
    """Blocks, and the ways to run a function over them.

    Attributes
    ----------
    blocks : list of Block
    n_sets : int
    root : ndarray, shape (K, K)
        R, where R'R is the mean cross-product of the differences within sets.
    mean_weight : float
        The mean sampling weight, by which the log-likelihood is inflated.
    workers : int or None
        The number of threads; None for as many as pay.
    cohorts : list of Cohort
        The same sets by respondent, for the models that need that.
    trait_root : ndarray of shape (Z, Z), or None
        As `root`, for the respondents' traits.
    shape_spread : dict
        The typical size of what a shape multiplies, where that is not one.
    """

    blocks: list[Block]
    n_sets: int
    root: Floats
    mean_weight: float = 1.0
    workers: int | None = None
    batches: list[PanelBatch] = field(default_factory=list)
    covariate_root: Floats | None = None
    shape_scale: Mapping[str, float] = field(default_factory=dict)

    @property
    def column_scale(self) -> Floats:
        """The typical difference within sets, for each column."""
        return np.linalg.norm(self.root, axis=0)

    def parameter_scale(self, names: Sequence[str]) -> Floats:
        """Return the inverse of a moderate change in each parameter of a rule."""
        shapes = [self.shape_scale.get(name, 1.0) for name in names[len(self.root) :]]
        return np.append(self.column_scale, shapes)

    @property
    def n_pairs(self) -> int:
        """The number of rows that are compared with a reference."""
        return int(self.sum(lambda block: block.x[0].size))

    @property
    def total_respondent_weight(self) -> float:
        """The summed weight of the respondents."""
        return float(self.sum(lambda batch: batch.weight.sum(), batches=True))

    def with_blocks(self, function: Callable[[Block], Block]) -> "Sample":
        """Change every block, and leave the cohorts out."""
        return self.transformed(
            lambda part: replace(part, blocks=list(part.map(function)), batches=[])
        )

    def each(self, function: Callable[["Sample"], T]) -> list[T]:
        """Apply a function to each part of the sample that is in one memory."""
        return [function(self)]

    def transformed(
        self, function: Callable[["Sample"], "Sample"], keep: bool = True
    ) -> "Sample":
        """Change the blocks of each such part; `keep` is false if used only once."""
        return function(self)

    def job_count(self, n_jobs: int | None) -> int | None:
        """Return how many fits to run at once: one, if blocks can fill the cores."""
        return 1 if len(self.batches or self.blocks) > 100 else n_jobs

    def map(self, function: Callable[[Any], T], batches: bool = False) -> Iterator[T]:
        """Apply a function to every block of choices, or to every cohort, in order."""
        if batches:
            return threads.apply(function, self.batches, self.workers)
        found = self.map_stored(lambda block: [*map(function, block.events())])
        return (value for values in found for value in values)

    def map_stored(self, function: Callable[[Block], T]) -> Iterator[T]:
        """Apply a function to every block as it is kept, with all its stages."""
        return threads.apply(function, self.blocks, self.workers)

    def sum_tuples(
        self, function: Callable[[Any], Sequence[Any]], batches: bool = False
    ) -> list[Any]:
        """Add up tuples of arrays in a fixed order, so that threads change nothing."""
        return add_tuples(
            self.each(lambda part: add_tuples(part.map(function, batches)))
        )

    def sum(self, function: Callable[[Any], Any], batches: bool = False) -> Floats:
        """Do `sum_tuples` for a single number or array."""
        return self.sum_tuples(lambda item: (function(item),), batches)[0]

    def per_set(self, function: Callable[[Block], Floats]) -> Floats:
        """Collect arrays of shape (..., n) into one of shape (sets, ...)."""

        def summed(block: Block) -> Floats:
            values = functools.reduce(np.add, map(function, block.events()))
            return values if block.times is None else values * block.times

        out = None
        for block, values in zip(self.blocks, self.map_stored(summed), strict=True):
            if out is None:
                out = np.zeros((self.n_sets, *values.shape[:-1]))
            out[block.sets] += values.T
        return np.asarray(out)

    def per_row(self, function: Callable[[Block], Floats]) -> Floats:
        """Collect arrays of shape (..., J, n) into one of shape (..., rows)."""
        out, n_rows = None, sum(block.rows.size for block in self.blocks)
        for block, values in zip(self.blocks, self.map(function), strict=True):
            if out is None:
                out = np.empty((*values.shape[:-2], n_rows))
            out[..., block.rows] = values
        return np.asarray(out)

    def reweighted(self, weights: Floats) -> "Sample":
        """Give the sets new weights, and leave out those with none."""
        blocks = []
        for block in self.blocks:
            if len(keep := np.flatnonzero(weights[block.sets])):
                blocks.append(block.take(keep).weighted(weights))
        batches = [replace(c, weight=_owner_weights(c, weights)) for c in self.batches]
        return replace(self, blocks=blocks, batches=batches)

    def renumbered(self, kept: Mask) -> "Sample":
        """Keep some sets, and number them from zero."""
        number, some = kept.cumsum() - 1, self.reweighted(kept * 1.0)
        blocks = [replace(block, sets=number[block.sets]) for block in some.blocks]
        return replace(some, blocks=blocks, n_sets=int(number[-1]) + 1)

    def thinned(self, n_sets: int) -> "Sample":
        """Return a sample in this memory of about so many sets, evenly spread."""
        step = max(self.n_sets / n_sets, 1)

        def some(block: Block) -> Block:
            # An uneven step keeps out of phase with a design that repeats.
            n = len(block.sets)
            at = np.arange(n / step) * 0.6180339887 % 1 * n
            return block.take(np.sort(at.astype(int)))

        found = self.each(lambda part: [some(block) for block in part.blocks])
        blocks = joined_blocks([block for part in found for block in part])
        return Sample(blocks, n_sets, self.root, self.mean_weight, self.workers)

    def per_respondent(self, function: Callable[[PanelBatch], Floats]) -> Floats:
        """Collect arrays of shape (..., N) into one of shape (respondents, ...)."""
        return np.concatenate([values.T for values in self.map(function, True)])

    def with_covariate_basis(self, basis: Floats) -> "Sample":
        """Replace the respondents' traits Z by Z @ basis."""

        def turned(part: Sample) -> Sample:
            return replace(
                part,
                batches=[
                    replace(c, covariates=basis.T @ c.covariates) for c in part.batches
                ],
            )

        return replace(
            self.transformed(turned),
            covariate_root=np.asarray(self.covariate_root) @ basis,
        )

    def rotated(self, basis: Floats) -> "Sample":
        """Replace the design X by X @ basis."""

        def turn(blocks: list[Block]) -> list[Block]:
            return [replace(b, x=np.tensordot(basis.T, b.x, 1)) for b in blocks]

        def turned(part: Sample) -> Sample:
            batches = [replace(c, blocks=turn(c.blocks)) for c in part.batches]
            return replace(part, blocks=turn(part.blocks), batches=batches)

        return replace(self.transformed(turned), root=self.root @ basis)


def _owner_weights(batch: PanelBatch, weights: Floats) -> Floats:
    """Turn weights of sets into those of their respondents."""
    out = np.empty(len(batch.people))
    for block, owner in zip(batch.blocks, batch.owners, strict=True):
        whole = np.asarray(block.weighted(weights).weight)
        out[owner] = whole / (1 if block.weight is None else block.weight)
    return out
