"""What the figures of part-worths and of importance show, for any fits.

The part-worths are x'β, as in `tastes`. Shifting an attribute's rows x by a vector s,
as centring does, takes s'β from the utility of every real offer. The opt-out's row
loses all the attributes' shifts too, so it still compares with a sum of part-worths.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data.formula import BY_PERSON, GENERIC
from .._typing import Floats, Mask
from .._utils import attribute_plots, plotting
from .._utils.attribute_plots import OPT_OUT
from .._utils.labels import labels_of
from .._utils.messages import as_list, check_alpha, listing, silenced, suggestion
from .._utils.random import generator
from . import tastes
from .changes import is_continuous
from .opt_out import OptOut

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Both are tuning choices.
_SPREAD_DRAWS = 20_000
"""So many people give a 5th percentile to about 1.5% of a standard deviation."""
_FAR_FROM_ZERO = 2
"""A number so many times its range from zero is drawn against its lowest value."""


class _Rows(NamedTuple):
    """The rows x (levels, K) of a figure, by attribute and level."""

    x: Floats
    keys: pd.Index
    numeric: list[Hashable]


def _levels(
    model: ModelCore, attributes: tastes.Attributes
) -> Iterator[tuple[Hashable, list[Hashable], Floats]]:
    """Yield each attribute with its levels and their rows, as `importance` has them."""
    design = model.design
    exog = model.source.examples.exog[attributes.offered]
    for name, columns in tastes.with_dummies_joined(attributes.columns, exog).items():
        if name not in attributes.columns:
            dummies = [n for n, own in attributes.columns.items() if own[0] in columns]
            yield name, dummies, np.eye(exog.shape[1])[columns]
            continue
        levels, x = tastes.attribute_levels(model, attributes, name)
        factor = design.factors.get(design.columns[columns[0]].term.name)
        stated = [
            level for level in (factor and factor.levels) or [] if level in levels
        ]
        if len(stated) == len(levels):  # The formula may order them, with levels=.
            yield name, stated, x[[levels.index(level) for level in stated]]
        else:
            yield name, levels, x


def _opt_outs(
    model: ModelCore, attributes: tastes.Attributes
) -> dict[Hashable, Floats]:
    """Return each opt-out's row, against a real offer whose part-worths are zero."""
    data = model.source.examples
    design = model.design
    rows = np.flatnonzero(~attributes.offered)
    if not len(rows) or attributes.curved:
        return {}
    is_attribute = np.zeros(len(design.names), dtype=bool)
    is_attribute[np.concatenate(list(attributes.columns.values()))] = True
    is_constant = ~is_attribute & [
        (column.term.part, len(inputs)) in ((GENERIC, 1), (BY_PERSON, 0))
        for column, inputs in zip(design.columns, design.column_inputs(), strict=True)
    ]
    constants = data.exog[:, is_constant][attributes.offered]
    of_offers = np.zeros(len(design.names))
    of_offers[is_constant] = pd.DataFrame(constants).drop_duplicates().mean()
    x = data.exog[rows] * (is_attribute | is_constant) - of_offers
    distinct = pd.DataFrame(x).drop_duplicates().index
    if len(distinct) == 1 or data.alt is None:
        return {"none": x[0]}
    return {data.alt_labels[data.alt[rows[i]]]: x[i] for i in distinct}


