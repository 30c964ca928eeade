"""The likelihood of a generalised linear model, within the range of its link.

statsmodels clips means, which hides the edge of their range, and overflows where an
estimate runs away. These curves work with logarithms instead. Each is an array of
three rows: the values and their first two derivatives.
"""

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
from .surface import ProfileObjective, determined_cov, no_bounds

_POWERS = {
    families.Gaussian: 0,
    families.Poisson: 1,
    families.Gamma: 2,
    families.InverseGaussian: 3,
}
_KNOWN_LINKS = (
    *(links.Logit, links.CLogLog, links.LogLog, links.CDFLink),
    *(links.Log, links.LogC, links.Power, links.NegativeBinomial),
)


def _chain(outer: list[Floats], inner: Floats) -> Floats:
    value, slope, bend = outer
    return np.array(
        [value, slope * inner[1], bend * inner[1] * inner[1] + slope * inner[2]]
    )


def _log(curve: Floats) -> Floats:
    slope = curve[1] / curve[0]
    return np.array([np.log(curve[0]), slope, curve[2] / curve[0] - slope**2])


def _complement(log_p: Floats) -> Floats:
    """Turn log p into log(1 - p)."""
    odds = 1 / np.expm1(-log_p[0])
    return _chain([np.log(-np.expm1(log_p[0])), -odds, -odds * (1 + odds)], log_p)


def _mirror(curve: Floats) -> Floats:
    return curve * [[1], [-1], [1]]


def _times(weight: Floats, curve: Floats) -> Floats:
    return np.where(weight == 0, 0.0, weight * curve)


def _box_cox(log_x: Floats, power: float) -> Floats:
    slope = np.exp(power * log_x)
    value = np.expm1(power * log_x) / power if power else log_x
    return np.array([value, slope, power * slope])


class MeanModel:
    """A family and its link. The family is known by its variance function."""

    def __init__(self, family: families.Family) -> None:
        self.family, self.link = family, family.link
        inverse = type(self.link).inverse
        self._kind = next((k for k in _KNOWN_LINKS if k.inverse is inverse), None)
        self.binomial = isinstance(family, families.Binomial)
        self._alpha, self._power = 0.0, np.nan
        for kind, power in _POWERS.items():
            if isinstance(family, kind):
                self._power = power
        if isinstance(family, families.Tweedie):
            self._power = family.var_power
        if isinstance(family, families.NegativeBinomial):
            self._alpha, self._power = family.alpha, 1
        mean = np.array([0.2, 0.7])
        variance = mean * (1 - mean) if self.binomial else mean**self._power
        if not np.allclose(family.variance(mean), variance + self._alpha * mean**2):
            raise TypeError(
                f"The family {type(family).__name__} has a variance function of its "
                "own, whose likelihood is not known, so it cannot be profiled. Wrap "
                "one in Likelihood(loglike, params)."
            )

    @property
    def slow(self) -> bool:
        """Whether means may near their limit only as a power of the predictor."""
        if self._kind is links.Power:
            return bool(self.link.power < 0)
        return self._kind is links.CDFLink and not isinstance(self.link, links.Probit)

    @property
    def range(self) -> tuple[float, float]:
        """The linear predictors that give a possible mean."""
        kind, signed = self._kind, self._power == 0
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
        if self._kind not in (None, links.Power, links.LogC):
            log_mean = self._log_mean(eta)
            return _chain([np.exp(log_mean[0])] * 3, log_mean)
        link = self.link
        curve = link.inverse(eta), link.inverse_deriv(eta), link.inverse_deriv2(eta)
        return np.array(curve)

    def _log_mean(self, eta: Floats) -> Floats:
        kind, link = self._kind, self.link
        line = np.array([eta, np.ones_like(eta), np.zeros_like(eta)])
        if kind is links.Log:
            return line
        if kind is links.Logit:
            rest = special.expit(-eta)
            return np.array([special.log_expit(eta), rest, -rest * special.expit(eta)])
        if kind is links.CDFLink:
            return self._log_tail(eta, 1)
        if kind is links.LogLog:
            return _mirror(np.array([-np.exp(np.minimum(-eta, 300))] * 3))
        if kind in (links.CLogLog, links.LogC):
            return _complement(self._log_rest(eta))
        if kind is links.Power:
            return _log(line) / link.power
        if kind is links.NegativeBinomial:
            return line - _complement(line) - [[np.log(link.alpha)], [0], [0]]
        return _log(self._mean(eta))

    def _log_rest(self, eta: Floats) -> Floats:
        """Return log(1 - mean)."""
        if self._kind is links.Logit:
            return _mirror(self._log_mean(-eta))
        if self._kind is links.CDFLink:
            return self._log_tail(eta, -1)
        if self._kind is links.CLogLog:
            return np.array([-np.exp(np.minimum(eta, 300))] * 3)
        if self._kind is links.LogC:
            return np.array([eta, np.ones_like(eta), np.zeros_like(eta)])
        return _complement(self._log_mean(eta))

    def _log_tail(self, eta: Floats, side: int) -> Floats:
        law = self.link.dbn
        if isinstance(self.link, links.Probit):
            value, tilt = special.log_ndtr(side * eta), -eta
            density = -(eta**2 + np.log(2 * np.pi)) / 2
        else:
            value = law.logcdf(eta) if side > 0 else law.logsf(eta)
            density, h = law.logpdf(eta), 1e-5 * (1 + np.abs(eta))
            tilt = (law.logpdf(eta + h) - law.logpdf(eta - h)) / (2 * h)
        slope = side * np.exp(density - value)
        return np.array([value, slope, _times(slope, tilt - slope)])

    def loglike(self, y: Floats, eta: Floats) -> Floats:
        """Return each observation's term, for a scale of 1 and up to a constant."""
        if self.binomial:
            return _times(y, self._log_mean(eta)) + _times(1 - y, self._log_rest(eta))
        if self._power == 0:
            mean = self._mean(eta)
            error = y - mean[0]
            return _chain([-(error**2) / 2, error, -np.ones_like(y)], mean)
        # Measuring the mean against the response keeps the terms small.
        log_mean, size = self._log_mean(eta), np.where(y > 0, y, 1.0)
        gap = log_mean[0] - np.log(size)
        if self._alpha:
            odds, total = log_mean[0] + np.log(self._alpha), y + 1 / self._alpha
            share = special.expit(odds)
            rise = np.logaddexp(0, odds) - np.log1p(self._alpha * y)
            slope, bend = y - total * share, -total * share * special.expit(-odds)
            return _chain([y * gap - total * rise, slope, bend], log_mean)
        power = self._power
        terms = _times(y / size, _box_cox(gap, 1 - power)) - _box_cox(gap, 2 - power)
        return _chain(list(terms * size ** (2 - power)), log_mean)


