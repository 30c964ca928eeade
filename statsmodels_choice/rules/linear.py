"""Utility that is linear in the columns: the plain logit, with its fast paths."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from .._typing import Floats
from ..data.blocks import Block, Cohort
from . import logit
from .base import Rule
from .curves import STRAIGHT, Curve
from .evaluation import Evaluation, Utilities


class LinearEvaluation:
    """An `Evaluation` in which all classes or draws share the utilities' gradient."""

    def __init__(self, params: Floats, block: Block) -> None:
        v, self._x = logit.products(params, block.x), block.x
        if block.offset is not None:
            v += block.offset
        self.loglike, self._p = logit.softmax(v)

    @cached_property
    def scores(self) -> Floats:
        """The gradient (K, ..., n)."""
        return -np.einsum("kjn,...jn->k...n", self._x, self._p)

    def hessian_rows(self) -> Iterator[Floats]:
        """Yield each set's Hessian, a row (K, ..., n) at a time."""
        for column, score in zip(self._x, self.scores, strict=True):
            squares = np.einsum("kjn,...jn->k...n", self._x, self._p * column)
            yield self.scores * score - squares

    def totals(self, weight: Floats | None, order: int) -> list[Floats]:
        """Sum over the sets: the score (..., K) and, for order 2, the Hessian."""
        k, lead = len(self._x), self._p.shape[:-2]
        if order == 2 and not lead:
            return self._single_totals(weight)
        x = self._x.reshape(k, -1)
        wp = self._p if weight is None else self._p * weight[..., None, :]
        score = -logit.cross(wp.reshape(*lead, -1), x)
        if order == 1:
            return [score]
        # One tall product for all classes is faster than a square one for each.
        tall = (wp.reshape(-1, 1, x.shape[1]) * x).reshape(-1, x.shape[1])
        mean = np.moveaxis(self.scores, 0, -2)
        weighted = mean if weight is None else mean * weight[..., None, :]
        squares = logit.cross(tall, x).reshape(*lead, k, k)
        return [score, weighted @ mean.swapaxes(-1, -2) - squares]

    def _single_totals(self, weight: Floats | None) -> list[Floats]:
        k, px = len(self._x), self._x * self._p
        mean = weighted = px.sum(axis=1)
        if weight is not None:
            px *= weight
            weighted = mean * weight
        squares = logit.cross(px.reshape(k, -1), self._x.reshape(k, -1))
        return [-weighted.sum(axis=1), logit.cross(weighted, mean) - squares]


class Linear(Rule):
    """Row i is chosen with probability exp(x_i'β) / Σ_j exp(x_j'β)."""

    title = "Logit"
    needs_levels, is_logit, has_logsum = False, True, True

    def utilities(self, params: Floats, block: Block) -> Floats:
        """Return x'β."""
        return logit.products(params[: len(block.x), ..., 0, :], block.levels)

    def utility_signs(self) -> Floats:
        """Every coefficient is a marginal utility."""
        return np.ones(len(self.setting.columns))

    def curve(self, column: str, fixed: Mapping[str, float]) -> Curve:
        """Every column enters as it is."""
        return STRAIGHT

    def relative(self, params: Floats, block: Block, order: int) -> Utilities:
        """Return x'β, whose gradient is x."""
        x = np.expand_dims(block.x, tuple(range(1, params.ndim - 1)))
        return Utilities(logit.products(params, block.x), x, {})

    def evaluate(self, params: Floats, block: Block, order: int) -> Evaluation:
        """Leave the derivatives until they are asked for."""
        return LinearEvaluation(params, block)

    def drawn_sums(self, params: Floats, cohort: Cohort, order: int) -> list[Floats]:
        """Use matrix products: a block's respondents have equally many sets."""
        n_people, k, r = params.shape
        out = [np.zeros((n_people, *[k] * i, r)) for i in range(order + 1)]
        for run in cohort.runs():
            block, who = run.block, run.who
            n, t, j = len(run.counts), run.counts[0], block.x.shape[1]
            x = np.ascontiguousarray(block.x.T).reshape(n, t * j, k)
            v = (x @ params[who]).reshape(n, t, j, r)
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
