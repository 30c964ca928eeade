"""What the summary of a fitted model says."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from .tables import Summary, Summary2, number


def _whole(value: Any) -> str:
    return "-" if value is None else str(value)


def _facts(res: Any, yname: str | None) -> tuple[list[tuple[str, str]], ...]:
    model, facts = res.model, res.model._facts
    sizes = dict.fromkeys([facts.smallest, facts.largest])
    left = [
        ("Dep. Variable:", yname or model.endog_names),
        ("Model:", type(model).__name__),
        ("Method:", res._method),
        ("No. Choice Sets:", str(res.nobs)),
        ("No. Rows:", str(res.n_rows)),
        ("Alternatives per Set:", " to ".join(map(str, sizes))),
        ("No. Respondents:", _whole(res.n_respondents)),
        ("Covariance Type:", res.cov_type),
        ("No. Clusters:", _whole(res.n_clusters)),
    ]
    right = [
        *((label, f"{value:.4f}") for label, value in res._likelihoods().items()),
        ("LL-Null:", f"{res.llnull:.4f}"),
        ("Pseudo R-squ.:", f"{res.prsquared:.4f}"),
        ("AIC:", f"{res.aic:.3f}"),
        ("BIC:", f"{res.bic:.3f}"),
        ("Df Model:", str(res.df_model)),
        ("Converged:", str(res.converged)),
        ("Iterations:", str(res.mle_retvals["iterations"])),
    ]
    return left, right


def _fact_rows(res: Any, yname: str | None) -> list[list[str]]:
    pairs = itertools.zip_longest(*_facts(res, yname), fillvalue=("", ""))
    return [[*left, *right] for left, right in pairs]


def _notes(res: Any) -> list[str]:
    return ["Notes:", *(f"[{i}] {note}" for i, note in enumerate(res.notes, 1))]


def _coefficients(res: Any, xname: Any, alpha: float) -> pd.DataFrame:
    names = res.model.exog_names if xname is None else list(map(str, xname))
    if len(names) != len(res.params):
        raise ValueError(f"xname must have {len(res.params)} names, not {len(names)}.")
    z = "t" if res.use_t else "z"
    limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    values = [res.params, res.bse, res.tvalues, res.pvalues, *res.conf_int(alpha).T]
    header = ["coef", "std err", z, f"P>|{z}|", *limits]
    return pd.DataFrame(np.column_stack(values), names, header)


def summary(
    res: Any, yname: str | None, xname: Any, title: str | None, alpha: float
) -> Summary:
    """Build the classic summary."""
    table = _coefficients(res, xname, alpha)
    rows = [["", *table.columns]]
    bounded = np.isfinite(res.model._bounds()[0])
    for i, (name, coef, se, z, p, *limits) in enumerate(table.itertuples()):
        rest = [number(se), f"{z:.3f}", f"{p:.3f}", *map(number, limits)]
        if res._record.on_bound[i] or not res._free[i]:
            rest = ["(on bound)" if res._free[i] else "(fixed)", *[""] * 4]
        elif bounded[i]:
            rest[1:3] = "", ""  # Zero is on the bound, where a z test does not hold.
        rows.append([name, number(coef), *rest])
    out = Summary(title or f"{res._title} Results", _fact_rows(res, yname))
    out.add_rows(rows)
    for caption, more in res._extra_tables().items():
        out.add_rows(more, caption)
    out.add_extra_txt(_notes(res))
    return out


def summary2(
    res: Any,
    yname: str | None,
    xname: Any,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    """Build the summary whose tables are DataFrames."""
    out = Summary2()
    out.add_title(title or f"Results: {res._title}")
    out.add_array(_fact_rows(res, yname), align="l")
    table = _coefficients(res, xname, alpha)
    table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
    out.add_df(table, float_format=float_format)
    for header, *rows in res._extra_tables().values():
        out.add_df(pd.DataFrame(rows, columns=header).set_index("").rename_axis(None))
    for line in _notes(res):
        out.add_text(line)
    return out
