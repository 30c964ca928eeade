"""The curves of attribute regret, and their sums over the other rows of each set.

For one attribute with coefficient β, row i has the regret Σ_j r(x_j - x_i), with j over
the other rows. For a difference d, the curves are

    classic       r = log(1 + exp(βd))
    generalized   r = log(γ + exp(βd))
    mu            r = μ log(1 + exp(βd/μ))
    pure          r = β max(0, d) for a positive sign, and β min(0, d) for a negative

as in Gutiérrez Vargas, Meulders and Vandebroek, "randregret: A command for fitting
random regret minimization models using Stata". The *shape* s is γ or μ.

As 1 + exp(u) = 2 exp(u/2) cosh(u/2), the mu curve (and with μ = 1 the classic one) is

    r = βd/2 + μ log 2 + E(d),      E(d) = μ log cosh(βd / 2μ)                     (1)

The first term has a closed sum over j. The second is the same for all rows, so it does
not affect a choice (`pair_constant`). E is even, so one evaluation serves both rows of
a pair.

An opt-out has no attributes, so d = 0 in every pair that holds one. `offers` (J, n)
marks the other rows, and is None where all rows are offers.

Attributes have shape (M, ..., J, n): M attributes, any axes for classes or draws, J
rows and n sets. A function of a curve returns as much of the list
[r, r_β, r_s, r_ββ, r_βs, r_ss] as `order` asks for, where subscripts are derivatives.
The classic curve has no shape, and its list is [r, r_β, r_ββ].
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._typing import Floats, Mask

_SMALLEST_MU = 1e-12
"""Below this μ the curve equals the pure one to rounding, and 1/μ is still harmless."""
_LARGE_MU = 100
"""From here on, μ would magnify the rounding of a plain logarithm beyond 1e-14."""
_LOST_BESIDE_ONE = 100.0
"""1 + exp(-a) is 1 long before this a. Capping there avoids slow underflow."""
_LEAST_EXPONENT = -200.0
_GREATEST_EXPONENT = 150.0
"""Within these, a product of two exponentials neither underflows nor overflows."""
_GREATEST_ASYMMETRY_EXPONENT = 300.0
"""Up to here exp(-2u) does not underflow."""


def pairs(
    x: Floats, offers: Mask | None = None
) -> Iterator[tuple[slice, slice, Floats]]:
    """Yield rows i, rows j > i and x_j - x_i, for one value of j - i at a time.

    Every pair comes once, and no array is J × J.
    """
    for lag in range(1, x.shape[-2]):
        earlier = slice(None, -lag)
        later = slice(lag, None)
        d = x[..., later, :] - x[..., earlier, :]
        if offers is not None:
            d *= offers[later] & offers[earlier]
        yield earlier, later, d


def _even_part(d: Floats, beta: Floats, mu: Floats | None, order: int) -> list[Floats]:
    """Return E of (1), and its derivatives. `mu` is None for the classic curve.

    With a = |βd|/μ and σ = exp(-a) / (1 + exp(-a)), which cannot overflow,

        E = |βd|/2 + μ G,      G = log((1 + exp(-a)) / 2)

    Now dG/da = -σ, dσ/da = -σ (1 - σ), ∂a/∂β = sign(β) |d|/μ and ∂a/∂μ = -a/μ. With
    c = σ (1 - σ) / μ, the chain rule gives

        E_β  = (1 - 2σ) sign(β) |d|/2      E_μ  = G + a σ
        E_ββ = c d²                        E_βμ = -c a sign(β) |d|      E_μμ = c a²
    """
    scale = 1.0 if mu is None else np.maximum(mu, _SMALLEST_MU)
    abs_d = np.abs(d)
    half_abs = abs_d * (np.abs(beta) / 2)  # |βd|/2
    a = np.minimum(half_abs * (2 / scale), _LOST_BESIDE_ONE)
    exp_minus_a = np.exp(-a)
    exp_g = 0.5 * exp_minus_a + 0.5
    # The first form is faster, and the second keeps its digits where a is tiny.
    g = np.log(exp_g) if np.max(scale) < _LARGE_MU else np.log1p(np.expm1(-a) / 2)
    out: list[Floats] = [half_abs + (g if mu is None else scale * g)]
    if order == 0:
        return out

    two_sigma = exp_minus_a / exp_g
    out.append((1 - two_sigma) * abs_d * (np.sign(beta) / 2))  # E_β
    if mu is not None:
        out.append(g + a * two_sigma / 2)  # E_μ
    if order == 1:
        return out

    c = two_sigma / exp_g  # 4σ (1 - σ), as 1 - σ = 1 / (2 exp G).
    c *= 0.25 / scale
    out.append(c * abs_d * abs_d)  # E_ββ
    if mu is not None:
        c_a = np.multiply(c, a, out=c)
        out.append(c_a * abs_d * -np.sign(beta))  # E_βμ
        out.append(c_a * a)  # E_μμ
    return out


def _generalized(d: Floats, beta: Floats, gamma: Floats, order: int) -> list[Floats]:
    """Return r = log(γ + exp(βd)), and its derivatives.

    As exp(-r) = 1 / (γ + exp(βd)),

        r_β  = d exp(βd - r)      r_γ  = exp(-r)
        r_ββ = r_β (d - r_β)      r_βγ = -r_β r_γ      r_γγ = -r_γ²
    """
    u = beta * d
    log_gamma = np.log(gamma, out=np.full(gamma.shape, -np.inf), where=gamma > 0)
    # r is the larger of u and log γ, plus log(1 + exp(-their distance)).
    r = np.log(1 + np.exp(-np.minimum(np.abs(u - log_gamma), _LOST_BESIDE_ONE)))
    r = np.maximum(u, log_gamma) + r
    if order == 0:
        return [r]
    r_beta = np.exp(np.maximum(u - r, _LEAST_EXPONENT)) * d
    # At γ = 0 this grows exponentially; the cap keeps its square finite.
    r_gamma = np.exp(np.clip(-r, _LEAST_EXPONENT, _GREATEST_EXPONENT))
    if order == 1:
        return [r, r_beta, r_gamma]
    second = [r_beta * (d - r_beta), -r_beta * r_gamma, -r_gamma * r_gamma]
    return [r, r_beta, r_gamma, *second]


def sums(
    kind: str,
    x: Floats,
    beta: Floats,
    shape: Floats,
    order: int,
    offers: Mask | None = None,
) -> list[Floats]:
    """Sum a curve and its derivatives over the other rows, to arrays (M, ..., J, n).

    `pair_constant` is left out of every pair. For the pure curve, see `pure_sums`.
    """
    n_arrays = order + 1 if kind == "classic" else (1, 3, 6)[order]
    out: list[Floats] = [np.zeros(np.broadcast(x, beta).shape) for _ in range(n_arrays)]
    for earlier, later, d in pairs(x, offers):
        # The earlier row of a pair sees the difference d, and the later one -d.
        if kind == "generalized":
            at_d = _generalized(d, beta, shape, order)
            at_minus_d = _generalized(-d, beta, shape, order)
        else:
            at_d = _even_part(d, beta, shape if kind == "mu" else None, order)
            at_minus_d = at_d
        for total, of_earlier, of_later in zip(out, at_d, at_minus_d, strict=True):
            total[..., earlier, :] += of_earlier
            total[..., later, :] += of_later
    if kind != "generalized":
        # The first term of (1): Σ_j (x_j - x_i) = Σ_j x_j - J x_i.
        if offers is None:
            half_sum = (x.sum(axis=-2, keepdims=True) - x.shape[-2] * x) / 2
        else:
            total = (x * offers).sum(axis=-2, keepdims=True)
            half_sum = offers * (total - offers.sum(axis=0) * x) / 2
        out[0] += beta * half_sum
        if order:
            out[1] += half_sum
    return out


def pair_constant(kind: str, shape: Floats) -> Floats | float:
    """Return μ log 2 of (1), which `sums` leaves out; zero for the other curves."""
    return np.log(2) * (shape[0] if kind == "mu" else float(kind == "classic"))


def pure_sums(x: Floats, signs: Floats, offers: Mask | None = None) -> Floats:
    """Return Σ_j max(0, d) for a positive sign and Σ_j min(0, d) for a negative one.

    `x` and the result have shape (M, J, n). With y = -sign × x, both sums are
    sign × S_i, where S_i = Σ_j max(0, y_i - y_j). In ascending order of y, S_0 = 0 and
    S_i = S_(i-1) + i (y_i - y_(i-1)), as i rows lie below that gap. So a set takes
    O(J log J).
    """
    signs = signs[:, None, None]
    y = x * -signs
    if offers is not None:  # No row lies above the highest, which so adds to no S_i.
        y = np.where(offers, y, y.max(axis=1, keepdims=True))
    ascending = np.argsort(y, axis=1)
    increments = np.diff(np.take_along_axis(y, ascending, axis=1), axis=1)
    increments *= np.arange(1, x.shape[-2])[:, None]
    out = np.zeros(x.shape)
    np.put_along_axis(out, ascending[:, 1:], np.cumsum(increments, axis=1), axis=1)
    return out * signs if offers is None else out * signs * offers


def curve(kind: str, d: Floats, beta: Floats, shape: Floats) -> Floats:
    """Return r(d) - r(0); for the pure curve `shape` holds the signs."""
    if kind == "pure":
        return beta * np.where(d * shape > 0, d, 0.0)
    if kind == "generalized":
        return _generalized(d, beta, shape, 0)[0] - np.log1p(shape)
    return _even_part(d, beta, shape if kind == "mu" else None, 0)[0] + beta * d / 2


def asymmetry(kind: str, d: Floats, beta: Floats, shape: Floats) -> Floats:
    """Return (a - b) / (a + b), for the curve's slopes a at a loss and b at a gain.

    They are its derivatives by βd, at u = |βd| and at -u. For the mu curve
    a = expit(u/μ) and b = 1 - a, which gives tanh(u / 2μ). For the generalized curve
    a = 1 / (1 + γe) and b = e / (γ + e), with e = exp(-u).
    """
    u = np.abs(beta * d)
    if kind == "pure":
        return np.sign(u)
    if kind == "generalized":
        e = np.exp(-np.minimum(u, _GREATEST_ASYMMETRY_EXPONENT))
        return shape * (1 - e * e) / (2 * e + shape * (1 + e * e))
    mu = np.maximum(shape, _SMALLEST_MU) if kind == "mu" else 1
    return np.tanh(u / 2 / mu)
