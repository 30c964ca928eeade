"""Quasi-random draws, from the population or about each respondent's posterior.

All respondents share one scrambled point set, which each shifts by an amount that
depends only on their number. Their simulation errors are then independent, and no
draw needs storing: the shifted points are positions in a table of quantiles.

Everything is in the space of D standard normals z, whose prior is N(0, I). Arrays have
respondents first and draws last.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._data.blocks import Proposal
from .._typing import Array, Floats, Ints
from .._utils.random import power_of_two
from .distributions import ZERO_BOUNDED

MAX_DRAWS = _CELLS = 2**16
SEQUENCES = ("adaptive", "sobol", "halton")


def quantiles(shape: str, u: Floats) -> Floats:
    """Return quantiles of the standardised normal, uniform or triangular."""
    if shape == ZERO_BOUNDED:
        return 1 + quantiles("triangular", u) / np.sqrt(6)
    if shape == "uniform":
        return np.sqrt(3) * (2 * u - 1)
    if shape == "triangular":
        return np.sqrt(6) * np.sign(u - 0.5) * (1 - np.sqrt(1 - np.abs(2 * u - 1)))
    return special.ndtri(u)


def from_normal(shape: str, z: Floats) -> tuple[Floats, Floats]:
    """Carry standard normals to another shape; return them and their slope."""
    if shape == ZERO_BOUNDED:
        value, slope = from_normal("triangular", z)
        return 1 + value / np.sqrt(6), slope / np.sqrt(6)
    tail, density = special.ndtr(-np.abs(z)), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    if shape == "uniform":
        return np.sqrt(3) * np.sign(z) * (1 - 2 * tail), np.sqrt(12) * density
    root = np.sqrt(2 * tail)
    return np.sqrt(6) * np.sign(z) * (1 - root), np.sqrt(6) * density / (root + 1e-300)


def share_below(shape: str, z: float) -> float:
    """Return the distribution function at `z` standard deviations from the mean."""
    if shape == "uniform":
        return float(np.clip(z / np.sqrt(12) + 0.5, 0, 1))
    if shape in ("triangular", ZERO_BOUNDED):
        tail = max(1 - abs(z) / np.sqrt(6), 0) ** 2 / 2
        return float(tail if z < 0 else 1 - tail)
    return float(special.ndtr(z))


@functools.cache
def _table(shape: str) -> Floats:
    return quantiles(shape, (np.arange(_CELLS) + 0.5) / _CELLS)


def _hashed(salt: int, people: Ints, columns: Ints) -> Array:
    """Return 16 well-mixed bits for each respondent and column (SplitMix64)."""
    u = np.uint64
    z = (people.astype(u)[:, None] << u(16)) + columns.astype(u) + u(1)
    z = z * u(0x9E3779B97F4A7C15) + u(salt)
    z = (z ^ (z >> u(30))) * u(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u(27))) * u(0x94D049BB133111EB)
    return (z >> u(48)).astype(np.uint16)


class Draws(NamedTuple):
    """A point set, with a row for each random column of the design.

    A row depends on the position of its column and not on which others are random,
    so a model and its restriction are simulated with the same numbers. Adaptive draws
    follow each respondent's posterior at the parameters in `anchor`.
    """

    sequence: str
    columns: Ints
    points: Array
    salt: int
    anchor: Floats | None = None

    @classmethod
    def make(
        cls, sequence: str, columns: Ints, n: int, rng: np.random.Generator
    ) -> "Draws":
        """Scramble `n` points of a sequence."""
        return cls._scrambled(sequence, columns, n, int(rng.integers(2**63)))

    @classmethod
    def _scrambled(cls, sequence: str, columns: Ints, n: int, salt: int) -> "Draws":
        width = 32 * (int(columns.max()) // 32 + 1)
        engine = (qmc.Halton if sequence == "halton" else qmc.Sobol)(width, seed=salt)
        points = engine.random(power_of_two(n))[:n, columns].T
        return cls(sequence, columns, (points * _CELLS).astype(np.uint16, "C"), salt)

    def resized(self, n: int) -> "Draws":
        """Take more or fewer points of the same sequence."""
        return self._scrambled(self.sequence, self.columns, n, self.salt)

    @property
    def adaptive(self) -> bool:
        """Whether the points are moved to each respondent's posterior."""
        return self.sequence == "adaptive"

    def first(self, n: int) -> "Draws":
        """Keep the first points, which are evenly spread too."""
        return self._replace(points=self.points[:, :n])

    def of(self, people: Ints, shapes: list[str]) -> Floats:
        """Return the draws (N, 1 + D, R) of some respondents, after a row of ones."""
        shift = _hashed(self.salt, people, self.columns)[:, :, None]
        cells = (
            self.points + shift if self.sequence == "halton" else self.points ^ shift
        )
        out = np.ones((len(people), 1 + len(shapes), cells.shape[2]))
        for d, shape in enumerate(shapes):
            out[:, 1 + d] = _table(shape).take(cells[:, d])
        return out


