import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_choice as smc
from statsmodels_choice._data import layout as blocks
from statsmodels_choice._numerics.optimize import METHODS, Maximization, maximize

from .. import helpers as h
from ..helpers import assert_same, build, simulated

seeds = st.integers(0, 10_000)
models = st.sampled_from([smc.ConditionalLogit, smc.ConditionalLogitFirth])


@given(seeds)
def test_likelihoods_equal_a_loop(seed):
    data, beta = simulated(15, seed), np.random.default_rng(seed).normal(size=2)
    sets = h.split_sets(data, ["x", "z"])
    assert_allclose(
        build(data, "y ~ x + z").loglikeobs(beta), h.loop_loglikes(beta, sets)
    )
    firth = build(data, "y ~ x + z", smc.ConditionalLogitFirth)
    assert_allclose(firth.loglike(beta), h.loop_penalized(beta, sets))


@given(seeds, models, st.booleans())
def test_derivatives_equal_finite_differences(seed, model, weighted):
    extra = {"weights": "w", "freq_weights": "f", "offset": "z"} if weighted else {}
    model = build(simulated(25, seed), "y ~ x + z + brand", model, **extra)
    h.assert_derivatives(model, np.random.default_rng(seed).normal(size=4))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_optimum(data, model_class, method):
    model = build(data, "y ~ x + z", model_class)
    assert_same(model.fit(method=method), model.fit())


@pytest.mark.parametrize("start", [[50, 50], [-1e4, 1e3], {"z": 8}])
def test_far_starts(data, start):
    model = build(data, "y ~ x + z")
    assert_same(model.fit(start), model.fit())


@pytest.mark.parametrize("method", ["newton", "bfgs", "nm"])
def test_a_search_cut_short_says_so(data, model_class, method):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = build(data, model=model_class).fit(method=method, maxiter=1)
    assert res.mle_retvals["converged"] is False
    assert "did not converge" in str(res.summary())


def test_a_fixed_parameter_is_an_offset(data):
    res = build(data, "y ~ x + z").fit(fixed={"z": -0.3}, cov_type="robust")
    other = build(data, "y ~ x", offset=-0.3 * data.z).fit(cov_type="robust")
    assert_allclose(res.params, [other.params.x, -0.3])
    assert_allclose(res.bse, [other.bse.x, 0])
    assert_allclose([res.aic, res.df_model], [other.aic, 1])
    assert np.isnan(res.pvalues.z)
    assert "(fixed)" in str(res.summary())


def test_all_parameters_fixed(data, model_class):
    model = build(data, "y ~ x + z", model_class, panel="person")
    res = model.fit(fixed={"x": 0, "z": 0}, cov_type="cluster")
    assert res.converged
    assert_allclose(res.llf, -np.log(data.groupby("set").size()).sum())


def test_firth_keeps_the_full_penalty_when_a_parameter_is_fixed():
    data = simulated(15)
    sets = h.split_sets(data, ["x", "z"])
    best, value = h.argmax(lambda b: h.loop_penalized(np.append(b, 0.2), sets), [0.0])
    res = build(data, "y ~ x + z", smc.ConditionalLogitFirth).fit(fixed={"z": 0.2})
    assert_allclose([res.params.x, res.llf_penalized], [best[0], value], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "robust", "cluster", "opg"])
@pytest.mark.filterwarnings("ignore:.*treats the sampling weights as counts")
def test_covariances_equal_their_formulas(data, cov_type):
    res = build(data, "y ~ x + z", weights="w", panel="person").fit(cov_type=cov_type)
    sets, first = h.split_sets(data, ["x", "z"]), data.groupby("set").first()
    w, n = first.w.to_numpy(), len(first)

    def scores(beta):
        return h.jacobian(lambda b: h.loop_loglikes(b, sets), beta, 1e-3)

    s = scores(res.params)
    bread = np.linalg.inv(-h.jacobian(lambda b: w @ scores(b), res.params, 1e-3))
    t = (s * w[:, None]).reshape(-1, 4, 2).sum(axis=1)
    plain = bread @ (s.T * w**2) @ s @ bread
    expected = {
        "nonrobust": bread,
        "HC0": plain,
        "robust": plain * n / (n - 1),
        "cluster": bread @ t.T @ t @ bread * len(t) / (len(t) - 1),
        "opg": np.linalg.inv((s.T * w) @ s),
    }
    assert_allclose(w @ s, 0, atol=1e-7)
    assert_allclose(res.cov_params(), expected[cov_type], rtol=1e-6)
    assert_allclose(res.covjhj, plain, rtol=1e-6)
    assert_allclose(res.bsejac**2, np.diag(expected["opg"]), rtol=1e-6)


