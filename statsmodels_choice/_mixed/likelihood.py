"""The mixed logit's simulated log-likelihood, score and Hessian, under any rule.

Axes: N respondents (n), R draws (r), P parameters of the rule (k), Q parameters θ of
the model (a, b), and J rows of the draws (j). Respondents come first and draws last.

From parameters to coefficients (`TasteMap`)
--------------------------------------------
A draw d_nr is a vector of J numbers: a one, the D random draws, and any covariates of
the respondent. Parameter θ_a multiplies its row j(a), and adds to the index k(a). So a
mean multiplies the one, and an sd or a Cholesky entry a random draw:

    index        v_k = Σ θ_a d_j(a), over the a with k(a) = k                        (1)
    taste        t_k = v_k,  ±exp(v_k) if lognormal,  ±max(v_k, 0) if censored       (2)
    coefficient  β_k = t_k;  in WTP space, -t_k t_m for each column but the cost m   (3)

The likelihood and its derivatives (`contributions`)
----------------------------------------------------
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

`at_draws` computes ℓ, (6) and (7). The rule gives the derivatives by β, and
`TasteMap.chain_rule` carries them back through (3) and (2). `_average_over_draws`
computes (4), (5) and (8) to (10). `_many_shapes_contributions` gets the same Hessian
in less memory, where a rule has many shapes.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._data.blocks import Block, PanelBatch
from .._rules.base import Rule
from .._rules.evaluation import chunk_slices
from .._typing import Floats, Ints, Mask

_CORNER_WIDTHS = 50
"""So many widths from a censored taste's corner, exp(-50) = 2e-22 stands for zero."""
_LEAST_LOG_WEIGHT = -300.0
"""A floor for the log of a draw's relative weight, which keeps it from underflow."""
_MANY_SHAPES = 8
"""From so many parameters in the tail, `_many_shapes_contributions` is the cheaper."""
_MEMORY_MARGIN = 16
"""Repeated blocks stay this factor below the working memory, so no rule cuts them."""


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

            g_x = F' g_y                                                            (11)
            M_x = F' M_y F + Σ_k g_y[k] ∂²y_k/∂x∂x'.                                (12)

        That is applied twice: from β to t, and from t to v.
        """
        if self.money is not None:
            score, second = self._through_wtp(self.money, tastes, score, second)
        self._through_signs(tastes, score, second)
        return score, second

    def _through_wtp(
        self, m: int, tastes: Floats, score: Floats, second: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Apply (11) and (12) to β_k = -t_k t_m, for the priced k and the cost m.

        F is the identity, but for F[k, k] = -t_m and F[k, m] = -t_k. The only second
        derivatives are ∂²β_k/∂t_k∂t_m = -1.
        """
        priced = self.priced
        cost_column = -tastes * priced[:, None]  # F[:, m]
        cost_column[:, m] = 1

        def times_jacobian(values: Floats) -> Floats:
            """Apply F' to the axis P of values (..., N, P, R)."""
            product = values * np.where(priced[:, None], -tastes[:, m, None], 1.0)
            product[..., m, :] = (values * cost_column).sum(axis=-2)
            return product

        if second is not None:
            # F' M F, an axis at a time. The other axis P waits in front of N.
            second = times_jacobian(second.swapaxes(0, 1))
            second = times_jacobian(second.swapaxes(0, 2)).swapaxes(0, 1)
            # The sum in (12), with the score still by β.
            second[:, m, priced] -= score[:, priced]
            second[:, priced, m] -= score[:, priced]
        return times_jacobian(score), second

    def _through_signs(
        self, tastes: Floats, score: Floats, second: Floats | None
    ) -> None:
        """Apply (11) and (12), in place, to the lognormal and censored tastes.

        Each t_k depends on v_k alone, so F is diagonal, with the entries t' = ∂t/∂v.
        The sum in (12) adds g_t t'' = g_v t'' / t' to M[k, k].

            lognormal  t = ±exp(v)                t' = t    t'' / t' = 1
            censored   t = ±c log(1 + exp(v/c))   t' = ±p   t'' / t' = (1 - p) / c

        Here p = 1 / (1 + exp(-v / c)), which in terms of t is 1 - exp(-|t| / c).
        """
        for k in np.flatnonzero(self.sign):
            width = self.corner_width[k]
            if width:
                distance = np.minimum(np.abs(tastes[:, k]) / width, _CORNER_WIDTHS)
                p = -np.expm1(-distance)
                derivative = self.sign[k] * p
                second_over_first = (1 - p) / width
            else:
                derivative = tastes[:, k]
                second_over_first = 1.0
            score[:, k] *= derivative
            if second is not None:
                second[:, k] *= derivative[:, None]
                second[:, :, k] *= derivative[:, None]
                second[:, k, k] += score[:, k] * second_over_first


def contributions(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    log_weights: Floats | float,
    batch: PanelBatch,
    order: int,
) -> list[Floats]:
    """Return log L_n (N,), the scores s_n (Q, N) and the Hessian H (Q, Q), to `order`.

    `draws` is d (N, J, R), and `log_weights` is log ω (N, R), or 0. Only the Hessian,
    which is summed over the batch's respondents, includes their sampling weights.
    """
    if order == 2 and has_many_shapes(taste_map, rule):
        return _many_shapes_contributions(
            params, taste_map, rule, draws, log_weights, batch
        )
    by_draw = at_draws(params, taste_map, rule, draws, batch, order)
    by_draw[0] += log_weights
    return _average_over_draws(by_draw, taste_map, draws, batch.weight)


