"""The likelihood of latent classes, and the report on its search."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._estimation.estimator import Estimate, EstimationProblem, Estimator, Note
from .._estimation.homogeneous import rule_objective
from .._estimation.record import FitDetails
from .._estimation.sample import Sample
from .._firth.estimator import MAX_TERMS
from .._numerics.constraints import Constraints
from .._numerics.linalg import decorrelating_basis
from .._numerics.optimize import Optimum, maximize
from .._rules.wrappers import Excluding
from .._typing import Floats, Mask
from ..exceptions import IdentificationError, InferenceWarning
from .diagnostics import diagnose, overlap_notes
from .em import MixtureSearch, class_shares
from .global_search import survey
from .penalty import mixture_penalty
from .population import Classes


class ClassLikelihood(Estimator):
    """Σ_q w_q log Σ_s π_qs L_qs, perhaps with a Firth-type penalty."""

    def __init__(self, classes: Classes, penalized: bool) -> None:
        super().__init__(classes)
        self.classes, self.penalized = classes, penalized
        n_classes, n_people = len(classes.rules), classes.setting.n_people
        if n_classes > n_people:
            raise IdentificationError(
                f"{n_classes} classes need more than {n_people} respondents."
            )
        if not penalized:
            return
        self.method = "Penalized ML"
        if odd := [rule.title for rule in classes.rules if not rule.is_logit]:
            raise ValueError(
                f"penalty='firth' is for classes of plain logits, not {odd[0]}. Leave "
                "it out."
            )
        if max(classes.k, n_classes * classes.membership.shape[1]) > MAX_TERMS:
            raise ValueError(f"The penalty is limited to logits of {MAX_TERMS} terms.")

    def _unpenalized(
        self, sample: Sample, params: Floats, order: int, complete: bool = False
    ) -> list[Floats]:
        classes, spread = self.classes, self.classes.spread
        value, *slopes = sample.sum_tuples(
            lambda c: classes.state(params, c, order).derivatives(order, complete), True
        )
        with np.errstate(all="ignore"):
            slopes = [
                spread.T @ d @ spread if d.ndim > 1 else d @ spread for d in slopes
            ]
        return [value, *slopes]

    def objective(
        self, sample: Sample, params: Floats, order: int, complete: bool = False
    ) -> list[Floats]:
        """Return it and its derivatives; with `complete`, the Hessian is EM's."""
        out = self._unpenalized(sample, params, order, complete)
        if self.penalized:
            # An M-step can do without the penalty's curvature, which is costly.
            extra = mixture_penalty(sample, self.classes, params, order - complete)
            out[: len(extra)] = [a + b for a, b in zip(out, extra, strict=False)]
        return out

    def unit_contributions(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each respondent's log-likelihood or score."""
        state = partial(self.classes.state, params, order=order)
        if order:
            return (
                sample.per_respondent(lambda c: state(c).scores()) @ self.classes.spread
            )
        return sample.per_respondent(lambda c: state(c).loglike)

    def penalty_share(
        self, sample: Sample, params: Floats, order: int
    ) -> Floats | float:
        """Share the penalty among the respondents."""
        if not self.penalized:
            return 0.0
        return (
            mixture_penalty(sample, self.classes, params, order)[order]
            / sample.total_respondent_weight
        )

    def llf(self, estimate: Estimate) -> float:
        """Return the log-likelihood without the penalty."""
        sample, params = estimate.problem.working, estimate.optimum.params
        return float(self._unpenalized(sample, params, 0)[0])

    def default_start(self, sample: Sample) -> Floats:
        """Return zero coefficients and equal shares."""
        s, z = len(self.classes.rules), self.classes.membership.shape[1]
        return self.classes.from_logits(np.zeros((s, self.classes.k)), np.zeros((s, z)))

    def unused(self, sample: Sample) -> Mask:
        """Add the columns that vary only through alternatives that a class excludes."""
        out, classes = super().unused(sample), self.classes
        for rule, at in zip(classes.rules, classes.positions, strict=True):
            if isinstance(rule, Excluding):
                start = rule.starting_values(np.zeros(classes.k))
                information = -np.diag(rule_objective(rule, sample, start, 2)[2])[
                    : classes.k
                ]
                flat = (
                    information
                    < 1e-12 * sample.total_respondent_weight * sample.column_scale**2
                )
                out[at[: classes.k][flat & ~classes.shared]] = True
        return out

    def _working(self, sample: Sample, limits: Constraints) -> tuple[Sample, Floats]:
        classes, basis, working = self.classes, np.eye(len(self.names)), sample
        k, root = classes.k, np.asarray(sample.covariate_root)
        free, plain = (
            np.append(marked, True)[classes.index].all(axis=0)
            for marked in (limits.free, limits.unconstrained)
        )
        mixable = [r.utility_signs() * (not r.needs_levels) == 1 for r in classes.rules]
        linear = np.all(mixable, axis=0) & plain[:k]
        turn = decorrelating_basis(sample.root, linear, free[:k] & ~classes.shared)
        if turn is not None:
            working = sample.rotated(turn)
            for at in classes.index[:, :k]:
                basis[np.ix_(at, at)] = turn
        traits = slice(classes.width, None)
        if (turn := decorrelating_basis(root, plain[traits], free[traits])) is not None:
            working = working.with_covariate_basis(turn)
            for at in classes.membership:
                basis[np.ix_(at, at)] = turn
        return working, basis

    def _scale(self, working: Sample, start: Floats) -> Floats:
        classes, traits = self.classes, np.asarray(working.covariate_root)
        sizes = np.tile(
            np.append(np.ones(classes.width), np.linalg.norm(traits, axis=0)),
            (len(classes.rules), 1),
        )
        for row, rule in zip(sizes, classes.rules, strict=True):
            row[: len(rule.names)] = working.parameter_scale(rule.names)
        return sizes.ravel() @ classes.spread / classes.spread.sum(axis=0)

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Search from many starts; a refit only climbs, and keeps its classes."""
        if self.penalized:  # A nearly separated class has a determinant of few digits.
            problem = replace(
                problem, maximization=replace(problem.maximization, noise=1e-10)
            )
        if (plan := problem.search.plan) is None:
            return Estimate(problem, maximize(problem.maximization, problem.start))
        complete = partial(self.objective, problem.working, complete=True)
        search = MixtureSearch(problem, self.classes, complete)
        found = survey(search, plan, self.penalized)
        best, notes = found.best, [*found.notes]
        if self._exchangeable(problem.constraints):
            best = self._ordered(problem, best)
        else:
            text = (
                "A class has a restricted parameter, so the classes keep their order."
            )
            notes.append(Note(text))
        if (finite := found.finite) is not None:
            if self._exchangeable(problem.constraints):
                finite = self._ordered(problem, finite)
            found.course.finite_params = problem.basis @ finite.params
        estimate = Estimate(
            problem, best, notes, details=FitDetails(class_search=found.course)
        )
        if not problem.search.explain:
            return estimate
        return diagnose(estimate, self.classes).with_notes(self._doubts(estimate))

    def _exchangeable(self, limits: Constraints) -> bool:
        lower, upper = self.classes.bounds
        natural = (limits.lower == lower) & (limits.upper == upper)
        return self.classes.exchangeable(limits.free & natural & ~limits.tied)

    def _ordered(self, problem: EstimationProblem, end: Optimum) -> Optimum:
        shares = class_shares(problem.working, self.classes, end.params)
        moved = self.classes.ordered(end.params, shares)
        there = maximize(
            problem.maximization,
            np.where(problem.maximization.free, moved, end.params),
            maxiter=0,
        )
        found = there.params, end.value, there.score, there.hessian, there.interior
        return Optimum(*found, end.converged, end.iterations, end.message, end.path)

    def covariance_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str
    ) -> list[Note]:
        """Say when the classes overlap too much for Wald limits."""
        notes = super().covariance_notes(estimate, cov, cov_type)
        if cov is None or len(self.classes.rules) == 1:
            return notes
        return notes + overlap_notes(estimate, self.classes, estimate.embed(cov))

    def _doubts(self, estimate: Estimate) -> list[Note]:
        end, classes = estimate.optimum, self.classes
        on_bound = estimate.problem.maximization.free & ~end.interior & end.converged
        return [
            Note(f"In class {s}: {text}", InferenceWarning)
            for s, (rule, at) in enumerate(
                zip(classes.rules, classes.positions, strict=True), 1
            )
            for text in rule.doubts(estimate.params[at], on_bound[at])
        ]
