"""Classes with random tastes: advice that can be followed, and many draws."""

import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from ..helpers import mixture
from .test_mixed_classes import TRUTH, lognormal, two_classes


@pytest.mark.parametrize(
    "random", [[{"x": "n"}, {"z": "n"}], [["x"], ["z"]], {1: {"x": "n"}}, {1: ["x"]}]
)
def test_random_tastes_by_class_get_the_way_to_write_them(random):
    with pytest.raises(TypeError, match=r"fixed=\{'class2:sd"):
        mixture(two_classes(20), random=random)


def test_covariates_are_directed_to_membership():
    with pytest.raises(TypeError, match="Use membership="):
        mixture(two_classes(20), random=["x"], covariates="income")


@pytest.mark.slow
def test_separation_does_not_advise_the_penalty_that_is_refused():
    data = two_classes(60)
    data["leak"] = data.y * (data.set % 5 == 0)
    model = mixture(data, "y ~ x + z + leak", random=["x"], shared=["leak"])
    with pytest.warns(Warning, match=".") as caught:
        model.fit(n_draws=16, n_starts=1, explore=False)
    texts = [str(w.message) for w in caught if w.category is PerfectSeparationWarning]
    assert any("bounds=" in text for text in texts)
    assert not any("firth" in text for text in texts)


@pytest.mark.slow
def test_few_hessians_reach_the_optimum_of_newton_steps():
    data = two_classes()
    few = lognormal(data).fit(TRUTH, n_draws=1024)
    newton = lognormal(data).fit(TRUTH, n_draws=1024, maxiter=100)
    assert few.converged
    assert_allclose(few.llf, newton.llf, atol=0.01)
    assert_allclose((few.params - newton.params) / newton.bse, 0, atol=0.01)
    assert_allclose(few.bse, newton.bse, rtol=0.01)
