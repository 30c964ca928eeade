"""Clusters of points (n, terms), and the evidence that they are real.

**Prediction strength** (Tibshirani and Walther, "Cluster validation by prediction
strength"). Halve the points, and form k clusters in each half. Assign the test half's
points to the nearest centre of the training half. If n_cd points of test cluster c go
to centre d, and n_c = Σ_d n_cd, then

    strength = min over c of  Σ_d n_cd (n_cd − 1) / (n_c (n_c − 1)):

the worst cluster's share of pairs that the other half also keeps together.

An elongated cloud is cut in the same place by both halves, so it has a high strength
without any clusters. `one_cloud_pvalue` checks for that.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.cluster import hierarchy, vq
from scipy.spatial import distance

from .._typing import Floats, Ints, Mask

_REFERENCES = 19  # Simulated clouds: the fewest that allow a p-value of 0.05.
_SPLIT_STARTS = 5  # Runs of k-means on each half or cloud; a tuning choice.


def nearest(points: Floats, centres: Floats) -> Ints:
    """Return the number of each point's nearest centre."""
    return vq.vq(points, centres, check_finite=False)[0].astype(int)


def means(points: Floats, labels: Ints) -> Floats:
    """Return the centre of each cluster; the labels must have no gaps."""
    sums = np.array([np.bincount(labels, column) for column in points.T])
    return (sums / np.bincount(labels)).T


def _within_sum_of_squares(points: Floats, labels: Ints) -> float:
    return float(((points - means(points, labels)[labels]) ** 2).sum())


def _initial_centres(points: Floats, k: int, rng: np.random.Generator) -> Floats:
    """Pick up to k distinct points, far ones more often (k-means++)."""
    picks: list[int] = []
    squared_distances = np.ones(len(points))
    while len(picks) < k and squared_distances.any():
        cumulative = squared_distances.cumsum()
        picks.append(
            int(cumulative.searchsorted(rng.random() * cumulative[-1], "right"))
        )
        to_latest = ((points - points[picks[-1]]) ** 2).sum(axis=1)
        squared_distances = (
            to_latest if len(picks) == 1 else np.minimum(squared_distances, to_latest)
        )
    return points[picks]


def kmeans(points: Floats, k: int, rng: np.random.Generator, n_starts: int) -> Ints:
    """Return the labels of the run with the least within-cluster sum of squares."""
    runs = []
    for _ in range(n_starts if k > 1 else 1):
        start = _initial_centres(points, k, rng)
        centres = vq.kmeans(points, start, thresh=1e-9, check_finite=False)[0]
        runs.append(np.unique(nearest(points, centres), return_inverse=True)[1])
    return min(runs, key=lambda labels: _within_sum_of_squares(points, labels))


def ward_tree(points: Floats) -> Floats:
    """Return Ward's hierarchy."""
    return hierarchy.ward(distance.pdist(points))


def cut(tree: Floats, k: int) -> Ints:
    """Return the labels of up to k branches."""
    return hierarchy.fcluster(tree, k, "maxclust").astype(int) - 1


def partitions(
    points: Floats, counts: Sequence[int], method: str, rng: np.random.Generator
) -> list[Ints]:
    """Cluster the points into each number of groups."""
    if method == "kmeans":
        return [kmeans(points, k, rng, _SPLIT_STARTS) for k in counts]
    tree = ward_tree(points)
    return [cut(tree, k) for k in counts]


def agreement(labels: Ints, predicted: Ints, k: int) -> float:
    """Return the prediction strength, given the test half's two sets of labels.

    A cluster that is missing, or has no pair, is no evidence of a segment: it gives 0.
    """
    table = np.bincount(labels * k + predicted, minlength=k * k).reshape(k, k)  # n_cd
    sizes = table.sum(axis=1)
    pairs_together = (table * (table - 1)).sum(axis=1)
    pairs = sizes * (sizes - 1)
    return float((pairs_together / pairs.clip(1)).min())


def split_strengths(
    points: Floats,
    counts: Sequence[int],
    method: str,
    max_points: int,
    rng: np.random.Generator,
) -> Floats:
    """Halve up to `max_points` points; return each half's strengths (2, counts)."""
    halves = np.array_split(points[rng.permutation(len(points))[:max_points]], 2)
    labels = [partitions(half, counts, method, rng) for half in halves]
    strengths = np.empty((2, len(counts)))
    for test, train in ((0, 1), (1, 0)):
        for i, k in enumerate(counts):
            predicted = nearest(halves[test], means(halves[train], labels[train][i]))
            strengths[test, i] = agreement(labels[test][i], predicted, k)
    return strengths


def varies(points: Floats) -> Mask:
    """Mark the columns whose values differ by more than rounding."""
    return points.std(axis=0) > 1e-12 * np.abs(points).max(axis=0)


def one_cloud_pvalue(
    points: Floats, k: int, method: str, rng: np.random.Generator
) -> float:
    """Return how often normal points of the same covariance cluster as tightly.

    The statistic is the within-cluster share of the total sum of squares.
    """

    def within_share(cloud: Floats) -> float:
        (labels,) = partitions(cloud, [k], method, rng)
        return _within_sum_of_squares(cloud, labels) / _within_sum_of_squares(
            cloud, 0 * labels
        )

    # Rotation and overall scale do not matter, so the principal axes' lengths suffice.
    axis_lengths = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    observed = within_share(points)
    shape = (len(points), len(axis_lengths))
    clouds = (rng.normal(size=shape) * axis_lengths for _ in range(_REFERENCES))
    n_as_tight = sum(within_share(cloud) <= observed for cloud in clouds)
    return (1 + n_as_tight) / (1 + _REFERENCES)
