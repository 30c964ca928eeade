"""Which parameters the data do not determine, and which choice sets depend on them.

A fit holds such parameters at zero, so that it has finite numbers to compute with.
Those zeros are no estimates, and nothing that depends on them may be reported.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.dataset import ChoiceData
from .._estimation.population import Population
from .._estimation.prediction import Predictor
from .._estimation.record import FitRecord
from .._typing import Floats, Mask
from .._utils.messages import listing
from .model import ModelCore

_ROUNDING = 1e-8
"""Of the terms of a sum: a smaller sum is zero."""
_PERTURBATION = 0.1
"""About how far a parameter is moved to see what depends on it."""
_LEAST_CHANGE = 1e-11
"""A prediction that moves by less has only been rounded differently."""
PROBABILITIES = ("prob", "by_class")
"""The predictions that do not depend on the level of utility."""
UNUSED_NOTE = "Held, since they have no effect of their own here"
"""How the note begins that lists the parameters without an effect."""


def with_estimability(model: ModelCore, record: FitRecord) -> FitRecord:
    """Fill in a record's `no_estimate` and `null_space`, if it lacks them."""
    if record.no_estimate is not None:
        return record
    marked = record.fixed_values == 0
    if marked.any():
        # Of a file saved without its data, only the note tells what those showed.
        noted = " ".join(note for note in record.notes if note.startswith(UNUSED_NOTE))
        marked &= model.unused() | [repr(name) in noted for name in model.names]
    if not (model.sample_stats.spare and model.source.in_memory):
        return replace(record, no_estimate=marked)
    redundant = np.isin(model.design.names, model.sample_stats.spare)
    null_space = _null_space(model.data, redundant)
    confounded = _confounded(model, null_space)
    marked |= model.population.of_columns(confounded) & np.isnan(record.fixed_values)
    return replace(record, no_estimate=marked, null_space=null_space)


def _differences(data: ChoiceData) -> Floats:
    """Return each row's columns less those of one row of its set."""
    return data.exog - data.exog[data.sets.any_row()[data.sets.codes]]


def _null_space(data: ChoiceData, redundant: Mask) -> Floats:
    """Return for each redundant column a change d of the coefficients with X d = 0."""
    x = _differences(data)
    norms = np.linalg.norm(x, axis=0)
    norms[norms == 0] = 1.0
    x /= norms
    coefficients = np.linalg.lstsq(x[:, ~redundant], x[:, redundant], rcond=None)[0]
    coefficients[np.abs(coefficients) < _ROUNDING] = 0
    directions = np.eye(len(redundant))[:, redundant]
    directions[~redundant] = -coefficients
    return directions / norms[:, None]


def _confounded(model: ModelCore, null_space: Floats) -> Mask:
    """Mark the columns whose coefficients absorb that of a redundant column.

    The constants do, where the base is absent. An interaction with a variable that has
    one value here is different: the others are then the coefficients at that value.
    """
    design = model.design
    data = model.data
    factors = [set(c.term.products[c.which]) for c in design.columns]

    def is_constant(name: str) -> bool:
        factor = design.factors[name]
        rows = factor.own_rows(data.frame, data.rows)
        values = factor.evaluate(data.frame, rows, False)[0]
        return bool((values == values[0]).all())

    marked = np.zeros(len(design.columns), dtype=bool)
    for direction in null_space.T:
        involved = np.flatnonzero(direction)
        read = [factors[at] for at in involved]
        differing = {name for a in read for b in read for name in a - b}
        if not any(map(is_constant, differing)):
            marked[involved] = True
    return marked


def leaves_span(null_space: Floats, rows: Floats) -> Mask:
    """Mark the rows x for which the data do not determine x'β."""
    products = np.abs(rows @ null_space)
    sizes = np.abs(rows) @ np.abs(null_space)
    return np.asarray((products > _ROUNDING * sizes).any(axis=1))


