"""The recipe that turns rows of a frame into the design matrix, and that matrix.

A `Design` holds the formula's factors (`factors.py`) and terms (`formula.py`). It first
learns levels and columns from the estimation data, and then applies to any data. Below,
`values` maps each factor's name to what `Factor.evaluate` gave: level codes (rows,), or
numbers (rows, width).

A `Matrix` is the design on some rows. A fit needs only blocks, so for large data a
`DeferredMatrix` cuts them straight from the factors, and is not assembled unless asked.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._typing import Array, Floats, Ints
from .._utils.messages import listing, suggestion, warn
from ..exceptions import ChoiceDataError
from . import columns as col
from .factors import BARE_COLUMN, Factor
from .formula import (
    BY_ALTERNATIVE,
    BY_PERSON,
    COVARIATES,
    GENERIC,
    Term,
    code_terms,
    parse,
    parse_covariates,
    refuse_unquoted,
)
from .nonlinear import read_parameters
from .opt_out import OptOut
from .size_limits import MAX_COLUMNS, Size, check_width, count_columns
from .variables import Variable, expression_variables, rule_variable

MAX_CELLS = 2_000_000_000
"""The most numbers in a design matrix in one memory, which take 16 GB."""
DEFERRED_CELLS = 500_000
"""A smaller matrix is assembled at once. A tuning choice, which changes no result."""
_CHUNK_ROWS = 32_768
"""Rows of a deferred column that are scanned at a time, few enough for the cache."""


class Column(NamedTuple):
    """A column of the design: column `which` of a term, perhaps for one alternative."""

    name: str
    term: Term
    which: int
    alternative: int | None


@dataclass
class Design:
    """A formula and all that is needed to apply it to other data.

    The fields are written to saved files under these names. `learn` fills in the terms,
    `alternatives` and `base`.

    Attributes
    ----------
    formula : str or None
        None for a model of arrays.
    factors : dict of Factor
        Every factor that a term uses, by its text.
    parts : list
        The parsed terms of each part of the formula, as in `ParsedFormula`.
    terms : list of Term
        The coded terms of all parts.
    alternatives : list
        The labels of the alternatives.
    base : int
        The position among them of the base of the second part.
    trait_parts, trait_terms : list
        The parsed and the coded terms of the respondents' covariates.
    scale_parts, scale_terms : list
        The same for ``scale=``. Its intercept is among the parsed terms only.
    nonlinear : str or None
        The expression that is added to utility.
    parameters : dict
        The start of each of its parameters.
    variables : list of str
        The names of what rules read without a coefficient, the expression's first. Each
        is a `Variable` among `factors`, under its entry of `variable_keys`.
    opt_out : OptOut or None
        How to find the rows that have no attributes; None if all rows have them.
    """

    formula: str | None
    factors: dict[str, Factor]
    parts: list[list[list[str]]]
    terms: list[Term] = field(default_factory=list)
    alternatives: list[Hashable] = field(default_factory=list)
    base: int = 0
    trait_parts: list[list[str]] = field(default_factory=list)
    trait_terms: list[Term] = field(default_factory=list)
    scale_parts: list[list[str]] = field(default_factory=list)
    scale_terms: list[Term] = field(default_factory=list)
    nonlinear: str | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    variables: list[str] = field(default_factory=list)
    opt_out: OptOut | None = None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: pd.DataFrame,
        namespace: Mapping[str, object],
        covariates: str | None = None,
        scale: object = None,
    ) -> Design:
        """Read the right-hand side of a formula, and any others, against a frame."""
        parts = parse(formula).parts
        refuse_unquoted(formula, frame.columns)
        covariate_terms = [] if covariates is None else parse_covariates(covariates)
        scale_terms = []
        if scale is not None:
            scale_terms = [term for term in parse_covariates(scale) if term]
            if not scale_terms:
                raise ChoiceDataError(
                    "scale has no terms. Name a column, as in 'source'."
                )
            # It is coded as if it had an intercept, which would have no estimate.
            scale_terms.insert(0, [])
        all_parts = (*parts, covariate_terms, scale_terms)
        names = dict.fromkeys(n for part in all_parts for term in part for n in term)
        factors = {name: Factor.bind(name, frame, namespace) for name in names}
        return cls(
            formula,
            factors,
            parts,
            trait_parts=covariate_terms,
            scale_parts=scale_terms,
        )

    @classmethod
    def from_columns(
        cls,
        names: list[str],
        covariates: list[str] | None = None,
        scale: list[str] | None = None,
    ) -> Design:
        """Make a term of each column as it is; `covariates` get an intercept."""
        all_names = [*names, *(covariates or []), *(scale or [])]
        factors = {name: Factor(name, BARE_COLUMN, [name]) for name in all_names}
        design = cls(None, factors, [[[name] for name in names]])
        if covariates is not None:
            design.trait_parts = [[], *([name] for name in covariates)]
        if scale:
            design.scale_parts = [[], *([name] for name in scale)]
        return design

    def add_variables(
        self,
        frame: pd.DataFrame,
        nonlinear: str | None,
        parameters: Mapping[str, float] | None,
        reads: Sequence[str] = (),
    ) -> None:
        """Take in ``nonlinear=`` and ``parameters=``, and what the rules read."""
        variables = []
        if nonlinear is not None or parameters is not None:
            self.parameters = read_parameters(nonlinear, parameters)
            self.nonlinear = nonlinear
            variables = expression_variables(str(nonlinear), self.parameters, frame)
        variables += [rule_variable(name, frame) for name in reads]
        for variable in variables:
            if variable.name not in self.variables:
                self.variables.append(variable.name)
                self.factors[_variable_key(variable.name)] = variable

    def set_opt_out(self, opt_out: OptOut) -> None:
        """Take in an opt-out, on whose rows only the factors that matter are read."""
        self.opt_out = opt_out
        terms = [term for part in self.parts for term in part]
        terms += [[key] for key in self.variable_keys]
        kept = [term for term in terms if not opt_out.is_zero(term)]
        needed = set().union(*kept, *self.trait_parts, *self.scale_parts)
        for name, factor in self.factors.items():
            factor.opt_out = None if name in needed else opt_out.column

    def is_zero_on_opt_out(self, term: Term) -> bool:
        """Tell whether there is an opt-out, and the term reads an attribute."""
        return self.opt_out is not None and self.opt_out.is_zero(term.products[0])

    @property
    def variable_keys(self) -> list[str]:
        """The keys in `factors` of the `variables`."""
        return [_variable_key(name) for name in self.variables]

    @property
    def variable_inputs(self) -> list[Hashable]:
        """The columns of the data that the `variables` read."""
        inputs = (n for key in self.variable_keys for n in self.factors[key].inputs)
        return list(dict.fromkeys(inputs))

    def variable_matrix(self, values: dict[str, Array]) -> Floats | None:
        """Assemble the variables on every row, (rows, V); None if there are none."""
        if not self.variables:
            return None
        return np.array([values[key][:, 0] for key in self.variable_keys]).T

    @property
    def by_alternative(self) -> bool:
        """Whether some coefficients belong to particular alternatives."""
        # The second part's intercept counts; the third's does not.
        later = self.parts[BY_PERSON:]
        return bool(later) and (bool(later[0]) or any(map(any, later[1:])))

    @property
    def has_base(self) -> bool:
        """Whether some coefficients are relative to a base alternative."""
        return any(term.part == BY_PERSON for term in self.terms)

    def check_size(
        self,
        frame: pd.DataFrame,
        rows: Ints,
        alt: pd.Series | None = None,
        limit: int = MAX_COLUMNS,
    ) -> None:
        """Refuse too many columns, before any wide factor is evaluated on `rows`."""
        sizes = {n: Size(f.planned_width(frame, rows)) for n, f in self.factors.items()}
        n_alts = alt.nunique() if alt is not None and self.by_alternative else 1
        self._check_columns(sizes, n_alts, limit)
        narrow = [name for name, size in sizes.items() if size.columns == 1]
        # Without a wide factor, levels can wait until the terms are coded.
        if len(rows) and len(narrow) < len(sizes):
            sizes |= {name: self.factors[name].size_on(frame, rows) for name in narrow}
            self._check_columns(sizes, n_alts, limit)

    def _check_columns(self, sizes: dict[str, Size], n_alts: int, limit: int) -> None:
        """Refuse too many columns, counted from the sizes of the factors."""
        copies = (1, max(n_alts - 1, 0), n_alts)  # Of a column in each part.
        width = 0
        for part, terms in enumerate(self.parts):
            unused_intercept = part != BY_PERSON and [] in terms
            n_columns = count_columns(terms, sizes, limit) - unused_intercept
            width += n_columns * copies[part]
        remedy = (
            "Use fewer terms, levels or knots. Is an id or a number being read as "
            "categories" + (", or as alt?" if self.by_alternative else "?")
        )
        side_terms = self.trait_parts + self.scale_parts[1:]
        side_width = count_columns(side_terms, sizes, limit)
        check_width(max(width, side_width), "The formula", limit, remedy)

    def learn(
        self, alternatives: list[Hashable], base: Hashable, limit: int = MAX_COLUMNS
    ) -> None:
        """Fix the columns, once the factors have seen the estimation data."""
        self.alternatives = alternatives
        if base is not None:
            if base not in alternatives:
                raise ChoiceDataError(
                    f"base={base!r} is not among the alternatives. "
                    + (suggestion(base, alternatives) if alternatives else "Pass alt=.")
                )
            self.base = alternatives.index(base)
        sizes = {name: factor.size for name, factor in self.factors.items()}
        self._check_columns(sizes, len(alternatives), limit)
        self.terms = [
            term
            for part, terms in enumerate(self.parts)
            for term in code_terms(part, terms, self.factors)
        ]
        if self.trait_parts:
            self.trait_terms = code_terms(COVARIATES, self.trait_parts, self.factors)
        if self.scale_parts:
            with_intercept = code_terms(COVARIATES, self.scale_parts, self.factors)
            self.scale_terms = with_intercept[1:]
        if base is not None and not self.has_base:
            warn(
                f"base={base!r} has no effect: only the formula's second part has a "
                "base alternative. For constants write 'choice ~ ... | 1'.",
                ValueWarning,
            )
        self._check_coded_terms(limit)

    def _check_coded_terms(self, limit: int) -> None:
        """Refuse too many columns, none, or the same one twice."""
        n_alts = len(self.alternatives)
        copies = (1, n_alts - 1, n_alts)
        width = sum(len(term.columns) * copies[term.part] for term in self.terms)
        check_width(width, "The formula", limit)
        if not width and self.nonlinear is None:
            has_terms = self.formula and any(map(any, parse(self.formula).parts))
            if has_terms and not self.factors:
                return  # check_data has set every term aside.
            raise ChoiceDataError(
                "The model has no terms. For constants alone write 'choice ~ 0 | 1'."
            )
        others = [*self.names, *self.scale_parameters]
        if clashes := [name for name in self.parameters if name in others]:
            raise ChoiceDataError(
                f"parameters names {listing(clashes)}, which is also a coefficient of "
                "the formula. Give the parameter another name."
            )
        if twice := [name for name, n in Counter(self.names).items() if n > 1]:
            raise ChoiceDataError(
                f"The formula gives {listing(twice)} more than once. Keep each "
                "variable in one part of the formula."
            )

    @property
    def columns(self) -> list[Column]:
        """The columns in order; the second part goes by alternative, as in Stata."""

        def columns_of(part: int) -> list[tuple[Term, int]]:
            terms = (term for term in self.terms if term.part == part)
            return [(term, i) for term in terms for i in range(len(term.columns))]

        def specific(term: Term, which: int, alt: int) -> Column:
            name = f"{term.columns[which]}[{self.alternatives[alt]}]"
            return Column(name, term, which, alt)

        alts = range(len(self.alternatives) if self.by_alternative else 0)
        columns = [Column(t.columns[i], t, i, None) for t, i in columns_of(GENERIC)]
        for alt in alts:
            if alt != self.base:
                columns += [specific(t, i, alt) for t, i in columns_of(BY_PERSON)]
        for term, which in columns_of(BY_ALTERNATIVE):
            columns += [specific(term, which, alt) for alt in alts]
        if self.opt_out is None:
            return columns
        # An opt-out has no slope of its own for an attribute.
        without = [a for a in alts if self.alternatives[a] in self.opt_out.alternatives]
        return [
            column
            for column in columns
            if not (
                column.alternative in without and self.is_zero_on_opt_out(column.term)
            )
        ]

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [column.name for column in self.columns]

    def positions(self) -> dict[str, list[int]]:
        """Map each term to the positions of its columns."""
        positions: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            positions.setdefault(column.term.name, []).append(position)
        return positions

    def column_inputs(self) -> list[frozenset[Hashable]]:
        """Name the variables that each column reads."""
        return [
            frozenset(
                v for f in c.term.products[c.which] for v in self.factors[f].inputs
            )
            for c in self.columns
        ]

    def columns_sharing_inputs(self, name: str) -> list[str]:
        """Name the columns that read a variable, or any of a column's variables."""
        names = self.names
        inputs = self.column_inputs()
        variables = inputs[names.index(name)] if name in names else {name}
        return [n for n, used in zip(names, inputs, strict=True) if used & variables]

    def find(self, name: Hashable, role: str) -> list[int]:
        """Return the positions of a term or a column that an option names."""
        known: dict[Hashable, list[int]] = {n: [i] for i, n in enumerate(self.names)}
        known.update(self.positions().items())
        if name not in known:
            raise ValueError(
                f"{role} names {name!r}, which is not in the formula. "
                + suggestion(name, known)
            )
        return known[name]

    def level_codings(self) -> dict[str, tuple[list[Hashable], Floats]]:
        """Give each generic categorical main effect's levels and their design rows."""
        codings: dict[str, tuple[list[Hashable], Floats]] = {}
        columns = self.columns
        for position, (_, term, which, _) in enumerate(columns):
            factor = self.factors.get(term.name)
            if term.part == GENERIC and factor and factor.levels:
                empty = np.zeros((len(factor.levels), len(columns)))
                _, rows = codings.setdefault(term.name, (factor.levels, empty))
                rows[:, position] = term.products[which][term.name]
        return codings

    def matrix(
        self, values: dict[str, Array], alt: pd.Series | None, n_rows: int
    ) -> Floats:
        """Assemble the design, column by column, from evaluated factors."""
        codes = self.alternative_codes(alt)
        columns = self.columns
        self.check_cells(n_rows)
        out = np.empty((n_rows, len(columns)), order="F")
        for position, value in enumerate(
            _column_values(columns, values, codes, n_rows)
        ):
            out[:, position] = value
        return out

    def check_cells(self, n_rows: int) -> None:
        """Refuse a matrix that is too large for one memory."""
        width = len(self.columns)
        if n_rows * width > MAX_CELLS:
            raise ChoiceDataError(
                f"{n_rows:,} rows of {width:,} columns exceed the limit of "
                f"{MAX_CELLS:,} numbers in one memory. Pass a Dask DataFrame, with "
                "partitions of a million rows or so."
            )

    @property
    def covariate_names(self) -> list[str]:
        """The names of the respondents' covariates."""
        return [name for term in self.trait_terms for name in term.columns]

    def covariate_matrix(self, values: dict[str, Array], n_rows: int) -> Floats:
        """Assemble the respondents' covariates on every row, (rows, Z)."""
        return _side_matrix(self.trait_terms, values, n_rows)

    @property
    def scale_names(self) -> list[str]:
        """The names of the columns that scale utility."""
        return [name for term in self.scale_terms for name in term.columns]

    @property
    def scale_parameters(self) -> list[str]:
        """The names of the parameters of ``scale=``."""
        return [f"scale[{name}]" for name in self.scale_names]

    def scale_matrix(self, values: dict[str, Array], n_rows: int) -> Floats:
        """Assemble the columns that scale utility on every row, (rows, S)."""
        return _side_matrix(self.scale_terms, values, n_rows)

    def alternative_codes(self, alt: pd.Series | None) -> Ints | None:
        """Give each row's position among the alternatives, if some column needs it."""
        if alt is None or not self.by_alternative:
            return None
        codes, unseen = col.recode(alt, self.alternatives)
        if unseen:
            raise ChoiceDataError(
                f"{col.describe(alt, 'alt')} has levels that the model does not know: "
                f"{listing(unseen)}. It has constants or coefficients only for "
                f"{listing(self.alternatives, 12)}; a new alternative needs a formula "
                "with one part."
            )
        return codes

    def pack(self) -> dict[str, Any]:
        """Return the recipe as plain data."""
        return asdict(self)

    @classmethod
    def unpack(cls, state: dict[str, Any]) -> Design:
        """Rebuild what `pack` took apart."""
        variables = [_variable_key(name) for name in state.get("variables", [])]
        factors = {
            key: (Variable if key in variables else Factor)(**item)
            for key, item in state["factors"].items()
        }
        keys = ("terms", "trait_terms", "scale_terms")
        terms = {k: [Term(**item) for item in state.get(k, [])] for k in keys}
        opt_out = OptOut(**state["opt_out"]) if state.get("opt_out") else None
        return cls(**{**state, "factors": factors, **terms, "opt_out": opt_out})


