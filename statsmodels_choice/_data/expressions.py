"""Helpers for the Python expressions in a formula.

They keep the spelling of names, explain R's syntax, save and restore the names that an
expression takes from the user's program, and stand in for some of patsy's functions.
"""

from __future__ import annotations

import ast
import importlib
import re
import sys
import threading
import unicodedata
from collections.abc import Collection, Hashable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy import EvalEnvironment
from patsy.eval import VarLookupDict
from patsy.state import Standardize

from .._typing import Array, Environment, Floats
from .._utils import messages
from ..exceptions import ChoiceDataError

PARSING = threading.RLock()
"""Dask evaluates terms on threads, and Python 3.11 can fail if two parse at once."""
_SCALARS = (type(None), bool, int, float, str, np.generic, range)
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
_DOTTED = re.compile(rf"{_QUOTED.pattern}|(?<![\w.])([^\W\d]\w*\.[\w.]*)")
_ODD_DOT = re.compile(r"\.(?![^\W\d])")
HIDDEN_DOT = "\ua4f8"
"""A letter, which Python takes as part of a name, and which looks like a dot."""
# A function's name and, if it is a bare name, its first argument.
_CALL = re.compile(r"(?<![\w.])([A-Za-z][\w.]*)\s*\(\s*([\w.]+(?=\s*[,)]))?")
# What to write for the functions of R, whose first argument is {x}.
_ADVICE = {
    "strata": "Remove it, and name a choice model's sets with groups='{x}'.",
    "offset": "Remove it, and pass offset='{x}', a column that holds the offset.",
    "cluster": "Remove it, and fit with cov_type='cluster', "
    "cov_kwds={{'groups': '{x}'}}.",
    "frailty": "For tastes that vary by respondent use MixedLogit with panel='{x}'.",
    "weights": "Remove it, and pass weights='{x}'.",
    "factor as.factor as.character as_factor": "Write C({x}), or C({x}, levels=[...]).",
    "ordered as.ordered": "Write C({x}, Poly, levels=[...]) for R's contrasts.",
    "relevel fct_relevel": "Write C({x}, Treatment('the base level')).",
    "poly": "Write {x} + I({x} ** 2) and so on, or a spline such as bs({x}, df=4).",
    "ns rcs s pspline": "Write cr({x}, df=4, constraints='center').",
    "interaction": "Write C(a):C(b).",
    "as.numeric as.integer as.double": "Write I({x}.astype(float)).",
    "as.logical": "Write I({x} != 0).",
    "is.na": "Write I({x}.isna()).",
    "ifelse if_else": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "ln": "Write np.log({x}).",
    "cut": "Write C(pd.cut({x}, [...])), with the edges of the bins.",
    "c": "Write a list, as in [1, 2].",
    "cbind": "Write 'successes + failures ~ ...' for a binomial response, and a + b "
    "for terms.",
    "Surv": "The response is the column that marks the chosen row: 'choice ~ ...'.",
}
_R_FUNCTIONS = {name: text for names, text in _ADVICE.items() for name in names.split()}
_R_OPERATORS = {
    r"%\s*in\s*%": "Write b / a for a nested in b, or I(a.isin([...])) for membership.",
    r"\)\s*\^": "Write (a + b) ** 2 for interactions, and I(x ** 2) for a power.",
    r"(^|[+-])\s*\.\s*($|[+^-])": "A formula has no '.'; list the columns.",
    r"\w\$\w": "Write a column's name alone, without data$.",
    r"`": "Write Q('a name') in place of backticks.",
}


def normalized(name: str) -> str:
    """Return a name as Python's parser reads it, which turns ``nº`` into ``no``."""
    return unicodedata.normalize("NFKC", name)


def spelled_as(name: str, known: Collection[object]) -> str:
    """Return the one known name that Python would take for `name`, or else `name`."""
    if name in known or not isinstance(name, str):
        return name
    texts = (item for item in known if isinstance(item, str))
    alike = [text for text in texts if normalized(text) == normalized(name)]
    return alike[0] if len(alike) == 1 else name


def hide_dots(text: str, stand_in: str = HIDDEN_DOT) -> str:
    """Replace the dots that Python cannot read in names such as ``Q2.5``."""
    return _DOTTED.sub(lambda m: _ODD_DOT.sub(stand_in, m[1]) if m[1] else m[0], text)


def show_dots(text: str) -> str:
    """Undo `hide_dots`."""
    return text.replace(HIDDEN_DOT, ".")


def parse_as_spelled(text: str, known: Collection[object] = ()) -> ast.Expression:
    """Parse an expression, and give each name the spelling that it has in the text.

    A `known` name such as ``cost.car`` is one name, and not an attribute of another.
    """

    def whole(match: re.Match[str]) -> str:
        is_known = match[1] and match[1] in known
        return match[0].replace(".", HIDDEN_DOT) if is_known else match[0]

    text = hide_dots(_DOTTED.sub(whole, text))
    tree = ast.parse(text, mode="eval")
    if text.isascii():
        return tree
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = show_dots(ast.get_source_segment(text, node) or node.id)
        elif isinstance(node, ast.Attribute):
            source = ast.get_source_segment(text, node) or node.attr
            node.attr = show_dots(source.rpartition(".")[2].strip())
    return tree


