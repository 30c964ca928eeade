"""What linear coefficients are worth: in money, by level, and against each other.

Willingness to pay for a term is r = a / b, with a = -β_term and b = β_cost. Given their
variances v_a and v_b and covariance c, the delta method's error is

    se = √(v_a - 2 r c + r² v_b) / |b|.                                          (1)

With the critical value z, Fieller's limits solve (a - r b)² = z² var(a - r b):

    (b² - z² v_b) r² - 2 (a b - z² c) r + (a² - z² v_a) = 0.                     (2)

They enclose a bounded interval only if b² > z² v_b, that is, if b is significant.

The part-worth of a level is x'β, with variance x' V x, where x holds the level's values
in its attribute's columns and zero elsewhere. An attribute's importance is

    (max x'β - min x'β over its levels) / (the sum of all attributes' ranges).   (3)

All are computed for each of C classes, from its mean coefficients of the K columns.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data import columns as col
from .._data.columns import is_dask
from .._data.formula import GENERIC
from .._inference.wald import critical_value
from .._rules.base import Rule
from .._rules.nonlinear import expression_in
from .._typing import Floats, Mask, Seed
from .._utils.labelled import labelled
from .._utils.labels import labels_of, resolved
from .._utils.messages import (
    check_alpha,
    check_count,
    check_option,
    count,
    listing,
    suggestion,
    warn,
)
from .._utils.random import generator
from ..exceptions import InferenceWarning
from .changes import is_continuous
from .market import interval_table
from .opt_out import OptOut, offered_rows

_MAX_LEVELS = 12
"""A numeric attribute with more values gets part-worths at its quartiles only."""
_CHUNK_CELLS = 10**6
"""About how many part-worths are held at once, which limits memory."""
_BY_NLCOM = (
    "Write the ratio of the two marginal utilities for nlcom, at the values that "
    "interest you, or value a change with surplus."
)


def formula_signs(rule: Rule) -> Floats:
    """Return the `utility_signs` that a rule would have without any expression."""
    expression = expression_in(rule)
    return (rule if expression is None else expression.inner).utility_signs()


def _expression_inputs(model: ModelCore) -> list[Hashable]:
    """List the columns of the data that ``nonlinear=`` reads."""
    design = model.design
    read = [] if design.nonlinear is None else design.variable_inputs
    return [name for name in read if name != model.spec.keywords.get("alt")]


def _expression_attributes(model: ModelCore) -> list[Hashable]:
    """List those of them that differ within sets."""
    data = model.source.examples
    return [
        name
        for name in _expression_inputs(model)
        if data.sets.varying(col.encode(data.values(name, "nonlinear"))[0]).any()
    ]


def _linear_classes(model: ModelCore) -> list[bool]:
    """Mark the classes in which the formula's part of utility is linear."""
    return [bool((formula_signs(rule) == 1).all()) for rule in model.population.rules]


def _utility_columns(model: ModelCore) -> Mask:
    """Mark the columns (C, K) whose coefficient is a marginal utility in each class."""
    return np.array([rule.utility_signs() == 1 for rule in model.population.rules])


def _no_utility(model: ModelCore, lacking: str) -> NotImplementedError:
    """Explain that some column has no marginal utility."""
    rule = next(r for r in model.population.rules if (formula_signs(r) != 1).any())
    return NotImplementedError(f"Under {rule.label} {lacking}. {rule.remedy}")


def _stacked(model: ModelCore, tables: list[pd.DataFrame]) -> pd.DataFrame:
    classes = model.population.classes
    return pd.concat(tables, keys=classes, names=["class"]) if classes else tables[0]


def _cost_column(model: ModelCore, cost: str) -> int:
    """Return the position of `cost`, if it alone gives money a marginal utility."""
    names = model.design.names
    cost = resolved(cost, names)
    through = model.design.columns_sharing_inputs(cost)
    inputs = dict(zip(names, model.design.column_inputs(), strict=True))
    if inputs.get(cost, {cost}) & set(_expression_inputs(model)):
        raise ValueError(
            f"{cost!r} enters through nonlinear=, so willingness to pay is not a ratio "
            f"of coefficients. {_BY_NLCOM}"
        )
    if cost in model.design.parameters:
        raise ValueError(
            f"{cost!r} is a parameter of nonlinear=, and no term of the formula. "
            + _BY_NLCOM
        )
    if not through:
        raise ValueError(f"The model has no term {cost!r}. {suggestion(cost, names)}")
    if cost not in names and len(through) == 1:
        raise ValueError(
            f"{cost!r} enters through {through[0]!r}. Name that term to get values in "
            "its units."
        )
    if through != [cost]:
        raise ValueError(
            f"{cost!r} enters through {listing(through, 8)}, so money has no single "
            "marginal utility and willingness to pay is not a ratio of coefficients. "
            "Divide the effects of get_margeff instead."
        )
    if not _utility_columns(model)[:, names.index(cost)].any():
        raise _no_utility(model, f"{cost!r} has no constant marginal utility")
    return names.index(cost)


