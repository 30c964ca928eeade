"""Maximum likelihood for a rule with an expression: its start, and why a fit failed."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._estimation import nonlinear
from .._estimation.estimator import REFIT, Estimate, EstimationProblem, Note
from .._estimation.homogeneous import rule_objective
from .._estimation.record import FitDetails
from .._estimation.sample import Sample
from .._estimation.separation import Separation, separation_in
from .._rules.nonlinear import logit_case_of
from .._rules.wrappers import AsLogit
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

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Maximise from a given start; if none serves, from the profile's optimum."""
        maxiter = problem.search.maxiter
        from_given = None
        if problem.start_was_given or maxiter == 0:
            from_given = self._search(problem, problem.start)
            if from_given.converged or maxiter is not None:
                return self._explained(from_given)
        start = nonlinear.improved_start(
            self.rule, problem.working, problem.start, problem.maximization
        )
        start, details = self._after_logit(problem, start)
        estimate = replace(self._search(problem, start), details=details)
        if from_given is not None:
            highest = problem.highest([estimate.optimum, from_given.optimum])
            estimate = estimate if highest is estimate.optimum else from_given
        return self._explained(estimate)

    def _search(self, problem: EstimationProblem, start: Floats) -> Estimate:
        return Estimate(*nonlinear.search(self.rule, problem, start))

    def _after_logit(
        self, problem: EstimationProblem, start: Floats
    ) -> tuple[Floats, FitDetails]:
        """Fit the model without its nests or scale, which the summary tests."""
        details = FitDetails()
        rule = self.rule
        case = logit_case_of(rule)
        held = ~np.isin(self.names, [*rule.setting.columns, *self._own_names])
        constraints = problem.constraints
        unrestricted = constraints.free.all() and constraints.unconstrained[~held].all()
        if not (case and problem.search.explain and unrestricted):
            return start, details
        logit = replace(
            problem.maximization,
            objective=partial(rule_objective, AsLogit(rule), problem.working),
            free=~held,
            equalities=None,
        )
        at_case = np.where(held, self.default_start(problem.sample), start)
        quiet = replace(problem, maximization=logit, search=REFIT)
        optimum = self._search(quiet, at_case).optimum
        if not optimum.converged:
            return start, details
        details.special_case_llfs = {case: optimum.value}
        return np.where(held, start, optimum.params), details

    @property
    def _own_names(self) -> list[str]:
        return list(self.rule.setting.design.parameters)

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
        is_own = np.isin(self.names, self._own_names)
        was_cut_short = estimate.problem.search.maxiter is not None
        is_explained = estimate.converged or estimate.undetermined is not None
        if is_explained or was_cut_short or not (flat & is_own).any():
            return estimate
        names = np.array(self.names)[flat]
        values = ", ".join(f"{value:.3g}" for value in estimate.params[flat])
        text = (
            f"The search found no finite estimate of {listing(names, 12)}: it stopped "
            f"at {values}, where the likelihood has levelled off."
        )
        return replace(
            estimate, notes=[Note(text, ConvergenceWarning)], undetermined=flat
        )
