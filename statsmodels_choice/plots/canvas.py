"""Figures and axes for the plots."""

import textwrap
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

AS_WRITTEN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The properties of every text that may be the user's."""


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
    for spare in grid.flat[n:]:
        spare.remove()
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
    return "\n".join(line for part in str(text).splitlines() for line in wrap(part, 36))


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
