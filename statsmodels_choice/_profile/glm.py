"""The likelihood of a generalised linear model, within the range of its link.

With linear predictors η_i = x_i'β + offset_i, means μ_i = g⁻¹(η_i) and weights w_i,

    ℓ = Σ_i w_i l_i      score = Σ_i w_i l_i' x_i      Hessian = Σ_i w_i l_i'' x_i x_i',

where primes on l are derivatives by η. Up to a constant, l is

    binomial             y log μ + (1 - y) log(1 - μ)                              (1)
    Gaussian             -(y - μ)² / 2                                             (2)
    negative binomial    y log(μ / s) - (y + 1/α) log((1 + α μ) / (1 + α y))       (3)
    variance μ^p         s^(2-p) [(y / s) B(μ / s, 1 - p) - B(μ / s, 2 - p)]       (4)

with the Box-Cox transform B(z, a) = (z^a - 1) / a, which is log z at a = 0. Taking
s = y, or 1 where y = 0, keeps the terms small.

statsmodels clips means, which hides the boundary of their range, and overflows where an
estimate diverges. This module works with log μ and log(1 - μ) instead. A *curve* is an
array (3, observations): a function of η, and its first and second derivatives.

Where a link admits only some η, each observation puts a linear inequality on β, with a
scaled slack u > 0. The maximum may lie on one, so the search adds a shrinking multiple
of the barrier

    b(u) = log u + (1 - u)(3 - u) / 2      b' = (1 - u)² / u      b'' = 1 - 1 / u²   (5)

for each u < 1. All three vanish at u = 1, so the barrier switches off smoothly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from .._numerics.optimize import Maximization, Optimum, maximize
from .._typing import Floats, Mask
from .objective import ProfileObjective, determined_cov, no_bounds

_VARIANCE_POWERS = {
    families.Gaussian: 0,
    families.Poisson: 1,
    families.Gamma: 2,
    families.InverseGaussian: 3,
}
_KNOWN_LINKS = (
    *(links.Logit, links.CLogLog, links.LogLog, links.CDFLink),
    *(links.Log, links.LogC, links.Power, links.NegativeBinomial),
)
_MAX_EXPONENT = 300
"""It keeps exp(η), and its square, below overflow."""

# The rest are tuning choices.
_BARRIER_WEIGHTS = (1e-2, 1e-4, 1e-6, 1e-8)
"""The multiples of the barrier, in turn. The last bounds the error in ℓ."""
_BARRIER_TOLERANCE = 0.03
"""How near the optimum each of those searches stops, in standard errors."""
_BARRIER_STEPS = 30
_BARRIER_RESTARTS = 8
_UNCONSTRAINED_STEPS = 12
"""The Newton steps tried without a barrier first, near a regular maximum."""
_IMPOSSIBLE_SLACK = -1e-2
"""A fit with less slack has impossible means, beyond rounding."""
_ACTIVE_SLACK = 1e-5
"""A maximum with less slack lies on the boundary."""
_CLEAR_SLACK = 1e-3
"""With more slack, the search can end without the barrier."""
_DIVERGED_STEPS = 1e5
"""An estimate of more moderate steps than this is taken to be infinite."""


def _identity(eta: Floats) -> Floats:
    """Return the curve of η itself."""
    return np.array([eta, np.ones_like(eta), np.zeros_like(eta)])


def _chain(outer: list[Floats], inner: Floats) -> Floats:
    """Return the curve of f(h(η)), from f, f' and f'' at h, and the curve of h."""
    value, first, second = outer
    return np.array(
        [value, first * inner[1], second * inner[1] * inner[1] + first * inner[2]]
    )


def _log(curve: Floats) -> Floats:
    """Turn the curve of f into that of log f."""
    first = curve[1] / curve[0]
    second = curve[2] / curve[0] - first**2
    return np.array([np.log(curve[0]), first, second])


def _complement(log_p: Floats) -> Floats:
    """Turn the curve of log p into that of log(1 - p)."""
    odds = 1 / np.expm1(-log_p[0])  # p / (1 - p)
    return _chain([np.log(-np.expm1(log_p[0])), -odds, -odds * (1 + odds)], log_p)


