"""Respondents in segments: what can be read from them, and done with them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Protocol, TypedDict, cast

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from scipy import stats
from statsmodels.regression.linear_model import OLS

from .._base import storage
from .._base.results import ChoiceResultsWrapper
from .._base.summary import numbered, side_by_side
from .._base.tables import Displayed, Summary, number
from .._core.fitted import FittedModel, Model, Results, model_of, on_sets
from .._data import columns as col
from .._data.checks import check_covariates
from .._data.dataset import unpack_frame
from .._data.design import Design
from .._data.expressions import capture
from .._data.formula import COVARIATES, code_terms
from .._data.sets import Sets
from .._effects.market import interval_table
from .._effects.report import RespondentReport
from .._firth.plots import (
    plot_dendrogram,
    plot_map,
    plot_pairs,
    plot_part_worths,
    plot_strength,
)
from .._inference.segment_profiles import segment_profiles
from .._typing import Array, ArrayLike, Environment, Floats, Ints, Mask, Table
from .._utils import attribute_plots, plotting
from .._utils.messages import (
    check_alpha,
    count,
    explains_keywords,
    listing,
    warn,
    warning_context,
)
from ..exceptions import ChoiceDataError, ChoiceDataWarning
from . import _clustering as clustering

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT = 1
_MAX_PAIRED = 8
_SAME_CHOICES = (
    "On the same choices that formed the segments, {} overstate their differences: "
    "even identical people give segments that differ. conjoint.validate_segments "
    "compares them on held-out tasks."
)


def _one_row_per_respondent(
    frame: pd.DataFrame, people: pd.Index, columns: Iterable[Hashable] | None
) -> pd.DataFrame:
    """Reduce data to a row per respondent, found by the id's name or by the index.

    Without `columns`, all that are constant within respondents are kept.
    """
    named = col.has_column(frame, people.name)
    ids = frame.index
    if named:
        ids = pd.Index(col.column(frame, people.name, "the respondents"))
    codes = people.get_indexer(ids)
    absent = people[np.bincount(codes[codes >= 0], minlength=len(people)) == 0]
    if len(absent):
        place = f"column {people.name!r}" if named else "index"
        raise ChoiceDataError(
            f"The data's {place} lacks {count(len(absent), 'respondent')} "
            f"({listing(absent[:6])}). Index the data by the respondents' ids."
        )
    # Row numbers would match whole-number ids by accident.
    row_numbers = not named and ids.name is None and ids.dtype.kind in "iu"
    if row_numbers and (people.name is not None or len(frame) != len(people)):
        raise ChoiceDataError(
            f"The data have no column or index named {people.name!r}, and their index "
            "may hold only row numbers. Give the respondents' ids one name in the data "
            "and in the estimates."
        )
    rows = np.flatnonzero(codes >= 0)
    out = {}
    sets = Sets(codes[rows], people, "respondent")
    others = frame.columns.drop([people.name], errors="ignore")
    for name in others if columns is None else columns:
        values = col.take(col.column(frame, name, "the request"), rows)
        if columns is not None:
            sets.shared_value(col.encode(values)[0], repr(name))
        elif sets.varying(col.encode(values)[0]).any():
            continue
        out[name] = values.iloc[sets.any_row()].array
    return pd.DataFrame(out, people)


def _regress(
    values: pd.DataFrame,
    formula: str,
    data: Table,
    namespace: EvalEnvironment,
    alpha: float,
) -> pd.DataFrame:
    """Fit least squares to each column; see `Segmentation.regress`."""
    frame = col.as_frame(data)
    design = Design.from_formula("0", frame, namespace, formula)
    inputs = dict.fromkeys(n for f in design.factors.values() for n in f.inputs)
    covariates = _one_row_per_respondent(frame, values.index, inputs)
    required = [n for factor in design.factors.values() for n in factor.required]
    rows = np.flatnonzero(covariates[required].notna().all(axis=1))
    design.check_size(covariates, rows)
    evaluated = {
        n: f.evaluate(covariates, rows, True) for n, f in design.factors.items()
    }
    design.trait_terms = code_terms(COVARIATES, design.trait_parts, design.factors)
    factor_values = {name: value for name, (value, _) in evaluated.items()}
    exog = design.covariate_matrix(factor_values, len(rows))
    usable = np.isfinite(exog).all(axis=1)
    for _, missing in evaluated.values():
        usable &= ~missing
    exog = exog[usable]
    rows = rows[usable]
    if lost := len(covariates) - len(rows):
        text = f"Left out {count(lost, 'respondent')} with missing or infinite traits."
        warn(text, ChoiceDataWarning)
    if len(rows) <= exog.shape[1]:
        raise ChoiceDataError(
            f"{count(len(rows), 'respondent')} cannot determine {exog.shape[1]} slopes."
        )
    check_covariates(exog, design.covariate_names)
    leverage = np.einsum("ij,ji->i", exog, np.linalg.pinv(exog))
    if leverage.max() > 1 - 1e-8:
        raise ChoiceDataError(
            "One respondent alone determines a coefficient, so it has no robust error. "
            "Merge a level that occurs only once with another."
        )
    tables = {}
    for name, column in values.iloc[rows].items():
        with np.errstate(all="ignore"):
            fit = OLS(column.to_numpy(), exog).fit(cov_type="HC3")
            table = interval_table(
                fit.params, fit.bse, design.covariate_names, "coef", alpha, np.inf
            )
            table.insert(2, "pvalue", 2 * stats.norm.sf(np.abs(fit.params / fit.bse)))
            tables[name] = table.assign(r2=fit.rsquared)
    return pd.concat(tables, names=["term", "trait"])


class _HasEstimates(Protocol):
    @property
    def individual_params(self) -> pd.DataFrame: ...


Estimates = ArrayLike | _HasEstimates


class _LaterState(TypedDict, total=False):
    """What the files of earlier releases lack."""

    report: RespondentReport | str | None
    shapes: list[str]


class SegmentationState(_LaterState):
    """The plain values that make a segmentation, and that its files hold.

    `values` is the packed table of estimates, and `labels` numbers the segments of its
    complete rows from 0. `scale` divides each term before distances are taken. `tree`
    is Ward's linkage matrix, `strength` the prediction strength's mean and sd for each
    number of segments, and `one_cloud` the p-value of a single normal cloud. `report`
    is there if the estimates came as results; a text says why they have no part-worths.
    `shapes` then names the terms that are no columns of the formula.
    """

    format: int
    values: dict[str, Any]
    labels: Ints
    scale: Floats
    method: str
    tree: Floats | None
    strength: Floats
    threshold: float
    one_cloud: float
    notes: list[str]


def read_table(source: Estimates) -> pd.DataFrame:
    """Read a table of numbers, or take one from results."""
    if not hasattr(source, "iloc"):
        source = getattr(source, "individual_params", source)
    if col.is_dask(source):  # A fit with Dask has a lazy table.
        source = cast("Any", source).compute()
    shape = source.shape if hasattr(source, "shape") else np.asarray(source).shape
    if len(shape) not in (1, 2) or not shape[0]:
        raise TypeError(
            "Pass a table of respondents × terms, or results that have "
            f"individual_params, not {type(source).__name__}."
        )
    frame = pd.DataFrame(source)  # type: ignore[arg-type]  # It takes any array-like.
    if not frame.index.is_unique:
        raise ChoiceDataError(
            "The table must have one row per respondent, but ids repeat."
        )
    values = {
        n: col.as_floats(col.column(frame, n, "the table"), repr(n)) for n in frame
    }
    out = pd.DataFrame(values, frame.index, copy=True)
    infinite = np.isinf(out.to_numpy()).any(axis=0)
    if infinite.any():
        raise ChoiceDataError(
            f"{listing(out.columns[infinite])} has infinite values. Use "
            "estimates that are always finite, such as Firth's."
        )
    return out


def _reindexed(labels: pd.Series, index: pd.Index) -> pd.Series:
    """Put labels on all respondents, with missing values for those left out."""
    complete = len(labels) == len(index)
    return labels.copy() if complete else labels.astype("Int64").reindex(index)


def fit_segment(model: Model, sets: Mask, label: int, **keywords: object) -> Results:
    """Fit a model to some sets, and name the segment in any message."""
    try:
        with warning_context(f"In segment {label}: "):
            return on_sets(model, sets).fit(**keywords)
    except ValueError as error:
        error.args = (f"In segment {label}: {error}",)
        raise


@explains_keywords
class Segmentation(Displayed):
    """Respondents in segments, numbered from 1 by falling size; `segment` makes it.

    Attributes
    ----------
    n_segments : int
    labels : Series
        Each respondent's segment; missing if one of their estimates is.
    sizes : Series
    centers : DataFrame
        Segments × terms: the means, in the units of the estimates.
    prediction_strength : DataFrame
        By number of segments, the mean ``strength`` and its ``sd`` over splits. It is
        empty if the number was given.
    one_cloud_pvalue : float
        How often normal points with the same covariance cluster as tightly, at best
        0.05; NaN if there is one segment or the number was given.
    """

    def __init__(self, state: SegmentationState) -> None:
        self._state = state
        self._all = unpack_frame(state["values"])
        self._values = self._all.dropna()
        self.method = state["method"]
        self._labels = pd.Series(
            state["labels"] + 1, self._values.index, name="segment"
        )
        self.labels = _reindexed(self._labels, self._all.index)
        self.sizes = self._labels.value_counts().sort_index().rename("size")
        self.centers = self._values.groupby(self._labels).mean()
        self.n_segments = len(self.sizes)
        self.one_cloud_pvalue = state["one_cloud"]
        index = pd.RangeIndex(1, len(state["strength"]) + 1, name="n_segments")
        self.prediction_strength = pd.DataFrame(
            state["strength"], index, ["strength", "sd"]
        )
        self.notes = list(state["notes"])

    def _points(self, values: pd.DataFrame) -> Floats:
        return (values - self._values.mean()).to_numpy() / self._state["scale"]

    def assign(self, individual_params: Estimates) -> pd.Series:
        """Put new respondents in the segment with the nearest centre.

        Parameters
        ----------
        individual_params : DataFrame, array_like or results
            Estimates of the same kind as those that were segmented.
        """
        names = self._values.columns
        if isinstance(individual_params, pd.Series) and len(names) > 1:
            individual_params = individual_params.to_frame().T
        table = read_table(individual_params)
        if table.columns.equals(pd.RangeIndex(len(names))):
            table.columns = names
        if len(absent := names.difference(table.columns)):
            raise ChoiceDataError(f"The new estimates lack {listing(absent)}.")
        known = table[names].dropna()
        nearest = clustering.nearest(self._points(known), self._points(self.centers))
        return _reindexed(
            pd.Series(nearest + 1, known.index, name="segment"), table.index
        )

    def profiles(
        self, data: Table, columns: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """Compare each segment's covariates with everyone's; see `segment_profiles`.

        Parameters
        ----------
        data : DataFrame
            The long data, or a row per respondent; with the ids in the column that
            ``panel`` named, or as the index.
        columns : list of str, optional
            By default all that are constant within respondents.
        """
        if self.n_segments == 1:
            raise ValueError(
                "There is only one segment. Use regress, or set n_segments."
            )
        columns = [columns] if isinstance(columns, str) else columns
        table = _one_row_per_respondent(col.as_frame(data), self._values.index, columns)
        if table.empty:
            raise ChoiceDataError(
                "No column of the data is constant within respondents."
            )
        return segment_profiles(table, self._labels)

    def regress(
        self,
        formula: str,
        data: Table,
        alpha: float = 0.05,
        *,
        eval_env: Environment = None,
    ) -> pd.DataFrame:
        """Regress each term's estimates on respondents' covariates, with HC3 errors.

        Estimates that were shrunk towards a common mean give slopes that are too flat.

        Parameters
        ----------
        formula : str
            The covariates, such as ``"income + C(region)"``.
        data : DataFrame
            As in `profiles`.
        alpha : float, default 0.05
        eval_env : optional
            As in ``from_formula``.

        Returns
        -------
        DataFrame
            By term and trait: ``coef``, ``se``, ``pvalue``, the limits and ``r2``.
        """
        varying = self._values.loc[:, clustering.varies(self._values.to_numpy())]
        if varying.empty:
            raise ChoiceDataError(
                "All respondents have the same estimates, so there is nothing to "
                "regress. Use a model whose tastes vary."
            )
        return _regress(varying, formula, data, capture(eval_env, depth=1), alpha)

    def refit(
        self, model: Model | Results, **fit_keywords: object
    ) -> dict[int, Results]:
        """Fit a choice model to each segment's respondents.

        On the choices that formed the segments, the fits overstate their differences,
        and their summaries say so. `validate_segments` gives a fair comparison.

        Parameters
        ----------
        model : model or results
            Built on data that hold these respondents.
        **fit_keywords
            For its ``fit``.

        Returns
        -------
        dict
            The results, by segment.
        """
        full_model = model_of(model, "refit")
        fits = {}
        people = full_model.core.data.people
        labels = self._labels.reindex(people.labels).to_numpy()
        if self._all.index.name is None and self._all.index.equals(
            pd.RangeIndex(len(self._all))
        ):
            if len(self._all) != len(people):
                raise ChoiceDataError(
                    "The estimates had no ids, and the model has another number of "
                    "respondents. Segment a DataFrame that is indexed by their ids."
                )
            labels = self._labels.reindex(self._all.index).to_numpy()
        if (
            people.labels.nlevels != self._labels.index.nlevels
            or np.isnan(labels).all()
        ):
            raise ChoiceDataError(
                "The model's respondents are not those of the segments."
            )
        if np.isnan(labels).any():
            text = f"Left out {people.mention(np.isnan(labels))} with no segment."
            warn(text, ChoiceDataWarning)
        for label in np.unique(labels[~np.isnan(labels)]).astype(np.int64).tolist():
            sets = labels[people.codes] == label
            fits[label] = fit_segment(full_model, sets, label, **fit_keywords)
            if self.n_segments > 1:
                text = _SAME_CHOICES.format("estimates, errors and tests")
                fits[label].core.record.notes.append(f"This is segment {label}. {text}")
        return fits

    def summary(self, title: str | None = None) -> Summary:
        """Summarise the segments: sizes, centres and prediction strength."""
        left = [("Method:", self.method), ("No. Respondents:", str(len(self._values)))]
        right = [("No. Segments:", str(self.n_segments))]
        right.append(("No. Terms:", str(self._values.shape[1])))
        out = Summary(title or "Segmentation", side_by_side(left, right))
        rows = [["size", *map(str, self.sizes)]]
        rows += [[str(name), *map(number, row)] for name, row in self.centers.items()]
        out.add_rows([["", *(f"segment {i}" for i in self.sizes.index)], *rows])
        if len(table := self.prediction_strength):
            rows = [[str(k), f"{a:.3f}", f"{b:.3f}"] for k, a, b in table.itertuples()]
            out.add_rows([["segments", "strength", "sd"], *rows], "Prediction Strength")
        notes = list(self.notes)
        if self.n_segments > 1:
            notes.append(_SAME_CHOICES.format("the centres"))
        if notes:
            out.add_extra_txt(numbered(notes))
        return out

    @property
    def coordinates(self) -> pd.DataFrame:
        """Classical scaling in two dimensions; ``attrs["explained"]`` has their shares.

        For Euclidean distances these are the principal components, so no matrix of
        distances is needed.
        """
        points = self._points(self._values)
        # A single term gets a second dimension of zeros.
        points = np.pad(points, ((0, 0), (0, points.shape[1] == 1)))
        values, vectors = np.linalg.eigh(points.T @ points)
        axes = vectors[:, :-3:-1]  # Those of the two largest eigenvalues.
        # Fix the signs: each axis's largest loading is positive.
        # Two standardised columns load equally, so rounding must not pick it.
        largest = np.abs(axes).round(10).argmax(axis=0)
        axes = axes * np.sign(axes[largest, [0, 1]])
        out = pd.DataFrame(points @ axes, self._values.index, ["dim1", "dim2"])
        out.attrs["explained"] = (values[:-3:-1] / (values.sum() or 1.0)).tolist()
        return out

    def _by_segment(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Split a row per member by segment, under the labels of a legend."""
        return {
            f"Segment {label} (n = {len(part):,})": part
            for label, part in table.groupby(self._labels.to_numpy())
        }

    def plot_params(
        self,
        alpha: float = 0.05,
        ax: Axes | None = None,
        *,
        names: plotting.Names = None,
    ) -> Figure:
        """Plot each segment's centre, and the middle ``1 - alpha`` of its members.

        The bars are no confidence limits, since the segments were formed from these
        estimates; `validate_segments` gives those. The arguments are those of
        `ChoiceResults.plot_params`.
        """
        check_alpha(alpha)
        groups = {
            label: plotting.intervals(
                part.mean(), part.quantile([alpha / 2, 1 - alpha / 2]).T
            )
            for label, part in self._by_segment(self._values).items()
        }
        caption = f"Centre and middle {plotting.level(alpha)} of the members"
        return plotting.plot_params(groups, caption, names, ax)

    def plot_map(self, ax: Axes | None = None) -> Figure:
        """Plot `coordinates` by segment, and return the figure."""
        points = self.coordinates
        shares = enumerate(points.attrs["explained"], 1)
        points.columns = [f"Dimension {i} ({s:.0%} of the variance)" for i, s in shares]
        return plot_map(points, self._labels, ax)

    def plot_pairs(
        self, terms: Sequence[Hashable] | None = None, axes: Array | None = None
    ) -> Figure:
        """Plot every pair of 2 to 8 terms; by default the four that vary most."""
        if terms is None:
            sd = self._values.std() / self._state["scale"]
            sd = sd[clustering.varies(self._values.to_numpy())]
            # Standardised terms tie, and then the first are taken.
            sd = (sd / sd.max()).round(10)
            terms = list(sd.index[sd.rank(method="first", ascending=False) <= 4])
            if len(terms) < 2:
                raise ValueError(
                    "Pairs need two terms that vary between respondents. Use "
                    "plot_params, or name the terms."
                )
        if isinstance(terms, str) or not 2 <= len(terms) <= _MAX_PAIRED:
            raise ValueError(f"Pairs need a list of 2 to {_MAX_PAIRED} terms.")
        for name in terms:
            col.column(self._values, name, "terms")
        return plot_pairs(self._values[list(terms)], self._labels, axes)

    def plot_strength(self, ax: Axes | None = None) -> Figure:
        """Plot `prediction_strength`, and return the figure."""
        if self.prediction_strength.empty:
            raise ValueError("Prediction strength is computed only without n_segments.")
        table = self.prediction_strength
        threshold = self._state["threshold"]
        return plot_strength(table, threshold, self.n_segments, ax)

    def plot_dendrogram(self, ax: Axes | None = None) -> Figure:
        """Plot the top of Ward's hierarchy, and return the figure."""
        if self._state["tree"] is None:
            raise ValueError("A dendrogram needs segment(..., method='ward').")
        return plot_dendrogram(self._state["tree"], self.n_segments, ax)

    def plot_importance(self, ax: Axes | None = None) -> Figure:
        """Plot the mean importances of each segment's members; return the figure."""
        report = self._state.get("report")
        if report is None:
            raise NotImplementedError(
                "Importance needs the attributes' ranges, which a table of estimates "
                "lacks. Give segment the results themselves."
            )
        if isinstance(report, str):
            raise NotImplementedError(report)
        if isinstance(report["importances"], str):
            raise NotImplementedError(report["importances"])
        shares = pd.DataFrame(report["importances"], columns=report["attributes"])
        members = self._by_segment(shares[self.labels.notna().to_numpy()])
        groups = {label: part.mean() for label, part in members.items()}
        caption = "Mean importance over the members" + report["omissions"]
        return attribute_plots.plot_importance(groups, caption, ax)

    def _plot_levels(self, ax: Axes | None) -> Figure:
        """Draw the segments' part-worths side by side, with their members' spread."""
        worths = self._values
        keys = attribute_plots.levels_in_names(worths.columns)
        numeric: list[Hashable] = []
        caption = "Mean part-worth of the members"
        report = self._state.get("report")
        if isinstance(report, dict):
            worths = pd.DataFrame(self._values[report["names"]] @ report["x"].T)
            keys = report["keys"]
            numeric = report["numeric"]
            caption += report["omissions"]
        groups = {}
        for label, part in self._by_segment(worths).items():
            spread = part.quantile(list(plotting.SPREAD.values())).to_numpy()
            table = plotting.symmetric(part.mean(), np.nan * part.mean())
            table[list(plotting.SPREAD)] = spread.T
            groups[label] = table.set_axis(pd.Index(keys, tupleize_cols=False))
        return attribute_plots.plot_levels(groups, caption, ax, joined=numeric)

    def plot_part_worths(
        self,
        pooled: pd.Series | ChoiceResultsWrapper | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the segments' part-worths side by side, with their members' spread.

        Base levels and the levels of numbers are drawn if `segment` was given results.

        Parameters
        ----------
        pooled : Series or results, optional
            A value for each term, or a logit's results. The plot then compares these
            with the spread of all the estimates, and with the segments' centres.
        ax : Axes, optional
        """
        if pooled is None:
            return self._plot_levels(ax)
        fit = getattr(pooled, "core", None)
        if isinstance(fit, FittedModel) and fit.model.population.by_respondent:
            raise TypeError("pooled must be a Series, or the results of a plain logit.")
        if not isinstance(pooled, pd.Series | dict):
            pooled = cast(
                "ChoiceResultsWrapper", getattr(pooled, "pooled", pooled)
            ).params
        pooled = pd.Series(pooled)
        # A scale or a shape is no part-worth, so the pooled fit need not have it.
        unmatched = [n for n in self._state.get("shapes", []) if n not in pooled.index]
        values = self._values.drop(columns=unmatched)
        if len(absent := values.columns.difference(pooled.index)):
            raise ValueError(
                f"The pooled estimates lack {listing(absent)}. For levels, pass a "
                "column of the individual fits' summary_frame()."
            )
        table = pd.DataFrame({"pooled": pooled[values.columns], "mean": values.mean()})
        table["se"] = values.sem()
        return plot_part_worths(values, table, self.centers[values.columns], ax)

    def save(self, fname: str | PathLike[str] | IO[bytes]) -> None:
        """Save to a path or a binary file, for ``statsmodels_choice.load``."""
        storage.write(self, fname)

    def __reduce__(
        self,
    ) -> tuple[Callable[[SegmentationState], Segmentation], tuple[SegmentationState]]:
        return restore, (self._state,)

    def __repr__(self) -> str:
        return f"<Segmentation by {self.method}: sizes {self.sizes.tolist()}>"


def restore(state: SegmentationState) -> Segmentation:
    """Rebuild a saved segmentation. Saved files name this function."""
    storage.check_format(state["format"], FORMAT)
    return Segmentation(state)


restore.__module__ = "statsmodels_choice.conjoint.segmentation"  # Saved files name it.
