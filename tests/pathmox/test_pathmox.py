import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc
from statsmodels_choice.pathmox import Pathmox, compare_segments, segment_profiles
from statsmodels_choice.pathmox import _search as search
from statsmodels_choice.pathmox._node_model import Test as Significance

from ..conftest import shared
from ..helpers import build, simulated

F = sm.families
FAMILIES = {
    "gaussian": F.Gaussian(),
    "binomial": F.Binomial(),
    "poisson": F.Poisson(),
    "gamma": F.Gamma(F.links.Log()),
}
SEGMENTS = ["two", "five", "rank", "age"]
# For models that are wrong on purpose, and whose splits are rightly doubted.
DOUBTED = pytest.mark.filterwarnings(
    "ignore:The (split|significance) of .* may be false"
)


def sample(kind="gaussian", n=300, seed=0, effect=0.6):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "f": rng.integers(1, 4, n),
        }
    )
    data["two"], data["five"] = rng.random(n) < 0.4, rng.choice(list("abcde"), n)
    data["rank"] = pd.Categorical(
        rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], True
    )
    data["age"] = rng.integers(20, 50, n)
    eta = (
        0.3
        + data.x * (0.2 + effect * (data.age > 33))
        + effect / 2 * data.five.isin(["b", "d"])
    )
    data["y"] = {
        "gaussian": lambda: eta + rng.normal(size=n),
        "binomial": lambda: (eta + rng.logistic(size=n) > 0) * 1,
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
    }[kind]()
    return data


def grow(
    data, kind="gaussian", formula="y ~ x", segments=SEGMENTS, fit=None, **keywords
):
    model = Pathmox.from_formula(formula, data, segments, FAMILIES[kind], **keywords)
    return model.fit(**fit or {})


@pytest.fixture(scope="module")
def fibtele():
    return pd.read_csv(shared("fibtele.csv"))


@DOUBTED  # Salaries vary more in one career than in the others.
@pytest.mark.parametrize(
    ("response", "kind", "statistics", "p", "sizes", "coefficients"),
    [
        (
            "Salary",
            "gaussian",
            {
                "Career": 3.0558,
                "Firmtype": 2.0041,
                "Startwork": 1.0693,
                "Studying": 1.0605,
            },
            0.0189,
            [46, 101],
            [4.5107, 2.8206, 1.9008, 0.4845],
        ),
        (
            "HighSalary",
            "binomial",
            {
                "Firmtype": 19.7057,
                "Career": 10.467,
                "Studying": 6.0927,
                "Startwork": 4.8329,
            },
            0.0006,
            [116, 31],
            [0.583, 5.7109, 7.8407, 3.7092],
        ),
    ],
)
def test_fibtele(fibtele, response, kind, statistics, p, sizes, coefficients):
    segments = ["Career", "Gender", "Studying", "Startwork", "Firmtype"]
    tree = grow(
        fibtele,
        kind,
        f"{response} ~ Age + Grade + Contract",
        segments,
        {"adjust": None, "min_size": 0.15},
    )
    table = tree.candidates()
    assert table.variable.tolist() == list(statistics)
    assert_allclose(table.statistic, list(statistics.values()), atol=5e-5)
    assert (round(table.pvalue[0], 4), [table.n_left[0], table.n_right[0]]) == (
        p,
        sizes,
    )
    assert_allclose(tree.coefficient_tests().statistic, coefficients, atol=5e-5)
    if kind == "binomial":
        assert "separated" in tree[3].notes[0]
        assert not tree[2].notes
    else:
        assert table.left[0] == "Career = TEL"
        assert (
            "only the correction prevents a split on Career"
            in tree.model.fit(min_size=0.15)[1].stop
        )


def test_fibtele_profiles(fibtele):
    table = segment_profiles(fibtele, "HighSalary").set_index(
        ["segment", "variable", "level"]
    )
    assert_allclose(
        table.loc[(1, "Studying", "no.stud")][["pvalue", "v"]],
        [0.014783, 2.43765],
        rtol=4e-5,
    )


