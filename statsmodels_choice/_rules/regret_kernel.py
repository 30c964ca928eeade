"""Attribute regret r(βd), summed over the other alternatives of each set.

Attributes have shape (M, ..., J, n), and d is another row's value less the row's own.
Each function of a curve returns r and, as far as `order` asks, its derivatives in β
and the shape s, as the list [r, r_β, r_s, r_ββ, r_βs, r_ss]. The classic curve has
no shape and returns [r, r_β, r_ββ].
"""

from collections.abc import Iterator

import numpy as np

from .._typing import Floats

# Below this μ the curve equals the pure one to rounding, and 1/μ is still harmless.
_SMALLEST_MU = 1e-12


def pairs(x: Floats) -> Iterator[tuple[slice, slice, Floats]]:
    """Yield every pair of rows once, by their distance, so that no array is J × J."""
    for lag in range(1, x.shape[-2]):
        own, other = slice(None, -lag), slice(lag, None)
        yield own, other, x[..., other, :] - x[..., own, :]


def even_part(d: Floats, beta: Floats, mu: Floats | None, order: int) -> list[Floats]:
    """Return μ log cosh(βd / 2μ): μ log(1 + exp(βd/μ)) less βd/2 and μ log 2."""
    scale = 1.0 if mu is None else np.maximum(mu, _SMALLEST_MU)
    size = np.abs(d)
    half = size * (np.abs(beta) / 2)
    a = np.minimum(half * (2 / scale), 100.0)
    e = np.exp(-a)
    mean = 0.5 * e + 0.5
    # A large μ multiplies the rounding of the faster form.
    log = np.log(mean) if np.max(scale) < 100 else np.log1p(np.expm1(-a) / 2)
    out: list[Floats] = [half + (log if mu is None else scale * log)]
    if order == 0:
        return out
    low = e / mean  # Twice the smaller of the logistic function's two values.
    out.append((1 - low) * size * (np.sign(beta) / 2))
    if mu is not None:
        out.append(log + a * low / 2)
    if order == 2:
        bend = low / mean
        bend *= 0.25 / scale
        out.append(bend * size * size)
        if mu is not None:
            bend *= a
            out += [bend * size * -np.sign(beta), bend * a]
    return out


def generalized(d: Floats, beta: Floats, gamma: Floats, order: int) -> list[Floats]:
    """Return log(γ + exp(βd))."""
    u = beta * d
    floor = np.log(gamma, out=np.full(gamma.shape, -np.inf), where=gamma > 0)
    r = np.maximum(u, floor) + np.log(1 + np.exp(-np.minimum(np.abs(u - floor), 100.0)))
    if order == 0:
        return [r]
    slope = np.exp(np.maximum(u - r, -200.0)) * d
    # At γ = 0 this grows exponentially; the cap keeps its square finite.
    pull = np.exp(np.clip(-r, -200.0, 150.0))
    if order == 1:
        return [r, slope, pull]
    return [r, slope, pull, slope * (d - slope), -slope * pull, -pull * pull]


def sums(kind: str, x: Floats, beta: Floats, shape: Floats, order: int) -> list[Floats]:
    """Sum a curve over the other rows, up to `level` for each pair."""
    count = order + 1 if kind == "classic" else (1, 3, 6)[order]
    out: list[Floats] = [np.zeros(np.broadcast(x, beta).shape) for _ in range(count)]
    for own, other, d in pairs(x):
        if kind == "generalized":
            there, back = (generalized(step, beta, shape, order) for step in (d, -d))
        else:
            there = back = even_part(d, beta, shape if kind == "mu" else None, order)
        for total, ahead, behind in zip(out, there, back, strict=True):
            total[..., own, :] += ahead
            total[..., other, :] += behind
    if kind != "generalized":
        half = (x.sum(axis=-2, keepdims=True) - x.shape[-2] * x) / 2
        out[0] += beta * half
        if order:
            out[1] += half
    return out


def level(kind: str, shape: Floats) -> Floats | float:
    """Return what `sums` leaves out for each pair and attribute."""
    return np.log(2) * (shape[0] if kind == "mu" else float(kind == "classic"))


def pure_sums(x: Floats, signs: Floats) -> Floats:
    """Sum max(0, d) for a positive sign, or min(0, d), in O(J log J) per set."""
    signs = signs[:, None, None]
    turned = x * -signs
    order = np.argsort(turned, axis=1)
    # Each gap between sorted neighbours counts once for every row beyond it.
    gaps = np.diff(np.take_along_axis(turned, order, axis=1), axis=1)
    gaps *= np.arange(1, x.shape[-2])[:, None]
    out = np.zeros(x.shape)
    np.put_along_axis(out, order[:, 1:], np.cumsum(gaps, axis=1), axis=1)
    return out * signs


def curve(kind: str, d: Floats, beta: Floats, shape: Floats) -> Floats:
    """Return r(βd) - r(0); for the pure curve `shape` holds the signs."""
    if kind == "pure":
        return beta * np.where(d * shape > 0, d, 0.0)
    if kind == "generalized":
        return generalized(d, beta, shape, 0)[0] - np.log1p(shape)
    return even_part(d, beta, shape if kind == "mu" else None, 0)[0] + beta * d / 2


def asymmetry(kind: str, d: Floats, beta: Floats, shape: Floats) -> Floats:
    """Return (a - b) / (a + b), for the slopes a at a loss and b at a gain."""
    size = np.abs(beta * d)
    if kind == "pure":
        return np.sign(size)
    if kind == "generalized":
        e = np.exp(-np.minimum(size, 300.0))
        return shape * (1 - e * e) / (2 * e + shape * (1 + e * e))
    return np.tanh(size / 2 / (np.maximum(shape, _SMALLEST_MU) if kind == "mu" else 1))
