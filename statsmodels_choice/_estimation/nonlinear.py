"""Starts, scales and checks for a rule with an expression, in any population.

Utility is linear in some parameters a: the columns' coefficients, and such as b in
``b * x ** power``. Given the others, θ, the model is a logit whose columns are the
derivatives of utility by a. `linearized` makes its blocks.

**The start** maximises that logit's likelihood over θ, with a at its best for each θ
(variable projection; Golub and Pereyra, "The differentiation of pseudo-inverses and
nonlinear least squares problems whose variables separate"). With the score g and the
Hessian H near such a point, and the step d = -H_aa⁻¹ g_a that is left, this profile has

    the value  LL + g_a'd / 2,   the score  g_θ + H_θa d,   and the Hessian
    H_θθ - H_θa H_aa⁻¹ H_aθ.                                                       (1)

A search over all parameters at once has to follow a narrow, curved ridge, since a step
in a power multiplies b by a power of the column's unit. The profile has no units.

**The search** that follows is over all parameters, but with the ridge made straight. If
the column of a_i grows at the rates k_i with θ, it moves φ in place of a, where

    a_i = φ_i exp(-k_i'(θ - θ_0)).                                                 (2)

**A scale** is the root mean square of a parameter's derivative within sets, as a
column's is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._data.blocks import Block
from .._numerics.constraints import Objective
from .._numerics.linalg import generalized_inverse
from .._numerics.optimize import FIRST_RADIUS, Maximization, Optimum, maximize
from .._rules.base import Rule
from .._rules.nonlinear import Nonlinear, expression_in
from .._rules.wrappers import AsLogit
from .._typing import Floats, Mask
from .._utils.messages import count, listing
from ..exceptions import ChoiceDataError, IdentificationError
from .estimator import Estimate, EstimationProblem
from .homogeneous import logit_objective, pooled_logit, rule_objective
from .population import Population
from .sample import GOLDEN_FRACTION, Sample

_ROUNDING = 1e-13
"""A derivative that varies within sets by less than this share of its size does not."""
_COLLINEAR = 1e-13
"""Derivatives are collinear if their correlations have an eigenvalue below this."""
_LOADING = 1e-4
"""A parameter is involved if its entry in such an eigenvector exceeds this."""

# The search for a start. These are tuning choices, which only set the path.
_PILOT_FROM = 10_000  # Sets. Of more, the start is found on a subsample,
_PILOT_SETS = 4_000  # of this size.
_LOGIT_STEPS = 12
_LOGIT_TOLERANCE = 1.0  # Standard errors, of which (1) then corrects the most.
_CLOSE_LOGIT_TOLERANCE = 1e-5  # Where a changes so fast with θ that (1) does not.
_PROFILE_STEPS = 30
_PROFILE_TOLERANCE = 1.0
_FIRST_STEP = 0.3  # The change of utility, beyond what a can undo, in the first step.
_SMALL_STEP = 0.05  # In units of a parameter's scale, from a start without effect.
_UNDONE = 1e-11  # Of a derivative's mean square, so small a part is only rounding.
_LEAST_OWN_SHARE = 1e-3  # Of a derivative, the part that a is taken not to explain.


def _expression(rule: Rule) -> Nonlinear:
    expression = expression_in(rule)
    assert expression is not None
    return expression


def linear_parameters(rule: Rule) -> Mask:
    """Mark a, in which the utility of a rule with an expression is linear."""
    linear = np.zeros(len(rule.names), dtype=bool)
    linear[: len(rule.setting.columns)] = not rule.needs_levels
    linear[list(rule.linear_shapes)] = True
    return linear


def _own_parameters(rule: Rule) -> Mask:
    return np.isin(np.arange(len(rule.names)), _expression(rule).positions)


def _gradient(rule: Rule, params: Floats, block: Block) -> tuple[Floats, Floats]:
    """Return relative utilities (J - 1, n) and their gradient (P, J - 1, n)."""
    value, gradient, _ = rule.relative(params[:, None], block, 1)
    return value, np.asarray(gradient)


def _products(x: Floats) -> tuple[Floats, int]:
    pairs = x.reshape(len(x), -1)
    return pairs @ pairs.T, pairs.shape[1]


def derivative_products(rule: Rule, sample: Sample, params: Floats) -> Floats:
    """Return the mean cross-product (P, P) of utility's derivatives within sets."""
    with np.errstate(all="ignore"):
        products, n_pairs = sample.sum_stored(
            lambda block: _products(_gradient(rule, params, block)[1])
        )
    return products / n_pairs


