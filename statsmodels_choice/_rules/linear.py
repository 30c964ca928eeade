"""Utility that is linear in the columns: the plain logit, with its fast paths.

Let x_j be row j's columns less those of the reference (chosen) row, so v_j = x_j'β.
The equations of `evaluation` then become, for one set,

    ℓ   = -log(1 + Σ_j exp v_j),        p_j = exp(v_j + ℓ)                         (1)
    ∇ℓ  = -x̄,                           x̄ = Σ_j p_j x_j                            (2)
    ∇²ℓ = x̄ x̄' - Σ_j p_j x_j x_j'                                                  (3)

with j over the other J - 1 rows. They are computed in two layouts:
`_LinearEvaluation` is the general one, and `DrawnLogit` serves the mixed logit's draws.

Unless a docstring says otherwise, axes are K columns, any of classes or draws
(``...``), J - 1 rows and n sets.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from .._data.blocks import Block, PanelBatch, PanelIndex
from .._numerics import linalg
from .._typing import Floats, Ints
from . import matched, ranked
from .base import STRAIGHT, Curve, Rule
from .evaluation import Evaluation, Utilities, linear_predictor, softmax

_BLOCK_OVERHEAD = 12_000
"""The calls for one `DrawnLogit` were measured to cost about so many utilities."""
_SAFE_DENOMINATOR = 1e300
"""Below this, a product of the logit's denominators has not overflowed."""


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
        if block.stages > 1:
            return super().evaluate(params, block, order)
        return _LinearEvaluation(params, block)

    def drawn_sums(self, params: Floats, batch: PanelBatch, order: int) -> list[Floats]:
        """Sum (1) to (3) over each respondent's sets, at R draws (N, K, R) of β."""
        if ranked.beats_unfolding(batch, order):
            return super().drawn_sums(params, batch, order)
        n_respondents, k, n_draws = params.shape
        shapes = [(n_draws,), (k, n_draws), (k, k, n_draws)]
        sums = [np.zeros((n_respondents, *shape)) for shape in shapes[: order + 1]]
        for index in padded(batch, n_draws).indexed_blocks():
            logit = DrawnLogit(index, params)
            sums[0][logit.respondents] += logit.loglike
            if order:
                sums[1][logit.respondents] += logit.basis_scores()
            if order == 2:
                for a, row in enumerate(logit.hessian_rows()):
                    sums[2][logit.respondents, a, a:] += row
        if order == 2:
            hessian = sums[2]
            for a in range(1, k):  # Mirror the upper triangle.
                hessian[:, a, :a] = hessian[:, :a, a]
        return sums


