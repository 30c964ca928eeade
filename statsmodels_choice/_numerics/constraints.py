"""Fixed values, bounds, linear equalities and inequalities on the parameters θ (P,).

Equalities R θ = q are imposed by substitution. Gauss-Jordan elimination solves each
for one *dependent* parameter, which gives

    θ = M φ + c.

φ is θ with its dependent entries ignored: M (P, P) has zero columns for those, and rows
of the identity for the others. The optimiser then sees

    f(M φ + c),    with score M'g and Hessian M'HM.

A parameter that depends on one other hands its bounds over to that one. The bounds of
one that depends on several are linear inequalities: the objective is -inf beyond them,
and `_estimation.estimator` deals with a search that they stop.

The user's inequalities r'θ ≤ q become r'M φ ≤ q - r'c. One that is left with a single
parameter is a bound on it, and the optimiser keeps to the others.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy import optimize

from .._typing import ArrayLike, Floats, Mask
from .._utils.messages import listing, suggestion
from .inequalities import Polyhedron

Objective = Callable[[Floats, int], Sequence[Floats]]
"""Maps parameters and an order to the value and that many derivatives."""
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]

_CANCELLED = 1e-10
"""A sum counts as zero below this share of the size of its terms."""
_ROUNDING = 1e-13
"""By this share of the size of its terms, a dependent parameter may pass a bound."""
_INFEASIBLE = 2
"""The status of ``linprog`` when no point meets the constraints."""
_COMPARISON = re.compile("(<=|>=|=<|=>|==|[<>≤≥=])")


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

    def reduced(self, objective: Objective, guarded: bool = True) -> Objective:
        """Return the objective as a function of φ, the other parameters.

        If `guarded`, it is -inf where a dependent parameter is out of its bounds.
        """
        matrix = self.matrix

        def reduced_objective(params: Floats, order: int) -> list[Floats]:
            """Return f(M φ + c) and its derivatives by φ."""
            expanded = self.expand(params)
            clipped = np.clip(expanded, self.lower, self.upper)
            value, *derivatives = objective(clipped, order)
            violation = np.maximum(self.lower - expanded, expanded - self.upper)
            term_size = np.abs(matrix) @ np.abs(params) + np.abs(self.shift)
            if guarded and (violation > _ROUNDING * term_size).any():
                value = np.array(-np.inf)
            # The chain rule: M'HM and M'g.
            chained = [
                matrix.T @ d @ matrix if d.ndim > 1 else d @ matrix for d in derivatives
            ]
            return [value, *chained]

        return reduced_objective

    @property
    def bound_rows(self) -> Floats:
        """`lower` and `upper` as inequalities (r, q): θ ≤ upper and -θ ≤ -lower."""
        eye = np.eye(len(self.shift))
        rows = np.block([[eye, self.upper[:, None]], [-eye, -self.lower[:, None]]])
        return rows[np.isfinite(rows[:, -1])]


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
    inequalities : ndarray, shape (m, P + 1)
        Each row (r, q) requires r'θ ≤ q.
    """

    fixed: Floats
    lower: Floats
    upper: Floats
    equations: Floats
    equalities: EqualityConstraints | None
    inequalities: Floats

    @classmethod
    def of(
        cls,
        fixed: Floats,
        bounds: tuple[Floats, Floats],
        equations: Floats | None = None,
        inequalities: Floats | None = None,
    ) -> Constraints:
        """Solve the equations, and make bounds of inequalities in one parameter."""
        solved = cls._solved(fixed, bounds, equations)
        if inequalities is None or not len(inequalities):
            return solved
        lower = solved.lower.copy()
        upper = solved.upper.copy()
        for row in solved.substituted(inequalities):
            if np.count_nonzero(row[:-1]) != 1:
                continue
            i = np.abs(row[:-1]).argmax()
            end = row[-1] / row[i] + 0.0  # Never -0.0.
            if row[i] > 0:
                upper[i] = min(upper[i], end)
            else:
                lower[i] = max(lower[i], end)
            if 0 < lower[i] - upper[i] <= _CANCELLED * abs(end):  # Only by rounding.
                lower[i] = upper[i] = lower[i] if row[i] > 0 else upper[i]
        return replace(solved, lower=lower, upper=upper, inequalities=inequalities)

    @classmethod
    def _solved(
        cls, fixed: Floats, bounds: tuple[Floats, Floats], equations: Floats | None
    ) -> Constraints:
        """Solve each equation for one parameter, if possible an unbounded one."""
        n = len(fixed)
        lower, upper = bounds
        no_rows = np.empty((0, n + 1))
        if equations is None or not len(equations):
            return cls(fixed, lower, upper, no_rows, None, no_rows)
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
            return cls(fixed, lower, upper, equations, None, no_rows)
        return cls(fixed, lower, upper, equations, equalities, no_rows)

    def with_fixed(self, fixed: Floats) -> Constraints:
        """Return these constraints with other fixed values in place of `fixed`."""
        bounds = (self.lower, self.upper)
        return Constraints.of(fixed, bounds, self.equations, self.inequalities)

    def with_equations(self, added: Floats) -> Constraints:
        """Return these constraints with more equations."""
        bounds = (self.lower, self.upper)
        equations = np.vstack([self.equations, added])
        return Constraints.of(self.fixed, bounds, equations, self.inequalities)

    def substituted(self, rows: Floats) -> Floats:
        """Restate rows (r, q) in the free parameters alone."""
        n = len(self.fixed)
        # (θ, -1) = substitution @ (φ, -1)
        substitution = np.eye(n + 1)
        substitution[:n, n] = -np.nan_to_num(self.fixed)
        if self.equalities is not None:
            substitution[:n, :n] = self.equalities.matrix
            substitution[:n, n] -= self.equalities.shift
        substitution[:, :n] *= self.free
        restated = rows @ substitution
        term_size = np.abs(rows) @ np.abs(substitution)
        return np.where(np.abs(restated) <= _CANCELLED * term_size, 0.0, restated)

    def _open_inequalities(self) -> Floats:
        """Return the rows in θ that are neither bounds of free parameters nor settled.

        With the user's own come the bounds of the dependent parameters.
        """
        rows = self.inequalities
        if not len(rows):
            return rows
        restated = self.substituted(rows)
        n_terms = np.count_nonzero(restated[:, :-1], axis=1)
        is_broken = (n_terms == 0) & (restated[:, -1] < 0)
        rows = rows[(n_terms > 1) | is_broken]
        if self.equalities is None:
            return rows
        return np.vstack([rows, self.equalities.bound_rows])

    @property
    def search_inequalities(self) -> Floats | None:
        """The rows that the optimiser must keep to, in the free parameters."""
        rows = self._open_inequalities()
        return self.substituted(rows) if len(rows) else None

    def binding(self, params: Floats, scale: Floats) -> Floats:
        """Return the inequalities that are no bounds, and have no slack at a point."""
        rows = self._open_inequalities()
        if not len(rows):
            return rows
        return rows[
            Polyhedron(self.substituted(rows), scale, self.free).touching(params)
        ]

    def holding(self, rows: Floats) -> Constraints:
        """Hold some inequalities as equations, apart from those that others imply."""
        held = self
        for row in rows:
            if held.substituted(row[None])[0, :-1].any():
                held = held.with_equations(row[None])
        return held

    def put_on_boundary(self, added: Floats) -> Floats:
        """Return the inequalities that more equations would leave without slack."""
        rows = self.inequalities
        was_open = self.substituted(rows)[:, :-1].any(axis=1)
        try:
            restated = self.with_equations(added).substituted(rows)
        except ValueError:  # The equations contradict each other.
            return rows[:0]
        return rows[was_open & ~restated.any(axis=1)]

    def least(self, cost: Floats, equations: Floats | None = None) -> float | None:
        """Minimise cost'θ, under any more `equations`; None if nothing is feasible."""
        box = np.where(np.isnan(self.fixed), [self.lower, self.upper], self.fixed)
        if (box[0] > box[1]).any():
            return None
        if equations is None:
            equations = self.equations[:0]
        equal, below = (
            rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True, initial=1e-300)
            for rows in (np.vstack([self.equations, equations]), self.inequalities)
        )
        program = partial(
            optimize.linprog,
            A_ub=below[:, :-1],
            b_ub=below[:, -1],
            A_eq=equal[:, :-1],
            b_eq=equal[:, -1],
            bounds=[(low, high) for low, high in box.T],
            options={"primal_feasibility_tolerance": 1e-10},
        )
        result = program(cost)
        if result.success and result.fun is not None:
            return float(result.fun)
        # The solver does not always tell an unbounded program from an infeasible one.
        return None if program(0 * cost).status == _INFEASIBLE else -np.inf

    @property
    def is_feasible(self) -> bool:
        """Whether any values meet all the constraints."""
        lowest = np.fmax(self.lower, self.fixed)
        highest = np.fmin(self.upper, self.fixed)
        if (lowest > highest).any():
            return False
        return not self.tied.any() or self.least(np.zeros(len(lowest))) is not None

    def ranges(self) -> tuple[Floats, Floats] | None:
        """Return each parameter's least and greatest value under all the constraints.

        It is None if they cannot be met within the bounds.
        """
        extremes = np.array([self.lower, self.upper])
        tied = self.tied
        are_bounds = self.equalities is None or np.isinf(extremes[:, tied]).all()
        if are_bounds and not len(self.inequalities):
            return self.lower, self.upper
        for position in np.flatnonzero(tied):
            axis = np.arange(len(tied)) == position
            for side, sign in enumerate((1.0, -1.0)):  # Minimise it, then maximise it.
                least = self.least(sign * axis)
                if least is None:
                    return None
                if np.isfinite(least):
                    extremes[side, position] = sign * least + 0.0  # Never -0.0.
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
        """Mark the parameters in any equation or inequality."""
        rows = np.vstack([self.equations, self.inequalities])
        return np.asarray(rows[:, :-1].any(axis=0))

    @property
    def unconstrained(self) -> Mask:
        """Mark the parameters that have no bound and are not `tied`."""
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
            raise ValueError(
                f"{role} takes only equalities, and {hypothesis!r} has an inequality. "
                "Test the equality; a one-sided p-value is half of the two-sided one, "
                "if the estimate is on the side of the alternative."
            ) from None
        raise ValueError(
            f"{role} cannot be read: {error}\n{_reading_advice(error, names)}The "
            f"parameters are {listing(names, 20)}. A dict such as {{{names[0]!r}: 0}} "
            "takes any name."
        ) from None
    return parsed.coefs, parsed.constants


