"""Segment recovery by Firth and by Bayes, as in Kessels, Jones and Goos, section 5.

Usage: python examples/segment_recovery.py [replications]

Two segments of 100 have the paper's means and a variance of 0.05 about them. Each
respondent goes to the true mean that is nearer to their estimates. Without an argument,
a small run shows one case.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import statsmodels_choice as smc

POOLED = [-0.920, 0.186, -1.005, 0.200, -0.460, 0.114, -0.264, 0.096]
FIRST = [-0.683, 0.060, -0.769, 0.067, -0.519, 0.149, -0.280, 0.108]
SECOND = {
    3.11: [-2.677, 0.711, -2.904, 0.890, -0.334, 0.004, -0.194, 0.086],
    1.00: [-1.162, 0.371, -1.389, 0.550, -0.334, 0.004, -0.194, 0.086],
}
ATTRIBUTES = dict.fromkeys(["salary", "bonus", "vacation", "hours"], 3)
IDS = {"groups": "set", "panel": "respondent"}


def run(design, means, n_iter, rng):
    truth = np.repeat([0, 1], 100)
    tastes = means[truth] + rng.normal(0, 0.05**0.5, (200, 8))
    coded = np.array([[1, 0], [0, 1], [-1, -1]])[design[list(ATTRIBUTES)] - 1]
    utility = (coded.reshape(-1, 8) * tastes[design.respondent - 1]).sum(axis=1)
    data = design.assign(utility=utility)
    data["choice"] = smc.simulate_choices("~ utility", data, [1], seed=rng, **IDS)
    formula = "choice" + design.attrs["formula"]
    firth = smc.ConditionalLogitFirth.from_formula(formula, data, **IDS)
    bayes = smc.HierarchicalBayesLogit.from_formula(
        formula, data, correlated=False, priors={"scale": 1}, **IDS
    )
    fits = {
        "Firth": firth.fit_individual(),
        "Bayes": bayes.fit(n_iter, chains=1, seed=rng),
    }
    row = {}
    for name, res in fits.items():
        estimates = res.individual_params.to_numpy()
        found = np.linalg.norm(estimates[:, None] - means, axis=2).argmin(axis=1)
        row["in first", name] = 1 - found.mean()
        row["right", name] = (found == truth).mean()
    return row


def main(replications=None):
    warnings.simplefilter("ignore")  # Few degrees of freedom, and short chains.
    rng, rows = np.random.default_rng(0), {}
    cases = list(itertools.product([(12, 2), (18, 3)], SECOND))
    for (n_sets, n_alts), distance in cases if replications else cases[:1]:
        design = smc.conjoint.make_design(
            ATTRIBUTES,
            n_sets,
            n_alts,
            prior_mean=POOLED,
            prior_cov=0.1,
            n_respondents=200,
            n_starts=2,
        )
        means, n_iter = (
            np.array([FIRST, SECOND[distance]]),
            3000 if replications else 200,
        )
        runs = [run(design, means, n_iter, rng) for _ in range(replications or 1)]
        rows[n_sets * (n_alts - 1) - 8, distance] = pd.DataFrame(runs).mean()
    print(pd.DataFrame(rows).T.rename_axis(["df", "distance"]).round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
