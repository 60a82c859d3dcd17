"""Exact sums of the rows of a matrix by sample, one block at a time, wherever the matrix lives."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ruv_sc._data.matrix import blocks, dask_chunks, from_chunk, largest_count, native, shape_of, wide
from ruv_sc._runtime.workers import progress, waiting

_FEW_ROWS = 2048  # of a dense block; NumPy adds so few in less time than Numba takes to start


@dataclass(frozen=True)
class _Partial:
    """The sums of some blocks, for those samples alone that occur in them."""

    samples: np.ndarray
    sums: np.ndarray
    largest: float


def sum_rows(matrix: Any, target: np.ndarray, n_samples: int) -> tuple[np.ndarray, float]:
    """Return the sums, and the largest value that was added.

    Row i is added to sample `target[i]`, or skipped if that is -1. Integers add as int64, and floats as float64.
    """
    sums = np.zeros((n_samples, matrix.shape[1]), wide(matrix.dtype))
    add = _add_dask if hasattr(matrix, "to_delayed") else _add_blocks
    with waiting("Summing cells"):
        return sums, add(matrix, target, sums)


def _add_blocks(matrix: Any, target: np.ndarray, sums: np.ndarray) -> float:
    largest, size = 0.0, matrix.shape[0] * matrix.shape[1]
    adding: Future[None] | None = None
    # The kernels release the GIL, so one block is added while the next is read and checked.
    with progress(100, "Summing cells") as done, ThreadPoolExecutor(1) as helper:
        n_values = percent = 0
        for rows, columns, block in blocks(matrix, target >= 0):
            largest = max(largest, largest_count(block, target[rows] >= 0, (rows.start, columns.start)))
            if adding is not None:
                adding.result()
            done(100 * n_values // size - percent)
            percent, n_values = 100 * n_values // size, n_values + math.prod(block.shape)
            adding = helper.submit(add_block, block, target[rows], sums[:, columns])
    if adding is not None:
        adding.result()
    return largest


def _add_dask(matrix: Any, target: np.ndarray, sums: np.ndarray) -> float:
    """Sum each chunk where it lives and merge the sums in a tree, on whichever scheduler is active."""
    import dask

    trees: dict[tuple[int, int], list[Any]] = {}
    for rows, columns, chunk in dask_chunks(matrix, target >= 0):
        corner, shape = (rows.start, columns.start), shape_of(rows, columns)
        part = dask.delayed(_sum_chunk)(chunk, target[rows], sums.dtype, corner, shape)
        trees.setdefault((columns.start, columns.stop), []).append(part)
    for parts in trees.values():
        while len(parts) > 1:
            parts[:] = [dask.delayed(_merge)(*parts[i : i + 4]) for i in range(0, len(parts), 4)]
    largest = 0.0
    for (left, right), [part] in zip(trees, dask.compute(*trees.values()), strict=True):
        sums[part.samples, left:right] = part.sums
        largest = max(largest, part.largest)
    return largest


def _sum_chunk(
    chunk: Any, target: np.ndarray, dtype: np.dtype, corner: tuple[int, int], shape: tuple[int, int]
) -> _Partial:
    block = from_chunk(chunk, shape, dtype)
    largest = largest_count(block, target >= 0, corner)
    samples = np.unique(target[target >= 0])
    sums = np.zeros((len(samples), shape[1]), dtype)
    add_block(block, np.where(target < 0, -1, samples.searchsorted(target)), sums)
    return _Partial(samples, sums, largest)


def _merge(*parts: _Partial) -> _Partial:
    samples = np.unique(np.concatenate([part.samples for part in parts]))
    sums = np.zeros((len(samples), parts[0].sums.shape[1]), parts[0].sums.dtype)
    for part in parts:
        sums[samples.searchsorted(part.samples)] += part.sums
    return _Partial(samples, sums, max(part.largest for part in parts))


def add_block(block: Any, target: np.ndarray, sums: np.ndarray) -> None:
    if not sparse.issparse(block) and len(block) <= _FEW_ROWS:
        for row in np.flatnonzero(target >= 0):
            sums[target[row]] += native(block[row])
        return
    from ruv_sc.pp._sum_kernels import add_csc, add_csr, add_dense

    if sparse.issparse(block):
        add = add_csr if block.format == "csr" else add_csc
        add(native(block.data), block.indices, block.indptr, target, sums)
    else:
        add_dense(native(block), target, sums)
