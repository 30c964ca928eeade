"""Read a Dask DataFrame through a formula, a partition at a time.

`read_partitioned` makes up to three passes:

1. It reads the ids, and moves rows so that no set or respondent is divided.
2. It learns the design (transforms, levels and alternatives) over all partitions,
   unless every term is a plain numeric column. An opt-out takes a pass before that.
3. It prepares each partition as any other frame, and adds up their counts.

The rows stay with Dask. Later work reads them again, and a checksum shows that they
are the same.
"""

from __future__ import annotations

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
from .._data.opt_out import Evidence, decide, marker_name
from .._data.read import Options, Reader, check_keywords
from .._data.sets import Dropped, NothingLeftError, announce, drop_notes, nothing_left
from .._data.size_limits import MAX_COLUMNS
from .._estimation.sample import GOLDEN_FRACTION
from .._typing import Array, Floats, Ints, Mask
from ..exceptions import ChoiceDataError
from .shuffle import CHANGED, Route, computed, joined, kept, meta_of, tasks

if TYPE_CHECKING:
    import dask.dataframe as dd
    from dask.delayed import Delayed

EXAMPLE_ROWS = 200_000
"""Data of up to so many rows are their own examples."""

# These sizes are tuning choices.
_N_EXTREMES = 4  # At each end of a range, since an opt-out may hold the most extreme.
_FEW_VALUES = 200  # A column with no more has an example of each.
_CHECKED_ROWS = 2_000  # Rows on which terms must be coded as in their own partitions.
_LEAST_CHECKED_ROWS = 5  # In each partition.
# A task costs milliseconds, so partitions are merged up to a design of this size.
_MERGED_CELLS = 4_000_000
_CHECKSUM_TOLERANCE = 1e-11

Prepared: TypeAlias = tuple[ChoiceData | None, list[Dropped]]
ReadPartition: TypeAlias = Callable[[pd.DataFrame | None], Prepared]
T = TypeVar("T")
_Adjust: TypeAlias = Callable[[ChoiceData, float | None], ChoiceData]


def _rows_of_extremes(values: Floats) -> Iterator[int]:
    """Yield a row for each of the lowest and highest few distinct values."""
    for signed in (values, -values):
        remaining = np.where(np.isnan(signed), np.inf, signed)
        for _ in range(_N_EXTREMES):
            row = int(remaining.argmin())
            yield row
            remaining[remaining == remaining[row]] = np.inf


def _rows_of_levels(codes: Ints, alt: Ints | None) -> Ints:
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
            rows += _rows_of_levels(codes, data.alt).tolist()
        elif series.dtype.kind in "if":
            rows += _rows_of_extremes(series.to_numpy(float))
    for factor in design.factors.values():
        if factor.levels is not None:
            codes = factor.evaluate(data.frame, data.rows, False)[0]
            rows += _rows_of_levels(codes, data.alt).tolist()
    for column in data.matrix.columns(slice(None)):
        rows += _rows_of_extremes(column)
    for column in () if data.variables is None else data.variables.T:
        rows += _rows_of_extremes(column)
    if data.opt_out is not None:
        rows.append(int(data.opt_out.argmax()))
    if data.alt is not None:
        rows += _rows_of_levels(data.alt, None).tolist()
    return np.bincount(data.sets.codes[rows], minlength=len(data.sets)) > 0


def evenly_spaced_sets(n_sets: int, share: float) -> Mask:
    """Mark a share of the sets, out of step with any design that repeats."""
    return np.arange(n_sets) * GOLDEN_FRACTION % 1 < share


def rows_of(data: ChoiceData, sets: Mask) -> pd.DataFrame | None:
    """Return the input's rows for some sets."""
    return data.frame.iloc[data.rows[data.sets.rows_of(sets)]] if sets.any() else None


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


def selected(data: dd.DataFrame, names: Sequence[Hashable]) -> dd.DataFrame:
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


def partitions(data: dd.DataFrame, names: Sequence[Hashable]) -> list[Delayed]:
    """Return delayed frames of the `selected` columns."""
    return list(selected(data, names).to_delayed(optimize_graph=False))