def every_split(values):
    if values.name in ("rank", "age"):
        return [values <= level for level in values.sort_values().unique()[:-1]]
    levels = sorted(values.unique())
    subsets = (
        c
        for r in range(1, len(levels) // 2 + 1)
        for c in itertools.combinations(levels, r)
    )
    return [values.isin(subset) for subset in subsets]


def by_statsmodels(data, kind, left, **keywords):
    x = sm.add_constant(data.x).to_numpy()
    both = np.hstack([x, x * left.to_numpy()[:, None]])
    small, large = (
        sm.GLM(data.y, d, FAMILIES[kind], **keywords).fit(tol=1e-11) for d in (x, both)
    )
    gain = small.deviance - large.deviance
    return gain if kind in ("binomial", "poisson") else gain / 2 / large.scale


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 20))]
)
@pytest.mark.long
def test_the_fast_search_equals_refitting_every_split(kind, seed, monkeypatch):
    monkeypatch.setattr(search, "_REFIT_ROWS", 0)
    data = sample(kind, 1000, seed, effect=seed % 2)
    table = (
        grow(data, kind, fit={"min_size": 60, "max_depth": 0})
        .candidates()
        .set_index("variable")
    )
    for name in SEGMENTS:
        splits = [s for s in every_split(data[name]) if 60 <= s.sum() <= 940]
        assert_allclose(
            table.statistic[name],
            max(by_statsmodels(data, kind, s) for s in splits),
            rtol=1e-5,
        )


@pytest.mark.parametrize("kind", FAMILIES)
def test_weights_offsets_and_node_results(kind):
    data = sample(kind, effect=1.5).assign(o=lambda d: d.w / 5)
    names = {"freq_weights": "f", "var_weights": "w", "offset": "o"}
    names |= {"exposure": "w"} if kind in ("poisson", "gamma") else {}
    tree = grow(data, kind, fit={"max_depth": 1}, **names)
    left = tree.apply(data) == 2
    arrays = {key: data[name] for key, name in names.items()}
    assert_allclose(
        tree.candidates().statistic[0],
        by_statsmodels(data, kind, left, **arrays),
        rtol=1e-5,
    )
    peer = smf.glm(
        "y ~ x",
        data[left],
        family=FAMILIES[kind],
        **{k: v[left] for k, v in arrays.items()},
    ).fit(tol=1e-12)
    assert_allclose(
        [tree.params.loc[2], tree.bse.loc[2]], [peer.params, peer.bse], rtol=1e-4
    )
    assert_allclose(
        tree.predict(data.drop(columns="y"))[left], peer.fittedvalues, rtol=1e-4
    )
    loaded = pickle.loads(pickle.dumps(tree))
    assert b"statsmodels.genmod" not in pickle.dumps(tree)
    assert str(loaded.summary()) == str(tree.summary())
    assert loaded.predict(data).equals(tree.predict())
    assert loaded.candidates(2).equals(tree.candidates(2))


def test_counts_and_quasi_likelihood():
    data = sample("poisson").assign(rest=lambda d: d.f + 1)
    table = grow(data, "binomial", "y + rest ~ x", ["two"], scale="X2").candidates()
    small, large = (
        smf.glm(f"y + rest ~ {t}", data, family=F.Binomial()).fit()
        for t in ("x", "x * two")
    )
    assert_allclose(
        table.statistic,
        (small.deviance - large.deviance) / 2 / (large.pearson_chi2 / 296),
    )


def test_the_true_tree_is_found_whatever_the_units():
    data = sample(n=4000, effect=2)
    tree = grow(data)
    assert tree.rules()[4] == "age <= 33 and five in {b, d}"
    assert tree.leaves == [4, 5, 6, 7]
    assert tree[4].stop == "no split is significant" or "correction" in tree[4].stop
    assert tree.importance().index[0] == "age"
    moved = grow(
        data.assign(x=data.x * 1e6 + 1e9, y=data.y / 1e6).sample(frac=1, random_state=0)
    )
    assert_allclose(
        moved.candidates().statistic, tree.candidates().statistic, rtol=1e-6
    )
    assert tree.candidates().pvalue[0] == 0
    assert np.isfinite(tree.candidates().log_pvalue).all()
    scores = tree.cross_validate().sum()
    assert_allclose(scores.tree / 4000, 1, rtol=0.06)
    assert scores.pooled > 1.8 * scores.tree
    assert tree.coefficient_tests().pvalue.lt(1e-3).tolist() == [False, True]
    first = tree.profiles().query("segment == 4").iloc[0]
    assert (first.variable, first.level in "bd") == ("five", True)


