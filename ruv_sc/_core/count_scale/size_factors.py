"""Equation 1: size factors that neither zeros nor a change of composition mislead."""

import numpy as np

from ruv_sc._core.count_scale.regression import PSEUDO, log_ratio, response
from ruv_sc._core.stages import Floats, Mask

_MOST_GENES = 1000  # more add time, and next to no precision
_FEW_GENES = 200  # of which none can be spared
_ROUNDS = 5
_CLIP = 2.0  # in standard deviations


def size_factors(y: Floats, genes: Mask, offsets: Floats | None = None) -> Floats:
    """Each sample's depth, with mean 1, from the better-expressed of `genes`. `offsets` are factors for each count.

    Totals are the start. Each round then moves a sample by its mean log ratio to the genes' means. A gene counts for
    less the more it varies between samples, so those that respond to anything drop out, and no design is needed.
    """
    if not genes.any():
        return np.ones(len(y))
    top = _better_expressed(y, genes)
    y, known = y.compress(top, axis=1), 1.0 if offsets is None else offsets.compress(top, axis=1)
    size = np.maximum(np.sqrt(y).sum(axis=1) ** 2, 1e-12 * y.sum())
    for _ in range(_ROUNDS):
        unit = size[:, None] / size.mean() * known
        mu = unit * (y.sum(axis=0) / unit.sum(axis=0))
        ratio, slope = log_ratio(y, mu), response(mu)
        spread = (ratio**2).sum(axis=0) / slope.sum(axis=0)
        steady = 1 / (spread + np.median(spread) + 1e-12) ** 2
        # The ratio's variance is that of counting, μ/(μ + c)², and the gene's own.
        limit = _CLIP * np.sqrt(slope * ((1 - slope) / PSEUDO + spread))
        counting_bias = slope * (1 - slope) / (2 * PSEUDO)
        size = size * np.exp(np.clip(np.clip(ratio + counting_bias, -limit, limit) @ steady / (slope @ steady), -2, 2))
    return size / size.mean()


def _better_expressed(y: Floats, genes: Mask) -> Mask:
    level = sum((np.sqrt(row) for row in y), np.zeros(y.shape[1]))  # unlike the total, not decided by one sample
    n_kept = np.clip(genes.sum() // 2, _FEW_GENES, _MOST_GENES)
    return genes & (level >= np.sort(level[genes])[-n_kept:][0])
