"""The names that Sawtooth's Lighthouse Studio gives to tasks and versions."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._utils.messages import count, listing
from ...exceptions import ChoiceDataError
from .design_file import SortedDesign
from .questions import Listed
from .tables import MISSING, as_keys, find, name_key, spelling

_TASK = re.compile(r"(.+)[_ .](random|fixed)(\d+)", re.IGNORECASE)
FIXED_VERSION = "0"
"""The version of the design that holds the fixed tasks."""


class TaskName(NamedTuple):
    """The parts of a name such as ``CBC_Random3``; `exercise` is in lower case."""

    exercise: str
    fixed: bool
    number: int


class Placed(NamedTuple):
    """Columns of answers, their tasks' places, and which are in `FIXED_VERSION`."""

    columns: list[Hashable]
    places: list[int]
    in_fixed_version: list[bool]


def task_names(columns: Iterable[Hashable]) -> dict[Hashable, TaskName]:
    """Pick out the columns that answer tasks."""
    return {
        name: TaskName(m[1].casefold(), m[2].lower() == "fixed", int(m[3]))
        for name in columns
        if (m := _TASK.fullmatch(str(name)))
    }


def is_follow_up(name: Hashable) -> bool:
    """Tell whether a column is the second part of a dual response."""
    task, _, suffix = name_key(name).rpartition("_")
    return suffix == "none" and _TASK.fullmatch(task) is not None


def exercise_of(columns: list[Hashable]) -> str | None:
    """Return the exercise that all the columns belong to, if there is one."""
    names = task_names(columns)
    exercises = {name.exercise for name in names.values()}
    whole = len(names) == len(columns) and len(exercises) == 1
    return exercises.pop() if whole else None


def version_column(columns: Iterable[Hashable], exercise: str) -> Hashable:
    """Find the column that says which version of an exercise each person saw."""
    name = spelling(exercise)
    return find(columns, [f"syscbcversion{name}", f"sysversion{name}"])


def random_tasks(
    columns: pd.Index, wanted: Hashable, version: Hashable, n_tasks: int
) -> list[Hashable]:
    """List the random tasks of the exercise that is `wanted`, or of the only one.

    Among several, the user's column of `version` decides, or else the design's
    number of tasks. Without a match the list is empty.
    """
    by_exercise: dict[str, list[Hashable]] = {}
    for column, name in sorted(task_names(columns).items(), key=lambda item: item[1]):
        if not name.fixed:
            by_exercise.setdefault(name.exercise, []).append(column)
    if wanted is not None:
        return by_exercise.get(name_key(wanted), [])
    if len(by_exercise) < 2:
        return next(iter(by_exercise.values()), [])
    fitting = [
        names
        for exercise, names in by_exercise.items()
        if version is not None and version_column([version], exercise) is not None
    ] or [names for names in by_exercise.values() if len(names) == n_tasks]
    if len(fitting) != 1:
        spelled = [str(n[0])[: len(exercise)] for exercise, n in by_exercise.items()]
        raise ChoiceDataError(
            f"The answers have {count(len(spelled), 'exercise')} ({listing(spelled)}). "
            f"Name the design's own, as in tasks={spelled[0]!r}."
        )
    return fitting[0]


def has_fixed_version(
    design: SortedDesign, columns: list[Hashable], seen: set[str]
) -> bool:
    """Tell whether version 0 holds fixed tasks; other programs count from 0.

    `seen` are the versions that the respondents had.
    """
    if "fixed" in spelling(design.file.version):
        return True
    if all(name.fixed for name in task_names(columns).values()):
        return FIXED_VERSION not in seen or len(seen) == 1
    return FIXED_VERSION not in seen and len(design.keys) > 1


def _common_places(design: SortedDesign) -> list[int]:
    """List the places at which all the versions have one and the same task."""
    file = design.file
    rows = file.frame[[file.alt, *file.attributes()]]
    contents = pd.util.hash_pandas_object(rows, index=False)
    copies = contents.groupby([design.place, contents.to_numpy()]).transform("size")
    everywhere = copies == len(design.keys)
    common = everywhere.groupby(design.place).all()
    return common.index[common].tolist()


