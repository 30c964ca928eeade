"""What the reader of a frame needs from any kind of response."""

from typing import NamedTuple, Protocol

import pandas as pd

from ..._typing import Mask
from ..sets import Sets

PANEL_HINT = (
    "If set numbers restart for each respondent, name the respondent with panel=."
)


class Offer(NamedTuple):
    """What was on offer. The masks have an entry for each row of `sets`.

    `complete` marks the rows of sets without missing values. `has_panel` and
    `has_subset` tell which keywords were given, and so which remedies apply.
    """

    sets: Sets
    complete: Mask
    available: Mask
    has_panel: bool
    has_subset: bool

    @property
    def merged_hint(self) -> str:
        """What to do if several sets seem to share an id."""
        advice = "Check that groups and panel together identify a set."
        return advice if self.has_panel else PANEL_HINT


class Answers(Protocol):
    """A response, read on every row. Each kind of response has one such class."""

    @classmethod
    def read(cls, response: pd.Series, alt: pd.Series | None, sets: Sets) -> "Answers":
        """Decode the column, and refuse values that this kind cannot hold."""

    def check(self, offer: Offer) -> None:
        """Refuse the complete sets whose answer is impossible."""

    def chosen(self, used: Mask) -> Mask:
        """Mark which of the used rows were chosen."""
