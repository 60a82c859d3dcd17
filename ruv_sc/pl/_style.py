"""What all plots share: their arguments, axes, colours, titles and points. Users' text is kept as text."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from anndata import AnnData

from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.selection import Test
from ruv_sc._results.storage import Result

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from matplotlib.legend import Legend

Panels: TypeAlias = "Axes | np.ndarray"

# Okabe and Ito's colours, which stay apart under every common colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
BLUE, RED, GREEN, PINK, ORANGE, SKY = PALETTE[:6]
GREY, DARK = "#B3B3B3", "#333333"
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
MOST_PANELS = 120
MOST_NAMES = 30  # of samples or levels along an axis
MOST_IN_LEGEND = 14

ARGUMENTS = {
    "adata": "The data that a function of :mod:`ruv_sc.tl` wrote to.",
    "key": "The result's ``key_added``. It may be left out when there is only one.",
    "group": "Only these groups. By default each gets a panel.",
    "contrast": "Only these contrasts. By default each gets a panel.",
    "gene_symbols": """A column of ``.var`` that holds the names, in place of its index. A result of :func:`ruv_sc.run`
        brings its own.""",
    "adjusted": "Show the values without the unwanted factors, as :func:`ruv_sc.pp.remove_unwanted` gives them.",
    "ax": "Where to draw: one ``Axes`` for each panel.",
}
WITH_COUNTS = "The data that a function of :mod:`ruv_sc.tl` wrote to, with the counts that it read."


def plain(label: object, width: int = 38, lines: int = 2) -> str:
    """Return a user's label so that it fits and matplotlib does not read it as mathtext. Apply this only once."""
    text = "".join(c if c.isprintable() else " " for c in str(label))
    rows = textwrap.wrap(text, width) or [""]
    if len(rows) > lines:  # labels often differ only at their ends
        rest = text.strip() if lines == 1 else " ".join(rows[lines - 1 :])
        rows[lines - 1 :] = [f"{rest[: width // 2]}…{rest[-((width - 1) // 2) :]}"]
    return "\n".join(rows).replace("$", r"\$")


def heading(*parts: str | None, width: int = 40) -> str:
    """Return the parts on as few lines as they fit. A long one is cut on its own, so that it hides no other."""
    lines: list[str] = []
    for part in (part for part in parts if part is not None):
        if lines and len(lines[-1]) + len(part) <= width - 2:
            lines[-1] += f", {part}"
        else:  # an interaction's name is broken between its variables
            lines += re.split(r"(?<=\]:)", part, maxsplit=2) if len(part) > width else [part]
    return "\n".join(plain(line, width, 1) for line in lines)


