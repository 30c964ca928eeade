"""The conditional logit with Firth's penalty, pooled or by respondent."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._base.results import ChoiceResults, ChoiceResultsWrapper
from .._base.signatures import declares_options
from .._core.fitted import CheckedData
from .._data.columns import Subset
from .._data.dataset import RESCALED, ChoiceData, pack_index
from .._data.sets import Sets
from .._effects.opt_out import filler_levels
from .._estimation import jobs
from .._estimation.estimator import Estimator, Note, announce
from .._estimation.record import IndividualEstimates
from .._logit.model import ConditionalLogit
from .._numerics.constraints import Hypothesis
from .._rules.base import Setting
from .._rules.lookup import RuleLike, bound_rule
from .._typing import (
    ArrayLike,
    Bounds,
    ColumnLike,
    Environment,
    Floats,
    Ints,
    Self,
    Table,
)
from .._utils.messages import (
    check_option,
    count,
    explains_inherited,
    explains_keywords,
    silenced,
)
from ..exceptions import ChoiceDataError, InferenceWarning
from .estimator import FirthLikelihood
from .individual_estimator import IndividualFits, fit_stack
from .individual_results import IndividualResults
from .stacked import make_stacks

# For individual fits: the residual degrees of freedom below which they warn (a rule of
# thumb), and size limits on terms and on the rows of a set that is split into choices.
_MIN_DF_RESID = 10
_MAX_INDIVIDUAL_TERMS = 100
_MAX_EXPLODED_ROWS = 100


class ConditionalLogitFirthResults(ChoiceResults):
    """The results of `ConditionalLogitFirth`; see `ChoiceResults`.

    ``llf``, and with it ``aic``, ``bic`` and ``prsquared``, is the ordinary
    log-likelihood at the Firth estimates.
    """

    _title = "Firth Conditional Logit"

    @property
    def llf_penalized(self) -> float:
        """The maximised objective, ``llf`` + ½ log det M."""
        return self._record.objective


if TYPE_CHECKING:

    class ConditionalLogitFirthResultsWrapper(
        ChoiceResultsWrapper, ConditionalLogitFirthResults
    ):
        """What the wrapper of these results offers, for editors and type checkers."""

else:
    ConditionalLogitFirthResultsWrapper = ChoiceResultsWrapper


class _PartitionFits(NamedTuple):
    """The respondents of one partition of the data.

    `fits.null_projections` has only those whose tasks do not identify every term.
    """

    fits: IndividualFits
    df_resid: Ints
    weights: Floats
    ids: pd.Index


def _fit_partition(
    cov_type: str, n_jobs: int | None, progress: bool | None, data: ChoiceData, _: int
) -> _PartitionFits:
    """Fit a partition's respondents stack by stack, and restore their order."""
    stacks = make_stacks(data)
    job = partial(fit_stack, cov_type=cov_type)
    by_stack = jobs.run(job, stacks, n_jobs, "Batches", progress)
    order = np.argsort(np.concatenate([stack.people for stack in stacks]))
    fields = zip(*by_stack, strict=True)
    fits = IndividualFits(*(np.concatenate(field)[order] for field in fields))
    comparisons = np.concatenate([stack.comparisons() for stack in stacks])[order]
    weights = np.ones(len(data.sets)) if data.weights is None else data.weights
    deficient = fits.rank < data.matrix.width
    return _PartitionFits(
        fits=fits._replace(null_projections=fits.null_projections[deficient]),
        df_resid=comparisons - fits.rank,
        weights=np.bincount(data.people.codes, weights) / data.people.sizes,
        ids=data.people.labels,
    )


def _joined(partitions: list[_PartitionFits]) -> _PartitionFits:
    fits, df_resid, weights, ids = zip(*partitions, strict=True)
    return _PartitionFits(
        IndividualFits(*map(np.concatenate, zip(*fits, strict=True))),
        np.concatenate(df_resid),
        np.concatenate(weights),
        ids[0].append(list(ids[1:])),
    )


def _notes(ids: pd.Index, fits: IndividualFits, df_resid: Ints) -> list[Note]:
    """Describe the fits that are unidentified, unconverged, noisy or multimodal."""
    people = Sets(np.arange(len(ids)), ids, "respondent")
    notes = []
    deficient = fits.rank < fits.params.shape[1]
    if deficient.any():
        text = (
            f"The tasks of {people.mention(deficient)} do not identify every term. "
            "Those estimates are NaN; the others stand."
        )
        notes.append(Note(text, InferenceWarning))
    if not fits.converged.all():
        text = (
            f"The fit of {people.mention(~fits.converged)} did not converge, and is "
            "NaN. Look for extreme values."
        )
        notes.append(Note(text, ConvergenceWarning))
    noisy = df_resid < _MIN_DF_RESID
    if noisy.any():
        text = (
            f"There are under {_MIN_DF_RESID} residual degrees of freedom for "
            f"{people.mention(noisy)}, whose estimates are noisy and shrunk towards "
            "zero. Use fewer terms, or HierarchicalBayesLogit."
        )
        notes.append(Note(text, InferenceWarning))
    if fits.multimodal.any():
        text = (
            f"The penalized likelihood has several peaks for "
            f"{count(fits.multimodal.sum(), 'respondent')}; each has the best one "
            "found."
        )
        notes.append(Note(text))
    return notes


