"""Group rows into choice sets."""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Ints, Mask
from .._utils.messages import count, fail, listing, warn
from ..exceptions import ChoiceDataError, ChoiceDataWarning
from . import columns as col


def mention(n: int, first: pd.Index, noun: str = "choice set") -> str:
    """Count sets and show the first ids."""
    names = [str(name) for name in first.names if name is not None]
    key = ", ".join(names) if len(names) == first.nlevels else "id"
    return f"{count(n, noun)} ({key}: {listing(first)})"


@dataclass(frozen=True)
class Sets:
    """The set of each row. Sets are numbered in the order of their ids.

    Attributes
    ----------
    codes : ndarray of int, shape (rows,)
    labels : Index, shape (sets,)
    """

    codes: Ints
    labels: pd.Index
    noun: str = "choice set"

    @classmethod
    def from_ids(cls, ids: list[pd.Series]) -> "Sets":
        """Make a set of each distinct combination of ids."""
        encoded = [col.encode(series) for series in ids]
        codes, labels = encoded[0]
        if len(ids) == 1:
            return cls(codes, labels.rename(ids[0].name))
        for more, levels in encoded[1:]:
            codes, distinct = col.encode(
                pd.Series(codes.astype(np.int64) * len(levels) + more, copy=False)
            )
        member = np.empty(len(distinct), dtype=np.intp)
        member[codes] = np.arange(len(codes))
        own = [numbers[member] for numbers, _ in encoded]
        known, names = [levels for _, levels in encoded], [s.name for s in ids]
        if all(levels.dtype.kind == "i" for levels in known):  # Spare a second coding.
            index = pd.MultiIndex(known, own, names=names, verify_integrity=False)
        else:
            arrays = [levels[at] for levels, at in zip(known, own, strict=True)]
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
        pairs = self.codes.astype(np.int64) * n_codes
        pairs += codes
        if not (pairs[1:] > pairs[:-1]).all():
            pairs.sort()
        repeated = pairs[1:][pairs[1:] == pairs[:-1]] // max(n_codes, 1)
        return np.bincount(repeated, minlength=len(self)) > 0

    def select(self, rows: Mask) -> "Sets":
        """Keep some rows, and the sets that still have any."""
        if rows.all():
            return self
        left = self.tally(rows) > 0
        return Sets((np.cumsum(left) - 1)[self.codes[rows]], self.labels[left])

    def restarted_by(
        self, frame: pd.DataFrame, rows: Ints, skip: set[object]
    ) -> object:
        """Name a column, such as a block, in each of whose values the ids start again.

        The sign is that each id recurs in separate runs of several rows, which only
        that column tells apart. Without such a column the answer is None.
        """
        new = np.diff(self.codes, prepend=-1) != 0
        n_runs = int(new.sum())
        if n_runs == len(self) or 2 * n_runs > len(rows):
            return None
        runs = Sets(new.cumsum() - 1, pd.RangeIndex(n_runs))
        if runs.sizes.min() < 2:
            return None
        for name, values in frame.items():
            if name in skip:
                continue
            with contextlib.suppress(TypeError):  # Lists cannot be ids.
                codes, levels = pd.factorize(values.iloc[rows])
                pairs = self.codes[new].astype(np.int64) * (len(levels) + 1)
                pairs += codes[new]
                if not runs.varying(codes).any() and pd.Index(pairs).is_unique:
                    return name
        return None

    def respondents(self, panel: Ints) -> "Sets":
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
        return self.labels[np.flatnonzero(marked)[:6]]

    def refuse(self, marked: Mask, problem: str, remedy: str) -> None:
        """Raise if any set is marked."""
        if marked.any():
            fail(ChoiceDataError(f"{problem} {self.mention(marked)}. {remedy}"))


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
