"""The nested and the cross-nested logit of given utilities.

A *link* joins a row to one of its nests, with a share α. With a = V + log α, a link's
probability within its nest is q = softmax(a / λ), the nest is worth
W = λ log Σ exp(a / λ), and nests are chosen by a logit of W. Each row has C adjacent
links. Rows that stand alone share one more nest, whose λ is one.

A link involves only its own λ and α, so derivatives are sparse in those, and the work
on a set grows with its L links plus the M nests, not with their product.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._data.blocks import Block, with_reference
from .._typing import Array, Floats, Ints, Mask
from .evaluation import (
    Evaluation,
    Link,
    Outer,
    Piecewise,
    Terms,
    Utilities,
    chunk_slices,
    of_piece,
    summed_products,
    with_offset,
)


def flat_bins(shape: tuple[int, ...], bins: Ints, size: int) -> Ints:
    """Locate each element of an array (..., R, n) in one of shape (..., size, n)."""
    *lead, _, n = shape
    first = np.arange(math.prod(lead))[:, None, None] * (size * n)
    return (first + (bins * n + np.arange(n))).ravel()


def binned(values: Floats, bins: Ints, size: int) -> Floats:
    """Sum values (..., R, n) by their bins (R, 1 or n), to (..., size, n)."""
    shape = (*values.shape[:-2], size, values.shape[-1])
    at = flat_bins(values.shape, bins, size)
    return np.bincount(at, values.ravel(), math.prod(shape)).reshape(shape)


def binned_slots(values: Floats, bins: Ints, size: int) -> Floats:
    """Do `binned` over all slots, for values (S, ..., R, n) and bins (S, R, 1 or n)."""
    rows = np.moveaxis(values, 0, -3).reshape(*values.shape[1:-2], -1, values.shape[-1])
    return binned(rows, bins.reshape(-1, bins.shape[-1]), size)


def _binned_total(values: Floats, bins: Ints, size: int) -> Floats:
    """Do `binned` and sum over the sets, to (..., size)."""
    if bins.shape[-1] == 1:
        return binned(values.sum(axis=-1, keepdims=True), bins, size)[..., 0]
    rows = values.reshape(*values.shape[:-2], -1, 1)
    return binned(rows, bins.reshape(-1, 1), size)[..., 0]


class SparseVectors(NamedTuple):
    """A vector over the parameters for each of R rows in n sets.

    Attributes
    ----------
    common : ndarray of int, shape (Q,)
        The parameters that every row involves.
    dense : ndarray, shape (Q, ..., R, n)
        The entries for those.
    values, positions : ndarray, shapes (S, ..., R, n) and (S, R, 1 or n)
        S slots for other entries, and their parameters. An empty slot holds zero.
    """

    common: Ints
    dense: Floats
    values: Floats
    positions: Ints

    def first_rows(self, count: int) -> "SparseVectors":
        """Keep the first rows of every set."""
        return SparseVectors(
            self.common,
            self.dense[..., :count, :],
            self.values[..., :count, :],
            self.positions[:, :count],
        )

    def without_slots(self, size: int) -> "SparseVectors":
        """Store all entries densely, which is faster if few parameters are sparse."""
        dense = np.empty((size, *self.values.shape[1:]))
        for parameter in range(size):
            dense[parameter] = self.entry(parameter)
        no_slots = self.values[:0], self.positions[:0]
        return SparseVectors(np.arange(size), dense, *no_slots)

    def filled(self, size: int) -> Floats:
        """Return the whole vectors (size, ..., R, n)."""
        if len(self.common) == size:
            return self.dense
        n_rows, n = self.values.shape[-2:]
        bins = self.positions * n_rows + np.arange(n_rows)[:, None]
        sums = binned_slots(self.values, bins, size * n_rows)
        out = np.moveaxis(sums.reshape(*sums.shape[:-2], size, n_rows, n), -3, 0)
        out[self.common] += self.dense
        return out

    def entry(self, parameter: int) -> Floats:
        """Return one entry (..., R, n) of every vector."""
        if len(found := np.flatnonzero(self.common == parameter)):
            return self.dense[found[0]]
        pairs = zip(self.values, self.positions, strict=True)
        return reduce(np.add, (values * (at == parameter) for values, at in pairs))

    def summed(self, factor: Floats, size: int) -> Floats:
        """Sum factor × vector over the rows, to (size, ..., n)."""
        common = np.einsum("k...jn,...jn->k...n", self.dense, factor)
        if len(self.common) == size:
            return common
        sums = binned_slots(self.values * factor, self.positions, size)
        out = np.moveaxis(sums, -2, 0)
        out[self.common] += common
        return out

    def add_squares(self, factor: Floats, hessian: Floats) -> None:
        """Add factor × vector × vector' of all rows and sets to (..., P, P)."""
        size, common = hessian.shape[-1], self.common
        if len(common):
            squares = summed_products(self.dense * factor, self.dense)
            hessian[..., common[:, None], common] += squares
        for values, at in zip(self.values * factor, self.positions, strict=True):
            if len(common):
                mixed = np.moveaxis(_binned_total(self.dense * values, at, size), 0, -2)
                hessian[..., common, :] += mixed
                hessian[..., :, common] += mixed.swapaxes(-1, -2)
            products = np.moveaxis(self.values * values, 0, -3)
            products = products.reshape(*values.shape[:-2], -1, values.shape[-1])
            cells = (at * size + self.positions).reshape(-1, at.shape[-1])
            hessian += _binned_total(products, cells, size**2).reshape(hessian.shape)


