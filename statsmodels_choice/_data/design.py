"""The recipe that turns rows of a frame into the design matrix.

A fit needs only the blocks, and those are cut straight from the frame's columns.
"""

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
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
from .factors import Factor
from .formula import (
    BY_ALTERNATIVE,
    BY_PERSON,
    COVARIATES,
    GENERIC,
    Term,
    code_terms,
    parse,
    parse_traits,
    refuse_unquoted,
)
from .size_limits import MAX_COLUMNS, Size, check_width, count_columns

MAX_CELLS = 2_000_000_000


class Column(NamedTuple):
    """A column of the design: column `which` of a term, perhaps for one alternative."""

    name: str
    term: Term
    which: int
    alternative: int | None


@dataclass
class Design:
    """A formula and all that is needed to apply it to other data."""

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

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: pd.DataFrame,
        namespace: Mapping[str, object],
        traits: str | None = None,
        scale: object = None,
    ) -> "Design":
        """Read the right-hand side of a formula against a frame."""
        _, parts = parse(formula)
        refuse_unquoted(formula, frame.columns)
        extra = [] if traits is None else parse_traits(traits)
        scaled = [] if scale is None else parse_traits(scale)
        if scale is not None and not any(scaled):
            raise ChoiceDataError("scale has no terms. Name a column, as in 'source'.")
        # It is coded as if it had an intercept, which would have no estimate.
        scaled = [[], *filter(None, scaled)] if scaled else []
        names = dict.fromkeys(
            n for part in (*parts, extra, scaled) for t in part for n in t
        )
        factors = {name: Factor.bind(name, frame, namespace) for name in names}
        return cls(formula, factors, parts, trait_parts=extra, scale_parts=scaled)

    @classmethod
    def from_columns(
        cls,
        names: list[str],
        traits: list[str] | None = None,
        scale: list[str] | None = None,
    ) -> "Design":
        """Use columns as they are; `traits` get an intercept."""
        every = [*names, *(traits or []), *(scale or [])]
        factors = {name: Factor(name, "_column0", [name]) for name in every}
        extra = [] if traits is None else [[], *([name] for name in traits)]
        scaled = [[], *([name] for name in scale)] if scale else []
        parts = [[[name] for name in names]]
        return cls(None, factors, parts, trait_parts=extra, scale_parts=scaled)

    @property
    def by_alternative(self) -> bool:
        """Whether some coefficients belong to particular alternatives."""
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
        copies, width = (1, max(n_alts - 1, 0), n_alts), 0
        for part, terms in enumerate(self.parts):
            unused = part != BY_PERSON and [] in terms
            width += (count_columns(terms, sizes, limit) - unused) * copies[part]
        remedy = (
            "Use fewer terms, levels or knots. Is an id or a number being read as "
            "categories" + (", or as alt?" if self.by_alternative else "?")
        )
        traits = count_columns(self.trait_parts + self.scale_parts[1:], sizes, limit)
        check_width(max(width, traits), "The formula", limit, remedy)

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
            self.scale_terms = code_terms(COVARIATES, self.scale_parts, self.factors)[
                1:
            ]
        if base is not None and not self.has_base:
            warn(
                f"base={base!r} has no effect: only the formula's second part has a "
                "base alternative. For constants write 'choice ~ ... | 1'.",
                ValueWarning,
            )
        copies = (1, len(alternatives) - 1, len(alternatives))
        width = sum(len(term.columns) * copies[term.part] for term in self.terms)
        check_width(width, "The formula", limit)
        if not width:
            written = self.formula and any(map(any, parse(self.formula)[1]))
            if written and not self.factors:
                return  # check_data has set every term aside.
            raise ChoiceDataError(
                "The model has no terms. For constants alone write 'choice ~ 0 | 1'."
            )
        if twice := [name for name, n in Counter(self.names).items() if n > 1]:
            raise ChoiceDataError(
                f"The formula gives {listing(twice)} more than once. Keep each "
                "variable in one part of the formula."
            )

    @property
    def columns(self) -> list[Column]:
        """The columns in order; the second part goes by alternative, as in Stata."""

        def of(part: int) -> list[tuple[Term, int]]:
            terms = (term for term in self.terms if term.part == part)
            return [(term, i) for term in terms for i in range(len(term.columns))]

        def specific(term: Term, which: int, alt: int) -> Column:
            name = f"{term.columns[which]}[{self.alternatives[alt]}]"
            return Column(name, term, which, alt)

        alts = range(len(self.alternatives) if self.by_alternative else 0)
        return [
            *(Column(term.columns[i], term, i, None) for term, i in of(GENERIC)),
            *(specific(*c, a) for a in alts if a != self.base for c in of(BY_PERSON)),
            *(specific(*c, a) for c in of(BY_ALTERNATIVE) for a in alts),
        ]

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [column.name for column in self.columns]

    def positions(self) -> dict[str, list[int]]:
        """Map each term to the positions of its columns."""
        found: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            found.setdefault(column.term.name, []).append(position)
        return found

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
        names, inputs = self.names, self.column_inputs()
        own = inputs[names.index(name)] if name in names else {name}
        return [n for n, used in zip(names, inputs, strict=True) if used & own]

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
        found: dict[str, tuple[list[Hashable], Floats]] = {}
        columns = self.columns
        for position, (_, term, which, _) in enumerate(columns):
            factor = self.factors.get(term.name)
            if term.part == GENERIC and factor and factor.levels:
                empty = np.zeros((len(factor.levels), len(columns)))
                _, rows = found.setdefault(term.name, (factor.levels, empty))
                rows[:, position] = term.products[which][term.name]
        return found

    def matrix(
        self, values: dict[str, Array], alt: pd.Series | None, n_rows: int
    ) -> Floats:
        """Assemble the design, column by column, from evaluated factors."""
        codes, columns = self.alternative_codes(alt), self.columns
        self.check_cells(n_rows)
        out = np.empty((n_rows, len(columns)), order="F")
        for position, value in enumerate(column_values(columns, values, codes, n_rows)):
            out[:, position] = value
        return out

    def check_cells(self, n_rows: int) -> None:
        """Refuse a matrix that is too large for one memory."""
        if n_rows * (width := len(self.columns)) > MAX_CELLS:
            raise ChoiceDataError(
                f"{n_rows:,} rows of {width:,} columns exceed the limit of "
                f"{MAX_CELLS:,} numbers in one memory. Pass a Dask DataFrame, with "
                "partitions of a million rows or so."
            )

    @property
    def covariate_names(self) -> list[str]:
        """The names of the columns that describe respondents."""
        return [name for term in self.trait_terms for name in term.columns]

    def covariate_matrix(self, values: dict[str, Array], n_rows: int) -> Floats:
        """Assemble those columns, on every row."""
        return _side_matrix(self.trait_terms, values, n_rows)

    @property
    def scale_names(self) -> list[str]:
        """The names of the columns that scale utility."""
        return [name for term in self.scale_terms for name in term.columns]

    @property
    def scale_parameters(self) -> list[str]:
        """The names of their parameters."""
        return [f"scale[{name}]" for name in self.scale_names]

    def scale_matrix(self, values: dict[str, Array], n_rows: int) -> Floats:
        """Assemble those columns, on every row."""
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
    def unpack(cls, state: dict[str, Any]) -> "Design":
        """Rebuild what `pack` took apart."""
        factors = {name: Factor(**item) for name, item in state["factors"].items()}
        keys = "terms", "trait_terms", "scale_terms"
        terms = {k: [Term(**item) for item in state.get(k, [])] for k in keys}
        return cls(**{**state, "factors": factors, **terms})


