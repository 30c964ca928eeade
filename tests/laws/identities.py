"""Simulation and money: identities between the outputs of one fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from .invariance import numbered, repeated
from .reading import is_expected
from .study import BRAND

N_COPIES = 3000
# The seed is fixed, and a frequency is this many errors off once in 150,000 seeds.
LARGEST_Z = 4.5
STEP = 1e-4


def first_choices(data, response):
    """Return each row's part in its set's first choice; under "cases", its mark."""
    if response in ("count", "shares"):
        return data.y / data.groupby("task").y.transform("sum")
    return (data.y == 1) * 1.0


def set_sizes(data, case):
    """Return, on each row, how many choices its set stands for."""
    sizes = pd.Series(1.0, data.index)
    if case.response in ("count", "shares"):
        sizes *= data.groupby("task").y.transform("sum")
    if case.has("weights"):
        sizes *= data.weight
    if case.has("freq_weights"):
        sizes *= data.freq
    return sizes


def frequencies(study):
    """`predict` gives the frequencies that `simulate_choices` makes."""
    case, res = study.case, study.res
    sets = study.data[study.data.task.isin(["s000", "s001"])]
    if case.response != "cases":  # Only there do predictions depend on the answers.
        sets = sets.drop(columns="y")
    many, copy = repeated(sets, N_COPIES)
    many = numbered(many, copy).assign(person=copy)
    total = 2 if case.response == "count" else None
    drawn = smc.simulate_choices(res, many, seed=1, total=total)
    observed = first_choices(many.assign(y=drawn), case.response).to_numpy()
    observed = observed.reshape(len(sets), N_COPIES).mean(axis=1)
    expected = res.predict(sets).to_numpy()
    error = np.sqrt(expected * (1 - expected) / N_COPIES)
    assert (np.abs(observed - expected) <= LARGEST_Z * error).all()


def residuals(study):
    """Residuals are observed less expected."""
    case, res, data = study.case, study.res, study.data
    expected = res.predict()
    observed = first_choices(data, case.response)
    assert_allclose(res.fittedvalues, expected)
    assert_allclose(res.resid_response, observed - expected, atol=1e-10)
    totals = (observed - expected).groupby(data.task).sum()
    assert_allclose(totals, 0, atol=1e-9)


def aggregates(study):
    """Shares, their derivatives and the hit rate are those of the predictions."""
    case, res, data = study.case, study.res, study.few
    sizes = set_sizes(data, case)

    def shares_at(change):
        chosen = sizes * res.predict(data.assign(price=data.price + change))
        return chosen.groupby(data.alt).sum() / chosen.sum()

    shares = shares_at(0)
    assert_allclose(res.shares(data)[shares.index], shares, rtol=1e-8)
    step = STEP * data.price * (data.alt == "bus")
    slopes = (shares_at(step) - shares_at(-step)) / (2 * STEP)
    elasticities = res.elasticities("price", data)["bus"]
    assert_allclose(elasticities[shares.index], slopes / shares, rtol=1e-4, atol=1e-7)


def simulation(study):
    """Predictions agree with simulated answers, and all else with predictions."""
    res = study.res
    if hasattr(res, "shares"):
        frequencies(study)
        aggregates(study)
    if hasattr(res, "get_prediction"):
        found = res.get_prediction(study.few).predicted
        assert_allclose(found, res.predict(study.few), atol=1e-10)
    if hasattr(res, "resid_response"):
        residuals(study)
    data = study.data
    predicted = res.predict()
    on_offer = predicted[data.offered]
    assert ((on_offer > 0) | on_offer.isna()).all()
    assert not (predicted[~data.offered] > 0).any()
    assert_allclose(res.predict(data), predicted, atol=1e-10)


def unless_refused(name, study, *args, **keywords):
    """Return an output, or None if the table expects its refusal."""
    try:
        return getattr(study.res, name)(*args, **keywords)
    except (ValueError, NotImplementedError) as error:
        if not is_expected(error, name, study):
            raise
        return None


def surplus(study):
    """Raising every price by one costs one, or less where people can opt out."""
    before = study.few
    if study.case.has("opt_out"):
        after = before.assign(price=before.price + 1)
        loss = unless_refused(
            "surplus", study, after, before, cost="price", level="set"
        )
        assert loss is None or ((loss > -1) & (loss < 0)).all()
        before = before[before.opt_out == 0]
    after = before.assign(price=before.price + 1)
    by_set = unless_refused("surplus", study, after, before, cost="price", level="set")
    if by_set is not None:
        assert len(by_set) == before.task.nunique()
        assert_allclose(by_set, -1, rtol=1e-7)
        market = study.res.surplus(after, before, cost="price")
        estimate, error, *limits = np.ravel(market)
        assert_allclose([estimate, error, *limits], [-1, 0, -1, -1], atol=1e-5)


def willingness_to_pay(study):
    """Paying a term's WTP for it leaves the probabilities as they were."""
    res, before = study.res, study.few
    if (table := unless_refused("wtp", study, "price")) is None:
        return
    switched = (before.alt == "bus") & (before.brand == "own")
    for label, value in table.wtp.filter(like="brand").items():
        after = before.assign(
            brand=before.brand.mask(switched, "rival"),
            price=before.price + value * switched,
        )
        if isinstance(label, tuple):
            old, new = (res.predict(d, "by_class")[label[0]] for d in (before, after))
        else:
            old, new = res.predict(before), res.predict(after)
        assert_allclose(new, old, rtol=1e-7)
    values = table.wtp.filter(like="brand")
    assert values.size
    # All of a class value the brand alike, so the distribution is that of the classes.
    row = res.wtp_distribution("price").loc[BRAND]
    shares = getattr(res, "class_shares", [1.0])
    assert row["mean"] == pytest.approx(np.dot(values, shares), rel=1e-7)
    assert row["median"] == pytest.approx(values.iloc[np.argmax(shares)], rel=1e-7)


def odds_ratios(study):
    """An odds ratio is a ratio of predicted odds."""
    res, case = study.res, study.case
    if (table := unless_refused("odds_ratios", study)) is None:
        return
    # One set of two rows; a scale multiplies by one where its trait is zero.
    pair = study.data[study.data.offered].head(2).assign(y=[1, 0], wait=1.0)
    pair = pair.assign(alt=["bus", "rail"], source=0)
    dearer = pair.assign(price=pair.price + np.array([1, 0]))
    ratios = table.odds_ratio[table.index.str.endswith("price")]
    if case.variant == "money":  # The formula's coefficient is only a part of it.
        assert ratios.empty
        return
    assert len(ratios)
    for name, ratio in ratios.items():
        if case.population == "classes":
            own = name.split(":")[0]
            old, new = (res.predict(d, "by_class")[own] for d in (pair, dearer))
        else:
            old, new = res.predict(pair), res.predict(dearer)
        if case.population == "mixed":
            # Random tastes cancel between rows that agree in the random term.
            old, new = (res.predict(d.assign(quality=0.7)) for d in (pair, dearer))
        found = new.iloc[0] / new.iloc[1] / (old.iloc[0] / old.iloc[1])
        assert found == pytest.approx(ratio, rel=1e-7)


def money(study):
    """Surplus, willingness to pay and odds ratios agree with the predictions."""
    surplus(study)
    # With a random price, WTP is a ratio of means, and surplus needs one sign.
    if study.case.population == "bayes":
        surplus(study.but({"signs": {"price": -1}}))
    elif not study.case.has_random_price:
        willingness_to_pay(study)
        odds_ratios(study)
