"""The Hessian of a simulated likelihood whose rule has many shapes, such as nests.

`mixing` holds a Hessian for every respondent and draw. Here only the *head* of the
rule's parameters, up to the last that is random, gets that. The *tail* is the same in
every draw, so its block is summed at once, with the draws' posterior weights.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import special

from .._typing import Floats, Ints
from ..data.blocks import Block, Cohort
from ..rules.base import Rule
from ..rules.pieces import pieces
from .mixing import Mixing, at_draws, averaged

_MANY = 8
"""From so many parameters in the tail, this is cheaper than the plain way."""
_ROOM = 16
"""Blocks are this much below the working memory, so the rule need not cut them."""


def _head_size(mixing: Mixing, rule: Rule) -> int:
    random = mixing.target[mixing.source > 0]
    return max(len(rule.setting.columns), int(random.max(initial=0)) + 1)


def applies(mixing: Mixing, rule: Rule) -> bool:
    """Tell whether the rule has a long tail."""
    return len(rule.names) - _head_size(mixing, rule) >= _MANY


def contributions(
    params: Floats,
    mixing: Mixing,
    rule: Rule,
    draws: Floats,
    log_weights: Floats | float,
    cohort: Cohort,
) -> list[Floats]:
    """Return what `averaged` does, to order 2, for draws (N, D, R)."""
    size, n_head = len(rule.names), _head_size(mixing, rule)
    loglike = at_draws(params, mixing, rule, draws, cohort, 0)[0] + log_weights
    posterior = special.softmax(loglike, axis=1)
    scores = np.zeros((len(params), len(draws)))
    hessian = np.zeros((len(params), len(params)))
    for some in pieces(draws.shape[2], len(draws) * size * n_head):
        part = _of_draws(
            params, mixing, rule, draws[..., some], posterior[:, some], cohort
        )
        scores += part[0]
        hessian += part[1]
    hessian -= (scores * cohort.weight) @ scores.T
    return [averaged([loglike], mixing, draws, cohort.weight)[0], scores, hessian]


def _of_draws(
    params: Floats,
    mixing: Mixing,
    rule: Rule,
    draws: Floats,
    posterior: Floats,
    cohort: Cohort,
) -> tuple[Floats, Floats]:
    """Sum some draws' scores by respondent, and their second derivatives over all.

    Both have the `posterior` (N, R) as weights. The second derivative is that of the
    likelihood, over the likelihood.
    """
    n_head = _head_size(mixing, rule)
    head, tail = slice(n_head), slice(n_head, None)
    mass = posterior * cohort.weight[:, None]
    tastes = mixing.tastes((mixing.loading(params) @ draws).swapaxes(0, 1), True)
    score, rows, corner = _sums(rule, mixing.coefficients(tastes), mass, cohort, n_head)
    rows += score[:, head, None] * score[:, None]
    flat = score[:, tail].swapaxes(0, 1).reshape(len(corner), -1)
    corner += (flat * mass.ravel()) @ flat.T

    # From coefficients to indices. A column of the rows changes as a score does.
    own = mixing._replace(
        sign=mixing.sign[head], priced=mixing.priced[head], corner=mixing.corner[head]
    )
    tastes = tastes[head].swapaxes(0, 1)
    score[:, head], rows[:, :, head] = own.to_indices(
        tastes, score[:, head].copy(), rows[:, :, head].copy()
    )
    for at in range(n_head, rows.shape[2]):
        rows[:, :, at] = own.to_indices(tastes, rows[:, :, at].copy(), None)[0]

    # From indices to parameters, each of which multiplies a row of the draws.
    target = mixing.target
    factors = draws[:, mixing.source]
    scores = np.einsum("npr,npr,nr->pn", score[:, target], factors, posterior)
    hessian = np.empty((len(params), len(params)))
    in_tail = np.flatnonzero(target >= n_head)
    hessian[np.ix_(in_tail, in_tail)] = corner
    for a in np.flatnonzero(target < n_head):
        row = rows[:, target[a]][:, target] * factors
        hessian[a] = hessian[:, a] = np.einsum("npr,nr->p", row, mass * factors[:, a])
    return scores, hessian


def _sums(
    rule: Rule, coefficients: Floats, mass: Floats, cohort: Cohort, n_head: int
) -> tuple[Floats, Floats, Floats]:
    """Sum over each respondent's sets, at `coefficients` (P, N, R).

    Returns the scores (N, P, R), the head's rows of the Hessians (N, head, P, R), and
    the tail's block, summed over respondents and draws with the weights `mass`.
    """
    size, n_people, n_draws = coefficients.shape
    by_case = coefficients.reshape(size, -1)
    score = np.zeros((n_people * n_draws, size))
    rows = np.zeros((n_head, *score.shape))
    corner = np.zeros((size - n_head, size - n_head))
    for block, cases in _repeated(cohort, n_draws, size):
        found = rule.evaluate(by_case[:, cases], block, 2)
        times = np.ones(len(cases)) if block.weight is None else block.weight
        corner += found.totals(times * mass.ravel()[cases], 2)[1][n_head:, n_head:]
        np.add.at(score, cases, (found.scores * times).T)
        for total, row in zip(rows, islice(found.hessian_rows(), n_head), strict=True):
            np.add.at(total, cases, (row * times).T)
    score = score.reshape(n_people, n_draws, size).swapaxes(1, 2)
    rows = rows.reshape(n_head, n_people, n_draws, size).transpose(1, 0, 3, 2)
    return score, rows, corner


def _repeated(cohort: Cohort, n_draws: int, size: int) -> Iterator[tuple[Block, Ints]]:
    """Yield blocks that repeat each set for every draw, and each copy's case.

    A case is a respondent and a draw, numbered respondent × `n_draws` + draw.
    """
    for run in cohort.runs():
        sets, draws = np.divmod(np.arange(len(run.owner) * n_draws), n_draws)
        cases = run.owner[sets] * n_draws + draws
        cells = run.block.rows.shape[0] * len(run.block.x) + size
        for some in pieces(len(sets), _ROOM * cells):
            yield run.block.take(sets[some]), cases[some]
