"""The change in consumer surplus between two scenarios.

With a marginal utility of money α that is the same for all of a set's rows, a person's
expected surplus is logsum / α, up to a constant (Small and Rosen). For set n, with
columns x, tastes β and a scale of utility s_n,

    α_n = -s_n β' ∂x_n/∂cost                                                     (1)
    ΔCS_n = Σ_c π_nc E_c[(logsum_n(after) - logsum_n(before)) / α_n].            (2)

π_nc is the prior probability of class c, and E_c the mean over that class's tastes,
each with its own α. The market's change is Σ_n w_n ΔCS_n, with the weights of `market`.
Below, `slopes` is ∂x/∂cost, of shape (K columns, sets).

Most of the module refuses the cases in which (1) or (2) has no meaning.
"""

from functools import partial

import numpy as np
import pandas as pd

from .._core.estimability import leaves_span
from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data.blocks import Block
from .._data.dataset import ChoiceData
from .._data.responses import response_type_of
from .._estimation.prediction import Predictor
from .._inference.wald import critical_value
from .._rules.base import Rule
from .._typing import Floats, Ints
from .._utils.messages import listing, suggestion, warn
from ..exceptions import ChoiceDataError, InferenceWarning
from . import changes
from .market import interval_table, set_weights

_DRAWS = 4096
"""More than for probabilities, since 1 / α has a long tail; a tuning choice."""
_ROUNDING = 1e-8
"""The relative difference within which two slopes or covariates are the same."""


def require_logsum(model: ModelCore) -> None:
    """Refuse a rule under which the logsum is no expected utility."""
    for rule in model.population.rules:
        if not rule.has_logsum:
            raise NotImplementedError(
                f"Under {rule.label} no logsum measures welfare. {rule.remedy}"
            )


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


def _cost_slopes(model: ModelCore, data: ChoiceData, cost: str) -> Floats:
    """Return ∂x/∂cost (K, sets), and refuse a cost that gives a set no single α."""
    name = _variable(model, cost)
    slopes = changes.constant_slopes(model.spec, data, name)
    k = len(model.design.names)
    if slopes is None:
        raise ValueError(
            f"{name!r} does not enter utility linearly, so money has no constant "
            "marginal utility and the logsum does not give a surplus. Fit a model that "
            "is linear in it."
        )
    if slopes[:, k:].any():
        raise ValueError(
            f"{name!r} also enters the offset, the scale or the respondents' traits, "
            "so it is no mere cost. Use it in the utility's terms only."
        )
    slopes = slopes[:, :k]
    priced = slopes.any(axis=1)  # No price need apply to an opt-out.
    by_set = np.zeros((len(data.sets), k))
    by_set[data.sets.codes[priced]] = slopes[priced]
    if not np.allclose(slopes[priced], by_set[data.sets.codes[priced]], _ROUNDING, 0):
        terms = model.design.columns_sharing_inputs(name)
        raise ValueError(
            f"{name!r} enters through {listing(terms, 8)}, so "
            "money is worth more on some rows of a set than on others, and surplus has "
            "no unit. Give it one coefficient for all alternatives."
        )
    if name != cost:  # Measure in the term's unit.
        by_set = by_set / by_set[:, [model.design.names.index(cost)]]
    return by_set.T


def _check_money(
    fit: FittedModel, cost: str, columns: Ints, covariates: Floats
) -> None:
    """Refuse coefficients of money by which a logsum cannot be divided."""
    population = fit.model.population
    if not len(columns):
        raise ValueError(
            f"{cost!r} has no effect on utility in these data. Check cost=."
        )
    for rule in population.rules:
        if (rule.utility_signs()[columns] != 1).any():
            raise NotImplementedError(
                f"Under {rule.label} {cost!r} has no constant marginal utility, so "
                f"surplus has no unit. {rule.remedy}"
            )
    if not any(population.varies(fit.params, column) for column in columns):
        return
    if len(columns) > 1:
        raise ValueError(
            f"{cost!r} enters through several terms, of which one is random, so its "
            "marginal utility may reach zero and the mean surplus need not exist. Use "
            "one lognormal term, with covariates= for what it interacts with."
        )
    if population.reaches_zero(fit.params, columns[0], covariates):
        raise ValueError(
            f"The random coefficient of {cost!r} reaches zero, where money is worth "
            "nothing, so the mean surplus does not exist. Make it fixed or a negative "
            f"lognormal (in hierarchical Bayes, signs={{{cost!r}: -1}})."
        )


