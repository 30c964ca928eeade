"""The regret models against Biogeme and our own logit, from formula to errors."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
from harness import best_times, installed, logit_data, peak_bytes, report

import statsmodels_choice as smc


def build(data, names, model=smc.RRMLogit, **options):
    formula = "choice ~ " + " + ".join(names)
    return model.from_formula(formula, data, groups="set", alt="alt", **options)


def fit(*arguments, **options):
    res = build(*arguments, **options).fit()
    assert res.converged
    assert res.bse.notna().all()
    return res


def regret_data(n_sets, n_alts, k, mu=1.0):
    data, names = logit_data(n_sets, n_alts, k)
    truth = [
        *np.linspace(-1, 1, k + 1)[::-1][np.arange(k + 1) != k // 2] * 3 / n_alts,
        mu,
    ]
    data["choice"] = smc.simulate_choices(build(data, names, regret="mu"), params=truth)
    return data, names


def biogeme_mu(data, names):
    from biogeme import biogeme, database, expressions, models

    wide = data.pivot(index="set", columns="alt", values=names)
    alts = range(data.alt.nunique())
    wide.columns = [f"{name}_{alt}" for name, alt in wide.columns]
    wide["choice"] = data.alt[data.choice == 1].to_numpy()
    mu = expressions.Beta("mu", 1, 0.01, 5, 0)
    beta = {name: expressions.Beta(name, 0, None, None, 0) for name in names}

    def regret(name, own, other):
        d = expressions.Variable(f"{name}_{other}") - expressions.Variable(
            f"{name}_{own}"
        )
        return mu * expressions.log(1 + expressions.exp(beta[name] * d / mu))

    utilities = {
        i: -sum(regret(name, i, j) for name in names for j in alts if j != i)
        for i in alts
    }
    loglike = models.loglogit(utilities, None, expressions.Variable("choice"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("biogeme.toml").touch()
        quiet = {
            "generate_html": False,
            "generate_yaml": False,
            "save_iterations": False,
        }
        model = biogeme.BIOGEME(database.Database("sets", wide), loglike, **quiet)
        model.model_name = "mu"
        return model.estimate().final_log_likelihood


def against_biogeme():
    import biogeme.biogeme  # noqa: F401  Its import is not timed.

    data, names = regret_data(1_500, 5, 3, mu=0.7)
    (ours,), (res,) = best_times(lambda: fit(data, names, regret="mu"))
    (theirs,), (llf,) = best_times(lambda: biogeme_mu(data, names), repeats=1)
    np.testing.assert_allclose(res.llf, llf, rtol=1e-7)
    report(
        "μRRM, 1,500 × 5 × 3, against Biogeme",
        f"{ours:.3f} s and {theirs:.1f} s",
        f"{theirs / ours:.0f}× as fast",
    )


def against_logit():
    data, names = regret_data(250_000, 4, 8)
    (ours, logit), _ = best_times(
        lambda: fit(data, names), lambda: fit(data, names, smc.ConditionalLogit)
    )
    report(
        "Classic, 250,000 × 4 × 8, against our logit",
        f"{ours:.2f} s and {logit:.2f} s",
        f"{ours / logit:.1f}× the time",
    )


def large_sets():
    for n_sets in (1_000, 4_000):
        model = build(*regret_data(n_sets, 100, 4))
        (seconds,), _ = best_times(model.fit, repeats=1)
        peak, all_pairs = peak_bytes(model.fit), 8 * n_sets * 100 * 100 * 4
        report(
            f"Classic, {n_sets:,} × 100 × 4, `fit` alone",
            f"{seconds:.1f} s, adding {peak / 1e6:.1f} MB",
            f"{peak / all_pairs:.1%} of the pairwise differences",
        )


def main():
    against_logit()
    large_sets()
    if installed("biogeme"):
        against_biogeme()


if __name__ == "__main__":
    main()
