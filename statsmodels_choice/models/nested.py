"""The nested and the cross-nested logit."""

from collections.abc import Hashable, Iterable, Mapping

from ..estimators.base import Estimator
from ..results.logit import ConditionalLogitResults
from ..rules.lookup import bound_rule
from ..rules.nests import Nests
from ..rules.setting import Setting
from .fitting import LikelihoodChoiceModel
from .logit import likelihood_of


class NestedLogitResults(ConditionalLogitResults):
    """The results of `NestedLogit`; see `ChoiceResults`."""


class NestedLogit(LikelihoodChoiceModel):
    """A logit in which the alternatives of a nest are closer substitutes.

    Within nest m utilities are divided by λ_m, and the nest itself is worth λ_m times
    their logsum. λ = 1 is the plain logit, and a smaller λ means more alike.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`; ``alt`` is required. `from_formula` takes the options
        below too.
    nests : dict
        Maps a name to the labels of its alternatives. Those not named stand alone. One
        that is in several nests makes the model cross-nested: it is divided among them
        in shares ``alpha[alternative, nest]``, and its last nest gets the rest.
        With a formula of one part, a nest may name an alternative that only new data
        will have.
    common_lambda : bool, default False
        Whether all nests have one ``lambda``, in place of ``lambda[nest]``.

    Notes
    -----
    A nest of one has no λ. λ may exceed one, with a note. ``lr_tests()`` tests λ = 1.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = NestedLogit.from_formula(
    ...     "choice ~ gc + ttme | 1",
    ...     data,
    ...     groups="individual",
    ...     alt="mode",
    ...     nests={"ground": [2, 3, 4]},
    ... )
    >>> print(round(model.fit().params["lambda[ground]"], 2))
    0.55
    """

    results_class = NestedLogitResults

    def _configure(
        self,
        setting: Setting,
        nests: Mapping[str, Iterable[Hashable]] | None = None,
        common_lambda: bool = False,
    ) -> Estimator:
        rule = Nests({} if nests is None else nests, common_lambda)
        self.nests, self._options = rule.nests, dict(rule.options)
        return likelihood_of(bound_rule(rule, setting))
