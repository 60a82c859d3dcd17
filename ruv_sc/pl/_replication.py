from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc.pl import _style
from ruv_sc.pl._intervals import mean_interval
from ruv_sc.pl._study_layout import ARGUMENTS, Names, lay_out, panel_size, prepare, rows
from ruv_sc.pl._study_marks import draw_point, draw_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "called": "genes called",
    "wrong_sign": "calls of the wrong sign",
    "rmse": "error of the log2 fold change",
    "slope": "slope on the truth",
    "coverage": "coverage",
}
_SHARES = ("called", "wrong_sign", "coverage")
_OWN = {
    "table": """What :func:`ruv_sc.sim.replicate` returned, or some of its rows. Each ``per_group`` and ``confounding``
        gets a row of panels. Failed fits are left out, and counted beside their method.""",
    "ax": "Where to draw: five ``Axes`` for each row, or four if no method gave intervals.",
}


@documented(**ARGUMENTS | _OWN)
def replication(
    table: pd.DataFrame, *, methods: Names = None, by: Names = None, ax: "Sequence[Axes] | None" = None
) -> _style.Panels:
    """Which method's findings hold in the other donors? Means over the splits, with 95% intervals.

    A good method calls many genes, few with the wrong sign, and has a small error. The splits share their samples, so
    the intervals speak of this experiment alone.

    {parameters}

    Returns
    -------
    An array of the ``Axes``, in reading order.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated(n_samples=40)
    >>> table = ruv_sc.sim.replicate(adata, "~ group", ["baseline", "ruv4"], per_group=6, n_splits=3, n_jobs=1)
    >>> axes = ruv_sc.pl.replication(table)
    """
    from matplotlib.ticker import FuncFormatter

    if not isinstance(table, pd.DataFrame) or not set(_LABELS) <= set(table.columns):
        raise InputError("Expected the table that ruv_sc.sim.replicate returns.", "For sim.study's, use pl.auc.")
    scores = [score for score in _LABELS if score != "coverage" or table[score].notna().any()]
    layouts = [lay_out(table, score, methods, by, keep_empty=True) for score in scores]
    scenarios, size = len(layouts[0].panels), panel_size(layouts[0], len(scores), 2.1)
    axes = _style.make_axes(scenarios * len(scores), ax, columns=len(scores), size=size, sharex="col")
    for place, own in enumerate(axes):
        scenario, column = divmod(place, len(scores))
        score, layout = scores[column], layouts[column]
        panel = layout.panels[scenario]
        shown = panel if column == 0 else replace(panel, title=[], failures=panel.failures[:0])
        prepare(own, layout, shown, _LABELS[score], shares_names=ax is None)
        for row, color, values in rows(layout, panel.values):
            mean, *ends = mean_interval(values)
            draw_point(own, row, color, mean, *(np.clip(ends, 0, 1) if score in _SHARES else ends))
        if score in ("slope", "coverage"):
            draw_target(own, 1 if score == "slope" else panel.level)
        else:
            own.update_datalim([(0, 0)], updatey=False)  # so that differences are seen in proportion
        own.locator_params(axis="x", nbins=4)
        if score in _SHARES:
            own.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    return _style.returned(axes)
