"""Write the formula of a survey's attributes."""

from __future__ import annotations

import keyword
from collections.abc import Hashable, Iterable

import pandas as pd

from ..._utils.messages import as_list, explains_keywords
from ...exceptions import ChoiceDataError
from .tables import require


def _quoted(name: Hashable) -> str:
    plain = isinstance(name, str) and name.isidentifier() and name.isascii()
    return str(name) if plain and not keyword.iskeyword(str(name)) else f"Q({name!r})"


def _reads_as_categories(values: pd.Series) -> bool:
    """Tell whether a formula takes a column for categories without ``C()``."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b":
        return True
    return not any(c.isdigit() for v in values.dropna().unique() for c in str(v))


@explains_keywords
def main_effects(
    data: pd.DataFrame,
    attributes: str | Iterable[str] | None = None,
    *,
    linear: str | Iterable[str] | None = None,
) -> str:
    """Write the formula with a term for each attribute of a survey.

    Parameters
    ----------
    data : DataFrame
        Long data, as from `join_answers` or `read_qualtrics`.
    attributes : list of str, optional
        By default those that the reader found, which are ``data.attrs["attributes"]``.
    linear : list of str, optional
        The attributes that get one slope; the others get a part-worth for each level.
        By default they are the numeric ones that are not the codes of levels.

    Returns
    -------
    str
        The formula, with the term ``opt_out`` if the data have that column.

    Examples
    --------
    >>> data = pd.DataFrame({"pack size": [1, 2], "price": [3, 5]})
    >>> main_effects(data, ["pack size", "price"], linear="price")
    "choice ~ C(Q('pack size')) + price"
    """
    listed = as_list(attributes) or data.attrs.get("attributes")
    if not listed:
        raise ChoiceDataError(
            "The data do not say which columns are attributes; a merge forgets that. "
            "List them in attributes=."
        )
    names = [require(data.columns, name, "attributes") for name in listed]
    numeric = [name for name in names if data[name].dtype.kind in "iuf"]
    sizes = data.attrs.get("level_codes", {})
    codes = {
        name
        for name in numeric
        if data[name]
        .dropna()
        .isin(range(sizes[name] + 1) if name in sizes else [1, 2])
        .all()
    }
    slopes = [name for name in numeric if name not in codes]
    if linear is not None:
        slopes = [require(names, name, "linear") for name in as_list(linear)]
    terms = []
    for name in names:
        term = _quoted(name)
        if name not in slopes:
            terms.append(term if _reads_as_categories(data[name]) else f"C({term})")
        elif name in numeric:
            terms.append(f"I({term})" if name in codes & set(sizes) else term)
        else:
            raise ChoiceDataError(
                f"linear names {name!r}, which does not hold numbers. Give it numbers "
                "for labels, with the reader's levels=."
            )
    return "choice ~ " + " + ".join(terms + ["opt_out"] * ("opt_out" in data))
