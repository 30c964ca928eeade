"""A rule's log-likelihood on one block, and its derivatives in the forms needed.

Arrays have the parameters first, then any axes for classes or draws (written ``...``),
then rows, and the `n` sets last.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._typing import Floats
from ..data.blocks import Block
from . import logit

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
        score = np.moveaxis(logit.total(self.scores, weight), 0, -1)
        if order == 1:
            return [score]
        hessian = np.zeros((*score.shape, score.shape[-1]))
        for factor, left, right in self.outers:
            factor = factor if weight is None else factor * weight[..., None, :]
            hessian += summed_products(left * factor, right)
        for (a, b), bend in self.bends.items():
            hessian[..., a, b] += (total := logit.total(bend, weight))
            hessian[..., b, a] += total * (a != b)
        return [score, hessian]


def summed_products(left: Floats, right: Floats) -> Floats:
    """Sum products of arrays (P, ..., rows, n) over rows and sets, to (..., P, P)."""
    a, b = (np.moveaxis(v.reshape(*v.shape[:-2], -1), 0, -2) for v in (left, right))
    return logit.cross(a, b) if a.ndim == 2 else a @ b.swapaxes(-1, -2)


class Link:
    """How utilities make a choice. This base class is the logit.

    Its methods take the rule's `params` too, for a link that has shapes of its own.
    """

    def evaluate(
        self, utilities: Utilities, params: Floats, block: Block, order: int
    ) -> Evaluation:
        """Return the log probability of the reference row, and its derivatives."""
        value, gradient, bends = utilities
        loglike, p = logit.softmax(with_offset(value, block), block.phantom)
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
        return logit.probabilities(with_offset(value, block))

    def logsums(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the expected maximum utility (..., n), less the reference row's."""
        return -logit.softmax(with_offset(value, block))[0]


def with_offset(value: Floats, block: Block) -> Floats:
    """Add a block's offset to relative utilities."""
    return value if block.offset is None else value + block.offset
