"""Calibration studies of hierarchical Bayes and conjoint, for calibration.py.

Each of `STUDIES` is ``(what, situation, nrep, trial)``. ``trial(rng)`` simulates one
sample and returns ``{name of a test or interval: (missed, warned)}``.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import statsmodels_choice as smc

IDS = {"groups": "task", "panel": "person"}


def answers(rng, tastes, n_tasks):
    """Return the formula and data of people with these tastes, in sets of three."""
    n, k = tastes.shape
    levels = rng.uniform(1, 4, (n, n_tasks, 3, k))
    utility = np.einsum("ntjk,nk->ntj", levels, tastes) + rng.gumbel(
        size=(n, n_tasks, 3)
    )
    data = pd.DataFrame(levels.reshape(-1, k), columns=[f"x{i}" for i in range(k)])
    formula = "choice ~ " + " + ".join(data)
    chosen = (utility == utility.max(axis=2, keepdims=True)).ravel()
    task = data.index // 3
    return formula, data.assign(choice=chosen * 1, task=task, person=task // n_tasks)


def model_of(kind, rng, tastes, n_tasks):
    """Build a model of simulated answers."""
    return kind.from_formula(*answers(rng, tastes, n_tasks), **IDS)


def watched(trial):
    """Pair each of a trial's verdicts with whether anything warned."""

    def run(rng):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            verdicts = trial(rng)
        return {name: (bool(missed), bool(caught)) for name, missed in verdicts.items()}

    return run


def bayes(rng):
    """Judge the credible limits under the default prior, from one short chain."""
    sd, corr = np.array([0.25, 0.8]), 0.4
    cov = np.outer(sd, sd) * [[1, corr], [corr, 1]]
    tastes = rng.multivariate_normal([-1, 1], cov, 100)
    model = model_of(smc.HierarchicalBayesLogit, rng, tastes, 10)
    limits = model.fit(2200, burn=300, chains=1, seed=rng).conf_int()
    truth = {
        "limits of a mean": ("x0", -1),
        "limits of a small sd (0.25)": ("sd.x0", sd[0]),
        "limits of a large sd (0.8)": ("sd.x1", sd[1]),
        "limits of a correlation": ("corr.x1:x0", corr),
    }
    return {
        name: not limits[0][key] <= value <= limits[1][key]
        for name, (key, value) in truth.items()
    }


def held_out(rng, n_people, k, n_segments):
    """Compare segments of identical people."""
    tastes = np.tile(np.resize([-1, 0.5], k), (n_people, 1))
    model = model_of(smc.ConditionalLogit, rng, tastes, 10)
    tests = smc.conjoint.validate_segments(model, n_segments, seed=rng).tests
    return {
        "F of all parameters": not tests.pvalue["(all)"] >= 0.05,
        "F of one parameter": not tests.pvalue["x0"] >= 0.05,
    }


def heterogeneity(rng):
    """Test identical people for differences; 19 replicates make an exact 5% test."""
    model = model_of(smc.ConditionalLogitFirth, rng, np.tile([-1, 0.5], (40, 1)), 12)
    test = model.fit_individual().heterogeneity_test(19, seed=rng, n_jobs=1)
    return {
        "bootstrap p-value": not test.pvalue > 0.05,
        "χ² p-value": not test.pvalue_chi2 >= 0.05,
    }


def designs(rng, nrep):
    """Compare two samples of one design; few resamples serve the tests alone."""
    a, b = (
        model_of(smc.ConditionalLogit, rng, rng.normal([1, -0.7], 0.4, (n, 2)), 6)
        for n in (150, 200)
    )
    found = smc.conjoint.compare_designs(a, b, nrep, seed=rng, n_jobs=1)
    if nrep > 2:
        return {
            f"limits of the {name} efficiency ratio": not row.ci_lower
            <= 1
            <= row.ci_upper
            for name, row in found.efficiency.iterrows()
        }
    return {
        f"{kind}, {name}": not pvalue >= 0.05
        for kind, table in (
            ("Wald", found.wald),
            ("Swait–Louviere", found.swait_louviere),
        )
        for name, pvalue in table.pvalue.items()
    }


ONE_DESIGN = "one design; 150 and 200 people whose tastes vary"
STUDIES = [
    (what, situation, nrep, watched(trial))
    for what, situation, nrep, trial in [
        ("HierarchicalBayesLogit", "100 people, 10 tasks; one short chain", 60, bayes),
        (
            "validate_segments",
            "100 identical people, 2 terms, 2 segments",
            200,
            partial(held_out, n_people=100, k=2, n_segments=2),
        ),
        (
            "validate_segments",
            "150 identical people, 6 terms, 4 segments",
            100,
            partial(held_out, n_people=150, k=6, n_segments=4),
        ),
        ("heterogeneity_test", "40 identical people, 12 tasks", 100, heterogeneity),
        ("compare_designs", ONE_DESIGN, 150, partial(designs, nrep=2)),
        (
            "compare_designs",
            f"{ONE_DESIGN}; 100 resamples",
            40,
            partial(designs, nrep=100),
        ),
    ]
]
