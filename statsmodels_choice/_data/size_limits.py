"""Count a formula's columns without building them, to refuse too many at once."""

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
_MOST_TERMS = 5 * MAX_COLUMNS
_FULL_RANK = (patsy.Treatment, patsy.Sum, patsy.Poly, patsy.Helmert, patsy.Diff)


class Size(NamedTuple):
    """A factor's number of columns beside an intercept, and of levels (0 if none)."""

    columns: int
    levels: int = 0

    @classmethod
    def of_levels(cls, levels: Sequence[object], contrast: object) -> "Size":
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


def _check_terms(terms: set[int], most: int) -> set[int]:
    if len(terms) > most:
        remedy = "Use fewer terms, or interactions of lower order."
        check_width(len(terms), "The formula", remedy=remedy)
    return terms


def _crossed(left: Iterable[int], right: set[int]) -> set[int]:
    out: set[int] = set()
    for term in left:
        out.update(term | other for other in right)
        _check_terms(out, _MOST_TERMS)
    return out


def _expanded(node: ParseNode, bits: dict[str, int]) -> set[int]:
    """Follow patsy's algebra, on terms that have a bit for each factor."""
    chain = []
    while len(node.args) == 2:  # A long sum is deeper than Python can recurse.
        chain.append(node)
        node = node.args[0]
    terms: set[int] = set()
    if node.type == "PYTHON_EXPR":
        terms = {bits.setdefault(node.token.extra, 1 << len(bits))}
    elif node.type in ("+", "~"):
        terms = _expanded(node.args[0], bits)
    for step in reversed(chain):
        other = _expanded(step.args[1], bits)
        if step.type == "**":
            power = step.args[1].token.extra if step.args[1].type == "NUMBER" else ""
            base, new = set(terms), terms
            for _ in range(min(int(power), len(base)) - 1 if power.isdigit() else 0):
                new = _crossed(new, base) - terms
                _check_terms(terms := terms | new, _MOST_TERMS)
        elif step.type == "-":
            terms -= other
        elif step.type == ":":
            terms = _crossed(terms, other)
        elif step.type == "*":
            terms |= other | _crossed(terms, other)
        elif step.type == "/":
            used = sum(bit for bit in bits.values() if any(bit & t for t in terms))
            terms |= _crossed([used], other)
        else:
            terms |= other
        _check_terms(terms, _MOST_TERMS)
    return terms


def check_expansion(tree: ParseNode) -> None:
    """Refuse a parsed formula whose powers and products give too many terms."""
    _check_terms(_expanded(tree, {}), MAX_COLUMNS)


def spline_width(node: ast.AST, value_of: Callable[[ast.AST], object]) -> int:
    """Read from its arguments how many columns splines and dummies give at least.

    `value_of` evaluates a piece of the expression, and gives None if it cannot.
    """
    if isinstance(node, ast.Subscript | ast.Attribute) or isinstance(
        getattr(node, "op", None), ast.MatMult
    ):
        return 1
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name | ast.Attribute):
        function = (
            value_of(node.func) if "_column" not in ast.unparse(node.func) else None
        )
        given = {keyword.arg: keyword.value for keyword in node.keywords}
        if function is pd.get_dummies and node.args:
            values = value_of(node.args[0])
            return max(values.nunique() - 1, 1) if isinstance(values, pd.Series) else 1
        if function is patsy.te:
            width = math.prod(spline_width(arg, value_of) for arg in node.args)
            return max(width - ("constraints" in given), 1)
        if any(function is spline for spline in (patsy.bs, patsy.cr, patsy.cc)):
            order = ("x", "df", "knots", *["degree"] * (function is patsy.bs))
            given |= dict(zip(order, node.args, strict=False))
            df, knots, degree = (
                value_of(given[key]) if key in given else None
                for key in ("df", "knots", "degree")
            )
            if isinstance(df, int | np.integer):
                return max(int(df), 1)
            least = degree if isinstance(degree, int | np.integer) else 0
            return max(int(least) + (len(knots) if isinstance(knots, Sized) else 0), 1)
    return max(
        (spline_width(n, value_of) for n in ast.iter_child_nodes(node)), default=1
    )


def count_columns(
    terms: list[list[str]], sizes: Mapping[str, Size], limit: int = MAX_COLUMNS
) -> int:
    """Count the columns that patsy gives these terms; stop once past the limit.

    For each product of numbers, every subset of a term's categorical factors is
    spanned once.
    """
    spanned: dict[frozenset[str], dict[frozenset[str], int]] = defaultdict(dict)
    total = 0
    for names in terms:
        cells = math.prod(sizes[n].levels or sizes[n].columns for n in names)
        check_width(cells, repr(":".join(names)))
        numbers = frozenset(name for name in names if not sizes[name].levels)
        subsets = {frozenset[str](): math.prod(sizes[n].columns for n in numbers)}
        for name in set(names) - numbers:
            if more := sizes[name].columns:
                subsets |= {key | {name}: n * more for key, n in subsets.items()}
        total += sum(n for key, n in subsets.items() if key not in spanned[numbers])
        spanned[numbers] |= subsets
        if total > limit + 1:  # One may be an intercept that is left out.
            break
    return total
