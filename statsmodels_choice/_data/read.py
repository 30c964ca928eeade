"""Read a frame or arrays into checked choice data, for estimation or prediction.

`read_formula` and `read_arrays` read the estimation data, and return with them a `Spec`
of how they were read. `read_new` applies that to other data. All three end in a
`Reader`, which takes these steps:

1. Select the rows of ``subset``, and group them into sets by their ids.
2. Read availability, the opt-out's marker, offsets, weights and the response.
3. Mark the rows or sets with missing values, and refuse impossible sets.
4. Evaluate the formula's factors on the rows that are left. If a transformation gives
   new missing values, mark those too and evaluate again.
5. Build the design matrix and the `ChoiceData`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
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
from .design import Design, Matrix, matrix_of
from .expressions import unpack_name
from .factors import Factor
from .formula import parse
from .opt_out import Evidence, decide, gather, marker_name, offer_in_set
from .responses import response_type_of
from .sets import (
    ALONE,
    MISSING,
    N_EXAMPLES,
    SKIPPED_PLACE,
    WEIGHTLESS,
    Dropped,
    Sets,
    announce,
    drop_notes,
    nothing_left,
)

KEYWORDS = ("groups", "alt", "panel", "avail", "offset", "weights", "freq_weights")
"""The keywords that give a value per row."""
MAX_ALTERNATIVES = 100_000
_WEIGHTS = ("weights", "freq_weights")
_FOR_PREDICTION = ("groups", "alt", "panel", "avail", "offset")
_MIN_BLANK_ROWS = 5
"""A column that is blank on all the rows of an alternative is taken not to apply to it
if they are so many. A tuning choice: fewer may well be blank by accident."""


class Options(NamedTuple):
    """The keywords that do not give a value per row."""

    subset: Subset = None
    base: Hashable = None
    missing: str = "drop"
    response: str = "choice"
    scale: ColumnLike = None
    nonlinear: str | None = None
    parameters: Mapping[str, float] | None = None
    opt_out: Hashable | None = None


DATA_KEYWORDS = (*KEYWORDS, *Options._fields)


def split_keywords(
    given: dict[str, Any],
) -> tuple[dict[str, Any], Options, dict[str, Any]]:
    """Sort keywords into those with a value per row, data options and the rest."""
    rest = dict(given)
    keywords = {key: rest.pop(key) for key in KEYWORDS if key in rest}
    options = Options(**{key: rest.pop(key) for key in Options._fields if key in rest})
    return keywords, options, rest


def check_keywords(
    design: Design, keywords: Mapping[str, ColumnLike], options: Options
) -> None:
    """Refuse keywords that are wrong whatever the data."""
    check_option("missing", options.missing, ("drop", "drop_rows", "raise"))
    response_type_of(options.response)  # This refuses an unknown name.
    if options.response == "cases" and design.nonlinear is not None:
        raise ValueError(
            "response='cases' is for the plain logit, and takes no nonlinear=. If each "
            "set has one case, leave response= out."
        )
    if keywords.get("groups") is None:
        raise ChoiceDataError(
            "Name the column that identifies the choice sets with groups=."
        )
    if design.by_alternative and keywords.get("alt") is None:
        raise ChoiceDataError(
            "The formula's second and third parts give coefficients by alternative. "
            "Name the column that labels the alternatives with alt=."
        )


def prepare(
    frame: pd.DataFrame,
    design: Design,
    keywords: Mapping[str, ColumnLike],
    response: pd.Series | None = None,
    options: Options | None = None,
    learn: bool = True,
) -> ChoiceData:
    """Turn a frame into checked choice data, and warn of what was dropped.

    With `options` and `learn`, the design learns its levels and columns from these
    rows; otherwise it is applied as it stands.
    """
    learn = learn and options is not None
    options = options or Options()
    reader = Reader(frame, design, keywords, options)
    doubts = []
    marker = marker_name(frame, options.opt_out) if learn else None
    if marker is not None:
        evidence = [reader.opt_out_evidence(marker)]
        is_named = options.opt_out is not None
        doubts = decide(design, marker, evidence, keywords.get("alt"), is_named)
    reader.screen(response)
    data = reader.finish(learn)
    data.notes.extend(doubts)
    announce(data.notes)
    return data


class Reader:
    """One pass over a frame: it is made, and then takes `screen` and `finish`.

    Nothing is removed on the way. Masks record what is to be left out, and why.

    Attributes
    ----------
    scope : ndarray of int
        The positions in the frame that ``subset`` selects.
    rows : ndarray of int, shape (rows,)
        Those of them that have ids. All else here refers to these rows.
    sets : Sets
    given : dict of Series
        The column of each keyword but ``groups``, and of the response.
    numbers : dict of ndarray, shape (rows,)
        The offset and the weights among them, as floats.
    answers : Answers or None
        The response, if there is one.
    available : ndarray of bool, shape (rows,)
        The rows that were on offer, less the `dropped_rows`.
    opt_out : ndarray of bool of shape (rows,), or None
        The rows that have no attributes.
    dropped_rows : ndarray of bool, shape (rows,)
        The rows that ``missing="drop_rows"`` takes out of their sets.
    incomplete : ndarray of bool, shape (sets,)
        The sets that are dropped for a missing value.
    weightless, alone, uninformative : ndarray of bool, shape (sets,)
        The sets with zero weight, with one available row, and with an answer that says
        nothing about the coefficients.
    missing_columns : dict
        Its keys name the columns that have missing values, in the order found.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        design: Design,
        keywords: Mapping[str, ColumnLike],
        options: Options,
    ) -> None:
        check_keywords(design, keywords, options)
        self.frame = frame
        self.design = design
        self.options = options

        # Step 1: the rows and their sets.
        self.scope = selected_rows(frame, options.subset)
        if not len(self.scope):
            raise ChoiceDataError("The data have no rows, or subset selects none.")
        given = _keyword_columns(frame, keywords)
        panel = given.get("panel")
        self._ids = _id_columns(frame, keywords["groups"], panel)
        self._all_alts = given.get("alt")
        self.rows = rows_with_ids(frame, self.scope, self._ids, given)
        self.given = {key: col.take(series, self.rows) for key, series in given.items()}
        self.sets = Sets.from_ids([col.take(ids, self.rows) for ids in self._ids])
        self._check_labels(panel)

        # Step 2: the other keywords, and the response.
        self.available = np.ones(len(self.rows), dtype=bool)
        self.dropped_rows = np.zeros(len(self.rows), dtype=bool)
        self.incomplete = np.zeros(len(self.sets), dtype=bool)
        self.weightless = np.zeros(len(self.sets), dtype=bool)
        self.missing_columns: dict[str, None] = {}
        self.answers: Answers | None = None
        self.opt_out: Mask | None = None
        if "avail" in self.given:
            self._read_availability()

    def opt_out_evidence(self, marker: Hashable) -> Evidence:
        """Compare the rows that a column marks with the others."""
        inputs = (n for factor in self.design.factors.values() for n in factor.inputs)
        columns = {name: self._variable(name) for name in inputs}
        if "offset" in self.given:
            columns[None] = self.given["offset"]
        alt = self.given.get("alt")
        return gather(self._variable(marker), columns, alt, self.sets, self.available)

    def screen(self, response: pd.Series | None) -> None:
        """Finish step 2, and take step 3. The design must know its opt-out by now."""
        self._read_opt_out()
        self.numbers = {
            key: col.as_floats(series, col.describe(series, key))
            for key, series in self.given.items()
            if key in ("offset", *_WEIGHTS)
        }
        if response is not None:
            self.given["response"] = col.take(response, self.rows)
            self._read_answers()

        # Step 3: missing values and impossible sets.
        self._mark_blank_keywords()
        self._mark_missing_variables()
        self._check_sets()
        self._find_uninformative()

    @cached_property
    def _alt(self) -> tuple[Ints, pd.Index]:
        """The code of each row's alternative, and the labels of the codes."""
        return col.encode(self.given["alt"])

    def _variable(self, name: Hashable) -> pd.Series:
        """Return a column that the formula reads."""
        role = "the formula"
        if name in self.design.variable_inputs:
            role = "the rule" if self.design.nonlinear is None else "nonlinear"
        return col.take(col.column(self.frame, name, role), self.rows)

    def _check_labels(self, panel: pd.Series | None) -> None:
        """Refuse ids and labels that seem to be split or merged by accident."""
        levels = getattr(self.sets.labels, "levels", [self.sets.labels])
        for ids, distinct in zip(self._ids, levels, strict=False):
            role = "panel" if ids is panel else "groups"
            check_ids(distinct, col.describe(ids, role))
        if "alt" in self.given:
            labels = pd.Index(self._alt[1].tolist())
            refuse_twins(labels, col.describe(self.given["alt"], "alt"))

    def _read_availability(self) -> None:
        """Set `available` from ``avail=``, in which a blank is a missing value."""
        series = self.given["avail"]
        truth, others = col.as_truth(series)
        if others:
            raise ChoiceDataError(
                f"{col.describe(series, 'avail')} holds {listing(others)}. It must be "
                "0/1, True/False or yes/no."
            )
        self.available = truth != 0
        self._mark_missing(np.isnan(truth), series.name or "avail")

    def _read_opt_out(self) -> None:
        """Set `opt_out`, and take the filler out of the offset."""
        known = self.design.opt_out
        if known is None:
            return
        self.frame = self.frame.copy(deep=False)  # A partition must stay as it is.
        if not col.has_column(self.frame, known.column):
            # Without constants, a label may be a mere position in the set.
            alt = self._all_alts if self.design.by_alternative else None
            self.frame[known.column] = known.marker_for(self.frame, alt)
        truth, others = col.as_truth(self._variable(known.column))
        if others:
            raise ChoiceDataError(
                f"opt_out (column {known.column!r}) holds {listing(others)}. It must "
                "be 0/1, True/False or yes/no."
            )
        self.opt_out = truth == 1
        for name in known.covariates:
            self._fill_covariate(name, self.opt_out)
        if "offset" in self.given:
            offset = self.given["offset"]
            is_filler = self.opt_out & (known.fills_offset | col.is_missing(offset))
            self.given["offset"] = offset.mask(is_filler, 0)

    def _fill_covariate(self, name: Hashable, opt_out: Mask) -> None:
        """Give an opt-out that is blank in a covariate the value of its set."""
        blank = opt_out & col.is_missing(self._variable(name))
        if blank.any():
            offer = offer_in_set(self.sets, self.available & ~opt_out)
            blank &= offer >= 0
            source = np.arange(len(self.frame))
            source[self.rows[blank]] = self.rows[offer[blank]]
            values = col.column(self.frame, name, "the formula").iloc[source]
            self.frame[col.resolve(self.frame, name)] = values.array

    def _read_by(self, factor: Factor, rows: Mask) -> Mask:
        """Take the opt-outs out of some rows, unless the factor is evaluated there."""
        if self.opt_out is None or factor.opt_out is None:
            return rows
        return rows & ~self.opt_out

    def _read_answers(self) -> None:
        read = READERS[self.options.response]
        self.answers = read(self.given["response"], self.given.get("alt"), self.sets)
        if self._mark_unanswered():
            self.missing_columns[self.answers.name] = None

    # Missing values.

    def _mark_missing(self, rows: Mask, name: Hashable) -> bool:
        """Drop rows on which a column is missing, or their sets, as ``missing=`` says.

        Unavailable rows may lack values. Return whether an available row did.
        """
        if not rows.any():
            return False
        rows = rows & self.available
        if not rows.any():
            return False
        self.missing_columns[str(name)] = None
        if self.options.missing == "drop_rows":
            self.dropped_rows |= rows
            self.available &= ~rows
            self._mark_unanswered()
        else:
            self.incomplete |= self.sets.tally(rows) > 0
        return True

    def _mark_unanswered(self) -> bool:
        """Drop the sets whose answer is blank, or went with a dropped row.

        Return whether there are any.
        """
        if self.answers is None:
            return False
        lost_rows = self.sets.tally(self.dropped_rows) > 0
        unanswered = self.answers.unanswered(self.available, lost_rows)
        self.incomplete |= unanswered
        return bool(unanswered.any())

    def _mark_blank_keywords(self) -> None:
        """Mark the blanks in the columns of the keywords and of the response."""
        skipped = ["avail", "panel"]  # Their blanks have been dealt with.
        if self.answers is not None and not self.answers.blank_is_missing:
            skipped.append("response")
        for key, series in self.given.items():
            if key not in skipped:
                self._mark_missing(col.is_blank(series), series.name or key)

    def _mark_missing_variables(self) -> None:
        """Mark the missing values in the columns that the formula needs."""
        factors = self.design.factors.values()
        for name in dict.fromkeys(n for factor in factors for n in factor.required):
            missing = col.is_missing(self._variable(name))
            skips_opt_outs = all(
                f.opt_out is not None for f in factors if name in f.required
            )
            if self.opt_out is not None and skips_opt_outs:
                missing = missing & ~self.opt_out
            if (missing & self.available).any():
                self._refuse_empty_alternative(name, missing)
                self._mark_missing(missing, name)

    def _refuse_empty_alternative(self, name: Hashable, missing: Mask) -> None:
        """Refuse a column that is missing on all the rows of some alternative.

        Every set that offers the alternative would otherwise be dropped.
        """
        if "alt" not in self.given or self.options.missing == "drop_rows":
            return
        codes, labels = self._alt
        offered = self.available & (codes >= 0)
        n_offered = np.bincount(codes[offered], minlength=len(labels))
        n_known = np.bincount(codes[offered & ~missing], minlength=len(labels))
        empty = labels[(n_offered >= _MIN_BLANK_ROWS) & (n_known == 0)]
        if n_known.any() and len(empty):
            remedy = (
                "If that is an opt-out, mark its rows with 1 in a column 'opt_out'. If "
                "only this does not apply there, fill in 0 (or a category's first "
                "level). Either way, give the alternative a constant."
            )
            if self.opt_out is not None and self.opt_out[missing].any():
                remedy = "An opt-out has no attributes, but needs its set's covariates."
            fail(
                ChoiceDataError(
                    f"{name!r} is missing on every row of alternative "
                    f"{listing(empty)}. {remedy} If the alternative was not on offer, "
                    "mark it with avail=."
                )
            )

    # Checks of the complete sets.

    def _check_sets(self) -> None:
        """Check their answers, sizes, labels and weights, and mark the weightless."""
        complete = ~self.sets.rows_of(self.incomplete) & ~self.dropped_rows
        offer = Offer(
            self.sets,
            complete,
            self.available,
            has_panel="panel" in self.given,
            has_subset=self.options.subset is not None,
        )
        if self.answers is not None:
            self.answers.check(offer)
        offered = complete & self.available
        sets = self.sets.select(offered)
        sets.refuse(
            sets.sizes > MAX_ALTERNATIVES,
            f"The limit of {MAX_ALTERNATIVES:,} alternatives is exceeded in",
            "Sample the alternatives, or check that groups= identifies the sets.",
        )
        # Sets that share an id show in repeated labels, or else in several choices.
        if "alt" in self.given:
            codes, labels = self._alt
            sets.refuse(
                sets.repeating(_select(codes, offered), len(labels)),
                f"{col.describe(self.given['alt'], 'alt')} repeats a label within",
                "Remove duplicated rows, or use a column of distinct labels. "
                + offer.merged_hint,
            )
        elif self.answers is None:
            self._warn_of_restarting_ids()
        for key in _WEIGHTS:
            if key in self.numbers:
                self._check_weights(key, sets, _select(self.numbers[key], offered))
                zero = offered & (self.numbers[key] == 0)
                self.weightless |= self.sets.tally(zero) > 0

    def _warn_of_restarting_ids(self) -> None:
        """Warn if the set numbers start again for each value of another column."""
        factors = self.design.factors.values()
        in_formula = {name for factor in factors for name in factor.inputs}
        name = self.sets.restarted_by(self.frame, self.rows, in_formula)
        if name is not None:
            warn(
                f"The set numbers seem to restart in each {name!r}, and sets with "
                f"one number are merged. If they differ, add {name!r} to "
                "groups=[...]; if not, sort the rows by set or pass alt=.",
                ChoiceDataWarning,
            )

    def _check_weights(self, key: str, sets: Sets, values: Floats) -> None:
        """Refuse weights that vary within a set, or that cannot be weights."""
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

    def _find_uninformative(self) -> None:
        """Set `alone` and `uninformative`, among the sets that are not yet dropped."""
        sizes = self.sets.tally(self.available) * ~(self.incomplete | self.weightless)
        self.alone = sizes == 1
        self.uninformative = np.zeros(len(sizes), dtype=bool)
        if self.answers is not None and self.answers.uninformative_cause:
            says_nothing = self.answers.uninformative(self.available)
            self.uninformative = (sizes > 0) & says_nothing
            self.alone &= ~self.uninformative

    def _used(self) -> Mask:
        """Mark the rows that enter the data, as far as is known by now."""
        if self.dropped_rows.any():  # A transformation may have taken more rows since.
            self._find_uninformative()
        dropped = self.incomplete | self.weightless | self.uninformative
        if self.answers is not None:  # A set of one row can still be predicted.
            dropped = dropped | self.alone
        return self.available & ~self.sets.rows_of(dropped)

    # Step 4: the formula's factors.

    def usable_rows(self) -> Ints:
        """Drop what stateless terms make missing, and return the rows that are left.

        Dask needs them before any stateful transform has seen all the partitions.
        """
        for name, factor in self.design.factors.items():
            used = self._read_by(factor, self._used())
            self._refuse_infinite_inputs(factor, used)
            if used.any() and not factor.n_passes:
                values = factor.uncoded_values(self.frame, _select(self.rows, used))[0]
                missing = np.asarray(pd.isna(values))
                if missing.any():
                    by_row = np.asarray(missing.reshape(len(missing), -1).any(axis=1))
                    self._mark_missing(_on_all_rows(by_row, used), name)
        return _select(self.rows, self._used())

    def _evaluate_factors(self, learn: bool) -> dict[str, Array]:
        """Evaluate the factors, again if a transformation gives missing values."""
        while True:
            used = self._used()
            self._refuse_if_unusable(used)
            rows = _select(self.rows, used)
            if learn:
                by_alternative = "alt" in self.given and self.design.by_alternative
                alt = self.given["alt"][used] if by_alternative else None
                self.design.check_size(self.frame, rows, alt)
            values = {}
            rows_changed = False
            for name, factor in self.design.factors.items():
                # A bare column's infinity shows in the matrix, if all its rows enter.
                if learn and (not factor.is_column or self.design.by_alternative):
                    self._refuse_infinite_inputs(factor, used)
                values[name], missing = factor.evaluate(self.frame, rows, learn)
                if missing.any():
                    on_all_rows = _on_all_rows(missing, used)
                    rows_changed |= self._mark_missing(on_all_rows, name)
            if not rows_changed:
                return values

    def _refuse_infinite_inputs(self, factor: Factor, used: Mask) -> None:
        # center() and the like would turn one infinity into NaN on every row.
        used = self._read_by(factor, used)
        for name in factor.inputs:
            series = self._variable(name)
            if series.dtype.kind == "f":
                infinite = np.isinf(col.as_floats(series, str(name)))
                _refuse_infinite(self.sets, infinite & used, repr(name))

    def _refuse_if_unusable(self, used: Mask) -> None:
        """Raise for missing values under ``missing="raise"``, or if no row is left."""
        if self.options.missing == "raise":
            self.sets.refuse(
                self.incomplete,
                f"Values of {listing(self.missing_columns, 12)} are missing in",
                "Fill them in, mark the rows with avail=, or pass missing='drop'.",
            )
        if not used.any():
            raise nothing_left(self.dropped())

    # Step 5: the result.

    def finish(self, learn: bool) -> ChoiceData:
        """Build the choice data from the rows that are left.

        With `learn`, the design first takes its levels and columns from them.
        """
        design = self.design
        values = self._evaluate_factors(learn)
        used = self._used()
        sets = self.sets.select(used)
        all_used = used.all()
        # If all rows are used, only the length of `positions` is read: make no array.
        positions = self.rows if all_used else np.flatnonzero(used)

        alt = self.given.get("alt")
        alt_codes = None
        alt_labels: list[Hashable] = []
        if alt is not None:
            alt = col.take(alt, positions)
            alt_codes, labels = self._alt if all_used else col.encode(alt)
            alt_labels = labels.tolist()
        if learn:
            design.learn(list(alt_labels), self.options.base)

        exog = matrix_of(design, values, alt, self.frame, len(positions))
        self._refuse_infinite_columns(exog, sets, used, learn)
        numbers = {key: value[used] for key, value in self.numbers.items()}
        for key, value in numbers.items():
            _refuse_infinite(sets, ~np.isfinite(value), repr(key))
        weights = {k: sets.any_value(numbers[k]) for k in _WEIGHTS if k in numbers}

        panel = self._respondent_codes(sets, positions)
        covariates = _respondent_covariates(design, values, sets, panel)
        response_type = response_type_of(self.options.response)
        answers = None if self.answers is None else self.answers.values(used)
        return ChoiceData(
            frame=self.frame,
            scope=self.scope,
            rows=self.scope if len(positions) == len(self.scope) else self.rows[used],
            settled=self._settled_probabilities(),
            sets=sets,
            exog=exog,
            chosen=None if answers is None else response_type.chosen(answers),
            alt=alt_codes,
            offset=numbers.get("offset"),
            panel=panel,
            weights=weights.get("weights"),
            freq=weights.get("freq_weights"),
            notes=drop_notes(self.dropped()),
            alt_labels=alt_labels,
            traits=covariates,
            response=response_type.name,
            answers=None if response_type.name == "choice" else answers,
            scales=_set_scales(design, values, sets),
            variables=design.variable_matrix(values),
            opt_out=None if self.opt_out is None else self.opt_out[used],
            attributes=[] if design.opt_out is None else design.opt_out.attributes,
        )

    def _refuse_infinite_columns(
        self, exog: Matrix, sets: Sets, used: Mask, learn: bool
    ) -> None:
        """Refuse a design matrix that is not finite; blame an input if one is not."""
        infinite = np.flatnonzero(~np.isfinite(exog.largest))
        if not len(infinite):
            return
        if learn:
            for factor in self.design.factors.values():
                self._refuse_infinite_inputs(factor, used)
        name = self.design.names[infinite[0]]
        _refuse_infinite(sets, ~np.isfinite(exog.column(infinite[0])), repr(name))

    def _respondent_codes(self, sets: Sets, positions: Ints) -> Ints | None:
        """Return the number of each set's respondent, if there is a panel."""
        if "panel" not in self.given:
            return None
        codes = col.encode(col.take(self.given["panel"], positions))[0]
        return sets.any_value(codes)

    def _settled_probabilities(self) -> Floats:
        """Return `ChoiceData.settled`: the probabilities that need no model."""
        settled = np.full(len(self.frame), np.nan)
        alone = self.sets.rows_of(self.alone & ~self.incomplete)
        settled[self.rows[alone]] = 1.0
        settled[self.rows[~self.available & ~self.dropped_rows]] = 0.0
        return settled if len(self.scope) == len(settled) else settled[self.scope]

    def dropped(self) -> list[Dropped]:
        """List the sets and rows that are left out, by cause."""
        complete = ~self.incomplete
        causes = {MISSING: self.incomplete, WEIGHTLESS: self.weightless & complete}
        if self.answers is not None:
            causes[ALONE] = self.alone & complete
            causes[self.answers.uninformative_cause] = self.uninformative & complete
            skipping = self._skipped_places(self.answers)
            causes[SKIPPED_PLACE] = skipping & complete & ~self.weightless
        columns = list(self.missing_columns)
        drops = [
            Dropped(cause, int(marked.sum()), self.sets.first(marked), columns)
            for cause, marked in causes.items()
            if marked.any()
        ]
        # Rows are reported only where the rest of their set is kept.
        rows = self.rows[self.dropped_rows & ~self.sets.rows_of(self.incomplete)]
        if len(rows):
            labels = self.frame.index[rows[:N_EXAMPLES]].tolist()
            examples = pd.Index(labels, name="index", tupleize_cols=False)
            drops.append(Dropped(MISSING, len(rows), examples, columns, "row"))
        return drops

    def _skipped_places(self, answers: Answers) -> Mask:
        """Mark the sets whose ranks skip a place, unless `subset` took a row out."""
        skipping = answers.skipping(self.available)
        if skipping.any() and len(self.rows) < len(self.frame):
            ids = pd.MultiIndex.from_arrays(self._ids)
            removed = np.setdiff1d(np.arange(len(ids)), self.rows)
            skipping &= self.sets.tally(ids[self.rows].isin(ids[removed])) == 0
        return skipping


