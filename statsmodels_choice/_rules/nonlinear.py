"""The rule of ``nonlinear=``: an expression added to another rule's utility.

    V = U(β, λ) + f(θ),

where U is the inner rule's utility, with its coefficients β and shapes λ, and f is the
expression of the block's variables. The parameters are β, λ and then θ. The two terms
share no parameter, so their derivatives only have to be put side by side.

On an opt-out, each part of f that reads an attribute is zero.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .._data.blocks import Block
from .._data.variables import Fault, find_fault, split_expression
from .._numerics.numdiff import Derivatives
from .._numerics.symbolic import Node, differentiate
from .._typing import Floats, Mask
from .._utils.messages import listing
from .base import Curve, Rule, Shape, SpecialCase
from .evaluation import Utilities
from .wrappers import NO_SCALE, Scaled, _Wrapper, require_utilities


class Nonlinear(_Wrapper):
    """A bound rule, with the expression of its model added to utility.

    Attributes
    ----------
    text : str
        The expression.
    positions : list of int
        Those of θ among the parameters.
    """

    _unchanged = tuple(
        name
        for name in _Wrapper._unchanged  # noqa: SLF001
        if name != "utility_signs"
    )

    def __init__(self, inner: Rule) -> None:
        super().__init__(inner)
        require_utilities(inner, "nonlinear=")
        design = inner.setting.design
        self.text = " ".join(str(design.nonlinear).split())
        self._starts = design.parameters
        self._n_inner = len(inner.names)
        if clashes := [name for name in self._starts if name in inner.names]:
            raise ValueError(
                f"parameters names {listing(clashes)}, which is also a parameter of "
                f"{inner.label}. Give yours another name."
            )
        self.positions = [self._n_inner + i for i in range(len(self._starts))]
        self._tree = split_expression(str(design.nonlinear), tuple(self._starts)).tree
        self._sizes = (len(self._starts), len(design.variables))
        if design.opt_out is not None:
            keys = enumerate(design.variable_keys)
            attributes = [i for i, key in keys if key in design.opt_out.factors]
            is_offer = Node("variable", (), len(design.variables), "no opt-out")
            self._tree = _zero_on_opt_out(self._tree, attributes, is_offer)
            self._sizes = (len(self._starts), len(design.variables) + 1)
        self._program = differentiate(self._tree, *self._sizes)
        linear = self._program.linear_parameters()
        self.linear_shapes = [self._n_inner + position for position in linear]
        self.is_linear = inner.is_linear
        self.label = (
            "nonlinear=" if inner.is_logit else f"{inner.label} with nonlinear="
        )
        own_advice = (
            "Try other starts in parameters=, divide a column under a power or exp by "
            "its typical size, or hold a parameter with fixed= or bounds=."
        )
        self.advice = own_advice if inner.is_logit else f"{own_advice} {inner.advice}"

    def _term(
        self, params: Floats, block: Block, order: int
    ) -> tuple[Floats, Derivatives]:
        """Return f and its derivatives, for parameters (P, ..., 1, 1 or n)."""
        own = [_without_repeats(params[i]) for i in self.positions]
        value, derivatives = self._program.run(own, _variables(block), order)
        if not np.isfinite(value).all():  # -∞ would pass for a probability of zero.
            value = np.where(np.isfinite(value), value, np.nan)
        return value, derivatives

    def squared_derivatives(self, params: Floats, block: Block) -> tuple[Floats, int]:
        """Sum the squares of f's derivatives over a block's rows; count those rows."""
        rows = _variables(block)[0]
        gradient = self._term(params[:, None, None], block, 1)[1].gradient
        return np.array([np.mean(g * g) * rows.size for g in gradient]), rows.size

    def fault(self, params: Floats, block: Block, order: int) -> Fault | None:
        """Find the first operation, or else derivative, that is not always finite."""
        own = [np.array(params[i]) for i in self.positions]
        variables = _variables(block)
        shape = variables[0].shape

        def values_of(node: Node) -> Floats:
            value = differentiate(node, *self._sizes, 0).run(own, variables, 0)[0]
            return np.broadcast_to(value, shape)

        value, (gradient, curvature) = self._program.run(own, variables, order)
        for node in [] if np.isfinite(value).all() else self._tree.walk():
            undefined = ~np.isfinite(values_of(node)) & ~np.isfinite(value)
            if undefined.any():
                fault = find_fault(node, values_of(node.operands[0]), undefined)
                return fault._replace(
                    cause=f"{node.text!r} has no value: {fault.cause}"
                )
        seconds = [(a, second) for (a, _), second in curvature.items()]
        for a, derivative in [*enumerate(gradient), *seconds]:
            undefined = np.broadcast_to(~np.isfinite(derivative), shape)
            if undefined.any():
                name = self.names[self.positions[a]]
                cause = f"utility has no finite derivative by {name!r}"
                return Fault(undefined, cause, "Look for a root or a power of zero.")
        return None

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return V."""
        inner = self.inner.utilities(params[: self._n_inner], block)
        return inner + self._term(params, block, 0)[0]

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Return V less the reference row's, and its derivatives."""
        first = self._n_inner
        inner = self.inner.relative(params[:first], block, order)
        term, derivatives = self._term(params[..., None, :], block, order)
        rows = _variables(block)[0].shape

        def compared(values: Floats) -> Floats:
            if values.shape[-2:] != rows:  # It holds no variable.
                values = np.broadcast_to(values, (*values.shape[:-2], *rows))
            with np.errstate(invalid="ignore"):
                return block.compared(values)

        value = inner.value + compared(term)
        shape = (*params.shape[1:-1], *value.shape[-2:])
        if value.shape != shape:
            value = np.broadcast_to(value, shape).copy()
        if inner.gradient is None or not order:
            return Utilities(value, None, {})

        gradient = np.empty((len(params), *shape))
        gradient[: len(inner.gradient)] = inner.gradient
        gradient[len(inner.gradient) : first] = 0  # U does not depend on nests' shapes.
        for position, derivative in enumerate(derivatives.gradient, first):
            gradient[position] = compared(derivative)
        curvature = dict(inner.curvature)
        for (a, b), second in derivatives.curvature.items():
            curvature[first + a, first + b] = np.broadcast_to(compared(second), shape)
        return Utilities(value, gradient, curvature)

    def shapes(self) -> Sequence[Shape]:
        """Add θ."""
        own = [Shape(name, start) for name, start in self._starts.items()]
        return [*self.inner.shapes(), *own]

    def starting_values(self, beta: Floats) -> Floats:
        """Start θ where ``parameters=`` says."""
        return np.append(self.inner.starting_values(beta), [*self._starts.values()])

    def other_starts(self, start: Floats) -> list[Floats]:
        """Vary the inner rule's parameters, and keep θ."""
        inner_starts = self.inner.other_starts(start[: self._n_inner])
        return [np.append(inner, start[self._n_inner :]) for inner in inner_starts]

    def check_free(self, free: Mask) -> None:
        """Let the inner rule check its parameters."""
        self.inner.check_free(free[: self._n_inner])

    def evidence(self, block: Block) -> Floats:
        """Count every set for θ."""
        every_set = super().evidence(block)
        return np.append(self.inner.evidence(block), every_set[self._n_inner :])

    def special_cases(self, free: Sequence[str]) -> dict[str, SpecialCase]:
        """Name those of the inner rule."""
        return self.inner.special_cases(free)

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Equal only the same rule with the same expression and fixed values."""
        values = {name: fixed.get(name) for name in sorted(self._starts)}
        return Curve(f"{self.inner.curve(column, fixed)} + {self.text}, at {values}")

    def utility_signs(self) -> Floats:
        """Give 0 to a column that cannot change without changing the expression."""
        design = self.setting.design
        read = set(design.variable_inputs)
        is_read = [bool(inputs) and inputs <= read for inputs in design.column_inputs()]
        return np.where(is_read, 0.0, self.inner.utility_signs())

    def notes(self) -> list[str]:
        """Show the expression."""
        verb = "includes" if self.setting.columns else "is"
        return [*self.inner.notes(), f"Utility {verb} {self.text}."]

    def remarks(self, params: Floats) -> list[str]:
        """Let the inner rule comment on its parameters."""
        return self.inner.remarks(params[: self._n_inner])

    def doubts(self, params: Floats, on_bound: Mask) -> list[str]:
        """Add a warning for any θ on a bound."""
        inner = self.inner.doubts(params[: self._n_inner], on_bound[: self._n_inner])
        is_own = np.arange(len(params)) >= self._n_inner
        return inner + super().doubts(params, on_bound & is_own)


def expression_in(rule: Rule) -> Nonlinear | None:
    """Find a rule's expression. Wrappers leave its parameters at their positions."""
    while isinstance(rule, _Wrapper) and not isinstance(rule, Nonlinear):
        rule = rule.inner
    return rule if isinstance(rule, Nonlinear) else None


