"""The likelihood of one rule for everyone; and the plain logit, as a start.

With weights w and the rule's probability P of each set's answer,

    LL(θ) = Σ w log P(θ).

The rule gives the terms and their derivatives for one block; here they are added up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._data.blocks import Block
from .._numerics.optimize import Maximization, Optimum, maximize
from .._rules.base import Rule
from .._rules.evaluation import weighted_sum
from .._rules.linear import Linear
from .._typing import Floats
from .sample import Sample

LINEAR = Linear()

_BRIEF_MAXITER = 12
"""Newton steps within which a logit with a finite optimum usually converges."""

# A large fit starts from a pilot fit to a subsample. The sizes are tuning choices: a
# larger pilot costs more, and leaves fewer steps on all the data.
_PILOT_FROM = 50_000  # Sets.
_PILOT_DIVISOR = 20  # The pilot takes one set in so many,
_PILOT_CELLS = 2_000_000  # up to a design of this size.
_PILOT_SETS_PER_PARAMETER = 20  # With fewer, there is no pilot.
_PILOT_MAXITER = 10


def rule_objective(
    rule: Rule, sample: Sample, params: Floats, order: int
) -> list[Floats]:
    """Return a rule's log-likelihood and its first `order` derivatives."""

    def block_terms(block: Block) -> list[Floats]:
        evaluation = rule.evaluate(params[:, None], block, order)
        derivatives = evaluation.totals(block.weight, order) if order else []
        return [weighted_sum(evaluation.loglike, block.weight), *derivatives]

    return sample.sum_stored(block_terms)


def logit_objective(sample: Sample, params: Floats, order: int) -> list[Floats]:
    """Return the plain logit's log-likelihood and its first `order` derivatives."""
    if len(params):
        return rule_objective(LINEAR, sample, params, order)
    value = rule_objective(LINEAR, sample, params, 0)[0]  # There are no columns.
    return [value, np.empty(0), np.empty((0, 0))][: order + 1]


def logit_attempt(
    sample: Sample, start: Floats, template: Maximization, maxiter: int = _BRIEF_MAXITER
) -> Optimum:
    """Fit a logit, briefly by default, within the constraints of `template`."""
    maximization = replace(template, objective=partial(logit_objective, sample))
    return maximize(maximization, start, maxiter=maxiter)


def pilot_start(
    sample: Sample,
    start: Floats,
    template: Maximization,
    objective: Callable[[Sample, Floats, int], list[Floats]] = logit_objective,
) -> Floats:
    """Return the estimates of a pilot fit if they make a safe start; else `start`."""
    n_params = len(start)
    if sample.n_sets < _PILOT_FROM or not template.free.any():
        return start
    cells_per_set = n_params * sample.n_pairs / sample.n_sets
    n_sets = min(sample.n_sets // _PILOT_DIVISOR, int(_PILOT_CELLS / cells_per_set))
    # With less than one pair per set, only frequencies make the sample look large.
    if n_sets < _PILOT_SETS_PER_PARAMETER * n_params or cells_per_set < n_params:
        return start
    pilot = replace(template, objective=partial(objective, sample.thinned(n_sets)))
    optimum = maximize(pilot, start, maxiter=_PILOT_MAXITER)
    # A start on a bound could hold the real search there.
    is_interior = (optimum.interior == template.free).all()
    return optimum.params if optimum.converged and is_interior else start


def pooled_logit(
    sample: Sample,
    maxiter: int = _BRIEF_MAXITER,
    start: Floats | None = None,
    pilot: bool = False,
) -> Optimum:
    """Attempt a logit, by default from zero, with every independent column free."""
    k = len(sample.root)
    maximization = Maximization(
        objective=partial(logit_objective, sample),
        scale=sample.column_scale,
        free=sample.independent,
        lower=np.full(k, -np.inf),
        upper=np.full(k, np.inf),
        mean_weight=sample.mean_weight,
    )
    if start is None:
        start = np.zeros(k)
    if pilot:
        start = pilot_start(sample, start, maximization)
    return maximize(maximization, start, maxiter=maxiter)
