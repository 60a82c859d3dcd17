"""Find the counts in `.X`, a layer or `.raw`, and read them in blocks from memory, a file or Dask."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ruv_sc._errors import InputError, Wording, preview, suggest
from ruv_sc._notices import inputs as notices

RAW = "raw"
BLOCK_VALUES = 2**24  # the more cells of one sample a block holds, the less often its sums leave the cache
_DENSE_VALUES = 2**20
_DAMAGED = "The sparse counts are damaged: they point outside the matrix.", "Make or download them again."


@dataclass(frozen=True)
class Located:
    matrix: Any  # as it is stored, with a row for each of the AnnData's
    columns: np.ndarray  # of the matrix, for each of the AnnData's genes


def _layers(adata: AnnData) -> list[str]:
    return [name for name in adata.layers.keys() if name is not None]  # noqa: SIM118


def is_raw(adata: AnnData, layer: str | None) -> bool:
    """Return whether `layer` means `.raw`. A layer that is called "raw" comes first."""
    return isinstance(layer, str) and layer == RAW and RAW not in _layers(adata) and adata.raw is not None


def holder(adata: AnnData, layer: str | None) -> Any:
    """Return what has the matrix's own `.var`: `.raw` or the AnnData itself."""
    return adata.raw if is_raw(adata, layer) else adata


def describe(adata: AnnData, layer: str | None) -> str:
    return ".X" if layer is None else ".raw" if is_raw(adata, layer) else f"layers[{layer!r}]"


def maybe_in_raw(adata: AnnData, layer: str | None) -> bool:
    return is_raw(adata, RAW) and layer != RAW


def where_else(adata: AnnData, layer: str | None) -> str:
    """Return advice for values that are no counts, as the start of a sentence."""
    return notices.where_counts_are(maybe_in_raw(adata, layer))


def stored(adata: AnnData, layer: str | None) -> Any:
    """Return the matrix as it is stored. That of `.raw` may have other genes than the AnnData."""
    known = _layers(adata) + [RAW] * is_raw(adata, RAW)
    if layer is not None and (not isinstance(layer, str) or layer not in known):
        no_raw = ", and no .raw" if isinstance(layer, str) and layer == RAW else ""
        raise InputError(f"There is no layer {layer!r}{no_raw}.", suggest(layer, known))
    x: Any = holder(adata, layer).X if layer is None or is_raw(adata, layer) else adata.layers[layer]
    if x is None:
        raise InputError(
            f"{describe(adata, layer)} is empty.", f"{where_else(adata, layer)}. {suggest('counts', known)}"
        )
    x = x.to_numpy() if isinstance(x, pd.DataFrame) else x
    if np.dtype(x.dtype).kind not in "biuf":
        raise InputError(f"The counts must be real numbers, but their type is {x.dtype}.", "Convert them with astype.")
    return x


def locate(adata: AnnData, layer: str | None) -> Located:
    matrix = stored(adata, layer)
    if (names := holder(adata, layer).var_names).equals(adata.var_names):
        return Located(matrix, np.arange(adata.n_vars))
    once = np.flatnonzero(~names.duplicated(keep=False))
    found = names[once].get_indexer(adata.var_names)
    if (found < 0).any():
        own = "adata.raw.to_adata(), which holds the counts under their own names"
        raise InputError(
            f"Genes are found in .raw by name, but it lacks or repeats {preview(adata.var_names[found < 0])}.",
            Wording(f"Use {own}.", f"In Python, save {own}, and give that file."),
        )
    return Located(matrix, once[found])


class NotACountError(Exception):
    """Its arguments are the row, the column and the value. Workers of a cluster know no names."""


@contextmanager
def named_errors(rows: pd.Index, genes: pd.Index, more_advice: str = "") -> Iterator[None]:
    try:
        yield
    except NotACountError as error:
        row, gene, value = error.args
        raise InputError(
            f"{rows[row]!r} has the value {value:g} for gene {genes[gene]!r}, but counts are never negative, NaN or "
            f"infinite. If the data was scaled, name the layer of raw counts with layer=.{more_advice}"
        ) from None


def blocks(matrix: Any, wanted: np.ndarray) -> Iterator[tuple[slice, slice, Any]]:
    """Yield the rows, the columns and the values (dense, CSR or CSC) of each block that holds a `wanted` row."""
    if hasattr(matrix, "to_delayed"):
        return (
            (rows, columns, from_chunk(chunk.compute(), shape_of(rows, columns), matrix.dtype))
            for rows, columns, chunk in dask_chunks(matrix, wanted)
        )
    return (_sparse_blocks if getattr(matrix, "format", None) in ("csr", "csc") else _dense_blocks)(matrix, wanted)


