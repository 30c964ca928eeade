"""Held-out comparisons against separate fits, Welch's test and simulated truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.oneway import anova_generic

import statsmodels_choice as smc
from statsmodels_choice.conjoint import segment, validate_segments

from ..helpers import build, taste_data

TASTES = np.repeat([[2, -0.5], [0, -0.5]], [60, 40], axis=0)


@pytest.fixture(scope="module")
def data():
    return taste_data(TASTES, 12)


def logit(data, model=smc.ConditionalLogit, **keywords):
    return build(data, "y ~ x + z", model, **{"panel": "person"} | keywords)


@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
def test_the_estimates_and_tests_use_only_held_out_tasks(data):
    found = validate_segments(logit(data), 3, holdout=0.25)
    held = data.set.map(dict(enumerate(found.held_out)))
    assert (data[held].groupby("person").set.nunique() == 3).all()
    labels = found.segmentation.labels
    forces = logit(data[~held]).fit().forces()
    assert_allclose(found.segmentation.centers, forces.groupby(labels).mean())
    for label, part in data[held].groupby(data.person.map(labels)):
        res = logit(part).fit(cov_type="cluster")
        assert_allclose(found.params[label], res.params, atol=1e-7)
        assert_allclose(found.bse[label], res.bse, rtol=1e-6)
    n = found.segmentation.sizes.to_numpy()
    welch = anova_generic(found.params.loc["z"], found.bse.loc["z"] ** 2 * n, n)
    assert_allclose(found.tests.loc["z"], [welch.statistic, *welch.df, welch.pvalue])


@pytest.mark.parametrize(
    ("model", "by"),
    [
        (smc.ConditionalLogit, "forces"),
        (smc.RRMLogit, "forces"),
        (smc.ConditionalLogitFirth, "individual"),
    ],
)
def test_real_segments_differ(data, model, by):
    found = validate_segments(logit(data, model), 2, by=by)
    assert found.pvalue < 0.01
    assert "Tests of Equal Segments" in repr(found)


@pytest.mark.slow
def test_identical_people_differ_at_the_stated_level():
    pvalues = [
        validate_segments(
            logit(taste_data([[1, -0.5]] * 100, 10, seed)), 2
        ).tests.pvalue
        for seed in range(400)
    ]
    assert_allclose(np.mean(np.less(pvalues, 0.05), axis=0), 0.05, atol=0.028)


@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
def test_refits_say_that_they_overstate(data):
    pooled = logit(data).fit()
    found = segment(pooled.forces(), 2)
    for res in (found, *found.refit(pooled).values()):
        assert "validate_segments" in str(res.summary())
    assert "validate_segments" not in str(pooled.summary())


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({"panel": None}, {}, "panel="),
        ({"model": smc.HierarchicalBayesLogit}, {}, "one set of tastes"),
        ({}, {"by": "individual"}, "ConditionalLogitFirth"),
        ({}, {"holdout": 1}, "between 0 and 1"),
        ({}, {"n_segments": 1}, "n_segments"),
        ({}, {"n_segments": 40}, "Lower n_segments"),
    ],
)
def test_bad_requests(data, options, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        validate_segments(logit(data, **options), **{"n_segments": 2} | keywords)
