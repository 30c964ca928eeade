"""Recognise series of numbered columns, such as choice1, choice2, ..."""

import re
from collections.abc import Hashable, Iterable

import pandas as pd

from ..._utils.messages import count, listing
from ...exceptions import ChoiceDataError
from .answers import name_alternatives
from .tables import as_keys, spelling

_NUMBERED = re.compile(r"(.*?)(\d+)")
TASK_STEMS = ("task", "set", "choiceset", "taskid")
"""Begin the names of columns that may say which task was shown."""
_ANSWER_STEMS = (
    *("choice", "cbc", "cbcq", "dce", "answer", "response", "q", "question", "t"),
    *TASK_STEMS,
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
