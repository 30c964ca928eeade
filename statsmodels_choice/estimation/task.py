"""One maximisation: what is asked, and what comes back."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._messages import warn
from .._typing import Floats, Mask, Seed
from .linalg import generalized_inverse, inverse
from .optimizer import Optimum, Problem, maximize
from .progress import make_room
from .restrictions import Restrictions
from .sample import Sample


class Note(NamedTuple):
    """A remark for the summary; with a category it is also a warning."""

    text: str
    category: type[Warning] | None = None


def announce(notes: Iterable[Note]) -> None:
    """Give the warnings among some notes."""
    for text, category in notes:
        if category is not None:
            make_room()
            warn(text, category)


class Starts(NamedTuple):
    """The random starts to try, and given starts that are never pruned.

    With `explore`, latent classes also search from their best fits.
    """

    n_starts: int
    seed: Seed = 0
    progress: bool | None = None
    given: tuple[Floats, ...] = ()
    n_jobs: int | None = None
    explore: bool = True


class Search(NamedTuple):
    """How to search. Refits that nobody reads set `explain` to False.

    Without a `plan` of starts, a mixture only climbs from where it is.
    """

    method: str = "newton"
    maxiter: int | None = None
    disp: bool = False
    explain: bool = True
    plan: Starts | None = None
    tol: float = 0.0


REFIT = Search(explain=False)


@dataclass(frozen=True)
class Task:
    """A likelihood to maximise, in the basis that suits the optimiser.

    Attributes
    ----------
    sample : Sample
        The data as given.
    working : Sample
        The same in the working basis, to which `problem` and `start` refer.
    basis : ndarray
        Maps working parameters to the model's.
    start : ndarray
        Holds the fixed parameters, and the user's start if `started`.
    """

    sample: Sample
    working: Sample
    basis: Floats
    problem: Problem
    start: Floats
    started: bool
    search: Search
    limits: Restrictions

    def climb(self, starts: Iterable[Floats]) -> list[Optimum]:
        """Search from each start."""
        method, maxiter, disp, *_ = self.search
        problem = replace(self.problem, step_tolerance=self.search.tol)
        return [maximize(problem, s, method, maxiter, disp) for s in starts]

    def best(self, starts: Iterable[Floats]) -> Optimum:
        """Search from each start, and keep the highest end."""
        return self.highest(self.climb(starts))

    def highest(self, ends: list[Optimum]) -> Optimum:
        """Pick the highest end; among equals, prefer a verified optimum."""
        values = np.nan_to_num([end.value for end in ends], nan=-np.inf, neginf=-1e300)
        floor = values.max() - 1e-10 * (abs(values.max()) + self.problem.unit)
        top = [end for end, value in zip(ends, values, strict=True) if value >= floor]
        return max(top or ends, key=lambda end: end.converged)


@dataclass(frozen=True)
class Estimate:
    """The end of a task. `undetermined` marks parameters with no finite estimate."""

    task: Task
    optimum: Optimum
    notes: list[Note] = field(default_factory=list)
    undetermined: Mask | None = None
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def params(self) -> Floats:
        """The estimates, in the model's own basis."""
        return self.task.basis @ self.optimum.params

    @property
    def converged(self) -> bool:
        """Whether this is a verified, finite optimum."""
        return bool(self.optimum.converged) and self.undetermined is None

    @property
    def on_bound(self) -> Mask:
        """Mark the parameters that are on a bound, or follow only from such ones."""
        inside, ties = self.optimum.interior, self.task.problem.ties
        edge = self.task.problem.free & ~inside
        if ties is None:
            return edge
        return ((ties.matrix != 0) @ edge) & ~((ties.matrix != 0) @ inside)

    def noted(self, notes: Iterable[Note]) -> "Estimate":
        """Add some notes."""
        return replace(self, notes=[*self.notes, *notes])

    def after(self, iterations: int) -> "Estimate":
        """Count the iterations of the stages that led to this search's start."""
        total = self.optimum.iterations + iterations
        return replace(self, optimum=replace(self.optimum, iterations=total))

    def invert(self, matrix: Floats) -> Floats | None:
        """Invert an information matrix, where the estimates are finite."""
        finite = self.undetermined is None
        return inverse(matrix) if finite else generalized_inverse(matrix)

    def inside(self, scores: Floats) -> Floats:
        """Turn derivatives by all parameters into those by the interior ones."""
        ties = self.task.problem.ties
        whole = scores if ties is None else scores @ ties.matrix
        return whole[..., self.optimum.interior]

    @property
    def bread(self) -> Floats | None:
        """The inverse negative Hessian of the interior parameters."""
        inside = self.optimum.interior
        return self.invert(-self.optimum.hessian[np.ix_(inside, inside)])

    def embed(self, cov: Floats | None) -> Floats:
        """Extend a covariance of the working interior parameters to all parameters.

        Fixed parameters get zeros; those on a bound or undetermined get NaN.
        """
        inside, free = self.optimum.interior, self.task.problem.free
        full = np.zeros((len(free), len(free)))
        if cov is not None:
            full[np.ix_(inside, inside)] = cov
        ties = self.task.problem.ties
        basis = self.task.basis if ties is None else self.task.basis @ ties.matrix
        full = basis @ full @ basis.T
        # Two-way clusters can give a negative variance.
        unknown = (free & (cov is None)) | (np.diag(full) < 0)
        if self.undetermined is not None:
            unknown = unknown | self.undetermined
        if ties is not None:
            unknown = unknown | (ties.matrix != 0) @ unknown
        unknown = unknown | self.on_bound
        full[unknown] = full[:, unknown] = np.nan
        return (full + full.T) / 2
