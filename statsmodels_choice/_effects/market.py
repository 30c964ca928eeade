"""Shares of the alternatives, and how they respond to a variable.

Let P_njc be the probability that set n is faced by class c and alternative j is chosen,
P_nj = Σ_c P_njc, and w_n the set's part of the market, with Σ_n w_n = 1. Then

    M_cj = Σ_n w_n P_njc,        S_j = Σ_c M_cj,        S_j|c = M_cj / Σ_i M_ci    (1)

are a class's contribution, the market share, and the share within the class. Where a
set's predictions sum to more than one, as counts do, they are first divided by that
sum. For a variable x of alternative k, the average marginal effect on S_j is

    Σ_n w_n ∂P_nj/∂x_nk,                                                           (2)

with the difference between two levels in place of the derivative for a category. With
D_cj = Σ_n w_n x_nk ∂P_njc/∂x_nk, the elasticities at each `level` are

    set             x_nk (∂P_nj/∂x_nk) / P_nj
    contribution    D_cj / S_j
    market          Σ_c D_cj / S_j                                                 (3)
    class           D_cj / M_cj - Σ_i D_ci / Σ_i M_ci.

`changes` supplies the derivatives, and the delta method the errors. C counts classes.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data.dataset import ChoiceData
from .._estimation.prediction import Predictor, set_totals
from .._inference.wald import Prediction, critical_value
from .._typing import Floats
from .._utils.messages import check_option, explains_keywords
from . import changes
from .opt_out import marked_opt_outs


def _sampling_weights(data: ChoiceData) -> Floats:
    weights = data.total_weights
    return np.ones(len(data.sets)) if weights is None else weights


def set_weights(data: ChoiceData, sized: ChoiceData | None = None) -> Floats:
    """Return w (sets,): each set's weight times its size, scaled to sum to one.

    `sized` may give the sizes, for the same sets.
    """
    sizes = data.response_type.market_sizes(set_totals(sized or data))
    weights = _sampling_weights(data) * sizes
    return weights / weights.sum()


def hit_rate(data: ChoiceData, probabilities: Floats) -> float:
    """Return the weighted share of sets whose likeliest row was chosen."""
    codes = data.sets.codes
    highest = pd.Series(probabilities).groupby(codes).transform("max").to_numpy()
    likeliest = probabilities >= highest * (1 - 1e-12)  # Rows that tie share the hit.
    row_hits, sizes = data.response_type.hits(data.numbers, data.sets)
    set_hits = np.bincount(codes, likeliest * row_hits) / data.sets.tally(likeliest)
    return float(np.average(set_hits, weights=_sampling_weights(data) * sizes))


def _market_sums(data: ChoiceData, values: Floats) -> Floats:
    """Sum values (rows, C) with the weights w, as for M: (C, alternatives)."""
    sums = data.response_type.expected_sums(set_totals(data))
    weight = (set_weights(data) / np.maximum(sums, 1))[data.sets.codes]
    n = len(changes.labels(data))
    return np.array(
        [np.bincount(np.asarray(data.alt), v * weight, n) for v in values.T]
    )


def keyed_index(keys: list[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """Make an index that keeps the keys' order, yet counts as sorted for look-up."""
    levels: list[Any] = []
    codes: list[Any] = []
    for column in zip(*keys, strict=True):
        level_codes, level = pd.Series(column, dtype=object).factorize()
        levels.append(level)
        codes.append(level_codes)
    return pd.MultiIndex(levels, codes, names=names)


def interval_table(
    values: Floats,
    se: Floats,
    index: pd.Index | list[str],
    name: str,
    alpha: float,
    df: float,
) -> pd.DataFrame:
    """Tabulate estimates with their errors and symmetric limits."""
    half = critical_value(alpha, df) * se
    columns = {
        name: values,
        "se": se,
        "ci_lower": values - half,
        "ci_upper": values + half,
    }
    return pd.DataFrame(columns, index)


