"""The data of a model, as statsmodels expects to find them in ``model.data``."""

from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData

from .._typing import Floats
from ..data.dataset import ChoiceData


class ShownData(PandasData):
    """Labelled arrays, whose design matrix is not assembled until it is read."""

    def __init__(
        self, endog: pd.Series, names: list[str], data: ChoiceData | None
    ) -> None:
        super().__init__(endog, pd.DataFrame(index=endog.index), hasconst=False)
        self._names, self._matrix = names, None if data is None else data.matrix
        del self.exog, self.orig_exog

    @cached_property
    def exog(self) -> Floats:
        """The design matrix."""
        if self._matrix is None:
            return np.empty((0, len(self._names)))
        return self._matrix.whole()

    @cached_property
    def orig_exog(self) -> pd.DataFrame:
        """The same, with labels."""
        return pd.DataFrame(self.exog, self.row_labels, self._names, copy=False)

    @cached_property
    def row_labels(self) -> pd.Index:
        """The index of the rows that are used."""
        return self.orig_endog.index
