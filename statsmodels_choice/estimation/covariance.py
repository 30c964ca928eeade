"""The covariance estimators of every model.

With H the Hessian, s the score of a set, w its sampling weight, f its frequency
and n the sum of f, the bread is B = (-H)⁻¹ and

=========  ======================================================
nonrobust  B
HC0        B (Σ f w² s s') B
robust     HC0 × n / (n - 1)
cluster    B (Σ t t') B × G / (G - 1), t = Σ f w s within a cluster
opg        (Σ f w s s')⁻¹
=========  ======================================================
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Floats, Ints
from ..exceptions import ChoiceDataError

DESCRIPTIONS = {
    "nonrobust": "Standard errors come from the inverse of the negative Hessian.",
    "HC0": "Standard errors are the sandwich, with no correction.",
    "robust": "Standard errors are the sandwich, times n/(n-1).",
    "cluster": "Standard errors are the clustered sandwich, times G/(G-1).",
    "opg": "Standard errors come from the outer product of the scores.",
}
SANDWICHES = ("HC0", "robust", "cluster")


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


def score_products(cov_type: str, scores: Floats, sampling: Sampling) -> Floats:
    """Return the sum of squared scores that a covariance needs, with its correction.

    `scores` has a row per set and holds no weights.
    """
    weights = np.ones(len(scores)) if sampling.weights is None else sampling.weights
    freq = np.ones(len(scores)) if sampling.freq is None else sampling.freq
    if cov_type == "opg":
        return scores.T @ (scores * (freq * weights)[:, None])
    if cov_type == "cluster" and sampling.clusters is not None:
        sums = np.array(
            [np.bincount(sampling.clusters, s * freq * weights) for s in scores.T]
        ).reshape(scores.shape[1], sampling.n_clusters or 0)
        meat, n = sums @ sums.T, float(sums.shape[1])
    else:
        meat, n = scores.T @ (scores * (freq * weights**2)[:, None]), float(freq.sum())
    if n < 2:
        raise ChoiceDataError(
            f"cov_type={cov_type!r} needs at least two choice sets. Use 'nonrobust'."
        )
    return meat if cov_type == "HC0" else meat * n / (n - 1)
