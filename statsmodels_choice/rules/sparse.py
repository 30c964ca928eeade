"""Hessians of many parameters, of which each row of a set involves only a few."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._typing import Floats, Ints
from .evaluation import Terms, summed_products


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
