"""Reading rankings, best and worst, counts and matched sets; and their likelihoods."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_choice as smc

from .. import helpers as h
from ..laws.test_grid import RESPONSES, survey

KEYS = {"groups": "task", "panel": "person"}


def build(data, response, kind=smc.ConditionalLogit, **keywords):
    return h.build(data, "y ~ x + z", kind, response=response, **KEYS | keywords)


def set_loglike(response, v, y):
    """One set's log-likelihood, by enumeration."""
    rows = range(len(v))
    if response == "rank":
        order = np.argsort(np.where(y > 0, y, np.inf))
        return sum(special.log_softmax(v[order[s:]])[0] for s in range((y > 0).sum()))
    if response == "cases":
        sums = [v[list(c)].sum() for c in itertools.combinations(rows, int(y.sum()))]
        return v @ y - special.logsumexp(sums)
    if response == "maxdiff":
        return v @ y - special.logsumexp(
            [v[a] - v[b] for a, b in itertools.permutations(rows, 2)]
        )
    first = special.log_softmax(v) @ y.clip(0)
    if response == "best-worst":
        return first + special.log_softmax(-v[y < 1])[y[y < 1] < 0].item()
    return first


def random_answers(response, n, rng):
    marks = {
        "choice": [1],
        "rank": np.arange(1, rng.integers(1, n + 1) + 1),
        "count": rng.integers(1, 5, rng.integers(1, n + 1)),
        "cases": np.ones(rng.integers(1, n)),
    }.get(response, [1, -1])
    return rng.permutation(np.pad(marks, (0, n - len(marks))))


@given(st.sampled_from(RESPONSES), st.integers(0, 1000))
@pytest.mark.long
def test_weighted_sets_of_any_size_against_enumeration(response, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 13, 8)
    data = pd.DataFrame(rng.normal(size=(sizes.sum(), 3)), columns=["x", "z", "o"])
    data["set"] = np.repeat(np.arange(8), sizes)
    data["y"] = np.concatenate([random_answers(response, n, rng) for n in sizes])
    weights, beta = rng.uniform(0.5, 2, 8), rng.normal(size=2)
    data["w"] = weights[data.set]
    model = h.build(
        data.sample(frac=1, random_state=0),
        "y ~ x + z",
        alt=None,
        response=response,
        weights="w",
        offset="o",
    )
    sets = [
        (p[["x", "z"]].to_numpy(), p.o.to_numpy(), p.y.to_numpy())
        for _, p in data.groupby("set")
    ]
    each = [set_loglike(response, x @ beta + o, y) for x, o, y in sets]
    assert_allclose(model.loglikeobs(beta), weights * each, atol=1e-10)
    null = [set_loglike(response, 0 * o, y) for _, o, y in sets]
    assert_allclose(model.core.sample_stats.llnull, weights @ null)
    h.assert_derivatives(model, beta)


@pytest.mark.parametrize("response", RESPONSES[1:])
def test_firth_individuals_trees_and_dask(response):
    data = survey(response, "utility", "one").sort_values(["person", "task"])
    few = data[data.person < 3]
    sets = [
        (p[["x", "z"]].to_numpy(), p.y.to_numpy())
        for _, p in few[few.person == 0].groupby("task")
    ]

    def plain(beta):
        return sum(set_loglike(response, x @ beta, y) for x, y in sets)

    res = build(few[few.person == 0], response, smc.ConditionalLogitFirth).fit()

    def penalized(beta):
        hessian = h.jacobian(lambda b: h.jacobian(plain, b, 0.01), beta, 0.01)
        return plain(beta) + np.linalg.slogdet(-hessian)[1] / 2

    at = res.params.to_numpy()
    assert_allclose(res.model.loglike(at), penalized(at), atol=1e-6)
    assert_allclose(h.jacobian(penalized, at, 0.01), 0, atol=1e-5)
    model = build(few, response, smc.ConditionalLogitFirth)
    if response == "cases":
        with pytest.raises(ValueError, match="cases"):
            model.fit_individual()
    else:
        assert_allclose(model.fit_individual().individual_params.loc[0], at, atol=1e-6)

    lazy = build(dd.from_pandas(data.reset_index(drop=True), 3), response)
    h.assert_same(
        lazy.fit(cov_type="cluster"), build(data, response).fit(cov_type="cluster")
    )

    data["late"] = data.person >= 35
    data.loc[data.late, "x"] *= -1
    tree = smc.pathmox.Pathmox.from_formula(
        "y ~ x + z",
        data,
        ["late"],
        model=smc.ConditionalLogit,
        response=response,
        **KEYS,
    ).fit()
    assert len(tree.leaves) == 2


