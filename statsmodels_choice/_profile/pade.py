"""Padé approximants of a relative log-likelihood about its maximum."""

import math

import numpy as np
from numpy.polynomial import polynomial as poly
from scipy import stats

from .._typing import ArrayLike, Floats
from .._utils.messages import check_alpha, explains_keywords


def _first_root(coefficients: Floats, sign: int) -> float:
    """Return the distance to the nearest real root on one side of zero."""
    size = np.abs(coefficients)
    used = np.flatnonzero(size > 1e-14 * size.max())[-1]
    roots = poly.polyroots(coefficients[: used + 1]) * sign
    real = roots.real[(np.abs(roots.imag) <= 1e-9 * np.abs(roots)) & (roots.real > 0)]
    return float(real.min(initial=np.inf))


class PadeRatio:
    """The two polynomials of an approximant whose maximum is at zero."""

    def __init__(self, derivatives: ArrayLike, order: tuple[int, int] = (2, 2)) -> None:
        (m, n), given = order, np.asarray(derivatives, dtype=float)
        if m < 2 or n < 0 or given.shape != (m + n - 1,):
            raise ValueError(
                "order=(m, n) needs m ≥ 2, n ≥ 0 and the derivatives of orders 2 to "
                f"m + n; got order={order} and {given.size} derivatives."
            )
        if not (np.isfinite(given).all() and given[0] < 0):
            raise ValueError(
                "The derivatives must be finite, and the first one given (the second "
                "derivative) negative."
            )
        self.derivatives, self.order = given, (m, n)
        # The polynomials are in standard errors, which keeps them well conditioned.
        self._se = float((-given[0]) ** -0.5)
        series = np.zeros(m + n + 1)
        for j, value in enumerate(given, 2):
            series[j] = value * self._se**j / math.factorial(j)
        lags = m + np.arange(n)[:, None] - np.arange(n)
        system = np.where(lags >= 0, series[lags], 0.0)
        try:
            tail = np.linalg.solve(system, -series[m + 1 :])
        except np.linalg.LinAlgError:
            problem = f"These derivatives have no {list(order)} approximant."
            raise ValueError(f"{problem} Try another order.") from None
        self._below = np.append(1.0, tail)
        self._above = np.convolve(series, self._below)[: m + 1]

    def __call__(self, deltas: Floats) -> Floats:
        """Evaluate the ratio between its nearest poles."""
        x = deltas / self._se
        valid = (x > -_first_root(self._below, -1)) & (x < _first_root(self._below, 1))
        below = np.where(valid, poly.polyval(x, self._below), np.nan)
        return poly.polyval(x, self._above) / below

    def distance(self, drop: float, sign: int) -> float:
        """Return how far it takes to fall by `drop`; infinite if a pole comes first."""
        root = _first_root(poly.polyadd(self._above, drop * self._below), sign)
        return root * self._se if root < _first_root(self._below, sign) else np.inf


@explains_keywords
class PadeApproximant:
    """The [m, n] Padé approximant of a log-likelihood, less its maximum.

    It is the ratio of polynomials of degrees m and n that has the given derivatives
    (Prior's thesis, chapter 4). Call it on parameter values to evaluate it.

    Parameters
    ----------
    derivatives : array_like
        The second, third, ... derivatives at the maximum; m + n - 1 of them.
    order : (int, int), default (2, 2)
        The degrees m ≥ 2 of the numerator and n ≥ 0 of the denominator.
    center : float, default 0
        Where the maximum is.

    Examples
    --------
    The mean of four exponential observations that average 4:

    >>> pade = PadeApproximant([-1 / 4, 1 / 4, -9 / 32], center=4)
    >>> [round(limit, 5) for limit in pade.conf_int()]
    [1.73465, 13.25079]
    """

    def __init__(
        self,
        derivatives: ArrayLike,
        order: tuple[int, int] = (2, 2),
        center: float = 0.0,
    ) -> None:
        self._ratio = ratio = PadeRatio(derivatives, order)
        self.derivatives, self.order = ratio.derivatives, ratio.order
        self.center = float(center)

    def __call__(self, values: ArrayLike) -> Floats:
        """Evaluate the approximant; it is NaN from the nearest pole on either side."""
        return self._ratio(np.asarray(values, dtype=float) - self.center)

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the nearest points at which it has fallen by χ²₁(1 - alpha) / 2.

        Raises
        ------
        ValueError
            If it does not fall that far on one side, before any pole.
        """
        check_alpha(alpha)
        drop = stats.chi2.isf(alpha, 1) / 2
        lower, upper = (
            self.center + s * self._ratio.distance(drop, s) for s in (-1, 1)
        )
        if np.isinf([lower, upper]).any():
            raise ValueError(
                f"The approximant has no {'lower' if np.isinf(lower) else 'upper'} "
                "limit at this level. Try another order, or profile_conf_int."
            )
        return lower, upper