def _with_totals_of(data: ChoiceData, other: ChoiceData) -> ChoiceData:
    """Give sets without totals those of the same sets in another scenario."""
    has_own = data.answers is not None or data.set_totals is not None
    if has_own or not data.response_type.has_totals:
        return data
    if not data.sets.labels.equals(other.sets.labels):
        return data
    return replace(data, exog=data.matrix, set_totals=set_totals(other))


def shares(
    fit: FittedModel,
    data: ChoiceData,
    baseline: ChoiceData | None,
    alpha: float | None,
    by_class: bool,
) -> pd.Series | pd.DataFrame:
    """Return the shares of (1), or their change from a baseline."""
    classes = fit.model.population.classes or []
    if baseline is not None:
        # Otherwise the sets' weights would change too, and count as an effect.
        data = _with_totals_of(data, baseline)
        baseline = _with_totals_of(baseline, data)
    predictors = [fit.model.predictor(d) for d in (data, baseline) if d is not None]
    if by_class and not classes:
        raise ValueError("by_class=True needs a model with classes.")
    names = changes.labels(data)
    for other in predictors[1:]:  # The baseline may have other alternatives.
        names = names.append(changes.labels(other.data).difference(names, sort=False))

    def shares_at(predictors: list[Predictor], params: Floats) -> Floats:
        """Return the first scenario's shares less any second one's, flattened."""
        result = np.zeros((len(classes) if by_class else 1, len(names)))
        for predictor, sign in zip(predictors, (1, -1), strict=False):
            sums = _market_sums(predictor.data, predictor.joint(params))
            if not by_class:
                sums = sums.sum(axis=0, keepdims=True)
            with np.errstate(invalid="ignore"):  # A class may have nothing to choose.
                normalized = sums / sums.sum(axis=1, keepdims=True)
            columns = names.get_indexer(changes.labels(predictor.data))
            result[:, columns] += sign * normalized
        return result.ravel()

    values = shares_at(predictors, fit.params)
    name = "share" if baseline is None else "change"
    index = pd.MultiIndex.from_product([classes, names]) if by_class else names
    if alpha is None:
        if by_class:
            return pd.DataFrame(values.reshape(-1, len(names)).T, names, classes)
        return pd.Series(values, index, name=name)
    approximate = [predictor.approximate() for predictor in predictors]
    se = fit.errors(partial(shares_at, approximate))
    table = interval_table(values, se, index, name, alpha, fit.df)
    if baseline is None:  # A share's limits are taken on the logit scale.
        limits = Prediction(table[name].clip(0, 1), table["se"], fit.df).conf_int(alpha)
        table[["ci_lower", "ci_upper"]] = limits.to_numpy()
    return table


def _effect_function(
    model: ModelCore, change: changes.Change, approximate: bool = False
) -> Callable[[Floats], Floats]:
    """Return the map from parameters to the change's effect on P_njc, (rows, C)."""
    up = model.predictor(change.up)
    down = model.predictor(change.down)
    if approximate:
        up = up.approximate()
        down = down.approximate()
    factor = change.factor[change.up.sets.codes, None]
    return lambda params: (up.joint(params) - down.joint(params)) * factor


