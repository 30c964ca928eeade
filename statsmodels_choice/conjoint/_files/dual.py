"""A dual response: a forced choice, and then whether the person would buy it."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from ..._typing import Floats
from ..._utils.messages import count, listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from .answers import means_none, stated_keys
from .lighthouse import is_follow_up
from .numbered import series_of
from .questions import SKIPPED, in_numeric_order, is_series
from .tables import as_keys, as_text, name_key, require

Dual = bool | str | Collection[Hashable] | Mapping[Hashable, Hashable] | None
_YES = re.compile(r"(yes|y|ja|oui|s[ií]|sim|tak)([ ,.!:].*)?")
_NO = re.compile(r"(no|n|nein|nee|nej|non|n[aã]o|nie)([,.!:].*| (i|thanks)\b.*)?")
_NAMES_NONE = re.compile(r"none|no.?(choice|buy|purchase)|opt.?out", re.IGNORECASE)
_NAMES_DUAL = re.compile(r"dual|none|buy|purchase", re.IGNORECASE)


def _found(frame: pd.DataFrame, columns: list[Hashable]) -> list[Hashable]:
    """Find the follow-up of each column by its name."""
    known = {name_key(name): name for name in frame}
    suffixed = [known.get(f"{name_key(name)}_none") for name in columns]
    if any(name is not None for name in suffixed):
        return suffixed
    fitting = [
        names
        for stem, names in series_of(frame.columns).items()
        if _NAMES_DUAL.search(stem) and len(names) == len(columns)
    ]
    if len(fitting) != 1:
        raise ChoiceDataError(
            f"dual=True finds no follow-up such as '{columns[0]}_none' for each task. "
            "List the columns in dual=."
        )
    return fitting[0]


def named_follow_ups(dual: Dual) -> list[Hashable]:
    """List the follow-ups that the user named."""
    if isinstance(dual, bool | None):
        return []
    if isinstance(dual, Mapping):
        return list(dual.values())
    return [dual] if isinstance(dual, str) else list(dual)


def _warn_of_unread(frame: pd.DataFrame, listed: list[Hashable]) -> None:
    """Warn of follow-ups that are named after their tasks, as Lighthouse's are."""
    unread = [f"{name}_none" for name in listed if f"{name}_none" in frame]
    if unread:
        warn(
            f"The file has {count(len(unread), 'follow-up')} of a dual response "
            f"({listing(unread)}), which are not read as choices. Pass dual=True to "
            "read them, or dual=False to use the forced choices alone.",
            ChoiceDataWarning,
        )


def follow_up_columns(
    frame: pd.DataFrame, listed: list[Hashable], dual: Dual
) -> dict[Hashable, Hashable]:
    """Map the columns of answers, as the user `listed` them, to their follow-ups."""
    if dual is None:
        _warn_of_unread(frame, listed)
    if dual is None or dual is False:
        return {}
    columns = in_numeric_order(listed)
    if dual is True:
        names = _found(frame, columns)
    elif isinstance(dual, Mapping):
        columns = [require(listed, name, "dual") for name in dual]
        names = named_follow_ups(dual)
    else:
        names = in_numeric_order(named_follow_ups(dual))
        # Only numbered follow-ups can be put in order along with their tasks.
        if not is_series(names):
            columns = listed
        if len(names) != len(columns):
            raise ValueError(
                f"dual names {count(len(names), 'column')} for "
                f"{count(len(columns), 'task')}. List a follow-up for each task, or "
                f"pair some, as in {{{columns[0]!r}: ...}}."
            )
        # A follow-up that is named after its task belongs to it, in any order.
        suffixed: list[Hashable] = [f"{name}_none" for name in columns]
        if set(suffixed) == set(names):
            names = suffixed
    pairs = {
        column: require(frame.columns, name, "dual")
        for column, name in zip(columns, names, strict=True)
        if name is not None
    }
    if len({*pairs.values(), *listed}) < len(pairs) + len(listed):
        raise ValueError("dual must name columns other than the tasks', each once.")
    return pairs


def _no_keys(keys: set[str], names: list[Hashable], shown: str) -> set[str]:
    """Tell which of the answers mean no, from the usual codings."""
    nos = {key for key in keys if _NO.fullmatch(key) or means_none(key)}
    if all(map(_YES.fullmatch, keys - nos)):
        return nos
    if keys <= {"1", "2"}:
        # R numbers No and Yes in the other order, so only Lighthouse's is certain.
        nos = {"2"}
        certain = all(map(is_follow_up, names))
    elif keys <= {"0", "1"} or keys <= {"false", "true"}:
        # In a column called "none", a 1 may as well say that none was chosen.
        nos = {"0"} if keys <= {"0", "1"} else {"false"}
        certain = not any(_NAMES_NONE.search(str(name)) for name in names)
    else:
        raise ChoiceDataError(
            f"The follow-ups in {listing(names, 3)} have the answers {shown}. Name "
            "those that mean 'would not buy' with opt_out=."
        )
    if not certain:
        warn(
            f"The follow-ups in {listing(names, 3)} have the answers {shown}, and "
            f"{listing(nos)} was read as 'would not buy'. Confirm that, or name the "
            "other answer, with opt_out=.",
            ChoiceDataWarning,
        )
    return nos


def would_buy(frame: pd.DataFrame, names: list[Hashable], opt_out: object) -> Floats:
    """Code the follow-ups (people, names) as 1 for yes, 0 for no and NaN if skipped."""
    texts = pd.Series(np.column_stack([as_text(frame[n]) for n in names]).ravel())
    keys = as_keys(texts)
    nos = set(stated_keys(opt_out))
    given = ~keys.isin(set(SKIPPED) - nos)
    seen = set(keys[given])
    shown = listing(sorted(set(texts[given])), 8)
    if not nos:
        nos = _no_keys(seen, names, shown)
    elif len(seen - nos) > 1 and not nos <= seen:
        raise ChoiceDataError(
            f"opt_out is {opt_out!r}, but the follow-ups have the answers {shown}."
        )
    elif len(seen - nos) > 1 and isinstance(opt_out, Hashable):
        warn(
            f"The follow-ups have the answers {shown}, and all but {opt_out!r} were "
            "read as 'would buy'. To confirm that, list in opt_out=[...] all that "
            "mean no.",
            ChoiceDataWarning,
        )
    return np.where(given, ~keys.isin(nos), np.nan).reshape(len(frame), len(names))
