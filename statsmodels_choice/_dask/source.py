"""A model's data that stay with Dask: their blocks, and their clusters.

Each partition becomes a `Part`: an ordinary `Sample`, kept on a worker. No set or
respondent is divided, so a likelihood and its derivatives are sums over the parts, and
only those sums are fetched. The same holds for the meat of a sandwich, except that
clusters other than respondents may span partitions; see `_over_clusters`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd

from .._data import columns as col
from .._data.blocks import Block
from .._data.checks import (
    Suspect,
    check_parts,
    codes_in_model,
    looks_like_code,
    merge_suspects,
)
from .._data.columns import check_ids
from .._data.dataset import ChoiceData
from .._estimation.covariance import Sampling, TwoWay, corrected
from .._estimation.estimator import Estimator
from .._estimation.sample import Sample, add_tuples
from .._estimation.sources import (
    CLUSTERS,
    DataSource,
    Units,
    by_unit,
    resampled_sample,
    sample_of,
    set_frequencies,
    unit_weights,
)
from .._typing import ColumnLike, Floats, Ints
from .._utils.messages import silenced
from .._utils.threads import in_job, single_blas
from .read import (
    EXAMPLE_ROWS,
    Partitioned,
    PartitionInfo,
    ReadPartition,
    evenly_spaced_sets,
    names_in,
    notable_sets,
    read_again,
    rows_of,
)
from .shuffle import Result, Route, computed, joined, kept, tasks

if TYPE_CHECKING:
    from dask.delayed import Delayed

T = TypeVar("T")
Scores = Callable[[Sample], Floats]
_PILOT_PARTS = 8
"""The most partitions that a pilot fit reads; a tuning choice."""
IN_MEMORY = (
    "This needs all the rows in one memory, and the data are a Dask "
    "DataFrame. Pass a pandas DataFrame as data=, where the method takes one, or fit "
    "to data in memory."
)


@dataclass(frozen=True)
class Part(Sample):
    """One partition's sample, and how its units and its sets were sampled."""

    sampling: Sampling = field(default_factory=Sampling)
    set_sampling: Sampling = field(default_factory=Sampling)

    def __sizeof__(self) -> int:
        # Dask goes by this when it decides what to spill to disk.
        in_batches = (block for batch in self.batches for block in batch.blocks)
        arrays = {
            id(v): v for b in (*self.blocks, *in_batches) for v in vars(b).values()
        }
        return sum(getattr(array, "nbytes", 0) for array in arrays.values())


def _on_part(function: Callable[[Sample], T], workers: int | None, part: Part) -> T:
    return function(replace(part, workers=workers or 1))


