"""The formulas of docs/mathematics.md, computed directly, agree with the package."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_choice as smc

N_PEOPLE, N_TASKS, J = 30, 4, 4
N_SETS = N_PEOPLE * N_TASKS
SETS = np.arange(N_SETS)
PERSON = SETS // N_TASKS
BETA = np.array([0.7, -0.4])

rng = np.random.default_rng(0)
X = rng.normal(size=(N_SETS, J, 2))
OFFSET = rng.normal(size=(N_SETS, J))
Z = rng.normal(size=N_PEOPLE)
W = rng.uniform(0.5, 3, N_PEOPLE)[PERSON]
F = rng.integers(1, 4, N_SETS)
COUNTS = rng.integers(1, 5, (N_SETS, J))
TASTES = BETA + np.outer(rng.normal(size=N_PEOPLE), [0.9, 0])
ORDER = np.argsort(
    -np.einsum("tjk,tk->tj", X, TASTES[PERSON]) - rng.gumbel(size=(N_SETS, J))
)
RANK = np.argsort(ORDER) + 1
BEST, WORST = ORDER[:, 0], ORDER[:, -1]
DATA = pd.DataFrame(
    {
        "set": SETS.repeat(J),
        "person": PERSON.repeat(J),
        "wave": (SETS % 7).repeat(J),
        "alt": np.tile(list("abcd"), N_SETS),
        "x1": X[..., 0].ravel(),
        "x2": X[..., 1].ravel(),
        "o": OFFSET.ravel(),
        "z": Z[PERSON].repeat(J),
        "w": W.repeat(J),
        "f": F.repeat(J),
        "y": (RANK == 1).ravel() * 1,
    }
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_choice.exceptions.LevelWarning"
)


def build(model=smc.ConditionalLogit, formula="y ~ x1 + x2", data=DATA, **options):
    return model.from_formula(formula, data, groups="set", alt="alt", **options)


def logit(utility):
    return special.softmax(utility, axis=-1)


def chosen(probabilities):
    return probabilities[..., SETS, BEST]


def by_person(probabilities):
    """Multiply the probabilities of each respondent's choices."""
    each = chosen(probabilities)
    return each.reshape(*each.shape[:-1], N_PEOPLE, N_TASKS).prod(axis=-1)


def centred(beta):
    return X - np.einsum("tj,tjk->tk", logit(X @ beta), X)[:, None]


def scores(beta):
    return centred(beta)[SETS, BEST]


def information(beta, weights=1.0):
    weighted = logit(X @ beta) * np.reshape(weights, (-1, 1))
    return np.einsum("tj,tjk,tjl->kl", weighted, centred(beta), centred(beta))


def loglike(beta, weights=1.0):
    return np.sum(weights * np.log(chosen(logit(X @ beta))))


def clustered(terms, labels):
    sums = pd.DataFrame(terms).groupby(labels).sum().to_numpy()
    return len(sums) / (len(sums) - 1) * sums.T @ sums


