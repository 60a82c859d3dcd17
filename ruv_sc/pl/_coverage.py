from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import pandas as pd

from ruv_sc._arguments import check_choice
from ruv_sc._docs import documented
from ruv_sc.pl import _style
from ruv_sc.pl._intervals import median_interval
from ruv_sc.pl._study_layout import ARGUMENTS, Names, lay_out, panels, rows
from ruv_sc.pl._study_marks import draw_box, draw_point, draw_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(
    **ARGUMENTS,
    kind="""``"median"`` draws the median over data sets with its bootstrap 95% interval. ``"box"`` draws box plots,
        which show how far single data sets stray.""",
)
def coverage(
    table: pd.DataFrame,
    *,
    kind: Literal["median", "box"] = "median",
    methods: Names = None,
    by: Names = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Do the intervals hold the truth as often as they claim? The dashed line is their level.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> table = ruv_sc.sim.study(adata, ["ols", "ruv4"], within="group", n_samples=10, n_replicates=5, n_jobs=1)
    >>> ax = ruv_sc.pl.coverage(table, kind="box")
    """
    boxes = check_choice("kind", kind, ("median", "box")) == "box"
    layout = lay_out(table, "coverage", methods, by)
    drawn = panels(layout, ax, "coverage" if boxes else "median coverage")
    for own, panel in drawn:
        draw_target(own, panel.level)
        for row, color, values in rows(layout, panel.values):
            if boxes:
                draw_box(own, row, color, values)
            else:
                draw_point(own, row, color, *median_interval(values))
    return _style.returned([own for own, _ in drawn])
