"""Finite differences, for a rule that gives no derivatives of its own."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from .._typing import Floats

Function = Callable[[Floats], Floats]
Limits = tuple[Floats, Floats]
# Weights of central and one-sided differences of the fourth order, by offset.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {0: -25 / 12, 1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}


def _moved(params: Floats, at: int, change: float) -> Floats:
    out = params.copy()
    out[at] += change
    return out


def slope(
    function: Function, params: Floats, at: int, step: float, bounds: Limits
) -> Floats:
    """Differentiate by one parameter, without leaving its bounds."""
    weights = _CENTRAL
    if params[at].min() - 2 * step < bounds[0][at]:
        weights = _FORWARD
    elif params[at].max() + 2 * step > bounds[1][at]:
        weights, step = _FORWARD, -step
    parts = (w * function(_moved(params, at, i * step)) for i, w in weights.items())
    return np.asarray(sum(parts)) / step


def bends(
    gradient: Callable[[Floats], Sequence[Floats]],
    params: Floats,
    steps: Floats,
    bounds: Limits,
) -> dict[tuple[int, int], Floats]:
    """Differentiate a gradient once more."""

    def stacked(point: Floats) -> Floats:
        return np.array(np.broadcast_arrays(*gradient(point)))

    rows = [slope(stacked, params, a, step, bounds) for a, step in enumerate(steps)]
    pairs = itertools.combinations_with_replacement(range(len(rows)), 2)
    return {(a, b): (rows[a][b] + rows[b][a]) / 2 for a, b in pairs}
