"""The mixed logit against quadrature, finite differences and simulated truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc

from ..helpers import (
    assert_derivatives,
    assert_same,
    build,
    jacobian,
    loop_chances,
    loop_panels,
    taste_data,
)

BOTH = {"x": "normal", "z": "normal"}


def mixed(data, random=BOTH, formula="y ~ x + z", **keywords):
    keywords = {"panel": "person"} | keywords
    return build(data, formula, smc.MixedLogit, random=random, **keywords)


def normal_tastes(n, corr=0.0, seed=0):
    cov = [[1.0, 0.8 * corr], [0.8 * corr, 0.64]]
    return np.random.default_rng(seed).multivariate_normal([1.0, -1.0], cov, n)


@pytest.fixture(scope="module")
def panel():
    """Sets and panels of unequal size."""
    data = taste_data(normal_tastes(80))
    return data[(data.set % 8 <= 3 + data.person % 5)].reset_index(drop=True)


@pytest.fixture(scope="module")
def fitted(panel):
    return mixed(panel).fit()


def grid(kind, mean, sd, n=4001):
    """Equally likely values of a taste, from SciPy's distributions."""
    u = (np.arange(n) + 0.5) / n
    if "log" in kind:
        return (-1 if "neg" in kind else 1) * stats.lognorm(sd, scale=np.exp(mean)).ppf(
            u
        )
    law = {
        "normal": stats.norm(),
        "uniform": stats.uniform(),
        "triangular": stats.triang(0.5),
    }[kind]
    return mean + sd * (law.ppf(u) - law.mean()) / law.std()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correlated": True, "weights": "w"},
        {"random": {"z": "uniform"}, "formula": "y ~ x + z | 1", "offset": "income"},
        {"random": {"x": "lognormal", "z": "triangular"}, "freq_weights": "f"},
        {"random": {"x": "ln", "z": "-ln"}, "correlated": True, "wtp_space": "z"},
        {"random": ["z"], "formula": "y ~ x + z + brand", "wtp_space": "x"},
        {"panel": None, "freq_weights": "f"},
    ],
)
def test_derivatives(panel, options):
    model = mixed(panel[panel.person < 8], **options)
    point = np.random.default_rng(1).uniform(0.2, 0.6, len(model.exog_names))
    assert_derivatives(model, point, tol=1e-6)


@pytest.mark.parametrize(
    ("kind", "draws"),
    [
        pytest.param(
            kind,
            draws,
            marks=[pytest.mark.slow] * (draws == "halton" and kind != "normal"),
        )
        for kind in [
            "normal",
            "lognormal",
            "negative lognormal",
            "uniform",
            "triangular",
        ]
        for draws in ["sobol", "halton"]
    ],
)
@pytest.mark.long
def test_one_random_term_agrees_with_quadrature(panel, kind, draws):
    name = "z" if "neg" in kind else "x"
    res = mixed(panel, {name: kind}).fit(n_draws=2048, draws=draws)
    assert res.converged
    betas = pd.DataFrame(dict(res.params[["x", "z"]]), range(4001))
    betas[name] = grid(kind, res.params[name], res.params[f"sd.{name}"])
    likes = loop_panels(panel, betas.to_numpy())
    assert_allclose(res.llf, np.log(likes.mean(axis=1)).sum(), atol=0.03)
    probabilities = loop_chances(panel, betas.to_numpy())
    assert_allclose(res.predict(), probabilities.mean(axis=1), atol=3e-4)
    weights = likes / likes.sum(axis=1, keepdims=True)
    means = weights @ betas.to_numpy()
    assert_allclose(res.individual_params, means, atol=5e-3)
    sd = np.sqrt(weights @ betas[name] ** 2 - (weights @ betas[name]) ** 2)
    assert_allclose(res.individual_sd[name], sd, rtol=0.01)
    given = (probabilities * weights[panel.person]).sum(axis=1)
    assert_allclose(res.predict(conditional=True), given, atol=3e-4)
    row = res.distributions.loc[name]
    values = pd.Series(grid(kind, res.params[name], res.params[f"sd.{name}"], 10**6))
    expected = [values.mean(), values.std(), *values.quantile([0.05, 0.5, 0.95])]
    found = row[["mean", "sd", "p5", "median", "p95"]].astype(float)
    assert_allclose(found, expected, rtol=0.02, atol=2e-3)
    assert_allclose(row.share_positive, (values > 0).mean(), atol=1e-3)
    utility = pd.DataFrame(panel[["x", "z"]].to_numpy() @ betas.to_numpy().T)
    logsum = np.log(np.exp(utility).groupby(panel.set).sum()).mean(axis=1)
    assert_allclose(res.logsum(), logsum, rtol=0.01 * (kind == "lognormal"), atol=0.01)


