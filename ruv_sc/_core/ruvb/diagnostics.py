"""Convergence figures from batch means, which take the same memory however long the chains are.

The sampler averages each effect's conditional mean rather than noisy draws of it. So the Monte Carlo error is that of
the conditional means, and the effective sample size is the number of independent draws that would be as precise.
"""

from typing import Literal

import numpy as np

from ruv_sc._core.stages import Floats
from ruv_sc._errors import warn
from ruv_sc._notices import sampler as notices

# Among thousands of genes the worst figure is mostly chance, so each limit spares a few.
R_HAT_LIMIT, _SHARE_OVER_R_HAT = 1.05, 0.01  # beyond it, half chains differ by a third of a posterior SD
ERROR_LIMIT, ERROR_QUANTILE = 0.05, 0.95  # posterior SDs of Monte Carlo error, which 400 independent draws have
LEAST_DRAWS = 32  # two in each batch; a user's shorter run is not trusted to tell its own error
_LEAST_WITHIN = 1e-12  # of the pooled variance, so that chains that stand still have a finite R-hat


def relative_error(ess: Floats) -> float:
    """Return the Monte Carlo error, in posterior SDs, that 95% of the genes stay under in the worst test."""
    return float(np.quantile(ess**-0.5, ERROR_QUANTILE, axis=-1).max())


def fault(r_hat: Floats, ess: Floats, asked: int | None) -> Literal["disagreement", "error", "short"] | None:
    """Return why a run does not count as converged, or None if it does. `asked` is the user's `n_draws`."""
    if (r_hat > R_HAT_LIMIT).mean(axis=-1).max() > _SHARE_OVER_R_HAT:
        return "disagreement"
    if relative_error(ess) > ERROR_LIMIT:
        return "error"
    return "short" if asked and asked < LEAST_DRAWS else None


def warn_if_unsettled(r_hat: Floats, ess: Floats, asked: int | None, n_draws: int, n_chains: int) -> None:
    if (found := fault(r_hat, ess, asked)) is None:
        return
    if found == "disagreement":
        limit, share = R_HAT_LIMIT, float((r_hat > R_HAT_LIMIT).mean(axis=1).max())
    else:
        limit, share = relative_error(ess), 1 - ERROR_QUANTILE
    warn(notices.unsettled(found, limit, share, n_chains, n_draws))


def monte_carlo_variance(batch_means: Floats) -> Floats:
    """Return the variance of the mean of chains × batches × genes, by Geyer's (1992) initial positive sequence.

    Deviations are from the grand mean, so chains that disagree show as autocorrelation that does not die out. With γ
    the autocovariances, it is (2 Σₖ Γₖ − γ₀) / (n − 1). The pairs Γₖ = γ₂ₖ + γ₂ₖ₊₁ are made to fall, and end at zero.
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
        genes, pair, d = genes[alive], pair[alive], d.compress(alive, axis=2)
        total[genes] += 2 * pair
    # Chance alone can make the sum tiny, so it is held to half of what independent batches would give.
    return np.maximum(total, variance / 2) / (n - 1)


def split_r_hat(batch_means: Floats, variance: Floats) -> Floats:
    """Return Gelman and Rubin's √(1 + between / within), on half chains. `variance` is that of all draws pooled."""
    chains, batches, genes = batch_means.shape
    halves = batch_means.reshape(2 * chains, batches // 2, genes).mean(axis=1)
    within = np.maximum(variance - halves.var(axis=0), _LEAST_WITHIN * variance)
    return np.sqrt(1 + halves.var(axis=0, ddof=1) / within)
