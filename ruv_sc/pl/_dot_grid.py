"""A grid of dots, whose colour is an effect and whose area is its certainty."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ruv_sc._core.stages import Floats
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CELL = 0.24  # inches
_LEVELS, _AREAS = (0.001, 0.05, 0.2), (150, 90, 36, 10)  # a dot's area below each level, and above the last


def draw_dots(ax: "Axes", size: Floats, error_rate: Floats, effect_label: str, measure: str) -> None:
    """Draw columns × rows of effects, with a cross where there is none. `measure` names the error rate."""
    x, y = np.meshgrid(*map(np.arange, size.shape), indexing="ij")
    known = np.isfinite(size)
    magnitudes = np.abs(size[known]) if known.any() else np.zeros(1)
    reach = max(float(np.quantile(magnitudes, 0.95)), 0.5)
    area = np.array(_AREAS)[np.searchsorted(_LEVELS, error_rate[known], "right")]
    edge: dict[str, Any] = {"edgecolors": _style.DARK, "linewidths": 0.4}
    dots = ax.scatter(x[known], y[known], area, size[known], cmap="RdBu_r", vmin=-reach, vmax=reach, **edge)
    handles = [ax.scatter([], [], area, "white", **edge) for area in _AREAS]
    handles.append(ax.scatter(x[~known], y[~known], 12, _style.GREY, marker="x", linewidths=0.8))
    texts = [*(f"< {level:g}" for level in _LEVELS), f"≥ {_LEVELS[-1]:g}", "no estimate"]
    place: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (1 + 0.1 / max(len(size), 5), 1),
        "labelspacing": 0.8,
        "borderaxespad": 0,
    }
    _style.legend(ax, handles, texts, title=measure, title_fontsize="small", **place)
    ax.figure.colorbar(
        dots,
        cax=ax.inset_axes((1 + 0.5 / max(len(size), 5), 0, 0.6 / max(len(size), 5), min(0.35, 7 / size.shape[1]))),
        label=effect_label,
        extend="both" if magnitudes.max() > reach else "neither",
    )
    ax.set(xlim=(-0.6, len(size) - 0.4), ylim=(size.shape[1] - 0.4, -0.6))


def label_grid(ax: "Axes", columns: list[str], rows: list[str]) -> None:
    ax.set_xticks(range(len(columns)), columns, rotation=90, fontsize="small")
    ax.set_yticks(range(len(rows)), rows, fontsize="small")
