"""A segmentation tree, and its coefficients by leaf."""

from typing import TYPE_CHECKING

import numpy as np

from .canvas import AS_WRITTEN, panel, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS, _CHARACTER, _LINE = 8, 0.066, 0.135  # The font's size, and inches of text.


def plot_tree(
    boxes: dict[int, tuple[str, list[str]]], leaves: list[int], ax: "Axes | None"
) -> "Figure":
    """Draw a box per node under its condition; sizes, in inches, follow the text."""
    depth = {k: k.bit_length() - 1 for k in boxes}
    last = max(depth.values())
    column = {k: last if k in leaves else depth[k] for k in boxes}
    heads = {
        k: wrap(head, max(44 if k in leaves else 26, int(3 * len(head) ** 0.5)))
        for k, (head, _) in boxes.items()
    }
    lines = {
        k: heads[k] + "\n".join(body).splitlines() for k, (_, body) in boxes.items()
    }
    widths = np.zeros(last + 1)
    for k, text in lines.items():
        bold = 1.2 * max(map(len, heads[k]))
        widths[column[k]] = max(
            widths[column[k]], 0.2 + _CHARACTER * max(bold, *map(len, text))
        )
    xs = np.append(0, np.cumsum(widths + 0.3))
    heights = {k: _LINE * len(text) + 0.1 for k, text in lines.items()}
    # A long condition is never cut short, so the leaves make room for their ancestors.
    room = (
        max(heights[k >> up] / min(up + 1, 2) for up in range(depth[k] + 1))
        for k in leaves
    )
    edges = np.cumsum([0, *(height + 0.09 for height in room)])
    ys = dict(zip(leaves, (edges[1:] + edges[:-1]) / 2, strict=True))
    for k in sorted(set(boxes) - set(leaves), reverse=True):
        ys[k] = (ys[2 * k] + ys[2 * k + 1]) / 2
    figure, ax = panel(ax, (xs[-1] - 0.1, edges[-1] + 0.15))
    from matplotlib.patches import Rectangle

    for k, text in lines.items():
        x, top = xs[column[k]], ys[k] - heights[k] / 2
        shade = "0.94" if k in leaves else "white"
        size = widths[column[k]], heights[k]
        ax.add_patch(Rectangle((x, top), *size, fc=shade, ec="0.3", lw=0.7))
        for i, line in enumerate(text):
            weight = "bold" if i < len(heads[k]) else "normal"
            style = {"fontsize": _POINTS, "weight": weight, "va": "center"}
            y = top + 0.055 + _LINE * (i + 0.5)
            ax.text(x + 0.06, y, line, **AS_WRITTEN, **style)
        if k > 1:
            start = xs[column[k // 2]] + widths[column[k // 2]]
            across = [start, start + 0.15, start + 0.15, x]
            ax.plot(across, [ys[k // 2]] * 2 + [ys[k]] * 2, color="0.3", linewidth=0.7)
    ax.set(xlim=(-0.03, xs[-1] - 0.27), ylim=(edges[-1], 0))
    ax.set_axis_off()
    return figure
