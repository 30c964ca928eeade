"""Every response × rule × population: each works throughout, or is refused by name."""

import io
import itertools
from functools import lru_cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from ..helpers import jacobian

RESPONSES = ["choice", "rank", "best-worst", "maxdiff", "count", "cases"]
RULES = ["utility", "regret", "nests", "scale", "deep", "expression"]
POPULATIONS = [
    "one",
    "firth",
    "classes",
    "mixed",
    "bayes",
    "components",
    "mixed classes",
]
# The default run fits the later rules and populations only in these combinations.
LATER = {"deep", "expression", "components", "mixed classes"}
SAMPLED = [
    ("rank", "deep", "one"),
    ("count", "expression", "one"),
    ("maxdiff", "expression", "one"),
    ("choice", "utility", "components"),
]
# The default run has each pair of these in some other combination.
COSTLY = set(
    itertools.product(["rank", "count"], ["regret", "nests"], ["mixed", "bayes"])
)
LOW = [0, 1, 2]
INNER_LAMBDA = 0.35
CURVE = 0.8
GROWTH = 0.6
COMPONENT_SD = 1.2
BETA, SECOND, SD, LAMBDA, SCALE = (
    np.array([1.2, -0.8]),
    np.array([-1, 0.6]),
    0.7,
    0.6,
    0.5,
)
N_PEOPLE, N_TASKS = 70, 6


def refusal(response, rule, population):
    if response == "cases" and rule == "expression":
        return "response='cases'"
    if population == "firth" and rule != "utility":
        return "Firth's penalty is for the plain logit"
    if response == "cases" and (
        rule != "utility" or population not in ("one", "firth")
    ):
        return "response='cases'"
    if response in ("best-worst", "maxdiff") and rule in ("regret", "nests", "deep"):
        return f"response='{response}' needs utility that is linear"
    return None


def nested(v, members, scale):
    """Return utilities whose logit is the nested logit with one nest."""
    if not members.any():
        return v
    inner = np.log(np.exp(v[members] / scale).sum())
    return np.where(members, v / scale + (scale - 1) * inner, v)


def log_chances(rule, beta, x, alt, shared, source):
    """The textbook formulas, for the rows that are left of one set."""
    v = x @ beta
    if rule == "regret":
        v = -np.logaddexp(0, (x[None] - x[:, None]) * beta).sum(axis=(1, 2))
    if rule == "expression":
        v = v + CURVE * np.exp(GROWTH * source) * x[:, 0] * x[:, 1]
    v = v + shared * np.isin(alt, LOW)
    if rule == "deep":  # Within its parent, utility is divided by the parent's λ.
        v = LAMBDA * nested(v / LAMBDA, alt < 2, INNER_LAMBDA / LAMBDA)
    if rule in ("nests", "deep"):
        v = nested(v, np.isin(alt, LOW), LAMBDA)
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


@lru_cache(maxsize=len(RESPONSES))
def survey(response, rule, population):
    """Sets of three or four of five alternatives, drawn without the package."""
    rng, rows = np.random.default_rng(1), []
    normal = rng.normal(size=(N_PEOPLE, 2))
    # The sample's tastes have exactly the population's mean and covariance.
    normal = np.linalg.qr(normal - normal.mean(axis=0))[0] * np.sqrt(N_PEOPLE)
    for person in range(N_PEOPLE):
        beta = SECOND if "classes" in population and person % 3 == 0 else BETA
        if population in ("mixed", "bayes"):
            beta = BETA + SD * normal[person] * [1, population == "bayes"]
        if population == "mixed classes":
            beta = beta + SD * normal[person] * [0, 1]
        eta = COMPONENT_SD * normal[person, 0] * (population == "components")
        for task in range(N_TASKS):
            alt = rng.permutation(5)[: rng.integers(3, 5)]
            x, source = rng.normal(size=(len(alt), 2)), task % 2
            scale = np.exp(SCALE * source * (rule == "scale"))
            own, shared = beta * scale, eta * scale

            def chances(left, x=x, own=own, alt=alt, shared=shared, source=source):
                return log_chances(rule, own, x[left], alt[left], shared, source)

            y = answer(response, chances, len(alt), rng)
            rows += [(person, task, source, *r) for r in zip(alt, *x.T, y, strict=True)]
    columns = ["person", "task", "source", "alt", "x", "z", "y"]
    return pd.DataFrame(rows, columns=columns).sample(frac=1, random_state=0)


def model_of(data, response, rule, population):
    keywords = {"groups": "task", "panel": "person", "alt": "alt", "response": response}
    if rule == "scale":
        keywords["scale"] = "source"
    elif rule == "expression":
        pytest.importorskip("sympy")
        keywords["nonlinear"] = "curve * exp(growth * source) * x * z"
        keywords["parameters"] = {"curve": 0, "growth": 0}
        if population == "bayes":  # By default its coefficient would vary too.
            keywords["random"] = []
    elif rule != "utility":
        nests = {"nests": {"low": LOW}, "deep": {"low": [2, {"lowest": [0, 1]}]}}
        key = "rules" if "classes" in population else "rule"
        keywords[key] = smc.Nests(nests[rule]) if rule in nests else rule
    keywords |= {
        "mixed": {"random": ["x"]},
        "components": {"components": {"shared": LOW}},
        "mixed classes": {"random": ["z"]},
    }.get(population, {})
    kind = {
        "one": smc.ConditionalLogit,
        "firth": smc.ConditionalLogitFirth,
        "classes": smc.LatentClassMNL,
        "mixed": smc.MixedLogit,
        "components": smc.MixedLogit,
        "mixed classes": smc.LatentClassMNL,
        "bayes": smc.HierarchicalBayesLogit,
    }[population]
    return kind.from_formula("y ~ x + z", data, **keywords)


def truth(names):
    known = {"x": BETA[0], "z": BETA[1], "class2:x": SECOND[0], "class2:z": SECOND[1]}
    known |= {"sd.x": SD, "sd.z": SD, "corr.z:x": 0, "scale[source]": SCALE}
    known |= {"lambda[low]": LAMBDA, "lambda[lowest]": INNER_LAMBDA}
    known |= {"curve": CURVE, "growth": GROWTH, "sd.shared": COMPONENT_SD}
    known["membership1:Intercept"] = special.logit(46 / 70)
    return [known[n if n in known else n.partition(":")[2]] for n in names]


def combinations():
    for names in itertools.product(RESPONSES, RULES, POPULATIONS):
        marks = [pytest.mark.long] * (names[2] not in ("one", "firth"))
        if LATER & set(names) and names not in SAMPLED and not refusal(*names):
            marks.append(pytest.mark.slow)
        if names in COSTLY:
            marks.append(pytest.mark.slow)
        yield pytest.param(*names, marks=marks)


@pytest.mark.filterwarnings(
    "ignore:The chains have not converged", "ignore:Only one start"
)
@pytest.mark.parametrize(("response", "rule", "population"), list(combinations()))
def test_combination(response, rule, population):
    if message := refusal(response, rule, population):
        with pytest.raises(ValueError, match=message):
            model_of(survey(response, "utility", "one"), response, rule, population)
        return
    data = survey(response, rule, population)
    options = {
        "classes": {"n_starts": 3, "explore": False},
        "mixed": {"n_draws": 64},
        "components": {"n_draws": 64},
        "mixed classes": {"n_starts": 3, "explore": False, "n_draws": 32},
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