def _keyword_columns(
    frame: pd.DataFrame, keywords: Mapping[str, ColumnLike]
) -> dict[str, pd.Series]:
    """Resolve the keywords that give one column each."""
    return {
        key: col.column(frame, value, key)
        for key, value in keywords.items()
        if value is not None and key != "groups"
    }


def _id_columns(
    frame: pd.DataFrame, groups: ColumnLike, panel: pd.Series | None
) -> list[pd.Series]:
    """Return the columns that together identify a set, with any panel once, first."""
    ids = col.columns(frame, groups, "groups")
    if panel is None:
        return ids
    # A series computed from a column keeps its name, so compare values too.
    others = [
        series
        for series in ids
        if series.name is None or series.name != panel.name or not series.equals(panel)
    ]
    return [panel, *others]


def _select(values: Array, rows: Mask) -> Array:
    """Select some rows, without a copy when they are all there are."""
    return values if rows.all() else values[rows]


def _on_all_rows(marked: Mask, used: Mask) -> Mask:
    """Turn a mask over the `used` rows into one over all rows."""
    expanded = np.zeros(len(used), dtype=bool)
    expanded[used] = marked
    return expanded


def _respondent_covariates(
    design: Design, values: dict[str, Array], sets: Sets, panel: Ints | None
) -> Floats | None:
    """Return the covariates (respondents, Z), which must not vary within a person."""
    if not design.trait_terms:
        return None
    rows_by_respondent = sets
    if panel is not None:
        rows_by_respondent = replace(sets.respondents(panel), codes=panel[sets.codes])
    matrix = design.covariate_matrix(values, len(sets.codes))
    columns = []
    for name, column in zip(design.covariate_names, matrix.T, strict=True):
        _refuse_infinite(sets, ~np.isfinite(column), repr(name))
        role = f"The respondents' covariate {name!r}"
        columns.append(rows_by_respondent.shared_value(column, role))
    return np.column_stack(columns)


