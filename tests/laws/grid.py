"""The combinations of response, rule, population and data keyword."""

import itertools
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import statsmodels_choice as smc

THRESHOLD = 0.3
NESTS = {"public": ["bus", "rail"]}
CROSS_NESTS = NESTS | {"road": ["bus", "car"]}
DEEP_NESTS = {"ground": ["car", NESTS]}


class Threshold(smc.Rule):
    """A user's rule: linear utility, with a step at one of quality's own levels."""

    has_logsum = True

    def shapes(self):
        return [smc.Shape("step", start=0.0, null=0.0)]

    def utility_signs(self):
        return np.array([name != "quality" for name in self.setting.columns], float)

    def utilities(self, params, block):
        slopes = self.gradient(params, block)
        return sum(b * x for b, x in zip(params, slopes, strict=True))

    def gradient(self, params, block):
        quality = block.levels[list(self.setting.columns).index("quality")]
        return [*block.levels, (quality >= THRESHOLD) * 1.0]

    def curvature(self, params, block):
        return {}


def fit_model(study):
    return study.model.fit(**study.options)


def fit_individual(study):
    return study.model.fit_individual()


def fit_segments(study):
    return smc.fit_segments(study.model, "group", **study.options)


def fit_tree(study):
    model = smc.pathmox.Pathmox.from_formula(
        study.formula,
        study.data,
        ["group", "age"],
        model=study.model_class,
        **study.keywords,
    )
    return model.fit(alpha=0.5, max_depth=1, min_size=12, n_permutations=19)


class Population(NamedTuple):
    """A model class, its own keywords, those of its fit, and how it is fitted.

    `tastes` is how the simulated respondents differ. `panel` says that the model needs
    respondents, and `long` that it is slow to fit or to predict from.
    """

    model_class: type
    keywords: dict = {}  # noqa: RUF012
    options: dict = {}  # noqa: RUF012
    fit: Callable = fit_model
    tastes: str = "equal"
    panel: bool = False
    long: bool = False


CLASS_STARTS = {
    "class1:price": -1.0,
    "class1:quality": 2.5,
    "class2:price": -0.6,
    "class2:quality": -2.5,
}
MIXED_STARTS = {"price": -0.8, "quality": 1.5, "sd.quality": 2.5}
POPULATIONS = {
    "one": Population(smc.ConditionalLogit),
    "firth": Population(smc.ConditionalLogitFirth),
    "classes": Population(
        smc.LatentClassMNL,
        {"membership": "age"},
        {"start_params": CLASS_STARTS},
        tastes="classes",
        panel=True,
        long=True,
    ),
    "mixed": Population(
        smc.MixedLogit,
        {"random": ["quality"]},
        {"n_draws": 16, "draws": "sobol", "start_params": MIXED_STARTS},
        tastes="normal",
        panel=True,
        long=True,
    ),
    "bayes": Population(
        smc.HierarchicalBayesLogit,
        {},
        {"n_iter": 24, "chains": 1},
        tastes="normal",
        panel=True,
        long=True,
    ),
    "individual": Population(smc.ConditionalLogitFirth, fit=fit_individual, panel=True),
    "segments": Population(smc.ConditionalLogit, fit=fit_segments, tastes="groups"),
    "firth_segments": Population(
        smc.ConditionalLogitFirth, fit=fit_segments, tastes="groups"
    ),
    "tree": Population(smc.ConditionalLogit, fit=fit_tree, tastes="groups"),
}

RESPONSES = {
    "choice": "choice",
    "rank": "rank",
    "best_worst": "best-worst",
    "maxdiff": "maxdiff",
    "count": "count",
    "shares": "count",
    "cases": "cases",
}

RULES = {
    "utility": {},
    "regret": {"rule": "regret"},
    "nests": {"rule": smc.Nests(NESTS)},
    "scale": {"scale": "source"},
    "own": {"rule": Threshold()},
}

# Rules that have a model class of their own, which stands in for ConditionalLogit.
RULE_MODELS = {
    "regret": (smc.RRMLogit, {}),
    "nests": (smc.NestedLogit, {"nests": NESTS}),
}

# The keywords of the model; clusters go to the fit, and an opt-out is in the data.
KEYWORDS = {
    "plain": {},
    "weights": {"weights": "weight"},
    "freq_weights": {"freq_weights": "freq"},
    "avail": {"avail": "offered"},
    "offset": {"offset": "known"},
    "panel": {"panel": "person"},
    "clusters": {},
    "opt_out": {},
    "together": {},
}


class Variant(NamedTuple):
    """Another form of a rule or a population, which meets the rest in pairs only.

    `keywords` and `options` replace those of the model and of its fit. `as_rule` is
    the same form for the models that take a rule. `effect` is what `study.survey` adds
    to the simulated utility, so that the data determine the variant's parameters.
    """

    applies: Callable
    keywords: dict
    options: dict = {}  # noqa: RUF012
    as_rule: smc.Rule | None = None
    effect: str = ""


def takes_expression(case):
    return case.rule != "regret" and not case.is_firth and case.response != "cases"


