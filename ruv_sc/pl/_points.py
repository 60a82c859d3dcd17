"""Scatter plots of genes, with names on a few."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ruv_sc._core.stages import Floats
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection


def scatter(ax: "Axes", x: Floats, y: Floats, color: str, size: float = 8, **options: Any) -> "PathCollection":
    # Thousands of vector points make a PDF that takes long to open.
    return ax.scatter(x, y, s=size, color=color, linewidths=0, rasterized=len(x) > 2000, **options)


def name_points(ax: "Axes", x: Floats, y: Floats, names: Iterable[object], *, crowd: bool = False) -> None:
    """A name that finds no free place is left out, unless `crowd` is set."""
    from ruv_sc.pl._names import NamePlacer  # imports matplotlib

    line = {"arrowstyle": "-", "lw": 0.4, "color": _style.DARK, "shrinkA": 0, "shrinkB": 1.5}
    text: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 7}
    labels = [
        ax.annotate(_style.plain(name, 20, 1), (at_x, at_y), (0, 8), arrowprops=line, in_layout=False, **text)
        for at_x, at_y, name in zip(x, y, names, strict=True)
    ]
    if labels:
        ax.add_artist(NamePlacer(labels, crowd))
