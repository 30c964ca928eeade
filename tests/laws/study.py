"""The data and the fit of one combination."""

import io
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import pytest

import statsmodels_choice as smc

from . import grid

N_PEOPLE = 36
N_TASKS = 5
N_TOWNS = 18
ALTERNATIVES = ["air", "bus", "car", "rail"]
FORMULA = "y ~ price + quality + brand | 1"
BRAND = "brand[T.rival]"


def answer(response, utility, rng):
    """Draw one set's response column, without the package."""
    n = len(utility)
    order = np.argsort(-utility - rng.gumbel(size=n))
    probabilities = np.exp(utility) / np.exp(utility).sum()
    out = np.zeros(n)
    if response == "count":
        return rng.multinomial(rng.integers(1, 5), probabilities)
    if response == "shares":
        return rng.dirichlet(10 * probabilities)
    if response == "rank":
        depth = rng.integers(2, n + 1)
        out[order[:depth]] = 1 + np.arange(depth)
    elif response == "cases":
        out[order[: rng.integers(1, 3)]] = 1
    else:
        out[order[0]] = 1
    if response in ("best_worst", "maxdiff"):
        out[order[-1]] = -1
    return out


def tastes_of(kind, person, rng):
    """Return a respondent's coefficients of price and quality."""
    if kind == "normal":
        return -0.8, rng.normal(1.5, 2.5)
    if kind == "correlated":
        thrift, own = rng.normal(size=2)
        return -np.exp(0.8 * thrift), 1.5 + thrift + 2 * own
    apart = {"classes": person % 3 == 0, "groups": person % 2 == 0}.get(kind, False)
    return (-0.6, -2.5) if apart else (-1.0, 2.5)


def added_utility(effect, rows, source, normal):
    """Return a variant's part of utility; `normal` is a draw for the respondent."""
    return {
        "": 0,
        "wait": -1.5 * rows["wait"] * np.exp(0.4 * source),
        "random wait": (1.5 * normal - 1) * rows["wait"],
        "component": 2 * normal * np.isin(rows["alt"], grid.NESTS["public"]),
    }[effect]


@lru_cache
def survey(response, tastes, avail, opt_out, effect=""):
    """Return sets of three or four alternatives, with a column for every keyword."""
    rng = np.random.default_rng(1)
    people = [tastes_of(tastes, person, rng) for person in range(N_PEOPLE)]
    ages = rng.permutation(N_PEOPLE) % 4 - 1.0
    weights = rng.uniform(0.5, 2.5, N_PEOPLE)
    variant_rng = np.random.default_rng(2)
    normals = variant_rng.normal(size=N_PEOPLE)
    sets = []
    for person, task in itertools.product(range(N_PEOPLE), range(N_TASKS)):
        n = rng.integers(3, 5)
        rows = {
            "alt": ALTERNATIVES + ["none"] * opt_out,
            "offered": np.r_[rng.permutation(4) < n, [True] * opt_out].astype(bool),
            "price": np.r_[rng.choice([1, 1.5, 2.25, 3], 4), [0] * opt_out],
            "quality": np.r_[rng.choice([0.1, 0.3, 0.7, 1.1], 4), [0] * opt_out],
            "brand": [*rng.choice(["own", "rival"], 4), *["own"] * opt_out],
            "known": np.r_[rng.normal(0, 0.2, 4), [0] * opt_out],
            "wait": np.r_[variant_rng.choice([-1, -0.5, 0.5, 1], 4), [0] * opt_out],
            "y": np.zeros(4 + opt_out),
        }
        utility = np.column_stack([rows["price"], rows["quality"]]) @ people[person]
        utility += 0.4 * np.equal(rows["brand"], "rival") + rows["known"]
        utility += added_utility(effect, rows, task % 2, normals[person])
        utility[4:] -= 1.5
        rows["y"][rows["offered"]] = answer(response, utility[rows["offered"]], rng)
        rows |= {
            "person": f"p{person:02}",
            "task": f"s{len(sets):03}",
            "town": f"w{person % N_TOWNS:02}",
            "group": ["east", "west"][person % 2],
            "age": ages[person],
            "source": task % 2,
            "weight": weights[person] * (1 + person % 2),
            "freq": rng.integers(1, 4),
        }
        sets.append({k: np.resize(v, 4 + opt_out) for k, v in rows.items()})
    data = pd.DataFrame({k: np.concatenate([own[k] for own in sets]) for k in sets[0]})
    if opt_out:
        data["opt_out"] = (data.alt == "none") * 1
    data.index = [f"r{row:03}" for row in data.index]
    return data if avail else data[data.offered]