class _PartitionReader(NamedTuple):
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
    def _reader(self, frame: pd.DataFrame, screened: bool = True) -> Iterator[Reader]:
        try:
            reader = Reader(frame, self.design, self.keywords, self.options)
            if screened:
                reader.screen(self.response.of(frame))
            yield reader
        except ChoiceDataError as error:
            error.args = (f"{error} (This is the first partition found at fault.)",)
            raise

    def evidence(self, marker: Hashable, frame: pd.DataFrame | None) -> Evidence | None:
        """Return what a partition shows of the opt-out."""
        if frame is None:
            return None
        with self._reader(frame, screened=False) as reader:
            return reader.opt_out_evidence(marker)

    def usable(self, frame: pd.DataFrame | None) -> pd.DataFrame | None:
        """Return the rows that will be used, as far as that needs no learning."""
        if frame is None:
            return None
        with self._reader(frame) as reader:
            rows = reader.usable_rows()
        frame = reader.frame  # It has any opt-out's blank covariates filled in.
        if len(rows) == len(frame):
            return frame
        return frame.iloc[rows] if len(rows) else None

    def on_usable(self, function: Callable[..., T], *args: Any) -> T:  # noqa: ANN401
        """Call a function whose last argument is a frame, with its `usable` rows."""
        return function(*args[:-1], self.usable(args[-1]))


def _memorized(
    pass_number: int, is_last: bool, design: Design, frame: pd.DataFrame | None
) -> Design:
    """Return the design after its stateful transforms have seen one more frame."""
    # A task may run twice, so its input must stay as it is.
    design = replace(
        design, factors={n: copy.copy(f) for n, f in design.factors.items()}
    )
    for factor in design.factors.values():
        factor.transforms = copy.deepcopy(factor.transforms)
        factor.memorize(frame, pass_number, is_last)
    return design


class _Examples(NamedTuple):
    """Rows of one partition that show its levels, and what it knows of its weights.

    Attributes
    ----------
    frame : DataFrame
    factor_values : dict
        Each factor's values in those rows, as computed from the whole partition.
    weight_sums : ndarray
        Σ f w and Σ f over all its sets, for weights w and frequencies f.
    """

    frame: pd.DataFrame
    factor_values: dict[str, Array]
    weight_sums: Floats


def _weight_sums(keywords: dict[str, Any], frame: pd.DataFrame) -> Floats:
    """Return `_Examples.weight_sums`; zeros if there are no weights."""
    if "weights" not in keywords:
        return np.zeros(2)
    names = [*unit_of(keywords), *unit_of({"groups": keywords["groups"]})]
    ids = [col.column(frame, name, "the ids") for name in names]
    first_of_set = ~pd.concat(ids, axis=1, ignore_index=True).duplicated()

    def by_set(key: str) -> Floats:
        if key not in keywords:
            return np.ones(first_of_set.sum())
        return col.as_floats(col.column(frame, keywords[key], key), key)[first_of_set]

    weight = by_set("weights")
    freq = by_set("freq_weights")
    return np.array([weight @ freq, freq.sum()])


def _examples_of(
    keywords: dict[str, Any], n: int, design: Design, frame: pd.DataFrame | None
) -> _Examples | None:
    """Take `n` evenly spaced rows, and the first of each level and alternative."""
    if frame is None:
        return None
    all_rows = np.arange(len(frame))
    own = {name: f.own_rows(frame, all_rows) for name, f in design.factors.items()}
    values = {n: f.uncoded_values(frame, own[n]) for n, f in design.factors.items()}
    # Each categorical, with the most levels to look for: enough to refuse too many.
    categoricals = [
        (v, own[name], MAX_COLUMNS + 1)
        for name, (v, is_coded) in values.items()
        if is_coded
    ]
    if "alt" in keywords:
        alt = col.column(frame, keywords["alt"], "alt")
        categoricals.append((alt, all_rows, len(frame)))
    firsts = [
        on[np.flatnonzero(~pd.Series(v).duplicated())[:most]]
        for v, on, most in categoricals
    ]
    firsts += [on[:1] for on in own.values()]
    evenly_spaced = np.linspace(0, len(frame) - 1, n).astype(int)
    rows = np.unique(np.concatenate([evenly_spaced, *firsts]))
    weight_sums = _weight_sums(keywords, frame)
    factor_values = {
        name: np.asarray(v)[np.isin(own[name], rows)] for name, (v, _) in values.items()
    }
    return _Examples(frame.iloc[rows], factor_values, weight_sums)


def _check_size(reader: _PartitionReader, frame: pd.DataFrame | None) -> None:
    """Refuse a formula that is too wide for this partition's levels alone."""
    if frame is not None:
        name = reader.keywords.get("alt")
        alt = None if name is None else col.column(frame, name, "alt")
        reader.design.check_size(frame, np.arange(len(frame)), alt)


def _require_same_values(name: str, pooled: Array, by_partition: Array) -> None:
    """Refuse a factor whose values depend on which other rows are in the frame."""
    if pooled.dtype.kind == by_partition.dtype.kind == "f":
        same = np.allclose(pooled, by_partition, rtol=1e-10, atol=0, equal_nan=True)
    else:
        same = (pooled == by_partition).all()
    if not same:
        raise ChoiceDataError(
            f"In {name!r} each row depends on other rows, as in x - x.mean(), so "
            "every partition would code it differently. Use center() or "
            "standardize(), or compute the column beforehand."
        )


