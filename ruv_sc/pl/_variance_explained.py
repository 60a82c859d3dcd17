from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from ruv_sc import get
from ruv_sc._arguments import as_list
from ruv_sc._data.gene_masks import Genes
from ruv_sc._docs import documented
from ruv_sc._inputs.scales import Transform
from ruv_sc.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OWN = {
    "adata": "Samples × genes. If it holds a result, that fit's samples, genes and scale are used.",
    "columns": "The columns of ``.obs``. They are fitted together.",
    "group": "Only these groups, taken together.",
    **dict.fromkeys(("layer", "transform", "mask_var"), "As in :func:`ruv_sc.get.variance_explained`."),
    "ax": "Where to draw.",
}


@documented(**_style.ARGUMENTS | _OWN)
def variance_explained(
    adata: AnnData,
    columns: str | Iterable[str],
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    layer: str | None = None,
    transform: Transform | None = None,
    mask_var: Genes = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """What drives the variation? The genes' shares of :func:`ruv_sc.get.variance_explained`, the largest first.

    A column's box spans the middle half of the genes, and its whiskers the middle 90%. The genes above that are points,
    since a column such as sex may explain much of a few genes and nothing of the rest.

    {parameters}

    Returns
    -------
    The ``Axes``.

    Examples
    --------
    >>> import ruv_sc
    >>> ax = ruv_sc.pl.variance_explained(ruv_sc.datasets.simulated(), ["group", "batch", "age"])
    """
    shares = get.variance_explained(
        adata, columns, key, group=group, layer=layer, transform=transform, mask_var=mask_var
    )
    named = shares.iloc[:, :-1]
    order = [*np.lexsort((-named.mean(), -named.median())), named.shape[1]]  # the residual stays last
    percent, places = 100 * shares.to_numpy()[:, order], np.arange(len(order))
    low, lower, median, upper, high = np.quantile(percent, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    (panel,) = _style.make_axes(1, ax, size=(6.2, 1.2 + 0.38 * len(order)))
    panel.barh(places, upper - lower, 0.6, lower, color=[_style.SKY] * named.shape[1] + [_style.GREY])
    panel.hlines(places, low, high, color=_style.DARK, linewidth=0.7, zorder=0.5)
    panel.vlines(median, places - 0.3, places + 0.3, color=_style.DARK, linewidth=1.8)
    genes, place = np.nonzero(percent > high)
    _style.scatter(panel, percent[genes, place], place + 0.4 * (genes / len(percent) - 0.5), _style.DARK, 3, alpha=0.5)
    for row, own in enumerate(median):
        note = f"median {own:.1f}%"
        panel.text(1.02, row, note, transform=panel.get_yaxis_transform(), va="center", fontsize="small")
    panel.set_yticks(places, [_style.plain(name, 24, 1) for name in shares.columns[order]])
    panel.set(xlabel="share of a gene's variance (%)", xlim=(-1, 101), ylim=(len(order) - 0.4, -0.6))
    groups = None if group is None else ", ".join(map(str, as_list(group)))
    _style.title(panel, _style.heading(groups, f"{len(shares):,} genes"))
    return panel
