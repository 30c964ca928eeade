"""All the sets of some respondents."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Floats, Ints
from .block import Block


class Proposal(NamedTuple):
    """A normal for each of N respondents, from which their D draws are taken.

    `centre` (N, D) and `precision` (N, D, D) describe their posterior. `root` is that
    of the proposal's covariance, and `log_size` its log determinant. `tails` (N, D)
    makes each tail heavier.
    """

    centre: Floats
    precision: Floats
    root: Floats
    tails: Floats
    log_size: Floats


class Run:
    """The sets of one block, in runs by respondent.

    Attributes
    ----------
    owner : ndarray of int
        The respondent of each set.
    who, counts
        The respondents who have any of these sets, and how many.
    """

    def __init__(self, block: Block, owner: Ints, n_people: int) -> None:
        self.block, self.owner = block, owner
        self._first = np.flatnonzero(np.diff(owner, prepend=-1))
        self.who = slice(None) if len(self._first) == n_people else owner[self._first]
        self.counts = np.diff(self._first, append=len(owner))

    def spread(self, values: Floats) -> Floats:
        """Turn (..., N) into (..., n)."""
        return values[..., self.who].repeat(self.counts, axis=-1)

    def add(self, total: Floats, values: Floats) -> None:
        """Add (..., n) to (..., N), with the sets' frequencies."""
        if self.block.weight is not None:
            values = values * self.block.weight
        if len(self._first) < values.shape[-1]:
            values = np.add.reduceat(values, self._first, axis=-1)
        total[..., self.who] += values


@dataclass(frozen=True)
class Cohort:
    """All the sets of `N` respondents, for likelihoods that multiply over a panel.

    Attributes
    ----------
    blocks : list of Block
        Their weights are frequencies within the respondent.
    owners : list of ndarray
        For each block, each set's respondent, from 0 to N - 1 and never falling.
    people : ndarray of int, shape (N,)
        The number of each respondent in the whole sample.
    traits : ndarray, shape (columns, N)
    weight : ndarray, shape (N,)
    proposal : Proposal or None
        Set where tastes are simulated with adaptive draws.
    """

    blocks: list[Block]
    owners: list[Ints]
    people: Ints
    traits: Floats
    weight: Floats
    proposal: Proposal | None = None

    @cached_property
    def _runs(self) -> list[Run]:
        pairs = zip(self.blocks, self.owners, strict=True)
        return [Run(block, owner, len(self.people)) for block, owner in pairs]

    def runs(self) -> Iterator[Run]:
        """Yield the choices to multiply over, indexed by respondent."""
        for run in self._runs:
            if run.block.stages == 1:
                yield run
                continue
            for event in run.block.events():
                (stage := copy.copy(run)).block = event
                yield stage

    def split(self, n_parts: int) -> Iterator["Cohort"]:
        """Cut the respondents into runs, whose arrays are views of these."""
        size = -(-len(self.people) // n_parts)
        for begin in range(0, len(self.people), size):
            who, blocks, owners = slice(begin, begin + size), [], []
            for block, owner in zip(self.blocks, self.owners, strict=True):
                sets = slice(*owner.searchsorted([begin, begin + size]))
                if sets.start < sets.stop:
                    blocks.append(block.take(sets))
                    owners.append(owner[sets] - begin)
            proposal = self.proposal and Proposal(
                *(part[who] for part in self.proposal)
            )
            own = self.people[who], self.traits[:, who], self.weight[who]
            yield Cohort(blocks, owners, *own, proposal)
