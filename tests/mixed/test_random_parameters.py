"""Random parameters of an expression or of a rule, such as a random scale."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import statsmodels_choice as smc

from ..helpers import argmax, assert_derivatives, build, taste_data

pytest.importorskip("sympy")

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
SCALED = "(a * x + b * z)"


@pytest.fixture(scope="module")
def data():
    scale = np.random.default_rng(0).lognormal(0, 0.7, (60, 1))
    data = taste_data(scale * [1, -0.7], 6, sizes=(3,))
    return data.assign(p=np.exp(data.z / 2))


def mixed(data, formula="y ~ 0", **keywords):
    return build(data, formula, smc.MixedLogit, panel="person", **keywords)


def by_node(data, utility, size=3):
    """Return each person's likelihood (people, nodes), from utility (rows, nodes)."""
    log_p = special.log_softmax(utility.reshape(-1, size, len(NODES)), axis=1)
    chosen = log_p.reshape(utility.shape)[data.y == 1]
    return np.exp(chosen.reshape(data.person.nunique(), -1, len(NODES)).sum(axis=1))


def scaled_loglike(data, a, b, tau):
    utility = np.outer(a * data.x + b * data.z, np.exp(tau * NODES))
    return np.log(by_node(data, utility) @ WEIGHTS).sum()


@pytest.fixture(scope="module")
def exact(data):
    found = optimize.minimize(lambda p: -scaled_loglike(data, *p), [1, -1, 0.5])
    return found.x, -found.fun


@pytest.fixture(scope="module")
def lognormal(data):
    parameters = {"a": 0, "b": 0, "s": 1}
    model = mixed(
        data, nonlinear=f"s * {SCALED}", parameters=parameters, random={"s": "ln"}
    )
    return model.fit(fixed={"s": 0}, n_draws=128)


def test_a_lognormal_scale(data, exact, lognormal):
    (a, b, tau), llf = exact
    assert_allclose(lognormal.params[["a", "b", "sd.s"]], [a, b, tau], atol=0.01)
    assert_allclose(lognormal.llf, llf, atol=0.05)

    a, b, _, tau = lognormal.params
    scales = np.exp(tau * NODES)
    utility = np.outer(a * data.x + b * data.z, scales)
    posterior = by_node(data, utility) * WEIGHTS
    means = posterior @ scales / posterior.sum(axis=1)
    assert_allclose(lognormal.individual_params.s, means, rtol=0.02)
    p = special.softmax(utility.reshape(-1, 3, len(NODES)), axis=1) @ WEIGHTS
    loaded = pickle.loads(pickle.dumps(lognormal))
    assert_allclose(loaded.predict(data), p.ravel(), atol=1e-3)
    assert_allclose(loaded.distributions.loc["s", "mean"], np.exp(tau**2 / 2))


