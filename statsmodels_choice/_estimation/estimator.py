"""The base class of estimators: the problem that it states, and its estimate.

`Estimator.estimate` takes these steps:

1. `make_problem` states an `EstimationProblem`. Nearly collinear columns X are replaced
   by X T, so the search runs over *working* parameters φ, where θ = T φ.
2. `solve` maximises it and returns an `Estimate`. Subclasses choose their starts here.
3. If it ends on some of the user's inequalities, `_solve_on_face` states the problem
   again with those as equalities, so that all that follows is as for equalities.
4. If a limit of the model's domain stopped the search, `_active_set_search` goes on.

Such a limit is a row (r, q), for r'θ ≤ q, beyond which there is no likelihood. They
come from the bounds of a parameter that depends on several others, and from *share
groups*: parameters of a rule that add up to at most one, such as an alternative's
allocations to nests.

`Estimator.covariance` then gives the covariance of the *interior* working parameters,
which are those that are free and off their bounds. `Estimate.embed` extends it to θ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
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
from .._utils.labels import labels_of, relabelled
from .._utils.messages import warn
from .._utils.progress import make_room
from ..exceptions import InferenceWarning
from . import covariance
from .covariance import Sampling
from .population import Population
from .record import FitDetails
from .sample import Sample

# These tolerances are tuning choices.
_EQUAL_VALUES = 1e-10
"""Optima tie if their values differ by less than this share."""
_SHARE_ROUNDING = 1e-12
"""By so much, shares may add up to more than one."""
_TOUCHING = 1e-6
"""An inequality binds within this share of a moderate change of its parameters."""
_GAIN_TO_RELEASE = 1e-8
"""An active inequality is released if the log-likelihood then gains more."""
_ROUNDS_PER_INEQUALITY = 3
"""Limits the active-set search, which could otherwise cycle."""
_NUMERICAL_FLOOR = 1e-5
"""Below this eigenvalue, at unit diagonal, a numerical Hessian gets a warning."""


class Note(NamedTuple):
    """A note for the summary; with a category it is also a warning."""

    text: str
    category: type[Warning] | None = None


def announce(notes: Iterable[Note], names: Sequence[str] = ()) -> None:
    """Give the warnings among some notes, citing `names` as a summary labels them."""
    labels = dict(zip(names, labels_of(names), strict=True))
    for text, category in notes:
        if category is not None:
            make_room()
            warn(relabelled(text, labels), category)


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

    Without a `plan` of starts, a mixture is only maximised from its one start.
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
    basis : ndarray, shape (P, P)
        T, which maps working parameters to the model's.
    maximization : Maximization
    start : ndarray, shape (P,)
        Holds the fixed values, and the caller's start if `start_was_given`.
    start_was_given : bool
    search : Search
    constraints : Constraints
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
        """Search from one start, in working parameters."""
        search = self.search
        maximization = replace(self.maximization, step_tolerance=search.tol)
        return maximize(maximization, start, search.method, search.maxiter, search.disp)

    def maximize_best_of(self, starts: Iterable[Floats]) -> Optimum:
        """Search from each start, and keep the highest optimum."""
        return self.highest([self.maximize(start) for start in starts])

    def highest(self, optima: list[Optimum]) -> Optimum:
        """Pick the highest optimum; among equals, prefer the first that converged."""
        values = np.nan_to_num(
            [optimum.value for optimum in optima], nan=-np.inf, neginf=-1e300
        )
        best = values.max()
        floor = best - _EQUAL_VALUES * (abs(best) + self.maximization.mean_weight)
        tied = [
            optimum
            for optimum, value in zip(optima, values, strict=True)
            if value >= floor
        ]
        return max(tied or optima, key=lambda optimum: optimum.converged)


@dataclass(frozen=True)
class Estimate:
    """A solved problem. `undetermined` marks parameters with no finite estimate."""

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
        maximization = self.problem.maximization
        interior = self.optimum.interior
        bounded = maximization.free & ~interior
        if maximization.equalities is None:
            return bounded
        depends_on = maximization.equalities.matrix != 0
        return (depends_on @ bounded) & ~(depends_on @ interior)

    def with_notes(self, notes: Iterable[Note]) -> Estimate:
        """Add some notes."""
        return replace(self, notes=[*self.notes, *notes])

    def with_earlier_iterations(self, iterations: int) -> Estimate:
        """Count the iterations of the stages that led to this search's start."""
        total = self.optimum.iterations + iterations
        return replace(self, optimum=replace(self.optimum, iterations=total))

    def invert(self, matrix: Floats) -> Floats | None:
        """Invert an information matrix; None if it is singular.

        If some estimates are infinite it is singular for that reason, and the
        others get their covariance from a generalised inverse.
        """
        finite = self.undetermined is None
        return inverse(matrix) if finite else generalized_inverse(matrix)

    def to_interior(self, scores: Floats) -> Floats:
        """Turn derivatives (..., P) into those by the interior parameters."""
        equalities = self.problem.maximization.equalities
        chained = scores if equalities is None else scores @ equalities.matrix
        return chained[..., self.optimum.interior]

    @property
    def bread(self) -> Floats | None:
        """The inverse negative Hessian of the interior parameters."""
        interior = self.optimum.interior
        return self.invert(-self.optimum.hessian[np.ix_(interior, interior)])

    def embed(self, cov: Floats | None) -> Floats:
        """Extend a covariance V of the interior working parameters to all of θ.

        It is (T M) V (T M)', where M is the matrix of any equality constraints. Fixed
        parameters get zeros; those on a bound or undetermined get NaN.
        """
        interior = self.optimum.interior
        free = self.problem.maximization.free
        equalities = self.problem.maximization.equalities

        full = np.zeros((len(free), len(free)))
        if cov is not None:
            full[np.ix_(interior, interior)] = cov
        jacobian = self.problem.basis
        if equalities is not None:
            jacobian = jacobian @ equalities.matrix
        full = jacobian @ full @ jacobian.T

        # Two-way clusters can give a negative variance.
        unknown = (free & (cov is None)) | (np.diag(full) < 0)
        if self.undetermined is not None:
            unknown = unknown | self.undetermined
        if equalities is not None:
            unknown = unknown | (equalities.matrix != 0) @ unknown
        unknown = unknown | self.on_bound
        full[unknown] = full[:, unknown] = np.nan
        return (full + full.T) / 2


