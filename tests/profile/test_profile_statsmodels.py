"""Profiles follow what a statsmodels fit was, or refuse it by name."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.base._penalized import PenalizedMixin
from statsmodels.discrete.conditional_models import ConditionalMNLogit
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFPoisson

import statsmodels_choice as smc

from .test_profile import CUT, brute_fall, quietly

# statsmodels' remarks on the awkward fits that are made here on purpose.
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.DomainWarning"
)

F, L = sm.families, sm.families.links
RNG = np.random.default_rng(0)
X = sm.add_constant(RNG.normal(size=48))
COUNTS = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + X[:, 1] / 2)))
SIZES = RNG.gamma(6, (2 + X[:, 1] / 4) / 6)
GROUPS, LATER = np.arange(48) // 4, (np.arange(48) >= 12) * 1.0
CELLS = sm.add_constant(LATER)
QUIET = {"disp": 0, "maxiter": 300}


def exact(res, name=1, **keywords):
    limits = smc.profile_conf_int(res, method="profile", names=[name], **keywords)
    return limits.to_numpy()[0]


def refitted_rise(y, family, slope):
    """The deviance that statsmodels loses when the slope is an offset."""
    full = sm.GLM(y, X, family).fit(tol=1e-12)
    held = sm.GLM(y, X[:, :1], family, offset=slope * X[:, 1])
    return held.fit(full.params[:1], tol=1e-12).deviance - full.deviance


class Exposed(L.Logit):
    """A link that is not statsmodels' own."""

    def __call__(self, p):
        return special.logit(np.sqrt(p))

    def inverse(self, z):
        return special.expit(z) ** 2

    def deriv(self, p):
        return 0.5 / (p * (1 - np.sqrt(p)))

    def inverse_deriv(self, z):
        return 2 * self.inverse(z) * special.expit(-z)


@pytest.mark.parametrize(
    ("y", "family"),
    [
        (COUNTS > 2, lambda: F.Binomial(L.CLogLog())),
        (COUNTS > 2, lambda: F.Binomial(L.LogLog())),
        (COUNTS > 2, lambda: F.Binomial(L.Cauchy())),
        (COUNTS > 2, lambda: F.Binomial(Exposed())),
        (COUNTS, lambda: F.NegativeBinomial(alpha=0.5)),
        (COUNTS + 3, lambda: F.Poisson(L.Sqrt())),
        (COUNTS, lambda: F.Tweedie(var_power=1.4)),
        (SIZES, F.Gamma),
        (SIZES, F.InverseGaussian),
        (SIZES, lambda: F.Gaussian(L.Log())),
        (SIZES, lambda: F.Gaussian(L.InversePower())),
    ],
)
def test_families_and_links(y, family):
    res = sm.GLM(y * 1.0, X, family()).fit(tol=1e-12)
    for limit in exact(res):
        rise = refitted_rise(y * 1.0, family(), limit)
        assert_allclose(rise / res.scale, 2 * CUT, rtol=1e-5)


@pytest.mark.parametrize(
    ("link", "events"), [(L.Log, (6, 36)), (L.LogC, (5, 0)), (L.Identity, (12, 20))]
)
def test_a_cell_at_the_edge_of_the_links_range(link, events):
    y = np.append(np.arange(12) < events[0], np.arange(36) < events[1]) * 1.0
    res, link = quietly(sm.GLM(y, CELLS, F.Binomial(link())).fit), link()
    shares = np.divide(events, [12, 36])
    top = stats.binom.logpmf(events, [12, 36], shares).sum()
    base = np.linspace(0, 1, 100_001)
    for limit in exact(res):
        other = link.inverse(link(base) + limit)
        values = stats.binom.logpmf(events[0], 12, base)
        values += stats.binom.logpmf(events[1], 36, other)
        assert_allclose(top - np.nanmax(values), CUT, atol=2e-3)


