"""Maximum simulated likelihood, for tastes with a continuous distribution."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.blocks import PanelBatch
from .._data.layout import Layout
from .._estimation import jobs
from .._estimation.estimator import (
    Estimate,
    EstimationProblem,
    Estimator,
    Note,
    Search,
    Starts,
)
from .._estimation.homogeneous import pooled_logit
from .._estimation.record import required
from .._estimation.sample import Sample
from .._estimation.separation import Separation, proves_overlap, separation_in
from .._numerics.constraints import Constraints, Objective
from .._numerics.optimize import Maximization, Optimum, maximize
from .._typing import Floats, Mask
from .._utils.messages import listing
from .._utils.random import generator, power_of_two
from ..exceptions import InferenceWarning
from . import simulation_error
from .population import MixingDistribution


class SimulatedLikelihood(Estimator):
    """Each respondent's likelihood is a mean over draws of their tastes."""

    method = "Simulated ML"

    def __init__(self, tastes: MixingDistribution) -> None:
        super().__init__(tastes)
        self.tastes = tastes

    @property
    def layout(self) -> Layout:
        """Cut the cohorts so that all their draws fit in cache."""
        return super().layout._replace(n_draws=self.tastes.n_draws)

    def objective(self, sample: Sample, params: Floats, order: int) -> list[Floats]:
        """Return the simulated log-likelihood, and its first `order` derivatives."""

        def of(batch: PanelBatch) -> list[Floats]:
            parts = self.tastes.contributions(params, batch, order)
            return [*(part @ batch.weight for part in parts[:2]), *parts[2:]]

        return sample.sum_tuples(of, batches=True)

    def unit_contributions(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each respondent's log-likelihood or score."""
        return sample.per_respondent(
            lambda batch: self.tastes.contributions(params, batch, order)[order]
        )

    def logit_tastes(self, sample: Sample) -> tuple[Floats, Floats]:
        """Return the tastes that a logit implies, and a moderate change in each."""
        tastes, sign, m = self.tastes, self.tastes.taste_map.sign, self.tastes.money
        means = tastes.rule.starting_values(pooled_logit(sample).params)
        unit, k = 1 / sample.parameter_scale(tastes.rule.names), tastes.k
        if m is not None:
            money = np.copysign(max(abs(means[m]), 0.05 * unit[m]), sign[m] or means[m])
            means[:k], unit[:k] = -means[:k] / money, unit[:k] / abs(money)
            means[m], unit[m] = money, abs(money) / 3
        return means, unit

    def default_start(self, sample: Sample) -> Floats:
        """Start at the logit's coefficients, with moderate independent spreads."""
        means, unit = self.logit_tastes(sample)
        taste_map = self.tastes.taste_map
        spreads = self.tastes.diagonal
        size = np.maximum(taste_map.sign * means, 0.1 * unit)
        out = np.zeros(len(self.names))
        out[: len(means)] = np.select(
            [taste_map.logged, taste_map.sign != 0], [np.log(size), size], means
        )
        out[spreads] = np.where(taste_map.logged, 0.5, 0.5 * unit)[
            taste_map.target[spreads]
        ]
        return out

    def _mean_traits(self, sample: Sample) -> Floats:
        if not self.tastes.covariate_names:
            return np.ones(1)
        total = sample.sum(lambda batch: batch.covariates @ batch.weight, batches=True)
        return total / total[0]

    def _working(self, sample: Sample, limits: Constraints) -> tuple[Sample, Floats]:
        """Also centre the covariates, so that the means keep their usual size."""
        working, basis = super()._working(sample, limits)
        target, source = self.tastes.taste_map[:2]
        shifts = np.flatnonzero(source > len(self.tastes.draw_distributions))
        movable = limits.free & limits.unconstrained
        if not (
            len(shifts) and movable[shifts].all() and movable[target[shifts]].all()
        ):
            return working, basis
        centre = np.append(0.0, self._mean_traits(sample)[1:])
        turn = np.eye(len(centre))
        turn[0] -= centre
        basis[target[shifts], shifts] = -centre[
            source[shifts] - len(self.tastes.draw_distributions)
        ]
        return working.with_covariate_basis(turn), basis

    def _mixable(self) -> Mask:
        tastes = self.tastes
        plain = ~np.isin(np.arange(tastes.k), tastes.columns) & (tastes.money is None)
        return super()._mixable() & plain & (not tastes.rule.needs_levels)

    def _scale(self, working: Sample, start: Floats) -> Floats:
        scale, taste_map = (
            working.parameter_scale(self.tastes.rule.names),
            self.tastes.taste_map,
        )
        if (m := taste_map.money) is not None:
            money = np.exp(start[m]) if taste_map.logged[m] else abs(start[m])
            money = max(money, 0.05 / scale[m])
            scale[taste_map.priced] *= money
            scale[m] = 1 / money
        rows = np.ones(1 + len(self.tastes.draw_distributions))
        if self.tastes.covariate_names:
            rows = np.append(
                rows, np.linalg.norm(np.asarray(working.covariate_root), axis=0)[1:]
            )
        return (
            np.where(taste_map.logged, 2.0, scale)[taste_map.target]
            * rows[taste_map.source]
        )

    def make_problem(
        self, sample: Sample, limits: Constraints, start: Floats | None, search: Search
    ) -> EstimationProblem:
        """Refuse first what a Cholesky column of zero makes redundant."""
        self.tastes.check_held(limits.fixed)
        return super().make_problem(sample, limits, start, search)

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Search from each start, and measure the noise at the best end."""
        estimate = Estimate(problem, self._climb(problem))
        if not problem.search.explain:
            return estimate
        scores = simulation_error.paired(estimate, self.tastes)
        estimate.details.mean_covariates = self._mean_traits(problem.sample)
        estimate.details.simulation_error = simulation_error.measured(
            estimate, self.tastes, scores
        )
        if self.tastes.draws.adaptive:
            estimate.details.llf_slack = simulation_error.llf_slack(estimate, scores)
        estimate = self._explained(estimate)
        return estimate.with_notes(self._drowned(estimate, scores))

    def _drowned(
        self, estimate: Estimate, scores: simulation_error.Paired
    ) -> list[Note]:
        """Look for what only noise determines; at a zero spread, just beside it."""
        problem, end = estimate.problem, estimate.optimum
        stuck = (
            self.tastes.diagonal
            & problem.maximization.free
            & (end.params * problem.maximization.scale < 0.25)
        )
        if estimate.converged and stuck.any():
            lifted = self._within(
                problem, np.where(stuck, 0.7 / problem.maximization.scale, end.params)
            )
            there = replace(end, params=lifted, interior=end.interior | stuck)
            estimate = replace(estimate, optimum=there)
            scores = simulation_error.paired(estimate, self.tastes)
        return simulation_error.drowned(estimate, self.tastes, scores)

    def _lifted(self, problem: EstimationProblem, params: Floats) -> Floats:
        """Move free spreads away from zero, where the likelihood is nearly level."""
        floor = np.where(self.tastes.diagonal & problem.maximization.free, 0.2, -np.inf)
        return np.maximum(params, floor / problem.maximization.scale).clip(
            None, problem.maximization.upper
        )

    def _unbounded(
        self, problem: EstimationProblem, objective: Objective, tolerance: float
    ) -> Maximization:
        """State a rough search, in which spreads have no bound to get caught on."""
        maximization = problem.maximization
        plain = (
            self.tastes.diagonal & (maximization.lower == 0) & ~problem.constraints.tied
        )
        lower = np.where(plain, -maximization.upper, maximization.lower)
        return replace(
            maximization, objective=objective, lower=lower, tolerance=tolerance
        )

    def _warmed(self, problem: EstimationProblem, start: Floats) -> tuple[Floats, int]:
        """Come close with a few draws; also return the iterations that it took."""
        few = self.tastes.draws.first(max(32, power_of_two(self.tastes.n_draws) // 8))
        rough = partial(
            SimulatedLikelihood(self.tastes.with_draws(few)).objective, problem.working
        )
        end = maximize(self._unbounded(problem, rough, 0.5), start, maxiter=30)
        if not end.converged:  # With few draws the likelihood may have no maximum.
            return start, end.iterations
        return self._lifted(problem, self._within(problem, end.params)), end.iterations

    def _within(self, problem: EstimationProblem, params: Floats) -> Floats:
        maximization = problem.maximization
        upright = np.clip(
            self.tastes.upright(params), maximization.lower, maximization.upper
        )
        found = np.where(maximization.free, upright, problem.start)
        return (
            found
            if maximization.equalities is None
            else maximization.equalities.expand(found)
        )

    def _finished(self, problem: EstimationProblem, start: Floats) -> Optimum:
        end = problem.maximize(start)
        # At zero the slope is simulation noise, and can hide a rise beyond it.
        stuck = self.tastes.diagonal & problem.maximization.free & (end.params == 0)
        if (np.diag(end.hessian)[stuck] > 0).any() and problem.search.maxiter != 0:
            again = np.where(stuck, 0.5 / problem.maximization.scale, end.params)
            return problem.highest(
                [end, problem.maximize(self._within(problem, again))]
            )
        return end

    def _starts(self, problem: EstimationProblem) -> list[tuple[Floats, bool]]:
        """List the starts, and whether each is far from any optimum."""
        first, plan = problem.start, problem.search.plan or Starts(1)
        starts = [(first, not (problem.start_was_given or problem.search.maxiter == 0))]
        for jump in generator(plan.seed).normal(size=(plan.n_starts - 1, len(first))):
            starts.append(
                (self._within(problem, first + jump / problem.maximization.scale), True)
            )
        return starts

    def _climb(self, problem: EstimationProblem) -> Optimum:
        plan, first = problem.search.plan, problem.start
        if plan is None:  # A refit.
            at_zero = self.tastes.diagonal & (first == 0)
            return self._finished(
                problem, np.where(at_zero, self._lifted(problem, first), first)
            )

        def from_start(job: tuple[Floats, bool]) -> Optimum:
            start, cold = job
            start, earlier = self._warmed(problem, start) if cold else (start, 0)
            end = self._finished(problem, start)
            return replace(end, iterations=earlier + end.iterations)

        n_jobs = problem.working.job_count(plan.n_jobs)
        return problem.highest(
            jobs.run(from_start, self._starts(problem), n_jobs, "Starts", plan.progress)
        )

    def _explained(self, estimate: Estimate) -> Estimate:
        """Add what there is to say about separation, signs and bounds."""
        problem, tastes, notes = estimate.problem, self.tastes, []
        plain, free, undetermined = (
            pooled_logit(problem.sample),
            problem.maximization.free,
            None,
        )
        if not proves_overlap(problem.sample, plain) and (
            verdict := separation_in(problem, problem.sample, estimate.optimum)
        ):
            remedy = "Remove them, or use HierarchicalBayesLogit."
            notes.append(Separation.of(verdict, self.names).note(remedy))
            lost = np.flatnonzero(verdict.undetermined)
            undetermined = np.isin(tastes.taste_map.target, lost) & free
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
        taste_map, texts = self.tastes.taste_map, []
        if (m := taste_map.money) is not None:
            pooled = np.where(taste_map.priced, -pooled * pooled[m], pooled)
        if contrary := [
            self.names[k] for k in np.flatnonzero(taste_map.sign * pooled < 0)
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


def _adapted(
    tastes: MixingDistribution, params: Floats, rough: bool, part: Sample
) -> Sample:
    batches = part.map(lambda batch: tastes.adapted(params, batch, rough), True)
    return replace(part, batches=list(batches))


def _split(n_parts: int, part: Sample) -> Sample:
    return replace(
        part, batches=[c for whole in part.batches for c in whole.split(n_parts)]
    )


class AdaptiveLikelihood(SimulatedLikelihood):
    """The draws stay where their anchor put them, so derivatives are exact."""

    @property
    def layout(self) -> Layout:
        """Proposals need few draws and so large cohorts; `prepare_sample` then cuts those."""
        return super().layout._replace(n_draws=ROUGH_DRAWS)

    def _centred(self, sample: Sample, params: Floats, rough: bool = False) -> Sample:
        return sample.transformed(partial(_adapted, self.tastes, params, rough))

    def prepare_sample(self, sample: Sample) -> Sample:
        """Find each respondent's posterior at the anchor."""
        anchor = self.tastes.draws.anchor
        if anchor is not None:
            sample = self._centred(sample, anchor)
        return sample.transformed(
            partial(_split, -(-self.tastes.n_draws // ROUGH_DRAWS))
        )

    def locate(self, problem: EstimationProblem) -> tuple[Floats, int]:
        """Come close to the best optimum, and count the iterations that it took.

        The draws move after every step.
        """
        plan, starts = (
            problem.search.plan,
            [start for start, _ in self._starts(problem)],
        )
        n_jobs = problem.working.job_count(plan and plan.n_jobs)
        ends = jobs.run(
            partial(self._followed, problem),
            starts,
            n_jobs,
            "Starts",
            plan and plan.progress,
        )
        best = problem.highest(ends)
        return problem.basis @ self._within(problem, best.params), best.iterations

    def _outer_product(self, sample: Sample, params: Floats) -> list[Floats]:
        """Return the objective with BHHH's Hessian, which few draws do not upset."""

        def of(batch: PanelBatch) -> list[Floats]:
            value, scores = self.tastes.contributions(params, batch, 1)
            weighted = scores * batch.weight
            return [value @ batch.weight, weighted.sum(axis=1), -weighted @ scores.T]

        return sample.sum_tuples(of, batches=True)

    def _followed(self, problem: EstimationProblem, start: Floats) -> Optimum:
        best: tuple[float, Sample] | None = None

        def objective(params: Floats, order: int) -> list[Floats]:
            nonlocal best
            sample = self._centred(best[1] if best else problem.working, params, True)
            out = self._outer_product(sample, params)
            if best is None or out[0] > best[0] - 5 * sample.mean_weight:
                best = float(out[0]), sample
            return out

        maximization = self._unbounded(problem, objective, _ROUGH_TOLERANCE)
        # The draws move, so the slope is not quite that of the values.
        maximization = replace(maximization, noise=1e-4)
        most = (
            _ROUGH_STEPS if problem.search.maxiter is None else problem.search.maxiter
        )
        return maximize(maximization, start, maxiter=most, disp=problem.search.disp)

    def _strayed(self, problem: EstimationProblem, end: Optimum, most: float) -> bool:
        """Tell whether a search ended over √`most` standard errors from the anchor."""
        gap = end.params - np.linalg.solve(
            problem.basis, np.asarray(self.tastes.draws.anchor)
        )
        hessian = end.hessian
        if problem.maximization.equalities is not None:
            hessian = problem.maximization.objective(end.params, 2)[2]
        return not abs(gap @ hessian @ gap) < most * problem.working.mean_weight

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Also record whether the draws should be moved to where the search ended."""
        estimate = super().solve(problem)
        if problem.search.explain:
            estimate.details.far_from_anchor = self._strayed(
                problem, estimate.optimum, _FAR * self.tastes.setting.n_people / 10 + 1
            )
        return estimate

    def _climb(self, problem: EstimationProblem) -> Optimum:
        """Climb with the draws held; a refit that has gone far moves them."""
        if problem.search.plan is not None:
            return self._finished(problem, problem.start)
        end = super()._climb(problem)
        # Moving them makes a profile jump a little, so not within reach of its limits.
        if not self._strayed(problem, end, _FAR * self.tastes.setting.n_people + 40):
            return end
        near = self._within(problem, self._followed(problem, problem.start).params)
        objective = partial(self.objective, self._centred(problem.working, near))
        return self._finished(
            replace(
                problem, maximization=replace(problem.maximization, objective=objective)
            ),
            near,
        )
