"""Segmentation variables, and the rules that split on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_option, listing, warn
from .._typing import Ints, Mask
from ..data import columns as col
from ..data.labels import check_categories, refuse_twins
from ..exceptions import ChoiceDataError, ChoiceDataWarning

KINDS = ("binary", "nominal", "ordered", "numeric")


@dataclass(frozen=True)
class Variable:
    """A value per unit, coded by sorted level; a missing value has the last code."""

    name: Any
    kind: str
    codes: Ints
    levels: pd.Index

    @classmethod
    def read(cls, name: Any, values: pd.Series, kind: str | None) -> "Variable":
        """Code a column; without `kind`, its dtype decides."""
        values = col.native(values)
        ordered = getattr(values.dtype, "ordered", False)
        if kind is not None:
            check_option(f"kinds[{name!r}]", kind, KINDS)
        if kind == "numeric" and values.dtype.kind not in "ifmM":
            values = pd.Series(col.as_floats(values, repr(name)))
        codes, levels = col.encode(values)
        refuse_twins(levels, repr(name))
        inferred = kind is None
        if kind is None and values.dtype.kind in "ifmM":
            kind = "numeric"
        elif kind is None:
            kind = "ordered" if ordered else "binary" if len(levels) <= 2 else "nominal"
        if kind == "binary" and len(levels) > 2:
            raise ChoiceDataError(
                f"{name!r} has {len(levels)} levels, so it is not binary."
            )
        if kind == "nominal":
            col.refuse_id_like(name, len(levels), len(codes))
            if inferred:
                remedy = f"set kinds={{{name!r}: 'nominal'}}"
                check_categories(str(name), values, levels.tolist(), remedy)
        if kind == "ordered" and ordered:
            codes, levels = values.cat.codes.to_numpy(), values.cat.categories
        # The narrowest type lets NumPy sort by radix.
        codes = np.where(codes < 0, len(levels), codes.astype(np.intp))
        return cls(name, kind, codes.astype(np.min_scalar_type(len(levels))), levels)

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

    variable: Any
    threshold: Any
    left: list[Any]
    right: list[Any]
    missing_left: bool | None
    default_left: bool
    ordered: bool = False

    @classmethod
    def of(cls, variable: Variable, codes: Ints, left: Mask, larger: bool) -> "Split":
        """State the rule behind a division of a node's units, whose codes are given."""
        levels, absent = variable.levels, codes == len(variable.levels)
        missing = bool(left[absent][0]) if absent.any() else None
        low, high = codes[left & ~absent], codes[~left & ~absent]
        if variable.kind == "numeric":
            top = levels[[low.max()]].tolist()[0] if len(high) else np.inf
            return cls(variable.name, top, [], [], missing, larger)
        if variable.kind == "ordered":
            cut = int(low.max()) + 1 if len(high) else len(levels)
            sides = levels[:cut], levels[cut:]
        else:
            sides = levels[np.unique(low)], levels[np.unique(high)]
        return cls(
            variable.name,
            None,
            sides[0].tolist(),
            sides[1].tolist(),
            missing,
            larger,
            variable.is_ordered,
        )

    def goes_left(self, values: pd.Series, quiet: bool = False) -> Mask:
        """Apply the rule to a column."""
        absent, left = values.isna().to_numpy(), np.full(len(values), self.default_left)
        if self.threshold is None:
            codes, unseen = col.recode(values, self.left + self.right)
            left[codes >= 0] = codes[codes >= 0] < len(self.left)
        elif self.threshold == np.inf:
            left[~absent], unseen = True, []
        else:
            if isinstance(self.threshold, int | float):
                values = pd.Series(col.as_floats(values, repr(self.variable)))
            left[~absent], unseen = (values[~absent] <= self.threshold).to_numpy(), []
        if self.missing_left is not None:
            left[absent] = self.missing_left
        elif absent.any():
            unseen.append(np.nan)
        if unseen and not quiet:
            warn(
                f"{self.variable!r} has values that a split never saw: "
                f"{listing(unseen)}. They go to its larger child.",
                ChoiceDataWarning,
            )
        return left

    def describe(self, left: bool) -> str:
        """Write the condition for one side."""
        levels = self.left if left else self.right
        if self.threshold == np.inf or not (
            self.threshold is not None or (self.left and self.right)
        ):
            word = "is" if self.missing_left == left else "is not"
            return f"{self.variable} {word} missing"
        if self.threshold is not None:
            value = (
                f"{self.threshold:.6g}"
                if isinstance(self.threshold, float)
                else self.threshold
            )
            text = f"{'<=' if left else '>'} {value}"
        elif self.ordered and len(levels) > 1:
            text = f"<= {levels[-1]}" if left else f">= {levels[0]}"
        else:
            text = (
                f"= {levels[0]}"
                if len(levels) == 1
                else f"in {{{', '.join(map(str, levels))}}}"
            )
        return f"{self.variable} {text}{' or missing' * (self.missing_left == left)}"
