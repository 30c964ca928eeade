"""The robust score test of a split, from sums that a scan accumulates.

With the node's information scaled to the identity, a unit adds e = H_R·s to the left
child's score if it goes left, and e = −H_L·s if it goes right. So Σ e and Σ e e' need
only each child's Σ s, S = Σ s s' and information H.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Floats, Ints, Mask
from .scan import Terms, quadratic, triangle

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
