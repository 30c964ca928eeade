"""Parse the expression of ``nonlinear=``. Nothing in it is ever run as Python.

`parse_expression` has Python's parser read the text, and copies what is on a whitelist
into a tree of `Node` objects. Besides the kinds of node that can be differentiated, it
has "column", "label" (a quoted text), "and", "or", "not", and the `COMPARISONS`.

`variables.py` then computes the parts that have no parameter from the data.
"""

from __future__ import annotations

import ast
import keyword
import math
import re
from collections.abc import Mapping
from functools import lru_cache
from numbers import Real
from typing import NoReturn

import pandas as pd

from .._numerics.symbolic import Node
from .._utils.messages import listing, suggestion
from ..exceptions import ChoiceDataError
from .expressions import PARSING, hide_dots, spelled_as

MAX_CHARACTERS = 5_000
MAX_OPERATIONS = 300
MAX_DEPTH = 20
"""The most operations within each other. A run of sums or of products counts once."""
MAX_PARAMETERS = 50
MAX_FACTORS = 12
"""The most parts with parameters that multiply or enclose each other. The work on the
second derivatives grows as the fourth power of their number."""

COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_FUNCTIONS = {"exp": ["x"], "log": ["x"], "sqrt": ["x"], "boxcox": ["x", "power"]}
_KNOWN = (
    "It knows + - * / **, comparisons of columns joined by & and |, exp, log, sqrt, "
    "boxcox(x, power) and Q('a column')."
)
_BY_COMPARISON = "Multiply by a comparison, as in x * (x > 0) + y * (x <= 0)."
_FUNCTION_ADVICE = {
    "ln": "Write log(x).",
    "log1p": "Write log(1 + x).",
    "log10": "Write log(x) / log(10).",
    "I": "Plain brackets do that here.",
    "C": "Compare the column with a level, as in (mode == 'air').",
    "abs": "For a column write x * ((x > 0) - (x < 0)).",
    **dict.fromkeys(["pow", "power"], "Write x ** power."),
    **dict.fromkeys(["min", "max", "minimum", "maximum"], _BY_COMPARISON),
    **dict.fromkeys(["where", "ifelse"], _BY_COMPARISON),
}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Python reserves these words, but they are common names: lambda, class, from.
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False"}
_RESERVED = "|".join(sorted(set(keyword.kwlist) - _OPERATOR_WORDS))


def read_parameters(nonlinear: object, parameters: object) -> dict[str, float]:
    """Check that the two keywords come together, and return the starts by name."""
    example = "as in nonlinear='b * cost ** power', parameters={'b': 0, 'power': 1}."
    if nonlinear is None:
        raise ValueError(f"parameters= belongs to an expression, {example}")
    if not isinstance(nonlinear, str):
        raise TypeError(
            f"nonlinear must be a string, not {type(nonlinear).__name__}, {example} "
            "For a function of your own, write a Rule."
        )
    if isinstance(parameters, pd.Series):
        parameters = parameters.to_dict()
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError(
            "nonlinear= needs parameters=, a dict of its parameters' names and starts, "
            f"{example} A term without a parameter is an offset=."
        )
    if len(parameters) > MAX_PARAMETERS:
        raise ValueError(
            f"parameters has {len(parameters):,} names, and the limit is "
            f"{MAX_PARAMETERS}. Move the linear terms to the formula."
        )
    for name, start in parameters.items():
        if not isinstance(name, str):
            raise TypeError(f"The names in parameters must be strings, not {name!r}.")
        if not isinstance(start, Real) or not math.isfinite(start):
            raise ValueError(
                f"The start of {name!r} in parameters must be a finite number, not "
                f"{start!r}. For bounds or a fixed value use fit(bounds=, fixed=)."
            )
    return {name: float(start) for name, start in parameters.items()}


