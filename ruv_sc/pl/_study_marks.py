"""What the plots of a study draw in a method's row."""

from typing import TYPE_CHECKING

import numpy as np

from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_target(ax: "Axes", value: float) -> None:
    ax.axvline(value, color=_style.DARK, linestyle="--", linewidth=0.8, zorder=1)
    ax.locator_params(axis="x", nbins=5)


def draw_point(ax: "Axes", row: int, color: str, centre: float, low: float, high: float) -> None:
    ax.hlines(row, low, high, color=color, linewidth=1.5)
    ax.plot(centre, row, "o", color=color, markersize=4.5)


def draw_box(ax: "Axes", row: int, color: str, values: np.ndarray) -> None:
    from matplotlib import cbook, colors

    # Drawn by hand because the argument that turns `boxplot` sideways differs between the matplotlibs we support.
    box = cbook.boxplot_stats(values)[0]
    ax.hlines([row, row], [box["whislo"], box["q3"]], [box["q1"], box["whishi"]], color=color, linewidth=1)
    bar = ax.barh(row, box["iqr"], 0.66, box["q1"], facecolor=colors.to_rgba(color, 0.35), edgecolor=color)[0]
    bar.sticky_edges.x.clear()
    ax.vlines(box["med"], row - 0.33, row + 0.33, color=color, linewidth=2)
    ax.plot(box["fliers"], np.full(len(box["fliers"]), row), ".", color=color, markersize=3)
