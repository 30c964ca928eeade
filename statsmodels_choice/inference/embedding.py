"""Show from their parameters alone that one model is a special case of another.

It needs no rows, so it serves Dask and results without data, and it is quick.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Floats
from ..core.fit import Fit
from ..core.hypotheses import written
from ..core.signature import Role, roles
from ..estimation.restrictions import Restrictions
from ..populations.base import Population
from ..populations.variation import Variation
from ..rules.curves import Relation

_ROUNDING = 1e-9
_CENTRED = ("normal", "uniform", "triangular")
"""The distributions that become a fixed coefficient when their spread is zero."""


class Part(NamedTuple):
    """A fit, or one of its segments: parameters in the order of the population's."""

    population: Population
    params: Floats
    limits: Restrictions

    def fixed(self, at: int = 0) -> dict[str, float]:
        """Return what is held in a class, by the names of its rule."""
        held = self.limits.held[self.population.positions[at]].tolist()
        pairs = zip(self.population.rules[at].names, held, strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    @property
    def variation(self) -> Variation:
        """Its random tastes."""
        pairs = zip(self.population.names, self.limits.held.tolist(), strict=True)
        return self.population.variation({n: v for n, v in pairs if not np.isnan(v)})


def parts(fit: Fit) -> list[Part]:
    """Take a fit apart into its segments; most have one."""
    population, limits = fit.model.population, fit.limits
    found = []
    for at in np.arange(len(fit.at)).reshape(-1, len(population.names)):
        equations = limits.equations[:, [*at, -1]]
        equations = equations[equations[:, :-1].any(axis=1)]
        bounds = limits.lower[at], limits.upper[at]
        own = Restrictions.of(limits.held[at], bounds, equations)
        found.append(Part(population, fit.at[at], own))
    return found


def relations(small: Part, large: Part) -> set[Relation]:
    """Say where the larger model's rules have those of the smaller, by column."""
    found: set[Relation] = set()
    pairs = zip(small.population.rules, large.population.rules, strict=True)
    for at, (inner, outer) in enumerate(pairs):
        held_inner, held_outer = small.fixed(at), large.fixed(at)
        found |= {
            outer.curve(name, held_outer).holds(inner.curve(name, held_inner))
            for name in inner.setting.columns
        }
    return found


def embeds(small: Part, large: Part) -> bool:
    """Tell whether names prove the nesting. False proves nothing.

    They do if parameters of one name mean the same in both models, and every value
    that the smaller allows, with zero for what it lacks, is allowed in the larger.
    """
    facts = small.population.setting.facts
    return (
        facts.same_offset(large.population.setting.facts)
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
    equations = large.limits.equations
    terms = np.where(equations != 0, equations * values, 0.0)
    broken = np.abs(terms.sum(axis=1)) > _ROUNDING * np.abs(terms).sum(axis=1)
    return [f"a departure from {written(row, names)}" for row in equations[broken]]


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
    own = roles(part.population)
    positions = np.array([own.get(place, -1) for place in places])
    return 1.0 * (positions[:, None] == np.arange(len(part.params)))


def _allows(large: Part, small: Part) -> bool:
    """Tell whether the one's plane of parameters holds the other's, within bounds."""
    limits, natural = large.limits, large.population.bounds
    # A shape that only one model has was judged by `relations`.
    unshared = _shapes(small.population) ^ _shapes(large.population)
    places = sorted({*roles(small.population), *roles(large.population)} - unshared)
    inner, outer = _placed(small, places), _placed(large, places)
    placed = outer.any(axis=0)
    bounded = (limits.lower > natural[0]) | (limits.upper < natural[1])
    if ((limits.tied | bounded) & ~placed).any():
        return False
    gap = inner @ small.params - outer @ large.params
    wanted = np.column_stack([gap, inner @ small.limits.directions])
    slopes = outer @ limits.directions
    moves = np.linalg.lstsq(slopes, wanted, rcond=None)[0]
    rounding = _ROUNDING * np.abs(wanted).max(axis=0)
    values = large.params + limits.directions @ moves[:, 0]
    beyond = np.maximum(limits.lower - values, values - limits.upper)
    return bool(
        (np.abs(slopes @ moves - wanted) <= rounding).all()
        and (beyond[placed] <= rounding[0]).all()
    )
