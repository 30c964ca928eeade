"""Fixed values, linear equalities and bounds on the parameters θ (P,).

Equalities R θ = q are imposed by substitution. Gauss-Jordan elimination solves each
for one *dependent* parameter, which gives

    θ = M φ + c.

φ is θ with its dependent entries ignored: M (P, P) has zero columns for those, and rows
of the identity for the others. The optimiser then sees

    f(M φ + c),    with score M'g and Hessian M'HM.

A parameter that depends on one other hands its bounds over to that one. The bounds of
one that depends on several are linear inequalities: the objective is -inf beyond them,
and `_estimation.estimator` deals with a search that they stop.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy import optimize

from .._typing import ArrayLike, Floats, Mask
from .._utils.messages import listing, suggestion

Objective = Callable[[Floats, int], Sequence[Floats]]
"""Maps parameters and an order to the value and that many derivatives."""
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]

_CANCELLED = 1e-10
"""A sum counts as zero below this share of the size of its terms."""
_ROUNDING = 1e-13
"""By this share of the size of its terms, a dependent parameter may pass a bound."""
_INFEASIBLE = 2
"""The status of ``linprog`` when no point meets the constraints."""


@dataclass(frozen=True)
class EqualityConstraints:
    """The `dependent` parameters are ``matrix @ params + shift``.

    `lower` and `upper` are the bounds that no free parameter's bounds imply.
    """

    dependent: Mask
    matrix: Floats
    shift: Floats
    lower: Floats
    upper: Floats

    def expand(self, params: Floats) -> Floats:
        """Give the dependent parameters their values."""
        return np.where(self.dependent, self.matrix @ params + self.shift, params)

    def reduced(self, objective: Objective) -> Objective:
        """Return the objective as a function of φ, the other parameters."""
        matrix = self.matrix

        def reduced_objective(params: Floats, order: int) -> list[Floats]:
            """Return f(M φ + c) and its derivatives by φ."""
            expanded = self.expand(params)
            clipped = np.clip(expanded, self.lower, self.upper)
            value, *derivatives = objective(clipped, order)
            violation = np.maximum(self.lower - expanded, expanded - self.upper)
            term_size = np.abs(matrix) @ np.abs(params) + np.abs(self.shift)
            if (violation > _ROUNDING * term_size).any():
                value = np.array(-np.inf)
            # The chain rule: M'HM and M'g.
            chained = [
                matrix.T @ d @ matrix if d.ndim > 1 else d @ matrix for d in derivatives
            ]
            return [value, *chained]

        return reduced_objective


@dataclass(frozen=True)
class Constraints:
    """All that restricts the parameters of a fit. Make it with `of`.

    Attributes
    ----------
    fixed : ndarray, shape (P,)
        The value of each parameter that is fixed, and NaN for the others.
    lower, upper : ndarray, shape (P,)
    equations : ndarray, shape (m, P + 1)
        Each row (r, q) requires r'θ = q.
    equalities : EqualityConstraints or None
        The equations in solved form; None if they leave no parameter dependent.
    """

    fixed: Floats
    lower: Floats
    upper: Floats
    equations: Floats
    equalities: EqualityConstraints | None

    @classmethod
    def of(
        cls,
        fixed: Floats,
        bounds: tuple[Floats, Floats],
        equations: Floats | None = None,
    ) -> "Constraints":
        """Solve each equation for one parameter, if possible an unbounded one."""
        n = len(fixed)
        lower, upper = bounds
        if equations is None or not len(equations):
            return cls(fixed, lower, upper, np.empty((0, n + 1)), None)
        fixed = fixed.copy()
        lower = lower.copy()
        upper = upper.copy()
        equalities = EqualityConstraints(
            dependent=np.zeros(n, bool),
            matrix=np.eye(n),
            shift=np.zeros(n),
            lower=np.full(n, -np.inf),
            upper=np.full(n, np.inf),
        )
        bounded = np.isfinite(lower) | np.isfinite(upper)
        for position, row in _eliminated(equations, fixed, bounded).items():
            # θ[position] = coefficients @ θ + constant
            coefficients = np.where(np.arange(n) == position, 0.0, -row[:n])
            constant = row[n]
            others = np.flatnonzero(coefficients)
            if not len(others):
                fixed[position] = constant
                continue
            equalities.dependent[position] = True
            equalities.matrix[position] = coefficients
            equalities.shift[position] = constant
            if len(others) > 1:
                equalities.lower[position] = lower[position]
                equalities.upper[position] = upper[position]
                continue
            # Its bounds are bounds on the one parameter that it follows.
            (other,) = others
            ends = np.array([lower[position], upper[position]])
            implied = np.sort((ends - constant) / coefficients[other])
            lower[other] = max(lower[other], implied[0])
            upper[other] = min(upper[other], implied[1])
        if not equalities.dependent.any():
            return cls(fixed, lower, upper, equations, None)
        return cls(fixed, lower, upper, equations, equalities)

    def with_fixed(self, fixed: Floats) -> "Constraints":
        """Return these constraints with other fixed values in place of `fixed`."""
        return Constraints.of(fixed, (self.lower, self.upper), self.equations)

    def ranges(self) -> tuple[Floats, Floats] | None:
        """Return each parameter's least and greatest value under all the constraints.

        It is None if the equations cannot be met within the bounds.
        """
        extremes = np.array([self.lower, self.upper])
        tied = self.tied
        if self.equalities is None or np.isinf(extremes[:, tied]).all():
            return self.lower, self.upper
        box = np.where(np.isnan(self.fixed), extremes, self.fixed)[:, tied].T
        bounds = [(low, high) for low, high in box]
        left = self.equations[:, :-1][:, tied]
        right = self.equations[:, -1]
        for axis, position in zip(np.eye(len(box)), np.flatnonzero(tied), strict=True):
            for side, sign in enumerate((1, -1)):  # Minimise it, then maximise it.
                result = optimize.linprog(
                    sign * axis, A_eq=left, b_eq=right, bounds=bounds
                )
                if result.status == _INFEASIBLE:
                    return None
                if result.success and result.fun is not None:
                    extremes[side, position] = sign * result.fun + 0.0  # Never -0.0.
        return extremes[0], extremes[1]

    @property
    def free(self) -> Mask:
        """Mark the parameters over which the search runs."""
        not_fixed = np.isnan(self.fixed)
        return (
            not_fixed
            if self.equalities is None
            else not_fixed & ~self.equalities.dependent
        )

    @property
    def directions(self) -> Floats:
        """How all parameters move with each free one, (P, free)."""
        matrix = (
            np.eye(len(self.fixed))
            if self.equalities is None
            else self.equalities.matrix
        )
        return matrix[:, self.free]

    def rank(self, rows: Floats) -> int:
        """Count the independent ways in which ``rows @ θ`` can still vary."""
        moves = rows @ self.directions
        term_size = np.abs(rows) @ np.abs(self.directions)
        moves = moves / term_size.max(axis=1, keepdims=True, initial=1e-300)
        return int(np.linalg.matrix_rank(moves, _CANCELLED)) if moves.size else 0

    def independent(self, positions: Iterable[int]) -> list[int]:
        """Keep the parameters that are neither fixed nor set by those before them."""
        kept: list[int] = []
        eye = np.eye(len(self.fixed))
        for position in positions:
            if np.isnan(self.fixed[position]) and (
                self.equalities is None or self.rank(eye[[*kept, position]]) > len(kept)
            ):
                kept.append(position)
        return kept

    @property
    def tied(self) -> Mask:
        """Mark the parameters in any equation."""
        return np.asarray(self.equations[:, :-1].any(axis=0))

    @property
    def unconstrained(self) -> Mask:
        """Mark the parameters that have no bound and are in no equation."""
        return np.isinf(self.lower) & np.isinf(self.upper) & ~self.tied


def _eliminated(equations: Floats, fixed: Floats, bounded: Mask) -> dict[int, Floats]:
    """Map each dependent parameter to a row (r, q) that holds no other such parameter.

    This is Gauss-Jordan elimination, so r is one at the dependent parameter itself.
    """
    solved: dict[int, Floats] = {}
    fixed_values = np.nan_to_num(fixed)
    for equation in equations:
        row = equation.copy()
        term_size = np.abs(equation)  # Tells what cancels from what is merely small.
        # Move the fixed parameters to the right-hand side.
        row[-1] -= row[:-1] @ fixed_values
        term_size[-1] += term_size[:-1] @ np.abs(fixed_values)
        row[:-1] *= np.isnan(fixed)
        # Substitute the parameters that are dependent already.
        for position, earlier in solved.items():
            term_size = term_size + np.abs(row[position] * earlier)
            row = row - row[position] * earlier
        row[np.abs(row) <= _CANCELLED * term_size] = 0

        candidates = np.flatnonzero(row[:-1])
        if not len(candidates):
            if row[-1]:
                raise ValueError(
                    "The constraints contradict each other or the fixed parameters. "
                    "Remove one."
                )
            continue
        # Prefer no bounds, then the largest coefficient, then the last parameter.
        pivot = int(max(candidates, key=lambda i: (not bounded[i], abs(row[i]), i)))
        row /= row[pivot]
        for earlier in solved.values():
            size_before = np.abs(earlier)
            earlier -= earlier[pivot] * row
            earlier[np.abs(earlier) <= _CANCELLED * size_before] = 0
        solved[pivot] = row
    return solved


def align_to_names(weights: Hypothesis | None, names: list[str]) -> Any:  # noqa: ANN401
    """Order the last axis of a labelled array by the parameters; absent means zero."""
    if not isinstance(weights, pd.Series | pd.DataFrame):
        return weights
    labels = weights.axes[-1]
    if labels.dtype.kind in "iu":
        return weights.to_numpy()
    if unknown := [label for label in labels if label not in names]:
        raise ValueError(
            f"{unknown[0]!r} is no parameter. {suggestion(unknown[0], names)}"
        )
    if isinstance(weights, pd.Series):
        return weights.reindex(names, fill_value=0).to_numpy()
    return weights.reindex(columns=names, fill_value=0).to_numpy()


def linear_constraints(
    hypothesis: Hypothesis, names: list[str], role: str = "The hypothesis"
) -> tuple[Floats, Floats]:
    """Read linear equations of the parameters as R and q, for Rθ = q."""
    if isinstance(hypothesis, tuple):
        hypothesis = (align_to_names(hypothesis[0], names), *hypothesis[1:])
    hypothesis = align_to_names(hypothesis, names)
    if isinstance(hypothesis, Mapping):
        for name in hypothesis:
            if isinstance(name, str) and name not in names:
                raise ValueError(f"{name!r} is no parameter. {suggestion(name, names)}")
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except patsy.PatsyError as error:
        if _has_inequality(hypothesis, names):
            remedy = (
                f"To limit a parameter, use bounds=, as in {{{names[0]!r}: (None, 0)}}."
                if role == "constraints"
                else "Test the equality; a one-sided p-value is half of the two-sided "
                "one, if the estimate is on the side of the alternative."
            )
            raise ValueError(
                f"{role} takes only equalities, and {hypothesis!r} has an inequality. "
                + remedy
            ) from None
        raise ValueError(
            f"{role} cannot be read: {error}\nThe parameters are "
            f"{listing(names, 20)}. A dict such as {{{names[0]!r}: 0}} takes any name."
        ) from None
    return parsed.coefs, parsed.constants


def _has_inequality(hypothesis: Hypothesis, names: list[str]) -> bool:
    """Look for a comparison outside the names, which may hold one: I(x > 2)."""
    parts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    text = ", ".join(part for part in parts if isinstance(part, str))
    for name in sorted(names, key=len, reverse=True):
        text = text.replace(name, "")
    return bool(re.search("[<>≤≥≠]|!=", text))


def format_equation(equation: Floats, names: list[str]) -> str:
    """Write a row (r, q) as text, as in 'a - 2 * b = 0'."""
    terms = []
    for coefficient, name in zip(equation[:-1], names, strict=True):
        if coefficient:
            sign = "-" if coefficient < 0 else "+"
            factor = "" if abs(coefficient) == 1 else f"{abs(coefficient):g} * "
            terms.append(f"{sign} {factor}{name}")
    return f"{' '.join(terms).removeprefix('+ ')} = {equation[-1] + 0:g}"
