"""The distribution of one class's tastes, in the form that closed formulas need."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Floats, Mask


class IndexDistribution(NamedTuple):
    """How the P tastes of one class vary over people.

    A person with the covariates z has the indices ``regression @ z + root @ d``, for D
    independent draws d with mean zero and variance one. A taste is its index, or
    ±exp(index), or ±max(index, 0).

    Attributes
    ----------
    regression : ndarray, shape (P, Z) or (P, 1)
        With one column, the tastes do not depend on the covariates.
    root : ndarray, shape (P, D)
        An index that loads on a draw that is not normal shares it with no other.
    draws : tuple of str
        Each draw is "normal", "uniform" or "triangular".
    sign : ndarray, shape (P,)
        The sign of a lognormal or censored taste, and 0 for the others.
    censored : ndarray of bool, shape (P,)
    """

    regression: Floats
    root: Floats
    draws: tuple[str, ...]
    sign: Floats
    censored: Mask

    @classmethod
    def constant(cls, tastes: Floats) -> IndexDistribution:
        """Describe tastes (P,) that everyone has."""
        n = len(tastes)
        return cls(
            tastes[:, None], np.empty((n, 0)), (), np.zeros(n), np.zeros(n, dtype=bool)
        )
