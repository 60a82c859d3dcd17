"""The counts of the chosen genes, read from any storage and never changed, and the depth that they are divided by."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ruv_sc._core.count_scale.size_factors import size_factors
from ruv_sc._core.linear.control_effects import LEAST_CONTROLS
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._data.matrix import blocks, locate, row_runs
from ruv_sc._errors import InputError, warn
from ruv_sc._notices import inputs as notices
from ruv_sc._runtime.memory import require_memory

_LEAST_COUNTS = 20  # of the controls in each sample; with fewer, their counting noise would be much of every gene's


@dataclass(frozen=True)
class Counts:
    """Samples × chosen genes. What is in memory already is not copied, so that a fit holds only one dense matrix."""

    stored: Any  # an array or a CSR matrix, which may be the user's own
    columns: np.ndarray  # of `stored`
    totals: Floats  # each sample's, over all genes

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[0], len(self.columns)

    def of_genes(self, genes: Mask) -> "Counts":
        return Counts(self.stored, self.columns[genes], self.totals)

    def dense(self, rows: np.ndarray | slice = slice(None)) -> Floats:
        """Return a new array of these samples, which the caller may overwrite."""
        chosen, width = np.arange(self.shape[0])[rows], self.stored.shape[1]
        columns = slice(None) if np.array_equal(self.columns, np.arange(width)) else self.columns
        y = np.empty((len(chosen), len(self.columns)))
        for run in row_runs(len(chosen), width):
            own = chosen[run]
            block = self.stored[slice(own[0], own[-1] + 1) if (np.diff(own) == 1).all() else own]
            y[run] = block.astype(np.float64)[:, columns].toarray() if sparse.issparse(block) else block[:, columns]
        return y


def read(adata: AnnData, layer: str | None, genes: Mask) -> Counts:
    """Return the counts of these genes from one pass over the matrix, without checking their values."""
    found, (n, p) = locate(adata, layer), (adata.n_obs, int(genes.sum()))
    x, wanted = found.matrix, found.columns[genes]
    if sparse.issparse(x):
        in_memory = x.format == "csr" and x.dtype.isnative and x.dtype != np.float16
    else:
        in_memory = isinstance(x, np.ndarray) and not np.ma.isMaskedArray(x)
    # About the least that a fit takes, so that an atlas is refused unread. Each method later asks for its own need.
    require_memory(
        8 * (2.5 * n * p + 4 * min(n, p) ** 2) + (0 if in_memory else x.dtype.itemsize * n * p),
        f"Fitting {n:,} rows × {p:,} genes",
        "Sum cells into samples with pp.pseudobulk, or choose fewer genes with mask_var.",
    )
    counted, kept = np.isin(np.arange(x.shape[1]), found.columns), np.isin(np.arange(x.shape[1]), wanted)
    totals, tiles = np.zeros(n), []
    for rows, columns, block in blocks(x, np.ones(n, bool)):
        own = block if counted[columns].all() else block[:, counted[columns]]
        with np.errstate(invalid="ignore", over="ignore"):
            totals[rows] += own @ np.ones(own.shape[1]) if sparse.issparse(own) else own.sum(axis=1, dtype=np.float64)
        if not in_memory:
            tiles.append((rows.start, int(kept[: columns.start].sum()), block[:, kept[columns]]))
    if in_memory:
        return Counts(x if sparse.issparse(x) else np.asarray(x), wanted, totals)
    return Counts(_joined(tiles, (n, int(kept.sum()))), np.cumsum(kept)[wanted] - 1, totals)


def _joined(tiles: list[tuple[int, int, Any]], shape: tuple[int, int]) -> Any:
    """Return one matrix from tiles, each with its first row and column. Where there is none, it is zero."""
    if not tiles:
        return sparse.csr_matrix(shape)
    if all(sparse.issparse(tile) for *_, tile in tiles):
        entries = [(top, left, tile.tocoo()) for top, left, tile in tiles]
        rows = np.concatenate([top + tile.row for top, _, tile in entries])
        columns = np.concatenate([left + tile.col for _, left, tile in entries])
        values = np.concatenate([tile.data for *_, tile in entries], dtype=np.float64)
        return sparse.csr_matrix((values, (rows, columns)), shape)
    whole = np.zeros(shape, np.result_type(*{tile.dtype for *_, tile in tiles}))
    for top, left, tile in tiles:
        height, width = tile.shape
        whole[top : top + height, left : left + width] = tile.toarray() if sparse.issparse(tile) else tile
    return whole


@dataclass(frozen=True)
class Depth:
    given: Floats | None = None  # each sample's size factor, up to a common one; NaN where it is to be estimated
    offsets: Counts | None = None  # samples × chosen genes
    controls: Mask | None = None  # among the chosen genes, if the fit rests on them

    def of(self, y: Floats, rows: np.ndarray, genes: Mask) -> tuple[Floats, Floats | None]:
        """Return these samples' size factors and offsets, each with mean 1. `genes` of `y` may inform them."""
        offsets = None if self.offsets is None else _relative(self.offsets.dense(rows))
        if self.given is not None and not np.isnan(given := self.given[rows]).any():
            return given / given.mean(), offsets
        if self.controls is not None:
            controls = genes & self.controls
            if controls.sum() >= LEAST_CONTROLS and (y @ controls).min() >= _LEAST_COUNTS:
                genes = controls
            elif controls.any():
                warn(notices.size_factors_from_all_genes(LEAST_CONTROLS, _LEAST_COUNTS))
        return size_factors(y, genes, offsets), offsets


def _relative(offsets: Floats) -> Floats:
    """Return the offsets over each gene's mean. An unknown one, as for a gene without reads, is that mean."""
    known = offsets > 0
    offsets[~known] = 0
    offsets *= known.sum(axis=0) / np.maximum(offsets.sum(axis=0), 1e-300)
    offsets[~known] = 1
    return offsets


def read_offsets(adata: AnnData, name: str, values: Counts, genes: Mask) -> Counts:
    try:
        offsets = read(adata, name, genes)
    except InputError as error:
        raise error.prefixed("For offsets:") from None
    for rows in row_runs(*values.shape):
        own = offsets.dense(rows)
        unknown = ((own == 0) | np.isnan(own)) & (values.dense(rows) == 0)
        if (bad := ~(((own > 1e-100) & (own < 1e100)) | unknown)).any():
            i, j = np.argwhere(bad)[0]
            raise InputError(
                f"offsets={name!r} must be positive and finite wherever there are counts, but is {own[i, j]:g} for "
                f"gene {adata.var_names[genes][j]!r} in sample {adata.obs_names[rows][i]!r}.",
                "Give factors such as transcript lengths, not their logarithms.",
            )
    return offsets
