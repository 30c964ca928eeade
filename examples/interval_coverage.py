"""How often 95% Wald, Padé and exact profile intervals cover, in small samples.

Usage: python examples/interval_coverage.py [replications]

The first two cases are those of sections 4.9.2 and 4.9.3 of Prior's thesis.
"""

import itertools
import sys

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import statsmodels_choice as smc

Z = stats.norm.isf(0.025)


def covers(res, name, truth, adjusted=False):
    """Tell, for each kind of interval, whether it holds the truth."""
    profile = smc.profile(res, name, adjusted=adjusted)
    wald = profile.estimate + np.array([-Z, Z]) / np.sqrt(-profile.derivatives[0])
    limits = wald, profile.conf_int(method="pade"), profile.conf_int(method="profile")
    return [low <= truth <= high for low, high in limits]


def gamma_index(rng, n=7, index=3.0):
    x = rng.gamma(index, 10, n)
    mean, mean_log = x.mean(), np.log(x).mean()

    def loglike(params):
        a, b = params
        return n * ((a - 1) * mean_log - mean / b - a * np.log(b) - special.gammaln(a))

    a = optimize.brentq(
        lambda a: np.log(a / mean) + mean_log - special.psi(a), 1e-2, 1e6
    )
    positive = {"index": (0, None), "scale": (0, None)}
    res = smc.Likelihood(loglike, {"index": a, "scale": mean / a}, bounds=positive)
    return covers(res, "index", index) + covers(res, "index", index, adjusted=True)


def log_odds_ratio(trials=(10, 11), risks=(0.3, 0.6)):
    """Sum over every sample, so that there is no simulation error."""
    total, truth = np.zeros(3), np.diff(special.logit(risks))[0]
    for counts in itertools.product(*(range(m + 1) for m in trials)):
        hits = np.array(counts)

        def loglike(params, hits=hits):
            logits = np.cumsum(params)
            return hits @ logits - np.dot(trials, np.logaddexp(0, logits))

        logits = special.logit(hits / trials).clip(-30, 30)
        res = smc.Likelihood(loglike, np.diff(logits, prepend=0))
        if abs(logits).max() < 30:
            covered = covers(res, 1, truth)
        else:
            # The estimate is infinite; so is Wald's error, and Padé gives way to exact.
            low, high = smc.profile(res, 1).conf_int()
            covered = [True, *[low <= truth <= high] * 2]
        total += stats.binom.pmf(hits, trials, risks).prod() * np.array(covered)
    return total


def firth_logit(rng, n_sets=15, truth=(1.5, -1.0)):
    data = pd.DataFrame(rng.normal(size=(3 * n_sets, 2)), columns=["a", "b"])
    data["set"] = data.index // 3
    data["y"] = smc.simulate_choices("~ a + b", data, truth, groups="set", seed=rng)
    model = smc.ConditionalLogitFirth.from_formula("y ~ a + b", data, groups="set")
    return covers(model.fit(), "a", truth[0])


def main(replications=10):
    rng = np.random.default_rng(0)
    gamma = np.mean([gamma_index(rng) for _ in range(replications)], axis=0)
    rows = {
        "Gamma index, n = 7": gamma[:3],
        "The same, adjusted profile": gamma[3:],
        "Log odds ratio, 10 and 11 trials": log_odds_ratio(),
        "Firth logit, 15 sets": np.mean(
            [firth_logit(rng) for _ in range(replications)], 0
        ),
    }
    table = pd.DataFrame(rows, ["Wald", "Pade", "exact"]).T
    print(f"Coverage in percent, {replications} replications")
    print((100 * table).round(1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
