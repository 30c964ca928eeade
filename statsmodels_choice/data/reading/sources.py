"""The three ways in: a formula, arrays, and new data for a fitted model."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..._keywords import refuse_unknown
from ..._messages import listing, warn
from ..._typing import (
    ArrayLike,
    ColumnLike,
    Floats,
    Table,
)
from ...exceptions import ChoiceDataError, ChoiceDataWarning
from ..dataset import ChoiceData, Spec
from ..formula.design import Design
from ..formula.factors import Factor
from ..formula.namespace import unpack_name
from ..formula.terms import parse
from ..responses.answers import READERS
from ..responses.choice import Response
from ..responses.kinds import kind_of
from . import columns as col
from .prepare import KEYWORDS, Options, prepare

DATA_KEYWORDS = (*KEYWORDS, *Options._fields)
_FOR_PREDICTION = ("groups", "alt", "panel", "avail", "offset")


class Source(NamedTuple):
    """Checked data, and how they were read."""

    spec: Spec
    data: ChoiceData


def split_keywords(
    given: dict[str, Any],
) -> tuple[dict[str, Any], Options, dict[str, Any]]:
    """Sort keywords into those with a value per row, data options and the rest."""
    rest = dict(given)
    keywords = {key: rest.pop(key) for key in KEYWORDS if key in rest}
    options = Options(**{key: rest.pop(key) for key in Options._fields if key in rest})
    return keywords, options, rest


def read_formula(
    formula: str,
    data: Table,
    namespace: Mapping[str, object],
    keywords: Mapping[str, ColumnLike],
    options: Options,
    with_response: bool = True,
    traits: str | None = None,
) -> Source:
    """Read a frame through a formula."""
    frame = col.as_frame(data)
    name, response = parse(formula)[0], None
    outside = {}
    if with_response:
        bound = Response.bind(formula, frame, namespace)
        response = bound.of(frame)
        outside = {} if bound.factor is None else bound.factor.outside
    design = Design.from_formula(formula, frame, namespace, traits, options.scale)
    prepared = prepare(frame, design, keywords, response, options)
    names = _names(frame, keywords)
    spec = Spec(
        design, name, names, options.response, options.missing, response_names=outside
    )
    return Source(spec, prepared)


def read_arrays(
    endog: ArrayLike,
    exog: ArrayLike | None,
    keywords: Mapping[str, ColumnLike],
    options: Options,
    traits: ColumnLike = None,
) -> Source:
    """Read a response and a ready design matrix."""
    if options.base is not None:
        raise ChoiceDataError(
            "base= chooses the constants of a formula. With arrays, exog holds every "
            "column; use from_formula, or leave base out."
        )
    frame = _numeric_frame(exog)
    if isinstance(endog, pd.Series) and not hasattr(exog, "iloc"):
        col.column(frame, endog.to_numpy(), "endog")
        frame.index = endog.index
    response = col.column(frame, endog, "endog")
    response = response.rename("y" if response.name is None else str(response.name))
    columns = list(frame.columns)
    design = Design.from_columns(
        columns, _join_traits(frame, traits), _join_traits(frame, options.scale, "s")
    )
    prepared = prepare(frame, design, keywords, response, options)
    names = _names(frame, keywords)
    return Source(
        Spec(design, str(response.name), names, options.response, options.missing),
        prepared,
    )


def _join_traits(
    frame: pd.DataFrame, traits: ColumnLike, stem: str = "z"
) -> list[str] | None:
    """Add an array of respondents' traits to the frame, and return their names."""
    if isinstance(traits, str) and traits != "1":
        raise TypeError(
            "With arrays, membership, covariates or scale is an array or a DataFrame "
            "with a row for each row of exog. For a formula use from_formula."
        )
    if traits is None or isinstance(traits, str):
        return None if traits is None else []
    names, given = [], col.columns(frame, traits, "the respondents' traits")
    for i, series in enumerate(given, 1):
        names.append(f"{stem}{i}" if series.name is None else str(series.name))
        if names[-1] in frame:
            raise ChoiceDataError(f"exog and the traits both have {names[-1]!r}.")
        frame[names[-1]] = col.as_floats(series, repr(names[-1]))
    return names


def _numeric_frame(
    exog: ArrayLike | None, names: list[str] | None = None
) -> pd.DataFrame:
    if exog is None or isinstance(exog, Mapping) or np.ndim(exog) not in (1, 2):
        raise ChoiceDataError(
            "exog must have a row per alternative per set and a column per term. "
            "Reshape a (sets, alternatives, terms) array to (-1, terms)."
        )
    frame = pd.DataFrame(exog, copy=False)
    if not isinstance(exog, pd.DataFrame) and getattr(exog, "name", None) is None:
        default = [f"x{i + 1}" for i in range(frame.shape[1])]
        if names and len(names) != len(default):
            raise ChoiceDataError(
                f"The new data have {len(default)} columns, but the model has "
                f"{len(names)}: {listing(names)}."
            )
        frame.columns = pd.Index(names or default)
    values = {
        str(name): col.as_floats(col.column(frame, name, "exog"), f"Column {name!r}")
        for name in frame.columns
    }
    return pd.DataFrame(values, index=frame.index, copy=False)


def _names(frame: pd.DataFrame, keywords: Mapping[str, ColumnLike]) -> dict[str, Any]:
    """Record the column behind each keyword, to look for it in new data."""

    def name_of(value: object) -> object:
        if isinstance(value, pd.Series):
            same = value.name in frame.columns and value.equals(frame[value.name])
            return value.name if same else None
        if isinstance(value, list | tuple) and len(value) <= len(frame.columns):
            names = [name_of(item) for item in value]
            return None if None in names else names
        return value if col.has_column(frame, value) else None

    return {key: name_of(value) for key, value in keywords.items() if value is not None}


