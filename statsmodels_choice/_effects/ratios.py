"""The distribution of W = a / b, a ratio of two tastes.

Each taste is a function of an index μ + σ d with a standardised draw d: the index
itself, ±exp(index) or ±max(index, 0). Normal draws may have the correlation ρ.

The distribution function F(w) = P(W ≤ w) has a closed form if a taste is constant, or
if both are lognormal. Otherwise, with z for the draw of b,

    F(w) = E_z[P(a ≤ w b | z) if b > 0, else P(a ≥ w b | z)].                       (1)

The probability is G(u), where G is the distribution function of a's draw and u(z) the
standardised threshold. That is nearly a step in z if a varies little given z, which
defeats Gaussian quadrature. So u is taken as linear within each of many short cells of
z, and G is integrated over the cell exactly. With L(v) = E max(d - v, 0),

    mean of G from u₀ to u₁ = [max(u, 0) + L(|u|)] from u₀ to u₁, over u₁ - u₀.      (2)

The moments have closed forms. For a lognormal b = ±exp(μ + σ z),

    E[W^r] = (±1)^r exp(-r μ + r² σ² / 2) E[ã^r],                                (3)

where ã is a with its index moved by -r ρ σ_a σ. Any other b for which they exist is
independent of a, so E[W^r] = E[a^r] E[b^-r].

Every array has an entry for each of several such ratios, which share their forms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Floats

TINY = 1e-200
"""Stands for a b of zero, so that a / 0 is huge and 0 / 0 is zero."""
_REACH = {"normal": 5.5, "uniform": np.sqrt(3), "triangular": np.sqrt(6)}
"""The largest value of each draw. The normal passes its own once in 50 million."""
_ROUNDING = 1e-12
_LEAST_SD = 1e-9
"""The least sd of a's draw given z, which keeps u finite at a correlation of one."""
_FAR = 1e15
"""Stands for an infinite u."""
_SHORT = 1e-4
"""Over a shorter range of u, (2) loses digits and the trapezoid is as good."""
_CHUNK_CELLS = 50_000
"""So many cells of (1) are held at once, which fits the cache."""


def _tail(draw: str, v: Floats) -> Floats:
    """Return P(d > v), for v ≥ 0."""
    if draw == "normal":
        return special.ndtr(-v)
    left = np.maximum(1 - v / _REACH[draw], 0)
    return left / 2 if draw == "uniform" else left**2 / 2


def _loss(draw: str, v: Floats, tail: Floats) -> Floats:
    """Return L(v), for v ≥ 0 and its `_tail`."""
    if draw == "normal":
        return np.exp(-v * v / 2) / np.sqrt(2 * np.pi) - v * tail
    return tail * (_REACH[draw] - v) / (2 if draw == "uniform" else 3)


def _below(draw: str, u: Floats) -> Floats:
    """Return G(u)."""
    tail = _tail(draw, np.abs(u))
    return np.where(u < 0, tail, 1 - tail)


def _mean_below(draw: str, u: Floats) -> Floats:
    """Return (2) between each u and the next along the first axis."""
    distance = np.abs(u)
    tail = _tail(draw, distance)
    below = np.where(u < 0, tail, 1 - tail)
    width = np.diff(u, axis=0)
    ramp = np.diff(np.maximum(u, 0), axis=0)
    integral = ramp + np.diff(_loss(draw, distance, tail), axis=0)
    trapezoid = (below[1:] + below[:-1]) / 2
    return np.divide(integral, width, out=trapezoid, where=np.abs(width) > _SHORT)


