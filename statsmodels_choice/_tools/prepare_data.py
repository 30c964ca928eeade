"""Prepare a frame for a model: the long layout, and choice-based weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data import columns as col
from .._data.design import Design
from .._data.read import prepare
from .._typing import ColumnLike
from .._utils.messages import (
    count,
    explains_keywords,
    listing,
    refuse_unknown,
    suggestion,
)
from ..exceptions import ChoiceDataError


@explains_keywords
def wide_to_long(
    data: pd.DataFrame,
    attributes: Iterable[str],
    alternatives: Iterable[Hashable],
    choice: str | None,
    sep: str = "",
    *,
    fill: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """Reshape data with a row per choice set to a row per alternative.

    Parameters
    ----------
    data : DataFrame
        One row per choice set.
    attributes : list of str
        The stems of the columns that differ by alternative. With alternative
        ``"bus"`` and ``sep="_"``, ``"cost"`` is read from ``cost_bus``, or else
        from ``bus_cost``. Availability columns are reshaped like any attribute.
    alternatives : list
        The labels of the alternatives.
    choice : str or None
        The column that holds the chosen label; None for data without choices.
    sep : str, default ""
        What stands between attribute and label in a column name.
    fill : dict, optional
        For an attribute that some alternatives have no column for, the value that
        they get, as in ``{"wait": 0}``.

    Returns
    -------
    DataFrame
        Columns ``set`` (the position of the wide row, from 0), ``alt``, the 0/1
        response under the name `choice` (NaN where the choice is missing), the
        attributes, and every other column repeated on each row. Empty rows are skipped.

    Examples
    --------
    >>> wide = pd.DataFrame({"pick": ["b"], "cost_a": [3], "cost_b": [2]})
    >>> wide_to_long(wide, ["cost"], ["a", "b"], "pick", sep="_")
       set alt  pick  cost
    0    0   a     0     3
    1    0   b     1     2
    """
    wide = col.as_frame(data)
    if any(name is not None and name not in wide for name in wide.index.names):
        wide = wide.reset_index(allow_duplicates=True)
    wide = wide.reset_index(drop=True)
    stems = [attributes] if isinstance(attributes, str) else list(attributes)
    labels = list(alternatives)
    fill = fill or {}
    if len(set(map(str, labels))) < max(len(labels), 2):
        raise ChoiceDataError("alternatives must list two or more distinct labels.")
    if stray := [name for name in fill if name not in stems]:
        raise ChoiceDataError(
            f"fill names {listing(stray)}, which attributes does not."
        )
    sources = {s: _find_columns(wide, s, labels, sep, s in fill) for s in stems}
    carried = _carried_columns(wide, sources, choice)
    filled = np.flatnonzero(~np.all([col.is_blank(s) for _, s in wide.items()], axis=0))
    sets = np.repeat(filled, len(labels))
    alts = np.tile(np.arange(len(labels)), len(filled))
    long: dict[str, Any] = {"set": sets, "alt": pd.Index(labels)[alts]}
    if choice is not None:
        picked = _chosen_positions(col.column(wide, choice, "choice"), labels)[sets]
        hit = (picked == alts).astype(np.int64)
        long[choice] = np.where(picked < 0, np.nan, hit) if (picked < 0).any() else hit
    for stem, names in sources.items():
        pieces = [
            pd.Series(fill[stem], index=wide.index)
            if name is None
            else col.column(wide, name, "attributes")
            for name in names
        ]
        long[stem] = _stack(pieces).iloc[alts * len(wide) + sets].array
    repeated = carried.iloc[sets].reset_index(drop=True)
    return pd.concat([pd.DataFrame(long), repeated], axis=1)


def _carried_columns(
    wide: pd.DataFrame, sources: Mapping[str, list[Hashable]], choice: str | None
) -> pd.DataFrame:
    """Return the columns to repeat on every row, and refuse names that would clash."""
    stems = list(sources)
    choice_column = col.resolve(wide, choice)
    used = Counter(n for names in sources.values() for n in names if n is not None)
    if shared := [name for name, n in used.items() if n > 1]:
        raise ChoiceDataError(
            f"{listing(shared)} fits more than one attribute and alternative. Rename "
            "the columns with a separator, and pass it as sep=."
        )
    carried = wide.drop(
        columns=[*used, *([choice_column] if choice_column in wide else [])]
    )
    if clash := [name for name in ("set", "alt", *stems) if name in carried]:
        raise ChoiceDataError(
            f"The long data need the name {listing(clash)}, which a column of the "
            "wide data already has. Rename that column."
        )
    made = ["set", "alt", *([] if choice is None else [choice]), *stems]
    if twice := [name for name, n in Counter(made).items() if n > 1]:
        raise ChoiceDataError(
            f"The long data would have two columns named {listing(twice)}: they hold "
            "'set', 'alt', the response and the attributes. Rename the wide columns."
        )
    return carried


def _stack(pieces: list[pd.Series]) -> pd.Series:
    """Concatenate; Categoricals keep their order even if their categories differ."""
    out = pd.concat(pieces)
    lists = [
        p.cat.categories for p in pieces if isinstance(p.dtype, pd.CategoricalDtype)
    ]
    if not lists or isinstance(out.dtype, pd.CategoricalDtype):
        return out
    levels = [level for item in sorted(lists, key=len, reverse=True) for level in item]
    levels = list(dict.fromkeys([*levels, *out.dropna().unique()]))
    return out.astype(pd.CategoricalDtype(levels))


def _letters(name: Hashable) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))


def _find_columns(
    wide: pd.DataFrame, stem: str, labels: list[Hashable], sep: str, gaps: bool
) -> list[Hashable]:
    """Find an attribute's column for each alternative; None if `gaps` allows that."""
    after = [col.resolve(wide, f"{stem}{sep}{label}") for label in labels]
    before = [col.resolve(wide, f"{label}{sep}{stem}") for label in labels]
    names = max(after, before, key=lambda option: sum(n in wide for n in option))
    absent = [name for name in names if name not in wide]
    if len(absent) == len(names):
        raise ChoiceDataError(
            f"The data have no column for {stem!r}, such as {absent[0]!r}. Check "
            f"alternatives and sep. {col.column_hint(absent[0], wide)}"
        )
    # Filling in for a column that is only spelt differently would lose its values.
    spellings = {
        _letters(column): column for column in wide.columns if column not in names
    }
    for name, *options in zip(names, after, before, strict=True):
        near = [spellings[key] for key in map(_letters, options) if key in spellings]
        if name in absent and near:
            raise ChoiceDataError(
                f"The data have no column {name!r}, but have {near[0]!r}. Rename it."
            )
    if absent and not gaps:
        spare = [column for column in wide.columns if column not in names]
        raise ChoiceDataError(
            f"The data have no column {listing(absent)}. "
            f"{suggestion(absent[0], spare)} Or, if {stem!r} does not apply to those "
            f"alternatives, pass fill={{{stem!r}: 0}}."
        )
    return [name if name in wide else None for name in names]


