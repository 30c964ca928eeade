"""A mixture of logits on one cohort of respondents.

`coefs` has a row per class: its K utility coefficients, then its Z membership
coefficients. Derivatives are taken for all of them, flattened by row.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Floats
from ..data.blocks import Block, Cohort
from . import logit
from .individual import runs_of
from .logit import cross


class State(NamedTuple):
    """Log-likelihoods (N,), priors, posteriors (S, N), probabilities by block."""

    loglike: Floats
    prior: Floats
    posterior: Floats
    chances: list[Floats]


def _log_softmax(values: Floats) -> tuple[Floats, Floats]:
    top = values.max(axis=0)
    total = top + np.log(np.exp(values - top).sum(axis=0))
    return values - total, total


def log_priors(coefs: Floats, traits: Floats) -> Floats:
    """Return the log probability (S, N) of each class before any choice."""
    return _log_softmax(coefs[:, coefs.shape[1] - len(traits) :] @ traits)[0]


def utilities(coefs: Floats, block: Block) -> Floats:
    """Return each class's utilities relative to the reference row, (S, J - 1, n)."""
    k, *shape = block.x.shape
    v = (coefs[:, :k] @ block.x.reshape(k, -1)).reshape(len(coefs), *shape)
    return v if block.offset is None else v + block.offset


def expectation(coefs: Floats, cohort: Cohort) -> State:
    """Return the likelihood of each respondent, and the posterior of each class."""
    joint, chances = log_priors(coefs, cohort.traits), []
    prior = np.exp(joint)
    for run in runs_of(cohort):
        loglike, p = logit.softmax(utilities(coefs, run.block))
        run.add(joint, loglike)
        chances.append(p)
    posterior, loglike = _log_softmax(joint)
    return State(loglike, prior, np.exp(np.maximum(posterior, -300.0)), chances)


def _class_scores(cohort: Cohort, means: list[Floats]) -> Floats:
    """Stack each class's logit score on the traits, (S, K + Z, N)."""
    s, k, _ = means[0].shape
    out = np.zeros((s, k + len(cohort.traits), len(cohort.people)))
    for run, mean in zip(runs_of(cohort), means, strict=True):
        run.add(out[:, :k], -mean)
    out[:, k:] = cohort.traits
    return out


def _means(state: State, cohort: Cohort) -> list[Floats]:
    pairs = zip(cohort.blocks, state.chances, strict=True)
    return [np.einsum("kjn,sjn->skn", block.x, p) for block, p in pairs]


def respondent_scores(coefs: Floats, cohort: Cohort) -> Floats:
    """Return each respondent's score, (S (K + Z), N)."""
    state = expectation(coefs, cohort)
    out = _class_scores(cohort, _means(state, cohort)) * state.posterior[:, None]
    out[:, coefs.shape[1] - len(cohort.traits) :] -= (
        state.prior[:, None] * cohort.traits
    )
    return out.reshape(coefs.size, -1)


def maximization(
    state: State, cohort: Cohort, means: list[Floats] | None
) -> list[Floats]:
    """Return the score and, given `means`, the Hessian of EM's weighted logits."""
    traits, mass = cohort.traits, state.posterior * cohort.weight
    s, k, z = len(mass), len(cohort.blocks[0].x), len(traits)
    score, hessian = np.zeros((s, k + z)), np.zeros((s, k + z, s, k + z))
    for i, (block, p) in enumerate(zip(cohort.blocks, state.chances, strict=True)):
        share = mass[:, cohort.owners[i]]
        share = share if block.weight is None else share * block.weight
        x, weighted = block.x.reshape(k, -1), (p * share[:, None]).reshape(s, -1)
        score[:, :k] -= cross(weighted, x)
        if means:
            # One tall product for all classes is faster than a square one for each.
            squares = cross((weighted[:, None] * x).reshape(s * k, -1), x)
            for c, mean in enumerate(means[i]):
                hessian[c, :k, c, :k] += (
                    cross(mean * share[c], mean) - squares[c * k : (c + 1) * k]
                )
    score[:, k:] = (mass - state.prior * cohort.weight) @ traits.T
    if means is None:
        return [score.ravel()]
    spread = state.prior[:, None] * traits
    weighted = spread * cohort.weight
    outer = weighted.reshape(s * z, -1) @ spread.reshape(s * z, -1).T
    hessian[:, k:, :, k:] = outer.reshape(s, z, s, z)
    hessian[range(s), k:, range(s), k:] -= weighted @ traits.T
    return [score.ravel(), hessian.reshape(score.size, -1)]


def derivatives(
    coefs: Floats, cohort: Cohort, order: int, complete: bool = False
) -> tuple[Floats, ...]:
    """Return the log-likelihood and its first `order` derivatives.

    With `complete`, the Hessian is that of the M-step, which holds the posteriors.
    """
    state = expectation(coefs, cohort)
    value = state.loglike @ cohort.weight
    if order == 0:
        return (value,)
    means = _means(state, cohort) if order == 2 else None
    out = maximization(state, cohort, means)
    if means and not complete:
        # Add the posterior covariance of the complete-data score (Louis).
        scores = _class_scores(cohort, means)
        s, width = coefs.shape
        mixed = scores * state.posterior[:, None]
        weighted = mixed * cohort.weight
        out[1] -= cross(weighted.reshape(coefs.size, -1), mixed.reshape(coefs.size, -1))
        within = out[1].reshape(s, width, s, width)
        within[range(s), :, range(s)] += weighted @ scores.transpose(0, 2, 1)
    return (value, *out)
