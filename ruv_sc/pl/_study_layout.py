"""The table of a study as a grid: a panel for each scenario, and in it a row and a colour for each method."""

import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._arguments import as_list, column
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc.pl import _style
from ruv_sc.sim._scenario import SCENARIO

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names: TypeAlias = str | Iterable[str] | None

_MOST_METHODS = 200
_TITLES = {
    "n_samples": "{} samples",
    "per_group": "{} per group",
    "n_controls": "{} controls",
    "effect_share": "{} of genes changed",
    "effect_size": "effect size {}",
    "effects": "effects: {}",
    "wrong_controls": "{} wrong controls",
    "confounding": "confounding {}",
    "level": "{} intervals",
}
_SIZES = ("n_samples", "per_group")
_SHARES = ("effect_share", "wrong_controls", "level")

# The paper's six families and the adaptive method have Okabe and Ito's colours. The rest are Paul Tol's.
_FAMILIES = {
    "ols": "#777777",
    "baseline": "#777777",
    "ruv2": _style.ORANGE,
    "ruv3": _style.GREEN,
    "ruv4": _style.PINK,
    "cate": _style.RED,
    "ruvb": _style.BLUE,
    "ruv_adaptive": "#000000",
    "ruvinv": _style.SKY,
    "ruvrinv": "#332288",
    "ruv_star": "#999933",
    "ruvfun": "#882255",
}
_OTHERS = ("#44AA99", "#AA4499", "#117733", "#CC6677", "#997700", "#6699CC")
_FAMILY = re.compile(f"({'|'.join(_FAMILIES)})(?![a-z0-9])")


@dataclass(frozen=True)
class Panel:
    title: list[str]
    level: float
    values: pd.DataFrame  # data sets × methods; NaN where there is no score
    failures: pd.Series  # of each method


@dataclass(frozen=True)
class Layout:
    methods: list[str]
    panels: list[Panel]
    columns: int


