"""Limits on sums of parameters, which the optimiser's own bounds cannot state.

A wall is a row (r, q), for r'θ <= q. The objective is not finite beyond it, so a search
that wants to cross it stops there. It then goes on along the wall, as an equality.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._typing import Floats, Ints
from ..populations.base import Population
from .restrictions import Restrictions
from .task import Estimate

_TOUCH = 1e-6
_ROUNDING = 1e-12


def share_groups(population: Population) -> list[Ints]:
    """Return the positions of each group of parameters whose sum is at most one."""
    pairs = zip(population.rules, population.positions, strict=True)
    return [at[parts] for rule, at in pairs for parts in rule.shares]


def least_shares(
    limits: Restrictions, groups: list[Ints], wanted: list[Ints], near: Floats
) -> Floats | None:
    """Make the `wanted` sums small, and otherwise stay `near` a point.

    The result obeys the limits, and no sum of `groups` exceeds one. It is None if there
    is no such point.
    """
    size = len(near)
    sums = np.zeros((len(groups), size))
    for row, at in zip(sums, groups, strict=True):
        row[at] = 1
    gain = np.zeros(size)
    for at in wanted:
        gain[at] = size  # It outweighs the cost of moving.
    free = np.isnan(limits.held)
    lower = np.where(free, limits.lower, limits.held)
    upper = np.where(free, limits.upper, limits.held)
    near = np.clip(near, lower, upper)
    left, right = limits.equations[:, :-1], limits.equations[:, -1]
    # The point is near + rise - fall.
    found = optimize.linprog(
        np.append(1 + gain, 1 - gain),
        A_ub=np.hstack([sums, -sums]),
        b_ub=1 - sums @ near,
        A_eq=np.hstack([left, -left]),
        b_eq=right - left @ near,
        bounds=[(0, room) for room in np.append(upper - near, near - lower)],
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return near + found.x[:size] - found.x[size:] if found.success else None


def overfull(params: Floats, groups: list[Ints]) -> list[Ints]:
    """Return the groups whose sum exceeds one."""
    return [at for at in groups if params[at].sum() > 1 + _ROUNDING]


def within_shares(start: Floats, limits: Restrictions, groups: list[Ints]) -> Floats:
    """Shrink the free shares of a start, if the limits leave them too little room."""
    point = np.where(np.isnan(limits.held), start, limits.held)
    point = np.clip(point, limits.lower, limits.upper)
    if limits.ties is not None:
        point = limits.ties.expand(point)
    if not (full := overfull(point, groups)):
        return start
    if (least := least_shares(limits, groups, full, point)) is None:
        return start
    # Go from there towards the start, half of the way to the first wall.
    reach = min((1 - least[at].sum()) / (point - least)[at].sum() for at in full)
    return np.asarray(least + max(reach, 0.0) / 2 * (point - least))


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
        end = solve(Restrictions.of(limits.held, bounds, equations), start)
        return end.after(current.optimum.iterations)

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
