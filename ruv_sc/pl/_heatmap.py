from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import as_list, check_choice
from ruv_sc._core.stages import Floats
from ruv_sc._data.gene_names import shown_names
from ruv_sc._docs import documented
from ruv_sc._results.arrangement import Arrangement
from ruv_sc._results.covariates import Covariate
from ruv_sc._results.roster import roster
from ruv_sc._results.sample_values import centred, sample_values
from ruv_sc._results.selection import by_group, choose_tests, top_genes
from ruv_sc.pl import _style
from ruv_sc.pl._choice import choose_genes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW = 0.15  # inches
_ROUNDING = 1e-9  # a gene whose values spread less is constant
_MOST_LEVELS = 10  # of one bar, in the legend
_OWN = {
    "adata": _style.WITH_COUNTS,
    "genes": "The genes to show, in this order; or how many of each group's top genes, with like ones side by side.",
    "contrast": "The contrasts that choose the top genes. All samples are drawn.",
    "annotate": "Columns of ``.obs`` to show as bars above the samples, after those of the tested term.",
    "standardize": "Divide each gene by its standard deviation. Otherwise the colours are differences from its mean.",
}


@documented(**_style.ARGUMENTS | _OWN)
def heatmap(
    adata: AnnData,
    key: str | None = None,
    *,
    genes: int | str | Iterable[str] = 30,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    adjusted: bool = False,
    annotate: str | Iterable[str] = (),
    standardize: bool = True,
    gene_symbols: str | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Do all samples show the change? Genes × samples, with the samples in the order of the tested term.

    A missing value is grey. The top genes were chosen because they tell the levels apart, so the picture is no evidence
    that they do: the title says how many of them are called.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ax = ruv_sc.pl.heatmap(adata, adjusted=True, annotate="batch")
    """
    groups = by_group(choose_tests(adata, key, group, contrast))
    result, adjusted = groups[0][0].result, check_choice("adjusted", adjusted, (True, False))
    standardize = check_choice("standardize", standardize, (True, False))
    gene_symbols = result.symbols(adata.var, gene_symbols)
    names, wanted = shown_names(adata.var, gene_symbols), choose_genes(adata, genes, gene_symbols)
    found = roster(adata, result)
    values, arrangement = sample_values(adata, result, adjusted=adjusted), Arrangement.of(found, result)
    bar_names = dict.fromkeys([*(own.name for own in arrangement.columns), *as_list(annotate)])
    bars = [arrangement.named(found.obs, name) for name in bar_names]
    colors, members = _bar_colors(bars), [found.rows(own[0].group) for own in groups]
    found.warn_if_short(own[0].group for own in groups)

    n_samples, n_genes = max(map(len, members)), wanted if isinstance(wanted, int) else len(wanted)
    entries = _legend_entries(bars, colors, np.concatenate(members))
    height = max(_ROW * (n_genes + len(bars)), 0.19 * len(entries)) + 1.3 + (n_samples <= _style.MOST_NAMES)
    width = float(np.clip(1.6 + 0.13 * n_samples, 4, 8))
    axes = _style.make_axes(len(groups), ax, size=(width, height), aside=1.4)
    for panel, tests, rows in zip(axes, groups, members, strict=True):
        shown, name = top_genes(tests)[0][:wanted] if isinstance(wanted, int) else wanted, tests[0].group
        if not len(rows) or not len(shown):
            _style.title(panel, _style.heading(tests[0].key, name))
            _style.show_reason(panel, tests[0].failure or "None of the fitted samples or genes is left.")
            continue
        rows = rows[np.lexsort([bar.values[rows] for bar in bars[::-1]])]
        y = centred(values[np.ix_(rows, shown)])
        z = _standardized(y)
        order = _like_together(z) if isinstance(wanted, int) else np.arange(len(shown))
        unit = "z-score of" if standardize else "centred"
        _draw(panel, (z if standardize else y).T[order], f"{unit} {_style.values_label(result, adjusted)}")
        _style.draw_bars(panel, colors[:, rows], top=-0.8, height=1)
        labels = [_style.plain(label, 22, 1) for label in (*bar_names, *names[shown[order]])]
        panel.set_yticks(np.r_[np.arange(-len(bars), 0) - 0.3, : len(shown)], labels, fontsize=8)
        _style.label_samples(panel, _style.sample_names(adata, rows, name))
        called = np.any([test["padj"][shown] < 0.05 for test in tests], axis=0).sum()
        contrasts = tests[0].contrast if len(tests) == 1 else None
        calls = f"{called} of {len(shown)} with adj. p < 0.05" + " in some contrast" * (len(tests) > 1)
        _style.title(panel, _style.heading(tests[0].key, name, contrasts, width=int(10 * width)), calls)
    if drawn := [panel for panel in axes if panel.images]:
        _legend(_style.top_right(drawn), entries)
    return _style.returned(axes)


def _standardized(y: Floats) -> Floats:
    sd = np.sqrt(np.nansum(y**2, axis=0) / np.maximum((~np.isnan(y)).sum(axis=0) - 1, 1))
    return y / np.where(sd > _ROUNDING, sd, np.inf)


def _like_together(z: Floats) -> np.ndarray:
    """Return an order of the genes in which those with like profiles are neighbours."""
    from scipy.cluster import hierarchy
    from scipy.spatial import distance

    if z.shape[1] < 3:
        return np.arange(z.shape[1])
    return hierarchy.leaves_list(hierarchy.linkage(distance.pdist(np.nan_to_num(z.T)), "average"))


def _draw(ax: "Axes", y: Floats, label: str) -> None:
    from matplotlib import colormaps

    sizes = np.abs(np.nan_to_num(y))
    reach = float(np.quantile(sizes, 0.99)) or 1  # so that a few extreme values do not bleach the others
    colors = colormaps["RdBu_r"].with_extremes(bad=_style.GREY)
    image = ax.imshow(y, colors, vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
    extend = "both" if sizes.max() > reach else "neither"
    bar = ax.figure.colorbar(image, location="bottom", shrink=0.6, aspect=25, pad=0.025, extend=extend)
    bar.set_label(label + "\ngrey: missing" * bool(np.isnan(y).any()), fontsize="small")
    bar.ax.tick_params(labelsize="small")


def _bar_colors(bars: list[Covariate]) -> np.ndarray:
    """Return bars × samples × RGBA. Each bar goes on where the last one stopped, so that colours seldom repeat."""
    from matplotlib import colormaps
    from matplotlib.colors import to_rgba_array

    palette = np.r_[to_rgba_array(_style.PALETTE), colormaps["tab20b"](np.arange(20).reshape(5, 4).T.ravel())]
    colors, used = np.array([_style.sample_colors(bar) for bar in bars]), 0
    for own, bar in zip(colors, bars, strict=True):
        if bar.levels:
            known = ~np.isnan(bar.values)
            own[known] = palette[(used + bar.values[known].astype(int)) % len(palette)]
            used += len(bar.levels) if len(bar.levels) <= _MOST_LEVELS else 0  # the legend lists no more
    return colors


def _legend_entries(bars: list[Covariate], colors: np.ndarray, rows: np.ndarray) -> list[tuple[str, np.ndarray | None]]:
    """Return each bar's name, without a colour, and then its values with theirs."""
    entries: list[tuple[str, np.ndarray | None]] = []
    for bar, own in zip(bars, colors, strict=True):
        values, first = np.unique(bar.values[rows], return_index=True)
        n_known = int((~np.isnan(values)).sum())
        shown = np.arange(len(values))
        if n_known > _MOST_LEVELS:  # levels are only counted, and numbers get a few steps of their scale
            shown = np.r_[np.linspace(0, n_known - 1, 4 * (bar.levels is None), dtype=int), shown[n_known:]]
        entries.append((bar.name + f" ({n_known:,} levels)" * bool(bar.levels and n_known > _MOST_LEVELS), None))
        entries += [(bar.label(values[i]), own[rows[first[i]]]) for i in shown]
    return entries


def _legend(ax: "Axes", entries: list[tuple[str, np.ndarray | None]]) -> None:
    from matplotlib.patches import Patch

    handles = [Patch(visible=False) if color is None else Patch(color=tuple(color)) for _, color in entries]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 1, "labelspacing": 0.3, "borderpad": 0}
    box = _style.legend(ax, handles, [label for label, _ in entries], **place)
    for text, (_, color) in zip(box.get_texts(), entries, strict=True):
        text.set_fontweight("bold" if color is None else "normal")
