"""Studies of the tests and limits of an estimated power; calibration.py runs them."""

from functools import partial

import numpy as np
from calibration_choice import IDS, choose, listening, outside, survey, verdicts
from scipy import special

import statsmodels_choice as smc


def boxcox(rng, people, power=0.5):
    data = survey(rng, people, 1)
    data["time"] = rng.lognormal(0, 0.8, len(data))
    choose(rng, data, -0.5 * data.price - special.boxcox(data.time, power))
    model = smc.ConditionalLogit.from_formula(
        "choice ~ price",
        data,
        nonlinear="b * boxcox(time, power)",
        parameters={"b": 0, "power": 1},
        **IDS,
    )
    with listening() as caught:
        res = model.fit()
    with listening():
        small = model.fit(fixed={"power": power})
        profile = smc.profile_conf_int(res, names="power", method="profile")
        missed = {
            "Wald test of the power": res.wald_test({"power": power}).pvalue < 0.05,
            "lr_test of the power": smc.lr_test(small, res).pvalue < 0.05,
            "exact profile limits of the power": outside(profile, power),
            "Wald limits of its coefficient": outside(res.conf_int().loc["b"], -1),
        }
    return verdicts(missed, caught)


def elasticity(rng, people=200, tasks=5):
    data = survey(rng, people, tasks)
    data["income"] = rng.lognormal(np.log(45_000), 0.6, people)[data.person]
    choose(rng, data, 0.5 * data.x - data.price * (data.income / 45_000) ** -0.5)
    model = smc.ConditionalLogit.from_formula(
        "choice ~ x",
        data,
        nonlinear="b * price * (income / 45000) ** e",
        parameters={"b": 0, "e": 0},
        **IDS,
    )
    with listening() as caught:
        res = model.fit()
        missed = {
            "Wald limits of the elasticity": outside(res.conf_int().loc["e"], -0.5),
            "lr_test": smc.lr_test(model.fit(fixed={"e": -0.5}), res).pvalue < 0.05,
        }
    return verdicts(missed, caught)


STUDIES = [
    (
        "Box–Cox logit",
        "1,000 sets; the power is 0.5",
        300,
        partial(boxcox, people=1000),
    ),
    (
        "Box–Cox logit",
        "150 sets; a logarithm",
        300,
        partial(boxcox, people=150, power=0),
    ),
    ("Income elasticity of cost", "1,000 sets", 400, elasticity),
]
