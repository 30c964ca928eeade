"""Elementary functions that keep their limits: products with zero, and Box–Cox.

The Box–Cox transform and its derivatives by the power p are, with L = log x,

    B_0 = (x^p - 1) / p                                                            (1)
    B_k = (x^p L^k - k B_{k-1}) / p                                                (2)
        = L^(k+1) Σ_m (p L)^m / (m! (m + k + 1)).                                  (3)

(2) cancels where p L is small, and there (3) takes its place. At x = 0 they have their
limits for p > 0, such as B_0 = -1 / p, and are not finite otherwise.
"""

from __future__ import annotations

import math

import numpy as np

from .._typing import Floats

_SERIES_BELOW = 0.1
"""From this |p L| on, (2) loses no more than three digits."""
_SERIES_TERMS = 10
"""So many terms of (3) are exact to rounding below `_SERIES_BELOW`."""


def vanishing_product(left: Floats, right: Floats) -> Floats:
    """Multiply two factors, of which a zero outweighs one that is not finite.

    That gives x^p log x its limit at x = 0, and √(b x) its derivative by b there.
    """
    product = left * right
    if np.isnan(product.sum()):
        return np.where((left == 0) | (right == 0), 0.0, product)
    return product


def power_from_log(log_x: Floats, power: Floats) -> Floats:
    """Return x^p; NaN for 0^0, where it jumps with p."""
    return np.exp(power * log_x)


def boxcox(log_x: Floats, power: Floats) -> Floats:
    """Return (1), which is L at p = 0."""
    value = np.expm1(power * log_x) / power
    # A product with a smaller power could underflow, and B_0 is L to all digits.
    is_log = np.abs(power) < 1e-100
    return np.where(is_log, log_x, value) if is_log.any() else value


def boxcox_derivative(
    k: int, log_x: Floats, power: Floats, value: Floats, previous: Floats
) -> Floats:
    """Return B_k, given `value` B_0 and `previous` B_{k-1}."""
    is_zero = log_x == -np.inf
    # At x = 0, x^p L^k is to have its limit, 0.
    finite_log = np.where(is_zero, 0.0, log_x) if is_zero.any() else log_x
    leading = power * value + 1  # x^p
    for _ in range(k):
        leading *= finite_log
    derivative = (leading - k * previous) / power

    # If neither p nor every L is small, what (2) loses is rounding beside other rows.
    widest = np.fmax.reduce(np.abs(finite_log), axis=None, initial=0.0)
    if (np.abs(power) * min(widest, 1.0) >= _SERIES_BELOW).all():
        return derivative
    cancels = np.abs(power * log_x) < _SERIES_BELOW
    return np.where(cancels, _boxcox_series(k, log_x, power), derivative)


def _boxcox_series(k: int, log_x: Floats, power: Floats) -> Floats:
    """Return (3), by Horner's rule."""
    z = power * log_x
    total = np.zeros(np.shape(z))
    for m in reversed(range(_SERIES_TERMS)):
        total *= z
        total += 1 / (math.factorial(m) * (m + k + 1))
    for _ in range(k + 1):
        total *= log_x
    return total
