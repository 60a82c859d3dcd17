"""A study's table as a grid: a panel for each scenario, and in it a row for each method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ruv_sc._arguments import column
from ruv_sc._errors import InputError, preview, suggest
from ruv_sc.pl import _style
from ruv_sc.pl._method_colors import method_color
from ruv_sc.sim._study import SCENARIO

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names: TypeAlias = str | Iterable[str] | None

MOST_METHODS = 200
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
ARGUMENTS = {
    "table": """What :func:`ruv_sc.sim.study` returned, or some of its rows. Each scenario gets a panel. Failed fits are
        left out, and counted beside their method.""",
    "methods": "The methods to show, from the top. By default all.",
    "by": "Further columns that split the panels, for a table that joins several studies.",
    "ax": "Where to draw: one ``Axes`` for each panel.",
}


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
    """Panels hold every method of the table, since one that is not shown may be the reference."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Expected the table that sim.study or sim.replicate returns, not {type(table).__name__}.")
    settings = [name for name in (*SCENARIO[::-1], "per_group", "level") if name in table]
    splits = list(dict.fromkeys([*_listed(by), *settings]))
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


def _listed(names: Names) -> list[str]:
    return (
        [] if names is None else list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    )


def _shown(known: list[str], methods: Names) -> list[str]:
    shown = known if methods is None else list(dict.fromkeys(_listed(methods)))
    for name in shown:
        check_method(name, known)
    if not 0 < len(shown) <= MOST_METHODS:
        raise InputError(f"A plot shows 1 to {MOST_METHODS} methods, not {len(shown):,}. Choose them with methods=.")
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


def panels(layout: Layout, ax: Any, label: str) -> "list[tuple[Axes, Panel]]":
    """Axes with the methods down the side."""
    size = panel_size(layout, layout.columns, max(2.5, 4.5 / layout.columns))
    axes = _style.make_axes(len(layout.panels), ax, columns=layout.columns, size=size, sharex=True)
    for own, panel in zip(axes, layout.panels, strict=True):
        prepare(own, layout, panel, label, shares_names=ax is None)
    return list(zip(axes, layout.panels, strict=True))


def panel_size(layout: Layout, columns: int, width: float) -> tuple[float, float]:
    """In inches, with a share of the room that the methods' names take."""
    names, lines = _names(layout), len(layout.panels[0].title)
    step, margin = 0.26 if len(names) <= 15 else 0.155, 0.3 + 0.07 * max(map(len, names))
    return width + margin / columns, step * len(names) + 0.75 + 0.18 * lines


def _names(layout: Layout) -> list[str]:
    return [_style.plain(name, 40, 1) for name in layout.methods]


def prepare(ax: "Axes", layout: Layout, panel: Panel, label: str, *, shares_names: bool) -> None:
    """A row for each method. Panels that share the names show them in the first column alone."""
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
            note(ax, row, f"{failed:,} failed")


def note(ax: "Axes", row: int, text: str) -> None:
    ax.text(0.01, row, text, transform=ax.get_yaxis_transform(), va="center", fontsize="x-small", color=_style.DARK)


def rows(layout: Layout, values: pd.DataFrame) -> Iterator[tuple[int, str, np.ndarray]]:
    """The place, colour and scores of each method that has any."""
    for row, name in enumerate(layout.methods):
        if name in values and len(scores := values[name].dropna().to_numpy(np.float64)):
            yield row, method_color(name), scores
