"""Simulations of the tests and limits that trees print, for calibration.py.

A trial returns ``(missed, warned)`` by name. In the rows named "power of ...", the
first is whether the real difference was found.
"""

import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import statsmodels_choice as smc
from statsmodels_choice.exceptions import InferenceWarning
from statsmodels_choice.pathmox import Pathmox, compare_segments

SEGMENTS = ["group", "age", "region"]


def people(rng, n):
    return pd.DataFrame(
        {
            "group": rng.random(n) < 0.25,
            "age": rng.integers(20, 80, n),
            "region": rng.choice(["north", "middle", "south"], n),
        }
    )


def sample(rng, situation, effect=0.0):
    """Return data whose slope is 0.3, plus `effect` in one group, and the keywords."""
    n = {"small children": 100, "repeated rows": 120, "rare events": 1000}
    data, keywords = people(rng, n.get(situation, 400)), {}
    if situation == "repeated rows":
        data["level"] = rng.normal(0, 0.8, len(data))
        data = data.loc[data.index.repeat(4)].reset_index(names="person")
    n = len(data)
    data["x"] = rng.normal(size=n)
    eta, noise = (0.3 + effect * data.group) * data.x, rng.normal(size=n)
    if situation in ("Poisson", "overdispersion"):
        frailty = rng.gamma(2, 0.5, n) if situation == "overdispersion" else 1
        data["y"] = rng.poisson(frailty * np.exp(1 + eta))
        keywords["family"] = families.Poisson()
    elif situation in ("binomial", "rare events"):
        base = -3.5 if situation == "rare events" else 0
        data["y"] = (base + eta + rng.logistic(size=n) > 0) * 1
        keywords["family"] = families.Binomial()
    elif situation == "gamma":
        data["y"] = rng.gamma(2, np.exp(eta) / 2)
        keywords["family"] = families.Gamma(families.links.Log())
    else:
        if situation == "unequal variances":
            noise *= np.exp(0.3 * data.x) * np.where(data.group, 2, 1)
        elif situation == "heavy tails":
            noise = rng.lognormal(size=n) - np.exp(0.5)
        elif situation == "survey weights":
            data["w"], keywords["weights"] = rng.lognormal(0, 0.7, n), "w"
        data["y"] = eta + noise + data.get("level", 0)
    return data, keywords


def options(situation, robust):
    """Return the keywords of the model, and those of the fit."""
    if not robust:
        return {}, {}
    panel = {"panel": "person"} if situation == "repeated rows" else {}
    return panel, {"cov_type": "robust"}


@contextmanager
def listening():
    """Yield a function that tells whether inference has been warned about."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: any(issubclass(w.category, InferenceWarning) for w in caught)


def split(rng, situation, robust, effect=0.0, **fit):
    data, keywords = sample(rng, situation, effect)
    panel, cov = options(situation, robust)
    with listening() as warned:
        model = Pathmox.from_formula("y ~ x", data, SEGMENTS, **keywords, **panel)
        tree = model.fit(max_depth=1, **cov, **fit)
    name = "power of the split" if effect else "split"
    return {name: (len(tree.leaves) > 1, warned())}


def given_segments(rng, situation, robust):
    """Test a split fixed in advance, as a tree's coefficient tests and leaves do."""
    data, keywords = sample(rng, situation)
    panel, cov = options(situation, robust)
    with listening() as warned:
        found = compare_segments(
            "y ~ x", data, "group", n_permutations=19, **keywords, **panel, **cov
        )
    tests, table = found.tests.pvalue, found.coefficients
    lower, upper = found.results[True].conf_int().loc["x"]
    missed = {f"{name} test": p <= 0.05 for name, p in tests.items()}
    missed["coefficient test"] = table.pvalue["x"] <= 0.05
    missed["Welch's test"] = table.welch_pvalue["x"] <= 0.05
    missed["leaf's limits"] = not lower <= 0.3 <= upper
    return {name: (bool(value), warned()) for name, value in missed.items()}


def choices(rng, unlike, effect=0.0, cov_type=None):
    """Tastes vary at random; if `unlike`, one group has a wider design instead.

    With both, the groups' logit coefficients would truly differ, since a wider design
    makes the variation in tastes a larger part of the noise.
    """
    data = people(rng, 150).assign(own=rng.normal(size=150))
    data = data.loc[data.index.repeat(18)].reset_index(names="person")
    wide = np.where(data.group & unlike, 2.5, 1)
    data["task"] = data.index // 3
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    data["x"] *= wide
    utility = (0.5 * data.own * (not unlike) + effect * data.group) * data.x - data.z
    noisy = (utility.to_numpy() + rng.gumbel(size=len(data))).reshape(-1, 3)
    data["y"] = (noisy == noisy.max(axis=1, keepdims=True)).ravel() * 1
    ids = {"model": smc.ConditionalLogit, "groups": "task", "panel": "person"}
    with listening() as warned:
        model = Pathmox.from_formula("y ~ x + z", data, SEGMENTS, **ids)
        found = len(model.fit(max_depth=1, cov_type=cov_type).leaves) > 1
        if effect:
            return {"power of the split": (found, warned())}
        fixed = Pathmox.from_formula("y ~ x + z", data, ["group"], **ids)
        tests = fixed.fit(max_depth=0, cov_type=cov_type).coefficient_tests()
    return {
        "split": (found, warned()),
        "coefficient test": (bool(tests.pvalue["x"] <= 0.05), warned()),
    }


def profiles(rng):
    data = people(rng, 200)
    table = smc.pathmox.segment_profiles(data, data.group, ["age", "region"])
    table = table[table.segment == table.segment.iloc[0]]
    p = table.pvalue[table.variable == "age"], table.pvalue[table.level == "north"]
    return {
        name: (bool(values.iloc[0] <= 0.05), False)
        for name, values in zip(("v-test", "hypergeometric test"), p, strict=True)
    }


SOUND = ["Gaussian", "binomial", "Poisson", "gamma"]
DEPARTURES = ["overdispersion", "unequal variances", "repeated rows", "survey weights"]
HARD = ["small children", "rare events", "heavy tails"]
STUDIES = [("Segment profiles", "no difference", 200, profiles)]
for robust, label in ((False, "default"), (True, "robust")):
    tree = f"GLM tree, {label}"
    for situation in (*SOUND, *DEPARTURES, *HARD):
        given = {"situation": situation, "robust": robust}
        # The default refits its leading splits in every family but the Gaussian.
        refits = situation in (*SOUND[1:], "overdispersion", "rare events")
        nrep = 120 if refits and not robust else 300
        STUDIES.append((tree, situation, nrep, partial(split, **given)))
        if situation in ("Gaussian", *DEPARTURES):
            trial = partial(given_segments, **given)
            STUDIES.append((f"Two given segments, {label}", situation, 200, trial))
    for situation in ("Gaussian", "unequal variances"):
        given = {"situation": situation, "robust": robust}
        shuffled = partial(split, **given, adjust="permutation", n_permutations=19)
        STUDIES.append((f"{tree}, by permutation", situation, 120, shuffled))
        trial = partial(split, **given, effect=0.5 if situation == "Gaussian" else 1)
        STUDIES.append((tree, f"{situation}, slopes differ", 200, trial))
STUDIES += [
    ("Choice tree", "tastes vary", 150, partial(choices, unlike=False)),
    ("Choice tree", "unlike designs", 400, partial(choices, unlike=True)),
    ("Choice tree", "tastes differ", 100, partial(choices, unlike=False, effect=0.6)),
]
