"""Simulated data and brute-force likelihoods that share no code with the package."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import optimize, special

import statsmodels_choice as smc

CAMERA = (
    "choice ~ canon + sony + nikon + panasonic + pixels + zoom + video + swivel + wifi"
    " + price"
)
FORMULA = "y ~ x + z + brand | income"


def simulated(n_sets=120, seed=0, sizes=(2, 3, 4)):
    """Sets of unequal size, four to a person."""
    rng = np.random.default_rng(seed)
    size = rng.choice(sizes, n_sets)
    sets = np.repeat(np.arange(n_sets), size)
    n = len(sets)
    data = pd.DataFrame({"set": sets, "person": sets // 4, "task": sets % 4})
    labels = list("abcdefgh"[: max(sizes)])
    data["alt"] = np.concatenate([rng.choice(labels, s, replace=False) for s in size])
    data["x"], data["z"] = rng.normal(size=(2, n))
    data["brand"] = rng.choice(["p", "q", "r"], n)
    data["income"] = rng.normal(size=n_sets)[sets // 4]
    data["w"] = rng.uniform(0.5, 3, n_sets)[sets]
    data["f"] = rng.integers(1, 4, n_sets)[sets]
    noisy = data.x - 0.5 * data.z + rng.gumbel(size=n)
    data["y"] = (noisy == noisy.groupby(sets).transform("max")).astype(int)
    return data


def build(data, formula=FORMULA, model=smc.ConditionalLogit, **keywords):
    return model.from_formula(
        formula, data, **{"groups": "set", "alt": "alt"} | keywords
    )


def assert_same(a, b, rtol=1e-7):
    assert a.converged
    assert b.converged
    assert list(a.params.index) == list(b.params.index)
    assert_allclose(a.params, b.params, rtol=rtol)
    assert_allclose(a.bse, b.bse, rtol=rtol)
    assert_allclose([a.llf, a.llnull, a.bic], [b.llf, b.llnull, b.bic], rtol=rtol)
    assert a.nobs == b.nobs


def split_sets(data, columns):
    return [
        (part[columns].to_numpy(float), int(part.y.to_numpy().argmax()))
        for _, part in data.groupby("set")
    ]


def loop_loglikes(beta, sets):
    return np.array([special.log_softmax(x @ beta)[pick] for x, pick in sets])


def loop_information(beta, sets):
    total = 0
    for x, _ in sets:
        p = special.softmax(x @ beta)
        total = total + x.T @ (np.diag(p) - np.outer(p, p)) @ x
    return total


def loop_penalized(beta, sets):
    penalty = np.linalg.slogdet(loop_information(beta, sets))[1] / 2
    return loop_loglikes(beta, sets).sum() + penalty


def jacobian(function, point, step=1e-4):
    """Five-point differences; the last axis is that of the parameters."""
    point, columns = np.asarray(point, float), []
    for h in np.eye(len(point)) * step:
        near = function(point + h) - function(point - h)
        far = function(point + 2 * h) - function(point - 2 * h)
        columns.append((8 * near - far) / (12 * step))
    return np.stack(columns, axis=-1)


def argmax(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-13, "maxiter": 5000}
    found = optimize.minimize(
        lambda b: -function(b), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


def assert_derivatives(model, point, step=1e-4, tol=1e-7):
    close = {"rtol": tol, "atol": tol}
    assert_allclose(model.score(point), jacobian(model.loglike, point, step), **close)
    assert_allclose(model.hessian(point), jacobian(model.score, point, step), **close)
    scores = jacobian(model.loglikeobs, point, step)
    assert_allclose(model.score_obs(point), scores, **close)
    assert_allclose(model.loglikeobs(point).sum(), model.loglike(point), rtol=1e-12)


def assert_matches(res, entry, errors="bse"):
    assert res.converged
    assert list(res.params.index) == list(entry["params"])
    assert_allclose(res.params, list(entry["params"].values()), rtol=1e-5)
    assert_allclose(res.bse, list(entry[errors].values()), rtol=1e-5)
    assert_allclose(res.llf, entry["llf"], rtol=1e-8)


MIXTURE_TRUTH = [1.5, 0.5, -0.5, -1.5, 0.6, 1.0]


def mixture_data(n_people=150, seed=0, tasks=6):
    """Two classes, drawn without the package; see MIXTURE_TRUTH."""
    data, rng = simulated(n_people * tasks, seed), np.random.default_rng([seed, 1])
    data["person"] = data.set // tasks
    data["income"] = rng.normal(size=n_people)[data.person]
    data["w"] = rng.uniform(0.5, 2, n_people)[data.person]
    first = rng.random(n_people)[data.person] < special.expit(0.6 + data.income)
    noisy = np.where(first, 1.5 * data.x + 0.5 * data.z, -0.5 * data.x - 1.5 * data.z)
    noisy = pd.Series(noisy + rng.gumbel(size=len(data)))
    return data.assign(y=(noisy == noisy.groupby(data.set).transform("max")) * 1)


def mixture(data, formula="y ~ x + z", **keywords):
    keywords = {"panel": "person", "membership": "income"} | keywords
    return build(data, formula, smc.LatentClassMNL, **keywords)


def taste_data(tastes, tasks=8, seed=0, sizes=(2, 3, 4)):
    """Choices by people with the given coefficients on x and z, a row each."""
    data, rng = (
        simulated(len(tastes) * tasks, seed, sizes),
        np.random.default_rng([seed, 2]),
    )
    data["person"] = data.set // tasks
    data["income"] = np.linspace(-1, 1, len(tastes))[data.person]
    data["w"] = rng.uniform(0.5, 2, len(tastes))[data.person]
    utility = (data[["x", "z"]] * np.asarray(tastes)[data.person]).sum(axis=1)
    noisy = utility + rng.gumbel(size=len(data))
    return data.assign(y=(noisy == noisy.groupby(data.set).transform("max")) * 1)


def loop_chances(part, betas):
    """Each row's probability (rows, R) under each row of coefficients on x and z."""
    utility = pd.DataFrame(part[["x", "z"]].to_numpy() @ np.transpose(betas))
    weights = np.exp(utility - utility.groupby(part.set.to_numpy()).transform("max"))
    return (weights / weights.groupby(part.set.to_numpy()).transform("sum")).to_numpy()


def loop_panels(data, betas):
    """Each person's likelihood (people, R) under each row of coefficients."""
    chosen = pd.DataFrame(loop_chances(data, betas)[data.y == 1])
    return chosen.groupby(data.person[data.y == 1].to_numpy()).prod().to_numpy()
