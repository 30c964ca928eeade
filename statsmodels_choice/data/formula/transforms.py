"""Functions for formulas; two replace patsy's, which visit every row in Python."""

from typing import Any, NamedTuple

import numpy as np
import patsy
from patsy.state import Standardize


class Coded(NamedTuple):
    """What ``C()`` was given."""

    data: Any
    contrast: Any
    levels: Any


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Coded:
    """Stand in for ``C()``."""
    if isinstance(data, Coded):
        contrast = data.contrast if contrast is None else contrast
        levels = data.levels if levels is None else levels
        data = data.data
    return Coded(data, contrast, levels)


def counted(value: Any) -> Any:
    """Make truth values 0 and 1 before they are added, or their sum would be an or."""
    return (
        value * 1
        if getattr(getattr(value, "dtype", None), "kind", "") == "b"
        else value
    )


class _Standardize(Standardize):
    """Keeps patsy's state, but merges the moments of a whole chunk at once."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        x = np.asarray(x, dtype=float).reshape(len(x), -1)
        mean, before = x.mean(axis=0), self.current_n
        squares = ((x - mean) ** 2).sum(axis=0)
        self.current_n += len(x)
        if before:
            gap, share = mean - self.current_mean, len(x) / self.current_n
            mean = self.current_mean + gap * share
            squares += self.current_M2 + gap**2 * before * share
        self.current_mean: Any = mean
        self.current_M2: Any = squares


STAND_INS = dict.fromkeys(
    ("standardize", "scale"), patsy.stateful_transform(_Standardize)
)
