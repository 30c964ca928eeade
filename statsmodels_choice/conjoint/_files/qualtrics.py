"""Long data from a Qualtrics export of the Conjoint Survey Design Tool."""

import re
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from ..._typing import Array
from ..._utils.messages import as_list, count, explains_keywords, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .answers import (
    OUTPUT_COLUMNS,
    PANDAS_HINT,
    Coding,
    Tasks,
    mark_choices,
    repeat_covariates,
    respondent_ids,
    stacked,
    task_columns,
)
from .tables import (
    Source,
    as_keys,
    as_text,
    find,
    name_key,
    read_table,
    require,
    spelling,
    typed,
)

# R and some databases turn the hyphens into dots or underscores.
_FIELD = re.compile(r"([^\W\d_]+)[-._](\d+)[-._](\d+)(?:[-._](\d+))?")
_TRIALS = ("1", "2", "8", "9", "17", "survey preview", "survey test", "spam")
Fields = dict[tuple[int, ...], Hashable]
"""The column of each (task, attribute), and of each (task, profile, attribute)."""


def _fields(columns: Iterable[Hashable], letter: str | None) -> Fields:
    """Find the conjoint fields of one experiment, which all start with one letter."""
    by_letter: dict[str, Fields] = {}
    for name in columns:
        if match := _FIELD.fullmatch(str(name)):
            key = tuple(int(part) for part in match.groups()[1:] if part)
            by_letter.setdefault(match[1].upper(), {}).setdefault(key, name)
    usable = [
        start
        for start, fields in by_letter.items()
        if any(len(key) == 3 and key[::2] in fields for key in fields)
    ]
    if not usable:
        raise ChoiceDataError(
            "The export has no columns such as F-1-1 and F-1-1-1, which hold what each "
            "respondent saw. They are the survey's embedded data. If the design is in "
            "a file of its own, use join_answers."
        )
    if letter is None and len(usable) == 1:
        letter = usable[0]
    if letter is None or letter.upper() not in usable:
        raise ChoiceDataError(
            f"The export has conjoint fields that start with {listing(usable)}. Choose "
            "one with letter=."
        )
    return by_letter[letter.upper()]


def _without_headers(frame: pd.DataFrame, wanted: list[Hashable]) -> pd.DataFrame:
    """Drop the further header rows; old exports keep some names only in the second."""
    if len(frame):
        second = as_text(frame.iloc[0]).tolist()
        if sum(bool(_FIELD.fullmatch(text)) for text in second) > 2:
            pairs = zip(frame.columns, second, strict=True)
            header = [
                text
                if re.fullmatch(r"V\d+", str(name)) and name not in wanted
                else name
                for name, text in pairs
            ]
            frame = frame.set_axis(header, axis=1)
    fields = [i for i, name in enumerate(frame) if _FIELD.fullmatch(str(name))]
    if not fields:
        return frame
    cells = as_text(frame.iloc[:, fields[-1]])
    headers = cells.map(spelling) == spelling(frame.columns[fields[-1]])
    frame = frame[~(headers | cells.str.contains("ImportId")).to_numpy(dtype=bool)]
    return frame


def _profiles(
    frame: pd.DataFrame, fields: Fields, task: int, ids: pd.Series
) -> tuple[list[int], dict[str, Array]]:
    """Return a task's profile numbers, and the levels (people, profiles) by name."""
    keys = [key for key in fields if len(key) == 3 and key[0] == task]
    profiles, slots = (sorted({key[i] for key in keys}) for i in (1, 2))
    needed: list[tuple[int, ...]] = [(task, a) for a in slots]
    needed += [(task, p, a) for p in profiles for a in slots]
    if absent := [key for key in needed if key not in fields]:
        raise ChoiceDataError(
            f"The export lacks the conjoint field {'-'.join(map(str, absent[0]))} "
            f"({count(len(absent), 'field')} of task {task} in all). Export all the "
            "embedded data."
        )
    out: dict[str, Array] = {}
    for a in slots:
        codes, seen = pd.factorize(as_text(frame[fields[task, a]]))
        levels = np.column_stack([as_text(frame[fields[task, p, a]]) for p in profiles])
        for code, name in enumerate(seen):
            who = codes == code
            table = out.setdefault(name, np.full(levels.shape, "", dtype=object))
            clash = who & (table if name else levels).astype(bool).any(axis=1)
            if clash.any():
                problem = f"{name!r} twice" if name else "levels but no attribute name"
                raise ChoiceDataError(
                    f"Task {task} has {problem} for {count(clash.sum(), 'respondent')} "
                    f"({listing(ids[clash])}); see column {fields[task, a]!r}. Mend or "
                    "remove those rows."
                )
            table[who] = levels[who]
    out.pop("", None)
    return profiles, out


def _recorded_profiles(
    frame: pd.DataFrame, fields: Fields, tasks: list[int], ids: pd.Series
) -> pd.DataFrame:
    """List the recorded profiles, indexed by their place among the answers."""
    by_task = []
    for i, task in enumerate(tasks):
        profiles, levels = _profiles(frame, fields, task, ids)
        filled = np.zeros((len(frame), len(profiles)), dtype=bool)
        for values in levels.values():
            filled |= values.astype(bool)
        person = np.arange(len(frame)).repeat(len(profiles))
        renamed = {
            f"{n}_attribute" if n in OUTPUT_COLUMNS else n: v for n, v in levels.items()
        }
        part = pd.DataFrame(
            {"task": task, "alt": profiles * len(frame)}
            | {name: values.ravel() for name, values in renamed.items()},
            person * len(tasks) + i,
        )
        by_task.append(part[filled[person].all(axis=1)])
    return pd.concat(by_task).sort_index(kind="stable")


