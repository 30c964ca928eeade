"""The search for a D-optimal design, by coordinate exchange.

A design is an array (sets, alternatives, attributes) of level numbers. The criterion
is the mean, over draws of the coefficients, of the log determinant of the logit's
information.
"""

import numpy as np
from scipy import special

from .._typing import Floats, Ints
from .coding import Coder
from .profiles import Profiles

# Lets the search rank designs that cannot yet identify every term.
_RIDGE, _GAIN = 1e-6, 1e-7
_TWIN = 1e6  # Nobody should be shown one alternative twice.
_KICKS, _KICK_BUDGET = 8, 300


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
    levels: Ints, rest: Floats, coder: Coder, betas: Floats, profiles: Profiles
) -> bool:
    """Change one alternative while that pays; `rest` is the other sets' information."""
    cov, changed = np.linalg.inv(rest)[:, None], False
    for j in range(len(levels)):
        while True:
            trials = profiles.neighbours(levels, j)
            z = _roots(coder.rows(trials), betas)
            # The determinant lemma.
            gains = _logdet(np.eye(z.shape[2]) + z @ cov @ z.swapaxes(2, 3))
            gains -= _TWIN * profiles.twins(trials, j)
            if not gains.max() > gains[0] + _GAIN:
                break
            levels[:], changed = trials[gains.argmax()], True
    return changed


def _climb(design: Ints, coder: Coder, betas: Floats, profiles: Profiles) -> float:
    """Improve a design in place until no change helps; return its criterion."""
    ridge = _RIDGE * np.eye(betas.shape[1])
    for _ in range(100):
        total, changed = _information(coder.rows(design), betas) + ridge, False
        for levels in design:
            total -= _information(coder.rows(levels), betas)
            changed |= _improve_set(levels, total, coder, betas, profiles)
            total += _information(coder.rows(levels), betas)
        if not changed:
            break
    return float(_logdet(total)) - _TWIN * profiles.repeats(design)


def search(
    n_sets: int,
    profiles: Profiles,
    coder: Coder,
    betas: Floats,
    rng: np.random.Generator,
) -> tuple[float, Ints]:
    """Improve a random design until no change helps; return its criterion too."""
    design = profiles.random(n_sets, rng)
    value = _climb(design, coder, betas, profiles)
    # Restrictions make more local optima, which small designs can afford to leave.
    effort = design.size * (1 + len(betas) // 16)
    for _ in range(min(_KICKS, _KICK_BUDGET // effort) if profiles.groups else 0):
        trial, redrawn = design.copy(), rng.permutation(n_sets)[:2]
        trial[redrawn] = profiles.random(len(redrawn), rng)
        if (new := _climb(trial, coder, betas, profiles)) > value + _GAIN:
            value, design = new, trial
    return value, design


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
