"""Read a frame or arrays into checked choice data, for estimation or prediction."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._typing import Array, ArrayLike, ColumnLike, Floats, Ints, Mask, Table
from .._utils.messages import check_option, fail, listing, refuse_unknown, warn
from ..exceptions import ChoiceDataError, ChoiceDataWarning
from . import columns as col
from .answers import READERS, Answers, Offer, Response
from .columns import Subset, check_ids, refuse_twins, rows_with_ids, selected_rows
from .dataset import ChoiceData, Spec
from .design import Design, matrix_of
from .expressions import unpack_name
from .factors import Factor
from .formula import parse
from .responses import response_type_of
from .sets import (
    ALONE,
    MISSING,
    SKIPPED_PLACE,
    WEIGHTLESS,
    Dropped,
    Sets,
    announce,
    drop_notes,
    nothing_left,
)

KEYWORDS = ("groups", "alt", "panel", "avail", "offset", "weights", "freq_weights")
MAX_ALTERNATIVES = 100_000
_WEIGHTS = ("weights", "freq_weights")


class Options(NamedTuple):
    """The keywords that do not give a value per row."""

    subset: Subset = None
    base: Hashable = None
    missing: str = "drop"
    response: str = "choice"
    scale: ColumnLike = None


def prepare(
    frame: pd.DataFrame,
    design: Design,
    keywords: Mapping[str, ColumnLike],
    response: pd.Series | None = None,
    options: Options | None = None,
    learn: bool = True,
) -> ChoiceData:
    """Turn a frame into checked choice data.

    With `options` and `learn`, the design learns its levels and columns from these
    rows; otherwise it is applied as it stands.
    """
    reader = Reader(frame, design, keywords, response, options or Options())
    data = reader.finish(learn and options is not None)
    announce(data.notes)
    return data


def check_keywords(
    design: Design, keywords: Mapping[str, ColumnLike], options: Options
) -> None:
    """Refuse keywords that cannot do for any data."""
    check_option("missing", options.missing, ("drop", "drop_rows", "raise"))
    response_type_of(options.response)
    if keywords.get("groups") is None:
        raise ChoiceDataError(
            "Name the column that identifies the choice sets with groups=."
        )
    if design.by_alternative and keywords.get("alt") is None:
        raise ChoiceDataError(
            "The formula's second and third parts give coefficients by alternative. "
            "Name the column that labels the alternatives with alt=."
        )


class Reader:
    """The state of one pass over a frame. Row masks refer to `self.rows`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        design: Design,
        keywords: Mapping[str, ColumnLike],
        response: pd.Series | None,
        options: Options,
    ) -> None:
        check_keywords(design, keywords, options)
        self.frame, self.design, self.options = frame, design, options
        self.scope = selected_rows(frame, options.subset)
        if not len(self.scope):
            raise ChoiceDataError("The data have no rows, or subset selects none.")
        self.given = {
            key: col.column(frame, value, key)
            for key, value in keywords.items()
            if value is not None and key != "groups"
        }
        if response is not None:
            self.given["response"] = response
        ids = col.columns(frame, keywords["groups"], "groups")
        if (panel := self.given.get("panel")) is not None:
            # A series computed from a column keeps its name, so compare values too.
            ids = [panel] + [
                s
                for s in ids
                if s.name is None or s.name != panel.name or not s.equals(panel)
            ]
        self._ids = ids
        self.rows = rows_with_ids(frame, self.scope, ids, self.given)
        self.given = {key: col.take(s, self.rows) for key, s in self.given.items()}
        self.sets = Sets.from_ids([col.take(series, self.rows) for series in ids])
        levels = getattr(self.sets.labels, "levels", [self.sets.labels])
        for series, level in zip(ids, levels, strict=False):
            role = "panel" if series is panel else "groups"
            check_ids(level, col.describe(series, role))
        if (alt := self.given.get("alt")) is not None:
            labels = pd.Index(self._alt[1].tolist())
            refuse_twins(labels, col.describe(alt, "alt"))
        self.incomplete = np.zeros(len(self.sets), dtype=bool)
        self.culprits: dict[str, None] = {}
        self.available = np.ones(len(self.rows), dtype=bool)
        self.lost = np.zeros(len(self.rows), dtype=bool)
        self.answers: Answers | None = None
        if "avail" in self.given:
            self._read_availability()
        self.numbers = {
            key: col.as_floats(series, col.describe(series, key))
            for key, series in self.given.items()
            if key in ("offset", *_WEIGHTS)
        }
        if response is not None:
            self.answers = READERS[options.response](
                self.given["response"], alt, self.sets
            )
            if self._mark_unanswered():
                self.culprits[self.answers.name] = None
        self._mark_missing_inputs()
        self._check_sets()

    @cached_property
    def _alt(self) -> tuple[Ints, pd.Index]:
        return col.encode(self.given["alt"])

    def _read_availability(self) -> None:
        series = self.given["avail"]
        truth, others = col.as_truth(series)
        if others:
            raise ChoiceDataError(
                f"{col.describe(series, 'avail')} holds {listing(others)}. It must be "
                "0/1, True/False or yes/no."
            )
        self.available = truth != 0
        self._mark_missing(np.isnan(truth), series.name or "avail")

    def _mark_missing(self, rows: Mask, name: Hashable) -> bool:
        if not rows.any() or not (rows := rows & self.available).any():
            return False
        self.culprits[str(name)] = None
        if self.options.missing == "drop_rows":
            self.lost |= rows
            self.available &= ~rows
            self._mark_unanswered()
        else:
            self.incomplete |= self.sets.tally(rows) > 0
        return True

    def _mark_unanswered(self) -> bool:
        """Drop the sets whose answer is blank, or went with a dropped row."""
        if self.answers is None:
            return False
        sets = self.answers.unanswered(self.available, self.sets.tally(self.lost) > 0)
        self.incomplete |= sets
        return bool(sets.any())

    def _mark_missing_inputs(self) -> None:
        """Mark the sets in which an available row lacks a value."""
        for key, series in self.given.items():
            optional = self.answers and not self.answers.blank_is_missing
            if key not in ("avail", "panel", *["response"] * bool(optional)):
                self._mark_missing(col.is_blank(series), series.name or key)
        for name in dict.fromkeys(
            name for factor in self.design.factors.values() for name in factor.required
        ):
            series = col.take(col.column(self.frame, name, "the formula"), self.rows)
            if ((gaps := col.is_missing(series)) & self.available).any():
                self._refuse_empty_alternative(name, gaps)
                self._mark_missing(gaps, name)

    def _refuse_empty_alternative(self, name: Hashable, gaps: Mask) -> None:
        """Do not drop every set with an alternative to which a column is alien."""
        if "alt" not in self.given or self.options.missing == "drop_rows":
            return
        codes, labels = self._alt
        rows = self.available & (codes >= 0)
        offered, known = (
            np.bincount(codes[r], minlength=len(labels)) for r in (rows, rows & ~gaps)
        )
        if known.any() and len(empty := labels[(offered >= 5) & (known == 0)]):
            fail(
                ChoiceDataError(
                    f"{name!r} is missing on every row of alternative "
                    f"{listing(empty)}. If it does not apply there, as for an opt-out, "
                    "fill in 0 (or a category's first level) and give that alternative "
                    "a constant. If the alternative was not on offer, mark it with "
                    "avail=."
                )
            )

    def _check_sets(self) -> None:
        """Check choices, labels and weights, and find the uninformative sets."""
        complete = ~self.sets.rows_of(self.incomplete) & ~self.lost
        has_panel, has_subset = "panel" in self.given, self.options.subset is not None
        offer = Offer(self.sets, complete, self.available, has_panel, has_subset)
        if self.answers is not None:
            self.answers.check(offer)
        offered = complete & self.available
        sets = self.sets.select(offered)
        sets.refuse(
            sets.sizes > MAX_ALTERNATIVES,
            f"The limit of {MAX_ALTERNATIVES:,} alternatives is exceeded in",
            "Sample the alternatives, or check that groups= identifies the sets.",
        )
        if (alt := self.given.get("alt")) is not None:
            codes, labels = self._alt
            sets.refuse(
                sets.repeating(_kept(codes, offered), len(labels)),
                f"{col.describe(alt, 'alt')} repeats a label within",
                "Remove duplicated rows, or use a column of distinct labels. "
                + offer.merged_hint,
            )
        elif self.answers is None:  # Else merged sets show as several choices.
            used = {n for factor in self.design.factors.values() for n in factor.inputs}
            if (by := self.sets.restarted_by(self.frame, self.rows, used)) is not None:
                warn(
                    f"The set numbers seem to restart in each {by!r}, and sets with "
                    f"one number are merged. If they differ, add {by!r} to "
                    "groups=[...]; if not, sort the rows by set or pass alt=.",
                    ChoiceDataWarning,
                )
        self.weightless = np.zeros(len(self.sets), dtype=bool)
        for key in _WEIGHTS:
            if key in self.numbers:
                self._check_weights(key, sets, _kept(self.numbers[key], offered))
                zero = offered & (self.numbers[key] == 0)
                self.weightless |= self.sets.tally(zero) > 0
        self._find_uninformative()

    def _find_uninformative(self) -> None:
        sizes = self.sets.tally(self.available) * ~(self.incomplete | self.weightless)
        self.alone, self.idle = sizes == 1, np.zeros(len(sizes), dtype=bool)
        if self.answers is not None and self.answers.idle_cause:
            self.idle = (sizes > 0) & self.answers.idle(self.available)
            self.alone &= ~self.idle

    def _check_weights(self, key: str, sets: Sets, values: Floats) -> None:
        role = col.describe(self.given[key], key)
        weights = sets.shared_value(values, role)
        sets.refuse(
            (weights < 0) | np.isinf(weights),
            f"{role} is negative or infinite in",
            "Weights must be finite, and zero or more.",
        )
        if key == "freq_weights":
            sets.refuse(
                weights != np.round(weights),
                f"{role} is not a whole number in",
                "It counts identical sets; for sampling weights use weights=.",
            )

    def _used(self) -> Mask:
        if self.lost.any():  # A transformation may have taken more rows since.
            self._find_uninformative()
        dropped = self.incomplete | self.weightless | self.idle
        if self.answers is not None:
            dropped = dropped | self.alone
        return self.available & ~self.sets.rows_of(dropped)

    def usable_rows(self) -> Ints:
        """Drop what stateless terms make missing, and return the rows that are left."""
        for name, factor in self.design.factors.items():
            used = self._used()
            self._refuse_infinite_inputs(factor.inputs, used)
            if used.any() and not factor.n_passes:
                rows = _kept(self.rows, used)
                lacking = np.asarray(
                    pd.isna(factor.uncoded_values(self.frame, rows)[0])
                )
                if lacking.any():
                    used[used] = lacking.reshape(len(lacking), -1).any(axis=1)
                    self._mark_missing(used, name)
        return _kept(self.rows, self._used())

    def _evaluate(self, learn: bool) -> dict[str, Array]:
        """Evaluate the factors, again if a transformation gives missing values."""
        while True:
            used = self._used()
            self._refuse_if_unusable(used)
            values, clean, rows = {}, True, _kept(self.rows, used)
            if learn:
                alt = self.given.get("alt")
                by_alternative = alt is not None and self.design.by_alternative
                offered = self.given["alt"][used] if by_alternative else None
                self.design.check_size(self.frame, rows, offered)
            for name, factor in self.design.factors.items():
                # A plain column's infinity shows in the matrix, if all its rows enter.
                if learn and (factor.code != "_column0" or self.design.by_alternative):
                    self._refuse_infinite_inputs(factor.inputs, used)
                values[name], lacking = factor.evaluate(self.frame, rows, learn)
                if lacking.any():
                    marked = np.zeros(len(used), dtype=bool)
                    marked[used] = lacking
                    clean = not self._mark_missing(marked, name)
            if clean:
                return values

    def _refuse_infinite_inputs(self, names: list[Hashable], used: Mask) -> None:
        # center() and the like would turn one infinity into NaN on every row.
        for name in names:
            series = col.take(col.column(self.frame, name, "the formula"), self.rows)
            if series.dtype.kind == "f":
                infinite = np.isinf(col.as_floats(series, str(name)))
                _refuse_infinite(self.sets, infinite & used, repr(name))

    def _refuse_if_unusable(self, used: Mask) -> None:
        if self.options.missing == "raise":
            self.sets.refuse(
                self.incomplete,
                f"Values of {listing(self.culprits, 12)} are missing in",
                "Fill them in, mark the rows with avail=, or pass missing='drop'.",
            )
        if not used.any():
            raise nothing_left(self.dropped())

    def _skipping(self) -> Mask:
        """Mark the sets whose ranks skip a place, unless `subset` took a row out."""
        if self.answers is None:
            return np.zeros(len(self.sets), dtype=bool)
        skipping = self.answers.skipping(self.available)
        if skipping.any() and len(self.rows) < len(self.frame):
            ids = pd.MultiIndex.from_arrays(self._ids)
            removed = np.setdiff1d(np.arange(len(ids)), self.rows)
            skipping &= self.sets.tally(ids[self.rows].isin(ids[removed])) == 0
        return skipping

    def dropped(self) -> list[Dropped]:
        """List the sets that are left out, by cause."""
        alone, complete = self.alone & (self.answers is not None), ~self.incomplete
        causes = {
            MISSING: self.incomplete,
            WEIGHTLESS: self.weightless & complete,
            ALONE: alone & complete,
            self.answers.idle_cause if self.answers else "": self.idle & complete,
            SKIPPED_PLACE: self._skipping() & complete & ~self.weightless,
        }
        culprits = [*self.culprits]
        found = [
            Dropped(cause, int(marked.sum()), self.sets.first(marked), culprits)
            for cause, marked in causes.items()
            if marked.any()
        ]
        if len(lost := self.rows[self.lost & ~self.sets.rows_of(~complete)]):
            labels = pd.Index(
                self.frame.index[lost[:6]].tolist(), name="index", tupleize_cols=False
            )
            found.append(Dropped(MISSING, len(lost), labels, culprits, "row"))
        return found

    def finish(self, learn: bool) -> ChoiceData:
        """Build the design matrix on the rows that are left."""
        design, values = self.design, self._evaluate(learn)
        used = self._used()
        sets, everything = self.sets.select(used), used.all()
        positions = self.rows if everything else np.flatnonzero(used)
        alt, alt_codes, labels = self.given.get("alt"), None, pd.Index([])
        if alt is not None:
            alt = col.take(alt, positions)
            alt_codes, labels = self._alt if everything else col.encode(alt)
        if learn:
            design.learn(labels.tolist(), self.options.base)
        exog = matrix_of(design, values, alt, self.frame, len(positions))
        numbers = {key: value[used] for key, value in self.numbers.items()}
        if len(odd := np.flatnonzero(~np.isfinite(exog.largest))):
            for factor in design.factors.values() if learn else ():
                self._refuse_infinite_inputs(factor.inputs, used)
            name = design.names[odd[0]]
            _refuse_infinite(sets, ~np.isfinite(exog.column(odd[0])), repr(name))
        for name, value in numbers.items():
            _refuse_infinite(sets, ~np.isfinite(value), repr(name))
        per_set = {k: sets.any_value(numbers[k]) for k in _WEIGHTS if k in numbers}
        if "panel" in self.given:
            codes = col.encode(col.take(self.given["panel"], positions))[0]
            per_set["panel"] = sets.any_value(codes)
        traits = _traits(design, values, sets, per_set.get("panel"))
        settled = np.full(len(self.frame), np.nan)
        alone = self.sets.rows_of(self.alone & ~self.incomplete)
        settled[self.rows[alone]] = 1.0
        settled[self.rows[~self.available & ~self.lost]] = 0.0
        kind = response_type_of(self.options.response)
        answers = None if self.answers is None else self.answers.values(used)
        return ChoiceData(
            frame=self.frame,
            scope=self.scope,
            rows=self.scope if len(positions) == len(self.scope) else self.rows[used],
            settled=settled if len(self.scope) == len(settled) else settled[self.scope],
            sets=sets,
            exog=exog,
            chosen=None if answers is None else kind.chosen(answers),
            alt=alt_codes,
            offset=numbers.get("offset"),
            panel=per_set.get("panel"),
            weights=per_set.get("weights"),
            freq=per_set.get("freq_weights"),
            notes=drop_notes(self.dropped()),
            alt_labels=labels.tolist(),
            traits=traits,
            response=kind.name,
            answers=None if kind.name == "choice" else answers,
            scales=_scales(design, values, sets),
        )