# The weights of a barrier at the edge of the range; the last bounds the error.
_BARRIERS = (1e-2, 1e-4, 1e-6, 1e-8)


class Regression(NamedTuple):
    """The data of a GLM. The weights include trials and the inverse of the scale."""

    y: Floats
    x: Floats
    offset: Floats
    weights: Floats


class GLMSurface(ProfileObjective):
    """Minus half the scaled deviance.

    Attributes
    ----------
    strayed : bool
        Whether the fit's means were impossible by more than rounding.
    """

    def __init__(
        self, means: MeanModel, data: Regression, params: Floats, index: pd.Index
    ) -> None:
        used = (data.weights != 0) & data.x.any(axis=1)
        self._means, self._data = means, Regression(*(part[used] for part in data))
        k = len(params)
        self.index, self.free, self.basis = index, np.ones(k, dtype=bool), np.eye(k)
        self.lower, self.upper = no_bounds(k)
        with np.errstate(all="ignore"):
            plain = self._set_steps_and_walls()
            self.strayed = bool(self._slack(params).min(initial=0) < -1e-2)
            self.value, self.regular = float(self.evaluate(params, 0)[0]), True
        for start in (params, plain):
            _, end = self._climb(np.full(k, np.nan), start)
            far = (np.abs(end.params) > 1e5 * self.steps).any()
            if means.slow and not end.converged and far:
                raise ValueError(
                    "An estimate is infinite (separation), and under the "
                    f"{type(means.link).__name__} link the likelihood levels off too "
                    "slowly to be profiled. Use another link, such as Logit or Log."
                )
            if not end.exhausted:
                break
        else:
            raise ValueError(
                "The likelihood has no maximum at which every mean is possible for "
                "the family. Fit again with another link or other start_params."
            )
        self._move_to(end.params, end.value)
        inside = self._slack(end.params).min(initial=1) > 1e-5
        sizes = self.steps / np.sqrt(used.sum())
        self.cov = determined_cov(-end.hessian, sizes, end.converged and inside)
        self.regular = end.converged and inside and bool(np.isfinite(self.cov).all())
        self.center, self.local_cov = self.params, self.cov

    def _set_steps_and_walls(self) -> Floats:
        """Set `steps` and the walls; return parameters that give a typical mean."""
        (y, x, offset, weights), family = self._data, self._means.family
        mean = np.average(family.starting_mu(y), weights=weights, keepdims=True)
        eta = family.link(mean)
        # What one observation tells about its linear predictor.
        spread = float(((family.weights(mean) * weights.mean()) ** -0.5)[0])
        spread = spread if 0 < spread < np.inf else 1.0
        sizes = np.sqrt((x**2).mean(axis=0))
        self.steps = spread / np.where(sizes > 0, sizes, 1.0)
        walls = [np.empty((0, x.shape[1] + 1))]
        for side, edge in zip((1, -1), self._means.range, strict=True):
            if np.isfinite(edge):
                margin = min(spread, float(abs(eta[0] - edge)) or spread) / 10
                walls.append(side * np.column_stack([x, offset - edge]) / margin)
        self._walls = np.unique(np.vstack(walls), axis=0)
        target = np.nan_to_num(eta - offset)
        return np.linalg.lstsq(x * self.steps, target, rcond=None)[0] * self.steps

    def _slack(self, params: Floats) -> Floats:
        """Return how far each mean is from its edge; beyond 1 the barrier is off."""
        return self._walls[:, :-1] @ params + self._walls[:, -1]

    @cached_property
    def _normals(self) -> Floats:
        return self._walls[:, :-1] * self.steps

    def _objective(
        self, params: Floats, order: int, barrier: float = 0.0
    ) -> Sequence[Floats]:
        (y, x, offset, weights), slack = self._data, self._slack(params)
        if not (slack > 0).all():
            return [np.array(np.nan), params * np.nan, self.basis * np.nan][: order + 1]
        terms = self._means.loglike(y, x @ params + offset) * weights
        if barrier:
            u, x = slack[slack < 1], np.vstack([x, self._walls[slack < 1, :-1]])
            push = [np.log(u) + (1 - u) * (3 - u) / 2, (1 - u) ** 2 / u, 1 - u**-2]
            terms = np.hstack([terms, barrier * np.array(push)])
        found = [terms[0].sum(), terms[1] @ x]
        return [*found, (x.T * terms[2]) @ x] if order == 2 else found[: order + 1]

    def evaluate(self, theta: Floats, order: int) -> Sequence[Floats]:
        """Return the value and its first `order` derivatives."""
        with np.errstate(all="ignore"):
            return self._objective(theta, order)

    def nuisance_hessian(self, params: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the score and Hessian of the `free` parameters."""
        _, score, hessian = self.evaluate(params, 2)
        return score[free], hessian[np.ix_(free, free)]

    def _climb(self, held: Floats, start: Floats) -> tuple[Floats, Optimum]:
        free = np.isnan(held)
        params = self._within_range(np.where(free, start, held), free)
        problem = Maximization(
            self._objective, 1 / self.steps, free, self.lower, self.upper, noise=1e-12
        )
        if not len(self._walls):
            end = maximize(problem, params)
            return end.params, end
        if self.regular and (end := maximize(problem, params, maxiter=12)).converged:
            return end.params, end
        for weight in _BARRIERS:
            objective = partial(self._objective, barrier=weight)
            stage = replace(
                problem, objective=objective, mean_weight=weight, tolerance=0.03
            )
            # The barrier shrinks the trust region; a fresh search widens it again.
            for _ in range(8):
                params = (end := maximize(stage, params, maxiter=30)).params
                if not (end.exhausted and end.path):
                    break
        value, score, hessian = self.evaluate(params, 2)
        end = replace(end, value=float(value), score=score, hessian=hessian)
        # The rough search cannot tell a maximum from a plateau; the exact one can.
        if self._slack(params).min() > 1e-3:
            end = maximize(problem, params)
        return end.params, end

    def _furthest(
        self, params: Floats, free: Mask, column: Floats, most: float | None
    ) -> Floats | None:
        """Find the free moves and the largest t with slack + t * column >= 0."""
        found = optimize.linprog(
            np.append(np.zeros(free.sum()), -1),
            -np.column_stack([self._normals[:, free], column]),
            self._slack(params),
            bounds=[(None, None)] * free.sum() + [(None, most)],
        )
        return found.x if found.success else None

    def _within_range(self, params: Floats, free: Mask) -> Floats:
        """Move the free parameters until every mean is possible, if they can."""
        slack = self._slack(params)
        if (slack > 0).all() or not np.isfinite(slack).all():
            return params
        found = self._furthest(params, free, -np.ones(len(slack)), 1.0)
        if found is None or found[-1] <= 0:
            return params
        move, out = np.zeros(len(params)), slack <= 0
        move[free] = found[:-1] * self.steps[free]
        needed = np.max(slack[out] / (slack - self._slack(params + move))[out])
        return params + (needed + (1 - needed) / 20) * move

    def reach(self, positions: list[int], direction: Floats) -> float:
        """Return how far parameters can move while every mean can stay possible."""
        if not len(self._walls):
            return np.inf
        free = ~np.isin(np.arange(len(self.params)), positions)
        column = self._walls[:, positions] @ direction
        size = np.abs(column).max() or 1.0
        found = self._furthest(self.params, free, column / size, None)
        return np.inf if found is None else max(float(found[-1] / size), 0.0)