@pytest.mark.long
def test_estimates_and_errors_are_those_of_the_exact_likelihood(panel):
    res = mixed(panel, ["x"]).fit(n_draws=8192)
    nodes, weights = special.roots_hermitenorm(60)

    def loglike(p):
        betas = np.column_stack([p[0] + p[2] * nodes, np.full(60, p[1])])
        return np.log(loop_panels(panel, betas) @ weights / weights.sum()).sum()

    cov = np.linalg.inv(
        -jacobian(lambda p: jacobian(loglike, p, 0.01), res.params, 0.01)
    )
    assert_allclose(cov @ jacobian(loglike, res.params), 0, atol=1e-3)
    assert_allclose(res.bse, np.sqrt(np.diag(cov)), rtol=5e-3)


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_zero_variances_give_the_logit(panel, cov_type):
    formula = "y ~ x + z | 1"
    logit = build(panel, formula, panel="person").fit(cov_type=cov_type)
    res = mixed(panel, formula=formula).fit(
        fixed={"sd.x": 0, "sd.z": 0}, cov_type=cov_type
    )
    assert_allclose(res.llf, logit.llf, rtol=1e-12)
    assert_allclose(res.params[:-2], logit.params, rtol=1e-7)
    assert_allclose(res.bse[:-2], logit.bse, rtol=1e-7)
    assert_allclose(res.predict(), logit.predict(), rtol=1e-7)
    assert_allclose(res.logsum(), logit.logsum(), atol=1e-7)
    assert_allclose(res.wtp("z"), logit.wtp("z"), rtol=1e-6)
    assert_allclose(res.shares(alpha=0.05), logit.shares(alpha=0.05), rtol=1e-6)
    assert_allclose(res.elasticities("x"), logit.elasticities("x"), atol=1e-7)
    assert_allclose(res.part_worths(), logit.part_worths(), atol=1e-6)


@pytest.mark.long
def test_correlated_truth_is_recovered():
    data = taste_data(normal_tastes(600, -0.6), 10, sizes=(3,))
    res = mixed(data, correlated=True).fit(n_draws=256)
    assert list(res.params.index[2:]) == ["chol.x:x", "chol.z:x", "chol.z:z"]
    assert (abs(res.params - [1, -1, 1, -0.48, 0.64]) < 3 * res.bse).all()
    assert abs(res.random_corr.x.z + 0.6) < 3 * res.random_corr_bse.x.z

    def implied(p):
        sd = np.hypot(p[3], p[4])
        return np.array([p[2] * p[3], p[3] / sd, sd])

    slopes = jacobian(implied, res.params)
    values = [res.random_cov.x.z, res.random_corr.z.x, res.random_sd.z]
    errors = [res.random_cov_bse.x.z, res.random_corr_bse.z.x, res.random_sd_bse.z]
    assert_allclose(values, implied(res.params.to_numpy()))
    cov = slopes @ res.cov_params().to_numpy() @ slopes.T
    assert_allclose(errors, np.sqrt(np.diag(cov)), rtol=1e-6)
    assert "z, x" in str(res.summary())
    test = smc.lr_test(mixed(data).fit(n_draws=256), res)
    assert (test.df, test.notes) == (1, ())
    assert test.pvalue < 1e-6


def test_wtp_space_truth_is_recovered():
    rng = np.random.default_rng(3)
    money, worth = -rng.lognormal(0.2, 0.5, 500), rng.normal(1.5, 0.7, 500)
    data = taste_data(np.column_stack([-money * worth, money]), 10, sizes=(3,))
    random = {"x": "normal", "z": "negative lognormal"}
    res = mixed(data, random, wtp_space="z").fit(n_draws=256)
    assert (abs(res.params - [1.5, 0.2, 0.7, 0.5]) < 3 * res.bse).all()
    assert_allclose(res.wtp("z").loc["x"][:2], [res.params.x, res.bse.x], rtol=1e-6)
    assert np.corrcoef(res.individual_params.x, worth)[0, 1] > 0.6


