"""Read from Qualtrics' question texts which task each column answers.

A text pipes in the fields of its task, as ``[Field-F-task-profile-attribute]``, in the
order in which they were shown.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._utils.messages import count, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .answers import name_alternatives, numbers_in
from .questions import SKIPPED, Listed, answered, by_position
from .tables import as_keys

_PIPED = re.compile(
    r"(?:\[Field-|\$\{e://Field/)([^\W\d_]+)[-._](\d+)[-._](\d+)(?:[-._](\d+))?[\]}]"
)
Profiles = Mapping[int, list[int]]
"""The numbers of each task's profiles."""


class Question(NamedTuple):
    """A column of answers, its task, and that task's profiles from left to right.

    `recorded` says whether the question's text gave both.
    """

    column: Hashable
    task: int
    order: list[int]
    recorded: bool


def _is_cut(text: str) -> bool:
    return text.endswith(("...", "…"))


def _read_text(
    column: Hashable, text: str, letter: str, profiles: Profiles
) -> Question | None:
    """Find the task that a text shows, and its order of profiles."""
    piped = [m for m in _PIPED.finditer(text) if m[1].upper() == letter]
    tasks = Counter(int(m[2]) for m in piped)
    if not tasks or (task := tasks.most_common(1)[0][0]) not in profiles:
        return None
    rows: dict[str, list[int]] = {}
    for match in piped:
        if match[4] and int(match[2]) == task and int(match[3]) in profiles[task]:
            rows.setdefault(match[4], []).append(int(match[3]))
    orders = [list(dict.fromkeys(row)) for row in rows.values()]
    order = max(orders, key=len, default=[])
    recorded = len(order) > 1 and not (_is_cut(text) and len(orders) == 1)
    if not recorded:
        order = order + [p for p in profiles[task] if p not in order]
        recorded = len(order) - len(max(orders, key=len, default=[])) < 2
    return Question(column, task, order, recorded)


def _check_tables(texts: Mapping[Hashable, str], letter: str) -> None:
    """Warn of questions whose rows show different tasks or orders of profiles."""
    odd = []
    for column, text in texts.items():
        rows: dict[str, list[tuple[str, str]]] = {}
        for m in _PIPED.finditer(text):
            if m[1].upper() == letter and m[4]:
                rows.setdefault(m[4], []).append((m[2], m[3]))
        shown = list(rows.values())[: -1 if _is_cut(text) else None]
        tasks = {task for row in shown for task, _ in row}
        if len(tasks) > 1 or len({tuple(dict.fromkeys(row)) for row in shown}) > 1:
            odd.append(column)
    if odd:
        warn(
            f"The table of {listing(odd)} mixes the fields of several tasks, or "
            "changes its order of profiles between rows, so people did not see the "
            "profiles that were read. Leave such a question out of responses=.",
            ChoiceDataWarning,
        )


def _headings_follow(question: Question, text: str, answers: pd.Series) -> bool:
    """Tell whether headings such as "B", "A" were swapped along with the profiles."""
    keys = set(as_keys(answers)) - set(SKIPPED)
    numbers = numbers_in(key for key in keys if not key.isdigit())
    above = _PIPED.split(text)[0].casefold()
    if len(numbers) != len(question.order) or not all(key in above for key in numbers):
        return False
    return [int(numbers[k]) for k in sorted(numbers, key=above.rfind)] == question.order


def _warn_of_wordings(
    frame: pd.DataFrame, questions: list[Question], texts: Mapping[Hashable, str]
) -> None:
    """Warn if people answered one task under different wordings: it is no repeat."""
    first: dict[int, list[Hashable]] = {}
    for question in questions:
        earlier = first.setdefault(question.task, [])
        for other in earlier:
            pair = [other, question.column]
            wordings = {re.sub(r"[\W\d]", "", _PIPED.sub("", texts[n])) for n in pair}
            if len(wordings) > 1 and answered(frame, pair).all(axis=1).any():
                warn(
                    f"{listing(pair)} show the same task under different wordings, and "
                    "the later was read as a repeat. List the questions that you want "
                    "in responses=.",
                    ChoiceDataWarning,
                )
                return
        earlier.append(question.column)


