"""The kernel of matched sets: its probabilities, its memory, and separation."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_choice.rules import matched


def test_inclusion_probabilities_by_enumeration():
    v = np.random.default_rng(0).normal(size=(6, 7)) * 4
    expected = np.zeros(v.shape)
    for m in range(7):
        subsets = [list(s) for s in itertools.combinations(range(6), m)]
        odds = np.exp([v[s, m].sum() for s in subsets])
        for subset, p in zip(subsets, odds / odds.sum(), strict=True):
            expected[subset, m] += p
    found = matched.inclusion_probabilities(v, np.arange(7))
    assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("size", [150, 20_000])
def test_inclusion_in_large_sets_is_noncentral_hypergeometric(size):
    exposed = size // 3
    cases = np.array([2, size // 10, size // 2])
    v = np.log(2) * (np.arange(size) < exposed)[:, None] * np.ones(3)
    found = matched.inclusion_probabilities(v, cases)[:exposed].sum(axis=0)
    for m, mean in zip(cases, found, strict=True):
        counts = np.arange(m + 1)
        logs = stats.hypergeom.logpmf(counts, size, exposed, m) + counts * np.log(2)
        expected = np.average(counts, weights=np.exp(logs - logs.max()))
        assert mean == pytest.approx(expected, rel=1e-9)
