"""Cut choice data into blocks and cohorts."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._typing import Floats, Ints, Mask
from .blocks import Block, PanelBatch
from .dataset import ChoiceData

BLOCK_CELLS = 400_000
"""Numbers in a block: few enough to stay in cache, and enough to keep a thread busy."""
SMALL_CELLS = 100_000
"""The same for kernels with many temporaries."""
DRAWN_CELLS = 500_000
"""Numbers in all the temporaries of a cohort whose tastes are simulated."""
_SHAPES_PER_COLUMN = 8
"""So many shapes count as a column: each row involves only a few of them."""

Mapper: TypeAlias = Callable[[Callable[[Ints], Block], Sequence[Ints]], Iterable[Block]]
"""Does as ``map`` does, perhaps on threads."""


class Layout(NamedTuple):
    """How a model wants its data cut.

    Attributes
    ----------
    by_respondent : bool
        Whether to make cohorts.
    small : bool
        Whether its kernels have many temporaries.
    levels : bool
        Whether blocks hold `reference` and `alternatives`.
    n_draws : int
        How often every number is repeated.
    canonical : bool
        Whether even rounding must not depend on the order of the rows.
    linear : bool or None
        Whether the rule's utility is linear in the columns. With None the sets stay as
        they are, and are not turned into the choices that their response stands for.
    exact : bool
        With `levels`: whether blocks also hold the columns' `values`.
    n_shapes : int
        The most parameters that a rule has beyond the coefficients.
    """

    by_respondent: bool = False
    small: bool = False
    levels: bool = False
    n_draws: int = 0
    canonical: bool = False
    linear: bool | None = None
    exact: bool = True
    n_shapes: int = 0


def lay_out(
    data: ChoiceData,
    layout: Layout,
    prepare: Callable[[Block], Block],
    alternatives: list[Hashable],
    mapper: Mapper = map,
) -> tuple[list[Block], list[PanelBatch]]:
    """Return the blocks and any cohorts; `alternatives` are the model's labels."""
    known = {label: i for i, label in enumerate(alternatives)}
    new = tuple(label for label in data.alt_labels if label not in known)
    known |= {label: -1 - i for i, label in enumerate(new)}
    codes = np.array([known[label] for label in data.alt_labels], dtype=int)

    def finished(block: Block) -> Block:
        if layout.canonical and block.stages == 1:
            block = canonical(block)
        if layout.levels:
            labels = None if data.alt is None else codes[data.alt[block.rows]]
            reference = data.matrix.take(block.rows[0])
            block = replace(block, reference=reference, labels=labels, new_labels=new)
        # The events of linear utility are not rows of the data, and need no levels.
        if layout.levels and layout.exact and not layout.linear:
            values = data.matrix.take(block.rows.ravel())
            block = replace(block, values=values.reshape(-1, *block.rows.shape))
        if data.scales is not None:
            block = replace(block, scales=data.scales.T.take(block.sets, axis=1))
        return prepare(block)

    def events(blocks: list[Block], weights: Floats | None) -> list[Block]:
        out: list[Block] = []
        while blocks:  # Each is let go at once, so that no copy outlives it.
            found: Iterable[Block] = [block := blocks.pop(0)]
            if layout.linear is not None and data.answers is not None:
                found = data.response_type.events(
                    block, data.answers[block.rows], layout.linear
                )
            out += (finished(event.weighted(weights)) for event in found)
        return out

    if not layout.by_respondent:
        most = _rows_per_block(data, layout.small, layout.n_shapes)
        blocks = _bucketed(data, _kinds(data), most, mapper)
        return events(blocks, data.total_weights), []
    batches, freq = [], None if data.panel is None else data.freq
    for batch in make_batches(data, data.respondent_weights, layout, mapper):
        blocks = events(batch.blocks, freq)
        owners = [data.people.codes[block.sets] - batch.people[0] for block in blocks]
        batches.append(replace(batch, blocks=blocks, owners=owners))
    weights = data.total_weights
    return [block.weighted(weights) for c in batches for block in c.blocks], batches


def _kinds(data: ChoiceData) -> Ints:
    """Give the sets that can share a block the same number."""
    sizes = data.sets.sizes
    if data.answers is None:
        return sizes
    return sizes + (data.response_type.depths(data.answers, data.sets) - 1) * (
        sizes.max() + 1
    )


