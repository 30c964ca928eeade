"""The covariance estimators of every model.

A *unit* is what the likelihood sums over: a set, or a respondent if their choices share
their tastes. Write s (K,) for a unit's unweighted score, w for its sampling weight, f
for its frequency, n = Σ f, and H for the Hessian of the weighted objective. With the
bread B = (-H)⁻¹, each ``cov_type`` is

=========  ==========================================================
nonrobust  B
HC0, HC1   B (Σ f w² s s') B
robust     B (Σ f w² s s') B × n / (n - 1)
cluster    B (Σ t t') B × G / (G - 1), t = Σ f w s in each of G clusters
opg        (Σ f w s s')⁻¹
=========  ==========================================================

A frequency stands for f independent units, so it is not squared; a sampling weight
multiplies one unit's score, so it is.

Two-way clusters a and b give V(a) + V(b) - V(a ∩ b), where each term has its own
G / (G - 1) (Cameron, Gelbach and Miller, "Robust inference with multiway clustering").

This module computes the *meat*: the sum in brackets, with its factor.
`Estimator.covariance` puts the bread round it.
"""

from __future__ import annotations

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
    """How the units were sampled: w, f and the cluster's number for each."""

    weights: Floats | None = None
    freq: Floats | None = None
    clusters: Ints | None = None

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def cluster_sums(self, scores: Floats) -> Floats:
        """Return t (G, K), each cluster's weighted sum of the scores (units, K)."""
        weights = np.ones(len(scores)) if self.weights is None else self.weights
        if self.freq is not None:
            weights = weights * self.freq
        clusters = np.asarray(self.clusters)
        sums: Any = [np.bincount(clusters, column * weights) for column in scores.T]
        return np.reshape(sums, (scores.shape[1], self.n_clusters or 0)).T

    def raw_products(self, cov_type: str, scores: Floats) -> tuple[Floats, float]:
        """Return the meat without its factor, and G or n, from scores (units, K)."""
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
        """Return the meat, for the scores that a function gives for a part."""
        return score_products(cov_type, scores_of(sample), self)

    def each(
        self, sample: Sample, function: Callable[[Sample, Sampling], T]
    ) -> list[T]:
        """Apply a function to each part of a sample, with that part's sampling."""
        return [function(sample, self)]


@dataclass(frozen=True)
class TwoWay(Sampling):
    """Two clusterings; `ways` holds the samplings by a, by b and by a ∩ b."""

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
        """Add the meats of both ways, less that of their intersections."""
        a, b, both = (way.products(cov_type, sample, scores_of) for way in self.ways)
        return a + b - both


def crossed(codes: list[Ints]) -> list[Ints]:
    """List the clustering by the intersections of two; one clustering has none."""
    if len(codes) < 2:
        return []
    pairs = codes[0].astype(np.int64) * (codes[1].max() + 1) + codes[1]
    return [np.unique(pairs, return_inverse=True)[1]]


def score_products(cov_type: str, scores: Floats, sampling: Sampling) -> Floats:
    """Return the meat (K, K), with its factor, from scores (units, K)."""
    return corrected(cov_type, *sampling.raw_products(cov_type, scores))


def corrected(cov_type: str, meat: Floats, n: float) -> Floats:
    """Multiply a meat of `n` independent terms by n / (n - 1), if its type does."""
    if cov_type == "opg":
        return meat
    if n < 2:
        raise ChoiceDataError(
            f"cov_type={cov_type!r} needs at least two choice sets. Use 'nonrobust'."
        )
    return meat if cov_type in ("HC0", "HC1") else meat * n / (n - 1)


def true_size(n_clusters: int, q: int, critical: float | None = None) -> float:
    """Return how often a clustered 5% χ² test of `q` restrictions rejects a true null.

    With G clusters the Wald statistic W is taken to be Hotelling's T², so that

        W (G - q) / (q (G - 1)) ~ F(q, G - q).

    `critical` is the value of W from which the test rejects, if not that of χ²(q).
    """
    if n_clusters <= q:
        return 1.0
    if critical is None:
        critical = float(special.chdtri(q, 0.05))
    df_denominator = n_clusters - q
    critical_f = critical * df_denominator / (q * (n_clusters - 1))
    return float(special.fdtrc(q, df_denominator, critical_f))
