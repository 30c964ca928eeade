"""Nests with sparse derivatives, new alternatives, and limits on shares."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._mixed import likelihood as many_shapes
from statsmodels_choice._rules import evaluation

from .test_nests import generating

IDS = {"groups": "set", "alt": "alt"}
PAIRS = {f"n{i}": [2 * i, 2 * i + 1] for i in range(6)}
RING = {f"n{i}": [(2 * i + j) % 12 for j in range(3 + i % 4)] for i in range(6)}
STAR = {"A": [0, 1], "B": [0, 2], "C": [0, 3]}


def choices(n_sets, size, offered=1.0):
    rng = np.random.default_rng(0)
    rows = np.arange(n_sets * size)
    data = pd.DataFrame({"set": rows // size, "alt": rows % size})
    data[["x", "cost"]] = rng.normal(size=(len(data), 2))
    data = data[rng.random(len(data)) < offered]
    noisy = data.x - data.cost + rng.gumbel(size=len(data))
    chosen = noisy == noisy.groupby(data.set).transform("max")
    return data.assign(y=chosen * 1, person=data.set // 3, z=data.set % 2)


def nested(data, nests, formula="y ~ x + cost", **options):
    return smc.NestedLogit.from_formula(formula, data, nests=nests, **IDS, **options)


def somewhere(model):
    size = len(model.exog_names)
    return pd.Series(np.random.default_rng(1).uniform(0.2, 0.3, size), model.exog_names)


def by_generating_function(data, nests, params):
    utility = data.assign(v=params["x"] * data.x + params["cost"] * data.cost)
    utility = utility.pivot(index="set", columns="alt", values="v").fillna(-100)
    found = {
        alt: np.imag(
            generating(utility + 1e-20j * (utility.columns == alt), nests, params)
        )
        for alt in utility
    }
    rows = pd.MultiIndex.from_frame(data[["set", "alt"]])
    return pd.DataFrame(found, utility.index).stack()[rows].to_numpy() / 1e-20


def check_derivatives(model):
    params = somewhere(model).to_numpy()
    score, hessian = model.score(params), model.hessian(params)
    for direction in np.random.default_rng(2).normal(size=(2, len(params))):
        above, below = params + 1e-6 * direction, params - 1e-6 * direction
        slope = (model.loglike(above) - model.loglike(below)) / 2e-6
        assert score @ direction == pytest.approx(slope, rel=1e-6)
        bend = (model.score(above) - model.score(below)) / 2e-6
        assert_allclose(hessian @ direction, bend, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("nests", [PAIRS, RING])
def test_likelihood_follows_the_generating_function(nests):
    data = choices(20, 13, 0.8)
    model = nested(data, nests)
    expected = by_generating_function(data, nests, somewhere(model))
    assert model.loglike(somewhere(model)) == pytest.approx(
        np.log(expected[data.y == 1]).sum(), rel=1e-10
    )


@pytest.mark.parametrize("cells", [1500, 500_000])
@pytest.mark.parametrize(
    ("nests", "options"),
    [(PAIRS, {}), (RING, {"scale": "z"}), (RING, {"common_lambda": True})],
)
def test_derivatives(nests, options, cells, monkeypatch):
    monkeypatch.setattr(evaluation, "WORKING_CELLS", cells)
    check_derivatives(nested(choices(12, 13, 0.9), nests, **options))


def test_derivatives_under_classes(monkeypatch):
    monkeypatch.setattr(evaluation, "WORKING_CELLS", 5000)
    model = smc.LatentClassMNL.from_formula(
        "y ~ x + cost", choices(12, 13), panel="person", rules=smc.Nests(RING), **IDS
    )
    check_derivatives(model)


@pytest.mark.parametrize(
    "options",
    [
        {"random": {"x": "n", "cost": "-ln"}, "correlated": True},
        {"random": {"x": "n"}, "wtp_space": "cost", "scale": "z"},
    ],
)
def test_hessian_under_draws_equals_that_by_draw(options, monkeypatch):
    model = smc.MixedLogit.from_formula(
        "y ~ x + cost",
        choices(6, 13, 0.9),
        panel="person",
        rule=smc.Nests(RING),
        **IDS,
        **options,
    )
    monkeypatch.setattr(evaluation, "WORKING_CELLS", 30_000)
    found = model.hessian(somewhere(model))
    monkeypatch.setattr(many_shapes, "has_many_shapes", lambda *_: False)
    assert_allclose(found, model.hessian(somewhere(model)), rtol=1e-8, atol=1e-9)


def test_memory_of_a_hundred_crossed_nests():
    nests = {f"n{i}": [(2 * i + j) % 200 for j in range(6)] for i in range(100)}
    model = nested(choices(100, 200), nests)
    tracemalloc.start()
    model.hessian(somewhere(model))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("nests", [{"n": [0, 1]}, {"n": [0, 1, 3]}])
def test_new_alternatives_stand_alone_unless_named_ahead(nests):
    res = nested(choices(300, 3), nests).fit()
    assert any("name 3" in note for note in res.notes) == (3 in nests["n"])
    new = choices(5, 5)
    expected = by_generating_function(new, nests, res.params)
    assert_allclose(res.predict(new), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("members", "formula"),
    [(["car", "buss"], "y ~ x"), (["car", "bus", "ferry"], "y ~ x | 1")],
)
def test_a_slip_or_an_unusable_name_is_refused(members, formula):
    data = choices(20, 3)
    data["alt"] = data.alt.map({0: "air", 1: "bus", 2: "car"})
    with pytest.raises(ValueError, match="not among the alternatives"):
        nested(data, {"n": members}, formula)


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        ("fixed", {"alpha[0, A]": 0.5, "alpha[0, B]": 0.6}),
        ("start_params", {"alpha[0, A]": 0.5, "alpha[0, B]": 0.6}),
        ("bounds", {"alpha[0, A]": (0.5, 1), "alpha[0, B]": (0.6, 1)}),
        ("constraints", "alpha[0, A] + alpha[0, B] = 1.1"),
    ],
)
def test_shares_above_one_are_refused_by_name(keyword, value):
    with pytest.raises(ValueError, match=rf"{keyword} makes.*alpha\[0, A\]"):
        nested(choices(50, 5), STAR).fit(**{keyword: value})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "limit",
    [
        {"fixed": {"alpha[0, A]": 0.97}},
        {"start_params": {"alpha[0, A]": 0.97}},
        {"bounds": {"alpha[0, A]": (0.97, 1)}},
        {"constraints": "alpha[0, A] = 0.9 + alpha[0, B]"},
    ],
)
def test_other_shares_make_room_for_a_large_one(limit):
    res = nested(choices(50, 5), STAR).fit(maxiter=0, **limit)
    assert np.isfinite(res.llf)
    assert res.params.filter(like="alpha").sum() <= 1


def test_a_fit_from_several_starts_counts_its_iterations():
    res = nested(choices(200, 4), {"A": [0, 1], "B": [0, 2]}).fit()
    assert res.mle_retvals["iterations"] > 0
