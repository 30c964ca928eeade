"""The data that the search explores: no repeats, one memory, and a bounded size.

Sets and respondents are known by hashes of their values, so the digest does not
depend on the order of the rows, on labels or on partitions.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._typing import Array, Floats, Mask
from ...data.blocks import Block, Cohort
from ...data.blocks.block import concatenated
from ...estimation.sample import Sample

Keys = NDArray[np.uint64]
MAX_ROWS = 60_000
"""Beyond so many unchosen alternatives, only some respondents are explored."""
# With more weight than this, single precision could not resolve the optima.
_MAX_MASS = 30_000


def _hashed(columns: Array, keys: Keys) -> Keys:
    """Stir each of some arrays into the keys."""
    for column in columns:
        keys = keys + (column + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            keys ^= keys >> np.uint64(31)
            keys *= np.uint64(factor)
        keys ^= keys >> np.uint64(31)
    return keys


def _set_keys(block: Block) -> Keys:
    rows = _hashed(block.x, np.zeros(block.x.shape[1:], np.uint64))
    if block.values is not None:
        rows = _hashed(block.values[:, 1:], rows)
    if block.offset is not None:
        rows = _hashed(block.offset[None], rows)
    if block.labels is not None:
        rows = _hashed(block.labels[None, 1:], rows)
    keys = rows.sum(axis=0)
    if block.scales is not None:
        keys = _hashed(block.scales, keys)
    if block.labels is not None:
        keys = _hashed(block.labels[:1], keys)
    return keys if block.reference is None else _hashed(block.reference, keys)


def _frequencies(block: Block) -> Floats:
    return np.ones(block.x.shape[2]) if block.weight is None else block.weight


def _respondent_keys(cohort: Cohort) -> Keys:
    keys = np.zeros(len(cohort.people), np.uint64)
    for run in cohort.runs():
        own = _hashed(_frequencies(run.block)[None], _set_keys(run.block))
        np.add.at(keys, run.owner, own)
    return _hashed(cohort.traits, keys)


def _tally(part: Sample) -> tuple[Keys, Floats]:
    """Return the distinct respondents, and the summed weight of each."""
    keys = np.concatenate([np.empty(0, np.uint64), *part.map(_respondent_keys, True)])
    weight = np.concatenate([[], *(cohort.weight for cohort in part.cohorts)])
    keys, codes = np.unique(keys[weight > 0], return_inverse=True)
    return keys, np.bincount(codes, weight[weight > 0]).astype(float)


def _candidates(size: int, heavy: float, part: Sample) -> tuple[Keys, Keys]:
    """Return the lowest keys, and those with a `heavy` share of this part."""
    keys, weight = _tally(part)
    return keys[: size + 1], keys[weight > heavy * weight.sum()]


def _weights(wanted: Keys, part: Sample) -> Floats:
    keys, weight = _tally(part)
    _, at, own = np.intersect1d(wanted, keys, assume_unique=True, return_indices=True)
    return np.bincount(at, weight[own], len(wanted)).astype(float)


def _choose(sample: Sample, size: int) -> tuple[Keys, Floats, bool]:
    """Return respondents, weights that stand for the sample, and whether it is all."""
    # A kind of respondent that is common must not be left to chance.
    heavy, mass = 2 / size, sample.mass
    found = zip(*sample.each(partial(_candidates, size, heavy)), strict=True)
    lowest, suspects = (np.unique(np.concatenate(keys)) for keys in found)
    wanted = np.union1d(lowest[: size + 1], suspects)
    weight = np.sum(sample.each(partial(_weights, wanted)), axis=0)
    if len(lowest) <= size:
        return wanted, weight, True
    common = weight > heavy * mass
    drawn = (np.arange(len(wanted)) < size) & ~common
    if drawn.any():
        weight[drawn] *= (mass - weight[common].sum()) / weight[drawn].sum()
    return wanted[common | drawn], weight[common | drawn], False


class _Piece(NamedTuple):
    """Some sets, with their respondents' positions among the wanted keys."""

    block: Block
    owner: NDArray[np.intp]


def _collect(wanted: Keys, z: int, part: Sample) -> tuple[Mask, Floats, list[_Piece]]:
    """Mark the wanted respondents who are here, and return one copy of their data."""
    seen, pieces = np.zeros(len(wanted), dtype=bool), []
    traits = np.zeros((z, len(wanted)))
    for cohort, keys in zip(
        part.cohorts, part.map(_respondent_keys, True), strict=True
    ):
        at = np.searchsorted(wanted, keys).clip(max=len(wanted) - 1)
        found = np.flatnonzero((wanted[at] == keys) & ~seen[at])
        new = np.zeros(len(keys), dtype=bool)
        new[found[np.unique(at[found], return_index=True)[1]]] = True
        seen[at[new]] = True
        traits[:, at[new]] = cohort.traits[:, new]
        for run in cohort.runs():
            if len(sets := np.flatnonzero(new[run.owner])):
                pieces.append(_Piece(run.block.take(sets), at[run.owner[sets]]))
    return seen, traits, pieces


@dataclass(frozen=True)
class Digest:
    """Distinct sets, and how often each of `N` distinct respondents met them.

    Attributes
    ----------
    blocks : list of Block
    counts : list of sparse matrices, shape (N, n)
    traits : ndarray, shape (Z, N)
    weight : ndarray, shape (N,)
        They sum to about the number of respondents that the digest is worth.
    inflation : float
        Turns a log-likelihood of the digest into an estimate of the sample's.
    whole : bool
        Whether every respondent is in it.
    """

    blocks: list[Block]
    counts: list[sparse.csr_matrix]
    traits: Floats
    weight: Floats
    inflation: float
    whole: bool


def _sizes(cohort: Cohort) -> tuple[int, int]:
    return len(cohort.people), sum(run.block.x[0].size for run in cohort.runs())


def digest(sample: Sample, fewest: int) -> Digest:
    """Digest a sample, or if it is large at least `fewest` of its respondents."""
    n_people, n_rows = sample.total(_sizes, True)
    size = max(MAX_ROWS * n_people // max(n_rows, 1), fewest)
    wanted, weight, whole = _choose(sample, size)
    seen, pieces = np.zeros(len(wanted), dtype=bool), []
    traits = np.zeros((len(np.asarray(sample.trait_root)), len(wanted)))
    for here, own, found in sample.each(partial(_collect, wanted, len(traits))):
        new, seen = here & ~seen, here | seen
        traits[:, new] = own[:, new]
        for block, owner in found:
            if block.x.size and len(sets := np.flatnonzero(new[owner])):
                counted = replace(block, weight=_frequencies(block), times=None)
                pieces.append(_Piece(counted.take(sets), owner[sets]))
    blocks, counts = [], []
    for shape in sorted({piece.block.x.shape[1] for piece in pieces}):
        alike = [piece for piece in pieces if piece.block.x.shape[1] == shape]
        block = concatenated([piece.block for piece in alike])
        _, first, codes = np.unique(_set_keys(block), True, True)
        cells = block.weight, (np.concatenate([p.owner for p in alike]), codes)
        counts.append(sparse.csr_matrix(cells, (len(wanted), len(first))))
        blocks.append(replace(block.take(first), weight=None))
    inflation = max(sample.unit, weight.sum() / (_MAX_MASS if whole else len(wanted)))
    return Digest(blocks, counts, traits, weight / inflation, inflation, whole)
