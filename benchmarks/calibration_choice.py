"""Studies of the likelihood models' tests and limits; calibration.py runs them."""

import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import statsmodels_choice as smc

IDS = {"groups": "task", "alt": "alt", "panel": "person"}
PLAIN = "choice ~ price + x + z"


@contextmanager
def listening():
    """Collect the warnings about inference."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def survey(rng, people, tasks):
    data = pd.DataFrame(np.ndindex(people, tasks, 3), columns=["person", "task", "alt"])
    data[["price", "x", "z"]] = rng.uniform(1, 4, (len(data), 3))
    return data


def taste(rng, data, mean, sd):
    return rng.normal(mean, sd, data.person.max() + 1)[data.person]


def choose(rng, data, utility):
    noisy = (np.asarray(utility) + rng.gumbel(size=len(data))).reshape(-1, 3)
    data["choice"] = (noisy == noisy.max(axis=1, keepdims=True)).ravel() * 1


def regret(data, tastes, gamma):
    total = 0
    for name, beta in tastes.items():
        x, beta = (
            np.broadcast_to(v, len(data)).reshape(-1, 3) for v in (data[name], beta)
        )
        total += sum(
            np.log(gamma + np.exp(beta * (np.roll(x, i, 1) - x))) for i in (1, 2)
        )
    return total.ravel()


def outside(limits, truth):
    low, high = np.ravel(limits)[-2:]
    return bool(low > truth or high < truth)


def verdicts(missed, caught):
    return {name: (bool(value), bool(caught)) for name, value in missed.items()}


def logit(rng, people=100, tasks=10, sd=0.0, **options):
    data = survey(rng, people, tasks)
    choose(
        rng,
        data,
        taste(rng, data, 0, sd) * data.x
        + taste(rng, data, 0, sd) * data.z
        - data.price,
    )
    model = smc.ConditionalLogit.from_formula(PLAIN, data, **IDS)
    with listening() as caught:
        res = model.fit(**options)
        joint = res.wald_test({"x": 0, "z": 0})
    with listening():
        small = model.fit(fixed={"x": 0, "z": 0}, **options)
        missed = {
            "z test": res.pvalues.x < 0.05,
            "joint Wald test": joint.pvalue < 0.05,
            "lr_test": smc.lr_test(small, res).pvalue < 0.05,
            "Padé limits": outside(smc.profile_conf_int(res, names="x"), 0),
            "wtp limits": outside(res.wtp().loc["x"], 0),
        }
    return verdicts(missed, caught)


def effects(rng):
    data = survey(rng, 60, 5)
    choose(rng, data, 0.5 * data.x - data.price)
    with listening() as caught:
        model = smc.ConditionalLogit.from_formula("choice ~ price + x", data, **IDS)
        res = model.fit()
    first, truth = data[:3], model.predict([-1, 0.5], data[:3])
    slope = (p := model.predict([-1, 0.5])[data.alt == 0]) * (1 - p) * 0.5
    missed = {
        "exact profile limits": outside(
            smc.profile_conf_int(res, names="x", method="profile"), 0.5
        ),
        "Fieller's wtp limits": outside(res.wtp(method="fieller"), 0.5),
        "simulated wtp limits": outside(res.wtp(method="simulated", n_draws=2000), 0.5),
        "prediction limits": outside(
            res.get_prediction(first).conf_int().iloc[0], truth.iloc[0]
        ),
        "share limits": outside(res.shares(first, 0.05).iloc[0], truth.iloc[0]),
        "marginal effect limits": outside(
            res.get_margeff(variables="x").conf_int().iloc[0], slope.mean()
        ),
        "bootstrap limits, 100 replicates": outside(
            res.bootstrap(100, seed=rng, n_jobs=1).conf_int().loc["x"], 0.5
        ),
    }
    return verdicts(missed, caught)


def weighted(rng):
    data = survey(rng, 600, 1)
    choose(rng, data, -data.price)
    data["w"] = rng.lognormal(0, 0.7, 600)[data.person]
    model = smc.ConditionalLogit.from_formula(PLAIN, data, weights="w", **IDS)
    with listening() as caught:
        res, small = model.fit(), model.fit(fixed={"x": 0, "z": 0})
        test = smc.lr_test(small, res, robust=True)
    return verdicts(
        {"z test": res.pvalues.x < 0.05, "lr_test": test.pvalue < 0.05}, caught
    )


def firth(rng):
    data = survey(rng, 1, 15)
    choose(rng, data, data.z - data.price)
    model = smc.ConditionalLogitFirth.from_formula(PLAIN, data, groups="task")
    with listening() as caught:
        res, small = model.fit(), model.fit(fixed={"x": 0})
    missed = {
        "Wald limits": outside(res.conf_int().loc["price"], -1),
        "exact profile limits": outside(
            smc.profile_conf_int(res, names="price", method="profile"), -1
        ),
        "lr_test": smc.lr_test(small, res).pvalue < 0.05,
        "penalised lr_test": smc.lr_test(small, res, penalized=True).pvalue < 0.05,
    }
    return verdicts(missed, caught)


def shape(rng, gamma, kind="generalized", sd=0.0, people=400, tasks=1, **options):
    data = survey(rng, people, tasks)
    tastes = {
        "price": taste(rng, data, -1 if sd else -0.5, sd),
        "x": taste(rng, data, -0.25, sd),
    }
    choose(rng, data, -regret(data, tastes, gamma))
    model = smc.RRMLogit.from_formula("choice ~ price + x", data, regret=kind, **IDS)
    with listening() as caught:
        res = model.fit(**options)
    null, missed = "mu = 1" if kind == "mu" else f"gamma = {gamma}", {}
    if null in res.lr_tests().index:
        missed[f"test of {null}"] = res.lr_tests().pvalue[null] < 0.05
    if not sd:
        missed["Wald limits of a taste"] = outside(res.conf_int().loc["price"], -0.5)
    if 0 < gamma < 1:
        with listening():
            limits = smc.profile_conf_int(res, names="price", method="profile")
        return verdicts(missed, caught) | verdicts(
            {"its profile limits": outside(limits, -0.5)}, []
        )
    return verdicts(missed, caught)


def mixed(rng, sd, other=0.0):
    data = survey(rng, 100, 8)
    choose(
        rng,
        data,
        taste(rng, data, 0.5, sd) * data.x
        + taste(rng, data, 0, other) * data.z
        - data.price,
    )
    with listening() as caught:
        res = smc.MixedLogit.from_formula(PLAIN, data, random="x", **IDS).fit(
            n_draws=64
        )
    missed = {"z test of a fixed taste": res.pvalues.z < 0.05}
    if not other:
        missed["limits of the mean"] = outside(res.conf_int().loc["x"], 0.5)
        missed["limits of the sd"] = outside(res.conf_int().loc["sd.x"], sd)
    with listening():
        if not sd:
            plain = smc.ConditionalLogit.from_formula(PLAIN, data, **IDS).fit()
            missed["lr_test of a zero sd"] = smc.lr_test(plain, res, 1).pvalue < 0.05
        elif not other:
            small = res.model.fit(n_draws=64, fixed={"z": 0})
            missed["lr_test"] = smc.lr_test(small, res).pvalue < 0.05
    return verdicts(missed, caught)


def classes(rng, gap, other=0.0):
    data = survey(rng, 200, 5)
    shift = np.where(rng.random(200) < 0.7, 0, gap)[data.person]
    choose(
        rng,
        data,
        (shift - 1) * data.price
        + (shift + 0.5) * data.x
        + taste(rng, data, 0, other) * data.z,
    )
    model = smc.LatentClassMNL.from_formula(PLAIN, data, shared="z", **IDS)
    with listening() as caught:
        res = model.fit(n_starts=6, explore=False)
    missed = {"z test of a shared taste": res.pvalues.z < 0.05}
    if not other:
        error = abs(res.class_shares.iloc[0] - 0.7) / res.class_shares_bse.iloc[0]
        missed["limits of a share"] = error > stats.norm.isf(0.025)
        missed["limits of a taste"] = outside(res.conf_int().loc["class1:price"], -1)
    return verdicts(missed, caught)


def class_count(rng):
    data = survey(rng, 60, 5)
    choose(rng, data, -data.price)
    with listening():
        one, two = (
            smc.LatentClassMNL.from_formula(
                "choice ~ price", data, n_classes=n, **IDS
            ).fit(n_starts=2, explore=False)
            for n in (1, 2)
        )
        test = smc.class_count_test(one, two, 19, seed=rng, n_jobs=1)
    return verdicts({"class_count_test, 19 replicates": test.pvalue <= 0.05}, [])


def nonnested(rng):
    data = survey(rng, 300, 1)
    choose(rng, data, 0.5 * data.x - data.price)
    a, b = (
        kind.from_formula("choice ~ price + x", data, **IDS).fit()
        for kind in (smc.ConditionalLogit, smc.RRMLogit)
    )
    test = smc.nonnested_test(a, b)
    return verdicts(
        {"nonnested_test": test.preferred == "b" and test.pvalue < 0.05}, []
    )


def nests_and_scale(rng):
    data = survey(rng, 500, 1)
    choose(rng, data, 0.5 * data.x + 0.5 * data.z - data.price)
    data["half"] = data.person % 2
    model = smc.NestedLogit.from_formula(
        PLAIN, data, nests={"n": [0, 1]}, scale="half", **IDS
    )
    with listening() as caught:
        res = model.fit()
        tests, equal = res.lr_tests().pvalue, model.fit(constraints="x = z")
    missed = {f"test of {name}": p < 0.05 for name, p in tests.items()}
    missed["limits of lambda"] = outside(res.conf_int().loc["lambda[n]"], 1)
    missed["lr_test of a constraint"] = smc.lr_test(equal, res).pvalue < 0.05
    missed["nlcom limits"] = outside(res.nlcom("x / price"), -0.5)
    return verdicts(missed, caught)


def responses(rng):
    data, found = survey(rng, 100, 1), {}
    for kind, total in {
        "rank": 3,
        "best-worst": 1,
        "maxdiff": 1,
        "count": 5,
        "cases": 2,
    }.items():
        keywords = IDS | {"response": kind}
        data["choice"] = smc.simulate_choices(
            "~ price", data, [-1], seed=rng, total=total, **keywords
        )
        with listening() as caught:
            res = smc.ConditionalLogit.from_formula(PLAIN, data, **keywords).fit()
        found |= verdicts(
            {f"limits, {kind}": outside(res.conf_int().loc["price"], -1)}, caught
        )
    return found


def shares(rng):
    data = survey(rng, 100, 1)
    means = np.exp(-data.price.to_numpy()).reshape(-1, 3)
    data["choice"] = np.concatenate([rng.dirichlet(10 * m / m.sum()) for m in means])
    with listening() as caught:
        res = smc.ConditionalLogit.from_formula(
            PLAIN, data, response="count", **IDS
        ).fit()
    return verdicts({"limits": outside(res.conf_int().loc["price"], -1)}, caught)


def markets(rng, n, size, sd=0.0, share=False, **options):
    """Count the choices in `n` markets, whose utilities have shocks."""
    data = survey(rng, n, 1)
    utility = rng.normal(0, sd, len(data)) - data.price.to_numpy()
    probabilities = special.softmax(utility.reshape(-1, 3), axis=1)
    totals = np.resize(size, n)
    counts = rng.multinomial(totals, probabilities)
    data["choice"] = (counts / totals[:, None] if share else counts).ravel()
    model = smc.ConditionalLogit.from_formula(PLAIN, data, response="count", **IDS)
    with listening() as caught:
        res = model.fit(**options)
    return verdicts({"z test": res.pvalues.x < 0.05}, caught)


def segments(rng, sd=0.0, **options):
    data = survey(rng, 150, 6)
    choose(
        rng,
        data,
        taste(rng, data, 0.5, sd) * data.x + taste(rng, data, -1, sd) * data.price,
    )
    model = smc.ConditionalLogit.from_formula(PLAIN, data, **IDS)
    with listening() as caught:
        test = smc.lr_test(
            model.fit(**options), smc.fit_segments(model, data.person % 2, **options)
        )
    return verdicts({"lr_test of equal segments": test.pvalue < 0.05}, caught)


CLUSTER, SOUND = {"cov_type": "cluster"}, "the model is true"
MARKETS = {
    "60 markets of 997": {"n": 60, "size": 997},
    "8 markets of 997": {"n": 8, "size": 997},
    "60 markets of 20 or 2,000": {"n": 60, "size": [20, 2000]},
    "300 markets of 3": {"n": 300, "size": 3},
    "60 markets of 997; shocks of sd 0.3": {"n": 60, "size": 997, "sd": 0.3},
    "60 markets of 997; shocks of sd 0.06": {"n": 60, "size": 997, "sd": 0.06},
    "8 markets of 997; shocks of sd 0.3": {"n": 8, "size": 997, "sd": 0.3},
    "300 markets of 5; shocks of sd 1": {"n": 300, "size": 5, "sd": 1.0},
}
SHOCKED = partial(markets, size=997, sd=0.3)
STUDIES = [
    ("Logit", SOUND, 600, logit),
    ("Logit", f"{SOUND}; 300 sets", 200, effects),
    ("Logit", "tastes vary", 300, partial(logit, sd=0.7)),
    ("Logit, clustered", "tastes vary", 600, partial(logit, sd=0.7, **CLUSTER)),
    (
        "Logit, clustered",
        "10 clusters",
        400,
        partial(logit, people=10, tasks=40, sd=0.3, **CLUSTER),
    ),
    (
        "Logit, clustered, `use_t`",
        "10 clusters",
        600,
        partial(logit, people=10, tasks=40, sd=0.3, use_t=True, **CLUSTER),
    ),
    ("Logit", "survey weights", 600, weighted),
    ("Logit against regret", "the logit is true", 300, nonnested),
    ("Logit, other answers", SOUND, 400, responses),
    ("Logit of shares", "overdispersed shares", 600, shares),
    *(
        ("Logit of counts", situation, 200, partial(markets, **design))
        for situation, design in MARKETS.items()
    ),
    (
        "Logit of counts, robust",
        "60 markets of 997; shocks of sd 0.3",
        200,
        partial(SHOCKED, n=60, cov_type="robust"),
    ),
    ("Logit of shares", "8 markets", 200, partial(SHOCKED, n=8, share=True)),
    (
        "Logit of shares, `use_t`",
        "8 markets",
        200,
        partial(SHOCKED, n=8, share=True, use_t=True),
    ),
    ("Nested logit with a scale", "the logit is true", 400, nests_and_scale),
    ("`fit_segments`", SOUND, 300, segments),
    (
        "`fit_segments`, clustered",
        "tastes vary",
        400,
        partial(segments, sd=0.7, **CLUSTER),
    ),
    ("Firth", "15 sets", 400, firth),
    ("Generalized regret", "γ = 0", 300, partial(shape, gamma=0)),
    ("Generalized regret", "γ = 1", 300, partial(shape, gamma=1)),
    ("Generalized regret", "γ = 0.2", 100, partial(shape, gamma=0.2)),
    ("μ regret", "μ = 1", 200, partial(shape, gamma=1, kind="mu")),
    (
        "Generalized regret, clustered",
        "tastes vary",
        100,
        partial(shape, gamma=1, sd=0.7, people=200, tasks=10, **CLUSTER),
    ),
    ("Mixed logit", SOUND, 200, partial(mixed, sd=0.8)),
    ("Mixed logit", "a small sd", 200, partial(mixed, sd=0.25)),
    ("Mixed logit", "a zero sd", 200, partial(mixed, sd=0)),
    ("Mixed logit", "a fixed taste varies", 200, partial(mixed, sd=0.8, other=0.7)),
    ("Latent classes", SOUND, 200, partial(classes, gap=1.5)),
    ("Latent classes", "classes overlap", 200, partial(classes, gap=0.4)),
    (
        "Latent classes",
        "a shared taste varies",
        200,
        partial(classes, gap=1.5, other=0.6),
    ),
    ("Latent classes", "one class", 60, class_count),
]
