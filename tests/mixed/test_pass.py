"""The logit's pass, which sums over draws first, against the pass for any rule."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_choice as smc
from statsmodels_choice._mixed import likelihood
from statsmodels_choice._rules import linear, ranked

from ..helpers import assert_derivatives, build

CONTRACTIONS = ["pairs of rows", "set means", "every draw"]
SIGNED = {"a": "ln", "b": "negative censored normal", "d": "uniform"}
OPTIONS = {
    "normal": {},
    "correlated": {"correlated": True, "covariates": "income", "weights": "w"},
    "signed": {"random": SIGNED, "covariates": "income", "offset": "o"},
    "all lognormal": {"random": dict.fromkeys("abcd", "ln"), "correlated": True},
    "zero-bounded": {"random": {"a": "zbt", "c": "ln"}, "freq_weights": "f"},
    "wtp": {"random": SIGNED, "wtp_space": "a", "weights": "w", "offset": "o"},
    "wtp, fixed cost": {"wtp_space": "c", "correlated": True, "freq_weights": "f"},
    "ranks": {"y": "rank", "response": "rank"},
    "counts": {"y": "count", "response": "count", "offset": "o"},
    "counts, wtp": {"y": "count", "response": "count", "wtp_space": "b"},
    "no panel": {"panel": None, "weights": "w", "random": SIGNED},
    "no panel, wtp": {"panel": None, "wtp_space": "b"},
    "no panel, ranks": {"panel": None, "y": "rank", "response": "rank"},
    "no panel, counts": {"panel": None, "y": "count", "response": "count"},
}


class ByHand(smc.Rule):
    """Linear utility that the package does not know to be so."""

    def utilities(self, params, block):
        return sum(b * x for b, x in zip(params, block.levels, strict=True))

    def gradient(self, params, block):
        return block.levels

    def curvature(self, params, block):
        return {}

    def utility_signs(self):
        return np.ones(len(self.names))


@pytest.fixture(scope="module")
def data():
    """Sets of two to four rows, in panels of unequal length."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(30, 4), columns=["set", "alt"])
    data = data[data.alt < 2 + data.set % 3].reset_index(drop=True)
    data["person"] = np.sqrt(data.set).astype(int)
    data[[*"abcdo"]] = rng.normal(size=(len(data), 5))
    data["rank"] = data.o.groupby(data.set).rank()
    data["y"] = (data["rank"] == 1) * 1
    data["count"] = data.y + rng.integers(3, size=len(data))
    return data.assign(
        w=1 + data.person / 3, f=1 + data.set % 2, income=data.person / 5
    )


@pytest.fixture(params=[-1, np.inf], ids=["by block", "padded"])
def padding(request, monkeypatch):
    monkeypatch.setattr(linear, "_BLOCK_OVERHEAD", request.param)


def mixed(data, y="y", **options):
    options = {"panel": "person", "random": ["b", "d"]} | options
    model = build(data, f"{y} ~ a + b + c + d", smc.MixedLogit, **options)
    return model, np.random.default_rng(1).uniform(0.2, 0.6, len(model.exog_names))


def force(monkeypatch, contraction, n_parts=1):
    costs = {contraction: n_parts * likelihood._HESSIAN_COST}
    monkeypatch.setattr(likelihood, "_hessian_costs", lambda *_: costs)


def assert_close(found, expected):
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=1e-9, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("case", OPTIONS)
@pytest.mark.usefixtures("padding")
@pytest.mark.long
def test_every_contraction_equals_the_pass_for_any_rule(data, case, monkeypatch):
    model, point = mixed(data, **OPTIONS[case])
    general = mixed(data, rule=ByHand(), **OPTIONS[case])[0]
    assert_close(model.loglikeobs(point), general.loglikeobs(point))
    assert_close(model.score_obs(point), general.score_obs(point))
    expected = general.hessian(point)
    for contraction in CONTRACTIONS:
        for n_parts in (1, 3):
            force(monkeypatch, contraction, n_parts)
            assert_close(model.hessian(point), expected)


def test_long_rankings_are_taken_whole(data, monkeypatch):
    model, point = mixed(data, **OPTIONS["ranks"])
    functions = (model.loglikeobs, model.score_obs, model.hessian)
    by_stage = [function(point) for function in functions]
    monkeypatch.setattr(ranked, "beats_unfolding", lambda *_: True)
    monkeypatch.delattr(linear.DrawnLogit, "__init__")
    for function, expected in zip(functions, by_stage, strict=True):
        assert_close(function(point), expected)


def test_derivatives_by_finite_differences(data, monkeypatch):
    force(monkeypatch, "pairs of rows")
    model, point = mixed(data, random={"a": "ln", "b": "n"}, wtp_space="a")
    assert_derivatives(model, point, tol=1e-6)


@pytest.mark.parametrize("case", ["normal", "counts"])
@pytest.mark.parametrize("size", [100, 2000])
@pytest.mark.usefixtures("padding")
def test_utilities_whose_exponentials_overflow(data, case, size, monkeypatch):
    """At the first size only the product over a panel does."""
    data = data.assign(person=data.set % 2)
    model, point = mixed(data, **OPTIONS[case])
    general = mixed(data, rule=ByHand(), **OPTIONS[case])[0]
    point *= size
    assert_close(model.loglikeobs(point), general.loglikeobs(point))
    assert_close(model.score_obs(point), general.score_obs(point))
    force(monkeypatch, "pairs of rows")
    assert_allclose(model.hessian(point), general.hessian(point), atol=1e-7)


@pytest.mark.parametrize("case", ["normal", "signed", "all lognormal", "wtp", "counts"])
@pytest.mark.usefixtures("padding")
def test_gradient_by_the_draws(data, case):
    model, point = mixed(data, **OPTIONS[case])
    population = model.core.population
    batch = model.core.sample.batches[0]
    rng = np.random.default_rng(2)
    n_rows = population.taste_map.source.max() + 1
    draws, direction = rng.normal(size=(2, len(batch.people), n_rows, 5))
    arguments = (point, population.taste_map, population.rule)
    gradient = likelihood.draw_gradient(*arguments, draws, batch)[1]
    up, down = (
        likelihood.at_draws(*arguments, draws + step * direction, batch, 0)[0]
        for step in (1e-6, -1e-6)
    )
    found = (gradient * direction).sum(axis=1)
    assert_allclose(found, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)
