"""pandas objects as plain data, which outlives pandas' own pickle layout."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd


def _pack_values(values: pd.Index | pd.Series) -> dict[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "codes": pd.Categorical(values).codes.copy(),
            "categories": _pack_values(dtype.categories),
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {
            "utc": pd.DatetimeIndex(values).tz_convert(None).to_numpy(),
            "zone": str(dtype.tz),
        }
    if isinstance(dtype, np.dtype):
        return {"values": np.array(values)}
    return {"values": values.to_numpy(dtype=object, na_value=None), "dtype": str(dtype)}


def _unpack_values(state: dict[str, Any]) -> pd.Index:
    if "codes" in state:
        categories = _unpack_values(state["categories"])
        dtype = pd.CategoricalDtype(categories, state["ordered"])
        return pd.Index(pd.Categorical.from_codes(state["codes"], dtype=dtype))
    if "utc" in state:
        moments = pd.DatetimeIndex(state["utc"]).tz_localize("UTC")
        with contextlib.suppress(KeyError, ValueError):  # An unknown zone stays UTC.
            moments = moments.tz_convert(state["zone"])
        return moments
    values = state["values"]
    index = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    # Where a dtype is unknown (pandas 2, no pyarrow), objects hold the same values.
    if "dtype" in state and (state["dtype"] != "str" or int(pd.__version__[0]) > 2):
        with contextlib.suppress(TypeError, ImportError, NotImplementedError):
            return index.astype(state["dtype"])
    return index


def pack_index(index: pd.Index) -> dict[str, Any]:
    """Turn an index into arrays and lists."""
    if isinstance(index, pd.RangeIndex):
        return {"range": (index.start, index.stop, index.step), "names": [index.name]}
    levels = [_pack_values(index.get_level_values(i)) for i in range(index.nlevels)]
    return {"levels": levels, "names": list(index.names)}


def unpack_index(state: dict[str, Any]) -> pd.Index:
    """Rebuild what `pack_index` took apart."""
    if "range" in state:
        return pd.RangeIndex(*state["range"]).rename(state["names"][0])
    levels = [_unpack_values(level) for level in state["levels"]]
    if len(levels) == 1:
        return levels[0].rename(state["names"][0])
    return pd.MultiIndex.from_arrays(levels, names=state["names"])


def pack_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """Turn a frame into arrays and lists."""
    return {
        "index": pack_index(frame.index),
        "columns": {name: _pack_values(series) for name, series in frame.items()},
    }


def unpack_frame(state: dict[str, Any]) -> pd.DataFrame:
    """Rebuild what `pack_frame` took apart."""
    values = {name: _unpack_values(item) for name, item in state["columns"].items()}
    return pd.DataFrame(values, index=unpack_index(state["index"]))
