"""The results of every likelihood model."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, cast

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import (
    GenericLikelihoodModelResults,
    LikelihoodModelResults,
    LikelihoodResultsWrapper,
)

from .._core import estimability
from .._core.fitted import FittedModel, Model, is_conditional
from .._core.model import NewData
from .._effects.methods import Effects
from .._estimation import covariance
from .._estimation.record import FitRecord
from .._inference import bootstrap, comparison, lrtest
from .._inference.constants_only import constants_only_llf, record_llconst
from .._inference.functions import ParameterFunctions, odds_ratios
from .._inference.wald import PartialContrasts, Prediction, WaldTests, wald_limits
from .._numerics.linalg import inverse
from .._profile import intervals
from .._typing import ArrayLike, ColumnLike, Floats, Seed
from .._utils import plotting
from .._utils.messages import check_alpha, check_option, explains_keywords
from . import storage
from .storage import Saved
from .summary import SummaryContent, design_notes, summary, summary2
from .tables import Summary, Summary2

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .model import LikelihoodChoiceModel


@explains_keywords
class ChoiceResults(
    storage.Saved,
    Effects,
    ParameterFunctions,
    WaldTests,
    PartialContrasts,
    GenericLikelihoodModelResults,
):
    """The results of a choice model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        NaN for a parameter that the data do not determine.
    llf : float
        The log-likelihood.
    llnull : float
        The log-likelihood of equal shares within each set.
    llconst : float
        That of a logit with only the alternatives' constants, LL(C). It needs ``alt``.
    prsquared, prsquared_adj : float
        McFadden's ρ², ``1 - llf / llnull``, and ``1 - (llf - df_model) / llnull``.
    aic, bic : float
        With the number of free parameters and, for BIC, of choice sets. Sampling
        weights are taken at a mean of one.
    nobs, n_rows : int
        The number of choice sets and of available rows; a frequency weight counts as
        that many copies.
    n_respondents, n_clusters : int or None
    df_model : int
        The number of free parameters.
    converged : bool
        The same as ``mle_retvals["converged"]``.
    fixed : dict
        The parameters that were held, and their values. It includes any that were held
        at zero because they have no estimate.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> res = model.fit()
    >>> res.params[["gc", "ttme"]].round(3).to_dict()
    {'gc': -0.016, 'ttme': -0.097}
    >>> res.predict().head(4).round(2).tolist()
    [0.08, 0.37, 0.17, 0.38]
    >>> res.wtp("gc").loc[["ttme"]].round(1)
          wtp   se  ci_lower  ci_upper
    ttme -6.2  1.8      -9.8      -2.5
    """

    _title = "Choice Model"

    def __init__(self, model: Model, record: FitRecord) -> None:
        record = estimability.with_estimability(model.core, record)
        fit = FittedModel(model.core, record)
        LikelihoodModelResults.__init__(self, model, fit.estimates, fit.cov)
        self._record = record
        sample_stats = model.core.sample_stats
        self._cache: dict[str, Any] = {}
        self.endog = vars(model)["endog"]
        self.nobs = sample_stats.n_sets
        self.n_rows = sample_stats.n_rows
        self.n_respondents = sample_stats.n_respondents
        self.n_clusters = record.n_clusters
        self.df_model = fit.df_model
        self.fixed = fit.fixed
        self.df_resid = fit.df_resid
        if record.n_clusters is not None:
            self.df_resid_inference = record.n_clusters - 1
        self.llnull = sample_stats.llnull
        self.prsquared = 1 - record.llf / sample_stats.llnull
        self.mle_retvals = record.retvals
        self.mle_settings = record.settings
        self.converged = record.retvals["converged"]
        self.cov_type = record.cov_type
        self.cov_kwds = {"description": model.core.estimator.cov_types[record.cov_type]}

    @property
    def core(self) -> FittedModel:
        """The fit, as inference and effects see it; see the manual's architecture."""
        return FittedModel(self.model.core, self._record, self._title, bool(self.use_t))

    @cached_property
    def exog(self) -> Floats | None:
        """The model's design matrix."""
        return self.model.exog  # type: ignore[attr-defined]

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty."""
        return self._record.llf

    @property
    def tvalues(self) -> Floats:
        """Estimates over their standard errors; NaN for fixed parameters."""
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

    @property
    def pvalues(self) -> Floats:
        """The two-sided p-values of `tvalues`; NaN where zero is on or past a bound."""
        fit = self.core
        return np.where(
            fit.zero_is_bound, np.nan, 2 * stats.t.sf(abs(self.tvalues), fit.df)
        )

    @property
    def notes(self) -> list[str]:
        """The notes that the summary prints."""
        record = self._record
        model = self.core.model
        errors = self.cov_kwds["description"]
        if record.cluster_name is not None:
            errors += f" Clusters: {record.cluster_name!r}."
        if record.details.two_way:
            errors += " They are two-way, and G is the smaller number of clusters."
        return [
            *record.notes,
            *model.sample_stats.notes,
            errors,
            *design_notes(model),
            *filter(None, [model.response_note]),
            *model.population.notes(),
            *model.population.estimate_notes(record.params),
        ]

    @property
    def llr(self) -> float:
        """Twice the gain in log-likelihood over equal shares."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`, the test that every coefficient is zero."""
        lrtest.check_and_describe_test(fit := self.core)
        plain = len(self.params) == len(fit.model.design.names)
        offset = fit.model.sample_stats.offset_total is not None
        limits = fit.constraints
        shifted = any(self.fixed.values()) or limits.equations[:, -1].any()
        on_edge = len(fit.binding) or (limits.inequalities[:, -1] <= 0).any()
        bounded = on_edge or (fit.zero_is_bound & fit.estimated).any()
        if offset or shifted or bounded or not plain:
            raise ValueError(
                "With an offset, a fixed value, a bound, an inequality, a shape or "
                "classes, equal shares are not a regular special case of the model, so "
                "llr is not chi-squared."
            )
        inflation = lrtest.inflation(
            fit, np.eye(len(self.params))[fit.constraints.free]
        )
        return lrtest.ratio_test(self.llr, self.df_model, inflation=inflation).pvalue

    @property
    def llconst(self) -> float:
        """The log-likelihood of a logit that has only the alternatives' constants."""
        details = self._record.details
        if details.llconst is None:
            details.llconst = constants_only_llf(self.core.model)
        return cast("float", details.llconst)

    @property
    def prsquared_adj(self) -> float:
        """The adjusted ρ², ``1 - (llf - df_model) / llnull``; NaN for shares."""
        return comparison.adjusted_rho2(self.core)

    def odds_ratios(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return the exponentiated coefficients and their limits.

        The arguments are those of `conf_int`. Shapes and standard deviations have no
        odds ratio, and are left out. Where tastes vary, the ratios are those within a
        class, or of a person with the mean tastes. Nests and maxdiff have no constant
        odds ratios, and are refused.

        Returns
        -------
        DataFrame
            Columns ``odds_ratio``, ``ci_lower`` and ``ci_upper``.
        """
        return odds_ratios(self.core, lambda: np.asarray(self.conf_int(alpha, method)))

    def conf_int(
        self, alpha: float = 0.05, method: str = "wald"
    ) -> Floats | pd.DataFrame:
        """Return confidence limits for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            The limits have level ``1 - alpha``.
        method : {"wald", "pade", "profile"}, default "wald"
            From the standard errors; from the Padé approximant of the profile
            likelihood, which needs no refit; or from the exact profile. See
            `profile_conf_int` for the last two.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        check_alpha(alpha)
        check_option("method", method, ("wald", *intervals.METHODS))
        if method != "wald":
            return intervals.profile_conf_int(self, alpha, method)
        return wald_limits(self.core, alpha)

    def predict(
        self, data: NewData = None, which: str = "prob", **keywords: ColumnLike
    ) -> pd.Series | pd.DataFrame:
        """Predict for each row.

        Parameters
        ----------
        data : DataFrame, optional
            Long data, with no need of a response; by default the estimation data.
            A model built from arrays takes a new ``exog``.
        which : {"prob", "utility"}, default "prob"
            Regret models also have ``"regret"``.
        **keywords
            ``groups``, ``alt``, ``panel``, ``avail`` or ``offset`` for the new data,
            where they differ from the model's columns or were given as arrays. None
            switches one off. With Dask, ``keep`` lists columns of the data to return
            beside the prediction.

        Returns
        -------
        Series
            On the index of the data, in its order. The probability is 0 on an
            unavailable row, and NaN throughout a set that was dropped.

        Notes
        -----
        The probability is that of being chosen, ranked first or marked best. In matched
        sets it is that of being a case, given the number of cases in the response
        column; data without that column have one case in each set.
        """
        return self.core.predict(data, which, keywords)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted probabilities of the estimation data."""
        return cast("pd.Series", self.predict())

    @property
    def resid_response(self) -> pd.Series:
        """What was observed of each row, less its prediction.

        Observed is 1 for a first choice or a case, and for counts the row's share.
        With Dask it is lazy, as `predict` is.
        """
        return self.core.model.residuals(self.core.params)

    def get_prediction(
        self, data: NewData = None, which: str = "prob", **keywords: ColumnLike
    ) -> Prediction:
        """Predict probabilities with delta-method standard errors and limits.

        The arguments are as in `predict`, for probabilities only.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.
        """
        check_option("which", which, ("prob",))
        fit = self.core
        read = fit.read(data, keywords)
        probabilities = fit.model.predictor(read).probabilities
        return Prediction(
            read.on_input(probabilities(fit.params), read.settled, "prob"),
            read.on_input(fit.errors(probabilities), 0 * read.settled, "se"),
            fit.df,
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN for shares, which have no sample size."""
        return comparison.aic(self.core)

    @property
    def bic(self) -> float:
        """Schwarz's criterion; NaN for shares."""
        return comparison.bic(self.core, self.core.n_independent)

    def bootstrap(
        self,
        nrep: int = 200,
        *,
        unit: str | None = None,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> bootstrap.BootstrapResults:
        """Refit the model to resamples of whole sets, respondents or clusters.

        Parameters
        ----------
        nrep : int, default 200
            The number of replicates. Percentile limits want a thousand or more.
        unit : {"set", "respondent", "cluster"}, optional
            What to resample. The default is the clusters of a clustered fit, else
            the respondents of a panel, else the sets.
        seed : int, Generator or None, default 0
        n_jobs : int, optional
            Replicates to run at once; by default, several if the work is long.
            Results do not depend on it.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        BootstrapResults
            With ``bse``, ``conf_int()``, ``cov_params()`` and the replicates in
            ``params``. It unpacks to statsmodels' ``mean, std, params``.
        """
        return bootstrap.bootstrap(self.core, nrep, unit, seed, n_jobs, progress)

    def forces(self) -> pd.DataFrame:
        """Return each respondent's summed score: how they would move the estimates.

        Cluster them with ``conjoint.segment(forces, method="ward")``. They hold
        frequency weights but no sampling weights, which say nothing of taste.

        Returns
        -------
        DataFrame
            Respondents × parameters. Without ``panel``, each set is a respondent.
        """
        model = self.core.model
        data = self.core.model.data
        scores = model.estimator.penalized_contributions(
            model.sample, self.core.params, 1
        )
        if data.panel is not None and not model.population.by_respondent:
            scores = scores if data.freq is None else scores * data.freq[:, None]
            scores = np.add.reduceat(
                scores, np.cumsum(data.people.sizes) - data.people.sizes
            )
        return pd.DataFrame(scores, data.people.labels, model.names)

    def _score_covariance(self, cov_type: str) -> Floats:
        """Return the covariance "opg" or "HC0", whatever that of the fit was."""
        fit = self.core
        model = fit.model
        model_cov = self._record.model_cov
        free = fit.active_constraints.free
        interior = (np.diag(model_cov) > 0) & free
        bread = model_cov[np.ix_(interior, interior)]
        # How all parameters move with each interior one, under the equalities.
        directions = fit.active_constraints.directions[:, interior[free]]
        scores = model.estimator.penalized_contributions(model.sample, fit.params, 1)
        _, sampling = model.source.sampling(False, None)
        meat = covariance.score_products(cov_type, scores @ directions, sampling)
        inner = inverse(meat) if cov_type == "opg" else bread @ meat @ bread
        cov = np.nan if inner is None else directions @ inner @ directions.T
        return np.where(np.isnan(model_cov + fit.cov), np.nan, cov)

    @property
    def covjac(self) -> Floats:
        """The covariance of ``cov_type="opg"``."""
        return self._score_covariance("opg")

    @property
    def covjhj(self) -> Floats:
        """The covariance of ``cov_type="HC0"``."""
        return self._score_covariance("HC0")

    def get_nlfun(self, fun: object) -> NoReturn:
        """Not available: statsmodels does not implement it either."""
        raise NotImplementedError(
            "For a nonlinear function of the estimates use nlcom, or apply it to the "
            "replicates of bootstrap()."
        )

    def lr_tests(self, robust: bool | None = None) -> pd.DataFrame:
        """Test the rule's shapes against the simpler models that they nest.

        Under regret, ``gamma = 0`` (utility maximisation) and ``gamma = 1`` (classic
        regret) lie on a bound, and are referred to ½χ²₀ + ½χ²₁; ``mu = 1`` is referred
        to χ²₁. With q free gammas the first two rows test all at once against the
        conservative ½χ²(q-1) + ½χ²(q), and ``equal gammas`` is added.

        Parameters
        ----------
        robust : bool, optional
            As in `lr_test`: by default the tests allow for a sandwich covariance.

        Returns
        -------
        DataFrame
            Columns ``statistic``, ``pvalue`` and ``distribution``. It has no rows if
            the model has no free shape.

        Raises
        ------
        ValueError
            If the model has sampling weights, unless `robust` is true.
        """
        return lrtest.lr_tests(self.core, robust)

    def _report(self) -> SummaryContent:
        return SummaryContent({None: dict(enumerate(self.core.model.names))})

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        ci_method: str = "wald",
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname, xname : str and list of str, optional
            Other names for the response and the parameters.
        title : str, optional
        alpha : float, default 0.05
            The confidence limits have level ``1 - alpha``.
        ci_method : {"wald", "pade", "profile"}, default "wald"
            The limits to print, as in `conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summary(self, self._report(), yname, xname, title, alpha, ci_method)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        ci_method: str = "wald",
    ) -> Summary2:
        """Summarise the fit, with the tables as DataFrames in ``.tables``.

        The arguments are those of `summary`, and a format for the coefficients.
        """
        return summary2(
            self, self._report(), yname, xname, title, alpha, float_format, ci_method
        )

    def _plotted(
        self, table: pd.DataFrame, names: plotting.Names
    ) -> dict[str, pd.DataFrame]:
        """Arrange a row per parameter into the groups that `plot_params` draws."""
        return {"": table}

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        names: plotting.Names = None,
        method: str = "wald",
    ) -> Figure:
        """Plot the estimates and their confidence limits. It needs matplotlib.

        Latent classes are drawn side by side, in a row for each term. An infinite
        estimate is a hollow triangle at the edge, and does not set the axis.

        Parameters
        ----------
        alpha : float, default 0.05
            The limits have level ``1 - alpha``.
        ax : Axes, optional
        names : list of str, optional
            The parameters to draw, from the top down; by default all. With latent
            classes these are terms, or else full names from `params`.
        method : {"wald", "pade", "profile"}, default "wald"
            As in `conf_int`. An infinite limit is drawn as an arrow.

        Returns
        -------
        Figure
        """
        values = pd.Series(self.params, self.core.model.names)
        table = plotting.intervals(values, self.conf_int(alpha, method))
        table = plotting.with_infinite(table, self.core.infinite)
        kind = {"pade": "Padé", "profile": "profile"}.get(method, "confidence")
        caption = f"Estimate and {plotting.level(alpha)} {kind} limits"
        return plotting.plot_params(self._plotted(table, names), caption, names, ax)

    def remove_data(self) -> None:
        """Drop the estimation data from these results; see `Saved.remove_data`."""
        record_llconst(self.core)
        super().remove_data()
        self.endog = self.exog = None
        self._cache.pop("score_obsv", None)

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Save the results; see `Saved.save`."""
        if remove_data or not self.core.model.source.in_memory:
            record_llconst(self.core)
        super().save(fname, remove_data)

    @staticmethod
    def _wrapped(results: storage.Saved) -> object:
        return ChoiceResultsWrapper(results)


if TYPE_CHECKING:

    class _Wrapper(ChoiceResults, LikelihoodResultsWrapper):
        """A wrapper hands on its results' attributes, which editors cannot see."""

        model: LikelihoodChoiceModel
        params: pd.Series
        bse: pd.Series
        tvalues: pd.Series  # type: ignore[assignment]
        pvalues: pd.Series  # type: ignore[assignment]
        bsejac: pd.Series
        bsejhj: pd.Series
        normalized_cov_params: pd.DataFrame
        covjac: pd.DataFrame  # type: ignore[assignment]
        covjhj: pd.DataFrame  # type: ignore[assignment]

        def __init__(self, results: object) -> None: ...

else:
    _Wrapper = LikelihoodResultsWrapper


@explains_keywords
class ChoiceResultsWrapper(_Wrapper):
    """Gives results their pandas labels; see `ChoiceResults` for what they hold."""

    _wrap_attrs: ClassVar = {
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        **dict.fromkeys(("bsejac", "bsejhj"), "columns"),
        **dict.fromkeys(("normalized_cov_params", "covjac", "covjhj"), "cov"),
    }

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return confidence limits; see `ChoiceResults.conf_int`."""
        limits = self._results.conf_int(alpha, method)
        return (
            self._results.model.data.wrap_output(limits) if method == "wald" else limits
        )

    def cov_params(self, *args: ArrayLike, **kwargs: ArrayLike) -> pd.DataFrame:  # type: ignore[override]
        """Return the covariance of the estimates; see `ChoiceResults.cov_params`."""
        cov = self._results.cov_params(*args, **kwargs)
        whole = not args and not {"r_matrix", "column"} & set(kwargs)
        return self._results.model.data.wrap_output(cov, "cov") if whole else cov

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Save the results; see `ChoiceResults.save`."""
        self._results.save(fname, remove_data)

    load = staticmethod(storage.load)

    def __repr__(self) -> str:
        return repr(self._results)

    def __setattr__(self, name: str, value: object) -> None:
        if name == "use_t":
            self._results.use_t = value
        else:
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.core.model.source.in_memory:  # Data with Dask are not pickled.
            record_llconst(self.core)
        return storage.reduction(self.model, self._results, type(self))


storage.register(ChoiceResultsWrapper)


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
            fit.probabilities(read, conditional, keywords), read.settled, "prob"
        )

    def _titled(self, name: str) -> str:
        """Name a kind of population together with its rules."""
        titles = dict.fromkeys(rule.title for rule in self.model.core.population.rules)
        return f"{name} {' and '.join(titles)}"
