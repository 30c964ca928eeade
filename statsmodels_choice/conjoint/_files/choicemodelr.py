"""Long data from the layout of R's ChoiceModelR."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ..._data.sets import Sets
from ..._utils.messages import explains_keywords
from ...exceptions import ChoiceDataError
from .answers import OUTPUT_COLUMNS, Asked, Coding, mark_choices
from .levels import level_codes
from .tables import (
    MISSING,
    Source,
    as_keys,
    framed,
    is_file,
    read_rows,
    read_table,
    typed,
)

_LAYOUT = "respondent, set, alternative, the attributes, and the response"


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop R's row names, and call attributes without a name x1, x2, ..."""
    unnamed = [str(name).startswith("Unnamed: ") for name in frame]
    if not any(unnamed):
        return frame
    # A respondent has several rows, so a first column without repeats names rows.
    if unnamed[0] and (frame.iloc[:, 0].is_unique or not any(unnamed[1:])):
        frame = frame.iloc[:, 1:]
    names = list(frame)
    for i, name in enumerate(frame):
        if str(name).startswith("Unnamed: "):
            names[i] = f"x{i - 2}" + "_" * (f"x{i - 2}" in frame)
    return frame.set_axis(names, axis=1)


def _read(source: Source, encoding: str | None) -> pd.DataFrame:
    """Read a table, which may have no header and may have R's row names."""
    if not is_file(source):
        return _named(read_table(source, len, encoding, "the data"))
    rows, sep = read_rows(source, lambda _: 0, encoding, "the file")
    filled = [i for i, row in enumerate(rows) if sum(map(bool, row)) > 3] or [0]
    start = filled[0]
    header = rows[start]
    # The last cell of a header is a name; that of a row of data is a number.
    cells = [cell for cell in header if cell]
    if cells and re.fullmatch(r"[\d.]+", cells[-1]):
        width = max(i for i, cell in enumerate(header, 1) if cell)
        # R's header of a matrix may name only a few of its columns.
        above = rows[start - 1] if start else []
        header = above if len(above) == width and not above[0] else [""] * width
    else:
        start += 1
    frame = _named(framed(rows, header, start, "the file"))
    frame.attrs = {"sep": sep}
    return frame


@explains_keywords
def read_choicemodelr(
    path: Source,
    *,
    opt_out: Hashable = None,
    fill: Mapping[str, object] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read long data in which a set's first row holds the chosen number.

    The models read such a response directly. This function is for files without a
    header, and for surveys with a "none" answer, which has no row in that layout.

    Parameters
    ----------
    path : path, open file or DataFrame
        The columns are, in order, the respondent, the set, the alternative's number,
        the attributes (``x1``, ``x2``, ... if there is no header) and the response.
    opt_out, fill, encoding : optional
        As in `join_answers`. "None" is one more than the size of its own set.

    Returns
    -------
    DataFrame
        Columns ``respondent``, ``task``, ``alt``, ``choice`` and the attributes.

    Examples
    --------
    >>> import pandas as pd
    >>> columns = ["id", "set", "alt", "price", "y"]
    >>> table = pd.DataFrame([[7, 1, 1, 30, 2], [7, 1, 2, 20, 0]], columns=columns)
    >>> read_choicemodelr(table)
       respondent  task  alt  choice  price
    0           7     1    1       0     30
    1           7     1    2       1     20
    """
    frame = _read(path, encoding)
    sep = frame.attrs.get("sep")
    if frame.shape[1] < 5 or frame.empty:
        raise ChoiceDataError(
            f"The data have {frame.shape[1]} columns and {len(frame):,} rows, but need "
            f"the columns {_LAYOUT}."
        )
    attributes = [f"{n}_attribute" if n in OUTPUT_COLUMNS[:4] else n for n in frame][
        3:-1
    ]
    frame = frame.set_axis([*OUTPUT_COLUMNS[:3], *attributes, "choice"], axis=1)
    frame = pd.DataFrame({name: typed(values, sep) for name, values in frame.items()})
    if frame.iloc[:, :3].isna().any(axis=None) or frame["alt"].dtype.kind not in "iuf":
        raise ChoiceDataError(
            f"The columns must be {_LAYOUT}; the first three must be filled on every "
            "row, and the third with numbers."
        )
    frame = frame.sort_values(
        list(OUTPUT_COLUMNS[:3]), kind="stable", ignore_index=True
    )
    sets = Sets.from_ids([frame["respondent"], frame["task"]])
    first = np.diff(sets.codes, prepend=-1) != 0
    blank = as_keys(frame["choice"]).isin(("0", *MISSING)).to_numpy()
    for rows, problem in (
        (
            frame.duplicated(list(OUTPUT_COLUMNS[:3])).to_numpy(),
            "An alternative repeats",
        ),
        (~first & ~blank, "The response is not 0 after the first row"),
    ):
        sets.refuse(
            sets.tally(rows) > 0,
            f"{problem} in",
            f"The columns must be {_LAYOUT}, which is the chosen number on a set's "
            "first row and 0 on the others.",
        )
    heads = frame[first].reset_index(drop=True)
    # A 0 names no alternative, unless the user says that it stands for "none".
    skipped = (
        blank[first] & ~((heads["choice"] == 0) & (str(opt_out) == "0")).to_numpy()
    )
    asked = Asked(
        heads["respondent"],
        heads["choice"].astype(object).mask(skipped),
        pd.Series("the response", heads.index),
        takes_labels=False,
    )
    out, _ = mark_choices(
        frame.drop(columns=["respondent", "choice"]),
        sets.codes,
        asked,
        attributes,
        Coding(None, opt_out, fill, by_size=True),
    )
    described = [name for name in attributes if name != "opt_out"]
    out.attrs |= {"attributes": described, "level_codes": level_codes(frame, described)}
    return out
