"""Some whole sets that show what a Dask DataFrame holds, and fit in one memory."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._typing import Floats, Ints, Mask
from ..dataset import ChoiceData
from ..formula.design import Design
from ..reading import columns as col

EXAMPLE_ROWS = 200_000
"""Data of up to so many rows are their own examples."""
# An opt-out may hold the most extreme values, so a few more are needed.
_ENDS, _FEW_VALUES = 4, 200


def _extremes(values: Floats) -> Iterator[int]:
    """Yield a row for each of the lowest and highest few distinct values."""
    for signed in (values, -values):
        left = np.where(np.isnan(signed), np.inf, signed)
        for _ in range(_ENDS):
            yield (row := int(left.argmin()))
            left[left == left[row]] = np.inf


def _levels(codes: Ints, alt: Ints | None) -> Ints:
    """Return the first and last row of each level, under each of a few alternatives."""
    if alt is not None and alt.max() < _FEW_VALUES:
        codes = codes * _FEW_VALUES + alt
    series = pd.Series(codes)
    return np.flatnonzero(~(series.duplicated() & series.duplicated(keep="last")))


def notable_sets(data: ChoiceData, design: Design) -> Mask:
    """Mark sets that together show every level, and the ends of every range."""
    rows: list[int] = []
    for name in {name for f in design.factors.values() for name in f.inputs}:
        series = col.native(data.values(name, "the formula"))
        codes, levels = pd.factorize(series)
        if len(levels) <= _FEW_VALUES:
            rows += _levels(codes, data.alt).tolist()
        elif series.dtype.kind in "if":
            rows += _extremes(series.to_numpy(float))
    for factor in design.factors.values():
        if factor.levels is not None:
            codes = factor.evaluate(data.frame, data.rows, False)[0]
            rows += _levels(codes, data.alt).tolist()
    for column in data.matrix.columns(slice(None)):
        rows += _extremes(column)
    if data.alt is not None:
        rows += _levels(data.alt, None).tolist()
    return np.bincount(data.sets.codes[rows], minlength=len(data.sets)) > 0


def spread_sets(n_sets: int, share: float) -> Mask:
    """Mark a share of the sets, out of step with any design that repeats."""
    return np.arange(n_sets) * 0.6180339887 % 1 < share


def rows_of(data: ChoiceData, sets: Mask) -> pd.DataFrame | None:
    """Return the input's rows for some sets."""
    return data.frame.iloc[data.rows[data.sets.rows_of(sets)]] if sets.any() else None
