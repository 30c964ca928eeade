"""Read and check the user's table of products."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from .._data import columns as col
from .._data.design import Design
from .._typing import Mask, Table
from .._utils.messages import listing, suggestion
from ..exceptions import ChoiceDataError
from ._files.tables import Source, as_keys, is_file, name_key, read_table, typed
from ._market_rows import Columns

ProductTable: TypeAlias = Source | Mapping[Hashable, object] | Sequence[object]
NONE = "none"
"""The label of the opt-out."""
_LABEL_COLUMNS = ("name", "product", "label", "concept", "alt")
_AS_LEVELS = re.compile(r"C\(_column0[,)]")
_NUMBERED = re.compile(r"^att \d+ - ")  # Lighthouse's prefix.
_Array: TypeAlias = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray


class Products(NamedTuple):
    """The rows of a market.

    Attributes
    ----------
    table : DataFrame
        The attributes, indexed by the products' labels.
    is_opt_out : ndarray of bool
    given : dict
        The covariates that the user sets for everyone, and their values.
    """

    table: pd.DataFrame
    is_opt_out: Mask
    given: dict[Hashable, object]


def _from_file(source: Source, columns: Columns) -> pd.DataFrame:
    known = set(map(name_key, columns.shown))

    def score(row: list[str]) -> int:
        return sum(name_key(cell) in known for cell in row)

    text = read_table(source, score, None, "the table of products")
    table = pd.DataFrame({n: typed(s, text.attrs["sep"]) for n, s in text.items()})
    if table.columns[0] == "Unnamed: 0":  # An index that pandas or R wrote.
        return table.set_index("Unnamed: 0").rename_axis(None)
    return table.reset_index(drop=True)


def _as_table(products: ProductTable, columns: Columns) -> pd.DataFrame:
    """Make a frame of any of the forms that `simulate_market` takes."""
    if is_file(products):
        return _from_file(cast("Source", products), columns)
    if isinstance(products, Mapping):
        rows = list(products.values())
        if rows and all(isinstance(row, Mapping) for row in rows):
            if not any(name in columns.shown for name in products):
                return pd.DataFrame(rows, pd.Index(list(products)))
        elif all(map(pd.api.types.is_scalar, rows)):
            return pd.DataFrame([products])
    elif isinstance(products, list | tuple | range | _Array):
        rows = list(products)
        if all(isinstance(row, Mapping | pd.Series) for row in rows):
            return pd.DataFrame(rows)
        if len(columns.attributes) == 1 and all(map(pd.api.types.is_scalar, rows)):
            return pd.DataFrame({columns.attributes[0]: rows})
        raise TypeError(
            "products must be a table with a row per product: a DataFrame, a dict or "
            f"a list of dicts, with the columns {listing(columns.attributes, 12)}."
        )
    return col.as_frame(cast("Table", products))


def own_name(name: Hashable, columns: Columns) -> Hashable:
    """Return the model's spelling of a column, or else the name as it is."""

    def key(name: Hashable) -> str:
        return _NUMBERED.sub("", name_key(name))

    alike = [own for own in columns.shown if key(own) == key(name)]
    return alike[0] if len(alike) == 1 and name not in columns.shown else name


def _renamed(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Name the columns as the model does; the index may be one of them."""
    if table.index.nlevels > 1:
        table = table.reset_index()
    table = table.rename(columns=lambda name: own_name(name, columns))
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()]
        raise ChoiceDataError(f"products has the column {listing(twice)} twice.")
    name = own_name(table.index.name, columns)
    if name in columns.shown and name not in table:
        table[name] = table.index
    if columns.alt is not None and columns.alt not in table:
        table = table.rename(columns={"alt": columns.alt})
    return table


def _labelled(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Index the table by the products' labels, which may give their alternatives."""
    others = {name_key(name): name for name in table if name not in columns.shown}
    naming = [others[key] for key in _LABEL_COLUMNS if key in others]
    alt = columns.alt
    if naming:
        table = table.set_index(naming[0]).drop(columns=naming[1:])
    elif table.index.dtype.kind in "iu" and table.index.name is None:
        only = columns.attributes[0] if len(columns.attributes) == 1 else alt
        if only in table and table[only].is_unique:
            table = table.set_index(only, drop=False)
        elif table.index.has_duplicates:  # As pandas.concat leaves it.
            table = table.reset_index(drop=True)
    if alt is not None and alt not in table and table.index.dtype.kind == "O":
        known = [*columns.shown[alt].unique(), columns.on_opt_out.get(alt), NONE]
        if table.index.isin(known).all():
            table[alt] = table.index
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()]
        raise ChoiceDataError(
            f"Several products are called {listing(twice)}. Give each its own name."
        )
    return table.set_axis(pd.Index(table.index.tolist(), tupleize_cols=False))


