"""The data of a fit as blocks, and the one place where work is mapped over them.

A likelihood gives a function of one `Block` of sets, or of one `PanelBatch` of
respondents. The sample applies it, in threads if they pay, and either adds the results
up (`sum`, `sum_tuples`) or puts them in order (`per_set`, `per_row`, `per_respondent`).

A *part* is as much of a sample as lies in one memory. Here that is all of it; with Dask
it is a partition (`_dask.source.PartitionedSample`).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .._data.blocks import Block, PanelBatch, joined_blocks
from .._typing import Floats, Mask
from .._utils import threads

T = TypeVar("T")

GOLDEN_FRACTION = 0.6180339887
"""Its multiples, modulo one, cover (0, 1) evenly and with no period. So they pick sets
out of step with any design that repeats."""
_BLOCKS_THAT_FILL_CORES = 100
"""With more, threads within one fit are used instead of several fits at once. It is a
tuning choice."""


def add_tuples(tuples: Iterable[Any]) -> list[Any]:
    """Add up sequences of arrays, item by item and in order."""
    sums: list[Any] = []
    with np.errstate(all="ignore"):
        for terms in filter(len, tuples):  # A part with no blocks gives no terms.
            if sums:
                sums = [total + term for total, term in zip(sums, terms, strict=True)]
            else:
                sums = list(terms)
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
    batches : list of PanelBatch
        The same sets by respondent, for the models that need that.
    covariate_root : ndarray of shape (Z, Z), or None
        As `root`, for the respondents' covariates.
    shape_scale : dict
        The typical size of what a shape multiplies, where that is not one.
    redundant : ndarray of bool of shape (K,), or None
        If columns are collinear, some that leave the others independent.
    """

    blocks: list[Block]
    n_sets: int
    root: Floats
    mean_weight: float = 1.0
    workers: int | None = None
    batches: list[PanelBatch] = field(default_factory=list)
    covariate_root: Floats | None = None
    shape_scale: Mapping[str, float] = field(default_factory=dict)
    redundant: Mask | None = None

    @property
    def independent(self) -> Mask:
        """Mark the columns whose coefficients a logit without restrictions can fit."""
        if self.redundant is None:
            return np.ones(len(self.root), dtype=bool)
        return ~self.redundant

    @property
    def column_scale(self) -> Floats:
        """The root mean square difference within sets, for each column (K,)."""
        return np.linalg.norm(self.root, axis=0)

    def parameter_scale(self, names: Sequence[str]) -> Floats:
        """Return the inverse of a moderate change in each parameter of a rule."""
        shapes = [self.shape_scale.get(name, 1.0) for name in names[len(self.root) :]]
        return np.append(self.column_scale, shapes)

    def expanded_parameter_scale(self, names: Sequence[str]) -> Floats:
        """Return `parameter_scale`, with a set counted as often as it occurred.

        The scale steers a mixture's search, and so can decide where that ends. It must
        not depend on whether repeated sets are stored once.
        """
        scale = self.parameter_scale(names)
        squares, n_pairs = self.sum_tuples(_summed_squares, batches=True)
        stored, repeated = squares / n_pairs[:, None]
        ratio = np.divide(repeated, stored, np.ones(len(stored)), where=stored > 0)
        scale[: len(ratio)] *= np.sqrt(ratio)
        return scale

    @property
    def n_pairs(self) -> int:
        """The number of rows that are compared with a reference."""
        counts = self.sum_stored(lambda block: [block.pairs_per_set * len(block.sets)])
        return int(counts[0])

    @property
    def total_respondent_weight(self) -> float:
        """The summed weight of the respondents."""
        return float(self.sum(lambda batch: batch.weight.sum(), batches=True))

    def with_blocks(self, function: Callable[[Block], Block]) -> Sample:
        """Change every block, and leave the batches out."""
        return self.transformed(
            lambda part: replace(part, blocks=list(part.map(function)), batches=[])
        )

    def each(self, function: Callable[[Sample], T]) -> list[T]:
        """Apply a function to each part of the sample that is in one memory."""
        return [function(self)]

    def transformed(
        self, function: Callable[[Sample], Sample], keep: bool = True
    ) -> Sample:
        """Change the blocks of each such part; `keep` is false if used only once."""
        return function(self)

    def job_count(self, n_jobs: int | None) -> int | None:
        """Return how many fits to run at once: one, if blocks can fill the cores."""
        if len(self.batches or self.blocks) > _BLOCKS_THAT_FILL_CORES:
            return 1
        return n_jobs

    def map(self, function: Callable[[Any], T], batches: bool = False) -> Iterator[T]:
        """Apply a function to every block of choices, or to every batch, in order.

        A block of rankings stands for several choices, and gives a result for each.
        """
        if batches:
            return threads.apply(function, self.batches, self.workers)
        if all(block.stages == 1 for block in self.blocks):
            return threads.apply(function, self.blocks, self.workers)
        by_block = self.map_stored(lambda block: [*map(function, block.events())])
        return itertools.chain.from_iterable(by_block)

    def map_stored(self, function: Callable[[Block], T]) -> Iterator[T]:
        """Apply a function to every block as it is kept, with all its stages."""
        return threads.apply(function, self.blocks, self.workers)

    def sum_tuples(
        self, function: Callable[[Any], Sequence[Any]], batches: bool = False
    ) -> list[Any]:
        """Add up the tuples of arrays that `map` gives.

        The order of the sum is fixed, so threads change no bit of it.
        """
        return add_tuples(self.map(function, batches))

    def sum_stored(self, function: Callable[[Block], Sequence[Any]]) -> list[Any]:
        """Do `sum_tuples` with a function that takes all of a ranking's stages."""
        return add_tuples(self.each(lambda part: add_tuples(part.map_stored(function))))

    def sum(self, function: Callable[[Any], Any], batches: bool = False) -> Floats:
        """Do `sum_tuples` for a single number or array."""
        return self.sum_tuples(lambda item: (function(item),), batches)[0]

    def per_set(self, function: Callable[[Block], Floats]) -> Floats:
        """Collect arrays of shape (..., n) into one of shape (sets, ...).

        The function gets the blocks as they are kept, with all of a ranking's stages.
        """

        def times_repeats(block: Block) -> Floats:
            values = function(block)
            return values if block.times is None else values * block.times

        out = None
        for block, values in zip(
            self.blocks, self.map_stored(times_repeats), strict=True
        ):
            if out is None:
                out = np.zeros((self.n_sets, *values.shape[:-1]))
            out[block.sets] += values.T
        return np.asarray(out)

    def per_row(self, function: Callable[[Block], Floats]) -> Floats:
        """Collect arrays of shape (..., J, n) into one of shape (..., rows)."""
        out = None
        n_rows = sum(block.rows.size for block in self.blocks)
        for block, values in zip(self.blocks, self.map(function), strict=True):
            if out is None:
                out = np.empty((*values.shape[:-2], n_rows))
            out[..., block.rows] = values
        return np.asarray(out)

    def reweighted(self, weights: Floats) -> Sample:
        """Give the sets new weights (sets,), and leave out those with none."""
        blocks = []
        for block in self.blocks:
            keep = np.flatnonzero(weights[block.sets])
            if len(keep):
                blocks.append(block.take(keep).weighted(weights))
        batches = [
            replace(batch, weight=_respondent_weights(batch, weights))
            for batch in self.batches
        ]
        return replace(self, blocks=blocks, batches=batches)

    def renumbered(self, kept: Mask) -> Sample:
        """Keep some sets, and number them from zero."""
        new_number = kept.cumsum() - 1
        subset = self.reweighted(kept * 1.0)
        blocks = [
            replace(block, sets=new_number[block.sets]) for block in subset.blocks
        ]
        return replace(subset, blocks=blocks, n_sets=int(new_number[-1]) + 1)

    def thinned(self, n_sets: int) -> Sample:
        """Return a sample in this memory of about so many sets, from every block."""
        step = max(self.n_sets / n_sets, 1)

        def thin(block: Block) -> Block:
            n = len(block.sets)
            positions = np.arange(n / step) * GOLDEN_FRACTION % 1 * n
            return block.take(np.sort(positions.astype(int)))

        by_part = self.each(lambda part: [thin(block) for block in part.blocks])
        blocks = joined_blocks([block for part in by_part for block in part])
        return Sample(blocks, n_sets, self.root, self.mean_weight, self.workers)

    def per_respondent(self, function: Callable[[PanelBatch], Floats]) -> Floats:
        """Collect arrays of shape (..., N) into one of shape (respondents, ...)."""
        return np.concatenate([values.T for values in self.map(function, True)])

    def with_covariate_basis(self, basis: Floats) -> Sample:
        """Replace the respondents' covariates Z by Z @ basis."""

        def rotate_part(part: Sample) -> Sample:
            batches = [
                replace(batch, covariates=basis.T @ batch.covariates)
                for batch in part.batches
            ]
            return replace(part, batches=batches)

        root = np.asarray(self.covariate_root) @ basis
        return replace(self.transformed(rotate_part), covariate_root=root)

    def rotated(self, basis: Floats) -> Sample:
        """Replace the design X by X @ basis."""

        def rotate(blocks: list[Block]) -> list[Block]:
            return [
                replace(block, x=np.tensordot(basis.T, block.x, 1)) for block in blocks
            ]

        def rotate_part(part: Sample) -> Sample:
            batches = [
                replace(batch, blocks=rotate(batch.blocks)) for batch in part.batches
            ]
            return replace(part, blocks=rotate(part.blocks), batches=batches)

        return replace(self.transformed(rotate_part), root=self.root @ basis)


def _respondent_weights(batch: PanelBatch, weights: Floats) -> Floats:
    """Turn weights of sets into those of their respondents (N,)."""
    out = np.empty(len(batch.people))
    for block, owner in zip(batch.blocks, batch.owners, strict=True):
        # Within a batch, a block's weight only counts repeats of its choices.
        with_repeats = np.asarray(block.weighted(weights).weight)
        out[owner] = with_repeats / (1 if block.weight is None else block.weight)
    return out


def _summed_squares(batch: PanelBatch) -> tuple[Floats, Floats]:
    """Return Σ f d² (2, K) and Σ f (2,) over the differences d within sets.

    In the first row f is one, and in the second it is the set's frequency.
    """
    squares = np.zeros((2, len(batch.blocks[0].x)))
    n_pairs = np.zeros(2)
    for block in batch.blocks:
        by_set = np.einsum("kjn,kjn->kn", block.x, block.x)
        ones = np.ones(len(block.sets))
        for row, f in enumerate([ones, ones if block.weight is None else block.weight]):
            squares[row] += by_set @ f
            n_pairs[row] += block.x.shape[1] * f.sum()
    return squares, n_pairs
