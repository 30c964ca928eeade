"""The rows of an answer file: who they are, and what else is known of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Ints
from ..._utils.messages import count, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .answers import means_none
from .questions import answered
from .tables import MISSING, RESPONDENT, as_keys, as_text, find, require, typed


class Respondents(NamedTuple):
    """The rows that are respondents, their ids, and a count of the other rows."""

    frame: pd.DataFrame
    ids: pd.Series
    dropped: dict[str, int]


def without_import_ids(frame: pd.DataFrame, column: Hashable) -> pd.DataFrame:
    """Drop the rows of question texts and import ids under a Qualtrics header."""
    ids = as_text(frame[column]).str.match(r"""\{\s*['"]ImportId""").to_numpy(bool)
    # The texts come just above the ids, also where exports were joined end to end.
    above = np.append(ids[1:], False)
    return frame[~(ids | above)]


def without_question_texts(
    frame: pd.DataFrame, columns: list[Hashable], alts: pd.Series
) -> pd.DataFrame:
    """Drop a second header row: it has only text, where others have numbers."""
    frame = without_import_ids(frame, columns[0])
    cells = frame.iloc[:50].apply(as_text)
    digits = cells.apply(lambda column: column.str.fullmatch(r"[-+.,\d]+")).to_numpy(
        bool
    )
    if len(cells) > 1 and not digits[0].any() and digits[1:].any():
        first = as_keys(cells[columns].iloc[0])
        answers = pd.Series(cells[columns].iloc[1:].to_numpy().ravel())
        later = set(as_keys(answers)) | set(as_keys(alts))
        if not any(k in later or k in MISSING or means_none(k) for k in first):
            return frame.iloc[1:]
    return frame


def _id_column(frame: pd.DataFrame, version: Hashable) -> Hashable:
    """Find the column of ids; cbcTools' respID is none if people share it."""
    shared = version is not None and frame[version].duplicated().any()
    return find((n for n in frame if not (shared and n == version)), RESPONDENT)


def _ids(values: pd.Series) -> pd.Series:
    """Read ids, which must be filled and different."""
    text = as_text(values)
    ids = typed(values, None)
    if ids.nunique() < text[ids.notna()].nunique():
        ids = text.mask(ids.isna())  # 1.1 and 1.10 are two people.
    if ids.isna().any():
        raise ChoiceDataError(
            f"{values.name!r} is empty on {count(ids.isna().sum(), 'row')} with "
            f"answers ({listing(ids.index[ids.isna()])}). Remove rows that are no "
            "respondents, or name another column with respondent=."
        )
    if ids.duplicated().any():
        twice = ids[ids.duplicated()].unique()
        raise ChoiceDataError(
            f"{values.name!r} repeats for {count(len(twice), 'respondent')} "
            f"({listing(twice)}), but each must have one row. Remove the copies, or "
            "name another column with respondent=."
        )
    return ids.reset_index(drop=True)


def respondents(
    frame: pd.DataFrame,
    columns: list[Hashable],
    name: Hashable,
    version: Hashable = None,
) -> Respondents:
    """Identify the rows by a named or a recognised column, or else count from 1.

    A row without answers in `columns` is left out if it has no id of its own.
    """
    if name is None:
        name = _id_column(frame, version)
    if name is None:
        return Respondents(frame, pd.Series(np.arange(1, len(frame) + 1)), {})
    name = require(frame.columns, name, "respondent")
    text = as_text(frame[name])
    active = answered(frame, columns).sum(axis=1) > 0
    taken = text.duplicated() | text.isin(text[active])
    visitor = ~active & (text.str.lower().isin(MISSING) | taken).to_numpy()
    if visitor.all():
        raise ChoiceDataError(f"No row has an answer in {listing(columns, 3)}.")
    if not visitor.any():
        return Respondents(frame, _ids(frame[name]), {})
    warn(
        f"Left out {count(visitor.sum(), 'row')} ({listing(frame.index[visitor])}) "
        f"with no answers and no {name!r} of their own.",
        ChoiceDataWarning,
    )
    frame = frame[~visitor]
    dropped = {"rows without id or answers": int(visitor.sum())}
    return Respondents(frame, _ids(frame[name]), dropped)


def repeat_covariates(
    frame: pd.DataFrame, person: Ints, taken: Iterable[Hashable], sep: str | None
) -> pd.DataFrame:
    """Repeat respondents' own columns on their rows, under names that are free."""
    out = {}
    used = set(taken)
    for name, values in frame.items():
        while name in used:
            name = f"{name}_respondent"
        used.add(name)
        out[name] = typed(values, sep).iloc[person].array
    return pd.DataFrame(out, pd.RangeIndex(len(person)))
