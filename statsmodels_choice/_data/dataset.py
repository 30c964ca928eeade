"""Checked choice data, and the facts about them that a result keeps."""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from .._typing import Array, ColumnLike, Floats, Ints, Mask
from ..exceptions import ChoiceDataError
from . import columns as col
from .columns import check_ids
from .design import Design, Matrix
from .responses import ResponseType, response_type_of
from .sets import Sets


def _pack_values(values: pd.Index | pd.Series) -> dict[str, Any]:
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
    return {"values": values.to_numpy(dtype=object, na_value=None), "dtype": str(dtype)}


def _unpack_values(state: dict[str, Any]) -> pd.Index:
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


_PIECE = 8_192
RESCALED = "Sampling weights were rescaled to a mean of one."


@dataclass(frozen=True)
class Spec:
    """How to read a frame: the design, and the columns that the keywords named.

    In `keywords`, None stands for values that were passed as an array. `response` is a
    name; `kind` and `missing` hold the options ``response=`` and ``missing=``.
    `response_names` is what a response that is an expression takes from the user's
    program, in saved form.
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
        return [self.response, *names]

    def pack(self) -> dict[str, Any]:
        """Return plain data."""
        return {**vars(self), "design": self.design.pack()}

    @classmethod
    def unpack(cls, state: dict[str, Any]) -> "Spec":
        """Rebuild what `pack` took apart."""
        return cls(**{**state, "design": Design.unpack(state["design"])})


class _Assembled:
    """A field that takes an array or a `Matrix`, and always gives the array."""

    def __get__(self, data: "ChoiceData | None", owner: object = None) -> Floats:
        if data is None:  # This tells the dataclass that there is no default.
            raise AttributeError("exog")
        return data.matrix.to_array()

    def __set__(self, data: "ChoiceData", value: Floats | Matrix) -> None:
        vars(data)["_matrix"] = value if isinstance(value, Matrix) else Matrix(value)


@dataclass(frozen=True)
class ChoiceData:
    """The rows that enter a likelihood, in the order of the input.

    Attributes
    ----------
    frame : DataFrame
        The input.
    scope : ndarray of int
        Positions in `frame` that ``subset`` selected.
    rows : ndarray of int, shape (rows,)
        Positions in `frame` that are used.
    settled : ndarray, shape of `scope`
        The probability of each row that is not used: 0 if unavailable, 1 if alone
        in its set, NaN if its set was dropped.
    exog : ndarray, shape (rows, columns)
        It may be assembled on first use, which `matrix` avoids.
    chosen, alt, offset : ndarray of shape (rows,), or None
    panel, weights, freq : ndarray of shape (sets,), or None
    alt_labels : list
        What the codes in `alt` stand for.
    traits : ndarray of shape (respondents, columns), or None
    response : str
        The kind of response. `chosen` marks the first choices under any kind.
    answers : ndarray of shape (rows,), or None
        The response's numbers, unless it is one choice.
    scales : ndarray of shape (sets, columns), or None
    set_totals : ndarray of shape (sets,), or None
        For new data read without `answers`: how many answers or cases each set has.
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
        return (
            np.asarray(self.chosen, dtype=float)
            if self.answers is None
            else self.answers
        )

    @property
    def observed(self) -> Floats:
        """Each row's share of its set's first choices, to compare with predictions."""
        return self.response_type.observed(self.numbers, self.sets)

    def answered(self, answers: Floats) -> "ChoiceData":
        """Return these sets with other answers."""
        kept = None if self.response == "choice" else answers
        return replace(self, chosen=self.response_type.chosen(answers), answers=kept)

    @cached_property
    def people(self) -> Sets:
        """The respondent of each set; without a panel, each set is its own."""
        if self.panel is None:
            return Sets(np.arange(len(self.sets)), self.sets.labels)
        return self.sets.respondents(self.panel)

    def select(self, sets: Mask) -> "ChoiceData":
        """Keep some sets; the other rows then count as outside the subset."""
        rows = sets[self.sets.codes]
        by_row = dict.fromkeys(
            ("rows", "exog", "chosen", "alt", "offset", "answers"), rows
        )
        by_set = ("panel", "weights", "freq", "scales", "set_totals")
        masks = by_row | dict.fromkeys(by_set, sets)
        given = {name: v for name in masks if (v := getattr(self, name)) is not None}
        new = {name: given[name][mask] for name, mask in masks.items() if name in given}
        if "panel" in new:
            new["panel"] = np.unique(new["panel"], return_inverse=True)[1]
        if self.traits is not None:
            new["traits"] = self.traits[np.unique(self.people.codes[sets])]
        new["exog"] = np.asfortranarray(new["exog"])
        new |= {"scope": new["rows"], "settled": np.zeros(rows.sum())}
        return replace(self, sets=self.sets.select(rows), notes=[], **new)

    def values(self, name: ColumnLike, role: str) -> pd.Series:
        """Return a column of the input on the rows that are used."""
        return col.take(col.column(self.frame, name, role), self.rows)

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
        """The traits (Z, sets) of each set's respondent; without any, a row of ones."""
        if self.traits is None:
            return np.ones((1, len(self.sets)))
        return self.traits[self.people.codes].T

    def utilities(self, coefficients: Floats) -> Floats:
        """Return each row's utility, given a row of coefficients per respondent."""
        own = coefficients[self.people.codes[self.sets.codes]]
        utility = np.einsum("ik,ik->i", self.exog, own)
        return utility if self.offset is None else utility + self.offset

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
            out, index = out[self.scope], index[self.scope]
        if out.ndim > 1:
            return pd.DataFrame(out, index, name)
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
        member = self.sets.any_row()
        return Sets.from_ids([self.values(name, role).iloc[member] for name in names])

    def pack(self, columns: Sequence[Hashable]) -> dict[str, Any]:
        """Return plain data, with only the given columns of the input."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        columns = [col.resolve(self.frame, name) for name in columns]
        state["frame"] = pack_frame(self.frame.loc[:, self.frame.columns.isin(columns)])
        state["sets"] = (self.sets.codes, pack_index(self.sets.labels))
        return state

    @classmethod
    def unpack(cls, state: dict[str, Any]) -> "ChoiceData":
        """Rebuild what `pack` took apart."""
        sets = Sets(state["sets"][0], unpack_index(state["sets"][1]))
        return cls(**{**state, "frame": unpack_frame(state["frame"]), "sets": sets})


def _total_key(noun: str, label: Hashable) -> str:
    """Name an alternative's entry in `SampleStats.totals`."""
    return f"{noun} of {label!r}"


