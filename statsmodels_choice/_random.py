"""Random numbers."""

import numpy as np

from ._messages import check_count
from ._typing import Seed

_STREAM = 0x63686F69


def generator(seed: Seed) -> np.random.Generator:
    """Return a generator; a given one is used as it is.

    An integer does not give ``default_rng(seed)``. Users simulate attributes from that
    stream, and noise drawn from it too would be a function of those attributes.
    """
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    check_count(seed, "seed", 0)
    return np.random.default_rng([int(seed), _STREAM])
