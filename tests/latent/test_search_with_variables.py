"""The search merges only sets that an expression cannot tell apart."""

import numpy as np
import pytest

import statsmodels_choice as smc

from ..helpers import build, mixture_data


@pytest.mark.parametrize("response", ["choice", "count", "best-worst", "maxdiff"])
def test_an_expression_reaches_the_optimum_of_the_same_formula(response):
    data = mixture_data(30)
    taste = np.where(data.person % 2, 2.0, -1.0)
    data["utility"] = taste * data.x + 0.5 * data.z
    total = {"total": 5} if response == "count" else {}
    data["y"] = smc.simulate_choices(
        "~ utility", data, [1], groups="set", response=response, **total
    )
    options = {"model": smc.LatentClassMNL, "panel": "person", "response": response}
    formula = build(data, "y ~ x + z", **options)
    expression = build(
        data, "y ~ 0", nonlinear="a * x + b * z", parameters={"a": 0, "b": 0}, **options
    )
    expected, found = (m.fit(n_starts=4, explore=False) for m in (formula, expression))
    assert found.llf == pytest.approx(expected.llf, abs=1e-6)
