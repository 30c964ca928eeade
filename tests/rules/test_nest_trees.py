"""Nests within nests, against a recursion over the tree that shares no code."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc
from statsmodels_choice._rules import evaluation

from .test_many_nests import IDS, check_derivatives, choices, nested, somewhere

TREE = {"motor": [0, 3, {"shared": [1, 2]}], "slow": [4, 5]}
TRUTH = pd.Series(
    [1, -1, 0.7, 0.35, 0.6],
    ["x", "cost", "lambda[motor]", "lambda[shared]", "lambda[slow]"],
)
BUSHY = {
    "a": {"b": [0, {"c": [1, 2], "d": [3, {"e": [4, 5]}]}], "f": [6, 7]},
    "g": [8, {"h": [9, 10], "alone": [11]}],
}
CROSSED = {"a": [0, {"b": [1, 2], "c": [2, 3]}], "d": [4, {"e": [0, 2, 5]}]}


def members_of(nest):
    """Yield a nest's alternatives as (label, None), and inner nests with members."""
    for member in [nest] if isinstance(nest, dict) else nest:
        yield from member.items() if isinstance(member, dict) else [(member, None)]


def one_set(nests, params, utility):
    """Return a set's logsum, and the log probability of each of its alternatives."""
    left = dict.fromkeys(utility, 1.0)

    def branch(name, members, lam):
        found = []
        for member, inner in members:
            if inner is not None:
                own = params.get(f"lambda[{member}]", params.get("lambda", 1.0))
                found.append(branch(member, members_of(inner), own))
            elif left.get(member):
                share = params.get(f"alpha[{member}, {name}]", left[member])
                left[member] -= share
                found.append((utility[member] + np.log(share), [(member, 0.0)]))
        found = [(value / lam, paths) for value, paths in found if paths]
        total = np.logaddexp.reduce([value for value, _ in found])
        paths = [(j, p + value - total) for value, paths in found for j, p in paths]
        return lam * total, paths

    # What the nests have left of an alternative stands alone.
    logsum, paths = branch(None, members_of([nests, *utility]), 1.0)
    return logsum, [
        np.logaddexp.reduce([p for j, p in paths if j == alt]) for alt in utility
    ]


def recursion(data, nests, params):
    """Return the logsum of each set, and the log probability of each row."""
    utility = (params["x"] * data.x + params["cost"] * data.cost).to_numpy()
    utility = utility * np.exp(params.get("scale[z]", 0) * data.z.to_numpy())
    alt, params = data.alt.to_numpy(), dict(params)
    logsums, log_p = [], np.empty(len(data))
    for rows in data.groupby("set").indices.values():
        offered = dict(zip(alt[rows], utility[rows], strict=True))
        logsum, log_p[rows] = one_set(nests, params, offered)
        logsums.append(logsum)
    return np.array(logsums), log_p


def drawn(n_sets, nests=TREE, truth=TRUTH):
    """Sets that lack some alternatives, and often a whole nest."""
    data = choices(n_sets, 7, 0.7)
    data = data[data.groupby("set").x.transform("size") > 1]
    noise = np.random.default_rng(3).gumbel(size=len(data))
    noisy = pd.Series(recursion(data, nests, truth)[1] + noise, data.index)
    return data.assign(y=(noisy == noisy.groupby(data.set).transform("max")) * 1)


@pytest.fixture(scope="module")
def sample():
    return drawn(500)


@pytest.fixture(scope="module")
def res(sample):
    return nested(sample, TREE).fit()


@st.composite
def trees(draw):
    """Join some of nine alternatives, and the nests so far, again and again."""
    pool = list(draw(st.permutations(range(9))))
    for number in range(draw(st.integers(2, 7))):
        size = draw(st.integers(2, 3))
        nest = {f"n{number}": pool[:size]}
        pool = pool[size:]
        pool.insert(draw(st.integers(0, len(pool))), nest)
        if len(pool) < 2:
            break
    return {k: v for item in pool if isinstance(item, dict) for k, v in item.items()}


