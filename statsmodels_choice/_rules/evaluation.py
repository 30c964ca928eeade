"""The logit's log-likelihood on one block of choice sets, and its derivatives.

A block holds n sets of J rows. The first row of a set is its *reference*, which in
estimation is the chosen row. Utilities v_j are differences from that row, so its own
is zero, and its log probability is

    ℓ   = -log(1 + Σ_j exp v_j),        p_j = exp(v_j + ℓ)
    ∇ℓ  = -Σ_j p_j ∇v_j
    ∇²ℓ = -Σ_j p_j ∇v_j ∇v_j' + ∇ℓ ∇ℓ' - Σ_j p_j ∇²v_j

where j runs over the other J - 1 rows. `Link` computes this, and returns it as an
`Evaluation`, the form in which every rule hands its likelihood on.

Arrays have the P parameters first, then any axes for classes or draws (written
``...``), then the rows, and the n sets last. `order` is the number of derivatives
that are wanted: 0, 1 or 2.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from .._data.blocks import Block
from .._numerics import linalg
from .._typing import Floats

WORKING_CELLS = 500_000
"""Numbers in the largest temporary of a kernel (4 MB), unless one set needs more."""
_HESSIAN_CELLS = 8_000_000
"""Numbers in the rows of the sets' Hessians that are computed in one pass (64 MB)."""
SAFE_UTILITY = 300
"""Below this, exp(v) and its square are finite; exp overflows near 709."""

SecondDerivatives = Mapping[tuple[int, int], Floats]
"""Second derivatives by pairs of parameters; each pair once, and none that are zero."""


# Array functions.


def linear_predictor(beta: Floats, x: Floats) -> Floats:
    """Return x'β (..., rows, n) for columns (K, rows, n) and β (K, ..., 1 or n)."""
    if not len(x):
        return np.zeros((*beta.shape[1:-1], *x.shape[1:]))
    if beta.shape[-1] > 1:
        return np.einsum("kjn,k...n->...jn", x, beta)
    # All sets share β, so one matrix product does it.
    flat = beta[:, 0] if beta.ndim == 2 else beta.reshape(len(x), -1).T
    return (flat @ x.reshape(len(x), -1)).reshape(*beta.shape[1:-1], *x.shape[1:])


def softmax(v: Floats, virtual_reference: bool = False) -> tuple[Floats, Floats]:
    """Return ℓ (..., n) and p (..., J - 1, n) for relative utilities (..., J - 1, n).

    A virtual reference is a mean of the chosen rows and is not on offer itself, so
    its 1 is left out of the denominator.
    """
    if v.max(initial=0.0) < SAFE_UTILITY:  # No shift is needed: three passes fewer.
        p = np.exp(v)
        denominator = p.sum(axis=-2)
        denominator += not virtual_reference
        p *= (1 / denominator)[..., None, :]
        log_denominator = np.log(denominator, out=denominator)
        return np.negative(log_denominator, out=log_denominator), p
    shift = v.max(axis=-2, initial=0.0)
    p = v - shift[..., None, :]
    np.exp(p, out=p)
    denominator = p.sum(axis=-2)
    denominator += 0 if virtual_reference else np.exp(-shift)
    p /= denominator[..., None, :]
    return -shift - np.log(denominator), p


def differences(values: Floats) -> Floats:
    """Turn a value for each row (..., J, n) into differences from the reference."""
    return values[..., 1:, :] - values[..., :1, :]


def with_offset(value: Floats, block: Block) -> Floats:
    """Add a block's offset to relative utilities."""
    return value if block.offset is None else value + block.offset


def weighted_sum(values: Floats, weight: Floats | None) -> Floats:
    """Sum over the last axis, that of the sets."""
    return values.sum(axis=-1) if weight is None else (values * weight).sum(axis=-1)


def summed_products(left: Floats, right: Floats) -> Floats:
    """Sum products of arrays (P, ..., rows, n) over rows and sets, to (..., P, P)."""
    a, b = (np.moveaxis(v.reshape(*v.shape[:-2], -1), 0, -2) for v in (left, right))
    return linalg.cross(a, b) if a.ndim == 2 else a @ b.swapaxes(-1, -2)


# What a rule computes.


