"""Checked choice data, how they were read, and the statistics that a result keeps.

`ChoiceData` holds the rows in the order of the input; `layout.py` cuts it into blocks.
The fields of `Spec`, `ChoiceData` and `SampleStats` are written to saved files under
their names, which therefore cannot change. The ``pack`` functions at the end turn
pandas objects into arrays and lists, so that those files outlive a version of pandas.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, cast, overload

import numpy as np
import pandas as pd

from .._typing import Array, ColumnLike, Floats, Ints, Mask
from ..exceptions import ChoiceDataError
from . import columns as col
from .columns import check_ids
from .design import Design, Matrix
from .opt_out import offer_in_set
from .responses import ResponseType, response_type_of
from .sets import Sets

_CHUNK_ROWS = 8_192
"""Rows of the design that are summed at a time, so that no large copy is made."""
RESCALED = "Sampling weights were rescaled to a mean of one."


@dataclass(frozen=True)
class Spec:
    """How to read a frame: the design, and the columns that the keywords named.

    Attributes
    ----------
    design : Design
    response : str
        The name of the response's column, or its expression.
    keywords : dict
        The column or columns behind ``groups=``, ``alt=`` and so on. None stands for
        values that were passed as an array.
    kind : str
        The type of response: the option ``response=``.
    missing : str
        The option ``missing=``.
    response_names : dict
        What a response that is an expression takes from the user's program, in saved
        form.
    """

    design: Design
    response: str
    keywords: dict[str, Any]
    kind: str = "choice"
    missing: str = "drop"
    response_names: dict[str, Any] = field(default_factory=dict)

    def columns(self) -> list[Hashable]:
        """Name every column that the model reads."""
        names = [n for factor in self.design.factors.values() for n in factor.inputs]
        for value in self.keywords.values():
            names += value if isinstance(value, list) else [value]
        if self.design.opt_out is not None:
            names.append(self.design.opt_out.column)
        return [self.response, *names]

    def pack(self) -> dict[str, Any]:
        """Return plain data."""
        return {**vars(self), "design": self.design.pack()}

    @classmethod
    def unpack(cls, state: dict[str, Any]) -> Spec:
        """Rebuild what `pack` took apart."""
        return cls(**{**state, "design": Design.unpack(state["design"])})


class _Assembled:
    """A field that takes an array or a `Matrix`, and always gives the array."""

    def __get__(self, data: ChoiceData | None, owner: object = None) -> Floats:
        if data is None:  # This tells the dataclass that there is no default.
            raise AttributeError("exog")
        return data.matrix.to_array()

    def __set__(self, data: ChoiceData, value: Floats | Matrix) -> None:
        vars(data)["_matrix"] = value if isinstance(value, Matrix) else Matrix(value)


@dataclass(frozen=True)
class ChoiceData:
    """The rows that enter a likelihood, in the order of the input.

    Below, "rows" counts the rows that are used, and K the columns of the design.

    Attributes
    ----------
    frame : DataFrame
        The input.
    scope : ndarray of int
        The positions in `frame` that ``subset`` selected.
    rows : ndarray of int, shape (rows,)
        The positions in `frame` that are used.
    settled : ndarray, shape of `scope`
        The probability of each row that is not used: 0 if unavailable, 1 if alone
        in its set, NaN if its set was dropped.
    sets : Sets
        The choice set of each row.
    exog : ndarray, shape (rows, K)
        The design matrix. It may be assembled on first use, which `matrix` avoids.
    chosen : ndarray of bool of shape (rows,), or None
        The chosen rows; under other types of response, those chosen first.
    alt : ndarray of int of shape (rows,), or None
        Each row's position in `alt_labels`.
    offset : ndarray of shape (rows,), or None
    panel : ndarray of int of shape (sets,), or None
        Each set's respondent, numbered from 0 and never falling.
    weights, freq : ndarray of shape (sets,), or None
        Sampling weights and frequency weights.
    notes : list of str
        What was dropped or changed, for the summary.
    alt_labels : list
        The labels of the alternatives in these data.
    traits : ndarray of shape (respondents, Z), or None
        The respondents' covariates, from ``membership=`` or ``covariates=``.
    response : str
        The name of the `response_type`.
    answers : ndarray of shape (rows,), or None
        The response's numbers, unless it is one choice.
    scales : ndarray of shape (sets, S), or None
        The columns of ``scale=``.
    set_totals : ndarray of shape (sets,), or None
        For new data read without `answers`: how many answers or cases each set has.
    variables : ndarray of shape (rows, V), or None
        The design's `variables`, which rules read and which have no coefficient.
    opt_out : ndarray of bool of shape (rows,), or None
        The rows that have no attributes, if the design has an opt-out.
    attributes : list
        With `opt_out`: the columns of `frame` that hold filler on those rows.
    """

    frame: pd.DataFrame
    scope: Ints
    rows: Ints
    settled: Floats
    sets: Sets
    exog: _Assembled = _Assembled()
    chosen: Mask | None = None
    alt: Ints | None = None
    offset: Floats | None = None
    panel: Ints | None = None
    weights: Floats | None = None
    freq: Floats | None = None
    notes: list[str] = field(default_factory=list)
    alt_labels: list[Hashable] = field(default_factory=list)
    traits: Floats | None = None
    response: str = "choice"
    answers: Floats | None = None
    scales: Floats | None = None
    set_totals: Floats | None = None
    variables: Floats | None = None
    opt_out: Mask | None = None
    attributes: list[Hashable] = field(default_factory=list)

    @property
    def matrix(self) -> Matrix:
        """The columns of `exog`."""
        return cast("Matrix", vars(self)["_matrix"])

    @property
    def response_type(self) -> ResponseType:
        """What the response means."""
        return response_type_of(self.response)

    @property
    def numbers(self) -> Floats:
        """The response as a number for each row."""
        if self.answers is None:
            return np.asarray(self.chosen, dtype=float)
        return self.answers

    @property
    def observed(self) -> Floats:
        """Each row's share of its set's first choices, to compare with predictions."""
        return self.response_type.observed(self.numbers, self.sets)

    def answered(self, answers: Floats) -> ChoiceData:
        """Return these sets with other answers."""
        kept = None if self.response == "choice" else answers
        return replace(self, chosen=self.response_type.chosen(answers), answers=kept)

    @cached_property
    def people(self) -> Sets:
        """The respondent of each set; without a panel, each set is its own."""
        if self.panel is None:
            return Sets(np.arange(len(self.sets)), self.sets.labels)
        return self.sets.respondents(self.panel)

    def select(self, sets: Mask) -> ChoiceData:
        """Keep some sets; the other rows then count as outside the subset."""
        rows = sets[self.sets.codes]
        by_row = ("rows", "exog", "chosen", "alt", "offset", "answers", "variables")
        by_set = ("panel", "weights", "freq", "scales", "set_totals")
        kept = {}
        for names, mask in (((*by_row, "opt_out"), rows), (by_set, sets)):
            for name in names:
                values = getattr(self, name)
                if values is not None:
                    kept[name] = values[mask]
        if "panel" in kept:  # Number the respondents who are left from 0.
            kept["panel"] = np.unique(kept["panel"], return_inverse=True)[1]
        if self.traits is not None:
            kept["traits"] = self.traits[np.unique(self.people.codes[sets])]
        kept["exog"] = np.asfortranarray(kept["exog"])
        kept["scope"] = kept["rows"]
        kept["settled"] = np.zeros(rows.sum())
        return replace(self, sets=self.sets.select(rows), notes=[], **kept)

    def values(self, name: ColumnLike, role: str) -> pd.Series:
        """Return a column of the input on the rows that are used.

        In an attribute, an opt-out repeats an offer's value in place of its filler.
        """
        series = col.take(col.column(self.frame, name, role), self.rows)
        if self.opt_out is None or not self.is_attribute(name):
            return series
        offer = offer_in_set(self.sets, ~self.opt_out)
        offer[offer < 0] = self.opt_out.argmin()
        source = np.where(self.opt_out, offer, np.arange(len(offer)))
        return series.iloc[source].reset_index(drop=True)

    def is_attribute(self, name: ColumnLike) -> bool:
        """Tell whether this names a column that the opt-outs do not have."""
        return pd.api.types.is_scalar(name) and name in self.attributes

    @property
    def opt_out_labels(self) -> list[Hashable]:
        """The alternatives whose rows are all marked as opt-outs."""
        if self.opt_out is None or self.alt is None:
            return []
        n_offers = np.bincount(self.alt[~self.opt_out], minlength=len(self.alt_labels))
        return [self.alt_labels[code] for code in np.flatnonzero(n_offers == 0)]

    @property
    def index(self) -> pd.Index:
        """The input's labels for the rows that are used."""
        index = self.frame.index
        return index if len(self.rows) == len(index) else index[self.rows]

    @property
    def total_weights(self) -> Floats | None:
        """Sampling times frequency weights."""
        if self.weights is None or self.freq is None:
            return self.freq if self.weights is None else self.weights
        return self.weights * self.freq

    @property
    def mean_weight(self) -> float | None:
        """The mean sampling weight of a set; under counts, of a counted choice."""
        if self.weights is None:
            return None
        copies = np.ones(len(self.sets)) if self.freq is None else self.freq
        if self.response == "count" and not (self.numbers % 1).any():
            copies = copies * np.bincount(self.sets.codes, self.numbers)
        return float(np.average(self.weights, weights=copies))

    @property
    def respondent_weights(self) -> Floats:
        """The weight of each respondent; without a panel, that of each set."""
        weights = self.total_weights if self.panel is None else self.weights
        if weights is None:
            return np.ones(len(self.people))
        return self.people.shared_value(weights, "weights")

    @property
    def set_covariates(self) -> Floats:
        """The covariates (Z, sets) of each set's respondent; or else a row of ones."""
        if self.traits is None:
            return np.ones((1, len(self.sets)))
        return self.traits[self.people.codes].T

    def utilities(self, coefficients: Floats) -> Floats:
        """Return each row's utility, given a row of coefficients per respondent."""
        by_row = coefficients[self.people.codes[self.sets.codes]]
        utility = np.einsum("ik,ik->i", self.exog, by_row)
        return utility if self.offset is None else utility + self.offset

    @overload
    def on_input(
        self, values: Array, others: Floats | float, name: str
    ) -> pd.Series: ...

    @overload
    def on_input(
        self, values: Array, others: Floats | float, name: Hashable | Sequence[Hashable]
    ) -> pd.Series | pd.DataFrame: ...

    def on_input(
        self, values: Array, others: Floats | float, name: Hashable | Sequence[Hashable]
    ) -> pd.Series | pd.DataFrame:
        """Put a value per used row on the input's index; `others` fills the rest.

        Values with a second axis give a DataFrame, whose columns `name` lists.
        """
        out = np.empty((len(self.frame), *values.shape[1:]))
        out.T[..., self.scope] = others
        out[self.rows] = values
        index = self.frame.index
        if len(self.scope) < len(index):
            out = out[self.scope]
            index = index[self.scope]
        if out.ndim > 1:
            return pd.DataFrame(out, index, cast("list[Hashable]", name))
        return pd.Series(out, index=index, name=name)

    def set_groups(self, value: ColumnLike, role: str) -> Ints:
        """Return a code per set for a column that is constant within sets."""
        series = col.column(self.frame, value, role)
        role = col.describe(series, role)
        series = col.take(series, self.rows)
        codes, labels = col.encode(series)
        check_ids(labels, role)
        self.sets.refuse(
            self.sets.tally(col.is_blank(series)) > 0,
            f"{role} is missing in",
            "Fill it in, or leave those sets out.",
        )
        return self.sets.shared_value(codes, role)

    def named_clusters(self, names: Sequence[ColumnLike], role: str) -> Sets:
        """Group the sets by their combination of values in some columns."""
        for name in names:
            self.set_groups(name, role)
        row_of_set = self.sets.any_row()
        return Sets.from_ids(
            [self.values(name, role).iloc[row_of_set] for name in names]
        )

    def pack(self, columns: Sequence[Hashable]) -> dict[str, Any]:
        """Return plain data, with only the given columns of the input."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        columns = [col.resolve(self.frame, name) for name in columns]
        state["frame"] = pack_frame(self.frame.loc[:, self.frame.columns.isin(columns)])
        state["sets"] = (self.sets.codes, pack_index(self.sets.labels))
        return state

    @classmethod
    def unpack(cls, state: dict[str, Any]) -> ChoiceData:
        """Rebuild what `pack` took apart."""
        sets = Sets(state["sets"][0], unpack_index(state["sets"][1]))
        return cls(**{**state, "frame": unpack_frame(state["frame"]), "sets": sets})


def _total_key(noun: str, label: Hashable) -> str:
    """Name an alternative's entry in `SampleStats.totals`."""
    return f"{noun} of {label!r}"


