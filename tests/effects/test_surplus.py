"""Consumer surplus, against logsums that are computed by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from .markets import IDS, PANEL, captives, chosen, logsums, offers

Logit = smc.ConditionalLogit.from_formula
Mixed = smc.MixedLogit.from_formula
FORMULA = "y ~ price + q"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def data():
    data, rng = offers(80, tasks=5)
    money = np.exp(0.5 * rng.normal(size=80))[data.person]
    data["y"] = chosen(data, (0.7 * data.q - money * data.price) * (1 + data.z), rng)
    return data.assign(shift=0.2 * data.q**2, w=1 + data.person % 3)


def mixed(data, **options):
    return Mixed(FORMULA, data, **PANEL, **options).fit(n_draws=32, n_jobs=1)


FITS = {
    "scale": lambda d: Logit(FORMULA, d, scale="z", offset="shift", **IDS).fit(),
    "interaction": lambda d: Logit("y ~ I(price / 100) + price:z + q", d, **IDS).fit(),
    "nests": lambda d: smc.NestedLogit.from_formula(
        FORMULA, d, nests={"n": ["a", "b"]}, scale="z", **IDS
    ).fit(),
    "classes": lambda d: smc.LatentClassMNL.from_formula(
        FORMULA, d, membership="z", **PANEL
    ).fit([-2, 1, -1, 0.5, 0, 0], n_jobs=1),
    "lognormal": lambda d: mixed(d, random={"price": "-ln"}, covariates="z"),
    "wtp space": lambda d: mixed(
        d, random={"price": "-ln", "q": "n"}, wtp_space="price"
    ),
    "bayes": lambda d: smc.HierarchicalBayesLogit.from_formula(
        FORMULA, d, signs={"price": -1}, **PANEL
    ).fit(40, chains=1),
}


@pytest.mark.parametrize("name", FITS)
def test_raising_every_price_by_one_costs_one(data, name):
    res, some = FITS[name](data), data[data.set < 10]
    dearer = some.assign(price=some.price + 1)
    assert_allclose(res.surplus(dearer, some, level="set"), -1, atol=1e-8)
    if name != "bayes":
        assert_allclose(res.surplus(dearer, some), [-1, 0, -1, -1], atol=1e-7)


def test_the_market_has_weights_and_an_error(data):
    res = Logit(FORMULA, data, weights="w", offset="shift", **IDS).fit()
    fewer = data[data.alt != "a"]

    def by_hand(b):
        after, before = (
            logsums(d, b.price * d.price + b.q * d.q + d["shift"])
            for d in (fewer, data)
        )
        return np.average(after - before, weights=data.w[::3]) / -b.price

    found = res.surplus(fewer.sample(frac=1, random_state=0))
    assert found.index.tolist() == ["surplus", "se", "ci_lower", "ci_upper"]
    assert_allclose(found, res.nlcom(by_hand).iloc[0], rtol=1e-6)


def test_a_random_cost_divides_draw_by_draw(data):
    res, some = mixed(data, random={"price": "-ln"}), data[data.set < 10]
    fewer, b = some[some.alt != "a"], res.params
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    each = []
    for money in np.exp(b.price + b["sd.price"] * nodes):
        after, before = (logsums(d, b.q * d.q - money * d.price) for d in (fewer, some))
        each.append((after - before) / money)
    expected = np.average(each, axis=0, weights=weights)
    assert_allclose(res.surplus(fewer, some, level="set"), expected, rtol=2e-3)


@pytest.mark.parametrize(("kind", "exists"), [("-ln", True), ("normal", False)])
def test_wtp_says_whether_its_mean_exists(data, kind, exists):
    res = mixed(data, random={"price": kind})
    with pytest.warns(smc.InferenceWarning, match="ratios of mean") as said:
        res.wtp()
    assert ("does not exist" in str(said[0].message)) != exists


def test_each_class_has_its_own_money_and_alternatives():
    data = captives()
    res = smc.LatentClassMNL.from_formula(FORMULA, data, excluded={1: ["c"]}, **PANEL)
    res = res.fit([-2, 0, -0.5, 1, 0], n_jobs=1)
    fewer, b = data[data.alt != "c"], res.class_params.class2
    after, before = (logsums(d, b.price * d.price + b.q * d.q) for d in (fewer, data))
    expected = res.class_shares.class2 * (after - before) / -b.price
    assert_allclose(res.surplus(fewer, level="set"), expected)
    with pytest.raises(smc.ChoiceDataError, match="no finite surplus"):
        res.surplus(data[data.alt == "c"])


def test_sets_that_the_fit_dropped_are_left_out(data):
    gappy = data.assign(y=data.y.where(data.set > 0))
    res = Logit(FORMULA, gappy, **IDS).fit()
    found = res.surplus(gappy.assign(price=gappy.price + 1), level="set")
    assert found.index.tolist() == list(range(1, 400))


@pytest.mark.parametrize(
    ("formula", "cost", "cause"),
    [
        ("y ~ np.log(price) + q", "np.log(price)", "not enter utility linearly"),
        ("y ~ price + I(price ** 2)", "price", "not enter utility linearly"),
        ("y ~ price + I(price > 2)", "price", "not enter utility linearly"),
        ("y ~ q | 0 | price", "price", "worth more on some rows"),
        (FORMULA, "cost", "no variable 'cost'"),
    ],
)
def test_a_cost_without_one_marginal_utility_is_refused(data, formula, cost, cause):
    with pytest.raises(ValueError, match=cause):
        Logit(formula, data, **IDS).fit().surplus(data, cost=cost)


def test_other_surpluses_without_a_meaning_are_refused(data):
    with pytest.raises(ValueError, match="does not exist"):
        mixed(data, random=["price"]).surplus(data)
    with pytest.raises(NotImplementedError, match="regret"):
        smc.RRMLogit.from_formula(FORMULA, data, **IDS).fit().surplus(data)
    with pytest.raises(ValueError, match="money has no worth"):
        Logit(FORMULA, data, **IDS).fit(fixed={"price": 0}).surplus(data)
    res = FITS["scale"](data)
    with pytest.raises(smc.ChoiceDataError, match="The data lack 1 choice set"):
        res.surplus(data[data.set > 0])
    with pytest.raises(smc.ChoiceDataError, match="tastes stay the same"):
        res.surplus(data.assign(z=1))
