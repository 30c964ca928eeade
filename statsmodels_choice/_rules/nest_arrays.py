"""Storage and indexing for `nest_link`, which has the model itself."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._typing import Array, Floats, Ints
from .evaluation import (
    FactoredEvaluation,
    summed_products,
)

LOG_ZERO = -1e30
"""Stands for minus infinity, whose differences would be NaN."""
_FEW_NESTS = 4
"""Up to so many, a pass over the links for each nest is faster than indexing."""
_FEW_COLUMNS = 16
"""Up to so many parameters in a slot, a matrix product is faster than binning."""


class Step(NamedTuple):
    """The paths at one level."""

    s: Floats  # (P, ..., C, n)
    path_lambda: Floats  # (..., C, n)
    positions: Ints  # Those of that λ, (C, n).


def per_link(table: Array, alternatives: Ints) -> Array:
    """Look up a table (..., A, C) for the rows' alternatives (J, n), to (..., L, n)."""
    by_row = np.moveaxis(table.take(alternatives, axis=-2), -1, -2)
    return by_row.reshape(*table.shape[:-2], -1, by_row.shape[-1])


def gather(params: Floats, positions: Ints, n: int) -> Floats:
    """Pick from (P, ..., 1 or n) by positions (R, 1 or n), to (..., R, n)."""
    moved = np.moveaxis(params, 0, -2)
    by_set = np.broadcast_to(moved, (*moved.shape[:-1], n))
    return by_set[..., positions, np.arange(n)]


def pick(values: Floats, rows: Ints) -> Floats:
    """Pick some rows (C, n) of each set from (..., R, n), to (..., C, n)."""
    *lead, n_rows, n = values.shape
    flat = rows * n + np.arange(n)
    # The rows are all in range, and "wrap" skips the slower check of that.
    return values.reshape(*lead, n_rows * n).take(flat, axis=-1, mode="wrap")


def _flat_bins(shape: tuple[int, ...], bins: Ints, n_bins: int) -> Ints:
    """Locate each element of an array (..., R, n) in a flattened (..., n_bins, n)."""
    *lead, _, n = shape
    first = np.arange(math.prod(lead))[:, None, None] * (n_bins * n)
    return (first + (bins * n + np.arange(n))).ravel()


def _binned(values: Floats, bins: Ints, n_bins: int) -> Floats:
    """Sum values (..., R, n) by their bins (R, 1 or n), to (..., n_bins, n)."""
    shape = (*values.shape[:-2], n_bins, values.shape[-1])
    flat = _flat_bins(values.shape, bins, n_bins)
    return np.bincount(flat, values.ravel(), math.prod(shape)).reshape(shape)


def binned_slots(values: Floats, bins: Ints, n_bins: int) -> Floats:
    """Do `_binned` over all slots, of values (S, ..., R, n) and bins (S, R, 1 or n)."""
    rows = np.moveaxis(values, 0, -3).reshape(*values.shape[1:-2], -1, values.shape[-1])
    return _binned(rows, bins.reshape(-1, bins.shape[-1]), n_bins)


def _binned_total(values: Floats, bins: Ints, n_bins: int) -> Floats:
    """Do `_binned` and sum over the sets, to (..., n_bins)."""
    if bins.shape[-1] == 1:
        return _binned(values.sum(axis=-1, keepdims=True), bins, n_bins)[..., 0]
    rows = values.reshape(*values.shape[:-2], -1, 1)
    return _binned(rows, bins.reshape(-1, 1), n_bins)[..., 0]