def _set_scales(design: Design, values: dict[str, Array], sets: Sets) -> Floats | None:
    """Return the columns (sets, S) of ``scale=``, which must not vary within a set."""
    if not design.scale_terms:
        return None
    matrix = design.scale_matrix(values, len(sets.codes))
    columns = []
    for name, column in zip(design.scale_names, matrix.T, strict=True):
        _refuse_infinite(sets, ~np.isfinite(column), repr(name))
        columns.append(sets.shared_value(column, f"The scale's column {name!r}"))
    return np.column_stack(columns)


def _refuse_infinite(sets: Sets, rows: Mask, name: str) -> None:
    if rows.any():
        sets.refuse(
            sets.tally(rows) > 0,
            f"{name} is infinite in",
            "Look for a log of zero or a division by zero. Mark an alternative that "
            "was not on offer with avail=.",
        )


# Estimation data.


class SpecAndData(NamedTuple):
    """How data were read, and the checked data."""

    spec: Spec
    data: ChoiceData


def read_formula(
    formula: str,
    data: Table,
    namespace: Mapping[str, object],
    keywords: Mapping[str, ColumnLike],
    options: Options,
    with_response: bool = True,
    covariates: str | None = None,
    reads: Sequence[str] = (),
) -> SpecAndData:
    """Read a frame through a formula, and the respondents' through `covariates`.

    `reads` names the variables that the model's rules read.
    """
    frame = col.as_frame(data)
    response_name = parse(formula).response
    response = None
    outside = {}
    if with_response:
        left_side = Response.bind(formula, frame, namespace)
        response = left_side.of(frame)
        if left_side.factor is not None:
            outside = left_side.factor.outside
    design = Design.from_formula(formula, frame, namespace, covariates, options.scale)
    design.add_variables(frame, options.nonlinear, options.parameters, reads)
    prepared = prepare(frame, design, keywords, response, options)
    spec = Spec(
        design,
        response_name,
        _keyword_names(frame, keywords),
        options.response,
        options.missing,
        response_names=outside,
    )
    return SpecAndData(spec, prepared)


