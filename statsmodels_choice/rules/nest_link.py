"""The nested and the cross-nested logit of given utilities.

A *link* joins a row to one of its nests, with a share α. With a = V + log α, a link's
chance within its nest is q = softmax(a / λ), the nest is worth W = λ log Σ exp(a / λ),
and nests are chosen by a logit of W. A row's links are C apart from the next row's.
Rows that stand alone share one more nest, whose λ is one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Floats, Ints
from ..data.blocks import Block
from ..data.blocks.block import with_reference
from .evaluation import Link, Outer, Terms, Utilities, with_offset

_LEAST_SHARE, _NOTHING = 1e-9, -1e30


class _State(NamedTuple):
    """Arrays by link (..., L, n) and by nest (..., M, n); `member` is (M, L, n)."""

    member: Floats
    share: Floats | None
    lam: Floats
    log_within: Floats
    within: Floats
    log_nest: Floats
    logsum: Floats


def _by_link(values: Floats, member: Floats) -> Floats:
    return np.einsum("...mn,mln->...ln", values, member)


def _by_nest(values: Floats, member: Floats) -> Floats:
    return np.einsum("...ln,mln->...mn", values, member)


def _log_softmax(values: Floats) -> tuple[Floats, Floats]:
    top = values.max(axis=-2, keepdims=True)
    total = top + np.log(np.exp(values - top).sum(axis=-2, keepdims=True))
    return values - total, total[..., 0, :]


@dataclass(frozen=True)
class NestLink(Link):
    """The structure of the nests, for A alternatives, M nests and P parameters.

    Attributes
    ----------
    nests : ndarray of int, shape (A, C)
        The nests of each alternative; -1 where it has fewer than C.
    lambdas : ndarray of int, shape (M,)
        The position of each nest's λ; -1 where it is one.
    slopes, shares : ndarray, shapes (P, A, C) and (A, C)
        α is ``shares + params @ slopes``.
    """

    nests: Ints
    lambdas: Ints
    slopes: Floats
    shares: Floats

    def _per_link(self, table: np.ndarray, block: Block) -> np.ndarray:
        """Turn (..., A, C) into (..., L, n)."""
        found = np.moveaxis(table[..., block.alternatives, :], -1, -2)
        return found.reshape(*table.shape[:-2], -1, found.shape[-1])

    def _state(self, value: Floats, params: Floats, block: Block) -> _State:
        nests, c = self._per_link(self.nests, block), self.nests.shape[1]
        member = (nests == np.arange(len(self.lambdas))[:, None, None]) * 1.0
        a, share = with_reference(with_offset(value, block)), None
        if c > 1:
            share = self._per_link(self.shares, block)
            for at in np.flatnonzero(self.slopes.any(axis=(1, 2))):
                share = share + params[at][..., None, :] * self._per_link(
                    self.slopes[at], block
                )
            share = np.where(share < -1e-12, np.nan, np.maximum(share, _LEAST_SHARE))
            a = a.repeat(c, axis=-2) + np.log(share)
        lams = [
            np.ones(params.shape[1:]) if at < 0 else params[at] for at in self.lambdas
        ]
        by_nest = np.stack(lams, axis=-2) * np.ones(a.shape[-1])
        lam = _by_link(by_nest, member) + (nests < 0)
        top = np.stack([np.where(m, a, _NOTHING).max(axis=-2) for m in member > 0], -2)
        u = np.where(nests < 0, 0.0, (a - _by_link(top, member)) / lam)
        total = np.log(np.maximum(_by_nest(np.exp(u), member), 1.0))
        log_within = u - _by_link(total, member)
        within = np.exp(log_within) * (nests >= 0)
        log_nest, logsum = _log_softmax(top + by_nest * total)
        return _State(member, share, lam, log_within, within, log_nest, logsum)

    def probabilities(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Add up each row's links."""
        state = self._state(value, params, block)
        chances = state.within * _by_link(np.exp(state.log_nest), state.member)
        return chances.reshape(
            *chances.shape[:-2], len(block.rows), -1, len(block.sets)
        ).sum(axis=-2)

    def logsums(self, value: Floats, params: Floats, block: Block) -> Floats:
        """Return the logsum over the nests."""
        return self._state(value, params, block).logsum

    def evaluate(
        self, utilities: Utilities, params: Floats, block: Block, order: int
    ) -> Terms:
        """Return the log probability of the reference row, and its derivatives."""
        state, c = self._state(utilities.value, params, block), self.nests.shape[1]
        own = state.member[:, :c]
        paths = state.log_within[..., :c, :] + _by_link(state.log_nest, own)
        log_path, loglike = _log_softmax(np.where(own.any(axis=0), paths, _NOTHING))
        if utilities.gradient is None or not order:
            return Terms(loglike, np.empty(0), (), {})
        member, lam, path = state.member, state.lam, np.exp(log_path)
        # With -log q in λ's place, the mean of these slopes is the gradient of W.
        slopes, gradient = np.zeros((len(params), *lam.shape)), utilities.gradient
        slopes[: len(gradient), ..., c:, :] = (
            gradient if c == 1 else gradient.repeat(c, axis=-2)
        )
        marks = np.zeros((len(params), *[1] * (lam.ndim - 2), *member.shape[1:]))
        for nest, at in zip(member, self.lambdas, strict=True):
            if at >= 0:
                slopes[at] -= state.log_within * nest
                marks[at, ..., :c, :] += nest[:c]
        moved = None
        if state.share is not None:
            moved = np.zeros(slopes.shape)
            for at in np.flatnonzero(self.slopes.any(axis=(1, 2))):
                moved[at] = self._per_link(self.slopes[at], block) / state.share
            slopes += moved
        worth = np.einsum(
            "k...ln,m...ln->k...mn", slopes, _spread(member, state.within)
        )
        slopes -= _by_link(worth, member)
        nest, step = np.exp(state.log_nest), slopes[..., :c, :] / lam[..., :c, :]
        worth -= np.einsum("k...mn,...mn->k...n", worth, nest)[..., None, :]
        by_path = step + _by_link(worth, own)
        scores = np.einsum("k...cn,...cn->k...n", by_path, path)
        if order == 1:
            return Terms(loglike, scores, (), {})
        taken = _by_link(_by_nest(path, own), member)
        pull = state.within * (taken - _by_link(nest, member) - taken / lam)
        direct, marks = path / lam[..., :c, :], marks[..., :c, :] + 0 * step
        outers = [
            Outer(pull / lam, slopes, slopes),
            Outer(-nest, worth, worth),
            Outer(-direct, step, marks),
            Outer(-direct, marks, step),
        ]
        if moved is not None:
            pull[..., :c, :] += direct
            by_path -= scores[..., None, :]
            outers += [Outer(path, by_path, by_path), Outer(-pull, moved, moved)]
        bends = {
            pair: (bend.repeat(c, axis=-2) * pull[..., c:, :]).sum(axis=-2)
            for pair, bend in utilities.bends.items()
        }
        return Terms(loglike, scores, outers, bends)


def _spread(member: Floats, values: Floats) -> Floats:
    """Keep each nest's own values, (M, ..., L, n)."""
    return np.expand_dims(member, tuple(range(1, values.ndim - 1))) * values
