"""The market simulator: who faces which products, and the table of their shares."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._core.fitted import FittedModel, Results
from .._data import columns as col
from .._data.dataset import ChoiceData
from .._data.design import Design
from .._effects.market import keyed_index
from .._estimation.prediction import set_totals
from .._firth.individual_results import IndividualResults
from .._inference.wald import Prediction
from .._typing import Floats, Ints
from .._utils.messages import (
    check_alpha,
    count,
    explains_keywords,
    listing,
    suggestion,
    warn,
)
from ..exceptions import ChoiceDataError, ChoiceDataWarning, InferenceWarning
from . import _market_shares as calculation
from ._market_products import (
    Products,
    ProductTable,
    checked_values,
    extrapolation_notes,
    own_name,
    read_products,
)
from ._market_results import MarketShares
from ._market_rows import Columns
from ._market_shares import Buyers, Shares
from ._segmentation import Segmentation

_MOST_GROUPS = 50
"""A column with more values is taken to be continuous, or an id."""
By = str | pd.Series | Segmentation | None


class _Fits(NamedTuple):
    """The fit to all the data, and those to its segments; without any, the same one."""

    whole: FittedModel
    parts: dict[Hashable, FittedModel]
    segment_name: str | None = None
    individually: bool = False


class _Groups(NamedTuple):
    """The groups of ``by``; `codes` has each set's, and -1 if it is unknown."""

    name: Hashable
    labels: list[Hashable]
    codes: Ints
    are_classes: bool = False


def _fits_of(res: object) -> _Fits:
    """Find the fits behind any results, those of `fit_segments` and trees included."""
    fits = None
    if isinstance(core := getattr(res, "core", None), FittedModel):
        fits = _Fits(
            core, {None: core}, individually=isinstance(res, IndividualResults)
        )
        if core.segments is not None:
            parts = {label: own.core for label, own in vars(res)["results"].items()}
            fits = _Fits(core, parts, "segment")
    elif nodes := getattr(res, "nodes", None):  # A tree, perhaps of a GLM.
        root = getattr(nodes[1].result, "core", None)
        if isinstance(root, FittedModel):
            leaves = {k: nodes[k].result.core for k in getattr(res, "leaves", [])}
            fits = _Fits(root, leaves, "leaf")
    if fits is None:
        hint = ""
        if isinstance(res, Segmentation):
            hint = " Pass the fit that was segmented, and the segments as by=."
        raise TypeError(
            "simulate_market takes the results of a choice model's fit(), not "
            f"{type(res).__name__}.{hint}"
        )
    if any(fit.model.given is None for fit in [fits.whole, *fits.parts.values()]):
        raise ValueError(
            "simulate_market averages over the respondents of the estimation data, "
            "which these results no longer have. Save them without remove_data, or fit "
            "again; predict takes a market with ids and needs no such data."
        )
    return fits


def _positions(fits: _Fits, part: FittedModel) -> Ints:
    """Find the sets of a segment among all sets."""
    labels = fits.whole.model.data.sets.labels
    if part is fits.whole:
        return np.arange(len(labels))
    return labels.get_indexer(part.model.data.sets.labels)


def _set_weights(fit: FittedModel) -> Floats:
    """Weight the sets so that a respondent counts once, however many they answered."""
    data = fit.model.data
    sizes: Floats = np.ones(len(data.sets))
    # In a mixture without a panel, a set's counts are those of one respondent.
    is_one_person = data.panel is None and fit.model.population.by_respondent
    if data.response == "count" and not is_one_person:
        sizes = set_totals(data)
    if data.freq is not None:
        sizes = sizes * data.freq
    if data.panel is not None:
        sizes = sizes / np.bincount(data.panel, sizes)[data.panel]
    return sizes if data.weights is None else sizes * data.weights


def _is_by_respondent(by: pd.Series, data: ChoiceData) -> bool:
    """Tell a Series with a value per respondent from one with a value per row."""
    if data.panel is None or not by.index.is_unique:
        return False
    if by.index.name is not None and by.index.name == data.people.labels.name:
        return True
    # A respondent has at least two rows, so ids match at most half the rows' labels.
    return bool(data.index.isin(by.index).mean() <= 0.5)


