"""Split the three-part formula, and let patsy code the terms of each part.

In ``choice ~ generic | by-person | by-alternative``, a column of the first part gets
one coefficient, one of the second a coefficient for each alternative but the base, and
one of the third a coefficient for every alternative. The second part's intercept gives
the alternative-specific constants. A *term* is a product of *factors*, such as
``a:np.log(b)``, and gives one or more columns.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from .._typing import Array, Floats
from ..exceptions import ChoiceDataError, IdentificationError
from .expressions import hide_dots, operator_advice, show_dots
from .factors import Factor
from .size_limits import MAX_COLUMNS, check_expansion, check_width, count_columns

GENERIC, BY_PERSON, BY_ALTERNATIVE, COVARIATES = range(4)
"""The three parts, and any formula of its own for respondents' covariates or scale."""


class ParsedFormula(NamedTuple):
    """A formula's response, or "", and its parts.

    A part is a list of terms, and a term a list of the texts of its factors. The empty
    term is the intercept.
    """

    response: str
    parts: list[list[list[str]]]


def split_outside(text: str, mark: str) -> list[str]:
    """Split at a mark that stands outside brackets and quotes."""
    pieces = [""]
    depth = 0
    quote = ""  # The quotation mark that is open, if any.
    for char in text:
        if quote:
            quote = "" if char == quote else quote
        elif char in "'\"":
            quote = char
        elif char == mark and depth == 0:
            pieces.append("")
            continue
        else:
            depth += (char in "([{") - (char in ")]}")
        pieces[-1] += char
    return [piece.strip() for piece in pieces]


def _refuse_other_dialects(text: str) -> None:
    """Refuse what Stata would read as a square or a product, and patsy would not."""
    if len(split_outside(text, "#")) > 1:
        raise ChoiceDataError(
            "A formula has no #. Write a:b for a#b, and a * b for a##b."
        )
    for term in split_outside(text, "+"):
        if square := re.fullmatch(r"([\w.]+)\s*([:*]\s*\1|\*\*\s*\d+)", term):
            raise ChoiceDataError(
                f"In a formula {term!r} is just {square[1]!r}. For a power write "
                f"I({square[1]} ** 2)."
            )


def parse(formula: str) -> ParsedFormula:
    """Split a formula into its response and the terms of each part."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    sides = split_outside(formula.replace("\n", " "), "~")
    texts = split_outside(sides[-1], "|")
    if len(sides) > 2 or len(texts) > 3 or not all(texts):
        raise ChoiceDataError(
            f"The formula {formula!r} must read 'choice ~ generic | by-person | "
            "by-alternative'. The last two parts are optional; write 0 for an empty "
            "one."
        )
    parts = []
    for part, text in enumerate(texts):
        _refuse_other_dialects(text)
        try:
            tree = parse_formula(hide_dots(text))
            check_expansion(tree)
            terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
        except patsy.PatsyError as error:
            message = f"The formula cannot be read: {error}\n{operator_advice(text)}"
            raise ChoiceDataError(show_dots(message).strip()) from None
        except RecursionError:
            raise ChoiceDataError(
                "The formula has too many terms in a row for patsy. Put brackets "
                "around each hundred or so, or pass arrays."
            ) from None
        names = [[show_dots(f.name()) for f in term.factors] for term in terms]
        # A full set of dummies is constant within sets, so code as with an intercept.
        parts.append(names if part == BY_PERSON or [] in names else [[], *names])
    return ParsedFormula(sides[0] if len(sides) == 2 else "", parts)


def refuse_unquoted(formula: str, names: Iterable[Hashable]) -> None:
    """Refuse a column such as ``in-vehicle``, which would be read as two terms."""
    bare = re.sub(r"""'[^']*'|"[^"]*\"""", "", formula.partition("~")[2] or formula)
    for name in names:
        if not (isinstance(name, str) and re.search(r"\w[-/]\w", name)):
            continue
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise ChoiceDataError(
                f"The formula would not read {name!r} as that column. Write "
                f"Q({name!r})."
            )


