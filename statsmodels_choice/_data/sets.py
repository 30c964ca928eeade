"""Group rows into choice sets, and report the sets that are refused or dropped."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Ints, Mask
from .._utils.messages import count, fail, listing, warn
from ..exceptions import ChoiceDataError, ChoiceDataWarning
from . import columns as col

N_EXAMPLES = 6
"""So many ids are kept for a message, which lists some and shows if there are more."""

# Why sets are dropped, in the words of the message.
MISSING = "with missing values in"
WEIGHTLESS = "with zero weight"
ALONE = "with a single alternative, hence no information"
NO_CONTRAST = "with only cases or only controls"
"""Such sets are expected, so they get a note and no warning."""
SKIPPED_PLACE = "with a skipped place"
"""Such sets are kept, but are counted and reported in the same way."""


def mention(n: int, first: pd.Index, noun: str = "choice set") -> str:
    """Count sets and show the first ids."""
    names = [str(name) for name in first.names if name is not None]
    key = ", ".join(names) if len(names) == first.nlevels else "id"
    return f"{count(n, noun)} ({key}: {listing(first)})"


@dataclass(frozen=True)
class Sets:
    """The set of each row. Sets are numbered in the order of their ids.

    The same class groups sets into respondents or clusters; its "rows" are then sets.

    Attributes
    ----------
    codes : ndarray of int, shape (rows,)
        The number of each row's set.
    labels : Index, shape (sets,)
        The id of each set.
    noun : str
        What messages call a set.
    """

    codes: Ints
    labels: pd.Index
    noun: str = "choice set"

    @classmethod
    def from_ids(cls, ids: list[pd.Series]) -> Sets:
        """Make a set of each distinct combination of ids."""
        encoded = [col.encode(series) for series in ids]
        codes, labels = encoded[0]
        if len(ids) == 1:
            return cls(codes, labels.rename(ids[0].name))
        # Add one column at a time, and renumber, so that the codes cannot overflow.
        for column_codes, column_levels in encoded[1:]:
            combined = codes.astype(np.int64) * len(column_levels) + column_codes
            codes, distinct = col.encode(pd.Series(combined, copy=False))
        row_of_set = np.empty(len(distinct), dtype=np.intp)
        row_of_set[codes] = np.arange(len(codes))
        set_codes: list[Any] = [column_codes[row_of_set] for column_codes, _ in encoded]
        levels: list[Any] = [column_levels for _, column_levels in encoded]
        names = [series.name for series in ids]
        if all(level.dtype.kind == "i" for level in levels):  # Spare a second coding.
            index = pd.MultiIndex(
                levels, set_codes, names=names, verify_integrity=False
            )
        else:
            arrays = [level[c] for level, c in zip(levels, set_codes, strict=True)]
            index = pd.MultiIndex.from_arrays(arrays, names=names)
        return cls(codes, index)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each set."""
        return np.bincount(self.codes, minlength=len(self))

    def tally(self, rows: Mask) -> Ints:
        """Count the marked rows of each set."""
        if rows.all():
            return self.sizes.copy()
        return np.bincount(self.codes.take(np.flatnonzero(rows)), minlength=len(self))

    def rows_of(self, marked: Mask) -> Mask:
        """Mark the rows of the marked sets."""
        return marked[self.codes] if marked.any() else np.zeros(len(self.codes), bool)

    def repeating(self, codes: Ints, n_codes: int) -> Mask:
        """Mark the sets in which two rows have the same code, from 0 to `n_codes`."""
        # Number each pair of a set and a code; once sorted, equal ones are adjacent.
        pairs = self.codes.astype(np.int64) * n_codes
        pairs += codes
        if not (pairs[1:] > pairs[:-1]).all():
            pairs.sort()
        repeated = pairs[1:][pairs[1:] == pairs[:-1]] // max(n_codes, 1)
        return np.bincount(repeated, minlength=len(self)) > 0

    def select(self, rows: Mask) -> Sets:
        """Keep some rows, and the sets that still have any."""
        if rows.all():
            return self
        kept = self.tally(rows) > 0
        return Sets((np.cumsum(kept) - 1)[self.codes[rows]], self.labels[kept])

    def restarted_by(
        self, frame: pd.DataFrame, rows: Ints, skip: Collection[Hashable]
    ) -> Hashable:
        """Name a column, such as a block, in each of whose values the ids start again.

        The sign is that each id recurs in separate runs of several rows, which only
        that column tells apart. Without such a column the answer is None.
        """
        starts_run = np.diff(self.codes, prepend=-1) != 0
        n_runs = int(starts_run.sum())
        if n_runs == len(self) or 2 * n_runs > len(rows):
            return None
        runs = Sets(starts_run.cumsum() - 1, pd.RangeIndex(n_runs))
        if runs.sizes.min() < 2:
            return None
        for name, values in frame.items():
            if name in skip:
                continue
            with contextlib.suppress(TypeError):  # Lists cannot be ids.
                codes, levels = pd.factorize(values.iloc[rows])
                # The column must be constant in a run, and with the id identify it.
                pairs = self.codes[starts_run].astype(np.int64) * (len(levels) + 1)
                pairs += codes[starts_run]
                if not runs.varying(codes).any() and pd.Index(pairs).is_unique:
                    return name
        return None

    def respondents(self, panel: Ints) -> Sets:
        """Group the sets by their respondent, the first level of their ids."""
        first = np.flatnonzero(np.diff(panel, prepend=-1))
        return Sets(panel, self.labels.get_level_values(0)[first], "respondent")

    def any_value(self, values: Array) -> Array:
        """Take the value of one row from each set."""
        out = np.zeros(len(self), dtype=values.dtype)
        out[self.codes] = values
        return out

    def any_row(self) -> Ints:
        """Return the position of one row from each set."""
        return self.any_value(np.arange(len(self.codes)))

    def varying(self, values: Array) -> Mask:
        """Mark the sets whose rows do not share one value."""
        return self.tally(self.any_value(values)[self.codes] != values) > 0

    def shared_value(self, values: Array, role: str) -> Array:
        """Reduce to one value per set, which all its rows must hold."""
        self.refuse(
            self.varying(values),
            f"{role} varies within",
            f"It describes a whole {self.noun}: repeat one value on each of its rows.",
        )
        return self.any_value(values)

    def mention(self, marked: Mask) -> str:
        """Count marked sets and show the first ids."""
        return mention(int(marked.sum()), self.first(marked), self.noun)

    def first(self, marked: Mask) -> pd.Index:
        """Return enough marked ids for a message."""
        return self.labels[np.flatnonzero(marked)[:N_EXAMPLES]]

    def refuse(self, marked: Mask, problem: str, remedy: str) -> None:
        """Raise if any set is marked."""
        if marked.any():
            fail(ChoiceDataError(f"{problem} {self.mention(marked)}. {remedy}"))


