"""One fit for each segment that is known in advance."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd
from scipy import linalg

from .._base import storage
from .._base.model import LikelihoodChoiceModel
from .._base.results import ChoiceResultsWrapper
from .._base.summary import criteria, data_header, numbered, share_notes, side_by_side
from .._base.tables import Displayed, Summary, number
from .._core.arguments import FitOptions
from .._core.estimability import Estimability
from .._core.fitted import CheckedData, FittedModel, Model, model_of, on_sets
from .._core.fitting import read_constraints
from .._core.model import ModelCore, NewData
from .._data import columns as col
from .._data.checks import independent_columns
from .._data.dataset import ChoiceData
from .._effects import report
from .._effects.opt_out import OptOut
from .._estimation.record import FitDetails
from .._inference import comparison
from .._numerics.constraints import Constraints
from .._typing import ColumnLike, Floats, Ints, Mask
from .._utils import plotting
from .._utils.labelled import labelled
from .._utils.messages import check_option, explains_keywords, listing, warning_context
from ..exceptions import ChoiceDataError, IdentificationError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_SEGMENTS = 200


@dataclass(frozen=True, kw_only=True)
class _SegmentedModel(FittedModel):
    """Its record has every segment's parameters, and its model is that of all sets."""

    segment_labels: list[Hashable]
    segment_codes: Ints

    @property
    def segments(self) -> Ints:
        """Each set's segment."""
        return self.segment_codes

    @property
    def names(self) -> list[str]:
        """Each parameter's name, after that of its segment."""
        return [
            f"{label}:{name}"
            for label in self.segment_labels
            for name in self.model.names
        ]


def _joined_rows(by_segment: list[Floats]) -> Floats:
    """Restate each segment's rows (r, q) in the parameters of all the segments."""
    left = linalg.block_diag(*(rows[:, :-1] for rows in by_segment))
    return np.column_stack([left, np.concatenate([rows[:, -1] for rows in by_segment])])


def _joined(
    model: Model, fits: Mapping[Hashable, FittedModel], segments: Ints
) -> FittedModel:
    """Join the segments' fits into one, whose covariance is block diagonal."""
    each = list(fits.values())
    first = each[0]
    records = [fit.record for fit in each]
    constraints = [fit.constraints for fit in each]
    record = replace(
        first.record,
        params=np.concatenate([record.params for record in records]),
        fixed_values=np.concatenate([record.fixed_values for record in records]),
        on_bound=np.concatenate([record.on_bound for record in records]),
        cov=linalg.block_diag(*(record.cov for record in records)),
        model_cov=linalg.block_diag(*(record.model_cov for record in records)),
        llf=sum(record.llf for record in records),
        objective=sum(record.objective for record in records),
        no_estimate=np.concatenate([fit.no_estimate for fit in each]),
        null_space=None,
        clusters=None,
        n_clusters=first.record.n_clusters and sum(r.n_clusters or 0 for r in records),
        retvals={"converged": all(fit.converged for fit in each)},
        notes=[],
        details=FitDetails(
            llf_slack=sum(fit.llf_slack for fit in each),
            equations=_joined_rows([part.equations for part in constraints]),
            inequalities=_joined_rows([part.inequalities for part in constraints]),
            binding=_joined_rows([fit.binding for fit in each]),
            bounds=(
                np.concatenate([part.lower for part in constraints]),
                np.concatenate([part.upper for part in constraints]),
            ),
        ),
    )
    return _SegmentedModel(
        model.core,
        record,
        f"{first.title}, {len(fits)} Segments",
        first.use_t,
        segment_labels=list(fits),
        segment_codes=segments,
    )


def _predicted(
    fit: FittedModel, data: ChoiceData, which: str, label: Hashable
) -> Floats:
    estimability = Estimability(fit.model.population, fit.record)
    try:
        return np.asarray(estimability.predict(which, data))
    except ChoiceDataError as error:
        raise ChoiceDataError(f"In segment {label!r}: {error}") from None


def _cells(res: ChoiceResultsWrapper, at: int) -> tuple[str, str]:
    """Show a parameter's estimate, and its error or why it has none."""
    fit = res.core
    if fit.no_estimate[at]:
        return "", "(no estimate)"
    error = number(res.bse.iloc[at])
    if not fit.estimated[at]:
        error = "fixed"
    elif fit.record.on_bound[at]:
        error = "on bound"
    return number(fit.params[at]), f"({error})"


