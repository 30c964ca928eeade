"""From a formula and a frame to a GLM's arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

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
from .._typing import ColumnLike, Floats, Ints, Table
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
    """The rows of a GLM. `sources` names the offset and exposure columns, if any.

    For successes and failures, `y` is the share and `var` includes the `trials`.
    `panel` holds each row's position in `panel_labels`.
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
        rows, values = np.arange(len(frame)), {}
        lost = np.zeros(len(rows), dtype=bool)
        for name, factor in self.design.factors.items():
            values[name], lacking = factor.evaluate(frame, rows, False)
            lost |= lacking
            for source in factor.required:
                lost |= col.column(frame, source, "the formula").isna().to_numpy()
        offset = _offset(_numbers(frame, keywords), len(rows))
        x = self.design.covariate_matrix(values, len(rows))
        return x, np.where(lost, np.nan, offset)


def _numbers(frame: pd.DataFrame, keywords: dict[str, ColumnLike]) -> dict[str, Floats]:
    out = {}
    for key, value in keywords.items():
        if value is not None:
            out[key] = numbers = col.as_floats(col.column(frame, value, key), key)
            wrong = np.isinf(numbers) | (numbers < 0) * (key != "offset")
            if wrong.any() or (key == "exposure" and (numbers == 0).any()):
                raise ChoiceDataError(
                    f"{key} must be finite{' and positive' * (key != 'offset')}."
                )
    return out


def _offset(numbers: dict[str, Floats], n: int) -> Floats:
    return (
        np.zeros(n) + numbers.get("offset", 0.0) + np.log(numbers.get("exposure", 1.0))
    )


def _response(factor: Factor, frame: pd.DataFrame, rows: Ints) -> Floats:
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
    positive = isinstance(family, families.Gamma | families.InverseGaussian)
    wrong = ~np.isfinite(y)
    if not isinstance(family, families.Gaussian):
        wrong |= (y <= 0 if positive else y < 0) | (
            (y > 1) & isinstance(family, families.Binomial)
        )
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


