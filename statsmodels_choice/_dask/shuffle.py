"""Move rows between Dask partitions, so that each set or respondent lies in one.

A `Route` gives each row a target partition from its ids: by range, which keeps their
order, or by hash, which needs no first pass. `Route.apply` then moves the rows. Unequal
ids may share a hash; those that `check_ids` would call twins are meant to.

Partitions are lists of delayed frames, which `tasks` makes and `computed` or `kept`
runs. Dask is imported only when they are used.
"""

from __future__ import annotations

import datetime
import itertools
import math
import numbers
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from pandas.api import types

from .._data import columns as col
from .._data.sets import Sets
from .._typing import Array, Ints
from .._utils.messages import silenced
from ..exceptions import ChoiceDataError
from .runtime import on_own_pages, scratch, watched_scheduler

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed

_MOMENTS = (datetime.date, np.datetime64)
_DURATIONS = (datetime.timedelta, np.timedelta64)
_TIME_UNITS = ("s", "ms", "us", "ns")
CHANGED = (
    "The Dask DataFrame gave other rows when it was read again. Keep its source as it "
    "is while you use the model, or persist it first."
)

# These sizes are tuning choices.
_N_QUANTILES = 17  # Of the ids in each partition; more give more equal ranges.
_MOST_DIRECT_TARGETS = 16  # With more per partition, rows travel in two stages.
# Small partitions are merged, but not into fewer than this, nor past so many rows.
_FEWEST_PARTITIONS = 16
_MOST_MERGED_ROWS = 1_000_000
_CUT_LEEWAY = 0.1  # A cut may move by this share of a range, to a partition's start.

_T = TypeVar("_T")
Result: TypeAlias = Literal["small", "kept", "rows"]
_Slots: TypeAlias = dict[int, tuple["Delayed", Sequence[int]]]
"""Maps a partition's number to its frame, and to the final targets of its rows."""


def _hash_numbers(values: object) -> Array:
    return pd.util.hash_array(np.asarray(values, dtype=float) + 0.0)  # -0.0 is 0.0.


def _hash_text(values: pd.Index) -> Array:
    """Hash text without regard to case or padding; a numeral hashes as a number."""
    text = values.astype(str).str.normalize("NFKC").str.strip().str.lower()
    out = pd.util.hash_array(text.to_numpy(dtype=object), categorize=False)
    digits = np.asarray(text.str.fullmatch(r"-?[0-9]+(\.[0-9]+)?"), dtype=bool)
    out[digits] = _hash_numbers(text[digits].to_numpy(dtype=object))
    return out


def _number_or_text(value: object) -> object:
    """Reduce one value to a number or to text."""
    if isinstance(value, tuple):
        return _number_or_text(value[-1]) if value else 0
    if isinstance(value, pd.Interval):
        return _number_or_text(value.left)
    if isinstance(value, _MOMENTS + _DURATIONS):
        timed = (
            pd.Timestamp(value) if isinstance(value, _MOMENTS) else pd.Timedelta(value)
        )
        return _microseconds(timed.to_numpy())
    return value if isinstance(value, numbers.Number | np.bool_) else str(value)


def _microseconds(times: Array | np.datetime64 | np.timedelta64) -> Array:
    return np.asarray(times).astype(f"{times.dtype.kind}8[us]").astype(np.int64)


def _hash_distinct(values: pd.Index) -> Array:
    """Hash distinct ids by value, so that their type in a partition is no matter."""
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    if values.dtype.kind in "biuf":
        return _hash_numbers(values)
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        if isinstance(values, pd.DatetimeIndex) and values.tz:
            values = values.tz_convert(None)
        return _hash_numbers(_microseconds(values.to_numpy()))
    if types.infer_dtype(values) == "string":
        return _hash_text(values)
    reduced = np.array(
        [_number_or_text(value) for value in values.tolist()], dtype=object
    )
    is_text = np.array([isinstance(value, str) for value in reduced], dtype=bool)
    out = np.empty(len(reduced), dtype=np.uint64)
    out[~is_text] = _hash_numbers(reduced[~is_text])
    out[is_text] = _hash_text(pd.Index(reduced[is_text], dtype=object))
    return out


def hash_ids(ids: list[pd.Series]) -> Array:
    """Return an unsigned integer for each row's combination of ids."""
    out = np.zeros(len(ids[0]), dtype=np.uint64)
    for series in ids:
        codes, distinct = pd.factorize(series)
        hashes = np.append(
            _hash_distinct(distinct), np.uint64(0)
        )  # The last is for NaN.
        out = pd.util.hash_array(out) + hashes[codes]
    return out


def meta_of(frame: dd.DataFrame) -> pd.DataFrame:
    """Return an empty pandas frame with the columns, types and index of a Dask one."""
    return frame._meta.copy()  # noqa: SLF001 (Dask has no public name for it)


