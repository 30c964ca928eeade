"""The columns of answers, and the task that each of them asked."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Ints, Mask
from ..._utils.messages import check_count, listing, warn
from ...exceptions import ChoiceDataWarning
from .tables import MISSING, as_keys, require

Tasks = str | Iterable[Hashable] | Mapping[Hashable, int]
SKIPPED = (*MISSING, "-99")
"""What stands for no answer."""


class Listed(NamedTuple):
    """Columns of answers, with their tasks' numbers if the user gave those."""

    columns: list[Hashable]
    numbers: list[int] | None = None

    def found_in(self, frame: pd.DataFrame, role: str) -> Listed:
        """Spell the columns as the file does."""
        columns = [require(frame.columns, name, role) for name in self.columns]
        return Listed(columns, self.numbers)


class Schedule(NamedTuple):
    """For each task that was put: who saw it, in which question, and its number.

    `repeat` counts the earlier questions in which that person answered that task.
    """

    person: Ints
    question: Ints
    task: Ints
    repeat: Ints

    def cells(self, frame: pd.DataFrame) -> pd.Series:
        """Pick each task's cell from a table with a column per question."""
        values = frame.to_numpy(dtype=object)[self.person, self.question]
        return pd.Series(values, dtype=object)


def listed_columns(tasks: Tasks | None, role: str) -> Listed:
    """Read the user's list or mapping of columns; None gives no columns."""
    if tasks is None:
        return Listed([])
    columns: list[Hashable] = [tasks] if isinstance(tasks, str) else list(tasks)
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"{role} must name one column for each task, each once.")
    if not isinstance(tasks, Mapping):
        return Listed(columns)
    for number in tasks.values():
        check_count(number, f"A task's number in {role}", 1)
    return Listed(columns, list(tasks.values()))


def _numeric_key(name: Hashable) -> list[str]:
    """Give a key by which "Q10" follows "Q9"."""
    return [p.zfill(20) if p.isdigit() else p for p in re.split(r"(\d+)", str(name))]


def is_series(columns: Sequence[Hashable]) -> bool:
    """Tell whether names differ only in their numbers."""
    return len({re.sub(r"\d+", "0", str(name)) for name in columns}) == 1


def in_numeric_order(columns: Sequence[Hashable]) -> list[Hashable]:
    """Undo an alphabetical sort of numbered columns; keep any other order."""
    names = list(map(str, columns))
    if is_series(columns) and names == sorted(names):
        return sorted(columns, key=_numeric_key)
    return list(columns)


def by_position(listed: Listed, role: str) -> Listed:
    """Count the tasks in the order of the user's list, unless it numbers them."""
    if listed.numbers is not None:
        return listed
    columns = in_numeric_order(listed.columns)
    if columns != listed.columns:
        warn(
            f"{role} is in alphabetical order ({listing(listed.columns, 4)}), so the "
            f"columns were put in the order of their numbers ({listing(columns, 4)}). "
            "List them so, or give each its task, as in {'Q1': 1, 'Q10': 2}.",
            ChoiceDataWarning,
        )
    return Listed(columns, list(range(1, len(columns) + 1)))


def answered(frame: pd.DataFrame, columns: list[Hashable]) -> Mask:
    """Mark the cells (people, columns) that hold an answer."""
    return np.column_stack([~as_keys(frame[name]).isin(SKIPPED) for name in columns])


def schedule(given: Mask, tasks: Sequence[int]) -> Schedule:
    """List the tasks that each person was asked, given the cells with an answer.

    A task may have several columns. The usual respondent's number of answers tells
    arms, whose other columns were never shown, from a repeat that was skipped.
    """
    numbers = np.array(tasks, dtype=np.int64)
    put = np.ones(given.shape, dtype=bool)
    repeat = np.zeros(given.shape, dtype=np.int64)
    for number in np.unique(numbers):
        own = numbers == number
        filled = given[:, own]
        n_answers = filled.sum(axis=1)
        usual = np.bincount(n_answers, minlength=2)[1:].argmax() + 1
        skipped = (~filled).cumsum(axis=1) <= (usual - n_answers)[:, None]
        put[:, own] = filled | skipped
        repeat[:, own] = filled * (filled.cumsum(axis=1) - 1)
    person, question = np.nonzero(put)
    return Schedule(person, question, numbers[question], repeat[put])
