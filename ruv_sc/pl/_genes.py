from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_choice, column
from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_names import shown_names
from ruv_sc._design.variables import constant_within, distinct_rows
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc._results.arrangement import Arrangement, crossed, is_stepped
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.roster import roster
from ruv_sc._results.sample_values import sample_values
from ruv_sc._results.selection import Test, by_group, choose_tests, spans_the_term, top_genes
from ruv_sc.pl import _style
from ruv_sc.pl._choice import choose_genes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 15  # that fit along an axis, so steps that lie closer than its length over this are spaced evenly
_OWN = {
    "adata": _style.WITH_COUNTS,
    "genes": """The genes to show, each in every group; or how many of the top genes, each in the group where it is
        among the top.""",
    "group": "Only these groups.",
    "contrast": "The contrasts that choose the top genes and give the numbers in the titles. All samples are drawn.",
    "x": "The column of ``.obs`` along the axis. By default the tested one.",
    "color": "The column of ``.obs`` that colours the samples. By default the rest of an interaction.",
    "join": """The column of ``.obs`` whose samples are joined by lines. By default the design's donors, and ``False``
        joins none.""",
}


@documented(**_style.ARGUMENTS | _OWN)
def genes(
    adata: AnnData,
    key: str | None = None,
    *,
    genes: int | str | Iterable[str] = 6,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    adjusted: bool = False,
    x: str | None = None,
    color: str | None = None,
    join: str | Literal[False] | None = None,
    gene_symbols: str | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """What do single genes do? Each sample's value, by the levels of the tested term or along its numbers.

    The reference comes first, every cell of an interaction stands apart, and a donor's samples are joined. Thick lines
    mark the means. A missing value is not drawn, and the title counts those.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> axes = ruv_sc.pl.genes(adata, genes=3, adjusted=True)
    """
    tests = choose_tests(adata, key, group, contrast)
    result, adjusted = tests[0].result, check_choice("adjusted", adjusted, (True, False))
    gene_symbols = result.symbols(adata.var, gene_symbols)
    names, wanted = shown_names(adata.var, gene_symbols), choose_genes(adata, genes, gene_symbols)
    found = roster(adata, result)
    groups = [own for own in by_group(tests) if len(found.rows(own[0].group))]
    shown = _top(groups, wanted) if isinstance(wanted, int) else [(gene, own) for gene in wanted for own in groups]
    if not shown:
        raise InputError("There is no tested gene to show in the samples that are here.", "Choose another group.")
    values, arrangement = sample_values(adata, result, adjusted=adjusted), Arrangement.of(found, result)
    along, hue = _along_and_hue(arrangement, found.obs, x, color, found.rows(shown[0][1][0].group))
    joined = None if join is None or join is False else Covariate.of(column(found.obs, join, ".obs")).values
    found.warn_if_short(own[0].group for _, own in shown)

    n_cells = len(along.levels or "xxx") * (len(hue.levels or "x") if hue is not along else 1)
    width = float(np.clip(1.4 + 0.3 * n_cells, 2.7, 6))
    axes = _style.make_axes(
        len(shown),
        ax,
        size=(width, 3.1 + 0.6 * _style.must_slant(along.levels or "x", width)),
        aside=1.3 * (hue is not along),
    )
    for panel, (gene, own) in zip(axes, shown, strict=True):
        rows = found.rows(own[0].group)
        donors = arrangement.donors_of(rows) if join is None else None if joined is None else joined[rows]
        y = values[rows, gene]
        _draw(panel, y, along, hue, donors, rows, width)
        missing = f"{np.isnan(y).sum():,} of {len(y):,} missing" * bool(np.isnan(y).any())
        _style.title(
            panel, _style.heading(names[gene], own[0].group, width=int(11 * width)), _finding(own, gene), missing
        )
        panel.title.set_fontsize("small")
        panel.set_ylabel(_style.values_label(result, adjusted), fontsize="small")
    if hue is not along:
        drawn = np.concatenate([found.rows(own[0].group) for _, own in shown])
        _style.sample_legend(_style.top_right(axes), hue, drawn)
    return _style.returned(axes)


def _top(groups: list[list[Test]], count: int) -> list[tuple[int, list[Test]]]:
    """Return the clearest genes of all groups, each with its group's tests."""
    best = []
    for own in groups:
        ranked, p = top_genes(own)
        best += [(p_value, int(gene), own) for gene, p_value in zip(ranked[:count], p[:count], strict=True)]
    return [(gene, own) for _, gene, own in sorted(best, key=lambda entry: entry[0])[:count]]


def _finding(tests: list[Test], gene: int) -> str:
    """Return what the tests say of the gene. Of several tests, the clearest is named."""
    if not (tested := [test for test in tests if test.tested[gene]]):
        return "control gene" if tests[0]["control"][gene] == 1 else "not tested"
    if spans_the_term(tests):
        return f"any change: {_style.adjusted_p(tested[0]['fpadj'][gene])}"
    best = min(tested, key=lambda test: test["pvalue"][gene])
    several = best.result.tests["contrast"].nunique() > 1
    effect = f"{best.effect_label} {best['coef'][gene]:+.3g}".replace("-", "−")
    return (
        f"{_style.heading(best.contrast, width=34)}\n" * several + f"{effect}\n{_style.adjusted_p(best['padj'][gene])}"
    )


def _along_and_hue(
    arrangement: Arrangement, obs: pd.DataFrame, x: str | None, color: str | None, rows: np.ndarray
) -> tuple[Covariate, Covariate]:
    """Return what runs along the axis and what colours the samples. They are one if nothing else tells cells apart."""
    donors = arrangement.donors_of(rows)

    def claim_to_axis(own: Covariate) -> tuple[bool, bool, int]:
        # Where the colours lie within donors, a donor's line stays short and crosses no other cell.
        between_donors = donors is not None and constant_within(own.values[rows], distinct_rows(donors))
        return own.levels is None, between_donors, len(np.unique(own.values))

    free = [own for own in arrangement.columns if own.name != color] or arrangement.columns
    along = max(free, key=claim_to_axis) if x is None else arrangement.named(obs, x)
    if np.isnan(along.values).all():
        raise InputError(f"{along.name!r} has no values, so it cannot run along the axis.", "Choose another x.")
    rest = [own for own in arrangement.columns if own.name != along.name]
    steps = np.unique(along.values[~np.isnan(along.values)])
    if along.levels is None and is_stepped(along.values[rows]) and len(steps) <= _MOST_STEPS:
        along = crossed([along]) if np.diff(steps).min(initial=np.inf) < np.ptp(steps) / _MOST_STEPS else along
    if color is not None:
        return along, along if color == along.name and along.levels else arrangement.named(obs, color)
    cells = [own for own in rest if own.levels or is_stepped(own.values[rows])]
    return along, crossed(cells) if cells else rest[0] if rest else along


def _draw(
    ax: "Axes", y: Floats, along: Covariate, hue: Covariate, donors: Floats | None, rows: np.ndarray, width: float
) -> None:
    apart = hue is not along and hue.levels is not None  # the colours are cells of their own
    table = pd.DataFrame({"y": y, "step": along.values[rows], "hue": hue.values[rows] if apart else 0})
    table = table.fillna({"hue": -1}).assign(x=table["step"], donor=np.nan if donors is None else donors)
    steps, stepped = np.unique(table["step"].dropna()), along.levels is not None or is_stepped(along.values[rows])
    if along.levels is not None:  # the cells of a level share its place
        within = table.groupby("step")["hue"]
        room = 0.8 / within.transform("nunique")
        table["x"] += room * (within.rank(method="dense") - 0.5) - 0.4
        _style.label_levels(ax, along.levels, width)
    else:
        room = pd.Series(np.diff(steps).min(initial=np.ptp(steps)) / 3 * stepped, table.index)
        if stepped and len(steps) <= _MOST_STEPS:
            ax.set_xticks(steps)
    table["room"] = room
    table["centre"] = table["x"]
    table["x"] += 0.55 * room * _spread(table)
    table = table.dropna(subset=["y", "x"])

    plain = hue is along and along.levels is None
    colored = Covariate("", np.zeros(len(hue.values)), ("",)) if plain else hue
    _join_donors(ax, table, across_hues=along.levels is not None and apart)
    _style.scatter_samples(ax, table["x"].to_numpy(), table["y"].to_numpy(), colored, rows[table.index], 16)
    means = table.groupby(["hue", "centre"], as_index=False)[["y", "room"]].mean()
    if along.levels is not None:
        half = 0.42 * means["room"]
        ax.hlines(
            means["y"], means["centre"] - half, means["centre"] + half, color=_style.DARK, linewidth=1.8, zorder=0.9
        )
    elif stepped:
        for level, line in means.groupby("hue"):
            own = _style.sample_colors(hue)[rows[table.index[table["hue"] == level][0]]] if apart else _style.DARK
            ax.plot(line["centre"], line["y"], color=own, linewidth=1.8, zorder=0.9)
    ax.set_xlabel(_style.plain(along.name, 30, 1), fontsize="small")
    ax.tick_params(labelsize="small")


def _spread(table: pd.DataFrame) -> pd.Series:
    """Return offsets within ±½ that keep a cell's points apart. Donors keep their order in every cell."""
    cells = table.sort_values("donor", kind="stable").groupby(["step", "hue"])["y"]
    return (cells.cumcount() + 0.5) / cells.transform("size") - 0.5


def _join_donors(ax: "Axes", table: pd.DataFrame, *, across_hues: bool) -> None:
    """Join each donor's cells: those side by side in a level if it has several there, and else those of one colour."""
    from matplotlib.collections import LineCollection

    cells = table.groupby(["donor", "step", "hue"], as_index=False)[["x", "y"]].mean()
    shared = "step" if across_hues and cells.duplicated(["donor", "step"]).any() else "hue"
    lines = [own[["x", "y"]].to_numpy() for _, own in cells.groupby(["donor", shared]) if len(own) > 1]
    if lines:
        ax.add_collection(LineCollection(lines, colors=_style.GREY, linewidths=0.6, zorder=0.5))