def _rows(
    model: ModelCore, attributes: tastes.Attributes, center: bool, names: plotting.Names
) -> _Rows:
    """Return the rows of the attributes that are named, or of all and the opt-out."""
    blocks: dict[Hashable, tuple[Hashable, list[Hashable], Floats]] = {}
    numeric = []
    total_shift = np.zeros(len(model.design.names))
    for name, levels, x in _levels(model, attributes):
        heading = name
        shift = center * x.mean(axis=0)
        if name in attributes.columns and is_continuous(model.spec, name):
            is_far = np.abs(x).min(axis=0) > _FAR_FROM_ZERO * np.ptp(x, axis=0)
            if is_far.any() and not center:
                shift = x[0]
                heading = f"{name} (against {attribute_plots.level_text(levels[0])})"
            if len(levels) > 2:
                numeric.append(heading)
        blocks[name] = heading, levels, x - shift
        total_shift += shift
    if opt_outs := _opt_outs(model, attributes):
        x = np.array(list(opt_outs.values())) - total_shift
        blocks[OPT_OUT] = OPT_OUT, list(opt_outs), x
    chosen = list(blocks) if names is None else list(dict.fromkeys(as_list(names)))
    for name in chosen or [None]:
        if name not in blocks:
            raise ValueError(
                f"{name!r} is not an attribute. {suggestion(name, blocks)}"
            )
    shown = [blocks[name] for name in chosen]
    keys = [(heading, level) for heading, levels, _ in shown for level in levels]
    index = pd.Index(keys, tupleize_cols=False)
    return _Rows(np.vstack([x for _, _, x in shown]), index, numeric)


class RespondentReport(TypedDict):
    """What figures of respondents need from their model, as plain data.

    The rows `x` (levels, K) of the coefficients `names` have the pairs of an attribute
    and a level in `keys`. `importances` has a row for each respondent and a column for
    each of `attributes`; if the model has none, it is the reason.
    """

    names: list[str]
    x: Floats
    keys: list[tuple[Hashable, Hashable]]
    numeric: list[Hashable]
    omissions: str
    attributes: list[Hashable]
    importances: Floats | str


def respondent_report(fit: FittedModel, params: pd.DataFrame) -> RespondentReport | str:
    """Prepare the figures of respondents' coefficients, or say why there are none."""
    model = fit.model
    with silenced():  # A figure says itself what it leaves out.
        try:
            attributes = tastes.find_attributes(model, None)
        except (ValueError, NotImplementedError) as error:
            return str(error)
        try:
            shares = tastes.individual_importances(fit, params, None)
            importances: Floats | str = shares.to_numpy()
        except NotImplementedError as error:
            shares = pd.DataFrame()
            importances = str(error)
    rows = _rows(model, attributes, False, None)
    x = rows.x
    if (money := model.population.money) is not None:
        # The other tastes are in money, and a unit of money costs one.
        x = x.copy()
        x[:, money] = 0
    is_shown = np.asarray(x.any(axis=1) | ~rows.x.any(axis=1))
    return {
        "names": model.design.names,
        "x": x[is_shown],
        "keys": rows.keys[is_shown].tolist(),
        "numeric": rows.numeric,
        "omissions": _omissions(attributes)
        + "\nIn units of money" * (money is not None),
        "attributes": [*shares],
        "importances": importances,
    }


def _infinite_columns(fit: FittedModel) -> list[Mask]:
    """Mark each class's coefficients that have no finite estimate."""
    population = fit.model.population
    return [fit.infinite[own[: population.k]] for own in population.positions]


def _drawn_people(fit: FittedModel) -> Iterator[Floats]:
    """Yield the coefficients (K, people) of people drawn from each class."""
    population = fit.model.population
    data = fit.model.source.examples
    rng = generator(0)
    covariates = np.ones((1, _SPREAD_DRAWS))
    if population.classes is None and len(fit.mean_covariates) > 1:
        # Evenly spaced respondents, so that the order of the rows does not matter.
        distinct, which = np.unique(
            np.asarray(data.traits), axis=0, return_inverse=True
        )
        totals = np.bincount(which.ravel(), data.respondent_weights).cumsum()
        spaced = (np.arange(_SPREAD_DRAWS) + 0.5) / _SPREAD_DRAWS * totals[-1]
        covariates = distinct[totals.searchsorted(spaced)].T
    for member, own in zip(
        population.members, population.member_positions, strict=True
    ):
        _, ((_, coefficients),) = member.draw(fit.record.params[own], covariates, rng)
        yield coefficients[: population.k]


