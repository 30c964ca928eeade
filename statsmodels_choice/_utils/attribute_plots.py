"""The figures of a conjoint report: values by attribute and level, and importances."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Floats
from . import plotting
from .labels import plain
from .plotting import AS_WRITTEN, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Sizes in inches.
_LINE_HEIGHT = 0.16
_CHARACTER_WIDTH = 0.08
_PLOT_WIDTH = 4.8
_LEGEND_WIDTH = 1.7
_MOST_HEIGHT = 80
_MOST_JOINED = 5
_CAPTION_WIDTH = 62  # In characters.
_LEVEL_NAME = re.compile(r"([^\[:]+)\[(?:S\.)?((?:(?!\]:).)*)\]", re.DOTALL)
OPT_OUT = "Opt-out"
"""The heading of the opt-out's constant."""


class LevelRows(NamedTuple):
    """The rows of a figure: a heading for each attribute, and then its levels.

    Attributes
    ----------
    texts : list of str
    edges : ndarray
        The top of every row and the bottom of the last, in inches from the top.
    headings, levels : list of int
        The rows of the attributes, and of each entry of the index.
    """

    texts: list[str]
    edges: Floats
    headings: list[int]
    levels: list[int]

    @classmethod
    def of(cls, index: Sequence[tuple[Hashable, Hashable]], height: float) -> LevelRows:
        """Lay out pairs of an attribute and a level; a level is at least so high."""
        texts: list[str] = []
        headings = []
        levels = []
        for i, (attribute, level) in enumerate(index):
            if i == 0 or attribute != index[i - 1][0]:
                headings.append(len(texts))
                texts.append(_heading(attribute))
            levels.append(len(texts))
            texts.append(wrapped(level_text(level)))
        heights = np.array([0.06 + _LINE_HEIGHT * (t.count("\n") + 1) for t in texts])
        heights[levels] = heights[levels].clip(height)
        return cls(texts, np.append(0, heights.cumsum()), headings, levels)

    @property
    def centres(self) -> Floats:
        """The middle of every row."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    def size(self, has_legend: bool) -> tuple[float, float]:
        """Return the width and height of the figure."""
        return _size(self.texts, self.edges[-1], has_legend)

    def label(self, ax: Axes) -> None:
        """Write the rows' names, with each attribute in bold beside a grey band."""
        ax.set_yticks(self.centres, self.texts, **AS_WRITTEN)
        ax.tick_params("y", length=0)
        ticks = ax.get_yticklabels()
        for row in self.headings:
            ticks[row].set_fontweight("bold")
            ax.axhspan(*self.edges[row : row + 2], color="0.95", lw=0, zorder=0)
        ax.set_ylim(self.edges[-1], 0)


def _heading(attribute: Hashable) -> str:
    """Wrap a name; of many dummies joined as ``a/b/c``, name only the first few."""
    parts = str(attribute).split("/")
    if len(parts) > _MOST_JOINED:
        attribute = "/".join([*parts[: _MOST_JOINED - 1], "..."])
    return wrapped(attribute)


def level_text(level: Hashable) -> str:
    """Write a level; a number without the noise of its last digits."""
    if not isinstance(level, float):
        return str(level)
    return np.format_float_positional(level, 6, fractional=abs(level) >= 1e5, trim="-")


def levels_in_names(names: Iterable[Hashable]) -> list[tuple[Hashable, Hashable]]:
    """Read an attribute and a level from each name, such as ``brand[T.sony]``."""
    keys: list[tuple[Hashable, Hashable]] = []
    for name in map(plain, names):
        if re.match(r"opt.out($| \()", name):
            keys.append((OPT_OUT, name))
        elif level := _LEVEL_NAME.fullmatch(name):
            keys.append((level[1], level[2]))
        else:
            keys.append(("Interactions" if ":" in name else "Per unit", name))
    return keys


def _size(texts: list[str], height: float, has_legend: bool) -> tuple[float, float]:
    longest = max(len(line) for text in texts for line in text.split("\n"))
    width = _PLOT_WIDTH + _CHARACTER_WIDTH * longest + _LEGEND_WIDTH * has_legend
    return width, min(height + 1.1, _MOST_HEIGHT)


def _set_caption(ax: Axes, caption: str) -> None:
    parts = caption.splitlines()
    lines = [line for part in parts for line in plotting.wrap(part, _CAPTION_WIDTH)]
    ax.set_xlabel("\n".join(lines), **AS_WRITTEN)


