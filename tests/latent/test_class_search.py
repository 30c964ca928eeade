import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc
from statsmodels_choice._estimation.estimator import Search, Starts
from statsmodels_choice._latent import global_search, subsample, surrogate
from statsmodels_choice._latent.surrogate import SurrogateMixture
from statsmodels_choice._numerics.constraints import Constraints

from ..conftest import shared
from ..helpers import MIXTURE_TRUTH, assert_same, mixture, mixture_data

EXTRAS = {"shared": ["z"], "weights": "w", "freq_weights": "f", "offset": "x"}


@pytest.fixture(scope="module")
def panel():
    return mixture_data()


def constraints_of(model, equations=None):
    fixed = np.full(model.nparams, np.nan)
    return Constraints.of(fixed, model.core.population.bounds, equations)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        EXTRAS,
        {"panel": None, "freq_weights": "f", "membership": None},
        {"penalty": "firth", **EXTRAS},
        {"penalty": "firth", "membership": None},
        {"rules": ["regret", "utility", "regret"]},
        {"formula": "y ~ x + I(x + z / 1e4)", "membership": "I(income + 1e5)"},
    ],
)
@pytest.mark.parametrize(("table_cells", "paired_rows"), [(0, 6), (1e6, 0), (1e6, 6)])
def test_the_surrogate_objective_is_the_exact_one(
    keywords, table_cells, paired_rows, monkeypatch
):
    monkeypatch.setattr(surrogate, "_TABLE_CELLS", table_cells)
    monkeypatch.setattr(surrogate, "_MAX_PAIRED_ROWS", paired_rows)
    data = mixture_data(30)
    twins = data.assign(person=data.person + 30, set=data.set + 1000)[data.person < 9]
    model = mixture(
        pd.concat([data, twins], ignore_index=True), n_classes=3, **keywords
    )
    estimator = model.core.estimator
    problem = estimator.make_problem(
        model.core.sample, constraints_of(model), None, Search()
    )
    cheap = SurrogateMixture(problem, model.core.population, estimator.penalized)
    points = np.random.default_rng(0).normal(size=(4, model.nparams))
    points[3] *= 1 if estimator.penalized else 60  # Far beyond single precision's exp.
    found, size = cheap(points, True), cheap.data.inflation
    exact = [
        estimator.objective(problem.working, p, 2, True) for p in cheap.params(points)
    ]
    value, score, hessian = map(np.array, zip(*exact, strict=True))
    shift = (value - size * found.value)[0] * estimator.penalized
    assert_allclose(size * found.value + shift, value, rtol=1e-5)
    scale = problem.maximization.scale
    assert_allclose(size * found.score, score / scale, atol=2e-3, rtol=1e-4)
    if cheap.is_logit:
        expected = -hessian[:3] / scale / scale[:, None]
        assert_allclose(size * found.information[:3], expected, atol=1e-3, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 24))]
)
@pytest.mark.parametrize(
    ("membership", "best"),
    [(None, -1552.534), ("commute + car_availability", -1549.83)],
)
def test_the_swiss_optima(membership, best, seed):
    wide = pd.read_csv(shared("swiss_route.csv.gz"))
    data = smc.wide_to_long(wide, ["tt", "tc", "hw", "ch"], [1, 2], "choice")
    model = mixture(
        data, "choice ~ tt + tc + hw + ch", panel="ID", membership=membership
    )
    res = model.fit(seed=seed)
    assert res.converged
    assert_allclose(res.llf, best, atol=0.005)
    if membership and seed == 3:  # Plain starts agree on a lower optimum.
        plain = model.fit(seed=seed, explore=False)
        assert plain.n_best > 1
        assert_allclose(plain.llf, -1559.28, atol=0.005)
        assert_allclose(res.search["gap"], 1550.00 + best, atol=0.02)


