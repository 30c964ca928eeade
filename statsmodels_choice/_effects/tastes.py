"""What linear coefficients are worth: in money, by level, and against each other."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data import columns as col
from .._data.columns import is_dask
from .._data.formula import GENERIC
from .._inference.wald import critical_value
from .._typing import Floats, Mask, Seed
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

_MOST_LEVELS = 12


def _utility_columns(model: ModelCore) -> Mask:
    """Mark the columns (C, K) whose coefficient is a marginal utility in each class."""
    return np.array([rule.utility_signs() == 1 for rule in model.population.rules])


def _no_utility(model: ModelCore, lacking: str) -> NotImplementedError:
    """Explain that some column has no marginal utility."""
    rule = next(r for r in model.population.rules if (r.utility_signs() != 1).any())
    return NotImplementedError(f"Under {rule.label} {lacking}. {rule.remedy}")


def _stacked(model: ModelCore, tables: list[pd.DataFrame]) -> pd.DataFrame:
    classes = model.population.classes
    return pd.concat(tables, keys=classes, names=["class"]) if classes else tables[0]


def _cost_column(model: ModelCore, cost: str) -> int:
    names, through = model.design.names, model.design.columns_sharing_inputs(cost)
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


def wtp(
    fit: FittedModel, cost: str, method: str, alpha: float, n_draws: int, seed: Seed
) -> pd.DataFrame:
    """Return -β/β_cost with limits; see `Effects.wtp`."""
    check_option("method", method, ("delta", "fieller", "simulated"))
    check_alpha(alpha)
    check_count(n_draws, "n_draws", 100, 10_000_000)
    model, rng = fit.model, generator(seed)
    at, names = _cost_column(model, cost), model.design.names
    population, usable = model.population, _utility_columns(model)
    usable &= usable[:, [at]]
    others = [i for i in np.flatnonzero(usable.any(axis=0)).tolist() if i != at]
    if at != population.money and population.varies(fit.params, at):
        unbounded = population.reaches_zero(
            fit.params, at, fit.mean_covariates[:, None]
        )
        warn(
            f"The coefficient of {cost!r} is random, so these are ratios of mean "
            "coefficients and not the mean willingness to pay, which "
            + (
                "does not exist, since that coefficient reaches zero. "
                if unbounded
                else "is the mean of each person's ratio. "
            )
            + f"MixedLogit with wtp_space={cost!r} is another model, whose parameters "
            "are those of willingness to pay.",
            InferenceWarning,
        )
    if not others:
        raise ValueError(
            f"No term but {cost!r} has a marginal utility to put a price on."
        )
    tables, terms, classes = [], [names[i] for i in others], fit.coefficients(at)
    if not any(beta[at] for beta, _ in classes):
        where = " in every class" if len(classes) > 1 else ""
        raise ValueError(f"{cost!r} is zero{where}, so money has no worth.")
    for row, known, (beta, cov) in zip(
        population.positions, usable, classes, strict=True
    ):
        a, b = np.where(known, -beta, np.nan)[others], beta[at]
        if (
            b == 0 or np.isnan(b) or not known[at]
        ):  # This class has no marginal utility of money.
            unknown = np.full(len(a), np.nan)
            tables.append(interval_table(unknown, unknown, terms, "wtp", alpha, fit.df))
            continue
        if b > 0:
            warn(
                f"{model.names[row[at]]!r} is positive: paying more is preferred, "
                "so the signs of willingness to pay are reversed.",
                InferenceWarning,
            )
        va, vb, c = np.diag(cov)[others], cov[at, at], -cov[others, at]
        ratio = a / b
        se = np.sqrt(np.maximum(va - 2 * ratio * c + ratio**2 * vb, 0)) / abs(b)
        table = interval_table(ratio, se, terms, "wtp", alpha, fit.df)
        z = critical_value(alpha, fit.df)
        if b * b <= z * z * vb:
            warn(
                f"{model.names[row[at]]!r} is not significant at this level, so "
                "the data put no bounds on willingness to pay. Fieller's limits are "
                "infinite; the others are too narrow.",
                InferenceWarning,
            )
        if method == "fieller":
            table[["ci_lower", "ci_upper"]] = _fieller(a, b, va, vb, c, z)
        elif method == "simulated":
            draws = rng.normal(size=(2, n_draws))
            if np.isfinite(fit.df):
                draws /= np.sqrt(rng.chisquare(fit.df, n_draws) / fit.df)
            table[["ci_lower", "ci_upper"]] = _simulated(a, b, va, vb, c, alpha, draws)
        table.loc[np.isnan(se), ["ci_lower", "ci_upper"]] = np.nan
        tables.append(table)
    return _stacked(model, tables)


def _fieller(a: Floats, b: float, va: Floats, vb: float, c: Floats, z: float) -> Floats:
    """Solve (a - r b)² = z² var(a - r b) for r."""
    lead, middle = b * b - z * z * vb, a * b - z * z * c
    if lead <= 0:
        return np.tile([-np.inf, np.inf], (len(a), 1))
    half = np.sqrt(np.maximum(middle**2 - lead * (a * a - z * z * va), 0))
    return np.column_stack([middle - half, middle + half]) / lead


def _simulated(
    a: Floats, b: float, va: Floats, vb: float, c: Floats, alpha: float, normal: Floats
) -> Floats:
    """Take percentiles of the ratio of normal draws (Krinsky and Robb)."""
    sd = np.sqrt(vb)
    along = c / sd if sd != 0 else 0 * c
    across, money = np.sqrt(np.maximum(va - along**2, 0)), b + sd * normal[0]
    return np.array(
        [
            np.quantile(
                (mean + u * normal[0] + v * normal[1]) / money,
                [alpha / 2, 1 - alpha / 2],
            )
            for mean, u, v in zip(a, along, across, strict=True)
        ]
    )


def _attributes(
    model: ModelCore, opt_out: OptOut
) -> tuple[dict[Hashable, list[int]], Mask]:
    """Map each attribute to the first part's columns that read it alone.

    Also mark the rows that hold its levels: all but those of an opt-out.
    """
    design, entangled = model.design, []
    found: dict[Hashable, list[int]] = {}
    if not _utility_columns(model).all(axis=1).any():
        raise _no_utility(model, "a level has no worth of its own")
    inputs = design.column_inputs()
    for i, (column, used) in enumerate(zip(design.columns, inputs, strict=True)):
        if column.term.part == GENERIC and len(used) == 1:
            found.setdefault(next(iter(used)), []).append(i)
    for i, (column, used) in enumerate(zip(design.columns, inputs, strict=True)):
        plain = any(i in positions for positions in found.values())
        if not plain and (column.term.part == GENERIC or used & set(found)):
            entangled.append(column.name)
    data = model.source.examples
    offered = offered_rows(data, design, opt_out)
    # A term that is the same for all real offers is the opt-out's constant.
    varies = np.ptp(data.exog[offered], axis=0) > 0
    found = {name: at for name, at in found.items() if varies[at].any()}
    if not found:
        raise ValueError(
            "The formula's first part has no attribute with a main effect."
        )
    if entangled:
        warn(
            f"Only main effects are counted; {listing(entangled)} is left out, so the "
            "values hold where those terms are zero.",
            InferenceWarning,
        )
    return found, offered


def _utility_coefficients(fit: FittedModel) -> list[tuple[Floats, Floats]]:
    """Return `FittedModel.coefficients`, with NaN for a class whose utility is not linear."""
    pairs = zip(map(all, _utility_columns(fit.model)), fit.coefficients(), strict=True)
    return [(np.where(linear, beta, np.nan), cov) for linear, (beta, cov) in pairs]


def part_worths(
    fit: FittedModel, center: bool, alpha: float, opt_out: OptOut
) -> pd.DataFrame:
    """Return the utility of each level; see `Effects.part_worths`."""
    model, keys, contrasts = fit.model, [], []
    data, (attributes, offered) = model.source.examples, _attributes(model, opt_out)
    for name, positions in attributes.items():
        values = col.native(data.values(name, "the formula"))
        codes, levels = col.encode(values[offered])
        shown = np.arange(len(levels))
        if len(levels) > _MOST_LEVELS and is_continuous(model.spec, name):
            shown = np.unique(
                np.quantile(codes[codes >= 0], np.linspace(0, 1, 5), method="nearest")
            )
        example = np.zeros(len(levels) + 1, dtype=int)
        example[codes] = np.flatnonzero(offered)
        rows = np.zeros((len(shown), data.exog.shape[1]))
        rows[:, positions] = data.exog[example[shown]][:, positions]
        contrasts.append(rows - center * rows.mean(axis=0))
        keys += [(name, level) for level in levels[shown].tolist()]
    attribute, level = (
        pd.Index(v, object, tupleize_cols=False) for v in zip(*keys, strict=True)
    )
    index = pd.MultiIndex.from_arrays([attribute, level], names=["attribute", "level"])
    tables, matrix = [], np.vstack(contrasts)
    for beta, cov in _utility_coefficients(fit):
        # A coefficient without an error must not spoil the other attributes' errors.
        se = np.sqrt(((matrix @ np.nan_to_num(cov)) * matrix).sum(axis=1).clip(0))
        se[matrix[:, np.isnan(np.diag(cov) + beta)].any(axis=1)] = np.nan
        worths = matrix @ np.nan_to_num(beta)
        worths[matrix[:, np.isnan(beta)].any(axis=1)] = np.nan
        if np.isnan(beta).all():  # Not even the base level has a worth.
            worths[:] = se[:] = np.nan
        tables.append(interval_table(worths, se, index, "part_worth", alpha, fit.df))
    return _stacked(model, tables)


def _with_dummies_joined(
    attributes: dict[Hashable, list[int]], exog: Floats
) -> dict[Hashable, list[int]]:
    """Make one attribute of dummies of which every real offer has exactly one.

    Each is measured against the opt-out, so only their differences are a range.
    """
    dummies = {
        name: at[0]
        for name, at in attributes.items()
        if len(at) == 1 and np.isin(exog[:, at], (0, 1)).all()
    }
    if len(dummies) < 2:
        return attributes
    x = exog[:, list(dummies.values())]
    member = np.linalg.lstsq(x.T @ x, x.sum(axis=0), rcond=None)[0] > 0.5
    if not (x @ member == 1).all():
        return attributes
    names = [name for name, inside in zip(dummies, member, strict=True) if inside]
    joined: dict[Hashable, list[int]] = {
        "/".join(map(str, names)): [dummies[name] for name in names]
    }
    return joined | {n: at for n, at in attributes.items() if n not in names}


def _ranges(x: Floats, betas: Floats) -> Floats:
    """Return the range of x'β over the rows of x, for each row of `betas`."""
    if x.shape[1] == 1:
        return np.ptp(x) * np.abs(betas[:, 0])
    levels = pd.DataFrame(x).drop_duplicates().to_numpy()
    runs = np.array_split(betas, min(len(betas), len(betas) * len(levels) // 10**6 + 1))
    return np.concatenate([np.ptp(levels @ run.T, axis=0) for run in runs])


def range_shares(model: ModelCore, betas: Floats, opt_out: OptOut) -> pd.DataFrame:
    """Give each attribute's share of the summed ranges, for each row of `betas`."""
    attributes, offered = _attributes(model, opt_out)
    exog = model.source.examples.exog[offered]
    joined = _with_dummies_joined(attributes, exog).items()
    table = pd.DataFrame({n: _ranges(exog[:, p], betas[:, p]) for n, p in joined})
    return table.div(table.sum(axis=1, skipna=False), axis=0)


def importance(fit: FittedModel, opt_out: OptOut) -> pd.Series | pd.DataFrame:
    """Return each attribute's share of the summed ranges of utility."""
    classes = fit.model.population.classes
    betas = np.array([beta for beta, _ in _utility_coefficients(fit)])
    table = range_shares(fit.model, betas, opt_out).set_axis(classes or ["importance"])
    return table.T if classes else table.T["importance"]


def individual_importances(
    fit: FittedModel, params: pd.DataFrame, opt_out: OptOut
) -> pd.DataFrame:
    """Turn respondents' coefficients into shares of their summed ranges of utility."""
    params = params.compute() if is_dask(params) else params
    betas = params[fit.model.design.names].to_numpy(dtype=float, copy=True)
    if (money := fit.model.population.money) is not None:
        betas[:, money] = -1  # The others are in money already.
    return range_shares(fit.model, betas, opt_out).set_axis(params.index)


def weights_of(fit: FittedModel) -> Floats:
    """Return the weight of each respondent."""
    return np.concatenate(
        fit.model.source.each(lambda data, _: data.respondent_weights)
    )


def mean_importance(each: pd.DataFrame, weights: Floats) -> pd.Series:
    """Average over the respondents who have importances, and count the others."""
    known = each.notna().all(axis=1).to_numpy()
    if not known.any():
        raise ValueError(
            "No respondent has an estimate of every attribute, so none has "
            "importances. Use fewer terms, or HierarchicalBayesLogit."
        )
    if not known.all():
        warn(
            f"The mean leaves out {count((~known).sum(), 'respondent')} of "
            f"{len(each):,} ({listing(each.index[~known])}), whose part-worths are "
            "missing or all zero. HierarchicalBayesLogit estimates them for everyone.",
            InferenceWarning,
        )
    mean = np.average(each[known], axis=0, weights=weights[known])
    return pd.Series(mean, each.columns, name="importance")
