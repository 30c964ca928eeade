"""What sets each segment apart from the whole."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy import special, stats

from .._data import columns as col
from .._typing import ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import explains_keywords
from ..exceptions import ChoiceDataError

_HEADER = ["segment", "variable", "level", "in_segment", "overall", "v", "pvalue"]


def _means(values: Floats, group: Ints, weight: Floats, n: int) -> list[Floats]:
    sizes, total = np.bincount(group, weight, n), weight.sum()
    mean = weight @ values / total
    within = np.bincount(group, weight * values, n) / sizes
    variance = weight @ (values - mean) ** 2 / total
    v = (within - mean) / np.sqrt(variance / sizes * (total - sizes) / (total - 1))
    return [within, np.full(n, mean), v, 2 * stats.norm.sf(np.abs(v))]


def _shares(marked: Mask, group: Ints, weight: Floats, n: int) -> list[Floats]:
    sizes, hits = np.bincount(group, weight, n), np.bincount(group, weight * marked, n)
    law = stats.hypergeom(round(sizes.sum()), round(hits.sum()), sizes.round())
    lower, upper, exact = law.cdf(hits - 1), law.sf(hits), law.pmf(hits)
    p = np.minimum(2 * np.minimum(lower, upper) + exact, 1)
    within, overall = hits / sizes, np.full(n, hits.sum() / sizes.sum())
    return [within, overall, -np.sign(within - overall) * special.ndtri(p / 2), p]


@explains_keywords
def segment_profiles(
    data: Table,
    labels: ColumnLike,
    columns: Iterable[Hashable] | None = None,
    *,
    freq_weights: ColumnLike = None,
) -> pd.DataFrame:
    """Compare each segment with the whole sample, variable by variable.

    Numbers get the v-test of their mean. Each level of a category gets the two-sided
    hypergeometric mid-p, and the normal quantile that matches it. If the segments were
    formed from these variables, the p-values only rank them.

    Parameters
    ----------
    data : DataFrame
        A row per person.
    labels : str, Series or array_like
        Each row's segment: a tree's leaves, or ``res.posterior().idxmax(axis=1)`` for
        latent classes. A Series is aligned by index.
    columns : list of str, optional
        By default all. A row with a missing value is left out of that variable alone.
    freq_weights : str or array_like, optional
        Whole numbers.

    Returns
    -------
    DataFrame
        Columns ``segment``, ``variable``, ``level`` (None for numbers), ``in_segment``
        and ``overall`` (the mean or share), ``v`` and ``pvalue``; within each segment,
        from the highest ``v`` down.
    """
    frame = col.as_frame(data)
    group, segments = col.encode(col.column(frame, labels, "labels"))
    if (group < 0).any() or len(segments) < 2:
        raise ChoiceDataError("labels must give every row one of two or more segments.")
    weight: Floats = np.ones(len(frame))
    if freq_weights is not None:
        counts = col.column(frame, freq_weights, "freq_weights")
        weight = col.as_floats(counts, "freq_weights")
        if not ((weight >= 0) & (weight % 1 == 0)).all():
            raise ChoiceDataError("freq_weights must be whole numbers.")
    if columns is None:
        columns = [n for n in frame if not (isinstance(labels, str) and n == labels)]
    rows = []
    for name in [columns] if isinstance(columns, str) else columns:
        values = col.native(col.column(frame, name, "columns"))
        seen = values.notna().to_numpy()
        given = group[seen], weight[seen], len(segments)
        with np.errstate(all="ignore"):
            if values.dtype.kind in "if":
                found = {None: _means(values.to_numpy(dtype=float)[seen], *given)}
            else:
                codes, levels = col.encode(values)
                col.refuse_id_like(name, len(levels), len(codes))
                found = {
                    level: _shares(codes[seen] == i, *given)
                    for i, level in enumerate(levels)
                }
        for level, numbers in found.items():
            rows += [(i, name, level, *v) for i, v in enumerate(np.transpose(numbers))]
    table = pd.DataFrame(rows, columns=_HEADER)
    table = table.sort_values(["segment", "v"], ascending=[True, False])
    return table.assign(segment=segments[table.segment]).reset_index(drop=True)