class Dropped(NamedTuple):
    """Some sets or rows that were left out for one cause.

    Attributes
    ----------
    cause : str
    n : int
        How many there are.
    first : Index
        The ids of the first of them.
    columns : list of str
        The columns that have missing values.
    noun : str
        Whether they are sets or rows.
    """

    cause: str
    n: int
    first: pd.Index
    columns: list[str]
    noun: str = "choice set"


class NothingLeftError(ChoiceDataError):
    """Every choice set was dropped."""


def _report_order(noun_and_cause: tuple[str, str]) -> tuple[object, ...]:
    """Sort missing values first, then zero weights, and the rest by their text."""
    cause = noun_and_cause[1]
    return cause != MISSING, cause != WEIGHTLESS, noun_and_cause


def announce(notes: list[str]) -> None:
    """Warn of what was dropped."""
    for note in notes:
        if not note.endswith(f"{NO_CONTRAST}."):
            warn(note, ChoiceDataWarning)


def _skipped_place_note(sets: str) -> str:
    return (
        f"The ranks skip a place beside an unranked row in {sets}. Unranked rows are "
        "taken to be below all ranked ones, so the estimates are wrong if such a row "
        "held the skipped place. Fill in its rank, leave it out with avail=, or use "
        "response='best-worst' for first and last places. If the unranked rows that "
        "remain are indeed below the others, number the ranks 1, 2, ... without gaps."
    )


def drop_notes(drops: list[Dropped]) -> list[str]:
    """Write a sentence for each cause, adding up the drops of several partitions."""
    notes = []
    for noun, cause in sorted({(d.noun, d.cause) for d in drops}, key=_report_order):
        alike = [drop for drop in drops if (drop.noun, drop.cause) == (noun, cause)]
        first = alike[0].first.append([drop.first for drop in alike[1:N_EXAMPLES]])
        which = mention(sum(drop.n for drop in alike), first, noun)
        if cause == SKIPPED_PLACE:
            notes.append(_skipped_place_note(which))
        elif cause == MISSING:
            columns = dict.fromkeys(name for drop in alike for name in drop.columns)
            notes.append(f"Dropped {which} {cause} {listing(columns, 12)}.")
        else:
            notes.append(f"Dropped {which} {cause}.")
    return notes


def nothing_left(drops: list[Dropped]) -> ChoiceDataError:
    """Explain why no set remains."""
    reasons = drop_notes(drops) or ["No row is available."]
    if any(drop.cause == MISSING for drop in drops):
        reasons.append(
            "Fill in the values, mark an opt-out with opt_out=, or mark absent rows "
            "with avail=. Note that pandas reads the labels None and NA as missing."
        )
    else:
        reasons.append("Check that groups= identifies the choice set, not the row.")
    return NothingLeftError("No choice set is left. " + " ".join(reasons))
