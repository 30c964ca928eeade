"""Linear equalities among parameters, solved for some of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Floats, Mask

Objective = Callable[[Floats, int], Sequence[Floats]]
"""Maps parameters and an order to the value and that many derivatives."""


@dataclass(frozen=True)
class Ties:
    """The `dependent` parameters are ``matrix @ params + shift``.

    `lower` and `upper` are the bounds that no free parameter's bounds imply.
    """

    dependent: Mask
    matrix: Floats
    shift: Floats
    lower: Floats
    upper: Floats

    def expand(self, params: Floats) -> Floats:
        """Give the dependent parameters their values."""
        return np.where(self.dependent, self.matrix @ params + self.shift, params)

    def reduced(self, objective: Objective) -> Objective:
        """Return the objective as a function of the other parameters."""

        def tied(params: Floats, order: int) -> list[Floats]:
            whole, j = self.expand(params), self.matrix
            value, *slopes = objective(np.clip(whole, self.lower, self.upper), order)
            rounding = 1e-13 * (np.abs(j) @ np.abs(params) + np.abs(self.shift))
            if (np.maximum(self.lower - whole, whole - self.upper) > rounding).any():
                value = np.array(-np.inf)
            return [value, *(j.T @ d @ j if d.ndim > 1 else d @ j for d in slopes)]

        return tied
