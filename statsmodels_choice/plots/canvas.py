"""Figures and axes for the plots."""

from typing import Any

import numpy as np


def panels(
    n: int, axes: Any = None, size: tuple[float, float] = (3.6, 3.0), **shared: Any
) -> tuple[Any, list[Any]]:
    """Return a figure and `n` axes: the caller's, or new ones in rows of three."""
    if axes is not None:
        given = list(np.ravel(axes))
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


def literal(setter: Any, text: Any) -> None:
    """Set a label that holds the user's text, which must not be typeset."""
    setter(str(text), parse_math=False, usetex=False, wrap=True)


def literal_ticks(axis: Any, labels: Any) -> None:
    """Put the user's text at ticks 0, 1, ... of an axis."""
    texts = list(map(str, labels))
    axis.set_ticks(range(len(texts)), texts, parse_math=False, usetex=False)
