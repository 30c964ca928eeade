"""Long data from a design file and a file with a row per respondent."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ..._typing import Ints
from ..._utils.messages import as_list, count, explains_keywords
from ...exceptions import ChoiceDataError
from . import lighthouse, numbered
from .answers import Coding
from .design_file import (
    DesignFile,
    SortedDesign,
    check_lengths,
    keyed_as_answers,
    read_design,
    recorded_tasks,
    sort_design,
    versions_seen,
)
from .dual import Dual, follow_up_columns
from .levels import Levels, level_codes, with_labels
from .lighthouse import FIXED_VERSION, Placed
from .long_data import Fieldwork, free_name, long_data
from .questions import (
    Listed,
    Tasks,
    answered,
    by_position,
    in_numeric_order,
    listed_columns,
    schedule,
)
from .respondents import (
    Respondents,
    repeat_covariates,
    respondents,
    without_question_texts,
)
from .tables import (
    VERSION,
    Source,
    as_keys,
    find,
    name_key,
    read_table,
    require,
    spelling,
)

Shown = Iterable[str] | Literal[False] | None


def _read_answers(
    source: Source, listed: Listed, others: list[Hashable], encoding: str | None
) -> pd.DataFrame:
    """Read the answers, under the row that has the named columns or usual ones."""
    wanted = set(map(name_key, [*listed.columns, *others]))

    def score(row: list[str]) -> int:
        usual = len(lighthouse.task_names(row))
        if not listed.columns:
            usual += sum(map(numbered.has_usual_name, row))
        return len(wanted & set(map(name_key, row))) + usual

    return read_table(source, score, encoding, "the answer file")


def _answer_columns(
    frame: pd.DataFrame, listed: Listed, design: DesignFile, version: Hashable
) -> Listed:
    """Find the columns of answers: as listed, by their exercise, or by their names."""
    is_one_name = len(listed.columns) == 1 and listed.numbers is None
    if listed.columns and not (is_one_name and listed.columns[0] not in frame):
        return listed.found_in(frame, "tasks")
    tasks = design.frame[design.task]
    n_tasks = tasks.nunique()
    if design.version is not None:
        by_version = tasks.groupby(design.frame[design.version], observed=True)
        n_tasks = by_version.nunique().max()
    exercise = listed.columns[0] if listed.columns else None
    if random := lighthouse.random_tasks(frame.columns, exercise, version, n_tasks):
        return Listed(random).found_in(frame, "tasks")
    if listed.columns:
        return listed.found_in(frame, "tasks")
    # Without versions, each person may have seen any number of the design's tasks.
    due = None if design.version is None else n_tasks
    return Listed(numbered.answer_columns(frame, design.frame[design.alt], due))


def _version_column(
    frame: pd.DataFrame, design: DesignFile, version: Hashable, exercise: str | None
) -> Hashable:
    """Find the answers' column of versions, or None."""
    block = design.version
    if version is None and block is not None:
        if exercise is not None and design.frame[block].nunique() > 1:
            version = lighthouse.version_column(frame.columns, exercise)
        # The respID of cbcTools is a version only where the design says so.
        usual = [name for name in VERSION if name not in ("respid", "survey")]
        version = version or find(frame.columns, [spelling(block), *usual])
    return None if version is None else require(frame.columns, version, "version")


def _named_tasks(
    design: SortedDesign, frame: pd.DataFrame, listed: Listed, version: Hashable
) -> Placed | None:
    """Place the tasks by Lighthouse's names, if the columns have such."""
    exercise = lighthouse.exercise_of(listed.columns)
    if exercise is None:
        return None
    names = lighthouse.task_names(frame.columns).values()
    own = [name for name in names if name.exercise == exercise]
    seen = set() if version is None else set(as_keys(frame[version]))
    zero_is_fixed = lighthouse.has_fixed_version(design, listed.columns, seen)
    return lighthouse.place_tasks(design, listed, own, zero_is_fixed)


def _shown_columns(
    design: SortedDesign, frame: pd.DataFrame, listed: Listed, shown: Shown
) -> list[Hashable]:
    """Find the columns that give each answer's task; there may be none."""
    if shown is False:
        return []
    if shown is None:
        return numbered.task_columns(frame, listed, set(design.tasks()["key"]))
    names = [require(frame.columns, name, "shown") for name in as_list(shown)]
    if len(names) != len(listed.columns):
        raise ValueError(
            f"shown names {count(len(names), 'column')} for "
            f"{count(len(listed.columns), 'task')}. List one for each."
        )
    return in_numeric_order(names)


