import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_choice as smc

from .. import helpers as h
from ..helpers import build, simulated

FIRTH = smc.ConditionalLogitFirth


def test_lr_test(data):
    small = build(data.sample(frac=1, random_state=0), "y ~ x", alt=None).fit()
    full = build(data, "y ~ x + z | 1").fit()
    test, statistic = smc.lr_test(small, full), 2 * (full.llf - small.llf)
    assert (test.df, test.distribution, test.notes) == (4, "chi2(4)", ())
    assert_allclose(
        [test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 4)]
    )
    mixed = smc.lr_test(small, full, boundary=2)
    assert_allclose(
        mixed.pvalue, stats.chi2.sf(statistic, [2, 3, 4]) @ [0.25, 0.5, 0.25]
    )
    assert "allows for clustering" in str(
        smc.lr_test(small, full.model.fit(cov_type="robust"))
    )


def test_both_firth_tests():
    data = simulated(15)
    small, full = (build(data, f, FIRTH).fit() for f in ("y ~ x", "y ~ x + z"))
    one, two = h.split_sets(data, ["x"]), h.split_sets(data, ["x", "z"])
    a, _ = h.argmax(lambda b: h.loop_penalized(b, one), [0.0])
    b, top = h.argmax(lambda b: h.loop_penalized(b, two), [0.0, 0.0])
    _, null = h.argmax(lambda b: h.loop_penalized(np.append(b, 0), two), [0.0])
    ordinary = 2 * (h.loop_loglikes(b, two).sum() - h.loop_loglikes(a, one).sum())
    assert_allclose(smc.lr_test(small, full).statistic, ordinary, rtol=1e-5)
    for restricted in (small, full.model.fit(fixed={"z": 0})):
        test = smc.lr_test(restricted, full, penalized=True)
        assert_allclose(test.statistic, 2 * (top - null), rtol=1e-7)


def test_a_negative_firth_statistic_is_reported():
    data = simulated(12)
    data["y"] = (data.x == data.groupby("set").x.transform("max")).astype(int)
    small, full = (build(data, f, FIRTH).fit() for f in ("y ~ x", "y ~ x + z + brand"))
    test = smc.lr_test(small, full)
    assert_allclose(test.statistic, 2 * (full.llf - small.llf))
    assert (test.statistic < 0, test.pvalue) == (True, 1)
    assert "negative" in str(test)


def test_lr_test_refusals(data):
    full = build(data).fit()
    other = data.assign(y=smc.simulate_choices(full))
    for small, text in [
        (build(data[data.set > 0], "y ~ x"), "different data: 119 sets"),
        (build(other, "y ~ x"), "different data"),
        (build(data, "y ~ x", FIRTH), "one estimator"),
        (build(data), "smaller model first"),
    ]:
        with pytest.raises(ValueError, match=text):
            smc.lr_test(small.fit(), full)
    with pytest.raises(ValueError, match="wald_test"):
        smc.lr_test(
            *(build(data, f, weights="w").fit() for f in ("y ~ x", "y ~ x + z"))
        )
    with pytest.warns(smc.InferenceWarning, match="not nested"):
        smc.lr_test(build(data, "y ~ I(x ** 3)").fit(), full)
    assert not smc.lr_test(build(data, "y ~ I(x - z)").fit(), full).notes


@pytest.mark.long
def test_the_bootstrap_agrees_with_the_sandwich():
    data = simulated(300)
    copies = pd.concat([data.assign(set=data.set + 1000 * i) for i in range(4)])
    model = build(copies, "y ~ x + z", panel="person")
    res = model.fit()
    by_person, by_set = res.bootstrap(400), res.bootstrap(400, unit="set")
    assert_allclose(by_person.bse, model.fit(cov_type="cluster").bse, rtol=0.12)
    assert_allclose(by_set.bse, model.fit(cov_type="robust").bse, rtol=0.12)
    counted = build(data.assign(f=4), "y ~ x + z", freq_weights="f").fit()
    assert_allclose(counted.bootstrap(400).bse, by_set.bse, rtol=0.15)
    mean, _, draws = by_set
    assert_allclose(mean, res.params, atol=0.02)
    assert_allclose(by_set.conf_int()[0], np.quantile(draws, 0.025, axis=0))


def test_a_replicate_is_a_fit_to_resampled_respondents(model_class):
    data = simulated(60)
    data["person"] = data.set // 30
    draws = (
        build(data, "y ~ x + z", model_class, panel="person").fit().bootstrap(20).params
    )
    doubled = data.assign(f=2)
    possible = [
        build(d, "y ~ x + z", model_class, freq_weights="f").fit().params.x
        for d in (
            data.assign(f=1),
            doubled[data.person == 0],
            doubled[data.person == 1],
        )
    ]
    assert_allclose(np.unique(draws.x.round(6)), np.sort(possible), atol=1e-6)


def test_the_bootstrap_is_seeded(data):
    res = build(data, "y ~ x + z").fit(fixed={"z": 1})
    draws = res.bootstrap(5).params
    assert draws.equals(res.bootstrap(5, n_jobs=2).params)
    assert not draws.equals(res.bootstrap(5, seed=1).params)
    assert (draws.z == 1).all()
    with pytest.raises(ValueError, match="panel="):
        res.bootstrap(unit="respondent")


def test_separated_replicates_are_counted():
    data = simulated(10, seed=3)
    with pytest.warns(smc.InferenceWarning, match="no finite optimum"):
        out = build(data, "y ~ x + z").fit().bootstrap(40)
    assert 0 < out.n_failed < 40
    assert build(data, "y ~ x + z", FIRTH).fit().bootstrap(40).n_failed == 0


@pytest.mark.filterwarnings("ignore:The full model fits worse")
def test_nesting_counts_fixed_values_and_offsets(data):
    model, shuffled = (
        build(data, "y ~ x + z + brand"),
        data.sample(frac=1, random_state=0),
    )
    full = model.fit(fixed={"z": -0.5})
    for small in (
        build(data, "y ~ x").fit(),
        model.fit(fixed={"z": 0, "x": 1}),
        build(shuffled.reset_index(), "y ~ x", offset="z").fit(),
    ):
        with pytest.warns(smc.InferenceWarning, match="not nested"):
            smc.lr_test(small, full)
    small = build(shuffled, "y ~ x", offset=-0.5 * data.z, alt=None).fit()
    assert not smc.lr_test(small, full).notes
    small.remove_data()
    assert "could not be checked" in str(smc.lr_test(small, full))
    fits = (
        build(data, f, FIRTH, offset=o).fit()
        for f, o in [("y ~ x", "w"), ("y ~ x + z", "z")]
    )
    with pytest.raises(ValueError, match="same offset"):
        smc.lr_test(*fits, penalized=True)
