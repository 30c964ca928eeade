import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc
from statsmodels_choice._data import layout as blocks

from .. import helpers as h
from ..helpers import MIXTURE_TRUTH, assert_same, mixture, mixture_data

FEW = {"n_starts": 6}


@pytest.fixture(scope="module")
def panel():
    return mixture_data()


@pytest.fixture(scope="module")
def res(panel):
    return mixture(panel).fit()


def people_of(data):
    """Each person's income and sets."""
    people = data.groupby("person")
    sets = [h.split_sets(part, ["x", "z"]) for _, part in people]
    return people.income.first().to_numpy(), sets


def joint_by_loop(people, params):
    """Prior times likelihood for each person and class, and the priors."""
    income, sets = people
    betas = np.reshape(params[:4], (2, 2))
    first = special.expit(params[4] + params[5] * income)
    prior = np.column_stack([first, 1 - first])
    loglikes = [[h.loop_loglikes(beta, own).sum() for beta in betas] for own in sets]
    return prior * np.exp(loglikes), prior


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 10))]
)
@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("mode_canada", 2),
        ("mode_canada", 3),
        *(("electricity", n) for n in (2, 3, 4, 5)),
    ],
)
@pytest.mark.long
def test_reference_optima(request, reference, name, n, seed):
    if name == "electricity":
        data, formula = (
            request.getfixturevalue(name),
            "choice ~ pf + cl + loc + wk + tod + seas",
        )
        keywords = {"panel": "id", "membership": None}
    else:
        data, formula = (
            request.getfixturevalue("corridor"),
            "choice ~ cost + ivt + ovt + freq | urban",
        )
        keywords = {"groups": "case", "panel": None, "membership": "income + dist"}
    res = mixture(data, formula, n_classes=n, **keywords).fit(seed=seed)
    entry = reference(f"{name} latent class {n}")
    assert res.converged
    assert_allclose(res.llf, entry["best_llf"], rtol=1e-8)
    assert_allclose(res.class_shares, entry["class_shares"], rtol=1e-4)
    if name == "mode_canada":
        assert (res.nobs, round(res.llnull, 1)) == (3593, -3947.3)


@pytest.mark.long
def test_the_fit_by_loop(res, panel):
    joint, prior = joint_by_loop(people_of(panel), res.params.to_numpy())
    posterior = joint / joint.sum(axis=1, keepdims=True)
    llf, doubt = np.log(joint.sum(axis=1)).sum(), special.entr(posterior).sum()
    bic = 6 * np.log(150) - 2 * llf
    assert_allclose(
        [res.llf, res.bic, res.caic, res.icl], [llf, bic, bic + 6, bic + 2 * doubt]
    )
    assert_allclose(res.entropy, 1 - doubt / 150 / np.log(2))
    assert_allclose(res.prior(), prior)
    assert_allclose(res.posterior(), posterior)
    assert_allclose(res.posterior(panel[panel.person > 99]), posterior[100:])
    assert_allclose(res.class_shares, prior.mean(axis=0))
    assert res.class_shares.is_monotonic_decreasing
    assert_allclose(
        res.individual_params, posterior @ res.params.to_numpy()[:4].reshape(2, 2)
    )
    assert res.class_params.class2.z == res.params["class2:z"]
    assert res.membership_bse.class1.income == res.bse["membership1:income"]
    income = panel.groupby("person").income.first().to_numpy()
    assert_allclose(
        res.class_profiles().loc["income"],
        [*income @ prior / prior.sum(axis=0), income.mean()],
    )
    slope = (prior.prod(axis=1) * [np.ones(150), income]).mean(axis=1)
    assert_allclose(
        res.class_shares_bse,
        np.sqrt(slope @ res.cov_params().iloc[4:, 4:] @ slope),
        rtol=1e-6,
    )
    assert_allclose(res.class_profiles(["brand"]).sum(), 1)


