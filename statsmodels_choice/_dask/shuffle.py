"""Move rows between Dask partitions, so that each set or respondent lies in one.

Unequal ids may share a hash; those that `check_ids` would call twins are meant to.

Partitions are lists of delayed frames. Dask is imported only when they are used.
"""

import datetime
import itertools
import math
import numbers
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar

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


CHANGED = (
    "The Dask DataFrame gave other rows when it was read again. Keep its source as it "
    "is while you use the model, or persist it first."
)
_LANDMARKS = 17
_TIME_UNITS = ("s", "ms", "us", "ns")
# Beyond this many destinations per partition, rows travel in two stages.
_DIRECT = 16
# Small partitions are merged, but not into fewer than this, nor past so many rows.
_FEWEST, _LONGEST = 16, 1_000_000
_T = TypeVar("_T")
Result: TypeAlias = Literal["small", "kept", "rows"]


def meta_of(frame: "dd.DataFrame") -> pd.DataFrame:
    """Return an empty pandas frame with the columns, types and index of a Dask one."""
    return frame._meta.copy()  # noqa: SLF001 (Dask has no public name for it)


def _task(function: Callable[..., _T], result: Result, *args: object) -> _T:
    with silenced():  # A worker's warnings would not reach the user.
        if result == "rows":
            return function(*args)
        with scratch():
            found = function(*args)
            return on_own_pages(found) if result == "kept" else found


def tasks(
    function: Callable[..., object],
    *parts: Iterable[object],
    nout: int | None = None,
    result: Result = "small",
) -> list["Delayed"]:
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


def computed(delayed: Sequence["Delayed"]) -> list[Any]:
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


def kept(delayed: Sequence["Delayed"]) -> list["Delayed"]:
    """Run tasks, and leave their results where they are; lost ones are remade."""
    import dask

    return list(dask.persist(*delayed))