def _own_opt_out(table: pd.DataFrame, columns: Columns) -> Mask:
    """Mark any row of the user's that stands for the opt-out."""
    marked = np.zeros(len(table), dtype=bool)
    if "opt_out" in table and "opt_out" not in columns.attributes:
        marked |= col.as_truth(table["opt_out"])[0] == 1
    if not columns.has_opt_out:
        return marked
    for name in table:
        if name in columns.dummies:
            only_there = set(columns.dummies_on_opt_out[name].unique())
        elif name == columns.alt:
            only_there = {columns.on_opt_out[name]}
        else:
            continue
        marked |= table[name].isin(only_there - set(columns.shown[name])).to_numpy()
    is_blank = table.reindex(columns=columns.attributes).isna().any(axis=1).to_numpy()
    return marked | (is_blank & (table.index.map(name_key) == NONE))


def _check_names(table: pd.DataFrame, columns: Columns) -> None:
    """Refuse columns that the model does not read, and the lack of any that it does."""
    lacking = [name for name in columns.attributes if name not in table]
    unused = [name for name in table if name not in [*columns.shown, "opt_out"]]
    if unused:
        hint = suggestion(unused[0], lacking or columns.attributes)
        raise ChoiceDataError(
            f"products has {listing(unused)}, which the model does not use, and which "
            "could not change a share. "
            + (f"{hint} " if hint.startswith("Did") else "")
            + f"The attributes are {listing(columns.attributes, 20)}, and "
            "the products' names go in the index or in a column 'name'."
        )
    if lacking:
        hint = ""
        if columns.alt in lacking:
            known = col.encode(columns.shown[columns.alt])[1]
            hint += (
                f" The model tells alternatives apart, so {columns.alt!r} must say "
                f"which of {listing(known, 12)} each product is."
            )
        if columns.offset in lacking:
            hint += f" {columns.offset!r} is the offset; give 0 for none."
        raise ChoiceDataError(
            f"products lacks {listing(lacking, 20)}, which the model needs for every "
            f"product.{hint}"
        )


def _has_levels(name: Hashable, columns: Columns, design: Design) -> bool:
    """Tell whether a column can take only the values that were shown."""
    if name == columns.alt or columns.shown[name].dtype.kind not in "if":
        return True
    factors = [f for f in design.factors.values() if f.inputs == [name]]
    return any(_AS_LEVELS.match(factor.code) for factor in factors)


def checked_values(
    name: Hashable, values: Iterable[object], columns: Columns, design: Design
) -> list[object]:
    """Return values of a column as the estimation data spell them."""
    series = pd.Series(list(values), dtype=object)
    if not _has_levels(name, columns, design):
        numbers = col.as_floats(series, repr(name))
        if not np.isfinite(numbers).all():
            raise ChoiceDataError(f"{name!r} must be finite for every product.")
        return list(col.native(series).tolist())
    levels = col.encode(columns.shown[name])[1].tolist()
    by_key = dict(zip(as_keys(pd.Series(levels, dtype=object)), levels, strict=True))
    spelled = []
    for value, key in zip(series, as_keys(series), strict=True):
        if value not in levels and key not in by_key:
            hint = suggestion(value, levels) if isinstance(value, str) else ""
            raise ChoiceDataError(
                f"{name!r} has no level {value!r}. "
                + (f"{hint} " if hint.startswith("Did") else "")
                + f"The model knows only {listing(levels, 20)}."
            )
        spelled.append(levels[levels.index(value)] if value in levels else by_key[key])
    return spelled


