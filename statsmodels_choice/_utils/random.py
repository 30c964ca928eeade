"""Random numbers."""

from __future__ import annotations

import numpy as np

from .._typing import Seed
from .messages import check_count

_STREAM = 0x63686F69
"""Sets our streams apart from the user's. It is "choi" in ASCII."""


def generator(seed: Seed) -> np.random.Generator:
    """Return a generator; a given one is used as it is.

    An integer does not give ``default_rng(seed)``. Users simulate attributes from that
    stream, and noise drawn from it too would be a function of those attributes.
    """
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    check_count(seed, "seed", 0)
    return np.random.default_rng([int(seed), _STREAM])


def streams(rng: np.random.Generator, n: int) -> list[np.random.Generator]:
    """Return independent generators, so that jobs may run in any order."""
    root = np.random.SeedSequence(rng.integers(2**63, size=2))
    return [np.random.default_rng(child) for child in root.spawn(n)]


def power_of_two(n: int) -> int:
    """Round up to a size at which Sobol points are balanced."""
    return 1 << (int(n) - 1).bit_length()
