"""A tree's rules select its rows, and its nodes are the GLMs that they claim to be."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_choice as smc
from statsmodels_choice.pathmox import Pathmox, compare_segments
from statsmodels_choice.pathmox import _storage as storage

F = sm.families
STEP = np.arange(120) // 10


def cut(values, left, kind=None, name="z"):
    """Grow one split, which must fall between `left` and the other rows."""
    noise = np.random.default_rng(0).normal(size=len(left))
    data = pd.DataFrame({name: values, "y": noise + 20 * left})
    kinds = kind and {name: kind}
    tree = Pathmox.from_formula("y ~ 1", data, [name], kinds=kinds).fit(max_depth=1)
    for leaves in (
        tree.apply(),
        tree.apply(data),
        pickle.loads(pickle.dumps(tree)).apply(),
    ):
        assert np.array_equal(leaves == leaves[left].iloc[0], left)
    return data, tree


@pytest.mark.parametrize(
    "values",
    [
        1 + STEP * 2.0**-52,
        (STEP / 10 - 0.3).astype("float32"),
        STEP * 1e-300,
        2**62 + STEP,
        np.uint64(2**63) + STEP.astype("uint64"),
        pd.Timestamp("2024-01-01") + pd.to_timedelta(STEP, "ns"),
        pd.date_range("2024-10-26 21:00", periods=12, freq="h", tz="Europe/Rome")[STEP],
        pd.to_timedelta(STEP, "ms"),
    ],
)
def test_printed_cuts_select_their_rows(values):
    data, tree = cut(values, STEP <= 5, name="my z")
    for leaf, rule in tree.rules().items():
        assert np.array_equal(data.eval(rule), tree.apply() == leaf)
    assert tree.candidates().left[0] == tree.rules()[2]
    assert f"1: {tree.rules()[2]}" in str(tree.summary())


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        (None, f"(z <= {2**60 + 1} or missing)"),
        ("nominal", f"(z in {{{2**60}, {2**60 + 1}}} or missing)"),
    ],
)
def test_large_integers_stay_apart_beside_missing_values(kind, rule):
    values = pd.Series(2**60 + STEP, dtype="Int64").mask(STEP == 11)
    assert cut(values, (STEP <= 1) | (STEP == 11), kind)[1].rules()[2] == rule


def test_odd_labels_are_quoted_and_drawn_in_full(pyplot):
    labels = ["a, b", "missing", "7", "x or y", "p-q " * 40 + "r", *"abcdefg"]
    _, tree = cut(np.array(labels)[STEP], STEP <= 4)
    rule = f"z in {{{', '.join(map(repr, sorted(labels[:5])))}}}"
    assert tree.rules()[2] == f"({rule})"
    assert rule in " ".join(text.get_text() for text in tree.plot().axes[0].texts)


def test_numbers_in_an_order_of_their_own_are_listed():
    values = pd.Categorical(np.array([9, 1, 5, 3])[STEP % 4], [9, 1, 5, 3], True)
    assert [*cut(values, STEP % 4 < 2)[1].rules()] == ["z in {9, 1}", "z in {5, 3}"]


@pytest.mark.parametrize("labels", [["low", "medium", "high"], ["1", "2", "10"]])
def test_text_in_the_order_of_the_alphabet_is_pointed_out(labels):
    text, left = pd.Series(np.array(labels)[STEP % 3]), STEP % 3 == 1
    for values in (text, text.astype("category"), pd.Categorical(text, ordered=True)):
        with pytest.warns(smc.ChoiceDataWarning, match="'z'.*alphabet") as caught:
            cut(values, left, "ordered")
        assert len(caught) == 1
    for ordered in (False, True):
        cut(pd.Categorical(text, labels, ordered), STEP % 3 == 0, "ordered")
    cut(pd.Categorical(np.array([*"ABC"])[STEP % 3], ordered=True), STEP % 3 == 0)


def test_a_cut_that_new_data_cannot_meet_is_named():
    data, tree = cut(pd.to_datetime(STEP, unit="D"), STEP <= 5)
    with pytest.raises(smc.ChoiceDataError, match="time zone"):
        tree.apply(data.assign(z=data.z.dt.tz_localize("UTC")))


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=120), "z": STEP > 5, "w": 1 + STEP % 3})
    data["n"] = rng.integers(3, 20, 120)
    data["s"] = rng.binomial(data.n, special.expit(data.x * (2 * data.z - 1)))
    return data.assign(f=data.n - data.s, y=data.s % 2)


@pytest.mark.parametrize("weights", [None, "freq_weights", "var_weights"])
def test_nodes_of_counts_equal_their_own_glm(counts, weights):
    family, given = F.Binomial(), {weights: "w"} if weights else {}
    used = smf.glm("s + f ~ x", counts[:50], family=family).fit()
    tree = Pathmox.from_formula("s + f ~ x", counts, "z", family, **given).fit()
    loaded = pickle.loads(pickle.dumps(tree))
    found = [[t[2].result, t[3].result] for t in (tree, loaded)]
    if weights != "freq_weights":
        both = compare_segments(
            "cbind(s, n - s) ~ x", counts, "z", family, n_permutations=1, **given
        )
        found.append(list(both.results.values()))
    for side, (_, rows) in enumerate(counts.groupby("z")):
        own = {key: rows.w for key in given}
        right = smf.glm("s + f ~ x", rows, family=F.Binomial(), **own).fit()
        terms = stats.binom.logpmf(rows.s, rows.n, right.mu)
        for res in (pair[side] for pair in found):
            assert_allclose(res.llf, (terms * (rows.w if weights else 1)).sum())
            for name in (
                "aic",
                "bic_llf",
                "llnull",
                "deviance",
                "bse",
                "resid_pearson",
            ):
                assert_allclose(getattr(res, name), getattr(right, name), rtol=1e-4)
    assert np.array_equal(used.family.n, counts.n[:50])


@pytest.mark.parametrize("scale", ["X2", "dev"])
def test_the_dispersion_of_counts(counts, scale):
    model = Pathmox.from_formula("s + f ~ x", counts, "z", F.Binomial(), scale=scale)
    plain = smf.glm("s + f ~ x", counts, family=F.Binomial()).fit()
    spread = plain.pearson_chi2 if scale == "X2" else plain.deviance
    assert_allclose(model.fit()[1].result.bse, plain.bse * (spread / 118) ** 0.5, 1e-5)


def test_rows_without_trials_are_dropped(counts):
    counts.loc[:1, ["s", "f"]] = 0
    with pytest.warns(smc.ChoiceDataWarning, match="2 rows with zero weight or no tr"):
        tree = Pathmox.from_formula("s + f ~ x", counts, "z", F.Binomial()).fit()
    right = smf.glm("s + f ~ x", counts[2:], family=F.Binomial()).fit()
    assert_allclose(tree[1].result.llf, right.llf)


@pytest.mark.parametrize(
    "response", ["C(y)", "C(y, Sum)", "np.c_[s, f]", "bs(x, df=50)"]
)
@pytest.mark.parametrize("call", [Pathmox.from_formula, compare_segments])
def test_an_unclear_response_is_named(counts, call, response):
    with pytest.raises(smc.ChoiceDataError, match=re.escape(f"response {response!r}")):
        call(f"{response} ~ x", counts, "z", F.Binomial())


@pytest.mark.parametrize("call", [Pathmox.from_formula, compare_segments])
def test_wide_formulas_are_refused_before_they_are_built(call):
    rng, names = np.random.default_rng(0), [f"x{i}" for i in range(20)]
    data = pd.DataFrame(rng.normal(size=(6000, 21)), columns=["y", *names])
    data = data.assign(z=data.y > 0, k=np.arange(6000) % 1900)
    for terms in ("bs(x0, df=1900)", "C(k, Poly)", f"({' + '.join(names)}) ** 20"):
        tracemalloc.start()
        try:
            with pytest.raises(smc.ChoiceDataError, match="limit"):
                call(f"y ~ {terms}", data, "z")
            assert tracemalloc.get_traced_memory()[1] < 15e6
        finally:
            tracemalloc.stop()


def test_the_widest_formula_is_taken():
    data = pd.DataFrame({"y": np.arange(404.0), "k": np.arange(404) % 101, "z": 1})
    tree = Pathmox.from_formula("y ~ C(k)", data[data.k < 100], "z").fit()
    assert_allclose(tree.params.iloc[0], [151.5, *range(1, 100)])
    with pytest.raises(smc.ChoiceDataError, match="101"):
        Pathmox.from_formula("y ~ C(k)", data, "z")


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + offset(w)", "offset='w'"),
        ("y ~ factor(w)", "C(w)"),
        ("factor(y) ~ x", "I(y == level)"),
        ("y ~ x + strata(w)", "model=ConditionalLogit and groups="),
        ("y ~ x + cluster(w)", "independent"),
    ],
)
@pytest.mark.parametrize("call", [Pathmox.from_formula, compare_segments])
def test_terms_of_r_get_advice_that_fits_a_glm(counts, call, formula, advice):
    with pytest.raises(smc.ChoiceDataError, match=re.escape(advice)):
        call(formula, counts, "z", F.Binomial())


def test_missing_value_codes_in_regressors_warn(counts):
    coded = counts.assign(x=counts.x.mask(counts.index < 3, -999))
    with pytest.warns(smc.ChoiceDataWarning, match="'x' is -999 on 3 rows"):
        Pathmox.from_formula("y ~ x", coded, "z")


def test_weighted_counts_in_the_first_format_warn_on_loading(counts):
    def reload(**given):
        tree = Pathmox.from_formula("s + f ~ x", counts, "z", F.Binomial(), **given)
        state = storage.pack(tree.fit().__getstate__()) | {"format": 1}
        del state["glm"]["trials"]
        return storage.restore(state)

    own = smf.glm("s + f ~ x", counts, family=F.Binomial()).fit()
    assert_allclose(reload()[1].result.llf, own.llf)
    with pytest.warns(smc.ChoiceDataWarning, match="log-likelihood and AIC"):
        reload(var_weights=counts.w / 2)
