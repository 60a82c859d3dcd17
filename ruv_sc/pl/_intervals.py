"""Summaries over a study's data sets, with their 95% intervals."""

import numpy as np

_RESAMPLES = 2000


def median_interval(values: np.ndarray) -> tuple[float, float, float]:
    """Return the median and its percentile bootstrap interval."""
    # A resample's median is its middle order statistics, whose places can be drawn without the resample.
    # scipy.stats.bootstrap would sort 2,000 of them for each of a plot's hundreds of points.
    random, n, ordered = np.random.default_rng(0), len(values), np.sort(values)
    lower = random.beta((n + 1) // 2, n // 2 + 1, _RESAMPLES)
    upper = lower if n % 2 else lower + (1 - lower) * random.beta(1, n // 2, _RESAMPLES)
    medians = ordered[np.minimum(np.array([lower, upper]) * n, n - 1).astype(int)].mean(axis=0)
    low, high = np.quantile(medians, [0.025, 0.975])
    return float(np.median(values)), low, high


def mean_interval(values: np.ndarray) -> tuple[float, float, float]:
    from scipy import stats  # slow to import, and the other plots do without it

    n, mean = len(values), float(values.mean())
    half = stats.t.ppf(0.975, n - 1) * stats.sem(values) if n > 1 else np.nan
    return mean, mean - half, mean + half


def share_interval(flags: np.ndarray) -> tuple[float, float, float]:
    """Return the share of true flags and Wilson's interval."""
    from scipy import stats

    low, high = stats.binomtest(int(flags.sum()), len(flags)).proportion_ci(method="wilson")
    return float(flags.mean()), low, high