class SparseVectors(NamedTuple):
    """A vector over the P parameters for each of R rows (links or nests) in n sets.

    Attributes
    ----------
    common : ndarray of int, shape (K,)
        The positions of the parameters that every row involves.
    dense : ndarray, shape (K, ..., R, n)
        The entries for those.
    values, positions : ndarray, shapes (S, ..., R, n) and (S, R, 1 or n)
        S slots for other entries, and the positions of their parameters. An empty
        slot holds the value zero, at position zero.
    """

    common: Ints
    dense: Floats
    values: Floats
    positions: Ints

    @classmethod
    def from_array(cls, dense: Floats) -> SparseVectors:
        """Hold vectors (P, ..., R, n) with all their entries, and no slots."""
        no_positions = np.zeros((0, dense.shape[-2], 1), dtype=int)
        return cls(np.arange(len(dense)), dense, dense[:0], no_positions)

    def picked(self, rows: Ints) -> SparseVectors:
        """Keep some rows (C, n) of each set, from nests or nodes."""
        return SparseVectors(
            self.common,
            pick(self.dense, rows),
            pick(self.values, rows),
            self.positions[:, rows, 0],
        )

    def first_rows(self, n_rows: int) -> SparseVectors:
        """Keep the first rows of every set."""
        return SparseVectors(
            self.common,
            self.dense[..., :n_rows, :],
            self.values[..., :n_rows, :],
            self.positions[:, :n_rows],
        )

    def with_slots(self, values: Floats, positions: Ints) -> SparseVectors:
        """Append more slots."""
        return self._replace(
            values=np.concatenate([self.values, values]),
            positions=np.concatenate([self.positions, positions]),
        )

    def later_slots(self) -> SparseVectors:
        """Set the dense entries and the first slot to zero, which leaves those of α."""
        return SparseVectors(
            self.common[:0], self.dense[:0], self.values[1:], self.positions[1:]
        )

    def without_slots(self, n_params: int) -> SparseVectors:
        """Store all entries densely, which is faster if few parameters are sparse."""
        dense = np.empty((n_params, *self.values.shape[1:]))
        for position in range(n_params):
            dense[position] = self.entry(position)
        return self.from_array(dense)

    def to_array(self, n_params: int) -> Floats:
        """Return the vectors with all their entries, (P, ..., R, n)."""
        if len(self.common) == n_params:
            return self.dense
        n_rows, n = self.values.shape[-2:]
        bins = self.positions * n_rows + np.arange(n_rows)[:, None]
        sums = binned_slots(self.values, bins, n_params * n_rows)
        out = np.moveaxis(sums.reshape(*sums.shape[:-2], n_params, n_rows, n), -3, 0)
        out[self.common] += self.dense
        return out

    def entry(self, position: int) -> Floats:
        """Return one entry (..., R, n) of every vector."""
        among_common = np.flatnonzero(self.common == position)
        if len(among_common):
            return self.dense[among_common[0]]
        slots = zip(self.values, self.positions, strict=True)
        return reduce(np.add, (values * (where == position) for values, where in slots))

    def summed(self, factor: Floats, n_params: int) -> Floats:
        """Sum factor (..., R, n) × vector over the rows, to (P, ..., n)."""
        dense_sums = np.einsum("k...jn,...jn->k...n", self.dense, factor)
        if len(self.common) == n_params:
            return dense_sums
        slot_sums = binned_slots(self.values * factor, self.positions, n_params)
        out = np.moveaxis(slot_sums, -2, 0)
        out[self.common] += dense_sums
        return out

    def add_squares(self, factor: Floats, hessian: Floats) -> None:
        """Add factor × vector × vector' of all rows and sets to (..., P, P)."""
        n_params = hessian.shape[-1]
        common = self.common
        if len(common):  # The dense entries with each other.
            squares = summed_products(self.dense * factor, self.dense)
            hessian[..., common[:, None], common] += squares
        for values, positions in zip(self.values * factor, self.positions, strict=True):
            if len(common):  # This slot with the dense entries.
                mixed = _dense_by_slot(self.dense, values, positions, n_params)
                hessian[..., common, :] += mixed
                hessian[..., :, common] += mixed.swapaxes(-1, -2)
            # This slot with every slot, binned by the cell of the flattened Hessian.
            products = np.moveaxis(self.values * values, 0, -3)
            products = products.reshape(*values.shape[:-2], -1, values.shape[-1])
            cells = positions * n_params + self.positions
            cells = cells.reshape(-1, positions.shape[-1])
            sums = _binned_total(products, cells, n_params**2)
            hessian += sums.reshape(hessian.shape)


def _dense_by_slot(
    dense: Floats, values: Floats, positions: Ints, n_params: int
) -> Floats:
    """Sum dense entries × one slot's values over rows and sets, to (..., K, P)."""
    used = np.flatnonzero(np.bincount(positions.ravel()))
    if not 0 < len(used) <= min(len(dense), _FEW_COLUMNS):
        return np.moveaxis(_binned_total(dense * values, positions, n_params), 0, -2)
    columns = np.array([values * (positions == position) for position in used])
    products = summed_products(dense, columns)
    mixed = np.zeros((*products.shape[:-1], n_params))
    mixed[..., used] = products
    return mixed


