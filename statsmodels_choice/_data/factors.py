"""One factor of a formula, such as ``np.log(cost)`` or ``C(brand, Sum)``.

`Factor.bind` parses its expression, and replaces the columns in it by the placeholders
``_column0``, ``_column1``, ... `Factor.values` has patsy evaluate that code on some
rows. `Factor.evaluate` turns the result into level codes or numbers. With ``learn``,
both first record what new data must share: levels, and the state of transforms.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import keyword
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import InitVar, dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import patsy.builtins

from .._typing import Array, Ints, Mask
from .._utils.messages import listing, silenced, suggestion
from ..exceptions import ChoiceDataError
from . import columns as col
from .columns import check_categories, check_compared, refuse_twins
from .expressions import (
    PARSING,
    STAND_INS,
    Coded,
    categorical,
    counted,
    normalized,
    operator_advice,
    pack_name,
    parse_as_spelled,
    refuse_r_functions,
    unpack_name,
)
from .size_limits import MAX_COLUMNS, Size, check_width, spline_width

BARE_COLUMN = "_column0"
"""The code of a factor that is just a column."""

_NAN_AWARE = re.compile(r"\b(fillna|nan_to_num|isna|isnull|notna|notnull|isnan)\b")
_PRODUCT = re.compile(r"\*|\b(pow|power|square|prod|multiply|mul)\b")
_TIMES_NUMBER = re.compile(r"\((_column\d+) \* \d+\)|\(\d+ \* (_column\d+)\)")
_RANDOM = re.compile(r"random|rvs|sample")
_LIBRARIES = ("numpy", "pandas", "scipy")
_PROBED_ROWS = 8
"""An expression is tried on so many rows, to see how many columns it gives."""
_T = TypeVar("_T")
_Columns = dict[str, pd.Series]


class _Compiled(NamedTuple):
    """An expression as patsy runs it; `state` holds its stateful transforms."""

    expression: patsy.EvalFactor
    state: dict[str, Any]
    n_passes: int


class _Binder(ast.NodeTransformer):
    """Replace each column by a placeholder, so that none can hide a function."""

    def __init__(self, frame: pd.DataFrame, namespace: Mapping[str, object]) -> None:
        self.frame = frame
        self.namespace = namespace
        self.inputs: list[Hashable] = []
        self.outside: dict[str, object] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Read ``Q('name')`` as a column, and any other called name as a function."""
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        args = node.args
        if name == "Q" and len(args) == 1 and isinstance(args[0], ast.Constant):
            return self._variable(cast("str", args[0].value))
        if name not in ("C", "I"):
            self._record_outside(name)
        node.args = [self.visit(arg) for arg in args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Refuse ``^``, and make sums of truth values count them."""
        if isinstance(node.op, ast.BitXor):
            raise ChoiceDataError(
                f"In {ast.unparse(node)!r}, ^ is Python's exclusive or. For a power "
                "write I(x ** 2)."
            )
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = ast.Call(ast.Name("_counted"), [node.left], [])
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = ast.unparse(node)  # R's names, such as cost.car.
        is_column = col.has_column(self.frame, name)
        return self._variable(name) if is_column else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._variable(node.id)

    def _variable(self, name: str) -> ast.Name:
        """Return the placeholder of a column, or else keep a name of the program."""
        if not col.has_column(self.frame, name):
            value = self.namespace.get(normalized(str(name)))
            per_row = isinstance(value, pd.Series | np.ndarray | pd.Categorical)
            if not (per_row and getattr(value, "shape", ()) == (len(self.frame),)):
                self._record_outside(name)
                return ast.Name(name)
            # It must follow the rows as they are selected, so it joins the frame.
            self.frame[name] = col.column(self.frame, value, repr(name)).array
        if name not in self.inputs:
            self.inputs.append(name)
        return ast.Name(f"_column{self.inputs.index(name)}")

    def _record_outside(self, name: str) -> None:
        """Record a name from the user's program; refuse one that is not defined."""
        key = normalized(str(name))  # As the user's program has it.
        if key in self.namespace:
            self.outside[key] = self.namespace[key]
        elif name == "np":
            self.outside[name] = np
        elif not (name in patsy.builtins.__all__ or hasattr(builtins, str(name))):
            hint = col.column_hint(name, self.frame)
            if isinstance(getattr(np, str(name), None), np.ufunc):
                hint = f"Did you mean np.{name}?"
            raise ChoiceDataError(
                f"The formula uses {name!r}, which is neither a column of the data "
                f"nor defined in your program. {hint}"
            )


def _parse(code: str) -> ast.Expression:
    with PARSING:
        return parse_as_spelled(code)


@cache
def _comparisons(code: str) -> list[tuple[str, object]]:
    """List each column that is compared with a constant, and that constant."""
    pairs: list[tuple[str, object]] = []
    for node in ast.walk(_parse(code)):
        sides: list[ast.AST] = []
        if isinstance(node, ast.Compare) and isinstance(
            node.ops[0], ast.Eq | ast.NotEq
        ):
            sides = [node.left, node.comparators[0]]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            items = (item for arg in node.args for item in getattr(arg, "elts", []))
            sides = [node.func.value, *items] if node.func.attr == "isin" else []
        names = [s.id for s in sides if isinstance(s, ast.Name)]
        constants = [s.value for s in sides if isinstance(s, ast.Constant)]
        pairs += [(n, c) for n in names if n.startswith("_column") for c in constants]
    return pairs


def _is_text(series: pd.Series) -> bool:
    return series.dtype.kind in "OU" and series.dtype != "category"


def _parse_or_quote(name: str, frame: pd.DataFrame) -> ast.AST:
    """Parse an expression; failing that, quote columns that Python cannot name."""

    def quoted(word: re.Match[str]) -> str:
        reserved = keyword.iskeyword(word[0]) and col.has_column(frame, word[0])
        return f"Q({word[0]!r})" if reserved else word[0]

    all_quoted = f"Q({name!r})" if col.has_column(frame, name) else name
    for text in (name, all_quoted, re.sub(r"""'[^']*'|"[^"]*"|\w+""", quoted, name)):
        with contextlib.suppress(SyntaxError):
            return _parse(text)
    quote = "Write Q('a name') for a column whose name is not a Python name."
    advice = operator_advice(name) or quote
    raise ChoiceDataError(
        f"{name!r} in the formula is not a valid expression. {advice}"
    )


@dataclass
class Factor:
    """An expression, with what was learnt about it from the estimation data.

    Attributes
    ----------
    name : str
        The text in the formula.
    code : str
        The same, with ``_column0``, ... in place of `inputs`.
    inputs : list
        The columns that it reads.
    outside : dict
        The other names that it uses, in their saved form.
    transforms : dict
        The attributes of its stateful transforms, such as the mean in ``center``.
    levels : list or None
        Its levels, if it is categorical.
    width : int
        Its number of columns, if it is numerical.
    opt_out : Hashable or None
        The column that marks the rows on which it is not evaluated, and is zero.
    functions : dict, optional
        The modules and functions among `outside` themselves; they are not saved.
    """

    name: str
    code: str
    inputs: list[Hashable]
    outside: dict[str, Any] = field(default_factory=dict)
    transforms: dict[str, dict[str, Any]] = field(default_factory=dict)
    levels: list[Hashable] | None = None
    width: int = 1
    opt_out: Hashable | None = None
    functions: InitVar[Mapping[str, object] | None] = None

    def __post_init__(self, functions: Mapping[str, object] | None) -> None:
        self.contrast: object = None
        self._live = functions or {}

    @classmethod
    def bind(
        cls, name: str, frame: pd.DataFrame, namespace: Mapping[str, object]
    ) -> Factor:
        """Parse an expression and decide which of its names are columns."""
        if not col.has_column(frame, name):
            refuse_r_functions(name, namespace)
        tree = _parse_or_quote(name, frame)
        binder = _Binder(frame, namespace)
        code = ast.unparse(binder.visit(tree))
        if not binder.inputs:
            raise ChoiceDataError(
                f"{name!r} in the formula uses no column of the data. "
                + (operator_advice(name) or suggestion(name, frame.columns))
            )
        saved = {key: pack_name(key, value) for key, value in binder.outside.items()}
        live = {k: v for k, v in binder.outside.items() if "address" in saved[k]}
        return cls(name, code, binder.inputs, copy.deepcopy(saved), functions=live)

    @property
    def is_column(self) -> bool:
        """Whether it is a column as it stands."""
        return self.code == BARE_COLUMN

    @property
    def required(self) -> list[Hashable]:
        """The columns in which a missing value makes this factor missing.

        Judging by the result alone would let ``I(x > 3)`` turn NaN into False.
        """
        return [] if _NAN_AWARE.search(self.code) else self.inputs

    @property
    def modules(self) -> list[str]:
        """The modules of the functions and other code that it takes from `outside`."""
        return [s["address"][0] for s in self.outside.values() if "address" in s]

    def applies(self, frame: pd.DataFrame, rows: Ints) -> Mask:
        """Mark which of some rows it reads: all, or all but the opt-outs."""
        if self.opt_out is None:
            return np.ones(len(rows), dtype=bool)
        marker = col.take(col.column(frame, self.opt_out, "opt_out"), rows)
        return col.as_truth(marker)[0] != 1

    def own_rows(self, frame: pd.DataFrame, rows: Ints) -> Ints:
        """Keep the rows to which it `applies`."""
        return rows if self.opt_out is None else rows[self.applies(frame, rows)]

    def _input_name(self, placeholder: str) -> Hashable:
        return self.inputs[int(placeholder.removeprefix("_column"))]

    def _inputs(self, frame: pd.DataFrame, rows: Ints) -> _Columns:
        """Return the columns that it reads on some rows, by their placeholders."""
        return {
            f"_column{i}": col.native(
                col.take(col.column(frame, name, "the formula"), rows)
            )
            for i, name in enumerate(self.inputs)
        }

    @property
    def size(self) -> Size:
        """Its columns and levels, as learnt."""
        if self.levels is None:
            return Size(self.width)
        return Size.of_levels(self.levels, self.contrast)

    def planned_width(self, frame: pd.DataFrame, rows: Ints) -> int:
        """Foresee its number of columns, and refuse too many; 1 if unknown."""
        if "(" not in self.code and "[" not in self.code:
            return 1
        rows = self.own_rows(frame, rows)
        probe = rows[:_PROBED_ROWS]

        def value_of(node: ast.AST, on_rows: Ints = rows) -> object:
            code = ast.unparse(node)
            data = self._inputs(frame, on_rows) if "_column" in code else {}
            # What fails here is reported when the whole expression is evaluated.
            with contextlib.suppress(Exception), silenced(), np.errstate(all="ignore"):
                return self._environment().eval(code, inner_namespace=data)
            return None

        # The user's own functions may count their calls, or draw random numbers.
        pure = not _RANDOM.search(self.code) and all(
            module.partition(".")[0] in _LIBRARIES for module in self.modules
        )
        tree = _parse(self.code)
        width = spline_width(tree, value_of)
        if width == 1 and pure and not self.code.startswith("C(") and not self.n_passes:
            # No more columns than rows may mean that the width depends on the rows.
            shape: tuple[int, ...] = getattr(value_of(tree, probe), "shape", ())
            width = shape[1] if len(shape) == 2 and shape[1] > len(probe) else 1
        check_width(width, repr(self.name), remedy="Ask for fewer.")
        return width

    def size_on(self, frame: pd.DataFrame, rows: Ints) -> Size:
        """Count its columns and levels on some rows, without learning anything."""
        try:
            value = copy.copy(self).values(frame, self.own_rows(frame, rows), True)
        except ChoiceDataError:  # Evaluating it in earnest will report this.
            return Size(1)
        coded = value if isinstance(value, Coded) else Coded(value, None, None)
        if np.ndim(coded.data) != 1:
            return Size(np.shape(coded.data)[-1] if np.ndim(coded.data) else 1)
        series = col.native(pd.Series(coded.data, copy=False))
        if not isinstance(value, Coded) and series.dtype.kind in "if":
            return Size(1)
        levels = series.dropna().unique() if coded.levels is None else coded.levels
        check_width(len(levels), repr(self.name))
        return Size.of_levels(list(levels), coded.contrast)

    def values(
        self, frame: pd.DataFrame, rows: Ints, learn: bool = False
    ) -> pd.Series | Array | Coded:
        """Evaluate the expression on some rows."""
        data = self._inputs(frame, rows)
        if self.is_column:
            return data[BARE_COLUMN]
        if learn:
            self.planned_width(frame, rows)
        for keys in _TIMES_NUMBER.findall(self.code):
            key = "".join(keys)  # Only one of the pattern's groups has matched.
            if _is_text(data[key]):
                name = self._input_name(key)
                raise ChoiceDataError(
                    f"{self.name!r} multiplies {name!r}, which holds text, and would "
                    "only repeat it. Convert it, for instance with pandas.to_numeric."
                )
        for key, constant in _comparisons(self.code):
            check_compared(self._input_name(key), data[key], constant)
        return self._run(data, partial(self._evaluated, learn))

    def uncoded_values(
        self, frame: pd.DataFrame, rows: Ints
    ) -> tuple[pd.Series | Array, bool]:
        """Return `values` without their coding, and whether they are categories."""
        value = self.values(frame, rows)
        if isinstance(value, Coded):
            return value.data, True
        return value, np.ndim(value) == 1 and pd.Series(value).dtype.kind not in "iuf"

    @property
    def n_passes(self) -> int:
        """How often its stateful transforms must see all the data."""
        return self._compiled().n_passes

    def memorize(self, frame: pd.DataFrame | None, which: int, last: bool) -> None:
        """Show the transforms a chunk of pass `which`; the `last` one ends the pass."""
        if which < self.n_passes:
            data = {}
            if frame is not None:
                data = self._inputs(frame, self.own_rows(frame, np.arange(len(frame))))
            self._run(data, partial(self._memorize_chunk, which, last))

    def _memorize_chunk(
        self, which: int, last: bool, compiled: _Compiled, data: _Columns
    ) -> None:
        """Update the transforms with a chunk, and record their state."""
        expression = compiled.expression
        state = compiled.state
        if data:
            expression.memorize_chunk(state, which, data)
        if last:
            expression.memorize_finish(state, which)
        self.transforms = {k: vars(t) for k, t in state["transforms"].items()}

    def _environment(self) -> patsy.EvalEnvironment:
        names = {
            key: self._live[key] if key in self._live else unpack_name(key, saved)
            for key, saved in self.outside.items()
        }
        stand_ins = {"C": categorical, "_counted": counted}
        return patsy.EvalEnvironment(
            [stand_ins, names, STAND_INS, vars(patsy.builtins)]
        )

    def _compiled(self) -> _Compiled:
        expression = patsy.EvalFactor(self.code)
        env = self._environment()
        state: dict[str, Any] = {}
        with PARSING:
            n_passes = expression.memorize_passes_needed(state, env)
        return _Compiled(expression, state, n_passes)

    def _evaluated(
        self, learn: bool, compiled: _Compiled, data: _Columns
    ) -> pd.Series | Array | Coded:
        if learn:
            compiled = self._compiled()  # Without what was learnt before.
            for which in range(compiled.n_passes):
                self._memorize_chunk(which, True, compiled, data)
        return compiled.expression.eval(compiled.state, data)

    def _run(self, data: _Columns, action: Callable[[_Compiled, _Columns], _T]) -> _T:
        """Apply an action to the code and its inputs; a product first tries floats."""
        if _PRODUCT.search(self.code) and not self.code.startswith("C("):
            # Comparing Arrow text gives truth values that cannot be multiplied.
            data = {k: v.astype(object) if _is_text(v) else v for k, v in data.items()}
            # Even 64-bit integers wrap around in silence, from about 2 million cubed.
            with contextlib.suppress(ChoiceDataError):
                floats = {
                    k: v.astype(float) if v.dtype.kind == "i" else v
                    for k, v in data.items()
                }
                return self._attempt(floats, action)
        return self._attempt(data, action)

    def _attempt(
        self, data: _Columns, action: Callable[[_Compiled, _Columns], _T]
    ) -> _T:
        """Apply an action with the learnt transforms, and explain any failure."""
        try:
            with np.errstate(all="ignore"):
                compiled = self._compiled()
                for key, transform in compiled.state["transforms"].items():
                    vars(transform).update(self.transforms.get(key, {}))
                return action(compiled, data)
        except patsy.PatsyError as error:
            cause = error.__cause__ or error
            raise ChoiceDataError(
                f"{self.name!r} in the formula could not be evaluated: "
                + self._explain(cause, data)
            ) from cause

    def _explain(self, cause: BaseException, data: _Columns) -> str:
        """Say why the expression failed on these inputs, and any known remedy."""
        reason = f"{type(cause).__name__}: {cause}"
        if "outermost knots" in reason:
            return (
                "some values lie outside the spline's range. Fit with wider "
                "lower_bound= and upper_bound= in bs()."
            )
        text = [self._input_name(k) for k, values in data.items() if _is_text(values)]
        if text and isinstance(cause, TypeError | ValueError):
            return (
                f"{reason.rstrip('.')}. There is text in {listing(text)}; if the "
                "term needs numbers, convert the text to numbers first."
            )
        return reason

    def evaluate(
        self, frame: pd.DataFrame, rows: Ints, learn: bool
    ) -> tuple[Array, Mask]:
        """Return level codes (rows,) or numbers (rows, width), and what is missing.

        An opt-out gets the code -1, or zeros, and is never missing.
        """
        if self.opt_out is None:
            return self._coded(self.values(frame, rows, learn), rows, learn)
        applies = self.applies(frame, rows)
        own = rows[applies]
        missing = np.zeros(len(rows), dtype=bool)
        if len(own):
            value = self.values(frame, own, learn)
            coded, missing[applies] = self._coded(value, own, learn)
        out: Array = np.full(len(rows), -1)
        if self.levels is None:
            out = np.zeros((len(rows), self.width))
        if len(own):
            out[applies] = coded
        return out, missing

    def learn_levels(self, frame: pd.DataFrame, rows: Ints) -> None:
        """Learn the levels or the width, and leave the transforms as they are."""
        rows = self.own_rows(frame, rows)
        self._coded(self.values(frame, rows), rows, True)

    def _coded(
        self, value: pd.Series | Array | Coded, rows: Ints, learn: bool
    ) -> tuple[Array, Mask]:
        """Turn what the expression gave into what `evaluate` returns."""
        coded = value if isinstance(value, Coded) else None
        value = value.data if isinstance(value, Coded) else value
        if np.ndim(value) not in (1, 2) or len(value) != len(rows):
            raise ChoiceDataError(
                f"{self.name!r} in the formula must give one value per row, but has "
                f"shape {np.shape(value)} on {len(rows):,} rows."
            )
        if np.ndim(value) == 2:
            numbers = np.asarray(value, dtype=float)
            self.width = numbers.shape[1]
            return numbers, np.isnan(numbers).any(axis=1)
        series = col.native(pd.Series(value, copy=False))
        value_of_row = None
        if series.dtype.kind == "O" and (learn or self.levels is not None):
            # Hashing text is slow, so do it once and go on with a row for each value.
            value_of_row, series = col.distinct_rows(series)
        if learn:
            self._learn_levels(series, coded)
        if self.levels is None:
            numbers = col.as_floats(series, repr(self.name))
            return numbers[:, None], np.isnan(numbers)
        codes, unseen = col.recode(series, self.levels)
        if unseen:
            raise ChoiceDataError(
                f"{self.name!r} has levels that the model does not know: "
                f"{listing(unseen)}. Its levels are {listing(self.levels, 12)}. "
                "Recode those rows or leave them out."
            )
        if value_of_row is not None:  # Its -1, for NaN, picks the appended -1.
            codes = np.append(codes, -1)[value_of_row]
        return codes, codes < 0

    def _learn_levels(self, series: pd.Series, coded: Coded | None) -> None:
        """Set `levels` and `contrast`; numbers have levels only inside ``C()``."""
        self.contrast = coded.contrast if coded else None
        if coded and coded.levels is not None:
            levels = pd.Index(cast("list[Any]", coded.levels))
            check_width(len(levels), repr(self.name))
            self.levels = list(levels.tolist())
        elif series.dtype.kind == "b":
            self.levels = [False, True]
        elif coded or series.dtype.kind not in "if":
            distinct = series.drop_duplicates().dropna()
            self.levels = col.encode(distinct.iloc[: MAX_COLUMNS + 1])[1].tolist()
            if not coded:
                check_categories(self.name, series, self.levels)
            check_width(len(distinct), repr(self.name))
            refuse_twins(pd.Index(self.levels), repr(self.name))
        else:
            self.levels = None
