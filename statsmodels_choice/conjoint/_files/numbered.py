"""Recognise series of numbered columns, such as choice1, choice2, ..."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

import pandas as pd

from ..._utils.messages import count, listing
from ...exceptions import ChoiceDataError
from .answers import LIKELY_SHARE, name_alternatives
from .questions import Listed
from .tables import MISSING, as_keys, spelling

_NUMBERED = re.compile(r"(.*?)(\d+)")
_TASK_STEMS = ("task", "set", "choiceset", "taskid")
"""Begin the names of columns that may say which task was shown."""
_ANSWER_STEMS = (
    *("choice", "cbc", "cbcq", "dce", "answer", "response", "q", "question", "t"),
    *_TASK_STEMS,
)


def series_of(columns: Iterable[Hashable]) -> dict[str, list[Hashable]]:
    """Group the columns that are numbered from 1 without a gap, by their stem."""
    found: dict[str, list[tuple[int, Hashable]]] = {}
    for name in columns:
        if match := _NUMBERED.fullmatch(str(name)):
            found.setdefault(match[1], []).append((int(match[2]), name))
    return {
        stem: [name for _, name in sorted(pairs, key=lambda pair: pair[0])]
        for stem, pairs in found.items()
        if sorted(number for number, _ in pairs) == list(range(1, len(pairs) + 1))
    }


def has_usual_name(name: str) -> bool:
    """Tell whether a column is named as answers often are."""
    match = _NUMBERED.fullmatch(name)
    return match is not None and spelling(match[1]) in _ANSWER_STEMS


def answer_columns(
    frame: pd.DataFrame, alts: pd.Series, n_tasks: int | None
) -> list[Hashable]:
    """Find the one series with a usual name whose values are alternatives.

    It must have `n_tasks` columns, if that is known.
    """
    alt_keys = set(as_keys(alts))
    # Two further header rows may stand above the answers.
    body = frame.iloc[2:] if len(frame) > 2 else frame
    fitting = [
        names
        for stem, names in series_of(frame.columns).items()
        if spelling(stem) in _ANSWER_STEMS
        and n_tasks in (None, len(names))
        and name_alternatives(pd.Series(body[names].to_numpy().ravel()), alt_keys)
    ]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        problem = f"could begin at any of {listing(names[0] for names in fitting)}"
    else:
        wanted = "columns" if n_tasks is None else count(n_tasks, "column")
        problem = (
            f"should be {wanted} such as 'CBC_Random1' or 'choice1', but the file has "
            f"{listing(frame.columns, 12)}"
        )
    raise ChoiceDataError(f"The answers {problem}. List their columns in tasks=.")


def _hold_tasks(cells: pd.DataFrame, task_keys: set[str]) -> bool:
    """Tell numbers of tasks from times or ratings, which match few tasks or repeat."""
    keys = pd.Series(cells.apply(as_keys).to_numpy().ravel())
    pairs = pd.DataFrame({"person": keys.index // cells.shape[1], "key": keys})
    pairs = pairs[~keys.isin(MISSING)]
    fitting = pairs["key"].isin(task_keys) & ~pairs.duplicated()
    return bool(fitting.mean() >= LIKELY_SHARE)


def task_columns(
    frame: pd.DataFrame, answers: Listed, task_keys: set[str]
) -> list[Hashable]:
    """Find for each column of answers the one that says which task was shown."""
    series = series_of(frame.columns)
    own = next((s for s in series.values() if {*answers.columns} <= {*s}), [])
    for stem, names in series.items():
        if spelling(stem) not in _TASK_STEMS or {*names} & {*answers.columns}:
            continue
        # choice3 goes with task3; other names go by the numbers that they were given.
        numbers = answers.numbers or []
        if len(own) == len(names):
            numbers = [own.index(column) + 1 for column in answers.columns]
        if max(numbers) <= len(names) and _hold_tasks(frame[names], task_keys):
            return [names[number - 1] for number in numbers]
    return []
