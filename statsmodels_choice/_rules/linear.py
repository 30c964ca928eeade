"""Utility that is linear in the columns: the plain logit, with its fast paths.

Let x_j be row j's columns less those of the reference (chosen) row, so v_j = x_j'β.
The equations of `evaluation` then become, for one set,

    ℓ   = -log(1 + Σ_j exp v_j),        p_j = exp(v_j + ℓ)                         (1)
    ∇ℓ  = -x̄,                           x̄ = Σ_j p_j x_j                            (2)
    ∇²ℓ = x̄ x̄' - Σ_j p_j x_j x_j'                                                  (3)

with j over the other J - 1 rows. They are computed in three layouts:
`_LinearEvaluation` is the general one, `Linear.drawn_sums` serves the mixed logit's
draws, and `SurrogateLogit` the search for latent classes.

Unless a docstring says otherwise, axes are K columns, any of classes or draws
(``...``), J - 1 rows and n sets.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from .._data.blocks import Block, PanelBatch, PanelIndex
from .._numerics import linalg
from .._typing import Floats
from . import matched
from .base import STRAIGHT, Curve, Rule
from .evaluation import Evaluation, Utilities, linear_predictor, softmax

_PAIR_CELLS = 8_000_000
"""The most numbers that `SurrogateLogit` spends on storing every x_j x_j'."""
_FLOAT32_UTILITY = 20
_FLOAT64_UTILITY = 200
"""At these utilities, 1 is lost in rounding beside exp(v), yet nothing overflows."""
_FLOAT32_PROBABILITY = 1e-9
"""A floor that keeps products of probabilities from underflow, which is slow."""


class LinearUtility(Rule):
    """Utility is x'β, whatever makes a choice of it."""

    needs_levels = False
    has_logsum = True

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return x'β."""
        return linear_predictor(params[: len(block.x), ..., 0, :], block.levels)

    def utility_signs(self) -> Floats:
        """Every coefficient is a marginal utility."""
        return np.ones(len(self.setting.columns))

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Every column enters as it is."""
        return STRAIGHT

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Return x'β, whose gradient is x."""
        gradient = np.expand_dims(block.x, tuple(range(1, params.ndim - 1)))
        value = linear_predictor(params[: len(block.x)], block.x)
        return Utilities(value, gradient, {})


class Linear(LinearUtility):
    """Row i is chosen with probability exp(x_i'β) / Σ_j exp(x_j'β)."""

    title = "Logit"
    label = "linear utility"
    is_logit = True
    is_linear = True

    def evaluate(self, params: Floats, block: Block, order: int) -> Evaluation:
        """Return (1), and leave the derivatives until they are asked for."""
        if block.cases is not None:
            return matched.evaluate(params[:, 0], block, order)
        return _LinearEvaluation(params, block)

    def drawn_sums(self, params: Floats, batch: PanelBatch, order: int) -> list[Floats]:
        """Sum (1) to (3) over each respondent's sets, at R draws (N, K, R) of β.

        For one respondent and one draw, with sets t of frequency w_t, the results are

            value (N, R)          Σ_t w_t ℓ_t
            score (N, K, R)       -Σ_tj (w_t x_tj) p_tj
            Hessian (N, K, K, R)  Σ_t (√w_t x̄_t)(√w_t x̄_t)' - Σ_tj (w_t x_tj x_tj') p_tj

        as far as `order`. Only p and x̄ depend on the draw. So each sum over tj is, for
        all draws at once, a matrix product with the respondent's p (T × (J - 1), R).
        """
        n_respondents, k, n_draws = params.shape
        shapes = [(n_draws,), (k, n_draws), (k, k, n_draws)]
        sums = [np.zeros((n_respondents, *shape)) for shape in shapes[: order + 1]]
        for index in batch.indexed_blocks():
            _add_drawn_sums(sums, params, index, order)
        if order == 2:
            hessian = sums[2]
            for a in range(1, k):  # Mirror the upper triangle.
                hessian[:, a, :a] = hessian[:, :a, a]
        return sums


