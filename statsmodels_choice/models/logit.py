"""The conditional logit, by maximum likelihood."""

from typing import ClassVar

from ..estimators.base import Estimator
from ..estimators.homogeneous import Likelihood, LogitLikelihood
from ..estimators.regret import RegretLikelihood
from ..results.logit import ConditionalLogitResults
from ..rules.base import Rule
from ..rules.lookup import RuleLike, bound_rule, saved_form
from ..rules.regret.rule import Regret
from ..rules.setting import Setting
from .fitting import LikelihoodChoiceModel


def likelihood_of(rule: Rule) -> Estimator:
    """Choose the search that suits a rule which everyone follows alike."""
    if isinstance(rule, Regret):
        return RegretLikelihood(rule)
    return LogitLikelihood(rule) if rule.is_logit else Likelihood(rule)


class ConditionalLogit(LikelihoodChoiceModel):
    """McFadden's conditional logit, fitted by maximum likelihood.

    Row i of a choice set is chosen with probability exp(x_i'β) / Σ_j exp(x_j'β).

    Parameters
    ----------
    endog : array_like
        Marks the chosen row of each set with 0/1, booleans or yes/no; or, with
        ``alt``, holds the chosen label on every row.
    exog : array_like, shape (rows, terms)
        A row per alternative per set, with no constant.
    rule : {"utility", "regret"} or Rule, default "utility"
        The decision rule; `Regret` has the other kinds of regret.
    **kwargs
        ``groups`` (required), ``alt``, ``panel``, ``avail``, ``weights``,
        ``freq_weights``, ``offset``, ``subset`` and ``missing``; see `from_formula`.

    See Also
    --------
    ConditionalLogitFirth : Finite estimates in small or separated samples.

    Notes
    -----
    On separated data `fit` warns, reports no convergence and gives no standard error
    for a coefficient that has no finite estimate.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> round(model.fit().llf, 2)
    -199.98
    """

    results_class: ClassVar[type] = ConditionalLogitResults

    def _configure(self, setting: Setting, rule: RuleLike = "utility") -> Estimator:
        self._options["rule"] = saved_form(rule)
        return likelihood_of(bound_rule(rule, setting))
