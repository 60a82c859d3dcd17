from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._arguments import check_jobs
from ruv_sc._core.across_groups.differences import CERTAIN, in_common, similar_together
from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_names import shown_names
from ruv_sc._docs import documented
from ruv_sc._errors import InputError, preview
from ruv_sc._results.across_groups import check_groups, shared
from ruv_sc._results.arrangement import reading_order
from ruv_sc._results.selection import Test, by_group, choose_tests, top_genes
from ruv_sc.pl import _style
from ruv_sc.pl._choice import choose_genes
from ruv_sc.pl._dot_grid import CELL, draw_dots, label_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FDR = 0.05  # at which a gene belongs to a pattern
_MOST_NUMBERED = 16  # groups; with more, the pairs' numbers would not fit
_OWN = {
    "adata": "The data that a function of :mod:`ruv_sc.tl` wrote to, with ``groupby`` or several contrasts.",
    "genes": "The genes to show, or how many. By default 30: the clearest of each group in turn, or of each pattern.",
    "group": "Only these groups. Groups that share most are put side by side. Name one to compare its contrasts.",
    "contrast": "Only these contrasts. Name one to compare the groups.",
    "ax": "Two ``Axes`` to draw in.",
}


@documented(**_style.ARGUMENTS | _OWN)
def effects(
    adata: AnnData,
    key: str | None = None,
    *,
    genes: int | str | Iterable[str] | None = None,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    gene_symbols: str | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Which effects do cell types share, or how do they run over time? Genes × groups, or genes × contrasts.

    In the first panel a dot's colour is the effect and its area the certainty: the shrunken effect and its false sign
    rate after :func:`~ruv_sc.tl.shrink`, else the estimate and its adjusted p-value. A cross marks a gene that the
    group has no estimate for.

    Across contrasts, the second panel sorts all genes that are called at an FDR of 0.05 into patterns, by the contrast
    and the sign of their largest called effect, and draws each pattern's median.

    Across groups, it takes all genes that are certain in either of two groups, and gives the
    share whose effects have the same sign and lie within a factor of 2. It rests on
    ``tl.shrink(across="groups")``, which is run for the plot, and not stored, if you have not run it.

    {parameters}

    Returns
    -------
    An array of the two ``Axes``.

    Examples
    --------
    >>> import ruv_sc
    >>> cells = ruv_sc.datasets.simulated_cells()
    >>> bulk = ruv_sc.pp.pseudobulk(cells, sample=["donor", "condition"], groupby="cell_type")
    >>> ruv_sc.tl.ruv_adaptive(bulk, "~ donor + condition", groupby="cell_type")
    >>> ruv_sc.tl.shrink(bulk, across="groups")
    >>> axes = ruv_sc.pl.effects(bulk, genes=12)
    """
    tests, across_groups = _choose(adata, key, group, contrast)
    gene_symbols = tests[0].result.symbols(adata.var, gene_symbols)
    names = shown_names(adata.var, gene_symbols)
    wanted = choose_genes(adata, 30 if genes is None else genes, gene_symbols)
    shrunk = "shrunk" in tests[0].result.arrays
    size = np.array([test["shrunk" if shrunk else "coef"] for test in tests])
    error_rate = np.array([test["shrunklfsr" if shrunk else "padj"] for test in tests])
    if across_groups:
        rows = _clearest(tests, size, error_rate, wanted) if isinstance(wanted, int) else wanted
        try:
            common, failure = _in_common(adata, tests), ""
        except InputError as error:
            common, failure = np.eye(len(tests)), str(error)
        order = similar_together(common)
        labels, subject = [_style.plain(tests[r].group, 28, 1) for r in order], _style.plain(tests[0].contrast)
    else:
        pattern, order = _patterns(tests, size), np.arange(len(tests))
        rows = _of_each_pattern(tests, pattern, wanted) if isinstance(wanted, int) else wanted
        own, alike = _split_names([test.contrast for test in tests])
        labels, subject = (
            [_style.plain(name, 28, 1) for name in own],
            _style.heading(tests[0].key, tests[0].group, alike),
        )

    side, height = max(CELL * len(tests), 1.2), max(CELL * len(rows), 1.6)
    square = max(side * (1.4 if len(tests) <= _MOST_NUMBERED else 0.7), 2.4 if across_groups else 3.6)
    axes = _style.make_axes(
        2,
        ax,
        size=((side + square + 5.5) / 2, max(height, square if across_groups else 3.6) + 2.4),
        width_ratios=(side, square),
    )
    measure = "false sign rate" if shrunk else "adjusted p-value"
    draw_dots(axes[0], size[np.ix_(order, rows)], error_rate[np.ix_(order, rows)], tests[0].effect_label, measure)
    label_grid(axes[0], labels, [_style.plain(name, 22, 1) for name in names[rows]])
    how = "shrunken across groups" if "shrink_across" in tests[0].result.params else "each shrunken alone"
    _style.title(axes[0], subject, how if shrunk else "as estimated")
    if not across_groups:
        _profiles(axes[1], size, pattern, labels, tests[0].effect_label)
    elif failure or np.isnan(common[~np.eye(len(common), dtype=bool)]).all():
        _style.show_reason(axes[1], failure or "Too few genes have a certain effect to tell what the groups share.")
    else:
        _pairs(axes[1], common[np.ix_(order, order)])
        label_grid(axes[1], labels, labels)
    return _style.returned(axes)


def _choose(adata: AnnData, key: str | None, group: object, contrast: object) -> tuple[list[Test], bool]:
    """Return the tests to put side by side, and whether they are groups. Otherwise they are one group's contrasts."""
    tests = choose_tests(adata, key, group, contrast)
    contrasts = dict.fromkeys(test.contrast for test in tests)
    if across_groups := len(contrasts) == 1:
        check_groups(tests[0].result, "With one contrast, pl.effects")
    elif len(by_group(tests)) > 1:
        raise InputError(
            f"There are several contrasts, {preview(contrasts)}, and several groups.",
            "Choose one contrast with contrast=, or one group with group=.",
        )
    else:
        tests = [tests[i] for i in reading_order(list(contrasts))]
    tests = [test for test in tests if test.tested.any()]
    if len(tests) < 2:
        what = "groups" if across_groups else "contrasts"
        raise InputError(f"pl.effects needs two or more {what} that have estimates, and there are {len(tests)}.")
    return tests, across_groups


def _split_names(contrasts: list[str]) -> tuple[list[str], str | None]:
    """Return the contrasts' names without the parts of an interaction that all of them have, and those parts."""
    parts = [name.split(":") for name in contrasts]
    alike = [part for part in parts[0] if all(part in own and len(own) > 1 for own in parts)]
    return [":".join(part for part in own if part not in alike) for own in parts], ":".join(alike) or None


def _patterns(tests: list[Test], size: Floats) -> np.ndarray:
    """Return the contrast of each gene's largest called effect, from 1 and with the effect's sign; 0 if it has none."""
    called = np.where([test["padj"] < _FDR for test in tests], np.nan_to_num(size), 0)
    peak = np.abs(called).argmax(axis=0)
    return (peak + 1) * np.sign(called[peak, np.arange(len(peak))]).astype(int)


def _of_each_pattern(tests: list[Test], pattern: np.ndarray, count: int) -> np.ndarray:
    """Return each pattern's best genes, in proportion to its size; those that rise first, and early peaks first."""
    ranked = top_genes(tests)[0]
    alike = pd.Series(ranked).groupby(pattern[ranked])
    quantile = ((alike.cumcount() + 0.5) / alike.transform("size")).to_numpy()
    rows = ranked[np.lexsort((quantile, pattern[ranked] == 0))[:count]]
    return rows[np.lexsort((np.abs(pattern[rows]), pattern[rows] <= 0, pattern[rows] == 0))]


def _profiles(ax: "Axes", size: Floats, pattern: np.ndarray, labels: list[str], effect_label: str) -> None:
    kinds, counts = np.unique(pattern[pattern != 0], return_counts=True)
    if not len(kinds):
        _style.show_reason(ax, "No gene is called in any of these contrasts, so there is no pattern to show.")
        return
    medians = pd.DataFrame(size.T).groupby(pattern).median().loc[kinds].to_numpy()
    peaks = np.abs(kinds) - 1
    colors = np.array(_style.PALETTE[:-1])[peaks % (len(_style.PALETTE) - 1)]  # yellow is too pale for a line
    for median, color in zip(medians, colors, strict=True):
        ax.plot(median, color=color, linewidth=1.5)
    heights = medians[np.arange(len(kinds)), peaks]
    ax.scatter(peaks, heights, 36, colors.tolist(), zorder=3)
    for kind, count, peak, height, color in zip(kinds, counts, peaks, heights, colors, strict=True):
        outside: dict[str, Any] = {"xytext": (0, 9 * np.sign(kind)), "textcoords": "offset points"}
        ax.annotate(f"{count:,}", (peak, height), color=color, fontsize=8, ha="center", va="center", **outside)
    ax.axhline(0, color=_style.DARK, linewidth=0.7)
    ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize="small")
    ax.set(
        ylabel=f"median {effect_label}",
        xlim=(-0.6, len(labels) - 0.4),
        ymargin=0.1,
        box_aspect=min(1, _MOST_NUMBERED / len(labels)),
        anchor="N",
    )
    _style.title(ax, "All called genes, by their largest effect", "a dot marks it, with the number of genes")