def _check_classes(fit: FittedModel, cost: str, slopes: Floats, alpha: float) -> None:
    """Check each class's mean marginal utility of money, in every set."""
    used = slopes.any(axis=1)
    slopes = slopes[used]
    places = [f" in {name}" for name in fit.model.population.classes or []] or [""]
    for place, (beta, cov) in zip(places, fit.coefficients(), strict=True):
        money = -beta[used] @ slopes
        if not (np.abs(money) > 0).all():
            raise ValueError(
                f"The coefficient of {cost!r} is zero or has no estimate{place}, so "
                "money has no worth. Use logsum, which is in units of utility."
            )
        variance = (cov[np.ix_(used, used)] @ slopes * slopes).sum(axis=0)
        if (money < 0).any():
            warn(
                f"The marginal utility of {cost!r} is positive{place}, up to "
                f"{-money.min():.3g}: paying more is preferred, so gains in utility "
                "count as losses. Check cost=.",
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


def _require_same_people(
    data: ChoiceData, baseline: ChoiceData, slopes: Floats, baseline_slopes: Floats
) -> None:
    """Refuse a change of tastes: the constant in the logsum would not cancel."""
    differ = ~np.isclose(slopes, baseline_slopes, _ROUNDING, 0).all(axis=0)
    same = np.isclose(data.set_covariates, baseline.set_covariates, _ROUNDING)
    differ |= ~same.all(axis=0)
    if data.scales is not None and baseline.scales is not None:
        differ |= ~np.isclose(data.scales, baseline.scales, _ROUNDING).all(axis=1)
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


def _logsum_in_money(predictor: Predictor, slopes: Floats, params: Floats) -> Floats:
    """Return E_c[logsum / α] for each set and class, (sets, C)."""
    columns = np.flatnonzero(slopes.any(axis=1))

    def at_tastes(rule: Rule, tastes: Floats, block: Block) -> Floats:
        logsum = predictor.logsum(rule, tastes, block)
        unscaled = -sum(tastes[k] * slopes[k, block.sets] for k in columns)
        return logsum / (unscaled * rule.utility_scale(tastes, block))  # (1)

    return predictor.set_means(at_tastes, params, _DRAWS)


def _surplus_change(
    after: Predictor, before: Predictor, slopes: Floats, params: Floats
) -> Floats:
    """Return (2) for each set."""
    surplus_after = _logsum_in_money(after, slopes, params)
    surplus_before = _logsum_in_money(before, slopes, params)
    after.data.sets.refuse(
        np.isinf([surplus_after, surplus_before]).sum(axis=(0, 2)) > 0,
        "A class excludes every alternative, and so has no finite surplus, in",
        "Offer an alternative that every class considers, such as an opt-out.",
    )
    return (after.priors(params) * (surplus_after - surplus_before)).sum(axis=1)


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
    slopes = _cost_slopes(model, data, cost)
    _require_same_people(data, baseline, slopes, _cost_slopes(model, baseline, cost))
    _check_money(fit, cost, np.flatnonzero(slopes.any(axis=1)), data.set_covariates)
    _require_determined(fit, data, baseline, slopes)
    _check_classes(fit, cost, slopes, alpha)
    after = model.predictor(data)
    before = model.predictor(baseline)
    by_set = _surplus_change(after, before, slopes, fit.params)
    if level == "set":
        return pd.Series(by_set, data.sets.labels, name="surplus")
    # A scenario that drops a row drops its count too, but not those who chose it.
    counted = baseline.answers is not None or baseline.set_totals is not None
    weights = set_weights(data, baseline if counted else data)
    approximate = partial(
        _surplus_change, after.approximate(), before.approximate(), slopes
    )
    se = fit.errors(lambda params: approximate(params)[None] @ weights)
    mean = by_set[None] @ weights
    return interval_table(mean, se, ["market"], "surplus", alpha, fit.df).iloc[0]
