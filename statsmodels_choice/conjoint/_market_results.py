"""The table that `simulate_market` returns, and its figures."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from .._base.tables import for_html
from .._utils import plotting
from .._utils.attribute_plots import level_text
from .._utils.messages import explains_keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS = 8  # More values of an attribute do not each get a tick.
_MOST_PANELS = 12
_LINE_STYLES = ("-", "--", ":", "-.")
_N_COLORS = 10


@explains_keywords
class MarketShares(pd.DataFrame):
    """The DataFrame that `simulate_market` returns; any part of it is a plain one.

    Attributes
    ----------
    notes : list of str
        What the shares assume, such as values beyond those shown. They are printed
        under the table.
    """

    _metadata: ClassVar[list[str]] = ["notes", "_alpha"]

    def __init__(
        self, table: pd.DataFrame, notes: Iterable[str] = (), alpha: float = 0.05
    ) -> None:
        super().__init__(table)  # type: ignore[call-arg]  # The stubs have __new__.
        self.notes = list(notes)
        self._alpha = alpha

    def __repr__(self) -> str:
        lines = [line for n in self.notes for line in plotting.wrap(f"Note: {n}", 78)]
        return "\n".join([repr(pd.DataFrame(self)), *lines])

    def _repr_html_(self) -> str:
        notes = (f"<p>Note: {for_html(note)}</p>" for note in self.notes)
        return "\n".join([self.to_html(max_rows=60), *notes])

    def plot(self, ax: Axes | Iterable[Axes] | None = None) -> Figure:  # type: ignore[override]
        """Plot the shares as bars or, with ``vary``, the demand curves.

        Parameters
        ----------
        ax : Axes, optional
            Demand curves by group take one for each group.

        Returns
        -------
        Figure
        """
        table = pd.DataFrame(self)[["share", "ci_lower", "ci_upper"]]
        names = list(table.index.names)
        groups = {"": table}
        if names[0] != "product":
            by_group = table.groupby(level=0, sort=False)
            groups = {_title(names[0], key): own.droplevel(0) for key, own in by_group}
        caption = f"Share, with {plotting.level(self._alpha)} limits"
        if names[-1] == "product":
            return _plot_bars(groups, caption, ax)
        return _plot_curves(groups, caption, names[-1], ax)


def _title(name: Hashable, group: Hashable) -> str:
    return str(group) if str(group).startswith(str(name)) else f"{name}: {group}"


def _plot_bars(
    groups: dict[str, pd.DataFrame], caption: str, axes: Axes | Iterable[Axes] | None
) -> Figure:
    """Draw a bar for each product and group."""
    products = next(iter(groups.values())).index
    n_groups = len(groups)
    # The size in inches, with room for the longest label and for any legend.
    texts = [plotting.wrapped(name).splitlines() or [""] for name in products]
    row_height = max(0.16 + 0.18 * n_groups, 0.1 + 0.17 * max(map(len, texts)))
    width = 5 + 0.075 * max(len(line) for text in texts for line in text)
    size = width + 1.5 * (n_groups > 1), min(0.9 + row_height * len(products), 80)
    figure, (ax,) = plotting.panels(1, axes, size)
    thickness = 0.75 / n_groups
    entries = []
    for style, (label, table) in enumerate(groups.items()):
        rows = np.arange(len(products)) + thickness * (style - (n_groups - 1) / 2)
        share, lower, upper = table.to_numpy().T
        bars = ax.barh(rows, share, thickness, color=f"C{style}", alpha=0.75)
        ax.hlines(rows, lower, upper, color="0.2", linewidth=1)
        entries.append((bars[0], label))
        for row, value, end in zip(rows, share, np.fmax(share, upper), strict=True):
            if np.isfinite(value):
                place = {
                    "xytext": (4, 0),
                    "textcoords": "offset points",
                    "va": "center",
                }
                text = f"{value:.1%}"
                ax.annotate(text, (end, row), size=8, **place, **plotting.AS_WRITTEN)
    plotting.literal_ticks(ax.yaxis, products)
    ax.set_ylim(len(products) - 0.5, -0.5)
    ax.set_xlim(0, 1.1 * ax.get_xlim()[1])
    plotting.percent_ticks(ax.xaxis)
    ax.set_xlabel(caption, **plotting.AS_WRITTEN)
    if n_groups > 1:
        plotting.side_legend(ax, entries)
    return figure


def _plot_curves(
    groups: dict[str, pd.DataFrame],
    caption: str,
    attribute: Hashable,
    axes: Axes | Iterable[Axes] | None,
) -> Figure:
    """Draw a curve for each product, in a panel for each group."""
    if len(groups) > _MOST_PANELS:
        raise ValueError(
            f"A plot shows demand in up to {_MOST_PANELS} groups, not {len(groups)}."
        )
    size = (7.0, 4.0) if len(groups) == 1 else (4.6, 3.6)
    figure, panels = plotting.panels(len(groups), axes, size, sharey=True)
    for ax, (label, table) in zip(panels, groups.items(), strict=True):
        entries = []
        for style, (product, own) in enumerate(table.groupby(level=0, sort=False)):
            values = pd.Index(own.index.get_level_values(1).tolist())
            is_number = values.dtype.kind in "iuf"
            x = values.to_numpy() if is_number else np.arange(len(values))
            order = np.argsort(x)
            share, lower, upper = own.to_numpy()[order].T
            color = f"C{style}"
            dashes = _LINE_STYLES[style // _N_COLORS % len(_LINE_STYLES)]
            marker = "o" if len(x) <= _MOST_TICKS else ""
            (line,) = ax.plot(x[order], share, marker + dashes, color=color, ms=4)
            ax.fill_between(x[order], lower, upper, color=color, alpha=0.18, lw=0)
            entries.append((line, str(product)))
        if not is_number:
            width = max(60 // len(x) // min(len(groups), 2), 8)
            texts = ["\n".join(plotting.wrap(str(v), width)) for v in values]
            ax.set_xticks(x, texts, size="small", **plotting.AS_WRITTEN)
        elif len(x) <= _MOST_TICKS:
            ax.set_xticks(x, [*map(level_text, values)])
        plotting.literal(ax.set_xlabel, attribute)
        if label:
            plotting.literal(ax.set_title, label)
        plotting.percent_ticks(ax.yaxis)
    for ax in panels:  # Only now do shared axes know their top.
        ax.set_ylim(bottom=0)
    caption += "\n(the other products as given)"
    panels[0].set_ylabel(caption, **plotting.AS_WRITTEN)
    plotting.side_legend(panels[-1], entries)
    return figure