def test_the_edge_of_the_range_is_a_bound():
    res = quietly(sm.GLM(COUNTS * LATER, CELLS, F.Poisson(L.Sqrt())).fit)
    limits = smc.profile_conf_int(res, names=0)
    assert_allclose(limits.iloc[0], [0, np.sqrt(CUT / 12)], atol=1e-5)
    assert limits.attrs["method"]["const"] == ("bound", "profile")


def test_impossible_means_are_named():
    x = sm.add_constant((rng := np.random.default_rng(2)).normal(size=40))
    y = rng.gamma(2, np.exp(x[:, 1]) / 2)
    with pytest.warns(smc.InferenceWarning, match="impossible for Gamma"):
        limits = exact(quietly(sm.GLM(y, x, F.Gamma()).fit, scale=0.5))

    def loss(intercept, slope):
        rate = x @ [intercept, slope]
        return 2 * (y * rate - np.log(rate)).sum()

    def lowest(slope):
        span = np.max(-slope * x[:, 1]) + np.array([0, 9])
        return optimize.minimize_scalar(loss, bounds=span, args=(slope,)).fun

    top = optimize.minimize_scalar(lowest, bounds=limits).fun
    assert_allclose([lowest(limit) - top for limit in limits], CUT, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (sm.Poisson, COUNTS * LATER),
        (sm.NegativeBinomial, COUNTS * LATER),
        (sm.GeneralizedPoisson, COUNTS * LATER),
        (TruncatedLFPoisson, 1 + COUNTS * LATER),
        (HurdleCountModel, np.where(LATER, COUNTS, COUNTS + 1)),
        (sm.MNLogit, np.where(LATER, COUNTS.clip(0, 2), np.arange(48) % 2)),
    ],
)
@pytest.mark.long
def test_an_empty_base_cell_leaves_the_contrast_unbounded(model, y):
    res = quietly(model(y, CELLS).fit, method="bfgs", **QUIET)
    at = 3 if model is sm.MNLogit else 1
    # The hurdle's base cell lacks zeros, so its contrast runs the other way.
    side = -1 if model is HurdleCountModel else 1
    limit, open_end = exact(res, at)[::side]
    assert open_end == side * np.inf

    params = res.params.flatten("F")
    params[at - 1 : at + 1] = params[at - 1] + params[at] - limit, limit
    loglike = res.model.loglike
    fall = res.llf - loglike(params) + brute_fall(loglike, params, {at: limit})
    assert_allclose(fall, CUT, rtol=1e-3)


def test_a_monotone_partial_likelihood():
    time = np.where(LATER, SIZES, SIZES / 1e3)
    res = quietly(sm.PHReg(time, 1 - CELLS[:, 1:]).fit, method="bfgs")
    lower, upper = exact(res, 0)
    assert upper == np.inf
    top = res.model.loglike(np.array([30.0]))
    assert_allclose(top - res.model.loglike(np.array([lower])), CUT, rtol=1e-5)


def test_groups_belong_to_the_fit_and_not_to_its_model():
    model = sm.PHReg(SIZES, X[:, 1:])
    plain, clustered = model.fit(), model.fit(groups=GROUPS)
    assert smc.profile(plain, 0).scale == 1
    model.fit()
    assert_allclose(smc.profile(clustered, 0).scale, (plain.bse / clustered.bse) ** 2)


def test_conditional_mnlogit_keeps_its_order():
    x = np.column_stack([X[:, 1], SIZES])[:24]
    model = ConditionalMNLogit(np.arange(24) % 3, x, groups=np.arange(24) // 2)
    res = quietly(model.fit, start_params=np.zeros(4))
    assert_allclose(smc.profile(res, 1).estimate, res.params[1, 0], atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC3", "use_t": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}, "use_t": True},
        {"cov_type": "fixed scale", "cov_kwds": {"scale": 3.0}},
        {"cov_type": "fixed_scale", "use_t": True},
    ],
)
def test_least_squares_with_t_or_a_known_scale(options):
    for model in (sm.OLS(SIZES, X), sm.WLS(SIZES, X, 1 + COUNTS)):
        res = model.fit(**options)
        assert_allclose(exact(res), res.conf_int()[1], rtol=1e-6)


