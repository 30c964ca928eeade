import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc
from statsmodels_choice._estimation import separation

from ..helpers import CAMERA, build, simulated


def textbook_kind(pairs):
    free, n = [(None, None)] * pairs.shape[1], len(pairs)
    zero = np.zeros(pairs.shape[1])
    if optimize.linprog(zero, -pairs, -np.ones(n), bounds=free).status == 0:
        return "complete"
    overlap = optimize.linprog(np.zeros(n), A_eq=pairs.T, b_eq=zero, bounds=(1, None))
    return "none" if overlap.status == 0 else "quasi-complete"


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.integers(4, 12), st.sampled_from([1, 1e6]))
@pytest.mark.filterwarnings("ignore:The data show")
@pytest.mark.long
def test_small_designs(seed, n, unit):
    rng = np.random.default_rng(seed)
    x = rng.integers(-1, 2, (n, 3, 3)).astype(float)
    order = np.argsort(-(x @ [2, -1, 1] + rng.gumbel(size=(n, 3))), axis=1)
    x = np.take_along_axis(x, order[:, :, None], axis=1)
    pairs = (x[:, :1] - x[:, 1:]).reshape(-1, 3)
    if np.linalg.matrix_rank(pairs) < 3:
        return
    arrays = np.tile([1, 0, 0], n), x.reshape(-1, 3) * [unit, 1, 1 / unit]
    groups = np.arange(3 * n) // 3
    model, kind = smc.ConditionalLogit(*arrays, groups=groups), textbook_kind(pairs)
    found = smc.check_separation(model)
    assert found.kind == kind
    if found:
        assert textbook_kind(pairs[:, np.isin(model.exog_names, found.terms)]) == kind
    assert model.fit().converged == (kind == "none")
    firth = smc.ConditionalLogitFirth(*arrays, groups=groups).fit()
    assert firth.converged
    assert np.isfinite([firth.params, firth.bse]).all()


@pytest.mark.parametrize("n_sets", [120, 20_000])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "opg"])
def test_quasi_complete(n_sets, cov_type):
    data = simulated(n_sets)
    model = build(data.assign(rare=data.y * (data.set < 2)), "y ~ x + z + rare")
    found = smc.check_separation(model)
    assert (found.kind, found.terms, found.n_sets) == ("quasi-complete", ["rare"], 2)
    with pytest.warns(PerfectSeparationWarning, match="'rare'.*ConditionalLogitFirth"):
        res = model.fit(cov_type=cov_type)
    assert res.mle_retvals["converged"] is False
    assert np.isnan(res.bse.rare)
    # In the limit, the separated sets drop out of the likelihood.
    rest = build(data[data.set >= 2], "y ~ x + z").fit(cov_type=cov_type)
    n, factor = n_sets, 1
    if cov_type == "robust":
        factor = np.sqrt(n / (n - 1) * (n - 3) / (n - 2))
    assert_allclose(res.params[:2], rest.params, rtol=1e-6)
    assert_allclose(res.bse[:2], rest.bse * factor, rtol=1e-6)
    assert_allclose(res.t_test("x").sd, res.bse.x)
    assert res.wald_test_terms().table.pvalue.isna().tolist() == [False, False, True]
    assert model.fit(fixed={"rare": 1}).converged


@pytest.mark.parametrize("method", ["newton", "bfgs", "nm"])
def test_complete_by_a_combination(data, method):
    data["u"] = data.y - data.z * 10
    model = build(data, "y ~ x + z + u")
    found = smc.check_separation(model)
    assert (found.kind, found.terms) == ("complete", ["z", "u"])
    with pytest.warns(PerfectSeparationWarning, match="show complete"):
        res = model.fit(method=method)
    assert not res.converged
    assert res.bse.isna().all()


def test_an_alternative_that_nobody_chose(data):
    chose_d = ((data.alt == "d") & (data.y == 1)).groupby(data.set).transform("any")
    assert smc.check_separation(build(data[~chose_d], "y ~ x | 1")).terms == ["ASC[d]"]


def test_an_outlier_is_not_separation(data):
    row = data.index[data.y == 1][0]
    data.loc[row, "x"] = 1e7
    res = build(data, "y ~ x + z").fit()
    assert res.converged
    rest = build(data[data.set != data.set[row]], "y ~ x + z").fit()
    assert_allclose(res.params, rest.params)
    assert not smc.check_separation(res)


def test_ordinary_fits_solve_no_linear_program(data, model_class, monkeypatch):
    monkeypatch.delattr(separation, "_Pairs")
    assert build(data, model=model_class).fit().converged


def test_a_camera_respondent(camera):
    model = build(
        camera[camera.id == 1], CAMERA, smc.ConditionalLogitFirth, groups="task"
    )
    assert smc.check_separation(model).kind == "complete"
    assert "complete separation" in model.fit().notes[0]
    with pytest.warns(smc.InferenceWarning, match="nearly zero"):
        model.fit(cov_type="robust")
