"""The opt-out: rows such as "none of these", which have no attributes.

A column marks those rows. Whatever they hold in an attribute is filler: a factor that
reads one is evaluated on the other rows, the *offers*, and is zero on an opt-out. The
estimation data show which columns are attributes. These are not:

- the marker, and the label of the alternative;
- a covariate, which has one value on all the rows of each set;
- a column with one value on all offers, such as another dummy for the opt-out.

`gather` collects the `Evidence` of one frame or partition, and `decide` turns all of it
into the `OptOut` that the design keeps.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Ints, Mask
from .._utils.messages import listing
from ..exceptions import ChoiceDataError
from . import columns as col
from .formula import BY_PERSON, GENERIC
from .sets import Sets

if TYPE_CHECKING:
    from .design import Design

DEFAULT_MARKER = "opt_out"


@dataclass
class OptOut:
    """What a design knows of its opt-out. The fields are saved under these names.

    Attributes
    ----------
    column : Hashable
        The marker.
    attributes : list
        The columns of the data that hold filler on an opt-out.
    factors : list of str
        The factors that are zero on an opt-out because they read an attribute.
    alternatives : list
        The labels in ``alt`` that only opt-outs have.
    stand_ins : dict
        Columns of the formula that tell an opt-out too, each with its value there.
    fills_offset : bool
        Whether the offset is an attribute.
    covariates : list
        The columns that have one value in a set, which a blank on an opt-out takes.
    """

    column: Hashable
    attributes: list[Hashable]
    factors: list[str]
    alternatives: list[Hashable]
    stand_ins: dict[Hashable, Hashable]
    fills_offset: bool
    covariates: list[Hashable] = field(default_factory=list)

    def is_zero(self, factors: Iterable[str]) -> bool:
        """Tell whether a product of factors is zero on an opt-out."""
        return any(name in self.factors for name in factors)

    def marker_for(self, frame: pd.DataFrame, alt: pd.Series | None) -> Mask:
        """Find the opt-outs of new data that lack the marker."""
        if alt is not None and self.alternatives:
            return alt.isin(self.alternatives).to_numpy()
        for name, value in self.stand_ins.items():
            return col.column(frame, name, "the formula").isin([value]).to_numpy()
        raise ChoiceDataError(
            f"The data have no column {self.column!r}, which marks the opt-out. "
            "Add it, with 1 on an opt-out's row and 0 on all others."
        )


def marker_name(frame: pd.DataFrame, option: object) -> Hashable | None:
    """Return the column that ``opt_out=`` names, or that may mark an opt-out."""
    if option is None:
        return DEFAULT_MARKER if col.has_column(frame, DEFAULT_MARKER) else None
    if isinstance(option, bool | np.bool_):
        return marker_name(frame, DEFAULT_MARKER) if option else None
    if not isinstance(option, Hashable) or not pd.api.types.is_scalar(option):
        raise TypeError(
            "opt_out must name the column that marks the opt-out's rows, or be False."
        )
    col.column(frame, option, "opt_out")
    return option


class _Column(NamedTuple):
    """How a column's values on opt-outs compare with those on offers.

    Attributes
    ----------
    varies : bool
        Whether the offers of some set differ.
    differs : bool
        Whether some opt-out differs from an offer of its set.
    shares_values : bool
        Whether an opt-out has a value that some offer has too.
    is_text : bool
    on_offers, on_opt_outs : set
        Some of its values there, and at least two if there are two.
    """

    varies: bool
    differs: bool
    shares_values: bool
    is_text: bool
    on_offers: set[Hashable]
    on_opt_outs: set[Hashable]

    @property
    def is_attribute(self) -> bool:
        """Whether its value on an opt-out is filler."""
        if len(self.on_offers) <= 1:
            return not self.on_opt_outs
        return self.varies or self.differs

    @property
    def marks(self) -> bool:
        """Whether the opt-outs have one value, which no offer has."""
        return len(self.on_opt_outs) == 1 and not self.shares_values


class Evidence(NamedTuple):
    """What some whole sets show of a marker.

    Attributes
    ----------
    is_valid : bool
        Whether it holds only truth values and blanks.
    divides, repeats : bool
        Whether some set has an opt-out and an offer; and whether one has two opt-outs.
    columns : dict
        For each column that the model reads; the offset's key is None.
    offer_labels, opt_out_labels : set
        The labels in ``alt`` of the offers, and of the opt-outs.
    """

    is_valid: bool
    divides: bool
    repeats: bool
    columns: dict[Hashable, _Column]
    offer_labels: set[Hashable]
    opt_out_labels: set[Hashable]


def _two_values(series: pd.Series, numbers: Array, rows: Mask) -> set[Hashable]:
    """Return the lowest and the highest value on some rows."""
    positions = np.flatnonzero(rows)
    if not len(positions):
        return set()
    ends = [numbers[positions].argmin(), numbers[positions].argmax()]
    return set(series.iloc[positions[ends]].tolist())


def _compare(series: pd.Series, marked: Mask, offers: Mask, offer: Ints) -> _Column:
    """Describe a column; `offer` gives each row an offer of its set, or else itself."""
    series = col.native(series)
    is_text = series.dtype.kind not in "bif"
    numbers = pd.factorize(series)[0] if is_text else series.to_numpy()
    known = ~col.is_missing(series)
    unequal = (numbers != numbers[offer]) & known[offer]
    on_opt_outs = numbers[marked & known][:1]
    return _Column(
        varies=bool((unequal & known & offers).any()),
        differs=bool((unequal & marked).any()),
        shares_values=bool(len(on_opt_outs) and offers[numbers == on_opt_outs].any()),
        is_text=is_text,
        on_offers=_two_values(series, numbers, offers & known),
        on_opt_outs=_two_values(series, numbers, marked & known),
    )


def offer_in_set(sets: Sets, offers: Mask) -> Ints:
    """Give each row the position of one offer of its set; -1 if it has none."""
    by_set = np.full(len(sets), -1)
    by_set[sets.codes[offers]] = np.flatnonzero(offers)
    return by_set[sets.codes]


def gather(
    marker: pd.Series,
    columns: Mapping[Hashable, pd.Series],
    alt: pd.Series | None,
    sets: Sets,
    available: Mask,
) -> Evidence:
    """Compare the marked rows with the others, among those that are available."""
    truth, others = col.as_truth(marker)
    marked = (truth == 1) & available
    offers = available & ~marked
    offer = offer_in_set(sets, offers)
    divides = bool((offer[marked] >= 0).any())
    offer = np.where(offer < 0, np.arange(len(offer)), offer)

    def labels(rows: Mask) -> set[Hashable]:
        return set() if alt is None else set(alt[rows].dropna().unique().tolist())

    return Evidence(
        is_valid=not others,
        divides=divides,
        repeats=bool((sets.tally(marked) > 1).any()),
        columns={n: _compare(s, marked, offers, offer) for n, s in columns.items()},
        offer_labels=labels(offers),
        opt_out_labels=labels(marked),
    )


def _pooled(parts: list[_Column]) -> _Column:
    return _Column(
        varies=any(part.varies for part in parts),
        differs=any(part.differs for part in parts),
        shares_values=any(part.shares_values for part in parts),
        is_text=any(part.is_text for part in parts),
        on_offers=set().union(*(part.on_offers for part in parts)),
        on_opt_outs=set().union(*(part.on_opt_outs for part in parts)),
    )


def _declared_covariates(design: Design, marker: Hashable) -> set[Hashable]:
    """Name the columns that the formulas use as only a covariate can be used."""
    markers = {name for name, f in design.factors.items() if f.inputs == [marker]}
    terms = [term for term in design.parts[GENERIC] if markers.intersection(term)]
    terms += [term for part in design.parts[BY_PERSON:][:1] for term in part]
    terms += design.trait_parts + design.scale_parts
    return {n for term in terms for name in term for n in design.factors[name].inputs}


def _constants_by_level(design: Design, columns: dict[Hashable, _Column]) -> list[str]:
    """Name the main effects with a level that only the opt-out has."""
    names = []
    for name in (term[0] for term in design.parts[GENERIC] if len(term) == 1):
        factor = design.factors[name]
        column = columns[factor.inputs[0]]
        is_category = factor.code.startswith("C(") or "==" in factor.code
        is_category |= factor.is_column and column.is_text
        if is_category and len(factor.inputs) == 1 and column.marks:
            names.append(name)
    return names


def decide(
    design: Design,
    marker: Hashable,
    evidence: list[Evidence],
    alt: object,
    is_named: bool,
) -> list[str]:
    """Give the design its opt-out, if the marker is one; return any warnings.

    `alt` is the keyword's value, and `is_named` whether the user named the marker.
    """
    if not (all(e.is_valid for e in evidence) and any(e.divides for e in evidence)):
        if is_named:
            raise ChoiceDataError(
                f"opt_out (column {marker!r}) must be 1 or True on the opt-out's row "
                "of a set, and 0 or False on its other rows. No set is marked so, or "
                "the column has other values."
            )
        return []
    columns = {
        name: _pooled([part.columns[name] for part in evidence])
        for name in evidence[0].columns
    }
    offset = columns.pop(None, None)
    labels = [marker, alt] if pd.api.types.is_scalar(alt) else [marker]
    covariates = _declared_covariates(design, marker)
    attributes = [
        name
        for name, column in columns.items()
        if name not in labels
        and (column.varies if name in covariates else column.is_attribute)
    ]
    changing = [name for name in attributes if len(columns[name].on_opt_outs) > 1]
    fills_offset = offset is not None and offset.is_attribute
    if offset is not None and fills_offset and len(offset.on_opt_outs) > 1:
        changing.append("offset")
    if changing and not is_named and any(part.repeats for part in evidence):
        return []  # The column is an attribute, which happens to have this name.

    factors = [
        name
        for name, factor in design.factors.items()
        if any(column in attributes for column in factor.inputs)
    ]
    stand_ins = [n for n, c in columns.items() if c.marks and n not in attributes]
    has_constants = any([] in part for part in design.parts[BY_PERSON:][:1])
    if not (stand_ins or has_constants or marker in columns):
        constants = _constants_by_level(design, columns)
        factors = [name for name in factors if name not in constants]
        stand_ins = [design.factors[name].inputs[0] for name in constants]
        attributes = [name for name in attributes if name not in stand_ins]
    only_opt_outs = set().union(*(part.opt_out_labels for part in evidence))
    only_opt_outs -= set().union(*(part.offer_labels for part in evidence))
    design.set_opt_out(
        OptOut(
            column=marker,
            attributes=attributes,
            covariates=[
                name
                for name, column in columns.items()
                if name not in [*labels, *attributes]
                and len(column.on_offers) > 1
                and not column.varies
            ],
            factors=factors,
            alternatives=sorted(only_opt_outs, key=str),
            stand_ins={
                name: next(iter(columns[name].on_opt_outs))
                for name in stand_ins
                if name != marker
            },
            fills_offset=fills_offset,
        )
    )
    if is_named or not changing:
        return []
    return [
        f"The rows that {marker!r} marks are taken as an opt-out, which has no "
        f"attributes, so their values of {listing(changing)} are ignored. But those "
        "values vary. If they are real, as those of a status quo are, pass "
        f"opt_out=False; if they are filler, pass opt_out={marker!r}."
    ]