def test_t_has_the_degrees_of_freedom_of_the_clusters():
    res = sm.NegativeBinomial(COUNTS, X).fit(
        cov_type="cluster", cov_kwds={"groups": GROUPS}, use_t=True, **QUIET
    )
    fall = brute_fall(res.model.loglike, res.params, {1: exact(res, robust=False)[0]})
    assert_allclose(2 * fall, stats.t.isf(0.025, 11) ** 2, rtol=1e-5)


def test_trials_count_in_the_dispersion_and_stay_with_their_model():
    y, family = np.column_stack([COUNTS, 20 - COUNTS]), F.Binomial()
    res = sm.GLM(y, X, family).fit(scale="X2")
    sm.GLM(3 * y, X, family)
    pearson = ((COUNTS - 20 * res.mu) ** 2 / (20 * res.mu * (1 - res.mu))).sum() / 46
    with pytest.warns(smc.InferenceWarning, match="Pearson's dispersion"):
        limits = exact(res)
    assert_allclose(refitted_rise(y, F.Binomial(), limits[0]), 2 * CUT * pearson)
    assert_allclose(exact(sm.GLM(y, X, F.Binomial()).fit(scale=pearson)), limits)


class Penalized(PenalizedMixin, sm.Poisson):
    pass


class Shrunk(sm.Poisson):
    def loglike(self, params):
        return super().loglike(params) - params @ params


def own_variance():
    family = F.Poisson()
    family.variance = F.varfuncs.mu_squared
    return sm.GLM(COUNTS, X, family).fit()


REFUSED = {
    "refitted": lambda: sm.OLS(SIZES, X).fit_regularized(alpha=0.1, refit=True),
    "regularized": lambda: sm.PHReg(SIZES, X[:, 1:]).fit_regularized(alpha=0.1),
    "constrained": lambda: sm.GLM(SIZES, X).fit_constrained(([[0, 1]], [0])),
    "Penalized is penalized": lambda: Penalized(COUNTS, X).fit(**QUIET),
    "replaces Poisson.loglike": lambda: Shrunk(COUNTS, X).fit(**QUIET),
    "variance function": own_variance,
    "RLM": lambda: sm.RLM(SIZES, X).fit(),
    "GLSAR": lambda: sm.GLSAR(SIZES, X).iterative_fit(),
    "AutoReg": lambda: sm.tsa.AutoReg(SIZES, 1).fit(),
    "several responses": lambda: sm.OLS(np.column_stack([SIZES, COUNTS]), X).fit(),
    "Cauchy": lambda: sm.GLM((COUNTS > 2) * LATER, CELLS, F.Binomial(L.Cauchy())).fit(),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_cause(cause):
    res = quietly(REFUSED[cause])
    with pytest.raises((TypeError, ValueError), match=cause):
        exact(res, 0)


def test_an_unknown_covariance_is_refused():
    res = sm.GLM(SIZES, X).fit()
    res.cov_type = "jackknife"
    with pytest.raises(ValueError, match="cov_type='jackknife'"):
        exact(res)


def test_a_jump_is_not_taken_for_a_crossing():
    res = smc.Likelihood(lambda p: -(p[0] ** 2) if p[0] < 1 else -1e9, [0])
    with pytest.warns(smc.InferenceWarning, match="edge of the range"):
        limits = smc.profile_conf_int(res)
    assert limits.attrs["method"]["x1"][1] == "edge"
    assert_allclose(limits.iloc[0], [-np.sqrt(CUT), 1], rtol=1e-5)


def test_keywords_of_other_packages_get_advice():
    res = sm.OLS(SIZES, X).fit()
    with pytest.raises(TypeError, match="Use names="):
        smc.profile_conf_int(res, cols=[0])
    with pytest.raises(TypeError, match="Use alpha="):
        smc.profile(res, 0).conf_int(level=0.9)
    with pytest.raises(TypeError, match="Use alpha="):
        smc.confidence_region(res, [0, 1], level=0.9)
