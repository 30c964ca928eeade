"""Dense blocks of equally sized choice sets, over which every likelihood is summed.

A `Block` is the one data structure that rules and estimators see. It holds n choice
sets of J alternatives each, and the chosen row comes first in every set. That row is
the *reference*, and the block keeps the other rows as differences from it:

    x[k, j - 1, i] = X_ijk - X_i0k,    j = 1, ..., J - 1,

where X_ijk is column k of the design matrix for row j of set i. The logit is then

    log P_i = -log(1 + Σ_j exp(β'x[:, j - 1, i] + offset[j - 1, i])),

with no padding and no array that says which row was chosen. Whatever the rows of a set
share, however large, has dropped out exactly.

A `PanelBatch` holds all the blocks of N respondents, for likelihoods that multiply over
a respondent's sets. Its `PanelIndex` objects move arrays between sets and respondents.
`layout.py` builds blocks and batches, and `responses.py` turns rankings, counts and so
on into choices of a reference row.

The axes of arrays:

    K   columns of the design matrix       n   sets of a block
    J   rows (alternatives) of a set       N   respondents of a batch
    S   columns of ``scale=``              Z   covariates of respondents
    V   variables, which a rule reads and which have no coefficient
    D   random draws that make up one draw of a respondent's coefficients

Sets are always the last axis, so that NumPy's inner loops are long.
"""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .._typing import Array, Floats, Ints, Mask
from ..exceptions import ChoiceDataError

_JOINED_CELLS = 200_000
"""Numbers in a block that is joined from small ones. A tuning choice: larger blocks
need fewer calls, and fit the cache less well."""

_T = TypeVar("_T")


