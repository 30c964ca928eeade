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

OUTPUT_COLUMNS = ("respondent", "task", "alt", "choice", "opt_out")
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
    numbers = {name: i for i, name in enumerate(given, 1)}
    if isinstance(tasks, Mapping):
        numbers = dict(tasks)
    for number in numbers.values():
        check_count(number, f"A task's number in {role}", 1)
    if not given or len(set(numbers.values())) < len(given):
        raise ValueError(f"{role} must name one column for each task, each once.")
    return numbers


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


def _numbers_in(keys: Iterable[str]) -> dict[str, str]:
    """Read answers such as "Option 2" or "Brand B", if all begin in the same way."""
    matches = {key: m for key in keys if (m := _NUMBERED.fullmatch(key))}
    if len({m[1] for m in matches.values()}) != 1 or any("-" in k[:1] for k in matches):
        return {}
    return {
        key: m[2] if m[2].isdigit() else str(ord(m[2]) - ord("a") + 1)
        for key, m in matches.items()
        if not re.search(r"[-.,]$", m[1])
    }


def _label_keys(labels: Iterable[Hashable] | None) -> dict[str, str]:
    """Map the key of the i-th label to "#i"."""
    if labels is None:
        return {}
    keys = as_keys(pd.Series(list(labels), dtype=object))
    if isinstance(labels, str) or not keys.is_unique:
        raise ValueError("labels must list a different answer for each alternative.")
    return {key: f"#{i}" for i, key in enumerate(keys, 1)}


def _none_keys(unmatched: list[str], opt_out: Hashable) -> list[str]:
    """List the answers that mean "none": the usual words, and the user's own."""
    if opt_out is False:
        return []
    keys = [key for key in unmatched if means_none(key)]
    if not isinstance(opt_out, bool | None):
        keys += as_keys(pd.Series([opt_out])).tolist()
    return keys


def _answer_keys(
    asked: Asked, alt_keys: set[str], coding: Coding
) -> tuple[pd.Series, Mask]:
    """Turn answers into alternatives' keys, and mark those that mean "none".

    A key is "" for a skipped task, "#i" for the i-th of `labels`, and starts with "?"
    for an answer that `labels` lacks, so that it matches no alternative.
    """
    keys = as_keys(asked.answer)
    labelled = _label_keys(coding.labels)
    unmatched = [key for key in keys.unique() if key not in (labelled or alt_keys)]
    nones = _none_keys(unmatched, coding.opt_out)
    lookup = {key: "" for key in unmatched if key in _SKIPPED and key not in nones}
    rest = [key for key in unmatched if key not in (*nones, *lookup)]
    if labelled:
        lookup |= {key: f"?{key}" for key in rest}
    else:
        lookup |= _numbers_in(key for key in rest if not key.isdigit())
    lookup |= labelled
    return keys.map(lambda key: lookup.get(key, key)), keys.isin(nones).to_numpy()


