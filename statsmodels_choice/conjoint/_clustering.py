"""Clusters of points, and the evidence that they are real."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster import hierarchy, vq
from scipy.spatial import distance

from .._typing import Floats, Ints

_REFERENCES = 19


def nearest(points: Floats, centres: Floats) -> Ints:
    """Return the number of each point's nearest centre."""
    return vq.vq(points, centres, check_finite=False)[0].astype(int)


def means(points: Floats, labels: Ints) -> Floats:
    """Return the centre of each cluster; the labels must have no gaps."""
    sums = np.array([np.bincount(labels, column) for column in points.T])
    return (sums / np.bincount(labels)).T


def _scatter(points: Floats, labels: Ints) -> float:
    return float(((points - means(points, labels)[labels]) ** 2).sum())


def _seeds(points: Floats, k: int, rng: np.random.Generator) -> Floats:
    """Pick up to k distinct points, far ones more often (k-means++)."""
    picks: list[int] = []
    gaps = np.ones(len(points))
    while len(picks) < k and gaps.any():
        total = gaps.cumsum()
        picks.append(int(total.searchsorted(rng.random() * total[-1], "right")))
        new = ((points - points[picks[-1]]) ** 2).sum(axis=1)
        gaps = new if len(picks) == 1 else np.minimum(gaps, new)
    return points[picks]


def kmeans(points: Floats, k: int, rng: np.random.Generator, n_starts: int) -> Ints:
    """Return the labels of the tightest of several runs."""
    found = []
    for _ in range(n_starts if k > 1 else 1):
        start = _seeds(points, k, rng)
        centres = vq.kmeans(points, start, thresh=1e-9, check_finite=False)[0]
        found.append(np.unique(nearest(points, centres), return_inverse=True)[1])
    return min(found, key=lambda labels: _scatter(points, labels))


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
        return [kmeans(points, k, rng, 5) for k in counts]
    tree = ward_tree(points)
    return [cut(tree, k) for k in counts]


def agreement(own: Ints, predicted: Ints, k: int) -> float:
    """Return the worst cluster's share of pairs that the prediction keeps together.

    A cluster that is missing, or has no pair, is no evidence of a segment.
    """
    table = np.bincount(own * k + predicted, minlength=k * k).reshape(k, k)
    sizes = table.sum(axis=1)
    together = (table * (table - 1)).sum(axis=1)
    return float((together / (sizes * (sizes - 1)).clip(1)).min())


def split_strengths(
    points: Floats,
    counts: Sequence[int],
    method: str,
    most: int,
    rng: np.random.Generator,
) -> Floats:
    """Halve up to `most` of the points, and let each half predict the other: (2, k)."""
    halves = np.array_split(points[rng.permutation(len(points))[:most]], 2)
    labels = [partitions(half, counts, method, rng) for half in halves]
    out = np.empty((2, len(counts)))
    for test, train in ((0, 1), (1, 0)):
        for i, k in enumerate(counts):
            predicted = nearest(halves[test], means(halves[train], labels[train][i]))
            out[test, i] = agreement(labels[test][i], predicted, k)
    return out


def one_cloud_pvalue(
    points: Floats, k: int, method: str, rng: np.random.Generator
) -> float:
    """Tell how often normal points of the same covariance cluster as tightly."""

    def looseness(some: Floats) -> float:
        (labels,) = partitions(some, [k], method, rng)
        return _scatter(some, labels) / _scatter(some, 0 * labels)

    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    observed, shape = looseness(points), (len(points), len(spread))
    clouds = (rng.normal(size=shape) * spread for _ in range(_REFERENCES))
    tighter = sum(looseness(cloud) <= observed for cloud in clouds)
    return (1 + tighter) / (1 + _REFERENCES)
