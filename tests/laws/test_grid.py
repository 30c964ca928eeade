"""Every response × rule × population: each works throughout, or is refused by name."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from ..helpers import jacobian

RESPONSES = ["choice", "rank", "best-worst", "maxdiff", "count", "cases"]
RULES = ["utility", "regret", "nests", "scale"]
POPULATIONS = ["one", "firth", "classes", "mixed", "bayes"]
BETA, SECOND, SD, LAMBDA, SCALE = (
    np.array([1.2, -0.8]),
    np.array([-1, 0.6]),
    0.7,
    0.6,
    0.5,
)
N_PEOPLE, N_TASKS = 70, 6


def refusal(response, rule, population):
    if population == "firth" and rule != "utility":
        return "Firth's penalty is for the plain logit"
    if response == "cases" and (
        rule != "utility" or population not in ("one", "firth")
    ):
        return "response='cases'"
    if response in ("best-worst", "maxdiff") and rule in ("regret", "nests"):
        return f"response='{response}' needs utility that is linear"
    return None


def log_chances(rule, beta, x, nested):
    """The textbook formulas, for the rows that are left of one set."""
    v = x @ beta
    if rule == "regret":
        v = -np.logaddexp(0, (x[None] - x[:, None]) * beta).sum(axis=(1, 2))
    if rule == "nests" and nested.any():
        inner = np.log(np.exp(v[nested] / LAMBDA).sum())
        v = np.where(nested, v / LAMBDA + (LAMBDA - 1) * inner, v)
    return v - np.log(np.exp(v).sum())


def answer(response, chances, n, rng):
    """Draw one set's response column, given the log-probabilities of any subset."""
    out, left = np.zeros(n), list(range(n))

    def pick(logs):
        return np.argmax(logs + rng.gumbel(size=len(logs)))

    if response == "count":
        return rng.multinomial(3, np.exp(chances(left)))
    if response == "rank":
        for place in range(1, rng.integers(2, n + 1) + 1):
            out[left.pop(pick(chances(left)))] = place
        return out
    v = chances(left)
    if response == "cases":
        options = list(itertools.combinations(left, 2))
        out[list(options[pick(v[options].sum(axis=1))])] = 1
    elif response == "maxdiff":
        options = np.array(list(itertools.permutations(left, 2)))
        out[options[pick(v[options] @ [1, -1])]] = 1, -1
    else:
        out[left.pop(pick(v))] = 1
        if response == "best-worst":
            out[left[pick(-v[left])]] = -1
    return out


def survey(response, rule, population):
    """Sets of three or four of five alternatives, drawn without the package."""
    rng, rows = np.random.default_rng(1), []
    normal = rng.normal(size=(N_PEOPLE, 2))
    # The sample's tastes have exactly the population's mean and covariance.
    normal = np.linalg.qr(normal - normal.mean(axis=0))[0] * np.sqrt(N_PEOPLE)
    for person in range(N_PEOPLE):
        beta = SECOND if population == "classes" and person % 3 == 0 else BETA
        if population in ("mixed", "bayes"):
            beta = BETA + SD * normal[person] * [1, population == "bayes"]
        for task in range(N_TASKS):
            alt = rng.permutation(5)[: rng.integers(3, 5)]
            x, source = rng.normal(size=(len(alt), 2)), task % 2
            own = beta * np.exp(SCALE * source * (rule == "scale"))

            def chances(left, x=x, own=own, alt=alt):
                return log_chances(rule, own, x[left], alt[left] < 3)

            y = answer(response, chances, len(alt), rng)
            rows += [(person, task, source, *r) for r in zip(alt, *x.T, y, strict=True)]
    columns = ["person", "task", "source", "alt", "x", "z", "y"]
    return pd.DataFrame(rows, columns=columns).sample(frac=1, random_state=0)


def model_of(data, response, rule, population):
    keywords = {"groups": "task", "panel": "person", "alt": "alt", "response": response}
    if rule == "scale":
        keywords["scale"] = "source"
    elif rule != "utility":
        key = "rules" if population == "classes" else "rule"
        keywords[key] = smc.Nests({"low": [0, 1, 2]}) if rule == "nests" else rule
    if population == "mixed":
        keywords["random"] = ["x"]
    kind = {
        "one": smc.ConditionalLogit,
        "firth": smc.ConditionalLogitFirth,
        "classes": smc.LatentClassMNL,
        "mixed": smc.MixedLogit,
        "bayes": smc.HierarchicalBayesLogit,
    }[population]
    return kind.from_formula("y ~ x + z", data, **keywords)


def truth(names):
    known = {"x": BETA[0], "z": BETA[1], "class2:x": SECOND[0], "class2:z": SECOND[1]}
    known |= {"sd.x": SD, "sd.z": SD, "corr.z:x": 0, "scale[source]": SCALE}
    known |= {"lambda[low]": LAMBDA, "class2:lambda[low]": LAMBDA}
    known["membership1:Intercept"] = special.logit(46 / 70)
    return [known[name.removeprefix("class1:")] for name in names]


@pytest.mark.filterwarnings(
    "ignore:The chains have not converged", "ignore:Only one start"
)
@pytest.mark.parametrize(
    "population",
    [
        p if p in ("one", "firth") else pytest.param(p, marks=pytest.mark.long)
        for p in POPULATIONS
    ],
)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("response", RESPONSES)
def test_combination(response, rule, population):
    if message := refusal(response, rule, population):
        with pytest.raises(ValueError, match=message):
            model_of(survey(response, "utility", "one"), response, rule, population)
        return
    data = survey(response, rule, population)
    options = {
        "classes": {"n_starts": 3, "explore": False},
        "mixed": {"n_draws": 64},
        "bayes": {"n_iter": 240, "chains": 1},
    }
    res = model_of(data, response, rule, population).fit(**options.get(population, {}))
    assert res.nobs == N_PEOPLE * N_TASKS
    assert (np.abs(res.params - truth(res.params.index)) < 3.5 * res.bse).all()
    assert (res.bse < 0.6).all()

    if population != "bayes":
        assert res.converged
        model, point = res.model, res.params.to_numpy() * 0.9
        assert_allclose(model.score(point), jacobian(model.loglike, point), atol=1e-6)
        assert_allclose(model.hessian(point), jacobian(model.score, point), atol=1e-6)
        assert_allclose(
            model.score_obs(point).sum(axis=0), model.score(point), atol=1e-8
        )

    predicted = res.predict(data.drop(columns="y"))
    assert_allclose(predicted.groupby([data.person, data.task]).sum(), 1)
    if response == "cases":  # The response tells how many cases each set has.
        predicted = res.predict(data)
        assert_allclose(predicted.groupby([data.person, data.task]).sum(), 2)
    assert_allclose(res.predict(), predicted, atol=1e-12)
    again = data.assign(y=smc.simulate_choices(res, seed=1))
    assert model_of(again, response, rule, population).nobs == res.nobs

    res.save(file := io.BytesIO())
    loaded = smc.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(), predicted, atol=1e-12)
