"""Designs of one attribute, as in MaxDiff: balanced incomplete blocks of items.

With C_ab the number of tasks in which items a and b meet, the pairs are as even as they
can be when Σ C_ab² is least. One version is found by a tabu search, which swaps items
between tasks and so keeps their counts equal. Every version is that one with its items
renamed, so as to even out the counts and the pairs of the whole design. Last, the
items of each task are put in an order that balances their positions.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize
from scipy.sparse import csgraph

from .._typing import Floats, Ints
from ._tasks import copies, n_repeats

# Tuning choices.
_STEPS = 3_000  # Of the tabu search, besides two for each place in a task.
_MAX_SLOTS = 100  # Places among which to look for the best swap in one step.
_TABU = (2, 8)  # Steps for which a place that has changed stays as it is.
_RENAMING_PASSES = 2
_PRIORITY = 1e9  # Puts a requirement before any number of uneven pairs.


def _incidence(tasks: Ints, n_items: int) -> Floats:
    """Mark the items of each task: (tasks, items)."""
    out = np.zeros((len(tasks), n_items))
    np.put_along_axis(out, tasks, 1.0, axis=1)
    return out


def _meetings(tasks: Ints, n_items: int) -> Floats:
    """Return C, with a diagonal of zeros."""
    shown = _incidence(tasks, n_items)
    out = shown.T @ shown
    np.fill_diagonal(out, 0)
    return out


def _swap_costs(tasks: Ints, slots: Ints, meetings: Floats, item_keys: Ints) -> Floats:
    """Return the change in Σ C² and in repeats from swapping any two of some slots.

    Swapping item a of task s with item b of task t changes Σ C² by

        2 (S_sb − S_sa + S_ta − S_tb − 2 C_ab) + 4 m,

    where S_sb sums C_bc over the items c of s, and s has m others that t lacks.
    """
    size = tasks.shape[1]
    rows = tasks[slots // size]
    items = tasks.ravel()[slots]
    shown = _incidence(rows, len(meetings))
    sums = (shown @ meetings)[:, items]
    n_others = size - 1 - shown @ shown.T
    # The half of the change that falls on the first slot's task.
    half = 2 * (sums - sums.diagonal()[:, None] - meetings[items][:, items] + n_others)
    ordered = np.sort(item_keys[tasks].sum(axis=1))
    keys = item_keys[rows].sum(axis=1)
    new_keys = (keys - item_keys[items])[:, None] + item_keys[items]
    half += _PRIORITY * (copies(new_keys, ordered) + 1 - copies(keys, ordered)[:, None])
    half[(shown[:, items] > 0) | (n_others == 0)] = np.inf
    return half + half.T


def _one_version(
    n_items: int, n_tasks: int, size: int, rng: np.random.Generator
) -> Ints:
    """Return distinct, connected tasks (tasks, size) whose pairs are nearly even."""
    items = np.arange(n_tasks * size) % n_items
    tasks = items.reshape(n_tasks, size)  # A view, which follows the swaps.
    item_keys = rng.integers(2**56, size=n_items)
    meetings = _meetings(tasks, n_items)
    n_pairs = n_items * (n_items - 1) // 2
    even, n_above = divmod(n_tasks * size * (size - 1) // 2, n_pairs)
    fewest_parts = max(1, n_items - n_tasks * (size - 1))
    ideal = (0, fewest_parts, n_pairs * even**2 + n_above * (2 * even + 1))
    best = tasks.copy()
    lowest = (np.inf, np.inf, np.inf)
    free_from = np.zeros(len(items))
    for step in range(_STEPS + 2 * len(items)):
        repeats = n_repeats(item_keys[tasks].sum(axis=1))
        squares = (meetings**2).sum() / 2
        if (repeats, fewest_parts, squares) < lowest:
            n_parts = csgraph.connected_components(meetings)[0]
            if (repeats, n_parts, squares) < lowest:
                lowest = (repeats, n_parts, squares)
                best = tasks.copy()
        if lowest == ideal:
            break
        # The random order also breaks ties.
        slots = rng.permutation(np.flatnonzero(free_from <= step))[:_MAX_SLOTS]
        costs = _swap_costs(tasks, slots, meetings, item_keys)
        if not np.isfinite(costs).any():
            continue
        pair = slots[list(np.unravel_index(costs.argmin(), costs.shape))]
        meetings -= _meetings(tasks[pair // size], n_items)
        items[pair] = items[pair[::-1]]
        meetings += _meetings(tasks[pair // size], n_items)
        free_from[pair] = step + rng.integers(*_TABU, size=2)
    return best


def _renamed(tasks: Ints, others: Floats) -> Ints:
    """Rename a version's items so that it shows what the other versions show least.

    `others` is their C. Names are swapped while that lowers Σ C_ab others_ab.
    """
    n_items = len(others)
    own = _meetings(tasks, n_items)
    names = np.arange(n_items)  # The present name of each item.
    shown = others.sum(axis=1)  # In proportion to how often each item appears.
    while True:
        products = others @ own
        half = products - products.diagonal()[:, None] + others * own
        counts = own.sum(axis=1)
        costs = half + half.T
        costs += _PRIORITY * (counts[:, None] - counts) * (shown - shown[:, None])
        if costs.min() > -0.5:
            return names[tasks]
        a, b = np.unravel_index(costs.argmin(), costs.shape)
        swap = np.arange(n_items)
        swap[[a, b]] = b, a
        own = own[swap][:, swap]
        names = swap[names]


def _positioned(tasks: Ints, totals: Floats) -> Ints:
    """Order each task so that an item's positions differ in count by at most one.

    An item's appearances are cut into runs as long as a task. By König's theorem, the
    positions can be dealt so that no run has one twice. Short runs take the positions
    that their item has had least in `totals` (items, positions), which is updated.
    """
    n_tasks, size = tasks.shape
    appearance = _incidence(tasks, len(totals)).cumsum(axis=0).astype(int) - 1
    run = np.take_along_axis(appearance, tasks, axis=1) // size
    labels, runs = np.unique(run * len(totals) + tasks, return_inverse=True)
    item = labels % len(totals)
    unplaced = _incidence(runs.reshape(tasks.shape), len(labels)) > 0
    out = np.empty_like(tasks)
    for position in range(size):
        excess = totals[item, position] - totals[item, position:].mean(axis=1)
        is_due = unplaced.sum(axis=0) == size - position
        costs = np.where(unplaced, excess - _PRIORITY * is_due, np.inf)
        chosen = optimize.linear_sum_assignment(costs)[1]
        unplaced[np.arange(n_tasks), chosen] = False
        out[:, position] = item[chosen]
        np.add.at(totals[:, position], item[chosen], 1)
    return out


def search(
    n_items: int, n_sets: int, size: int, n_blocks: int, rng: np.random.Generator
) -> Ints:
    """Return sets (sets, size, 1) of items, one version after another."""
    first = _one_version(n_items, n_sets // n_blocks, size, rng)
    versions = []
    total = np.zeros((n_items, n_items))
    for _ in range(n_blocks):
        tasks = rng.permutation(n_items)[rng.permutation(first)]
        versions.append(_renamed(tasks, total))
        total += _meetings(versions[-1], n_items)
    for b in [*range(n_blocks)] * _RENAMING_PASSES:
        total -= _meetings(versions[b], n_items)
        versions[b] = _renamed(versions[b], total)
        total += _meetings(versions[b], n_items)
    positions = np.zeros((n_items, size))
    return np.vstack([_positioned(tasks, positions) for tasks in versions])[..., None]
