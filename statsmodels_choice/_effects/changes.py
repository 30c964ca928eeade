"""Change one variable, through the formula, for one alternative at a time.

A variable x reaches the probabilities through Z (rows, columns): the design, the
variables of an expression, the respondents' covariates, the scales and the offset, side
by side. The derivative by x of alternative k takes two central differences:

    Z' = (Z(x + h) - Z(x - h)) / (2 h)             by evaluating the formula      (1)
    ∂P/∂x_k = (P(Z + ε Z'_k) - P(Z - ε Z'_k)) / (2 ε)                             (2)

where Z'_k is Z' on the rows of k and zero on the others. So the formula is evaluated
for each variable, not for each alternative, and any rule or population is served. For a
category the effect is P(Z with k at a level) - P(Z with k at the first level).
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._core.model import ModelCore
from .._data import columns as col
from .._data.dataset import ChoiceData, Spec
from .._data.factors import Factor
from .._data.formula import BY_PERSON
from .._data.nonlinear import COMPARISONS, parse_expression
from .._data.variables import Variable
from .._numerics.symbolic import Node
from .._typing import ArrayLike, Floats, Mask
from .._utils.messages import count, suggestion
from ..exceptions import ChoiceDataError

EVERY = "all"
"""The label of a change that is made for all alternatives at once."""

# Size limits, since each alternative and level takes predictions of its own.
MAX_ALTERNATIVES = 500
MAX_LEVELS = 50

# Tuning choices.
_STEP = 1e-5
"""The h of (1) as a share of x's sd, and ε Z' of (2) as a share of a column's."""
_SMOOTH = 1e-3
"""The relative difference between (1) at h and at 2 h beyond which Z has a jump."""
_LEAST_SIZE = 1e-3
"""A positive variable moves by a share of its value, down to this share of its sd."""


class Change(NamedTuple):
    """Two versions of the data. An effect is their difference times `factor`, by set.

    `values` is the variable in each set where it changed, and zero elsewhere.
    """

    name: Hashable
    alternative: Any
    up: ChoiceData
    down: ChoiceData
    factor: Floats
    values: Floats


def variables(spec: Spec) -> list[Any]:
    """List the columns that the formulas read, but for labels of alternatives."""
    names = [name for factor in spec.design.factors.values() for name in factor.inputs]
    opt_out = spec.design.opt_out
    labelling = [spec.keywords.get("alt"), None if opt_out is None else opt_out.column]
    return [name for name in dict.fromkeys(names) if name not in labelling]


def labels(data: ChoiceData) -> pd.Index:
    """Return the alternatives, which a table by alternative needs."""
    if data.alt is None:
        raise ChoiceDataError(
            "This is reported by alternative. Name their column with alt=."
        )
    return pd.Index(data.alt_labels, tupleize_cols=False)


def _computes_with(node: Node, name: Hashable) -> bool:
    """Tell whether an expression reads a column outside all comparisons."""
    if node.kind == "column":
        return node.value == name
    is_comparison = node.kind in COMPARISONS.values()
    return not is_comparison and any(_computes_with(n, name) for n in node.operands)


def reads_as_number(factor: Factor, name: Hashable) -> bool:
    """Tell whether a factor reads a variable as a number, and not as categories."""
    if isinstance(factor, Variable):
        return _computes_with(parse_expression(factor.code), name)
    return name in factor.inputs and factor.levels is None


def _is_signed(factor: Factor) -> bool:
    return not isinstance(factor, Variable) or factor.signed


def is_continuous(spec: Spec, name: Hashable) -> bool:
    """Tell whether a variable enters some term as a number."""
    known = variables(spec)
    if name not in known:
        raise ValueError(f"The model does not use {name!r}. {suggestion(name, known)}")
    return any(reads_as_number(f, name) for f in spec.design.factors.values())


