"""What users of statsmodels and R type out of habit."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc

from ..helpers import MIXTURE_TRUTH, build, mixture, mixture_data, simulated


@pytest.fixture(scope="module")
def pairs():
    """Sets of two, and the binary logit of their differences."""
    data = simulated(400, sizes=(2,))
    data["day"] = data.set % 23
    first, second = (data.iloc[i::2].reset_index(drop=True) for i in (0, 1))
    return data, first, sm.Logit(first.y, first[["x", "z"]] - second[["x", "z"]])


def test_hc1_and_use_t_equal_statsmodels(pairs):
    data, _, binary = pairs
    keywords = {"cov_type": "HC1", "use_t": True, "tol": 1e-10, "full_output": True}
    ours, theirs = (
        build(data, "y ~ x + z").fit(**keywords),
        binary.fit(disp=0, **keywords),
    )
    assert_allclose(ours.bse, theirs.bse, rtol=1e-8)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-6)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-8)
    joint = theirs.wald_test(np.eye(2), scalar=True)
    assert_allclose(ours.wald_test(np.eye(2)).pvalue, joint.pvalue, rtol=1e-6)
    assert_allclose(ours.wald_test_terms().pvalues, theirs.pvalues, rtol=1e-6)
    assert pickle.loads(pickle.dumps(ours)).use_t


@pytest.mark.parametrize("form", ["names", "frame", "array", "series", "dask"])
def test_two_way_clusters_equal_statsmodels(pairs, form):
    data, first, binary = pairs
    names, source = ["person", "day"], data
    groups = {
        "frame": data[names],
        "array": data[names].to_numpy(),
        "series": (data.person, data.day),
    }.get(form, names)
    if form == "dask":
        source = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    ours = build(source, "y ~ x + z").fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    theirs = binary.fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": first[names].to_numpy()}
    )
    # statsmodels also multiplies by (n - 1)/(n - k).
    assert_allclose(ours.cov_params() * 399 / 398, theirs.cov_params(), rtol=1e-7)
    assert ours.n_clusters == 23
    assert "two-way" in str(ours.summary())
    with pytest.raises(ValueError, match="Two-way clusters cannot be resampled"):
        ours.bootstrap(2)


def test_three_way_clusters_are_refused(pairs):
    with pytest.raises(ValueError, match="one-way or two-way"):
        build(pairs[0], "y ~ x").fit(
            cov_type="cluster", cov_kwds={"groups": ["person", "day", "task"]}
        )


def test_a_negative_two_way_variance_is_nan_with_a_warning():
    # Scores cancel within each row and column of a chequerboard, but not in its cells.
    data = pd.DataFrame(np.ndindex(4, 4, 2), columns=["a", "b", "x"])
    data = data.assign(set=data.index // 2, y=((data.a + data.b) % 2 == data.x) * 1)
    with pytest.warns(smc.InferenceWarning, match="two-way covariance"):
        res = build(data, "y ~ x", alt=None).fit(
            cov_type="cluster", cov_kwds={"groups": ["a", "b"]}
        )
    assert res.bse.isna().all()


def test_joint_tests_on_clusters_are_hotellings(pairs):
    res = build(pairs[0], "y ~ x + z + brand").fit(
        cov_type="cluster", cov_kwds={"groups": "day"}, use_t=True
    )
    b, cov = res.params.iloc[:2], res.cov_params().iloc[:2, :2]
    statistic = b @ np.linalg.solve(cov, b) * 21 / (2 * 22)
    row = res.wald_test_terms().table.loc["brand"]
    assert_allclose(
        row.to_numpy(float), [statistic, stats.f.sf(statistic, 2, 21), 2, 21]
    )
    assert_allclose(res.pvalues, 2 * stats.t.sf(res.tvalues.abs(), 22))


def test_effects_follow_use_t():
    data = simulated(14, seed=1).assign(price=lambda d: -d.x)
    plain, res = (build(data, "y ~ price + z").fit(use_t=t) for t in (False, True))
    wider = stats.t.isf(0.2, 12) / stats.norm.isf(0.2)
    for table in (
        lambda r: r.wtp(alpha=0.4),
        lambda r: r.part_worths(alpha=0.4),
        lambda r: r.get_margeff().summary_frame(0.4),
        lambda r: r.shares(data.assign(z=0), 0.4, baseline=data),
    ):
        a, b = table(plain), table(res)
        assert_allclose(b.ci_upper - b.ci_lower, wider * (a.ci_upper - a.ci_lower))
    effects = res.get_margeff()
    assert_allclose(effects.pvalues, 2 * stats.t.sf(effects.tvalues.abs(), 12))
    a, b = (
        np.ptp(stats.logistic.ppf(r.get_prediction().conf_int(0.4)), axis=1)
        for r in (plain, res)
    )
    assert_allclose(b, wider * a)


@pytest.mark.parametrize(
    ("model", "options", "keywords"),
    [
        (smc.ConditionalLogitFirth, {}, {}),
        (smc.RRMLogit, {}, {}),
        (smc.MixedLogit, {"random": ["x"]}, {"n_draws": 256}),
        (smc.LatentClassMNL, {"membership": "income"}, {"start_params": MIXTURE_TRUTH}),
    ],
)
def test_every_model_takes_tol_and_use_t(model, options, keywords):
    made = build(mixture_data(60), "y ~ x + z", model, panel="person", **options)
    usual = made.fit(**keywords)
    tight, loose = (made.fit(tol=t, use_t=True, **keywords) for t in (1e-30, 0.05))
    assert tight.converged
    assert_allclose(tight.params, usual.params, rtol=1e-6)
    assert_allclose(loose.params, usual.params, atol=0.05)
    assert loose.mle_retvals["iterations"] <= usual.mle_retvals["iterations"]
    assert "P>|t|" in str(tight.summary())


def public_objects():
    data = mixture_data(30, tasks=14)
    firth = build(data, "y ~ x + z", smc.ConditionalLogitFirth, panel="person")
    res, individual = firth.fit(), firth.fit_individual()
    tree = smc.pathmox.Pathmox.from_formula("z ~ x", data, ["income"])
    fits = [
        res,
        individual,
        build(data, "y ~ x", smc.RRMLogit).fit(),
        mixture(data).fit(MIXTURE_TRUTH),
        build(data, "y ~ x", smc.MixedLogit, random=["x"]).fit(n_draws=16),
        build(data, "y ~ x", smc.HierarchicalBayesLogit, panel="person").fit(20),
    ]
    return [
        *fits,
        *(fit.model for fit in fits),
        *(res.bootstrap(2), res.get_margeff(), res.get_prediction(), res.summary()),
        *(smc.profile(res, "x"), smc.confidence_region(res, ["x", "z"])),
        *(tree, tree.fit(), smc.conjoint.segment(individual, 2)),
        smc.select_classes(mixture(data), [1]),
    ]


@pytest.mark.filterwarnings("ignore")
def test_no_public_function_answers_a_keyword_in_pythons_bare_words():
    found = [
        getattr(module, name)
        for module in (smc, smc.conjoint, smc.pathmox)
        for name in module.__all__
    ]
    for owner in public_objects():
        kinds = type(owner), type(getattr(owner, "_results", owner))
        found += [
            getattr(owner, name)
            for kind in kinds
            for name, _ in inspect.getmembers(kind, inspect.isroutine)
            if not name.startswith("_")
        ]
    bare = set()
    found = [f for f in found if not (inspect.isclass(f) and issubclass(f, Exception))]
    # A rule is handed these, and nobody calls them.
    handed = smc.Block, smc.Setting, smc.Utilities
    found = [f for f in found if not any(f is kind for kind in handed)]
    for function in filter(callable, found):
        if not str(getattr(function, "__module__", "")).startswith("statsmodels_c"):
            continue
        try:
            function(verbose=True)
        except Exception as error:
            if type(error) is TypeError and "keyword argument" in str(error):
                bare.add(function.__qualname__)
    assert len(found) > 300
    assert not bare


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda res: res.model.fit(gtol=1e-6), "Use tol="),
        (lambda res: res.bootstrap(random_state=1), "Use seed="),
        (lambda res: res.summary(slim=True), r"tables\[1\]"),
        (lambda res: smc.lr_test(res, res, verbose=True), "'boundary'"),
        (lambda res: build(simulated(), strata="set"), "Use groups="),
    ],
)
def test_keywords_of_other_packages_get_advice(data, call, advice):
    with pytest.raises(TypeError, match=advice):
        call(build(data).fit())
