from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import check_count, check_number, loaded
from ruv_sc._core.stages import Mask
from ruv_sc._data.gene_names import match_genes, naming_column, shown_names
from ruv_sc._docs import documented
from ruv_sc._results.selection import Test, choose_tests
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OWN = {
    "fdr": "Genes whose adjusted p-value is below this are coloured and counted.",
    "label": """How many of the most significant genes to name, up and down in turn and where there is room; or the
        genes to name.""",
}


@documented(**_style.ARGUMENTS | _OWN)
def volcano(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    fdr: float = 0.05,
    label: int | str | Iterable[str] = 8,
    gene_symbols: str | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """What changed? Each gene's log fold change against its p-value. Control genes are left out.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels. A p-value of exactly 0 is drawn as a triangle
    above all others.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ax = ruv_sc.pl.volcano(adata)
    """
    fdr, tests = check_number("fdr", fdr, 0, 1), choose_tests(adata, key, group, contrast)
    gene_symbols = tests[0].result.symbols(adata.var, gene_symbols)
    names = shown_names(adata.var, gene_symbols)
    wanted: int | Mask
    if isinstance(label, Iterable):
        var, listed = loaded(adata.var), _style.as_list(label)
        wanted = match_genes(var, listed, column=naming_column(var, listed, gene_symbols), what="genes to label")
    else:
        wanted = check_count("label, unless it names genes,", label, 0, 200)
    axes = _style.make_axes(len(tests), ax, size=(4.4, 3.9))
    for panel, test in zip(axes, tests, strict=True):
        if test.tested.any():
            _volcano(panel, test, fdr, names, wanted)
        else:
            _style.show_missing(panel, test)
    return _style.returned(axes)


def _volcano(ax: "Axes", test: Test, fdr: float, names: np.ndarray, wanted: int | Mask) -> None:
    x, p, found = test["coef"], test["pvalue"], test["padj"] < fdr
    zero = p == 0
    y = -np.log10(np.where(zero, np.nan, p))
    y[zero] = 1.05 * y[test.tested & ~zero].max(initial=3)
    up, down = found & (x > 0), found & (x < 0)
    handles = []
    for genes, color in ((test.tested & ~found, _style.GREY), (down, _style.BLUE), (up, _style.RED)):
        handles.append(_style.scatter(ax, x[genes & ~zero], y[genes & ~zero], color))
        if (genes & zero).any():
            _style.scatter(ax, x[genes & zero], y[genes & zero], color, 16, marker="^")
    reach = 1.1 * np.abs(x[test.tested]).max() or 1
    ax.set(xlabel=test.effect_label, ylabel="−log10 p-value", xlim=(-reach, reach))
    ax.set_ylim(0, 1.18 * max(y[test.tested].max(), 1))
    counts = [f"{down.sum():,} down", f"{up.sum():,} up"]
    _style.legend(ax, handles[1:], counts, loc="upper center", ncols=2, markerscale=2, handletextpad=0, borderaxespad=0)
    _style.title_test(ax, test, test.discoveries(fdr))
    named = np.flatnonzero(found if isinstance(wanted, int) else wanted & test.tested)
    named = named[np.lexsort((-np.abs(x[named]), p[named]))]
    if isinstance(wanted, int):  # up and down in turn
        rank = np.where(x[named] > 0, np.cumsum(x[named] > 0), np.cumsum(x[named] <= 0))
        named = named[np.argsort(rank, kind="stable")[:wanted]]
    _style.name_points(ax, x[named], y[named], names[named], crowd=not isinstance(wanted, int))