VARIANTS = {
    "lognormal": Variant(
        lambda case: case.population == "mixed",
        {"random": {"price": "negative lognormal", "quality": "normal"}},
        {"start_params": MIXED_STARTS | {"price": 0.0, "sd.price": 0.8}},
    ),
    "correlated": Variant(
        lambda case: case.population == "mixed",
        {"random": ["price", "quality"], "correlated": True},
        {
            "start_params": {
                "price": -1.0,
                "quality": 1.5,
                "chol.price:price": 0.8,
                "chol.quality:quality": 2.0,
            }
        },
    ),
    "mu": Variant(
        lambda case: case.rule == "regret", {"regret": "mu"}, as_rule=smc.Regret("mu")
    ),
    # Logit choices leave a free share undetermined, so the fit must take `fixed`.
    "cross": Variant(
        lambda case: (
            case.rule == "nests" and case.population in ("one", "mixed", "segments")
        ),
        {"nests": CROSS_NESTS},
        {"fixed": {"alpha[bus, public]": 0.4}},
        smc.Nests(CROSS_NESTS),
    ),
    "deep": Variant(
        lambda case: case.rule == "nests",
        {"nests": DEEP_NESTS},
        as_rule=smc.Nests(DEEP_NESTS),
    ),
    "expression": Variant(
        takes_expression,
        {
            "nonlinear": "delay * wait * exp(growth * source)",
            "parameters": {"delay": 0, "growth": 0},
        },
        effect="wait",
    ),
    # The price is in both the formula and the expression.
    "money": Variant(
        takes_expression,
        {"nonlinear": "b_price * price * (age > 0)", "parameters": {"b_price": 0}},
    ),
    "components": Variant(
        lambda case: case.population == "mixed",
        {"components": NESTS},
        {"start_params": MIXED_STARTS | {"sd.public": 1.5}},
        effect="component",
    ),
    "random_classes": Variant(
        lambda case: case.population == "classes" and case.rule != "regret",
        {"random": ["wait"]},
        {
            "n_draws": 16,
            "draws": "sobol",
            "start_params": CLASS_STARTS | {"class1:sd.wait": 1, "class2:sd.wait": 1},
        },
        effect="random wait",
    ),
    # The estimates would break it, so it binds.
    "inequality": Variant(
        lambda case: case.population in ("one", "firth", "mixed", "segments"),
        {},
        {"constraints": "quality <= ASC[bus] + 0.2"},
    ),
}


class Case(NamedTuple):
    response: str
    rule: str
    population: str
    keyword: str
    variant: str = ""

    def __str__(self):
        return "-".join(filter(None, self))

    @property
    def has_random_price(self):
        return self.variant in ("lognormal", "correlated")

    @property
    def has_expression(self):
        return self.variant in ("expression", "money")

    @property
    def has_random_tastes(self):
        return self.population == "mixed" or self.variant == "random_classes"

    @property
    def kind(self):
        return POPULATIONS[self.population]

    @property
    def is_firth(self):
        return self.kind.model_class is smc.ConditionalLogitFirth

    def has(self, keyword):
        """Whether the data have this keyword; "together" has all that it can."""
        if keyword == "panel" and self.kind.panel:
            return True
        if self.keyword == "together":
            return takes(self._replace(keyword=keyword))
        return self.keyword == keyword


def takes(case):
    """Whether the combination exists."""
    no_covariance = case.population in ("bayes", "individual", "tree")
    if case.keyword == "clusters" and no_covariance:
        return False
    return not refusal(case)


def lacks_sample_size(case):
    """Whether the estimates depend on the unit of shares, of which the fit warns."""
    return case.response == "shares" and (case.is_firth or case.kind.panel)


def refusal(case):
    """Return the words with which the manual's refusals name what has no meaning."""
    response = RESPONSES[case.response]
    if case.is_firth and case.rule != "utility":
        return "Firth's penalty is for the plain logit"
    mixture = case.population in ("classes", "mixed", "bayes", "individual")
    if response == "cases" and (case.rule != "utility" or mixture):
        return "response='cases'"
    if response in ("best-worst", "maxdiff") and "rule" in RULES[case.rule]:
        return f"response='{response}' needs utility that is linear"
    if case.population == "bayes" and case.keyword == "weights":
        return "weights"
    return None


ALL = list(
    itertools.starmap(Case, itertools.product(RESPONSES, RULES, POPULATIONS, KEYWORDS))
)
CASES = [case for case in ALL if takes(case)]
VARIED = [
    case._replace(variant=name)
    for name, variant in VARIANTS.items()
    for case in filter(variant.applies, CASES)
]


def covering(rows, seed=0):
    """Pick rows, greedily, until every pair of values in two columns has occurred."""
    rows = random.Random(seed).sample(rows, len(rows))
    left = {row: set(itertools.combinations(enumerate(row), 2)) for row in rows}
    picked = []
    while left:
        best = max(left, key=lambda row: len(left[row]))
        picked.append(best)
        covered = left[best]
        left = {row: rest for row, pairs in left.items() if (rest := pairs - covered)}
    return picked