def column_values(
    columns: list[Column], values: dict[str, Array], alt: Ints | None, n_rows: int
) -> Iterator[Floats]:
    """Compute columns from evaluated factors, and the `alternative_codes`."""
    for column in columns:
        with np.errstate(all="ignore"):
            value = column.term.column(column.which, values, n_rows)
        own = column.alternative
        yield value if own is None else np.where(alt == own, value, 0.0)


def _side_matrix(terms: list[Term], values: dict[str, Array], n_rows: int) -> Floats:
    with np.errstate(all="ignore"):
        out = [
            t.column(i, values, n_rows) for t in terms for i in range(len(t.columns))
        ]
    return np.array(out).reshape(len(out), n_rows).T


def check_readable_size(
    formula: str, frame: pd.DataFrame, namespace: Mapping[str, object], alt: object
) -> None:
    """Refuse a formula that is too wide, even without the terms that cannot be read."""
    parts, factors = parse(formula)[1], {}
    for name in {name for part in parts for term in part for name in term}:
        with contextlib.suppress(ChoiceDataError):
            factors[name] = Factor.bind(name, frame, namespace)
    parts = [[term for term in part if set(term) <= set(factors)] for part in parts]
    labels = None if alt is None else col.column(frame, alt, "alt")
    Design(formula, factors, parts).check_size(frame, np.arange(len(frame)), labels)


