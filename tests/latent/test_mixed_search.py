"""The search for classes with random tastes, on published examples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from ..conftest import shared
from ..helpers import mixture
from .test_mixed_classes import TRUTH, lognormal, two_classes

pytestmark = pytest.mark.slow
TERMS = ["tt", "tc", "hw", "ch"]
# Apollo's estimates, in the order of our parameters.
APOLLO = [
    *(-3.1344, -0.0839, -0.0427, -0.7031, 0.746),
    *(-1.5992, -0.8183, -0.056, -2.9451, 0.5719),
    *(-0.0302, -0.34, -0.1102, 0.4918),
]


@pytest.fixture(scope="module")
def routes():
    return pd.read_csv(shared("swiss_route.csv.gz"))


def route_model(wide):
    data = smc.wide_to_long(wide, TERMS, [1, 2], "choice")
    return smc.LatentClassMNL.from_formula(
        "choice ~ asc1 + tt + tc + hw + ch",
        data.assign(asc1=1.0 * (data.alt == 1)),
        groups="set",
        alt="alt",
        panel="ID",
        random={"tt": "-ln"},
        shared=["asc1"],
        membership="commute + car_availability",
    )


def route_llf(wide, params):
    """The log-likelihood by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    gaps = np.column_stack([wide[f"{x}1"] - wide[f"{x}2"] for x in TERMS])
    sign = np.where(wide.choice == 1, 1, -1)[:, None]
    asc, *gamma = np.asarray(params)[10:]
    likelihoods = []
    for mean, *fixed, sd in np.reshape(np.asarray(params)[:10], (2, 5)):
        by_time = np.outer(gaps[:, 0], -np.exp(mean + sd * nodes))
        utility = (asc + gaps[:, 1:] @ fixed)[:, None] + by_time
        by_person = pd.DataFrame(special.log_expit(sign * utility)).groupby(wide.ID)
        likelihoods.append(np.exp(by_person.sum()) @ (weights / weights.sum()))
    people = wide.groupby("ID")[["commute", "car_availability"]].first()
    first = special.expit(gamma[0] + people @ gamma[1:])
    return np.log(first * likelihoods[0] + (1 - first) * likelihoods[1]).sum()


def test_apollos_optimum_is_reproduced(routes):
    assert_allclose(route_llf(routes, APOLLO), -1497.85, atol=0.01)
    res = route_model(routes).fit(APOLLO)
    assert_allclose(res.llf, -1497.85, atol=0.05)
    # Apollo's first class is the smaller.
    swapped = np.r_[APOLLO[5:10], APOLLO[:5], APOLLO[10], -np.array(APOLLO[11:])]
    assert (abs(res.params - swapped) < 0.1 * res.bse).all()


@pytest.mark.parametrize("seed", range(3))
def test_every_seed_finds_a_higher_one(routes, seed):
    res = route_model(routes).fit(seed=seed)
    assert_allclose(route_llf(routes, res.params), -1481.43, atol=0.02)
    assert_allclose(res.llf, -1481.43, atol=0.06)


MODES = ["train", "sm", "car"]
# Biogeme's estimates by class: time, cost, two constants, then the four sds.
BIOGEME = [
    *(0, -1.17, -1.05, -4.86, 0, 3.11, 0.0377, 6.07),
    *(-6.96, -4.76, -0.32, 1.02, 3.28, 1.76, 1.7, 2.88),
    -1.76,
]


def metro_llf(data, params):
    """The log-likelihood by the trapezoidal rule, over time and two differences."""
    wide = data.pivot(index=["id", "obs"], columns="alt")
    time, cost, available, chosen = (
        wide[name][MODES].fillna(0).to_numpy(float).reshape(-1, 9, 3)
        for name in ("time", "cost", "available", "choice")
    )
    z = np.linspace(-5, 5, 51)
    density = special.softmax(-z * z / 2)
    plane = np.array(np.meshgrid(z, z)).reshape(2, -1)
    likelihoods = []
    for own in np.reshape(np.asarray(params)[:16], (2, 8)):
        b_time, b_cost, asc_train, asc_car, sd_time, train, sm, car = own
        root = np.linalg.cholesky(np.diag([train**2, car**2]) + sm**2)
        components = np.exp(np.insert(root @ plane, 1, 0, axis=0))
        total = 0
        for node, weight in zip(z, density, strict=True) if sd_time else [(0, 1)]:
            utility = (b_time + sd_time * node) * time + b_cost * cost
            terms = np.exp(utility + np.array([asc_train, 0, asc_car])) * available
            by_node = ((terms * chosen) @ components / (terms @ components)).prod(1)
            total += weight * by_node @ np.outer(density, density).ravel()
        likelihoods.append(total)
    first = special.expit(np.asarray(params)[16])
    return np.log(first * likelihoods[0] + (1 - first) * likelihoods[1]).sum()


# Biogeme gives that sd an error of 6.4, about an estimate of 0.04.
@pytest.mark.filterwarnings("ignore:With 512 draws.*sd.sm")
def test_biogemes_optimum_is_reached():
    data = pd.read_csv(shared("swissmetro.csv.gz"))
    res = smc.LatentClassMNL.from_formula(
        "choice ~ time + cost + asc_train + asc_car",
        data,
        groups="obs",
        alt="alt",
        avail="available",
        panel="id",
        random=["time"],
        components={mode: [mode] for mode in MODES},
    ).fit(fixed={"class1:time": 0, "class1:sd.time": 0}, n_draws=512)
    exact = metro_llf(data, res.params)
    assert_allclose(res.llf, exact, atol=0.7)
    assert exact > metro_llf(data, BIOGEME)
    assert not (abs(res.params - BIOGEME) > 1.5 * res.bse).any()


def test_an_inequality_labels_the_classes():
    data = two_classes(120)
    free = lognormal(data).fit(TRUTH, n_draws=64)
    res = lognormal(data).fit(constraints="class1:z <= class2:z", n_draws=64)
    assert_allclose(res.class_params, free.class_params.iloc[:, ::-1], atol=0.02)


def test_a_restriction_finds_its_class():
    data = two_classes(120)
    model = mixture(data, random={"x": "ln"})
    res = model.fit(fixed={"class1:z": -1.5}, n_draws=64)
    assert res.params["class2:z"] > 0.5
    assert any("keep their order" in note for note in res.notes)
