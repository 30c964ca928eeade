"""The distribution of willingness to pay, against simulated people."""

import io
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_choice as smc
from statsmodels_choice._effects.ratios import Ratio, Taste

from ..helpers import jacobian
from .markets import IDS, PANEL, chosen, offers

LEVELS = {"p5": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
UNIFORM = stats.qmc.Sobol(2, seed=0).random(2**16).T
NORMAL = special.ndtri(UNIFORM)
DRAWS = {
    "normal": stats.norm(),
    "uniform": stats.uniform(-np.sqrt(3), np.sqrt(12)),
    "triangular": stats.triang(0.5, -np.sqrt(6), np.sqrt(24)),
}
# A mean, an sd, a draw, a sign and whether it is censored.
FORMS = {
    "constant": (0.8, 0.0),
    "normal": (0.8, 0.6),
    "narrow": (-0.8, 1e-4),
    "lognormal": (0.2, 0.5, "normal", 1.0),
    "negative lognormal": (0.2, 0.4, "normal", -1.0),
    "censored": (0.5, 0.7, "normal", 1.0, True),
    "negative censored": (0.5, 0.7, "normal", -1.0, True),
    "uniform": (1.0, 0.4, "uniform"),
    "wide uniform": (0.5, 0.6, "uniform"),
    "triangular": (-1.0, 0.3, "triangular"),
}
HAS_MOMENTS = ["constant", "lognormal", "negative lognormal", "uniform", "triangular"]


def drawn(form, d):
    mean, sd, _, sign, censored = Taste(*FORMS[form])
    index = mean + sd * d
    if censored:
        return sign * np.maximum(index, 0)
    return sign * np.exp(index) if sign else index


@pytest.mark.parametrize("bottom", FORMS)
def test_a_ratio_of_any_two_forms(bottom):
    for top, rho in itertools.product(FORMS, (0.0, -0.6, 1.0)):
        a, b = (Taste(*np.c_[FORMS[f][:2]].T, *FORMS[f][2:]) for f in (top, bottom))
        if rho and {a.draw, b.draw} != {"normal"}:
            continue
        own = NORMAL[0] if a.draw == "normal" else DRAWS[a.draw].ppf(UNIFORM[0])
        z = NORMAL[1] if b.draw == "normal" else DRAWS[b.draw].ppf(UNIFORM[1])
        above = drawn(top, rho * z + np.sqrt(1 - rho**2) * own)
        below = drawn(bottom, z)
        values = above / np.where(below == 0, 1e-99 * b.sign, below)
        ratio = Ratio(a, b, np.array([rho]))
        with np.errstate(all="ignore"):
            for w in (-6.1, -0.7, 1e-9, 0.45, 1.3, 9.2):
                found = ratio.below(np.array([w]), 2048)
                assert_allclose(found, np.mean(values <= w), atol=6e-4, err_msg=top)
            mean, variance = ratio.moments()
        if bottom in HAS_MOMENTS:
            assert_allclose(mean, values.mean(), rtol=1e-3, atol=1e-4, err_msg=top)
            assert_allclose(variance, values.var(), rtol=1e-2, atol=1e-9, err_msg=top)
        else:
            assert np.isnan([mean, variance]).all()


@pytest.fixture(scope="module")
def survey():
    data, rng = offers(120, tasks=8)
    thrift, own = rng.normal(size=(2, 120))[:, data.person]
    cost = -np.exp(0.5 * thrift + 0.4 * data.z)
    utility = cost * data.price + (1 + 0.4 * thrift + 0.6 * own) * data.q
    return data.assign(y=chosen(data, utility, rng), w=1.0 + 2 * data.z)


def mixed(data, random, **options):
    model = smc.MixedLogit.from_formula(
        "y ~ price + q", data, random=random, **PANEL, **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # So few draws are noisy, which is no matter.
        return model.fit(n_draws=32, draws="sobol")


def assert_describes(row, values, moments=True):
    expected = np.quantile(values, list(LEVELS.values()))
    assert_allclose(row[list(LEVELS)], expected, rtol=3e-3, atol=1e-3)
    assert row.share_positive == pytest.approx(np.mean(values > 0), abs=5e-4)
    if moments:
        assert_allclose(row[["mean", "sd"]], [values.mean(), values.std()], rtol=3e-3)


def delta_error(function, res):
    def of_array(params):
        return np.atleast_1d(function(pd.Series(params, res.params.index)))

    gradient = np.ravel(jacobian(of_array, res.params.to_numpy()))
    return np.sqrt(gradient @ res.cov_params() @ gradient)


def test_correlated_lognormals_have_the_closed_form(survey):
    res = mixed(survey, {"price": "-ln", "q": "ln"}, correlated=True)

    def variance(p):
        shared = p["chol.q:price"] - p["chol.price:price"]
        return shared**2 + p["chol.q:q"] ** 2

    def median(p):
        return np.exp(p.q - p.price)

    def mean(p):
        return median(p) * np.exp(variance(p) / 2)

    row = res.wtp_distribution("price").loc["q"]
    law = stats.lognorm(np.sqrt(variance(res.params)), scale=median(res.params))
    assert_allclose(row[list(LEVELS)], law.ppf(list(LEVELS.values())), rtol=1e-9)
    assert_allclose(row[["mean", "sd", "share_positive"]], [law.mean(), law.std(), 1])
    errors = [delta_error(mean, res), delta_error(median, res)]
    assert_allclose(row[["mean_se", "median_se"]], errors, rtol=1e-5)
    with pytest.warns(smc.InferenceWarning, match="person's ratio. wtp_distribution"):
        res.wtp("price")


def test_covariates_are_taken_over_the_weighted_respondents(survey):
    random = {"price": "-ln", "q": "normal"}
    res = mixed(survey, random, correlated=True, covariates="z", weights="w")

    def people(p):
        z = np.array([[0], [1], [1], [1]])
        cost = p.price + p["price:z"] * z + p["chol.price:price"] * NORMAL[0]
        spread = p["chol.q:price"] * NORMAL[0] + p["chol.q:q"] * NORMAL[1]
        return np.ravel((p.q + p["q:z"] * z + spread) / np.exp(cost))

    row = res.wtp_distribution().loc["q"]
    assert_describes(row, people(res.params))
    middle = np.argsort(people(res.params)).reshape(16, 2, -1)[[7, 8], [1, 0]]
    errors = [
        delta_error(lambda p: people(p).mean(), res),
        delta_error(lambda p: people(p)[middle].mean(), res),
    ]
    assert_allclose(row[["mean_se", "median_se"]], errors, rtol=1e-2)


def test_a_normal_cost_has_percentiles_and_no_moments(survey):
    res = mixed(survey, ["price", "q"], correlated=True)
    p = res.params
    cost = p.price + p["chol.price:price"] * NORMAL[0]
    taste = p.q + p["chol.q:price"] * NORMAL[0] + p["chol.q:q"] * NORMAL[1]
    table = res.wtp_distribution()
    assert_describes(table.loc["q"], -taste / cost, moments=False)
    assert table[["mean", "mean_se", "sd"]].isna().all(axis=None)
    assert table.median_se.q > 0
    assert "The mean and sd do not exist" in str(table.round(2))


def test_a_zero_bounded_cost_has_a_mean_and_no_sd(survey):
    res = mixed(survey, {"price": "zbt"})
    ratio = -res.params.q / res.params.price
    law = stats.triang(0.5, 0, 2)
    table = res.wtp_distribution()
    assert table["mean"].q == pytest.approx(ratio * law.expect(lambda x: 1 / x))
    assert table.p95.q == pytest.approx(ratio / law.ppf(0.05))
    assert np.isnan(table.sd.q)
    assert table.attrs["notes"][0].startswith("The sd does not exist")


def test_wtp_space_gives_the_tastes_themselves(survey):
    res = mixed(survey, {"price": "-ln", "q": "normal"}, wtp_space="price")
    names = ["mean", "mean_se", "sd", "p5", "median", "p95", "share_positive"]
    expected = res.distributions.loc["q", names].astype(float)
    assert_allclose(res.wtp_distribution().loc["q", names], expected, rtol=1e-6)
    tastes = res.params.q + res.params["sd.q"] * NORMAL[0]
    assert_describes(res.wtp_distribution("q").loc["price"], 1 / tastes, moments=False)


def test_one_taste_for_all_is_wtp_also_without_data(survey):
    res = smc.ConditionalLogit.from_formula("y ~ price + q", survey, **IDS).fit()
    res.save(file := io.BytesIO(), remove_data=True)
    row = smc.load(io.BytesIO(file.getvalue())).wtp_distribution().loc["q"]
    value, se = res.wtp().loc["q", ["wtp", "se"]]
    assert_allclose(row[["mean", *LEVELS]], value, rtol=1e-12)
    assert_allclose(row[["mean_se", "median_se"]], se, rtol=1e-6)
    assert (row.sd, row.share_positive) == (0, 1)


@pytest.mark.filterwarnings("ignore:Only one start")
def test_classes_are_discrete(survey):
    model = smc.LatentClassMNL.from_formula(
        "y ~ price + q", survey, membership="z", **PANEL
    )
    starts = {"class1:price": -0.8, "class1:q": 1, "class2:price": -2, "class2:q": 0.5}
    res = model.fit(start_params=starts)
    table = res.wtp().xs("q", level=1)

    def mean(p):
        odds = p["membership1:Intercept"] + p["membership1:z"] * np.array([0, 1])
        share = special.expit(odds).mean()
        values = [-p[f"{c}:q"] / p[f"{c}:price"] for c in table.index]
        return share * values[0] + (1 - share) * values[1]

    row = res.wtp_distribution().loc["q"]
    expected = [mean(res.params), delta_error(mean, res)]
    assert_allclose(row[["mean", "mean_se"]], expected, rtol=1e-6)
    sd = np.sqrt(res.class_shares.prod()) * np.ptp(table.wtp)
    assert_allclose(row[["sd", "p5", "p95"]], [sd, *sorted(table.wtp)])
    larger = table.loc[res.class_shares.idxmax()]
    assert_allclose(row[["median", "median_se"]], larger[["wtp", "se"]], rtol=1e-6)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        careless = model.fit(start_params=starts, fixed={"class1:price": 0})
    row = careless.wtp_distribution().loc["q"]
    assert np.isnan(row["mean"])
    assert row.p95 == np.inf
    assert row.p5 == pytest.approx(careless.wtp().wtp["class2", "q"])


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_bayes_summarises_the_posterior(survey):
    model = smc.HierarchicalBayesLogit.from_formula(
        "y ~ price + q", survey, signs={"price": -1, "q": 1}, **PANEL
    )
    res = model.fit(n_iter=200, chains=1)
    d = res.draws
    variance = d["sd.q"] ** 2 + d["sd.price"] ** 2
    variance -= 2 * d["corr.q:price"] * d["sd.q"] * d["sd.price"]
    median = np.exp(d.q - d.price)
    mean = median * np.exp(variance / 2)
    row = res.wtp_distribution().loc["q", ["mean", "mean_se", "median", "median_se"]]
    assert_allclose(row, [mean.mean(), mean.std(), median.mean(), median.std()], 1e-4)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_bayes_takes_every_respondents_covariates(survey):
    ages = np.random.default_rng(0).exponential(size=120)
    data = survey.assign(age=ages[survey.person] + survey.z)
    model = smc.HierarchicalBayesLogit.from_formula(
        "y ~ price + q", data, signs={"price": -1, "q": 1}, covariates="age", **PANEL
    )
    res = model.fit(n_iter=200, chains=1)
    ages = data.groupby("person").age.first().to_numpy()[:, None]
    nodes = special.ndtri((np.arange(200) + 0.5) / 200)
    figures = []
    for _, d in res.draws.iterrows():
        variance = d["sd.q"] ** 2 + d["sd.price"] ** 2
        variance -= 2 * d["corr.q:price"] * d["sd.q"] * d["sd.price"]
        logs = d.q - d.price + (d["q:age"] - d["price:age"]) * ages
        values = np.exp(logs + np.sqrt(variance) * nodes)
        figures.append(np.quantile(values, list(LEVELS.values())))
    row = res.wtp_distribution().loc["q"]
    assert_allclose(row[list(LEVELS)], np.mean(figures, axis=0), rtol=3e-3)
    assert row.median_se == pytest.approx(np.std(figures, axis=0, ddof=1)[2], rel=0.02)
