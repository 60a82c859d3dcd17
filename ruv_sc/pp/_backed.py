"""Where the cells of a backed view lie in their file. The view's own `.X` would load all of them at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData, io

from ruv_sc._runtime.memory import require_memory


@dataclass(frozen=True)
class OnFile:
    matrix: Any
    rows: np.ndarray  # of the matrix, for each cell of the view
    columns: np.ndarray
    names: tuple[pd.Index, pd.Index]  # of all rows and columns


def on_file(view: AnnData) -> OnFile | None:
    """Return where the view lies, or None if its names cannot tell. anndata does not say which rows it holds."""
    if "X" not in view.file or not hasattr(view.file["obs"], "keys"):  # no counts, or a format from before 2020
        return None
    x: Any = view.file["X"]
    matrix = x if hasattr(x, "dtype") else io.sparse_dataset(x)
    obs, var = view.file["obs"], view.file["var"]
    cells, genes = _index(obs), _index(var)
    rows, columns = _places(view.obs_names, cells), _places(view.var_names, genes)
    if rows is not None and columns is not None and _agree(view.obs, obs, rows) and _agree(view.var, var, columns):
        return OnFile(matrix, rows, columns, (cells, genes))
    size = sum(part.nbytes for part in (x.values() if hasattr(x, "values") else [x]))
    require_memory(
        2 * size * view.n_obs / matrix.shape[0],
        "Loading a view of a backed file whose cell or gene names repeat, or were changed,",
        "Give the whole AnnData, with a missing sample label for the cells to leave out.",
    )
    return None


def _index(table: Any) -> pd.Index:
    return pd.Index(np.asarray(io.read_elem(table[table.attrs["_index"]])), dtype=object)


def _places(names: pd.Index, stored: pd.Index) -> np.ndarray | None:
    names, once = names.astype(object), np.flatnonzero(~stored.duplicated(keep=False))
    # All of them, in place; a few may have been made unique.
    if len(names) == len(stored) and (same := names == stored).mean() > 0.5 and not names[~same].isin(stored).any():
        return np.arange(len(names)) if names.is_unique else None
    found = stored[once].get_indexer(names)
    return once[found] if names.is_unique and (found >= 0).all() else None


def _agree(own: Any, stored: Any, places: np.ndarray) -> bool:
    """Names may have been reassigned, as by reset_index. So a column that varies, if any does, must agree."""
    shared = [name for name in stored.attrs["column-order"] if list(own.columns).count(name) == 1]
    columns = ((own[name], pd.Series(io.read_elem(stored[name]))) for name in shared)
    checks = (
        now.astype(str).array.equals(then.iloc[places].astype(str).array) for now, then in columns if then.nunique() > 1
    )
    first = next(checks, True)
    return first or any(checks)
