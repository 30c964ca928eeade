"""Profiles of bare functions and of statsmodels' models."""

import math
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.base.model import GenericLikelihoodModel

import statsmodels_choice as smc

CUT = stats.chi2.isf(0.05, 1) / 2


def exponential(p):
    return -16 / p[0] - 4 * math.log(p[0])


def gamma(n, mean, mean_log):
    def loglike(p):
        a, b = p
        return n * (-special.gammaln(a) + (a - 1) * mean_log - mean / b - a * np.log(b))

    a = optimize.brentq(
        lambda a: np.log(a / mean) + mean_log - special.psi(a), 0.1, 99, xtol=1e-14
    )
    return smc.Likelihood(loglike, {"index": a, "scale": mean / a}), loglike


def binomial(successes, trials, design):
    counts = np.column_stack([successes, np.subtract(trials, successes)])
    return quietly(sm.GLM(counts, np.array(design), sm.families.Binomial()).fit)


def bare(res):
    return smc.Likelihood(res.model.loglike, res.params)


def quietly(fit, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit(**keywords)


def brute_fall(loglike, params, held):
    """The profile's fall, by a general-purpose optimiser."""
    params = np.asarray(params, float).ravel("F")
    rest = [i for i in range(len(params)) if i not in held]

    def loss(values):
        point = params.copy()
        point[rest], point[list(held)] = values, list(held.values())
        with np.errstate(all="ignore"):
            return np.nan_to_num(loglike(params) - loglike(point), nan=1e9, posinf=1e9)

    with np.errstate(all="ignore"):
        start = optimize.minimize(loss, params[rest]).x
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxiter": 9999}
    return optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun


@pytest.fixture
def spector():
    return sm.datasets.spector.load_pandas().data


ODDS = [1, 9], [10, 11], [[1, 0], [1, 1]]
CELLS = [2, 2, 4, 3], [4] * 4, [[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]]
THESIS = {
    "4.9.1": (0, [-1 / 4, 1 / 4, -9 / 32], [1.73465, 13.25079], [1.72186, 12.88452]),
    "4.9.3": (
        1,
        [-0.580645, 0.239871, -0.040901],
        [1.46287, 6.93715],
        [1.46696, 6.94462],
    ),
    "4.9.4": (
        0,
        [-1.136057, 0.195586, 0.470205],
        [-1.50756, 2.43659],
        [-1.50179, 2.41864],
    ),
}


@pytest.mark.parametrize("example", THESIS)
@pytest.mark.parametrize("derivatives", [False, True])
def test_the_thesis_table(example, derivatives):
    if example == "4.9.1":
        score = (lambda p: 16 / p**2 - 4 / p) if derivatives else None
        res = smc.Likelihood(exponential, [4], score=score)
    else:
        res = binomial(*(ODDS if example == "4.9.3" else CELLS))
        res = res if derivatives else bare(res)
    i, slopes, pade, exact = THESIS[example]
    assert_allclose(smc.profile(res, i).derivatives, slopes, atol=1e-5)
    for method, expected in (("pade", pade), ("profile", exact)):
        limits = smc.profile_conf_int(res, method=method)
        assert_allclose(limits.iloc[i], expected, rtol=0, atol=1e-4)
        assert limits.attrs["method"][limits.index[i]] == (method, method)


def test_the_gamma_index_of_4_9_2():
    n, mean, mean_log = 12, 30, 3.22537
    res, loglike = gamma(n, mean, mean_log)
    profile = smc.profile(res, "index")
    a = profile.estimate
    slopes = n * (
        np.array([1 / a, -1 / a**2, 2 / a**3]) - special.polygamma([1, 2, 3], a)
    )
    assert_allclose([a, *profile.derivatives], [3, -0.74, 0.52, -0.54], atol=0.006)
    assert_allclose(profile.derivatives, slopes, rtol=1e-4)
    for adjusted in (False, True):

        def curve(a, adjusted=adjusted):
            return loglike([a, mean / a]) - adjusted * 1.5 * np.log(a)

        top = optimize.minimize_scalar(lambda a: -curve(a), (1, 3), tol=1e-10)
        profile = smc.profile(res, "index", adjusted=adjusted)
        limits = np.array(profile.conf_int(method="profile"))
        assert_allclose(profile.estimate, top.x, rtol=1e-5)
        assert_allclose([curve(a) + top.fun for a in limits], -CUT, rtol=1e-5)
        assert_allclose(
            profile.exact([1.0, 5]), [curve(1) + top.fun, curve(5) + top.fun], rtol=1e-5
        )
        pade = smc.profile_conf_int(res, adjusted=adjusted, names="index")
        assert "pade" in pade.attrs["method"]["index"]
        assert_allclose(pade.iloc[0], limits, atol=0.04 * np.ptp(limits))


def radii(region, precision):
    d = (region.boundary - region.estimate).to_numpy()
    return np.sqrt(((d @ precision) * d).sum(axis=1))


@pytest.mark.parametrize("example", ["4.9.5", "4.9.6"])
def test_the_thesis_regions(example):
    if example == "4.9.5":
        (res, loglike), names = gamma(150, 28.2544, 3.1791), [0, 1]
        assert_allclose(res.params, [3.2411, 8.7175], rtol=2e-4)
    else:
        x = np.vander(np.linspace(-2, 2, 10), 4, increasing=True)
        res = sm.GLM([0, 0, 0, 0, 1, 0, 3, 1, 31, 377], x, sm.families.Poisson()).fit()
        loglike, names = res.model.loglike, [1, 3]
        assert_allclose(res.params, [-0.77, 1.47, 0.06, 0.44], atol=0.005)
    exact, pade, wald, checked = (
        smc.confidence_region(
            res, names, method=method, n_points=24, tolerance=tolerance
        )
        for method, tolerance in [
            ("profile", 0),
            ("pade", np.inf),
            ("wald", 0),
            ("pade", 0.04),
        ]
    )
    for point in exact.boundary.to_numpy()[::4]:
        if example == "4.9.5":
            fall = loglike(res.params) - loglike(point)
        else:
            fall = brute_fall(loglike, res.params, dict(zip(names, point, strict=True)))
        assert_allclose(fall, np.log(20), rtol=1e-6)
    precision = np.linalg.inv(np.cov(wald.boundary.T))
    errors = [
        abs(radii(r, precision) / radii(exact, precision) - 1)
        for r in (pade, wald, checked)
    ]
    assert 0 < errors[0].mean() < errors[1].mean() / 2
    assert errors[2].max() < 0.06
    edge, centre = exact.boundary.iloc[3], exact.estimate
    assert exact.contains(centre + 0.999 * (edge - centre))
    assert not exact.contains(centre + 1.001 * (edge - centre))


def test_the_wald_region_is_the_ellipse(spector):
    res = smf.logit("GRADE ~ GPA + TUCE + PSI", spector).fit(disp=0, cov_type="HC0")
    region = smc.confidence_region(res, ["PSI", "GPA"], 0.1, "wald", n_points=400)
    cov = res.cov_params().loc[["PSI", "GPA"], ["PSI", "GPA"]]
    assert_allclose(radii(region, np.linalg.inv(cov)) ** 2, stats.chi2.isf(0.1, 2))
    area = np.pi * stats.chi2.isf(0.1, 2) * np.sqrt(np.linalg.det(cov))
    assert_allclose(region.area, area, rtol=1e-4)


# R 4.2.2: t(confint(profile(glm(...), del = 0.02, maxsteps = 400))), Spector data.
R_LIMITS = {
    "logit": "-25.16592437 .639158748 -.170201863 .478466829"
    " -4.89977004 5.756732176 .405017514 4.809879907",
    "probit": "-13.11473667 .373907561 -.10444452 .328643283"
    " -2.97331578 3.131312569 .227929958 2.703053789",
    "poisson": "2.10576765 -.0155715544 -.116014429 3.12868332 .3053575748 .182097438",
    "gamma": ".535516494 .00184338859 -.098743446 1.099213513 .02721472976 .10091959",
    "quasi": "2.21305026 .017892561 -.0848032078 3.02286303 .271968683 .1511779981",
}


@pytest.mark.parametrize("case", [*R_LIMITS, "logit glm", "logit bare", "logit bfgs"])
def test_rs_confint(spector, case):
    binary, counts, f = "GRADE ~ GPA + TUCE + PSI", "TUCE ~ GPA + PSI", sm.families
    res = {
        "logit": lambda: smf.logit(binary, spector).fit(disp=0),
        "logit bfgs": lambda: smf.logit(binary, spector).fit(
            disp=0, method="bfgs", maxiter=99
        ),
        "logit glm": lambda: smf.glm(binary, spector, family=f.Binomial()).fit(),
        "logit bare": lambda: bare(smf.logit(binary, spector).fit(disp=0)),
        "probit": lambda: smf.probit(binary, spector).fit(disp=0),
        "poisson": lambda: smf.poisson(counts, spector).fit(disp=0),
        "gamma": lambda: smf.glm(
            "GPA ~ TUCE + PSI", spector, family=f.Gamma(f.links.Log())
        ).fit(tol=1e-14),
        "quasi": lambda: smf.glm(counts, spector, family=f.Poisson()).fit(scale="X2"),
    }[case]()
    expected = np.array(R_LIMITS[case.split()[0]].split(), float).reshape(2, -1).T
    exact = smc.profile_conf_int(res, method="profile")
    assert exact.index.equals(res.params.index)
    assert_allclose(exact, expected, rtol=1e-6)
    error = abs(smc.profile_conf_int(res) - expected).max(axis=1)
    assert (error < 0.02 * np.ptp(expected, axis=1)).all()


class OnlyLoglike(GenericLikelihoodModel):
    def loglike(self, params):
        return stats.t.logpdf(self.endog, 5, self.exog @ params[:-1], params[-1]).sum()


@pytest.mark.parametrize("case", ["nb2", "nb1", "mnlogit", "generic", "weights", "ols"])
def test_other_models_by_brute_force(case):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=80))
    y = rng.negative_binomial(2, 2 / (2 + np.exp(1 + x[:, 1] / 2)))
    if case.startswith("nb"):
        model = sm.NegativeBinomial(y, x, loglike_method=case)
    elif case == "mnlogit":
        model = sm.MNLogit(y.clip(0, 2), x)
    elif case == "weights":
        counts = np.arange(80) % 3
        model = sm.GLM(
            y, x, sm.families.Poisson(), exposure=1 + counts, freq_weights=counts
        )
    else:
        model = (
            sm.OLS(y, x)
            if case == "ols"
            else OnlyLoglike(y, x, extra_params_names=["s"])
        )
    options = {"ols": {"use_t": False}, "weights": {}}.get(
        case, {"disp": 0, "maxiter": 999}
    )
    res = quietly(model.fit, **options)
    exact, pade = (smc.profile_conf_int(res, method=m) for m in ("profile", "pade"))
    for i, limits in enumerate(exact.to_numpy()):
        for limit in limits:
            assert_allclose(
                brute_fall(model.loglike, res.params, {i: limit}), CUT, rtol=1e-5
            )
    assert ((pade - exact).abs().max(axis=1) < 0.02 * (exact[1] - exact[0])).all()
    assert "pade" in pade.attrs["method"][pade.index[0]]


