"""A Firth-type penalty for a mixture: Jeffreys' prior of each of its logits."""

from dataclasses import replace

import numpy as np

from .._data.blocks import Block, PanelBatch
from .._estimation.homogeneous import logit_objective
from .._estimation.sample import Sample
from .._firth.estimator import jeffreys_penalty
from .._rules.linear import SurrogateEvaluation
from .._typing import Floats
from .population import Classes


def _membership_block(batch: PanelBatch, n_others: int) -> Block:
    """State the choice of a class as a logit whose reference row is the last class."""
    x = np.einsum("st,zn->sztn", np.eye(n_others), batch.covariates)
    x = x.reshape(-1, n_others, len(batch.people))
    return Block(x, None, batch.weight, batch.people, batch.people[None])


def mixture_penalty(
    sample: Sample, classes: Classes, params: Floats, order: int
) -> list[Floats]:
    """Return the penalty and its first `order` derivatives.

    It is ½ log det of the whole sample's logit information at each class's
    coefficients, plus that of the membership logit. Each falls without limit as its
    coefficients grow.
    """
    n = len(params)
    logits = [(sample, positions) for positions in classes.positions]
    if others := len(classes.rules) - 1:

        def of_classes(part: Sample) -> Sample:
            return replace(
                part, blocks=[_membership_block(c, others) for c in part.batches]
            )

        membership = sample.transformed(of_classes, keep=False)
        logits.append((membership, classes.membership.ravel()))
    out: list[Floats] = [np.zeros([n] * i) for i in range(order + 1)]
    for data, at in logits:
        information = -logit_objective(data, params[at], 2)[2]
        parts = jeffreys_penalty(data, params[at], information, order)
        out[0] += parts[0] - len(at) * np.log(sample.mean_weight) / 2
        for i in range(1, order + 1):
            out[i][np.ix_(*[at] * i)] += parts[i]
    return [part * sample.mean_weight for part in out]


def membership_information(prior: Floats, traits: Floats, weight: Floats) -> Floats:
    """Return the information (B, S, Z, S, Z) of B logits with priors (B, S, N)."""
    (b, s, n), z = prior.shape, len(traits)
    spread = (prior[:, :, None] * traits).reshape(b, s * z, n)
    weighted = spread * weight
    out = -(weighted @ spread.swapaxes(1, 2)).reshape(b, s, z, s, z)
    own = (weighted @ traits.T).reshape(b, s, z, z)
    out[:, range(s), :, range(s)] += own.swapaxes(0, 1)
    return out


def _half_log_det(information: Floats) -> tuple[Floats, Floats]:
    """Return it and the inverse, for a stack of matrices that may be singular."""
    k = information.shape[-1]
    floor = 1e-12 * np.einsum("mii->mi", information) + 1e-100
    information = information + floor[:, None] * np.eye(k)
    sign, value = np.linalg.slogdet(information)
    information[~(sign > 0)] = np.eye(k)
    return np.where(sign > 0, value / 2, -np.inf), np.linalg.inv(information)


def rough_penalty(
    found: list[list[SurrogateEvaluation]],
    classes: Classes,
    set_weights: list[Floats],
    prior: Floats,
    traits: Floats,
    weight: Floats,
) -> tuple[Floats, Floats]:
    """Return `mixture_penalty` at B points, but for a constant, and its gradient.

    `found` holds each rule's evaluation of each block.
    """
    (b, s, n), z, k = prior.shape, len(traits), classes.width
    value, score = np.zeros(b), np.zeros((b, s, k + z))
    for (_, at), evaluations in zip(classes.groups, found, strict=True):
        pairs = list(zip(evaluations, set_weights, strict=True))
        own, inverse = _half_log_det(np.sum([e.information(w) for e, w in pairs], 0))
        value += own.reshape(b, -1).sum(axis=1)
        slope = np.sum([e.jeffreys_score(w, inverse) for e, w in pairs], axis=0)
        score[:, at, :k] = slope.reshape(b, -1, k)
    information = membership_information(prior, traits, weight)[:, :-1, :, :-1]
    own, inverse = _half_log_det(information.reshape(b, (s - 1) * z, -1))
    inverse = inverse.reshape(information.shape)
    spread = (prior[:, :-1, None] * traits).reshape(b, -1, n)
    pull = (inverse.reshape(b, (s - 1) * z, -1) @ spread).reshape(b, s - 1, z, n)
    far = np.zeros(prior.shape)
    far[:, :-1] = (
        (np.einsum("bsysz->bsyz", inverse) @ traits - 2 * pull) * traits
    ).sum(2)
    far -= (far * prior).sum(axis=1, keepdims=True)
    score[:, :, k:] = (far * prior * weight) @ traits.T / 2
    return value + own, score