def _chosen_positions(choice: pd.Series, labels: list[Hashable]) -> np.ndarray:
    """Return the position of each chosen label among `labels`; -1 if it is blank."""
    choice = choice.mask(col.is_blank(choice))
    picked, unknown = col.recode(choice, labels)
    if unknown:
        # Labels cut from column names are text even where the choices are numbers.
        codes, seen = pd.factorize(choice)
        texts = pd.Series(
            [col.canonical(str(v)).removesuffix(".0") for v in seen.tolist()]
        )
        lookup, _ = col.recode(texts, [col.canonical(str(label)) for label in labels])
        unknown = seen[lookup < 0].tolist()
        picked = np.append(lookup, -1)[codes]
    if unknown:
        rows = ((picked < 0) & choice.notna()).sum()
        raise ChoiceDataError(
            f"Column {choice.name!r} holds {listing(unknown)} on {count(rows, 'row')}, "
            f"but the alternatives are {listing(labels, 12)}. Add the alternative, or "
            "leave those rows out."
        )
    return picked


@explains_keywords
def choice_based_weights(
    data: pd.DataFrame,
    shares: Mapping[Any, float],
    choice: ColumnLike,
    groups: ColumnLike,
    alt: ColumnLike,
    **keywords: ColumnLike,
) -> pd.Series:
    """Weight each set by its chosen alternative's population share over sample share.

    Pass the result as ``weights=``; the default covariance is then the sandwich.

    Parameters
    ----------
    data : DataFrame
        The long data that will be fitted, with incomplete sets already removed.
    shares : dict or Series
        The population share of each alternative; they must sum to one.
    choice, groups, alt
        The response, the choice set and the alternative's label.
    **keywords
        ``panel``, ``avail`` or ``freq_weights``, as in ``from_formula``.

    Returns
    -------
    Series
        On the index of `data`, with a mean of one over the sets.

    Examples
    --------
    The sample has too few travellers by car, which is mode 4.

    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> shares = {1: 0.14, 2: 0.13, 3: 0.09, 4: 0.64}
    >>> data["weight"] = smc.choice_based_weights(
    ...     data, shares, "choice", "individual", "mode"
    ... )
    >>> data[data.choice == 1].groupby("mode").weight.first().round(2).to_dict()
    {1.0: 0.51, 2.0: 0.43, 3.0: 0.63, 4.0: 2.28}
    """
    refuse_unknown(keywords, ("panel", "avail", "freq_weights"), "choice_based_weights")
    frame = col.as_frame(data)
    wanted = pd.Series(shares, dtype=float)
    if not (wanted >= 0).all() or abs(wanted.sum() - 1) > 0.005:
        raise ValueError(
            f"shares must be proportions that sum to one, not {wanted.sum():g}."
        )
    response = col.column(frame, choice, "choice")
    keywords = {"groups": groups, "alt": alt, **keywords}
    read = prepare(frame, Design.from_columns([]), keywords, response)
    chosen = np.asarray(read.chosen)
    picks = np.empty(len(read.sets), dtype=int)
    picks[read.sets.codes[chosen]] = np.asarray(read.alt)[chosen]
    counts = pd.Series(
        np.bincount(picks, read.freq, len(read.alt_labels)), read.alt_labels
    )
    if odd := set(counts.index[counts > 0]) ^ set(wanted.index[wanted > 0]):
        raise ChoiceDataError(
            "shares must give a positive share to exactly the alternatives that were "
            f"chosen in the sample, but differs in {listing(sorted(odd, key=str))}."
        )
    ratio = (wanted / wanted.sum()).reindex(counts.index) / (counts / counts.sum())
    others = np.where(np.isnan(read.settled), np.nan, 1.0)
    return read.on_input(ratio.to_numpy()[picks][read.sets.codes], others, "weight")