def read_arrays(
    endog: ArrayLike,
    exog: ArrayLike | None,
    keywords: Mapping[str, ColumnLike],
    options: Options,
    covariates: ColumnLike = None,
) -> SpecAndData:
    """Read a response and a ready design matrix."""
    if options.base is not None:
        raise ChoiceDataError(
            "base= chooses the constants of a formula. With arrays, exog holds every "
            "column; use from_formula, or leave base out."
        )
    if options.nonlinear is not None or options.parameters is not None:
        raise ChoiceDataError(
            "nonlinear= and parameters= read a frame's columns by name, while every "
            "column of exog has a coefficient. Use from_formula."
        )
    frame = _numeric_frame(exog)
    if isinstance(endog, pd.Series) and not hasattr(exog, "iloc"):
        # Only the response has an index. Check its length, and adopt it.
        col.column(frame, endog.to_numpy(), "endog")
        frame.index = endog.index
    response = col.column(frame, endog, "endog")
    response_name = "y" if response.name is None else str(response.name)
    response = response.rename(response_name)
    exog_names = list(frame.columns)
    covariate_names = _add_columns(frame, covariates, stem="z")
    scale_names = _add_columns(frame, options.scale, stem="s")
    design = Design.from_columns(exog_names, covariate_names, scale_names)
    prepared = prepare(frame, design, keywords, response, options)
    names = _keyword_names(frame, keywords)
    spec = Spec(design, response_name, names, options.response, options.missing)
    return SpecAndData(spec, prepared)


