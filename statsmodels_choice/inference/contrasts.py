"""statsmodels' contrasts, for results in which some `params` are NaN."""

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults


class PartialContrasts(LikelihoodModelResults):
    """Keeps a NaN out of the contrasts that give it no weight; 0 × NaN would not."""

    def _with_zeros(self) -> LikelihoodModelResults:
        # copy.copy would go through the saved format, and rebuild the model.
        finite: LikelihoodModelResults = object.__new__(type(self))
        vars(finite).update(vars(self), params=np.nan_to_num(self.params))
        return finite

    def t_test(self, *args: Any, **kwargs: Any) -> ContrastResults:  # noqa: ANN401
        """Give NaN for a contrast that needs a parameter without an estimate."""
        test = LikelihoodModelResults.t_test(self._with_zeros(), *args, **kwargs)
        matrix, _ = args[0]  # `WaldTests` has read the hypothesis.
        unknown = (matrix[:, np.isnan(self.params)] != 0).any(axis=1)
        test.effect = np.where(unknown, np.nan, test.effect)
        return test

    def wald_test(self, *args: Any, **kwargs: Any) -> ContrastResults:  # noqa: ANN401
        """Test contrasts of parameters that have estimates."""
        return LikelihoodModelResults.wald_test(self._with_zeros(), *args, **kwargs)