class Taste(NamedTuple):
    """A taste: its index's mean and sd, and its form as in `IndexDistribution`."""

    mean: Floats
    sd: Floats
    draw: str = "normal"
    sign: float = 0.0
    censored: bool = False

    @property
    def is_constant(self) -> bool:
        """Whether everyone has the same."""
        return not self.sd.any()

    @property
    def is_lognormal(self) -> bool:
        """Whether it is ±exp(index)."""
        return self.sign != 0 and not self.censored

    def take(self, entries: slice) -> Taste:
        """Keep some entries."""
        return self._replace(mean=self.mean[entries], sd=self.sd[entries])

    def negated(self) -> Taste:
        """Return minus the taste. Without a sign, that negates its draw too."""
        if self.sign:
            return self._replace(sign=-self.sign)
        return self._replace(mean=-self.mean)

    def at(self, draws: Floats | float) -> Floats:
        """Return the taste at some values of its draw."""
        index = self.mean + self.sd * draws
        if not self.sign:
            return index
        return self.sign * (np.maximum(index, 0) if self.censored else np.exp(index))

    def draw_at(self, taste: Floats | float) -> Floats:
        """Undo `at`; a taste of the wrong sign is at a draw far below all others."""
        if not self.sign:
            return (taste - self.mean) / self.sd
        size = self.sign * taste
        index = size if self.censored else np.log(np.abs(size) + TINY**1.5)
        return np.where(size < 0, -_FAR, (index - self.mean) / self.sd)

    def below(self, taste: Floats | float) -> Floats:
        """Return the share of people with at most some taste."""
        if self.is_constant:
            return 1.0 * (self.at(0.0) <= taste)
        return _below(self.draw, (self.sign or 1.0) * self.draw_at(taste))

    def moment(self, power: int) -> Floats:
        """Return the mean of the taste, or of its square."""
        mean = self.mean
        sd = self.sd
        if self.is_constant:
            return self.at(0.0) ** power
        if self.is_lognormal:
            return self.sign**power * np.exp(power * mean + (power * sd) ** 2 / 2)
        plain = mean if power == 1 else mean**2 + sd**2
        if not self.censored:
            return plain
        density = np.exp(-((mean / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
        size = plain * special.ndtr(mean / sd) + mean ** (power - 1) * sd * density
        return self.sign**power * size

    def inverse_moment(self, power: int) -> Floats:
        """Return the mean of 1 / taste or of its square; NaN if there is none.

        The taste is not lognormal. Its range is the mean times 1 ± q.
        """
        if self.is_constant:
            value = self.at(0.0)
            return np.where(value == 0, np.nan, value) ** -power
        if self.draw == "normal":
            return np.full(len(self.mean), np.nan)
        q = _REACH[self.draw] * self.sd / np.abs(self.mean)
        ends_at_zero = np.abs(q - 1) <= _ROUNDING
        q = np.where((q < 1) & ~ends_at_zero, q, np.nan)
        if self.draw == "uniform":
            factor = np.arctanh(q) / q if power == 1 else 1 / (1 - q * q)
        elif power == 1:
            factor = (2 * q * np.arctanh(q) + np.log1p(-q * q)) / (q * q)
            factor[ends_at_zero] = 2 * np.log(2)  # There the density falls to zero.
        else:
            factor = -np.log1p(-q * q) / (q * q)
        return factor / self.mean**power


class Ratio(NamedTuple):
    """W = a / b, where the two draws have a `correlation`."""

    a: Taste
    b: Taste
    correlation: Floats

    def take(self, entries: slice) -> Ratio:
        """Keep some entries."""
        a = self.a.take(entries)
        return Ratio(a, self.b.take(entries), self.correlation[entries])

    @property
    def is_constant(self) -> bool:
        """Whether everyone has the same."""
        return self.a.is_constant and (self.b.is_constant or not self.a.at(0.0).any())

    @property
    def needs_cells(self) -> bool:
        """Whether the distribution function has no closed form."""
        if self.a.is_constant or self.b.is_constant:
            return False
        return not (self.a.is_lognormal and self.b.is_lognormal)

    def central(self) -> Floats:
        """Return the ratio at draws of zero."""
        b = self.b.at(0.0)
        return self.a.at(0.0) / np.where(b == 0, TINY, b)

    def size(self) -> Floats:
        """Return a typical size of the ratio, in its unit."""
        a, b = (abs(t.at(1.0)) + abs(t.at(-1.0)) for t in (self.a, self.b))
        return np.where((a > 0) & (b > 0), a / b, np.nan)

    def _moment(self, power: int) -> Floats:
        a, b, correlation = self
        if not b.is_lognormal:
            moment = a.moment(power) * b.inverse_moment(power)
            return np.where(a.is_constant & (a.at(0.0) == 0), 0.0, moment)
        moved = a._replace(mean=a.mean - power * correlation * a.sd * b.sd)
        return moved.moment(power) * b._replace(mean=-b.mean).moment(power)  # (3)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance; NaN where they do not exist."""
        mean = self._moment(1)
        if self.is_constant:
            return mean, 0 * mean
        return mean, np.maximum(self._moment(2) - mean**2, 0)

    def below(self, w: Floats, n_cells: int) -> Floats:
        """Return F(w), for a w that is not zero; (1) gets about `n_cells` cells."""
        a, b, correlation = self
        if self.needs_cells:
            step = max(_CHUNK_CELLS // n_cells, 1)
            chunks = [slice(i, i + step) for i in range(0, len(w), step)]
            return np.concatenate(
                [self.take(chunk).integrated(w[chunk], n_cells) for chunk in chunks]
            )
        if self.is_constant:
            return 1.0 * (self.central() <= w)
        if b.is_constant:
            value = b.at(0.0)
            below = a.below(w * np.where(value == 0, TINY, value))
            return np.where(value < 0, 1 - below, below)
        if a.is_constant:
            # W ≤ w while b is between zero and a / w, or else while it is not.
            value = a.at(0.0)
            between = b.below(-b.sign * TINY) - b.below(value / w)
            return (w > 0) + np.sign(value) * between
        variance = a.sd**2 + b.sd**2 - 2 * correlation * a.sd * b.sd
        sd = np.sqrt(np.maximum(variance, 0))
        return Taste(a.mean - b.mean, sd, sign=a.sign * b.sign).below(w)

    def _grids(self, n_cells: int) -> list[tuple[Floats, Floats]]:
        """Return the ends z of the cells and b there, for each side of b = 0."""
        b = self.b
        reach = _REACH[b.draw]
        steps = np.linspace(0, 1, n_cells + 1)[:, None]
        if b.is_lognormal:
            z = reach * (2 * steps - 1)
            return [(z, b.at(z))]
        zero = np.clip(-b.mean / b.sd, -reach, reach)
        grids = []
        for side in (1, -1):
            if (zero != side * reach).any():
                # Cells shrink towards zero, where the tails of W come from.
                z = zero + (side * reach - zero) * steps**2
                direction = b.sign or side
                size = np.maximum(direction * b.at(z), TINY)
                grids.append((z, direction * size))
        return grids

    def integrated(self, w: Floats, n_cells: int) -> Floats:
        """Return (1)."""
        a, b, correlation = self
        conditional_sd = np.sqrt(np.maximum(1 - correlation**2, _LEAST_SD**2))
        below = np.zeros(len(w))
        total = np.zeros(len(w))
        for z, b_values in self._grids(n_cells):
            u = (a.draw_at(w * b_values) - correlation * z) / conditional_sd
            # The draws are symmetric, so reversing the inequality negates u.
            u *= (a.sign or 1.0) * np.sign(b_values[0])
            mass = np.abs(np.diff(_below(b.draw, z), axis=0))
            below += (mass * _mean_below(a.draw, u.clip(-_FAR, _FAR))).sum(axis=0)
            total += mass.sum(axis=0)
        return below / total
