"""Search for the highest optimum: varied starts, then moves from the best fits."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Floats
from ...estimation.progress import Bar
from .ascent import Peak, Peaks, ascend
from .moves import Moves
from .rough import RoughMixture
from .starts import Scatter

# Climbs at a time; optima that moves start from; and a gain that counts as one.
_ROUND, _PARENTS, _GAIN = 48, 4, 0.02
_MAX_STEPS, _KEPT = 200, 200


@dataclass
class Exploration:
    """What a search found.

    Attributes
    ----------
    peaks : list of Peak
        The highest distinct optima, in order.
    starts : list
        Each random start's value after EM, and its optimum (None if it was given up).
    n_optima, n_moves, n_failed : int
        The distinct optima, all the moves, and those since the last gain.
    settled : bool
        Whether it ended for lack of gains, and not at its limit.
    """

    peaks: list[Peak]
    starts: list[tuple[float, Peak | None]]
    n_optima: int
    n_moves: int
    n_failed: int
    settled: bool


def _patience(mixture: RoughMixture, n_starts: int, peaks: Peaks) -> int:
    """Return how many moves in a row must fail: more where there are many optima."""
    top = peaks.found[0].value
    rivals = sum(peak.value > top - 10 for peak in peaks.found) - 1
    each = min(len(mixture.classes.rules) + 1 + rivals / 2, 20)
    return int(n_starts * each / (1 if mixture.is_logit else 3))


def explore(
    mixture: RoughMixture,
    scatter: Scatter,
    n_starts: int,
    given: list[Floats],
    maxiter: int | None,
    bar: Bar,
) -> Exploration:
    """Climb from `n_starts` starts, and then from moves until they keep failing."""
    peaks, moves, rng = Peaks(mixture.data.weight), Moves(mixture, scatter), scatter.rng
    steps = _MAX_STEPS if maxiter is None else maxiter
    # Each climb holds a square matrix.
    most = int(np.clip(4_000_000 // mixture.classes.index.size**2, 1, _ROUND))

    def climb(points: list[Floats]) -> list[tuple[float, Peak | None]]:
        out = []
        for at in range(0, len(points), most):
            leaders = peaks.found[:_PARENTS]
            floor = max(leaders[-1].value, leaders[0].value - 5) if leaders else -np.inf
            for end in ascend(
                mixture, np.array(points[at : at + most]), peaks, floor, steps
            ):
                valid = end.finished and np.isfinite(end.value)
                out.append((end.brief, peaks.add(end) if valid else None))
                bar.update()
            del peaks.found[_KEPT:]
        return out

    def fresh(n: int) -> list[Floats]:
        return [mixture.point(params) for params in scatter.starts(n, 5)]

    starts = climb(fresh(n_starts) + [mixture.point(params) for params in given])
    n_moves = n_failed = 0
    while peaks.found:
        patience, best = _patience(mixture, n_starts, peaks), peaks.found[0].value
        # A gain that came late shows that gains are rare, so wait longer for the next.
        settled = n_failed >= max(patience, min(2 * (n_moves - n_failed), 2 * patience))
        if settled or n_moves >= 6 * patience:
            counts = peaks.count, n_moves, n_failed, n_failed >= patience
            return Exploration(peaks.found, starts[:n_starts], *counts)
        n, others = min(_ROUND, max(patience, 2)), peaks.found[:30]
        # The way to the top often leads through a lower optimum.
        second = others[min(rng.geometric(1 / _PARENTS), len(others) - 1)]
        points = moves.around(others[0], others, n - n // 2)
        points += moves.around(second, others, n // 2 - n // 8) + fresh(n // 8)
        bar.total = bar.n + n
        climb(points)
        n_moves += n
        n_failed = 0 if peaks.found[0].value > best + _GAIN else n_failed + n
    return Exploration([], starts[:n_starts], 0, 0, 0, False)
