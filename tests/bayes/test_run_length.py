"""Without n_iter, the chains run on until they have converged."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_choice as smc
from statsmodels_choice._bayes import estimator

from .. import helpers as h


@pytest.fixture
def model(monkeypatch):
    """A model whose first run has 50 sweeps, and keeps 20 draws of the last 40."""
    monkeypatch.setattr(estimator, "_FIRST_SWEEPS_WITH_ROOT", 50)
    monkeypatch.setattr(estimator, "_KEPT_DRAWS", 20)
    monkeypatch.setattr(estimator, "_MOST_INDIVIDUAL_DRAWS", 20)
    data = h.taste_data(np.random.default_rng(0).normal(size=(30, 2)), 8)
    return h.build(data, "y ~ x + z", smc.HierarchicalBayesLogit, panel="person")


def fit_with_sizes(model, monkeypatch, sizes, **options):
    """Fit as if each check found the next of these effective sizes."""
    found = iter(np.repeat(sizes, len(model.core.names)))
    monkeypatch.setattr(estimator, "rhat", lambda draws: 1.0)
    monkeypatch.setattr(estimator, "effective_size", lambda draws: next(found))
    return model.fit(**options)


def test_running_on_gives_the_draws_of_one_long_run(model, monkeypatch):
    res = fit_with_sizes(model, monkeypatch, [30, 60, 120])
    whole = fit_with_sizes(model, monkeypatch, [120], n_iter=170, burn=10)
    assert res.converged
    assert list(res.draws.loc[0].index) == list(range(18, 171, 8))
    assert res.draws.equals(whole.draws)
    assert res.individual_draws.equals(whole.individual_draws)
    assert_array_equal(res.individual_sd, whole.individual_sd)
    assert_array_equal(res.acceptance, whole.acceptance)


@pytest.mark.parametrize(
    ("sizes", "options", "sweeps", "n_kept"),
    [
        ([99] * 4, {}, 330, 20),  # The cap.
        ([5], {}, 50, 20),  # Hopeless from the start,
        ([10, 10], {}, 90, 20),  # or since the size does not grow.
        ([99], {"n_iter": 40}, 40, 20),
        ([10, 10], {"thin": 1}, 90, 80),
        ([10, 10], {"burn": 40}, 120, 20),
    ],
)
def test_where_poor_chains_stop(model, monkeypatch, sizes, options, sweeps, n_kept):
    with pytest.warns(ConvergenceWarning, match=f"Raise n_iter above {sweeps}"):
        res = fit_with_sizes(model, monkeypatch, sizes, chains=1, **options)
    assert res.draws.index[-1] == (0, sweeps)
    assert len(res.draws) == n_kept


def test_a_given_thin_keeps_to_the_limit_of_memory(model, monkeypatch):
    monkeypatch.setattr(estimator, "MAX_KEPT", 80 * 6)
    with pytest.warns(ConvergenceWarning):
        res = fit_with_sizes(model, monkeypatch, [99] * 4, chains=1, thin=1)
    assert len(res.draws) == 80