@dataclass(frozen=True)
class SparseTerms(Terms):
    """`Terms` whose Hessian also has the sums of factor × vector × vector'."""

    squares: Sequence[tuple[Floats, SparseVectors]]

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (P, ..., n) at a time."""
        for a, row in enumerate(super().hessian_rows()):
            for factor, vectors in self.squares:
                row += vectors.summed(factor * vectors.entry(a), len(row))
            yield row

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., P) and, for order 2, the Hessian."""
        out = super().totals(weight, order)
        if order == 2:
            each = 1.0 if weight is None else weight[..., None, :]
            for factor, vectors in self.squares:
                vectors.add_squares(factor * each, out[1])
        return out


_LEAST_SHARE, _NOTHING = 1e-9, -1e30
_FEW_NESTS = 4
"""Up to so many, a pass over the links for each nest is faster than indexing."""
_FEW_PARAMETERS = 4
"""Up to so many λ and α, dense derivatives are faster than sparse ones."""


class _Membership:
    """Moves arrays between links (..., L, n) and nests (..., M, n)."""

    def __init__(self, nests: Ints, n_nests: int) -> None:
        self.nests = nests
        self._size = n_nests
        self._masks = None
        if n_nests <= _FEW_NESTS:
            self._masks = (nests == np.arange(n_nests)[:, None, None]) * 1.0

    def by_link(self, values: Floats, n_links: int | None = None) -> Floats:
        """Give each link, or each of the first `n_links`, its nest's value."""
        n = self.nests.shape[1]
        at = self.nests[:n_links] * n + np.arange(n)
        return values.reshape(*values.shape[:-2], self._size * n).take(at, axis=-1)

    def sum(self, values: Floats) -> Floats:
        """Sum over each nest's links; `values` may hold only the first links."""
        n_links = values.shape[-2]
        if self._masks is None:
            return binned(values, self.nests[:n_links], self._size)
        return np.einsum("...ln,mln->...mn", values, self._masks[:, :n_links])

    def max(self, values: Floats) -> Floats:
        """Find the largest among each nest's links."""
        if self._masks is not None:
            tops = [np.where(m, values, _NOTHING).max(axis=-2) for m in self._masks > 0]
            return np.stack(tops, axis=-2)
        out = np.full((*values.shape[:-2], self._size, values.shape[-1]), _NOTHING)
        at = flat_bins(values.shape, self.nests, self._size)
        np.maximum.at(out.reshape(-1), at, values.ravel())
        return out


class _State(NamedTuple):
    """Arrays by link (..., L, n) and by nest (..., M, n).

    `real` is false for the links that only pad a row to C.
    """

    alternatives: Ints
    membership: _Membership
    real: Mask
    share: Floats | None
    nest_lambda: Floats
    link_lambda: Floats
    log_within: Floats
    within: Floats
    log_nest: Floats
    logsum: Floats


