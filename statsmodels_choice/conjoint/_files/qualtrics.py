"""Long data from a Qualtrics export of the Conjoint Survey Design Tool."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from ..._typing import Array, Ints
from ..._utils.messages import as_list, count, explains_keywords, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .answers import OUTPUT_COLUMNS, PANDAS_HINT, Coding, stated_keys
from .dual import Dual, follow_up_columns, named_follow_ups
from .levels import Levels, products, with_labels
from .long_data import Fieldwork, free_name, long_data
from .question_texts import Question, find_questions
from .questions import Schedule, Tasks, answered, listed_columns, schedule
from .respondents import repeat_covariates, respondents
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


def _fields(columns: Iterable[Hashable], letter: str | None) -> tuple[str, Fields]:
    """Find the letter that starts the conjoint fields of one experiment, and those."""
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
    return letter.upper(), by_letter[letter.upper()]


def _profile_numbers(fields: Fields) -> dict[int, list[int]]:
    """List the profiles of each task."""
    profiles: dict[int, list[int]] = {}
    for task, profile in sorted({key[:2] for key in fields if len(key) == 3}):
        profiles.setdefault(task, []).append(profile)
    return profiles


def _without_headers(
    frame: pd.DataFrame, wanted: list[Hashable]
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """Drop the further header rows, and return the questions' texts from the second.

    Old exports keep some names only there.
    """
    texts = {}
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
            texts = dict(zip(header, second, strict=True))
    fields = [i for i, name in enumerate(frame) if _FIELD.fullmatch(str(name))]
    if not fields:
        return frame, texts
    cells = as_text(frame.iloc[:, fields[-1]])
    headers = cells.map(spelling) == spelling(frame.columns[fields[-1]])
    frame = frame[~(headers | cells.str.contains("ImportId")).to_numpy(dtype=bool)]
    return frame, texts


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
    frame: pd.DataFrame,
    fields: Fields,
    questions: list[Question],
    put: Schedule,
    ids: pd.Series,
) -> tuple[pd.DataFrame, Ints]:
    """List the profiles as they were shown, indexed by their place in the schedule.

    Also return the number under which the export records each.
    """
    tasks = {question.task for question in questions}
    by_task = {task: _profiles(frame, fields, task, ids) for task in sorted(tasks)}
    parts = []
    recorded = []
    for i, question in enumerate(questions):
        profiles, levels = by_task[question.task]
        asked = np.flatnonzero(put.question == i)
        cells = np.ix_(put.person[asked], np.searchsorted(profiles, question.order))
        shown = {
            f"{name}_attribute" if name in OUTPUT_COLUMNS else name: values[cells]
            for name, values in levels.items()
        }
        size = len(question.order)
        filled = np.zeros((len(asked), size), dtype=bool)
        for values in shown.values():
            filled |= values.astype(bool)
        complete = filled.all(axis=1).repeat(size)
        part = pd.DataFrame(
            {"task": question.task, "alt": np.tile(profiles[:size], len(asked))}
            | {name: values.ravel() for name, values in shown.items()},
            asked.repeat(size),
        )
        parts.append(part[complete])
        recorded.append(np.tile(question.order, len(asked))[complete])
    rows = pd.concat(parts)
    order = np.argsort(rows.index, kind="stable")
    return rows.iloc[order], np.concatenate(recorded)[order]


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
    responses: Tasks | None = None,
    covariates: str | Iterable[str] | None = None,
    *,
    levels: Levels | None = None,
    dual: Dual = None,
    respondent: Hashable = None,
    letter: str | None = None,
    opt_out: Hashable | Iterable[Hashable] = None,
    labels: Iterable[Hashable] | None = None,
    fill: Mapping[str, object] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a Qualtrics export made with the Conjoint Survey Design Tool.

    Column ``F-t-a`` names attribute a of task t, and ``F-t-p-a`` holds its level in
    profile p. A question's text says which task it showed, and in which order of
    profiles. Tasks without an answer or without recorded profiles are left out, with
    a warning that counts them.

    Parameters
    ----------
    path : path, open file or DataFrame
        The export, old or new: CSV, TSV, ``.xlsx``, or the zip file that holds one.
    responses : list of str, or dict, optional
        The columns that hold the chosen profile; by default, all whose text shows a
        task. If the texts do not tell, list them in the order of the tasks, or give
        their tasks' numbers, as in ``{"Q5": 2}``. Several may share a task.
    covariates : list of str, optional
        Respondents' columns to repeat on their rows; one that is named like an
        attribute gains ``_respondent``.
    respondent : str, optional
        The column of ids; by default Qualtrics' response id.
    letter : str, optional
        What the fields start with, if the survey has several experiments.
    levels, dual, opt_out, labels, fill, encoding : optional
        As in `join_answers`. Answers such as "Candidate 2" or "Option B" need no
        `labels`.

    Returns
    -------
    DataFrame
        Columns ``respondent``, ``task``, ``alt``, ``choice``, the attributes in
        alphabetical order, and the covariates. ``alt`` is the place on the screen; if
        that differs from the export's number, ``profile`` has the latter. A task that
        someone answered again has a new ``task``, a ``repeat`` above 0, and its first
        number in ``original_task``. ``attrs["dropped"]`` counts what was left out, and
        ``attrs["questions"]`` says how each column was read.
        Fit with ``groups="task", panel="respondent"``.

    Examples
    --------
    >>> import pandas as pd
    >>> export = {
    ...     "ResponseId": ["R_1"],
    ...     "Q1": [2],
    ...     "F-1-1": ["Job"],
    ...     "F-1-1-1": ["farmer"],
    ...     "F-1-2-1": ["lawyer"],
    ... }
    >>> read_qualtrics(pd.DataFrame(export), ["Q1"])
      respondent  task  alt  choice     Job
    0        R_1     1    1       0  farmer
    1        R_1     1    2       1  lawyer
    """
    listed = listed_columns(responses, "responses")
    extra = as_list(covariates)
    wanted = set(map(name_key, listed.columns))

    def score(row: list[str]) -> int:
        named = len(wanted & set(map(name_key, row)))
        return 2 * named + any(map(_FIELD.fullmatch, row))

    frame = read_table(path, score, encoding, "the export")
    sep = frame.attrs.get("sep")
    frame, texts = _without_headers(frame, [*listed.columns, *extra, respondent])
    letter, fields = _fields(frame.columns, letter)
    listed = listed.found_in(frame, "responses")
    extra_columns = [require(frame.columns, n, "covariates") for n in extra]
    for name in frame.columns[frame.columns.duplicated()]:
        is_question = not listed.columns and "Field" in texts.get(name, "")
        if is_question or name in fields.values():
            require(frame.columns, name, "The design")
    if frame.empty:
        raise ChoiceDataError("The export has a header, but no respondents.")
    labels = labels if labels is None or isinstance(labels, str) else list(labels)
    second_parts = set(map(name_key, named_follow_ups(dual)))
    texts = {n: text for n, text in texts.items() if name_key(n) not in second_parts}
    questions = find_questions(
        frame,
        texts,
        letter,
        _profile_numbers(fields),
        listed,
        labels or (),
        stated_keys(opt_out),
    )
    columns = [question.column for question in questions]
    people = respondents(frame, columns, respondent)
    frame, ids, _ = people
    follow_ups = follow_up_columns(frame, listed.columns or columns, dual)
    put = schedule(answered(frame, columns), [question.task for question in questions])
    rows, profile = _recorded_profiles(frame, fields, questions, put, ids)
    attributes: list[Hashable] = sorted(rows.columns[2:], key=name_key)
    asked = rows.index.to_numpy()
    rows = rows.reset_index(drop=True)
    rows = rows[["task", "alt"]].assign(
        **{str(n): typed(rows[n], sep) for n in attributes}
    )
    rows, names = with_labels(rows, attributes, levels, encoding)
    attributes = [names.get(name, name) for name in attributes]
    profile_name = free_name("profile", rows)
    if put.repeat.any() or (profile != rows["alt"]).any():
        rows[profile_name] = profile
    work = Fieldwork(people, columns, follow_ups, put)
    out, person = long_data(
        rows, asked, work, attributes, Coding(labels, opt_out, fill)
    )
    if profile_name in out:
        out[profile_name] = out[profile_name].where(products(out), out["alt"])
    _check_complete(out, attributes)
    if "status" not in map(name_key, extra):
        _mention_trials(frame, ids, out["respondent"])
    result = out.join(repeat_covariates(frame[extra_columns], person, out.columns, sep))
    result.attrs = out.attrs | {
        "attributes": attributes,
        "questions": {
            q.column: {"task": q.task, "profiles": q.order, "assumed": not q.recorded}
            for q in questions
        },
    }
    return result