def _lengths(products: Floats) -> Floats:
    """Return each derivative's root mean square; 0 where it is not finite."""
    return np.sqrt(np.nan_to_num(np.diag(products), posinf=0.0))


def linearized(rule: Rule, sample: Sample, params: Floats) -> Sample:
    """Return the logit in P columns that is the rule as long as only a changes.

    The columns of the other parameters are zero.
    """
    linear = linear_parameters(rule)
    at_zero = np.where(linear, 0.0, params)

    def in_block(block: Block) -> Block:
        value, gradient = _gradient(rule, at_zero, block)
        gradient[~linear] = 0
        offset = value if block.offset is None else value + block.offset
        return replace(block, x=gradient, offset=offset if offset.any() else None)

    def in_part(part: Sample) -> Sample:
        return replace(part, blocks=list(part.map_stored(in_block)), batches=[])

    with np.errstate(all="ignore"):
        logit = sample.transformed(in_part)
        products, n_pairs = logit.sum_stored(lambda block: _products(block.x))
    return replace(logit, root=_root(products / n_pairs))


def _root(products: Floats) -> Floats:
    """Return R with R'R = `products`, which may be singular; zeros if not finite."""
    if not np.isfinite(products).all():
        return np.zeros(products.shape)
    length = _lengths(products)
    unit = np.where(length > 0, length, 1.0)
    values, vectors = np.linalg.eigh(products / unit / unit[:, None])
    return np.sqrt(values.clip(0))[:, None] * vectors.T * length


# Scales.


def _moderate_scale(rule: Rule, sample: Sample) -> Floats:
    """Return the scales where each linear parameter has a moderate effect on utility.

    At a start of zero, such a parameter would leave those that it multiplies none.
    """
    params = rule.starting_values(np.zeros(len(rule.setting.columns)))
    own = _own_parameters(rule)
    linear = own & linear_parameters(rule)
    length = _lengths(derivative_products(rule, sample, params))
    params[linear] = 1 / np.where(length > 0, length, 1.0)[linear]
    if (own & ~linear).any():
        length = _lengths(derivative_products(rule, sample, params))
    return np.where(length > 0, length, 1.0)


def shape_scales(rules: Sequence[Rule], sample: Sample) -> dict[str, float]:
    """Return a scale for each parameter of the expression, if the rules have one."""
    expression = expression_in(rules[0])
    if expression is None:
        return {}
    scale = _moderate_scale(expression, _pilot(sample))
    return {expression.names[i]: float(scale[i]) for i in expression.positions}


def rule_scale(rule: Rule, sample: Sample, params: Floats) -> Floats:
    """Return the inverse of a moderate change in each parameter, at `params`."""
    length = _lengths(derivative_products(rule, _pilot(sample), params))
    return _scale_of(rule, sample, length)


def _scale_of(rule: Rule, sample: Sample, length: Floats) -> Floats:
    general = sample.parameter_scale(rule.names)
    # Where a parameter runs off to a plateau, its steps must not come to seem small.
    floor = np.where(linear_parameters(rule) & (length > 0), 0.0, general)
    return np.where(_own_parameters(rule), np.maximum(length, floor), general)


def _pilot(sample: Sample) -> Sample:
    """Return a sample that is large enough for starts and scales."""
    # With less than a pair per set, only frequencies make the sample look large.
    if sample.n_sets < _PILOT_FROM or sample.n_pairs < sample.n_sets:
        return sample
    return replace(sample.thinned(_PILOT_SETS), shape_scale=sample.shape_scale)


# Starts.


