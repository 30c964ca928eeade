"""The data of the search for classes, without duplicates.

A `Subsample` has distinct sets, distinct respondents, and how often each met each.
Large data are cut to the respondents with the lowest keys. A key is a hash of the
values, so this is as good as a random sample, and does not depend on the order of the
rows, on ids or on partitions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.blocks import Block, PanelBatch, concatenated
from .._estimation.sample import Sample
from .._typing import Array, Floats, Mask

Keys = NDArray[np.uint64]

# Unless a reason is given, these values are tuning choices.
MAX_ROWS = 60_000
"""Beyond so many unchosen alternatives, only a subsample is explored."""
# With more weight than this, single precision could not resolve the optima.
_MAX_TOTAL_WEIGHT = 30_000
# The increment and the multipliers of the SplitMix64 generator.
_HASH_INCREMENT = 0x9E3779B97F4A7C15
_HASH_MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def _hashed(columns: Array, keys: Keys) -> Keys:
    """Mix each of the `columns` into the keys."""
    for column in columns:
        # Adding zero makes floats of integers, and gives -0.0 the bits of 0.0.
        keys = keys + (column + 0.0).view(np.uint64) + np.uint64(_HASH_INCREMENT)
        for multiplier in _HASH_MULTIPLIERS:
            keys ^= keys >> np.uint64(31)
            keys *= np.uint64(multiplier)
        keys ^= keys >> np.uint64(31)
    return keys


def _row_variables(block: Block) -> Floats | None:
    """Stack (..., rows, n) what a rule reads of each row besides the columns."""
    parts = [] if block.variables is None else list(block.variables)
    parts += [part for part in (block.opt_out, block.shares) if part is not None]
    if block.negated and parts:  # Without columns, only this tells worst from best.
        parts.append(np.ones(parts[0].shape))
    return np.array(parts, dtype=float) if parts else None


def _set_keys(block: Block) -> Keys:
    """Return a hash (n,) of all that a rule can read of each set."""
    row_keys = _hashed(block.x, np.zeros(block.x.shape[1:], np.uint64))
    if block.values is not None:
        row_keys = _hashed(block.values[:, 1:], row_keys)
    if block.offset is not None:
        row_keys = _hashed(block.offset[None], row_keys)
    if block.labels is not None:
        row_keys = _hashed(block.labels[None, 1:], row_keys)
    variables = _row_variables(block)
    if variables is not None and not block.paired:
        # A virtual reference is no row of the variables, so none is left out for it.
        row_keys = _hashed(variables[:, -len(row_keys) :], row_keys)
    keys = row_keys.sum(axis=0)  # A sum ignores the order of the unchosen rows.
    if variables is not None and block.paired:  # The rows are not those of `x`.
        keys = _hashed(variables.reshape(-1, len(keys)), keys)
    elif variables is not None and block.shares is None:
        keys = _hashed(variables[:, 0], keys)
    if block.scales is not None:
        keys = _hashed(block.scales, keys)
    if block.labels is not None:
        keys = _hashed(block.labels[:1], keys)
    return keys if block.reference is None else _hashed(block.reference, keys)


def _frequencies(block: Block) -> Floats:
    return np.ones(block.x.shape[2]) if block.weight is None else block.weight


def _respondent_keys(batch: PanelBatch) -> Keys:
    """Return a hash (N,) of each respondent's sets, frequencies and covariates."""
    keys = np.zeros(len(batch.people), np.uint64)
    for panel in batch.indexed_blocks():
        set_keys = _hashed(_frequencies(panel.block)[None], _set_keys(panel.block))
        np.add.at(keys, panel.owner, set_keys)
    return _hashed(batch.covariates, keys)


def _distinct_respondents(part: Sample) -> tuple[Keys, Floats]:
    """Return their sorted keys, and the summed weight of each."""
    keys = np.concatenate([np.empty(0, np.uint64), *part.map(_respondent_keys, True)])
    weight = np.concatenate([[], *(batch.weight for batch in part.batches)])
    keys, codes = np.unique(keys[weight > 0], return_inverse=True)
    return keys, np.bincount(codes, weight[weight > 0]).astype(float)


def _candidate_keys(size: int, common_share: float, part: Sample) -> tuple[Keys, Keys]:
    """Return a partition's lowest keys, and those with over `common_share` of it."""
    keys, weight = _distinct_respondents(part)
    return keys[: size + 1], keys[weight > common_share * weight.sum()]


def _weights_of(wanted: Keys, part: Sample) -> Floats:
    """Return the weight that a partition has for each wanted key."""
    keys, weight = _distinct_respondents(part)
    _, in_wanted, in_part = np.intersect1d(
        wanted, keys, assume_unique=True, return_indices=True
    )
    return np.bincount(in_wanted, weight[in_part], len(wanted)).astype(float)