def _column_totals(
    data: ChoiceData, design: Design, rows: Ints, weight: Floats
) -> dict[str, tuple[float, float]]:
    """Return Σ w x and Σ |w x| over some rows, for each column x of the design."""
    sums = np.zeros((len(design.names), 2))
    for begin in range(0, len(rows), _CHUNK_ROWS):
        chunk = slice(begin, begin + _CHUNK_ROWS)
        terms = data.matrix.take(rows[chunk]) * weight[chunk]
        sums += np.transpose([terms.sum(axis=1), np.abs(terms).sum(axis=1)])
    return {
        repr(name): (total, size)
        for name, (total, size) in zip(design.names, sums.tolist(), strict=True)
    }


def _variable_totals(
    data: ChoiceData, design: Design, rows: Ints, weight: Floats
) -> dict[str, tuple[float, float]]:
    """Do `_column_totals` for the design's variables."""
    totals = {}
    if data.variables is not None:
        for key, values in zip(design.variable_keys, data.variables.T, strict=True):
            terms = values[rows] * weight
            totals[key] = (float(terms.sum()), float(np.abs(terms).sum()))
    return totals


def _alternative_totals(
    data: ChoiceData, design: Design, rows: Ints, weight: Floats
) -> dict[str, tuple[float, float]]:
    """Return each alternative's Σ w over some rows, with a size for its rounding."""
    if data.alt is None:
        return {}
    sums = np.bincount(data.alt[rows], weight, len(data.alt_labels))
    # One partition may write 1.0 for another's 1.
    spelling = {label: label for label in design.alternatives}
    are_choices = data.response in ("choice", "count", "cases")
    noun = "choices" if are_choices else "marks"
    totals = {}
    for label, total in zip(data.alt_labels, sums.tolist(), strict=True):
        # Marks of best and worst may cancel, so their total is no measure of size.
        size = total if are_choices else float(abs(weight).sum())
        totals[_total_key(noun, spelling.get(label, label))] = (total, size)
    return totals


