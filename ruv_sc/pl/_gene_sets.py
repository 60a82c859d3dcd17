from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc import get
from ruv_sc._arguments import check_count, check_number
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc._results import storage
from ruv_sc._results.arrangement import reading_order
from ruv_sc.io._gene_sets import Sets
from ruv_sc.pl import _style
from ruv_sc.pl._dot_grid import CELL, draw_dots, label_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SETS = 100
_NAME = 44  # letters of a set's name
_OWN = {
    "adata": _style.WITH_COUNTS,
    "sets": "The gene sets, as in :func:`ruv_sc.get.gene_sets`.",
    "top": "How many sets to show: those with the smallest p-values.",
    "group": "Only these groups.",
    "contrast": "Only these contrasts.",
    "fdr": "Sets whose adjusted p-value is below this are counted, and their bars are coloured.",
    "gene_symbols": "As in :func:`ruv_sc.get.gene_sets`.",
    "ax": "Where to draw.",
}


@documented(**_style.ARGUMENTS | _OWN)
def gene_sets(
    adata: AnnData,
    sets: Sets,
    key: str | None = None,
    *,
    top: int = 20,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Which pathways move? The top sets of :func:`ruv_sc.get.gene_sets`, with their genes' mean log fold change.

    One comparison gets a bar for each set, from the largest rise down, beside its adjusted p-value. Several get a grid
    of dots, whose colour is the mean and whose area is the certainty.

    {parameters}

    Returns
    -------
    The ``Axes``.

    Examples
    --------
    >>> import ruv_sc
    >>> out = ruv_sc.run(ruv_sc.datasets.simulated(), "~ group", quiet=True)
    >>> truth = out.var["true_log_fc"]
    >>> ax = ruv_sc.pl.gene_sets(out, {"rising": out.var_names[truth > 0], "falling": out.var_names[truth < 0]})
    """
    top, fdr = check_count("top", top, 1, _MOST_SETS), check_number("fdr", fdr, 0, 1)
    table = get.gene_sets(adata, sets, key, group=group, contrast=contrast, gene_symbols=gene_symbols)
    results = [storage.read(adata, own) for own in storage.term_keys(adata, key)]
    tests = _tests(table, results)
    if len(tests) > _style.MOST_PANELS:
        raise InputError(f"{len(tests):,} comparisons are too many to read.", "Choose some with group= or contrast=.")
    shown, effect_label = table["set"].unique()[:top], f"mean {results[0].scale.effect_label}"
    labels, prefix = _short_names([str(name) for name in table["set"].unique()])
    labels = labels[:top]
    margin, height = 0.075 * max(map(len, labels)), CELL * len(shown)
    if len(tests) == 1:
        (panel,) = _style.make_axes(1, ax, size=(margin + 4.4, height + 1.4))
        _bars(panel, table.head(top), labels, fdr, effect_label)
        called = f"{(table['adj_p_value'] < fdr).sum():,} of {len(table):,} {prefix}sets at FDR {fdr:g}"
        _style.title(panel, _style.heading(tests[0][0] or None, tests[0][1]), called)
        return panel

    groups, contrasts = (list(dict.fromkeys(names)) for names in zip(*tests, strict=True))
    columns = [
        ", ".join([_style.plain(own, 28, 1)] * (len(groups) > 1) + [_style.plain(name, 60, 1)] * (len(contrasts) > 1))
        for own, name in tests
    ]
    size = (margin + max(CELL * len(tests), 1.2) + 2.4, max(height, 2.9) + 0.9 + 0.075 * max(map(len, columns)))
    (panel,) = _style.make_axes(1, ax, size=size)
    grid = table.pivot(index=["group", "contrast"], columns="set").loc[tests]
    effect, error_rate = (grid[name][shown].to_numpy(float) for name in ("log_fc", "adj_p_value"))
    draw_dots(panel, effect, error_rate, effect_label, "adjusted p-value")
    label_grid(panel, columns, labels)
    for place in range(1, len(tests)):
        if len(groups) > 1 and tests[place][1] != tests[place - 1][1]:
            panel.axvline(place - 0.5, color=_style.GREY, linewidth=0.7)
    alike = (names[0] or None if len(names) == 1 else None for names in (groups, contrasts))
    _style.title(panel, _style.heading(*alike), f"top {len(shown)} of {table['set'].nunique():,} {prefix}sets")
    return panel


def _tests(table: pd.DataFrame, results: list[storage.Result]) -> list[tuple[str, str]]:
    """Return the table's pairs of group and contrast: by contrast, and then in the order of the fit."""
    present = set(zip(table["group"], table["contrast"], strict=True))
    tests = []
    for result in results:
        contrasts = list(dict.fromkeys(map(str, result.tests["contrast"])))
        tests += [(group or "", contrasts[i]) for i in reading_order(contrasts) for group in result.group_columns()]
    return [test for test in dict.fromkeys(tests) if test in present]


def _short_names(names: list[str]) -> tuple[list[str], str]:
    """Return the names as labels, without a collection's name such as "HALLMARK_" that all begin with, and that."""
    firsts, _, rests = zip(*(name.partition("_") for name in names), strict=True)
    common = len(names) > 1 and len(set(firsts)) == 1 and firsts[0].isupper() and all(rests)
    labels = [_style.plain(name, _NAME, 1) for name in (rests if common else names)]
    return labels, f"{_style.plain(firsts[0], 16, 1)} " * common


def _bars(ax: "Axes", rows: pd.DataFrame, labels: list[str], fdr: float, effect_label: str) -> None:
    order = np.argsort(-rows["log_fc"].to_numpy(), kind="stable")
    rows, labels = rows.iloc[order], [labels[i] for i in order]
    colors = np.where(rows["adj_p_value"] < fdr, np.where(rows["stat"] > 0, _style.RED, _style.BLUE), _style.GREY)
    ax.barh(range(len(rows)), rows["log_fc"], 0.7, color=colors.tolist())
    ax.axvline(0, color=_style.DARK, linewidth=0.7)
    ax.set_yticks(range(len(rows)), labels, fontsize="small")
    ax.set(xlabel=effect_label, ylim=(len(rows) - 0.4, -0.6))
    ax.use_sticky_edges = False
    for place, (p, n_genes) in enumerate(zip(rows["adj_p_value"], rows["n_genes"], strict=True)):
        note = f"{_style.adjusted_p(p)}, {n_genes:,} genes"
        ax.text(1.02, place, note, transform=ax.get_yaxis_transform(), va="center", fontsize="x-small")
