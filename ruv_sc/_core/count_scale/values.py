"""From counts to values, sample weights, and the stretch that turns effects on the values into log fold changes."""

import numpy as np

from ruv_sc._core.count_scale.regression import improve, log_ratio, orthonormal, response
from ruv_sc._core.stages import Floats, Mask

_BLOCK = 2**15  # values that are worked on at once, so that they stay in the cache
_STEPS = 3
_MOST_STRETCH = 5.0  # which is reached only where the samples that a test compares have under one count each
_LEAST_EFFECT = 1e-5  # a smaller one would leave the stretch to rounding error


def sample_weights(size: Floats, means: Floats) -> Floats:
    """Equation 4: each sample's precision at a typical gene, among those that have counts enough to test."""
    testable = means[means >= 1]
    return response(size * (np.median(testable) if len(testable) else 1))


def to_values(
    y: Floats,
    genes: Mask,
    size: Floats,
    offsets: Floats | None,
    x: Floats,
    given: Floats,
    weights: Floats,
    tests: Floats,
) -> Floats:
    """Turn these genes of `y` into values, in place, and return the stretch, tests × all genes.

    `given` are the user's weights and `weights` those of the fit. `tests` weigh the columns of the design `x`.
    """
    basis, estimators = orthonormal(x, given), _estimators(x, weights, tests)
    stretch, width = np.ones((len(tests), y.shape[1])), max(_BLOCK // len(y), 64)
    for start in range(0, y.shape[1], width):
        block = start + np.flatnonzero(genes[start : start + width])
        counts, unit = y.take(block, axis=1), size[:, None]
        if offsets is not None:
            unit = unit * offsets.take(block, axis=1)
        mean = _mean(counts, unit, given)
        flat = unit * mean
        mu = improve(counts, flat, basis, given, _STEPS)
        fitted = mu / unit
        # Equation 3: what the design explains is taken at the mean depth, and the rest at the sample's own.
        explained, rest = log_ratio(fitted, mean) / response(mean), log_ratio(counts, mu) / response(flat)
        y[:, block] = (np.log1p(mean) + explained + rest) / np.log(2)
        stretch[:, block] = _stretch(fitted, mean, estimators, weights)
    return stretch


def _mean(y: Floats, unit: Floats, given: Floats) -> Floats:
    """m: the fit without a design, by one step from the ratio of the totals."""
    start = given @ y / (given @ unit)
    mu = unit * start
    return start * np.exp(given @ log_ratio(y, mu) / (given @ response(mu)))


def _estimators(x: Floats, weights: Floats, tests: Floats) -> Floats:
    """a, tests × samples: weighted least squares estimates a test as aᵀ times the values."""
    root = np.sqrt(weights)
    q, r = np.linalg.qr(x * root[:, None])
    return np.linalg.solve(r.T, tests.T).T @ q.T * root


def _stretch(fitted: Floats, mean: Floats, estimators: Floats, weights: Floats) -> Floats:
    """Equation 5: a test's fitted effect δ, over the change in its estimate from the values when δ is taken out."""
    fitted = np.maximum(
        fitted, np.minimum(1 / len(fitted), mean / 4)
    )  # zeros stand for half a count in half the samples
    stretch = np.empty((len(estimators), len(mean)))
    for out, a, effect in zip(stretch, estimators, estimators @ np.log(fitted), strict=True):
        direction = a / weights / (a @ (a / weights))  # of length 1 for this test, and the smallest such change
        least = _LEAST_EFFECT / np.abs(direction).max()
        effect[np.abs(effect) < least] = least
        without = fitted * np.exp(np.outer(direction, -effect))
        out[:] = effect * response(mean) / (a @ log_ratio(fitted, without))
    return np.minimum(stretch, _MOST_STRETCH)
