"""What a model does differently with a Dask DataFrame: laying out, clusters, output."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._messages import listing
from .._typing import Floats
from ..data.partitions.reading import (
    Partitioned,
    names_in,
    read_again,
    selected,
    unit_of,
)
from ..data.partitions.shuffle import Route, computed, kept, tasks
from ..data.reading import columns as col
from ..data.reading.dropped import NothingLeftError
from ..data.reading.identification import check_parts
from ..data.reading.labels import check_ids
from ..data.reading.sources import new_keywords
from ..estimation.covariance import Sampling, corrected
from ..estimation.partitioned import Part, PartitionedSample
from ..estimation.sample import Sample, added

_ORIGIN, _ROW = "_partition_of_origin", "_row_in_partition"
_ROLE = "cov_kwds['groups']"


def _part(model: Any, read: Any, frame: Any, known: tuple[int, float]) -> Part:
    first, data = known[0], read_again(read, frame, known[1])
    sample = model._lay_out(data)
    # A respondent's draws depend on their number in the whole sample.
    cohorts = [replace(c, people=c.people + first) for c in sample.cohorts]
    sampling = model._by_contribution(
        data, Sampling(data.weights, data.freq, data.panel)
    )
    return Part(**vars(sample) | {"cohorts": cohorts}, sampling=sampling)


def lay_out(model: Any, data: Partitioned) -> Sample:
    """Build the blocks on the workers, and check that they identify the model."""
    build = partial(_part, model._without_data(), data.read)
    parts = kept(tasks(build, data.frames(), data.live.values()))
    nothing: Any = None
    sample = PartitionedSample(
        nothing, data.facts.n_sets, nothing, cohorts=nothing, parts=parts
    )

    def each(function: Any) -> list[Any]:
        return sample.each(lambda part: function(part.blocks))

    root = check_parts(each, len(parts), data.size, data.spec.design.columns)
    return replace(sample, root=root, unit=data.facts.mean_weight or 1.0)


def _clusters(
    model: Any, read: Any, names: list[Any], frame: Any, known: Any
) -> tuple[Sampling, pd.DataFrame]:
    """Return a partition's sampling by some columns, and the ids of each cluster."""
    data = read_again(read, frame, known[1])
    clusters = data.named_clusters(names, _ROLE)
    sampling = Sampling(data.weights, data.freq, clusters.codes)
    ids = clusters.labels.set_names(_id_columns(len(names))).to_frame(index=False)
    return model._by_contribution(data, sampling), ids


def _id_columns(n: int) -> list[str]:
    return [f"id{i}" for i in range(n)]


def _labelled_sums(scores_of: Any, part: Any, clusters: Any) -> pd.DataFrame:
    sampling, ids = clusters
    if scores_of is None:
        return ids
    return ids.join(
        pd.DataFrame(sampling.cluster_sums(scores_of(replace(part, workers=1))))
    )


def _squares(keys: list[str], sums: Any) -> tuple[Any, ...]:
    if sums is None:
        return ()
    for key in keys:  # Ids that were spelt differently by partition meet only here.
        check_ids(pd.Index(sums[key].drop_duplicates()), _ROLE)
    whole = sums.groupby(keys, sort=False).sum().to_numpy(dtype=float)
    return whole.T @ whole, len(whole)


