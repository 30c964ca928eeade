"""Checks of the design's columns: identification, opt-outs and missing-value codes.

**Identification.** Only differences within sets affect a choice. Let D (pairs, K) hold
every row less its set's reference row, as the blocks do. The coefficients are
identified if D has full column rank. Scale its columns to length one, and take the
triangular R with R'R = D'D. Then |R_kk| is the length of the part of column k that
the earlier columns do not explain, and a column is collinear if that is near zero.

**Missing-value codes.** A value such as -99 is suspect if it is written like a code and
lies far from all the others. Distance alone would also blame the tail of a skewed
column. It is reported only if it bears on a coefficient.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import linalg

from .._numerics.linalg import cross
from .._typing import Floats, Ints, Mask
from .._utils.messages import count, listing
from ..exceptions import ChoiceDataError, IdentificationError
from . import columns as col
from .blocks import Block
from .dataset import ChoiceData
from .design import Column, Design, Matrix
from .formula import BY_PERSON, GENERIC

COLLINEAR = 1e-7
"""A collinear column has less than this share of its length to itself, as in R's lm."""
_WELL_CONDITIONED = 1e-6
"""Above this least eigenvalue of the scaled D'D, every |R_kk| exceeds 1e-3, and the
Cholesky factor is accurate. Below it, R comes from the slower QR decomposition."""
_ROUNDING = 4e-16
"""About two units of rounding. Relative differences below it count as none."""

# The other values are tuning choices.
_LEAST_WEIGHT = 1e-6
"""With a smaller weight, a column is not named as a part of a collinear one."""
_SAMPLED_PAIRS = 2_000
"""About so many pairs give a column's typical difference."""
_OPT_OUT_ROWS = 20_000
"""So many rows are enough to see whether an opt-out has a constant."""

_CODE = re.compile(r"9|9+[5-9]|99+\.9+|88+|77+|666+|1111+")
_TYPE_LIMIT = re.compile(r"3276[78]|65535|214748364[78]|1e\+[2-9]\d")
# An expression with one of these is taken to deal with any codes itself.
_HANDLED = re.compile(r"[<>]|[=!]=|\b(where|replace|mask|isin|between)\b")
_MAX_CODES = 8
_SCREENED_ROWS = 1_000
"""The size of the sample that screens a long column for codes."""
_CHUNK_ROWS = 65_536
# Distances from the other values, in multiples of their range. Smaller ones warn more.
_NEGATIVE_GAP = 2
_GAP = 4
_WIDE_GAP = 30
_LEVEL_SHARE = 0.15
"""A value on more than this share of the rows may be a level of the design."""

_T = TypeVar("_T")


# Identification.


class EachPart(Protocol):
    """Applies a function to the blocks of every part of the data."""

    def __call__(self, function: Callable[[list[Block]], _T], /) -> list[_T]:
        """Return the result for each part."""


def upper_factor(matrix: Floats) -> Floats:
    """Return R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def triangular_root(pieces: Iterable[Floats], width: int) -> Floats:
    """Return R with R'R = X'X for X given in pieces of rows, without squaring."""
    root: Floats = np.zeros((width, width))
    for piece in pieces:
        root = upper_factor(np.vstack([root, piece]))
    return root


def check_identified(
    blocks: list[Block], exog: Floats, columns: list[Column]
) -> Floats:
    """Do `check_parts` for blocks in one memory, and refuse collinear columns too."""
    root = check_parts(
        lambda function: [function(blocks)], 1, Matrix(exog).largest, columns
    )
    unit_root = root / np.linalg.norm(root, axis=0)
    refuse_collinear(unit_root, [column.name for column in columns])
    return root


def _pairs(blocks: list[Block]) -> list[Floats]:
    """Return each block's differences as (K, pairs)."""
    return [block.x.reshape(len(block.x), -1) for block in blocks]


