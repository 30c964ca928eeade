"""The search for a mixture, and the choice of its number of classes."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from .canvas import legend, panel, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_history(history: pd.DataFrame, ax: "Axes | None") -> "Figure":
    """Draw the objective by iteration, a colour per stage."""
    figure, ax = panel(ax, (5.2, 3.4))
    ax.plot(history["objective"], color="0.75", linewidth=1)
    for stage, part in history.groupby("stage", sort=False):
        label = str(stage).upper() if stage in ("em", "bfgs") else str(stage).title()
        ax.plot(part["objective"], "o", markersize=4, label=label)
    ax.set(xlabel="Iteration", ylabel="Log-likelihood")
    ax.xaxis.get_major_locator().set_params(integer=True)
    legend(ax)
    return figure


def plot_selection(table: pd.DataFrame, axes: "Iterable[Axes] | None") -> "Figure":
    """Draw likelihoods, criteria (with a ring at each minimum) and entropy."""
    figure, axes = panels(3, axes)
    for name, label in (("llf", "Fitted"), ("cv_llf", "Held out")):
        if name in table:
            axes[0].plot(table[name], "o-", markersize=4, label=label)
    for name in ("aic", "bic", "caic", "icl"):
        (line,) = axes[1].plot(table[name], "o-", markersize=3, label=name.upper())
        low = table[name].idxmin()
        axes[1].plot(
            low, table[name][low], "o", markersize=9, mfc="none", color=line.get_color()
        )
    axes[2].plot(table["entropy"][table.index > 1], "o-", markersize=4)
    axes[2].set_ylim(0, 1.02)
    for ax, title in zip(axes, ("Log-likelihood", "Criteria", "Entropy"), strict=True):
        ax.set(title=title, xlabel="Classes", xticks=table.index)
    for ax in axes[:2]:
        legend(ax)
    return figure
