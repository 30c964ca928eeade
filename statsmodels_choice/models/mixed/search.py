"""Finding the optimum of a simulated likelihood, and judging it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from ..._messages import count, listing
from ..._typing import Floats
from ...data.blocks import Cohort
from ...estimation import jobs
from ...estimation.linalg import inverse
from ...estimation.optimizer import Objective, Optimum, maximize
from ...estimation.plain_logit import pooled_logit
from ...estimation.sample import Sample
from ...estimation.separation import find_separation, proves_overlap
from ...estimation.task import Estimate, Note, Task
from ...exceptions import InferenceWarning
from ..separation import Separation
from .layout import Layout

_NOTE_NOISE, _WARN_NOISE = 0.3, 1.0


class Plan(NamedTuple):
    """How many starts to try."""

    n_starts: int
    rng: np.random.Generator
    progress: bool
    n_jobs: int | None


def from_logit(sample: Sample, layout: Layout) -> Floats:
    """Start at the logit's coefficients, with moderate independent spreads."""
    tastes, unit = pooled_logit(sample).params.copy(), 1 / sample.spread
    sign, m = layout.mixing[2:]
    if m is not None:
        money = np.copysign(max(abs(tastes[m]), 0.05 * unit[m]), sign[m] or tastes[m])
        tastes, unit = -tastes / money, unit / abs(money)
        tastes[m], unit[m] = money, abs(money) / 3
    size = np.maximum(sign * tastes, 0.1 * unit)
    out = np.zeros(len(layout.names))
    out[: layout.k] = np.where(sign, np.log(size), tastes)
    out[layout.diagonal] = np.where(sign, 0.5, 0.5 * unit)[layout.columns]
    return out


def scales(sample: Sample, layout: Layout, params: Floats) -> Floats:
    """Return the inverse of a moderate change in each parameter."""
    scale, (sign, m) = sample.spread, layout.mixing[2:]
    if m is not None:
        money = np.exp(params[m]) if sign[m] else abs(params[m])
        money = max(money, 0.05 / scale[m])
        scale = np.where(np.arange(layout.k) == m, 1 / money, scale * money)
    return np.where(sign, 2.0, scale)[layout.mixing.target]


def _lifted(task: Task, layout: Layout, params: Floats) -> Floats:
    """Move free spreads away from zero, where the likelihood is nearly level."""
    floor = np.where(layout.diagonal & task.problem.free, 0.2, -np.inf)
    return np.maximum(params, floor / task.problem.scale)


def _warmed(task: Task, layout: Layout, rough: Objective, start: Floats) -> Floats:
    """Come close with a few draws, and with no bound to get caught on."""
    problem = task.problem
    wide = replace(problem, objective=rough, lower=-problem.upper, tolerance=0.5)
    end = maximize(wide, start, maxiter=30)
    if not end.converged:  # With few draws the likelihood may have no maximum.
        return start
    return _lifted(
        task, layout, np.where(problem.free, layout.upright(end.params), start)
    )


def _finished(task: Task, layout: Layout, start: Floats) -> Optimum:
    (end,) = task.climb([start])
    # At zero the slope is simulation noise, and can hide a rise beyond it.
    stuck = layout.diagonal & task.problem.free & ~end.interior
    if (np.diag(end.hessian)[stuck] > 0).any() and task.search.maxiter != 0:
        again = np.where(stuck, 0.5 / task.problem.scale, end.params)
        return task.highest([end, *task.climb([again])])
    return end


def climb(task: Task, layout: Layout, rough: Objective) -> Optimum:
    """Search from each start, and keep the best end."""
    plan, problem = task.search.plan, task.problem
    if plan is None:  # A refit.
        start = task.start
        at_zero = layout.diagonal & (start == 0)
        return _finished(
            task, layout, np.where(at_zero, _lifted(task, layout, start), start)
        )
    starts = [(task.start, not (task.started or task.search.maxiter == 0))]
    for jump in plan.rng.normal(size=(plan.n_starts - 1, len(task.start))):
        moved = layout.upright(task.start + jump / problem.scale)
        starts.append((np.where(problem.free, moved, task.start), True))

    def from_start(job: tuple[Floats, bool]) -> Optimum:
        start, cold = job
        return _finished(
            task, layout, _warmed(task, layout, rough, start) if cold else start
        )

    n_jobs = task.working.job_count(plan.n_jobs)
    return task.highest(jobs.run(from_start, starts, n_jobs, "Starts", plan.progress))


