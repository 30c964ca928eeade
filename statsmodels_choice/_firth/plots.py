"""Plots of respondents' coefficients, and of their segments."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

from .._typing import Floats
from .._utils.attribute_plots import LevelRows, levels_in_names
from .._utils.labels import labels_of
from .._utils.messages import count
from .._utils.plotting import AS_WRITTEN, legend, literal, panel, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_FAR_OUT = 25
"""So many interquartile ranges beyond a quartile, a value is off the scale.

It is a tuning choice, which only estimates that ran towards infinity should reach.
"""
_ROW_HEIGHT = 0.3  # In inches.


def _within_scale(values: pd.DataFrame) -> pd.DataFrame:
    """Put NaN for the values that are far out in their column."""
    low = values.quantile(0.25)
    high = values.quantile(0.75)
    # Respondents of one class tie, so a range of zero says nothing of the scale.
    scale = (high - low).clip(lower=values.abs().median())
    reach = (_FAR_OUT * scale).where(scale > 0, np.inf)
    return values.where(values.ge(low - reach) & values.le(high + reach))


def _note_off_scale(ax: Axes, within: pd.DataFrame, values: pd.DataFrame) -> bool:
    """Count above the axes the respondents who are off the scale; tell if any are."""
    n_far = int((within.isna() & values.notna()).any(axis=1).sum())
    if n_far:
        text = f"{count(n_far, 'respondent')} off the scale"
        ax.set_title(text, loc="right", fontsize="small")
    return n_far > 0


def _ends(values: Floats) -> tuple[float, float]:
    """Return the ends of an axis for some values, with a margin."""
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    margin = 0.08 * (high - low) or 1.0
    return low - margin, high + margin


def _scatter(
    ax: Axes, points: pd.DataFrame, labels: pd.Series, centres: pd.DataFrame
) -> None:
    """Draw two columns, a colour per segment, and label each segment's centre."""
    n = len(points)
    # Many points are drawn small and faint, and as one image in a vector file.
    style = {
        "markersize": np.clip(80 / np.sqrt(n), 0.8, 5),
        "alpha": np.clip(40 / np.sqrt(n), 0.25, 0.8),
        "markeredgewidth": 0,
        "rasterized": n > 2000,
    }
    for i, (label, members) in enumerate(points.groupby(labels)):
        marker = "os^D"[i // 10 % 4]  # The colours repeat after ten.
        ax.plot(*members.to_numpy().T, marker, color=f"C{i}", **style)
        if len(centres) > 1:
            box = {"boxstyle": "circle", "fc": "white", "ec": f"C{i}", "alpha": 0.6}
            place = {"ha": "center", "va": "center", "bbox": box}
            ax.text(
                *centres.loc[label], str(label), clip_on=True, **place, **AS_WRITTEN
            )
    x_label, y_label = labels_of(points.columns)
    literal(ax.set_xlabel, x_label)
    literal(ax.set_ylabel, y_label)


def plot_map(points: pd.DataFrame, labels: pd.Series, ax: Axes | None) -> Figure:
    """Draw two coordinates on one scale, with each segment's number at its centre."""
    figure, ax = panel(ax, (5.4, 4.4))
    _scatter(ax, points, labels, points.groupby(labels).mean())
    middle = points.median()  # The origin is a mean, which far values carry along.
    within = _within_scale(points - middle) + middle
    if _note_off_scale(ax, within, points):
        x, y = within.to_numpy().T
        ax.set(xlim=_ends(x), ylim=_ends(y), aspect="equal")
    else:
        ax.set_aspect("equal", adjustable="datalim")
    return figure


def plot_pairs(
    values: pd.DataFrame, labels: pd.Series, axes: Iterable[Axes] | None
) -> Figure:
    """Draw a panel for every pair of columns."""
    pairs = [list(pair) for pair in itertools.combinations(values.columns, 2)]
    figure, axes = panels(len(pairs), axes, (3.2, 2.8))
    centres = values.groupby(labels).mean()
    within = _within_scale(values)
    for ax, pair in zip(axes, pairs, strict=True):
        _scatter(ax, values[pair], labels, centres[pair])
        if _note_off_scale(ax, within[pair], values[pair]):
            x, y = within[pair].to_numpy().T
            ax.set(xlim=_ends(x), ylim=_ends(y))
    return figure


def plot_strength(
    table: pd.DataFrame, threshold: float, chosen: int, ax: Axes | None
) -> Figure:
    """Draw prediction strength with its sd over splits, and ring the choice."""
    figure, ax = panel(ax, (5.2, 3.4))
    ax.axhline(threshold, color="0.5", linestyle="--", linewidth=1)
    ax.errorbar(table.index, table["strength"], table["sd"], fmt="o-", markersize=4)
    if chosen in table.index:
        ax.plot(chosen, table["strength"][chosen], "oC3", markersize=11, mfc="none")
    ax.set(xlabel="Segments", ylabel="Prediction strength", xticks=table.index)
    ax.set_ylim(0, 1.05)
    return figure


def plot_dendrogram(tree: Floats, n_segments: int, ax: Axes | None) -> Figure:
    """Draw the last merges of a hierarchy, and the cut that gives the segments."""
    figure, ax = panel(ax, (6.4, 3.6))
    sizes = np.append(np.ones(len(tree) + 1), tree[:, 3])
    hierarchy.dendrogram(
        tree,
        p=max(30, 2 * n_segments),
        truncate_mode="lastp",
        ax=ax,
        link_color_func=lambda _: "C0",
        leaf_label_func=lambda node: f"{sizes[node]:.0f}",
        leaf_font_size=8,
    )
    if 1 < n_segments <= len(tree):
        cut = (tree[-n_segments, 2] + tree[1 - n_segments, 2]) / 2
        ax.axhline(cut, color="0.5", linestyle="--", linewidth=1)
    ax.set(xlabel="Respondents in each branch", ylabel="Ward distance")
    return figure


def plot_part_worths(
    individual: pd.DataFrame,
    table: pd.DataFrame,
    centres: pd.DataFrame | None,
    ax: Axes | None,
) -> Figure:
    """Draw respondents' quantiles, the limits of their mean, and pooled values."""
    layout = LevelRows.of(levels_in_names(individual.columns), _ROW_HEIGHT)
    figure, ax = panel(ax, layout.size(has_legend=True))
    rows = layout.centres[layout.levels]
    quantiles = individual.quantile([0.05, 0.25, 0.75, 0.95]).to_numpy()
    ax.axvline(0, color="0.85", linewidth=1)
    ax.hlines(rows, quantiles[0], quantiles[3], "0.75", linewidth=1)
    ax.hlines(
        rows, quantiles[1], quantiles[2], "0.8", linewidth=7, label="Middle 50% and 90%"
    )
    mean = table["mean"]
    margin = 1.96 * table["se"]
    pooled = table["pooled"]
    if centres is not None and len(centres) > 1:
        for label, centre in centres.iterrows():
            above = rows - 0.3 * _ROW_HEIGHT
            ax.plot(centre, above, "k", marker=f"${label}$", ls="", mew=0.2)
    ax.errorbar(
        mean, rows, xerr=margin, fmt="o", markersize=4, label="Mean, 95% limits"
    )
    ax.plot(pooled, rows, "|C3", markersize=13, markeredgewidth=2, label="Pooled")
    layout.label(ax)
    ax.set_xlabel("Part-worth")
    within = _within_scale(individual)
    if _note_off_scale(ax, within, individual):
        ax.set_xlim(_ends(np.append(within, [0, *pooled])))
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
