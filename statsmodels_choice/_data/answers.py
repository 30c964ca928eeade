"""Read and check the response column, for each type of response.

`Response` finds the column. The class in `READERS` for the type of response decodes it
into a number per row, and refuses impossible answers. `responses.py` says what those
numbers mean for the likelihood.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Floats, Ints, Mask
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
    ) -> Response:
        """Find the response of a formula among a frame's columns, or parse it."""
        name = parse(formula).response
        if not name:
            raise ChoiceDataError(
                f"The formula {formula!r} has no response. Write 'choice ~ ...'."
            )
        is_column = col.has_column(frame, name)
        return cls(name, None if is_column else Factor.bind(name, frame, namespace))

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


def _is_indicator(truth: Floats, sets: Sets) -> bool:
    """Tell whether most sets have both a 0 and a 1, which a chosen label never has."""
    if np.isnan(truth).any():
        return False
    n_ones = sets.tally(truth == 1)
    has_both = (n_ones > 0) & (n_ones < sets.sizes)
    return bool(2 * has_both.sum() >= len(sets))


def _has_numbers_on_first_rows(values: Floats, is_first: Mask, sets: Sets) -> bool:
    """Tell whether each set has a whole number on its first row, and 0 on the rest."""
    on_first = values[is_first]
    on_others = values[~is_first]
    if np.nan_to_num(on_others).any() or (on_others != 0).all():
        return False
    if (on_first % 1 > 0).any() or (on_first < 0).any():
        return False
    if (sets.tally(is_first) != 1).any():
        return False
    # A single number may just mark chosen rows that come first.
    return len(np.unique(on_first[on_first > 0])) >= 2


def _numbered_on_first_row(
    response: pd.Series, alt: pd.Series | None, sets: Sets, name: str
) -> Floats | None:
    """Read ChoiceModelR's column: the chosen number on a set's first row, else 0.

    Return None if the column is not laid out like that.
    """
    if col.native(response).dtype.kind not in "if":
        return None
    values = col.as_floats(response, name)
    # A row's number is its label if the labels are numbers, or else its position.
    numbered = alt is not None and col.native(alt).dtype.kind in "if"
    row_number: Array
    if alt is not None and numbered:
        row_number = col.as_floats(alt, "alt")
    else:
        row_number = pd.Series(sets.codes).groupby(sets.codes).cumcount().to_numpy() + 1
    lowest = pd.Series(row_number).groupby(sets.codes).transform("min").to_numpy()
    is_first = row_number == lowest
    if not _has_numbers_on_first_rows(values, is_first, sets):
        return None
    chosen_number = np.bincount(sets.codes[is_first], values[is_first], len(sets))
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
    chosen = row_number == chosen_number[sets.codes]
    sets.refuse(
        (chosen_number > 0) & (sets.tally(chosen) == 0),
        f"The response {name!r} holds the chosen alternative's number on each set's "
        "first row, but no row has that number in",
        "If it stands for 'none of these', conjoint.read_choicemodelr adds that row.",
    )
    return np.where(np.isnan(chosen_number[sets.codes]), np.nan, chosen)


def _from_chosen_label(
    response: pd.Series, alt: pd.Series, sets: Sets, name: str, is_binary: bool
) -> Floats | None:
    """Read a column that repeats the chosen alternative's label on a set's rows.

    Return None if it is not like that. `is_binary` says that it could also be read as
    0/1, in which case the evidence must be stronger.
    """
    codes, labels = col.encode(alt)
    chosen_codes, unknown = col.recode(response, labels.tolist())
    if len(unknown) >= response.nunique() or (is_binary and unknown):
        return None
    known = response.notna().to_numpy()
    answered = sets.select(known)
    varying = answered.varying(col.encode(response)[0][known])
    # 0 and 1 may be labels too; an indicator varies within sets, labels do not.
    n_telling = max((answered.sizes > 1).sum(), not is_binary)
    if 2 * varying.sum() >= n_telling:
        return None
    answered.refuse(
        varying,
        f"The response {name!r} holds the chosen label, but varies within",
        f"Repeat the label on each row of the set. {PANEL_HINT}",
    )
    return np.where(known, (chosen_codes == codes) & (chosen_codes >= 0), np.nan)


