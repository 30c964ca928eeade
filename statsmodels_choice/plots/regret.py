"""The fitted attribute regret curves."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from .canvas import legend, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_curves(curves: pd.DataFrame, axes: "Iterable[Axes] | None") -> "Figure":
    """Draw each curve beside its odd part, which is what compensation would give."""
    groups = curves.groupby("attribute", sort=False)
    figure, axes = panels(groups.ngroups, axes, sharey=True)
    for ax, (name, curve) in zip(axes, groups, strict=True):
        d, regret = curve["difference"].to_numpy(), curve["regret"].to_numpy()
        ax.axhline(0, color="0.85", linewidth=0.8)
        ax.axvline(0, color="0.85", linewidth=0.8)
        ax.plot(d, regret, label="Fitted")
        odd = (regret - regret[::-1]) / 2
        ax.plot(d, odd, "--", color="0.45", label="If gains offset losses")
        literal(ax.set_title, name)
        ax.set_xlabel("Other alternative less own")
    axes[0].set_ylabel("Regret, relative to a tie")
    legend(axes[0])
    return figure
