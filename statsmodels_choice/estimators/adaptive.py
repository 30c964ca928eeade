"""Simulated likelihood with draws that follow each respondent's posterior."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._typing import Floats
from ..data.blocks import Cohort
from ..data.blocks.layout import Layout
from ..estimation import jobs
from ..estimation.optimizer import Optimum, maximize
from ..estimation.sample import Sample
from ..estimation.task import Estimate, Task
from ..populations.continuous import Continuous
from .simulated import SimulatedLikelihood

ROUGH_DRAWS, _ROUGH_STEPS, _ROUGH_TOLERANCE = 64, 40, 0.5
# Draws still serve while the mean squared shift of the posteriors is below this.
_FAR = 0.25


def _adapted(tastes: Continuous, params: Floats, rough: bool, part: Sample) -> Sample:
    cohorts = part.map(lambda cohort: tastes.adapted(params, cohort, rough), True)
    return replace(part, cohorts=list(cohorts))


def _split(n_parts: int, part: Sample) -> Sample:
    return replace(
        part, cohorts=[c for whole in part.cohorts for c in whole.split(n_parts)]
    )


class AdaptiveLikelihood(SimulatedLikelihood):
    """The draws stay where their anchor put them, so derivatives are exact."""

    @property
    def layout(self) -> Layout:
        """Proposals need few draws and so large cohorts; `ready` then cuts those."""
        return super().layout._replace(n_draws=ROUGH_DRAWS)

    def _centred(self, sample: Sample, params: Floats, rough: bool = False) -> Sample:
        return sample.transformed(partial(_adapted, self.tastes, params, rough))

    def ready(self, sample: Sample) -> Sample:
        """Find each respondent's posterior at the anchor."""
        anchor = self.tastes.draws.anchor
        if anchor is not None:
            sample = self._centred(sample, anchor)
        return sample.transformed(
            partial(_split, -(-self.tastes.n_draws // ROUGH_DRAWS))
        )

    def locate(self, task: Task) -> tuple[Floats, int]:
        """Come close to the best optimum, and count the iterations that it took.

        The draws move after every step.
        """
        plan, starts = task.search.plan, [start for start, _ in self._starts(task)]
        n_jobs = task.working.job_count(plan and plan.n_jobs)
        ends = jobs.run(
            partial(self._followed, task),
            starts,
            n_jobs,
            "Starts",
            plan and plan.progress,
        )
        best = task.highest(ends)
        return task.basis @ self._within(task, best.params), best.iterations

    def _outer_product(self, sample: Sample, params: Floats) -> list[Floats]:
        """Return the objective with BHHH's Hessian, which few draws do not upset."""

        def of(cohort: Cohort) -> list[Floats]:
            value, scores = self.tastes.contributions(params, cohort, 1)
            weighted = scores * cohort.weight
            return [value @ cohort.weight, weighted.sum(axis=1), -weighted @ scores.T]

        return sample.total(of, cohorts=True)

    def _followed(self, task: Task, start: Floats) -> Optimum:
        best: tuple[float, Sample] | None = None

        def objective(params: Floats, order: int) -> list[Floats]:
            nonlocal best
            sample = self._centred(best[1] if best else task.working, params, True)
            out = self._outer_product(sample, params)
            if best is None or out[0] > best[0] - 5 * sample.unit:
                best = float(out[0]), sample
            return out

        problem = self._unbounded(task, objective, _ROUGH_TOLERANCE)
        # The draws move, so the slope is not quite that of the values.
        problem = replace(problem, noise=1e-4)
        most = _ROUGH_STEPS if task.search.maxiter is None else task.search.maxiter
        return maximize(problem, start, maxiter=most, disp=task.search.disp)

    def _strayed(self, task: Task, end: Optimum, most: float) -> bool:
        """Tell whether a search ended over √`most` standard errors from the anchor."""
        gap = end.params - np.linalg.solve(
            task.basis, np.asarray(self.tastes.draws.anchor)
        )
        hessian = end.hessian
        if task.problem.ties is not None:
            hessian = task.problem.objective(end.params, 2)[2]
        return not abs(gap @ hessian @ gap) < most * task.working.unit

    def solve(self, task: Task) -> Estimate:
        """Also record whether the draws should be moved to where the search ended."""
        estimate = super().solve(task)
        if task.search.explain:
            estimate.extras["strayed"] = self._strayed(
                task, estimate.optimum, _FAR * self.tastes.setting.n_people / 10 + 1
            )
        return estimate

    def _climb(self, task: Task) -> Optimum:
        """Climb with the draws held; a refit that has gone far moves them."""
        if task.search.plan is not None:
            return self._finished(task, task.start)
        end = super()._climb(task)
        # Moving them makes a profile jump a little, so not within reach of its limits.
        if not self._strayed(task, end, _FAR * self.tastes.setting.n_people + 40):
            return end
        near = self._within(task, self._followed(task, task.start).params)
        objective = partial(self.objective, self._centred(task.working, near))
        return self._finished(
            replace(task, problem=replace(task.problem, objective=objective)), near
        )