def _fill_opt_out(
    rows: pd.DataFrame, attributes: list[Hashable], blank: bool, coding: Coding
) -> pd.DataFrame:
    """Give the opt-out's rows `fill`, and first levels where they have no value."""
    fill = coding.fill or {}
    is_opt_out = col.as_truth(rows["opt_out"])[0] == 1
    fill_values = {require(attributes, n, "fill"): v for n, v in fill.items()}
    out = rows.copy()
    for name in attributes:
        values = rows[name]
        levels = col.encode(values[~is_opt_out])[1].tolist() or [np.nan]
        value = fill_values.get(name, levels[0])
        to_fill = is_opt_out & (
            values.isna().to_numpy() | blank | (name in fill_values)
        )
        if value in levels:
            out[name] = values.mask(to_fill, value)
        else:
            out[name] = values.astype(object).mask(to_fill, value).infer_objects()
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
    """Refuse answers that name no alternative of their task."""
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
    losses = [f"{asked.mention(m)} with {why}" for why, m in causes.items() if m.any()]
    lost = asked.respondent.nunique() - asked.respondent[kept].nunique()
    if not kept.any():
        detail = f" There are {'; and '.join(losses)}." if losses else ""
        raise ChoiceDataError(f"No task has both alternatives and an answer.{detail}")
    if losses:
        gone = f" No task is left for {count(lost, 'respondent')}." * (lost > 0)
        warn(
            f"Left out {'; and '.join(losses)}.{gone} {count(kept.sum(), 'task')} of "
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
    n = len(asked.answer)
    alts = as_keys(rows["alt"])
    sizes = np.bincount(task, minlength=n)
    answer_keys, none = _answer_keys(asked, set(alts.unique()), coding)
    skipped = (answer_keys == "").to_numpy()
    has_opt_out = "opt_out" in rows

    # An answer picks a row by its label, by its place in the task, or by its number.
    place = np.arange(len(task)) - (sizes.cumsum() - sizes)[task] + 1
    numbered = all(map(str.isdigit, alts.unique()))
    number = alts.astype(np.int64).to_numpy() if numbered else place
    by_place = pd.to_numeric(answer_keys.str.extract(r"^#(\d+)$")[0]).to_numpy()
    by_number = pd.to_numeric(
        answer_keys.where(answer_keys.str.fullmatch("[0-9]+"))
    ).to_numpy()
    is_label = answer_keys.isin(set(alts)).to_numpy()
    chosen = (alts.to_numpy() == answer_keys.to_numpy()[task]) | (
        place == by_place[task]
    )
    chosen = chosen | ((number == by_number[task]) & ~is_label[task])

    # The number after the last alternative is a common code for "none".
    beyond = (by_number == number.max(initial=0) + 1) & (sizes > 0)
    if not has_opt_out and (coding.opt_out is None or coding.opt_out is True):
        if coding.opt_out is None and beyond.any():
            warn(
                f"The answer {number.max() + 1} follows the last alternative, so it "
                f"was read as 'none of these' in {asked.mention(beyond)}, and each "
                "task got a row for that. Pass opt_out=True to confirm it, or "
                "opt_out=False if the survey had no such option.",
                ChoiceDataWarning,
            )
        none = none | beyond
    chosen = chosen & ~none[task]
    if has_opt_out:
        chosen = chosen | none[task] & (col.as_truth(rows["opt_out"])[0] == 1)

    # Refuse answers that match nothing, and leave out tasks that have none.
    matched = np.bincount(task[chosen], minlength=n) == 1
    unknown = ~(matched | skipped | none & (not has_opt_out)) & (sizes > 0)
    _refuse_unknown(asked, unknown, rows["alt"])
    causes = {"no answer": skipped, "no recorded alternatives": ~skipped & (sizes == 0)}
    kept = ~skipped & (sizes > 0)
    dropped = _report(asked, causes, kept)
    rows = rows.assign(choice=chosen.astype(np.int64))[kept[task]]
    task = task[kept[task]]

    # Give "none" its row, and that row its attributes.
    opt_out_requested = coding.opt_out is not None and coding.opt_out is not False
    if not has_opt_out and (opt_out_requested or none.any()):
        rows, task = _with_opt_out(rows, task)
        rows["choice"] = rows["choice"].where(rows["opt_out"] == 0, none[task] * 1)
    if "opt_out" in rows:
        rows = _fill_opt_out(rows, attributes, not has_opt_out, coding)
    elif coding.fill:
        raise ValueError("fill is for the row of an opt-out. Pass opt_out=True too.")
    out = rows.reset_index(drop=True).assign(respondent=asked.respondent.array[task])
    out = out[
        [*OUTPUT_COLUMNS[:4], *(name for name in out if name not in OUTPUT_COLUMNS[:4])]
    ]
    out.attrs = {"dropped": dropped}
    return out, task
