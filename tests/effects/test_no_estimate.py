"""What the data do not determine is NaN or refused, and never 0 ± 0."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from .markets import IDS, PANEL, captives, chosen, offers

Logit = smc.ConditionalLogit.from_formula
UNUSED = "class1:ASC[c]"


@pytest.fixture(scope="module")
def classes():
    model = smc.LatentClassMNL.from_formula(
        "y ~ price + q | 1", captives(), excluded={1: ["c"]}, **PANEL
    )
    return model.fit(n_starts=2, n_jobs=1)


def segment_without(alt):
    data, rng = offers(400, 4)
    seen = data[(data.z == 0) | (data.alt != alt)].copy()
    seen["y"] = chosen(seen, 0.5 * seen.j - seen.price, rng)
    part = smc.fit_segments(Logit("y ~ price | 1", seen, **IDS), "z")[1]
    return data, part, Logit("y ~ price | 1", seen[seen.z == 1], **IDS).fit()


def test_an_excluded_alternative_has_no_numbers(classes):
    for res in (classes, pickle.loads(pickle.dumps(classes))):
        for values in (
            res.params,
            res.bse,
            res.conf_int()[0],
            res.odds_ratios().odds_ratio,
        ):
            assert values.index[values.isna()].tolist() == [UNUSED]
    assert smc.profile_conf_int(classes, names=UNUSED).isna().all(axis=None)
    for method in ("delta", "fieller", "simulated"):
        table = classes.wtp(method=method, n_draws=1000)
        assert table.loc["class1", "ASC[c]"].isna().all()
        assert table.isna().sum().sum() == 4
    with pytest.warns(smc.InferenceWarning, match="no standard error"):
        assert classes.nlcom(f"Q('{UNUSED}') + 1").isna().all(axis=None)
    test = classes.t_test(f"{UNUSED} = 0, class1:q = 0")
    assert_allclose(test.effect, [np.nan, classes.params["class1:q"]])
    assert_allclose(
        classes.wald_test("class1:q = 0").statistic, classes.tvalues["class1:q"] ** 2
    )


def test_the_other_numbers_are_not_spoilt(classes):
    assert_allclose(classes.model.loglike(classes.params), classes.llf)
    assert classes.shares(alpha=0.05).notna().all(axis=None)
    assert classes.part_worths().notna().all(axis=None)
    assert smc.simulate_choices(classes).sum() == classes.nobs
    data = captives()
    buyers = data.person[(data.alt == "c") & (data.y == 1)].unique()
    own = classes.individual_params["ASC[c]"]
    assert_allclose(own[buyers], classes.params["class2:ASC[c]"])
    assert own.drop(buyers).isna().all()


def test_no_stand_in_shows_for_an_excluded_alternative(classes):
    data = captives()
    alone = data[data.alt == "c"]
    assert (classes.logsum(alone, by_class=True).class1 == -np.inf).all()
    assert (classes.predict(alone, "by_class").class1 == 0).all()
    with pytest.raises(smc.ChoiceDataError, match="excludes every alternative"):
        smc.simulate_choices(classes, alone)
    dear = data.assign(price=data.price + 5000 * (data.alt != "c"))
    found = classes.predict(dear, "by_class").class1
    assert_allclose(found, classes.predict(data, "by_class").class1, atol=1e-9)


def test_a_class_cannot_predict_from_a_term_that_only_its_excluded_rows_had():
    data = captives()
    data["extra"] = data.q * (data.alt == "c")
    res = smc.LatentClassMNL.from_formula(
        "y ~ price + q + extra", data, excluded={1: ["c"]}, **PANEL
    ).fit([-2, 0, 0, -0.5, 1, 0, 0], n_jobs=1)
    assert np.isnan(res.params["class1:extra"])
    assert_allclose(res.predict(data), res.predict())
    with pytest.raises(smc.ChoiceDataError, match="no estimate of 'class1:extra'"):
        res.predict(data.assign(extra=data.q))
    assert (
        res.get_margeff().margeff["extra"].isna().tolist() == [True] * 6 + [False] * 3
    )


@pytest.mark.parametrize(("alt", "unknown"), [("d", 1), ("a", 3)])
def test_a_segment_predicts_only_what_it_has_compared(alt, unknown):
    data, part, alone = segment_without(alt)
    part = pickle.loads(pickle.dumps(part))
    assert part.params.isna().sum() == part.bse.isna().sum() == unknown
    assert_allclose(part.params.price, alone.params.price)
    part.remove_data()
    known = data[data.alt != alt]
    assert_allclose(part.shares(known, 0.05), alone.shares(known, 0.05), rtol=1e-5)
    dearer = known.assign(price=known.price + (known.alt == "b"))
    assert_allclose(
        part.surplus(dearer, known), alone.surplus(dearer, known), rtol=1e-5
    )
    for method in (part.predict, part.shares, part.logsum, part.get_prediction):
        with pytest.raises(smc.ChoiceDataError, match="has no estimate of"):
            method(data)


def test_a_segment_without_the_base_has_no_level_of_utility():
    data, part, own = segment_without("a")
    new = data[data.alt != "a"]
    assert_allclose(part.predict(new), own.predict(new))
    for rows in (None, new):
        assert part.logsum(rows).isna().all()
        assert part.predict(rows, "utility").isna().all()


def test_a_segment_with_the_base_keeps_its_level_of_utility():
    data, part, own = segment_without("c")
    for rows in (None, data[data.alt != "c"]):
        assert_allclose(part.logsum(rows), own.logsum(rows))
        assert_allclose(part.predict(rows, "utility"), own.predict(rows, "utility"))
    assert part.logsum(data[data.alt == "c"]).isna().all()


def test_stand_ins_that_cancel_leave_the_level_of_utility():
    data, rng = offers(400, 4)
    data["y"] = chosen(data, 0.5 * data.j - data.price, rng)
    segments = smc.fit_segments(Logit("y ~ price | z", data, **IDS), "z")
    own = Logit("y ~ price | 1", data[data.z == 1], **IDS).fit()
    assert_allclose(segments[1].logsum(), own.logsum())
    utility = segments.predict(which="utility")[data.z == 1]
    assert_allclose(utility, own.predict(which="utility"))


def test_a_respondent_without_the_base_has_no_level_of_utility():
    data, rng = offers(60, 4)
    data["person"] = data.groupby(IDS["groups"]).ngroup() // 20
    seen = data[(data.person > 0) | (data.alt != "a")].copy()
    seen["y"] = chosen(seen, 0.5 * seen.j - seen.price, rng)
    model = smc.ConditionalLogitFirth.from_formula("y ~ price | 1", seen, **PANEL)
    with pytest.warns(smc.InferenceWarning, match="do not identify"):
        res = model.fit_individual()
    assert res.predict().notna().all()
    assert (res.predict(which="utility").isna() == (seen.person == 0)).all()


def test_a_segment_has_no_effect_of_the_trait_that_defines_it():
    data, rng = offers(300)
    data["y"] = chosen(data, -data.price, rng)
    part = smc.fit_segments(Logit("y ~ price + price:z", data, **IDS), "z")[1]
    alone = Logit("y ~ price", data[data.z == 1], **IDS).fit()
    assert_allclose(part.params, [alone.params.price, np.nan])
    effects = part.get_margeff().margeff
    assert effects["z"].isna().all()
    assert_allclose(effects["price"], alone.get_margeff().margeff["price"], rtol=1e-5)


def test_a_coefficient_on_its_bound_has_no_limits():
    data, rng = offers(300)
    data["y"] = chosen(data, data.q - data.price, rng)
    with pytest.warns(smc.InferenceWarning, match="bound"):
        res = Logit("y ~ price + q", data, **IDS).fit(bounds={"q": (None, 0)})
    for method in ("delta", "fieller", "simulated"):
        assert res.wtp(method=method).loc["q"].isna().tolist() == [False, *[True] * 3]
    assert res.part_worths().se["q"].isna().all()
    errors = res.get_margeff().margeff_se
    assert errors["q"].isna().all()
    assert (errors["price"] > 0).all()
