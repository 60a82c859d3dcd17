"""Each gene's effect, against its p-value or against its mean."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import as_list, check_choice, check_count, check_number, loaded
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.gene_names import match_genes, naming_column, shown_names
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc._results.selection import Test, choose_tests
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OWN = {
    "fdr": "Genes whose adjusted p-value is below this are coloured and counted.",
    "label": """How many of the most significant genes to name, up and down in turn and where there is room; or the
        genes to name.""",
    "shrunk": "Show the effects of :func:`ruv_sc.tl.shrink`, in which noisy genes no longer look the largest.",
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
    shrunk: bool = False,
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
    return _panels(_volcano, adata, choose_tests(adata, key, group, contrast), fdr, label, shrunk, gene_symbols, ax)


@documented(**_style.ARGUMENTS | _OWN)
def ma(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    fdr: float = 0.05,
    label: int | str | Iterable[str] = 8,
    shrunk: bool = False,
    gene_symbols: str | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Do the changes depend on expression? Each gene's log fold change against its mean. Control genes are left out.

    Most genes should lie along zero at every mean. A cloud that is off zero or bent means that most genes change, or
    that the samples were not made comparable.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> ax = ruv_sc.pl.ma(adata)
    """
    return _panels(_ma, adata, choose_tests(adata, key, group, contrast), fdr, label, shrunk, gene_symbols, ax)


def _panels(
    place: Callable[["Axes", Test, Floats, str], tuple[Floats, Floats, Mask]],
    adata: AnnData,
    tests: list[Test],
    fdr: float,
    label: int | Iterable[str],
    shrunk: bool,
    gene_symbols: str | None,
    ax: object,
) -> _style.Panels:
    """Draw each test's genes. `place` sets a panel's axes, and returns x, y and the genes that lie beyond the top."""
    fdr, result = check_number("fdr", fdr, 0, 1), tests[0].result
    if check_choice("shrunk", shrunk, (True, False)) and "shrunk" not in result.arrays:
        raise InputError(f"The result {tests[0].key!r} has no shrunken effects.", "Call ruv_sc.tl.shrink first.")
    gene_symbols = result.symbols(adata.var, gene_symbols)
    names = shown_names(adata.var, gene_symbols)
    wanted: int | Mask
    if isinstance(label, Iterable):
        var, listed = loaded(adata.var), as_list(label)
        wanted = match_genes(var, listed, column=naming_column(var, listed, gene_symbols), what="genes to label")
    else:
        wanted = check_count("label, unless it names genes,", label, 0, 200)
    axes = _style.make_axes(len(tests), ax, size=(4.4, 3.9))
    for panel, test in zip(axes, tests, strict=True):
        if not test.tested.any():
            _style.show_missing(panel, test)
            continue
        x, y, beyond = place(
            panel, test, test["shrunk" if shrunk else "coef"], "shrunken " * shrunk + test.effect_label
        )
        found = test["padj"] < fdr
        _points(panel, test, x, y, beyond, found)
        _style.title_test(panel, test, test.discoveries(fdr))
        named = _to_name(test, found, wanted)
        _style.name_points(panel, x[named], y[named], names[named], crowd=not isinstance(wanted, int))
    return _style.returned(axes)


def _volcano(ax: "Axes", test: Test, effect: Floats, effect_label: str) -> tuple[Floats, Floats, Mask]:
    zero = test["pvalue"] == 0
    y = -np.log10(np.where(zero, np.nan, test["pvalue"]))
    y[zero] = 1.05 * y[test.tested & ~zero].max(initial=3)
    reach = 1.1 * np.nanmax(np.abs(effect[test.tested]), initial=0) or 1
    ax.set(xlabel=effect_label, ylabel="−log10 p-value", xlim=(-reach, reach))
    ax.set_ylim(0, 1.18 * max(y[test.tested].max(), 1))
    return effect, y, zero


def _ma(ax: "Axes", test: Test, effect: Floats, effect_label: str) -> tuple[Floats, Floats, Mask]:
    reach = np.nanmax(np.abs(effect[test.tested]), initial=0) or 1
    ax.axhline(0, color=_style.DARK, linewidth=0.7)
    ax.set(xlabel=f"mean {_style.values_label(test.result)}", ylabel=effect_label, ylim=(-1.1 * reach, 1.3 * reach))
    return test["mean"], effect, np.zeros(len(effect), bool)


def _points(ax: "Axes", test: Test, x: Floats, y: Floats, beyond: Mask, found: Mask) -> None:
    up, down = found & (test["coef"] > 0), found & (test["coef"] < 0)
    handles = []
    for genes, color in ((test.tested & ~found, _style.GREY), (down, _style.BLUE), (up, _style.RED)):
        handles.append(_style.scatter(ax, x[genes & ~beyond], y[genes & ~beyond], color))
        if (genes & beyond).any():
            _style.scatter(ax, x[genes & beyond], y[genes & beyond], color, 16, marker="^")
    counts = [f"{down.sum():,} down", f"{up.sum():,} up"]
    _style.legend(ax, handles[1:], counts, loc="upper center", ncols=2, markerscale=2, handletextpad=0, borderaxespad=0)


def _to_name(test: Test, found: Mask, wanted: int | Mask) -> np.ndarray:
    """Return the genes to name, the clearest first."""
    named = np.flatnonzero(found if isinstance(wanted, int) else wanted & test.tested)
    named = named[np.lexsort((-np.abs(test["coef"][named]), test["pvalue"][named]))]
    if not isinstance(wanted, int):
        return named
    up = test["coef"][named] > 0
    rank = np.where(up, np.cumsum(up), np.cumsum(~up))  # up and down in turn
    return named[np.argsort(rank, kind="stable")[:wanted]]
