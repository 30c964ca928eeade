"""A Box–Cox logit by ``nonlinear=``, against the plain logit of the same columns."""

import numpy as np
from harness import best_times, logit_data, report
from scipy import special

import statsmodels_choice as smc


def travel_data(n_sets, n_alts):
    """Simulate choices whose utility has a Box–Cox term of time, of power 0.5."""
    data, _ = logit_data(n_sets, n_alts, 2)
    data["time"] = 60 * np.exp(data.x0 / 2)
    data["cost"] = np.exp(data.x1 / 2)
    utility = 0.2 * data.alt - data.cost - 0.25 * special.boxcox(data.time, 0.5)
    utility += np.random.default_rng(1).gumbel(size=len(data))
    data["choice"] = (utility == utility.groupby(data.set).transform("max")) * 1
    return data


def fits(data):
    """Return functions that build and fit the Box–Cox logit, and the plain one."""

    def fit(formula, **term):
        model = smc.ConditionalLogit.from_formula(
            formula, data, groups="set", alt="alt", **term
        )
        results = model.fit(n_jobs=1, progress=False)
        assert results.converged
        return results

    term = {"nonlinear": "b * boxcox(time, power)", "parameters": {"b": 0, "power": 1}}
    return (
        lambda: fit("choice ~ cost | 1", **term),
        lambda: fit("choice ~ cost + time | 1"),
    )


def main():
    for n_sets, n_alts in [(7_000, 3), (250_000, 4)]:
        data = travel_data(n_sets, n_alts)
        (curved, plain), _ = best_times(*fits(data))
        report(
            f"Box–Cox logit against the plain one, {len(data):,} rows",
            f"{curved:.3f} s and {plain:.3f} s",
            f"{curved / plain:.1f}× the time",
        )


if __name__ == "__main__":
    main()
