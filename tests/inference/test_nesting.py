"""The verdict on nesting does not depend on how either model is written."""

import warnings

import numpy as np
import pandas as pd
import pytest

import statsmodels_choice as smc
from statsmodels_choice._inference import nesting

from .. import helpers as h

MIXED = {"model": smc.MixedLogit, "panel": "person"}
CLASSES = {"model": smc.LatentClassMNL, "panel": "person"}
NESTED = {"model": smc.NestedLogit}


class Straight(smc.Rule):
    def utilities(self, params, block):
        return sum(b * x for b, x in zip(params, block.levels, strict=False))


class Squared(Straight):
    def shapes(self):
        return [smc.Shape("square")]

    def utilities(self, params, block):
        return super().utilities(params, block) + params[-1] * block.levels[0] ** 2


def panel(n_people):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(n_people, 5, 4), columns=["person", "task", "j"])
    data["set"] = data.person * 5 + data.task
    data["alt"] = np.array(list("abcd"))[data.j]
    data["x"], data["z"], data["u"], data["v"] = rng.normal(size=(4, len(data)))
    data["g"] = data.person % 2
    data["k"] = data.person % 3
    data["inc"], data["age"], a, b = rng.normal(size=(4, n_people))[:, data.person]
    utility = (1 + 0.8 * a) * data.x - np.exp(0.6 * b) * data.z + 0.3 * data.u
    utility += rng.gumbel(size=len(data))
    data["y"] = (utility == utility.groupby(data.set).transform("max")) * 1
    data["off"] = 0.5 * data.u
    return data


DATA = panel(60)


def m(terms, by=None, fit=None, **options):
    """Describe a fit."""
    return terms, by, fit or {}, options


def fitted(spec, data=DATA):
    terms, by, keywords, options = spec
    model = h.build(data, f"y ~ {terms}", **options)
    if options.get("model") is smc.LatentClassMNL:
        keywords = {"n_starts": 2, "explore": False, "n_jobs": 1, **keywords}
    if options.get("model") is smc.MixedLogit:
        keywords = {"n_draws": 16, "n_jobs": 1, **keywords}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return smc.fit_segments(model, by, **keywords) if by else model.fit(**keywords)


def mixed(terms, random, by=None, fit=None, **options):
    return m(terms, by, fit, random=random, **MIXED, **options)


def classes(terms, fit=None, **options):
    return m(terms, None, fit, **CLASSES, **options)


def nests(terms, groups, fit=None, **options):
    return m(terms, None, fit, nests=groups, **NESTED, **options)


