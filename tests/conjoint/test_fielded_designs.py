"""Designs as they are fielded: versions, distinct tasks, dominance and MaxDiff."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.sparse import csgraph

import statsmodels_choice as smc
from statsmodels_choice.conjoint import efficiency, make_design, sample_size

TRIPS = {"fare": [2, 4, 6, 8], "ride": [10, 20, 30, 40], "wait": [0, 5, 10]}
TASTES = {"fare": -0.3, "ride": -0.03, "wait": -0.05}
LINES = "~ fare + ride + wait"


def tasks(design, names, ordered=False):
    """List each set's block and contents."""
    if "opt_out" in design:
        design = design[design.opt_out == 0]
    size = design.alt.nunique()
    rows = list(design[list(names)].itertuples(index=False, name=None))
    contents = zip(*[iter(rows)] * size, strict=True)
    return list(
        zip(
            design.block[::size],
            contents if ordered else map(frozenset, contents),
            strict=True,
        )
    )


def d_efficiency(x, beta):
    """Return det(M / sets)^(1/K) for sets x (sets, rows, K)."""
    p = special.softmax(x @ beta, axis=1)[..., None]
    z = ((x - (p * x).sum(axis=1, keepdims=True)) * np.sqrt(p)).reshape(-1, len(beta))
    return abs(np.linalg.det(z.T @ z / len(x))) ** (1 / len(beta))


def effects(design, sizes):
    columns = [
        np.vstack([np.eye(n - 1), -np.ones(n - 1)])[design[name] - 1]
        for name, n in sizes.items()
    ]
    return np.hstack(columns).reshape(design.set.nunique(), design.alt.nunique(), -1)


def n_dominated(worths):
    """Count in part-worths (sets, alternatives, attributes)."""
    pairs = itertools.permutations(range(worths.shape[1]), 2)
    return sum((worths[:, i] >= worths[:, j]).all(axis=1).sum() for i, j in pairs)


@pytest.mark.parametrize(
    ("sizes", "n_blocks", "n_tasks", "n_alts"),
    [
        ((2, 3, 4), 32, 4, 3),
        pytest.param((3, 3, 3, 4, 4, 4, 5, 5), 300, 12, 4, marks=pytest.mark.slow),
    ],
)
def test_many_versions_reach_the_bound(sizes, n_blocks, n_tasks, n_alts):
    sizes = {f"a{i}": n for i, n in enumerate(sizes)}
    design = make_design(sizes, n_blocks * n_tasks, n_alts, n_blocks, n_starts=1)
    x = effects(design, sizes)
    k = x.shape[2]
    # With the least overlap and no correlation, an attribute gives c (I + 11').
    bound = 1.0
    for n in sizes.values():
        shares = np.bincount(np.arange(n_alts) % n) / n_alts
        bound *= ((1 - shares @ shares) / (n - 1)) ** (n - 1) * n
    assert d_efficiency(x, np.zeros(k)) > 0.999 * bound ** (1 / k)
    for version in (x - x[:, :1]).reshape(n_blocks, -1, k):
        assert np.linalg.matrix_rank(version) == k
    for name in sizes:
        counts = pd.crosstab(design.block, design[name]).to_numpy()
        assert np.ptp(counts, axis=1).max() <= 3
        assert counts.sum(axis=0).max() < 1.1 * counts.sum(axis=0).min()
    shown = pd.DataFrame(tasks(design, sizes))
    assert not shown.duplicated().any()
    assert shown.groupby(0)[1].agg(frozenset).is_unique


@pytest.mark.parametrize("labels", [None, ["rail", "bus"]])
@pytest.mark.long
def test_many_versions_keep_every_rule(labels):
    rule = "fare == 2 and ride == 10"
    design = make_design(
        TRIPS,
        128,
        n_blocks=32,
        formula=LINES + " | 1" * bool(labels),
        prior_mean=TASTES,
        prior_cov={"fare": 0.01},
        opt_out=True,
        labels=labels,
        forbid=rule,
        allow_dominated=False,
        n_starts=1,
    )
    offers = design[design.opt_out == 0]
    assert offers.query(rule).empty
    assert len(set(tasks(design, TRIPS, ordered=bool(labels)))) == 128
    assert not n_dominated(-offers[list(TRIPS)].to_numpy().reshape(128, 2, 3))


