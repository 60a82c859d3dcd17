"""Where the counts are: `.X`, a layer or `.raw`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ruv_sc._errors import InputError, Wording, preview, suggest

RAW = "raw"


@dataclass(frozen=True)
class Located:
    matrix: Any  # as it is stored, with a row for each of the AnnData's
    columns: np.ndarray  # of the matrix, for each of the AnnData's genes


def _layers(adata: AnnData) -> list[str]:
    return [name for name in adata.layers.keys() if name is not None]  # noqa: SIM118


def is_raw(adata: AnnData, layer: str | None) -> bool:
    """A layer that is called "raw" comes before `.raw`."""
    return isinstance(layer, str) and layer == RAW and RAW not in _layers(adata) and adata.raw is not None


def holder(adata: AnnData, layer: str | None) -> Any:
    """`.raw` or the AnnData itself: what has the matrix's own `.var`."""
    return adata.raw if is_raw(adata, layer) else adata


def describe(adata: AnnData, layer: str | None) -> str:
    return ".X" if layer is None else ".raw" if is_raw(adata, layer) else f"layers[{layer!r}]"


def where_else(adata: AnnData, layer: str | None) -> str:
    """Advice for values that are no counts, as the start of a sentence."""
    if is_raw(adata, RAW) and layer != RAW:
        return f"If the counts are in .raw, use layer={RAW!r}. Otherwise name the raw counts with layer="
    return "Name the raw counts with layer="


def stored(adata: AnnData, layer: str | None) -> Any:
    """The matrix as it is stored. That of `.raw` may have other genes than the AnnData."""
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
