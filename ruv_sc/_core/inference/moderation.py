"""Empirical Bayes moderation of variances: Smyth (2004), with a trend, or robustly (Phipson et al. 2016)."""

import numpy as np
from scipy import optimize, special
from scipy.interpolate import CubicSpline

from ruv_sc._core.stages import Floats

_WINSOR = np.array([0.05, 0.9])
ENDLESS_DF = 1e6  # prior degrees of freedom that stand for infinity where an F distribution needs a number

_FAINT = 1.0  # log2 of the mean count under which counting noise all but fixes a gene's variance
_LEAST_GENES = 50  # to learn a prior from


def floored(s2: Floats) -> Floats:
    """Return variances that are safe to invert or take the logarithm of: none is far under the typical one."""
    positive = s2[s2 > 0]
    return np.maximum(s2, 1e-5 * np.median(positive)) if len(positive) else np.ones(len(s2))


def moderate(
    s2: Floats, df: Floats | float, mean: Floats | None = None, *, robust: bool = False, most_prior_df: float = np.inf
) -> tuple[Floats, Floats]:
    """Return moderated variances and their degrees of freedom, gene by gene. `mean` asks for a trend along it."""
    if len(s2) < 3:
        return s2, np.full(len(s2), df)
    positive = floored(s2)
    prior, prior_df = (
        _fit_robustly(positive, float(df), most_prior_df)
        if robust
        else variance_prior(positive, df, mean, most_prior_df)
    )
    share = df / (df + prior_df)
    return share * s2 + (1 - share) * prior, np.full(len(s2), df) + prior_df


def resolvable_prior_df(df: float, true_df: float) -> float:
    """Return the most prior degrees of freedom that can be told if variances on `true_df` are taken to have `df`.

    Part of the real differences between genes then passes for sampling error. Half of that part is taken to be there.
    """
    return _prior_df((special.zeta(2, df / 2) - special.zeta(2, true_df / 2)) / 2)


def _prior_df(excess: float) -> float:
    """Return the prior degrees of freedom, from how much more the log variances vary than sampling explains."""
    if excess < 1e-12:
        return np.inf
    return 2 * float(optimize.brentq(lambda x: special.zeta(2, x) - excess, 1 / excess, 1 / excess + 1))


def variance_prior(
    s2: Floats, df: Floats | float, mean: Floats | None, most: float = np.inf
) -> tuple[Floats | float, float]:
    """Return the prior's scale and degrees of freedom, by moments. Each variance may have `df` of its own."""
    e = np.log(s2) - special.digamma(df / 2) + np.log(df / 2)
    centre, used = (e.mean(), 1) if mean is None else spline_trend(mean, e)
    half = min(_prior_df(((e - centre) ** 2).sum() / (len(e) - used) - np.mean(special.zeta(2, df / 2))), most) / 2
    if np.isinf(half):
        return (s2.mean() if mean is None else np.exp(centre)), np.inf
    return np.exp(centre + special.digamma(half) - np.log(half)), 2 * half


def spline_trend(x: Floats, e: Floats) -> tuple[Floats | float, int]:
    """Return the least-squares natural cubic spline of `e` on `x`, and its rank."""
    knots = np.unique(np.quantile(x, np.linspace(0, 1, min(4, len(x) // 3))))
    if len(knots) < 2:
        return e.mean(), 1
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)
    weights, _, rank, _ = np.linalg.lstsq(basis, e)
    return basis @ weights, int(rank)


def variance_trend(s2: Floats, mean: Floats) -> Floats:
    """Return the geometric mean of the variances among genes that have about each gene's `mean`."""
    logs = np.log(floored(s2))
    return np.exp(logs.mean() + spline_trend(mean, logs - logs.mean())[0])


def mean_over_geometric(df: float) -> float:
    """Return the mean of a χ² distribution over its geometric mean."""
    return float(df / 2 / np.exp(special.digamma(df / 2)))


def _winsorised_moments(df: float, prior_df: float) -> tuple[float, float]:
    """Return the mean and variance of log F, winsorised, as integrals over its quantiles."""
    nodes, weights = special.roots_legendre(32)
    low, high = _WINSOR
    z = np.log(special.fdtri(df, prior_df, np.r_[low, low + (high - low) * (nodes + 1) / 2, high]))
    mass = np.r_[low, weights * (high - low) / 2, 1 - high]
    return mass @ z, mass @ (z - mass @ z) ** 2


def _fit_robustly(s2: Floats, df: float, most: float) -> tuple[float, Floats]:
    z = np.log(s2)
    z = np.clip(z, *np.quantile(z, _WINSOR))

    def gap(log_df: float) -> float:
        return _winsorised_moments(df, np.exp(log_df))[1] - z.var(ddof=1)

    # Discounting outliers can only make the rest look more alike, so the plain estimate is a lower bound.
    ends = np.log(np.minimum([variance_prior(s2, df, None, most)[1], most], ENDLESS_DF))
    bulk_df = np.exp(ends[1] if gap(ends[1]) >= 0 else ends[0] if gap(ends[0]) <= 0 else optimize.brentq(gap, *ends))
    prior = np.exp(z.mean() - _winsorised_moments(df, bulk_df)[0])

    # A gene is an outlier in so far as its tail area falls short of its rank.
    order = np.argsort(-s2)
    ratio = s2[order] / prior
    ordinary = np.minimum(special.fdtrc(df, bulk_df, ratio) * len(s2) / (np.arange(len(s2)) + 0.5), 1)

    # Outliers get the degrees of freedom that make the largest variance a median. Two fixed-point steps suffice.
    outlier_df = bulk_df
    for _ in range(2):
        tail = np.clip(special.fdtrc(df, outlier_df, ratio[0]), 1e-300, 0.99)
        outlier_df = min(outlier_df * np.log(0.5) / np.log(tail), bulk_df)
    ranked = ordinary * bulk_df + (1 - ordinary) * outlier_df

    # A larger variance must never get more prior degrees of freedom than a smaller one.
    running = np.cumsum(ranked) / np.arange(1, len(s2) + 1)
    ranked[: running.argmin() + 1] = running.min()
    prior_df = np.empty(len(s2))
    prior_df[order] = np.maximum.accumulate(ranked)
    return prior, prior_df


def moderate_counts(s2: Floats, df: float, mean: Floats, robust: bool, most_prior_df: float) -> tuple[Floats, Floats]:
    """Return variances moderated along the mean. Faint genes go apart, lest the others' variances seem more alike."""
    faint = mean < _FAINT
    out, out_df = np.empty(len(s2)), np.empty(len(s2))
    for part in (faint, ~faint) if _LEAST_GENES <= faint.sum() <= len(s2) - _LEAST_GENES else (slice(None),):
        if robust:
            trend = np.exp(spline_trend(mean[part], np.log(floored(s2[part])))[0])
            ratio, out_df[part] = moderate(s2[part] / trend, df, robust=True, most_prior_df=most_prior_df)
            out[part] = ratio * trend
        else:
            out[part], out_df[part] = moderate(s2[part], df, mean[part], most_prior_df=most_prior_df)
    return out, out_df