@given(
    st.integers(0, 10_000),
    st.integers(1, 3),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_derivatives(seed, n_classes, panel, extras, penalty):
    keywords = {"shared": ["z"], "weights": "w", "freq_weights": "f", "offset": "x"}
    model = mixture(
        mixture_data(8, seed, 3),
        n_classes=n_classes,
        panel="person" if panel else None,
        penalty="firth" if penalty else None,
        **(keywords if extras else {}),
    )
    h.assert_derivatives(model, np.random.default_rng(seed).normal(size=model.nparams))


@pytest.mark.parametrize("penalty", [None, "firth"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_one_class_is_the_logit(panel, penalty, cov_type):
    model = smc.ConditionalLogitFirth if penalty else smc.ConditionalLogit
    logit = h.build(panel, model=model, panel="person").fit(cov_type=cov_type)
    res = mixture(panel, h.FORMULA, n_classes=1, penalty=penalty).fit(cov_type=cov_type)
    assert_allclose([res.params, res.bse], [logit.params, logit.bse], rtol=1e-6)
    assert_allclose(res.llf, logit.llf)
    assert_allclose(res.predict(), logit.predict(), rtol=1e-6)


@pytest.mark.parametrize("method", ["em", "bfgs", "newton"])
def test_methods_agree(res, method):
    other = res.model.fit(method=method, **FEW)
    assert_same(other, res, rtol=1e-5)
    assert (np.diff(other.history.objective) > -1e-10).all()
    if method == "em":
        assert set(other.history.stage) == {"start", "search", "em"}


@given(st.integers(0, 10_000))
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
@pytest.mark.filterwarnings("ignore:.*not positive definite")
@pytest.mark.long
def test_em_never_lowers_the_likelihood(seed):
    model = mixture(mixture_data(25, seed), n_classes=3, shared=["z"])
    start = np.random.default_rng(seed).normal(size=model.nparams) * 2
    res = model.fit(start, method="em", maxiter=25)
    assert_allclose(
        res.history.objective.iloc[[0, -1]], [model.loglike(start), res.llf]
    )
    assert (np.diff(res.history.objective) > -1e-10).all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, pytest.param(500, marks=pytest.mark.slow)])
def test_recovery_and_coverage(n):
    fits = [mixture(mixture_data(300, seed)).fit(n_starts=3) for seed in range(n)]
    errors = np.array([(r.params - MIXTURE_TRUTH) / r.bse for r in fits])
    print("coverage", (abs(errors) < 1.96).mean(axis=0))
    assert (abs(errors.mean(axis=0)) < 0.2 + 3 / np.sqrt(n)).all()
    assert abs((abs(errors) < 1.96).mean() - 0.95) < 3 * np.sqrt(0.05 * 0.95 / (3 * n))


def test_invariance(res, panel, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 1)
    padded = pd.concat([panel.assign(person=panel.person + 150 * i) for i in range(3)])
    moved = padded.assign(x=padded.x * 1e6, income=padded.income + 1e6)
    model = mixture(moved.sample(frac=1, random_state=0))
    assert len(model.core.sample.batches) > 1
    other = model.fit(n_jobs=2, **FEW)
    assert_allclose(other.llf, 3 * res.llf)
    assert_allclose(
        other.tvalues.drop("membership1:Intercept"),
        3**0.5 * res.tvalues.drop("membership1:Intercept"),
        rtol=1e-5,
    )
    assert_allclose(other.posterior()[:150], res.posterior(), atol=1e-6)
    assert_allclose(other.class_shares_bse * 3**0.5, res.class_shares_bse, rtol=1e-3)


@pytest.mark.parametrize("person", ["person", None])
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "opg"])
def test_frequency_weights_are_repeated_sets(panel, person, cov_type):
    copies = panel.loc[panel.index.repeat(panel.f)]
    copies = copies.assign(copy=copies.groupby(level=0).cumcount())
    a, b = (
        model.fit(MIXTURE_TRUTH, cov_type=cov_type)
        for model in (
            mixture(panel, panel=person, freq_weights="f"),
            mixture(copies, panel=person, groups=["set", "copy"]),
        )
    )
    assert_same(a, b, rtol=1e-6)
    assert_allclose(
        [a.icl, a.entropy, *a.class_shares], [b.icl, b.entropy, *b.class_shares]
    )


