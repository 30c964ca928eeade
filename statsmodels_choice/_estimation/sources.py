"""Where a model's data are, and how they are clustered and resampled.

`DataSource` is the interface. `InMemory` and `_dask.source.OnDask` implement it.
With Dask, units have the numbers that they have in memory, so a seed draws the same.
"""

from __future__ import annotations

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
from .._data.collinearity import has_full_rank, redundant_columns
from .._data.dataset import ChoiceData
from .._data.layout import lay_out
from .._typing import ColumnLike, Floats, Ints
from .._utils import threads
from .covariance import Sampling, TwoWay, crossed
from .estimator import Estimator
from .nonlinear import shape_scales
from .sample import Sample

T = TypeVar("T")
CLUSTERS = "cov_kwds['groups']"
"""How messages name the clusters."""
_CHECK_GROUPS = 8
"""The checks of identification add up so many groups of blocks. The number is fixed, so
that the number of threads changes no bit."""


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
    """Return how many identical sets each set stands for."""
    return np.ones(sample.n_sets) if sets.freq is None else sets.freq


def resampled_sample(sample: Sample, sets: Sampling, counts: Ints) -> Sample:
    """Weight a sample by how often each cluster, or else each set, was drawn."""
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
    weights = sampling.weights
    if weights is not None:
        weights = data.people.any_value(weights)
    clusters = sampling.clusters
    if clusters is not None:
        clusters = data.people.shared_value(clusters, "The cluster")
    return Sampling(weights, None, clusters)


def unit_weights(estimator: Estimator, data: ChoiceData) -> Floats | None:
    """Return the weight of each unit of the likelihood."""
    by_respondent = estimator.population.by_respondent
    return data.respondent_weights if by_respondent else data.total_weights


def _covariate_root(part: Sample) -> Floats:
    """Return R with R'R = Z'Z, for the covariates Z of a part's respondents."""
    pieces = [batch.covariates.T for batch in part.batches]
    return triangular_root(pieces, pieces[0].shape[1])


def _scale_root(part: Sample) -> Floats:
    """Do the same for a constant and the columns of ``scale=``, over the sets."""
    pieces = [np.insert(np.asarray(b.scales), 0, 1.0, axis=0).T for b in part.blocks]
    return triangular_root(pieces, pieces[0].shape[1])


class DataSource:
    """The one interface to a model's data. This base class stands for having none."""

    in_memory = False

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._setting = estimator.population.setting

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

    def weighted_contributions(
        self, params: Floats, order: int
    ) -> Floats | pd.Series | pd.DataFrame:
        """Return each unit's weighted term of the objective, or of its gradient."""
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
        """Tell whether the formula gives the opt-out no constant."""
        return lacks_constant(self.examples)

    def sample_from(self, function: Callable[[ChoiceData], Sample]) -> Sample:
        """Make other blocks from the same rows, wherever they are."""
        return function(self.data)

    def _ready_to_fit(self, sample: Sample, root: Floats) -> Sample:
        """Add the scales that a fit needs, and refuse collinear covariates."""
        design = self._setting.design
        shape_scale = {}
        if design.scale_names:
            roots = np.vstack(sample.each(_scale_root))
            names = ["a constant", *design.scale_names]
            upper = check_covariates(roots, names, "across sets")
            # Below the constant's row, R is the root of the centred columns.
            sd = np.linalg.norm(upper[1:, 1:], axis=0) / abs(upper[0, 0])
            shape_scale = dict(zip(design.scale_parameters, sd, strict=True))

        shape_scale |= shape_scales(self._estimator.population.rules, sample)

        covariate_root = None
        if design.covariate_names:
            n_people = sample.sum(lambda batch: len(batch.people), batches=True)
            roots = np.vstack(sample.each(_covariate_root))
            # The check averages over its rows; make that a mean over respondents.
            covariate_root = check_covariates(roots, design.covariate_names)
            covariate_root = covariate_root * np.sqrt(len(roots) / n_people)

        redundant = None
        if not has_full_rank(root):
            # The mean of a random column is the likeliest to be fixed.
            random = list(self._estimator.population.variation({}).kinds)
            redundant = redundant_columns(root, last=np.isin(design.names, random))

        completed = replace(
            sample,
            root=root,
            redundant=redundant,
            mean_weight=self._setting.sample_stats.mean_weight or 1.0,
            covariate_root=covariate_root,
            shape_scale=shape_scale,
        )
        return self._estimator.prepare_sample(completed)


class InMemory(DataSource):
    """Data that were read from one frame."""

    in_memory = True

    def __init__(self, estimator: Estimator, data: ChoiceData) -> None:
        super().__init__(estimator)
        sample = sample_of(estimator, data)
        columns = self._setting.design.columns
        # Spare columns are fixed at zero, so they need not be identified.
        spare = self._setting.sample_stats.spare
        used = [i for i, column in enumerate(columns) if column.name not in spare]
        groups = [
            sample.blocks[first::_CHECK_GROUPS]
            for first in range(min(_CHECK_GROUPS, len(sample.blocks)))
        ]

        def over_groups(function: Callable[[list[Block]], T]) -> list[T]:
            def on_used_columns(blocks: list[Block]) -> T:
                if spare:
                    blocks = [replace(block, x=block.x[used]) for block in blocks]
                return function(blocks)

            return list(threads.apply(on_used_columns, groups, None))

        root = np.eye(len(columns))
        root[np.ix_(used, used)] = check_parts(
            over_groups,
            len(groups),
            data.matrix.largest[used],
            [columns[i] for i in used],
        )
        self._data = data
        self._sample = self._ready_to_fit(sample, root)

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
            clusterings = [
                data.set_groups(series.set_axis(data.frame.index), CLUSTERS)
                for series in given
            ]
            codes = [*clusterings, *crossed(clusterings)]
        ways = [Sampling(data.weights, data.freq, way) for way in codes]
        units = [by_unit(self._estimator, data, way) for way in ways]
        return TwoWay.of(ways), TwoWay.of(units)

    def missing_codes(self) -> list[Suspect]:
        """Search the variables of the formula."""
        return codes_in_model(self._data, self._setting.design)

    def opt_out_lacks_constant(self) -> bool:
        """Look at the rows without `data`, which would assemble their whole matrix."""
        return lacks_constant(self._data)
