"""Figures and axes, and the plot of estimates that all results share."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._typing import ArrayLike, Floats, Mask
from .labels import labels_of, resolved
from .messages import as_list, suggestion

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.container import Container
    from matplotlib.figure import Figure

AS_WRITTEN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The properties of every text that may be the user's."""
MOST_ROWS = 200
"""The most parameters that one plot shows."""
_LABEL_WIDTH = 36  # In characters.
_MARKERS = "osD^v"
SPREAD = {"p5": 0.05, "p25": 0.25, "p75": 0.75, "p95": 0.95}
"""The columns of a table to draw that hold percentiles over people."""
NOT_FINITE = "No finite estimate"
# Both are tuning choices; see `off_scale`.
_TIMES_ITS_ROW = 25
_TIMES_THE_REST = 5
Names = Collection[str] | None
LegendEntry = tuple["Artist | Container", str]


def panels(
    n: int,
    axes: Iterable[Axes] | None = None,
    size: tuple[float, float] = (3.6, 3.0),
    **shared: bool,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and `n` axes: the caller's, or new ones in rows of three."""
    if axes is not None:
        given = list(np.ravel(np.asarray(axes)))
        if len(given) != n:
            raise ValueError(f"The plot needs {n} axes, but got {len(given)}.")
        return given[0].figure, given
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: python -m pip install matplotlib"
        ) from error
    columns = 2 if n == 4 else min(n, 3)
    rows = -(-n // columns)
    figure, grid = pyplot.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        squeeze=False,
        layout="constrained",
        **shared,
    )
    for unused in grid.flat[n:]:
        unused.remove()
    for ax in grid.flat[:n]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:n])


def panel(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    """Return a figure and one axes: the caller's, or a new one."""
    figure, (only,) = panels(1, ax, size)
    return figure, only


def wrap(text: str, width: int) -> list[str]:
    """Break text at spaces only, so that names and numbers stay whole."""
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)


def wrapped(text: object) -> str:
    """Break a label into short lines."""
    # matplotlib's own wrapping parses dollar signs, whatever parse_math says.
    return "\n".join(
        line for part in str(text).splitlines() for line in wrap(part, _LABEL_WIDTH)
    )


def literal(setter: Callable[..., object], text: object) -> None:
    """Set a label that holds the user's text, which must not be typeset."""
    setter(wrapped(text), **AS_WRITTEN)


def legend(ax: Axes, **place: object) -> None:
    """Add a legend whose entries are not typeset."""
    for text in ax.legend(frameon=False, fontsize="small", **place).get_texts():
        text.set(**AS_WRITTEN)


def literal_ticks(axis: Axis, labels: Iterable[Hashable]) -> None:
    """Put the user's text at ticks 0, 1, ... of an axis."""
    texts = list(map(wrapped, labels_of(labels)))
    axis.set_ticks(range(len(texts)), texts, **AS_WRITTEN)


def intervals(values: pd.Series, limits: ArrayLike) -> pd.DataFrame:
    """Put estimates beside their lower and upper limits (n, 2)."""
    table = np.column_stack([values, np.asarray(limits)])
    return pd.DataFrame(table, values.index, ["estimate", "lower", "upper"])


def symmetric(values: pd.Series, half: Floats | pd.Series) -> pd.DataFrame:
    """Do `intervals` for limits that lie equally far on both sides."""
    return intervals(values, np.column_stack([values - half, values + half]))


def percent_ticks(axis: Axis) -> None:
    """Write an axis of shares in percent, with no needless decimals."""
    axis.set_major_formatter(lambda share, _: f"{round(100 * share, 10):g}%")


def level(alpha: float) -> str:
    """Write the level of limits, as in '95%'."""
    return f"{100 * (1 - alpha):g}%"


def selected(names: Names, known: Iterable[Hashable]) -> list[Hashable]:
    """Check the names that the user wants drawn; by default they are all."""
    known = list(known)
    chosen = known if names is None else [resolved(n, known) for n in as_list(names)]
    for name in chosen:
        if name not in known:
            raise ValueError(f"{name!r} is not a parameter. {suggestion(name, known)}")
    if not 0 < len(chosen) <= MOST_ROWS:
        raise ValueError(
            f"A plot shows from 1 to {MOST_ROWS} parameters, not {len(chosen):,}. "
            "Choose them with names=."
        )
    return list(dict.fromkeys(chosen))


def with_infinite(table: pd.DataFrame, infinite: Mask) -> pd.DataFrame:
    """Replace the values at which a search for an infinite estimate stopped."""
    value = table["estimate"].to_numpy()
    infinite = infinite & ~np.isnan(value)
    out = table.copy()
    out.loc[infinite, out.columns.intersection(list(SPREAD))] = np.nan
    out["estimate"] = np.where(infinite, np.copysign(np.inf, value), value)
    return out