def test_clusters_by_name_series_and_array(data):
    data = data.sample(frac=1, random_state=0)
    expected = build(data, panel="person").fit(cov_type="cluster")
    for groups in ("person", data.person.sort_index(), -data.person.to_numpy()):
        res = build(data).fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_same(res, expected)
        assert res.n_clusters == 30


def test_blocks_and_threads_change_nothing(model_class, monkeypatch):
    data = simulated(4000)
    whole = build(data, model=model_class).fit()
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 1)
    model = build(data, model=model_class)
    assert len(model.core.sample.blocks) > 3
    assert_same(model.fit(), whole)
    assert_array_equal(model.fit(n_jobs=2).cov_params(), model.fit().cov_params())


def test_sets_of_5000_alternatives(model_class):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 5000, 2))
    pick = (x @ [1.0, -1.0] + rng.gumbel(size=(30, 5000))).argmax(axis=1)
    y = np.arange(5000) == pick[:, None]
    model = model_class(y.ravel(), x.reshape(-1, 2), groups=np.arange(150_000) // 5000)
    res = model.fit()
    assert res.converged
    sets = list(zip(x, pick, strict=True))
    assert_allclose(res.llf, h.loop_loglikes(res.params.to_numpy(), sets).sum())
    assert (np.abs(res.params - [1, -1]) < 3 * res.bse).all()


def test_the_optimiser_leaves_a_saddle_and_lands_on_a_bound():
    def objective(p, order):
        a, b = p
        score = np.array([2 * a - 4 * a**3, 1.0])
        return a**2 - a**4 + b, score, np.diag([2 - 12 * a**2, 0.0])

    lower, upper = np.array([-np.inf, 0]), np.array([np.inf, 0.3])
    problem = Maximization(objective, np.ones(2), np.ones(2, bool), lower, upper)
    end = maximize(problem, np.zeros(2))
    assert end.converged
    assert_allclose(abs(end.params[0]), 0.5**0.5)
    assert end.params[1] == 0.3
    assert end.interior.tolist() == [True, False]


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"covtype": "HC0"}, TypeError, "covtype"),
        ({"cov_type": "HC3"}, ValueError, "'robust'"),
        ({"cov_type": "fisher"}, ValueError, "cov_type must be"),
        ({"cov_type": "cluster"}, smc.ChoiceDataError, "panel="),
        ({"cov_kwds": {"groups": "person"}}, ValueError, "cov_type='cluster'"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "set"}}, TypeError, "groups="),
        ({"method": "em"}, ValueError, "'newton'"),
        ({"fixed": {"X": 1}}, ValueError, "Did you mean 'x'"),
        ({"fixed": {"x": np.nan}}, ValueError, "finite"),
        ({"start_params": [1]}, ValueError, "2 finite numbers"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
    ],
)
def test_bad_fit_arguments(data, keywords, error, text):
    with pytest.raises(error, match=text):
        build(data, "y ~ x + z").fit(**keywords)


def test_firth_finds_the_higher_of_two_peaks(travel):
    coded = (travel.index % 8 == 0) & (travel.choice == 0)
    keywords = {
        "model": smc.ConditionalLogitFirth,
        "groups": "individual",
        "alt": "mode",
    }
    formula = "choice ~ gc + ttme"
    with (
        pytest.warns(smc.ChoiceDataWarning, match="missing-value code"),
        pytest.warns(smc.InferenceWarning, match="several peaks"),
    ):
        res = build(
            travel.assign(gc=travel.gc.mask(coded, 999_999)), formula, **keywords
        ).fit()
    assert_allclose(res.params, build(travel[~coded], formula, **keywords).fit().params)
