"""Where a model's data are, and how they are clustered and resampled.

With Dask, units have the numbers that they have in memory, so a seed draws the same.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._data import columns as col
from .._data.blocks import Block
from .._data.checks import (
    Suspect,
    check_covariates,
    check_parts,
    codes_in_model,
    lacks_constant,
    triangular_root,
)
from .._data.dataset import ChoiceData
from .._data.layout import lay_out
from .._typing import ColumnLike, Floats, Ints
from .._utils import threads
from .covariance import Sampling, TwoWay, crossed
from .estimator import Estimator
from .sample import Sample


class Units(NamedTuple):
    """What a bootstrap draws from.

    Attributes
    ----------
    n : int
    freq : ndarray or None
        If the units are sets, how many identical ones each stands for.
    resampled : callable
        Returns the sample in which each unit occurs so many times.
    """

    n: int
    freq: Floats | None
    resampled: Callable[[Ints], Sample]


def set_frequencies(sample: Sample, sets: Sampling) -> Floats:
    return np.ones(sample.n_sets) if sets.freq is None else sets.freq


def resampled_sample(sample: Sample, sets: Sampling, counts: Ints) -> Sample:
    weights = counts.astype(float)
    if sets.clusters is not None:
        weights = weights[sets.clusters] * set_frequencies(sample, sets)
    return sample.reweighted(
        weights if sets.weights is None else weights * sets.weights
    )


def units_in_memory(sample: Sample, sets: Sampling) -> Units:
    """Return the clusters of some sets; without clusters, the sets themselves."""
    freq = set_frequencies(sample, sets) if sets.clusters is None else None
    n = sets.n_clusters or sample.n_sets
    return Units(n, freq, partial(resampled_sample, sample, sets))


CLUSTERS = "cov_kwds['groups']"
T = TypeVar("T")
_RUNS = 8


def sample_of(
    estimator: Estimator, data: ChoiceData, workers: int | None = None
) -> Sample:
    """Make a sample that can be summed over, though not yet fitted."""
    labels = estimator.population.setting.design.alternatives
    mapper = partial(threads.apply, workers=workers)
    blocks, batches = lay_out(data, estimator.layout, estimator.prepare, labels, mapper)
    return Sample(blocks, len(data.sets), np.empty((0, 0)), batches=batches)


def by_unit(estimator: Estimator, data: ChoiceData, sampling: Sampling) -> Sampling:
    """Restate the sampling of the sets for the units of the likelihood."""
    if data.panel is None or not estimator.population.by_respondent:
        return sampling
    weights, clusters = sampling.weights, sampling.clusters
    if clusters is not None:
        clusters = data.people.shared_value(clusters, "The cluster")
    return Sampling(
        None if weights is None else data.people.any_value(weights), None, clusters
    )


def unit_weights(estimator: Estimator, data: ChoiceData) -> Floats | None:
    """Return the weight of each unit of the likelihood."""
    by_respondent = estimator.population.by_respondent
    return data.respondent_weights if by_respondent else data.total_weights


def _trait_root(part: Sample) -> Floats:
    pieces = [batch.covariates.T for batch in part.batches]
    return triangular_root(pieces, pieces[0].shape[1])


def _scale_root(part: Sample) -> Floats:
    pieces = [np.insert(np.asarray(b.scales), 0, 1.0, axis=0).T for b in part.blocks]
    return triangular_root(pieces, pieces[0].shape[1])


class DataSource:
    """The one interface to a model's data. This base class stands for having none."""

    in_memory = False

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._setting = estimator, estimator.population.setting

    def _absent(self) -> Exception:
        return ValueError(
            "This needs the estimation data, which remove_data has removed (or "
            "which were a Dask DataFrame, and not saved). Pass data, or fit again."
        )

    @property
    def data(self) -> ChoiceData:
        """The rows, which only a source `in_memory` has."""
        raise self._absent()

    @property
    def sample(self) -> Sample:
        """The blocks, wherever they are."""
        raise self._absent()

    @property
    def examples(self) -> ChoiceData:
        """Rows that show every level and range: all of them, if they are in memory."""
        return self.data

    @property
    def n_people(self) -> int:
        """The number of respondents; without a panel, that of the distinct sets."""
        return len(self.data.people)

    def each(self, function: Callable[[ChoiceData, int], T]) -> list[T]:
        """Apply a function to each part, and to the number of respondents before it."""
        return [function(self.data, 0)]

    def by_respondent(
        self, function: Callable[[ChoiceData, int], Floats], columns: list[str]
    ) -> pd.DataFrame:
        """Tabulate a function, as in `each`, that gives a row per respondent."""
        return pd.DataFrame(function(self.data, 0), self.data.people.labels, columns)

    def weighted_contributions(self, params: Floats, order: int) -> Floats:
        """Return each unit's weighted part of the objective, or of its gradient."""
        values = self._estimator.penalized_contributions(self.sample, params, order)
        weights = unit_weights(self._estimator, self.data)
        return values if weights is None else (values.T * weights).T

    def units(self, kind: str, clusters: Ints | str | None) -> Units:
        """Return the sets, the respondents, or `clusters` in memory or by name."""
        data = self.data
        codes = {"set": None, "respondent": data.panel}.get(kind, clusters)
        assert not isinstance(codes, str)
        return units_in_memory(self.sample, Sampling(data.weights, data.freq, codes))

    def sampling(
        self, clustered: bool, groups: ColumnLike
    ) -> tuple[Sampling, Sampling]:
        """Describe how the sets were sampled, and how the likelihood's units were."""
        raise self._absent()

    def missing_codes(self) -> list[Suspect]:
        """Find the values that look like missing-value codes."""
        raise self._absent()

    def opt_out_lacks_constant(self) -> bool:
        """Tell whether the formula omits ``opt_out``. Dask reads no unused column."""
        return False

    def sample_from(self, function: Callable[[ChoiceData], Sample]) -> Sample:
        """Make other blocks from the same rows, wherever they are."""
        return function(self.data)

    def _ready(self, sample: Sample, root: Floats) -> Sample:
        """Complete a sample for fitting, and refuse collinear traits."""
        spreads = {}
        if names := self._setting.design.scale_names:
            roots = np.vstack(sample.each(_scale_root))
            upper = check_covariates(roots, ["a constant", *names], "across sets")
            sizes = np.linalg.norm(upper[1:, 1:], axis=0) / abs(upper[0, 0])
            spreads = dict(
                zip(self._setting.design.scale_parameters, sizes, strict=True)
            )
        traits, unit = None, self._setting.sample_stats.mean_weight or 1.0
        if names := self._setting.design.covariate_names:
            n = sample.sum(lambda batch: len(batch.people), batches=True)
            roots = np.vstack(sample.each(_trait_root))
            traits = check_covariates(roots, names) * np.sqrt(len(roots) / n)
        return self._estimator.prepare_sample(
            replace(
                sample,
                root=root,
                mean_weight=unit,
                covariate_root=traits,
                shape_scale=spreads,
            )
        )


