"""From a formula and a frame to a GLM's arrays; `read_glm` lists the steps."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._data import columns as col
from .._data.checks import check_covariates, find_missing_codes
from .._data.design import Design
from .._data.expressions import Coded
from .._data.factors import Factor
from .._data.formula import COVARIATES, code_terms, parse, split_outside
from .._data.sets import Sets
from .._typing import Array, ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import check_option, count, listing, refuse_unknown, warn
from ..exceptions import ChoiceDataError, ChoiceDataWarning

KEYWORDS = (
    "freq_weights",
    "var_weights",
    "weights",
    "offset",
    "exposure",
    "missing",
    "panel",
)
MAX_COEFFICIENTS = 100


@dataclass(frozen=True)
class GLMData:
    """The rows of a GLM. Saved files hold these fields by name.

    `rows` are the positions in `frame` of the rows that are used, and the arrays have
    one entry for each. `freq` and `var` are the frequency and variance weights. For
    successes and failures, `y` is the share and `var` includes the `trials`. `sources`
    names the offset and exposure columns, with None for one that was an array. `panel`
    holds each row's position in `panel_labels`.
    """

    frame: pd.DataFrame
    rows: Ints
    design: Design
    response: str
    y: Floats
    x: Floats
    offset: Floats
    freq: Floats | None
    var: Floats | None
    sources: dict[str, ColumnLike]
    trials: Floats | None = None
    panel: Ints | None = None
    panel_labels: list[object] | None = None

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are used."""
        return self.frame.index[self.rows]

    def values(self, name: ColumnLike) -> pd.Series:
        """Return a column on the rows that are used."""
        return col.take(col.column(self.frame, name, "segments"), self.rows)

    def read_new(
        self, data: Table | None, **keywords: ColumnLike
    ) -> tuple[Floats, Floats]:
        """Return the design and offset of new data; NaN where a value is missing."""
        refuse_unknown(
            keywords, ("offset", "exposure") if data is not None else (), "predict"
        )
        if data is None:
            return self.x, self.offset
        frame = col.as_frame(data)
        for key, name in self.sources.items():
            if key not in keywords and name is None:
                raise ChoiceDataError(
                    f"The model's {key} was an array. Pass {key}= again."
                )
            keywords.setdefault(key, name)
        rows = np.arange(len(frame))
        values = {}
        lost = np.zeros(len(rows), dtype=bool)
        for name, factor in self.design.factors.items():
            values[name], lacking = factor.evaluate(frame, rows, False)
            lost |= lacking
            for source in factor.required:
                lost |= col.column(frame, source, "the formula").isna().to_numpy()
        offset = _offset(_read_numbers(frame, keywords), len(rows))
        x = self.design.covariate_matrix(values, len(rows))
        return x, np.where(lost, np.nan, offset)


def _read_numbers(
    frame: pd.DataFrame, keywords: dict[str, ColumnLike]
) -> dict[str, Floats]:
    """Read the weights, offset and exposure that were given, on all rows."""
    columns = {}
    for key, source in keywords.items():
        if source is None:
            continue
        values = col.as_floats(col.column(frame, source, key), key)
        wrong = np.isinf(values)
        if key != "offset":
            wrong |= values <= 0 if key == "exposure" else values < 0
        if wrong.any():
            raise ChoiceDataError(
                f"{key} must be finite{' and positive' * (key != 'offset')}."
            )
        columns[key] = values
    return columns


def _offset(numbers: dict[str, Floats], n: int) -> Floats:
    return (
        np.zeros(n) + numbers.get("offset", 0.0) + np.log(numbers.get("exposure", 1.0))
    )


