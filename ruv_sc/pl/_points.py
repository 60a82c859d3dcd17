"""Scatter plots of genes, with names on a few."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ruv_sc._core.stages import Floats
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

_FONT = 7  # points
_PLACES = [(side, rise) for rise in (0, 9, -9, 18, -18, 27, -27) for side in (1, -1)]


def scatter(ax: "Axes", x: Floats, y: Floats, color: str, size: float = 8, **options: Any) -> "PathCollection":
    # Thousands of vector points make a PDF that takes long to open.
    return ax.scatter(x, y, s=size, color=color, linewidths=0, rasterized=len(x) > 2000, **options)


def name_points(ax: "Axes", x: Floats, y: Floats, names: Iterable[object], *, crowd: bool = False) -> None:
    """Call it once the limits are set. A name that finds no free place is left out, unless `crowd` is set."""
    from matplotlib.patheffects import withStroke

    ax.autoscale_view()
    # In points. The layout is not final yet, so the size is a cautious guess.
    size = np.array(ax.bbox.size) * 0.9 * 72 / ax.figure.dpi
    spots = (ax.transData - ax.transAxes).transform(np.column_stack([x, y])) * size
    taken = [(left - 2, left + 2, up) for left, up in spots]
    for point, (left, up), name in zip(zip(x, y, strict=True), spots, names, strict=True):
        text = _style.plain(name, 20, 1)
        width, choice = 0.68 * _FONT * len(text) + 4, (1, 0) if crowd else None
        for side, rise in _PLACES:
            low, high = sorted((left + 5 * side, left + (5 + width) * side))
            inside = low > 0 and high < size[0] and 4 < up + rise < size[1] - 3
            if inside and not any(a < high and low < b and abs(c - up - rise) < _FONT + 1 for a, b, c in taken):
                taken.append((low, high, up + rise))
                choice = side, rise
                break
        if choice:
            side, rise = choice
            line = {"arrowstyle": "-", "lw": 0.4, "shrinkA": 0, "shrinkB": 2, "relpos": (side < 0, 0.5)}
            ax.annotate(
                text,
                point,
                (5 * side, rise),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=_FONT,
                arrowprops=line if rise else None,
                in_layout=False,
                path_effects=[withStroke(linewidth=1.5, foreground="white")],
            )
