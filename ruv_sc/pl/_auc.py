from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ruv_sc._arguments import check_choice
from ruv_sc._docs import documented
from ruv_sc._errors import InputError
from ruv_sc.pl import _style
from ruv_sc.pl._intervals import mean_interval
from ruv_sc.pl._study_layout import ARGUMENTS, Names, check_method, lay_out, panels, rows
from ruv_sc.pl._study_marks import draw_box, draw_point, draw_target

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(
    **ARGUMENTS,
    reference="The method that the others are compared with, on the same data sets. By default the table's first.",
    kind="""``"mean"`` draws the mean difference with its 95% interval, and ``"box"`` draws box plots.""",
)
def auc(
    table: pd.DataFrame,
    reference: str | None = None,
    *,
    kind: Literal["mean", "box"] = "mean",
    methods: Names = None,
    by: Names = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> _style.Panels:
    """Which method ranks the genes best? Right of the dashed line is better than the reference.

    Scenarios in which no gene is changed have no AUC and are left out.

    {parameters}

    Returns
    -------
    The ``Axes``, or an array of them if there are several panels.

    Examples
    --------
    >>> import ruv_sc
    >>> adata = ruv_sc.datasets.simulated()
    >>> table = ruv_sc.sim.study(adata, ["ols", "ruv4"], within="group", n_samples=10, n_replicates=5, n_jobs=1)
    >>> ax = ruv_sc.pl.auc(table, "ols")
    """
    boxes = check_choice("kind", kind, ("mean", "box")) == "box"
    layout = lay_out(table, "auc", methods, by)
    known = list(table["method"].astype(str).unique())
    reference = known[0] if reference is None else reference
    check_method(reference, known)
    if not any(reference in panel.values and panel.values[reference].notna().any() for panel in layout.panels):
        raise InputError(f"Every fit of {reference!r} failed. Choose another reference.")
    drawn = panels(layout, ax, _style.plain(f"AUC − that of {reference}", 34))
    for own, panel in drawn:
        draw_target(own, 0)
        for row, color, values in rows(layout, panel.values.sub(panel.values.get(reference, np.nan), axis=0)):
            if boxes:
                draw_box(own, row, color, values)
            else:
                draw_point(own, row, color, *mean_interval(values))
    return _style.returned([own for own, _ in drawn])
