from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import as_list, check_count, check_number
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc._results.selection import Test, choose_tests
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OWN = {
    "key": "A result's key, or several, which are drawn side by side on one scale.",
    "fdr": "The title counts the genes whose adjusted p-value is below this.",
    "bins": "The number of bars.",
}


@documented(**_style.ARGUMENTS | _OWN)
def pvalue_histogram(
    adata: AnnData,
    key: str | Sequence[str] | None = None,
    *,
    group: str | Iterable[str] | None = None,
    contrast: str | Iterable[str] | None = None,
    fdr: float = 0.05,
    bins: int = 20,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Can the p-values be trusted? They should be flat, apart from a peak at zero.

    A slope or a hump means that unwanted variation is left. Control genes are not counted. The dashed line is the
    height that the bars would have if no gene differed.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ols(adata, "~ group")
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> axes = ruv_sc.pl.pvalue_histogram(adata, ["ols", "ruv4"])
    """
    fdr, bins = check_number("fdr", fdr, 0, 1), check_count("bins", bins, 2, 1000)
    if not (keys := as_list(key)):
        raise InputError("key is an empty list. Name at least one result.")
    each = [choose_tests(adata, name, group, contrast) for name in keys]
    aligned = len({len(tests) for tests in each}) == 1
    rows = list(zip(*each, strict=True)) if aligned else [(test,) for test in chain(*each)]
    width = len(rows[0])
    axes = _style.make_axes(len(rows) * width, ax, columns=width if 1 < width <= 4 or len(rows) > 1 < width else None)
    for i, row in enumerate(rows):
        own = axes[i * width : (i + 1) * width]
        top = max(_histogram(panel, test, fdr, bins) for panel, test in zip(own, row, strict=True))
        for panel in own:
            panel.set_ylim(0, 1.05 * top)
    return _style.returned(axes)


def _histogram(ax: "Axes", test: Test, fdr: float, bins: int) -> float:
    """Draw one test, and return the height of the tallest bar."""
    if not test.tested.any():
        _style.show_missing(ax, test)
        return 1
    p = test["pvalue"][test.tested]
    heights = ax.hist(p.clip(0, 1), bins, range=(0, 1), color=_style.BLUE, rwidth=0.94 if bins <= 50 else 1)[0]
    ax.axhline(len(p) / bins, color=_style.DARK, linestyle="--", linewidth=1)
    ax.set(xlabel="p-value", ylabel="genes", xlim=(0, 1))
    _style.title_test(ax, test, test.discoveries(fdr))
    return float(np.max(heights))
