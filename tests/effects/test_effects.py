import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_choice as smc

from ..helpers import build, jacobian, mixture, mixture_data

RICH = "y ~ np.log(cost) + x + x:cost + z + brand | income"
MODELS = {
    "logit": {},
    "firth": {"model": smc.ConditionalLogitFirth},
    "classic": {"model": smc.RRMLogit},
    "hybrid": {"model": smc.RRMLogit, "regret": "mu", "linear": ["z", "brand"]},
    "pure": {
        "model": smc.RRMLogit,
        "regret": "pure",
        "linear": ["z", "brand", "x:cost", "x"],
        "signs": {"np.log(cost)": -1},
    },
    "latent": {
        "model": smc.LatentClassMNL,
        "membership": "income",
        "shared": ["ASC", "income", "brand"],
    },
}


@pytest.fixture(scope="module")
def data():
    data = mixture_data(200).sample(frac=1, random_state=0)
    return data.assign(
        cost=np.exp(np.random.default_rng(0).normal(size=len(data)) / 2 - data.y / 4)
    )


@pytest.fixture(scope="module", params=MODELS)
def res(request, data):
    extra = {"hybrid": {"fixed": {"mu": 0.5}}, "latent": {"n_starts": 6}}.get(
        request.param, {}
    )
    return build(data, RICH, panel="person", weights="w", **MODELS[request.param]).fit(
        **extra
    )


@pytest.fixture(scope="module")
def logit(data):
    return build(data, "y ~ cost + x + C(brand, Sum)").fit()


def scaled(data, name, rows, step):
    return data.assign(**{name: data[name] * np.exp(step * rows)})


def market(data, values):
    return (values * data.w).groupby(data.alt).sum() / data.groupby(
        "set"
    ).w.first().sum()


@pytest.mark.parametrize("name", ["cost", "income"])
@pytest.mark.long
def test_elasticities_equal_differences_of_predict(res, data, name):
    by_set, total = res.elasticities(name, level="set"), res.elasticities(name)
    assert list(total) == (list("abcd") if name == "cost" else ["all"])
    for alt in total:
        rows = (data.alt == alt) | (alt == "all")
        up, down = (res.predict(scaled(data, name, rows, s)) for s in (1e-6, -1e-6))
        assert_allclose(by_set[alt], np.log(up / down) / 2e-6, atol=1e-7)
        assert_allclose(
            total[alt], np.log(market(data, up) / market(data, down)) / 2e-6, atol=1e-7
        )
    assert_allclose(res.elasticities(name, data.drop(columns="y")), total)


def test_the_logits_textbook_elasticities(logit, data):
    table, p = logit.elasticities("cost", level="set"), logit.predict()
    own = data.alt == "a"
    assert_allclose(
        table.a[own], (logit.params.cost * data.cost * (1 - p))[own], rtol=1e-6
    )


@pytest.mark.parametrize("name", ["x", "income"])
def test_elasticities_by_class(data, name):
    res = mixture(data, weights="w").fit(n_starts=6)
    parts, within = (res.elasticities(name, level=v) for v in ("contribution", "class"))
    assert_allclose(parts.groupby("share of").sum(), res.elasticities(name), atol=1e-12)
    alt = within.columns[0]
    rows = (data.alt == alt) | (alt == "all")
    up, down = (
        res.shares(scaled(data, name, rows, s), by_class=True) for s in (1e-6, -1e-6)
    )
    assert_allclose(within[alt], (np.log(up / down) / 2e-6).T.stack(), atol=1e-7)
    assert_allclose(res.shares(by_class=True) @ res.class_shares, res.shares())


def test_splines_and_steps(data):
    res = build(data, "y ~ bs(cost, df=4) + I(cost > 1)").fit()
    inner = data.cost.between(data.cost.min(), data.cost.max(), "neither") & (
        data.alt == "b"
    )
    up, down = (res.predict(scaled(data, "cost", inner, s)) for s in (1e-7, -1e-7))
    assert_allclose(
        res.elasticities("cost", level="set").b[inner],
        (np.log(up / down) / 2e-7)[inner],
        atol=1e-6,
    )
    with pytest.raises(ValueError, match="no derivative"):
        build(data.round({"cost": 0}), "y ~ np.floor(cost)").fit().elasticities("cost")
    with pytest.raises(ValueError, match="only as categories"):
        build(data).fit().elasticities("brand")


