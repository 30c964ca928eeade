"""Long data from the design and the answers of a MaxDiff study."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from ..._typing import Ints, Mask
from ..._utils.messages import count, explains_keywords, listing
from ...exceptions import ChoiceDataError
from .answers import Asked, count_losses
from .design_file import (
    DesignFile,
    check_lengths,
    design_from,
    sort_design,
    versions_seen,
)
from .levels import with_labels
from .long_data import Fieldwork
from .questions import SKIPPED, Listed, answered, by_position, listed_columns, schedule
from .respondents import repeat_covariates, respondents, without_import_ids
from .tables import (
    ALTERNATIVE,
    TASK,
    VERSION,
    Source,
    as_keys,
    find,
    name_key,
    read_table,
    require,
    spelling,
)

_ITEM = re.compile(r"(?:item|option|alternative|alt|position)(\d+)")
_BEST = re.compile(r"(.+)_(\d+)_b", re.IGNORECASE)
"""Lighthouse's name for the best item of a set; the worst ends in ``_w``."""


def _read_design(source: Source, encoding: str | None) -> DesignFile:
    """Read a design with a row per set or per item, and give it a row per item."""

    def score(row: list[str]) -> int:
        names = list(map(spelling, row))
        usual = sum(name in (*VERSION, *TASK) for name in names)
        return usual + sum(bool(_ITEM.fullmatch(name)) for name in names)

    frame = read_table(source, score, encoding, "the design file")
    version = find(frame.columns, VERSION)
    task = find(frame.columns, TASK)
    alt = find(frame.columns, ALTERNATIVE)
    item = find(frame.columns, ["item"])
    slots = {n: int(m[1]) for n in frame if (m := _ITEM.fullmatch(spelling(n)))}
    if task is None or not (slots or None not in (alt, item)):
        raise ChoiceDataError(
            "A MaxDiff design has columns such as 'Version', 'Set', 'Item1', 'Item2', "
            f"or else 'block', 'set', 'alt' and 'item'; not {listing(frame, 12)}."
        )
    ids = [name for name in (version, task) if name is not None]
    if slots:
        parts = [frame[ids].assign(alt=k, item=frame[n]) for n, k in slots.items()]
        rows = pd.concat(parts)
    else:
        rows = frame[ids].assign(alt=frame[alt], item=frame[item])
    rows = rows[(as_keys(rows["item"]) != "").to_numpy()].reset_index(drop=True)
    return design_from(rows, [version, task, "alt"])


def _lighthouse_columns(
    columns: pd.Index, wanted: str | None
) -> tuple[Listed, Listed, Hashable]:
    """Find an exercise's columns of best and worst, and of versions or None."""
    by_exercise: dict[str, dict[int, Hashable]] = {}
    for name in columns:
        match = _BEST.fullmatch(str(name))
        if match and (wanted is None or name_key(wanted) == name_key(match[1])):
            by_exercise.setdefault(match[1], {})[int(match[2])] = name
    if len(by_exercise) != 1:
        raise ChoiceDataError(
            f"The answers have {count(len(by_exercise), 'exercise')} with columns such "
            f"as '{wanted or 'MXD'}_1_b' ({listing(by_exercise or columns)}). Name one "
            "with exercise=, or list the columns in best= and worst=."
        )
    ((exercise, best),) = by_exercise.items()
    numbers = sorted(best)
    return (
        Listed([best[k] for k in numbers], numbers),
        Listed([f"{exercise}_{k}_w" for k in numbers], numbers),
        find(columns, [spelling(f"sys_MXDVersion_{exercise}")]),
    )


def _picked(names: list[pd.Series], task: Ints, asked: Asked) -> tuple[Mask, Mask]:
    """Mark the rows that the answers name, and the tasks that have an answer.

    `names` are the ways to name each row; the first that fits all answers is taken.
    """
    keys = as_keys(asked.answer)
    given = ~keys.isin(SKIPPED).to_numpy()
    due = given & (np.bincount(task, minlength=len(keys)) > 0)
    misses = []
    for name in names:
        picked = as_keys(name).to_numpy() == keys.to_numpy()[task]
        misses.append(due & (np.bincount(task[picked], minlength=len(keys)) != 1))
        if not misses[-1].any():
            return picked, given
    unknown = min(misses, key=np.count_nonzero)
    raise ChoiceDataError(
        f"The answer {listing(asked.answer[unknown].unique())} in "
        f"{listing(asked.column[unknown].unique(), 3)} is no item of its set, in "
        f"{asked.mention(unknown)}. Is it the design that was fielded? If answers give "
        "an item's place in its set, pass positions=True."
    )