def share_groups(population: Population) -> list[Ints]:
    """Return the positions of each group of parameters whose sum is at most one."""
    pairs = zip(population.rules, population.positions, strict=True)
    return [positions[group] for rule, positions in pairs for group in rule.shares]


def least_shares(
    constraints: Constraints, groups: list[Ints], wanted: list[Ints], near: Floats
) -> Floats | None:
    """Make the sums of the `wanted` groups small, and otherwise stay `near` a point.

    With θ = near + rise - fall, this is the linear program

        minimise    Σ (rise + fall) + P × (the sum of θ over the wanted groups)
        subject to  rise, fall ≥ 0, the constraints, and Σ θ ≤ 1 in each of `groups`.

    The factor P, the number of parameters, outweighs the cost of moving. The result is
    θ, or None if no point is feasible.
    """
    n_params = len(near)
    membership = np.zeros((len(groups), n_params))
    for row, group in zip(membership, groups, strict=True):
        row[group] = 1
    share_cost = np.zeros(n_params)
    for group in wanted:
        share_cost[group] = n_params

    not_fixed = np.isnan(constraints.fixed)
    lower = np.where(not_fixed, constraints.lower, constraints.fixed)
    upper = np.where(not_fixed, constraints.upper, constraints.fixed)
    near = np.clip(near, lower, upper)
    left = constraints.equations[:, :-1]
    right = constraints.equations[:, -1]
    result = optimize.linprog(
        np.append(1 + share_cost, 1 - share_cost),
        A_ub=np.hstack([membership, -membership]),
        b_ub=1 - membership @ near,
        A_eq=np.hstack([left, -left]),
        b_eq=right - left @ near,
        bounds=[(0, room) for room in np.append(upper - near, near - lower)],
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if not result.success or result.x is None:
        return None
    return near + result.x[:n_params] - result.x[n_params:]


def overfull(params: Floats, groups: list[Ints]) -> list[Ints]:
    """Return the groups whose sum exceeds one."""
    return [group for group in groups if params[group].sum() > 1 + _SHARE_ROUNDING]


def _with_feasible_shares(
    start: Floats, constraints: Constraints, groups: list[Ints]
) -> Floats:
    """Shrink the free shares of a start, if the constraints leave too little room."""
    point = np.where(np.isnan(constraints.fixed), start, constraints.fixed)
    point = np.clip(point, constraints.lower, constraints.upper)
    if constraints.equalities is not None:
        point = constraints.equalities.expand(point)
    violated = overfull(point, groups)
    if not violated:
        return start
    least = least_shares(constraints, groups, violated, point)
    if least is None:
        return start
    # Go from there towards the start, half of the way to where a sum first is one.
    direction = point - least
    longest = min(
        (1 - least[group].sum()) / direction[group].sum() for group in violated
    )
    return np.asarray(least + max(longest, 0.0) / 2 * direction)


def _feasible_start(
    start: Floats,
    maximization: Maximization,
    constraints: Constraints,
    population: Population,
) -> Floats:
    """Move a start within the user's inequalities, and keep its shares below one."""
    limits = constraints.substituted(
        _inequalities(constraints, share_groups(population))
    )
    rows = np.vstack([np.asarray(maximization.inequalities), limits])
    feasible = replace(maximization, inequalities=rows).feasible(start)
    if feasible is None:
        return start
    equalities = constraints.equalities
    return feasible if equalities is None else equalities.expand(feasible)


def _inequalities(constraints: Constraints, groups: list[Ints]) -> Floats:
    """Return the rows (r, q) of all the linear inequalities, (m, P + 1)."""
    n_params = len(constraints.fixed)
    rows: list[Floats] = [np.empty((0, n_params + 1))]
    equalities = constraints.equalities
    if equalities is not None:
        rows.append(equalities.bound_rows)
    for group in groups:
        at_most_one = np.zeros((1, n_params + 1))
        at_most_one[0, [*group, -1]] = 1
        rows.append(at_most_one)
    return np.unique(np.vstack(rows), axis=0)


def _binding(estimate: Estimate, inequalities: Floats, active: list[int]) -> int | None:
    """Return the nearest inequality that is not yet active, if it binds."""
    left = inequalities[:, :-1]
    right = inequalities[:, -1]
    moderate_change = np.abs(left) @ (1 / estimate.problem.maximization.scale)
    slack = (right - left @ estimate.params) / moderate_change
    slack[active] = np.inf
    return int(slack.argmin()) if slack.min() < _TOUCHING else None


def _active_set_search(
    failed: Estimate,
    constraints: Constraints,
    inequalities: Floats,
    solve: Callable[[Constraints, Floats], Estimate],
) -> Estimate:
    """Continue a search that linear inequalities stopped; else return it as it is.

    The objective is not finite beyond an inequality, so a search that would cross one
    fails there. This is an active-set method. After a failure, the inequality that
    binds becomes *active*: it is imposed as an equality. After a success, an active one
    is released if that raises the objective. When none does, the point is optimal.
    """

    def solve_with(active: list[int], previous: Estimate) -> Estimate:
        tightened = constraints.with_equations(inequalities[active])
        estimate = solve(tightened, previous.params)
        return estimate.with_earlier_iterations(previous.optimum.iterations)

    current = failed
    active: list[int] = []
    for _ in range(_ROUNDS_PER_INEQUALITY * len(inequalities)):
        if current.converged:
            mean_weight = current.problem.maximization.mean_weight
            to_beat = current.optimum.value + _GAIN_TO_RELEASE * mean_weight
            for released in active:
                others = [other for other in active if other != released]
                candidate = solve_with(others, current)
                if candidate.optimum.value > to_beat:
                    current = candidate
                    active = others
                    break
            else:
                return current
            continue

        binding = _binding(current, inequalities, active)
        if binding is None:
            break
        active = [*active, binding]
        try:
            current = solve_with(active, current)
        except ValueError:  # The active set contradicts the other constraints.
            break
        if (
            current.problem.constraints.lower > current.problem.constraints.upper
        ).any():
            return failed
    return current if current.converged else failed


class Estimator:
    """An objective over samples, and the search for its maximum. It holds no data.

    A *unit* is what the likelihood sums over: a respondent if the population is
    `by_respondent`, and else a set. An `order` is a number of derivatives: 0 for the
    value alone, 1 for the score (P,) too, and 2 for the Hessian (P, P) too.

    A subclass gives `objective` and `unit_contributions`, and usually `solve`.
    """

    method = "Maximum Likelihood"
    penalized = False
    takes_cases = False
    cov_types: Mapping[str, str] = covariance.DESCRIPTIONS

    def __init__(self, population: Population) -> None:
        self.population = population
        self.names = population.names

    @property
    def layout(self) -> Layout:
        """How the data should be cut into blocks."""
        rules = self.population.rules
        return Layout(
            by_respondent=self.population.by_respondent,
            small=any((rule.utility_signs() != 1).any() for rule in rules),
            levels=any(rule.needs_levels or rule.needs_labels for rule in rules),
            linear=all(rule.is_linear for rule in rules),
            exact=any(rule.needs_levels for rule in rules),
            n_shapes=max(len(rule.shapes()) for rule in rules),
            logit=all(rule.is_logit for rule in rules),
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
        """Return each unit's log-likelihood (units,), or its score (units, P).

        They hold neither weights nor a penalty.
        """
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
        """Return the start of a fit that is given none."""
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
        """Return the sample in a well-conditioned basis, and the way back, T."""
        k = self.population.k
        basis = np.eye(len(self.names))
        mixable = self._mixable() & constraints.unconstrained[:k]
        rotation = decorrelating_basis(sample.root, mixable, constraints.free[:k])
        if rotation is None:
            return sample, basis
        basis[:k, :k] = rotation
        return sample.rotated(rotation), basis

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
        free = constraints.free
        for rule, positions in zip(population.rules, population.positions, strict=True):
            rule.check_free(free[positions])
        working, basis = self._working(sample, constraints)

        # Make the start feasible, and express it in the working basis: φ = T⁻¹θ.
        first = self.default_start(sample) if start is None else start
        first = _with_feasible_shares(first, constraints, share_groups(population))
        first = np.where(np.isnan(constraints.fixed), first, constraints.fixed)
        if working is not sample:
            first = np.where(free, np.linalg.solve(basis, first), first)
        first = np.clip(first, constraints.lower, constraints.upper)

        maximization = Maximization(
            objective=partial(self.objective, working),
            scale=self._scale(working, first),
            free=free,
            lower=constraints.lower,
            upper=constraints.upper,
            mean_weight=sample.mean_weight,
            equalities=constraints.equalities,
            inequalities=constraints.search_inequalities,
        )
        if maximization.inequalities is not None:
            first = _feasible_start(first, maximization, constraints, population)
        return EstimationProblem(
            sample=sample,
            working=working,
            basis=basis,
            maximization=maximization,
            start=first,
            start_was_given=start is not None,
            search=search,
            constraints=constraints,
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
        """Maximise within some constraints, and give no warning."""
        if len(constraints.inequalities) and search.plan and self.population.classes:
            estimate = self._estimate_classes(sample, constraints, start, search)
        else:
            estimate = self._solve_on_face(sample, constraints, start, search)
        limits = _inequalities(constraints, share_groups(self.population))
        if not estimate.converged and len(limits):
            solve_again = partial(self._solve_on_face, sample, search=search)
            estimate = _active_set_search(estimate, constraints, limits, solve_again)
        if not len(constraints.inequalities):
            return estimate
        held = estimate.problem.constraints
        rows = constraints.inequalities
        # Those bind which were open, and which the final equalities leave no slack.
        was_open = np.count_nonzero(constraints.substituted(rows)[:, :-1], axis=1) > 1
        binding = rows[was_open & ~held.substituted(rows).any(axis=1)]
        details = replace(estimate.details, inequalities=rows, binding=binding)
        return replace(estimate, details=details)

    def _solve_on_face(
        self,
        sample: Sample,
        constraints: Constraints,
        start: Floats | None,
        search: Search,
    ) -> Estimate:
        """Solve, and then again with the inequalities that bind as equalities."""
        estimate = self.solve(self.make_problem(sample, constraints, start, search))
        optimum = estimate.optimum
        scale = estimate.problem.maximization.scale
        held = constraints.holding(constraints.binding(estimate.params, scale))
        if held is constraints or optimum.exhausted:
            return estimate
        if search.plan is not None and not self.population.classes:
            search = search._replace(plan=search.plan._replace(n_starts=1))
        restated = self._solve_on_face(sample, held, estimate.params, search)
        restated.details.special_case_llfs = estimate.details.special_case_llfs
        return restated.with_earlier_iterations(optimum.iterations)

    def relabelled(self, params: Floats) -> list[Floats]:
        """Return a point with its classes in other orders."""
        return []

    def _estimate_classes(
        self,
        sample: Sample,
        constraints: Constraints,
        start: Floats | None,
        search: Search,
    ) -> Estimate:
        """Search without the inequalities first: they may only order the classes."""
        no_rows = constraints.inequalities[:0]
        relaxed = replace(constraints, inequalities=no_rows)
        estimate = self._solve_on_face(sample, relaxed, start, search)
        rows = constraints.inequalities
        if estimate.converged and (rows[:, :-1] @ estimate.params < rows[:, -1]).all():
            problem = replace(estimate.problem, constraints=constraints)
            return replace(estimate, problem=problem)
        plan = search.plan or Starts(1)
        given = (*plan.given, estimate.params, *self.relabelled(estimate.params))
        search = search._replace(plan=plan._replace(given=given))
        return self._solve_on_face(sample, constraints, start, search)

    def require_evidence(self, sample: Sample, free: Mask) -> None:
        """Refuse `free` shapes that have no effect on any set of these data."""
        population = self.population
        for rule, positions in zip(population.rules, population.positions, strict=True):
            if rule.flat_cause:
                no_effect = free[positions] & (sample.sum(rule.evidence) == 0)
                if no_effect.any():
                    raise rule.undetermined(
                        np.array(self.names)[positions[no_effect]].tolist()
                    )

    def llf(self, estimate: Estimate) -> float:
        """Return the log-likelihood without any penalty."""
        return estimate.optimum.value

    def covariance(
        self, estimate: Estimate, cov_type: str, sampling: Sampling
    ) -> Floats | None:
        """Return the covariance of the interior working parameters; None if singular.

        The module `covariance` states the formula of each `cov_type`.
        """
        bread = estimate.bread
        if bread is None or cov_type == "nonrobust":
            return bread
        sample = estimate.problem.working
        params = estimate.optimum.params
        penalty_share = self.penalty_share(sample, params, 1)
        # How all parameters move with the interior ones, (P, interior).
        equalities = estimate.problem.maximization.equalities
        directions = np.eye(len(params)) if equalities is None else equalities.matrix
        directions = directions[:, estimate.optimum.interior]

        def scores_of(part: Sample) -> Floats:
            return (
                self.unit_contributions(part, params, 1) + penalty_share
            ) @ directions

        meat = sampling.products(cov_type, sample, scores_of)
        return estimate.invert(meat) if cov_type == "opg" else bread @ meat @ bread

    def covariance_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str
    ) -> list[Note]:
        """Return what this estimator has to say about a covariance."""
        optimum = estimate.optimum
        information = -optimum.hessian[np.ix_(optimum.interior, optimum.interior)]
        numerical = any(rule.is_numerical for rule in self.population.rules)
        if not numerical or inverse(information, _NUMERICAL_FLOOR) is not None:
            return []
        text = (
            "Some parameters are nearly collinear, and the rule's second derivatives "
            "are numerical, so the errors may be off by a percent or more. Centre "
            "those columns, or give the rule its gradient."
        )
        return [Note(text, InferenceWarning)]
