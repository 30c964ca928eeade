"""Studies of the test of IIA and of inequalities; calibration.py runs them."""

from functools import partial

import pandas as pd
from calibration_choice import IDS, choose, listening, outside, survey, verdicts

import statsmodels_choice as smc


def iia(rng, people=100, tasks=5, copies=1, formula="price + x | 1", **options):
    """Test a true logit; with `copies`, a respondent repeats each answer."""
    data = survey(rng, people, tasks)
    data["income"] = rng.normal(size=people)[data.person]
    choose(rng, data, 0.5 * data.x - data.price + 0.3 * data.alt)
    data = pd.concat(
        [data.assign(task=data.task + i * tasks) for i in range(copies)],
        ignore_index=True,
    )
    model = smc.ConditionalLogit.from_formula(f"choice ~ {formula}", data, **IDS)
    with listening() as caught:
        test = smc.iia_test(model.fit(**options), drop=0)
    return verdicts({"iia_test": test.pvalue < 0.05}, caught)


def inequality(rng, slack):
    """Put the truth `slack` inside x <= -price; the sum's error is about 0.1."""
    data = survey(rng, 100, 5)
    truth = 1 - slack
    choose(rng, data, truth * data.x - data.price)
    model = smc.ConditionalLogit.from_formula("choice ~ price + x", data, **IDS)
    with listening() as caught:
        res = model.fit(constraints="x <= -price")
        profile = smc.profile_conf_int(res, names="x", method="profile")
    missed = {
        "Wald limits": outside(res.conf_int().loc["x"], truth),
        "profile limits": outside(profile, truth),
    }
    if not slack:
        binds = res.df_model == 1
        pvalue = smc.lr_test(res, model.fit(), boundary=1).pvalue if binds else 1
        missed["lr_test, boundary=1"] = pvalue < 0.05
    return verdicts(missed, caught)


CLUSTER = {"cov_type": "cluster"}
STUDIES = [
    ("Test of IIA", "500 sets", 400, iia),
    ("Test of IIA", "5,000 sets", 300, partial(iia, people=1000)),
    (
        "Test of IIA",
        "a trait by alternative",
        400,
        partial(iia, formula="price + x | income"),
    ),
    ("Test of IIA, robust", "500 sets", 400, partial(iia, cov_type="robust")),
    (
        "Test of IIA, clustered",
        "answers are repeated",
        400,
        partial(iia, copies=2, **CLUSTER),
    ),
    ("An inequality", "the truth is on it", 200, partial(inequality, slack=0)),
    ("An inequality", "one error inside", 200, partial(inequality, slack=0.1)),
]