@dataclass(frozen=True)
class SampleStats:
    """Counts and totals that stay with a result after its data are removed.

    `n_sets` and `n_rows` count each frequency weight as that many copies.
    `totals` holds sums that do not depend on row order or ids, by which two
    samples are told apart. `spare` names the columns that a segment of a sample
    cannot determine, which a fit holds at zero. `n_answers` is the number of single
    choices that whole counts stand for; None for other responses and for shares.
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
    def of(cls, data: ChoiceData, design: Design) -> "SampleStats":
        """Summarise estimation data."""
        sizes, codes = data.sets.sizes, data.sets.codes
        freq = np.ones(len(sizes)) if data.freq is None else data.freq
        weight = freq if data.weights is None else freq * data.weights
        picked = np.flatnonzero(
            np.asarray(data.chosen if data.answers is None else data.answers)
        )
        picked_weight = weight[codes[picked]]
        if data.answers is not None:
            picked_weight = picked_weight * data.answers[picked]
        totals = {}
        sums = np.zeros((len(design.names), 2))
        for begin in range(0, len(picked), _PIECE):
            piece = slice(begin, begin + _PIECE)
            terms = data.matrix.take(picked[piece]) * picked_weight[piece]
            sums += np.transpose([terms.sum(axis=1), np.abs(terms).sum(axis=1)])
        for name, (total, size) in zip(design.names, sums.tolist(), strict=True):
            totals[repr(name)] = total, size
        if data.alt is not None:
            wins = np.bincount(data.alt[picked], picked_weight, len(data.alt_labels))
            # One partition may write 1.0 for another's 1.
            spelt = {label: label for label in design.alternatives}
            noun = (
                "choices" if data.response in ("choice", "count", "cases") else "marks"
            )
            for label, won in zip(data.alt_labels, wins.tolist(), strict=True):
                size = won if noun == "choices" else float(abs(picked_weight).sum())
                totals[_total_key(noun, spelt.get(label, label))] = (won, size)
        has_shares = data.answers is not None and bool((data.answers % 1).any())
        counted = data.response == "count" and not has_shares
        return cls(
            n_sets=int(freq.sum()),
            n_rows=int((freq * sizes).sum()),
            n_respondents=None if data.panel is None else int(data.panel.max()) + 1,
            smallest=int(sizes.min()),
            largest=int(sizes.max()),
            llnull=float(
                (weight * data.response_type.null(data.numbers, data.sets)).sum()
            ),
            mean_weight=data.mean_weight,
            offset_total=None
            if data.offset is None
            else float(data.offset[picked] @ picked_weight),
            totals=totals,
            notes=data.notes,
            has_shares=has_shares,
            n_answers=int(freq[codes] @ data.numbers) if counted else None,
        )

    @classmethod
    def merged(cls, parts: list["SampleStats"], notes: list[str]) -> "SampleStats":
        """Combine the facts of parts that share no set or respondent."""
        totals: dict[str, tuple[float, float]] = {}
        for part in parts:
            for name, (value, size) in part.totals.items():
                before = totals.get(name, (0.0, 0.0))
                totals[name] = before[0] + value, before[1] + size
        sizes = [part.n_answers or part.n_sets for part in parts]
        mean_weight = np.average([p.mean_weight or 0.0 for p in parts], weights=sizes)
        n_sets = sum(part.n_sets for part in parts)
        people = [p.n_respondents for p in parts if p.n_respondents is not None]
        offsets = [p.offset_total for p in parts if p.offset_total is not None]
        answers = [p.n_answers for p in parts if p.n_answers is not None]
        return cls(
            n_sets=n_sets,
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

    def of_part(self, data: ChoiceData, design: Design) -> "SampleStats":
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

    def same_offset(self, other: "SampleStats") -> bool:
        """Tell whether two samples have the same offset, or none."""
        if self.offset_total is None or other.offset_total is None:
            return self.offset_total is other.offset_total
        return bool(np.isclose(self.offset_total, other.offset_total, 1e-10, 1e-10))

    def difference(self, other: "SampleStats") -> str | None:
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