@pytest.mark.parametrize("options", [{}, {"opt_out": True}, {"labels": ["u", "v"]}])
def test_no_task_is_shown_twice(options):
    names = ["fare", "ride"]
    options = options | {"formula": "~ fare + ride", "n_starts": 1}
    levels = {name: TRIPS[name] for name in names}
    ordered = "labels" in options
    design = make_design(levels, 12, 2, 2, **options)
    assert len(set(tasks(design, names, ordered))) == 12
    repeating = make_design(levels, 12, 2, 2, allow_repeats=True, **options)
    assert len(set(tasks(repeating, names, ordered))) < 12


def test_all_tasks_are_used_before_one_is_repeated():
    levels = {"a": 2, "b": 3}
    assert len(set(tasks(make_design(levels, 15, n_starts=1), levels))) == 15
    with pytest.warns(smc.InferenceWarning, match="Only 15 distinct tasks.*2 times"):
        make_design(levels, 17, n_starts=1)


def test_the_best_design_without_dominance():
    beta = np.array([-0.3, -0.05])
    levels = {"fare": [2, 4, 6], "wait": [0, 5, 10]}
    pairs = np.array([*itertools.combinations(itertools.product(*levels.values()), 2)])
    pairs = pairs[np.diff(pairs, axis=1).prod(axis=2)[:, 0] < 0]
    best = max(
        d_efficiency(np.array(x), beta) for x in itertools.combinations(pairs, 3)
    )
    design = make_design(
        levels,
        3,
        formula="~ fare + wait",
        prior_mean=beta,
        allow_dominated=False,
        n_starts=3,
    )
    x = design[list(levels)].to_numpy().reshape(3, 2, 2)
    assert_allclose(d_efficiency(x, beta), best)


def test_dominance_follows_part_worths_and_ties_zeros():
    sizes = {"a": 3, "b": 3, "c": 2}
    prior = [0.5, -0.7, -0.2, 0.6, 0]
    design = make_design(
        sizes, 6, 2, prior_mean=prior, allow_dominated=False, n_starts=1
    )
    a = np.array([0.5, -0.7, 0.2])[design.a - 1]
    b = np.array([-0.2, 0.6, -0.4])[design.b - 1]
    assert not n_dominated(np.column_stack([a, b]).reshape(6, 2, 2))


def test_a_label_is_traded_like_an_attribute():
    design = make_design(
        {"fare": [1, 2, 3, 4]},
        5,
        labels=["bus", "rail"],
        formula="~ fare | 1",
        prior_mean={"fare": -0.5, "ASC[rail]": 1},
        allow_dominated=False,
        n_starts=1,
    )
    bus, rail = design.fare.to_numpy().reshape(5, 2).T
    assert (rail > bus).all()


def test_an_interaction_can_reverse_what_is_better():
    # More of b is better where a is 0, and worse where a is 1.
    design = make_design(
        {"a": [0, 1], "b": [0, 1, 2]},
        6,
        formula="~ a * b",
        prior_mean=[3, 0.5, -1],
        allow_dominated=False,
        n_starts=1,
    )
    first, second = design[["a", "b"]].to_numpy().reshape(6, 2, 2).swapaxes(0, 1)
    assert (first != second).all()


@pytest.mark.parametrize(
    ("n_sets", "options", "message"),
    [
        (6, {"allow_dominated": False}, "for none"),
        (6, {"allow_dominated": False, "prior_mean": {"fare": -1}}, "only 'fare'"),
        (
            2,
            {"allow_dominated": False, "prior_mean": [-1, 0, -1], "n_alts": 4},
            "No design was found without",
        ),
        (40_000, {"n_blocks": 4_000}, "30,000 sets"),
        (3_000, {}, "2,000 in one block"),
        (3_000, {"n_blocks": 300, "allow_repeats": True}, "allow_repeats"),
    ],
)
def test_refusals(n_sets, options, message):
    with pytest.raises(ValueError, match=message):
        make_design(TRIPS, n_sets, formula=LINES, n_starts=1, **options)