@pytest.mark.long
def test_the_sandwich_sums_over_respondents(panel):
    data = panel[panel.person < 40].assign(region=lambda d: d.person // 4)
    res = mixture(data, weights="w").fit(MIXTURE_TRUTH)
    w, point = data.groupby("person").w.first().to_numpy(), res.params.to_numpy()
    people = people_of(data)
    scores = w[:, None] * h.jacobian(
        lambda p: np.log(joint_by_loop(people, p)[0].sum(axis=1)), point
    )
    bread = np.linalg.inv(res.model.hessian(point))
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    assert_allclose(
        res.cov_params(), bread @ scores.T @ scores @ bread * 40 / 39, rtol=1e-6
    )
    sums = scores.reshape(10, 4, 6).sum(axis=1)
    clustered = res.model.fit(point, cov_type="cluster", cov_kwds={"groups": "region"})
    assert_allclose(
        clustered.cov_params(), bread @ sums.T @ sums @ bread * 10 / 9, rtol=1e-6
    )


def test_shared_and_fixed(res, panel):
    shared = mixture(panel, "y ~ x + z + brand", shared=["brand"])
    held = shared.fit(fixed={"brand[T.q]": 0, "brand[T.r]": 0}, **FEW)
    assert_allclose(
        held.params.drop(["brand[T.q]", "brand[T.r]"]), res.params, rtol=1e-6
    )
    full = shared.fit(**FEW)
    assert smc.lr_test(res, full).df == 2
    assert full.wald_test_terms().table.df_constraint.to_dict() == {
        "brand": 2,
        "x": 2,
        "z": 2,
        "membership:Intercept": 1,
        "membership:income": 1,
    }
    swapped = res.model.fit(fixed={"class1:x": res.params["class2:x"]}, **FEW)
    assert_allclose(swapped.llf, res.llf)
    assert_allclose(swapped.class_shares, res.class_shares[::-1], rtol=1e-6)


def test_arrays(res, panel):
    x, keywords = panel[["x", "z"]], {"groups": panel.set, "panel": panel.person}
    other = smc.LatentClassMNL(
        panel.y, x, membership=panel[["income"]], **keywords
    ).fit(**FEW)
    assert_same(other, res, rtol=1e-6)
    assert_allclose(other.predict(panel, **keywords), res.predict(), rtol=1e-6)


def test_predictions(res, panel):
    new = mixture_data(160, seed=1).sample(frac=1, random_state=0).drop(columns="y")
    utility = new[["x", "z"]] @ res.class_params
    within = utility.groupby(new.set).transform(special.softmax)
    prior = res.prior(new).loc[new.person].to_numpy()
    assert_allclose(res.predict(new, "by_class"), within)
    assert_allclose(res.predict(new), (prior * within).sum(axis=1))
    past = res.posterior().reindex(new.person).to_numpy()
    expected = (np.where(np.isnan(past), prior, past) * within).sum(axis=1)
    assert_allclose(res.predict(new, conditional=True), expected)
    assert_allclose(res.predict(new, conditional=panel), expected)
    assert res.hit_rate(conditional=True) > res.hit_rate() + 0.05
    with pytest.raises(smc.ChoiceDataError, match="None of these respondents"):
        res.predict(new.assign(person=new.person + 999), conditional=True)


def test_simulation_keeps_a_respondent_in_one_class(res):
    new = mixture_data(1500, seed=2)
    again = mixture(new.assign(y=smc.simulate_choices(res, new))).fit(res.params)
    assert (abs(again.params - res.params) < 3.5 * again.bse).all()


def test_intervals_and_the_bootstrap(res):
    pade, exact = (res.conf_int(method=m) for m in ("pade", "profile"))
    assert ((pade - exact).abs().max(axis=1) < 0.02 * (exact[1] - exact[0])).all()
    held = res.model.fit(res.params, fixed={"class2:z": exact[0]["class2:z"]})
    assert_allclose(2 * (res.llf - held.llf), 3.841459, rtol=1e-6)
    robust = res.model.fit(res.params, cov_type="robust")
    assert_allclose(res.bootstrap(200).bse, robust.bse, rtol=0.25)
    with pytest.raises(ValueError, match="share their tastes"):
        res.bootstrap(unit="set")


def test_saving_and_the_summary(res, panel):
    text = " ".join(str(res.summary()).split())
    for fact in (
        "Class 2",
        "Membership of Class 1, against Class 2",
        f"Optima Found: {res.search['optima']}",
        f"Moves (Since a Gain): {res.search['moves']} ({res.search['failed']})",
        "No search can prove",
        f"class1 {res.class_shares.class1:.4f} {res.class_shares_bse.class1:.4f}",
    ):
        assert fact in text
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.posterior().equals(res.posterior())
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(panel), res.predict())
    assert loaded.history.equals(res.history)