@functools.lru_cache(maxsize=8)
def common_draws(shapes: tuple[str, ...], n: int) -> Floats:
    """Return fixed draws (1 + D, n) to integrate with; `n` is a power of two."""
    cells = (qmc.Sobol(len(shapes), scramble=False).random(n).T * n).astype(int)
    shift = _hashed(0, np.zeros(1, int), np.arange(len(shapes))).T.astype(int) % n
    rows = map(quantiles, shapes, ((cells ^ shift) + 0.5) / n)
    return np.array([np.ones(n), *rows])


LogLikelihood = Callable[[Floats, int], list[Floats]]
"""Maps points (N, D, M) to log-likelihoods (N, M) and, for order 1, their gradients."""

_COLD_STEPS, _WARM_STEPS, _PILOTS = 8, 2, (128, 256)
# How far a proposal is widened, and how heavy its tails are: at first, and in the end.
_ROUGH, _FINAL = (0.15, 0.12), (0.03, 0.06)
# A posterior can be wider than the prior, but is then rarely one hill.
_LEAST_PRECISION = 0.5


def _spectrum(precision: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(precision)
    return values.clip(_LEAST_PRECISION, 1e12), vectors


def _matrix(values: Floats, vectors: Floats) -> Floats:
    return (vectors * values[:, None]) @ vectors.swapaxes(1, 2)


def _assess(
    loglike: LogLikelihood, centre: Floats, values: Floats, vectors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the evidence bound of a normal, and the mean slope and curvature under it.

    The means are taken at 2D + 1 points, and the curvature from the slopes there.
    """
    d = centre.shape[1]
    reach = np.sqrt(max(d, 3))
    nodes = reach * np.hstack([np.eye(d), -np.eye(d), np.zeros((d, 1))])
    weights = np.append(np.full(2 * d, 0.5), reach**2 - d) / reach**2
    z = centre[:, :, None] + _matrix(values**-0.5, vectors) @ nodes
    value, slope = loglike(z, 1)
    bound = (value - (z * z).sum(axis=1) / 2) @ weights - np.log(values).sum(axis=1) / 2
    slope -= z
    root = _matrix(values**0.5, vectors)
    curvature = -slope @ (nodes * weights).T @ root
    finite = np.isfinite(bound + curvature.sum(axis=(1, 2)))
    curvature = (curvature + curvature.swapaxes(1, 2)) / 2
    return (
        np.where(finite, bound, -np.inf),
        np.where(finite[:, None], slope @ weights, 0.0),
        np.where(finite[:, None, None], curvature, 16 * root @ root),
    )


def fitted(loglike: LogLikelihood, n: int, d: int, start: Proposal | None) -> Proposal:
    """Fit a normal to each respondent's posterior, by variational Newton steps.

    Unlike the curvature at the mode, this allows for skewness and for flat stretches.
    The number of steps is fixed, so that no respondent's result depends on the others.
    """
    centre: Floats = np.zeros((n, d))
    precision: Floats = np.tile(np.eye(d), (n, 1, 1))
    if start is not None:
        centre, precision = start.centre, start.precision
    state, rate = (
        [centre, precision, *_assess(loglike, centre, *_spectrum(precision))],
        np.ones(n),
    )
    for _ in range(_COLD_STEPS if start is None else _WARM_STEPS):
        centre, precision, bound, slope, curvature = state
        values, vectors = _spectrum(
            precision + rate[:, None, None] * (curvature - precision)
        )
        step = (_matrix(1 / values, vectors) @ slope[:, :, None])[:, :, 0]
        trial = [centre + rate[:, None] * step, _matrix(values, vectors)]
        trial += _assess(loglike, trial[0], values, vectors)
        better = trial[2] >= bound - 0.01
        state = [
            np.where(better, new.T, old.T).T
            for new, old in zip(trial, state, strict=True)
        ]
        rate = np.where(better, np.minimum(2 * rate, 1), rate / 3)
    return _proposal(state[0], state[1], *_ROUGH)


def _proposal(
    centre: Floats, precision: Floats, widening: float, tail: float
) -> Proposal:
    """Widen only where the choices say something, so that elsewhere weights are one."""
    values, vectors = _spectrum(precision)
    known = np.minimum(2 * np.abs(1 - 1 / values), 1)
    sd = values**-0.5 * (1 + widening * known)
    tails = tail * np.einsum("nab,nb->na", vectors**2, known)
    return Proposal(
        centre, precision, _matrix(sd, vectors), tails, np.log(sd).sum(axis=1)
    )


def refined(loglike: LogLikelihood, proposal: Proposal) -> Proposal:
    """Match the posterior's own mean and covariance, as pilot draws show them.

    A variational normal is too narrow for a posterior with one sharp side, such as that
    of someone who always buys the same brand.
    """
    (n, d), (values, vectors) = proposal.centre.shape, _spectrum(proposal.precision)
    centre, cov = proposal.centre, _matrix(1 / values, vectors)
    informed = _matrix(np.minimum(5 * np.abs(1 - 1 / values), 1), vectors)
    for size in _PILOTS:
        normal = np.tile(common_draws(("normal",) * d, size)[1:], (n, 1, 1))
        z, log_weights = place(proposal, normal)
        total = np.nan_to_num(loglike(z, 0)[0] + log_weights, nan=-1e300, neginf=-1e300)
        weights = special.softmax(total, axis=1)[:, None]
        mean = (z * weights).sum(axis=2, keepdims=True)
        moments = (z - mean) * weights @ (z - mean).swapaxes(1, 2)
        trust = 1 / (1 + 2 * d * (weights**2).sum(axis=2, keepdims=True))
        centre = centre + (trust * informed @ (mean - centre[:, :, None]))[:, :, 0]
        cov = cov + trust * informed @ (moments - cov) @ informed
        sizes, axes = np.linalg.eigh(cov)
        precision = _matrix(1 / sizes.clip(1e-12), axes)
        proposal = _proposal(
            centre, precision, *(_FINAL if size == _PILOTS[-1] else _ROUGH)
        )
    return proposal


def place(proposal: Proposal, normal: Floats) -> tuple[Floats, Floats]:
    """Move standard normal draws (N, D, R); return them and their log weights (N, R).

    A cubic term makes the tails heavier than the prior's, which bounds the weights.
    """
    bend = normal * normal
    log_weights = bend.sum(axis=1)
    bend *= proposal.tails[:, :, None]
    z = proposal.root @ (normal + normal * bend)
    z += proposal.centre[:, :, None]
    log_weights -= np.einsum("ndr,ndr->nr", z, z)
    bend *= 3
    bend += 1
    stretch = np.log(bend.prod(axis=1)) + proposal.log_det[:, None]
    return z, log_weights / 2 + stretch
