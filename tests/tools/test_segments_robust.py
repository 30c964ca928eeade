"""The robust test of equal segments is scaled as that of interactions is."""

import pytest

import statsmodels_choice as smc

from ..helpers import build, simulated


def test_segments_and_interactions_have_one_robust_test():
    data = simulated(300).assign(west=lambda d: 1 * (d.person % 3 == 0))
    data["w"] *= 1 + 4 * data.west
    model = build(data, "y ~ x + z", weights="w")
    pooled = model.fit(cov_type="HC0")
    segments = smc.fit_segments(model, "west", cov_type="HC0")
    crossed = build(data, "y ~ x + z + (x + z):west", weights="w").fit(cov_type="HC0")
    found, expected = (smc.lr_test(pooled, r, robust=True) for r in (segments, crossed))
    assert 0.01 < expected.pvalue < 0.99
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-6)
