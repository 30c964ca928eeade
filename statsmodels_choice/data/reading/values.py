"""Read numbers that users give for each parameter."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._typing import ArrayLike, Floats


def labelled_matrix(
    value: ArrayLike, names: list[str], read_diagonal: Callable[[ArrayLike], Floats]
) -> Floats | None:
    """Read a symmetric matrix with a row per name; None if `value` is not one.

    A DataFrame is aligned by its labels. One number, or one for each name, stands for
    a diagonal matrix and goes through `read_diagonal`.
    """
    if isinstance(value, pd.DataFrame):
        value = value.reindex(index=names, columns=names)
    if np.asarray(value).ndim < 2:
        diagonal = np.full(len(names), value) if np.isscalar(value) else value
        return np.diag(read_diagonal(diagonal))
    matrix = np.array(value, dtype=float)
    square = matrix.shape == (len(names), len(names))
    return matrix if square and np.allclose(matrix, matrix.T) else None
