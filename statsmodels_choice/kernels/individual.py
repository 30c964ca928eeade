"""Logits in which every respondent of a cohort has coefficients of their own."""

from functools import cached_property

import numpy as np

from .._typing import Floats, Ints
from ..data.blocks import Block, Cohort
from . import logit


class Runs:
    """Moves values between the respondents of a cohort and the sets of one block."""

    def __init__(self, block: Block, owner: Ints, n_people: int) -> None:
        self.block, self.first = block, np.flatnonzero(np.diff(owner, prepend=-1))
        self.who = slice(None) if len(self.first) == n_people else owner[self.first]

    @cached_property
    def counts(self) -> Ints:
        """The number of sets of each respondent who has any here."""
        return np.diff(self.first, append=len(self.block.sets))

    def spread(self, values: Floats) -> Floats:
        """Turn (..., N) into (..., n)."""
        return values[..., self.who].repeat(self.counts, axis=-1)

    def add(self, total: Floats, values: Floats) -> None:
        """Add (..., n) to (..., N), with the sets' frequencies."""
        if self.block.weight is not None:
            values = values * self.block.weight
        if len(self.first) < values.shape[-1]:
            values = np.add.reduceat(values, self.first, axis=-1)
        total[..., self.who] += values

    def softmax(self, beta: Floats) -> tuple[Floats, Floats]:
        """Return `logit.softmax` at each respondent's coefficients (K, N)."""
        v = np.einsum("kjn,kn->jn", self.block.x, self.spread(beta))
        return logit.softmax(v if self.block.offset is None else v + self.block.offset)


def runs_of(cohort: Cohort) -> list[Runs]:
    """Index a cohort's blocks by respondent."""
    pairs = zip(cohort.blocks, cohort.owners, strict=True)
    return [Runs(block, owner, len(cohort.people)) for block, owner in pairs]


def derivatives(beta: Floats, runs: list[Runs], order: int) -> list[Floats]:
    """Return log-likelihoods (N,), scores (K, N) and informations (K, K, N)."""
    k, n = beta.shape
    out = [np.zeros((*[k] * i, n)) for i in range(order + 1)]
    for run in runs:
        x, (loglike, p) = run.block.x, run.softmax(beta)
        run.add(out[0], loglike)
        if order:
            score = logit.set_scores(x, p)
            run.add(out[1], score)
        if order == 2:
            for a in range(k):
                row = np.einsum("kjn,jn->kn", x, p * x[a]) - score * score[a]
                run.add(out[2][a], row)
    return out
