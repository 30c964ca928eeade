"""Search for the parameters at which one model reproduces another.

Let u be a row's log probability less the mean of its set; for a logit that is its
centred utility. A model's *signature* consists of

- u, in each class and at the median of any random tastes;
- the log odds of the classes;
- how u moves with the standard normal draws z behind those tastes: the covariance
  Σ_d ∂u/∂z_d ∂u'/∂z_d of two rows of a respondent, and the curvature Σ_d ∂²u/∂z_d².
  Neither depends on the order of the draws, or on a rotation of them.

Two models with one signature are taken to have the same likelihood, for any choices.
A model nests another if it can match its signature at every value of the parameters.
Both are analytic in them, so one value picked at random decides that. The search is a
least-squares fit to a sample of the sets, whose outcome is then checked on all.

Search steps are measured in *moderate steps*: for each free parameter, a change that
moves the signature visibly but by less than one unit of utility.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._data.blocks import Block
from .._data.dataset import ChoiceData
from .._estimation.population import Population, Variation
from .._estimation.prediction import Predictor
from .._numerics.constraints import Constraints
from .._rules.base import Rule
from .._typing import Floats, Ints, Mask

_Function = Callable[[Floats], Floats]

_FAMILIES = ("censored", "uniform", "triangular", "normal")
"""Distributions that the covariance and the curvature alone would not tell apart."""
_LEAST_PROBABILITY = 1e-250
"""A floor that keeps logarithms finite."""

# The rest are tuning choices. Larger counts cost time and leave fewer cases undecided.
_DRAW_STEP = 2e-3
"""The step in z of the central differences."""
_MATCHED = 1e-5
"""Signatures that differ by less, in units of utility, are the same."""
_SOLVED = _MATCHED / 100
"""A search stops at this difference."""
_MIN_CHANGE = 0.02
_MAX_CHANGE = 0.5
"""The least and the most that a moderate step should change a signature."""
_DIFFERENCE = 1e-5
"""The step of a finite difference, as a share of a moderate one."""
_RIDGE = 1e-9
"""It keeps a Gauss-Newton step finite where a parameter has no effect."""
_STALLED = 0.999
"""A search ends when a step leaves this share of the sum of squares."""
_SAMPLE_ROWS = 2_000
_MIN_SAMPLE_SETS = 50
_MAX_SAMPLES = 8
"""How often the sample is tried, each time with more of the sets that did not match."""
_MAX_STEPS = 50
_MAX_HALVINGS = 12
"""Of one Gauss-Newton step."""
_MAX_SHRINKS = 40
"""Of a guess at a moderate step."""
_MAX_ORDERS = 6
"""How many orders of unlike classes are tried: all of them, for three classes."""
_NAMED_SHARE = 0.1
"""A parameter is named if it is missed this much, relative to the worst."""


class UndecidedError(Exception):
    """The search neither reproduced the smaller model nor came to an end."""


class Submodel(NamedTuple):
    """A fit, or one of its segments: parameters in the order of the population's."""

    population: Population
    params: Floats
    constraints: Constraints

    def fixed(self, class_index: int = 0) -> dict[str, float]:
        """Return the fixed parameters of a class, by the names of its rule."""
        values = self.constraints.fixed[self.population.positions[class_index]].tolist()
        pairs = zip(self.population.rules[class_index].names, values, strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    @property
    def variation(self) -> Variation:
        """Its random tastes."""
        pairs = zip(self.population.names, self.constraints.fixed.tolist(), strict=True)
        return self.population.variation({n: v for n, v in pairs if not np.isnan(v)})


class _Signature(NamedTuple):
    """A model's signature on some rows.

    Attributes
    ----------
    values : ndarray, shape (classes, components, rows)
        u; with several classes, their centred log probability; and if either model of
        the pair has random tastes, a covariance for each family and the curvature.
    excluded : ndarray, shape (classes, 1, rows)
        Ones where a class never chooses a row.
    """

    values: Floats
    excluded: Floats


class _SignatureFunction:
    """Gives a population's signature on some data, at any parameters.

    Parameters
    ----------
    population : Population
    data : ChoiceData
        Without a response.
    partners : ndarray of int, or None
        For each row, another of its respondent; None if no tastes are random.
    """

    def __init__(
        self, population: Population, data: ChoiceData, partners: Ints | None
    ) -> None:
        self._population = population
        self._partners = partners
        self._sample = Predictor(population, data).sample
        self._covariates = data.set_covariates
        self._sets = data.sets.codes
        self._excluded = np.array(
            [
                self._sample.per_row(partial(_excluded, rule)) > 0
                for rule in population.rules
            ]
        )

    def __call__(self, params: Floats) -> _Signature:
        """Compute it; the values are NaN where the model is not defined."""
        with np.errstate(all="ignore"):
            values = np.array(
                [self._of_class(c, params) for c in range(len(self._excluded))]
            )
            if len(values) > 1:
                priors = self._population.priors(params, self._covariates)
                log_priors = np.log(priors + _LEAST_PROBABILITY)
                centred = (log_priors - log_priors.mean(axis=0))[:, self._sets]
                values = np.insert(values, 1, centred, axis=1)
        return _Signature(values, 1.0 * self._excluded[:, None])

    def _centred(self, class_index: int, params: Floats, block: Block) -> Floats:
        """Return u (..., J, n) in one class; it is zero on excluded rows."""
        probabilities = self._population.rules[class_index].probabilities(params, block)
        possible = ~self._excluded[class_index, block.rows]
        logs = np.log(np.maximum(probabilities, _LEAST_PROBABILITY)) * possible
        mean = logs.sum(axis=-2, keepdims=True) / np.maximum(possible.sum(axis=0), 1)
        return (logs - mean) * possible

    def _of_class(self, class_index: int, params: Floats) -> Floats:
        """Return one class's values, without its probability."""
        member = self._population.members[class_index]
        own = params[self._population.member_positions[class_index]]
        if member.random_distributions:
            return self._of_random_tastes(class_index, own)
        utility = self._sample.per_row(
            partial(self._centred, class_index, own[:, None])
        )
        if self._partners is None:
            return utility[None]
        # The other model has random tastes.
        return np.array([utility, *[0 * utility] * (len(_FAMILIES) + 1)])

    def _of_random_tastes(self, class_index: int, params: Floats) -> Floats:
        """Return a class's values at its own parameters, by differences in draws."""
        population = self._population.members[class_index]
        # Where there are classes, the covariates are those of membership.
        covariates = (
            self._covariates[:1] if self._population.classes else self._covariates
        )
        n_random = len(population.random_distributions)
        if population.vanishes_at_median(params, covariates):
            # Such a taste is zero all round its median, which then says nothing of it.
            return np.full((len(_FAMILIES) + 2, len(self._sets)), np.nan)

        def of_block(block: Block) -> Floats:
            own = covariates[:, block.sets]
            nearby = population.near_median(params, own, _DRAW_STEP)
            return self._centred(class_index, nearby, block)

        # u (1 + 2 D, rows): at the median, then a step up and down in each of D draws.
        utility = self._sample.per_row(of_block)
        centre, up, down = np.split(utility, [1, 1 + n_random])
        gradient = (up - down) / (2 * _DRAW_STEP)
        products = gradient * gradient[:, self._partners]
        curvature = (up + down - 2 * centre).sum(axis=0) / _DRAW_STEP**2
        families = np.array([_family(name) for name in population.random_distributions])
        covariances = [products[families == name].sum(axis=0) for name in _FAMILIES]
        return np.array([centre[0], *covariances, curvature])


def _family(distribution: str) -> str:
    return next(name for name in _FAMILIES if name in distribution)


def _excluded(rule: Rule, block: Block) -> Floats:
    """Mark the rows (J, n) that have no probability even at coefficients of zero."""
    neutral = rule.starting_values(np.zeros(len(rule.setting.columns)))
    neutral[list(rule.linear_shapes)] = 0
    return np.where(rule.probabilities(neutral[:, None], block) == 0, 1.0, 0.0)


@dataclass(frozen=True)
class ModelPair:
    """Two models, with their own columns for the same rows in the same order.

    The smaller has a submodel for each segment, which `segments` gives by row.
    """

    small: list[Submodel]
    large: Submodel
    small_data: ChoiceData
    large_data: ChoiceData
    segments: Ints

    def select(self, sets: Mask) -> ModelPair:
        """Keep the marked sets."""
        return replace(
            self,
            small_data=self.small_data.select(sets),
            large_data=self.large_data.select(sets),
            segments=self.segments[sets[self.large_data.sets.codes]],
        )

    def signatures(self) -> tuple[Callable[[Floats], _Signature], _SignatureFunction]:
        """Return both functions; the smaller's takes all its segments' parameters."""
        small_population = self.small[0].population
        large_population = self.large.population
        is_random = small_population.simulated or large_population.simulated
        partners = _partners(self.large_data) if is_random else None
        of_segment = _SignatureFunction(small_population, self.small_data, partners)

        def small(params: Floats) -> _Signature:
            """Give each row the signature at its own segment's parameters."""
            by_segment = params.reshape(len(self.small), -1)
            first, *others = np.unique(self.segments)
            combined = of_segment(by_segment[first])
            for segment in others:
                signature = of_segment(by_segment[segment])
                for target, source in zip(combined, signature, strict=True):
                    np.copyto(target, source, where=self.segments == segment)
            return combined

        return small, _SignatureFunction(large_population, self.large_data, partners)


def _partners(data: ChoiceData) -> Ints:
    """Pair each row with one of its respondent's, at random."""
    person = data.people.codes[data.sets.codes]
    sizes = np.bincount(person)
    begins = np.cumsum(sizes) - sizes
    picks = np.random.default_rng(0).integers(sizes[person])
    return np.argsort(person, kind="stable")[begins[person] + picks]


class _ParameterSpace:
    """A submodel's parameters as a function of moderate steps in its free ones.

    `directions` (parameters, free) holds the change of all parameters for each step.
    """

    def __init__(self, submodel: Submodel, signature: _Function) -> None:
        self._params = submodel.params
        self._constraints = submodel.constraints
        self._population = submodel.population
        self._signature = signature
        self._free = submodel.constraints.free
        self._at_estimate = signature(submodel.params)
        if not np.isfinite(self._at_estimate).all():
            raise UndecidedError
        self._steps = np.array(
            [self._moderate_step(i) for i in range(self._free.sum())]
        )
        self.directions = submodel.constraints.directions * self._steps

    def _moderate_step(self, i: int) -> float:
        """Find a moderate step in free parameter `i`, towards its farther bound."""
        constraints = self._constraints
        value = self._params[self._free][i]
        to_upper = constraints.upper[self._free][i] - value
        to_lower = value - constraints.lower[self._free][i]
        to_farther = max(to_upper, to_lower)
        size = min(0.1 * max(abs(value), 1.0), to_farther / 4)  # A first guess.
        step = size if to_upper >= to_lower else -size
        direction = constraints.directions[:, i]

        def change(step: float) -> float:
            moved = self._signature(self._params + step * direction)
            return float(np.abs(moved - self._at_estimate).max())

        if np.isinf(to_farther):
            first_change = change(step)
            if _SOLVED < first_change < _MIN_CHANGE:  # The column has a small unit.
                step *= _MIN_CHANGE / first_change
        for _ in range(_MAX_SHRINKS):
            if change(step) <= _MAX_CHANGE:
                return float(step)
            step /= 4
        raise UndecidedError

    def random_point(self, rng: np.random.Generator) -> Floats:
        """Return parameters near the estimates that meet no further restriction."""
        moves = rng.uniform(0.2, 0.5, len(self._steps))
        return self._params + self.directions @ moves

    def project(self, params: Floats) -> Floats:
        """Return the allowed point that has the same free parameters, within bounds."""
        constraints = self._constraints
        inside = np.clip(params, constraints.lower, constraints.upper)
        free_moves = (inside - self._params)[self._free]
        return self._params + constraints.directions @ free_moves

    def step_bounds(self, params: Floats, bounds: tuple[Floats, Floats]) -> Floats:
        """Return the least and the most steps (2, free) that stay within bounds."""
        steps = (np.array(bounds) - params)[:, self._free] / self._steps
        return np.sort(steps, axis=0)

    def jacobian(self, function: _Function, params: Floats) -> Floats:
        """Return forward differences (values, free), backward where a bound is near."""
        value = function(params)
        lower, upper = self._population.bounds
        columns = np.empty((len(value), len(self._steps)))
        for i, direction in enumerate(self.directions.T):
            ahead = params + _DIFFERENCE * direction
            crosses = ((ahead > upper) | (ahead < lower))[direction != 0].any()
            step = -_DIFFERENCE if crosses else _DIFFERENCE
            columns[:, i] = (function(params + step * direction) - value) / step
        return np.nan_to_num(columns, nan=0.0, posinf=0.0, neginf=0.0)


def _gauss_newton(
    space: _ParameterSpace,
    residuals_at: _Function,
    params: Floats,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Minimise a sum of squares. Where utility is linear, one step does it.

    With residuals e and their Jacobian J, a step x minimises |e + J x|² + ρ² |x|²
    within the bounds. It is then halved until the sum of squares falls.
    """
    residuals = residuals_at(params)
    for _ in range(_MAX_STEPS):
        if not np.abs(residuals).max() > _SOLVED or not space.directions.size:
            return params
        jacobian = space.jacobian(residuals_at, params)
        ridge = _RIDGE * np.sqrt(len(residuals)) * np.eye(jacobian.shape[1])  # ρ I
        # With [J; ρ I] = Q R the problem shrinks to the square one R x = -Q'[e; 0].
        q, r = np.linalg.qr(np.vstack([jacobian, ridge]))
        least, most = space.step_bounds(params, bounds)
        right = -residuals @ q[: len(residuals)]
        step = optimize.lsq_linear(r, right, (least, most), "bvls").x
        squares_before = residuals @ residuals
        for _ in range(_MAX_HALVINGS):
            trial = np.clip(params + space.directions @ step, *bounds)
            trial_residuals = residuals_at(trial)
            if trial_residuals @ trial_residuals < squares_before:
                params = trial
                residuals = trial_residuals
                break
            step /= 2
        if residuals @ residuals > _STALLED * squares_before:
            return params
    if np.abs(residuals).max() > _MATCHED:
        raise UndecidedError
    return params


class _Match(NamedTuple):
    """The larger model's parameters that come closest to the smaller's signature.

    `order` gives the smaller's class for each of the larger's, and `gap` the largest
    difference of the signatures. It is infinite if no order excludes the same rows.
    """

    params: Floats
    order: list[int]
    gap: float


class _SampleSearch:
    """The search on a sample of the sets; a `target` is the smaller's parameters."""

    def __init__(self, pair: ModelPair) -> None:
        self._pair = pair
        self._small, self._large = pair.signatures()
        self._space = _ParameterSpace(pair.large, self._large_values)

    def _large_values(self, params: Floats) -> Floats:
        return self._large(params).values.ravel()

    def _starts(self, target: Floats) -> Iterator[Floats]:
        """Yield a point near the larger fit, and one with the smaller's values."""
        start = self._space.random_point(np.random.default_rng(1))
        yield start
        small = self._pair.small
        values = target.reshape(len(small), -1)[self._pair.segments[0]]
        small_positions = small[0].population.roles()
        start = start.copy()
        for role, position in self._pair.large.population.roles().items():
            if role in small_positions:
                start[position] = values[small_positions[role]]
        yield self._space.project(start)

    def _orders(self, wanted: _Signature) -> Iterator[list[int]]:
        """Yield the ways to match the classes, from the likeliest on."""
        fitted = self._large(self._pair.large.params)
        # Both are (the larger's classes, the smaller's classes).
        costs = np.array(
            [np.abs(wanted.values - row).mean(axis=(1, 2)) for row in fitted.values]
        )
        unlike = np.array(
            [(wanted.excluded != row).any(axis=(1, 2)) for row in fitted.excluded]
        )
        classes = np.arange(len(costs))
        # Classes that exclude different rows cost more than any other assignment.
        best = optimize.linear_sum_assignment(costs + unlike * costs.sum() + unlike)[1]
        if unlike[classes, best].any():
            # An exclusion is the limit of a constant, which no search can reach.
            if wanted.excluded.sum() > fitted.excluded.sum():
                raise UndecidedError
            return
        yield best.tolist()
        if _exchangeable(self._pair.large):
            return
        for n_tried, order in enumerate(itertools.permutations(best.tolist())):
            if n_tried == _MAX_ORDERS:
                raise UndecidedError
            if n_tried and not unlike[classes, order].any():
                yield list(order)

    def solve(self, target: Floats, bounds: tuple[Floats, Floats]) -> _Match:
        """Return the closest match over the orders of the classes and the starts."""
        wanted = self._small(target)
        if not np.isfinite(wanted.values).all():
            raise UndecidedError
        best = _Match(self._pair.large.params, list(range(len(wanted.values))), np.inf)
        for order in self._orders(wanted):

            def residuals(params: Floats, order: list[int] = order) -> Floats:
                return self._large_values(params) - wanted.values[order].ravel()

            for start in self._starts(target):
                params = _gauss_newton(self._space, residuals, start, bounds)
                gap = float(np.abs(residuals(params)).max())
                if gap < best.gap:
                    best = _Match(params, order, gap)
                if gap <= _MATCHED:
                    return best
        return best

    def missed(self, target: Floats, match: _Match) -> list[str]:
        """Name the smaller model's parameters whose effect the larger cannot have.

        A parameter's effect is its column of the signature's Jacobian. It is missed by
        the share of its length that lies outside the span of the larger's columns.
        """
        basis = np.linalg.qr(self._space.jacobian(self._large_values, match.params))[0]
        n_segments = len(self._pair.small)
        shares: dict[str, float] = {}
        for segment, submodel in enumerate(self._pair.small):
            values = _of_segment(self._small, target, segment, n_segments, match.order)
            params = target.reshape(n_segments, -1)[segment]
            jacobian = _ParameterSpace(submodel, values).jacobian(values, params)
            outside = np.linalg.norm(jacobian - basis @ (basis.T @ jacobian), axis=0)
            lengths = np.maximum(np.linalg.norm(jacobian, axis=0), _MATCHED)
            names = np.array(_labels(submodel))[submodel.constraints.free].tolist()
            for name, share in zip(names, outside / lengths, strict=True):
                shares[name] = max(share, shares.get(name, 0.0))
        least = max(_NAMED_SHARE * max(shares.values(), default=0.0), 100 * _MATCHED)
        return [name for name, share in shares.items() if share > least]

    def without_effect(self, match: _Match) -> list[str]:
        """Name the expression's free parameters that change nothing at a match."""
        large = self._pair.large
        population = large.population
        jacobian = self._space.jacobian(self._large_values, match.params)
        is_idle = np.zeros(len(large.params), dtype=bool)
        is_idle[large.constraints.free] = np.abs(jacobian).max(axis=0) <= 10 * _MATCHED
        own = population.setting.design.parameters
        return [
            population.names[position]
            for (_, name, factor), position in population.roles().items()
            if is_idle[position] and name in own and not factor
        ]


def _labels(submodel: Submodel) -> list[str]:
    """Name each parameter for a message; an sd stands for its distribution."""
    population = submodel.population
    labels = list(population.names)
    for (_, column, _), position in population.roles().items():
        if population.is_sd[position]:
            labels[position] = f"the variation of {column}"
    return labels


def _of_segment(
    signature: Callable[[Floats], _Signature],
    params: Floats,
    segment: int,
    n_segments: int,
    order: list[int] | slice = slice(None),
) -> _Function:
    """Return a signature's values as a function of one segment's parameters."""

    def values(segment_params: Floats) -> Floats:
        by_segment = params.reshape(n_segments, -1).copy()
        by_segment[segment] = segment_params
        return signature(by_segment.ravel()).values[order].ravel()

    return values


def _exchangeable(submodel: Submodel) -> bool:
    """Tell whether a model is the same in any order of its classes."""
    rules = submodel.population.rules
    constraints = submodel.constraints
    bounds = [constraints.lower, constraints.upper]
    unbounded = np.array_equal(bounds, submodel.population.bounds)
    alike = all(rule is rules[0] for rule in rules)
    return len(rules) == 1 or bool(alike and constraints.free.all() and unbounded)


class Reproduction:
    """Finds what the larger model of a pair cannot reproduce."""

    def __init__(self, pair: ModelPair) -> None:
        self._pair = pair
        self._small, self._large = pair.signatures()
        self._rng = np.random.default_rng(0)
        sizes = pair.large_data.sets.sizes
        self._n_sampled = max(int(_SAMPLE_ROWS / sizes.mean()), _MIN_SAMPLE_SETS)
        self._sampled = self._rng.permutation(len(sizes)) < self._n_sampled
        self._estimates = np.concatenate([submodel.params for submodel in pair.small])
        lower, upper = pair.large.population.bounds
        # The sign of an sd has no effect, and a search could stick at zero.
        self._natural = (np.where(pair.large.population.is_sd, -np.inf, lower), upper)

    def missing(self) -> list[str]:
        """Name it; the list is empty if the models are nested."""
        large = self._pair.large
        lower, upper = large.population.bounds
        estimates = self._estimates
        names = self._failure(self._random_point(estimates), self._natural)
        if names is not None:
            return names or ["the other's offset, fixed values or rule"]
        # The user's bounds need only admit the estimates.
        given = (large.constraints.lower, large.constraints.upper)
        bounded = ((given[0] > lower) | (given[1] < upper)) & large.constraints.free
        if bounded.any() and self._failure(estimates, given) is not None:
            names = np.array(large.population.names)[bounded].tolist()
            return [f"estimates beyond the bounds of {name}" for name in names]
        return []

    def without_effect(self) -> list[str]:
        """Name the expression's parameters that the reproduction does not depend on."""
        search = _SampleSearch(self._pair.select(self._sampled))
        match = search.solve(self._random_point(self._estimates), self._natural)
        return search.without_effect(match) if match.gap <= _MATCHED else []

    def _random_point(self, estimates: Floats) -> Floats:
        """Return parameters of the smaller model, for all its segments, at random."""
        signature, _ = self._pair.select(self._sampled).signatures()
        points = []
        for segment, submodel in enumerate(self._pair.small):
            values = _of_segment(signature, estimates, segment, len(self._pair.small))
            points.append(_ParameterSpace(submodel, values).random_point(self._rng))
        return np.concatenate(points)

    def _failure(
        self, target: Floats, bounds: tuple[Floats, Floats]
    ) -> list[str] | None:
        """Return None if the target is reproduced, and else what is missed."""
        wanted = self._small(target)
        sets = self._pair.large_data.sets
        for attempt in range(_MAX_SAMPLES):
            search = _SampleSearch(self._pair.select(self._sampled))
            match = search.solve(target, bounds)
            if np.isinf(match.gap):
                return ["the choice of an alternative that it excludes"]
            if match.gap > _MATCHED:
                return search.missed(target, match)
            # A rare level may be absent from the sample, so add where the match fails.
            pairs = zip(self._large(match.params), wanted, strict=True)
            gaps = sum(np.abs(a - b[match.order]).max(axis=(0, 1)) for a, b in pairs)
            failed = sets.tally(~np.less_equal(gaps, 10 * _MATCHED)) > 0
            if not failed.any():
                return None
            added = self._rng.permutation(np.flatnonzero(failed & ~self._sampled))
            self._sampled[added[: self._n_sampled * 2**attempt]] = True
        raise UndecidedError
