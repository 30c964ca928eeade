"""Nests against larch, matched sets against two peers, rankings against our logit."""

import warnings

import numpy as np
import pandas as pd
from harness import best_times, installed, logit_data, peak_bytes, r_has, report, run_r

import statsmodels_choice as smc

NESTS = {"low": [0, 1, 2], "high": [3, 4, 5]}
TREE = {"low": [0, 1, {"inner": [2, 3]}], "high": [4, 5]}
CLOGIT = """
suppressMessages(library(survival)); d <- read.csv(file("stdin"))
f <- reformulate(c(grep("^x", names(d), value = TRUE), "strata(set)"), "y")
times <- replicate(3, system.time(m <<- clogit(f, d))[[3]])
cat(format(c(min(times), m$loglik[2], sqrt(diag(vcov(m)))), digits = 15))
"""


def fit(data, names, kind=smc.ConditionalLogit, **keywords):
    formula = "y ~ " + " + ".join(names)
    return kind.from_formula(formula, data, **{"groups": "set"} | keywords).fit()


def answered(n_sets, size, k, total=None, **keywords):
    data, names = logit_data(n_sets, size, k)
    formula, beta = "~ " + " + ".join(names), np.linspace(-1, 1, k)
    answers = smc.simulate_choices(
        formula, data, beta, groups="set", total=total, **keywords
    )
    return data.assign(y=answers), names


def compared(case, ours, theirs):
    report(case, f"{ours:.3f} s and {theirs:.2f} s", f"{theirs / ours:.1f}× as fast")


def add_nests(graph, nests):
    """Add nests to larch's graph, the inner ones first, and return their codes."""
    codes = []
    for name, members in nests.items():
        children = []
        for member in members:
            is_nests = isinstance(member, dict)
            children += add_nests(graph, member) if is_nests else [member + 1]
        codes.append(graph.new_node(parameter=f"z{name}", children=children))
    return codes


def nested(title, nests, lambdas):
    import larch as lx

    data, names = answered(50_000, 6, 8)
    options = {"alt": "alt", "nests": nests}
    model = fit(data, names, smc.NestedLogit, **options).model
    data["y"] = smc.simulate_choices(model, params=[*np.linspace(-1, 1, 8), *lambdas])

    def peer():
        table = data.assign(alt=data.alt + 1).set_index(["set", "alt"])
        other = lx.Model(lx.Dataset.construct.from_idca(table), compute_engine="numba")
        other.utility_ca = sum((lx.PX(n) for n in names[1:]), lx.PX(names[0]))
        other.choice_ca_var, other.availability_any = "y", True
        add_nests(other.graph, nests)
        end = other.maximize_loglike(quiet=True)
        other.calculate_parameter_covariance()
        return end.loglike, np.asarray(other.pstderr)

    times, (res, (llf, bse)) = best_times(
        lambda: fit(data, names, smc.NestedLogit, **options), peer, repeats=3
    )
    assert -1e-6 < res.llf - llf < 0.02  # larch stops a little short of the maximum.
    np.testing.assert_allclose(res.bse[:8], bse[:8], rtol=1e-2)
    compared(f"{title}, 50,000 × 6 × 8, against larch", *times)


def matched():
    from statsmodels.discrete.conditional_models import ConditionalLogit

    data, names = answered(1_000, 8, 4, 3, response="cases")

    def peer():
        res = ConditionalLogit(data.y, data[names], groups=data.set).fit(disp=0)
        return res.llf, res.bse

    times, (res, (llf, _)) = best_times(
        lambda: fit(data, names, response="cases"), peer, repeats=2
    )
    np.testing.assert_allclose(res.llf, llf, rtol=1e-7)
    compared("Matched sets, 1,000 × 8 × 4 with 3 cases, against statsmodels", *times)
    for n, size, cases in ((20_000, 8, 3), (100, 100, 30)) if r_has("survival") else ():
        data, names = answered(n, size, 4, cases, response="cases")
        theirs, llf, *bse = run_r(CLOGIT, data)
        (ours,), (res,) = best_times(
            lambda d=data, n=names: fit(d, n, response="cases")
        )
        np.testing.assert_allclose([res.llf, *res.bse], [llf, *bse], rtol=1e-5)
        compared(
            f"Matched sets, {n:,} × {size} × 4 with {cases} cases, against clogit",
            ours,
            theirs,
        )
    data, names = answered(1, 1_000, 4, 300, response="cases")
    (ours,), _ = best_times(lambda: fit(data, names, response="cases"))
    report("One stratum of 1,000 rows with 300 cases", f"{ours:.2f} s", "")


def ranked():
    data, names = answered(50_000, 6, 8, response="rank")
    exploded = pd.concat(
        data[data.y >= s].assign(set=data.set * 6 + s, y=data.y == s)
        for s in range(1, 6)
    ).sort_values("set", ignore_index=True)
    times, fits = best_times(
        lambda: fit(data, names, response="rank"), lambda: fit(exploded, names)
    )
    np.testing.assert_allclose(*(res.bse for res in fits), rtol=1e-7)
    compared("Rankings, 50,000 × 6 × 8, against our logit on the exploded rows", *times)
    peaks = []
    for size in (50, 500):
        data, names = answered(20_000 // size, size, 8, response="rank")
        peaks.append(
            peak_bytes(lambda d=data, n=names: fit(d, n, response="rank")) / 1e6
        )
    report(
        "20,000 rows in rankings of 50 and of 500",
        f"{peaks[0]:.0f} MB and {peaks[1]:.0f} MB",
        f"{peaks[1] / peaks[0]:.1f}× the memory",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if installed("larch"):
        nested("Nested logit", NESTS, [0.5, 0.7])
        nested("Three-level nested logit", TREE, [0.7, 0.4, 0.6])
    matched()
    ranked()
