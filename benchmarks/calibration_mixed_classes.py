"""Studies of latent classes with random tastes; calibration.py runs them."""

from functools import partial

import numpy as np
from calibration_choice import IDS, SOUND, choose, listening, outside, survey, verdicts
from scipy import stats

import statsmodels_choice as smc

PEOPLE = 200


def mixed_classes(rng, sd):
    data = survey(rng, PEOPLE, 8)
    is_first = (rng.random(PEOPLE) < 0.7)[data.person]
    spread = rng.normal(0, sd, PEOPLE)[data.person]
    taste = np.where(is_first, 0.5, 1.5) + spread
    choose(rng, data, np.where(is_first, -1, 0.5) * data.price + taste * data.x)
    build = partial(smc.LatentClassMNL.from_formula, "choice ~ price + x", data, **IDS)
    with listening() as caught:
        res = build(random=["x"]).fit(n_starts=3, explore=False, n_draws=64)
    limits = res.conf_int()
    error = abs(res.class_shares.iloc[0] - 0.7) / res.class_shares_bse.iloc[0]
    missed = {
        "limits of a class's mean": outside(limits.loc["class1:x"], 0.5),
        "limits of a share": error > stats.norm.isf(0.025),
    }
    if sd:
        missed["limits of a class's sd"] = outside(limits.loc["class1:sd.x"], sd)
    else:
        with listening():
            plain = build().fit(n_starts=6, explore=False)
            test = smc.lr_test(plain, res, boundary=2)
        missed["lr_test against plain classes"] = test.pvalue < 0.05
    return verdicts(missed, caught)


STUDIES = [
    ("Classes with random tastes", SOUND, 200, partial(mixed_classes, sd=0.7)),
    ("Classes with random tastes", "zero sds", 400, partial(mixed_classes, sd=0)),
]
