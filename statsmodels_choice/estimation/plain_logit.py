"""The likelihood of one rule for everyone; and the plain logit, as a start."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._typing import Floats
from ..data.blocks import Block
from ..rules import logit
from ..rules.base import Rule
from ..rules.linear import Linear
from .optimizer import Optimum, Problem, maximize
from .sample import Sample

LINEAR = Linear()


def rule_objective(
    rule: Rule, sample: Sample, params: Floats, order: int
) -> list[Floats]:
    """Return a rule's log-likelihood and its first `order` derivatives."""

    def of(block: Block) -> list[Floats]:
        found = rule.evaluate(params[:, None], block, order)
        slopes = found.totals(block.weight, order) if order else []
        return [logit.total(found.loglike, block.weight), *slopes]

    return sample.total(of)


logit_objective = partial(rule_objective, LINEAR)


def logit_attempt(
    sample: Sample, start: Floats, like: Problem, maxiter: int = 12
) -> Optimum:
    """Fit a logit within a problem's restrictions, by default for a usual time."""
    problem = replace(like, objective=partial(logit_objective, sample))
    return maximize(problem, start, maxiter=maxiter)


def pooled_logit(
    sample: Sample, maxiter: int = 12, start: Floats | None = None
) -> Optimum:
    """Attempt a logit by default from zero, with every coefficient free."""
    wide, objective = (
        np.full(len(sample.root), np.inf),
        partial(logit_objective, sample),
    )
    problem = Problem(objective, sample.spread, wide > 0, -wide, wide, sample.unit)
    return maximize(
        problem, np.zeros(len(wide)) if start is None else start, maxiter=maxiter
    )