def gradient(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array([function(point + d) - function(point - d) for d in moves]) / (
        2 * step
    )


def at(model, values):
    """Return the model's log-likelihood at parameters that are given by name."""
    return model.loglike(np.array([values[name] for name in model.exog_names]))


@pytest.fixture(scope="module")
def plain():
    return build().fit()


@pytest.fixture(scope="module")
def by_cluster():
    return build(panel="person").fit(cov_type="cluster")


# Likelihoods.


def ranking(v):
    ordered = v[np.argsort(RANK[0])]
    return sum(np.log(logit(ordered[i:])[0]) for i in range(2))


def best_worst(v):
    rest = np.exp(-np.delete(v, BEST[0])).sum()
    return np.log(logit(v)[BEST[0]] * np.exp(-v[WORST[0]]) / rest)


def maxdiff(v):
    pairs = sum(np.exp(a - b) for a, b in permutations(v, 2))
    return v[BEST[0]] - v[WORST[0]] - np.log(pairs)


def counts(v):
    return COUNTS[0] @ np.log(logit(v))


def cases(v):
    subsets = sum(np.exp(a + b) for a, b in combinations(v, 2))
    return v[RANK[0] <= 2].sum() - np.log(subsets)


@pytest.mark.parametrize(
    ("response", "answer", "formula", "null"),
    [
        ("rank", np.where(RANK[0] <= 2, RANK[0], 0), ranking, -np.log(4 * 3)),
        ("best-worst", (RANK[0] == 1) * 1 - (RANK[0] == J), best_worst, -np.log(12)),
        ("maxdiff", (RANK[0] == 1) * 1 - (RANK[0] == J), maxdiff, -np.log(12)),
        ("count", COUNTS[0], counts, -COUNTS[0].sum() * np.log(J)),
        ("cases", (RANK[0] <= 2) * 1, cases, -np.log(special.comb(J, 2))),
    ],
)
def test_kinds_of_answer(response, answer, formula, null):
    model = build(data=DATA.assign(y=np.tile(answer, N_SETS)), response=response)
    assert_allclose(model.loglike(BETA), sum(map(formula, X @ BETA)))
    assert_allclose(model.fit().llnull, N_SETS * null)


def test_scale_multiplies_the_expression_but_not_the_offset():
    pytest.importorskip("sympy")
    model = build(
        scale="z",
        offset="o",
        nonlinear="b * boxcox(exp(x1), p)",
        parameters={"b": 0, "p": 1},
    )
    term = 0.3 * (np.exp(X[..., 0]) ** 0.5 - 1) / 0.5
    utility = np.exp(0.2 * Z[PERSON, None]) * (X @ BETA + term) + OFFSET
    values = {"x1": BETA[0], "x2": BETA[1], "b": 0.3, "p": 0.5, "scale[z]": 0.2}
    assert_allclose(at(model, values), np.log(chosen(logit(utility))).sum())


def inclusive(values, lam):
    return lam * special.logsumexp(values / lam, axis=-1, keepdims=True)


def test_cross_nests():
    nests = {"m": ["a", "b"], "n": ["b", "c", "d"]}
    model = build(smc.NestedLogit, nests=nests, offset="o")
    lam = np.array([0.5, 0.8])[:, None, None]
    with np.errstate(divide="ignore"):
        a = X @ BETA + OFFSET + np.log([[[1, 0.3, 0, 0]], [[0, 0.7, 1, 1]]])
    worth = inclusive(a, lam)
    p = (np.exp((a - worth) / lam) * special.softmax(worth, axis=0)).sum(axis=0)
    assert_allclose(model.loglike([*BETA, 0.5, 0.8, 0.3]), np.log(chosen(p)).sum())


def test_nests_within_nests():
    model = build(smc.NestedLogit, nests={"outer": ["b", {"inner": ["c", "d"]}]})
    v = X @ BETA
    in_outer = np.hstack([v[:, [1]], inclusive(v[:, 2:], 0.4)])
    root = logit(np.hstack([v[:, [0]], inclusive(in_outer, 0.7)]))
    outer = root[:, [1]] * logit(in_outer / 0.7)
    inner = outer[:, [1]] * logit(v[:, 2:] / 0.4)
    p = np.hstack([root[:, [0]], outer[:, [0]], inner])
    values = {"x1": BETA[0], "x2": BETA[1], "lambda[outer]": 0.7, "lambda[inner]": 0.4}
    assert_allclose(at(model, values), np.log(chosen(p)).sum())


@pytest.mark.parametrize(
    ("options", "shape", "curve"),
    [
        ({}, {}, lambda d: np.log(1 + np.exp(0.7 * d))),
        (
            {"regret": "generalized"},
            {"gamma": 0.3},
            lambda d: np.log(0.3 + np.exp(0.7 * d)),
        ),
        ({"regret": "mu"}, {"mu": 2}, lambda d: 2 * np.log(1 + np.exp(0.7 * d / 2))),
        ({"regret": "pure", "signs": {"x1": 1}}, {}, lambda d: 0.7 * d.clip(0)),
    ],
)
def test_regret(options, shape, curve):
    model = build(
        smc.RRMLogit, "y ~ x1 + x2 | 1", linear=["x2"], size_scaling=3, **options
    )
    differences = X[:, None, :, 0] - X[:, :, None, 0]
    pairs = (curve(differences) * (1 - np.eye(J))).sum(axis=2)
    regret = 3 / J * pairs + [0, 0.1, 0.2, 0.3] - BETA[1] * X[..., 1]
    values = {"x1": 0.7, "x2": BETA[1], "ASC[b]": 0.1, "ASC[c]": 0.2, "ASC[d]": 0.3}
    assert_allclose(at(model, values | shape), np.log(chosen(logit(-regret))).sum())


def test_latent_classes_with_their_penalty_and_criteria():
    model = build(
        smc.LatentClassMNL, panel="person", membership="z", weights="w", penalty="firth"
    )
    res = model.fit(n_starts=4, explore=False)
    betas = res.class_params.to_numpy().T
    z = np.column_stack([np.ones(N_PEOPLE), Z])
    prior = logit(z @ res.membership_params.to_numpy())
    joint = prior * np.column_stack([by_person(logit(X @ beta)) for beta in betas])
    w = W[::N_TASKS]
    assert_allclose(res.llf, w @ np.log(joint.sum(axis=1)))

    membership = (z.T * w * prior[:, 0] * prior[:, 1]) @ z
    matrices = np.array([*(information(beta, W) for beta in betas), membership])
    penalty = W.mean() / 2 * np.log(np.linalg.det(matrices / W.mean())).sum()
    assert_allclose(res.llf_penalized, res.llf + penalty)

    posterior = joint / joint.sum(axis=1, keepdims=True)
    entropy = w / W.mean() @ special.entr(posterior).sum(axis=1)
    bic = 6 * np.log(N_PEOPLE) - 2 * res.llf / W.mean()
    assert_allclose([res.bic, res.caic, res.icl], [bic, bic + 6, bic + 2 * entropy])
    assert_allclose(res.entropy, 1 - entropy / (N_PEOPLE * np.log(2)))


TRIANGULAR = stats.triang(0.5, -1, 2)


@pytest.mark.parametrize(
    ("distribution", "taste"),
    [
        ("normal", lambda u: 0.5 + 0.6 * stats.norm.ppf(u)),
        ("lognormal", lambda u: np.exp(0.5 + 0.6 * stats.norm.ppf(u))),
        ("censored normal", lambda u: np.maximum(0, 0.5 + 0.6 * stats.norm.ppf(u))),
        ("uniform", lambda u: 0.5 + 0.6 * np.sqrt(3) * (2 * u - 1)),
        ("triangular", lambda u: 0.5 + 0.6 * np.sqrt(6) * TRIANGULAR.ppf(u)),
        ("zero-bounded triangular", lambda u: 0.5 * (1 + TRIANGULAR.ppf(u))),
    ],
)
def test_adaptive_draws_give_the_integral_over_tastes(distribution, taste):
    model = build(smc.MixedLogit, panel="person", random={"x1": distribution})
    values = {"x1": 0.5, "sd.x1": 0.6}
    fixed = {name: values[name] for name in model.exog_names if name != "x2"}
    res = model.fit(fixed=fixed, n_draws=256)
    nodes, weights = np.polynomial.legendre.leggauss(150)
    tastes = taste((nodes + 1) / 2)[:, None, None]
    utility = tastes * X[..., 0] + res.params["x2"] * X[..., 1]
    integral = weights / 2 @ by_person(logit(utility))
    assert_allclose(res.llf, np.log(integral).sum(), atol=0.05)
    assert_allclose(res.bic, np.log(N_SETS) - 2 * res.llf)


def test_wtp_space_and_error_components():
    model = build(
        smc.MixedLogit,
        panel="person",
        random=["x1"],
        components={"pair": ["a", "b"]},
        wtp_space="x2",
    )
    res = model.fit(fixed={"x1": 1.5, "sd.x1": 1.0, "sd.pair": 0.6}, n_draws=256)
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    wtp = 1.5 + nodes[:, None, None, None]
    component = 0.6 * nodes[:, None, None] * [1, 1, 0, 0]
    utility = res.params["x2"] * (X[..., 1] - wtp * X[..., 0]) + component
    integral = weights @ (weights @ by_person(logit(utility))) / (2 * np.pi)
    assert_allclose(res.llf, np.log(integral).sum(), atol=0.05)


def test_the_default_prior_follows_the_spread_about_the_chosen_row():
    priors = build(smc.HierarchicalBayesLogit, panel="person").priors
    differences = (X - X[SETS, BEST][:, None])[RANK > 1]
    spread = np.sqrt((differences**2).mean(axis=0))
    assert_allclose(priors["sd_scale"], 2.5 / spread)
    assert_allclose(priors["mean_sd"], 1 / (spread * np.sqrt(0.01)))


# Penalties and covariances.


def test_firth():
    model = build(smc.ConditionalLogitFirth, weights="w")
    w = W / W.mean()

    def penalty(beta):
        return np.log(np.linalg.det(information(beta, w))) / 2

    def objective(beta):
        return loglike(beta, w) + penalty(beta)

    res = model.fit()
    beta = res.params.to_numpy()
    assert_allclose([res.llf, res.llf_penalized], [loglike(beta, w), objective(beta)])
    assert_allclose(gradient(objective, beta), 0, atol=1e-6)
    bread = np.linalg.inv(-gradient(lambda b: gradient(objective, b), beta))
    terms = w[:, None] * (scores(beta) + gradient(penalty, beta) / N_SETS)
    sandwich = bread @ clustered(terms, SETS) @ bread
    assert_allclose(res.cov_params(), sandwich, rtol=1e-5)

    res = build(smc.ConditionalLogitFirth).fit(cov_type="fisher")
    assert_allclose(res.cov_params(), np.linalg.inv(information(res.params.to_numpy())))


@pytest.mark.filterwarnings("ignore:.*sampling weights")
def test_covariances_and_their_factors():
    model = build(weights="w", freq_weights="f")
    beta = model.fit().params.to_numpy()
    bread = np.linalg.inv(information(beta, F * W))
    s = scores(beta)
    hc0 = bread @ (s.T * F * W**2) @ s @ bread
    expected = {
        "nonrobust": bread,
        "HC0": hc0,
        "HC1": hc0,
        "robust": hc0 * F.sum() / (F.sum() - 1),
        "opg": np.linalg.inv((s.T * F * W) @ s),
    }
    for cov_type, cov in expected.items():
        assert_allclose(model.fit(cov_type=cov_type).cov_params(), cov, rtol=1e-6)

    def by(labels):
        return bread @ clustered(s * (F * W)[:, None], labels) @ bread

    two_way = by(PERSON) + by(SETS % 7) - by(7 * PERSON + SETS % 7)
    for groups, cov in (("person", by(PERSON)), (["person", "wave"], two_way)):
        res = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_allclose(res.cov_params(), cov, rtol=1e-6)


def test_measures_of_fit():
    res = build(weights="w", freq_weights="f").fit()
    mean_weight = np.average(W, weights=F)
    assert_allclose(res.llf, loglike(res.params.to_numpy(), F * W))
    llf = res.llf / mean_weight
    null = -F.sum() * np.log(J)
    totals = np.bincount(BEST, F * W)
    assert_allclose(res.llconst, totals @ np.log(totals / totals.sum()))
    assert_allclose(res.prsquared, 1 - llf / null)
    assert_allclose(res.prsquared_adj, 1 - (llf - 2) / null)
    assert_allclose([res.aic, res.bic], [4 - 2 * llf, 2 * np.log(F.sum()) - 2 * llf])


# Tests and limits.


def test_hotellings_f():
    res = build(panel="person").fit(cov_type="cluster", use_t=True)
    d = res.params.to_numpy() - BETA
    wald = d @ np.linalg.solve(res.cov_params(), d)
    f = (N_PEOPLE - 2) / (2 * (N_PEOPLE - 1)) * wald
    test = res.wald_test((np.eye(2), BETA))
    assert_allclose(test.pvalue, stats.f.sf(f, 2, N_PEOPLE - 2))


@pytest.mark.parametrize("boundary", [0, 1, 2])
@pytest.mark.parametrize("robust", [False, True])
def test_likelihood_ratio(by_cluster, boundary, robust):
    full = build(formula="y ~ x1 + x2 | 1", panel="person").fit(cov_type="cluster")
    statistic = 2 * (full.llf - by_cluster.llf)
    ratios = np.ones(3)
    if robust:
        added = [name for name in full.params.index if name.startswith("ASC")]
        bread = full.model.fit(cov_type="nonrobust").cov_params().loc[added, added]
        sandwich = full.cov_params().loc[added, added]
        ratios = np.linalg.eigvals(np.linalg.solve(bread, sandwich))
    a = 3 * ratios.mean() ** 2 / (ratios**2).sum()
    j = np.arange(boundary + 1)
    tails = stats.chi2.sf(a * statistic / ratios.mean(), a * (3 - boundary + j))
    test = smc.lr_test(by_cluster, full, boundary, robust=robust)
    assert_allclose(test.statistic, statistic)
    assert_allclose(test.pvalue, special.comb(boundary, j) @ tails / 2**boundary)


def test_iia(plain):
    kept = DATA[(DATA.alt != "d") & (BEST != 3).repeat(J)]
    fewer = build(data=kept).fit()
    d = fewer.params - plain.params
    statistic = d @ np.linalg.solve(fewer.cov_params() - plain.cov_params(), d)
    assert_allclose(smc.iia_test(plain, drop=["d"]).statistic, statistic, rtol=1e-5)


def test_models_that_are_not_nested():
    behind = build(formula="y ~ o").fit()
    ahead = build(formula="y ~ x2 + I(x2**2)").fit()
    lead = ahead.prsquared_adj - behind.prsquared_adj
    bound = stats.norm.cdf(-np.sqrt(-2 * lead * ahead.llnull + 2 - 1))
    assert_allclose(smc.nonnested_test(behind, ahead).pvalue, bound)


def test_limits_of_a_standard_deviation():
    res = build(smc.MixedLogit, panel="person", random=["x1"]).fit(n_draws=128)
    sd, se = res.params["sd.x1"], res.bse["sd.x1"]
    total = max(sd * se * np.sqrt(2 * N_PEOPLE), sd**2)
    c = stats.norm.ppf([0.025, 0.975])
    variances = sd**2 + total * (np.exp(2 * c * sd * se / total) - 1)
    assert_allclose(res.conf_int().loc["sd.x1"], np.sqrt(variances.clip(0)))


def test_profile_and_pade_limits(by_cluster):
    beta = by_cluster.params.to_numpy()
    bread = np.linalg.inv(information(beta))
    kappa = by_cluster.bse["x1"] ** 2 / bread[0, 0]
    cutoff = kappa * stats.chi2.ppf(0.95, 1) / 2
    for limit in by_cluster.conf_int(method="profile").loc["x1"]:
        refit = build().fit(fixed={"x1": limit})
        assert_allclose(by_cluster.llf - refit.llf, cutoff, rtol=1e-6)

    # The derivatives of a logit's log-likelihood are minus the cumulants of x.
    v = bread[:, 0] / bread[0, 0]
    p = logit(X @ beta)
    along = centred(beta) @ v
    t = -np.einsum("tj,tjk->k", p * along**2, centred(beta))
    fourth = 3 * ((p * along**2).sum(axis=1) ** 2).sum() - (p * along**4).sum()
    h2 = -1 / bread[0, 0]
    h3 = t @ v
    h4 = fourth + 3 * t @ (bread - bread[0, 0] * np.outer(v, v)) @ t
    b1 = -h3 / (3 * h2)
    b2 = (4 * h3**2 - 3 * h2 * h4) / (36 * h2**2)
    roots = np.sort(np.roots([h2 / 2 + cutoff * b2, cutoff * b1, cutoff]))
    limits = by_cluster.conf_int(method="pade").loc["x1"]
    assert_allclose(limits, beta[0] + roots, rtol=1e-6)


def test_robust_split_and_its_correction():
    x = np.column_stack([np.ones(N_SETS), X[:, 0, 0]])
    level = SETS % 6
    y = X[:, 0, 1] + 0.6 * (level > 2) * x[:, 1]
    frame = pd.DataFrame({"y": y, "x": x[:, 1], "level": level})
    tree = smc.pathmox.Pathmox.from_formula("y ~ x", frame, ["level"])
    (found,) = tree.fit(cov_type="robust", min_size=15).candidates(1).itertuples()

    a = np.linalg.qr(x)[0]  # In these coordinates the information is the identity.
    s = a * (y - a @ (a.T @ y))[:, None]
    node = s.T @ s
    values, vectors = np.linalg.eigh(node)
    root = vectors * np.sqrt(values) @ vectors.T
    n_effective = 2 / (((s @ np.linalg.inv(node) * s).sum(axis=1)) ** 2).sum()

    def statistic(left):
        e = left[:, None] * s - s @ (a[left].T @ a[left])
        capped = 0
        for child in (left, ~left):
            own = a[child].T @ a[child]
            meat = s[child].T @ s[child]
            share = np.trace(own) / 2
            meat += (root @ own @ root - meat) / (1.5 + share * n_effective / 100)
            capped += (np.eye(2) - own) @ meat @ (np.eye(2) - own)
        u = e.sum(axis=0)
        return min(u @ np.linalg.solve(omega, u) for omega in (e.T @ e, capped))

    c = max(statistic(level <= cut) for cut in range(5))
    gaps = np.diff(special.logit(np.arange(1, 6) / 6))
    half = np.sqrt(c * gaps) / 2
    cdf = stats.norm.cdf(half)
    nu = (cdf - 0.5) / half / (half * cdf + stats.norm.pdf(half))
    p = stats.chi2.sf(c, 2) + c * stats.chi2.pdf(c, 2) * gaps @ nu
    assert_allclose([found.statistic, found.pvalue_adjusted], [c, p])


# Effects and designs.


def test_willingness_to_pay(plain):
    a, b = plain.params * [-1, 1]
    cov = plain.cov_params().to_numpy() * [[1, -1], [-1, 1]]

    def variance(w):
        return cov[0, 0] - 2 * w * cov[0, 1] + w**2 * cov[1, 1]

    value, se, *_, lower, upper = plain.wtp("x2", method="fieller").loc["x1"]
    assert_allclose([value, se], [a / b, np.sqrt(variance(a / b)) / abs(b)])
    limits = np.array([lower, upper])
    assert_allclose((a - limits * b) ** 2, stats.chi2.ppf(0.95, 1) * variance(limits))


def test_market_elasticities(plain):
    p = logit(X @ plain.params.to_numpy())
    slopes = plain.params["x1"] * p[:, :, None] * (np.eye(J) - p[:, None])
    expected = (slopes * X[:, None, :, 0]).mean(axis=0) / p.mean(axis=0)[:, None]
    assert_allclose(plain.elasticities("x1"), expected, atol=1e-6)


def test_design_criteria():
    design = DATA[["set", "alt", "x1", "x2"]]
    cov = np.linalg.inv(information(BETA))
    expected = [np.linalg.det(cov) ** -0.5, 2 / np.trace(cov), 1 / cov.diagonal().max()]
    found = smc.conjoint.efficiency(design, formula="~ x1 + x2", prior_mean=BETA)
    assert_allclose(found, expected)
