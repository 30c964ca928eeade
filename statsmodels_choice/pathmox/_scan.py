"""Score every split of a variable at once, from cumulative sums.

Each statistic here depends on a child only through sums over its units. With the units
sorted by the variable, the left child's sums at every cut are one cumulative sum, and
the right child's are the node's less those. For unordered levels, the sums of a subset
are the levels' sums times its indicator. So all splits cost one pass over the units.

The node has n units and r coefficients, in coordinates that make its information the
identity: H_L + H_R = I. Unit i has the score sᵢ. Over a child, u = Σ sᵢ, S = Σ sᵢsᵢ'
and H is the information.

Under the model's own variance (`Moments`), one scoring step lowers a child's deviance
by u'H⁻u, which `quadratic_form` computes. For least squares this is exact.

The robust score test (`Scores`) takes the variance from the data. Allowing for the
estimation of the node's coefficients, unit i adds eᵢ = 1(left) sᵢ − H_L sᵢ to the left
child's score: that is H_R sᵢ if it goes left, and −H_L sᵢ if it goes right. Hence

    U = Σ eᵢ = H_R u_L − H_L u_R,
    V = Σ eᵢeᵢ' = H_R S_L H_R + H_L S_R H_L,

and U'V⁻U is referred to χ² on the rank of V. `robust_statistics` adds a floor under V.

Arrays of sums have the shape (terms, splits). Symmetric matrices are packed in them as
upper triangles, row by row, of r (r + 1) / 2 terms each:

    Moments:  H, u, Σ d
    Scores:   S, H, Σ leverage², u, the child's share of the node
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array, Floats, Ints, Mask

MAX_ENUMERATED = 12
"""Up to this many unordered levels, every subset is tried."""

# Bounds on the numbers in a working array; tuning choices that trade memory for speed.
_PREFIX_CHUNK = 400_000
_STATISTIC_CHUNK = 200_000
# An eigenvalue or pivot below this counts as zero; the node's own are about one.
_RANK_TOLERANCE = 1e-11


@cache
def triangle(r: int) -> tuple[Ints, Ints]:
    """Return the rows and columns of an upper triangle."""
    i, j = np.triu_indices(r)
    return i, j


class UnitTerms:
    """What each unit adds to a child's sums; the last r + 1 are u and a total."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of coefficients and of units."""
        raise NotImplementedError

    def terms(self, units: Ints) -> Floats:
        """Return the terms of the given units, of shape (terms, units)."""
        raise NotImplementedError

    def total(self) -> Floats:
        """Return the sums over all units, as a column."""
        raise NotImplementedError

    def take(self, units: Ints) -> UnitTerms:
        """Return some units, in the order given."""
        raise NotImplementedError

    def prefix_sums(self, order: Ints, ends: Ints) -> Iterator[Floats]:
        """Yield the sums over ``order[:end]`` for rising `ends`, in chunks of ends."""
        r = self.shape[0]
        chunk_size = max(64, _PREFIX_CHUNK // (r * (r + 1)))
        carry = np.zeros((1, 1))  # The sums over earlier chunks.
        for start in range(0, int(ends[-1]), chunk_size):
            units = order[start : start + chunk_size]
            stop = start + len(units)
            first, last = np.searchsorted(ends, [start, stop], "right")
            chunk_ends = ends[first:last]
            # Add up the units between neighbouring ends, and then accumulate.
            run_starts = np.append(0, chunk_ends[chunk_ends < stop] - start)
            sums = self.terms(units)
            if len(run_starts) != len(units):
                sums = np.add.reduceat(sums, run_starts, axis=1)
            sums = carry + sums.cumsum(axis=1)
            carry = sums[:, -1:]
            if len(chunk_ends):
                yield sums[:, : len(chunk_ends)]


@dataclass(frozen=True)
class Moments(UnitTerms):
    """For each unit, a vector a (r, n) and numbers b and d (n,).

    Over a child, u = Σ a b and H = Σ a a'. In a GLM, a is a row of the weighted design,
    b its Pearson residual and d its deviance.
    """

    a: Floats
    b: Floats
    d: Floats

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.a, self.b, self.d))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of coefficients and of units."""
        return len(self.a), len(self.b)

    def terms(self, units: Ints) -> Floats:
        """Return the upper triangle of a a', then a b and d."""
        a = self.a.take(units, axis=1)
        r = len(a)
        out = np.empty((r * (r + 3) // 2 + 1, len(units)))
        row = 0
        for i in range(r):
            np.multiply(a[i], a[i:], out=out[row : row + r - i])
            row += r - i
        np.multiply(a, self.b.take(units), out=out[row:-1])
        out[-1] = self.d.take(units)
        return out

    def take(self, units: Ints) -> Moments:
        """Return some units, in the order given."""
        return Moments(self.a[:, units], self.b[units], self.d[units])

    def total(self) -> Floats:
        """Return the sums over all units, as a column."""
        return self._total

    @cached_property
    def _total(self) -> Floats:
        gram = (self.a @ self.a.T)[triangle(len(self.a))]
        return np.concatenate([gram, self.a @ self.b, [self.d.sum()]])[:, None]


def quadratic_form(sums: Floats, r: int) -> tuple[Floats, Ints]:
    """Return u'H⁻u and the rank of H, for each column of sums that start with H and u.

    Gaussian elimination gives H = L D L', and the value is Σ (L⁻¹u)ᵢ² / Dᵢ. It runs on
    all splits at once, and skips the pivots that are zero.
    """
    starts = np.cumsum([0, *range(r, 0, -1)])
    rows = [sums[starts[i] : starts[i + 1]].copy() for i in range(r)]
    score = sums[starts[-1] : starts[-1] + r].copy()
    value = np.zeros(sums.shape[1])
    rank = np.zeros(sums.shape[1], dtype=int)
    for i, row in enumerate(rows):  # Row i starts at the diagonal.
        nonzero = row[0] > _RANK_TOLERANCE
        pivot = np.where(nonzero, row[0], np.inf)
        ratio = row / pivot
        value += score[i] ** 2 / pivot
        rank += nonzero
        score[i + 1 :] -= ratio[1:] * score[i]
        for j in range(1, r - i):
            rows[i + j] -= ratio[j] * row[j:]
    return value, rank


GainFunction = Callable[[Floats, Floats], tuple[Floats, Ints]]
"""Maps the sums of the left and right children to a gain and degrees of freedom."""


def _joined(chunks: list[tuple[Floats, Ints]]) -> tuple[Floats, Ints]:
    """Join the gains and the degrees of freedom of chunks of splits."""
    gains, dfs = zip(*chunks, strict=True)
    return np.concatenate(gains), np.concatenate(dfs)


class Scan:
    """The splits of one variable that leave both children large enough.

    Attributes
    ----------
    shares : list of ndarray
        For cuts: the left child's share, for each placement of missing values.
    n_levels, n_splits : int
    log_count : float
        The log of the number of splits that the search could have chosen.
    depends_on_response : bool
        Whether the scores decided which subsets are tried.
    """

    def __init__(
        self,
        codes: Ints,
        sizes: Floats,
        min_size: float,
        missing: int | None,
        moments: UnitTerms,
    ) -> None:
        """List cuts if `missing`, the missing value's code, is given; else subsets."""
        order = np.argsort(codes, kind="stable")
        sorted_codes = codes.take(order)
        changes = np.flatnonzero(sorted_codes[1:] != sorted_codes[:-1]) + 1
        self._codes = codes
        self._order = order
        self._ends = np.append(changes, len(codes))  # Of each level's run in `order`.
        self._present = sorted_codes[self._ends - 1]  # The code of each run.
        self.n_levels = len(self._ends)
        total = sizes.sum()

        def large_enough(n_left: Array) -> Mask:
            smaller = np.minimum(n_left, total - n_left)
            return smaller >= max(min_size, 1e-9) * (1 - 1e-12)

        self.shares: list[Floats] = []
        self._cuts: list[tuple[Ints, Ints]] = []
        self._subsets: Mask | None = None
        if missing is None:
            subsets = self._propose_subsets(moments)
            level_sizes = np.add.reduceat(sizes[order], np.append(0, self._ends[:-1]))
            self._subsets = subsets[large_enough(subsets @ level_sizes)]
            self.n_splits = len(self._subsets)
        else:
            for units, ends in self._orderings(missing):
                n_left = sizes[units].cumsum()[ends - 1]
                keep = large_enough(n_left)
                if keep.any():
                    self._cuts.append((units, ends[keep]))
                    self.shares.append(n_left[keep] / total)
            self.n_splits = sum(map(len, self.shares))
        self.log_count = np.log(max(self.n_splits, 1))
        self.depends_on_response = missing is None and self.n_levels > MAX_ENUMERATED
        if self.depends_on_response:
            # Any of the 2^(levels − 1) subsets could have been proposed.
            self.log_count = (self.n_levels - 1) * np.log(2)

    def _orderings(self, missing: int) -> list[tuple[Ints, Ints]]:
        """Return the sorted units and the cuts, with missing values last and first."""
        orderings: list[tuple[Ints, Ints]] = [(self._order, self._ends[:-1])]
        if self._present[-1] == missing and self.n_levels > 2:
            n_missing = len(self._codes) - self._ends[-2]
            missing_first = np.roll(self._order, n_missing)
            orderings.append((missing_first, self._ends[:-2] + n_missing))
        return orderings

    def _level_sums(self, moments: UnitTerms) -> Floats:
        """Return the sums of each level, of shape (terms, levels)."""
        cumulative = np.hstack([*moments.prefix_sums(self._order, self._ends)])
        return np.diff(cumulative, prepend=0)

    def _propose_subsets(self, moments: UnitTerms) -> Mask:
        """Mark the left child's levels (splits, levels); it has the fewer levels."""
        n = self.n_levels
        if n <= MAX_ENUMERATED:
            # The bits of the odd numbers list each division once.
            subsets = (np.arange(1, 2**n - 1, 2)[:, None] >> np.arange(n)) % 2 == 1
        else:
            # Order the levels along the main direction in which their scores differ.
            r = moments.shape[0]
            scores = self._level_sums(moments)[-r - 1 : -1]
            counts = np.diff(self._ends, prepend=0)
            axis = np.linalg.svd(scores / np.sqrt(counts), full_matrices=False)[0][:, 0]
            ranks = np.argsort(np.argsort(axis @ scores / counts))
            subsets = ranks < np.arange(1, n)[:, None]
        has_most_levels = 2 * subsets.sum(axis=1, keepdims=True) > n
        return subsets ^ has_most_levels

    def gains(
        self, left: UnitTerms, right: UnitTerms, split_gains: GainFunction
    ) -> tuple[Floats, Ints]:
        """Return each split's gain and degrees of freedom.

        The left child sums the terms `left`, and the right child the terms `right`.
        """
        total = right.total()
        if self._subsets is not None:
            sums = self._level_sums(left) @ self._subsets.T
            taken = sums if right is left else self._level_sums(right) @ self._subsets.T
            return split_gains(sums, total - taken)
        chunks = []
        for units, ends in self._cuts:
            right_prefixes = None if right is left else right.prefix_sums(units, ends)
            for sums in left.prefix_sums(units, ends):
                taken = sums if right_prefixes is None else next(right_prefixes)
                chunks.append(split_gains(sums, total - taken))
        return _joined(chunks)

    def left(self, which: int) -> Mask:
        """Mark the units in the left child of one split."""
        if self._subsets is not None:
            goes_left = np.zeros(int(self._present[-1]) + 1, dtype=bool)
            goes_left[self._present[self._subsets[which]]] = True
            return goes_left.take(self._codes)
        units, ends = self._cuts[0]
        if which >= len(ends):
            which -= len(ends)
            units, ends = self._cuts[1]
        left = np.zeros(len(self._codes), dtype=bool)
        left[units[: ends[which]]] = True
        return left


def pooled_share(n_effective: Floats | float) -> Floats | float:
    """Return the weight of the node's variance in the floor under a child's own.

    A child that happens to lack the rare large scores has both an unusual mean and a
    small variance. Two thirds cancels that skewness; large children need less. The 100
    is a tuning choice: a larger number keeps the floor for larger children.
    """
    return 1 / (1.5 + n_effective / 100)


@dataclass(frozen=True)
class Scores(UnitTerms):
    """The units' scores (r, n), and their information, which sums to the identity.

    `information` holds each unit's upper triangle or, if `factored`, a vector whose
    outer product it is. A unit stands for `counts` copies, whose scores are already
    summed, so S = Σ s s' / counts. The two rows of `extra` hold each unit's squared
    leverage s'S⁻s, summed over its copies, and its share of the node.
    """

    scores: Floats
    information: Floats
    factored: bool
    counts: Floats
    extra: Floats

    @classmethod
    def standardized(
        cls,
        scores: Floats,
        information: Floats,
        factored: bool,
        counts: Floats,
        shares: Floats,
    ) -> Scores:
        """Scale the scores to a mean variance of one, and find their leverages."""
        meat = (scores / counts) @ scores.T
        mean_variance = max(np.trace(meat) / len(meat), 1e-300)
        scores = scores / np.sqrt(mean_variance)
        solved = (
            np.linalg.pinv(meat / mean_variance, _RANK_TOLERANCE, hermitian=True)
            @ scores
        )
        leverage = np.einsum("in,in->n", solved, scores) / counts
        extra = np.array([leverage**2 / counts, shares / shares.sum()])
        return cls(scores, information, factored, counts, extra)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of coefficients and of units."""
        return len(self.scores), len(self.counts)

    def terms(self, units: Ints) -> Floats:
        """Return s s', the information, the squared leverage, s and the share."""
        i, j = triangle(len(self.scores))
        scores = self.scores.take(units, axis=1)
        information = self.information.take(units, axis=1)
        squared_leverage, share = self.extra.take(units, axis=1)
        products = (scores / self.counts[units])[i] * scores[j]
        if self.factored:
            information = information[i] * information[j]
        return np.vstack([products, information, squared_leverage, scores, share])

    def total(self) -> Floats:
        """Return the sums over all units, as a column."""
        upper = triangle(len(self.scores))
        products = ((self.scores / self.counts) @ self.scores.T)[upper]
        if self.factored:
            information = (self.information @ self.information.T)[upper]
        else:
            information = self.information.sum(axis=1)
        squared_leverage, share = self.extra.sum(axis=1)
        score = self.scores.sum(axis=1)
        sums = np.hstack([products, information, squared_leverage, score, share])
        return sums[:, None]

    def take(self, units: Ints) -> Scores:
        """Return some units, in the order given."""
        return replace(
            self,
            scores=self.scores.take(units, axis=1),
            information=self.information.take(units, axis=1),
            counts=self.counts[units],
            extra=self.extra.take(units, axis=1),
        )

    def test(self, left: Mask) -> tuple[float, int]:
        """Return the statistic and degrees of freedom of one split."""
        sums = self.take(np.flatnonzero(left)).total()
        value, df = robust_statistics(sums, self.total() - sums)
        return float(value[0]), int(df[0])


def _n_coefficients(sums: Floats) -> int:
    """Return r from the sums of `Scores`, which have (r + 1)² + 1 terms."""
    return round(np.sqrt(len(sums) - 1)) - 1


def _unpack(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Return S and H (splits, r, r), and u (splits, r, 1)."""
    r = _n_coefficients(sums)
    i, j = triangle(r)
    packed_index = np.empty((r, r), dtype=int)
    packed_index[i, j] = packed_index[j, i] = np.arange(len(i))
    by_split = np.ascontiguousarray(sums.T)
    meat = by_split.take(packed_index, axis=1)
    information = by_split.take(packed_index + len(i), axis=1)
    return meat, information, by_split[:, -r - 1 : -1, None]


class _ChildSums(NamedTuple):
    """A child's S, its floor F, H and u, with a leading axis for the splits."""

    meat: Floats
    floor: Floats
    information: Floats
    score: Floats


def robust_statistics(
    left: Floats, right: Floats, by_share: bool = False
) -> tuple[Floats, Ints]:
    """Return each split's robust score statistic and its degrees of freedom.

    It is the smaller of two values of U'V⁻U: that with each child's own S, and that
    with S replaced by the floor

        F = S + w (P − S),    w = pooled_share(t n_effective).

    Here t is the child's share of the node, and n_effective = r / Σ leverage². P is the
    child's part of the node's S₀. It is dealt out by information, P = S₀^½ H S₀^½, or,
    where H need not be positive definite, `by_share`: P = t S₀.
    """
    r = _n_coefficients(left)
    node_sums = left[:, :1] + right[:, :1]
    node_meat = _unpack(node_sums)[0][0]
    eigenvalues, vectors = np.linalg.eigh(node_meat)
    root = vectors * np.sqrt(eigenvalues.clip(0)) @ vectors.T
    n_effective = r / max(node_sums[-r - 2, 0], 1e-300)

    def child(sums: Floats) -> _ChildSums:
        meat, information, score = _unpack(sums)
        share = sums[-1][:, None, None]
        pooled = share * node_meat if by_share else root @ information @ root
        floor = meat + pooled_share(share * n_effective) * (pooled - meat)
        return _ChildSums(meat, floor, information, score)

    i, j = triangle(r)
    chunk_size = max(1, _STATISTIC_CHUNK // r**2)
    chunks = []
    for start in range(0, left.shape[1], chunk_size):
        meat_l, floor_l, h_l, u_l = child(left[:, start : start + chunk_size])
        meat_r, floor_r, h_r, u_r = child(right[:, start : start + chunk_size])
        score = h_r @ u_l - h_l @ u_r
        variance = h_r @ meat_l @ h_r + h_l @ meat_r @ h_l
        floored_variance = h_r @ floor_l @ h_r + h_l @ floor_r @ h_l
        # One elimination serves both variances.
        variances = np.vstack([variance, floored_variance])
        scores = np.vstack([score, score])
        packed = np.vstack([variances[:, i, j].T, scores[..., 0].T])
        statistics, df = quadratic_form(packed, r)
        chunks.append((statistics.reshape(2, -1).min(axis=0), df[: len(score)]))
    return _joined(chunks)


def statistic_without_floor(a: Floats, b: Floats, counts: Floats, left: Mask) -> float:
    """Return one split's U'V⁻U straight from the eᵢ, for the a and b of `Moments`."""
    a_left = a * left
    e = (a_left - (a_left @ a.T) @ a) * b
    score = e.sum(axis=1)
    variance = (e / counts) @ e.T
    return float(score @ np.linalg.lstsq(variance, score, rcond=_RANK_TOLERANCE)[0])


def score_gains(left: Floats, right: Floats) -> tuple[Floats, Ints]:
    """Return Σ u'H⁻u over both children, from the sums of `Scores`, and its df.

    It is a multiple of the fall in deviance from a scoring step in each child.
    """
    r = _n_coefficients(left)
    n_packed = r * (r + 1) // 2

    def child_gain(sums: Floats) -> tuple[Floats, Ints]:
        information = sums[n_packed : 2 * n_packed]
        return quadratic_form(np.vstack([information, sums[-r - 1 : -1]]), r)

    gain_left, rank_left = child_gain(left)
    gain_right, rank_right = child_gain(right)
    return gain_left + gain_right, rank_left + rank_right - r


def share_gains(left: Floats, right: Floats) -> tuple[Floats, Ints]:
    """Return `score_gains` as if a child with the share t had H = t I: Σ u'u / t."""
    r = _n_coefficients(left)
    gain_left = (left[-r - 1 : -1] ** 2).sum(axis=0) / left[-1]
    gain_right = (right[-r - 1 : -1] ** 2).sum(axis=0) / right[-1]
    return gain_left + gain_right, np.full(left.shape[1], r)
