"""A GLM's quasi-likelihood as a function of its linear predictor.

statsmodels clips means, which hides the edge of their range, and overflows where an
estimate runs away. These curves work with logarithms instead. Each is an array of
three rows: the values and their first two derivatives.
"""

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ..._typing import Floats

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
