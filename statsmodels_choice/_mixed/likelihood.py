"""The simulated likelihood of random tastes on one cohort, under any rule.

Each parameter multiplies a draw, or one, and the products add up to an index for each
parameter of the rule. A taste is its index, or plus or minus its exponential or
its positive part. In WTP space a coefficient is minus the taste times that for money.
Arrays have respondents first and draws last.

`taste_map` holds a Hessian for every respondent and draw. Here only the *head* of the
rule's parameters, up to the last that is random, gets that. The *tail* is the same in
every draw, so its block is summed at once, with the draws' posterior weights.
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


class TasteMap(NamedTuple):
    """How parameters and draws make the P parameters of a rule.

    Attributes
    ----------
    target, source : ndarray of int, shape (parameters,)
        The index that each parameter moves, and the row of the draws that it
        multiplies; row 0 holds ones, and the last rows any covariates.
    sign : ndarray, shape (P,)
        That of a lognormal or censored taste, and 0 for the others.
    money : int or None
        The cost column, in WTP space.
    priced : ndarray of bool, shape (P,)
        The tastes that are willingness to pay.
    corner : ndarray, shape (P,)
        For a censored taste, the width over which the likelihood rounds its corner,
        since a kink would have no Hessian; 0 for the others.
    """

    target: Ints
    source: Ints
    sign: Floats
    money: int | None
    priced: Mask
    corner_width: Floats

    @property
    def logged(self) -> Mask:
        """Mark the lognormal tastes."""
        return (self.sign != 0) & (self.corner_width == 0)

    def loading(self, params: Floats) -> Floats:
        """Return the matrix (P, rows of draws) that turns draws into indices."""
        out = np.zeros((len(self.sign), self.source.max() + 1))
        out[self.target, self.source] = params
        return out

    def tastes(self, indices: Floats, rounded: bool = False) -> Floats:
        """Turn indices (P, ...) into tastes; the likelihood has them `rounded`."""
        out = indices.copy("K") if self.sign.any() else indices
        for k in np.flatnonzero(self.sign):
            width = self.corner_width[k]
            size = np.maximum(out[k], 0) if width else np.exp(out[k])
            if width and rounded:
                size += width * np.log1p(
                    np.exp(-np.minimum(np.abs(out[k]) / width, 50))
                )
            out[k] = self.sign[k] * size
        return out

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Turn the means and sds (P, ...) of normal indices into those of tastes."""
        mean, sd = (np.array(part) for part in np.broadcast_arrays(mean, sd))
        with np.errstate(all="ignore"):
            for k in np.flatnonzero(self.sign):
                m, s = mean[k], sd[k]
                if self.corner_width[k]:
                    above = stats.norm.cdf(m / (s + 1e-300))
                    edge = s * stats.norm.pdf(m / (s + 1e-300))
                    size = m * above + edge
                    variance = np.maximum(
                        (m * m + s * s) * above + m * edge - size**2, 0
                    )
                else:
                    size = np.exp(m + s * s / 2)
                    variance = size**2 * np.expm1(s * s)
                mean[k], sd[k] = self.sign[k] * size, np.sqrt(variance)
        return mean, sd

    def coefficients(self, tastes: Floats) -> Floats:
        """Turn tastes (P, ...) into the parameters of the rule."""
        if self.money is None:
            return tastes
        out = tastes * -tastes[self.money]
        out[~self.priced] = tastes[~self.priced]
        return out

    def to_indices(
        self, tastes: Floats, score: Floats, second: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Carry derivatives (N, P, [P,] R) by the coefficients back to the indices."""
        if (m := self.money) is not None:
            slope, priced = -tastes * self.priced[:, None], self.priced
            slope[:, m] = 1

            def pull(values: Floats) -> Floats:
                out = values * np.where(priced[:, None], -tastes[:, m, None], 1.0)
                out[..., m, :] = (values * slope).sum(axis=-2)
                return out

            if second is not None:
                second = pull(pull(second.swapaxes(0, 1)).swapaxes(0, 2)).swapaxes(0, 1)
                second[:, m, priced] -= score[:, priced]
                second[:, priced, m] -= score[:, priced]
            score = pull(score)
        for k in np.flatnonzero(self.sign):
            rate, bend = tastes[:, k], 1.0
            if width := self.corner_width[k]:
                gone = np.expm1(-np.minimum(np.abs(rate) / width, 50))
                rate, bend = -self.sign[k] * gone, (1 + gone) / width
            score[:, k] *= rate
            if second is not None:
                second[:, k] *= rate[:, None]
                second[:, :, k] *= rate[:, None]
                second[:, k, k] += score[:, k] * bend
        return score, second


def at_draws(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    batch: PanelBatch,
    order: int,
) -> list[Floats]:
    """Return likelihoods (N, R) in logs, and their derivatives by the indices.

    The second derivative is that of the likelihood, over the likelihood.
    """
    tastes = taste_map.tastes((taste_map.loading(params) @ draws).swapaxes(0, 1), True)
    own, tastes = taste_map.coefficients(tastes).swapaxes(0, 1), tastes.swapaxes(0, 1)
    loglike, *slopes = rule.drawn_sums(own, batch, order)
    if not order:
        return [loglike]
    score, second = slopes[0], None
    if order == 2:
        second = slopes[1]
        second += score[:, :, None] * score[:, None]
    score, second = taste_map.to_indices(tastes, score, second)
    return [loglike, score] if second is None else [loglike, score, second]


def averaged(
    found: list[Floats], taste_map: TasteMap, draws: Floats, weight: Floats
) -> list[Floats]:
    """Turn `at_draws` into each respondent's log-likelihood and score, and the Hessian.

    Only the Hessian, which is summed over respondents, holds their weights.
    """
    loglike, *slopes = found
    top = loglike.max(axis=1, keepdims=True)
    posterior = np.exp(np.maximum(loglike - top, -300.0))
    total = posterior.sum(axis=1, keepdims=True)
    out = [(top + np.log(total / loglike.shape[1]))[:, 0]]
    if not slopes:
        return out
    posterior /= total
    score, second = slopes[0], slopes[1] if len(slopes) > 1 else None
    k, d, (target, source) = score.shape[1], draws.shape[1], taste_map[:2]
    weighted = draws * posterior[:, None]
    scores = (score @ weighted.swapaxes(1, 2))[:, target, source].T
    if second is None:
        return [*out, scores]
    weighted *= weight[:, None, None]
    a, b = np.triu_indices(d)
    pair = np.empty((d, d), dtype=int)
    pair[a, b] = pair[b, a] = np.arange(len(a))
    products = (weighted[:, a] * draws[:, b]).swapaxes(1, 2)
    sums = (second.reshape(len(second), k * k, -1) @ products).sum(axis=0)
    hessian = sums[target[:, None] * k + target, pair[source[:, None], source]]
    return [*out, scores, hessian - (scores * weight) @ scores.T]


_MANY = 8
"""From so many parameters in the tail, this is cheaper than the plain way."""
_ROOM = 16
"""Blocks are this much below the working memory, so the rule need not cut them."""


def _head_size(taste_map: TasteMap, rule: Rule) -> int:
    random = taste_map.target[taste_map.source > 0]
    return max(len(rule.setting.columns), int(random.max(initial=0)) + 1)


def has_many_shapes(taste_map: TasteMap, rule: Rule) -> bool:
    """Tell whether the rule has a long tail."""
    return len(rule.names) - _head_size(taste_map, rule) >= _MANY


def contributions(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    log_weights: Floats | float,
    batch: PanelBatch,
) -> list[Floats]:
    """Return what `averaged` does, to order 2, for draws (N, D, R)."""
    size, n_head = len(rule.names), _head_size(taste_map, rule)
    loglike = at_draws(params, taste_map, rule, draws, batch, 0)[0] + log_weights
    posterior = special.softmax(loglike, axis=1)
    scores = np.zeros((len(params), len(draws)))
    hessian = np.zeros((len(params), len(params)))
    for some in chunk_slices(draws.shape[2], len(draws) * size * n_head):
        part = _of_draws(
            params, taste_map, rule, draws[..., some], posterior[:, some], batch
        )
        scores += part[0]
        hessian += part[1]
    hessian -= (scores * batch.weight) @ scores.T
    return [averaged([loglike], taste_map, draws, batch.weight)[0], scores, hessian]


def _of_draws(
    params: Floats,
    taste_map: TasteMap,
    rule: Rule,
    draws: Floats,
    posterior: Floats,
    batch: PanelBatch,
) -> tuple[Floats, Floats]:
    """Sum some draws' scores by respondent, and their second derivatives over all.

    Both have the `posterior` (N, R) as weights. The second derivative is that of the
    likelihood, over the likelihood.
    """
    n_head = _head_size(taste_map, rule)
    head, tail = slice(n_head), slice(n_head, None)
    mass = posterior * batch.weight[:, None]
    tastes = taste_map.tastes((taste_map.loading(params) @ draws).swapaxes(0, 1), True)
    score, rows, corner = _sums(
        rule, taste_map.coefficients(tastes), mass, batch, n_head
    )
    rows += score[:, head, None] * score[:, None]
    flat = score[:, tail].swapaxes(0, 1).reshape(len(corner), -1)
    corner += (flat * mass.ravel()) @ flat.T

    # From coefficients to indices. A column of the rows changes as a score does.
    own = taste_map._replace(
        sign=taste_map.sign[head],
        priced=taste_map.priced[head],
        corner_width=taste_map.corner_width[head],
    )
    tastes = tastes[head].swapaxes(0, 1)
    score[:, head], rows[:, :, head] = own.to_indices(
        tastes, score[:, head].copy(), rows[:, :, head].copy()
    )
    for at in range(n_head, rows.shape[2]):
        rows[:, :, at] = own.to_indices(tastes, rows[:, :, at].copy(), None)[0]

    # From indices to parameters, each of which multiplies a row of the draws.
    target = taste_map.target
    factors = draws[:, taste_map.source]
    scores = np.einsum("npr,npr,nr->pn", score[:, target], factors, posterior)
    hessian = np.empty((len(params), len(params)))
    in_tail = np.flatnonzero(target >= n_head)
    hessian[np.ix_(in_tail, in_tail)] = corner
    for a in np.flatnonzero(target < n_head):
        row = rows[:, target[a]][:, target] * factors
        hessian[a] = hessian[:, a] = np.einsum("npr,nr->p", row, mass * factors[:, a])
    return scores, hessian


def _sums(
    rule: Rule, coefficients: Floats, mass: Floats, batch: PanelBatch, n_head: int
) -> tuple[Floats, Floats, Floats]:
    """Sum over each respondent's sets, at `coefficients` (P, N, R).

    Returns the scores (N, P, R), the head's rows of the Hessians (N, head, P, R), and
    the tail's block, summed over respondents and draws with the weights `mass`.
    """
    size, n_people, n_draws = coefficients.shape
    by_case = coefficients.reshape(size, -1)
    score = np.zeros((n_people * n_draws, size))
    rows = np.zeros((n_head, *score.shape))
    corner = np.zeros((size - n_head, size - n_head))
    for block, cases in _repeated(batch, n_draws, size):
        found = rule.evaluate(by_case[:, cases], block, 2)
        times = np.ones(len(cases)) if block.weight is None else block.weight
        corner += found.totals(times * mass.ravel()[cases], 2)[1][n_head:, n_head:]
        np.add.at(score, cases, (found.scores * times).T)
        for total, row in zip(rows, islice(found.hessian_rows(), n_head), strict=True):
            np.add.at(total, cases, (row * times).T)
    score = score.reshape(n_people, n_draws, size).swapaxes(1, 2)
    rows = rows.reshape(n_head, n_people, n_draws, size).transpose(1, 0, 3, 2)
    return score, rows, corner


def _repeated(
    batch: PanelBatch, n_draws: int, size: int
) -> Iterator[tuple[Block, Ints]]:
    """Yield blocks that repeat each set for every draw, and each copy's case.

    A case is a respondent and a draw, numbered respondent × `n_draws` + draw.
    """
    for run in batch.indexed_blocks():
        sets, draws = np.divmod(np.arange(len(run.owner) * n_draws), n_draws)
        cases = run.owner[sets] * n_draws + draws
        cells = run.block.rows.shape[0] * len(run.block.x) + size
        for some in chunk_slices(len(sets), _ROOM * cells):
            yield run.block.take(sets[some]), cases[some]