def off_scale(values: Floats) -> Mask:
    """Mark the estimates (groups, rows) that would flatten all the others.

    `values` (groups, rows, n) has each estimate with its limits. A nearly separated
    group is finite, but reaches far beyond another in the same row, and so in the same
    unit, and also beyond the rest of the figure.
    """
    reach = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=2)
    # Without limits, a value may be near zero by chance.
    has_limits = (np.isfinite(values).sum(axis=2) > 1) & (reach > 0)
    least = np.where(has_limits, reach, np.inf).min(axis=0)
    is_far = reach > _TIMES_ITS_ROW * least
    return is_far & (reach > _TIMES_THE_REST * reach[~is_far].max(initial=0))


def _axis_ends(values: Floats) -> tuple[float, float]:
    """Return the ends of an axis that has zero and all finite values, with a margin."""
    shown = np.append(values[np.isfinite(values)], 0)
    margin = 0.1 * np.ptp(shown) or 1.0
    return shown.min() - margin, shown.max() + margin


def _draw(
    ax: Axes, table: pd.DataFrame, rows: Floats, style: int, ends: tuple[float, float]
) -> Artist:
    """Draw a point and a bar for each row, and return the points.

    A limit beyond the `ends` of the axis is an arrow. An estimate beyond them is a
    triangle at the edge: hollow if it is infinite, and otherwise beside its value.
    """
    color = f"C{style}"
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    beyond = [estimate <= ends[0], estimate >= ends[1]]  # On the left, on the right.
    is_shown = ~(beyond[0] | beyond[1])
    value = np.where(is_shown, estimate, np.nan)
    # matplotlib 3.7 warns of bars that are all NaN, so those are not drawn.
    if set(SPREAD) <= set(table) and is_shown.any():
        p5, p25, p75, p95 = table[list(SPREAD)].to_numpy().T.clip(*ends)
        for low, high in ((p5, p95), (p25, p75)):
            start = np.where(is_shown, low, np.nan)
            ax.hlines(rows, start, high, color=color, linewidth=6, alpha=0.2)
    is_open = [lower <= ends[0], upper >= ends[1]]
    # Of an estimate that is off the axis, the part of its interval on it still shows.
    bar_ends = np.where(is_open & is_shown, value, np.clip([lower, upper], *ends))
    bar_ends[:, (upper <= ends[0]) | (lower >= ends[1])] = np.nan
    if np.isfinite(bar_ends).any():
        ax.hlines(rows, *bar_ends, color=color, linewidth=1.4)
    for side in (0, 1):
        for i in np.flatnonzero(is_open[side] & np.isfinite(value)):
            ax.annotate(
                "",
                (side, rows[i]),
                (value[i], rows[i]),
                xycoords=("axes fraction", "data"),
                textcoords="data",
                arrowprops={"arrowstyle": "->", "color": color, "shrinkA": 0},
            )
        _draw_at_edge(ax, estimate[beyond[side]], rows[beyond[side]], side, color)
    marker = _MARKERS[style % len(_MARKERS)]
    return ax.plot(value, rows, marker, color=color, markersize=4)[0]


def _draw_at_edge(
    ax: Axes, values: Floats, rows: Floats, side: int, color: str
) -> None:
    """Mark values that lie beyond the left (0) or the right (1) end of the axis."""
    edge = (0.015, 0.985)[side]
    place = ax.get_yaxis_transform()
    for chosen, face in ((np.isinf(values), "white"), (np.isfinite(values), color)):
        if chosen.any():
            x = np.full(chosen.sum(), edge)
            look = {"color": color, "markerfacecolor": face, "markersize": 5}
            ax.plot(x, rows[chosen], "<>"[side], transform=place, **look)
    for value, row in zip(values, rows, strict=True):
        if np.isfinite(value):
            ax.text(
                (0.035, 0.965)[side],
                row,
                f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}",
                transform=place,
                color=color,
                fontsize="x-small",
                ha=("left", "right")[side],
                va="center",
            )


def _fit_axis(ax: Axes, values: Floats) -> tuple[float, float]:
    """Keep what is infinite or `off_scale` from setting the axis; return its ends."""
    is_off = off_scale(values)
    if not (is_off.any() or np.isinf(values[..., 0]).any()):
        return -np.inf, np.inf
    ends = _axis_ends(values[~is_off])
    ax.set_xlim(ends)
    return ends


def _has_spread(groups: Mapping[str, pd.DataFrame]) -> bool:
    return any(t.filter([*SPREAD]).notna().to_numpy().any() for t in groups.values())


def _has_infinite(groups: Mapping[str, pd.DataFrame]) -> bool:
    return any(np.isinf(table["estimate"]).any() for table in groups.values())


