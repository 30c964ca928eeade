"""Limits on sums of parameters, which the optimiser's own bounds cannot state.

A wall is a row (r, q), for r'θ <= q. The objective is not finite beyond it, so a search
that wants to cross it stops there. It then goes on along the wall, as an equality.
"""

from collections.abc import Callable

import numpy as np

from .._typing import Floats
from .restrictions import Restrictions
from .task import Estimate

_TOUCH = 1e-6


def tied_walls(limits: Restrictions) -> Floats:
    """Return the bounds of the parameters that depend on several others."""
    eye = np.eye(len(limits.held))
    if (ties := limits.ties) is None:
        return np.empty((0, len(eye) + 1))
    rows = np.block([[eye, ties.upper[:, None]], [-eye, -ties.lower[:, None]]])
    return rows[np.isfinite(rows[:, -1])]


def along_walls(
    found: Estimate, walls: Floats, solve: Callable[[Restrictions, Floats], Estimate]
) -> Estimate:
    """Go on from a search that failed at some walls, until none holds it back."""
    limits, current = found.task.limits, found

    def on(active: list[int], start: Floats) -> Estimate:
        equations = np.vstack([limits.equations, walls[active]])
        bounds = limits.lower, limits.upper
        return solve(Restrictions.of(limits.held, bounds, equations), start)

    active: list[int] = []
    for _ in range(3 * len(walls)):
        if current.converged:
            floor = current.optimum.value + 1e-8 * current.task.problem.unit
            for wall in active:
                fewer = [other for other in active if other != wall]
                if (freed := on(fewer, current.params)).optimum.value > floor:
                    current, active = freed, fewer
                    break
            else:
                return current
            continue
        size = np.abs(walls[:, :-1]) @ (1 / current.task.problem.scale)
        room = (walls[:, -1] - walls[:, :-1] @ current.params) / size
        room[active] = np.inf
        if not room.min() < _TOUCH:
            break
        active = [*active, int(room.argmin())]
        try:
            current = on(active, current.params)
        except ValueError:  # These walls do not meet within the other restrictions.
            break
        if (current.task.limits.lower > current.task.limits.upper).any():
            return found
    return current if current.converged else found
