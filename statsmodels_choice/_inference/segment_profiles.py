"""What sets each segment apart from the whole sample.

The null hypothesis is that a segment's n members are drawn from all N without
replacement. For a number with overall mean m and variance s² (divided by N), and mean
m_g in the segment, the v-test is

    v = (m_g - m) / √(s² / n · (N - n) / (N - 1))  ~  N(0, 1).                  (1)

For a level of a category, the count X in the segment is hypergeometric. The two-sided
mid-p of the observed count x, and the v that has the same p-value, are

    p = 2 min(P(X < x), P(X > x)) + P(X = x)        |v| = Φ⁻¹(1 - p / 2).       (2)
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from .._data import columns as col
from .._typing import ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import explains_keywords
from ..exceptions import ChoiceDataError

_HEADER = ["segment", "variable", "level", "in_segment", "overall", "v", "pvalue"]


class _SegmentTests(NamedTuple):
    """The tests of one number or level; each array has an entry for each segment."""

    in_segment: Floats
    overall: Floats
    v: Floats
    pvalue: Floats


def _mean_tests(
    values: Floats, segment: Ints, weight: Floats, n_segments: int
) -> _SegmentTests:
    """Apply (1) to a number."""
    sizes = np.bincount(segment, weight, n_segments)
    total = weight.sum()
    mean = weight @ values / total
    within = np.bincount(segment, weight * values, n_segments) / sizes
    variance = weight @ (values - mean) ** 2 / total
    v = (within - mean) / np.sqrt(variance / sizes * (total - sizes) / (total - 1))
    pvalue = 2 * stats.norm.sf(np.abs(v))
    return _SegmentTests(within, np.full(n_segments, mean), v, pvalue)


def _share_tests(
    has_level: Mask, segment: Ints, weight: Floats, n_segments: int
) -> _SegmentTests:
    """Apply (2) to one level of a category."""
    sizes = np.bincount(segment, weight, n_segments)
    counts = np.bincount(segment, weight * has_level, n_segments)
    null = stats.hypergeom(round(sizes.sum()), round(counts.sum()), sizes.round())
    smaller_tail = np.minimum(null.cdf(counts - 1), null.sf(counts))
    pvalue = np.minimum(2 * smaller_tail + null.pmf(counts), 1)
    within = counts / sizes
    overall = np.full(n_segments, counts.sum() / sizes.sum())
    v = -np.sign(within - overall) * special.ndtri(pvalue / 2)
    return _SegmentTests(within, overall, v, pvalue)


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

    Examples
    --------
    >>> import pandas as pd
    >>> people = pd.DataFrame({"age": [23, 31, 27, 58, 64, 49]})
    >>> table = segment_profiles(people, ["a", "a", "a", "b", "b", "b"])
    >>> table[["segment", "in_segment", "overall", "v"]].round(2)
      segment  in_segment  overall     v
    0       a        27.0     42.0 -2.12
    1       b        57.0     42.0  2.12
    """
    frame = col.as_frame(data)
    segment, segments = col.encode(col.column(frame, labels, "labels"))
    if (segment < 0).any() or len(segments) < 2:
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
        present = values.notna().to_numpy()
        given = (segment[present], weight[present], len(segments))
        with np.errstate(all="ignore"):
            if values.dtype.kind in "if":
                by_level = {
                    None: _mean_tests(values.to_numpy(dtype=float)[present], *given)
                }
            else:
                codes, levels = col.encode(values)
                col.refuse_id_like(name, len(levels), len(codes))
                by_level = {
                    level: _share_tests(codes[present] == i, *given)
                    for i, level in enumerate(levels)
                }
        for level, tests in by_level.items():
            rows += [
                (i, name, level, *row) for i, row in enumerate(np.transpose(tests))
            ]
    table = pd.DataFrame(rows, columns=_HEADER)
    table = table.sort_values(["segment", "v"], ascending=[True, False])
    return table.assign(segment=segments[table.segment]).reset_index(drop=True)
