from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import check_count, check_jobs, loaded
from ruv_sc._core.across_groups.differences import CERTAIN, in_common, similar_together
from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_names import gene_labels, match_genes, naming_column, shown_names
from ruv_sc._docs import documented
from ruv_sc._errors import InputError, preview
from ruv_sc._results.across_groups import check_groups, shared
from ruv_sc._results.selection import Test, choose_tests
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GENES = 200
_CELL = 0.24  # inches
_LEVELS, _AREAS = (0.001, 0.05, 0.2), (150, 90, 36, 10)  # a dot's area below each level, and above the last
_MOST_NUMBERED = 16  # groups; with more, the pairs' numbers would not fit
_OWN = {
    "adata": "The data that a function of :mod:`ruv_sc.tl` wrote to, with ``groupby``.",
    "genes": "The genes to show, or how many. By default 30: each group's clearest in turn.",
    "group": "Only these groups. Groups that share most are put side by side.",
    "contrast": "The contrast, if there are several.",
    "ax": "Two ``Axes`` to draw in.",
}


@documented(**_style.ARGUMENTS | _OWN)
def effects(
    adata: AnnData,
    key: str | None = None,
    *,
    genes: int | str | Iterable[str] | None = None,
    group: Iterable[str] | None = None,
    contrast: str | None = None,
    gene_symbols: str | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Which effects do cell types share? Genes × groups, and how much each pair of groups has in common.

    In the first panel a dot's colour is the effect and its area the certainty: the shrunken effect and its false sign
    rate after :func:`~ruv_sc.tl.shrink`, else the estimate and its adjusted p-value. A cross marks a gene that the
    group has no estimate for. The second panel takes all genes that are certain in either of two groups, and gives the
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
    tests = _choose(adata, key, group, contrast)
    gene_symbols = tests[0].result.symbols(adata.var, gene_symbols)
    names = shown_names(adata.var, gene_symbols)
    shrunk = "shrunk" in tests[0].result.arrays
    size = np.array([test["shrunk" if shrunk else "coef"] for test in tests])
    error_rate = np.array([test["shrunklfsr" if shrunk else "padj"] for test in tests])
    if isinstance(genes, Iterable):
        rows = _named(adata, genes, gene_symbols)
    else:
        count = check_count("genes, unless it names them,", 30 if genes is None else genes, 1, _MOST_GENES)
        rows = _clearest(tests, size, error_rate, count)
    try:
        common, failure = _in_common(adata, tests), ""
    except InputError as error:
        common, failure = np.eye(len(tests)), str(error)
    order = similar_together(common)
    labels = [_style.plain(tests[r].group, 28, 1) for r in order]

    side, height = max(_CELL * len(tests), 1.2), max(_CELL * len(rows), 1.6)
    square = max(side * (1.4 if len(tests) <= _MOST_NUMBERED else 0.7), 2.4)
    axes = _style.make_axes(
        2, ax, size=((side + square + 5.5) / 2, max(height, square) + 2.4), width_ratios=(side, square)
    )
    measure = "false sign rate" if shrunk else "adjusted p-value"
    _dots(axes[0], size[np.ix_(order, rows)], error_rate[np.ix_(order, rows)], tests[0].effect_label, measure)
    _label(axes[0], labels, [_style.plain(name, 22, 1) for name in names[rows]])
    how = "shrunken across groups" if "shrink_across" in tests[0].result.params else "each group shrunken alone"
    _style.title(axes[0], _style.plain(tests[0].contrast), how if shrunk else "as estimated")
    if failure or np.isnan(common[~np.eye(len(common), dtype=bool)]).all():
        _style.show_reason(axes[1], failure or "Too few genes have a certain effect to tell what the groups share.")
    else:
        _pairs(axes[1], common[np.ix_(order, order)])
        _label(axes[1], labels, labels)
    return _style.returned(axes)


def _choose(adata: AnnData, key: str | None, group: object, contrast: object) -> list[Test]:
    tests = choose_tests(adata, key, group, contrast)
    check_groups(tests[0].result, "pl.effects")
    if len(contrasts := dict.fromkeys(test.contrast for test in tests)) > 1:
        raise InputError(f"There are several contrasts: {preview(contrasts)}.", "Choose one with contrast=.")
    tests = [test for test in tests if test.tested.any()]
    if len(tests) < 2:
        raise InputError(f"pl.effects needs two or more groups that have estimates, and there are {len(tests)}.")
    return tests


def _named(adata: AnnData, genes: Iterable[str], symbols: str | None) -> np.ndarray:
    """Return the rows of these genes, in the order given."""
    listed = _style.as_list(genes)
    column = naming_column(var := loaded(adata.var), listed, symbols)
    rows = np.flatnonzero(match_genes(var, listed, column=column, what="genes to show"))
    names = gene_labels(var, column)
    if len(rows) > _MOST_GENES:
        raise InputError(f"{len(rows):,} genes are too many to read; the limit is {_MOST_GENES}.", "Choose fewer.")
    place = {str(name): i for i, name in reversed(list(enumerate(listed)))}
    return np.array(sorted(rows, key=lambda row: place.get(names[row], len(place))))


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


def _dots(ax: "Axes", size: Floats, error_rate: Floats, effect_label: str, measure: str) -> None:
    x, y = np.meshgrid(*map(np.arange, size.shape), indexing="ij")
    known = np.isfinite(size)
    magnitudes = np.abs(size[known]) if known.any() else np.zeros(1)
    reach = max(float(np.quantile(magnitudes, 0.95)), 0.5)
    area = np.array(_AREAS)[np.searchsorted(_LEVELS, error_rate[known], "right")]
    edge: dict[str, Any] = {"edgecolors": _style.DARK, "linewidths": 0.4}
    dots = ax.scatter(x[known], y[known], area, size[known], cmap="RdBu_r", vmin=-reach, vmax=reach, **edge)
    handles = [ax.scatter([], [], area, "white", **edge) for area in _AREAS]
    handles.append(ax.scatter(x[~known], y[~known], 12, _style.GREY, marker="x", linewidths=0.8))
    texts = [*(f"< {level:g}" for level in _LEVELS), f"≥ {_LEVELS[-1]:g}", "no estimate"]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "labelspacing": 0.8, "borderaxespad": 0}
    _style.legend(ax, handles, texts, title=measure, title_fontsize="small", **place)
    ax.figure.colorbar(
        dots,
        cax=ax.inset_axes((1.1, 0, 0.6 / max(len(size), 5), min(0.35, 7 / size.shape[1]))),
        label=effect_label,
        extend="both" if magnitudes.max() > reach else "neither",
    )
    ax.set(xlim=(-0.6, len(size) - 0.4), ylim=(size.shape[1] - 0.4, -0.6))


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


def _label(ax: "Axes", columns: list[str], rows: list[str]) -> None:
    ax.set_xticks(range(len(columns)), columns, rotation=90, fontsize="small")
    ax.set_yticks(range(len(rows)), rows, fontsize="small")