def _add_drawn_sums(
    sums: list[Floats], params: Floats, index: PanelIndex, order: int
) -> None:
    """Add one block's part of `Linear.drawn_sums`; of the Hessian, the upper triangle.

    The block has n respondents, each with the same number t of adjacent sets, which
    have j rows besides the reference. There are k columns and r draws.
    """
    block = index.block
    respondents = index.respondents
    _, k, r = params.shape
    n = len(index.counts)
    t = index.counts[0]
    j = block.x.shape[1]

    x = np.ascontiguousarray(block.x.T).reshape(n, t * j, k)
    v = (x @ params[respondents]).reshape(n, t, j, r)
    if block.offset is not None:
        v += block.offset.T.reshape(n, t, j, 1)
    loglike, p = softmax(v, block.virtual_reference)  # (n, t, r) and (n, t, j, r)
    w = None if block.weight is None else block.weight.reshape(n, t, 1)
    sums[0][respondents] += (loglike if w is None else loglike * w).sum(axis=1)
    if order == 0:
        return

    stacked_p = p.reshape(n, t * j, r)
    columns = x.transpose(0, 2, 1)  # (n, k, t × j)
    wx = columns if w is None else columns * w.repeat(j, axis=1).transpose(0, 2, 1)
    sums[1][respondents] -= wx @ stacked_p
    if order == 1:
        return

    # x̄ (n, t, k, r), and then √w x̄.
    mean = x.reshape(n, t, j, k).swapaxes(2, 3) @ stacked_p.reshape(n, t, j, r)
    if w is not None:
        mean *= np.sqrt(w)[..., None]
    for a in range(k):  # Entries (a, b) for all b ≥ a.
        row = np.einsum("ntr,ntbr->nbr", mean[:, :, a], mean[:, :, a:])
        row -= (wx[:, a, None] * columns[:, a:]) @ stacked_p
        sums[2][respondents, a, a:] += row


class _LinearEvaluation:
    """An `Evaluation` of (1) to (3), in which all classes or draws share x."""

    def __init__(self, params: Floats, block: Block) -> None:
        v = linear_predictor(params, block.x)
        if block.offset is not None:
            v += block.offset
        self.loglike, self._p = softmax(v, block.virtual_reference)
        self._x = block.x

    @cached_property
    def scores(self) -> Floats:
        """The gradient (K, ..., n), which is -x̄."""
        return -np.einsum("kjn,...jn->k...n", self._x, self._p)

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (K, ..., n) at a time."""
        for column, score in zip(self._x, self.scores, strict=True):
            second_moments = np.einsum("kjn,...jn->k...n", self._x, self._p * column)
            yield self.scores * score - second_moments

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., K) and, for order 2, the Hessian."""
        k = len(self._x)
        lead = self._p.shape[:-2]
        if order == 2 and not lead:
            return self._totals_of_one_beta(weight)
        x = self._x.reshape(k, -1)
        wp = self._p if weight is None else self._p * weight[..., None, :]
        score = -linalg.cross(wp.reshape(*lead, -1), x)
        if order == 1:
            return [score]
        # One tall product for all classes is faster than a square one for each.
        wpx = (wp.reshape(-1, 1, x.shape[1]) * x).reshape(-1, x.shape[1])
        second_moments = linalg.cross(wpx, x).reshape(*lead, k, k)
        scores = np.moveaxis(self.scores, 0, -2)  # (..., K, n)
        weighted = scores if weight is None else scores * weight[..., None, :]
        return [score, weighted @ scores.swapaxes(-1, -2) - second_moments]

    def _totals_of_one_beta(self, weight: Floats | None) -> list[Floats]:
        """Return the score and the Hessian, both from one array of p x."""
        k = len(self._x)
        px = self._x * self._p
        mean = px.sum(axis=1)
        weighted_mean = mean
        if weight is not None:
            px *= weight
            weighted_mean = mean * weight
        second_moments = linalg.cross(px.reshape(k, -1), self._x.reshape(k, -1))
        hessian = linalg.cross(weighted_mean, mean) - second_moments
        return [-weighted_mean.sum(axis=1), hessian]


class SurrogateLogit:
    """One block's logit at very many coefficients, to about six digits.

    Everything that does not depend on the coefficients is done once.

    Attributes
    ----------
    column_scale : ndarray, shape (K,)
        The largest absolute value of each column.
    x : ndarray, shape (K, J - 1, n)
        The columns divided by that, so that any units fit into a short `dtype`.
    flat : ndarray, shape (K, (J - 1) × n)
        A view of `x`.
    offset : ndarray of shape (J - 1, n), or None
    pairs : ndarray of shape (K × K, (J - 1) × n), or None
        x_j x_j' of every row, unless that is too large.
    """

    def __init__(self, block: Block, dtype: type[np.floating]) -> None:
        k = len(block.x)
        largest = np.abs(block.x).max(axis=(1, 2), initial=0.0)
        self.column_scale = np.where(largest > 0, largest, 1.0)
        self.x = (block.x / self.column_scale[:, None, None]).astype(dtype)
        self.flat = self.x.reshape(k, -1)
        self.offset = None if block.offset is None else block.offset.astype(dtype)
        self.pairs = None
        if k * self.x.size <= _PAIR_CELLS:
            self.pairs = (self.flat[:, None] * self.flat).reshape(k**2, -1)

    def __call__(self, betas: Floats) -> "SurrogateEvaluation":
        """Evaluate each row of coefficients (M, K)."""
        return SurrogateEvaluation(self, betas)


