"""Read the conditions that no alternative of a design may meet."""

import ast
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._expressions import parse_as_spelled, spelled_as
from .._messages import listing, suggestion
from .._typing import Floats, Ints
from .coding import Coder, Layout

_STRING = r"""(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_TOKEN = re.compile(rf"\bQ\(\s*({_STRING})\s*\)|`([^`]*)`|{_STRING}|[&|]", re.DOTALL)
_EXAMPLE = """as in "brand == 'a' and price == 1\""""


def _parse(rule: str, known: list[str]) -> tuple[ast.Expression, dict[str, str]]:
    """Parse a condition, and map the Python names in it to the design's columns."""
    quoted: dict[str, str] = {}

    def plain(token: re.Match[str]) -> str:
        if name := ast.literal_eval(token[1]) if token[1] else token[2]:
            quoted[key := f"_quoted{len(quoted)}"] = name
            return key
        return {"&": " and ", "|": " or "}.get(token[0], token[0])

    try:
        tree = parse_as_spelled(_TOKEN.sub(plain, rule).strip())
    except SyntaxError:
        raise ValueError(
            f"forbid has {rule!r}, which is not a condition. Write it {_EXAMPLE}, with "
            "backticks round a name that has spaces."
        ) from None
    called = {id(n.func) for n in ast.walk(tree) if isinstance(n, ast.Call)}
    names: dict[str, str] = {}
    for node in ast.walk(tree):
        if not isinstance(node, ast.Name) or id(node) in called:
            continue
        name = spelled_as(quoted.get(node.id, node.id), known)
        if name not in known:
            raise ValueError(
                f"forbid has {rule!r}, but {name!r} is not an attribute. "
                f"{suggestion(name, known)} A level that is text needs quotes."
            )
        # pandas parses the condition again, and would change the name's spelling.
        node.id = f"_column{known.index(name)}"
        names[node.id] = name
    return tree, names


def _compared(tree: ast.AST) -> Iterator[tuple[str, object]]:
    """List each name that is tested for equality with a constant, and the constant."""
    exact = ast.Eq | ast.NotEq | ast.In | ast.NotIn
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], exact):
            right = node.comparators[0]
            sides = [node.left, *getattr(right, "elts", [right])]
            values = [s.value for s in sides if isinstance(s, ast.Constant)]
            yield from (
                (s.id, v) for s in sides if isinstance(s, ast.Name) for v in values
            )


def _table(rule: str, layout: Layout) -> tuple[Floats, Ints]:
    """Evaluate a condition on every combination of the attributes that it reads."""
    if not isinstance(rule, str):
        raise TypeError(f"forbid takes conditions as text, {_EXAMPLE}, not {rule!r}.")
    tree, names = _parse(rule, [*layout.levels, "alt"])
    numbers, strides = layout.grid(names.values(), f"In forbid, {rule!r}")
    frame = layout.frame(numbers, ())
    for key, value in _compared(tree):
        if value not in (levels := frame[names[key]].unique().tolist()):
            raise ValueError(
                f"forbid has {rule!r}, but {value!r} is not a level of {names[key]!r}. "
                f"Its levels are {listing(levels, 12)}."
            )
    data = pd.DataFrame({key: frame[name] for key, name in names.items()})
    try:
        met = np.asarray(data.eval(ast.unparse(tree), engine="python"))
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise ValueError(
            f"forbid has {rule!r}, which could not be evaluated: {error}"
        ) from error
    if met.dtype != bool or met.shape != (len(frame),):
        raise ValueError(
            f"forbid has {rule!r}, which is not true or false for each alternative. "
            f"Write it {_EXAMPLE}."
        )
    if not met.any():
        raise ValueError(
            f"forbid has {rule!r}, which no combination of the levels meets. Correct "
            "it or remove it; a condition describes one alternative."
        )
    return met.astype(float), strides


def read_rules(rules: list[str], layout: Layout) -> Coder:
    """Return a coder with a column per condition, which is 1 where it is met."""
    tables, strides = zip(*(_table(rule, layout) for rule in rules), strict=True)
    return Coder.of(list(tables), strides, layout.n_alts)
