"""Change one variable, through the formula, for one alternative at a time."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.model import ModelCore
from .._data import columns as col
from .._data.dataset import ChoiceData, Spec
from .._data.formula import BY_PERSON
from .._typing import ArrayLike, Floats
from .._utils.messages import suggestion
from ..exceptions import ChoiceDataError

MAX_ALTERNATIVES = 500
MAX_LEVELS = 50
EVERY = "all"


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
    """List the columns that the formulas read, except the alternative's label."""
    names = [name for factor in spec.design.factors.values() for name in factor.inputs]
    return [name for name in dict.fromkeys(names) if name != spec.keywords.get("alt")]


def labels(data: ChoiceData) -> pd.Index:
    """Return the alternatives, which a table by alternative needs."""
    if data.alt is None:
        raise ChoiceDataError(
            "This is reported by alternative. Name their column with alt=."
        )
    return pd.Index(data.alt_labels, tupleize_cols=False)


def is_continuous(spec: Spec, name: Hashable) -> bool:
    """Tell whether a variable enters some term as a number."""
    known = variables(spec)
    if name not in known:
        raise ValueError(f"The model does not use {name!r}. {suggestion(name, known)}")
    factors = spec.design.factors.values()
    return any(name in factor.inputs and factor.levels is None for factor in factors)


def _rebuilt(
    spec: Spec, data: ChoiceData, name: Hashable, new: ArrayLike, numbers_only: bool
) -> Floats:
    """Return the design, the traits and the offset side by side, with a new column."""
    design, n = spec.design, len(data.rows)
    used = {v for factor in design.factors.values() for v in factor.inputs}
    old = pd.DataFrame({v: data.values(v, "the formula") for v in used})
    changed, rows = old.copy(deep=False), np.arange(n)
    changed[name] = new
    values = {
        key: factor.evaluate(
            old if numbers_only and factor.levels else changed, rows, False
        )[0]
        for key, factor in design.factors.items()
    }
    alt = None if data.alt is None else pd.Series(labels(data)[data.alt])
    offset = np.zeros(n) if data.offset is None else data.offset
    if spec.keywords.get("offset") == name:
        offset = changed[name].to_numpy(dtype=float)
    return np.column_stack(
        [
            design.matrix(values, alt, n),
            design.covariate_matrix(values, n),
            design.scale_matrix(values, n),
            offset,
        ]
    )


def _side_by_side(data: ChoiceData) -> Floats:
    n, person = len(data.rows), data.people.codes[data.sets.codes]
    traits = np.empty((n, 0)) if data.traits is None else data.traits[person]
    scales = np.empty((n, 0)) if data.scales is None else data.scales[data.sets.codes]
    return np.column_stack(
        [data.exog, traits, scales, np.zeros(n) if data.offset is None else data.offset]
    )


def _with(data: ChoiceData, matrix: Floats) -> ChoiceData:
    """Undo `_side_by_side`."""
    k, traits, scales = data.exog.shape[1], None, None
    if data.traits is not None:
        traits = np.empty_like(data.traits)
        traits[data.people.codes[data.sets.codes]] = matrix[:, k : k + traits.shape[1]]
    if data.scales is not None:
        scales = np.empty_like(data.scales)
        scales[data.sets.codes] = matrix[:, -1 - scales.shape[1] : -1]
    offset = None if data.offset is None else matrix[:, -1]
    return replace(
        data,
        exog=np.asfortranarray(matrix[:, :k]),
        traits=traits,
        scales=scales,
        offset=offset,
    )


def _slope(spec: Spec, data: ChoiceData, name: Hashable, x: Floats) -> Floats:
    """Differentiate the design by a variable; categorical terms stay as they are."""
    gaps, given = np.isnan(x), x
    x = np.where(gaps, np.nanmax(x), x)
    spread = x.std() or np.abs(x).max() or 1.0
    step = 1e-5 * np.where(x == 0, spread, np.clip(spread, 1e-4 * np.abs(x), np.abs(x)))

    def difference(h: Floats, low: float, high: float) -> Floats:
        up, down = np.minimum(x + h, high), np.maximum(x - h, low)
        # A missing value that the formula fills in stays missing, and has no slope.
        ends = [
            _rebuilt(spec, data, name, np.where(gaps, given, v), True)
            for v in (up, down)
        ]
        with np.errstate(all="ignore"):
            return (ends[0] - ends[1]) / (up - down)[:, None]

    # Splines and roots may not exist beyond the range of the data.
    for limits in ((-np.inf, np.inf), (x.min(), x.max())):
        try:
            fine, coarse = (difference(h, *limits) for h in (step, 2 * step))
        except ChoiceDataError:
            continue
        if (
            np.abs(fine - coarse) <= 1e-3 * (np.abs(fine) + np.abs(fine).mean(axis=0))
        ).all():
            return fine
    raise ValueError(
        f"The formula has no derivative in {name!r} at some rows: it jumps, or is "
        "infinitely steep. Compare shares() under two scenarios instead."
    )