@pytest.mark.parametrize("unit", [1, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_scale_from_a_standard_normal_starts_off_its_saddle(data, exact, unit):
    model = mixed(
        data.assign(x=data.x * unit),
        nonlinear=f"exp(tau * e - tau ** 2 / 2) * {SCALED}",
        parameters=dict.fromkeys(["a", "b", "tau", "e"], 0),
        random=["e"],
    )
    res = model.fit(fixed={"e": 0, "sd.e": 1}, n_draws=128)
    (a, b, tau), llf = exact
    mean = np.exp(tau**2 / 2)
    estimates = res.params[["a", "b", "tau"]] * [unit, 1, 1]
    assert_allclose(estimates, [a * mean, b * mean, tau], atol=0.02)
    assert_allclose(res.llf, llf, atol=0.05)


@pytest.mark.parametrize("distribution", ["n", "ln", "cn", "u", "t", "zbt"])
def test_a_random_parameter_is_a_random_coefficient(data, distribution):
    keywords = {} if distribution == "zbt" else {"covariates": "income"}
    column = mixed(data, "y ~ z + x", random={"x": distribution}, **keywords)
    keywords |= {"nonlinear": "b * x", "parameters": {"b": 0}}
    parameter = mixed(data, "y ~ z", random={"b": distribution}, **keywords)
    point = np.linspace(0.2, 0.8, column.df_model)
    assert_allclose(parameter.loglike(point), column.loglike(point), rtol=1e-12)
    assert_allclose(parameter.score(point), column.score(point), rtol=1e-9)


class Power(smc.Rule):
    def shapes(self):
        return [smc.Shape("power", start=1.0, lower=0.0)]

    def utilities(self, params, block):
        return params[0] * block.levels[0] + params[1] * block.levels[1] ** params[2]


def test_a_random_shape_of_a_rule(data):
    model = mixed(data, "y ~ x + p", rule=Power(), random={"power": "lognormal"})
    utility = data[["x"]].to_numpy() - data[["p"]].to_numpy() ** np.exp(
        0.3 * NODES - 0.1
    )
    expected = np.log(by_node(data, utility) @ WEIGHTS).sum()
    assert_allclose(model.loglike([1, -1, -0.1, 0.3]), expected, atol=0.02)
    # Its bound concerns the power, and not the mean of its logarithm.
    assert model.core.population.bounds[0][2] == -np.inf


def test_a_distribution_must_keep_to_the_range_of_a_shape(data):
    with pytest.raises(ValueError, match="'power' must lie.*Make it 'lognormal'"):
        mixed(data, "y ~ x + p", rule=Power(), random=["power"])
    regret = smc.Regret("generalized")
    with pytest.raises(ValueError, match="'gamma' must lie between 0 and 1"):
        mixed(data, "y ~ x + p", rule=regret, random={"gamma": "ln"})
    model = mixed(data, "y ~ x + p", rule=regret, random={"gamma": "zbt"})
    assert [bound[2] for bound in model.core.population.bounds] == [0, 0.5]
    with pytest.raises(ValueError, match="Did you mean 'power'"):
        mixed(data, "y ~ x + p", rule=Power(), random=["powr"])


def test_derivatives(data):
    model = mixed(
        data[data.person < 4],
        "y ~ x",
        nonlinear="b * p ** power",
        parameters={"b": 0, "power": 1},
        random={"x": "n", "b": "-ln", "power": "n"},
        correlated=True,
        covariates="income",
        components={"c": "c"},
    )
    model = model._with_draws(model.core.population.draws.first(8))
    assert_derivatives(model, np.linspace(0.1, 0.4, model.df_model), tol=1e-6)


@pytest.mark.parametrize(
    ("expression", "random", "fixed", "text"),
    [
        (f"s * {SCALED}", {"s": "ln"}, {}, "'a', 'b', 's' are not identified"),
        ("exp(a * s) * b * x", ["s"], {"s": 0}, "'a', 'sd.s' are not identified"),
        ("(a + b) * x + s * z", ["a", "b"], {"a": 0}, "'sd.a', 'sd.b' are not"),
        (f"s + {SCALED}", ["s"], {"s": 0}, "'sd.s' is not identified"),
    ],
)
def test_parameters_that_are_not_identified(data, expression, random, fixed, text):
    parameters = dict.fromkeys("abs", 1)
    model = mixed(data, nonlinear=expression, parameters=parameters, random=random)
    with pytest.raises(smc.IdentificationError, match=text):
        model.fit(fixed=fixed)


@pytest.mark.slow
def test_a_random_scale_on_the_travel_modes():
    """R's gmnl prints these estimates and errors, from 100 draws."""
    data = sm.datasets.modechoice.load_pandas().data
    terms = ["ttme", "invc", "invt", "gc"]
    utility = " + ".join(f"b_{term} * {term}" for term in terms)
    res = smc.MixedLogit.from_formula(
        "choice ~ 0 | 1",
        data,
        groups="individual",
        alt="mode",
        nonlinear=f"exp(tau * e - tau ** 2 / 2) * ({utility})",
        parameters={f"b_{term}": 0 for term in terms} | {"tau": 0, "e": 0},
        random=["e"],
    ).fit(fixed={"e": 0, "sd.e": 1})
    printed = [-1.161, -1.914, -7.309, -0.139, -0.126, -0.018, 0.099, 0.465]
    errors = pd.Series([0.588, 0.703, 1.281, 0.021, 0.034, 0.004, 0.029, 0.123])
    assert (abs(res.params.to_numpy()[:8] - printed) < 0.35 * errors).all()

    *asc, tau = res.params.iloc[[0, 1, 2, 7]]
    scaled = data[terms].to_numpy() @ res.params.to_numpy()[3:7]
    utility = np.outer(scaled, np.exp(tau * NODES - tau**2 / 2))
    utility += np.tile([0, *asc], 210)[:, None]
    people = data.assign(y=data.choice, person=data.individual)
    assert_allclose(
        res.llf, np.log(by_node(people, utility, 4) @ WEIGHTS).sum(), atol=0.02
    )


@pytest.mark.slow
def test_a_random_power_in_large_units():
    rng = np.random.default_rng(3)
    data = taste_data(np.zeros((150, 2)), 8, sizes=(3,))
    data["cost"] = rng.uniform(20, 900, len(data))
    power = rng.normal(0.5, 0.08, 150)[data.person]
    noisy = data.x - 0.2 * data.cost**power + rng.gumbel(size=len(data))
    data["y"] = 1 * (noisy == noisy.groupby(data.set).transform("max"))
    keywords = {"nonlinear": "b * cost ** power", "parameters": {"b": 0, "power": 1}}
    res = mixed(data, "y ~ x", random=["power"], **keywords).fit(n_draws=128)

    def loglike(params):
        x, b, mean, sd = params
        curve = data[["cost"]].to_numpy() ** (mean + sd * NODES)
        return np.log(
            by_node(data, x * data[["x"]].to_numpy() + b * curve) @ WEIGHTS
        ).sum()

    best, llf = argmax(loglike, res.params.to_numpy())
    assert res.converged
    assert (abs(res.params - best) < 0.1 * res.bse).all()
    # b falls exponentially as the power rises, so its error is far from normal.
    distances = abs(res.params - [1, -0.2, 0.5, 0.08]) / res.bse
    assert distances.drop("b").max() < 3
    assert_allclose(res.llf, llf, atol=0.15)