def logit_case_of(rule: Rule) -> str | None:
    """Name the special case that is the logit with the expression, if there is one."""
    if isinstance(rule, Nonlinear):
        return rule.inner.logit_case
    if isinstance(rule, Scaled) and isinstance(rule.inner, Nonlinear):
        return NO_SCALE if rule.inner.inner.is_logit else None
    return None


def _zero_on_opt_out(node: Node, attributes: Collection[int], is_offer: Node) -> Node:
    """Multiply by `is_offer` each function of the variables that are attributes.

    Those are zero on an opt-out, which is enough for sums and products of them.
    """
    if not any(n.kind == "variable" and n.value in attributes for n in node.walk()):
        return node
    if node.kind in ("variable", "sum", "product", "negative"):
        operands = (_zero_on_opt_out(n, attributes, is_offer) for n in node.operands)
        return node._replace(operands=tuple(operands))
    return node._replace(kind="product", operands=(is_offer, node))


def _variables(block: Block) -> list[Floats]:
    """Return the block's variables, and then any indicator of the offers."""
    assert block.variables is not None
    if block.opt_out is None:
        return list(block.variables)
    return [*block.variables, 1.0 - block.opt_out]


def _without_repeats(values: Floats) -> Floats:
    """Reduce a parameter that all draws and sets share to one number.

    What depends only on such parameters is then computed once, and not for each draw.
    """
    if values.size > 1 and (values == values.flat[0]).all():
        return np.array(values.flat[0])
    return values
