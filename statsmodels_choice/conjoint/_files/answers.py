"""Mark the chosen rows of the tasks that respondents saw, from their answers."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data import columns as col
from ..._typing import Ints, Mask
from ..._utils.messages import check_count, count, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .tables import MISSING, RESPONDENT, as_keys, as_text, find, require, typed

OWN = ("respondent", "task", "alt", "choice", "opt_out")
"""The columns that every reader may write."""
Tasks = str | Iterable[Hashable] | Mapping[Hashable, int]
PANDAS_HINT = " pandas reads the word 'None' as missing; a file's path keeps it."
_SKIPPED = (*MISSING, "-99")
_NONE = re.compile(r"(none|neither)\b.*|no.?(choice|buy|purchase)|opt.?out")
_NUMBERED = re.compile(r"(\D*?)\s*(\d+|\b[a-z])")


class Coding(NamedTuple):
    """How answers name alternatives: the readers' keywords of the same names."""

    labels: Iterable[Hashable] | None
    opt_out: Hashable
    fill: Mapping[str, object] | None


class Asked(NamedTuple):
    """The tasks that were put: for each, its respondent, answer and place of answer."""

    respondent: pd.Series
    answer: pd.Series
    column: pd.Series
    hint: str = ""

    def mention(self, marked: Mask) -> str:
        """Count some tasks, and show their first respondents."""
        people = self.respondent[marked].unique()
        return (
            f"{count(marked.sum(), 'task')} of {count(len(people), 'respondent')} "
            f"({listing(people)})"
        )


def means_none(key: str) -> bool:
    """Tell whether an answer, in lower case, says "none of these"."""
    return _NONE.fullmatch(key) is not None


def task_columns(tasks: Tasks, role: str) -> dict[Hashable, int]:
    """Map the columns of answers to the numbers of their tasks."""
    given = [tasks] if isinstance(tasks, str) else list(tasks)
    found = {name: i for i, name in enumerate(given, 1)}
    if isinstance(tasks, Mapping):
        found = dict(tasks)
    for number in found.values():
        check_count(number, f"A task's number in {role}", 1)
    if not given or len(set(found.values())) < len(given):
        raise ValueError(f"{role} must name one column for each task, each once.")
    return found


def without_extra_headers(frame: pd.DataFrame, columns: list[Hashable]) -> pd.DataFrame:
    """Drop the rows of question texts and import ids under a Qualtrics header."""
    cells = frame[columns].apply(as_text)
    ids = cells.iloc[:, 0].str.match(r"""\{\s*['"]ImportId""").to_numpy(dtype=bool)
    # The texts come just above the ids, also where exports were joined end to end.
    above = np.append(ids[1:], False)
    return frame[~(ids | above)]