@given(trees(), st.integers(0, 1000))
def test_random_trees(nests, seed):
    data = choices(12, 9, 0.65)
    model = nested(data, nests)
    rng = np.random.default_rng(seed)
    params = somewhere(model) * rng.uniform(0.5, 5, len(model.exog_names))
    log_p = recursion(data, nests, params)[1]
    assert_allclose(model.loglike(params), log_p[data.y == 1].sum(), rtol=1e-11)
    assert_allclose(model.predict(params), np.exp(log_p), rtol=1e-10)
    check_derivatives(model)


@pytest.mark.parametrize("cells", [1500, 500_000])
@pytest.mark.parametrize(
    ("nests", "options"),
    [
        (BUSHY, {"scale": "z"}),
        (TREE, {"scale": "z"}),
        (CROSSED, {}),
        (CROSSED, {"common_lambda": True}),
    ],
)
def test_scales_and_shares(nests, options, cells, monkeypatch):
    monkeypatch.setattr(evaluation, "WORKING_CELLS", cells)
    data = choices(15, 13, 0.6)
    model = nested(data, nests, **options)
    log_p = recursion(data, nests, somewhere(model))[1]
    assert_allclose(model.loglike(somewhere(model)), log_p[data.y == 1].sum())
    check_derivatives(model)


@pytest.mark.parametrize("lambdas", [[1e-3, 1e-3, 1e-3], [1e-3, 9, 1], [30, 1e-3, 1]])
def test_extreme_lambdas(sample, lambdas):
    data = sample[sample.set < 40]
    model = nested(data, TREE)
    params = pd.Series([20, -20, *lambdas], TRUTH.index)
    log_p = recursion(data, TREE, params)[1]
    assert_allclose(model.loglike(params), log_p[data.y == 1].sum(), rtol=1e-11)
    step = 1e-6 * params
    bend = (model.score(params + step) - model.score(params - step)) / 2
    assert_allclose(model.hessian(params) @ step, bend, rtol=1e-5)


@pytest.mark.parametrize("nests", [TREE, BUSHY, CROSSED])
def test_derivatives_under_classes_and_draws(nests):
    data, rule = choices(9, 13, 0.7), smc.Nests(nests)
    ids = {"panel": "person", **IDS}
    check_derivatives(
        smc.LatentClassMNL.from_formula("y ~ x + cost", data, rules=rule, **ids)
    )
    check_derivatives(
        smc.MixedLogit.from_formula(
            "y ~ x + cost", data[data.set < 3], rule=rule, random=["x"], **ids
        )
    )


def test_the_deepest_tree_in_bounded_memory():
    nest = [0, 1]
    for depth in range(19):
        nest = [depth + 2, {f"n{depth}": nest}]
    pairs = {f"p{i}": [21 + 2 * i, 22 + 2 * i] for i in range(80)}
    nests = {"top": [*nest, pairs]}
    data = choices(100, 182)
    model = nested(data, nests)
    tracemalloc.start()
    model.hessian(somewhere(model))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    log_p = recursion(data[data.set < 2], nests, somewhere(model))[1]
    assert_allclose(model.predict(somewhere(model))[: len(log_p)], np.exp(log_p))
    with pytest.raises(ValueError, match="20 deep at most"):
        smc.Nests({"more": [181, {"top": nest}]})


def test_estimates_and_effects(sample, res):
    assert list(res.params.index) == list(TRUTH.index)
    assert (np.abs(res.params - TRUTH) < 3 * res.bse).all()
    logsums, log_p = recursion(sample, TREE, res.params)
    assert_allclose(res.logsum(), logsums, atol=1e-10)

    def dearer(step):
        return sample.assign(cost=sample.cost * np.exp(step * (sample.alt == 1)))

    def log_demand(step):
        p = np.exp(recursion(dearer(step), TREE, res.params)[1])
        return np.log(np.bincount(sample.alt, p))

    expected = (log_demand(1e-5) - log_demand(-1e-5)) / 2e-5
    assert_allclose(res.elasticities("cost")[1], expected, rtol=1e-5)
    gain = recursion(dearer(1), TREE, res.params)[0] - logsums
    found = res.surplus(dearer(1), cost="cost", level="set")
    assert_allclose(found, gain / -res.params.cost, atol=1e-10)
    assert_allclose(res.llf, log_p[sample.y == 1].sum())


