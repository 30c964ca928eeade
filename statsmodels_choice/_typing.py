"""Type aliases."""

from __future__ import annotations

import typing
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy import typing as npt
from numpy.typing import NDArray
from patsy import EvalEnvironment

if TYPE_CHECKING:
    from typing_extensions import Self as Self
else:
    Self = getattr(typing, "Self", Any)  # Python 3.10 has none.

Array = NDArray[Any]
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Seed = int | np.random.Generator | None

ArrayLike: TypeAlias = npt.ArrayLike | pd.Series | pd.DataFrame | Mapping[str, float]
"""Values as users give them: by position, or by label."""
ColumnLike: TypeAlias = Hashable | ArrayLike
"""The name of a column, a list of names, or a value for each row."""
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]
"""A lower and an upper bound, by parameter."""
Environment: TypeAlias = int | Mapping[str, object] | EvalEnvironment | None
"""Where a formula finds the names that are not columns."""


class _HasColumns(Protocol):
    @property
    def columns(self) -> object: ...


Table: TypeAlias = pd.DataFrame | _HasColumns | Mapping[str, ArrayLike]
"""A frame of pandas, polars, Arrow or Dask, or a dict of columns."""