def test_with_a_fixed_cost_the_two_spaces_agree(panel):
    a, b = (mixed(panel, ["x"], wtp_space=s).fit(draws="sobol") for s in (None, "z"))
    assert_allclose(a.llf, b.llf, rtol=1e-10)
    assert_allclose(a.wtp("z"), b.wtp("z"), rtol=1e-5)
    assert_allclose(a.part_worths(), b.part_worths(), atol=1e-5)
    # The taste for z varies too, which is all that the test has to remark on.
    (note,) = smc.lr_test(build(panel, "y ~ x + z").fit(), b, boundary=1).notes
    assert "more alike than the model allows" in note


@pytest.mark.parametrize(
    "kinds", [("n", "n"), ("ln", "n"), ("n", "-ln"), ("ln", "-ln")]
)
def test_mean_utility_in_wtp_space(panel, kinds):
    model = mixed(
        panel, dict(zip("xz", kinds, strict=True)), correlated=True, wtp_space="z"
    )
    nodes, weights = special.roots_hermitenorm(30)
    a, b = np.meshgrid(nodes, nodes)
    worth, money = 0.3 + 0.5 * a, -0.2 + 0.4 * a + 0.3 * b
    worth = np.exp(worth) if kinds[0] == "ln" else worth
    money = -np.exp(money) if kinds[1] == "-ln" else money
    means = [
        weights @ v @ weights / weights.sum() ** 2 for v in (-money * worth, money)
    ]
    found = model.predict([0.3, -0.2, 0.5, 0.4, 0.3], which="utility")
    assert_allclose(found, panel[["x", "z"]] @ means, atol=1e-10)


@given(st.integers(0, 1000))
def test_row_order_does_not_matter(panel, fitted, seed):
    model = mixed(panel.sample(frac=1, random_state=seed))
    assert_allclose(
        model.loglike(fitted.params), mixed(panel).loglike(fitted.params), 1e-12
    )


def test_row_order_does_not_matter_to_adaptive_draws(panel, fitted):
    model = mixed(panel.sample(frac=1, random_state=0))
    assert_same(model.fit(), fitted, 1e-9)
    assert_allclose(model.loglike(fitted.params), fitted.llf, rtol=1e-12)


@pytest.mark.parametrize("unit", [1e4, 1e6])
@pytest.mark.long
def test_units_threads_and_starts_do_not_matter(panel, fitted, unit):
    scaled = mixed(panel.assign(x=panel.x * unit)).fit(n_jobs=2, n_starts=2)
    assert_allclose(scaled.params * [unit, 1, unit, 1], fitted.params, rtol=1e-6)
    assert_same(mixed(panel).fit({"sd.x": 0.0}, method="bfgs"), fitted, 1e-6)


def test_counts_are_copies(panel):
    copies = panel.loc[panel.index.repeat(panel.f)]
    copies = copies.assign(set=copies.set * 3 + copies.groupby(level=0).cumcount())
    models = mixed(panel, freq_weights="f"), mixed(copies)
    assert_same(*(model.fit(draws="sobol") for model in models), 1e-6)
    # Adaptive draws stand where the search left them, so give both one start.
    assert_same(*(model.fit([1.5, -1.26, 2.03, 1.53]) for model in models), 1e-6)


@pytest.mark.long
def test_a_zero_variance_is_tested_on_its_bound():
    data = taste_data(normal_tastes(150, seed=1) * [1, 0] - [0, 1], seed=1)
    small, full = mixed(data, ["x"]).fit(), mixed(data).fit()
    assert (full.params[2:] >= 0).all()
    held = mixed(data).fit(fixed={"sd.z": 0}, draws="sobol")
    assert_allclose(held.llf, mixed(data, ["x"]).fit(draws="sobol").llf, rtol=1e-12)
    assert abs(mixed(data).fit(fixed={"sd.z": 0}).llf - small.llf) < 1e-3
    test = smc.lr_test(small, full, boundary=1)
    assert (test.distribution, test.notes) == ("chibar2(01)", ())
    assert test.statistic >= 0
    assert "boundary=1" in str(smc.lr_test(small, full))
    assert full.conf_int().loc["sd.z", 0] == 0 or np.isnan(full.bse["sd.z"])
    with pytest.warns(smc.InferenceWarning, match="different draws"):
        smc.lr_test(
            mixed(data, ["x"]).fit(seed=5, n_draws=64, fixed={"z": -2}), full, 1
        )
    with pytest.warns(smc.InferenceWarning, match="variation of x"):
        smc.lr_test(mixed(data, {"x": "u"}).fit(fixed={"z": -2}), full, 1)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 4, 11, 22, 39, 94])
