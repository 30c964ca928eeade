"""Find segments of respondents, and their number."""

from functools import partial

import numpy as np
import pandas as pd

from .._data import columns as col
from .._data.dataset import pack_frame
from .._estimation import jobs
from .._typing import Ints, Seed
from .._utils.messages import check_count, check_option, count, explains_keywords, warn
from .._utils.random import generator, streams
from ..exceptions import ChoiceDataError, ChoiceDataWarning, InferenceWarning
from . import _clustering as clustering
from ._segmentation import FORMAT, Estimates, Segmentation, read_table

MAX_WARD, MAX_SEGMENTS = 20_000, 40
_MOST_SPLIT = 4_000


def _by_size(labels: Ints) -> Ints:
    order = np.argsort(-np.bincount(labels), kind="stable")
    return np.argsort(order)[labels]


@explains_keywords
def segment(
    individual_params: Estimates,
    n_segments: int | None = None,
    method: str = "kmeans",
    *,
    max_segments: int = 8,
    threshold: float = 0.8,
    n_splits: int = 10,
    standardize: bool = False,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Segmentation:
    """Cluster respondents by their estimates.

    Parameters
    ----------
    individual_params : DataFrame, array_like or results
        Respondents × terms: the estimates of a Firth, Bayes, mixed or latent class
        fit, or a pooled fit's forces. Rows with a missing value are left out, with a
        warning.
    n_segments : int, optional
        The default is the largest number whose prediction strength reaches
        `threshold`, and 1 if none does.
    method : {"kmeans", "ward"}, default "kmeans"
        Ward's method is limited to 20,000 respondents.
    max_segments : int, default 8
    threshold : float, default 0.8
    n_splits : int, default 10
        Random halvings of up to 4,000 respondents; each half predicts the other.
    standardize : bool, default False
        Whether each term is divided by its standard deviation. Otherwise the terms'
        units weight them.
    seed : int, Generator or None, default 0
    n_jobs : int, optional
        Splits to run at once; by default, several if the work is long.
        Results do not depend on it.
    progress : bool, optional
        Whether to show a bar. By default long work does, but not in a log.

    Returns
    -------
    Segmentation

    References
    ----------
    Prior's thesis on conjoint analysis, chapter 3; Tibshirani and Walther, "Cluster
    validation by prediction strength".
    """
    check_option("method", method, ("kmeans", "ward"))
    check_count(max_segments, "max_segments", 1, MAX_SEGMENTS)
    check_count(n_splits, "n_splits", 1)
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold must lie above 0 and up to 1, not {threshold!r}.")
    table, notes = read_table(individual_params), []

    def note(text: str, category: type[Warning] = InferenceWarning) -> None:
        notes.append(text)
        warn(text, category)

    # Sorted ids make the result the same in any row order.
    values = table.dropna()
    order = np.argsort(col.encode(pd.Series(values.index.to_flat_index()))[0])
    if len(values) < 2:
        raise ChoiceDataError(
            "Segments need two or more respondents with every estimate."
        )
    if method == "ward" and len(values) > MAX_WARD:
        raise ValueError(
            f"Ward's method needs every distance, so it is limited to {MAX_WARD:,} "
            f"respondents, and there are {len(values):,}. Use method='kmeans'."
        )
    if lost := len(table) - len(values):
        text = f"Left out {count(lost, 'respondent')} with a missing estimate."
        note(text, ChoiceDataWarning)
    points = values.to_numpy()[order]
    spread = points.std(axis=0)
    varies = spread > 1e-12 * np.abs(points).max(axis=0)
    scale = np.where(varies, spread if standardize else spread.max(), np.inf)
    points, rng = (points - points.mean(axis=0)) / scale, generator(seed)
    distinct, strength = len(np.unique(points, axis=0)), np.empty((0, 2))
    k = n_segments
    if k is None:
        counts = range(1, max(min(max_segments, distinct, len(points) // 4), 1) + 1)
        job = partial(
            clustering.split_strengths, points, counts[1:], method, _MOST_SPLIT
        )
        splits = streams(rng, n_splits * (len(counts) > 1))
        found = jobs.run(job, splits, n_jobs, "Splits", progress) or [np.zeros((2, 0))]
        scores = np.pad(np.vstack(found), ((0, 0), (1, 0)), constant_values=1)
        strength = np.column_stack([scores.mean(axis=0), scores.std(axis=0, ddof=1)])
        k = int(np.flatnonzero(strength[:, 0] >= threshold)[-1]) + 1
        if k == max_segments > 1:
            note("The largest number tried was chosen. Raise max_segments.")
    check_count(k, "n_segments", 1, min(distinct, MAX_SEGMENTS))
    tree, one_cloud = clustering.ward_tree(points) if method == "ward" else None, np.nan
    if tree is None:
        labels = clustering.kmeans(points, k, rng, 20)
    else:
        labels = clustering.cut(tree, k)
        tree = tree if standardize else tree * [1, 1, spread.max(), 1]
    if labels.max() + 1 < k:
        note(f"Tied distances allow only {labels.max() + 1} segments.")
    if n_segments is None and k > 1:
        some = rng.permutation(points)[: _MOST_SPLIT // 2]
        if (one_cloud := clustering.one_cloud_pvalue(some, k, method, rng)) > 0.05:
            note(
                f"The {k} segments are reproducible, but one elongated normal cloud "
                "would split as cleanly. They may be slices of a continuum: see "
                "plot_map."
            )
    return Segmentation(
        {
            "format": FORMAT,
            "values": pack_frame(table),
            "labels": _by_size(labels)[np.argsort(order)],
            "scale": scale if standardize else np.ones(len(scale)),
            "method": method,
            "tree": tree,
            "strength": strength,
            "threshold": threshold,
            "one_cloud": one_cloud,
            "notes": notes,
        }
    )