def _learn_transforms(
    reader: _PartitionReader, frames: list[Delayed]
) -> tuple[Design, list[_Examples]]:
    """Return a copy of the design whose transforms are learnt, and the examples."""
    design = reader.design

    def on_usable(
        function: Callable[..., object], *parts: Sequence[object]
    ) -> list[Delayed]:
        # As a task of its own, `usable` would have Dask count and spill the rows twice.
        return tasks(partial(reader.on_usable, function), *parts)

    if any(factor.code != "_column0" for factor in design.factors.values()):
        computed(on_usable(partial(_check_size, reader), frames[:1]))
    # In each of patsy's passes, the design travels from one partition to the next.
    (learnt,) = tasks(lambda _: design, [None])
    n_passes = max((factor.n_passes for factor in design.factors.values()), default=0)
    for pass_number in range(n_passes):
        for i, part in enumerate(frames, 1):
            memorize = partial(_memorized, pass_number, i == len(frames))
            (learnt,) = on_usable(memorize, [learnt], [part])
    n_rows = max(_CHECKED_ROWS // len(frames), _LEAST_CHECKED_ROWS)
    examples_of = partial(_examples_of, reader.keywords, n_rows)
    learnt, *examples = computed(
        [learnt, *on_usable(examples_of, [learnt] * len(frames), frames)]
    )
    return learnt, [part for part in examples if part is not None]


def _learn(reader: _PartitionReader, frames: list[Delayed]) -> float | None:
    """Fix the design's transforms, levels and columns; return the mean weight."""
    design = reader.design
    learnt, examples = _learn_transforms(reader, frames)
    pooled = joined([part.frame for part in examples])
    if pooled is None:
        drops = computed(tasks(lambda frame: reader(frame)[1], frames))
        raise nothing_left([*chain(*drops)])

    rows = np.arange(len(pooled))
    for name, factor in design.factors.items():
        factor.transforms = learnt.factors[name].transforms
        values = np.asarray(
            factor.uncoded_values(pooled, factor.own_rows(pooled, rows))[0]
        )
        by_partition = np.concatenate([part.factor_values[name] for part in examples])
        _require_same_values(name, values, by_partition)
        factor.learn_levels(pooled, rows)

    alt = reader.keywords.get("alt")
    labels = []
    if alt is not None:
        labels = col.encode(col.column(pooled, alt, "alt"))[1].tolist()
    refuse_twins(pd.Index(labels), f"alt (column {alt!r})")
    design.learn(labels, reader.options.base)
    total_weight, n_sets = np.asarray(sum(part.weight_sums for part in examples))
    return total_weight / n_sets if n_sets else None


def _only_numbers(design: Design, meta: pd.DataFrame) -> bool:
    """Tell whether the design's columns are known without reading any row."""
    return not design.by_alternative and all(
        factor.code == "_column0"
        and col.column(meta, factor.inputs[0], "the formula").dtype.kind in "iuf"
        for factor in design.factors.values()
    )


def _checksum(data: ChoiceData) -> float:
    """Sum the design's magnitudes, with weights that differ by row and column."""
    rows = np.sqrt(2 + 2 * data.sets.codes + data.numbers)
    sums = [rows @ np.abs(column) for column in data.matrix.columns(slice(None))]
    if data.variables is not None:
        sums += list(rows @ np.abs(data.variables))
    return float(np.sqrt(1 + np.arange(len(sums))) @ sums)


def read_again(
    read: ReadPartition, frame: pd.DataFrame | None, checksum: float
) -> ChoiceData:
    """Read a partition, and make sure that it holds what it held at first."""
    data = read(frame)[0]
    if data is None or not np.isclose(
        _checksum(data), checksum, rtol=_CHECKSUM_TOLERANCE, atol=0, equal_nan=True
    ):
        raise ChoiceDataError(CHANGED)
    return data


class _PartitionCensus(NamedTuple):
    """What one partition holds; `sample_stats` is None if it has no set."""

    drops: list[Dropped]
    sample_stats: SampleStats | None = None
    n_people: int = 0
    n_rows: int = 0
    largest: Floats | None = None
    checksum: float = 0.0


def _census(
    read: ReadPartition, design: Design, frame: pd.DataFrame | None
) -> _PartitionCensus:
    """Read a partition, and count what it holds."""
    data, drops = read(frame)
    if data is None:
        return _PartitionCensus(drops)
    return _PartitionCensus(
        drops,
        sample_stats=SampleStats.of(data, design),
        n_people=len(data.people),
        n_rows=len(data.rows),
        largest=data.matrix.largest,
        checksum=_checksum(data),
    )


class PartitionInfo(NamedTuple):
    """The number of respondents in earlier partitions, and this one's checksum."""

    n_before: int
    checksum: float


@dataclass
class Partitioned:
    """Choice data that stay with Dask.

    Attributes
    ----------
    source : dask.dataframe.DataFrame
    read : callable
        Turns a frame into `ChoiceData`, and a list of what it dropped.
    nonempty : dict
        Maps the number of each partition that has a set to its `PartitionInfo`.
    largest : ndarray
        The largest absolute value in each column of the design.
    inputs : list
        The columns that the response reads.
    n_rows, n_people : int
        The rows and respondents that are used, each counted once.
    """

    source: dd.DataFrame
    spec: Spec
    sample_stats: SampleStats
    route: Route
    read: ReadPartition
    nonempty: dict[int, PartitionInfo]
    largest: Floats
    inputs: list[Hashable]
    n_rows: int
    n_people: int
    _frames: list[Delayed] | None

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

    def frames(self, *also: Hashable) -> list[Delayed]:
        """Return the `nonempty` partitions; after the first call they are reread."""
        frames = self._frames
        self._frames = None
        if frames is None or also:
            frames = self.route.apply(
                partitions(self.source, [*self.spec.columns(), *self.inputs, *also])
            )
        return [frames[i] for i in self.nonempty]


def _adjusted(
    reader: _PartitionReader,
    adjust: _Adjust,
    mean_weight: float | None,
    frame: pd.DataFrame | None,
) -> Prepared:
    """Read a partition, and let the model adjust its data."""
    data, drops = reader(frame)
    return data and adjust(data, mean_weight), drops


def read_partitioned(
    formula: str,
    data: dd.DataFrame,
    namespace: Mapping[str, object],
    keywords: dict[str, Any],
    options: Options,
    covariates: str | None,
    adjust: _Adjust,
    reads: Sequence[str] = (),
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
    design = Design.from_formula(formula, meta, namespace, covariates, options.scale)
    design.add_variables(meta, options.nonlinear, options.parameters, reads)
    check_keywords(design, keywords, options)
    spec = Spec(
        design,
        response.name,
        keywords,
        options.response,
        options.missing,
        response_names=response.factor.outside if response.factor else {},
    )
    reader = _PartitionReader(design, keywords, response, options)
    _check_size(reader, meta)

    # Pass 1. The design's width is known only if all its terms are plain numbers.
    only_numbers = _only_numbers(design, meta)
    unit = unit_of(keywords)
    width = sum(map(len, [*design.parts, design.trait_parts, design.scale_parts])) - 1
    merge_to = _MERGED_CELLS // max(width, 4) if only_numbers else 0
    route = Route.by_range(partitions(data, unit), unit, merge_to)
    marker = marker_name(meta, options.opt_out)
    needed = [*spec.columns(), *response.inputs, marker]
    frames = kept(route.apply(partitions(data, needed)))

    # Pass 2.
    doubts = []
    if marker is not None:
        found = computed(tasks(partial(reader.evidence, marker), frames))
        evidence = [part for part in found if part is not None]
        is_named = options.opt_out is not None
        doubts = decide(design, marker, evidence, keywords.get("alt"), is_named)
    mean_weight = None
    if only_numbers and not {"alt", "weights"} & set(keywords):
        design.learn([], options.base)
    else:
        mean_weight = _learn(reader, frames)
    if mean_weight and options.response == "count":
        # The mean is over the counted choices, which only a full reading gives.
        counts = computed(tasks(partial(_census, reader.__call__, design), frames))
        stats = [part.sample_stats for part in counts if part.n_people]
        if stats:
            mean_weight = SampleStats.merged(stats, []).mean_weight

    # Pass 3.
    read = partial(_adjusted, reader, adjust, mean_weight)
    counts = computed(tasks(partial(_census, read, design), frames))
    nonempty = {}
    n_people = 0
    for i, part in enumerate(counts):
        if part.n_people:
            nonempty[i] = PartitionInfo(n_people, part.checksum)
            n_people += part.n_people
    drops = [drop for part in counts for drop in part.drops]
    if not nonempty:
        raise nothing_left(drops)
    notes = drop_notes(drops) + doubts
    announce(notes)
    return Partitioned(
        source=data,
        spec=spec,
        sample_stats=SampleStats.merged(
            [counts[i].sample_stats for i in nonempty], notes
        ),
        route=route,
        read=read,
        nonempty=nonempty,
        largest=np.max([counts[i].largest for i in nonempty], axis=0),
        inputs=response.inputs,
        n_rows=sum(part.n_rows for part in counts),
        n_people=n_people,
        _frames=frames,
    )