def test_mnlogit_labels(spector):
    res = smf.mnlogit("I(GRADE + PSI) ~ GPA", spector).fit(disp=0)
    limits = smc.profile_conf_int(res)
    assert limits.index.tolist() == res.conf_int().index.tolist()
    assert smc.profile(res, limits.index[3]).estimate == pytest.approx(
        res.params.iloc[1, 1]
    )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("use_t", [False, True])
def test_a_quadratic_likelihood_gives_wald_limits(spector, cov_type, use_t):
    res = smf.glm("GPA ~ TUCE + PSI", spector).fit(cov_type=cov_type, use_t=use_t)
    for method in ("pade", "profile"):
        assert_allclose(
            smc.profile_conf_int(res, 0.1, method), res.conf_int(0.1), rtol=1e-6
        )


@given(st.integers(-6, 6), st.sampled_from([0, 2000]), st.booleans())
@pytest.mark.filterwarnings("ignore:Profiling found")  # statsmodels stops short.
def test_units_and_shifts(power, shift, only_loglike):
    data = sm.datasets.spector.load_pandas().data
    x = sm.add_constant(data[["GPA", "TUCE", "PSI"]])
    x["GPA"] = (x.GPA + shift) * 10.0**power
    res = quietly(sm.Logit(data.GRADE, x).fit, disp=0)
    limits = smc.profile_conf_int(
        bare(res) if only_loglike else res, method="profile", names="GPA"
    )
    assert_allclose(
        limits.loc["GPA"] * 10.0**power, [0.639158748, 5.756732176], rtol=1e-6
    )


