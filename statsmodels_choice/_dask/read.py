"""Read a Dask DataFrame through a formula, a partition at a time.

The design is learnt over all partitions. Each is then prepared as any other frame.
"""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .._data import columns as col
from .._data.answers import Response
from .._data.columns import refuse_twins
from .._data.dataset import ChoiceData, SampleStats, Spec
from .._data.design import Design
from .._data.read import Options, Reader, check_keywords
from .._data.sets import Dropped, NothingLeftError, announce, drop_notes, nothing_left
from .._data.size_limits import MAX_COLUMNS
from .._typing import Array, Floats, Ints, Mask
from ..exceptions import ChoiceDataError
from .shuffle import CHANGED, Route, computed, joined, kept, meta_of, tasks

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed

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


_CHECKED_ROWS = 2_000
# A task costs milliseconds, so partitions are merged up to a design of this size.
_MERGED_CELLS = 4_000_000
Prepared: TypeAlias = tuple[ChoiceData | None, list[Dropped]]
ReadPartition: TypeAlias = Callable[[pd.DataFrame | None], Prepared]
T = TypeVar("T")
_Adjust: TypeAlias = Callable[[ChoiceData, float | None], ChoiceData]


def names_in(keywords: dict[str, Any], meta: pd.DataFrame) -> dict[str, Any]:
    """Refuse a keyword that is not a column's name."""
    given = {key: value for key, value in keywords.items() if value is not None}
    for key, value in given.items():
        several = key == "groups" and isinstance(value, list | tuple)
        for name in value if several else [value]:
            if not pd.api.types.is_scalar(name):
                raise TypeError(f"With a Dask DataFrame, {key} must name a column.")
            col.column(meta, name, key)
    return {key: list(v) if isinstance(v, tuple) else v for key, v in given.items()}


def unit_of(keywords: dict[str, Any]) -> list[Hashable]:
    """Name the ids of what must not be divided: a respondent, or else a set."""
    names = keywords.get("panel", keywords["groups"])
    return names if isinstance(names, list) else [names]


def selected(data: "dd.DataFrame", names: Sequence[Hashable]) -> "dd.DataFrame":
    """Keep only the columns that are needed, in the same partitions whichever they are.

    Where Dask can do that without reading the other columns, they are not read.
    """
    names = [col.resolve(data, name) for name in names]
    narrow = data[[name for name in data.columns if name in names]]
    # Simplifying moves the selection down, where this would measure its columns only.
    if any(type(step).__name__ == "RepartitionSize" for step in data.expr.walk()):
        return narrow
    # Full optimisation would merge partitions, in a way that depends on the columns.
    simple = narrow.simplify()
    # A filter can drop whole files, and with them partitions that `data` has.
    return simple if simple.divisions == data.divisions else narrow


def partitions(data: "dd.DataFrame", names: Sequence[Hashable]) -> list["Delayed"]:
    """Return delayed frames of the `selected` columns."""
    return list(selected(data, names).to_delayed(optimize_graph=False))


class Reading(NamedTuple):
    """How to turn one frame into choice data; it travels to the workers."""

    design: Design
    keywords: dict[str, Any]
    response: Response
    options: Options

    def __call__(self, frame: pd.DataFrame | None) -> Prepared:
        """Return the data (None if no set is left) and what was dropped."""
        if frame is None:
            return None, []
        with self._reader(frame) as reader:
            try:
                data = reader.finish(False)
                return replace(data, exog=data.matrix, notes=[]), reader.dropped()
            except NothingLeftError:
                return None, reader.dropped()

    @contextmanager
    def _reader(self, frame: pd.DataFrame) -> Iterator[Reader]:
        try:
            response = self.response.of(frame)
            yield Reader(frame, self.design, self.keywords, response, self.options)
        except ChoiceDataError as error:
            error.args = (f"{error} (This is the first partition found at fault.)",)
            raise

    def usable(self, frame: pd.DataFrame | None) -> pd.DataFrame | None:
        """Return the rows that will be used, as far as that needs no learning."""
        if frame is None:
            return None
        with self._reader(frame) as reader:
            rows = reader.usable_rows()
        if len(rows) == len(frame):
            return frame
        return frame.iloc[rows] if len(rows) else None

    def on_usable(self, function: Callable[..., T], *args: Any) -> T:  # noqa: ANN401
        """Call a function whose last argument is a frame, with its `usable` rows."""
        return function(*args[:-1], self.usable(args[-1]))


def _memorized(
    which: int, last: bool, design: Design, frame: pd.DataFrame | None
) -> Design:
    # A task may run twice, so its input must stay as it is.
    design = replace(
        design, factors={n: copy.copy(f) for n, f in design.factors.items()}
    )
    for factor in design.factors.values():
        factor.transforms = copy.deepcopy(factor.transforms)
        factor.memorize(frame, which, last)
    return design