def _variable_key(name: str) -> str:
    """Return a key that no factor of a formula has, since it may be coded otherwise."""
    return f"variable {name}"


def _column_values(
    columns: list[Column], values: dict[str, Array], alt: Ints | None, n_rows: int
) -> Iterator[Floats]:
    """Compute columns from evaluated factors, and the `alternative_codes`."""
    for column in columns:
        with np.errstate(all="ignore"):
            value = column.term.column(column.which, values, n_rows)
        if column.alternative is None:
            yield value
        else:
            yield np.where(alt == column.alternative, value, 0.0)


def _side_matrix(terms: list[Term], values: dict[str, Array], n_rows: int) -> Floats:
    """Assemble the columns (rows, columns) of covariates or of scale."""
    with np.errstate(all="ignore"):
        out = [
            t.column(i, values, n_rows) for t in terms for i in range(len(t.columns))
        ]
    return np.array(out).reshape(len(out), n_rows).T


def check_readable_size(
    formula: str, frame: pd.DataFrame, namespace: Mapping[str, object], alt: object
) -> None:
    """Refuse a formula that is too wide, even without the terms that cannot be read."""
    parts = parse(formula).parts
    factors = {}
    for name in {name for part in parts for term in part for name in term}:
        with contextlib.suppress(ChoiceDataError):
            factors[name] = Factor.bind(name, frame, namespace)
    parts = [[term for term in part if set(term) <= set(factors)] for part in parts]
    labels = None if alt is None else col.column(frame, alt, "alt")
    Design(formula, factors, parts).check_size(frame, np.arange(len(frame)), labels)


