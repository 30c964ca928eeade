"""The kernel of matched sets: its probabilities, its memory, and separation."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc
from statsmodels_choice._estimation.separation import proves_overlap
from statsmodels_choice._numerics.optimize import Optimum
from statsmodels_choice._rules import evaluation, matched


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


def matched_sets(n_sets, size, n_cases, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"set": np.arange(n_sets * size) // size})
    data[["dose", "age"]] = rng.normal(size=(len(data), 2))
    noisy = data.dose + rng.logistic(size=len(data))
    case = noisy.groupby(data.set).rank(ascending=False) <= n_cases
    exposed = data.index.isin(rng.choice(data.index[case], 4, replace=False))
    return data.assign(case=case * 1, exposed=exposed * 1.0)


def model(formula, data, kind=smc.ConditionalLogit):
    return kind.from_formula(formula, data, groups="set", response="cases")


@pytest.mark.parametrize("kind", [smc.ConditionalLogit, smc.ConditionalLogitFirth])
def test_runs_of_sets_change_nothing(kind, monkeypatch):
    fitted = model("case ~ dose + age", matched_sets(12, 9, 4), kind)
    calls = fitted.loglike, fitted.score, fitted.hessian, fitted.score_obs
    whole = [call([0.7, -0.2]) for call in calls]
    monkeypatch.setattr(evaluation, "WORKING_CELLS", 600)
    for call, expected in zip(calls, whole, strict=True):
        assert_allclose(call([0.7, -0.2]), expected, rtol=1e-11)


def test_memory_of_large_sets():
    data = matched_sets(4, 5000, 2500)
    fitted = model("case ~ dose + exposed", data)
    tracemalloc.start()
    fitted.hessian([1.0, 0.0])
    verdict = smc.check_separation(fitted)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert verdict.undetermined == ["exposed"]
    assert peak < 40e6


@pytest.mark.parametrize("start", [None, [1.0, 45.0]])
@pytest.mark.parametrize("seed", range(4))
def test_an_exposure_of_cases_only_is_separation(seed, start):
    fitted = model("case ~ dose + exposed", matched_sets(30, 6, 3, seed))
    with pytest.warns(PerfectSeparationWarning, match="by 'exposed'"):
        assert not fitted.fit(start_params=start).converged


def test_rounding_noise_is_no_proof_of_overlap():
    sample = model("case ~ dose + exposed", matched_sets(30, 6, 3)).core.sample
    ending = np.ones(2, dtype=bool), True, 9, "converged"
    far_out = Optimum(np.ones(2), -50.0, np.zeros(2), -np.diag([20, 1e-15]), *ending)
    assert not proves_overlap(sample, far_out)
    assert proves_overlap(sample, replace(far_out, hessian=-np.diag([20, 0.5])))


def test_separation_agrees_with_a_program_over_all_pairs():
    kinds = set()
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.integers(3, size=(2, 5, 3)) * 1.0
        data = pd.DataFrame(x.reshape(-1, 3), columns=["a", "b", "c"])
        data = data.assign(set=data.index // 5, case=(data.index % 5 < 2) * 1)
        pairs = (x[:, :2, None] - x[:, None, 2:]).reshape(-1, 3)
        n = len(pairs)
        # The most pairs that one direction makes positive, while none is negative.
        most = -optimize.linprog(
            np.append(np.zeros(3), -np.ones(n)),
            np.hstack([-pairs, np.eye(n)]),
            np.zeros(n),
            bounds=[(None, None)] * 3 + [(0, 1)] * n,
        ).fun
        expected = {0: "none", n: "complete"}.get(round(most), "quasi-complete")
        found = smc.check_separation(model("case ~ a + b + c", data))
        assert found.kind == expected
        kinds.add(expected)
    assert len(kinds) == 3