def _task(function: Callable[..., _T], result: Result, *args: object) -> _T:
    with silenced():  # A worker's warnings would not reach the user.
        if result == "rows":
            return function(*args)
        with scratch():
            value = function(*args)
            return on_own_pages(value) if result == "kept" else value


def tasks(
    function: Callable[..., object],
    *parts: Iterable[object],
    nout: int | None = None,
    result: Result = "small",
) -> list[Delayed]:
    """Delay a function of each partition.

    `result` says what it returns: something small, arrays to be kept, or rows that it
    only moves.
    """
    import dask

    task = partial(_task, function, result)
    call = dask.delayed(task, name="choice", pure=False, nout=nout)
    return [
        call(*args, dask_key_name=_key(function)) for args in zip(*parts, strict=True)
    ]


def _key(function: Callable[..., object]) -> str:
    name = getattr(getattr(function, "func", function), "__name__", "task")
    return f"{name.strip('_<>')}-{uuid.uuid4().hex}"


def computed(delayed: Sequence[Delayed]) -> list[Any]:
    """Run tasks on the active client, or else on Dask's local scheduler."""
    import dask

    try:
        return list(dask.compute(*delayed, scheduler=watched_scheduler()))
    except ValueError as error:
        if "Missing dependency" not in str(error):
            raise
        raise RuntimeError(
            "The Dask client that held the model's data has closed. Build the model "
            "again, and keep the client open while you use it."
        ) from error


def kept(delayed: Sequence[Delayed]) -> list[Delayed]:
    """Run tasks, and leave their results where they are; lost ones are remade."""
    import dask

    return list(dask.persist(*delayed))


def _by_value(series: pd.Series) -> pd.Series:
    """Drop a partition's own categories, and never round a whole number."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        values = series.cat.categories.take(series.cat.codes.to_numpy())
        series = pd.Series(values, series.index, values.dtype)
    native = col.native(series)
    rounded = native.dtype.kind == "f" and series.dtype.kind != "f"
    return series.astype(object) if rounded else native


def _ids(frame: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """Return the ids of the rows that have them all, indexed by position."""
    columns = [col.column(frame, name, "the ids") for name in names]
    known = np.all([series.notna() for series in columns], axis=0)
    if not known.all():
        columns = [series[known] for series in columns]
    return pd.DataFrame(dict(enumerate(map(_by_value, columns))), copy=False)


def _ranks(ids: pd.DataFrame) -> Ints:
    """Return the rank of each row's ids among the distinct ones."""
    return Sets.from_ids([series for _, series in ids.items()]).codes


def _id_quantiles(names: Sequence[Hashable], frame: pd.DataFrame) -> pd.DataFrame:
    """Return the lowest and highest ids and some between, with a count of rows."""
    ids = _ids(frame, names)
    if not len(ids):
        return ids
    positions = np.linspace(0, len(ids) - 1, _N_QUANTILES).astype(int)
    return ids.iloc[np.argsort(_ranks(ids), kind="stable")[positions]].assign(
        rows=len(ids)
    )


def _range_of(
    names: Sequence[Hashable], bounds: pd.DataFrame, frame: pd.DataFrame
) -> Ints:
    """Return the range between `bounds` of each row; -1 for one without an id."""
    ids = _ids(frame, names)
    out = np.full(len(frame), -1)
    if len(ids) == len(frame) and [*ids.dtypes] == [*bounds.dtypes] == [np.int64]:
        return np.searchsorted(bounds.to_numpy()[:, 0], ids.to_numpy()[:, 0], "right")
    out[ids.index] = 0
    if len(ids) and len(bounds):
        ranks = _ranks(
            pd.concat(_with_common_time_unit([bounds, ids]), ignore_index=True)
        )
        out[ids.index] = np.searchsorted(
            ranks[: len(bounds)], ranks[len(bounds) :], "right"
        )
    return out


def _range_bounds(quantiles: list[pd.DataFrame], merge_to: int) -> pd.DataFrame:
    """Return the ids that cut all rows into ranges of about equal length."""
    pooled = pd.concat(_with_common_time_unit(quantiles), ignore_index=True)
    rows = pooled.pop("rows").to_numpy()  # Of each quantile's partition.
    range_length = max(merge_to, min(rows.max(), _MOST_MERGED_ROWS))
    n_ranges = math.ceil(rows.sum() / _N_QUANTILES / range_length)
    n_ranges = min(max(n_ranges, _FEWEST_PARTITIONS), len(quantiles))

    # The share of all rows up to each quantile, and the shares at which to cut.
    order = np.argsort(_ranks(pooled), kind="stable")
    share = rows[order].cumsum() / rows.sum()
    wanted = (np.arange(1, n_ranges) + 1e-9) / n_ranges

    # A cut at a partition's lowest id moves the fewest rows of sorted data.
    leeway = _CUT_LEEWAY / n_ranges
    lowest = np.flatnonzero(order % _N_QUANTILES == 0)
    nearest = lowest[
        share[lowest].searchsorted(wanted - leeway).clip(max=len(lowest) - 1)
    ]
    is_near = abs(share[nearest] - wanted) < leeway
    cuts = np.where(is_near, nearest, share.searchsorted(wanted))
    return pooled.iloc[order[cuts]].drop_duplicates()