def _values_by_set(data: ChoiceData, by: By) -> pd.Series:
    """Read ``by`` as a value for each set."""
    if isinstance(by, Segmentation):
        by = by.labels.rename("segment")
    if isinstance(by, pd.Series) and _is_by_respondent(by, data):
        if not data.people.labels.isin(by.index).any():
            raise ChoiceDataError(
                "The index of by has none of the respondents' ids, such as "
                f"{listing(data.people.labels, 3)}."
            )
        return by.reindex(data.people.labels).iloc[data.people.codes]
    if isinstance(by, list | tuple) and len(by) != len(data.frame):
        raise TypeError("by takes one column. Join several into one, such as a + b.")
    if isinstance(by, str) and not col.has_column(data.frame, by):
        raise ChoiceDataError(
            f"The estimation data have no column {by!r}, which by names. "
            f"{suggestion(by, data.frame.columns)} Saved results keep only the columns "
            "that the model reads; pass any other as a Series indexed by respondent."
        )
    series = data.values(by, "by")
    codes = pd.factorize(series)[0]
    data.sets.shared_value(codes, col.describe(series, "by"))
    return series.iloc[data.sets.any_row()]


def _groups_of(fits: _Fits, by: By) -> _Groups:
    """Read ``by``."""
    data = fits.whole.model.data
    codes: Ints = np.zeros(len(data.sets), dtype=np.int64)
    if by is None:
        return _Groups(None, [None], codes)
    if isinstance(by, str) and by == "class":
        if classes := fits.whole.model.population.classes:
            if fits.segment_name:
                raise ValueError(
                    "Each segment has its own classes. Pass one segment's results."
                )
            return _Groups(by, list(classes), codes, are_classes=True)
        if fits.segment_name:
            for code, part in enumerate(fits.parts.values()):
                codes[_positions(fits, part)] = code
            return _Groups(fits.segment_name, list(fits.parts), codes)
        if not col.has_column(data.frame, by):
            raise ValueError(
                "by='class' needs latent classes, segments or a tree. For this model, "
                "name a column of the data, or pass the result of conjoint.segment."
            )
    series = _values_by_set(data, by)
    name = "group" if series.name is None else series.name
    codes, labels = col.encode(series.mask(col.is_blank(series)))
    if not 0 < len(labels) <= _MOST_GROUPS:
        raise ChoiceDataError(
            f"{name!r} has {count(len(labels), 'value')}, and by takes from 1 to "
            f"{_MOST_GROUPS} groups. Cut a number into a few with pandas.cut."
        )
    if (unknown := np.bincount(data.people.codes, codes < 0) > 0).any():
        warn(
            f"{name!r} is missing for {data.people.mention(unknown)}, which no group "
            "includes.",
            ChoiceDataWarning,
        )
    return _Groups(name, labels.tolist(), codes)


def _read_vary(
    vary: Mapping[Hashable, Iterable[object]], columns: Columns, design: Design
) -> tuple[Hashable, list[object]]:
    """Return the attribute that varies, and its values."""
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise ValueError(
            "vary gives one attribute and its values, as in {'price': [10, 20, 30]}."
        )
    ((given, values),) = vary.items()
    name = own_name(given, columns)
    attributes = [own for own in columns.attributes if own != columns.alt]
    if name not in attributes:
        raise ValueError(
            f"vary names {given!r}, which is no attribute of the products. "
            + suggestion(given, attributes)
        )
    values = [values] if pd.api.types.is_scalar(values) else list(values)
    if not values:
        raise ValueError(f"vary gives no values for {given!r}.")
    return name, list(dict.fromkeys(checked_values(name, values, columns, design)))


def _buyers(
    fit: FittedModel, groups: _Groups, sets: Ints, profiles: Ints, weights: Floats
) -> Buyers:
    """Add up the `weights` of a fit's sets by respondent, profile and group."""
    keys = {
        "person": fit.model.data.people.codes,
        "profile": profiles,
        "group": groups.codes[sets],
    }
    table = pd.DataFrame(keys).assign(weight=weights)
    table = table[table["group"] >= 0].groupby(list(keys), as_index=False).sum()
    person, profile, group, weight = (table[name].to_numpy() for name in table)
    return Buyers(
        person, profile, group, weight, len(groups.labels), groups.are_classes
    )