@explains_keywords
def read_maxdiff(
    design: Source,
    answers: Source,
    *,
    items: Iterable[Hashable] | Mapping[int, Hashable] | None = None,
    exercise: str | None = None,
    best: Iterable[Hashable] | None = None,
    worst: Iterable[Hashable] | None = None,
    positions: bool = False,
    version: Hashable = None,
    respondent: Hashable = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Join a MaxDiff design to the best and worst items that people named.

    Sets that lack either answer are left out, with a warning that counts them.

    Parameters
    ----------
    design : DataFrame, path or open file
        A row per set, with ``Version``, ``Set``, ``Item1``, ``Item2``, ...; or a row
        per item, with ``block``, ``set``, ``alt`` and ``item``.
    answers : DataFrame, path or open file
        A row per respondent. An answer is an item's number or label.
    items : list or dict, optional
        The labels of items 1, 2, ...
    exercise : str, optional
        The X of Lighthouse's ``X_1_b`` and ``X_1_w``, if the answers have several.
    best, worst : list of str, optional
        Columns of answers that have other names, in the order of a version's sets.
    positions : bool, default False
        Whether an answer is instead the item's place in its set, counted from 1.
    version, respondent, encoding : optional
        As in `join_answers`.

    Returns
    -------
    DataFrame
        Columns ``respondent``, ``task``, ``alt``, ``item``, the respondents' other
        ones, and ``choice``, which is 1 for the best and -1 for the worst. Fit
        ``"choice ~ item"`` with ``response="maxdiff", groups="task",
        panel="respondent"``.

    Examples
    --------
    >>> import pandas as pd
    >>> design = pd.DataFrame(
    ...     {"Version": [1], "Set": [1], "Item1": [3], "Item2": [1], "Item3": [2]}
    ... )
    >>> answers = pd.DataFrame({"sys_RespNum": [7], "MD_1_b": [2], "MD_1_w": [3]})
    >>> data = read_maxdiff(design, answers, items=["price", "size", "speed"])
    >>> data[["respondent", "task", "item", "choice"]]
       respondent  task   item  choice
    0           7     1  speed      -1
    1           7     1  price       0
    2           7     1   size       1
    """
    bests = by_position(listed_columns(best, "best"), "best")
    worsts = by_position(listed_columns(worst, "worst"), "worst")
    if bests.numbers != worsts.numbers:
        raise ValueError("best and worst must each list a column for every set.")
    plan = sort_design(_read_design(design, encoding))
    wanted = set(map(name_key, bests.columns))

    def score(row: list[str]) -> int:
        return sum(name_key(n) in wanted or bool(_BEST.fullmatch(n)) for n in row)

    frame = read_table(answers, score, encoding, "the answer file")
    sep = frame.attrs.get("sep")
    own_version = None
    if best is None:
        bests, worsts, own_version = _lighthouse_columns(frame.columns, exercise)
    version = version or own_version or find(frame.columns, VERSION[:2])
    if version is not None:
        version = require(frame.columns, version, "version")
    sides = [bests.found_in(frame, "best"), worsts.found_in(frame, "worst")]
    columns = [*sides[0].columns, *sides[1].columns]
    frame = without_import_ids(frame, columns[0])
    if frame.empty:
        raise ChoiceDataError("The answers have a header, but no respondents.")
    people = respondents(frame, columns, respondent, version)
    seen = versions_seen(plan, people.frame, version, people.ids)
    numbers = bests.numbers or []
    check_lengths(plan, seen, max(numbers), not isinstance(best, Mapping | None))
    put = schedule(answered(people.frame, sides[0].columns), numbers)
    task, row = plan.rows_of(seen[put.person], put.task)

    codes = plan.file.frame[["item"]]
    labels: dict[Hashable, Iterable[Hashable]] = (
        {} if items is None else {"item": items}
    )
    item = with_labels(codes, ["item"], labels, None)[0]["item"].astype("category")
    rows = pd.DataFrame({"alt": plan.file.frame["alt"], "item": item}).iloc[row]
    names = [codes["item"].iloc[row], rows["item"]]
    if positions:
        names = [rows.groupby(task).cumcount() + 1]
    asked_best, asked_worst = (
        Fieldwork(people, s.columns, {}, put).asked() for s in sides
    )
    is_best, has_best = _picked(names, task, asked_best)
    is_worst, has_worst = _picked(names, task, asked_worst)
    n = len(put.task)
    same = np.bincount(task[is_best & is_worst], minlength=n) > 0
    recorded = np.bincount(task, minlength=n) > 0
    complete = has_best & has_worst
    causes = {
        "no answer": ~complete,
        "no recorded alternatives": complete & ~recorded,
        "one item as best and worst": same,
    }
    kept = complete & recorded & ~same
    dropped = count_losses(asked_best, causes, kept)
    person = put.person[task]
    out = pd.DataFrame(
        {
            "respondent": people.ids.array[person],
            "task": put.task[task],
            "alt": rows["alt"].array,
            "choice": is_best.astype(np.int64) - is_worst,
            "item": rows["item"].array,
        }
    )[kept[task]].reset_index(drop=True)
    covariates = people.frame.loc[
        :, ~people.frame.columns.isin([*columns, "respondent"])
    ]
    out = out.join(repeat_covariates(covariates, person[kept[task]], out.columns, sep))
    out.attrs = {"attributes": ["item"], "dropped": dropped | people.dropped}
    return out
