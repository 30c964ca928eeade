"""A design from an Ngene file, which has a row per task."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._utils.messages import count, explains_keywords, listing
from ...exceptions import ChoiceDataError
from .tables import (
    Source,
    find,
    framed,
    is_file,
    read_rows,
    read_table,
    spelling,
    typed,
)

_CELL = re.compile(r"([^.*\s]+)\.([^*]+)")
"""``<alternative>.<attribute>``; a name with a star is an interaction of others."""
_ALTS = re.compile(r";\s*alts\s*(?:\([^)]*\))?\s*=([^;$]*)", re.IGNORECASE)
_NUMBERED = re.compile(r"alt_?(\d+)", re.IGNORECASE)
_SITUATION = ("choicesituation",)


def _score(row: list[str]) -> int:
    return sum(spelling(cell) in (*_SITUATION, "design", "block") for cell in row)


def _read(source: Source, encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and the alternatives that the syntax under it declares."""
    if not is_file(source):
        return read_table(source, _score, encoding, "the design"), []
    rows, sep = read_rows(source, _score, encoding, "the design file")
    ends = (i for i, row in enumerate(rows) if row and row[0].startswith("||"))
    end = next(ends, len(rows))
    start = max(range(end), key=lambda i: _score(rows[i]), default=0)
    frame = framed(rows[:end], rows[start], start + 1, "the design file")
    frame.attrs = {"sep": sep}
    # A question mark begins a comment.
    lines = [(sep or " ").join(row).partition("?")[0] for row in rows[end:]]
    if sep == ";":
        lines = [line.rstrip(";") for line in lines]
    declared = _ALTS.search("\n".join(lines))
    return frame, re.findall(r"[^\s,*]+", declared[1].lower()) if declared else []


def _one_design(frame: pd.DataFrame, design: int | None) -> pd.DataFrame:
    """Keep the rows of the chosen design, or of the only one."""
    name = find(frame.columns, ["design"])
    numbers = pd.Series(1, frame.index) if name is None else frame[name]
    known = numbers.unique().tolist()
    if design is None and len(known) == 1:
        return frame
    if design not in known:
        raise ChoiceDataError(
            f"The file has {count(len(known), 'design')} ({listing(known, 12)}). "
            "Choose one with design=."
        )
    return frame[numbers == design]


def _alternatives(
    described: list[str], declared: list[str], opt_out: bool | None
) -> list[str]:
    """List the alternatives in the order shown, with any that have no columns."""
    spelled = {name.lower(): name for name in described}
    if opt_out is False:
        return described
    if set(spelled) < set(declared):
        return [spelled.get(name, name) for name in declared]
    return [*described, "none"] if opt_out else described


def _labels(names: list[str], described: list[str]) -> pd.Series:
    """Give the alternatives numbers, unless they have names such as "bus"."""
    own = [int(match[1]) for match in map(_NUMBERED.fullmatch, names) if match]
    if len(own) == len(names):
        return pd.Series(own)
    if all(map(_NUMBERED.fullmatch, described)):
        return pd.Series(np.arange(1, len(names) + 1))
    return pd.Series(pd.Categorical(names, names))


def _check_filled(frame: pd.DataFrame, columns: list[Hashable]) -> None:
    """Refuse empty cells, which Ngene never writes."""
    gaps = frame[columns].isna()
    if gaps.any(axis=None):
        raise ChoiceDataError(
            f"The design's {listing(gaps.columns[gaps.any()])} is empty on row "
            f"{listing(frame.index[gaps.any(axis=1)])}. Was the file cut short, or is "
            "the line of | missing that ends the table?"
        )


@explains_keywords
def read_ngene(
    path: Source,
    *,
    design: int | None = None,
    opt_out: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a design made by Ngene, in the layout of `make_design`.

    Parameters
    ----------
    path : path, open file or DataFrame
        An ``.ngd`` file, or its table saved as CSV or ``.xlsx``.
    design : int, optional
        The design's number, if the file holds several.
    opt_out : bool, optional
        Whether each set has a row for "none of these", which has no columns in the
        file. By default it has one for each such alternative in the file's ``;alts``.
    encoding : str, optional
        That of the file, if it is not Unicode.

    Returns
    -------
    DataFrame
        Long data with ``block``, ``set``, ``alt``, the attributes and any ``opt_out``,
        in the order of the blocks. ``set`` is Ngene's choice situation. ``alt1``,
        ``alt2``, ... become numbers, and other names labels. An attribute that an
        alternative does not have is 0 there.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame(
    ...     {"Choice situation": [1, 2], "car.time": [20, 30], "bus.time": [40, 25]}
    ... )
    >>> read_ngene(table)
       block  set  alt  time
    0      1    1  car    20
    1      1    1  bus    40
    2      1    2  car    30
    3      1    2  bus    25
    """
    frame, declared = _read(path, encoding)
    situation = find(frame.columns, _SITUATION)
    cells = {
        (match[1], match[2]): name
        for name in frame
        if name != situation and (match := _CELL.fullmatch(str(name)))
    }
    if situation is None or not cells or frame.empty or frame.columns.has_duplicates:
        raise ChoiceDataError(
            "An Ngene design has a row per task, a column 'Choice situation', and one "
            f"each such as 'alt1.price'. This has {count(len(frame), 'row')} and "
            f"{listing(frame.columns, 12)}."
        )
    sep = frame.attrs.get("sep")
    frame = pd.DataFrame({name: typed(values, sep) for name, values in frame.items()})
    block = find(frame.columns, ["block", "foldoverblock"])
    ids = [name for name in (block, situation) if name is not None]
    _check_filled(frame, [*ids, *cells.values()])
    frame = _one_design(frame, design).sort_values(list(map(str, ids)))
    if (twice := frame.duplicated(ids)).any():
        raise ChoiceDataError(
            f"The design repeats situation {listing(frame[situation][twice])}."
        )
    described = list(dict.fromkeys(alt for alt, _ in cells))
    names = _alternatives(described, declared, opt_out)
    place = np.tile(np.arange(len(names)), len(frame))
    out = pd.DataFrame(
        {
            "block": 1 if block is None else frame[block].repeat(len(names)).array,
            "set": frame[situation].repeat(len(names)).array,
            "alt": _labels(names, described).array[place],
        }
    )
    attributes = []
    for attribute in dict.fromkeys(attribute for _, attribute in cells):
        by_alt = {
            alt: frame[cells[alt, attribute]] if (alt, attribute) in cells else 0
            for alt in names
        }
        taken = attribute in ("block", "set", "alt", "opt_out")
        attributes.append(f"{attribute}_attribute" if taken else attribute)
        out[attributes[-1]] = pd.DataFrame(by_alt).to_numpy().ravel()
    if len(names) > len(described):
        out["opt_out"] = np.array([name not in described for name in names])[place] * 1
    out.attrs = {"attributes": attributes}
    return out
