"""A model as its parts: how its data were read, its estimator, and its data source."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from .._dask.predict import RowValues, by_row, predict
from .._dask.read import Partitioned
from .._dask.source import OnDask
from .._data.checks import level_code_warnings
from .._data.collinearity import collinear_columns
from .._data.columns import is_dask
from .._data.dataset import ChoiceData, Spec
from .._data.read import read_new
from .._data.responses import response_type_of
from .._estimation.estimator import Estimator, Note
from .._estimation.population import Population
from .._estimation.prediction import Predictor
from .._estimation.sample import Sample
from .._estimation.sources import DataSource, InMemory, unit_weights
from .._numerics.constraints import Constraints
from .._typing import ArrayLike, ColumnLike, Floats, Mask, Table
from .._utils.messages import check_option
from ..exceptions import ChoiceDataWarning
from . import identification
from .arguments import parameter_vector

NewData = Table | ArrayLike | None
"""Long data, a new ``exog``, or None for the estimation data."""
UnitValues = Floats | pd.Series | pd.DataFrame
"""A value or a row for each unit; with Dask, a lazy Series or DataFrame."""


def _residuals(population: Population, params: Floats, data: ChoiceData) -> pd.Series:
    residuals = data.observed - Predictor(population, data).probabilities(params)
    return data.on_input(residuals, 0 * data.settled, "resid")


class ModelCore:
    """A model as its parts; ``model.core`` holds it.

    Attributes
    ----------
    spec : Spec
        How the data were read; `design` is its design.
    options : dict
        The model's own keywords, as plain data.
    estimator : Estimator
    population : Population
        It holds the rules.
    names : list of str
        The names of the parameters.
    sample_stats : SampleStats
    given : ChoiceData, Partitioned or None
        The estimation data: in memory, with Dask, or removed.
    source : DataSource
        The one interface to them.
    """

    def __init__(
        self,
        spec: Spec,
        options: dict[str, Any],
        estimator: Estimator,
        data: ChoiceData | Partitioned | None,
    ) -> None:
        self.spec = spec
        self.design = spec.design
        self.options = options
        self.estimator = estimator
        self.population = estimator.population
        self.names = estimator.names
        self.sample_stats = self.population.setting.sample_stats
        self.given = data
        self._check_response()
        self.source = DataSource(estimator)
        if isinstance(data, Partitioned):
            self.source = OnDask(estimator, data)
        elif data is not None:
            self.source = InMemory(estimator, data)
        if data is not None:
            identification.check_columns(
                estimator, self.sample, options.get("check_rank", True)
            )

    def check_identified(self, constraints: Constraints) -> None:
        """Refuse the collinear columns that a fit's restrictions do not resolve."""
        identification.check_free_columns(self.estimator, self.sample, constraints)

    def check_rank_of(self, part: ModelCore) -> None:
        """Refuse a model of some of these sets, if more columns are collinear."""
        identification.check_rank_kept(part.sample, self.sample, self.design.names)

    @property
    def collinear(self) -> Mask:
        """Mark the columns that are a combination of others."""
        return collinear_columns(self.sample.root)

    def _check_response(self) -> None:
        """Refuse a response that this estimator, or one of its rules, cannot take."""
        if self.spec.kind == "cases" and not self.estimator.takes_cases:
            raise ValueError(
                "response='cases' conditions each set's own constant away, which only "
                "a plain logit allows. Use ConditionalLogit or ConditionalLogitFirth, "
                "without rule=, scale= or nonlinear=."
            )
        for rule in self.population.rules:
            response_type_of(self.spec.kind).check_size(
                self.sample_stats.largest, rule.is_linear, rule.label
            )

    @property
    def data(self) -> ChoiceData:
        """The estimation data; an error explains if they are not in memory."""
        return self.source.data

    @property
    def sample(self) -> Sample:
        """The estimation data as blocks, in memory or with Dask."""
        return self.source.sample

    @property
    def unit_weights(self) -> Floats | None:
        """The weight of each unit of the likelihood."""
        return unit_weights(self.estimator, self.data)

    @property
    def response_note(self) -> str | None:
        """What a summary says about the kind of response."""
        return response_type_of(self.spec.kind).note

    def vector(self, params: ArrayLike) -> Floats:
        """Read a value for each parameter."""
        return parameter_vector(self.with_unused_at_zero(params), self.names, "params")

    def with_unused_at_zero(self, params: ArrayLike) -> ArrayLike:
        """Put zero for the NaN that results show for a parameter without an effect."""
        if isinstance(params, pd.Series) and params.index.dtype.kind not in "iu":
            params = cast("dict[str, float]", dict(params.items()))
        if isinstance(params, Mapping):
            missing = [name for name, value in params.items() if pd.isna(value) is True]
            if not missing:
                return params
            unused = np.array(self.names)[self.unused()]
            return {**params, **{name: 0.0 for name in missing if name in unused}}
        values = np.array(params, dtype=float)
        if values.shape == (len(self.names),) and np.isnan(values).any():
            values[np.isnan(values) & self.unused()] = 0
        return values

    def unused(self) -> Mask:
        """Mark the parameters without an effect; only the data show some of them."""
        if self.given is None:
            return self.population.unused
        return self.estimator.unused(self.sample)

    def weighted_contributions(self, params: Floats, order: int) -> UnitValues:
        """Return each unit's weighted part of the objective, or of its gradient.

        With Dask it is a lazy Series or DataFrame, on the units' ids.
        """
        return self.source.weighted_contributions(params, order)

    def data_notes(self) -> list[Note]:
        """Return what every fit must say about the values in its data."""
        texts = [str(suspect) for suspect in self.source.missing_codes()]
        if isinstance(self.given, ChoiceData):
            texts += level_code_warnings(self.given, self.design)
        opt_out = self.design.opt_out
        if opt_out is not None and self._opt_out_lacks_constant(opt_out.column):
            texts.append(
                f"The column {opt_out.column!r} marks rows that have no constant of "
                "their own, so opting out counts as an offer whose terms are all zero, "
                f"which biases the estimates. Add {opt_out.column} to the formula."
            )
        if self.sample_stats.has_shares and self._depends_on_sample_size:
            texts.append(
                "With a penalty, latent classes or random tastes the estimates need a "
                "sample size, and the response holds shares. Each set's total is taken "
                "as its number of choices, so fractions and percentages give different "
                "estimates. Multiply the shares by that number and round them, or use "
                "ConditionalLogit."
            )
        return [Note(text, ChoiceDataWarning) for text in texts]

    def _opt_out_lacks_constant(self, marker: Hashable) -> bool:
        """Tell whether neither a column nor an expression gives the opt-out one."""
        in_expression = marker in self.design.variable_inputs
        return not in_expression and self.source.opt_out_lacks_constant()

    @property
    def _depends_on_sample_size(self) -> bool:
        """Whether multiplying all counts by a number would change the estimates."""
        population = self.population
        is_mixture = len(population.rules) > 1 or population.simulated
        return self.estimator.penalized or is_mixture

    def read(
        self, data: NewData, keywords: Mapping[str, ColumnLike], **needs: bool
    ) -> ChoiceData:
        """Return the estimation data, or read new data in the same way."""
        keywords = dict(keywords)
        if data is None and "exog" in keywords:  # statsmodels' name for it
            data = cast("NewData", keywords.pop("exog"))
        if data is not None:
            return read_new(self.spec, data, keywords, **needs)
        if keywords:
            raise TypeError(
                f"Unexpected keyword {next(iter(keywords))!r}: keywords describe "
                "new data, and none were passed."
            )
        return self.data

    def read_past(
        self, data: NewData, keywords: Mapping[str, ColumnLike]
    ) -> ChoiceData:
        """Read choices to condition on; only counts bear on a posterior."""
        keywords = keywords if data is None else {"weights": None, **keywords}
        return self.read(data, keywords, weighted=True, answered=True)

    def by_row(self, function: RowValues, name: str) -> pd.Series:
        """Apply a function to the estimation data; lazily if they are with Dask."""
        if isinstance(self.given, Partitioned):
            return by_row(self.spec, function, self.given, [name], {})[name]
        return cast("pd.Series", function(self.data))

    def residuals(self, params: Floats) -> pd.Series:
        """Return what was observed of each row, less its prediction."""
        return self.by_row(partial(_residuals, self.population, params), "resid")

    def predictor(self, data: ChoiceData) -> Predictor:
        """Return the object that predicts for these data, at any parameters."""
        return Predictor(self.population, data)

    def predict(
        self,
        params: Floats,
        data: NewData,
        which: str,
        keywords: Mapping[str, ColumnLike],
    ) -> pd.Series | pd.DataFrame:
        """Predict for each row; lazily if the data are with Dask."""
        check_option("which", which, self.population.predictions)
        of_estimation_data = data is None and set(keywords) <= {"keep"}
        if is_dask(data) or (
            of_estimation_data and isinstance(self.given, Partitioned)
        ):
            source = self.given if data is None else data
            return predict(self.spec, self.population, params, source, which, keywords)
        return self.predictor(self.read(data, keywords)).predict(params, which)
