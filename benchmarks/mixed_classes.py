"""Two classes with random tastes, against the mixed logit of the same tastes."""

import warnings

import numpy as np
import pandas as pd
from harness import best_times, reference_file, report

import statsmodels_choice as smc

SUPPLY = ["pf", "cl", "loc", "wk", "tod", "seas"]


def compare(case, formula, data, options, own, best_known):
    """Time both default fits, and check that the search reaches the best optimum."""
    options = {"groups": "set", "alt": "alt", **options}
    (one, two), (mixed, classes) = best_times(
        lambda: smc.MixedLogit.from_formula(formula, data, **options).fit(),
        lambda: smc.LatentClassMNL.from_formula(formula, data, **options, **own).fit(),
        repeats=3,
    )
    assert classes.converged
    assert best_known is None or classes.llf > best_known - 0.5
    report(
        f"{case}: two classes, with their search, against one",
        f"{two:.1f} s at {classes.n_draws:,} draws, and {one:.2f} s at "
        f"{mixed.n_draws:,}",
        f"{two / one:.1f}× the time",
    )


def routes(path):
    data = smc.wide_to_long(
        pd.read_csv(path), ["tt", "tc", "hw", "ch"], [1, 2], "choice"
    )
    compare(
        "Swiss routes, a lognormal taste",
        "choice ~ asc1 + tt + tc + hw + ch",
        data.assign(asc1=1.0 * (data.alt == 1)),
        {"panel": "ID", "random": {"tt": "-ln"}},
        {"shared": ["asc1"], "membership": "commute + car_availability"},
        -1481.43,
    )


def electricity(path):
    data = smc.wide_to_long(pd.read_csv(path), SUPPLY, [1, 2, 3, 4], "choice")
    formula = "choice ~ " + " + ".join(SUPPLY)
    for name, random, best_known in (
        ("two", ["cl", "loc"], -4207.7),
        ("six", SUPPLY, -3681.8),
    ):
        options = {"panel": "id", "random": random}
        compare(f"Electricity, {name} normals", formula, data, options, {}, best_known)


def simulated(n_people=2000, n_tasks=10, n_alts=3):
    rng = np.random.default_rng(0)
    terms = [f"x{k}" for k in range(6)]
    means = np.array([np.linspace(-1, 1, 6), np.linspace(1.5, -0.5, 6)])
    tastes = means[(rng.random(n_people) < 0.4) * 1]
    tastes[:, :3] += 0.6 * rng.normal(size=(n_people, 3))
    index = np.ndindex(n_people, n_tasks, n_alts)
    data = pd.DataFrame(index, columns=["id", "set", "alt"])
    data[terms] = rng.normal(size=(len(data), 6))
    utility = (data[terms].to_numpy() * tastes[data.id]).sum(axis=1)
    utility = (utility + rng.gumbel(size=len(data))).reshape(-1, n_alts)
    data["choice"] = (utility == utility.max(axis=1, keepdims=True)).ravel() * 1
    compare(
        f"{n_people:,} respondents × {n_tasks} tasks, three normals",
        "choice ~ " + " + ".join(terms),
        data,
        {"panel": "id", "random": terms[:3]},
        {},
        None,
    )


def main():
    # One class is the wrong model for all these data, and rightly says so.
    warnings.simplefilter("ignore", smc.LevelWarning)
    if path := reference_file("swiss_route.csv.gz"):
        routes(path)
    if path := reference_file("electricity_wide.csv"):
        electricity(path)
    simulated()


if __name__ == "__main__":
    main()