class _Ratio(NamedTuple):
    """The estimates a / b of one class, and their moments; arrays are by term."""

    a: Floats
    b: float
    var_a: Floats
    var_b: float
    cov_ab: Floats

    def delta_errors(self) -> Floats:
        """Return (1)."""
        r = self.a / self.b
        variance = self.var_a - 2 * r * self.cov_ab + r**2 * self.var_b
        return np.sqrt(np.maximum(variance, 0)) / abs(self.b)

    def fieller_limits(self, z: float) -> Floats:
        """Return the roots (terms, 2) of (2); infinite if b is not significant."""
        quadratic = self.b * self.b - z * z * self.var_b
        if quadratic <= 0:
            return np.tile([-np.inf, np.inf], (len(self.a), 1))
        linear = self.a * self.b - z * z * self.cov_ab
        constant = self.a * self.a - z * z * self.var_a
        root = np.sqrt(np.maximum(linear**2 - quadratic * constant, 0))
        return np.column_stack([linear - root, linear + root]) / quadratic

    def simulated_limits(self, alpha: float, draws: Floats) -> Floats:
        """Return percentiles (terms, 2) of a / b over draws (Krinsky and Robb).

        `draws` (2, n) are standard; the Cholesky factor of (b, a) correlates them.
        """
        sd_b = np.sqrt(self.var_b)
        shared = self.cov_ab / sd_b if sd_b != 0 else 0 * self.cov_ab
        residual = np.sqrt(np.maximum(self.var_a - shared**2, 0))
        b_draws = self.b + sd_b * draws[0]
        limits = []
        for a, shared_sd, residual_sd in zip(self.a, shared, residual, strict=True):
            a_draws = a + shared_sd * draws[0] + residual_sd * draws[1]
            limits.append(np.quantile(a_draws / b_draws, [alpha / 2, 1 - alpha / 2]))
        return np.array(limits)


def _warn_if_random_cost(fit: FittedModel, cost: str, cost_column: int) -> None:
    """Say that a ratio of mean coefficients is not the mean of the ratios."""
    population = fit.model.population
    if cost_column == population.money or not population.varies(
        fit.params, cost_column
    ):
        return
    covariates = fit.mean_covariates[:, None]
    if population.reaches_zero(fit.params, cost_column, covariates):
        mean_wtp = "does not exist, since that coefficient reaches zero"
        figures = "median"
    else:
        mean_wtp = "is the mean of each person's ratio"
        figures = "mean, median"
    warn(
        f"The coefficient of {cost!r} is random, so these are ratios of mean "
        f"coefficients and not the mean willingness to pay, which {mean_wtp}. "
        f"wtp_distribution({cost!r}) gives the {figures} and percentiles over people.",
        InferenceWarning,
    )


def warn_of_cost_coefficient(
    name: str, b: float, variance: float, z: float, consequence: str
) -> None:
    """Warn if the denominator has the wrong sign, or is not significant."""
    if b > 0:
        warn(
            f"{name!r} is positive: paying more is preferred, "
            "so the signs of willingness to pay are reversed.",
            InferenceWarning,
        )
    if b * b <= z * z * variance:
        warn(
            f"{name!r} is not significant at this level, so "
            f"the data put no bounds on willingness to pay. {consequence}",
            InferenceWarning,
        )


class PricedTerms(NamedTuple):
    """The columns that willingness to pay compares.

    Attributes
    ----------
    cost : int
    priced : ndarray of bool, shape (C, K)
        Where both the column and the cost have a marginal utility.
    terms : list of int
        The other columns that some class prices.
    coefficients : list
        As from `FittedModel.coefficients`.
    """

    cost: int
    priced: Mask
    terms: list[int]
    coefficients: list[tuple[Floats, Floats]]


