"""Dense blocks of equally sized choice sets, over which every likelihood is summed."""

import copy
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .._typing import Array, Floats, Ints
from ..exceptions import ChoiceDataError

T = TypeVar("T")


@dataclass(frozen=True)
class Block:
    """`n` sets of `J` alternatives, as differences from a reference row.

    The reference is the chosen row, or the first if there is no response.
    Differencing removes whatever a set's rows share, however large.

    Attributes
    ----------
    x : ndarray, shape (columns, J - 1, n)
    offset : ndarray of shape (J - 1, n), or None
    weight : ndarray of shape (n,), or None
    sets : ndarray of int, shape (n,)
        The number of each set.
    rows : ndarray of int, shape (J, n)
        The row of each alternative, the reference first.
    reference : ndarray of shape (columns, n), or None
        The reference row's own values, if levels or labels are needed.
    labels : ndarray of int of shape (J, n), or None
        With `reference`: each row's position among the model's alternatives, or
        -1 - i for the new label i.
    scales : ndarray of shape (columns, n), or None
        The columns of ``scale=``.
    times : ndarray of shape (n,), or None
        How often the reference was chosen, which `weight` includes.
    phantom : bool
        Whether the reference is only the mean of the chosen rows, and is not on offer.
    stages : int
        If above one, the rows are in rank order and stand for so many choices.
    cases : ndarray of int of shape (n,), or None
        If given, so many of the first rows were chosen together.
    values : ndarray of shape (columns, J, n), or None
        The columns as given, if the rule `needs_levels`. Rebuilt from `x` they would be
        rounded in a way that depends on which row was chosen.
    new_labels : tuple
        The labels in these data that are not among the model's alternatives.
    """

    x: Floats
    offset: Floats | None
    weight: Floats | None
    sets: Ints
    rows: Ints
    reference: Floats | None = None
    labels: Ints | None = None
    scales: Floats | None = None
    times: Floats | None = None
    virtual_reference: bool = False
    stages: int = 1
    cases: Ints | None = None
    values: Floats | None = None
    new_labels: tuple[Hashable, ...] = ()

    @property
    def alternatives(self) -> Ints:
        """Each row's position (J, n) among the model's alternatives."""
        if self.labels is None:
            raise ChoiceDataError(
                "The rule tells alternatives apart, so it needs their labels. Name "
                "their column with alt=."
            )
        if self.labels.min() < 0:
            raise ChoiceDataError(
                "The rule tells alternatives apart, and these data have one that the "
                "model does not know. Check the labels in alt."
            )
        return self.labels

    def positions_among(self, labels: Sequence[Hashable]) -> Ints:
        """Find each row (J, n) in `labels`, which begin with the model's alternatives.

        A row that is not among them gets -1.
        """
        if self.labels is None or not self.new_labels:
            return self.alternatives
        where = {str(label): i for i, label in enumerate(labels)}
        exact = {label: i for i, label in enumerate(labels)}
        new = np.array([exact.get(v, where.get(str(v), -1)) for v in self.new_labels])
        return np.where(
            self.labels < 0, new[np.maximum(-1 - self.labels, 0)], self.labels
        )

    @cached_property
    def levels(self) -> Floats:
        """The columns' values (K, J, n); without `reference`, less the first row's."""
        if self.values is not None:
            return self.values
        out = np.zeros((len(self.x), *self.rows.shape))
        out[:, 1:] = self.x
        return out if self.reference is None else out + self.reference[:, None]

    def weighted(self, weights: Floats | None) -> "Block":
        """Give the sets new weights, from an array over all sets."""
        own = None if weights is None else weights[self.sets]
        if self.times is not None:
            own = self.times if own is None else own * self.times
        return replace(self, weight=own)

    def with_rows(self, order: slice | Ints) -> "Block":
        """Keep some rows (J', n) in each set; the first becomes the reference."""

        def pick(values: Array) -> Array:
            if isinstance(order, slice):
                return values[..., order, :]
            return np.take_along_axis(values, order[(None,) * (values.ndim - 2)], -2)

        def rebased(values: Floats) -> tuple[Floats, Floats]:
            if isinstance(order, slice) and order.start:
                whole = values[..., order.start - 1 :, :]
            else:
                whole = pick(with_reference(values))
            return whole[..., 1:, :] - whole[..., :1, :], whole[..., 0, :]

        x, shift = rebased(self.x)
        return replace(
            self,
            x=x,
            offset=None if self.offset is None else rebased(self.offset)[0],
            rows=pick(self.rows),
            reference=None if self.reference is None else self.reference + shift,
            labels=None if self.labels is None else pick(self.labels),
            values=None if self.values is None else pick(self.values),
            stages=1,
        )

    def events(self) -> Iterator["Block"]:
        """Yield the choices that this block stands for, one stage at a time."""
        yield self if self.stages == 1 else replace(self, stages=1)
        for stage in range(1, self.stages):
            yield self.with_rows(slice(stage, None))

    def preferences(self, beta: Floats) -> Floats:
        """Return (K, pairs, n) rows less a preferred row.

        If `beta` agrees with these pairs, it agrees with all. For that, each case is
        compared with the control that `beta` rates highest, and each control with the
        case that it rates lowest.
        """
        if self.cases is not None:
            x = with_reference(self.x)
            utility = np.tensordot(beta, x, 1)
            is_case = np.arange(len(utility))[:, None] < self.cases
            sets = np.arange(utility.shape[1])
            case = x[:, np.where(is_case, utility, np.inf).argmin(axis=0), sets]
            control = x[:, np.where(is_case, -np.inf, utility).argmax(axis=0), sets]
            return np.where(is_case, control[:, None] - x, x - case[:, None])
        if self.stages == 1:
            return self.x
        above = np.minimum(np.arange(self.x.shape[1]), self.stages - 1)
        return self.x - with_reference(self.x)[:, above]

    def take(self, sets: slice | Ints) -> "Block":
        """Keep some sets, by their positions in this block."""
        return Block(*(_of_sets(values, sets) for values in _contents(self)))