def perturbed(params: Floats, marked: Mask, bounds: tuple[Floats, Floats]) -> Floats:
    """Move the marked parameters within their bounds, to see what depends on them."""
    lower, upper = bounds
    # Unequal steps cannot cancel in a contrast.
    steps = _PERTURBATION * np.sqrt(np.arange(2, len(params) + 2))
    steps = np.minimum(steps, (upper - lower) / 2)
    return params + marked * np.where(params + steps < upper, steps, -steps)


class Estimability:
    """Tells which sets a fit can predict. It holds no data, so Dask can send it."""

    def __init__(self, population: Population, record: FitRecord) -> None:
        self._population = population
        self._params = record.params
        self._null_space = record.null_space
        self._no_estimate = record.no_estimate
        # These had no effect in the estimation data, but may have one in other data.
        self._without_effect = np.zeros(len(record.params), dtype=bool)
        if record.no_estimate is not None and not population.setting.sample_stats.spare:
            self._without_effect = record.no_estimate & ~population.unused

    @property
    def is_complete(self) -> bool:
        """Whether it can predict any set."""
        return self._null_space is None and not self._without_effect.any()

    def undetermined_sets(self, data: ChoiceData) -> Mask:
        """Mark the sets whose probabilities need a parameter without an estimate."""
        rows = np.zeros(len(data.rows), dtype=bool)
        if self._null_space is not None:
            rows = leaves_span(self._null_space, _differences(data))
        elif self._without_effect.any():
            by_class = Predictor(self._population, data).by_class
            moved = perturbed(
                self._params, self._without_effect, self._population.bounds
            )
            change = np.abs(by_class(moved) - by_class(self._params))
            rows = change.max(axis=1) > _LEAST_CHANGE
        return data.sets.tally(rows) > 0

    def require(self, data: ChoiceData) -> ChoiceData:
        """Refuse the sets that `undetermined_sets` marks."""
        if not self.is_complete:
            unused = np.array(self._population.names)[self._without_effect]
            names = self._population.setting.sample_stats.spare or unused.tolist()
            data.sets.refuse(
                self.undetermined_sets(data),
                f"This fit has no estimate of {listing(names, 12)}, so it cannot "
                "predict",
                "Its own data never compared such rows. Leave them out, or use a "
                "fit to data that have them.",
            )
        return data

    def _levels(
        self, function: Callable[[Floats], Floats], outside_span: Mask
    ) -> Floats:
        """Evaluate utilities or logsums, with NaN where a stand-in sets their level.

        Probabilities need only the differences within a set, so they can be known where
        these are not. `outside_span` is what `_outside_span` says of each value.
        """
        values = function(self._params)
        if self._no_estimate is None or not outside_span.any():
            return values
        moved = perturbed(self._params, self._no_estimate, self._population.bounds)
        same = np.isclose(function(moved), values, _LEAST_CHANGE, _LEAST_CHANGE)
        return np.where(outside_span & ~same, np.nan, values)

    def _outside_span(self, data: ChoiceData) -> Mask:
        """Mark the rows x for which x'β may be unknown.

        In the others the stand-ins cancel, as those of two equal columns do.
        """
        if self._null_space is None:
            return np.ones(len(data.rows), dtype=bool)
        return leaves_span(self._null_space, data.exog)

    def logsums(self, predictor: Predictor) -> Floats:
        """Do `Predictor.logsums` for a fit that is not complete; NaN if unknown."""
        data = predictor.data
        outside_span = data.sets.tally(self._outside_span(data)) > 0
        return self._levels(predictor.logsums, outside_span[:, None])

    def predict(self, which: str, data: ChoiceData) -> pd.Series | pd.DataFrame:
        """Do `Predictor.predict`, unless `require` refuses; NaN for unknown utility."""
        scenario = Predictor(self._population, self.require(data))
        if self.is_complete or which in PROBABILITIES:
            return scenario.predict(self._params, which)
        utilities = self._levels(scenario.utilities, self._outside_span(data))
        sign = self._population.rules[0].predictions[which]
        return data.on_input(sign * utilities, np.nan, which)
