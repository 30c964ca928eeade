"""The logit and Firth models against their peers, from formula to standard errors.

With the argument jaxlogit or larch, only that peer is compared.
"""

import sys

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


def xlogit(data, names):
    from xlogit import MultinomialLogit

    model = MultinomialLogit()
    model.fit(data[names], data.choice, names, data.alt, data.set, verbose=0)
    return model.loglikelihood, model.stderr


def jaxlogit(data, names):
    import jax
    from jaxlogit.mixed_logit import ConfigData, MixedLogit

    jax.config.update("jax_enable_x64", True)
    model, config = MixedLogit(), ConfigData(n_draws=1)
    model.fit(data[names], data.choice, names, data.alt, data.set, {}, config, 0)
    return float(model.loglikelihood), np.asarray(model.stderr)


def larch(data, names):
    import larch as lx

    table = lx.Dataset.construct.from_idca(
        data.assign(alt=data.alt + 1).set_index(["set", "alt"])
    )
    model = lx.Model(table, compute_engine="numba")
    model.utility_ca = sum((lx.PX(name) for name in names[1:]), lx.PX(names[0]))
    model.choice_ca_var, model.availability_any = "choice", True
    end = model.maximize_loglike(quiet=True)
    model.calculate_parameter_covariance()
    return end.loglike, np.asarray(model.pstderr)


PEERS = {"xlogit": xlogit, "jaxlogit": jaxlogit, "larch": larch}


def against(peer, data, names):
    """Compare the best of several runs, which leaves out any first compilation."""
    (ours, theirs), (res, (llf, bse)) = best_times(
        lambda: fit(data, names), lambda: PEERS[peer](data, names)
    )
    np.testing.assert_allclose(res.llf, llf, rtol=1e-8)
    np.testing.assert_allclose(res.bse, bse, rtol=1e-2)
    report(
        f"Logit, 250,000 × 4 × 8, against {peer}",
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
        "Logit, 250,000 × 4 × 8, with four text columns (14 more coefficients)",
        f"{within:.2f} s and {without:.2f} s",
        f"adds {within - without:.2f} s",
    )


def main():
    large = logit_data(250_000, 4, 8)
    peer = sys.argv[1] if sys.argv[1:] else "xlogit"
    if installed(peer):
        against(peer, *large)
    if sys.argv[1:]:
        return
    memory(*large)
    against_statsmodels()
    firth(*large)
    text_columns(*large)


if __name__ == "__main__":
    main()
