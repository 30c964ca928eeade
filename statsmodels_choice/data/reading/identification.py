"""Check that the variation within sets can determine every coefficient."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from scipy import linalg

from ..._messages import count, listing
from ..._typing import (
    Floats,
    Mask,
)
from ...exceptions import ChoiceDataError, IdentificationError
from ..blocks import Block
from ..blocks.products import cross
from ..formula.design import Column
from ..formula.terms import BY_PERSON, GENERIC
from ..matrix import Matrix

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


def check_traits(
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