def test_a_loss_within_simulation_noise_is_a_tie(seed):
    data = taste_data(np.tile([1.0, -1.0], (100, 1)), seed=seed, sizes=(3,))
    logit, model = build(data, "y ~ x + z").fit(), mixed(data, ["x"])
    # Plain draws, which are exact at an sd of zero, find no gain here.
    assert model.fit(draws="sobol", n_draws=4096).llf - logit.llf < 1e-6
    full = model.fit(n_draws=128)
    assert full.llf < logit.llf
    test = smc.lr_test(logit, full, 1)
    assert (test.statistic, test.pvalue, test.notes) == (0, 1, ())


def test_a_real_loss_is_no_tie(panel):
    logit = build(panel, "y ~ x + z").fit()
    with pytest.warns(smc.InferenceWarning) as caught:
        test = smc.lr_test(logit, mixed(panel).fit(fixed={"x": -3}))
    assert test.statistic < 0
    assert "fits worse" in str(caught[-1].message)


def test_first_order_noise_matches_refits(panel):
    res = mixed(panel).fit(n_draws=64)
    quick, slow = res.simulation_noise(), res.simulation_noise(30)
    assert_allclose(quick.noise, slow.noise, rtol=0.6)
    assert len(slow.attrs["llf"]) == 30
    with pytest.warns(smc.InferenceWarning, match="Raise n_draws"):
        mixed(taste_data(normal_tastes(40) * 2, 60)).fit(n_draws=8)


def test_prediction_for_new_and_known_people(panel, fitted):
    new = panel[panel.person.isin([3, 7])].drop(columns="y")
    assert_allclose(fitted.predict(new), fitted.predict()[new.index], rtol=1e-12)
    known = fitted.predict(new, conditional=True)
    half = fitted.predict(new, conditional=panel[panel.person == 3])
    assert_allclose(half, known.where(new.person == 3, fitted.predict(new)), atol=1e-12)
    assert fitted.hit_rate(conditional=True) > fitted.hit_rate()


def test_effects_match_differences_of_predictions(panel, fitted):
    def shares(data, params):
        return (
            fitted.model.predict(params, data).groupby(data.alt).sum().to_numpy()
            / fitted.nobs
        )

    def effect(params):
        step = 1e-4 * (panel.alt == "a")
        up, down = (panel.assign(x=panel.x + s * step) for s in (1, -1))
        return (shares(up, params) - shares(down, params)) / 2e-4

    found = fitted.get_margeff(variables="x")
    assert_allclose(found.margeff["x", "a"], effect(fitted.params), rtol=1e-6)
    slopes = jacobian(effect, fitted.params, 1e-2)
    se = np.sqrt(np.diag(slopes @ fitted.cov_params().to_numpy() @ slopes.T))
    assert_allclose(found.margeff_se["x", "a"], se, rtol=0.03)
    with pytest.warns(smc.InferenceWarning, match="ratios of mean"):
        assert_allclose(fitted.wtp("z").wtp.x, -fitted.params.x / fitted.params.z)


def test_profiles_the_bootstrap_and_simulation(panel):
    res = mixed(panel, ["x"]).fit(n_draws=64, draws="sobol")
    low = res.conf_int(method="profile").loc["sd.x", 0]
    held = res.model.fit(n_draws=64, draws="sobol", fixed={"sd.x": low})
    assert_allclose(2 * (res.llf - held.llf), stats.chi2.isf(0.05, 1), rtol=1e-4)
    assert_allclose(res.bootstrap(40).bse, res.bse, rtol=0.4)
    with pytest.raises(ValueError, match="share their tastes"):
        res.bootstrap(unit="set")
    big = taste_data(normal_tastes(400))
    big["y"] = smc.simulate_choices(res, big, [0.5, -1, 2])
    again = mixed(big, ["x"]).fit(n_draws=64)
    assert (abs(again.params - [0.5, -1, 2]) < 3 * again.bse).all()


