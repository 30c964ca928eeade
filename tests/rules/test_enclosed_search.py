"""The search for lists of nests of which one lies inside another."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_choice as smc
from statsmodels_choice._logit import estimator


@pytest.mark.parametrize(("lowest", "steps"), [(0.5, 3), (20, 10)])
@pytest.mark.filterwarnings("ignore")
def test_a_degenerate_trial_is_not_pursued(monkeypatch, lowest, steps):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(200, 4), columns=["set", "alt"])
    data["x"] = rng.normal(size=len(data))
    utility = data.x + rng.gumbel(size=len(data))
    data["choice"] = utility == utility.groupby(data.set).transform("max")
    limits = []
    estimate = estimator.Estimator.estimate

    def recorded(self, sample, constraints, start, search):
        limits.append(search.maxiter)
        return estimate(self, sample, constraints, start, search)

    monkeypatch.setattr(estimator.Estimator, "estimate", recorded)
    monkeypatch.setattr("statsmodels_choice._rules.nests._TRIAL_MAXITER", 1)
    nests = {"outer": [0, 1, 2], "inner": [1, 2]}
    model = smc.NestedLogit.from_formula(
        "choice ~ x", data, groups="set", alt="alt", nests=nests
    )
    model.fit(
        fixed={"alpha[1, outer]": 0.5, "alpha[2, outer]": 0.5},
        bounds={"lambda[inner]": (lowest, None)},
    )
    assert next(limit for limit in limits if limit != 1) == steps
