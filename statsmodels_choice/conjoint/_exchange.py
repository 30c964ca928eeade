"""The search for a small D-optimal design, by coordinate exchange.

A design is an array (sets, alternatives, attributes) of level numbers. Under the
coefficients β, a set with the rows x_j (K columns) and logit probabilities p_j has the
information Z'Z, where Z has the rows

    z_j = √p_j (x_j − Σ_l p_l x_l).

The design's information M is the sum over its sets. The criterion is the mean of
log det M over draws of β.

The exchange takes one alternative at a time, and makes the best change to it until
none helps. With R the information of the other sets, the determinant lemma gives

    log det(R + Z'Z) = log det R + log det(I + Z R⁻¹ Z').

So one inverse serves all changes to a set, and each needs a determinant only of the
set's own size.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from .._typing import Floats, Ints
from ._coding import Coder
from ._tasks import REPEAT_PENALTY, TaskRules

# These limits are tuning choices: larger ones search more thoroughly, and more slowly.
_MAX_SWEEPS = 100  # Passes over the sets, in the exchange.
_MAX_PERTURBATIONS = 8  # Restarts from a local optimum with two sets redrawn.
_PERTURBATION_BUDGET = 300  # Their number times the design's size stays below this.
_MAX_BLOCK_SWEEPS = 20  # Passes over the sets, in blocking.
_MAX_SWAP_PARTNERS = 100  # Sets with which to try swapping each set.

RIDGE = 1e-6  # Lets the search rank designs that cannot yet identify every term.
MIN_GAIN = 1e-7  # In the criterion; a smaller change counts as none.


def _information_roots(x: Floats, betas: Floats) -> Floats:
    """Return Z (draws, ..., J, K) whose Z'Z is the information of each set."""
    p = special.softmax(np.moveaxis(x @ betas.T, -1, 0), axis=-1)
    return (x - p[..., None, :] @ x) * np.sqrt(p)[..., None]


def _information(x: Floats, betas: Floats) -> Floats:
    """Return the information (draws, K, K) of one set or of several together."""
    z = _information_roots(x, betas).reshape(len(betas), -1, x.shape[-1])
    return z.swapaxes(1, 2) @ z


def _mean_logdet(matrices: Floats) -> Floats:
    """Return log determinants, averaged over the first axis."""
    return np.linalg.slogdet(matrices)[1].mean(axis=0)


def criterion(design: Ints, coder: Coder, betas: Floats) -> float:
    """Return the mean of log det M over coefficients (draws, K)."""
    ridge = RIDGE * np.eye(betas.shape[1])
    return float(_mean_logdet(_information(coder.rows(design), betas) + ridge))


def _improve_set(
    levels: Ints,
    rest: Floats,
    coder: Coder,
    betas: Floats,
    rules: TaskRules,
    penalty: Callable[[Ints], Floats],
) -> bool:
    """Improve a set in place, and tell whether it changed; `rest` is R."""
    inverse = np.linalg.inv(rest)[:, None]
    changed = False
    for j in range(len(levels)):
        while True:
            trials = rules.profiles.neighbours(levels, j)  # The first is unchanged.
            z = _information_roots(coder.rows(trials), betas)
            gains = _mean_logdet(np.eye(z.shape[2]) + z @ inverse @ z.swapaxes(2, 3))
            gains -= penalty(trials)
            if not gains.max() > gains[0] + MIN_GAIN:
                break
            levels[:] = trials[gains.argmax()]
            changed = True
    return changed


def _penalty(
    rules: TaskRules, version: Ints, elsewhere: Ints, task_worth: float, sets: Ints
) -> Floats:
    """Return the penalty of sets for their own faults and for repeating others."""
    repetition = rules.repetition(rules.keys(sets), version, elsewhere, task_worth)
    return rules.faults(sets) + repetition


