"""The base class of estimators: the problem that it states, and its estimate.

A wall is a row (r, q), for r'θ <= q. The objective is not finite beyond it, so a search
that wants to cross it stops there. It then goes on along the wall, as an equality.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._data.blocks import Block
from .._data.layout import Layout
from .._numerics.constraints import Constraints
from .._numerics.linalg import decorrelating_basis, generalized_inverse, inverse
from .._numerics.optimize import Maximization, Optimum, maximize
from .._typing import Floats, Ints, Mask, Seed
from .._utils.messages import warn
from .._utils.progress import make_room
from ..exceptions import InferenceWarning
from . import covariance
from .covariance import Sampling
from .population import Population
from .record import FitDetails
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
class EstimationProblem:
    """A likelihood to maximise, in the basis that suits the optimiser.

    Attributes
    ----------
    sample : Sample
        The data as given.
    working : Sample
        The same in the working basis, to which `maximization` and `start` refer.
    basis : ndarray
        Maps working parameters to the model's.
    start : ndarray
        Holds the fixed parameters, and the user's start if `start_was_given`.
    """

    sample: Sample
    working: Sample
    basis: Floats
    maximization: Maximization
    start: Floats
    start_was_given: bool
    search: Search
    constraints: Constraints

    def maximize(self, start: Floats) -> Optimum:
        """Search from one start."""
        method, maxiter, disp, *_ = self.search
        maximization = replace(self.maximization, step_tolerance=self.search.tol)
        return maximize(maximization, start, method, maxiter, disp)

    def maximize_best_of(self, starts: Iterable[Floats]) -> Optimum:
        """Search from each start, and keep the highest optimum."""
        return self.highest([self.maximize(start) for start in starts])

    def highest(self, ends: list[Optimum]) -> Optimum:
        """Pick the highest end; among equals, prefer a verified optimum."""
        values = np.nan_to_num([end.value for end in ends], nan=-np.inf, neginf=-1e300)
        floor = values.max() - 1e-10 * (
            abs(values.max()) + self.maximization.mean_weight
        )
        top = [end for end, value in zip(ends, values, strict=True) if value >= floor]
        return max(top or ends, key=lambda end: end.converged)


@dataclass(frozen=True)
class Estimate:
    """The end of a task. `undetermined` marks parameters with no finite estimate."""

    problem: EstimationProblem
    optimum: Optimum
    notes: list[Note] = field(default_factory=list)
    undetermined: Mask | None = None
    details: FitDetails = field(default_factory=FitDetails)

    @property
    def params(self) -> Floats:
        """The estimates, in the model's own basis."""
        return self.problem.basis @ self.optimum.params

    @property
    def converged(self) -> bool:
        """Whether this is a verified, finite optimum."""
        return bool(self.optimum.converged) and self.undetermined is None

    @property
    def on_bound(self) -> Mask:
        """Mark the parameters that are on a bound, or follow only from such ones."""
        inside, equalities = self.optimum.interior, self.problem.maximization.equalities
        edge = self.problem.maximization.free & ~inside
        if equalities is None:
            return edge
        return ((equalities.matrix != 0) @ edge) & ~((equalities.matrix != 0) @ inside)

    def with_notes(self, notes: Iterable[Note]) -> "Estimate":
        """Add some notes."""
        return replace(self, notes=[*self.notes, *notes])

    def with_earlier_iterations(self, iterations: int) -> "Estimate":
        """Count the iterations of the stages that led to this search's start."""
        total = self.optimum.iterations + iterations
        return replace(self, optimum=replace(self.optimum, iterations=total))

    def invert(self, matrix: Floats) -> Floats | None:
        """Invert an information matrix, where the estimates are finite."""
        finite = self.undetermined is None
        return inverse(matrix) if finite else generalized_inverse(matrix)

    def to_interior(self, scores: Floats) -> Floats:
        """Turn derivatives by all parameters into those by the interior ones."""
        equalities = self.problem.maximization.equalities
        whole = scores if equalities is None else scores @ equalities.matrix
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
        inside, free = self.optimum.interior, self.problem.maximization.free
        full = np.zeros((len(free), len(free)))
        if cov is not None:
            full[np.ix_(inside, inside)] = cov
        equalities = self.problem.maximization.equalities
        basis = (
            self.problem.basis
            if equalities is None
            else self.problem.basis @ equalities.matrix
        )
        full = basis @ full @ basis.T
        # Two-way clusters can give a negative variance.
        unknown = (free & (cov is None)) | (np.diag(full) < 0)
        if self.undetermined is not None:
            unknown = unknown | self.undetermined
        if equalities is not None:
            unknown = unknown | (equalities.matrix != 0) @ unknown
        unknown = unknown | self.on_bound
        full[unknown] = full[:, unknown] = np.nan
        return (full + full.T) / 2


