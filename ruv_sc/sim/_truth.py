"""Least squares on median-centred log counts: the truth from many samples, and the baseline on few."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData

from ruv_sc import tl
from ruv_sc._core.stages import Floats
from ruv_sc._design.formula import Formula


@dataclass(frozen=True)
class Truth:
    log_fc: Floats
    se: Floats


def centred(counts: Floats) -> Floats:
    """Log2 counts, each sample less its median distance from the genes' means."""
    y = np.log2(counts + 0.5)
    return y - np.median(y - y.mean(axis=0), axis=1, keepdims=True)


def baseline(adata: AnnData, design: Formula, *, level: float) -> AnnData:
    adata.X = centred(np.asarray(adata.X))
    tl.ols(adata, design, transform="none", moderate="trend", level=level, n_jobs=1)
    return adata


def least_squares(y: Floats, x: Floats, contrast: Floats) -> Truth:
    """`contrast` weighs the last columns of `x`, which has full rank.

    The standard error is the one known as HC2. It is Welch's for two groups, and the paired t test's for pairs.
    """
    inverse = np.linalg.pinv(x)
    weights, leverage = contrast @ inverse[-len(contrast) :], np.einsum("ij,ji->i", x, inverse)
    squares = (y - x @ (inverse @ y)) ** 2
    # A sample with a column to itself has a leverage of 1, and a residual of 0.
    return Truth(weights @ y, np.sqrt(weights**2 / np.maximum(1 - leverage, 1e-8) @ squares))