def _add_columns(frame: pd.DataFrame, value: ColumnLike, stem: str) -> list[str] | None:
    """Add the columns of covariates or of scale to the frame, and return their names.

    Unnamed columns are numbered after `stem`. The value "1" is an intercept alone.
    """
    if value is None:
        return None
    if isinstance(value, str):
        if value != "1":
            raise TypeError(
                "With arrays, membership, covariates or scale is an array or a "
                "DataFrame with a row for each row of exog. For a formula use "
                "from_formula."
            )
        return []
    names = []
    for i, series in enumerate(col.columns(frame, value, "the respondents' traits"), 1):
        name = f"{stem}{i}" if series.name is None else str(series.name)
        if name in frame:
            raise ChoiceDataError(f"exog and the traits both have {name!r}.")
        frame[name] = col.as_floats(series, repr(name))
        names.append(name)
    return names


def _numeric_frame(
    exog: ArrayLike | None, names: list[str] | None = None
) -> pd.DataFrame:
    """Make a frame of floats; unnamed columns get `names`, or else x1, x2, ..."""
    if exog is None or isinstance(exog, Mapping) or np.ndim(exog) not in (1, 2):
        raise ChoiceDataError(
            "exog must have a row per alternative per set and a column per term. "
            "Reshape a (sets, alternatives, terms) array to (-1, terms)."
        )
    frame = pd.DataFrame(cast("Array", exog), copy=False)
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