class _Profile:
    """The logit's likelihood with a at its best, as an objective (1) in the others."""

    def __init__(
        self, rule: Rule, sample: Sample, template: Maximization, tolerance: float
    ) -> None:
        self._rule = AsLogit(rule)
        self._tolerance = tolerance
        self._sample = sample
        self._template = template
        self._linear = linear_parameters(rule) & template.free
        # At the best point so far: a times its scale, and the likelihood.
        self._effects: Floats = np.zeros(len(rule.names))
        self._highest = -np.inf
        self.solutions: dict[bytes, Floats] = {}

    def with_best_linear(self, params: Floats) -> tuple[Floats, Mask]:
        """Fit a, and mark those of its entries that are off their bounds."""
        template = self._template
        logit = linearized(self._rule, self._sample, params)
        free = self._linear & (logit.column_scale > 0)
        scale = np.where(free, logit.column_scale, template.scale)
        start = np.where(free, self._effects / scale, params)
        maximization = replace(
            template,
            objective=partial(logit_objective, logit),
            scale=scale,
            free=free,
            tolerance=self._tolerance,
        )
        start = start.clip(template.lower, template.upper)
        optimum = maximize(maximization, start, maxiter=_LOGIT_STEPS)
        if optimum.value > self._highest:
            self._highest = optimum.value
            self._effects = optimum.params * scale
        return optimum.params, optimum.interior

    def __call__(self, params: Floats, order: int) -> list[Floats]:
        fitted, a = self.with_best_linear(params)
        value, score, hessian = rule_objective(self._rule, self._sample, fitted, 2)
        if not np.isfinite(hessian).all():
            return [value, score, hessian]
        cov = generalized_inverse(-hessian[np.ix_(a, a)])
        step = cov @ score[a]
        cross = hessian[:, a]
        self.solutions[params.tobytes()] = fitted
        return [
            value + score[a] @ step / 2,
            score + cross @ step,
            hessian + cross @ cov @ cross.T,
        ]


def _unexplained(products: Floats, linear: Mask) -> Floats:
    """Return the mean square of what the derivatives by a leave of each derivative."""
    cross = products[:, linear]
    weights = generalized_inverse(products[np.ix_(linear, linear)])
    explained = np.einsum("ia,ab,ib->i", cross, weights, cross)
    return np.asarray(np.diag(products) - explained)


def _own_length(products: Floats, linear: Mask) -> Floats:
    """Return the length of each derivative's part that those by a do not explain."""
    least = _LEAST_OWN_SHARE**2 * np.diag(products)
    return np.sqrt(np.maximum(_unexplained(products, linear), least))


def _undone_by_linear(products: Floats, linear: Mask) -> Mask:
    """Mark the parameters whose whole effect, if they have any, a can undo."""
    if not np.isfinite(products).all():
        return np.zeros(len(linear), dtype=bool)
    return _unexplained(products, linear) <= _UNDONE * np.diag(products)


def _irregular(n_params: int) -> Floats:
    """Return numbers between 1 and 2 that stand in no simple ratio."""
    return 1 + np.arange(1, n_params + 1) * GOLDEN_FRACTION % 1


def _free_nonlinear(rule: Rule, template: Maximization) -> Mask:
    """Mark θ."""
    return template.free & _own_parameters(rule) & ~linear_parameters(rule)


def _small_step(rule: Rule, sample: Sample) -> Floats:
    """Return a small, irregular change (P,) in the expression's parameters."""
    expression = _expression(rule)
    positions = expression.positions
    scale = _moderate_scale(expression, sample)[positions]
    step = np.zeros(len(rule.names))
    step[positions] = _SMALL_STEP * _irregular(len(positions)) / scale
    return step


