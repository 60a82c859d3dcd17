from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ruv_sc._arguments import check_number
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc.pl import _style
from ruv_sc.pl._intervals import share_interval
from ruv_sc.pl._study_layout import ARGUMENTS, Names, lay_out, panels, rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(
    **ARGUMENTS,
    low="Coverage under this is too low. By default twice as many misses as claimed: 0.90 for 95% intervals.",
    high="Coverage over this is too high. By default half as many misses as claimed: 0.975 for 95% intervals.",
)
def miscalibration(
    table: pd.DataFrame,
    *,
    low: float | None = None,
    high: float | None = None,
    methods: Names = None,
    by: Names = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """On what share of the data sets is coverage far off? Shorter bars are better.

    The solid bar to the left is the share with too low a coverage, which brings false discoveries. The pale bar to the
    right is the share with too high a coverage, which costs power. Thin lines are Wilson's 95% intervals.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> table = ruv_sc.sim.study(adata, ["ols", "ruv4"], within="group", n_samples=10, n_replicates=5, n_jobs=1)
    >>> ax = ruv_sc.pl.miscalibration(table)
    """
    layout = lay_out(table, "coverage", methods, by)
    limits = [_limits(panel.level, low, high) for panel in layout.panels]
    drawn = panels(layout, ax, "")
    for (own, panel), (under, over) in zip(drawn, limits, strict=True):
        for row, color, values in rows(layout, panel.values):
            for side, off, alpha in ((-1, values < under, 1.0), (1, values > over, 0.45)):
                share, *ends = side * np.array(share_interval(off))
                own.barh(row, share, 0.72, color=color, alpha=alpha, linewidth=0)
                own.plot(ends, [row, row], color=_style.DARK, linewidth=0.6)
        own.axvline(0, color=_style.DARK, linewidth=0.8)
        own.set_xlim(-1.03, 1.03)
        own.set_xticks([-1, -0.5, 0, 0.5, 1], ["100%", "50%", "0", "50%", "100%"])
        own.set_xlabel(f"← under {under:g}     over {over:g} →\ndata sets by coverage", fontsize="small")
    return _style.returned([own for own, _ in drawn])


def _limits(level: float, low: float | None, high: float | None) -> tuple[float, float]:
    # Rounded, so that a coverage of exactly 0.9 is not under it.
    low = max(round(2 * level - 1, 12), 0) if low is None else check_number("low", low, 0, 1, closed=True)
    high = round((1 + level) / 2, 12) if high is None else check_number("high", high, 0, 1, closed=True)
    if low > high:
        raise InputError(f"low={low:g} is above high={high:g}. Give low and high on either side of {level:g}.")
    return low, high
