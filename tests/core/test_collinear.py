"""Collinear columns are judged over the parameters that a fit leaves free."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..helpers import build, taste_data

QUICK = {"draws": "sobol", "n_draws": 64}


@pytest.fixture(scope="module")
def data():
    tastes = np.random.default_rng(0).normal([1, -1], 0.7, (40, 2))
    data = taste_data(tastes, 5, sizes=(3,))
    return data.assign(
        total=data.x + data.z,
        year=2000 * data.x + data.w * data.z**2 / 10,
        pt=data.alt.isin(["a", "b"]) * 1.0,
        half=data.person % 2,
    )


def test_a_plain_model_is_refused_at_once_and_told_how_to_wait(data):
    with pytest.raises(smc.IdentificationError, match="'total' is.*check_rank=False"):
        build(data, "y ~ x + z + total")


@pytest.mark.parametrize("keywords", [{}, {"rule": smc.Nests({"n": ["a", "b"]})}])
@pytest.mark.parametrize("held", ["x", "total"])
def test_a_fixed_value_resolves_collinearity(data, held, keywords):
    model = build(data, "y ~ x + z + total", check_rank=False, **keywords)
    res = model.fit(fixed={held: 0})
    kept = [name for name in ("x", "z", "total") if name != held]
    expected = build(data, "y ~ " + " + ".join(kept), **keywords).fit()
    assert_allclose(res.params.drop(held), expected.params, rtol=1e-6)
    assert_allclose(res.bse.drop(held), expected.bse, rtol=1e-6)
    assert_allclose([res.llf, res.aic], [expected.llf, expected.aic])
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), res.predict(data))


def test_nearly_collinear_free_columns_keep_their_basis(data):
    res = build(data, "y ~ x + z + year + total", check_rank=False).fit(
        fixed={"z": 0.3}
    )
    expected = build(
        data.assign(o=0.3 * data.z), "y ~ x + year + total", offset="o"
    ).fit()
    assert_allclose(res.params.drop("z"), expected.params, rtol=1e-7)
    assert_allclose(res.bse.drop("z"), expected.bse, rtol=1e-7)


def test_constants_that_sum_to_zero(data):
    dummies = data.join(data.alt.str.get_dummies())
    model = build(dummies, "y ~ x + a + b + c", check_rank=False)
    res = model.fit(constraints="a + b + c = 0")
    expected = build(data, "y ~ x + C(alt, Sum)").fit()
    assert_allclose(res.params[["a", "b", "x"]], expected.params, rtol=1e-7)
    assert_allclose(res.bse[["a", "b", "x"]], expected.bse, rtol=1e-7)
    assert not smc.check_separation(model)


@pytest.mark.parametrize(
    ("restrictions", "text"),
    [
        ({}, "'total' is a combination of 'x', 'z'.*fixed="),
        ({"fixed": {"pt": 1}}, "'total' is a combination"),
        ({"bounds": {"x": (0, 1)}}, "'total' is a combination"),
        ({"constraints": "x = z"}, "'total' is a combination of 'x'"),
        ({"constraints": "x = z, x + total = 0"}, "cancels"),
    ],
)
def test_what_stays_collinear_is_refused_by_fit(data, restrictions, text):
    model = build(data, "y ~ x + z + total + pt", check_rank=False)
    with pytest.raises(smc.IdentificationError, match=text):
        model.fit(**restrictions)


@pytest.mark.parametrize(
    "model", [smc.ConditionalLogitFirth, smc.LatentClassMNL], ids=["firth", "latent"]
)
def test_models_that_need_full_rank_do_not_wait(data, model):
    with pytest.raises(smc.IdentificationError, match=r"each such group\.$"):
        build(data, "y ~ x + z + total", model, panel="person", check_rank=False)


def test_a_random_term_with_a_fixed_mean_is_not_collinear(data):
    keywords = {"model": smc.MixedLogit, "panel": "person"}
    model = build(data, "y ~ x + total + z", random=["z"], **keywords)
    with pytest.raises(smc.IdentificationError, match="keeps its standard deviation"):
        model.fit()
    # The mean of z, and any other split of it, gives the model without total.
    plain = build(data, "y ~ x + pt + z", random=["z"], **keywords)
    expected = plain.fit(fixed={"pt": 0}, **QUICK)
    for mean in (0, 2):
        res = model.fit(fixed={"z": mean}, **QUICK)
        assert_allclose(res.llf, expected.llf, rtol=1e-9)
        assert_allclose(res.params.total + mean, expected.params.z, rtol=1e-5)
        assert_allclose(res.bse["sd.z"], expected.bse["sd.z"], rtol=1e-5)


def test_collinear_terms_that_are_not_random_give_no_reason_to_wait(data):
    with pytest.raises(smc.IdentificationError, match="'total' is a combination"):
        build(data, "y ~ x + z + total + pt", smc.MixedLogit, random=["pt"])


def test_shifts_by_a_covariate_are_judged_too(data):
    keywords = {"random": True, "covariates": "income", "panel": "person"}
    model = build(data, "y ~ x + z + total", smc.MixedLogit, **keywords)
    with pytest.raises(smc.IdentificationError, match="'total:income' is a comb"):
        model.fit(fixed={"total": 0})


def test_segments_keep_the_fixed_value(data):
    model = build(data, "y ~ x + z + total", check_rank=False)
    res = smc.fit_segments(model, "half", fixed={"total": 0.5})
    expected = smc.fit_segments(build(data, "y ~ x + z"), "half")
    assert_allclose(res.params.loc[["x", "z"]] + 0.5, expected.params, rtol=1e-6)


@pytest.mark.slow
def test_dask(data):
    dd = pytest.importorskip("dask.dataframe")
    model = build(dd.from_pandas(data, 2), "y ~ x + z + total", check_rank=False)
    assert_allclose(
        model.fit(fixed={"total": 0}).llf, build(data, "y ~ x + z").fit().llf
    )
    with pytest.raises(smc.IdentificationError, match="collinear"):
        model.fit()


@pytest.mark.parametrize(
    ("model", "keywords"),
    [(smc.NestedLogit, {"nests": {"n": ["a", "b"]}}), (smc.RRMLogit, {})],
)
def test_other_plain_models_wait_too(data, model, keywords):
    full = build(data, "y ~ x + pt | 1", model, check_rank=False, **keywords)
    res = pickle.loads(pickle.dumps(full.fit(fixed={"pt": 0})))
    assert_allclose(res.llf, build(data, "y ~ x | 1", model, **keywords).fit().llf)