def respondent_ids(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the ids in a named or a recognised column, or else count from 1."""
    if name is None:
        name = find(frame.columns, RESPONDENT)
    if name is None:
        return pd.Series(np.arange(1, len(frame) + 1))
    name = require(frame.columns, name, "respondent")
    text = as_text(frame[name])
    ids = typed(frame[name], None)
    if ids.nunique() < text[ids.notna()].nunique():
        ids = text.mask(ids.isna())  # 1.1 and 1.10 are two people.
    if ids.isna().any():
        raise ChoiceDataError(
            f"{name!r} is empty on {count(ids.isna().sum(), 'row')} "
            f"({listing(ids.index[ids.isna()])}). Remove rows that are no respondents, "
            "or name another column with respondent=."
        )
    if ids.duplicated().any():
        twice = ids[ids.duplicated()].unique()
        raise ChoiceDataError(
            f"{name!r} repeats for {count(len(twice), 'respondent')} "
            f"({listing(twice)}), but each must have one row. Remove the copies, or "
            "name another column with respondent=."
        )
    return ids.reset_index(drop=True)


def stacked(frame: pd.DataFrame, columns: list[Hashable], ids: pd.Series) -> Asked:
    """List the answers of each respondent in turn."""
    answers = np.column_stack([as_text(frame[name]) for name in columns]).ravel()
    return Asked(
        ids.repeat(len(columns)).reset_index(drop=True),
        pd.Series(answers, dtype=object),
        pd.Series(columns * len(frame), dtype=object),
        PANDAS_HINT if frame[columns].isna().any(axis=None) else "",
    )


def traits(
    frame: pd.DataFrame, person: Ints, taken: Iterable[Hashable], sep: str | None
) -> pd.DataFrame:
    """Repeat respondents' own columns on their rows, under names that are free."""
    out, used = {}, set(taken)
    for name, values in frame.items():
        while name in used:
            name = f"{name}_respondent"
        used.add(name)
        out[name] = typed(values, sep).iloc[person].array
    return pd.DataFrame(out, pd.RangeIndex(len(person)))


def _numbers_in(keys: Iterable[str]) -> dict[str, str]:
    """Read answers such as "Option 2" or "Brand B", if all begin in the same way."""
    found = {key: m for key in keys if (m := _NUMBERED.fullmatch(key))}
    if len({m[1] for m in found.values()}) != 1 or any("-" in k[:1] for k in found):
        return {}
    return {
        key: m[2] if m[2].isdigit() else str(ord(m[2]) - ord("a") + 1)
        for key, m in found.items()
        if not re.search(r"[-.,]$", m[1])
    }


def _wanted(asked: Asked, shown: set[str], coding: Coding) -> tuple[pd.Series, Mask]:
    """Turn answers into alternatives' keys ("" if skipped), and mark "none" answers."""
    keys, labelled = as_keys(asked.answer), {}
    if coding.labels is not None:
        given = as_keys(pd.Series(list(coding.labels), dtype=object))
        if isinstance(coding.labels, str) or not given.is_unique:
            raise ValueError(
                "labels must list a different answer for each alternative."
            )
        labelled = {key: f"#{i}" for i, key in enumerate(given, 1)}
    own = [key for key in keys.unique() if key not in (labelled or shown)]
    nones = [key for key in own if means_none(key) and coding.opt_out is not False]
    if not isinstance(coding.opt_out, bool | None):
        nones += as_keys(pd.Series([coding.opt_out])).tolist()
    lookup = {key: "" for key in own if key in _SKIPPED and key not in nones}
    rest = [key for key in own if key not in (*nones, *lookup)]
    if labelled:
        lookup |= {key: f"?{key}" for key in rest}
    else:
        lookup |= _numbers_in(key for key in rest if not key.isdigit())
    lookup |= labelled
    return keys.map(lambda key: lookup.get(key, key)), keys.isin(nones).to_numpy()


def _filled(
    rows: pd.DataFrame, attributes: list[Hashable], blank: bool, coding: Coding
) -> pd.DataFrame:
    """Give the opt-out's rows `fill`, and first levels where they have no value."""
    fill, own = coding.fill or {}, col.as_truth(rows["opt_out"])[0] == 1
    spare = {require(attributes, n, "fill"): v for n, v in fill.items()}
    out = rows.copy()
    for name in attributes:
        values = rows[name]
        levels = col.encode(values[~own])[1].tolist() or [np.nan]
        value = spare.get(name, levels[0])
        gaps = own & (values.isna().to_numpy() | blank | (name in spare))
        if value in levels:
            out[name] = values.mask(gaps, value)
        else:
            out[name] = values.astype(object).mask(gaps, value).infer_objects()
    return out


def _with_opt_out(rows: pd.DataFrame, task: Ints) -> tuple[pd.DataFrame, Ints]:
    """End each task with a copy of its last row, marked as the opt-out."""
    extra = rows[np.diff(task, append=-1) != 0].copy()
    if col.native(rows["alt"]).dtype.kind in "if":
        extra["alt"] = rows["alt"].max() + 1
    else:
        labels = [*col.encode(rows["alt"])[1], "none"]
        rows = rows.assign(alt=pd.Categorical(rows["alt"].tolist(), labels))
        extra["alt"] = pd.Categorical(["none"] * len(extra), labels)
    both = pd.concat([rows.assign(opt_out=0), extra.assign(opt_out=1)])
    task = np.append(task, np.unique(task))
    order = np.argsort(task, kind="stable")
    return both.iloc[order].reset_index(drop=True), task[order]


def _refuse_unknown(asked: Asked, unknown: Mask, alts: pd.Series) -> None:
    if unknown.any():
        raise ChoiceDataError(
            f"The answer {listing(asked.answer[unknown].unique())} in "
            f"{listing(asked.column[unknown].unique(), 3)} names no alternative, in "
            f"{asked.mention(unknown)}. The alternatives are "
            f"{listing(alts.unique(), 12)}. List the answers that stand for them in "
            "labels=, name the one for 'none of these' with opt_out=, or empty those "
            "cells."
        )


def _report(asked: Asked, causes: Mapping[str, Mask], kept: Mask) -> dict[str, int]:
    """Count what was left out, and warn of it."""
    parts = [f"{asked.mention(m)} with {why}" for why, m in causes.items() if m.any()]
    lost = asked.respondent.nunique() - asked.respondent[kept].nunique()
    if not kept.any():
        found = f" There are {'; and '.join(parts)}." if parts else ""
        raise ChoiceDataError(f"No task has both alternatives and an answer.{found}")
    if parts:
        gone = f" No task is left for {count(lost, 'respondent')}." * (lost > 0)
        warn(
            f"Left out {'; and '.join(parts)}.{gone} {count(kept.sum(), 'task')} of "
            f"{len(kept):,} remain.{asked.hint}",
            ChoiceDataWarning,
        )
    return {why: int(m.sum()) for why, m in causes.items()} | {"respondents": lost}


def mark_choices(
    rows: pd.DataFrame,
    task: Ints,
    asked: Asked,
    attributes: list[Hashable],
    coding: Coding,
) -> tuple[pd.DataFrame, Ints]:
    """Add ``respondent`` and ``choice`` to the rows of answered tasks.

    `rows` has ``task`` and ``alt``, and `task` gives each row's place in `asked`, in
    rising order. Both are returned for the rows that remain.
    """
    n, alts = len(asked.answer), as_keys(rows["alt"])
    sizes = np.bincount(task, minlength=n)
    place = np.arange(len(task)) - (sizes.cumsum() - sizes)[task] + 1
    wanted, none = _wanted(asked, set(alts.unique()), coding)
    numbered = all(map(str.isdigit, alts.unique()))
    number = alts.astype(np.int64).to_numpy() if numbered else place
    by_place = pd.to_numeric(wanted.str.extract(r"^#(\d+)$")[0]).to_numpy()
    by_number = pd.to_numeric(wanted.where(wanted.str.fullmatch("[0-9]+"))).to_numpy()
    hit = (alts.to_numpy() == wanted.to_numpy()[task]) | (place == by_place[task])
    hit = hit | (number == by_number[task]) & ~wanted.isin(set(alts)).to_numpy()[task]
    skipped, present = (wanted == "").to_numpy(), "opt_out" in rows
    beyond = (by_number == number.max(initial=0) + 1) & (sizes > 0)
    if not present and (coding.opt_out is None or coding.opt_out is True):
        if coding.opt_out is None and beyond.any():
            warn(
                f"The answer {number.max() + 1} follows the last alternative, so it "
                f"was read as 'none of these' in {asked.mention(beyond)}, and each "
                "task got a row for that. Pass opt_out=True to confirm it, or "
                "opt_out=False if the survey had no such option.",
                ChoiceDataWarning,
            )
        none = none | beyond
    hit = hit & ~none[task]
    if present:
        hit = hit | none[task] & (col.as_truth(rows["opt_out"])[0] == 1)
    found = np.bincount(task[hit], minlength=n) == 1
    unknown = ~(found | skipped | none & (not present)) & (sizes > 0)
    _refuse_unknown(asked, unknown, rows["alt"])
    causes = {"no answer": skipped, "no recorded alternatives": ~skipped & (sizes == 0)}
    kept = ~skipped & (sizes > 0)
    dropped = _report(asked, causes, kept)
    rows, task = rows.assign(choice=hit.astype(np.int64))[kept[task]], task[kept[task]]
    wished = coding.opt_out is not None and coding.opt_out is not False
    if not present and (wished or none.any()):
        rows, task = _with_opt_out(rows, task)
        rows["choice"] = rows["choice"].where(rows["opt_out"] == 0, none[task] * 1)
    if "opt_out" in rows:
        rows = _filled(rows, attributes, not present, coding)
    elif coding.fill:
        raise ValueError("fill is for the row of an opt-out. Pass opt_out=True too.")
    out = rows.reset_index(drop=True).assign(respondent=asked.respondent.array[task])
    out = out[[*OWN[:4], *(name for name in out if name not in OWN[:4])]]
    out.attrs = {"dropped": dropped}
    return out, task
