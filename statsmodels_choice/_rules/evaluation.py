"""The logit's log-likelihood on one block, and its derivatives.

Utilities `v` have shape (..., J - 1, n) and are differences from each set's reference
row, whose own utility is therefore zero.

Arrays have the parameters first, then any axes for classes or draws (written ``...``),
then rows, and the `n` sets last.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from .._data.blocks import Block
from .._numerics import linalg
from .._typing import Floats


def linear_predictor(beta: Floats, x: Floats) -> Floats:
    """Return x'β (..., rows, n) for columns (K, rows, n) and β (K, ..., 1 or n)."""
    if beta.shape[-1] > 1:
        return np.einsum("kjn,k...n->...jn", x, beta)
    flat = beta[:, 0] if beta.ndim == 2 else beta.reshape(len(x), -1).T
    return (flat @ x.reshape(len(x), -1)).reshape(*beta.shape[1:-1], *x.shape[1:])


def softmax(v: Floats, virtual_reference: bool = False) -> tuple[Floats, Floats]:
    """Return the reference's log probability (..., n) and the others' probabilities.

    A `virtual_reference` reference is a mean of the others, and is not on offer itself.
    """
    if v.max(initial=0.0) < 300:  # Nothing can overflow, so spare three passes.
        p = np.exp(v)
        total = p.sum(axis=-2)
        total += not virtual_reference
        p *= (1 / total)[..., None, :]
        np.log(total, out=total)
        return np.negative(total, out=total), p
    top = v.max(axis=-2, initial=0.0)
    p = v - top[..., None, :]
    np.exp(p, out=p)
    total = p.sum(axis=-2)
    total += 0 if virtual_reference else np.exp(-top)
    p /= total[..., None, :]
    return -top - np.log(total), p


def probabilities(v: Floats) -> Floats:
    """Return the probabilities (..., J, n) of all rows, the reference first."""
    loglike, p = softmax(v)
    return np.concatenate([np.exp(loglike)[..., None, :], p], axis=-2)


def differences(values: Floats) -> Floats:
    """Turn a value for each row (..., J, n) into differences from the reference."""
    return values[..., 1:, :] - values[..., :1, :]


def weighted_sum(values: Floats, weight: Floats | None) -> Floats:
    """Sum over the last axis, that of the sets."""
    return values.sum(axis=-1) if weight is None else (values * weight).sum(axis=-1)


Bends = Mapping[tuple[int, int], Floats]
"""Second derivatives by pairs of parameters; each pair once, and none that are zero."""


class Utilities(NamedTuple):
    """Utility less that of the reference row, (..., J - 1, n), and its derivatives.

    `gradient` has the parameters first. The offset is not included.
    """

    value: Floats
    gradient: Floats | None
    bends: Bends


class Evaluation(Protocol):
    """What populations and estimators ask of a rule."""

    @property
    def loglike(self) -> Floats:
        """The log probability (..., n) of each set's reference row."""

    @property
    def scores(self) -> Floats:
        """Its gradient (P, ..., n)."""

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (P, ..., n) at a time."""

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., P) and, for order 2, the Hessian."""


class Outer(NamedTuple):
    """A part of a Hessian: the sum over rows of factor × left × right'."""

    factor: Floats
    left: Floats
    right: Floats


@dataclass(frozen=True)
class Terms:
    """An `Evaluation` whose Hessian is some outer products, plus `bends` (..., n)."""

    loglike: Floats
    scores: Floats
    outers: Sequence[Outer]
    bends: Bends

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (P, ..., n) at a time."""
        for a in range(len(self.scores)):
            row = np.zeros(self.scores.shape)
            for factor, left, right in self.outers:
                row += np.einsum("...jn,k...jn->k...n", factor * left[a], right)
            for (b, c), bend in self.bends.items():
                if a in (b, c):
                    row[b + c - a] += bend
            yield row

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., P) and, for order 2, the Hessian."""
        score = np.moveaxis(weighted_sum(self.scores, weight), 0, -1)
        if order == 1:
            return [score]
        hessian = np.zeros((*score.shape, score.shape[-1]))
        for factor, left, right in self.outers:
            factor = factor if weight is None else factor * weight[..., None, :]
            hessian += summed_products(left * factor, right)
        for (a, b), bend in self.bends.items():
            hessian[..., a, b] += (total := weighted_sum(bend, weight))
            hessian[..., b, a] += total * (a != b)
        return [score, hessian]


def summed_products(left: Floats, right: Floats) -> Floats:
    """Sum products of arrays (P, ..., rows, n) over rows and sets, to (..., P, P)."""
    a, b = (np.moveaxis(v.reshape(*v.shape[:-2], -1), 0, -2) for v in (left, right))
    return linalg.cross(a, b) if a.ndim == 2 else a @ b.swapaxes(-1, -2)


class Link:
    """How utilities make a choice. This base class is the logit.

    Its methods take the rule's `params` too, for a link that has shapes of its own.
    """

    def evaluate(
        self, utilities: Utilities, params: Floats, block: Block, order: int
    ) -> Evaluation:
        """Return the log probability of the reference row, and its derivatives."""
        value, gradient, bends = utilities
        loglike, p = softmax(with_offset(value, block), block.virtual_reference)
        if gradient is None or not order:
            return Terms(loglike, np.empty(0), (), {})
        pull = np.negative(p, out=p)
        scores = np.einsum("k...jn,...jn->k...n", gradient, pull)
        mean = scores[..., None, :]
        outers = Outer(pull, gradient, gradient), Outer(np.ones(1), mean, mean)
        weighted = {
            at: np.einsum("...jn,...jn->...n", v, pull) for at, v in bends.items()
        }
        return Terms(loglike, scores, outers, weighted)

    def probabilities(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the probability (..., J, n) of every row."""
        return probabilities(with_offset(value, block))

    def logsums(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the expected maximum utility (..., n), less the reference row's."""
        return -softmax(with_offset(value, block))[0]


def with_offset(value: Floats, block: Block) -> Floats:
    """Add a block's offset to relative utilities."""
    return value if block.offset is None else value + block.offset


WORKING_CELLS = 500_000
"""Numbers in the largest temporary of a kernel, unless one set needs more."""
_HESSIAN_CELLS = 8_000_000
"""Numbers in the rows of the sets' Hessians that are computed in one pass."""


def chunk_slices(n_sets: int, cells_per_set: int) -> list[slice]:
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
