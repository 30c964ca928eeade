"""Read and check the response column, for each type of response."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Floats, Mask
from .._utils.messages import listing, warn
from ..exceptions import ChoiceDataError, ChoiceDataWarning
from . import columns as col
from .factors import Factor
from .formula import parse
from .sets import NO_CONTRAST, Sets

PANEL_HINT = (
    "If set numbers restart for each respondent, name the respondent with panel=."
)


class Response(NamedTuple):
    """The left side of a formula: a column, or an expression in `factor`."""

    name: str
    factor: Factor | None

    @classmethod
    def bind(
        cls, formula: str, frame: pd.DataFrame, namespace: Mapping[str, object]
    ) -> "Response":
        """Read it against a frame."""
        if not (name := parse(formula)[0]):
            raise ChoiceDataError(
                f"The formula {formula!r} has no response. Write 'choice ~ ...'."
            )
        plain = col.has_column(frame, name)
        return cls(name, None if plain else Factor.bind(name, frame, namespace))

    @property
    def inputs(self) -> list[Hashable]:
        """The columns that it reads."""
        return [self.name] if self.factor is None else self.factor.inputs

    def of(self, frame: pd.DataFrame) -> pd.Series:
        """Evaluate it on every row."""
        if self.factor is None:
            return col.column(frame, self.name, "the formula")
        values = self.factor.values(frame, np.arange(len(frame)), learn=True)
        response = col.column(frame, np.asarray(values), self.name).rename(self.name)
        for source in self.factor.required:
            response = response.mask(col.column(frame, source, self.name).isna())
        return response


def _plainly_marks(truth: Floats, sets: Sets) -> bool:
    """Tell whether most sets have both a 0 and a 1, which a label never has."""
    if np.isnan(truth).any():
        return False
    ones = sets.tally(truth == 1)
    return bool(2 * ((ones > 0) & (ones < sets.sizes)).sum() >= len(sets))


def _numbered_on_first_row(
    response: pd.Series, alt: pd.Series | None, sets: Sets, name: str
) -> Floats | None:
    """Read ChoiceModelR's column: the chosen number on a set's first row, else 0.

    Return None if the column is not laid out like that.
    """
    if col.native(response).dtype.kind not in "if":
        return None
    values = col.as_floats(response, name)
    numbered = alt is not None and col.native(alt).dtype.kind in "if"
    place = pd.Series(sets.codes).groupby(sets.codes).cumcount().to_numpy() + 1
    if alt is not None and numbered:
        place = col.as_floats(alt, "alt")
    first = place == pd.Series(place).groupby(sets.codes).transform("min").to_numpy()
    heads, rest = values[first], values[~first]
    if np.nan_to_num(rest).any() or (rest != 0).all() or (heads % 1 > 0).any():
        return None
    if (heads < 0).any() or (sets.tally(first) != 1).any():
        return None
    if len(np.unique(heads[heads > 0])) < 2:  # It may mark chosen rows that come first.
        return None
    number = np.bincount(sets.codes[first], heads, len(sets))
    if not numbered and np.ptp(sets.sizes):
        raise ChoiceDataError(
            f"The response {name!r} holds the chosen alternative's number on each "
            "set's first row, and the sets differ in size. Name the column of those "
            "numbers with alt=."
        )
    if not numbered:
        warn(
            f"The response {name!r} is 0 except on each set's first row, so it was "
            "read as the position of the chosen row, as in ChoiceModelR. To confirm "
            "that, name the column of the alternatives' numbers with alt=.",
            ChoiceDataWarning,
        )
    chosen = place == number[sets.codes]
    sets.refuse(
        (number > 0) & (sets.tally(chosen) == 0),
        f"The response {name!r} holds the chosen alternative's number on each set's "
        "first row, but no row has that number in",
        "If it stands for 'none of these', conjoint.read_choicemodelr adds that row.",
    )
    return np.where(np.isnan(number[sets.codes]), np.nan, chosen)


def read_response(
    response: pd.Series, alt: pd.Series | None, sets: Sets, name: str
) -> Floats:
    """Return 1 on chosen rows, 0 on others and NaN where the response is missing."""
    if response.dtype.kind in "OU":
        response = response.mask(col.is_blank(response))
    truth, others = col.as_truth(response)
    marks = _numbered_on_first_row(response, alt, sets, name) if others else None
    if marks is not None:
        return marks
    if alt is not None and (others or not _plainly_marks(truth, sets)):
        codes, labels = col.encode(alt)
        picked, unknown = col.recode(response, labels.tolist())
        if len(unknown) < response.nunique() and (others or not unknown):
            known = response.notna().to_numpy()
            answered = sets.select(known)
            varying = answered.varying(col.encode(response)[0][known])
            # 0 and 1 may be labels too; an indicator varies within sets, labels do not.
            if 2 * varying.sum() < max((answered.sizes > 1).sum(), bool(others)):
                answered.refuse(
                    varying,
                    f"The response {name!r} holds the chosen label, but varies within",
                    f"Repeat the label on each row of the set. {PANEL_HINT}",
                )
                return np.where(known, (picked == codes) & (picked >= 0), np.nan)
    if others:
        if alt is None:
            labelled = "If it is the chosen alternative's label, pass alt=."
        else:
            labelled = (
                "It may also be the chosen label, the same on each row of a set and "
                f"one of {listing(labels, 8)}. {PANEL_HINT}"
            )
        raise ChoiceDataError(
            f"The response {name!r} holds {listing(others)}. It must mark the chosen "
            f"row with 0/1, True/False or yes/no. If {others[-1]!r} marks it, write "
            f"I({name} == {others[-1]!r}) in the formula. {labelled} For ranks, best "
            "and worst, or counts, pass response=."
        )
    return truth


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
