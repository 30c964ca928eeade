"""From the level numbers of a design to its data and its design matrix.

The search for a design codes very many trial sets, too many to evaluate a formula on.
So each column is evaluated once, on all combinations of the attributes that it reads,
and is then looked up. For an alternative in place j of a set, column k is

    table[starts[j, k] + Σ_a level_a strides[a, k]].
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from .._data.design import Design
from .._data.opt_out import OptOut
from .._typing import Array, Floats, Ints
from .._utils.messages import listing, warn
from ..exceptions import InferenceWarning

MAX_TERMS = 200
_MAX_COMBINATIONS = 100_000
Levels = dict[str, Array | pd.Categorical]


class DesignLayout(NamedTuple):
    """The attributes, and the rows of a set; any opt-out is the last alternative.

    A row is coded by a level number for each attribute, and then its place in the set.
    """

    levels: Levels
    alternatives: Array | pd.Categorical
    opt_out: bool

    @property
    def labelled(self) -> bool:
        """Whether the alternatives have names."""
        return isinstance(self.alternatives, pd.Categorical)

    @property
    def exchangeable(self) -> bool:
        """Whether all the rows of a set play the same part."""
        return not (self.labelled or self.opt_out)

    @property
    def n_alts(self) -> int:
        """The number of alternatives that have attributes."""
        return len(self.alternatives) - self.opt_out

    @property
    def sizes(self) -> Ints:
        """The number of levels of each attribute."""
        return np.array([len(values) for values in self.levels.values()])

    def frame(self, numbers: Ints, zeros: Collection[str]) -> pd.DataFrame:
        """Turn coded rows into data; the opt-out has first levels, or 0 in `zeros`."""
        place = numbers[:, -1]
        columns = {"alt": self.alternatives[place]}
        for (name, values), level_numbers in zip(
            self.levels.items(), numbers.T, strict=False
        ):
            columns[name] = values[np.where(place < self.n_alts, level_numbers, 0)]
            if name in zeros:
                columns[name] = np.where(place < self.n_alts, columns[name], 0)
        if self.opt_out:
            columns["opt_out"] = (place == self.n_alts).astype(np.int64)
        return pd.DataFrame(columns)

    def example_rows(self) -> pd.DataFrame:
        """Return a few rows that show every level and every alternative."""
        row = np.arange(max(self.sizes.max(), 0 if self.exchangeable else self.n_alts))
        numbers = row[:, None] % np.append(self.sizes, self.n_alts)
        last = np.append(0 * self.sizes, self.n_alts)
        return self.frame(np.vstack([numbers, *[last] * self.opt_out]), ())

    def grid(self, inputs: Collection[Hashable], what: str) -> tuple[Ints, Ints]:
        """List all combinations of some variables, and the strides that find one.

        The combinations are coded rows (n, attributes + 1). Row i times the strides is
        i, and a variable that is not among `inputs` has the stride zero.
        """
        is_read = [name in inputs for name in self.levels]
        is_read.append("alt" in inputs or (self.opt_out and "opt_out" in inputs))
        shape = np.where(is_read, np.append(self.sizes, self.n_alts), 1)
        n = math.prod(shape.tolist())
        if n > _MAX_COMBINATIONS:
            raise ValueError(
                f"{what} has over {_MAX_COMBINATIONS:,} combinations of levels."
            )
        strides = np.cumprod((1, *shape[:-1]))
        return np.arange(n)[:, None] // strides % shape, strides * (shape > 1)


class Coder(NamedTuple):
    """Turns levels into rows of numbers, by a table for each of K columns.

    `starts` (alternatives, K) says where each table starts for each place in a set,
    `strides` is (attributes, K), and `last` holds the opt-out's row, or no row.
    """

    table: Floats
    starts: Ints
    strides: Ints
    last: Floats

    @classmethod
    def from_tables(
        cls, tables: list[Floats], strides: Iterable[Ints], n_alts: int
    ) -> Coder:
        """Join the columns' tables, each with the strides of `DesignLayout.grid`."""
        lengths = np.array(list(map(len, tables)))
        steps = np.column_stack([*strides])
        starts = lengths.cumsum() - lengths + np.arange(n_alts)[:, None] * steps[-1]
        table = np.concatenate(tables)
        return cls(table, starts, steps[:-1], np.empty((0, len(tables))))

    def rows(self, levels: Ints) -> Floats:
        """Map sets (..., alternatives, attributes) to (..., rows, K)."""
        x = self.table[self.starts + levels @ self.strides]
        if not len(self.last):
            return x
        last = np.broadcast_to(self.last, (*x.shape[:-2], *self.last.shape))
        return np.concatenate([x, last], axis=-2)

    def select(self, columns: Ints) -> Coder:
        """Return the coder of some columns."""
        return self._replace(
            starts=self.starts[:, columns],
            strides=self.strides[:, columns],
            last=self.last[:, columns],
        )

    def standardized(self) -> tuple[Coder, Floats]:
        """Give columns a range of one, so that the search is the same in any units."""
        tables = np.split(self.table, self.starts[0, 1:])
        scale = np.array([np.ptp(table) or 1.0 for table in tables])
        table = np.concatenate([*map(np.divide, tables, scale)])
        return self._replace(table=table, last=self.last / scale), scale


