"""The exact conditional likelihood of sets with several cases.

Let every row be a case on its own, with log odds v + t, where t makes the expected
number of cases the observed m. The chance of exactly m is then at least about 1/J, so
nothing overflows. It is the mean of the number's characteristic function over some
angles, and at each angle the rows are independent. The conditional distribution is
therefore a mixture with complex weights, whose cumulants are sums over rows.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from .._data.blocks import Block, with_reference
from .._numerics import linalg
from .._typing import Array, Floats, Ints
from .evaluation import (
    Evaluation,
    Piecewise,
    chunk_slices,
    linear_predictor,
    weighted_sum,
    with_offset,
)

_NEGLIGIBLE = 50
"""An angle is left out if its weight is below exp(-_NEGLIGIBLE)."""
_MOST_ANGLES = 34
"""The most that a set of any size then needs."""


def tilted_log_odds(v: Floats, cases: Ints) -> Floats:
    """Shift utilities (J, n) so that, as log odds, they expect about so many cases."""
    ordered, at = np.sort(v, axis=0), (len(v) - cases)[None]
    cut = sum(np.take_along_axis(ordered, at - i, 0)[0] for i in (0, 1)) / 2
    low, high = cut - np.log(len(v)) - 1, cut + np.log(len(v)) + 1
    for _ in range(2 * len(v).bit_length()):
        excess = special.expit(v - cut).sum(axis=0) - cases
        if not np.abs(excess).max() > 0.3:
            break
        low, high = np.where(excess > 0, cut, low), np.where(excess > 0, high, cut)
        cut = np.where(np.abs(excess) > 0.3, (low + high) / 2, cut)
    return v - cut


def _angles(variance: Floats, cases: Ints, size: int) -> tuple[Floats, Floats]:
    """Return each set's angles (A, n) up to π, and their shares of the circle.

    `variance` is that of the number of cases. The characteristic function is at most
    exp(-variance (1 - cos θ)), so a large set needs only its first few angles.
    """
    variance = np.nan_to_num(variance)
    # Counts this far from m are too rare to be mistaken for it.
    reach = 22 + 9 * np.sqrt(variance)
    farthest = np.maximum(cases, size - cases)
    # An odd number of angles avoids π, where a factor can vanish.
    n_angles = np.minimum(farthest + 1, reach).astype(int) | 1
    steps = np.arange(n_angles.max() // 2 + 1)[:, None]
    angles = 2 * np.pi * steps / n_angles
    used = (angles < np.pi) & (variance * (1 - np.cos(angles)) < _NEGLIGIBLE)
    shares = used / n_angles
    shares[1:] *= 2  # Each stands for its conjugate too.
    needed = used.any(axis=1)
    return (angles * used)[needed], shares[needed]


class _Mixture:
    """The distribution of the cases in some sets, given utilities (J, n)."""

    def __init__(self, utilities: Floats, cases: Ints) -> None:
        self._log_odds = tilted_log_odds(utilities, cases)
        p = special.expit(self._log_odds)
        self._rest = special.expit(-self._log_odds)
        self._variance = p * self._rest
        angles, shares = _angles(self._variance.sum(axis=0), cases, len(p))
        self._turned = p * np.exp(1j * angles)[:, None]
        self._factors = self._rest + self._turned
        weights = self._factors.prod(axis=1) * np.exp(-1j * angles * cases) * shares
        self._count_probability = weights.real.sum(axis=0)
        self._weights = weights / self._count_probability
        self._likely = self._log_odds > 0
        self._sign = np.where(self._likely, -1.0, 1.0)

    @cached_property
    def _rare(self) -> Array:
        """The probability of each row's less likely outcome, by angle (A, J, n).

        Unlike one less a probability, it keeps its digits under separation.
        """
        return np.where(self._likely, self._rest, self._turned) / self._factors

    def _mixed(self, values: Array) -> Floats:
        """Average (A, ..., n) over the angles."""
        return np.einsum("a...n,an->...n", values, self._weights).real

    @cached_property
    def _mean_rare(self) -> Floats:
        return self._mixed(self._rare)

    @property
    def inclusion(self) -> Floats:
        """Each row's probability (J, n) of being a case."""
        return self._likely + self._sign * self._mean_rare


def inclusion_probabilities(utilities: Floats, cases: Ints) -> Floats:
    """Return each row's probability (J, n) of being among the `cases` (n,) of its set.

    They add up to the number of cases, which may also be 0, 1 or J.
    """
    size = len(utilities)
    out = np.ones(utilities.shape) * (cases >= size)
    uncertain = np.flatnonzero((cases > 0) & (cases < size))
    for run in _runs(len(uncertain), size, 0):
        if len(sets := uncertain[run]):
            out[:, sets] = _Mixture(utilities[:, sets], cases[sets]).inclusion
    return np.clip(out, 0.0, 1.0)