@pytest.mark.long
def test_marginal_effects(res, data):
    found, own = res.get_margeff(variables=["cost", "brand"]), data.alt == "c"
    cases = {
        "cost": ([data.assign(cost=data.cost + s * own) for s in (1e-5, -1e-5)], 2e-5),
        "brand[r]": ([data.assign(brand=data.brand.mask(own, v)) for v in "rp"], 1),
    }
    for name, ((up, down), step) in cases.items():
        expected = market(data, res.predict(up) - res.predict(down)) / step
        assert_allclose(found.margeff[name, "c"], expected, atol=1e-6)
    table = res.shares(cases["brand[r]"][0][0], 0.05, baseline=cases["brand[r]"][0][1])
    assert_allclose(
        found.summary_frame().loc["brand[r]"].loc["c"][["dydx", "se"]],
        table[["change", "se"]],
        rtol=1e-5,
    )


def test_errors_of_marginal_effects(logit, data):
    def own_effect(params):
        p = logit.model.predict(params)[data.alt == "a"]
        return (params[2] * p * (1 - p)).sum() / logit.nobs

    slope = jacobian(own_effect, logit.params)
    se = logit.get_margeff().margeff_se["cost", "a", "a"]
    assert_allclose(se, np.sqrt(slope @ logit.cov_params() @ slope), rtol=1e-5)


@pytest.mark.long
def test_shares(res, data):
    scenario = scaled(data, "cost", data.alt == "a", 0.3)
    table = res.shares(scenario, alpha=0.05)
    assert_allclose(res.shares(), market(data, res.predict()))
    assert_allclose(table.share, market(data, res.predict(scenario)))
    slope = jacobian(
        lambda p: market(data, res.model.predict(p, scenario)).to_numpy(), res.params
    )
    assert_allclose(
        table.se**2, np.diag(slope @ res.cov_params().to_numpy() @ slope.T), rtol=1e-5
    )
    assert_allclose(table.ci_upper - table.ci_lower, 3.92 * table.se, rtol=0.01)
    change = res.shares(data[data.alt != "d"], baseline=data)
    assert_allclose([change.sum(), change.d], [0, -res.shares().d], atol=1e-12)


def test_hit_rate(res, data):
    top = res.predict().groupby(data.set).idxmax()
    expected = np.average(data.y[top], weights=data.w[top])
    assert_allclose([res.hit_rate(), res.hit_rate(data)], expected)


def test_ties_share_a_hit(logit, data):
    flat = data.assign(cost=1, x=0, brand="p")
    assert_allclose(logit.hit_rate(flat), (1 / data.groupby("set").size()).mean())
    with pytest.raises(smc.ChoiceDataError, match="needs the choices"):
        logit.hit_rate(data.drop(columns="y"))


def test_logsum(logit, data):
    expected = logit.predict(which="utility").groupby(data.set).agg(special.logsumexp)
    pd.testing.assert_series_equal(logit.logsum(), expected, check_names=False)
    res = mixture(data).fit(n_starts=6)
    within = (
        (data[["x", "z"]] @ res.class_params).groupby(data.set).agg(special.logsumexp)
    )
    assert_allclose(res.logsum(by_class=True), within)
    assert_allclose(
        res.logsum(), (res.prior().to_numpy().repeat(6, axis=0) * within).sum(axis=1)
    )


def test_willingness_to_pay(logit):
    delta, fieller, simulated = (
        logit.wtp("cost", m) for m in ("delta", "fieller", "simulated")
    )
    slope = jacobian(lambda p: -p[3] / p[2], logit.params)
    assert list(delta.index) == ["C(brand, Sum)[S.p]", "C(brand, Sum)[S.q]", "x"]
    assert_allclose(delta.wtp.x, -logit.params.x / logit.params.cost)
    assert_allclose(delta.se.x, np.sqrt(slope @ logit.cov_params() @ slope))
    for limit in fieller.loc["x", ["ci_lower", "ci_upper"]]:
        assert_allclose(logit.t_test([0, 0, limit, 1]).pvalue, 0.05)
    assert_allclose(simulated.iloc[:, 2:], fieller.iloc[:, 2:], atol=0.005)


def test_willingness_to_pay_by_class_and_its_refusals(data):
    res = mixture(data, "y ~ x + z + cost", shared=["cost"]).fit(n_starts=6)
    assert_allclose(
        res.wtp("cost").wtp["class2"], -res.class_params.class2[:2] / res.params.cost
    )
    with pytest.raises(ValueError, match="enters through"):
        build(data, RICH).fit().wtp("cost")
    with pytest.raises(ValueError, match="no term 'price'"):
        res.wtp()
    weak = build(data.assign(price=np.cos(data.index)), "y ~ x + price").fit()
    with pytest.warns(smc.InferenceWarning):
        assert weak.wtp(method="fieller", alpha=1e-4).iloc[0, 2:].tolist() == [
            -np.inf,
            np.inf,
        ]