def _design_matrix(design: Design, frame: pd.DataFrame) -> Floats:
    """Evaluate the formula on rows of data: (rows, K)."""
    rows = np.arange(len(frame))
    values = {n: f.evaluate(frame, rows, False)[0] for n, f in design.factors.items()}
    return design.matrix(values, frame["alt"], len(frame))


def _learn_design(
    formula: str, layout: DesignLayout, namespace: EvalEnvironment, opt_out: bool
) -> Design:
    """Return the formula's design, with its coding learnt from all the levels.

    With `opt_out`, terms that read an attribute are zero on that row, as in a fit.
    """
    examples = layout.example_rows()
    if layout.exchangeable:
        examples = examples.drop(columns="alt")
    design = Design.from_formula(formula, examples, namespace)
    rows = np.arange(len(examples))
    if len(design.parts) > 1 and not layout.labelled:
        raise ValueError(
            "A design's alternatives have no labels, so its formula has one part. "
            "Name them with labels=."
        )
    if opt_out:
        factors = [
            name
            for name, factor in design.factors.items()
            if any(column in layout.levels for column in factor.inputs)
        ]
        labels: list[Hashable] = ["none"] if layout.labelled else []
        design.set_opt_out(
            OptOut(
                column="opt_out",
                attributes=list(layout.levels),
                covariates=[],
                factors=factors,
                alternatives=labels,
                stand_ins={},
                fills_offset=False,
            )
        )
    design.check_size(examples, rows, examples.get("alt"), MAX_TERMS)
    for factor in design.factors.values():
        factor.evaluate(examples, rows, True)
    design.learn(list(layout.alternatives) if layout.labelled else [], None, MAX_TERMS)
    return design


def zero_filled(
    formula: str, layout: DesignLayout, namespace: EvalEnvironment
) -> list[str]:
    """Find the attributes that can be 0 on the opt-out's row, as is the custom.

    A fit here ignores that row's values, but other programs read them. In the other
    attributes a 0 would be a new level, or outside the domain of a logarithm.
    """
    if not layout.opt_out:
        return []
    design = _learn_design(formula, layout, namespace, opt_out=False)
    names = []
    for name, values in layout.levels.items():
        factors = [f for f in design.factors.values() if name in f.inputs]
        if values.dtype.kind in "if" and all(f.levels is None for f in factors):
            try:
                row = _design_matrix(
                    design, layout.example_rows().tail(1).assign(**{name: 0})
                )
            except ValueError:  # As outside the range of a spline.
                continue
            if np.isfinite(row).all():
                names.append(name)
    return names


def tabulate(
    formula: str,
    layout: DesignLayout,
    namespace: EvalEnvironment,
) -> tuple[Design, Coder]:
    """Tabulate each column of a formula over the variables that it reads."""
    design = _learn_design(formula, layout, namespace, layout.opt_out)
    tables = []
    strides = []
    grids = {}
    opt_out_row = np.append(0 * layout.sizes, layout.n_alts)[None][: layout.opt_out]
    columns = zip(design.columns, design.column_inputs(), strict=True)
    for k, (column, inputs) in enumerate(columns):
        variables = inputs if column.alternative is None else inputs | {"alt"}
        if variables not in grids:
            numbers, grid_strides = layout.grid(variables, repr(column.name))
            grids[variables] = (
                _design_matrix(design, layout.frame(numbers, ())),
                grid_strides,
            )
        tables.append(grids[variables][0][:, k])
        strides.append(grids[variables][1])
        if not np.isfinite(tables[-1]).all():
            raise ValueError(f"{column.name!r} is not finite at some levels.")
    coder = Coder.from_tables(tables, strides, layout.n_alts)
    pairs = zip(layout.levels, coder.strides, strict=True)
    if unused := [name for name, row in pairs if not row.any()]:
        warn(
            f"The formula does not use {listing(unused)}, whose levels are random.",
            InferenceWarning,
        )
    if layout.opt_out:
        last = _design_matrix(design, layout.frame(opt_out_row, ()))
        coder = coder._replace(last=last)
    return design, coder
