"""The change in consumer surplus between two scenarios.

With a marginal utility of money α that is the same for all of a set's rows, a person's
expected surplus is logsum / α, up to a constant (Small and Rosen). For set n,

    ΔCS_n = Σ_c π_nc E_c[(logsum_n(after) - logsum_n(before)) / α_n].            (1)

π_nc is the prior probability of class c, and E_c the mean over that class's tastes,
each with its own α, which `money` gives. The market's change is Σ_n w_n ΔCS_n, with the
weights of `market`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.estimability import leaves_span
from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data.blocks import Block
from .._data.dataset import ChoiceData
from .._data.responses import response_type_of
from .._estimation.prediction import Predictor
from .._rules.base import Rule
from .._typing import Floats
from .._utils.messages import listing
from ..exceptions import ChoiceDataError
from .market import interval_table, set_weights
from .money import ROUNDING, Money

_DRAWS = 4096
"""More than for probabilities, for the long tail of a random 1 / α; a tuning choice."""


class _Scenario(NamedTuple):
    """The predictions for some sets, their α, and the draws that those need."""

    predictor: Predictor
    money: Money
    n_draws: int | None

    def approximate(self) -> _Scenario:
        """Return a faster one that is exact enough for the error of a mean."""
        return self._replace(predictor=self.predictor.approximate())

    def logsums_in_money(self, params: Floats) -> Floats:
        """Return E_c[logsum / α] for each set and class, (sets, C)."""

        def at_tastes(rule: Rule, tastes: Floats, block: Block) -> Floats:
            logsum = self.predictor.logsum(rule, tastes, block)
            return logsum / self.money.at(rule, tastes, block)

        return self.predictor.set_means(at_tastes, params, self.n_draws)


def require_logsum(model: ModelCore) -> None:
    """Refuse a rule under which the logsum is no expected utility."""
    for rule in model.population.rules:
        if not rule.has_logsum:
            raise NotImplementedError(
                f"Under {rule.label} no logsum measures welfare. {rule.remedy}"
            )


def _require_same_sets(data: ChoiceData, baseline: ChoiceData) -> None:
    """Refuse scenarios whose sets cannot be paired."""
    after = data.sets
    before = baseline.sets
    advice = "Surplus compares each set with itself, so give both the same ids."
    after.refuse(~after.labels.isin(before.labels), "The baseline lacks", advice)
    before.refuse(~before.labels.isin(after.labels), "The data lack", advice)
    if not after.labels.equals(before.labels):
        raise ChoiceDataError(
            "The set ids of the data and of the baseline sort differently. Give them "
            "the same dtype."
        )


def _require_same_people(after: _Scenario, before: _Scenario, params: Floats) -> None:
    """Refuse a change of tastes: the constant in the logsum would not cancel."""
    data = after.predictor.data
    baseline = before.predictor.data
    differ = ~np.isclose(after.money.slopes, before.money.slopes, ROUNDING, 0).all(0)
    if after.money.in_expression or before.money.in_expression:
        new, old = (own.money.means(own.predictor, params) for own in (after, before))
        differ |= ~np.isclose(new, old, ROUNDING, 0).all(axis=1)
    same = np.isclose(data.set_covariates, baseline.set_covariates, ROUNDING)
    differ |= ~same.all(axis=0)
    if data.scales is not None and baseline.scales is not None:
        differ |= ~np.isclose(data.scales, baseline.scales, ROUNDING).all(axis=1)
    data.sets.refuse(
        np.asarray(differ),
        "The traits, the scale or the worth of money differ from the baseline's in",
        "Surplus is for people whose tastes stay the same, so change only attributes.",
    )


def _require_determined(
    fit: FittedModel, data: ChoiceData, baseline: ChoiceData, slopes: Floats
) -> None:
    """Refuse a comparison between the scenarios that needs a missing estimate."""
    if (null_space := fit.record.null_space) is None:
        return
    gaps = data.exog[data.sets.any_row()] - baseline.exog[baseline.sets.any_row()]
    undetermined = fit.model.sample_stats.spare
    data.sets.refuse(
        leaves_span(null_space, gaps) | leaves_span(null_space, slopes.T),
        f"This fit has no estimate of {listing(undetermined, 12)}, so it "
        "cannot value the change in",
        "Use a fit to data that determine it.",
    )


def _require_estimated_shapes(
    fit: FittedModel, by_set: Callable[[Floats], Floats], data: ChoiceData
) -> None:
    """Refuse a change whose value rests on a stand-in for an expression's parameter."""
    population = fit.model.population
    is_shape = ~population.of_columns(np.ones(population.k, dtype=bool))
    marked = fit.no_estimate & is_shape & ~population.unused
    if fit.model.design.nonlinear is not None and marked.any():
        data.sets.refuse(
            fit.depends_on(by_set, marked),
            f"This fit has no estimate of {listing(np.array(fit.names)[marked], 12)}, "
            "so it cannot value the change in",
            "Use a fit to data that determine it.",
        )


