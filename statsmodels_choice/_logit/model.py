"""The conditional, nested and cross-nested logit, and their results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import ClassVar

import numpy as np

from .._base import storage
from .._base.model import LikelihoodChoiceModel
from .._base.results import ChoiceResults
from .._base.signatures import declares_options
from .._base.summary import SummaryContent
from .._core.fitted import CheckedData
from .._data.columns import Subset
from .._estimation.covariance import SANDWICHES
from .._estimation.estimator import Estimator
from .._inference.lrtest import (
    check_and_describe_test,
    fit_main_case,
    fit_tree_cases,
    has_recorded_test,
    lr_tests,
    special_cases,
)
from .._rules.base import Rule, Setting
from .._rules.lookup import RuleLike, bound_rule, saved_form
from .._rules.nest_tree import NestsLike
from .._rules.nests import Nests
from .._rules.regret import Regret
from .._typing import ArrayLike, ColumnLike, Environment, Self, Table
from .._utils.messages import explains_keywords
from .estimator import LogitLikelihood, RuleLikelihood
from .nonlinear_estimator import NonlinearLikelihood
from .regret_estimator import RegretLikelihood

_RULED_OUT = (
    "The constraints or bounds rule out the simpler models that the rule nests, so "
    "there is no likelihood-ratio test."
)
_NOT_RUN = (
    "Likelihood-ratio tests of the shape need further fits to the data; lr_tests() "
    "runs them."
)


@explains_keywords
class ShapedResults(ChoiceResults):
    """Results whose summary shows the `lr_tests` that the fit has already run.

    Under constraints the search fits no special case, so one is fitted on demand.
    So are the tests of nests within nests.
    """

    @property
    def notes(self) -> list[str]:
        """The notes that the summary prints."""
        notes = super().notes
        fit = self.core
        if len(fit.params) == fit.model.population.k:  # The rule has no shapes.
            return notes
        reason = self._why_untested()
        if reason is not None:
            return [*notes, reason]
        if any(special_cases(fit)):
            return notes + check_and_describe_test(fit)
        return notes

    def _why_untested(self) -> str | None:
        """Say why the summary does not test the free shapes, if it does not."""
        fit = self.core
        sample_stats = fit.model.sample_stats
        rule = fit.model.population.rules[0]
        if not any(special_cases(fit)):
            free = np.array(fit.names)[fit.constraints.free].tolist()
            return _RULED_OUT if rule.special_cases(free) else None
        if sample_stats.weighted:
            return "Sampling weights rule out likelihood-ratio tests of the shape."
        if sample_stats.has_shares and self.cov_type not in SANDWICHES:
            return "For shares, a likelihood-ratio test needs cov_type='robust'."
        if not self.converged:
            return "The fit did not converge, so no likelihood-ratio test is shown."
        self._fit_special_case()
        return None if has_recorded_test(fit) else _NOT_RUN

    def _fit_special_case(self) -> None:
        """Keep a restricted fit's test in the record, where it outlives the data."""
        fit = self.core
        k = fit.model.population.k
        constraints = fit.constraints
        unrestricted = constraints.free.all() and constraints.unconstrained[:k].all()
        testable = self.converged and any(special_cases(fit))
        has_data = fit.model.given is not None
        if not (testable and has_data):
            return
        llfs = self._record.details.special_case_llfs
        llfs.update(fit_tree_cases(fit).items())
        if not unrestricted and not has_recorded_test(fit):
            llfs.update(fit_main_case(fit).items())

    def remove_data(self) -> None:
        """Drop the estimation data from these results; see `Saved.remove_data`."""
        self._fit_special_case()
        super().remove_data()

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Save the results; see `Saved.save`."""
        if remove_data:
            self._fit_special_case()
        super().save(fname, remove_data)

    def _report(self) -> SummaryContent:
        """Add the table of likelihood-ratio tests."""
        report = super()._report()
        if any(special_cases(self.core)) and self._why_untested() is None:
            tests = lr_tests(self.core, robust=None, only_recorded=True)
            rows = [
                [name, f"{statistic:.2f}", f"{pvalue:.3f}", distribution]
                for name, statistic, pvalue, distribution in tests.itertuples()
            ]
            header = ["", "statistic", "p-value", "distribution"]
            report.tables["Likelihood-Ratio Tests"] = [header, *rows]
        return report


class ConditionalLogitResults(ShapedResults):
    """The results of `ConditionalLogit`; see `ChoiceResults`."""

    @property
    def _title(self) -> str:  # type: ignore[override]
        rule = self.model.core.population.rules[0]
        return "Conditional Logit" if rule.is_linear else rule.title


def likelihood_of(rule: Rule) -> Estimator:
    """Return the estimator for a bound rule whose parameters all respondents share."""
    if rule.setting.design.nonlinear is not None:
        return NonlinearLikelihood(rule)
    if isinstance(rule, Regret):
        return RegretLikelihood(rule)
    return LogitLikelihood(rule) if rule.is_logit else RuleLikelihood(rule)


@declares_options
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
    groups, alt, panel, avail, weights, freq_weights, offset, scale : array_like
        As in `from_formula`, with a value for each row. Only `groups` is required.
    subset, missing, response, opt_out, check_rank : optional
        As in `from_formula`.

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

    def __init__(
        self,
        endog: ArrayLike | CheckedData,
        exog: ArrayLike | None = None,
        *,
        groups: ColumnLike = None,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        rule: RuleLike = "utility",
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        missing: str = "drop",
        response: str = "choice",
        scale: ColumnLike = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        subset: Subset = None,
    ) -> None:
        """Build the model from arrays; `from_formula` describes the keywords."""

    @classmethod
    def from_formula(  # type: ignore[override, empty-body]
        cls,
        formula: str,
        data: Table,
        subset: Subset = None,
        *,
        groups: ColumnLike,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        rule: RuleLike = "utility",
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        base: Hashable = None,
        missing: str = "drop",
        response: str = "choice",
        scale: str | None = None,
        nonlinear: str | None = None,
        parameters: Mapping[str, float] | None = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        eval_env: Environment = None,
    ) -> Self:
        """Build a conditional logit from a formula and long data.

        The formula is ``choice ~ generic | by-person | by-alternative``, and ``groups``
        names the column of the choice sets.

        Returns
        -------
        ConditionalLogit

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """

    def _configure(self, setting: Setting, rule: RuleLike = "utility") -> Estimator:
        self._options["rule"] = saved_form(rule)
        return likelihood_of(bound_rule(rule, setting))


class NestedLogitResults(ConditionalLogitResults):
    """The results of `NestedLogit`; see `ChoiceResults`."""


@declares_options
class NestedLogit(LikelihoodChoiceModel):
    """A logit in which the alternatives of a nest are closer substitutes.

    Within nest m utilities are divided by λ_m, and the nest itself is worth λ_m times
    their logsum. λ = 1 is the plain logit, and a smaller λ means more alike.

    Parameters
    ----------
    endog, exog, groups, alt
        As for `ConditionalLogit`; ``alt`` is required. `from_formula` takes the options
        below too.
    nests : dict
        Maps a name to the labels of its alternatives. Those not named stand alone. A
        dict among the labels gives nests within that nest, as in
        ``{"ground": ["car", {"public": ["bus", "train"]}]}``. There may be 100 nests
        in all, and 20 one within another. An alternative that is in the lists of
        several nests makes the model cross-nested: it is divided among them
        in shares ``alpha[alternative, nest]``, and its last nest gets the rest.
        With a formula of one part, a nest may name an alternative that only new data
        will have.
    common_lambda : bool, default False
        Whether all nests have one ``lambda``, in place of ``lambda[nest]``.

    Notes
    -----
    A nest of one has no λ. Each λ is absolute, so utility maximisation needs it to be
    at most its parent's, or at the top at most one. It may exceed that, with a note.
    ``lr_tests()`` tests each λ against its parent's.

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

    results_class: ClassVar[type] = NestedLogitResults

    def __init__(
        self,
        endog: ArrayLike | CheckedData,
        exog: ArrayLike | None = None,
        *,
        groups: ColumnLike = None,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        nests: NestsLike | None = None,
        common_lambda: bool = False,
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        missing: str = "drop",
        response: str = "choice",
        scale: ColumnLike = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        subset: Subset = None,
    ) -> None:
        """Build the model from arrays; `from_formula` describes the keywords."""

    @classmethod
    def from_formula(  # type: ignore[override, empty-body]
        cls,
        formula: str,
        data: Table,
        subset: Subset = None,
        *,
        groups: ColumnLike,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        nests: NestsLike | None = None,
        common_lambda: bool = False,
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        base: Hashable = None,
        missing: str = "drop",
        response: str = "choice",
        scale: str | None = None,
        nonlinear: str | None = None,
        parameters: Mapping[str, float] | None = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        eval_env: Environment = None,
    ) -> Self:
        """Build a nested logit from a formula and long data.

        The formula is ``choice ~ generic | by-person | by-alternative``, and ``groups``
        names the column of the choice sets. ``nests`` groups the labels in ``alt``, as
        in ``{"ground": ["car", "bus"]}``.

        Returns
        -------
        NestedLogit

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """

    def _configure(
        self,
        setting: Setting,
        nests: NestsLike | None = None,
        common_lambda: bool = False,
    ) -> Estimator:
        """Read the nests, and keep them as plain options for saving."""
        rule = Nests({} if nests is None else nests, common_lambda)
        self.nests = rule.nests
        self._options = dict(rule.options)
        return likelihood_of(bound_rule(rule, setting))
