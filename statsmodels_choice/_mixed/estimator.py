"""Maximum simulated likelihood, for tastes with a continuous distribution."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.blocks import Cohort
from .._data.layout import Layout
from .._estimation import jobs
from .._estimation.estimator import Estimate, Estimator, Note, Search, Starts, Task
from .._estimation.homogeneous import pooled_logit
from .._estimation.record import required
from .._estimation.sample import Sample
from .._estimation.separation import Separation, proves_overlap, separation_in
from .._numerics.constraints import Objective, Restrictions
from .._numerics.optimize import Optimum, Problem, maximize
from .._typing import Floats, Mask
from .._utils.messages import listing
from .._utils.random import generator, power_of_two
from ..exceptions import InferenceWarning
from . import simulation_error
from .population import Continuous


class SimulatedLikelihood(Estimator):
    """Each respondent's likelihood is a mean over draws of their tastes."""

    method = "Simulated ML"

    def __init__(self, tastes: Continuous) -> None:
        super().__init__(tastes)
        self.tastes = tastes

    @property
    def layout(self) -> Layout:
        """Cut the cohorts so that all their draws fit in cache."""
        return super().layout._replace(n_draws=self.tastes.n_draws)

    def objective(self, sample: Sample, params: Floats, order: int) -> list[Floats]:
        """Return the simulated log-likelihood, and its first `order` derivatives."""

        def of(cohort: Cohort) -> list[Floats]:
            parts = self.tastes.contributions(params, cohort, order)
            return [*(part @ cohort.weight for part in parts[:2]), *parts[2:]]

        return sample.total(of, cohorts=True)

    def own_parts(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each respondent's log-likelihood or score."""
        return sample.per_respondent(
            lambda cohort: self.tastes.contributions(params, cohort, order)[order]
        )

    def logit_tastes(self, sample: Sample) -> tuple[Floats, Floats]:
        """Return the tastes that a logit implies, and a moderate change in each."""
        tastes, sign, m = self.tastes, self.tastes.mixing.sign, self.tastes.money
        means = tastes.rule.starting_values(pooled_logit(sample).params)
        unit, k = 1 / sample.units(tastes.rule.names), tastes.k
        if m is not None:
            money = np.copysign(max(abs(means[m]), 0.05 * unit[m]), sign[m] or means[m])
            means[:k], unit[:k] = -means[:k] / money, unit[:k] / abs(money)
            means[m], unit[m] = money, abs(money) / 3
        return means, unit

    def origin(self, sample: Sample) -> Floats:
        """Start at the logit's coefficients, with moderate independent spreads."""
        means, unit = self.logit_tastes(sample)
        mixing = self.tastes.mixing
        spreads = self.tastes.diagonal
        size = np.maximum(mixing.sign * means, 0.1 * unit)
        out = np.zeros(len(self.names))
        out[: len(means)] = np.select(
            [mixing.logged, mixing.sign != 0], [np.log(size), size], means
        )
        out[spreads] = np.where(mixing.logged, 0.5, 0.5 * unit)[mixing.target[spreads]]
        return out

    def _mean_traits(self, sample: Sample) -> Floats:
        if not self.tastes.traits:
            return np.ones(1)
        total = sample.sum(lambda cohort: cohort.traits @ cohort.weight, cohorts=True)
        return total / total[0]

    def _working(self, sample: Sample, limits: Restrictions) -> tuple[Sample, Floats]:
        """Also centre the covariates, so that the means keep their usual size."""
        working, basis = super()._working(sample, limits)
        target, source = self.tastes.mixing[:2]
        shifts = np.flatnonzero(source > len(self.tastes.shapes))
        movable = limits.free & limits.plain
        if not (
            len(shifts) and movable[shifts].all() and movable[target[shifts]].all()
        ):
            return working, basis
        centre = np.append(0.0, self._mean_traits(sample)[1:])
        turn = np.eye(len(centre))
        turn[0] -= centre
        basis[target[shifts], shifts] = -centre[
            source[shifts] - len(self.tastes.shapes)
        ]
        return working.with_trait_basis(turn), basis

    def _mixable(self) -> Mask:
        tastes = self.tastes
        plain = ~np.isin(np.arange(tastes.k), tastes.columns) & (tastes.money is None)
        return super()._mixable() & plain & (not tastes.rule.needs_levels)

    def _scale(self, working: Sample, start: Floats) -> Floats:
        scale, mixing = working.units(self.tastes.rule.names), self.tastes.mixing
        if (m := mixing.money) is not None:
            money = np.exp(start[m]) if mixing.logged[m] else abs(start[m])
            money = max(money, 0.05 / scale[m])
            scale[mixing.priced] *= money
            scale[m] = 1 / money
        rows = np.ones(1 + len(self.tastes.shapes))
        if self.tastes.traits:
            rows = np.append(
                rows, np.linalg.norm(np.asarray(working.trait_root), axis=0)[1:]
            )
        return np.where(mixing.logged, 2.0, scale)[mixing.target] * rows[mixing.source]

    def task(
        self, sample: Sample, limits: Restrictions, start: Floats | None, search: Search
    ) -> Task:
        """Refuse first what a Cholesky column of zero makes redundant."""
        self.tastes.check_held(limits.held)
        return super().task(sample, limits, start, search)

    def solve(self, task: Task) -> Estimate:
        """Search from each start, and measure the noise at the best end."""
        estimate = Estimate(task, self._climb(task))
        if not task.search.explain:
            return estimate
        scores = simulation_error.paired(estimate, self.tastes)
        estimate.details.mean_covariates = self._mean_traits(task.sample)
        estimate.details.simulation_error = simulation_error.measured(
            estimate, self.tastes, scores
        )
        if self.tastes.draws.adaptive:
            estimate.details.llf_slack = simulation_error.llf_slack(estimate, scores)
        estimate = self._explained(estimate)
        return estimate.noted(self._drowned(estimate, scores))

    def _drowned(
        self, estimate: Estimate, scores: simulation_error.Paired
    ) -> list[Note]:
        """Look for what only noise determines; at a zero spread, just beside it."""
        task, end = estimate.task, estimate.optimum
        stuck = (
            self.tastes.diagonal
            & task.problem.free
            & (end.params * task.problem.scale < 0.25)
        )
        if estimate.converged and stuck.any():
            lifted = self._within(
                task, np.where(stuck, 0.7 / task.problem.scale, end.params)
            )
            there = replace(end, params=lifted, interior=end.interior | stuck)
            estimate = replace(estimate, optimum=there)
            scores = simulation_error.paired(estimate, self.tastes)
        return simulation_error.drowned(estimate, self.tastes, scores)

    def _lifted(self, task: Task, params: Floats) -> Floats:
        """Move free spreads away from zero, where the likelihood is nearly level."""
        floor = np.where(self.tastes.diagonal & task.problem.free, 0.2, -np.inf)
        return np.maximum(params, floor / task.problem.scale).clip(
            None, task.problem.upper
        )

    def _unbounded(self, task: Task, objective: Objective, tolerance: float) -> Problem:
        """State a rough search, in which spreads have no bound to get caught on."""
        problem = task.problem
        plain = self.tastes.diagonal & (problem.lower == 0) & ~task.limits.tied
        lower = np.where(plain, -problem.upper, problem.lower)
        return replace(problem, objective=objective, lower=lower, tolerance=tolerance)

    def _warmed(self, task: Task, start: Floats) -> tuple[Floats, int]:
        """Come close with a few draws; also return the iterations that it took."""
        few = self.tastes.draws.first(max(32, power_of_two(self.tastes.n_draws) // 8))
        rough = partial(
            SimulatedLikelihood(self.tastes.with_draws(few)).objective, task.working
        )
        end = maximize(self._unbounded(task, rough, 0.5), start, maxiter=30)
        if not end.converged:  # With few draws the likelihood may have no maximum.
            return start, end.iterations
        return self._lifted(task, self._within(task, end.params)), end.iterations

    def _within(self, task: Task, params: Floats) -> Floats:
        problem = task.problem
        upright = np.clip(self.tastes.upright(params), problem.lower, problem.upper)
        found = np.where(problem.free, upright, task.start)
        return found if problem.ties is None else problem.ties.expand(found)

    def _finished(self, task: Task, start: Floats) -> Optimum:
        (end,) = task.climb([start])
        # At zero the slope is simulation noise, and can hide a rise beyond it.
        stuck = self.tastes.diagonal & task.problem.free & (end.params == 0)
        if (np.diag(end.hessian)[stuck] > 0).any() and task.search.maxiter != 0:
            again = np.where(stuck, 0.5 / task.problem.scale, end.params)
            return task.highest([end, *task.climb([self._within(task, again)])])
        return end

    def _starts(self, task: Task) -> list[tuple[Floats, bool]]:
        """List the starts, and whether each is far from any optimum."""
        first, plan = task.start, task.search.plan or Starts(1)
        starts = [(first, not (task.started or task.search.maxiter == 0))]
        for jump in generator(plan.seed).normal(size=(plan.n_starts - 1, len(first))):
            starts.append((self._within(task, first + jump / task.problem.scale), True))
        return starts

    def _climb(self, task: Task) -> Optimum:
        plan, first = task.search.plan, task.start
        if plan is None:  # A refit.
            at_zero = self.tastes.diagonal & (first == 0)
            return self._finished(
                task, np.where(at_zero, self._lifted(task, first), first)
            )

        def from_start(job: tuple[Floats, bool]) -> Optimum:
            start, cold = job
            start, earlier = self._warmed(task, start) if cold else (start, 0)
            end = self._finished(task, start)
            return replace(end, iterations=earlier + end.iterations)

        n_jobs = task.working.job_count(plan.n_jobs)
        return task.highest(
            jobs.run(from_start, self._starts(task), n_jobs, "Starts", plan.progress)
        )

    def _explained(self, estimate: Estimate) -> Estimate:
        """Add what there is to say about separation, signs and bounds."""
        task, tastes, notes = estimate.task, self.tastes, []
        plain, free, undetermined = pooled_logit(task.sample), task.problem.free, None
        if not proves_overlap(task.sample, plain) and (
            verdict := separation_in(task, task.sample, estimate.optimum)
        ):
            remedy = "Remove them, or use HierarchicalBayesLogit."
            notes.append(Separation.of(verdict, self.names).note(remedy))
            lost = np.flatnonzero(verdict.undetermined)
            undetermined = np.isin(tastes.mixing.target, lost) & free
        means = tastes.moments(estimate.params, estimate.details.mean_covariates)[0]
        texts = self._wrong_signs(means, tastes.rule.starting_values(plain.params))
        on_bound, size = free & ~estimate.optimum.interior, len(tastes.rule.names)
        texts += tastes.rule.doubts(means, on_bound[:size])
        notes += [Note(text, InferenceWarning) for text in texts]
        if (zero := on_bound & tastes.diagonal & (estimate.params == 0)).any():
            text = (
                f"{listing(np.array(self.names)[zero], 20)} is on its bound of zero: "
                "the data show no such variation in tastes. The other errors take it "
                "as known."
            )
            notes.append(Note(text))
        estimate.details.separated = undetermined is not None
        return replace(estimate, notes=notes, undetermined=undetermined)

    def _wrong_signs(self, means: Floats, pooled: Floats) -> list[str]:
        mixing, texts = self.tastes.mixing, []
        if (m := mixing.money) is not None:
            pooled = np.where(mixing.priced, -pooled * pooled[m], pooled)
        if contrary := [
            self.names[k] for k in np.flatnonzero(mixing.sign * pooled < 0)
        ]:
            texts.append(
                f"A plain logit gives {listing(contrary)} the sign that its "
                "distribution rules out. A cost needs 'negative lognormal' or "
                "'negative censored normal'."
            )
        if m is not None and means[m] > 0:
            texts.append(
                f"The coefficient of {self.names[m]!r} is positive, so the signs of "
                "willingness to pay are reversed. Use the cost itself, not its "
                "negative."
            )
        return texts

    def covariance_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str
    ) -> list[Note]:
        """Compare the noise of the draws with the standard errors."""
        notes = super().covariance_notes(estimate, cov, cov_type)
        if not estimate.converged:
            return notes
        se = np.sqrt(np.diag(estimate.embed(cov)).clip(0))
        error = required(estimate.details.simulation_error)
        drift = error.se_change
        ratios = error.noise[se > 0] / se[se > 0]
        return notes + simulation_error.noise_notes(
            ratios.max(initial=0), drift, self.tastes.draws
        )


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
            estimate.details.far_from_anchor = self._strayed(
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
