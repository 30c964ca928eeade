"""The points from which `mixed_search` maximises: plain optima, splits and moves.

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

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg

from .._data.blocks import PanelBatch
from .._estimation.estimator import EstimationProblem, Search, Starts
from .._estimation.population import Homogeneous
from .._estimation.sample import Sample
from .._mixed.estimator import AdaptiveLikelihood
from .._mixed.search import PILOT_DRAWS, AdaptiveSearch
from .._numerics.constraints import Constraints
from .._rules.base import Rule
from .._typing import Floats
from .._utils.random import generator
from ..exceptions import IdentificationError
from .em import class_shares, covariate_moments
from .estimator import ClassLikelihood
from .global_search import best_optima
from .mixed_population import MixedClasses
from .population import Classes

SLACK = 0.1
"""A search's draws follow once the posteriors' mean squared shift is so large."""
# The halves of a standard normal have the means ±0.8, and the sd 0.6.
_HALF_MEAN = 0.8
_HALF_SD = 0.6
_LONGEST_SPLIT = 2.0  # In units of a moderate change.
_LOG_SIZE_SPLIT = 0.6  # Each half's coefficients change by this log factor.
_RIDGE = 1e-6  # Per respondent, for B in units of a moderate change.


class _Split(NamedTuple):
    """The parameters (Q,) of the two halves of a class."""

    first: Floats
    second: Floats


class MixedStarts:
    """Makes feasible points, in the working basis of a problem.

    `estimator` has a few adaptive draws, and `plain_rules` are its classes' rules
    without any error components.
    """

    def __init__(
        self,
        estimator: AdaptiveSearch,
        plain_rules: list[Rule],
        problem: EstimationProblem,
        plan: Starts,
    ) -> None:
        self._estimator = estimator
        self._classes = cast("MixedClasses", estimator.population)
        self._n_classes = len(plain_rules)
        self._draws = self._classes.draws
        self._plain_rules = plain_rules
        self._problem = problem
        self._plan = plan
        self._rng = generator(plan.seed)
        self._intercept = covariate_moments(problem.working).intercept

    def _member_estimator(self, s: int) -> AdaptiveLikelihood:
        return AdaptiveLikelihood(self._classes.members[s])

    def _point(self, coefs: Floats) -> Floats:
        """Return the feasible parameters that are nearest to some `coefs`."""
        return self._estimator.feasible(self._problem, self._classes.params(coefs))

    def best_labelled(self, params: Floats) -> Floats:
        """Give the classes the order that least breaks the user's inequalities."""
        rows = self._problem.constraints.inequalities
        if not len(rows):
            return params
        orders = [params, *self._estimator.relabelled(params)]
        excess = [
            (rows[:, :-1] @ point - rows[:, -1]).clip(0).sum() for point in orders
        ]
        return self._estimator.feasible(self._problem, orders[np.argmin(excess)])

    def from_model_basis(self, params: Floats) -> Floats:
        working = np.linalg.solve(self._problem.basis, params)
        return self._estimator.feasible(self._problem, working)

    def exchangeable(self, s: int, t: int) -> bool:
        """Tell whether two classes have the same rule and restrictions."""
        constraints = self._problem.constraints
        first, second = (self._classes.member_positions[c] for c in (s, t))
        if self._classes.rules[s] is not self._classes.rules[t]:
            return False
        return not constraints.tied[np.setxor1d(first, second)].any() and all(
            np.array_equal(values[first], values[second], equal_nan=True)
            for values in (constraints.fixed, constraints.lower, constraints.upper)
        )

    # The starts.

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

    def plain_starts(self, n: int) -> list[Floats]:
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
            starts.append(self.from_model_basis(classes.params(coefs)))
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
        optimum = estimator.search_with_moving_draws(alone, alone.start, SLACK)
        return estimator.feasible(alone, optimum.params)

    def split_starts(self, n: int) -> list[Floats]:
        """Return `n` starts that divide the one-class fit among the classes."""
        classes = self._classes
        n_classes = self._n_classes
        # Each class takes its halves from the first that is like it.
        firsts = [
            next(t for t in range(s + 1) if t == s or self.exchangeable(s, t))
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
        classes = self._classes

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

    # The moves.

    def moves(self, params: Floats) -> Iterator[Floats]:
        """Yield points to try from an optimum, the likelier ones first."""
        classes = self._classes
        coefs = classes.coefs(params)
        sample = self._problem.working
        for s, t in itertools.combinations(range(self._n_classes), 2):
            if not self.exchangeable(s, t):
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
