"""Find alternatives that are at least as good as another on everything.

Alternative i is at least as good as j on an attribute if, under the prior's mean, i
would gain no utility from j's level and j would lose none from i's. Without
interactions this compares two part-worths. A label is one more attribute, whose worth
is its constant. An attribute whose prior is zero is a tie, and the opt-out, which has
no attributes, is never compared.
"""

from __future__ import annotations

import numpy as np

from .._typing import Floats, Ints
from .._utils.messages import listing
from ._coding import Coder, DesignLayout

_TIE = 1e-10  # A difference below this share of the largest coefficient is rounding.


class Dominance:
    """Counts dominated alternatives under the coefficients `beta` of a coder."""

    def __init__(self, layout: DesignLayout, coder: Coder, beta: Floats) -> None:
        self._tie = _TIE * abs(beta).max()
        self._constants = np.zeros(layout.n_alts)
        # For columns that read the same attributes: the strides, and the utility of
        # each combination of levels in each place of a set.
        self._terms: list[tuple[Ints, Floats]] = []
        for strides in np.unique(coder.strides.T[beta != 0], axis=0):
            columns = (strides == coder.strides.T).all(axis=1)
            cells = np.arange(layout.sizes[strides > 0].prod())
            values = coder.table[coder.starts[:, None, columns] + cells[:, None]]
            utility = values @ beta[columns]
            if strides.any():
                self._terms.append((strides, utility))
            else:
                self._constants = utility[:, 0]
        self._attributes = np.flatnonzero(coder.strides[:, beta != 0].any(axis=1))
        ranked = [list(layout.levels)[a] for a in self._attributes]
        if len(ranked) + (np.ptp(self._constants) > 0) < 2 <= layout.n_alts:
            raise ValueError(
                "allow_dominated=False needs a prior_mean that says which levels are "
                "better for at least two attributes, but it does so for "
                f"{f'only {listing(ranked)}' if ranked else 'none'}. Give the signs, "
                "as in prior_mean={'price': -0.01, 'size': 0.01}."
            )

    def count(self, sets: Ints) -> Ints:
        """Count dominated pairs in each of the sets (..., alternatives, attributes)."""
        n_alts = sets.shape[-2]
        places = np.arange(n_alts)[:, None]
        as_good = self._constants[:, None] >= self._constants - self._tie
        as_good &= ~np.eye(n_alts, dtype=bool)
        for a in self._attributes:
            step = sets[..., None, :, a] - sets[..., :, None, a]
            gain = np.zeros(step.shape)  # Of alternative i, from the level of j.
            for strides, utility in self._terms:
                if strides[a]:
                    cell = (sets @ strides)[..., None]
                    gain += utility[places, cell + step * strides[a]]
                    gain -= utility[places, cell]
            as_good = as_good & (gain <= self._tie)
            as_good &= gain.swapaxes(-1, -2) >= -self._tie
        return as_good.sum(axis=(-1, -2))