def _mirror(curve: Floats) -> Floats:
    """Turn the curve of f, evaluated at -η, into that of η ↦ f(-η)."""
    return curve * [[1], [-1], [1]]


def _times(weight: Floats, curve: Floats) -> Floats:
    """Multiply, with zero times infinity as zero."""
    return np.where(weight == 0, 0.0, weight * curve)


def _box_cox(log_z: Floats, power: float) -> Floats:
    """Return B(z, power), and its first two derivatives by log z."""
    first = np.exp(power * log_z)
    value = np.expm1(power * log_z) / power if power else log_z
    return np.array([value, first, power * first])


class MeanModel:
    """A family and its link. The family is known by its variance function.

    That is μ (1 - μ) for the binomial, and otherwise μ^p + α μ².
    """

    def __init__(self, family: families.Family) -> None:
        self.family = family
        self.link = family.link
        # A subclass counts as a known link as long as it inherits the inverse.
        inverse = type(self.link).inverse
        self._link_class = next((k for k in _KNOWN_LINKS if k.inverse is inverse), None)
        self.binomial = isinstance(family, families.Binomial)
        self._alpha = 0.0
        self._power = np.nan
        for family_class, power in _VARIANCE_POWERS.items():
            if isinstance(family, family_class):
                self._power = power
        if isinstance(family, families.Tweedie):
            self._power = family.var_power
        if isinstance(family, families.NegativeBinomial):
            self._alpha = family.alpha
            self._power = 1
        mean = np.array([0.2, 0.7])  # Any means that all families allow.
        variance = mean * (1 - mean) if self.binomial else mean**self._power
        if not np.allclose(family.variance(mean), variance + self._alpha * mean**2):
            raise TypeError(
                f"The family {type(family).__name__} has a variance function of its "
                "own, whose likelihood is not known, so it cannot be profiled. Wrap "
                "one in Likelihood(loglike, params)."
            )

    @property
    def has_heavy_tail(self) -> bool:
        """Whether means may near their limit only as a power of the predictor."""
        if self._link_class is links.Power:
            return bool(self.link.power < 0)
        return self._link_class is links.CDFLink and not isinstance(
            self.link, links.Probit
        )

    @property
    def eta_range(self) -> tuple[float, float]:
        """The linear predictors that give a possible mean."""
        kind = self._link_class
        signed = self._power == 0  # Only a Gaussian mean may be negative.
        if kind is links.Power and not (signed and abs(self.link.power) == 1):
            if self.binomial:
                return (0, 1) if self.link.power > 0 else (1, np.inf)
            return 0, np.inf
        if kind is links.NegativeBinomial:
            return -np.inf, -np.log1p(1 / self.link.alpha) if self.binomial else 0
        if (kind is links.Log and self.binomial) or (kind is links.LogC and not signed):
            return -np.inf, 0
        return -np.inf, np.inf

    def _mean(self, eta: Floats) -> Floats:
        """Return the curve of μ."""
        if self._link_class not in (None, links.Power, links.LogC):
            log_mean = self._log_mean(eta)
            return _chain([np.exp(log_mean[0])] * 3, log_mean)
        link = self.link
        curve = link.inverse(eta), link.inverse_deriv(eta), link.inverse_deriv2(eta)
        return np.array(curve)

    def _log_mean(self, eta: Floats) -> Floats:
        """Return the curve of log μ."""
        kind = self._link_class
        if kind is links.Log:
            return _identity(eta)
        if kind is links.Logit:
            failure = special.expit(-eta)  # 1 - μ
            second = -failure * special.expit(eta)
            return np.array([special.log_expit(eta), failure, second])
        if kind is links.CDFLink:
            return self._log_tail(eta, 1)
        if kind is links.LogLog:  # log μ = -exp(-η)
            return _mirror(np.array([-np.exp(np.minimum(-eta, _MAX_EXPONENT))] * 3))
        if kind in (links.CLogLog, links.LogC):
            return _complement(self._log_one_minus_mean(eta))
        if kind is links.Power:
            return _log(_identity(eta)) / self.link.power
        if kind is links.NegativeBinomial:  # log μ = η - log(1 - exp(η)) - log α
            line = _identity(eta)
            return line - _complement(line) - [[np.log(self.link.alpha)], [0], [0]]
        return _log(self._mean(eta))

    def _log_one_minus_mean(self, eta: Floats) -> Floats:
        """Return the curve of log(1 - μ)."""
        if self._link_class is links.Logit:
            return _mirror(self._log_mean(-eta))
        if self._link_class is links.CDFLink:
            return self._log_tail(eta, -1)
        if self._link_class is links.CLogLog:  # log(1 - μ) = -exp(η)
            return np.array([-np.exp(np.minimum(eta, _MAX_EXPONENT))] * 3)
        if self._link_class is links.LogC:
            return _identity(eta)
        return _complement(self._log_mean(eta))

    def _log_tail(self, eta: Floats, side: int) -> Floats:
        """Return the curve of log T, for T = F(η) or, with `side` -1, 1 - F(η).

        With the density f, its derivatives are r = side f / T and r ((log f)' - r).
        """
        distribution = self.link.dbn
        if isinstance(self.link, links.Probit):
            value = special.log_ndtr(side * eta)
            log_density = -(eta**2 + np.log(2 * np.pi)) / 2
            density_score = -eta
        else:
            value = distribution.logcdf(eta) if side > 0 else distribution.logsf(eta)
            log_density = distribution.logpdf(eta)
            h = 1e-5 * (1 + np.abs(eta))
            change = distribution.logpdf(eta + h) - distribution.logpdf(eta - h)
            density_score = change / (2 * h)
        first = side * np.exp(log_density - value)
        return np.array([value, first, _times(first, density_score - first)])

    def loglike(self, y: Floats, eta: Floats) -> Floats:
        """Return the curve of each observation's l, by (1) to (4)."""
        if self.binomial:
            successes = _times(y, self._log_mean(eta))
            return successes + _times(1 - y, self._log_one_minus_mean(eta))
        if self._power == 0:
            mean = self._mean(eta)
            residual = y - mean[0]
            return _chain([-(residual**2) / 2, residual, -np.ones_like(y)], mean)
        # The others are differentiated by log μ, and then chained to η.
        log_mean = self._log_mean(eta)
        size = np.where(y > 0, y, 1.0)  # s
        log_ratio = log_mean[0] - np.log(size)
        if self._alpha:  # (3)
            log_odds = log_mean[0] + np.log(self._alpha)
            total = y + 1 / self._alpha
            share = special.expit(log_odds)  # α μ / (1 + α μ)
            log_excess = np.logaddexp(0, log_odds) - np.log1p(self._alpha * y)
            value = y * log_ratio - total * log_excess
            first = y - total * share
            second = -total * share * special.expit(-log_odds)
            return _chain([value, first, second], log_mean)
        power = self._power  # (4)
        terms = _times(y / size, _box_cox(log_ratio, 1 - power))
        terms = terms - _box_cox(log_ratio, 2 - power)
        return _chain(list(terms * size ** (2 - power)), log_mean)


