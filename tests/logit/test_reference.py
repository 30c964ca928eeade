"""Figures from outside the package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit as PeerLogit

import statsmodels_choice as smc

from ..helpers import CAMERA, assert_matches, build, simulated

ERRORS = {"nonrobust": "bse", "robust": "bse_robust", "cluster": "bse_cluster"}


@pytest.mark.parametrize("cov_type", ERRORS)
@pytest.mark.parametrize(
    ("name", "formula", "groups"),
    [
        ("vot", "choice ~ tc + tt", "set"),
        ("camera", CAMERA, "task"),
        ("electricity", "choice ~ pf + cl + loc + wk + tod + seas", "set"),
    ],
)
def test_panel_logits(request, reference, name, formula, groups, cov_type):
    model = build(request.getfixturevalue(name), formula, groups=groups, panel="id")
    assert_matches(
        model.fit(cov_type=cov_type), reference(f"{name} logit"), ERRORS[cov_type]
    )


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_unequal_sets_with_constants(canada, reference, cov_type):
    model = build(canada, "choice ~ cost + ivt + ovt + freq | income", groups="case")
    res = model.fit(cov_type=cov_type)
    assert_matches(res, reference("mode_canada logit"), ERRORS[cov_type])


@pytest.mark.parametrize(
    ("cov_type", "errors"), [(None, "bse"), ("fisher", "bse_fisher")]
)
@pytest.mark.parametrize(
    ("name", "formula", "groups", "people"),
    [("vot", "choice ~ tc + tt", "set", 3), ("camera", CAMERA, "task", 1)],
)
def test_firth(request, reference, name, formula, groups, people, cov_type, errors):
    data = request.getfixturevalue(name)
    model = build(
        data,
        formula,
        smc.ConditionalLogitFirth,
        groups=groups,
        subset=data.id <= people,
    )
    res, entry = model.fit(cov_type=cov_type), reference(f"{name} firth")
    assert_matches(res, entry, errors)
    assert_allclose(res.llf_penalized, entry["llf_penalized"], rtol=1e-8)


@pytest.mark.parametrize("separated", [False, True])
def test_firth_on_pairs_is_firth_logistic_regression(separated):
    firthmodels = pytest.importorskip("firthmodels")
    data = simulated(40, sizes=(2,))
    if separated:
        data["y"] = (data.x == data.groupby("set").x.transform("max")).astype(int)
    res = build(data, "y ~ x + z", smc.ConditionalLogitFirth).fit(cov_type="fisher")
    x = data[["x", "z"]].to_numpy()
    peer = firthmodels.FirthLogisticRegression(
        fit_intercept=False, max_iter=500, gtol=1e-6, xtol=1e-6
    ).fit(x[::2] - x[1::2], data.y[::2])
    assert_allclose(res.params, peer.coef_, rtol=1e-6)
    assert_allclose(res.llf_penalized, peer.loglik_, rtol=1e-9)


def test_firth_on_one_contrast_adds_a_half_to_each_count():
    y = np.array([[1, 0]] * 7).ravel()
    res = smc.ConditionalLogitFirth(y, y, groups=np.arange(14) // 2).fit()
    assert_allclose(res.params, np.log(7.5 / 0.5))


def test_statsmodels_conditional_logit(data):
    x, offset = data[["x", "z"]], data.x**2
    peer = PeerLogit(data.y, x, groups=data.set, offset=offset)
    peer = peer.fit(method="newton", disp=0)
    res = smc.ConditionalLogit(data.y, x, groups=data.set, offset=offset).fit()
    assert_allclose(res.params, peer.params, rtol=1e-6)
    assert_allclose(res.bse, peer.bse, rtol=1e-5)
    assert_allclose(res.llf, peer.llf)
