"""The distribution of a statistic without an effect: a t, mixed with a heavier one for a share of rare genes.

A few genes are on in some donors and off in others, and now and then that split is the groups'. They are too rare to be
measured in one study, but they make its first false discovery. With a share of 0, the distribution is Student's t.
"""

import numpy as np
from scipy import special

from ruv_sc._core.stages import Floats

RARE_SHARE = 0.01  # in random splits of real samples, this brings the share of studies with a call under the FDR
_RARE_DF_SHARE, _LEAST_RARE_DF = 0.2, 3  # their t has a fifth of the degrees of freedom, and a finite variance
_DEGREE = 40  # gives a t quantile to twelve digits from one degree of freedom on
_NEWTON_STEPS, _LAST_STEP = 8, 1e-4  # from the t's quantile; a step leaves an error of about its square
_TABLE = 1000  # quantiles of the mixture, between which the others are good to five digits
_HALVINGS = 24  # which find the degrees of freedom to six digits

Share = Floats | float


def tail(t: Floats, df: Floats, rare: Share = 0.0) -> Floats:
    """Return the chance of a statistic above `t`."""
    usual = special.stdtr(df, -t)
    return (1 - rare) * usual + rare * special.stdtr(_rare_df(df), -t) if np.any(rare) else usual


def f_tail(f_stat: Floats, k2: int, df: Floats, rare: Share = 0.0) -> Floats:
    """Return the chance of an F statistic above `f_stat`, for a term of `k2` columns."""
    if k2 == 1:
        return 2 * tail(np.sqrt(f_stat), df, rare)

    def area(own: Floats) -> Floats:
        return np.where(
            np.isinf(own), special.chdtrc(k2, k2 * f_stat), special.fdtrc(k2, np.minimum(own, 1e15), f_stat)
        )

    return (1 - rare) * area(df) + rare * area(_rare_df(df)) if np.any(rare) else area(df)


def quantile(df: Floats, share: float, rare: float = 0.0) -> Floats:
    """Return the statistic under which `share` of the distribution lies, for a share over a half."""
    inverse = 1 / df[~np.isnan(df)]
    if not rare or not len(inverse):
        return _t_quantile(df, share)
    # Its logarithm is nearly straight in 1/df, but for the two bends of `_rare_df`.
    bends = [_RARE_DF_SHARE / _LEAST_RARE_DF, 1 / _LEAST_RARE_DF]
    table = np.union1d(np.linspace(max(inverse.min(), 1e-9), max(inverse.max(), 1e-9), _TABLE), bends)
    return np.exp(np.interp(1 / df, table, np.log(_mixture_quantile(1 / table, share, rare))))


def _mixture_quantile(df: Floats, share: float, rare: float) -> Floats:
    t = _t_quantile(df, share)
    for _ in range(_NEWTON_STEPS):
        area = tail(t, df, rare)
        density = (1 - rare) * _t_density(t, df) + rare * _t_density(t, _rare_df(df))
        step = np.log(area / (1 - share)) * area / (t * density)  # a tail is nearly straight on log scales
        t = t * np.exp(step)
        if not (np.abs(step) > _LAST_STEP).any():
            break
    return t


def equivalent_df(df: Floats, t: Floats, rare: Share = RARE_SHARE) -> Floats:
    """Return the degrees of freedom on which Student's t gives each `t` the tail area of the mixture."""
    t2 = np.maximum(t**2, 1)  # nearer zero, all degrees of freedom give the same area

    def z2(own_df: Floats) -> Floats:
        """Return the squared normal score with the same tail area (Wallace 1959)."""
        return (own_df - 0.5) * np.log1p(t2 / own_df)

    least = _rare_df(df)
    usual, heavy = special.log_ndtr(-np.sqrt(z2(df))), special.log_ndtr(-np.sqrt(z2(least)))
    with np.errstate(invalid="ignore", divide="ignore"):  # genes without an estimate, and a share of 0
        wanted = special.ndtri_exp(np.logaddexp(np.log1p(-rare) + usual, np.log(rare) + heavy)) ** 2
    found, step = least, df - least
    for _ in range(_HALVINGS):
        step = step / 2
        found = found + step * (z2(found + step) < wanted)
    return found


def _rare_df(df: Floats) -> Floats:
    return np.minimum(df, np.maximum(_RARE_DF_SHARE * df, _LEAST_RARE_DF))


def _t_density(t: Floats, df: Floats) -> Floats:
    df = np.minimum(df, 1e6)  # as good as normal, and the gamma functions still have digits to spare
    constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(np.pi * df) / 2
    return np.exp(constant - (df + 1) / 2 * np.log1p(t**2 / df))


def _t_quantile(df: Floats, share: float) -> Floats:
    """Return Student's quantiles. Each exact one is a search, so many are read from a polynomial in 1/df."""
    distinct, where = np.unique(df, return_inverse=True)
    inverse = 1 / distinct
    if np.isfinite(inverse).sum() <= _DEGREE or np.nanmax(inverse) > 1 or np.nanmax(inverse) == np.nanmin(inverse):
        return special.stdtrit(distinct, share)[where].reshape(df.shape)
    ends = np.nanmin(inverse), np.nanmax(inverse)
    log_quantile = np.polynomial.Chebyshev.interpolate(lambda x: np.log(special.stdtrit(1 / x, share)), _DEGREE, ends)
    return np.exp(log_quantile(inverse))[where].reshape(df.shape)