def make_axes(
    n: int,
    ax: Any = None,
    *,
    columns: int | None = None,
    size: tuple[float, float] = (3.9, 3.2),
    aside: float = 0,
    **shared: Any,
) -> "list[Axes]":
    """Return `n` axes in reading order: the user's, or those of a new figure. `size` is one panel's, in inches.

    Where `columns` would make a tall strip, a row holds a multiple of that number. `aside` is a legend's width.
    """
    from matplotlib import pyplot
    from matplotlib.axes import Axes

    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if not all(isinstance(item, Axes) for item in given):
            raise InputError(f"ax must be a matplotlib Axes, or a list of them, not {type(ax).__name__}.")
        if len(given) != n:
            raise InputError(
                f"This plot has {n} panel(s), but ax holds {len(given)} Axes. Give one for each panel, choose what to "
                "draw (for example with group= or contrast=), or leave ax out."
            )
        return given
    if n > MOST_PANELS:
        raise InputError(
            f"This plot would have {n:,} panels and the limit is {MOST_PANELS}. Choose some with group= or contrast=."
        )
    columns = _columns(n, columns, size)
    rows = -(-n // columns)
    figure, grid = pyplot.subplots(
        rows,
        columns,
        figsize=(size[0] * columns + aside, size[1] * rows),
        layout="constrained",
        squeeze=False,
        **shared,
    )
    for spare in grid.ravel()[n:]:
        figure.delaxes(spare)
    axes = list(grid.ravel()[:n])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _columns(n: int, given: int | None, size: tuple[float, float]) -> int:
    columns = given or (2 if n == 4 else min(n, 3))
    while (rows := -(-n // columns)) > 3 and rows * size[1] > columns * size[0]:
        columns += given or 1
    return columns


def returned(axes: "Sequence[Axes]") -> Panels:
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def top_right(axes: "Sequence[Axes]") -> "Axes":
    """Return the panel beside which a legend for all of them goes."""
    return max(axes, key=lambda panel: tuple(panel.get_position(original=True).p1.round(3)))


def values_label(result: Result, adjusted: bool = False) -> str:
    return ("adjusted " if adjusted else "normalised " * result.scale.has_size_factors) + result.scale.value_label


def adjusted_p(value: float) -> str:
    return "adj. p < 1e-300" if value < 1e-300 else f"adj. p = {value:.2g}"


def title(ax: "Axes", *lines: str) -> None:
    """Set the title. Users' text in `lines` must have been through `plain`."""
    ax.set_title("\n".join(line for line in lines if line), fontsize="medium")


def legend(ax: "Axes", handles: "Iterable[Artist]", labels: Iterable[object], **options: Any) -> "Legend":
    """Add a legend of users' labels. They are set afterwards, since matplotlib drops those that start with "_"."""
    texts = [plain(label, 30) for label in labels]
    box = ax.legend(list(handles), ["-"] * len(texts), **{"frameon": False, "fontsize": "small", **options})
    for entry, text in zip(box.get_texts(), texts, strict=True):
        entry.set_text(text)
    return box


def show_reason(ax: "Axes", message: str) -> None:
    """Fill a panel with the reason why there is nothing to draw."""
    ax.text(0.5, 0.5, plain(message, 40, 7), ha="center", va="center", transform=ax.transAxes, fontsize="small")
    ax.set_axis_off()


def title_test(ax: "Axes", test: Test, *lines: str) -> None:
    title(ax, heading(test.key, test.group, test.contrast), *lines)


def show_missing(ax: "Axes", test: Test, reason: str = "None of these genes was tested.") -> None:
    """Say in a test's panel why there is nothing to draw."""
    title_test(ax, test)
    show_reason(ax, test.failure or reason)


def scatter(ax: "Axes", x: Floats, y: Floats, color: str, size: float = 8, **options: Any) -> "PathCollection":
    # Thousands of vector points make a PDF that takes long to open.
    return ax.scatter(x, y, s=size, color=color, linewidths=0, rasterized=len(x) > 2000, **options)


def name_points(ax: "Axes", x: Floats, y: Floats, names: Iterable[object], *, crowd: bool = False) -> None:
    """Write names beside points. One that finds no free place is left out, unless `crowd` is set."""
    from ruv_sc.pl._names import NamePlacer  # imports matplotlib

    line = {"arrowstyle": "-", "lw": 0.4, "color": DARK, "shrinkA": 0, "shrinkB": 1.5}
    text: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 7}
    labels = [
        ax.annotate(plain(name, 20, 1), (at_x, at_y), (0, 8), arrowprops=line, in_layout=False, **text)
        for at_x, at_y, name in zip(x, y, names, strict=True)
    ]
    if labels:
        ax.add_artist(NamePlacer(labels, crowd))


def _color_scale(by: Covariate) -> Any:
    from matplotlib import cm, colors

    return cm.ScalarMappable(colors.Normalize(np.nanmin(by.values), np.nanmax(by.values)), "viridis")


def sample_colors(by: Covariate) -> np.ndarray:
    """Return samples × RGBA, with grey for a missing value."""
    from matplotlib.colors import to_rgba_array

    colors, known = np.repeat(to_rgba_array(GREY), len(by.values), axis=0), ~np.isnan(by.values)
    if by.levels is None:
        colors[known] = _color_scale(by).to_rgba(by.values[known])
    else:
        colors[known] = to_rgba_array(PALETTE)[by.values[known].astype(int) % len(PALETTE)]
    return colors


def sample_markers(by: Covariate) -> np.ndarray:
    """Return each sample's marker, which tells levels apart once the colours repeat."""
    level = np.nan_to_num(by.values).astype(int) if by.levels else np.zeros(len(by.values), int)
    return np.array(MARKERS)[level // len(PALETTE) % len(MARKERS)]


def scatter_samples(ax: "Axes", x: Floats, y: Floats, by: Covariate, rows: np.ndarray, size: float) -> None:
    """Draw these rows of `by`, each in its colour and with its marker."""
    colors, markers, many = sample_colors(by)[rows], sample_markers(by)[rows], len(rows) > 500
    size *= np.clip(80 / max(len(rows), 1), 1 / 6, 1)  # many samples get small points
    for marker in np.unique(markers):
        own = markers == marker
        ax.scatter(x[own], y[own], size, colors[own], marker=str(marker), linewidths=0, rasterized=many)


def sample_names(adata: AnnData, rows: np.ndarray, group: str | None) -> np.ndarray:
    """Return the names without the group, which the title gives and which pseudobulk names begin or end with."""
    names = [str(name) for name in adata.obs_names[rows]]
    if group is not None:
        own = re.compile(rf"^{re.escape(group)}[_.](?=.)|(?<=.)[_.]{re.escape(group)}$")
        names = [own.sub("", name, count=1) for name in names]
    return np.array(names, dtype=object)


def label_samples(ax: "Axes", names: np.ndarray) -> None:
    """Name the samples along the x axis, or count them if they are many."""
    if len(names) <= MOST_NAMES:
        ax.set_xticks(range(len(names)), [plain(name, 18, 1) for name in names], rotation=90, fontsize=7)
    else:
        ax.set(xticks=[], xlabel=f"{len(names):,} samples")


def must_slant(levels: Sequence[str], width: float) -> bool:
    return (max(map(len, levels)) + 1) * len(levels) > 13 * (
        width - 0.8
    )  # small letters to the inch, beside the y axis


def label_levels(ax: "Axes", levels: Sequence[str], width: float) -> None:
    """Name the levels along the x axis of a panel that is `width` inches wide, slanted if they would collide."""
    step = -(-len(levels) // MOST_NAMES)
    labels = [plain(level, 22, 1) for level in levels[::step]]
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if must_slant(levels, width) else {}
    )
    ax.set_xticks(range(0, len(levels), step), labels, fontsize="small", **slant)
    ax.set_xlim(-0.55, len(levels) - 0.45)


def draw_bars(ax: "Axes", colors: np.ndarray, top: float, height: float) -> None:
    """Draw bars × samples × RGBA above a panel's image, down to `top`. `height` is one bar's, in the image's rows."""
    bottom, upper = ax.get_ylim()[0], top - height * len(colors)
    ax.imshow(colors, extent=(-0.5, colors.shape[1] - 0.5, top, upper), aspect="auto", interpolation="nearest")
    ax.set_ylim(bottom, upper)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def sample_legend(ax: "Axes", by: Covariate, rows: np.ndarray, *, shapes: bool = True) -> None:
    """Add a legend or a colour bar for these samples, beside the panel."""
    from matplotlib.lines import Line2D

    name = plain(by.name, 22)
    if by.levels is None:
        ax.figure.colorbar(_color_scale(by), ax=ax, label=name)
        return
    codes, first = np.unique(by.values[rows], return_index=True)
    labels = [by.label(code) for code in codes[:MOST_IN_LEGEND]]
    shown = rows[first[:MOST_IN_LEGEND]]
    markers = sample_markers(by)[shown] if shapes else ["s"] * len(shown)
    handles = [Line2D([], [], ls="", marker=m, color=c) for m, c in zip(markers, sample_colors(by)[shown], strict=True)]
    if (more := len(codes) - len(shown)) > 0:
        handles, labels = [*handles, Line2D([], [], ls="")], [*labels, f"and {more:,} more"]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left", "handletextpad": 0.2}
    legend(ax, handles, labels, title=name, title_fontsize="small", frameon=True, **place)
