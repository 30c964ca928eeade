"""A user's link: the binary probit of the examples, against statsmodels' Probit."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from ..helpers import build, simulated

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples/binary_probit.py"))
PROBIT = SCRIPT["BinaryProbit"]()
IDS = {"groups": "individual", "alt": "mode", "base": "car"}


@pytest.fixture(scope="module")
def pair():
    data = SCRIPT["train_or_car"]().assign(shift=lambda d: d.invt / 1000)
    ours = smc.ConditionalLogit.from_formula(
        "choice ~ gc | hinc", data, rule=PROBIT, offset="shift", **IDS
    )
    train, car = (
        data[data["mode"] == m].set_index("individual") for m in ("train", "car")
    )
    exog = pd.DataFrame({"gc": train.gc - car.gc, "const": 1.0, "hinc": train.hinc})
    offset = (train["shift"] - car["shift"]).to_numpy()
    theirs = sm.Probit(train.choice, exog, offset=offset)
    return data, ours, theirs


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_fit_is_a_probit(pair, cov_type):
    _, ours, theirs = pair
    res, expected = ours.fit(cov_type=cov_type), theirs.fit(disp=0, cov_type=cov_type)
    assert res.llf == pytest.approx(expected.llf, abs=1e-9)
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-6)


def test_predictions_and_simulated_choices_are_a_probit(pair):
    data, ours, theirs = pair
    res, expected = ours.fit(), theirs.fit(disp=0).predict()
    assert_allclose(res.predict()[data["mode"] == "train"], expected, rtol=1e-6)
    many = pd.concat(
        data.assign(individual=data.individual + 1000 * i) for i in range(200)
    )
    many = many.reset_index(drop=True)
    choices = smc.simulate_choices(res, many, seed=0)[many["mode"] == "train"]
    frequencies = choices.to_numpy().reshape(200, -1).mean(axis=0)
    assert np.abs(frequencies - expected).max() < 0.13
    assert (frequencies - expected).mean() == pytest.approx(0, abs=0.01)


def test_what_needs_a_logit_is_refused(pair):
    data, ours, _ = pair
    res = ours.fit()
    for call in (res.odds_ratios, res.logsum, lambda: res.surplus(data, cost="gc")):
        with pytest.raises((NotImplementedError, ValueError), match="odds|logsum"):
            call()


def test_a_random_taste_matches_quadrature():
    data = simulated(80, sizes=(2,))
    model = build(
        data, "y ~ x + z", smc.MixedLogit, panel="person", rule=PROBIT, random=["x"]
    )
    lead = data[["x", "z"]].mul(2 * data.y - 1, axis=0).groupby(data.set).sum()
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    index = np.outer(lead.x, 0.8 + 0.5 * nodes) - 0.3 * lead[["z"]].to_numpy()
    by_person = special.ndtr(index).reshape(20, 4, -1).prod(axis=1)
    expected = np.log(by_person @ weights / weights.sum()).sum()
    found = model.loglike({"x": 0.8, "z": -0.3, "sd.x": 0.5})
    assert found == pytest.approx(expected, abs=0.02)


def test_the_chain_rule_gives_the_logit_for_any_number_of_rows():
    class ByHand(smc.Link):
        def probabilities(self, value, params, block):
            return super().probabilities(value, params, block)

        def evaluate(self, utilities, params, block, order):
            p = self.probabilities(utilities.value, params, block)
            others = p[..., 1:, :]
            identity = np.eye(others.shape[-2])[..., None]
            second = others[..., None, :] * (others[..., None, :, :] - identity)
            return utilities.chain_rule(np.log(p[..., 0, :]), -others, second)

    class Curved(smc.Rule):
        def utilities(self, params, block):
            return np.sinh(params[0]) * block.levels[0] + params[1] * block.levels[1]

    class CurvedByHand(Curved):
        link = ByHand()

    point = [0.5, -0.2]
    a, b = (build(simulated(), "y ~ x + z", rule=r()) for r in (Curved, CurvedByHand))
    assert_allclose(b.score(point), a.score(point), rtol=1e-10)
    assert_allclose(b.hessian(point), a.hessian(point), rtol=1e-10)


def test_half_a_link_is_refused():
    with pytest.raises(TypeError, match="must define evaluate too"):

        class Half(smc.Link):
            def probabilities(self, value, params, block):
                return value