def _fit_individual(
    model: ConditionalLogit, cov_type: str, n_jobs: int | None, progress: bool | None
) -> IndividualResults:
    """Fit every respondent; see `ConditionalLogitFirth.fit_individual`."""
    check_option("cov_type", cov_type, ("nonrobust", "fisher"))
    core = model.core
    k = len(core.names)
    response = core.spec.kind
    if core.sample_stats.n_respondents is None:
        raise ChoiceDataError(
            "fit_individual needs to know the respondents. Build the model with panel=."
        )
    if response == "cases":
        raise ValueError(
            "fit_individual is not defined for response='cases'. Fit each subset of "
            "the matched sets with fit_segments."
        )
    if response != "choice" and core.sample_stats.largest > _MAX_EXPLODED_ROWS:
        raise ChoiceDataError(
            f"With response={response!r}, individual fits are limited to sets of "
            f"{_MAX_EXPLODED_ROWS} rows, and one has {core.sample_stats.largest:,}."
        )
    if k > _MAX_INDIVIDUAL_TERMS:
        raise ChoiceDataError(
            f"The model has {k} terms; the limit for individual fits is "
            f"{_MAX_INDIVIDUAL_TERMS}."
        )
    if not core.source.in_memory:
        progress = False  # Nobody would see a worker's bar.
    job = partial(_fit_partition, cov_type, n_jobs, progress)
    fits, df_resid, weights, ids = _joined(core.source.each(job))
    notes = _notes(ids, fits, df_resid)
    announce(notes)
    unpenalized = ConditionalLogit(
        CheckedData(core.spec, core.given, core.sample_stats)
    )
    with silenced():
        ml = unpenalized.fit().core.record
    pooled_cov_type = None if core.sample_stats.weighted else "nonrobust"
    pooled = model.fit(cov_type=pooled_cov_type).core.record
    individual = IndividualEstimates(
        params=fits.params,
        bse=fits.bse,
        llf=fits.llf,
        penalized_llf=fits.penalized_llf,
        converged=fits.converged,
        separated=fits.separated,
        multimodal=fits.multimodal,
        rank=fits.rank,
        null_projections=fits.null_projections,
        df_resid=df_resid,
        weights=weights,
        respondents=pack_index(ids),
        pooled_ml=ml.params if ml.retvals["converged"] else np.full(k, np.nan),
        notes=[note.text for note in core.data_notes() + notes],
        filler=filler_levels(core.source.examples, core.design),
    )
    record = replace(pooled, details=replace(pooled.details, individual=individual))
    return IndividualResults(model, record)


@declares_options
@explains_keywords
class ConditionalLogitFirth(ConditionalLogit):
    """The conditional logit with Firth's bias-reducing penalty.

    It maximises ℓ(β) + ½ log det M(β), where M is the Fisher information. The
    estimates are finite under any separation and have no first-order bias.

    Parameters
    ----------
    endog, exog, groups, weights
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

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = ConditionalLogitFirth.from_formula(
    ...     "choice ~ gc + ttme", data[data.individual <= 10], groups="individual"
    ... )
    >>> print(round(model.fit().params["ttme"], 2))
    -0.04
    """

    results_class: ClassVar[type] = ConditionalLogitFirthResults

    def __init__(
        self,
        endog: ArrayLike | CheckedData,
        exog: ArrayLike | None = None,
        *,
        groups: ColumnLike = None,
        alt: ColumnLike = None,
        panel: ColumnLike = None,
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        missing: str = "drop",
        response: str = "choice",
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
        avail: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        offset: ColumnLike = None,
        base: Hashable = None,
        missing: str = "drop",
        response: str = "choice",
        opt_out: Hashable = None,
        check_rank: bool = True,
        eval_env: Environment = None,
    ) -> Self:
        """Build Firth's logit from a formula and long data.

        The formula is ``choice ~ generic | by-person | by-alternative``, and ``groups``
        names the column of the choice sets. Sampling weights are rescaled to a mean of
        one.

        Returns
        -------
        ConditionalLogitFirth

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """

    def _configure(self, setting: Setting, rule: RuleLike = "utility") -> Estimator:
        bound = bound_rule(rule, setting)
        if not bound.is_logit:
            raise ValueError(
                "Firth's penalty is for the plain logit, without rule=, scale= or "
                "nonlinear=. Use ConditionalLogit."
            )
        self._options.pop("rule", None)
        return FirthLikelihood(bound)

    @classmethod
    def _adjust(cls, data: ChoiceData, mean_weight: float | None = None) -> ChoiceData:
        """Rescale sampling weights to a mean of one."""
        unit = mean_weight or data.mean_weight
        if data.weights is None or unit is None:
            return data
        weights = data.weights / unit
        notes = [*data.notes, RESCALED]
        return replace(data, exog=data.matrix, weights=weights, notes=notes)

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
    ) -> ConditionalLogitFirthResultsWrapper:
        """Maximise the penalised likelihood.

        ``cov_type`` may also be ``"fisher"``, the inverse of the Fisher information.

        Returns
        -------
        ConditionalLogitFirthResults
        """
        results = super().fit(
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
            progress=progress,
        )
        return cast("ConditionalLogitFirthResultsWrapper", results)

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
        return _fit_individual(self, cov_type, n_jobs, progress)