@dataclass(frozen=True)
class Block:
    """n sets of J alternatives, as differences from a reference row.

    A rule of your own reads `levels` (K, J, n), `alternatives` and `opt_out` (J, n)
    and, through `Rule.variable`, the columns in its `reads`. It must not change them.
    The other members serve the package's own rules, and may change between releases.

    The reference is the chosen row, or the first if there is no response. The fields
    up to `rows` are all that a logit needs. The others are set only for some rules
    (`reference`, `labels`, `values`, `new_labels`, `variables`, `opt_out`), for
    ``scale=`` (`scales`), or for some responses (`times`, `virtual_reference`,
    `stages`, `cases`, `shares`, `negated`, `paired`).

    Attributes
    ----------
    x : ndarray, shape (K, J - 1, n)
        The columns of each other row, less those of the reference.
    offset : ndarray of shape (J - 1, n), or None
        The offset of each other row, less that of the reference.
    weight : ndarray of shape (n,), or None
        The multiplier of each set's log-likelihood; None stands for ones.
    sets : ndarray of int, shape (n,)
        The number of each set in `ChoiceData.sets`.
    rows : ndarray of int, shape (J, n)
        The position of each alternative among the rows of `ChoiceData`, the reference
        first.
    reference : ndarray of shape (K, n), or None
        The columns of the reference row itself, if the rule needs levels or labels.
    labels : ndarray of int of shape (J, n), or None
        With `reference`: each row's position among the model's alternatives, or
        -1 - i for ``new_labels[i]``.
    scales : ndarray of shape (S, n), or None
        The columns of ``scale=``, which are constant within a set.
    times : ndarray of shape (n,), or None
        Under counts, how often the reference was chosen. `weight` includes it.
    virtual_reference : bool
        Under counts, whether the reference is the mean of the chosen rows. It is then
        not on offer, and the 1 drops out of the logit's denominator. J counts it all
        the same, so `x` holds every real row, and ``rows[0]`` repeats ``rows[1]``.
    stages : int
        If above one, the rows are in rank order, and each set stands for this many
        successive choices, which `events` yields.
    cases : ndarray of int of shape (n,), or None
        In matched sets, how many of the first rows were chosen together.
    values : ndarray of shape (K, J, n), or None
        The columns as given, if the rule `needs_levels`. Rebuilt from `x` they would be
        rounded in a way that depends on which row was chosen.
    new_labels : tuple
        The labels in these data that are not among the model's alternatives.
    variables : ndarray of shape (V, J, n), or None
        The design's variables as given. Where the block's rows are no rows of the data
        (`shares`, `paired`), these are still the set's own; see `compared`.
    shares : ndarray of shape (J - 1, n), or None
        With `variables` and a virtual reference: each real row's share in that mean.
    negated : bool
        With `variables`: whether the worst row is chosen, so that `x` is negated.
    paired : bool
        With `variables`: whether the rows are ordered pairs, as in a maxdiff.
    opt_out : ndarray of bool of shape (J, n), or None
        Which rows have no attributes, if the model has an opt-out. They are the rows
        of `variables`.

    Examples
    --------
    This rule measures each column against its mean over the set's alternatives.

    >>> import statsmodels_choice as smc
    >>> class Relative(smc.Rule):
    ...     def utilities(self, params, block):
    ...         ratios = block.levels / block.levels.mean(axis=-2, keepdims=True)
    ...         return sum(b * x for b, x in zip(params, ratios))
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
    variables: Floats | None = None
    shares: Floats | None = None
    negated: bool = False
    paired: bool = False
    opt_out: Mask | None = None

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

        A new label is matched by value, or else by its text. A row that is not among
        `labels` gets -1.
        """
        if self.labels is None or not self.new_labels:
            return self.alternatives
        by_text = {str(label): i for i, label in enumerate(labels)}
        by_value = {label: i for i, label in enumerate(labels)}
        new_positions = np.array(
            [by_value.get(new, by_text.get(str(new), -1)) for new in self.new_labels]
        )
        which_new = np.maximum(-1 - self.labels, 0)
        return np.where(self.labels < 0, new_positions[which_new], self.labels)

    @cached_property
    def levels(self) -> Floats:
        """The columns' values (K, J, n); without `reference`, less the first row's."""
        if self.values is not None:
            return self.values
        differences = np.zeros((len(self.x), *self.rows.shape))
        differences[:, 1:] = self.x
        if self.reference is None:
            return differences
        return differences + self.reference[:, None]

    def compared(self, values: Floats) -> Floats:
        """Do to values on the rows of `variables` what `x` has done to the columns.

        The result (..., J - 1, n) is a difference from the reference.
        """
        differences = values[..., 1:, :] - values[..., :1, :]
        if self.shares is not None:
            return about_mean(differences, self.shares)
        if self.paired:
            return pair_differences(differences)
        return -differences if self.negated else differences

    @property
    def pairs_per_set(self) -> int:
        """The number of rows that are compared with a reference, over all stages."""
        return self.stages * self.x.shape[1] - self.stages * (self.stages - 1) // 2

    def weighted(self, weights: Floats | None) -> Block:
        """Return the block with new weights, given one for every set of the data."""
        weight = None if weights is None else weights[self.sets]
        if self.times is not None:
            weight = self.times if weight is None else weight * self.times
        return replace(self, weight=weight)

    def with_rows(self, order: slice | Ints) -> Block:
        """Keep some rows of each set; the first of them becomes the reference.

        `order` is ``slice(first, None)``, or positions (J', n) or (J', 1) in the set.
        """
        x, new_reference = _rebased(self.x, order)
        return replace(
            self,
            x=x,
            offset=None if self.offset is None else _rebased(self.offset, order)[0],
            rows=_take_rows(self.rows, order),
            reference=(
                None if self.reference is None else self.reference + new_reference
            ),
            labels=None if self.labels is None else _take_rows(self.labels, order),
            values=None if self.values is None else _take_rows(self.values, order),
            variables=(
                None if self.variables is None else _take_rows(self.variables, order)
            ),
            opt_out=None if self.opt_out is None else _take_rows(self.opt_out, order),
            stages=1,
        )

    def events(self) -> Iterator[Block]:
        """Yield a block of single choices for each stage of a ranking.

        Stage s chooses row s from rows s, ..., J - 1. Any other block yields itself.
        """
        yield self if self.stages == 1 else replace(self, stages=1)
        for stage in range(1, self.stages):
            yield self.with_rows(slice(stage, None))

    def preferences(self, beta: Floats) -> Floats:
        """Return differences d (K, pairs, n) of a row from one that was preferred.

        They serve the search for separation: if β'd ≤ 0 for these pairs, it holds for
        every pair that the response orders. `beta` (K,) matters only in matched sets.
        """
        if self.cases is not None:
            # Every case beats every control if it beats the control that β rates
            # highest, so J pairs stand for all the pairs of a case and a control.
            x = with_reference(self.x)
            utility = np.tensordot(beta, x, 1)
            is_case = np.arange(len(utility))[:, None] < self.cases
            sets = np.arange(utility.shape[1])
            lowest = np.where(is_case, utility, np.inf).argmin(axis=0)
            highest = np.where(is_case, -np.inf, utility).argmax(axis=0)
            worst_case = x[:, lowest, sets]
            best_control = x[:, highest, sets]
            return np.where(is_case, best_control[:, None] - x, x - worst_case[:, None])
        if self.stages == 1:
            return self.x
        # Compare a ranked row with the one above, and the rest with the last chosen.
        above = np.minimum(np.arange(self.x.shape[1]), self.stages - 1)
        return self.x - with_reference(self.x)[:, above]

    def take(self, sets: slice | Ints) -> Block:
        """Keep some sets, by their positions in this block. A slice gives views."""
        return Block(*(_take_sets(value, sets) for value in _field_values(self)))