@pytest.mark.parametrize(
    ("n_items", "size", "n_tasks", "n_blocks"),
    [
        (7, 3, 7, 1),
        (13, 4, 13, 2),
        (6, 3, 10, 1),
        (20, 4, 15, 40),
        (11, 3, 5, 11),
        (8, 2, 8, 7),
    ],
)
def test_maxdiff_is_balanced(n_items, size, n_tasks, n_blocks):
    items = {"item": [f"i{i}" for i in range(n_items)]}
    design = make_design(items, n_tasks * n_blocks, size, n_blocks)
    shown = pd.crosstab(design.set, design.item).to_numpy()
    assert shown.max() == 1
    assert len(set(tasks(design, items))) == n_tasks * n_blocks
    pairs = np.triu_indices(n_items, 1)
    for version in shown.reshape(n_blocks, n_tasks, n_items):
        meetings = version.T @ version
        assert np.ptp(meetings.diagonal()) <= 1
        assert np.ptp(meetings[pairs]) <= 1
        assert csgraph.connected_components(meetings)[0] == 1
    assert np.ptp(shown.sum(axis=0)) == 0
    assert np.ptp((shown.T @ shown)[pairs]) <= 3
    positions = pd.crosstab([design.block, design.item], design.alt)
    assert np.ptp(positions.to_numpy(), axis=1).max() <= 1
    assert np.ptp(pd.crosstab(design.item, design.alt).to_numpy()) <= 2


def test_the_opt_out_has_no_attributes_in_the_criterion():
    levels = {"a": 2, "b": [2, 4, 8]}
    beta = np.array([0.8, -1.0, -1.5])
    rows = [(a, np.log(b), 0) for a in (1, -1) for b in levels["b"]]
    sets = [[*pair, (0, 0, 1)] for pair in itertools.combinations(rows, 2)]
    best = max(d_efficiency(np.array(x), beta) for x in itertools.combinations(sets, 2))
    design = make_design(
        levels,
        2,
        formula="~ C(a, Sum) + np.log(b)",
        prior_mean=beta,
        opt_out=True,
        n_starts=3,
    )
    assert_allclose(efficiency(design, "D", prior_mean=beta) / 2, best)


def test_labels_have_slopes_beside_an_opt_out():
    options = {"labels": ["rail", "bus"], "opt_out": True, "n_starts": 1}
    design = make_design(TRIPS, 6, formula="~ fare + wait | 1 | ride", **options)
    assert design.attrs["terms"][-2:] == ["ride[rail]", "ride[bus]"]
    assert sample_size(design, {"fare": -1}).index.tolist() == design.attrs["terms"]


def versions(columns, restart):
    """Return 30 versions of 4 tasks, each between x = 0 and x = 1."""
    version, task, alt = np.array(list(np.ndindex(30, 4, 2))).T
    ids = [version + 1, task + 1 + 4 * version * (not restart), alt + 1]
    return pd.DataFrame(dict(zip(columns, ids, strict=True))).assign(x=alt)


P = special.expit(0.2)
NEEDED = np.ceil((stats.norm.ppf([0.975, 0.8]).sum() / 0.2) ** 2 / (4 * P * (1 - P)))


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    "columns",
    [
        ("Survey", "Choice Set", "Choice ID"),
        ("respID", "qID", "altID"),
        ("Block", "Choice situation", "alt"),
        ("Version (0 = Fixed Task)", "Task", "Concept"),
        ("Version", "Task", "Concept"),
    ],
)
def test_versions_are_found_under_their_usual_names(columns, restart):
    design = versions(columns, restart)
    if "Concept" in columns:
        design = pd.concat([design[:2].assign(**{columns[0]: 0, "x": [0, 9]}), design])
    assert sample_size(design, [0.2], formula="~ x")["x"] == NEEDED
    assert_allclose(efficiency(design, "D", formula="~ x"), 120 / 4)


def test_an_implausible_questionnaire_is_remarked_on():
    design = versions(("booklet", "set", "alt"), False)
    with pytest.warns(smc.InferenceWarning, match="all 120 tasks.*panel="):
        sample_size(design, [0.2], formula="~ x")
    assert sample_size(design, [0.2], formula="~ x", panel="booklet")["x"] == NEEDED


def test_an_attribute_or_a_first_version_is_not_mistaken():
    design = versions(("version", "set", "alt"), False).eval("version = version - 1")
    design.loc[design.version == 0, "x"] *= 5
    assert_allclose(efficiency(design, "D", formula="~ x"), (116 + 4 * 25) / 4)
    design = versions(("block", "set", "alt"), False).rename(columns={"x": "version"})
    assert sample_size(design, [0.2], formula="~ version")["version"] == NEEDED
