"""A user's rule, with and without its own derivatives."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from .. import helpers as h

BoxCox = runpy.run_path(Path(__file__).parents[2] / "examples/custom_rule.py")["BoxCox"]


class Straight(smc.Rule):
    def utilities(self, params, block):
        return sum(b * x for b, x in zip(params, block.levels, strict=True))


class Exponential(smc.Rule):
    """exp(b0) x + b1 z, with analytic derivatives."""

    def utilities(self, params, block):
        return np.exp(params[0]) * block.levels[0] + params[1] * block.levels[1]

    def gradient(self, params, block):
        return [np.exp(params[0]) * block.levels[0], block.levels[1]]

    def curvature(self, params, block):
        return {(0, 0): np.exp(params[0]) * block.levels[0]}


@pytest.fixture
def costs():
    data = h.mixture_data()
    return data.assign(x=np.exp(data.x / 2))


def test_box_cox_is_the_best_of_the_logits_on_its_transform(costs):
    res = h.build(costs, "y ~ x + z", rule=BoxCox("x")).fit()

    def at(power):
        data = costs.assign(x=special.boxcox(costs.x, power))
        return h.build(data, "y ~ x + z").fit()

    power, step = res.params.power, 1e-2
    low, top, high = (at(power + d) for d in (-step, 0, step))
    assert_allclose(res.params[:2], top.params, rtol=1e-7)
    assert_allclose([res.llf, *res.logsum()[:3]], [top.llf, *top.logsum()[:3]], 1e-7)
    bend = (2 * top.llf - low.llf - high.llf) / step**2
    assert_allclose(res.bse.power, bend**-0.5, rtol=1e-3)
    assert abs(high.llf - low.llf) < 1e-5
    assert_allclose(res.lr_tests().statistic["power = 1"], 2 * (res.llf - at(1).llf))
    assert_allclose(res.predict(costs), top.predict(), rtol=1e-6)
    assert "Box-Cox Logit" in str(res.summary())


@pytest.mark.parametrize(
    ("model", "key", "options", "fit"),
    [
        (smc.ConditionalLogit, "rule", {"offset": "off"}, {}),
        (smc.LatentClassMNL, "rules", {}, {"n_starts": 3}),
        (smc.MixedLogit, "rule", {"random": ["x"]}, {"n_draws": 64, "draws": "sobol"}),
    ],
)
def test_numerical_derivatives_reproduce_the_logit(costs, model, key, options, fit):
    data = costs.assign(off=np.sin(costs.index) / 3)[costs.person < 80]
    a, b = (
        h.build(data, "y ~ x + z", model, panel="person", **options, **rule).fit(**fit)
        for rule in ({key: Straight()}, {})
    )
    h.assert_same(a, b, 1e-6)
    assert_allclose(pickle.loads(pickle.dumps(a)).predict(), b.predict(), rtol=1e-6)


def test_analytic_derivatives_are_used(data):
    model = h.build(data, "y ~ x + z", rule=Exponential())
    h.assert_derivatives(model, [0.2, -0.4])
    plain = h.build(data, "y ~ x + z").fit()
    assert_allclose(model.fit().params, [np.log(plain.params.x), plain.params.z])


def test_differences_stay_within_a_shapes_bounds(costs):
    class Strict(BoxCox):
        def utilities(self, params, block):
            assert (abs(params[-1]) <= 3).all()
            return super().utilities(params, block)

    model = h.build(costs, "y ~ x + z", rule=Strict("x"))
    for power in (-3, 3):
        edge, near = (model.score([0.1, 0.1, power * f]) for f in (1, 1 - 1e-9))
        assert_allclose(edge, near, rtol=1e-6)


def test_what_is_no_rule_is_explained(data):
    class Collapsed(smc.Rule):
        def utilities(self, params, block):
            return np.zeros((7, 7))

    for rule, kind, message in [
        ("regrets", ValueError, "Did you mean 'regret'"),
        (Straight, TypeError, "Call the class"),
        (smc.Rule(), NotImplementedError, "must define utilities"),
        (Collapsed(), ValueError, "axis=-2"),
    ]:
        with pytest.raises(kind, match=message):
            h.build(data, "y ~ x", rule=rule).fit()
    with pytest.raises(ValueError, match="plain logit"):
        h.build(data, model=smc.ConditionalLogitFirth, rule="regret")


class ByLabel(Straight):
    def utilities(self, params, block):
        return super().utilities(params, block) * (1 + block.alternatives / 4)


def test_a_rule_is_never_fed_what_it_cannot_read(costs):
    res = h.build(costs, "y ~ x + z", rule=ByLabel()).fit()
    with pytest.raises(smc.ChoiceDataError, match="alt="):
        res.predict(costs.drop(columns="alt"))
    with pytest.raises(smc.ChoiceDataError, match="does not know"):
        res.predict(costs.replace({"alt": {"a": "aa"}}))
    curved = h.build(costs, "y ~ x + z", rule=BoxCox("x")).fit()
    for call in (curved.predict, lambda new: smc.simulate_choices(curved, new)):
        with pytest.raises(smc.ChoiceDataError, match="no probabilities in"):
            call(costs.assign(x=costs.x - 1))
    larger = h.build(costs, "y ~ x + z + brand", rule=BoxCox("x")).fit()
    with pytest.warns(smc.InferenceWarning) as said:
        smc.lr_test(res, larger)
    assert "not nested" in str(said[0].message)


def test_numerical_errors_of_collinear_columns_warn(data):
    model = h.build(data.assign(z=data.x + 1e-3 * data.z), "y ~ x + z", rule=Straight())
    with pytest.warns(smc.InferenceWarning, match="nearly collinear"):
        model.fit()


class Power(smc.Rule):
    """Σ b x^power, which records the size of each call and guards its bounds."""

    def __init__(self):
        self.sizes = []

    def shapes(self):
        return [smc.Shape("power", start=1.0, lower=0.25, upper=2.0)]

    def utilities(self, params, block):
        *betas, power = params
        assert ((power >= 0.25) & (power <= 2)).all()
        self.sizes.append(power.size)
        return sum(b * x**power for b, x in zip(betas, block.levels, strict=True))


def differences_and_exact(formula, params):
    """Differentiate a formula as a rule, and by complex steps of the formula."""
    rng = np.random.default_rng(0)
    frame = {"set": np.arange(12) // 3, "y": np.arange(12) % 3 == 0}
    frame |= {name: rng.uniform(0.5, 4, 12) for name in "xz"}

    class Custom(Power):
        def utilities(self, params, block):
            super().utilities(params, block)
            return formula(*params, *block.levels)

    model = smc.ConditionalLogit.from_formula(
        "y ~ x + z", pd.DataFrame(frame), groups="set", rule=Custom()
    )
    rule = model.core.estimator.rule
    block = model.core.sample.blocks[0]

    def gradient(point):
        moves = 1e-30j * np.eye(3)[..., None, None]
        u = np.array(
            [formula(*(point + m)[..., None, :], *block.levels) for m in moves]
        )
        return (u[..., 1:, :] - u[..., :1, :]).imag / 1e-30

    moves = 1e-5 * np.eye(3)[..., None, None]
    second = [(gradient(params + m) - gradient(params - m)) / 2e-5 for m in moves]
    found = rule.relative(params, block, 2)
    curvature = np.zeros(np.shape(second))
    for (a, b), entry in found.curvature.items():
        curvature[a, b] = curvature[b, a] = entry
    return (found.gradient, gradient(params)), (curvature, np.array(second))


@pytest.mark.parametrize("power", [0.25, 1.0, 2.0])
@pytest.mark.parametrize("sd", [0.0, 1e-9, 0.3])
@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b, p, x, z: a * x**p + b * z**p,
        lambda a, b, p, x, z: np.exp(a) * x**p + b * z,
        lambda a, b, p, x, z: a * b * x + b * z * p,
        lambda a, b, p, x, z: (a * x) ** p + b * z,  # Affine in a only at p = 1.
        lambda a, b, p, x, z: a * x + b * z + np.tanh((p - 1) * x),  # Odd about p = 1.
    ],
)
def test_finite_differences_at_draws_equal_exact_derivatives(formula, sd, power):
    params = np.tile(np.array([0.8, -0.5, power])[:, None, None], (1, 20, 4))
    params[:2] += sd * np.random.default_rng(1).uniform(-1, 1, (2, 20, 4))
    gradients, curvatures = differences_and_exact(formula, params)
    assert_allclose(*gradients, rtol=1e-8, atol=1e-9)
    assert_allclose(*curvatures, rtol=1e-6, atol=1e-6)


def test_a_rule_that_is_affine_in_its_tastes_is_called_twice_at_all_draws(costs):
    rule = Power()
    data = costs.assign(z=np.exp(costs.z))[costs.person < 5]
    model = h.build(
        data, "y ~ x + z", smc.MixedLogit, panel="person", random=["x"], rule=rule
    )
    params = np.array([0.5, -0.3, 0.8, 0.6])
    h.assert_derivatives(model, params, tol=1e-6)
    counts = []
    for function in (model.loglike, model.hessian):
        rule.sizes.clear()
        function(params)
        counts.append(sum(size > 2 for size in rule.sizes))
    assert counts[1] == 2 * counts[0] > 0
