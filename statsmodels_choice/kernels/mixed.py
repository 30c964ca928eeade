"""The simulated likelihood of a mixed logit on one cohort of respondents.

Each parameter multiplies a draw, or one, and the products add up to an index per
coefficient. A taste is its index, or plus or minus its exponential. In WTP space the
utility coefficient is minus the taste times that for money. Arrays have respondents
first and draws last.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Floats, Ints
from ..data.blocks import Cohort
from . import logit


class Mixing(NamedTuple):
    """How parameters and draws make coefficients.

    Attributes
    ----------
    target, source : ndarray of int, shape (P,)
        The coefficient that each parameter moves, and the row of the draws that it
        multiplies; row 0 holds ones.
    sign : ndarray, shape (K,)
        That of a lognormal taste, and 0 for the others.
    money : int or None
        The cost column, in WTP space.
    """

    target: Ints
    source: Ints
    sign: Floats
    money: int | None

    def loading(self, params: Floats) -> Floats:
        """Return the matrix (K, 1 + D) that turns draws into indices."""
        out = np.zeros((len(self.sign), self.source.max() + 1))
        out[self.target, self.source] = params
        return out

    def tastes(self, params: Floats, draws: Floats) -> Floats:
        """Return tastes (..., K, R) from draws (..., 1 + D, R)."""
        out = self.loading(params) @ draws
        for k in np.flatnonzero(self.sign):
            out[..., k, :] = self.sign[k] * np.exp(out[..., k, :])
        return out

    def coefficients(self, tastes: Floats) -> Floats:
        """Return the utility coefficients that tastes stand for."""
        if self.money is None:
            return tastes
        out = tastes * -tastes[..., self.money, None, :]
        out[..., self.money, :] = tastes[..., self.money, :]
        return out


def _logits(beta: Floats, cohort: Cohort, order: int) -> list[Floats]:
    """Return the panel logit (N, R), its score (N, K, R) and Hessian (N, K, K, R)."""
    n_people, k, r = beta.shape
    out = [np.zeros((n_people, *[k] * i, r)) for i in range(order + 1)]
    for block, owner in zip(cohort.blocks, cohort.owners, strict=True):
        t, j = int(np.searchsorted(owner, owner[0], "right")), block.x.shape[1]
        n = len(owner) // t
        who = slice(None) if n == n_people else owner[::t]
        x = np.ascontiguousarray(block.x.T).reshape(n, t * j, k)
        v = (x @ beta[who]).reshape(n, t, j, r)
        if block.offset is not None:
            v += block.offset.T.reshape(n, t, j, 1)
        loglike, p = logit.softmax(v)
        weight = None if block.weight is None else block.weight.reshape(n, t, 1)
        out[0][who] += (loglike if weight is None else loglike * weight).sum(axis=1)
        if not order:
            continue
        p, wx = p.reshape(n, t * j, r), x.transpose(0, 2, 1)
        if weight is not None:
            wx = wx * weight.repeat(j, axis=1).transpose(0, 2, 1)
        out[1][who] -= wx @ p
        if order == 2:
            pairs = (wx[:, :, None] * x.transpose(0, 2, 1)[:, None]).reshape(
                n, k * k, -1
            )
            mean = x.reshape(n, t, j, k).swapaxes(2, 3) @ p.reshape(n, t, j, r)
            if weight is not None:
                mean *= np.sqrt(weight)[..., None]
            hessian = np.einsum("ntar,ntbr->nabr", mean, mean)
            hessian -= (pairs @ p).reshape(n, k, k, r)
            out[2][who] += hessian
    return out


def _to_indices(
    mixing: Mixing, tastes: Floats, score: Floats, second: Floats | None
) -> tuple[Floats, Floats | None]:
    """Carry derivatives by the coefficients back to the indices."""
    if (m := mixing.money) is not None:
        slope = -tastes
        slope[:, m] = 1

        def pull(values: Floats) -> Floats:
            out = values * -tastes[:, m, None]
            out[..., m, :] = (values * slope).sum(axis=-2)
            return out

        if second is not None:
            second = pull(pull(second.swapaxes(0, 1)).swapaxes(0, 2)).swapaxes(0, 1)
            others = np.arange(score.shape[1]) != m
            second[:, m, others] -= score[:, others]
            second[:, others, m] -= score[:, others]
        score = pull(score)
    for k in np.flatnonzero(mixing.sign):
        score[:, k] *= tastes[:, k]
        if second is not None:
            second[:, k] *= tastes[:, k, None]
            second[:, :, k] *= tastes[:, k, None]
            second[:, k, k] += score[:, k]
    return score, second


def contributions(
    params: Floats, mixing: Mixing, draws: Floats, cohort: Cohort, order: int
) -> list[Floats]:
    """Return each respondent's log-likelihood and score (P, N), and the Hessian.

    Only the Hessian, which is summed over respondents, holds their weights.
    """
    tastes = mixing.tastes(params, draws)
    loglike, *slopes = _logits(mixing.coefficients(tastes), cohort, order)
    top = loglike.max(axis=1, keepdims=True)
    posterior = np.exp(np.maximum(loglike - top, -300.0))
    total = posterior.sum(axis=1, keepdims=True)
    out = [(top + np.log(total / loglike.shape[1]))[:, 0]]
    if not order:
        return out
    posterior /= total
    score, second = slopes[0], None
    if order == 2:
        second = slopes[1]
        second += score[:, :, None] * score[:, None]
    score, second = _to_indices(mixing, tastes, score, second)
    k, d, (target, source) = score.shape[1], draws.shape[1], mixing[:2]
    weighted = draws * posterior[:, None]
    scores = (score @ weighted.swapaxes(1, 2))[:, target, source].T
    if second is None:
        return [*out, scores]
    weighted *= cohort.weight[:, None, None]
    a, b = np.triu_indices(d)
    pair = np.empty((d, d), dtype=int)
    pair[a, b] = pair[b, a] = np.arange(len(a))
    products = (weighted[:, a] * draws[:, b]).swapaxes(1, 2)
    sums = (second.reshape(len(second), k * k, -1) @ products).sum(axis=0)
    hessian = sums[target[:, None] * k + target, pair[source[:, None], source]]
    return [*out, scores, hessian - (scores * cohort.weight) @ scores.T]


def derivatives(
    params: Floats, mixing: Mixing, draws: Floats, cohort: Cohort, order: int
) -> tuple[Floats, ...]:
    """Return the log-likelihood and its first `order` derivatives."""
    parts = contributions(params, mixing, draws, cohort, order)
    return (*(part @ cohort.weight for part in parts[:2]), *parts[2:])
