"""Maximum likelihood for regret, whose shapes have several local maxima.

`_ShapeSearch` first fits the special cases, in which γ or μ is fixed: classic regret,
and the ends of the shape's range. They serve the likelihood-ratio tests, and those
that come near the best fit so far are starts for the full model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._data.blocks import Block
from .._estimation.estimator import Estimate, EstimationProblem
from .._estimation.homogeneous import LINEAR, logit_objective
from .._estimation.record import FitDetails
from .._estimation.sample import Sample
from .._numerics.linalg import inverse
from .._numerics.optimize import Optimum, maximize
from .._rules.regret import Regret
from .._typing import Floats, Mask
from .._utils.messages import listing
from ..exceptions import IdentificationError
from .estimator import RuleLikelihood

# All of these are tuning choices. Log-likelihoods are in units of the mean weight.
_ROUNDING = 1e-11
"""The relative difference up to which two log-likelihoods are equal."""
_PROMISING_GAP = 2
"""A restricted fit within this of the best is tried as a start; more tries more."""
_STARTS_UNDER_CONSTRAINTS = (0.5, 1.0)
"""Starts of the shapes where the special cases are not fitted."""
_SMALL_MU_STARTS = (0.02, 0.2)
"""Starts of μ beside pure regret."""
_GAMMA_SWEEPS = 3
"""The most passes in which every γ is moved to its far bound."""
_CLEAR_SIGN_Z = 5
"""Under pure regret, the other sign is not tried for a coefficient with this z."""
_FLAT_UNITS = 1e3
"""The unit of `_is_higher` grows by this, when it asks if a shape has any effect."""
_FLAT_DERIVATIVE = 1e-6
"""Below this, a score or an eigenvalue of the scaled Hessian counts as zero."""
_FLAT_LOADING = 0.01
"""A γ is undetermined if its entry in such an eigenvector exceeds this."""


class RegretLikelihood(RuleLikelihood):
    """The likelihood of a regret rule.

    Pure regret is fitted as the logit that it is, on transformed blocks.
    """

    rule: Regret

    def __init__(self, rule: Regret) -> None:
        super().__init__(rule)
        self._is_pure = rule.kind == "pure"
        if self._is_pure:
            self._evaluated_rule = LINEAR

    def prepare(self, block: Block) -> Block:
        """Transform the attributes of pure regret."""
        if not self._is_pure:
            return block
        return self.rule.as_logit(self.rule.pure_signs, block)

    def default_start(self, sample: Sample) -> Floats:
        """Start with zero coefficients and the classic shape."""
        return self.rule.starting_values(np.zeros(self.population.k))

    def _mixable(self) -> Mask:
        # Only linear columns of one sign can mix. Prefer those that add to regret, as
        # the constants are among them and are the most often collinear.
        signs = self.rule.utility_signs()
        mixed_sign = -1 if (signs < 0).any() else 1
        return self._is_pure | (signs == mixed_sign)

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Search over the shapes, and refuse one that the data cannot determine."""
        if not self.rule.shapes():
            problem = replace(problem, start=self._after_pilot(problem, problem.start))
        search = _ShapeSearch(problem, self.rule)
        optimum = search.run()
        llfs = {key: fit.value for key, fit in search.special_cases.items()}
        details = FitDetails(special_case_llfs=llfs)
        estimate = Estimate(problem, optimum, details=details)
        if not problem.search.explain:
            return estimate
        if not optimum.converged:
            estimate = self._with_divergence(estimate)
        if estimate.undetermined is None and not optimum.exhausted:
            flat = search.flat_shapes(optimum)
            if flat.any():
                raise IdentificationError(
                    "The likelihood is the same for every value of "
                    f"{listing(np.array(self.names)[flat], 12)}, so that shape is not "
                    "identified. This happens with a dummy that marks at most one row "
                    "of each set. List such attributes in linear=, or hold the shape "
                    "with fixed=."
                )
        return estimate.with_notes(self._doubts(problem, optimum))

    def _with_divergence(self, estimate: Estimate) -> Estimate:
        """Look for separation of the logit, and then of pure regret.

        As the coefficients grow, every curve tends to one of those two.
        """
        sample = estimate.problem.sample
        estimate = self._with_separation(estimate, sample)
        if self._is_pure or estimate.undetermined is not None:
            return estimate
        signs = _signs(estimate.params[self.rule.columns])
        pure_sample = sample.with_blocks(partial(self.rule.as_logit, signs))
        return self._with_separation(estimate, pure_sample)


def _signs(beta: Floats) -> Floats:
    """Return -1 for each negative coefficient, and 1 for the others."""
    return np.where(beta < 0, -1.0, 1.0)


def _is_higher(a: Optimum, b: Optimum, unit: float) -> bool:
    """Tell whether `a` is above `b` by more than rounding; `unit` is a set's weight."""
    return a.value > b.value + _ROUNDING * (abs(b.value) + unit)