def _example_rows(
    keywords: dict[str, Any], n: int, design: Design, frame: pd.DataFrame | None
) -> tuple[pd.DataFrame, dict[str, Array], Floats] | None:
    """Return rows that show every level, their factors' values, and sums of weights."""
    if frame is None:
        return None
    every = np.arange(len(frame))
    values = {
        name: f.uncoded_values(frame, every) for name, f in design.factors.items()
    }
    coded = [(v, MAX_COLUMNS + 1) for v, is_coded in values.values() if is_coded]
    if "alt" in keywords:
        coded.append((col.column(frame, keywords["alt"], "alt"), len(frame)))
    picks = [np.flatnonzero(~pd.Series(v).duplicated())[:most] for v, most in coded]
    rows = np.unique(
        np.concatenate([np.linspace(0, len(frame) - 1, n).astype(int), *picks])
    )
    sums = np.zeros(2)
    if "weights" in keywords:
        ids = [*unit_of(keywords), *unit_of({"groups": keywords["groups"]})]
        columns = [col.column(frame, name, "the ids") for name in ids]
        once = ~pd.concat(columns, axis=1, ignore_index=True).duplicated()
        weight, freq = (
            col.as_floats(col.column(frame, keywords[key], key), key)[once]
            if key in keywords
            else np.ones(once.sum())
            for key in ("weights", "freq_weights")
        )
        sums = np.array([weight @ freq, freq.sum()])
    shown = {name: np.asarray(v)[rows] for name, (v, _) in values.items()}
    return frame.iloc[rows], shown, sums


def _check_size(reading: Reading, frame: pd.DataFrame | None) -> None:
    """Refuse a formula that is too wide for this partition's levels alone."""
    if frame is not None:
        name = reading.keywords.get("alt")
        alt = None if name is None else col.column(frame, name, "alt")
        reading.design.check_size(frame, np.arange(len(frame)), alt)


