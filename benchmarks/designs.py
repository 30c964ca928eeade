"""Designs at the size that is fielded: time, efficiency and balance."""

import itertools
import time

import numpy as np
import pandas as pd
from harness import reference_file, report
from scipy import special

from statsmodels_choice.conjoint import make_design

SIZES = {f"a{i}": n for i, n in enumerate([3, 3, 3, 4, 4, 4, 5, 5])}
PART_WORTHS = np.concatenate([np.linspace(-0.5, 0.5, n)[:-1] for n in SIZES.values()])
DRIVES = {"x1": [20, 40, 60, 80], "x2": [25, 50, 100, 200], "x3": [0, 25, 50, 100]}
TASTES = np.array([-0.036, -0.0034, -0.0049])


def timed(*args, **options):
    start = time.process_time()
    design = make_design(*args, n_jobs=1, **options)
    return time.process_time() - start, design


def d_error(x, beta):
    """Return det(M)^(-1/K) for sets x (sets, alternatives, K)."""
    p = special.softmax(x @ beta, axis=1)[..., None]
    z = ((x - (p * x).sum(axis=1, keepdims=True)) * np.sqrt(p)).reshape(-1, len(beta))
    return np.linalg.det(z.T @ z) ** (-1 / len(beta))


def per_task(design, betas):
    """Return the D-efficiency per task, as a geometric mean over coefficients."""
    columns = [
        np.vstack([np.eye(n - 1), -np.ones(n - 1)])[design[name] - 1]
        for name, n in SIZES.items()
    ]
    x = np.hstack(columns).reshape(-1, 4, len(PART_WORTHS))
    return np.exp(-np.mean([np.log(d_error(x, beta)) for beta in betas])) / len(x)


def versions():
    noise = np.random.default_rng(0).normal(size=(200, len(PART_WORTHS)))
    cases = {
        "no prior": ({}, [0 * PART_WORTHS]),
        "a prior": ({"prior_mean": PART_WORTHS}, [PART_WORTHS]),
        "a prior with variance 0.05": (
            {"prior_mean": PART_WORTHS, "prior_cov": 0.05},
            PART_WORTHS + 0.05**0.5 * noise,
        ),
    }
    for label, (options, betas) in cases.items():
        seconds, design = timed(SIZES, 3600, 4, 300, **options)
        _, ten = timed(SIZES, 120, 4, 10, allow_repeats=True, n_starts=1, **options)
        counts = [pd.crosstab(design.block, design[name]).to_numpy() for name in SIZES]
        spread = max(np.ptp(table, axis=1).max() for table in counts)
        report(
            f"300 versions of 12 tasks, 4 concepts, 8 attributes, {label}",
            f"{seconds:.1f} s; level counts in a version differ by at most {spread}",
            f"{per_task(design, betas) / per_task(ten, betas):.1%} as efficient per "
            "task as ten versions by plain exchange",
        )


def describe(x):
    distinct = len({frozenset(map(tuple, task)) for task in x})
    dominated = sum(
        (x[:, i] <= x[:, j]).all(axis=1).sum()
        for i, j in itertools.permutations((0, 1))
    )
    counts = [
        (x[..., a] == level).sum()
        for a, levels in enumerate(DRIVES.values())
        for level in levels
    ]
    return (
        f"D-error {d_error(x, TASTES):.3g}, {distinct} distinct tasks, {dominated} "
        f"dominated, each level {min(counts)} to {max(counts)} times"
    )


def against_ngene(path):
    table = pd.read_csv(path, sep="\t", nrows=60)
    theirs = table.filter(like="alt").to_numpy().reshape(60, 2, 3)
    options = {"formula": "~ x1 + x2 + x3", "prior_mean": TASTES}
    seconds, design = timed(DRIVES, 60, 2, 5, allow_dominated=False, **options)
    ours = design[list(DRIVES)].to_numpy().reshape(60, 2, 3)
    report(
        "60 tasks in 5 blocks without dominance, against Ngene's design",
        f"{seconds:.1f} s; {describe(ours)}. Ngene: {describe(theirs)}",
        f"{d_error(theirs, TASTES) / d_error(ours, TASTES):.2f}× as efficient",
    )


def maxdiff():
    seconds, design = timed({"item": 20}, 4500, 4, 300)
    shown = pd.crosstab(design.set, design.item).to_numpy()
    pairs = (shown.T @ shown)[np.triu_indices(20, 1)]
    places = pd.crosstab(design.item, design.alt).to_numpy()
    report(
        "MaxDiff, 300 versions of 15 tasks with 4 of 20 items",
        f"{seconds:.1f} s",
        f"pairs meet {pairs.min()} to {pairs.max()} times, and items take each "
        f"position {places.min()} to {places.max()} times",
    )


def main():
    versions()
    maxdiff()
    if path := reference_file("surveys/drives.ngd"):
        against_ngene(path)


if __name__ == "__main__":
    main()
