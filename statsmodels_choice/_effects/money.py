"""The marginal utility of money, α = -∂V/∂cost, by which a logsum is divided.

It must not change with the cost, and must be the same on all priced rows of a set. For
a set with the scale s, the columns x and tastes β, the formula gives

    α = -s β' ∂x/∂cost.                                                            (1)

An expression f of variables v may read the cost too. Where it is linear in the cost, a
step h of any length gives its part of α exactly, as

    -s (f(v + h ∂v/∂cost) - f(v)) / h.                                             (2)

Most of the module refuses the cases in which α has no meaning, or 1 / α no mean.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data import columns as col
from .._data.blocks import Block
from .._data.dataset import ChoiceData
from .._estimation.population import TasteFunction
from .._estimation.prediction import Predictor
from .._inference.wald import critical_value
from .._rules.base import Rule
from .._typing import Floats
from .._utils.messages import listing, suggestion, warn
from ..exceptions import InferenceWarning
from . import changes
from .tastes import formula_signs

ROUNDING = 1e-8
"""The relative difference within which two slopes or covariates are the same."""
_EXACT = 1e-14
"""Slopes that differ by less differ only by rounding, and need no axis of sets."""
_CHECK_DRAWS = 64
"""So few draws of tastes show the form of an expression; a tuning choice."""


def _variable(model: ModelCore, cost: str) -> str:
    """Return the variable behind `cost`, which may name a term."""
    design = model.design
    known = changes.variables(model.spec)
    if cost in known:
        return cost
    if cost not in design.names:
        raise ValueError(
            f"The model has no variable {cost!r}. Name the one that holds money with "
            f"cost=. {suggestion(cost, known)}"
        )
    inputs = design.column_inputs()[design.names.index(cost)]
    if len(inputs) != 1:
        raise ValueError(
            f"The term {cost!r} does not read exactly one variable. Name the one that "
            "holds money with cost=."
        )
    return str(next(iter(inputs)))


def _not_linear(name: str) -> ValueError:
    return ValueError(
        f"{name!r} does not enter utility linearly, so money has no constant marginal "
        "utility and the logsum does not give a surplus. Fit a model that is linear in "
        "it; its slope may depend on income."
    )


def _unequal_rows(model: ModelCore, name: str) -> ValueError:
    terms = model.design.columns_sharing_inputs(name)
    terms += ["nonlinear="] if name in model.design.variable_inputs else []
    return ValueError(
        f"{name!r} enters through {listing(terms, 8)}, so money is worth more on some "
        "rows of a set than on others, and surplus has no unit. Give it one "
        "coefficient for all alternatives."
    )


def _no_worth(cost: str, place: str) -> ValueError:
    return ValueError(
        f"The coefficient of {cost!r} is zero or has no estimate{place}, so money has "
        "no worth. Use logsum, which is in units of utility."
    )


def _reaches_zero(cost: str) -> ValueError:
    return ValueError(
        f"The random coefficient of {cost!r} reaches zero, where money is worth "
        "nothing, so the mean surplus does not exist. Make it fixed or a negative "
        f"lognormal (in hierarchical Bayes, signs={{{cost!r}: -1}})."
    )


class Money:
    """The marginal utility of one variable, or of a term of it, in some sets.

    Attributes
    ----------
    slopes : ndarray, shape (K, sets)
        ∂x/∂cost on the rows that have a price.
    in_expression : bool
        Whether (2) applies.
    """

    def __init__(self, model: ModelCore, data: ChoiceData, cost: str) -> None:
        self._model = model
        self._data = data
        self._cost = cost
        self._name = name = _variable(model, cost)
        all_slopes = changes.constant_slopes(model.spec, data, name)
        if all_slopes is None:
            raise _not_linear(name)
        k = len(model.design.names)
        slopes, of_variables, others = np.split(
            all_slopes, [k, k + len(model.design.variables)], axis=1
        )
        if others.any():
            raise ValueError(
                f"{name!r} also enters the offset, the scale or the respondents' "
                "traits, so it is no mere cost. Use it in the utility's terms only."
            )
        # No price need apply to an opt-out.
        self._priced = np.asarray(slopes.any(axis=1))
        priced_sets = data.sets.codes[self._priced]
        by_set = np.zeros((len(data.sets), k))
        by_set[priced_sets] = slopes[self._priced]
        if not np.allclose(slopes[self._priced], by_set[priced_sets], ROUNDING, 0):
            raise _unequal_rows(model, name)

        # A term that is named as the cost gives the unit.
        self._unit = np.ones(len(data.sets))
        if name != cost:
            self._unit = by_set[:, model.design.names.index(cost)]
        self.slopes = by_set.T / self._unit
        self._columns = np.flatnonzero(self.slopes.any(axis=1)).tolist()
        self._is_uniform = np.allclose(self.slopes, self.slopes[:, :1], _EXACT, 0)
        self.in_expression = bool(of_variables.any())
        self._variable_slopes = of_variables.T
        values = col.as_floats(data.values(name, "the formula"), repr(name))
        self._step = float(np.nanmax(np.abs(values))) or 1.0

    def _of_formula(self, rule: Rule, tastes: Floats, block: Block) -> Floats:
        """Return (1)."""
        sets = slice(1) if self._is_uniform else block.sets
        terms = (tastes[k] * self.slopes[k, sets] for k in self._columns)
        return -sum(terms) * np.asarray(rule.utility_scale(tastes, block))

    def _by_row(self, rule: Rule, tastes: Floats, block: Block, step: float) -> Floats:
        """Return (1) plus (2) on each row, (..., J, n)."""
        assert block.variables is not None
        moved = block.variables + step * self._variable_slopes[:, block.rows]
        params = tastes[..., None, :]
        after = rule.utilities(params, replace(block, variables=moved))
        rise = after - rule.utilities(params, block)
        of_formula = np.atleast_1d(self._of_formula(rule, tastes, block))[..., None, :]
        of_expression = -rise / (step * self._unit[block.sets])
        return of_formula * self._priced[block.rows] + of_expression

    def at(self, rule: Rule, tastes: Floats, block: Block) -> Floats:
        """Return α (..., 1 or n) for people with some tastes."""
        if not self.in_expression:
            return self._of_formula(rule, tastes, block)
        by_row = self._by_row(rule, tastes, block, self._step)
        # Each row has α or zero, so one of these two is α and the other zero.
        return by_row.max(axis=-2, initial=0.0) + by_row.min(axis=-2, initial=0.0)

    def means(self, predictor: Predictor, params: Floats) -> Floats:
        """Return α (sets, C), averaged roughly over each class's tastes."""

        def by_set(rule: Rule, tastes: Floats, block: Block) -> Floats:
            return self.at(rule, tastes, block) * np.ones(len(block.sets))

        return predictor.set_means(by_set, params, _CHECK_DRAWS)

    def is_random(self, params: Floats) -> bool:
        """Tell whether α may differ between the people of a class."""
        population = self._model.population
        positions = list(self._columns)
        if self.in_expression:
            names = population.rules[0].names
            positions += map(names.index, self._model.design.parameters or ())
        return any(population.varies(params, k) for k in positions)

    def check_form(self, fit: FittedModel) -> None:
        """Refuse an α by which a logsum cannot be divided."""
        if not (self._columns or self.in_expression):
            raise ValueError(
                f"{self._cost!r} has no effect on utility in these data. Check cost=."
            )
        for rule in fit.model.population.rules:
            if (formula_signs(rule)[self._columns] != 1).any():
                raise NotImplementedError(
                    f"Under {rule.label} {self._cost!r} has no constant marginal "
                    f"utility, so surplus has no unit. {rule.remedy}"
                )
        if self.in_expression:
            self._check_expression(fit)
        elif self.is_random(fit.params):
            self._check_random_columns(fit)

    def _check_random_columns(self, fit: FittedModel) -> None:
        if len(self._columns) > 1:
            raise ValueError(
                f"{self._cost!r} enters through several terms, of which one is random, "
                "so its marginal utility may reach zero and the mean surplus need not "
                "exist. Use one lognormal term, with covariates= for what it interacts "
                "with."
            )
        covariates = self._data.set_covariates
        if fit.model.population.reaches_zero(fit.params, self._columns[0], covariates):
            raise _reaches_zero(self._cost)

    def _check_expression(self, fit: FittedModel) -> None:
        """Try the expression on the rows, at some draws of tastes."""
        population = fit.model.population
        predictor = fit.model.predictor(self._data)

        def mean_of(function: TasteFunction) -> Floats:
            with np.errstate(all="ignore"):
                return predictor.set_means(function, fit.params, _CHECK_DRAWS)

        if mean_of(self._is_curved).any():
            raise _not_linear(self._name)
        if mean_of(self._is_unequal).any():
            raise _unequal_rows(fit.model, self._name)
        covariates = self._data.set_covariates
        through_zero = [
            k
            for k in range(min(len(rule.names) for rule in population.rules))
            if population.varies(fit.params, k)
            and population.reaches_zero(fit.params, k, covariates)
        ]
        signs = mean_of(partial(self._sign, through_zero))
        has_worth = mean_of(self.at) != 0
        if (has_worth & (np.abs(signs) < 1 - ROUNDING)).any():
            raise _reaches_zero(self._cost)

    def _is_curved(self, rule: Rule, tastes: Floats, block: Block) -> Floats:
        """Give 1 to a set in which steps of other lengths give other slopes."""
        slopes = self._by_row(rule, tastes, block, self._step)
        tolerance = ROUNDING * np.abs(slopes).max(axis=-2, keepdims=True)
        gaps = [
            np.abs(self._by_row(rule, tastes, block, share * self._step) - slopes)
            for share in (0.3, 2.0)
        ]
        return 1.0 - (np.maximum(*gaps) <= tolerance).all(axis=-2)

    def _is_unequal(self, rule: Rule, tastes: Floats, block: Block) -> Floats:
        """Give 1 to a set with a row whose slope is neither α nor zero."""
        slopes = self._by_row(rule, tastes, block, self._step)
        alpha = self.at(rule, tastes, block)[..., None, :]
        gaps = np.minimum(np.abs(slopes - alpha), np.abs(slopes))
        return np.asarray(1.0 * (gaps > ROUNDING * np.abs(alpha)).any(axis=-2))

    def _sign(
        self, through_zero: list[int], rule: Rule, tastes: Floats, block: Block
    ) -> Floats:
        """Return α's mean sign, also where a taste that can is zero or reversed."""
        signs = [np.sign(self.at(rule, tastes, block))]
        for k in through_zero:
            for factor in (0.0, -1.0):
                changed = tastes.copy()
                changed[k] *= factor
                signs.append(np.sign(self.at(rule, changed, block)))
        return np.asarray(np.mean(signs, axis=0))

    def _estimates(self, fit: FittedModel) -> list[tuple[Floats, Floats]]:
        """Return each class's mean α in every set, and its variance."""
        if self.in_expression:
            predictor = fit.model.predictor(self._data)
            rough = predictor.approximate()
            means = self.means(predictor, fit.params)
            # A few draws serve for a set, since only the ratio of the two matters.
            sizes = np.abs(self.means(rough, fit.params)).sum(axis=0)
            errors = fit.errors(lambda params: self.means(rough, params).sum(axis=0))
            with np.errstate(invalid="ignore"):
                variances = (means * errors / sizes) ** 2
            return list(zip(means.T, variances.T, strict=True))
        used = self._columns
        slopes = self.slopes[used]
        return [
            (-beta[used] @ slopes, (cov[np.ix_(used, used)] @ slopes * slopes).sum(0))
            for beta, cov in fit.coefficients()
        ]

    def check_estimates(self, fit: FittedModel, alpha: float) -> None:
        """Check each class's mean marginal utility of money, in every set."""
        cost = self._cost
        places = [f" in {name}" for name in fit.model.population.classes or []] or [""]
        for place, (money, variance) in zip(places, self._estimates(fit), strict=True):
            if not (np.abs(money) > 0).all():
                raise _no_worth(cost, place)
            if (money < 0).any():
                warn(
                    f"The marginal utility of {cost!r} is positive{place}, up to "
                    f"{-money.min():.3g}: paying more is preferred, so gains in "
                    "utility count as losses. Check cost=.",
                    InferenceWarning,
                )
            elif (money**2 <= critical_value(alpha, fit.df) ** 2 * variance).any():
                z = np.nanmin(money / np.sqrt(variance))
                warn(
                    f"The coefficient of {cost!r} is not significant{place} (|z| = "
                    f"{z:.2f}), so the data put no bounds on the value of utility, and "
                    "the limits of surplus are too narrow.",
                    InferenceWarning,
                )
