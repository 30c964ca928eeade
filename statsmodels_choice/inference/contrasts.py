"""statsmodels' contrasts, for results in which some `params` are NaN."""

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from .._typing import Floats

Contrasts = tuple[Floats, Floats]
"""The matrix R and the values q of the hypothesis R β = q."""


class PartialContrasts(LikelihoodModelResults):
    """Keeps a NaN out of the contrasts that give it no weight; 0 × NaN would not."""

    def _with_zeros(self) -> LikelihoodModelResults:
        # copy.copy would go through the saved format, and rebuild the model.
        finite = object.__new__(type(self))
        vars(finite).update(vars(self), params=np.nan_to_num(self.params))
        return finite

    def t_test(self, r_matrix: Contrasts, *options: object) -> ContrastResults:
        """Give NaN for a contrast that needs a parameter without an estimate."""
        test = LikelihoodModelResults.t_test(self._with_zeros(), r_matrix, *options)
        unknown = (r_matrix[0][:, np.isnan(self.params)] != 0).any(axis=1)
        test.effect = np.where(unknown, np.nan, test.effect)
        return test

    def wald_test(self, r_matrix: Contrasts, *options: object) -> ContrastResults:
        """Test contrasts of parameters that have estimates."""
        return LikelihoodModelResults.wald_test(self._with_zeros(), r_matrix, *options)