class Matrix:
    """The design matrix as one array of shape (rows, columns)."""

    def __init__(self, array: Floats) -> None:
        self._array: Floats | None = array
        self.n_rows, self.width = array.shape

    def to_array(self) -> Floats:
        """Return the array."""
        return np.asarray(self._array)

    def columns(self, rows: Ints | slice) -> Iterator[Floats]:
        """Yield each column on some rows."""
        return (column[rows] for column in self.to_array().T)

    def column(self, position: int) -> Floats:
        """Return one column."""
        return self.to_array()[:, position]

    def take(self, rows: Ints) -> Floats:
        """Return the values (columns, n) of n rows."""
        return self.to_array().T.take(rows, axis=1)

    def differences(self, rows: Ints) -> Floats:
        """Return the values (columns, J - 1, n) of rows (J, n), less the first's."""
        x = self.take(rows[1:])
        x -= self.take(rows[:1])
        return x

    @cached_property
    def ends(self) -> Floats:
        """The lowest and highest value (2, columns); NaN where a column has one."""
        return np.array([self.to_array().min(axis=0), self.to_array().max(axis=0)])

    @property
    def largest(self) -> Floats:
        """The largest absolute value in each column."""
        return np.abs(self.ends).max(axis=0)


def _on_rows(value: Array, rows: Ints | slice) -> Array:
    # Indexing one axis is several times as fast as indexing the rows of two.
    return value[:, 0][rows][:, None] if value.shape[1:] == (1,) else value[rows]