@dataclass(frozen=True)
class PartitionedSample(Sample):
    """Has `parts`, which are delayed samples, in place of blocks."""

    parts: list[Any] = field(default_factory=list)
    counted_pairs: int | None = None

    @property
    def n_pairs(self) -> int:
        """The number of rows that are compared with a reference."""
        return self.counted_pairs or super().n_pairs

    def _tasks(
        self, function: Callable[[Sample], Any], result: Result = "small"
    ) -> list[Any]:
        task = partial(_on_part, function, self.workers)
        return tasks(task, self.parts, result=result)

    def each(self, function: Callable[[Sample], T]) -> list[T]:
        """Apply a function to each partition, where it is kept."""
        with single_blas():  # For the local scheduler's threads.
            return computed(self._tasks(function))

    def transformed(
        self, function: Callable[[Sample], Sample], keep: bool = True
    ) -> Sample:
        """Change the blocks of each partition."""
        parts = self._tasks(function, "kept" if keep else "small")
        return replace(self, parts=kept(parts) if keep else parts, counted_pairs=None)

    def thinned(self, n_sets: int) -> Sample:
        """Take the sets from a few partitions, since the others may be on disk."""
        step = -(-len(self.parts) // _PILOT_PARTS)
        parts = self.parts[step // 2 :: step]
        share = self.n_sets * len(parts) // len(self.parts)
        return Sample.thinned(replace(self, parts=parts, n_sets=share), n_sets)

    def job_count(self, n_jobs: int | None) -> int:
        """Run one fit at a time: the partitions fill the workers."""
        return 1

    def map(self, function: Callable[[Any], T], batches: bool = False) -> Iterator[T]:
        """Fetch a small result for every block or batch."""
        by_part = self.each(lambda part: list(part.map(function, batches)))
        return (value for values in by_part for value in values)

    def sum_tuples(
        self, function: Callable[[Any], Sequence[Any]], batches: bool = False
    ) -> list[Any]:
        """Add up within each partition, and fetch only those sums."""
        return add_tuples(self.each(lambda part: part.sum_tuples(function, batches)))

    def per_set(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse to fetch as much as the data."""
        raise NotImplementedError(IN_MEMORY)

    per_row = per_respondent = reweighted = per_set


def _read_part(
    estimator: Estimator, read: ReadPartition, frame: pd.DataFrame, info: PartitionInfo
) -> Part:
    """Read a partition, and cut it into blocks."""
    data = read_again(read, frame, info.checksum)
    sample = sample_of(estimator, data, 1)
    # A respondent's draws depend on their number in the whole sample.
    batches = [replace(c, people=c.people + info.n_before) for c in sample.batches]
    sets = Sampling(data.weights, data.freq, data.panel)
    return Part(
        **vars(sample) | {"batches": batches},
        sampling=by_unit(estimator, data, sets),
        set_sampling=sets,
    )


def _on_data(
    read: ReadPartition,
    function: Callable[[ChoiceData, int], T],
    frame: pd.DataFrame,
    info: PartitionInfo,
) -> T:
    return function(read_again(read, frame, info.checksum), info.n_before)


def _unit_table(
    values_of: Scores,
    columns: list[str],
    part: Part,
    labels: tuple[pd.Index, Floats | None],
) -> pd.DataFrame:
    """Tabulate a part's weighted values, with a row for each unit."""
    index, weights = labels
    values = values_of(replace(part, workers=1))
    values = values if weights is None else (values.T * weights).T
    return pd.DataFrame(values, index, columns)


def _lazy_frame(
    parts: list[Delayed], index: pd.Index, columns: list[str]
) -> pd.DataFrame:
    import dask.dataframe as dd

    meta = pd.DataFrame(np.empty((0, len(columns))), index, columns)
    return dd.from_delayed(parts, meta, verify_meta=False)


def _without_threads(
    function: Callable[[ChoiceData, int], T], data: ChoiceData, before: int
) -> T:
    with in_job():
        return function(data, before)


def _set_clusters(name: Hashable, data: ChoiceData, _: int) -> tuple[Ints, pd.Index]:
    clusters = data.named_clusters([name], CLUSTERS)
    return clusters.codes, clusters.labels


def _clusters(
    estimator: Estimator,
    read: ReadPartition,
    names: list[Hashable],
    frame: pd.DataFrame,
    info: PartitionInfo,
) -> tuple[Sampling, pd.DataFrame]:
    """Return a partition's sampling by some columns, and the ids of each cluster."""
    data = read_again(read, frame, info.checksum)
    clusters = data.named_clusters(names, CLUSTERS)
    sampling = Sampling(data.weights, data.freq, clusters.codes)
    ids = clusters.labels.set_names(_id_columns(len(names))).to_frame(index=False)
    return by_unit(estimator, data, sampling), ids


def _id_columns(n: int) -> list[str]:
    return [f"id{i}" for i in range(n)]


def _labelled_sums(
    scores_of: Scores | None, part: Sample, clusters: tuple[Sampling, pd.DataFrame]
) -> pd.DataFrame:
    """Tabulate each cluster's ids and, given scores, their sum in this part."""
    sampling, ids = clusters
    if scores_of is None:
        return ids
    return ids.join(
        pd.DataFrame(sampling.cluster_sums(scores_of(replace(part, workers=1))))
    )


def _cluster_meat(keys: list[str], sums: pd.DataFrame | None) -> tuple[Any, ...]:
    """Add each cluster's pieces to t; return Σ t t' and the number of clusters."""
    if sums is None:
        return ()
    for key in keys:  # Ids that were spelt differently by partition meet only here.
        check_ids(pd.Index(sums[key].drop_duplicates()), CLUSTERS)
    totals = sums.groupby(keys, sort=False).sum().to_numpy(dtype=float)
    return totals.T @ totals, len(totals)


def _over_clusters(
    scores_of: Scores | None,
    parts: Sequence[Delayed | None],
    clusters: list[Delayed],
    n_ids: int,
) -> list[Any]:
    """Let each cluster's pieces meet on one worker; square and count them there."""
    keys = _id_columns(n_ids)
    sums = tasks(partial(_labelled_sums, scores_of), parts, clusters)
    gathered = Route.by_hash(len(sums), keys).apply(sums)
    return add_tuples(computed(tasks(partial(_cluster_meat, keys), gathered)))


@dataclass(frozen=True)
class PartitionedSampling(Sampling):
    """Each part knows its weights and respondents; `other` has any other clusters."""

    count: int | None = None
    other: list[Delayed] | None = None
    n_ids: int = 1

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return self.count

    def each(
        self, sample: Sample, function: Callable[[Sample, Sampling], T]
    ) -> list[T]:
        """Apply a function on the workers, where the clusters are the respondents."""
        return sample.each(lambda part: function(part, cast("Part", part).sampling))

    def products(self, cov_type: str, sample: Sample, scores_of: Scores) -> Floats:
        """Return `score_products`, summed on the workers."""
        if self.other is not None:
            parts = cast("PartitionedSample", sample).parts
            return corrected(
                cov_type, *_over_clusters(scores_of, parts, self.other, self.n_ids)
            )
        by_part = sample.each(
            lambda part: cast("Part", part).sampling.raw_products(
                cov_type, scores_of(part)
            )
        )
        return corrected(cov_type, *add_tuples(by_part))


class OnDask(DataSource):
    """Builds the blocks on the workers, and checks that they identify the model."""

    def __init__(self, estimator: Estimator, data: Partitioned) -> None:
        super().__init__(estimator)
        self.partitioned = data
        parts = kept(
            self._on_frames(partial(_read_part, estimator, data.read), kept=True)
        )
        sample = PartitionedSample(
            [], data.sample_stats.n_sets, np.empty(0), parts=parts
        )
        n_pairs = []

        def over_parts(function: Callable[[list[Block]], T]) -> list[T]:
            by_part = sample.each(lambda part: (function(part.blocks), part.n_pairs))
            n_pairs.append(sum(n for _, n in by_part))
            return [value for value, _ in by_part]

        root = check_parts(
            over_parts, len(parts), data.largest, data.spec.design.columns
        )
        if not n_pairs:  # There was no column to check.
            over_parts(len)
        self._sample = self._ready_to_fit(
            replace(sample, counted_pairs=n_pairs[0]), root
        )

    def _on_frames(
        self, function: Callable[..., object], *also: Hashable, kept: bool = False
    ) -> list[Delayed]:
        """Delay a function of each partition's frame and `PartitionInfo`."""
        data = self.partitioned
        frames = data.frames(*also)
        infos = data.nonempty.values()
        return tasks(function, frames, infos, result="kept" if kept else "small")

    def _on_data(
        self,
        function: Callable[[ChoiceData, int], object],
        *also: Hashable,
        kept: bool = False,
    ) -> list[Delayed]:
        """Delay a function of each partition's data, which are read again."""
        task = partial(_on_data, self.partitioned.read, function)
        return self._on_frames(task, *also, kept=kept)

    def sample_from(self, function: Callable[[ChoiceData], Sample]) -> Sample:
        """Make other blocks from each partition."""
        parts = kept(self._on_data(lambda data, _: function(data), kept=True))
        return PartitionedSample([], self._sample.n_sets, np.empty(0), parts=parts)

    def each(self, function: Callable[[ChoiceData, int], T]) -> list[T]:
        """Apply a function on the workers, and fetch the results."""
        with single_blas():  # For the local scheduler's threads.
            return computed(self._on_data(partial(_without_threads, function)))

    def by_respondent(
        self, function: Callable[[ChoiceData, int], Floats], columns: list[str]
    ) -> pd.DataFrame:
        """Return a lazy frame, in the order of the ids."""

        def table(data: ChoiceData, before: int) -> pd.DataFrame:
            values = _without_threads(function, data, before)
            return pd.DataFrame(values, data.people.labels, columns)

        return _lazy_frame(self._on_data(table), self.partitioned.ids(True), columns)

    def weighted_contributions(
        self, params: Floats, order: int
    ) -> pd.Series | pd.DataFrame:
        """Return a lazy Series or DataFrame, on the units' ids."""
        estimator = self._estimator
        people = estimator.population.by_respondent
        share = estimator.penalty_share(self.sample, params, order)
        columns = estimator.names if order else ["loglike"]

        def values_of(part: Sample) -> Floats:
            return estimator.unit_contributions(part, params, order) + share

        def labels(data: ChoiceData, _: int) -> tuple[pd.Index, Floats | None]:
            units = data.people if people else data.sets
            return units.labels, unit_weights(estimator, data)

        task = partial(_unit_table, values_of, columns)
        parts = tasks(task, self._parts, self._on_data(labels))
        table = _lazy_frame(parts, self.partitioned.ids(people), columns)
        return table if order else table["loglike"]

    @property
    def n_people(self) -> int:
        """The number of respondents; without a panel, that of the distinct sets."""
        return self.partitioned.n_people

    @property
    def _parts(self) -> list[Delayed]:
        return cast("PartitionedSample", self._sample).parts

    @cached_property
    def examples(self) -> ChoiceData:
        """Sets from all over the data, and those that hold a level or an extreme."""
        design = self._setting.design
        read = self.partitioned.read
        share = EXAMPLE_ROWS / self.partitioned.n_rows

        def pick(data: ChoiceData, _: int) -> list[pd.DataFrame | None]:
            spaced = evenly_spaced_sets(len(data.sets), share)
            notable = ~spaced
            if notable.any():
                notable &= notable_sets(data, design)
            return [rows_of(data, spaced), rows_of(data, notable)]

        spaced_rows, notable_rows = zip(*self.each(pick), strict=True)
        # The notable sets of all partitions would distort the quantiles, so pick again.
        pooled, _ = read(joined(notable_rows))
        most_notable = None
        if pooled is not None:
            most_notable = rows_of(pooled, notable_sets(pooled, design))
        return cast("ChoiceData", read(joined([*spaced_rows, most_notable]))[0])

    def units(self, kind: str, clusters: Ints | str | None) -> Units:
        """Return the units, numbered as in memory; their sets stay on the workers."""
        data = self.partitioned
        codes = None
        if kind == "cluster" and clusters != str(data.spec.keywords.get("panel")):
            assert isinstance(clusters, Hashable)  # With Dask, clusters have a name.
            name = {str(c): c for c in data.meta}.get(str(clusters), clusters)
            codes = kept(self._on_data(partial(_set_clusters, name), name))
        sample = cast("PartitionedSample", self._sample)
        return units_on_dask(sample, kind == "set", codes)

    def _absent(self) -> Exception:
        return NotImplementedError(IN_MEMORY)

    @property
    def sample(self) -> Sample:
        """The blocks, on the workers."""
        return self._sample

    def sampling(
        self, clustered: bool, groups: ColumnLike
    ) -> tuple[Sampling, Sampling]:
        """Find any clusters, which `groups` must name."""
        if not clustered:
            return PartitionedSampling(), PartitionedSampling()
        ways: list[Any] = [groups]
        if isinstance(groups, list | tuple) and len(groups) == 2:
            ways = [*groups, list(groups)]
        sampling = TwoWay.of([self._clustered(way) for way in ways])
        return sampling, sampling

    def _clustered(self, groups: Hashable | list[Hashable]) -> Sampling:
        """Cluster by a column, or by the combinations of several."""
        data = self.partitioned
        names = list(groups) if isinstance(groups, list | tuple) else [groups]
        for name in names or [groups]:
            names_in({CLUSTERS: name}, data.meta)
        if groups is None or names == [data.spec.keywords.get("panel")]:
            return PartitionedSampling(count=data.sample_stats.n_respondents)
        find = partial(_clusters, self._estimator, data.read, names)
        clusters = kept(self._on_frames(find, *names))
        count = _over_clusters(None, [None] * len(clusters), clusters, len(names))[1]
        return PartitionedSampling(count=count, other=clusters, n_ids=len(names))

    def missing_codes(self) -> list[Suspect]:
        """Read the partitions again only if a column ends in something like a code."""
        data = self.partitioned
        design = self._setting.design
        sizes = [*data.largest]
        if len(design.covariate_names) > 1:
            largest = self._sample.map(lambda c: abs(c.covariates).max(axis=1), True)
            sizes += [*np.max([*largest], axis=0)]
        if not any(map(looks_like_code, sizes)):
            return []
        return merge_suspects(
            chain(*self.each(lambda part, _: codes_in_model(part, design)))
        )


def _sets_of(part: Sample) -> Sampling:
    return cast("Part", part).set_sampling


def _part_resampled(
    by_set: bool, part: Part, clusters: tuple[Ints, pd.Index] | None, counts: Ints
) -> Sample:
    """Weight a part by how often its sets, respondents or clusters were drawn."""
    sets = part.set_sampling
    if by_set or clusters is not None:
        sets = replace(sets, clusters=None if clusters is None else clusters[0])
    return resampled_sample(part, sets, counts)


def units_on_dask(
    sample: PartitionedSample, by_set: bool, clusters: list[Delayed] | None
) -> Units:
    """Return the sets, the respondents, or clusters given as codes and their ids."""
    freq = None
    if clusters is not None:
        ids = computed(tasks(itemgetter(1), clusters))
        numbers = col.encode(pd.Series(ids[0].append(ids[1:])))[0]
        sizes = [len(in_part) for in_part in ids]
    elif by_set:
        by_part = sample.each(lambda part: set_frequencies(part, _sets_of(part)))
        freq = np.concatenate(by_part)
        sizes = [len(in_part) for in_part in by_part]
        numbers = np.arange(sum(sizes))
    else:
        sizes = sample.each(lambda part: _sets_of(part).n_clusters or 0)
        numbers = np.arange(sum(sizes))
    given: Sequence[object] = clusters or [None] * len(sizes)

    def resampled(counts: Ints) -> Sample:
        compact = counts.astype(np.min_scalar_type(counts.max()))
        in_part = np.split(compact[numbers], np.cumsum(sizes)[:-1])
        task = partial(_part_resampled, by_set)
        with silenced():  # Dask warns of a large graph from 10 million units on.
            parts = kept(tasks(task, sample.parts, given, in_part, result="kept"))
        return replace(sample, parts=parts, counted_pairs=None)

    return Units(int(numbers.max()) + 1, freq, resampled)
