"""Choice sets that were left out, and how to say so."""

from typing import NamedTuple

import pandas as pd

from ..._messages import listing
from ...exceptions import ChoiceDataError
from ..sets import mention

MISSING = "with missing values in"
_CAUSES = (
    MISSING,
    "with zero weight",
    "with a single alternative, hence no information",
)


class Dropped(NamedTuple):
    """`n` sets, by the position of their cause; `first` has some of their ids."""

    cause: int
    n: int
    first: pd.Index
    columns: list[str]


class NothingLeftError(ChoiceDataError):
    """Every choice set was dropped."""


def drop_notes(drops: list[Dropped]) -> list[str]:
    """Write a sentence for each cause."""
    notes = []
    for number, cause in enumerate(_CAUSES):
        if alike := [drop for drop in drops if drop.cause == number]:
            first = alike[0].first.append([drop.first for drop in alike[1:6]])
            if cause == MISSING:
                columns = dict.fromkeys(c for drop in alike for c in drop.columns)
                cause += f" {listing(columns, 12)}"
            notes.append(f"Dropped {mention(sum(d.n for d in alike), first)} {cause}.")
    return notes


def nothing_left(drops: list[Dropped]) -> ChoiceDataError:
    """Explain why no set remains."""
    reasons = drop_notes(drops) or ["No row is available."]
    if any(drop.cause == 0 for drop in drops):
        reasons.append(
            "Fill in the values (0 for an opt-out's attributes), or mark absent rows "
            "with avail=. Note that pandas reads the labels None and NA as missing."
        )
    else:
        reasons.append("Check that groups= identifies the choice set, not the row.")
    return NothingLeftError("No choice set is left. " + " ".join(reasons))