def unchanged(text):
    return text


@dataclass(frozen=True, eq=False)
class Study:
    """One way of writing a model down, and its fit.

    Attributes
    ----------
    keywords, options : dict
        Those of ``from_formula`` and of ``fit``.
    original : callable
        Turns this study's labels, in any text, into those of its origin.
    label : callable
        The reverse.
    money : float
        The price column's value of one unit of money.
    """

    case: grid.Case
    data: pd.DataFrame
    model_class: type
    keywords: dict
    options: dict
    formula: str = FORMULA
    original: Callable = unchanged
    label: Callable = unchanged
    money: float = 1.0
    n_jobs: int = 1
    dask: bool = False
    reloaded: bool = False
    readings: dict = field(default_factory=dict, init=False)

    def but(self, keywords=(), options=(), **fields):
        """Return a study with other fields; a keyword or option of None is removed."""
        for name, changes in {"keywords": keywords, "options": options}.items():
            merged = getattr(self, name) | dict(changes)
            fields[name] = {k: v for k, v in merged.items() if v is not None}
        return replace(self, **fields)

    def with_term(self, term):
        """Return the formula with a further term."""
        return self.formula.replace(" |", f" + {term} |")

    @cached_property
    def model(self):
        data = self.data
        if self.dask:
            import dask.dataframe as dd

            data = dd.from_pandas(data, npartitions=2)
        return self.model_class.from_formula(self.formula, data, **self.keywords)

    @cached_property
    def fitted(self):
        """The results, and the warnings that the model and its fit gave."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = self.case.kind.fit(self)
        if self.reloaded:
            res.save(file := io.BytesIO())
            res = smc.load(io.BytesIO(file.getvalue()))
        return res, caught

    @property
    def res(self):
        return self.fitted[0]

    @cached_property
    def smaller(self):
        """The fit of a model that this one nests."""
        if self.case.kind.fit is grid.fit_segments:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return grid.fit_model(self)
        return self.but(formula=self.formula.replace(" + brand", "")).res

    @cached_property
    def scenario(self):
        """New data: some respondents' sets, in which the bus is dearer."""
        data = self.few
        dearer = self.money * (data.alt == self.label("bus"))
        return data.assign(price=data.price + dearer)

    @cached_property
    def few(self):
        """The sets of the first four respondents."""
        return self.data[self.data.person.isin(sorted(set(self.data.person))[:4])]


@lru_cache(maxsize=2)
def study_of(case):
    """Return a combination's study, whose fit and outputs its laws share."""
    kind = case.kind
    model_class, rule = kind.model_class, dict(grid.RULES[case.rule])
    own_keywords, options = kind.keywords, dict(kind.options)
    if model_class is smc.ConditionalLogit and case.rule in grid.RULE_MODELS:
        model_class, rule = grid.RULE_MODELS[case.rule]
    if variant := grid.VARIANTS.get(case.variant):
        options |= variant.options
        if variant.as_rule and "rule" in rule:
            rule["rule"] = variant.as_rule
        else:
            own_keywords = own_keywords | variant.keywords
    if model_class is smc.LatentClassMNL and "rule" in rule:
        rule["rules"] = rule.pop("rule")
    if case.has_expression:
        pytest.importorskip("sympy")
    keywords = {"groups": "task", "alt": "alt", "base": "air"}
    keywords |= {"response": grid.RESPONSES[case.response], **rule, **own_keywords}
    for name, own in grid.KEYWORDS.items():
        if name == case.keyword or case.has(name):
            keywords |= own
    if case.population == "mixed" and case.rule == "utility":
        options["draws"] = "adaptive"  # The default, which is slow under other rules
    if case.has("clusters"):
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
    tastes = "correlated" if case.has_random_price else kind.tastes
    effect = variant.effect if variant else ""
    data = survey(case.response, tastes, case.has("avail"), case.has("opt_out"), effect)
    formula = FORMULA
    if case.variant == "random_classes":
        formula = FORMULA.replace("~", "~ wait +")
    return Study(case, data, model_class, keywords, options, formula)