def _choice_questions(
    frame: pd.DataFrame, showing: list[Question], labels: list[Hashable]
) -> list[Question]:
    """Keep the questions whose answers name profiles, and count the others."""
    stated = set(as_keys(pd.Series(labels, dtype=object)))
    kept = []
    others = []
    for question in showing:
        answers = frame[question.column]
        places = set(map(str, range(1, len(question.order) + 1)))
        unexplained = answers[~as_keys(answers).isin(stated)]
        if name_alternatives(unexplained, places) or (
            len(unexplained) < len(answers) and as_keys(unexplained).isin(SKIPPED).all()
        ):
            kept.append(question)
        elif not as_keys(answers).isin(SKIPPED).all():
            others.append(question.column)
    if not kept:
        raise ChoiceDataError(
            "The export does not show which columns hold the choices: no question has "
            "both a text with fields such as [Field-F-1-1-1] and answers that name "
            "profiles. List the columns in responses=, in the order of the tasks."
        )
    if others:
        warn(
            f"Left out {count(len(others), 'question')} ({listing(others)}) whose "
            "answers name no profile, such as ratings. List those that you want in "
            "responses=.",
            ChoiceDataWarning,
        )
    return kept


def _by_user(listed: Listed, profiles: Profiles) -> dict[Hashable, int]:
    """Give each column its task as the user did: by number, or in order."""
    known = sorted(profiles)
    if listed.numbers is not None and set(listed.numbers) <= set(known):
        return dict(zip(listed.columns, listed.numbers, strict=True))
    if listed.numbers is None and len(listed.columns) == len(known):
        return dict(zip(by_position(listed, "responses").columns, known, strict=True))
    example = {listed.columns[0]: known[0]}
    raise ChoiceDataError(
        f"responses names {count(len(listed.columns), 'column')}, but the export has "
        f"{count(len(known), 'task')} ({listing(known, 12)}). List a column for "
        "each in order; or, to use only some, give their numbers, as in "
        f"{example}."
    )


def _listed_questions(
    listed: Listed, read: Mapping[Hashable, Question], profiles: Profiles
) -> list[Question]:
    """Take the user's columns; their texts decide, and must agree with any numbers."""
    if listed.numbers is None and all(column in read for column in listed.columns):
        # The file's order tells a first asking from its repeat.
        questions = [read[column] for column in listed.columns]
        once = len({question.task for question in questions}) == len(questions)
        return questions if once else [q for q in read.values() if q in questions]
    tasks = _by_user(listed, profiles)
    for column, task in tasks.items():
        if column in read and read[column].task != task:
            raise ChoiceDataError(
                f"responses takes {column!r} for task {task}, but its text shows task "
                f"{read[column].task}. Correct that in a dict, as in "
                f"{ {column: read[column].task} }, or leave responses out."
            )
    return [
        read.get(column, Question(column, task, profiles[task], False))
        for column, task in tasks.items()
    ]


def _undo_swap(labels: list[Hashable], questions: list[Question]) -> bool:
    """Tell whether the user's `labels` already allow for the order of all questions."""
    keys = as_keys(pd.Series(labels, dtype=object)).tolist()
    numbers = numbers_in(keys)
    places = [int(numbers.get(key, 0)) for key in keys]
    return all((np.argsort(q.order) + 1).tolist() == places for q in questions)


def find_questions(
    frame: pd.DataFrame,
    texts: Mapping[Hashable, str],
    letter: str,
    profiles: Profiles,
    listed: Listed,
    labels: Iterable[Hashable],
    none: Iterable[Hashable],
) -> list[Question]:
    """Match columns of answers to tasks; without a list, find the columns too.

    `labels` and `none` are the answers that the user has explained.
    """
    labels = list(labels)
    found = (_read_text(name, text, letter, profiles) for name, text in texts.items())
    read = {question.column: question for question in found if question is not None}
    if listed.columns:
        questions = _listed_questions(listed, read, profiles)
    else:
        showing = [q for q in read.values() if _offers_choice(texts[q.column], q)]
        questions = _choice_questions(frame, showing, [*labels, *none])
        _warn_of_wordings(frame, questions, texts)
    _check_tables({q.column: texts.get(q.column, "") for q in questions}, letter)
    assumed = [q.column for q in questions if not q.recorded]
    telling = read or any(_is_cut(texts.get(column, "")) for column in assumed)
    if assumed and telling and listed.numbers is None:
        warn(
            f"The export's text of {listing(assumed)} is cut short or lacks the "
            "profiles. It was assumed that the questions follow the order of the tasks "
            "and showed profile 1 first. Check that in the survey, and confirm it by "
            f"giving the tasks' numbers, as in responses={ {assumed[0]: 1} }.",
            ChoiceDataWarning,
        )
    undone = bool(labels) and _undo_swap(labels, questions)
    return [
        q._replace(order=sorted(q.order))
        if undone or _headings_follow(q, texts.get(q.column, ""), frame[q.column])
        else q
        for q in questions
    ]


def _offers_choice(text: str, question: Question) -> bool:
    """Tell a choice from a question on one profile, or a record of display order."""
    shown = {m[3] for m in _PIPED.finditer(text) if m[4]}
    is_order = re.search(r"_DO(_|$)", str(question.column)) is not None
    return (len(shown) > 1 or _is_cut(text)) and not is_order
