"""A rule of one's own sees the values of the data, to the last bit."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_choice as smc

VALUES = [0.0, 0.1, 0.3, 0.7, 1.9]
IDS = {"groups": "set", "alt": "alt"}


class Strict(smc.Rule):
    def utilities(self, params, block):
        assert np.isin(block.levels, VALUES).all()
        return params[0] * block.levels[0]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"set": np.arange(240) // 4, "alt": np.arange(240) % 4})
    data["x"] = rng.choice(VALUES, len(data))
    noisy = data.x + rng.gumbel(size=len(data))
    rank = noisy.groupby(data.set).rank(ascending=False)
    return data.assign(rank=rank, choice=(rank == 1) * 1, count=4 - rank)


@pytest.mark.filterwarnings("ignore::statsmodels_choice.exceptions.InferenceWarning")
@pytest.mark.parametrize("response", ["choice", "rank", "count"])
def test_fit_and_prediction(data, response):
    options = {"formula": f"{response} ~ x", "data": data, "response": response, **IDS}
    own = smc.ConditionalLogit.from_formula(rule=Strict(), **options).fit()
    plain = smc.ConditionalLogit.from_formula(**options).fit()
    assert own.llf == pytest.approx(plain.llf)
    np.testing.assert_allclose(own.predict(data), plain.predict(data))


def test_under_draws(data):
    options = {"formula": "rank ~ x", "data": data, "response": "rank", **IDS}
    own = smc.MixedLogit.from_formula(random=["x"], rule=Strict(), **options)
    plain = smc.MixedLogit.from_formula(random=["x"], **options)
    assert own.loglike([1, 0.5]) == pytest.approx(plain.loglike([1, 0.5]))


def test_on_dask(data):
    dd = pytest.importorskip("dask.dataframe")
    lazy = dd.from_pandas(data, npartitions=2)
    own = smc.ConditionalLogit.from_formula("choice ~ x", lazy, rule=Strict(), **IDS)
    plain = smc.ConditionalLogit.from_formula("choice ~ x", data, **IDS)
    assert own.loglike([1.0]) == pytest.approx(plain.loglike([1.0]))


def test_linear_utility_keeps_no_copy(data):
    plain = smc.ConditionalLogit.from_formula("choice ~ x", data, **IDS)
    nests = smc.NestedLogit.from_formula("choice ~ x", data, nests={"n": [0, 1]}, **IDS)
    for model in plain, nests:
        assert all(block.values is None for block in model.core.sample.blocks)
