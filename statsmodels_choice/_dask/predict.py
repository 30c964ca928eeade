"""Predictions for a Dask DataFrame, with its partitions, index and row order."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._data import columns as col
from .._data.dataset import ChoiceData, Spec
from .._data.read import new_keywords, read_new, response_columns
from .._data.sets import NothingLeftError
from .._estimation.population import Population
from .._estimation.prediction import Predictor
from .._typing import Floats
from .._utils.messages import listing
from .read import Partitioned, ReadPartition, names_in, selected, unit_of
from .shuffle import Route, meta_of, tasks

if TYPE_CHECKING:
    import dask.dataframe as dd

# Columns that lead each row back to its place.
_ORIGIN = "_partition_of_origin"
_ROW = "_row_in_partition"
RowValues = Callable[[ChoiceData], pd.Series | pd.DataFrame]


def _with_origin(frame: pd.DataFrame, origin: int) -> pd.DataFrame:
    place: dict[str, Any] = {_ORIGIN: origin, _ROW: np.arange(len(frame))}
    return frame.assign(**place)


def _read_as_fitted(read: ReadPartition, frame: pd.DataFrame) -> ChoiceData:
    data, _ = read(frame)
    if data is None:
        raise NothingLeftError
    return data


def _predicted(
    population: Population, params: Floats, which: str, data: ChoiceData
) -> pd.Series | pd.DataFrame:
    return Predictor(population, data).predict(params, which)


def _values_with_origin(
    function: RowValues,
    read: Callable[[pd.DataFrame], ChoiceData],
    keep: list[Hashable],
    columns: list[str],
    frame: pd.DataFrame | None,
) -> pd.DataFrame | None:
    """Return a partition's values, beside its kept columns and those of origin."""
    if frame is None:
        return None
    try:
        values = function(read(frame)).to_numpy().reshape(len(frame), -1)
    except NothingLeftError:
        values = np.full((len(frame), len(columns)), np.nan)
    return frame[[_ORIGIN, _ROW, *keep]].assign(
        **dict(zip(columns, values.T, strict=True))
    )


def _in_order(meta: pd.DataFrame, frame: pd.DataFrame | None) -> pd.DataFrame:
    return meta if frame is None else frame.sort_values(_ROW)[meta.columns]


def predict(
    spec: Spec,
    population: Population,
    params: Floats,
    data: dd.DataFrame | Partitioned,
    which: str,
    overrides: Mapping[str, Any],
) -> dd.Series | dd.DataFrame:
    """Predict lazily, for the estimation data or for new ones."""
    columns = (population.classes or []) if which == "by_class" else [which]
    function = partial(_predicted, population, params, which)
    out = by_row(spec, function, data, columns, overrides)
    return out if overrides.get("keep") or which == "by_class" else out[which]


def by_row(
    spec: Spec,
    function: RowValues,
    source: dd.DataFrame | Partitioned,
    columns: list[str],
    overrides: Mapping[str, Any],
) -> dd.DataFrame:
    """Bring each set together, apply a function, and send the rows back."""
    import dask.dataframe as dd

    overrides = dict(overrides)
    keep = overrides.pop("keep", [])
    keep = [keep] if isinstance(keep, str) else list(keep)
    data = source.source if isinstance(source, Partitioned) else source
    meta = meta_of(data)
    keywords = names_in(new_keywords(spec, meta, overrides), meta)
    for factor in spec.design.factors.values():
        for name in factor.inputs:
            col.column(meta, name, "the formula")
    if refused := [
        name for name in keep if name not in data.columns or name in columns
    ]:
        raise ValueError(
            f"keep names {listing(refused)}. It takes columns of the data other than "
            f"{listing(columns)}; the index is always kept."
        )
    read: Callable[[pd.DataFrame], ChoiceData]
    if isinstance(source, Partitioned):
        needed = [*spec.columns(), *source.inputs]
        route = source.route
        read = partial(_read_as_fitted, source.read)
    else:
        needed = replace(spec, keywords=keywords).columns()[1:]
        needed += response_columns(spec, meta, overrides)
        route = Route.by_hash(data.npartitions, unit_of(keywords))
        read = partial(read_new, spec, overrides=overrides)
    data = selected(data, [*needed, *keep])
    parts = list(data.to_delayed(optimize_graph=False))
    frames = route.apply(tasks(_with_origin, parts, range(len(parts))))
    evaluate = partial(_values_with_origin, function, read, keep, columns)
    returned = route.back(_ORIGIN).apply(tasks(evaluate, frames))
    meta = meta[keep].assign(**dict.fromkeys(columns, 0.0))
    divisions = data.divisions if data.known_divisions else None
    return dd.from_delayed(
        tasks(partial(_in_order, meta), returned), meta, divisions, verify_meta=False
    )
