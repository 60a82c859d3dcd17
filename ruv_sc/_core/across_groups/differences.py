"""Does a gene's effect differ between groups?"""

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
