"""Profile likelihoods and confidence regions."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .canvas import legend, literal, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LABELS = {"profile": "Exact", "pade": "Padé", "wald": "Wald"}
_STYLES = {
    "profile": {"color": "0.15", "linestyle": "-"},
    "pade": {"color": "C3", "linestyle": "--"},
    "wald": {"color": "C0", "linestyle": ":"},
}
_CURVES = {"exact": "profile", "pade": "pade", "quadratic": "wald"}


def plot_profile(
    table: pd.DataFrame, cutoff: float, alpha: float, ax: "Axes | None"
) -> "Figure":
    """Draw the curves of a profile's table, and the cut-off."""
    figure, ax = panel(ax, (5.2, 3.6))
    for name, values in table.items():
        method = _CURVES[str(name)]
        label = "Quadratic" if method == "wald" else LABELS[method]
        ax.plot(table.index, values, label=label, **_STYLES[method])
    level = f"{100 * (1 - alpha):g}% cut-off"
    ax.axhline(-cutoff, color="0.6", linewidth=0.8, label=level)
    ax.set_ylim(-1.8 * cutoff, max(table["exact"].max(), 0) + 0.1 * cutoff)
    literal(ax.set_xlabel, table.index.name)
    ax.set_ylabel("Relative log-likelihood")
    legend(ax)
    return figure


def plot_region(
    boundary: pd.DataFrame,
    estimate: pd.Series,
    method: str,
    alpha: float,
    ax: "Axes | None",
    style: dict[str, object],
) -> "Figure":
    """Draw a region's boundary, with a gap where it is open."""
    figure, ax = panel(ax, (4.6, 4.0))
    from matplotlib import cbook, lines

    points = boundary.to_numpy()
    points = np.where(np.isinf(points), np.nan, points)
    default = {"label": f"{LABELS[method]}, {100 * (1 - alpha):g}%", **_STYLES[method]}
    style = default | cbook.normalize_kwargs(style, lines.Line2D)
    ax.plot(*np.vstack([points, points[:1]]).T, **style)
    ax.plot(*estimate, "+", color="0.15")
    literal(ax.set_xlabel, estimate.index[0])
    literal(ax.set_ylabel, estimate.index[1])
    legend(ax)
    return figure
