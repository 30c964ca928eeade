"""Studies of error components and of a random scale; calibration.py runs them."""

from functools import partial

import numpy as np
from calibration_choice import IDS, choose, listening, outside, survey, taste, verdicts

import statsmodels_choice as smc

FORMULA = "choice ~ price + x | 1"


def component(rng, sd):
    data = survey(rng, 100, 8)
    shared = taste(rng, data, 0, sd) * (data.alt > 0)
    choose(rng, data, 0.5 * data.x - data.price + shared)
    model = smc.MixedLogit.from_formula(
        FORMULA, data, components={"rail": [1, 2]}, **IDS
    )
    with listening() as caught:
        res = model.fit(n_draws=64)
    limits = res.conf_int()
    missed = {
        "limits of the component's sd": outside(limits.loc["sd.rail"], sd),
        "limits of a constant": outside(limits.loc["ASC[1]"], 0),
    }
    if not sd:
        with listening():
            plain = smc.ConditionalLogit.from_formula(FORMULA, data, **IDS).fit()
            test = smc.lr_test(plain, res, boundary=1)
        missed["lr_test of a zero sd"] = test.pvalue < 0.05
    return verdicts(missed, caught)


def random_scale(rng, sd):
    data = survey(rng, 100, 8)
    choose(rng, data, np.exp(taste(rng, data, 0, sd)) * (0.5 * data.x - data.price))
    model = smc.MixedLogit.from_formula(
        "choice ~ 0",
        data,
        nonlinear="s * (b_price * price + b_x * x)",
        parameters={"s": 1, "b_price": 0, "b_x": 0},
        random={"s": "lognormal"},
        **IDS,
    )
    with listening() as caught:
        res = model.fit(fixed={"s": 0}, n_draws=64)
    limits = res.conf_int()
    missed = {
        "limits of the scale's sd": outside(limits.loc["sd.s"], sd),
        "limits of a coefficient": outside(limits.loc["b_price"], -1),
    }
    return verdicts(missed, caught)


STUDIES = [
    ("Error component", "the model is right", 300, partial(component, sd=1.0)),
    ("Error component", "a zero sd", 400, partial(component, sd=0.0)),
    ("Random scale", "the model is right", 200, partial(random_scale, sd=0.6)),
]
