"""Equation 1: size factors that neither zeros nor a change of composition mislead."""

import numpy as np

from ruv_sc._core.stages import Floats, Mask

# Enough for a factor that is good to 1%. They are spread over all levels, since the strongest genes move together.
_ENOUGH_GENES = 1500
_LEAST_GENES = 200  # the strongest are used, however few counts they have
_LEAST_COUNT = 5.0  # in a typical sample; weaker genes say little of the depth
_PSEUDO = 4.0  # c: one over the dispersion of noisy samples. From 2 to 8 it hardly matters
_ROUNDS = 5
_CLIP = 2.0  # in standard deviations


def size_factors(y: Floats, genes: Mask, offsets: Floats | None = None) -> Floats:
    """Return each sample's depth, with mean 1, from the expressed ones of `genes`. `offsets` multiply each count.

    Totals are the start. Each round then moves a sample by its mean log ratio to the genes' means. A gene counts for
    less the more it varies between samples, so those that respond to anything drop out, and no design is needed.
    """
    if not genes.any():
        return np.ones(len(y))
    top = well_expressed(y, genes, _ENOUGH_GENES)
    y, known = y.compress(top, axis=1), 1.0 if offsets is None else offsets.compress(top, axis=1)
    size = np.maximum(np.sqrt(y).sum(axis=1) ** 2, 1e-12 * y.sum())
    for _ in range(_ROUNDS):
        unit = size[:, None] / size.mean() * known
        mu = unit * (y.sum(axis=0) / unit.sum(axis=0))
        ratio, slope = np.log((y + _PSEUDO) / (mu + _PSEUDO)), mu / (mu + _PSEUDO)
        spread = (ratio**2).sum(axis=0) / slope.sum(axis=0)
        steady = 1 / (spread + np.median(spread) + 1e-12) ** 2
        # The ratio's variance is that of counting, μ/(μ + c)², and the gene's own.
        limit = _CLIP * np.sqrt(slope * ((1 - slope) / _PSEUDO + spread))
        counting_bias = slope * (1 - slope) / (2 * _PSEUDO)
        size = size * np.exp(np.clip(np.clip(ratio + counting_bias, -limit, limit) @ steady / (slope @ steady), -2, 2))
    return size / size.mean()


def well_expressed(y: Floats, genes: Mask, enough: int) -> Mask:
    """Return `enough` of these genes or more, spread over the levels at which counts say much of a sample."""
    level = sum((np.sqrt(row) for row in y), np.zeros(y.shape[1])) / len(y)  # one sample cannot decide it
    least = min(np.sqrt(_LEAST_COUNT), np.sort(level[genes])[-_LEAST_GENES:][0])
    return spread_over(level, genes & (level >= least * (1 - 1e-9)), enough)


def spread_over(level: Floats, genes: Mask, enough: int) -> Mask:
    """Return `enough` of these genes or more, evenly along `level`. Ties stay together, so order cannot matter."""
    ranks = np.unique(level[genes].astype(np.float32), return_inverse=True)[1]
    chosen = np.zeros(len(genes), bool)
    chosen[genes] = ranks % max(len(ranks) // enough, 1) == 0
    return chosen
