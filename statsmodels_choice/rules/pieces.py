"""Run a kernel on a few sets at a time, where its working memory is large."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from .._typing import Floats
from .evaluation import Evaluation

WORKING_CELLS = 500_000
"""Numbers in the largest temporary of a kernel, unless one set needs more."""
_HESSIAN_CELLS = 8_000_000
"""Numbers in the rows of the sets' Hessians that are computed in one pass."""


def pieces(n_sets: int, cells_per_set: int) -> list[slice]:
    """Cut a block's sets into runs that fit in `WORKING_CELLS`."""
    step = max(WORKING_CELLS // max(cells_per_set, 1), 1)
    return [slice(at, at + step) for at in range(0, max(n_sets, 1), step)]


def of_piece(values: Floats, sets: slice) -> Floats:
    """Keep some sets of an array (..., 1 or n)."""
    return values if values.shape[-1] == 1 else values[..., sets]


class Piecewise:
    """An `Evaluation` that holds the temporaries of one run of sets at a time."""

    def __init__(
        self, evaluate: Callable[[slice], Evaluation], runs: list[slice], order: int
    ) -> None:
        self._evaluate = evaluate
        self._runs = runs
        self._order = order
        self._loglikes: list[Floats] = []

    def _each(self) -> Iterator[tuple[slice, Evaluation]]:
        """Evaluate every run, and keep the log-likelihoods to spare a pass."""
        loglikes = []
        for sets in self._runs:
            found = self._evaluate(sets)
            loglikes.append(found.loglike)
            yield sets, found
        self._loglikes = loglikes

    @cached_property
    def loglike(self) -> Floats:
        """The log probability (..., n) of each set's answer."""
        if not self._loglikes:
            if self._order:
                _ = self.scores
            else:
                self._loglikes = [found.loglike for _, found in self._each()]
        return np.concatenate(self._loglikes, axis=-1)

    @cached_property
    def scores(self) -> Floats:
        """Its gradient (P, ..., n)."""
        return np.concatenate([found.scores for _, found in self._each()], axis=-1)

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (P, ..., n) at a time."""
        size = len(self.scores)
        step = max(_HESSIAN_CELLS // self.scores.size, 1)
        for first in range(0, size, step):
            rows = np.empty((min(step, size - first), *self.scores.shape))
            for sets, found in self._each():
                wanted = islice(found.hessian_rows(), first, None)
                for row, values in zip(rows, wanted, strict=False):
                    row[..., sets] = values
            yield from rows

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., P) and, for order 2, the Hessian."""
        sums: list[Floats] = []
        for sets, found in self._each():
            own = None if weight is None else of_piece(weight, sets)
            part = found.totals(own, order)
            sums = [a + b for a, b in zip(sums, part, strict=True)] if sums else part
        return sums