def _tasks_seen(
    design: SortedDesign,
    people: Respondents,
    placed: Placed,
    recorded: list[Hashable],
    version: Hashable,
) -> tuple[Ints, Ints]:
    """Give the version and the place of the task behind each cell of the answers."""
    frame, ids, _ = people
    if recorded:
        by_id_alone = version is None and design.tasks()["key"].is_unique
        seen = None if by_id_alone else versions_seen(design, frame, version, ids)
        return recorded_tasks(design, frame[recorded], seen, ids)
    fixed = np.array(placed.in_fixed_version)
    versions = np.full((len(frame), len(fixed)), -1)
    if fixed.any():
        versions[:, fixed] = design.keys.get_loc(FIXED_VERSION)
    if not fixed.all():
        versions[:, ~fixed] = versions_seen(design, frame, version, ids)[:, None]
    return versions, np.broadcast_to(placed.places, versions.shape)


def _labelled_design(
    design: SortedDesign, source: Source, levels: Levels | None, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, object], list[Hashable]]:
    """Return the design's labelled rows, the result's attrs, and the attributes."""
    frame = design.file.frame
    attributes = design.file.attributes()
    rows, names = with_labels(frame, attributes, levels, encoding)
    codes = level_codes(frame, attributes)
    attributes = [names.get(name, name) for name in attributes]
    notes: dict[str, object] = {"attributes": attributes}
    planned = getattr(source, "attrs", {})
    if "formula" in planned and not names:
        notes["formula"] = planned["formula"]
    else:
        notes["level_codes"] = {n: k for n, k in codes.items() if n not in names}
    # Choices that were simulated on the design give way to the real ones.
    return (
        rows.drop(columns=["respondent", "choice"], errors="ignore"),
        notes,
        attributes,
    )


