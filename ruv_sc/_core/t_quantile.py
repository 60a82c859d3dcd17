"""Quantiles of Student's t, quickly where each gene has degrees of freedom of its own."""

import numpy as np
from scipy import special

from ruv_sc._core.stages import Floats

_DEGREE, _LEAST_SMOOTH_DF = 24, 2.0  # which give ten digits


def t_quantile(df: Floats, probability: float) -> Floats:
    """For a probability over one half. Among many df, its logarithm is interpolated as a polynomial in 1 / df."""
    dfs, where = np.unique(df, return_inverse=True)
    smooth = dfs >= _LEAST_SMOOTH_DF
    if smooth.sum() < 10 * _DEGREE:
        return special.stdtrit(dfs, probability)[where].reshape(df.shape)
    curve = np.polynomial.Chebyshev.interpolate(
        lambda inverse: np.log(special.stdtrit(1 / inverse, probability)), _DEGREE, [0, 1 / _LEAST_SMOOTH_DF]
    )
    quantiles = np.empty(len(dfs))
    quantiles[smooth], quantiles[~smooth] = np.exp(curve(1 / dfs[smooth])), special.stdtrit(dfs[~smooth], probability)
    return quantiles[where].reshape(df.shape)
