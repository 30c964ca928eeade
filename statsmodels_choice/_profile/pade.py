"""Padé approximants of a relative log-likelihood about its maximum.

Let h_j be the j-th derivative at the maximum, se = (-h_2)^(-1/2), and x = δ / se the
distance from it in standard errors. The Taylor series is Σ_j c_j x^j, with
c_0 = c_1 = 0 and c_j = h_j se^j / j!. The [m, n] approximant A(x) / B(x) has the same
series up to x^(m+n). With b_0 = 1, and c_j = 0 for j < 0, its coefficients follow from

    Σ_{j=1..n} c_{m+i-j} b_j = -c_{m+i}    for i = 1, ..., n               (1)
    a_i = Σ_{j=0..n} c_{i-j} b_j           for i = 0, ..., m               (2)

For the default order [2, 2] that is (Prior's thesis, chapter 4)

    Padé(δ) = ½ h_2 δ² / (1 - h_3 / (3 h_2) δ + (4 h_3² - 3 h_2 h_4) / (36 h_2²) δ²).

A confidence limit solves Padé = -c, with c = χ²₁(1 - α) / 2. So it is the root of

    A(x) + c B(x) = 0                                                      (3)

nearest to zero on one side, provided that no root of B, a pole, comes first.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import polynomial as poly
from scipy import stats

from .._typing import ArrayLike, Floats
from .._utils.messages import check_alpha, explains_keywords

_ZERO_COEFFICIENT = 1e-14
"""A leading coefficient below this share of the largest is rounding error."""
_REAL_ROOT = 1e-9
"""A root is real if its imaginary part is at most this share of its modulus."""


def _first_root(coefficients: Floats, sign: int) -> float:
    """Return the distance to the nearest real root on one side of 0, or infinity."""
    size = np.abs(coefficients)
    degree = np.flatnonzero(size > _ZERO_COEFFICIENT * size.max())[-1]
    roots = poly.polyroots(coefficients[: degree + 1]) * sign
    is_real = np.abs(roots.imag) <= _REAL_ROOT * np.abs(roots)
    distances = roots.real[is_real & (roots.real > 0)]
    return float(distances.min(initial=np.inf))


class PadeRatio:
    """The polynomials A and B of an approximant whose maximum is at zero."""

    def __init__(self, derivatives: ArrayLike, order: tuple[int, int] = (2, 2)) -> None:
        m, n = order
        given = np.asarray(derivatives, dtype=float)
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
        self.derivatives = given
        self.order = (m, n)
        # The polynomials are in standard errors, which keeps them well conditioned.
        self._se = float((-given[0]) ** -0.5)
        series = np.zeros(m + n + 1)
        for j, derivative in enumerate(given, 2):
            series[j] = derivative * self._se**j / math.factorial(j)
        # (1): the entry in row i and column j is c_{m+i-j}.
        lags = m + np.arange(n)[:, None] - np.arange(n)
        system = np.where(lags >= 0, series[lags], 0.0)
        try:
            b = np.linalg.solve(system, -series[m + 1 :])
        except np.linalg.LinAlgError:
            problem = f"These derivatives have no {list(order)} approximant."
            raise ValueError(f"{problem} Try another order.") from None
        # B lies below the fraction's line, and A, by (2), above it.
        self._below = np.append(1.0, b)
        self._above = np.convolve(series, self._below)[: m + 1]

    def __call__(self, deltas: Floats) -> Floats:
        """Return A / B at each δ; NaN from the nearest pole on either side."""
        x = deltas / self._se
        left_pole = -_first_root(self._below, -1)
        right_pole = _first_root(self._below, 1)
        valid = (x > left_pole) & (x < right_pole)
        denominator = np.where(valid, poly.polyval(x, self._below), np.nan)
        return poly.polyval(x, self._above) / denominator

    def distance(self, cutoff: float, sign: int) -> float:
        """Solve (3) for |δ| on one side; infinite if a pole comes first."""
        root = _first_root(poly.polyadd(self._above, cutoff * self._below), sign)
        pole = _first_root(self._below, sign)
        return root * self._se if root < pole else np.inf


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
        self._ratio = PadeRatio(derivatives, order)
        self.derivatives = self._ratio.derivatives
        self.order = self._ratio.order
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
        cutoff = stats.chi2.isf(alpha, 1) / 2
        lower = self.center - self._ratio.distance(cutoff, -1)
        upper = self.center + self._ratio.distance(cutoff, 1)
        if np.isinf([lower, upper]).any():
            raise ValueError(
                f"The approximant has no {'lower' if np.isinf(lower) else 'upper'} "
                "limit at this level. Try another order, or profile_conf_int."
            )
        return lower, upper