class Utilities(NamedTuple):
    """Utility less that of the reference row, and its derivatives.

    Attributes
    ----------
    value : ndarray, shape (..., J - 1, n)
        It does not include the offset.
    gradient : ndarray of shape (P, ..., J - 1, n), or None
        It may end early, if utility does not depend on the last parameters.
    curvature : SecondDerivatives
        Arrays of shape (..., J - 1, n).

    Examples
    --------
    A `Link` is given them. Here it evaluates log Φ(z), for sets of two alternatives.

    >>> import numpy as np
    >>> from scipy import special, stats
    >>> def evaluate(self, utilities, params, block, order):
    ...     z = -utilities.value
    ...     loglike = special.log_ndtr(z)
    ...     mills = np.exp(stats.norm.logpdf(z) - loglike)
    ...     second = (-mills * (mills + z))[..., None, :]
    ...     return utilities.chain_rule(loglike[..., 0, :], -mills, second)
    """

    value: Floats
    gradient: Floats | None
    curvature: SecondDerivatives

    def chain_rule(
        self, loglike: Floats, first: Floats, second: Floats
    ) -> FactoredEvaluation:
        """Turn a link's derivatives by the utilities into those by the parameters.

        They are ∇ℓ = Σ_j ℓ_j ∇v_j and ∇²ℓ = Σ_jk ℓ_jk ∇v_j ∇v_k' + Σ_j ℓ_j ∇²v_j.

        Parameters
        ----------
        loglike : ndarray, shape (..., n)
            ℓ, the log probability of each set's reference row.
        first : ndarray, shape (..., J - 1, n)
            ℓ_j, its derivative by each row of `value`.
        second : ndarray, shape (..., J - 1, J - 1, n)
            ℓ_jk, its second derivatives.

        Returns
        -------
        Evaluation
            What `Link.evaluate` returns.
        """
        gradient = self.gradient
        if gradient is None:
            return FactoredEvaluation(loglike, np.empty(0), (), {})
        scores = np.einsum("p...jn,...jn->p...n", gradient, first)
        weighted = np.einsum("p...kn,...jkn->p...jn", gradient, second)
        ones = np.ones(first.shape[-2:])
        entries = {
            pair: np.einsum("...jn,...jn->...n", curvature, first)
            for pair, curvature in self.curvature.items()
        }
        outer_products = [OuterProduct(ones, gradient, weighted)]
        return FactoredEvaluation(loglike, scores, outer_products, entries)


class Evaluation(Protocol):
    """A block's log-likelihood and its derivatives, by set or summed."""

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


class OuterProduct(NamedTuple):
    """A term of each set's Hessian: the sum over rows of factor × left × right'.

    `factor` has shape (..., rows, n), and the others (P, ..., rows, n).
    """

    factor: Floats
    left: Floats
    right: Floats


@dataclass(frozen=True)
class FactoredEvaluation:
    """An `Evaluation` that keeps the Hessian as factors, and not as (P, P, ..., n).

    A set's Hessian is the sum of the `outer_products`, plus single entries (..., n)
    in `curvature`.
    """

    loglike: Floats
    scores: Floats
    outer_products: Sequence[OuterProduct]
    curvature: SecondDerivatives

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (P, ..., n) at a time."""
        for a in range(len(self.scores)):
            row = np.zeros(self.scores.shape)
            for factor, left, right in self.outer_products:
                weight = factor * left[a]
                # A term of one row may well involve only a few parameters, such as λ.
                if weight.shape[-2] > 1 or weight.any():
                    row += np.einsum("...jn,k...jn->k...n", weight, right)
            for (b, c), entry in self.curvature.items():
                if a in (b, c):
                    row[c if a == b else b] += entry
            yield row

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., P) and, for order 2, the Hessian."""
        score = np.moveaxis(weighted_sum(self.scores, weight), 0, -1)
        if order == 1:
            return [score]
        hessian = np.zeros((*score.shape, score.shape[-1]))
        for factor, left, right in self.outer_products:
            weighted = factor if weight is None else factor * weight[..., None, :]
            hessian += summed_products(left * weighted, right)
        for (a, b), entry in self.curvature.items():
            total = weighted_sum(entry, weight)
            hessian[..., a, b] += total
            hessian[..., b, a] += total * (a != b)
        return [score, hessian]


