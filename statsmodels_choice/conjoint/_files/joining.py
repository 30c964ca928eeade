"""Long data from a design file and a file with a row per respondent."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..._data import columns as col
from ..._typing import Ints
from ..._utils.messages import count, explains_keywords, listing
from ...exceptions import ChoiceDataError
from .answers import (
    OUTPUT_COLUMNS,
    Coding,
    Tasks,
    mark_choices,
    means_none,
    repeat_covariates,
    respondent_ids,
    stacked,
    task_columns,
    without_extra_headers,
)
from .tables import (
    ALTERNATIVE,
    MISSING,
    TASK,
    VERSION,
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

_IDS = {"version": VERSION, "task": TASK, "alternative": ALTERNATIVE}


def _id_columns(
    columns: pd.Index, ids: Sequence[Hashable] | None, version: Hashable
) -> list[Hashable]:
    """Return the design's columns of version (or None), task and alternative."""
    names = [find(columns, usual) for usual in _IDS.values()]
    if version is not None:
        names[0] = find(columns, [spelling(version)]) or names[0]
    if ids is not None:
        names = [None, *(require(columns, n, "design_ids") for n in ids)][-3:]
    for role, name in zip(("task", "alternative"), names[1:], strict=True):
        if name is None:
            raise ChoiceDataError(
                f"The design has no column for the {role}, such as "
                f"{listing(_IDS[role], 3)}; it has {listing(columns, 12)}. Name "
                "its columns with design_ids=[version, task, alternative]."
            )
    return names