def _by_value(series: pd.Series) -> pd.Series:
    """Drop a partition's own categories, and never round a whole number."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        values = series.cat.categories.take(series.cat.codes)
        series = pd.Series(values, series.index, values.dtype)
    plain = col.native(series)
    rounded = plain.dtype.kind == "f" and series.dtype.kind != "f"
    return series.astype(object) if rounded else plain


def _ids(frame: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """Return the ids of the rows that have them all, indexed by position."""
    columns = [col.column(frame, name, "the ids") for name in names]
    if not (known := np.all([series.notna() for series in columns], axis=0)).all():
        columns = [series[known] for series in columns]
    return pd.DataFrame(dict(enumerate(map(_by_value, columns))), copy=False)


def _ranks(ids: pd.DataFrame) -> Ints:
    return Sets.from_ids([series for _, series in ids.items()]).codes


def _landmarks(names: Sequence[Hashable], frame: pd.DataFrame) -> pd.DataFrame:
    """Return the lowest and highest ids and some between, with a count of rows."""
    ids = _ids(frame, names)
    if not len(ids):
        return ids
    at = np.linspace(0, len(ids) - 1, _LANDMARKS).astype(int)
    return ids.iloc[np.argsort(_ranks(ids), kind="stable")[at]].assign(rows=len(ids))


def _range_of(
    names: Sequence[Hashable], bounds: pd.DataFrame, frame: pd.DataFrame
) -> Ints:
    ids, out = _ids(frame, names), np.full(len(frame), -1)
    if len(ids) == len(frame) and [*ids.dtypes] == [*bounds.dtypes] == [np.int64]:
        return np.searchsorted(bounds.to_numpy()[:, 0], ids.to_numpy()[:, 0], "right")
    out[ids.index] = 0
    if len(ids) and len(bounds):
        ranks = _ranks(pd.concat(_one_unit([bounds, ids]), ignore_index=True))
        out[ids.index] = np.searchsorted(
            ranks[: len(bounds)], ranks[len(bounds) :], "right"
        )
    return out


def _bounds(marks: list[pd.DataFrame], merge_to: int) -> pd.DataFrame:
    """Cut the order of the ids into equal runs, none longer than there is need for."""
    pooled = pd.concat(_one_unit(marks), ignore_index=True)
    rows = pooled.pop("rows").to_numpy()
    longest = max(merge_to, min(rows.max(), _LONGEST))
    n = min(max(math.ceil(rows.sum() / _LANDMARKS / longest), _FEWEST), len(marks))
    order = np.argsort(_ranks(pooled), kind="stable")
    share, wanted = rows[order].cumsum() / rows.sum(), (np.arange(1, n) + 1e-9) / n
    # A cut at a partition's lowest id moves the fewest rows of sorted data.
    lows = np.flatnonzero(order % _LANDMARKS == 0)
    near = lows[share[lows].searchsorted(wanted - 0.1 / n).clip(max=len(lows) - 1)]
    at = np.where(abs(share[near] - wanted) < 0.1 / n, near, share.searchsorted(wanted))
    return pooled.iloc[order[at]].drop_duplicates()


def _hash_of(names: Sequence[Hashable], n: int, frame: pd.DataFrame) -> Ints:
    ids = [col.column(frame, name, "the ids") for name in names]
    return (hash_ids(ids) % np.uint64(n)).astype(int)


class Route(NamedTuple):
    """Where rows go: `target` numbers each row, and `reach` lists each partition's."""

    target: Callable[[pd.DataFrame], Ints]
    reach: Sequence[Sequence[int]]
    n: int

    @classmethod
    def by_range(
        cls, parts: list["Delayed"], names: Sequence[Hashable], merge_to: int = 0
    ) -> "Route":
        """Read the ids once, and cut their order into equal runs.

        Data that are already in that order then hardly move. A run is about as long as
        the longest partition, or `merge_to` rows if that is more.
        """
        marks = computed(tasks(partial(_landmarks, names), parts))
        filled = [mark for mark in marks if len(mark)]
        bounds = (
            _bounds(filled, merge_to) if filled else marks[0].iloc[:0, : len(names)]
        )
        ends = [
            _range_of(list(bounds), bounds, mark) if len(mark) else [0]
            for mark in marks
        ]
        reach = [range(end[0], end[-1] + 1) for end in ends]
        return cls(partial(_range_of, names, bounds), reach, len(bounds) + 1)

    @classmethod
    def by_hash(cls, n_parts: int, names: Sequence[Hashable]) -> "Route":
        """Send rows anywhere, without looking at them first."""
        return cls(
            partial(_hash_of, names, n_parts), [range(n_parts)] * n_parts, n_parts
        )

    def back(self, origin: Hashable) -> "Route":
        """Return the way home, for rows whose column `origin` says where that is."""
        reach: list[list[int]] = [[] for _ in range(self.n)]
        for i, targets in enumerate(self.reach):
            for target in targets:
                reach[target].append(i)
        return Route(lambda frame: frame[origin].to_numpy(), reach, len(self.reach))

    def apply(self, parts: list["Delayed"]) -> list["Delayed"]:
        """Return `n` delayed frames; one that no row reaches is None or empty."""
        size = max(self.n, len(parts))
        direct = sum(map(len, self.reach)) <= _DIRECT * size
        base = size if direct else math.isqrt(size - 1) + 1
        slots = dict(enumerate(zip(parts, self.reach, strict=True)))
        for step in (1,) if direct else (1, base):  # Each stage sets one digit right.
            pieces, ahead = defaultdict(list), defaultdict(set)
            split = partial(_split, self.target, step, base)
            for slot, (part, targets) in slots.items():
                digits = sorted({t // step % base for t in targets})
                places = {d: slot + (d - slot // step % base) * step for d in digits}
                for t in targets:
                    ahead[places[t // step % base]].add(t)
                if len(digits) == 1:  # It is checked on arrival, which saves a task.
                    pieces[places[digits[0]]].append([part, digits])
                    continue
                task = partial(split, digits)
                (cut,) = tasks(task, [part], nout=len(digits), result="rows")
                for place, piece in zip(places.values(), cut, strict=True):
                    pieces[place].append([piece, None])
            wholes = tasks(partial(_gathered, split), pieces.values(), result="rows")
            slots = {
                p: (j, sorted(ahead[p])) for p, j in zip(pieces, wholes, strict=True)
            }
        return [slots[i][0] if i in slots else None for i in range(self.n)]


def _gathered(
    split: Callable[..., Sequence[pd.DataFrame | None]],
    pieces: list[tuple[pd.DataFrame | None, list[int] | None]],
) -> pd.DataFrame | None:
    """Join pieces; one that comes with its digit has not been through `split` yet."""
    return joined([split(own, piece)[0] if own else piece for piece, own in pieces])


def _pieces(
    target: Callable[[pd.DataFrame], Ints],
    step: int,
    base: int,
    digits: list[int],
    frame: pd.DataFrame,
) -> list[Ints | slice]:
    """Return the rows that go to each digit."""
    found = target(frame)
    starts = np.flatnonzero(np.append(True, found[1:] != found[:-1]))
    # Rows without an id go with the first piece, to be judged there.
    wanted = np.where(found[starts] < 0, digits[0], found[starts] // step % base)
    if not np.isin(wanted, digits).all():
        raise ChoiceDataError(CHANGED)
    piece, edges = np.searchsorted(digits, wanted), np.append(starts, len(frame))
    if (piece[1:] >= piece[:-1]).all():
        cuts = edges[piece.searchsorted(np.arange(len(digits) + 1))]
        return [slice(*ends) for ends in itertools.pairwise(cuts)]
    piece = piece.repeat(np.diff(edges))
    order = np.argsort(piece, kind="stable")
    return [*np.split(order, np.bincount(piece, minlength=len(digits)).cumsum()[:-1])]


def _split(
    target: Callable[[pd.DataFrame], Ints],
    step: int,
    base: int,
    digits: list[int],
    frame: pd.DataFrame | None,
) -> tuple[pd.DataFrame | None, ...]:
    if frame is None or not len(frame):
        return (None,) * len(digits)
    with scratch():
        cuts = _pieces(target, step, base, digits, frame)
    pieces = (frame.iloc[rows] for rows in cuts)
    # A short slice would keep its whole frame in memory.
    return tuple(
        piece.copy(deep=2 * len(piece) < len(frame) and isinstance(rows, slice))
        if len(piece)
        else None
        for piece, rows in zip(pieces, cuts, strict=True)
    )


def _one_type(pieces: list[pd.DataFrame]) -> list[pd.DataFrame]:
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
                piece[name] = piece[name].cat.rename_categories(index.astype(dtype))
    return pieces


def _one_unit(pieces: list[pd.DataFrame]) -> list[pd.DataFrame]:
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

    if not (pieces := [part for part in parts if part is not None]):
        return None
    out = concat(pieces := _one_unit(_one_type(pieces)), uniform=True)
    for name in out.select_dtypes("category"):
        # Categories that each partition found alone are sorted, as in pandas.
        found = (piece[name].astype("category").cat.categories for piece in pieces)
        if all(levels.is_monotonic_increasing for levels in found):
            levels = out[name].cat.categories.sort_values()
            out = out.copy(deep=False)
            out[name] = out[name].cat.reorder_categories(levels)
    return out
