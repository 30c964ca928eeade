"""Endogenous against exogenous segmentation, in the steps of Bhat's intercity study.

Usage: python examples/segmentation.py [mode_canada.csv]

The file is the ModeCanada data of R's mlogit (the VIA Rail survey of 1989), as written
by write.csv. Without it, the example simulates a similar corridor with two segments.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import statsmodels_choice as smc

KEYWORDS = {"groups": "case", "alt": "alt", "base": "car"}
SERVICE = "cost + ivt + ovt + freq"  # ivt, ovt: minutes in and out of the vehicle


def survey(path):
    """Keep the study's 3,593 travellers: all three modes on offer, and no bus."""
    data = pd.read_csv(path).query("alt != 'bus'")
    trips = data.groupby("case").choice
    return data[(trips.transform("size") == 3) & (trips.transform("sum") == 1)]


def simulated(n=3000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"case": np.arange(3 * n) // 3, "alt": ["air", "train", "car"] * n}
    )
    data["income"] = rng.uniform(15, 75, n)[data.case]
    data["dist"] = rng.uniform(100, 600, n)[data.case]
    data["urban"] = rng.integers(0, 3, n)[data.case]
    typical = {  # air, train, car: a fixed part, and a part per mile
        "cost": ([70, 15, 0], [0.2, 0.12, 0.19]),
        "ivt": ([25, 10, 0], [0.09, 0.62, 0.66]),
        "ovt": ([100, 80, 0], [0, 0, 0]),
        "freq": ([14, 5, 0], [0, 0, 0]),
    }
    for name, (fixed, rate) in typical.items():
        level = np.tile(fixed, n) + np.tile(rate, n) * data.dist
        data[name] = level * rng.uniform(0.6, 1.4, 3 * n)
    hurried = 0.08 * (data.income - 50) + rng.logistic(size=n)[data.case] > 0
    data["utility"] = np.where(
        hurried,
        data.eval("-0.02 * cost - 0.025 * ivt - 0.03 * ovt + 0.1 * freq"),
        data.eval("-0.09 * cost - 0.008 * ivt - 0.015 * ovt + 0.1 * freq"),
    )
    return data.assign(
        choice=smc.simulate_choices("~ utility", data, [1], groups="case")
    )


data = survey(sys.argv[1]) if sys.argv[1:] else simulated()
formula = f"choice ~ {SERVICE} | urban"
warnings.simplefilter("ignore", UserWarning)  # The summary repeats what matters.

print("1. How many segments?")
model = smc.LatentClassMNL.from_formula(
    formula, data, membership="income + dist", **KEYWORDS
)
found = smc.select_classes(model, range(1, 4), n_starts=20)
res = found.best("bic")
print(found, res.summary(), sep="\n")

print("\n2. Who is in them, and what do they choose?")
print(res.class_profiles().round(1), res.shares(by_class=True).round(2), sep="\n")

print("\n3. Against segments that are fixed in advance (the study's Table 6)")
logit = smc.ConditionalLogit.from_formula(
    f"{formula} + income + dist", data, **KEYWORDS
)
income, distance = pd.cut(data.income, [0, 44, 60, np.inf]), pd.qcut(data.dist, 3)
fits = {
    "covariates in utility": logit.fit(),
    "by income": smc.fit_segments(logit, income),
    "by distance": smc.fit_segments(logit, distance),
    "by both": smc.fit_segments(logit, [income, distance]),
}
print(smc.lr_test(fits["by distance"], fits["by both"]))
table = smc.compare({**fits, "latent classes": res})
print(table.round(3).to_string())
best = table.rho2_adj[list(fits)].idxmax()
print(f"Latent classes (a) against {best} (b):", smc.nonnested_test(res, fits[best]))

print("\n4. Willingness to pay for an hour more, with Fieller's limits")
values = res.wtp(cost="cost", method="fieller")
print((60 * values[values.index.isin(["ivt", "ovt"], level=1)]).round(1))

print("\n5. Elasticities to the train fare: each class's part, and the market's")
parts = res.elasticities("cost", level="contribution")["train"].unstack("class")
print(parts.assign(market=res.elasticities("cost")["train"]).round(2))