def priced_terms(fit: FittedModel, cost: str) -> PricedTerms:
    """Find the terms that have a price in `cost`, and refuse if there are none."""
    cost_column = _cost_column(fit.model, cost)
    priced = _utility_columns(fit.model)
    priced &= priced[:, [cost_column]]
    terms = [i for i in np.flatnonzero(priced.any(axis=0)).tolist() if i != cost_column]
    if not terms:
        advice = ""
        if fit.model.design.nonlinear is not None:
            advice = f" What nonlinear= reads has no constant one. {_BY_NLCOM}"
        raise ValueError(
            f"No term but {cost!r} has a marginal utility to put a price on.{advice}"
        )
    classes = fit.coefficients(cost_column)
    if not any(beta[cost_column] for beta, _ in classes):
        where = " in every class" if len(classes) > 1 else ""
        raise ValueError(f"{cost!r} is zero{where}, so money has no worth.")
    return PricedTerms(cost_column, priced, terms, classes)


def wtp(
    fit: FittedModel, cost: str, method: str, alpha: float, n_draws: int, seed: Seed
) -> pd.DataFrame:
    """Return -β/β_cost with limits; see `Effects.wtp`."""
    check_option("method", method, ("delta", "fieller", "simulated"))
    check_alpha(alpha)
    check_count(n_draws, "n_draws", 100, 10_000_000)
    model = fit.model
    rng = generator(seed)
    cost_column, priced, others, classes = priced_terms(fit, cost)
    _warn_if_random_cost(fit, cost, cost_column)
    terms = [model.design.names[i] for i in others]
    z = critical_value(alpha, fit.df)
    tables = []
    for positions, is_priced, (beta, cov) in zip(
        model.population.positions, priced, classes, strict=True
    ):
        ratio = _Ratio(
            a=np.where(is_priced, -beta, np.nan)[others],
            b=beta[cost_column],
            var_a=np.diag(cov)[others],
            var_b=cov[cost_column, cost_column],
            cov_ab=-cov[others, cost_column],
        )
        if ratio.b == 0 or np.isnan(ratio.b) or not is_priced[cost_column]:
            # This class has no marginal utility of money.
            unknown = np.full(len(others), np.nan)
            tables.append(interval_table(unknown, unknown, terms, "wtp", alpha, fit.df))
            continue
        name = model.names[positions[cost_column]]
        consequence = "Fieller's limits are infinite; the others are too narrow."
        warn_of_cost_coefficient(name, ratio.b, ratio.var_b, z, consequence)
        se = ratio.delta_errors()
        table = interval_table(ratio.a / ratio.b, se, terms, "wtp", alpha, fit.df)
        if method == "fieller":
            table[["ci_lower", "ci_upper"]] = ratio.fieller_limits(z)
        elif method == "simulated":
            draws = rng.normal(size=(2, n_draws))
            if np.isfinite(fit.df):  # Make them bivariate t.
                draws /= np.sqrt(rng.chisquare(fit.df, n_draws) / fit.df)
            table[["ci_lower", "ci_upper"]] = ratio.simulated_limits(alpha, draws)
        table.loc[np.isnan(se), ["ci_lower", "ci_upper"]] = np.nan
        tables.append(table)
    return labelled(_stacked(model, tables))


def _in_expression(names: list[Hashable], lacking: str) -> NotImplementedError:
    """Explain that an expression's attributes have no part-worths."""
    return NotImplementedError(
        f"{listing(names)} enters through nonlinear=, where a level has no worth of "
        f"its own, so there are no {lacking}. Compare predict(which='utility') at its "
        "levels, or write it in the formula."
    )


class Attributes(NamedTuple):
    """The attributes that have part-worths.

    Attributes
    ----------
    columns : dict
        For each attribute, the first part's columns that read it alone.
    offered : ndarray of bool
        The rows that hold the levels: all but those of an opt-out.
    entangled : list of str
        The interactions, and other columns that read an attribute.
    curved : list
        The attributes that ``nonlinear=`` reads.
    """

    columns: dict[Hashable, list[int]]
    offered: Mask
    entangled: list[str]
    curved: list[Hashable]


