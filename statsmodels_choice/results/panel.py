"""What results offer where a respondent's choices share their tastes."""

from typing import cast

import numpy as np
import pandas as pd

from .._keywords import explains_keywords
from .._typing import ColumnLike, Floats
from ..core.fit import Function, is_conditional
from ..core.model import NewData
from ..populations.drawn import Drawn
from .storage import Saved


@explains_keywords
class PanelPredictions(Saved):
    """Prediction for results that can learn a respondent's tastes from their past."""

    def predict(
        self,
        data: NewData = None,
        which: str = "prob",
        conditional: NewData | bool = False,
        **keywords: ColumnLike,
    ) -> pd.Series | pd.DataFrame:
        """Predict the probability of each row, averaged over tastes.

        Parameters
        ----------
        data, **keywords
            As in `ChoiceResults.predict`.
        which : str, default "prob"
            Latent classes also have ``"by_class"``, a DataFrame with a column per
            class; random tastes have ``"utility"``, the mean utility.
        conditional : bool or DataFrame, default False
            Whether to average over each respondent's posterior instead of the
            population. True uses the choices of the estimation data; a DataFrame
            gives past choices of its own. A respondent with no past is predicted as
            a new one; if none has a past, that is an error.

        Returns
        -------
        Series or DataFrame
            On the index of the data.
        """
        fit = self.core
        if not is_conditional(conditional):
            return fit.predict(data, which, keywords)
        if which != "prob":
            raise ValueError("conditional applies only to which='prob'.")
        # The response belongs to the past choices.
        read = fit.read(data, {k: v for k, v in keywords.items() if k != "endog"})
        return read.on_input(
            fit.chances(read, conditional, keywords), read.settled, "prob"
        )

    def _titled(self, name: str) -> str:
        """Name a kind of population together with its rules."""
        titles = dict.fromkeys(rule.title for rule in self.model.core.population.rules)
        return f"{name} {' and '.join(titles)}"


class RandomTastes(PanelPredictions):
    """What the results of both models of random tastes offer."""

    @property
    def _tastes(self) -> Drawn:
        return cast("Drawn", self.model.core.population)

    def _square(self, values: Floats) -> pd.DataFrame:
        names = self._tastes.random_names
        return pd.DataFrame(np.reshape(values, (len(names), -1)), names, names)

    def _moments(self, function: Function) -> tuple[Floats, Floats]:
        """Estimate a function of the covariance of tastes; return it and its errors."""
        return self.core.with_errors(lambda at: function(self._tastes.covariance(at)))

    @property
    def random_cov(self) -> pd.DataFrame:
        """The covariance of the random coefficients; of its logarithm if lognormal."""
        return self._square(self._moments(np.ravel)[0])

    @property
    def random_cov_bse(self) -> pd.DataFrame:
        """The standard errors of `random_cov`."""
        return self._square(self._moments(np.ravel)[1])

    @property
    def random_corr(self) -> pd.DataFrame:
        """The correlations that `random_cov` implies."""
        return self._square(self._moments(_correlations)[0])

    @property
    def random_corr_bse(self) -> pd.DataFrame:
        """The standard errors of `random_corr`."""
        return self._square(self._moments(_correlations)[1])

    @property
    def random_sd(self) -> pd.Series:
        """The standard deviations that `random_cov` implies."""
        return pd.Series(self._moments(_deviations)[0], self._tastes.random_names)

    @property
    def random_sd_bse(self) -> pd.Series:
        """The standard errors of `random_sd`."""
        return pd.Series(self._moments(_deviations)[1], self._tastes.random_names)


def _deviations(cov: Floats) -> Floats:
    return np.sqrt(np.diag(cov))


def _correlations(cov: Floats) -> Floats:
    sd = _deviations(cov)
    with np.errstate(invalid="ignore"):
        out = cov / np.outer(sd, sd)
    np.fill_diagonal(out, 1.0)
    return out.ravel()