def test_starts(res, capsys):
    plain = res.model.fit(explore=False)
    assert (len(plain.starts), plain.starts.final.count()) == (40, 12)
    assert (len(res.starts), plain.search) == (40, None)
    assert "Starts that agree can share a local optimum" in str(plain.summary())
    for fit in (res, plain):
        assert fit.n_best == (fit.starts.final > res.llf - 1e-3).sum() > 1
    with pytest.warns(smc.InferenceWarning, match="Only one start"):
        res.model.fit(n_starts=1, progress=True, explore=False)
    assert "Starts" in capsys.readouterr().err
    assert res.model.fit(seed=1, **FEW).starts.equals(
        res.model.fit(seed=1, **FEW).starts
    )


def messages(call):
    with pytest.warns(Warning) as caught:
        res = call()
    return res, " ".join(str(w.message) for w in caught)


def test_a_separated_class_and_the_penalty(panel):
    top = panel.x == panel.groupby("set").x.transform("max")
    data = panel.copy()
    others = smc.simulate_choices("~ x + z", panel, [-1, -2], groups="set")
    data["y"] = np.where(panel.person % 3 > 0, top, others)
    with pytest.warns(
        PerfectSeparationWarning, match="Class 1 is separated by 'x'.*penalty"
    ):
        res = mixture(data, membership=None).fit()
    assert not res.converged
    assert np.isnan(res.class_bse.class1.x)
    assert res.class_bse.class2.notna().all()
    penalized = mixture(data, membership=None, penalty="firth").fit(**FEW)
    assert penalized.converged
    assert np.isfinite(penalized.bse).all()
    assert penalized.llf < res.llf


def test_empty_duplicated_and_ruled_out_classes(res, panel):
    model = mixture(panel, membership=None)
    _, text = messages(lambda: model.fit(fixed={"membership1:Intercept": 40}, **FEW))
    assert "Class 2 is empty" in text
    _, text = messages(
        lambda: model.fit(fixed=dict.fromkeys(model.exog_names[:4], 0.5), **FEW)
    )
    assert "Class 2 duplicates class 1" in text
    sure = res.posterior().class1[panel.person].to_numpy() > 0.999
    found, text = messages(
        lambda: mixture(panel.assign(sure=sure), membership="sure").fit(**FEW)
    )
    assert "membership is separated" in text
    assert found.bse.isna().tolist() == [False] * 5 + [True]


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        (
            {"membership": "income + x"},
            smc.ChoiceDataError,
            "'x' varies within 150 respondents",
        ),
        ({"membership": "f"}, smc.ChoiceDataError, "'f' varies within.*respondents"),
        (
            {"membership": "income + I(2 * income)"},
            smc.IdentificationError,
            "across respondents",
        ),
        ({"membership": "y ~ income"}, smc.ChoiceDataError, "no response"),
        ({"weights": "f"}, smc.ChoiceDataError, "weights varies within.*respondents"),
        ({"n_classes": 0}, ValueError, "whole number"),
        ({"shared": ["X"]}, ValueError, "Did you mean 'x'"),
        ({"shared": ["x", "z"]}, smc.IdentificationError, "cannot differ"),
        ({"penalty": "ridge"}, ValueError, "'firth'"),
    ],
)
def test_bad_models(panel, keywords, error, text):
    with pytest.raises(error, match=text):
        mixture(panel, **keywords)


def test_a_missing_covariate_drops_the_respondent(panel):
    with pytest.warns(smc.ChoiceDataWarning, match="6 choice sets.*'income'"):
        model = mixture(panel.assign(income=panel.income.mask(panel.person == 3)))
    expected = mixture(panel[panel.person != 3])
    assert_allclose(model.loglikeobs(MIXTURE_TRUTH), expected.loglikeobs(MIXTURE_TRUTH))


