"""The paths of Markov chains."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from .canvas import literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_trace(draws: pd.DataFrame, axes: "Iterable[Axes] | None") -> "Figure":
    """Draw a panel per parameter and a line per chain."""
    figure, axes = panels(draws.shape[1], axes, (3.6, 2.0), sharex=True)
    for ax, name in zip(axes, draws, strict=True):
        for _, chain in draws[name].groupby(level="chain"):
            ax.plot(chain.droplevel("chain"), linewidth=0.4, alpha=0.7)
        literal(ax.set_title, name)
    for ax in axes[-axes[0].get_gridspec().ncols :]:
        ax.set_xlabel("Sweep")
        ax.tick_params(labelbottom=True)
    return figure
