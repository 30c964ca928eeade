"""Variables: numbers that a rule reads on each row, and that have no coefficient.

They are what a user's rule lists in `Rule.reads`, and the largest parts of
``nonlinear=`` that hold no parameter, such as ``income / 44748``. Each is computed from
the frame once, by walking its tree. A `Variable` is one of a design's factors, so its
columns are selected, saved and searched for missing values as the formula's are.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, NoReturn, cast

import numpy as np
import pandas as pd

from .._numerics.elementary import boxcox
from .._numerics.symbolic import Node
from .._typing import Floats, Ints, Mask
from .._utils.messages import count, listing, suggestion
from ..exceptions import ChoiceDataError
from . import columns as col
from .factors import Factor
from .nonlinear import parse_expression, refuse_unused

_OPERATIONS: dict[str, Callable[..., Floats]] = {
    "sum": lambda *terms: reduce(operator.add, terms),
    "negative": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "power": operator.pow,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "boxcox": lambda x, power: boxcox(np.log(x), power),
    "and": lambda *conditions: reduce(np.minimum, conditions),
    "or": lambda *conditions: reduce(np.maximum, conditions),
    "not": lambda condition: 1 - condition,
}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_KEPT_LABELS = 100
"""So many of a column's labels are remembered, to suggest one for a mistyped text."""


class Fault(NamedTuple):
    """Where an operation has no finite value, what holds there, and a remedy."""

    rows: Mask
    cause: str
    remedy: str


def find_fault(node: Node, first: Floats, undefined: Mask) -> Fault:
    """Explain by its `first` operand why an operation is not always finite."""
    name = node.operands[0].text
    is_power = node.kind in ("power", "boxcox")
    negative = undefined & (first < 0)
    if (is_power or node.kind in ("log", "sqrt")) and negative.any():
        remedy = "Shift it or change its sign, or look for a missing-value code."
        return Fault(negative, f"{name!r} is negative", remedy)
    zero = undefined & (first == 0)
    if (is_power or node.kind in ("log", "reciprocal")) and zero.any():
        remedy = f"To read 1 there, write (({name}) + (({name}) == 0))."
        if not node.operands[0].operands:
            remedy = f"To read 1 there, write ({name} + ({name} == 0))."
        if node.operands[0].holds("parameter") or not np.ndim(first):
            remedy = "Keep it away from 0."
        if is_power:
            remedy = f"Zero needs a power above 0. {remedy}"
        return Fault(zero, f"{name!r} is 0", remedy)
    return Fault(undefined, "it overflows", "Divide its columns by their typical size.")


