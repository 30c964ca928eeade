"""Effects and nesting under error components, deep nests and tastes within classes."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_choice as smc

from .markets import IDS, PANEL, chosen, offers, wide

pytestmark = pytest.mark.filterwarnings("ignore")

FORMULA = "y ~ price + q"
SHARED = {"ab": ["a", "b"]}
DEEP = {"abc": ["c", SHARED]}
DRAWS = {"n_draws": 32, "draws": "sobol"}
NODES, WEIGHTS = special.roots_hermitenorm(30)
WEIGHTS /= WEIGHTS.sum()
CLASS_STARTS = {"class1:q": 1.5, "class2:q": -1.5}


@pytest.fixture(scope="module")
def data():
    data, rng = offers(100, size=4, tasks=8)
    thrift, shared = rng.normal(size=(2, 100))[:, data.person]
    taste = np.where(data.person % 3, 1.5, -1.5)
    utility = taste * data.q - np.exp(0.6 * thrift) * data.price
    return data.assign(y=chosen(data, utility + 1.5 * shared * (data.j < 2), rng))


def logit_of(v):
    return special.softmax(v, axis=1), special.logsumexp(v, axis=1)


def assert_effects(res, data, people, rtol):
    """Compare with `people`, who yield a share, α, probabilities and logsums."""
    before = data[data.set < 16]
    is_first = before.alt == "a"

    def shares(price):
        own = people(before.assign(price=price))
        return sum(share * p.mean(axis=0) for share, _, p, _ in own)

    up, down = (shares(before.price * (1 + h * is_first)) for h in (1e-5, -1e-5))
    at_data = shares(before.price)
    assert_allclose(res.shares(before), at_data, rtol)
    elasticities = (up - down) / 2e-5 / at_data
    assert_allclose(res.elasticities("price", before).a, elasticities, rtol)
    after = before.assign(q=before.q + is_first)
    pairs = zip(people(after), people(before), strict=True)
    gain = sum(w * (new - old) / alpha for (w, alpha, _, new), (*_, old) in pairs)
    assert_allclose(res.surplus(after, before).surplus, gain.mean(), rtol)
    logsum = sum(share * own for share, *_, own in people(before))
    assert_allclose(res.logsum(before), logsum, atol=rtol)


def verdict(small, large):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = smc.lr_test(small, large).notes
    return " ".join([*notes, *(str(w.message) for w in caught)])


def test_error_components(data):
    model = smc.MixedLogit.from_formula(FORMULA, data, components=SHARED, **PANEL)
    res = model.fit(**DRAWS)
    p = res.params

    def people(d):
        for z, weight in zip(NODES, WEIGHTS, strict=True):
            v = p.price * d.price + p.q * d.q + p["sd.ab"] * z * (d.j < 2)
            yield weight, -p.price, *logit_of(wide(d, v))

    assert_effects(res, data, people, 1e-3)
    assert res.wtp_distribution()["mean"].to_dict() == {"q": -p.q / p.price}
    plain = smc.ConditionalLogit.from_formula(FORMULA, data, **IDS).fit()
    assert "nest" not in verdict(plain, res)
    assert "on its bound" in verdict(plain, res)
    other = smc.MixedLogit.from_formula(
        "y ~ price + q + I(q ** 2)", data, components={"ab": ["a", "c"]}, **PANEL
    )
    assert "not nested" in verdict(res, other.fit(**DRAWS))


def test_nests_within_nests(data):
    def fit(nests, formula=FORMULA):
        return smc.NestedLogit.from_formula(formula, data, nests=nests, **IDS).fit()

    res = fit(DEEP)
    p = res.params

    def people(d):
        v = wide(d, p.price * d.price + p.q * d.q)
        low, inner = logit_of(v[:, :2] / p["lambda[ab]"])
        middle, outer = logit_of(
            np.c_[p["lambda[ab]"] * inner, v[:, 2]] / p["lambda[abc]"]
        )
        top, logsum = logit_of(np.c_[p["lambda[abc]"] * outer, v[:, 3]])
        within = np.c_[low * middle[:, :1], middle[:, 1]]
        yield 1.0, -p.price, np.c_[within * top[:, :1], top[:, 1]], logsum

    assert_effects(res, data, people, 1e-6)
    assert "nest" not in verdict(fit(SHARED), res)
    assert "nest" not in verdict(fit({"abc": list("abc")}), res)
    assert "not nested" in verdict(fit({"ac": ["a", "c"]}), res)


@pytest.mark.long
def test_random_tastes_within_classes(data):
    def fit(formula, random=None, **options):
        model = smc.LatentClassMNL.from_formula(formula, data, random=random, **PANEL)
        return model.fit(start_params=CLASS_STARTS, **options)

    res = fit(FORMULA, {"price": "-ln"}, **DRAWS)
    p = res.params

    def tastes(nodes):
        for c, share in res.class_shares.items():
            yield (
                share,
                np.exp(p[f"{c}:price"] + p[f"{c}:sd.price"] * nodes),
                p[f"{c}:q"],
            )

    def people(d):
        for share, alphas, q in tastes(NODES):
            for alpha, weight in zip(alphas, WEIGHTS, strict=True):
                yield (
                    share * weight,
                    alpha,
                    *logit_of(wide(d, q * d.q - alpha * d.price)),
                )

    assert_effects(res, data, people, 2e-3)
    row = res.wtp_distribution().loc["q"]
    mean = sum(share * WEIGHTS @ (q / alphas) for share, alphas, q in tastes(NODES))
    assert row["mean"] == pytest.approx(mean)
    nodes = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    for name, level in {"p5": 0.05, "median": 0.5, "p75": 0.75}.items():
        below = sum(w * np.mean(q / a <= row[name]) for w, a, q in tastes(nodes))
        assert below == pytest.approx(level, abs=1e-4)

    assert "nest" not in verdict(fit(FORMULA), res)
    assert "not nested" in verdict(fit("y ~ I(price ** 2) + q"), res)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "formula", "keywords"),
    [
        (smc.NestedLogit, FORMULA, {"nests": DEEP}),
        (smc.MixedLogit, FORMULA, {"components": SHARED}),
        (
            smc.ConditionalLogit,
            "y ~ 0",
            {
                "nonlinear": "b * q + c * boxcox(price, power)",
                "parameters": {"b": 0, "c": 0, "power": 1},
            },
        ),
    ],
)
def test_a_tree_finds_the_segments(data, model, formula, keywords):
    if "nonlinear" in keywords:
        pytest.importorskip("sympy")
    data = data.assign(third=data.person % 3 == 0)
    tree = smc.pathmox.Pathmox.from_formula(
        formula, data, ["z", "third"], model=model, **PANEL, **keywords
    ).fit(max_depth=1, min_size=20)
    leaves = tree.apply(data)
    assert leaves.nunique() == 2
    assert (leaves.groupby(data.third).nunique() == 1).all()
    own = data[data.third]
    alone = model.from_formula(formula, own, **PANEL, **keywords).fit()
    assert_allclose(tree.predict(data)[own.index], alone.predict(), atol=1e-4)