@pytest.mark.filterwarnings("ignore:With [34] classes")
def test_select_classes(res, panel, pyplot):
    found = smc.select_classes(res.model, range(1, 5), cv=3, n_starts=4)
    assert (np.diff(found["llf"]) >= 0).all()
    assert_allclose(
        found.table.loc[2, ["llf", "bic", "icl"]].astype(float),
        [res.llf, res.bic, res.icl],
    )
    assert found.best().model.n_classes == 2
    assert (found["cv_llf"] < found["llf"]).all()
    assert found["cv_llf"][2] > found["cv_llf"][1] + 100
    assert_allclose(found.plot().axes[1].lines[2].get_ydata(), found["bic"])
    assert_allclose(
        res.plot_history().axes[0].lines[0].get_ydata(), res.history.objective
    )


def test_leave_one_out_by_loop(panel):
    data = panel[panel.person < 6]
    found = smc.select_classes(mixture(data), [1], cv=6)
    expected = sum(
        h.loop_loglikes(
            h.build(data[data.person != q], "y ~ x + z").fit().params,
            h.split_sets(data[data.person == q], ["x", "z"]),
        ).sum()
        for q in range(6)
    )
    assert_allclose(found["cv_llf"][1], expected)


@pytest.mark.filterwarnings("ignore:With 2 classes")
@pytest.mark.long
def test_the_number_of_classes_is_tested_by_bootstrap(res, panel):
    one = mixture(panel, n_classes=1).fit()
    for small in (one, h.build(panel, "y ~ x + z").fit()):
        with pytest.raises(ValueError, match="class_count_test"):
            smc.lr_test(small, res)
    test = smc.class_count_test(one, res, 9, n_starts=2)
    assert_allclose([test.statistic, test.pvalue], [2 * (res.llf - one.llf), 0.1])
    assert 0 <= test.replicates.min() <= test.replicates.max() < 30
    assert (
        smc.select_classes(res.model, [1, 2], nrep=3, n_starts=2)["pvalue"][2] == 0.25
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With 2 classes")
def test_the_bootstrap_test_holds_its_size():
    data, pvalues = mixture_data(60), []
    for seed in range(100):
        data["y"] = smc.simulate_choices(
            "~ x + z", data, [1, -1], groups="set", seed=seed
        )
        model = mixture(data, membership=None)
        found = smc.select_classes(model, [1, 2], nrep=9, n_starts=2, seed=seed + 999)
        pvalues.append(found["pvalue"][2])
    print("size at 10%", np.mean(np.array(pvalues) <= 0.1), "mean p", np.mean(pvalues))
    assert abs(np.mean(np.array(pvalues) <= 0.1) - 0.1) < 0.09
    assert abs(np.mean(pvalues) - 0.55) < 0.09


def test_choice_based_weights(travel):
    shares = {"air": 0.14, "train": 0.13, "bus": 0.09, "car": 0.64}
    weights = smc.choice_based_weights(travel, shares, "choice", "individual", "mode")
    assert_allclose(
        weights[travel["mode"].eq("car") & travel.choice.eq(1)], 0.64 / (59 / 210)
    )
    res = h.build(
        travel, "choice ~ gc | 1", groups="individual", alt="mode", weights=weights
    ).fit()
    assert res.cov_type == "robust"
    assert_allclose(res.shares()[list(shares)], list(shares.values()))
    with pytest.raises(smc.ChoiceDataError, match="'bus'"):
        smc.choice_based_weights(
            travel,
            {"air": 0.2, "train": 0.2, "car": 0.6},
            "choice",
            "individual",
            "mode",
        )


def test_the_criteria_ignore_the_unit_of_the_weights(res, panel):
    small = mixture(panel.assign(w=1 / 150), weights="w").fit(res.params)
    assert_allclose([small.aic, small.bic, small.icl], [res.aic, res.bic, res.icl])
    assert (
        res.hit_rate(conditional=None)
        == res.hit_rate()
        < res.hit_rate(conditional=np.True_)
    )
