"""Segmentation variables, and the rules that split on them."""

from __future__ import annotations

import keyword
import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._data import columns as col
from .._data.columns import check_categories, refuse_twins
from .._data.expressions import normalized
from .._data.sets import Sets
from .._typing import ColumnLike, Ints, Mask
from .._utils.messages import check_option, listing, warn
from ..exceptions import ChoiceDataError, ChoiceDataWarning

KINDS = ("binary", "nominal", "ordered", "numeric")
# Words that a rule can show bare: they cannot be taken for a value or for its syntax.
_WORD = re.compile(r"(?!(?i:and|or|in|is|not|missing|true|false|nan|inf)$)[^\W\d]\w*")


def _named(values: pd.Series, name: Hashable) -> pd.Series:
    # pandas takes any hashable name, though its stubs do not.
    return values.rename(name)  # type: ignore[call-overload]


def _to_numpy_exactly(values: pd.Series, as_numbers: bool = False) -> pd.Series:
    """Convert values, none missing, to NumPy types; no integer is rounded."""
    if as_numbers and isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    out = col.native(values)
    if infer_dtype(values) == "integer":
        return out if out.dtype.kind == "i" else pd.Series(values.tolist())
    if as_numbers and out.dtype.kind not in "fmM":
        return pd.Series(col.as_floats(out, repr(values.name)))
    return out


def _check_order(name: object, levels: list[object], stated: bool) -> None:
    """Warn of text in the order of the alphabet, unless that seems to be meant."""
    texts = [level for level in levels if isinstance(level, str)]
    if len(levels) < 3 or not texts or texts != sorted(texts):
        return
    if stated:  # Categorical(x, ordered=True) sorts too, so look for evidence.
        starts = [re.match(r"\D*(\d+)", text.replace(",", "")) for text in texts]
        numbers = [int(start[1]) for start in starts if start]
        scale = re.search(r"\bhigh\b.*\blow\b.*\bm[eio]d", " ".join(texts).lower())
        if numbers == sorted(numbers) and not scale:
            return
    warn(
        f"{name!r} is ordered, but its levels follow the alphabet: "
        f"{listing(levels, 8)}. State their order with pandas.Categorical(values, "
        f"categories=[...], ordered=True), or set kinds={{{name!r}: 'nominal'}}.",
        ChoiceDataWarning,
    )


def _written(value: object) -> str:
    """Write a cut or a level in full, in quotes unless it is a number or a word."""
    if isinstance(value, int | float | np.number | np.bool_):
        return str(value).removesuffix(".0")
    text = str(value)
    return text if _WORD.fullmatch(text) else repr(text)


def _literal(value: object) -> str:
    """Write a cut or a level as a Python constant."""
    if isinstance(value, int | float | np.number | np.bool_):
        return str(value)
    # pandas looks for backticks and closing quotes before it reads the escapes.
    text = repr(str(value)).replace("\\\\", r"\x5c").replace("\\'", r"\x27")
    return text.replace("`", r"\x60")


def _quoted(label: Hashable) -> str:
    """Write a column's name as ``DataFrame.query`` needs it."""
    name = str(label)
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"`{name.replace('`', '``')}`"


def _inferred_kind(values: pd.Series, n_levels: int, ordered: bool) -> str:
    """Return the kind of variable that a column's dtype suggests."""
    if values.dtype.kind in "fmM" or infer_dtype(values) == "integer":
        return "numeric"
    if ordered:
        return "ordered"
    return "binary" if n_levels <= 2 else "nominal"


def per_person(series: pd.Series, people: Sets, name: ColumnLike) -> pd.Series:
    """Reduce a column to one value for each respondent, whose rows must agree."""
    label = f" {name!r}" if np.isscalar(name) else ""
    people.shared_value(col.encode(series)[0], f"The segmentation variable{label}")
    first = people.any_row()
    return series.iloc[first].reset_index(drop=True)


@dataclass(frozen=True)
class Variable:
    """A value per unit, coded by sorted level; a missing value has the last code."""

    name: Hashable
    kind: str
    codes: Ints
    levels: pd.Index

    @classmethod
    def read(cls, name: Hashable, values: pd.Series, kind: str | None) -> Variable:
        """Code a column; without `kind`, its dtype decides."""
        ordered = getattr(values.dtype, "ordered", False)
        if kind is not None:
            check_option(f"kinds[{name!r}]", kind, KINDS)
        present = values.notna().to_numpy()
        values = _to_numpy_exactly(_named(values[present], name), kind == "numeric")
        codes, levels = col.encode(values)
        refuse_twins(levels, repr(name))
        inferred = kind is None
        if kind is None:
            kind = _inferred_kind(values, len(levels), ordered)
        if kind == "binary" and len(levels) > 2:
            raise ChoiceDataError(
                f"{name!r} has {len(levels)} levels, so it is not binary."
            )
        if kind == "nominal":
            col.refuse_id_like(name, len(levels), len(present))
            if inferred:
                remedy = f"set kinds={{{name!r}: 'nominal'}}"
                check_categories(str(name), values, levels.tolist(), remedy)
        if kind == "ordered" and ordered:
            codes = values.cat.codes.to_numpy()
            levels = values.cat.categories
        if kind == "ordered":
            _check_order(name, levels.tolist(), ordered)
        # The narrowest type lets NumPy sort by radix.
        all_codes = np.full(len(present), len(levels), np.min_scalar_type(len(levels)))
        all_codes[present] = codes
        return cls(name, kind, all_codes, levels)

    @cached_property
    def labels(self) -> list[Hashable]:
        """The levels, as plain values."""
        return self.levels.tolist()

    @property
    def is_ordered(self) -> bool:
        """Whether splits are cuts, and not subsets."""
        return self.kind in ("ordered", "numeric")


