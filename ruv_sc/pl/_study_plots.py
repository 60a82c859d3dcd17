"""The plots of the tables that `sim.study` and `sim.replicate` return."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ruv_sc._arguments import check_choice, check_number
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc.pl import _style
from ruv_sc.pl._intervals import mean_interval, median_interval, share_interval
from ruv_sc.pl._study_layout import Layout, Names, check_method, label_rows, lay_out, make_panels, panel_size, rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "called": "genes called",
    "wrong_sign": "calls of the wrong sign",
    "rmse": "error of the log2 fold change",
    "slope": "slope on the truth",
    "coverage": "coverage",
}
_SHARES = ("called", "wrong_sign", "coverage")
_ARGUMENTS = _style.ARGUMENTS | {
    "table": """What :func:`ruv_sc.sim.study` returned, or some of its rows. Each scenario gets a panel. Failed fits are
        left out, and counted beside their method.""",
    "methods": "The methods to show, from the top. By default all.",
    "by": "Further columns that split the panels, for a table that joins several studies.",
}
_OF_REPLICATION = {
    "table": """What :func:`ruv_sc.sim.replicate` returned, or some of its rows. Each ``per_group`` and ``confounding``
        gets a row of panels. Failed fits are left out, and counted beside their method.""",
    "ax": "Where to draw: five ``Axes`` for each row, or four if no method gave intervals.",
}


@documented(
    **_ARGUMENTS,
    reference="The method that the others are compared with, on the same data sets. By default the table's first.",
    kind="""``"mean"`` draws the mean difference with its 95% interval, and ``"box"`` draws box plots.""",
)
def auc(
    table: pd.DataFrame,
    reference: str | None = None,
    *,
    kind: Literal["mean", "box"] = "mean",
    methods: Names = None,
    by: Names = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Which method ranks the genes best? Right of the dashed line is better than the reference.

    Scenarios in which no gene is changed have no AUC and are left out.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> table = ruv_sc.sim.study(adata, ["ols", "ruv4"], within="group", n_samples=10, n_replicates=5, n_jobs=1)
    >>> ax = ruv_sc.pl.auc(table, "ols")
    """
    boxes = check_choice("kind", kind, ("mean", "box")) == "box"
    layout = lay_out(table, "auc", methods, by)
    known = list(table["method"].astype(str).unique())
    reference = known[0] if reference is None else reference
    check_method(reference, known)
    if not any(reference in panel.values and panel.values[reference].notna().any() for panel in layout.panels):
        raise InputError(f"Every fit of {reference!r} failed. Choose another reference.")
    axes = make_panels(layout, ax, _style.plain(f"AUC − that of {reference}", 34))
    for own, panel in zip(axes, layout.panels, strict=True):
        _draw_target(own, 0)
        gains = panel.values.sub(panel.values.get(reference, np.nan), axis=0)
        _draw_rows(own, layout, gains, None if boxes else mean_interval)
    return _style.returned(axes)


