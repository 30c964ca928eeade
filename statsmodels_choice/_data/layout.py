"""Cut choice data into the blocks and panel batches that `blocks.py` describes.

`lay_out` takes four steps:

1. Give each set a *bucket*. Sets share one if they have the same number of rows J and
   their responses unfold in the same way. For a panel, they must also belong to the
   same batch of consecutive respondents.
2. Sort the rows of each set so that the chosen one comes first, cut each bucket into
   blocks, and difference the rows (`_blocks_by_bucket`).
3. Let the type of response turn each block into choices of a reference row
   (`ResponseType.events`).
4. Attach the weights, and whatever else the rule needs (`_Finisher`).

Sizes are counted in *cells*, which are single numbers, and in *pairs*, which are rows
other than the reference: a block has (J - 1) n pairs and K (J - 1) n cells. The cut
depends on the data and the `Layout` alone, so sums over blocks do not depend on the
number of threads.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._typing import Floats, Ints, Mask
from .blocks import Block, PanelBatch
from .dataset import ChoiceData

# These sizes are tuning choices. They change speed, memory and the order of summation.
BLOCK_CELLS = 400_000
"""Numbers in a block: few enough to stay in cache, and enough to keep a thread busy."""
SMALL_CELLS = 100_000
"""The same for kernels with many temporaries."""
DRAWN_CELLS = 500_000
"""Numbers in all the temporaries of a batch whose coefficients are simulated."""
_MIN_PAIRS = 2048
"""A block of a wide design needs so many pairs, to pay for adding its K × K Hessian."""
_SHAPES_PER_COLUMN = 8
"""So many shapes count as a column: each row involves only a few of them."""

Mapper: TypeAlias = Callable[[Callable[[Ints], Block], Sequence[Ints]], Iterable[Block]]
"""Does as ``map`` does, perhaps on threads."""


class Layout(NamedTuple):
    """How a model wants its data cut.

    Attributes
    ----------
    by_respondent : bool
        Whether to group the blocks into a `PanelBatch` for each run of respondents.
    small : bool
        Whether its kernels have many temporaries, and so want `SMALL_CELLS`.
    levels : bool
        Whether blocks hold `reference` and `labels`.
    n_draws : int
        The number of draws for each respondent, or 0 if nothing is simulated. Every
        temporary is so many times as large, so batches are smaller.
    canonical : bool
        Whether to sort each set's rows by their values, so that even rounding does not
        depend on the order of the input.
    linear : bool or None
        Whether the rule's utility is linear in the columns. With None the sets stay as
        they are, and are not turned into the choices that their response stands for.
    exact : bool
        With `levels`: whether blocks also hold the columns' `values`.
    n_shapes : int
        The most parameters that a rule has beyond the coefficients.
    logit : bool
        With `n_draws`: whether the likelihood is the plain logit's, which keeps neither
        a score for each set nor a Hessian for each draw, and so takes larger batches.
    """

    by_respondent: bool = False
    small: bool = False
    levels: bool = False
    n_draws: int = 0
    canonical: bool = False
    linear: bool | None = None
    exact: bool = True
    n_shapes: int = 0
    logit: bool = False


def lay_out(
    data: ChoiceData,
    layout: Layout,
    prepare: Callable[[Block], Block],
    alternatives: list[Hashable],
    mapper: Mapper = map,
) -> tuple[list[Block], list[PanelBatch]]:
    """Cut the data into blocks, and into batches if the layout is `by_respondent`.

    Parameters
    ----------
    data : ChoiceData
    layout : Layout
    prepare : callable
        The model's own last change to each block.
    alternatives : list
        The model's labels, to which `Block.labels` refers.
    mapper : callable
        Builds the blocks, as ``map`` would.

    Returns
    -------
    blocks : list of Block
        All the choices, with sampling times frequency weights.
    batches : list of PanelBatch
        Empty, or the same choices by respondent. They share their arrays with `blocks`,
        but sampling weights are there given to the respondents.
    """
    finisher = _Finisher(data, layout, prepare, alternatives)
    if not layout.by_respondent:
        max_pairs = _pairs_per_block(data, layout.small, layout.n_shapes)
        blocks = _blocks_by_bucket(data, _buckets(data), max_pairs, mapper)
        return finisher.events(blocks, data.total_weights), []

    # Without a panel each set is a respondent, whose weight includes its frequency.
    frequencies = None if data.panel is None else data.freq
    batches = []
    for batch in _make_batches(data, data.respondent_weights, layout, mapper):
        blocks = finisher.events(batch.blocks, frequencies)
        owners = [data.people.codes[block.sets] - batch.people[0] for block in blocks]
        batches.append(replace(batch, blocks=blocks, owners=owners))
    weights = data.total_weights
    blocks = [block.weighted(weights) for batch in batches for block in batch.blocks]
    return blocks, batches


def make_blocks(
    data: ChoiceData, small: bool = False, mapper: Mapper = map
) -> list[Block]:
    """Cut the sets into blocks as they are, without unfolding their responses."""
    return _blocks_by_bucket(
        data, _buckets(data), _pairs_per_block(data, small), mapper
    )


def _buckets(data: ChoiceData) -> Ints:
    """Give the sets that can share a block the same number, (sets,).

    It is J + (depth - 1)(largest J + 1), with the depth of `ResponseType.depths`.
    """
    sizes = data.sets.sizes
    if data.answers is None:
        return sizes
    depths = data.response_type.depths(data.answers, data.sets)
    return sizes + (depths - 1) * (sizes.max() + 1)


def _subdivided(buckets: Ints, key: Ints) -> Ints:
    """Split the buckets by a key; the new numbers are in the order of the key."""
    return buckets + key * (buckets.max() + 1)


def _width(data: ChoiceData) -> int:
    """Count the numbers on a row: its columns and its variables."""
    n_variables = 0 if data.variables is None else data.variables.shape[1]
    return data.matrix.width + n_variables


def _pairs_per_block(data: ChoiceData, small: bool = False, n_shapes: int = 0) -> int:
    width = max(_width(data), n_shapes // _SHAPES_PER_COLUMN)
    cells = SMALL_CELLS if small else BLOCK_CELLS
    return max(cells // width, _MIN_PAIRS)


def _consecutive_groups(cost: Ints, budget: int) -> Ints:
    """Give each item the number of its group; a group costs about `budget`."""
    cost_before = np.cumsum(cost) - cost
    return cost_before // budget


def _make_batches(
    data: ChoiceData, weight: Floats, layout: Layout, mapper: Mapper
) -> list[PanelBatch]:
    """Cut the respondents into batches of about a block; `weight` is per respondent.

    With `n_draws` the batches are smaller, and all the respondents in a block have the
    same number of sets in it, so that kernels can reshape n to (respondents, sets).
    """
    respondent_of_set = data.people.codes
    sizes = data.sets.sizes
    n_columns = _width(data)
    block_pairs = _pairs_per_block(data, False, layout.n_shapes)
    buckets = _buckets(data)

    # The stages of a full ranking have J - 1, J - 2, ... pairs: on average about half.
    depths = buckets // (sizes.max() + 1) + 1
    set_pairs = (sizes - 1) * np.ceil(depths / 2)
    pairs = np.bincount(respondent_of_set, set_pairs).astype(np.int64)

    if layout.n_draws:
        if layout.logit:  # Each draw needs a number per pair, per set and per column.
            cells_per_draw = pairs + data.people.sizes + n_columns
        else:  # It needs a number per pair, a score per set, and a Hessian.
            width = max(n_columns, layout.n_shapes)
            cells_per_draw = pairs + width * (data.people.sizes + n_columns)
        cells = cells_per_draw * layout.n_draws
        batch_of_respondent = _consecutive_groups(cells, DRAWN_CELLS)
        max_pairs = len(data.rows)  # No bucket is cut.
        # Split the buckets by how many of their sets the respondent has.
        in_common = pd.factorize(_subdivided(buckets, respondent_of_set))[0]
        buckets = _subdivided(buckets, np.bincount(in_common)[in_common])
        buckets = np.unique(buckets, return_inverse=True)[1]
    else:
        batch_of_respondent = _consecutive_groups(pairs, block_pairs)
        max_pairs = 2 * block_pairs  # A batch may overrun its budget by a respondent.

    buckets = _subdivided(buckets, batch_of_respondent[respondent_of_set])
    blocks = _blocks_by_bucket(data, buckets, max_pairs, mapper)

    def batch_of(block: Block) -> int:
        return batch_of_respondent[respondent_of_set[block.sets[0]]]

    covariates = data.traits
    if covariates is None:
        covariates = np.empty((len(batch_of_respondent), 0))
    batches = []
    for number, group in itertools.groupby(blocks, batch_of):
        people = np.arange(*np.searchsorted(batch_of_respondent, [number, number + 1]))
        members = list(group)
        owners = [respondent_of_set[block.sets] - people[0] for block in members]
        batches.append(
            PanelBatch(
                members, owners, people, covariates[people].T.copy(), weight[people]
            )
        )
    return batches


def _blocks_by_bucket(
    data: ChoiceData, buckets: Ints, max_pairs: int, mapper: Mapper
) -> list[Block]:
    """Cut each bucket into blocks of up to `max_pairs` pairs, but at least one set.

    The blocks come in the order of the buckets, and keep the order of the sets.
    """
    sizes = data.sets.sizes
    order = _row_order(data)
    weights = data.total_weights
    starts = np.cumsum(sizes) - sizes  # Where each set begins among the sorted rows.

    def block_of(sets: Ints) -> Block:
        """Gather and difference the rows (J, n) of some sets of one size."""
        rows: Ints = starts[sets] + np.arange(sizes[sets[0]])[:, None]
        if order is not None:
            rows = order[rows]
        if data.answers is None and data.chosen is not None:
            rows = _chosen_first(rows, data.chosen)
        offset = data.offset
        if offset is not None:
            offset = offset[rows[1:]] - offset[rows[0]]
        weight = None if weights is None else weights[sets]
        x = data.matrix.differences(rows)
        variables = None
        if data.variables is not None:
            variables = data.variables.T.take(rows, axis=1)
        opt_out = None if data.opt_out is None else data.opt_out[rows]
        return Block(
            x, offset, weight, sets, rows, variables=variables, opt_out=opt_out
        )

    by_bucket = np.argsort(buckets, kind="stable")
    boundaries = np.flatnonzero(np.diff(buckets[by_bucket])) + 1
    block_sets = []
    for sets in np.split(by_bucket, boundaries):
        pairs_per_set = max(int(sizes[sets[0]]) - 1, 1)
        n = max(1, max_pairs // pairs_per_set)
        block_sets += [sets[begin : begin + n] for begin in range(0, len(sets), n)]
    return list(mapper(block_of, block_sets))


def _row_order(data: ChoiceData) -> Ints | None:
    """Sort the rows by set, and by any answers; None if they are in order."""
    codes = data.sets.codes
    if data.answers is not None:
        return np.lexsort((data.response_type.sort_key(data.answers), codes))
    if (codes[1:] >= codes[:-1]).all():
        return None
    return np.argsort(codes, kind="stable")


def _chosen_first(rows: Ints, chosen: Mask) -> Ints:
    """Move each set's chosen row to the front of `rows` (J, n), which rise in a set.

    The other rows keep their order. Arithmetic does this without a sort.
    """
    chosen_row = (rows * chosen[rows]).max(axis=0)
    chosen_row = np.maximum(chosen_row, rows[0])  # The first, if none was chosen.
    reordered = np.empty_like(rows)
    reordered[0] = chosen_row
    # Each place up to that of the chosen row takes the row before it.
    reordered[1:] = rows[1:] - (rows[1:] <= chosen_row) * (rows[1:] - rows[:-1])
    return reordered


class _Finisher:
    """Turns blocks of sets into the weighted choices that a model evaluates."""

    def __init__(
        self,
        data: ChoiceData,
        layout: Layout,
        prepare: Callable[[Block], Block],
        alternatives: list[Hashable],
    ) -> None:
        self._data = data
        self._layout = layout
        self._prepare = prepare
        # Translate the data's codes of alternatives into those of `Block.labels`.
        codes = {label: i for i, label in enumerate(alternatives)}
        self._new_labels = tuple(v for v in data.alt_labels if v not in codes)
        codes |= {label: -1 - i for i, label in enumerate(self._new_labels)}
        self._label_codes = np.array([codes[v] for v in data.alt_labels], dtype=int)

    def events(self, blocks: list[Block], weights: Floats | None) -> list[Block]:
        """Return the choices that `blocks` stand for; `weights` has one for each set.

        The list is emptied on the way, so that a block and its copies do not all have
        to be in memory together.
        """
        answers = self._data.answers
        linear = self._layout.linear
        finished: list[Block] = []
        while blocks:
            block = blocks.pop(0)
            if linear and block.variables is None and block.opt_out is not None:
                block = replace(
                    block, opt_out=None
                )  # Its zeros say all that is needed.
            events: Iterable[Block] = [block]
            if linear is not None and answers is not None:
                if linear and self._layout.levels and block.variables is None:
                    # For a rule that reads labels, events must keep `Block.compared`.
                    block = replace(block, variables=np.empty((0, *block.rows.shape)))
                response_type = self._data.response_type
                events = response_type.events(block, answers[block.rows], linear)
            for event in events:
                finished.append(self._completed(event.weighted(weights), block.rows))
        return finished

    def _completed(self, block: Block, set_rows: Ints) -> Block:
        """Fill in the optional fields that the layout and the data call for.

        `set_rows` are the rows of the sets that the block was made from.
        """
        data = self._data
        layout = self._layout
        has_own_rows = block.shares is None and not block.paired
        if layout.canonical and block.stages == 1 and has_own_rows:
            block = _in_canonical_order(block)
        if layout.levels:
            labels = None
            if data.alt is not None:
                # Like `variables`, labels are those of real rows.
                rows = block.rows if has_own_rows else set_rows
                labels = self._label_codes[data.alt[rows]]
            reference = data.matrix.take(block.rows[0])
            block = replace(
                block, reference=reference, labels=labels, new_labels=self._new_labels
            )
        # The events of linear utility are not rows of the data, and need no levels.
        if layout.levels and layout.exact and not layout.linear:
            values = data.matrix.take(block.rows.ravel())
            block = replace(
                block, values=values.reshape(len(values), *block.rows.shape)
            )
        if data.scales is not None:
            block = replace(block, scales=data.scales.T.take(block.sets, axis=1))
        return self._prepare(block)


def _in_canonical_order(block: Block) -> Block:
    """Sort the rows after the reference by their values, within each set."""
    keys = [*block.x] if block.offset is None else [block.offset, *block.x]
    if block.variables is not None:
        keys = [*block.variables[:, 1:], *keys]
    order = np.lexsort(keys, axis=0)
    x = np.take_along_axis(block.x, order[None], 1)
    offset = block.offset
    if offset is not None:
        offset = np.take_along_axis(offset, order, 0)
    other_rows = np.take_along_axis(block.rows[1:], order, 0)
    rows = np.vstack([block.rows[0], other_rows])
    positions = np.insert(order + 1, 0, 0, axis=0)
    variables = block.variables
    if variables is not None:
        variables = np.take_along_axis(variables, positions[None], 1)
    opt_out = block.opt_out
    if opt_out is not None:
        opt_out = np.take_along_axis(opt_out, positions, 0)
    return replace(
        block, x=x, offset=offset, rows=rows, variables=variables, opt_out=opt_out
    )
