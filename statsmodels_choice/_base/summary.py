"""What the summary of a fitted model says."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._core.fitted import FittedModel, Model
from .._core.model import ModelCore
from .._estimation.covariance import SANDWICHES
from .._inference.constants_only import record_llconst
from .._typing import Floats
from .._utils.labels import labels_of, relabelled
from .._utils.messages import listing
from .tables import Summary, Summary2, number

HeaderRows = list[tuple[str, str]]


@dataclass
class SummaryContent:
    """What one kind of results adds to the summary.

    Attributes
    ----------
    sections : dict
        The tables of coefficients: by title, the positions and their labels.
    left, right : list of (str, str)
        More entries for the two columns at the head.
    tables : dict
        More tables, by title; the first row is a header.
    """

    sections: dict[str | None, dict[int, str]]
    left: HeaderRows = field(default_factory=list)
    right: HeaderRows = field(default_factory=list)
    tables: dict[str, list[list[str]]] = field(default_factory=dict)


def _count_or_dash(value: int | None) -> str:
    return "-" if value is None else str(value)


def _value_or_dash(value: float | None) -> str:
    return "-" if value is None or np.isnan(value) else f"{value:.4f}"


def data_header(model: Model, yname: str | None = None) -> HeaderRows:
    """Describe the model and its data."""
    sample_stats = model.core.sample_stats
    sizes = dict.fromkeys([sample_stats.smallest, sample_stats.largest])
    has_avail = "avail" in model.core.spec.keywords
    rows = "No. Rows (available):" if has_avail else "No. Rows:"
    return [
        ("Dep. Variable:", yname or model.core.spec.response),
        ("Model:", type(model).__name__),
        ("Method:", model.core.estimator.method),
        ("No. Choice Sets:", str(sample_stats.n_sets)),
        (rows, str(sample_stats.n_rows)),
        ("Alternatives per Set:", " to ".join(map(str, sizes))),
        ("No. Respondents:", _count_or_dash(sample_stats.n_respondents)),
    ]


def design_notes(model: ModelCore) -> list[str]:
    """Name the base alternative, if there is one."""
    design = model.design
    if not design.has_base:
        return []
    return [f"The base alternative is {design.alternatives[design.base]!r}."]


def criteria(aic: float, bic: float) -> HeaderRows:
    """Show the information criteria, or a dash where they have no meaning."""
    named = {"AIC:": aic, "BIC:": bic}
    return [(k, "-" if np.isnan(v) else f"{v:.3f}") for k, v in named.items()]


def share_notes(model: ModelCore) -> list[str]:
    """Say what shares leave undefined."""
    text = (
        "Shares have no sample size: the log-likelihoods are in their unit, and AIC "
        "and BIC are not defined."
    )
    return [text] if model.sample_stats.has_shares else []


def side_by_side(left: HeaderRows, right: HeaderRows) -> list[list[str]]:
    """Lay out the two columns of the header."""
    pairs = itertools.zip_longest(left, right, fillvalue=("", ""))
    return [[*a, *b] for a, b in pairs]


def numbered(notes: list[str]) -> list[str]:
    """Return the lines under a summary."""
    return ["Notes:", *(f"[{i}] {note}" for i, note in enumerate(notes, 1))]


def _header_rows(
    res: LikelihoodModelResults, content: SummaryContent, yname: str | None
) -> list[list[str]]:
    """Return the rows above the coefficients: the data on the left, the fit right."""
    likelihoods = {"Log-Likelihood:": res.llf}
    if res.core.model.estimator.penalized:
        likelihoods["Penalized LL:"] = res.core.record.objective
    left = [
        *data_header(res.model, yname),
        ("Covariance Type:", res.cov_type),
        ("No. Clusters:", _count_or_dash(res.n_clusters)),
        ("Iterations:", str(res.mle_retvals["iterations"])),
    ]
    right = [
        *((label, f"{value:.4f}") for label, value in likelihoods.items()),
        ("LL-Null:", f"{res.llnull:.4f}"),
        ("LL-Constants:", _value_or_dash(record_llconst(res.core))),
        ("Pseudo R-squ.:", f"{res.prsquared:.4f}"),
        ("Adj. R-squ.:", _value_or_dash(res.prsquared_adj)),
        *criteria(res.aic, res.bic),
        ("Df Model:", str(res.df_model)),
        ("Converged:", str(res.converged)),
    ]
    return side_by_side(left + content.left, right + content.right)


def _notes(
    res: LikelihoodModelResults, limits: pd.DataFrame, ci_method: str
) -> list[str]:
    """Return the numbered notes, with one on limits that are not Wald's."""
    notes = res.notes + share_notes(res.core.model)
    if ci_method != "wald":
        penalized = "penalized " * res.core.model.estimator.penalized
        kind = "Pade approximations to" if ci_method == "pade" else "from"
        text = f"Limits are {kind} the profile {penalized}likelihood"
        if res.cov_type in SANDWICHES:
            text += ", scaled to the robust errors"
        text += "; z and its p-value are Wald's."
        methods = limits.attrs["method"].items()
        exact = [name for name, how in methods if set(how) - {"pade", "fixed"}]
        if exact and ci_method == "pade":
            text += (
                f" The exact profile gave one or both limits of {listing(exact, 20)}."
            )
        notes.append(text)
    return numbered(notes)