def with_reference(values: Floats) -> Floats:
    """Turn differences (..., J - 1, n) into (..., J, n), with the reference's zeros."""
    return np.insert(values, 0, 0.0, axis=-2)


def about_mean(differences: Floats, counts: Floats) -> Floats:
    """Turn differences (..., J - 1, n) into those of all J rows from their mean.

    The mean is weighted by `counts` (J, n).
    """
    # The old reference differs from itself by zero, and adds nothing.
    total = (differences * counts[1:]).sum(axis=-2, keepdims=True)
    return with_reference(differences) - total / counts.sum(axis=0)


def pair_differences(differences: Floats) -> Floats:
    """Turn differences d (..., J - 1, n) into those of the ordered pairs of rows.

    The pair (i, j) is X_i - X_j, and (0, 1) is the reference. A pair differs from it
    by (X_i - X_j) - (X_0 - X_1) = d_i - d_j + d_1.
    """
    d = with_reference(differences)
    i, j = np.nonzero(~np.eye(d.shape[-2], dtype=bool))
    return d[..., i[1:], :] - d[..., j[1:], :] + differences[..., :1, :]


def joined_blocks(blocks: list[Block], max_cells: int = _JOINED_CELLS) -> list[Block]:
    """Join blocks that differ only in their sets, up to about `max_cells` numbers."""
    groups: dict[tuple[object, ...], list[Block]] = {}
    cells_so_far: Counter[tuple[object, ...]] = Counter()
    for block in blocks:
        signature = tuple(
            value.shape[:-1] if isinstance(value, np.ndarray) else value
            for value in _field_values(block)
        )
        group = cells_so_far[signature] // max_cells
        groups.setdefault((signature, group), []).append(block)
        cells_so_far[signature] += block.x.size
        if block.variables is not None:
            cells_so_far[signature] += block.variables.size
    return [concatenated(members) for members in groups.values()]


def concatenated(blocks: list[Block]) -> Block:
    """Make one block of blocks that differ only in their sets."""
    arrays: dict[str, Any] = {
        field.name: np.concatenate([getattr(b, field.name) for b in blocks], axis=-1)
        for field in fields(Block)
        if isinstance(getattr(blocks[0], field.name), np.ndarray)
    }
    return replace(blocks[0], **arrays)


def _field_values(block: Block) -> list[Any]:
    return [getattr(block, field.name) for field in fields(block)]


def _take_sets(value: _T, sets: slice | Ints) -> _T:
    """Select along the last axis of a field, if it is an array."""
    if not isinstance(value, np.ndarray):
        return value
    if isinstance(sets, slice):
        return cast(_T, value[..., sets])
    # Unlike indexing, `take` leaves the sets last in memory too.
    return cast(_T, value.take(sets, -1))


def _take_rows(values: Array, order: slice | Ints) -> Array:
    """Select rows of (..., J, n), as `Block.with_rows` describes."""
    if isinstance(order, slice):
        return values[..., order, :]
    leading_axes = (None,) * (values.ndim - 2)
    return np.take_along_axis(values, order[leading_axes], -2)


def _rebased(differences: Floats, order: slice | Ints) -> tuple[Floats, Floats]:
    """Select rows of differences (..., J - 1, n), and subtract the first of them.

    Return the new differences, and the new reference less the old one (..., n).
    """
    if isinstance(order, slice) and order.start:
        # The old reference is not kept, so its row of zeros need not be inserted.
        kept = differences[..., order.start - 1 :, :]
    else:
        kept = _take_rows(with_reference(differences), order)
    return kept[..., 1:, :] - kept[..., :1, :], kept[..., 0, :]


class Proposal(NamedTuple):
    """For each of N respondents, the distribution of their adaptive draws.

    A standard normal draw e (D,) becomes z = centre + root @ (e + tails * e³), and is
    given an importance weight. See `_mixed/draws.py`.

    Attributes
    ----------
    centre : ndarray, shape (N, D)
        The approximate mean of the respondent's posterior of z.
    values, vectors : ndarray, shapes (N, D) and (N, D, D)
        The eigenvalues and eigenvectors of its approximate inverse covariance.
    root : ndarray, shape (N, D, D)
        A square root of the proposal's covariance, which may be wider than that.
    tails : ndarray, shape (N, D)
        The coefficients of the cubic term, which makes the tails heavier.
    log_det : ndarray, shape (N,)
        The log determinant of `root`.
    anchor_means : ndarray, shape (N, D)
        The population's mean for this respondent, at the parameters of the proposal.
    """

    centre: Floats
    values: Floats
    vectors: Floats
    root: Floats
    tails: Floats
    log_det: Floats
    anchor_means: Floats


