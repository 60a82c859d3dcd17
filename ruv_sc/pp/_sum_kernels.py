"""Add the rows of a block of counts to the rows of `sums` that `target` names; a negative target skips the row.

Nothing here checks bounds. The unsigned casts spare Numba its test for negative indices.
"""

import numpy as np

from ruv_sc._runtime.jit import kernel


@kernel
def add_csr(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, target: np.ndarray, sums: np.ndarray) -> None:
    # One sample's cells after another, so that its row of sums stays in the cache.
    for row in np.argsort(target, kind="mergesort"):
        if target[row] >= 0:
            total = sums[target[row]]
            for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                total[np.uint64(indices[k])] += data[k]


@kernel
def add_csc(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, target: np.ndarray, sums: np.ndarray) -> None:
    for column in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
            sample = target[np.uint64(indices[k])]
            if sample >= 0:
                sums[sample, column] += data[k]


@kernel
def add_dense(values: np.ndarray, target: np.ndarray, sums: np.ndarray) -> None:
    for row in range(values.shape[0]):
        if target[row] >= 0:
            total = sums[target[row]]
            for column in range(values.shape[1]):
                total[column] += values[row, column]
