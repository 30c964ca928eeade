"""A node of a fitted tree, as users see it."""

from functools import cached_property
from typing import Generic

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .growth import Branch
from .node_model import FitT, NodeModel


class Node(Generic[FitT]):
    """One segment and its model.

    Attributes
    ----------
    number : int
        The root is 1, and the children of k are 2k and 2k + 1.
    n : float
        Its size, in rows or respondents.
    split : Split or None
        Its rule, unless it is a leaf.
    stop : str or None
        Why a leaf was not split.
    """

    def __init__(
        self, fitter: NodeModel[FitT], number: int, branch: Branch[FitT]
    ) -> None:
        self._fitter, self._units, self._fit = fitter, branch.units, branch.fit
        self.number, self.n = number, branch.n
        self.split, self.stop = branch.split, branch.stop

    @property
    def depth(self) -> int:
        """The number of splits above it."""
        return self.number.bit_length() - 1

    @property
    def params(self) -> pd.Series:
        """Its coefficients."""
        values = self._fitter.params(self._fit)
        return pd.Series(values, self._fitter.names, name=self.number)

    @property
    def notes(self) -> list[str]:
        """What is unusual about its fit."""
        return self._fitter.notes(self._fit)

    @cached_property
    def result(self) -> LikelihoodModelResults:
        """The ordinary results of its model."""
        return self._fitter.result(self._units, self._fit)

    def __repr__(self) -> str:
        return f"<Node {self.number}, n = {self.n:g}: {self.stop or 'split'}>"
