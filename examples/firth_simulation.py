"""Separation, bias and error of ML and Firth, as in Kessels, Jones and Goos, section 4.

Usage: python examples/firth_simulation.py [replications]

The paper's designs are not public, so eight of the same sizes and kinds are made here.
Without an argument, a small run uses the two smallest.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import statsmodels_choice as smc

TRUTH = np.array([-0.920, 0.186, -1.005, 0.200, -0.460, 0.114, -0.264, 0.096])
ATTRIBUTES = dict.fromkeys(["salary", "bonus", "vacation", "hours"], 3)
PRIORS = {"Bayesian": {"prior_mean": TRUTH, "prior_cov": 0.1}, "neutral": {}}
# Adds the level that effects coding implies.
LEVELS = np.kron(np.eye(4), [[1, 0, -1], [0, 1, -1]])


def errors(estimates):
    """Return the bias away from zero, and the mean squared error."""
    gaps = (np.asarray(estimates) - TRUTH) @ LEVELS
    return (gaps * np.sign(TRUTH @ LEVELS)).mean(), (gaps**2).mean()


def study(design, n_people, replications):
    """Each replication is one panel member, who answers the design n_people times."""
    data = design.merge(pd.Series(range(n_people), name="copy"), "cross")
    data = data.merge(pd.Series(range(replications), name="run"), "cross")
    formula, ids = design.attrs["formula"], {"groups": ["copy", "set"], "panel": "run"}
    data["choice"] = smc.simulate_choices(formula, data, TRUTH, **ids)
    model = smc.ConditionalLogitFirth.from_formula("choice" + formula, data, **ids)
    firth = model.fit_individual()
    row = {"separated": firth.separated.mean()}
    row["Firth bias"], row["Firth MSE"] = errors(firth.individual_params)
    if n_people > 1:
        ml = [
            smc.ConditionalLogit.from_formula("choice" + formula, part, **ids)
            .fit()
            .params
            for run, part in data.groupby("run")
            if not firth.separated[run]
        ]
        row["ML bias"], row["ML MSE"] = errors(ml)
        row["Firth MSE, same"] = errors(firth.individual_params[~firth.separated])[1]
    return row


def main(replications=None):
    warnings.simplefilter("ignore", smc.InferenceWarning)  # Few degrees of freedom.
    sizes, rows = [(12, 2), (18, 2), (12, 3), (18, 3)][: 4 if replications else 1], {}
    for (n_sets, n_alts), kind in itertools.product(sizes, PRIORS):
        design = smc.conjoint.make_design(
            ATTRIBUTES,
            n_sets,
            n_alts,
            n_starts=10 if replications else 1,
            **PRIORS[kind],
        )
        for n_people in (1, 6):
            key = n_people, n_sets * (n_alts - 1) - len(TRUTH), kind
            rows[key] = study(design, n_people, replications or 10)
    table = pd.DataFrame(rows).T.rename_axis(["people", "df", "design"]).sort_index()
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
