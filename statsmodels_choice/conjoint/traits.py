"""Respondents' traits, and how their preferences depend on them."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from scipy import stats
from statsmodels.regression.linear_model import OLS

from .._messages import count, listing, warn
from .._typing import Table
from ..data.formula.design import Design
from ..data.formula.terms import TRAITS, code_terms
from ..data.reading import columns as col
from ..data.reading.identification import check_traits
from ..data.sets import Sets
from ..effects.market import interval_table
from ..exceptions import ChoiceDataError, ChoiceDataWarning


def by_respondent(
    frame: pd.DataFrame, people: pd.Index, columns: Iterable[Hashable] | None
) -> pd.DataFrame:
    """Reduce data to a row per respondent, found by the id's name or by the index.

    Without `columns`, all that are constant within respondents are kept.
    """
    named = col.has_column(frame, people.name)
    ids = frame.index
    if named:
        ids = pd.Index(col.column(frame, people.name, "the respondents"))
    codes = people.get_indexer(ids)
    absent = people[np.bincount(codes[codes >= 0], minlength=len(people)) == 0]
    if len(absent):
        place = f"column {people.name!r}" if named else "index"
        raise ChoiceDataError(
            f"The data's {place} lacks {count(len(absent), 'respondent')} "
            f"({listing(absent[:6])}). Index the data by the respondents' ids."
        )
    # Row numbers would match whole-number ids by accident.
    numbered = not named and ids.name is None and ids.dtype.kind in "iu"
    if numbered and (people.name is not None or len(frame) != len(people)):
        raise ChoiceDataError(
            f"The data have no column or index named {people.name!r}, and their index "
            "may hold only row numbers. Give the respondents' ids one name in the data "
            "and in the estimates."
        )
    rows, out = np.flatnonzero(codes >= 0), {}
    sets = Sets(codes[rows], people, "respondent")
    others = frame.columns.drop(people.name, errors="ignore")
    for name in others if columns is None else columns:
        values = col.take(col.column(frame, name, "the request"), rows)
        if columns is not None:
            sets.shared_value(col.encode(values)[0], repr(name))
        elif sets.varying(col.encode(values)[0]).any():
            continue
        out[name] = values.iloc[sets.any_row()].array
    return pd.DataFrame(out, people)


def regress(
    values: pd.DataFrame,
    formula: str,
    data: Table,
    namespace: EvalEnvironment,
    alpha: float,
) -> pd.DataFrame:
    """Fit least squares to each column; see `Segmentation.regress`."""
    frame = col.as_frame(data)
    design = Design.from_formula("0", frame, namespace, formula)
    inputs = dict.fromkeys(n for f in design.factors.values() for n in f.inputs)
    traits = by_respondent(frame, values.index, inputs)
    required = [n for factor in design.factors.values() for n in factor.required]
    rows = np.flatnonzero(traits[required].notna().all(axis=1))
    design.check_size(traits, rows)
    found = {n: f.evaluate(traits, rows, True) for n, f in design.factors.items()}
    design.trait_terms = code_terms(TRAITS, design.trait_parts, design.factors)
    exog = design.trait_matrix({n: value for n, (value, _) in found.items()}, len(rows))
    usable = np.isfinite(exog).all(axis=1)
    for _, lacking in found.values():
        usable &= ~lacking
    exog, rows = exog[usable], rows[usable]
    if lost := len(traits) - len(rows):
        text = f"Left out {count(lost, 'respondent')} with missing or infinite traits."
        warn(text, ChoiceDataWarning)
    if len(rows) <= exog.shape[1]:
        raise ChoiceDataError(
            f"{count(len(rows), 'respondent')} cannot determine {exog.shape[1]} slopes."
        )
    check_traits(exog, design.trait_names)
    if np.einsum("ij,ji->i", exog, np.linalg.pinv(exog)).max() > 1 - 1e-8:
        raise ChoiceDataError(
            "One respondent alone determines a coefficient, so it has no robust error. "
            "Merge a level that occurs only once with another."
        )
    tables = {}
    for name, column in values.iloc[rows].items():
        with np.errstate(all="ignore"):
            fit = OLS(column.to_numpy(), exog).fit(cov_type="HC3")
            table = interval_table(
                fit.params, fit.bse, design.trait_names, "coef", alpha, np.inf
            )
            table.insert(2, "pvalue", 2 * stats.norm.sf(np.abs(fit.params / fit.bse)))
            tables[name] = table.assign(r2=fit.rsquared)
    return pd.concat(tables, names=["term", "trait"])
