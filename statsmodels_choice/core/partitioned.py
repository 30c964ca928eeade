"""A model's data that stay with Dask: their blocks, and their clusters."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._typing import ColumnLike, Floats, Ints
from ..data.blocks import Block
from ..data.dataset import ChoiceData
from ..data.partitions.examples import EXAMPLE_ROWS, notable_sets, rows_of, spread_sets
from ..data.partitions.reading import Partitioned, ReadPartition, names_in, read_again
from ..data.partitions.shuffle import Route, computed, joined, kept, tasks
from ..data.reading.identification import check_parts
from ..data.reading.labels import check_ids
from ..data.reading.missing_codes import (
    Suspect,
    codes_in_model,
    looks_like_code,
    merged,
)
from ..estimation.covariance import Sampling, TwoWay, corrected
from ..estimation.partitioned import IN_MEMORY, Part, PartitionedSample
from ..estimation.sample import Sample, added
from ..estimation.threads import in_job, single_blas
from ..estimators.base import Estimator
from .resampling import Units, units_on_dask
from .sources import CLUSTERS, DataSource, by_unit, sample_of, unit_weights

if TYPE_CHECKING:
    from dask.delayed import Delayed

T = TypeVar("T")
Known = tuple[int, float]
"""The number of respondents before a partition, and its checksum."""
Scores = Callable[[Sample], Floats]


def _part(
    estimator: Estimator, read: ReadPartition, frame: pd.DataFrame, known: Known
) -> Part:
    data = read_again(read, frame, known[1])
    sample = sample_of(estimator, data, 1)
    # A respondent's draws depend on their number in the whole sample.
    cohorts = [replace(c, people=c.people + known[0]) for c in sample.cohorts]
    sets = Sampling(data.weights, data.freq, data.panel)
    return Part(
        **vars(sample) | {"cohorts": cohorts},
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
    return added(computed(tasks(partial(_squares, keys), met)))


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
        return corrected(cov_type, *added(found))


class OnDask(DataSource):
    """Builds the blocks on the workers, and checks that they identify the model."""

    def __init__(self, estimator: Estimator, data: Partitioned) -> None:
        super().__init__(estimator)
        self.partitioned = data
        parts = kept(self._on_frames(partial(_part, estimator, data.read), kept=True))
        sample = PartitionedSample([], data.facts.n_sets, np.empty(0), parts=parts)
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

    def parts(self, params: Floats, order: int) -> Floats:
        """Return a lazy Series or DataFrame, on the units' ids."""
        estimator = self._estimator
        people = estimator.population.by_respondent
        share = estimator.penalty_share(self.sample, params, order)
        columns = estimator.names if order else ["loglike"]

        def values_of(part: Sample) -> Floats:
            return estimator.own_parts(part, params, order) + share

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
            return PartitionedSampling(count=data.facts.n_respondents)
        find = partial(_clusters, self._estimator, data.read, names)
        clusters = kept(self._on_frames(find, *names))
        count = _over_clusters(None, [None] * len(clusters), clusters, len(names))[1]
        return PartitionedSampling(count=count, other=clusters, n_ids=len(names))

    def missing_codes(self) -> list[Suspect]:
        """Read the partitions again only if a column ends in something like a code."""
        data, design = self.partitioned, self._setting.design
        sizes = [*data.size]
        if len(design.trait_names) > 1:
            largest = self._sample.map(lambda c: abs(c.traits).max(axis=1), True)
            sizes += [*np.max([*largest], axis=0)]
        if not any(map(looks_like_code, sizes)):
            return []
        return merged(chain(*self.each(lambda part, _: codes_in_model(part, design))))
