"""Multivariate normal algebra for many genes at once, and t errors brought into it.

Genes are the last axis, so that every step works on long runs of numbers, however few the groups are.
"""

import numpy as np

from ruv_sc._core.stages import Floats

_MOST_DF = 1e8
_BLOCK_VALUES = 15_000  # of the R × genes arrays of a block, which then stay in the processor's cache


def blocks(groups: int, genes: int) -> list[slice]:
    size = _BLOCK_VALUES // groups
    return [slice(start, start + size) for start in range(0, genes, size)]


def cholesky(cov: Floats) -> Floats:
    """L with L Lᵀ = `cov`, in the lower triangle of `cov`, which is overwritten."""
    for r in range(len(cov)):
        column = cov[r:, r]
        column -= np.einsum("ikj,kj->ij", cov[r:, :r], cov[r, :r])
        column /= np.sqrt(column[0])
    return cov


def solve_lower(root: Floats, right: Floats) -> Floats:
    """L⁻¹ `right`, which is R × genes or R × columns × genes."""
    out = np.empty((*right.shape[:-1], root.shape[-1]))
    for r in range(len(root)):
        out[r] = (right[r] - np.einsum("kj,k...j->...j", root[r, :r], out[:r])) / root[r, r]
    return out


def pulled_in(deviation: Floats, variance: Floats, df: Floats) -> tuple[Floats, Floats]:
    """A t deviation as the normal one that has the same tail area, and the logarithm of that map's slope.

    z² = (df − ½) log(1 + t² / df) errs slightly towards caution (Wallace 1959), and is far quicker than the exact map.
    """
    df = np.clip(df, 1, _MOST_DF)
    excess = deviation**2 / (variance * df) + 1e-30
    log_excess, scale = np.log1p(excess), 1 - 0.5 / df
    kept = log_excess / excess
    return deviation * np.sqrt(scale * kept), np.log(scale / kept) / 2 - log_excess
