"""Tables that print the labels of their names, and are looked up by either.

Their index keeps the formula's names, so they still align with ``params``. Only a table
that has a quoted column's name is of these types; see `labels`.
"""

from __future__ import annotations

from typing import Any, TypeVar, cast

import pandas as pd

from .labels import is_quoted, labels_of, resolved

Table = TypeVar("Table", pd.Series, pd.DataFrame)


def _names(axis: pd.Index) -> list[str]:
    """List the texts among the entries of all an axis's levels."""
    levels = axis.levels if isinstance(axis, pd.MultiIndex) else [axis]
    texts = (level for level in levels if level.dtype.kind == "O")
    return [name for level in texts for name in level if isinstance(name, str)]


def with_labels(table: Table) -> Table:
    """Return an ordinary table that has labels in place of names."""
    out = pd.Series(table) if isinstance(table, pd.Series) else pd.DataFrame(table)
    for side, axis in enumerate(table.axes):
        names = _names(axis)
        if any(map(is_quoted, names)):
            labels = dict(zip(names, labels_of(names), strict=True))
            out = out.rename(columns=labels) if side else out.rename(index=labels)  # type: ignore[call-overload]
    return cast("Table", out)


def _by_name(key: object, table: pd.Series | pd.DataFrame) -> object:
    """Replace each label in a key of a table by its name."""
    if isinstance(key, tuple):
        return tuple(_by_name(part, table) for part in key)
    known = [name for axis in table.axes for name in _names(axis)]
    if isinstance(key, list):
        return [resolved(part, known) for part in key]
    return resolved(key, known) if isinstance(key, str) else key


class _Indexer:
    """A table's ``loc``, which takes labels too."""

    def __init__(self, table: pd.Series | pd.DataFrame, loc: Any) -> None:  # noqa: ANN401
        self._table = table
        self._loc = loc

    def __getitem__(self, key: object) -> object:
        try:
            return self._loc[key]
        except KeyError:
            return self._loc[_by_name(key, self._table)]

    def __setitem__(self, key: object, value: object) -> None:
        self._loc[_by_name(key, self._table)] = value

    def __call__(self, axis: int | str | None = None) -> _Indexer:
        return _Indexer(self._table, self._loc(axis=axis))

    def __getattr__(self, name: str) -> object:
        return getattr(self._loc, name)


class _Labelled:
    """What the two types of table share."""

    @property
    def _unlabelled(self) -> Any:  # noqa: ANN401 (pandas' own methods)
        return super()

    @property
    def _shown(self) -> Any:  # noqa: ANN401
        return with_labels(cast("pd.DataFrame", self))

    @property
    def loc(self) -> Any:  # noqa: ANN401
        """Select by names or by their labels."""
        return _Indexer(cast("pd.DataFrame", self), self._unlabelled.loc)

    def __getitem__(self, key: object) -> Any:  # noqa: ANN401
        select = self._unlabelled.__getitem__
        try:
            return select(key)
        except KeyError:
            return select(_by_name(key, cast("pd.DataFrame", self)))

    def __repr__(self) -> str:
        return repr(self._shown)

    def to_string(self, *args: object, **options: object) -> Any:  # noqa: ANN401
        """Write the table as text, with labels."""
        return self._shown.to_string(*args, **options)

    def to_latex(self, *args: object, **options: object) -> Any:  # noqa: ANN401
        """Write the table as LaTeX, with labels."""
        return self._shown.to_latex(*args, **options)


class LabelledSeries(_Labelled, pd.Series):
    """A Series that prints labels."""

    @property
    def _constructor(self) -> type[LabelledSeries]:
        return LabelledSeries

    @property
    def _constructor_expanddim(self) -> type[LabelledFrame]:
        return LabelledFrame


class LabelledFrame(_Labelled, pd.DataFrame):
    """A DataFrame that prints labels."""

    _constructor_sliced = LabelledSeries

    @property
    def _constructor(self) -> type[LabelledFrame]:
        return LabelledFrame

    def to_html(self, *args: object, **options: object) -> Any:  # noqa: ANN401
        """Write the table as HTML, with labels."""
        return self._shown.to_html(*args, **options)

    def _repr_html_(self) -> str | None:
        return self._shown._repr_html_()


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """Make a table print labels if it has a quoted name; a lazy one stays as it is."""
    if not isinstance(table, pd.DataFrame):
        return table
    names = (name for axis in table.axes for name in _names(axis))
    return LabelledFrame(table) if any(map(is_quoted, names)) else table