def _part_worth_tables(
    fit: FittedModel, rows: _Rows, alpha: float
) -> list[pd.DataFrame]:
    """Return what to draw of each class."""
    tables = [
        plotting.intervals(table["part_worth"], table[["ci_lower", "ci_upper"]])
        for table in tastes.worth_tables(fit, rows.x, rows.keys, alpha)
    ]
    if fit.model.population.simulated:
        for table, people in zip(tables, _drawn_people(fit), strict=True):
            quantiles = list(plotting.SPREAD.values())
            spread = np.array([np.quantile(x @ people, quantiles) for x in rows.x])
            is_shown = (spread[:, 0] < spread[:, -1]) & table[
                "estimate"
            ].notna().to_numpy()
            table[list(plotting.SPREAD)] = np.where(is_shown[:, None], spread, np.nan)
    return [
        plotting.with_infinite(table, (rows.x != 0) @ infinite)
        for table, infinite in zip(tables, _infinite_columns(fit), strict=True)
    ]


def class_labels(fit: FittedModel) -> list[str]:
    """Name each class with its share; without classes there is one empty name."""
    statistics = fit.record.details.class_statistics
    classes = fit.model.population.classes
    if statistics is None or classes is None:
        return [""]
    pairs = zip(classes, statistics.shares, strict=True)
    return [f"{name} ({share:.0%})" for name, share in pairs]


def _group_labels(label: str, fit: FittedModel) -> list[str]:
    return [", ".join(filter(None, [label, name])) for name in class_labels(fit)]


def _omissions(attributes: tastes.Attributes) -> str:
    """Say under a figure what it leaves out, since no warning travels with it."""
    text = ""
    if attributes.entangled:
        terms = listing(labels_of(attributes.entangled), 2)
        text += f"\nMain effects only, without {terms}"
    if attributes.curved:
        text += f"\nWithout the nonlinear utility of {listing(attributes.curved, 2)}"
    return text


def plot_part_worths(
    model: ModelCore,
    fits: Mapping[str, FittedModel],
    alpha: float,
    ax: Axes | None,
    center: bool,
    names: plotting.Names,
    opt_out: OptOut,
) -> Figure:
    """Draw the classes of some labelled fits side by side, at the levels of `model`."""
    check_alpha(alpha)
    attributes = tastes.find_attributes(model, opt_out)
    rows = _rows(model, attributes, center, names)
    groups = {}
    for label, fit in fits.items():
        tables = _part_worth_tables(fit, rows, alpha)
        for name, table in zip(_group_labels(label, fit), tables, strict=True):
            is_empty = table["estimate"].isna().all()
            groups[name + "\nNo part-worths" * bool(is_empty)] = table
    subject = "mean part-worth" if model.population.simulated else "part-worth"
    caption = f"{'zero-centred ' * center}{subject} and {plotting.level(alpha)} limits"
    return attribute_plots.plot_levels(
        groups, caption.capitalize() + _omissions(attributes), ax, joined=rows.numeric
    )


def plot_importance(
    fits: Mapping[str, tuple[FittedModel, pd.Series | pd.DataFrame]],
    average: bool,
    ax: Axes | None,
    opt_out: OptOut,
) -> Figure:
    """Draw the importances of some labelled fits, each given with its table."""
    groups: dict[str, pd.Series] = {}
    infinite = []
    for label, (fit, table) in fits.items():
        with silenced():  # Making the table has given the warnings.
            attributes = tastes.find_attributes(fit.model, opt_out)
        if average:
            groups[label] = pd.DataFrame(table).iloc[:, 0]
            continue
        columns = np.concatenate(list(attributes.columns.values()))
        by_class = zip(_group_labels(label, fit), _infinite_columns(fit), strict=True)
        for c, (name, is_infinite) in enumerate(by_class):
            shares = pd.DataFrame(table).iloc[:, c]
            groups[name + "\nNo part-worths" * bool(shares.isna().all())] = shares
            if is_infinite[columns].any():
                infinite.append(name)
    caption = "Importance: share of the summed ranges of part-worths"
    if average:
        caption = "Mean importance over respondents"
    elif fit.model.population.simulated:
        caption = "Importance at the mean tastes"
    return attribute_plots.plot_importance(
        groups, caption + _omissions(attributes), ax, infinite
    )