class DeferredMatrix(Matrix):
    """A design matrix that is computed from the factors, some rows at a time.

    The factors may be views of `frame`. While this keeps the frame, pandas copies a
    column before the user changes it. A checksum catches changes made behind its back.
    """

    def __init__(
        self,
        columns: list[Column],
        values: dict[str, Array],
        alt: Ints | None,
        frame: pd.DataFrame,
        n_rows: int,
    ) -> None:
        self._array = None
        self.n_rows = n_rows
        self.width = len(columns)
        self._columns = columns
        self._values = values
        self._alt = alt
        self._frame = frame.copy(deep=False)
        self.ends, self._checksum = self._ends_and_checksum()

    def __reduce__(self) -> tuple[type[Matrix], tuple[Floats]]:
        # Pickled views would be copies, beside the frame and any assembled array.
        return Matrix, (self.to_array(),)

    def _ends_and_checksum(self) -> tuple[Floats, int]:
        """Find the `ends`, and sum the bits of the columns that have to be scanned."""
        ends = np.empty((2, self.width))
        # A column of one categorical factor needs only the levels that occur.
        levels = {
            name: np.flatnonzero(np.bincount(codes + 1)) - 1  # An opt-out has -1.
            for name, codes in self._values.items()
            if codes.ndim == 1
        }
        scanned = []
        for i, column in enumerate(self._columns):
            names = list(column.term.products[column.which])
            if column.alternative is None and len(names) == 1 and names[0] in levels:
                dummy = column.term.column(column.which, levels, 0)
                ends[:, i] = dummy.min(), dummy.max()
            else:
                scanned.append(i)
        if not scanned:
            return ends, 0

        columns = [self._columns[i] for i in scanned]
        extremes = []
        checksum = 0
        for begin in range(0, self.n_rows, _CHUNK_ROWS):
            for chunk in self._computed(columns, slice(begin, begin + _CHUNK_ROWS)):
                values = np.ascontiguousarray(chunk, dtype=float)
                extremes.append((values.min(), values.max()))
                checksum += int(values.view(np.int64).sum())
        lows, highs = np.reshape(extremes, (-1, len(scanned), 2)).T
        ends[:, scanned] = lows.min(axis=1), highs.max(axis=1)
        return ends, checksum

    def to_array(self) -> Floats:
        """Assemble the array, once."""
        if self._array is None:
            out = np.empty((self.n_rows, self.width), order="F")
            for position, column in enumerate(self.columns(slice(None))):
                out[:, position] = column
            if self._ends_and_checksum()[1] != self._checksum:
                raise ChoiceDataError(
                    "The data have changed since the model was built, through an array "
                    "that the DataFrame shares. Build the model again, from "
                    "data.copy() if you will change that array."
                )
            self._array = out
        return self._array

    def _computed(self, columns: list[Column], rows: Ints | slice) -> Iterator[Floats]:
        values = {name: _on_rows(v, rows) for name, v in self._values.items()}
        alt = None if self._alt is None else self._alt[rows]
        n = len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows)
        return _column_values(columns, values, alt, n)

    def columns(self, rows: Ints | slice) -> Iterator[Floats]:
        """Yield each column on some rows."""
        if self._array is not None:
            return super().columns(rows)
        return self._computed(self._columns, rows)

    def column(self, position: int) -> Floats:
        """Return one column."""
        if self._array is not None:
            return super().column(position)
        return next(self._computed([self._columns[position]], slice(None)))

    def take(self, rows: Ints) -> Floats:
        """Return the values (columns, n) of n rows."""
        return np.array([*self.columns(rows.ravel())]).reshape(-1, *rows.shape)

    def differences(self, rows: Ints) -> Floats:
        """Return the values (columns, J - 1, n) of rows (J, n), less the first's."""
        x = np.empty((self.width, len(rows) - 1, rows.shape[1]))
        for out, column in zip(x, self.columns(rows.ravel()), strict=True):
            values = column.reshape(rows.shape)
            np.subtract(values[1:], values[0], out=out)
        return x


def _copies_on_write() -> bool:
    major = int(pd.__version__.partition(".")[0])
    return major >= 3 or pd.get_option("mode.copy_on_write") is True


def matrix_of(
    design: Design,
    values: dict[str, Array],
    alt: pd.Series | None,
    frame: pd.DataFrame,
    n_rows: int,
) -> Matrix:
    """Return the design on some rows of a frame, from their evaluated factors."""
    columns = design.columns
    # Without a formula, the frame is a view of the user's own array.
    is_protected = design.formula is not None and _copies_on_write()
    if n_rows * len(columns) < DEFERRED_CELLS or not is_protected:
        return Matrix(design.matrix(values, alt, n_rows))
    design.check_cells(n_rows)
    values = {key: v for key, v in values.items() if key not in design.variable_keys}
    return DeferredMatrix(columns, values, design.alternative_codes(alt), frame, n_rows)