def _read_design(
    source: Source,
    ids: Sequence[Hashable] | None,
    version: Hashable,
    encoding: str | None,
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Read a design; find its columns of version (or None), task and alternative."""
    if ids is not None and (isinstance(ids, str) or len(ids) not in (2, 3)):
        raise ValueError(
            "design_ids must list the design's columns of version (if it has several), "
            "task and alternative."
        )
    usual = {*map(spelling, ids or ()), *(n for v in _IDS.values() for n in v)}

    def score(row: list[str]) -> int:
        return len(usual & set(map(spelling, row)))

    frame = read_table(source, score, encoding, "the design file")
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()]
        raise ChoiceDataError(f"The design has two columns {listing(twice)}.")
    id_columns = _id_columns(frame.columns, ids, version)
    sep = frame.attrs.get("sep")
    frame = pd.DataFrame({name: typed(values, sep) for name, values in frame.items()})
    for name in id_columns:
        if name is not None and frame[name].isna().any():
            empty = frame.index[frame[name].isna()]
            raise ChoiceDataError(
                f"The design's {name!r} is empty on {count(len(empty), 'row')} "
                f"({listing(empty)}). Fill it in on every row, or remove those rows."
            )
    if frame.empty:
        raise ChoiceDataError("The design has no rows.")
    return frame, id_columns


def _in_order(values: pd.Series) -> Ints:
    """Code numbers by size, and text by first appearance: "Q10" follows "Q9"."""
    numeric = col.native(values).dtype.kind in "if"
    return col.encode(values)[0] if numeric else pd.factorize(values)[0]


def _sort_design(
    design: pd.DataFrame, survey: Ints, task: Hashable, alt: Hashable
) -> tuple[pd.DataFrame, Ints, Ints]:
    """Sort a design; give each row's version, and its task's place in that from 1."""
    keys = pd.DataFrame(
        {
            "survey": survey,
            "task": _in_order(design[task]),
            "alt": _in_order(design[alt]),
        }
    )
    if (twice := keys.duplicated().to_numpy()).any():
        raise ChoiceDataError(
            f"The design repeats an {alt!r} within a {task!r} on "
            f"{count(twice.sum(), 'row')} ({listing(design.index[twice])}). If it has "
            "several versions, name their column with design_ids=[version, task, "
            "alternative]."
        )
    numeric = col.native(design[alt]).dtype.kind in "if"
    keys = keys.sort_values(["survey", "task", "alt"][: 2 + numeric], kind="stable")
    place = keys.groupby("survey")["task"].rank(method="dense").to_numpy(dtype=np.int64)
    return design.iloc[keys.index], keys["survey"].to_numpy(), place


def _without_question_texts(
    frame: pd.DataFrame, columns: list[Hashable], alts: pd.Series
) -> pd.DataFrame:
    """Drop a second header row: it has only text, where others have numbers."""
    frame = without_extra_headers(frame, columns)
    cells = frame.iloc[:50].apply(as_text)
    digits = cells.apply(lambda column: column.str.fullmatch(r"[-+.,\d]+")).to_numpy(
        bool
    )
    if len(cells) > 1 and not digits[0].any() and digits[1:].any():
        first = as_keys(cells[columns].iloc[0])
        answers = pd.Series(cells[columns].iloc[1:].to_numpy().ravel())
        later = set(as_keys(answers)) | set(as_keys(alts))
        if not any(k in later or k in MISSING or means_none(k) for k in first):
            return frame.iloc[1:]
    return frame


def _versions(design: pd.Series, given: pd.Series, ids: pd.Series) -> tuple[Ints, Ints]:
    """Code the versions of the design's rows and of the respondents; -1 is none."""
    survey, known = pd.factorize(as_keys(design))
    keys = as_keys(given)
    seen = pd.Index(known).get_indexer(keys)
    if (odd := (seen < 0) & ~keys.isin(MISSING).to_numpy()).any():
        raise ChoiceDataError(
            f"{given.name!r} is {listing(as_text(given)[odd].unique())} for "
            f"{count(odd.sum(), 'respondent')} ({listing(ids[odd])}), but the design's "
            f"{design.name!r} has only {listing(design.unique(), 12)}. Is it the "
            "design that was fielded?"
        )
    return survey, seen


def _check_lengths(survey: Ints, place: Ints, n_tasks: int, listed: bool) -> None:
    """Refuse more tasks than the design has or, if they are `listed`, fewer."""
    lengths = pd.Series(place).groupby(survey).max()
    if lengths.max() < n_tasks or (listed and (lengths != n_tasks).any()):
        sizes = " or ".join(map(str, np.unique(lengths)))
        raise ChoiceDataError(
            f"tasks names {count(n_tasks, 'task')}, but a version of the design has "
            f"{sizes}. List a column for each task in order; or, to use only some, "
            "give their numbers, as in {'Q1': 1, 'Q3': 3}."
        )


def _without_repeated_versions(
    design: pd.DataFrame, block: Hashable, version: Hashable
) -> tuple[pd.DataFrame, Hashable]:
    """Reduce a design by respondent to one copy of each version, if they are copies.

    Also return the column by which to match it: `block`, or else ``respondent``.
    """
    if version is None or block is None:
        return design, "respondent"
    respondents = design["respondent"]
    first = respondents.groupby(design[block], observed=True).transform("first")
    contents = design.drop(columns=["respondent", "choice"], errors="ignore")
    if len(contents.drop_duplicates()) == (respondents == first).sum():
        return design[respondents == first], block
    return design, "respondent"


def _match_versions(
    design: pd.DataFrame,
    block: Hashable,
    answers: pd.DataFrame,
    version: Hashable,
    ids: pd.Series,
) -> tuple[Ints, Ints]:
    """Code the versions of the design's rows and of the respondents.

    `block` and `version` are the columns that hold them, and either may be None.
    """
    if block == "respondent":
        return _versions(design[block], ids.rename("The respondent"), ids)
    if block is not None and version is not None:
        return _versions(design[block], answers[version], ids)
    if block is not None and design[block].nunique() > 1:
        raise ChoiceDataError(
            f"The design has {design[block].nunique()} versions in {block!r}. Name the "
            "column of the answers that says who saw which, with version=."
        )
    if version is not None and answers[version].nunique() > 1:
        raise ChoiceDataError(
            f"The answers have several versions in {version!r}, but the design has no "
            "such column. Name it with design_ids=[version, task, alternative]."
        )
    return np.zeros(len(design), dtype=int), np.zeros(len(answers), dtype=int)


def _rows_asked(
    survey: Ints, place: Ints, seen: Ints, tasks: list[int]
) -> tuple[Ints, Ints]:
    """Pair each answer, numbered as in `stacked`, with its task's rows of the design.

    `survey` and `place` describe the design's rows; `seen` is each person's version.
    """
    put = pd.DataFrame({"survey": seen.repeat(len(tasks)), "place": tasks * len(seen)})
    rows = pd.DataFrame({"survey": survey, "place": place})
    pairs = put.reset_index(names="asked").merge(rows.reset_index(names="row"))
    asked, row = pairs.sort_values(["asked", "row"])[["asked", "row"]].to_numpy().T
    return asked, row


@explains_keywords
def join_answers(
    design: Source,
    answers: Source,
    tasks: Tasks,
    version: Hashable = None,
    *,
    respondent: Hashable = None,
    opt_out: Hashable = None,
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
        A row for each alternative of each task of each version, as from `make_design`
        or Sawtooth. A file may be CSV with any usual separator, or ``.xlsx``.
    answers : DataFrame, path or open file
        A row per respondent. An answer is the chosen alternative's number or label.
    tasks : list of str, or dict
        The columns of answers, in the order of a version's tasks. A dict gives some
        columns their task's number, counted from 1 within a version.
    version : str, optional
        The column of `answers` that says which version (block) each respondent saw.
        By default it is called ``version`` or ``block``; failing that, a design with
        a column ``respondent`` is matched by that.
    respondent : str, optional
        The column of ids. By default one with a usual name, or else the row number.
    opt_out : bool or value, optional
        The answer that means "none of these". True stands for the number after the
        last alternative; False refuses such answers. By default that number is
        accepted with a warning, and the words "None" and "Neither" without. Unless the
        design has a column ``opt_out``, each task then gets a last row marked in one.
    labels : list, optional
        The answers that stand for the first, second, ... alternative, if they are
        neither its number nor its label.
    fill : dict, optional
        Attributes' values on an added opt-out row, as in ``{"price": 0}``. The default
        is the first level, which suits any formula that has the term ``opt_out``.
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
        ``attrs["dropped"]`` counts what was left out. Fit with ``groups="task",
        panel="respondent"``.

    Examples
    --------
    >>> design = {"task": [1, 1], "concept": [1, 2], "price": [3, 5]}
    >>> join_answers(design, {"id": [7], "Q1": [2]}, ["Q1"])
       respondent  task  alt  choice  concept  price  id
    0           7     1    1       0        1      3   7
    1           7     1    2       1        2      5   7
    """
    numbers = task_columns(tasks, "tasks")
    plan, (block, task, alt) = _read_design(design, design_ids, version, encoding)
    wanted = set(map(name_key, [*numbers, version, respondent]))

    def score(row: list[str]) -> int:
        return len(wanted & set(map(name_key, row)))

    frame = read_table(answers, score, encoding, "the answer file")
    sep = frame.attrs.get("sep")
    columns = [require(frame.columns, name, "tasks") for name in numbers]
    frame = _without_question_texts(frame, columns, plan[alt])
    if frame.empty:
        raise ChoiceDataError("The answers have a header, but no respondents.")
    ids = respondent_ids(frame, respondent)
    if version is None and block is not None:
        version = find(frame.columns, [spelling(block), *VERSION])
    if version is not None:
        version = require(frame.columns, version, "version")
    if "respondent" in plan and "respondent" not in (block, task, alt):
        plan, block = _without_repeated_versions(plan, block, version)
    survey, seen = _match_versions(plan, block, frame, version, ids)
    plan, survey, place = _sort_design(plan, survey, task, alt)
    _check_lengths(survey, place, max(numbers.values()), not isinstance(tasks, Mapping))
    asked, row = _rows_asked(survey, place, seen, list(numbers.values()))
    plan = plan.assign(task=plan["task"] if task == "task" else place, alt=plan[alt])
    # Choices that were simulated on the design give way to the real ones.
    rows = plan.drop(columns=["respondent", "choice"], errors="ignore").iloc[row]
    not_attributes = (*OUTPUT_COLUMNS, block, task, alt, find(plan.columns, VERSION))
    out, asked = mark_choices(
        rows.reset_index(drop=True),
        asked,
        stacked(frame, columns, ids),
        [name for name in rows if name not in not_attributes],
        Coding(labels, opt_out, fill),
    )
    if alt != "alt":
        out[alt] = out["alt"]
    redundant = [*columns, *(n for n in (version, "respondent") if n in out)]
    covariates = frame.loc[:, ~frame.columns.isin(redundant)]
    result = out.join(
        repeat_covariates(covariates, asked // len(columns), out.columns, sep)
    )
    formula_attrs = {
        k: v for k, v in getattr(design, "attrs", {}).items() if k == "formula"
    }
    result.attrs = formula_attrs | out.attrs
    return result
