"""Starts at which an expression is constant, and advice on unreadable restrictions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import statsmodels_choice as smc

pytest.importorskip("sympy")

N_SETS = 1_500


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    cost, wait = rng.uniform(10, 200, (2, N_SETS, 3))
    utility = 6 * np.exp(-0.01 * cost) - 0.01 * wait + rng.gumbel(size=cost.shape)
    chosen = utility == utility.max(axis=1, keepdims=True)
    columns = {"cost": cost, "wait": wait, "choice": chosen.astype(int)}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(set=frame.index // 3)


def highest_likelihood(data, curve, bounds):
    """Maximise over k by bisection, and over the two coefficients by BFGS."""
    cost, wait, chosen = (
        data[name].to_numpy().reshape(-1, 3) for name in ("cost", "wait", "choice")
    )

    def profile(k):
        x = np.stack([curve(cost, k), wait], axis=-1)
        x = (x - x.mean(axis=(0, 1))) / x.std(axis=(0, 1))
        return optimize.minimize(
            lambda b: -special.log_softmax(x @ b, axis=1)[chosen == 1].sum(), [0, 0]
        ).fun

    options = {"xatol": 1e-7}
    return -optimize.minimize_scalar(profile, bounds=bounds, options=options).fun


@pytest.mark.parametrize(
    ("expression", "curve", "bounds"),
    [
        ("b * exp(k * cost)", lambda x, k: np.exp(k * x), (-0.05, -0.001)),
        ("b * exp(-k * cost)", lambda x, k: np.exp(-k * x), (0.001, 0.05)),
        ("b / (1 + k * cost)", lambda x, k: 1 / (1 + k * x), (0.001, 0.05)),
        ("b * cost ** -k", lambda x, k: x**-k, (-1, -0.01)),
    ],
)
def test_a_start_without_effect_reaches_the_optimum(data, expression, curve, bounds):
    res = smc.ConditionalLogit.from_formula(
        "choice ~ wait",
        data,
        groups="set",
        nonlinear=expression,
        parameters={"b": 0, "k": 0},
    ).fit()
    assert res.mle_retvals["converged"]
    assert res.llf == pytest.approx(highest_likelihood(data, curve, bounds), abs=1e-5)


@pytest.mark.parametrize(
    ("constraint", "advice"),
    [
        ("wait / cost <= 0.3", "multiply out the ratio"),
        ("cots < 1e-3", "'cots' is no parameter. Did you mean 'cost'"),
        ("cost = 2 * wiat", "'wiat' is no parameter. Did you mean 'wait'"),
    ],
)
def test_an_unreadable_constraint_gets_advice(data, constraint, advice):
    model = smc.ConditionalLogit.from_formula(
        "choice ~ cost + wait", data, groups="set"
    )
    with pytest.raises(ValueError, match=advice):
        model.fit(constraints=constraint)


def test_a_parameter_that_acts_through_a_random_one_keeps_its_start(data):
    model = smc.MixedLogit.from_formula(
        "choice ~ 0",
        data.iloc[:900].assign(person=lambda frame: frame.set // 10),
        groups="set",
        panel="person",
        nonlinear="exp(tau * e - tau**2 / 2) * (b * cost + c * wait)",
        parameters={"tau": 0.3, "e": 0, "b": 0, "c": 0},
        random=["e"],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The search is cut short.
        start = model.fit(
            fixed={"e": 0, "sd.e": 1}, maxiter=0, draws="sobol", n_draws=16
        )
    assert start.params["tau"] == pytest.approx(0.3, abs=1e-12)


@pytest.mark.filterwarnings("ignore:.*bound")
def test_a_lambda_just_above_one_is_not_printed_as_one(data):
    res = smc.NestedLogit.from_formula(
        "choice ~ cost + wait",
        data.assign(alt=data.index % 3),
        groups="set",
        alt="alt",
        nests={"pair": [0, 1]},
    ).fit(bounds={"lambda[pair]": (1.002, 1.0021)})
    assert "is above one (1.002)" in " ".join(str(res.summary()).split())