def _learn(reading: Reading, frames: list["Delayed"]) -> float | None:
    """Fix the design's transforms, levels and columns; return the mean weight."""
    design = reading.design

    def on_usable(
        function: Callable[..., object], *parts: Sequence[object]
    ) -> list["Delayed"]:
        # As a task of its own, `usable` would have Dask count and spill the rows twice.
        return tasks(partial(reading.on_usable, function), *parts)

    if any(factor.code != "_column0" for factor in design.factors.values()):
        computed(on_usable(partial(_check_size, reading), frames[:1]))
    (learnt,) = tasks(lambda _: design, [None])
    for which in range(max((f.n_passes for f in design.factors.values()), default=0)):
        for i, part in enumerate(frames, 1):
            memorize = partial(_memorized, which, i == len(frames))
            (learnt,) = on_usable(memorize, [learnt], [part])
    examples = partial(
        _example_rows, reading.keywords, max(_CHECKED_ROWS // len(frames), 5)
    )
    learnt, *found = computed(
        [learnt, *on_usable(examples, [learnt] * len(frames), frames)]
    )
    if not (found := [item for item in found if item is not None]):
        raise nothing_left([*chain(*computed(tasks(lambda f: reading(f)[1], frames)))])
    sample: pd.DataFrame = joined([item[0] for item in found])
    rows = np.arange(len(sample))
    for name, factor in design.factors.items():
        factor.transforms = learnt.factors[name].transforms
        ours = np.asarray(factor.uncoded_values(sample, rows)[0])
        theirs = np.concatenate([item[1][name] for item in found])
        numbers = ours.dtype.kind == theirs.dtype.kind == "f"
        if not (
            np.allclose(ours, theirs, 1e-10, 0, True)
            if numbers
            else (ours == theirs).all()
        ):
            raise ChoiceDataError(
                f"In {name!r} each row depends on other rows, as in x - x.mean(), so "
                "every partition would code it differently. Use center() or "
                "standardize(), or compute the column beforehand."
            )
        factor.learn_levels(sample, rows)
    alt = reading.keywords.get("alt")
    labels = (
        [] if alt is None else col.encode(col.column(sample, alt, "alt"))[1].tolist()
    )
    refuse_twins(pd.Index(labels), f"alt (column {alt!r})")
    design.learn(labels, reading.options.base)
    total, count = sum(item[2] for item in found)
    return total / count if count else None


def _only_numbers(design: Design, meta: pd.DataFrame) -> bool:
    """Tell whether the design's columns are known without reading any row."""
    return not design.by_alternative and all(
        factor.code == "_column0"
        and col.column(meta, factor.inputs[0], "the formula").dtype.kind in "iuf"
        for factor in design.factors.values()
    )


def _checksum(data: ChoiceData) -> float:
    rows = np.sqrt(2 + 2 * data.sets.codes + data.numbers)
    sums = [rows @ np.abs(column) for column in data.matrix.columns(slice(None))]
    return float(np.sqrt(1 + np.arange(len(sums))) @ sums)


def read_again(
    read: ReadPartition, frame: pd.DataFrame | None, checksum: float
) -> ChoiceData:
    """Read a partition, and make sure that it holds what it held at first."""
    data = read(frame)[0]
    if data is None or not np.isclose(_checksum(data), checksum, 1e-11, 0, True):
        raise ChoiceDataError(CHANGED)
    return data


def _census(
    read: ReadPartition, design: Design, frame: pd.DataFrame | None
) -> tuple[SampleStats | None, list[Dropped], int, Floats | float, float, int]:
    data, drops = read(frame)
    if data is None:
        return None, drops, 0, 0.0, 0.0, 0
    sample_stats, size = SampleStats.of(data, design), data.matrix.largest
    return sample_stats, drops, len(data.people), size, _checksum(data), len(data.rows)


@dataclass
class Partitioned:
    """Choice data that stay with Dask.

    Attributes
    ----------
    source : dask.dataframe.DataFrame
    read : callable
        Turns a frame into `ChoiceData`, and a list of what it dropped.
    live : dict
        For each partition that has a set, the number of respondents before it, and
        a checksum.
    size : ndarray
        The largest absolute value in each column of the design.
    inputs : list
        The columns that the response reads.
    n_rows, n_people : int
        The rows and respondents that are used, each counted once.
    """

    source: "dd.DataFrame"
    spec: Spec
    sample_stats: SampleStats
    route: Route
    read: ReadPartition
    live: dict[int, tuple[int, float]]
    size: Floats
    inputs: list[Hashable]
    n_rows: int
    n_people: int
    _frames: list["Delayed"] | None

    @property
    def meta(self) -> pd.DataFrame:
        """An empty frame with the columns and types of `source`."""
        return meta_of(self.source)

    def ids(self, by_respondent: bool) -> pd.Index:
        """Return an empty index of the sets' ids, or of the respondents'."""
        keywords = self.spec.keywords
        names = unit_of(keywords)
        if not by_respondent:
            names = list(dict.fromkeys(names + unit_of({"groups": keywords["groups"]})))
        ids = [col.column(self.meta, name, "the ids") for name in names]
        return pd.Index(ids[0]) if len(ids) == 1 else pd.MultiIndex.from_arrays(ids)

    def frames(self, *also: Hashable) -> list["Delayed"]:
        """Return the partitions in `live`. Only the first call finds them in memory."""
        frames, self._frames = self._frames, None
        if frames is None or also:
            frames = self.route.apply(
                partitions(self.source, [*self.spec.columns(), *self.inputs, *also])
            )
        return [frames[i] for i in self.live]


def _adjusted(
    reading: Reading,
    adjust: _Adjust,
    mean_weight: float | None,
    frame: pd.DataFrame | None,
) -> Prepared:
    data, drops = reading(frame)
    return data and adjust(data, mean_weight), drops


def read_partitioned(
    formula: str,
    data: "dd.DataFrame",
    namespace: Mapping[str, object],
    keywords: dict[str, Any],
    options: Options,
    traits: str | None,
    adjust: _Adjust,
) -> Partitioned:
    """Bring the rows together, learn the design and count what there is."""
    if options.subset is not None:
        raise TypeError(
            "A Dask DataFrame takes no subset. Select the rows with data[mask]."
        )
    # A new frame, since the caller may assign columns to theirs, and one without the
    # partitions that a filter rules out.
    data = data.simplify()
    meta = meta_of(data)
    keywords = names_in(keywords, meta)
    response = Response.bind(formula, meta, namespace)
    design = Design.from_formula(formula, meta, namespace, traits, options.scale)
    check_keywords(design, keywords, options)
    spec = Spec(
        design,
        response.name,
        keywords,
        options.response,
        options.missing,
        response_names=response.factor.outside if response.factor else {},
    )
    reading = Reading(design, keywords, response, options)
    _check_size(reading, meta)
    known, unit = _only_numbers(design, meta), unit_of(keywords)
    width = sum(map(len, [*design.parts, design.trait_parts, design.scale_parts])) - 1
    merge_to = _MERGED_CELLS // max(width, 4) if known else 0
    route = Route.by_range(partitions(data, unit), unit, merge_to)
    frames = kept(route.apply(partitions(data, [*spec.columns(), *response.inputs])))
    mean_weight = None
    if known and not {"alt", "weights"} & set(keywords):
        design.learn([], options.base)
    else:
        mean_weight = _learn(reading, frames)
    if mean_weight and options.response == "count":
        # The mean is over the counted choices, which only a full reading gives.
        found = computed(tasks(partial(_census, reading.__call__, design), frames))
        if parts := [
            sample_stats for sample_stats, _, n_people, *_ in found if n_people
        ]:
            mean_weight = SampleStats.merged(parts, []).mean_weight
    read = partial(_adjusted, reading, adjust, mean_weight)
    sample_stats, drops, people, sizes, sums, rows = zip(
        *computed(tasks(partial(_census, read, design), frames)), strict=True
    )
    live = {i: (sum(people[:i]), sums[i]) for i, n in enumerate(people) if n}
    if not live:
        raise nothing_left([*chain(*drops)])
    notes = drop_notes([*chain(*drops)])
    announce(notes)
    whole = SampleStats.merged([sample_stats[i] for i in live], notes)
    size = np.max([sizes[i] for i in live], axis=0)
    return Partitioned(
        data,
        spec,
        whole,
        route,
        read,
        live,
        size,
        response.inputs,
        sum(rows),
        sum(people),
        frames,
    )
