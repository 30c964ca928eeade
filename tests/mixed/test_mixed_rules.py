"""Regret inside latent classes, random tastes and a posterior."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc
from statsmodels_choice.pathmox import Pathmox

from .. import helpers as h

KINDS = [
    smc.Regret(),
    smc.Regret("mu", linear=["z"], size_scaling=3),
    smc.Regret("generalized", gamma_by_attribute=True),
    smc.Regret("pure", signs={"x": 1, "z": -1}),
]


@pytest.mark.parametrize("name", ["utility and regret", "both regret"])
@pytest.mark.parametrize("seed", range(2))
def test_classes_match_the_reference(reference_model, name, seed):
    entry, data, formula, ids = reference_model(f"vot latent, {name}")
    model = smc.LatentClassMNL.from_formula(formula, data, rules=entry["rules"], **ids)
    res = model.fit(seed=seed)
    assert_allclose(res.llf, entry["llf"], atol=1e-5)
    # The reference has the first class as base, and we have the last.
    assert_allclose(res.params * [1, 1, 1, 1, -1], [*entry["params"].values()], 1e-5)
    assert_allclose(res.bse, [*entry["bse"].values()], 1e-5)
    assert_allclose(res.class_shares, entry["class_shares"], 1e-5)
    assert "Classic Random Regret" in str(res.summary())


@pytest.mark.long
def test_mixed_regret_matches_the_reference(reference_model):
    entry, data, formula, ids = reference_model("vot mixed regret")
    model = smc.MixedLogit.from_formula(
        formula, data, random="tt", rule="regret", **ids
    )
    res = model.fit(cov_type="cluster")
    assert_allclose(res.llf, entry["llf"], atol=0.05)
    assert_allclose(res.params, [*entry["params"].values()], atol=0.003)
    assert_allclose(res.bse, [*entry["bse_cluster"].values()], rtol=0.03)


@pytest.mark.slow
def test_the_posterior_of_regret_is_near_its_likelihoods_peak(reference_model):
    _, data, formula, ids = reference_model("vot mixed regret")
    ids |= {"rule": "regret", "correlated": False}
    weak = {"df": 1.5, "scale": 0.01}
    post = smc.HierarchicalBayesLogit.from_formula(formula, data, priors=weak, **ids)
    post = post.fit()
    peak = smc.MixedLogit.from_formula(formula, data, random=True, **ids).fit()
    assert (abs(post.params - peak.params) < 0.6 * peak.bse).all()
    assert_allclose(post.predict(), peak.predict(), atol=0.02)
    assert post.individual_params.corrwith(peak.individual_params).min() > 0.98


@pytest.mark.parametrize("rule", KINDS, ids=lambda rule: rule.kind)
@pytest.mark.long
def test_mixtures_are_sums_of_the_single_model(rule):
    data = h.mixture_data(30)
    formula = "y ~ x + z | 1"
    single = h.build(data, formula, smc.RRMLogit, regret=rule, panel="person")
    plain = h.build(data, formula, panel="person")
    own = np.append([0.8, -0.5, 0.2, -0.1, 0.3], [0.6] * (len(single.exog_names) - 5))

    def by_person(model, params):
        return model.loglikeobs(params).reshape(30, -1).sum(axis=1)

    model = h.mixture(data, formula, rules=[rule, "utility"], membership=None)
    point = np.r_[own, -own[:5], 0.4]
    parts = [by_person(single, own) + 0.4, by_person(plain, -own[:5])]
    expected = special.logsumexp(parts, axis=0) - np.logaddexp(0.4, 0)
    assert_allclose(model.loglikeobs(point), expected)
    h.assert_derivatives(model, point, tol=1e-6)

    ids = {"panel": "person", "rule": rule, "random": {"x": "lognormal"}}
    model = h.build(data[data.person < 8], formula, smc.MixedLogit, **ids)
    nodes, weights = special.roots_hermitenorm(15)
    each = [by_person(single, [np.exp(0.8 + 0.05 * u), *own[1:]])[:8] for u in nodes]
    expected = np.log(weights @ np.exp(each) / weights.sum())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # This only centres the draws.
        model.fit([*own, 0.05], maxiter=0, n_draws=128)
    assert_allclose(model.loglikeobs([*own, 0.05]), expected, atol=0.01)
    h.assert_derivatives(model, [*own, 0.3], tol=1e-6)


@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (smc.LatentClassMNL, {"rules": ["utility", "regret"]}),
        (smc.MixedLogit, {"rule": "regret", "random": ["x"]}),
    ],
)
@pytest.mark.long
def test_everything_after_a_fit_works(kind, options):
    import dask.dataframe as dd

    data = h.mixture_data(80, tasks=5)
    ids = {"groups": "set", "alt": "alt", "panel": "person", **options}
    fit = {"n_starts": 8} if "rules" in options else {"n_draws": 64}
    res = kind.from_formula("y ~ x + z", data, **ids).fit(**fit)
    name = res.params.index[0]

    moved = data.assign(x=data.x * np.where(data.alt == "a", 1 + 1e-6, 1))
    slopes = (res.shares(moved) / res.shares() - 1) / 1e-6
    assert_allclose(res.elasticities("x")["a"], slopes, atol=1e-5)
    edge = smc.profile_conf_int(res, names=name, method="profile").iloc[0, 1]
    held = res.model.fit(
        res.params, fixed={name: edge}, **fit | {"n_starts": int("rule" in options)}
    )
    assert_allclose(2 * (res.llf - held.llf), 3.8415, atol=0.1)
    assert 0.4 < res.bootstrap(8).bse[name] / res.bse[name] < 2.5
    again = pickle.loads(pickle.dumps(res))
    assert str(again.summary()) == str(res.summary())
    assert_allclose(again.predict(conditional=True), res.predict(conditional=True))
    lazy = kind.from_formula("y ~ x + z", dd.from_pandas(data, 3), **ids).fit(**fit)
    h.assert_same(lazy, res, 1e-6)


@pytest.mark.slow
def test_a_tree_of_mixtures_finds_the_covariate_that_matters():
    rng = np.random.default_rng(0)
    tastes = rng.normal([0, -0.5], [0.5, 0], (120, 2)) + np.outer(
        np.arange(120) >= 60, [1.5, 0]
    )
    data = h.taste_data(tastes, 6).assign(
        rich=lambda d: d.income > 0, odd=lambda d: d.person % 2
    )
    ids = {"groups": "set", "panel": "person", "rule": "regret", "random": "x"}
    model = Pathmox.from_formula(
        "y ~ x + z", data, ["odd", "rich"], model=smc.MixedLogit, **ids
    )
    tree = model.fit(max_depth=1)
    assert (tree.apply(data).groupby(data.rich).nunique() == 1).all()
    assert tree.apply(data).nunique() == 2


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_a_shape_is_sampled_too():
    data, rule = h.simulated(200), smc.Regret("generalized")
    # With tastes pinned by their prior, the shape's posterior is its likelihood.
    priors = {"mean": [0.5, -0.3], "precision": 1e9, "df": 1e6, "scale": 1.0}
    ids = {"panel": "person", "rule": rule}
    model = h.build(data, "y ~ x + z", smc.HierarchicalBayesLogit, priors=priors, **ids)
    post, single = model.fit(1200, 200), h.build(data, "y ~ x + z", **ids)
    grid = np.linspace(0.0025, 0.9975, 200)
    weights = special.softmax([single.loglike([0.5, -0.3, gamma]) for gamma in grid])
    mean = weights @ grid
    assert_allclose(post.params.gamma, mean, atol=0.03)
    assert_allclose(post.bse.gamma, np.sqrt(weights @ (grid - mean) ** 2), rtol=0.15)
    assert_allclose(post.predict(conditional=True), post.predict(), atol=0.02)


def test_combinations_without_meaning_are_refused(data):
    for kind, options, message in [
        (smc.LatentClassMNL, {"rules": "regret", "penalty": "firth"}, "plain logits"),
        (smc.LatentClassMNL, {"rules": ["regret"] * 2, "n_classes": 3}, "lists 2"),
        (
            smc.LatentClassMNL,
            {"rules": ["utility", "regret"], "shared": "ASC"},
            "cannot be shared",
        ),
        (smc.MixedLogit, {"rule": "regret", "random": "x", "wtp_space": "z"}, "linear"),
    ]:
        with pytest.raises(ValueError, match=message):
            h.build(data, "y ~ x + z | 1", kind, **options)