def _read_response(factor: Factor, frame: pd.DataFrame, rows: Ints) -> Floats:
    """Evaluate a response, or one of two counts, as numbers."""
    narrow = factor.planned_width(frame, rows) == 1
    values = factor.values(frame, rows, learn=True) if narrow else np.empty(0)
    if isinstance(values, Coded):
        raise ChoiceDataError(
            f"The response {factor.name!r} does not say which level is the event: "
            "statsmodels takes the first, and R the second. Write I(y == level), or "
            "leave out C() for numbers or yes/no."
        )
    if np.shape(values) not in ((len(rows),), (len(rows), 1)):
        raise ChoiceDataError(
            f"The response {factor.name!r} must give one value per row. For binomial "
            "counts write 'successes + failures ~ terms'."
        )
    series = col.native(pd.Series(np.asarray(values).ravel()))
    if series.dtype.kind in "bif":
        return col.as_floats(series, repr(factor.name))
    truth, others = col.as_truth(series)
    if others:
        raise ChoiceDataError(
            f"The response {factor.name!r} holds {listing(others, 3)}. It must be "
            "numbers, or yes/no; for a level, write I(y == level)."
        )
    return truth


def _check_response(y: Floats, family: families.Family, name: str) -> None:
    """Refuse a response outside the family's range."""
    wrong = ~np.isfinite(y)
    if isinstance(family, families.Gamma | families.InverseGaussian):
        wrong |= y <= 0
    elif not isinstance(family, families.Gaussian):
        wrong |= y < 0
    if isinstance(family, families.Binomial):
        wrong |= y > 1
    if wrong.any():
        raise ChoiceDataError(
            f"The response {name!r} is outside the range of the "
            f"{type(family).__name__} family on {count(wrong.sum(), 'row')}: "
            f"{listing(np.unique(y[wrong]), 3)}."
        )


def refuse_r_terms(formula: str, namespace: Mapping[str, object], glm: bool) -> None:
    """Advise on those terms of R for which a choice model's advice would mislead."""
    response, _, terms = re.sub(r"'[^']*'|\"[^\"]*\"", "", str(formula)).partition("~")
    grouped = (
        "Name people whose rows are not independent with panel=. For a constant per "
        "group write C(x)."
    )
    advice = dict.fromkeys(["cluster", "frailty"], "Name respondents with panel=.")
    if glm:
        advice = dict.fromkeys([*advice, "strata"], grouped) | {
            "strata": "For a constant per stratum write C(x); for a conditional logit "
            "pass model=ConditionalLogit and groups= to a tree."
        }
    event = "As the response write I(y == level), with the level that is the event."
    for text, known in (
        (terms, advice),
        (response, dict.fromkeys(["factor", "as.factor"] * glm, event)),
    ):
        for name in re.findall(r"([\w.]+)\s*\(", text):
            if name in known and not callable(namespace.get(name)):
                raise ChoiceDataError(
                    f"{name}() is from R and is not defined here. {known[name]}"
                )


def _numeric_keywords(
    keywords: dict[str, ColumnLike], family: families.Family
) -> dict[str, ColumnLike]:
    """Check the weights, offset and exposure; ``weights`` becomes ``var_weights``."""
    keywords = dict(keywords)
    weights = keywords.pop("weights", None)
    if weights is not None:
        if keywords.get("var_weights") is not None:
            raise TypeError(
                "weights is another name for var_weights. Pass one of them."
            )
        keywords["var_weights"] = weights
    log_link = isinstance(family.link, families.links.Log)
    if keywords.get("exposure") is not None and not log_link:
        raise ValueError("exposure needs the log link. Use offset.")
    return keywords


def _parse_response(formula: str, family: families.Family) -> tuple[str, list[str]]:
    """Return the response's text, and its terms: one, or successes and failures."""
    response, parts = parse(formula)
    if cbind := re.fullmatch(r"cbind\((.*)\)", response):  # As in R.
        counts = split_outside(cbind[1], ",")
        response = " + ".join(c if c.isidentifier() else f"I({c})" for c in counts)
    terms = split_outside(response, "+")
    max_terms = 2 if isinstance(family, families.Binomial) else 1
    if not response or len(parts) > 1 or len(terms) > max_terms:
        raise ChoiceDataError(
            "A GLM's formula reads 'y ~ terms' or, with the Binomial family, "
            "'successes + failures ~ terms'. For a choice model pass "
            "model=ConditionalLogit."
        )
    return response, terms


