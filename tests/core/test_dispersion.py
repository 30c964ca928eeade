"""Counts that vary beyond the model, and sandwiches that rest on a few markets."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from .. import helpers as h

pytestmark = pytest.mark.filterwarnings("error")
VARY = "counts vary more than the model allows"


def markets(n, sd=0.0, size=500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.ndindex(n, 4), columns=["set", "alt"])
    data[["x", "z"]] = rng.normal(size=(len(data), 2))
    utility = 0.5 * data.x.to_numpy() + rng.normal(0, sd, len(data))
    probabilities = special.softmax(utility.reshape(n, 4), axis=1)
    data["y"] = rng.multinomial(np.resize(size, n), probabilities).ravel()
    return data.assign(f=data.set % 3 + 1, w=data.set % 2 + 0.5, person=data.set // 2)


def model(data, kind=smc.ConditionalLogit, formula="y ~ x + z", **keywords):
    return h.build(data, formula, kind, response="count", **keywords)


def figure(notes, before):
    text = next(note for note in notes if VARY in note)
    return float(re.search(before + r" (\d+\.\d+)", text)[1])


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        (smc.ConditionalLogit, {}),
        (smc.ConditionalLogit, {"freq_weights": "f"}),
        (smc.ConditionalLogitFirth, {}),
        (smc.RRMLogit, {}),
        (smc.NestedLogit, {"nests": {"n": [0, 1]}}),
    ],
)
def test_overdispersion_warns_with_the_ratio_of_the_errors(kind, keywords):
    fits = model(markets(40, 0.3), kind, **keywords)
    with pytest.warns(smc.LevelWarning, match=f"{VARY}.*cov_type='robust'"):
        res = fits.fit()
    ratios = (fits.fit(cov_type="robust").bse / res.bse)[["x", "z"]]
    assert figure(res.notes, "up to") == pytest.approx(ratios.max(), abs=0.006)
    assert fits.fit(cov_type="nonrobust").notes == res.notes
    assert VARY not in str(model(markets(40), kind, **keywords).fit().notes)


@pytest.mark.parametrize(
    ("kind", "keywords", "options"),
    [
        (smc.MixedLogit, {"random": "x"}, {"n_draws": 64}),
        (smc.LatentClassMNL, {"shared": "z"}, {"n_starts": 2, "explore": False}),
    ],
)
def test_mixtures_are_checked_too(kind, keywords, options):
    with pytest.warns(smc.InferenceWarning) as caught:
        model(markets(40, 0.3), kind, **keywords).fit(**options)
    assert any(VARY in str(warning.message) for warning in caught)


def test_tastes_that_a_market_shares_are_no_overdispersion_of_a_mixture():
    data = markets(40)
    taste = np.random.default_rng(1).normal(0.5, 0.5, 40)[data.set]
    data["y"] = smc.simulate_choices(
        "~ v",
        data.assign(v=taste * data.x),
        [1],
        groups="set",
        response="count",
        total=100,
        seed=0,
    )
    assert VARY not in str(model(data, smc.MixedLogit, random="x").fit().notes)
    with pytest.warns(smc.LevelWarning, match=VARY):
        model(data).fit()


def test_few_markets_get_pearsons_dispersion():
    data = markets(3, 0.3, size=5000)
    with pytest.warns(smc.LevelWarning, match="Pearson.*more sets than parameters"):
        res = model(data, formula="y ~ x + z | 1").fit()
    expected = 5000 * res.predict()
    pearson = ((data.y - expected) ** 2 / expected).sum() / (3 * 3 - 5)
    assert figure(res.notes, "chi2 is") == pytest.approx(pearson, abs=0.006)


def test_sparse_counts_are_judged_by_the_sandwich():
    with pytest.warns(smc.LevelWarning, match=VARY):
        model(markets(2100, 2.0, size=3)).fit()


def test_slight_overdispersion_is_a_note():
    res = model(markets(400, 0.05)).fit()
    assert 1.1 < figure(res.notes, "up to") < 1.25


def test_a_panel_of_markets_gets_one_warning():
    with pytest.warns(smc.LevelWarning) as caught:
        model(markets(80, 0.3), panel="person").fit()
    assert len(caught) == 1


@pytest.mark.parametrize("keywords", [{"freq_weights": "f"}, {"weights": "w"}])
def test_dask_finds_the_same(keywords):
    import dask.dataframe as dd

    data = markets(12, 0.3, size=[5000] + [50] * 11)
    with pytest.warns(smc.LevelWarning):
        notes = model(data, **keywords).fit().notes
    with pytest.warns(smc.LevelWarning):
        assert model(dd.from_pandas(data, 2), **keywords).fit().notes == notes


def test_a_sandwich_by_set_warns_as_clusters_do():
    fits = model(markets(10, 0.3).assign(y=lambda d: d.y / 500))
    for options in ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "set"}}):
        with pytest.warns(smc.LevelWarning, match="With 10 .* 8% .*use_t=True"):
            fits.fit(**options)
        fits.fit(use_t=True, **options)


def test_one_market_that_outweighs_the_rest():
    sizes = np.array([20_000] + [200] * 39)
    fits = model(markets(40, size=sizes))
    even = f"count as only {sizes.sum() ** 2 / (sizes**2).sum():.0f} "
    with pytest.warns(smc.LevelWarning, match=even):
        fits.fit(cov_type="robust")
    with pytest.warns(smc.LevelWarning, match=even):
        fits.fit(cov_type="cluster", cov_kwds={"groups": "set"})


def test_a_singular_sandwich_is_never_silent():
    few = model(markets(4, 0.3), formula="y ~ x + z | 1")
    with pytest.warns(smc.InferenceWarning, match="4 sets for 5 .* singular"):
        few.fit(cov_type="robust", use_t=True)
    data = markets(40, 0.3).assign(sale=lambda d: (d.index == 5) * 1.0)
    fits = model(data, formula="y ~ x + z + sale")
    with pytest.warns(smc.InferenceWarning, match="singular.*error of 'sale' is"):
        fits.fit(cov_type="robust")


def test_t_tests_of_counts_are_those_of_the_single_choices():
    data = markets(4, size=6)
    res = model(data, formula="y ~ x + z | 1").fit(use_t=True)
    picks = data.loc[data.index.repeat(data.y), ["set", "alt"]].reset_index(drop=True)
    single = picks.reset_index().merge(data, on="set", suffixes=("_picked", ""))
    single = single.assign(y=single.alt == single.alt_picked, set=single["index"])
    expanded = h.build(single, "y ~ x + z | 1").fit(use_t=True)
    assert res.df_resid == expanded.df_resid == 24 - 5
    assert_allclose(res.pvalues, expanded.pvalues, rtol=1e-6)
    assert_allclose(res.conf_int(), expanded.conf_int(), rtol=1e-6)
    assert_allclose(res.t_test("x = 0").pvalue, expanded.pvalues.x, rtol=1e-6)


@pytest.mark.parametrize("panel", ["person", None])
def test_a_posterior_is_checked_about_each_respondents_tastes(panel):
    for sd in (0.0, 0.3):
        fits = model(markets(30, sd), smc.HierarchicalBayesLogit, panel=panel)
        with pytest.warns(Warning, match=f"not converged|{VARY}"):
            res = fits.fit(100, 60, chains=1)
        assert (VARY in str(res.notes)) == (sd > 0)
