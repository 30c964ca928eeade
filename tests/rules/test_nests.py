"""Nests against their generating function, and where they are hard to estimate."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_choice as smc

IDS = {"groups": "set", "alt": "alt"}
TRAVEL = {"groups": "individual", "alt": "mode", "base": "car"}
NESTS = {"n": ["a", "b"], "m": ["c", "d"]}
CROSSED = {"n": ["a", "b"], "m": ["a", "c"], "o": ["a", "d"]}


def generating(utility, nests, params):
    """Return log G, for utilities of sets × alternatives that are -inf where absent."""
    left, total = pd.Series(1.0, utility.columns), 0
    for nest, members in nests.items():
        lam = params[f"lambda[{nest}]"]
        shares = [params.get(f"alpha[{a}, {nest}]", left[a]) for a in members]
        left[members] -= shares
        total += ((np.exp(utility[members]) * shares) ** (1 / lam)).sum(axis=1) ** lam
    return np.log(total + np.exp(utility) @ left)


def brute(data, nests, params):
    """Return logsums, and probabilities as their derivatives by a complex step."""
    utility = data.assign(v=params["x"] * data.x + params["cost"] * data.cost)
    utility = utility.pivot(index="set", columns="alt", values="v").fillna(-200)
    chances = {}
    for alt in utility:
        moved = utility + 1e-20j * (utility.columns == alt)
        chances[alt] = np.imag(generating(moved, nests, params)) / 1e-20
    chances = pd.DataFrame(chances, utility.index).stack()
    rows = pd.MultiIndex.from_frame(data[["set", "alt"]])
    return generating(utility, nests, params), chances[rows].to_numpy()


def sampled(nests, truth, n=600):
    """Shuffled sets that lack some alternatives, and often a whole nest."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(n, 5), columns=["set", "alt"])
    data["alt"] = np.array(list("abcde"))[data.alt]
    data["x"], data["cost"] = rng.uniform(1, 4, (2, len(data)))
    data = data.sample(frac=0.65, random_state=0)
    data = data[data.groupby("set").x.transform("size") > 1].copy()
    noisy = np.log(brute(data, nests, truth)[1] + 1e-300) + rng.gumbel(size=len(data))
    noisy = pd.Series(noisy, data.index)
    return data.assign(y=noisy == noisy.groupby(data.set).transform("max"))


def nested(data, nests=NESTS):
    return smc.NestedLogit.from_formula("y ~ x + cost", data, nests=nests, **IDS)


def truth(first=0.5, second=0.6):
    return {"x": 1, "cost": -1, "lambda[n]": first, "lambda[m]": second}


@pytest.fixture(scope="module")
def gaps():
    return sampled(NESTS, truth())


def test_effects_with_absent_alternatives_and_empty_nests(gaps):
    assert (~gaps.alt.isin(["a", "b"])).groupby(gaps.set).all().sum() > 20
    res = nested(gaps).fit()
    logsums, chances = brute(gaps, NESTS, res.params)
    assert_allclose(res.predict(), chances, atol=1e-10)
    assert_allclose(res.logsum().sort_index(), logsums, atol=1e-10)
    assert_allclose(res.llf, np.log(chances[gaps.y]).sum())
    assert_allclose(res.wtp("cost").iloc[0, 0], -res.params.x / res.params.cost)

    def log_demand(step):
        dearer = gaps.assign(cost=gaps.cost * np.exp(step * (gaps.alt == "a")))
        found = pd.Series(brute(dearer, NESTS, res.params)[1], gaps.index)
        return np.log(found.groupby(gaps.alt).sum())

    expected = (log_demand(1e-5) - log_demand(-1e-5)) / 2e-5
    assert_allclose(res.elasticities("cost")["a"], expected, rtol=1e-5)


def test_an_alternative_in_three_nests(gaps):
    params = truth() | {"lambda[o]": 1.3, "alpha[a, n]": 0.2, "alpha[a, m]": 0.5}
    model, at = nested(gaps, CROSSED), np.array([*params.values()])
    assert model.exog_names == list(params)
    chances = brute(gaps, CROSSED, params)[1]
    assert_allclose(model.loglike(at), np.log(chances[gaps.y]).sum())
    assert_allclose(model.hessian(at), approx_hess(at, model.loglike), atol=1e-3)


