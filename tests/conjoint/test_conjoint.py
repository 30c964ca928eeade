"""Segments and designs against brute force, SciPy and simulated truth."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, spatial, stats
from scipy.cluster import hierarchy

import statsmodels_choice as smc
from statsmodels_choice.conjoint import _clustering as clusters
from statsmodels_choice.conjoint import (
    compare_designs,
    efficiency,
    make_design,
    segment,
)

from ..helpers import (
    build,
    loop_information,
    loop_loglikes,
    simulated,
    split_sets,
    taste_data,
)

CENTRES = np.array([[6, -4, 1], [-3, 6, -4], [-4, -4, -4]])
TRUTH = np.repeat([0, 1, 2], [70, 50, 30])


@pytest.fixture(scope="module")
def points():
    values = CENTRES[TRUTH] + np.random.default_rng(0).normal(size=(150, 3))
    return pd.DataFrame(
        values, pd.Index([f"p{i}" for i in range(150)], name="id"), list("abc")
    )


@pytest.fixture(scope="module")
def found(points):
    return segment(points)


@pytest.mark.parametrize("method", ["kmeans", "ward"])
def test_clusters_are_found_and_a_ball_is_one(points, method):
    seg = segment(points.sample(frac=1, random_state=0), method=method)
    assert seg.labels[points.index].tolist() == (TRUTH + 1).tolist()
    assert seg.sizes.tolist() == [70, 50, 30]
    assert_allclose(seg.centers, points.groupby(TRUTH).mean())
    assert seg.assign(CENTRES).tolist() == [1, 2, 3]
    assert segment(points - CENTRES[TRUTH], method=method).n_segments == 1


def test_ward_is_scipys_and_kmeans_is_a_fixed_point():
    values = np.random.default_rng(1).normal(size=(80, 3)) * [1, 2, 50]
    theirs = hierarchy.fcluster(hierarchy.linkage(values, "ward"), 4, "maxclust")
    assert (
        pd.factorize(segment(values, 4, "ward").labels)[0] == pd.factorize(theirs)[0]
    ).all()
    seg = segment(values, 4, standardize=True)
    assert seg.assign(values).equals(seg.labels)
    assert segment(values * [9, 1, 1e-3], 4, standardize=True).labels.equals(seg.labels)


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=30)
)
def test_agreement_counts_pairs(labels):
    own, predicted = np.array(labels).T
    shares = [
        np.mean(
            [a == b for a, b in itertools.combinations(predicted[own == c], 2)] or 0
        )
        for c in range(3)
    ]
    assert_allclose(clusters.agreement(own, predicted, 3), min(shares))


def test_an_elongated_cloud_warns():
    with pytest.warns(smc.InferenceWarning, match="slices of a continuum"):
        segment(np.random.default_rng(0).normal(size=(600, 2)) * [5, 1], max_segments=4)


def test_missing_constant_and_tied_estimates(points):
    gappy = points.assign(a=points.a.mask(points.index == "p3"), fixed=0.1)
    with pytest.warns(smc.ChoiceDataWarning, match="1 respondent"):
        seg = segment(gappy, standardize=True)
    assert (seg.n_segments, seg.labels.isna().sum(), len(seg.labels)) == (3, 1, 150)
    assert segment(CENTRES[TRUTH]).sizes.tolist() == [70, 50, 30]
    assert segment(np.ones((9, 2))).n_segments == 1


def test_the_map_is_classical_scaling(points, found):
    centring = np.eye(150) - 1 / 150
    squares = spatial.distance.cdist(points, points, "sqeuclidean")
    values, vectors = np.linalg.eigh(-centring @ squares @ centring / 2)
    assert_allclose(
        abs(found.coordinates),
        abs(vectors * np.sqrt(abs(values)))[:, :-3:-1],
        atol=1e-8,
    )


def test_plots_and_saving(points, found, pyplot, tmp_path):
    odd = segment(points.rename(columns={"a": r"$\bad{$"}), 3, "ward")
    pooled = odd.centers.mean()
    for figure in (
        odd.plot_map(),
        odd.plot_pairs(),
        odd.plot_dendrogram(),
        odd.plot_part_worths(pooled),
    ):
        figure.savefig(tmp_path / "figure.png")
    assert len(odd.plot_pairs().axes) == 3
    assert_allclose(
        found.plot_strength().axes[0].lines[1].get_ydata().astype(float),
        found.prediction_strength.strength,
    )
    big = segment(np.random.default_rng(0).normal(size=(50_000, 3)), 1).plot_map()
    assert len(big.axes[0].lines[0].get_xdata()) == 50_000
    found.save(tmp_path / "segments")
    for again in (smc.load(tmp_path / "segments"), pickle.loads(pickle.dumps(found))):
        assert str(again.summary()) == str(found.summary())
        assert again.labels.equals(found.labels)


def test_profiles_and_regression(points, found):
    rng = np.random.default_rng(2)
    traits = pd.DataFrame(
        {"age": rng.normal(TRUTH), "sex": rng.choice(["f", "m"], 150)}, points.index
    )
    long = (
        traits.loc[traits.index.repeat(3)].assign(price=range(450)).reset_index()[::-1]
    )
    expected = smc.pathmox.segment_profiles(traits, TRUTH + 1)
    pd.testing.assert_frame_equal(found.profiles(long), expected)
    ols = smf.ols("b ~ age + sex", points.join(traits)).fit(cov_type="HC3")
    table = found.regress("age + sex", long).loc["b"].loc[ols.params.index]
    assert_allclose(
        table[["coef", "se", "pvalue"]].T, [ols.params, ols.bse, ols.pvalues]
    )
    with pytest.raises(smc.ChoiceDataError, match="'price' varies within"):
        found.regress("price", long)
    with pytest.raises(smc.ChoiceDataError, match="lacks 1 respondent"):
        found.profiles(traits[1:])
    with pytest.raises(smc.ChoiceDataError, match="One respondent alone"):
        found.regress("rare", traits.assign(rare=points.index == "p1"))
    numbered = segment(points.reset_index(drop=True).rename_axis("person"), 3)
    with pytest.raises(smc.ChoiceDataError, match="row numbers"):
        numbered.profiles(long)


def test_ward_on_forces_and_a_refit():
    side = np.arange(60) < 40
    data = taste_data(np.where(side[:, None], [2, -1], [-1, 2]), 20)
    model = build(data, "y ~ x + z", smc.ConditionalLogitFirth, panel="person")
    seg = segment(model.fit().forces(), method="ward")
    assert seg.labels.tolist() == (2 - side).tolist()
    own = build(data[data.person >= 40], "y ~ x + z", smc.ConditionalLogitFirth).fit()
    assert_allclose(seg.refit(model)[2].params, own.params)
    later = build(
        data.assign(person=data.person + 1),
        "y ~ x + z",
        smc.ConditionalLogitFirth,
        panel="person",
    )
    assert_allclose(
        segment(later.fit().forces().to_numpy(), 2).refit(later)[2].params, own.params
    )
    assert segment(model.fit_individual(), 2).labels.equals(seg.labels)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: segment(np.ones((30_000, 2)), method="ward"), "method='kmeans'"),
        (lambda: segment(CENTRES, 4), "from 1 to 3"),
        (lambda: segment(pd.DataFrame({"a": ["x", "y"]})), "must hold numbers"),
        (lambda: segment([[1, np.inf], [2, 3]]), "infinite"),
        (lambda: make_design({"a": 3, "b": 3}, 3), "at least 4 sets"),
        (lambda: make_design({"a": 3}, 5, n_blocks=2), "equal blocks"),
        (lambda: make_design({"a": [1, 1]}, 4), "distinct levels"),
        (lambda: make_design({"a": 2}, 4, formula="a + I(a ** 2)"), "identifies"),
        (lambda: make_design({"a": 2}, 4, prior_mean={"a": 1}), "not a parameter"),
        (lambda: make_design({"a": 2}, 4, prior_cov=-1), "variance"),
        (lambda: make_design({"a": 2}, 10**6), "2,000"),
        (lambda: efficiency([[1, 2], [2, 1]]), "positive definite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_efficiency_of_a_design_and_of_a_fit(data):
    cov = np.linalg.inv(
        loop_information(np.array([1, -0.5]), split_sets(data, ["x", "z"]))
    )
    expected = [np.linalg.det(cov) ** -0.5, 2 / np.trace(cov), 1 / np.diag(cov).max()]
    assert_allclose(efficiency(data, formula="~ x + z", prior_mean=[1, -0.5]), expected)
    res = build(data, "y ~ x + z").fit(fixed={"z": 0})
    assert_allclose(efficiency(res), res.bse.x**-2)


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("beta", [[0, 0, 0], [1.5, -0.7, 0.4]])
def test_a_small_design_is_the_best_of_all(beta, repeats):
    profiles = np.array(
        [(a, b, a * b) for a in (-1, 1) for b in (0, 1, 3)], dtype=float
    )
    each = [
        loop_information(np.array(beta), [(np.array(p), 0)])
        for p in itertools.combinations(profiles, 2)
    ]
    pick = (
        itertools.combinations_with_replacement if repeats else itertools.combinations
    )
    best = max(np.linalg.det(sum(c)) for c in pick(each, 4))
    design = make_design(
        {"a": [-1, 1], "b": [0, 1, 3]},
        4,
        formula="~ a * b",
        prior_mean=beta,
        allow_repeats=repeats,
        n_starts=15,
    )
    assert_allclose(efficiency(design, "D", prior_mean=beta), best ** (1 / 3))


def test_a_neutral_design_reaches_the_bound_and_a_bayesian_one_beats_it():
    attributes, prior = (
        {"a": 3, "my b": ["z", "y", "x"]},
        {"prior_mean": [-2, 0, 1.5, 0], "prior_cov": 0.2},
    )
    neutral = make_design(attributes, 6, 3, n_blocks=2)
    # With no overlap and no correlation each attribute gives 6 [[2, 1], [1, 2]] / 3.
    assert_allclose(efficiency(neutral, "D"), 12**0.5)
    bayesian = make_design(attributes, 6, 3, n_starts=3, **prior)
    assert efficiency(bayesian, "D", **prior) > 1.15 * efficiency(neutral, "D", **prior)
    assert neutral.attrs["terms"][2].endswith("[S.z]")


def test_a_set_never_repeats_an_alternative():
    design = make_design(
        {"a": 3, "b": 2}, 6, 4, formula="~ a + b", prior_mean=[-1.5, 1]
    )
    assert not design.duplicated(["set", "a", "b"]).any()


def test_a_design_can_be_fielded():
    design = make_design(
        {"brand": ["b", "a", "c"], "price": [1.0, 2, 3]}, 12, 2, 3, n_respondents=300
    )
    assert design.groupby("block").respondent.nunique().tolist() == [100] * 3
    assert all(
        efficiency(part, "D") > 0
        for _, part in design[design.respondent <= 3].groupby("block")
    )
    ids, truth = {"groups": "set", "panel": "respondent"}, [0.5, -0.5, -1]
    design["choice"] = smc.simulate_choices("~ brand + price", design, truth, **ids)
    res = build(design, "choice ~ brand + price", **ids).fit()
    assert (abs(res.params - truth) < 3 * res.bse).all()


def fielded(n, seed, scale=1.0, spread=1.0, tasks=6):
    tastes = np.random.default_rng(seed).normal([1, -0.7], 0.4, (n, 2)) * scale
    data = taste_data(tastes * spread, tasks, seed)
    data[["x", "z"]] *= spread
    return data


def logit(data, formula="y ~ x + z"):
    return build(data, formula, panel="person")


@pytest.mark.long
def test_the_tests_of_two_designs_against_brute_force():
    first, second = fielded(60, 0), fielded(80, 1, scale=2)
    found = compare_designs(logit(first), logit(second, "y ~ z + x").fit(), 20)
    a, b = (logit(d).fit(cov_type="cluster") for d in (first, second))

    def distance(mu):
        gap = b.params - mu * a.params
        return gap @ np.linalg.solve(b.cov_params() + mu**2 * a.cov_params(), gap)

    least = optimize.minimize_scalar(distance, (1, 3)).fun
    assert_allclose(found.wald.statistic, [distance(1), least, distance(1) - least])
    assert_allclose(found.wald.pvalue["equal"], stats.chi2.sf(distance(1), 2))
    sets = [split_sets(d, ["x", "z"]) for d in (first, second)]
    best = optimize.minimize(
        lambda p: (
            -loop_loglikes(p[:2], sets[0]).sum()
            - loop_loglikes(p[2] * p[:2], sets[1]).sum()
        ),
        [1, -1, 2],
    )
    pooled = (
        logit(pd.concat([first, second.assign(person=second.person + 60)])).fit().llf
    )
    expected = [a.llf + b.llf - pooled, a.llf + b.llf + best.fun, -best.fun - pooled]
    assert_allclose(found.swait_louviere.statistic, 2 * np.array(expected), atol=1e-6)
    assert_allclose(found.scale, best.x[2], rtol=1e-4)
    assert_allclose(found.efficiency.ratio, efficiency(a) / 60 / (efficiency(b) / 80))
    assert "measure different things" in str(found)


@pytest.mark.long
def test_the_efficiency_interval_tells_designs_apart():
    first = logit(fielded(150, 0))
    same = compare_designs(first, logit(fielded(300, 1)), 200).efficiency
    assert ((same.ci_lower < 1) & (same.ci_upper > 1)).all()
    assert (
        compare_designs(
            first, logit(fielded(150, 2, spread=0.3)), 100
        ).efficiency.ci_lower.D
        > 2
    )
    with pytest.raises(ValueError, match="Only one of the models has panel"):
        compare_designs(first, build(fielded(30, 0), "y ~ x + z"))
    with pytest.raises(ValueError, match="coded differently"):
        compare_designs(*(logit(fielded(30, s), "y ~ standardize(x)") for s in (0, 1)))


@pytest.mark.slow
def test_the_interval_covers_one_and_the_wald_tests_hold_their_size():
    rows = []
    for seed in range(300):
        found = compare_designs(
            logit(fielded(150, 2 * seed)), logit(fielded(200, 2 * seed + 1)), 200
        )
        table = found.efficiency
        rows.append(
            [
                *((table.ci_lower < 1) & (table.ci_upper > 1)),
                *(found.wald.pvalue < 0.05),
            ]
        )
    print("coverage of D, A and G; sizes", rates := np.mean(rows, axis=0))
    assert (rates[:3] > 0.91).all()
    assert (rates[3:] < 0.09).all()


@pytest.mark.filterwarnings("ignore")
def test_the_map_of_two_standardised_columns_does_not_flip_with_their_unit():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)))
    first, *others = (
        smc.conjoint.segment(table * [unit, 1], 2, "ward", standardize=True).coordinates
        for unit in (1, 3, 7, 10, 100, 1000)
    )
    for other in others:
        assert_allclose(other, first, atol=1e-10)


def test_compare_designs_names_the_keyword_that_it_cannot_take():
    scaled = build(simulated(), "y ~ x + z", scale="income")
    with pytest.raises(TypeError, match="Leave out its rule= or scale="):
        smc.conjoint.compare_designs(scaled, scaled)


def test_a_term_that_varies_only_by_rounding_is_not_regressed(points):
    age = pd.DataFrame({"age": np.arange(150.0)}, points.index)
    shared = 0.3 + 1e-16 * (age.age > 70)
    assert shared.nunique() == 2
    table = segment(points.assign(shared=shared), 3).regress("age", age)
    assert list(table.index.unique(0)) == ["a", "b", "c"]


@pytest.mark.filterwarnings("ignore")
def test_pairs_of_standardised_terms_are_the_first_four(pyplot):
    values = np.random.default_rng(0).normal(size=(30, 12)) * np.arange(1, 13)
    table = pd.DataFrame(values, columns=list("abcdefghijkl"))
    figure = segment(table, 2, standardize=True).plot_pairs()
    labels = {text for ax in figure.axes for text in (ax.get_xlabel(), ax.get_ylabel())}
    assert labels - {""} == set("abcd")


def test_a_lazy_table_of_estimates_is_segmented(points):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(points, 2)
    labels = segment(lazy, 3).labels
    assert labels[points.index].tolist() == list(TRUTH + 1)


@pytest.mark.filterwarnings("ignore")
def test_equal_estimates_leave_nothing_to_regress(points):
    with pytest.raises(smc.ChoiceDataError, match="nothing to regress"):
        segment(0 * points + 1).regress("a", points)