@pytest.mark.parametrize("kind", ["glm", "logit", "bare"])
@pytest.mark.parametrize("method", ["pade", "profile"])
def test_separation_gives_an_infinite_limit(kind, method):
    x, y = (
        sm.add_constant(np.repeat([0.0, 1], 6)),
        np.array([0, 0, 0, 0, 1, 1] + [1] * 6),
    )
    model = sm.GLM(y, x, sm.families.Binomial()) if kind == "glm" else sm.Logit(y, x)
    res = quietly(model.fit, disp=0)
    limits = smc.profile_conf_int(bare(res) if kind == "bare" else res, method=method)
    assert limits.iloc[1, 1] == np.inf
    assert list(limits.attrs["method"].values())[1] == ("profile", "infinite")
    for i, side in [(0, 0), (0, 1), (1, 0)]:
        fall = brute_fall(model.loglike, res.params, {i: limits.iloc[i, side]})
        assert_allclose(fall, CUT, rtol=1e-5)


def test_flat_likelihoods():
    ridge = smc.Likelihood(lambda p: -((p[0] + p[1]) ** 2) - p[2] ** 2 / 2, [1, -1, 0])
    z = stats.norm.isf(0.025)
    assert_allclose(smc.profile_conf_int(ridge), [[-np.inf, np.inf]] * 2 + [[-z, z]])
    plateau = smc.Likelihood(lambda p: np.exp(-(p[0] ** 2)), [0])
    assert smc.profile_conf_int(plateau).to_numpy().tolist() == [[-np.inf, np.inf]]
    assert smc.confidence_region(ridge, [0, 2], n_points=8).area == np.inf


