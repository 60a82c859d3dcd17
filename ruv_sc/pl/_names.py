"""Names beside points, each in the nearest place that covers no point, legend or other name.

Only drawing settles a panel's size, so the places are chosen then, and anew when the figure is resized.
"""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PathCollection
from matplotlib.text import Annotation
from scipy import ndimage

from ruv_sc._core.stages import Floats, Mask

_CELL = 2  # points; the panel is a grid of cells that are free or taken
_MARGIN = 2  # cells around a point's centre, which hold its marker
_TRIES = 400  # places, in search of one whose line crosses no name


class NamePlacer(Artist):
    """An artist that only moves the names. A name that finds no free place is left out, unless `crowd` is set."""

    zorder = -np.inf  # before the names are drawn

    def __init__(self, names: list[Annotation], crowd: bool) -> None:
        super().__init__()
        self.names, self.crowd = names, crowd
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        ax = self.names[0].axes
        assert ax is not None
        pixels = float(renderer.points_to_pixels(_CELL))  # type: ignore[arg-type]

        def cells(on_screen: Floats) -> Floats:
            return (on_screen - ax.bbox.p0) / pixels

        shape = np.maximum(cells(ax.bbox.p1).astype(int), 1)
        points, texts = np.zeros(shape, bool), np.zeros(shape, bool)
        for drawn in ax.collections:
            if isinstance(drawn, PathCollection):
                _mark(points, cells(ax.transData.transform(drawn.get_offsets())))
        points = ndimage.maximum_filter(points, 2 * _MARGIN + 1)
        if legend := ax.get_legend():
            _fill(texts, *cells(legend.get_window_extent(renderer).get_points()))
        lines = np.zeros(shape, bool)
        for name in self.names:
            spot = cells(ax.transData.transform(name.xy))
            extent = renderer.get_text_width_height_descent(name.get_text(), name.get_fontproperties(), False)[:2]
            half = np.ceil(np.array(extent) / pixels / 2 + 0.25)
            centre = _place(spot, half, points | texts | lines, texts)
            if centre is None and self.crowd:
                centre = _place(spot, half, texts, texts)
            name.set_visible(centre is not None or self.crowd)
            if centre is not None:
                name.xyann = tuple(_CELL * (centre - spot))
                _fill(texts, centre - half, centre + half)
                _mark(lines, _line(spot, centre))


def _place(spot: Floats, half: Floats, taken: Mask, texts: Mask) -> Floats | None:
    """Return the centre of the nearest free box, if possible one whose line to `spot` crosses no text."""
    blocked = ndimage.maximum_filter(taken, 2 * half.astype(int) + 1, mode="constant", cval=True)
    centres = np.argwhere(~blocked) + 0.5
    edges = np.clip(spot, centres - half, centres + half)
    # Of the places that are as near, the one most nearly level with the point reads best.
    cost = np.hypot(*(edges - spot).T) + 0.3 * np.abs(centres - spot)[:, 1]
    nearest = np.argsort(cost, kind="stable")[:_TRIES]
    for i in nearest:
        if not texts[_inside(texts, _line(spot, centres[i]))].any():
            return centres[i]
    return centres[nearest[0]] if len(nearest) else None


def _line(start: Floats, end: Floats) -> Floats:
    return np.linspace(start, end, int(np.abs(end - start).max()) + 2)


def _inside(grid: Mask, places: Floats) -> tuple[np.ndarray, ...]:
    return tuple(places[((places >= 0) & (places < grid.shape)).all(axis=1)].astype(int).T)


def _mark(grid: Mask, places: Floats) -> None:
    grid[_inside(grid, places)] = True


def _fill(grid: Mask, low: Floats, high: Floats) -> None:
    (left, bottom), (right, top) = np.maximum(low, 0).astype(int), np.maximum(np.ceil(high), 0).astype(int)
    grid[left:right, bottom:top] = True
