"""The search for the highest optimum of classes with random tastes.

Such a likelihood has two kinds of rival optima. In one the classes lie far apart, as
plain classes do, and their sds are small. In the other they divide one broad
distribution between them. So the search starts from both.

1. Make `n_starts` starts. Up to half are the best optima of the same classes without
   random tastes (`global_search`), given moderate sds. The others are *splits* of the
   one-class mixed logit.
2. From each, take BHHH steps with a few adaptive draws that follow the parameters.
   Keep the distinct ends, ranked by value.
3. Move on from the best end: give up a class and split another, or exchange two classes
   that differ in their rule or restrictions. Do so again for as long as that gains.
   Two like classes need no moves if most starts, and both kinds, agree on the best.
4. The few draws leave noise, so maximise the ends that are close to the best with more,
   and return the highest.

Splits
------
Let a class's respondents have the scores s_n and Hessians H_n at its parameters θ, and
let B = Σ w s s'. Replacing it by two halves at θ ± δ multiplies a likelihood L_n by
about 1 + δ'(H_n + s_n s_n')δ / 2. So the log-likelihood gains

    δ'(H + B)δ / 2,    with H = Σ w H_n,                                             (1)

and the leading eigenvectors of H + B, relative to B, are the directions in which the
class most wants to divide. But (1) is zero along the mean of a normal taste, where a
split only does what the sd has done. So each random taste is also split at its mean,
into halves with a smaller sd; and so is the size of all coefficients together.

The constants are tuning choices: they change how soon the highest optimum is met.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .._data.blocks import PanelBatch
from .._estimation import jobs
from .._estimation.estimator import EstimationProblem, Note, Search, Starts
from .._estimation.population import Homogeneous
from .._estimation.record import ClassSearch
from .._estimation.sample import Sample
from .._mixed.estimator import AdaptiveLikelihood
from .._mixed.search import PILOT_DRAWS, AdaptiveSearch, with_some_respondents
from .._numerics.constraints import Constraints
from .._numerics.optimize import Optimum
from .._rules.base import Rule
from .._typing import Floats, Mask
from .._utils.random import generator
from ..exceptions import IdentificationError, InferenceWarning
from .em import class_shares, covariate_moments
from .estimator import ClassLikelihood
from .global_search import NO_PROOF, best_optima
from .mixed_population import MixedClasses
from .population import Classes

N_MIXED_STARTS = 6
"""The default number of starts, which sets the effort of the search."""

_FEW_DRAWS = 16
_RANKING_DRAWS = 128
_RANKING_TOLERANCE = 0.2  # In standard errors.
_MAX_STEPS = 30  # Of each search.
_ENOUGH_PEOPLE = 500  # For each class; steps 1 to 3 take a subsample of more.
_SLACK = 0.1  # The mean squared shift of the posteriors at which the draws follow.
_RIVAL_GAP = 3.0
"""An end so close to the best, plus one for each random taste, may pass it with more
draws."""
_MAX_RIVALS = 3
_MIN_GAIN = 0.5  # A smaller rise of the best value is noise.
_MAX_ROUNDS = 6
_MIN_AGREEING = 3
_SAME_PER_PARAMETER = 0.5
"""Two ends are one optimum within so many squared standard errors per parameter."""

# The halves of a standard normal have the means ±0.8, and the sd 0.6.
_HALF_MEAN = 0.8
_HALF_SD = 0.6
_LONGEST_SPLIT = 2.0  # In units of a moderate change.
_LOG_SIZE_SPLIT = 0.6  # Each half's coefficients change by this log factor.
_RIDGE = 1e-6  # Per respondent, for B in units of a moderate change.


@dataclass
class _End:
    """A local search's optimum, and how many searches ended there."""

    optimum: Optimum
    hits: int = 1

    @property
    def value(self) -> float:
        """The log-likelihood; -inf if the search could not start."""
        return float(np.nan_to_num(self.optimum.value, nan=-np.inf, neginf=-np.inf))


