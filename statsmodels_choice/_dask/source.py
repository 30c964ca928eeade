"""A model's data that stay with Dask: their blocks, and their clusters."""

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
    ReadPartition,
    names_in,
    notable_sets,
    read_again,
    rows_of,
    spread_sets,
)
from .shuffle import Result, Route, computed, joined, kept, tasks

if TYPE_CHECKING:
    from dask.delayed import Delayed

T = TypeVar("T")
_PILOT_PARTS = 8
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
        own = (block for batch in self.batches for block in batch.blocks)
        arrays = {id(v): v for b in (*self.blocks, *own) for v in vars(b).values()}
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
        """Fetch a small result for every block or cohort."""
        found = self.each(lambda part: list(part.map(function, batches)))
        return (value for values in found for value in values)

    def per_set(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse to fetch as much as the data."""
        raise NotImplementedError(IN_MEMORY)

    per_row = per_respondent = reweighted = per_set


Known = tuple[int, float]
"""The number of respondents before a partition, and its checksum."""
Scores = Callable[[Sample], Floats]


def _part(
    estimator: Estimator, read: ReadPartition, frame: pd.DataFrame, known: Known
) -> Part:
    data = read_again(read, frame, known[1])
    sample = sample_of(estimator, data, 1)
    # A respondent's draws depend on their number in the whole sample.
    batches = [replace(c, people=c.people + known[0]) for c in sample.batches]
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
    known: Known,
) -> T:
    return function(read_again(read, frame, known[1]), known[0])


def _unit_table(
    values_of: Scores,
    columns: list[str],
    part: Part,
    labels: tuple[pd.Index, Floats | None],
) -> pd.DataFrame:
    values, (index, weights) = values_of(replace(part, workers=1)), labels
    values = values if weights is None else (values.T * weights).T
    return pd.DataFrame(values, index, columns)


def _lazy(parts: list["Delayed"], index: pd.Index, columns: list[str]) -> pd.DataFrame:
    import dask.dataframe as dd

    meta = pd.DataFrame(np.empty((0, len(columns))), index, columns)
    return dd.from_delayed(parts, meta, verify_meta=False)


def _alone(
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
    known: Known,
) -> tuple[Sampling, pd.DataFrame]:
    """Return a partition's sampling by some columns, and the ids of each cluster."""
    data = read_again(read, frame, known[1])
    clusters = data.named_clusters(names, CLUSTERS)
    sampling = Sampling(data.weights, data.freq, clusters.codes)
    ids = clusters.labels.set_names(_id_columns(len(names))).to_frame(index=False)
    return by_unit(estimator, data, sampling), ids


def _id_columns(n: int) -> list[str]:
    return [f"id{i}" for i in range(n)]


def _labelled_sums(
    scores_of: Scores | None, part: Sample, clusters: tuple[Sampling, pd.DataFrame]
) -> pd.DataFrame:
    sampling, ids = clusters
    if scores_of is None:
        return ids
    return ids.join(
        pd.DataFrame(sampling.cluster_sums(scores_of(replace(part, workers=1))))
    )


def _squares(keys: list[str], sums: pd.DataFrame | None) -> tuple[Any, ...]:
    if sums is None:
        return ()
    for key in keys:  # Ids that were spelt differently by partition meet only here.
        check_ids(pd.Index(sums[key].drop_duplicates()), CLUSTERS)
    whole = sums.groupby(keys, sort=False).sum().to_numpy(dtype=float)
    return whole.T @ whole, len(whole)


def _over_clusters(
    scores_of: Scores | None,
    parts: Sequence["Delayed | None"],
    clusters: list["Delayed"],
    n_ids: int,
) -> list[Any]:
    """Let each cluster's pieces meet on one worker; square and count them there."""
    keys = _id_columns(n_ids)
    sums = tasks(partial(_labelled_sums, scores_of), parts, clusters)
    met = Route.by_hash(len(sums), keys).apply(sums)
    return add_tuples(computed(tasks(partial(_squares, keys), met)))


@dataclass(frozen=True)
class PartitionedSampling(Sampling):
    """Each part knows its weights and respondents; `other` has any other clusters."""

    count: int | None = None
    other: "list[Delayed] | None" = None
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
        found = sample.each(
            lambda part: cast("Part", part).sampling.raw_products(
                cov_type, scores_of(part)
            )
        )
        return corrected(cov_type, *add_tuples(found))


class OnDask(DataSource):
    """Builds the blocks on the workers, and checks that they identify the model."""

    def __init__(self, estimator: Estimator, data: Partitioned) -> None:
        super().__init__(estimator)
        self.partitioned = data
        parts = kept(self._on_frames(partial(_part, estimator, data.read), kept=True))
        sample = PartitionedSample(
            [], data.sample_stats.n_sets, np.empty(0), parts=parts
        )
        n_pairs = []

        def each(function: Callable[[list[Block]], T]) -> list[T]:
            found = sample.each(lambda part: (function(part.blocks), part.n_pairs))
            n_pairs.append(sum(n for _, n in found))
            return [value for value, _ in found]

        root = check_parts(each, len(parts), data.size, data.spec.design.columns)
        self._sample = self._ready(replace(sample, counted_pairs=n_pairs[0]), root)

    def _on_frames(
        self, function: Callable[..., object], *also: Hashable, kept: bool = False
    ) -> list["Delayed"]:
        data = self.partitioned
        frames, known = data.frames(*also), data.live.values()
        return tasks(function, frames, known, result="kept" if kept else "small")

    def _on_data(
        self,
        function: Callable[[ChoiceData, int], object],
        *also: Hashable,
        kept: bool = False,
    ) -> list["Delayed"]:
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
            return computed(self._on_data(partial(_alone, function)))

    def by_respondent(
        self, function: Callable[[ChoiceData, int], Floats], columns: list[str]
    ) -> pd.DataFrame:
        """Return a lazy frame, in the order of the ids."""

        def table(data: ChoiceData, before: int) -> pd.DataFrame:
            values = _alone(function, data, before)
            return pd.DataFrame(values, data.people.labels, columns)

        return _lazy(self._on_data(table), self.partitioned.ids(True), columns)

    def weighted_contributions(self, params: Floats, order: int) -> Floats:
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
        table = _lazy(parts, self.partitioned.ids(people), columns)
        return table if order else table["loglike"]

    @property
    def n_people(self) -> int:
        """The number of respondents; without a panel, that of the distinct sets."""
        return self.partitioned.n_people

    @property
    def _parts(self) -> list["Delayed"]:
        return cast("PartitionedSample", self._sample).parts

    @cached_property
    def examples(self) -> ChoiceData:
        """Sets from all over the data, and those that hold a level or an extreme."""
        design, read = self._setting.design, self.partitioned.read
        share = EXAMPLE_ROWS / self.partitioned.n_rows

        def pick(data: ChoiceData, _: int) -> list[pd.DataFrame | None]:
            spread = spread_sets(len(data.sets), share)
            rare = ~spread if spread.all() else notable_sets(data, design) & ~spread
            return [rows_of(data, spread), rows_of(data, rare)]

        spread, rare = zip(*self.each(pick), strict=True)
        # Those of all partitions together would distort the quantiles.
        pooled = read(joined(rare))[0]
        rarest = pooled and rows_of(pooled, notable_sets(pooled, design))
        return cast("ChoiceData", read(joined([*spread, rarest]))[0])

    def units(self, kind: str, clusters: Ints | str | None) -> Units:
        """Return the units, numbered as in memory; their sets stay on the workers."""
        data, codes = self.partitioned, None
        if kind == "cluster" and clusters != str(data.spec.keywords.get("panel")):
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
        found = TwoWay.of([self._clustered(way) for way in ways])
        return found, found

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
        data, design = self.partitioned, self._setting.design
        sizes = [*data.size]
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
    sets = part.set_sampling
    if by_set or clusters is not None:
        sets = replace(sets, clusters=None if clusters is None else clusters[0])
    return resampled_sample(part, sets, counts)


def units_on_dask(
    sample: PartitionedSample, by_set: bool, clusters: "list[Delayed] | None"
) -> Units:
    """Return the sets, the respondents, or clusters given as codes and their ids."""
    freq = None
    if clusters is not None:
        ids = computed(tasks(itemgetter(1), clusters))
        numbers = col.encode(pd.Series(ids[0].append(ids[1:])))[0]
        sizes = [len(own) for own in ids]
    elif by_set:
        each = sample.each(lambda part: set_frequencies(part, _sets_of(part)))
        freq, sizes = np.concatenate(each), [len(own) for own in each]
        numbers = np.arange(sum(sizes))
    else:
        sizes = sample.each(lambda part: _sets_of(part).n_clusters or 0)
        numbers = np.arange(sum(sizes))
    given: Sequence[object] = clusters or [None] * len(sizes)

    def resampled(counts: Ints) -> Sample:
        small = counts.astype(np.min_scalar_type(counts.max()))
        own = np.split(small[numbers], np.cumsum(sizes)[:-1])
        task = partial(_part_resampled, by_set)
        with silenced():  # Dask warns of a large graph from 10 million units on.
            parts = kept(tasks(task, sample.parts, given, own, result="kept"))
        return replace(sample, parts=parts, counted_pairs=None)

    return Units(int(numbers.max()) + 1, freq, resampled)