def _task_numbers(
    fields: Fields, numbers: dict[Hashable, int], columns: list[Hashable], given: bool
) -> list[int]:
    """Return the export's task for each column of answers: as `given`, or in order."""
    tasks = list(numbers.values())
    known = sorted({key[0] for key in fields if len(key) == 3})
    if given and set(tasks) <= set(known):
        return tasks
    if not given and len(tasks) == len(known):
        return known
    example = {columns[0]: known[0]}
    raise ChoiceDataError(
        f"responses names {count(len(tasks), 'column')}, but the export has "
        f"{count(len(known), 'task')} ({listing(known, 12)}). List a column for "
        "each in order; or, to use only some, give their numbers, as in "
        f"{example}."
    )


def _check_complete(out: pd.DataFrame, attributes: list[Hashable]) -> None:
    """Warn of attributes that lack a level on some rows."""
    gaps = out[attributes].isna()
    rows = gaps.any(axis=1)
    if rows.any():
        warn(
            f"{listing(gaps.columns[gaps.any()])} has no level on {rows.sum():,} of "
            f"{count(len(out), 'row')}, and a fit would leave out those tasks. Is one "
            "attribute named in two ways, or in two languages?" + PANDAS_HINT,
            ChoiceDataWarning,
        )


def _mention_trials(frame: pd.DataFrame, ids: pd.Series, kept: pd.Series) -> None:
    """Warn of respondents that Qualtrics marks as previews, tests or spam."""
    if (status := find(frame.columns, ["status"])) is not None:
        values = frame.iloc[:, list(frame).index(status)]
        trial = as_keys(values).isin(_TRIALS).to_numpy() & ids.isin(kept).to_numpy()
        if trial.any():
            warn(
                f"{status!r} marks {count(trial.sum(), 'respondent')} "
                f"({listing(ids[trial])}) as previews, tests or spam. They were kept; "
                f"pass covariates=[{status!r}] to select by it.",
                ChoiceDataWarning,
            )


@explains_keywords
def read_qualtrics(
    path: Source,
    responses: Tasks,
    covariates: str | Iterable[str] | None = None,
    *,
    respondent: Hashable = None,
    letter: str | None = None,
    opt_out: Hashable = None,
    labels: Iterable[Hashable] | None = None,
    fill: Mapping[str, object] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a Qualtrics export made with the Conjoint Survey Design Tool.

    Column ``F-t-a`` names attribute a of task t, and ``F-t-p-a`` holds its level in
    profile p. Tasks without an answer or without recorded profiles are left out, with
    a warning that counts them.

    Parameters
    ----------
    path : path, open file or DataFrame
        The export, old or new: CSV, TSV, ``.xlsx``, or the zip file that holds one.
    responses : list of str, or dict
        The columns that hold the chosen profile, in the order of the tasks. A dict
        gives some columns their task's number, as in ``{"Q5": 2}``.
    covariates : list of str, optional
        Respondents' columns to repeat on their rows; one that is named like an
        attribute gains ``_respondent``.
    respondent : str, optional
        The column of ids; by default Qualtrics' response id.
    letter : str, optional
        What the fields start with, if the survey has several experiments.
    opt_out, labels, fill, encoding : optional
        As in `join_answers`. Answers such as "Candidate 2" or "Option B" need no
        `labels`.

    Returns
    -------
    DataFrame
        Columns ``respondent``, ``task``, ``alt``, ``choice``, the attributes in
        alphabetical order, and the covariates. ``attrs["dropped"]`` counts what was
        left out. Fit with ``groups="task", panel="respondent"``.
    """
    numbers = task_columns(responses, "responses")
    extra = as_list(covariates)
    wanted = set(map(name_key, numbers))

    def score(row: list[str]) -> int:
        named = len(wanted & set(map(name_key, row)))
        return 2 * named + any(map(_FIELD.fullmatch, row))

    frame = read_table(path, score, encoding, "the export")
    sep = frame.attrs.get("sep")
    frame = _without_headers(frame, [*numbers, *extra, respondent])
    fields = _fields(frame.columns, letter)
    columns = [require(frame.columns, name, "responses") for name in numbers]
    extra_columns = [require(frame.columns, n, "covariates") for n in extra]
    for name in fields.values():
        require(frame.columns, name, "The design")
    tasks = _task_numbers(fields, numbers, columns, isinstance(responses, Mapping))
    if frame.empty:
        raise ChoiceDataError("The export has a header, but no respondents.")
    ids = respondent_ids(frame, respondent)
    rows = _recorded_profiles(frame, fields, tasks, ids)
    attributes: list[Hashable] = sorted(rows.columns[2:], key=name_key)
    asked = rows.index.to_numpy()
    rows = rows.reset_index(drop=True)
    rows = rows[["task", "alt"]].assign(
        **{str(n): typed(rows[n], sep) for n in attributes}
    )
    out, asked = mark_choices(
        rows,
        asked,
        stacked(frame, columns, ids),
        attributes,
        Coding(labels, opt_out, fill),
    )
    _check_complete(out, attributes)
    if "status" not in map(name_key, extra):
        _mention_trials(frame, ids, out["respondent"])
    repeated = repeat_covariates(
        frame[extra_columns], asked // len(tasks), out.columns, sep
    )
    result = out.join(repeated)
    result.attrs = out.attrs
    return result
