"""A model's data that stay with Dask: their blocks, and their clusters."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._typing import ColumnLike, Floats
from ..data.blocks import Block
from ..data.dataset import ChoiceData
from ..data.formula.design import Design
from ..data.partitions.reading import Partitioned, ReadPartition, names_in, read_again
from ..data.partitions.shuffle import Route, computed, kept, tasks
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
from ..estimators.base import Estimator
from .sources import CLUSTERS, DataSource, by_unit, sample_of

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
    sample = sample_of(estimator, data)
    # A respondent's draws depend on their number in the whole sample.
    cohorts = [replace(c, people=c.people + known[0]) for c in sample.cohorts]
    sampling = by_unit(estimator, data, Sampling(data.weights, data.freq, data.panel))
    return Part(**vars(sample) | {"cohorts": cohorts}, sampling=sampling)


def _codes(
    read: ReadPartition, design: Design, frame: pd.DataFrame, known: Known
) -> list[Suspect]:
    return codes_in_model(read_again(read, frame, known[1]), design)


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
        parts = kept(self._on_frames(partial(_part, estimator, data.read)))
        sample = PartitionedSample([], data.facts.n_sets, np.empty(0), parts=parts)

        def each(function: Callable[[list[Block]], T]) -> list[T]:
            return sample.each(lambda part: function(part.blocks))

        root = check_parts(each, len(parts), data.size, data.spec.design.columns)
        self._sample = self._ready(sample, root)

    def _on_frames(
        self, function: Callable[..., object], *also: Hashable
    ) -> list["Delayed"]:
        data = self.partitioned
        return tasks(function, data.frames(*also), data.live.values())

    def sample_from(self, function: Callable[[ChoiceData], Sample]) -> Sample:
        """Make other blocks from each partition."""
        read = self.partitioned.read
        parts = self._on_frames(
            lambda frame, known: function(read_again(read, frame, known[1]))
        )
        return PartitionedSample(
            [], self._sample.n_sets, np.empty(0), parts=kept(parts)
        )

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
        return merged(
            chain(*computed(self._on_frames(partial(_codes, data.read, design))))
        )
