"""Maximum likelihood where everyone has the same parameters.

The objective is the weighted sum over sets of `Rule.evaluate`. What this module adds
is the starts, and the explanation of a fit that fails or ends on a bound.
"""

from __future__ import annotations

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

# All of these are tuning choices.
_START_STEPS = 4
"""Newton steps of the plain logit that gives a rule its start."""
_START_STEPS_IF_REFITTED = 2
"""The same for a rule that nests the logit, which `solve` then fits in full."""
_LOGIT_MAXITER = 200
"""The most steps of that full fit."""
_WINNER_ITERATIONS = 3
"""The best trial goes on for so many times a rule's `trial_maxiter`."""
_DEGENERATE_STEPS = 10
"""Or for so many steps, if it stopped short at values that the rule warns of."""
_OFF_BOUND = 1e-6
"""The distance from which a parameter is clearly off its bound."""
_FLAT_EIGENVALUE = 1e-10
"""Below this share of the largest, an eigenvalue of the information counts as zero."""
_FLAT_LOADING = 1e-3
"""A parameter is undetermined if its entry in such an eigenvector exceeds this."""
_DIVERGED_UTILITY = 50
"""From this parameter × column scale, flatness is put down to divergence."""


class RuleLikelihood(Estimator):
    """The likelihood of any rule, maximised from the plain logit's estimates."""

    def __init__(self, rule: Rule) -> None:
        super().__init__(Homogeneous(rule))
        self.rule = rule
        # A subclass that transforms the blocks in `prepare` evaluates another rule.
        self._evaluated_rule = rule

    def objective(self, sample: Sample, params: Floats, order: int) -> list[Floats]:
        """Return the log-likelihood, and its first `order` derivatives."""
        return rule_objective(self._evaluated_rule, sample, params, order)

    def unit_contributions(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each set's log-likelihood or, for order 1, its score."""
        rule = self._evaluated_rule
        column = params[:, None]
        if order:
            return sample.per_set(lambda block: rule.evaluate(column, block, 1).scores)
        return sample.per_set(lambda block: rule.evaluate(column, block, 0).loglike)

    def default_start(self, sample: Sample) -> Floats:
        """Start near the logit: at zero, a shape would have no effect."""
        steps = _START_STEPS_IF_REFITTED if self.rule.logit_case else _START_STEPS
        return self.rule.starting_values(pooled_logit(sample, steps, pilot=True).params)

    def _mixable(self) -> Mask:
        # A block's levels stay as they are, so a rule that reads them keeps its basis.
        return super()._mixable() & (not self.rule.needs_levels)

    def estimate(
        self,
        sample: Sample,
        constraints: Constraints,
        start: Floats | None,
        search: Search = REFIT,
    ) -> Estimate:
        """Without a start, try all that the rule suggests, and go on from the best."""
        estimate_from = super().estimate
        # Whether there are other starts does not depend on the first.
        has_other_starts = self.rule.other_starts(np.zeros(len(self.names)))
        if not has_other_starts or start is not None or search.maxiter is not None:
            return estimate_from(sample, constraints, start, search)
        first = self._first_trial(sample)
        limit = self.rule.trial_maxiter
        trials = [
            estimate_from(
                sample, constraints, trial_start, REFIT._replace(maxiter=limit)
            )
            for trial_start in (first, *self.rule.other_starts(first))
        ]
        highest = trials[0].problem.highest([trial.optimum for trial in trials])
        winner = next(trial for trial in trials if trial.optimum is highest)
        # The trials were silent refits; this one follows the user's `search`.
        if limit is not None:
            search = search._replace(maxiter=self._steps_left(winner, limit))
        best = estimate_from(sample, constraints, winner.params, search)
        best = best.with_earlier_iterations(highest.iterations)
        return self._with_interior_optimum(best, trials)

    def _steps_left(self, winner: Estimate, limit: int) -> int:
        """Say how long the best trial goes on: not long if it is running off."""
        off_bounds = np.zeros(len(self.names), dtype=bool)
        if not winner.converged and self.rule.doubts(winner.params, off_bounds):
            return _DEGENERATE_STEPS
        return _WINNER_ITERATIONS * limit

    def _first_trial(self, sample: Sample) -> Floats:
        """Return the start from which `Rule.other_starts` are made."""
        return self.default_start(sample)

    def _with_interior_optimum(
        self, best: Estimate, trials: list[Estimate]
    ) -> Estimate:
        """Point to the highest other optimum that is off the bounds of the best."""
        on_bound = best.on_bound
        if not on_bound.any():
            return best
        bounds = best.problem.constraints

        def is_interior(trial: Estimate) -> bool:
            # A parameter that stopped just short of its bound is no other optimum.
            room = np.minimum(trial.params - bounds.lower, bounds.upper - trial.params)
            return bool((room[on_bound] > _OFF_BOUND).all())

        interior = [trial for trial in trials if trial.converged and is_interior(trial)]
        if not interior:
            return best
        other = max(interior, key=lambda trial: trial.optimum.value)
        names = listing(np.array(self.names)[on_bound])
        text = (
            f"The best optimum has {names} on a bound. "
            "The search also found an interior one, with a log-likelihood of "
            f"{other.optimum.value:.3f} against {best.optimum.value:.3f}. To get it, "
            "fit again with start_params=res.mle_retvals['interior_params']."
        )
        params = dict(zip(self.names, other.params.tolist(), strict=True))
        noted = best.with_notes([Note(text, InferenceWarning)])
        return replace(noted, details=replace(best.details, interior_params=params))

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Maximise, and explain a failure or an estimate on a bound."""
        k = self.population.k
        start = problem.start
        details = FitDetails()
        constraints = problem.constraints
        unrestricted = constraints.free.all() and constraints.unconstrained[:k].all()
        if self.rule.logit_case and problem.search.explain and unrestricted:
            # The summary tests the logit, which is also the best start.
            logit = pooled_logit(problem.working, _LOGIT_MAXITER, start[:k])
            if logit.converged:
                details.special_case_llfs = {self.rule.logit_case: logit.value}
                if not problem.start_was_given:
                    start = np.append(logit.params, start[k:])
        optimum = problem.maximize(self._after_pilot(problem, start))
        estimate = Estimate(problem, optimum, details=details)
        if not problem.search.explain:
            return estimate
        if not optimum.converged:
            estimate = self._with_separation(estimate, problem.sample)
        return self._diagnosed(estimate)

    def _diagnosed(self, estimate: Estimate) -> Estimate:
        """Refuse shapes that the data do not determine, and add the rule's doubts."""
        if estimate.undetermined is None and not estimate.optimum.exhausted:
            self._refuse_flat_shapes(estimate)
        return estimate.with_notes(self._doubts(estimate.problem, estimate.optimum))

    def _after_pilot(self, problem: EstimationProblem, start: Floats) -> Floats:
        """Improve a default start by a fit to a subsample, if the sample is large."""
        if problem.start_was_given or problem.search.maxiter is not None:
            return start
        return pilot_start(problem.working, start, problem.maximization, self.objective)

    def _refuse_flat_shapes(self, estimate: Estimate) -> None:
        """Raise if the information is singular in a shape, and the rule knows why."""
        k = self.population.k
        params = estimate.optimum.params
        scale = estimate.problem.maximization.scale
        flat_shapes = _flat_parameters(estimate.optimum, scale, k)[k:]
        moderate = np.abs(params * scale).max() < _DIVERGED_UTILITY
        shares_on_bound = any(
            params[shares].sum() > 1 - _OFF_BOUND for shares in self.rule.shares
        )
        has_other_cause = shares_on_bound or not moderate
        if flat_shapes.any() and not has_other_cause and self.rule.flat_cause:
            raise self.rule.undetermined(np.array(self.names)[k:][flat_shapes].tolist())

    def _with_separation(self, estimate: Estimate, sample: Sample) -> Estimate:
        """Mark the estimates that are infinite because a logit on `sample` is."""
        verdict = separation_in(estimate.problem, sample, estimate.optimum)
        if verdict is None:
            return estimate
        remedy = "Remove or fix those terms, or use ConditionalLogitFirth."
        note = Separation.of(verdict, self.names).note(remedy)
        # The shapes act on the nonlinear columns, or on all if there are none. They
        # are undetermined if all those coefficients are.
        nonlinear = self.rule.utility_signs() == 0
        acted_on = nonlinear if nonlinear.any() else ~nonlinear
        shapes_undetermined = verdict.undetermined[acted_on].all()
        undetermined = estimate.problem.maximization.free & shapes_undetermined
        undetermined[: self.population.k] = verdict.undetermined
        return replace(estimate, notes=[note], undetermined=undetermined)

    def _doubts(self, problem: EstimationProblem, optimum: Optimum) -> list[Note]:
        """Return the warnings of `Rule.doubts`."""
        params = problem.basis @ optimum.params
        on_bound = problem.maximization.free & ~optimum.interior & optimum.converged
        texts = self.rule.doubts(params, on_bound)
        return [Note(text, InferenceWarning) for text in texts]


def _flat_parameters(optimum: Optimum, scale: Floats, k: int) -> Mask:
    """Mark the parameters in the null space of the information; the first k are β."""
    interior = optimum.interior
    scale = scale[interior]
    information = -optimum.hessian[np.ix_(interior, interior)] / scale / scale[:, None]
    # A shape beside its bound can be so steep that all else would seem flat. So rescale
    # any parameter whose information exceeds that of every coefficient.
    diagonal = np.abs(np.diag(information))
    largest = diagonal[: interior[:k].sum()].max(initial=0)
    if largest > 0:
        steepness = np.sqrt(np.maximum(diagonal / largest, 1))
        information = information / steepness / steepness[:, None]
    values, vectors = np.linalg.eigh(information)
    is_zero = np.abs(values) < _FLAT_EIGENVALUE * np.abs(values).max(initial=0)
    flat = np.zeros(len(optimum.params), dtype=bool)
    flat[interior] = (np.abs(vectors[:, is_zero]) > _FLAT_LOADING).any(axis=1)
    return flat


class LogitLikelihood(RuleLikelihood):
    """The plain logit, which is concave and has a maximum unless it is separated."""

    takes_cases = True

    def default_start(self, sample: Sample) -> Floats:
        """Start at zero."""
        return np.zeros(len(self.names))

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Maximise, and make sure that the maximum is finite."""
        optimum = problem.maximize(self._after_pilot(problem, problem.start))
        estimate = Estimate(problem, optimum, self._doubts(problem, optimum))
        failed_refit = not (optimum.converged or problem.search.explain)
        if failed_refit or proves_overlap(problem.working, optimum):
            return estimate
        verdict = separation_in(problem, problem.sample, optimum)
        if verdict is None:
            return estimate
        remedy = "ConditionalLogitFirth gives finite estimates."
        note = Separation.of(verdict, self.names).note(remedy)
        return Estimate(problem, optimum, [note], verdict.undetermined)