def _individual_shares(
    fit: FittedModel, markets: list[ChoiceData], buyers: Buyers
) -> Shares:
    """Average over the respondents whose own fit can predict every market."""
    each = [calculation.individual_probabilities(fit, m, buyers) for m in markets]
    people = fit.model.data.people
    lacking = np.any([np.isnan(own).any(axis=1) for own in each], axis=0)
    unknown = np.bincount(buyers.person, lacking, len(people)) > 0
    weight = np.where(unknown[buyers.person], 0, buyers.weight)
    if not weight.any():
        raise ChoiceDataError(
            "No respondent's own tasks determine these shares. Use the pooled fit, or "
            "HierarchicalBayesLogit."
        )
    if unknown.any():
        warn(
            f"Left out {people.mention(unknown)}, whose own tasks do not determine "
            "these shares. HierarchicalBayesLogit gives tastes for everyone.",
            InferenceWarning,
        )
    return calculation.of_individuals(fit, each, buyers._replace(weight=weight))


def _shares(
    fits: _Fits,
    columns: Columns,
    scenarios: list[Products],
    groups: _Groups,
) -> Shares:
    """Put each scenario before the respondents of each fit."""
    weights = _set_weights(fits.whole)
    profiles = columns.profiles(scenarios[0].given)
    parts = []
    for label, fit in fits.parts.items():
        sets = _positions(fits, fit)
        _, first, own = np.unique(
            profiles[sets], return_index=True, return_inverse=True
        )
        markets = [columns.market(*scenario, sets[first]) for scenario in scenarios]
        buyers = _buyers(fit, groups, sets, own, weights[sets])
        if not all(map(fit.determines, markets)):
            where = f" of {fits.segment_name} {label!r}" if fits.segment_name else ""
            lacking = np.array(fit.names)[fit.no_estimate]
            raise ChoiceDataError(
                f"The fit{where} has no estimate of {listing(lacking, 12)}, which "
                "these products need. Leave them out, or use data that have them."
            )
        compute = _individual_shares if fits.individually else calculation.of_fit
        parts.append(compute(fit, markets, buyers))
    shares = calculation.pooled(parts)
    shares.values[:, shares.sizes == 0] = np.nan
    shares.variances[:, shares.sizes == 0] = np.nan
    return shares


def _outside_note(name: Hashable, has_own_tastes: bool) -> str:
    """Say what the groups of a column that is not in the model can show."""
    if has_own_tastes:
        return (
            f"The model does not know {name!r}, and draws everyone's tastes towards "
            "the same distribution. The groups may differ by more."
        )
    return (
        f"The model gives every {name!r} the same tastes, so it cannot show how the "
        "groups differ. Add interactions, or use fit_segments."
    )


def _notes(
    fits: _Fits, columns: Columns, market: Products, by: By, groups: _Groups
) -> list[str]:
    """State what the shares of this kind of fit assume."""
    model = fits.whole.model
    notes = []
    if fits.individually:
        notes.append(
            "Each respondent's estimates are noisy, which biases the shares; the "
            "limits do not allow for that."
        )
    if fits.segment_name == "leaf":
        notes.append("The limits ignore the search that made the tree.")
    if market.is_opt_out.any() and columns.marker is None:
        notes.append(
            "No column marks the opt-out, so it keeps the values that it has in the "
            "estimation data."
        )
    if "offset" in model.spec.keywords and columns.offset is None:
        notes.append("The offset is taken to be the same for all products.")
    if isinstance(by, Segmentation):
        notes.append(
            "The segments were formed from estimated tastes, so their shares differ "
            "by more than they would in new choices. The limits ignore that."
        )
    elif not (
        groups.name in [None, *columns.covariates]
        or groups.are_classes
        or fits.individually
        or fits.segment_name
    ):
        notes.append(_outside_note(groups.name, model.population.by_respondent))
    return notes


