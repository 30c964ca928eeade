"""Shares of the alternatives, and how they respond to a variable."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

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
    """Return each set's part of the market, summing to one.

    It is its weight times its size, which `sized` may give for the same sets.
    """
    sizes = data.response_type.market_sizes(set_totals(sized or data))
    weights = _sampling_weights(data) * sizes
    return weights / weights.sum()


def hit_rate(data: ChoiceData, probabilities: Floats) -> float:
    """Return the weighted share of sets whose likeliest row was chosen."""
    top = pd.Series(probabilities).groupby(data.sets.codes).transform("max").to_numpy()
    leads = probabilities >= top * (1 - 1e-12)
    marks, sizes = data.response_type.hits(data.numbers, data.sets)
    hits = np.bincount(data.sets.codes, leads * marks) / data.sets.tally(leads)
    return float(np.average(hits, weights=_sampling_weights(data) * sizes))


def _totals(data: ChoiceData, values: Floats) -> Floats:
    """Turn predictions (rows, C) into parts of the market: (C, alternatives)."""
    sums = data.response_type.expected_sums(set_totals(data))
    weight = (set_weights(data) / np.maximum(sums, 1))[data.sets.codes]
    n = len(changes.labels(data))
    return np.array(
        [np.bincount(np.asarray(data.alt), v * weight, n) for v in values.T]
    )


def _keyed_index(keys: list[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """Make an index that keeps the keys' order, yet counts as sorted for look-up."""
    parts = [
        pd.Series(part, dtype=object).factorize() for part in zip(*keys, strict=True)
    ]
    return pd.MultiIndex([p[1] for p in parts], [p[0] for p in parts], names=names)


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


def shares(
    fit: FittedModel,
    data: ChoiceData,
    baseline: ChoiceData | None,
    alpha: float | None,
    by_class: bool,
) -> pd.Series | pd.DataFrame:
    """Return predicted shares, or their change from a baseline."""
    model, classes = fit.model, fit.model.population.classes or []
    scenarios = [model.predictor(d) for d in (data, baseline) if d is not None]
    if by_class and not classes:
        raise ValueError("by_class=True needs a model with classes.")
    names = changes.labels(data)
    for other in scenarios[1:]:
        names = names.append(changes.labels(other.data).difference(names, sort=False))

    def function(scenarios: list[Predictor], params: Floats) -> Floats:
        out = np.zeros((len(classes) if by_class else 1, len(names)))
        for scenario, sign in zip(scenarios, (1, -1), strict=False):
            mass = _totals(scenario.data, scenario.joint(params))
            mass = mass if by_class else mass.sum(axis=0, keepdims=True)
            with np.errstate(invalid="ignore"):  # A class may have nothing to choose.
                found = mass / mass.sum(axis=1, keepdims=True)
            out[:, names.get_indexer(changes.labels(scenario.data))] += sign * found
        return out.ravel()

    values = function(scenarios, fit.params)
    name = "share" if baseline is None else "change"
    index = pd.MultiIndex.from_product([classes, names]) if by_class else names
    if alpha is None:
        if by_class:
            return pd.DataFrame(values.reshape(-1, len(names)).T, names, classes)
        return pd.Series(values, index, name=name)
    se = fit.errors(
        partial(function, [scenario.approximate() for scenario in scenarios])
    )
    table = interval_table(values, se, index, name, alpha, fit.df)
    if baseline is None:
        limits = Prediction(table[name].clip(0, 1), table["se"], fit.df).conf_int(alpha)
        table[["ci_lower", "ci_upper"]] = limits.to_numpy()
    return table


def _response(
    model: ModelCore, change: changes.Change, rough: bool = False
) -> Callable[[Floats], Floats]:
    """Return the map from parameters to the effect on P(class and row)."""
    pair = model.predictor(change.up), model.predictor(change.down)
    up, down = ((side.approximate() if rough else side).joint for side in pair)
    factor = change.factor[change.up.sets.codes, None]
    return lambda params: (up(params) - down(params)) * factor


def elasticities(
    fit: FittedModel, data: ChoiceData, name: str, level: str
) -> pd.DataFrame:
    """Return elasticities by a variable; see `Effects.elasticities`."""
    model, classes = fit.model, fit.model.population.classes
    check_option("level", level, ("market", "set", "class", "contribution"))
    if level in ("class", "contribution") and not classes:
        raise ValueError(f"level={level!r} needs a model with classes.")
    if not changes.is_continuous(model.spec, name):
        raise ValueError(
            f"{name!r} enters only as categories, so it has no elasticity. Use "
            "get_margeff, or compare shares() under two scenarios."
        )
    joint, columns = model.predictor(data).joint(fit.params), {}
    mass = _totals(data, joint)
    opt_outs = marked_opt_outs(data, model.design)
    for change in changes.small_changes(model, data, name):
        if change.alternative in opt_outs:
            continue
        moved = (
            _response(model, change)(fit.params) * change.values[data.sets.codes, None]
        )
        shift = _totals(data, moved)
        with np.errstate(all="ignore"):
            if level == "set":
                values = moved.sum(axis=1) / joint.sum(axis=1)
            elif level == "class":
                values = shift / mass - (shift.sum(axis=1) / mass.sum(axis=1))[:, None]
            else:
                values = shift / mass.sum(axis=0)
        if not fit.determines(change.up):
            values = values * np.nan
        columns[change.alternative] = (
            values.sum(axis=0) if level == "market" else values.ravel()
        )
    index = changes.labels(data).rename("share of")
    if level == "set":
        table = data.on_input(
            np.column_stack(list(columns.values())), np.nan, list(columns)
        )
    elif level == "market":
        table = pd.DataFrame(columns, index)
    else:
        pairs = pd.MultiIndex.from_product(
            [classes, index], names=["class", index.name]
        )
        table = pd.DataFrame(columns, pairs)
    return table.rename_axis(columns=f"{name} of")


@explains_keywords
class MarginalEffects:
    """Average marginal effects on the shares; ``get_margeff`` makes it.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
        By variable, the alternative for which it changes (``"all"`` for a trait of
        the set), and the alternative whose share responds.
    """

    def __init__(self, margeff: pd.Series, se: pd.Series, df: float) -> None:
        self.margeff, self.margeff_se, self._df = margeff, se, df
        self.tvalues = margeff / se.where(se > 0)
        self.pvalues = pd.Series(2 * stats.t.sf(self.tvalues.abs(), df), se.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return columns ``dydx``, ``se``, ``z``, ``pvalue`` and the two limits."""
        effect, se = self.margeff.to_numpy(), self.margeff_se.to_numpy()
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
    """Average each variable's effects over the sets."""
    model, spec = fit.model, fit.model.spec
    names = changes.variables(spec) if names is None else names
    keys, effects, errors = [], [], []
    opt_outs = marked_opt_outs(data, model.design)

    def average(response: Callable[[Floats], Floats], params: Floats) -> Floats:
        return _totals(data, response(params)).sum(axis=0)

    for name in [names] if isinstance(names, str) else names:
        vary = (
            changes.small_changes
            if changes.is_continuous(spec, name)
            else changes.level_changes
        )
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
            effects.append(average(_response(model, change), fit.params))
            errors.append(fit.errors(partial(average, _response(model, change, True))))
    if not keys:
        raise ValueError("The model has no variable that could change.")
    index = _keyed_index(keys, ["variable", "changed for", "share of"])
    effect, se = (pd.Series(np.concatenate(v), index) for v in (effects, errors))
    return MarginalEffects(effect, se, fit.df)
