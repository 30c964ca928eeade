"""Batched Firth fits against each respondent's own fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_choice as smc

from ..helpers import CAMERA, build, taste_data

FORMULA = "y ~ x + z"


def firth(data, formula=FORMULA, **keywords):
    return build(
        data, formula, smc.ConditionalLogitFirth, **{"panel": "person"} | keywords
    )


def people(n, sd=1.0, seed=0, tasks=16):
    tastes = np.random.default_rng(seed).normal([1, -1], sd, (n, 2))
    return taste_data(tastes, tasks, seed)


@pytest.fixture(scope="module")
def panel():
    data = people(30, tasks=20)
    return data[data.set % 20 <= 10 + data.person % 9].sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fitted(panel):
    return firth(panel).fit_individual()


def assert_own_fits(res, data, key, model_of, cov_type="nonrobust"):
    for person, part in data.groupby(key):
        own = model_of(part).fit(cov_type=cov_type)
        assert_allclose(res.individual_params.loc[person], own.params, atol=1e-6)
        assert_allclose(res.individual_bse.loc[person], own.bse, rtol=1e-5)
        assert_allclose(res.individual_llf[person], own.llf, atol=1e-6)
        assert_allclose(
            res.individual_llf_penalized[person], own.llf_penalized, atol=1e-8
        )
        assert res.separated[person] == bool(smc.check_separation(own))
        assert_allclose(res.predict(part), own.predict(), atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "cov_type"),
    [
        ({}, "fisher"),
        ({"offset": "z", "formula": "y ~ x + I(1e5 * z ** 2)"}, "nonrobust"),
        ({"freq_weights": "f", "weights": "w"}, "nonrobust"),
    ],
)
@pytest.mark.filterwarnings("ignore:cov_type=")
@pytest.mark.long
def test_each_row_is_that_respondents_fit(panel, keywords, cov_type):
    res = firth(panel, **keywords).fit_individual(cov_type)
    assert_own_fits(res, panel, "person", lambda p: firth(p, **keywords), cov_type)


@settings(max_examples=12)
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore::statsmodels_choice.InferenceWarning")
@pytest.mark.long
def test_tiny_panels_with_ties(seed):
    data = people(4, 2, seed, tasks=4).round({"x": 0, "z": 0})
    res = firth(data).fit_individual()
    assert res.converged.all()
    for person, part in data.groupby("person"):
        if res.status[person] == "not identified":
            with pytest.raises(smc.IdentificationError):
                firth(part)
        else:
            own = firth(part).fit()
            assert_allclose(
                res.individual_llf_penalized[person], own.llf_penalized, atol=1e-8
            )
            assert res.separated[person] == bool(smc.check_separation(own))


@pytest.mark.long
def test_camera(camera, reference):
    def model_of(data):
        return firth(data, CAMERA, groups="task", panel="id")

    res = model_of(camera).fit_individual()
    assert res.converged.sum() == 332
    assert (res.df_resid == 54).all()
    first = reference("camera firth, id == 1")
    assert_allclose(
        res.individual_params.loc[1], list(first["params"].values()), rtol=1e-5
    )
    assert res.status[1] == "separated under ML"
    assert_own_fits(res, camera[camera.id % 12 == 0], "id", model_of)


@pytest.mark.slow
def test_every_camera_respondent(camera):
    def model_of(data):
        return firth(data, CAMERA, groups="task", panel="id")

    assert_own_fits(model_of(camera).fit_individual(), camera, "id", model_of)


def test_a_respondent_who_cannot_identify_a_term(panel, fitted):
    data = panel.assign(z=panel.z.where(panel.person != 2, 0))
    data["z"] = data.z.where(data.person != 5, 2 * data.x)
    with pytest.warns(smc.InferenceWarning, match=r"2 respondents \(person: 2, 5\)"):
        res = firth(data).fit_individual()
    assert (res.status[[2, 5]] == "not identified").all()
    assert res.individual_params.loc[[2, 5]].isna().to_numpy().tolist() == [
        [False, True],
        [True, True],
    ]
    assert_allclose(
        res.individual_params.drop([2, 5]),
        fitted.individual_params.drop([2, 5]),
        atol=1e-7,
    )
    for person in (2, 5):
        part = data[data.person == person]
        own = firth(part, "y ~ x").fit()
        assert_allclose(res.predict(part), own.predict(), atol=1e-7)
        assert res.df_resid[person] == fitted.df_resid[person] + 1
    assert_allclose(
        res.individual_params.x[2],
        firth(data[data.person == 2], "y ~ x").fit().params.x,
    )
    assert (res.predict(panel).isna() == panel.person.isin([2, 5])).all()
    with pytest.warns(smc.InferenceWarning, match="cannot be predicted"):
        assert res.hit_rate(panel) == pytest.approx(
            fitted.hit_rate(panel[~panel.person.isin([2, 5])])
        )
    assert res.heterogeneity_test(3).df == 29 * 2 - 2
    assert res.summary_frame().n.tolist() == [29, 28]


def test_few_tasks_and_no_panel(panel):
    with pytest.warns(smc.InferenceWarning, match="under 10 residual"):
        firth(panel[panel.set % 20 < 4]).fit_individual()
    with pytest.raises(smc.ChoiceDataError, match="panel="):
        firth(panel, panel=None).fit_individual()


def test_the_table_holds_implied_levels(panel, pyplot):
    formula = "y ~ x + C(brand, Sum)"
    res = firth(panel, formula).fit_individual()
    table, params = res.summary_frame(), res.individual_params
    assert list(table.index) == ["brand[p]", "brand[q]", "brand[r]", "x"]
    last = -params.iloc[:, :2].sum(axis=1)
    assert_allclose(
        table.loc["brand[r]", ["mean", "sd", "se"]], last.agg(["mean", "std", "sem"])
    )
    assert_allclose(table.pooled_ml.x, build(panel, formula).fit().params.x)
    assert_allclose(table.pooled_firth.x, firth(panel, formula).fit().params.x)
    assert f"{last.mean():.4f}" in str(res.summary())
    (ax,) = res.plot_part_worths().axes
    assert_allclose(ax.lines[-1].get_xdata(), table.pooled_firth)


def test_holdout_hits_and_new_people(panel):
    held = panel.set % 20 < 2
    res = firth(panel[~held]).fit_individual()
    test = panel[held]
    utility = (
        test[["x", "z"]] * res.individual_params.loc[test.person].to_numpy()
    ).sum(axis=1)
    assert_allclose(
        res.hit_rate(test), test.y[utility.groupby(test.set).idxmax()].mean()
    )
    new = test.assign(person=test.person.replace(3, 99))
    with pytest.warns(smc.InferenceWarning, match="pooled model"):
        found = res.predict(new)
    assert_allclose(found[new.person == 99], res.pooled.predict(new)[new.person == 99])


@pytest.mark.long
def test_heterogeneity(panel, fitted):
    test = fitted.heterogeneity_test(19)
    own = sum(firth(part).fit().llf for _, part in panel.groupby("person"))
    assert_allclose(test.statistic, 2 * (own - firth(panel).fit().llf))
    assert (test.df, test.pvalue) == (58, 0.05)
    assert_allclose(test.pvalue_chi2, stats.chi2.sf(test.statistic, 58))
    assert np.isnan(fitted.heterogeneity_test(0).pvalue)


@pytest.mark.parametrize("freq", [pytest.param(None, marks=pytest.mark.slow), "f"])
@pytest.mark.long
def test_replicates_are_like_samples_from_the_pooled_model(freq):
    data = people(10, 0)
    res = firth(data, freq_weights=freq).fit_individual()
    if freq:
        data = data.loc[data.index.repeat(data.f)]
        data = data.assign(set=data.set * 3 + data.groupby(level=0).cumcount())
    values = []
    for seed in range(40):
        data["y"] = smc.simulate_choices(
            FORMULA, data, res.pooled.params, groups="set", seed=seed
        )
        values.append(firth(data).fit_individual().heterogeneity_test(0).statistic)
    assert stats.ks_2samp(res.heterogeneity_test(100).replicates, values).pvalue > 0.01


def test_forces_are_summed_scores(panel):
    res = build(panel, FORMULA, panel="person", freq_weights="f").fit()
    probability = (
        (panel[["x", "z"]] @ res.params).groupby(panel.set).transform(special.softmax)
    )
    scores = panel[["x", "z"]].mul((panel.y - probability) * panel.f, axis=0)
    pd.testing.assert_frame_equal(res.forces(), scores.groupby(panel.person).sum())
    assert_allclose(firth(panel).fit().forces().sum(), 0, atol=1e-7)


def test_saving(panel, fitted, tmp_path):
    fitted.save(tmp_path / "fit", remove_data=True)
    for again in (smc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted))):
        assert str(again.summary()) == str(fitted.summary())
        assert_allclose(again.predict(panel), fitted.predict())
        assert_allclose(again.pooled.params, fitted.pooled.params)


@pytest.mark.slow
def test_the_bootstrap_holds_its_size():
    tests = [
        firth(people(40, 0, seed, 12))
        .fit_individual()
        .heterogeneity_test(39, seed=seed)
        for seed in range(400)
    ]
    rates = np.mean([[t.pvalue <= 0.05, t.pvalue_chi2 <= 0.05] for t in tests], axis=0)
    print("size of the bootstrap and of chi-squared", rates)
    assert 0.025 < rates[0] < 0.08
