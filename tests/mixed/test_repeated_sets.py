"""Adaptive draws end in one place, however repeated sets are stored."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import statsmodels_choice as smc


def test_frequency_weights_equal_repeated_sets():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(40, 6, 3), columns=["person", "task", "alt"])
    data["n"] = 1 + data.task % 2
    data["x"] = rng.normal(size=len(data)) * data.n
    utility = rng.normal(1, 1, 40)[data.person] * data.x + rng.gumbel(size=len(data))
    data["y"] = utility == utility.groupby([data.person, data.task]).transform("max")
    copies = data[data.n == 2].assign(task=lambda d: d.task + 6)
    weighted, repeated = (
        smc.MixedLogit.from_formula(
            "y ~ x", frame, groups="task", panel="person", random=["x"], **keywords
        ).fit()
        for frame, keywords in [
            (data, {"freq_weights": "n"}),
            (pd.concat([data, copies], ignore_index=True), {}),
        ]
    )
    assert_allclose(weighted.params, repeated.params, rtol=1e-8)