def _keyword_names(
    frame: pd.DataFrame, keywords: Mapping[str, ColumnLike]
) -> dict[str, Any]:
    """Record the column behind each keyword, to look for it in new data.

    None stands for values that are no column of the frame.
    """

    def name_of(value: object) -> object:
        if isinstance(value, pd.Series):
            same = value.name in frame.columns and value.equals(frame[value.name])
            return value.name if same else None
        if isinstance(value, list | tuple) and len(value) <= len(frame.columns):
            names = [name_of(item) for item in value]
            return None if None in names else names
        return value if col.has_column(frame, value) else None

    return {key: name_of(value) for key, value in keywords.items() if value is not None}


# New data.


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
    frame = _new_frame(spec.design, data)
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
    prepared = prepare(frame, spec.design, keywords, answers, options, learn=False)
    if answered or response is None:
        return prepared
    totals = _set_totals(prepared, response, keywords)
    return replace(prepared, exog=prepared.matrix, set_totals=totals)


def _new_frame(design: Design, data: Table | ArrayLike) -> pd.DataFrame:
    """Return new data as a frame. A model of arrays names its columns by text."""
    if design.formula is not None:
        return col.as_frame(data)
    if not isinstance(data, pd.DataFrame):
        return _numeric_frame(cast("ArrayLike", data), list(design.factors))
    frame = col.as_frame(data)
    frame.columns = frame.columns.map(str)
    return frame