def test_bounds():
    z = stats.norm.isf(0.025)
    for peak in (0.5, -0.5):

        def loglike(p, peak=peak):
            return -((p[0] - peak) ** 2 + (p[1] - p[0]) ** 2) / 2

        at = max(peak, 0)
        res = smc.Likelihood(loglike, [at, at], bounds={"x1": (0, None)})
        limits = smc.profile_conf_int(res)
        assert_allclose(limits.loc["x1"], [0, peak + np.hypot(z, at - peak)])
        assert limits.attrs["method"]["x1"][0] == "bound"
        assert_allclose(limits[0].x2, -np.sqrt(z**2 - (at > 0) * peak**2))
    with pytest.warns(smc.InferenceWarning, match="edge of the range"):
        limits = smc.profile_conf_int(
            smc.Likelihood(lambda p: -(p[0] ** 2) + 0 * np.log(p[0] + 1), [0])
        )
    assert_allclose(limits.iloc[0], [-1, np.sqrt(CUT)], rtol=1e-6)


def test_no_overdispersion():
    for seed in range(4):
        y = np.random.default_rng(seed).poisson(3, 60)
        res = quietly(sm.NegativeBinomial(y, np.ones(60)).fit, disp=0, maxiter=200)
        limits = smc.profile_conf_int(res)
        assert limits[0].alpha == 0
        assert_allclose(
            brute_fall(res.model.loglike, res.params, {1: limits[1].alpha}),
            CUT,
            rtol=2e-3,
        )
        assert_allclose(
            limits.iloc[0], np.log(y.mean()) + np.array([-0.15, 0.15]), atol=0.04
        )


@pytest.mark.parametrize(
    "loglike",
    [
        lambda p: -np.log1p(p[0] ** 2 / 2),
        lambda p: -(p[0] ** 2) / 2 - p[0] ** 4,
        lambda p: -(p[0] ** 2) / 2 - p[0] ** 6,
    ],
    ids=["no root", "near a pole", "off"],
)
def test_a_bad_approximant_is_replaced(loglike):
    limits = smc.profile_conf_int(smc.Likelihood(loglike, [0]))
    root = optimize.brentq(lambda x: loglike([x]) + CUT, 0, 9)
    assert_allclose(limits.iloc[0], [-root, root])
    assert limits.attrs["method"] == {"x1": ("profile", "profile")}


