"""Maximum likelihood for regret, whose shapes have several local maxima."""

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
from .estimator import Likelihood


def _gain(a: Optimum, b: Optimum, unit: float) -> bool:
    """Tell whether `a` is above `b` by more than rounding."""
    return a.value > b.value + 1e-11 * (abs(b.value) + unit)


class ShapeSearch:
    """Fit the nested models first, then free the shape from the promising ones.

    Attributes
    ----------
    nested : dict
        The optimum under each restriction that was fitted.
    """

    def __init__(self, problem: EstimationProblem, rule: Regret) -> None:
        self.problem, self.rule, self.maximization = problem, rule, problem.maximization
        self.k = len(problem.working.root)
        self.shapes: Mask = self.maximization.free & (
            np.arange(len(problem.start)) >= self.k
        )
        self.nested: dict[float | str, Optimum] = {}

    def _at(self, params: Floats, shape: float) -> Floats:
        return np.where(self.shapes, shape, params)

    def _held(self, start: Floats, shape: float) -> Optimum:
        maximization = replace(
            self.maximization, free=self.maximization.free & ~self.shapes
        )
        self.nested[shape] = maximize(maximization, self._at(start, shape))
        return self.nested[shape]

    def run(self) -> Optimum:
        """Return the highest optimum found."""
        problem, top = self.problem, self.maximization.upper[-1]
        if problem.start_was_given and problem.search.maxiter == 0:
            return problem.maximize(problem.start)
        own = slice(self.k, None)
        limits, natural = (
            (problem.constraints.lower, problem.constraints.upper),
            self.rule.bounds,
        )
        if problem.constraints.tied[own].any() or not np.array_equal(limits, natural):
            # The special cases may lie outside the user's restrictions.
            ends = (
                self._at(problem.start, 0.5),
                self._at(problem.start, 1.0),
                problem.start,
            )
            return problem.maximize_best_of(np.clip(end, *limits) for end in ends)
        if not self.shapes.any():
            if self.rule.kind == "mu" and problem.start[-1] == 0:
                return self._pure(self._classic_start())
            return problem.maximize(problem.start)
        classic = self._held(problem.start, min(1.0, top))
        if self.rule.kind == "generalized":
            self._held(classic.params, 0.0)
        else:
            self.nested[0.0] = self._pure(classic)
            if top > 1:
                self._held(classic.params, top)
        best = problem.maximize_best_of(
            [classic.params, *([problem.start] if problem.start_was_given else [])]
        )
        if self.shapes.sum() > 1:
            self.nested["equal"] = self._tied()
        for shape, nested in sorted(self.nested.items(), key=lambda i: -i[1].value):
            if self.rule.kind == "mu" and shape == 0:
                best = self._against_pure(best)
            elif self._promising(nested, best):
                best = self._better(best, problem.maximize(nested.params))
        if self.shapes.sum() > 1:
            best = self._across_gammas(best)
        if self.rule.kind == "mu" and self._pure_wins(best):
            return self.nested[0.0]
        return best

    def _promising(self, nested: Optimum, best: Optimum) -> bool:
        # A nested fit this close may lie at the foot of another peak.
        known = nested is next(iter(self.nested.values()))
        return (
            not known and nested.value > best.value - 2 * self.maximization.mean_weight
        )

    def _better(self, best: Optimum, other: Optimum) -> Optimum:
        unit = self.maximization.mean_weight
        if _gain(other, best, unit):
            return other
        rank = [(end.converged, -end.interior.sum()) for end in (best, other)]
        return other if not _gain(best, other, unit) and rank[1] > rank[0] else best

    def _against_pure(self, best: Optimum) -> Optimum:
        """Search just inside μ = 0, where the likelihood is too flat to show a way."""
        pure = self.nested[0.0]
        if self._promising(pure, best):
            for mu in np.array([0.02, 0.2]) * min(1.0, self.maximization.upper[-1]):
                best = self._better(
                    best, self.problem.maximize(self._at(pure.params, mu))
                )
        return best

    def _across_gammas(self, best: Optimum) -> Optimum:
        """Move each γ to its far bound in turn; either end can hold a peak."""
        for _ in range(3):
            before = best
            for i in np.flatnonzero(self.shapes):
                start, free = best.params.copy(), self.maximization.free.copy()
                start[i], free[i] = start[i] < 0.5, False
                held = maximize(replace(self.maximization, free=free), start)
                if self._promising(held, best):
                    best = self._better(best, self.problem.maximize(held.params))
            if not _gain(best, before, self.maximization.mean_weight):
                break
        return best

    def flat_shapes(self, end: Optimum) -> Mask:
        """Mark the shapes along which the likelihood does not change at all."""
        unit = self.maximization.mean_weight
        if self.nested and not any(
            _gain(end, n, 1e3 * unit) for n in self.nested.values()
        ):
            return self.shapes & (len(self.nested) > 1)
        if self.rule.kind != "generalized":
            return self.shapes & False
        moving = end.interior | (self.shapes & (np.abs(end.score) < 1e-6 * unit))
        scale = self.maximization.scale[moving]
        values, vectors = np.linalg.eigh(
            end.hessian[np.ix_(moving, moving)] / scale / scale[:, None]
        )
        flat = np.zeros(len(moving), dtype=bool)
        flat[moving] = (np.abs(vectors[:, np.abs(values) < 1e-6 * unit]) > 0.01).any(
            axis=1
        )
        return flat & self.shapes

    def _pure_wins(self, best: Optimum) -> bool:
        cut_short = not best.converged and self.problem.search.maxiter is not None
        return not cut_short and not _gain(
            best, self.nested[0.0], self.maximization.mean_weight
        )

    def _classic_start(self) -> Optimum:
        return maximize(self.maximization, np.append(self.problem.start[:-1], 1.0))

    def _tied(self) -> Optimum:
        """Fit one γ for all the attributes whose γ is free."""
        maximization, lead = self.maximization, np.flatnonzero(self.shapes)[0]
        spread = np.diag(~self.shapes).astype(float)
        spread[self.shapes, lead] = 1

        def objective(params: Floats, order: int) -> list[Floats]:
            value, score, hessian = maximization.objective(spread @ params, 2)
            return [value, score @ spread, spread.T @ hessian @ spread][: order + 1]

        free = maximization.free & spread.any(axis=0)
        tied = replace(maximization, objective=objective, free=free)
        ends = [maximize(tied, nested.params) for nested in self.nested.values()]
        end = max(ends, key=lambda end: end.value)
        return replace(end, params=spread @ end.params)

    def _pure(self, classic: Optimum) -> Optimum:
        """Fit μ = 0, which is a logit within each pattern of signs."""
        signs = np.where(classic.params[self.rule.columns] < 0, -1.0, 1.0)
        best = self._orthant(signs, classic.params)
        for _ in signs:
            flips = [
                (self._orthant(s, best.params), s) for s in self._flips(best, signs)
            ]
            other, flipped = max(flips, key=lambda f: f[0].value, default=(best, signs))
            if not _gain(other, best, self.maximization.mean_weight):
                break
            best, signs = other, flipped
        return best

    def _flips(self, end: Optimum, signs: Floats) -> Iterator[Floats]:
        """Reverse, one at a time, each sign that the data leave in doubt."""
        inside, variance = end.interior, np.full(len(end.params), np.inf)
        if (cov := inverse(-end.hessian[np.ix_(inside, inside)])) is not None:
            variance[inside] = np.diag(cov) * self.maximization.mean_weight
        for m, column in enumerate(self.rule.columns):
            if (
                self.maximization.free[column]
                and end.params[column] ** 2 < 25 * variance[column]
            ):
                yield np.where(np.arange(len(signs)) == m, -signs, signs)

    def _orthant(self, signs: Floats, start: Floats) -> Optimum:
        k, whole, columns = self.k, self.maximization, self.rule.columns
        lower, upper = whole.lower.copy(), whole.upper.copy()
        lower[columns[signs > 0]], upper[columns[signs < 0]] = 0, 0
        pure = self.problem.working.with_blocks(partial(self.rule.as_logit, signs))

        def objective(params: Floats, order: int) -> list[Floats]:
            value, *slopes = logit_objective(pure, params[:k], order)
            return [value, *(np.pad(slope, (0, 1)) for slope in slopes)]

        free = np.append(whole.free[:k], False)
        maximization = replace(
            whole, objective=objective, free=free, lower=lower, upper=upper
        )
        return maximize(maximization, np.clip(np.append(start[:k], 0.0), lower, upper))


