"""Utility that is linear in the columns: the plain logit, with its fast paths."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from .._data.blocks import Block, PanelBatch
from .._numerics import linalg
from .._typing import Floats
from . import matched
from .base import STRAIGHT, Curve, Rule
from .evaluation import Evaluation, Utilities, linear_predictor, softmax

_PAIR_CELLS = 8_000_000


class LinearEvaluation:
    """An `Evaluation` in which all classes or draws share the utilities' gradient."""

    def __init__(self, params: Floats, block: Block) -> None:
        v, self._x = linear_predictor(params, block.x), block.x
        if block.offset is not None:
            v += block.offset
        self.loglike, self._p = softmax(v, block.virtual_reference)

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
        score = -linalg.cross(wp.reshape(*lead, -1), x)
        if order == 1:
            return [score]
        # One tall product for all classes is faster than a square one for each.
        tall = (wp.reshape(-1, 1, x.shape[1]) * x).reshape(-1, x.shape[1])
        mean = np.moveaxis(self.scores, 0, -2)
        weighted = mean if weight is None else mean * weight[..., None, :]
        squares = linalg.cross(tall, x).reshape(*lead, k, k)
        return [score, weighted @ mean.swapaxes(-1, -2) - squares]

    def _single_totals(self, weight: Floats | None) -> list[Floats]:
        k, px = len(self._x), self._x * self._p
        mean = weighted = px.sum(axis=1)
        if weight is not None:
            px *= weight
            weighted = mean * weight
        squares = linalg.cross(px.reshape(k, -1), self._x.reshape(k, -1))
        return [-weighted.sum(axis=1), linalg.cross(weighted, mean) - squares]


class LinearUtility(Rule):
    """Utility is x'β, whatever makes a choice of it."""

    needs_levels, has_logsum = False, True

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
        x = np.expand_dims(block.x, tuple(range(1, params.ndim - 1)))
        return Utilities(linear_predictor(params[: len(x)], block.x), x, {})


class Linear(LinearUtility):
    """Row i is chosen with probability exp(x_i'β) / Σ_j exp(x_j'β)."""

    title = "Logit"
    label = "linear utility"
    is_logit = is_linear = True

    def evaluate(self, params: Floats, block: Block, order: int) -> Evaluation:
        """Leave the derivatives until they are asked for."""
        if block.cases is not None:
            return matched.evaluate(params[:, 0], block, order)
        return LinearEvaluation(params, block)

    def drawn_sums(self, params: Floats, batch: PanelBatch, order: int) -> list[Floats]:
        """Use matrix products: a block's respondents have equally many sets."""
        n_people, k, r = params.shape
        out = [np.zeros((n_people, *[k] * i, r)) for i in range(order + 1)]
        for run in batch.indexed_blocks():
            block, who = run.block, run.respondents
            n, t, j = len(run.counts), run.counts[0], block.x.shape[1]
            x = np.ascontiguousarray(block.x.T).reshape(n, t * j, k)
            v = (x @ params[who]).reshape(n, t, j, r)
            if block.offset is not None:
                v += block.offset.T.reshape(n, t, j, 1)
            loglike, p = softmax(v, block.virtual_reference)
            weight = None if block.weight is None else block.weight.reshape(n, t, 1)
            out[0][who] += (loglike if weight is None else loglike * weight).sum(axis=1)
            if not order:
                continue
            p, wx = p.reshape(n, t * j, r), x.transpose(0, 2, 1)
            if weight is not None:
                wx = wx * weight.repeat(j, axis=1).transpose(0, 2, 1)
            out[1][who] -= wx @ p
            if order == 2:
                mean = x.reshape(n, t, j, k).swapaxes(2, 3) @ p.reshape(n, t, j, r)
                if weight is not None:
                    mean *= np.sqrt(weight)[..., None]
                for a in range(k):  # The upper triangle, which is mirrored below.
                    row = np.einsum("ntr,ntbr->nbr", mean[:, :, a], mean[:, :, a:])
                    row -= (wx[:, a, None] * x.transpose(0, 2, 1)[:, a:]) @ p
                    out[2][who, a, a:] += row
        for a in range(1, k if order == 2 else 0):
            out[2][:, a, :a] = out[2][:, :a, a]
        return out


