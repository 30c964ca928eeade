"""Fixed values, linear equalities and bounds on the parameters."""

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
        """Return the objective as a function of the other parameters."""

        def tied(params: Floats, order: int) -> list[Floats]:
            whole, j = self.expand(params), self.matrix
            value, *slopes = objective(np.clip(whole, self.lower, self.upper), order)
            rounding = 1e-13 * (np.abs(j) @ np.abs(params) + np.abs(self.shift))
            if (np.maximum(self.lower - whole, whole - self.upper) > rounding).any():
                value = np.array(-np.inf)
            return [value, *(j.T @ d @ j if d.ndim > 1 else d @ j for d in slopes)]

        return tied


_TINY = 1e-10


@dataclass(frozen=True)
class Constraints:
    """Make it with `of`, which solves the equations.

    Attributes
    ----------
    held : ndarray
        The value of each parameter that is fixed, and NaN for the others.
    lower, upper : ndarray
    equations : ndarray, shape (m, P + 1)
        Each row (r, q) requires r'θ = q.
    ties : Ties or None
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
        n, (lower, upper) = len(fixed), bounds
        if equations is None or not len(equations):
            return cls(fixed, lower, upper, np.empty((0, n + 1)), None)
        fixed, lower, upper = fixed.copy(), lower.copy(), upper.copy()
        solved = _eliminated(equations, fixed, np.isfinite(lower) | np.isfinite(upper))
        equalities = EqualityConstraints(
            np.zeros(n, bool),
            np.eye(n),
            np.zeros(n),
            *np.outer([-np.inf, np.inf], np.ones(n)),
        )
        for at, row in solved.items():
            slopes = np.where(np.arange(n) == at, 0.0, -row[:n])
            if not len(others := np.flatnonzero(slopes)):
                fixed[at] = row[n]
                continue
            equalities.dependent[at], equalities.matrix[at], equalities.shift[at] = (
                True,
                slopes,
                row[n],
            )
            if len(others) > 1:
                equalities.lower[at], equalities.upper[at] = lower[at], upper[at]
                continue
            (other,) = others
            ends = np.sort((np.array([lower[at], upper[at]]) - row[n]) / slopes[other])
            lower[other], upper[other] = (
                max(lower[other], ends[0]),
                min(upper[other], ends[1]),
            )
        return cls(
            fixed,
            lower,
            upper,
            equations,
            equalities if equalities.dependent.any() else None,
        )

    def with_fixed(self, fixed: Floats) -> "Constraints":
        """Fix other parameters in place of those that are held now."""
        return Constraints.of(fixed, (self.lower, self.upper), self.equations)

    def ranges(self) -> tuple[Floats, Floats] | None:
        """Return how far each parameter can go, given the bounds of those tied to it.

        It is None if the equations cannot be met within the bounds.
        """
        ends, tied = np.array([self.lower, self.upper]), self.tied
        if self.equalities is None or np.isinf(ends[:, tied]).all():
            return self.lower, self.upper
        box = np.where(np.isnan(self.fixed), ends, self.fixed)[:, tied].T
        left, right = self.equations[:, :-1][:, tied], self.equations[:, -1]
        for goal, at in zip(np.eye(len(box)), np.flatnonzero(tied), strict=True):
            for side, sign in enumerate((1, -1)):
                found = optimize.linprog(sign * goal, A_eq=left, b_eq=right, bounds=box)
                if found.status == 2:
                    return None
                if found.success:
                    ends[side, at] = sign * found.fun + 0.0
        return ends[0], ends[1]

    @property
    def free(self) -> Mask:
        """Mark the parameters over which the search runs."""
        unheld = np.isnan(self.fixed)
        return (
            unheld if self.equalities is None else unheld & ~self.equalities.dependent
        )

    @property
    def directions(self) -> Floats:
        """How all parameters move with each free one, (P, free)."""
        whole = (
            np.eye(len(self.fixed))
            if self.equalities is None
            else self.equalities.matrix
        )
        return whole[:, self.free]

    def rank(self, rows: Floats) -> int:
        """Count the independent ways in which some combinations can still vary."""
        moves, size = rows @ self.directions, np.abs(rows) @ np.abs(self.directions)
        moves = moves / size.max(axis=1, keepdims=True, initial=1e-300)
        return int(np.linalg.matrix_rank(moves, _TINY)) if moves.size else 0

    def independent(self, positions: Iterable[int]) -> list[int]:
        """Keep the parameters that are not settled by those before them."""
        kept: list[int] = []
        eye = np.eye(len(self.fixed))
        for at in positions:
            if np.isnan(self.fixed[at]) and (
                self.equalities is None or self.rank(eye[[*kept, at]]) > len(kept)
            ):
                kept.append(at)
        return kept

    @property
    def tied(self) -> Mask:
        """Mark the parameters in any equation."""
        return np.asarray(self.equations[:, :-1].any(axis=0))

    @property
    def unconstrained(self) -> Mask:
        """Mark the parameters that have neither a bound nor a tie."""
        return np.isinf(self.lower) & np.isinf(self.upper) & ~self.tied


def _eliminated(equations: Floats, fixed: Floats, bounded: Mask) -> dict[int, Floats]:
    """Map each dependent parameter to an equation that has no other."""
    solved: dict[int, Floats] = {}
    for given in equations:
        row, size = given.copy(), np.abs(given)
        row[-1] -= row[:-1] @ np.nan_to_num(fixed)
        size[-1] += size[:-1] @ np.abs(np.nan_to_num(fixed))
        row[:-1] *= np.isnan(fixed)
        for at, other in solved.items():
            size, row = size + np.abs(row[at] * other), row - row[at] * other
        row[np.abs(row) <= _TINY * size] = 0
        if not len(candidates := np.flatnonzero(row[:-1])):
            if row[-1]:
                raise ValueError(
                    "The constraints contradict each other or the fixed parameters. "
                    "Remove one."
                )
            continue
        at = int(max(candidates, key=lambda i: (not bounded[i], abs(row[i]), i)))
        row /= row[at]
        for other in solved.values():
            before = np.abs(other)
            other -= other[at] * row
            other[np.abs(other) <= _TINY * before] = 0
        solved[at] = row
    return solved


Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]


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
    return weights.reindex(names, axis=weights.ndim - 1, fill_value=0).to_numpy()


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
    """Write a row (r, q) as text."""
    terms = [
        f"{'-' if r < 0 else '+'} {'' if abs(r) == 1 else f'{abs(r):g} * '}{name}"
        for r, name in zip(equation[:-1], names, strict=True)
        if r
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {equation[-1] + 0:g}"
