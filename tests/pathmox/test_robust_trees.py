import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc
from statsmodels_choice.exceptions import InferenceWarning
from statsmodels_choice.pathmox import Pathmox, _glm, compare_segments
from statsmodels_choice.pathmox import _scan as sandwich
from statsmodels_choice.pathmox import _storage as storage

from ..helpers import build
from .test_pathmox import FAMILIES, choice_tree, every_split, grow, respondents, sample

ROBUST = {"cov_type": "robust", "max_depth": 0}


@pytest.fixture
def no_floor(monkeypatch):
    monkeypatch.setattr(sandwich, "pooled_share", lambda n: 0 * n)


def panel(kind="gaussian", effect=0.0, n=360):
    data = sample(kind, n, effect=effect).assign(person=np.arange(n) % (n // 3))
    data["two"] = data.two.to_numpy()[data.person]
    return data.assign(age=data.age.to_numpy()[data.person])


def by_definition(scores, h_left, h, left):
    e = scores * left[:, None] - scores @ np.linalg.solve(h, h_left)
    return e.sum(axis=0) @ np.linalg.solve(e.T @ e, e.sum(axis=0))


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("by", [None, "person"])
@pytest.mark.usefixtures("no_floor")
def test_the_scan_equals_the_definition_at_every_cut(kind, by):
    data = panel(kind)
    fit = ROBUST | {"min_size": 30, "alpha": 1e-9}
    tree = grow(data, kind, segments=["age"], fit=fit, weights="w", panel=by)
    x, ids = sm.add_constant(data.x).to_numpy(), data[by] if by else data.index
    peer = sm.GLM(data.y, x, FAMILIES[kind], var_weights=data.w)
    params = peer.fit(tol=1e-12).params
    scores = pd.DataFrame(peer.score_obs(params, scale=1)).groupby(ids).sum().to_numpy()
    a = x * np.sqrt(peer.hessian_factor(params, scale=1, observed=False))[:, None]
    found = []
    for rows in every_split(data.age):
        left = rows.groupby(ids).first().to_numpy()
        if min(left.sum(), (~left).sum()) >= 30:
            found.append(by_definition(scores, a[rows].T @ a[rows], a.T @ a, left))
    assert_allclose(tree.candidates().statistic, max(found), rtol=1e-4)


@pytest.mark.parametrize("model", [smc.ConditionalLogit, smc.RRMLogit])
@pytest.mark.usefixtures("no_floor")
def test_choice_trees_have_the_same_variance_or_the_pooled_one(model):
    data = respondents(0, 0, 60)
    whole, part = (
        build(rows, "y ~ x + z", model, panel="person")
        for rows in (data, data[data.two])
    )
    params = whole.fit(cov_type="cluster").params
    people = data.groupby("set").person.first().to_numpy()
    scores = pd.DataFrame(np.asarray(whole.score_obs(params))).groupby(people).sum()
    scores, left = scores.to_numpy(), data.groupby("person").two.first().to_numpy()
    h_left, h = (np.asarray(m.hessian(params)) for m in (part, whole))
    trees = choice_tree(data, model, ["two"])
    assert_allclose(
        trees.fit(max_depth=0).candidates().statistic,
        by_definition(scores, h_left, h, left),
        rtol=1e-4,
    )
    e, u = scores * (left - data.two.mean())[:, None], scores[left].sum(axis=0)
    pooled = trees.fit(max_depth=0, cov_type="pooled")
    old = storage.pack(pooled.__getstate__()) | {"format": 2}
    del old["cov_type"]
    for tree in (storage.restore(old), pickle.loads(pickle.dumps(pooled)), pooled):
        expected = u @ np.linalg.solve(e.T @ e, u)
        assert_allclose(tree.candidates().statistic, expected, rtol=1e-5)


def test_leaves_have_jackknife_errors_and_keep_them_when_saved():
    data = panel().assign(y=lambda d: d.y + 3 * d.two)
    rows = data[~data.two]
    whole = smf.wls("y ~ x", rows, weights=rows.w).fit(cov_type="HC3")
    x, y, w = sm.add_constant(rows.x).to_numpy(), rows.y.to_numpy(), rows.w.to_numpy()
    kept = [(rows.person != p).to_numpy() for p in rows.person.unique()]
    moves = [sm.WLS(y[k], x[k], w[k]).fit().params - whole.params for k in kept]
    for by, expected in ((None, whole.bse), ("person", np.linalg.norm(moves, axis=0))):
        fit = {"cov_type": "robust"}
        grown = grow(data, segments=["two"], fit=fit, weights="w", panel=by)
        tree = pickle.loads(pickle.dumps(grown))
        assert_allclose(tree.bse.loc[2], expected, rtol=1e-6)
        assert str(tree.summary()) == str(grown.summary())
        assert tree.apply().equals(tree.apply(data))
        assert "P>|t|" in str(tree[2].result.summary())
        assert tree.coefficient_tests().pvalue.lt(0.01).tolist() == [True, False]
        assert_allclose(
            tree.press().press[2],
            grow(data, segments=["two"], weights="w").press().press[2],
        )
        scores = tree.cross_validate(3).sum()
        assert scores.tree < scores.pooled / 2


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_frequency_weights_are_repeated_rows(kind):
    data, fit = sample(kind), ROBUST | {"min_size": 50}
    a = grow(data, kind, fit=fit, freq_weights="f")
    b = grow(data.loc[data.index.repeat(data.f)], kind, fit=fit)
    assert_allclose(a.candidates().statistic, b.candidates().statistic, rtol=1e-5)
    assert_allclose(a.coefficient_tests(), b.coefficient_tests(), rtol=1e-4)
    assert_allclose(a[1].result.conf_int(), b[1].result.conf_int(), rtol=1e-5)


def test_a_child_without_events_by_chance_is_not_split_off():
    data = pd.DataFrame({"y": np.arange(1000) % 50 == 49, "two": np.arange(1000) < 49})
    tree = grow(
        data, "binomial", "y ~ 1", ["two"], {"cov_type": "robust", "min_size": 9}
    )
    assert stats.fisher_exact(pd.crosstab(data.y, data.two)).pvalue > 0.5
    assert tree.leaves == [1]


@pytest.mark.parametrize("seed", range(3))
def test_a_large_difference_is_cut_in_the_right_place(seed):
    data = sample(n=1000, seed=seed, effect=0)
    data["y"] += 8 * (data.age <= 22)
    assert grow(data, fit={"cov_type": "robust"}).rules()[2] == "age <= 22"


def test_a_robust_child_that_loses_rank():
    data = sample().assign(d=lambda d: d.two * d.w, y=lambda d: d.y + 3 * d.two)
    tree = grow(data, formula="y ~ x + d", segments=["two"], fit={"cov_type": "robust"})
    assert tree.candidates().df[0] == 2
    assert np.isnan([tree.bse.d[2], tree.coefficient_tests().pvalue.d]).all()


def departure(cause, seed):
    data, rng = sample(n=500, seed=seed, effect=0), np.random.default_rng([seed, 1])
    if cause == "dispersion":
        return data.assign(y=rng.negative_binomial(1, 0.1, 500)), {
            "family": sm.families.Poisson()
        }
    if cause == "weights":
        return data.assign(w=rng.lognormal(0, 1.2, 500)), {"weights": "w"}
    return data.assign(y=rng.normal(size=500) * np.exp(0.8 * data.x)), {}


@pytest.mark.parametrize("cause", ["dispersion", "weights", "unequal variances"])
def test_false_splits_come_with_their_cause(cause, recwarn):
    false = 0
    for seed in range(6):
        data, keywords = departure(cause, seed)
        model = Pathmox.from_formula("y ~ x", data, ["two", "age"], **keywords)
        assert model.fit(cov_type="robust").leaves == [1]
        if (tree := model.fit(max_depth=1))[1].split:
            false, text = false + 1, str(recwarn.pop(InferenceWarning).message)
            assert cause in text and "cov_type='robust'" in text
            loaded = pickle.loads(pickle.dumps(tree))
            assert cause in " ".join(str(loaded.summary()).split())
    assert false


@pytest.mark.parametrize("cause", ["dispersion", "weights", "unequal variances"])
def test_false_differences_of_given_segments_come_with_their_cause(cause, recwarn):
    false = 0
    for seed in range(6):
        data, keywords = departure(cause, seed)
        found = compare_segments("y ~ x", data, "two", n_permutations=1, **keywords)
        if found.tests.pvalue["global"] < 0.05:
            false += 1
            assert cause in found.notes[-1]
            assert str(recwarn.list[-1].message) == found.notes[-1]
    assert false


def test_robust_rank_tests_are_brunner_and_munzels():
    data = sample().assign(y=lambda d: (d.y - 0.4) * (1 + 4 * d.two))
    found = compare_segments("y ~ x", data, "two", cov_type="robust", n_permutations=1)
    peer = stats.brunnermunzel(data.y[data.two], data.y[~data.two])
    assert_allclose(found.tests.pvalue["rank of response"], peer.pvalue)


def test_copies_of_a_persons_row_add_no_evidence():
    data = sample().reset_index(names="person")
    once, often = (
        compare_segments("y ~ x", rows, "two", panel="person", n_permutations=19)
        for rows in (data, pd.concat([data] * 4))
    )
    assert_allclose(often.tests[:2], once.tests[:2], rtol=1e-6)
    assert_allclose(often.coefficients, once.coefficients, rtol=0.03)


def test_refusals_and_missing_values():
    data = panel()
    for keywords, text in [
        ({"panel": "person", "segments": ["five"]}, "'five' varies within"),
        ({"panel": np.ones(360)}, "same value on every row"),
        ({"panel": "person", "fit": {"cov_type": "nonrobust"}}, "Leave out"),
        ({"fit": {"cov_type": "cluster"}}, "needs panel="),
        ({"fit": {"cov_type": "pooled"}}, "'robust'"),
    ]:
        with pytest.raises(ValueError, match=text):
            grow(data, **{"segments": ["two"]} | keywords)
    with pytest.warns(smc.ChoiceDataWarning, match="3 rows with missing .* 'panel'"):
        tree = grow(data, segments=["two"], panel=data.person.mask(data.person == 0))
    assert tree[1].n == 119
    for name in "xy":
        coded = data.assign(**{name: data[name].mask(data.index < 3, -999)})
        with pytest.warns(smc.ChoiceDataWarning, match=f"'{name}' is -999"):
            Pathmox.from_formula("y ~ x", coded, ["two"])


def test_an_exact_fit_on_one_side_gives_no_ratio_of_rounding_errors():
    rng = np.random.default_rng(0)
    x, left = rng.normal(size=200), np.arange(200) < 100
    moments = SimpleNamespace(
        a=np.array([np.ones(200), x]),
        b=0.3 + 0.7 * x + ~left * rng.normal(size=200),
    )
    text = _glm._variance_violation(moments, left, np.ones(200), {}, None, False)
    assert "differs from zero to more between the two sides" in text
