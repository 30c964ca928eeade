"""The base classes of models: reading data, fitting, and statsmodels' interface."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import GenericLikelihoodModel

from .._core.arguments import FitOptions
from .._core.fitted import CheckedData
from .._core.fitting import fit_likelihood
from .._core.model import ModelCore, NewData, UnitValues
from .._dask.read import read_partitioned
from .._data.columns import Subset, is_dask
from .._data.dataset import ChoiceData, SampleStats
from .._data.expressions import capture
from .._data.read import (
    DATA_KEYWORDS,
    Options,
    read_arrays,
    read_formula,
    split_keywords,
)
from .._estimation.estimator import Estimator, Search
from .._numerics.constraints import Hypothesis
from .._rules.base import Setting
from .._rules.lookup import variables_read
from .._typing import ArrayLike, Bounds, ColumnLike, Environment, Floats, Self, Table
from .._utils.messages import explains_inherited, explains_keywords, refuse_unknown
from .._utils.progress import Bar
from . import storage
from .results import ChoiceResults, ChoiceResultsWrapper


class LazyPandasData(PandasData):
    """Labelled arrays, whose design matrix is not assembled until it is read."""

    def __init__(
        self, endog: pd.Series, names: list[str], data: ChoiceData | None
    ) -> None:
        super().__init__(endog, pd.DataFrame(index=endog.index), hasconst=False)
        self._names = names
        self._matrix = None if data is None else data.matrix
        del self.exog, self.orig_exog

    @cached_property
    def exog(self) -> Floats:
        """The design matrix."""
        if self._matrix is None:
            return np.empty((0, len(self._names)))
        return self._matrix.to_array()

    @cached_property
    def orig_exog(self) -> pd.DataFrame:
        """The same, with labels."""
        return pd.DataFrame(self.exog, self.row_labels, self._names, copy=False)

    @cached_property
    def row_labels(self) -> pd.Index:
        """The index of the rows that are used."""
        return self.orig_endog.index


@explains_keywords
class ChoiceModel(GenericLikelihoodModel):
    """The base of all models of a choice among alternatives.

    Attributes
    ----------
    core : ModelCore
        The model's parts, as the rest of the package sees them.
    """

    results_class: ClassVar[type]
    _takes_dask: ClassVar = False
    _takes_check_rank: ClassVar = False
    _covariates_option: ClassVar[str | None] = None
    _default_covariates: ClassVar[str | None] = "1"

    def __init_subclass__(cls) -> None:
        storage.register(cls)

    def __init__(
        self,
        endog: ArrayLike | CheckedData,
        exog: ArrayLike | None = None,
        **kwargs: object,
    ) -> None:
        keywords, options, model_options = self._sort_keywords(kwargs)
        if not isinstance(endog, CheckedData):
            covariates = self._covariates(model_options)
            endog = CheckedData(
                *read_arrays(endog, exog, keywords, options, covariates)
            )
        spec, data, sample_stats = endog
        if sample_stats is None:
            assert isinstance(data, ChoiceData)
            data = self._adjust(data)
            sample_stats = SampleStats.of(data, spec.design)
        # The options are saved with results; the design already holds the covariates.
        self._options = {
            k: v for k, v in model_options.items() if k != self._covariates_option
        }
        check_rank = self._options.pop("check_rank", True)
        estimator = self._configure(Setting(spec.design, sample_stats), **self._options)
        if not check_rank:  # Only now, since `_configure` may replace the options.
            self._options["check_rank"] = False
        self.core = ModelCore(spec, self._options, estimator, data)
        self._set_pandas_data(data if isinstance(data, ChoiceData) else None)

    def _configure(self, setting: Setting) -> Estimator:
        """Build the model's parts. Further keywords are the model's own options.

        Replace any that are not plain data in `_options`.
        """
        raise NotImplementedError

    @classmethod
    def _adjust(cls, data: ChoiceData, mean_weight: float | None = None) -> ChoiceData:
        """Adapt the data to the model, once; `mean_weight` is that of all parts."""
        return data

    @classmethod
    def _covariates(cls, model_options: dict[str, Any]) -> Any:  # noqa: ANN401
        """Return the formula or array of respondents' covariates, if there is one."""
        if cls._covariates_option is None:
            return None
        given = model_options.get(cls._covariates_option)
        return cls._default_covariates if given is None else given

    @classmethod
    def _sort_keywords(
        cls, given: dict[str, Any]
    ) -> tuple[dict[str, Any], Options, dict[str, Any]]:
        """Split keywords into the data's columns, the reading options and the model's.

        The model's options are the parameters of its `_configure`.
        """
        model_options = list(inspect.signature(cls._configure).parameters)[2:]
        model_options += [cls._covariates_option] if cls._covariates_option else []
        model_options += ["check_rank"] if cls._takes_check_rank else []
        hidden = [name for name in model_options if name.startswith("_")]
        known = [
            name for name in (*DATA_KEYWORDS, *model_options) if name not in hidden
        ]
        refuse_unknown([key for key in given if key not in hidden], known, cls.__name__)
        return split_keywords(given)

    def _set_pandas_data(self, data: ChoiceData | None) -> None:
        """Give statsmodels plain labelled arrays."""
        core = self.core
        index = None if data is None else data.index
        numbers = np.empty(0) if data is None else data.numbers
        endog = pd.Series(numbers, index, name=core.spec.response, copy=False)
        super().__init__(endog, pd.DataFrame(index=endog.index), hasconst=False)
        self.data = LazyPandasData(endog, core.design.names, data)
        del self.exog
        self.data.xnames = list(core.names)
        self.nparams = len(core.names)
        if core.design.formula is not None:
            self.formula = core.design.formula
        if data is None:
            self.endog = self.exog = None
        else:
            self.data.frame = data.frame

    @cached_property
    def exog(self) -> Floats | None:
        """The design matrix; for large data it is assembled on first use."""
        return self.data.exog

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Table,
        subset: Subset = None,
        *,
        eval_env: Environment = None,
        **kwargs: object,
    ) -> Self:
        """Build a model from a formula and long data.

        Parameters
        ----------
        formula : str
            ``choice ~ generic | by-person | by-alternative``, in patsy's language.
            The first part has one coefficient per term and no constants. The
            second adds constants (unless it holds ``0`` or ``-1``) and a
            coefficient for every alternative but the base. The third has a
            coefficient for every alternative.
        data : DataFrame
            A row per alternative per choice set, in any order. The likelihood models
            also take a Dask DataFrame, with keywords that name its columns.
        subset : array_like, optional
            A boolean mask, or labels of the index: the rows to use.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where the formula finds names that are not columns. The default is the
            caller's frame; 1 is its caller's, and -1 is nowhere.
        groups : str, list of str or array_like
            The choice set: a column or a list of columns. Here and for the other values
            per row, a Series (aligned by index) or an array also serves.
        alt : str or array_like, optional
            The label of the alternative; needed for a second or third part.
        panel : str or array_like, optional
            The respondent. A set is then (panel, groups).
        avail : str or array_like, optional
            False where the alternative was not on offer.
        weights : str or array_like, optional
            Sampling weights. The default covariance becomes ``"robust"``.
        freq_weights : str or array_like, optional
            The number of identical sets that a set stands for.
        offset : str or array_like, optional
            Added to utility with a coefficient of one.
        base : label, optional
            The reference alternative; by default the first level.
        missing : {"drop", "drop_rows", "raise"}, default "drop"
            ``"drop"`` drops whole sets and warns; ``"drop_rows"`` drops
            only the incomplete rows; ``"raise"`` raises.
        response : str, default "choice"
            What was observed: ``"choice"``; ``"rank"``, with 1 for the
            best and 0 or NaN for unranked rows; ``"best-worst"`` or ``"maxdiff"``,
            with 1 and -1; ``"count"``, also for shares; or ``"cases"``, for any
            number of ones in a matched set.
        scale : str, optional
            A formula such as ``"source"``, constant within sets. Utility is
            multiplied by exp(z'g), with parameters ``scale[column]``.
        nonlinear : str, optional
            A term that is added to utility, such as ``"b * boxcox(time, power)"``.
            It knows ``+ - * / **``, comparisons of columns, ``exp``, ``log``,
            ``sqrt``, ``boxcox(x, power)`` and ``Q("a column")``, and is never run
            as Python. The formula may then be ``choice ~ 0``. It needs SymPy.
        parameters : dict, optional
            The names of that term's parameters and their starts, as in
            ``{"b": 0, "power": 1}``. Its other names are columns.
        opt_out : str or False, optional
            The name of the 0/1 column that marks a "none of these" row; by default
            ``"opt_out"``, if the data have it. Such a row has no attributes: every
            term that reads one is zero there, whatever fills it. With False, its
            values count as any other row's do.
        check_rank : bool, default True
            False lets collinear terms pass until ``fit``, whose ``fixed`` or
            ``constraints`` must then resolve them.
        **kwargs
            The model's own options.

        Returns
        -------
        model

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """
        namespace = capture(eval_env, depth=1)
        return cls._from_formula(formula, data, subset, eval_env=namespace, **kwargs)

    @classmethod
    def _from_formula(
        cls,
        formula: str,
        data: Table,
        subset: Subset = None,
        *,
        eval_env: Mapping[str, object],
        **given: object,
    ) -> Self:
        """Read the data, and build the model with the options that were given."""
        keywords, options, model_options = cls._sort_keywords(
            {**given, "subset": subset}
        )
        covariates = cls._covariates(model_options)
        reads = variables_read(model_options.values())
        if cls._takes_dask and is_dask(data):
            parts = read_partitioned(
                formula,
                data,
                eval_env,
                keywords,
                options,
                covariates,
                cls._adjust,
                reads,
            )
            return cls(
                CheckedData(parts.spec, parts, parts.sample_stats), **model_options
            )
        read = read_formula(
            formula,
            data,
            eval_env,
            keywords,
            options,
            covariates=covariates,
            reads=reads,
        )
        return cls(CheckedData(*read), **model_options)

    def initialize(self) -> None:
        """Set the degrees of freedom, counting choice sets and not rows."""
        self.nobs = self.core.sample_stats.n_sets
        self.df_model = len(self.core.names)
        n_answers = self.core.sample_stats.n_answers or self.nobs
        self.df_resid = max(n_answers - self.df_model, 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduction(self)

    @property
    def set_ids(self) -> pd.Index:
        """The id of each choice set, in the order of `loglikeobs` and `score_obs`."""
        return self.core.data.sets.labels

    @property
    def alternatives(self) -> list[Any]:
        """The labels of the alternatives; empty if ``alt`` was not given."""
        return list(self.core.design.alternatives)

    def _derivative(self, params: ArrayLike, order: int) -> Floats:
        core = self.core
        return core.estimator.objective(core.sample, core.vector(params), order)[order]

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood that `fit` maximises.

        Parameters
        ----------
        params : array_like, Series or dict
            A value per parameter.
        """
        return float(self._derivative(params, 0))

    def score(self, params: ArrayLike) -> Floats:
        """Return the gradient of `loglike` at `params`."""
        return self._derivative(params, 1)

    def hessian(self, params: ArrayLike) -> Floats:
        """Return the Hessian of `loglike` at `params`."""
        return self._derivative(params, 2)

    def information(self, params: ArrayLike) -> Floats:
        """Return the observed information, the negative of `hessian`."""
        return -self.hessian(params)

    def loglikeobs(self, params: ArrayLike) -> UnitValues:
        """Return each choice set's weighted part of `loglike`; see `set_ids`."""
        return self.core.weighted_contributions(self.core.vector(params), 0)

    def score_obs(self, params: ArrayLike) -> UnitValues:
        """Return each choice set's weighted part of `score`, a row per set.

        With Dask it is a lazy DataFrame, indexed by the ids.
        """
        return self.core.weighted_contributions(self.core.vector(params), 1)

    def hessian_factor(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: the rows of a set do not enter the Hessian one by one."""
        raise NotImplementedError(
            "A choice model's Hessian is not a weighted sum over rows. Use hessian."
        )

    def expandparams(self, params: ArrayLike) -> NoReturn:
        """Not available: use ``fit(fixed=...)``, which reports every parameter."""
        raise NotImplementedError(
            "Parameter vectors are always whole; hold some with fit(fixed={...})."
        )

    reduceparams = expandparams

    def predict(
        self,
        params: ArrayLike,
        data: NewData = None,
        which: str = "prob",
        **keywords: ColumnLike,
    ) -> pd.Series | pd.DataFrame:
        """Predict at given parameters; the results' ``predict`` has the details."""
        return self.core.predict(self.core.vector(params), data, which, keywords)


class PanelModel(ChoiceModel):
    """A model whose likelihood is a sum over respondents."""

    @property
    def respondent_ids(self) -> pd.Index:
        """The id of each respondent, in the order of `loglikeobs` and `score_obs`."""
        return self.core.data.people.labels


class LikelihoodChoiceModel(ChoiceModel):
    """A choice model that is fitted by maximising its estimator's objective."""

    results_class: ClassVar[type] = ChoiceResults
    _takes_dask: ClassVar = True
    _takes_check_rank: ClassVar = True

    @explains_inherited
    def fit(
        self,
        start_params: ArrayLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, ColumnLike] | None = None,
        fixed: Mapping[str, float] | None = None,
        n_jobs: int | None = None,
        *,
        use_t: bool | None = None,
        tol: float | None = None,
        full_output: bool = True,
        constraints: Hypothesis | None = None,
        bounds: Bounds | None = None,
        progress: bool | None = None,
    ) -> ChoiceResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            Where to start. With names, some parameters may be left out.
        method : str, default "newton"
            A trust-region Newton method. statsmodels' names ``"bfgs"``,
            ``"lbfgs"``, ``"cg"``, ``"ncg"``, ``"nm"``, ``"powell"``,
            ``"basinhopping"`` and ``"minimize"`` run SciPy's optimisers, and
            Newton steps then refine and verify their result.
        maxiter : int, optional
            The most iterations; 200 for Newton.
        disp : bool, default False
            Whether to print the iterations.
        cov_type : {"nonrobust", "HC0", "HC1", "robust", "cluster", "opg"}, optional
            The inverse negative Hessian; the sandwich (under both names, as in
            statsmodels' likelihood models); the sandwich times
            n/(n-1); the clustered sandwich times G/(G-1); the outer product of
            the scores. The default is ``"nonrobust"``, or ``"robust"`` with
            sampling weights.
        cov_kwds : dict, optional
            ``{"groups": name or array}`` gives the clusters. They default to
            ``panel``. Two names or columns give two-way clusters.
        fixed : dict, optional
            Parameters to hold at values. They have a standard error of zero and do
            not count in the degrees of freedom.
        n_jobs : int, optional
            Threads for the sums over the data; -1 for all cores. The default uses
            up to eight where that pays. Results do not depend on it.
        use_t : bool, default False
            Whether tests and limits use t and F, not the normal and χ². The degrees
            of freedom are ``df_resid``, or G - 1 with G clusters.
        tol : float, optional
            Stop once a step would change utilities by less than this. By default the
            search ends within 1e-8 standard errors of the optimum.
        full_output : bool, default True
            As in statsmodels, but ``mle_retvals`` is kept either way.
        constraints : str, list, dict or tuple, optional
            Linear equalities in the language of ``t_test``, such as
            ``"a = b, c = 2 * d"``. Each takes one degree of freedom. Text may also
            hold linear inequalities, as in ``"a <= 3 * b"`` or ``"a <= b <= 0"``; one
            that binds gives the errors and degrees of freedom of the equality.
        bounds : dict, optional
            A lower and an upper bound by parameter, as in ``{"price": (None, 0)}``.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        results
            ``mle_retvals["converged"]`` is true only at a verified optimum.
        """
        options = FitOptions(
            start_params=start_params,
            method=method,
            maxiter=maxiter,
            disp=disp,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            fixed=fixed,
            n_jobs=n_jobs,
            use_t=use_t,
            tol=tol,
            full_output=full_output,
            constraints=constraints,
            bounds=bounds,
        )
        with fitting_bar(options, progress):
            return fit_and_wrap(self, options.search(), options)

    def fit_constrained(
        self,
        constraints: Hypothesis,
        start_params: ArrayLike | None = None,
        **fit_kwds: Any,  # noqa: ANN401 (they differ by model)
    ) -> ChoiceResultsWrapper:
        """Estimate the model under linear equalities, as statsmodels' models do.

        It is ``fit(start_params, constraints=constraints, **fit_kwds)``.
        """
        return self.fit(start_params, constraints=constraints, **fit_kwds)


def fitting_bar(options: FitOptions, progress: bool | None) -> Bar:
    """Return the bar of a whole fit; printed iterations stand in for it."""
    return Bar("Fitting", None, bool(progress) if options.disp else progress)


def fit_and_wrap(
    model: ChoiceModel, search: Search, options: FitOptions
) -> ChoiceResultsWrapper:
    """Run a search, and return the results that users see."""
    results = model.results_class(model, fit_likelihood(model.core, search, options))
    results.use_t = bool(options.use_t)
    return ChoiceResultsWrapper(results)