def new_keywords(
    spec: Spec,
    frame: pd.DataFrame,
    overrides: Mapping[str, ColumnLike],
    weighted: bool = False,
    answered: bool = False,
) -> dict[str, Any]:
    """Complete the keywords for new data with the model's own columns."""
    wanted, keywords = KEYWORDS if weighted else _FOR_PREDICTION, dict(overrides)
    reads_response = answered or kind_of(spec.kind).has_totals
    refuse_unknown(overrides, [*wanted, *["endog"] * reads_response], "This method")
    for key in wanted:
        if key in overrides or key not in spec.keywords:
            continue
        name = spec.keywords[key]
        names = name if isinstance(name, list) else [name]
        if all(col.has_column(frame, item) for item in names):
            keywords[key] = name
        elif key != "alt" or spec.design.by_alternative:
            cause = (
                "was given as an array" if name is None else f"needs {listing(names)}"
            )
            waiver = "" if key in ("groups", "alt") else f", or {key}=None for none"
            raise ChoiceDataError(
                f"The model's {key} {cause}, which the new data do not have. "
                f"Pass {key}= with the new data{waiver}."
            )
    return keywords


def _own_response(spec: Spec, frame: pd.DataFrame) -> Response | None:
    """Find the model's response in new data; None if they lack what it reads."""
    if col.has_column(frame, spec.response):
        return Response(spec.response, None)
    if spec.design.formula is None or not spec.response:
        return None
    try:
        namespace = {n: unpack_name(n, v) for n, v in spec.response_names.items()}
        return Response(spec.response, Factor.bind(spec.response, frame, namespace))
    except (ChoiceDataError, NameError):
        return None


def response_columns(
    spec: Spec, frame: pd.DataFrame, overrides: Mapping[str, ColumnLike]
) -> list[Hashable]:
    """Name the columns of new data from which `read_new` takes the sets' totals."""
    if not kind_of(spec.kind).has_totals:
        return []
    if "endog" in overrides:
        name = overrides["endog"]
        return [cast("Hashable", name)] if col.has_column(frame, name) else []
    response = _own_response(spec, frame)
    return [] if response is None else response.inputs


def _new_response(
    spec: Spec, frame: pd.DataFrame, keywords: dict[str, Any]
) -> pd.Series | None:
    """Read the response of new data, and take ``endog`` out of the keywords."""
    if "endog" not in keywords:
        response = _own_response(spec, frame)
        return None if response is None else response.of(frame).rename(spec.response)
    if (source := keywords.pop("endog")) is None:
        return None
    return col.column(frame, source, "endog").rename(spec.response)


def _set_totals(
    data: ChoiceData, response: pd.Series, keywords: Mapping[str, ColumnLike]
) -> Floats | None:
    """Sum the response over each set; None if it is blank or zero throughout.

    Counts on unavailable rows stay in the total: a scenario takes away the product, and
    not the people who chose it.
    """
    values = READERS[data.response](response, None, data.sets).marks
    if ((values < 0) | np.isinf(values)).any():
        raise ChoiceDataError(
            f"The response {response.name!r}, which gives the sets' sizes, is negative "
            "or infinite. Correct it, or pass endog=None to make all sets of one size."
        )
    ids = col.columns(data.frame, keywords["groups"], "groups")
    if keywords.get("panel") is not None:
        ids.append(col.column(data.frame, keywords["panel"], "panel"))
    if not data.kind.keeps_unavailable:
        offered = np.zeros(len(values), dtype=bool)
        offered[data.rows] = True
        values = np.where(offered, values, np.nan)
    by_set = pd.Series(values).groupby([col.encode(series)[0] for series in ids])
    member = data.rows[data.sets.any_row()]
    totals = by_set.transform("sum").to_numpy()[member]
    blank = by_set.transform("count").to_numpy()[member] == 0
    if not totals.any():
        return None
    if blank.any():
        warn(
            f"The response {response.name!r} is blank in {data.sets.mention(blank)}, "
            "whose total is taken as one. Fill it in, or pass endog=None to make all "
            "sets of one size.",
            ChoiceDataWarning,
        )
    return np.where(blank, 1.0, totals)


def read_new(
    spec: Spec,
    data: Table | ArrayLike,
    overrides: Mapping[str, ColumnLike],
    weighted: bool = False,
    answered: bool = False,
) -> ChoiceData:
    """Read new data as the estimation data were read.

    Weights are looked for only if `weighted`, and the response is needed only if
    `answered`. Otherwise it may still give the totals of counts or cases.
    """
    if spec.design.formula is None and not isinstance(data, pd.DataFrame):
        frame = _numeric_frame(cast("ArrayLike", data), list(spec.design.factors))
    else:
        frame = col.as_frame(data)
        if spec.design.formula is None:
            frame.columns = frame.columns.map(str)
    keywords = new_keywords(spec, frame, overrides, weighted, answered)
    response = None
    if answered or kind_of(spec.kind).has_totals:
        response = _new_response(spec, frame, keywords)
    if answered and response is None:
        raise ChoiceDataError(
            f"This needs the choices, but the data have no column {spec.response!r}"
            + ("" if spec.response.isidentifier() else ", nor all that it reads")
            + ". Add it, or pass endog=."
        )
    missing = "drop_rows" if spec.missing == "drop_rows" else "drop"
    options = Options(missing=missing, response=spec.kind)
    answers = response if answered else None
    read = prepare(frame, spec.design, keywords, answers, options, learn=False)
    if answered or response is None:
        return read
    totals = _set_totals(read, response, keywords)
    return replace(read, exog=read.matrix, set_totals=totals)