@explains_keywords
def simulate_market(
    res: Results,
    products: ProductTable,
    opt_out: bool | None = None,
    by: By = None,
    vary: Mapping[Any, Iterable[object]] | None = None,
    *,
    alpha: float = 0.05,
) -> MarketShares:
    """Predict the shares of some products among the respondents.

    Everyone in the estimation data makes one choice among the products, with their own
    covariates and sampling weight. Where the fit has tastes for each respondent, it
    uses those that their choices imply.

    Parameters
    ----------
    res : results
        Of any choice model, of ``fit_individual`` or `fit_segments`, or a tree.
    products : DataFrame, dict, list of dict or file
        A row per product and a column per attribute. The index, a column ``name`` or
        the keys of a dict of dicts label them. A model with constants or nests needs
        each product's alternative too. With one attribute, a list of levels will do.
    opt_out : bool, optional
        Whether people may choose none; by default, if they could in the survey.
    by : str, Series or Segmentation, optional
        Shares within groups: a column of the estimation data, a Series indexed by
        respondent, or ``"class"`` for latent classes, segments or leaves.
    vary : dict, optional
        One attribute and its values, as in ``{"price": [10, 20, 30]}``. Each product
        takes each value in turn, while the others stay as they are.
    alpha : float, default 0.05
        The limits have the level ``1 - alpha``.

    Returns
    -------
    MarketShares
        A DataFrame with ``share``, ``se``, ``ci_lower`` and ``ci_upper``, indexed by
        any group, the product, and any value of `vary`. It has `notes` and ``plot()``.

    Examples
    --------
    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> data = pd.DataFrame({"task": sorted([*range(40)] * 2), "price": [20, 30] * 40})
    >>> data["choice"] = [1, 0] * 30 + [0, 1] * 10
    >>> model = smc.ConditionalLogit.from_formula("choice ~ price", data, groups="task")
    >>> products = {"Basic": {"price": 20}, "Classic": {"price": 25}}
    >>> market = smc.conjoint.simulate_market(model.fit(), products)
    >>> market["share"].round(2).to_dict()
    {'Basic': 0.63, 'Classic': 0.37}
    """
    check_alpha(alpha)
    fits = _fits_of(res)
    design = fits.whole.model.design
    columns = Columns(fits.whole.model)
    market = read_products(products, opt_out, columns, design)
    groups = _groups_of(fits, by)
    table = market.table
    offers = table[~market.is_opt_out]
    used = {name: series.tolist() for name, series in offers.items()}
    used |= {name: [value] for name, value in market.given.items()}

    # Each row of the result reads one product of one scenario.
    scenarios = [market]
    cells = [(0, j) for j in range(len(table))]
    keys: list[tuple[object, ...]] = [(label,) for label in table.index]
    names: list[Hashable] = ["product"]
    if vary is not None:
        name, values = _read_vary(vary, columns, design)
        used[name] += values
        names.append(name)
        changes = list(itertools.product(range(len(offers)), values))
        scenarios = [market._replace(table=table.copy()) for _ in changes]
        for scenario, (j, value) in zip(scenarios, changes, strict=True):
            scenario.table.iat[j, columns.attributes.index(name)] = cast("float", value)
        cells = [(m, j) for m, (j, _) in enumerate(changes)]
        keys = [(table.index[j], value) for j, value in changes]
    if groups.name is not None:
        keys = [(group, *key) for group in groups.labels for key in keys]
        names.insert(0, f"by {groups.name}" if groups.name in names else groups.name)
    index = table.index if len(names) == 1 else keyed_index(keys, [*map(str, names)])

    shares = _shares(fits, columns, scenarios, groups)
    scenario_of, product_of = np.transpose(cells)
    share = shares.values[scenario_of, :, product_of].T.ravel()
    variance = shares.variances[scenario_of, :, product_of].T.ravel()
    prediction = Prediction(
        pd.Series(share.clip(0, 1), index),
        pd.Series(np.sqrt(variance), index),
        fits.whole.df,
    )
    result = prediction.summary_frame(alpha).rename(columns={"predicted": "share"})
    notes = extrapolation_notes(used, columns, design)
    notes += _notes(fits, columns, market, by, groups)
    return MarketShares(result, notes, alpha)
