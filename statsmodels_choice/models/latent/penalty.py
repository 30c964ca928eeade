"""A Firth-type penalty for a mixture: Jeffreys' prior of each of its logits."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._typing import Floats
from ...data.blocks import Block, Cohort
from ...estimation.plain_logit import logit_objective
from ...estimation.sample import Sample
from ..firth import jeffreys_penalty
from .layout import Layout


def _membership_block(cohort: Cohort, n_others: int) -> Block:
    """State the choice of a class as a logit whose reference row is the last class."""
    x = np.einsum("st,zn->sztn", np.eye(n_others), cohort.traits)
    x = x.reshape(-1, n_others, len(cohort.people))
    return Block(x, None, cohort.weight, cohort.people, cohort.people[None])


def mixture_penalty(
    sample: Sample, layout: Layout, params: Floats, order: int
) -> list[Any]:
    """Return the penalty and its first `order` derivatives.

    It is ½ log det of the whole sample's logit information at each class's
    coefficients, plus that of the membership logit. Each falls without limit as its
    coefficients grow.
    """
    n = len(params)
    logits = [(sample, positions) for positions in layout.index[:, : layout.k]]
    if others := len(layout.index) - 1:

        def of_classes(part: Sample) -> Sample:
            return replace(
                part, blocks=[_membership_block(c, others) for c in part.cohorts]
            )

        membership = sample.transformed(of_classes, keep=False)
        logits.append((membership, layout.index[:-1, layout.k :].ravel()))
    out: list[Any] = [0.0, np.zeros(n), np.zeros((n, n))][: order + 1]
    for data, at in logits:
        information = -logit_objective(data, params[at], 2)[2]
        parts = jeffreys_penalty(data, params[at], information, order)
        out[0] += parts[0] - len(at) * np.log(sample.unit) / 2
        for total, part, cells in zip(
            out[1:], parts[1:], (at, np.ix_(at, at)), strict=False
        ):
            total[cells] += part
    return [part * sample.unit for part in out]