class _Exclusions:
    """The rows to leave out: those that lack a named value, or have no weight."""

    def __init__(
        self,
        frame: pd.DataFrame,
        factors: list[Factor],
        numbers: dict[str, Floats],
        ids: list[pd.Series],
    ) -> None:
        inputs = {name for factor in factors for name in factor.required}
        self.missing: dict[Hashable, Mask] = {
            name: col.column(frame, name, "the formula").isna().to_numpy()
            for name in inputs
        }
        for key, values in numbers.items():
            self.missing[key] = np.isnan(values)
        if ids:
            self.missing["panel"] = np.any([col.is_blank(s) for s in ids], axis=0)
        self.weightless = np.zeros(len(frame), dtype=bool)
        for key in set(numbers) & {"freq_weights", "var_weights"}:
            self.weightless |= numbers[key] == 0

    def add_missing(self, name: str, rows: Ints) -> None:
        """Record that a term has no value on these rows."""
        marked = np.isin(np.arange(len(self.weightless)), rows)
        self.missing[name] = self.missing.get(name, False) | marked

    def _incomplete(self) -> Mask:
        no_rows = np.zeros_like(self.weightless)
        return np.any([no_rows, *self.missing.values()], axis=0)

    def _missing_names(self) -> str:
        names = [str(name) for name, rows in self.missing.items() if rows.any()]
        return listing(sorted(names), 12)

    def remaining_rows(self, refuse_missing: bool) -> Ints:
        """Return the positions of the rows that remain; there must be some."""
        incomplete = self._incomplete()
        rows = np.flatnonzero(~incomplete & ~self.weightless)
        if not len(rows) and not incomplete.any():
            raise ChoiceDataError("The data have no row with any weight or trials.")
        if not len(rows) or (refuse_missing and incomplete.any()):
            raise ChoiceDataError(
                f"Values of {self._missing_names()} are missing on "
                f"{count(incomplete.sum(), 'row')} of {len(incomplete):,}. Fill them "
                "in, or leave those rows out."
            )
        return rows

    def report(self, has_trials: bool) -> None:
        """Warn of the rows that were left out."""
        incomplete = self._incomplete()
        if incomplete.any():
            warn(
                f"Dropped {count(incomplete.sum(), 'row')} with missing values in "
                f"{self._missing_names()}.",
                ChoiceDataWarning,
            )
        if self.weightless.any():
            warn(
                f"Dropped {count(self.weightless.sum(), 'row')} with zero weight"
                f"{' or no trials' * has_trials}.",
                ChoiceDataWarning,
            )


class _Evaluated(NamedTuple):
    """The rows that are used, and on them the factors and the terms of the response."""

    rows: Ints
    factors: dict[str, Array]
    responses: list[Floats]


def _evaluate_complete_rows(
    frame: pd.DataFrame,
    design: Design,
    response: str,
    response_factors: list[Factor],
    exclusions: _Exclusions,
    refuse_missing: bool,
) -> _Evaluated:
    """Evaluate the formula, and leave out rows until every term has a value.

    A term such as log(x) can be missing where x is not. Transforms and levels are
    learnt from the rows that are used, so each exclusion calls for another pass.
    """
    has_trials = len(response_factors) == 2
    while True:
        rows = exclusions.remaining_rows(refuse_missing)
        design.check_size(frame, rows, limit=MAX_COEFFICIENTS)
        values = {}
        undefined = {}
        for name, factor in design.factors.items():
            values[name], undefined[name] = factor.evaluate(frame, rows, True)
        responses = [_read_response(factor, frame, rows) for factor in response_factors]
        undefined[response] = np.asarray(np.isnan(responses).any(axis=0))
        no_trials = ~np.any(responses, axis=0) & has_trials
        if not any(marked.any() for marked in (no_trials, *undefined.values())):
            exclusions.report(has_trials)
            return _Evaluated(rows, values, responses)
        exclusions.weightless[rows[no_trials]] = True
        for name, marked in undefined.items():
            exclusions.add_missing(name, rows[marked])


