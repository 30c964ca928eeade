"""Linear inequalities in ``fit(constraints=)``, and all that follows the fit."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc

from .. import helpers as h
from ..conftest import shared

pytestmark = pytest.mark.filterwarnings("ignore:.*The estimates lie on the bound")
BINDING = "x <= -z"


@pytest.fixture(scope="module")
def model():
    return h.build(h.simulated(200), "y ~ x + z | 1", panel="person")


def slsqp(model, rows, fixed=None):
    """Maximise subject to rows @ (params, -1) <= 0, with some positions fixed."""
    rows = np.array(rows, float)
    k = len(model.exog_names)
    found = optimize.minimize(
        lambda p: -model.loglike(p),
        np.zeros(k),
        jac=lambda p: -np.asarray(model.score(p)),
        method="SLSQP",
        bounds=[((fixed or {}).get(i),) * 2 for i in range(k)],
        constraints=optimize.LinearConstraint(rows[:, :-1], ub=rows[:, -1]),
        options={"ftol": 1e-13},
    )
    return found.x, -found.fun


def assert_same_fit(a, b, rtol=1e-6):
    h.assert_same(a, b, rtol)
    assert a.df_model == b.df_model


def test_larch_value_of_time():
    entry = json.loads(shared("published/examples.json").read_text("utf-8"))
    published = entry.get("examples", entry)["larch_mtc30"]["published"]
    res = smc.ConditionalLogit.from_formula(
        "chose ~ tottime + totcost | hhinc",
        pd.read_csv(shared("published/mtc_work.csv.gz")),
        groups="casenum",
        alt="altnum",
    ).fit(constraints="totcost <= 3 * tottime")
    assert res.llf == pytest.approx(published["llf"], abs=1e-3)
    for ours, theirs in ((res.params, "estimates"), (res.bse, "errors")):
        for name, value in published[theirs].items():
            assert float(f"{ours[name]:.3g}") == value


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_binding_is_the_equality_and_slack_is_nothing(model, cov_type):
    with pytest.warns(smc.InferenceWarning, match=r"bound of x \+ z <= 0"):
        res = model.fit(constraints=BINDING, cov_type=cov_type)
    equal = model.fit(constraints="x = -z", cov_type=cov_type)
    assert_same_fit(res, equal)
    assert_allclose(res.covjhj, equal.covjhj, rtol=1e-6)
    assert res.wald_test_terms().table.shape == equal.wald_test_terms().table.shape
    free = model.fit(constraints="z <= x <= 9 - z", cov_type=cov_type)
    assert_same_fit(free, model.fit(cov_type=cov_type))


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": [BINDING, "2 * x + 2 * z < 0", "x <= 1 - z", "-z >= x"]},
        {"constraints": "x <= -z <= x"},
        {"constraints": BINDING, "start_params": {"x": 30, "z": 20}},
        {"constraints": BINDING, "method": "bfgs"},
        {"constraints": BINDING, "bounds": {"x": (0, 5), "z": (-5, 0)}},
    ],
    ids=["redundant", "opposite", "infeasible start", "bfgs", "bounds"],
)
def test_other_ways_to_the_same_equality(model, options):
    assert_same_fit(model.fit(**options), model.fit(constraints="x = -z"))


@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
def test_with_equalities_fixed_values_and_bounds(model):
    res = model.fit(
        constraints="x + ASC[b] <= -z, ASC[c] = ASC[b] + z, x <= 1 + ASC[d] + z",
        bounds={"ASC[c]": (-0.2, None), "ASC[b]": (None, 0.15), "z": (-3, 3)},
        fixed={"ASC[d]": 0.1},
    )
    rows = [[1, 1, 1, 0, 0, 0], [0, 1, 1, -1, 0, 0], [0, -1, -1, 1, 0, 0]]
    rows += [[1, -1, 0, 0, -1, 1], [0, 0, 0, -1, 0, 0.2], [0, 0, 1, 0, 0, 0.15]]
    params, llf = slsqp(model, rows, {4: 0.1})
    assert res.converged
    assert_allclose(res.params, params, atol=1e-6)
    assert_allclose(res.llf, llf)
    assert_same_fit(
        model.fit(constraints="2 * x <= 1"), model.fit(bounds={"x": (None, 0.5)})
    )


@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
def test_a_start_in_a_degenerate_corner(model):
    rows = [[-2, 0, 2, 2, 0, 1], [-2, -1, 0, 0, 2, 0], [2, 2, -2, 0, 0, -1]]
    rows += [[1, 1, 2, -1, 1, 1], [-2, 0, -1, 1, 2, -0.5], [2, 0, -2, 0, 1, -1]]
    rows += (-np.eye(4, 6)).tolist()
    names = model.exog_names
    texts = [
        " + ".join(f"{c} * {name}" for c, name in zip(row, names, strict=False))
        + f" <= {row[-1]}"
        for row in rows
    ]
    res = h.build(h.simulated(200), "y ~ x + z | 1").fit(constraints=texts)
    assert_allclose(res.params, slsqp(model, rows)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "x <= z - 1, ASC[b] <= x, z <= x"}, "<= -1 and x - z >= 0. "),
        ({"constraints": "1 <= x <= 0"}, "x >= 1 and x <= 0"),
        ({"constraints": "x <= z", "fixed": {"x": 1, "z": 0}}, "together with"),
        ({"constraints": "x <= z <= 0", "bounds": {"x": (1, 2)}}, "together with"),
    ],
)
def test_infeasible(model, options, message):
    with pytest.raises(ValueError, match=f"cannot be met.*{message}"):
        model.fit(**options)


def test_an_inequality_can_bar_separation():
    data = h.simulated()
    data["sure"] = data.y * (data.set < 10)
    model = h.build(data, "y ~ x + sure")
    assert_same_fit(
        model.fit(constraints="sure <= x"), model.fit(constraints="sure = x")
    )
    with pytest.warns(PerfectSeparationWarning, match="sure"):
        assert not model.fit(constraints="sure >= x").converged


def test_refits_keep_to_it(model):
    res = model.fit(constraints="x <= 0.55 - z")
    slack = 0.55 - res.bootstrap(12, n_jobs=1).params[["x", "z"]].sum(axis=1)
    assert slack.min() == pytest.approx(0, abs=1e-12)
    assert slack.max() > 0.01
    half = model.core.data.frame.person < 25
    parts = smc.fit_segments(model, half, constraints=BINDING)
    assert_allclose(parts.params.loc["x"], -parts.params.loc["z"])
    assert parts.df_model == 8


@pytest.mark.parametrize("edge", [0, 0.6])
@pytest.mark.parametrize("method", ["profile", "pade"])
def test_profile_limits_match_a_constrained_search(model, edge, method):
    res = model.fit(constraints=f"x + z <= {edge}")
    for limit in smc.profile_conf_int(res, names="x", method=method).loc["x"]:
        _, llf = slsqp(model, [[1, 1, 0, 0, 0, edge]], {0: limit})
        tolerance = 1e-5 if method == "profile" else 0.03
        assert_allclose(2 * (res.llf - llf), stats.chi2.isf(0.05, 1), tolerance)


def test_tests_know_of_the_boundary(model):
    full, bound = model.fit(), model.fit(constraints=BINDING)
    slack = model.fit(constraints="x >= -z")
    with pytest.raises(ValueError, match="no standard error"):
        bound.t_test("x + z = 1")
    with pytest.warns(smc.InferenceWarning, match="boundary=1"):
        slack.t_test("x = -z")
    equal = model.fit(constraints="x = -z")
    for pair in ((bound, full), (equal, slack)):
        with pytest.warns(smc.InferenceWarning, match="boundary=1"):
            plain = smc.lr_test(*pair)
        assert_allclose(smc.lr_test(*pair, boundary=1).pvalue, plain.pvalue / 2)
    with pytest.raises(ValueError, match="no evidence"):
        smc.lr_test(slack, full)
    with pytest.warns(smc.InferenceWarning, match="not nested"):
        smc.lr_test(model.fit(fixed={"x": 0, "z": -1}), slack)
    with pytest.raises(ValueError, match="inequality"):
        _ = slack.llr_pvalue


@pytest.mark.slow
def test_saving_and_dask(model):
    res = model.fit(constraints=BINDING)
    file = io.BytesIO()
    res.save(file)
    loaded = smc.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(
        loaded.bootstrap(2, n_jobs=1).params[["x", "z"]].sum(axis=1), 0, 0, 1e-12
    )
    dd = pytest.importorskip("dask.dataframe")
    parts = dd.from_pandas(h.simulated(200), 2)
    assert_same_fit(h.build(parts, "y ~ x + z | 1").fit(constraints=BINDING), res)


def tastes():
    spread = np.random.default_rng(0).normal(size=(60, 2)) * [1.2, 0.5]
    return h.taste_data(spread + np.array([1, -0.5]))


NESTS = {"one": ["a", "b"], "two": ["c", "d"]}
MIXED = {"model": smc.MixedLogit, "panel": "person", "random": ["x", "z"]}
CURVED = {"nonlinear": "b * boxcox(exp(z), c)", "parameters": {"b": -1, "c": 0.5}}


@pytest.mark.parametrize(
    ("keywords", "left", "right", "options"),
    [
        ({"model": smc.ConditionalLogitFirth}, "x", "-z", {}),
        ({"model": smc.RRMLogit}, "x", "-z", {}),
        (
            {"model": smc.NestedLogit, "nests": NESTS},
            "2 * lambda[one]",
            "lambda[two]",
            {},
        ),
        ({"formula": "y ~ x", **CURVED}, "x", "c", {}),
        (MIXED, "sd.x", "sd.z", {"n_draws": 64, "draws": "halton"}),
    ],
    ids=["firth", "regret", "nests", "nonlinear", "mixed"],
)
@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
def test_every_kind_of_model(keywords, left, right, options):
    model = h.build(tastes(), **{"formula": "y ~ x + z"} | keywords)

    def fit(sign):
        return model.fit(constraints=f"{left} {sign} {right}", **options)

    assert_same_fit(fit("<="), fit("="), 1e-5)
    assert_same_fit(fit(">="), model.fit(**options), 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
def test_adaptive_draws():
    model = h.build(tastes(), "y ~ x + z", **MIXED)
    for sign, other in (("<=", "sd.x = sd.z"), (">=", None)):
        res = model.fit(constraints=f"sd.x {sign} sd.z")
        assert_same_fit(res, model.fit(constraints=other), 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hybrid", "em"])
def test_an_inequality_can_order_the_classes(method):
    model = h.mixture(h.mixture_data(80), membership=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        free = model.fit(method=method)
        same, swapped, bound, equal = (
            model.fit(constraints=text, method=method)
            for text in (
                "class1:x >= class2:x",
                "class1:x <= class2:x",
                "class2:x <= class1:x <= class2:x + 1",
                "class1:x = class2:x + 1",
            )
        )
    assert_same_fit(same, free, 1e-12)
    assert swapped.converged
    assert_allclose(swapped.llf, free.llf)
    assert_allclose(swapped.params["class2:z"], free.params["class1:z"], 1e-5)
    assert_same_fit(bound, equal, 1e-5)
