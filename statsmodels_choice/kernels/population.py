"""Logits averaged over draws of tastes that all respondents share.

A population is an array (Z, K, R): R draws of K coefficients, as the sum over Z
traits of each trait times its slice. Without traits Z is 1.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._typing import Floats, Ints
from ..data.blocks import SMALL_CELLS, Block, Cohort
from . import logit


def _logits(
    population: Floats, block: Block, traits: Floats
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield some sets at a time, with their `logit.softmax` under every draw."""
    z, k, r = population.shape
    _, others, n = block.x.shape
    step = max(SMALL_CELLS // (r * max(others, 1)), 1)
    for some in (slice(begin, begin + step) for begin in range(0, n, step)):
        x = block.x[:, :, some]
        if z > 1:
            x = traits[:, None, None, some] * x
        v = x.reshape(z * k, -1).T @ population.reshape(z * k, r)
        if block.offset is not None:
            v += block.offset[:, some].reshape(-1, 1)
        m = x.shape[-1]
        loglike, p = logit.softmax(v.reshape(others, m * r))
        yield some, loglike.reshape(m, r), p.reshape(others, m, r)


def probabilities(population: Floats, block: Block, traits: Floats) -> Floats:
    """Return the mean probabilities (J, n); `traits` (Z, n) are those of each set."""
    out = np.empty(block.rows.shape)
    for at, loglike, p in _logits(population, block, traits):
        out[0, at], out[1:, at] = np.exp(loglike).mean(axis=1), p.mean(axis=2)
    return out


def own_probabilities(
    block: Block, draws_of: Callable[[Ints], Floats], r: int
) -> Floats:
    """Return mean probabilities (J, n), given a map from sets to draws (n, K, r)."""
    out, (k, others, n) = np.empty(block.rows.shape), block.x.shape
    step = max(SMALL_CELLS // (r * max(others, k)), 1)
    for at in (slice(begin, begin + step) for begin in range(0, n, step)):
        v = block.x[:, :, at].T @ draws_of(block.sets[at])
        if block.offset is not None:
            v += block.offset[:, at].T[:, :, None]
        loglike, p = logit.softmax(v)
        out[0, at], out[1:, at] = np.exp(loglike).mean(axis=1), p.mean(axis=2).T
    return out


def rough_probabilities(
    population: Floats, block: Block, traits: Floats, r: int
) -> Floats:
    """Give the sets `r` of the draws each, in turn; `traits` are those of all sets."""
    z, k, _ = population.shape
    turns = population.reshape(z, k, -1, r).transpose(2, 0, 1, 3).reshape(-1, z, k * r)

    def draws_of(sets: Ints) -> Floats:
        own = turns[sets % len(turns)]
        return (own if z == 1 else traits.T[sets, None] @ own).reshape(-1, k, r)

    return own_probabilities(block, draws_of, r)


def weighted_probabilities(
    population: Floats, block: Block, traits: Floats, weights: Floats, rows: Ints
) -> Floats:
    """Return probabilities (J, n) with each set's row of `weights` on the draws."""
    out = np.empty(block.rows.shape)
    for at, loglike, p in _logits(population, block, traits):
        own = weights[rows[at]]
        out[0, at] = (np.exp(loglike) * own).sum(axis=1)
        out[1:, at] = np.einsum("jnr,nr->jn", p, own)
    return out


def logsums(population: Floats, block: Block, traits: Floats) -> Floats:
    """Return the mean logsum (n,) less the mean utility of the reference row."""
    pieces = _logits(population, block, traits)
    return -np.concatenate([loglike.mean(axis=1) for _, loglike, _ in pieces])


def posterior(population: Floats, cohort: Cohort) -> Floats:
    """Return each respondent's weights (N, R) on the draws, given their choices."""
    total = np.zeros((len(cohort.people), population.shape[2]))
    for block, owner in zip(cohort.blocks, cohort.owners, strict=True):
        for at, loglike, _ in _logits(population, block, cohort.traits[:, owner]):
            if block.weight is not None:
                loglike *= block.weight[at, None]
            first = np.flatnonzero(np.diff(owner[at], prepend=-1))
            total[owner[at][first]] += np.add.reduceat(loglike, first)
    total -= total.max(axis=1, keepdims=True)
    np.exp(total, out=total)
    return total / total.sum(axis=1, keepdims=True)