def find_attributes(model: ModelCore, opt_out: OptOut) -> Attributes:
    """Find the attributes with main effects, and warn of what those leave out."""
    design = model.design
    main_effects: dict[Hashable, list[int]] = {}
    if not any(_linear_classes(model)):
        raise _no_utility(model, "a level has no worth of its own")
    inputs = design.column_inputs()
    for i, (column, used) in enumerate(zip(design.columns, inputs, strict=True)):
        if column.term.part == GENERIC and len(used) == 1:
            main_effects.setdefault(next(iter(used)), []).append(i)
    entangled = []
    for i, (column, used) in enumerate(zip(design.columns, inputs, strict=True)):
        is_main_effect = any(i in positions for positions in main_effects.values())
        if not is_main_effect and (
            column.term.part == GENERIC or used & set(main_effects)
        ):
            entangled.append(column.name)
    data = model.source.examples
    offered = offered_rows(data, design, opt_out)
    # A term that is the same for all real offers is the opt-out's constant.
    varies = np.ptp(data.exog[offered], axis=0) > 0
    curved = _expression_attributes(model)
    main_effects = {
        name: columns
        for name, columns in main_effects.items()
        if varies[columns].any() and name not in curved
    }
    if curved and not main_effects:
        raise _in_expression(curved, "part-worths")
    if curved:
        warn(
            f"{listing(curved)} enters through nonlinear=, and is left out. "
            "predict(which='utility') gives the utility of any level.",
            InferenceWarning,
        )
    if not main_effects:
        raise ValueError(
            "The formula's first part has no attribute with a main effect."
        )
    if entangled:
        warn(
            f"Only main effects are counted; {listing(labels_of(entangled))} is left "
            "out, so the values hold where those terms are zero.",
            InferenceWarning,
        )
    return Attributes(main_effects, offered, entangled, curved)


def _utility_coefficients(fit: FittedModel) -> list[tuple[Floats, Floats]]:
    """Return each class's β and covariance; β is NaN if its utility is not linear."""
    pairs = zip(_linear_classes(fit.model), fit.coefficients(), strict=True)
    return [(np.where(linear, beta, np.nan), cov) for linear, (beta, cov) in pairs]


def _copies(model: ModelCore) -> Floats:
    """Return the number of single choice sets that each set stands for."""
    data = model.source.examples
    copies = np.ones(len(data.sets)) if data.freq is None else data.freq
    sample_stats = model.sample_stats
    if sample_stats.n_answers is None or sample_stats.has_shares:
        return copies
    return copies * np.bincount(data.sets.codes, data.numbers)


def attribute_levels(
    model: ModelCore, attributes: Attributes, name: Hashable
) -> tuple[list[Hashable], Floats]:
    """Return the levels of an attribute, and their rows x (levels, K)."""
    data = model.source.examples
    offered = attributes.offered
    positions = attributes.columns[name]
    values = col.native(data.values(name, "the formula"))
    codes, levels = col.encode(values[offered])
    reported = np.arange(len(levels))
    if len(levels) > _MAX_LEVELS and is_continuous(model.spec, name):
        copies = _copies(model)[data.sets.codes[offered]]
        below = np.bincount(codes[codes >= 0], copies[codes >= 0]).cumsum()
        ranks = np.round(np.linspace(0, 1, 5) * (below[-1] - 1))
        reported = np.unique(below.searchsorted(ranks, side="right"))
    # Find a row of the data for each level. The last entry takes missing values.
    example = np.zeros(len(levels) + 1, dtype=int)
    example[codes] = np.flatnonzero(offered)
    rows = np.zeros((len(reported), data.exog.shape[1]))
    rows[:, positions] = data.exog[example[reported]][:, positions]
    return levels[reported].tolist(), rows


def _level_rows(
    model: ModelCore, center: bool, opt_out: OptOut
) -> tuple[Floats, pd.MultiIndex]:
    """Return x (levels, K) for all attributes' levels, and their index."""
    attributes = find_attributes(model, opt_out)
    keys = []
    blocks = []
    for name in attributes.columns:
        levels, rows = attribute_levels(model, attributes, name)
        blocks.append(rows - center * rows.mean(axis=0))
        keys += [(name, level) for level in levels]
    arrays = [
        pd.Index(list(labels), dtype="object", tupleize_cols=False)
        for labels in zip(*keys, strict=True)
    ]
    index = pd.MultiIndex.from_arrays(arrays, names=["attribute", "level"])
    return np.vstack(blocks), index


def worth_tables(
    fit: FittedModel, x: Floats, index: pd.Index, alpha: float
) -> list[pd.DataFrame]:
    """Tabulate x'β with its limits, for each class."""
    tables = []
    for beta, cov in _utility_coefficients(fit):
        # A missing coefficient or error makes NaN only of the levels that need it.
        worths = x @ np.nan_to_num(beta)
        worths[x[:, np.isnan(beta)].any(axis=1)] = np.nan
        variances = ((x @ np.nan_to_num(cov)) * x).sum(axis=1)
        se = np.sqrt(variances.clip(0))
        se[x[:, np.isnan(np.diag(cov) + beta)].any(axis=1)] = np.nan
        if np.isnan(beta).all():  # Not even the base level has a worth.
            worths[:] = se[:] = np.nan
        tables.append(interval_table(worths, se, index, "part_worth", alpha, fit.df))
    return tables


