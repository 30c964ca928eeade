"""Hausman and McFadden's test, against a published value and separate fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc
from statsmodels_choice import iia_test

from .. import helpers as h

TRAVEL = {"groups": "individual", "alt": "mode"}


def survey(seed=0):
    return h.simulated(300, seed, sizes=(3, 4))


def left_of(data, label):
    rest = data[data.alt != label]
    return rest[rest.groupby("set").y.transform("sum") > 0]


def assert_same_test(a, b):
    assert a.df == b.df
    assert_allclose([a.statistic, a.pvalue], [b.statistic, b.pvalue], rtol=1e-5)


@pytest.mark.parametrize("base", ["car", "air", "bus"])
def test_greenes_example_under_any_base(travel, base):
    data = travel.assign(air_income=travel.hinc * (travel["mode"] == "air"))
    res = smc.ConditionalLogit.from_formula(
        "choice ~ gc + ttme + air_income | 1", data, base=base, **TRAVEL
    ).fit()
    test = iia_test(res, drop=["air"])
    assert test.df == 4
    assert test.statistic == pytest.approx(33.337, abs=5e-4)
    assert "Hausman" in repr(test)


@pytest.mark.parametrize("cov_type", ["robust", "cluster"])
def test_the_sandwich_matches_stacked_scores(cov_type):
    data = survey()
    keywords = {"panel": "person", "weights": "w", "offset": "z"}
    models = [h.build(d, "y ~ x | 1", **keywords) for d in (data, left_of(data, "d"))]
    full, part = (model.fit(cov_type=cov_type) for model in models)
    terms = np.zeros((300, 3))
    for sign, res in ((-1, full), (1, part)):
        scores = np.asarray(res.model.score_obs(res.params))
        bread = np.linalg.inv(-res.model.hessian(res.params))
        terms[np.asarray(res.model.set_ids.get_level_values(-1))] += (
            sign * (scores @ bread)[:, :3]
        )
    if cov_type == "cluster":
        terms = terms.reshape(-1, 4, 3).sum(axis=1)
    variance = terms.T @ terms * len(terms) / (len(terms) - 1)
    names = list(part.params.index)
    d = part.params - full.params[names]
    expected = d @ np.linalg.solve(variance, d)
    assert_allclose(iia_test(full, "d").statistic, expected, rtol=1e-7)


def test_an_indefinite_difference_gives_way_to_the_expected_information():
    data = survey(8)
    # A rare alternative adds so little information that chance can outweigh it.
    data = data[(data.alt != "d") | (data.set % 25 == 0)]
    data = data[data.groupby("set").y.transform("sum") > 0]
    full = h.build(data, "y ~ x + z").fit()
    part = h.build(left_of(data, "d"), "y ~ x + z").fit()
    assert np.linalg.eigvalsh(part.cov_params() - full.cov_params())[0] < 0
    informations = np.zeros((2, 2, 2))
    for _, rows in data.groupby("set"):
        x = rows[["x", "z"]].to_numpy()
        p = special.softmax(x @ full.params)
        for information, q in zip(
            informations, (p * (rows.alt != "d"), p), strict=True
        ):
            centred = x - np.average(x, axis=0, weights=q)
            information += centred.T * np.asarray(q) @ centred
    restricted, whole = np.linalg.inv(informations)
    d = part.params - full.params
    test = iia_test(full, "d")
    assert_allclose(test.statistic, d @ np.linalg.solve(restricted - whole, d))
    assert "not positive definite" in repr(test)


def test_counts_and_frequencies_equal_repeated_choices():
    data = survey().query("set < 80").copy()
    data["n"] = np.random.default_rng(0).poisson(np.exp(data.x / 2)) + data.y
    picks = data.loc[data.index.repeat(data.n), ["set", "alt"]].reset_index(drop=True)
    single = picks.reset_index(names="id").merge(data, on="set", suffixes=("_pick", ""))
    single["y"] = single.alt == single.alt_pick
    counts = h.build(data, "n ~ x + z | 1", response="count").fit()
    repeated = h.build(single, "y ~ x + z | 1", groups="id").fit()
    assert_same_test(iia_test(counts, "a"), iia_test(repeated, "a"))
    copies = data.loc[data.index.repeat(data.f)]
    copies = copies.assign(copy=copies.groupby(level=0).cumcount())
    fits = [
        h.build(data, "y ~ x + z", freq_weights="f"),
        h.build(copies.reset_index(), "y ~ x + z", groups=["set", "copy"]),
    ]
    assert_same_test(*(iia_test(m.fit(cov_type="robust"), "a") for m in fits))


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_rewriting_the_model_changes_nothing(cov_type):
    data = survey()
    data["year"] = 2000 + data.income / 100

    def test(formula, **options):
        return iia_test(h.build(data, formula).fit(cov_type=cov_type, **options), "a")

    plain = test("y ~ x + z | income")
    assert plain.df == 6
    assert_same_test(plain, test("y ~ I(1e6 * x) + z | year"))
    assert_same_test(plain, test("y ~ x + z | income", constraints="z <= x"))
    tied = test("y ~ x + z | 1", constraints="x = -2 * z")
    assert_same_test(tied, test("y ~ I(z - 2 * x) | 1"))
    shifted = h.build(data, "y ~ z | 1", offset="x").fit(cov_type=cov_type)
    assert_same_test(test("y ~ x + z | 1", fixed={"x": 1}), iia_test(shifted, "a"))


def test_a_nonlinear_term():
    data = survey()
    data["size"] = np.exp(data.z / 2)
    data["on_d"] = (data.alt == "d") * data.x
    own = {"nonlinear": "b * size ** power + c * on_d"}
    own["parameters"] = {"b": -1, "power": 1, "c": 0}
    full = h.build(data, "y ~ x", **own).fit(fixed={"power": 1})
    linear = h.build(data, "y ~ x + size + on_d").fit()
    assert_same_test(iia_test(full, "d"), iia_test(linear, "d"))
    assert iia_test(full.model.fit(cov_type="robust"), "d").df == 3


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_dask(cov_type):
    dd = pytest.importorskip("dask.dataframe")
    data = survey()
    fits = [
        h.build(frame, "y ~ x + z | 1", panel="person").fit(cov_type=cov_type)
        for frame in (data, dd.from_pandas(data, 2))
    ]
    assert_same_test(*(iia_test(res, "a") for res in fits))


def test_refusals(travel):
    def fit(formula="choice ~ gc + ttme | 1", model=smc.ConditionalLogit, **keywords):
        return model.from_formula(formula, travel, **TRAVEL | keywords).fit()

    plain = fit()
    nests = {"ground": ["train", "bus", "car"]}
    for res, drop, message in [
        (plain, "plane", "not an alternative"),
        (plain, [], "at least one"),
        (plain, ["air", "bus", "car"], "at least two"),
        (fit("choice ~ gc", alt=None), "air", "alt="),
        (fit("choice ~ 0 | 1"), "air", "nothing to test"),
        (fit(model=smc.NestedLogit, nests=nests), "air", "(?i)nest"),
        (fit(model=smc.RRMLogit), "air", "(?i)regret"),
        (fit(model=smc.ConditionalLogitFirth), "air", "Firth"),
    ]:
        with pytest.raises(ValueError, match=message):
            iia_test(res, drop)
