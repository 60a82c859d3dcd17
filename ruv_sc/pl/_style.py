"""What all plots share: axes, colours, and users' text kept as text."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ruv_sc._errors import InputError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Panels: TypeAlias = "Axes | np.ndarray"

# Okabe and Ito's colours, which stay apart under every common colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
BLUE, RED, GREEN, PINK, ORANGE, SKY = PALETTE[:6]
GREY, DARK = "#B3B3B3", "#333333"
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
MOST_PANELS = 120


def plain(label: object, width: int = 38, lines: int = 2) -> str:
    """A user's label that fits, and that matplotlib does not read as mathtext. Apply it once."""
    text = "".join(c if c.isprintable() else " " for c in str(label))
    rows = textwrap.wrap(text, width) or [""]
    if len(rows) > lines:  # labels often differ only at their ends
        rest = text.strip() if lines == 1 else " ".join(rows[lines - 1 :])
        rows[lines - 1 :] = [f"{rest[: width // 2]}…{rest[-((width - 1) // 2) :]}"]
    return "\n".join(rows).replace("$", r"\$")


def make_axes(
    n: int, ax: Any = None, *, columns: int | None = None, size: tuple[float, float] = (3.9, 3.2), **shared: Any
) -> "list[Axes]":
    """`n` axes in reading order: the user's, or those of a new figure. `size` is one panel's, in inches.

    Where `columns` would make a tall strip, a row holds a multiple of that number.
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
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", squeeze=False, **shared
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


def title(ax: "Axes", *lines: str) -> None:
    """Users' text in `lines` has been through `plain`."""
    ax.set_title("\n".join(line for line in lines if line), fontsize="medium")


def legend(ax: "Axes", handles: "Iterable[Artist]", labels: Iterable[object], **options: Any) -> None:
    """A legend of users' labels. They are set afterwards, since matplotlib drops those that start with "_"."""
    texts = [plain(label, 30) for label in labels]
    box = ax.legend(list(handles), ["-"] * len(texts), **{"frameon": False, "fontsize": "small", **options})
    for entry, text in zip(box.get_texts(), texts, strict=True):
        entry.set_text(text)


def notice(ax: "Axes", message: str) -> None:
    """Fill a panel with the reason why there is nothing to draw."""
    ax.text(0.5, 0.5, plain(message, 40, 7), ha="center", va="center", transform=ax.transAxes, fontsize="small")
    ax.set_axis_off()