def needs_legend(groups: Mapping[str, pd.DataFrame]) -> bool:
    """Tell whether `draw_groups` will add a legend."""
    return len(groups) > 1 or _has_spread(groups) or _has_infinite(groups)


def side_legend(ax: Axes, entries: Sequence[LegendEntry]) -> None:
    """Put a legend to the right of the axes, with its texts as written."""
    handles, labels = zip(*entries, strict=True)
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    # Before 3.10, matplotlib leaves out a label that starts with an underscore.
    key = ax.legend(handles, [" "] * len(entries), fontsize="small", **place)
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set(text=wrapped(label), **AS_WRITTEN)


def draw_groups(
    ax: Axes,
    groups: Mapping[str, pd.DataFrame],
    rows: Floats,
    height: float,
    runs: Iterable[list[int]] = (),
) -> None:
    """Draw tables side by side within rows of some height, and any legend.

    The tables are `intervals` with the same rows, and may have the columns of `SPREAD`.
    A line joins the estimates at the positions of each of `runs`.
    """
    from matplotlib.lines import Line2D

    n_groups = len(groups)
    ends = _fit_axis(ax, np.array([table.to_numpy(float) for table in groups.values()]))
    entries: list[LegendEntry] = []
    for style, (label, table) in enumerate(groups.items()):
        own_rows = rows + 0.7 * height * (style - (n_groups - 1) / 2) / n_groups
        value = table["estimate"].to_numpy()
        value = np.where((ends[0] < value) & (value < ends[1]), value, np.nan)
        for run in runs:
            ax.plot(value[run], own_rows[run], color=f"C{style}", lw=0.7, alpha=0.5)
        points = _draw(ax, table, own_rows, style, ends)
        if n_groups > 1:
            entries.append((points, label))
    if _has_spread(groups):
        band = Line2D([], [], color="0.3" if n_groups > 1 else "C0", lw=6, alpha=0.3)
        entries.append((band, "Middle 50% and\n90% of people"))
    if _has_infinite(groups):
        mark = Line2D([], [], color="0.3", marker=">", mfc="white", ms=5, ls="")
        entries.append((mark, NOT_FINITE))
    if entries:
        side_legend(ax, entries)


def label_rows(ax: Axes, labels: Sequence[Hashable]) -> None:
    """Name the rows 0, 1, ... from the top down."""
    literal_ticks(ax.yaxis, labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def plot_params(
    groups: Mapping[str, pd.DataFrame], caption: str, names: Names, ax: Axes | None
) -> Figure:
    """Draw a row per parameter, and within it a colour for each group's `intervals`."""
    rows = selected(names, dict.fromkeys(n for t in groups.values() for n in t.index))
    groups = {label: table.reindex(rows) for label, table in groups.items()}
    n_groups = len(groups)
    # The size in inches, with room for the longest label and for any legend.
    texts = [wrapped(name).splitlines() or [""] for name in labels_of(rows)]
    row_height = max(0.17 + 0.11 * n_groups, 0.06 + 0.17 * max(map(len, texts)))
    width = 4.4 + 0.075 * max(len(line) for text in texts for line in text)
    size = width + 1.2 * needs_legend(groups), min(0.9 + row_height * len(rows), 80)
    figure, ax = panel(ax, size)
    ax.axvline(0, color="0.6", linewidth=0.8)
    draw_groups(ax, groups, np.arange(len(rows), dtype=float), 1.0)
    label_rows(ax, rows)
    ax.set_xlabel(caption, **AS_WRITTEN)
    if n_groups > 1:
        for divider in np.arange(len(rows) - 1) + 0.5:
            ax.axhline(divider, color="0.9", linewidth=0.6)
    return figure


def plot_by_leaf(
    params: pd.DataFrame,
    half: pd.DataFrame,
    pooled: pd.Series,
    names: Names,
    axes: Iterable[Axes] | None,
) -> Figure:
    """Draw a panel per coefficient, with a dashed line at the pooled estimate."""
    chosen = selected(names, params.columns)
    size = (2.9, 1.1 + 0.22 * len(params))
    figure, axes = panels(len(chosen), axes, size, sharey=True)
    for ax, name, label in zip(axes, chosen, labels_of(chosen), strict=True):
        ax.axvline(pooled.at[name], color="0.6", linestyle="--", linewidth=0.8)
        table = symmetric(params[name], half[name])
        ends = _fit_axis(ax, table.to_numpy()[:, None])
        _draw(ax, table, np.arange(len(table), dtype=float), 0, ends)
        label_rows(ax, [f"Leaf {leaf}" for leaf in params.index])
        literal(ax.set_title, label)
        ax.locator_params("x", nbins=4)
    return figure
