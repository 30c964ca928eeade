"""Report everything that is wrong with some data, instead of the first thing."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.fitted import Model, Results, model_of
from .._data import columns as col
from .._data.answers import Response, read_response
from .._data.checks import (
    check_identified,
    codes_in_model,
    lacks_constant,
    level_code_warnings,
)
from .._data.dataset import ChoiceData
from .._data.design import Design, check_readable_size
from .._data.expressions import capture
from .._data.factors import Factor
from .._data.formula import parse
from .._data.layout import Layout, lay_out
from .._data.opt_out import marker_name
from .._data.read import DATA_KEYWORDS, prepare, split_keywords
from .._data.sets import Sets
from .._estimation.sample import Sample
from .._estimation.separation import Separation, separation_of
from .._typing import Environment, Floats, Table
from .._utils.messages import (
    collecting,
    count,
    explains_keywords,
    fail,
    listing,
    refuse_unknown,
)


@dataclass(frozen=True, repr=False)
class DataReport:
    """What `check_data` found. It is true if there are no errors.

    Attributes
    ----------
    errors : list of str
        What stops a model from being built.
    warnings : list of str
        What would be dropped, or could mislead.
    table : DataFrame
        By alternative, or else by position in the set: how often it was ``offered``
        and ``chosen`` in the sets that would be used, and the ``share`` of its offers.
    n_sets : int
        The number of those sets.
    """

    errors: list[str]
    warnings: list[str]
    table: pd.DataFrame
    n_sets: int

    @property
    def problems(self) -> list[str]:
        """The errors, and then the warnings."""
        return [*self.errors, *self.warnings]

    def __bool__(self) -> bool:
        return not self.errors

    def __repr__(self) -> str:
        head = (
            f"{count(len(self.errors), 'error')} and "
            f"{count(len(self.warnings), 'warning')}; "
            f"{count(self.n_sets, 'choice set')} read."
        )
        lines = [head, *(f"Error: {text}" for text in self.errors)]
        lines += [f"Warning: {text}" for text in self.warnings]
        if len(self.table):
            lines += ["", self.table.round(3).to_string(max_rows=40)]
        return "\n".join(lines)


@contextlib.contextmanager
def _noting() -> Iterator[None]:
    """Note the error that ends a step, and go on to the next."""
    try:
        yield
    except ValueError as error:
        fail(error)


def _keywords(frame: pd.DataFrame, given: dict[str, Any]) -> dict[str, Any]:
    """Keep the keywords whose columns can be read."""
    out = {}
    for key, value in given.items():
        with _noting():
            if value is not None:
                series = col.columns(frame, value, key)[0]
                if key in ("offset", "weights", "freq_weights"):
                    col.as_floats(series, col.describe(series, key))
                out[key] = value
    return out


def _design(
    formula: str,
    frame: pd.DataFrame,
    namespace: Mapping[str, object],
    labelled: bool,
    marker: Hashable | None,
) -> Design:
    """Keep the terms whose variables can be read, each tried alone on the offers."""
    offers = np.ones(len(frame), dtype=bool)
    if marker is not None:
        offers = col.as_truth(col.column(frame, marker, "opt_out"))[0] != 1
    parts = parse(formula)[1]
    factors = {}
    for name in dict.fromkeys(n for part in parts for term in part for n in term):
        with _noting():
            factor = Factor.bind(name, frame, namespace)
            known = offers.copy()
            for source in factor.required:
                known &= col.column(frame, source, name).notna().to_numpy()
            if known.any():
                factor.evaluate(frame, np.flatnonzero(known), True)
            factors[name] = factor
    parts = [[term for term in part if set(term) <= set(factors)] for part in parts]
    return Design(formula, factors, parts if labelled else parts[:1])


def _response(
    formula: str,
    frame: pd.DataFrame,
    namespace: Mapping[str, object],
    keywords: dict[str, Any],
    kind: str,
) -> pd.Series:
    """Evaluate the response; for single choices, also check it against the sets."""
    series = Response.bind(formula, frame, namespace).of(frame)
    if "groups" in keywords and kind == "choice":
        ids = [
            s
            for key in ("panel", "groups")
            if key in keywords
            for s in col.columns(frame, keywords[key], key)
        ]
        rows = np.flatnonzero(~np.any([col.is_blank(s) for s in ids], axis=0))
        alt = (
            col.take(col.column(frame, keywords["alt"], "alt"), rows)
            if "alt" in keywords
            else None
        )
        sets = Sets.from_ids([col.take(s, rows) for s in ids])
        read_response(col.take(series, rows), alt, sets, str(series.name))
    return series


def _table(data: ChoiceData) -> pd.DataFrame:
    """Count how often each alternative was offered and chosen."""
    codes = data.alt
    labels = pd.Index(data.alt_labels, name="alt", tupleize_cols=False)
    if codes is None:
        codes = pd.Series(data.rows).groupby(data.sets.codes).cumcount().to_numpy()
        labels = pd.RangeIndex(1, data.sets.sizes.max() + 1, name="position")
    freq = np.ones(len(codes)) if data.freq is None else data.freq[data.sets.codes]
    table = pd.DataFrame({"offered": np.bincount(codes, freq).astype(np.int64)}, labels)
    table["chosen"] = (
        np.nan
        if data.chosen is None
        else np.bincount(codes, freq * data.chosen).astype(np.int64)
    )
    if data.response == "count" and data.answers is not None:
        # Each answer that is counted was offered all the rows of its set.
        totals = np.bincount(data.sets.codes, data.answers)[data.sets.codes]
        table["offered"] = np.bincount(codes, freq * totals)
        table["chosen"] = np.bincount(codes, freq * data.answers)
    return table.assign(share=table["chosen"] / table["offered"])


def _identified(data: ChoiceData, design: Design) -> Sample | None:
    """Check each column alone, and then together those that pass."""
    data = replace(data, exog=np.where(np.isfinite(data.exog), data.exog, 0.0))
    blocks = lay_out(data, Layout(linear=True), lambda block: block, [])[0]
    columns = design.columns
    good = []

    def root_of(at: list[int]) -> Floats:
        part = [replace(block, x=block.x[at]) for block in blocks]
        return check_identified(part, data.exog[:, at], [columns[i] for i in at])

    for i in range(len(columns)):
        with _noting():
            root_of([i])
            good.append(i)
    with _noting():
        if good:
            return Sample(blocks, len(data.sets), root_of(good))
    return None


def _content_warnings(
    data: ChoiceData, design: Design, table: pd.DataFrame
) -> list[str]:
    """Name what could mislead in data that can be read."""
    warnings = [str(suspect) for suspect in codes_in_model(data, design)]
    warnings += level_code_warnings(data, design)
    if (
        design.opt_out is not None
        and design.terms
        and design.nonlinear is None
        and lacks_constant(data)
    ):
        warnings.append(
            f"The opt-out has no constant. Add {design.opt_out.column} to the formula."
        )
    never = table.index[table["chosen"] == 0]
    if len(never):
        warnings.append(f"Nobody chose {table.index.name} {listing(never)}.")
    if data.panel is not None and len(data.people) == 1:
        warnings.append(
            "There is one respondent, so errors cannot be clustered by panel."
        )
    if len(design.names) > len(data.sets):
        warnings.append(
            f"There are {len(design.names)} coefficients for "
            f"{count(len(data.sets), 'choice set')}."
        )
    return warnings


def check_data(
    formula: str, data: Table, *, eval_env: Environment = None, **keywords: object
) -> DataReport:
    """Run the checks of ``from_formula``, and report all the problems at once.

    A term or keyword that cannot be read is set aside, so that the rest is still
    checked.

    Parameters
    ----------
    formula : str
    data : DataFrame
    eval_env, **keywords
        ``groups``, ``alt``, ``panel`` and the other data keywords of ``from_formula``.

    Returns
    -------
    DataReport
        With ``errors``, ``warnings`` and a ``table`` of times offered and chosen.

    Examples
    --------
    >>> data = pd.DataFrame({"set": [1, 1, 2, 2], "y": [1, 1, 0, 1]})
    >>> data["fare"] = ["2,5", "3", "1", "4"]
    >>> len(check_data("y ~ fare + tme", data, groups="set").errors)
    3
    """
    given, options, unknown = split_keywords(keywords)
    refuse_unknown(unknown, DATA_KEYWORDS, "check_data")
    frame = col.as_frame(data)
    namespace = capture(eval_env, depth=1)
    read = response = sample = None
    with collecting() as (errors, warnings), _noting():
        usable = _keywords(frame, given)
        check_readable_size(formula, frame, namespace, usable.get("alt"))
        labelled = "alt" in usable or "alt" not in given
        marker = marker_name(frame, options.opt_out)
        design = _design(formula, frame, namespace, labelled, marker)
        with _noting():
            design.add_variables(frame, options.nonlinear, options.parameters)
        with _noting():
            response = _response(formula, frame, namespace, usable, options.response)
        # Without the ids, every check of sets would mislead.
        id_keys = [key for key in ("groups", "panel") if given.get(key) is not None]
        if all(key in usable for key in id_keys):
            with _noting():
                read = prepare(frame, design, usable, response, options)
        if read is not None and design.terms:
            sample = _identified(read, design)
    if read is None:
        return DataReport(
            errors, warnings, pd.DataFrame(columns=["offered", "chosen", "share"]), 0
        )
    table = _table(read)
    warnings += _content_warnings(read, design, table)
    if sample is not None and not errors:
        separation = separation_of(sample, design.names)
        if separation:
            remedy = "ConditionalLogitFirth gives finite estimates."
            warnings.append(f"{separation} {remedy}")
    return DataReport(errors, warnings, table, len(read.sets))


@explains_keywords
def check_separation(model: Model | Results) -> Separation:
    """Tell whether the logit likelihood of a model's data has a finite maximum.

    The data are separated if some coefficients give the chosen row at least the
    utility of every other row in its set, and sometimes more. A linear program
    decides this, unless a few Newton steps already prove that they are not.

    Parameters
    ----------
    model : model or results
        Any choice model of this package, fitted or not.

    Returns
    -------
    Separation
        With ``kind`` (``"none"``, ``"quasi-complete"`` or ``"complete"``) and
        ``terms``.

    Examples
    --------
    The cheaper product always wins, so the estimate for price is infinite.

    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> data = pd.DataFrame(
    ...     {"task": [1, 1, 2, 2], "price": [3, 5, 4, 1], "choice": [1, 0, 0, 1]}
    ... )
    >>> model = smc.ConditionalLogit.from_formula("choice ~ price", data, groups="task")
    >>> found = smc.check_separation(model)
    >>> found.kind, found.terms
    ('complete', ['price'])
    """
    core = model_of(model, "check_separation").core
    return separation_of(core.sample, core.design.names)
