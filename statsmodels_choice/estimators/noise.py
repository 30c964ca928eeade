"""How much of a simulated fit is the noise of its draws."""

import numpy as np
from scipy import linalg

from .._messages import count, listing
from .._typing import Floats
from ..data.blocks import Cohort
from ..estimation.linalg import inverse
from ..estimation.task import Estimate, Note
from ..exceptions import InferenceWarning
from ..populations.continuous import Continuous

_NOTE_NOISE, _WARN_NOISE = 0.3, 1.0


def paired_scores(estimate: Estimate, population: Continuous) -> list[Floats]:
    """Sum products of respondents' scores a and b under two sets of draws.

    They are those of a - b with weights, of a - b, and of a and of b together, for the
    interior parameters.
    """
    draws, params = population.draws, estimate.optimum.params
    both = population, population.with_draws(draws._replace(salt=draws.salt + 1))

    def products(cohort: Cohort) -> tuple[Floats, ...]:
        a, b = (one.contributions(params, cohort, 1)[1] for one in both)
        gap, weighted = a - b, (a - b) * cohort.weight
        return weighted @ weighted.T, gap @ gap.T, a @ a.T + b @ b.T

    sums = estimate.task.working.total(products, cohorts=True)
    return [estimate.inside(estimate.inside(part).T) for part in sums]


def noise(estimate: Estimate, scores: list[Floats]) -> Floats:
    """Return each estimate's spread over sets of draws, to first order.

    Respondents' simulation errors are independent, so `paired_scores` gives the
    variance of the total score.
    """
    if (bread := estimate.bread) is None:
        return np.full(len(estimate.params), np.nan)
    return np.sqrt(np.diag(estimate.embed(bread @ scores[0] @ bread / 2)).clip(0))


def drowned(
    estimate: Estimate, population: Continuous, scores: list[Floats]
) -> list[Note]:
    """Warn of a direction in which respondents' scores are mostly simulation noise."""
    problem, end = estimate.task.problem, estimate.optimum
    n_draws = population.n_draws
    if n_draws < 16 and problem.free[len(population.rule.names) :].any():
        text = (
            f"{count(n_draws, 'draw')} cannot represent a distribution. Raise n_draws."
        )
        return [Note(text, InferenceWarning)]
    # Near zero, a spread's true score vanishes too.
    used = end.interior & ~(population.diagonal & (end.params * problem.scale < 0.25))
    scale, kept = problem.scale[used], np.ix_(*[used[end.interior]] * 2)
    gaps, total = (part[kept] / np.outer(scale, scale) for part in scores[1:])
    if not (estimate.converged and used.any()) or inverse(total) is None:
        return []
    shares, axes = linalg.eigh(gaps, total)
    if shares[-1] < 0.8:  # It is about 1 where the data say nothing.
        return []
    weights = np.abs(axes[:, -1])
    text = (
        f"Simulation noise, more than the data, determines "
        f"{listing(np.array(population.names)[used][weights > weights.max() / 3])}. "
        "The model may not be identified: simplify it, or see whether more draws end "
        "this warning."
    )
    return [Note(text, InferenceWarning)]


def noise_notes(ratio: float, n_draws: int) -> list[Note]:
    """Say when other draws would give noticeably other estimates."""
    if not ratio > _NOTE_NOISE:
        return []
    text = (
        f"With {n_draws:,} draws, simulation noise is up to {ratio:.2f} of a standard "
        "error, and the errors do not include it. Raise n_draws for final results."
    )
    return [Note(text, InferenceWarning if ratio > _WARN_NOISE else None)]
