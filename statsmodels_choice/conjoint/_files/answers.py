"""Mark the chosen rows of the tasks that respondents saw, from their answers."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data import columns as col
from ..._typing import Ints, Mask
from ..._utils.messages import count, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .questions import SKIPPED
from .tables import as_keys, require

OUTPUT_COLUMNS = ("respondent", "task", "alt", "choice", "opt_out")
"""The columns that every reader may write."""
PANDAS_HINT = " pandas reads the word 'None' as missing; a file's path keeps it."
LIKELY_SHARE = 0.9
"""A column is recognised if this share of its cells fit; the rest are then errors."""
_NONE = re.compile(r"(none|neither)\b.*|no.?(choice|buy|purchase)|opt.?out")
_NUMBERED = re.compile(r"(\D*?)\s*(\d+|\b[a-z])")


class Coding(NamedTuple):
    """How answers name alternatives: the readers' keywords of the same names.

    With `by_size`, "none" may also be one more than the size of its own task.
    """

    labels: Iterable[Hashable] | None
    opt_out: object
    fill: Mapping[str, object] | None
    by_size: bool = False


class Asked(NamedTuple):
    """The tasks that were put: for each, its respondent, answer and place of answer."""

    respondent: pd.Series
    answer: pd.Series
    column: pd.Series
    hint: str = ""
    takes_labels: bool = True

    def mention(self, marked: Mask) -> str:
        """Count some tasks, and show their first respondents."""
        people = self.respondent[marked].unique()
        return (
            f"{count(marked.sum(), 'task')} of {count(len(people), 'respondent')} "
            f"({listing(people)})"
        )


def means_none(key: str) -> bool:
    """Tell whether an answer, in lower case, says "none of these"."""
    return _NONE.fullmatch(key) is not None


def numbers_in(keys: Iterable[str]) -> dict[str, str]:
    """Read answers such as "Option 2" or "Brand B", if all begin in the same way."""
    matches = {key: m for key in keys if (m := _NUMBERED.fullmatch(key))}
    if len({m[1] for m in matches.values()}) != 1 or any("-" in k[:1] for k in matches):
        return {}
    return {
        key: m[2] if m[2].isdigit() else str(ord(m[2]) - ord("a") + 1)
        for key, m in matches.items()
        if not re.search(r"[-.,]$", m[1])
    }


def name_alternatives(answers: pd.Series, alt_keys: set[str]) -> bool:
    """Tell whether there are answers, and nearly all name an alternative or "none"."""
    keys = as_keys(answers)
    keys = keys[~keys.isin(SKIPPED)]
    rest = {key for key in set(keys) - alt_keys if not means_none(key)}
    numbers = numbers_in(key for key in rest if not key.isdigit())
    places = set(map(str, range(1, len(alt_keys) + 2)))
    unknown = {key for key in rest if numbers.get(key, key) not in places}
    return bool((~keys.isin(unknown)).mean() >= LIKELY_SHARE)


def stated_keys(opt_out: object) -> list[str]:
    """List the keys of the answers that the user gave in `opt_out`."""
    if isinstance(opt_out, bool | None):
        return []
    several = isinstance(opt_out, Iterable) and not isinstance(opt_out, str)
    answers = list(opt_out) if several else [opt_out]  # type: ignore[call-overload]
    return as_keys(pd.Series(answers, dtype=object)).tolist()


def _label_keys(labels: Iterable[Hashable] | None) -> dict[str, str]:
    """Map the key of the i-th label to "#i"."""
    if labels is None:
        return {}
    keys = as_keys(pd.Series(list(labels), dtype=object))
    if isinstance(labels, str) or not keys.is_unique:
        raise ValueError("labels must list a different answer for each alternative.")
    return {key: f"#{i}" for i, key in enumerate(keys, 1)}


def _none_keys(unmatched: list[str], opt_out: object) -> list[str]:
    """List the answers that mean "none": the usual words, and the user's own."""
    if opt_out is False:
        return []
    return [key for key in unmatched if means_none(key)] + stated_keys(opt_out)