def _runs(n_sets: int, size: int, per_angle: int) -> list[slice]:
    """Cut sets into runs; an angle takes `per_angle` numbers besides the rows'."""
    n_angles = min(size // 2 + 1, _MOST_ANGLES)
    return chunk_slices(n_sets, 2 * n_angles * (size + per_angle))  # They are complex.


def evaluate(beta: Floats, block: Block, order: int) -> Evaluation:
    """Return the conditional log-likelihood of a block, and its derivatives."""
    runs = _runs(len(block.sets), len(block.rows), len(beta))
    if len(runs) == 1:
        return Conditional(beta, block)
    return Piecewise(lambda sets: Conditional(beta, block.take(sets)), runs, order)


def firth_moments(
    beta: Floats, block: Block, whiten: Floats, order: int
) -> tuple[Floats, ...]:
    """Return the sums of `firth.moments` for a block."""
    sums: tuple[Floats, ...] = ()
    for sets in _runs(len(block.sets), len(block.rows), len(beta) ** 2):
        part = Conditional(beta, block.take(sets)).firth_moments(whiten, order)
        sums = tuple(map(np.add, sums, part)) if sums else part
    return sums


class Conditional(_Mixture):
    """An `Evaluation` of a block whose first `cases` rows were chosen together."""

    def __init__(self, beta: Floats, block: Block) -> None:
        cases = np.asarray(block.cases)
        v = linear_predictor(beta[:, None], block.x)
        super().__init__(with_reference(with_offset(v, block)), cases)
        self._block = block
        self._is_case = np.arange(len(block.rows))[:, None] < cases
        observed = np.where(self._is_case, self._log_odds, -self._log_odds)
        independent = special.log_expit(observed).sum(axis=0)
        self.loglike = independent - np.log(self._count_probability)

    @cached_property
    def _x(self) -> Floats:
        """The columns about a mean that keeps the moments small."""
        x, share = self._block.levels, self._variance + 1e-300
        return x - np.einsum("kjn,jn->kn", x, share / share.sum(axis=0))[:, None]

    def _means(self, x: Floats) -> Array:
        """Return the cases' mean summed x at each angle, less its overall mean."""
        gaps = self._sign * (self._rare - self._mean_rare)
        return self._row_sums(gaps, x)

    @staticmethod
    def _row_sums(values: Array, x: Floats) -> Array:
        """Sum complex values (A, J, n) times columns (K, J, n) over the rows."""
        real, imaginary = (
            np.einsum("kjn,ajn->akn", x, v) for v in (values.real, values.imag)
        )
        return real + 1j * imaginary

    @cached_property
    def scores(self) -> Floats:
        """The gradient (K, n)."""
        residuals = (self._is_case * 1.0 - self._likely) - self._sign * self._mean_rare
        return np.einsum("kjn,jn->kn", self._x, residuals)

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (K, n) at a time."""
        x, means = self._x, self._means(self._x)
        spread = self._mixed(self._rare * (1 - self._rare))
        for a, column in enumerate(x):
            within = np.einsum("kjn,jn->kn", x, column * spread)
            yield -within - self._mixed(means * means[:, a, None])

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score and, for order 2, the Hessian."""
        out = [weighted_sum(self.scores, weight)]
        if order == 2:
            x, k, each = self._x, len(self._x), 1.0 if weight is None else weight
            spread = self._mixed(self._rare * (1 - self._rare)) * each
            means = self._means(x).swapaxes(0, 1).reshape(k, -1)
            between = (means * (self._weights * each).ravel()) @ means.T
            within = linalg.cross((x * spread).reshape(k, -1), x.reshape(k, -1))
            out.append(-within - between.real)
        return out

    def firth_moments(self, whiten: Floats, order: int) -> tuple[Floats, ...]:
        """Return the sums of `firth.moments`, for z the cases' whitened sum."""
        z, q = np.tensordot(whiten, self._x, 1), self._rare
        each = np.ones(z.shape[2]) if self._block.weight is None else self._block.weight
        w, length, two = self._weights * each, (z * z).sum(axis=0), q * (1 - q)
        three = self._sign * two * (1 - 2 * q)
        mean = self._means(z)
        # At each angle: the covariance, its trace, and the contracted third cumulant.
        cov = np.stack([self._row_sums(two * column, z) for column in z], axis=1)
        size = np.einsum("abbn->an", cov) + (mean * mean).sum(axis=1)
        skew = self._row_sums(three * length, z)
        pulled = skew + 2 * np.einsum("abcn,acn->abn", cov, mean)
        first = np.einsum("an,abn->b", w, pulled + size[:, None] * mean).real
        if order < 2:
            return (first,)
        by_row = w[:, None] * (
            two * (1 - 6 * two) * length
            + 2 * three * np.einsum("abn,bjn->ajn", mean, z)
        )
        fourth = np.einsum(
            "jn,bjn,cjn->bc", by_row.real.sum(axis=0), z, z, optimize=True
        )
        second = cov + mean[:, :, None] * mean[:, None]
        cross = np.einsum("an,abn,acn->bc", w, mean, pulled)
        fourth += (cross + cross.T + np.einsum("an,abcn->bc", w * size, second)).real
        fourth += 2 * np.einsum("an,abdn,adcn->bc", w, cov, cov, optimize=True).real
        whole = self._mixed(second)
        fourth -= np.einsum("n,ddn,bcn->bc", each, whole, whole)
        fourth -= 2 * np.einsum("n,bdn,dcn->bc", each, whole, whole)
        rows = (w[:, None] * three).real.sum(axis=0)
        flat = z.reshape(len(z), -1)
        third = np.array([linalg.cross(flat * (rows * c).ravel(), flat) for c in z])
        mixed = np.einsum(
            "an,abn,acdn->bcd", w, mean, (2 * cov + second) / 3, optimize=True
        ).real
        return (
            first,
            fourth,
            third + mixed + mixed.transpose(1, 0, 2) + mixed.transpose(1, 2, 0),
        )