def extrapolation_notes(
    values: Mapping[Hashable, Sequence[object]], columns: Columns, design: Design
) -> list[str]:
    """Name the numbers that lie beyond those of the estimation data."""
    notes = []
    for name, own in values.items():
        if name == columns.offset or _has_levels(name, columns, design):
            continue
        low = columns.shown[name].min()
        high = columns.shown[name].max()
        numbers = np.unique(np.array(own))
        beyond = numbers[(numbers < low) | (numbers > high)]
        if len(beyond):
            notes.append(
                f"{name!r} was shown from {low:g} to {high:g}, so the shares at "
                f"{listing(beyond)} are extrapolated."
            )
    return notes


def _wants_opt_out(opt_out: bool | None, has_row: bool, columns: Columns) -> bool:
    if opt_out is not None and not isinstance(opt_out, bool | np.bool_):
        raise TypeError(f"opt_out must be True, False or None, not {opt_out!r}.")
    if (opt_out or has_row) and not columns.has_opt_out:
        raise ValueError(
            "The model has no opt-out, so it cannot tell how many would choose none. "
            "Drop the opt-out, or fit to data in which a column 'opt_out' marks it."
        )
    if has_row and opt_out is not None and not opt_out:
        raise ValueError("opt_out=False, but products has a row for the opt-out.")
    return columns.has_opt_out if opt_out is None else bool(opt_out)


def _given_covariates(
    offers: pd.DataFrame, columns: Columns, design: Design
) -> dict[Hashable, object]:
    """Read the covariates that the table sets for everyone."""
    of_tastes = {
        n for t in design.trait_parts for f in t for n in design.factors[f].inputs
    }
    given: dict[Hashable, object] = {}
    for name in (name for name in offers if name in columns.covariates):
        if name in of_tastes:
            raise ChoiceDataError(
                f"{name!r} explains the respondents' tastes, and each keeps their own. "
                f"Take it out of products; for shares by its values, pass by={name!r}."
            )
        if offers[name].nunique(dropna=False) > 1:
            raise ChoiceDataError(
                f"{name!r} never differed between the products of a set, so it cannot "
                f"in a market. Give it one value, or leave it out and pass by={name!r}."
            )
        (given[name],) = checked_values(name, offers[name].iloc[:1], columns, design)
    for name in (name for name in offers if name in columns.dummies):
        only = columns.shown[name].iloc[0]
        if name != columns.marker and (offers[name].dropna() != only).any():
            raise ChoiceDataError(
                f"{name!r} was {listing([only])} for every product that was shown, so "
                "the model knows no other value. Leave it out of products."
            )
    return given


def read_products(
    products: ProductTable, opt_out: bool | None, columns: Columns, design: Design
) -> Products:
    """Check the products, and add any opt-out as the last row."""
    table = _labelled(_renamed(_as_table(products, columns), columns), columns)
    is_opt_out = _own_opt_out(table, columns)
    with_opt_out = _wants_opt_out(opt_out, bool(is_opt_out.any()), columns)
    offers = table[~is_opt_out]
    if len(offers) + with_opt_out < 2:
        raise ChoiceDataError("A market needs two products, or one and an opt-out.")
    if is_opt_out.sum() > 1:
        raise ChoiceDataError("products has several rows for the opt-out. Keep one.")
    _check_names(offers, columns)
    values = {}
    for name in columns.attributes:
        if (blank := col.is_blank(offers[name])).any():
            raise ChoiceDataError(
                f"{name!r} is missing for the product {listing(offers.index[blank])}. "
                "Fill it in. An opt-out needs no row."
            )
        values[name] = checked_values(name, offers[name], columns, design)
    if columns.alt is not None and len(set(values[columns.alt])) < len(offers):
        raise ChoiceDataError(
            f"{columns.alt!r} repeats a label, but a market has each alternative once. "
            "For several products of a brand, fit the brand as an attribute."
        )
    labels = offers.index.tolist()
    if with_opt_out:
        label = table.index[is_opt_out][0] if is_opt_out.any() else NONE
        if label in labels:
            raise ChoiceDataError(
                f"A product is called {NONE!r}, as the opt-out is. Rename it; if it is "
                "the opt-out, leave its row out."
            )
        labels.append(label)
        values = {name: [*own, None] for name, own in values.items()}
    index = pd.Index(labels, name="product", tupleize_cols=False)
    return Products(
        pd.DataFrame(values, index, dtype=object),
        np.arange(len(index)) == len(offers),
        _given_covariates(offers, columns, design),
    )