class PanelIndex:
    """A block, and the map between its n sets and the N respondents of its batch.

    A respondent's sets are adjacent, so both directions work on runs of sets.

    Attributes
    ----------
    block : Block
    owner : ndarray of int, shape (n,)
        The respondent of each set, from 0 to N - 1 and never falling.
    respondents : ndarray of int, or slice
        The respondents who have a set in this block; ``slice(None)`` if all do.
    counts : ndarray of int
        How many sets each of those respondents has in it.
    """

    def __init__(self, block: Block, owner: Ints, n_people: int) -> None:
        self.block = block
        self.owner = owner
        self._first_sets = np.flatnonzero(np.diff(owner, prepend=-1))
        has_everyone = len(self._first_sets) == n_people
        self.respondents = slice(None) if has_everyone else owner[self._first_sets]
        self.counts = np.diff(self._first_sets, append=len(owner))

    def expand(self, values: Floats) -> Floats:
        """Repeat the respondents' values (..., N) for each of their sets (..., n)."""
        return values[..., self.respondents].repeat(self.counts, axis=-1)

    def add(self, total: Floats, values: Floats) -> None:
        """Add the sets' values (..., n), times their weights, to `total` (..., N)."""
        if self.block.weight is not None:
            values = values * self.block.weight
        if len(self._first_sets) < values.shape[-1]:  # Someone has several sets.
            values = np.add.reduceat(values, self._first_sets, axis=-1)
        total[..., self.respondents] += values


@dataclass(frozen=True)
class PanelBatch:
    """All the sets of N respondents, for likelihoods that multiply over a panel.

    Given their coefficients, a respondent's log-likelihood is the sum over their sets
    of ``block.weight`` × log P. The sample's log-likelihood then weights the
    respondents by `weight`. Without ``panel=``, each set is a respondent.

    Attributes
    ----------
    blocks : list of Block
        Their weights are frequencies within the respondent.
    owners : list of ndarray of int, shape (n,)
        For each block, each set's respondent, from 0 to N - 1 and never falling.
    people : ndarray of int, shape (N,)
        The number of each respondent in `ChoiceData.people`.
    covariates : ndarray, shape (Z, N)
        The columns of ``membership=`` or ``covariates=``; Z is 0 without them.
    weight : ndarray, shape (N,)
        The weight of each respondent.
    proposal : Proposal or None
        Set where coefficients are simulated with adaptive draws.
    """

    blocks: list[Block]
    owners: list[Ints]
    people: Ints
    covariates: Floats
    weight: Floats
    proposal: Proposal | None = None

    @cached_property
    def _indexes(self) -> list[PanelIndex]:
        return [
            PanelIndex(block, owner, len(self.people))
            for block, owner in zip(self.blocks, self.owners, strict=True)
        ]

    def stored_blocks(self) -> Iterator[PanelIndex]:
        """Do `indexed_blocks`, but leave rankings whole; `Rule.evaluate` takes them."""
        return iter(self._indexes)

    @cached_property
    def memo(self) -> dict[bytes, list[Floats]]:
        """Where an estimator may keep results for these respondents; copies lack it."""
        return {}

    def subset(self, kept: Ints) -> PanelBatch:
        """Keep the respondents at these rising positions, without their proposals."""
        new_number = np.full(len(self.people), -1)
        new_number[kept] = np.arange(len(kept))
        blocks = []
        owners = []
        for block, owner in zip(self.blocks, self.owners, strict=True):
            sets = np.flatnonzero(new_number[owner] >= 0)
            if len(sets):
                blocks.append(block.take(sets))
                owners.append(new_number[owner[sets]])
        covariates = self.covariates[:, kept]
        return PanelBatch(
            blocks, owners, self.people[kept], covariates, self.weight[kept]
        )

    def indexed_blocks(self) -> Iterator[PanelIndex]:
        """Yield each block of single choices, with its map to the respondents."""
        for index in self._indexes:
            if index.block.stages == 1:
                yield index
                continue
            for event in index.block.events():
                # The stages of a ranking have the same sets, and so share the map.
                stage = copy.copy(index)
                stage.block = event
                yield stage

    def split(self, n_parts: int) -> Iterator[PanelBatch]:
        """Yield up to `n_parts` batches of consecutive respondents, as views."""
        size = -(-len(self.people) // n_parts)  # Rounded up.
        for begin in range(0, len(self.people), size):
            blocks = []
            owners = []
            for block, owner in zip(self.blocks, self.owners, strict=True):
                sets = slice(*owner.searchsorted([begin, begin + size]))
                if sets.start < sets.stop:
                    blocks.append(block.take(sets))
                    owners.append(owner[sets] - begin)
            respondents = slice(begin, begin + size)
            proposal = None
            if self.proposal is not None:
                proposal = Proposal(*(array[respondents] for array in self.proposal))
            yield PanelBatch(
                blocks,
                owners,
                self.people[respondents],
                self.covariates[:, respondents],
                self.weight[respondents],
                proposal,
            )
