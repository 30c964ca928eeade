"""Maximum likelihood where everyone has the same parameters."""

from dataclasses import replace

import numpy as np

from .._estimation.estimator import (
    REFIT,
    Estimate,
    EstimationProblem,
    Estimator,
    Note,
    Search,
)
from .._estimation.homogeneous import pilot_start, pooled_logit, rule_objective
from .._estimation.population import Homogeneous
from .._estimation.record import FitDetails
from .._estimation.sample import Sample
from .._estimation.separation import Separation, proves_overlap, separation_in
from .._numerics.constraints import Constraints
from .._numerics.optimize import Optimum
from .._rules.base import Rule
from .._typing import Floats, Mask
from .._utils.messages import listing
from ..exceptions import InferenceWarning

_OFF = 1e-6
"""The distance from which a parameter is clearly off its bound."""


class Likelihood(Estimator):
    """The likelihood of any rule, climbed from the plain logit's estimates."""

    def __init__(self, rule: Rule) -> None:
        super().__init__(Homogeneous(rule))
        self.rule = self._kernel = rule

    def objective(self, sample: Sample, params: Floats, order: int) -> list[Floats]:
        """Return the log-likelihood, and its first `order` derivatives."""
        return rule_objective(self._kernel, sample, params, order)

    def unit_contributions(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each set's log-likelihood or score."""
        kernel, own = self._kernel, params[:, None]
        if order:
            return sample.per_set(lambda block: kernel.evaluate(own, block, 1).scores)
        return sample.per_set(lambda block: kernel.evaluate(own, block, 0).loglike)

    def default_start(self, sample: Sample) -> Floats:
        """Start near the logit: at zero, a shape would have no effect."""
        pooled = pooled_logit(sample, 2 if self.rule.logit_case else 4, pilot=True)
        return self.rule.starting_values(pooled.params)

    def _mixable(self) -> Mask:
        # A block's own levels stay as they are, so such a rule keeps its basis.
        return super()._mixable() & (not self.rule.needs_levels)

    def estimate(
        self,
        sample: Sample,
        limits: Constraints,
        start: Floats | None,
        search: Search = REFIT,
    ) -> Estimate:
        """Without a start, go on from the best of those that the rule suggests."""
        # Which starts there are does not depend on the data.
        several = self.rule.other_starts(np.zeros(len(self.names)))
        if several and start is None and search.maxiter is None:
            first, climb = self.default_start(sample), super().estimate
            ends = [
                climb(sample, limits, s)
                for s in (first, *self.rule.other_starts(first))
            ]
            best = ends[0].problem.highest([end.optimum for end in ends])
            staged = next(end for end in ends if end.optimum is best)
            found = super().estimate(sample, limits, staged.params, search)
            return self._with_interior(
                found.with_earlier_iterations(best.iterations), ends
            )
        return super().estimate(sample, limits, start, search)

    def _with_interior(self, best: Estimate, ends: list[Estimate]) -> Estimate:
        """Point to the highest other optimum that is off the bounds of the best."""
        if not (edge := best.on_bound).any():
            return best
        lower, upper = best.problem.constraints.lower, best.problem.constraints.upper
        # A parameter that stopped just short of its bound is no other optimum.
        inside = [
            end
            for end in ends
            if end.converged
            and (np.minimum(end.params - lower, upper - end.params) > _OFF)[edge].all()
        ]
        if not inside:
            return best
        other = max(inside, key=lambda end: end.optimum.value)
        text = (
            f"The best optimum has {listing(np.array(self.names)[edge])} on a bound. "
            "The search also found an interior one, with a log-likelihood of "
            f"{other.optimum.value:.3f} against {best.optimum.value:.3f}. To get it, "
            "fit again with start_params=res.mle_retvals['interior_params']."
        )
        params = dict(zip(self.names, other.params.tolist(), strict=True))
        noted = best.with_notes([Note(text, InferenceWarning)])
        return replace(noted, details=replace(best.details, interior_params=params))

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Climb, and explain a failure or an estimate on a bound."""
        start, details, k = problem.start, FitDetails(), self.population.k
        plain = (
            problem.constraints.free.all()
            and problem.constraints.unconstrained[:k].all()
        )
        if (case := self.rule.logit_case) and problem.search.explain and plain:
            logit = pooled_logit(problem.working, 200, start[:k])
            if logit.converged:
                details.special_case_llfs = {case: logit.value}
                start = (
                    start
                    if problem.start_was_given
                    else np.append(logit.params, start[k:])
                )
        estimate = Estimate(
            problem, problem.maximize(self._piloted(problem, start)), details=details
        )
        if not problem.search.explain:
            return estimate
        if not estimate.optimum.converged:
            estimate = self._separated(estimate, problem.sample)
        if estimate.undetermined is None and not estimate.optimum.exhausted:
            self._refuse_flat_shapes(estimate)
        return estimate.with_notes(self._doubts(problem, estimate.optimum))

    def _piloted(self, problem: EstimationProblem, start: Floats) -> Floats:
        if problem.start_was_given or problem.search.maxiter is not None:
            return start
        return pilot_start(problem.working, start, problem.maximization, self.objective)

    def _refuse_flat_shapes(self, estimate: Estimate) -> None:
        end, k = estimate.optimum, self.population.k
        scale = estimate.problem.maximization.scale[end.interior]
        information = (
            -end.hessian[np.ix_(end.interior, end.interior)] / scale / scale[:, None]
        )
        # A shape beside its bound can be so steep that all else would seem flat.
        own, columns = np.abs(np.diag(information)), end.interior[:k].sum()
        if columns and (usual := own[:columns].max()) > 0:
            steep = np.sqrt(np.maximum(own / usual, 1))
            information = information / steep / steep[:, None]
        values, vectors = np.linalg.eigh(information)
        flat = np.zeros(len(end.params), dtype=bool)
        level = np.abs(values) < 1e-10 * np.abs(values).max(initial=0)
        flat[end.interior] = (np.abs(vectors[:, level]) > 1e-3).any(axis=1)
        moderate = np.abs(end.params * estimate.problem.maximization.scale).max() < 50
        walled = any(end.params[at].sum() > 1 - 1e-6 for at in self.rule.shares)
        if flat[k:].any() and moderate and not walled and self.rule.flat_cause:
            raise self.rule.undetermined(np.array(self.names)[k:][flat[k:]].tolist())

    def _separated(self, estimate: Estimate, sample: Sample) -> Estimate:
        """Mark the estimates that are infinite because a logit on `sample` is."""
        if (
            verdict := separation_in(estimate.problem, sample, estimate.optimum)
        ) is None:
            return estimate
        remedy = "Remove or fix those terms, or use ConditionalLogitFirth."
        note = Separation.of(verdict, self.names).note(remedy)
        shaped = self.rule.utility_signs() == 0
        lost = verdict.undetermined[shaped if shaped.any() else ~shaped].all()
        undetermined = estimate.problem.maximization.free & lost
        undetermined[: self.population.k] = verdict.undetermined
        return replace(estimate, notes=[note], undetermined=undetermined)

    def _doubts(self, problem: EstimationProblem, optimum: Optimum) -> list[Note]:
        params = problem.basis @ optimum.params
        on_bound = problem.maximization.free & ~optimum.interior & optimum.converged
        return [Note(t, InferenceWarning) for t in self.rule.doubts(params, on_bound)]


class LogitLikelihood(Likelihood):
    """The plain logit, which is concave and has a maximum unless it is separated."""

    takes_cases = True

    def default_start(self, sample: Sample) -> Floats:
        """Start at zero."""
        return np.zeros(len(self.names))

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Climb, and make sure that the maximum is finite."""
        optimum = problem.maximize(self._piloted(problem, problem.start))
        estimate = Estimate(problem, optimum, self._doubts(problem, optimum))
        unread = not (optimum.converged or problem.search.explain)
        if unread or proves_overlap(problem.working, optimum):
            return estimate
        if (verdict := separation_in(problem, problem.sample, optimum)) is None:
            return estimate
        remedy = "ConditionalLogitFirth gives finite estimates."
        note = Separation.of(verdict, self.names).note(remedy)
        return Estimate(problem, optimum, [note], verdict.undetermined)