def _answer_keys(
    asked: Asked, alt_keys: set[str], coding: Coding
) -> tuple[pd.Series, Mask]:
    """Turn answers into alternatives' keys, and mark those that mean "none".

    A key is "" for a skipped task, "#i" for the i-th of `labels`, and starts with "?"
    for an answer that `labels` lacks, so that it matches no alternative.
    """
    keys = as_keys(asked.answer)
    labelled = _label_keys(coding.labels)
    unmatched = [key for key in keys.unique() if key not in (labelled or alt_keys)]
    nones = _none_keys(unmatched, coding.opt_out)
    lookup = {key: "" for key in unmatched if key in SKIPPED and key not in nones}
    rest = [key for key in unmatched if key not in (*nones, *lookup)]
    if labelled:
        lookup |= {key: f"?{key}" for key in rest}
    else:
        lookup |= numbers_in(key for key in rest if not key.isdigit())
    lookup |= labelled
    return keys.map(lambda key: lookup.get(key, key)), keys.isin(nones).to_numpy()


def fill_opt_out(
    rows: pd.DataFrame, attributes: list[Hashable], blank: bool, coding: Coding
) -> pd.DataFrame:
    """Give the opt-out's rows `fill`, and first levels where they have no value."""
    fill = coding.fill or {}
    is_opt_out = col.as_truth(rows["opt_out"])[0] == 1
    fill_values = {require(attributes, n, "fill"): v for n, v in fill.items()}
    out = rows.copy()
    for name in attributes:
        values = rows[name]
        levels = col.encode(values[~is_opt_out])[1].tolist() or [np.nan]
        value = fill_values.get(name, levels[0])
        to_fill = is_opt_out & (
            values.isna().to_numpy() | blank | (name in fill_values)
        )
        if value in levels:
            out[name] = values.mask(to_fill, value)
        else:
            out[name] = values.astype(object).mask(to_fill, value).infer_objects()
    return out


def with_opt_out(rows: pd.DataFrame, task: Ints) -> tuple[pd.DataFrame, Ints]:
    """End each task with a copy of its last row, marked as the opt-out."""
    extra = rows[np.diff(task, append=-1) != 0].copy()
    if col.native(rows["alt"]).dtype.kind in "if":
        extra["alt"] = rows["alt"].max() + 1
    else:
        labels = [*col.encode(rows["alt"])[1], "none"]
        rows = rows.assign(alt=pd.Categorical(rows["alt"].tolist(), labels))
        extra["alt"] = pd.Categorical(["none"] * len(extra), labels)
    both = pd.concat([rows.assign(opt_out=0), extra.assign(opt_out=1)])
    task = np.append(task, np.unique(task))
    order = np.argsort(task, kind="stable")
    return both.iloc[order].reset_index(drop=True), task[order]


def _refuse_unknown(asked: Asked, unknown: Mask, alts: pd.Series) -> None:
    """Refuse answers that name no alternative of their task."""
    if unknown.any():
        labels = (
            "list the answers that stand for them in labels=, " * asked.takes_labels
        )
        raise ChoiceDataError(
            f"The answer {listing(asked.answer[unknown].unique())} in "
            f"{listing(asked.column[unknown].unique(), 3)} names no alternative, in "
            f"{asked.mention(unknown)}. The alternatives there are "
            f"{listing(alts.unique(), 12)}. You can {labels}name the answer for "
            "'none of these' with opt_out=, or empty those cells."
        )


def count_losses(
    asked: Asked, causes: Mapping[str, Mask], kept: Mask
) -> dict[str, int]:
    """Count what was left out, and warn of it."""
    losses = [f"{asked.mention(m)} with {why}" for why, m in causes.items() if m.any()]
    lost = asked.respondent.nunique() - asked.respondent[kept].nunique()
    if not kept.any():
        detail = f" There are {'; and '.join(losses)}." if losses else ""
        raise ChoiceDataError(f"No task has both alternatives and an answer.{detail}")
    if losses:
        gone = f" No task is left for {count(lost, 'respondent')}." * (lost > 0)
        warn(
            f"Left out {'; and '.join(losses)}.{gone} {count(kept.sum(), 'task')} of "
            f"{len(kept):,} remain.{asked.hint}",
            ChoiceDataWarning,
        )
    return {why: int(m.sum()) for why, m in causes.items()} | {"respondents": lost}


