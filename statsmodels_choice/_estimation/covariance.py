"""The covariance estimators of every model.

With H the Hessian, s the score of a set, w its sampling weight, f its frequency
and n the sum of f, the bread is B = (-H)⁻¹ and

=========  ======================================================
nonrobust  B
HC0, HC1   B (Σ f w² s s') B
robust     HC0 × n / (n - 1)
cluster    B (Σ t t') B × G / (G - 1), t = Σ f w s within a cluster
opg        (Σ f w s s')⁻¹
=========  ======================================================

Two-way clusters add the clustered sandwiches of both ways, and subtract that of their
intersections.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import special

from .._typing import Floats, Ints
from ..exceptions import ChoiceDataError
from .sample import Sample

T = TypeVar("T")
DESCRIPTIONS = {
    "nonrobust": "Standard errors come from the inverse of the negative Hessian.",
    "HC0": "Standard errors are the sandwich, with no correction.",
    "HC1": "Standard errors are the sandwich, with no correction: as in statsmodels' "
    "likelihood models, HC1 equals HC0.",
    "robust": "Standard errors are the sandwich, times n/(n-1).",
    "cluster": "Standard errors are the clustered sandwich, times G/(G-1).",
    "opg": "Standard errors come from the outer product of the scores.",
}
SANDWICHES = ("HC0", "HC1", "robust", "cluster")


@dataclass(frozen=True)
class Sampling:
    """How the sets were sampled; each array has an entry per set."""

    weights: Floats | None = None
    freq: Floats | None = None
    clusters: Ints | None = None

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def cluster_sums(self, scores: Floats) -> Floats:
        """Return the weighted sum of the scores in each cluster, (G, K)."""
        weights = np.ones(len(scores)) if self.weights is None else self.weights
        weights = weights if self.freq is None else weights * self.freq
        sums: Any = [
            np.bincount(np.asarray(self.clusters), s * weights) for s in scores.T
        ]
        return np.reshape(sums, (scores.shape[1], self.n_clusters or 0)).T

    def raw_products(self, cov_type: str, scores: Floats) -> tuple[Floats, float]:
        """Return the sum of squared scores, and the number of its independent terms.

        `scores` has a row per set and holds no weights.
        """
        if cov_type == "cluster" and self.clusters is not None:
            sums = self.cluster_sums(scores)
            return sums.T @ sums, len(sums)
        weights = np.ones(len(scores)) if self.weights is None else self.weights
        freq = np.ones(len(scores)) if self.freq is None else self.freq
        weights = freq * (weights if cov_type == "opg" else weights**2)
        return scores.T @ (scores * weights[:, None]), float(freq.sum())

    def products(
        self, cov_type: str, sample: Sample, scores_of: Callable[[Sample], Floats]
    ) -> Floats:
        """Return `score_products` for the scores that a function gives."""
        return score_products(cov_type, scores_of(sample), self)

    def each(
        self, sample: Sample, function: Callable[[Sample, "Sampling"], T]
    ) -> list[T]:
        """Apply a function to each part of a sample, with that part's sampling."""
        return [function(sample, self)]


@dataclass(frozen=True)
class TwoWay(Sampling):
    """Two groupings, and their intersections."""

    ways: tuple[Sampling, ...] = ()

    @classmethod
    def of(cls, ways: list[Sampling]) -> Sampling:
        """Combine the three samplings; a single one stays as it is."""
        return ways[0] if len(ways) == 1 else cls(ways=tuple(ways))

    @property
    def n_clusters(self) -> int:
        """The smaller number of clusters, which sets the degrees of freedom."""
        return min(way.n_clusters or 0 for way in self.ways)

    def products(
        self, cov_type: str, sample: Sample, scores_of: Callable[[Sample], Floats]
    ) -> Floats:
        """Add the products of both ways, less what that counts twice."""
        a, b, both = (way.products(cov_type, sample, scores_of) for way in self.ways)
        return a + b - both


def crossed(codes: list[Ints]) -> list[Ints]:
    """Return the intersections of two groupings; one grouping has none."""
    if len(codes) < 2:
        return []
    pairs = codes[0].astype(np.int64) * (codes[1].max() + 1) + codes[1]
    return [np.unique(pairs, return_inverse=True)[1]]


def score_products(cov_type: str, scores: Floats, sampling: Sampling) -> Floats:
    """Return the sum of squared scores that a covariance needs, with its correction."""
    return corrected(cov_type, *sampling.raw_products(cov_type, scores))


def corrected(cov_type: str, meat: Floats, n: float) -> Floats:
    """Apply the correction for `n` independent terms."""
    if cov_type == "opg":
        return meat
    if n < 2:
        raise ChoiceDataError(
            f"cov_type={cov_type!r} needs at least two choice sets. Use 'nonrobust'."
        )
    return meat if cov_type in ("HC0", "HC1") else meat * n / (n - 1)


def true_size(n_clusters: int, q: int, critical: float | None = None) -> float:
    """Return the size of a 5% χ² test of `q` restrictions, by Hotelling's T².

    `critical` is another critical value of the χ² statistic.
    """
    if n_clusters <= q:
        return 1.0
    critical = special.chdtri(q, 0.05) if critical is None else critical
    left = n_clusters - q
    return float(special.fdtrc(q, left, critical * left / (q * (n_clusters - 1))))
