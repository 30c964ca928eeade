"""Resamples for the bootstrap. Each is a set of weights, so no unit needs a fresh id.

With Dask, units have the numbers that they have in memory, so a seed draws the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from .._messages import silenced
from .._typing import Floats, Ints
from ..data.partitions.shuffle import computed, kept, tasks
from ..data.reading import columns as col
from ..estimation.covariance import Sampling
from ..estimation.partitioned import Part, PartitionedSample
from ..estimation.sample import Sample

if TYPE_CHECKING:
    from dask.delayed import Delayed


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


def _frequencies(sample: Sample, sets: Sampling) -> Floats:
    return np.ones(sample.n_sets) if sets.freq is None else sets.freq


def _resampled(sample: Sample, sets: Sampling, counts: Ints) -> Sample:
    weights = counts.astype(float)
    if sets.clusters is not None:
        weights = weights[sets.clusters] * _frequencies(sample, sets)
    return sample.reweighted(
        weights if sets.weights is None else weights * sets.weights
    )


def units_in_memory(sample: Sample, sets: Sampling) -> Units:
    """Return the clusters of some sets; without clusters, the sets themselves."""
    freq = _frequencies(sample, sets) if sets.clusters is None else None
    n = sets.n_clusters or sample.n_sets
    return Units(n, freq, partial(_resampled, sample, sets))


def _sets_of(part: Sample) -> Sampling:
    return cast("Part", part).set_sampling


def _part_resampled(
    by_set: bool, part: Part, clusters: tuple[Ints, pd.Index] | None, counts: Ints
) -> Sample:
    sets = part.set_sampling
    if by_set or clusters is not None:
        sets = replace(sets, clusters=None if clusters is None else clusters[0])
    return _resampled(part, sets, counts)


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
        each = sample.each(lambda part: _frequencies(part, _sets_of(part)))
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
