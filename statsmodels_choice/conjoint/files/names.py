"""Recognise the columns of survey files by their usual names."""

import unicodedata
from collections.abc import Hashable, Iterable

from ..._messages import listing, suggestion
from ...exceptions import ChoiceDataError

VERSION = ("version", "block", "versionid", "ver")
TASK = ("task", "set", "question", "choiceset", "scenario", "taskid", "qid")
ALTERNATIVE = ("alt", "concept", "alternative", "profile", "altid", "option")
RESPONDENT = (
    *("respondent", "responseid", "respondentid", "respid", "sysrespnum", "respnum"),
    *("resp", "caseid", "id"),
)
_UNSEEN = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f"))


def tidy(text: str) -> str:
    """Remove stray spaces and invisible marks, and write accents in one way."""
    text = text.removeprefix("ï»¿").translate(_UNSEEN)
    return " ".join(unicodedata.normalize("NFC", text).split())


def spelling(name: object) -> str:
    """Reduce a name to its letters and digits, in lower case."""
    return "".join(filter(str.isalnum, tidy(str(name)).casefold()))


def find(columns: Iterable[Hashable], usual: Iterable[str]) -> Hashable:
    """Return the column that has the first of some usual names, or None."""
    known = {spelling(name): name for name in reversed(list(columns))}
    return next((known[name] for name in usual if name in known), None)


def same(name: object) -> str:
    """Give a key under which names that differ only in case or spaces agree."""
    return tidy(str(name)).casefold()


def require(columns: Iterable[Hashable], name: Hashable, role: str) -> Hashable:
    """Return the one column that the user means by a name."""
    columns = list(columns)
    found = [c for c in columns if c == name]
    found = found or [c for c in columns if same(c) == same(name)]
    if len(found) > 1:
        raise ChoiceDataError(
            f"{role} names {name!r}, but several columns are called that "
            f"({listing(found)}). Rename all but one."
        )
    if not found:
        raise ChoiceDataError(
            f"{role} names {name!r}, but there is no such column. "
            + suggestion(name, columns)
        )
    return found[0]
