"""A rule of one's own that reads columns which have no coefficient."""

import pickle

import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..helpers import build
from .test_nonlinear import survey


class Elastic(smc.Rule):
    reads = ("wealth", "brand == 'p'")

    def shapes(self):
        return [smc.Shape("e"), smc.Shape("premium")]

    def utilities(self, params, block):
        x, time, e, premium = params
        wealth, is_p = (self.variable(block, name) for name in self.reads)
        return x * block.levels[0] + time * block.levels[1] * wealth**e + premium * is_p


@pytest.fixture(scope="module")
def data():
    return survey(150)


@pytest.mark.parametrize(
    ("column", "response"), [("y", "choice"), ("rank", "rank"), ("count", "count")]
)
def test_a_rule_agrees_with_its_expression(data, column, response):
    ours = build(data, f"{column} ~ x + time", rule=Elastic(), response=response).fit()
    theirs = build(
        data,
        f"{column} ~ x",
        nonlinear="b * time * wealth ** e + premium * (brand == 'p')",
        parameters={"b": 0, "e": 0, "premium": 0},
        response=response,
    ).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    new = data.assign(wealth=2 * data.wealth)
    assert_allclose(
        pickle.loads(pickle.dumps(ours)).predict(new), theirs.predict(new), 1e-5
    )


def test_a_rule_reads_in_a_class(data):
    model = build(
        data,
        "y ~ x + time",
        smc.LatentClassMNL,
        panel="person",
        rules=[Elastic(), Elastic()],
    )
    single = build(data, "y ~ x + time", rule=Elastic())
    params = [1, -0.5, -0.3, 0.2]
    assert_allclose(model.loglike([*params, *params, 0.3]), single.loglike(params))


def test_an_expression_is_added_to_a_rule(data):
    term = {"nonlinear": "bz * z * wealth", "parameters": {"bz": 0}}
    ours = build(data, "y ~ x + time", rule=Elastic(), **term)
    offset = data.assign(shift=0.4 * data.z * data.wealth)
    theirs = build(offset, "y ~ x + time", rule=Elastic(), offset="shift")
    fit = ours.fit(fixed={"bz": 0.4})
    assert_allclose(fit.params[:-1], theirs.fit().params, rtol=1e-6)


def test_errors_name_the_column(data):
    with pytest.raises(smc.ChoiceDataError, match="no column 'wealth', which the rule"):
        build(data.drop(columns="wealth"), "y ~ x + time", rule=Elastic())
    model = smc.ConditionalLogit(
        data.y, data[["x", "time"]], groups=data.set, rule=Elastic()
    )
    with pytest.raises(ValueError, match="'wealth'.*from_formula"):
        model.fit()


@pytest.mark.parametrize(
    "keywords",
    [{"scale": "income"}, {"nonlinear": "b * z", "parameters": {"b": 0}}],
)
def test_a_rule_with_its_own_probabilities_is_not_taken_for_a_logit(data, keywords):
    class Flattened(Elastic):
        def probabilities(self, params, block):
            return (super().probabilities(params, block) + 1 / len(block.rows)) / 2

    with pytest.raises(ValueError, match="Flattened computes its choices"):
        build(data, "y ~ x + time", rule=Flattened(), **keywords)