def _z_with(
    spec: Spec, data: ChoiceData, name: Hashable, new: ArrayLike, numbers_only: bool
) -> Floats:
    """Return Z with new values of a variable.

    With `numbers_only`, terms that read it as a category keep its old values.
    """
    design = spec.design
    n = len(data.rows)
    used = {v for factor in design.factors.values() for v in factor.inputs}
    if design.opt_out is not None:
        used.add(design.opt_out.column)
    old = pd.DataFrame({v: data.values(v, "the formula") for v in used})
    changed = old.copy(deep=False)
    changed[name] = cast("Any", new)
    rows = np.arange(n)
    values = {}
    for key, factor in design.factors.items():
        frame = old if numbers_only and not reads_as_number(factor, name) else changed
        values[key] = factor.evaluate(frame, rows, False)[0]
    alt = None if data.alt is None else pd.Series(labels(data)[data.alt])
    offset = np.zeros(n) if data.offset is None else data.offset
    if spec.keywords.get("offset") == name:
        offset = changed[name].to_numpy(dtype=float)
        if data.opt_out is not None and data.is_attribute(name):
            offset = np.where(data.opt_out, 0.0, offset)
    read = design.variable_matrix(values)
    return np.column_stack(
        [
            design.matrix(values, alt, n),
            np.empty((n, 0)) if read is None else read,
            design.covariate_matrix(values, n),
            design.scale_matrix(values, n),
            offset,
        ]
    )


def _z_of(data: ChoiceData) -> Floats:
    """Return Z as the data have it."""
    n = len(data.rows)
    person = data.people.codes[data.sets.codes]
    covariates = np.empty((n, 0)) if data.traits is None else data.traits[person]
    scales = np.empty((n, 0)) if data.scales is None else data.scales[data.sets.codes]
    offset = np.zeros(n) if data.offset is None else data.offset
    read = np.empty((n, 0)) if data.variables is None else data.variables
    return np.column_stack([data.exog, read, covariates, scales, offset])


def _data_with(data: ChoiceData, z: Floats) -> ChoiceData:
    """Return the data with another Z; the inverse of `_z_of`."""
    k = data.exog.shape[1]
    end = k if data.variables is None else k + data.variables.shape[1]
    covariates = None
    if data.traits is not None:
        covariates = np.empty_like(data.traits)
        person = data.people.codes[data.sets.codes]
        covariates[person] = z[:, end : end + covariates.shape[1]]
    scales = None
    if data.scales is not None:
        scales = np.empty_like(data.scales)
        scales[data.sets.codes] = z[:, -1 - scales.shape[1] : -1]
    offset = None if data.offset is None else z[:, -1]
    return replace(
        data,
        exog=np.asfortranarray(z[:, :k]),
        variables=None if data.variables is None else z[:, k:end],
        traits=covariates,
        scales=scales,
        offset=offset,
    )


def _z_derivative(
    spec: Spec, data: ChoiceData, name: Hashable, given: Floats
) -> Floats:
    """Return (1) at the variable's `given` values; categorical terms do not change."""
    missing = np.isnan(given)
    x = np.where(missing, np.nanmax(given), given)
    sd = x.std() or np.abs(x).max() or 1.0
    # The step is too small to take x across zero, yet not lost in x's rounding.
    step = _STEP * np.where(x == 0, sd, np.clip(sd, 1e-4 * np.abs(x), np.abs(x)))

    def difference(h: Floats, low: float, high: float) -> Floats:
        up = np.minimum(x + h, high)
        down = np.maximum(x - h, low)
        # A missing value that the formula fills in stays missing, and has no effect.
        z_up = _z_with(spec, data, name, np.where(missing, given, up), True)
        z_down = _z_with(spec, data, name, np.where(missing, given, down), True)
        with np.errstate(all="ignore"):
            return (z_up - z_down) / (up - down)[:, None]

    # Splines and roots may not exist beyond the range of the data.
    for low, high in ((-np.inf, np.inf), (x.min(), x.max())):
        try:
            fine = difference(step, low, high)
            coarse = difference(2 * step, low, high)
        except ChoiceDataError:
            continue
        tolerance = _SMOOTH * (np.abs(fine) + np.abs(fine).mean(axis=0))
        if (np.abs(fine - coarse) <= tolerance).all():
            return fine
    raise ValueError(
        f"The formula has no derivative in {name!r} at some rows: it jumps, or is "
        "infinitely steep. Compare shares() under two scenarios instead."
    )


