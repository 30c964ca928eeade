"""Find the user's columns, bring them to NumPy types, and check their labels.

A `role` says for messages what a column is, such as "groups" or "the formula". *Codes*
number a column's distinct values, its *levels*, from 0, and are -1 where it is missing.
"""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy import typing as npt
from pandas.api import types

from .._typing import ArrayLike, ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import count, fail, listing, suggestion, warn
from ..exceptions import ChoiceDataError, ChoiceDataWarning

Subset: TypeAlias = ColumnLike | slice | Callable[[pd.DataFrame], ColumnLike]

MAX_LEVELS = 1_000
_LONG = 1_000
"""From so many rows a column is coded by shortcuts, which first probe so many rows.
A tuning choice, which changes no result."""
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}
_TRUTH = {"1": 1.0, "yes": 1.0, "true": 1.0, "0": 0.0, "no": 0.0, "false": 0.0}

# Text that stands for a number, such as "-$1,200.50" or "15%".
_SIGN = "[-+−]?"
_MONEY = "[$€£¥₹]?"
_DIGITS = rf"{_SIGN}\.?\d[\d.,'’\s]*([eE][-+]?\d+)?"
_NUMBER = re.compile(rf"\s*{_SIGN}{_MONEY}\s*{_DIGITS}\s*%?{_MONEY}\s*")
# With a unit, a currency code, brackets, or a colon as in a time.
_PREFIX = r"([A-Z]{3}\s|[A-Z]{1,3}(?=[$€£])|Rs\.?|[(<>~'])?"
_QUANTITY = re.compile(
    rf"\s*{_PREFIX}\s*{_MONEY}{_DIGITS}([:hm]\s?\d\d?)*[^\d]{{0,10}}"
)
_NO_VALUE = {"", ".", "n/a", "#n/a", "nan", "<na>", "null"}
# A designed attribute has a few levels, such as "10 min"; more are measurements. These
# are tuning choices: the most such levels in text, and in a Categorical.
_MAX_TEXT_QUANTITIES = 12
_MAX_CATEGORICAL_QUANTITIES = 20


# Finding columns.


def as_frame(data: Table | ArrayLike) -> pd.DataFrame:
    """Return a frame that later changes to the caller's columns do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        return pd.DataFrame(cast("dict[str, Any]", data))
    package = type(data).__module__.partition(".")[0]
    if package == "polars" and hasattr(data, "lazy"):
        return _from_polars(data.lazy().collect())
    if (
        package == "pyarrow"
        and hasattr(data, "column_names")
        and hasattr(data, "to_pandas")
    ):
        return data.to_pandas()
    if package == "dask":
        raise TypeError(
            "A Dask DataFrame is taken by from_formula and predict of the likelihood "
            "models, but not here, nor with conditional=. Pass data.compute(), or a "
            "part of it."
        )
    raise TypeError(
        f"data must be a pandas DataFrame with a row per alternative per choice "
        f"set, not {type(data).__name__}."
    )


def is_dask(data: object) -> bool:
    """Tell whether this is a Dask DataFrame, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def _from_polars(data: Any) -> pd.DataFrame:  # noqa: ANN401
    """Convert without pyarrow, keeping large integers whole and an Enum's order."""
    out = {}
    for series in data:
        kind = type(series.dtype).__name__
        values = series.to_numpy()
        if kind == "Enum":
            values = pd.Categorical(values, series.dtype.categories.to_list())
        elif "Int" in kind and series.null_count():
            values = pd.array(series.to_list())
        out[series.name] = values
    return pd.DataFrame(out)


def canonical(name: str) -> str:
    """Remove the differences between two texts that cannot be seen."""
    # The prefix is a UTF-8 byte-order mark that was read as Windows text.
    return (
        unicodedata.normalize("NFKC", name.removeprefix("ï»¿")).strip().strip("\ufeff")
    )