def _reading_advice(error: patsy.PatsyError, names: list[str]) -> str:
    """Name a mistyped parameter, or say how a ratio is written."""
    if "divide by a variable" in error.message:
        return (
            "It must be linear, so multiply out the ratio: a / b = 2 is a = 2 * b. An "
            "inequality turns round if b is negative. "
        )
    if error.origin is None:
        return ""
    words = re.findall(r"(?<![\w.])[^\W\d][\w.:]*(?:\[[^]]*\])?", error.origin.code)
    # A word may be a piece of a longer name, as hinc is of I(hinc / 10).
    unknown = [word for word in words if not any(word in name for name in names)]
    if not unknown:
        return ""
    hint = suggestion(unknown[0], names)
    is_near = hint.endswith("?")
    return f"{unknown[0]!r} is no parameter. " + f"{hint} " * is_near


def _without_names(text: str, names: list[str]) -> str:
    """Blank out the names, which may hold commas and comparisons: I(x > 2)."""
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(pattern, lambda match: "_" * len(match[0]), text)


def _parts(hypothesis: Hypothesis) -> list[Any]:
    return list(hypothesis) if isinstance(hypothesis, list | tuple) else [hypothesis]


def _has_inequality(hypothesis: Hypothesis, names: list[str]) -> bool:
    text = ", ".join(part for part in _parts(hypothesis) if isinstance(part, str))
    return bool(re.search("[<>≤≥≠]|!=", _without_names(text, names)))