def test_rankings_and_counts(sample):
    data = sample[sample.set < 30]
    data = data.assign(rank=data.groupby("set").x.rank(), count=data.alt % 3 + data.y)
    counts = nested(data, TREE, "count ~ x + cost", response="count")
    log_p = recursion(data, TREE, TRUTH)[1]
    assert_allclose(counts.loglike(TRUTH), log_p @ data["count"])
    expected = 0
    for place in range(1, 7):
        rest = data[data["rank"] >= place]
        expected += recursion(rest, TREE, TRUTH)[1][rest["rank"] == place].sum()
    ranks = nested(data, TREE, "rank ~ x + cost", response="rank")
    assert_allclose(ranks.loglike(TRUTH), expected)


def test_new_alternatives_in_a_tree(sample):
    nests = {"motor": [8, {"shared": [1, 2, 7], "own": [0, 3]}], "slow": [4, 5]}
    res = nested(sample, nests).fit()
    new = choices(5, 10)
    assert_allclose(res.predict(new), np.exp(recursion(new, nests, res.params)[1]))


DISSOLVED = {
    "lambda[shared] = lambda[motor]": {"motor": [0, 1, 2, 3], "slow": [4, 5]},
    "lambda[motor] = 1": {"shared": [1, 2], "slow": [4, 5]},
    "lambda[slow] = 1": {"motor": TREE["motor"]},
}


def printed(res, name):
    (line,) = (s for s in str(res.summary()).splitlines() if s.startswith(name))
    return float(line.removeprefix(name).split()[0])


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"x": 1}},
        {"cov_type": "robust"},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"constraints": "x = -cost"}, marks=pytest.mark.slow),
    ],
)
def test_each_lambda_is_tested_against_its_parent(sample, options):
    full = nested(sample, TREE).fit(**options)
    full.save(file := io.BytesIO(), remove_data=True)
    loaded = smc.load(io.BytesIO(file.getvalue()))
    assert loaded.model.nests == TREE
    for name, nests in DISSOLVED.items():
        small = nested(sample, nests).fit(**options)
        assert printed(loaded, name) == round(2 * (full.llf - small.llf), 2)
        # Without the data, only the nests themselves can show that the models nest.
        test = smc.lr_test(small, loaded)
        assert not any("nest" in note for note in test.notes)
        assert_allclose(test.pvalue, full.lr_tests().pvalue[name], rtol=1e-6)


def test_a_fixed_or_tied_parent(sample):
    model, name = nested(sample, TREE), "lambda[shared] = lambda[motor]"
    full = model.fit(fixed={"lambda[motor]": 0.7})
    small = model.fit(fixed={"lambda[motor]": 0.7, "lambda[shared]": 0.7})
    statistic = 2 * (full.llf - small.llf)
    assert_allclose(full.lr_tests().pvalue[name], stats.chi2.sf(statistic, 1))
    bounded = model.fit(fixed={"lambda[motor]": 0.7}, bounds={name[:14]: (None, 0.7)})
    assert_allclose(bounded.lr_tests().pvalue[name], stats.chi2.sf(statistic, 1) / 2)
    assert name not in model.fit(constraints=name).lr_tests().index
    tied = model.fit(constraints="lambda[motor] = lambda[slow]")
    equal = nested(sample, TREE, common_lambda=True).fit()
    assert_allclose(tied.lr_tests().statistic[name], 2 * (tied.llf - equal.llf))
    assert any("and so no effect" in note for note in equal.notes)


