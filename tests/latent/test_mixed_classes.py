"""Random tastes within classes, against Gauss-Hermite quadrature."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc
from statsmodels_choice._mixed.draws import Draws

from ..helpers import (
    assert_derivatives,
    build,
    jacobian,
    loop_chances,
    loop_panels,
    mixture,
    taste_data,
)

SLOW = pytest.mark.slow
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
# For each class the means of log x and z, and the sd of log x; then membership.
TRUTH = np.array([0.3, 1.0, 0.6, -0.5, -1.5, 0.6, 0.5, 0.8])


def two_classes(n_people=200, tasks=8, seed=0):
    rng = np.random.default_rng([seed, 5])
    income = np.linspace(-1, 1, n_people)
    first = rng.random(n_people) < special.expit(TRUTH[6] + TRUTH[7] * income)
    mean, z, sd = np.where(first[:, None], TRUTH[:3], TRUTH[3:6]).T
    return taste_data(np.c_[rng.lognormal(mean, sd), z], tasks, seed)


def node_tastes(params):
    """The coefficients (2 × nodes, 2) at each class's nodes."""
    by_class = np.reshape(np.asarray(params)[:6], (2, 3))
    return np.vstack(
        [np.c_[np.exp(m + sd * NODES), np.full(len(NODES), z)] for m, z, sd in by_class]
    )


def node_priors(data, params):
    """Each person's prior weight (people, 2 × nodes) of those."""
    intercept, slope = np.asarray(params)[6:]
    first = special.expit(intercept + slope * data.groupby("person").income.first())
    return np.c_[np.outer(first, WEIGHTS), np.outer(1 - first, WEIGHTS)]


def joint(data, params):
    # The outer nodes have no weight to speak of, and would overflow.
    tastes = node_tastes(params).clip(None, 50)
    return node_priors(data, params) * loop_panels(data, tastes)


def lognormal(data):
    return mixture(data, random={"x": "ln"})


@pytest.fixture(scope="module")
def panel():
    return two_classes()


@pytest.fixture(scope="module")
def small():
    return two_classes(12, 4)


@pytest.fixture(scope="module")
def res(panel):
    return lognormal(panel).fit(n_starts=3, n_draws=256)


@pytest.mark.long
def test_the_fit_maximises_the_quadrature_likelihood(res, panel):
    def loglikeobs(params):
        return np.log(joint(panel, params).sum(axis=1))

    assert list(res.params.index) == [
        *(f"class{s}:{name}" for s in (1, 2) for name in ("x", "z", "sd.x")),
        "membership1:Intercept",
        "membership1:income",
    ]
    assert res.converged
    assert res.class_shares.is_monotonic_decreasing
    assert (abs(res.params - TRUTH) < 3 * res.bse).all()
    assert_allclose(res.llf, loglikeobs(res.params).sum(), atol=0.05)
    scores = jacobian(loglikeobs, res.params)
    newton_step = res.cov_params().to_numpy() @ scores.sum(axis=0)
    assert (abs(newton_step) < 0.03 * res.bse).all()
    assert_allclose(res.model.score_obs(res.params), scores, atol=0.03)

    robust = lognormal(panel).fit(res.params, cov_type="HC0", n_draws=256)
    bread = res.cov_params().to_numpy()
    sandwich = bread @ scores.T @ scores @ bread
    assert_allclose(robust.bse, np.sqrt(np.diag(sandwich)), rtol=0.02)


def test_what_is_said_of_respondents(res, panel):
    weights = joint(panel, res.params)
    weights /= weights.sum(axis=1, keepdims=True)
    tastes = node_tastes(res.params).clip(None, 50)
    posterior = weights.reshape(len(weights), 2, -1).sum(axis=2)
    assert_allclose(res.posterior(), posterior, atol=2e-3)
    assert_allclose(res.posterior(panel[panel.person < 3]), posterior[:3], atol=2e-3)
    assert_allclose(
        res.entropy, 1 - special.entr(posterior).sum() / 200 / np.log(2), 1e-3
    )
    means = weights @ tastes
    assert_allclose(res.individual_params, means, atol=0.03)
    assert_allclose(
        res.individual_sd, np.sqrt(weights @ tastes**2 - means**2), atol=0.1
    )

    probabilities = loop_chances(panel, tastes)
    priors = node_priors(panel, res.params)
    expected = (probabilities * priors[panel.person]).sum(axis=1)
    assert_allclose(res.predict(), expected, atol=1e-3)
    first = probabilities[:, : len(NODES)] @ WEIGHTS
    assert_allclose(res.predict(which="by_class")["class1"], first, atol=1e-3)
    expected = (probabilities * weights[panel.person]).sum(axis=1)
    assert_allclose(res.predict(conditional=True), expected, atol=3e-3)