def _off_saddle(
    rule: Rule, sample: Sample, start: Floats, template: Maximization
) -> Floats:
    """Move θ a little if an entry of a has no effect there, and would have one nearby.

    At k = 0, ``b * exp(k * x)`` is constant whatever b is. That is a saddle, from which
    a search that takes the wrong sign of k can only return by way of an infinite b.
    The profile is smooth across that point, so either side of it will do for a start.
    """
    wanted = template.free & _own_parameters(rule) & linear_parameters(rule)

    def n_without_effect(params: Floats) -> int:
        squares = np.diag(derivative_products(rule, sample, params))
        return int((squares[wanted] == 0).sum())

    others = _free_nonlinear(rule, template)
    at_start = n_without_effect(start) if others.any() else 0
    # A start at which the term has no value is left for `require_defined` to refuse.
    if not at_start or not np.isfinite(derivative_products(rule, sample, start)).all():
        return start
    step = _small_step(rule, sample)
    for sign in (1, -1):
        moved = (start + sign * others * step).clip(template.lower, template.upper)
        if n_without_effect(moved) < at_start:
            return moved
    return start


def _profiled(
    rule: Rule, sample: Sample, start: Floats, template: Maximization, tolerance: float
) -> tuple[Floats, bool]:
    """Maximise the profile; return all parameters, and whether it has an optimum."""
    others = _free_nonlinear(rule, template)
    profile = _Profile(rule, sample, template, tolerance)
    start, linear = profile.with_best_linear(start)
    products = derivative_products(rule, sample, start)
    # An equality may tie a to the others, which the profile does not allow for.
    if not others.any() or template.equalities or not np.isfinite(products).all():
        return start, True
    # The profile is level in a parameter that acts only through a random one, such as
    # τ in b * exp(τ e - τ² / 2) at e = 0. A search would wander, so it keeps its start.
    level = others & _undone_by_linear(products, linear)
    if level.any():
        nearby = start + others * _small_step(rule, sample)
        level &= _undone_by_linear(derivative_products(rule, sample, nearby), linear)
    others &= ~level
    if not others.any():
        return start, True
    length = _own_length(products, linear)
    maximization = replace(
        template,
        objective=profile,
        scale=np.where(length > 0, length, template.scale) * FIRST_RADIUS / _FIRST_STEP,
        free=others,
        tolerance=_PROFILE_TOLERANCE,
    )
    optimum = maximize(maximization, start, maxiter=_PROFILE_STEPS)
    return profile.solutions.get(optimum.params.tobytes(), start), optimum.converged


def improved_start(
    rule: Rule, sample: Sample, start: Floats, template: Maximization
) -> Floats:
    """Fit the coefficients and the expression roughly, within `template`'s bounds."""
    pilot = _pilot(sample)
    with np.errstate(all="ignore"):
        moved = _off_saddle(rule, pilot, start, template)
        tolerance = _LOGIT_TOLERANCE if moved is start else _CLOSE_LOGIT_TOLERANCE
        params, converged = _profiled(rule, pilot, moved, template, tolerance)
        if not converged and (pilot is not sample or moved is start):
            params, _ = _profiled(rule, sample, moved, template, _CLOSE_LOGIT_TOLERANCE)
    return params


def given_start(rule: Rule, sample: Sample) -> Floats:
    """Return the starts of ``parameters=``, and of the rule's other parameters."""
    if not rule.needs_levels:  # `improved_start` fits the coefficients.
        return rule.starting_values(np.zeros(len(rule.setting.columns)))
    return rule.starting_values(pooled_logit(sample, pilot=True).params)


def _unconstrained(rule: Rule, sample: Sample) -> Maximization:
    lower, upper = rule.bounds
    return Maximization(
        objective=partial(rule_objective, rule, sample),
        scale=sample.parameter_scale(rule.names),
        free=np.ones(len(lower), dtype=bool),
        lower=lower,
        upper=upper,
        mean_weight=sample.mean_weight,
    )


def rule_start(rule: Rule, sample: Sample) -> Floats:
    """Return a start for a rule with an expression, near its fit to all respondents."""
    start = given_start(rule, sample)
    return improved_start(rule, sample, start, _unconstrained(rule, sample))


# The search.