def _exchange(
    design: Ints,
    coder: Coder,
    betas: Floats,
    rules: TaskRules,
    distinct: bool,
    rng: np.random.Generator,
) -> float:
    """Improve a design in place until no change helps; return its criterion."""
    ridge = RIDGE * np.eye(betas.shape[1])
    task_worth = betas.shape[1] / len(design)
    block = np.arange(len(design)) * rules.n_blocks // len(design)
    keys = rules.keys(design)
    for _ in range(_MAX_SWEEPS):
        total = _information(coder.rows(design), betas) + ridge
        changed = False
        for i, levels in enumerate(design):
            penalty: Callable[[Ints], Floats] = rules.faults
            version = keys[:0]
            if distinct:
                version = np.delete(keys, i)[np.delete(block, i) == block[i]]
                elsewhere = np.sort(keys[block != block[i]])
                penalty = partial(_penalty, rules, version, elsewhere, task_worth)
            total -= _information(coder.rows(levels), betas)
            changed |= _improve_set(levels, total, coder, betas, rules, penalty)
            may_redraw = distinct or rules.dominance is not None
            if may_redraw and penalty(levels[None])[0] >= REPEAT_PENALTY:
                better = rules.replacement(levels, version, rng)
                changed |= bool((better != levels).any())
                levels[:] = better
            total += _information(coder.rows(levels), betas)
            keys[i] = rules.keys(levels)
        if not changed:
            break
    value = float(_mean_logdet(total) - rules.faults(design).sum())
    return value - distinct * rules.total_repetition(design, task_worth)


def search(
    n_sets: int,
    rules: TaskRules,
    coder: Coder,
    betas: Floats,
    distinct: bool,
    rng: np.random.Generator,
) -> tuple[float, Ints]:
    """Improve a random design until no change helps; return its criterion too.

    With `distinct`, repeated tasks are penalised.
    """
    profiles = rules.profiles
    design = profiles.random(n_sets, rng)
    value = _exchange(design, coder, betas, rules, distinct, rng)
    n_perturbations = 0
    if profiles.groups or distinct or rules.dominance is not None:
        # These designs have more local optima, which small ones can afford to leave.
        cost = design.size * (1 + len(betas) // 16)
        n_perturbations = min(_MAX_PERTURBATIONS, _PERTURBATION_BUDGET // cost)
    for _ in range(n_perturbations):
        trial = design.copy()
        redrawn = rng.permutation(n_sets)[:2]
        trial[redrawn] = profiles.random(len(redrawn), rng)
        trial_value = _exchange(trial, coder, betas, rules, distinct, rng)
        if trial_value > value + MIN_GAIN:
            value = trial_value
            design = trial
    return value, design


def order_in_blocks(x: Floats, beta: Floats, n_blocks: int, keys: Ints | None) -> Ints:
    """Order the sets x (sets, rows, K) so that equal runs of them make good blocks.

    Sets are swapped between blocks while that raises Σ_b log det M_b, where M_b is the
    information of block b. With the sets' `keys`, none joins a block that has its like.
    """
    z = _information_roots(x, beta[None])[0]
    by_set = z.swapaxes(1, 2) @ z
    order = np.arange(len(x))
    block = order * n_blocks // len(x)  # Of each position in `order`.
    by_block = by_set.reshape(n_blocks, -1, *by_set.shape[1:]).sum(axis=1)
    # A share of the mean keeps the criterion finite for blocks with few sets.
    by_block += 1e-3 * by_block.mean(axis=0)
    for _ in range(_MAX_BLOCK_SWEEPS if n_blocks > 1 else 0):
        previous = order.copy()
        for i, b in enumerate(block):
            partners = np.flatnonzero(block != b)
            stride = len(partners) // _MAX_SWAP_PARTNERS + 1
            partners = partners[i % stride :: stride]
            their_blocks = block[partners]
            change = by_set[order[partners]] - by_set[order[i]]
            current = _mean_logdet(by_block[None])
            # Both blocks after each swap: (2, partners, K, K).
            swapped = np.stack([by_block[b] + change, by_block[their_blocks] - change])
            gains = 2 * _mean_logdet(swapped) - current[b] - current[their_blocks]
            if keys is not None:
                placed = keys[order]
                gains[np.isin(placed[partners], placed[block == b])] = -np.inf
                gains[np.isin(their_blocks, block[placed == placed[i]])] = -np.inf
            if gains.max() > MIN_GAIN:
                best = gains.argmax()
                j = partners[best]
                by_block[[b, block[j]]] = swapped[:, best]
                order[[i, j]] = order[[j, i]]
        if (order == previous).all():
            break
    return order