def _kept(values: Array, rows: Mask) -> Array:
    """Select some rows, without a copy when they are all there are."""
    return values if rows.all() else values[rows]


def _traits(
    design: Design, values: dict[str, Array], sets: Sets, panel: Ints | None
) -> Floats | None:
    """Reduce the columns that describe respondents to a row for each."""
    if not design.trait_terms:
        return None
    people = sets
    if panel is not None:
        people = replace(sets.respondents(panel), codes=panel[sets.codes])
    matrix, out = design.covariate_matrix(values, len(sets.codes)), []
    for name, value in zip(design.covariate_names, matrix.T, strict=True):
        _refuse_infinite(sets, ~np.isfinite(value), repr(name))
        out.append(people.shared_value(value, f"The respondents' covariate {name!r}"))
    return np.column_stack(out)


def _scales(design: Design, values: dict[str, Array], sets: Sets) -> Floats | None:
    """Reduce the columns that scale utility to a row for each set."""
    if not design.scale_terms:
        return None
    matrix, out = design.scale_matrix(values, len(sets.codes)), []
    for name, value in zip(design.scale_names, matrix.T, strict=True):
        _refuse_infinite(sets, ~np.isfinite(value), repr(name))
        out.append(sets.shared_value(value, f"The scale's column {name!r}"))
    return np.column_stack(out)


def _refuse_infinite(sets: Sets, rows: Mask, name: str) -> None:
    if rows.any():
        sets.refuse(
            sets.tally(rows) > 0,
            f"{name} is infinite in",
            "Look for a log of zero or a division by zero. Mark an alternative that "
            "was not on offer with avail=.",
        )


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
    covariates: str | None = None,
) -> Source:
    """Read a frame through a formula."""
    frame = col.as_frame(data)
    name, response = parse(formula)[0], None
    outside = {}
    if with_response:
        bound = Response.bind(formula, frame, namespace)
        response = bound.of(frame)
        outside = {} if bound.factor is None else bound.factor.outside
    design = Design.from_formula(formula, frame, namespace, covariates, options.scale)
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
    reads_response = answered or response_type_of(spec.kind).has_totals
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
    if not response_type_of(spec.kind).has_totals:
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
    if not data.response_type.keeps_unavailable:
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
    if answered or response_type_of(spec.kind).has_totals:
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
