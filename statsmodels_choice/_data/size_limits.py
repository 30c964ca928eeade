"""Count a formula's columns without building them, to refuse too many at once."""

from __future__ import annotations

import ast
import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.infix_parser import ParseNode

from ..exceptions import ChoiceDataError

MAX_COLUMNS = 2_000
# A formula may subtract terms again, so its pieces get more room than the whole.
_MAX_TERMS = 5 * MAX_COLUMNS
_FULL_RANK = (patsy.Treatment, patsy.Sum, patsy.Poly, patsy.Helmert, patsy.Diff)


class Size(NamedTuple):
    """A factor's number of columns beside an intercept, and of levels (0 if none)."""

    columns: int
    levels: int = 0

    @classmethod
    def of_levels(cls, levels: Sequence[object], contrast: object) -> Size:
        """Size a categorical factor; only a contrast of the user's own is built."""
        kind = contrast if isinstance(contrast, type) else type(contrast)
        if contrast is not None and kind not in _FULL_RANK:
            with contextlib.suppress(Exception):  # Coding will report it.
                coded = patsy.contrasts.code_contrast_matrix(False, levels, contrast)
                return cls(coded.matrix.shape[1], len(levels))
        return cls(max(len(levels) - 1, 0), len(levels))


def check_width(
    width: int,
    cause: str,
    limit: int = MAX_COLUMNS,
    remedy: str = "Is an id or a number being read as categories?",
) -> None:
    """Refuse a design that is too wide, before it is allocated."""
    if width > limit:
        raise ChoiceDataError(
            f"{cause} would give {width:,} columns or more; the limit is {limit:,}. "
            + remedy
        )


def _check_terms(terms: set[int], limit: int) -> set[int]:
    if len(terms) > limit:
        remedy = "Use fewer terms, or interactions of lower order."
        check_width(len(terms), "The formula", remedy=remedy)
    return terms


def _crossed(left: Iterable[int], right: set[int]) -> set[int]:
    """Return the interaction of every term on the left with every one on the right."""
    products: set[int] = set()
    for term in left:
        products.update(term | other for other in right)
        _check_terms(products, _MAX_TERMS)
    return products


def _power(base: set[int], exponent: ParseNode) -> set[int]:
    """Return the terms of ``base ** exponent``; patsy will refuse a bad exponent."""
    text = exponent.token.extra if exponent.type == "NUMBER" else ""
    if not text.isdigit():
        return base
    terms = base
    newest = base
    for _ in range(min(int(text), len(base)) - 1):
        newest = _crossed(newest, base) - terms
        terms = terms | newest
        _check_terms(terms, _MAX_TERMS)
    return terms


def _expanded(node: ParseNode, bits: dict[str, int]) -> set[int]:
    """Return the terms of a parsed formula, by patsy's algebra.

    A term is an integer with a bit for each of its factors, so that a:b is ``a | b``.
    `bits` collects the bit of each factor.
    """
    operations = []
    while len(node.args) == 2:  # A long sum is deeper than Python can recurse.
        operations.append(node)
        node = node.args[0]
    terms: set[int] = set()
    if node.type == "PYTHON_EXPR":
        terms = {bits.setdefault(node.token.extra, 1 << len(bits))}
    elif node.type in ("+", "~"):
        terms = _expanded(node.args[0], bits)
    for operation in reversed(operations):
        right = _expanded(operation.args[1], bits)
        if operation.type == "**":
            terms = _power(terms, operation.args[1])
        elif operation.type == "-":
            terms -= right
        elif operation.type == ":":
            terms = _crossed(terms, right)
        elif operation.type == "*":
            terms |= right | _crossed(terms, right)
        elif operation.type == "/":  # (a + b) / c is a + b + a:b:c.
            all_left = sum(bit for bit in bits.values() if any(bit & t for t in terms))
            terms |= _crossed([all_left], right)
        else:
            terms |= right
        _check_terms(terms, _MAX_TERMS)
    return terms


def check_expansion(tree: ParseNode) -> None:
    """Refuse a parsed formula whose powers and products give too many terms."""
    _check_terms(_expanded(tree, {}), MAX_COLUMNS)


def spline_width(node: ast.AST, value_of: Callable[[ast.AST], object]) -> int:
    """Read from its arguments how many columns splines and dummies give at least.

    `value_of` evaluates a piece of the expression, and gives None if it cannot.
    """
    is_matrix_product = isinstance(getattr(node, "op", None), ast.MatMult)
    if is_matrix_product or isinstance(node, ast.Subscript | ast.Attribute):
        return 1  # These may reduce any number of columns to one.
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name | ast.Attribute):
        width = _call_width(node, value_of)
        if width is not None:
            return max(width, 1)
    children = ast.iter_child_nodes(node)
    return max((spline_width(child, value_of) for child in children), default=1)


def _call_width(call: ast.Call, value_of: Callable[[ast.AST], object]) -> int | None:
    """Return the least width of a call of a spline or of `get_dummies`, else None."""
    if "_column" in ast.unparse(call.func):  # A method of a column.
        return None
    function = value_of(call.func)
    if function is pd.get_dummies and call.args:
        values = value_of(call.args[0])
        return values.nunique() - 1 if isinstance(values, pd.Series) else 1
    if function is patsy.te:
        is_constrained = any(keyword.arg == "constraints" for keyword in call.keywords)
        return math.prod(spline_width(a, value_of) for a in call.args) - is_constrained
    if function is patsy.bs:
        return _basis_width(call, ("x", "df", "knots", "degree"), value_of)
    if function is patsy.cr or function is patsy.cc:
        return _basis_width(call, ("x", "df", "knots"), value_of)
    return None


def _basis_width(
    call: ast.Call, positional: Sequence[str], value_of: Callable[[ast.AST], object]
) -> int:
    """Return a spline's ``df``, or else its degree plus its number of knots."""
    arguments = {keyword.arg: keyword.value for keyword in call.keywords}
    arguments |= dict(zip(positional, call.args, strict=False))
    df, knots, degree = (
        value_of(arguments[name]) if name in arguments else None
        for name in ("df", "knots", "degree")
    )
    if isinstance(df, int | np.integer):
        return int(df)
    width = int(degree) if isinstance(degree, int | np.integer) else 0
    return width + (len(knots) if isinstance(knots, Sized) else 0)


def count_columns(
    terms: list[list[str]], sizes: Mapping[str, Size], limit: int = MAX_COLUMNS
) -> int:
    """Count the columns that patsy gives these terms; stop once past the limit.

    A term spans one subspace for each subset of its categorical factors. Its dimension
    is the product of their contrasts' columns, and of the numerical factors' columns.
    Among the terms with the same numerical factors, patsy codes each subset once.
    """
    spanned: dict[frozenset[str], dict[frozenset[str], int]] = defaultdict(dict)
    total = 0
    for names in terms:
        cells = math.prod(sizes[n].levels or sizes[n].columns for n in names)
        check_width(cells, repr(":".join(names)))
        numerical = frozenset(name for name in names if not sizes[name].levels)
        # The dimension for each subset, starting from the empty one.
        subsets = {frozenset[str](): math.prod(sizes[n].columns for n in numerical)}
        for name in set(names) - numerical:
            n_contrasts = sizes[name].columns
            if n_contrasts:
                subsets |= {s | {name}: n * n_contrasts for s, n in subsets.items()}
        total += sum(n for s, n in subsets.items() if s not in spanned[numerical])
        spanned[numerical] |= subsets
        if total > limit + 1:  # One may be an intercept that is left out.
            break
    return total
