"""Find which tasks of a design one respondent answers, whatever tool wrote it."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable

import pandas as pd

from .._data import columns as col
from .._utils.messages import warn
from ..exceptions import InferenceWarning
from ._files.tables import ALTERNATIVE, RESPONDENT, TASK, VERSION, find, spelling

MAX_PLAUSIBLE_TASKS = 50
"""For one respondent. Choice surveys seldom ask over 20, and MaxDiff over 40."""
# "id" and "caseid" may just as well number a design's rows or tasks.
_PERSON = tuple(name for name in RESPONDENT if name not in ("id", "caseid"))


def id_column(
    frame: pd.DataFrame, usual: Iterable[str], attributes: Collection[Hashable]
) -> Hashable:
    """Return the column with one of the usual names that is no attribute, or None."""
    return find([name for name in frame.columns if name not in attributes], usual)


def task_column(frame: pd.DataFrame, attributes: Collection[Hashable]) -> Hashable:
    """Return the column that numbers the tasks."""
    return id_column(frame, ("set", *TASK), attributes) or "set"


def without_fixed_tasks(
    frame: pd.DataFrame, attributes: Collection[Hashable]
) -> pd.DataFrame:
    """Leave out Lighthouse's version 0, which holds the tasks kept for validation.

    Under a plainer header, it is known by being the only short version.
    """
    version = id_column(frame, VERSION, attributes)
    if version is None:
        return frame
    is_fixed = frame[version].isin([0, "0"])
    sizes = frame[version][~is_fixed].value_counts()
    if sizes.empty or not is_fixed.any():
        return frame
    name = spelling(version)
    is_short = sizes.nunique() == 1 and is_fixed.sum() < sizes.iloc[0]
    if "fixed" in name or (name == "version" and is_short):
        return frame[~is_fixed].copy()
    return frame


def number_sets(
    frame: pd.DataFrame, attributes: Collection[Hashable], keywords: dict[str, object]
) -> int:
    """Give each questionnaire's sets their own numbers; count the questionnaires.

    The sets' numbers go in a new column of `frame`, which takes the place of ``panel``
    and ``groups`` in `keywords`.
    """
    panel = keywords.pop("panel", None)
    version = id_column(frame, VERSION, attributes)
    survey = panel or id_column(frame, _PERSON, attributes) or version
    sets = keywords.pop("groups", None) or task_column(frame, attributes)
    ids = [survey, version, *(sets if isinstance(sets, list) else [sets])]
    columns = [col.column(frame, name, "groups") for name in ids if name is not None]
    keys = pd.concat(columns, axis=1, ignore_index=True)
    frame["_set"] = keys.groupby(list(keys), dropna=False, observed=True).ngroup().array
    alt = "alt" if "alt" in frame else id_column(frame, ALTERNATIVE, attributes)
    if alt is not None and frame.duplicated(["_set", alt]).any():
        raise ValueError(
            f"{alt!r} repeats within sets of one {sets!r}. If set numbers restart in "
            "each version of the survey, pass that column's name as panel=."
        )
    keywords["groups"] = "_set"
    n_surveys = 1 if survey is None else keys[0].nunique()
    n_tasks = frame["_set"].nunique() / max(n_surveys, 1)
    if panel is None and n_tasks > MAX_PLAUSIBLE_TASKS:
        source = "the design" if survey is None else f"one {survey!r}"
        warn(
            f"Each respondent is taken to answer all {n_tasks:,.0f} tasks of {source}. "
            "If they answer fewer, the sample size is too small in proportion. Pass "
            "the column that tells the versions apart as panel=, which also confirms "
            "a questionnaire this long.",
            InferenceWarning,
        )
    return n_surveys
