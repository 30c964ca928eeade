"""Choice sets that were left out, and how to say so."""

from typing import NamedTuple

import pandas as pd

from ..._messages import listing, warn
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from ..sets import mention

MISSING, WEIGHTLESS = "with missing values in", "with zero weight"
ALONE = "with a single alternative, hence no information"
NO_CONTRAST = "with only cases or only controls"
"""Such sets are expected, so they get a note and no warning."""
SKIPPED_PLACE = "with a skipped place"
"""Such sets are kept, but are counted and reported in the same way."""


class Dropped(NamedTuple):
    """`n` sets or rows, and their cause; `first` has some of their ids."""

    cause: str
    n: int
    first: pd.Index
    columns: list[str]
    noun: str = "choice set"


class NothingLeftError(ChoiceDataError):
    """Every choice set was dropped."""


def _place(key: tuple[str, str]) -> tuple[object, ...]:
    return key[1] != MISSING, key[1] != WEIGHTLESS, key


def announce(notes: list[str]) -> None:
    """Warn of what was dropped."""
    for note in notes:
        if not note.endswith(f"{NO_CONTRAST}."):
            warn(note, ChoiceDataWarning)


def _skipped(sets: str) -> str:
    return (
        f"The ranks skip a place beside an unranked row in {sets}. Unranked rows are "
        "taken to be below all ranked ones, so the estimates are wrong if such a row "
        "held the skipped place. Fill in its rank, leave it out with avail=, or use "
        "response='best-worst' for first and last places. If it is indeed below the "
        "others, number the ranks 1, 2, ... without gaps."
    )


def drop_notes(drops: list[Dropped]) -> list[str]:
    """Write a sentence for each cause."""
    notes = []
    for noun, cause in sorted({(drop.noun, drop.cause) for drop in drops}, key=_place):
        alike = [drop for drop in drops if (drop.noun, drop.cause) == (noun, cause)]
        first = alike[0].first.append([drop.first for drop in alike[1:6]])
        if cause == SKIPPED_PLACE:
            notes.append(_skipped(mention(sum(d.n for d in alike), first, noun)))
            continue
        if cause == MISSING:
            cause += (
                f" {listing(dict.fromkeys(c for d in alike for c in d.columns), 12)}"
            )
        notes.append(
            f"Dropped {mention(sum(d.n for d in alike), first, noun)} {cause}."
        )
    return notes


def nothing_left(drops: list[Dropped]) -> ChoiceDataError:
    """Explain why no set remains."""
    reasons = drop_notes(drops) or ["No row is available."]
    if any(drop.cause == MISSING for drop in drops):
        reasons.append(
            "Fill in the values (0 for an opt-out's attributes), or mark absent rows "
            "with avail=. Note that pandas reads the labels None and NA as missing."
        )
    else:
        reasons.append("Check that groups= identifies the choice set, not the row.")
    return NothingLeftError("No choice set is left. " + " ".join(reasons))