def mark_choices(
    rows: pd.DataFrame,
    task: Ints,
    asked: Asked,
    attributes: list[Hashable],
    coding: Coding,
) -> tuple[pd.DataFrame, Ints]:
    """Add ``respondent`` and ``choice`` to the rows of answered tasks.

    `rows` has ``task`` and ``alt``, and `task` gives each row's place in `asked`, in
    rising order. Both are returned for the rows that remain.
    """
    n = len(asked.answer)
    alts = as_keys(rows["alt"])
    sizes = np.bincount(task, minlength=n)
    answer_keys, none = _answer_keys(asked, set(alts.unique()), coding)
    skipped = (answer_keys == "").to_numpy()
    has_opt_out = "opt_out" in rows

    # An answer picks a row by its label, by its place in the task, or by its number.
    place = np.arange(len(task)) - (sizes.cumsum() - sizes)[task] + 1
    numbered = all(map(str.isdigit, alts.unique()))
    number = alts.astype(np.int64).to_numpy() if numbered else place
    by_place = pd.to_numeric(answer_keys.str.extract(r"^#(\d+)$")[0]).to_numpy()
    by_number = pd.to_numeric(
        answer_keys.where(answer_keys.str.fullmatch("[0-9]+"))
    ).to_numpy()
    is_label = answer_keys.isin(set(alts)).to_numpy()
    chosen = (alts.to_numpy() == answer_keys.to_numpy()[task]) | (
        place == by_place[task]
    )
    chosen = chosen | ((number == by_number[task]) & ~is_label[task])

    # The number after the last alternative is a common code for "none".
    beyond = by_number == number.max(initial=0) + 1
    if coding.by_size:
        unmatched = np.bincount(task[chosen], minlength=n) == 0
        beyond |= (by_number == sizes + 1) & unmatched
    beyond &= sizes > 0
    if not has_opt_out and (coding.opt_out is None or coding.opt_out is True):
        if coding.opt_out is None and beyond.any():
            warn(
                f"The answer {', '.join(sorted(set(answer_keys[beyond])))} follows the "
                "last alternative, so it "
                f"was read as 'none of these' in {asked.mention(beyond)}, and each "
                "task got a row for that. Pass opt_out=True to confirm it, or "
                "opt_out=False if the survey had no such option.",
                ChoiceDataWarning,
            )
        none = none | beyond
    chosen = chosen & ~none[task]
    if has_opt_out:
        chosen = chosen | none[task] & (col.as_truth(rows["opt_out"])[0] == 1)

    # Refuse answers that match nothing, and leave out tasks that have none.
    matched = np.bincount(task[chosen], minlength=n) == 1
    unknown = ~(matched | skipped | none & (not has_opt_out)) & (sizes > 0)
    _refuse_unknown(asked, unknown, rows["alt"][unknown[task]])
    causes = {"no answer": skipped, "no recorded alternatives": ~skipped & (sizes == 0)}
    kept = ~skipped & (sizes > 0)
    dropped = count_losses(asked, causes, kept)
    rows = rows.assign(choice=chosen.astype(np.int64))[kept[task]]
    task = task[kept[task]]

    # Give "none" its row, and that row its attributes.
    opt_out_requested = coding.opt_out is not None and coding.opt_out is not False
    if stated_keys(coding.opt_out) and not has_opt_out and not none.any():
        warn(
            f"Nobody gave the answer {coding.opt_out!r}, so each task got a row for "
            "'none of these' that was never chosen. If that is right, pass "
            "opt_out=True.",
            ChoiceDataWarning,
        )
    if not has_opt_out and (opt_out_requested or none.any()):
        rows, task = with_opt_out(rows, task)
        rows["choice"] = rows["choice"].where(rows["opt_out"] == 0, none[task] * 1)
    if "opt_out" in rows:
        rows = fill_opt_out(rows, attributes, not has_opt_out, coding)
    elif coding.fill:
        raise ValueError("fill is for the row of an opt-out. Pass opt_out=True too.")
    out = rows.reset_index(drop=True).assign(respondent=asked.respondent.array[task])
    out = out[
        [*OUTPUT_COLUMNS[:4], *(name for name in out if name not in OUTPUT_COLUMNS[:4])]
    ]
    out.attrs = {"dropped": dropped}
    return out, task
