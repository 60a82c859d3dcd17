"""Whether samples that share a label are far more alike than others."""

import numpy as np

from ruv_sc._core.donors.means import Donors, residual_df
from ruv_sc._core.linalg import column_squares, span, unit_columns, without
from ruv_sc._core.stages import Floats

_MOST_SAMPLES, MOST_GENES = 200, 1000  # what is far more alike shows in this many
_MOST_OF_A_LABEL = 10  # so that a subset of the samples still holds many labels
_FLOOR = 0.01  # of the mean eigenvalue, added to each: copies of a sample, or few genes, leave some at zero
# A label must pass both. Random labels on real tissues reach this z under once in a hundred.
_LEAST_Z = 3.0
_LEAST_RATIO = 1.2  # if variances are understated by less, p < 0.05 holds for under 7.5% of the null genes


def likeness(y: Floats, x: Floats, labels: np.ndarray, beside: np.ndarray | None = None) -> float:
    """Return by how many SDs the residuals vary less within labels than between them, or 0 unless they clearly do.

    A hidden factor that happens to follow the labels is one direction, whereas donors differ in all directions between
    them. So the comparison uses the inverse of the samples' covariance, in which even a strong factor counts little.
    It is not that of `Residuals`: here no level is removed, no variance moderated, and every direction counts.
    What the coarser labels `beside` explain is left out, as the design `x` is.
    """
    rows = _subset(labels)
    y = y[rows][:, :: -(-y.shape[1] // MOST_GENES)]
    x = x[rows] if beside is None else np.c_[x[rows], beside[rows, None] == np.unique(beside[rows])]
    x, labels = span(x), labels[rows]
    residuals, donors = unit_columns(without(x, y)), Donors.of(labels)
    between, within = residual_df(donors, x)
    if between < 1 or within < 1 or not residuals.any():
        return 0.0
    n3, basis = between + within, np.linalg.qr(x, mode="complete")[0][:, x.shape[1] :]
    rotated = basis.T @ residuals
    values, vectors = np.linalg.eigh(rotated @ rotated.T)
    precisions = 1 / (values + _FLOOR * values.mean())
    inside = column_squares(without(span(donors.deviations(x)), donors.deviations(basis @ vectors)))
    if precisions @ inside / within < _LEAST_RATIO * precisions @ (1 - inside) / between:
        return 0.0
    centred = precisions - precisions.mean()
    # The variance of `centred @ inside` if the directions within labels were drawn at random.
    variance = 2 * between * within * (centred @ centred) / (n3 * (n3 - 1) * (n3 + 2))
    z = float(centred @ inside / np.sqrt(variance))
    return z if z >= _LEAST_Z else 0.0


def _subset(labels: np.ndarray) -> np.ndarray:
    if len(labels) <= _MOST_SAMPLES:
        return np.arange(len(labels))
    order = np.argsort(labels, kind="stable")
    each = [rows[:_MOST_OF_A_LABEL] for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)]
    each = [rows for rows in each if len(rows) > 1]
    return np.concatenate(each[:: -(-sum(map(len, each)) // _MOST_SAMPLES)])
