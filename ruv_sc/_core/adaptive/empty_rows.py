"""Samples without counts in most genes are kept out of what the regression learns from.

Their residuals are nearly all zero, with a spike at each read. The whitening gives every row the same variance, so it
would blow the spikes up, and the tails would have to be so heavy that nothing is called.
"""

from dataclasses import replace

import numpy as np

from ruv_sc._core.linalg import span, without
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._errors import InputError, Notice, warn
from ruv_sc._notices import estimation as notices

_MOST_ZEROS = 0.7  # of a sample's genes; the adaptive method goes astray from about 0.85 on
_MANY_ROWS = 100


def find_nearly_empty(y: Floats, genes: Mask) -> Mask:
    """Return the samples without counts in most of these genes. Among many like them, as cells are, none stands out."""
    empty = np.count_nonzero((y > 0) & genes, axis=1) < (1 - _MOST_ZEROS) * genes.sum()
    return empty & (len(y) < _MANY_ROWS or empty.mean() < 0.5)


def without_empty_rows(data: Rotated) -> Rotated:
    """Return the data with those samples' directions taken from Y3. Y2 keeps them, so they count in the estimates."""
    if data.nearly_empty is None or not data.nearly_empty.any():
        return data
    marks = np.arange(len(data.nearly_empty))[:, None] == np.flatnonzero(data.nearly_empty)
    rows = data.rotation.rotate(marks / data.rotation.root_weights[:, None])
    lost = span(rows[data.rotation.k2 :])
    left = len(data.y3) - lost.shape[1]
    if not left:
        raise InputError(
            f"{marks.shape[1]} of the {len(marks)} replicates have no counts in most genes, which leaves the adaptive "
            "method nothing to learn from.",
            "Remove weak genes with pp.filter_expressed, or use tl.ols.",
            notice=Notice("only-empty-samples"),
        )
    if left < len(data.y3) / 2:
        warn(notices.nearly_empty_samples(marks.shape[1], len(marks)))
    return replace(data, y=np.vstack([data.y2, without(lost, data.y3)]))