def _design_matrix(design: Design, values: dict[str, Array], n_rows: int) -> Floats:
    """Code the terms in `design`, and return its checked matrix (rows, columns)."""
    design.trait_terms = code_terms(
        COVARIATES, design.trait_parts, design.factors, MAX_COEFFICIENTS
    )
    names = design.covariate_names
    if not 0 < len(names) <= min(MAX_COEFFICIENTS, n_rows):
        raise ChoiceDataError(
            f"The model has {len(names):,} coefficients. A tree takes "
            f"from 1 to {MAX_COEFFICIENTS}, and no more than there are rows."
        )
    x = np.ascontiguousarray(design.covariate_matrix(values, n_rows))
    infinite = ~np.isfinite(x).all(axis=0)
    if infinite.any():
        raise ChoiceDataError(f"{names[infinite.argmax()]!r} has infinite values.")
    check_covariates(x, names, "in the data")
    return x


def _with_panel(data: GLMData, ids: list[pd.Series]) -> GLMData:
    """Add each row's person, whom the columns `ids` name."""
    people = Sets.from_ids([col.take(series, data.rows) for series in ids])
    if len(people) < 2:
        raise ChoiceDataError(
            "panel has the same value on every row. It must name each row's person."
        )
    return replace(data, panel=people.codes, panel_labels=people.labels.tolist())


def read_glm(
    formula: str,
    data: Table,
    namespace: Mapping[str, object],
    family: families.Family,
    keywords: dict[str, ColumnLike],
) -> GLMData:
    """Read the rows that have every value that the model needs."""
    frame = col.as_frame(data)
    keywords = dict(keywords)
    missing = keywords.pop("missing", "drop")
    panel = keywords.pop("panel", None)
    ids = [] if panel is None else col.columns(frame, panel, "panel")
    check_option("missing", missing, ("drop", "raise"))
    keywords = _numeric_keywords(keywords, family)

    # Parse the formula.
    refuse_r_terms(formula, namespace, glm=True)
    response, response_terms = _parse_response(formula, family)
    design = Design.from_formula("0", frame, namespace, split_outside(formula, "~")[1])
    response_factors = [Factor.bind(term, frame, namespace) for term in response_terms]

    # Evaluate it on the complete rows.
    numbers = _read_numbers(frame, keywords)
    factors = [*response_factors, *design.factors.values()]
    exclusions = _Exclusions(frame, factors, numbers, ids)
    refuse_missing = str(missing) == "raise"
    rows, values, responses = _evaluate_complete_rows(
        frame, design, response, response_factors, exclusions, refuse_missing
    )
    x = _design_matrix(design, values, len(rows))
    names = [*design.covariate_names, *response_terms]
    for suspect in find_missing_codes([*x.T, *responses], names):
        warn(str(suspect), ChoiceDataWarning)
    numbers = {key: column[rows] for key, column in numbers.items()}

    # Successes and failures become a share, weighted by the trials.
    y = responses[0]
    var = numbers.get("var_weights")
    trials = None
    if len(responses) == 2:
        trials = responses[0] + responses[1]
        y = y / np.where(trials > 0, trials, np.nan)
        var = trials * (1 if var is None else var)
    _check_response(y, family, response)

    sources: dict[str, ColumnLike] = {
        key: keywords[key] if col.has_column(frame, keywords[key]) else None
        for key in ("offset", "exposure")
        if key in numbers
    }
    offset = _offset(numbers, len(rows))
    freq = numbers.get("freq_weights")
    glm_data = GLMData(
        frame, rows, design, response, y, x, offset, freq, var, sources, trials
    )
    return _with_panel(glm_data, ids) if ids else glm_data