def test_tables_and_saving(res, panel, pyplot):
    table = res.class_params
    assert list(table.index) == ["x", "z", "sd.x"]
    means = np.exp(table.loc["x"] + table.loc["sd.x"] ** 2 / 2)
    assert_allclose(res.distributions.xs("x", level="term")["mean"], means)
    assert_allclose(res.random_cov["x"], table.loc["sd.x"] ** 2)
    assert res.simulation_noise()["ratio"].max() < 0.05
    text = str(res.summary())
    for part in ("256 Adaptive", "Random Tastes of Class 2", "No search can prove"):
        assert part in text
    assert res.history["objective"].iloc[-1] == res.llf
    assert len(res.starts) == 3
    assert res.plot_history().axes

    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == text
    assert loaded.model.loglike(res.params) == pytest.approx(res.llf, rel=1e-12)
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert str(loaded.summary()) == text
    assert_allclose(loaded.predict(panel), res.predict())


def test_simulated_choices_have_the_predicted_frequencies(res, small):
    one = small[small.set == 5]
    n = 20_000
    copies = one.loc[np.tile(one.index, n)].reset_index(names="row")
    copies["set"] = copies["person"] = np.arange(n).repeat(len(one))
    chosen = smc.simulate_choices(res, copies, seed=1)
    assert_allclose(chosen.groupby(copies.row).mean(), res.predict(one), atol=0.012)


CASES = {
    "correlated": {"random": {"x": "ln", "z": "n"}, "correlated": True},
    "shared": {"random": ["x", "z"], "shared": ["sd.x", "z"], "n_classes": 3},
    "weights": {"random": {"x": "t"}, "weights": "w"},
    "rules": {"random": ["x"], "rules": ["utility", "regret"]},
    "components": {"components": {"ab": ["a", "b"]}, "excluded": {2: ["d"]}},
    "expression": {
        "formula": "y ~ 0",
        "nonlinear": "a * x + b * exp(c * z)",
        "parameters": {"a": 0, "b": 1, "c": 0.5},
        "random": ["a"],
        "shared": ["c"],
    },
}


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[SLOW] * (i > 0)) for i, case in enumerate(CASES)],
)
def test_derivatives(small, case):
    model = mixture(small, **CASES[case])
    point = np.random.default_rng(0).uniform(0.2, 0.7, len(model.exog_names))
    columns = model.core.population.draws.columns
    draws = Draws.make("adaptive", columns, 8, np.random.default_rng(0))
    held = case in ("correlated", "shared")
    draws = draws._replace(anchor=point + 0.05, held_as_tastes=held)
    assert_derivatives(model._with_draws(draws), point, tol=1e-6)


@pytest.mark.filterwarnings("ignore:Simulation noise")
@pytest.mark.parametrize("draws", ["adaptive", pytest.param("halton", marks=SLOW)])
def test_one_class_is_the_mixed_logit(panel, draws):
    data = panel[panel.person < 50]
    options = {"panel": "person", "random": ["x"]}
    one, mixed = (
        model.fit(n_draws=64, draws=draws)
        for model in (
            build(data, "y ~ x + z", smc.LatentClassMNL, n_classes=1, **options),
            build(data, "y ~ x + z", smc.MixedLogit, **options),
        )
    )
    assert_allclose(one.params, mixed.params, rtol=1e-7)
    assert_allclose(one.bse, mixed.bse, rtol=1e-7)
    assert_allclose(one.predict(), mixed.predict(), rtol=1e-7)


@SLOW
def test_without_spread_the_classes_are_plain(panel):
    plain = mixture(panel).fit([1.5, 1, 0.7, -1.5, 0.5, 0.8])
    model = mixture(panel, random=["x"])
    start = dict(plain.params)
    fixed = model.fit(start, fixed={"class1:sd.x": 0, "class2:sd.x": 0}, n_draws=16)
    assert_allclose(fixed.params[plain.params.index], plain.params, rtol=1e-6)
    assert_allclose(fixed.bse[plain.params.index], plain.bse, rtol=1e-6)

    full = model.fit(start, n_draws=64)
    test = smc.lr_test(plain, full)
    assert test.df == 2
    assert test.notes == (
        "A restriction puts a parameter on its bound, so this p-value is too large. "
        "Pass boundary=, with the number of such parameters.",
    )
    assert smc.lr_test(plain, full, boundary=2).pvalue < min(test.pvalue, 0.01)