DEFERRED_CELLS = 500_000
"""A smaller matrix is assembled at once."""
_PIECE = 32_768


class Matrix:
    """Columns that are held as one array of shape (rows, columns)."""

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


class Deferred(Matrix):
    """Columns that are computed from the factors, some rows at a time.

    The factors may be views of `frame`. While that is held, pandas copies a column
    before the user changes it.
    """

    def __init__(
        self,
        columns: list[Column],
        values: dict[str, Array],
        alt: Ints | None,
        frame: pd.DataFrame,
        n_rows: int,
    ) -> None:
        self._array, self.n_rows, self.width = None, n_rows, len(columns)
        self._columns, self._values, self._alt = columns, values, alt
        self._frame = frame.copy(deep=False)
        self.ends, self._checksum = self._survey()

    def __reduce__(self) -> tuple[type[Matrix], tuple[Floats]]:
        # Pickled views would be copies, beside the frame and any assembled array.
        return Matrix, (self.to_array(),)

    def _survey(self) -> tuple[Floats, int]:
        """Find the `ends` and a sum of all bits, in pieces that stay in the cache."""
        ends, bits, others = np.empty((2, self.width)), 0, []
        levels = {
            name: np.flatnonzero(np.bincount(codes))
            for name, codes in self._values.items()
            if codes.ndim == 1
        }
        for i, column in enumerate(self._columns):
            names = list(column.term.products[column.which])
            if column.alternative is None and len(names) == 1 and names[0] in levels:
                dummy = column.term.column(column.which, levels, 0)
                ends[:, i] = dummy.min(), dummy.max()
            else:
                others.append(i)
        found, columns = [], [self._columns[i] for i in others]
        for begin in range(0, self.n_rows if others else 0, _PIECE):
            for piece in self._computed(columns, slice(begin, begin + _PIECE)):
                values = np.ascontiguousarray(piece, dtype=float)
                found.append((values.min(), values.max()))
                bits += int(values.view(np.int64).sum())
        if others:
            lows, highs = np.reshape(found, (-1, len(others), 2)).T
            ends[:, others] = lows.min(axis=1), highs.max(axis=1)
        return ends, bits

    def to_array(self) -> Floats:
        """Assemble the array, once."""
        if self._array is None:
            out = np.empty((self.n_rows, self.width), order="F")
            for position, column in enumerate(self.columns(slice(None))):
                out[:, position] = column
            if self._survey()[1] != self._checksum:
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
        return column_values(columns, values, alt, n)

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
    shielded = design.formula is not None and _copies_on_write()
    if n_rows * len(columns) < DEFERRED_CELLS or not shielded:
        return Matrix(design.matrix(values, alt, n_rows))
    design.check_cells(n_rows)
    return Deferred(columns, values, design.alternative_codes(alt), frame, n_rows)