def _over_clusters(
    scores_of: Any, parts: list[Any], clusters: list[Any], n_ids: int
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
    other: list[Any] | None = None
    n_ids: int = 1

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return self.count

    def products(
        self, cov_type: str, sample: Any, scores_of: Callable[[Sample], Floats]
    ) -> Floats:
        """Return `score_products`, summed on the workers."""
        if self.other is not None:
            return corrected(
                cov_type,
                *_over_clusters(scores_of, sample.parts, self.other, self.n_ids),
            )
        found = sample.each(
            lambda part: part.sampling.raw_products(cov_type, scores_of(part))
        )
        return corrected(cov_type, *added(found))


def sampling(model: Any, clustered: bool, groups: Any) -> Sampling:
    """Describe the sampling; `groups` names clusters other than the respondents.

    A list of columns stands for the clusters that their combinations form.
    """
    data = model._partitioned
    if not clustered:
        return PartitionedSampling()
    if groups is None:
        return PartitionedSampling(count=data.facts.n_respondents)
    names = list(groups) if isinstance(groups, list | tuple) else [groups]
    for name in names or [groups]:
        names_in({_ROLE: name}, data.source._meta)
    if names == [data.spec.keywords.get("panel")]:
        return sampling(model, True, None)
    find = partial(_clusters, model._without_data(), data.read, names)
    clusters = kept(tasks(find, data.frames(*names), data.live.values()))
    count = _over_clusters(None, [None] * len(clusters), clusters, len(names))[1]
    return PartitionedSampling(count=count, other=clusters, n_ids=len(names))


def _tagged(frame: pd.DataFrame, origin: int) -> pd.DataFrame:
    return frame.assign(**{_ORIGIN: origin, _ROW: np.arange(len(frame))})


def _fitted(model: Any, read: Any, params: Floats, which: str, frame: Any) -> Any:
    if (data := read(frame)[0]) is None:
        raise NothingLeftError
    return model._on_input(data, model._lay_out_new(data), params, which)


def _predicted(predict: Any, keep: list[Any], columns: list[str], frame: Any) -> Any:
    if frame is None:
        return None
    try:
        values = predict(frame).to_numpy().reshape(len(frame), -1)
    except NothingLeftError:
        values = np.full((len(frame), len(columns)), np.nan)
    return frame[[_ORIGIN, _ROW, *keep]].assign(
        **dict(zip(columns, values.T, strict=True))
    )


def _in_order(meta: pd.DataFrame, frame: Any) -> pd.DataFrame:
    return meta if frame is None else frame.sort_values(_ROW)[meta.columns]


def predict(
    model: Any, params: Floats, data: Any, which: str, overrides: dict[str, Any]
) -> Any:
    """Predict lazily, with the partitions, index and row order of the data."""
    import dask.dataframe as dd

    own, spec, overrides = data is None, model._spec, dict(overrides)
    keep = overrides.pop("keep", [])
    keep = [keep] if isinstance(keep, str) else list(keep)
    data = model._partitioned.source if own else data
    keywords = names_in(new_keywords(spec, data._meta, overrides), data._meta)
    inputs = [name for factor in spec.design.factors.values() for name in factor.inputs]
    for name in inputs:
        col.column(data._meta, name, "the formula")
    columns = model._classes if which == "by_class" else [which]
    if odd := [name for name in keep if name not in data.columns or name in columns]:
        raise ValueError(
            f"keep names {listing(odd)}. It takes columns of the data other than "
            f"{listing(columns)}; the index is always kept."
        )
    needed, bare = replace(spec, keywords=keywords).columns()[1:], model._without_data()
    if own:
        needed = [*spec.columns(), *model._partitioned.inputs]
        local = partial(_fitted, bare, model._partitioned.read, params, which)
    else:
        local = partial(bare._predict, params, which=which, keywords=overrides)
    data = selected(data, [*needed, *keep])
    parts = list(data.to_delayed(optimize_graph=False))
    route = (
        model._partitioned.route
        if own
        else Route.by_hash(len(parts), unit_of(keywords))
    )
    frames = route.apply(tasks(_tagged, parts, range(len(parts))))
    found = route.back(_ORIGIN).apply(
        tasks(partial(_predicted, local, keep, columns), frames)
    )
    meta = data._meta[keep].assign(**dict.fromkeys(columns, 0.0))
    divisions = data.divisions if data.known_divisions else None
    out = dd.from_delayed(
        tasks(partial(_in_order, meta), found), meta, divisions, verify_meta=False
    )
    return out if keep or which == "by_class" else out[which]
