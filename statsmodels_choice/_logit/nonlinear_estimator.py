"""Maximum likelihood for a rule with an expression: its start, and why a fit failed."""

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._estimation import nonlinear
from .._estimation.estimator import Estimate, EstimationProblem, Note
from .._estimation.sample import Sample
from .._estimation.separation import Separation, separation_in
from .._typing import Floats, Mask
from .._utils.messages import listing
from .estimator import RuleLikelihood

_FLAT_INFORMATION = 1e-9
"""Below this information per set, at unit scales, the likelihood counts as flat."""


class NonlinearLikelihood(RuleLikelihood):
    """The likelihood under ``nonlinear=``; `_estimation.nonlinear` has the methods."""

    def default_start(self, sample: Sample) -> Floats:
        """Take the starts of ``parameters=``, and leave the rest to `solve`."""
        return nonlinear.given_start(self.rule, sample)

    def _first_trial(self, sample: Sample) -> Floats:
        return nonlinear.rule_start(self.rule, sample)

    def _from(self, problem: EstimationProblem, start: Floats) -> EstimationProblem:
        """Restate a problem with another start, and the scales that hold there."""
        scale = nonlinear.rule_scale(self.rule, problem.working, start)
        maximization = replace(problem.maximization, scale=scale)
        return replace(problem, maximization=maximization, start=start)

    def _from_profile(self, problem: EstimationProblem) -> EstimationProblem:
        start = nonlinear.improved_start(
            self.rule, problem.working, problem.start, problem.maximization
        )
        return self._from(problem, start)

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Maximise from the profile's optimum, or else from a start that was given."""
        is_limited = problem.search.maxiter == 0
        if not (problem.start_was_given or is_limited):
            return self._solve_from(self._from_profile(problem))
        problem = self._from(problem, problem.start)
        optimum = problem.maximize(problem.start)
        if optimum.converged or problem.search.maxiter is not None:
            return self._explained(Estimate(problem, optimum))
        return self._solve_from(self._from_profile(problem))

    def _solve_from(self, problem: EstimationProblem) -> Estimate:
        return self._explained(Estimate(problem, problem.maximize(problem.start)))

    def _explained(self, estimate: Estimate) -> Estimate:
        """Raise or warn for what the data do not determine, and for any bounds."""
        problem = estimate.problem
        optimum = estimate.optimum
        if not problem.search.explain:
            return estimate
        flat = self._flat(estimate)
        if flat.any() or not optimum.converged:
            working = problem.working
            nonlinear.require_defined(self.rule, working, optimum.params)
            nonlinear.require_identified(
                self.rule, working, optimum.params, problem.maximization
            )
            estimate = self._with_separation(estimate, problem.sample)
        return self._diagnosed(self._with_plateau(estimate, flat))

    def _flat(self, estimate: Estimate) -> Mask:
        """Mark the parameters along which the likelihood is all but level."""
        optimum = estimate.optimum
        maximization = estimate.problem.maximization
        interior = optimum.interior
        flat = np.zeros(len(interior), dtype=bool)
        if np.isfinite(optimum.hessian).all():
            scale = maximization.scale[interior]
            hessian = optimum.hessian[np.ix_(interior, interior)]
            n_sets = estimate.problem.sample.n_sets * maximization.mean_weight
            information = -hessian / scale / scale[:, None] / n_sets
            flat[interior] = nonlinear.null_directions(information, _FLAT_INFORMATION)
        return flat

    def _with_separation(self, estimate: Estimate, sample: Sample) -> Estimate:
        """Look for separation in the parameters in which utility is linear."""
        optimum = estimate.optimum
        if not np.isfinite(optimum.value):
            return estimate
        logit = nonlinear.linearized(self.rule, sample, estimate.params)
        linear = optimum.interior & (logit.column_scale > 0)
        verdict = separation_in(
            estimate.problem, logit, replace(optimum, interior=linear)
        )
        if verdict is None:
            return estimate
        undetermined = verdict.undetermined | self._flat(estimate)
        verdict = verdict._replace(undetermined=undetermined)
        note = Separation.of(verdict, self.names).note("Remove or fix those terms.")
        return replace(estimate, notes=[note], undetermined=undetermined)

    def _with_plateau(self, estimate: Estimate, flat: Mask) -> Estimate:
        """Mark the expression's parameters that ran off to where nothing changes."""
        is_own = np.isin(self.names, list(self.rule.setting.design.parameters))
        was_cut_short = estimate.problem.search.maxiter is not None
        is_explained = estimate.converged or estimate.undetermined is not None
        if is_explained or was_cut_short or not (flat & is_own).any():
            return estimate
        names = np.array(self.names)[flat]
        values = ", ".join(f"{value:.3g}" for value in estimate.params[flat])
        text = (
            f"The search found no finite estimate of {listing(names, 12)}: it stopped at "
            f"{values}, where the likelihood has levelled off. {self.rule.advice}"
        )
        return replace(
            estimate, notes=[Note(text, ConvergenceWarning)], undetermined=flat
        )