class Regression(NamedTuple):
    """The data of a GLM. The weights include trials and the inverse of the scale."""

    y: Floats
    x: Floats
    offset: Floats
    weights: Floats


class GLMObjective(ProfileObjective):
    """A GLM's ℓ, which is minus half the scaled deviance, up to a constant.

    Attributes
    ----------
    had_impossible_means : bool
        Whether the fit's means were impossible by more than rounding.
    """

    def __init__(
        self, means: MeanModel, data: Regression, params: Floats, index: pd.Index
    ) -> None:
        used = (data.weights != 0) & data.x.any(axis=1)
        self._means = means
        self._data = Regression(*(array[used] for array in data))
        k = len(params)
        self.index = index
        self.free = np.ones(k, dtype=bool)
        self.basis = np.eye(k)
        self.lower, self.upper = no_bounds(k)
        with np.errstate(all="ignore"):
            typical_params = self._set_steps_and_inequalities()
            least_slack = self._slack(params).min(initial=0)
            self.had_impossible_means = bool(least_slack < _IMPOSSIBLE_SLACK)
            self.value = float(self.evaluate(params, 0)[0])
        self.regular = True  # So that the first search tries without a barrier.
        optimum = self._polished([params, typical_params])
        self._move_to(optimum.params, optimum.value)
        interior = self._slack(optimum.params).min(initial=1) > _ACTIVE_SLACK
        is_maximum = optimum.converged and interior
        typical_errors = self.steps / np.sqrt(used.sum())
        self.cov = determined_cov(-optimum.hessian, typical_errors, is_maximum)
        self.regular = is_maximum and bool(np.isfinite(self.cov).all())
        self.center = self.params
        self.local_cov = self.cov

    def _polished(self, starts: list[Floats]) -> Optimum:
        """Return the maximum from the first start at which the search does not fail."""
        for start in starts:
            _, optimum = self._maximize(np.full(len(start), np.nan), start)
            diverged = (np.abs(optimum.params) > _DIVERGED_STEPS * self.steps).any()
            if self._means.has_heavy_tail and not optimum.converged and diverged:
                raise ValueError(
                    "An estimate is infinite (separation), and under the "
                    f"{type(self._means.link).__name__} link the likelihood levels off "
                    "too slowly to be profiled. Use another link, such as Logit or Log."
                )
            if not optimum.exhausted:
                return optimum
        raise ValueError(
            "The likelihood has no maximum at which every mean is possible for "
            "the family. Fit again with another link or other start_params."
        )

    def _set_steps_and_inequalities(self) -> Floats:
        """Set `steps` and the inequalities; return a β that gives a typical mean.

        Each inequality is a row (a, c), whose slack is u = a'β + c.
        """
        y, x, offset, weights = self._data
        family = self._means.family
        mean = np.average(family.starting_mu(y), weights=weights, keepdims=True)
        eta = family.link(mean)
        # The standard error of η from one typical observation.
        eta_sd = float(((family.weights(mean) * weights.mean()) ** -0.5)[0])
        eta_sd = eta_sd if 0 < eta_sd < np.inf else 1.0
        column_scale = np.sqrt((x**2).mean(axis=0))
        self.steps = eta_sd / np.where(column_scale > 0, column_scale, 1.0)
        rows = [np.empty((0, x.shape[1] + 1))]
        for side, bound in zip((1, -1), self._means.eta_range, strict=True):
            if np.isfinite(bound):
                # The barrier acts within this distance of the bound on η.
                margin = min(eta_sd, float(abs(eta[0] - bound)) or eta_sd) / 10
                rows.append(side * np.column_stack([x, offset - bound]) / margin)
        self._inequalities = np.unique(np.vstack(rows), axis=0)
        target = np.nan_to_num(eta - offset)
        return np.linalg.lstsq(x * self.steps, target, rcond=None)[0] * self.steps

    def _slack(self, params: Floats) -> Floats:
        """Return u for each inequality."""
        return self._inequalities[:, :-1] @ params + self._inequalities[:, -1]

    @cached_property
    def _slack_per_step(self) -> Floats:
        """The change (inequalities, parameters) in u for each moderate step."""
        return self._inequalities[:, :-1] * self.steps

    def _objective(
        self, params: Floats, order: int, barrier: float = 0.0
    ) -> Sequence[Floats]:
        """Return ℓ plus `barrier` times (5), and derivatives; NaN out of range."""
        y, x, offset, weights = self._data
        slack = self._slack(params)
        if not (slack > 0).all():
            return [np.array(np.nan), params * np.nan, self.basis * np.nan][: order + 1]
        terms = self._means.loglike(y, x @ params + offset) * weights
        if barrier:
            # Each near inequality acts as one more observation, with u in place of η.
            near = slack < 1
            u = slack[near]
            curve = [np.log(u) + (1 - u) * (3 - u) / 2, (1 - u) ** 2 / u, 1 - u**-2]
            terms = np.hstack([terms, barrier * np.array(curve)])
            x = np.vstack([x, self._inequalities[near, :-1]])
        value = terms[0].sum()
        score = terms[1] @ x
        if order == 2:
            return [value, score, (x.T * terms[2]) @ x]
        return [value, score][: order + 1]

    def evaluate(self, theta: Floats, order: int) -> Sequence[Floats]:
        """Return the value and its first `order` derivatives."""
        with np.errstate(all="ignore"):
            return self._objective(theta, order)

    def nuisance_derivatives(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        _, score, hessian = self.evaluate(params, 2)
        return score[free], hessian[np.ix_(free, free)]

    def _maximize(self, fixed: Floats, start: Floats) -> tuple[Floats, Optimum]:
        """Maximise where `fixed` is NaN; with the barrier if the range may bind."""
        free = np.isnan(fixed)
        params = self._within_range(np.where(free, start, fixed), free)
        problem = Maximization(
            self._objective, 1 / self.steps, free, self.lower, self.upper, noise=1e-12
        )
        if not len(self._inequalities):
            optimum = maximize(problem, params)
            return optimum.params, optimum
        if self.regular:
            optimum = maximize(problem, params, maxiter=_UNCONSTRAINED_STEPS)
            if optimum.converged:
                return optimum.params, optimum
        optimum = self._maximize_with_barrier(problem, params)
        return optimum.params, optimum

    def _maximize_with_barrier(self, problem: Maximization, params: Floats) -> Optimum:
        """Follow the maximum as the barrier shrinks; the result is that of ℓ alone."""
        for weight in _BARRIER_WEIGHTS:
            objective = partial(self._objective, barrier=weight)
            stage = replace(
                problem,
                objective=objective,
                mean_weight=weight,
                tolerance=_BARRIER_TOLERANCE,
            )
            # The barrier shrinks the trust region; a fresh search widens it again.
            for _ in range(_BARRIER_RESTARTS):
                optimum = maximize(stage, params, maxiter=_BARRIER_STEPS)
                params = optimum.params
                if not (optimum.exhausted and optimum.path):
                    break
        # An approximate search cannot tell a maximum from a plateau; the exact one can.
        if self._slack(params).min() > _CLEAR_SLACK:
            return maximize(problem, params)
        value, score, hessian = self.evaluate(params, 2)
        return replace(optimum, value=float(value), score=score, hessian=hessian)

    def _largest_multiple(
        self, params: Floats, free: Mask, column: Floats, cap: float | None
    ) -> Floats | None:
        """Maximise t ≤ `cap` subject to u + t `column` ≥ 0, by moving the `free` β.

        The result holds their moves, in moderate steps, and then t. It is None if the
        linear programme has no solution.
        """
        solution = optimize.linprog(
            np.append(np.zeros(free.sum()), -1),
            -np.column_stack([self._slack_per_step[:, free], column]),
            self._slack(params),
            bounds=[(None, None)] * free.sum() + [(None, cap)],
        )
        return solution.x if solution.success else None

    def _within_range(self, params: Floats, free: Mask) -> Floats:
        """Move the free parameters until every mean is possible, if they can."""
        slack = self._slack(params)
        if (slack > 0).all() or not np.isfinite(slack).all():
            return params
        # Find the point whose least slack is largest.
        solution = self._largest_multiple(params, free, -np.ones(len(slack)), 1.0)
        if solution is None or solution[-1] <= 0:
            return params
        move = np.zeros(len(params))
        move[free] = solution[:-1] * self.steps[free]
        # Go towards it until all inequalities hold, and a twentieth of the rest.
        violated = slack <= 0
        loss = slack - self._slack(params + move)
        needed = np.max(slack[violated] / loss[violated])
        return params + (needed + (1 - needed) / 20) * move

    def feasible_distance(self, positions: list[int], direction: Floats) -> float:
        """Return how far parameters can move while every mean can stay possible."""
        if not len(self._inequalities):
            return np.inf
        free = ~np.isin(np.arange(len(self.params)), positions)
        column = self._inequalities[:, positions] @ direction
        size = np.abs(column).max() or 1.0
        solution = self._largest_multiple(self.params, free, column / size, None)
        return np.inf if solution is None else max(float(solution[-1] / size), 0.0)