def test_log_p_beyond_underflow():
    assert_allclose(Significance(5000, 2).log_p, -2500)
    assert_allclose(
        Significance(5000, 1).log_p, np.log(2) + stats.norm.logsf(5000**0.5), rtol=1e-9
    )
    assert_allclose(Significance(5000, 2, 900).log_p, -450 * np.log1p(10000 / 900))


def test_press_and_the_reverse_test():
    data = sample(effect=2)
    tree = grow(data, fit={"max_depth": 1})
    left = tree.apply() == 2
    for row, part in ((2, data[left]), ("pooled", data)):
        expected = (smf.ols("y ~ x", part).fit().get_influence().resid_press ** 2).sum()
        assert_allclose(tree.press().press[row], expected)
    peer = smf.ols("y ~ x + x:side", data.assign(side=left * 1)).fit()
    assert_allclose(
        tree.coefficient_tests(method="reverse").statistic.x,
        peer.tvalues["x:side"] ** 2,
    )


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_a_child_that_loses_rank(kind):
    data = sample(kind).assign(d=lambda d: d.two * d.w, y=lambda d: d.y + 3 * d.two)
    tree = grow(data, kind, "y ~ x + d", ["two"])
    small, large = (
        smf.glm(f, data, family=FAMILIES[kind]).fit()
        for f in ("y ~ x + d", "y ~ x * two + d")
    )
    best = tree.candidates().iloc[0]
    gain = small.deviance - large.deviance
    assert best.df == 2
    assert_allclose(
        best.statistic, gain if kind == "poisson" else gain / 2 / large.scale
    )
    assert "'d' cannot be estimated" in tree[2].notes[0]
    assert np.isnan(
        [tree.params.d[2], tree.bse.d[2], tree.coefficient_tests().pvalue.d]
    ).all()
    assert_allclose(tree.predict(), large.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("name", ["age", "rank", "five"])
@pytest.mark.parametrize("alone", [False, True])
def test_missing_segment_values_are_kept(name, alone):
    data = sample(effect=0, n=600)
    gone = data.index % 5 == 0
    low = {
        "age": data.age <= 30,
        "rank": data["rank"] == "lo",
        "five": data.five == "a",
    }[name]
    special = gone | (low & (not alone))
    data = data.assign(y=data.y + 9 * special, **{name: data[name].mask(gone)})
    tree = grow(data, segments=[name], fit={"max_depth": 1})
    assert tree[1].n == 600
    assert pd.crosstab(tree.apply(data), special).eq(0).sum().sum() == 2
    assert tree.apply(data).equals(tree.apply())
    assert "missing" in " ".join(tree.rules())


def test_new_data():
    tree = grow(sample(n=4000, effect=2))
    new = pd.DataFrame(
        {"x": [1, 1, np.nan], "age": [20, np.nan, 99], "five": ["new", "b", "b"]}
    )
    with pytest.warns(smc.ChoiceDataWarning, match="larger child"):
        assert tree.apply(new).tolist() == [5, 6, 6]
        assert_allclose(
            tree.predict(new), [*tree.params.loc[[5, 6]].sum(axis=1), np.nan]
        )


@DOUBTED
def test_many_levels_and_refusals():
    data = sample(n=2000, effect=0)
    data["many"] = "v" + (data.index % 40).astype(str)
    data["y"] += 3 * data.x * (data.index % 40 % 3 == 0)
    tree = grow(data, segments=["many"])
    assert set(tree[1].split.left) == {f"v{i}" for i in range(0, 40, 3)}
    assert grow(data, segments=["age"], kinds={"age": "nominal"}).model.kinds == {
        "age": "nominal"
    }
    for keywords, error, text in [
        ({"segments": ["id"]}, smc.ChoiceDataError, "like an id"),
        ({"segments": ["agee"]}, smc.ChoiceDataError, "Did you mean 'age'"),
        ({"kind": "binomial"}, smc.ChoiceDataError, "outside the range"),
        ({"formula": "y ~ x + I(2 * x)"}, smc.IdentificationError, "collinear"),
        ({"groups": "two"}, TypeError, "groups"),
        ({"fit": {"adjust": "holm"}}, ValueError, "'permutation'"),
        ({"fit": {"min_size": 0}}, ValueError, "positive"),
    ]:
        with pytest.raises(error, match=text):
            grow(data.assign(id=data.index.astype(str)), **keywords)
    with pytest.warns(smc.ChoiceDataWarning, match="1 row with missing values in 'x'"):
        assert grow(data.assign(x=data.x.mask(data.index == 3)))[1].n == 1999


@pytest.mark.parametrize("kind", ["gaussian", "binomial"])
@pytest.mark.slow
def test_the_default_rarely_splits_noise_and_favours_no_variable(kind, n=1000):
    trees = (
        grow(sample(kind, 400, seed, effect=0), kind, fit={"max_depth": 0})
        for seed in range(n)
    )
    best = pd.DataFrame([tree.candidates().iloc[0] for tree in trees])
    rate, wins = (
        (best.pvalue_adjusted <= 0.05).mean(),
        best.variable.value_counts(normalize=True),
    )
    print(kind, "false splits", rate, wins.round(3).to_dict())
    assert 0.01 < rate < 0.05 + 2 * np.sqrt(0.05 * 0.95 / n)
    assert max(wins.age, wins.five) < 0.25 + 2 * np.sqrt(0.25 * 0.75 / n)


@pytest.mark.long
def test_permutation_agrees_with_the_bound():
    model = Pathmox.from_formula("y ~ x", sample(effect=0.35, seed=3), SEGMENTS)
    a, b = (
        model.fit(max_depth=0, adjust=v).candidates().iloc[0]
        for v in ("bonferroni", "permutation")
    )
    assert a.variable == b.variable
    assert_allclose(b.pvalue_adjusted, a.pvalue_adjusted, rtol=0.3, atol=0.01)
    assert grow(
        sample(effect=2),
        fit={"adjust": "permutation", "n_permutations": 19, "max_depth": 1},
    ).candidates().pvalue_adjusted[0] == pytest.approx(0.05)


def respondents(seed, effect, people=150):
    """People who differ at random; those of `two` answer four times as many tasks."""
    data, rng = simulated(people * 12, seed, (3,)), np.random.default_rng([seed, 1])
    data["person"] = data.set // 12
    data["two"], data["age"] = (
        (rng.random(people) < 0.4)[data.person],
        rng.integers(20, 40, people)[data.person],
    )
    taste = 1 + rng.normal(size=people)[data.person] + effect * (data.age > 29)
    data["y"] = smc.simulate_choices(
        "~ u", data.assign(u=taste * data.x - data.z), [1], groups="set", seed=seed
    )
    return data[data.two | (data.set % 12 < 3)]


def choice_tree(data, model=smc.ConditionalLogit, segments=("two", "age")):
    keywords = {"groups": "set", "alt": "alt", "panel": "person", "model": model}
    return Pathmox.from_formula("y ~ x + z", data, segments, **keywords)


@pytest.mark.parametrize(
    "model", [smc.ConditionalLogit, smc.ConditionalLogitFirth, smc.RRMLogit]
)
def test_choice_trees(model):
    data = respondents(0, -2.5).sample(frac=1, random_state=0)
    tree = choice_tree(data, model).fit(max_depth=1)
    assert tree.rules().tolist() == ["age <= 29", "age > 29"]
    assert (tree.apply().groupby(data.person).nunique() == 1).all()
    young = build(data[data.age <= 29], "y ~ x + z", model, panel="person").fit(
        cov_type="cluster"
    )
    assert_allclose([tree.params.loc[2], tree.bse.loc[2]], [young.params, young.bse])
    assert_allclose(
        tree.predict(data.drop(columns="y"))[data.age <= 29], young.predict()
    )
    assert tree.coefficient_tests().pvalue.x < 1e-6
    assert_allclose(pickle.loads(pickle.dumps(tree)).predict(), tree.predict())
    scores = tree.cross_validate(3).sum()
    assert scores.tree < scores.pooled
    with pytest.raises(smc.ChoiceDataError, match="'f' varies within"):
        choice_tree(data, model, ["f"])


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_repeated_choices_do_not_inflate_false_splits(n):
    rate = np.mean(
        [
            len(choice_tree(respondents(s, 0)).fit(max_depth=1).leaves) > 1
            for s in range(n)
        ]
    )
    print("false splits of choice trees", rate)
    assert rate < 0.05 + 2 * np.sqrt(0.05 * 0.95 / n)


def test_the_v_test():
    data = sample()
    row = segment_profiles(data, data.two, ["x"]).set_index("segment").loc[True]
    assert_allclose(row.v, data.x.corr(data.two) * np.sqrt(299))


def test_compare_segments():
    data = sample(effect=0.4).assign(old=lambda d: d.age > 33)
    found = compare_segments("y ~ x", data, "old")
    small, large = (smf.ols(f, data).fit() for f in ("y ~ x", "y ~ x * old"))
    assert_allclose(found.tests.loc["global"], large.compare_f_test(small)[:2])
    assert_allclose(
        found.tests.pvalue["permutation"], found.tests.pvalue["global"], atol=0.02
    )
    assert_allclose(found.coefficients.pvalue.x, large.pvalues["x:old[T.True]"])
    young, old = data.y[~data.old], data.y[data.old]
    assert_allclose(
        found.tests.statistic["rank of response"],
        np.greater.outer(young.to_numpy(), old.to_numpy()).mean(),
    )
    means = compare_segments("y ~ 1", data, "old", n_permutations=1).coefficients.iloc[
        0
    ]
    assert_allclose(
        means[["welch_t", "welch_pvalue"]],
        stats.ttest_ind(young, old, equal_var=False)[:2],
    )


def test_plots_and_tables_keep_names_as_text(pyplot):
    name = r"<b>$\nonsense{$"
    tree = grow(
        sample(n=2000, effect=2).rename(columns={"age": name}), segments=[name, "five"]
    )
    figure = tree.plot()
    figure.canvas.draw()
    drawn = " ".join(text.get_text() for text in figure.axes[0].texts)
    assert f"`{name}` <= 33" in drawn
    assert "<b>" not in tree.summary().as_html()
    assert_allclose(
        tree.plot_params().axes[1].lines[1].get_xdata().astype(float), tree.params.x
    )


@DOUBTED
def test_a_nonlinear_link_in_tiny_units():
    data, family = sample("gamma"), F.Gaussian(F.links.Log())
    a, b = (
        Pathmox.from_formula("y ~ x", data.assign(y=data.y * c), SEGMENTS, family).fit()
        for c in (1, 1e-7)
    )
    assert_allclose(b.candidates().statistic, a.candidates().statistic, rtol=1e-4)


def test_a_node_that_fits_perfectly_is_a_leaf():
    data = sample().assign(y=lambda d: d.x * (d.age > 30))
    tree = grow(data)
    assert [tree[k].stop for k in tree.leaves] == ["the model fits perfectly"] * 2


@DOUBTED
def test_node_results_stay_at_the_maximum():
    data, family = sample("poisson", 500, effect=1.5), F.Poisson(F.links.Sqrt())
    tree = Pathmox.from_formula("y ~ x", data, SEGMENTS, family).fit()
    for node in tree.nodes.values():
        assert_allclose(node.result.params, node.params, rtol=1e-3)
