"""Functions for formulas; two replace patsy's, which visit every row in Python."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.state import Standardize

from ..._typing import (
    Array,
    Floats,
)


class Coded(NamedTuple):
    """What ``C()`` was given."""

    data: pd.Series | Array
    contrast: object
    levels: Sequence[Hashable] | None


def categorical(
    data: pd.Series | Array | Coded,
    contrast: object = None,
    levels: Sequence[Hashable] | None = None,
) -> Coded:
    """Stand in for ``C()``."""
    if isinstance(data, Coded):
        contrast = data.contrast if contrast is None else contrast
        levels = data.levels if levels is None else levels
        data = data.data
    return Coded(data, contrast, levels)


def counted(value: pd.Series | Array | float) -> pd.Series | Array | float:
    """Make truth values 0 and 1 before they are added, or their sum would be an or."""
    is_truth = getattr(getattr(value, "dtype", None), "kind", "") == "b"
    return value * 1 if is_truth else value


class _Standardize(Standardize):
    """Keeps patsy's state, but merges the moments of a whole chunk at once."""

    def memorize_chunk(
        self, x: pd.Series | Array, *args: object, **kwargs: object
    ) -> None:
        x = np.asarray(x, dtype=float).reshape(len(x), -1)
        mean, before = x.mean(axis=0), self.current_n
        squares = ((x - mean) ** 2).sum(axis=0)
        self.current_n += len(x)
        if before:
            gap, share = mean - self.current_mean, len(x) / self.current_n
            mean = self.current_mean + gap * share
            squares += self.current_M2 + gap**2 * before * share
        self.current_mean: Floats = mean
        self.current_M2: Floats = squares


STAND_INS = dict.fromkeys(
    ("standardize", "scale"), patsy.stateful_transform(_Standardize)
)