def read_glm(
    formula: str,
    data: Table,
    namespace: Mapping[str, object],
    family: families.Family,
    keywords: dict[str, ColumnLike],
) -> GLMData:
    """Read the rows that have every value that the model needs."""
    frame, keywords = col.as_frame(data), dict(keywords)
    missing = keywords.pop("missing", "drop")
    panel = keywords.pop("panel", None)
    ids = [] if panel is None else col.columns(frame, panel, "panel")
    check_option("missing", missing, ("drop", "raise"))
    if keywords.get("weights") is not None and keywords.get("var_weights") is not None:
        raise TypeError("weights is another name for var_weights. Pass one of them.")
    if (alias := keywords.pop("weights", None)) is not None:
        keywords["var_weights"] = alias
    log_link = isinstance(family.link, families.links.Log)
    if keywords.get("exposure") is not None and not log_link:
        raise ValueError("exposure needs the log link. Use offset.")
    refuse_r_terms(formula, namespace, glm=True)
    response, parts = parse(formula)
    if bound := re.fullmatch(r"cbind\((.*)\)", response):  # As in R.
        counts = split_outside(bound[1], ",")
        response = " + ".join(c if c.isidentifier() else f"I({c})" for c in counts)
    sides = split_outside(response, "+")
    most = 2 if isinstance(family, families.Binomial) else 1
    if not response or len(parts) > 1 or len(sides) > most:
        raise ChoiceDataError(
            "A GLM's formula reads 'y ~ terms' or, with the Binomial family, "
            "'successes + failures ~ terms'. For a choice model pass "
            "model=ConditionalLogit."
        )
    design = Design.from_formula("0", frame, namespace, split_outside(formula, "~")[1])
    answers = [Factor.bind(side, frame, namespace) for side in sides]
    numbers = _numbers(frame, keywords)
    inputs = {
        n for factor in (*answers, *design.factors.values()) for n in factor.required
    }
    gaps = {n: col.column(frame, n, "the formula").isna().to_numpy() for n in inputs}
    gaps |= {key: np.isnan(values) for key, values in numbers.items()}
    if ids:
        gaps["panel"] = np.any([col.is_blank(series) for series in ids], axis=0)
    weightless = np.zeros(len(frame), dtype=bool)
    for key in set(numbers) & {"freq_weights", "var_weights"}:
        weightless |= numbers[key] == 0
    while True:
        lost = np.any([weightless & False, *gaps.values()], axis=0)
        rows = np.flatnonzero(~lost & ~weightless)
        culprits = listing(sorted(str(n) for n, gap in gaps.items() if gap.any()), 12)
        if not len(rows) and not lost.any():
            raise ChoiceDataError("The data have no row with any weight or trials.")
        if not len(rows) or (missing == "raise" and lost.any()):
            raise ChoiceDataError(
                f"Values of {culprits} are missing on {count(lost.sum(), 'row')} of "
                f"{len(frame):,}. Fill them in, or leave those rows out."
            )
        design.check_size(frame, rows, limit=MAX_COEFFICIENTS)
        found = {n: f.evaluate(frame, rows, True) for n, f in design.factors.items()}
        ys = [_response(factor, frame, rows) for factor in answers]
        new = {n: bad for n, (_, bad) in found.items()}
        new[response] = np.asarray(np.isnan(ys).any(axis=0))
        empty = ~np.any(ys, axis=0) & (len(ys) == 2)
        weightless[rows[empty]] = True
        if not any(bad.any() for bad in (empty, *new.values())):
            break
        for name, bad in new.items():
            gap = np.isin(np.arange(len(frame)), rows[bad])
            gaps[name] = gaps.get(name, False) | gap
    if lost.any():
        warn(
            f"Dropped {count(lost.sum(), 'row')} with missing values in {culprits}.",
            ChoiceDataWarning,
        )
    if weightless.any():
        warn(
            f"Dropped {count(weightless.sum(), 'row')} with zero weight"
            f"{' or no trials' * (len(ys) == 2)}.",
            ChoiceDataWarning,
        )
    design.trait_terms = code_terms(
        COVARIATES, design.trait_parts, design.factors, MAX_COEFFICIENTS
    )
    if not 0 < len(design.covariate_names) <= min(MAX_COEFFICIENTS, len(rows)):
        raise ChoiceDataError(
            f"The model has {len(design.covariate_names):,} coefficients. A tree takes "
            f"from 1 to {MAX_COEFFICIENTS}, and no more than there are rows."
        )
    x = np.ascontiguousarray(
        design.covariate_matrix({n: v for n, (v, _) in found.items()}, len(rows))
    )
    if (infinite := ~np.isfinite(x).all(axis=0)).any():
        raise ChoiceDataError(
            f"{design.covariate_names[infinite.argmax()]!r} has infinite values."
        )
    check_covariates(x, design.covariate_names, "in the data")
    for suspect in find_missing_codes([*x.T, *ys], [*design.covariate_names, *sides]):
        warn(str(suspect), ChoiceDataWarning)
    numbers = {key: values[rows] for key, values in numbers.items()}
    y, var, trials = ys[0], numbers.get("var_weights"), None
    if len(ys) == 2:
        trials = ys[0] + ys[1]
        y = y / np.where(trials > 0, trials, np.nan)
        var = trials * (1 if var is None else var)
    _check_response(y, family, response)
    sources: dict[str, ColumnLike] = {
        key: keywords[key] if col.has_column(frame, keywords[key]) else None
        for key in ("offset", "exposure")
        if key in numbers
    }
    offset, freq = _offset(numbers, len(rows)), numbers.get("freq_weights")
    read = GLMData(
        frame, rows, design, response, y, x, offset, freq, var, sources, trials
    )
    if not ids:
        return read
    people = Sets.from_ids([col.take(series, rows) for series in ids])
    if len(people) < 2:
        raise ChoiceDataError(
            "panel has the same value on every row. It must name each row's person."
        )
    return replace(read, panel=people.codes, panel_labels=people.labels.tolist())
