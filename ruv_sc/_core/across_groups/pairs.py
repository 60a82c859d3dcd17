"""How much two groups have in common, from effects that were shrunken together."""

import numpy as np

from ruv_sc._core.stages import Floats

CERTAIN = 0.05  # a false sign rate
_LEAST_GENES = 5  # that a share is given for


def in_common(mean: Floats, lfsr: Floats) -> Floats:
    """Return, of the genes that two groups have and either is certain of, the share that agree within a factor of 2.

    This is "sharing by magnitude" in Urbut et al. (2019).
    """
    some = (lfsr < CERTAIN).any(axis=0)
    mean, certain = mean[:, some], lfsr[:, some] < CERTAIN
    out = np.empty((len(mean), len(mean)))
    for r, own in enumerate(mean):
        counted = (certain | certain[r]) & np.isfinite(mean * own)
        alike = (mean * own > 0) & (np.abs(mean) <= 2 * np.abs(own)) & (np.abs(own) <= 2 * np.abs(mean))
        total = counted.sum(axis=1)
        out[r] = (counted & alike).sum(axis=1) / np.where(total < _LEAST_GENES, np.nan, total)
    return out


def similar_together(common: Floats) -> np.ndarray:
    """Return an order of the groups in which those that share most are neighbours."""
    from scipy.cluster import hierarchy

    distances = 1 - np.nan_to_num(common[np.triu_indices(len(common), 1)])
    if not np.ptp(distances):
        return np.arange(len(common))
    return np.asarray(hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True)))