def _hash_of(names: Sequence[Hashable], n: int, frame: pd.DataFrame) -> Ints:
    ids = [col.column(frame, name, "the ids") for name in names]
    return (hash_ids(ids) % np.uint64(n)).astype(int)


class Route(NamedTuple):
    """Where rows go.

    Attributes
    ----------
    target : callable
        Returns the new partition of each row of a frame.
    targets_of : sequence
        For each old partition, the new ones to which it may send rows.
    n : int
        The number of new partitions.
    """

    target: Callable[[pd.DataFrame], Ints]
    targets_of: Sequence[Sequence[int]]
    n: int

    @classmethod
    def by_range(
        cls, parts: list[Delayed], names: Sequence[Hashable], merge_to: int = 0
    ) -> Route:
        """Read the ids once, and cut their order into equal runs.

        Data that are already in that order then hardly move. A run is about as long as
        the longest partition, or `merge_to` rows if that is more.
        """
        quantiles = computed(tasks(partial(_id_quantiles, names), parts))
        filled = [ids for ids in quantiles if len(ids)]
        bounds = (
            _range_bounds(filled, merge_to)
            if filled
            else quantiles[0].iloc[:0, : len(names)]
        )
        ends = [
            _range_of(list(bounds), bounds, ids) if len(ids) else [0]
            for ids in quantiles
        ]
        targets_of = [range(end[0], end[-1] + 1) for end in ends]
        return cls(partial(_range_of, names, bounds), targets_of, len(bounds) + 1)

    @classmethod
    def by_hash(cls, n_parts: int, names: Sequence[Hashable]) -> Route:
        """Send rows anywhere, without looking at them first."""
        return cls(
            partial(_hash_of, names, n_parts), [range(n_parts)] * n_parts, n_parts
        )

    def back(self, origin: Hashable) -> Route:
        """Return the way home, for rows whose column `origin` says where that is."""
        targets_of: list[list[int]] = [[] for _ in range(self.n)]
        for i, targets in enumerate(self.targets_of):
            for target in targets:
                targets_of[target].append(i)
        return Route(
            lambda frame: frame[origin].to_numpy(), targets_of, len(self.targets_of)
        )

    def apply(self, parts: list[Delayed]) -> list[Delayed]:
        """Return `n` delayed frames; one that no row reaches is None or empty.

        Sending from each of n partitions to each other one takes n² pieces. So they
        are numbered with two digits in a base of about √n, and rows move twice: to the
        right low digit, then to the right high digit. That takes 2 n √n pieces. If
        there are few pieces anyway, each number is a single digit.
        """
        size = max(self.n, len(parts))
        is_direct = sum(map(len, self.targets_of)) <= _MOST_DIRECT_TARGETS * size
        base = size if is_direct else math.isqrt(size - 1) + 1
        slots: _Slots = dict(enumerate(zip(parts, self.targets_of, strict=True)))
        for place_value in (1,) if is_direct else (1, base):
            slots = self._stage(slots, place_value, base)
        return [slots[i][0] if i in slots else None for i in range(self.n)]

    def _stage(self, slots: _Slots, place_value: int, base: int) -> _Slots:
        """Move each row to the slot in which one digit is that of its target."""

        def digit_of(number: int) -> int:
            return number // place_value % base

        split = partial(_split, self.target, place_value, base)
        arriving = defaultdict(list)
        targets_ahead = defaultdict(set)
        for slot, (part, targets) in slots.items():
            digits = sorted({digit_of(target) for target in targets})
            next_slot = {
                digit: slot + (digit - digit_of(slot)) * place_value for digit in digits
            }
            for target in targets:
                targets_ahead[next_slot[digit_of(target)]].add(target)
            if len(digits) == 1:  # It is checked on arrival, which saves a task.
                arriving[next_slot[digits[0]]].append([part, digits])
                continue
            (pieces,) = tasks(
                partial(split, digits), [part], nout=len(digits), result="rows"
            )
            for destination, piece in zip(next_slot.values(), pieces, strict=True):
                arriving[destination].append([piece, None])
        frames = tasks(partial(_gathered, split), arriving.values(), result="rows")
        return {
            slot: (frame, sorted(targets_ahead[slot]))
            for slot, frame in zip(arriving, frames, strict=True)
        }