def read_response(
    response: pd.Series, alt: pd.Series | None, sets: Sets, name: str
) -> Floats:
    """Return 1 on chosen rows, 0 on others and NaN where the response is missing.

    The column may be an indicator, the chosen label, or ChoiceModelR's number.
    """
    if response.dtype.kind in "OU":
        response = response.mask(col.is_blank(response))
    truth, others = col.as_truth(response)
    if others:
        marks = _numbered_on_first_row(response, alt, sets, name)
        if marks is not None:
            return marks
    if alt is not None and (others or not _is_indicator(truth, sets)):
        marks = _from_chosen_label(response, alt, sets, name, is_binary=not others)
        if marks is not None:
            return marks
    if not others:
        return truth
    if alt is None:
        label_advice = "If it is the chosen alternative's label, pass alt=."
    else:
        label_advice = (
            "It may also be the chosen label, the same on each row of a set and "
            f"one of {listing(col.encode(alt)[1], 8)}. {PANEL_HINT}"
        )
    raise ChoiceDataError(
        f"The response {name!r} holds {listing(others)}. It must mark the chosen "
        f"row with 0/1, True/False or yes/no. If {others[-1]!r} marks it, write "
        f"I({name} == {others[-1]!r}) in the formula. {label_advice} For ranks, best "
        "and worst, or counts, pass response=."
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


class Answers:
    """The decoded response. This class reads one choice per set.

    Methods take masks over the rows, and return masks over the sets.

    Attributes
    ----------
    marks : ndarray, shape (rows,)
        The answer on each row, or NaN where it is blank.
    blank_is_missing : bool
        Whether a blank is a missing value; in a ranking it is an unranked row.
    uninformative_cause : str
        For messages: why the sets that `uninformative` marks say nothing.
    """

    blank_is_missing = True
    uninformative_cause = ""

    def __init__(self, response: pd.Series, alt: pd.Series | None, sets: Sets) -> None:
        self.name = str(response.name)
        self.sets = sets
        self.marks = self._decode(response, alt)

    def _decode(self, response: pd.Series, alt: pd.Series | None) -> Floats:
        return read_response(response, alt, self.sets, self.name)

    def values(self, used: Mask) -> Floats:
        """Return the answers of the rows that are used."""
        return self.marks if used.all() else self.marks[used]

    def unanswered(self, available: Mask, lost_rows: Mask) -> Mask:
        """Mark the sets with no usable answer; `lost_rows` marks sets, not rows."""
        return lost_rows & (self.sets.tally(available & (self.marks == 1)) == 0)

    def uninformative(self, offered: Mask) -> Mask:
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
        impossible = offer.complete & ~offer.available & (abs(self.marks) > 0)
        self.sets.refuse(
            self.sets.tally(impossible) > 0,
            f"The row chosen in {self.name!r} is marked unavailable in",
            "Correct avail or the response, or leave those sets out.",
        )

    def _require_one(
        self, offer: Offer, value: int, what: str, advice: str = ""
    ) -> None:
        """Refuse the sets in which not exactly one row has the answer `value`."""
        sets = self.sets
        n_marked = sets.tally(offer.complete & (self.marks == value))
        sets.refuse(
            n_marked > 1,
            f"The response {self.name!r} marks more than one {what} row in",
            f"Each set needs exactly one. {offer.merged_hint}{advice}",
        )
        self._check_available(offer)
        remedy = "Add a row for the 'none' option, or leave those sets out."
        if offer.has_subset:
            remedy += " If subset removed the chosen row, remove its whole set."
        n_offered = sets.tally(offer.complete & offer.available)
        fewest_rows = 2 if value < 0 else 1  # A set of one row has no worst.
        sets.refuse(
            (n_marked == 0) & (n_offered >= fewest_rows),
            f"The response {self.name!r} marks no {what} row in",
            "Each set needs exactly one. "
            + (remedy if what == "chosen" else "Leave those sets out."),
        )

    def check(self, offer: Offer) -> None:
        """Refuse the complete sets whose answer is impossible."""
        advice = " For matched sets with several cases, pass response='cases'."
        self._require_one(offer, 1, "chosen", advice)


class _NumericAnswers(Answers):
    """A response whose column holds the answers as numbers."""

    def _decode(self, response: pd.Series, alt: pd.Series | None) -> Floats:
        blanked = response.mask(col.is_blank(response))
        return col.as_floats(blanked, f"The response {self.name!r}")


class _RankAnswers(_NumericAnswers):
    """Ranks, of which only the order counts. A row with 0 or a blank is unranked."""

    blank_is_missing = False

    def unanswered(self, available: Mask, lost_rows: Mask) -> Mask:
        all_blank = self.sets.tally(~np.isnan(self.marks)) == 0
        none_ranked = self.sets.tally(available & (self.marks > 0)) == 0
        return all_blank | (lost_rows & none_ranked)

    def skipping(self, offered: Mask) -> Mask:
        """Mark the sets with a gap in their ranks, and an unranked row to fill it."""
        sets = self.sets
        ranked = self.marks > 0
        last_place = np.zeros(len(sets))
        np.maximum.at(last_place, sets.codes[ranked], self.marks[ranked])
        n_skipped = last_place - sets.tally(ranked)
        # Rows that were left out explain the gaps if there is one for each. Sets that
        # are merely padded with unavailable rows seldom match so.
        explained = n_skipped == sets.tally(~offered & ~ranked)
        # Ranks such as 10, 20 or 1.5 are not places, and give only an order.
        too_large = self.marks > sets.sizes[sets.codes]
        fractional = self.marks > np.floor(self.marks)
        return (
            (n_skipped > 0)
            & ~explained
            & (sets.tally(too_large | fractional) == 0)
            & (sets.tally(offered & ~ranked) > 0)
        )

    def _in_rank_order(self, rows: Mask) -> Ints:
        """Return the positions of the ranked among `rows`, by set and then by rank."""
        ranked = np.flatnonzero(rows & (self.marks > 0))
        return ranked[np.lexsort((self.marks[ranked], self.sets.codes[ranked]))]

    def check(self, offer: Offer) -> None:
        """Refuse impossible ranks, ties, and sets without a ranked row."""
        self._refuse(
            offer.complete & ((self.marks < 0) | np.isinf(self.marks)),
            "has a negative or infinite rank",
            "The best row is 1; an unranked one is 0 or missing.",
        )
        self._check_available(offer)
        ranked = self._in_rank_order(offer.complete)
        same_rank = np.diff(self.marks[ranked]) == 0
        same_set = np.diff(self.sets.codes[ranked]) == 0
        tied = np.zeros(len(self.marks), dtype=bool)
        tied[ranked[1:]] = same_rank & same_set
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
        """Return the ranks of the rows that are used, renumbered without gaps."""
        ranked = self._in_rank_order(used)
        codes = self.sets.codes[ranked]
        set_start = np.searchsorted(codes, codes)
        ranks = np.zeros(len(used))
        ranks[ranked] = 1 + np.arange(len(ranked)) - set_start
        return ranks[used]


class _BestWorstAnswers(_NumericAnswers):
    """1 on the best row, -1 on the worst, and 0 on the others."""

    def unanswered(self, available: Mask, lost_rows: Mask) -> Mask:
        no_best = self.sets.tally(available & (self.marks == 1)) == 0
        no_worst = self.sets.tally(available & (self.marks == -1)) == 0
        return lost_rows & (no_best | no_worst)

    def check(self, offer: Offer) -> None:
        self._refuse(
            offer.complete & offer.available & ~np.isin(self.marks, (-1, 0, 1)),
            "has values other than 1, -1 and 0",
            "Mark the best row with 1 and the worst with -1, as in I(best - worst).",
        )
        self._require_one(offer, 1, "best")
        self._require_one(offer, -1, "worst")


class _CountAnswers(_NumericAnswers):
    """Counts or shares, which are zero or more."""

    uninformative_cause = "in which nothing was chosen"

    def unanswered(self, available: Mask, lost_rows: Mask) -> Mask:
        return lost_rows & (self.sets.tally(available & (self.marks != 0)) == 0)

    def uninformative(self, offered: Mask) -> Mask:
        return self.sets.tally(offered & (self.marks > 0)) == 0

    def check(self, offer: Offer) -> None:
        self._refuse(
            offer.complete & ((self.marks < 0) | np.isinf(self.marks)),
            "is negative or infinite",
            "Counts and shares are zero or more. Replace a missing-value code with "
            "NaN.",
        )
        self._check_available(offer)


class _CaseAnswers(_CountAnswers):
    """1 on a case, and 0 on a control."""

    uninformative_cause = NO_CONTRAST

    def _decode(self, response: pd.Series, alt: pd.Series | None) -> Floats:
        truth, others = col.as_truth(response.mask(col.is_blank(response)))
        if others:
            raise ChoiceDataError(
                f"The response {self.name!r} holds {others[0]!r}. It must mark cases "
                "with 0/1, True/False or yes/no; for counts use response='count'."
            )
        return truth

    def uninformative(self, offered: Mask) -> Mask:
        no_cases = super().uninformative(offered)
        no_controls = self.sets.tally(offered & (self.marks == 0)) == 0
        return no_cases | no_controls


READERS: dict[str, type[Answers]] = {
    "choice": Answers,
    "rank": _RankAnswers,
    "best-worst": _BestWorstAnswers,
    "maxdiff": _BestWorstAnswers,
    "count": _CountAnswers,
    "cases": _CaseAnswers,
}
