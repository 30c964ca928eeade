"""Designs with an opt-out, forbidden combinations and labels; and sample sizes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc
from statsmodels_choice.conjoint import efficiency, make_design, sample_size

SMALL = {"a": [0, 1], "b": [1, 2, 4]}
PHONES = {"brand": ["z", "y", "x"], "price": [1, 2, 3], "my size": [5, 6]}
IDS = {"groups": "set", "panel": "respondent"}


def information(x, beta):
    p = np.exp(x @ beta) / np.exp(x @ beta).sum()
    return x.T @ (np.diag(p) - np.outer(p, p)) @ x


def best_of_all(sets, beta, n_sets):
    each = np.array([information(np.array(x, float), np.array(beta)) for x in sets])
    picks = list(itertools.combinations(range(len(each)), n_sets))
    return np.linalg.det(each[picks].sum(axis=1)).max() ** (1 / len(beta))


@pytest.mark.parametrize(
    ("opt_out", "labelled", "forbid"),
    [c for c in itertools.product([False, True], repeat=3) if any(c)],
)
@pytest.mark.long
def test_a_small_design_is_the_best_of_all(opt_out, labelled, forbid):
    profiles = list(itertools.product(*SMALL.values()))
    if forbid:
        profiles = [p for p in profiles if p not in ((0, 4), (1, 1))]
    if labelled:
        pairs = itertools.product(profiles, repeat=2)
        sets = [[(*p, 0), (*q, 1)] for p, q in pairs]
    else:
        sets = list(itertools.combinations(profiles, 2))
    beta = [0.8, -0.5, 0.4][: 2 + labelled] + [-0.7] * opt_out
    if opt_out:
        sets = [[*((*r, 0) for r in s), (0,) * (len(beta) - 1) + (1,)] for s in sets]
    design = make_design(
        SMALL,
        3,
        formula="~ a + b" + " | 1" * labelled,
        prior_mean=beta,
        opt_out=opt_out,
        labels=["u", "v"] if labelled else None,
        forbid=["a == 0 and b > 2", "a == 1 & b == 1"] if forbid else None,
        n_starts=3,
    )
    found = efficiency(design, "D", prior_mean=beta)
    assert_allclose(found, best_of_all(sets, beta, 3))


def test_the_search_crosses_between_islands_of_allowed_levels():
    attributes = {"a": 5, "b": 5, "c": 4}
    design = make_design(
        attributes, 2, formula="~ a + c + a:b", forbid="a != b", n_alts=3
    )
    rows = [(a, c, a * a) for a in range(1, 6) for c in (1, 4)]
    best = best_of_all(itertools.combinations(rows, 3), [0, 0, 0], 2)
    assert_allclose(efficiency(design, "D"), best)
    assert (design.a == design.b).all()


@pytest.mark.parametrize("labels", [None, ["shop", "online"]])
@pytest.mark.parametrize("formula", [None, "~ brand + np.log(price) + Q('my size')"])
def test_a_design_with_an_opt_out_can_be_fielded(formula, labels):
    rules = ["brand == 'x' and price == 1", "`my size` == 5 and brand in ['z']"]
    options = {"formula": formula, "labels": labels, "forbid": rules, "n_starts": 1}
    design = make_design(PHONES, 12, 2, 2, opt_out=True, n_respondents=400, **options)
    assert design.opt_out.tolist() == [0, 0, 1] * 2400
    assert design.alt[:3].tolist() == ([*labels, "none"] if labels else [1, 2, 3])
    assert all(design.query(f"opt_out == 0 and {rule}").empty for rule in rules)
    formula, truth = design.attrs["formula"], pd.Series(-0.4, design.attrs["terms"])
    design["choice"] = smc.simulate_choices(formula, design, truth, alt="alt", **IDS)
    model = smc.ConditionalLogit.from_formula(
        "choice" + formula, design, alt="alt", **IDS
    )
    res = model.fit()
    assert (abs(res.params - truth) < 3.5 * res.bse).all()
    assert set(res.importance().index) == set(PHONES)
    assert res.part_worths().loc["my size"].index.tolist() == [5, 6]


def test_a_prior_need_not_cover_the_added_constant():
    options = {"formula": "~ a + b", "opt_out": True, "n_starts": 1}
    short = make_design(SMALL, 4, prior_mean=[1, -1], **options)
    assert short.equals(make_design(SMALL, 4, prior_mean=[1, -1, 0], **options))
    assert short.attrs["formula"] == "~ a + b + opt_out"
    assert len(make_design(SMALL, 4, 1, **options)) == 8


def test_labels_have_levels_and_slopes_of_their_own():
    design = make_design(
        {"time": [10, 20, 30, 40], "cost": [1, 2]},
        8,
        formula="~ cost | 1 | time",
        labels=["train", "bus"],
        forbid=["alt == 'bus' and time < 30", "alt == 'train' and time > 20"],
        n_starts=1,
    )
    assert design.groupby("alt", observed=True).time.agg(set).tolist() == [
        {10, 20},
        {30, 40},
    ]
    assert design.attrs["terms"] == [
        "cost",
        "ASC[bus]",
        "time[train]",
        "time[bus]",
    ]


@pytest.mark.long
def test_a_chain_of_conditions_over_many_attributes():
    rules = [f"x{i} == 1 and x{i + 1} == 3" for i in range(11)]
    attributes = {f"x{i}": 3 for i in range(12)}
    design = make_design(attributes, 14, 3, forbid=rules, n_starts=1)
    assert all(design.query(rule).empty for rule in rules)
    assert efficiency(design, "D") > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forbid": "price > 0"}, "leaves no combination.*price > 0"),
        ({"forbid": "brand == 'x'"}, "no alternative with brand == 'x'"),
        ({"forbid": "brand == 'X'"}, "'X' is not a level of 'brand'"),
        ({"forbid": "price == '1'"}, "'1' is not a level"),
        ({"forbid": "prise == 1"}, "Did you mean 'price'"),
        ({"forbid": "price = 1"}, "not a condition"),
        ({"forbid": "price + 1"}, "not true or false"),
        ({"forbid": "brand < 'y'"}, "could not be evaluated"),
        ({"forbid": "price > 9"}, "no combination of the levels meets"),
        ({"forbid": [{"price": 1}]}, "as text"),
        ({"forbid": "(brand == 'x') != (price == 1)"}, "tie attributes together"),
        ({"forbid": "price > 1", "n_alts": 7}, "forbid leaves 6"),
        ({"forbid": "alt == 'v'", "labels": ["u", "v"]}, "levels for 'v'"),
        ({"labels": ["u", "v"], "n_alts": 3}, "there are 2 labels"),
        ({"labels": ["u", "none"], "opt_out": True}, "adds 'none' itself"),
        ({"labels": "uv"}, "must be a list"),
        ({"formula": "~ brand + price | 1"}, "labels="),
        ({"opt_out": "none"}, "opt_out must be one of"),
    ],
)
def test_impossible_requests_are_refused_before_the_search(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_design(PHONES, 2000, **options)


def test_sample_size_by_hand_and_in_any_layout():
    design = make_design(
        SMALL, 6, n_blocks=2, formula="~ a + b", opt_out=True, n_starts=1
    )
    beta = np.array([0.2, -0.05, 0.1])
    sets = design[["a", "b", "opt_out"]].to_numpy().reshape(6, 3, 3)
    variances = np.diag(np.linalg.inv(sum(information(x, beta) for x in sets) / 2))
    expected = variances * (stats.norm.ppf([0.995, 0.9]).sum() / beta) ** 2
    found = sample_size(design, beta, 0.9, 0.01)
    assert found.tolist() == np.ceil(expected).tolist()
    theirs = design.rename(columns={"block": "Version", "alt": "Concept"})
    theirs["Task"] = (theirs.pop("set") - 1) % 3
    people = pd.concat([design.assign(respondent=design.block + i) for i in (0, 2)])
    for other in (theirs, people):
        assert sample_size(other, beta, 0.9, 0.01, formula="~a+b+opt_out").equals(found)
    assert sample_size(design, {"a": 0.2})["b"] == np.inf
    with pytest.raises(ValueError, match=r"0\.8 for 80%"):
        sample_size(design, beta, 80)
    with pytest.raises(ValueError, match="repeats within"):
        sample_size(theirs.drop(columns="Version"), beta, formula="~ a")


@pytest.mark.parametrize("nrep", [60, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.long
def test_sample_size_gives_the_power(nrep):
    truth = pd.Series({"a": 0.3, "b": -0.1, "opt_out": -0.5})
    options = {"n_blocks": 2, "formula": "~ a + b", "opt_out": True, "n_starts": 1}
    sizes = sample_size(make_design(SMALL, 8, **options), truth)
    for term in truth.index[: 1 if nrep < 100 else 3]:
        data = make_design(SMALL, 8, n_respondents=sizes[term], **options)
        x, rng = data[truth.index], np.random.default_rng(0)
        sets, hits = np.arange(len(x)) // 3, 0
        for _ in range(nrep):
            utility = (x @ truth).to_numpy().reshape(-1, 3)
            best = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
            y = np.eye(3)[best].ravel()
            hits += smc.ConditionalLogit(y, x, groups=sets).fit().pvalues[term] < 0.05
        assert abs(hits / nrep - 0.8) < 3 * np.sqrt(0.16 / nrep)