def row_runs(n: int, width: int) -> Iterator[slice]:
    """Yield runs of rows that are small enough to be made dense beside the whole."""
    step = max(_DENSE_VALUES // max(width, 1), 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def keep_columns(y: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return `y[:, keep]` in the memory of `y`, which may be too large to hold twice."""
    if keep.all():
        return y
    out = y.reshape(-1)[: len(y) * int(keep.sum())].reshape(len(y), -1)
    for rows in row_runs(*y.shape):
        out[rows] = y[rows].compress(keep, axis=1)
    return out


def shape_of(rows: slice, columns: slice) -> tuple[int, int]:
    return rows.stop - rows.start, columns.stop - columns.start


def dask_chunks(matrix: Any, wanted: np.ndarray) -> Iterator[tuple[slice, slice, Any]]:
    """Yield what `blocks` does, but with values that are not yet computed."""
    cuts = ([slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())] for sizes in matrix.chunks)
    for (rows, columns), chunk in zip(product(*cuts), matrix.to_delayed().flat, strict=True):
        if wanted[rows].any():
            yield rows, columns, chunk


def from_chunk(chunk: Any, shape: tuple[int, int], dtype: np.dtype) -> Any:
    if chunk.shape != shape or not np.can_cast(wide(chunk.dtype), wide(dtype)):
        raise InputError(
            f"A chunk of the Dask array is {chunk.dtype} of shape {chunk.shape}, which is not what the array declares. "
            "Correct its dtype or its chunks."
        )
    if not sparse.issparse(chunk):
        return _dense(chunk)
    return _undamaged(chunk if chunk.format == "csc" else chunk.tocsr())


def _dense(block: Any) -> np.ndarray:
    return block.astype(float).filled(np.nan) if np.ma.is_masked(block) else np.asarray(block)


def _sparse_blocks(matrix: Any, wanted: np.ndarray) -> Iterator[tuple[slice, slice, Any]]:
    """Yield runs of whole rows (CSR) or columns (CSC) with about `BLOCK_VALUES` stored values."""
    stored = vars(matrix) if sparse.issparse(matrix) else matrix.group
    data, indices, indptr = stored["data"], stored["indices"], stored["indptr"][...]
    if indptr[0] != 0 or (np.diff(indptr) < 0).any() or indptr[-1] > min(data.shape[0], indices.shape[0]):
        raise InputError(*_DAMAGED)
    cuts = np.unique([*np.searchsorted(indptr, np.arange(0, indptr[-1], BLOCK_VALUES)), len(indptr) - 1])
    by_row, (n_rows, n_columns) = matrix.format == "csr", matrix.shape
    for start, stop in pairwise(cuts.tolist()):
        rows, columns = (slice(start, stop), slice(0, n_columns)) if by_row else (slice(0, n_rows), slice(start, stop))
        if wanted[rows].any():
            run = slice(int(indptr[start]), int(indptr[stop]))
            arrays = native(data[run]), indices[run], indptr[start : stop + 1] - indptr[start]
            block = (sparse.csr_matrix if by_row else sparse.csc_matrix)(arrays, shape_of(rows, columns))
            yield rows, columns, _undamaged(block)


def _dense_blocks(matrix: Any, wanted: np.ndarray) -> Iterator[tuple[slice, slice, Any]]:
    """Yield tiles of about `BLOCK_VALUES` values, made of whole chunks so that none is decompressed twice."""
    height, width = getattr(matrix, "chunks", None) or (1, matrix.shape[1])
    width = min(width * max(BLOCK_VALUES // (height * width), 1), matrix.shape[1])
    height *= max(BLOCK_VALUES // (height * width), 1)
    for top, left in product(range(0, matrix.shape[0], height), range(0, matrix.shape[1], width)):
        rows, columns = slice(top, min(top + height, matrix.shape[0])), slice(left, min(left + width, matrix.shape[1]))
        if wanted[rows].any():
            yield rows, columns, _dense(matrix[rows, columns])


def largest_count(block: Any, wanted: np.ndarray, corner: tuple[int, int]) -> float:
    """Return the largest value in a block's `wanted` rows, which must be counts. `corner` is the block's start."""
    data = block.data[: block.indptr[-1]] if sparse.issparse(block) else block
    if not data.size:
        return 0.0
    if data.min() >= 0 and np.isfinite(largest := data.max()):
        return float(largest)
    # A value that is no count matters only in a wanted row.
    if sparse.issparse(block):
        entries = block.tocoo()
        rows, columns, data = entries.row, entries.col, entries.data
    else:
        rows, columns = np.nonzero(block)
        data = block[rows, columns]
    kept = wanted[rows]
    if (bad := np.flatnonzero(kept & ~((data >= 0) & np.isfinite(data)))).size:
        raise NotACountError(corner[0] + int(rows[bad[0]]), corner[1] + int(columns[bad[0]]), float(data[bad[0]]))
    return float(data[kept].max(initial=0))


def wide(dtype: np.dtype) -> type:
    return np.float64 if dtype.kind == "f" else np.int64


def native(data: np.ndarray) -> np.ndarray:
    """Return the data in one of four types, so that few kernels compile. Numba lacks float16 and swapped bytes."""
    if data.dtype in (np.float32, np.int32):
        return data
    return data.astype(wide(data.dtype), copy=False)


def _undamaged(block: Any) -> Any:
    """Return the block if its indices are valid. With others, the kernels would write outside their arrays."""
    indices = block.indices[: block.indptr[-1]]
    limit = block.shape[1 if block.format == "csr" else 0]
    if indices.view(f"u{indices.itemsize}").max(initial=0) >= limit or (np.diff(block.indptr, prepend=0) < 0).any():
        raise InputError(*_DAMAGED)
    return block
