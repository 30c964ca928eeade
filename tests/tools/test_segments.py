"""Fits to known segments: their weights, gaps and joint results."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from .. import helpers as h


@pytest.fixture(scope="module")
def sample():
    data = h.simulated(400, sizes=(4,))
    return data.assign(g=data.person % 2, k=data.task // 2)


def without(data, alt):
    """Never offer segment 1 an alternative."""
    lost = (data.g == 1) & (data.alt == alt)
    return data[~lost & ~data.set.isin(data.set[lost & (data.y == 1)])]


def test_firth_segments_equal_the_weighted_interaction(sample):
    data = sample.assign(w=sample.w * (1 + 5 * sample.g))
    firth = {"model": smc.ConditionalLogitFirth, "weights": "w"}
    parts = smc.fit_segments(h.build(data, "y ~ x + z", **firth), "g")
    same = h.build(data, "y ~ x:C(g) + z:C(g)", **firth).fit()
    assert_allclose(parts.params.to_numpy().ravel(), same.params, rtol=1e-6)
    assert_allclose([parts.llf, parts.aic], [same.llf, same.aic])
    assert any("rescaled" in note for note in parts[1].notes)


def test_without_the_base_no_constant_has_an_estimate(sample):
    data = without(sample, "a")
    parts = smc.fit_segments(h.build(data, "y ~ x | 1"), "g")
    alone = h.build(data[data.g == 1], "y ~ x | 1").fit()
    assert parts.params[1].isna().tolist() == [n != "x" for n in parts.params.index]
    assert parts.params[0].notna().all()
    assert_allclose(parts.params[1]["x"], alone.params["x"])
    assert_allclose(parts.predict(data)[data.g == 1], alone.predict())
    assert str(parts.summary()).count("(no estimate)") == 3
    assert str(parts[1].summary()).count("(no estimate)") == 3
    with pytest.raises(smc.ChoiceDataError, match=r"In segment 1: .* no estimate"):
        parts.predict(sample)


def test_a_gap_adds_no_restriction_to_the_users(sample):
    data = without(sample, "a")
    model, rows = (h.build(d, "y ~ x | 1") for d in (data, data[data.g == 1]))
    fixed = smc.fit_segments(model, "g", fixed={"ASC[b]": 2})
    assert_allclose(fixed[1].llf, rows.fit().llf)
    tied = smc.fit_segments(model, "g", constraints="ASC[c] = ASC[d] + 1")
    assert_allclose(tied[1].llf, rows.fit(constraints="ASC[c] = ASC[d] + 1").llf)
    with pytest.raises(smc.IdentificationError, match="constraints name"):
        smc.fit_segments(
            h.build(without(sample, "d"), "y ~ x | 1"), "g", constraints="ASC[c]=ASC[d]"
        )


def test_new_rows_are_predicted_by_their_own_segment(sample):
    parts = smc.fit_segments(h.build(sample, "y ~ x + z"), ["g", "k"])
    same = h.build(sample, "y ~ x:C(g):C(k) + z:C(g):C(k)").fit()
    new = sample.assign(x=sample.z**2, k=1).drop(columns="y")
    new = new.sample(frac=1, random_state=0).set_axis([0] * len(new))
    parts.save(file := io.BytesIO())
    loaded = smc.load(io.BytesIO(file.getvalue()))
    for which in ("prob", "utility"):
        assert_allclose(loaded.predict(new, which), same.predict(new, which), atol=1e-7)
    assert_allclose(parts.resid_response, same.resid_response, atol=1e-7)
    assert_allclose(parts.conf_int().iloc[-2:], parts[1, 1].conf_int())
    with pytest.raises(smc.ChoiceDataError, match="No model was fitted"):
        parts.predict(new.assign(g=7))


def test_segments_given_as_values_are_asked_for_again(sample):
    parts = smc.fit_segments(h.build(sample, "y ~ x"), sample.income > 0)
    with pytest.raises(ValueError, match="by="):
        parts.predict(sample)
    assert_allclose(parts.predict(sample, by=sample.income > 0), parts.fittedvalues)


def test_what_belongs_to_one_segment_says_so(sample):
    parts = smc.fit_segments(h.build(sample, "y ~ x + z"), "g")
    assert list(parts) == [0, 1]
    for name in ("wtp", "bootstrap", "cov_params", "t_test"):
        with pytest.raises(AttributeError, match=rf"res\[0\]\.{name}"):
            getattr(parts, name)
    with pytest.raises(TypeError, match="one segment's"):
        smc.profile_conf_int(parts)


def test_summary_col_gives_each_segment_a_column(sample):
    model = h.build(without(sample, "d"), "y ~ x | 1")
    pooled, parts = model.fit(), smc.fit_segments(model, "g")
    table = smc.summary_col({"all": pooled, "g": parts}).tables[0]
    assert list(table.columns) == ["all", "g: 0", "g: 1"]
    assert_allclose(table.loc["x"].astype(float)[1:], parts.params.loc["x"], rtol=1e-3)
    assert not np.isfinite(float(table.loc["ASC[d]", "g: 1"] or "nan"))
    assert list(smc.summary_col([pooled, parts]).tables[0]) == ["y", "0", "1"]
