"""The arrays of some choice sets."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from ..._typing import Floats, Ints
from ...exceptions import ChoiceDataError

T = TypeVar("T")


@dataclass(frozen=True)
class Block:
    """`n` sets of `J` alternatives, as differences from a reference row.

    The reference is the chosen row, or the first if there is no response.
    Differencing removes whatever a set's rows share, however large.

    Attributes
    ----------
    x : ndarray, shape (columns, J - 1, n)
    offset : ndarray of shape (J - 1, n), or None
    weight : ndarray of shape (n,), or None
    sets : ndarray of int, shape (n,)
        The number of each set.
    rows : ndarray of int, shape (J, n)
        The row of each alternative, the reference first.
    reference : ndarray of shape (columns, n), or None
        The reference row's own values, if the rule `needs_levels`.
    labels : ndarray of int of shape (J, n), or None
        With `reference`: each row's position among the model's alternatives, or -1.
    """

    x: Floats
    offset: Floats | None
    weight: Floats | None
    sets: Ints
    rows: Ints
    reference: Floats | None = None
    labels: Ints | None = None

    @property
    def alternatives(self) -> Ints:
        """Each row's position (J, n) among the model's alternatives."""
        if self.labels is None:
            raise ChoiceDataError(
                "The rule tells alternatives apart, so it needs their labels. Name "
                "their column with alt=."
            )
        if self.labels.min() < 0:
            raise ChoiceDataError(
                "The rule tells alternatives apart, and these data have one that the "
                "model does not know. Check the labels in alt."
            )
        return self.labels

    @cached_property
    def levels(self) -> Floats:
        """The columns' values (K, J, n); without `reference`, less the first row's."""
        out = np.zeros((len(self.x), *self.rows.shape))
        out[:, 1:] = self.x
        return out if self.reference is None else out + self.reference[:, None]

    def take(self, sets: slice | Ints) -> "Block":
        """Keep some sets, by their positions in this block."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return Block(**{name: _of_sets(v, sets) for name, v in arrays.items()})


def _of_sets(values: T, sets: slice | Ints) -> T:
    if not isinstance(values, np.ndarray):
        return values
    # Unlike indexing, `take` leaves the sets last in memory too.
    return cast(
        T, values[..., sets] if isinstance(sets, slice) else values.take(sets, -1)
    )
