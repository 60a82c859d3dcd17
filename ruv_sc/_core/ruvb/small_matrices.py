"""Plain loops in place of array expressions and `np.linalg`, which take Numba many seconds to compile."""

import math

import numpy as np

from ruv_sc._core.stages import Floats
from ruv_sc._runtime.jit import part


@part
def transposed(a: Floats) -> Floats:
    """A copy in C order. Each further layout would compile `np.dot` once more."""
    out = np.zeros((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@part
def add_to(out: Floats, values: Floats) -> None:
    """Any rows of `out` past those of `values` stay."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] += values[i, j]


@part
def copy_to(out: Floats, values: Floats) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            out[i, j] = values[i, j]


@part
def inverse_root(matrix: Floats, diagonal: Floats) -> Floats:
    """R⁻¹, where R is lower triangular and R Rᵀ = `matrix` + diag(`diagonal`)."""
    q = len(matrix)
    lower, inverse = np.zeros((q, q)), np.zeros((q, q))
    for i in range(q):
        for j in range(i + 1):
            total = matrix[i, j] + (diagonal[i] if i == j else 0.0)
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(total) if i == j else total / lower[j, j]
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for k in range(j, i):
                total -= lower[i, k] * inverse[k, j]
            inverse[i, j] = total / lower[i, i]
    return inverse