def parse_covariates(formula: object) -> list[list[str]]:
    """Return the terms of a formula for covariates or scale, with its intercept."""
    if not isinstance(formula, str):
        raise TypeError(
            "With from_formula, membership, covariates or scale must be a formula such "
            "as 'income + age'."
        )
    text = formula.strip().removeprefix("~")
    if len(split_outside(text, "|")) > 1 or len(split_outside(text, "~")) > 1:
        raise ChoiceDataError(
            f"The traits {formula!r} must be one part with no response, such as "
            "'income + age'."
        )
    return parse(f"0 | {text}").parts[BY_PERSON]


@dataclass
class Term:
    """The columns that one term of the formula gives.

    Attributes
    ----------
    name : str
    part : int
        `GENERIC`, `BY_PERSON`, `BY_ALTERNATIVE` or `COVARIATES`.
    columns : list of str
        The names of its columns, before any are copied for each alternative.
    products : list of dict
        For each column, the factors to multiply. A categorical factor comes with its
        contrast's value (levels,) for each level, and a numerical one with the
        position of the column to take.
    """

    name: str
    part: int
    columns: list[str]
    products: list[dict[str, Floats | int]]

    def column(self, which: int, values: dict[str, Array], n_rows: int) -> Floats:
        """Compute column `which` (rows,) from the values of `Factor.evaluate`."""
        product = None
        for name, coding in self.products[which].items():
            value = values[name]
            is_categorical = value.ndim == 1
            # The code -1 of an opt-out picks the appended zero.
            factor = np.append(coding, 0)[value] if is_categorical else value[:, coding]
            product = factor if product is None else product * factor
        return np.ones(n_rows) if product is None else product


def _stand_in(factor: Factor) -> object:
    """Make one row from which patsy learns a factor's width, or levels and contrast."""
    if factor.levels is None:
        return np.zeros((1, factor.width))
    first = pd.Series(factor.levels[:1], dtype=object)
    return patsy.builtins.C(first, factor.contrast, factor.levels)


def code_terms(
    part: int,
    terms: list[list[str]],
    factors: dict[str, Factor],
    limit: int = MAX_COLUMNS,
) -> list[Term]:
    """Choose contrasts and column names; patsy sees one stand-in row."""
    sizes = {name: factors[name].size for name in set().union(*terms)}
    unused_intercept = part in (GENERIC, BY_ALTERNATIVE) and [] in terms
    check_width(
        count_columns(terms, sizes, limit) - unused_intercept, "The formula", limit
    )
    data = {name: _stand_in(factors[name]) for names in terms for name in names}
    described = [patsy.Term(map(patsy.LookupFactor, names)) for names in terms]
    try:
        (info,) = patsy.design_matrix_builders([described], lambda: [data], 0)
    except patsy.PatsyError as error:
        raise ChoiceDataError(f"The formula cannot be coded: {error}") from None
    constant = "ASC" if part == BY_PERSON else "Intercept"
    coded = []
    for term, subterms in (info.term_codings or {}).items():
        if not term.factors and part not in (BY_PERSON, COVARIATES):
            continue  # An intercept cancels within a set.
        products = [p for subterm in subterms for p in _products(subterm, factors)]
        if subterms and not products:
            raise IdentificationError(
                f"{term.name()!r} has a single level, so it is constant and "
                "has no effect to estimate. Remove it."
            )
        columns = (
            info.column_names[info.term_slices[term]] if term.factors else [constant]
        )
        if products:
            name = term.name() if term.factors else constant
            coded.append(Term(name, part, columns, products))
    return coded


def _products(
    subterm: patsy.SubtermInfo, factors: dict[str, Factor]
) -> list[dict[str, Floats | int]]:
    """Return the entries of `Term.products` for one of patsy's subterms."""
    codings: dict[str, list[Floats | int]] = {}
    for factor in subterm.factors:
        name = factor.name()
        contrast = subterm.contrast_matrices.get(factor)
        if contrast is None:
            codings[name] = list(range(factors[name].width))
        else:
            codings[name] = list(contrast.matrix.T.copy())
    # In patsy's column names the leftmost factor changes fastest.
    combinations = itertools.product(*reversed(codings.values()))
    return [dict(zip(codings, c[::-1], strict=True)) for c in combinations]
