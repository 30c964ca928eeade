"""A Firth-type penalty for a mixture: Jeffreys' prior of each of its logits."""

from dataclasses import replace

import numpy as np

from ..._typing import Floats
from ...data.blocks import Block, Cohort
from ...estimation.plain_logit import logit_objective
from ...estimation.sample import Sample
from ...populations.classes import Classes
from ..firth import jeffreys_penalty


def _membership_block(cohort: Cohort, n_others: int) -> Block:
    """State the choice of a class as a logit whose reference row is the last class."""
    x = np.einsum("st,zn->sztn", np.eye(n_others), cohort.traits)
    x = x.reshape(-1, n_others, len(cohort.people))
    return Block(x, None, cohort.weight, cohort.people, cohort.people[None])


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
                part, blocks=[_membership_block(c, others) for c in part.cohorts]
            )

        membership = sample.transformed(of_classes, keep=False)
        logits.append((membership, classes.membership.ravel()))
    out: list[Floats] = [np.zeros([n] * i) for i in range(order + 1)]
    for data, at in logits:
        information = -logit_objective(data, params[at], 2)[2]
        parts = jeffreys_penalty(data, params[at], information, order)
        out[0] += parts[0] - len(at) * np.log(sample.unit) / 2
        for i in range(1, order + 1):
            out[i][np.ix_(*[at] * i)] += parts[i]
    return [part * sample.unit for part in out]
