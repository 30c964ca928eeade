"""Covariates, tastes with a known sign, and classes that ignore alternatives."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import statsmodels_choice as smc

from .. import helpers as h

NODES = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
TASTES = {
    "censored normal": (lambda p, z: np.maximum(p[0] + p[2] * z, 0), [0.6, -0.5, 1.3]),
    "negative censored normal": (
        lambda p, z: -np.maximum(p[0] + p[2] * z, 0),
        [0.6, -0.5, 1.3],
    ),
    "zero-bounded triangular": (
        lambda p, z: 2 * p[0] * stats.triang.ppf(special.ndtr(z), 0.5),
        [-1.5, -0.5],
    ),
}


def mixed(data, formula="y ~ x + z", **options):
    return h.build(data, formula, smc.MixedLogit, panel="person", **options)


@pytest.mark.long
@pytest.mark.parametrize("kind", TASTES)
def test_a_taste_with_a_sign_against_quadrature(kind):
    taste, truth = TASTES[kind]
    own = taste(truth, np.random.default_rng(0).normal(size=100))
    data = h.taste_data(np.column_stack([own, np.full(100, -0.5)]))
    res = mixed(data, random={"x": kind}).fit()

    def betas(p):
        return np.column_stack([taste(p, NODES), np.full(len(NODES), p[1])])

    def loglike(p):
        return np.log(h.loop_panels(data, betas(p)).mean(axis=1)).sum()

    assert res.converged
    assert (abs(res.params - truth) < 3 * res.bse).all()
    assert_allclose(res.llf, loglike(res.params.to_numpy()), atol=0.15)
    # One standard error along each axis of the covariance costs a half.
    for axis in np.linalg.cholesky(res.cov_params()).T:
        up, down = (loglike(res.params.to_numpy() + s * axis / 2) for s in (1, -1))
        assert abs(up - down) < 0.1
        assert_allclose(
            4 * (2 * loglike(res.params.to_numpy()) - up - down), 1, atol=0.1
        )
    h.assert_derivatives(res.model, truth, step=1e-4, tol=1e-5)

    drawn, row = taste(res.params.to_numpy(), NODES), res.distributions.loc["x"]
    expected = [
        drawn.mean(),
        drawn.std(),
        *np.sort(taste(res.params.to_numpy(), stats.norm.ppf([0.05, 0.5, 0.95]))),
        (drawn > 0).mean(),
    ]
    assert_allclose(
        row[["mean", "sd", "p5", "median", "p95", "share_positive"]].astype(float),
        expected,
        atol=5e-3,
    )
    assert (res.individual_params.x * drawn.mean() >= 0).all()
    assert_allclose(
        res.predict(),
        h.loop_chances(data, betas(res.params.to_numpy())).mean(axis=1),
        atol=2e-3,
    )
    assert_allclose(pickle.loads(pickle.dumps(res)).model.loglike(res.params), res.llf)


@pytest.mark.long
def test_a_shifted_mean_on_the_route_data(reference_model):
    entry, data, _, keywords = reference_model("vot mixed logit, shifted mean")
    res = smc.MixedLogit.from_formula(
        "choice ~ tc + tt", data, random=["tt"], covariates="sex2", **keywords
    ).fit(n_draws=4096)
    assert list(res.params.index) == ["tc", "tt", "tt:sex2", "sd.tt"]
    errors = np.array([*entry["bse"].values()])
    assert_allclose(res.llf, entry["llf"], atol=0.01)
    assert_allclose(
        res.params / errors, [*entry["params"].values()] / errors, atol=0.005
    )
    assert_allclose(res.bse, errors, rtol=0.005)


@pytest.mark.parametrize("options", [{}, {"wtp_space": "z", "correlated": True}])
@pytest.mark.long
def test_covariates_shift_a_lognormal(options):
    rng, income = np.random.default_rng(0), np.linspace(-1, 1, 120)
    x, z = (
        np.exp(0.8 * income + 0.5 * rng.normal(size=120)),
        -np.exp(0.5 * rng.normal(size=120)),
    )
    data = h.taste_data(np.column_stack([x, z]))
    options = options | {"random": {"x": "lognormal", "z": "negative lognormal"}}
    res = mixed(data, covariates="income", **options).fit(n_draws=128)
    assert abs(res.params["x:income"] - 0.8) < 3 * res.bse["x:income"]
    h.assert_derivatives(res.model, res.params, tol=1e-6)
    moved = mixed(data, covariates="I(2000 + 1e3 * income)", **options).fit(n_draws=128)
    assert_allclose(moved.llf, res.llf, atol=1e-3)
    assert_allclose(1e3 * moved.bse.iloc[2], res.bse["x:income"], rtol=1e-3)
    assert_allclose(moved.distributions["mean"], res.distributions["mean"], rtol=1e-3)

    rich, normal = data[data.person == 119], rng.normal(size=(2, 200_000))
    p, root = res.params, np.linalg.cholesky(res.random_cov)
    logs = (p[["x", "z"]].to_numpy() + p[["x:income", "z:income"]].to_numpy())[
        :, None
    ] + root @ normal
    if "wtp_space" in options:
        logs[0] += logs[1]
    betas = np.exp(logs).T * [1, -1]
    assert_allclose(
        res.predict(rich), h.loop_chances(rich, betas[:20_000]).mean(axis=1), atol=0.01
    )
    utility = rich[["x", "z"]] @ betas.mean(axis=0)
    assert_allclose(res.predict(rich, which="utility"), utility, atol=0.03)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + x:income", {"random": ["x"], "covariates": "income"}, "already"),
        ("y ~ x", {"random": ["x"], "covariates": "0 + income"}, "intercept"),
        ("y ~ x", {"random": ["x"], "covariates": "z"}, "z"),
        ("y ~ x", {"random": {"x": "zbt"}, "covariates": "income"}, "off its bound"),
        (
            "y ~ x + z",
            {"random": {"x": "zbt", "z": "n"}, "correlated": True},
            "can be correlated",
        ),
    ],
)
def test_refused_tastes(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        mixed(data, formula, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_signs_under_bayes_agree_with_the_lognormal():
    rng = np.random.default_rng(0)
    tastes = np.column_stack(
        [rng.normal(1, 0.7, 200), -np.exp(rng.normal(-0.2, 0.7, 200))]
    )
    data = h.taste_data(tastes, tasks=12)
    like = mixed(data, random={"x": "normal", "z": "negative lognormal"}).fit(
        n_draws=256
    )

    def sampled(frame, n_iter):
        model = h.build(
            frame,
            "y ~ x + z",
            smc.HierarchicalBayesLogit,
            panel="person",
            signs={"z": -1},
            correlated=False,
        )
        return model.fit(n_iter, chains=1)

    res = sampled(data, 2000)
    assert_allclose(res.params / like.bse, like.params / like.bse, atol=0.5)
    assert_allclose(res.bse, like.bse, rtol=0.2)
    assert_allclose(res.predict(), like.predict(), atol=0.02)
    assert_allclose(res.individual_params.z, like.individual_params.z, rtol=0.15)
    with pytest.warns(smc.InferenceWarning, match="ratios of mean"):
        assert_allclose(res.wtp("z").wtp, like.wtp("z").wtp, rtol=0.05)

    draws = pickle.loads(pickle.dumps(res)).individual_draws
    assert (draws.z < 0).all()
    assert_allclose(draws.groupby(level=0).mean(), res.individual_params, atol=0.2)
    ratio = res.draws.x / res.draws.z
    expected = [ratio.mean(), ratio.std(), *ratio.quantile([0.025, 0.975])]
    assert_allclose(res.nlcom("x / z").iloc[0], expected)

    short, other = sampled(data, 30), sampled(data.assign(z=data.z * 1e6), 30)
    assert_allclose(
        other.individual_params.z * 1e6, short.individual_params.z, rtol=1e-4
    )
    with pytest.warns(smc.InferenceWarning, match="the sign that signs= rules out"):
        sampled(data.assign(z=-data.z), 30)


def test_a_class_that_never_considers_an_alternative():
    data, rng = h.simulated(900, sizes=(3, 4)), np.random.default_rng(1)
    data["person"] = data.set // 6
    blind = (rng.random(150) < 0.4)[data.person]
    noisy = data.x * np.where(blind, 0.5, 1.5) + rng.gumbel(size=len(data))
    noisy[blind & (data.alt == "d")] = -np.inf
    data["y"] = (noisy == noisy.groupby(data.set).transform("max")) * 1
    data["d"] = (data.alt == "d") * 1.0

    def loglike(p):
        each = []
        for utility in (
            np.where(data.d, -np.inf, p[0] * data.x),
            p[1] * data.x + p[2] * data.d,
        ):
            weight = pd.Series(np.exp(utility))
            probability = weight / weight.groupby(data.set).transform("sum")
            each.append(probability[data.y == 1].groupby(data.person).prod())
        return np.log(special.expit([p[3], -p[3]]) @ each).sum()

    res = h.mixture(data, "y ~ x + d", membership=None, excluded={1: ["d"]}).fit(
        n_starts=6
    )
    best = optimize.minimize(lambda p: -loglike(p), [0.5, 1.5, 0, -0.4])
    assert (res.fixed, res.df_model) == ({"class1:d": 0}, 4)
    assert_allclose(
        [*res.params.drop("class1:d"), res.llf], [*best.x, -best.fun], atol=1e-4
    )
    assert (res.predict(which="by_class").class1[data.d == 1] == 0).all()