class _Reader:
    """Copies Python's syntax tree into nodes, and refuses all that it does not know."""

    def __init__(self, text: str, parameters: tuple[str, ...]) -> None:
        self._source = text.encode()  # Python's offsets count bytes.
        self._parameters = parameters

    def _text(self, node: ast.expr) -> str:
        return self._source[node.col_offset : node.end_col_offset].decode()

    def _refuse(self, node: ast.expr, advice: str = _KNOWN) -> NoReturn:
        raise ChoiceDataError(f"nonlinear cannot read {self._text(node)!r}. {advice}")

    def read(self, node: ast.expr, depth: int = 0) -> Node:
        """Return the tree of a node that lies within `depth` operations."""
        if depth > MAX_DEPTH:
            raise _too_large(f"more than {MAX_DEPTH} operations within each other")
        if isinstance(node, ast.Name | ast.Attribute):
            return self._name(node)
        if isinstance(node, ast.Constant):
            return self._number(node)
        if isinstance(node, ast.Call):
            return self._call(node, depth + 1)
        if isinstance(node, ast.BinOp):
            return self._binary(node, depth + 1)
        if isinstance(node, ast.UnaryOp):
            return self._unary(node, depth + 1)
        if isinstance(node, ast.Compare):
            return self._comparison(node, depth + 1)
        if isinstance(node, ast.BoolOp):
            kind = "and" if isinstance(node.op, ast.And) else "or"
            return self._logical(kind, node, node.values, depth + 1)
        self._refuse(node, _BY_COMPARISON if isinstance(node, ast.IfExp) else _KNOWN)

    def _name(self, node: ast.Name | ast.Attribute) -> Node:
        """Read a name as it is spelled; it may have dots, as R's names do."""
        first: ast.expr = node
        while isinstance(first, ast.Attribute):
            first = first.value
        if not isinstance(first, ast.Name):
            self._refuse(node)
        name = spelled_as(self._text(node), self._parameters)
        if name in self._parameters:
            return Node("parameter", (), self._parameters.index(name), name)
        return Node("column", (), name, name)

    def _number(self, node: ast.Constant) -> Node:
        if isinstance(node.value, str):
            self._refuse(
                node,
                "A text can only be compared, as in (mode == 'air'). For a column "
                f"write Q({node.value!r}).",
            )
        if not isinstance(node.value, int | float) or not abs(node.value) < 1e308:
            self._refuse(node, "It is not a finite real number.")
        return Node("number", (), float(node.value), self._text(node))

    def _call(self, node: ast.Call, depth: int) -> Node:
        name = self._text(node.func)
        if name == "Q":
            column = getattr(node.args[0], "value", None) if node.args else None
            if len(node.args) != 1 or node.keywords or not isinstance(column, str):
                self._refuse(node, "Q takes the name of one column, in quotes.")
            return Node("column", (), column, self._text(node))
        if name not in _FUNCTIONS:
            bare = name.rpartition(".")[2]
            advice = _FUNCTION_ADVICE.get(bare, "")
            if bare.lower() in _FUNCTIONS:
                advice = f"Write {bare.lower()}(...)."
            elif name in self._parameters:
                advice = "A product needs its *."
            self._refuse(node, f"It has no function {name!r}. {advice or _KNOWN}")
        wanted = _FUNCTIONS[name]
        named = {item.arg: item.value for item in node.keywords}
        rest = wanted[len(node.args) :]
        if len(node.args) > len(wanted) or set(named) != set(rest):
            self._refuse(node, f"Write {name}({', '.join(wanted)}).")
        arguments = [*node.args, *(named[key] for key in rest)]
        operands = tuple(self.read(argument, depth) for argument in arguments)
        return Node(name, operands, text=self._text(node))

    def _binary(self, node: ast.BinOp, depth: int) -> Node:
        if isinstance(node.op, ast.Add | ast.Sub):
            return self._run("sum", ast.Add, ast.Sub, "negative", node, depth)
        if isinstance(node.op, ast.Mult | ast.Div):
            return self._run("product", ast.Mult, ast.Div, "reciprocal", node, depth)
        if isinstance(node.op, ast.Pow):
            operands = (self.read(node.left, depth), self.read(node.right, depth))
            return Node("power", operands, text=self._text(node))
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            kind = "and" if isinstance(node.op, ast.BitAnd) else "or"
            return self._logical(kind, node, [node.left, node.right], depth)
        self._refuse(node)

    def _run(
        self,
        kind: str,
        plain: type[ast.operator],
        inverse: type[ast.operator],
        inverse_kind: str,
        node: ast.BinOp,
        depth: int,
    ) -> Node:
        """Read a + b - c, or a * b / c, as one operation on all its operands."""
        operands = []
        left: ast.expr = node
        while isinstance(left, ast.BinOp) and isinstance(left.op, plain | inverse):
            operand = self.read(left.right, depth)
            if isinstance(left.op, inverse):
                sign = "-" if kind == "sum" else "1 / "
                operand = Node(
                    inverse_kind, (operand,), text=sign + _bracketed(operand)
                )
            operands.append(operand)
            left = left.left
        operands.append(self.read(left, depth))
        return Node(kind, tuple(reversed(operands)), text=self._text(node))

    def _unary(self, node: ast.UnaryOp, depth: int) -> Node:
        if isinstance(node.op, ast.Not | ast.Invert):
            return self._logical("not", node, [node.operand], depth)
        operand = self.read(node.operand, depth)
        if isinstance(node.op, ast.UAdd):
            return operand
        return Node("negative", (operand,), text=self._text(node))

    def _logical(
        self, kind: str, node: ast.expr, items: list[ast.expr], depth: int
    ) -> Node:
        operands = tuple(self.read(item, depth) for item in items)
        return self._without_parameters(Node(kind, operands, text=self._text(node)))

    def _comparison(self, node: ast.Compare, depth: int) -> Node:
        """Read a comparison; in a chain such as 1 < x < 2, each link must hold."""
        sides = [node.left, *node.comparators]
        for side in sides:
            if isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr):
                self._refuse(node, "Bracket each comparison, as in (x > 1) & (y < 2).")
        text = self._text(node)
        links = []
        for left, sign, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(sign, ast.In | ast.NotIn):
                links.append(self._membership(node, left, sign, right, depth))
            elif type(sign) in COMPARISONS:
                pair = (self._compared(left, depth), self._compared(right, depth))
                links.append(Node(COMPARISONS[type(sign)], pair, text=text))
            else:
                self._refuse(node, "Compare with == or !=.")
        return self._without_parameters(Node("and", tuple(links), text=text))

    def _membership(
        self,
        node: ast.expr,
        left: ast.expr,
        sign: ast.cmpop,
        right: ast.expr,
        depth: int,
    ) -> Node:
        if not isinstance(right, ast.List | ast.Tuple | ast.Set) or not right.elts:
            self._refuse(node, "List the values, as in mode in ['bus', 'rail'].")
        text = self._text(node)
        column = self.read(left, depth)
        pairs = [(column, self._compared(item, depth)) for item in right.elts]
        among = Node("or", tuple(Node("==", p, text=text) for p in pairs), text=text)
        return among if isinstance(sign, ast.In) else Node("not", (among,), text=text)

    def _compared(self, node: ast.expr, depth: int) -> Node:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return Node("label", (), node.value, self._text(node))
        return self.read(node, depth)

    @staticmethod
    def _without_parameters(condition: Node) -> Node:
        names = [node.text for node in condition.walk() if node.kind == "parameter"]
        if names:
            raise ChoiceDataError(
                f"In nonlinear, the condition {condition.text!r} holds the parameter "
                f"{names[0]!r}. The likelihood would jump with it, and have no "
                "derivative. Compare fits at several numbers, or write a smooth step, "
                f"as in 1 / (1 + exp({names[0]} - x))."
            )
        return condition