def _surplus_change(after: _Scenario, before: _Scenario, params: Floats) -> Floats:
    """Return (1) for each set."""
    surplus_after = after.logsums_in_money(params)
    surplus_before = before.logsums_in_money(params)
    after.predictor.data.sets.refuse(
        np.isinf([surplus_after, surplus_before]).sum(axis=(0, 2)) > 0,
        "A class excludes every alternative, and so has no finite surplus, in",
        "Offer an alternative that every class considers, such as an opt-out.",
    )
    priors = after.predictor.priors(params)
    return (priors * (surplus_after - surplus_before)).sum(axis=1)


def without_dropped(data: ChoiceData, estimation: ChoiceData) -> ChoiceData:
    """Leave out of a changed copy of the input the sets that the fit did not use."""
    used = data.sets.labels.isin(estimation.sets.labels)
    if used.all() or not used.any():
        return data
    added = data.index[~used[data.sets.codes]]
    known = added.isin(estimation.frame.index) & ~added.isin(estimation.index)
    return data.select(used) if known.all() else data


def surplus(
    fit: FittedModel,
    data: ChoiceData,
    baseline: ChoiceData,
    cost: str,
    level: str,
    alpha: float,
) -> pd.Series:
    """Return the change in consumer surplus; see `Effects.surplus`."""
    model = fit.model
    require_logsum(model)
    if not response_type_of(model.spec.kind).has_surplus:
        raise NotImplementedError(
            f"Under response={model.spec.kind!r} nobody takes one row of a set, so "
            "there is no consumer surplus. Use wtp for the worth of a term."
        )
    _require_same_sets(data, baseline)
    money = Money(model, data, cost)
    n_draws = _DRAWS if money.is_random(fit.params) else None
    after = _Scenario(model.predictor(data), money, n_draws)
    before = _Scenario(model.predictor(baseline), Money(model, baseline, cost), n_draws)
    money.check_form(fit)
    if before.money.in_expression:
        before.money.check_form(fit)
    _require_same_people(after, before, fit.params)
    _require_determined(fit, data, baseline, money.slopes)
    money.check_estimates(fit, alpha)
    _require_estimated_shapes(fit, partial(_surplus_change, after, before), data)
    by_set = _surplus_change(after, before, fit.params)
    if level == "set":
        return pd.Series(by_set, data.sets.labels, name="surplus")
    # A scenario that drops a row drops its count too, but not those who chose it.
    counted = baseline.answers is not None or baseline.set_totals is not None
    weights = set_weights(data, baseline if counted else data)
    approximate = partial(_surplus_change, after.approximate(), before.approximate())
    se = fit.errors(lambda params: approximate(params)[None] @ weights)
    mean = by_set[None] @ weights
    return interval_table(mean, se, ["market"], "surplus", alpha, fit.df).iloc[0]
