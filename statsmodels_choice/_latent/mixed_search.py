"""The search for the highest optimum of classes with random tastes.

Such a likelihood has two kinds of rival optima. In one the classes lie far apart, as
plain classes do, and their sds are small. In the other they divide one broad
distribution between them. So the search starts from both.

1. Make `n_starts` starts. Up to half are the best optima of the same classes without
   random tastes (`global_search`), given moderate sds. The others are splits of the
   one-class mixed logit (see `mixed_starts`).
2. From each, take BHHH steps with a few adaptive draws that follow the parameters.
   Keep the distinct ends, ranked by value.
3. Move on from the best end: give up a class and split another, or exchange two classes
   that differ in their rule or restrictions. Do so again for as long as that gains.
   Two like classes need no moves if most starts, and both kinds, agree on the best.
4. The few draws leave noise, so maximise the ends that are close to the best with more,
   and return the highest. Those with no valley between them count as one optimum.

The constants are tuning choices: they change how soon the highest optimum is met.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._estimation import jobs
from .._estimation.estimator import EstimationProblem, Note, Search, Starts
from .._estimation.record import ClassSearch
from .._mixed.search import PILOT_DRAWS, AdaptiveSearch, with_some_respondents
from .._numerics.optimize import Optimum
from .._rules.base import Rule
from .._typing import Floats, Mask
from ..exceptions import InferenceWarning
from .global_search import NO_PROOF
from .mixed_population import MixedClasses
from .mixed_starts import SLACK, MixedStarts

N_MIXED_STARTS = 6
"""The default number of starts, which sets the effort of the search."""

_FEW_DRAWS = 16
_RANKING_DRAWS = 128
_RANKING_TOLERANCE = 0.2  # In standard errors.
_MAX_STEPS = 30  # Of each search with few draws.
_MAX_RANKING_STEPS = 10
_LEAST_VALLEY = 0.2  # A smaller dip of the log-likelihood is noise.
_ENOUGH_PEOPLE = 500  # For each class; steps 1 to 3 take a subsample of more.
_RIVAL_GAP = 3.0
"""An end so close to the best, plus one for each random taste, may pass it with more
draws."""
_MAX_RIVALS = 3
_MIN_GAIN = 0.5  # A smaller rise of the best value is noise.
_MAX_ROUNDS = 6
_MIN_AGREEING = 3
_SAME_PER_PARAMETER = 1.0
"""Two ends are one optimum within so many squared standard errors per parameter."""


@dataclass(eq=False)
class _End:
    """A local search's optimum, and how many searches ended there.

    `is_best` is set once more draws have led from it to the highest optimum.
    """

    optimum: Optimum
    hits: int = 1
    is_best: bool = False

    @property
    def value(self) -> float:
        """The log-likelihood; -inf if the search could not start."""
        return float(np.nan_to_num(self.optimum.value, nan=-np.inf, neginf=-np.inf))


class Found(NamedTuple):
    """The best point in the working basis, and the course of the search."""

    params: Floats
    iterations: int
    record: ClassSearch
    notes: tuple[Note, ...]


class MixedClassSearch:
    """Steps 1 to 4 for one problem.

    `estimator` has adaptive draws, and `plain_rules` are its classes' rules without any
    error components.
    """

    def __init__(
        self,
        estimator: AdaptiveSearch,
        classes: MixedClasses,
        plain_rules: list[Rule],
        problem: EstimationProblem,
    ) -> None:
        self._plan = problem.search.plan or Starts(1)
        self._classes = classes
        self._n_classes = len(classes.rules)
        self._estimator = estimator
        self._draws = classes.draws.resized(_FEW_DRAWS)
        self._whole = problem
        self._problem = self._on_subsample(problem)
        few = estimator.with_draws(self._draws)
        self._starts = MixedStarts(few, plain_rules, self._problem, self._plan)
        self._ends: list[_End] = []

    def _on_subsample(self, problem: EstimationProblem) -> EstimationProblem:
        """Return the problem of steps 1 to 3, which has few respondents and steps."""
        enough = _ENOUGH_PEOPLE * self._n_classes
        stride = self._classes.setting.n_people // enough
        working = problem.working
        if stride > 1:
            working = working.transformed(partial(with_some_respondents, stride))
        maxiter = problem.search.maxiter
        search = Search(maxiter=_MAX_STEPS if maxiter is None else maxiter)
        return replace(problem, working=working, search=search)

    # Step 2: the local searches.

    def _aligned(self, params: Floats, other: Floats) -> Floats:
        """Exchange the classes of `params` so that they are nearest to `other`'s."""
        classes = self._classes
        scale = self._problem.maximization.scale
        own, wanted = (
            classes.coefs(point * scale)[:, : classes.width]
            for point in (params, other)
        )
        distances = np.linalg.norm(wanted[:, None] - own, axis=2)
        for s, t in itertools.combinations(range(self._n_classes), 2):
            if not self._starts.exchangeable(s, t):
                distances[s, t] = distances[t, s] = np.inf
        order = optimize.linear_sum_assignment(distances)[1]
        return classes.params(classes.coefs(params)[order])

    def _is_same(self, a: Optimum, b: Optimum) -> bool:
        """Tell whether two ends are within the noise and the tolerance of a search."""
        maximization = self._problem.maximization
        free = maximization.free
        higher, lower = (a, b) if a.value > b.value else (b, a)
        gap = (self._aligned(lower.params, higher.params) - higher.params)[free]
        squared_errors = -gap @ higher.hessian[np.ix_(free, free)] @ gap
        most = _SAME_PER_PARAMETER * free.sum() * maximization.mean_weight
        return bool(squared_errors < most)

    def _with_positive_sds(self, optimum: Optimum) -> Optimum:
        """Return the same end with no negative sd, and its Hessian to match."""
        params = self._classes.with_positive_sds(optimum.params)
        signs = np.where(params == optimum.params, 1.0, -1.0)
        hessian = optimum.hessian * np.outer(signs, signs)
        return replace(optimum, params=params, hessian=hessian)

    def _add(self, optimum: Optimum, ends: list[_End], hits: int = 1) -> _End:
        """Add an optimum to the ranked `ends`, unless it is one of them."""
        new = _End(optimum, hits)
        finite = (end for end in ends if np.isfinite(end.value + new.value))
        end = next((e for e in finite if self._is_same(e.optimum, optimum)), new)
        if end is new:
            ends.append(new)
        else:
            end.hits += hits
            end.optimum = optimum if new.value > end.value else end.optimum
        ends.sort(key=lambda end: -end.value)
        return end

    def _search_from(
        self, starts: list[Floats], label: str
    ) -> list[tuple[Optimum, _End]]:
        """Search from each start; return where it stopped, and which end that is."""
        few = self._estimator.with_draws(self._draws)
        search = partial(few.search_with_moving_draws, self._problem, slack=SLACK)
        n_jobs = self._problem.working.job_count(self._plan.n_jobs)
        starts = [self._starts.best_labelled(start) for start in starts]
        optima = jobs.run(search, starts, n_jobs, label, self._plan.progress)
        return [
            (optimum, self._add(optimum, self._ends))
            for optimum in map(self._with_positive_sds, optima)
        ]

    # Step 3: the moves.

    def _is_confirmed(self, is_best: Mask, n_plain: int) -> bool:
        """Tell whether the starts, of which the first are plain, leave no doubt."""
        if self._n_classes > 2 or not self._starts.exchangeable(0, 1):
            return False
        both_kinds = is_best[:n_plain].any() and is_best[n_plain:].any()
        return bool(
            both_kinds and is_best.sum() >= max(len(is_best) / 2, _MIN_AGREEING)
        )

    def _move_on(self) -> tuple[int, int]:
        """Do step 3; return the number of moves, and of those since the last gain."""
        per_round = self._plan.n_starts * (self._n_classes - 1) // 2
        least_gain = _MIN_GAIN * self._problem.maximization.mean_weight
        n_moves = 0
        for _ in range(_MAX_ROUNDS):
            best = self._ends[0]
            value = best.value
            if not (per_round and np.isfinite(value)):
                return n_moves, per_round
            moves = itertools.islice(self._starts.moves(best.optimum.params), per_round)
            self._search_from(list(moves), "Moves")
            n_moves += per_round
            if self._ends[0] is best or self._ends[0].value < value + least_gain:
                return n_moves, per_round
        return n_moves, 0

    # Step 4: the ranking.

    def _refined_rivals(self) -> list[_End]:
        """Maximise the leading ends with more draws on everyone, and rank them anew."""
        problem = replace(self._whole, search=self._problem.search)
        gap = _RIVAL_GAP + len(self._draws.columns)
        floor = self._ends[0].value - gap * problem.maximization.mean_weight
        rivals = [end for end in self._ends[:_MAX_RIVALS] if end.value >= floor]
        pilot = self._estimator.with_draws(self._draws.resized(PILOT_DRAWS))
        ranking = self._estimator.with_draws(self._draws.resized(_RANKING_DRAWS))
        maximization = replace(problem.maximization, tolerance=_RANKING_TOLERANCE)

        def refine(end: _End) -> Optimum:
            if len(rivals) == 1:
                near = pilot.search_with_moving_draws(
                    problem, end.optimum.params, SLACK
                )
                return self._with_positive_sds(near)
            start = ranking.feasible(problem, end.optimum.params)
            steps = min(problem.search.maxiter or 0, _MAX_RANKING_STEPS)
            loose = replace(
                problem, maximization=maximization, search=Search(maxiter=steps)
            )
            return ranking.search_about(loose, start)

        n_jobs = problem.working.job_count(self._plan.n_jobs)
        refined: list[_End] = []
        outcomes = []
        for end, optimum in zip(rivals, jobs.run(refine, rivals, n_jobs), strict=True):
            path = end.optimum.path + optimum.path
            optimum = replace(optimum, path=path, iterations=len(path))
            outcomes.append(self._add(optimum, refined, end.hits))
        best, *others = refined
        distinct = [best]
        for end in others:
            if self._has_valley(ranking, best.optimum.params, end.optimum.params):
                distinct.append(end)
            else:
                best.hits += end.hits
        for end, outcome in zip(rivals, outcomes, strict=True):
            end.is_best = outcome not in distinct[1:]
        return distinct

    def _has_valley(self, estimator: AdaptiveSearch, a: Floats, b: Floats) -> bool:
        """Tell whether the likelihood dips between two points.

        Where it is nearly level, noise stops searches far apart on the same hill.
        """
        b = self._aligned(b, a)
        middle = (a + b) / 2
        sample = estimator.centred(self._whole.working, middle)
        at_a, at_middle, at_b = (
            estimator.objective(sample, point, 0)[0] for point in (a, middle, b)
        )
        least = _LEAST_VALLEY * self._whole.maximization.mean_weight
        return not at_middle > min(at_a, at_b) - least

    # The evidence.

    @property
    def _has_everyone(self) -> bool:
        return self._problem.working is self._whole.working

    def _gap(self, refined: list[_End]) -> float:
        """Return how much lower the runner-up is; NaN if that is not known."""
        if len(refined) > 1:
            return refined[0].value - refined[1].value
        at_best = [end for end in self._ends if end.is_best]
        others = [end for end in self._ends if not end.is_best]
        if not (others and self._has_everyone):
            return np.nan
        return abs(at_best[0].value - others[0].value)

    def _record(self, best: _End, reached: list[tuple[Optimum, _End]]) -> ClassSearch:
        """Describe the winning path, and where each start ended."""
        record = ClassSearch([("search", value) for value in best.optimum.path])
        for optimum, end in reached:
            record.n_best += end.is_best
            values = (next(iter(optimum.path), optimum.value), optimum.value)
            brief, final = values if self._has_everyone else (np.nan, np.nan)
            record.starts.append((brief, final, bool(optimum.converged)))
        return record

    def run(self) -> Found:
        """Do all the steps."""
        problem = self._problem
        plan = self._plan
        starts = [problem.start] if problem.start_was_given else []
        starts += [self._starts.from_model_basis(params) for params in plan.given]
        n_given = len(starts)
        plain = (
            self._starts.plain_starts(-(-plan.n_starts // 2)) if plan.n_starts else []
        )
        starts += plain
        if plan.n_starts > len(plain):
            starts += self._starts.split_starts(plan.n_starts - len(plain))
        reached = self._search_from(starts, "Starts")
        is_best = np.array([end is self._ends[0] for _, end in reached])
        n_moves = n_failed = 0
        if plan.explore and not self._is_confirmed(is_best[n_given:], len(plain)):
            n_moves, n_failed = self._move_on()

        refined = self._refined_rivals()
        best = refined[0]
        record = self._record(best, reached)
        if plan.explore and plan.n_starts:
            record.evidence = {
                "optima": 1 + sum(not end.is_best for end in self._ends),
                "gap": self._gap(refined),
                "moves": n_moves,
                "failed": n_failed,
                "reached": best.hits,
            }
        params = self._estimator.feasible(problem, best.optimum.params)
        notes = (
            _evidence_notes(best.hits, len(starts) + n_moves) if plan.n_starts else ()
        )
        return Found(params, best.optimum.iterations, record, notes)


def _evidence_notes(hits: int, tries: int) -> tuple[Note, ...]:
    """Warn if the search may well have missed the highest optimum."""
    if hits > 1:
        return (Note(NO_PROOF),)
    text = (
        f"Only one of {tries} starts and moves reached the best optimum, so a better "
        "optimum may exist. Raise n_starts, or use fewer classes or random tastes."
    )
    return Note(NO_PROOF), Note(text, InferenceWarning)
