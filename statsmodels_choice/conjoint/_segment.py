"""Find segments of respondents, and their number. `_clustering` has the equations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.fitted import FittedModel
from .._data import columns as col
from .._data.dataset import pack_frame
from .._effects.report import RespondentReport, respondent_report
from .._estimation import jobs
from .._typing import Floats, Ints, Seed
from .._utils.messages import check_count, check_option, count, explains_keywords, warn
from .._utils.random import generator, streams
from ..exceptions import ChoiceDataError, ChoiceDataWarning, InferenceWarning
from . import _clustering as clustering
from ._segmentation import FORMAT, Estimates, Segmentation, read_table

MAX_SEGMENTS = 40
MAX_WARD = 20_000  # Respondents; the distances between them then take 1.6 GB.
# Tuning choices, which trade time for precision.
_MAX_SPLIT_POINTS = 4_000
_KMEANS_STARTS = 20


def _by_size(labels: Ints) -> Ints:
    """Renumber clusters from the largest to the smallest."""
    order = np.argsort(-np.bincount(labels), kind="stable")
    return np.argsort(order)[labels]


def _check_options(
    method: str, max_segments: int, n_splits: int, threshold: float
) -> None:
    """Check the options of `segment` that do not depend on the data."""
    check_option("method", method, ("kmeans", "ward"))
    check_count(max_segments, "max_segments", 1, MAX_SEGMENTS)
    check_count(n_splits, "n_splits", 1)
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold must lie above 0 and up to 1, not {threshold!r}.")


def _check_respondents(n: int, method: str) -> None:
    """Refuse too few respondents, or too many for the method."""
    if n < 2:
        raise ChoiceDataError(
            "Segments need two or more respondents with every estimate."
        )
    if method == "ward" and n > MAX_WARD:
        raise ValueError(
            f"Ward's method needs every distance, so it is limited to {MAX_WARD:,} "
            f"respondents, and there are {n:,}. Use method='kmeans'."
        )


class _Scaled(NamedTuple):
    """Centred points, the divisor of each column, and the largest column's sd."""

    points: Floats
    scale: Floats
    largest_sd: float


def _scaled(values: Floats, standardize: bool) -> _Scaled:
    """Divide each column by its sd, or all by the largest; constants become zero."""
    sd = values.std(axis=0)
    varies = clustering.varies(values)
    scale = np.where(varies, sd if standardize else sd.max(), np.inf)
    return _Scaled((values - values.mean(axis=0)) / scale, scale, sd.max())


def _prediction_strength(
    points: Floats,
    max_k: int,
    method: str,
    n_splits: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
) -> Floats:
    """Return the strength's mean and sd over random halves, a row for each k from 1."""
    counts = range(2, max_k + 1)
    job = partial(clustering.split_strengths, points, counts, method, _MAX_SPLIT_POINTS)
    rngs = streams(rng, n_splits if counts else 0)
    by_split = jobs.run(job, rngs, n_jobs, "Splits", progress) or [np.zeros((2, 0))]
    # One cluster always has the strength 1.
    strengths = np.pad(np.vstack(by_split), ((0, 0), (1, 0)), constant_values=1)
    return np.column_stack([strengths.mean(axis=0), strengths.std(axis=0, ddof=1)])


def _report(
    source: Estimates, table: pd.DataFrame, note: Callable[[str], None]
) -> RespondentReport | str | None:
    """Take what the figures need from any results, and note infinite classes."""
    fit = getattr(source, "core", None)
    if not isinstance(fit, FittedModel):
        return None
    if fit.model.population.classes and (n_infinite := fit.infinite.sum()):
        note(
            f"The fit has no finite estimate of {count(n_infinite, 'parameter')}, so "
            "these segments may show only where its search stopped. Use fewer "
            "classes, or penalty='firth'."
        )
    return respondent_report(fit, table)


def _shapes(source: Estimates, table: pd.DataFrame) -> list[str]:
    """Name the terms of any results that are no columns of their formula."""
    fit = getattr(source, "core", None)
    if not isinstance(fit, FittedModel):
        return []
    columns = fit.model.design.names
    return [name for name in table.columns if name not in columns]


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

    Examples
    --------
    >>> import pandas as pd
    >>> estimates = pd.DataFrame(
    ...     {"price": [-2.1, -1.9, -2, -0.4, -0.6], "brand": [0, 0.3, 0, 1.9, 2.1]}
    ... )
    >>> found = segment(estimates, n_segments=2)
    >>> found.labels.tolist()
    [1, 1, 1, 2, 2]
    >>> found.centers["price"].round(1).to_dict()
    {1: -2.0, 2: -0.5}
    """
    _check_options(method, max_segments, n_splits, threshold)
    table = read_table(individual_params)
    notes = []

    def note(text: str, category: type[Warning] = InferenceWarning) -> None:
        notes.append(text)
        warn(text, category)

    report = _report(individual_params, table, note)

    # Sorted ids make the result the same in any row order.
    values = table.dropna()
    order = np.argsort(col.encode(pd.Series(values.index.to_flat_index()))[0])
    _check_respondents(len(values), method)
    if n_incomplete := len(table) - len(values):
        text = f"Left out {count(n_incomplete, 'respondent')} with a missing estimate."
        note(text, ChoiceDataWarning)
    points, scale, largest_sd = _scaled(values.to_numpy()[order], standardize)
    rng = generator(seed)
    n_distinct = len(np.unique(points, axis=0))

    # Choose the number of segments.
    k = n_segments
    strength: Floats = np.empty((0, 2))
    if k is None:
        # Each half must have a pair of points for each cluster.
        max_k = min(max_segments, n_distinct, len(points) // 4)
        strength = _prediction_strength(
            points, max_k, method, n_splits, rng, n_jobs, progress
        )
        k = int(np.flatnonzero(strength[:, 0] >= threshold)[-1]) + 1
        if k == max_segments > 1:
            note("The largest number tried was chosen. Raise max_segments.")
    check_count(k, "n_segments", 1, min(n_distinct, MAX_SEGMENTS))

    # Form them.
    if method == "ward":
        tree = clustering.ward_tree(points)
        labels = clustering.cut(tree, k)
        # The third column holds the heights; put them in the estimates' units.
        tree = tree if standardize else tree * [1, 1, largest_sd, 1]
    else:
        tree = None
        labels = clustering.kmeans(points, k, rng, _KMEANS_STARTS)
    if labels.max() + 1 < k:
        note(f"Tied distances allow only {labels.max() + 1} segments.")

    one_cloud = np.nan
    if n_segments is None and k > 1:
        subsample = rng.permutation(points)[: _MAX_SPLIT_POINTS // 2]
        one_cloud = clustering.one_cloud_pvalue(subsample, k, method, rng)
        if one_cloud > 0.05:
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
            "report": report,
            "shapes": _shapes(individual_params, table),
        }
    )