@explains_keywords
def join_answers(
    design: Source,
    answers: Source,
    tasks: Tasks | None = None,
    version: Hashable = None,
    *,
    levels: Levels | None = None,
    dual: Dual = None,
    shown: Shown = None,
    respondent: Hashable = None,
    opt_out: Hashable | Iterable[Hashable] = None,
    labels: Iterable[Hashable] | None = None,
    fill: Mapping[str, object] | None = None,
    design_ids: Sequence[Hashable] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Join a design to the answers that it drew, giving long data.

    Tasks without an answer are left out, with a warning that counts them.

    Parameters
    ----------
    design : DataFrame, path or open file
        A row for each alternative of each task of each version, as from `make_design`,
        `read_ngene`, Lighthouse, JMP or cbcTools.
        A file may be CSV with any usual separator, or ``.xlsx``.
    answers : DataFrame, path or open file
        A row per respondent. An answer is the chosen alternative's number or label.
    tasks : list of str, dict or str, optional
        The columns of answers, in the order of a version's tasks. A dict gives columns
        their task's number, counted from 1 within a version; several may share one.
        Lighthouse's names, such as ``X_Random2`` and ``X_Fixed1``, give the task
        themselves, and ``"X"`` stands for that exercise's random tasks. By default
        those are found, or else columns such as ``choice1``, ``choice2``, ...
    version : str, optional
        The column of `answers` that says which version (block) each respondent saw.
        By default one with a usual name; failing that, a design with a column
        ``respondent`` is matched by that.
    levels : DataFrame, dict, path or open file, optional
        Labels for the codes of levels: a column per attribute, with level k on row k.
        The attribute takes that column's name. It holds numbers if all its labels are,
        and otherwise ordered categories, of which the first is the base.
    dual : list of str, dict or True, optional
        For a dual response, the column that follows each of `tasks` and asks whether
        the person would really buy. A dict pairs some tasks with theirs, and True
        finds them by name. Each answer becomes a further task, marked in
        ``follow_up``, of the chosen alternative against "none".
    shown : list of str, or False, optional
        Columns that give the design's number of the task behind each of `tasks`. By
        default they are ``task1``, ``task2``, ..., if the answers have such.
    respondent : str, optional
        The column of ids. By default one with a usual name, or else the row number.
    opt_out : bool, value or list, optional
        The answer that means "none of these". True stands for the number after the
        last alternative; False refuses such answers. By default that number is
        accepted with a warning, and the words "None" and "Neither" without. Unless the
        design has a column ``opt_out``, each task then gets a last row marked in one.
        With `dual`, it is the follow-up's answer for "no".
    labels : list, optional
        The answers that stand for the first, second, ... alternative, if they are
        neither its number nor its label.
    fill : dict, optional
        Attributes' values on an added opt-out row, as in ``{"price": 0}``. The default
        is the first level. Models do not read them.
    design_ids : list of str, optional
        The design's columns of version, task and alternative, if they have unusual
        names.
    encoding : str, optional
        That of the files, if it is not Unicode.

    Returns
    -------
    DataFrame
        Columns ``respondent``, ``task``, ``alt``, ``choice``, the design's columns and
        the respondents' other ones; a name that is taken gains ``_respondent``.
        ``attrs["dropped"]`` counts what was left out, and ``attrs["attributes"]`` lists
        the attributes. Fit `main_effects` with ``groups="task", panel="respondent"``.

    Examples
    --------
    >>> design = {"task": [1, 1], "concept": [1, 2], "price": [3, 5]}
    >>> join_answers(design, {"id": [7], "Q1": [2]}, ["Q1"])
       respondent  task  alt  choice  concept  price  id
    0           7     1    1       0        1      3   7
    1           7     1    2       1        2      5   7
    """
    listed = listed_columns(tasks, "tasks")
    file = read_design(design, design_ids, version, encoding)
    frame = _read_answers(answers, listed, [version, respondent], encoding)
    sep = frame.attrs.get("sep")
    listed = _answer_columns(frame, listed, file, version)
    frame = without_question_texts(frame, listed.columns, file.frame[file.alt])
    if frame.empty:
        raise ChoiceDataError("The answers have a header, but no respondents.")
    exercise = lighthouse.exercise_of(listed.columns)
    version = _version_column(frame, file, version, exercise)
    people = respondents(frame, listed.columns, respondent, version)
    frame = people.frame
    if version is not None and design_ids is None:
        file = file._replace(
            version=find(file.frame, [spelling(version)]) or file.version
        )
    plan = sort_design(keyed_as_answers(file, version))
    follow_ups = follow_up_columns(frame, listed.columns, dual)

    # Find the task behind each answer: by its name, as recorded, or by its position.
    placed = _named_tasks(plan, frame, listed, version)
    by_name = placed is not None
    recorded: list[Hashable] = []
    if placed is None:
        counted = by_position(listed, "tasks")
        places = counted.numbers or []
        placed = Placed(counted.columns, places, [False] * len(places))
        recorded = _shown_columns(plan, frame, counted, shown)
    versions, place = _tasks_seen(plan, people, placed, recorded, version)
    if not by_name and not recorded:
        check_lengths(plan, versions[:, 0], place.max(), listed.numbers is None)

    # Beside random tasks, the fixed ones take the numbers after the last of them.
    fixed = np.array(placed.in_fixed_version)
    mixed = fixed.any() and not fixed.all()
    numbers = placed.places + fixed * mixed * plan.place.max()
    put = schedule(answered(frame, placed.columns), numbers.tolist())
    cells = (put.person, put.question)
    asked, row = plan.rows_of(versions[cells], place[cells])
    rows, notes, attributes = _labelled_design(plan, design, levels, encoding)
    rows = rows.iloc[row].reset_index(drop=True)
    rows["alt"] = rows[file.alt]
    if file.task != "task" or mixed or follow_ups or recorded:
        rows["task"] = put.task[asked]
    if mixed:
        rows[free_name("fixed", rows)] = fixed[put.question[asked]].astype(np.int64)

    if exercise is not None and opt_out is None and labels is None and not follow_ups:
        opt_out = lighthouse.offered_none(frame, exercise, plan) or None
    work = Fieldwork(people, placed.columns, follow_ups, put)
    coding = Coding(labels, opt_out, fill, by_size=exercise is not None)
    out, person = long_data(rows, asked, work, attributes, coding)
    if file.alt != "alt":
        out[file.alt] = out["alt"]
    if exercise and (n := lighthouse.fixed_left_out(frame, exercise, placed.columns)):
        out.attrs["dropped"] |= {"fixed tasks": n}
    redundant = [*placed.columns, *follow_ups.values()]
    redundant += [name for name in (version, "respondent") if name in out]
    covariates = frame.loc[:, ~frame.columns.isin(redundant)]
    result = out.join(repeat_covariates(covariates, person, out.columns, sep))
    result.attrs = notes | out.attrs
    return result
