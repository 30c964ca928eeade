"""The simulation of section 6 of Hernández Potiomkin's thesis, configurations C1 to C8.

Usage: python examples/tree_simulation.py [replications]

Two equal segments follow (3, 0.7, 0.7) and the coefficients below. The table gives how
often, at 5%, the global test and each coefficient test reject.
"""

import itertools
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm

from statsmodels_choice.pathmox import Pathmox

SECOND = {
    "C1": (3, 0.7, 0.7),
    "C2": (7, 0.7, 0.7),
    "C3": (3, 0.9, 0.7),
    "C4": (3, 1.2, 0.7),
    "C5": (3, 1.8, 0.7),
    "C6": (3, 0.9, 0.9),
    "C7": (3, 1.2, 1.2),
    "C8": (3, 1.8, 1.8),
}
TESTS = [
    "global",
    "Intercept",
    "x1",
    "x2",
    "reverse Intercept",
    "reverse x1",
    "reverse x2",
]


def rejections(rng, n, sigma, second):
    """Simulate one sample; without `sigma`, of the logistic model."""
    x = rng.normal(size=(n, 2)) if sigma is None else rng.beta(6, 3, (n, 2))
    data = pd.DataFrame(x, columns=["x1", "x2"]).assign(segment=np.arange(n) >= n / 2)
    beta = np.where(data[["segment"]], second, SECOND["C1"])
    eta = beta[:, 0] + (beta[:, 1:] * x).sum(axis=1)
    if sigma is None:
        data["y"], family = eta + rng.logistic(size=n) > 0, sm.families.Binomial()
    else:
        data["y"], family = eta + rng.normal(0, sigma, n), None
    model = Pathmox.from_formula("y ~ x1 + x2", data, ["segment"], family)
    tree = model.fit(max_depth=0, min_size=10, adjust=None)
    if tree.candidates().empty:  # The pooled model already fits perfectly.
        return np.zeros(len(TESTS), dtype=bool)
    by_term = (tree.coefficient_tests(method=m).pvalue for m in ("tied", "reverse"))
    return np.concatenate([tree.candidates().pvalue, *by_term]) < 0.05


def main(replications=1):
    rng, rows = np.random.default_rng(0), {}
    for sigma, n, name in itertools.product(
        (0.1, 0.5, 1, None), (100, 400, 1000), SECOND
    ):
        draws = [rejections(rng, n, sigma, SECOND[name]) for _ in range(replications)]
        rows["logistic" if sigma is None else f"sd {sigma}", n, name] = np.mean(
            draws, axis=0
        )
    print(f"Percent rejected in {replications} replications")
    print((100 * pd.DataFrame(rows, TESTS).T).round().astype(int).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
