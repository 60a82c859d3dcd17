from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from ruv_sc._arguments import column
from ruv_sc._core.stages import Floats
from ruv_sc._docs import documented
from ruv_sc._results.covariates import Covariate, design_columns
from ruv_sc._results.fit_record import before_and_after
from ruv_sc._results.roster import roster
from ruv_sc._results.selection import choose_groups
from ruv_sc.pl import _style
from ruv_sc.pl._factors import stored_factors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OWN = {
    "adata": _style.WITH_COUNTS,
    "group": "Only these groups. By default each gets a pair of panels.",
    "color": "The column of ``.obs`` that orders and colours the samples, by default that of the term of interest.",
    "ax": "Where to draw: two ``Axes`` for each group.",
}


@documented(**_style.ARGUMENTS | _OWN)
def rle(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Iterable[str] | None = None,
    color: str | None = None,
    ax: "Sequence[Axes] | None" = None,
) -> np.ndarray:
    """Did the adjustment make the samples alike? Relative log expression (RLE), before and after.

    A sample's box spans the middle half, and its whiskers the middle 90%, of the fitted genes' differences from their
    medians over the samples. Without unwanted variation, the boxes are narrow and centred on zero. "After" is what
    :func:`ruv_sc.pp.remove_unwanted` gives, so it still holds the effects of the design.

    {parameters}

    Returns
    -------
    An array of ``Axes``: before and after, for one group after the other.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> ruv_sc.tl.ruv4(adata, "~ group")
    >>> before, after = ruv_sc.pl.rle(adata)
    """
    tests = choose_groups(adata, key, group)
    stored_factors(tests[0].key, tests[0].result)
    found = roster(adata, tests[0].result)
    stages = before_and_after(adata, tests[0].result, partial=True)
    found.warn_if_short(test.group for test in tests)
    tested = design_columns(found, tests[0].result)[0][-1]
    by = Covariate.of(column(found.obs, tested if color is None else color, ".obs"))
    axes = _style.make_axes(2 * len(tests), ax, columns=2, size=(4.9, 3.8))
    for test, pair in zip(tests, zip(axes[::2], axes[1::2], strict=True), strict=True):
        rows, genes = found.rows(test.group), test.fitted
        rows, name = rows[np.argsort(by.values[rows], kind="stable")], _style.heading(test.key, test.group)
        if test.failure or not len(rows) or not genes.any():
            for panel in pair:
                _style.title(panel, name)
                _style.show_reason(panel, test.failure or "None of the fitted samples or genes is left.")
            continue
        boxes = [_quantiles(values[np.ix_(rows, genes)]) for values in stages]
        reach = 1.05 * np.abs(boxes).max() or 1
        names = _style.sample_names(adata, rows, test.group)
        q = test.factors(rows).shape[1]
        after = f"after removing {q} factor{'s' * (q != 1)}"
        for panel, box, stage in zip(pair, boxes, ("before", after), strict=True):
            _draw(panel, box, _style.sample_colors(by)[rows], names)
            panel.set_ylim(-reach, reach)
            spread = f"SD of medians {box[2].std():.2f}, mean IQR {(box[3] - box[1]).mean():.2f}"
            _style.title(panel, name, stage, spread)
        pair[0].set_ylabel("relative log expression")
        _style.sample_legend(pair[1], by, rows, shapes=False)
    return np.array(axes, dtype=object)


def _quantiles(y: Floats) -> Floats:
    """Return five quantiles × samples, of the values that were measured."""
    y = y[:, ~np.isnan(y).all(axis=0)]
    y -= np.nanmedian(y, axis=0)
    return np.nanquantile(y, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1, overwrite_input=True)


def _draw(ax: "Axes", box: Floats, colors: np.ndarray, names: np.ndarray) -> None:
    from matplotlib.collections import PolyCollection

    # Collections, since a patch for each of thousands of samples would take minutes.
    x, many = np.arange(len(names)), len(names) > 300
    left, right = x - 0.4, x + 0.4
    corners = np.array([[left, box[1]], [right, box[1]], [right, box[3]], [left, box[3]]]).transpose(2, 0, 1)
    ax.vlines(x, box[0], box[4], colors=colors.tolist(), linewidth=0.6, alpha=0.15 if many else 1, rasterized=many)
    boxes = PolyCollection(list(corners), facecolors=colors.tolist(), linewidths=0, zorder=2, rasterized=many)
    ax.add_collection(boxes)
    medians = np.where(colors[:, :3].sum(axis=1) < 0.7, "white", "black").tolist()
    ax.hlines(box[2], left, right, colors=medians, linewidth=1.2, zorder=3, rasterized=many)
    ax.axhline(0, color=_style.DARK, linestyle="--", linewidth=0.7, zorder=4)
    ax.set_xlim(-0.8, len(x) - 0.2)
    _style.label_samples(ax, names)