def _choose_respondents(sample: Sample, size: int) -> tuple[Keys, Floats, bool]:
    """Return about `size` keys, weights that stand for the sample, and if it is all."""
    # A common respondent is always taken. One who is common in the sample is so in at
    # least one of its partitions.
    common_share = 2 / size
    total_weight = sample.total_respondent_weight
    by_partition = sample.each(partial(_candidate_keys, size, common_share))
    lowest, maybe_common = (
        np.unique(np.concatenate(keys)) for keys in zip(*by_partition, strict=True)
    )
    wanted = np.union1d(lowest[: size + 1], maybe_common)
    weight = np.sum(sample.each(partial(_weights_of, wanted)), axis=0)
    if len(lowest) <= size:
        return wanted, weight, True
    common = weight > common_share * total_weight
    drawn = (np.arange(len(wanted)) < size) & ~common
    if drawn.any():  # They stand for all who are not common.
        weight[drawn] *= (total_weight - weight[common].sum()) / weight[drawn].sum()
    return wanted[common | drawn], weight[common | drawn], False


class _OwnedSets(NamedTuple):
    """A block of sets, with their respondents' positions among the wanted keys."""

    block: Block
    owner: NDArray[np.intp]


def _collect(
    wanted: Keys, n_covariates: int, part: Sample
) -> tuple[Mask, Floats, list[_OwnedSets]]:
    """Mark the wanted respondents in a partition, and return one copy of their data."""
    seen = np.zeros(len(wanted), dtype=bool)
    covariates = np.zeros((n_covariates, len(wanted)))
    pieces = []
    for batch, keys in zip(part.batches, part.map(_respondent_keys, True), strict=True):
        position = np.searchsorted(wanted, keys).clip(max=len(wanted) - 1)
        matches = np.flatnonzero((wanted[position] == keys) & ~seen[position])
        _, first_copies = np.unique(position[matches], return_index=True)
        taken = np.zeros(len(keys), dtype=bool)
        taken[matches[first_copies]] = True
        seen[position[taken]] = True
        covariates[:, position[taken]] = batch.covariates[:, taken]
        for panel in batch.indexed_blocks():
            sets = np.flatnonzero(taken[panel.owner])
            if len(sets):
                owner = position[panel.owner[sets]]
                pieces.append(_OwnedSets(panel.block.take(sets), owner))
    return seen, covariates, pieces


def _gather(sample: Sample, wanted: Keys) -> tuple[Floats, list[_OwnedSets]]:
    """Return the wanted respondents' covariates and sets, each from one partition."""
    n_covariates = len(np.asarray(sample.covariate_root))
    seen = np.zeros(len(wanted), dtype=bool)
    covariates = np.zeros((n_covariates, len(wanted)))
    pieces = []
    by_partition = sample.each(partial(_collect, wanted, n_covariates))
    for present, part_covariates, part_pieces in by_partition:
        new = present & ~seen
        seen |= present
        covariates[:, new] = part_covariates[:, new]
        for block, owner in part_pieces:
            sets = np.flatnonzero(new[owner])
            if block.x.size and len(sets):
                counted = replace(block, weight=_frequencies(block), times=None)
                pieces.append(_OwnedSets(counted.take(sets), owner[sets]))
    return covariates, pieces


@dataclass(frozen=True)
class Subsample:
    """Distinct sets, and how often each of N distinct respondents met them.

    Attributes
    ----------
    blocks : list of Block
    counts : list of sparse matrices, shape (N, n)
        One for each block.
    covariates : ndarray, shape (Z, N)
    weight : ndarray, shape (N,)
        They sum to about the number of respondents that the subsample is worth.
    inflation : float
        Turns a log-likelihood of the subsample into an estimate of the sample's.
    has_everyone : bool
        Whether every respondent is in it.
    """

    blocks: list[Block]
    counts: list[sparse.csr_matrix]
    covariates: Floats
    weight: Floats
    inflation: float
    has_everyone: bool


def _count_people_and_rows(batch: PanelBatch) -> tuple[int, int]:
    n_rows = sum(math.prod(panel.block.x.shape[1:]) for panel in batch.indexed_blocks())
    return len(batch.people), n_rows


def deduplicated_subsample(sample: Sample, min_people: int) -> Subsample:
    """Deduplicate a sample, or if it is large at least `min_people` respondents."""
    n_people, n_rows = sample.sum_tuples(_count_people_and_rows, batches=True)
    size = max(MAX_ROWS * n_people // max(n_rows, 1), min_people)
    wanted, weight, has_everyone = _choose_respondents(sample, size)
    covariates, pieces = _gather(sample, wanted)

    # Make one block of the distinct sets of each size.
    blocks = []
    counts: list[sparse.csr_matrix] = []
    for n_others in sorted({piece.block.x.shape[1] for piece in pieces}):
        alike = [piece for piece in pieces if piece.block.x.shape[1] == n_others]
        block = concatenated([piece.block for piece in alike])
        owners = np.concatenate([piece.owner for piece in alike])
        _, distinct, codes = np.unique(
            _set_keys(block), return_index=True, return_inverse=True
        )
        entries = _frequencies(block), (owners, codes)
        counts.append(sparse.csr_matrix(entries, (len(wanted), len(distinct))))
        blocks.append(replace(block.take(distinct), weight=None))

    max_total_weight = _MAX_TOTAL_WEIGHT if has_everyone else len(wanted)
    inflation = max(sample.mean_weight, weight.sum() / max_total_weight)
    weight = weight / inflation
    return Subsample(blocks, counts, covariates, weight, inflation, has_everyone)