def _log_softmax(values: Floats) -> tuple[Floats, Floats]:
    top = values.max(axis=-2, keepdims=True)
    total = top + np.log(np.exp(values - top).sum(axis=-2, keepdims=True))
    return values - total, total[..., 0, :]


def _per_link(table: Array, alternatives: Ints) -> Array:
    """Turn (..., A, C) into (..., L, n)."""
    found = np.moveaxis(table.take(alternatives, axis=-2), -1, -2)
    return found.reshape(*table.shape[:-2], -1, found.shape[-1])


def _gathered(params: Floats, positions: Ints, n: int) -> Floats:
    """Pick from (P, ..., 1 or n) by positions (R, 1 or n), to (..., R, n)."""
    by_row = np.moveaxis(params, 0, -2)
    whole = np.broadcast_to(by_row, (*by_row.shape[:-1], n))
    return whole[..., positions, np.arange(n)]


@dataclass(frozen=True)
class NestLink(Link):
    """The structure of the nests, for A alternatives and M nests.

    The last alternative stands for any that the model has not heard of, and the last
    nest holds those that stand alone.

    Attributes
    ----------
    nests : ndarray of int, shape (A, C)
        The nests of each alternative; -1 where it has fewer than C.
    lambdas : ndarray of int, shape (M,)
        The position of each nest's λ; -1 where it is one.
    alphas : ndarray of int, shape (A, C - 1)
        The positions of an alternative's shares in all its nests but the last, which
        gets the rest; -1 where it has fewer.
    labels : sequence
        The model's alternatives, and then those that only the nests name.
    """

    nests: Ints
    lambdas: Ints
    alphas: Ints
    labels: Sequence[Hashable]

    @cached_property
    def _signs(self) -> Floats:
        """The derivative (C - 1, A, C) of each link's share by its alternative's α."""
        present = (self.alphas >= 0).T
        link = np.arange(self.nests.shape[1])
        own = link == link[:-1, None, None]
        last = link == present.sum(axis=0)[:, None]
        return present[..., None] * (own * 1.0 - last)

    @cached_property
    def _supports(self) -> tuple[Ints, Ints]:
        """The α (S, M) that move each nest, and each link's slots (C - 1, A, C)."""
        moving: list[list[int]] = [[] for _ in self.lambdas]
        slots = np.zeros(self._signs.shape, dtype=int)
        for which, alternative, link in np.argwhere(self._signs):
            own = moving[self.nests[alternative, link]]
            slots[which, alternative, link] = len(own)
            own.append(self.alphas[alternative, which])
        supports = np.zeros((max(map(len, moving)), len(moving)), dtype=int)
        for nest, own in enumerate(moving):
            supports[: len(own), nest] = own
        return supports, slots

    def _state(self, value: Floats, params: Floats, block: Block) -> _State:
        alternatives = block.positions_among(self.labels)
        n, n_nests = len(block.sets), len(self.lambdas)
        nests = _per_link(self.nests, alternatives)
        real = nests >= 0
        membership = _Membership(np.where(real, nests, n_nests - 1), n_nests)
        a = with_reference(with_offset(value, block))
        share = None
        if self.alphas.size:
            share = self._shares(params, alternatives)
            a = a.repeat(self.nests.shape[1], axis=-2) + np.log(share)
            a = np.where(real, a, _NOTHING)
        at = self.lambdas[:, None]
        nest_lambda = np.where(at >= 0, _gathered(params, at, n), 1.0)
        link_lambda = membership.by_link(nest_lambda)
        top = membership.max(a)
        u = (a - membership.by_link(top)) / link_lambda
        total = np.log(np.maximum(membership.sum(np.exp(u)), 1.0))
        log_within = (u - membership.by_link(total)) * real
        within = np.exp(log_within) * real
        log_nest, logsum = _log_softmax(top + nest_lambda * total)
        return _State(
            alternatives,
            membership,
            real,
            share,
            nest_lambda,
            link_lambda,
            log_within,
            within,
            log_nest,
            logsum,
        )

    def _link_alphas(self, alternatives: Ints) -> Ints:
        """Return the positions (C - 1, L, n) of the α of each link's alternative."""
        by_row = np.maximum(self.alphas, 0).T[:, alternatives]
        return by_row.repeat(self.nests.shape[1], axis=1)

    def _shares(self, params: Floats, alternatives: Ints) -> Floats:
        """Return each link's α; NaN where the others leave it less than nothing."""
        share = 1.0 - _per_link(self._signs.clip(0).sum(axis=0), alternatives)
        signs = _per_link(self._signs, alternatives)
        for sign, at in zip(signs, self._link_alphas(alternatives), strict=True):
            share = share + sign * _gathered(params, at, alternatives.shape[1])
        return np.where(share < -1e-12, np.nan, np.maximum(share, _LEAST_SHARE))

    def _runs(self, value: Floats, n_params: int, n_common: int) -> list[slice]:
        """Cut the sets so that the derivatives, of so many parameters, stay small."""
        *lead, others, n = value.shape
        c = self.nests.shape[1]
        by_link = (others + 1) * c * (n_common + c)
        by_nest = len(self.lambdas) * (n_common + 1 + len(self._supports[0]))
        cells = int(np.prod(lead)) * (by_link + by_nest + n_params * c)
        return chunk_slices(n, cells)

    def _predicted(
        self,
        function: Callable[[_State], Floats],
        value: Floats,
        params: Floats,
        block: Block,
    ) -> Floats:
        parts = [
            function(self._state(value[..., s], of_piece(params, s), block.take(s)))
            for s in self._runs(value, 0, 0)
        ]
        return np.concatenate(parts, axis=-1)

    def probabilities(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Add up each row's links."""

        def by_row(state: _State) -> Floats:
            links = state.within * state.membership.by_link(np.exp(state.log_nest))
            shape = (*links.shape[:-2], len(block.rows), -1, links.shape[-1])
            return links.reshape(shape).sum(axis=-2)

        return self._predicted(by_row, value, params, block)

    def logsums(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the logsum over the nests."""
        return self._predicted(lambda state: state.logsum, value, params, block)

    def evaluate(
        self, utilities: Utilities, params: Floats, block: Block, order: int
    ) -> Evaluation:
        """Return the log probability of the reference row, and its derivatives."""
        value, gradient, bends = utilities
        if not order:
            gradient = None
        n_slopes = 0 if gradient is None else len(gradient)
        own = np.zeros(len(params) + 1, dtype=bool)  # The last takes every -1.
        own[self.lambdas] = own[self.alphas] = True
        common = np.flatnonzero(~own[:n_slopes])

        def of(sets: slice) -> Evaluation:
            some = Utilities(
                value[..., sets],
                None if gradient is None else gradient[..., sets][common],
                {pair: bend[..., sets] for pair, bend in bends.items()},
            )
            return self._terms(
                some, common, of_piece(params, sets), block.take(sets), order
            )

        runs = self._runs(value, len(params), len(common))
        return of(runs[0]) if len(runs) == 1 else Piecewise(of, runs, order)

    def _slopes(
        self, state: _State, gradient: Floats, common: Ints
    ) -> tuple[SparseVectors, SparseVectors]:
        """Return the slopes of the links and those of the nests' W.

        With -log q in λ's place, W's slope is the mean of its links'. Those are
        returned less that mean, except in α, where they would no longer be sparse.
        The first slot is that of λ.
        """
        membership, within = state.membership, state.within
        dense = with_reference(gradient)
        if self.alphas.size:
            dense = dense.repeat(self.nests.shape[1], axis=-2)
        nest_dense = membership.sum(dense * within)
        link_dense = dense - membership.by_link(nest_dense)
        has_lambda = self.lambdas >= 0
        surprise = -state.log_within * has_lambda[membership.nests]
        entropy = membership.sum(surprise * within)
        link_values = (surprise - membership.by_link(entropy))[None]
        nest_values = entropy[None]
        lambda_at = np.maximum(self.lambdas, 0)
        link_at = lambda_at[membership.nests][None]
        nest_at = lambda_at[None]
        if state.share is not None:
            supports, slots = self._supports
            signs = _per_link(self._signs, state.alternatives)
            moved = np.array([sign / state.share for sign in signs])
            bins = _per_link(slots, state.alternatives) * len(lambda_at)
            sums = binned_slots(moved * within, bins + membership.nests, supports.size)
            sums = sums.reshape(*sums.shape[:-2], *supports.shape, -1)
            link_values = np.concatenate([link_values, moved])
            nest_values = np.concatenate([nest_values, np.moveaxis(sums, -3, 0)])
            link_at = np.concatenate([link_at, self._link_alphas(state.alternatives)])
            nest_at = np.concatenate([nest_at, supports])
        return (
            SparseVectors(common, link_dense, link_values, link_at),
            SparseVectors(common, nest_dense, nest_values, nest_at[..., None]),
        )

    def _terms(
        self,
        utilities: Utilities,
        common: Ints,
        params: Floats,
        block: Block,
        order: int,
    ) -> Terms:
        """Evaluate some sets. A *path* is one of the C links of the reference row."""
        state = self._state(utilities.value, params, block)
        membership, c, size = state.membership, self.nests.shape[1], len(params)
        paths = state.log_within[..., :c, :] + membership.by_link(state.log_nest, c)
        log_path, loglike = _log_softmax(np.where(state.real[:c], paths, _NOTHING))
        if utilities.gradient is None:
            return Terms(loglike, np.empty(0), (), {})

        links, nests = self._slopes(state, utilities.gradient, common)
        in_alphas = [_in_alphas(links), _in_alphas(nests)] if self.alphas.size else []
        if few := size - len(common) <= _FEW_PARAMETERS:
            links = links.without_slots(size)
            nests = nests.without_slots(size)
            in_alphas = [vectors.without_slots(size) for vectors in in_alphas]
        path = np.exp(log_path)
        nest = np.exp(state.log_nest)
        path_lambda = state.link_lambda[..., :c, :]

        def of_paths(by_nest: SparseVectors) -> Floats:
            return SparseVectors(
                by_nest.common,
                membership.by_link(by_nest.dense, c),
                membership.by_link(by_nest.values, c),
                by_nest.positions[:, membership.nests[:c], 0],
            ).filled(size)

        # A path's log probability is (a - W) / λ + W - logsum.
        step = links.first_rows(c).filled(size)
        if in_alphas:
            step = step - of_paths(in_alphas[1])
        step = step / path_lambda
        mean = nests.summed(nest, size)[..., None, :]
        by_path = step + of_paths(nests) - mean
        scores = np.einsum("k...cn,...cn->k...n", by_path, path)
        if order == 1:
            return Terms(loglike, scores, (), {})

        # The log-likelihood's slope in a link's a is `pull`, plus `direct` on a path.
        taken = membership.sum(path)
        nest_pull = taken - nest - taken / state.nest_lambda
        pull = state.within * membership.by_link(nest_pull)
        direct = path / path_lambda
        marks = np.equal.outer(np.arange(size), self.lambdas[membership.nests[:c]])
        marks = np.expand_dims(marks, tuple(range(1, step.ndim - 2))) + 0 * step
        # The covariance of the nests' slopes is centred where they are dense.
        centred = nests._replace(dense=nests.dense - mean[nests.common])
        squares = [(pull / state.link_lambda, links), (-nest, centred)]
        outers = [Outer(-direct, step, marks), Outer(-direct, marks, step)]
        if in_alphas:
            pull[..., :c, :] += direct
            by_path -= scores[..., None, :]
            outers.append(Outer(path, by_path, by_path))
            squares.append((-pull, in_alphas[0]))
            squares.append((-nest_pull / state.nest_lambda, in_alphas[1]))
        bends = {
            pair: (bend.repeat(c, axis=-2) * pull[..., c:, :]).sum(axis=-2)
            for pair, bend in utilities.bends.items()
        }
        if few:
            outers += [Outer(factor, v.dense, v.dense) for factor, v in squares]
            return Terms(loglike, scores, outers, bends)
        mean[common] = 0
        outers.append(Outer(np.ones(1), mean, mean))
        return SparseTerms(loglike, scores, outers, bends, squares)


def _in_alphas(slopes: SparseVectors) -> SparseVectors:
    """Keep only the slopes in α."""
    common, dense, values, positions = slopes
    return SparseVectors(common[:0], dense[:0], values[1:], positions[1:])
