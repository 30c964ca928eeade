"""Quasi-random draws of mean zero and variance one, or else from zero to two.

All respondents share one scrambled point set, which each shifts by an amount that
depends only on their number. Their simulation errors are then independent, and no
draw needs storing: the shifted points are positions in a table of quantiles.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._typing import Array, Floats, Ints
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


def power_of_two(n: int) -> int:
    """Round up to a size at which Sobol points are balanced."""
    return 1 << (int(n) - 1).bit_length()


@functools.lru_cache(maxsize=8)
def common_draws(shapes: tuple[str, ...], n: int) -> Floats:
    """Return fixed draws (1 + D, n) to integrate with; `n` is a power of two."""
    cells = (qmc.Sobol(len(shapes), scramble=False).random(n).T * n).astype(int)
    shift = _hashed(0, np.zeros(1, int), np.arange(len(shapes))).T.astype(int) % n
    rows = map(quantiles, shapes, ((cells ^ shift) + 0.5) / n)
    return np.array([np.ones(n), *rows])
