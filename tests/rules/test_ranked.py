"""Long rankings, against the single choices that they stand for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._data.blocks import Block

from .. import helpers as h


@pytest.fixture(scope="module")
def rankings():
    """Full and partial rankings of 4 to 14 rows, two to a person."""
    rng = np.random.default_rng(0)
    sets = np.repeat(np.arange(12), [14, 14, 12, 4] * 3)
    data = pd.DataFrame({"set": sets, "person": sets // 2, "group": sets % 3 - 1.0})
    data["x"], data["z"], data["off"] = rng.normal(size=(3, len(data)))
    data["w"] = rng.integers(1, 4, 6)[data.person]
    place = (data.z - data.x - rng.gumbel(size=len(data))).groupby(sets).rank()
    return data.assign(y=place.where((sets % 3 > 0) | (place <= 10), 0))


def exploded(data):
    stages = []
    for place in range(1, int(data.y.max())):
        left = data[(data.y >= place) | (data.y == 0)]
        left = left.assign(y=(left.y == place) * 1, set=left.set * 100 + place)
        by_set = left.groupby("set").y
        stages.append(left[(by_set.transform("max") > 0) & (by_set.transform(len) > 1)])
    return pd.concat(stages, ignore_index=True)


def build(data, model=smc.ConditionalLogit, **options):
    return model.from_formula("y ~ x + z", data, groups="set", **options)


# At 200 times the coefficients, exp(utility) overflows.
@pytest.mark.parametrize("size", [1, 200])
@pytest.mark.parametrize(
    ("model", "options", "params"),
    [
        (smc.ConditionalLogit, {}, []),
        (smc.ConditionalLogit, {"scale": "group"}, [0.3]),
        (smc.ConditionalLogitFirth, {}, []),
        (smc.LatentClassMNL, {"panel": "person"}, [0.2, 0.5, -0.4]),
        (
            smc.MixedLogit,
            {"panel": "person", "random": ["x"], "scale": "group"},
            [1, 1],
        ),
    ],
)
def test_derivatives_equal_those_of_the_stages(rankings, model, options, params, size):
    # Firth's sampling weights would be rescaled by their mean over other sets.
    weights = "freq_weights" if model is smc.ConditionalLogitFirth else "weights"
    options = options | {"offset": "off", weights: "w"}
    whole = build(rankings, model, response="rank", **options)
    stages = build(exploded(rankings), model, **options)
    point = np.array([size, -0.7 * size, *params])
    for name in ("loglike", "score", "hessian"):
        found, expected = (getattr(m, name)(point) for m in (whole, stages))
        assert np.isfinite(found).all()
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("model", [smc.ConditionalLogit, smc.ConditionalLogitFirth])
def test_a_fit_never_unfolds_a_long_ranking(rankings, model, monkeypatch):
    data = rankings[rankings.set % 4 < 3]
    expected = build(exploded(data), model, panel="person").fit()
    monkeypatch.setattr(Block, "with_rows", None)
    whole = build(data, model, panel="person", response="rank")
    res = whole.fit()
    res.summary()
    assert_allclose([*res.params, *res.bse], [*expected.params, *expected.bse], 1e-7)
    h.assert_derivatives(whole, [0.5, -0.2])


def test_random_tastes_take_a_very_long_ranking_whole(monkeypatch):
    rng = np.random.default_rng(1)
    sets = np.repeat(np.arange(4), [24, 24, 24, 3])
    data = pd.DataFrame({"set": sets, "person": sets // 2})
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    data["y"] = (data.x + rng.gumbel(size=len(data))).groupby(sets).rank()
    options = {"panel": "person", "random": {"x": "lognormal"}}
    whole = build(data, smc.MixedLogit, response="rank", **options)
    stages = build(exploded(data), smc.MixedLogit, **options)
    point = np.array([-1.0, 0.3, 0.6])
    whole.loglike(point)  # Choosing the draws counts the stages.
    monkeypatch.setattr(Block, "with_rows", None)
    for name in ("loglike", "score", "hessian"):
        assert_allclose(getattr(whole, name)(point), getattr(stages, name)(point), 1e-9)
