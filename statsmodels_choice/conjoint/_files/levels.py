"""Recognise the codes of levels, and replace them with labels."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._data import columns as col
from ..._typing import Mask
from ..._utils.messages import count, listing, suggestion
from ...exceptions import ChoiceDataError
from .answers import OUTPUT_COLUMNS, PANDAS_HINT
from .tables import Source, as_keys, as_text, read_table, spelling, typed

Levels: TypeAlias = (
    Source | Mapping[Hashable, Iterable[Hashable] | Mapping[int, Hashable]]
)
NOT_SHOWN = "(not shown)"
"""The label of Lighthouse's code 0, for an attribute that a concept does not have."""
_LIGHTHOUSE = re.compile(r"att[ ._]*\d+[ ._]*[-.–][ ._]*(.+)", re.IGNORECASE)


def _plain(name: Hashable) -> str:
    """Spell an attribute's name without Lighthouse's "Att 1 - "."""
    match = _LIGHTHOUSE.fullmatch(str(name))
    return spelling(match[1] if match else name)


def products(rows: pd.DataFrame) -> Mask:
    """Mark the rows that are no opt-out."""
    if "opt_out" not in rows:
        return np.ones(len(rows), dtype=bool)
    return col.as_truth(rows["opt_out"])[0] != 1


def _n_codes(values: pd.Series) -> int:
    """Return k if the values are the codes 1 to k, and otherwise 0."""
    if values.dtype.kind not in "iuf":
        return 0
    seen = np.sort(values.dropna().unique())
    if _LIGHTHOUSE.fullmatch(str(values.name)):
        whole = len(seen) and np.isin(seen, np.arange(len(seen) + 2)).all()
        return int(seen[-1]) if whole else 0
    return len(seen) if np.array_equal(seen, np.arange(1, len(seen) + 1)) else 0


def level_codes(rows: pd.DataFrame, attributes: list[Hashable]) -> dict[Hashable, int]:
    """Give the number of levels of each attribute that seems to hold their codes.

    One attribute that runs 1, 2, 3 may be a real quantity; most of them cannot be. Two
    levels always lie on a line, so their codes do no harm and are not listed.
    """
    shown = rows.loc[products(rows), attributes]
    sizes = {name: _n_codes(shown[name]) for name in attributes}
    most = 2 * sum(k > 0 for k in sizes.values()) > len(sizes)
    return {
        name: k
        for name, k in sizes.items()
        if k > 2 and (most or _LIGHTHOUSE.fullmatch(str(name)))
    }


def _read_labels(
    levels: Levels, attributes: list[Hashable], encoding: str | None
) -> tuple[dict[Hashable, pd.Series], str | None]:
    """Return each column's labels as text, indexed by code; and a file's separator."""
    table = {}
    sep = None
    if isinstance(levels, Mapping):
        for name, labels in levels.items():
            if isinstance(labels, str) or not isinstance(labels, Iterable):
                raise ValueError(f"levels must list the labels of {name!r}.")
            by_code = labels if isinstance(labels, Mapping) else enumerate(labels, 1)
            table[name] = pd.Series(dict(by_code), dtype=object)
    else:
        wanted = set(map(_plain, attributes))
        ids = {"task", "concept", "alt", "alternative"}

        def score(row: list[str]) -> int:
            # A workbook's sheet with the design has the attributes' names too.
            names = set(map(_plain, row))
            return len(wanted & names) - len(wanted) * bool(ids & names)

        frame = read_table(levels, score, encoding, "the table of levels")
        sep = frame.attrs.get("sep")
        table = dict(frame.set_axis(range(1, len(frame) + 1)).items())
    texts = {name: as_text(labels).rename(str(name)) for name, labels in table.items()}
    return {name: text[text != ""] for name, text in texts.items()}, sep


def _match(
    table: dict[Hashable, pd.Series], rows: pd.DataFrame, attributes: list[Hashable]
) -> dict[Hashable, Hashable]:
    """Map attributes to columns of labels: by name, or else by place and length."""
    known = {_plain(name): name for name in attributes}
    known |= {spelling(name): name for name in attributes}
    pairs = {name: known.get(spelling(name), known.get(_plain(name))) for name in table}
    # A column that only numbers the rows labels nothing.
    pairs = {
        name: attribute
        for name, attribute in pairs.items()
        if attribute is not None or spelling(name) not in ("level", "code", "unnamed0")
    }
    if len(pairs) == len(attributes) and all(
        found == attribute
        or (found is None and len(table[name]) == _n_codes(rows[attribute]))
        for (name, found), attribute in zip(pairs.items(), attributes, strict=True)
    ):
        return dict(zip(attributes, pairs, strict=True))
    for name, attribute in pairs.items():
        if attribute is None:
            raise ChoiceDataError(
                f"levels has labels for {name!r}, but there is no such attribute. "
                f"{suggestion(name, attributes)} A table with names of its own needs "
                "a column for each attribute, in order, with a label for each code."
            )
    if len(set(pairs.values())) < len(pairs):
        raise ChoiceDataError("levels has two columns for one attribute.")
    return {attribute: name for name, attribute in pairs.items()}


def _labelled(
    values: pd.Series, labels: pd.Series, shown: Mask, sep: str | None
) -> pd.Series:
    """Replace codes with labels: numbers if all are, and else ordered categories."""
    keys = as_keys(values).where(shown, "")
    used = set(keys) - {""}
    # A note under the table must not turn prices into text.
    coded = labels.index.map(str).isin(used)
    numbers = typed(labels[coded] if coded.sum() == len(used) else labels, sep)
    numeric = numbers.dtype.kind in "iuf" and numbers.notna().all()
    table = numbers if numeric else labels
    by_code = {str(code): label for code, label in table.items()}
    if "0" in used and _LIGHTHOUSE.fullmatch(str(values.name)):
        by_code.setdefault("0", 0 if numeric else NOT_SHOWN)
    lookup = by_code
    if not used <= set(by_code):
        # The design may hold the labels already, and then they give only the order.
        given = pd.Series(list(by_code.values()), dtype=object)
        lookup = dict(zip(as_keys(given), given, strict=True))
    if not used <= set(lookup):
        absent = used - set(by_code if all(map(str.isdigit, used)) else lookup)
        gap = sep is None and len(labels) and len(labels) < labels.index.max()
        raise ChoiceDataError(
            f"levels has {count(len(labels), 'label')} for {values.name!r} "
            f"({listing(labels, 8)}), and none for its {listing(sorted(absent))}. Put "
            "the label of level k on row k, under the attribute's name."
            + PANDAS_HINT
            * bool(gap)
        )
    if numeric:
        return keys.map(lookup)
    order = list(dict.fromkeys(by_code.values()))
    return pd.Series(pd.Categorical(keys.map(lookup), order, True), values.index)


def with_labels(
    rows: pd.DataFrame,
    attributes: list[Hashable],
    levels: Levels | None,
    encoding: str | None,
) -> tuple[pd.DataFrame, dict[Hashable, Hashable]]:
    """Label the attributes that `levels` has; return the rows, and their new names."""
    if levels is None:
        return rows, {}
    table, sep = _read_labels(levels, attributes, encoding)
    shown = products(rows)
    names = _match(table, rows[shown], attributes)
    out = rows.copy()
    for attribute, name in names.items():
        if name != attribute and name in (*rows, *OUTPUT_COLUMNS):
            raise ChoiceDataError(f"levels names {name!r}, which is taken. Rename it.")
        out[attribute] = _labelled(rows[attribute], table[name], shown, sep)
    return out.rename(columns=names), names