@dataclass(frozen=True)
class SampleStats:
    """Counts and totals that stay with a result after its data are removed.

    Attributes
    ----------
    n_sets, n_rows : int
        A frequency weight counts as that many copies.
    n_respondents : int or None
        None without a panel.
    smallest, largest : int
        The least and the most rows in a set.
    llnull : float
        The weighted log-likelihood when all utilities are equal.
    mean_weight : float or None
        The mean sampling weight, if there are any.
    offset_total : float or None
        The weighted sum of the offset over the chosen rows.
    totals : dict
        For each column and each alternative, its weighted sum over the chosen rows, and
        a sum of absolute values by which to judge rounding. They do not depend on row
        order or ids, and serve to tell two samples apart.
    notes : list of str
        What was dropped or changed, for the summary.
    has_shares : bool
        Whether the response holds fractions, which give no sample size.
    spare : tuple of str
        The columns that a segment of a sample cannot determine, which a fit fixes at 0.
    n_answers : int or None
        The number of single choices that whole counts stand for; None for other
        responses and for shares.
    """

    n_sets: int
    n_rows: int
    n_respondents: int | None
    smallest: int
    largest: int
    llnull: float
    mean_weight: float | None
    offset_total: float | None
    totals: dict[str, tuple[float, float]]
    notes: list[str]
    has_shares: bool = False
    spare: tuple[str, ...] = ()
    n_answers: int | None = None

    @classmethod
    def of(cls, data: ChoiceData, design: Design) -> SampleStats:
        """Summarise estimation data."""
        sizes = data.sets.sizes
        codes = data.sets.codes
        freq = np.ones(len(sizes)) if data.freq is None else data.freq
        weight = freq if data.weights is None else freq * data.weights

        # The rows with an answer, each weighted by its set's weight times that answer.
        answers = data.chosen if data.answers is None else data.answers
        chosen = np.flatnonzero(np.asarray(answers))
        chosen_weight = weight[codes[chosen]]
        if data.answers is not None:
            chosen_weight = chosen_weight * data.answers[chosen]
        totals = _column_totals(data, design, chosen, chosen_weight)
        totals |= _variable_totals(data, design, chosen, chosen_weight)
        totals |= _alternative_totals(data, design, chosen, chosen_weight)
        offset_total = None
        if data.offset is not None:
            offset_total = float(data.offset[chosen] @ chosen_weight)

        null_loglike = data.response_type.null_loglike(data.numbers, data.sets)
        has_shares = data.answers is not None and bool((data.answers % 1).any())
        has_counts = data.response == "count" and not has_shares
        return cls(
            n_sets=int(freq.sum()),
            n_rows=int((freq * sizes).sum()),
            n_respondents=None if data.panel is None else int(data.panel.max()) + 1,
            smallest=int(sizes.min()),
            largest=int(sizes.max()),
            llnull=float((weight * null_loglike).sum()),
            mean_weight=data.mean_weight,
            offset_total=offset_total,
            totals=totals,
            notes=data.notes,
            has_shares=has_shares,
            n_answers=int(freq[codes] @ data.numbers) if has_counts else None,
        )

    @classmethod
    def merged(cls, parts: list[SampleStats], notes: list[str]) -> SampleStats:
        """Combine the statistics of parts that share no set or respondent."""
        totals: dict[str, tuple[float, float]] = {}
        for part in parts:
            for name, (value, size) in part.totals.items():
                before = totals.get(name, (0.0, 0.0))
                totals[name] = before[0] + value, before[1] + size
        sizes = [part.n_answers or part.n_sets for part in parts]
        mean_weight = np.average([p.mean_weight or 0.0 for p in parts], weights=sizes)
        people = [p.n_respondents for p in parts if p.n_respondents is not None]
        offsets = [p.offset_total for p in parts if p.offset_total is not None]
        answers = [p.n_answers for p in parts if p.n_answers is not None]
        return cls(
            n_sets=sum(part.n_sets for part in parts),
            n_rows=sum(part.n_rows for part in parts),
            n_respondents=sum(people) if people else None,
            llnull=sum(part.llnull for part in parts),
            offset_total=sum(offsets) if offsets else None,
            smallest=min(part.smallest for part in parts),
            largest=max(part.largest for part in parts),
            mean_weight=float(mean_weight) or None,
            totals=totals,
            notes=[*notes, *parts[0].notes],
            has_shares=any(part.has_shares for part in parts),
            n_answers=sum(answers) if len(answers) == len(parts) else None,
        )

    def of_part(self, data: ChoiceData, design: Design) -> SampleStats:
        """Summarise some of these sets, whose weights and shares keep their meaning."""
        part = SampleStats.of(data, design)
        if self.has_shares:
            part = replace(part, has_shares=True, n_answers=None)
        return replace(part, notes=[note for note in self.notes if note == RESCALED])

    def require_sample_size(self, subject: str, otherwise: str = "") -> None:
        """Refuse shares for something that would depend on their unit."""
        if self.has_shares:
            raise ChoiceDataError(
                f"{subject} needs a sample size, and the response holds shares, which "
                "have none: fractions and percentages would give different results. "
                "Multiply the shares by the size of their market and round them. "
                f"{otherwise}".strip()
            )

    @property
    def weighted(self) -> bool:
        """Whether there are sampling weights."""
        return self.mean_weight is not None

    def is_never_chosen(self, label: Hashable) -> bool:
        """Tell whether the data are choices, of which none fell on an alternative."""
        return self.totals.get(_total_key("choices", label)) == (0, 0)

    def same_offset(self, other: SampleStats) -> bool:
        """Tell whether two samples have the same offset, or none."""
        if self.offset_total is None or other.offset_total is None:
            return self.offset_total is other.offset_total
        return bool(np.isclose(self.offset_total, other.offset_total, 1e-10, 1e-10))

    def difference(self, other: SampleStats) -> str | None:
        """Say how two samples differ, if they do."""
        if (self.n_sets, self.n_rows) != (other.n_sets, other.n_rows):
            return (
                f"{self.n_sets:,} sets with {self.n_rows:,} rows against "
                f"{other.n_sets:,} with {other.n_rows:,}"
            )
        if not np.isclose(self.llnull, other.llnull, rtol=1e-10):
            return "their weights, set sizes or kinds of response differ"
        for name, (total, size) in self.totals.items():
            if abs(other.totals.get(name, (total,))[0] - total) > 1e-10 * size:
                return f"the chosen rows differ in {name}"
        return None