def _lengths_and_rates(
    rule: Rule, sample: Sample, params: Floats
) -> tuple[Floats, Floats]:
    """Return the derivatives' lengths (P,), and the gradients (P, P) of their logs."""

    def in_block(block: Block) -> tuple[Floats, Floats, int]:
        value, first, curvature = rule.relative(params[:, None], block, 2)
        gradient = np.asarray(first)
        products = np.zeros((len(params), len(params)))
        for (a, b), second in curvature.items():
            products[a, b] = np.vdot(gradient[a], second)
            products[b, a] = np.vdot(gradient[b], second)
        return np.einsum("kjn,kjn->k", gradient, gradient), products, value.size

    with np.errstate(all="ignore"):
        squares, products, n_pairs = sample.sum_stored(in_block)
        rates = np.nan_to_num(products / squares[:, None], posinf=0.0, neginf=0.0)
    return _lengths(np.diag(squares / n_pairs)), rates


class _Straightened:
    """An objective in the parameters (2), for `rates` k (P, P) about an `origin`."""

    def __init__(self, objective: Objective, rates: Floats, origin: Floats) -> None:
        self._objective = objective
        self._rates = rates
        self._origin = origin
        self._derivatives: dict[bytes, Sequence[Floats]] = {}

    def _factor(self, point: Floats) -> Floats:
        return np.exp(self._rates @ (self._origin - point))

    def __call__(self, point: Floats, order: int) -> list[Floats]:
        rates = self._rates
        factor = self._factor(point)
        params = point * factor
        value, *derivatives = self._objective(params, order)
        if not order:
            return [value]
        score = derivatives[0]
        jacobian = np.diag(factor) - params[:, None] * rates
        if order == 1:
            return [value, score @ jacobian]
        self._derivatives[point.tobytes()] = derivatives
        # The second derivatives of (2) are -k_i a_i / φ_i and k_i k_i' a_i.
        cross = (score * factor)[:, None] * rates
        hessian = jacobian.T @ derivatives[1] @ jacobian - cross - cross.T
        hessian += (rates.T * score * params) @ rates
        return [value, score @ jacobian, hessian]

    def restated(self, optimum: Optimum) -> Optimum:
        """Turn the end of a search back into the rule's own parameters."""
        point = optimum.params
        score, hessian = self._derivatives[point.tobytes()]
        params = point * self._factor(point)
        return replace(optimum, params=params, score=score, hessian=hessian)


def search(
    rule: Rule, problem: EstimationProblem, start: Floats
) -> tuple[EstimationProblem, Optimum]:
    """Maximise from a start; return the problem with the scales that were used."""
    sample = problem.working
    length, rates = _lengths_and_rates(rule, _pilot(sample), start)
    scale = _scale_of(rule, sample, length)
    maximization = replace(problem.maximization, scale=scale)
    problem = replace(problem, maximization=maximization)
    if maximization.equalities is not None:
        return problem, problem.maximize(start)

    own = _own_parameters(rule) & maximization.free
    linear = linear_parameters(rule)
    unbounded = np.isinf(maximization.lower) & np.isinf(maximization.upper)
    rates *= np.outer(own & linear & unbounded, own & ~linear)
    objective = _Straightened(maximization.objective, rates, start)
    straight = replace(problem, maximization=replace(maximization, objective=objective))
    return problem, objective.restated(straight.maximize(start))


# Checks.


def require_defined(
    rule: Rule, sample: Sample, params: Floats, is_start: bool = True
) -> None:
    """Refuse parameters where the expression, or at a start a derivative, fails."""
    expression = _expression(rule)

    def in_part(part: Sample) -> dict[tuple[str, str], int]:
        sets: dict[tuple[str, str], set[int]] = {}
        for block in part.blocks:
            if fault := expression.fault(params, block, 2 * is_start):
                marked = block.sets[fault.rows.any(axis=0)].tolist()
                sets.setdefault((fault.cause, fault.remedy), set()).update(marked)
        return {key: len(numbers) for key, numbers in sets.items()}

    by_part = [faults for faults in sample.each(in_part) if faults]
    if by_part:
        key = next(iter(by_part[0]))
        n_sets = sum(faults.get(key, 0) for faults in by_part)
        values = ", ".join(
            f"{rule.names[i]} = {params[i]:g}" for i in expression.positions
        )
        cause, remedy = key
        where = "Where the search starts" if is_start else "At these parameters"
        raise ChoiceDataError(
            f"{where} ({values}), {cause} in {count(n_sets, 'choice set')}. {remedy}"
            + " Or start elsewhere." * is_start
        )