@pytest.mark.parametrize("draws", ["adaptive", pytest.param("sobol", marks=SLOW)])
@pytest.mark.long
def test_classes_are_sorted_from_any_start(res, panel, draws):
    swapped = np.r_[TRUTH[3:6], TRUTH[:3], -TRUTH[6:]]
    again = lognormal(panel).fit(swapped, n_draws=128, draws=draws)
    assert (abs(again.params - res.params) < 0.2 * res.bse).all()
    assert again.model.loglike(again.params) == pytest.approx(again.llf)


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"random": ["x"], "penalty": "firth"}, {}, "not for random tastes"),
        ({"random": ["x"]}, {"method": "em"}, "without random tastes"),
        ({"random": ["x"], "shared": ["sd.z"]}, {}, "'sd.z', which is no parameter"),
        ({"random": ["x"], "shared": ["x", "z", "sd.x"]}, {}, "cannot differ"),
        ({"random": ["x"]}, {"draws": "random"}, "draws"),
        ({"correlated": True}, {}, "Name them in random="),
        ({}, {"n_draws": 100}, "these classes have none"),
        ({"components": {"all": list("abcd")}}, {}, "In class 1: 'sd.all' is not"),
    ],
)
def test_what_has_no_meaning_is_refused(small, options, fit, message):
    with pytest.raises(ValueError, match=message):
        mixture(small, **options).fit(**fit)


@SLOW
def test_a_class_without_the_sign_of_a_lognormal():
    model = mixture(two_classes(100), random={"z": "ln"})
    with pytest.warns(Warning) as caught:
        found = model.fit(n_draws=64)
    s = found.class_params.loc["z"].argmin() + 1
    assert any(
        f"In class {s} the taste for 'z' tends" in str(w.message) for w in caught
    )
    assert not found.converged
    assert np.isnan(found.bse[f"class{s}:z"])
    assert np.isfinite(found.bse[f"class{3 - s}:z"])


@SLOW
def test_profiles_and_refits_agree_with_the_hessian(res, panel):
    name = "class1:z"
    limits = smc.profile_conf_int(res, names=[name], method="profile").loc[name]
    for limit in limits.iloc[-2:]:
        held = lognormal(panel).fit(res.params, fixed={name: limit}, n_draws=256)
        assert_allclose(2 * (res.llf - held.llf), 3.8415, atol=0.05)
    assert res.simulation_noise(3)["ratio"].max() < 0.1
    assert_allclose(res.bootstrap(40, seed=0)[1], res.bse, rtol=0.5)


@SLOW
def test_threads_and_dask_change_nothing(res, panel):
    dd = pytest.importorskip("dask.dataframe")
    lazy = dd.from_pandas(panel, npartitions=2, sort=False)
    options = {"n_starts": 3, "n_draws": 256}
    threaded = lognormal(panel).fit(n_jobs=2, **options)
    assert_allclose(threaded.params, res.params, rtol=1e-12)
    parted = lognormal(lazy).fit(**options)
    assert_allclose(parted.params, res.params, rtol=1e-5)
    assert_allclose(
        parted.posterior().compute().sort_index(), res.posterior(), atol=1e-5
    )


@SLOW
def test_the_number_of_classes_is_found(panel):
    model = mixture(panel[panel.person < 100], random={"x": "ln"})
    found = smc.select_classes(model, [1, 2], cv=2, nrep=2, n_starts=2, n_draws=64)
    assert found.best("bic") is found.best("cv_llf") is found.fits[2]
    assert (found["cv_llf"] < found["llf"]).all()
    assert (found["cv_llf"] > found["llf"] - 30).all()
    assert found["pvalue"][2] == pytest.approx(1 / 3)


@SLOW
def test_a_component_of_excluded_alternatives_has_no_estimate():
    data = two_classes(60, 6)
    res = mixture(data, components={"d": ["d"]}, excluded={2: ["d"]}).fit(
        n_starts=4, n_draws=32
    )
    assert res.converged
    assert np.isnan(res.params["class2:sd.d"])
    assert np.isfinite(res.bse["class2:x"])
    assert_allclose(res.predict(data).groupby(data.set).sum(), 1)
    assert "Random Tastes of Class 2" in str(res.summary())
