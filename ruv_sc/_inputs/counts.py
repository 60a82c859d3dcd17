"""The expression matrix: read from any storage, checked, and put on the log scale."""

from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ruv_sc._core.stages import Floats, Mask
from ruv_sc._errors import DataWarning, InputError, PseudoreplicationWarning, preview, suggest, warn
from ruv_sc._memory import require_memory

Transform: TypeAlias = Literal["log2", "log2cpm", "none"]
TRANSFORMS = ("log2", "log2cpm", "none")

_BLOCK = 2**20  # values handled at a time
_LARGEST = 1e100


def matrix(adata: AnnData, layer: str | None) -> Any:
    """`.X` or a layer, as it is stored."""
    layers = [name for name in adata.layers.keys() if name is not None]  # noqa: SIM118
    if layer is not None and (not isinstance(layer, str) or layer not in layers):
        raise InputError(f"There is no layer {layer!r}. {suggest(layer, layers)}")
    x: Any = adata.X if layer is None else adata.layers[layer]
    if x is None:
        raise InputError(f".X is empty. Name the layer that holds the counts with layer=. {suggest('counts', layers)}")
    x = x.to_numpy() if isinstance(x, pd.DataFrame) else x
    if np.dtype(x.dtype).kind not in "biuf":
        raise InputError(f"The counts must be real numbers, but their type is {x.dtype}. Convert them with astype.")
    return x


def _row_blocks(n: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK // max(width, 1), 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def read(adata: AnnData, layer: str | None, genes: Mask, transform: Transform) -> tuple[Floats, Floats | None]:
    """A checked float64 copy of these genes' values, and for "log2cpm" each sample's total over all genes."""
    x, (n, p) = matrix(adata, layer), (adata.n_obs, int(genes.sum()))
    require_memory(
        8 * (2.5 * n * p + 4 * min(n, p) ** 2),
        f"Fitting {n:,} rows × {p:,} genes",
        "Sum cells into samples with pp.pseudobulk, or choose fewer genes with mask_var.",
    )
    if getattr(x, "format", None) == "csc":  # slicing its rows would read all of it each time
        x = x if sparse.issparse(x) else x.to_memory()
        x = x.tocsr()
    columns = slice(None) if p == len(genes) else np.flatnonzero(genes)
    y, totals = np.empty((n, p)), np.empty(n) if transform == "log2cpm" else None
    for rows in _row_blocks(n, len(genes)):
        block: Any = x[rows]
        block = block.compute() if hasattr(block, "compute") else block
        if np.ma.isMaskedArray(block):
            block = np.ma.filled(block.astype(np.float64), np.nan)
        block = block.astype(np.float64) if sparse.issparse(block) else np.asarray(block)
        y[rows] = block[:, columns].toarray() if sparse.issparse(block) else block[:, columns]
        if totals is not None:
            totals[rows] = np.ravel(block.sum(axis=1, dtype=np.float64))
    _check(y, adata, genes, transform)
    if totals is not None and not (np.isfinite(totals) & (totals > 0)).all():
        raise InputError("Genes outside mask_var hold negative or missing counts, so there is no total for 'log2cpm'.")
    return y, totals


def _check(y: Floats, adata: AnnData, genes: Mask, transform: Transform) -> None:
    least, low, high = (-_LARGEST if transform == "none" else 0), y.min(axis=1), y.max(axis=1)
    if not (sound := (low >= least) & (high <= _LARGEST)).all():
        rows, names = np.flatnonzero(~sound)[:3], adata.var_names[genes]
        found = [(i, j) for i in rows for j in np.flatnonzero(~((y[i] >= least) & (y[i] <= _LARGEST)))[:3]][:3]
        where = "; ".join(f"{y[i, j]:g} for gene {names[j]!r} in sample {adata.obs_names[i]!r}" for i, j in found)
        if np.isfinite(low).all() and (high <= _LARGEST).all() and transform != "none":
            raise InputError(
                f"Counts cannot be negative, but there is {where}. Name the raw counts with layer=, or use "
                "transform='none' for values that are already on a log scale."
            )
        raise InputError(
            f"The values must be finite, not NaN or infinite, but there is {where}. Correct them, or leave those "
            "genes out with mask_var."
        )
    if (empty := (low == 0) & (high == 0)).any():
        raise InputError(
            f"All counts of the chosen genes are zero in {preview(adata.obs_names[empty])}. Leave those samples out."
        )
    some = y[:: -(-y.size // 50_000)]
    _warn_about_scale(some, float(high.max()), transform)
    zeros = (some == 0).mean()
    if "pseudobulk" not in adata.uns and (len(y) >= 1000 or (len(y) >= 200 and zeros > 0.7)):
        warn(
            f"The {len(y):,} rows are fitted as independent replicates. If they are cells, that is pseudoreplication "
            "and the p-values are far too small: sum the cells of each sample with pp.pseudobulk first.",
            PseudoreplicationWarning,
        )
    _warn_about_twins(y, adata.obs_names)


def _warn_about_scale(some: Floats, largest: float, transform: Transform) -> None:
    fractional = (some != np.rint(some)).sum() / max(np.count_nonzero(some), 1)
    if transform == "none":
        if fractional == 0 and largest > 100:
            warn(
                f"The values are whole numbers up to {largest:,.0f} and look like raw counts, but transform='none' "
                "takes them to be on a log scale. Use transform='log2'.",
                DataWarning,
            )
        return
    if fractional < 0.5:
        return
    totals = some.sum(axis=1)
    logged, levelled = largest < 32, len(totals) > 1 and totals.std() < 1e-3 * totals.mean()
    if logged or levelled:
        evidence = (
            f"logged (fractions, none above {largest:.1f})" if logged else "normalised (equal sums in all samples)"
        )
        warn(
            f"The values look {evidence} rather than like counts. Name the raw counts with layer=, or pass "
            'transform="none" for values that are already on a log scale.',
            DataWarning,
        )


def _warn_about_twins(y: Floats, names: pd.Index) -> None:
    signature = y @ np.sqrt(np.arange(2.0, y.shape[1] + 2))
    order = np.argsort(signature, kind="stable")
    near = np.flatnonzero(np.diff(signature[order]) <= 1e-12 * np.abs(signature[order[1:]]))
    pairs = [sorted(order[i : i + 2]) for i in near if np.array_equal(y[order[i]], y[order[i + 1]])]
    if pairs:
        shown = "; ".join(f"{names[a]!r} and {names[b]!r}" for a, b in pairs[:5])
        warn(
            f"{len(pairs):,} pair(s) of samples are identical: {shown}. A copy is no replicate and makes the standard "
            "errors too small; leave it out.",
            DataWarning,
        )


def transformed(y: Floats, totals: Floats | None, transform: Transform) -> Floats:
    """In place."""
    if totals is not None:
        y *= 1e6 / totals[:, None]
    if transform != "none":
        y += 1
        np.log2(y, out=y)
    return y


def keep_columns(y: Floats, keep: Mask) -> Floats:
    """`y[:, keep]` in the memory of `y`, which may be too large to hold twice."""
    if keep.all():
        return y
    out = y.reshape(-1)[: len(y) * int(keep.sum())].reshape(len(y), -1)
    for rows in _row_blocks(*y.shape):
        out[rows] = y[rows].compress(keep, axis=1)
    return out
