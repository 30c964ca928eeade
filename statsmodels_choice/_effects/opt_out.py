"""Tell the rows of an opt-out, whose attributes are filler, from real offers.

Where a column marks the opt-out, the data know its rows (`_data/opt_out.py`). Here it
is recognised without one: an opt-out is at most one row of a set, always has the same
values, and those values look like filler. A label, a dummy, a level or its zeros alone
may mark it.

Below, a row's *profile* is a code for its combination of all attributes' values, and a
*marker* is any coding of the rows of which one value might single out the opt-out.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data import columns as col
from .._data.checks import looks_like_code
from .._data.dataset import ChoiceData
from .._data.design import Design
from .._data.formula import GENERIC
from .._typing import Floats, Ints, Mask
from .._utils.messages import suggestion
from .changes import labels, reads_as_number

_NAMED = re.compile(
    r"(asc\W?_?)?(none|neither|no.?(choice|buy|purchase)|opt.?out|outside(.?good)?)",
    re.IGNORECASE,
)
# These three are tuning choices.
_MIN_SHARE = 0.1
_MIN_ROWS = 3
"""A row in a smaller share of the sets, or in fewer, may be constant by accident."""
_FAR = 3
"""A code such as 999 is filler if it is this many times the largest real value."""

OptOut = Hashable | list[Hashable]


class _Attribute(NamedTuple):
    """A variable that differs within sets; `numbers` is None for categories."""

    name: str
    codes: Ints
    numbers: Floats | None
    columns: list[int]


def _attributes(data: ChoiceData, design: Design) -> Iterator[_Attribute]:
    """Yield the formula's variables that differ within sets."""
    inputs = design.column_inputs()
    factors = design.factors.values()
    for name in dict.fromkeys(n for factor in factors for n in factor.inputs):
        series = col.native(data.values(name, "the formula"))
        codes = pd.factorize(series)[0] + 1
        if data.sets.varying(codes).any():
            numeric = series.dtype.kind in "if" and any(
                reads_as_number(factor, name) for factor in factors
            )
            numbers = np.nan_to_num(series.to_numpy(float)) if numeric else None
            columns = [i for i, used in enumerate(inputs) if used == {name}]
            yield _Attribute(str(name), codes, numbers, columns)


def _varies(values: Ints) -> bool:
    return bool((values != values[:1]).any())


def _uniform_groups(marker: Ints, profile: Ints) -> Ints:
    """Return the values of a marker whose rows all have one profile."""
    n_profiles = pd.Series(profile).groupby(marker).nunique()
    return n_profiles.index[n_profiles == 1].to_numpy()


def _is_filler(data: ChoiceData, attributes: list[_Attribute], rows: Mask) -> bool:
    """Tell whether these rows' numbers are all blank, or one is blank only there.

    The rows have one profile. A number is blank if it, or its columns of the design,
    are zero; or if it is -1 or a code such as 999, outside the other rows' range.
    """
    example = rows.argmax()
    blanks = []
    for _, codes, numbers, columns in attributes:
        if numbers is None or not _varies(codes[~rows]):
            continue
        value = numbers[example]
        others = numbers[~rows]
        outside = not others.min() <= value <= others.max()
        blank = value == 0 or bool(columns and not data.exog[example, columns].any())
        far = abs(value) > _FAR * np.abs(others).max()
        blank |= outside and (value == -1 or (far and looks_like_code(value)))
        if blank and outside:
            return True
        blanks.append(blank)
    return all(blanks)


def _named_rows(data: ChoiceData, attributes: list[_Attribute]) -> list[Mask]:
    """Mark the rows of each dummy or label that has a name such as ``none``."""
    named = [
        np.asarray(data.exog[:, attribute.columns].any(axis=1))
        for attribute in attributes
        if _NAMED.fullmatch(attribute.name)
    ]
    if data.alt is not None:
        labelled = enumerate(map(str, data.alt_labels))
        named += [data.alt == j for j, label in labelled if _NAMED.fullmatch(label)]
    return named


