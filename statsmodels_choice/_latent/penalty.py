"""A Firth-type penalty for a mixture: Jeffreys' prior of each of its logits.

    P = u [Σ_s ½ log det(M(β_s) / u) + ½ log det(G(γ) / u)]

M(β_s) is the logit information of the entire sample at class s's coefficients, without
posterior weights. G is that of the membership logit, over the first S - 1 classes, and
u is the mean weight, so that the unit of the weights does not matter. Each term falls
without limit as its coefficients grow, which keeps them finite.

Every term is Firth's penalty of a logit, whose gradient and Hessian are derived in
`_firth.estimator`. Membership is a logit in which respondent q chooses among S rows:
x_qs has z_q in the place of γ_s and zeros elsewhere, and x_qS is zero. Its mean row is
m_q = Σ_s π_qs x_qs, and the block of G for classes s and t is

    G_st = Σ_q w_q (δ_st π_qs - π_qs π_qt) z_q z_q'.                                (1)

The surrogate needs the gradient at many points at once, without building those rows. By
Firth's gradient, with leverages d_qs = (x_qs - m_q)' G⁻¹ (x_qs - m_q),

    ∂(½ log det G)/∂γ_s = ½ Σ_q w_q π_qs (d_qs - Σ_t π_qt d_qt) z_q.                (2)

The part m_q'G⁻¹m_q of d_qs is the same for all s, and cancels.

Arrays have B points, S classes, Z covariates and N respondents, in that order.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._data.blocks import Block, PanelBatch
from .._estimation.homogeneous import logit_objective
from .._estimation.sample import Sample
from .._firth.estimator import jeffreys_penalty
from .._typing import Floats
from .population import Classes

if TYPE_CHECKING:
    from .surrogate import SurrogateEvaluation


def _membership_block(batch: PanelBatch, n_others: int) -> Block:
    """State the choice of a class as a logit whose reference row is the last class."""
    x = np.einsum("st,zn->sztn", np.eye(n_others), batch.covariates)
    x = x.reshape(-1, n_others, len(batch.people))
    return Block(x, None, batch.weight, batch.people, batch.people[None])


def mixture_penalty(
    sample: Sample, classes: Classes, params: Floats, order: int
) -> list[Floats]:
    """Return P and its first `order` derivatives by the parameters."""
    # The data of each logit, and the positions of its parameters.
    logits = [(sample, positions) for positions in classes.positions]
    n_others = len(classes.rules) - 1
    if n_others:

        def as_class_choices(part: Sample) -> Sample:
            blocks = [_membership_block(batch, n_others) for batch in part.batches]
            return replace(part, blocks=blocks)

        membership = sample.transformed(as_class_choices, keep=False)
        logits.append((membership, classes.membership.ravel()))

    totals: list[Floats] = [np.zeros([len(params)] * i) for i in range(order + 1)]
    for data, positions in logits:
        information = -logit_objective(data, params[positions], 2)[2]
        term = jeffreys_penalty(data, params[positions], information, order)
        # For K coefficients, log det(M / u) = log det M - K log u.
        totals[0] += term[0] - len(positions) * np.log(sample.mean_weight) / 2
        if order >= 1:
            totals[1][positions] += term[1]
        if order == 2:
            totals[2][np.ix_(positions, positions)] += term[2]
    return [total * sample.mean_weight for total in totals]


def membership_information(prior: Floats, covariates: Floats, weight: Floats) -> Floats:
    """Return (1) for all S classes, (B, S, Z, S, Z), from priors (B, S, N)."""
    b, s, n = prior.shape
    z = len(covariates)
    mean_row = (prior[:, :, None] * covariates).reshape(b, s * z, n)
    weighted = mean_row * weight
    information = -(weighted @ mean_row.swapaxes(1, 2)).reshape(b, s, z, s, z)
    diagonal_blocks = (weighted @ covariates.T).reshape(b, s, z, z)
    information[:, range(s), :, range(s)] += diagonal_blocks.swapaxes(0, 1)
    return information


def _half_log_det_and_inverse(information: Floats) -> tuple[Floats, Floats]:
    """Return both for a stack of matrices; a singular one gives -inf and I."""
    k = information.shape[-1]
    ridge = 1e-12 * np.einsum("mii->mi", information) + 1e-100
    information = information + ridge[:, None] * np.eye(k)
    sign, log_det = np.linalg.slogdet(information)
    information[~(sign > 0)] = np.eye(k)
    return np.where(sign > 0, log_det / 2, -np.inf), np.linalg.inv(information)


def _membership_penalty(
    prior: Floats, covariates: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """Return ½ log det G (B,) and its gradient (2), of shape (B, S, Z)."""
    b, s, n = prior.shape
    z = len(covariates)
    information = membership_information(prior, covariates, weight)[:, :-1, :, :-1]
    value, inverse = _half_log_det_and_inverse(information.reshape(b, (s - 1) * z, -1))
    mean_row = (prior[:, :-1, None] * covariates).reshape(b, -1, n)
    solved_mean = (inverse @ mean_row).reshape(b, s - 1, z, n)  # G⁻¹m
    diagonal_blocks = np.einsum("bsysz->bsyz", inverse.reshape(information.shape))
    # x'G⁻¹x - 2 x'G⁻¹m, which is zero for the last class.
    leverage = np.zeros(prior.shape)
    products = (diagonal_blocks @ covariates - 2 * solved_mean) * covariates
    leverage[:, :-1] = products.sum(axis=2)
    leverage -= (leverage * prior).sum(axis=1, keepdims=True)
    return value, (leverage * prior * weight) @ covariates.T / 2


def surrogate_penalty(
    evaluations: list[list[SurrogateEvaluation]],
    classes: Classes,
    set_weights: list[Floats],
    prior: Floats,
    covariates: Floats,
    weight: Floats,
) -> tuple[Floats, Floats]:
    """Return P / u (B,), but for a constant, and its gradient (B, S, width + Z).

    `evaluations` holds each rule's evaluation of each block, and `set_weights` the
    weights of each block's sets.
    """
    b, s, _ = prior.shape
    width = classes.width
    value = np.zeros(b)
    gradient = np.zeros((b, s, width + len(covariates)))
    for (_, members), by_block in zip(classes.groups, evaluations, strict=True):
        pairs = list(zip(by_block, set_weights, strict=True))
        information = np.sum([block.information(w) for block, w in pairs], axis=0)
        half_log_det, inverse = _half_log_det_and_inverse(information)
        value += half_log_det.reshape(b, -1).sum(axis=1)
        by_beta = np.sum([block.jeffreys_score(w, inverse) for block, w in pairs], 0)
        gradient[:, members, :width] = by_beta.reshape(b, -1, width)
    membership_value, by_gamma = _membership_penalty(prior, covariates, weight)
    gradient[:, :, width:] = by_gamma
    return value + membership_value, gradient
