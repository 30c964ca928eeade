"""Read which row of each set was chosen."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._messages import listing, warn
from ..._typing import (
    Floats,
)
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from ..formula.factors import Factor
from ..formula.terms import parse
from ..reading import columns as col
from ..sets import Sets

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