def padded(batch: PanelBatch, n_draws: int) -> PanelBatch:
    """Join a batch's choices in one block, if the padding costs less than it saves.

    Unequal sets and panels make many small blocks. In the joined one, everyone has the
    most sets and every set the most rows. An added row has x = 0 and the offset -∞, so
    it changes nothing. The result serves only `DrawnLogit`.
    """
    n_blocks = sum(block.stages for block in batch.blocks)
    if n_blocks < 2:
        return batch
    first = batch.blocks[0]
    n_people = len(batch.people)
    stages = [block.stages for block in batch.blocks]
    owner = np.concatenate(
        [owner for owner, n in zip(batch.owners, stages, strict=True) for _ in range(n)]
    )
    counts = np.bincount(owner, minlength=n_people)
    most_sets = int(counts.max())
    most_rows = max(block.x.shape[1] for block in batch.blocks)
    n_sets = n_people * most_sets
    n_pairs = sum(block.pairs_per_set * len(block.sets) for block in batch.blocks)
    added_work = (n_sets * most_rows - n_pairs) * (n_draws + len(first.x))
    if added_work > (n_blocks - 1) * _BLOCK_OVERHEAD:
        return batch

    # Each respondent's sets take the first of their places.
    is_taken = np.arange(most_sets) < counts[:, None]
    places = np.empty(len(owner), dtype=int)
    places[np.argsort(owner, kind="stable")] = np.flatnonzero(is_taken)
    x = np.zeros((len(first.x), most_rows, n_sets))
    offset = np.full((most_rows, n_sets), -np.inf)
    if first.virtual_reference:  # An added set needs a row that is certain.
        offset[0] = 0
    weight = np.ones(n_sets)
    for event in (event for block in batch.blocks for event in block.events()):
        n_rows, n_own = event.x.shape[1:]
        own = places[:n_own]
        places = places[n_own:]
        x[:, :n_rows, own] = event.x
        offset[:n_rows, own] = 0 if event.offset is None else event.offset
        if event.weight is not None:
            weight[own] = event.weight
    joined = Block(
        x,
        offset if offset.any() else None,
        weight if (weight != 1).any() else None,
        sets=np.arange(n_sets),
        rows=np.broadcast_to(0, (1 + most_rows, n_sets)),
        virtual_reference=first.virtual_reference,
    )
    return replace(batch, blocks=[joined], owners=[joined.sets // most_sets])


@cache
def pair_numbers(size: int) -> Ints:
    """Return the number (size, size) of each unordered pair, row by row from (0, 0)."""
    first, second = np.triu_indices(size)
    numbers = np.empty((size, size), dtype=int)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return numbers


def pair_products(left: Floats, right: Floats) -> Floats:
    """Return left[i] right[j] for all i <= j, in the order of `pair_numbers`."""
    size = len(left)
    products = np.empty((size * (size + 1) // 2, *right.shape[1:]))
    for i, begin in enumerate(pair_numbers(size).diagonal()):
        np.multiply(left[i], right[i:], out=products[begin : begin + size - i])
    return products


class DrawnLogit:
    """One block's logit, at R draws of each respondent's coefficients.

    The block has N respondents, each with the same number T of adjacent sets, of
    frequency w. J counts the rows besides the reference. Coefficients are β = B φ,
    for C numbers φ that depend on the draw, the *basis*. Utility is then (B'x)'φ, so
    columns with a fixed coefficient are summed once, and not for every draw.

    Only p depends on the draw. It is kept as (J, T, N, R), which makes NumPy's inner
    loops long. A sum over a respondent's rows, or over their draws, is a matrix
    product with their slice of it.

    Parameters
    ----------
    index : PanelIndex
    basis : ndarray, shape (respondents of the batch, C, R)
    loading : ndarray of shape (K, C), optional
        B; by default the identity.

    Attributes
    ----------
    respondents : ndarray of int, or slice
        The block's respondents among those of the batch. The methods' arguments and
        results are for these alone.
    loglike : ndarray, shape (N, R)
        Σ_t w ℓ, by (1).
    """

    def __init__(
        self, index: PanelIndex, basis: Floats, loading: Floats | None = None
    ) -> None:
        block = index.block
        self.respondents = index.respondents
        self._block = block
        self._shape = (block.x.shape[1], int(index.counts[0]), len(index.counts))
        if loading is None:
            self._basis_columns = self._columns
        else:
            columns = loading.T @ block.x.reshape(len(block.x), -1)
            self._basis_columns = self._by_respondent(columns)
        basis = basis[self.respondents]

        # Overflow is rare, so look for it afterwards, in the smallest array.
        odds = self._utilities(basis)
        with np.errstate(over="ignore", invalid="ignore"):
            np.exp(odds, out=odds)
            denominator = odds.sum(axis=0, initial=float(not block.virtual_reference))
            self.loglike = self._log_inverse_product(denominator)
        if not np.isfinite(self.loglike).all():
            v = self._utilities(basis)
            flat = v.reshape(len(v), denominator.size)
            by_set, p = softmax(flat, block.virtual_reference)
            self.loglike = self._sum_over_sets(by_set.reshape(denominator.shape))
            odds = p.reshape(v.shape)
            denominator[:] = 1
        self._odds = odds
        self._denominator = denominator

    def _by_respondent(self, columns: Floats) -> Floats:
        """Rearrange columns (C, J, N × T) as (N, J × T, C)."""
        j, t, n = self._shape
        by_row = columns.reshape(len(columns), j, n, t).transpose(2, 1, 3, 0)
        return np.ascontiguousarray(by_row).reshape(n, j * t, len(columns))

    @cached_property
    def _columns(self) -> Floats:
        """The block's x, as (N, J × T, K)."""
        return self._by_respondent(self._block.x)

    def _stacked(self, values: Floats) -> Floats:
        """View an array (..., N, R) as one matrix for each respondent, (N, ..., R)."""
        return values.reshape(-1, *values.shape[-2:]).swapaxes(0, 1)

    def _times(self, columns: Floats, coefficients: Floats) -> Floats:
        """Multiply columns (N, J × T, C) by coefficients (N, C, R), to (J, T, N, R)."""
        product = np.empty((*self._shape, coefficients.shape[2]))
        np.matmul(columns, coefficients, out=self._stacked(product))
        return product

    def _utilities(self, basis: Floats) -> Floats:
        """Return v (J, T, N, R)."""
        v = self._times(self._basis_columns, basis)
        if self._block.offset is not None:
            j, t, n = self._shape
            v += self._block.offset.reshape(j, n, t, 1).swapaxes(1, 2)
        return v

    @cached_property
    def _frequencies(self) -> Floats | None:
        """w, as (T, N, 1)."""
        _, t, n = self._shape
        weight = self._block.weight
        return None if weight is None else weight.reshape(n, t).T[:, :, None]

    def _sum_over_sets(self, values: Floats) -> Floats:
        """Return Σ_t w values, (N, R) from (T, N, R)."""
        w = self._frequencies
        return (values if w is None else values * w).sum(axis=0)

    def _log_inverse_product(self, denominator: Floats) -> Floats:
        """Return -Σ_t w log denominator; if it can, with one logarithm for all t."""
        if self._frequencies is None:
            product = denominator.prod(axis=0)  # No factor is below one.
            if product.max() < _SAFE_DENOMINATOR:
                return -np.log(product)
        return -self._sum_over_sets(np.log(denominator))

    @cached_property
    def _p(self) -> Floats:
        """The probabilities (J, T, N, R), which take the place of the odds."""
        self._odds *= np.reciprocal(self._denominator, out=self._denominator)
        return self._odds

    def _minus_weighted(self, columns: Floats) -> Floats:
        """Turn columns x (N, J × T, C) into -w x' (N, C, J × T)."""
        if self._block.weight is None:
            return -columns.swapaxes(1, 2)
        j, t, n = self._shape
        w = np.tile(self._block.weight.reshape(n, 1, t), j)
        return -w * columns.swapaxes(1, 2)

    # Derivatives at every draw.

    def basis_scores(self) -> Floats:
        """Return Σ_t w ∂ℓ/∂φ (N, C, R), by (2)."""
        return self._minus_weighted(self._basis_columns) @ self._stacked(self._p)

    def scores(self) -> Floats:
        """Return Σ_t w ∂ℓ/∂β (N, K, R), by (2)."""
        return self._minus_weighted(self._columns) @ self._stacked(self._p)

    def _means(self) -> Floats:
        """Return √w x̄ (K, T, N, R)."""
        j, t, n = self._shape
        k = len(self._block.x)
        x = self._columns.reshape(n, j, t, k).transpose(2, 0, 3, 1)  # (T, N, K, J)
        if self._frequencies is not None:
            x = x * np.sqrt(self._frequencies)[..., None]
        means = np.empty((k, *self._p.shape[1:]))
        np.matmul(x, self._p.transpose(1, 2, 0, 3), out=means.transpose(1, 2, 0, 3))
        return means

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield row a of Σ_t w ∇²ℓ from its diagonal on, (N, K - a, R), by (3)."""
        means = self._means()
        columns = self._columns.swapaxes(1, 2)
        minus_wx = self._minus_weighted(self._columns)
        p = self._stacked(self._p)
        for a in range(len(means)):
            row = (minus_wx[:, a, None] * columns[:, a:]) @ p
            row += np.einsum("tnr,btnr->bnr", means[a], means[a:]).swapaxes(0, 1)
            yield row

    def hessian_times(self, direction: Floats) -> Floats:
        """Return Σ_t w ∇²ℓ c (N, K, R), for a direction c (N, K, R).

        With u_j = x_j'c, (3) gives ∇²ℓ c = -Σ_j p_j (u_j - Σ_i p_i u_i) x_j.
        """
        u = self._times(self._columns, direction)
        u -= np.einsum("jtnr,jtnr->tnr", self._p, u)
        u *= self._p
        return self._minus_weighted(self._columns) @ self._stacked(u)

    # Derivatives summed over the draws, with F weights for each. The draws are summed
    # first, so that the columns come in only once.

    def summed_scores(self, weights: Floats) -> Floats:
        """Return Σ_r weights Σ_t w ∂ℓ/∂β (N, K, F), for `weights` (N, F, R)."""
        sums = self._stacked(self._p) @ weights.swapaxes(1, 2)
        return self._minus_weighted(self._columns) @ sums

    def _summed(self, values: Floats, weights: Floats) -> Floats:
        """Return w Σ_r weights × values, (F, M, N × T) from (F, N, R), (M, T, N, R)."""
        _, t, n = self._shape
        sums = self._stacked(weights) @ self._stacked(values).swapaxes(1, 2)
        sums = sums.reshape(n, len(weights), len(values), t).transpose(1, 2, 0, 3)
        sums = sums.reshape(len(weights), len(values), n * t)
        return sums if self._block.weight is None else sums * self._block.weight

    def _mean_product_factor(self) -> Floats | float:
        """Return 1 + w, by which x̄ x̄' in (3) grows if the score product is added.

        A set's score is -w x̄, so its Hessian and its score product hold (w + w²) x̄ x̄'.
        """
        return 2.0 if self._frequencies is None else 1 + self._frequencies

    def summed_curvatures(self, weights: Floats, score_product: bool) -> Floats:
        """Return Σ_r weights w ∂²ℓ/∂v∂v' (F, J, J, N × T), for `weights` (F, N, R).

        That derivative is p_j p_l - δ_jl p_j, and (3) is its product with x_j x_l'.
        With `score_product`, the outer product of each set's score is added.
        """
        p = self._p
        pair = pair_numbers(len(p))
        left = p * self._mean_product_factor() if score_product else p
        products = pair_products(left, p)
        for j, diagonal in enumerate(pair.diagonal()):
            products[diagonal] -= p[j]
        return self._summed(products, weights).take(pair, axis=1)

    def summed_probabilities(self, weights: Floats) -> Floats:
        """Return Σ_r weights w p (F, J, N × T), for `weights` (F, N, R)."""
        return self._summed(self._p, weights)

    def mean_products(
        self, columns: Ints, multipliers: Floats, score_product: bool
    ) -> Floats:
        """Return Σ w y y' (Q, Q) over all sets and draws, y = x̄[columns] multipliers.

        `columns` is (Q,), and `multipliers` is (Q, N, R). For `score_product`, see
        `summed_curvatures`.
        """
        y = self._means()[columns]
        y *= multipliers[:, None]
        if score_product:
            y *= np.sqrt(self._mean_product_factor())
        y = y.reshape(len(columns), -1)
        return linalg.cross(y, y)

    @property
    def x(self) -> Floats:
        """The block's columns (K, J, N × T)."""
        return self._block.x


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
        if not k:  # Under nonlinear=, a start may ask for the logit of no columns.
            return [np.zeros((*lead, 0)), np.zeros((*lead, 0, 0))][:order]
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