@pytest.mark.parametrize(
    ("response", "values", "message"),
    [
        ("rank", [1, 1, 2], "[Tt]ied"),
        ("rank", [1, -2, 3], "negative"),
        ("best-worst", [1, 1, -1], "best"),
        ("maxdiff", [1, 0, 0], "worst"),
        ("best-worst", [1, 2, -1], "1"),
        ("count", [3, -1, 0], "negative"),
    ],
)
def test_a_faulty_answer_names_its_set(response, values, message):
    good = {"rank": [1, 2, 3], "count": [2, 1, 0]}.get(response, [1, 0, -1])
    data = pd.DataFrame(
        {"set": np.repeat(["p", "odd", "q"], 3), "y": [*good, *values, *good]}
    )
    data["x"] = np.arange(9.0) ** 2
    with pytest.raises(smc.ChoiceDataError, match=message) as error:
        h.build(data, "y ~ x", alt=None, response=response)
    assert "'odd'" in str(error.value)


def test_gaps_and_blanks_in_a_ranking():
    data = survey("rank", "utility", "one")
    other = data.assign(y=(data.y**2 + 3).where(data.y > 0))
    h.assert_same(build(other, "rank").fit(), build(data, "rank").fit())


def test_a_large_stratum_is_fishers_noncentral_table():
    data = pd.DataFrame(
        {"set": 0, "x": np.repeat([1.0, 1, 0, 0], [200, 200, 100, 500])}
    )
    data["y"] = np.repeat([1, 0, 1, 0], [200, 200, 100, 500])
    model = h.build(data, "y ~ x", alt=None, response="cases")
    res, law = model.fit(), stats.nchypergeom_fisher
    exact = stats.contingency.odds_ratio([[200, 200], [100, 500]])
    assert_allclose(res.odds_ratios().odds_ratio, exact.statistic, rtol=1e-7)
    assert_allclose(res.bse**-2, law.var(1000, 400, 300, exact.statistic), rtol=1e-6)
    ways = np.log(special.comb(400, 200)) + np.log(special.comb(600, 100))
    assert_allclose(res.llf, law.logpmf(200, 1000, 400, 300, exact.statistic) - ways)
    counts = np.arange(301)
    for beta in (-800.0, 30.0, 800.0):
        terms = stats.hypergeom.logpmf(counts, 1000, 400, 300) + beta * counts
        expected = 200 * beta - special.logsumexp(terms) + res.llnull
        assert_allclose(model.loglike([beta]), expected)


def test_separated_matched_sets():
    data = survey("cases", "utility", "one").query("person < 4")
    data = data.assign(z=data.y * (data.task == 0))
    assert smc.check_separation(build(data, "cases")).terms == ["z"]
    with pytest.warns(UserWarning, match="separation"):
        assert not build(data, "cases").fit().converged
    res = build(data, "cases", smc.ConditionalLogitFirth).fit()
    limits = res.conf_int(method="profile")
    assert_allclose(res.odds_ratios(method="profile").iloc[:, 1:], np.exp(limits))
    for end in limits.loc["z"]:
        top = h.argmax(lambda b, end=end: res.model.loglike([b[0], end]), [1.0])[1]
        assert_allclose(2 * (res.model.loglike(res.params) - top), 3.841459, atol=1e-4)


def test_drop_rows_keeps_the_rest_of_a_set():
    data = survey("cases", "utility", "one").reset_index(drop=True)
    data.loc[::9, "x"] = np.nan
    with pytest.warns(smc.ChoiceDataWarning, match="Dropped"):
        res = build(data, "cases", missing="drop_rows").fit()
    h.assert_same(res, build(data.dropna(), "cases").fit())


@pytest.mark.parametrize(
    ("response", "size", "rule"), [("maxdiff", 51, "utility"), ("rank", 101, "regret")]
)
def test_sets_past_the_limit(response, size, rule):
    data = pd.DataFrame({"set": 0, "x": np.arange(size) % 7, "y": 0})
    data.loc[:1, "y"] = [1, -1 if response == "maxdiff" else 2]
    with pytest.raises(smc.ChoiceDataError, match="limited to sets of"):
        h.build(data, "y ~ x", alt=None, response=response, rule=rule)


def test_a_panel_named_like_the_sets_does_not_merge_them():
    rows = np.arange(48)
    data = pd.DataFrame({"set": rows // 3, "x": np.sin(rows), "n": 1 + rows % 4})
    model = smc.ConditionalLogit.from_formula(
        "n ~ x", data, groups="set", panel=data.set // 4, response="count"
    )
    assert model.loglike([0.0]) == pytest.approx(-data.n.sum() * np.log(3))
