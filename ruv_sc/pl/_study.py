"""Plots of the table that `sim.study` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import special

from ruv_sc._errors import InputError
from ruv_sc._inputs.arguments import check_choice, check_number
from ruv_sc.pl import _style
from ruv_sc.pl._study_layout import Names, check_method, lay_out, panels, rows
from ruv_sc.tl._docs import documented

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESAMPLES = 2000
_ARGUMENTS = {
    "table": """What :func:`ruv_sc.sim.study` returned, or some of its rows. Each scenario gets a panel. Failed fits are
        left out, and counted beside their method.""",
    "methods": "The methods to show, from the top. By default all.",
    "by": "Further columns that split the panels, for a table that joins several studies.",
    "ax": "Where to draw: one ``Axes`` for each panel.",
}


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
    drawn = panels(layout, ax, "coverage" if boxes else "median coverage")
    for own, panel in drawn:
        _target(own, panel.level)
        for row, color, values in rows(layout, panel.values):
            if boxes:
                _box(own, row, color, values)
            else:
                _point(own, row, color, *median_interval(values))
    return _style.returned([own for own, _ in drawn])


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
    drawn = panels(layout, ax, _style.plain(f"AUC − that of {reference}", 34))
    for own, panel in drawn:
        _target(own, 0)
        for row, color, values in rows(layout, panel.values.sub(panel.values.get(reference, np.nan), axis=0)):
            if boxes:
                _box(own, row, color, values)
            else:
                _point(own, row, color, *mean_interval(values))
    return _style.returned([own for own, _ in drawn])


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
    drawn = panels(layout, ax, "")
    for (own, panel), (under, over) in zip(drawn, limits, strict=True):
        for row, color, values in rows(layout, panel.values):
            for side, off, alpha in ((-1, values < under, 1.0), (1, values > over, 0.45)):
                share, *ends = side * np.array(share_interval(off))
                own.barh(row, share, 0.72, color=color, alpha=alpha, linewidth=0)
                own.plot(ends, [row, row], color=_style.DARK, linewidth=0.6)
        own.axvline(0, color=_style.DARK, linewidth=0.8)
        own.set_xlim(-1.03, 1.03)
        own.set_xticks([-1, -0.5, 0, 0.5, 1], ["100%", "50%", "0", "50%", "100%"])
        own.set_xlabel(f"← under {under:g}     over {over:g} →\ndata sets by coverage", fontsize="small")
    return _style.returned([own for own, _ in drawn])


def _limits(level: float, low: float | None, high: float | None) -> tuple[float, float]:
    # Rounded, so that a coverage of exactly 0.9 is not under it.
    low = max(round(2 * level - 1, 12), 0) if low is None else check_number("low", low, 0, 1, closed=True)
    high = round((1 + level) / 2, 12) if high is None else check_number("high", high, 0, 1, closed=True)
    if low > high:
        raise InputError(f"low={low:g} is above high={high:g}. Give low and high on either side of {level:g}.")
    return low, high


def median_interval(values: np.ndarray) -> tuple[float, float, float]:
    """The median and its percentile bootstrap interval."""
    # A resample's median is its middle order statistics, whose places can be drawn without the resample.
    random, n, ordered = np.random.default_rng(0), len(values), np.sort(values)
    lower = random.beta((n + 1) // 2, n // 2 + 1, _RESAMPLES)
    upper = lower if n % 2 else lower + (1 - lower) * random.beta(1, n // 2, _RESAMPLES)
    medians = ordered[np.minimum(np.array([lower, upper]) * n, n - 1).astype(int)].mean(axis=0)
    low, high = np.quantile(medians, [0.025, 0.975])
    return float(np.median(values)), low, high


def mean_interval(values: np.ndarray) -> tuple[float, float, float]:
    n, mean = len(values), float(values.mean())
    half = special.stdtrit(n - 1, 0.975) * values.std(ddof=1) / np.sqrt(n) if n > 1 else np.nan
    return mean, mean - half, mean + half


def share_interval(flags: np.ndarray) -> tuple[float, float, float]:
    """The share and Wilson's interval."""
    share, weight = float(flags.mean()), special.ndtri(0.975) ** 2 / len(flags)
    half = np.sqrt(weight * share * (1 - share) + weight**2 / 4)
    return share, (share + weight / 2 - half) / (1 + weight), (share + weight / 2 + half) / (1 + weight)


def _target(ax: "Axes", value: float) -> None:
    ax.axvline(value, color=_style.DARK, linestyle="--", linewidth=0.8, zorder=1)
    ax.locator_params(axis="x", nbins=5)


def _point(ax: "Axes", row: int, color: str, centre: float, low: float, high: float) -> None:
    ax.hlines(row, low, high, color=color, linewidth=1.5)
    ax.plot(centre, row, "o", color=color, markersize=4.5)


def _box(ax: "Axes", row: int, color: str, values: np.ndarray) -> None:
    from matplotlib import cbook, colors

    # Drawn by hand because the argument that turns `boxplot` sideways differs between the matplotlibs we support.
    box = cbook.boxplot_stats(values)[0]
    ax.hlines([row, row], [box["whislo"], box["q3"]], [box["q1"], box["whishi"]], color=color, linewidth=1)
    bar = ax.barh(row, box["iqr"], 0.66, box["q1"], facecolor=colors.to_rgba(color, 0.35), edgecolor=color)[0]
    bar.sticky_edges.x.clear()
    ax.vlines(box["med"], row - 0.33, row + 0.33, color=color, linewidth=2)
    ax.plot(box["fliers"], np.full(len(box["fliers"]), row), ".", color=color, markersize=3)
