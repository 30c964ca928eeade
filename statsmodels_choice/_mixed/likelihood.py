"""The mixed logit's simulated log-likelihood, score and Hessian, under any rule.

Axes: N respondents (n), R draws (r), P parameters of the rule (k), Q parameters θ of
the model (a, b), and J rows of the draws (j); the rows of a choice set are i and l.
Arrays by draw have the respondents first and the draws last, unless they say otherwise.
The respondents' scores are (Q, N).

From parameters to coefficients (`TasteMap`)
--------------------------------------------
A draw d_nr is a vector of J numbers: a one, the D random draws, and any covariates of
the respondent. Parameter θ_a multiplies its row j(a), and adds to the index k(a). So a
mean multiplies the one, and an sd or a Cholesky entry a random draw:

    index        v_k = Σ θ_a d_j(a), over the a with k(a) = k                        (1)
    taste        t_k = v_k,  ±exp(v_k) if lognormal,  ±max(v_k, 0) if censored       (2)
    coefficient  β_k = t_k;  in WTP space, -t_k t_m for each column but the cost m   (3)

A kink would have no Hessian, so the likelihood replaces max(v, 0) by the smooth
c log(1 + exp(v / c)), for a small width c.

The likelihood and its derivatives (`simulate`)
-----------------------------------------------
Let ℓ_nr be the log probability of all of n's choices at β_nr, and ω_nr the importance
weight of the draw: one, unless the draws are adaptive (see `draws`). Neither d nor ω
depends on θ. Respondent n has the simulated likelihood

    L_n = (1 / R) Σ_r ω_nr exp(ℓ_nr),                                                (4)

and the objective is Σ_n w_n log L_n, for sampling weights w. Define the posterior
weight of a draw, and the derivatives of its likelihood over that likelihood:

    π_nr = ω_nr exp(ℓ_nr) / (R L_n)                                                  (5)
    g_nr = [∂ exp(ℓ) / ∂v] / exp(ℓ)       = ∂ℓ/∂v                                    (6)
    M_nr = [∂² exp(ℓ) / ∂v ∂v'] / exp(ℓ)  = ∂²ℓ/∂v∂v' + g g'                         (7)

By (1), ∂v_k(a)/∂θ_a = d_j(a), and v has no second derivative. Differentiating (4) once
and twice and dividing by L_n therefore gives

    s_n[a]    = (∂L_n/∂θ_a) / L_n       = Σ_r π_nr g_nr[k(a)] d_nr[j(a)]             (8)
    C_n[a, b] = (∂²L_n/∂θ_a∂θ_b) / L_n
              = Σ_r π_nr M_nr[k(a), k(b)] d_nr[j(a)] d_nr[j(b)]                      (9)

s_n is the score of log L_n. Since ∂² log L = (∂²L) / L - (∂L)(∂L)' / L², the Hessian is

    H = Σ_n w_n (C_n - s_n s_n').                                                   (10)

Under any rule, `at_draws` computes ℓ, (6) and (7): the rule gives the derivatives by β,
and `TasteMap.chain_rule` carries them back through (3) and (2). `_posterior`, `_scores`
and `_summed_second` then compute (4) and (5), (8), and (9). `_simulate_many_shapes`
gets the same Hessian in less memory, where a rule has many shapes.

The plain logit: sum over the draws first (`_LogitPass`)
--------------------------------------------------------
M has P² numbers for every draw, and the logit does without it. Let row i of a set have
the columns x_i and the probability p_i. Outside WTP space, the derivative of its
utility by θ_a is x_i[k(a)] f_a, with the *factor*

    f_a = (∂t/∂v)_k(a) d_j(a).                                                      (11)

Parameters share factors: all fixed coefficients and normal means have the one. So
there are only U of them, and the draws enter through few sums:

    s_n[a]    = -Σ_sets Σ_i x_i[k(a)] {Σ_r π f_a p_i}                               (12)
    C_n[a, b] = Σ_sets Σ_il x_i[k(a)] x_l[k(b)] {Σ_r π f_a f_b (p_i p_l - δ_il p_i)}
              + Σ_r π g[k(a)] d_j(a) g[k(b)] d_j(b)
              + Σ_r π g[k] (t'' / t')_k d_j(a) d_j(b),  if k(a) = k(b) = k.         (13)

Each brace is a matrix product, after which the columns come in once. The first line of
(13) goes by *pairs of rows*. For large sets it is cheaper to take its terms in p_i p_l
from the *set means* x̄ = Σ_i p_i x_i, and if the factors are many too, to form M at
*every draw* after all. `_hessian_costs` decides. If everyone makes a single choice,
∂ℓ/∂β = -x̄, so the second line only repeats the first's terms in p_i p_l.

In WTP space the factors of the priced tastes are multiplied by -t_m, and the rows of
the cost's parameters are found apart (`_LogitPass._cost_rows`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice, pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from .._data.blocks import Block, PanelBatch
from .._numerics.linalg import cross
from .._rules import ranked
from .._rules.base import Rule
from .._rules.evaluation import chunk_slices
from .._rules.linear import (
    DrawnLogit,
    padded,
    pair_numbers,
    pair_products,
)
from .._typing import Floats, Ints, Mask

_CORNER_WIDTHS = 50
"""So many widths from a censored taste's corner, exp(-50) = 2e-22 stands for zero."""
_LEAST_LOG_WEIGHT = -300.0
"""A floor for the log of a draw's relative weight, which keeps it from underflow."""
_MANY_SHAPES = 8
"""From so many parameters in the tail, `_simulate_many_shapes` is the cheaper."""
_MEMORY_MARGIN = 16
"""Repeated blocks stay this factor below the working memory, so no rule cuts them."""
_PRODUCTS_PER_CELL = 8
"""A matrix product does about so many multiplications while NumPy writes a number."""
_COLUMN_CALL_COST = 20_000
_FACTOR_CALL_COST = 40_000
"""The calls for one column, or one factor, of a block were measured to take about as
long as writing so many numbers."""
_HESSIAN_COST = 5_000_000
"""A batch whose Hessian costs more is cut, which bounds its temporaries. It is a tuning
choice: larger parts need fewer calls, and fit the cache less well."""