def test_an_inequality_puts_the_test_on_a_bound(sample, res):
    name = "lambda[shared] = lambda[motor]"
    ordered = nested(sample, TREE).fit(constraints="lambda[shared] <= lambda[motor]")
    assert_allclose(ordered.lr_tests().pvalue[name], res.lr_tests().pvalue[name] / 2)


def test_another_tree_is_not_nested(sample, res):
    other = nested(sample, {"motor": [0, 1, 3], "slow": [4, 5]}).fit()
    with pytest.warns(smc.InferenceWarning, match="not nested"):
        smc.lr_test(other, res)


def test_a_note_when_a_lambda_exceeds_its_parents(sample, res):
    assert not any("exceeds" in note for note in res.notes)
    wrong = nested(sample, TREE).fit(fixed={"lambda[shared]": 0.95})
    assert any("(0.95) exceeds its parent's 'lambda[motor]'" in n for n in wrong.notes)


ENDLESS = {"a": [0, 1]}
ENDLESS["a"].append(ENDLESS)


@pytest.mark.parametrize(
    ("nests", "message"),
    [
        (ENDLESS, "'a' contains itself"),
        ({"a": [0, {"a": [1, 2]}]}, "Two nests are named 'a'"),
        ({"a": [0, {"b": []}, 1]}, "'b' is empty"),
        ({"a": [0, {}, 1]}, "dict that is empty"),
        ({"a": [{"b": [1, 2]}]}, "'a' holds only the nest 'b'"),
        ({"a": [0, 1, 2, {"b": [1, 2]}]}, "1, 2 both in its own list and within 'b'"),
        ({"a": [0, (1, {"b": [2, 3]})]}, "list without a name"),
        ({"a": {f"n{i}": [i] for i in range(100)}}, "1 to 100 names"),
        ({"a": [0, {"b": ["bus", "train"]}]}, "'b' names 'bus'"),
        ({"all": [6, TREE]}, "'all' holds every alternative.*write nests=.'motor'"),
    ],
)
def test_trees_that_are_refused(sample, nests, message):
    with pytest.raises(ValueError, match=message):
        nested(sample, nests).fit()


def test_a_root_is_allowed_once_its_lambda_is_fixed(sample, res):
    rooted = nested(sample, {"all": [6, TREE]}).fit(fixed={"lambda[all]": 1})
    assert_allclose(rooted.params[TRUTH.index], res.params, rtol=1e-6)


def test_a_parent_whose_members_never_meet():
    data = choices(60, 6)
    data = data[~data.alt.isin([0, 1]) | (data.z == 0)]
    data = data[~data.alt.isin([2, 3]) | (data.z == 1)]
    data = data.assign(y=data.x == data.groupby("set").x.transform("max"))
    with pytest.raises(smc.IdentificationError, match=r"determine 'lambda\[a\]'\. A"):
        nested(data, {"a": {"b": [0, 1], "c": [2, 3]}}, "y ~ cost").fit()


def test_a_tree_written_as_overlapping_lists_gets_advice(sample):
    lists = {"a": [0, 1, 2, 3], "c": [1, 2], "b": [1, 2, 3], "d": [4, 5]}
    tree = {"a": [0, {"b": [3, {"c": [1, 2]}]}], "d": [4, 5]}
    with pytest.warns(smc.InferenceWarning, match="lies inside") as caught:
        model = nested(sample, lists)
    assert [str(w.message).split("nests=")[1] for w in caught] == [f"{tree}."]
    assert "alpha[1, a]" in model.exog_names


@pytest.mark.slow
def test_dask_gives_the_same_fit_and_tests(sample, res):
    dd = pytest.importorskip("dask.dataframe")
    halves = [sample[sample.set < 250], sample[sample.set >= 250]]
    parts = dd.concat([dd.from_pandas(half, npartitions=1) for half in halves])
    found = nested(parts, TREE).fit()
    assert_allclose(found.params, res.params, rtol=1e-7)
    assert_allclose(found.lr_tests().statistic, res.lr_tests().statistic, rtol=1e-7)
