"""Find the rows of a frame that are to be read at all."""

from collections.abc import Callable, Mapping
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy import typing as npt

from ..._messages import count, listing
from ..._typing import ColumnLike, Ints
from ...exceptions import ChoiceDataError
from . import columns as col

Subset: TypeAlias = ColumnLike | slice | Callable[[pd.DataFrame], ColumnLike]


def selected_rows(frame: pd.DataFrame, subset: Subset) -> Ints:
    """Find the rows that a mask, a list of index labels or a column selects."""
    if subset is None:
        return np.arange(len(frame))
    if callable(subset):
        return selected_rows(frame, subset(frame))
    if isinstance(subset, slice):
        return np.unique(pd.Series(np.arange(len(frame)), frame.index).loc[subset])
    is_name = np.ndim(cast("npt.ArrayLike", subset)) == 0
    given = None if is_name else col.native(pd.Series(subset))
    if given is None or given.dtype.kind == "b":
        series = col.column(frame, subset, "subset")
        truth, others = col.as_truth(series)
        if others or series.hasnans:
            raise ChoiceDataError("subset must be true or false on every row.")
        return np.flatnonzero(truth)
    if not given.is_unique or not given.isin(frame.index).all():
        raise ChoiceDataError(
            "subset must be a boolean mask, or distinct labels of the data's index. "
            "For a 0/1 column, write subset=data[name] == 1."
        )
    return np.flatnonzero(frame.index.isin(given))


def rows_with_ids(
    frame: pd.DataFrame,
    rows: Ints,
    ids: list[pd.Series],
    given: Mapping[str, pd.Series],
) -> Ints:
    """Skip the empty or unavailable rows that lack an id, and refuse any others."""
    for series in ids:
        lost = rows[col.is_blank(col.take(series, rows))]
        if not len(lost):
            continue
        # Dropping a row that holds data would shrink some set unnoticed.
        filled = ~np.all([col.is_blank(s) for _, s in frame.iloc[lost].items()], axis=0)
        if "avail" in given:
            filled = filled & (col.as_truth(given["avail"].iloc[lost])[0] != 0)
        if filled.any():
            role = "panel" if series is given.get("panel") else "groups"
            raise ChoiceDataError(
                f"{col.describe(series, role)} is missing on "
                f"{count(filled.sum(), 'row')} (index: "
                f"{listing(frame.index[lost[filled][:6]])}), so their choice "
                "sets are unknown. Fill in the ids, or remove those sets whole."
            )
        rows = np.setdiff1d(rows, lost, assume_unique=True)
    return rows