def _coefficients(
    res: LikelihoodModelResults,
    xname: Sequence[str] | None,
    alpha: float,
    conf_int: Floats | pd.DataFrame,
) -> pd.DataFrame:
    """Tabulate the estimates, their errors, tests and limits."""
    names = res.model.exog_names if xname is None else list(map(str, xname))
    if len(names) != len(res.params):
        raise ValueError(f"xname must have {len(res.params)} names, not {len(names)}.")
    z = "t" if res.use_t else "z"
    limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    # Where zero is on the bound, a z test does not hold.
    tests = np.where(
        res.core.zero_is_bound,
        np.nan,
        [res.tvalues, res.pvalues],
    )
    values = [res.params, res.bse, *tests, *np.asarray(conf_int).T]
    header = ["coef", "std err", z, f"P>|{z}|", *limits]
    return pd.DataFrame(np.column_stack(values), names, header)


def summary(
    res: LikelihoodModelResults,
    content: SummaryContent,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    ci_method: str,
) -> Summary:
    """Build the classic summary."""
    conf_int = res.conf_int(alpha, ci_method)
    table = _coefficients(res, xname, alpha, conf_int)
    fit: FittedModel = res.core
    rows = []
    bounded = res.core.zero_is_bound
    for i, (name, coef, se, z, p, *limits) in enumerate(table.itertuples()):
        rest = [number(se), f"{z:.3f}", f"{p:.3f}", *map(number, limits)]
        if fit.no_estimate[i]:
            rest = ["(no estimate)", "", "", "", ""]
        elif not fit.estimated[i]:
            rest = ["(fixed)", "", "", "", ""]
        elif fit.record.on_bound[i]:
            rest = [
                "(on bound)",
                "",
                "",
                *(["", ""] if ci_method == "wald" else rest[3:]),
            ]
        elif bounded[i]:
            rest[1:3] = "", ""
        rows.append([name, "" if fit.no_estimate[i] else number(coef), *rest])
    out = Summary(
        title or f"{res.core.title} Results", _header_rows(res, content, yname)
    )
    for caption, labels in content.sections.items():
        body = [
            [name if xname is None else rows[i][0], *rows[i][1:]]
            for i, name in labels.items()
        ]
        out.add_rows([["", *table.columns], *body], caption)
    for caption, more in content.tables.items():
        out.add_rows(more, caption)
    out.add_extra_txt(_notes(res, conf_int, ci_method))
    return out


def summary2(
    res: LikelihoodModelResults,
    content: SummaryContent,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
    ci_method: str,
) -> Summary2:
    """Build the summary whose tables are DataFrames."""
    out = Summary2()
    out.add_title(title or f"Results: {res.core.title}")
    out.add_array(_header_rows(res, content, yname), align="l")
    conf_int = res.conf_int(alpha, ci_method)
    table = _coefficients(res, xname, alpha, conf_int)
    table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
    out.add_df(table, float_format=float_format)
    for header, *rows in content.tables.values():
        out.add_df(pd.DataFrame(rows, columns=header).set_index("").rename_axis(None))
    labels = dict(zip(table.index, labels_of(table.index), strict=True))
    for line in _notes(res, conf_int, ci_method):
        out.add_text(relabelled(line, labels))
    return out
