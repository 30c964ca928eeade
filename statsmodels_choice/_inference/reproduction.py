"""Search for the parameters at which one model reproduces another.

Let u be a row's log probability less the mean of its set; for a logit that is its
centred utility. Two models have the same likelihood, for any choices, if they agree in

- u, in each class and at the median of any random tastes;
- the log odds of the classes;
- how u moves with the standard normal draws z behind those tastes: the covariance
  Σ_d ∂u/∂z_d ∂u'/∂z_d of two rows of a respondent, and the curvature Σ_d ∂²u/∂z_d².
  Neither depends on the order of the draws, or on a rotation of them.

It needs no rows, so it serves Dask and results without data, and it is quick.

A model nests another if it can match its signature at every value of the parameters.
Both are analytic in them, so one value picked at random decides that. The search is a
least-squares fit to a sample of the sets, whose outcome is then checked on all.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._core.fitted import FittedModel
from .._data.blocks import Block
from .._data.dataset import ChoiceData
from .._estimation.population import Population, Role, Variation
from .._estimation.prediction import Predictor
from .._numerics.constraints import Constraints, format_equation
from .._rules.base import Relation, Rule
from .._typing import Floats, Ints, Mask

_DRAW_STEP = 2e-3
_LEAST_PROBABILITY = 1e-250
_FAMILIES = ("censored", "uniform", "triangular", "normal")
"""Distributions that the covariance and the curvature alone would not tell apart."""


class Signature(NamedTuple):
    """Arrays of shape (classes, parts, rows).

    Attributes
    ----------
    values : ndarray
    excluded : ndarray
        Ones where a class never chooses a row; it has one part.
    """

    values: Floats
    excluded: Floats


class Signer:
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
        self._population, self._partners = population, partners
        self._sample = Predictor(population, data).sample
        self._traits, self._sets = data.set_covariates, data.sets.codes
        self._excluded = np.array(
            [
                self._sample.per_row(partial(_excluded, rule)) > 0
                for rule in population.rules
            ]
        )

    def __call__(self, params: Floats) -> Signature:
        """Compute it; the values are NaN where the model is not defined."""
        population = self._population
        with np.errstate(all="ignore"):
            if population.random_distributions:
                values = self._of_random(population, params)
            else:
                values = self._of_classes(params)
        return Signature(values, 1.0 * self._excluded[:, None])

    def _centred(self, at: int, params: Floats, block: Block) -> Floats:
        """Return u (..., J, n) in one class; it is zero on excluded rows."""
        probabilities = self._population.rules[at].probabilities(params, block)
        possible = ~self._excluded[at, block.rows]
        logs = np.log(np.maximum(probabilities, _LEAST_PROBABILITY)) * possible
        mean = logs.sum(axis=-2, keepdims=True) / np.maximum(possible.sum(axis=0), 1)
        return (logs - mean) * possible

    def _of_classes(self, params: Floats) -> Floats:
        population = self._population
        utility = np.array(
            [
                self._sample.per_row(partial(self._centred, at, own))
                for at, (_, own) in enumerate(population.class_params(params))
            ]
        )
        parts = [utility]
        if len(utility) > 1:
            odds = np.log(population.priors(params, self._traits) + _LEAST_PROBABILITY)
            parts.append((odds - odds.mean(axis=0))[:, self._sets])
        if self._partners is not None:
            parts += [0 * utility] * (len(_FAMILIES) + 1)
        return np.stack(parts, axis=1)

    def _of_random(self, population: Population, params: Floats) -> Floats:
        n_random = len(population.random_distributions)
        if population.vanishes_at_median(params, self._traits):
            # Such a taste is zero all round its median, which then says nothing of it.
            return np.full((1, len(_FAMILIES) + 2, len(self._sets)), np.nan)

        def of_block(block: Block) -> Floats:
            traits = self._traits[:, block.sets]
            nearby = population.near_median(params, traits, _DRAW_STEP)
            return self._centred(0, nearby, block)

        utility = self._sample.per_row(of_block)
        centre, up, down = np.split(utility, [1, 1 + n_random])
        slopes = (up - down) / (2 * _DRAW_STEP)
        products = slopes * slopes[:, self._partners]
        curvature = (up + down - 2 * centre).sum(axis=0) / _DRAW_STEP**2
        families = np.array([_family(kind) for kind in population.random_distributions])
        covariances = [products[families == name].sum(axis=0) for name in _FAMILIES]
        return np.array([[centre[0], *covariances, curvature]])


def _family(kind: str) -> str:
    return next(name for name in _FAMILIES if name in kind)


def _excluded(rule: Rule, block: Block) -> Floats:
    """Mark the rows (J, n) that have no probability even at coefficients of zero."""
    neutral = rule.starting_values(np.zeros(len(rule.setting.columns)))
    return np.where(rule.probabilities(neutral[:, None], block) == 0, 1.0, 0.0)


_ROUNDING = 1e-9
_CENTRED = ("normal", "uniform", "triangular")
"""The distributions that become a fixed coefficient when their spread is zero."""


class Part(NamedTuple):
    """A fit, or one of its segments: parameters in the order of the population's."""

    population: Population
    params: Floats
    constraints: Constraints

    def fixed(self, at: int = 0) -> dict[str, float]:
        """Return what is held in a class, by the names of its rule."""
        held = self.constraints.fixed[self.population.positions[at]].tolist()
        pairs = zip(self.population.rules[at].names, held, strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    @property
    def variation(self) -> Variation:
        """Its random tastes."""
        pairs = zip(self.population.names, self.constraints.fixed.tolist(), strict=True)
        return self.population.variation({n: v for n, v in pairs if not np.isnan(v)})


def parts(fit: FittedModel) -> list[Part]:
    """Take a fit apart into its segments; most have one."""
    population, limits = fit.model.population, fit.constraints
    found = []
    for at in np.arange(len(fit.params)).reshape(-1, len(population.names)):
        equations = limits.equations[:, [*at, -1]]
        equations = equations[equations[:, :-1].any(axis=1)]
        bounds = limits.lower[at], limits.upper[at]
        own = Constraints.of(limits.fixed[at], bounds, equations)
        found.append(Part(population, fit.params[at], own))
    return found


def relations(small: Part, large: Part) -> set[Relation]:
    """Say where the larger model's rules have those of the smaller, by column."""
    found: set[Relation] = set()
    pairs = zip(small.population.rules, large.population.rules, strict=True)
    for at, (inner, outer) in enumerate(pairs):
        held_inner, held_outer = small.fixed(at), large.fixed(at)
        found |= {
            outer.curve(name, held_outer).relation_of(inner.curve(name, held_inner))
            for name in inner.setting.columns
        }
    return found


def embeds(small: Part, large: Part) -> bool:
    """Tell whether names prove the nesting. False proves nothing.

    They do if parameters of one name mean the same in both models, and every value
    that the smaller allows, with zero for what it lacks, is allowed in the larger.
    """
    sample_stats = small.population.setting.sample_stats
    return (
        sample_stats.same_offset(large.population.setting.sample_stats)
        and relations(small, large) <= {"inside", "edge"}
        and _same_distributions(small.variation, large.variation)
        and _allows(large, small)
    )


def departures(small: Part, large: Part) -> list[str]:
    """Name the constraints that the smaller model breaks, if they share their names."""
    names = large.population.names
    if not set(small.population.names) <= set(names):
        return []
    known = dict(zip(small.population.names, small.params, strict=True))
    known = dict.fromkeys(large.population.setting.columns, 0.0) | known
    values = np.array([*(known.get(name, np.nan) for name in names), -1.0])
    equations = large.constraints.equations
    terms = np.where(equations != 0, equations * values, 0.0)
    broken = np.abs(terms.sum(axis=1)) > _ROUNDING * np.abs(terms).sum(axis=1)
    return [
        f"a departure from {format_equation(row, names)}" for row in equations[broken]
    ]


def _same_distributions(small: Variation, large: Variation) -> bool:
    added = [kind for name, kind in large.kinds.items() if name not in small.kinds]
    return (
        small.money == large.money
        and small.kinds.items() <= large.kinds.items()
        and all(kind in _CENTRED for kind in added)
    )


def _shapes(population: Population) -> set[Role]:
    return {
        (at, shape.name, "")
        for at, rule in enumerate(population.rules)
        for shape in rule.shapes()
    }


def _placed(part: Part, places: list[Role]) -> Floats:
    """Return the matrix that puts the parameters in their places."""
    own = part.population.roles()
    positions = np.array([own.get(place, -1) for place in places])
    return 1.0 * (positions[:, None] == np.arange(len(part.params)))


def _allows(large: Part, small: Part) -> bool:
    """Tell whether the one's plane of parameters holds the other's, within bounds."""
    limits, natural = large.constraints, large.population.bounds
    # A shape that only one model has was judged by `relations`.
    unshared = _shapes(small.population) ^ _shapes(large.population)
    places = sorted({*small.population.roles(), *large.population.roles()} - unshared)
    inner, outer = _placed(small, places), _placed(large, places)
    placed = outer.any(axis=0)
    bounded = (limits.lower > natural[0]) | (limits.upper < natural[1])
    if ((limits.tied | bounded) & ~placed).any():
        return False
    gap = inner @ small.params - outer @ large.params
    wanted = np.column_stack([gap, inner @ small.constraints.directions])
    slopes = outer @ limits.directions
    moves = np.linalg.lstsq(slopes, wanted, rcond=None)[0]
    rounding = _ROUNDING * np.abs(wanted).max(axis=0)
    values = large.params + limits.directions @ moves[:, 0]
    beyond = np.maximum(limits.lower - values, values - limits.upper)
    return bool(
        (np.abs(slopes @ moves - wanted) <= rounding).all()
        and (beyond[placed] <= rounding[0]).all()
    )


Function = Callable[[Floats], Floats]

_MATCHED = 1e-5
"""Signatures that differ by less, in units of utility, are the same."""
_SOLVED = _MATCHED / 100
_SLIGHT = 0.02
_MODERATE = 0.5
"""The least and the most that a moderate step should change a signature."""
_DIFFERENCE = 1e-5
"""The step of a finite difference, as a share of a moderate one."""
_RIDGE = 1e-9
_STALLED = 0.999
"""A search ends when a step leaves this share of the sum of squares."""
_SAMPLE_ROWS = 2_000
_LEAST_SETS = 50
_MOST_STEPS = 50
_MOST_HALVINGS = 12
_MOST_SHRINKS = 40
_MOST_SAMPLES = 8
_MOST_ORDERS = 6
"""How many orders of unlike classes are tried: all of them, for three classes."""
_NAMED_SHARE = 0.1
"""A parameter is named if it is missed this much, relative to the worst."""


class UndecidedError(Exception):
    """The search neither reproduced the smaller model nor came to an end."""


@dataclass(frozen=True)
class Pair:
    """Two models, with their own columns for the same rows in the same order.

    The smaller has a part for each segment, which `segments` gives by row.
    """

    small: list[Part]
    large: Part
    small_data: ChoiceData
    large_data: ChoiceData
    segments: Ints

    def select(self, sets: Mask) -> "Pair":
        """Keep some sets."""
        return replace(
            self,
            small_data=self.small_data.select(sets),
            large_data=self.large_data.select(sets),
            segments=self.segments[sets[self.large_data.sets.codes]],
        )

    def signers(self) -> tuple[Callable[[Floats], Signature], Signer]:
        """Return both signatures; the smaller's takes its segments' parameters."""
        populations = self.small[0].population, self.large.population
        random = any(population.simulated for population in populations)
        partners = _partners(self.large_data) if random else None
        signer = Signer(populations[0], self.small_data, partners)

        def small(params: Floats) -> Signature:
            each = params.reshape(len(self.small), -1)
            first, *others = np.unique(self.segments)
            whole = signer(each[first])
            for segment in others:
                for total, own in zip(whole, signer(each[segment]), strict=True):
                    np.copyto(total, own, where=self.segments == segment)
            return whole

        return small, Signer(populations[1], self.large_data, partners)


def _partners(data: ChoiceData) -> Ints:
    """Pair each row with one of its respondent's, at random."""
    person = data.people.codes[data.sets.codes]
    sizes = np.bincount(person)
    begins = np.cumsum(sizes) - sizes
    picks = np.random.default_rng(0).integers(sizes[person])
    return np.argsort(person, kind="stable")[begins[person] + picks]


class _Plane:
    """A part's parameters as a function of moderate steps in its free ones."""

    def __init__(self, part: Part, signature: Function) -> None:
        self.part, self._signature = part, signature
        self._free = part.constraints.free
        self._at_estimate = signature(part.params)
        if not np.isfinite(self._at_estimate).all():
            raise UndecidedError
        self._steps = np.array([self._step(at) for at in range(self._free.sum())])
        self.directions = part.constraints.directions * self._steps

    def _step(self, at: int) -> float:
        """Find a moderate step in a free parameter, towards its farther bound."""
        part, free = self.part, self._free
        value = part.params[free][at]
        rooms = (
            part.constraints.upper[free][at] - value,
            value - part.constraints.lower[free][at],
        )
        size = min(0.1 * max(abs(value), 1.0), max(rooms) / 4)
        step = size if rooms[0] >= rooms[1] else -size
        direction = part.constraints.directions[:, at]

        def change(step: float) -> float:
            moved = self._signature(part.params + step * direction)
            return float(np.abs(moved - self._at_estimate).max())

        if np.isinf(max(rooms)) and _SOLVED < (first := change(step)) < _SLIGHT:
            step *= _SLIGHT / first  # The column has a small unit.
        for _ in range(_MOST_SHRINKS):
            if change(step) <= _MODERATE:
                return float(step)
            step /= 4
        raise UndecidedError

    def random_point(self, rng: np.random.Generator) -> Floats:
        """Return parameters near the estimates that meet no further restriction."""
        moves = rng.uniform(0.2, 0.5, len(self._steps))
        return self.part.params + self.directions @ moves

    def through(self, params: Floats) -> Floats:
        """Return the point of the plane that has the same free parameters."""
        part = self.part
        inside = np.clip(params, part.constraints.lower, part.constraints.upper)
        return (
            part.params
            + part.constraints.directions @ (inside - part.params)[self._free]
        )

    def room(self, params: Floats, bounds: tuple[Floats, Floats]) -> Floats:
        """Return the least and the most steps (2, free) that stay within bounds."""
        ends = (np.array(bounds) - params)[:, self._free] / self._steps
        return np.sort(ends, axis=0)

    def slopes(self, function: Function, params: Floats) -> Floats:
        """Differentiate a function by each step, away from any bound that is near."""
        value = function(params)
        lower, upper = self.part.population.bounds
        columns = np.empty((len(value), len(self._steps)))
        for at, direction in enumerate(self.directions.T):
            ahead = params + _DIFFERENCE * direction
            crosses = ((ahead > upper) | (ahead < lower))[direction != 0].any()
            step = -_DIFFERENCE if crosses else _DIFFERENCE
            columns[:, at] = (function(params + step * direction) - value) / step
        return np.nan_to_num(columns, nan=0.0, posinf=0.0, neginf=0.0)


def _gauss_newton(
    plane: _Plane, residuals: Function, params: Floats, bounds: tuple[Floats, Floats]
) -> Floats:
    """Minimise a sum of squares. Where utility is linear, one step does it."""
    left = residuals(params)
    for _ in range(_MOST_STEPS):
        if not np.abs(left).max() > _SOLVED or not plane.directions.size:
            return params
        slopes = plane.slopes(residuals, params)
        ridge = _RIDGE * np.sqrt(len(left)) * np.eye(slopes.shape[1])
        q, r = np.linalg.qr(np.vstack([slopes, ridge]))
        room = tuple(plane.room(params, bounds))
        step = optimize.lsq_linear(r, -left @ q[: len(left)], room, "bvls").x
        before = left @ left
        for _ in range(_MOST_HALVINGS):
            trial = np.clip(params + plane.directions @ step, *bounds)
            if (new := residuals(trial)) @ new < before:
                params, left = trial, new
                break
            step /= 2
        if left @ left > _STALLED * before:
            return params
    if np.abs(left).max() > _MATCHED:
        raise UndecidedError
    return params


class _Search:
    """The two models on a sample of the sets."""

    def __init__(self, pair: Pair) -> None:
        self.pair = pair
        self.small, self.large = pair.signers()
        self.plane = _Plane(pair.large, self._values)

    def _values(self, params: Floats) -> Floats:
        return self.large(params).values.ravel()

    def _starts(self, target: Floats) -> Iterator[Floats]:
        """Yield a point near the larger fit, and one with the smaller's values."""
        yield (start := self.plane.random_point(np.random.default_rng(1)))
        small = self.pair.small
        values = target.reshape(len(small), -1)[self.pair.segments[0]]
        known = small[0].population.roles()
        start = start.copy()
        for role, at in self.pair.large.population.roles().items():
            if role in known:
                start[at] = values[known[role]]
        yield self.plane.through(start)

    def _orders(self, wanted: Signature) -> Iterator[list[int]]:
        """Yield the ways to match the classes, from the likeliest on."""
        found = self.large(self.pair.large.params)
        costs = np.array(
            [np.abs(wanted.values - own).mean(axis=(1, 2)) for own in found.values]
        )
        unlike = np.array(
            [(wanted.excluded != own).any(axis=(1, 2)) for own in found.excluded]
        )
        classes = np.arange(len(costs))
        best = optimize.linear_sum_assignment(costs + unlike * costs.sum() + unlike)[1]
        if unlike[classes, best].any():
            # An exclusion is the limit of a constant, which no search can reach.
            if wanted.excluded.sum() > found.excluded.sum():
                raise UndecidedError
            return
        yield best.tolist()
        if _exchangeable(self.pair.large):
            return
        for n_tried, order in enumerate(itertools.permutations(best.tolist())):
            if n_tried == _MOST_ORDERS:
                raise UndecidedError
            if n_tried and not unlike[classes, order].any():
                yield list(order)

    def solve(
        self, target: Floats, bounds: tuple[Floats, Floats]
    ) -> tuple[Floats, list[int], float]:
        """Return the closest parameters, the order of the classes, and the gap."""
        wanted = self.small(target)
        if not np.isfinite(wanted.values).all():
            raise UndecidedError
        best = self.pair.large.params, list(range(len(wanted.values))), np.inf
        for order in self._orders(wanted):

            def residuals(params: Floats, order: list[int] = order) -> Floats:
                return self._values(params) - wanted.values[order].ravel()

            for start in self._starts(target):
                found = _gauss_newton(self.plane, residuals, start, bounds)
                if (gap := float(np.abs(residuals(found)).max())) < best[2]:
                    best = found, order, gap
                if gap <= _MATCHED:
                    return best
        return best

    def missed(self, target: Floats, found: Floats, order: list[int]) -> list[str]:
        """Name the smaller model's parameters whose effect the larger cannot have."""
        basis = np.linalg.qr(self.plane.slopes(self._values, found))[0]
        shares: dict[str, float] = {}
        for segment, part in enumerate(self.pair.small):
            own = _of_segment(self.small, target, segment, len(self.pair.small), order)
            at = target.reshape(len(self.pair.small), -1)[segment]
            slopes = _Plane(part, own).slopes(own, at)
            outside = np.linalg.norm(slopes - basis @ (basis.T @ slopes), axis=0)
            sizes = np.maximum(np.linalg.norm(slopes, axis=0), _MATCHED)
            names = np.array(_labels(part))[part.constraints.free].tolist()
            for name, share in zip(names, outside / sizes, strict=True):
                shares[name] = max(share, shares.get(name, 0.0))
        least = max(_NAMED_SHARE * max(shares.values(), default=0.0), 100 * _MATCHED)
        return [name for name, share in shares.items() if share > least]


def _labels(part: Part) -> list[str]:
    """Name each parameter for a message; a spread stands for its distribution."""
    population = part.population
    labels = list(population.names)
    for (_, column, _), at in population.roles().items():
        if population.is_sd[at]:
            labels[at] = f"the variation of {column}"
    return labels


def _of_segment(
    signature: Callable[[Floats], Signature],
    params: Floats,
    segment: int,
    n_segments: int,
    order: list[int] | slice = slice(None),
) -> Function:
    """Return a signature's values as a function of one segment's parameters."""

    def values(own: Floats) -> Floats:
        each = params.reshape(n_segments, -1).copy()
        each[segment] = own
        return signature(each.ravel()).values[order].ravel()

    return values


def _exchangeable(part: Part) -> bool:
    """Tell whether a model is the same in any order of its classes."""
    rules, limits, natural = (
        part.population.rules,
        part.constraints,
        part.population.bounds,
    )
    unbounded = np.array_equal([limits.lower, limits.upper], natural)
    alike = all(rule is rules[0] for rule in rules)
    return len(rules) == 1 or bool(alike and limits.free.all() and unbounded)


class Reproduction:
    """Finds what the larger model of a pair cannot reproduce."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair
        self._small, self._large = pair.signers()
        self._rng = np.random.default_rng(0)
        sizes = pair.large_data.sets.sizes
        self._n_sampled = max(int(_SAMPLE_ROWS / sizes.mean()), _LEAST_SETS)
        self._sampled = self._rng.permutation(len(sizes)) < self._n_sampled

    def missing(self) -> list[str]:
        """Name it; the list is empty if the models are nested."""
        large = self._pair.large
        lower, upper = large.population.bounds
        # The sign of a spread has no effect, and a search could stick at zero.
        natural = np.where(large.population.is_sd, -np.inf, lower), upper
        estimates = np.concatenate([part.params for part in self._pair.small])
        if (names := self._failure(self._random_point(estimates), natural)) is not None:
            return names or ["the other's offset, fixed values or rule"]
        # The user's bounds need only admit the estimates.
        given = large.constraints.lower, large.constraints.upper
        bounded = ((given[0] > lower) | (given[1] < upper)) & large.constraints.free
        if bounded.any() and self._failure(estimates, given) is not None:
            names = np.array(large.population.names)[bounded].tolist()
            return [f"estimates beyond the bounds of {name}" for name in names]
        return []

    def _random_point(self, estimates: Floats) -> Floats:
        signature = self._pair.select(self._sampled).signers()[0]
        parts = self._pair.small
        planes = (
            _Plane(part, _of_segment(signature, estimates, segment, len(parts)))
            for segment, part in enumerate(parts)
        )
        return np.concatenate([plane.random_point(self._rng) for plane in planes])

    def _failure(
        self, target: Floats, bounds: tuple[Floats, Floats]
    ) -> list[str] | None:
        """Return None if the target is reproduced, and else what is missed."""
        wanted, sets = self._small(target), self._pair.large_data.sets
        for attempt in range(_MOST_SAMPLES):
            search = _Search(self._pair.select(self._sampled))
            found, order, gap = search.solve(target, bounds)
            if np.isinf(gap):
                return ["the choice of an alternative that it excludes"]
            if gap > _MATCHED:
                return search.missed(target, found, order)
            # A rare level may be absent from the sample, so add where the match fails.
            pairs = zip(self._large(found), wanted, strict=True)
            gaps = sum(np.abs(a - b[order]).max(axis=(0, 1)) for a, b in pairs)
            failed = sets.tally(~np.less_equal(gaps, 10 * _MATCHED)) > 0
            if not failed.any():
                return None
            added = self._rng.permutation(np.flatnonzero(failed & ~self._sampled))
            self._sampled[added[: self._n_sampled * 2**attempt]] = True
        raise UndecidedError