def test_a_higher_likelihood_is_reported():
    with pytest.warns(smc.InferenceWarning, match="higher likelihood.*x1 = 4"):
        limits = smc.profile_conf_int(smc.Likelihood(exponential, [3]))
    assert_allclose(limits.iloc[0], THESIS["4.9.1"][2], atol=1e-4)
    two_peaks = smc.Likelihood(
        lambda p: max(-(p[0] ** 2) / 2, 1 - 4 * (p[0] - 2) ** 2), [0]
    )
    with pytest.warns(smc.InferenceWarning, match="local optimum"):
        smc.profile_conf_int(two_peaks)


def test_wrong_derivatives_are_not_used():
    res = smc.Likelihood(exponential, [4], score=lambda p: 4 - p, hessian=lambda p: -1)
    assert_allclose(smc.profile_conf_int(res).iloc[0], THESIS["4.9.1"][2], atol=1e-4)


def test_higher_approximants():
    slopes = [
        (-1) ** (j + 1) * math.factorial(j - 1) * (j - 1) * 4.0 ** (1 - j)
        for j in range(2, 9)
    ]
    errors = [
        abs(
            smc.PadeApproximant(slopes[: 2 * n - 1], (n, n), 4).conf_int()[1] - 12.88452
        )
        for n in (2, 3, 4)
    ]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    uneven = smc.PadeApproximant(slopes[:4], (3, 2), 4)
    assert_allclose(uneven(4.1), exponential([4.1]) - exponential([4]), rtol=1e-6)
    assert_allclose(
        smc.PadeApproximant(slopes[:1], (2, 0)).conf_int()[1], 2 * np.sqrt(2 * CUT)
    )
    with pytest.raises(ValueError, match="no lower limit"):
        smc.PadeApproximant([-1, 0, 6]).conf_int(0.01)
    with pytest.raises(ValueError, match="derivatives of orders"):
        smc.PadeApproximant([-1, 0], (2, 2))


def test_refusals(spector):
    model = smf.logit("GRADE ~ GPA + PSI", spector)
    for res, error, text in [
        (exponential, TypeError, r"Likelihood\(loglike"),
        (
            smf.gee("GRADE ~ GPA", "TUCE", spector).fit(),
            TypeError,
            "GEE has no log-lik",
        ),
        (
            quietly(smf.mixedlm("GRADE ~ GPA", spector, groups="PSI").fit),
            TypeError,
            "MixedLM",
        ),
        (quietly(smf.quantreg("GPA ~ TUCE", spector).fit), TypeError, "QuantReg"),
        (model.fit_regularized(alpha=1, disp=0), ValueError, "regularized"),
        (
            smf.glm("GPA ~ TUCE + PSI", spector).fit_constrained("PSI = 0"),
            ValueError,
            "constrained",
        ),
    ]:
        with pytest.raises(error, match=text):
            smc.profile_conf_int(res)
    res = model.fit(disp=0)
    with pytest.raises(ValueError, match="Did you mean 'GPA'"):
        smc.profile(res, "gpa")
    with pytest.raises(ValueError, match="alpha must"):
        smc.profile_conf_int(res, 95)
    with pytest.raises(ValueError, match="two different"):
        smc.confidence_region(res, ["GPA", "GPA"])


def test_plots(pyplot):
    name = r"$\nonsense{$"
    res = smc.Likelihood(lambda p: exponential(p) - p[1] ** 2, {name: 4, "b": 0})
    figure = smc.profile(res, name).plot()
    figure.canvas.draw()
    exact, pade, quadratic, cut = figure.axes[0].lines
    x = exact.get_xdata()
    expected = [exponential([v]) - exponential([4]) if v > 0 else np.nan for v in x]
    assert_allclose(exact.get_ydata(), expected, atol=1e-9)
    d = x - 4
    below = 1 + d / 3 + 5 * d**2 / 288
    expected = -(d**2) / 8 / np.where(below > 0, below, np.nan)
    assert_allclose(pade.get_ydata(), expected, rtol=1e-3)
    assert_allclose(quadratic.get_ydata(), -(d**2) / 8, rtol=1e-6)
    assert_allclose(cut.get_ydata(), -CUT)
    region = smc.confidence_region(res, [name, "b"], n_points=12)
    figure = region.plot(ls="-")
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() == name
    assert_allclose(figure.axes[0].lines[0].get_xydata()[:-1], region.boundary)
