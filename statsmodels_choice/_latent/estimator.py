"""The estimator of latent classes: its objective, its search, and the classes' order.

The objective is the log-likelihood of `population`, plus any `penalty`.
"""

from __future__ import annotations

import itertools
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
from .em import MultistartSearch, class_shares
from .global_search import global_search
from .penalty import mixture_penalty
from .population import Classes

# The relative error of a penalised objective: a nearly separated class has a
# determinant with only a few correct digits.
_PENALIZED_NOISE = 1e-10
# Less information than this, per respondent and in a column's scale, is rounding.
_NO_INFORMATION = 1e-12
_MOST_ORDERS = 120  # All those of five classes.


class ClassEstimator(Estimator):
    """What does not depend on the members: the working basis, and the order."""

    population: Classes

    def __init__(self, classes: Classes) -> None:
        super().__init__(classes)
        n_classes = len(classes.rules)
        n_people = classes.setting.n_people
        if n_classes > n_people:
            raise IdentificationError(
                f"{n_classes} classes need more than {n_people} respondents."
            )

    @property
    def classes(self) -> Classes:
        """The population."""
        return self.population

    def unused(self, sample: Sample) -> Mask:
        """Add the columns that vary only through alternatives that a class excludes."""
        unused = super().unused(sample)
        classes = self.classes
        for member, positions in zip(
            classes.members, classes.member_positions, strict=True
        ):
            rule = member.rules[0]
            if isinstance(rule, Excluding):
                start = rule.starting_values(np.zeros(classes.k))
                hessian = rule_objective(rule, sample, start, 2)[2]
                information = -np.diag(hessian)[: classes.k]
                least = _NO_INFORMATION * sample.total_respondent_weight
                flat = information < least * sample.column_scale**2
                of_flat = member.of_columns(flat) & classes.is_specific[positions]
                unused[positions[of_flat]] = True
        return unused

    def _mixable(self) -> Mask:
        """Mark the columns that a change of basis may mix in every class."""
        mixable = [
            rule.utility_signs() * (not rule.needs_levels) == 1
            for rule in self.classes.rules
        ]
        return np.asarray(np.all(mixable, axis=0))

    def _working(
        self, sample: Sample, constraints: Constraints
    ) -> tuple[Sample, Floats]:
        """Decorrelate the columns and the covariates, alike for every class."""
        classes = self.classes
        k = classes.k
        basis = np.eye(len(self.names))
        working = sample
        # The columns of `coefs` that are so in every class; True answers index -1.
        free, unconstrained = (
            np.append(marked, True)[classes.index].all(axis=0)
            for marked in (constraints.free, constraints.unconstrained)
        )

        linear = self._mixable() & unconstrained[:k]
        rotation = decorrelating_basis(sample.root, linear, free[:k] & ~classes.shared)
        if rotation is not None:
            working = sample.rotated(rotation)
            for positions in classes.index[:, :k]:
                basis[np.ix_(positions, positions)] = rotation

        gamma = slice(classes.width, None)
        root = np.asarray(sample.covariate_root)
        rotation = decorrelating_basis(root, unconstrained[gamma], free[gamma])
        if rotation is not None:
            working = working.with_covariate_basis(rotation)
            for positions in classes.membership:
                basis[np.ix_(positions, positions)] = rotation
        return working, basis

    def _member_scale(self, s: int, working: Sample, start: Floats) -> Floats:
        """Return the scale of class s's parameters, which start at `start`."""
        raise NotImplementedError

    def _scale(self, working: Sample, start: Floats) -> Floats:
        """Return each parameter's scale: the mean over the `coefs` that it sets."""
        classes = self.classes
        covariate_scale = np.linalg.norm(np.asarray(working.covariate_root), axis=0)
        one_row = np.append(np.ones(classes.width), covariate_scale)
        scales = np.tile(one_row, (len(classes.rules), 1))
        for _, numbers in classes.groups:
            own_start = start[classes.member_positions[numbers[0]]]
            scale = self._member_scale(numbers[0], working, own_start)
            scales[numbers, : len(scale)] = scale
        return scales.ravel() @ classes.selection / classes.selection.sum(axis=0)

    def relabelled(self, params: Floats) -> list[Floats]:
        """Return a point with its classes in other orders; of many classes, in some."""
        orders = itertools.permutations(range(len(self.classes.rules)))
        some = itertools.islice(orders, _MOST_ORDERS)
        return [self.classes.ordered(params, -np.array(order, float)) for order in some]

    def exchangeable(self, constraints: Constraints) -> bool:
        """Tell whether the user has constrained no parameter of a single class."""
        lower, upper = self.classes.bounds
        natural = (constraints.lower == lower) & (constraints.upper == upper)
        return self.classes.exchangeable(constraints.free & natural & ~constraints.tied)

    def in_order(self, problem: EstimationProblem, params: Floats) -> Floats:
        """Sort the classes of working parameters by share, if they may be sorted."""
        if not self.exchangeable(problem.constraints):
            return params
        shares = class_shares(problem.working, self.classes, params)
        ordered = self.classes.ordered(params, shares)
        return np.where(problem.maximization.free, ordered, params)

    def _order_notes(self, problem: EstimationProblem) -> list[Note]:
        """Say if the classes are not sorted."""
        if self.exchangeable(problem.constraints):
            return []
        text = "A class has a restricted parameter, so the classes keep their order."
        return [Note(text)]

    def _ordered(self, problem: EstimationProblem, optimum: Optimum) -> Optimum:
        """Return the same optimum with its classes sorted by share."""
        ordered = self.in_order(problem, optimum.params)
        # A search of no steps gives the derivatives in the new order.
        evaluated = maximize(problem.maximization, ordered, maxiter=0)
        return Optimum(
            evaluated.params,
            optimum.value,
            evaluated.score,
            evaluated.hessian,
            evaluated.interior,
            optimum.converged,
            optimum.iterations,
            optimum.message,
            optimum.path,
        )

    def covariance_notes(
        self, estimate: Estimate, cov: Floats | None, cov_type: str
    ) -> list[Note]:
        """Say when the classes overlap too much for Wald limits."""
        notes = super().covariance_notes(estimate, cov, cov_type)
        if cov is None or len(self.classes.rules) == 1:
            return notes
        return notes + overlap_notes(estimate, self.classes, estimate.embed(cov))

    def _rule_warnings(self, estimate: Estimate, tastes: list[Floats]) -> list[Note]:
        """Return each rule's warnings about its class's mean `tastes`."""
        optimum = estimate.optimum
        free = estimate.problem.maximization.free
        on_bound = free & ~optimum.interior & optimum.converged
        classes = zip(self.classes.rules, self.classes.positions, tastes, strict=True)
        return [
            Note(f"In class {s}: {text}", InferenceWarning)
            for s, (rule, positions, means) in enumerate(classes, 1)
            for text in rule.doubts(means, on_bound[positions])
        ]


