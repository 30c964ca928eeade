"""statsmodels summaries in which names stay whole, and stay text in every format."""

from __future__ import annotations

import copy
import html
import re
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from statsmodels.base.model import Results
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from .._utils.labelled import with_labels
from .._utils.labels import labels_of, relabelled
from .._utils.messages import explains_keywords

_LATEX = str.maketrans(
    {char: "\\" + char for char in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"`": r"\textasciigrave{}"}
    # After a line break, LaTeX would read these as its options.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | dict.fromkeys(map(chr, [*range(32), 127]), " ")
)
_NARROWEST = 78  # The width of statsmodels' summaries.
_LONGEST_NAME = 44  # A longer name gets a line of its own.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEGATIVE = re.compile(r"-(inf|[\d.,]+(e[-+]?\d+)?%?)")


def for_html(text: str) -> str:
    """Escape markup, and what a notebook would typeset as mathematics."""
    out = html.escape(text).replace("$", "&#36;")
    if "$" in text or "\\" in text:
        return f'<span class="tex2jax_ignore mathjax_ignore">{out}</span>'
    return out


def for_latex(text: str) -> str:
    """Escape special characters, and keep hyphens from joining into a dash."""
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX))


def for_csv(text: str, is_label: bool = True, separator: str = ",") -> str:
    """Write one cell; an apostrophe marks what a spreadsheet would compute."""
    if _FORMULA.match(text) and (is_label or not _NEGATIVE.fullmatch(text)):
        text = "'" + text
    # Spreadsheets split at semicolons or tabs too, depending on the locale.
    if separator in text or re.search(r'[",;\t\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


class _Grid(NamedTuple):
    """Rows of text. Without a header, they are pairs of a label and a value."""

    rows: list[list[str]]
    header: bool
    title: str | None = None

    def is_label(self, row: int, column: int) -> bool:
        """Tell a name from a value."""
        return row * column == 0 if self.header else column % 2 == 0


def _grid(table: SimpleTable) -> _Grid:
    rows = [[str(cell) for cell in row] for row in table.data]
    return _Grid(rows, table[0].datatype == "header", table.title)


def number(value: float, decimals: int = 4) -> str:
    """Format with fixed decimals, or three significant digits where those say more."""
    if np.isnan(value):
        return "nan"
    if value == 0 or 0.01 <= abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    return f"{value:#.3g}"


def _as_csv(grid: _Grid, separator: str = ",") -> str:
    """Write one table as CSV."""
    lines = [for_csv(grid.title, True, separator)] if grid.title else []
    for i, row in enumerate(grid.rows):
        labels = [grid.is_label(i, j) for j in range(len(row))]
        # A dash stands for no value.
        cells = (
            for_csv(cell, label, separator) if label or cell != "-" else ""
            for cell, label in zip(row, labels, strict=True)
        )
        lines.append(separator.join(cells))
    return "\n".join(lines)


def _as_html(title: str | None, grids: list[_Grid], notes: list[str]) -> str:
    """Write tables and notes as HTML."""
    out = []
    for position, grid in enumerate(grids):
        out.append('<table class="simpletable">')
        if caption := grid.title or (position == 0 and title):
            out.append(f"<caption>{for_html(caption)}</caption>")
        for i, row in enumerate(grid.rows):
            cells = (
                f"<th>{cell}</th>" if grid.is_label(i, j) else f"<td>{cell}</td>"
                for j, cell in enumerate(map(for_html, row))
            )
            out.append(f"<tr>{''.join(cells)}</tr>")
        out.append("</table>")
    return "\n".join([*out, *(f"<p>{for_html(note)}</p>" for note in notes)])


def _as_latex(title: str | None, grids: list[_Grid], notes: list[str]) -> str:
    """Write tables and notes as LaTeX."""
    out = [r"\begin{center}"]
    for position, (rows, header, own_title) in enumerate(grids):
        if caption := own_title or (position == 0 and title):
            out.append(rf"\textbf{{{for_latex(caption)}}}\par\smallskip")
        n = len(rows[0])
        layout = "l" + "r" * (n - 1) if header else ("lr" * n)[:n]
        out += [rf"\begin{{tabular}}{{{layout}}}", r"\hline"]
        for i, row in enumerate(rows):
            out.append(" & ".join(map(for_latex, row)) + r" \\")
            if header and i == 0:
                out.append(r"\hline")
        out += [r"\hline", r"\end{tabular}\par\medskip"]
    out.append(r"\end{center}")
    out += [rf"\noindent {for_latex(note)}\par" for note in notes]
    return "\n".join(out)


def _widths(grid: _Grid) -> list[int]:
    widths = [max(map(len, cells)) + 2 for cells in zip(*grid.rows, strict=True)]
    if grid.header:
        widths[0] = max(len(r[0]) for r in grid.rows if len(r[0]) <= _LONGEST_NAME)
    return widths


def _text_lines(grid: _Grid, total: int) -> list[str]:
    """Write one table as text that is `total` characters wide."""
    widths = _widths(grid)
    spare = total - sum(widths)
    if not grid.header:
        left = widths[0] + widths[1] + spare // 2 - 1
        return [
            f"{a}{b:>{left - len(a)}}   {c}{d:>{total - left - 3 - len(c)}}".rstrip()
            for a, b, c, d in grid.rows
        ]
    each = spare // len(widths)
    widths = [width + each for width in widths]
    widths[0] += total - sum(widths)
    lines = []
    for name, *cells in grid.rows:
        if len(name) > widths[0]:
            lines.append(name)
            if not any(cells):  # A heading needs no second line.
                continue
        stub = name if len(name) <= widths[0] else ""
        padded = map(str.rjust, cells, widths[1:])
        lines.append((stub.ljust(widths[0]) + "".join(padded)).rstrip())
    return [lines[0], "-" * total, *lines[1:]]


class Table(SimpleTable):
    """One table of a summary, which escapes its text as the whole summary does."""

    def _escaped(self, escape: Callable[[str], str]) -> Table:
        out = copy.deepcopy(self)
        out.title = self.title and escape(self.title)
        for row in out:
            for cell in row:
                cell.data = escape(str(cell.data))
        return out

    def as_html(self, **fmt_dict: object) -> str:
        """Return the table as HTML."""
        return SimpleTable.as_html(self._escaped(for_html), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        """Return the table as LaTeX, for the booktabs package."""
        options = {"replacements": {}, **fmt_dict}
        return SimpleTable.as_latex_tabular(self._escaped(for_latex), center, **options)

    def as_csv(self, **fmt_dict: object) -> str:
        """Return the table as CSV; ``colsep`` sets the separator."""
        return _as_csv(_grid(self), str(fmt_dict.get("colsep", ",")))


@explains_keywords
class Summary(summary.Summary):
    """A header of labels and values, tables of named rows, and notes."""

    def __init__(self, title: str, header_rows: list[list[str]]) -> None:
        super().__init__()
        self.tables.append(Table(header_rows, title=title))
        self._labels: dict[str, str] = {}

    def add_rows(self, rows: list[list[str]], title: str | None = None) -> None:
        """Add a table whose first row is the header and first column the names."""
        given = [row[0] for row in rows[1:]]
        names = labels_of(given)
        self._labels.update(zip(given, names, strict=True))
        cells = [row[1:] for row in rows[1:]]
        self.tables.append(Table(cells, rows[0][1:], names, title=title))

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add the notes, with the labels of the rows that they name."""
        super().add_extra_txt([relabelled(line, self._labels) for line in etext])

    def _parts(self) -> tuple[str | None, list[_Grid], list[str]]:
        return None, [*map(_grid, self.tables)], (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        _, grids, notes = self._parts()
        total = max(_NARROWEST, *(sum(_widths(grid)) for grid in grids))
        lines = []
        for grid in grids:
            if grid.title:
                lines += [grid.title.center(total).rstrip(), "=" * total]
            lines += [*_text_lines(grid, total), "=" * total]
        if notes:
            lines.append("")
        whole_words = textwrap.TextWrapper(
            total, "", "    ", break_long_words=False, break_on_hyphens=False
        )
        lines += [line for note in notes for line in whole_words.wrap(note)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return _as_html(*self._parts())

    def as_latex(self) -> str:
        """Return the summary as LaTeX that needs no package."""
        return _as_latex(*self._parts())

    def as_csv(self) -> str:
        """Return the summary as CSV in which a spreadsheet computes nothing."""
        _, grids, notes = self._parts()
        return "\n".join([*map(_as_csv, grids), "", *map(for_csv, notes)])


@explains_keywords
class Summary2(summary2.Summary):
    """statsmodels' DataFrame-based summary."""

    def as_text(self) -> str:
        """Return the summary as plain text."""
        shown = copy.copy(self)
        shown.tables = [with_labels(table) for table in self.tables]
        return summary2.Summary.as_text(shown)

    def _grids(self) -> list[_Grid]:
        """Return the tables with their numbers formatted."""

        def text(cell: object, pattern: str) -> str:
            return pattern % cell if isinstance(cell, float) else str(cell)

        grids = []
        for table, style in zip(self.tables, self.settings, strict=True):
            pattern = style["float_format"]
            start = int(not style["index"])
            cells = with_labels(table).itertuples()
            rows = [[text(c, pattern) for c in row] for row in cells]
            if style["header"]:
                rows.insert(0, ["", *map(str, table.columns)])
            grids.append(_Grid([row[start:] for row in rows], style["header"]))
        return grids

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return _as_html(self.title, self._grids(), self.extra_txt)

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX table with a caption and a label."""
        caption = for_latex(self.title or "")
        body = _as_latex(None, self._grids(), self.extra_txt)
        return (
            f"\\begin{{table}}\n\\caption{{{caption}}}\n\\label{{{label}}}\n"
            f"{body}\n\\end{{table}}"
        )


def _segments(res: Results) -> Mapping[Hashable, Results]:
    """Return the fits by segment, if these are the results of `fit_segments`."""
    segmented = getattr(getattr(res, "core", None), "segments", None) is not None
    return vars(res)["results"] if segmented else {}


def _by_segment(
    results: list[Results], names: list[str]
) -> tuple[list[Results], list[str]]:
    """Give each segment a column; `names` has one for each result or each column."""
    columns: list[Results] = []
    headers: list[str] = []
    for res, name in zip(results, names + [""] * len(results), strict=False):
        segments = _segments(res)
        columns += segments.values() or [res]
        labels = [f"{name}: {label}" if name else str(label) for label in segments]
        headers += labels or [name or res.model.endog_names]
    return columns, names if len(names) == len(columns) else headers


def summary_col(
    results: Sequence[Results] | Mapping[Any, Results], **options: object
) -> Summary2:
    """Put results side by side, with names that stay text in HTML and LaTeX.

    Parameters
    ----------
    results : list or dict of results
        A dict's keys head the columns. The results of `fit_segments` take a column
        for each segment.
    **options
        As for ``statsmodels.iolib.summary2.summary_col``. By default numbers have four
        significant digits, and rows give the sets, the log-likelihood and convergence.

    Returns
    -------
    statsmodels.iolib.summary2.Summary

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> ids = {"groups": "individual", "alt": "mode"}
    >>> build = smc.ConditionalLogit.from_formula
    >>> small = build("choice ~ gc | 1", data, **ids).fit()
    >>> large = build("choice ~ gc | hinc", data, **ids).fit()
    >>> table = smc.summary_col({"Cost": small, "Income": large}, stars=True)
    >>> latex = table.as_latex()
    >>> list(table.tables[0].columns)
    ['Cost', 'Income']
    """
    if isinstance(results, Mapping):
        options = {"model_names": [*map(str, results)], **options}
        results = [*results.values()]
    if hasattr(results, "params"):  # statsmodels takes a single fit too.
        results = [cast("Results", results)]
    results = list(results)
    if any(map(_segments, results)):
        names = cast("Sequence[str]", options.get("model_names") or ())
        results, options["model_names"] = _by_segment(results, list(names))
    default_rows = {
        "N": lambda res: f"{res.nobs:.0f}",
        "Log-Likelihood": lambda res: f"{res.llf:.2f}",
        "Converged": lambda res: str(getattr(res, "converged", "")),
    }
    options = {"float_format": "%#.4g", "info_dict": default_rows, **options}
    out = Summary2()
    out.__dict__ = vars(summary2.summary_col(results, **options)).copy()
    return out


class Displayed:
    """Shows results as their summary in a notebook, and in a line elsewhere."""

    summary: Callable[..., Summary]

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: print its summary()>"
