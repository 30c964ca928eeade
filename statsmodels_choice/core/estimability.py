"""Which parameters the data do not determine, and which choice sets depend on them.

A fit holds such parameters at zero, so that it has finite numbers to compute with.
Those zeros are no estimates, and nothing that depends on them may be reported.
"""

from dataclasses import replace

import numpy as np

from .._messages import listing
from .._typing import Floats, Mask
from ..data.dataset import ChoiceData
from .model import ModelCore
from .record import Record

_ROUNDING = 1e-8
"""Of the terms of a sum: a smaller sum is zero."""


def completed(model: ModelCore, record: Record) -> Record:
    """Fill in a record's `no_estimate` and `null_space`, if it lacks them."""
    if record.no_estimate is not None:
        return record
    marked = record.held == 0
    if marked.any():
        marked &= model.unused()
    if not (model.facts.spare and model.source.in_memory):
        return replace(record, no_estimate=marked)
    spare = np.isin(model.design.names, model.facts.spare)
    null_space = _null_space(model.data, spare)
    confounded = _confounded(model, null_space)
    marked |= model.population.of_columns(confounded) & np.isnan(record.held)
    return replace(record, no_estimate=marked, null_space=null_space)


def _differences(data: ChoiceData) -> Floats:
    """Return each row's columns less those of one row of its set."""
    return data.exog - data.exog[data.sets.any_row()[data.sets.codes]]


def _null_space(data: ChoiceData, spare: Mask) -> Floats:
    """Return for each spare column a change d of the coefficients with X d = 0."""
    x = _differences(data)
    size = np.linalg.norm(x, axis=0)
    size[size == 0] = 1.0
    x /= size
    slopes = np.linalg.lstsq(x[:, ~spare], x[:, spare], rcond=None)[0]
    slopes[np.abs(slopes) < _ROUNDING] = 0
    directions = np.eye(len(spare))[:, spare]
    directions[~spare] = -slopes
    return directions / size[:, None]


def _confounded(model: ModelCore, null_space: Floats) -> Mask:
    """Mark the columns whose coefficients absorb that of a spare column.

    The constants do, where the base is absent. An interaction with a variable that has
    one value here is different: the others are then the coefficients at that value.
    """
    design, data = model.design, model.data
    factors = [set(c.term.products[c.which]) for c in design.columns]

    def is_constant(name: str) -> bool:
        values = design.factors[name].evaluate(data.frame, data.rows, False)[0]
        return bool((values == values[0]).all())

    marked = np.zeros(len(design.columns), dtype=bool)
    for direction in null_space.T:
        involved = np.flatnonzero(direction)
        read = [factors[at] for at in involved]
        if not any(map(is_constant, set.union(*read) - set.intersection(*read))):
            marked[involved] = True
    return marked


def leaves_span(null_space: Floats, rows: Floats) -> Mask:
    """Mark the rows x for which the data do not determine x'β."""
    products = np.abs(rows @ null_space)
    sizes = np.abs(rows) @ np.abs(null_space)
    return (products > _ROUNDING * sizes).any(axis=1)


def undetermined_sets(null_space: Floats | None, data: ChoiceData) -> Mask:
    """Mark the sets whose probabilities depend on a parameter without an estimate."""
    if null_space is None:
        return np.zeros(len(data.sets), dtype=bool)
    return data.sets.tally(leaves_span(null_space, _differences(data))) > 0


def require_determined(
    null_space: Floats | None, spare: tuple[str, ...], data: ChoiceData
) -> None:
    """Refuse the sets that `undetermined_sets` marks."""
    if null_space is not None:
        data.sets.refuse(
            undetermined_sets(null_space, data),
            f"This fit has no estimate of {listing(spare, 12)}, so it cannot predict",
            "Its own data never compared such rows. Leave them out, or use a fit to "
            "data that have them.",
        )