class _Split(NamedTuple):
    """The parameters (Q,) of the two halves of a class."""

    first: Floats
    second: Floats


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
        self._rng = generator(self._plan.seed)
        self._classes = classes
        self._n_classes = len(classes.rules)
        self._plain_rules = plain_rules
        self._estimator = estimator
        self._draws = classes.draws.resized(_FEW_DRAWS)
        self._whole = problem
        self._problem = self._on_subsample(problem)
        self._intercept = covariate_moments(self._problem.working).intercept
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

    def _member_estimator(self, s: int) -> AdaptiveLikelihood:
        return AdaptiveLikelihood(self._classes.members[s].with_draws(self._draws))

    def _point(self, coefs: Floats) -> Floats:
        """Return the feasible parameters that are nearest to some `coefs`."""
        return self._estimator.feasible(self._problem, self._classes.params(coefs))

    def _best_labelled(self, params: Floats) -> Floats:
        """Give the classes the order that least breaks the user's inequalities."""
        rows = self._problem.constraints.inequalities
        if not len(rows):
            return params
        orders = [params, *self._estimator.relabelled(params)]
        excess = [
            (rows[:, :-1] @ point - rows[:, -1]).clip(0).sum() for point in orders
        ]
        return self._estimator.feasible(self._problem, orders[np.argmin(excess)])

    def _from_model_basis(self, params: Floats) -> Floats:
        working = np.linalg.solve(self._problem.basis, params)
        return self._estimator.feasible(self._problem, working)

    def _exchangeable(self, s: int, t: int) -> bool:
        """Tell whether two classes have the same rule and restrictions."""
        constraints = self._problem.constraints
        first, second = (self._classes.member_positions[c] for c in (s, t))
        if self._classes.rules[s] is not self._classes.rules[t]:
            return False
        return not constraints.tied[np.setxor1d(first, second)].any() and all(
            np.array_equal(values[first], values[second], equal_nan=True)
            for values in (constraints.fixed, constraints.lower, constraints.upper)
        )

    # Step 1: the starts.

    def _plain_constraints(self, plain: Classes) -> Constraints:
        """Keep the restrictions of parameters that mean the same in plain classes."""
        classes = self._classes
        given = self._problem.constraints
        source = np.array([classes.names.index(name) for name in plain.names])
        is_coefficient = np.ones(len(classes.names), dtype=bool)
        for member, positions in zip(classes.members, classes.positions, strict=True):
            is_coefficient[positions[member.taste_map.sign != 0]] = False
        same = is_coefficient[source]
        lower = np.where(same, given.lower[source], plain.bounds[0])
        upper = np.where(same, given.upper[source], plain.bounds[1])
        fixed = np.where(same, given.fixed[source], np.nan)
        fixed[plain.unused & np.isnan(fixed)] = 0
        others = np.delete(given.equations[:, :-1], source[same], axis=1)
        equations = given.equations[~others.any(axis=1)][:, [*source, -1]]
        return Constraints.of(fixed, (lower, upper), equations)

    def _plain_starts(self, n: int) -> list[Floats]:
        """Return up to `n` starts at the best optima of the plain classes."""
        classes = self._classes
        sample = self._problem.sample
        names = {name for rule in self._plain_rules for name in rule.names}
        members = [Homogeneous(rule) for rule in self._plain_rules]
        try:
            plain = Classes(members, [name for name in classes.names if name in names])
            problem = ClassLikelihood(plain, penalized=False).make_problem(
                sample, self._plain_constraints(plain), None, Search()
            )
        except IdentificationError:  # Only the random tastes tell these classes apart.
            return []
        if not problem.maximization.free.any():
            return []
        plan = self._plan._replace(seed=self._rng)
        starts = []
        for params in best_optima(problem, plain, plan)[:n]:
            coefs = np.zeros(classes.index.shape)
            coefs[:, classes.width :] = plain.coefs(params)[:, plain.width :]
            for s, positions in enumerate(plain.positions):
                start = self._member_estimator(s).start_at(sample, params[positions])
                coefs[s, : len(start)] = start
            starts.append(self._from_model_basis(classes.params(coefs)))
        return starts

    def _one_class_fit(self, s: int) -> Floats:
        """Fit class s's member to everyone, within that class's restrictions."""
        problem = self._problem
        own = self._classes.member_positions[s]
        whole = problem.maximization
        given = problem.constraints
        bounds = (given.lower[own], given.upper[own])
        constraints = Constraints.of(given.fixed[own], bounds)
        maximization = replace(
            whole,
            scale=whole.scale[own],
            free=constraints.free,
            lower=constraints.lower,
            upper=constraints.upper,
            equalities=None,
            inequalities=None,
        )
        alone = replace(
            problem,
            maximization=maximization,
            start=problem.start[own],
            constraints=constraints,
        )
        estimator = self._member_estimator(s)
        optimum = estimator.search_with_moving_draws(alone, alone.start, _SLACK)
        return estimator.feasible(alone, optimum.params)

    def _split_starts(self, n: int) -> list[Floats]:
        """Return `n` starts that divide the one-class fit among the classes."""
        classes = self._classes
        n_classes = self._n_classes
        # Each class takes its halves from the first that is like it.
        firsts = [
            next(t for t in range(s + 1) if t == s or self._exchangeable(s, t))
            for s in range(n_classes)
        ]
        splits = {
            s: self._splits(s, self._one_class_fit(s), self._problem.working, None)
            for s in dict.fromkeys(firsts)
        }
        starts = []
        for i in range(n):
            coefs = np.zeros(classes.index.shape)
            for s, first in enumerate(firsts):
                # Classes go in pairs, and each pair takes the next split.
                n_rounds, number = divmod(i + s // 2, len(splits[first]))
                half = splits[first][number][(s + n_rounds) % 2]
                coefs[s, : len(half)] = half
            if i >= min(map(len, splits.values())):  # The splits have all been used.
                scale = classes.coefs(self._problem.maximization.scale)
                jumps = self._rng.normal(size=coefs.shape)
                coefs += np.divide(jumps, scale, np.zeros(coefs.shape), where=scale > 0)
            starts.append(self._point(coefs))
        return starts

    def _gain_directions(
        self, s: int, own: Floats, sample: Sample, params: Floats | None
    ) -> Floats:
        """Return steps δ (directions, Q) for class s at `own`, by falling gain (1).

        The respondents are weighted by their posteriors at `params`, if that is given.
        """
        draws = self._draws.resized(PILOT_DRAWS)
        member = self._classes.members[s].with_draws(draws)
        classes = self._classes.with_draws(self._draws)

        def batch_sums(batch: PanelBatch) -> tuple[Floats, Floats, float]:
            batch = replace(batch, proposal=None)
            if params is not None:
                centred = classes.with_proposals(params, batch, pilot=True)
                posterior = classes.evaluate(params, centred).posterior[s]
                batch = replace(batch, weight=batch.weight * posterior)
            centred = member.with_proposals(own, batch, pilot=True)
            _, scores, hessian = member.contributions(own, centred, 2)
            return (scores * batch.weight) @ scores.T, hessian, batch.weight.sum()

        with np.errstate(all="ignore"):
            products, hessian, size = sample.sum_tuples(batch_sums, batches=True)
        positions = self._classes.member_positions[s]
        maximization = self._problem.maximization
        movable = (maximization.free & self._classes.is_specific)[positions]
        scale = maximization.scale[positions][movable]
        block = np.ix_(movable, movable)
        units = size * np.outer(scale, scale)
        information = products[block] / units + _RIDGE * np.eye(len(scale))
        gain = (products + hessian)[block] / units
        if not (movable.any() and np.isfinite(gain).all()):
            return np.zeros((0, len(own)))
        # Each axis is one standard error of a single respondent long.
        axes = _HALF_MEAN * linalg.eigh(gain, information)[1].T[::-1]
        axes /= np.maximum(np.linalg.norm(axes, axis=1) / _LONGEST_SPLIT, 1)[:, None]
        steps = np.zeros((len(axes), len(own)))
        steps[:, movable] = axes / scale
        return steps

    def _splits(
        self, s: int, own: Floats, sample: Sample, params: Floats | None
    ) -> list[_Split]:
        """List the splits of class s at `own`, taking each kind in turn."""
        member = self._classes.members[s]
        taste_map = member.taste_map
        by_gain = [
            _Split(own + step, own - step)
            for step in self._gain_directions(s, own, sample, params)
        ]

        # A column of the Cholesky factor is the move of the means along one draw.
        loading = taste_map.loading(own)
        is_mean = taste_map.source == 0
        scale = self._problem.maximization.scale[self._classes.member_positions[s]]
        steps = [
            np.where(is_mean, _HALF_MEAN * loading[taste_map.target, row], 0.0)
            for row in range(1, loading.shape[1])
        ]
        sizes = [-np.linalg.norm(step * scale) for step in steps]
        by_taste = []
        for d in np.argsort(sizes, kind="stable"):
            narrow = np.where(taste_map.source == 1 + d, _HALF_SD * own, own)
            # An error component has no mean, so its halves differ in their sds.
            step = steps[d] if steps[d].any() else own - narrow
            by_taste.append(_Split(narrow + step, narrow - step))

        is_coefficient = np.isin(
            taste_map.target, [*range(member.k), *member.rule.linear_shapes]
        )
        is_log = taste_map.is_lognormal[taste_map.target]

        def resized(log_factor: float) -> Floats:
            linear = np.where(is_coefficient & ~is_log, own * np.exp(log_factor), own)
            return linear + log_factor * (is_coefficient & is_log & is_mean)

        by_size = [_Split(resized(_LOG_SIZE_SPLIT), resized(-_LOG_SIZE_SPLIT))]
        in_turn = itertools.zip_longest(by_gain, by_taste, by_size)
        return [split for splits in in_turn for split in splits if split is not None]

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
            if not self._exchangeable(s, t):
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
        search = partial(few.search_with_moving_draws, self._problem, slack=_SLACK)
        n_jobs = self._problem.working.job_count(self._plan.n_jobs)
        starts = [self._best_labelled(start) for start in starts]
        optima = jobs.run(search, starts, n_jobs, label, self._plan.progress)
        return [
            (optimum, self._add(optimum, self._ends))
            for optimum in map(self._with_positive_sds, optima)
        ]

    # Step 3: the moves.

    def _moves(self, params: Floats) -> Iterator[Floats]:
        """Yield points to try from an optimum, the likelier ones first."""
        classes = self._classes
        coefs = classes.coefs(params)
        sample = self._problem.working
        for s, t in itertools.combinations(range(self._n_classes), 2):
            if not self._exchangeable(s, t):
                exchanged = coefs.copy()
                exchanged[[s, t], classes.width :] = coefs[[t, s], classes.width :]
                self._give(exchanged, s, t, coefs[t])
                self._give(exchanged, t, s, coefs[s])
                yield self._point(exchanged)

        rising = np.argsort(class_shares(sample, classes, params)).tolist()
        splits: dict[int, list[_Split]] = {}
        pairs = [(f, h) for f in rising for h in rising[::-1] if f != h]
        for number in itertools.count():
            for freed, halved in pairs:
                if halved not in splits:
                    own = params[classes.member_positions[halved]]
                    splits[halved] = self._splits(halved, own, sample, params)
                split = splits[halved][number % len(splits[halved])]
                moved = coefs.copy()
                self._give(moved, halved, halved, split.first)
                self._give(moved, freed, halved, split.second)
                moved[halved, classes.width :] -= np.log(2) * self._intercept
                moved[freed, classes.width :] = moved[halved, classes.width :]
                yield self._point(moved)

    def _give(self, coefs: Floats, taker: int, giver: int, values: Floats) -> None:
        """Give a class the parameters of another that it has too, as far as they fit.

        An sd of zero is not passed on, since a search cannot leave it.
        """
        own = self._classes.members[taker]
        other = self._classes.members[giver]
        signs = own.rule.utility_signs() * other.rule.utility_signs()
        for j, name in enumerate(other.names):
            if name in own.names and not (other.is_sd[j] and values[j] == 0):
                is_linear_mean = j < own.k and not own.taste_map.sign[j]
                opposed = is_linear_mean and signs[j] < 0
                coefs[taker, own.names.index(name)] = (
                    -values[j] if opposed else values[j]
                )

    def _is_confirmed(self, is_best: Mask, n_plain: int) -> bool:
        """Tell whether the starts, of which the first are plain, leave no doubt."""
        if self._n_classes > 2 or not self._exchangeable(0, 1):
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
            moves = itertools.islice(self._moves(best.optimum.params), per_round)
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
                    problem, end.optimum.params, _SLACK
                )
                return self._with_positive_sds(near)
            start = ranking.feasible(problem, end.optimum.params)
            loose = replace(problem, maximization=maximization)
            return ranking.search_about(loose, start)

        n_jobs = problem.working.job_count(self._plan.n_jobs)
        refined: list[_End] = []
        for end, optimum in zip(rivals, jobs.run(refine, rivals, n_jobs), strict=True):
            path = end.optimum.path + optimum.path
            optimum = replace(optimum, path=path, iterations=len(path))
            self._add(optimum, refined, end.hits)
        return refined

    def run(self) -> Found:
        """Do all the steps."""
        problem = self._problem
        plan = self._plan
        starts = [problem.start] if problem.start_was_given else []
        starts += [self._from_model_basis(params) for params in plan.given]
        n_given = len(starts)
        plain = self._plain_starts(-(-plan.n_starts // 2)) if plan.n_starts else []
        starts += plain
        if plan.n_starts > len(plain):
            starts += self._split_starts(plan.n_starts - len(plain))
        reached = self._search_from(starts, "Starts")
        is_best = np.array([end is self._ends[0] for _, end in reached])
        n_moves = n_failed = 0
        if plan.explore and not self._is_confirmed(is_best[n_given:], len(plain)):
            n_moves, n_failed = self._move_on()

        refined = self._refined_rivals()
        best = refined[0]
        record = ClassSearch([("search", value) for value in best.optimum.path])
        has_everyone = problem.working is self._whole.working
        at_best = [
            end
            for end in self._ends
            if np.isfinite(end.value) and self._is_same(end.optimum, best.optimum)
        ] or self._ends[:1]
        for optimum, end in reached:
            record.n_best += any(end is other for other in at_best)
            values = (next(iter(optimum.path), optimum.value), optimum.value)
            brief, final = values if has_everyone else (np.nan, np.nan)
            record.starts.append((brief, final, bool(optimum.converged)))
        others = [end for end in self._ends if all(end is not e for e in at_best)]
        hits = max(best.hits, sum(end.hits for end in at_best))
        if plan.explore and plan.n_starts:
            gap = np.nan
            if len(refined) > 1:
                gap = best.value - refined[1].value
            elif others and has_everyone:
                gap = abs(at_best[0].value - others[0].value)
            record.evidence = {
                "optima": len(others) + 1,
                "gap": gap,
                "moves": n_moves,
                "failed": n_failed,
                "reached": hits,
            }
        params = self._estimator.feasible(problem, best.optimum.params)
        notes = _evidence_notes(hits, len(starts) + n_moves) if plan.n_starts else ()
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