# pandas objects in saved files.


def _pack_values(values: pd.Index | pd.Series) -> dict[str, Any]:
    """Turn a column or a level of an index into NumPy arrays and text."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "codes": pd.Categorical(values).codes.copy(),
            "categories": _pack_values(dtype.categories),
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {
            "utc": pd.DatetimeIndex(values).tz_convert(None).to_numpy(),
            "zone": str(dtype.tz),
        }
    if isinstance(dtype, np.dtype):
        return {"values": np.array(values)}
    # The stubs do not allow None for na_value, which pandas does.
    objects = values.to_numpy(dtype=object, na_value=None)  # type: ignore[call-overload]
    return {"values": objects, "dtype": str(dtype)}


def _unpack_values(state: dict[str, Any]) -> pd.Index:
    """Rebuild what `_pack_values` took apart."""
    if "codes" in state:
        categories = _unpack_values(state["categories"])
        dtype = pd.CategoricalDtype(categories, state["ordered"])
        return pd.Index(pd.Categorical.from_codes(state["codes"], dtype=dtype))
    if "utc" in state:
        moments = pd.DatetimeIndex(state["utc"]).tz_localize("UTC")
        with contextlib.suppress(KeyError, ValueError):  # An unknown zone stays UTC.
            moments = moments.tz_convert(state["zone"])
        return moments
    values = state["values"]
    index = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    # Where a dtype is unknown (pandas 2, no pyarrow), objects hold the same values.
    if "dtype" in state and (state["dtype"] != "str" or int(pd.__version__[0]) > 2):
        with contextlib.suppress(TypeError, ImportError, NotImplementedError):
            return index.astype(state["dtype"])
    return index


def pack_index(index: pd.Index) -> dict[str, Any]:
    """Turn an index into arrays and lists."""
    if isinstance(index, pd.RangeIndex):
        return {"range": (index.start, index.stop, index.step), "names": [index.name]}
    levels = [_pack_values(index.get_level_values(i)) for i in range(index.nlevels)]
    return {"levels": levels, "names": list(index.names)}


def unpack_index(state: dict[str, Any]) -> pd.Index:
    """Rebuild what `pack_index` took apart."""
    if "range" in state:
        return pd.RangeIndex(*state["range"]).rename(state["names"][0])
    levels = [_unpack_values(level) for level in state["levels"]]
    if len(levels) == 1:
        return levels[0].rename(state["names"][0])
    return pd.MultiIndex.from_arrays(levels, names=state["names"])


def pack_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """Turn a frame into arrays and lists."""
    return {
        "index": pack_index(frame.index),
        "columns": {name: _pack_values(series) for name, series in frame.items()},
    }


def unpack_frame(state: dict[str, Any]) -> pd.DataFrame:
    """Rebuild what `pack_frame` took apart."""
    values = {name: _unpack_values(item) for name, item in state["columns"].items()}
    return pd.DataFrame(values, index=unpack_index(state["index"]))