class RegretLikelihood(Likelihood):
    """Pure regret is fitted as the logit that it is, on transformed blocks."""

    rule: Regret

    def __init__(self, rule: Regret) -> None:
        super().__init__(rule)
        self._is_pure = rule.kind == "pure"
        if self._is_pure:
            self._kernel = LINEAR

    def prepare(self, block: Block) -> Block:
        """Transform the attributes of pure regret."""
        return (
            self.rule.as_logit(self.rule.pure_signs, block) if self._is_pure else block
        )

    def default_start(self, sample: Sample) -> Floats:
        """Start with zero coefficients and the classic shape."""
        return self.rule.starting_values(np.zeros(self.population.k))

    def _mixable(self) -> Mask:
        signs = self.rule.utility_signs()
        # Columns with opposite signs cannot mix; constants are the usual culprits.
        return self._is_pure | (signs == (-1 if (signs < 0).any() else 1))

    def solve(self, problem: EstimationProblem) -> Estimate:
        """Search over the shapes, and refuse one that the data cannot determine."""
        if not self.rule.shapes():
            problem = replace(problem, start=self._piloted(problem, problem.start))
        search = ShapeSearch(problem, self.rule)
        optimum = search.run()
        nested = {key: end.value for key, end in search.nested.items()}
        estimate = Estimate(
            problem, optimum, details=FitDetails(special_case_llfs=nested)
        )
        if not problem.search.explain:
            return estimate
        if not optimum.converged:
            estimate = self._diverged(estimate)
        finite = estimate.undetermined is None and not optimum.exhausted
        if finite and (flat := search.flat_shapes(optimum)).any():
            raise IdentificationError(
                "The likelihood is the same for every value of "
                f"{listing(np.array(self.names)[flat], 12)}, so that shape is not "
                "identified. This happens with a dummy that marks at most one row of "
                "each set. List such attributes in linear=, or hold the shape with "
                "fixed=."
            )
        return estimate.with_notes(self._doubts(problem, optimum))

    def _diverged(self, estimate: Estimate) -> Estimate:
        """Explain a divergence; far out, every curve is linear or pure."""
        sample = estimate.problem.sample
        estimate = self._separated(estimate, sample)
        if self._is_pure or estimate.undetermined is not None:
            return estimate
        signs = np.where(estimate.params[self.rule.columns] < 0, -1.0, 1.0)
        pure = sample.with_blocks(partial(self.rule.as_logit, signs))
        return self._separated(estimate, pure)
