"""The likelihood of one rule for everyone; and the plain logit, as a start."""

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
# A pilot pays from this many sets. It takes a share of them, up to a limit in numbers.
_PILOT_FROM, _PILOT_SHARE, _PILOT_CELLS = 50_000, 20, 2_000_000


def rule_objective(
    rule: Rule, sample: Sample, params: Floats, order: int
) -> list[Floats]:
    """Return a rule's log-likelihood and its first `order` derivatives."""

    def of(block: Block) -> list[Floats]:
        found = rule.evaluate(params[:, None], block, order)
        slopes = found.totals(block.weight, order) if order else []
        return [weighted_sum(found.loglike, block.weight), *slopes]

    return sample.sum_tuples(of)


logit_objective = partial(rule_objective, LINEAR)


def logit_attempt(
    sample: Sample, start: Floats, like: Maximization, maxiter: int = 12
) -> Optimum:
    """Fit a logit within a problem's restrictions, by default for a usual time."""
    maximization = replace(like, objective=partial(logit_objective, sample))
    return maximize(maximization, start, maxiter=maxiter)


def pilot_start(
    sample: Sample,
    start: Floats,
    like: Maximization,
    objective: Callable[[Sample, Floats, int], list[Floats]] = logit_objective,
) -> Floats:
    """Improve the start of a large fit by one to a few of its sets."""
    if sample.n_sets < _PILOT_FROM or not like.free.any():
        return start
    pairs = len(start) * sample.n_pairs / sample.n_sets
    n_sets = min(sample.n_sets // _PILOT_SHARE, int(_PILOT_CELLS / pairs))
    if n_sets < 20 * len(start) or pairs < len(start):  # Frequencies inflate n_sets.
        return start
    few = replace(like, objective=partial(objective, sample.thinned(n_sets)))
    end = maximize(few, start, maxiter=10)
    inside = (end.interior == like.free).all()  # A bound could hold the real search.
    return end.params if end.converged and inside else start


def pooled_logit(
    sample: Sample, maxiter: int = 12, start: Floats | None = None, pilot: bool = False
) -> Optimum:
    """Attempt a logit by default from zero, with every coefficient free."""
    wide = np.full(len(sample.root), np.inf)
    objective = partial(logit_objective, sample)
    maximization = Maximization(
        objective, sample.column_scale, wide > 0, -wide, wide, sample.mean_weight
    )
    start = np.zeros(len(wide)) if start is None else start
    return maximize(
        maximization,
        pilot_start(sample, start, maximization) if pilot else start,
        maxiter=maxiter,
    )