class ClassLikelihood(ClassEstimator):
    """Σ_q w_q log Σ_s π_qs L_qs, perhaps with a Firth-type penalty."""

    def __init__(self, classes: Classes, penalized: bool) -> None:
        super().__init__(classes)
        self.penalized = penalized
        if not penalized:
            return
        self.method = "Penalized ML"
        if not all(rule.is_logit for rule in classes.rules):
            raise ValueError(
                "penalty='firth' is for classes of plain logits, without rules=, "
                "scale=, nonlinear= or excluded=. Leave it out."
            )
        if max(classes.k, classes.index[:, classes.width :].size) > MAX_TERMS:
            raise ValueError(f"The penalty is limited to logits of {MAX_TERMS} terms.")

    def _unpenalized(
        self, sample: Sample, params: Floats, order: int, complete: bool = False
    ) -> list[Floats]:
        """Return the log-likelihood and its derivatives by the parameters."""
        evaluate = partial(self.classes.evaluate, params, order=order)
        value, *by_coefs = sample.sum_tuples(
            lambda batch: evaluate(batch).derivatives(order, complete), batches=True
        )
        selection = self.classes.selection
        result = [value]
        with np.errstate(all="ignore"):
            if order >= 1:
                result.append(by_coefs[0] @ selection)
            if order == 2:
                result.append(selection.T @ by_coefs[1] @ selection)
        return result

    def objective(
        self, sample: Sample, params: Floats, order: int, complete: bool = False
    ) -> list[Floats]:
        """Return the objective and its first `order` derivatives.

        With `complete`, which is for order 2, the Hessian is that of EM's M-step.
        """
        result = self._unpenalized(sample, params, order, complete)
        if self.penalized:
            # An M-step can do without the penalty's Hessian, which is costly.
            penalty_order = order - 1 if complete else order
            penalty = mixture_penalty(sample, self.classes, params, penalty_order)
            for i, term in enumerate(penalty):
                result[i] = result[i] + term
        return result

    def unit_contributions(self, sample: Sample, params: Floats, order: int) -> Floats:
        """Return each respondent's log-likelihood or score."""
        evaluate = partial(self.classes.evaluate, params, order=order)
        if order:
            by_coefs = sample.per_respondent(lambda batch: evaluate(batch).scores())
            return by_coefs @ self.classes.selection
        return sample.per_respondent(lambda batch: evaluate(batch).loglike)

    def penalty_share(
        self, sample: Sample, params: Floats, order: int
    ) -> Floats | float:
        """Return the penalty, or its gradient, per unit of respondents' weight."""
        if not self.penalized:
            return 0.0
        penalty = mixture_penalty(sample, self.classes, params, order)[order]
        return penalty / sample.total_respondent_weight

    def llf(self, estimate: Estimate) -> float:
        """Return the log-likelihood without the penalty."""
        working = estimate.problem.working
        return float(self._unpenalized(working, estimate.optimum.params, 0)[0])

    def default_start(self, sample: Sample) -> Floats:
        """Return zero coefficients, any expression's starts, and equal shares."""
        classes = self.classes
        betas = np.zeros((len(classes.rules), classes.k))
        gammas = np.zeros((len(classes.rules), classes.membership.shape[1]))
        return classes.from_logits(betas, gammas)

    def _member_scale(self, s: int, working: Sample, start: Floats) -> Floats:
        return working.expanded_parameter_scale(self.classes.rules[s].names)

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Search from many starts; a refit searches locally, and keeps its classes."""
        if self.penalized:
            noisy = replace(problem.maximization, noise=_PENALIZED_NOISE)
            problem = replace(problem, maximization=noisy)
        plan = problem.search.plan
        if plan is None:
            return Estimate(problem, maximize(problem.maximization, problem.start))

        em_objective = partial(self.objective, problem.working, complete=True)
        search = MultistartSearch(problem, self.classes, em_objective)
        outcome = global_search(search, plan, self.penalized)
        best = outcome.best
        finite = outcome.finite
        notes = outcome.notes + self._order_notes(problem)
        if self.exchangeable(problem.constraints):
            best = self._ordered(problem, best)
            if finite is not None:
                finite = self._ordered(problem, finite)
        if finite is not None:
            outcome.record.finite_params = problem.basis @ finite.params

        details = FitDetails(class_search=outcome.record)
        estimate = Estimate(problem, best, notes, details=details)
        if not problem.search.explain:
            return estimate
        diagnosed = diagnose(estimate, self.classes)
        tastes = [estimate.params[positions] for positions in self.classes.positions]
        return diagnosed.with_notes(self._rule_warnings(estimate, tastes))
