"""How many segments? Studies A and B of Prior's thesis, sections 3.3.5 and 3.3.6.

Usage: python examples/segment_counts.py [samples] [samples with latent classes] [tasks]

200 people make 10 binary choices. In A their tastes form four clusters. In B they are
uniform on a "circle of radius 3", which is run both as a disc and as a ring. The table
counts the samples in which each method finds each number of segments.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import statsmodels_choice as smc

CENTRES = np.array([[3, -2, 1], [-1, 3, -2], [2, 2, 2], [-2, -2, -2]])
IDS = {"groups": "task", "panel": "person"}


def tastes(study, rng):
    if study == "A":
        return CENTRES[rng.integers(4, size=200)] + rng.normal(size=(200, 3))
    angle = rng.uniform(0, 2 * np.pi, 200)
    radius = 3 * np.sqrt(rng.random(200)) if study == "B, disc" else 3
    return (radius * np.array([np.cos(angle), np.sin(angle)])).T


def counts(study, seed, with_classes, tasks):
    rng = np.random.default_rng(seed)
    beta = tastes(study, rng)
    names = ["x1", "x2", "x3"][: beta.shape[1]]
    data = pd.DataFrame(np.ndindex(200, tasks, 2), columns=["person", "task", "alt"])
    data[names] = rng.normal(size=(len(data), len(names)))
    data["utility"] = (data[names] * beta[data.person]).sum(axis=1)
    data["choice"] = smc.simulate_choices("~ utility", data, [1], seed=rng, **IDS)
    formula = "choice ~ " + " + ".join(names)
    priors = {"df": len(names) + 3}  # As in bayesm.
    bayes = smc.HierarchicalBayesLogit.from_formula(formula, data, priors=priors, **IDS)
    posterior = bayes.fit(2000, 500, chains=1, seed=rng)
    found = {"strength": smc.conjoint.segment(posterior, max_segments=6).n_segments}
    if with_classes:
        model = smc.LatentClassMNL.from_formula(formula, data, **IDS)
        table = smc.select_classes(model, range(1, 7), n_starts=6).table
        found |= {name.upper(): table[name].idxmin() for name in ("aic", "bic", "icl")}
    return [(study, method, n) for method, n in found.items()]


def main(samples=1, with_classes=0, tasks=10):
    warnings.simplefilter("ignore")  # Surplus classes are often separated.
    rows = [
        row
        for study in ("A", "B, disc", "B, ring")
        for seed in range(samples)
        for row in counts(study, seed, seed < with_classes, tasks)
    ]
    table = pd.DataFrame(rows, columns=["study", "method", "segments"])
    print(pd.crosstab([table.study, table.method], table.segments))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
