"""Classes whose parameters are those of ``nonlinear=``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc

from ..helpers import MIXTURE_TRUTH, mixture, mixture_data
from .test_mixed_classes import TRUTH, lognormal, two_classes

LINEAR = {"nonlinear": "a * x + b * z", "parameters": {"a": 0, "b": 0}}


@pytest.fixture(scope="module")
def panel():
    return mixture_data(80)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 0", LINEAR),
        ("y ~ x", {"nonlinear": "b * z", "parameters": {"b": 0}}),
    ],
)
def test_the_search_finds_the_classes_of_a_formula(panel, formula, options):
    written = mixture(panel, formula, **options).fit(n_starts=4)
    plain = mixture(panel).fit(MIXTURE_TRUTH)
    assert_allclose(written.params, plain.params, rtol=1e-6)
    assert_allclose(written.bse, plain.bse, rtol=1e-6)
    assert_allclose(written.individual_params, plain.individual_params, atol=1e-6)


@pytest.mark.slow
def test_a_class_may_have_only_its_own_scale():
    options = {
        "nonlinear": "mu * (a * x + b * z)",
        "parameters": {"mu": 1, "a": 1, "b": 0},
        "shared": ["a", "b"],
    }
    data = mixture_data(150)
    model = mixture(data, "y ~ 0", **options)
    with pytest.raises(smc.IdentificationError, match="mu"):
        model.fit()
    res = model.fit(fixed={"class1:mu": 1}, n_starts=6)
    assert res.converged
    mu, a, b = res.params[["class2:mu", "a", "b"]]
    same = [a, b, mu * a, mu * b, *res.params.iloc[-2:]]
    assert_allclose(res.llf, mixture(data).loglike(same))


def test_an_undefined_start_is_named(panel):
    model = mixture(
        panel, "y ~ x", nonlinear="b * log(z + s)", parameters={"b": 0, "s": 0}
    )
    with pytest.raises(smc.ChoiceDataError, match="Where the search starts"):
        model.fit()


@pytest.mark.slow
def test_a_random_parameter_of_an_expression_is_a_random_coefficient():
    data = two_classes(120)
    written = mixture(data, "y ~ 0", random={"a": "ln"}, **LINEAR).fit(n_draws=128)
    plain = lognormal(data).fit(TRUTH, n_draws=128)
    assert (abs(written.params.to_numpy() - plain.params) < 0.05 * plain.bse).all()
    assert_allclose(written.bse, plain.bse, rtol=0.03)
    assert list(written.individual_params) == ["a"]
    assert np.isfinite(written.distributions["mean_se"]).all()
    assert "Random Tastes of Class 2" in str(written.summary())