Square = tuple[Floats, SparseVectors]
"""A term of each set's Hessian: the sum over rows of factor × vector × vector'."""


class Crossing(NamedTuple):
    """A term of each set's Hessian: the sum over paths of factor × (s e' + e s')."""

    factor: Floats
    step: Step

    def add_to_row(self, position: int, row: Floats) -> None:
        """Add one row (P, ..., n) of each set's term."""
        s, _, positions = self.step
        has_lambda = positions >= 0
        by_path = self.factor * s[position] * has_lambda
        row += np.moveaxis(_binned(by_path, positions * has_lambda, len(row)), -2, 0)
        is_its_own = positions == position
        if is_its_own.any():
            row += np.einsum("k...cn,...cn->k...n", s, self.factor * is_its_own)

    def add_to_total(self, set_weight: Floats | float, hessian: Floats) -> None:
        """Add the weighted sum over the sets to (..., P, P)."""
        s, _, positions = self.step
        # The first count is that of the paths without a λ.
        lambdas = np.flatnonzero(np.bincount(positions.ravel() + 1)[1:])
        if not len(lambdas):
            return
        factor = self.factor * set_weight
        e = np.array([factor * (positions == position) for position in lambdas])
        columns = summed_products(s, e)
        hessian[..., :, lambdas] += columns
        hessian[..., lambdas, :] += columns.swapaxes(-1, -2)


@dataclass(frozen=True)
class NestEvaluation(FactoredEvaluation):
    """A `FactoredEvaluation` whose Hessian has some sparse terms too."""

    squares: Sequence[Square]
    crossings: Sequence[Crossing]

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (P, ..., n) at a time."""
        for position, row in enumerate(super().hessian_rows()):
            for factor, vectors in self.squares:
                row += vectors.summed(factor * vectors.entry(position), len(row))
            for crossing in self.crossings:
                crossing.add_to_row(position, row)
            yield row

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., P) and, for order 2, the Hessian."""
        out = super().totals(weight, order)
        if order == 2:
            set_weight = 1.0 if weight is None else weight[..., None, :]
            for factor, vectors in self.squares:
                vectors.add_squares(factor * set_weight, out[1])
            for crossing in self.crossings:
                crossing.add_to_total(set_weight, out[1])
        return out


class Membership:
    """Moves arrays between links (..., L, n) and nests (..., M, n).

    `nests` (L, n) is the nest of each link.
    """

    def __init__(self, nests: Ints, n_nests: int) -> None:
        self.nests = nests
        self._n_nests = n_nests
        self._masks = None
        if n_nests <= _FEW_NESTS:
            self._masks = (nests == np.arange(n_nests)[:, None, None]) * 1.0

    def by_link(self, values: Floats, n_links: int | None = None) -> Floats:
        """Give each link, or each of the first `n_links`, its nest's value."""
        return pick(values, self.nests[:n_links])

    def sum(self, values: Floats) -> Floats:
        """Sum over each nest's links; `values` may hold only the first links."""
        n_links = values.shape[-2]
        if self._masks is None:
            return _binned(values, self.nests[:n_links], self._n_nests)
        return np.einsum("...ln,mln->...mn", values, self._masks[:, :n_links])

    def weighted_sum(self, vectors: Floats, weights: Floats) -> Floats:
        """Sum vectors (P, ..., L, n) times weights (..., L, n) over each nest."""
        if self._masks is None:
            return self.sum(vectors * weights)
        by_nest = self._masks * weights[..., None, :, :]
        return np.einsum("k...ln,...mln->k...mn", vectors, by_nest)

    def max(self, values: Floats) -> Floats:
        """Find the largest among each nest's links; `LOG_ZERO` if it has none."""
        if self._masks is not None:
            masks = self._masks > 0
            largest = [np.where(m, values, LOG_ZERO).max(axis=-2) for m in masks]
            return np.stack(largest, axis=-2)
        out = np.full((*values.shape[:-2], self._n_nests, values.shape[-1]), LOG_ZERO)
        flat = _flat_bins(values.shape, self.nests, self._n_nests)
        np.maximum.at(out.reshape(-1), flat, values.ravel())
        return out