@dataclass(frozen=True)
class Split:
    """A rule that sends each unit to the left or the right child.

    Attributes
    ----------
    variable : str
    threshold : number or None
        For a numeric variable: values up to it go left.
    left, right : list
        Otherwise, the levels of each side.
    missing_left : bool or None
        Where missing values go; None if the node had none.
    default_left : bool
        Whether the left child is the larger, which takes whatever the node never saw.
    ordered : bool
        Whether `left` and `right` are a cut of ordered levels.
    """

    variable: Hashable
    threshold: float | pd.Timestamp | pd.Timedelta | None
    left: list[Hashable]
    right: list[Hashable]
    missing_left: bool | None
    default_left: bool
    ordered: bool = False

    @classmethod
    def from_codes(
        cls, variable: Variable, codes: Ints, left: Mask, default_left: bool
    ) -> Split:
        """State the rule behind a division of a node's units, whose codes are given."""
        name = variable.name
        levels = variable.levels
        absent = codes == len(levels)
        missing_left = bool(left[absent][0]) if absent.any() else None
        left_codes = codes.compress(left & ~absent)
        right_codes = codes.compress(~(left | absent))
        if variable.kind == "numeric":
            threshold = np.inf  # Only missing values go right.
            if len(right_codes):
                threshold = levels[[left_codes.max()]].tolist()[0]
            return cls(name, threshold, [], [], missing_left, default_left)
        labels = variable.labels
        if variable.kind == "ordered":
            cut = int(left_codes.max()) + 1 if len(right_codes) else len(levels)
            to_left = labels[:cut]
            to_right = labels[cut:]
        else:
            to_left = [labels[i] for i in np.flatnonzero(np.bincount(left_codes))]
            to_right = [labels[i] for i in np.flatnonzero(np.bincount(right_codes))]
        ordered = variable.is_ordered
        return cls(name, None, to_left, to_right, missing_left, default_left, ordered)

    @property
    def takes_missing_left(self) -> bool:
        """Whether a missing value goes left, even if the node had none."""
        return self.default_left if self.missing_left is None else self.missing_left

    def _at_most(self, values: pd.Series) -> Mask:
        """Mark the values, none missing, that are at most the threshold."""
        numbers = isinstance(self.threshold, int | float)
        values = _to_numpy_exactly(_named(values, self.variable), numbers)
        try:
            return (values <= self.threshold).to_numpy()
        except TypeError:
            raise ChoiceDataError(
                f"{self.variable!r} has the dtype {values.dtype}, which cannot be "
                f"compared with the cut {self.threshold!r}. Convert it to the dtype, "
                "and any time zone, that the tree was grown on."
            ) from None

    def goes_left(self, values: pd.Series, quiet: bool = False) -> Mask:
        """Apply the rule to a column."""
        absent = values.isna().to_numpy()
        left = np.full(len(values), self.default_left)
        if self.threshold is None:
            codes, unseen = col.recode(values, self.left + self.right)
            left[codes >= 0] = codes[codes >= 0] < len(self.left)
        elif self.threshold == np.inf or absent.all():
            left[~absent] = True
            unseen = []
        else:
            left[~absent] = self._at_most(values[~absent])
            unseen = []
        left[absent] = self.takes_missing_left
        if self.missing_left is None and absent.any():
            unseen.append(np.nan)
        if unseen and not quiet:
            warn(
                f"{self.variable!r} has values that a split never saw: "
                f"{listing(unseen)}. They go to its larger child.",
                ChoiceDataWarning,
            )
        return left

    @property
    def _is_by_missing(self) -> bool:
        """Whether one side has the missing values, and nothing else."""
        if self.threshold is None:
            return not (self.left and self.right)
        return bool(self.threshold == np.inf)

    def query(self, left: bool) -> str:
        """Write the condition for one side as ``DataFrame.query`` reads it."""
        label = self.variable
        if not isinstance(label, str) or (
            label.isidentifier() and normalized(label) != label
        ):
            raise ValueError(
                f"DataFrame.query cannot name the column {label!r}. Rename it, or "
                "select a leaf with data[tree.apply(data) == leaf]."
            )
        name = _quoted(label)
        if self._is_by_missing:
            return f"{name}.{'isna' if self.missing_left == left else 'notna'}()"
        if self.threshold is not None:
            text = f"{name} {'<=' if left else '>'} {_literal(self.threshold)}"
        else:
            levels = self.left if left else self.right
            text = f"{name} in [{', '.join(map(_literal, levels))}]"
        return f"{text} or {name}.isna()" if self.missing_left == left else text

    def describe(self, left: bool) -> str:
        """Write the condition for one side, with nothing rounded."""
        name = _quoted(self.variable)
        levels = self.left if left else self.right
        if self._is_by_missing:
            return f"{name} {'is' if self.missing_left == left else 'is not'} missing"
        numbers = [v for v in self.left + self.right if isinstance(v, int | float)]
        if self.threshold is not None:
            text = f"{'<=' if left else '>'} {_written(self.threshold)}"
        elif len(levels) == 1:
            text = f"= {_written(levels[0])}"
        elif self.ordered and numbers == sorted(numbers):
            text = f"<= {_written(levels[-1])}" if left else f">= {_written(levels[0])}"
        else:
            text = f"in {{{', '.join(map(_written, levels))}}}"
        return f"{name} {text}{' or missing' * (self.missing_left == left)}"