def paired_scores(sample: Sample, kernels: list[Any]) -> list[Floats]:
    """Sum products of respondents' scores a and b under two sets of draws.

    They are those of a - b with weights, of a - b, and of a and of b together.
    """

    def products(cohort: Cohort) -> tuple[Floats, ...]:
        a, b = (kernel(cohort)[1] for kernel in kernels)
        gap, weighted = a - b, (a - b) * cohort.weight
        return weighted @ weighted.T, gap @ gap.T, a @ a.T + b @ b.T

    return sample.total(products, cohorts=True)


def noise(estimate: Estimate, scores: list[Floats], bread: Floats | None) -> Floats:
    """Return each estimate's spread over sets of draws, to first order.

    Respondents' simulation errors are independent, so `paired_scores` gives the
    variance of the total score.
    """
    if bread is None:
        return np.full(len(estimate.params), np.nan)
    meat = scores[0][np.ix_(estimate.optimum.interior, estimate.optimum.interior)] / 2
    return np.sqrt(np.diag(estimate.embed(bread @ meat @ bread)).clip(0))


def drowned(
    estimate: Estimate, layout: Layout, scores: list[Floats], n_draws: int
) -> list[Note]:
    """Warn of a direction in which respondents' scores are mostly simulation noise."""
    problem, end = estimate.task.problem, estimate.optimum
    if n_draws < 16 and problem.free[layout.k :].any():
        text = (
            f"{count(n_draws, 'draw')} cannot represent a distribution. Raise n_draws."
        )
        return [Note(text, InferenceWarning)]
    # Near zero, a spread's true score vanishes too.
    used = end.interior & ~(layout.diagonal & (end.params * problem.scale < 0.25))
    scale = np.outer(problem.scale, problem.scale)
    gaps, total = ((part / scale)[np.ix_(used, used)] for part in scores[1:])
    if not (estimate.converged and used.any()) or inverse(total) is None:
        return []
    shares, axes = linalg.eigh(gaps, total)
    if shares[-1] < 0.8:  # It is about 1 where the data say nothing.
        return []
    weights = np.abs(axes[:, -1])
    text = (
        f"Simulation noise, more than the data, determines "
        f"{listing(np.array(layout.names)[used][weights > weights.max() / 3])}. The "
        "model "
        "may not be identified: simplify it, or see whether more draws end this "
        "warning."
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


def explained(estimate: Estimate, layout: Layout, spread: Floats) -> Estimate:
    """Add what there is to say about separation, signs and bounds."""
    task, names, notes = estimate.task, layout.names, []
    free, (sign, m) = task.problem.free, layout.mixing[2:]
    plain, undetermined = pooled_logit(task.sample), None
    if not proves_overlap(task.sample, plain) and (
        verdict := find_separation(task.sample, free[: layout.k], True)
    ):
        text = (
            f"{Separation.of(verdict, names)} The values shown for these are only "
            "where the search stopped. Remove them, or use HierarchicalBayesLogit."
        )
        notes.append(Note(text, PerfectSeparationWarning))
        undetermined = verdict.undetermined[layout.mixing.target] & free
    pooled: Any = plain.params
    if m is not None:
        pooled = np.where(np.arange(layout.k) == m, pooled, -pooled * pooled[m])
    if contrary := [names[k] for k in np.flatnonzero(sign * pooled < 0)]:
        text = (
            f"A plain logit gives {listing(contrary)} the sign that its lognormal "
            "rules "
            "out. A cost needs 'negative lognormal', and a good 'lognormal'."
        )
        notes.append(Note(text, InferenceWarning))
    if m is not None and layout.moments(estimate.params)[0][m] > 0:
        text = (
            f"The coefficient of {names[m]!r} is positive, so the signs of willingness "
            "to pay are reversed. Use the cost itself, not its negative."
        )
        notes.append(Note(text, InferenceWarning))
    if zero := [names[i] for i in np.flatnonzero(free & ~estimate.optimum.interior)]:
        text = (
            f"{listing(zero, 20)} is on its bound of zero: the data show no such "
            "variation in tastes. The other errors take it as known."
        )
        notes.append(Note(text))
    return Estimate(task, estimate.optimum, notes, undetermined, {"noise": spread})