def _candidates(
    data: ChoiceData, attributes: list[_Attribute], profile: Ints
) -> list[tuple[Mask, Ints]]:
    """List common groups of rows that have one profile, each with its marker."""
    n_sets = len(data.sets)
    markers = [
        a.codes if a.numbers is None else (a.numbers != 0) * 1 for a in attributes
    ]
    if data.alt is not None:
        markers.append(data.alt)
    min_rows = max(_MIN_ROWS, _MIN_SHARE * n_sets)
    candidates = []
    in_uniform_group = np.zeros(len(profile), dtype=bool)
    for marker in markers:
        uniform = _uniform_groups(marker, profile)
        in_uniform_group |= np.isin(marker, uniform)
        common = uniform[np.bincount(marker)[uniform] >= min_rows]
        candidates += [(marker == value, marker) for value in common]
    # Without a marker, only a profile that is in every set will do.
    everywhere = np.flatnonzero(np.bincount(profile) == n_sets)
    candidates += [(profile == value, profile) for value in everywhere]
    # In a catalogue of fixed products, being always the same singles out nothing.
    others = ~in_uniform_group & ~np.isin(profile, everywhere)
    return candidates if _varies(profile[others]) else []


def _detected(data: ChoiceData, design: Design) -> Mask:
    """Mark the rows that are an opt-out by their values or by their name."""
    attributes = list(_attributes(data, design))
    profile = np.zeros(len(data.rows), dtype=np.int64)
    for attribute in attributes:
        profile = pd.factorize(profile * (len(profile) + 1) + attribute.codes)[0]
    is_opt_out = np.zeros(len(profile), dtype=bool)
    for rows, marker in _candidates(data, attributes, profile):
        others_vary = any(_varies(a.codes[~rows]) for a in attributes)
        # One attribute alone cannot show that its own zero is filler.
        has_evidence = others_vary and (len(attributes) > 1 or marker is data.alt)
        if has_evidence and data.sets.tally(rows).max() == 1:
            is_opt_out |= rows & _is_filler(data, attributes, rows)
    for rows in _named_rows(data, attributes):
        if not _varies(profile[rows]):
            is_opt_out |= rows
    return is_opt_out


def offered_rows(data: ChoiceData, design: Design, opt_out: OptOut = None) -> Mask:
    """Mark the rows that are no opt-out; `opt_out` may give its labels."""
    if opt_out is None:
        return ~(_detected(data, design) if data.opt_out is None else data.opt_out)
    offered = np.ones(len(data.rows), dtype=bool)
    if data.opt_out is not None:
        offered &= ~data.opt_out
    for label in opt_out if isinstance(opt_out, list) else [opt_out]:
        if isinstance(label, bool):
            raise ValueError(
                f"opt_out takes labels of alternatives, or [] for none, not {label}. "
                "To draw a figure without the opt-out, list the attributes in names=."
            )
        known = labels(data).tolist()
        if label not in known:
            raise ValueError(
                f"opt_out takes labels of alternatives, or [] for none, not {label!r}. "
                + suggestion(label, known)
            )
        offered &= data.alt != known.index(label)
    if not offered.any():
        raise ValueError("opt_out names every alternative. Name only the opt-outs.")
    return offered


def marked_opt_outs(data: ChoiceData, design: Design) -> list[Hashable]:
    """List the alternatives that a label or a dummy such as ``none`` calls opt-outs.

    Their values must never change. Unlike `offered_rows` this takes no free status quo
    for an opt-out, since a price could be put on that.
    """
    if data.alt is None or data.opt_out is not None:
        return data.opt_out_labels
    inputs = design.column_inputs()
    dummies = [
        i
        for i, used in enumerate(inputs)
        if len(used) == 1 and _NAMED.fullmatch(str(next(iter(used))))
    ]
    flagged = np.count_nonzero(data.exog[:, dummies], axis=1) > 0
    generic = [c.term.part == GENERIC for c in design.columns]
    main_effects = [i for i, used in enumerate(inputs) if generic[i] and len(used) == 1]
    opt_outs = []
    for code, label in enumerate(data.alt_labels):
        named = _NAMED.fullmatch(str(label))
        if named or dummies:
            rows = data.alt == code
            constant = not np.ptp(data.exog[rows][:, main_effects], axis=0).any()
            if constant and (named or flagged[rows].all()):
                opt_outs.append(label)
    return opt_outs


def filler_levels(data: ChoiceData, design: Design) -> dict[str, list[int]]:
    """Find, by position, the levels of each main effect that only an opt-out has."""
    terms = design.level_codings()
    if not terms:
        return {}
    offered = offered_rows(data, design)
    if offered.all():
        return {}
    levels = {}
    for term in terms:
        codes = design.factors[term].evaluate(data.frame, data.rows, False)[0]
        levels[term] = np.setdiff1d(
            codes[~offered & (codes >= 0)], codes[offered]
        ).tolist()
    return levels
