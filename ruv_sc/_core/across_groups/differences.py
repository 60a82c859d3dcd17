"""Whether a gene's effect differs between groups, and how much two groups have in common."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.across_groups.errors import Errors, Factored, Noise, Observed, blocks, pulled_in
from ruv_sc._core.stages import Floats

_FLAT = 1e4  # times the largest standard error


@dataclass(frozen=True)
class Differences:
    """Each of length p, with NaN for a gene that fewer than two groups have an estimate for."""

    stat: Floats
    df: Floats
    p_value: Floats
    coef: Floats | None = None
    se: Floats | None = None


def between_two(errors: Errors) -> Differences:
    """Return the t test of the first group's effect minus the second's, on Satterthwaite's degrees of freedom."""
    coef, cov = errors.coef[0] - errors.coef[1], errors.covariance()[0, 1]
    se = np.sqrt(errors.variance.sum(axis=0) - 2 * cov)
    with np.errstate(divide="ignore"):
        df = errors.own.sum(axis=0) ** 2 / (errors.own**2 / errors.df).sum(axis=0)
    return Differences(coef / se, df, 2 * special.stdtr(df, -np.abs(coef / se)), coef, se)


def among_all(errors: Errors) -> Differences:
    """Return Cochran's Q with correlated errors: the distance from one common effect, which is χ² on groups − 1."""
    df, overlap = errors.present.sum(axis=0).astype(np.float64) - 1, Factored.near(errors.overlap)
    df[df < 1] = np.nan
    stat, tested = np.full(len(df), np.nan), np.flatnonzero(df > 0)
    for block in blocks(len(errors.coef), len(tested)):
        stat[tested[block]] = _distance(errors.of(tested[block]), overlap)
    return Differences(stat, df, special.chdtrc(df, stat))


def _distance(errors: Errors, overlap: Factored) -> Floats:
    """Return the distance from a common effect, which is fitted again once the t errors about it are made normal."""
    noise, groups = Noise.of(errors, overlap), len(errors.coef)
    flat = Factored(np.full((groups, 1), _FLAT * np.nanmax(errors.se)), np.zeros(groups))
    deviation = errors.coef - Observed(np.nan_to_num(errors.coef), noise, flat).effects()[0]
    return Observed(np.nan_to_num(pulled_in(deviation, noise.own, errors.df)[0]), noise, flat).distance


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