class _Evaluator:
    """Computes trees without parameters on some rows of a frame."""

    def __init__(self, frame: pd.DataFrame, rows: Ints) -> None:
        self._frame = frame
        self._rows = rows

    def _series(self, node: Node) -> pd.Series:
        return col.take(col.column(self._frame, node.value, "nonlinear"), self._rows)

    def refuse(self, text: str, fault: Fault) -> NoReturn:
        """Raise the error for a fault, with the labels of its first rows."""
        where = ""
        if np.ndim(fault.rows):
            labels = self._frame.index[self._rows[fault.rows][:6]]
            where = f" on {count(fault.rows.sum(), 'row')} (index: {listing(labels)})"
            remedy = f"{fault.remedy} Mark rows that were not on offer with avail=."
            fault = fault._replace(remedy=remedy)
        raise ChoiceDataError(
            f"{text!r} has no value: {fault.cause}{where}. {fault.remedy}".strip()
        )

    def values(self, node: Node) -> Floats:
        """Return a finite number for each row, or one for all."""
        if node.kind == "number":
            return np.array(node.value)
        if node.kind == "column":
            return self._numbers(node)
        if node.kind in _COMPARISONS:
            return self._compared(node)
        is_product = node.kind == "product"
        operands = [] if is_product else [self.values(item) for item in node.operands]
        if node.kind in ("and", "or", "not"):
            self._require_conditions(node, operands)
        with np.errstate(all="ignore"):
            values = (
                self._product(node) if is_product else _OPERATIONS[node.kind](*operands)
            )
        undefined = ~np.isfinite(values)
        if undefined.any():
            first = values if is_product else operands[0]
            self.refuse(node.text, find_fault(node, first, undefined))
        return values

    def _product(self, node: Node) -> Floats:
        """Multiply and divide as written, since 49 * (1 / 49) == 1 is false."""
        product = np.array(1.0)
        for factor in node.operands:
            if factor.kind != "reciprocal":
                product = product * self.values(factor)
                continue
            divisor = self.values(factor.operands[0])
            if (divisor == 0).any():
                self.refuse(node.text, find_fault(factor, divisor, divisor == 0))
            product = product / divisor
        return product

    def _numbers(self, node: Node) -> Floats:
        try:
            numbers = col.as_floats(self._series(node), f"The column {node.value!r}")
        except ChoiceDataError as error:
            if not col.has_column(self._frame, node.value):
                raise
            raise ChoiceDataError(
                f"{error} Or compare it with a label, as in ({node.text} == '...')."
            ) from None
        infinite = np.isinf(numbers)
        if infinite.any():
            remedy = "Look for a division by zero where it was computed."
            self.refuse(node.text, Fault(infinite, "it is infinite", remedy))
        return numbers

    def _require_conditions(self, node: Node, operands: list[Floats]) -> None:
        for operand, values in zip(node.operands, operands, strict=True):
            if ((values != 0) & (values != 1)).any():
                raise ChoiceDataError(
                    f"In {node.text!r}, {operand.text!r} must be true or false, or 0 "
                    f"or 1. Compare it, as in ({operand.text} > 0)."
                )

    def _compared(self, node: Node) -> Floats:
        """Return 1 where a comparison holds, and 0 elsewhere."""
        compare = _COMPARISONS[node.kind]
        if not any(map(self._is_text, node.operands)):
            return compare(*map(self.values, node.operands)) * 1.0
        column, other = sorted(node.operands, key=lambda side: side.kind != "column")
        is_valid = column.kind == "column" and other.kind in (
            "column",
            "label",
            "number",
        )
        if not is_valid or node.kind not in ("==", "!="):
            raise ChoiceDataError(
                f"{node.text!r} compares text, which needs a column, == or !=, and a "
                "label or another column. If the text stands for numbers, convert it."
            )
        codes, levels = col.distinct_rows(self._series(column))
        if other.kind == "column":
            if self._is_text(column) != self._is_text(other):
                raise ChoiceDataError(
                    f"{node.text!r} compares text with numbers, which never match. "
                    "Give both columns the same type."
                )
            other_codes = col.recode(self._series(other), levels.tolist())[0]
            return compare(codes, other_codes) * 1.0
        if len(levels):
            distinct = col.native(pd.Series(levels.tolist()))
            col.check_compared(column.value, distinct, other.value)
        holds = [compare(level, other.value) for level in levels.tolist()]
        return np.array(holds, dtype=float)[codes]

    def _is_text(self, node: Node) -> bool:
        if node.kind != "column":
            return node.kind == "label"
        series = self._series(node)
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = pd.Series(series.dtype.categories)
        return col.native(series).dtype.kind not in "bif"


def constant(node: Node) -> float:
    """Return the value of a tree that has neither a parameter nor a column."""
    return float(_Evaluator(pd.DataFrame(), np.arange(0)).values(node))


