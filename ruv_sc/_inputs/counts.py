"""The counts of the chosen genes: read from any storage, checked, and never changed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ruv_sc._core.stages import Floats, Mask
from ruv_sc._errors import DataWarning, InputError, Notice, PseudoreplicationWarning, preview, warn
from ruv_sc._inputs.appearance import Appearance
from ruv_sc._inputs.blocks import blocks, row_runs
from ruv_sc._inputs.matrix import locate, where_else
from ruv_sc._runtime.memory import require_memory

if TYPE_CHECKING:  # the count scale reads its offsets as counts
    from ruv_sc._inputs.scales.base import Scale

_LARGEST = 1e100  # so that squares and their sums are finite


@dataclass(frozen=True)
class Counts:
    """Samples × chosen genes. What is in memory already is not copied, so that a fit holds only one dense matrix."""

    stored: Any  # an array or a CSR matrix, which may be the user's own
    columns: np.ndarray  # of `stored`
    totals: Floats  # each sample's, over all genes

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[0], len(self.columns)

    def dense(self, rows: np.ndarray | slice = slice(None)) -> Floats:
        """A new array of these samples, which the caller may overwrite."""
        chosen, width = np.arange(self.shape[0])[rows], self.stored.shape[1]
        columns = slice(None) if np.array_equal(self.columns, np.arange(width)) else self.columns
        y = np.empty((len(chosen), len(self.columns)))
        for run in row_runs(len(chosen), width):
            own = chosen[run]
            block = self.stored[slice(own[0], own[-1] + 1) if (np.diff(own) == 1).all() else own]
            y[run] = block.astype(np.float64)[:, columns].toarray() if sparse.issparse(block) else block[:, columns]
        return y


def read(adata: AnnData, layer: str | None, genes: Mask) -> Counts:
    """One pass over the matrix, without a look at the values."""
    found, (n, p) = locate(adata, layer), (adata.n_obs, int(genes.sum()))
    x, wanted = found.matrix, found.columns[genes]
    if sparse.issparse(x):
        in_memory = x.format == "csr" and x.dtype.isnative and x.dtype != np.float16
    else:
        in_memory = isinstance(x, np.ndarray) and not np.ma.isMaskedArray(x)
    # About the least that a fit takes, so that an atlas is refused unread. `_fitting.memory` later asks for its method.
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
    """One matrix from tiles, each with its first row and column. Where there is none, it is zero."""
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
        whole[top : top + tile.shape[0], left : left + tile.shape[1]] = (
            tile.toarray() if sparse.issparse(tile) else tile
        )
    return whole


def check(
    counts: Counts, adata: AnnData, layer: str | None, genes: Mask, scale: "Scale", *, allow_empty: bool = False
) -> tuple[Appearance, Mask]:
    """Refuse what cannot be fitted, and warn of what is doubtful. Returns the values' look and the empty samples."""
    n, p = counts.shape
    look, signature, mixer = Appearance(n), np.empty(n), np.sqrt(np.arange(2.0, p + 2))
    least = 0 if scale.holds_counts else -_LARGEST
    for rows in row_runs(n, p):
        y = counts.dense(rows)
        if not (y.min() >= least and y.max() <= _LARGEST):
            raise _no_counts(y, least, adata.obs_names[rows], adata.var_names[genes], where_else(adata, layer))
        look.add(rows, y)
        signature[rows] = y @ mixer
    empty = look.n_nonzero == 0
    if empty.all() or (empty.any() and not allow_empty):
        raise InputError(
            f"All counts of the chosen genes are zero in {preview(adata.obs_names[empty])}.", "Leave those samples out."
        )
    scale.check(look, counts.totals, adata.obs_names, where_else(adata, layer))
    _warn_about_cells(adata, int((~empty).sum()), zeros=1 - look.n_nonzero[~empty].mean() / p)
    _warn_about_twins(counts, signature, np.flatnonzero(~empty), adata.obs_names)
    return look, empty


def _no_counts(y: Floats, least: float, samples: pd.Index, genes: pd.Index, elsewhere: str) -> InputError:
    found = np.argwhere(~((y >= least) & (y <= _LARGEST)))[:3]
    where = "; ".join(f"{y[i, j]:g} for gene {genes[j]!r} in sample {samples[i]!r}" for i, j in found)
    if (np.abs(y) <= _LARGEST).all():
        return InputError(
            f"Counts cannot be negative, but there is {where}.",
            f"{elsewhere}, or use transform='none' for values that are already on a log scale.",
        )
    return InputError(
        f"The values must be finite, not NaN or infinite, but there is {where}.",
        "Correct them, or leave those genes out with mask_var.",
    )


def _warn_about_cells(adata: AnnData, n: int, zeros: float) -> None:
    if "pseudobulk" not in adata.uns and (n >= 1000 or (n >= 200 and zeros > 0.7)):
        warn(
            f"The {n:,} rows are fitted as independent replicates.",
            PseudoreplicationWarning,
            "If they are cells, that is pseudoreplication and the p-values are far too small: sum the cells of each "
            "sample with pp.pseudobulk first.",
            notice=Notice("many-rows", values={"rows": n}),
        )


def _warn_about_twins(counts: Counts, signature: Floats, rows: np.ndarray, names: pd.Index) -> None:
    order = rows[np.argsort(signature[rows], kind="stable")]
    near = np.flatnonzero(np.diff(signature[order]) <= 1e-12 * np.abs(signature[order[1:]]))
    pairs = [sorted(order[i : i + 2]) for i in near if np.array_equal(*counts.dense(order[i : i + 2]))]
    if pairs:
        shown = "; ".join(f"{names[a]!r} and {names[b]!r}" for a, b in pairs[:5])
        warn(
            f"{len(pairs):,} pair(s) of samples are identical: {shown}.",
            DataWarning,
            "A copy is no replicate and makes the standard errors too small; leave it out.",
            notice=Notice("identical-samples"),
        )
