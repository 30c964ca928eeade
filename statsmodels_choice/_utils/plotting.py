"""Figures and axes, and the plot of estimates that all results share."""

import textwrap
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._typing import ArrayLike, Floats
from .messages import as_list, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

AS_WRITTEN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The properties of every text that may be the user's."""
MOST_ROWS = 200
"""The most parameters that one plot shows."""
_LABEL_WIDTH = 36  # In characters.
_MARKERS = "osD^v"
Names = Collection[str] | None


def panels(
    n: int,
    axes: "Iterable[Axes] | None" = None,
    size: tuple[float, float] = (3.6, 3.0),
    **shared: bool,
) -> tuple["Figure", list["Axes"]]:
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


def panel(ax: "Axes | None", size: tuple[float, float]) -> tuple["Figure", "Axes"]:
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


def legend(ax: "Axes", **place: object) -> None:
    """Add a legend whose entries are not typeset."""
    for text in ax.legend(frameon=False, fontsize="small", **place).get_texts():
        text.set(**AS_WRITTEN)


def literal_ticks(axis: "Axis", labels: Iterable[object]) -> None:
    """Put the user's text at ticks 0, 1, ... of an axis."""
    texts = list(map(wrapped, labels))
    axis.set_ticks(range(len(texts)), texts, **AS_WRITTEN)


def intervals(values: pd.Series, limits: ArrayLike) -> pd.DataFrame:
    """Put estimates beside their lower and upper limits (n, 2)."""
    table = np.column_stack([values, np.asarray(limits)])
    return pd.DataFrame(table, values.index, ["estimate", "lower", "upper"])


def symmetric(values: pd.Series, half: Floats | pd.Series) -> pd.DataFrame:
    """Do `intervals` for limits that lie equally far on both sides."""
    return intervals(values, np.column_stack([values - half, values + half]))


def level(alpha: float) -> str:
    """Write the level of limits, as in '95%'."""
    return f"{100 * (1 - alpha):g}%"


def selected(names: Names, known: Iterable[Hashable]) -> list[Hashable]:
    """Check the names that the user wants drawn; by default they are all."""
    known = list(known)
    chosen = known if names is None else [*as_list(names)]
    for name in chosen:
        if name not in known:
            raise ValueError(f"{name!r} is not a parameter. {suggestion(name, known)}")
    if not 0 < len(chosen) <= MOST_ROWS:
        raise ValueError(
            f"A plot shows from 1 to {MOST_ROWS} parameters, not {len(chosen):,}. "
            "Choose them with names=."
        )
    return list(dict.fromkeys(chosen))


def _draw(ax: "Axes", table: pd.DataFrame, shift: float = 0, style: int = 0) -> None:
    """Draw a point and a bar for each row; an arrow stands for an infinite limit."""
    rows = np.arange(len(table)) + shift
    color = f"C{style}"
    value, lower, upper = table.to_numpy().T
    bar_ends = [np.where(np.isinf(limit), value, limit) for limit in (lower, upper)]
    ax.hlines(rows, *bar_ends, color=color, linewidth=1.4)
    ax.plot(value, rows, _MARKERS[style % len(_MARKERS)], color=color, markersize=4)
    for side, limit in enumerate((lower, upper)):  # 0 is the left side, 1 the right.
        for i in np.flatnonzero(np.isinf(limit) & np.isfinite(value)):
            ax.annotate(
                "",
                (side, rows[i]),
                (value[i], rows[i]),
                xycoords=("axes fraction", "data"),
                textcoords="data",
                arrowprops={"arrowstyle": "->", "color": color, "shrinkA": 0},
            )


def _label_rows(ax: "Axes", labels: list[Hashable]) -> None:
    literal_ticks(ax.yaxis, labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def plot_params(
    groups: Mapping[str, pd.DataFrame], caption: str, names: Names, ax: "Axes | None"
) -> "Figure":
    """Draw a row per parameter, and within it a colour for each group's `intervals`."""
    rows = selected(
        names, dict.fromkeys(n_groups for t in groups.values() for n_groups in t.index)
    )
    n_groups = len(groups)
    # The size in inches, with room for the longest label and for any legend.
    texts = [wrapped(name).splitlines() or [""] for name in rows]
    row_height = max(0.17 + 0.11 * n_groups, 0.06 + 0.17 * max(map(len, texts)))
    width = 4.4 + 0.075 * max(len(line) for text in texts for line in text)
    size = width + 1.2 * (n_groups > 1), min(0.9 + row_height * len(rows), 80)
    figure, ax = panel(ax, size)
    ax.axvline(0, color="0.6", linewidth=0.8)
    handles = []
    for style, table in enumerate(groups.values()):
        _draw(
            ax,
            table.reindex(rows),
            0.7 * (style - (n_groups - 1) / 2) / n_groups,
            style,
        )
        handles.append(ax.lines[-1])
    _label_rows(ax, rows)
    ax.set_xlabel(caption, **AS_WRITTEN)
    if n_groups > 1:
        for divider in np.arange(len(rows) - 1) + 0.5:
            ax.axhline(divider, color="0.9", linewidth=0.6)
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        # Before 3.10, matplotlib leaves out a label that starts with an underscore.
        key = ax.legend(handles, [" "] * n_groups, fontsize="small", **place)
        for text, group in zip(key.get_texts(), groups, strict=True):
            text.set(text=wrapped(group), **AS_WRITTEN)
    return figure


def plot_by_leaf(
    params: pd.DataFrame,
    half: pd.DataFrame,
    pooled: pd.Series,
    names: Names,
    axes: "Iterable[Axes] | None",
) -> "Figure":
    """Draw a panel per coefficient, with a dashed line at the pooled estimate."""
    chosen = selected(names, params.columns)
    size = (2.9, 1.1 + 0.22 * len(params))
    figure, axes = panels(len(chosen), axes, size, sharey=True)
    for ax, name in zip(axes, chosen, strict=True):
        ax.axvline(pooled.at[name], color="0.6", linestyle="--", linewidth=0.8)
        _draw(ax, symmetric(params[name], half[name]))
        _label_rows(ax, [f"Leaf {leaf}" for leaf in params.index])
        literal(ax.set_title, name)
        ax.locator_params("x", nbins=4)
    return figure
