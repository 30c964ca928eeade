"""The conditional logit with Firth's penalty."""

from dataclasses import replace

from .._keywords import explains_keywords
from ..data.dataset import RESCALED, ChoiceData
from ..estimators.base import Estimator
from ..estimators.firth import FirthLikelihood
from ..results.individual import IndividualResults
from ..results.logit import ConditionalLogitFirthResults
from ..rules.lookup import RuleLike, bound_rule
from ..rules.setting import Setting
from .individual import fit_individual
from .logit import ConditionalLogit


@explains_keywords
class ConditionalLogitFirth(ConditionalLogit):
    """The conditional logit with Firth's bias-reducing penalty.

    It maximises ℓ(β) + ½ log det M(β), where M is the Fisher information. The
    estimates are finite under any separation and have no first-order bias.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`. Sampling weights are rescaled to a mean of one,
        since their unit would otherwise set the strength of the penalty. For
        the same reason `fit` refuses shares.

    Notes
    -----
    `loglike`, `score` and `hessian` are those of the penalised likelihood;
    `loglikeobs` and `score_obs` share the penalty equally among the sets.

    The default covariance is the inverse negative Hessian of the penalised
    likelihood. ``fit(cov_type="fisher")`` gives the inverse of M. With
    ``fit(fixed=...)`` the penalty remains that of all the parameters.

    References
    ----------
    Kessels, Jones and Goos, "Using Firth's method for model estimation and market
    segmentation based on choice data".
    """

    results_class = ConditionalLogitFirthResults

    def _configure(self, setting: Setting, rule: RuleLike = "utility") -> Estimator:
        if not (chosen := bound_rule(rule, setting)).is_logit:
            raise ValueError(
                "Firth's penalty is for the plain logit, without rule= or scale=. Use "
                "ConditionalLogit."
            )
        self._options.pop("rule", None)
        return FirthLikelihood(chosen)

    @classmethod
    def _adjust(cls, data: ChoiceData, mean_weight: float | None = None) -> ChoiceData:
        unit = mean_weight or data.mean_weight
        if data.weights is None or unit is None:
            return data
        weights = data.weights / unit
        notes = [*data.notes, RESCALED]
        return replace(data, exog=data.matrix, weights=weights, notes=notes)

    def fit_individual(
        self,
        cov_type: str = "nonrobust",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> IndividualResults:
        """Fit this model to each respondent alone, all in a few batches.

        Parameters
        ----------
        cov_type : {"nonrobust", "fisher"}, default "nonrobust"
            As in `fit`.
        n_jobs : int, optional
            Batches to run at once; by default, several if the work is long.
            Results do not depend on it.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        IndividualResults
            With ``individual_params``, ``status`` and ``heterogeneity_test()``.
        """
        return fit_individual(self, cov_type, n_jobs, progress)
