"""Search for the parameters at which one model reproduces another.

A model nests another if it can match its signature at every value of the parameters.
Both are analytic in them, so one value picked at random decides that. The search is a
least-squares fit to a sample of the sets, whose outcome is then checked on all.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._typing import Floats, Ints, Mask
from ..core.signature import Signature, Signer, roles
from ..data.dataset import ChoiceData
from .embedding import Part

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
        self._free = part.limits.free
        self._at_estimate = signature(part.params)
        if not np.isfinite(self._at_estimate).all():
            raise UndecidedError
        self._steps = np.array([self._step(at) for at in range(self._free.sum())])
        self.directions = part.limits.directions * self._steps

    def _step(self, at: int) -> float:
        """Find a moderate step in a free parameter, towards its farther bound."""
        part, free = self.part, self._free
        value = part.params[free][at]
        rooms = part.limits.upper[free][at] - value, value - part.limits.lower[free][at]
        size = min(0.1 * max(abs(value), 1.0), max(rooms) / 4)
        step = size if rooms[0] >= rooms[1] else -size
        direction = part.limits.directions[:, at]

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
        inside = np.clip(params, part.limits.lower, part.limits.upper)
        return part.params + part.limits.directions @ (inside - part.params)[self._free]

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
        known = roles(small[0].population)
        start = start.copy()
        for role, at in roles(self.pair.large.population).items():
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
            names = np.array(_labels(part))[part.limits.free].tolist()
            for name, share in zip(names, outside / sizes, strict=True):
                shares[name] = max(share, shares.get(name, 0.0))
        least = max(_NAMED_SHARE * max(shares.values(), default=0.0), 100 * _MATCHED)
        return [name for name, share in shares.items() if share > least]


def _labels(part: Part) -> list[str]:
    """Name each parameter for a message; a spread stands for its distribution."""
    population = part.population
    labels = list(population.names)
    for (_, column, _), at in roles(population).items():
        if population.spreads[at]:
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
    rules, limits, natural = part.population.rules, part.limits, part.population.bounds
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
        natural = np.where(large.population.spreads, -np.inf, lower), upper
        estimates = np.concatenate([part.params for part in self._pair.small])
        if (names := self._failure(self._random_point(estimates), natural)) is not None:
            return names or ["the other's offset, fixed values or rule"]
        # The user's bounds need only admit the estimates.
        given = large.limits.lower, large.limits.upper
        bounded = ((given[0] > lower) | (given[1] < upper)) & large.limits.free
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
