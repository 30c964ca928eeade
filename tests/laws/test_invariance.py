"""What must not change a result."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..helpers import assert_same, build, simulated


@given(st.integers(0, 10_000))
def test_row_order(seed):
    data = simulated()
    shuffled = data.sample(frac=1, random_state=seed)
    a, b = (build(d, panel="person").fit(cov_type="cluster") for d in (data, shuffled))
    assert_same(a, b)
    assert b.predict().index.equals(shuffled.index)
    assert_allclose(b.predict().sort_index(), a.predict())


@pytest.mark.parametrize(
    "relabel",
    [
        lambda s: "id" + s.astype(str),
        lambda s: -s / 7,
        lambda s: s + 2**60,
        lambda s: s.astype("uint64") + np.uint64(2**63),
        lambda s: pd.to_datetime(s, unit="D"),
        lambda s: s.astype(pd.CategoricalDtype(range(500, -1, -1))),
        lambda s: s.map(lambda v: v if v % 2 else f"n{v}"),
        lambda s: s.map(lambda v: (v % 3, str(v))),
        lambda s: s.astype("Int64"),
    ],
)
def test_id_labels(data, relabel):
    other = data.assign(set=relabel(data.set), person=relabel(data.person))
    expected = build(data, panel="person").fit(cov_type="cluster")
    assert_same(build(other, panel="person").fit(cov_type="cluster"), expected)
    res = build(other).fit(cov_type="cluster", cov_kwds={"groups": "person"})
    assert_same(res, expected)


def test_ways_to_name_the_sets(data):
    expected = build(data).fit()
    pairs = data[["person", "task"]]
    for groups in (
        ["person", "task"],
        pairs,
        pairs.to_numpy(),
        [data.person, data.task],
        list(pairs.itertuples(index=False, name=None)),
        data.set.tolist(),
        data.set.astype(str).tolist(),
        data.set[::-1],
    ):
        assert_same(build(data, groups=groups).fit(), expected)
    assert_same(build(data, groups="task", panel="person").fit(), expected)
    assert_same(build(data.set_index(["set", "alt"])).fit(), expected)
    assert_same(build(data.set_axis([0] * len(data))).fit(), expected)


def test_adding_a_million(data, model_class):
    expected = build(data, model=model_class).fit()
    assert_same(build(data.assign(x=data.x + 1e6), model=model_class).fit(), expected)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "opg"])
def test_adding_a_million_to_a_trait_moves_only_the_constants(
    data, model_class, cov_type
):
    a, b = (
        build(d, model=model_class).fit(cov_type=cov_type)
        for d in (data, data.assign(income=data.income + 1e6))
    )
    slopes = ~a.params.index.str.startswith("ASC")
    assert b.converged
    assert_allclose(b.params[slopes], a.params[slopes], rtol=1e-6)
    assert_allclose(b.bse[slopes], a.bse[slopes], rtol=1e-6)
    assert_allclose(b.llf, a.llf)
    assert_allclose(b.predict(), a.predict(), rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("method", ["newton", "bfgs"])
def test_scaling(data, model_class, factor, method):
    scaled = data.assign(x=data.x * factor, z=data.z / factor)
    a, b = (
        build(d, "y ~ x + z", model_class).fit(method=method) for d in (data, scaled)
    )
    assert_allclose(b.params * [factor, 1 / factor], a.params)
    assert_allclose(b.tvalues, a.tvalues)
    assert_allclose(b.wald_test("x, z").statistic, a.wald_test("x, z").statistic)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "robust", "cluster", "opg"])
def test_frequency_weights_are_repeated_sets(data, model_class, cov_type):
    copies = data.loc[data.index.repeat(data.f)]
    copies = copies.assign(copy=copies.groupby(level=0).cumcount())
    common = {"model": model_class, "panel": "person"}
    if cov_type in ("robust", "cluster"):
        common["weights"] = "w"
    res = build(data, freq_weights="f", **common).fit(cov_type=cov_type)
    expected = build(copies, groups=["set", "copy"], **common).fit(cov_type=cov_type)
    assert_same(res, expected)
    assert res.n_rows == len(copies)


def test_the_unit_of_sampling_weights(data, model_class):
    a, b = (build(data, model=model_class, weights=data.w * c).fit() for c in (1, 1e7))
    assert a.cov_type == "robust"
    assert_allclose(b.params, a.params)
    assert_allclose(b.bse, a.bse)


def test_zero_weights_are_deleted_sets(data):
    with pytest.warns(smc.ChoiceDataWarning, match="10 choice sets.*zero weight"):
        res = build(data, freq_weights=data.set >= 10).fit(cov_type="robust")
    assert_same(res, build(data[data.set >= 10]).fit(cov_type="robust"))


def test_unavailable_rows_are_deleted_rows(model_class):
    data = simulated(sizes=(4,))
    off = (data.y == 0) & (np.arange(len(data)) % 3 == 0)
    masked = data.assign(
        on=~off, x=data.x.mask(off), brand=data.brand.mask(off, "gone")
    )
    formula = "y ~ standardize(x) + brand | income"
    res = build(masked, formula, model_class, avail="on").fit()
    assert_same(res, build(data[~off], formula, model_class).fit())
    assert (res.predict()[off] == 0).all()
    assert_allclose(res.predict(masked), res.predict())


def test_subsets(data):
    keep = data.person < 20
    expected = build(data[keep], weights="w").fit()
    for subset in (keep, keep.to_numpy(), data.index[keep], keep[::-1], "keep"):
        res = build(
            data.assign(keep=keep), subset=subset, weights=data.w.to_numpy()
        ).fit()
        assert_same(res, expected)
        assert res.predict().index.equals(data.index[keep])


def test_the_callers_state_is_left_alone(data, model_class):
    data.loc[0, "x"] = np.nan
    before, state = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    with pytest.warns(smc.ChoiceDataWarning):
        model = build(data, model=model_class)
    filters = list(warnings.filters)
    res = model.fit()
    res.bootstrap(2)
    smc.simulate_choices(res)
    pd.testing.assert_frame_equal(data, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert warnings.filters == filters


def test_later_changes_to_the_frame_do_not_reach_the_model(data):
    model, options = (
        build(data),
        {"cov_type": "cluster", "cov_kwds": {"groups": "person"}},
    )
    expected = model.fit(**options)
    data["person"] = data["set"]
    data["x"] = 0.0
    assert_same(model.fit(**options), expected)