@explains_keywords
class SegmentResults(Displayed):
    """The result of `fit_segments`; ``res[label]`` is one segment's fit.

    Effects, Wald tests and the bootstrap belong to each segment's fit. Iterating gives
    the labels.

    Attributes
    ----------
    results : dict
        Each segment's results, by its label.
    params, bse, tvalues, pvalues : DataFrame
        A row per parameter, and a column per segment; NaN where it has no estimate.
    llf, df_model, aic, bic, llnull, prsquared, nobs, converged
        Those of all segments together.
    """

    def __init__(
        self,
        model: Model,
        results: dict[Hashable, ChoiceResultsWrapper],
        segments: Ints,
        by: list[str] | None = None,
    ) -> None:
        self.model = model
        self.results = results
        self._by = by
        self.core = fit = _joined(
            model, {k: r.core for k, r in results.items()}, segments
        )
        self.params, self.bse, self.tvalues, self.pvalues = (
            labelled(
                pd.DataFrame(
                    np.transpose([getattr(r, name) for r in results.values()]),
                    model.core.names,
                    pd.Index(list(results)),
                )
            )
            for name in ("params", "bse", "tvalues", "pvalues")
        )
        sample_stats = model.core.sample_stats
        self.llf = fit.llf
        self.df_model = fit.df_model
        self.converged = fit.converged
        self.llnull = sample_stats.llnull
        self.nobs = sample_stats.n_sets
        self.prsquared = 1 - self.llf / self.llnull
        self.aic = comparison.aic(fit)
        self.bic = comparison.bic(fit, fit.n_independent)

    def __getitem__(self, label: Hashable) -> ChoiceResultsWrapper:
        if label not in self.results:
            raise KeyError(
                f"There is no segment {label!r}. They are {listing(self.results, 12)}."
            )
        return self.results[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.results)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            results = {} if name.startswith("_") else vars(self).get("results", {})
            for label, res in list(results.items())[:1]:
                if name in dir(res):
                    raise AttributeError(
                        f"The results of fit_segments have no {name} as a whole. Each "
                        f"segment has its own, as in res[{label!r}].{name}."
                    )
            raise AttributeError(f"'SegmentResults' object has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"<{self.core.title}: llf {self.llf:.4f}, {self.df_model} parameters>"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.model, self.results, self.core.segments, self._by)

    def save(self, fname: storage.File) -> None:
        """Save all the fits, for `load`."""
        storage.write(self, fname)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return limits by segment and parameter; see `ChoiceResults.conf_int`."""
        each = [res.conf_int(alpha, method) for res in self.results.values()]
        labels = pd.Index(list(self.results), tupleize_cols=False)
        index = pd.MultiIndex.from_product([labels, self.params.index])
        return pd.DataFrame(np.vstack(each), index)

    def predict(
        self,
        data: NewData = None,
        which: str = "prob",
        *,
        by: ColumnLike = None,
        **keywords: ColumnLike,
    ) -> pd.Series | pd.DataFrame:
        """Predict for each row, by the fit of its segment.

        Parameters
        ----------
        data, which, **keywords
            As in `ChoiceResults.predict`, for data in memory.
        by : str, list of str, Series or array_like, optional
            Each new row's segment; by default the columns that `fit_segments` named.

        Returns
        -------
        Series
            On the index of the data; a DataFrame for ``which="by_class"``.
        """
        model = self.model.core
        check_option("which", which, model.population.predictions)
        read = model.read(data, keywords)
        of_estimation_data = data is None and by is None and not keywords
        codes = (
            np.asarray(self.core.segments)
            if of_estimation_data
            else self._codes(read, by)
        )
        columns = model.population.classes if which == "by_class" else None
        out = np.empty((len(read.rows), len(columns)) if columns else len(read.rows))
        for code, (label, res) in enumerate(self.results.items()):
            if (sets := codes == code).any():
                values = _predicted(res.core, read.select(sets), which, label)
                out[sets[read.sets.codes]] = values
        others = read.settled if which in ("prob", "by_class") else np.nan
        return read.on_input(out, others, columns or which)

    def _codes(self, data: ChoiceData, by: ColumnLike) -> Ints:
        """Find the segment of each set of new data."""
        if (by := self._by if by is None else by) is None:
            raise ValueError(
                "These results do not name the column that holds the segments. Give "
                "each new row's segment with by=."
            )
        columns = col.columns(data.frame, by, "by")
        segments = data.named_clusters(
            [column.set_axis(data.frame.index) for column in columns], "by"
        )
        known = {label: code for code, label in enumerate(self.results)}
        labels = segments.labels.tolist()
        if unknown := [label for label in labels if label not in known]:
            raise ChoiceDataError(
                f"No model was fitted to the segment {listing(unknown)}. Leave its "
                f"rows out; the segments are {listing(known, 12)}."
            )
        return np.array([known[label] for label in labels])[segments.codes]

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted probabilities of the estimation data."""
        return cast("pd.Series", self.predict())

    @property
    def resid_response(self) -> pd.Series:
        """Each row's residual in the fit of its segment."""
        data = self.model.core.data
        codes = np.asarray(self.core.segments)[data.sets.codes]
        out = np.empty(len(codes))
        for code, res in enumerate(self.results.values()):
            out[codes == code] = res.resid_response
        return data.on_input(out, 0 * data.settled, "resid")

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        names: plotting.Names = None,
    ) -> Figure:
        """Plot the segments side by side; see `ChoiceResults.plot_params`."""
        groups = {
            str(label): plotting.with_infinite(
                plotting.intervals(res.params, res.conf_int(alpha)), res.core.infinite
            )
            for label, res in self.results.items()
        }
        caption = f"Estimate and {plotting.level(alpha)} confidence limits"
        return plotting.plot_params(groups, caption, names, ax)

    def plot_part_worths(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        center: bool = False,
        names: plotting.Names = None,
        opt_out: OptOut = None,
    ) -> Figure:
        """Plot the segments side by side; see `ChoiceResults.plot_part_worths`."""
        fits = {str(label): res.core for label, res in self.results.items()}
        return report.plot_part_worths(
            self.model.core, fits, alpha, ax, center, names, opt_out
        )

    def plot_importance(
        self, ax: Axes | None = None, *, average: bool = False, opt_out: OptOut = None
    ) -> Figure:
        """Plot the segments side by side; see `ChoiceResults.plot_importance`."""
        fits = {
            str(label): (res.core, res.importance(average=average, opt_out=opt_out))
            for label, res in self.results.items()
        }
        return report.plot_importance(fits, average, ax, opt_out)

    def summary(self, title: str | None = None) -> Summary:
        """Print the segments side by side, with standard errors in parentheses.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        right = [
            ("Segments:", str(len(self.results))),
            ("Log-Likelihood:", f"{self.llf:.4f}"),
            ("LL-Null:", f"{self.llnull:.4f}"),
            *criteria(self.aic, self.bic),
            ("Df Model:", str(self.df_model)),
            ("Converged:", str(self.converged)),
        ]
        out = Summary(
            title or self.core.title, side_by_side(data_header(self.model), right)
        )
        fits = self.results.values()
        rows = [["", *map(str, self.results)]]
        for at, name in enumerate(self.params.index):
            values, errors = zip(*(_cells(res, at) for res in fits), strict=True)
            rows += [[name, *values], ["", *errors]]
        rows.append(["Choice sets", *(str(r.nobs) for r in fits)])
        rows.append(["Log-likelihood", *(f"{r.llf:.4f}" for r in fits)])
        out.add_rows(rows, None)
        where: dict[str, list[str]] = {}
        for label, res in self.results.items():
            for note in res.notes + share_notes(self.model.core):
                where.setdefault(note, []).append(str(label))
        out.add_extra_txt(
            numbered(
                [
                    note
                    if len(labels) == len(fits)
                    else f"In {', '.join(labels)}: {note}"
                    for note, labels in where.items()
                ]
            )
        )
        return out


def _segment_model(
    model: LikelihoodChoiceModel, sets: Mask, constraints: Constraints
) -> LikelihoodChoiceModel:
    """Return the model of some sets, without the columns that they cannot determine."""
    core = model.core
    try:
        return on_sets(model, sets)
    except IdentificationError:
        data = core.data.select(sets)
        redundant = _redundant(core, data, constraints)
        # A penalty is a determinant over all columns, so it cannot do without one.
        if core.estimator.penalized or redundant.all() or not redundant.any():
            raise
    names = np.array(core.design.names)
    if (tied := redundant & _by_column(core, constraints.tied)).any():
        raise IdentificationError(
            f"The data do not determine {listing(names[tied].tolist())}, which the "
            "constraints name. Leave it out of them, or write the segments as "
            "interactions."
        )
    sample_stats = core.sample_stats.of_part(data, core.design)
    sample_stats = replace(sample_stats, spare=tuple(names[redundant].tolist()))
    return type(model)(CheckedData(core.spec, data, sample_stats), **core.options)


def _by_column(core: ModelCore, marked: Mask) -> Mask:
    """Mark the columns that have a marked coefficient in any class."""
    population = core.population
    return np.any([marked[at[: population.k]] for at in population.positions], axis=0)


def _redundant(core: ModelCore, data: ChoiceData, constraints: Constraints) -> Mask:
    """Mark columns that the others explain, and that can be held at no cost.

    They are fixed ones if possible, and constrained or bounded ones only at need.
    """
    fixed = _by_column(core, ~np.isnan(constraints.fixed))
    restricted = _by_column(core, ~constraints.unconstrained)
    order = np.lexsort((~restricted, fixed))
    first = data.sets.any_row()[data.sets.codes]
    kept = independent_columns((data.exog - data.exog[first])[:, order])[0]
    # What a fixed value resolves in the whole sample keeps its value, and any sd.
    return ~kept[np.argsort(order)] & ~(fixed & core.collinear)


def _column_names(by: ColumnLike) -> list[str] | None:
    """Return the columns that `by` names; None if it holds values."""
    given = by if isinstance(by, list) else [by]
    names = [name for name in given if isinstance(name, str)]
    return names if len(names) == len(given) else None


@explains_keywords
def fit_segments(
    model: LikelihoodChoiceModel,
    by: ColumnLike,
    **fit_kwds: Any,  # noqa: ANN401 (they differ by model)
) -> SegmentResults:
    """Fit a model to each observed segment, and return the fits as one result.

    The result can stand in `compare`, `lr_test` and `nonnested_test`.

    Parameters
    ----------
    model : model
        Any likelihood model with its data in memory.
    by : str, list of str, Series or array_like
        Each row's segment; it must be constant within a set. Several columns give a
        segment for each combination that occurs, up to 200.
    **fit_kwds
        Passed to each `fit`.

    Returns
    -------
    SegmentResults

    Notes
    -----
    A coefficient that a segment cannot determine has no estimate there: it is NaN, and
    takes no degree of freedom. That holds for all the constants of a segment that
    lacks the base alternative.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc + ttme | 1", data, groups="individual", alt="mode"
    ... )
    >>> party = (data.psize > 1).map({False: "alone", True: "group"})
    >>> res = smc.fit_segments(model, by=party)
    >>> res.params.loc[["gc", "ttme"]].round(3)
          alone  group
    gc   -0.039 -0.010
    ttme -0.106 -0.112
    """
    pooled = model_of(model, "fit_segments")
    if not isinstance(pooled, LikelihoodChoiceModel):
        raise TypeError(
            "fit_segments needs a model with a likelihood, not "
            f"{type(pooled).__name__}."
        )
    data = pooled.core.data
    columns = [s.set_axis(data.frame.index) for s in col.columns(data.frame, by, "by")]
    segments = data.named_clusters(columns, "by")
    if not 1 < len(segments) <= MAX_SEGMENTS:
        raise ChoiceDataError(
            f"by makes {len(segments):,} segments, and there must be from 2 to "
            f"{MAX_SEGMENTS}. Cut a number into bands with pandas.qcut; for a fit to "
            "each respondent, use fit_individual."
        )
    if pooled.core.population.by_respondent:
        data.people.shared_value(segments.codes, "by")
    given = {
        k: fit_kwds[k] for k in ("fixed", "constraints", "bounds") if k in fit_kwds
    }
    constraints = read_constraints(pooled.core, FitOptions(**given))
    fits: dict[Hashable, ChoiceResultsWrapper] = {}
    for code, label in enumerate(segments.labels.tolist()):
        try:
            with warning_context(f"In segment {label!r}: "):
                part = _segment_model(pooled, segments.codes == code, constraints)
                fits[label] = part.fit(**fit_kwds)
        except (ChoiceDataError, IdentificationError) as error:
            raise type(error)(f"In segment {label!r}: {error}") from None
    return SegmentResults(pooled, fits, segments.codes, _column_names(by))
