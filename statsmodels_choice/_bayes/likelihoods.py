"""Each respondent's log-likelihood and its derivatives, at tastes of their own.

A chain asks for the values and gradients thousands of times. Under the plain logit,
with x_tj for row j of set t less the chosen row, and w_t for the set's frequency,

    v_tj = x_tj'β + offset_tj,   p_tj = exp v_tj / (1 + Σ_i exp v_ti)                (1)
    ℓ    = -Σ_t w_t log(1 + Σ_j exp v_tj)                                            (2)
    ∇ℓ   = -Σ_tj w_t p_tj x_tj.                                                      (3)

`_LogitStacks` lays the data out so that (1) and (3) each read them once, and nothing is
formed for every column of every set. Hessians, rankings and other rules are left to
`Rule.respondent_sums`.

Axes: K columns, P parameters of the rule (the columns, then its shapes), J - 1 rows, N
respondents, and M stacks of T sets.
"""

from __future__ import annotations

import numpy as np

from .._data.blocks import PanelBatch, PanelIndex
from .._rules.base import Rule
from .._rules.evaluation import chunk_slices, softmax
from .._typing import Floats, Ints

# Tuning choices for `_stack_height`, which change only the speed.
_MOST_HEIGHT = 64
_STACK_COST = 2
"""Fetching a stack's β and adding up its gradient costs about as much as two sets."""
_LOOP_COST = 32
"""Starting NumPy's inner loop over the stacks costs about as much as this many sets."""


def _stack_height(counts: Ints) -> int:
    """Return the T that makes least work for respondents with `counts` sets."""
    heights = np.arange(1, min(counts.max(), _MOST_HEIGHT) + 1)
    n_stacks = np.array([np.ceil(counts / height).sum() for height in heights])
    cost = n_stacks * (heights + _STACK_COST) + heights * _LOOP_COST
    return int(heights[cost.argmin()])


class _LogitStacks:
    """A block's sets in M stacks of T, each of which belongs to one respondent.

    In a balanced panel a respondent has one stack. Otherwise they may have several, and
    the last is filled up with copies of their last set, with no weight.
    """

    def __init__(self, index: PanelIndex, people: Ints) -> None:
        block = index.block
        counts = index.counts
        height = _stack_height(counts)
        n_stacks = -(-counts // height)  # Rounded up.
        self._first_stacks = n_stacks.cumsum() - n_stacks
        self._people = people[index.respondents]
        self._owners = self._people.repeat(n_stacks)

        # Which set of the block fills each place (T, M).
        ends = counts.cumsum().repeat(n_stacks)
        rank = np.arange(len(ends)) - self._first_stacks.repeat(n_stacks)
        begins = ends - counts.repeat(n_stacks) + rank * height
        places = begins + np.arange(height)[:, None]
        sets = np.minimum(places, ends - 1)

        def stacked(values: Floats) -> Floats:
            """Turn (..., J - 1, n) into (..., T, J - 1, M)."""
            return np.ascontiguousarray(values[..., sets].swapaxes(-2, -3))

        self._x = stacked(block.x)
        self._offset = None if block.offset is None else stacked(block.offset)
        self._virtual_reference = block.virtual_reference
        weight = (places < ends) * (1.0 if block.weight is None else block.weight[sets])
        self._weight = None if (weight == 1).all() else weight

    def add(self, loglike: Floats, score: Floats, beta: Floats) -> None:
        """Add (2) to `loglike` (N,) and (3) to `score` (K, N), at β (K, N)."""
        v = np.einsum("ktjm,km->tjm", self._x, beta.take(self._owners, axis=1))
        if self._offset is not None:
            v += self._offset
        by_set, p = softmax(v, self._virtual_reference)
        if self._weight is not None:
            by_set *= self._weight
            p *= self._weight[:, None]
        values = by_set.sum(axis=0)
        mean_x = np.einsum("ktjm,tjm->km", self._x, p)
        if len(self._owners) > len(self._people):  # Someone has several stacks.
            values = np.add.reduceat(values, self._first_stacks)
            mean_x = np.add.reduceat(mean_x, self._first_stacks, axis=1)
        people = _as_slice(self._people)
        loglike[people] += values
        score[:, people] -= mean_x


def _as_slice(positions: Ints) -> slice | Ints:
    """Return rising positions as a slice, which indexes faster, if they have no gap."""
    if positions[-1] - positions[0] + 1 == len(positions):
        return slice(positions[0], positions[-1] + 1)
    return positions


class RespondentLikelihoods:
    """The choices of all respondents, ready for evaluation under a rule."""

    def __init__(
        self, rule: Rule, batches: list[PanelBatch], random: Ints | None = None
    ) -> None:
        self._rule = rule
        # The positions of the tastes among the rule's parameters.
        self._random = (
            np.arange(len(rule.setting.columns)) if random is None else random
        )
        self._shared = np.setdiff1d(np.arange(len(rule.names)), self._random)
        self._batches = batches
        self._stacks: list[_LogitStacks] = []
        blocks = [block for batch in batches for block in batch.blocks]
        if rule.is_logit and all(b.stages == 1 and b.cases is None for b in blocks):
            self._stacks = [
                _LogitStacks(index, batch.people)
                for batch in batches
                for index in batch.indexed_blocks()
            ]

    def __call__(self, tastes: Floats, shapes: Floats, order: int) -> list[Floats]:
        """Return ℓ (N,), its gradients (K, N) and, for order 2, Hessians (K, K, N).

        The derivatives are by the `tastes` (K, N). Everyone shares the `shapes`.
        """
        if order == 2 or not self._stacks:
            return self._by_rule(tastes, shapes, order)
        loglike = np.zeros(tastes.shape[1])
        score = np.zeros(tastes.shape)
        for stacks in self._stacks:
            stacks.add(loglike, score, tastes)
        return [loglike, score]

    def _by_rule(self, tastes: Floats, shapes: Floats, order: int) -> list[Floats]:
        params = np.empty((len(self._rule.names), tastes.shape[1]))
        params[self._random] = tastes
        params[self._shared] = shapes[:, None]
        # A rule with many shapes has a large Hessian, of which little is kept.
        cells = len(params) ** 2 if order == 2 and len(shapes) else 0
        by_part = []
        for batch in self._batches:
            n_parts = len(chunk_slices(len(batch.people), cells))
            for part in batch.split(n_parts) if n_parts > 1 else [batch]:
                part_params = params[:, part.people[0] : part.people[-1] + 1]
                sums = self._rule.respondent_sums(part_params, part, order)
                # Derivative i has i axes of parameters; drop the shapes from each.
                by_part.append(
                    [d[np.ix_(*[self._random] * i)] for i, d in enumerate(sums)]
                )
        return [np.concatenate(parts, axis=-1) for parts in zip(*by_part, strict=True)]
