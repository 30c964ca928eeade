"""Checks of the columns: identification, opt-outs and missing-value codes.

A value is suspect if it is written like a code and lies far from all the others.
Distance alone would also blame the tail of a skewed column.
"""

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

# A collinear column has less than this share of its length to itself, as in R's lm.
COLLINEAR = 1e-7
_T = TypeVar("_T")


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
    """Do `check_parts` for blocks in one memory."""
    return check_parts(
        lambda function: [function(blocks)], 1, Matrix(exog).largest, columns
    )


def _flat(blocks: list[Block]) -> list[Floats]:
    return [block.x.reshape(len(block.x), -1) for block in blocks]


def _moments(n_shown: int, blocks: list[Block]) -> tuple[Floats, int, Floats]:
    """Return the cross-product of the pairs, their number, and some of them."""
    flat = _flat(blocks)
    n_pairs = sum(piece.shape[1] for piece in flat)
    with np.errstate(all="ignore"):
        gram = np.asarray(sum(cross(piece, piece) for piece in flat))
    step = max(1, n_pairs // n_shown)
    return gram, n_pairs, np.abs(np.hstack([piece[:, ::step] for piece in flat]))


def check_parts(
    each: EachPart, n_parts: int, size: Floats, columns: list[Column]
) -> Floats:
    """Refuse constant and collinear columns.

    `size` is the largest absolute value in each column.

    Returns
    -------
    ndarray
        The triangular root of the mean cross-product of differences within sets.
    """
    width = len(columns)
    grams, counts, some = zip(
        *each(partial(_moments, 2_000 // n_parts + 1)), strict=True
    )
    with np.errstate(all="ignore"):
        gram, n_pairs = np.sum(grams, axis=0), sum(counts)
    length = np.sqrt(np.diag(gram))
    if (extreme := (size > 1e60) | ((size < 1e-60) & (size > 0))).any():
        names = [c.name for c, bad in zip(columns, extreme, strict=True) if bad]
        raise ChoiceDataError(
            f"The values of {listing(names)} are beyond 1e±60. Rescale them, or look "
            "for a missing-value code."
        )
    _refuse_constant(columns, length <= 4e-16 * size * np.sqrt(n_pairs), size == 0)
    _refuse_outliers(np.hstack(some), length, columns)
    if n_pairs < width:
        raise IdentificationError(
            f"The model has {count(width, 'coefficient')}, but the choice sets offer "
            f"only {count(n_pairs, 'comparison')} of a chosen row with another. "
            "Remove terms or add data."
        )
    correlation = gram / np.outer(length, length)
    if linalg.eigvalsh(correlation)[0] > 1e-6:
        root = linalg.cholesky(correlation)
    else:
        roots = each(lambda b: triangular_root((p.T / length for p in _flat(b)), width))
        root = triangular_root(roots, width)
        _refuse_collinear(root, [column.name for column in columns])
    return root * length / np.sqrt(n_pairs)


def check_covariates(
    traits: Floats, names: list[str], where: str = "across respondents"
) -> Floats:
    """Refuse collinear traits of respondents; return their triangular root."""
    length = np.linalg.norm(traits, axis=0)
    if not length.all():
        raise IdentificationError(
            f"The term {names[length.argmin()]!r} is zero for everyone. Remove it."
        )
    root = triangular_root([traits / length], len(names))
    _refuse_collinear(root, names, where)
    return root * length / np.sqrt(len(traits))


def _refuse_outliers(some: Floats, length: Floats, columns: list[Column]) -> None:
    """Refuse a value so large that all others are rounding error beside it."""
    for column, values, total in zip(columns, some, length, strict=True):
        typical = (
            np.quantile(values[values > 0], 0.8) if (values > 0).sum() > 10 else total
        )
        if total > 1e10 * typical:
            raise ChoiceDataError(
                f"{column.name!r} has values over a billion times its usual "
                f"differences of about {typical:.3g}. Look for a missing-value code; "
                "mark an alternative that was not on offer with avail=."
            )


def _refuse_constant(
    columns: list[Column], constant: np.ndarray, zero: np.ndarray
) -> None:
    if not constant.any():
        return
    found = [column for column, bad in zip(columns, constant, strict=True) if bad]
    term = found[0].term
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
        f"{listing(column.name for column in found)} is constant within every choice "
        f"set, so it cannot affect a choice and has no estimate. {remedy}"
    )


def _without_redundant(root: Floats) -> tuple[Mask, Floats]:
    """Drop, from the left, each column that the earlier ones explain."""
    kept = np.arange(root.shape[1])
    marked = np.zeros(len(kept), dtype=bool)
    while len(weak := np.flatnonzero(np.abs(np.diag(root)) < COLLINEAR)):
        # After a redundant column the diagonal misleads, so rebuild without it.
        kept, root = np.delete(kept, weak[0]), upper_factor(np.delete(root, weak[0], 1))
    marked[kept[: len(root)]] = True
    return marked, root[:, : len(root)]


def independent_columns(matrix: Floats) -> tuple[Mask, Floats]:
    """Mark a basis among the columns, from the left, and give its triangular root."""
    root = upper_factor(matrix)
    length = np.linalg.norm(root, axis=0)
    kept, root = _without_redundant(root / np.where(length > 0, length, 1.0))
    return kept, root * length[kept]


def _refuse_collinear(
    root: Floats, names: list[str], where: str = "within choice sets"
) -> None:
    kept, relations = _without_redundant(root)[0], []
    for j in np.flatnonzero(~kept)[:5]:
        earlier = np.flatnonzero(kept[:j])
        weights = np.linalg.lstsq(root[:, earlier], root[:, j], rcond=None)[0]
        partners = [names[i] for i in earlier[np.abs(weights) > 1e-6]]
        relations.append(f"{names[j]!r} is a combination of {listing(partners, 12)}")
    if relations:
        raise IdentificationError(
            f"Terms are collinear {where}: {'; '.join(relations)}. Remove one term of "
            "each such group."
        )


_MOST_ROWS = 20_000


def lacks_constant(data: ChoiceData) -> bool:
    """Tell whether the rows that a column ``opt_out`` marks have no constant."""
    if not col.has_column(data.frame, "opt_out"):
        return False
    marked = col.as_truth(data.values("opt_out", "opt_out"))[0]
    if np.isnan(marked).any() or data.sets.tally(marked > 0).max() != 1:
        return False
    rows = np.arange(min(len(marked), _MOST_ROWS))
    first = data.sets.any_row()[data.sets.codes[rows]]
    x = (data.matrix.take(rows) - data.matrix.take(first)).T
    y = marked[rows] - marked[first]
    x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
    return bool(np.abs(y - x @ np.linalg.lstsq(x, y, rcond=None)[0]).max() > 1e-6)


_CODE = re.compile(r"9|9+[5-9]|99+\.9+|88+|77+|666+|1111+")
_LIMIT = re.compile(r"3276[78]|65535|214748364[78]|1e\+[2-9]\d")
_HANDLED = re.compile(r"[<>]|[=!]=|\b(where|replace|mask|isin|between)\b")
_MOST_CODES, _GLANCE, _PIECE = 8, 1_000, 65_536
# Distances from the other values, in multiples of their range.
_NEGATIVE_GAP, _GAP, _WIDE_GAP = 2, 4, 30
_LEVEL_SHARE = 0.15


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
    return bool(_CODE.fullmatch(text) or _LIMIT.fullmatch(text))


def may_be_codes(ends: Floats) -> bool:
    """Tell whether a column's lowest or highest value calls for a closer look."""
    hidden = not np.isfinite(ends).all()
    return hidden or bool(ends[0] == -1) or any(map(looks_like_code, ends))


def _digits(value: float) -> str:
    # Seven digits undo the rounding of 999.9 in single precision.
    return f"{abs(value):.{12 if value % 1 == 0 else 7}g}"


def _stands_apart(code: float, share: float, rest: Floats) -> bool:
    low, high = float(rest.min()), float(rest.max())
    gap = max(low - code, code - high) / (high - low)
    if _LIMIT.fullmatch(_digits(code)):
        return bool(gap > _WIDE_GAP and abs(code) > _WIDE_GAP * max(-low, high))
    if code < 0 <= low:
        return bool(code <= -77 or gap > _NEGATIVE_GAP)
    if gap <= _GAP or abs(code) < 3 * max(-low, high):
        return False
    # A common value may be a level of the design; so may 999 beside 49 and 99.
    points = [_digits(value).endswith("9") for value in np.unique(rest[:1000]) if value]
    plausible = share > _LEVEL_SHARE or 2 * sum(points) > max(len(points), 1)
    return bool(gap > _WIDE_GAP or not plausible)


def _suspect(name: str, values: Floats) -> Suspect | None:
    """Examine a long column in full only if its ends stand apart from a sample."""
    if len(values) > 10 * _GLANCE:
        # In pieces, so that the second pass finds each in the cache.
        pieces = (values[i : i + _PIECE] for i in range(0, len(values), _PIECE))
        found = np.array([(piece.min(), piece.max()) for piece in pieces], dtype=float)
        ends = np.array([found.min(), found.max()])
        if np.isfinite(ends).all():
            if not may_be_codes(ends):
                return None
            # The golden ratio keeps the sample out of step with the sets.
            at = (np.arange(_GLANCE) * 0.6180339887 % 1 * len(values)).astype(int)
            sample = np.append(values[at], ends)
            telling = len(np.unique(sample)) > 2 or np.ptp(ends) <= 2
            if telling and not _examined(name, sample):
                return None
    return _examined(name, values)


def _examined(name: str, values: Floats) -> Suspect | None:
    rest = values
    ends: list[tuple[float, int]] = []
    while len(rest) and len(ends) < _MOST_CODES:
        low, high = float(rest.min()), float(rest.max())
        if not np.isfinite(low + high):
            rest = rest[np.isfinite(rest)]
            continue
        found = [end for end in (low, high) if looks_like_code(end)]
        found += [low] if low == -1 and high > 2 else []
        if not found:
            break
        end = max(found, key=abs)
        inner = rest[rest != end]
        if not len(inner) or inner.min() == inner.max():
            break  # Two values make a dummy, in whatever units.
        ends.append((end, len(rest) - len(inner)))
        rest = inner
    codes = {end: n for end, n in ends if _stands_apart(end, n / len(values), rest)}
    if not codes:
        return None
    others = [
        float(rest.min()),
        float(rest.max()),
        *(end for end, _ in ends if end not in codes),
    ]
    return Suspect(
        name, tuple(sorted(codes)), sum(codes.values()), min(others), max(others)
    )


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
    found = (_suspect(n, values) for n, values in zip(names, columns, strict=True))
    return [suspect for suspect in found if suspect]


def merge_suspects(suspects: Iterable[Suspect]) -> list[Suspect]:
    """Combine what was found in several parts of the data."""
    whole: dict[str, Suspect] = {}
    for new in suspects:
        old = whole.get(new.name, new._replace(n_rows=0))
        whole[new.name] = Suspect(
            new.name,
            tuple(sorted({*old.codes, *new.codes})),
            old.n_rows + new.n_rows,
            min(old.low, new.low),
            max(old.high, new.high),
        )
    return list(whole.values())


def _distorts(matrix: Floats, reads: Mask, coded: Mask, first: Ints | None) -> bool:
    """Tell whether the coded rows bear on the coefficients of the columns in `reads`.

    They do not if other columns, such as a dummy for them, take up their values, or
    if they cancel against the `first` row of their set.
    """
    effect, others = matrix[:, reads] * coded[:, None], matrix[:, ~reads]
    effect, others = (np.where(np.isfinite(m), m, 0.0) for m in (effect, others))
    size = np.abs(effect).max(initial=0)
    if first is not None:
        effect, others = effect - effect[first], others - others[first]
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
    plain = {name: position for position, name in enumerate(design.names)}
    for name, keys in readers.items():
        if name in plain and name in keys:  # Its ends are known already.
            if may_be_codes(data.matrix.ends[:, plain[name]]):
                yield name, data.matrix.column(plain[name]), keys
        elif (
            series := col.native(data.values(name, "the formula"))
        ).dtype.kind in "if":
            yield name, series.to_numpy(), keys


def codes_in_model(data: ChoiceData, design: Design) -> list[Suspect]:
    """Find the codes that bear on a choice model, in attributes or in traits."""
    found = []
    for name, values, keys in _numeric_inputs(data, design):
        if (suspect := _suspect(name, values)) is None:
            continue
        coded = np.isin(values, suspect.codes)
        first = data.sets.any_row()
        products = [c.term.products[c.which] for c in design.columns]
        products += [p for term in design.trait_terms for p in term.products]
        reads = np.array([not keys.isdisjoint(p) for p in products], dtype=bool)
        in_exog, in_traits = np.split(reads, [data.exog.shape[1]])
        if _distorts(data.exog, in_exog, coded, first[data.sets.codes]) or (
            data.traits is not None
            and _distorts(
                data.traits, in_traits, coded[data.people.any_value(first)], None
            )
        ):
            found.append(suspect)
    return found
