"""A group's residuals in units that all groups have in common."""

import numpy as np

from ruv_sc._core.inference.moderation import floored, moderate, spline_trend
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.stages import Floats

_GENES_PER_ROW = 4  # with fewer, the samples' covariance is too poorly known to whiten by


def usual(variances: Floats, mean: Floats) -> Floats:
    """For each row of variances, their geometric mean among genes with this expression."""
    logs = np.log([floored(row) for row in variances])
    centre = logs.mean(axis=1, keepdims=True)
    return np.exp(centre + np.broadcast_to(spline_trend(mean, (logs - centre).T)[0], logs.T.shape).T)


def centred(y3: Floats) -> tuple[Floats, Floats]:
    """Without what a row has in common across genes; and each gene's moderated precision."""
    precision = 1 / floored(moderate(column_squares(y3) / len(y3), len(y3))[0])
    return y3 - (y3 @ precision / precision.sum())[:, None], precision


def whitened(y3: Floats, precision: Floats) -> Floats:
    """By the symmetric root, which leaves each residual with its sample."""
    if y3.shape[1] < _GENES_PER_ROW * len(y3):
        return y3
    values, vectors = np.linalg.eigh((y3 * precision) @ y3.T)
    return (vectors / np.sqrt(np.maximum(values, 1e-10 * values[-1] + 1e-300))) @ vectors.T @ y3