def refuse_r_functions(expression: str, namespace: Mapping[str, object]) -> None:
    """Say what to write for a function of R that the user's program does not define."""
    bare = _QUOTED.sub("''", expression)
    if re.match(r"[01]\s*\|", bare):  # Python would take it for a bitwise or.
        raise ChoiceDataError(
            f"A formula has no random effects such as ({expression}). For random "
            "coefficients use MixedLogit with random= and panel=."
        )
    for name, argument in _CALL.findall(bare):
        if name in _R_FUNCTIONS and not callable(namespace.get(name)):
            advice = _R_FUNCTIONS[name].format(x=argument or "x")
            raise ChoiceDataError(
                f"In {expression!r}, {name}() is from R and is not defined here. "
                + advice
            )


def operator_advice(text: str) -> str:
    """Explain R's operators in a formula that could not be read; else return ''."""
    bare = _QUOTED.sub("''", text)
    return " ".join(tip for mark, tip in _R_OPERATORS.items() if re.search(mark, bare))


def capture(eval_env: Environment, depth: int) -> Mapping[str, object]:
    """Resolve ``eval_env`` to a mapping; `depth` frames up from the caller is 0."""
    if isinstance(eval_env, Mapping | VarLookupDict):
        return eval_env
    if eval_env == -1:
        return {}
    caller = sys._getframe(depth + 1)  # noqa: SLF001
    if caller.f_globals.get("__name__") == messages.__name__:
        depth += 1  # The caller is wrapped in the check of its keywords.
    return EvalEnvironment.capture(eval_env or 0, reference=depth + 1).namespace


def _is_data(value: object) -> bool:
    """Tell whether a value holds no code, and so can be saved as it is."""
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(_is_data, value))
    if isinstance(value, dict):
        return _is_data(list(value.items()))
    return isinstance(value, (*_SCALARS, np.ndarray, pd.Timestamp, pd.Timedelta))


def _address(value: object) -> tuple[str, str] | None:
    """Return the module and name under which a value can be imported, if any."""
    if isinstance(value, ModuleType):
        return value.__name__, ""
    default = "numpy" if isinstance(value, np.ufunc) else None
    module = getattr(value, "__module__", default)
    name = getattr(value, "__name__", "")
    if module and getattr(sys.modules.get(module), name, None) is value:
        return module, name
    return None


def pack_name(name: str, value: object) -> dict[str, Any]:
    """Save data by value, and modules and functions by where they are found."""
    if _is_data(value):
        return {"value": value}
    if isinstance(value, pd.Series | pd.Index):
        return {type(value).__name__: (list(value), list(getattr(value, "index", [])))}
    return {"address": _address(value) or ("__main__", name)}


def unpack_name(name: str, state: dict[str, Any]) -> object:
    """Find what `pack_name` saved."""
    if "value" in state:
        return state["value"]
    if "Series" in state:
        return pd.Series(*state["Series"])
    if "Index" in state:
        return pd.Index(state["Index"][0])
    module, attribute = state["address"]
    try:
        imported = importlib.import_module(module)
        return getattr(imported, attribute) if attribute else imported
    except (ImportError, AttributeError):
        place = "at the top level of this script" if module == "__main__" else module
        raise NameError(
            f"The formula uses {name!r}, which is code and was not saved with the "
            f"result. To evaluate new data, define it as it was when fitting ({place})."
        ) from None


class Coded(NamedTuple):
    """What ``C()`` was given."""

    data: pd.Series | Array
    contrast: object
    levels: Sequence[Hashable] | None


def categorical(
    data: pd.Series | Array | Coded,
    contrast: object = None,
    levels: Sequence[Hashable] | None = None,
) -> Coded:
    """Stand in for ``C()``."""
    if isinstance(data, Coded):
        contrast = data.contrast if contrast is None else contrast
        levels = data.levels if levels is None else levels
        data = data.data
    return Coded(data, contrast, levels)


def counted(value: pd.Series | Array | float) -> pd.Series | Array | float:
    """Make truth values 0 and 1 before they are added, or their sum would be an or."""
    is_truth = getattr(getattr(value, "dtype", None), "kind", "") == "b"
    return value * 1 if is_truth else value


class _Standardize(Standardize):
    """Keeps patsy's state, but merges the moments of a whole chunk at once."""

    def memorize_chunk(
        self, x: pd.Series | Array, *args: object, **kwargs: object
    ) -> None:
        """Update the mean m and the sum of squares S with a chunk's m' and S'.

        With n rows before, n' in the chunk and δ = m' - m, the mean becomes
        m + δ n' / (n + n'), and the sum of squares S + S' + δ² n n' / (n + n').
        """
        x = np.asarray(x, dtype=float).reshape(len(x), -1)
        n_before = self.current_n
        mean = x.mean(axis=0)
        squares = ((x - mean) ** 2).sum(axis=0)
        self.current_n += len(x)
        if n_before:
            delta = mean - self.current_mean
            share = len(x) / self.current_n
            mean = self.current_mean + delta * share
            squares += self.current_M2 + delta**2 * n_before * share
        self.current_mean: Floats = mean
        self.current_M2: Floats = squares


STAND_INS = dict.fromkeys(
    ("standardize", "scale"), patsy.stateful_transform(_Standardize)
)
