"""Nests, scale and each kind of response, against figures that peers agree with."""

import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

CASES = {
    "hc nested, common lambda": {"common_lambda": True},
    "hc nested, two lambdas": {},
    "hc nested, lambda above 1": {"common_lambda": True},
    "hc nested, a nest of one": {"common_lambda": True},
    "swissmetro logit": {},
    "swissmetro nested": {},
    "swissmetro cross-nested": {},
    "swissmetro scale": {"scale": "group3"},
    "game ranked": {"response": "rank"},
    "game ranked, top 3": {"response": "rank"},
    "rice best-worst, sequential": {"response": "best-worst"},
    "rice best-worst, maxdiff": {"response": "maxdiff"},
    "males exact conditional": {"response": "cases"},
}


def agree(found, expected):
    assert list(found.index) == list(expected)
    assert_allclose(found, list(expected.values()), rtol=1e-5)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("cross" in n)) for n in CASES]
)
@pytest.mark.long
def test_estimates_and_errors(reference_model, name):
    entry, data, formula, keywords = reference_model(name)
    data, keywords = data.sample(frac=1, random_state=0), keywords | CASES[name]
    if "nests" in entry:
        model = smc.NestedLogit.from_formula(
            formula, data, nests=entry["nests"], **keywords
        )
    else:
        model = smc.ConditionalLogit.from_formula(formula, data, **keywords)
    res = model.fit()
    assert res.converged
    assert_allclose(res.llf, entry["llf"], rtol=0, atol=1e-6)
    agree(res.params, entry["params"])
    agree(res.bse, entry["bse"])
    for cov_type in ("opg", "cluster"):
        if f"bse_{cov_type}" in entry:
            agree(model.fit(cov_type=cov_type).bse, entry[f"bse_{cov_type}"])
    if "llf_logit" in entry:
        found = res.lr_tests().statistic["lambda = 1"]
        assert_allclose(found, 2 * (entry["llf"] - entry["llf_logit"]), atol=1e-5)
    assert ("above one" in str(res.summary())) == ("above 1" in name)


def test_counts_and_shares(reference_model):
    entry, data, formula, keywords = reference_model("vot counts")
    cells = data.groupby(["cs", "route"], as_index=False).agg(
        choice=("choice", "sum"), tc=("tc", "first"), tt=("tt", "first")
    )
    res = smc.ConditionalLogit.from_formula(
        formula, cells, response="count", **keywords
    ).fit()
    assert (res.nobs, res.cov_type) == (10, "nonrobust")
    assert_allclose(res.llf, entry["llf"], rtol=0, atol=1e-5)
    agree(res.params, entry["params"])
    agree(res.bse, entry["bse"])

    shares, entry = (
        cells.assign(choice=cells.choice / 106),
        entry["as_shares_summing_to_one"],
    )
    model = smc.ConditionalLogit.from_formula(
        formula, shares, response="count", **keywords
    )
    assert model.fit().cov_type == "robust"
    res = model.fit(cov_type="nonrobust")
    assert_allclose(res.llf, entry["llf"], rtol=0, atol=1e-6)
    agree(res.bse, entry["bse"])
