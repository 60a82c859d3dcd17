"""Convergence figures from batch means, which take the same memory however long the chains are.

The sampler averages each effect's conditional mean rather than noisy draws of it. So the Monte Carlo error is that of
the conditional means, and the effective sample size is the number of independent draws that would be as precise.
"""

import numpy as np

from ruv_sc._core.stages import Floats


def monte_carlo_variance(batch_means: Floats) -> Floats:
    """The variance of the grand mean of chains × batches × genes, by Geyer's (1992) initial positive sequence.

    Deviations are from the grand mean, so chains that disagree show as autocorrelation that does not die out.
    """
    chains, batches = batch_means.shape[:2]
    n = chains * batches
    d = batch_means - batch_means.mean(axis=(0, 1))

    def autocovariance(lag: int) -> Floats:
        return np.einsum("cbg,cbg->g", d[:, lag:], d[:, : batches - lag]) / n

    variance = autocovariance(0)
    pair = variance + autocovariance(1)
    total, genes = 2 * pair - variance, np.arange(d.shape[2])
    for lag in range(2, batches - 1, 2):
        pair = np.minimum(autocovariance(lag) + autocovariance(lag + 1), pair)
        alive = pair > 0
        genes, pair, d = genes[alive], pair[alive], d[:, :, alive]
        total[genes] += 2 * pair
    return np.maximum(total, variance / 2) / (n - 1)


def split_r_hat(batch_means: Floats, variance: Floats) -> Floats:
    """Gelman and Rubin's statistic on half chains. `variance` is that of all draws pooled."""
    chains, batches, genes = batch_means.shape
    halves = batch_means.reshape(2 * chains, batches // 2, genes).mean(axis=1)
    within = np.maximum(variance - halves.var(axis=0), 1e-12 * variance)
    return np.sqrt(1 + halves.var(axis=0, ddof=1) / within)
