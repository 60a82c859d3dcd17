"""Equation 8: tests that rest on samples far shallower than the rest are held to their counting noise.

The methods pool one variance for each gene. The shallow samples have few counts, and so more noise than that, and the
logarithm takes a run of zeros in them for a large fall.
"""

import numpy as np

from ruv_sc._core.count_scale.regression import log_ratio, response
from ruv_sc._core.stages import Floats, Mask

# Up to these, which are what real pseudobulk reaches in groups of like size, the tests hold their level as they are.
_MOST_DEPTH_RATIO, _MOST_EXCESS = 10.0, 1.15
_MOST_ZEROS = 0.7  # of a sample's genes; the adaptive method goes astray from about 0.85 on
_MANY_ROWS = 100


def find_nearly_empty(y: Floats, genes: Mask) -> Mask:
    """The samples without counts in most of these genes. Among many like them, as cells are, none stands out."""
    empty = np.count_nonzero((y > 0) & genes, axis=1) < (1 - _MOST_ZEROS) * genes.sum()
    return empty & (len(y) < _MANY_ROWS or empty.mean() < 0.5)


def find_lopsided(estimators: Floats, size: Floats, weights: Floats, leverage: Floats) -> Mask:
    """The tests whose sides differ much in depth, or that hold more counting noise than the residuals show."""
    upper, lower = np.maximum(estimators, 0), np.maximum(-estimators, 0)
    one, other = upper @ size * lower.sum(axis=1), lower @ size * upper.sum(axis=1)
    in_tests = estimators**2 @ (1 / size) / (estimators**2 @ (1 / weights))
    in_residuals = np.average(weights / size, weights=1 - leverage)
    far_apart = np.maximum(one, other) > _MOST_DEPTH_RATIO * np.minimum(one, other)
    return far_apart | (in_tests > _MOST_EXCESS * in_residuals)


def least_variance(y: Floats, flat: Floats, values: Floats, estimators: Floats) -> Floats:
    """Tests × genes, in the units of `values`. `flat` holds the counts to expect if the design explains nothing."""
    counting = estimators**2 @ (1 / flat)
    estimate, first_order = estimators @ values, estimators @ (log_ratio(y, flat) / response(flat))
    ratio = (estimate**2 + counting) / (first_order**2 + counting)
    # Few counts are skewed. So the first order is bold with a rise, where half the way to it is near the exact test.
    return counting * np.maximum(ratio, np.sqrt(ratio))