def test_saving(panel, tmp_path):
    res = mixed(panel, correlated=True).fit(n_draws=100, draws="halton", seed=4)
    again = pickle.loads(pickle.dumps(res))
    assert again.model.loglike(again.params) == pytest.approx(res.llf, rel=1e-13)
    assert_allclose(again.individual_params, res.individual_params)
    res.save(tmp_path / "fit", remove_data=True)
    bare = smc.load(tmp_path / "fit")
    assert str(bare.summary()) == str(res.summary())
    assert_allclose(
        bare.predict(panel, conditional=panel), res.predict(conditional=True)
    )


def test_a_wrong_sign_and_separation_are_named(panel):
    with pytest.warns(Warning) as caught:
        mixed(panel, {"z": "lognormal"}).fit(n_draws=32, maxiter=20)
    assert any("negative lognormal" in str(w.message) for w in caught)
    data = panel.assign(sure=panel.y * (panel.set < 20))
    with pytest.warns(PerfectSeparationWarning, match="'sure'"):
        res = mixed(data, formula="y ~ x + z + sure").fit(n_draws=32)
    assert not res.converged
    assert np.isfinite(res.distributions.sd_se).all()


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"random": None}, {}, "Name the random"),
        ({"random": {"xx": "normal"}}, {}, "Did you mean 'x'"),
        ({"random": {"x": "gamma"}}, {}, "'triangular'"),
        (
            {"random": {"x": "u", "z": "n"}, "correlated": True},
            {},
            "'x' is none of these",
        ),
        ({"wtp_space": True}, {}, "name the cost"),
        ({"wtp_space": "z", "formula": "y ~ x + z + z:income"}, {}, "also enters"),
        ({"correlated": True}, {"fixed": {"chol.x:x": 0}}, "not identified"),
        ({"weights": "f"}, {}, "varies within"),
        ({}, {"n_draws": 10**6}, "65,536"),
        ({}, {"draws": "random"}, "sobol"),
        ({}, {"fixed": {"sd.x": -1}}, "between 0"),
    ],
)
def test_bad_options(panel, options, fit, message):
    with pytest.raises(ValueError, match=message):
        mixed(panel, **options).fit(**fit)


def test_other_respondents_are_not_nested(panel, fitted):
    moved = panel.assign(person=(panel.set + 1) // 8)
    for other in (mixed(panel, ["x"], panel=None), mixed(moved, ["x"])):
        with pytest.raises(ValueError, match="same panel"):
            smc.lr_test(other.fit(), fitted, 1)


@pytest.mark.long
def test_what_only_noise_determines_is_named():
    data = taste_data(normal_tastes(400), 1, sizes=(2,))
    with pytest.warns(Warning) as caught:
        mixed(data, ["ASC"], "y ~ 0 | 1").fit({"ASC[b]": 0.0, "sd.ASC[b]": 2.0})
    assert any("may not be identified" in str(w.message) for w in caught)


def test_a_negated_cost_warns(panel):
    with pytest.warns(smc.InferenceWarning, match="signs of willingness"):
        res = mixed(panel, ["z"], wtp_space="x").fit(n_draws=64)
    assert_allclose(res.wtp().wtp.z, res.params.z)


def test_past_choices_are_read_with_the_same_keywords(panel, fitted):
    res = mixed(panel, groups=panel.set.to_numpy()).fit()
    found = res.predict(panel, groups="set", conditional=panel)
    assert_allclose(found, fitted.predict(conditional=True))


@pytest.mark.long
def test_electricity(electricity):
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    model = mixed(electricity, names, "choice ~ " + " + ".join(names), panel="id")
    res = model.fit(n_draws=2000, draws="sobol")
    assert res.converged
    assert abs(res.llf + 3883.5) < 6
    gaps = res.params[:6] - [-1.004, -0.229, 2.361, 1.648, -9.691, -9.765]
    assert (abs(gaps) < 3 * np.sqrt(2) * res.simulation_noise().noise[:6]).all()


@pytest.mark.slow
def test_the_variance_test_holds_its_size():
    pvalues = []
    for seed in range(600):
        data = taste_data(np.tile([1.0, -1.0], (100, 1)), seed=seed, sizes=(3,))
        full = mixed(data, ["x"]).fit(n_draws=128)
        pvalues.append(smc.lr_test(build(data, "y ~ x + z").fit(), full, 1).pvalue)
    print("size", rate := np.mean(np.array(pvalues) < 0.05))
    assert 0.02 < rate < 0.075