def part_worths(
    fit: FittedModel, center: bool, alpha: float, opt_out: OptOut
) -> pd.DataFrame:
    """Return the utility x'β of each level; see `Effects.part_worths`."""
    x, index = _level_rows(fit.model, center, opt_out)
    return _stacked(fit.model, worth_tables(fit, x, index, alpha))


def with_dummies_joined(
    attributes: dict[Hashable, list[int]], exog: Floats
) -> dict[Hashable, list[int]]:
    """Make one attribute of dummies of which every real offer has exactly one.

    Each is measured against the opt-out, so only their differences are a range.
    """
    dummies = {
        name: columns[0]
        for name, columns in attributes.items()
        if len(columns) == 1 and np.isin(exog[:, columns], (0, 1)).all()
    }
    if len(dummies) < 2:
        return attributes
    x = exog[:, list(dummies.values())]
    # Such dummies sum to one, so regressing ones on all dummies gives them weight 1.
    member = np.linalg.lstsq(x.T @ x, x.sum(axis=0), rcond=None)[0] > 0.5
    if not (x @ member == 1).all():
        return attributes
    names = [name for name, inside in zip(dummies, member, strict=True) if inside]
    joined: dict[Hashable, list[int]] = {
        "/".join(map(str, names)): [dummies[name] for name in names]
    }
    return joined | {n: columns for n, columns in attributes.items() if n not in names}


def _ranges(x: Floats, betas: Floats) -> Floats:
    """Return the range of x'β over the rows of x, for each row of `betas`."""
    if x.shape[1] == 1:
        return np.ptp(x) * np.abs(betas[:, 0])
    levels = pd.DataFrame(x).drop_duplicates().to_numpy()
    n_chunks = min(len(betas), len(betas) * len(levels) // _CHUNK_CELLS + 1)
    chunks = np.array_split(betas, n_chunks)
    return np.concatenate([np.ptp(levels @ chunk.T, axis=0) for chunk in chunks])


def _range_shares(model: ModelCore, betas: Floats, opt_out: OptOut) -> pd.DataFrame:
    """Return (3), with a column for each attribute and a row for each of `betas`."""
    if curved := _expression_attributes(model):
        raise _in_expression(curved, "shares of the ranges")
    attributes = find_attributes(model, opt_out)
    exog = model.source.examples.exog[attributes.offered]
    joined = with_dummies_joined(attributes.columns, exog).items()
    table = pd.DataFrame({n: _ranges(exog[:, p], betas[:, p]) for n, p in joined})
    return table.div(table.sum(axis=1, skipna=False), axis=0)


def importance(fit: FittedModel, opt_out: OptOut) -> pd.Series | pd.DataFrame:
    """Return (3) at the mean coefficients, with a column for each class if any."""
    classes = fit.model.population.classes
    betas = np.array([beta for beta, _ in _utility_coefficients(fit)])
    table = _range_shares(fit.model, betas, opt_out).set_axis(classes or ["importance"])
    return table.T if classes else table.T["importance"]


def individual_importances(
    fit: FittedModel, params: pd.DataFrame, opt_out: OptOut
) -> pd.DataFrame:
    """Return (3) at each respondent's coefficients: respondents × attributes."""
    if is_dask(params):
        params = cast("Any", params).compute()
    betas = params[fit.model.design.names].to_numpy(dtype=float, copy=True)
    if (money := fit.model.population.money) is not None:
        betas[:, money] = -1  # The others are in money already.
    return _range_shares(fit.model, betas, opt_out).set_axis(params.index)


def respondent_weights(fit: FittedModel) -> Floats:
    """Return the weight of each respondent."""
    return np.concatenate(
        fit.model.source.each(lambda data, _: data.respondent_weights)
    )


def mean_importance(importances: pd.DataFrame, weights: Floats) -> pd.Series:
    """Average over the respondents who have importances, and count the others."""
    known = importances.notna().all(axis=1).to_numpy()
    if not known.any():
        raise ValueError(
            "No respondent has an estimate of every attribute, so none has "
            "importances. Use fewer terms, or HierarchicalBayesLogit."
        )
    if not known.all():
        warn(
            f"The mean leaves out {count((~known).sum(), 'respondent')} of "
            f"{len(importances):,} ({listing(importances.index[~known])}), whose "
            "part-worths are missing or all zero. HierarchicalBayesLogit estimates "
            "them for everyone.",
            InferenceWarning,
        )
    mean = np.average(importances[known], axis=0, weights=weights[known])
    return pd.Series(mean, importances.columns, name="importance")