def _moments(n_sampled: int, blocks: list[Block]) -> tuple[Floats, int, Floats]:
    """Return D'D, the number of pairs, and |D'| for about `n_sampled` of them."""
    pieces = _pairs(blocks)
    n_pairs = sum(piece.shape[1] for piece in pieces)
    with np.errstate(all="ignore"):
        gram = np.asarray(sum(cross(piece, piece) for piece in pieces))
    step = max(1, n_pairs // n_sampled)
    return gram, n_pairs, np.abs(np.hstack([piece[:, ::step] for piece in pieces]))


def check_parts(
    each: EachPart, n_parts: int, size: Floats, columns: list[Column]
) -> Floats:
    """Refuse constant and extreme columns, in data that come in `n_parts` parts.

    `size` (K,) is the largest absolute value in each column.

    Returns
    -------
    ndarray, shape (K, K)
        The upper triangular R with R'R = D'D / pairs, in the columns' own units. It
        is singular if columns are collinear, which `collinearity` judges.
    """
    width = len(columns)
    if not width:
        return np.empty((0, 0))
    moments = each(partial(_moments, _SAMPLED_PAIRS // n_parts + 1))
    grams, counts, samples = zip(*moments, strict=True)
    n_pairs = sum(counts)
    with np.errstate(all="ignore"):
        gram = np.sum(grams, axis=0)
    length = np.sqrt(np.diag(gram))
    extreme = (size > 1e60) | ((size < 1e-60) & (size > 0))
    if extreme.any():
        names = [c.name for c, bad in zip(columns, extreme, strict=True) if bad]
        raise ChoiceDataError(
            f"The values of {listing(names)} are beyond 1e±60. Rescale them, or look "
            "for a missing-value code."
        )
    _refuse_constant(columns, length <= _ROUNDING * size * np.sqrt(n_pairs), size == 0)
    _refuse_outliers(np.hstack(samples), length, columns)
    if n_pairs < width:
        raise IdentificationError(
            f"The model has {count(width, 'coefficient')}, but the choice sets offer "
            f"only {count(n_pairs, 'comparison')} of a chosen row with another. "
            "Remove terms or add data."
        )
    correlation = gram / np.outer(length, length)
    if linalg.eigvalsh(correlation)[0] > _WELL_CONDITIONED:
        root = linalg.cholesky(correlation)
    else:

        def root_of_part(blocks: list[Block]) -> Floats:
            scaled = (piece.T / length for piece in _pairs(blocks))
            return triangular_root(scaled, width)

        root = triangular_root(each(root_of_part), width)
    return root * length / np.sqrt(n_pairs)


def check_covariates(
    covariates: Floats, names: list[str], where: str = "across respondents"
) -> Floats:
    """Refuse collinear covariates Z (n, columns); return R with R'R = Z'Z / n."""
    length = np.linalg.norm(covariates, axis=0)
    if not length.all():
        raise IdentificationError(
            f"The term {names[length.argmin()]!r} is zero for everyone. Remove it."
        )
    root = triangular_root([covariates / length], len(names))
    refuse_collinear(root, names, where)
    return root * length / np.sqrt(len(covariates))


def _refuse_outliers(sample: Floats, length: Floats, columns: list[Column]) -> None:
    """Refuse a value so large that all others are rounding error beside it."""
    for column, values, total in zip(columns, sample, length, strict=True):
        nonzero = values[values > 0]
        typical = np.quantile(nonzero, 0.8) if len(nonzero) > 10 else total
        if total > 1e10 * typical:
            raise ChoiceDataError(
                f"{column.name!r} has values over a billion times its usual "
                f"differences of about {typical:.3g}. Look for a missing-value code; "
                "mark an alternative that was not on offer with avail=."
            )


def _refuse_constant(columns: list[Column], constant: Mask, zero: Mask) -> None:
    """Refuse the columns that never vary in a set, with a remedy for the first."""
    if not constant.any():
        return
    refused = [column for column, bad in zip(columns, constant, strict=True) if bad]
    term = refused[0].term
    if term.part == GENERIC and not zero[constant][0]:
        remedy = (
            "A trait of the person or the set belongs in the formula's second part, as "
            f"in 'choice ~ ... | {term.name}', or in an interaction with an attribute. "
            "A column of ones has no place in exog."
        )
    elif term.part in (GENERIC, BY_PERSON):
        remedy = "It is zero on every row: remove it, or merge the empty level."
    else:
        remedy = (
            "If the attribute exists for some alternatives only, write a term for each "
            f"of them in the first part, such as I({term.name} * (alt == ...))."
        )
    raise IdentificationError(
        f"{listing(column.name for column in refused)} is constant within every choice "
        f"set, so it cannot affect a choice and has no estimate. {remedy}"
    )


def _without_redundant(root: Floats) -> tuple[Mask, Floats]:
    """Drop, from the left, each column that the earlier ones explain.

    `root` is the R of columns of length one. Return a mask of those kept, and their R.
    """
    kept = np.arange(root.shape[1])
    is_kept = np.zeros(len(kept), dtype=bool)
    while len(redundant := np.flatnonzero(np.abs(np.diag(root)) < COLLINEAR)):
        # After a redundant column the diagonal misleads, so rebuild without it.
        kept = np.delete(kept, redundant[0])
        root = upper_factor(np.delete(root, redundant[0], 1))
    # With fewer rows than columns, the last columns are redundant too.
    is_kept[kept[: len(root)]] = True
    return is_kept, root[:, : len(root)]


def independent_columns(matrix: Floats) -> tuple[Mask, Floats]:
    """Mark a basis among the columns, from the left, and give its triangular root."""
    root = upper_factor(matrix)
    length = np.linalg.norm(root, axis=0)
    kept, root = _without_redundant(root / np.where(length > 0, length, 1.0))
    return kept, root * length[kept]


def dependencies(root: Floats) -> dict[int, list[int]]:
    """Map each collinear column to the earlier ones that it is made of.

    `root` is the R of columns of length one.
    """
    kept = _without_redundant(root)[0]
    partners = {}
    for j in np.flatnonzero(~kept).tolist():
        earlier = np.flatnonzero(kept[:j])
        weights = np.linalg.lstsq(root[:, earlier], root[:, j], rcond=None)[0]
        partners[j] = earlier[np.abs(weights) > _LEAST_WEIGHT].tolist()
    return partners


def refuse_collinear(
    root: Floats, names: list[str], where: str = "within choice sets", advice: str = ""
) -> None:
    """Name the first collinear columns, each with those that it is made of."""
    relations = [
        f"{names[j]!r} is a combination of {listing([names[i] for i in others], 12)}"
        if others
        else f"{names[j]!r} cancels against the terms that are tied to it"
        for j, others in list(dependencies(root).items())[:5]
    ]
    if relations:
        raise IdentificationError(
            f"Terms are collinear {where}: {'; '.join(relations)}. Remove one term of "
            f"each such group. {advice}".strip()
        )


# Opt-outs.


def lacks_constant(data: ChoiceData) -> bool:
    """Tell whether the rows that are marked as opt-outs have no constant."""
    if data.opt_out is None:
        return False
    marked = data.opt_out.astype(float)
    # It has one if, within sets, the design's columns reproduce the indicator.
    rows = np.arange(min(len(marked), _OPT_OUT_ROWS))
    first = data.sets.any_row()[data.sets.codes[rows]]
    x = (data.matrix.take(rows) - data.matrix.take(first)).T
    y = marked[rows] - marked[first]
    x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
    residuals = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    return bool(np.abs(residuals).max() > 1e-6)


# Level codes.


def level_code_warnings(data: ChoiceData, design: Design) -> list[str]:
    """Point out the columns that a survey reader took for codes, if fitted as lines."""
    known = data.frame.attrs.get("level_codes", {})
    names = []
    for factor in design.factors.values():
        name = factor.inputs[0]
        if factor.is_column and factor.levels is None and name in known:
            values = data.values(name, "the formula")
            if values.isin(range(1, known[name] + 1)).all():
                names.append(factor.name)
    if not names:
        return []
    return [
        f"The formula fits a straight line through the level codes 1, 2, 3, ... of "
        f"{listing(names)}. For a part-worth of each level write C({names[0]}), use "
        "conjoint.main_effects(data), or read the labels with levels=. If a line is "
        f"meant, write I({names[0]})."
    ]


# Missing-value codes.


class Suspect(NamedTuple):
    """A variable's likely codes, their number of rows, and the range of the rest."""

    name: str
    codes: tuple[float, ...]
    n_rows: int
    low: float
    high: float

    def __str__(self) -> str:
        codes = " or ".join(f"{code:.12g}" for code in self.codes)
        return (
            f"{self.name!r} is {codes} on {count(self.n_rows, 'row')}, and otherwise "
            f"from {self.low:.6g} to {self.high:.6g}. That looks like a missing-value "
            "code, which is fitted as a number and distorts the coefficients. If it "
            "is one, replace it with NaN."
        )


def looks_like_code(value: float) -> bool:
    """Tell whether a number is written as missing-value codes are."""
    text = _digits(value)
    return bool(_CODE.fullmatch(text) or _TYPE_LIMIT.fullmatch(text))


def _may_be_codes(ends: Floats) -> bool:
    """Tell whether a column's lowest or highest value calls for a closer look."""
    if not np.isfinite(ends).all():  # NaN hides the true ends.
        return True
    return bool(ends[0] == -1) or any(map(looks_like_code, ends))


def _digits(value: float) -> str:
    # Seven digits undo the rounding of 999.9 in single precision.
    return f"{abs(value):.{12 if value % 1 == 0 else 7}g}"


def _stands_apart(code: float, share: float, rest: Floats) -> bool:
    """Tell whether a value, on this share of the rows, is too far from the rest."""
    low = float(rest.min())
    high = float(rest.max())
    magnitude = max(-low, high)
    gap = max(low - code, code - high) / (high - low)
    if _TYPE_LIMIT.fullmatch(_digits(code)):
        return bool(gap > _WIDE_GAP and abs(code) > _WIDE_GAP * magnitude)
    if code < 0 <= low:  # A negative code in a column that has no other.
        return bool(code <= -77 or gap > _NEGATIVE_GAP)
    if gap <= _GAP or abs(code) < 3 * magnitude:
        return False
    # A common value may be a level of the design; so may 999 beside 49 and 99.
    distinct = np.unique(rest[:_SCREENED_ROWS])
    ends_in_9 = [_digits(value).endswith("9") for value in distinct if value]
    may_be_level = share > _LEVEL_SHARE or 2 * sum(ends_in_9) > max(len(ends_in_9), 1)
    return bool(gap > _WIDE_GAP or not may_be_level)


def _suspect(name: str, values: Floats) -> Suspect | None:
    """Find a column's codes; a long one is first screened."""
    if len(values) > 10 * _SCREENED_ROWS and _passes_screening(name, values):
        return None
    return _find_codes(name, values)


def _passes_screening(name: str, values: Floats) -> bool:
    """Tell whether a column's ends, and a sample of it, show that it has no code."""
    # In chunks, so that the maximum finds in the cache what the minimum has read.
    chunks = (values[i : i + _CHUNK_ROWS] for i in range(0, len(values), _CHUNK_ROWS))
    extremes = np.array([(chunk.min(), chunk.max()) for chunk in chunks], dtype=float)
    ends = np.array([extremes.min(), extremes.max()])
    if not np.isfinite(ends).all():
        return False
    if not _may_be_codes(ends):
        return True
    # The golden ratio keeps the sample out of step with the sets.
    rows = (np.arange(_SCREENED_ROWS) * 0.6180339887 % 1 * len(values)).astype(int)
    sample = np.append(values[rows], ends)
    # Two distant values look like a dummy, but the sample may have missed a third.
    is_conclusive = len(np.unique(sample)) > 2 or np.ptp(ends) <= 2
    return bool(is_conclusive) and not _find_codes(name, sample)


def _find_codes(name: str, values: Floats) -> Suspect | None:
    """Peel off the extremes that look like codes; report those far from the rest."""
    rest = values
    candidates: dict[float, int] = {}  # Each with its number of rows.
    while len(rest) and len(candidates) < _MAX_CODES:
        low = float(rest.min())
        high = float(rest.max())
        if not np.isfinite(low + high):
            rest = rest[np.isfinite(rest)]
            continue
        candidate = _code_like_end(low, high)
        if candidate is None:
            break
        inner = rest[rest != candidate]
        if not len(inner) or inner.min() == inner.max():
            break  # Two values make a dummy, in whatever units.
        candidates[candidate] = len(rest) - len(inner)
        rest = inner
    codes = {
        value: n_rows
        for value, n_rows in candidates.items()
        if _stands_apart(value, n_rows / len(values), rest)
    }
    if not codes:
        return None
    others = [float(rest.min()), float(rest.max())]
    others += [value for value in candidates if value not in codes]
    return Suspect(
        name, tuple(sorted(codes)), sum(codes.values()), min(others), max(others)
    )


def _code_like_end(low: float, high: float) -> float | None:
    """Return whichever extreme looks like a code; if both do, that farther from 0."""
    ends = [value for value in (low, high) if looks_like_code(value)]
    if low == -1 and high > 2:  # Not an effects coding.
        ends.append(low)
    return max(ends, key=abs) if ends else None


def find_missing_codes(
    columns: Iterable[Floats], names: Iterable[str]
) -> list[Suspect]:
    """Find the columns that seem to hold a missing-value code.

    Parameters
    ----------
    columns : iterable of ndarray
        Numbers, such as ``exog.T``. NaN is passed over.
    names : iterable of str

    Returns
    -------
    list of Suspect
        The ``str`` of each is the text of a warning.
    """
    suspects = (_suspect(n, values) for n, values in zip(names, columns, strict=True))
    return [suspect for suspect in suspects if suspect]


def merge_suspects(suspects: Iterable[Suspect]) -> list[Suspect]:
    """Combine what was found in several parts of the data."""
    by_name: dict[str, Suspect] = {}
    for new in suspects:
        old = by_name.get(new.name, new._replace(n_rows=0))
        by_name[new.name] = Suspect(
            new.name,
            tuple(sorted({*old.codes, *new.codes})),
            old.n_rows + new.n_rows,
            min(old.low, new.low),
            max(old.high, new.high),
        )
    return list(by_name.values())


def _distorts(matrix: Floats, reads: Mask, coded: Mask, first: Ints | None) -> bool:
    """Tell whether the coded rows bear on the coefficients of the columns in `reads`.

    They do not if other columns, such as a dummy for them, take up their values, or
    if they cancel against the `first` row of their set.
    """
    effect = matrix[:, reads] * coded[:, None]
    effect = np.where(np.isfinite(effect), effect, 0.0)
    others = matrix[:, ~reads]
    others = np.where(np.isfinite(others), others, 0.0)
    size = np.abs(effect).max(initial=0)
    if first is not None:
        effect = effect - effect[first]
        others = others - others[first]
    if others.size and effect.size:
        effect = effect - others @ np.linalg.lstsq(others, effect, rcond=None)[0]
    return bool(np.abs(effect).max(initial=0) > 1e-8 * size)


def _numeric_inputs(
    data: ChoiceData, design: Design
) -> Iterator[tuple[str, Floats, set[str]]]:
    """Yield each variable that enters as a number, with the factors that take it so."""
    readers: dict[Any, set[str]] = {}
    for key, factor in design.factors.items():
        if factor.levels is None and not _HANDLED.search(factor.code):
            for name in factor.inputs:
                readers.setdefault(name, set()).add(key)
    positions = {name: position for position, name in enumerate(design.names)}
    for name, keys in readers.items():
        # The ends of a column are known already, but for an opt-out's zeros.
        if name in positions and name in keys and not data.is_attribute(name):
            if _may_be_codes(data.matrix.ends[:, positions[name]]):
                yield name, data.matrix.column(positions[name]), keys
        else:
            series = col.native(data.values(name, "the formula"))
            if data.opt_out is not None and data.is_attribute(name):
                series = series.mask(data.opt_out)
            if series.dtype.kind in "if":
                yield name, series.to_numpy(), keys


def codes_in_model(data: ChoiceData, design: Design) -> list[Suspect]:
    """Find the codes that bear on a choice model, in attributes or in covariates."""
    suspects = []
    for name, values, factors in _numeric_inputs(data, design):
        suspect = _suspect(name, values)
        if suspect is None:
            continue
        coded = np.isin(values, suspect.codes)
        row_of_set = data.sets.any_row()
        # Mark the columns that read the variable: the design's, then the covariates.
        products = [c.term.products[c.which] for c in design.columns]
        products += [p for term in design.trait_terms for p in term.products]
        reads = np.array([not factors.isdisjoint(p) for p in products], dtype=bool)
        in_exog, in_covariates = np.split(reads, [data.exog.shape[1]])
        # An expression's variables have no column that could take up a code.
        distorts = not factors.isdisjoint(design.variable_keys) or _distorts(
            data.exog, in_exog, coded, row_of_set[data.sets.codes]
        )
        if not distorts and data.traits is not None:
            coded_people = coded[data.people.any_value(row_of_set)]
            distorts = _distorts(data.traits, in_covariates, coded_people, None)
        if distorts:
            suspects.append(suspect)
    return suspects
