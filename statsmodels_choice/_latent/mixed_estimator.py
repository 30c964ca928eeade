"""The estimator of classes with random tastes.

It runs the stages of a mixed logit (`_mixed.search`), with `mixed_search` as the pilot
search. Adaptive draws belong to their class, so the classes are sorted whenever the
draws are centred, and not at the end.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from .._estimation.estimator import Estimate, EstimationProblem, Note, Search
from .._estimation.record import ClassSearch
from .._estimation.sample import Sample
from .._mixed.estimator import SimulatedLikelihood
from .._mixed.search import AdaptiveSearch, Pilot, SimulatedSearch
from .._numerics.constraints import Constraints
from .._numerics.optimize import Optimum
from .._rules.base import Rule
from .._typing import Floats, Mask
from .diagnostics import diagnose
from .estimator import ClassEstimator
from .mixed_population import MixedClasses
from .mixed_search import Found, MixedClassSearch

_VANISHED = 1e-3
"""A taste of one sign has vanished below this size, in units of a moderate change: its
mean, or if it is lognormal its median. It is a tuning choice."""


class MixedClassLikelihood(SimulatedSearch, ClassEstimator):
    """Σ_q w_q log Σ_s π_qs L_qs, where each L_qs is a mean over draws.

    `plain_rules` are the classes' rules without any error components.
    """

    population: MixedClasses

    def __init__(self, classes: MixedClasses, plain_rules: list[Rule]) -> None:
        super().__init__(classes)
        self._plain_rules = plain_rules

    def _of_member(self, s: int) -> SimulatedLikelihood:
        return SimulatedLikelihood(self.population.members[s])

    # Stating the problem.

    def corner_widths(self, sample: Sample) -> Floats:
        """Return the widths of the first class, which the others share."""
        return self._of_member(0).corner_widths(sample)

    def default_start(self, sample: Sample) -> Floats:
        """Start every class as a mixed logit starts, with equal shares."""
        classes = self.population
        coefs = np.zeros(classes.index.shape)
        for _, numbers in classes.groups:
            start = self._of_member(numbers[0]).default_start(sample)
            coefs[numbers, : len(start)] = start
        return classes.params(coefs)

    def make_problem(
        self,
        sample: Sample,
        constraints: Constraints,
        start: Floats | None,
        search: Search,
    ) -> EstimationProblem:
        """State the maximisation; an expression's start depends on the fixed values."""
        classes = self.population
        if start is not None or classes.setting.design.nonlinear is None:
            return super().make_problem(sample, constraints, start, search)
        coefs = np.zeros(classes.index.shape)
        for s, positions in enumerate(classes.member_positions):
            fixed = constraints.fixed[positions]
            coefs[s, : len(fixed)] = self._of_member(s).expression_start(sample, fixed)
        first = classes.params(coefs)
        problem = super().make_problem(sample, constraints, first, search)
        return replace(problem, start_was_given=False)

    def _mixable(self) -> Mask:
        """Leave out the random columns."""
        columns = np.arange(self.population.k)
        return super()._mixable() & ~np.isin(columns, self.population.draws.columns)

    def _member_scale(self, s: int, working: Sample, start: Floats) -> Floats:
        return self._of_member(s).parameter_scale(working, start)

    # The search.

    def _explore(self, problem: EstimationProblem) -> Found:
        """Search for the classes with adaptive draws, whatever the fit's own are."""
        draws = self.population.draws._replace(
            sequence="adaptive", anchor=None, held_as_tastes=False
        )
        classes = self.population.with_draws(draws)
        estimator = AdaptiveMixedClassLikelihood(classes, self._plain_rules)
        found = MixedClassSearch(estimator, classes, self._plain_rules, problem).run()
        return found._replace(params=self.in_order(problem, found.params))

    def _is_multimodal(self, problem: EstimationProblem) -> bool:
        """Tell whether there are classes to search for, from more than one start."""
        if self.population.draws.anchor is not None:  # The search has been made.
            return False
        plan = problem.search.plan
        has_starts = plan is not None and bool(plan.n_starts or plan.given)
        movable = problem.maximization.free.any() and problem.search.maxiter != 0
        return len(self.population.rules) > 1 and has_starts and bool(movable)

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Search for the classes, and then fit from the best point."""
        plan = problem.search.plan
        if plan is None or not self._is_multimodal(problem):
            return self._solve_from_start(problem)
        found = self._explore(problem)
        search = problem.search._replace(plan=plan._replace(n_starts=0, given=()))
        started = replace(
            self._about(problem, found.params),
            start=found.params,
            start_was_given=True,
            search=search,
        )
        estimate = self._solve_from_start(started)
        found.record.history += _history(estimate.optimum, search.method)
        estimate.details.class_search = found.record
        estimate = estimate.with_earlier_iterations(found.iterations)
        return estimate.with_notes(found.notes)

    def _about(self, problem: EstimationProblem, params: Floats) -> EstimationProblem:
        """Return the problem with any adaptive draws centred at `params`."""
        return problem

    def _solve_from_start(self, problem: EstimationProblem) -> Estimate:
        estimate = super().solve(problem)
        optimum = estimate.optimum
        history = _history(optimum, problem.search.method)
        start = (history[0][1], optimum.value, bool(optimum.converged))
        estimate.details.class_search = ClassSearch(history, 1, [start])
        return estimate

    def _search(self, problem: EstimationProblem) -> Optimum:
        """Also sort the classes, unless this is a refit or the draws are adaptive."""
        optimum = super()._search(problem)
        if problem.search.plan is None or self.population.draws.adaptive:
            return optimum
        is_sorted = np.allclose(self.in_order(problem, optimum.params), optimum.params)
        return optimum if is_sorted else self._ordered(problem, optimum)

    # The diagnosis.

    def _with_diagnostics(self, estimate: Estimate) -> Estimate:
        """Add the notes on classes, on tastes that vanish, and on sds of zero."""
        classes = self.population
        placed = zip(classes.members, classes.member_positions, strict=True)
        tastes = [
            member.taste_moments(estimate.params[positions])[0]
            for member, positions in placed
        ]
        estimate = self._with_vanished_tastes(diagnose(estimate, classes), tastes)
        estimate.details.separated = estimate.undetermined is not None
        return estimate.with_notes(
            self._order_notes(estimate.problem)
            + self._rule_warnings(estimate, tastes)
            + self._zero_sd_notes(estimate)
        )

    def _with_vanished_tastes(
        self, estimate: Estimate, tastes: list[Floats]
    ) -> Estimate:
        """Warn of a lognormal or censored taste that a class does not have at all."""
        classes = self.population
        problem = estimate.problem
        vanished = np.zeros(len(self.names), dtype=bool)
        notes = []
        for s, member in enumerate(classes.members):
            positions = classes.member_positions[s]
            taste_map = member.taste_map
            scale = problem.sample.expanded_parameter_scale(member.rule.names)
            # A few members can keep a lognormal's mean up, by an sd without limit.
            medians = member.tastes(member.index_moments(estimate.params[positions])[0])
            sizes = np.abs(np.where(taste_map.is_lognormal, medians, tastes[s]))
            is_gone = (taste_map.sign != 0) & (sizes * scale < _VANISHED)
            own = (problem.maximization.free & classes.is_specific)[positions]
            for k in np.flatnonzero(is_gone & own[member.positions[0]]):
                vanished[positions[own & (taste_map.target == k)]] = True
                name = member.rule.names[k]
                text = (
                    f"In class {s + 1} the taste for {name!r} tends to zero "
                    f"({sizes[k]:.1g} for a typical member), since the class does not "
                    f"show the sign of a {member.random[name]}. Its "
                    "parameters there have no finite estimate. Make it 'normal', or "
                    "use fewer classes."
                )
                notes.append(Note(text, PerfectSeparationWarning))
        if not notes:
            return estimate
        if estimate.undetermined is not None:
            vanished |= estimate.undetermined
        return replace(estimate, undetermined=vanished).with_notes(notes)


def _history(optimum: Optimum, method: str) -> list[tuple[str, float]]:
    return [(method, value) for value in optimum.path or [optimum.value]]


class AdaptiveMixedClassLikelihood(MixedClassLikelihood, AdaptiveSearch):
    """The same, with draws about each respondent's posterior in each class."""

    def find_anchor(self, problem: EstimationProblem) -> Pilot:
        """Search for the classes, and return the best point with them in order."""
        if not self._is_multimodal(problem):
            pilot = super().find_anchor(problem)
            return pilot._replace(anchor=self.next_anchor(problem, pilot.anchor))
        found = self._explore(problem)
        anchor = problem.basis @ found.params
        return Pilot(anchor, found.iterations, found.record, found.notes)

    def next_anchor(self, problem: EstimationProblem, params: Floats) -> Floats:
        """Sort the classes."""
        working = np.linalg.solve(problem.basis, params)
        ordered = self.in_order(problem, working)
        return params if np.allclose(ordered, working) else problem.basis @ ordered

    def _about(self, problem: EstimationProblem, params: Floats) -> EstimationProblem:
        return self.centred_problem(problem, params)

    def _search(self, problem: EstimationProblem) -> Optimum:
        """Centre the draws for one class, if no pilot search has done so."""
        if self.population.draws.anchor is None and len(self.population.rules) == 1:
            return self.search_from_afar(problem, problem.start)
        return super()._search(problem)