class Link:
    """How utilities make a choice. This base class is the logit.

    For another kind of choice, subclass it, write `evaluate` and `probabilities`, and
    make an instance the ``link`` of a `Rule`. ``examples/binary_probit.py`` does so.

    Notes
    -----
    A set's first row is its reference, which in a fit is the chosen row. `value` holds
    the utilities (..., J - 1, n) of the other rows, less the reference's. Add
    ``block.offset`` to it, unless that is None. The methods take the rule's `params`
    too, for a link that has shapes of its own.

    Examples
    --------
    A probit for sets of two alternatives, in a model without an offset.

    >>> import numpy as np
    >>> from scipy import special, stats
    >>> import statsmodels_choice as smc
    >>> class Probit(smc.Link):
    ...     def probabilities(self, value, params, block):
    ...         return special.ndtr(np.concatenate([-value, value], axis=-2))
    ...
    ...     def evaluate(self, utilities, params, block, order):
    ...         z = -utilities.value
    ...         loglike = special.log_ndtr(z)
    ...         mills = np.exp(stats.norm.logpdf(z) - loglike)
    ...         second = (-mills * (mills + z))[..., None, :]
    ...         return utilities.chain_rule(loglike[..., 0, :], -mills, second)
    >>> class BinaryProbit(smc.Rule):
    ...     link = Probit()
    ...
    ...     def utilities(self, params, block):
    ...         return sum(b * x for b, x in zip(params, block.levels))
    """

    def __init_subclass__(cls) -> None:
        # With one of the two, a model would be fitted as one thing and predict another.
        fits_logit = cls.evaluate is Link.evaluate
        predicts_logit = cls.probabilities is Link.probabilities
        if fits_logit != predicts_logit:
            missing = "evaluate" if fits_logit else "probabilities"
            raise TypeError(
                f"{cls.__name__} must define {missing} too, or that would stay the "
                "logit's."
            )

    def evaluate(
        self, utilities: Utilities, params: Floats, block: Block, order: int
    ) -> Evaluation:
        """Return the reference row's log probability, and `order` derivatives.

        The logit's are the module's equations. `Utilities.chain_rule` makes them from
        any link's derivatives by the utilities.
        """
        value, gradient, curvature = utilities
        loglike, p = softmax(with_offset(value, block), block.virtual_reference)
        if gradient is None or not order:
            return FactoredEvaluation(loglike, np.empty(0), (), {})
        minus_p = np.negative(p, out=p)
        scores = np.einsum("k...jn,...jn->k...n", gradient, minus_p)
        score_row = scores[..., None, :]
        outer_products = (
            OuterProduct(minus_p, gradient, gradient),  # -Σ p ∇v ∇v'
            OuterProduct(np.ones(1), score_row, score_row),  # ∇ℓ ∇ℓ'
        )
        entries = {  # -Σ p ∇²v
            pair: np.einsum("...jn,...jn->...n", second, minus_p)
            for pair, second in curvature.items()
        }
        return FactoredEvaluation(loglike, scores, outer_products, entries)

    def probabilities(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the probability (..., J, n) of every row, the reference first."""
        loglike, p = softmax(with_offset(value, block))
        return np.concatenate([np.exp(loglike)[..., None, :], p], axis=-2)

    def logsums(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the expected maximum utility (..., n), less the reference row's."""
        return -softmax(with_offset(value, block))[0]


# Kernels whose temporaries are much larger than their block run on chunks of its sets.


def chunk_slices(n_sets: int, cells_per_set: int) -> list[slice]:
    """Cut a block's sets into chunks that fit in `WORKING_CELLS`; at least one."""
    step = max(WORKING_CELLS // max(cells_per_set, 1), 1)
    firsts = range(0, max(n_sets, 1), step)
    return [slice(first, min(first + step, n_sets)) for first in firsts]


def take_chunk(values: Floats, sets: slice) -> Floats:
    """Keep a chunk of an array (..., n). One of shape (..., 1) serves all sets."""
    return values if values.shape[-1] == 1 else values[..., sets]


class ChunkedEvaluation:
    """An `Evaluation` that holds the temporaries of one chunk of sets at a time.

    Each request therefore evaluates the chunks anew.
    """

    def __init__(
        self, evaluate: Callable[[slice], Evaluation], chunks: list[slice], order: int
    ) -> None:
        self._evaluate = evaluate
        self._chunks = chunks
        self._n_sets = chunks[-1].stop
        self._order = order
        self._loglikes: list[Floats] = []

    def _evaluations(self) -> Iterator[tuple[slice, Evaluation]]:
        """Evaluate every chunk, and keep the log-likelihoods to save a pass."""
        loglikes = []
        for sets in self._chunks:
            chunk = self._evaluate(sets)
            loglikes.append(chunk.loglike)
            yield sets, chunk
        self._loglikes = loglikes

    @cached_property
    def loglike(self) -> Floats:
        """The log probability (..., n) of each set's answer."""
        if not self._loglikes:
            if self._order:
                _ = self.scores  # They will be wanted too, and one pass gives both.
            else:
                self._loglikes = [chunk.loglike for _, chunk in self._evaluations()]
        return np.concatenate(self._loglikes, axis=-1)

    @cached_property
    def scores(self) -> Floats:
        """Its gradient (P, ..., n)."""
        scores = [chunk.scores for _, chunk in self._evaluations()]
        return np.concatenate(scores, axis=-1)

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (P, ..., n) at a time."""
        rows = self._rows_from(0)
        yield from rows
        for first in range(len(rows), len(self.scores), len(rows)):
            yield from self._rows_from(first)

    def _rows_from(self, first: int) -> Floats:
        """Return as many rows as fit in memory, and keep the scores to save a pass."""
        rows: Floats = np.empty(0)
        scores = []
        for sets, chunk in self._evaluations():
            scores.append(chunk.scores)
            if not sets.start:
                shape = (*chunk.scores.shape[:-1], self._n_sets)
                n_rows = max(_HESSIAN_CELLS // math.prod(shape), 1)
                rows = np.empty((min(n_rows, shape[0] - first), *shape))
            chunk_rows = islice(chunk.hessian_rows(), first, None)
            for row, values in zip(rows, chunk_rows, strict=False):
                row[..., sets] = values
        self.scores = np.concatenate(scores, axis=-1)
        return rows

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., P) and, for order 2, the Hessian."""
        sums: list[Floats] = []
        for sets, chunk in self._evaluations():
            chunk_weight = None if weight is None else take_chunk(weight, sets)
            terms = chunk.totals(chunk_weight, order)
            sums = [a + b for a, b in zip(sums, terms, strict=True)] if sums else terms
        return sums