def lay_out(table: pd.DataFrame, score: str, methods: Names, by: Names, *, keep_empty: bool = False) -> Layout:
    """Return the grid of one score. Its panels hold all methods, since one that is not shown may be the reference."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Expected the table that sim.study or sim.replicate returns, not {type(table).__name__}.")
    settings = [name for name in (*SCENARIO[::-1], "per_group", "level") if name in table]
    splits = list(dict.fromkeys([*([] if by is None else as_list(by)), *settings]))
    for name in (*splits, "method", "split" if "split" in table else "replicate", "level", "status", score):
        column(table, name, "the study's table")
    if table[score].isna().all():
        raise InputError(
            f"The table has no {score!r} to draw. Check your filters and its 'status' column; 'auc' needs both changed "
            "and unchanged genes, and 'coverage' needs intervals."
        )
    table = table.assign(method=table["method"].astype(str)).reset_index(drop=True)
    shown = _shown(list(table["method"].unique()), methods)
    if not keep_empty:
        table = table[table.groupby(splits, observed=True, dropna=False)[score].transform("count") > 0]
    varying = [name for name in splits if table[name].nunique(dropna=False) > 1]
    varying.sort(key=lambda name: name in _SIZES)  # the last runs along a row
    groups = table.groupby(varying, observed=True, dropna=False) if varying else [((), table)]
    if len(groups) > _style.MOST_PANELS:
        raise InputError(
            f"The table has {len(groups):,} scenarios and the limit is {_style.MOST_PANELS} panels. Choose some rows, "
            "as in table.query('n_controls == 100')."
        )
    panels = [_panel(part, score, varying or [name for name in _SIZES if name in table]) for _, part in groups]
    along = table[varying[-1]].nunique() if varying else 1
    return Layout(shown, panels, along if along <= 6 and len(panels) % along == 0 else min(len(panels), 4))


def _shown(known: list[str], methods: Names) -> list[str]:
    shown = known if methods is None else list(dict.fromkeys(as_list(methods)))
    for name in shown:
        check_method(name, known)
    if not 0 < len(shown) <= _MOST_METHODS:
        raise InputError(f"A plot shows 1 to {_MOST_METHODS} methods, not {len(shown):,}. Choose them with methods=.")
    return shown


def check_method(name: object, known: list[str]) -> None:
    if name not in known:
        raise InputError(f"The table has no method {name!r}. {suggest(name, known)}")


def _panel(part: pd.DataFrame, score: str, named: list[str]) -> Panel:
    data_set = [name for name in ("replicate", "split", "seed") if name in part]
    if (twice := part.duplicated([*data_set, "method"])).any():
        raise InputError(
            f"The table has {preview(part['method'][twice].unique())} more than once for one data set. If it joins "
            "several studies, add a column that tells them apart and name it with by=."
        )
    return Panel(
        [_describe(name, part[name].iloc[0]) for name in named[::-1]],
        float(part["level"].iloc[0]),
        part.pivot(index=data_set, columns="method", values=score),
        (part["status"] != "ok").groupby(part["method"]).sum(),
    )


def _describe(name: str, value: Any) -> str:
    text = f"{100 * value:g}%" if name in _SHARES else f"{value:g}" if isinstance(value, float) else value
    return _style.plain(_TITLES[name].format(text) if name in _TITLES else f"{name}: {text}", 26, 1)


def make_panels(layout: Layout, ax: Any, label: str) -> "list[Axes]":
    """Return an axes for each panel, with the methods down the side."""
    size = panel_size(layout, layout.columns, max(2.5, 4.5 / layout.columns))
    axes = _style.make_axes(len(layout.panels), ax, columns=layout.columns, size=size, sharex=True)
    for own, panel in zip(axes, layout.panels, strict=True):
        label_rows(own, layout, panel, label, shares_names=ax is None)
    return axes


def panel_size(layout: Layout, columns: int, width: float) -> tuple[float, float]:
    """Return a panel's size in inches, with its share of the width that the methods' names take."""
    names, lines = _names(layout), len(layout.panels[0].title)
    step, margin = 0.26 if len(names) <= 15 else 0.155, 0.3 + 0.07 * max(map(len, names))
    return width + margin / columns, step * len(names) + 0.75 + 0.18 * lines


def _names(layout: Layout) -> list[str]:
    return [_style.plain(name, 40, 1) for name in layout.methods]


def label_rows(ax: "Axes", layout: Layout, panel: Panel, label: str, *, shares_names: bool) -> None:
    """Give each method a row. Panels that share the names show them in the first column alone."""
    names, colors = _names(layout), [method_color(name) for name in layout.methods]
    labelled = not shares_names or ax.get_subplotspec().is_first_col()  # type: ignore[union-attr]
    ax.set_yticks(range(len(names)), names if labelled else [""] * len(names), fontsize="small")
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.tick_params(axis="x", labelbottom=True, labelsize="small")
    ax.set_xlabel(label, fontsize="small")
    _style.title(ax, *panel.title)
    for row, name in enumerate(layout.methods):
        if row % 2 == 0:  # stripes lead the eye from the label across the panels
            ax.axhspan(row - 0.5, row + 0.5, color="#F2F2F2", linewidth=0, zorder=0)
        if row and len(names) > 15 and colors[row] != colors[row - 1]:
            ax.axhline(row - 0.5, color=_style.GREY, linewidth=0.6, zorder=0.5)
        if failed := panel.failures.get(name, 0):
            note, place = f"{failed:,} failed", ax.get_yaxis_transform()
            ax.text(0.01, row, note, transform=place, va="center", fontsize="x-small", color=_style.DARK)


def rows(layout: Layout, values: pd.DataFrame) -> Iterator[tuple[int, str, np.ndarray]]:
    """Yield the row, the colour and the scores of each method that has any."""
    for row, name in enumerate(layout.methods):
        if name in values and len(scores := values[name].dropna().to_numpy(np.float64)):
            yield row, method_color(name), scores


def method_color(label: object) -> str:
    """Return a colour that depends on the label alone, and so is the same in every plot.

    A label that starts with a method's name, such as "CATE, inflated", has that method's colour.
    """
    text = str(label).casefold()
    if family := _FAMILY.match(text):
        return _FAMILIES[family[1]]
    return _OTHERS[zlib.crc32(text.encode(errors="replace")) % len(_OTHERS)]