@documented(
    **_ARGUMENTS,
    kind="""``"median"`` draws the median over data sets with its bootstrap 95% interval. ``"box"`` draws box plots,
        which show how far single data sets stray.""",
)
def coverage(
    table: pd.DataFrame,
    *,
    kind: Literal["median", "box"] = "median",
    methods: Names = None,
    by: Names = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Do the intervals hold the truth as often as they claim? The dashed line is their level.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> table = ruv_sc.sim.study(adata, ["ols", "ruv4"], within="group", n_samples=10, n_replicates=5, n_jobs=1)
    >>> ax = ruv_sc.pl.coverage(table, kind="box")
    """
    boxes = check_choice("kind", kind, ("median", "box")) == "box"
    layout = lay_out(table, "coverage", methods, by)
    axes = make_panels(layout, ax, "coverage" if boxes else "median coverage")
    for own, panel in zip(axes, layout.panels, strict=True):
        _draw_target(own, panel.level)
        _draw_rows(own, layout, panel.values, None if boxes else median_interval)
    return _style.returned(axes)


@documented(
    **_ARGUMENTS,
    low="Coverage under this is too low. By default twice as many misses as claimed: 0.90 for 95% intervals.",
    high="Coverage over this is too high. By default half as many misses as claimed: 0.975 for 95% intervals.",
)
def miscalibration(
    table: pd.DataFrame,
    *,
    low: float | None = None,
    high: float | None = None,
    methods: Names = None,
    by: Names = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """On what share of the data sets is coverage far off? Shorter bars are better.

    The solid bar to the left is the share with too low a coverage, which brings false discoveries. The pale bar to the
    right is the share with too high a coverage, which costs power. Thin lines are Wilson's 95% intervals.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> table = ruv_sc.sim.study(adata, ["ols", "ruv4"], within="group", n_samples=10, n_replicates=5, n_jobs=1)
    >>> ax = ruv_sc.pl.miscalibration(table)
    """
    layout = lay_out(table, "coverage", methods, by)
    limits = [_limits(panel.level, low, high) for panel in layout.panels]
    axes = make_panels(layout, ax, "")
    for own, panel, (under, over) in zip(axes, layout.panels, limits, strict=True):
        for row, color, values in rows(layout, panel.values):
            for side, off, alpha in ((-1, values < under, 1.0), (1, values > over, 0.45)):
                share, *ends = side * np.array(share_interval(off))
                own.barh(row, share, 0.72, color=color, alpha=alpha, linewidth=0)
                own.plot(ends, [row, row], color=_style.DARK, linewidth=0.6)
        own.axvline(0, color=_style.DARK, linewidth=0.8)
        own.set_xlim(-1.03, 1.03)
        own.set_xticks([-1, -0.5, 0, 0.5, 1], ["100%", "50%", "0", "50%", "100%"])
        own.set_xlabel(f"← under {under:g}     over {over:g} →\ndata sets by coverage", fontsize="small")
    return _style.returned(axes)


def _limits(level: float, low: float | None, high: float | None) -> tuple[float, float]:
    # Rounded, so that a coverage of exactly 0.9 is not under it.
    low = max(round(2 * level - 1, 12), 0) if low is None else check_number("low", low, 0, 1, closed=True)
    high = round((1 + level) / 2, 12) if high is None else check_number("high", high, 0, 1, closed=True)
    if low > high:
        raise InputError(f"low={low:g} is above high={high:g}. Give low and high on either side of {level:g}.")
    return low, high


@documented(**_ARGUMENTS | _OF_REPLICATION)
def replication(
    table: pd.DataFrame, *, methods: Names = None, by: Names = None, ax: "Sequence[Axes] | None" = None
) -> _style.Panels:
    """Which method's findings hold in the other donors? Means over the splits, with 95% intervals.

    A good method calls many genes, few with the wrong sign, and has a small error. The splits share their samples, so
    the intervals speak of this experiment alone.

    {parameters}

    Returns
    -------
    An array of the ``Axes``, in reading order.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated(n_samples=40)
    >>> table = ruv_sc.sim.replicate(adata, "~ group", ["baseline", "ruv4"], per_group=6, n_splits=3, n_jobs=1)
    >>> axes = ruv_sc.pl.replication(table)
    """
    from matplotlib.ticker import FuncFormatter

    if not isinstance(table, pd.DataFrame) or not set(_LABELS) <= set(table.columns):
        raise InputError("Expected the table that ruv_sc.sim.replicate returns.", "For sim.study's, use pl.auc.")
    scores = [score for score in _LABELS if score != "coverage" or table[score].notna().any()]
    layouts = [lay_out(table, score, methods, by, keep_empty=True) for score in scores]
    scenarios, size = len(layouts[0].panels), panel_size(layouts[0], len(scores), 2.1)
    axes = _style.make_axes(scenarios * len(scores), ax, columns=len(scores), size=size, sharex="col")
    for place, own in enumerate(axes):
        scenario, column = divmod(place, len(scores))
        score, layout = scores[column], layouts[column]
        panel = layout.panels[scenario]
        shown = panel if column == 0 else replace(panel, title=[], failures=panel.failures[:0])
        label_rows(own, layout, shown, _LABELS[score], shares_names=ax is None)
        _draw_rows(own, layout, panel.values, _mean_share_interval if score in _SHARES else mean_interval)
        if score in ("slope", "coverage"):
            _draw_target(own, 1 if score == "slope" else panel.level)
        else:
            own.update_datalim([(0, 0)], updatey=False)  # so that differences are seen in proportion
        own.locator_params(axis="x", nbins=4)
        if score in _SHARES:
            own.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    return _style.returned(axes)


def _draw_rows(
    ax: "Axes", layout: Layout, values: pd.DataFrame, interval: Callable[[np.ndarray], tuple[float, ...]] | None
) -> None:
    """Draw each method's scores as a point with its interval or, without `interval`, as a box."""
    for row, color, scores in rows(layout, values):
        if interval is None:
            _draw_box(ax, row, color, scores)
        else:
            centre, low, high = interval(scores)
            ax.hlines(row, low, high, color=color, linewidth=1.5)
            ax.plot(centre, row, "o", color=color, markersize=4.5)


def _mean_share_interval(shares: np.ndarray) -> tuple[float, ...]:
    return tuple(np.clip(mean_interval(shares), 0, 1))


def _draw_target(ax: "Axes", value: float) -> None:
    ax.axvline(value, color=_style.DARK, linestyle="--", linewidth=0.8, zorder=1)
    ax.locator_params(axis="x", nbins=5)


def _draw_box(ax: "Axes", row: int, color: str, values: np.ndarray) -> None:
    from matplotlib import cbook, colors

    # Drawn by hand because the argument that turns `boxplot` sideways differs between the matplotlibs we support.
    box = cbook.boxplot_stats(values)[0]
    ax.hlines([row, row], [box["whislo"], box["q3"]], [box["q1"], box["whishi"]], color=color, linewidth=1)
    bar = ax.barh(row, box["iqr"], 0.66, box["q1"], facecolor=colors.to_rgba(color, 0.35), edgecolor=color)[0]
    bar.sticky_edges.x.clear()
    ax.vlines(box["med"], row - 0.33, row + 0.33, color=color, linewidth=2)
    ax.plot(box["fliers"], np.full(len(box["fliers"]), row), ".", color=color, markersize=3)