@dataclass
class Variable(Factor):
    """A factor whose `code` is in the language of ``nonlinear=``, and is not run.

    Attributes
    ----------
    signed : bool
        Whether it may be negative, which the base of an estimated power may not.
    """

    signed: bool = True

    @classmethod
    def of(cls, name: str, code: str, signed: bool = True) -> Variable:
        """Make the variable that an expression without parameters gives."""
        nodes = parse_expression(code).walk()
        inputs: list[Hashable] = [n.value for n in nodes if n.kind == "column"]
        return cls(name, code, list(dict.fromkeys(inputs)), signed=signed)

    @property
    def is_column(self) -> bool:
        """Whether its values show in the design matrix, which they do not."""
        return False

    @property
    def required(self) -> list[Hashable]:
        """The columns that must not be missing: all that it reads."""
        return self.inputs

    def planned_width(self, frame: pd.DataFrame, rows: Ints) -> int:
        """Return one."""
        return 1

    def values(self, frame: pd.DataFrame, rows: Ints, learn: bool = False) -> Floats:
        """Compute it on some rows, and refuse those on which it has no value."""
        evaluator = _Evaluator(frame, rows)
        values = evaluator.values(parse_expression(self.code))
        if not self.signed and (values < 0).any():
            remedy = "Shift it or change its sign, or look for a missing-value code."
            fault = Fault(values < 0, f"{self.name!r} is negative", remedy)
            evaluator.refuse(f"({self.name}) ** power", fault)
        if learn and self.n_passes:
            self.transforms = {}
            self.memorize(frame, 0, True)
        return values

    def _labels(self) -> list[tuple[str, str]]:
        """List each column that is compared with a text, and that text."""
        pairs = []
        for node in parse_expression(self.code).walk():
            sides = {side.kind: cast("str", side.value) for side in node.operands}
            if set(sides) == {"column", "label"}:
                pairs.append((sides["column"], sides["label"]))
        return pairs

    @property
    def n_passes(self) -> int:
        """One if it compares with a text, which some part of the data must have."""
        return int(bool(self._labels()))

    def memorize(self, frame: pd.DataFrame | None, which: int, last: bool) -> None:
        """Look for the compared texts in a chunk; at the `last`, refuse any absent."""
        if which >= self.n_passes:
            return
        seen = self.transforms.setdefault("labels", {})
        for name, label in self._labels():
            known = seen.setdefault(name, [])
            if frame is not None:
                levels = col.column(frame, name, "nonlinear").dropna().unique().tolist()
                kept = [label] if label in levels else []
                known[:] = dict.fromkeys([*known, *levels[:_KEPT_LABELS], *kept])
            if last and label not in known:
                raise ChoiceDataError(
                    f"{self.name!r} compares {name!r} with {label!r}, which it never "
                    f"holds. {suggestion(label, known)}"
                )
        if last:  # Saved results are not to hold a column's values.
            self.transforms = {}


class Expression(NamedTuple):
    """An expression of parameters and variables.

    Attributes
    ----------
    tree : Node
    variables : list of Node
        The parts without a parameter, by the positions that the tree gives them.
    """

    tree: Node
    variables: list[Node]


def split_expression(text: str, parameters: tuple[str, ...]) -> Expression:
    """Parse an expression, and make a variable of each part without a parameter."""
    variables: dict[str, Node] = {}

    def split(node: Node) -> Node:
        if node.holds("parameter"):
            return node._replace(operands=tuple(map(split, node.operands)))
        if not node.holds("column"):
            return Node("number", (), constant(node), node.text)
        variables.setdefault(node.text, node)
        return Node("variable", (), list(variables).index(node.text), node.text)

    tree = split(parse_expression(text, parameters))
    return Expression(tree, list(variables.values()))


def _check_names(
    tree: Node, frame: pd.DataFrame, parameters: Iterable[str], role: str
) -> None:
    """Refuse a name that is neither a column nor a parameter, or that is both."""
    for node in tree.walk():
        if node.kind == "column" and not col.has_column(frame, node.value):
            nor = ", and it is not in parameters" if parameters else ""
            raise ChoiceDataError(
                f"The data have no column {node.value!r}, which {role} names{nor}. "
                + suggestion(node.value, [*parameters, *frame.columns])
            )
    if clashes := [name for name in parameters if col.has_column(frame, name)]:
        raise ChoiceDataError(
            f"parameters names {listing(clashes)}, which is also a column of the data. "
            "Give the parameter another name."
        )


def expression_variables(
    text: str, parameters: Mapping[str, float], frame: pd.DataFrame
) -> list[Variable]:
    """Check ``nonlinear=`` against a frame, and return its variables."""
    names = tuple(parameters)
    whole = parse_expression(text, names)
    _check_names(whole, frame, names, "nonlinear")
    refuse_unused(whole, names)
    tree, parts = split_expression(text, names)
    if not parts:
        raise ChoiceDataError(
            f"nonlinear={text!r} reads no column, so it is the same for all "
            "alternatives and cannot affect a choice."
        )
    bases = {
        node.operands[0].text
        for node in tree.walk()
        if node.kind == "boxcox"
        or (node.kind == "power" and node.operands[1].holds("parameter"))
    }
    return [Variable.of(part.text, part.text, part.text not in bases) for part in parts]


def rule_variable(name: str, frame: pd.DataFrame) -> Variable:
    """Return what a rule reads: a column, or else an expression of columns."""
    code = f"Q({name!r})" if col.has_column(frame, name) else name
    tree = parse_expression(code)
    _check_names(tree, frame, (), "the rule's reads")
    if not tree.holds("column"):
        raise ChoiceDataError(f"The rule reads {name!r}, which names no column.")
    return Variable.of(name, code)