def _places_by_number(tasks: pd.DataFrame) -> dict[int, int]:
    """Map the numbers of tasks to places: their own, unless those run on."""
    pairs = tasks[["key", "place"]].drop_duplicates()
    if pairs["place"].is_unique and pairs["key"].str.isdigit().all():
        own = dict(zip(map(int, pairs["key"]), pairs["place"], strict=True))
        if min(own, default=1) > 0:
            return own
    return {place: place for place in pairs["place"]}


def _refuse_absent(column: Hashable, name: TaskName, known: Iterable[int]) -> None:
    kind = "fixed" if name.fixed else "random"
    has = f"only {listing(sorted(known), 20)}" if known else "none"
    where = f" They are those of version {FIXED_VERSION}." * name.fixed
    raise ChoiceDataError(
        f"{column!r} answers {kind} task {name.number}, but of {kind} tasks the design "
        f"has {has}.{where} Is it the design that was fielded?"
    )


def place_tasks(
    design: SortedDesign, listed: Listed, own: list[TaskName], zero_is_fixed: bool
) -> Placed | None:
    """Find the tasks that columns are named for; `own` are all of their exercise.

    The fixed tasks are a version of their own, or else stand among the random ones.
    None says that a design of one version leaves their places open.
    """
    names = task_names(listed.columns)
    tasks = design.tasks()
    in_zero = (design.keys[tasks["version"]] == FIXED_VERSION) & zero_is_fixed
    random = _places_by_number(tasks[~in_zero])
    fixed = _places_by_number(tasks[in_zero])
    n_random = sum(not name.fixed for name in own)
    if not fixed and n_random < len(own):
        if len(design.keys) == 1:
            if len(random) > n_random or any(name.fixed for name in names.values()):
                return None
        elif len(random) > n_random:
            common = _common_places(design)
            fixed = dict(enumerate(common, 1))
            random = dict(enumerate(sorted(set(random.values()) - set(common)), 1))
    places = []
    for i, (column, name) in enumerate(names.items()):
        known = fixed if name.fixed else random
        if name.number not in known:
            _refuse_absent(column, name, known)
        places.append(known[name.number])
        if listed.numbers is not None and listed.numbers[i] != places[-1]:
            raise ChoiceDataError(
                f"tasks gives {column!r} the number {listed.numbers[i]}, but its name "
                f"says {'fixed ' * name.fixed}task {name.number}. List the columns "
                "without numbers."
            )
    apart = [name.fixed and bool(in_zero.any()) for name in names.values()]
    order = (
        np.lexsort(np.array([places, apart]))
        if listed.numbers is None
        else range(len(apart))
    )
    return Placed(
        [listed.columns[i] for i in order],
        [places[i] for i in order],
        [apart[i] for i in order],
    )


def offered_none(frame: pd.DataFrame, exercise: str, design: SortedDesign) -> bool:
    """Tell whether anyone gave the number after the last concept, in any task."""
    last = pd.to_numeric(design.file.frame[design.file.alt], errors="coerce")
    is_random = design.keys[design.version] != FIXED_VERSION
    beyond = (last[is_random] if is_random.any() else last).max() + 1
    return bool(np.isfinite(beyond)) and any(
        (as_keys(frame[column]) == str(int(beyond))).any()
        for column, name in task_names(frame.columns).items()
        if name.exercise == exercise and not (name.fixed and is_random.any())
    )


def fixed_left_out(frame: pd.DataFrame, exercise: str, read: list[Hashable]) -> int:
    """Count the answers to the exercise's fixed tasks that are not `read`."""
    return sum(
        int((~as_keys(frame[column]).isin(MISSING)).sum())
        for column, name in task_names(frame.columns).items()
        if name.exercise == exercise and name.fixed and column not in read
    )
