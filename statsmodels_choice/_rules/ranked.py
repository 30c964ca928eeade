"""All the stages of a ranking at once, in time that is linear in its length.

The rows j = 0, ..., J - 1 of a set are in rank order, and their utilities v_j do not
depend on which rows are left. Stage s < d chooses row s from the rows j ≥ s:

    S_s = Σ_{j ≥ s} exp v_j,      p_sj = exp(v_j) / S_s,      ℓ = Σ_{s < d} log p_ss (1)

No array holds p. Every sum that involves it is one of two cumulative sums:

    E_s[y] = Σ_{j ≥ s} p_sj y_j                a mean at stage s                     (2)
    A_j[y] = Σ_{s ≤ j, s < d} p_sj y_s         a total over row j's stages           (3)

They are adjoint, Σ_{s < d} a_s E_s[y] = Σ_j A_j[a] y_j, and c_j = A_j[1] is the number
of times that row j is expected to be chosen.

Write h_s = p_ss and r_s = 1 - h_s = S_(s+1) / S_s. Stage s draws row s with probability
h_s, and otherwise draws as stage s + 1 does. So with g = ∇v, δ_s = g_s - E_(s+1)[g],
and C_s for the covariance of g at stage s,

    g_s - E_s[g] = r_s δ_s,      C_s = r_s C_(s+1) + h_s r_s δ_s δ_s' = E_s[r δ δ'].

A stage is a logit, whose score is the first of these and whose Hessian has -C_s:

    ∇ℓ  = Σ_{s < d} r_s δ_s                                                          (4)
    ∇²ℓ = -Σ_j c_j r_j δ_j δ_j' + Σ_j (1[j < d] - c_j) ∇²v_j                         (5)

The first sum in (5) has no terms that cancel. The last row has r = 0, and no δ.

Arrays have the P parameters or K columns first, then any axes for classes or draws
(``...``), the rows or stages, and the n sets last.
"""

from __future__ import annotations

import numpy as np

from .._data.blocks import Block, PanelBatch, with_reference
from .._numerics.linalg import cross
from .._typing import Floats
from .evaluation import (
    SAFE_UTILITY,
    Evaluation,
    FactoredEvaluation,
    OuterProduct,
    Utilities,
    linear_predictor,
    with_offset,
)

# At many draws, this module takes as long on a row as the logit's own kernel does on
# the row's copies in so many stages. Both were measured, with 4 and 10 columns.
_STAGES_PER_ROW = 8
_STAGES_PER_COLUMN = 2.5  # Where derivatives are wanted.


def beats_unfolding(batch: PanelBatch, order: int) -> bool:
    """Tell whether a logit at many draws is faster if it takes the rankings whole."""
    blocks = batch.blocks
    if all(block.stages == 1 for block in blocks):
        return False
    whole = sum(block.x[0].size for block in blocks)
    unfolded = sum(block.pairs_per_set * len(block.sets) for block in blocks)
    for_derivatives = _STAGES_PER_COLUMN * len(blocks[0].x) if order else 0
    return bool(unfolded > whole * max(_STAGES_PER_ROW, for_derivatives))


def _sums_from_the_end(values: Floats) -> Floats:
    """Replace each row of (..., J, n) by its sum with all later rows, in place."""
    backwards = values[..., ::-1, :]
    np.cumsum(backwards, axis=-2, out=backwards)
    return values


class _Stages:
    """Equations (1) to (3), for utilities v (..., J, n) and d = `depth` stages.

    Where exp v could overflow or vanish, S is kept as its logarithm, and (2) and (3)
    become recursions over the rows, whose factors h and r lie between zero and one.

    Attributes
    ----------
    loglike : ndarray, shape (..., n)
    r : ndarray, shape (..., J - 1, n)
    """

    def __init__(self, v: Floats, depth: int) -> None:
        self._depth = depth
        self._is_moderate = np.abs(v).max(initial=0.0) < SAFE_UTILITY
        if self._is_moderate:
            self._exp_v = np.exp(v)
            self._total = _sums_from_the_end(self._exp_v.copy())  # S
            log_h = np.log(self._exp_v[..., :depth, :] / self._total[..., :depth, :])
            self.r = self._total[..., 1:, :] / self._total[..., :-1, :]
        else:
            log_total = np.logaddexp.accumulate(v[..., ::-1, :], axis=-2)[..., ::-1, :]
            log_h = v - log_total
            self._h = np.exp(log_h)
            self.r = np.exp(np.diff(log_total, axis=-2))
        self.loglike = log_h[..., :depth, :].sum(axis=-2)

    def means(self, y: Floats) -> Floats:
        """Return E_s[y] (..., J, n) for every s, of values y (..., J, n) by row."""
        if self._is_moderate:
            means = _sums_from_the_end(self._exp_v * y)
            means /= self._total
            return means
        means = self._h * y
        for s in reversed(range(self.r.shape[-2])):
            means[..., s, :] += self.r[..., s, :] * means[..., s + 1, :]
        return means

    def totals(self, y: Floats) -> Floats:
        """Return A_j[y] (..., J, n), of values y (..., J or 1, n or 1) by stage."""
        n_rows = self.r.shape[-2] + 1
        y = y * (np.arange(n_rows) < self._depth)[:, None]
        if self._is_moderate:
            return self._exp_v * np.cumsum(y / self._total, axis=-2)
        sums = y * np.ones_like(self._h)  # It becomes Σ_{s ≤ j} y_s S_j / S_s.
        for j in range(1, n_rows):
            sums[..., j, :] += self.r[..., j - 1, :] * sums[..., j - 1, :]
        return self._h * sums