def new_keywords(
    spec: Spec,
    frame: pd.DataFrame,
    overrides: Mapping[str, ColumnLike],
    weighted: bool = False,
    answered: bool = False,
) -> dict[str, Any]:
    """Complete the keywords for new data with the columns that the model read."""
    wanted = KEYWORDS if weighted else _FOR_PREDICTION
    allowed = list(wanted)
    if answered or response_type_of(spec.kind).has_totals:
        allowed.append("endog")
    refuse_unknown(overrides, allowed, "This method")
    keywords = dict(overrides)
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


def response_columns(
    spec: Spec, frame: pd.DataFrame, overrides: Mapping[str, ColumnLike]
) -> list[Hashable]:
    """Name the columns of new data from which `read_new` takes the sets' totals."""
    if not response_type_of(spec.kind).has_totals:
        return []
    if "endog" in overrides:
        name = overrides["endog"]
        return [cast("Hashable", name)] if col.has_column(frame, name) else []
    response = _find_response(spec, frame)
    return [] if response is None else response.inputs


def _find_response(spec: Spec, frame: pd.DataFrame) -> Response | None:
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


def _new_response(
    spec: Spec, frame: pd.DataFrame, keywords: dict[str, Any]
) -> pd.Series | None:
    """Read the response of new data, and take ``endog`` out of the keywords."""
    if "endog" not in keywords:
        response = _find_response(spec, frame)
        return None if response is None else response.of(frame).rename(spec.response)
    endog = keywords.pop("endog")
    if endog is None:
        return None
    return col.column(frame, endog, "endog").rename(spec.response)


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
    # Group all the rows of the frame, since `data.sets` lacks the unavailable ones.
    ids = col.columns(data.frame, keywords["groups"], "groups")
    if keywords.get("panel") is not None:
        ids.append(col.column(data.frame, keywords["panel"], "panel"))
    if not data.response_type.keeps_unavailable:
        offered = np.zeros(len(values), dtype=bool)
        offered[data.rows] = True
        values = np.where(offered, values, np.nan)
    by_set = pd.Series(values).groupby([col.encode(series)[0] for series in ids])
    row_of_set = data.rows[data.sets.any_row()]
    totals = by_set.transform("sum").to_numpy()[row_of_set]
    blank = by_set.transform("count").to_numpy()[row_of_set] == 0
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
