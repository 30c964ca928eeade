"""The search for a D-optimal design, by coordinate exchange.

A design is an array (sets, alternatives, attributes) of level numbers. The criterion
is the mean, over draws of the coefficients, of the log determinant of the logit's
information.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Floats, Ints

# Lets the search rank designs that cannot yet identify every term.
_RIDGE, _GAIN = 1e-6, 1e-7


class Coder(NamedTuple):
    """Turns levels into rows of the design matrix, by a table for each column."""

    table: Floats
    starts: Ints
    strides: Ints

    def rows(self, levels: Ints) -> Floats:
        """Map (..., attributes) to (..., K)."""
        return self.table[self.starts + levels @ self.strides]


def _roots(x: Floats, betas: Floats) -> Floats:
    """Return Z (draws, ..., J, K) whose Z'Z is the information of each set."""
    p = special.softmax(np.moveaxis(x @ betas.T, -1, 0), axis=-1)
    return (x - p[..., None, :] @ x) * np.sqrt(p)[..., None]


def _information(x: Floats, betas: Floats) -> Floats:
    z = _roots(x, betas).reshape(len(betas), -1, x.shape[-1])
    return z.swapaxes(1, 2) @ z


def _logdet(matrices: Floats) -> Floats:
    return np.linalg.slogdet(matrices)[1].mean(axis=0)


def _improve_set(
    levels: Ints, rest: Floats, coder: Coder, betas: Floats, moves: Ints
) -> bool:
    """Change one level at a time while that pays; `rest` is the others' information."""
    cov, eye, changed = np.linalg.inv(rest)[:, None], np.eye(len(levels)), False
    for j in range(len(levels)):
        while True:
            trials = np.tile(levels, (moves.shape[1] + 1, 1, 1))
            trials[np.arange(1, len(trials)), j, moves[0]] = moves[1]
            z = _roots(coder.rows(trials), betas)
            gains = _logdet(eye + z @ cov @ z.swapaxes(2, 3))  # The determinant lemma.
            twins = (trials == trials[:, j, None]).all(axis=2).sum(axis=1) - 1
            gains -= 1e6 * twins  # Nobody should be shown one alternative twice.
            if not gains.max() > gains[0] + _GAIN:
                break
            levels[:], changed = trials[gains.argmax()], True
    return changed


def search(
    shape: tuple[int, int],
    sizes: Ints,
    coder: Coder,
    betas: Floats,
    rng: np.random.Generator,
) -> tuple[float, Ints]:
    """Improve a random design until no change helps; return its criterion too."""
    design = rng.integers(sizes, size=(*shape, len(sizes)))
    moves = np.array([(a, level) for a, n in enumerate(sizes) for level in range(n)]).T
    ridge = _RIDGE * np.eye(betas.shape[1])
    for _ in range(100):
        total, changed = _information(coder.rows(design), betas) + ridge, False
        for levels in design:
            total -= _information(coder.rows(levels), betas)
            changed |= _improve_set(levels, total, coder, betas, moves)
            total += _information(coder.rows(levels), betas)
        if not changed:
            break
    return float(_logdet(total)), design


def blocked(x: Floats, beta: Floats, n_blocks: int) -> Ints:
    """Order the sets so that equal runs of them are each as informative as can be."""
    z = _roots(x, beta[None])[0]
    each, order = z.swapaxes(1, 2) @ z, np.arange(len(x))
    block = order * n_blocks // len(x)
    # A share of the whole keeps the criterion finite for blocks with few sets.
    totals = each.reshape(n_blocks, -1, *each.shape[1:]).sum(axis=1)
    totals += 1e-3 * totals.mean(axis=0)
    for _ in range(20 * (n_blocks > 1)):
        before = order.copy()
        for i, b in enumerate(block):
            others = np.flatnonzero(block != b)
            others = others[i % (step := len(others) // 100 + 1) :: step]
            change, now = each[order[others]] - each[order[i]], _logdet(totals[None])
            after = np.stack([totals[b] + change, totals[block[others]] - change])
            gains = 2 * _logdet(after) - now[b] - now[block[others]]
            if gains.max() > _GAIN:
                j = others[best := gains.argmax()]
                totals[[b, block[j]]], order[[i, j]] = after[:, best], order[[j, i]]
        if (order == before).all():
            break
    return order
