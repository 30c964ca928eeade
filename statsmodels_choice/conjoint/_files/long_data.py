"""Turn the tasks that were shown, and the answers to them, into long data."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Floats, Ints
from ..._utils.messages import listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .answers import (
    PANDAS_HINT,
    Asked,
    Coding,
    fill_opt_out,
    mark_choices,
    stated_keys,
    with_opt_out,
)
from .dual import would_buy
from .levels import products
from .questions import Schedule
from .respondents import Respondents
from .tables import as_keys, as_text, name_key


class Fieldwork(NamedTuple):
    """The respondents, their columns of answers, and the tasks that they were put.

    `follow_ups` maps columns of answers to the second parts of a dual response.
    """

    people: Respondents
    columns: list[Hashable]
    follow_ups: dict[Hashable, Hashable]
    schedule: Schedule

    def asked(self) -> Asked:
        """List the answers of each respondent in turn."""
        cells = self.people.frame[self.columns]
        names = pd.Series(self.columns, dtype=object).to_numpy()
        return Asked(
            self.people.ids.iloc[self.schedule.person].reset_index(drop=True),
            self.schedule.cells(cells.apply(as_text)),
            pd.Series(names[self.schedule.question]),
            PANDAS_HINT if cells.isna().any(axis=None) else "",
        )


def _refuse_columns(opt_out: object, frame: pd.DataFrame, read: list[Hashable]) -> None:
    """Refuse an `opt_out` that names columns, where it should name an answer."""
    named = set(stated_keys(opt_out)) & set(map(name_key, frame.columns))
    if named and not any(as_keys(frame[name]).isin(named).any() for name in read):
        raise ChoiceDataError(
            f"opt_out is the answer that means 'none of these', but {listing(named)} "
            "is a column. For a question that follows each choice, such as 'Would you "
            "really buy it?', list its columns in dual=."
        )


def _purchases(work: Fieldwork, opt_out: object) -> Floats:
    """Code each task's follow-up as 1 or 0; NaN if skipped, and -1 if it had none."""
    frame = work.people.frame
    table = np.full((len(frame), len(work.columns)), -1.0)
    paired = [work.columns.index(name) for name in work.follow_ups]
    table[:, paired] = would_buy(frame, list(work.follow_ups.values()), opt_out)
    return table[work.schedule.person, work.schedule.question]


def _with_follow_ups(
    rows: pd.DataFrame, task: Ints, buys: Floats, n_tasks: int
) -> tuple[pd.DataFrame, Ints]:
    """Follow each forced choice with a set of the chosen alternative and "none"."""
    rows, task = with_opt_out(rows, task)
    is_none = rows["opt_out"].to_numpy() == 1
    second = (is_none | (rows["choice"].to_numpy() == 1)) & (buys[task] >= 0)
    follow_ups = rows.assign(
        task=rows["task"] + n_tasks,
        choice=(is_none != (buys[task] == 1)).astype(np.int64),
    )
    both = pd.concat([rows[~is_none], follow_ups[second]])
    both[free_name("follow_up", rows)] = np.repeat(
        [0, 1], [(~is_none).sum(), second.sum()]
    )
    task = np.append(task[~is_none], task[second])
    order = np.argsort(task, kind="stable")
    return both.iloc[order].reset_index(drop=True), task[order]


def _dual_response(
    rows: pd.DataFrame,
    task: Ints,
    work: Fieldwork,
    attributes: list[Hashable],
    coding: Coding,
) -> tuple[pd.DataFrame, Ints]:
    """Mark the choices of a dual response, as two sets for each task."""
    if coding.opt_out is False:
        raise ValueError("A dual response offers 'none', so opt_out cannot be False.")
    buys = _purchases(work, coding.opt_out)
    n_tasks = int(rows["task"].to_numpy().max(initial=0))
    forced = products(rows)
    rows = rows[forced].drop(columns="opt_out", errors="ignore")
    asked = work.asked()
    rows, task = mark_choices(
        rows, task[forced], asked, attributes, Coding(coding.labels, False, None)
    )
    dropped = rows.attrs["dropped"]
    skipped = np.isnan(buys) & (np.bincount(task, minlength=len(buys)) > 0)
    if skipped.any():
        dropped |= {"no follow-up": int(skipped.sum())}
        warn(
            f"The follow-up has no answer in {asked.mention(skipped)}. Their forced "
            "choices were kept.",
            ChoiceDataWarning,
        )
    rows, task = _with_follow_ups(rows, task, buys, n_tasks)
    rows = fill_opt_out(rows, attributes, True, coding)
    rows.attrs = {"dropped": dropped}
    return rows, task


def free_name(name: str, rows: pd.DataFrame) -> str:
    """Name a column about the tasks so that it hides no attribute."""
    while name in rows:
        name += "_"
    return name


def long_data(
    rows: pd.DataFrame,
    task: Ints,
    work: Fieldwork,
    attributes: list[Hashable],
    coding: Coding,
) -> tuple[pd.DataFrame, Ints]:
    """Mark the choices, and give each row's position among the respondents.

    `rows` has ``task`` and ``alt``, and `task` gives each row's place in the schedule.
    A repeat, and the second part of a dual response, get further numbers of tasks.
    """
    read = [*work.columns, *work.follow_ups.values()]
    _refuse_columns(coding.opt_out, work.people.frame, read)
    put = work.schedule
    if put.repeat.any():
        repeat = put.repeat[task]
        rows = rows.assign(task=put.task[task] + put.task.max() * repeat)
        rows[free_name("repeat", rows)] = repeat
        rows[free_name("original_task", rows)] = put.task[task]
    if work.follow_ups:
        out, task = _dual_response(rows, task, work, attributes, coding)
    else:
        out, task = mark_choices(rows, task, work.asked(), attributes, coding)
    out.attrs["dropped"] |= work.people.dropped
    return out, put.person[task]
