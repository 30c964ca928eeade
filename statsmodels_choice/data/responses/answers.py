"""Read and check the response column, for each kind of response."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Floats, Mask
from ...exceptions import ChoiceDataError
from ..reading import columns as col
from ..reading.dropped import NO_CONTRAST
from ..sets import Sets
from .choice import PANEL_HINT, read_response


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


class Answers:
    """A number for every row, NaN where it is missing. This class reads one choice."""

    blank_is_missing = True
    idle_cause = ""
    """Why a set that `idle` marks says nothing."""

    def __init__(self, response: pd.Series, alt: pd.Series | None, sets: Sets) -> None:
        self.name, self.sets = str(response.name), sets
        self.marks = self._decode(response, alt)

    def _decode(self, response: pd.Series, alt: pd.Series | None) -> Floats:
        return read_response(response, alt, self.sets, self.name)

    def values(self, used: Mask) -> Floats:
        """Return the answers of the rows that are used."""
        return self.marks if used.all() else self.marks[used]

    def unanswered(self, left: Mask, harmed: Mask) -> Mask:
        """Mark sets with no usable answer on the rows `left`; `harmed` lost rows."""
        return harmed & (self.sets.tally(left & (self.marks == 1)) == 0)

    def idle(self, offered: Mask) -> Mask:
        """Mark the sets whose answer is possible, but says nothing about tastes."""
        return np.zeros(len(self.sets), dtype=bool)

    def skipping(self, offered: Mask) -> Mask:
        """Mark the sets whose answer skips a place that a blank row could have."""
        return np.zeros(len(self.sets), dtype=bool)

    def _refuse(self, rows: Mask, problem: str, remedy: str) -> None:
        self.sets.refuse(
            self.sets.tally(rows) > 0,
            f"The response {self.name!r} {problem} in",
            remedy,
        )

    def _check_available(self, offer: Offer) -> None:
        self.sets.refuse(
            self.sets.tally(offer.complete & ~offer.available & (abs(self.marks) > 0))
            > 0,
            f"The row chosen in {self.name!r} is marked unavailable in",
            "Correct avail or the response, or leave those sets out.",
        )

    def _require_one(
        self, offer: Offer, value: int, what: str, advice: str = ""
    ) -> None:
        sets, picks = self.sets, self.sets.tally(offer.complete & (self.marks == value))
        sets.refuse(
            picks > 1,
            f"The response {self.name!r} marks more than one {what} row in",
            f"Each set needs exactly one. {offer.merged_hint}{advice}",
        )
        self._check_available(offer)
        remedy = "Add a row for the 'none' option, or leave those sets out."
        if offer.has_subset:
            remedy += " If subset removed the chosen row, remove its whole set."
        sets.refuse(
            (picks == 0) & (sets.tally(offer.complete & offer.available) > (value < 0)),
            f"The response {self.name!r} marks no {what} row in",
            "Each set needs exactly one. "
            + (remedy if what == "chosen" else "Leave those sets out."),
        )

    def check(self, offer: Offer) -> None:
        """Refuse the complete sets whose answer is impossible."""
        advice = " For matched sets with several cases, pass response='cases'."
        self._require_one(offer, 1, "chosen", advice)


class _Numbers(Answers):
    def _decode(self, response: pd.Series, alt: pd.Series | None) -> Floats:
        blanked = response.mask(col.is_blank(response))
        return col.as_floats(blanked, f"The response {self.name!r}")


class _Ranks(_Numbers):
    blank_is_missing = False

    def unanswered(self, left: Mask, harmed: Mask) -> Mask:
        blank = self.sets.tally(~np.isnan(self.marks)) == 0
        return blank | (harmed & (self.sets.tally(left & (self.marks > 0)) == 0))

    def skipping(self, offered: Mask) -> Mask:
        ranked = self.marks > 0
        n_ranked = self.sets.tally(ranked)
        past_gap = self.marks > n_ranked[self.sets.codes]
        # Ranks such as 10, 20 or 1.5 are not places, and give only an order.
        no_place = (self.marks > self.sets.sizes[self.sets.codes]) | (
            self.marks > np.floor(self.marks)
        )
        return (
            (self.sets.tally(past_gap) > 0)
            & (self.sets.tally(no_place) == 0)
            & (self.sets.tally(offered & ~ranked) > 0)
        )

    def _sorted(self, rows: Mask) -> np.ndarray:
        at = np.flatnonzero(rows & (self.marks > 0))
        return at[np.lexsort((self.marks[at], self.sets.codes[at]))]

    def check(self, offer: Offer) -> None:
        self._refuse(
            offer.complete & ((self.marks < 0) | np.isinf(self.marks)),
            "has a negative or infinite rank",
            "The best row is 1; an unranked one is 0 or missing.",
        )
        self._check_available(offer)
        at, tied = self._sorted(offer.complete), np.zeros(len(self.marks), dtype=bool)
        tied[at[1:]] = (np.diff(self.marks[at]) == 0) & (
            np.diff(self.sets.codes[at]) == 0
        )
        self._refuse(
            tied,
            "has tied ranks",
            "Break the ties; rows that share the last place can be left unranked, as "
            "0. " + offer.merged_hint,
        )
        offered = offer.complete & offer.available
        unranked = self.sets.tally(offered & (self.marks > 0)) == 0
        self._refuse(
            offered & unranked[self.sets.codes], "ranks no row", "Leave those sets out."
        )

    def values(self, used: Mask) -> Floats:
        """Close any gaps in the ranks."""
        at, out = self._sorted(used), np.zeros(len(used))
        codes = self.sets.codes[at]
        out[at] = 1 + np.arange(len(at)) - np.searchsorted(codes, codes)
        return out[used]


class _BestAndWorst(_Numbers):
    def unanswered(self, left: Mask, harmed: Mask) -> Mask:
        lacking = [self.sets.tally(left & (self.marks == v)) == 0 for v in (1, -1)]
        return harmed & (lacking[0] | lacking[1])

    def check(self, offer: Offer) -> None:
        self._refuse(
            offer.complete & offer.available & ~np.isin(self.marks, (-1, 0, 1)),
            "has values other than 1, -1 and 0",
            "Mark the best row with 1 and the worst with -1, as in I(best - worst).",
        )
        self._require_one(offer, 1, "best")
        self._require_one(offer, -1, "worst")


class _Counts(_Numbers):
    idle_cause = "in which nothing was chosen"

    def unanswered(self, left: Mask, harmed: Mask) -> Mask:
        return harmed & (self.sets.tally(left & (self.marks != 0)) == 0)

    def idle(self, offered: Mask) -> Mask:
        return self.sets.tally(offered & (self.marks > 0)) == 0

    def check(self, offer: Offer) -> None:
        self._refuse(
            offer.complete & ((self.marks < 0) | np.isinf(self.marks)),
            "is negative or infinite",
            "Counts and shares are zero or more. Replace a missing-value code with "
            "NaN.",
        )
        self._check_available(offer)


class _Cases(_Counts):
    idle_cause = NO_CONTRAST

    def _decode(self, response: pd.Series, alt: pd.Series | None) -> Floats:
        truth, others = col.as_truth(response.mask(col.is_blank(response)))
        if others:
            raise ChoiceDataError(
                f"The response {self.name!r} holds {others[0]!r}. It must mark cases "
                "with 0/1, True/False or yes/no; for counts use response='count'."
            )
        return truth

    def idle(self, offered: Mask) -> Mask:
        return super().idle(offered) | (
            self.sets.tally(offered & (self.marks == 0)) == 0
        )


READERS: dict[str, type[Answers]] = {
    "choice": Answers,
    "rank": _Ranks,
    "best-worst": _BestAndWorst,
    "maxdiff": _BestAndWorst,
    "count": _Counts,
    "cases": _Cases,
}