class SurrogateEvaluation:
    """A `SurrogateLogit` at M vectors of coefficients.

    `loglike` (M, n) is (1). The methods sum over the sets with a `weight` (M, n), and
    their results are in the columns' original units.
    """

    def __init__(self, data: SurrogateLogit, betas: Floats) -> None:
        v = (betas * data.column_scale).astype(data.x.dtype) @ data.flat
        v = v.reshape(len(betas), *data.x.shape[1:])
        if data.offset is not None:
            v += data.offset
        # Past the cap, the reference row's 1 is lost in rounding, so the other rows can
        # be shifted down without it. That avoids overflow, and the floor underflow.
        cap = _FLOAT32_UTILITY if v.dtype == np.float32 else _FLOAT64_UTILITY
        shift = None
        if v.max() > cap:
            shift = v.max(axis=1, initial=cap)
            shift -= cap
            v -= shift[:, None]
        np.maximum(v, -cap, out=v)
        self._data = data
        self._odds = np.exp(v, out=v)
        self._denominator = self._odds.sum(axis=1, initial=1)
        self.loglike = np.log(self._denominator)
        if shift is not None:
            self.loglike += shift
        self.loglike *= -1

    def score(self, weight: Floats) -> Floats:
        """Return the gradient (M, K), by (2)."""
        data = self._data
        wp = self._odds * (weight / self._denominator)[:, None]
        return (wp.reshape(len(wp), -1) @ data.flat.T) * -data.column_scale

    @cached_property
    def _p_and_mean(self) -> tuple[Floats, Floats]:
        """The probabilities (M, J - 1, n), and x̄ (M, K, n) of the scaled columns."""
        p = self._odds / self._denominator[:, None]
        if p.dtype == np.float32:
            np.maximum(p, _FLOAT32_PROBABILITY, out=p)
        return p, np.einsum("kjn,mjn->mkn", self._data.x, p)

    def information(self, weight: Floats) -> Floats:
        """Return the negative Hessian (M, K, K), by (3)."""
        data = self._data
        k = len(data.x)
        p, mean = self._p_and_mean
        wp = (p * weight[:, None]).reshape(len(p), -1)
        if data.pairs is None:
            out = np.array([(data.flat * row) @ data.flat.T for row in wp])
        else:
            out = (wp @ data.pairs.T).reshape(-1, k, k)
        out -= (mean * weight[:, None]) @ mean.swapaxes(1, 2)
        return out * np.outer(data.column_scale, data.column_scale)

    def jeffreys_score(self, weight: Floats, inverse: Floats) -> Floats:
        """Return this block's part (M, K) of the gradient of ½ log det(information).

        With A the `inverse` (M, K, K) of the information and c_j = x_j - x̄, a set adds
        ½ w Σ_j p_j (c_j'A c_j) c_j, over all J rows. That is a covariance, so it equals

            ½ w Σ_j p_j (h_j - Σ_i p_i h_i) x_j,      h_j = x_j'A x_j - 2 x_j'A x̄

        where h_j is c_j'A c_j less a constant. The reference row has x = 0 and h = 0,
        and so drops out of both sums.
        """
        data = self._data
        p, mean = self._p_and_mean
        inverse = inverse * np.outer(data.column_scale, data.column_scale)
        if data.pairs is None:
            xax = np.array([((a @ data.flat) * data.flat).sum(axis=0) for a in inverse])
        else:
            xax = inverse.reshape(len(p), -1) @ data.pairs
        h = xax.reshape(p.shape) - 2 * np.einsum("kjn,mkn->mjn", data.x, inverse @ mean)
        h -= (h * p).sum(axis=1, keepdims=True)
        h *= p * weight[:, None]
        return h.reshape(len(p), -1) @ data.flat.T * data.column_scale / 2