def resolve(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """Return a column's own label, given a name that differs from it invisibly."""
    if not isinstance(name, str) or name in frame.columns:
        return name
    texts = (label for label in frame.columns if isinstance(label, str))
    alike = [label for label in texts if canonical(label) == canonical(name)]
    return alike[0] if len(alike) == 1 else name


def column_hint(name: Hashable, frame: pd.DataFrame) -> str:
    """Suggest a column, or how the file may have been misread."""
    names = list(map(str, frame.columns))
    if len(names) == 1 and any(mark in names[0] for mark in ";,|\t"):
        return f"The data have the one column {names[0]!r}; check the file's separator."
    if 2 * sum(n.startswith("Unnamed: ") for n in names) > len(names):
        return "Most columns have no name; skip the rows above the file's header."
    return suggestion(name, frame.columns)


def has_column(frame: pd.DataFrame, name: object) -> bool:
    """Tell whether a name is a column or a level of the index."""
    return (
        name is not None
        and types.is_scalar(name)
        and (resolve(frame, name) in frame.columns or name in frame.index.names)
    )


def column(frame: pd.DataFrame, value: ColumnLike, role: str) -> pd.Series:
    """Resolve a name, a Series or an array to one value per row, by position."""
    if types.is_scalar(value):
        return _named_column(frame, cast("Hashable", value), role)
    if isinstance(value, pd.Series):
        return _aligned(frame, value, role).reset_index(drop=True)
    array = cast("npt.ArrayLike", value)
    shape = np.shape(array)
    if shape[1:] == (1,):
        if hasattr(value, "iloc"):
            return column(frame, cast("pd.DataFrame", value).iloc[:, 0], role)
        return column(frame, np.ravel(array), role)
    if shape != (len(frame),):
        raise ChoiceDataError(
            f"{role} has shape {shape}, but the data have "
            f"{count(len(frame), 'row')}. Give a column name, or one value per row "
            "(repeat a set's value on each of its rows)."
        )
    return pd.Series(value, copy=True)


def _named_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return a column or a level of the index, without the frame's index."""
    if not has_column(frame, name):
        raise ChoiceDataError(
            f"The data have no column {name!r}, which {role} names. "
            + column_hint(name, frame)
        )
    label = resolve(frame, name)
    if label not in frame.columns:
        return pd.Series(frame.index.get_level_values(cast("str", name)), name=name)
    series = frame[label]
    if series.ndim > 1:
        raise ChoiceDataError(f"Several columns are named {name!r}. Rename them.")
    is_object = series.dtype == np.dtype(object)
    if is_object and types.infer_dtype(series).startswith("mixed"):
        is_stata_missing = [type(v).__name__ == "StataMissingValue" for v in series]
        series = series.mask(np.array(is_stata_missing))
    return pd.Series(series.array, name=name, dtype=series.dtype, copy=False)


def _aligned(frame: pd.DataFrame, series: pd.Series, role: str) -> pd.Series:
    """Put a Series in the order of the frame's index."""
    if series.index.equals(frame.index):
        return series
    if series.index.is_unique and frame.index.is_unique:
        positions = series.index.get_indexer(frame.index)
        if (positions >= 0).all():
            return series.iloc[positions]
    raise ChoiceDataError(
        f"The index of {role} cannot be matched to that of the data: labels are "
        "absent or repeated. Give it the data's index, or pass .to_numpy() to "
        "match by position."
    )


def columns(frame: pd.DataFrame, value: ColumnLike, role: str) -> list[pd.Series]:
    """Resolve a keyword that may give several columns."""
    if isinstance(value, pd.DataFrame):
        value = [series for _, series in value.items()]
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        value = list(value.T)
    if isinstance(value, list | tuple) and value:
        # Text is a list of names, unless it has a value per row that is no column.
        are_names = len(value) != len(frame) or all(has_column(frame, v) for v in value)
        if isinstance(value[0], pd.Series | np.ndarray) or (
            are_names and isinstance(value[0], str)
        ):
            return [column(frame, item, role) for item in value]
        if isinstance(value[0], tuple):
            return columns(frame, list(map(pd.Index, zip(*value, strict=True))), role)
        if isinstance(value[0], pd.Index):
            return [column(frame, item, role) for item in value]
    return [column(frame, value, role)]


# Converting values.


def is_missing(series: pd.Series) -> Mask:
    """Mark missing values."""
    addresses = _shared_objects(series)
    if addresses is None:
        return np.asarray(pd.isna(series.array))
    which, rows = _first_rows(addresses)
    return series.iloc[rows].isna().to_numpy()[which]


def is_blank(series: pd.Series) -> Mask:
    """Mark missing values, and the empty text that stands for them in a spreadsheet."""
    blank = is_missing(series)
    is_text = series.dtype.kind in "OU"
    return blank | series.isin(["", " "]).to_numpy() if is_text else blank


def take(series: pd.Series, rows: Ints) -> pd.Series:
    """Select increasing positions, without a copy when they are all there are."""
    if len(rows) == len(series):
        return series
    return series.iloc[rows].reset_index(drop=True)


def native(series: pd.Series) -> pd.Series:
    """Convert numbers and truth values of any dtype to wide NumPy dtypes.

    Narrow integers would overflow in a formula such as ``I(x ** 2)``.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return series
    kind = types.infer_dtype(series) if dtype == np.dtype(object) else None
    complete = kind == "string" or dtype == np.dtype(float) or not series.hasnans
    if (kind == "boolean" or dtype.kind == "b") and complete:
        return series.astype(bool)
    if (kind == "integer" or dtype.kind in "iu") and complete:
        fits_int64 = dtype == np.dtype(np.int64) or series.empty or series.max() < 2**63
        if fits_int64:
            return series if dtype == np.dtype(np.int64) else series.astype(np.int64)
    if dtype != np.dtype(float) and (kind in _NUMBER_KINDS or dtype.kind in "iuf"):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, index=series.index, name=series.name)
    return series


def as_floats(series: pd.Series, role: str) -> Floats:
    """Read a column of numbers."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    series = native(series)
    if series.dtype.kind not in "bif" and series.notna().any():
        not_numbers = series[pd.to_numeric(series, errors="coerce").isna()].dropna()
        examples = (not_numbers if len(not_numbers) else series.dropna()).unique()
        raise ChoiceDataError(
            f"{role} must hold numbers, but holds {listing(examples, 3)}. Convert it, "
            "for instance with pandas.to_numeric."
        )
    return series.to_numpy(dtype=float, na_value=np.nan)


# Coding distinct values.


def _encode_dense_integers(series: pd.Series) -> tuple[Ints, pd.Index] | None:
    """Do `encode` without hashing, for whole numbers that lie close together."""
    if series.dtype != np.dtype(np.int64) or len(series) < _LONG:
        return None
    values = series.to_numpy()
    low = int(values.min())
    high = int(values.max())
    if high - low >= len(values):
        return None
    codes = values - low
    seen = np.zeros(high - low + 1, dtype=bool)
    seen[codes[:_LONG]] = True  # The first rows often show every value.
    if not seen.all():
        seen[codes] = True
    levels = pd.Index(np.flatnonzero(seen) + low)
    if not seen.all():  # Close the gaps.
        codes = (seen.cumsum(dtype=np.int64) - 1)[codes]
    return codes, levels


def _distinct(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Code the distinct values in any order; NaN is -1."""
    return _encode_dense_integers(series) or pd.factorize(series)


def _first_rows(values: pd.Series | Ints) -> tuple[Ints, Ints]:
    """Return each row's code, and the row on which each code first appears."""
    codes, levels = pd.factorize(values)
    head = codes[:_LONG]
    head_has_all = head.max(initial=-1) == len(levels) - 1
    # Codes are given in order of appearance, so their running maximum steps by one.
    highest = np.maximum.accumulate(head if head_has_all else codes)
    return codes, highest.searchsorted(np.arange(len(levels)))


def _shared_objects(series: pd.Series) -> Ints | None:
    """Return the addresses in a long column that repeats a few Python objects."""
    python = getattr(series.dtype, "storage", None) == "python"
    if len(series) < _LONG or not (python or series.dtype == np.dtype(object)):
        return None
    objects = np.asarray(series.array)
    repeats = len(set(map(id, objects[:_LONG]))) < _LONG // 4
    return np.frombuffer(objects.tobytes(), np.intp) if repeats else None


def distinct_rows(series: pd.Series) -> tuple[Ints, pd.Series]:
    """Return which value each row has (-1 for NaN), and the first row of each value."""
    addresses = _shared_objects(series)
    if addresses is None:
        codes, first = _first_rows(series)
        return codes, series.iloc[first]
    # Addresses are hashed ten times as fast as the texts that they point to.
    which, rows = _first_rows(addresses)
    codes, first = _first_rows(series.iloc[rows])
    return codes[which], series.iloc[rows[first]]


def _truth_value(level: object) -> float:
    """Return 1 or 0 for a value that means true or false, and NaN for any other."""
    if isinstance(level, str):
        return _TRUTH.get(level.strip().lower(), np.nan)
    return float(cast("float", level)) if level in (0, 1) else np.nan


def as_truth(series: pd.Series) -> tuple[Floats, list[Hashable]]:
    """Read 0/1, booleans, yes/no or true/false; also return the other values."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        values = series.to_numpy()
        if ((values == 0) | (values == 1)).all():
            return (values == 1).astype(float), []
    codes, levels = pd.factorize(series)
    truth = [_truth_value(level) for level in levels.tolist()]
    others = levels[np.isnan(truth)].tolist()
    return np.array([*truth, np.nan])[codes], others


def encode(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Code the distinct values in sorted order (a Categorical's own); NaN is -1."""
    if dense := _encode_dense_integers(series):
        return dense
    if series.dtype == np.dtype(np.int64) and series.is_monotonic_increasing:
        return _encode_sorted_integers(series.to_numpy())
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError:  # Values that cannot be compared are sorted by their text.
        codes, levels = pd.factorize(series)
        order = np.argsort([repr(level) for level in levels], kind="stable")
        codes = np.append(np.argsort(order), -1)[codes]
        levels = levels[order]
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.categories[levels.codes]
    return codes, levels


def _encode_sorted_integers(values: Ints) -> tuple[Ints, pd.Index]:
    """Do `encode` for ids in order; hashing millions of them would miss the cache."""
    is_new = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=is_new[1:])
    starts = np.flatnonzero(is_new)
    lengths = np.diff(starts, append=len(values))
    codes = np.arange(len(starts), dtype=np.int64).repeat(lengths)
    return codes, pd.Index(values[starts])


def recode(
    series: pd.Series, levels: Sequence[Hashable]
) -> tuple[Ints, list[Hashable]]:
    """Code values by given levels (-1 if absent); also return the unknown values."""
    codes, seen = _distinct(series)
    known = {level: position for position, level in enumerate(levels)}
    lookup = np.array([*(known.get(level, -1) for level in seen.tolist()), -1])
    return lookup[codes], seen[lookup[:-1] < 0].tolist()


def refuse_id_like(name: Hashable, n_levels: int, n_units: int) -> None:
    """Refuse a category with too many levels to describe or divide anything."""
    if n_levels > min(MAX_LEVELS, max(20, n_units // 2)):
        raise ChoiceDataError(
            f"{name!r} has {n_levels:,} unordered levels for {n_units:,} "
            f"units, like an id; the limit is {MAX_LEVELS:,}, or half the units. "
            "Leave it out, merge levels, or convert it to numbers."
        )


def describe(series: pd.Series, role: str) -> str:
    """Name a keyword's column for a message."""
    return role if series.name is None else f"{role} (column {series.name!r})"


def labelled_matrix(
    value: ArrayLike, names: list[str], read_diagonal: Callable[[ArrayLike], Floats]
) -> Floats | None:
    """Read a symmetric matrix with a row per name; None if `value` is not one.

    A DataFrame is aligned by its labels. One number, or one for each name, stands for
    a diagonal matrix and goes through `read_diagonal`.
    """
    if isinstance(value, pd.DataFrame):
        value = value.reindex(index=names, columns=names)
    if np.asarray(value).ndim < 2:
        diagonal = np.full(len(names), value) if np.isscalar(value) else value
        return np.diag(read_diagonal(diagonal))
    matrix = np.array(value, dtype=float)
    square = matrix.shape == (len(names), len(names))
    return matrix if square and np.allclose(matrix, matrix.T) else None


# Selecting rows.


def selected_rows(frame: pd.DataFrame, subset: Subset) -> Ints:
    """Find the rows that a mask, a list of index labels or a column selects."""
    if subset is None:
        return np.arange(len(frame))
    if callable(subset):
        return selected_rows(frame, subset(frame))
    if isinstance(subset, slice):
        return np.unique(pd.Series(np.arange(len(frame)), frame.index).loc[subset])
    is_name = np.ndim(cast("npt.ArrayLike", subset)) == 0
    given = None if is_name else native(pd.Series(subset))
    if given is None or given.dtype.kind == "b":
        series = column(frame, subset, "subset")
        truth, others = as_truth(series)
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
        without_id = rows[is_blank(take(series, rows))]
        if not len(without_id):
            continue
        # Dropping a row that holds data would shrink some set unnoticed.
        filled = ~np.all(
            [is_blank(s) for _, s in frame.iloc[without_id].items()], axis=0
        )
        if "avail" in given:
            filled = filled & (as_truth(given["avail"].iloc[without_id])[0] != 0)
        if filled.any():
            role = "panel" if series is given.get("panel") else "groups"
            raise ChoiceDataError(
                f"{describe(series, role)} is missing on "
                f"{count(filled.sum(), 'row')} (index: "
                f"{listing(frame.index[without_id[filled][:6]])}), so their choice "
                "sets are unknown. Fill in the ids, or remove those sets whole."
            )
        rows = np.setdiff1d(rows, without_id, assume_unique=True)
    return rows


# Checks of labels and categories.


def refuse_twins(labels: pd.Index, role: str) -> None:
    """Refuse labels that differ only in case, surrounding spaces or type."""
    if labels.dtype.kind != "O" or len(labels) < 2:
        return
    keys = labels.astype(str)
    if len(keys) <= 10_000:  # Accents have two encodings; ids seldom have accents.
        keys = keys.str.normalize("NFKC")
    keys = keys.str.strip().str.lower()
    if keys.has_duplicates:
        twins = np.flatnonzero(keys.duplicated(keep=False))
        examples = labels[twins[np.argsort(keys[twins], kind="stable")[:7]]]
        fail(
            ChoiceDataError(
                f"{role} has labels that differ only in case, spaces, encoding or "
                f"type: {listing(examples, 6)}. If they are the same, unify them, as "
                "with .astype(str).str.strip().str.lower(). If not, number them with "
                "pandas.factorize, or list a term's levels in C(x, levels=[...])."
            )
        )


def check_ids(labels: pd.Index, role: str) -> None:
    """Refuse the distinct values of an id, if some were split or merged by accident."""
    refuse_twins(labels, role)
    dtype = getattr(labels.dtype, "numpy_dtype", labels.dtype)
    if dtype.kind == "f" and len(labels):
        digits = np.finfo(dtype).nmant + 1
        if np.abs(labels).max() >= 2.0**digits:
            fail(
                ChoiceDataError(
                    f"{role} holds floats of 2^{digits} or more, so different ids may "
                    "have been rounded to one. Read the column as text or as 'Int64'."
                )
            )


def check_compared(name: Hashable, series: pd.Series, constant: object) -> None:
    """Refuse values that a formula's ``x == constant`` would miss by accident."""
    if series.dtype.kind in "bif":
        if not isinstance(constant, str):
            return
        missed = series[:1].tolist()
    else:
        key = str(constant).strip().lower()
        values = series.dropna().unique().tolist()
        missed = [v for v in values if v != constant and str(v).strip().lower() == key]
        if not isinstance(constant, str):
            missed += [v for v in values if isinstance(v, str)]
    if missed:
        raise ChoiceDataError(
            f"The formula compares {name!r} with {constant!r}, but it holds "
            f"{listing(dict.fromkeys(missed), 3)}, which would never match. Give the "
            "column the same type, case and spacing."
        )


def _share_matching(pattern: re.Pattern[str], levels: Sequence[Hashable]) -> float:
    return float(np.mean([bool(pattern.fullmatch(str(v))) for v in levels] or 0))


def check_categories(
    name: str, series: pd.Series, levels: Sequence[Hashable], remedy: str = ""
) -> None:
    """Refuse to make dummies of what was probably not meant as categories."""
    blank = [v for v in levels if str(v).strip().lower() in _NO_VALUE]
    filled = [v for v in levels if v not in blank]
    are_numbers = _share_matching(_NUMBER, filled) > 0.5 or (
        len(filled) > _MAX_TEXT_QUANTITIES and _share_matching(_QUANTITY, filled) > 0.5
    )
    examples = _level_examples(levels)
    advice = f"or {remedy or f'write C({name})'} if you mean categories."
    if isinstance(series.dtype, pd.CategoricalDtype):
        # Stata's partly labelled numbers arrive like this.
        mixed = len({isinstance(v, str) for v in filled}) > 1
        if mixed or (len(filled) > _MAX_CATEGORICAL_QUANTITIES and are_numbers):
            warn(
                f"{name!r} is a Categorical of numbers ({examples}), so each gets a "
                f"dummy. Convert it to numbers, {advice}",
                ChoiceDataWarning,
            )
        return
    are_dates = series.dtype.kind in "mM"
    if are_dates or are_numbers:
        what = "dates or durations" if are_dates else f"numbers as text ({examples})"
        raise ChoiceDataError(
            f"{name!r} holds {what}, and would become one dummy per value. Convert it "
            f"to numbers, {advice}"
        )
    if blank:
        raise ChoiceDataError(
            f"{name!r} holds {listing(blank)}, which would become a level of its own. "
            f"Replace it with NaN if the value is missing, {advice}"
        )


def _level_examples(levels: Sequence[Hashable]) -> str:
    """Quote the first two levels that are words, and the last three numbers."""
    words = [v for v in levels if not _NUMBER.fullmatch(str(v))]
    numbers = [v for v in levels if _NUMBER.fullmatch(str(v))]
    return listing(words[:2] + numbers[-3:])