def null_directions(products: Floats, floor: float) -> Mask:
    """Mark the parameters in a combination whose eigenvalue is below `floor`."""
    values, vectors = np.linalg.eigh(products)
    return np.asarray((np.abs(vectors[:, values < floor]) > _LOADING).any(axis=1))


def _unidentified(
    rule: Rule, sample: Sample, params: Floats, directions: Floats
) -> tuple[Mask, Mask]:
    """Mark the `directions` (P, F) that change no utility, alone and in combination."""
    expression = _expression(rule)
    products = derivative_products(rule, sample, params)
    if not np.isfinite(products).all():
        none = np.zeros(directions.shape[1], dtype=bool)
        return none, none
    squares, n_rows = sample.sum_stored(partial(expression.squared_derivatives, params))
    size = _lengths(products)
    size[expression.positions] += np.sqrt(squares / n_rows)
    products = directions.T @ products @ directions
    length = _lengths(np.abs(products))
    constant = length <= _ROUNDING * (size @ np.abs(directions))
    varies = ~constant
    unit = length[varies]
    collinear = np.zeros(len(length), dtype=bool)
    correlations = products[np.ix_(varies, varies)] / unit / unit[:, None]
    collinear[varies] = null_directions(correlations, _COLLINEAR)
    return constant, collinear


def require_identified(
    rule: Rule, sample: Sample, params: Floats, template: Maximization
) -> None:
    """Refuse free parameters that utility's derivatives do not tell apart.

    At one point that may be an accident, as at b = 0 in ``b * x ** power``. So it must
    hold near `params` and near the given start, each moved by irregular amounts.
    """
    expression = _expression(rule)
    judged = template.free.copy()
    judged[len(rule.setting.columns) : expression.positions[0]] = False  # Such as λ.
    equalities = template.equalities
    directions = np.eye(len(params)) if equalities is None else equalities.matrix
    irregular = _irregular(len(params))
    given = np.where(judged, rule.starting_values(params[: len(sample.root)]), params)

    flat = judged[judged]
    constant = flat.copy()
    points = [(params, template.scale), (given, sample.parameter_scale(rule.names))]
    for point, scale in points:
        moved = point + judged * irregular * _FIRST_STEP / scale
        moved = moved if equalities is None else equalities.expand(moved)
        alone, combined = _unidentified(rule, sample, moved, directions[:, judged])
        flat = flat & (alone | combined)
        constant &= alone
        if not flat.any():
            return
    names = np.array(rule.names)[judged]
    if constant.any():
        raise IdentificationError(
            f"The data do not determine {listing(names[constant], 12)}, which changes "
            "the utility of all the alternatives of a set alike, or not at all. "
            "Multiply it by a column that varies within sets, or by a comparison such "
            "as (mode == 'air'); check that no fixed value cancels it; or remove it."
        )
    raise IdentificationError(
        f"The data do not determine {listing(names[flat], 12)}: a change in one can be "
        "made up by the others, so that no choice is affected. Remove one, or hold it "
        "with fixed=. A power needs a column with more than two values."
    )


def explain_failed_mixture(population: Population, estimate: Estimate) -> None:
    """Raise if the expression is why a fit of classes or random tastes has failed."""
    expression = expression_in(population.rules[0])
    if expression is None or estimate.converged or not population.by_respondent:
        return
    sample = estimate.problem.sample
    classes = list(zip(population.rules, population.positions, strict=True))
    if not np.isfinite(estimate.optimum.value):
        for rule, at in classes:
            require_defined(rule, sample, estimate.params[at])
        return
    # Random tastes can identify what no single respondent's utility does.
    rule = population.rules[0]
    if population.simulated or any(other.names != rule.names for other, _ in classes):
        return
    constraints = estimate.problem.constraints
    free = constraints.free & ~constraints.tied
    in_all_classes = np.all([free[at] for _, at in classes], axis=0)
    template = replace(_unconstrained(rule, sample), free=in_all_classes)
    require_identified(rule, sample, estimate.params[classes[0][1]], template)
