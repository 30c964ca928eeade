"""A user's rule without derivatives, and long rankings, against the plain logit."""

import warnings
from functools import partial

import numpy as np
from harness import best_times, logit_data, report

import statsmodels_choice as smc


class Power(smc.Rule):
    """Σ b x^power, which is linear in the tastes."""

    def shapes(self):
        """Add the power."""
        return [smc.Shape("power", start=1.0, lower=0.05, upper=3.0)]

    def utilities(self, params, block):
        """Raise every column to the power."""
        *betas, power = params
        return sum(b * x**power for b, x in zip(betas, block.levels, strict=True))


class Curved(Power):
    """exp(b) x^power for the first column, which is not."""

    def utilities(self, params, block):
        """Raise the first column to the power."""
        first, *betas, power = params
        rest = sum(b * x for b, x in zip(betas, block.levels[1:], strict=True))
        return np.exp(first) * block.levels[0] ** power + rest


def mixed_hessian(model, params, n_draws):
    """Return a function that computes one Hessian with so many draws."""
    res = model.fit(start_params=params, maxiter=0, draws="halton", n_draws=n_draws)
    return partial(res.model.hessian, params)


def compare(case, slow, fast):
    (first, second), _ = best_times(slow, fast, repeats=3)
    report(case, f"{first:.3f} s and {second:.3f} s", f"{first / second:.1f}× the time")


def custom_rules():
    data, names = logit_data(60 * 8, 3, 3)
    data[names] = np.exp(data[names] / 2)
    data["id"] = data.set // 8

    def hessian(**rule):
        model = smc.MixedLogit.from_formula(
            "choice ~ x0 + x1 + x2",
            data,
            groups="set",
            panel="id",
            random=["x0", "x2"],
            **rule,
        )
        return mixed_hessian(model, np.full(5 + len(rule), 0.6), 500)

    logit = hessian()
    for rule, case in [
        (Power(), "a power rule"),
        (Curved(), "a rule curved in a taste"),
    ]:
        compare(
            f"Mixed Hessian, 60 people × 500 draws: {case}, against the logit",
            hessian(rule=rule),
            logit,
        )


def ranking_model(kind, n_rows, length, **options):
    """Simulate full rankings of one length, and build a model of them."""
    data, names = logit_data(n_rows // length, length, 4)
    noise = np.random.default_rng(1).gumbel(size=len(data))
    utility = data[names] @ np.linspace(-1, 1, 4) + noise
    data["place"] = utility.groupby(data.set).rank(ascending=False)
    formula = "place ~ " + " + ".join(names)
    return partial(
        kind.from_formula, formula, data, groups="set", response="rank", **options
    )


def rankings():
    """Keep the rows fixed, so that time linear in the length gives a ratio of one."""

    def fit(kind, length):
        build = ranking_model(kind, 40_000, length)
        return lambda: build().fit(n_jobs=1)

    def hessian(length):
        build = ranking_model(smc.MixedLogit, 4000, length, random=["x0", "x3"])
        return mixed_hessian(build(), np.array([-1, -0.3, 0.3, 1, 0.5, 0.5]), 200)

    for kind, case in [
        (smc.ConditionalLogit, "Logit"),
        (smc.ConditionalLogitFirth, "Firth's logit"),
    ]:
        compare(
            f"{case}, 40,000 rows in rankings of 2,000 and of 20",
            fit(kind, 2000),
            fit(kind, 20),
        )
    compare(
        "Mixed Hessian, 4,000 rows in rankings of 400 and of 40",
        hessian(400),
        hessian(40),
    )


def main():
    warnings.simplefilter("ignore")
    custom_rules()
    rankings()


if __name__ == "__main__":
    main()
