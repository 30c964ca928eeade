"""Where a mixed logit with an expression starts, and the scales of its parameters.

A fit of the same utility to all respondents alike gives most parameters a start. It
says nothing of one that acts only through a random parameter, as τ does in
exp(τ e) for an e of mean zero. The likelihood is level in τ at zero, so such a
parameter starts a little way off, and scales are measured with the random parameters
away from their medians.

Axes: P parameters of the rule, D of which are random, and Q of the population.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._estimation import nonlinear
from .._estimation.homogeneous import rule_objective
from .._estimation.sample import GOLDEN_FRACTION, Sample
from .._numerics.optimize import Maximization
from .._rules.base import Rule
from .._typing import Floats
from .population import MixingDistribution

_OFF_ZERO = 0.5
"""A parameter without an effect starts so many moderate changes from zero."""


def pooled_template(rule: Rule, sample: Sample, fixed: Floats) -> Maximization:
    """State the fit of a rule to all respondents; `fixed` (P,) is NaN where free."""
    lower, upper = rule.bounds
    return Maximization(
        objective=partial(rule_objective, rule, sample),
        scale=sample.parameter_scale(rule.names),
        free=np.isnan(fixed),
        lower=lower,
        upper=upper,
        mean_weight=sample.mean_weight,
    )


def pooled_start(
    population: MixingDistribution, sample: Sample, fixed: Floats | None
) -> Floats:
    """Fit the rule's parameters (P,) roughly; any `fixed` (Q,) give their medians."""
    rule = population.rule
    n_means = population.n_means
    indices = np.zeros(len(rule.names))  # A component has the median zero.
    indices[:n_means] = np.nan if fixed is None else fixed[:n_means]
    held = population.coefficients(population.tastes(indices))
    given = nonlinear.given_start(rule, sample)
    # At a value that its distribution rules out, a factor could cancel all others.
    sign = population.taste_map.sign
    is_ruled_out = (
        (sign != 0) & (sign * given <= 0) & ~nonlinear.linear_parameters(rule)
    )
    given = np.where(is_ruled_out, sign / sample.parameter_scale(rule.names), given)
    start = np.where(np.isnan(held), given, held)
    nonlinear.require_defined(rule, sample, start)
    template = pooled_template(rule, sample, held)
    return nonlinear.improved_start(rule, sample, start, template)


def _with_scale(rule: Rule, sample: Sample, scale: Floats) -> Sample:
    """Give a sample the scales (P,) of a rule's shapes."""
    shapes = slice(len(rule.setting.columns), None)
    return replace(
        sample, shape_scale=dict(zip(rule.names[shapes], scale[shapes], strict=True))
    )


def scaled_at_pooled(rule: Rule, sample: Sample, pooled: Floats) -> Sample:
    """Return the sample with the scales at the rule's parameters (P,)."""
    return _with_scale(rule, sample, nonlinear.rule_scale(rule, sample, pooled))


def scaled_at(population: MixingDistribution, sample: Sample, params: Floats) -> Sample:
    """Return the sample with the scales over a population with `params` (Q,)."""
    n_random = len(population.random)
    # Unequal draws, of about one sd, cannot cancel each other.
    z = 0.5 + np.arange(1, n_random + 1) * GOLDEN_FRACTION % 1
    points = population.at_normals(params, np.column_stack([z, -z]))
    rule = population.rule
    scales = [nonlinear.rule_scale(rule, sample, point) for point in points.T]
    return _with_scale(rule, sample, np.sqrt(np.mean(np.square(scales), axis=0)))


def off_saddle(population: MixingDistribution, sample: Sample, start: Floats) -> Floats:
    """Move the parameters that are zero, and act only through a random one."""
    rule = population.rule
    n_means = population.n_means
    median = population.at_normals(start, np.zeros((len(population.random), 1)))[:, 0]
    products = nonlinear.derivative_products(rule, sample, median)
    is_own = np.isin(rule.names, list(population.setting.design.parameters))
    is_random = np.isin(rule.names, population.random_names)
    stuck = is_own & ~is_random & (median == 0) & (np.diag(products) == 0)
    scale = scaled_at(population, sample, start).parameter_scale(rule.names)
    steps = stuck * _OFF_ZERO / scale
    return start + np.pad(steps[:n_means], (0, len(start) - n_means))
