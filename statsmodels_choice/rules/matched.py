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

from .._typing import Array, Floats, Ints
from ..data.blocks import Block
from ..data.blocks.block import with_reference
from . import logit
from .evaluation import with_offset


def tilted(v: Floats, cases: Ints) -> Floats:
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


class Conditional:
    """An `Evaluation` of a block whose first `cases` rows were chosen together."""

    def __init__(self, beta: Floats, block: Block) -> None:
        cases, self._block = np.asarray(block.cases), block
        v = logit.products(beta[:, None], block.x)
        v = with_reference(with_offset(v, block))
        v, self._is_case = tilted(v, cases), np.arange(len(v))[:, None] < cases
        self._p, rest = special.expit(v), special.expit(-v)
        self._variance = self._p * rest
        # Counts this far from m are too rare to be mistaken for it. An odd number of
        # angles avoids π, where a factor can vanish.
        reach = 22 + 9 * np.sqrt(np.nan_to_num(self._variance.sum(axis=0).max()))
        n_angles = int(min(max(cases.max(), len(v) - cases.min()) + 1, reach)) | 1
        turns = np.exp(2j * np.pi * np.arange(n_angles // 2 + 1) / n_angles)[
            :, None, None
        ]
        self._turned = self._p * turns
        self._factors = rest + self._turned
        weights = self._factors.prod(axis=1) * turns[:, 0].conj() ** cases / n_angles
        weights[1:] *= 2  # Each stands for its conjugate too.
        chance = weights.real.sum(axis=0)
        self._weights = weights / chance
        own = special.log_expit(np.where(self._is_case, v, -v)).sum(axis=0)
        self.loglike = own - np.log(chance)

    @cached_property
    def _chances(self) -> Array:
        """Each row's chance of being a case, at each angle (A, J, n)."""
        return self._turned / self._factors

    def _mixed(self, values: Array) -> Floats:
        """Average (A, ..., n) over the angles."""
        return np.einsum("a...n,an->...n", values, self._weights).real

    @cached_property
    def _inclusion(self) -> Floats:
        return self._mixed(self._chances)

    @cached_property
    def _x(self) -> Floats:
        """The columns about a mean that keeps the moments small."""
        x, share = self._block.levels, self._variance + 1e-300
        return x - np.einsum("kjn,jn->kn", x, share / share.sum(axis=0))[:, None]

    def _means(self, x: Floats) -> Array:
        """Return the cases' mean summed x at each angle, less its overall mean."""
        gaps = self._chances - self._inclusion
        real, imaginary = (
            np.einsum("kjn,ajn->akn", x, v) for v in (gaps.real, gaps.imag)
        )
        return real + 1j * imaginary

    @cached_property
    def scores(self) -> Floats:
        """The gradient (K, n)."""
        return np.einsum("kjn,jn->kn", self._x, self._is_case - self._inclusion)

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (K, n) at a time."""
        x, means = self._x, self._means(self._x)
        spread = self._mixed(self._chances * (1 - self._chances))
        for a, column in enumerate(x):
            within = np.einsum("kjn,jn->kn", x, column * spread)
            yield -within - self._mixed(means * means[:, a, None])

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score and, for order 2, the Hessian."""
        out = [logit.total(self.scores, weight)]
        if order == 2:
            x, k, each = self._x, len(self._x), 1.0 if weight is None else weight
            spread = self._mixed(self._chances * (1 - self._chances)) * each
            means = self._means(x).swapaxes(0, 1).reshape(k, -1)
            between = (means * (self._weights * each).ravel()) @ means.T
            within = logit.cross((x * spread).reshape(k, -1), x.reshape(k, -1))
            out.append(-within - between.real)
        return out

    def firth_moments(self, whiten: Floats, order: int) -> tuple[Floats, ...]:
        """Return the sums of `firth.moments`, for z the cases' whitened sum."""
        z, q = np.tensordot(whiten, self._x, 1), self._chances
        each = np.ones(z.shape[2]) if self._block.weight is None else self._block.weight
        w, length, two = self._weights * each, (z * z).sum(axis=0), q * (1 - q)
        three, mean = two * (1 - 2 * q), self._means(z)
        # At each angle: the covariance, its trace, and the contracted third cumulant.
        cov = np.einsum("ajn,bjn,cjn->abcn", two, z, z, optimize=True)
        size = np.einsum("abbn->an", cov) + (mean * mean).sum(axis=1)
        skew = np.einsum("ajn,bjn->abn", three * length, z)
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
        third = np.einsum("jn,bjn,cjn,djn->bcd", rows, z, z, z, optimize=True)
        mixed = np.einsum(
            "an,abn,acdn->bcd", w, mean, (2 * cov + second) / 3, optimize=True
        ).real
        return (
            first,
            fourth,
            third + mixed + mixed.transpose(1, 0, 2) + mixed.transpose(1, 2, 0),
        )