def constant_slopes(spec: Spec, data: ChoiceData, name: Hashable) -> Floats | None:
    """Return each row's slopes by a variable; None unless all are linear in it.

    The columns are those of the design, the traits, the scales and the offset.
    """
    factors = spec.design.factors.values()
    if any(name in factor.inputs and factor.levels is not None for factor in factors):
        return None
    x = col.as_floats(data.values(name, "the formula"), repr(name))
    _require_row_wise(spec, data, name)
    step = np.nanmax(np.abs(x)) or 1.0
    whole = _side_by_side(data)
    slopes = []
    for move in (step, -step):
        try:
            with np.errstate(all="ignore"):
                slopes.append(
                    (_rebuilt(spec, data, name, x + move, True) - whole) / move
                )
        except ChoiceDataError:  # A spline ends with the data.
            return None
    rounding = 1e-12 * np.abs(whole).max(axis=0) / step
    up, down = (np.where(np.abs(slope) <= rounding, 0.0, slope) for slope in slopes)
    return up if np.allclose(up, down, 1e-8, 0) else None


def _require_row_wise(spec: Spec, data: ChoiceData, name: Hashable) -> None:
    """Refuse a term such as ``x - x.mean()``, in which one row moves the others."""
    series, whole = col.native(data.values(name, "the formula")), _side_by_side(data)
    order = np.argsort(col.encode(series)[0], kind="stable")
    for moved in np.array_split(order, 2):
        source = np.arange(len(order))
        source[moved] = order[len(order) // 2]
        new = _rebuilt(spec, data, name, series.iloc[source].array, False)
        if not np.allclose(
            np.delete(new, moved, 0), np.delete(whole, moved, 0), 1e-10, 0
        ):
            raise ValueError(
                f"A term of the formula makes each row depend on other rows' {name!r}, "
                "as x - x.mean() does, so it has no effect of its own. Use center() or "
                "standardize(), or compute the column beforehand."
            )


def _describes_sets(model: ModelCore, data: ChoiceData, name: Hashable) -> bool:
    """Tell a trait from an attribute; in a scenario, an attribute may happen to tie."""
    samples = [data, *([model.data] if model.source.in_memory else [])]
    alone = (c for c in model.design.columns if c.term.part != BY_PERSON)
    factors = model.design.factors
    if any(
        {v for f in c.term.products[c.which] for v in factors[f].inputs} == {name}
        for c in alone
        if c.alternative is None
    ):
        return False
    return not any(
        d.sets.varying(col.encode(d.values(name, "the formula"))[0]).any()
        for d in samples
    )


def _targets(data: ChoiceData, trait: bool) -> Iterator[tuple[Any, Any]]:
    """Yield the rows to change: all for a trait, else by label."""
    names = labels(data)
    if trait:
        yield EVERY, np.ones(len(data.rows), dtype=bool)
    elif len(names) > MAX_ALTERNATIVES:
        raise ValueError(
            f"Effects among {len(names):,} alternatives exceed the limit of "
            f"{MAX_ALTERNATIVES}. Compare shares() under two scenarios instead."
        )
    else:
        yield from ((name, data.alt == j) for j, name in enumerate(names))


def small_changes(
    model: ModelCore, data: ChoiceData, name: Hashable
) -> Iterator[Change]:
    """Yield the pairs whose differences are derivatives by a numeric variable."""
    spec, x = model.spec, col.as_floats(data.values(name, "the formula"), repr(name))
    _require_row_wise(spec, data, name)
    whole, slope = _side_by_side(data), _slope(spec, data, name, x)
    first = data.sets.any_row()[data.sets.codes]
    size = (whole - whole[first]).std(axis=0)
    size = np.where(size > 0, size, whole.std(axis=0))
    steepness = (np.abs(slope) / np.where(size > 0, size, 1.0)).max(axis=1)
    if trait := _describes_sets(model, data, name):  # It moves whole respondents.
        steepness[:] = steepness.max()
    step = 1e-5 / np.where(steepness > 0, steepness, 1.0)
    for label, rows in _targets(data, trait):
        move = slope * (step * rows)[:, None]
        factor, values = np.zeros((2, len(data.sets)))
        factor[data.sets.codes[rows]] = 0.5 / step[rows]
        values[data.sets.codes[rows]] = np.nan_to_num(x[rows])
        yield Change(
            name,
            label,
            _with(data, whole + move),
            _with(data, whole - move),
            factor,
            values,
        )


def level_changes(
    model: ModelCore, data: ChoiceData, name: Hashable
) -> Iterator[Change]:
    """Yield the pairs that set a categorical variable to a level and to the first."""
    spec, source = model.spec, model.data if model.source.in_memory else data
    series = col.native(source.values(name, "the formula"))
    codes, levels = col.encode(series)
    own = (f.levels for f in spec.design.factors.values() if f.inputs == [name])
    if not model.source.in_memory and any(
        len(known or ()) > len(levels) for known in own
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
    whole, ones = _side_by_side(data), np.ones(len(data.sets))
    examples = (np.full(len(whole), np.argmax(codes == i)) for i in range(len(levels)))
    designs = (
        _rebuilt(spec, data, name, series.iloc[at].array, False) for at in examples
    )
    base, trait = next(designs), _describes_sets(model, data, name)
    for level, design in zip(levels[1:], designs, strict=True):
        for label, rows in _targets(data, trait):
            up, down = (
                _with(data, np.where(rows[:, None], d, whole)) for d in (design, base)
            )
            yield Change(f"{name}[{level}]", label, up, down, ones, ones)