def elasticities(
    fit: FittedModel, data: ChoiceData, name: str, level: str
) -> pd.DataFrame:
    """Return the elasticities (3) by a variable; see `Effects.elasticities`."""
    model = fit.model
    classes = model.population.classes or []
    check_option("level", level, ("market", "set", "class", "contribution"))
    if level in ("class", "contribution") and not classes:
        raise ValueError(f"level={level!r} needs a model with classes.")
    if not changes.is_continuous(model.spec, name):
        raise ValueError(
            f"{name!r} enters only as categories, so it has no elasticity. Use "
            "get_margeff, or compare shares() under two scenarios."
        )
    joint = model.predictor(data).joint(fit.params)  # P_njc
    contributions = _market_sums(data, joint)  # M
    opt_outs = marked_opt_outs(data, model.design)
    columns = {}
    for change in changes.small_changes(model, data, name, in_percent=True):
        if change.alternative in opt_outs:
            continue
        derivatives = _effect_function(model, change)(fit.params)
        by_log_x = derivatives * change.values[data.sets.codes, None]
        responses = _market_sums(data, by_log_x)  # D
        with np.errstate(all="ignore"):
            if level == "set":
                values = by_log_x.sum(axis=1) / joint.sum(axis=1)
            elif level == "class":
                of_class_size = responses.sum(axis=1) / contributions.sum(axis=1)
                values = responses / contributions - of_class_size[:, None]
            else:
                values = responses / contributions.sum(axis=0)
        if not fit.determines(change.up):
            values = values * np.nan
        columns[change.alternative] = (
            values.sum(axis=0) if level == "market" else values.ravel()
        )
    index = changes.labels(data).rename("share of")
    if level == "set":
        matrix = np.column_stack(list(columns.values()))
        table = cast("pd.DataFrame", data.on_input(matrix, np.nan, list(columns)))
    elif level == "market":
        table = pd.DataFrame(columns, index)
    else:
        names = ["class", index.name]
        table = pd.DataFrame(
            columns, pd.MultiIndex.from_product([classes, index], names=names)
        )
    return table.rename_axis(columns=f"{name} of")


@explains_keywords
class MarginalEffects:
    """Average marginal effects on the shares; ``get_margeff`` makes it.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
        By variable, the alternative for which it changes (``"all"`` for a covariate
        of the set), and the alternative whose share responds.

    Examples
    --------
    The change in each share, in percentage points, if air costs a dollar more.

    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> res = model.fit()
    >>> effects = res.get_margeff(variables=["gc"])
    >>> (100 * effects.margeff).head(4).round(2).tolist()
    [-0.2, 0.06, 0.03, 0.11]
    """

    def __init__(self, margeff: pd.Series, se: pd.Series, df: float) -> None:
        self.margeff = margeff
        self.margeff_se = se
        self._df = df
        self.tvalues = margeff / se.where(se > 0)
        self.pvalues = pd.Series(2 * stats.t.sf(self.tvalues.abs(), df), se.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return columns ``dydx``, ``se``, ``z``, ``pvalue`` and the two limits."""
        effect = self.margeff.to_numpy()
        se = self.margeff_se.to_numpy()
        table = interval_table(effect, se, self.margeff.index, "dydx", alpha, self._df)
        table.insert(2, "z", self.tvalues.to_numpy())
        table.insert(3, "pvalue", self.pvalues.to_numpy())
        return table

    summary = summary_frame

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the limits of level ``1 - alpha``."""
        return self.summary_frame(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)

    def __repr__(self) -> str:
        return self.summary_frame().to_string()


def marginal_effects(
    fit: FittedModel, data: ChoiceData, names: Iterable[Hashable] | None
) -> MarginalEffects:
    """Return (2) for each variable, alternative that changes and share."""
    model = fit.model
    names = changes.variables(model.spec) if names is None else names
    opt_outs = marked_opt_outs(data, model.design)
    keys = []
    effects = []
    errors = []

    def average(effect: Callable[[Floats], Floats], params: Floats) -> Floats:
        return _market_sums(data, effect(params)).sum(axis=0)

    for name in [names] if isinstance(names, str) else names:
        is_continuous = changes.is_continuous(model.spec, name)
        vary = changes.small_changes if is_continuous else changes.level_changes
        for change in vary(model, data, name):
            if change.alternative in opt_outs:
                continue
            keys += [
                (change.name, change.alternative, label) for label in data.alt_labels
            ]
            if not (fit.determines(change.up) and fit.determines(change.down)):
                effects.append(np.full(len(data.alt_labels), np.nan))
                errors.append(effects[-1])
                continue
            effects.append(average(_effect_function(model, change), fit.params))
            approximate = _effect_function(model, change, approximate=True)
            errors.append(fit.errors(partial(average, approximate)))
    if not keys:
        raise ValueError("The model has no variable that could change.")
    index = keyed_index(keys, ["variable", "changed for", "share of"])
    margeff = pd.Series(np.concatenate(effects), index)
    se = pd.Series(np.concatenate(errors), index)
    return MarginalEffects(margeff, se, fit.df)
