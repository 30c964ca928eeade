"""Tell the rows of an opt-out, whose attributes are filler, from real offers.

An opt-out is at most one row of a set, always has the same values, and those values
look like filler. A label, a dummy, a level or its zeros alone may mark it.
"""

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
from .changes import labels

_NAMED = re.compile(
    r"(asc\W?_?)?(none|neither|no.?(choice|buy|purchase)|opt.?out|outside(.?good)?)",
    re.IGNORECASE,
)
_LEAST_SHARE = 0.1
"""Of the sets; a rarer row may have the same values each time by chance."""

OptOut = Hashable | list[Hashable]


class _Attribute(NamedTuple):
    """A variable that differs within sets; `numbers` is None for categories."""

    name: str
    codes: Ints
    numbers: Floats | None
    columns: list[int]


def _attributes(data: ChoiceData, design: Design) -> Iterator[_Attribute]:
    inputs, factors = design.column_inputs(), design.factors.values()
    for name in dict.fromkeys(n for factor in factors for n in factor.inputs):
        series = col.native(data.values(name, "the formula"))
        codes = pd.factorize(series)[0] + 1
        if data.sets.varying(codes).any():
            numeric = series.dtype.kind in "if" and any(
                name in factor.inputs and factor.levels is None for factor in factors
            )
            numbers = np.nan_to_num(series.to_numpy(float)) if numeric else None
            own = [i for i, used in enumerate(inputs) if used == {name}]
            yield _Attribute(str(name), codes, numbers, own)


def _varies(values: Ints) -> bool:
    return bool((values != values[:1]).any())


def _uniform_groups(marker: Ints, profile: Ints) -> Ints:
    """Return the values of a marker whose rows all have one profile."""
    kinds = pd.Series(profile).groupby(marker).nunique()
    return kinds.index[kinds == 1].to_numpy()


def _is_filler(data: ChoiceData, attributes: list[_Attribute], rows: Mask) -> bool:
    """Tell whether some rows' numbers are all blank, or one is blank only there."""
    at, blanks = rows.argmax(), []
    for _, codes, numbers, columns in attributes:
        if numbers is None or not _varies(codes[~rows]):
            continue
        value, rest = numbers[at], numbers[~rows]
        unseen = not rest.min() <= value <= rest.max()
        blank = value == 0 or bool(columns and not data.exog[at, columns].any())
        far = abs(value) > 3 * np.abs(rest).max()
        blank |= unseen and (value == -1 or (far and looks_like_code(value)))
        if blank and unseen:
            return True
        blanks.append(blank)
    return all(blanks)


def _detected(data: ChoiceData, design: Design) -> Mask:
    attributes, n_sets = list(_attributes(data, design)), len(data.sets)
    profile = np.zeros(len(data.rows), dtype=np.int64)
    for attribute in attributes:
        profile = pd.factorize(profile * (len(profile) + 1) + attribute.codes)[0]
    markers = [
        a.codes if a.numbers is None else (a.numbers != 0) * 1 for a in attributes
    ]
    names = [
        data.exog[:, a.columns].any(axis=1)
        for a in attributes
        if _NAMED.fullmatch(a.name)
    ]
    if data.alt is not None:
        markers.append(data.alt)
        labelled = enumerate(map(str, data.alt_labels))
        names += [data.alt == j for j, label in labelled if _NAMED.fullmatch(label)]
    found, fixed = np.zeros((2, len(profile)), dtype=bool)
    candidates = []
    for marker in markers:
        uniform = _uniform_groups(marker, profile)
        fixed |= np.isin(marker, uniform)
        common = uniform[np.bincount(marker)[uniform] >= max(3, _LEAST_SHARE * n_sets)]
        candidates += [(marker == value, marker) for value in common]
    # Without a marker, only a profile that is in every set will do.
    everywhere = np.flatnonzero(np.bincount(profile) == n_sets)
    candidates += [(profile == value, profile) for value in everywhere]
    # In a catalogue of fixed products, being always the same singles out nothing.
    if _varies(profile[~fixed & ~np.isin(profile, everywhere)]):
        for rows, marker in candidates:
            varying = sum(_varies(a.codes[~rows]) for a in attributes)
            # One attribute alone cannot show that its own zero is filler.
            enough = varying and (len(attributes) > 1 or marker is data.alt)
            if enough and data.sets.tally(rows).max() == 1:
                found |= rows & _is_filler(data, attributes, rows)
    for rows in names:
        if not _varies(profile[rows]):
            found |= rows
    return found


def offered_rows(data: ChoiceData, design: Design, opt_out: OptOut = None) -> Mask:
    """Mark the rows that are no opt-out; `opt_out` may give its labels."""
    if opt_out is None:
        return ~_detected(data, design)
    offered = np.ones(len(data.rows), dtype=bool)
    for label in opt_out if isinstance(opt_out, list) else [opt_out]:
        known = labels(data).tolist()
        if isinstance(label, bool) or label not in known:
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
    if data.alt is None:
        return []
    inputs = design.column_inputs()
    dummies = [
        at
        for at, used in enumerate(inputs)
        if len(used) == 1 and _NAMED.fullmatch(str(next(iter(used))))
    ]
    flagged = np.count_nonzero(data.exog[:, dummies], axis=1) > 0
    generic = [c.term.part == GENERIC for c in design.columns]
    main_effects = [
        at for at, used in enumerate(inputs) if generic[at] and len(used) == 1
    ]
    found = []
    for code, label in enumerate(data.alt_labels):
        named = _NAMED.fullmatch(str(label))
        if named or dummies:
            rows = data.alt == code
            constant = not np.ptp(data.exog[rows][:, main_effects], axis=0).any()
            if constant and (named or flagged[rows].all()):
                found.append(label)
    return found


def filler_levels(data: ChoiceData, design: Design) -> dict[str, list[int]]:
    """Find, by position, the levels of each main effect that only an opt-out has."""
    terms, found = design.level_codings(), {}
    if terms and not (offered := offered_rows(data, design)).all():
        for term in terms:
            codes = design.factors[term].evaluate(data.frame, data.rows, False)[0]
            found[term] = np.setdiff1d(codes[~offered], codes[offered]).tolist()
    return found
