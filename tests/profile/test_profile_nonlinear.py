"""Profiles of the parameters of ``nonlinear=``, against a likelihood of our own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import statsmodels_choice as smc

from .. import helpers as h

NAMES = ["x", "b", "power"]


@pytest.fixture(scope="module")
def fitted():
    data = h.simulated(400, sizes=(3,))
    data["cost"] = np.exp(data.z)
    res = h.build(
        data,
        "y ~ x",
        nonlinear="b * boxcox(cost, power)",
        parameters={"b": 0, "power": 1},
    ).fit()
    x, cost, y = (data[name].to_numpy().reshape(-1, 3) for name in ("x", "cost", "y"))

    def loglike(p):
        utility = p[0] * x + p[1] * (cost ** p[2] - 1) / p[2]
        return (utility * y).sum() - np.log(np.exp(utility).sum(axis=1)).sum()

    def deviance(fixed):
        start = np.array([fixed.get(name, res.params[name]) for name in NAMES])
        free = np.diag([name not in fixed for name in NAMES])
        found = optimize.minimize(lambda d: -loglike(start + free @ d), np.zeros(3))
        return 2 * (res.llf + found.fun)

    return res, deviance


@pytest.mark.parametrize(("method", "rtol"), [("profile", 1e-6), ("pade", 0.03)])
def test_limits(fitted, method, rtol):
    res, deviance = fitted
    for name, limits in res.conf_int(method=method).iterrows():
        falls = [deviance({name: limit}) for limit in limits]
        assert_allclose(falls, stats.chi2.isf(0.05, 1), rtol)


def test_region(fitted):
    res, deviance = fitted
    region = smc.confidence_region(res, ["b", "power"], method="profile", n_points=8)
    falls = [deviance(dict(point)) for _, point in region.boundary.iterrows()]
    assert_allclose(falls, stats.chi2.isf(0.05, 2), 1e-6)