def at_draws(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    batch: PanelBatch,
    order: int,
) -> list[Floats]:
    """Return ℓ (N, R), g (N, P, R) of (6) and M (N, P, P, R) of (7), to `order`."""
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
    by_draw: list[Floats], taste_map: TasteMap, draws: Floats, weight: Floats
) -> list[Floats]:
    """Return log L_n, s_n and the Hessian H, from ℓ + log ω, g and M.

    `by_draw` holds the first one, two or three of those, and as many are returned.
    `weight` is w (N,).
    """
    order = len(by_draw) - 1
    log_terms = by_draw[0]
    n_people, n_rows, n_draws = draws.shape
    target = taste_map.target
    source = taste_map.source

    # (4), relative to each respondent's largest term.
    largest = log_terms.max(axis=1, keepdims=True)
    posterior = np.exp(np.maximum(log_terms - largest, _LEAST_LOG_WEIGHT))
    total = posterior.sum(axis=1, keepdims=True)
    loglike = (largest + np.log(total / n_draws))[:, 0]
    if order == 0:
        return [loglike]

    # (8): form Σ_r π g[k] d[j] for every k and j, and pick each parameter's pair.
    posterior /= total  # π of (5)
    score = by_draw[1]
    weighted_draws = draws * posterior[:, None]  # π d, (N, J, R)
    scores = (score @ weighted_draws.swapaxes(1, 2))[:, target, source].T
    if order == 1:
        return [loglike, scores]

    # (9), summed over respondents. The product d[i] d[j] is symmetric, so it is formed
    # only for i <= j, and `pair` numbers those pairs.
    i, j = np.triu_indices(n_rows)
    pair = np.empty((n_rows, n_rows), dtype=int)
    pair[i, j] = pair[j, i] = np.arange(len(i))
    weighted_draws *= weight[:, None, None]  # w π d
    draw_products = (weighted_draws[:, i] * draws[:, j]).swapaxes(1, 2)  # (N, R, pairs)
    n_indices = score.shape[1]
    second = by_draw[2].reshape(n_people, n_indices * n_indices, n_draws)
    # sums[k P + l, pair[i, j]] = Σ_n Σ_r w π M[k, l] d[i] d[j]
    sums = (second @ draw_products).sum(axis=0)
    index_pairs = target[:, None] * n_indices + target  # k(a) P + k(b), (Q, Q)
    row_pairs = pair[source[:, None], source]  # pair[j(a), j(b)], (Q, Q)
    summed_second = sums[index_pairs, row_pairs]  # Σ_n w_n C_n

    hessian = summed_second - (scores * weight) @ scores.T  # (10)
    return [loglike, scores, hessian]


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


def _many_shapes_contributions(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    log_weights: Floats | float,
    batch: PanelBatch,
) -> list[Floats]:
    """Return what `contributions` does at order 2, from a chunk of draws at a time."""
    n_people, _, n_draws = draws.shape
    # A first pass finds π, so that the second can sum as it goes.
    log_terms = at_draws(params, taste_map, rule, draws, batch, 0)[0] + log_weights
    posterior = special.softmax(log_terms, axis=1)  # (5)
    scores = np.zeros((len(params), n_people))
    hessian = np.zeros((len(params), len(params)))
    cells_per_draw = n_people * len(rule.names) * _head_size(taste_map, rule)
    for chunk in chunk_slices(n_draws, cells_per_draw):
        chunk_scores, chunk_second = _sum_over_chunk(
            params, taste_map, rule, draws[..., chunk], posterior[:, chunk], batch
        )
        scores += chunk_scores
        hessian += chunk_second
    hessian -= (scores * batch.weight) @ scores.T  # (10)
    loglike = _average_over_draws([log_terms], taste_map, draws, batch.weight)[0]
    return [loglike, scores, hessian]


def _sum_over_chunk(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    posterior: Floats,
    batch: PanelBatch,
) -> tuple[Floats, Floats]:
    """Return some draws' terms of s_n (Q, N) in (8), and of Σ_n w_n C_n (Q, Q) in (9).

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

    # From coefficients to indices. F is the identity on the tail, so (12) multiplies a
    # tail column of the head's rows by F' alone, as (11) does a score.
    head_map = taste_map._replace(
        sign=taste_map.sign[head],
        priced=taste_map.priced[head],
        corner_width=taste_map.corner_width[head],
    )
    tastes = tastes[head].swapaxes(0, 1)
    score[:, head], head_rows[:, :, head] = head_map.chain_rule(
        tastes, score[:, head].copy(), head_rows[:, :, head].copy()
    )
    for k in range(n_head, head_rows.shape[2]):
        column = head_rows[:, :, k].copy()
        head_rows[:, :, k] = head_map.chain_rule(tastes, column, None)[0]

    # From indices to parameters: (8), and (9) a row at a time.
    target = taste_map.target
    factors = draws[:, taste_map.source]  # d[j(a)], (N, Q, R)
    scores = np.einsum("npr,npr,nr->pn", score[:, target], factors, posterior)
    second = np.empty((len(params), len(params)))
    in_tail = np.flatnonzero(target >= n_head)
    second[np.ix_(in_tail, in_tail)] = tail_block
    for a in np.flatnonzero(target < n_head):
        row = head_rows[:, target[a]][:, target] * factors  # M[k(a), k(b)] d[j(b)]
        second[a] = second[:, a] = np.einsum("npr,nr->p", row, weights * factors[:, a])
    return scores, second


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