class _ShapeSearch:
    """Fit the special cases first, then free the shapes from the promising ones.

    Attributes
    ----------
    special_cases : dict
        The optimum of each that was fitted, by the value of the shapes or, for one
        common γ, by ``"equal"``. The first is classic regret, or else μ at an upper
        bound below one.
    """

    def __init__(self, problem: EstimationProblem, rule: Regret) -> None:
        self._problem = problem
        self._maximization = problem.maximization
        self._unit = problem.maximization.mean_weight
        self._rule = rule
        self._k = len(problem.working.root)
        is_shape = np.arange(len(problem.start)) >= self._k
        self._free_shapes: Mask = self._maximization.free & is_shape
        self.special_cases: dict[float | str, Optimum] = {}

    def run(self) -> Optimum:
        """Return the highest optimum found."""
        problem = self._problem
        start = problem.start
        if problem.start_was_given and problem.search.maxiter == 0:
            return problem.maximize(start)

        bounds = (problem.constraints.lower, problem.constraints.upper)
        shapes_are_tied = problem.constraints.tied[self._k :].any()
        if shapes_are_tied or not np.array_equal(bounds, self._rule.bounds):
            # The special cases may lie outside the user's constraints.
            starts = [self._with_shape(start, s) for s in _STARTS_UNDER_CONSTRAINTS]
            starts.append(start)
            return problem.maximize_best_of(np.clip(s, *bounds) for s in starts)

        if self._free_shapes.any():
            return self._search_shapes()
        if self._rule.kind == "mu" and start[-1] == 0:  # μ is fixed at zero.
            classic = maximize(self._maximization, np.append(start[:-1], 1.0))
            return self._fit_pure(classic)
        return problem.maximize(start)

    def _search_shapes(self) -> Optimum:
        """Maximise over the free shapes, from the special cases."""
        problem = self._problem
        is_mu = self._rule.kind == "mu"
        several_gammas = self._free_shapes.sum() > 1

        classic = self._fit_classic_and_ends()
        starts = [classic.params]
        if problem.start_was_given:
            starts.append(problem.start)
        best = problem.maximize_best_of(starts)
        if several_gammas:
            self.special_cases["equal"] = self._fit_equal_gammas()

        best_first = sorted(self.special_cases.items(), key=lambda item: -item[1].value)
        for shape, case in best_first:
            if case is classic or not self._is_promising(case, best):
                continue
            if is_mu and shape == 0:
                best = self._search_beside_pure(best)
            else:
                best = self._better(best, problem.maximize(case.params))
        if several_gammas:
            best = self._sweep_gammas(best)
        if is_mu and self._pure_wins(best):
            return self.special_cases[0.0]
        return best

    def _with_shape(self, params: Floats, shape: float) -> Floats:
        """Give all free shapes one value."""
        return np.where(self._free_shapes, shape, params)

    def _is_promising(self, restricted: Optimum, best: Optimum) -> bool:
        """Tell whether a fit is so near the best that it may lead to a higher one."""
        return restricted.value > best.value - _PROMISING_GAP * self._unit

    def _better(self, best: Optimum, other: Optimum) -> Optimum:
        """Return the higher; in a tie, prefer convergence and then more bounds."""
        if _is_higher(other, best, self._unit):
            return other
        if _is_higher(best, other, self._unit):
            return best
        best_rank = (best.converged, -best.interior.sum())
        other_rank = (other.converged, -other.interior.sum())
        return other if other_rank > best_rank else best

    # The special cases.

    def _fit_classic_and_ends(self) -> Optimum:
        """Fit classic regret, which is returned, and the ends of the shape's range."""
        upper = self._maximization.upper[-1]
        classic = self._fit_fixed_shape(self._problem.start, min(1.0, upper))
        if self._rule.kind == "generalized":
            self._fit_fixed_shape(classic.params, 0.0)
        else:
            self.special_cases[0.0] = self._fit_pure(classic)
            if upper > 1:
                self._fit_fixed_shape(classic.params, upper)
        return classic

    def _fit_fixed_shape(self, start: Floats, shape: float) -> Optimum:
        """Fit and record the special case in which all free shapes have one value."""
        free = self._maximization.free & ~self._free_shapes
        restricted = replace(self._maximization, free=free)
        self.special_cases[shape] = maximize(restricted, self._with_shape(start, shape))
        return self.special_cases[shape]

    def _fit_equal_gammas(self) -> Optimum:
        """Fit one γ for all the attributes whose γ is free."""
        # The parameters are S θ, where S copies the first free γ into the others. The
        # score by θ is then S'g, and the Hessian S'HS.
        first = np.flatnonzero(self._free_shapes)[0]
        selection = np.diag(~self._free_shapes).astype(float)
        selection[self._free_shapes, first] = 1

        def objective(theta: Floats, order: int) -> list[Floats]:
            value, score, hessian = self._maximization.objective(selection @ theta, 2)
            by_theta = [value, score @ selection, selection.T @ hessian @ selection]
            return by_theta[: order + 1]

        free = self._maximization.free & selection.any(axis=0)
        restricted = replace(self._maximization, objective=objective, free=free)
        fits = [maximize(restricted, c.params) for c in self.special_cases.values()]
        best = max(fits, key=lambda fit: fit.value)
        return replace(best, params=selection @ best.params)

    def _fit_pure(self, classic: Optimum) -> Optimum:
        """Fit μ = 0, which is a logit within each pattern of the coefficients' signs.

        Start with the classic signs, and reverse one at a time while that gains.
        """
        signs = _signs(classic.params[self._rule.columns])
        best = self._fit_orthant(signs, classic.params)
        for _ in range(len(signs)):
            neighbours = [
                (self._fit_orthant(other_signs, best.params), other_signs)
                for other_signs in self._uncertain_signs_reversed(best, signs)
            ]
            if not neighbours:
                break
            other, other_signs = max(neighbours, key=lambda pair: pair[0].value)
            if not _is_higher(other, best, self._unit):
                break
            best = other
            signs = other_signs
        return best

    def _uncertain_signs_reversed(
        self, fit: Optimum, signs: Floats
    ) -> Iterator[Floats]:
        """Yield the signs with one reversed, for each that the data leave in doubt."""
        variance = np.full(len(fit.params), np.inf)
        cov = inverse(-fit.hessian[np.ix_(fit.interior, fit.interior)])
        if cov is not None:
            variance[fit.interior] = np.diag(cov) * self._unit
        for m, column in enumerate(self._rule.columns):
            uncertain = fit.params[column] ** 2 < _CLEAR_SIGN_Z**2 * variance[column]
            if self._maximization.free[column] and uncertain:
                yield np.where(np.arange(len(signs)) == m, -signs, signs)

    def _fit_orthant(self, signs: Floats, start: Floats) -> Optimum:
        """Fit pure regret with coefficients bound to these signs, and μ fixed at 0."""
        k = self._k
        lower = self._maximization.lower.copy()
        upper = self._maximization.upper.copy()
        lower[self._rule.columns[signs > 0]] = 0
        upper[self._rule.columns[signs < 0]] = 0
        sample = self._problem.working.with_blocks(partial(self._rule.as_logit, signs))

        def objective(params: Floats, order: int) -> list[Floats]:
            value, *derivatives = logit_objective(sample, params[:k], order)
            return [value, *(np.pad(d, (0, 1)) for d in derivatives)]  # Zeros for μ.

        free = np.append(self._maximization.free[:k], False)
        restricted = replace(
            self._maximization, objective=objective, free=free, lower=lower, upper=upper
        )
        return maximize(restricted, np.clip(np.append(start[:k], 0.0), lower, upper))

    # Further starts.

    def _search_beside_pure(self, best: Optimum) -> Optimum:
        """Start just above μ = 0, where the likelihood is too flat to show a way."""
        pure = self.special_cases[0.0]
        for mu in np.array(_SMALL_MU_STARTS) * min(1.0, self._maximization.upper[-1]):
            other = self._problem.maximize(self._with_shape(pure.params, mu))
            best = self._better(best, other)
        return best

    def _pure_wins(self, best: Optimum) -> bool:
        """Tell whether μ = 0 is as good, unless ``maxiter`` cut the search short."""
        if not best.converged and self._problem.search.maxiter is not None:
            return False
        return not _is_higher(best, self.special_cases[0.0], self._unit)

    def _sweep_gammas(self, best: Optimum) -> Optimum:
        """Move each γ to its far bound in turn; either end can hold a maximum."""
        for _ in range(_GAMMA_SWEEPS):
            before = best
            for i in np.flatnonzero(self._free_shapes):
                start = best.params.copy()
                start[i] = 1.0 if start[i] < 0.5 else 0.0
                free = self._maximization.free.copy()
                free[i] = False
                restricted = maximize(replace(self._maximization, free=free), start)
                if self._is_promising(restricted, best):
                    best = self._better(best, self._problem.maximize(restricted.params))
            if not _is_higher(best, before, self._unit):
                break
        return best

    # Identification.

    def flat_shapes(self, optimum: Optimum) -> Mask:
        """Mark the shapes along which the likelihood does not change at all."""
        flat = np.zeros(len(optimum.params), dtype=bool)
        cases = self.special_cases.values()
        unit = _FLAT_UNITS * self._unit
        if cases and not any(_is_higher(optimum, case, unit) for case in cases):
            # Every value of the shapes that was tried fits as well as the best.
            return self._free_shapes if len(cases) > 1 else flat
        if self._rule.kind != "generalized":
            return flat
        # Look for a null vector of the Hessian. A γ on a bound takes part if its score
        # is zero, for then the bound is not what keeps it there.
        tolerance = _FLAT_DERIVATIVE * self._unit
        stationary = self._free_shapes & (np.abs(optimum.score) < tolerance)
        movable = optimum.interior | stationary
        scale = self._maximization.scale[movable]
        hessian = optimum.hessian[np.ix_(movable, movable)] / scale / scale[:, None]
        values, vectors = np.linalg.eigh(hessian)
        null_vectors = vectors[:, np.abs(values) < tolerance]
        flat[movable] = (np.abs(null_vectors) > _FLAT_LOADING).any(axis=1)
        return flat & self._free_shapes