def constant_slopes(spec: Spec, data: ChoiceData, name: Hashable) -> Floats | None:
    """Return Z' (rows, columns) if Z is linear in a variable, and otherwise None.

    It is taken to be linear if long steps up and down give the same slopes.
    """
    factors = spec.design.factors.values()
    if any(name in f.inputs and not reads_as_number(f, name) for f in factors):
        return None
    x = col.as_floats(data.values(name, "the formula"), repr(name))
    _require_row_wise(spec, data, name)
    step = np.nanmax(np.abs(x)) or 1.0
    z = _z_of(data)
    slopes = []
    # The base of a power must not become negative, though the power may be fixed at 1.
    is_base = any(name in f.inputs and not _is_signed(f) for f in factors)
    for move in (step, 2 * step if is_base else -step):
        try:
            with np.errstate(all="ignore"):
                slopes.append((_z_with(spec, data, name, x + move, True) - z) / move)
        except ChoiceDataError:  # A spline ends with the data.
            return None
    rounding = 1e-12 * np.abs(z).max(axis=0) / step
    up, down = (np.where(np.abs(slope) <= rounding, 0.0, slope) for slope in slopes)
    return up if np.allclose(up, down, 1e-8, 0) else None


def _require_row_wise(spec: Spec, data: ChoiceData, name: Hashable) -> None:
    """Refuse a term such as ``x - x.mean()``, in which one row moves the others."""
    series = col.native(data.values(name, "the formula"))
    z = _z_of(data)
    order = np.argsort(col.encode(series)[0], kind="stable")
    # Set the lower half of the rows to the median, and then the upper half. The rows
    # that were left alone must keep their Z.
    for moved in np.array_split(order, 2):
        source = np.arange(len(order))
        source[moved] = order[len(order) // 2]
        new = _z_with(spec, data, name, series.iloc[source].array, False)
        if not np.allclose(np.delete(new, moved, 0), np.delete(z, moved, 0), 1e-10, 0):
            raise ValueError(
                f"A term of the formula makes each row depend on other rows' {name!r}, "
                "as x - x.mean() does, so it has no effect of its own. Use center() or "
                "standardize(), or compute the column beforehand."
            )


def _is_covariate(model: ModelCore, data: ChoiceData, name: Hashable) -> bool:
    """Tell a covariate of the sets from an attribute of the alternatives.

    An attribute has a generic term of its own, or differs within some set. In a
    scenario it may happen to tie, so the estimation data are looked at too.
    """
    if data.is_attribute(name):
        return False
    factors = model.design.factors
    for column in model.design.columns:
        if column.term.part != BY_PERSON and column.alternative is None:
            product = column.term.products[column.which]
            if {v for factor in product for v in factors[factor].inputs} == {name}:
                return False
    samples = [data, model.data] if model.source.in_memory else [data]
    return not any(
        sample.sets.varying(col.encode(sample.values(name, "the formula"))[0]).any()
        for sample in samples
    )


def _targets(data: ChoiceData, is_covariate: bool) -> Iterator[tuple[Hashable, Mask]]:
    """Yield each label and its rows to change; all rows at once for a covariate."""
    names = labels(data)
    if is_covariate:
        yield EVERY, np.ones(len(data.rows), dtype=bool)
    elif len(names) > MAX_ALTERNATIVES:
        raise ValueError(
            f"Effects among {len(names):,} alternatives exceed the limit of "
            f"{MAX_ALTERNATIVES}. Compare shares() under two scenarios instead."
        )
    else:
        opt_outs = data.opt_out_labels
        for j, name in enumerate(names):
            if name not in opt_outs:
                yield name, np.asarray(data.alt == j)


def _steepness(
    spec: Spec, data: ChoiceData, name: Hashable, z: Floats, derivative: Floats
) -> Floats:
    """Return each row's largest Z', as a share of a moderate change in its column.

    That is the column's sd within sets, or overall if it is constant within them. An
    expression may take a logarithm or a power, so a positive variable's own value
    counts where it is smaller.
    """
    design = spec.design
    reference = data.sets.any_row()[data.sets.codes]
    sd = (z - z[reference]).std(axis=0)
    sd = np.where(sd > 0, sd, z.std(axis=0))
    sd = np.where(sd > 0, sd, 1.0)
    steepness = np.abs(derivative) / sd
    for k, key in enumerate(design.variable_keys, len(design.names)):
        values = z[:, k]
        at_zero = (values == 0) & (derivative[:, k] != 0)
        if at_zero.any() and not _is_signed(design.factors[key]):
            raise ValueError(
                f"Utility has no derivative in {name!r} where "
                f"{design.factors[key].name!r}, the base of a power, is zero, as it is "
                f"on {count(at_zero.sum(), 'row')}. Use elasticities, or compare "
                "shares() under two scenarios."
            )
        if (values >= 0).all():
            share = np.clip(values / sd[k], _LEAST_SIZE, 1)
            steepness[:, k] /= np.where(values > 0, share, 1.0)
    return steepness.max(axis=1)


def small_changes(
    model: ModelCore, data: ChoiceData, name: Hashable, in_percent: bool = False
) -> Iterator[Change]:
    """Yield the two sides of (2), for each alternative.

    A change `in_percent` is to be multiplied by x, so rows where x is zero stay.
    """
    spec = model.spec
    x = col.as_floats(data.values(name, "the formula"), repr(name))
    _require_row_wise(spec, data, name)
    z = _z_of(data)
    derivative = _z_derivative(spec, data, name, x)
    if in_percent:
        derivative[x == 0] = 0
    steepness = _steepness(spec, data, name, z, derivative)
    is_covariate = _is_covariate(model, data, name)
    if is_covariate:  # All the rows of a respondent must move alike.
        person = data.people.codes[data.sets.codes]
        steepness = pd.Series(steepness).groupby(person).transform("max").to_numpy()
    step = _STEP / np.where(steepness > 0, steepness, 1.0)  # ε
    for label, rows in _targets(data, is_covariate):
        move = derivative * (step * rows)[:, None]
        factor = np.zeros(len(data.sets))
        factor[data.sets.codes[rows]] = 0.5 / step[rows]
        values = np.zeros(len(data.sets))
        values[data.sets.codes[rows]] = np.nan_to_num(x[rows])
        up = _data_with(data, z + move)
        down = _data_with(data, z - move)
        yield Change(name, label, up, down, factor, values)


def level_changes(
    model: ModelCore, data: ChoiceData, name: Hashable
) -> Iterator[Change]:
    """Yield the pairs that set a categorical variable to a level and to the first."""
    spec = model.spec
    source = model.data if model.source.in_memory else data
    series = col.native(source.values(name, "the formula"))
    codes, levels = col.encode(series)
    fitted_levels = (
        f.levels for f in spec.design.factors.values() if f.inputs == [name]
    )
    if not model.source.in_memory and any(
        len(known or ()) > len(levels) for known in fitted_levels
    ):
        raise ValueError(
            "The estimation data are not at hand, so data= must hold every level of "
            f"{name!r}."
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"{name!r} enters only as categories, and has over {MAX_LEVELS} values. "
            "Leave it out with variables=, and compare shares() under two scenarios."
        )
    _require_row_wise(spec, data, name)
    z = _z_of(data)
    ones = np.ones(len(data.sets))

    def z_at(code: int) -> Floats:
        """Return Z with every row at one level."""
        example = np.full(len(z), np.argmax(codes == code))
        return _z_with(spec, data, name, series.iloc[example].array, False)

    z_first = z_at(0)
    is_covariate = _is_covariate(model, data, name)
    for code, level in enumerate(levels[1:], 1):
        z_level = z_at(code)
        for label, rows in _targets(data, is_covariate):
            up = _data_with(data, np.where(rows[:, None], z_level, z))
            down = _data_with(data, np.where(rows[:, None], z_first, z))
            yield Change(f"{name}[{level}]", label, up, down, ones, ones)