def _rows_per_block(data: ChoiceData, small: bool = False, n_shapes: int = 0) -> int:
    # Wide designs need enough rows per block to pay for summing their Hessians.
    width = max(data.matrix.width, n_shapes // _SHAPES_PER_COLUMN)
    return max((SMALL_CELLS if small else BLOCK_CELLS) // width, 2048)


def _runs(cost: Ints, budget: int) -> Ints:
    """Cut items into consecutive runs that cost about `budget` each."""
    return (np.cumsum(cost) - cost) // budget


def make_batches(
    data: ChoiceData, weight: Floats, layout: Layout, mapper: Mapper = map
) -> list[PanelBatch]:
    """Cut the respondents into runs of about a block; `weight` is per respondent.

    With `n_draws` the runs are shorter, since every number is repeated that often,
    and within a block all respondents have the same number of sets.
    """
    person, sizes, k = data.people.codes, data.sets.sizes, data.matrix.width
    n_rows = _rows_per_block(data, False, layout.n_shapes)
    kinds, most = _kinds(data), 2 * n_rows
    stages = np.ceil((kinds // (sizes.max() + 1) + 1) / 2)
    pairs = np.bincount(person, (sizes - 1) * stages).astype(np.int64)
    if layout.n_draws:
        width = max(k, layout.n_shapes)
        cost = (pairs + width * (data.people.sizes + k)) * layout.n_draws
        number, most = _runs(cost, DRAWN_CELLS), len(data.rows)
        same = pd.factorize(person * (kinds.max() + 1) + kinds)[0]
        kinds = kinds + np.bincount(same)[same] * (kinds.max() + 1)
        kinds = np.unique(kinds, return_inverse=True)[1]
    else:
        number = _runs(pairs, n_rows)
    blocks = _bucketed(data, kinds + number[person] * (kinds.max() + 1), most, mapper)
    batches = []
    traits = np.empty((len(number), 0)) if data.traits is None else data.traits
    for key, group in itertools.groupby(blocks, lambda b: number[person[b.sets[0]]]):
        people = np.arange(*np.searchsorted(number, [key, key + 1]))
        own = list(group)
        owners = [person[b.sets] - people[0] for b in own]
        batches.append(
            PanelBatch(own, owners, people, traits[people].T.copy(), weight[people])
        )
    return batches


def canonical(block: Block) -> Block:
    """Order each set's rows by their values, so rounding ignores row order."""
    keys = block.x if block.offset is None else [block.offset, *block.x]
    order = np.lexsort(keys, axis=0)
    return replace(
        block,
        x=np.take_along_axis(block.x, order[None], 1),
        offset=None
        if block.offset is None
        else np.take_along_axis(block.offset, order, 0),
        rows=np.vstack([block.rows[0], np.take_along_axis(block.rows[1:], order, 0)]),
    )


def make_blocks(
    data: ChoiceData, small: bool = False, mapper: Mapper = map
) -> list[Block]:
    """Sort the rows once, bucket the sets by size and cut the buckets."""
    return _bucketed(data, _kinds(data), _rows_per_block(data, small), mapper)


def _row_order(data: ChoiceData) -> Ints | None:
    """Sort the rows by set, and by any answers; None if they are in order."""
    codes = data.sets.codes
    if data.answers is not None:
        return np.lexsort((data.response_type.order(data.answers), codes))
    return None if (codes[1:] >= codes[:-1]).all() else np.argsort(codes, kind="stable")


def _chosen_first(rows: Ints, chosen: Mask) -> Ints:
    """Move each set's chosen row to the front of rows (J, n) that are in order."""
    first = (rows * chosen[rows]).max(axis=0)
    out = np.empty_like(rows)
    out[0] = first = np.maximum(first, rows[0])
    out[1:] = rows[1:] - (rows[1:] <= first) * (rows[1:] - rows[:-1])
    return out


def _bucketed(data: ChoiceData, kinds: Ints, most: int, mapper: Mapper) -> list[Block]:
    """Make blocks of up to `most` rows from sets of one kind, and so of one size."""
    sizes, order, weights = data.sets.sizes, _row_order(data), data.total_weights
    starts = np.cumsum(sizes) - sizes

    def block_of(sets: Ints) -> Block:
        rows: Ints = starts[sets] + np.arange(sizes[sets[0]])[:, None]
        rows = rows if order is None else order[rows]
        if data.answers is None and data.chosen is not None:
            rows = _chosen_first(rows, data.chosen)
        offset = data.offset
        if offset is not None:
            offset = offset[rows[1:]] - offset[rows[0]]
        weight = None if weights is None else weights[sets]
        return Block(data.matrix.differences(rows), offset, weight, sets, rows)

    by_size, pieces = np.argsort(kinds, kind="stable"), []
    for bucket in np.split(by_size, np.flatnonzero(np.diff(kinds[by_size])) + 1):
        step = max(1, most // max(int(sizes[bucket[0]]) - 1, 1))
        pieces += [bucket[at : at + step] for at in range(0, len(bucket), step)]
    return list(mapper(block_of, pieces))
