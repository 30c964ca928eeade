"""Hierarchical Bayes with random or shared parameters of an expression."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..helpers import build, taste_data

pytest.importorskip("sympy")
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
CURVED = {"nonlinear": "b * p ** power", "parameters": {"power": 1, "b": 0}}


@pytest.fixture(scope="module")
def data():
    tastes = np.random.default_rng(0).normal([1, -1], 0.5, (80, 2))
    data = taste_data(tastes, 10, sizes=(3,))
    # Utility is linear in z, and so in the root of p.
    return data.assign(p=(data.z + 5) ** 2)


def bayes(data, formula, **keywords):
    return build(data, formula, smc.HierarchicalBayesLogit, panel="person", **keywords)


def test_an_expression_of_coefficients_is_the_formula(data):
    data = data[data.person < 20]
    run = {"n_iter": 24, "burn": 8, "chains": 1}
    columns = bayes(data, "y ~ x + z", signs={"z": -1}, covariates="income")
    parameters = bayes(
        data,
        "y ~ 0",
        nonlinear="a * x + b * z",
        parameters={"a": 0, "b": 0},
        random={"a": "normal", "b": "-ln"},
        covariates="income",
    )
    assert_allclose(parameters.priors["sd_scale"], columns.priors["sd_scale"])
    res = parameters.fit(**run)
    assert list(res.individual_params) == ["a", "b"]
    assert (res.individual_draws.b < 0).all()
    point = columns.fit(**run).params.to_numpy()
    assert_allclose(parameters.predict(point), columns.predict(point), rtol=1e-9)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(data), res.predict(data))


def test_which_parameters_are_random(data):
    default = bayes(data, "y ~ x", correlated=False, **CURVED)
    assert default.core.names == ["x", "b", "sd.x", "sd.b", "power"]
    chosen = bayes(data, "y ~ x", correlated=False, random=["power"], **CURVED)
    assert chosen.core.names == ["x", "power", "sd.x", "sd.power", "b"]


@pytest.mark.parametrize(
    ("formula", "keywords", "text"),
    [
        ("y ~ x", {"components": {"a": ["a"]}}, "components= is for MixedLogit"),
        ("y ~ x", {"random": {"b": "uniform"}, **CURVED}, "MixedLogit has the other"),
        ("y ~ x + z", {"random": ["x"]}, "leaves out 'z'"),
        ("y ~ 0", {"random": [], **CURVED}, "No parameter differs"),
        ("y ~ x + z", {"rule": smc.Regret("mu"), "random": ["mu"]}, "'mu' must lie"),
    ],
)
def test_refusals(data, formula, keywords, text):
    with pytest.raises(ValueError, match=text):
        bayes(data, formula, **keywords)


def test_a_parameter_that_only_the_prior_would_determine(data):
    model = bayes(data, "y ~ x", nonlinear="a * b * z", parameters={"a": 1, "b": 1})
    with pytest.raises(smc.IdentificationError, match="'a', 'b'"):
        model.fit()


@pytest.mark.slow
def test_the_posterior_is_near_the_maximum_likelihood_estimates(data):
    keywords = {
        "nonlinear": "b * boxcox(p / 25, power)",
        "parameters": {"power": 1, "b": 0},
    }
    res = bayes(data, "y ~ x", correlated=False, **keywords).fit(1500, 500, n_jobs=1)
    mixed = build(
        data, "y ~ x", smc.MixedLogit, panel="person", random=True, **keywords
    )
    ml = mixed.fit(n_draws=128)
    assert ((res.params - ml.params) / ml.bse).abs().max() < 0.5
    assert_allclose(res.bse, ml.bse[res.params.index], rtol=0.35)
    assert_allclose(
        res.predict(conditional=True), ml.predict(conditional=True), atol=0.08
    )
