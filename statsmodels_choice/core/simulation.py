"""Draw answers of each kind from a model."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._messages import check_count
from .._typing import Floats, Ints, Mask
from ..data.blocks import Block
from ..data.dataset import ChoiceData
from ..data.sets import Sets
from ..rules.matched import tilted
from .scenario import Scenario

Chances = Callable[[Block], Floats]
_SHARE_DRAWS = 1000


def draw(utility: Floats, sets: Sets, rng: np.random.Generator) -> Mask:
    """Mark one row per set. The largest of utility plus Gumbel noise is logit."""
    noisy = utility + rng.gumbel(size=len(utility))
    chosen = np.zeros(len(utility), dtype=bool)
    chosen[np.lexsort((noisy, sets.codes))[np.cumsum(sets.sizes) - 1]] = True
    return chosen


def _logs(chances: Floats) -> Floats:
    return np.log(np.maximum(chances, 1e-300))


def _pick(utility: Floats, rng: np.random.Generator) -> Ints:
    return (utility + rng.gumbel(size=utility.shape)).argmax(axis=0)


def _ranks(
    chances: Chances, block: Block, linear: bool, rng: np.random.Generator
) -> Floats:
    if linear:
        noisy = _logs(chances(block)) + rng.gumbel(size=block.rows.shape)
        return 1.0 + np.argsort(np.argsort(-noisy, axis=0), axis=0)
    sets = np.arange(len(block.sets))
    order = np.arange(len(block.rows))[:, None] + 0 * sets
    for stage in range(len(order) - 1):
        at = stage + _pick(_logs(chances(block.with_rows(order[stage:]))), rng)
        order[stage], order[at, sets] = order[at, sets], order[stage].copy()
    return 1.0 + np.argsort(order, axis=0)


def _best_and_worst(
    utility: Floats, together: bool, rng: np.random.Generator
) -> Floats:
    rows = np.arange(len(utility))[:, None]
    others = (
        np.where(np.eye(len(rows), dtype=bool)[..., None], -np.inf, -utility)
        if together
        else None
    )
    # Chosen together, a row is the likelier to be best the worse the others are.
    best = _pick(
        utility if others is None else utility + special.logsumexp(others, axis=1), rng
    )
    worst = _pick(np.where(rows == best, -np.inf, -utility), rng)
    return (rows == best) * 1.0 - (rows == worst)


def _cases(utility: Floats, cases: Ints, rng: np.random.Generator) -> Floats:
    """Draw each row on its own, until the number of cases is right."""
    chances, out = special.expit(tilted(utility, cases)), np.zeros(utility.shape)
    while len(left := np.flatnonzero(out.sum(axis=0) != cases)):
        out[:, left] = rng.random((len(out), len(left))) < chances[:, left]
    return out


def _totals(data: ChoiceData, total: int | None) -> Floats:
    """Return how many ranks, answers or cases each set is to have."""
    sizes = data.sets.sizes
    if total is not None:
        check_count(total, "total", 1)
        return np.full(len(sizes), total * 1.0)
    if data.answers is None:
        return sizes * 1.0 if data.response == "rank" else np.ones(len(sizes))
    marks = data.answers if data.response == "count" else data.answers > 0
    return np.bincount(data.sets.codes, marks).astype(float)


def simulate(
    scenario: Scenario,
    params: Floats,
    rng: np.random.Generator,
    total: int | None = None,
) -> Floats:
    """Return an answer for each row; see `simulate_choices`."""
    data, chances = scenario.data, scenario.drawn(params, rng)
    first = scenario.defined(scenario.sample.per_row(chances))
    if data.response == "choice":
        return draw(_logs(first), data.sets, rng) * 1.0
    totals, out = _totals(data, total), np.zeros(len(first))
    linear = all(rule.is_linear for rule in scenario.population.rules)
    shares = bool(
        (totals % 1).any()
        or (data.answers is not None and total is None and (data.answers % 1).any())
    )
    for block in scenario.sample.blocks:
        own, wanted = first[block.rows], totals[block.sets]
        if data.response == "rank":
            found = _ranks(chances, block, linear, rng)
            found *= found <= wanted
        elif data.response == "count":
            n = np.full(len(wanted), _SHARE_DRAWS) if shares else wanted.astype(int)
            found = rng.multinomial(n, (own / own.sum(axis=0)).T).T * wanted / n
        elif len(own) == 1:
            found = own
        elif data.response == "cases":
            found = _cases(
                _logs(own), np.minimum(wanted, len(own) - 1).astype(int), rng
            )
        else:
            found = _best_and_worst(_logs(own), data.response == "maxdiff", rng)
        out[block.rows] = found
    return out
