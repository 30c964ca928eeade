"""Hash ids by value, so that equal ones meet whatever type each partition gave them.

Unequal ids may share a hash; those that `check_ids` would call twins are meant to.
"""

import datetime
import numbers

import numpy as np
import pandas as pd
from pandas.api import types

from ..._typing import Array

_MOMENTS = (datetime.date, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64)


def _of_numbers(values: object) -> Array:
    return pd.util.hash_array(np.asarray(values, dtype=float) + 0.0)  # -0.0 is 0.0.


def _of_text(values: pd.Index) -> Array:
    text = values.astype(str).str.normalize("NFKC").str.strip().str.lower()
    out = pd.util.hash_array(text.to_numpy(dtype=object), categorize=False)
    digits = np.asarray(text.str.fullmatch(r"-?[0-9]+(\.[0-9]+)?"), dtype=bool)
    out[digits] = _of_numbers(text[digits].to_numpy(dtype=object))
    return out


def _plain(value: object) -> object:
    """Reduce one value to a number or to text."""
    if isinstance(value, tuple):
        return _plain(value[-1]) if value else 0
    if isinstance(value, pd.Interval):
        return _plain(value.left)
    if isinstance(value, _MOMENTS + _DURATIONS):
        timed = (
            pd.Timestamp(value) if isinstance(value, _MOMENTS) else pd.Timedelta(value)
        )
        return _microseconds(timed.to_numpy())
    return value if isinstance(value, numbers.Number | np.bool_) else str(value)


def _microseconds(times: Array | np.datetime64 | np.timedelta64) -> Array:
    return np.asarray(times).astype(f"{times.dtype.kind}8[us]").astype(np.int64)


def _of_distinct(values: pd.Index) -> Array:
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    if values.dtype.kind in "biuf":
        return _of_numbers(values)
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        naive = values.tz_convert(None) if getattr(values, "tz", None) else values
        return _of_numbers(_microseconds(naive.to_numpy()))
    if types.infer_dtype(values) == "string":
        return _of_text(values)
    plain = np.array([_plain(value) for value in values.tolist()], dtype=object)
    is_text = np.array([isinstance(value, str) for value in plain], dtype=bool)
    out = np.empty(len(plain), dtype=np.uint64)
    out[~is_text] = _of_numbers(plain[~is_text])
    out[is_text] = _of_text(pd.Index(plain[is_text], dtype=object))
    return out


def hash_ids(ids: list[pd.Series]) -> Array:
    """Return an unsigned integer for each row's combination of ids."""
    out = np.zeros(len(ids[0]), dtype=np.uint64)
    for series in ids:
        codes, distinct = pd.factorize(series)
        hashes = np.append(_of_distinct(distinct), np.uint64(0))  # The last is for NaN.
        out = pd.util.hash_array(out) + hashes[codes]
    return out