@pytest.mark.slow
def test_the_order_of_three_nests_does_not_matter(travel):
    """Car has no share beside bus, whether that is a parameter or the rest."""
    fits = []
    for order in (["bus", "train", "air"], ["train", "air", "bus"]):
        model = smc.NestedLogit.from_formula(
            "choice ~ gc + ttme | 1",
            travel,
            nests={other: ["car", other] for other in order},
            common_lambda=True,
            **TRAVEL,
        )
        with pytest.warns(smc.InferenceWarning) as caught:
            fits.append(model.fit())
        assert any("on its bound, 0" in str(w.message) for w in caught)
    first, last = fits
    names = ["gc", "lambda", "alpha[car, train]"]
    assert last.converged
    assert last.df_model == first.df_model
    assert_allclose(last.llf, first.llf)
    assert_allclose(last.params[names], first.params[names], rtol=1e-5)
    assert_allclose(last.bse[names], first.bse[names], rtol=5e-3)


def test_lambda_near_zero(gaps):
    data = gaps.assign(v=gaps.x - gaps.cost)
    inside = data.alt.isin(["a", "b"])
    taken = (data.y & inside).groupby(data.set).transform("any")
    best = data.v == data.v.where(inside).groupby(data.set).transform("max")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = nested(data.assign(y=np.where(taken, best, data.y))).fit()
    assert res.params["lambda[n]"] < 0.01
    assert any("'lambda[n]' is near zero" in str(w.message) for w in caught)
    assert_allclose(res.predict().groupby(data.set).sum(), 1)


def test_a_bound_at_one_halves_the_p_value():
    model = nested(sampled(NESTS, truth(0.8)))
    plain = model.fit().lr_tests().loc["lambda[n] = 1"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smc.InferenceWarning)
        bounded = model.fit(bounds={"lambda[n]": (None, 1)})
        below = model.fit(bounds={"lambda[n]": (None, 0.9)})
    found = bounded.lr_tests().pvalue["lambda[n] = 1"]
    assert_allclose(found, stats.chi2.sf(plain.statistic, 1) / 2)
    assert list(below.lr_tests().index) == ["lambda[m] = 1", "equal lambdas"]


@pytest.mark.parametrize(
    ("model_class", "options"),
    [
        (smc.ConditionalLogit, {"scale": "I(set % 2)"}),
        (smc.MixedLogit, {"random": ["x"]}),
        (smc.LatentClassMNL, {}),
        (smc.HierarchicalBayesLogit, {}),
    ],
)
def test_a_nest_whose_alternatives_never_meet(gaps, model_class, options):
    data = gaps.assign(alt=gaps.alt + (gaps.set % 2).astype(str), who=gaps.set // 6)
    key = "rules" if model_class is smc.LatentClassMNL else "rule"
    options = options | {key: smc.Nests({"n": ["a0", "a1"], "m": ["c0", "d0"]})}
    model = model_class.from_formula("y ~ x", data, panel="who", **IDS, **options)
    with pytest.raises(smc.IdentificationError, match=r"lambda\[n\]'\. A nest needs"):
        model.fit()


@pytest.mark.parametrize(
    ("formula", "members", "message"),
    [
        ("choice ~ gc | 1", ["air", "bus", "car", "train"], "every alternative"),
        ("choice ~ 0 | 1", ["bus", "car"], "beyond constants"),
        ("choice ~ gc | 1", [["bus", "train"], "car"], "list without a name"),
        ("choice ~ gc | 1", {"public": ["bus", "train"]}, "holds only the nest"),
    ],
)
def test_nests_that_cannot_be_fitted(travel, formula, members, message):
    with pytest.raises(ValueError, match=message):
        smc.NestedLogit.from_formula(
            formula, travel, nests={"n": members}, **TRAVEL
        ).fit()


def test_constraints_decide_which_tests_remain(gaps):
    model = nested(gaps)
    equal = model.fit(constraints="lambda[n] = lambda[m]")
    logit = smc.ConditionalLogit.from_formula("y ~ x + cost", gaps, **IDS).fit()
    expected = stats.chi2.sf(2 * (equal.llf - logit.llf), 1)
    assert_allclose(equal.lr_tests().pvalue["lambda = 1"], expected)
    assert model.fit(constraints="lambda[n] = 0.5 * lambda[m]").lr_tests().empty


@pytest.mark.slow
def test_chains_keep_three_shares_within_one(gaps):
    model = smc.HierarchicalBayesLogit.from_formula(
        "y ~ x + cost",
        gaps[gaps.set < 120].assign(who=lambda data: data.set // 6),
        panel="who",
        rule=smc.Nests(CROSSED, common_lambda=True),
        **IDS,
    )
    with pytest.warns(ConvergenceWarning):
        draws = model.fit(n_iter=30, burn=10, chains=6, n_jobs=1).draws
    assert draws.filter(like="alpha").sum(axis=1).max() <= 1