def _split(text: str, separator: re.Pattern[str], names: list[str]) -> list[str]:
    """Cut a text outside the names; the separators are at the odd positions."""
    matches = separator.finditer(_without_names(text, names))
    cuts = [0, *(end for match in matches for end in match.span()), len(text)]
    return [text[begin:end].strip() for begin, end in itertools.pairwise(cuts)]


def equations_and_inequalities(
    given: Hypothesis, names: list[str]
) -> tuple[Floats, Floats]:
    """Read ``constraints`` as rows (r, q): those for r'θ = q, and those for r'θ ≤ q.

    A chain such as ``a <= b <= 0`` compares neighbours, and ``<`` is read as ``<=``.
    """

    def rows_of(part: Hypothesis) -> Floats:
        return np.hstack(linear_constraints(part, names, "constraints"))

    no_rows = np.empty((0, len(names) + 1))
    if not _has_inequality(given, names):
        return rows_of(given), no_rows
    parts = _parts(given)
    equations = [rows_of(part) for part in parts if not isinstance(part, str)]
    inequalities = []
    text = ", ".join(part for part in parts if isinstance(part, str))
    for clause in _split(text, re.compile(","), names)[::2]:
        if re.search("≠|!=|<>", _without_names(clause, names)):
            raise ValueError(
                f"constraints cannot keep two values apart, as {clause!r} asks. Use "
                "<=, >= or =."
            )
        pieces = _split(clause, _COMPARISON, names)
        if not all(pieces):
            raise ValueError(
                f"constraints cannot be read: {clause!r} lacks a side. Write it as in "
                f"'{names[0]} <= 0'."
            )
        if len(pieces) == 1:
            equations.append(rows_of(clause))
        for at in range(1, len(pieces), 2):
            left, sign, right = pieces[at - 1 : at + 2]
            row = rows_of(f"{left} = {right}")
            if not np.isfinite(row).all():
                raise ValueError(f"constraints needs finite numbers in {clause!r}.")
            if set(sign) == {"="}:
                equations.append(row)
            else:
                inequalities.append(row if set(sign) & set("<≤") else -row)
    return np.vstack([no_rows, *equations]), np.vstack([no_rows, *inequalities])


def format_inequality(row: Floats, names: list[str]) -> str:
    """Write a row (r, q) as text, as in 'a - 2 * b <= 0'."""
    if row[np.flatnonzero(row)[0]] < 0:
        return format_equation(-row, names, ">=")
    return format_equation(row, names, "<=")


def format_equation(equation: Floats, names: list[str], relation: str = "=") -> str:
    """Write a row (r, q) as text, as in 'a - 2 * b = 0'."""
    terms = []
    for coefficient, name in zip(equation[:-1], names, strict=True):
        if coefficient:
            sign = "-" if coefficient < 0 else "+"
            factor = "" if abs(coefficient) == 1 else f"{abs(coefficient):g} * "
            terms.append(f"{sign} {factor}{name}")
    return f"{' '.join(terms).removeprefix('+ ')} {relation} {equation[-1] + 0:g}"