_TOUCH = 1e-6
_ROUNDING = 1e-12


def share_groups(population: Population) -> list[Ints]:
    """Return the positions of each group of parameters whose sum is at most one."""
    pairs = zip(population.rules, population.positions, strict=True)
    return [at[parts] for rule, at in pairs for parts in rule.shares]


def least_shares(
    constraints: Constraints, groups: list[Ints], wanted: list[Ints], near: Floats
) -> Floats | None:
    """Make the `wanted` sums small, and otherwise stay `near` a point.

    The result obeys the limits, and no sum of `groups` exceeds one. It is None if there
    is no such point.
    """
    size = len(near)
    sums = np.zeros((len(groups), size))
    for row, at in zip(sums, groups, strict=True):
        row[at] = 1
    gain = np.zeros(size)
    for at in wanted:
        gain[at] = size  # It outweighs the cost of moving.
    free = np.isnan(constraints.fixed)
    lower = np.where(free, constraints.lower, constraints.fixed)
    upper = np.where(free, constraints.upper, constraints.fixed)
    near = np.clip(near, lower, upper)
    left, right = constraints.equations[:, :-1], constraints.equations[:, -1]
    # The point is near + rise - fall.
    found = optimize.linprog(
        np.append(1 + gain, 1 - gain),
        A_ub=np.hstack([sums, -sums]),
        b_ub=1 - sums @ near,
        A_eq=np.hstack([left, -left]),
        b_eq=right - left @ near,
        bounds=[(0, room) for room in np.append(upper - near, near - lower)],
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return near + found.x[:size] - found.x[size:] if found.success else None


def overfull(params: Floats, groups: list[Ints]) -> list[Ints]:
    """Return the groups whose sum exceeds one."""
    return [at for at in groups if params[at].sum() > 1 + _ROUNDING]


def within_shares(
    start: Floats, constraints: Constraints, groups: list[Ints]
) -> Floats:
    """Shrink the free shares of a start, if the limits leave them too little room."""
    point = np.where(np.isnan(constraints.fixed), start, constraints.fixed)
    point = np.clip(point, constraints.lower, constraints.upper)
    if constraints.equalities is not None:
        point = constraints.equalities.expand(point)
    if not (full := overfull(point, groups)):
        return start
    if (least := least_shares(constraints, groups, full, point)) is None:
        return start
    # Go from there towards the start, half of the way to the first wall.
    reach = min((1 - least[at].sum()) / (point - least)[at].sum() for at in full)
    return np.asarray(least + max(reach, 0.0) / 2 * (point - least))


def tied_walls(constraints: Constraints) -> Floats:
    """Return the bounds of the parameters that depend on several others."""
    eye = np.eye(len(constraints.fixed))
    if (equalities := constraints.equalities) is None:
        return np.empty((0, len(eye) + 1))
    rows = np.block(
        [[eye, equalities.upper[:, None]], [-eye, -equalities.lower[:, None]]]
    )
    return rows[np.isfinite(rows[:, -1])]


def along_walls(
    found: Estimate, walls: Floats, solve: Callable[[Constraints, Floats], Estimate]
) -> Estimate:
    """Go on from a search that failed at some walls, until none holds it back."""
    constraints, current = found.problem.constraints, found

    def on(active: list[int], start: Floats) -> Estimate:
        equations = np.vstack([constraints.equations, walls[active]])
        bounds = constraints.lower, constraints.upper
        end = solve(Constraints.of(constraints.fixed, bounds, equations), start)
        return end.with_earlier_iterations(current.optimum.iterations)

    active: list[int] = []
    for _ in range(3 * len(walls)):
        if current.converged:
            floor = (
                current.optimum.value + 1e-8 * current.problem.maximization.mean_weight
            )
            for wall in active:
                fewer = [other for other in active if other != wall]
                if (freed := on(fewer, current.params)).optimum.value > floor:
                    current, active = freed, fewer
                    break
            else:
                return current
            continue
        size = np.abs(walls[:, :-1]) @ (1 / current.problem.maximization.scale)
        room = (walls[:, -1] - walls[:, :-1] @ current.params) / size
        room[active] = np.inf
        if not room.min() < _TOUCH:
            break
        active = [*active, int(room.argmin())]
        try:
            current = on(active, current.params)
        except ValueError:  # These walls do not meet within the other restrictions.
            break
        if (
            current.problem.constraints.lower > current.problem.constraints.upper
        ).any():
            return found
    return current if current.converged else found


_NUMERICAL_FLOOR = 1e-5


class Estimator:
    """An objective over samples, and the search for its maximum. It holds no data.

    A *unit* is what the likelihood sums over: a respondent if the population is
    `by_respondent`, and else a set.
    """

    method = "Maximum Likelihood"
    penalized = False
    takes_cases = False
    cov_types: Mapping[str, str] = covariance.DESCRIPTIONS

    def __init__(self, population: Population) -> None:
        self.population, self.names = population, population.names

    @property
    def layout(self) -> Layout:
        """How the data should be cut."""
        rules = self.population.rules
        return Layout(
            by_respondent=self.population.by_respondent,
            small=any((rule.utility_signs() != 1).any() for rule in rules),
            levels=any(rule.needs_levels or rule.needs_labels for rule in rules),
            linear=all(rule.is_linear for rule in rules),
            exact=any(rule.needs_levels for rule in rules),
            n_shapes=max(len(rule.shapes()) for rule in rules),
        )

    def prepare(self, block: Block) -> Block:
        """Change a block once, before any fit."""
        return block

    def prepare_sample(self, sample: Sample) -> Sample:
        """Complete the whole sample once, before any fit."""
        return sample

    def objective(self, sample: Sample, params: Floats, order: int) -> list[Floats]:
        """Return what is maximised, and its first `order` derivatives."""
        raise NotImplementedError

    def unit_contributions(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each unit's log-likelihood or score, without weights or a penalty."""
        raise NotImplementedError

    def penalty_share(
        self, sample: Sample, params: Floats, order: int
    ) -> Floats | float:
        """Return one unit's part of any penalty, or of its gradient."""
        return 0.0

    def penalized_contributions(
        self, sample: Sample, params: Floats, order: int
    ) -> Floats:
        """Return `unit_contributions` with their shares of the penalty."""
        share = self.penalty_share(sample, params, order)
        return self.unit_contributions(sample, params, order) + share

    def default_start(self, sample: Sample) -> Floats:
        """Return the default start."""
        return np.zeros(len(self.names))

    def unused(self, sample: Sample) -> Mask:
        """Mark the parameters that have no effect, which a fit holds at zero."""
        return self.population.unused

    def _mixable(self) -> Mask:
        """Mark the columns that a change of basis may mix."""
        return self.population.rules[0].utility_signs() == 1

    def _working(
        self, sample: Sample, constraints: Constraints
    ) -> tuple[Sample, Floats]:
        """Return the sample in a well-conditioned basis, and the way back from it."""
        k, basis = self.population.k, np.eye(len(self.names))
        linear = self._mixable() & constraints.unconstrained[:k]
        if (
            turn := decorrelating_basis(sample.root, linear, constraints.free[:k])
        ) is None:
            return sample, basis
        basis[:k, :k] = turn
        return sample.rotated(turn), basis

    def _scale(self, working: Sample, start: Floats) -> Floats:
        """Return the inverse of a moderate change in each parameter."""
        return working.parameter_scale(self.names)

    def make_problem(
        self,
        sample: Sample,
        constraints: Constraints,
        start: Floats | None,
        search: Search,
    ) -> EstimationProblem:
        """State the maximisation, in the basis that suits the optimiser."""
        population = self.population
        for rule, at in zip(population.rules, population.positions, strict=True):
            rule.check_free(constraints.free[at])
        (working, basis), free = self._working(sample, constraints), constraints.free
        first = self.default_start(sample) if start is None else start
        first = within_shares(first, constraints, share_groups(population))
        first = np.where(np.isnan(constraints.fixed), first, constraints.fixed)
        if working is not sample:
            first = np.where(free, np.linalg.solve(basis, first), first)
        first = np.clip(first, constraints.lower, constraints.upper)
        maximization = Maximization(
            partial(self.objective, working),
            self._scale(working, first),
            free,
            constraints.lower,
            constraints.upper,
            sample.mean_weight,
            equalities=constraints.equalities,
        )
        start_was_given = start is not None
        return EstimationProblem(
            sample,
            working,
            basis,
            maximization,
            first,
            start_was_given,
            search,
            constraints,
        )

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Find the optimum, and what there is to say about it."""
        return Estimate(problem, problem.maximize(problem.start))

    def estimate(
        self,
        sample: Sample,
        constraints: Constraints,
        start: Floats | None,
        search: Search = REFIT,
    ) -> Estimate:
        """Maximise within some restrictions, and give no warning."""

        def solve(constraints: Constraints, start: Floats | None) -> Estimate:
            return self.solve(self.make_problem(sample, constraints, start, search))

        found = solve(constraints, start)
        if found.converged or not len(walls := self._walls(constraints)):
            return found
        return along_walls(found, walls, solve)

    def _walls(self, constraints: Constraints) -> Floats:
        rows = [tied_walls(constraints)]
        for at in share_groups(self.population):
            rows.append(np.zeros((1, len(self.names) + 1)))
            rows[-1][0, [*at, -1]] = 1
        return np.unique(np.vstack(rows), axis=0)

    def require_evidence(self, sample: Sample, free: Mask) -> None:
        """Refuse `free` shapes that have no effect on any set of these data."""
        population = self.population
        for rule, at in zip(population.rules, population.positions, strict=True):
            if rule.flat_cause:
                idle = free[at] & (sample.sum(rule.evidence) == 0)
                if idle.any():
                    raise rule.undetermined(np.array(self.names)[at[idle]].tolist())

    def llf(self, estimate: Estimate) -> float:
        """Return the log-likelihood without any penalty."""
        return estimate.optimum.value

    def covariance(
        self, estimate: Estimate, cov_type: str, sampling: Sampling
    ) -> Floats | None:
        """Return the covariance of the interior working parameters."""
        if (bread := estimate.bread) is None or cov_type == "nonrobust":
            return bread
        sample, params = estimate.problem.working, estimate.optimum.params
        share, equalities = (
            self.penalty_share(sample, params, 1),
            estimate.problem.maximization.equalities,
        )
        pick = (np.eye(len(params)) if equalities is None else equalities.matrix)[
            :, estimate.optimum.interior
        ]
        meat = sampling.products(
            cov_type,
            sample,
            lambda part: (self.unit_contributions(part, params, 1) + share) @ pick,
        )
        return estimate.invert(meat) if cov_type == "opg" else bread @ meat @ bread

    def covariance_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str
    ) -> list[Note]:
        """Return what this estimator has to say about a covariance."""
        end = estimate.optimum
        information = -end.hessian[np.ix_(end.interior, end.interior)]
        numerical = any(rule.is_numerical for rule in self.population.rules)
        if not numerical or inverse(information, _NUMERICAL_FLOOR) is not None:
            return []
        text = (
            "Some parameters are nearly collinear, and the rule's second derivatives "
            "are numerical, so the errors may be off by a percent or more. Centre "
            "those columns, or give the rule its gradient."
        )
        return [Note(text, InferenceWarning)]