class SurrogateLogit:
    """One block's logit at very many coefficients, to about six digits.

    Everything that does not depend on the coefficients is done once.
    """

    def __init__(self, block: Block, dtype: type[np.floating]) -> None:
        size = np.abs(block.x).max(axis=(1, 2), initial=0.0)
        self.size = np.where(size > 0, size, 1.0)
        self.x = (block.x / self.size[:, None, None]).astype(dtype)
        self.flat = self.x.reshape(len(size), -1)
        self.offset = None if block.offset is None else block.offset.astype(dtype)
        self.pairs = None
        if len(size) * self.x.size <= _PAIR_CELLS:
            self.pairs = (self.flat[:, None] * self.flat).reshape(len(size) ** 2, -1)

    def __call__(self, betas: Floats) -> "SurrogateEvaluation":
        """Evaluate each row of coefficients (M, K)."""
        return SurrogateEvaluation(self, betas)


class SurrogateEvaluation:
    """The `loglike` (M, n) of a `SurrogateLogit`, and sums over sets of weight (M, n)."""

    def __init__(self, data: SurrogateLogit, betas: Floats) -> None:
        v = (betas * data.size).astype(data.x.dtype) @ data.flat
        v = v.reshape(len(betas), *data.x.shape[1:])
        if data.offset is not None:
            v += data.offset
        # Past this limit the reference row's 1 is lost in rounding, so a set can be
        # shifted down. That and the floor avoid overflow, and slow underflow.
        limit, excess = 20 if v.dtype == np.float32 else 200, None
        if v.max() > limit:
            excess = v.max(axis=1, initial=limit)
            excess -= limit
            v -= excess[:, None]
        self._data, self._odds = data, np.exp(np.maximum(v, -limit, out=v), out=v)
        self._total = v.sum(axis=1, initial=1)
        self.loglike = np.log(self._total)
        if excess is not None:
            self.loglike += excess
        self.loglike *= -1

    def score(self, weight: Floats) -> Floats:
        """Return the gradient (M, K)."""
        wp = self._odds * (weight / self._total)[:, None]
        return (wp.reshape(len(wp), -1) @ self._data.flat.T) * -self._data.size

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        p = self._odds / self._total[:, None]
        if p.dtype == np.float32:
            np.maximum(p, 1e-9, out=p)
        return p, np.einsum("kjn,mjn->mkn", self._data.x, p)

    def information(self, weight: Floats) -> Floats:
        """Return the negative Hessian (M, K, K)."""
        data, (p, mean), k = self._data, self._moments, len(self._data.x)
        wp = (p * weight[:, None]).reshape(len(p), -1)
        if data.pairs is None:
            squares = np.array([(data.flat * row) @ data.flat.T for row in wp])
        else:
            squares = (wp @ data.pairs.T).reshape(-1, k, k)
        squares -= (mean * weight[:, None]) @ mean.swapaxes(1, 2)
        return squares * np.outer(data.size, data.size)

    def jeffreys_score(self, weight: Floats, inverse: Floats) -> Floats:
        """Return the gradient of ½ log det of an information, given its inverse."""
        data, (p, mean) = self._data, self._moments
        inverse = inverse * np.outer(data.size, data.size)
        if data.pairs is None:
            own = np.array([((a @ data.flat) * data.flat).sum(axis=0) for a in inverse])
        else:
            own = inverse.reshape(len(p), -1) @ data.pairs
        pull = inverse @ mean
        # Each row's squared distance from its set's mean, less the mean of those.
        far = own.reshape(p.shape) - 2 * np.einsum("kjn,mkn->mjn", data.x, pull)
        far -= (far * p).sum(axis=1, keepdims=True)
        far *= p * weight[:, None]
        return far.reshape(len(p), -1) @ data.flat.T * data.size / 2
