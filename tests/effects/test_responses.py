"""Each response's own predictions, sizes and odds."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from .markets import IDS, PANEL, chosen, offers, wide

Logit = smc.ConditionalLogit.from_formula


def answered(data, response, **keywords):
    drawn = smc.simulate_choices(
        "~ price + q", data, [-1, 0.7], response=response, **IDS, **keywords
    )
    return data.assign(y=drawn)


def best(v):
    """Sum the probabilities of the ordered pairs."""
    odds = np.exp(v[:, :, None] - v[:, None]) * (1 - np.eye(v.shape[1]))
    return (odds.sum(axis=2) / odds.sum(axis=(1, 2))[:, None]).ravel()


def utilities(data, params):
    return wide(data, data[["price", "q"]].to_numpy() @ np.asarray(params))


@pytest.fixture(scope="module")
def markets():
    data, rng = offers(12)
    data["price"] -= data.z * (data.alt == "a")
    totals = np.where(data.z[::3] == 1, 60, 4)
    probabilities = special.softmax(utilities(data, [-1, 0.5]), axis=1)
    data["y"] = rng.multinomial(totals, probabilities).ravel()
    return data, Logit("y ~ price + q | 1", data, response="count", **IDS).fit()


def test_counts_have_the_effects_of_single_choices(markets):
    data, res = markets
    picks = data.loc[data.index.repeat(data.y), ["set", "alt"]]
    picks = picks.assign(answer=range(len(picks))).rename(columns={"alt": "y"})
    single = picks.merge(data.drop(columns="y"), on="set")
    each = Logit("y ~ price + q | 1", single, groups="answer", alt="alt").fit()
    for new in (None, data):
        assert_allclose(res.shares(new, 0.05), each.shares(alpha=0.05), rtol=1e-5)
        assert_allclose(res.elasticities("q", new), each.elasticities("q"), rtol=1e-5)
        found = res.get_margeff(data=new).margeff
        assert_allclose(found, each.get_margeff().margeff, rtol=1e-5)
    found = res.surplus(data[data.alt != "a"])
    assert_allclose(found, each.surplus(single[single.alt != "a"]), rtol=1e-5)


def test_new_markets_take_their_size_from_the_response(markets):
    data, res = markets
    equal = res.predict().groupby(data.alt).mean()
    assert_allclose(res.shares(data.drop(columns="y")), equal)
    assert_allclose(res.shares(data, endog=None), equal)
    assert_allclose(res.shares(data.assign(y=data.y / 7)), res.shares())
    assert_allclose(res.shares(data.sample(frac=1, random_state=0)), res.shares())
    totals = data.groupby("set").y.transform("sum")
    offered = data.alt != "a"
    expected = (res.predict(data, avail=offered) * totals).groupby(data.alt).sum()
    assert_allclose(res.shares(data, avail=offered), expected[1:] / data.y.sum())
    drawn = smc.simulate_choices(res, data)
    assert_allclose(drawn.groupby(data.set).transform("sum"), totals)
    with pytest.raises(smc.ChoiceDataError, match="negative"):
        res.shares(data.assign(y=-data.y))
    with pytest.warns(smc.ChoiceDataWarning, match="blank in 1 choice set"):
        res.shares(data.assign(y=data.y.where(data.set > 0)))


def test_maxdiff_predicts_the_best_in_every_population():
    data = answered(offers(30, 4, tasks=8)[0], "maxdiff")
    given = {"formula": "y ~ price + q", "data": data, "response": "maxdiff", **PANEL}
    res = Logit(**given).fit()
    assert_allclose(res.predict(), best(utilities(data, res.params)))
    assert_allclose(res.resid_response, (data.y == 1) - res.predict())
    classes = smc.LatentClassMNL.from_formula(**given)
    found = classes.predict([-2, 1, 0.5, 0.2, 0.0])
    expected = best(utilities(data, [-2, 1])) + best(utilities(data, [0.5, 0.2]))
    assert_allclose(found, expected / 2)
    mixed = smc.MixedLogit.from_formula(**given, random=["q"])
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    each = [best(utilities(data, [-1, 0.5 + node])) for node in nodes]
    expected = np.average(each, axis=0, weights=weights)
    assert_allclose(mixed.predict([-1, 0.5, 1]), expected, atol=1e-3)
    people = smc.ConditionalLogitFirth.from_formula(**given).fit_individual()
    own = people.individual_params.loc[data.person].to_numpy()
    v = wide(data, (data[["price", "q"]] * own).sum(axis=1))
    assert_allclose(people.predict(), best(v))
    with pytest.raises(NotImplementedError, match="maxdiff"):
        res.odds_ratios()


def test_matched_sets_predict_who_is_a_case():
    data = answered(offers(60, 5)[0], "cases", total=3)
    res = Logit("y ~ price + q", data, response="cases", **IDS).fit()
    picks = np.array(
        [np.isin(range(5), c) for c in itertools.combinations(range(5), 3)]
    )
    v = utilities(data, res.params)
    expected = (special.softmax(v @ picks.T, axis=1) @ picks).ravel()
    assert_allclose(res.predict(), expected)
    assert_allclose(res.predict(data), expected)
    assert_allclose(res.resid_response, data.y - expected)
    assert_allclose(res.predict(data.drop(columns="y")), special.softmax(v, 1).ravel())
    assert_allclose(res.shares(), wide(data, expected).mean(axis=0) / 3)
    assert (smc.simulate_choices(res, data).groupby(data.set).sum() == 3).all()


@pytest.mark.parametrize(
    "response", ["rank", "best-worst", "maxdiff", "count", "cases"]
)
def test_predictions_are_the_frequencies_of_simulated_answers(response):
    data = answered(offers(40, 4)[0], response, total=2)
    res = Logit("y ~ price + q", data, response=response, **IDS).fit()
    many = data.iloc[np.tile(range(4), 5000)].assign(set=np.arange(20_000) // 4)
    drawn = smc.simulate_choices(res, many.reset_index(drop=True))
    seen = drawn / 2 if response == "count" else drawn == 1
    assert_allclose(wide(many, seen).mean(axis=0), res.predict()[:4], atol=0.025)


def test_a_response_that_is_an_expression_is_read_in_new_data():
    data, rng = offers(40, tasks=6)
    data["y"] = chosen(data, -data.price * (0.2 + 2 * data.z), rng)
    data["coded"] = 2 - data.y
    fits = [
        smc.LatentClassMNL.from_formula(
            f"{left} ~ price", data, eval_env={"yes": 1}, **PANEL
        ).fit([-2, -0.2, 0], n_jobs=1)
        for left in ("y", "I(coded == yes)")
    ]
    plain, res = fits[0], pickle.loads(pickle.dumps(fits[1]))
    new = data.drop(columns="y")
    assert res.hit_rate(new) == plain.hit_rate()
    assert_allclose(res.posterior(new), plain.posterior())
    expected = plain.predict(conditional=True)
    assert_allclose(res.predict(new, conditional=new), expected)
    past = data.drop(columns="coded")
    assert_allclose(res.predict(new, conditional=past, endog="y"), expected)
    with pytest.raises(smc.ChoiceDataError, match="needs the choices"):
        res.hit_rate(past)


def test_odds_ratios_are_ratios_of_predicted_odds_or_say_otherwise():
    data, rng = offers(300, tasks=2)
    taste = 0.5 + data.z + rng.normal(size=300)[data.person]
    data["y"] = chosen(data, taste * data.q - data.price, rng)
    res = Logit("y ~ price + q", data, **IDS).fit()
    before = wide(data, res.predict())
    after = wide(data, res.predict(data.assign(q=data.q + (data.alt == "a"))))
    ratios = after[:, 0] / after[:, 1] / (before[:, 0] / before[:, 1])
    assert_allclose(ratios, res.odds_ratios().odds_ratio["q"])
    with pytest.warns(smc.InferenceWarning, match="columns of scale= are zero"):
        Logit("y ~ price + q", data, scale="z", **IDS).fit().odds_ratios()
    nested = smc.NestedLogit.from_formula(
        "y ~ price", data, nests={"n": ["a", "b"]}, **IDS
    )
    with pytest.raises(NotImplementedError, match="Under nests"):
        nested.fit().odds_ratios()
    mixed = smc.MixedLogit.from_formula(
        "y ~ price + q", data, random=["q"], covariates="z", **PANEL
    ).fit(n_draws=64, n_jobs=1)
    expected = np.exp(mixed.params[["price", "q", "q:z"]])
    pd.testing.assert_series_equal(
        mixed.odds_ratios().odds_ratio, expected, check_names=False
    )


def test_the_filler_of_an_opt_out_has_no_effects():
    data, rng = offers(200)
    data.loc[data.alt == "c", ["alt", "price"]] = "none", 1.0
    data["y"] = chosen(data, -data.price, rng)
    res = Logit("y ~ price | 1", data, **IDS).fit()
    assert res.elasticities("price").columns.tolist() == ["a", "b"]
    assert res.get_margeff().margeff.index.unique("changed for").tolist() == ["a", "b"]


@pytest.mark.filterwarnings("ignore::statsmodels_choice.LevelWarning")
def test_a_change_of_shares_keeps_the_totals_that_one_scenario_gives():
    data = answered(offers(60)[0], "count", total=5)
    data["y"] *= 1 + 20 * (data.price.groupby(data.set).transform("first") > 2.5)
    res = Logit("y ~ price + q", data, response="count", **IDS).fit()
    dearer = data.assign(price=data.price + (data.alt == "a"))
    moved = wide(data, res.predict(dearer) - res.predict(data))
    expected = np.average(moved, axis=0, weights=wide(data, data.y).sum(axis=1))
    assert_allclose(res.shares(dearer.drop(columns="y"), baseline=data), expected)
    assert_allclose(res.shares(dearer, baseline=data.drop(columns="y")), expected)
