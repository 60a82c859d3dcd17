"""Equation 1: how much was loaded of each sample, in a way that neither missing values nor real changes mislead."""

import numpy as np

from ruv_sc._core.count_scale.size_factors import spread_over
from ruv_sc._core.stages import Floats, Mask

_ENOUGH_FEATURES = 1500  # they know a loading to within a thirtieth of a feature's standard deviation
_ROUNDS = 6
_CLIP = 2.0  # in standard deviations


def seen_mean(y: Floats) -> Floats:
    """Return each feature's mean over the values that were seen, and 0 if there is none."""
    seen = ~np.isnan(y)
    return np.where(seen, y, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)


def best_seen(y: Floats, features: Mask, enough: int) -> Mask:
    """Return about `enough` of these features, from the half that is seen most often, spread over all levels."""
    n_seen = np.count_nonzero(~np.isnan(y), axis=0)
    falling = np.sort(n_seen[features])[::-1]
    return spread_over(seen_mean(y), features & (n_seen >= falling[min(len(falling) // 2, enough)]), enough)


def loadings(y: Floats, features: Mask) -> Floats:
    """Return each sample's log2 loading, with mean 0, from the best seen of these features.

    A sample is compared with each feature's own mean, so it does not matter which features it lacks. A feature counts
    for less the more it varies, so those that respond to anything drop out, and no design is needed.
    """
    loading = np.zeros(len(y))
    if not features.any():
        return loading
    y = y.compress(best_seen(y, features, _ENOUGH_FEATURES), axis=1)
    seen = ~np.isnan(y)
    df = np.maximum(seen.sum(axis=0) - 1, 1)
    for turn in range(_ROUNDS):
        ratio = y - loading[:, None]
        ratio = np.where(seen, ratio - seen_mean(ratio), 0)
        spread = (ratio**2).sum(axis=0) / df
        steady = 1 / (spread + np.median(spread) + 1e-12) ** 2
        limit = _CLIP * np.sqrt(spread) if turn else np.inf  # at first, all of a sample's ratios may be far out
        loading += np.clip(ratio, -limit, limit) @ steady / np.maximum(seen @ steady, 1e-300)
    return loading - loading.mean()