def test_a_subsample_ignores_order_and_partitions(panel, monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(subsample, "MAX_ROWS", 500)
    shuffled = panel.sample(frac=1, random_state=0).assign(person=lambda d: -d.person)
    first, *others = (
        subsample.deduplicated_subsample(mixture(data, weights="w").core.sample, 10)
        for data in (panel, shuffled, dd.from_pandas(panel, 3))
    )
    assert not first.has_everyone
    assert len(first.weight) < 60
    mass = panel.groupby("person").w.first().sum()
    assert_allclose(first.weight.sum() * first.inflation, mass)
    for other in others:
        assert_allclose(
            [other.weight, *other.covariates], [first.weight, *first.covariates]
        )
        for a, b in zip(first.counts, other.counts, strict=True):
            assert (a != b).nnz == 0
    res = mixture(panel).fit(n_starts=6)
    assert "explored 100 distinct respondents" in str(res.summary())
    assert_same(res, res.model.fit(MIXTURE_TRUTH), rtol=1e-6)


def test_a_subsample_keeps_a_common_respondent(panel, monkeypatch):
    monkeypatch.setattr(subsample, "MAX_ROWS", 1)
    one = panel[panel.person == 0]
    copies = [one.assign(person=-i, set=one.set - 10 * i) for i in range(1, 50)]
    model = mixture(pd.concat([panel, *copies], ignore_index=True))
    found = subsample.deduplicated_subsample(model.core.sample, 20)
    assert_allclose(found.weight.max() * found.inflation, 50)


def test_equalities_hold_in_the_search(panel):
    model, plan = mixture(panel), Starts(6)
    tied = constraints_of(model, np.array([[1.0, 0, 0, 1, 0, 0, 0.2]]))
    new, plain = (
        model.core.estimator.estimate(
            model.core.sample, tied, None, Search("hybrid", plan=own)
        )
        for own in (plan, plan._replace(explore=False))
    )
    assert_allclose(new.params[0] + new.params[3], 0.2)
    assert_allclose(new.optimum.value, plain.optimum.value)


def test_large_frequencies_do_not_blur_the_optima(panel):
    data = panel.assign(f=10**5)
    light, heavy = (
        mixture(data, panel=None, freq_weights=f).fit(n_starts=6) for f in (None, "f")
    )
    assert_allclose(heavy.params, light.params, rtol=1e-5)
    assert heavy.search["optima"] <= light.search["optima"] + 3


@pytest.mark.long
def test_a_separated_best_fit_offers_a_finite_one(vot):
    model = mixture(vot, "choice ~ tc + tt", panel="id", membership=None, n_classes=5)
    with pytest.warns(PerfectSeparationWarning):
        res = model.fit()
    finite = model.fit(res.finite_params)
    assert (res.converged, finite.converged, finite.finite_params) == (
        False,
        True,
        None,
    )
    assert f"lies {res.llf - finite.llf:.3f} lower" in str(res.summary())


def test_poor_evidence_is_warned_of(panel, monkeypatch):
    monkeypatch.setattr(
        global_search, "_MIN_GAIN", -1
    )  # Every round then counts as a gain.
    with pytest.warns(smc.InferenceWarning, match="still gaining after.*n_starts"):
        mixture(panel).fit(n_starts=2)
    with pytest.raises(ValueError, match="explore"):
        mixture(panel).fit(explore="no")


def test_a_confirmed_optimum_ends_the_moves_unless_separated(panel, monkeypatch):
    brief = mixture(panel).fit()
    monkeypatch.setattr(global_search, "_MODERATE_SIZE", 0)  # All are then separated.
    long = mixture(panel).fit()
    assert brief.search["reached"] >= 40
    assert 80 <= brief.search["moves"] < 120 <= long.search["moves"]
    assert_same(brief, long, rtol=1e-6)


def test_a_fit_is_never_below_a_given_start(panel, monkeypatch):
    model = mixture(panel)
    best = model.fit(MIXTURE_TRUTH)
    # A surrogate that leads nowhere: every search ends at equal classes.
    monkeypatch.setattr(SurrogateMixture, "point", lambda _, params: 0 * params)
    monkeypatch.setattr(global_search, "_GIVE_UP_FACTOR", 0)
    search = Search("hybrid", explain=False, plan=Starts(2, given=(best.core.params,)))
    estimate = model.core.estimator.estimate(
        model.core.sample, constraints_of(model), None, search
    )
    assert_allclose(estimate.optimum.value, best.llf)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_an_optimum_with_two_deterministic_classes_is_found():
    wide = pd.read_csv(shared("swiss_route.csv.gz"))
    data = smc.wide_to_long(wide, ["tt", "tc", "hw", "ch"], [1, 2], "choice")
    model = mixture(
        data, "choice ~ tt + tc + hw + ch", panel="ID", membership=None, n_classes=6
    )
    assert any(model.fit(seed=seed).llf > -1406.775 for seed in range(100, 104))
