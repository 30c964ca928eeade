"""The plain logit of a sample, from which other models start."""

from typing import Any

import numpy as np

from .._typing import Floats, Mask
from ..kernels import logit
from .optimizer import Optimum, Problem, maximize
from .sample import Sample


def logit_objective(sample: Sample, params: Floats, order: int) -> list[Any]:
    """Return the logit log-likelihood and its first `order` derivatives."""
    return sample.total(
        lambda b: logit.derivatives(params, b.x, b.offset, b.weight, order)
    )


def logit_attempt(
    sample: Sample, start: Floats, free: Mask, maxiter: int = 12
) -> Optimum:
    """Fit a logit, by default for as long as a finite maximum usually needs."""
    wide = np.full(len(free), np.inf)

    def objective(params: Floats, order: int) -> list[Any]:
        return logit_objective(sample, params, order)

    problem = Problem(objective, sample.spread, free, -wide, wide, sample.unit)
    return maximize(problem, start, maxiter=maxiter)


def pooled_logit(sample: Sample, maxiter: int = 12) -> Optimum:
    """Attempt a logit from zero, with every coefficient free."""
    k = len(sample.root)
    return logit_attempt(sample, np.zeros(k), np.ones(k, dtype=bool), maxiter)