class InMemory(DataSource):
    """Data that were read from one frame."""

    in_memory = True

    def __init__(self, estimator: Estimator, data: ChoiceData) -> None:
        super().__init__(estimator)
        sample, columns = sample_of(estimator, data), self._setting.design.columns
        spare, root = self._setting.sample_stats.spare, np.eye(len(columns))
        kept = [at for at, column in enumerate(columns) if column.name not in spare]

        # A fixed number of runs, so that threads change nothing.
        runs = [sample.blocks[at::_RUNS] for at in range(_RUNS) if sample.blocks[at:]]

        def needed(blocks: list[Block]) -> list[Block]:
            return [replace(b, x=b.x[kept]) for b in blocks] if spare else blocks

        root[np.ix_(kept, kept)] = check_parts(
            lambda function: [
                *threads.apply(lambda r: function(needed(r)), runs, None)
            ],
            len(runs),
            data.matrix.largest[kept],
            [columns[at] for at in kept],
        )
        self._data, self._sample = data, self._ready(sample, root)

    @property
    def data(self) -> ChoiceData:
        """The rows. From their first use on, they have a matrix of their own."""
        self._data.matrix.to_array()
        return self._data

    @property
    def sample(self) -> Sample:
        """The blocks."""
        return self._sample

    def sampling(
        self, clustered: bool, groups: ColumnLike
    ) -> tuple[Sampling, Sampling]:
        """Read any clusters from the frame; they default to the respondents."""
        data = self._data
        codes = [data.panel if clustered else None]
        if groups is not None:
            given = col.columns(data.frame, groups, CLUSTERS)
            if len(given) > 2:
                raise ValueError(
                    f"{CLUSTERS} has {len(given)} columns, but clustering is one-way "
                    "or two-way. Give one or two."
                )
            found = [
                data.set_groups(s.set_axis(data.frame.index), CLUSTERS) for s in given
            ]
            codes = [*found, *crossed(found)]
        ways = [Sampling(data.weights, data.freq, way) for way in codes]
        units = [by_unit(self._estimator, data, way) for way in ways]
        return TwoWay.of(ways), TwoWay.of(units)

    def missing_codes(self) -> list[Suspect]:
        """Search the variables of the formula."""
        return codes_in_model(self._data, self._setting.design)

    def opt_out_lacks_constant(self) -> bool:
        """Look at the rows without `data`, which would assemble their whole matrix."""
        return lacks_constant(self._data)
