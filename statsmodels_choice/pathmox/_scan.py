"""Score every split of a variable at once, from cumulative sums.

With the node's information scaled to the identity, a unit adds e = H_R·s to the left
child's score if it goes left, and e = −H_L·s if it goes right. So Σ e and Σ e e' need
only each child's Σ s, S = Σ s s' and information H.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from .._typing import Array, Floats, Ints, Mask

MAX_ENUMERATED = 12
"""Up to this many unordered levels, every subset is tried."""


@cache
def triangle(r: int) -> tuple[Ints, Ints]:
    """Return the rows and columns of an upper triangle."""
    i, j = np.triu_indices(r)
    return i, j


class Terms:
    """What each unit adds to a child's sums, which end with r scores and a total."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of coefficients and of units."""
        raise NotImplementedError

    def terms(self, units: Ints) -> Floats:
        """Return a column for each of some units."""
        raise NotImplementedError

    def total(self) -> Floats:
        """Return the sums over all units, as a column."""
        raise NotImplementedError

    def take(self, units: Ints) -> "Terms":
        """Return some units, in the order given."""
        raise NotImplementedError

    def prefix_sums(self, order: Ints, ends: Ints) -> Iterator[Floats]:
        """Yield the sums over ``order[:end]`` for each end, in bounded chunks."""
        r, carry = self.shape[0], np.zeros((1, 1))
        size = max(64, 400_000 // (r * (r + 1)))
        for start in range(0, int(ends[-1]), size):
            rows = order[start : start + size]
            terms = self.terms(rows)
            here = ends[
                slice(*np.searchsorted(ends, [start, start + len(rows)], "right"))
            ]
            cuts = np.append(0, here[here < start + len(rows)] - start)
            sums = (
                terms
                if len(cuts) == len(rows)
                else np.add.reduceat(terms, cuts, axis=1)
            )
            sums = carry + sums.cumsum(axis=1)
            carry = sums[:, -1:]
            if len(here):
                yield sums[:, : len(here)]


@dataclass(frozen=True)
class Moments(Terms):
    """For each unit, a vector a (r, n) and numbers b and d (n,).

    Over a child, Σ a b is a score, Σ a a' its information, and Σ d a total.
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
        a, r, at = self.a.take(units, axis=1), len(self.a), 0
        out = np.empty((r * (r + 3) // 2 + 1, len(units)))
        for i in range(r):
            np.multiply(a[i], a[i:], out=out[at : at + r - i])
            at += r - i
        np.multiply(a, self.b.take(units), out=out[at:-1])
        out[-1] = self.d.take(units)
        return out

    def take(self, units: Ints) -> "Moments":
        """Return some units, in the order given."""
        return Moments(self.a[:, units], self.b[units], self.d[units])

    def total(self) -> Floats:
        """Return the sums over all units, as a column."""
        return self._total

    @cached_property
    def _total(self) -> Floats:
        gram = (self.a @ self.a.T)[triangle(len(self.a))]
        return np.concatenate([gram, self.a @ self.b, [self.d.sum()]])[:, None]


def quadratic(sums: Floats, r: int) -> tuple[Floats, Ints]:
    """Return score' information⁻ score, and the rank, for each column of sums.

    It is Gaussian elimination that skips empty pivots; the node's whole information
    must have been scaled to the identity.
    """
    starts = np.cumsum([0, *range(r, 0, -1)])
    rows = [sums[starts[i] : starts[i + 1]].copy() for i in range(r)]
    score = sums[starts[-1] : starts[-1] + r].copy()
    value, rank = np.zeros(sums.shape[1]), np.zeros(sums.shape[1], dtype=int)
    for i, row in enumerate(rows):
        solid = row[0] > 1e-11
        pivot = np.where(solid, row[0], np.inf)
        ratio = row / pivot
        value += score[i] ** 2 / pivot
        rank += solid
        score[i + 1 :] -= ratio[1:] * score[i]
        for j in range(1, r - i):
            rows[i + j] -= ratio[j] * row[j:]
    return value, rank


Judge = Callable[[Floats, Floats], tuple[Floats, Ints]]
"""Maps the sums of the left and right children to a gain and degrees of freedom."""


class Scan:
    """The splits of one variable that leave both children large enough.

    Attributes
    ----------
    shares : list of ndarray
        For cuts: the left child's share, for each placement of missing values.
    n_levels, n_splits : int
    log_count : float
        The log of the number of splits that the search could have chosen.
    """

    def __init__(
        self,
        codes: Ints,
        sizes: Floats,
        min_size: float,
        missing: int | None,
        moments: Terms,
    ) -> None:
        """Lay out cuts, given the missing value's code, or with None subsets."""
        self._order = order = np.argsort(codes, kind="stable")
        ranked = codes.take(order)
        self._ends = np.append(
            np.flatnonzero(ranked[1:] != ranked[:-1]) + 1, len(codes)
        )
        self.n_levels, self._codes, self._present = (
            len(self._ends),
            codes,
            ranked[self._ends - 1],
        )
        total = sizes.sum()

        def allowed(left: Array) -> Mask:
            return np.minimum(left, total - left) >= max(min_size, 1e-9) * (1 - 1e-12)

        self.shares: list[Floats] = []
        self._cuts: list[tuple[Ints, Ints]] = []
        self._subsets: Mask | None = None
        if missing is None:
            subsets = self._propose(moments)
            level_sizes = np.add.reduceat(sizes[order], np.append(0, self._ends[:-1]))
            self._subsets = subsets[allowed(subsets @ level_sizes)]
            self.n_splits = len(self._subsets)
        else:
            layouts = [(order, self._ends[:-1])]
            if self._present[-1] == missing and self.n_levels > 2:
                shift = len(codes) - self._ends[-2]
                layouts.append((np.roll(order, shift), self._ends[:-2] + shift))
            for rows, ends in layouts:
                left = sizes[rows].cumsum()[ends - 1]
                if (keep := allowed(left)).any():
                    self._cuts.append((rows, ends[keep]))
                    self.shares.append(left[keep] / total)
            self.n_splits = sum(map(len, self.shares))
        self.log_count = np.log(max(self.n_splits, 1))
        self.depends_on_response = missing is None and self.n_levels > MAX_ENUMERATED
        if self.depends_on_response:
            self.log_count = (self.n_levels - 1) * np.log(2)

    def _level_sums(self, moments: Terms) -> Floats:
        return np.diff(
            np.hstack([*moments.prefix_sums(self._order, self._ends)]), prepend=0
        )

    def _propose(self, moments: Terms) -> Mask:
        """List subsets of the levels; the side with fewer levels is the left."""
        n, r = self.n_levels, moments.shape[0]
        if n <= MAX_ENUMERATED:
            subsets = (np.arange(1, 2**n - 1, 2)[:, None] >> np.arange(n)) % 2 == 1
        else:
            # Order the levels along the main direction in which their scores differ.
            scores = self._level_sums(moments)[-r - 1 : -1]
            counts = np.diff(self._ends, prepend=0)
            axis = np.linalg.svd(scores / np.sqrt(counts), full_matrices=False)[0][:, 0]
            subsets = (
                np.argsort(np.argsort(axis @ scores / counts))
                < np.arange(1, n)[:, None]
            )
        return subsets ^ (2 * subsets.sum(axis=1, keepdims=True) > n)

    def gains(self, left: Terms, right: Terms, judge: Judge) -> tuple[Floats, Ints]:
        """Judge every split, with each child's own moments."""
        whole = right.total()
        if self._subsets is not None:
            sums = self._level_sums(left) @ self._subsets.T
            other = sums if right is left else self._level_sums(right) @ self._subsets.T
            return judge(sums, whole - other)
        parts = []
        for rows, ends in self._cuts:
            others = None if right is left else right.prefix_sums(rows, ends)
            for sums in left.prefix_sums(rows, ends):
                parts.append(
                    judge(sums, whole - (sums if others is None else next(others)))
                )
        return np.concatenate([p[0] for p in parts]), np.concatenate(
            [p[1] for p in parts]
        )

    def left(self, which: int) -> Mask:
        """Mark the units in the left child of one split."""
        if self._subsets is not None:
            goes = np.zeros(int(self._present[-1]) + 1, dtype=bool)
            goes[self._present[self._subsets[which]]] = True
            return goes.take(self._codes)
        out = np.zeros(len(self._codes), dtype=bool)
        first = len(self._cuts[0][1])
        rows, ends = self._cuts[int(which >= first)]
        out[rows[: ends[which - first * (which >= first)]]] = True
        return out


_CHUNK = 200_000


def pooled_share(n_effective: Floats | float) -> Floats | float:
    """Return the weight of the node's variance in the floor under a child's own.

    A child that happens to lack the rare large scores has both an unusual mean and a
    small variance. Two thirds cancels that skewness; large children need less.
    """
    return 1 / (1.5 + n_effective / 100)


@dataclass(frozen=True)
class Scores(Terms):
    """The units' scores (r, n), and their information, which sums to the identity.

    `information` holds each unit's upper triangle or, if `factored`, a vector whose
    square it is. A unit stands for `counts` copies, whose scores are already summed.
    `extra` has each unit's squared leverage on Σ s s', and its share of the node.
    """

    scores: Floats
    information: Floats
    factored: bool
    counts: Floats
    extra: Floats

    @classmethod
    def of(
        cls,
        scores: Floats,
        information: Floats,
        factored: bool,
        counts: Floats,
        shares: Floats,
    ) -> "Scores":
        """Scale the scores to a mean variance of one, and find their leverages."""
        meat = (scores / counts) @ scores.T
        size = max(np.trace(meat) / len(meat), 1e-300)
        scores = scores / np.sqrt(size)
        solved = np.linalg.pinv(meat / size, 1e-11, hermitian=True) @ scores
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
        s, h, extra = (
            part.take(units, axis=1)
            for part in (self.scores, self.information, self.extra)
        )
        squares = (s / self.counts[units])[i] * s[j]
        h = h[i] * h[j] if self.factored else h
        return np.vstack([squares, h, extra[0], s, extra[1]])

    def total(self) -> Floats:
        """Return the sums over all units, as a column."""
        s, h, upper = self.scores, self.information, triangle(len(self.scores))
        squares, extra = ((s / self.counts) @ s.T)[upper], self.extra.sum(axis=1)
        h = (h @ h.T)[upper] if self.factored else h.sum(axis=1)
        return np.hstack([squares, h, extra[0], s.sum(axis=1), extra[1]])[:, None]

    def take(self, units: Ints) -> "Scores":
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


def _rank(sums: Floats) -> int:
    return round(np.sqrt(len(sums) - 1)) - 1  # There are (r + 1)² + 1 sums.


def _unpack(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Return S, H and the score, with a leading axis for the splits."""
    r = _rank(sums)
    i, j = triangle(r)
    at = np.empty((r, r), dtype=int)
    at[i, j] = at[j, i] = np.arange(len(i))
    flat = np.ascontiguousarray(sums.T)
    return (
        flat.take(at, axis=1),
        flat.take(at + len(i), axis=1),
        flat[:, -r - 1 : -1, None],
    )


def _form(score: Floats, variance: Floats) -> tuple[Floats, Ints]:
    i, j = triangle(r := score.shape[1])
    return quadratic(np.vstack([variance[:, i, j].T, score[..., 0].T]), r)


def robust_statistics(
    left: Floats, right: Floats, by_share: bool = False
) -> tuple[Floats, Ints]:
    """Return each split's score statistic and its degrees of freedom.

    It is the smaller of two: that with the children's own variances, and that with
    these drawn towards the node's. The node's variance is dealt out by the children's
    information or, where that need not be positive definite, `by_share`.
    """
    r, whole = _rank(left), left[:, :1] + right[:, :1]
    meat = _unpack(whole)[0][0]
    values, vectors = np.linalg.eigh(meat)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    n_effective = r / max(whole[-r - 2, 0], 1e-300)

    def child(sums: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        own, h, score = _unpack(sums)
        share = sums[-1][:, None, None]
        pooled = share * meat if by_share else root @ h @ root
        return own, own + pooled_share(share * n_effective) * (pooled - own), h, score

    parts, step = [], max(1, _CHUNK // r**2)
    for at in range(0, left.shape[1], step):
        own_l, floor_l, h_l, u_l = child(left[:, at : at + step])
        own_r, floor_r, h_r, u_r = child(right[:, at : at + step])
        score = h_r @ u_l - h_l @ u_r
        variances = [
            h_r @ a @ h_r + h_l @ b @ h_l
            for a, b in ((own_l, own_r), (floor_l, floor_r))
        ]
        values, df = _form(np.vstack([score, score]), np.vstack(variances))
        parts.append((values.reshape(2, -1).min(axis=0), df[: len(score)]))
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def uncapped_statistic(a: Floats, b: Floats, counts: Floats, left: Mask) -> float:
    """Return one split's statistic straight from Σ e and Σ e e', for single rows."""
    inside = a * left
    e = (inside - (inside @ a.T) @ a) * b
    score, variance = e.sum(axis=1), (e / counts) @ e.T
    return float(score @ np.linalg.lstsq(variance, score, rcond=1e-11)[0])


def score_gains(left: Floats, right: Floats) -> tuple[Floats, Ints]:
    """Return a multiple of the fall in deviance from a scoring step in each child."""
    r = _rank(left)
    m = r * (r + 1) // 2
    (a, rank_a), (b, rank_b) = (
        quadratic(np.vstack([sums[m : 2 * m], sums[-r - 1 : -1]]), r)
        for sums in (left, right)
    )
    return a + b, rank_a + rank_b - r


def share_gains(left: Floats, right: Floats) -> tuple[Floats, Ints]:
    """Do `score_gains` as if each child had its share of the node's information."""
    r = _rank(left)
    gains = sum((s[-r - 1 : -1] ** 2).sum(axis=0) / s[-1] for s in (left, right))
    return np.asarray(gains), np.full(left.shape[1], r)
