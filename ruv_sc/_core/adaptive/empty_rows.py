"""Samples without counts in most genes are kept out of what the regression learns from.

On the count scale all their zeros have about one value. The sample's residual then foretells the contrast exactly in
those genes, and the regression would take that for unwanted variation, and the other genes for large effects.
"""

from dataclasses import replace

import numpy as np

from ruv_sc._core.donors.means import span, without
from ruv_sc._core.rotation import Rotated
from ruv_sc._errors import DataWarning, InputError, warn


def without_empty_rows(data: Rotated) -> Rotated:
    """Y3 loses the directions that hold those samples. Y2 keeps them, so they still count in the estimates."""
    if data.nearly_empty is None or not data.nearly_empty.any():
        return data
    marks = np.arange(len(data.nearly_empty))[:, None] == np.flatnonzero(data.nearly_empty)
    rows = data.rotation.rotate(marks / data.rotation.root_weights[:, None])
    lost = span(rows[data.rotation.k2 :])
    left = len(data.y3) - lost.shape[1]
    cause = f"{marks.shape[1]} of the {len(marks)} replicates have no counts in most genes, which leaves"
    advice = "Remove weak genes with pp.filter_expressed, or use tl.ols."
    if not left:
        raise InputError(f"{cause} the adaptive method nothing to learn from.", advice)
    if left < len(data.y3) / 2:
        warn(f"{cause} the adaptive method little to learn from, so it may miss effects.", DataWarning, advice)
    return replace(data, y=np.vstack([data.y2, without(lost, data.y3)]))
