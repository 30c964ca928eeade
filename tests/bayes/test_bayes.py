"""The sampler against importance sampling, bayesm, ArviZ and simulated truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_choice as smc

from ..conftest import shared
from ..helpers import CAMERA, build, loop_chances, taste_data

SHORT = {"n_iter": 100}


def bayes(data, formula="y ~ x + z", **keywords):
    return build(
        data, formula, smc.HierarchicalBayesLogit, **{"panel": "person"} | keywords
    )


@pytest.fixture(scope="module")
def truth():
    cov = [[1.5, -0.7], [-0.7, 1.0]]
    tastes = np.random.default_rng(0).multivariate_normal([1, -1], cov, 200)
    return tastes + np.outer(np.linspace(-1, 1, 200), [1.0, 0])


@pytest.fixture(scope="module")
def panel(truth):
    data = taste_data(truth, 16)
    return data[data.set % 16 <= 11 + data.person % 5].reset_index(drop=True)


@pytest.fixture(scope="module")
def fitted(panel):
    return bayes(panel, covariates="income").fit(2500)


@pytest.mark.parametrize("correlated", [True, False])
@pytest.mark.slow
def test_the_posterior_is_the_prior_times_the_likelihood(correlated):
    data, n, rng = (
        taste_data([[2, 0], [1, -1], [0, -2]], 3),
        600_000,
        np.random.default_rng(0),
    )
    scale = np.array([[9, 3 * correlated], [3 * correlated, 6]])
    priors = {"df": 9, "scale": scale, "mean": [0.5, 0], "precision": 2}
    res = bayes(data, covariates="income", priors=priors, correlated=correlated).fit(
        9000, thin=1
    )
    sigma = stats.invwishart(9, scale).rvs(n, rng)
    if not correlated:
        sigma = np.diag(scale) / rng.chisquare(8, (n, 1, 2)) * np.eye(2)
    root = np.linalg.cholesky(sigma)
    normal = (root @ rng.normal(size=(n, 2, 5))).transpose(2, 0, 1)
    mean, slope = (
        priors["mean"] + normal[0] / 2**0.5,
        normal[1] / 2**0.5 / np.std([-1, 0, 1]),
    )
    assert_posterior(res, data, mean, slope, sigma, normal[2:], rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    "correlated", [True, pytest.param(False, marks=pytest.mark.slow)]
)
def test_the_default_posterior_is_the_half_t_prior_times_the_likelihood(correlated):
    data, n = taste_data([[2, 0], [1, -1], [0, -2]], 3), 600_000
    rng, priors = np.random.default_rng(0), {"mean": [0.5, 0], "precision": 0.5}
    model = bayes(data, covariates="income", priors=priors, correlated=correlated)
    res, stated = model.fit(6000, chains=1, thin=1), model.priors
    # Huang and Wand's hierarchy, as their paper writes it.
    a = stats.invgamma(0.5, scale=stated["sd_scale"] ** -2.0).rvs((n, 2), rng)
    if correlated:
        sigma = stats.invwishart(3, 4 * np.eye(2)).rvs(n, rng)
    else:
        sigma = stats.invgamma(1, scale=2).rvs((n, 1, 2), rng) * np.eye(2)
    sigma /= np.sqrt(a[:, None] * a[:, :, None])
    mean, slope = rng.normal(size=(2, n, 2)) * stated["mean_sd"].to_numpy()
    normal = (np.linalg.cholesky(sigma) @ rng.normal(size=(n, 2, 3))).transpose(2, 0, 1)
    slope /= np.std([-1, 0, 1])
    values, weight, _ = weighted(data, mean + priors["mean"], slope, sigma, normal)
    # The tails are too heavy for moments, so compare quantiles.
    for level in (0.1, 0.5, 0.9):
        at = res.draws.quantile(level).to_numpy()
        assert_allclose(weight @ (values[:, : len(at)] < at), level, atol=0.035)


@pytest.mark.slow
def test_without_information_the_chain_keeps_to_the_prior():
    class Indifferent(smc.Rule):
        def utilities(self, params, block):
            return 0 * params[0] * block.levels[0]

    data = taste_data(np.zeros((4, 2)), 3).assign(xz=lambda d: d.x * d.z * 100)
    model = bayes(data, "y ~ x + z + xz", rule=Indifferent())
    draws, stated = model.fit(4000, 300, chains=1, thin=1).draws, model.priors
    sds = draws.filter(like="sd.") / stated["sd_scale"].to_numpy()
    for uniform in (
        stats.norm.cdf(draws.iloc[:, :3] / stated["mean_sd"]),
        2 * stats.t.cdf(sds, stated["sd_df"]) - 1,
        (draws.filter(like="corr.").to_numpy() + 1) / 2,
    ):
        assert stats.kstest(uniform.ravel(), "uniform").statistic < 0.03


@pytest.mark.parametrize(
    "options", [{"covariates": "income"}, {"correlated": False}, {"rule": "regret"}]
)
@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.long
def test_units_only_rescale_the_results(panel, options):
    few = panel[panel.person < 40]
    a, b = (bayes(few.assign(z=few.z * c), **options).fit(30) for c in (1, 1e6))
    unit = np.where(a.params.index.str.match(r"(sd\.)?z"), 1e6, 1)
    assert_allclose(b.draws * unit, a.draws, atol=1e-5)
    assert_allclose(b.individual_params * [1, 1e6], a.individual_params, atol=1e-5)


@pytest.mark.slow
def test_a_small_sd_is_covered_and_mixes():
    tastes = np.random.default_rng(0).normal([1, -1], [0.1, 0.8], (150, 2))
    res = bayes(taste_data(tastes, 10)).fit(2500, burn=400)
    assert res.converged
    assert res.conf_int()[0]["sd.x"] < 0.1 < res.conf_int()[1]["sd.x"]
    assert "half-t" in str(res.summary())


def weighted(data, mean, slope, sigma, normal):
    """Turn draws from the prior into parameters and tastes, with their weights."""
    n, correlated = len(mean), bool(sigma[0, 0, 1])
    betas = [mean + (q - 1) * slope + normal[q] for q in range(3)]
    weight = np.ones(n)
    for q, part in data.groupby("person"):
        weight *= loop_chances(part, betas[q])[part.y == 1].prod(axis=0)
    sd = np.sqrt(sigma[:, [0, 1], [0, 1]])
    columns = [mean, slope, sd, *[sigma[:, 0, 1] / sd.prod(axis=1)] * correlated]
    return np.column_stack([*columns, *betas]), weight / weight.sum(), betas


def assert_posterior(res, data, mean, slope, sigma, normal, rng):
    values, weight, betas = weighted(data, mean, slope, sigma, normal)
    n, root = len(mean), np.linalg.cholesky(sigma)
    centre = weight @ values
    posterior_sd = np.sqrt(weight @ (values - centre) ** 2)
    found = np.append(res.params, res.individual_params)
    assert (abs(found - centre) < 0.08 * posterior_sd).all()
    assert_allclose(np.append(res.bse, res.individual_sd), posterior_sd, rtol=0.08)
    part = data[data.person == 2]
    given = res.predict(part, conditional=True)
    assert_allclose(given, loop_chances(part, betas[2]) @ weight, atol=0.04)
    fresh = mean + slope + (root @ rng.normal(size=(n, 2, 1)))[:, :, 0]
    assert_allclose(res.predict(part), loop_chances(part, fresh) @ weight, atol=0.02)


@pytest.mark.long
def test_truth_is_recovered(fitted, truth):
    names = ["x", "z", "x:income", "z:income", "sd.x", "sd.z", "corr.z:x"]
    assert list(fitted.params.index) == names
    assert fitted.converged
    expected = [1, -1, 1, 0, 1.5**0.5, 1, -0.7 / 1.5**0.5]
    assert (abs(fitted.params - expected) < 3 * fitted.bse).all()
    scores = (fitted.individual_params - truth) / fitted.individual_sd
    assert_allclose(scores.std(), 1, atol=0.15)
    assert_allclose(fitted.random_corr.x.z, fitted.params["corr.z:x"])
    assert_allclose(fitted.random_sd_bse, fitted.bse[["sd.x", "sd.z"]])
    assert fitted.acceptance.between(0.7, 0.95).all()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.long
def test_diagnostics_agree_with_arviz(fitted):
    arviz = pytest.importorskip("arviz")
    exported = fitted.to_arviz()
    for name in fitted.params.index:
        # On a binary grid, the two middle draws are exactly as far from the median.
        draws = np.round(fitted.draws[name].unstack().to_numpy() * 2**40)
        assert_allclose(fitted.rhat[name], arviz.rhat(draws), rtol=1e-6)
        assert_allclose(fitted.ess[name], arviz.ess(exported)[name], rtol=0.02)


@pytest.mark.long
def test_poor_chains_warn_and_runs_repeat(panel, capsys):
    with pytest.warns(ConvergenceWarning, match="Raise n_iter"):
        a = bayes(panel).fit(300, burn=20)
        b = bayes(panel.sample(frac=1, random_state=0)).fit(
            300, 20, n_jobs=2, progress=True
        )
    assert not a.converged
    assert "have not converged" in str(a.summary())
    assert "Sweeps" in capsys.readouterr().err
    assert a.draws.equals(b.draws)


@pytest.mark.parametrize("unit", [100, 0.1])
def test_odd_units_warn_of_the_inverse_wishart(panel, unit):
    with pytest.warns(Warning) as caught:
        bayes(panel.assign(z=panel.z * unit), priors={"df": 5}).fit(**SHORT)
    assert any("'z' is in much larger" in str(w.message) for w in caught)


@pytest.mark.long
def test_effects(panel, fitted):
    shares = fitted.predict().groupby(panel.alt).sum() / fitted.nobs
    table = fitted.shares(alpha=0.05)
    assert_allclose(table.share, shares, rtol=1e-10)
    some = fitted.draws.iloc[::30]
    each = [
        fitted.model.predict(p).groupby(panel.alt).sum()
        for _, p in some[:40].iterrows()
    ]
    assert_allclose(table.se, np.std(each, axis=0) / fitted.nobs, rtol=0.35)
    small = panel[panel.person < 20]
    up = fitted.shares(small.assign(x=small.x * (1 + 1e-6 * (small.alt == "a"))))
    expected = (up / fitted.shares(small) - 1) / 1e-6
    assert_allclose(fitted.elasticities("x", small)["a"], expected, atol=1e-5)
    assert abs(fitted.get_margeff(variables="income", data=small).margeff.sum()) < 1e-8
    with pytest.warns(smc.InferenceWarning, match="ratios of mean"):
        assert_allclose(fitted.wtp("z").wtp.x, -fitted.params.x / fitted.params.z)
    assert_allclose(fitted.importance().sum(), 1)
    best = fitted.predict(which="utility").groupby(panel.set).max()
    assert (fitted.logsum().to_numpy() > best).all()
    assert fitted.hit_rate(conditional=True) > fitted.hit_rate() + 0.05
    weighted = fitted.predict(small, conditional=small)
    assert_allclose(weighted, fitted.predict(small, conditional=True), atol=0.06)


def test_there_are_no_p_values(fitted):
    for ask in (
        lambda: fitted.pvalues,
        lambda: fitted.aic,
        lambda: fitted.model.loglike(fitted.params),
        lambda: smc.lr_test(fitted, fitted),
        lambda: smc.compare([fitted]),
        lambda: smc.profile_conf_int(fitted),
    ):
        with pytest.raises(NotImplementedError, match="no p-values, AIC"):
            ask()


def test_saving_and_plots(panel, fitted, tmp_path, pyplot):
    fitted.save(tmp_path / "fit", remove_data=True)
    for again in (smc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted))):
        assert str(again.summary()) == str(fitted.summary())
        assert_allclose(again.model.priors["sd_scale"], fitted.model.priors["sd_scale"])
        pd.testing.assert_frame_equal(again.individual_sd, fitted.individual_sd)
        assert_allclose(
            again.predict(panel, conditional=True), fitted.predict(conditional=True)
        )
    axes = fitted.plot_trace().axes
    assert [ax.get_title() for ax in axes] == ["x", "z", "sd.x", "sd.z"]
    assert_allclose(axes[1].lines[1].get_ydata(), fitted.draws.z[1])


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"weights": "w"}, {}, "no place for sampling weights"),
        ({"covariates": "x"}, {}, "'x' varies within"),
        ({"covariates": "0 + income"}, {}, "intercept"),
        ({"priors": {"df": 1}}, {}, "above 1"),
        ({"priors": {"scale": [[1, 2], [2, 1]]}}, {}, "positive definite"),
        ({"priors": {"scale": {"zz": 1}}}, {}, "Did you mean 'z'"),
        ({}, {"n_iter": 100, "burn": 100}, "which n_iter includes"),
        ({}, {"n_iter": 10**8, "thin": 1}, "Raise thin"),
    ],
)
def test_bad_options(panel, options, fit, message):
    with pytest.raises(ValueError, match=message):
        bayes(panel, **options).fit(**fit)


@pytest.mark.slow
def test_camera_agrees_with_bayesm(camera):
    res = bayes(camera, CAMERA, groups="task", panel="id", priors={"df": 13}).fit()
    means = [1.98, 1.56, 1.67, 1.16, 1.40, 1.72, 1.31, 0.73, 1.17, -3.50]
    assert res.converged
    assert (abs(res.params[:10] - means) < res.bse[:10] / 2).all()
    theirs = pd.read_csv(shared("camera_bayesm_individual.csv"), index_col="id")
    assert (res.individual_params.corrwith(theirs) > 0.98).all()
