"""An expression's exact derivatives: SymPy finds them, and NumPy evaluates them.

`differentiate` takes a tree of `Node` objects, and returns a `Program`: a list of NumPy
operations in which every subexpression occurs once. It is plain data, and runs without
SymPy.

SymPy sees no text of the user's. Every leaf, a number too, is a placeholder, and every
function is a class that knows only its derivative. So SymPy applies the rules for sums,
products and chains, and has nothing to simplify that could change a value.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._typing import Floats
from . import elementary
from .numdiff import Derivatives

if TYPE_CHECKING:
    from sympy import Expr

_OPERATIONS: dict[str, Callable[..., Floats]] = {
    "add": operator.add,
    "multiply": operator.mul,
    "vanishing_product": elementary.vanishing_product,
    "fixed_power": operator.pow,
    "power": elementary.power_from_log,
    "exp": np.exp,
    "log": np.log,
    "boxcox0": elementary.boxcox,
    "boxcox1": partial(elementary.boxcox_derivative, 1),
    "boxcox2": partial(elementary.boxcox_derivative, 2),
}
_PARAMETERS = 1
_VARIABLES = 2
"""Flags for what a result depends on. With both, it is an array of the full size."""


class Node(NamedTuple):
    """An operation and its operands, or a leaf.

    Attributes
    ----------
    kind : str
        A leaf is a "number", "parameter" or "variable". The operations are "sum",
        "product", "negative", "reciprocal", "power", "exp", "log", "sqrt" and "boxcox".
        A parser may have further kinds, for what it makes variables of.
    operands : tuple of Node
    value : float, int or str
        A number's value, the position of a parameter or variable, or a name.
    text : str
        How the user wrote it.
    """

    kind: str
    operands: tuple[Node, ...] = ()
    value: float | str = 0
    text: str = ""

    def walk(self) -> list[Node]:
        """List this node and all below it, each after its operands."""
        return [*(node for operand in self.operands for node in operand.walk()), self]

    def holds(self, kind: str) -> bool:
        """Tell whether this node, or one below it, is of some kind."""
        return self.kind == kind or any(node.holds(kind) for node in self.operands)


class _Step(NamedTuple):
    """One of `_OPERATIONS`, with the slots of its arguments and of its result."""

    operation: str
    arguments: tuple[int, ...]
    result: int


@dataclass(frozen=True)
class Program:
    """The operations that give an expression and its derivatives.

    Results are kept in numbered slots, of which the first hold the parameters and then
    the variables.

    Attributes
    ----------
    numbers : dict
        The slots that hold a constant, and its value.
    steps : tuple of tuple
        The steps for the value, then those for the gradient, then for the curvature.
    value, gradient, curvature
        The slots of the results. Second derivatives that are zero are left out.
    """

    numbers: dict[int, float]
    steps: tuple[tuple[_Step, ...], ...]
    value: int
    gradient: tuple[int, ...]
    curvature: dict[tuple[int, int], int]

    def run(
        self, params: Sequence[Floats], variables: Sequence[Floats], order: int
    ) -> tuple[Floats, Derivatives]:
        """Return the value and `order` derivatives, each as small as it broadcasts."""
        slots: dict[int, Floats] = dict(enumerate([*params, *variables]))
        slots |= {slot: np.array(number) for slot, number in self.numbers.items()}
        steps = [step for stage in self.steps[: order + 1] for step in stage]
        results = {self.value, *self.gradient, *self.curvature.values()}
        last_use = {slot: step for step in steps for slot in step.arguments}
        with np.errstate(all="ignore"):
            for step in steps:
                arguments = [slots[slot] for slot in step.arguments]
                slots[step.result] = _OPERATIONS[step.operation](*arguments)
                for slot in set(step.arguments) - results:
                    if last_use[slot] is step:  # At many draws, these are large.
                        del slots[slot]
        gradient = [slots[slot] for slot in self.gradient] if order else []
        pairs = self.curvature if order == 2 else {}
        curvature = {pair: slots[slot] for pair, slot in pairs.items()}
        return slots[self.value], Derivatives(gradient, curvature)

    def linear_parameters(self) -> list[int]:
        """Find many parameters in which the expression is linear, all at once."""
        partners: list[set[int]] = [set() for _ in self.gradient]
        for a, b in self.curvature:
            partners[a].add(b)
            partners[b].add(a)
        linear: list[int] = []
        # In s * (a * x + b * y), taking s first would rule out both a and b.
        for a in sorted(range(len(partners)), key=lambda a: len(partners[a])):
            if partners[a].isdisjoint([a, *linear]):
                linear.append(a)
        return sorted(linear)


def require_sympy() -> ModuleType:
    """Import SymPy, or say how to get it."""
    try:
        import sympy
    except ImportError as error:
        raise ImportError(
            "nonlinear= needs SymPy for its derivatives. Install it with "
            "python -m pip install sympy"
        ) from error
    return sympy


@cache
def _functions() -> dict[str, Callable[..., Expr]]:
    """Define the functions for SymPy, each by its partial derivatives alone."""
    sympy = require_sympy()
    known: dict[str, Callable[..., Expr]] = {}

    def define(name: str, *partials: Callable[..., Expr]) -> Callable[..., Expr]:
        def fdiff(call: Expr, argindex: int = 1) -> Expr:
            return partials[argindex - 1](*call.args)

        known[name] = type(sympy.Function)(name, (sympy.Function,), {"fdiff": fdiff})
        return known[name]

    exp = define("exp", lambda x: exp(x))
    log = define("log", lambda x: 1 / x)
    fixed_power = define("fixed_power", lambda x, c: c * fixed_power(x, c - 1))
    power = define(
        "power", lambda x, p: p * power(x, p - 1), lambda x, p: power(x, p) * log(x)
    )
    second = define("boxcox2")
    first = define("boxcox1", lambda x, p: power(x, p - 1) * log(x), second)
    define("boxcox0", lambda x, p: power(x, p - 1), first)
    return known


class _Compiler:
    """Turns nodes into SymPy's expressions, and those into steps."""

    def __init__(self, n_params: int, n_variables: int) -> None:
        self._sympy = require_sympy()
        self.params = [self._sympy.Symbol(f"p{i}") for i in range(n_params)]
        self._variables = [self._sympy.Symbol(f"v{i}") for i in range(n_variables)]
        leaves = [*self.params, *self._variables]
        self._slots: dict[object, int] = {leaf: i for i, leaf in enumerate(leaves)}
        self._depends = [_PARAMETERS] * n_params + [_VARIABLES] * n_variables
        self.numbers: dict[int, float] = {}
        self.stages: list[list[_Step]] = [[]]

    def expression(self, node: Node) -> Expr:
        """Return a tree as SymPy's expression."""
        if node.kind == "parameter":
            return self.params[int(node.value)]
        if node.kind == "variable":
            return self._variables[int(node.value)]
        if node.kind == "number":
            slot = self._number(float(node.value))
            symbol = self._sympy.Symbol(f"c{slot}")
            self._slots[symbol] = slot
            return symbol
        functions = _functions()
        is_fixed = not node.operands[-1].holds("parameter")
        builders = {
            "sum": self._sympy.Add,
            "product": self._sympy.Mul,
            "negative": operator.neg,
            "reciprocal": lambda x: 1 / x,
            "power": functions["fixed_power" if is_fixed else "power"],
            "exp": functions["exp"],
            "log": functions["log"],
            "sqrt": lambda x: functions["fixed_power"](x, self._sympy.S.Half),
            "boxcox": functions["boxcox0"],
        }
        return builders[node.kind](*map(self.expression, node.operands))

    def slot(self, expression: Expr) -> int:
        """Return the slot of an expression, after adding any steps that it needs."""
        if expression not in self._slots:
            self._slots[expression] = self._compiled(expression)
        return self._slots[expression]

    def _compiled(self, expression: Expr) -> int:
        if expression.is_Atom:  # SymPy's own number, or the infinity of 1 / (b - b).
            return self._number(float(expression) if expression.is_real else np.nan)
        operands = [self.slot(operand) for operand in expression.args]
        if expression.is_Add:
            return self._folded("add", "add", operands)
        if expression.is_Mul:
            in_derivative = len(self.stages) > 1
            name = "vanishing_product" if in_derivative else "multiply"
            # A variable that is zero switches a term off, even one that has no value.
            return self._folded(name, "vanishing_product", operands)
        name = "fixed_power" if expression.is_Pow else type(expression).__name__
        if name in ("exp", "log", "fixed_power"):
            return self._step(name, *operands)
        log_x = self._step("log", operands[0])
        power = operands[1]
        if name == "power":
            return self._step(name, log_x, power)
        value = self._step("boxcox0", log_x, power)
        derivative = value
        for k in range(1, int(name.removeprefix("boxcox")) + 1):
            derivative = self._step(f"boxcox{k}", log_x, power, value, derivative)
        return derivative

    def _folded(self, operation: str, with_variables: str, operands: list[int]) -> int:
        """Combine operands two at a time, and those of the same size first.

        The parameters come last, since they alone may differ between draws.
        """
        groups: dict[int, int] = {}
        for slot in sorted(operands):
            size = max(self._depends[slot], _PARAMETERS)  # A number is as small.
            if size in groups:
                slot = self._step(operation, groups[size], slot)
            groups[size] = slot
        both = _PARAMETERS | _VARIABLES
        if both in groups and _VARIABLES in groups:
            groups[both] = self._step(
                with_variables, groups.pop(_VARIABLES), groups[both]
            )
        slots = [groups[size] for size in sorted(groups)]
        return self._step(operation, *slots) if len(slots) > 1 else slots[0]

    def _number(self, value: float) -> int:
        key = ("number", value)
        if key not in self._slots:
            self._slots[key] = len(self._depends)
            self._depends.append(0)
            self.numbers[self._slots[key]] = value
        return self._slots[key]

    def _step(self, operation: str, *arguments: int) -> int:
        """Add a step, unless there is the same one already; return its slot."""
        key = (operation, arguments)
        if key not in self._slots:
            self._slots[key] = len(self._depends)
            depends = 0
            for slot in arguments:
                depends |= self._depends[slot]
            self._depends.append(depends)
            self.stages[-1].append(_Step(operation, arguments, self._slots[key]))
        return self._slots[key]


@lru_cache(maxsize=64)
def differentiate(
    tree: Node, n_params: int, n_variables: int, order: int = 2
) -> Program:
    """Return the program for a tree's value and, unless `order` is 0, derivatives."""
    compiler = _Compiler(n_params, n_variables)
    expression = compiler.expression(tree)
    value = compiler.slot(expression)

    params = compiler.params if order else []
    compiler.stages.append([])
    firsts = [expression.diff(param) for param in params]
    gradient = tuple(map(compiler.slot, firsts))

    compiler.stages.append([])
    curvature = {}
    for a, first in enumerate(firsts):
        symbols = first.free_symbols
        for b in range(a, n_params):
            if params[b] in symbols and (second := first.diff(params[b])) != 0:
                curvature[a, b] = compiler.slot(second)
    steps = tuple(map(tuple, compiler.stages))
    return Program(compiler.numbers, steps, value, gradient, curvature)