def plot_levels(
    groups: Mapping[str, pd.DataFrame],
    caption: str,
    ax: Axes | None,
    *,
    reference: float = 0.0,
    joined: Collection[Hashable] = (),
) -> Figure:
    """Draw a row per level under its attribute, and within it a colour for each group.

    Parameters
    ----------
    groups : dict of DataFrame
        Tables for `plotting.draw_groups`, indexed by attribute and level.
    caption : str
    ax : Axes or None
    reference : float
        Where the vertical line is.
    joined : collection
        The attributes whose levels are numbers, and are joined by a line.
    """
    by_attribute: dict[Hashable, dict[Hashable, None]] = {}
    for table in groups.values():
        for attribute, level in table.index:
            by_attribute.setdefault(attribute, {})[level] = None
    index = [(name, level) for name, own in by_attribute.items() for level in own]
    if not 0 < len(index) <= plotting.MOST_ROWS:
        raise ValueError(
            f"A plot shows from 1 to {plotting.MOST_ROWS} levels, not {len(index):,}. "
            "Draw fewer attributes, or the highest rows of the table."
        )
    tables = {label: _on_rows(table, index) for label, table in groups.items()}
    height = 0.13 + 0.085 * len(groups)
    rows = LevelRows.of(index, height)
    figure, ax = plotting.panel(ax, rows.size(plotting.needs_legend(tables)))
    ax.axvline(reference, color="0.6", linewidth=0.8)
    attributes = [attribute for attribute, _ in index]
    runs = [[i for i, a in enumerate(attributes) if a == name] for name in joined]
    plotting.draw_groups(ax, tables, rows.centres[rows.levels], height, runs)
    if len(groups) > 1:
        for row in rows.levels:
            ax.axhline(rows.edges[row + 1], color="0.92", linewidth=0.6, zorder=0)
    rows.label(ax)
    _set_caption(ax, caption)
    return figure


def _on_rows(
    table: pd.DataFrame, index: list[tuple[Hashable, Hashable]]
) -> pd.DataFrame:
    """Reindex by pairs, whose levels may be of any mix of types."""
    position = {key: i for i, key in enumerate(table.index)}
    return table.reset_index(drop=True).reindex([position.get(k, -1) for k in index])


def plot_importance(
    groups: Mapping[str, pd.Series],
    caption: str,
    ax: Axes | None,
    infinite: Collection[str] = (),
) -> Figure:
    """Draw each attribute's share as a bar for each group.

    The shares of `infinite` groups depend on where a search stopped. Beside other
    groups they are only named in the legend, and otherwise hatched.
    """
    unbounded = [label for label in groups if label in infinite]
    left_out = unbounded if len(unbounded) < len(groups) else []
    names = list(dict.fromkeys(name for own in groups.values() for name in own.index))
    texts = list(map(_heading, names))
    n_groups = len(groups) - len(left_out)
    n_lines = max(text.count("\n") + 1 for text in texts)
    row_height = max(0.16 + 0.17 * n_groups, 0.08 + _LINE_HEIGHT * n_lines)
    has_legend = len(groups) > 1 or bool(infinite)
    height = max(row_height * len(names), 2 * _LINE_HEIGHT * len(groups))
    figure, ax = plotting.panel(ax, _size(texts, height, has_legend))
    from matplotlib.patches import Patch  # `panel` has explained any absence.

    thickness = 0.76 / n_groups
    entries: list[plotting.LegendEntry] = []
    offsets = iter(thickness * (np.arange(n_groups) - (n_groups - 1) / 2))
    for style, (label, own) in enumerate(groups.items()):
        look: dict[str, Any] = {"color": f"C{style}"}
        text = label
        if label in infinite:
            look = {"facecolor": "white", "edgecolor": f"C{style}", "hatch": "////"}
            text = f"{label}\n{plotting.NOT_FINITE}".strip()
        if label in left_out:
            entries.append((Patch(**look), text))
            continue
        shares = own.reindex(names).to_numpy()
        rows = np.arange(len(names)) + next(offsets)
        bars = ax.barh(rows, shares, 0.92 * thickness, **look)
        if label not in infinite:
            percents = ["" if np.isnan(share) else f"{share:.0%}" for share in shares]
            ax.bar_label(bars, percents, padding=3, fontsize="small", **AS_WRITTEN)
        entries.append((bars, text))
    plotting.label_rows(ax, texts)
    ax.tick_params("y", length=0)
    ax.margins(x=0.1)
    ax.locator_params("x", steps=[1, 2, 5, 10])
    plotting.percent_ticks(ax.xaxis)
    _set_caption(ax, caption)
    if has_legend:
        plotting.side_legend(ax, entries)
    return figure