def _gathered(
    split: Callable[..., Sequence[pd.DataFrame | None]],
    pieces: list[tuple[pd.DataFrame | None, list[int] | None]],
) -> pd.DataFrame | None:
    """Join pieces; one that comes with its digit has not been through `split` yet."""
    return joined(
        [split(digit, piece)[0] if digit else piece for piece, digit in pieces]
    )


def _rows_by_digit(
    target: Callable[[pd.DataFrame], Ints],
    place_value: int,
    base: int,
    digits: list[int],
    frame: pd.DataFrame,
) -> list[Ints | slice]:
    """Return, for each of `digits`, the rows whose target has that digit."""
    targets = target(frame)
    # Work on runs of rows with one target, since sorted data have few.
    run_starts = np.flatnonzero(np.append(True, targets[1:] != targets[:-1]))
    run_edges = np.append(run_starts, len(frame))
    run_targets = targets[run_starts]
    # Rows without an id go with the first piece, to be judged there.
    run_digits = np.where(run_targets < 0, digits[0], run_targets // place_value % base)
    if not np.isin(run_digits, digits).all():
        raise ChoiceDataError(CHANGED)

    piece_of_run = np.searchsorted(digits, run_digits)
    if (piece_of_run[1:] >= piece_of_run[:-1]).all():  # In order, so slices will do.
        cuts = run_edges[piece_of_run.searchsorted(np.arange(len(digits) + 1))]
        return [slice(*ends) for ends in itertools.pairwise(cuts)]
    piece_of_row = piece_of_run.repeat(np.diff(run_edges))
    order = np.argsort(piece_of_row, kind="stable")
    sizes = np.bincount(piece_of_row, minlength=len(digits))
    return [*np.split(order, sizes.cumsum()[:-1])]


def _split(
    target: Callable[[pd.DataFrame], Ints],
    place_value: int,
    base: int,
    digits: list[int],
    frame: pd.DataFrame | None,
) -> tuple[pd.DataFrame | None, ...]:
    """Cut a frame into a piece for each of `digits`; an empty piece is None."""
    if frame is None or not len(frame):
        return (None,) * len(digits)
    with scratch():
        cuts = _rows_by_digit(target, place_value, base, digits, frame)
    pieces = (frame.iloc[rows] for rows in cuts)
    # A short slice would keep its whole frame in memory.
    return tuple(
        piece.copy(deep=2 * len(piece) < len(frame) and isinstance(rows, slice))
        if len(piece)
        else None
        for piece, rows in zip(pieces, cuts, strict=True)
    )


def _with_common_categories(pieces: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Give a categorical the same type of values in every piece, as a union needs."""
    pieces = [piece.copy(deep=False) for piece in pieces]
    for name in {n for piece in pieces for n in piece.select_dtypes("category")}:
        coded = [piece for piece in pieces if piece[name].dtype == "category"]
        levels = [piece[name].cat.categories for piece in coded]
        if len(coded) < len(pieces):
            for piece in coded:
                piece[name] = np.asarray(piece[name])
        elif len({str(index.dtype) for index in levels}) > 1:
            filled = [index for index in levels if len(index)] or levels
            dtype = filled[0].append(filled[1:]).dtype
            for piece, index in zip(coded, levels, strict=True):
                renamed = cast(Any, index.astype(dtype))  # The stubs take no Index.
                piece[name] = piece[name].cat.rename_categories(renamed)
    return pieces


def _with_common_time_unit(pieces: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Give times their finest unit in every piece; pandas 2.1 cannot always do that."""
    pieces = [piece.copy(deep=False) for piece in pieces]
    for name in [n for n, dtype in pieces[0].dtypes.items() if dtype.kind in "mM"]:
        units = {getattr(piece[name].array, "unit", "") for piece in pieces}
        if len(units) > 1 and all(units):
            unit = max(units, key=lambda u: _TIME_UNITS.index(u))
            for piece in pieces:
                piece[name] = piece[name].dt.as_unit(unit)
    return pieces


def joined(parts: Sequence[pd.DataFrame | None]) -> pd.DataFrame | None:
    """Concatenate frames, keeping categoricals whose categories differ."""
    from dask.dataframe.dispatch import concat

    pieces = [part for part in parts if part is not None]
    if not pieces:
        return None
    pieces = _with_common_time_unit(_with_common_categories(pieces))
    out = concat(pieces, uniform=True)
    for name in out.select_dtypes("category"):
        # Categories that each partition found alone are sorted, as in pandas.
        categories = (piece[name].astype("category").cat.categories for piece in pieces)
        if all(levels.is_monotonic_increasing for levels in categories):
            levels = out[name].cat.categories.sort_values()
            out = out.copy(deep=False)
            out[name] = out[name].cat.reorder_categories(levels)
    return out