def test_part_worths_and_importance(logit, data):
    table, b = logit.part_worths(), logit.params.to_numpy()
    assert_allclose(
        table.part_worth["brand"][["p", "q", "r"]], [b[0], b[1], -b[0] - b[1]]
    )
    assert_allclose(table.se["brand", "r"], logit.t_test([1, 1, 0, 0]).sd.item())
    assert_allclose(
        table.part_worth["cost"], b[2] * table.loc["cost"].index.to_numpy(float)
    )
    dummies = build(data, "y ~ cost + x + brand").fit()
    assert dummies.part_worths().loc[("brand", "p")].tolist() == [0, 0, 0, 0]
    assert_allclose(
        dummies.part_worths(center=True).loc["brand"], table.loc["brand"], rtol=1e-6
    )
    ranges = np.array(
        [
            np.ptp([b[0], b[1], -b[0] - b[1]]),
            *(abs(b[2:]) * np.ptp(data[["cost", "x"]].to_numpy(), axis=0)),
        ]
    )
    for res in (logit, dummies):
        assert_allclose(res.importance(), ranges / ranges.sum(), rtol=1e-6)
    res = mixture(data).fit(n_starts=6)
    ranges = res.class_params.abs().mul(
        np.ptp(data[["x", "z"]].to_numpy(), axis=0), axis=0
    )
    assert_allclose(res.importance(), ranges / ranges.sum())
    with pytest.warns(smc.InferenceWarning, match="'x:cost' is left out"):
        build(data, RICH).fit().importance()


def test_what_regret_does_not_define(data):
    res = build(data, "y ~ cost + x + z", smc.RRMLogit, linear=["cost", "z"]).fit()
    for method in (res.logsum, res.part_worths, res.importance, lambda: res.wtp("x")):
        with pytest.raises(NotImplementedError, match="Under regret"):
            method()
    assert res.wtp("cost").wtp.to_dict() == {"z": -res.params.z / res.params.cost}


def test_compare_and_the_nonnested_test(data):
    a, b = (
        build(data, f, panel="person").fit()
        for f in ("y ~ x + cost", "y ~ z + cost + brand")
    )
    table = smc.compare({"a": a, "b": b})
    rho = [1 - (r.llf - k) / r.llnull for r, k in ((a, 2), (b, 4))]
    assert_allclose(table.rho2_adj, rho)
    assert_allclose(table.bic, [a.bic, b.bic])
    test = smc.nonnested_test(b, a)
    assert (test.preferred, rho[0] > rho[1]) == ("b", True)
    assert_allclose(
        test.pvalue, stats.norm.cdf(-np.sqrt(-2 * (rho[0] - rho[1]) * a.llnull + 2 - 4))
    )
    latent = mixture(data).fit(n_starts=6)
    assert_allclose(
        smc.compare([a, latent]).bic, [2 * np.log(200) - 2 * a.llf, latent.bic]
    )
    with pytest.raises(ValueError, match="different data"):
        smc.compare([a, build(data[data.set > 0]).fit()])


@pytest.mark.parametrize("term", ["cost - cost.mean()", "cost / cost.max()"])
def test_terms_that_mix_rows_are_refused(data, term):
    with pytest.raises(ValueError, match="other rows"):
        build(data, f"y ~ I({term})").fit().elasticities("cost")
    plain, centred = (
        build(data, f"y ~ {t}").fit() for t in ("cost", "standardize(cost)")
    )
    assert_allclose(centred.elasticities("cost"), plain.elasticities("cost"), rtol=1e-6)


def test_a_scenario_in_which_attributes_tie(logit):
    tied = pd.DataFrame(
        {"set": 0, "alt": ["a", "b"], "cost": 2.0, "x": 0.0, "brand": "q"}
    )
    assert_allclose(
        logit.elasticities("cost", tied), logit.params.cost * (2 * np.eye(2) - 1)
    )
    p, q = logit.params[:2]
    found = logit.get_margeff(variables="brand", data=tied).margeff
    assert_allclose(found["brand[q]", "a", "a"], 0.5 - special.expit(p - q))


def test_a_cost_inside_another_term(data):
    res = build(data, "y ~ I(cost / w) + cost + x").fit()
    with pytest.raises(ValueError, match="no single marginal utility"):
        res.wtp("I(cost / w)")
    with pytest.raises(ValueError, match="Name that term"):
        build(data, "y ~ I(cost / 100) + x").fit().wtp("cost")
