"""Which of an AnnData's matrices holds the raw counts or the intensities, and whether its rows are cells."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ruv_sc._data.appearance import LARGEST_LOGARITHM, Appearance, transform_for
from ruv_sc._data.matrix import RAW, blocks, describe, is_raw, stored
from ruv_sc._errors import InputError, preview

X = "X"
_ROWS = 100  # enough to tell counts from other values; every row is checked when it is read
_COUNTS = re.compile(r"(?i)^(?!.*(norm|log|scale|sct|velo|splic)).*(count|umi|raw)")
# Whole numbers that count no reads, such as the cells with any read in scanpy.get.aggregate's "count_nonzero".
_OTHER_FIGURES = re.compile(r"(?i)non.?zero|nnz|detect|cell.?count|n_?cells|median|binar|rank")
_SUMMED = ("n_cells", "ncells", "psbulk_cells", "psbulk_n_cells", "n_obs_aggregated")  # as aggregating tools write it

# A cell detects a minority of genes, or has few counts in all. A library of many cells does neither.
_MOST_ZEROS, _LEAST_MEAN, _LEAST_TOTAL = 0.7, 5, 20_000
_LEAST_CELLS = 50  # rows of one group; fewer may be shallow samples


@dataclass(frozen=True)
class Candidate:
    """A matrix that may hold the counts, as some of its rows show it."""

    layer: str | None
    where: str
    n_genes: int
    doubt: str | None  # why these are no counts
    whole: bool = False  # every value is a whole number
    shallow: bool = False  # as cells are
    transform: str | None = None  # for these values, if they may be intensities


def find_counts(adata: AnnData, layer: str | None) -> Candidate:
    """Return the matrix that `layer` names, or else the one that looks most like raw counts."""
    layers = [name for name in adata.layers.keys() if name is not None]  # noqa: SIM118
    if layer is not None:
        return _inspect(adata, None if layer == X and X not in layers else layer)
    layers = [name for name in layers if not _OTHER_FIGURES.search(name)]
    x = [] if adata.X is None else [_inspect(adata, None)]
    if x and x[0].whole:
        return x[0]
    named = [_inspect(adata, name) for name in sorted(layers, key=len) if _COUNTS.match(name)]
    raw = [_inspect(adata, RAW)] if is_raw(adata, RAW) else []
    if whole := [found for found in named + raw if found.whole]:
        # After a cut to variable genes, .raw has the most.
        return max(whole, key=lambda found: found.n_genes)
    if estimated := [found for found in named + x + raw if not found.doubt]:  # salmon's counts are fractions
        return estimated[0]
    unnamed = [_inspect(adata, name) for name in layers if not _COUNTS.match(name)]
    others = [found for found in unnamed if found.whole]
    if len(others) == 1:
        return others[0]
    if others:
        names = preview(found.layer for found in others)
        raise InputError(f".X holds no raw counts, and the layers {names} all might.", "Say which with layer=.")
    doubts = " ".join(f"{found.where}: {found.doubt}" for found in x + named + raw + unnamed if found.doubt)
    start = "Load"
    if likely := next((found for found in x + named + raw + unnamed if found.transform), None):
        given = f"transform={likely.transform!r}" + f" and layer={likely.layer!r}" * bool(likely.layer)
        start = f"If they are from proteomics, arrays or the like, pass {given}. If they were counts, load"
    raise InputError(
        f"No raw counts were found in .X, a layer or .raw. {doubts}".strip(),
        f"{start} the data from before it was normalised. "
        + (f"If .X does hold counts, pass layer={X!r}." if x else "If a layer does hold counts, name it with layer=."),
    )


def find_intensities(adata: AnnData, layer: str | None, transform: str) -> Candidate:
    """Return the matrix that `layer` names, or else `.X`. Cells are refused, however they were normalised."""
    layer = None if layer == X and X not in adata.layers else layer
    matrix, where = stored(adata, layer), describe(adata, layer)
    if adata.n_obs >= _LEAST_CELLS and _like_cells(_some_rows(matrix)[1]):
        raise InputError(
            f"The values in {where} look like those of single cells, since most of them are zeros or were made from "
            f"zeros. They are no intensities, so transform={transform!r} does not suit them.",
            "Leave it out, load the raw counts, and name the columns that tell the samples apart with sample=.",
        )
    return Candidate(layer, where, matrix.shape[1], None)


def _like_cells(y: np.ndarray) -> bool:
    """Return whether most values are their gene's lowest, and the others are too small for an instrument's signals."""
    lowest = np.fmin.reduce(y)
    return bool((y == lowest).mean() > _MOST_ZEROS and np.min(y, where=y > lowest, initial=np.inf) < LARGEST_LOGARITHM)


def _inspect(adata: AnnData, layer: str | None) -> Candidate:
    matrix = stored(adata, layer)
    (rows, y), where = _some_rows(matrix), describe(adata, layer)
    transform = None if adata.n_obs >= _LEAST_CELLS and _like_cells(y) else transform_for(y)
    if not (np.isfinite(y).all() and (y >= 0).all()):
        return Candidate(layer, where, matrix.shape[1], "Some values are negative or missing.", transform=transform)
    if y.shape[1] == matrix.shape[1] and y.min() == y.max():  # a stand-in, as converters from R leave in .X
        return Candidate(layer, where, matrix.shape[1], f"All values are {y.max():g}.")
    look = Appearance(len(y))
    look.add(slice(0, len(y)), y)
    n_detected = max(int(y.any(axis=0).sum()), 1)
    depth = np.median(look.total) * matrix.shape[1] / y.shape[1]
    shallow = (
        np.median(look.n_nonzero) < (1 - _MOST_ZEROS) * n_detected
        or np.median(look.total) < _LEAST_MEAN * n_detected
        or depth < _LEAST_TOTAL
    )
    doubt, whole = look.doubt(adata.obs_names[rows]), not (look.n_fractional.any() or look.intensities.any())
    transform = transform if (look.intensities | look.logged).any() else None
    return Candidate(layer, where, matrix.shape[1], doubt, whole, bool(shallow), transform)


def _some_rows(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' numbers and values. A file or a Dask array gives its first block, which may lack some genes."""
    in_memory = sparse.issparse(matrix) or isinstance(matrix, np.ndarray)
    if not in_memory or getattr(matrix, "format", "csr") not in ("csr", "csc"):
        nothing = (None, None, np.zeros((1, 1)))
        matrix = next(blocks(matrix, np.ones(matrix.shape[0], bool)), nothing)[2]
    rows = np.unique(np.linspace(0, matrix.shape[0] - 1, _ROWS).astype(int))
    y = matrix[rows].astype(np.float64)
    return rows, y.toarray() if sparse.issparse(y) else np.asarray(np.ma.filled(y, np.nan))


def may_be_cells(adata: AnnData, found: Candidate) -> bool:
    sizes = (np.asarray(adata.obs[name]) for name in _SUMMED if name in adata.obs.columns)
    # Cells may carry their donor's number of cells too, but then very many of them share each value.
    summed = "pseudobulk" in adata.uns or any(len(pd.unique(size)) * _LEAST_CELLS > len(size) for size in sizes)
    return found.shallow and not summed


def are_cells(adata: AnnData, found: Candidate, groupby: str | None) -> bool:
    if not may_be_cells(adata, found):
        return False
    if not isinstance(groupby, str) or groupby not in adata.obs.columns:
        return adata.n_obs >= _LEAST_CELLS
    return bool(pd.Series(np.asarray(adata.obs[groupby])).value_counts().max() >= _LEAST_CELLS)
