"""The design matrix, which for large data is assembled only when it is asked for.

A fit needs only the blocks, and those are cut straight from the frame's columns.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array, Floats, Ints
from ..exceptions import ChoiceDataError
from .formula.design import Column, Design, column_values

DEFERRED_CELLS = 500_000
"""A smaller matrix is assembled at once."""
_PIECE = 32_768


class Matrix:
    """Columns that are held as one array of shape (rows, columns)."""

    def __init__(self, array: Floats) -> None:
        self._array: Floats | None = array
        self.n_rows, self.width = array.shape

    def whole(self) -> Floats:
        """Return the array."""
        return np.asarray(self._array)

    def columns(self, rows: Ints | slice) -> Iterator[Floats]:
        """Yield each column on some rows."""
        return (column[rows] for column in self.whole().T)

    def column(self, position: int) -> Floats:
        """Return one column."""
        return self.whole()[:, position]

    def take(self, rows: Ints) -> Floats:
        """Return the values (columns, n) of n rows."""
        return self.whole().T.take(rows, axis=1)

    def differences(self, rows: Ints) -> Floats:
        """Return the values (columns, J - 1, n) of rows (J, n), less the first's."""
        x = self.take(rows[1:])
        x -= self.take(rows[:1])
        return x

    @cached_property
    def ends(self) -> Floats:
        """The lowest and highest value (2, columns); NaN where a column has one."""
        return np.array([self.whole().min(axis=0), self.whole().max(axis=0)])

    @property
    def largest(self) -> Floats:
        """The largest absolute value in each column."""
        return np.abs(self.ends).max(axis=0)


def _on_rows(value: Array, rows: Ints | slice) -> Array:
    # Indexing one axis is several times as fast as indexing the rows of two.
    return value[:, 0][rows][:, None] if value.shape[1:] == (1,) else value[rows]


class Deferred(Matrix):
    """Columns that are computed from the factors, some rows at a time.

    The factors may be views of `frame`. While that is held, pandas copies a column
    before the user changes it.
    """

    def __init__(
        self,
        columns: list[Column],
        values: dict[str, Array],
        alt: Ints | None,
        frame: pd.DataFrame,
        n_rows: int,
    ) -> None:
        self._array, self.n_rows, self.width = None, n_rows, len(columns)
        self._columns, self._values, self._alt = columns, values, alt
        self._frame = frame.copy(deep=False)
        self.ends, self._checksum = self._survey()

    def __reduce__(self) -> tuple[type[Matrix], tuple[Floats]]:
        # Pickled views would be copies, beside the frame and any assembled array.
        return Matrix, (self.whole(),)

    def _survey(self) -> tuple[Floats, int]:
        """Find the `ends` and a sum of all bits, in pieces that stay in the cache."""
        ends, bits, others = np.empty((2, self.width)), 0, []
        levels = {
            name: np.flatnonzero(np.bincount(codes))
            for name, codes in self._values.items()
            if codes.ndim == 1
        }
        for i, column in enumerate(self._columns):
            names = list(column.term.products[column.which])
            if column.alternative is None and len(names) == 1 and names[0] in levels:
                dummy = column.term.column(column.which, levels, 0)
                ends[:, i] = dummy.min(), dummy.max()
            else:
                others.append(i)
        found, columns = [], [self._columns[i] for i in others]
        for begin in range(0, self.n_rows if others else 0, _PIECE):
            for piece in self._computed(columns, slice(begin, begin + _PIECE)):
                values = np.ascontiguousarray(piece, dtype=float)
                found.append((values.min(), values.max()))
                bits += int(values.view(np.int64).sum())
        if others:
            lows, highs = np.reshape(found, (-1, len(others), 2)).T
            ends[:, others] = lows.min(axis=1), highs.max(axis=1)
        return ends, bits

    def whole(self) -> Floats:
        """Assemble the array, once."""
        if self._array is None:
            out = np.empty((self.n_rows, self.width), order="F")
            for position, column in enumerate(self.columns(slice(None))):
                out[:, position] = column
            if self._survey()[1] != self._checksum:
                raise ChoiceDataError(
                    "The data have changed since the model was built, through an array "
                    "that the DataFrame shares. Build the model again, from "
                    "data.copy() if you will change that array."
                )
            self._array = out
        return self._array

    def _computed(self, columns: list[Column], rows: Ints | slice) -> Iterator[Floats]:
        values = {name: _on_rows(v, rows) for name, v in self._values.items()}
        alt = None if self._alt is None else self._alt[rows]
        n = len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows)
        return column_values(columns, values, alt, n)

    def columns(self, rows: Ints | slice) -> Iterator[Floats]:
        """Yield each column on some rows."""
        if self._array is not None:
            return super().columns(rows)
        return self._computed(self._columns, rows)

    def column(self, position: int) -> Floats:
        """Return one column."""
        if self._array is not None:
            return super().column(position)
        return next(self._computed([self._columns[position]], slice(None)))

    def take(self, rows: Ints) -> Floats:
        """Return the values (columns, n) of n rows."""
        return np.array([*self.columns(rows.ravel())]).reshape(-1, *rows.shape)

    def differences(self, rows: Ints) -> Floats:
        """Return the values (columns, J - 1, n) of rows (J, n), less the first's."""
        x = np.empty((self.width, len(rows) - 1, rows.shape[1]))
        for out, column in zip(x, self.columns(rows.ravel()), strict=True):
            values = column.reshape(rows.shape)
            np.subtract(values[1:], values[0], out=out)
        return x


def _copies_on_write() -> bool:
    major = int(pd.__version__.partition(".")[0])
    return major >= 3 or pd.get_option("mode.copy_on_write") is True


def matrix_of(
    design: Design,
    values: dict[str, Array],
    alt: pd.Series | None,
    frame: pd.DataFrame,
    n_rows: int,
) -> Matrix:
    """Return the design on some rows of a frame, from their evaluated factors."""
    columns = design.columns
    # Without a formula, the frame is a view of the user's own array.
    shielded = design.formula is not None and _copies_on_write()
    if n_rows * len(columns) < DEFERRED_CELLS or not shielded:
        return Matrix(design.matrix(values, alt, n_rows))
    design.check_cells(n_rows)
    return Deferred(columns, values, design.alternative_codes(alt), frame, n_rows)