def _clearest(tests: list[Test], size: Floats, error_rate: Floats, count: int) -> np.ndarray:
    """Return each group's best genes in turn, certain ones first, so that no one group fills the plot."""
    tested = np.array([test.tested for test in tests])
    strength = np.where(tested, np.abs(size) / [test["se"] for test in tests], -1)
    rank = np.lexsort((-strength, ~(error_rate < CERTAIN))).argsort(axis=1) + size.shape[1] * ~(error_rate < CERTAIN)
    best = np.where(tested, rank, np.inf).min(axis=0)
    rows = np.lexsort((-strength.max(axis=0), best))[: min(count, np.isfinite(best).sum())]
    return rows[np.argsort(-np.nanmean(size[:, rows], axis=0), kind="stable")]


def _in_common(adata: AnnData, tests: list[Test]) -> Floats:
    result, columns = tests[0].result, [test.column for test in tests]
    if "shrink_across" not in result.params:
        result = shared(adata, result, "t", None, check_jobs(None), only=np.array(columns))
    return in_common(result.arrays["shrunk"][:, columns].T, result.arrays["shrunklfsr"][:, columns].T)


def _pairs(ax: "Axes", common: Floats) -> None:
    percent = np.where(np.eye(len(common)), np.nan, 100 * common)
    image = ax.imshow(percent, cmap="Greens", vmin=0, vmax=100)
    if len(common) <= _MOST_NUMBERED:
        for r, s in np.argwhere(np.isfinite(percent)):
            color = "white" if percent[r, s] > 60 else "black"
            ax.text(s, r, f"{percent[r, s]:.0f}", ha="center", va="center", fontsize="x-small", color=color)
    else:
        ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)))
    ax.set_anchor("N")
    _style.title(ax, "Effects in common (%)", "same sign, within a factor of 2")
