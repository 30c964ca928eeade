"""The logit and Firth models against their peers, from formula to standard errors."""

import numpy as np
from harness import best_times, installed, logit_data, peak_bytes, report
from statsmodels.discrete import conditional_models

import statsmodels_choice as smc


def fit(data, names, model=smc.ConditionalLogit):
    formula = "choice ~ " + " + ".join(names)
    res = model.from_formula(formula, data, groups="set", alt="alt").fit()
    assert res.converged
    assert res.bse.notna().all()
    return res


def against_xlogit(data, names):
    from xlogit import MultinomialLogit

    def peer():
        model = MultinomialLogit()
        model.fit(data[names], data.choice, names, data.alt, data.set, verbose=0)
        return model

    (ours, theirs), (res, other) = best_times(lambda: fit(data, names), peer)
    np.testing.assert_allclose(res.llf, other.loglikelihood, rtol=1e-8)
    np.testing.assert_allclose(res.bse, other.stderr, rtol=1e-2)
    report(
        "Logit, 250,000 × 4 × 8, against xlogit",
        f"{ours:.2f} s and {theirs:.2f} s",
        f"{theirs / ours:.1f}× as fast",
    )


def against_statsmodels():
    data, names = logit_data(5_000, 4, 8)

    def peer():
        formula = "choice ~ 0 + " + " + ".join(names)
        model = conditional_models.ConditionalLogit
        res = model.from_formula(formula, data, groups="set").fit(disp=0)
        return res.params, res.bse

    (ours, theirs), (res, other) = best_times(lambda: fit(data, names), peer, repeats=3)
    np.testing.assert_allclose(res.params, other[0], atol=1e-3)
    report(
        "Logit, 5,000 × 4 × 8, against statsmodels",
        f"{ours:.3f} s and {theirs:.2f} s",
        f"{theirs / ours:.0f}× as fast",
    )


def memory(data, names):
    peak, design = peak_bytes(lambda: fit(data, names)), 8 * len(data) * len(names)
    report(
        "Logit, 250,000 × 4 × 8, added peak memory",
        f"{peak / 1e6:.0f} MB",
        f"{peak / design:.1f}× the design matrix",
    )


def firth(data, names):
    (plain, penalized), _ = best_times(
        lambda: fit(data, names), lambda: fit(data, names, smc.ConditionalLogitFirth)
    )
    report(
        "Firth, 250,000 × 4 × 8, against our logit",
        f"{penalized:.2f} s and {plain:.2f} s",
        f"{penalized / plain:.1f}× the time",
    )


def text_columns(data, names):
    rng, data = np.random.default_rng(1), data.copy()
    texts = [f"text{levels}" for levels in (3, 4, 5, 6)]
    for name in texts:
        labels = np.array([f"level {c}" for c in "abcdef"[: int(name[-1])]], object)
        data[name] = rng.choice(labels, len(data))
    terms = [*names, *texts[:2], *(f"C({name}, Sum)" for name in texts[2:])]
    (without, within), _ = best_times(
        lambda: fit(data, names), lambda: fit(data, terms)
    )
    report(
        "The same logit with four text columns (14 more coefficients)",
        f"{within:.2f} s and {without:.2f} s",
        f"adds {within - without:.2f} s",
    )


def main():
    large = logit_data(250_000, 4, 8)
    if installed("xlogit"):
        against_xlogit(*large)
    memory(*large)
    against_statsmodels()
    firth(*large)
    text_columns(*large)


if __name__ == "__main__":
    main()
