"""Whether one fitted model is a special case of another.

It is if the larger can reproduce the smaller's probabilities, whatever the smaller's
parameters. The names of the parameters often prove that (`_nests_by_name`), which is
quick and needs no rows, so it serves Dask and results without data. Otherwise it is
tried on the rows (`reproduction`), so the verdict does not depend on how either model
is written.

`same_panels`, `same_draws` and `restricts_to_bound` check the other conditions under
which a likelihood ratio is χ².
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.fitted import FittedModel
from .._core.model import ModelCore
from .._data.dataset import ChoiceData
from .._estimation.population import Population, Role, Variation
from .._numerics.constraints import Constraints, format_equation
from .._rules.base import Relation
from .._typing import Floats, Ints
from .reproduction import ModelPair, Reproduction, Submodel, UndecidedError

_ROUNDING = 1e-9
"""The relative error within which a linear equation holds."""
_CENTRED = ("normal", "uniform", "triangular")
"""The distributions that become a fixed coefficient when their sd is zero."""


def not_nested(restricted: FittedModel, full: FittedModel) -> list[str] | None:
    """Name what the full model cannot reproduce; None if that cannot be told."""
    responses = (restricted.model.spec.kind, full.model.spec.kind)
    # Data that equal single choices are single choices, under any other name.
    if responses[0] != responses[1] and "choice" not in responses:
        return [f"response={responses[0]!r}"]
    if _follows_from_names(restricted, full):
        return []
    order = _matching_rows(restricted.model, full.model)
    if order is None:
        return None
    try:
        missing = [
            name
            for pair in _pairs(restricted, full, order)
            for name in Reproduction(pair).missing()
        ]
    except UndecidedError:
        return None
    if missing:  # A broken constraint says more than the parameters that are in it.
        broken = _broken_constraints(_submodels(restricted)[0], _submodels(full)[0])
        missing = broken or missing
    return list(dict.fromkeys(missing))


def without_effect(restricted: FittedModel, full: FittedModel) -> list[str]:
    """Name an expression's parameters that lose their effect under the restriction.

    A power does if its term is left out, and the likelihood ratio is then not χ²
    (Davies's problem). The models must be nested.
    """
    if full.model.design.nonlinear is None:
        return []
    order = _matching_rows(restricted.model, full.model)
    if order is None:
        return []
    try:
        pairs = _pairs(restricted, full, order)
        names = [name for pair in pairs for name in Reproduction(pair).without_effect()]
    except UndecidedError:
        return []
    return list(dict.fromkeys(names))


def _submodels(fit: FittedModel) -> list[Submodel]:
    """Take a fit apart into its segments; most have one."""
    population = fit.model.population
    joint = fit.constraints
    submodels = []
    for positions in np.arange(len(fit.params)).reshape(-1, len(population.names)):
        equations = joint.equations[:, [*positions, -1]]
        equations = equations[equations[:, :-1].any(axis=1)]
        bounds = (joint.lower[positions], joint.upper[positions])
        constraints = Constraints.of(joint.fixed[positions], bounds, equations)
        submodels.append(Submodel(population, fit.params[positions], constraints))
    return submodels


def _follows_from_names(restricted: FittedModel, full: FittedModel) -> bool:
    """Tell whether each segment of the full fit nests, by name, the one it lies in."""
    small = _submodels(restricted)
    large = _submodels(full)
    if restricted.segments is None:
        return all(_nests_by_name(small[0], submodel) for submodel in large)
    if full.segments is None:
        return False
    if not restricted.segmented_sets.equals(full.segmented_sets):
        return False
    overlaps = np.unique([restricted.segments, full.segments], axis=1).T
    is_finer = len(overlaps) == len(large)
    return is_finer and all(_nests_by_name(small[a], large[b]) for a, b in overlaps)


def _nests_by_name(small: Submodel, large: Submodel) -> bool:
    """Tell whether names prove the nesting. False proves nothing.

    They do if parameters of one name mean the same in both models, and every value
    that the smaller allows, with zero for what it lacks, is allowed in the larger.
    """
    sample_stats = small.population.setting.sample_stats
    return (
        sample_stats.same_offset(large.population.setting.sample_stats)
        and _rule_relations(small, large) <= {"inside", "edge"}
        and _same_distributions(small.variation, large.variation)
        and _contains_parameter_space(large, small)
    )


def _fixed_in_rule(submodel: Submodel, class_index: int) -> dict[str, float]:
    """Return a class's fixed values, less the expression's, which are as a column's."""
    own = submodel.population.setting.design.parameters
    return {k: v for k, v in submodel.fixed(class_index).items() if k not in own}


def _rule_relations(small: Submodel, large: Submodel) -> set[Relation]:
    """Say where the larger model's rules have those of the smaller, by column."""
    relations: set[Relation] = set()
    pairs = zip(small.population.rules, large.population.rules, strict=True)
    for class_index, (small_rule, large_rule) in enumerate(pairs):
        small_fixed = _fixed_in_rule(small, class_index)
        large_fixed = _fixed_in_rule(large, class_index)
        # A model that is all expression has no column, but still has a rule.
        for name in small_rule.setting.columns or [""]:
            large_curve = large_rule.curve(name, large_fixed)
            relations.add(large_curve.relation_of(small_rule.curve(name, small_fixed)))
    return relations


def _same_distributions(small: Variation, large: Variation) -> bool:
    """Tell whether the larger only adds random tastes that can become fixed ones."""
    added = [kind for name, kind in large.kinds.items() if name not in small.kinds]
    return (
        small.money == large.money
        and small.kinds.items() <= large.kinds.items()
        and all(kind in _CENTRED for kind in added)
    )


def _shape_roles(population: Population) -> set[Role]:
    return {
        (class_index, shape.name, "")
        for class_index, rule in enumerate(population.rules)
        for shape in rule.shapes()
    }


def _role_matrix(submodel: Submodel, roles: list[Role]) -> Floats:
    """Return the matrix (roles, parameters) that gives each role its value, or zero."""
    position = submodel.population.roles()
    positions = np.array([position.get(role, -1) for role in roles])
    return 1.0 * (positions[:, None] == np.arange(len(submodel.params)))


def _contains_parameter_space(large: Submodel, small: Submodel) -> bool:
    """Tell whether the larger model allows all values that the smaller allows.

    A model allows the values A (θ̂ + D x) of the roles, for any x, where A is its
    `_role_matrix` and D its constraints' directions. So with s and l for the models,

        A_l D_l X = [A_s θ̂_s - A_l θ̂_l,  A_s D_s]

    must have a solution. Its first column, which gives the smaller model's estimates,
    must also keep within the larger's bounds.
    """
    constraints = large.constraints
    # A shape that only one model has was judged by `_rule_relations`.
    unshared = _shape_roles(small.population) ^ _shape_roles(large.population)
    roles = sorted({*small.population.roles(), *large.population.roles()} - unshared)
    small_roles = _role_matrix(small, roles)
    large_roles = _role_matrix(large, roles)
    has_role = large_roles.any(axis=0)
    natural_lower, natural_upper = large.population.bounds
    bounded = (constraints.lower > natural_lower) | (constraints.upper < natural_upper)
    if ((constraints.tied | bounded) & ~has_role).any():
        return False
    gap = small_roles @ small.params - large_roles @ large.params
    right = np.column_stack([gap, small_roles @ small.constraints.directions])
    left = large_roles @ constraints.directions
    moves = np.linalg.lstsq(left, right, rcond=None)[0]
    rounding = _ROUNDING * np.abs(right).max(axis=0)
    is_solved = (np.abs(left @ moves - right) <= rounding).all()
    values = large.params + constraints.directions @ moves[:, 0]
    beyond = np.maximum(constraints.lower - values, values - constraints.upper)
    return bool(is_solved and (beyond[has_role] <= rounding[0]).all())


def _broken_constraints(small: Submodel, large: Submodel) -> list[str]:
    """Name the constraints that the smaller model breaks, if they share their names."""
    names = large.population.names
    if not set(small.population.names) <= set(names):
        return []
    known = dict(zip(small.population.names, small.params, strict=True))
    known = dict.fromkeys(large.population.setting.columns, 0.0) | known
    # An equation (r, q) holds if its product with (θ, -1) is zero.
    values = np.array([*(known.get(name, np.nan) for name in names), -1.0])
    equations = large.constraints.equations
    terms = np.where(equations != 0, equations * values, 0.0)
    broken = np.abs(terms.sum(axis=1)) > _ROUNDING * np.abs(terms).sum(axis=1)
    return [
        f"a departure from {format_equation(row, names)}" for row in equations[broken]
    ]


def _pairs(restricted: FittedModel, full: FittedModel, order: Ints) -> list[ModelPair]:
    """Set each segment of the full fit beside the restricted one, on the same rows."""
    small_data = restricted.model.data
    large_data = _without_response(full.model.data)
    segments = np.zeros(len(order), dtype=int)
    if restricted.segments is not None:
        segments = restricted.segments[small_data.sets.codes[order]]
    large = _submodels(full)
    aligned = _in_order(small_data, order, large_data)
    pair = ModelPair(_submodels(restricted), large[0], aligned, large_data, segments)
    if full.segments is None:
        return [pair]
    return [
        replace(pair.select(full.segments == segment), large=submodel)
        for segment, submodel in enumerate(large)
    ]


def _without_response(data: ChoiceData) -> ChoiceData:
    return replace(
        data, chosen=None, answers=None, response="choice", weights=None, freq=None
    )


def _in_order(data: ChoiceData, order: Ints, like: ChoiceData) -> ChoiceData:
    """Put one model's columns on the rows and sets of another's data."""
    sets = data.sets.codes[order][like.sets.any_row()]
    return replace(
        like,
        exog=data.exog[order],
        alt=None if data.alt is None else data.alt[order],
        alt_labels=data.alt_labels,
        offset=None if data.offset is None else data.offset[order],
        scales=None if data.scales is None else data.scales[sets],
        variables=None if data.variables is None else data.variables[order],
        opt_out=None if data.opt_out is None else data.opt_out[order],
        attributes=data.attributes,
        panel=None,
        traits=None if data.traits is None else data.set_covariates.T[sets],
    )


def _matching_rows(small: ModelCore, large: ModelCore) -> Ints | None:
    """Find each of the large model's rows among the small model's."""
    if not (small.source.in_memory and large.source.in_memory):
        return None
    a = small.data
    b = large.data
    # Try to match by set and alternative, then by position, then by index.
    orders = [np.arange(len(a.rows))] if a.index.equals(b.index) else []
    if a.alt is not None and b.alt is not None:
        ranks = np.argsort(np.lexsort((b.alt, b.sets.codes)))
        orders.insert(0, np.lexsort((a.alt, a.sets.codes))[ranks])
    if a.index.is_unique and a.index.nlevels == b.index.nlevels:
        orders.append(a.index.get_indexer(b.index))
    for order in orders:
        if len(order) == len(b.rows) and (order >= 0).all():
            same_sets = not b.sets.varying(a.sets.codes[order]).any()
            if same_sets and np.array_equal(a.numbers[order], b.numbers):
                return order
    return None


def same_panels(restricted: FittedModel, full: FittedModel) -> bool:
    """Tell whether two mixtures group the sets into the same respondents."""
    small = restricted.model
    large = full.model
    has_random_tastes = _submodels(restricted)[0].variation.links
    if not (has_random_tastes or len(small.population.rules) > 1):
        return True
    n_people = small.population.setting.n_people
    if n_people != large.population.setting.n_people:
        return False
    order = _matching_rows(small, large)
    if order is None:
        return True
    a, b = (m.data.people.codes[m.data.sets.codes] for m in (small, large))
    # There must be as many distinct pairs of ids as there are respondents.
    return len(np.unique(a[order] * n_people + b)) == len(np.unique(b))


def same_draws(restricted: FittedModel, full: FittedModel) -> bool:
    """Tell whether two simulated likelihoods share their simulation error."""
    small = _submodels(restricted)[0].variation
    large = _submodels(full)[0].variation
    if full.segments is not None:  # Each segment numbers its respondents anew.
        return small.adaptive or not small.links
    if small.adaptive and large.adaptive:  # These do not belong to a column.
        return set(small.draws.values()) == set(large.draws.values())
    return large.shares_draws(small)


def restricts_to_bound(restricted: FittedModel, full: FittedModel) -> bool:
    """Tell whether a restriction puts a parameter on its bound."""
    small = _submodels(restricted)[0]
    return any(_lies_on_bound(small, large) for large in _submodels(full))


def _lies_on_bound(small: Submodel, large: Submodel) -> bool:
    """Look for a value fixed on a bound, an sd of zero, or a rule that is a limit."""
    fixed = dict.fromkeys(large.population.setting.columns, 0.0)
    fixed |= dict(zip(small.population.names, small.constraints.fixed, strict=True))
    values = np.array([fixed.get(name, np.nan) for name in large.population.names])
    constraints = large.constraints
    on_bound = (values == constraints.lower) | (values == constraints.upper)
    return (
        bool((constraints.free & on_bound).any())
        or _n_standard_deviations(large) > _n_standard_deviations(small)
        or "edge" in _rule_relations(small, large)
    )


def _n_standard_deviations(submodel: Submodel) -> int:
    return sum(column == source for column, source in submodel.variation.links)