EQUAL = {"constraints": "x = z"}
LOGNORMALS = {"x": "ln", "z": "-ln"}
TWO_NESTS = {"p": ["a", "b"], "q": ["c", "d"]}
VALID = {
    "scale in segments": (m("x + z", scale="g"), m("x + z", "g")),
    "scale in interactions": (m("x + z", scale="g"), m("(x + z):C(g)")),
    "interaction in segments": (m("x + z + x:g"), m("x + z", "g")),
    "segments in interactions": (m("x + z", "g"), m("(x + z):C(g) + u")),
    "segments across others": (m("x", "g"), m("x:C(g)", "k")),
    "scale recoded": (m("x + z", scale="g"), m("x + z + u", scale="I(1 - g)")),
    "constraint in a sum": (m("x + z", fit=EQUAL), m("I(x + z) + u")),
    "sum in a constraint": (m("I(x + z)"), m("x + z + u", fit=EQUAL)),
    "fixed in an offset": (
        m("x + u", fit={"fixed": {"u": 0.5}}),
        m("x + z", offset="off"),
    ),
    "offset in a term": (m("x", offset="off"), m("x + u")),
    "within a bound": (m("I(2 * x)"), m("x + z", fit={"bounds": {"x": (0, None)}})),
    "rule in a formula": (m("x + z", rule=Squared()), m("x + z + I(x ** 2) + u")),
    "formula in a rule": (m("x + I(x ** 2)"), m("x + z", rule=Squared())),
    "logit in regret": (m("I(2 * x) + z"), m("x + z", rule=smc.Regret("generalized"))),
    "common lambda": (
        nests("x + z", TWO_NESTS, {"constraints": "lambda[p] = lambda[q]"}),
        nests("x + z + u", TWO_NESTS, common_lambda=True),
    ),
    "nests in crossed ones": (
        nests("x + z", {"p": ["a", "b"]}),
        nests("x + z", {"p": ["a", "b"], "q": ["b", "c"]}),
    ),
    "interaction in covariates": (
        mixed("x + z + I(x * inc)", ["x"]),
        mixed("x + z + u", ["x"], covariates="inc"),
    ),
    "covariates in segments": (
        mixed("x + z", ["x"], covariates="g"),
        mixed("x + z", ["x"], "g"),
    ),
    "preference in WTP space": (
        mixed("x + z", ["x"]),
        mixed("x + z + u", ["x"], wtp_space="z"),
    ),
    "lognormals in WTP space": (
        mixed("x + z", LOGNORMALS),
        mixed("x + z", LOGNORMALS, wtp_space="z", correlated=True),
    ),
    "Cholesky in another order": (
        mixed("I(2 * z) + x", True, correlated=True),
        mixed("x + z + u", ["x", "z"], correlated=True),
    ),
    "small units": (m("I(x * 1e-7)"), m("I(x * 1e6) + I(z * 1e-7)")),
    "other base": (m("x | 1", base="c"), m("x + z | 1")),
    "zero-bounded": (mixed("x + z", {"x": "zbt"}), mixed("x + z", {"x": "t"})),
    "constraint in shared": (
        classes("x + z", {"constraints": "class1:z = class2:z"}),
        classes("x + z + u", shared=["z"]),
    ),
    "membership recoded": (
        classes("x + z", membership="I(2 * inc)"),
        classes("x + z", membership="inc + age"),
    ),
    "excluded in the other class": (
        classes("x + z", excluded={1: ["d"]}),
        classes("x + z + u", excluded={2: ["d"]}),
    ),
}
INVALID = {
    "other segments": (m("x + z", scale="g"), m("x + z", "k")),
    "segments in a pooled fit": (m("x", "g"), m("x + z + u")),
    "interaction in a scale": (m("x + z + x:g"), m("x + z + u", scale="g")),
    "other scale": (m("x + z", scale="g"), m("x + z + u", scale="inc")),
    "broken constraint": (m("x + z"), m("x + z + u + v", fit=EQUAL)),
    "broken in segments": (m("x + z"), m("x + z + u", "g", EQUAL)),
    "other offset": (m("x", offset="off"), m("x + z")),
    "beyond a bound": (m("x"), m("x + z", fit={"bounds": {"x": (None, 0.1)}})),
    "rule without its term": (m("x", rule=Squared()), m("x + z + u")),
    "other nests": (nests("x + z", {"p": ["a", "c"]}), nests("x + z", TWO_NESTS)),
    "lambdas in a common one": (
        nests("x + z", TWO_NESTS),
        nests("x + z + u + v", TWO_NESTS, common_lambda=True),
    ),
    "covariates": (
        mixed("x + z", ["x"], covariates="inc"),
        mixed("x + z + u + v", ["x"]),
    ),
    "other distribution": (mixed("x + z", {"x": "u"}), mixed("x + z + u", ["x"])),
    "lognormal": (mixed("x + z", {"x": "ln"}), mixed("x + z + u", ["x"])),
    "correlation": (
        mixed("x + z", True, correlated=True),
        mixed("x + z + u + v", ["x", "z"]),
    ),
    "random cost in WTP space": (
        mixed("x + z", LOGNORMALS),
        mixed("x + z + u", LOGNORMALS, wtp_space="z"),
    ),
    "shared": (classes("x + z"), classes("x + z + u", shared=["z"])),
    "membership": (classes("x + z", membership="inc"), classes("x + z + u")),
    "excluded": (classes("x + z"), classes("x + z + u", excluded={1: ["d"]})),
}


@pytest.mark.parametrize("name", VALID)
@pytest.mark.long
def test_a_special_case_is_nested(name):
    small, large = map(fitted, VALID[name])
    assert nesting.not_nested(small.core, large.core) == []


@pytest.mark.parametrize("name", INVALID)
@pytest.mark.long
def test_another_model_is_not(name):
    small, large = map(fitted, INVALID[name])
    assert nesting.not_nested(small.core, large.core)


def test_the_warning_names_the_term():
    small, large = map(fitted, INVALID["covariates"])
    with pytest.warns(smc.InferenceWarning) as said:
        smc.lr_test(small, large)
    assert "cannot reproduce 'x:inc'. " in "".join(str(w.message) for w in said)


def test_a_few_rows_of_many_decide():
    data = panel(1000)
    data["rare"] = 1.0 * data.set.isin([7, 8, 9, 10]) * data.u
    small = fitted(m("x + I(2 * rare)"), data.sample(frac=1, random_state=0))
    with_it, without = (fitted(m(f"x + z + {t}"), data) for t in ("rare", "u"))
    assert nesting.not_nested(small.core, with_it.core) == []
    assert nesting.not_nested(small.core, without.core) == ["I(2 * rare)"]


def test_names_suffice_without_the_data():
    small, large = fitted(classes("x + z", shared=["z"])), fitted(classes("x + z"))
    small.remove_data()
    assert nesting.not_nested(small.core, large.core) == []
    assert nesting.not_nested(large.core, small.core) is None


def test_kinds_of_response_are_not_nested():
    place = (DATA.x + DATA.v).groupby(DATA.set).rank()
    data = DATA.assign(y=(place == 4) * 1 - (place == 1))
    small = fitted(m("x", response="best-worst"), data)
    large = fitted(m("x + z", response="maxdiff"), data)
    assert nesting.not_nested(small.core, large.core) == ["response='best-worst'"]
    counted = fitted(m("x + z", response="count"))
    assert nesting.not_nested(fitted(m("x")).core, counted.core) == []