def evaluate(utilities: Utilities, block: Block, order: int) -> Evaluation:
    """Return the log probability (1) of each ranking, and (4) and (5) to `order`."""
    value, gradient, curvature = utilities
    depth = block.stages
    stages = _Stages(with_reference(with_offset(value, block)), depth)
    if gradient is None or not order:
        return FactoredEvaluation(stages.loglike, np.empty(0), (), {})

    g = with_reference(gradient)
    later_means = stages.means(g)[..., 1:, :]
    delta = g[..., :-1, :] - later_means
    r = stages.r
    scores = np.einsum("k...jn,...jn->k...n", delta[..., :depth, :], r[..., :depth, :])
    if order == 1:
        return FactoredEvaluation(stages.loglike, scores, (), {})

    c = stages.totals(np.ones(1))
    squares = OuterProduct(-c[..., :-1, :] * r, delta, delta)
    is_ranked = np.arange(len(block.rows))[:, None] < depth
    residual = (is_ranked - c)[..., 1:, :]  # The reference row has v = 0.
    entries = {
        pair: np.einsum("...jn,...jn->...n", second, residual)
        for pair, second in curvature.items()
    }
    return FactoredEvaluation(stages.loglike, scores, (squares,), entries)


def firth_moments(
    beta: Floats, block: Block, whiten: Floats, order: int
) -> tuple[Floats, ...]:
    """Return `first`, `fourth` and `third` of Firth's penalty, summed over stages.

    `_firth/estimator.py` defines them. Here x is a whitened row, m = E_s[x] and
    z = x - m. For any u with E_s[u] = 0,

        Σ_s E_s[u z]    = Σ_j U_j x_j,            U_j = Σ_s p_sj u_sj                (6)
        Σ_s E_s[u z z'] = Σ_j U_j x_j x_j' - Σ_s (m E_s[u x]' + E_s[u x] m')         (7)

    Row a of `third` has u = z_a. `first` and `fourth` have the centred leverage, which
    with q = x'x is u = q - E_s[q] - 2 m'x + 2 m'm.
    """
    k = len(beta)
    depth = block.stages
    utility = with_offset(linear_predictor(beta[:, None], block.x), block)
    stages = _Stages(with_reference(utility), depth)
    weight = 1.0 if block.weight is None else block.weight

    def summed(left: Floats, right: Floats) -> Floats:
        """Sum weight × left right' over the rows or stages, and the sets."""
        return cross((left * weight).reshape(len(left), -1), right.reshape(k, -1))

    x = with_reference(np.tensordot(whiten, block.x, 1))
    x -= x.mean(axis=1, keepdims=True)  # No moment changes, and less cancels below.
    m = stages.means(x)
    c = stages.totals(np.ones(1))
    total_m = stages.totals(m)
    q = (x * x).sum(axis=0)
    mean_q = stages.means(q)
    total_u = c * q - stages.totals(mean_q - 2 * (m * m).sum(axis=0))
    total_u -= 2 * (x * total_m).sum(axis=0)
    first = summed(total_u[None], x)[0]  # (6)
    if order < 2:
        return (first,)

    def second_moment(total: Floats, mean_ux: Floats) -> Floats:
        """Return (7), given U (J, n) and E_s[u x] (K, J, n)."""
        mixed = summed(m[:, :depth], mean_ux[:, :depth])
        return summed(total * x, x) - mixed - mixed.T

    mean_ux = stages.means(q * x) - mean_q * m  # The loop takes 2 C m from it.
    fourth = np.zeros((k, k))
    third = np.empty((k, k, k))
    for a in range(k):
        column = stages.means(x[a] * x) - m[a] * m  # Column a of C.
        third[a] = second_moment(c * x[a] - total_m[a], column)
        fourth -= 2 * summed(column[:, :depth], column[:, :depth])
        mean_ux -= 2 * m[a] * column
    fourth += second_moment(total_u, mean_ux)
    return first, fourth, third