def _bracketed(node: Node) -> str:
    is_simple = not node.operands or node.kind in _FUNCTIONS
    return node.text if is_simple else f"({node.text})"


def _too_large(what: str) -> ChoiceDataError:
    return ChoiceDataError(
        f"nonlinear has {what}, which is its limit. Move the linear terms to the "
        "formula, and compute what has no parameter as columns of the data."
    )


def _syntax_tree(text: str) -> ast.expr:
    """Have Python parse a line of text, and explain what it cannot."""
    bare = re.sub(_QUOTED, "''", text)
    advice = {"^": "For a power write **.", "#": "It takes no comments."}
    advice["`"] = "Write Q('a name') in place of backticks."
    for mark, remedy in advice.items():
        if mark in bare:
            raise ChoiceDataError(
                f"nonlinear cannot read the {mark} in {text!r}. {remedy}"
            )
    # The stand-in is as long as the word, so names are still found at their offsets.
    readable = re.sub(
        rf"({_QUOTED})|\b(?:{_RESERVED})\b", lambda m: m[1] or "_" * len(m[0]), text
    )
    try:
        with PARSING:
            return ast.parse(hide_dots(readable, "_"), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_large(f"more than {MAX_OPERATIONS} operations") from None
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", error)
        raise ChoiceDataError(
            f"nonlinear cannot read {text!r}: {reason}. It is one term of utility, "
            f"without a left side. {_KNOWN}"
        ) from None


@lru_cache(maxsize=512)
def parse_expression(text: str, parameters: tuple[str, ...] = ()) -> Node:
    """Return the tree of an expression; a name is one of `parameters`, or a column."""
    if len(text) > MAX_CHARACTERS:
        raise _too_large(f"more than {MAX_CHARACTERS:,} characters")
    text = re.sub(r"\s*[\r\n]\s*", " ", text).strip()
    syntax = _syntax_tree(text)
    operations = ast.operator | ast.unaryop | ast.cmpop | ast.boolop | ast.Call
    if sum(isinstance(node, operations) for node in ast.walk(syntax)) > MAX_OPERATIONS:
        raise _too_large(f"more than {MAX_OPERATIONS} operations")
    tree = _Reader(text, parameters).read(syntax)
    if _n_factors(tree) > MAX_FACTORS:
        raise _too_large(
            f"more than {MAX_FACTORS} parts with parameters that multiply or enclose "
            "each other"
        )
    return tree


def _n_factors(node: Node) -> int:
    """Count the factors with parameters in the longest term of a first derivative."""
    counts = [_n_factors(operand) for operand in node.operands]
    if not any(counts):
        return int(node.kind == "parameter")
    if node.kind == "product":
        return sum(counts)
    if node.kind in ("sum", "negative"):
        return max(counts)
    # The chain rule adds a factor, unless the function is of a parameter itself.
    pairs = zip(counts, node.operands, strict=True)
    return max(n + bool(n and operand.operands) for n, operand in pairs)


def refuse_unused(tree: Node, parameters: tuple[str, ...]) -> None:
    """Refuse parameters that an expression does not hold."""
    used = {node.text for node in tree.walk() if node.kind == "parameter"}
    unused = [name for name in parameters if name not in used]
    if unused:
        columns = [node.value for node in tree.walk() if node.kind == "column"]
        raise ValueError(
            f"parameters names {listing(unused)}, which nonlinear does not use. A "
            "coefficient of the formula gets its start from fit(start_params=). "
            + suggestion(unused[0], [*used, *columns])
        )