_Contraction = Literal["pairs of rows", "set means", "every draw"]


class TasteMap(NamedTuple):
    """Equations (1) to (3): how parameters and draws make the P parameters of a rule.

    Attributes
    ----------
    target : ndarray of int, shape (Q,)
        k(a), the index that each parameter adds to.
    source : ndarray of int, shape (Q,)
        j(a), the row of the draws that it multiplies.
    sign : ndarray, shape (P,)
        The sign of a lognormal or censored taste, and 0 for the others.
    money : int or None
        m, the cost column, in WTP space.
    priced : ndarray of bool, shape (P,)
        The tastes that are willingness to pay.
    corner_width : ndarray, shape (P,)
        For a censored taste, the width c over which the likelihood rounds the corner
        of max(v, 0), since a kink would have no Hessian; 0 for the others.
    """

    target: Ints
    source: Ints
    sign: Floats
    money: int | None
    priced: Mask
    corner_width: Floats

    @property
    def is_lognormal(self) -> Mask:
        """Mark the lognormal tastes, (P,)."""
        return (self.sign != 0) & (self.corner_width == 0)

    def subset(self, indices: slice | Ints) -> TasteMap:
        """Return (2) and (3) for some indices; in WTP space, from the first on."""
        return self._replace(
            sign=self.sign[indices],
            priced=self.priced[indices],
            corner_width=self.corner_width[indices],
        )

    def loading(self, params: Floats) -> Floats:
        """Return the matrix A (P, J) with which (1) reads v = A d."""
        loading = np.zeros((len(self.sign), self.source.max() + 1))
        loading[self.target, self.source] = params
        return loading

    def tastes(self, indices: Floats, rounded: bool = False) -> Floats:
        """Turn indices (P, ...) into tastes, by (2).

        The likelihood has a censored taste `rounded`: in place of max(v, 0) it uses
        c log(1 + exp(v / c)) = max(v, 0) + c log(1 + exp(-|v| / c)).
        """
        tastes = indices.copy("K") if self.sign.any() else indices
        for k in np.flatnonzero(self.sign):
            width = self.corner_width[k]
            size = np.maximum(tastes[k], 0) if width else np.exp(tastes[k])
            if width and rounded:
                distance = np.minimum(np.abs(tastes[k]) / width, _CORNER_WIDTHS)
                size += width * np.log1p(np.exp(-distance))
            tastes[k] = self.sign[k] * size
        return tastes

    def coefficients(self, tastes: Floats) -> Floats:
        """Turn tastes (P, ...) into the parameters of the rule, by (3)."""
        if self.money is None:
            return tastes
        coefficients = tastes * -tastes[self.money]
        coefficients[~self.priced] = tastes[~self.priced]
        return coefficients

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Turn the means and sds (P, ...) of normal indices into those of tastes.

        For an index v ~ N(μ, σ²), and with Φ and φ taken at μ / σ:

            lognormal  E exp(v) = exp(μ + σ² / 2),  variance = mean² (exp(σ²) - 1)
            censored   E max(v, 0) = μ Φ + σ φ,     E max(v, 0)² = (μ² + σ²) Φ + μ σ φ
        """
        mean, sd = (np.array(part) for part in np.broadcast_arrays(mean, sd))
        with np.errstate(all="ignore"):
            for k in np.flatnonzero(self.sign):
                mu = mean[k]
                sigma = sd[k]
                if self.corner_width[k]:
                    ratio = mu / (sigma + 1e-300)
                    cdf = stats.norm.cdf(ratio)
                    sigma_pdf = sigma * stats.norm.pdf(ratio)
                    size = mu * cdf + sigma_pdf
                    mean_square = (mu * mu + sigma * sigma) * cdf + mu * sigma_pdf
                    variance = np.maximum(mean_square - size**2, 0)
                else:
                    size = np.exp(mu + sigma * sigma / 2)
                    variance = size**2 * np.expm1(sigma * sigma)
                mean[k] = self.sign[k] * size
                sd[k] = np.sqrt(variance)
        return mean, sd

    def chain_rule(
        self, tastes: Floats, score: Floats, second: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Turn g and M by the coefficients β into g and M by the indices v.

        `tastes` and `score` (g) are (N, P, R), and `second` (M) is (N, P, P, R) or
        None. The last two may be overwritten.

        g and M are the gradient and Hessian of exp(ℓ), divided by one number. So they
        obey the usual chain rule: for a change of variables y = f(x), whose Jacobian is
        F = ∂y/∂x',

            g_x = F' g_y                                                            (14)
            M_x = F' M_y F + Σ_k g_y[k] ∂²y_k/∂x∂x'.                                (15)

        That is applied twice: from β to t, and from t to v.
        """
        if self.money is not None:
            score, second = self.through_wtp(self.money, tastes, score, second)
        self._through_signs(tastes, score, second)
        return score, second

    def cost_column(self, m: int, tastes: Floats) -> Floats:
        """Return ∂β/∂t_m (N, P, R) in WTP space, for the cost m."""
        column = -tastes * self.priced[:, None]
        column[:, m] = 1
        return column

    def through_wtp(
        self, m: int, tastes: Floats, score: Floats, second: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Apply (14) and (15) to β_k = -t_k t_m, for the priced k and the cost m.

        F is the identity, but for F[k, k] = -t_m and F[k, m] = -t_k. The only second
        derivatives are ∂²β_k/∂t_k∂t_m = -1.
        """
        priced = self.priced
        cost_column = self.cost_column(m, tastes)  # F[:, m]

        def times_jacobian(values: Floats) -> Floats:
            """Apply F' to the axis P of values (..., N, P, R)."""
            product = values * np.where(priced[:, None], -tastes[:, m, None], 1.0)
            product[..., m, :] = (values * cost_column).sum(axis=-2)
            return product

        if second is not None:
            # F' M F, an axis at a time. The other axis P waits in front of N.
            second = times_jacobian(second.swapaxes(0, 1))
            second = times_jacobian(second.swapaxes(0, 2)).swapaxes(0, 1)
            # The sum in (15), with the score still by β.
            second[:, m, priced] -= score[:, priced]
            second[:, priced, m] -= score[:, priced]
        return times_jacobian(score), second

    def _through_signs(
        self, tastes: Floats, score: Floats, second: Floats | None
    ) -> None:
        """Apply (14) and (15), in place, to the lognormal and censored tastes.

        Each t_k depends on v_k alone, so F is diagonal, with the entries t' = ∂t/∂v.
        The sum in (15) adds g_t t'' = g_v t'' / t' to M[k, k].
        """
        for k in np.flatnonzero(self.sign).tolist():
            derivative, second_over_first = self.derivatives(k, tastes[:, k])
            score[:, k] *= derivative
            if second is not None:
                second[:, k] *= derivative[:, None]
                second[:, :, k] *= derivative[:, None]
                second[:, k, k] += score[:, k] * second_over_first

    def derivatives(self, k: int, taste: Floats) -> tuple[Floats, Floats | float]:
        """Return t' and t'' / t' of the lognormal or censored taste k, at its values.

            lognormal  t = ±exp(v)                t' = t    t'' / t' = 1
            censored   t = ±c log(1 + exp(v/c))   t' = ±p   t'' / t' = (1 - p) / c

        Here p = 1 / (1 + exp(-v / c)), which in terms of t is 1 - exp(-|t| / c).
        """
        width = self.corner_width[k]
        if not width:
            return taste, 1.0
        distance = np.minimum(np.abs(taste) / width, _CORNER_WIDTHS)
        p = -np.expm1(-distance)
        return self.sign[k] * p, (1 - p) / width


class Simulation(NamedTuple):
    """One pass over a batch of respondents.

    Attributes
    ----------
    contributions : list of ndarray
        log L_n (N,), the scores s_n (Q, N) and the Hessian H (Q, Q), to the order that
        was asked for. Only the Hessian, which is summed over the respondents, includes
        their sampling weights.
    loglike_by_draw : ndarray, shape (N, R)
        ℓ, without the importance weights.
    posterior : ndarray, shape (N, R)
        π of (5).
    index_scores : ndarray of shape (N, P, R), or None
        g of (6), at order 2.
    """

    contributions: list[Floats]
    loglike_by_draw: Floats
    posterior: Floats
    index_scores: Floats | None = None


def simulate(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    log_weights: Floats | float,
    batch: PanelBatch,
    order: int,
) -> Simulation:
    """Return the simulated log-likelihoods of a batch, with `order` derivatives.

    `draws` is d (N, J, R), and `log_weights` is log ω (N, R), or 0.
    """
    if _takes_logit_pass(rule, batch, order):
        batch = padded(batch, draws.shape[2])
        if order == 2:
            return _simulate_in_parts(
                params, taste_map, rule, draws, log_weights, batch
            )
        return _LogitPass(params, taste_map, draws, batch).simulate(log_weights, order)
    if order == 2 and has_many_shapes(taste_map, rule):
        return _simulate_many_shapes(params, taste_map, rule, draws, log_weights, batch)
    by_draw = at_draws(params, taste_map, rule, draws, batch, order)
    return _average_over_draws(by_draw, log_weights, taste_map, draws, batch.weight)


def contributions(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    log_weights: Floats | float,
    batch: PanelBatch,
    order: int,
) -> list[Floats]:
    """Return the `Simulation.contributions` of `simulate`."""
    simulation = simulate(params, taste_map, rule, draws, log_weights, batch, order)
    return simulation.contributions


def draw_gradient(
    params: Floats, taste_map: TasteMap, rule: Rule, draws: Floats, batch: PanelBatch
) -> list[Floats]:
    """Return ℓ (N, R), and its gradient (N, J, R) by the draws d."""
    if _takes_logit_pass(rule, batch, 1):
        logit = _LogitPass(params, taste_map, draws, padded(batch, draws.shape[2]))
        return [logit.loglike, logit.draw_gradient()]
    loglike, score = at_draws(params, taste_map, rule, draws, batch, 1)
    return [loglike, taste_map.loading(params).T @ score]


def at_draws(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    batch: PanelBatch,
    order: int,
) -> list[Floats]:
    """Return ℓ (N, R), g (N, P, R) of (6) and M (N, P, P, R) of (7), to `order`."""
    if order == 0 and _takes_logit_pass(rule, batch, order):
        batch = padded(batch, draws.shape[2])
        return [_LogitPass(params, taste_map, draws, batch).loglike]
    indices = (taste_map.loading(params) @ draws).swapaxes(0, 1)  # (1), as (P, N, R)
    tastes = taste_map.tastes(indices, rounded=True)  # (2)
    del indices  # It is large, and the rule's temporaries come next.
    coefficients = taste_map.coefficients(tastes)  # (3)
    # ℓ, ∂ℓ/∂β and ∂²ℓ/∂β∂β', each summed over a respondent's sets.
    sums = rule.drawn_sums(coefficients.swapaxes(0, 1), batch, order)
    loglike = sums[0]
    if order == 0:
        return [loglike]
    score = sums[1]
    second = None
    if order == 2:
        second = sums[2]
        second += score[:, :, None] * score[:, None]  # (7), so far by β
    score, second = taste_map.chain_rule(tastes.swapaxes(0, 1), score, second)
    return [loglike, score] if second is None else [loglike, score, second]


def _average_over_draws(
    by_draw: list[Floats],
    log_weights: Floats | float,
    taste_map: TasteMap,
    draws: Floats,
    weight: Floats,
) -> Simulation:
    """Finish a pass from the first one, two or three of ℓ, g and M; `weight` is w."""
    loglike, posterior = _posterior(by_draw[0] + log_weights)
    totals = [loglike]
    if len(by_draw) > 1:
        totals.append(_scores(by_draw[1], taste_map, draws, posterior))
    if len(by_draw) < 3:
        return Simulation(totals, by_draw[0], posterior)
    second = _summed_second(by_draw[2], taste_map, draws, posterior * weight[:, None])
    totals.append(second - (totals[1] * weight) @ totals[1].T)  # (10)
    return Simulation(totals, by_draw[0], posterior, by_draw[1])


def _posterior(log_terms: Floats) -> tuple[Floats, Floats]:
    """Return log L_n (N,) of (4) and π (N, R) of (5), from ℓ + log ω."""
    largest = log_terms.max(axis=1, keepdims=True)
    posterior = log_terms - largest
    np.maximum(posterior, _LEAST_LOG_WEIGHT, out=posterior)
    np.exp(posterior, out=posterior)
    total = posterior.sum(axis=1, keepdims=True)
    posterior /= total
    loglike = largest + np.log(total / log_terms.shape[1])
    return loglike[:, 0], posterior


def _scores(
    index_scores: Floats, taste_map: TasteMap, draws: Floats, posterior: Floats
) -> Floats:
    """Return s_n (Q, N) of (8), from g (N, P, R)."""
    weighted_draws = draws * posterior[:, None]
    sums = index_scores @ weighted_draws.swapaxes(1, 2)  # Σ_r π g[k] d[j], (N, P, J)
    return sums[:, taste_map.target, taste_map.source].T


def _summed_second(
    second: Floats, taste_map: TasteMap, draws: Floats, weights: Floats
) -> Floats:
    """Return Σ_n w_n C_n (Q, Q) of (9), from M (N, P, P, R) and w π (N, R)."""
    n_people, n_indices, _, n_draws = second.shape
    target = taste_map.target
    source = taste_map.source
    rows = draws.swapaxes(0, 1)
    products = pair_products(rows * weights, rows).transpose(1, 2, 0)  # (N, R, pairs)
    # sums[k P + l, pair(i, j)] = Σ_n Σ_r w π M[k, l] d[i] d[j]
    sums = (second.reshape(n_people, -1, n_draws) @ products).sum(axis=0)
    index_pairs = target[:, None] * n_indices + target
    return sums[index_pairs, pair_numbers(len(rows))[source[:, None], source]]


# The plain logit, by (11) to (13).


def _takes_logit_pass(rule: Rule, batch: PanelBatch, order: int) -> bool:
    """Tell whether the rule is the plain logit, and no ranking too long to unfold."""
    return rule.is_logit and not ranked.beats_unfolding(batch, order)


def _factor_numbers(taste_map: TasteMap) -> Ints:
    """Give the parameters (Q,) that share a factor (11) one number, from 0 to U - 1."""
    if not taste_map.sign.any():
        return taste_map.source
    target = taste_map.target
    signed_index = np.where(taste_map.sign[target] != 0, 1 + target, 0)
    key = signed_index * (taste_map.source.max() + 1) + taste_map.source
    return np.unique(key, return_inverse=True)[1]


def _joins_score_products(taste_map: TasteMap, batch: PanelBatch) -> bool:
    """Tell whether the first line of (13) takes in the second: for single choices."""
    if taste_map.money is not None:
        return False
    n_choices = np.zeros(len(batch.people), dtype=int)
    for index in batch.stored_blocks():
        n_choices[index.respondents] += index.counts * index.block.stages
    return bool(n_choices.max() == 1)


def _hessian_costs(
    taste_map: TasteMap, batch: PanelBatch, n_draws: int
) -> dict[_Contraction, float]:
    """Estimate the work of each way to a batch's Hessian, in numbers written."""
    k = len(taste_map.sign)
    q = len(taste_map.target)
    factor = _factor_numbers(taste_map)
    factor_pairs = math.comb(int(factor.max()) + 2, 2)
    draw_pairs = math.comb(int(taste_map.source.max()) + 2, 2)
    column_pairs = math.comb(k + 1, 2)
    product = 1 / _PRODUCTS_PER_CELL

    # Count the sets, and sum their sizes and squared sizes, without the reference.
    sets = rows = squares = 0
    for block in batch.blocks:
        for stage in range(block.stages):
            size = block.x.shape[1] - stage
            sets += len(block.sets)
            rows += len(block.sets) * size
            squares += len(block.sets) * size**2
    people = len(batch.people)

    # For each draw.
    outer_product = 3 * q + product * q * q / 2
    shared: float = people * factor_pairs
    if not _joins_score_products(taste_map, batch):
        shared += people * outer_product
    means = k * (sets + product * rows)
    by_pairs = shared + (squares + rows) / 2 * (1 + product * factor_pairs)
    by_means = shared + means + sets * outer_product + product * rows * factor_pairs
    by_draw = means + column_pairs * (sets + product * rows)
    by_draw += people * (k * k * (4 + product * draw_pairs) + draw_pairs)
    # Once, for each sum that `_with_columns` takes.
    with_columns = 2 * int(factor.sum() + q) + 3 * factor_pairs
    return {
        "pairs of rows": n_draws * by_pairs + squares * with_columns,
        "set means": n_draws * by_means + rows * with_columns,
        "every draw": n_draws * by_draw + rows * column_pairs,
    }


def _call_cost(
    contraction: _Contraction, taste_map: TasteMap, batch: PanelBatch
) -> float:
    """Estimate the cost of the loop that a contraction runs for each block."""
    n_blocks = sum(block.stages for block in batch.blocks)
    if contraction == "every draw":
        return n_blocks * len(taste_map.sign) * _COLUMN_CALL_COST
    return n_blocks * int(_factor_numbers(taste_map).max() + 1) * _FACTOR_CALL_COST


def _simulate_in_parts(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    log_weights: Floats | float,
    batch: PanelBatch,
) -> Simulation:
    """Do the logit's pass of order 2 in the cheapest way, on parts that fit memory."""
    n_people, _, n_draws = draws.shape
    costs = _hessian_costs(taste_map, batch, n_draws)
    contraction = min(
        costs, key=lambda way: costs[way] + _call_cost(way, taste_map, batch)
    )
    n_parts = math.ceil(costs[contraction] / _HESSIAN_COST)
    log_weights = np.broadcast_to(log_weights, (n_people, n_draws))

    def simulate_part(part: PanelBatch, people: slice) -> Simulation:
        if contraction != "every draw":
            logit = _LogitPass(params, taste_map, draws[people], part)
            return logit.simulate(log_weights[people], 2, contraction)
        by_draw = at_draws(params, taste_map, rule, draws[people], part, 2)
        return _average_over_draws(
            by_draw, log_weights[people], taste_map, draws[people], part.weight
        )

    if min(n_parts, n_people) == 1:
        return simulate_part(batch, slice(None))
    loglike = np.empty(n_people)
    scores = np.empty((len(params), n_people))
    hessian = np.zeros((len(params), len(params)))
    loglike_by_draw = np.empty((n_people, n_draws))
    posterior = np.empty((n_people, n_draws))
    index_scores = np.empty((n_people, len(taste_map.sign), n_draws))
    people = slice(0, 0)
    for part in batch.split(n_parts):
        people = slice(people.stop, people.stop + len(part.people))
        simulation = simulate_part(part, people)
        loglike[people], scores[:, people], part_hessian = simulation.contributions
        hessian += part_hessian
        loglike_by_draw[people] = simulation.loglike_by_draw
        posterior[people] = simulation.posterior
        index_scores[people] = simulation.index_scores
    totals: list[Floats] = [loglike, scores, hessian]
    return Simulation(totals, loglike_by_draw, posterior, index_scores)


def _with_columns(sums: Floats, x: Floats, target: Ints, factor: Ints) -> Floats:
    """Return Σ_sets Σ_il x_i[k(a)] x_l[k(b)] sums[pair of f_a and f_b, i, l], (Q, Q).

    `x` is (K, rows, sets). `sums` is (pairs, rows, rows, sets) and symmetric in the
    rows, or else only its diagonal (pairs, rows, sets).
    """
    order = np.argsort(factor, kind="stable")
    factor = factor[order]
    x = x[target[order]]
    flat = x.reshape(len(x), -1)
    pair = pair_numbers(int(factor[-1]) + 1)
    bounds = factor.searchsorted(np.arange(len(pair) + 1)).tolist()
    total = np.empty((len(x), len(x)))
    # Take the parameters a of one factor, and the b of that factor and the later ones.
    for f, (begin, end) in enumerate(pairwise(bounds)):
        right = sums[pair[f, factor[begin:]]]
        if sums.ndim == 4:
            right = np.einsum("bils,bls->bis", right, x[begin:])
        else:
            right *= x[begin:]
        total[begin:end, begin:] = cross(flat[begin:end], right.reshape(len(right), -1))
        total[end:, begin:end] = total[begin:end, end:].T
    position = np.argsort(order)
    return total[position[:, None], position]


class _LogitPass:
    """The plain logit of a batch, at one point and one set of draws.

    Most coefficients are linear in the draws, by (1). The others are the *nonlinear*
    ones: the lognormal and censored, and all in WTP space. Only they are computed for
    every draw. They follow the draws in the basis of `DrawnLogit`.

    Attributes
    ----------
    loglike : ndarray, shape (N, R)
        ℓ.
    """

    def __init__(
        self, params: Floats, taste_map: TasteMap, draws: Floats, batch: PanelBatch
    ) -> None:
        self._map = taste_map
        self._draws = draws
        self._batch = batch
        is_wtp = taste_map.money is not None
        self._nonlinear = np.flatnonzero((taste_map.sign != 0) | is_wtp)
        self._nonlinear_map = taste_map.subset(self._nonlinear)
        loading = taste_map.loading(params)
        self._nonlinear_loading = loading[self._nonlinear]
        basis = draws
        if len(self._nonlinear):
            indices = (self._nonlinear_loading @ draws).swapaxes(0, 1)  # (1)
            tastes = self._nonlinear_map.tastes(indices, rounded=True)  # (2)
            self._tastes = tastes.swapaxes(0, 1)
            basis = self._nonlinear_map.coefficients(tastes).swapaxes(0, 1)  # (3)
        if len(self._nonlinear) == len(loading):
            basis_loading = None
        elif len(self._nonlinear):
            basis = np.concatenate([draws, basis], axis=1)
            loading[self._nonlinear] = 0
            unit_columns = np.eye(len(loading))[:, self._nonlinear]
            basis_loading = np.hstack([loading, unit_columns])
        else:
            basis_loading = loading
        self._basis_shape = basis.shape[1:]
        self._logits = [
            DrawnLogit(index, basis, basis_loading) for index in batch.indexed_blocks()
        ]
        self.loglike = self._sum_over_blocks(
            lambda logit: logit.loglike, draws.shape[2]
        )

    def _sum_over_blocks(
        self, function: Callable[[DrawnLogit], Floats], *shape: int
    ) -> Floats:
        """Add up the blocks' arrays (respondents, *shape), to (N, *shape)."""
        if len(self._logits) == 1 and isinstance(self._logits[0].respondents, slice):
            return function(self._logits[0])
        total = np.zeros((len(self._draws), *shape))
        for logit in self._logits:
            total[logit.respondents] += function(logit)
        return total

    def draw_gradient(self) -> Floats:
        """Return ∂ℓ/∂d (N, J, R)."""
        by_basis = self._sum_over_blocks(DrawnLogit.basis_scores, *self._basis_shape)
        if not len(self._nonlinear):
            return by_basis
        by_draws, by_nonlinear = np.split(by_basis, [-len(self._nonlinear)], axis=1)
        by_index = self._nonlinear_map.chain_rule(self._tastes, by_nonlinear, None)[0]
        gradient = self._nonlinear_loading.T @ by_index
        if by_draws.size:
            gradient += by_draws
        return gradient

    def simulate(
        self,
        log_weights: Floats | float,
        order: int,
        contraction: _Contraction = "pairs of rows",
    ) -> Simulation:
        """Finish the pass; `contraction` is the way to the first line of (13)."""
        loglike, posterior = _posterior(self.loglike + log_weights)
        if order == 0:
            return Simulation([loglike], self.loglike, posterior)
        if order == 1:
            return Simulation(
                [loglike, self._scores(posterior)], self.loglike, posterior
            )
        g = self._index_scores
        scores = _scores(g, self._map, self._draws, posterior)
        weights = posterior * self._batch.weight[:, None]  # w π
        joined = _joins_score_products(self._map, self._batch)
        hessian = self._utility_curvature(weights, contraction, joined)
        if not joined:
            hessian += self._score_products(weights)
        self._add_taste_curvature(hessian, weights)
        hessian -= (scores * self._batch.weight) @ scores.T  # (10)
        return Simulation([loglike, scores, hessian], self.loglike, posterior, g)

    @cached_property
    def _coefficient_scores(self) -> Floats:
        """∂ℓ/∂β (N, P, R). Outside WTP space, `_index_scores` overwrites it."""
        n_columns = len(self._map.sign)
        return self._sum_over_blocks(DrawnLogit.scores, n_columns, self._draws.shape[2])

    @cached_property
    def _index_scores(self) -> Floats:
        """The scores g (N, P, R) of (6)."""
        score = self._coefficient_scores
        if self._map.money is not None:
            return self._map.chain_rule(self._tastes, score, None)[0]
        for k, derivative, _ in self._taste_derivatives():
            score[:, k] *= derivative
        return score

    def _taste_derivatives(self) -> Iterator[tuple[int, Floats, Floats | float]]:
        """Yield k, t' and t'' / t' for each lognormal or censored taste."""
        for position, k in enumerate(self._nonlinear.tolist()):
            if self._map.sign[k]:
                yield k, *self._map.derivatives(k, self._tastes[:, position])

    @cached_property
    def _factor(self) -> Ints:
        """The number of each parameter's factor, (Q,)."""
        return _factor_numbers(self._map)

    @cached_property
    def _factors(self) -> Floats:
        """The factors (U, N, R) of (11)."""
        rows = self._draws.swapaxes(0, 1)
        if not self._map.sign.any():
            return rows
        source = np.empty(self._factor.max() + 1, dtype=int)
        source[self._factor] = self._map.source
        factors = rows[source]
        for k, derivative, _ in self._taste_derivatives():
            factors[self._factor[self._map.target == k]] *= derivative
        return factors

    def _scores(self, posterior: Floats) -> Floats:
        """Return s_n (Q, N), by (12) unless the factors outnumber the columns."""
        taste_map = self._map
        most_factors = max(len(taste_map.sign), self._draws.shape[1])
        if taste_map.money is not None or self._factor.max() >= most_factors:
            return _scores(self._index_scores, taste_map, self._draws, posterior)
        weights = (self._factors * posterior).swapaxes(0, 1)
        sums = self._sum_over_blocks(
            lambda logit: logit.summed_scores(weights[logit.respondents]),
            len(taste_map.sign),
            len(self._factors),
        )
        return sums[:, taste_map.target, self._factor].T

    def _utility_curvature(
        self, weights: Floats, contraction: _Contraction, joined: bool
    ) -> Floats:
        """Return the first line of (13), summed with the `weights` w π (N, R).

        If `joined`, it includes the second line.
        """
        target = self._map.target
        m = self._map.money
        root = np.sqrt(weights)
        if m is not None:
            root *= self._tastes[:, m]
        factors = np.multiply(self._factors, root, order="C")
        products = pair_products(factors, factors)  # w π f_a f_b
        total = np.zeros((len(target), len(target)))
        for logit in self._logits:
            own_products = products[:, logit.respondents]
            if contraction == "pairs of rows":
                sums = logit.summed_curvatures(own_products, joined)
            else:
                sums = -logit.summed_probabilities(own_products)
                own_factors = factors[:, logit.respondents]
                total += logit.mean_products(target, own_factors[self._factor], joined)
            total += _with_columns(sums, logit.x, target, self._factor)
        if m is not None:
            total[target == m] = self._cost_rows(m, weights)
            total[:, target == m] = total[target == m].T
        return total

    def _cost_rows(self, m: int, weights: Floats) -> Floats:
        """Return Σ w π (∂²ℓ/∂t_m∂t_k(b)) f_a f_b, for the cost's a and for all b.

        By (15), ∂²ℓ/∂t∂t_m is F' (∂²ℓ/∂β∂β') F[:, m], less ∂ℓ/∂β for the priced tastes.
        That needs only the product of each draw's Hessian with one vector.
        """
        taste_map = self._map
        direction = taste_map.cost_column(m, self._tastes)
        product = self._sum_over_blocks(
            lambda logit: logit.hessian_times(direction[logit.respondents]),
            *direction.shape[1:],
        )
        second = taste_map.through_wtp(m, self._tastes, product, None)[0]
        second -= self._coefficient_scores * taste_map.priced[:, None]
        right = second.swapaxes(0, 1)[taste_map.target] * self._factors[self._factor]
        left = self._factors[self._factor[taste_map.target == m]] * weights
        return cross(left.reshape(len(left), -1), right.reshape(len(right), -1))

    def _score_products(self, weights: Floats) -> Floats:
        """Return the second line of (13), summed with the `weights` w π (N, R)."""
        rows = np.multiply(self._draws.swapaxes(0, 1), np.sqrt(weights), order="C")
        scores = self._index_scores.swapaxes(0, 1)[self._map.target]
        scores *= rows[self._map.source]
        flat = scores.reshape(len(scores), -1)
        return cross(flat, flat)

    def _add_taste_curvature(self, hessian: Floats, weights: Floats) -> None:
        """Add the third line of (13), summed with the `weights` w π (N, R)."""
        for k, _, second_over_first in self._taste_derivatives():
            own = np.flatnonzero(self._map.target == k)
            rows = self._draws.swapaxes(0, 1)[self._map.source[own]]
            rows = rows.reshape(len(own), -1)
            multiplier = weights * self._index_scores[:, k] * second_over_first
            hessian[own[:, None], own] += cross(rows * multiplier.ravel(), rows)


# The same Hessian, for a rule with many shapes (such as the λ of many nests).
#
# M has P² numbers for every respondent and draw, which is then too many. So split the
# rule's parameters. The *head* is the columns, and any shapes up to the last that is
# random. The *tail* is the rest: there β = v = θ, and the row of the draws is the one.
# The tail's block of (9) is thus Σ_r π_nr M_nr, which needs no chain rule and can be
# summed at once. Only the head's rows of M are held by respondent and draw.


def _head_size(taste_map: TasteMap, rule: Rule) -> int:
    """Return the number of the rule's parameters that are in the head."""
    varying = taste_map.target[taste_map.source > 0]
    return max(len(rule.setting.columns), int(varying.max(initial=0)) + 1)


def has_many_shapes(taste_map: TasteMap, rule: Rule) -> bool:
    """Tell whether the tail is long enough to be worth summing apart."""
    return len(rule.names) - _head_size(taste_map, rule) >= _MANY_SHAPES


def _simulate_many_shapes(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    log_weights: Floats | float,
    batch: PanelBatch,
) -> Simulation:
    """Return what `simulate` does at order 2, from a chunk of draws at a time."""
    n_people, _, n_draws = draws.shape
    # A first pass finds π, so that the second can sum as it goes.
    loglike_by_draw = at_draws(params, taste_map, rule, draws, batch, 0)[0]
    loglike, posterior = _posterior(loglike_by_draw + log_weights)
    index_scores = np.empty((n_people, len(rule.names), n_draws))
    hessian = np.zeros((len(params), len(params)))
    cells_per_draw = n_people * len(rule.names) * _head_size(taste_map, rule)
    for chunk in chunk_slices(n_draws, cells_per_draw):
        index_scores[..., chunk], chunk_second = _sum_over_chunk(
            params, taste_map, rule, draws[..., chunk], posterior[:, chunk], batch
        )
        hessian += chunk_second
    scores = _scores(index_scores, taste_map, draws, posterior)
    hessian -= (scores * batch.weight) @ scores.T  # (10)
    totals = [loglike, scores, hessian]
    return Simulation(totals, loglike_by_draw, posterior, index_scores)


def _sum_over_chunk(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    posterior: Floats,
    batch: PanelBatch,
) -> tuple[Floats, Floats]:
    """Return g (N, P, R) at some draws, and their terms of Σ_n w_n C_n (Q, Q) in (9).

    `posterior` (N, R) is π for those draws.
    """
    n_head = _head_size(taste_map, rule)
    head = slice(n_head)
    tail = slice(n_head, None)
    weights = posterior * batch.weight[:, None]  # w π
    tastes = taste_map.tastes(
        (taste_map.loading(params) @ draws).swapaxes(0, 1), rounded=True
    )
    score, head_rows, tail_block = _rule_derivatives(
        rule, taste_map.coefficients(tastes), weights, batch, n_head
    )

    # Add g g' to the rule's Hessians, which makes them M of (7).
    head_rows += score[:, head, None] * score[:, None]
    tail_score = score[:, tail].swapaxes(0, 1).reshape(len(tail_block), -1)
    tail_block += (tail_score * weights.ravel()) @ tail_score.T

    # From coefficients to indices. F is the identity on the tail, so (15) multiplies a
    # tail column of the head's rows by F' alone, as (14) does a score.
    head_map = taste_map.subset(head)
    tastes = tastes[head].swapaxes(0, 1)
    score[:, head], head_rows[:, :, head] = head_map.chain_rule(
        tastes, score[:, head].copy(), head_rows[:, :, head].copy()
    )
    for k in range(n_head, head_rows.shape[2]):
        column = head_rows[:, :, k].copy()
        head_rows[:, :, k] = head_map.chain_rule(tastes, column, None)[0]

    # From indices to parameters: (9), a row at a time.
    target = taste_map.target
    factors = draws[:, taste_map.source]  # d[j(a)], (N, Q, R)
    second = np.empty((len(params), len(params)))
    in_tail = np.flatnonzero(target >= n_head)
    second[np.ix_(in_tail, in_tail)] = tail_block
    for a in np.flatnonzero(target < n_head):
        row = head_rows[:, target[a]][:, target] * factors  # M[k(a), k(b)] d[j(b)]
        second[a] = second[:, a] = np.einsum("npr,nr->p", row, weights * factors[:, a])
    return score, second


def _rule_derivatives(
    rule: Rule, coefficients: Floats, weights: Floats, batch: PanelBatch, n_head: int
) -> tuple[Floats, Floats, Floats]:
    """Return the derivatives of ℓ by β, at `coefficients` (P, N, R).

    These are the scores (N, P, R), the head's rows of the Hessians (N, head, P, R), and
    the tail's block, summed over respondents and draws with the `weights` (N, R).
    """
    size, n_people, n_draws = coefficients.shape
    by_pair = coefficients.reshape(size, -1)
    score = np.zeros((n_people * n_draws, size))
    head_rows = np.zeros((n_head, *score.shape))
    tail_block = np.zeros((size - n_head, size - n_head))
    for block, pairs in _repeated_blocks(batch, n_draws, size):
        evaluation = rule.evaluate(by_pair[:, pairs], block, 2)
        set_weight = np.ones(len(pairs)) if block.weight is None else block.weight
        hessian = evaluation.totals(set_weight * weights.ravel()[pairs], 2)[1]
        tail_block += hessian[n_head:, n_head:]
        np.add.at(score, pairs, (evaluation.scores * set_weight).T)
        rows = islice(evaluation.hessian_rows(), n_head)
        for total, row in zip(head_rows, rows, strict=True):
            np.add.at(total, pairs, (row * set_weight).T)
    score = score.reshape(n_people, n_draws, size).swapaxes(1, 2)
    head_rows = head_rows.reshape(n_head, n_people, n_draws, size).transpose(1, 0, 3, 2)
    return score, head_rows, tail_block


def _repeated_blocks(
    batch: PanelBatch, n_draws: int, n_rule_params: int
) -> Iterator[tuple[Block, Ints]]:
    """Yield blocks that repeat each set for every draw, and each copy's pair.

    A pair is a respondent n and a draw r, and has the number n R + r.
    """
    for index in batch.indexed_blocks():
        sets, draws = np.divmod(np.arange(len(index.owner) * n_draws), n_draws)
        pairs = index.owner[sets] * n_draws + draws
        cells_per_set = index.block.rows.shape[0] * len(index.block.x) + n_rule_params
        for chunk in chunk_slices(len(sets), _MEMORY_MARGIN * cells_per_set):
            yield index.block.take(sets[chunk]), pairs[chunk]