def joined_blocks(blocks: list[Block], most: int = 200_000) -> list[Block]:
    """Join blocks of the same kind into fewer, of about `most` numbers each."""
    groups: dict[tuple[object, ...], list[Block]] = {}
    cells: Counter[tuple[object, ...]] = Counter()
    for block in blocks:
        kind = tuple(
            v.shape[:-1] if isinstance(v, np.ndarray) else v for v in _contents(block)
        )
        groups.setdefault((kind, cells[kind] // most), []).append(block)
        cells[kind] += block.x.size
    return [concatenated(group) for group in groups.values()]


def concatenated(blocks: list[Block]) -> Block:
    """Join the sets of blocks that are of one kind."""
    arrays: dict[str, Any] = {
        field.name: np.concatenate([getattr(b, field.name) for b in blocks], axis=-1)
        for field in fields(Block)
        if isinstance(getattr(blocks[0], field.name), np.ndarray)
    }
    return replace(blocks[0], **arrays)


def with_reference(values: Floats) -> Floats:
    """Put the reference's row of zeros before differences (..., J - 1, n)."""
    return np.insert(values, 0, 0.0, axis=-2)


def _contents(block: Block) -> list[Any]:
    return [getattr(block, field.name) for field in fields(block)]


def _of_sets(values: T, sets: slice | Ints) -> T:
    if not isinstance(values, np.ndarray):
        return values
    # Unlike indexing, `take` leaves the sets last in memory too.
    return cast(
        T, values[..., sets] if isinstance(sets, slice) else values.take(sets, -1)
    )


class Proposal(NamedTuple):
    """A normal for each of N respondents, from which their D draws are taken.

    `centre` (N, D) and `precision` (N, D, D) describe their posterior. `root` is that
    of the proposal's covariance, and `log_det` its log determinant. `tails` (N, D)
    makes each tail heavier.
    """

    centre: Floats
    precision: Floats
    root: Floats
    tails: Floats
    log_det: Floats


class PanelIndex:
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
        self.respondents = (
            slice(None) if len(self._first) == n_people else owner[self._first]
        )
        self.counts = np.diff(self._first, append=len(owner))

    def expand(self, values: Floats) -> Floats:
        """Turn (..., N) into (..., n)."""
        return values[..., self.respondents].repeat(self.counts, axis=-1)

    def add(self, total: Floats, values: Floats) -> None:
        """Add (..., n) to (..., N), with the sets' frequencies."""
        if self.block.weight is not None:
            values = values * self.block.weight
        if len(self._first) < values.shape[-1]:
            values = np.add.reduceat(values, self._first, axis=-1)
        total[..., self.respondents] += values


@dataclass(frozen=True)
class PanelBatch:
    """All the sets of `N` respondents, for likelihoods that multiply over a panel.

    Attributes
    ----------
    blocks : list of Block
        Their weights are frequencies within the respondent.
    owners : list of ndarray
        For each block, each set's respondent, from 0 to N - 1 and never falling.
    people : ndarray of int, shape (N,)
        The number of each respondent in the whole sample.
    covariates : ndarray, shape (columns, N)
    weight : ndarray, shape (N,)
    proposal : Proposal or None
        Set where tastes are simulated with adaptive draws.
    """

    blocks: list[Block]
    owners: list[Ints]
    people: Ints
    covariates: Floats
    weight: Floats
    proposal: Proposal | None = None

    @cached_property
    def _runs(self) -> list[PanelIndex]:
        pairs = zip(self.blocks, self.owners, strict=True)
        return [PanelIndex(block, owner, len(self.people)) for block, owner in pairs]

    def indexed_blocks(self) -> Iterator[PanelIndex]:
        """Yield the choices to multiply over, indexed by respondent."""
        for run in self._runs:
            if run.block.stages == 1:
                yield run
                continue
            for event in run.block.events():
                (stage := copy.copy(run)).block = event
                yield stage

    def split(self, n_parts: int) -> Iterator["PanelBatch"]:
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
            own = self.people[who], self.covariates[:, who], self.weight[who]
            yield PanelBatch(blocks, owners, *own, proposal)
