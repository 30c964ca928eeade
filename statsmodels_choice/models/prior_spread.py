"""The spread of each column, on which the default priors are scaled."""

from dataclasses import replace

import numpy as np

from .._typing import Floats
from ..data.dataset import ChoiceData
from ..estimation.sample import Sample


def _of_counts(data: ChoiceData) -> Floats:
    """Return the mean square of the other rows' differences from a counted choice.

    With d for a row less the mean of its set of J rows, the squared differences from
    the chosen row c sum to Σ d² + J d_c².
    """
    codes, sizes = data.sets.codes, data.sets.sizes
    counts = data.numbers if data.freq is None else data.numbers * data.freq[codes]
    totals = np.bincount(codes, counts)
    means = np.column_stack([np.bincount(codes, x) / sizes for x in data.exog.T])
    weights = totals[codes] + sizes[codes] * counts
    return weights @ (data.exog - means[codes]) ** 2 / (totals @ (sizes - 1))


def _of_repeated_sets(sample: Sample, freq: Floats) -> Floats:
    """Return the mean square of the differences, with a set counted `freq` times."""
    squares = sum((b.x**2).sum(axis=1) @ freq[b.sets] for b in sample.blocks)
    n_pairs = sum(b.x.shape[1] * freq[b.sets].sum() for b in sample.blocks)
    return np.asarray(squares / n_pairs)


def with_expanded_spread(sample: Sample, data: ChoiceData) -> Sample:
    """Give a sample the spread that it would have with a set for each single answer."""
    if data.response == "count":
        variance = _of_counts(data)
    elif data.freq is not None:
        variance = _of_repeated_sets(sample, data.freq)
    else:
        return sample
    return replace(sample, root=sample.root * np.sqrt(variance) / sample.spread)
